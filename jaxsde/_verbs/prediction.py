"""The signal and the state at any times, given the data and a model with values.

The public `predict` and `predict_parts` also take a fit, so they are in `_trust/forecasts.py`.
"""

import operator
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsde._core.prediction import Prediction, has_signal
from jaxsde._errors import InputError
from jaxsde._filters.base import Job
from jaxsde._filters.select import filter_of_states
from jaxsde._models.entries import parts_of, require_values
from jaxsde._models.extent import with_record_settings
from jaxsde._models.model import Model
from jaxsde._models.series import Series, require_one
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.host import AnyArray, require_key
from jaxsde._numerics.names import words_of
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.voids import with_nan_derivatives
from jaxsde._verbs.asked_times import merged
from jaxsde._verbs.handing_over import by_first_sound_filter
from jaxsde._verbs.lists import each_of
from jaxsde._verbs.padding import at_shared_length
from jaxsde._verbs.refusals import raise_if_nan


def predictions(
    model: Model, series: Series, t: Any, u: Any = None, *, by_part: bool
) -> tuple[Prediction, dict[str, Prediction]]:
    """The results of `predict` and of `predict_parts`, from one program.

    The second is empty unless `by_part` is set.
    """
    require_values(model)
    model = with_record_settings(model, require_one(series))
    filled, rows = merged(model, series, t, u)
    results = at_shared_length(_predict, model, filled, by_part, rows=rows, smooths=True)
    raise_if_nan(results[0].mean, model, filled)
    return _named(model, with_nan_derivatives(results, results[0].mean, (model, filled)))


def predictions_in_each(
    model: Model, many: list[Series], times: list[Any], by_part: bool
) -> tuple[Prediction, dict[str, Prediction]]:
    """`predictions` of each series at its own times, joined end to end in NumPy arrays."""
    require_values(model)
    model = with_record_settings(model, many)
    merges = (merged(model, *pair, None) for pair in zip(many, times, strict=True))
    filled, rows = zip(*merges, strict=True)
    results = jax.device_get(each_of(_predict, model, list(filled), by_part, smooths=True))
    for (signal, *_), series in zip(results, filled, strict=True):
        raise_if_nan(signal.mean, model, series)
    # Take the asked rows from each series' result, and join them.
    joined = jax.tree.map(lambda *x: np.concatenate(list(map(operator.getitem, x, rows))), *results)
    return _named(model, joined)


def _named(model: Model, results: list[Prediction]) -> tuple[Prediction, dict[str, Prediction]]:
    """Split the list from `_predict` into the whole signal, and any parts by their names."""
    names = list(signal_parts(model))
    names.append("overall_mean" if "mean" in names else "mean")
    return results[0], dict(zip(names, results[1:], strict=len(results) > 1))


def signal_parts(model: Model) -> dict[str, Model]:
    """The parts of the model that add to the signal, under their names in `predict_parts`."""
    return {
        prefix.removesuffix(".") or words_of(type(part), "_"): part
        for prefix, part in parts_of(model).items()
        if has_signal(part)
    }


@prefers_cpu
def sample_states(
    model: Model, series: Series, key: PRNGKeyArray, t: Any = None, u: Any = None
) -> Float[Array, "n d"]:
    """One draw of the state's path given the data, at the samples or, as in `predict`, at `t`.

    `vmap` over `key` gives many. Where the data leave diffuse states open, as when two random
    walks add, only the combinations that the data fix are drawn from their distribution.
    """
    require_values(model)
    require_key(key)
    model = with_record_settings(model, require_one(series))
    if t is None and u is not None:
        raise InputError("u= gives the inputs at the times t=: give those too, or leave it out.")
    rows: Any = np.arange(len(series.y))
    if t is not None:
        series, rows = merged(model, series, t, u)
    n_rows = np.array(len(series.y))
    draw = at_shared_length(_sample_states, model, series, n_rows, rows=rows, key=key, smooths=True)
    return raise_if_nan(draw, model, series)


@compiled
def _sample_states(
    model: Model,
    series: Series,
    n_rows: Int[Array, ""],
    rows: Int[Array, " asked"],
    key: PRNGKeyArray,
) -> Float[Array, "asked d"]:
    """One path at these rows. The series' first `n_rows` rows are real, and the rest padding."""
    return filter_of_states(model).sampled_states(model, series, n_rows, key)[rows]


def _predict(
    model: Model, series: Series, by_part: bool, rows: Int[AnyArray, " asked"] | None = None
) -> list[Prediction]:
    """The whole signal and then, with `by_part`, each of its `signal_parts` and its mean."""
    asked = np.arange(len(series.y)) if rows is None else rows
    job = Job("smoothing", model, series)
    return by_first_sound_filter(job, "predicted", asked, by_part).result
