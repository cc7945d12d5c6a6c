"""Place points in a box."""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float


def between(low: Any, high: Any, unit: Any, is_log: Any) -> Float[Array, "*shape"]:
    """The point a share `unit` of the way from `low` to `high`, on a log or a linear scale."""
    ratio = jnp.where(is_log, high / low, 1)
    return jnp.where(is_log, low * ratio**unit, low + (high - low) * unit)


def clip_rounding(x: Float[Array, "*shape"], lower: Any, upper: Any) -> Float[Array, "*shape"]:
    """Rounding must not leave the box, nor its removal cut the gradient there."""
    return x + lax.stop_gradient(jnp.clip(x, lower, upper) - x)
