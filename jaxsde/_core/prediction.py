"""The signal and the state at any times, given the data."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsde._core import kalman
from jaxsde._core.asked_times import merged as _merged
from jaxsde._core.simulation import simulate_system
from jaxsde._core.smoothing import smooth_system
from jaxsde._core.validity import explained
from jaxsde._models.linear import system_of
from jaxsde._models.model import Model, require_values
from jaxsde._models.series import Series, require_one
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.host import require_key


class Prediction(eqx.Module):
    """The noiseless output, mean included. Add `obs_var` to `cov` for a new measurement's.

    If y is a vector, so are `mean` and `cov`, which then holds variances.
    """

    mean: Float[Array, "n *outputs"]
    cov: Float[Array, "n ..."]


def predict(model: Model, series: Series, t: Any, u: Any = None) -> Prediction:
    """The signal at times `t`, in any order, given all of `series`, in linear time.

    Args:
        t: times on the axis of `series.t`: in gaps, at samples, after the record or before it.
        u: the inputs at `t`, for a model that takes them. Only those after the record are used.
    """
    result = _predict(model, *_merged(model, series, t, u))
    explained(result.mean)
    return result


def sample_states(
    model: Model, series: Series, key: PRNGKeyArray, t: Any = None, u: Any = None
) -> Float[Array, "n d"]:
    """One draw of the state's path given the data, at the samples or, as in `predict`, at `t`.

    `vmap` over `key` gives many.
    """
    require_values(model)
    require_key(key)
    plan = (require_one(series), None) if t is None else _merged(model, series, t, u)
    return explained(_sample_states(model, *plan, key))


@compiled
def _predict(model: Model, merged: Series, rows: Int[Array, " n"]) -> Prediction:
    system = system_of(model)
    smoothed = smooth_system(system, merged)
    mean = (kalman.offset(system, merged.u) + smoothed.mean @ system.H.T)[rows]
    mean = jnp.where(jnp.isnan(smoothed.log_likelihood), jnp.nan, mean)
    cov = jnp.einsum("ai,nij,bj->nab", system.H, smoothed.cov[rows], system.H)
    cov = jnp.where(jnp.isnan(cov), jnp.inf, cov)  # 0 × ∞, from a diffuse state that is still open
    if merged.y.ndim == 1:
        return Prediction(mean[:, 0], jnp.maximum(cov[:, 0, 0], 0))
    return Prediction(mean, cov)


@compiled
def _sample_states(model: Model, series: Series, rows: Array | None, key: PRNGKeyArray) -> Array:
    # A simulated path's smoothing error has the law of the real one's (Durbin and Koopman).
    system = system_of(model)
    twin, smoothed = simulate_system(system, series, key), smooth_system(system, series)
    draw = smoothed.mean + twin.states - smooth_system(system, twin.series).mean
    draw = jnp.where(jnp.isnan(smoothed.log_likelihood), jnp.nan, draw)
    return draw if rows is None else draw[rows]
