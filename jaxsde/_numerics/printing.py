"""How models, results and other records show themselves in `print` and in notebooks.

Equinox prints an array as its type and shape, such as `f64[]`. These functions print its values.
"""

import dataclasses
import html
import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np

LINE_WIDTH = 100  # at which printed results wrap their lines
_SIGNIFICANT_DIGITS = 6
_DECIMALS_OF_LARGE_VALUES = 2  # so that a small signal on a large offset still shows
_MOST_ENTRIES_IN_FULL = 64  # an 8 × 8 matrix; a longer array shows only its ends
_MOST_ITEMS_IN_FULL = 16  # of a list of records, such as the series of a panel


class Printable(eqx.Module):
    """A pytree whose `repr` shows the values of its public fields."""

    def __repr__(self) -> str:
        return record_text(self)


def record_text(record: Any) -> str:
    """`Name(field=value, ...)` for a dataclass, without its private fields and those unset."""
    values = {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
    public = {name: value for name, value in values.items() if not name.startswith("_")}
    return call_text(type(record).__name__, public)


def call_text(name: str, arguments: Mapping[str, Any]) -> str:
    """`name(key=value, ...)` for the arguments that are not None."""
    items = [f"{key}={value_text(value)}" for key, value in arguments.items() if value is not None]
    return _bracketed(f"{name}(", items, ")")


def value_text(value: Any) -> str:
    """Numbers by their values, also inside containers. A traced array has only its type."""
    if isinstance(value, float):
        return _float_text(value)
    if _holds_numbers(value):
        return _array_text(np.asarray(value))
    if isinstance(value, dict):
        return _bracketed("{", [f"{key!r}: {value_text(x)}" for key, x in value.items()], "}")
    if type(value) in (list, tuple):
        items = [value_text(item) for item in value[:_MOST_ITEMS_IN_FULL]]
        if len(value) > len(items):
            items.append(f"... and {len(value) - len(items):,} more")
        return _bracketed("[", items, "]")
    if hasattr(value, "arg_constraints"):  # a numpyro distribution, whose repr is an address
        arguments = {name: getattr(value, name, None) for name in value.arg_constraints}
        base = {"base_dist": getattr(value, "base_dist", None)}
        return call_text(type(value).__name__, arguments or base)
    return getattr(value, "__name__", None) or repr(value)


def text_table(rows: Sequence[Sequence[str]], alignments: str) -> str:
    """Cells in columns. `alignments` has "<" or ">" for each column."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    formats = [f"{side}{width}" for side, width in zip(alignments, widths, strict=True)]
    return "\n".join("   ".join(map(format, row, formats)).rstrip() for row in rows)


def html_table(
    rows: Sequence[Sequence[str]], alignments: str, paragraphs: Sequence[str] = ()
) -> str:
    """The same table for a notebook, below these paragraphs. Its first row is the heading."""
    sides = ["left" if alignment == "<" else "right" for alignment in alignments]

    def row_html(row: Sequence[str], tag: str) -> str:
        cells = (
            f'<{tag} style="text-align: {side}">{html.escape(cell)}</{tag}>'
            for cell, side in zip(row, sides, strict=True)
        )
        return f"<tr>{''.join(cells)}</tr>"

    above = "".join(f"<p>{html.escape(paragraph)}</p>" for paragraph in paragraphs)
    head = row_html(rows[0], "th")
    body = "".join(row_html(row, "td") for row in rows[1:])
    return f"{above}<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def _holds_numbers(value: Any) -> bool:
    if not eqx.is_array(value) or isinstance(value, jax.core.Tracer):
        return False
    return not jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key)


def _float_text(value: float) -> str:
    digits = _SIGNIFICANT_DIGITS
    if 1 <= abs(value) < 1e12:
        whole_digits = math.floor(math.log10(abs(value))) + 1
        digits = max(digits, whole_digits + _DECIMALS_OF_LARGE_VALUES)
    return f"{value:.{digits}g}"


def _array_text(array: np.ndarray) -> str:
    formatter: Any = {"float_kind": _float_text, "int_kind": str, "bool": str}
    text = np.array2string(
        array,
        max_line_width=np.iinfo(np.int32).max,
        separator=", ",
        threshold=_MOST_ENTRIES_IN_FULL,
        edgeitems=3 if array.ndim == 1 else 1,
        formatter=formatter,
    )
    text = " ".join(text.split())
    return text if array.size <= _MOST_ENTRIES_IN_FULL else f"{text} of shape {array.shape}"


def _bracketed(opening: str, items: Sequence[str], closing: str) -> str:
    """On one line if they fit, and else with a line for each item."""
    line = opening + ", ".join(items) + closing
    if len(line) <= LINE_WIDTH and "\n" not in line:
        return line
    return "\n".join([opening, *(textwrap.indent(f"{item},", "    ") for item in items), closing])
