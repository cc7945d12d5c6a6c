"""Refuse a likelihood that only rounding has produced, and say why there is none."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsde._core.kalman import samples_of
from jaxsde._errors import InputError
from jaxsde._models.linear import System
from jaxsde._models.model import Model, require_values
from jaxsde._models.series import Data, Series, as_list, steps_of
from jaxsde._numerics.host import is_concrete
from jaxsde._numerics.small import diagonal


def checked(value: Float[Array, ""], system: System, series: Series) -> Float[Array, ""]:
    """The log-likelihood `value`, or NaN where it means nothing."""
    void = (system.obs_var < 0).any() | (diagonal(system.W) < 0).any()
    if series.dt is None:
        samples = samples_of(system, series.y, series.yerr, None)
        exact = samples.seen & (samples.variance == 0)
        void |= (exact[1:] & exact[:-1] & (steps_of(series)[:-1, None] == 0)).any()
    if value.dtype == jnp.float32:
        # The innovations are about as large as the model expects, or as the data's own changes.
        expected = jnp.exp(-value / (~jnp.isnan(series.y)).sum())
        change = jnp.sqrt(jnp.nanmean(jnp.diff(series.y, axis=0) ** 2))
        rounding = jnp.finfo(jnp.float32).eps * jnp.nanmax(jnp.abs(series.y))
        void |= rounding > 1e-3 * jnp.fmin(expected, change)
    return jnp.where(void, jnp.nan, value)


def for_each_series(function: Callable, model: Model, data: Data, *options: Any) -> Any:
    """Records that have a `log_likelihood`, in the form of `data`: one, or a list."""
    require_values(model)
    results = [function(model, series, *options) for series in as_list(data)]
    for result in results:
        explained(result.log_likelihood)
    return results[0] if isinstance(data, Series) else results


def explained(value: Array) -> Array:
    """Pass a result on, unless the host can see that it is NaN."""
    if not is_concrete(value) or not np.isnan(np.asarray(value)).any():
        return value
    if value.dtype == jnp.float32:
        raise InputError(
            "float32 would lose the signal here: first run "
            'jax.config.update("jax_enable_x64", True).'
        )
    raise InputError(
        "The model gives these samples no density: either it is unstable with a stationary start "
        "(give it an initial_cov), or a sample has no variance, as at tied times (raise obs_var)."
    )
