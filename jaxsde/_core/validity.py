"""Void a result that only rounding or a bad model has produced."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._core.initial import log_stretch_left
from jaxsde._core.precision import has_sound_axes
from jaxsde._models.linear import System
from jaxsde._models.series import Series, steps_of
from jaxsde._numerics.small import diagonal


def checked(value: Float[Array, ""], system: System, series: Series) -> Float[Array, ""]:
    """A filter's log-likelihood as it is reported, or NaN where it means nothing."""
    void = ~is_sound(system, span_of(series))
    if value.dtype == jnp.float32:
        # The innovations are about as large as the model expects, or as the data's own changes.
        expected = jnp.exp(-value / (~jnp.isnan(series.y)).sum())
        change = jnp.sqrt(jnp.nanmean(jnp.diff(series.y, axis=0) ** 2))
        rounding = jnp.finfo(jnp.float32).eps * jnp.nanmax(jnp.abs(series.y))
        void |= rounding > 1e-3 * jnp.fmin(expected, change)
    return jnp.where(void, jnp.nan, value + log_stretch_left(system, series))


def is_sound(system: System, span: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the system has a law that can be computed over this length of time."""
    variances = jnp.concatenate([system.obs_var, diagonal(system.W), diagonal(system.initial_cov)])
    return (variances >= 0).all() & has_sound_axes(system, span)


def span_of(series: Series) -> Float[Array, ""]:
    steps = lax.stop_gradient(steps_of(series))
    return steps.sum() if steps.ndim else steps * len(series.y)
