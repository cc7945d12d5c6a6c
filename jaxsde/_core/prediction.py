"""The signal and the state at any times, given the data."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsde._core.asked_times import merged
from jaxsde._core.evidence import moments
from jaxsde._core.known import known_of, loadings, offset
from jaxsde._core.refusals import explained
from jaxsde._core.smoothing import chain_of
from jaxsde._models.entries import require_values
from jaxsde._models.extent import suited
from jaxsde._models.linear import system_of
from jaxsde._models.model import Model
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
        u: the inputs at `t`, for a model that takes them. Inputs that drive the state are
            used only after the record. Those of a `Regression` are used wherever they are given.

    Examples:
        >>> nile = jaxsde.load_dataset("nile")
        >>> model = jaxsde.OU(rate=0.15, psd=5100.0, obs_var=12000.0, mean=920.0)
        >>> far = jaxsde.predict(model, nile, [2500.0])  # the stationary law
        >>> print(f"{far.mean[0]:.0f} {far.cov[0]:.0f}")
        920 17000
    """
    require_values(model)
    model = suited(model, require_one(series))
    filled, rows = merged(model, series, t, u)
    result = _predict(model, filled, rows)
    explained(result.mean, model, filled)
    return result


def sample_states(
    model: Model, series: Series, key: PRNGKeyArray, t: Any = None, u: Any = None
) -> Float[Array, "n d"]:
    """One draw of the state's path given the data, at the samples or, as in `predict`, at `t`.

    `vmap` over `key` gives many. Where the data leave diffuse states open, as when two random
    walks add, only the combinations that the data fix are drawn from their law.
    """
    require_values(model)
    require_key(key)
    model = suited(model, require_one(series))
    plan = (series, None) if t is None else merged(model, series, t, u)
    return explained(_sample_states(model, *plan, key), model, plan[0])


@compiled
def _predict(model: Model, series: Series, rows: Int[Array, " n"]) -> Prediction:
    system = system_of(model)
    chain = chain_of(system, series)
    laws = jax.tree.map(lambda x: x[rows], chain.laws()[0])
    known = known_of(system, series)
    known = None if known is None else jnp.asarray(known)[:, rows]
    H = loadings(system, known, len(rows))
    mean, cov = map(chain.if_sound, jax.vmap(moments, (0, None, 0))(laws, chain.diffuse, H))
    mean += offset(system, known)
    if series.y.ndim == 1:
        return Prediction(mean[:, 0], jnp.maximum(cov[:, 0, 0], 0))
    return Prediction(mean, cov)


@compiled
def _sample_states(model: Model, series: Series, rows: Array | None, key: PRNGKeyArray) -> Array:
    draw = chain_of(system_of(model), series).draw(key)
    return draw if rows is None else draw[rows]
