"""The estimates of a fit as text, for use before its intervals and tests are ready."""

import re

import jax

from jaxsde._estimate.coordinates.counted import counted_fields, sentence_on_counted
from jaxsde._estimate.coordinates.labels import shown_names
from jaxsde._estimate.result import FitResult
from jaxsde._models.entries import named_entries
from jaxsde._numerics.printing import text_table
from jaxsde._reports.findings import Uncertainty
from jaxsde._reports.text import WIDTH, digits_to_resolve, number, paragraph

_LEAD = "Estimates:"
_DIGITS_OF_AN_ERROR = 3
# Where some parameters are only counted, the brief form also leaves out the entries of matrices.
_MATRIX_ENTRY = re.compile(r"\[\d+,")


def estimates_in_brief(result: FitResult) -> str:
    """The free parameters as lines of NAME=VALUE pairs.

    Each line begins with the same word, so that a script never takes one for a row of the summary.
    """
    lines = [_LEAD]
    is_shortened = bool(counted_fields(result.free))
    for _, label, value, error in _estimates(result):
        if is_shortened and _MATRIX_ENTRY.search(label):
            continue
        item = f" {label}={number(value, digits_to_resolve(value, error))}"
        if len(lines[-1] + item) > WIDTH and lines[-1] != _LEAD:
            lines.append(_LEAD)
        lines[-1] += item
    return "\n".join(lines)


def estimates_table(result: FitResult, uncertainty: Uncertainty | None) -> str:
    """The free parameters with their standard errors, and their intervals if those are known."""
    title = f"{100 * uncertainty.level:g}% interval" if uncertainty else ""
    rows = [["Parameters", "estimate", "std. error", title, ""]]
    for name, label, value, error in _estimates(result):
        digits = digits_to_resolve(value, error)
        span = note = ""
        if uncertainty:
            interval = uncertainty.intervals[name]
            error = interval.standard_error
            span = f"{number(interval.lower, digits)} to {number(interval.upper, digits)}"
            note = interval.note
        shown_error = number(error, _DIGITS_OF_AN_ERROR)
        rows.append([f"  {label}", number(value, digits), shown_error, span, note])
    footnote = paragraph(sentence_on_counted(counted_fields(result.free)))
    return f"{text_table(rows, '<>><<')}\n{footnote}".rstrip()


def _estimates(result: FitResult) -> list[tuple[str, str, float, float]]:
    """The name, the label, the value and the standard error of each free parameter to list."""
    values = named_entries(jax.device_get(result.model))
    errors = named_entries(jax.device_get(result.standard_errors))
    free = set(result.names) - counted_fields(result.free).keys()
    return [
        (name, label, float(values[name]), float(errors[name]))
        for name, label in shown_names(result.free).items()
        if name in free
    ]
