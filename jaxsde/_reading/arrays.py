"""Make a table of arrays that a library has read, wherever they lie in a nest of names."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxsde._errors import InputError
from jaxsde._reading.cells import Column
from jaxsde._reading.containers import Sheet, choose_table
from jaxsde._reading.limits import check_shape
from jaxsde._reading.remarks import note, quote
from jaxsde._reading.table import Table

# The labels of a column, and its values: a vector, or a matrix of several columns.
Field = tuple[tuple[str, ...], np.ndarray]


def array_table(fields: list[Field]) -> Table:
    """Fields that are not real numbers, dates or text are left out."""
    vectors: list[Field] = []
    for labels, values in fields:
        if values.ndim in (1, 2) and values.dtype.kind in "fiubMSUTO" and values.size:
            check_shape(len(values), len(vectors) + values.size // len(values))
            for index, vector in enumerate(parts := values.reshape(len(values), -1).T, start=1):
                is_part = labels and len(parts) > 1
                vectors.append(((f"{labels[0]}_{index}",) if is_part else labels, vector))
    if not vectors:
        found = f"{fields[0][1].dtype.name} of shape {fields[0][1].shape}" if fields else "nothing"
        raise InputError(f"The file holds {found}; save real numbers, with one row per sample.")
    lines = np.arange(1, len(vectors[0][1]) + 1)
    return Table([Column(i, name, _stored(v), lines) for i, (name, v) in enumerate(vectors, 1)])


def _stored(values: np.ndarray) -> np.ndarray:
    gaps, values = np.ma.getmaskarray(values), np.asarray(values)
    if values.dtype.kind == "f":
        return np.where(gaps, np.nan, values.astype(float))
    if values.dtype.kind in "iub" and not gaps.any():
        return values.astype(np.uint64 if values.dtype.kind == "u" else np.int64)
    if values.dtype.kind == "M":
        values = values.astype(values.dtype.newbyteorder("="))
        days = values.astype("M8[D]")
        values = days if ((days == values) | np.isnat(values)).all() else values
    elif values.dtype.kind == "S":
        values = np.strings.decode(values, "utf-8", "replace")
    return np.where(gaps, "", np.strings.strip(values.astype("T")))


def nested_table(nest: Any, sheet: Sheet) -> Table:
    tables = list(_tables(nest, ""))
    sizes = [sum(values.size for _, values in fields) for _, fields in tables]
    name, fields = tables[choose_table([name for name, _ in tables], sheet, sizes)]
    if name:
        note(f"Read the table {quote(name)}.")
    return array_table(fields)


def _tables(nest: Any, path: str) -> Iterator[tuple[str, list[Field]]]:
    """Arrays of one length under one name, or further down, are the columns of a table."""
    by_length: dict[int, list[Field]] = {}
    for name, item in _items(nest):
        if isinstance(item, np.ndarray) and item.ndim in (1, 2) and item.size:
            by_length.setdefault(len(item), []).append(((name,) if name else (), item))
    apart = []
    for name, item in _items(nest):
        if not isinstance(item, Mapping | list):
            continue
        for inner_path, fields in _tables(item, f"{path}.{name}".lstrip(".")):
            if (own := by_length.get(len(fields[0][1]))) and len(fields[0][1]) > 1:
                own += [((f"{name}.{labels[0]}", *labels), values) for labels, values in fields]
            else:
                apart.append((inner_path, fields))
    for fields in by_length.values():
        first_name = fields[0][0][:1] if len(by_length) > 1 else ()
        yield ".".join(filter(None, (path, *first_name))), fields
    yield from apart


def _items(nest: Any) -> list[tuple[str, Any]]:
    if isinstance(nest, list):
        return [(str(number), item) for number, item in enumerate(nest, start=1)]
    return list(nest.items()) if isinstance(nest, Mapping) else [("", nest)]
