"""A fit in words and tables."""

import math
import re
import textwrap
from collections.abc import Sequence

import jax
import numpy as np

from jaxsde._estimate.labels import coordinate_names, shown_names
from jaxsde._estimate.result import FitResult, has_estimate, require_single, summit_of
from jaxsde._models.entries import free_entries, named_entries, parts_of
from jaxsde._models.series import as_list
from jaxsde._reports.findings import Findings, Uncertainty, examine
from jaxsde._reports.titles import model_title
from jaxsde._trust.diagnostics import Check
from jaxsde._trust.intervals import Interval, intervals
from jaxsde._trust.selection import Selection

WIDTH = 100
_DIGITS = 5
_MOST_STATES_SHOWN = 8
_MOST_FIXED_SHOWN = 24
_INTERVAL_NAMES = {
    "profile": "from the profile likelihood",
    "wald": "Wald's, from the curvature",
    "bootstrap": "from a parametric bootstrap",
}


def summary(
    result: FitResult,
    *,
    level: float = 0.95,
    method: str = "profile",
    time_unit: str | None = None,
    progress: bool = False,
) -> str:
    """The estimates, how far to trust them, and the discrete-time matrices, as text.

    Args:
        level, method, progress: as in `intervals`.
        time_unit: the name of the series' unit of time, such as "days".

    Examples:
        >>> result = jaxsde.fit(jaxsde.OU(), jaxsde.load_dataset("nile"))
        >>> "-637.03" in jaxsde.summary(result, time_unit="years")
        True
    """
    require_single(result)
    if not has_estimate(int(result.status)):
        return _paragraph(f"{model_title(result.model)} has no estimate. {result.message}")
    found = intervals(result, level, method, progress=progress)
    return describe(examine(result, Uncertainty(found, method, level)), time_unit)


def describe(findings: Findings, time_unit: str | None) -> str:
    sections = (
        _heading(findings) + _oscillations(findings.uncertainty, time_unit),
        _estimates(findings.result, findings.uncertainty),
        _corrections(findings.result, findings.uncertainty),
        _conventions(findings, time_unit),
        _matrices(findings, time_unit),
        _checks(findings),
    )
    return "\n\n".join(filter(None, sections))


def describe_selection(selection: Selection) -> str:
    rows = [
        [
            name,
            f"{float(result.log_likelihood):.3f}",
            f"{selection.bic[name]:.2f}",
            f"{selection.aicc[name]:.2f}",
            "chosen: the lowest BIC" if name == selection.name else "",
        ]
        for name, result in selection.results.items()
    ]
    return _table([["Model", "log-likelihood", "BIC", "AICc", ""], *rows], "<>>><")


def _heading(findings: Findings) -> str:
    result, count = findings.result, len(as_list(findings.result.series))
    method = type(result.method).__name__ + (" and a polish" if findings.before_polish else "")
    lines = (
        f"{model_title(result.model)} fitted by {method} to "
        f"{int(result.n_observations):,} observations{f' in {count} series' if count > 1 else ''}",
        f"log-likelihood {float(result.log_likelihood):.3f}, "
        f"after {int(result.n_evals):,} evaluations",
        _polish(findings),
        _paragraph(result.message),
    )
    return "\n".join(filter(None, lines))


def _polish(findings: Findings) -> str:
    if findings.before_polish is None:
        return ""
    result, (alone, added) = findings.result, findings.before_polish
    method = type(result.method).__name__
    if not math.isfinite(alone):
        return f"{method} found no finite value by itself: the estimate is the polish's."
    has_prior = any(entry.prior is not None for entry in free_entries(result.free).values())
    what = "an objective of " if has_prior or result.objective is not None else ""
    return _paragraph(
        f"{method} reached {what}{alone:.3f} by itself, and the quasi-Newton polish added "
        f"{round(added, 3) + 0.0:.3f}."
    )


def _oscillations(uncertainty: Uncertainty, time_unit: str | None) -> str:
    periods = [
        _number(interval.estimate, 3)
        for name, interval in uncertainty.intervals.items()
        if re.fullmatch(r"(.*\.)?period(_\d+)?", name) and not interval.note
    ]
    if not periods:
        return ""
    listed = f"a period of {periods[0]}" if len(periods) == 1 else f"periods {', '.join(periods)}"
    return f"\nThe signal oscillates with {listed}{f' {time_unit}' if time_unit else ''}."


def _estimates(result: FitResult, uncertainty: Uncertainty) -> str:
    found, entries = uncertainty.intervals, named_entries(jax.device_get(result.model))
    labels, coordinates = shown_names(result.free), coordinate_names(summit_of(result).space)
    # In a large model most fixed entries are only its structure.
    is_small = len(labels) - len(result.names) <= _MOST_FIXED_SHOWN
    shown = [name for name in labels if is_small or name in result.names]
    derived = [name for name in found if name not in result.names]

    def row(name: str) -> list[str]:
        label = f"  {labels.get(name, name)}"
        if name not in found:
            return [label, _number(float(entries[name]), 12), "", "", "fixed"]
        *cells, note = _interval_cells(found[name])
        if note == "at bound" and name in coordinates:
            note = f"{coordinates[name]} at bound"
        return [label, *cells, note]

    rows = [["Parameters", "estimate", "std. error", f"{100 * uncertainty.level:g}% interval", ""]]
    rows += map(row, shown)
    rows += [["Derived values", "", "", "", ""], *map(row, derived)] if derived else []
    return _table(rows, "<>><<")


