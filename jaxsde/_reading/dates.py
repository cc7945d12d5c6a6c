"""Turn a column of dates into exact instants."""

import datetime
import re
from array import array
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxsde._errors import InputError
from jaxsde._reading.remarks import Remark, quote, warning
from jaxsde._reading.spellings import DATE, MONTHS
from jaxsde._reading.zones import NO_OFFSET, local_offsets, written_offsets

SECONDS_IN_DAY = 86_400

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_UNIX_ORDINAL = datetime.date(1970, 1, 1).toordinal()
_NEEDS_ORDER = re.compile(r"\d\d?([-/.])\d\d?[-/.](\d+)")
_SHORT_YEAR = re.compile(r"\d\d?\D+(?:\d\d?\D)?\d\d")
_LONGEST_SHORT_YEAR_SPAN = 60 * 366


@dataclass(frozen=True)
class Instants:
    """Two integers each, since one count of nanoseconds covers only the years 1678 to 2262."""

    seconds: np.ndarray  # Since 1970.
    nanoseconds: np.ndarray
    is_utc: bool  # Otherwise they are readings of a clock in an unknown zone.


@dataclass(frozen=True)
class _Part:
    """One part of every date, such as its day. Each spelling is kept, and later parsed, once."""

    spellings: list[str]
    codes: np.ndarray

    def first_row(self, spelling: int) -> int:
        return int((self.codes == spelling).argmax())


def date_order_named(name: str | None) -> str | None:
    if name is not None and name.lower() not in _ORDERS:
        raise InputError(f"--date-order takes dmy, mdy or ymd, not {quote(name)}.")
    return name and name.lower()


def read_dates(
    cells: np.ndarray, order: str | None, timezone: str | None, locate: Callable[[int], str]
) -> tuple[Instants, list[Remark]]:
    """`locate` begins the message about a bad row."""
    days, clocks, zones, nanoseconds = _split(cells, locate)
    day_numbers, remarks = _day_numbers(days, order, locate)
    times_of_day = [_seconds_of_day(clock) for clock in clocks.spellings]
    if None in times_of_day:
        row = clocks.first_row(times_of_day.index(None))
        raise InputError(f"{locate(row)}, which is not a time of day; mend it.")
    wall = day_numbers * SECONDS_IN_DAY + np.array(times_of_day)[clocks.codes]

    offsets = written_offsets(zones.spellings, zones.codes, wall, timezone, locate)
    local = offsets == NO_OFFSET
    if timezone is not None and local.any():
        rows = np.flatnonzero(local)
        offsets[rows] = local_offsets(wall[rows], timezone, lambda row: locate(int(rows[row])))
        remarks.append(Remark(f"Read the clock times in the zone {timezone}."))
    elif local.all():
        has_clock = any(times_of_day)
        return Instants(wall, nanoseconds, False), remarks + _zone_remarks(wall, has_clock, locate)
    elif local.any():
        raise InputError(
            f"{locate(int(local.argmax()))}, which has no time zone though other dates do; "
            "name its zone with --timezone."
        )
    return Instants(wall - offsets, nanoseconds, True), remarks


def _split(
    cells: np.ndarray, locate: Callable[[int], str]
) -> tuple[_Part, _Part, _Part, np.ndarray]:
    days: dict[str, int] = {}
    clocks: dict[str, int] = {}
    zones: dict[str, int] = {}
    parts = array("q")
    for row, cell in enumerate(cells):
        if len(cell) > 100 or not (match := DATE.fullmatch(cell)):
            raise InputError(
                f"{locate(row)}, which is not a date; write it like 2024-01-31 12:00, "
                "or choose another column with --time."
            )
        day, clock, fraction, half, zone = match.groups("")
        parts.extend(
            (
                days.setdefault(day, len(days)),
                clocks.setdefault(clock + half, len(clocks)),
                zones.setdefault(zone, len(zones)),
                int(fraction[:9].ljust(9, "0")) if fraction else 0,
            )
        )
    day_codes, clock_codes, zone_codes, nanoseconds = np.array(parts).reshape(-1, 4).T
    return (
        _Part(list(days), day_codes),
        _Part(list(clocks), clock_codes),
        _Part(list(zones), zone_codes),
        nanoseconds,
    )


