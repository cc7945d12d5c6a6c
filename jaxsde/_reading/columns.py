"""Decide which columns hold the time, the value, its error and the inputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

from jaxsde._errors import InputError
from jaxsde._reading.names import fold, is_period_name, is_time_name, mentions_time
from jaxsde._reading.remarks import list_some, quote
from jaxsde._reading.spellings import Kind, plain_number
from jaxsde._reading.table import Column

Selector = str | int


@dataclass(frozen=True)
class Roles:
    time: Column | None
    clock: Column | None  # The time of day, where it is saved apart from the date.
    values: list[Column]
    errors: list[Column]  # One for each value, or none.
    inputs: list[Column]
    groups: list[Column]


def choose_columns(
    columns: Sequence[Column],
    *,
    time: Selector | None,
    values: Sequence[Selector],
    errors: Sequence[Selector],
    inputs: Sequence[Selector],
    groups: Sequence[Selector],
    filters: Sequence[Selector],
    has_step: bool,
) -> Roles:
    time_column = None if time is None else find_column(columns, time, "--time")
    value_columns = _find_all(columns, values, "--value")
    error_columns = _find_all(columns, errors, "--error")
    input_columns = _find_all(columns, inputs, "--input")
    group_columns = _find_all(columns, groups, "--group")
    taken = [time_column] if time_column else []
    taken += [*value_columns, *dict.fromkeys(error_columns), *input_columns, *group_columns]
    if twice := [column for column in taken if taken.count(column) > 1]:
        raise InputError(f"The {twice[0].title} is chosen twice; give each flag its own column.")

    taken += _find_all(columns, filters, "--where")
    free = [column for column in columns if column not in taken and not _is_row_counter(column)]
    if time_column is None and not has_step:
        time_column = _guess_time(free, needs_value=not value_columns)
    if not value_columns:
        # With a step given, a time column is not needed, but it is not the value either.
        unused_time = _named_times(free) if has_step else []
        value_columns = [_only_numbers([c for c in free if c not in (time_column, *unused_time)])]
    if len(error_columns) == 1:
        error_columns *= len(value_columns)
    if len(error_columns) not in (0, len(value_columns)):
        raise InputError(
            f"The errors in {_list(error_columns)} do not pair with the values in "
            f"{_list(value_columns)}; give one --error for each --value, or one for all."
        )
    time_column, clock = _pair_date_and_clock(time_column, columns)
    return Roles(time_column, clock, value_columns, error_columns, input_columns, group_columns)


def _find_all(columns: Sequence[Column], selectors: Sequence[Selector], flag: str) -> list[Column]:
    """'x,y' means two columns, unless one has that name."""
    names = (
        name
        for selector in selectors
        for name in ([selector] if _matches(columns, selector) else str(selector).split(","))
    )
    return [find_column(columns, name, flag) for name in names]


def _matches(columns: Sequence[Column], selector: Selector) -> list[Column]:
    """A name wins over a number, and an exact name over one in another case."""
    text = str(selector).strip()
    searches = (
        [column for column in columns if column.name == text],
        [column for column in columns if fold(column.name) == fold(text)],
        [column for column in columns if text and fold(text) in map(fold, column.labels)],
    )
    by_number = [column for column in columns if str(column.number) == text]
    return next(filter(None, searches if isinstance(selector, str) else ()), by_number)


def find_column(columns: Sequence[Column], selector: Selector, flag: str) -> Column:
    text, found = str(selector).strip(), _matches(columns, selector)
    if len(found) > 1:
        numbers = list_some([str(column.number) for column in found])
        raise InputError(f"Columns {numbers} are all named {quote(text)}; give {flag} a number.")
    if not found:
        may_be_garbled = not all(column.name.isascii() for column in columns)
        hint = ", or --encoding if those look garbled" if may_be_garbled else ""
        raise InputError(
            f"There is no column {quote(text)}; give {flag} a name or a number from 1 "
            f"(the file has {_list(columns)}){hint}."
        )
    return found[0]


def _guess_time(free: Sequence[Column], needs_value: bool) -> Column | None:
    dates = [column for column in free if column.kind is Kind.DATE]
    clocks = [column for column in free if column.kind is Kind.CLOCK]
    numeric = [column for column in free if column.kind is Kind.NUMBER]
    named = _named_times(free)
    if dates:
        # Beside a date, a column of years is a part of it, but a number called 'time' may not be.
        rivals = [c for c in named if c in numeric and "time" in fold(c.name)]
        candidates = dates + rivals
    else:
        candidates = clocks or named
    if len(candidates) > 1:
        raise InputError(f"The time could be in {_list(candidates)}; choose one with --time.")
    if candidates:
        return candidates[0]
    if len(numeric) <= needs_value:
        return None
    hinted = [column for column in numeric if any(map(mentions_time, column.labels))]
    for column in (*hinted, numeric[0]):
        if _rises(column) and (column in hinted or column.number <= 2):
            return column
    raise InputError(
        f"Cannot tell whether the time is in {_list(numeric)}; choose its column with --time, "
        "or give the step between rows with --dt."
    )


def _named_times(columns: Sequence[Column]) -> list[Column]:
    named = [c for c in columns if is_time_name(c.name) and c.kind is not Kind.MISSING]
    # A column called 'hours' may well be what was measured, and one called 'day' a weekday.
    surely = [column for column in named if not is_period_name(column.name)]
    return surely or [column for column in named if column.kind is not Kind.TEXT]


def _only_numbers(free: Sequence[Column]) -> Column:
    numeric = [column for column in free if column.kind is Kind.NUMBER]
    if len(numeric) > 1:
        raise InputError(f"The values could be in {_list(numeric)}; choose one with --value.")
    if not numeric:
        lack = f"There are no numbers in {_list(free)}" if free else "No column is left for values"
        raise InputError(f"{lack}; choose the values with --value.")
    return numeric[0]


def _pair_date_and_clock(
    time: Column | None, columns: Sequence[Column]
) -> tuple[Column | None, Column | None]:
    for left, right in pairwise(columns):
        if time in (left, right):
            date, clock = (right, left) if left.kind is Kind.CLOCK else (left, right)
            if clock.kind is Kind.CLOCK and date.kind is Kind.DATE and _has_no_clock(date):
                return date, clock
    return time, None


def _has_no_clock(column: Column) -> bool:
    return all(":" not in cell.removesuffix(" 00:00:00") for cell in column.sample)


def _is_row_counter(column: Column) -> bool:
    """Whether it is the unnamed index that pandas and R write first."""
    if column.number > 1 or column.labels[:1] not in (("",), ("Unnamed: 0",)):
        return False
    first = column.cells[0]
    counted = enumerate(column.cells, start=int(first == "1"))
    return all(cell == str(count) for count, cell in counted)


def _rises(column: Column) -> bool:
    numbers = (plain_number(cell, ".") or plain_number(cell, ",") for cell in column.sample)
    values = [float(number) for number in numbers if number]
    return all(a <= b for a, b in pairwise(values)) and values[0] < values[-1]


def _list(columns: Sequence[Column]) -> str:
    names = list_some([column.title.removeprefix("column ") for column in columns])
    return f"column {names}" if len(columns) == 1 else f"columns {names}"
