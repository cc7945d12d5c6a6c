"""Find where the data begin among the first rows of a file, and what names their columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from jaxsde._errors import InputError
from jaxsde._reading.names import is_time_name, looks_like_unit
from jaxsde._reading.spellings import is_data, is_text

HEAD_ROWS = 1000
HEAD_LIMIT = f"it must begin within the first {HEAD_ROWS:,} rows, so remove the rows above it"
_TYPICAL_ROWS = 40
_MOST_LABEL_ROWS = 3
_BOUNDED_NUMBER = re.compile(r"[<>~] ?[-+.,\d]+")


class Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class Layout:
    start: int  # The index of the first row of data.
    width: int
    data_columns: list[int]  # Those that hold numbers or dates.
    label_rows: list[Row]  # The row of names, then any rows of units or groups beside it.


def find_layout(head: Sequence[Row], has_more: bool) -> Layout:
    typical = typical_rows([row.cells for row in head])
    if not typical and has_more:
        raise InputError(f"No table of numbers was found: {HEAD_LIMIT}.")
    if not typical:
        raise InputError(
            "The file has no rows of numbers."
            if any(any(row.cells) for row in head)
            else "The file is empty."
        )
    width = Counter(map(len, reversed(typical))).most_common(1)[0][0]
    columns = _data_columns([cells for cells in typical if len(cells) == width])
    start = _first_data_row(head, columns)
    labels = [row for row in head[:start] if any(row.cells)][-_MOST_LABEL_ROWS:]
    return Layout(start, width, columns, sorted(reversed(labels), key=_name_score, reverse=True))


def typical_rows(rows: Sequence[list[str]]) -> list[list[str]]:
    """The last rows with data, which are the least likely to be a preamble."""
    found: list[list[str]] = []
    for cells in reversed(rows):
        if any(map(is_data, cells)):
            found.append(cells)
        elif len(found) > 1 and sum(map(is_text, cells)) >= max(2, len(found[-1])):
            break  # A header: what lies above it is not the table.
        if len(found) == _TYPICAL_ROWS:
            break
    return found[::-1]


def _data_columns(rows: Sequence[list[str]]) -> list[int]:
    shares = [
        (sum(map(is_data, column)), sum(map(is_text, column))) for column in zip(*rows, strict=True)
    ]
    mostly = [index for index, (data, text) in enumerate(shares) if data and data >= text]
    return mostly or [index for index, (data, _) in enumerate(shares) if data]


def _first_data_row(head: Sequence[Row], columns: Sequence[int]) -> int:
    """The first clean row of data, or a flawed one above it, which must not pass for a title."""
    picked = [[row.cells[i] for i in columns if i < len(row.cells)] for row in head]
    clean = (
        index
        for index, cells in enumerate(picked)
        if len(cells) == len(columns) and any(map(is_data, cells)) and not any(map(is_text, cells))
    )
    first_clean = next(clean, len(head))
    for index in reversed(range(first_clean)):
        if _is_label_row(picked[index], len(columns)):
            return index + 1
    full = (index for index in range(first_clean) if len(picked[index]) == len(columns))
    return next((index for index in full if any(picked[index])), first_clean)


def _is_label_row(cells: Sequence[str], n_columns: int) -> bool:
    texts = [cell for cell in cells if is_text(cell)]
    if not texts or all(map(_BOUNDED_NUMBER.fullmatch, texts)):
        return False
    if not any(map(is_data, cells)):
        return True
    # Some columns are named by a number, such as a depth or a year.
    return is_time_name(cells[0]) or (len(texts) > n_columns / 2 and is_text(cells[0]))


def _name_score(row: Row) -> tuple[int, bool, bool]:
    filled = [cell for cell in row.cells if cell]
    has_time = any(is_time_name(cell) and not looks_like_unit(cell) for cell in filled)
    are_words = sum(map(looks_like_unit, filled)) <= len(filled) / 2
    return len(set(filled)), has_time or filled[0] == "t", are_words
