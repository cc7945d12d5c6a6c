"""Lay out series of one stationary output side by side, on the processor's vector lanes.

A step of such a filter has too little arithmetic to fill the vector units, so the closed form and
the low-order filter run many series at once. This module holds what they share.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsde._core.kalman import check_match
from jaxsde._core.known import known_in, offset
from jaxsde._core.rows import Rows
from jaxsde._models.groups import Groups
from jaxsde._models.linear import System
from jaxsde._models.series import Series, steps_of

# Series run in bundles of a multiple of this many lanes, so that they fill whole vectors.
_VECTOR_LANES = 4


def is_one_stationary_output(system: System) -> bool:
    """Whether it has one output with a constant H, a stationary start, and no driving input."""
    is_plain = system.n_outputs == 1 and not (system.B.size or system.has_gains)
    return is_plain and set(system.start) == {"stationary"}


def as_stacks(data: Series | Groups) -> Groups:
    """The data as stacks. A single series becomes a stack of one."""
    return (jax.tree.map(lambda x: x[None], data),) if isinstance(data, Series) else data


def lane_rows(
    system: System, members: Series
) -> tuple[Rows, Float[Array, ""], Float[Array, " lanes"] | None]:
    """A stack's rows as (lanes, n) arrays, the mean still to be subtracted, and any even steps."""
    count, n = members.y.shape[:2]
    check_match(system, jax.tree.map(lambda x: x[0], members))
    y = members.y.reshape(count, n)
    mean = system.mean[0]
    known = known_in(system, members)
    if known is not None:
        level = offset(system, known).reshape(count, n)
        # A NaN would pass for a missing sample, whereas infinity voids the likelihood.
        y = jnp.where(jnp.isnan(level) & ~jnp.isnan(y), jnp.inf, y - level)
        mean = jnp.zeros(())
    yerr = None if members.yerr is None else members.yerr.reshape(count, n)
    steps = steps_of(members)
    if steps.ndim == 1:
        return Rows(None, y, yerr), mean, steps
    return Rows(None, y, yerr, steps=steps), mean, None


def in_bundles_of_lanes(
    function: Callable[[Any], Float[Array, " width"]], data: Any, most: int
) -> Float[Array, " lanes"]:
    """`function(data)`, taken over bundles of about `most` lanes at the largest, one by one."""
    lanes = len(jax.tree.leaves(data)[0])
    if lanes <= most and (lanes < _VECTOR_LANES or not lanes % _VECTOR_LANES):
        return function(data)
    count, width = split(lanes, most, min(_VECTOR_LANES, most))

    def bundled(x: Float[Array, "lanes *shape"]) -> Float[Array, "bundles width *shape"]:
        # Copies of the first lanes fill the last bundle.
        x = jnp.concatenate([x, x[: count * width - lanes]])
        return x.reshape(count, width, *x.shape[1:])

    return lax.map(function, jax.tree.map(bundled, data)).reshape(-1)[:lanes]


def split(n: int, most: int, unit: int = 1) -> tuple[int, int]:
    """Cover n items with pieces of one size, and return their count and that size.

    The size is a multiple of `unit`, and about `most` at the largest. One that divides n is
    preferred, since padding copies everything.
    """
    sizes = range(most - most % unit, most // 2, -unit)
    preferred = next((size for size in sizes if n % size == 0), most)
    count = -(-n // preferred)
    return count, -(-n // (count * unit)) * unit
