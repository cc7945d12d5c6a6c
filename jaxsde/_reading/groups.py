"""Keep the rows that match, and split rows into series by their labels."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal

import numpy as np

from jaxsde._errors import InputError
from jaxsde._reading.remarks import list_some, quote
from jaxsde._reading.spellings import plain_number
from jaxsde._reading.table import Column


@dataclass(frozen=True)
class Groups:
    labels: list[str]  # In order of first appearance.
    codes: np.ndarray  # The index of each row's label, or -1 if it has none.


def rows_matching(column: Column, wanted: Sequence[object]) -> np.ndarray:
    spellings, codes = column.distinct
    keys = {_key(str(label).strip()) for label in wanted}
    matches = np.array([_key(spelling) in keys for spelling in spellings])
    if not matches.any():
        raise InputError(
            f"No row has {' or '.join(map(quote, wanted))} in {column.title}; give --where one of "
            f"{list_some([quote(spelling) for spelling in spellings])}."
        )
    return matches[codes]


def _key(label: str) -> object:
    """What makes 1 equal 1.0, and keeps apart identifiers too long for a float."""
    number = plain_number(label, ".") if "," not in label else None
    return Decimal(number) if number else label


def find_groups(columns: Sequence[Column], n_rows: int) -> Groups:
    if not columns:
        return Groups([], np.zeros(n_rows, np.intp))
    import pandas as pd

    parts: list[tuple[str, ...]] = [()]
    codes = np.zeros(n_rows, np.intp)
    for column in columns:
        spellings, own = column.distinct
        codes, pairs = pd.factorize(codes * len(spellings) + own)
        parts = [(*parts[p // len(spellings)], spellings[p % len(spellings)]) for p in pairs]
    is_named = np.array([any(part) for part in parts])
    if not is_named.any():
        raise InputError(f"There are no labels in {columns[0].title}; give another --group.")
    renumbered = np.where(is_named, np.cumsum(is_named) - 1, -1)
    return Groups(["/".join(part) for part in parts if any(part)], renumbered[codes])


def split_rows(codes: np.ndarray, n_groups: int) -> list[np.ndarray]:
    """The rows of each group, in the order of the file."""
    ends = np.cumsum(np.bincount(codes, minlength=n_groups))
    return np.split(np.argsort(codes, kind="stable"), ends[:-1])
