"""Everything that is reported of a fit, worked out once for the summary and for JSON."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsde._core.discretization import discretize
from jaxsde._estimate.result import FitResult, Status
from jaxsde._estimate.surface import log_prior
from jaxsde._models.entries import fill, free_entries, free_values, named_parameters
from jaxsde._models.model import Model
from jaxsde._models.series import Data, as_list
from jaxsde._numerics.compiled import compile_ahead
from jaxsde._reports.traces import values_of
from jaxsde._trust.derived import derived_values
from jaxsde._trust.diagnostics import Check, diagnose
from jaxsde._trust.intervals import Interval

_BURSTY = 2  # the mean step over the median; 1.44 at random times, and 1.4 on weekdays
_OUTAGE_SHARE, _FEWEST_WITH_OUTAGE = 0.02, 20


class Uncertainty(NamedTuple):
    intervals: dict[str, Interval]
    method: str
    level: float
    corrected: Model | None = None  # by the bootstrap


class Findings(NamedTuple):
    result: FitResult
    uncertainty: Uncertainty
    checks: tuple[Check, ...]
    dt: float
    is_even: bool
    A: np.ndarray
    Q: np.ndarray
    step_kind: str = "median"
    before_polish: tuple[float, float] | None = None


class Step(NamedTuple):
    size: float
    kind: str  # "median" or "mean"


def prepare_findings(free: Model, series: Data) -> None:
    """Begin to compile what the findings of this fit will need, while the fit itself compiles."""
    model = fill(free, np.ones(len(free_entries(free))))
    compile_ahead(lambda: diagnose(model, series))
    compile_ahead(lambda: discretize(model, 1.0))
    compile_ahead(lambda: derived_values(model))


def examine(result: FitResult, uncertainty: Uncertainty) -> Findings:
    dt, kind = typical_step(result.series)
    is_even = all(
        one.dt is not None and math.isclose(float(one.dt), dt) for one in as_list(result.series)
    )
    A, Q = jax.device_get(discretize(result.model, dt))
    checks = diagnose(result.model, result.series)
    return Findings(result, uncertainty, checks, dt, is_even, A, Q, kind, _before_polish(result))


def typical_step(data: Data) -> Step:
    """The median of the steps that are not ties or, where samples come in bursts, their mean."""
    many = jax.device_get(as_list(data))
    steps = np.concatenate(
        [
            np.diff(one.t) if one.dt is None else np.full(max(len(one.y) - 1, 1), one.dt)
            for one in many
        ]
    )
    steps = np.sort(steps[steps > 0])
    median = float(np.median(steps))
    # A few long outages do not make bursts of the regular stretches between them.
    outages = math.ceil(_OUTAGE_SHARE * len(steps)) if len(steps) >= _FEWEST_WITH_OUTAGE else 0
    is_bursty = steps[: len(steps) - outages].mean() > _BURSTY * median
    if is_bursty and any(one.dt is None for one in many):
        return Step(float(steps.mean()), "mean")
    return Step(median, "median")


def _before_polish(result: FitResult) -> tuple[float, float] | None:
    """The objective that a polished method reached by itself, and what the polish added."""
    values = values_of(jax.device_get(result.trace))
    if values is None or not getattr(result.method, "polish", False):
        return None
    alone = values[np.isfinite(values)].max(initial=-np.inf)
    final = log_prior(result.free, free_values(result.model, result.free)) + (
        result.log_likelihood
        if result.objective is None
        else result.objective(result.model, result.series)
    )
    return float(alone), float(final) - float(alone)


def findings_to_json(findings: Findings) -> dict[str, Any]:
    result, (intervals, method, level, corrected) = findings.result, findings.uncertainty
    return {
        "status": Status(int(result.status)).name.lower(),
        "message": result.message,
        "log_likelihood": result.log_likelihood,
        "n_observations": result.n_observations,
        "n_evals": result.n_evals,
        "parameters": named_parameters(result.model),
        "free": result.names,
        "standard_errors": named_parameters(result.standard_errors),
        "derived": {name: i.estimate for name, i in intervals.items() if name not in result.names},
        "interval_method": method,
        "interval_level": level,
        "intervals": {
            name: _fields(interval, "estimate", "standard_error", "lower", "upper", "note")
            for name, interval in intervals.items()
        },
        **({} if corrected is None else {"bias_corrected": named_parameters(corrected)}),
        "checks": [
            _fields(check, "name", "statistic", "p_value", "passed", "message")
            for check in findings.checks
        ],
        "dt": findings.dt,
        "evenly_spaced": findings.is_even,
        "A": findings.A,
        "Q": findings.Q,
    }


def strict_json(value: Any) -> Any:
    """Plain containers and numbers, with None for the NaN and infinities that JSON lacks."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {name: strict_json(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _fields(record: Any, *names: str) -> dict[str, Any]:
    return {name: getattr(record, name) for name in names}
