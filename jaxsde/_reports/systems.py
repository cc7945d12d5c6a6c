"""The sections of a summary on a `BlackBox` or a `Modal`: its poles, its gains and its modes.

Their numbers are the model's own parameters and the derived values of `_trust/derived.py`, with the
intervals of the rest of the summary. Each section also says which names it has shown, so that the
general table does not repeat them.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax

from jaxsde._models.black_box import BlackBox
from jaxsde._models.entries import named_entries, parts_of
from jaxsde._models.modal import Modal
from jaxsde._numerics.printing import text_table
from jaxsde._reports.findings import Findings
from jaxsde._reports.text import WIDTH, digits_to_resolve, number, paragraph, printable
from jaxsde._trust.intervals import Interval

_LONGEST_LABEL = 20
_DIGITS = 3  # significant ones, unless a small error calls for more
_SPARED_DIGITS = 2  # of those that `digits_to_resolve` gives


class Section(NamedTuple):
    """Some tables, and the names of the parameters and derived values that they hold."""

    text: str
    shown: set[str]


def systems_section(findings: Findings, time_unit: str | None) -> Section:
    """The tables of every such part of the model."""
    tables: list[str] = []
    shown: set[str] = set()
    parts = parts_of(jax.device_get(findings.result.model))
    systems = {prefix: x for prefix, x in parts.items() if isinstance(x, BlackBox | Modal)}
    for prefix, part in systems.items():
        cells = _Cells(findings, prefix, shown)
        owner = f" of {prefix[:-1]}" * (len(systems) > 1)
        if isinstance(part, Modal):
            tables += _modes(part, cells, owner, time_unit)
            tables += _shapes(part, cells, findings.names.outputs)
        else:
            tables += _poles(part, cells, owner, time_unit)
            tables += _gains(part, cells, owner, findings)
    return Section("\n\n".join(tables), shown)


class _Cells:
    """The estimates of one part as text. It adds each name that it is asked for to `shown`."""

    def __init__(self, findings: Findings, prefix: str, shown: set[str]) -> None:
        self._intervals = findings.uncertainty.intervals
        self._entries = named_entries(jax.device_get(findings.result.model))
        self._prefix = prefix
        self._shown = shown
        self.level = f"{100 * findings.uncertainty.level:g}%"

    def names(self, start: str) -> list[str]:
        """Those of the part's derived values and free parameters that begin so."""
        own = (name for name in self._intervals if name.startswith(self._prefix + start))
        return [name.removeprefix(self._prefix) for name in own]

    def interval(self, name: str) -> Interval:
        name = self._prefix + name
        self._shown.add(name)
        if name in self._intervals:
            return self._intervals[name]
        value = float(self._entries[name])
        return Interval(value, 0.0, value, value, "fixed")

    def text(self, name: str, factor: float = 1.0) -> str:
        """The estimate and its interval, all multiplied by `factor`."""
        x = self.interval(name)
        digits = max(digits_to_resolve(x.estimate, x.standard_error) - _SPARED_DIGITS, _DIGITS)
        estimate, lower, upper = (
            number(factor * value, digits) for value in (x.estimate, x.lower, x.upper)
        )
        has_ends = x.note != "fixed" and not math.isnan(x.standard_error)
        remarks = [f"{lower} to {upper}"] * has_ends + [x.note] * bool(x.note)
        return f"{estimate} ({', '.join(remarks)})"


def _frequency_title(time_unit: str | None) -> str:
    if time_unit in ("s", "second", "seconds"):
        return "frequency in Hz"
    return f"frequency in {f'1/{time_unit}' if time_unit else 'cycles per unit of time'}"


def _modes(part: Modal, cells: _Cells, owner: str, time_unit: str | None) -> Iterator[str]:
    rows = [[f"Modes{owner}", _frequency_title(time_unit), "damping in %"]]
    for i in range(part.n_modes):
        rows.append([f"  [{i}]", cells.text(f"frequency[{i}]"), cells.text(f"damping[{i}]", 100)])
    footnote = f"The frequencies are undamped. In brackets are {cells.level} intervals."
    yield f"{text_table(rows, '<<<')}\n{footnote}"


