"""The signal and the state at any times, given the data."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsde._core import kalman
from jaxsde._core.evidence import moments
from jaxsde._core.refusals import explained
from jaxsde._core.smoothing import chain_of
from jaxsde._errors import InputError
from jaxsde._models.linear import System, system_of
from jaxsde._models.model import Model, require_values
from jaxsde._models.series import Series, require_one
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.host import as_floats, is_concrete, namespace, require_key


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
    merged, rows = _merged(model, series, t, u)
    result = _predict(model, merged, rows)
    explained(result.mean, model, merged)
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
    plan = (require_one(series), None) if t is None else _merged(model, series, t, u)
    return explained(_sample_states(model, *plan, key), model, plan[0])


@compiled
def _predict(model: Model, merged: Series, rows: Int[Array, " n"]) -> Prediction:
    system = system_of(model)
    chain = chain_of(system, merged)
    laws = jax.tree.map(lambda x: x[rows], chain.laws()[0])
    mean, cov = map(
        chain.if_sound, jax.vmap(moments, (0, None, None))(laws, chain.diffuse, system.H)
    )
    mean += kalman.offset(system, None if merged.u is None else merged.u[rows])
    if merged.y.ndim == 1:
        return Prediction(mean[:, 0], jnp.maximum(cov[:, 0, 0], 0))
    return Prediction(mean, cov)


@compiled
def _sample_states(model: Model, series: Series, rows: Array | None, key: PRNGKeyArray) -> Array:
    draw = chain_of(system_of(model), series).draw(key)
    return draw if rows is None else draw[rows]


def _merged(model: Model, series: Series, t: Any, u: Any) -> tuple[Series, Int[Array, " n"]]:
    """The series with missing samples at `t`, and the rows that those take."""
    require_values(model)
    require_one(series)
    system = eqx.filter_eval_shape(system_of, model)
    t = as_floats(t, "t, on the axis of series.t,").reshape(-1)
    if is_concrete(t) and not np.isfinite(t).all():
        raise InputError("t must hold finite times.")
    xp, known = namespace((series, t, u)), series.t
    if ("given" in system.start and model._has_state) or system.n_inputs:
        t = _refuse(t < known[0], t, "The model starts at the first sample: give no t before it.")

    def extend(rows: Array | None, value: float) -> Array | None:
        return (
            None
            if rows is None
            else xp.concatenate([rows, xp.full((len(t), *rows.shape[1:]), value)])
        )

    inputs = (
        None if series.u is None else xp.concatenate([series.u, _inputs_at(system, series, t, u)])
    )
    times = xp.concatenate([known, t])
    merged = Series(extend(series.y, np.nan), t=times, yerr=extend(series.yerr, 0.0), u=inputs)
    return merged, xp.argsort(xp.argsort(times, stable=True), stable=True)[len(known) :]


def _inputs_at(system: System, series: Series, t: Array, u: Any) -> Float[Array, "n inputs"]:
    assert series.u is not None
    xp, known, inputs = namespace((series, t, u)), series.t, series.u
    if system.hold == "linear":
        inside = xp.stack([xp.interp(t, known, column) for column in inputs.T], axis=1)
    else:
        inside = xp.take(inputs, xp.searchsorted(known, t, side="right") - 1, axis=0)
    ahead = (t > known[-1])[:, None]
    if u is None:
        return _refuse(ahead, inside, "To forecast this model, give its future inputs as u=.")
    u = as_floats(u, "u")
    if u.size != inside.size or len(u) != len(t):
        raise InputError(f"u has shape {u.shape}: give one row of inputs for each time in t.")
    return xp.where(ahead, u.reshape(inside.shape), inside)


def _refuse(bad: Array, values: Array, message: str) -> Array:
    if is_concrete(bad):
        if bad.any():
            raise InputError(message)
        return values
    return jnp.where(bad.any(), jnp.nan, values)
