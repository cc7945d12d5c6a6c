"""Read the measured columns: values, their errors and the inputs."""

from collections.abc import Sequence

import numpy as np

from jaxsde._errors import InputError
from jaxsde._reading.numbers import likely_sentinels, read_numbers
from jaxsde._reading.remarks import Remark, name_lines, warning
from jaxsde._reading.table import Column, Table

_DECLARE_MISSING = "mend that cell, or name it with --missing if it marks a missing value"


def read_values(
    column: Column, table: Table, decimal: str | None, missing: Sequence[str]
) -> tuple[np.ndarray, list[Remark]]:
    y, remarks = read_numbers(column, table, decimal, remedy=_DECLARE_MISSING, missing=missing)
    return y, remarks + _sentinel_warnings(column, y, "give --missing {:.12g}")


def read_errors(
    column: Column, table: Table, decimal: str | None, missing: Sequence[str], y: np.ndarray
) -> tuple[np.ndarray, list[Remark]]:
    """Standard deviations, with NaN for the samples that cannot be used."""
    yerr, remarks = read_numbers(column, table, decimal, remedy=_DECLARE_MISSING, missing=missing)
    yerr[np.isnan(y)] = np.nan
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
    if (negative := yerr < 0).any():
        row = int(negative.argmax())
        raise InputError(f"{column.locate(row)}, a negative error; {_DECLARE_MISSING}.")
    if len(lost := column.lines[np.isnan(yerr) & ~np.isnan(y)]):
        remarks.append(Remark(f"The value has no error on {name_lines(lost)}, and is left out."))
    return yerr, remarks + _sentinel_warnings(column, yerr, "give --missing {:.12g}")


def read_input(
    column: Column, table: Table, decimal: str | None
) -> tuple[np.ndarray, list[Remark]]:
    u, remarks = read_numbers(column, table, decimal, remedy="mend that cell")
    if (gaps := np.isnan(u)).any():
        raise InputError(
            f"{column.locate(int(gaps.argmax()))}, but an input must be known at every time; "
            "fill it in or remove the line."
        )
    return u, remarks + _sentinel_warnings(column, u, "replace {:.12g} with the true input")


def repeat_warnings(
    t: np.ndarray, y: np.ndarray, groups: np.ndarray, lines: np.ndarray
) -> list[Remark]:
    """A row that was saved twice would pass for proof that there is no noise."""
    if ((np.diff(groups) > 0) | ((np.diff(groups) == 0) & (np.diff(t) > 0))).all():
        return []
    order = np.lexsort((*y.T, t, groups))
    y, gaps = y[order], np.isnan(y[order])
    same = ((y[1:] == y[:-1]) | (gaps[1:] & gaps[:-1])).all(axis=1) & ~gaps[1:].all(axis=1)
    same &= (np.diff(t[order]) == 0) & (np.diff(groups[order]) == 0)
    repeats = np.sort(lines[order[1:][same]])
    text = "The time and value of another row recur on {}; remove them if they are copies."
    return [warning(text.format(name_lines(repeats)))] if len(repeats) else []


def _sentinel_warnings(column: Column, values: np.ndarray, remedy: str) -> list[Remark]:
    return [
        warning(
            f"The value {sentinel:.12g} in {column.title}, on "
            f"{name_lines(column.lines[values == sentinel])}, is far from the others; "
            f"if it means missing, {remedy.format(sentinel)}."
        )
        for sentinel in likely_sentinels(values)
    ]
