"""Everything that is reported of a fit, computed once for the summary and for JSON.

`examine` gathers the `Findings`. `summary.py` writes them as text, and `findings_to_json` as the
document that the command line saves, in which the names of some records' fields become keys.
"""

import math
from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsde._core.prediction import Prediction
from jaxsde._estimate.approximation.outcome import Approximation
from jaxsde._estimate.objective.spec import log_prior
from jaxsde._estimate.problem import MAX_STEPS, TOLERANCE, objective_of
from jaxsde._estimate.result import FitResult, Status, approximation_of, internals_of
from jaxsde._models.entries import fill, free_entries, free_values, named_parameters, parts_of
from jaxsde._models.extent import shape_of_system, with_record_settings
from jaxsde._models.linearisation import is_linear
from jaxsde._models.model import Model
from jaxsde._models.series import Data, as_list
from jaxsde._models.size import is_declared_large
from jaxsde._models.varying import Varying
from jaxsde._numerics.compiled import compile_ahead
from jaxsde._optimize.quasi_newton import StoppingRule
from jaxsde._reports.rivals import Rival, rivals_of
from jaxsde._reports.settings import settings_in, slopes_per_year
from jaxsde._reports.times import date_at
from jaxsde._reports.traces import values_of
from jaxsde._trust.derived import derived_values
from jaxsde._trust.diagnostics import Check, checks_of, diagnose
from jaxsde._trust.events import Event, find_events
from jaxsde._trust.intervals import Interval
from jaxsde._verbs.discretization import StateSpace, one_step
from jaxsde._verbs.varying_values import varying_values

# Samples come in bursts if their mean step is over this many times the median. The ratio is 1.44 at
# random times and 1.4 on weekdays, and neither should count.
_BURSTY = 2
# That mean leaves out this share of the steps, the longest, if there are at least so many steps.
# Both values are empirical.
_OUTAGE_SHARE = 0.02
_FEWEST_WITH_OUTAGE = 20
# Outliers and shifts take a pass of the smoother for each output's mean. A black box or a modal
# model goes without them above this many observations times its states cubed. It is empirical.
_MOST_WORK_FOR_EVENTS = 1e9


class Uncertainty(NamedTuple):
    """A fit's intervals, and how they were found.

    Attributes:
        intervals: those of the free parameters and the derived values, by name.
        method: "profile", "wald" or "bootstrap".
        level: the confidence level.
        corrected: the model with the bias that a bootstrap found removed, if there is one.
    """

    intervals: dict[str, Interval]
    method: str
    level: float
    corrected: Model | None = None


class BeforePolish(NamedTuple):
    """What a method reached by itself, before any quasi-Newton polish.

    Attributes:
        value: the objective that it reached.
        rise: what the polish added or, if there was none, would add. It is NaN if unknown.
        is_polished: whether the estimate comes from the polish.
    """

    value: float
    rise: float
    is_polished: bool


class Names(NamedTuple):
    """The names that a file gives to the outputs, inputs and series, which a model only numbers."""

    outputs: tuple[str, ...] = ()
    inputs: tuple[str, ...] = ()
    series: tuple[str, ...] = ()


class Findings(NamedTuple):
    """A fit, with all that the reports say about it.

    Attributes:
        checks: the tests of the innovations, with all outputs pooled.
        dt: the typical step. `step_kind` says whether it is the median or the mean.
        is_even: whether every series is evenly spaced at that step.
        A, Q: the transition matrix and the process noise over `dt`, or None for a model whose
            likelihood is approximate.
        before_polish: what the method reached by itself, if it is one that may be polished.
        rivals: the other local maxima that are nearly as high.
        events: the likely outliers and level shifts, or None if seeking them would take too long.
        checks_by_output: the tests of each output alone.
        varying: the value of each `Varying` coefficient in each series, if the model has any.
        approximation: the outcome of checking an approximate likelihood at the estimate.
        input_matrices: whichever of B and B_next are not zero, over `dt`. Delayed inputs have
            neither.
    """

    result: FitResult
    uncertainty: Uncertainty
    checks: tuple[Check, ...]
    dt: float
    is_even: bool
    A: Float[np.ndarray, "d d"] | None
    Q: Float[np.ndarray, "d d"] | None
    step_kind: str = "median"
    before_polish: BeforePolish | None = None
    rivals: tuple[Rival, ...] = ()
    events: tuple[Event, ...] | None = ()
    checks_by_output: Sequence[tuple[Check, ...]] = ()
    varying: dict[str, Prediction] | None = None
    approximation: Approximation | None = None
    names: Names = Names()
    input_matrices: Mapping[str, np.ndarray] = MappingProxyType({})


