"""Leave the body of a long text table to pandas, once its layout is known."""

import inspect
import io
import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxsde._reading.cells import LONGEST_CELL, Column, as_bytes, bytes_of, distinct_cells
from jaxsde._reading.limits import check_limit
from jaxsde._reading.numbers import proven_mark
from jaxsde._reading.spellings import MISSING_WORDS, Kind, kind_of
from jaxsde._reading.table import SPACES, Table

_MISSING = {case(word) for word in MISSING_WORDS for case in (str, str.upper, str.title)} | {"NaN"}


def bulk_columns(
    body: bytes, lines: np.ndarray, preview: Table, decimal: str | None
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
        index: column.cells.itemsize + 8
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
        respell = partial(_cells, body, separator, index, column.cells.itemsize + 8)
        if stored.dtype.kind in "fiu":
            columns.append(replace(column, stored=stored, lines=lines, respell=respell))
        else:
            cells = respell(stored if index in widths or index not in frame else None)
            columns.append(replace(column, stored=cells, lines=lines))
    return None if _has_short_rows(body, separator, columns[: frame.shape[1]]) else columns


def _parse(body: bytes, separator: str, **options: Any) -> Any:
    import pandas as pd

    # Before it was retired, this was the way to get every digit right.
    if "float_precision" in inspect.signature(pd.read_csv).parameters:
        options["float_precision"] = "round_trip"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Columns of mixed types are read again, as text.
        return pd.read_csv(
            io.BytesIO(body),
            sep=r"\s+" if separator == SPACES else separator,
            header=None,
            skipinitialspace=True,
            keep_default_na=False,
            na_values=_MISSING - ({""} if separator == SPACES else set()),
            **options,
        )


def _cells(
    body: bytes, separator: str, index: int, width: int, cells: np.ndarray | None = None
) -> np.ndarray:
    """One column as text. pandas cuts cells to the width that it is given, without a word."""
    read = partial(_parse, body, separator, usecols=[index], na_filter=False)
    cells = np.asarray(read(dtype=f"S{width}")[index] if cells is None else cells, f"S{width}")
    longest = np.strings.str_len(cells).max()
    if longest >= min(width, LONGEST_CELL):
        return as_bytes(np.array([cell.strip() for cell in read(dtype=object)[index]], "T"))
    cells = cells.astype(f"S{max(longest, 1)}")
    if bytes_of(cells).max() < 128:
        return np.strings.strip(cells)
    spellings, codes = distinct_cells(cells)
    return np.array([spelling.strip().encode() for spelling in spellings])[codes]


def _has_short_rows(body: bytes, separator: str, columns: list[Column]) -> bool:
    """pandas fills up a short row with empty cells."""
    last = columns[-1]
    if not last.gaps.any():
        return False
    if separator == SPACES:
        return not last.is_parsed and bool((last.cells == b"").any())
    texts = (c.cells for c in columns if not c.is_parsed and b'"' in body)
    quoted = sum(np.count_nonzero(bytes_of(cells) == ord(separator)) for cells in texts)
    return body.count(separator.encode()) - quoted != len(last.lines) * (len(columns) - 1)
