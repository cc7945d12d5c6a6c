"""From a file to a `Series`, with an account of how it was read."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsde._errors import InputError
from jaxsde._reading.cells import CellError
from jaxsde._reading.columns import Roles, Selector, choose_columns, find_column
from jaxsde._reading.dates import date_order_named
from jaxsde._reading.groups import (
    Groups,
    describe_groups,
    find_groups,
    row_order,
    rows_matching,
    split_series,
)
from jaxsde._reading.merges import label_warnings, tie_warnings
from jaxsde._reading.names import time_unit_named
from jaxsde._reading.remarks import Remark, list_some, quote, warning
from jaxsde._reading.rows import read_axis, usable_rows
from jaxsde._reading.samples import Samples, read_samples
from jaxsde._reading.source import Source, read_table
from jaxsde._reading.table import Table
from jaxsde._reading.times import Axis, TimeOptions, origin_of_axis
from jaxsde._reading.zones import zone_named

_DECIMAL_MARKS = {None: None, ".": ".", ",": ",", "point": ".", "comma": ","}
_MOST_FAULTS = 50


@dataclass(frozen=True)
class Reading:
    """A series and how it was read.

    `time_origin` is the ISO date of t = 0 where the times were dates. `notes` say which columns,
    units and rows were used. `warnings` say what may have been read other than as meant.
    Read with `group`, `series` is a list, with one for each of `labels`. `value_column` and
    `error_column` join the names of several columns with commas.
    """

    series: Any  # A Series, or a list of them.
    time_column: str | None
    value_column: str
    error_column: str | None
    time_unit: str | None
    time_origin: str | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    labels: tuple[str, ...] = ()
    value_columns: tuple[str, ...] = ()
    input_columns: tuple[str, ...] = ()


def read_series(
    source: Source,
    *,
    time: Selector | Sequence[Selector] | None = None,
    value: Selector | Sequence[Selector] | None = None,
    error: Selector | Sequence[Selector] | None = None,
    inputs: Sequence[Selector] = (),
    dt: float | None = None,
    missing: Sequence[str | float] = (),
    time_unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    timezone: str | None = None,
    sheet: str | int | None = None,
    group: Selector | Sequence[Selector] | None = None,
    where: Mapping[Any, Any] | None = None,
) -> Reading:
    """Read a series, or one for each label, from a table in any of the usual formats.

    Args:
        source: a path, "-" for standard input, or a file opened in binary mode.
        time, value, error, inputs: columns, by name in any case or by number from 1. The error
            is the standard deviation of each value. A list of k values gives `y` the shape (n, k).
            A list of times names the parts of a date, from the year down.
        dt: the step between rows, in place of a time column.
        missing: numbers or words that mark a missing value or error, such as -99.
        time_unit: what dates are converted to (days if not given), or what numeric times are in.
            "plain" keeps numbers that look like dates or Unix times as they are.
        date_order: "dmy", "mdy" or "ymd", for dates like 01/02/2024.
        decimal: "." or ",".
        encoding: the encoding of a text file, such as "cp1251".
        timezone: the zone of dates that name none, such as "Europe/Berlin".
        sheet: one of several sheets, or of other tables in one file, by name or by number from 1.
        group: a column of labels, or several, that splits the rows into a list of series.
        where: the label, or list of labels, that a row must have in a column to be kept, such as
            `{"band": "g"}`.

    Raises:
        InputError: the file cannot be read, or can be read in more than one way.

    Examples:
        >>> import io
        >>> file = io.BytesIO(b"date,level\\n2024-01-01,1.5\\n2024-01-02,1.7\\n2024-01-05,1.2\\n")
        >>> reading = jaxsde.read_series(file)
        >>> reading.series.t.tolist(), reading.time_unit
        ([0.0, 1.0, 4.0], 'days')
    """
    _check_options(time, dt, decimal, timezone)
    decimal = _DECIMAL_MARKS[decimal]
    options = TimeOptions(
        time_unit_named(time_unit), date_order_named(date_order), decimal, timezone
    )
    table, remarks = read_table(source, encoding=encoding, decimal=decimal, sheet=sheet)
    for name, wanted in (where or {}).items():
        kept = rows_matching(find_column(table.columns, name, "--where"), _as_list(wanted))
        table = replace(table, columns=[column.select(kept) for column in table.columns])
    given = {"time": time, "value": value, "error": error, "input": inputs, "group": group}
    selectors = {flag: _as_list(own) for flag, own in {**given, "where": where}.items()}
    roles, role_remarks = choose_columns(
        table.columns, selectors, has_step=dt is not None, has_timezone=timezone is not None
    )
    groups = find_groups(roles)
    words = [str(word) for word in _as_list(missing)]
    rows, axis, samples, row_remarks = _read_rows(roles, groups, table, options, dt, words)
    codes = groups.codes[rows]
    order = row_order(axis.t, codes, axis.is_reversed)
    arrays = {**samples._asdict(), "t": axis.t}
    arrays = {name: array if array is None else array[order] for name, array in arrays.items()}
    merges = label_warnings(roles, rows, axis.t, samples.y[:, 0], codes)
    if axis.t is not None and not merges:
        merges = tie_warnings(roles, arrays["t"], arrays["y"], codes[order], rows, order)
    remarks += [*role_remarks, *row_remarks, *merges]
    if len(roles.values) == 1 and (value is None or np.isscalar(value)):
        arrays |= {name: arrays[name][:, 0] for name in ("y", "yerr") if arrays[name] is not None}
    sizes = np.bincount(codes, minlength=len(groups.labels)) if roles.groups else [len(codes)]
    step = (dt or 1.0) if axis.t is None else None
    series = split_series(arrays, sizes, step, origin_of_axis(axis))
    if roles.groups:
        remarks += describe_groups(groups.labels)
    return Reading(
        series=series if roles.groups else series[0],
        time_column=roles.time.name if roles.time and dt is None else None,
        value_column=", ".join(column.name for column in roles.values),
        error_column=", ".join(column.name for column in roles.errors) or None,
        time_unit=axis.unit,
        time_origin=axis.origin,
        notes=tuple(remark.text for remark in remarks if not remark.is_warning),
        warnings=tuple(remark.text for remark in remarks if remark.is_warning),
        labels=tuple(groups.labels),
        value_columns=tuple(column.name for column in roles.values),
        input_columns=tuple(column.name for column in roles.inputs),
    )


def _read_rows(
    roles: Roles,
    groups: Groups,
    table: Table,
    options: TimeOptions,
    dt: float | None,
    missing: Sequence[str],
) -> tuple[np.ndarray, Axis, Samples, list[Remark]]:
    """Which rows count, with their times and samples. A bad cell costs only its own group."""
    rows, remarks = usable_rows(roles, groups.codes, has_step=dt is not None)
    while True:
        try:
            axis, time_remarks = read_axis(roles, rows, groups.codes[rows], table, options, dt)
            samples, sample_remarks = read_samples(roles, rows, table, options.decimal, missing)
            return rows, axis, samples, [*time_remarks, *remarks, *sample_remarks]
        except CellError as fault:
            if not roles.groups or len(remarks) > _MOST_FAULTS:
                raise
            remarks.append(_leave_out(fault, groups, roles.values[0].lines, rows))


def _leave_out(fault: CellError, groups: Groups, lines: np.ndarray, rows: np.ndarray) -> Remark:
    """Take the groups at fault out of `rows`. If that is most of them, the file is at fault."""
    spoilt = np.unique(groups.codes[np.isin(lines, fault.lines)])
    rows &= ~np.isin(groups.codes, spoilt)
    if 2 * np.count_nonzero(np.bincount(groups.codes[rows])) < len(groups.labels):
        raise fault
    labels = list_some([quote(groups.labels[code]) for code in spoilt], 3)
    return warning(f"{fault} Series with such a cell count as missing: {labels}.")


def _as_list(items: Any) -> list[Any]:
    """One name or number is taken as a list of one, not as a sequence of letters."""
    if items is None:
        return []
    return list(items) if np.iterable(items) and not isinstance(items, str) else [items]


def _check_options(
    time: object, dt: float | None, decimal: str | None, timezone: str | None
) -> None:
    if time is not None and dt is not None:
        raise InputError("Give either --time or --dt, not both.")
    if dt is not None and not 0 < dt < math.inf:
        raise InputError(f"--dt must be a positive number, not {dt}.")
    if decimal not in _DECIMAL_MARKS:
        raise InputError(f"--decimal takes '.' or ',', not {quote(decimal)}.")
    if timezone is not None:
        zone_named(timezone)