def _corrections(result: FitResult, uncertainty: Uncertainty) -> str:
    if uncertainty.corrected is None:
        return ""
    entries, found = named_entries(jax.device_get(uncertainty.corrected)), uncertainty.intervals
    rows = [
        [f"  {label}", _number(float(entries[name]), _digits_to_resolve(found[name]))]
        for name, label in shown_names(result.free).items()
        if name in result.names
    ]
    return f"With the bias that the bootstrap found removed\n{_table(rows, '<>')}"


def _interval_cells(interval: Interval) -> list[str]:
    digits = _digits_to_resolve(interval)
    if math.isnan(interval.standard_error):
        return [_number(interval.estimate), "", "", interval.note]
    span = f"{_number(interval.lower, digits - 1)} to {_number(interval.upper, digits - 1)}"
    error = _number(interval.standard_error, 3)
    return [_number(interval.estimate, digits), error, span, interval.note]


def _digits_to_resolve(interval: Interval) -> int:
    """Enough that a small error on a large offset still shows."""
    value, error = interval.estimate, interval.standard_error
    if not 0 < error < abs(value) < math.inf:
        return _DIGITS
    return int(np.clip(math.log10(abs(value)) - math.log10(error) + 4, _DIGITS, 15))


def _conventions(findings: Findings, time_unit: str | None) -> str:
    result, uncertainty = findings.result, findings.uncertainty
    names = {name.rpartition(".")[2].partition("[")[0] for name in named_entries(result.model)}
    has_errors = any(one.yerr is not None for one in as_list(result.series))
    kind = _INTERVAL_NAMES[uncertainty.method]
    shared = [
        n for n, label in shown_names(result.free).items() if n != label and n in result.names
    ]
    sentences = {
        f"The intervals are {kind}.": result.objective is None,
        f"Times are in {time_unit}.": time_unit is not None,
        "psd is the continuous-time density of the driving noise, not a variance per step: "
        "that is Q.": "psd" in names,
        "obs_var is the variance of the measurement noise in one sample"
        f"{', on top of its own squared error' if has_errors else ''}.": "obs_var" in names,
        "What has no prefix belongs to the whole sum; code and saved files keep it as "
        f"{', '.join(shared)}.": bool(shared),
    }
    return _paragraph(" ".join(sentence for sentence, applies in sentences.items() if applies))


def _matrices(findings: Findings, time_unit: str | None) -> str:
    if not any(part.has_state for part in parts_of(findings.result.model).values()):
        return ""
    step = f"{findings.dt:.6g}" + (f" ({time_unit})" if time_unit else "")
    where = f"The steps differ; over their {findings.step_kind} of"
    where = "Over one step of" if findings.is_even else where
    if len(findings.A) > _MOST_STATES_SHOWN:
        return f"{where} {step}, A and Q are too large to show: jaxsde.discretize returns them."
    rows = [
        [f"  {name} =" if i == 0 else "", *(_number(entry, 7) for entry in row)]
        for name, matrix in (("A", findings.A), ("Q", findings.Q))
        for i, row in enumerate(matrix)
    ]
    return f"{where} {step}, x[k+1] = A x[k] + N(0, Q) with\n{_table(rows, '>' * len(rows[0]))}"


def _checks(findings: Findings) -> str:
    def line(check: Check) -> str:
        verdict = "passed" if check.passed else "FAILED"
        chance = "p < 0.001" if check.p_value < 0.001 else f"p = {check.p_value:.2g}"
        outcome = "not tested" if math.isnan(check.p_value) else f"{verdict:<8}{chance}"
        lead = f"  {check.name:<11}{outcome:<20}"
        return _paragraph(lead + check.message, indent=len(lead))

    lines = ["Tests of the innovations (one-step prediction errors)", *map(line, findings.checks)]
    return "\n".join(lines) if findings.checks else ""


def _number(value: float, digits: int = _DIGITS) -> str:
    rounded = float(f"{value:.{digits}g}") + 0.0  # the sum turns -0 into 0
    return f"{rounded:.{max(digits, 6)}g}"  # 1280, not 1.28e+03


def _table(rows: Sequence[Sequence[str]], alignments: str) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(alignments, widths, strict=True)]
    return "\n".join("   ".join(map(format, row, formats)).rstrip() for row in rows)


def _paragraph(text: str, indent: int = 0) -> str:
    return textwrap.fill(text, WIDTH, subsequent_indent=" " * indent, break_on_hyphens=False)
