"""The sections of a summary on the record itself: its tests, its events, and each series."""

import math
import textwrap
from typing import Any

from jaxsde._estimate.coordinates.counted import counted_fields
from jaxsde._models.entries import parts_of
from jaxsde._models.regressors import Steps
from jaxsde._models.series import as_list
from jaxsde._numerics.printing import text_table
from jaxsde._reports.findings import Findings
from jaxsde._reports.text import WIDTH, number, paragraph, printable
from jaxsde._reports.times import date_at, time_text
from jaxsde._trust.diagnostics import Check
from jaxsde._trust.events import MOST_EVENTS, Event

_MOST_SERIES_SHOWN = 20  # which keeps the table short enough to read
_SMALLEST_P_SHOWN = 0.001  # a smaller p-value is shown only as being below this
# The advice holds options and dates to copy, which must not be broken across lines.
_WHOLE_WORDS: dict[str, Any] = {"break_on_hyphens": False, "break_long_words": False}


def checks_section(findings: Findings) -> str:
    """The tests of the innovations, with a block for each output."""

    def line(check: Check) -> str:
        lead = f"  {check.name:<11}{_outcome(check):<20}"
        return paragraph(lead + check.message, indent=len(lead))

    title = "Tests of the innovations (one-step prediction errors)"
    if len(findings.checks_by_output) > 1 and counted_fields(findings.result.free):
        return f"{title}\n{_checks_table(findings)}"
    lines = []
    for j, checks in enumerate(findings.checks_by_output):
        of_output = f" of {_label(findings.names.outputs, j, 'output')}"
        lines += [title + of_output * (len(findings.checks_by_output) > 1)] * bool(checks)
        lines += map(line, checks)
    return "\n".join(lines)


def _outcome(check: Check) -> str:
    verdict = "passed" if check.passed else "FAILED"
    p_text = "p < 0.001" if check.p_value < _SMALLEST_P_SHOWN else f"p = {check.p_value:.2g}"
    return "not tested" if math.isnan(check.p_value) else f"{verdict:<8}{p_text}"


def _checks_table(findings: Findings) -> str:
    """A row for each output, and then what the first failure of each test means."""
    by_output = [{check.name: check for check in checks} for checks in findings.checks_by_output]
    names = list(dict.fromkeys(name for checks in by_output for name in checks))
    rows = [["", *names]]
    advice: dict[str, str] = {}
    for j, checks in enumerate(by_output):
        label = _label(findings.names.outputs, j, "output")
        rows.append([f"  {label}", *(_outcome(checks[x]) if x in checks else "" for x in names)])
        for check in checks.values():
            if not check.passed:
                advice.setdefault(check.name, paragraph(f"In {label}: {check.message}"))
    return "\n".join([text_table(rows, "<" * len(rows[0])), *advice.values()])


def varying_section(findings: Findings) -> str:
    """A table of each `Varying` coefficient's value and standard error in each series."""
    if not findings.varying:
        return ""
    count = len(as_list(findings.result.series))
    predictions = findings.varying.values()

    def row(i: int) -> list[str]:
        cells = [
            (number(float(prediction.mean[i])), number(math.sqrt(prediction.cov[i]), 3))
            for prediction in predictions
        ]
        return [f"  {_label(findings.names.series, i, 'series')}", *sum(cells, ())]

    head = ["In each series", *(word for name in findings.varying for word in (name, "std. error"))]
    rows = [head, *map(row, range(min(count, _MOST_SERIES_SHOWN)))]
    footnote = f"\nThese are the first of {count:,}; varying_values and --json give them all."
    return text_table(rows, "<" + ">" * (len(head) - 1)) + footnote * (count > _MOST_SERIES_SHOWN)


def _label(names: tuple[str, ...], index: int, kind: str) -> str:
    """The name that a file gave to this output or series, or else its kind and number."""
    return printable(names[index]) if names else f"{kind} {index}"


def events_section(findings: Findings) -> str:
    """A table of the likely outliers and level shifts, with advice on what to do about them."""
    records = as_list(findings.result.series)
    events = findings.events
    if events is None:
        return "Outliers and shifts were not sought, since that takes long with so many states."
    if not events:
        return ""
    # The remedy for shifts is offered only for one series with one output.
    is_plain = len(records) == 1 and records[0].y.size == len(records[0].y)

    def row(event: Event) -> list[str]:
        when = time_text(records[event.series], event.time)
        label = _label(findings.names.series, event.series, "").strip()
        where = f" in series {label}" * (len(records) > 1)
        if records[0].y.size > len(records[0].y):
            where += f" in {_label(findings.names.outputs, event.output, 'output')}"
        what = "outlier at" if event.kind == "outlier" else "level shift from"
        size = number(event.size, 3), number(event.standard_error, 2)
        return [f"  {what} {when}{where}", *size]

    in_order = sorted(events, key=lambda event: (event.series, event.time))
    shifts = [
        time_text(records[event.series], event.time)
        for event in in_order
        if event.kind != "outlier"
    ]
    listed = ", ".join(map(repr, shifts) if date_at(records[0], 0) else shifts)
    remedy = f"add Steps([{listed}]), or +steps with --fix at={','.join(shifts)}"
    if any(isinstance(part, Steps) for part in parts_of(findings.result.model).values()):
        remedy = f"add {', '.join(shifts)} to the times of the Steps"
    # Each sentence, and whether it applies to these events.
    advice = {
        f"Only the {MOST_EVENTS} clearest are listed.": len(events) == MOST_EVENTS,
        "A model that misses some dynamics, or noise with heavy tails, gives these too.": not all(
            check.passed for check in findings.checks
        ),
        "To leave an outlier out, mark it as missing.": len(shifts) < len(events),
        f"To fit the shifts, {remedy}.": bool(shifts) and is_plain,
    }
    table = text_table(
        [["Likely outliers and shifts", "size", "std. error"], *map(row, in_order)], "<>>"
    )
    text = " ".join(sentence for sentence, applies in advice.items() if applies)
    return "\n".join([table, *textwrap.wrap(text, WIDTH, **_WHOLE_WORDS)])
