"""Make a table of arrays that a library has read, wherever they lie in a nest of names."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxsde._errors import InputError
from jaxsde._reading.cells import Column, as_bytes
from jaxsde._reading.containers import Sheet, choose_table
from jaxsde._reading.counts import TimeCount, durations_in
from jaxsde._reading.limits import check_shape
from jaxsde._reading.names import time_unit_named, words_of
from jaxsde._reading.remarks import list_some, note, quote, warn
from jaxsde._reading.table import Table

# NumPy's kinds of real numbers, booleans, durations, dates and text.
_CELL_KINDS = "fiubmMSUTO"
_STEP_NAMES = frozenset(
    {"dt", "ts", "fs", "timestep", "srate", "samplerate", "samplingrate", "samplingfrequency"}
)
_DURATION_UNITS = {"W": "weeks", "D": "days", "h": "hours", "m": "minutes", "Y": "years"}


class Field(NamedTuple):
    """A vector, or a matrix of several columns, with what its format states about it."""

    labels: tuple[str, ...]  # Its name, then its unit.
    values: np.ndarray
    time_count: TimeCount | None = None
    is_index: bool = False


def array_table(fields: Sequence[Field], unread: Sequence[str] = ()) -> Table:
    """A column for each vector. `unread` describes what the file holds beside the fields."""
    vectors: list[Field] = []
    for field in fields:
        values = field.values
        if values.ndim not in (1, 2) or values.dtype.kind not in _CELL_KINDS or not values.size:
            continue
        check_shape(len(values), len(vectors) + values.size // len(values))
        parts = values.reshape(len(values), -1).T
        for number, vector in enumerate(parts, start=1):
            is_part = field.labels and len(parts) > 1
            labels = (f"{field.labels[0]}_{number}",) if is_part else field.labels
            vectors.append(field._replace(labels=labels, values=vector))
    if not vectors:
        first = fields[0].values if fields else None
        content = "nothing" if first is None else f"{first.dtype.name} of shape {first.shape}"
        raise InputError(f"The file holds {content}; save real numbers, with one row per sample.")
    if names := [quote(f.labels[0]) for f in fields if f.values.dtype.kind == "c" and f.labels]:
        warn(f"Left out the complex numbers in {list_some(names)}; save each part as a column.")
    lines = np.arange(1, len(vectors[0].values) + 1)
    columns = [_column(number, field, lines) for number, field in enumerate(vectors, start=1)]
    return Table(columns, unread=unread)


def _column(number: int, field: Field, lines: np.ndarray) -> Column:
    if not field.values.dtype.isnative:
        # FITS is big-endian, and NumPy spells such numbers as text without swapping their bytes.
        field = field._replace(values=field.values.astype(field.values.dtype.newbyteorder("=")))
    if field.values.dtype.kind == "m":
        field = _counted_durations(field)
    column = Column(
        number,
        field.labels,
        _stored(field.values),
        lines,
        time_count=field.time_count,
        is_index=field.is_index,
    )
    if field.values.dtype.kind == "f" and field.values.dtype.itemsize < 8:
        # As a label, 0.1 in single precision is "0.1", and not "0.10000000149011612".
        narrow = np.ma.filled(field.values, np.nan)
        return replace(column, respell=partial(as_bytes, narrow))
    return column


def _counted_durations(field: Field) -> Field:
    """Durations as numbers of their own unit, or of years if that is a month."""
    durations = np.asarray(field.values)
    code, _ = np.datetime_data(durations.dtype)
    code = {"M": "Y", "ps": "ns", "fs": "ns", "as": "ns", "generic": "s"}.get(code, code)
    unit = _DURATION_UNITS.get(code) or str(time_unit_named(code))
    counts = durations / np.timedelta64(1, code)  # type: ignore[call-overload]
    return field._replace(values=counts, time_count=durations_in(unit))


def _stored(values: np.ndarray) -> np.ndarray:
    gaps = np.ma.getmaskarray(values)
    values = np.asarray(values)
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


def nested_table(nest: Any, sheet: Sheet, unread: Sequence[str] = ()) -> Table:
    """The table that `sheet` names, or else the one that is much the largest."""
    tables = list(_tables(nest, ""))
    if unread and not tables:
        raise InputError(f"Cannot read {list_some(unread)}; save the data as numbers, or as CSV.")
    sizes = [sum(field.values.size for field in fields) for _, fields in tables]
    name, fields = tables[choose_table([name for name, _ in tables], sheet, sizes)]
    if name:
        note(f"Read the table {quote(name)}.")
    return replace(array_table(fields, unread), stated_step=_stated_step(nest))


def _stated_step(nest: Any) -> str | None:
    """The name of a single number beside the arrays that may be their step or their rate."""
    for name, item in nest.items() if isinstance(nest, Mapping) else ():
        if isinstance(item, Mapping) and (inner := _stated_step(item)):
            return inner
        is_single = not isinstance(item, Mapping | list) and np.size(item) == 1
        if is_single and "".join(words_of(name)) in _STEP_NAMES:
            return quote(name)
    return None


def _tables(nest: Any, path: str) -> Iterator[tuple[str, list[Field]]]:
    """Arrays of one length under one name, or further down, are the columns of a table."""
    by_length: dict[int, list[Field]] = {}
    for name, item in _items(nest):
        if isinstance(item, np.ndarray) and item.ndim in (1, 2) and item.size:
            by_length.setdefault(len(item), []).append(Field((name,) if name else (), item))
    apart = []
    for name, item in _items(nest):
        if not isinstance(item, Mapping | list):
            continue
        for inner_path, fields in _tables(item, f"{path}.{name}".lstrip(".")):
            length = len(fields[0].values)
            if length in by_length and length > 1:
                by_length[length] += [
                    field._replace(labels=(f"{name}.{field.labels[0]}", *field.labels))
                    for field in fields
                ]
            else:
                apart.append((inner_path, fields))
    for fields in by_length.values():
        first_name = fields[0].labels[:1] if len(by_length) > 1 else ()
        yield ".".join(filter(None, (path, *first_name))), fields
    yield from apart


def _items(nest: Any) -> list[tuple[str, Any]]:
    if isinstance(nest, list):
        return [(str(number), item) for number, item in enumerate(nest, start=1)]
    return list(nest.items()) if isinstance(nest, Mapping) else [("", nest)]
