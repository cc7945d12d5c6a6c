"""Turn a column of text into numbers."""

import re
import string
from collections.abc import Iterable, Sequence

import numpy as np

from jaxsde._errors import InputError
from jaxsde._reading.remarks import Remark, warning
from jaxsde._reading.spellings import MISSING_WORDS, UNIT_SIGNS, plain_number
from jaxsde._reading.table import Column, Table

_SENTINEL = re.compile(r"-?(?:9{2,}(?:\.9+)?|9\.9{2,}|32767|32768|65535|8{3,}|1e\+[23]\d)")


def read_numbers(
    column: Column, table: Table, decimal: str | None, *, remedy: str, missing: Sequence[str] = ()
) -> tuple[np.ndarray, list[Remark]]:
    """Finite numbers, with NaN for missing ones. `remedy` ends the message about a bad cell."""
    present = ~find_missing(column, missing)
    filled = column.select(present)
    mark, remarks = (decimal, []) if decimal else _decimal_mark(filled, table)
    values = np.full(len(present), np.nan)
    values[present] = _convert(filled, mark, remedy)
    for word in missing:
        if number := plain_number(word, ".") or plain_number(word, ","):
            values[_equals(values, float(number))] = np.nan
    if (infinite := np.isinf(values)).any():
        raise InputError(f"{column.locate(int(infinite.argmax()))}, which is infinite; {remedy}.")
    return values, remarks


def find_missing(column: Column, missing: Sequence[str] = ()) -> np.ndarray:
    """Which cells hold a word for missing. Numbers such as -99 are compared later, by value."""
    declared = {word.strip().lower() for word in missing if not plain_number(word, ".")}
    words = MISSING_WORDS | declared
    # Most cells end in a digit and need no closer look.
    found = np.strings.rstrip(column.cells, string.digits) == column.cells
    found |= any(word[-1:].isdigit() for word in declared)
    found[found] = [cell.lower() in words for cell in column.cells[found]]
    return found


def likely_sentinels(values: np.ndarray) -> list[float]:
    """Extremes such as -99 or 9999 that stand well apart from the other values."""
    distinct = np.unique(values[np.isfinite(values)])
    ends = np.unique(np.concatenate([distinct[:2], distinct[-2:]]))
    suspects = [float(end) for end in ends if _SENTINEL.fullmatch(f"{end:g}")]
    rest = distinct[~np.isin(distinct, suspects)]
    if not len(rest):
        return [suspect for suspect in suspects if suspect < 0]
    low, high = float(rest[0]), float(rest[-1])
    margin = high - low
    return [x for x in suspects if x < 0 <= low or not low - margin <= x <= high + margin]


def _equals(values: np.ndarray, sentinel: float) -> np.ndarray:
    """Also matches a sentinel such as -99.9 that went through single precision."""
    with np.errstate(over="ignore"):
        single = float(np.float32(sentinel))
    is_rounded = np.isfinite(single) and single != 0 and not single.is_integer()
    return (values == sentinel) | ((values == single) & is_rounded)


def _holds(column: Column, character: str) -> np.ndarray:
    return np.strings.find(column.cells, character) >= 0


def _proven_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first number that can be read in only one way."""
    for cell in cells:
        if "," in cell or "." in cell:
            marks = [mark for mark in ".," if plain_number(cell, mark)]
            if len(marks) == 1:
                return marks[0]
    return None


def _decimal_mark(column: Column, table: Table) -> tuple[str, list[Remark]]:
    """A column's own cells decide. Only those like 1,234 and 1.234 leave it open."""
    has_comma = _holds(column, ",")
    by_comma = [Remark(f"Read {column.title} with a decimal comma.")]
    is_semicolon = table.separator == ";"
    neighbours = (other.sample for other in table.columns[:50] if other.number != column.number)
    if not has_comma.any() and table.separator is None:
        return ".", []
    if mark := _proven_mark(column.cells if has_comma.any() else column.sample):
        return mark, by_comma if mark == "," else []
    shown = {_proven_mark(cell for cell in cells if cell.count(".") < 2) for cells in neighbours}
    if has_comma.any():
        if "." not in shown and ("," in shown or is_semicolon):
            return ",", by_comma
        raise InputError(_either_mark(column, int(has_comma.argmax())))
    suspect = "," in shown or (is_semicolon and "." not in shown)
    if not suspect or _proven_mark(column.cells) == ".":
        return ".", []
    twofold = (
        i for i, c in enumerate(column.cells) if plain_number(c, ".") != plain_number(c, ",")
    )
    if (row := next(twofold, None)) is None:
        return ".", []
    if "," in shown:
        raise InputError(_either_mark(column, row))
    doubt = f"{column.locate(row)}, read with a decimal point; if it marks thousands, give"
    return ".", [warning(f"{doubt} --decimal , to say so.")]


def _either_mark(column: Column, row: int) -> str:
    return (
        f"{column.locate(row)}, where the mark may be decimal or group thousands; "
        "give --decimal . or --decimal , to name the decimal mark."
    )


def _convert(column: Column, mark: str, remedy: str) -> np.ndarray:
    # NumPy follows Python in reading 1_000, which in a file is a label and not a number.
    if not _holds(column, "_").any() and (mark == "." or not _holds(column, ".").any()):
        cells = column.cells if mark == "." else np.strings.replace(column.cells, ",", ".")
        try:
            with np.errstate(over="ignore"):
                return cells.astype(np.float64)
        except ValueError:
            pass
    return _convert_each(column, mark, remedy)


def _convert_each(column: Column, mark: str, remedy: str) -> np.ndarray:
    values = np.empty(len(column.cells))
    for row, cell in enumerate(column.cells):
        if number := plain_number(cell, mark):
            values[row] = float(number)
        elif plain_number(cell, "," if mark == "." else "."):
            raise InputError(
                f"{column.locate(row)}, which does not fit the decimal mark {mark!r}; "
                "mend that cell, or name the mark with --decimal."
            )
        else:
            raise InputError(f"{column.locate(row)}, which is not a number; {remedy}.")
    # 50% beside 0.5, or dollars beside euros, are not on one scale.
    for sign in UNIT_SIGNS:
        if (signed := _holds(column, sign)).any() and not (signed | (values == 0)).all():
            raise InputError(
                f"{column.locate(int(signed.argmax()))}, but other cells there lack the {sign}; "
                "write them all in one unit."
            )
    return values