def _day_numbers(
    days: _Part, order: str | None, locate: Callable[[int], str]
) -> tuple[np.ndarray, list[Remark]]:
    """Days since 1970, in the one order of day and month that fits every date."""
    open_forms = [form for day in days.spellings if (form := _NEEDS_ORDER.fullmatch(day))]
    orders = [order] if order else _possible_orders(open_forms)
    readings = {name: [_day_number(day, name) for day in days.spellings] for name in orders}
    valid = {name: numbers for name, numbers in readings.items() if None not in numbers}
    if not valid:
        name = max(readings, key=lambda name: readings[name].index(None))
        how = f" when read {_ORDERS[name]}; mend it, or give --date-order" if open_forms else ""
        row = days.first_row(readings[name].index(None))
        raise InputError(f"{locate(row)}, which is not in the calendar{how}.")
    (name, numbers), *others = valid.items()
    for _, other in others:
        if other != numbers:
            row = days.first_row(int(np.argmax(np.array(other) != np.array(numbers))))
            choices = " or ".join(f"--date-order {name} ({_ORDERS[name]})" for name in valid)
            raise InputError(f"{locate(row)}, an ambiguous date; give {choices}.")
    remarks = [Remark(f"Read the dates {_ORDERS[name]}.")] if open_forms else []
    day_numbers = np.array(numbers)[days.codes]
    if any(map(_SHORT_YEAR.fullmatch, days.spellings)):
        if np.ptp(day_numbers) > _LONGEST_SHORT_YEAR_SPAN:
            row = int(day_numbers.argmax())
            raise InputError(f"{locate(row)}, whose century is unclear; write four-digit years.")
        remarks.append(Remark("Read two-digit years as 1969 to 2068."))
    return day_numbers, remarks


def _possible_orders(forms: Sequence[re.Match[str]]) -> list[str]:
    if all(form[1] == "." for form in forms):
        return ["dmy"]  # Nobody puts the month first between dots.
    if all(form[1] == "-" and len(form[2]) == 2 for form in forms):
        return ["dmy", "mdy", "ymd"]
    return ["dmy", "mdy"]


def _day_number(spelling: str, order: str) -> int | None:
    try:
        year, month, day = _year_month_day(spelling.lower(), order)
        century = 0 if len(year) > 2 else 1900 if int(year) >= 69 else 2000
        return datetime.date(century + int(year), int(month), int(day)).toordinal() - _UNIX_ORDINAL
    except ValueError:
        return None


def _year_month_day(text: str, order: str) -> tuple[str, str | int, str | int]:
    if text.isdigit():
        return text[:4], text[4:6], text[6:]
    numbers = re.findall(r"\d+", text)
    if "q" in text:
        return numbers[0], 3 * int(numbers[1]) - 2, 1
    words = re.findall(r"[a-z]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)", " ", text))
    if month := next((MONTHS[word] for word in words if word in MONTHS), None):
        year = numbers.pop(0 if len(numbers[0]) == 4 else -1)
        return year, month, numbers[0] if numbers else 1
    if len(numbers) == 2:
        short, long = sorted(numbers, key=len)
        return long, short, 1
    fields = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    return fields["y"], fields["m"], fields["d"]


def _seconds_of_day(clock: str) -> int | None:
    half = clock[-1].lower() if clock[-1:].isalpha() else ""
    hour, minute, second = (*map(int, re.findall(r"\d\d?", clock)), 0, 0, 0)[:3]
    if half and hour > 12:
        return None
    if half:
        hour = hour % 12 + 12 * (half == "p")
    total = 3600 * hour + 60 * minute + second
    # 24:00 ends a day, and a leap second is numbered 60.
    return total if minute < 60 and second <= 60 and total <= SECONDS_IN_DAY else None


def _zone_remarks(wall: np.ndarray, has_clock: bool, locate: Callable[[int], str]) -> list[Remark]:
    if not has_clock:
        return []
    steps = np.diff(wall)
    if len(steps) > 2 and 0 < (usual := np.median(steps)) <= 3600:
        hour = wall[1:] % SECONDS_IN_DAY // 3600
        if (jumps := (np.abs(steps - usual) == 3600) & (hour <= 4)).any():
            return [
                warning(
                    f"{locate(int(jumps.argmax()) + 1)}, an hour off the usual step; "
                    "if the clocks changed, name the zone with --timezone."
                )
            ]
    return [Remark("The dates name no zone, so no clock change was applied; see --timezone.")]
