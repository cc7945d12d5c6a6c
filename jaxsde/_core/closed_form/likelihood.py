"""A fast exact likelihood for one stationary output whose parts have closed forms.

The filter (`recursion.py`) carries the covariance less its stationary value, so it needs no Q and a
step costs O(d²). That difference cancels where the signal is smooth and the noise small. The result
is then `HAND_OVER`, and the caller turns to the covariance filter. Float32 has too few digits to
spare for that, so the filter always runs in float64.

This module decides where the closed form applies and is faster, and how the series are laid out on
the vector lanes (`segments.py`). `_filters/linear.py` calls it for `log_likelihood`. Under `vmap`,
the batch becomes further lanes.
"""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._core.closed_form.autocovariance import n_states
from jaxsde._core.closed_form.segments import LaneModels, in_segments, side_by_side
from jaxsde._core.on_lanes import (
    as_stacks,
    in_bundles_of_lanes,
    is_one_stationary_output,
    lane_rows,
)
from jaxsde._core.precision import HAND_OVER
from jaxsde._core.rows import Rows
from jaxsde._core.validity import is_rounded
from jaxsde._models.groups import SHORT, Groups
from jaxsde._models.linear import System
from jaxsde._models.series import Series, has_even_steps
from jaxsde._numerics.xla.fused import can_fuse, fused

# All of these are empirical choices. They decide which route is taken, and so only the speed.
# Samples times states, padding included. More than this repays the time to compile.
_LEAST_WORK = 2048
# A series is cut into segments, which cost a join each and d more columns of the mean, only if they
# are this long, are this many, and fill this many times as many lanes as whole series would.
_SHORTEST_SEGMENT = 64
_FEWEST_SEGMENTS = 4
_SEGMENTS_PER_SERIES = 3
# On even steps with no yerr, the covariance filter's steady gain is faster for up to so many
# states, if the series have more than so many rows, or fill less than 1/_SPARSE of the lanes.
_FEW_STATES = 8
_MANY_ROWS = 4096
_SPARSE = 4
# The lanes to run at once: enough to be vectorised, and few enough for the first cache.
_WIDTH_BY_STATES = {1: 128, 2: 64}
_WIDTH_UP_TO_8_STATES = 48
_WIDTH_UP_TO_10_STATES = 32


def split_by_closed_form(
    system: System, data: Series | Groups, is_traced: bool
) -> tuple[Groups, Series | Groups]:
    """Split the data into the stacks of series that `in_closed_form` may take, and the others.

    If `is_traced`, a `vmap` may yet add lanes, so no stack is turned down for being too few series.
    """

    def suits(members: Series) -> bool:
        count, n = members.y.shape[:2]
        is_constant = has_even_steps(members) and members.yerr is None
        lanes = max(count, _LEAST_WORK * is_traced)
        return n > SHORT and _is_faster(system.blocks, lanes, n, is_constant)

    stacks = as_stacks(data)
    if not (is_one_stationary_output(system) and system.blocks and any(map(suits, stacks))):
        return (), data
    return tuple(filter(suits, stacks)), tuple(x for x in stacks if not suits(x))


def in_closed_form(system: System, members: Series) -> Float[Array, ""]:
    """A stack's total log-likelihood, or `HAND_OVER` if another filter is faster or sounder."""
    rows, mean, step = lane_rows(system, members)
    is_sound = _has_its_blocks(system) & jnp.isfinite(mean)
    obs_var = jnp.where(is_sound, system.obs_var[0], -1)  # a negative one hands over
    shared = system.F, system.W, system.H[0], obs_var, mean
    each = (jnp.broadcast_to(x, (len(rows.y), *jnp.shape(x))) for x in shared)
    value = _kernel(system.blocks)(LaneModels(*each, step), rows).sum()  # type: ignore[call-arg]
    return jnp.where(is_rounded(value, jnp.swapaxes(members.y, 0, 1)), HAND_OVER, value)


def _has_its_blocks(system: System) -> Bool[Array, ""]:
    """Whether the matrices have the form that `System.blocks` claims, and the start's mean is 0.

    A user's `sde` may have edited the system of a ready-made model and kept its `blocks`. In a
    block of up to two states, any entry of F and W may be set. In a larger one, only the last row
    of F and the last entry of W may be, and the other rows of F are a shift.
    """
    block_of = np.repeat(np.arange(len(system.blocks)), system.blocks)
    is_same_block = block_of[:, None] == block_of[None]
    shift = np.eye(len(block_of), k=1) * is_same_block
    is_free_row = np.concatenate([(np.arange(n) == n - 1) | (n <= 2) for n in system.blocks])
    has_drift = (shift == system.F) | is_same_block & is_free_row[:, None]
    has_noise = (system.W == 0) | is_same_block & np.outer(is_free_row, is_free_row)
    return (has_drift & has_noise).all() & (system.initial_mean == 0).all()


def _is_faster(blocks: tuple[int, ...], lanes: int, n: int, is_constant: bool) -> bool:
    """Whether the closed form beats the covariance filter on `lanes` series of n rows.

    `is_constant` says that the steps are even and there is no yerr, so that the gain converges.
    """
    d = n_states(blocks)
    is_steady_gain_faster = (
        is_constant and d <= _FEW_STATES and (_SPARSE * lanes < _width(d) or n > _MANY_ROWS)
    )
    return lanes * n * d > _LEAST_WORK and can_fuse() and not is_steady_gain_faster


def _width(d: int) -> int:
    """The lanes to run at once. With many states, one model alone fills the vector units."""
    otherwise = _WIDTH_UP_TO_8_STATES if d <= 8 else _WIDTH_UP_TO_10_STATES if d <= 10 else 1
    return _WIDTH_BY_STATES.get(d, otherwise)


@functools.cache
def _kernel(blocks: tuple[int, ...]) -> Callable[..., Float[Array, " lanes"]]:
    """`_of_lanes` as a fused call. The cache lets JAX reuse its trace."""
    return fused(functools.partial(_of_lanes, blocks), is_lanewise=True, in_double=True)


def _of_lanes(blocks: tuple[int, ...], model: LaneModels, rows: Rows) -> Float[Array, " lanes"]:
    """The log-likelihood of each lane: in segments if the series are few, or else side by side."""
    lanes, n = rows.y.shape
    d = n_states(blocks)
    if not _is_faster(blocks, lanes, n, rows.steps is None and rows.yerr is None):
        return jnp.full(lanes, HAND_OVER, float)
    n_segments = min(_width(d), n // _SHORTEST_SEGMENT)
    if n_segments >= max(_SEGMENTS_PER_SERIES * lanes, _FEWEST_SEGMENTS):
        return lax.map(
            lambda lane: in_segments(blocks, lane[0], lane[1], n_segments), (model, rows)
        )
    return in_bundles_of_lanes(functools.partial(side_by_side, blocks), (model, rows), _width(d))
