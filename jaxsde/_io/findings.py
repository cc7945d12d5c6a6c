"""Everything that is reported of a fit, worked out once for the summary and for JSON."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsde._core.discretization import discretize
from jaxsde._estimate.result import FitResult, Status
from jaxsde._models.model import Model, named_parameters
from jaxsde._models.series import Data, as_list
from jaxsde._trust.diagnostics import Check, diagnose
from jaxsde._trust.intervals import Interval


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


def examine(result: FitResult, uncertainty: Uncertainty) -> Findings:
    dt = median_step(result.series)
    is_even = all(
        one.dt is not None and math.isclose(float(one.dt), dt) for one in as_list(result.series)
    )
    A, Q = jax.device_get(discretize(result.model, dt))
    return Findings(result, uncertainty, diagnose(result.model, result.series), dt, is_even, A, Q)


def median_step(data: Data) -> float:
    """Of the steps that are not ties."""
    steps = np.concatenate(
        [
            np.diff(one.t) if one.dt is None else np.full(max(len(one.y) - 1, 1), one.dt)
            for one in jax.device_get(as_list(data))
        ]
    )
    return float(np.median(steps[steps > 0]))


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
