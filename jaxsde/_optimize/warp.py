"""Turn raw objective values into targets for a GP, free of their offset and their scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

KNEE_QUANTILE = 0.3


class Scaling(NamedTuple):
    best: Float[Array, ""]
    knee: Float[Array, ""]  # the gap below the best value at which the warp turns logarithmic
    largest_gap: Float[Array, ""]


def fit_scaling(values: Float[Array, " n"], seen: Bool[Array, " n"], warp: bool) -> Scaling:
    """Measure the values seen so far. Those that are not finite are left out."""
    usable = seen & jnp.isfinite(values)
    best = jnp.where(jnp.any(usable), jnp.max(values, where=usable, initial=-jnp.inf), 0.0)
    gaps = jnp.minimum(best - values, jnp.finfo(values.dtype).max)
    below_best = usable & (gaps > 0)
    count = jnp.sum(below_best)
    ordered = jnp.where(count > 0, jnp.sort(jnp.where(below_best, gaps, jnp.inf)), 1.0)
    largest_gap = ordered[count - 1]
    knee = ordered[(KNEE_QUANTILE * count).astype(int)] if warp else largest_gap
    return Scaling(best, knee, largest_gap)


def depth(values: Float[Array, "*n"], scaling: Scaling, warp: bool) -> Float[Array, "*n"]:
    """How far values lie below the best: `log(1 + gap / knee)`, or `gap / knee` without the warp.

    A value that is not finite counts as the worst seen. One above the best has a negative depth.
    """
    gaps = jnp.where(jnp.isfinite(values), scaling.best - values, scaling.largest_gap)
    ratio = jnp.nan_to_num(gaps / scaling.knee)
    return jnp.sign(ratio) * jnp.log1p(jnp.abs(ratio)) if warp else ratio
