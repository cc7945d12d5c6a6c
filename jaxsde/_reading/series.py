"""From a file to a `Series`, with an account of how it was read."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsde._errors import InputError
from jaxsde._models.series import Series, with_origin
from jaxsde._reading.columns import Roles, Selector, choose_columns, find_column
from jaxsde._reading.dates import date_order_named
from jaxsde._reading.groups import find_groups, rows_matching, split_rows
from jaxsde._reading.names import PLAIN, time_unit_named
from jaxsde._reading.numbers import find_missing
from jaxsde._reading.remarks import Remark, name_lines, quote, warning
from jaxsde._reading.samples import read_errors, read_input, read_values, repeat_warnings
from jaxsde._reading.source import Source, read_table
from jaxsde._reading.spellings import Kind
from jaxsde._reading.table import Table
from jaxsde._reading.times import Axis, TimeOptions, join_clock, origin_of_axis, read_times
from jaxsde._reading.zones import zone_named

_DECIMAL_MARKS = {None: None, ".": ".", ",": ",", "point": ".", "comma": ","}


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
    time: Selector | None = None,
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
    """Read a series, or one for each label, from a text table, an xlsx workbook or an npy array.

    Args:
        source: a path, "-" for standard input, or a file opened in binary mode.
        time, value, error, inputs: columns, by name in any case or by number from 1. The error
            is the standard deviation of each value. A list of k values gives `y` the shape (n, k).
        dt: the step between rows, in place of a time column.
        missing: numbers or words that mark a missing value or error, such as -99.
        time_unit: what dates are converted to (days if not given), or what numeric times are in.
            "plain" keeps numbers that look like dates or Unix times as they are.
        date_order: "dmy", "mdy" or "ymd", for dates like 01/02/2024.
        decimal: "." or ",".
        encoding: the encoding of a text file, such as "cp1251".
        timezone: the zone of dates that name none, such as "Europe/Berlin".
        sheet: the sheet of a workbook, by name or by number from 1.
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
    roles = choose_columns(
        table.columns,
        time=time,
        values=_as_list(value),
        errors=_as_list(error),
        inputs=_as_list(inputs),
        groups=_as_list(group),
        filters=list(where or {}),
        has_step=dt is not None,
    )
    lines = roles.values[0].lines
    groups = find_groups(roles.groups, len(lines))
    axis, rows, time_remarks = _read_axis(roles, table, options, dt, groups.codes)
    words = [str(word) for word in _as_list(missing)]
    y, yerr, u, sample_remarks = _read_samples(roles, rows, table, decimal, words)
    remarks = [*remarks, _describe_roles(roles), *time_remarks, *sample_remarks]
    if axis.t is not None:
        remarks += repeat_warnings(axis.t, y, groups.codes[rows], lines[rows])
    if y.shape[1] == 1 and (value is None or np.isscalar(value)):
        y, yerr = y[:, 0], None if yerr is None else yerr[:, 0]
    step, origin = (dt or 1.0) if axis.t is None else None, origin_of_axis(axis)
    arrays = {"y": y, "t": axis.t, "yerr": yerr, "u": u}

    def series_of(chosen: Any) -> Series:
        parts = {name: array[chosen] for name, array in arrays.items() if array is not None}
        if not len(parts["y"]):  # A group with no times keeps its place, as one missing sample.
            parts = {name: np.zeros((1, *part.shape[1:])) for name, part in parts.items()}
            parts["y"] += np.nan
        return with_origin(Series(**parts, dt=step), origin)

    if roles.groups:
        series: Any = list(map(series_of, split_rows(groups.codes[rows], len(groups.labels))))
        remarks.append(Remark(f"Split the rows into {len(series):,} series."))
    else:
        series = series_of(slice(None))
    return Reading(
        series=series,
        time_column=roles.time.name if roles.time else None,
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


def _as_list(items: Any) -> list[Any]:
    """One name or number is taken as a list of one, not as a sequence of letters."""
    if items is None:
        return []
    return list(items) if np.iterable(items) and not isinstance(items, str) else [items]


def _check_options(
    time: Selector | None, dt: float | None, decimal: str | None, timezone: str | None
) -> None:
    if time is not None and dt is not None:
        raise InputError("Give either --time or --dt, not both.")
    if dt is not None and not 0 < dt < math.inf:
        raise InputError(f"--dt must be a positive number, not {dt}.")
    if decimal not in _DECIMAL_MARKS:
        raise InputError(f"--decimal takes '.' or ',', not {quote(decimal)}.")
    if timezone is not None:
        zone_named(timezone)


def _read_axis(
    roles: Roles, table: Table, options: TimeOptions, dt: float | None, groups: np.ndarray
) -> tuple[Axis, np.ndarray, list[Remark]]:
    """The times, and which rows have both a time and a label."""
    column = join_clock(roles.time, roles.clock) if roles.time and roles.clock else roles.time
    has_time = ~find_missing(column) if column else np.ones(len(groups), bool)
    rows, remarks = has_time & (groups >= 0), []
    for lack, skipped in (("time", ~has_time), ("label", has_time & ~rows)):
        is_empty = np.all([find_missing(c.select(skipped)) for c in roles.values], axis=0)
        if len(lost := roles.values[0].lines[skipped][~is_empty]):
            remarks.append(warning(f"Skipped {name_lines(lost)} with a value but no {lack}."))
    if column is None:
        axis = Axis(None, None if options.unit == PLAIN else options.unit)
        return axis, rows, remarks + _step_remarks(table, dt)
    if not rows.any():
        raise InputError(f"Every time in {column.title} is missing; give another --time, or --dt.")
    axis, time_remarks = read_times(column.select(rows), table, options)
    if axis.t is not None and ((np.diff(axis.t) < 0) & (np.diff(groups[rows]) == 0)).any():
        remarks.append(Remark("Sorted the rows by time."))
    return axis, rows, time_remarks + remarks


def _step_remarks(table: Table, dt: float | None) -> list[Remark]:
    remarks = [Remark(f"Took the rows as {dt or 1:g} apart{'' if dt else '; --dt sets the step'}.")]
    if table.blank_lines:
        blanks = name_lines(table.blank_lines)
        remarks.append(warning(f"Skipped blanks on {blanks}; write NaN for a missing sample."))
    texts = (column for column in table.columns if dt is None and column.kind is Kind.TEXT)
    return remarks + [
        warning(
            f"Cells like {quote(column.sample[0])} in {column.title} were not read as times; "
            "if they are, write them like 2024-01-31 12:00."
        )
        for column in texts
        if all(any(map(str.isdigit, cell)) for cell in column.sample)
    ]


def _read_samples(
    roles: Roles, rows: np.ndarray, table: Table, decimal: str | None, missing: Sequence[str]
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None, list[Remark]]:
    ys, yerrs, remarks = [], [], []
    for column in roles.values:
        y, value_remarks = read_values(column.select(rows), table, decimal, missing)
        if np.isnan(y).all():
            raise InputError(
                f"Every value in {column.title} is missing; choose another with --value."
            )
        ys.append(y)
        remarks += value_remarks
    for column, y in zip(roles.errors, ys, strict=False):
        yerr, error_remarks = read_errors(column.select(rows), table, decimal, missing, y)
        if np.isnan(yerr).all():
            raise InputError(f"No value has an error in {column.title}; leave out --error.")
        y[np.isnan(yerr)] = np.nan
        yerrs.append(np.nan_to_num(yerr))
        remarks += error_remarks
    inputs = [read_input(column.select(rows), table, decimal) for column in roles.inputs]
    u = np.column_stack([numbers for numbers, _ in inputs]) if inputs else None
    remarks += [remark for _, input_remarks in inputs for remark in input_remarks]
    y, lines = np.column_stack(ys), roles.values[0].lines[rows]
    return y, np.column_stack(yerrs) if yerrs else None, u, [*remarks, _describe_rows(y, lines)]


def _describe_roles(roles: Roles) -> Remark:
    named = [
        ("time", roles.time),
        ("time of day", roles.clock),
        *(("value", column) for column in roles.values),
        *(("error", column) for column in roles.errors),
        *(("label", column) for column in roles.groups),
        *(("input", column) for column in roles.inputs),
    ]
    return Remark(f"Used {', '.join(f'{c.title} as {role}' for role, c in named if c)}.")


def _describe_rows(y: np.ndarray, lines: np.ndarray) -> Remark:
    gaps = lines[np.isnan(y).all(axis=1)]
    absent = f"; the value is missing on {name_lines(gaps)}" if len(gaps) else ""
    return Remark(
        f"Read {len(y) - len(gaps):,} samples from lines {lines[0]} to {lines[-1]}{absent}."
    )
