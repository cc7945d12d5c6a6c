"""What can be reported of a fit at once, before its intervals and tests are worked out."""

import math
from typing import Any

import jax

from jaxsde._estimate.labels import shown_names
from jaxsde._estimate.result import FitResult, Status
from jaxsde._models.entries import named_entries, named_parameters
from jaxsde._numerics.printing import text_table
from jaxsde._reports.findings import Findings, Uncertainty, _before_polish
from jaxsde._reports.settings import settings_in
from jaxsde._reports.summary import _heading
from jaxsde._reports.text import DIGITS, WIDTH, number

_LEAD = "Estimates:"
_MOST_DIGITS = 15  # that a float64 always holds
_DIGITS_OF_AN_ERROR = 3


def opening(result: FitResult) -> str:
    """The lines that the summary begins with: the model, the method, the likelihood, the status."""
    no_intervals = Uncertainty({}, "", math.nan)
    bare = Findings(result, no_intervals, (), math.nan, False, None, None)
    return _heading(bare._replace(before_polish=_before_polish(result)))


def estimates_in_brief(result: FitResult) -> str:
    """Lines of NAME=VALUE.

    Each begins with the same word, so that a script never takes one for a row of the summary.
    """
    lines = [_LEAD]
    for _, label, value, error in _estimates(result):
        item = f" {label}={number(value, _digits(value, error))}"
        if len(lines[-1] + item) > WIDTH and lines[-1] != _LEAD:
            lines.append(_LEAD)
        lines[-1] += item
    return "\n".join(lines)


def estimates_table(result: FitResult, uncertainty: Uncertainty | None) -> str:
    """The free parameters with their standard errors, and their intervals if those are known."""
    title = f"{100 * uncertainty.level:g}% interval" if uncertainty else ""
    rows = [["Parameters", "estimate", "std. error", title, ""]]
    for name, label, value, error in _estimates(result):
        digits = _digits(value, error)
        span = note = ""
        if uncertainty:
            interval = uncertainty.intervals[name]
            error = interval.standard_error
            span = f"{number(interval.lower, digits)} to {number(interval.upper, digits)}"
            note = interval.note
        shown_error = number(error, _DIGITS_OF_AN_ERROR)
        rows.append([f"  {label}", number(value, digits), shown_error, span, note])
    return text_table(rows, "<>><<")


def estimates_to_json(result: FitResult) -> dict[str, Any]:
    """Those entries of `findings_to_json` that need nothing but the fit."""
    return {
        "status": Status(int(result.status)).name.lower(),
        "message": result.message,
        "log_likelihood": result.log_likelihood,
        "n_observations": result.n_observations,
        "n_evals": result.n_evals,
        "n_starts": result.peaks.n_starts,
        "n_starts_at_best": result.peaks.n_reached,
        "parameters": named_parameters(result.model),
        "settings": settings_in(result),
        "free": result.names,
        "standard_errors": named_parameters(result.standard_errors),
    }


def uncertainty_to_json(uncertainty: Uncertainty) -> dict[str, Any]:
    """Those entries of `findings_to_json` that hold the intervals."""
    fields = "estimate", "standard_error", "lower", "upper", "note"
    entries = {
        "interval_method": uncertainty.method,
        "interval_level": uncertainty.level,
        "intervals": {
            name: {field: getattr(interval, field) for field in fields}
            for name, interval in uncertainty.intervals.items()
        },
    }
    if uncertainty.corrected is not None:
        entries["bias_corrected"] = named_parameters(uncertainty.corrected)
    return entries


def _estimates(result: FitResult) -> list[tuple[str, str, float, float]]:
    """The name, the label, the value and the standard error of each free parameter."""
    values = named_entries(jax.device_get(result.model))
    errors = named_entries(jax.device_get(result.standard_errors))
    free = set(result.names)
    return [
        (name, label, float(values[name]), float(errors[name]))
        for name, label in shown_names(result.free).items()
        if name in free
    ]


def _digits(value: float, error: float) -> int:
    """Enough significant digits that a small error on a large offset still shows."""
    if not 0 < error < abs(value) < math.inf:
        return DIGITS
    wanted = int(math.log10(abs(value)) - math.log10(error)) + 1 + _DIGITS_OF_AN_ERROR
    return min(max(wanted, DIGITS), _MOST_DIGITS)
