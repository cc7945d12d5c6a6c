"""The likelihood of many short series under one or two stationary states, inside a user's program.

A traced likelihood cannot hand over, so the closed form must be compiled together with the
covariance filter. On short series that takes longer than thousands of evaluations. The filter of
`recursion.py` keeps the covariance filter's digits by itself, runs at over half the closed form's
speed, and compiles in a quarter of the time.

This module says where it applies, lays the series out on the vector lanes, and runs the covariance
filter's tests of precision. `_filters/linear.py` calls it. Under `vmap`, the batch becomes further
lanes.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._core.likelihood import LENIENT
from jaxsde._core.low_order.canonical import canonical_form
from jaxsde._core.low_order.recursion import LowOrderModel, RowSums, filtered
from jaxsde._core.on_lanes import in_bundles_of_lanes, is_one_stationary_output, lane_rows
from jaxsde._core.precision import Cancellation
from jaxsde._core.rows import Rows
from jaxsde._core.validity import is_rounded
from jaxsde._models.groups import Groups
from jaxsde._models.linear import System
from jaxsde._models.series import Series
from jaxsde._numerics.xla.fused import can_fuse, fused

# These are empirical choices. Longer series repay compiling the closed form, which can also cut a
# single one into segments.
_MOST_ROWS = 256
# The most lanes to run at once, and the most rows in all of them, so that a gradient's tape stays
# in the cache. Fewer lanes would compile more slowly, as LLVM unrolls short loops.
_MOST_LANES = 256
_MOST_TAPED = 128 * _MOST_LANES


def is_low_order(system: System, stacks: Groups) -> bool:
    """Whether `of_low_order` takes all these stacks."""
    is_small = len(system.F) <= 2 and all(members.y.shape[1] <= _MOST_ROWS for members in stacks)
    has_plain_start = not any(system.balanced) and system.W_past is None
    return is_small and has_plain_start and is_one_stationary_output(system) and can_fuse()


def of_low_order(system: System, members: Series) -> Float[Array, ""]:
    """A stack's total log-likelihood, or NaN if there is none or its digits are lost."""
    rows, mean, step = lane_rows(system, members)
    count, n = rows.y.shape
    if rows.steps is not None:
        # Padding may have any times, even NaN, so no state moves after the last sample.
        index = np.arange(n)[None]
        is_stop = ~jnp.isnan(rows.y) | (index == 0)
        last = n - 1 - jnp.argmax(is_stop[:, ::-1], axis=1, keepdims=True)
        rows = rows._replace(steps=jnp.where(index < last, rows.steps, 0))
    form = canonical_form(system.F, system.W, system.H[0], system.initial_mean)
    leaves, structure = jax.tree.flatten(LowOrderModel(form, system.obs_var[0], mean, None))
    # One array of all the parameters compiles faster than one for each.
    packed = jnp.broadcast_to(jnp.stack(leaves)[None], (count, len(leaves)))
    value = _kernel(structure)(packed, step, rows).sum()
    return jnp.where(is_rounded(value, jnp.swapaxes(members.y, 0, 1)), jnp.nan, value)


@functools.cache
def _kernel(structure: Any) -> Callable[..., Float[Array, " lanes"]]:
    """The fused call for models of this tree structure. The cache lets JAX reuse its trace."""

    def of_lanes(packed: Array, step: Array | None, rows: Rows) -> Float[Array, " lanes"]:
        width = min(_MOST_LANES, _MOST_TAPED // rows.y.shape[1])
        of_bundle = functools.partial(_of_bundle, structure)
        return in_bundles_of_lanes(of_bundle, (packed, step, rows), width)

    return fused(of_lanes, is_lanewise=True)


def _of_bundle(
    structure: Any, data: tuple[Float[Array, "lanes k"], Float[Array, " lanes"] | None, Rows]
) -> Float[Array, " lanes"]:
    """Each lane's log-likelihood, or NaN, from its packed model, its even step and its rows."""
    packed, step, rows = data
    model = jax.tree.unflatten(structure, jnp.unstack(packed, axis=1))._replace(step=step)
    sums = filtered(model, jax.tree.map(jnp.transpose, rows))
    tested = lax.stop_gradient((model.form.largest, sums))
    is_precise = jax.vmap(functools.partial(_is_precise, len(model.form.initial_mean)))(*tested)
    is_kept = is_precise & (model.obs_var >= 0) & jnp.isfinite(sums.deviance)
    return jnp.where(is_kept, -sums.deviance / 2, jnp.nan)


def _is_precise(n_states: int, largest: Float[Array, ""], sums: RowSums) -> Bool[Array, ""]:
    """The tests that a traced covariance filter makes, for one lane."""
    cancellation = Cancellation(largest[None], sums.smallest[None], sums.level)
    H = jnp.ones((1, 1))
    if n_states == 1:  # the update of a single variance loses no digits to cancellation
        has_variances = cancellation.factors_are_precise(H)
    else:
        has_variances = cancellation.covariance_is_precise(H, sums.n_seen, LENIENT)
    return has_variances & cancellation.data_are_precise(sums.n_seen, sums.squares, False)
