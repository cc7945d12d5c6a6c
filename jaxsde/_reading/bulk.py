"""Leave the body of a long text table to pandas, once its layout is known."""

import inspect
import io
import warnings
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jaxsde._reading.cells import LONGEST_CELL, Column, as_bytes, bytes_of, distinct_cells
from jaxsde._reading.limits import check_limit
from jaxsde._reading.numbers import proven_mark
from jaxsde._reading.spellings import MISSING_WORDS, Kind, kind_of
from jaxsde._reading.table import SPACES, Table

_MISSING = {case(word) for word in MISSING_WORDS for case in (str, str.upper, str.title)} | {"NaN"}


@dataclass(eq=False)
class Excerpt(io.TextIOBase):
    """A part of a long text, to search and to read without a copy."""

    text: str
    start: int
    stop: int

    def __contains__(self, part: str) -> bool:
        # One character is far quicker to look for.
        return all(self.text.find(own, self.start, self.stop) >= 0 for own in (part[0], part))

    def read(self, size: int | None = -1) -> str:
        start = self.start
        self.start = min(self.stop, start + size) if size is not None and size >= 0 else self.stop
        return self.text[start : self.start]


def bulk_columns(
    body: Excerpt, lines: np.ndarray, preview: Table, decimal: str | None
) -> list[Column] | None:
    """The columns of `preview` in full, or None unless each line is one row of one length."""
    check_limit(len(lines) * len(preview.columns), "cells")
    separator = str(preview.separator)
    shown = {proven_mark(column.sample, skip_dates=True) for column in preview.columns} - {None}
    by_comma = "." not in shown and ("," in shown or separator == ";")
    mark = decimal or ("," if by_comma else ".")
    # Where the columns disagree on the mark, each must show its own.
    may_parse = mark != separator and (decimal is not None or len(shown) < 2)
    widths = {
        index: _room_for(column)
        for index, column in enumerate(preview.columns)
        if not (may_parse and set(map(kind_of, column.sample)) == {Kind.NUMBER})
    }
    dtypes = {index: f"S{width}" for index, width in widths.items()}
    try:
        frame = _parse(body, separator, dtype=dtypes, decimal=mark)
    except (ValueError, OverflowError):
        return None
    if len(frame) != len(lines) or frame.shape[1] > len(preview.columns):
        return None
    columns = []
    for index, column in enumerate(preview.columns):
        stored = frame[index].to_numpy() if index in frame else np.zeros(len(lines), "S1")
        respell = partial(_cells, body, separator, index, _room_for(column))
        if stored.dtype.kind in "fiu":
            had_comma = decimal is None and "," in "".join(column.sample)
            columns.append(Column(column.number, column.labels, stored, lines, respell, had_comma))
        else:
            cells = respell(stored if index in widths or index not in frame else None)
            columns.append(replace(column, stored=cells, lines=lines))
    return None if _has_short_rows(body, separator, columns[: frame.shape[1]]) else columns


def _room_for(column: Column) -> int:
    """A width that its cells are unlikely to fill. Dates of one length need little to spare."""
    is_even = column.kind is Kind.DATE and len(set(map(len, column.sample))) == 1
    return column.cells.itemsize + (2 if is_even else 16)


def _parse(body: Excerpt, separator: str, **options: Any) -> Any:
    import pandas as pd

    # Before it was retired, this was the way to get every digit right.
    if "float_precision" in inspect.signature(pd.read_csv).parameters:
        options["float_precision"] = "round_trip"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Columns of mixed types are read again, as text.
        return pd.read_csv(
            replace(body),
            sep=r"\s+" if separator == SPACES else separator,
            header=None,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=_MISSING - ({""} if separator == SPACES else set()),
            **options,
        )


def _cells(
    body: Excerpt, separator: str, index: int, width: int, cells: np.ndarray | None = None
) -> np.ndarray:
    """One column as text. pandas cuts cells to the width that it is given, without a word."""
    read = partial(_parse, body, separator, usecols=[index], na_filter=False)
    cells = np.asarray(read(dtype=f"S{width}")[index] if cells is None else cells, f"S{width}")
    lengths = np.strings.str_len(cells)
    if lengths.max() >= min(width, LONGEST_CELL):
        return as_bytes(np.array([cell.strip() for cell in read(dtype=object)[index]], "T"))
    if lengths.max() < width - 2:
        cells = cells.astype(f"S{max(lengths.max(), 1)}")
    letters, last = bytes_of(cells), lengths - 1
    ends = letters[:, last[0]] if np.ptp(last) == 0 else letters[np.arange(len(cells)), last]
    ends = np.append(letters[:, 0], ends)
    if not (((ends > 0) & (ends <= ord(" "))) | (ends > 127)).any():
        return cells
    if letters.max() < 128:
        return np.strings.strip(cells)
    spellings, codes = distinct_cells(cells)
    return np.array([spelling.strip().encode() for spelling in spellings])[codes]


def _has_short_rows(body: Excerpt, separator: str, columns: list[Column]) -> bool:
    """pandas fills up a short row with empty cells."""
    last = columns[-1]
    if not last.gaps.any():
        return False
    if separator == SPACES:
        return not last.is_parsed and bool((last.cells == b"").any())
    texts = (c.cells for c in columns if not c.is_parsed and '"' in body)
    quoted = sum(np.count_nonzero(bytes_of(cells) == ord(separator)) for cells in texts)
    return body.text.count(separator, body.start, body.stop) - quoted != len(last.lines) * (
        len(columns) - 1
    )
