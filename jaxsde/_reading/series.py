"""From a file to a `Series`, with an account of how it was read."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxsde._errors import InputError
from jaxsde._models.series import Series, with_origin
from jaxsde._reading.columns import Roles, Selector, choose_columns
from jaxsde._reading.dates import date_order_named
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
    """

    series: Series
    time_column: str | None
    value_column: str
    error_column: str | None
    time_unit: str | None
    time_origin: str | None
    notes: tuple[str, ...]
    warnings: tuple[str, ...]


def read_series(
    source: Source,
    *,
    time: Selector | None = None,
    value: Selector | None = None,
    error: Selector | None = None,
    inputs: Sequence[Selector] = (),
    dt: float | None = None,
    missing: Sequence[str | float] = (),
    time_unit: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    timezone: str | None = None,
    sheet: str | int | None = None,
) -> Reading:
    """Read one series from a text table, an xlsx workbook or an npy array.

    Args:
        source: a path, "-" for standard input, or a file opened in binary mode.
        time, value, error, inputs: columns, by name in any case or by number from 1. The error
            is the standard deviation of each value.
        dt: the step between rows, in place of a time column.
        missing: numbers or words that mark a missing value or error, such as -99.
        time_unit: what dates are converted to (days if not given), or what numeric times are in.
            "plain" keeps numbers that look like dates or Unix times as they are.
        date_order: "dmy", "mdy" or "ymd", for dates like 01/02/2024.
        decimal: "." or ",".
        encoding: the encoding of a text file, such as "cp1251".
        timezone: the zone of dates that name none, such as "Europe/Berlin".
        sheet: the sheet of a workbook, by name or by number from 1.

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
    roles = choose_columns(
        table.columns,
        time=time,
        value=value,
        error=error,
        inputs=_as_list(inputs),
        has_step=dt is not None,
    )
    axis, rows, time_remarks = _read_axis(roles, table, options, dt)
    words = [str(word) for word in _as_list(missing)]
    y, yerr, u, sample_remarks = _read_samples(roles, rows, table, decimal, words)
    remarks = [*remarks, _describe_roles(roles), *time_remarks, *sample_remarks]
    if axis.t is not None:
        remarks += repeat_warnings(axis.t, y, roles.value.lines[rows])
    step = (dt or 1.0) if axis.t is None else None
    return Reading(
        series=with_origin(Series(y, t=axis.t, dt=step, yerr=yerr, u=u), origin_of_axis(axis)),
        time_column=roles.time.name if roles.time else None,
        value_column=roles.value.name,
        error_column=roles.error.name if roles.error else None,
        time_unit=axis.unit,
        time_origin=axis.origin,
        notes=tuple(remark.text for remark in remarks if not remark.is_warning),
        warnings=tuple(remark.text for remark in remarks if remark.is_warning),
    )


def _as_list(items: Sequence[Any]) -> list[Any]:
    """One name or number is taken as a list of one, not as a sequence of letters."""
    return [items] if np.isscalar(items) else list(items)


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
    roles: Roles, table: Table, options: TimeOptions, dt: float | None
) -> tuple[Axis, np.ndarray, list[Remark]]:
    """The times, and which rows have one."""
    if roles.time is None:
        axis = Axis(None, None if options.unit == PLAIN else options.unit)
        return axis, np.ones(len(roles.value.cells), bool), _step_remarks(table, dt)
    column = join_clock(roles.time, roles.clock) if roles.clock else roles.time
    rows = ~find_missing(column)
    if not rows.any():
        raise InputError(f"Every time in {column.title} is missing; give another --time, or --dt.")
    axis, remarks = read_times(column.select(rows), table, options)
    if len(lost := column.lines[~rows][~find_missing(roles.value.select(~rows))]):
        remarks.append(warning(f"Skipped {name_lines(lost)} with a value but no time."))
    if axis.t is not None and (axis.t[1:] < axis.t[:-1]).any():
        remarks.append(Remark("Sorted the rows by time."))
    return axis, rows, remarks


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
    values = roles.value.select(rows)
    y, remarks = read_values(values, table, decimal, missing)
    if np.isnan(y).all():
        raise InputError(f"Every value in {values.title} is missing; choose another with --value.")
    yerr = None
    if roles.error:
        yerr, error_remarks = read_errors(roles.error.select(rows), table, decimal, missing, y)
        if np.isnan(yerr).all():
            raise InputError(f"No value has an error in {roles.error.title}; leave out --error.")
        y, yerr = np.where(np.isnan(yerr), np.nan, y), np.nan_to_num(yerr)
        remarks += error_remarks
    inputs = [read_input(column.select(rows), table, decimal) for column in roles.inputs]
    u = np.column_stack([numbers for numbers, _ in inputs]) if inputs else None
    remarks += [remark for _, input_remarks in inputs for remark in input_remarks]
    return y, yerr, u, [*remarks, _describe_rows(y, values.lines)]


def _describe_roles(roles: Roles) -> Remark:
    named = [
        ("time", roles.time),
        ("time of day", roles.clock),
        ("value", roles.value),
        ("error", roles.error),
        *(("input", column) for column in roles.inputs),
    ]
    return Remark(f"Used {', '.join(f'{c.title} as {role}' for role, c in named if c)}.")


def _describe_rows(y: np.ndarray, lines: np.ndarray) -> Remark:
    gaps = lines[np.isnan(y)]
    absent = f"; the value is missing on {name_lines(gaps)}" if len(gaps) else ""
    return Remark(
        f"Read {len(y) - len(gaps):,} samples from lines {lines[0]} to {lines[-1]}{absent}."
    )