def _shapes(part: Modal, cells: _Cells, outputs: Sequence[str]) -> Iterator[str]:
    """Each shape over its largest entry, in as many tables as the outputs need."""
    labels = _labels(outputs, part.n_outputs, "y")
    rows = [["Shapes", "rms", *labels]]
    for i in range(part.n_modes):
        entries = [cells.interval(f"shapes[{i},{j}]") for j in range(part.n_outputs)]
        largest = max((x.estimate for x in entries), key=abs)
        # A space in place of the mark keeps the digits in line.
        relative = [
            f"{x.estimate / (largest or 1):.3f}" + ("?" if x.lower < 0 < x.upper else " ")
            for x in entries
        ]
        rows.append([f"  [{i}]", number(abs(largest), _DIGITS), *relative])
    footnote = paragraph(
        "Each shape is divided by its largest entry, and rms is what the mode adds to that output. "
        "A ? marks an entry whose interval holds 0."
    )
    yield "\n".join([*_side_by_side(rows, 2, ">"), footnote])


def _poles(part: BlackBox, cells: _Cells, owner: str, time_unit: str | None) -> Iterator[str]:
    """The complex pairs by their own parameters, and the real poles by their time constants."""
    pairs = []
    for i in range(part.order // 2):
        row = [f"  [{i}]", cells.text(f"frequency[{i}]"), cells.text(f"damping[{i}]")]
        damping = cells.interval(f"damping[{i}]")
        # Two real poles that may meet have poor intervals of their own, so their pair is shown too.
        if damping.estimate <= 1 or damping.lower <= 1:
            pairs.append([*row, "two real poles" * (damping.estimate > 1)])
    if part.order % 2:
        cells.interval("rate")
    real = [[f"  {name}", cells.text(name)] for name in cells.names("time_constant")]
    lines = []
    if pairs:
        title = [f"Pairs of poles{owner}", _frequency_title(time_unit), "damping ratio", ""]
        lines.append(text_table([title, *pairs], "<<<<"))
    if real:
        title = [f"Real poles{owner}", f"in {time_unit or 'units of time'}"]
        lines.append(text_table([title, *real], "<<"))
    yield "\n".join([*lines, f"In brackets are {cells.level} intervals."])


def _gains(part: BlackBox, cells: _Cells, owner: str, findings: Findings) -> Iterator[str]:
    """The static gains and any feedthrough, with a row for each output."""
    outputs = _labels(findings.names.outputs, part.n_outputs, "y")
    inputs = _labels(findings.names.inputs, part.n_inputs, "u")
    matrices = [("Static gains", "static_gain")] * bool(inputs)
    matrices += [("Feedthrough", "D")] * part.feedthrough
    for title, field in matrices:
        rows = [[title + owner, *(f"from {label}" for label in inputs)]]
        for j, label in enumerate(outputs):
            rows.append(
                [f"  to {label}", *(cells.text(f"{field}[{j},{i}]") for i in range(len(inputs)))]
            )
        yield "\n".join(_side_by_side(rows, 1, "<"))


def _labels(names: Sequence[str], count: int, letter: str) -> list[str]:
    """The names that a file gave, or else a letter with a number."""
    if len(names) == count:
        return [printable(name, _LONGEST_LABEL) for name in names]
    return [letter + f"[{i}]" * (count > 1) for i in range(count)]


def _side_by_side(rows: list[list[str]], n_kept: int, side: str) -> Iterator[str]:
    """Tables that each have the first `n_kept` columns, and as many of the others as fit."""

    def table(first: int, end: int) -> str:
        chosen = [row[:n_kept] + row[first:end] for row in rows]
        return text_table(chosen, "<" + side * (len(chosen[0]) - 1))

    first = n_kept
    for end in range(n_kept + 1, len(rows[0])):
        if max(map(len, table(first, end + 1).splitlines())) > WIDTH:
            yield table(first, end)
            first = end
    yield table(first, len(rows[0]))