class TypicalStep(NamedTuple):
    """The step that stands for a record's sampling, and the kind of average that it is."""

    size: float
    kind: str  # "median" or "mean"


def prepare_findings(free: Model, series: Data) -> None:
    """Begin to compile what the findings of this fit will need, while the fit itself compiles."""
    model = fill(with_record_settings(free, series), np.ones(len(free_entries(free))))
    compile_ahead(lambda: diagnose(model, series))
    if is_linear(model):
        compile_ahead(lambda: one_step(model, 1.0))
    compile_ahead(lambda: derived_values(model))


def examine(result: FitResult, uncertainty: Uncertainty) -> Findings:
    """Run the tests and compute everything else that is reported beside the intervals."""
    dt, kind = typical_step(result.series)
    is_even = all(
        record.dt is not None and math.isclose(float(record.dt), dt)
        for record in as_list(result.series)
    )
    approximation = jax.device_get(approximation_of(result))
    discrete = jax.device_get(one_step(result.model, dt)) if is_linear(result.model) else None
    checks, by_output = checks_of(result.model, result.series)
    before_polish = before_polish_of(result)
    rivals = rivals_of(result, uncertainty.intervals)
    events = None if _are_events_costly(result) else find_events(result)
    varying = None
    if not approximation and any(
        isinstance(part, Varying) for part in parts_of(result.model).values()
    ):
        varying = jax.device_get(varying_values(result.model, result.series))
    return Findings(
        result,
        uncertainty,
        checks,
        dt,
        is_even,
        None if discrete is None else discrete.A,
        None if discrete is None else discrete.Q,
        kind,
        before_polish,
        rivals,
        events,
        by_output,
        varying,
        approximation,
        input_matrices={} if discrete is None else _input_matrices(result.model, discrete),
    )


def _are_events_costly(result: FitResult) -> bool:
    if not (is_declared_large(result.free) and is_linear(result.free)):
        return False
    n_states = shape_of_system(result.model).F.shape[-1]
    return int(result.n_observations) * n_states**3 > _MOST_WORK_FOR_EVENTS


def is_delayed(model: Model) -> bool:
    """Whether delayed inputs drive the state, so that no B describes a step."""
    system = shape_of_system(model)
    return system.delay is not None and system.B.size > 0


def _input_matrices(model: Model, discrete: StateSpace) -> dict[str, Float[np.ndarray, "d inputs"]]:
    """Those of B and B_next that are not zero, by name."""
    if is_delayed(model):
        return {}
    matrices = {"B": np.asarray(discrete.B), "B_next": np.asarray(discrete.B_next)}
    return {name: matrix for name, matrix in matrices.items() if matrix.any()}


def is_restricted(result: FitResult) -> bool:
    """Whether what was maximised, and is profiled, is the restricted likelihood."""
    return internals_of(result).is_restricted


def typical_step(data: Data) -> TypicalStep:
    """The median of the steps that are not ties or, where samples come in bursts, their mean."""
    records = jax.device_get(as_list(data))
    steps = np.concatenate(
        [
            np.diff(record.t)
            if record.dt is None
            else np.full(max(len(record.y) - 1, 1), record.dt)
            for record in records
        ]
    )
    steps = np.sort(steps[steps > 0])
    if not len(steps):  # each series has one time, which a model with no dynamics allows
        return TypicalStep(1.0, "median")
    median = float(np.median(steps))
    # A few long outages do not make bursts of the regular stretches between them.
    outages = math.ceil(_OUTAGE_SHARE * len(steps)) if len(steps) >= _FEWEST_WITH_OUTAGE else 0
    is_bursty = steps[: len(steps) - outages].mean() > _BURSTY * median
    if is_bursty and any(record.dt is None for record in records):
        return TypicalStep(float(steps.mean()), "mean")
    return TypicalStep(median, "median")


def before_polish_of(result: FitResult) -> BeforePolish | None:
    """What the method reached by itself, or None where that does not apply.

    It applies to a method with a `polish` option and a trace of exact values. If the fit was not
    polished, a polish is run here only to measure what it would add.
    """
    values = values_of(jax.device_get(result.trace))
    polish = getattr(result.method, "polish", None)
    if values is None or polish is None or internals_of(result).is_fitted:
        return None
    final = _objective_at_estimate(result)
    if polish:
        unpolished = float(values[np.isfinite(values)].max(initial=-np.inf))
        return BeforePolish(unpolished, final - unpolished, True)
    if result.objective is not None:  # a user's objective may have no gradient
        return BeforePolish(final, math.nan, False)
    internals = jax.device_get(internals_of(result))
    with np.errstate(all="ignore"):
        optimum = objective_of(internals, result.series).maximise(
            internals.z, StoppingRule(MAX_STEPS, TOLERANCE)
        )
    return BeforePolish(final, float(optimum.value) - final, False)


