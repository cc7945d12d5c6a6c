"""Read the measured columns: values, their errors and the inputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsde._errors import InputError
from jaxsde._reading.cells import Column, bytes_of
from jaxsde._reading.columns import Roles
from jaxsde._reading.numbers import likely_sentinels, read_numbers
from jaxsde._reading.remarks import Remark, name_lines, warning
from jaxsde._reading.spellings import LIMIT
from jaxsde._reading.table import Table

_DECLARE_MISSING = "mend that cell, or name it with --missing if it marks a missing value"


class Samples(NamedTuple):
    """Each has a column for each of the file's."""

    y: np.ndarray
    yerr: np.ndarray | None
    u: np.ndarray | None


def read_samples(
    roles: Roles, rows: np.ndarray, table: Table, decimal: str | None, missing: Sequence[str]
) -> tuple[Samples, list[Remark]]:
    remarks: list[Remark] = []

    def read(column: Column, remedy: str, missing: Sequence[str]) -> np.ndarray:
        numbers, own = read_numbers(column, table, decimal, remedy=remedy, missing=missing)
        remarks.extend(own)
        return numbers

    def measured(column: Column) -> np.ndarray:
        limits, own = _limits(column, missing)
        remarks.extend(own)
        return read(column, _DECLARE_MISSING, [*missing, *limits])

    ys, yerrs, us = [], [], []
    for column in (column.select(rows) for column in roles.values):
        ys.append(y := measured(column))
        if np.isnan(y).all():
            raise InputError(
                f"Every value in {column.title} is missing; choose another with --value."
            )
        remarks += _sentinel_warnings(column, y, "give --missing {:.12g}")
    for column, y in zip((column.select(rows) for column in roles.errors), ys, strict=False):
        yerr = np.where(np.isnan(y), np.nan, measured(column))
        remarks += _drop_unusable(column, y, yerr)
        yerrs.append(np.nan_to_num(yerr))
    for column in (column.select(rows) for column in roles.inputs):
        us.append(u := read(column, "mend that cell", ()))
        column.refuse(
            np.isnan(u), "but an input must be known at every time; fill it in or remove the line"
        )
        remarks += _sentinel_warnings(column, u, "replace {:.12g} with the true input")
    errors, inputs = (np.column_stack(parts) if parts else None for parts in (yerrs, us))
    samples = Samples(np.column_stack(ys), errors, inputs)
    return samples, [*remarks, _describe_rows(samples.y, roles.values[0].lines[rows])]


def _limits(column: Column, missing: Sequence[str]) -> tuple[list[str], list[Remark]]:
    """The spellings of cells such as '>15.2', which a Gaussian likelihood cannot use."""
    if column.is_parsed:
        return [], []
    suspects = column.select(np.isin(bytes_of(column.cells)[:, 0], list("<>≤".encode())))
    limits = [c for c in suspects.distinct[0] if LIMIT.fullmatch(c) and c not in missing]
    if not limits:
        return [], []
    lines = name_lines(suspects.lines[suspects.holds_one_of(limits)])
    text = f"Took limits like {limits[0]!r} in {column.title} as missing, on {lines}"
    return limits, [warning(f"{text}; leaving out the extremes can bias a fit.")]


def _drop_unusable(column: Column, y: np.ndarray, yerr: np.ndarray) -> list[Remark]:
    """Put NaN in both arrays where a value has no error."""
    remarks = []
    # No standard deviation is negative, so a negative sentinel is certain to be one.
    for sentinel in (x for x in likely_sentinels(yerr) if x < 0):
        lines = name_lines(column.lines[yerr == sentinel])
        yerr[yerr == sentinel] = np.nan
        remarks.append(
            warning(
                f"The error is {sentinel:g} on {lines}, so those samples count as missing; "
                f"give --missing {sentinel:g} to confirm it."
            )
        )
    column.refuse(yerr < 0, f"a negative error; {_DECLARE_MISSING}")
    if np.isnan(yerr).all():
        raise InputError(f"No value has an error in {column.title}; leave out --error.")
    if len(lost := column.lines[np.isnan(yerr) & ~np.isnan(y)]):
        remarks.append(Remark(f"The value has no error on {name_lines(lost)}, and is left out."))
    y[np.isnan(yerr)] = np.nan
    return remarks + _sentinel_warnings(column, yerr, "give --missing {:.12g}")


def _sentinel_warnings(column: Column, values: np.ndarray, remedy: str) -> list[Remark]:
    return [
        warning(
            f"The value {sentinel:.12g} in {column.title}, on "
            f"{name_lines(column.lines[values == sentinel])}, is "
            f"{'the only negative one' if -9 < sentinel < 0 else 'far from the others'}; "
            f"if it means missing, {remedy.format(sentinel)}."
        )
        for sentinel in likely_sentinels(values)
    ]


def _describe_rows(y: np.ndarray, lines: np.ndarray) -> Remark:
    gaps = lines[np.isnan(y).all(axis=1)]
    absent = f"; the value is missing on {name_lines(gaps)}" if len(gaps) else ""
    return Remark(
        f"Read {len(y) - len(gaps):,} samples from lines {lines[0]} to {lines[-1]}{absent}."
    )