def _objective_at_estimate(result: FitResult) -> float:
    """The value of what the search maximised, priors included."""
    if is_restricted(result):
        internals = jax.device_get(internals_of(result))
        return float(objective_of(internals, result.series).value(internals.z))
    prior = log_prior(result.free, free_values(result.model, result.free))
    if result.objective is None:
        return float(prior) + float(result.log_likelihood)
    return float(prior) + float(result.objective(result.model, result.series))


def findings_to_json(findings: Findings, time_unit: str | None = None) -> dict[str, Any]:
    """The findings as a dictionary. It still holds arrays and NaN, which `strict_json` converts."""
    result = findings.result
    intervals = findings.uncertainty.intervals
    before_polish = findings.before_polish
    approximation = findings.approximation
    records = as_list(result.series)

    def checks_to_json(checks: tuple[Check, ...]) -> list[dict[str, Any]]:
        return [
            _fields(check, "name", "statistic", "p_value", "passed", "message") for check in checks
        ]

    def event_to_json(event: Event) -> dict[str, Any]:
        fields = _fields(event, "kind", "series", "output", "time", "size", "standard_error")
        return fields | {"date": date_at(records[event.series], event.time)}

    return {
        **_outcome_to_json(result),
        "other_peaks": [
            _fields(rival, "depth", "values", "differing") for rival in findings.rivals
        ],
        **({} if before_polish is None else {"before_polish": before_polish.value}),
        **(
            {"restricted_log_likelihood": _objective_at_estimate(result)}
            if is_restricted(result)
            else {}
        ),
        **({"approximation": approximation.as_dict()} if approximation else {}),
        **_parameters_to_json(result),
        "derived": {
            name: interval.estimate
            for name, interval in intervals.items()
            if name not in result.names
        },
        **uncertainty_to_json(findings.uncertainty),
        "per_year": _intervals_to_json(slopes_per_year(result, intervals, time_unit)),
        "checks": checks_to_json(findings.checks),
        "checks_by_output": list(map(checks_to_json, findings.checks_by_output)),
        "varying": {
            name: {"estimates": prediction.mean, "standard_errors": np.sqrt(prediction.cov)}
            for name, prediction in (findings.varying or {}).items()
        },
        "events": None if findings.events is None else list(map(event_to_json, findings.events)),
        "dt": findings.dt,
        "evenly_spaced": findings.is_even,
        "A": findings.A,
        "Q": findings.Q,
        **findings.input_matrices,
    }


def estimates_to_json(result: FitResult) -> dict[str, Any]:
    """Those entries of `findings_to_json` that need nothing but the fit."""
    return _outcome_to_json(result) | _parameters_to_json(result)


def uncertainty_to_json(uncertainty: Uncertainty) -> dict[str, Any]:
    """Those entries of `findings_to_json` that hold the intervals."""
    entries = {
        "interval_method": uncertainty.method,
        "interval_level": uncertainty.level,
        "intervals": _intervals_to_json(uncertainty.intervals),
    }
    if uncertainty.corrected is not None:
        entries["bias_corrected"] = named_parameters(uncertainty.corrected)
    return entries


def _outcome_to_json(result: FitResult) -> dict[str, Any]:
    return {
        "status": Status(int(result.status)).name.lower(),
        "message": result.message,
        "log_likelihood": result.log_likelihood,
        "n_observations": result.n_observations,
        "filter": result.filter,
        "n_evals": result.n_evals,
        "n_starts": result.peaks.n_starts,
        "n_starts_at_best": result.peaks.n_reached,
    }


def _parameters_to_json(result: FitResult) -> dict[str, Any]:
    return {
        "parameters": named_parameters(result.model),
        "settings": settings_in(result),
        "free": result.names,
        "standard_errors": named_parameters(result.standard_errors),
    }


def _intervals_to_json(intervals: dict[str, Interval]) -> dict[str, Any]:
    names = "estimate", "standard_error", "lower", "upper", "note"
    return {name: _fields(interval, *names) for name, interval in intervals.items()}


def strict_json(value: Any) -> Any:
    """The value in plain containers and numbers, with None for NaN and infinities."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: strict_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _fields(record: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names}
