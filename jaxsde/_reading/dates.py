"""Turn a column of dates into exact instants."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxsde._errors import InputError
from jaxsde._reading.cells import Column, bytes_of, distinct_cells, split_rows
from jaxsde._reading.remarks import Remark, quote, warning
from jaxsde._reading.spellings import CLOCK, DATE, MONTHS
from jaxsde._reading.zones import NO_OFFSET, local_offsets, written_offsets

SECONDS_IN_DAY = 86_400

_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_UNIX_ORDINAL = datetime.date(1970, 1, 1).toordinal()
_NEEDS_ORDER = re.compile(r"\d\d?([-/.])\d\d?[-/.](\d+)")
_YEAR_AT_EITHER_END = re.compile(r"\d\d[-/. ]*[a-z]{3,}[-/., ]*\d\d", re.IGNORECASE)
_NAMED_ORDER = re.compile(r"(yy|mm|dd)\1?\W?(m{2,3}|mon|dd)\W?(yy|dd)")
_SHORT_YEAR = re.compile(r"\d\d?\D+(?:\d\d?\D)?\d\d")
_LONGEST_SHORT_YEAR_SPAN = 60 * 366
_BLOCK_ROWS = 2**15  # These stay in the processor's cache.


@dataclass(frozen=True)
class Instants:
    """Two integers each, since one count of nanoseconds covers only the years 1678 to 2262."""

    seconds: np.ndarray  # Since 1970.
    nanoseconds: np.ndarray
    is_utc: bool  # Otherwise they are readings of a clock in an unknown zone.


class _Fields(NamedTuple):
    """Each spelling of a day or a zone is kept, and later parsed, once."""

    days: list[str]
    zones: list[str]
    day_codes: np.ndarray
    zone_codes: np.ndarray
    seconds: np.ndarray  # Of the clock, or -1 if it is none.
    nanoseconds: np.ndarray


def date_order_named(name: str | None) -> str | None:
    if name is not None and name.lower() not in _ORDERS:
        raise InputError(f"--date-order takes dmy, mdy or ymd, not {quote(name)}.")
    return name and name.lower()


def read_dates(
    column: Column, order: str | None, timezone: str | None
) -> tuple[Instants, list[Remark]]:
    remedy = "write it like 2024-01-31 12:00, or choose another column with --time"
    fields = _split(column, DATE, f"which is not a date; {remedy}")
    clocks, nanoseconds = fields.seconds, fields.nanoseconds
    # 24:00 ends a day.
    column.refuse((clocks < 0) | (clocks > SECONDS_IN_DAY), "which is not a time of day; mend it")
    wall, remarks = _day_numbers(column, fields.days, fields.day_codes, order)
    wall *= SECONDS_IN_DAY
    wall += clocks
    if timezone is None and not any(fields.zones):
        remarks += [_zone_remark(column, wall)] if clocks.any() else []
        return Instants(wall, nanoseconds, False), remarks
    offsets = written_offsets(column, fields.zones, fields.zone_codes, wall, timezone)
    local = offsets == NO_OFFSET
    if timezone is None:
        remedy = "name its zone with --timezone"
        column.refuse(local, f"which has no time zone though other dates do; {remedy}")
    elif local.any():
        offsets[local] = local_offsets(column.select(local), wall[local], timezone)
        remarks.append(Remark(f"Read the clock times in the zone {timezone}."))
    return Instants(wall - offsets, nanoseconds, True), remarks


def read_clocks(column: Column) -> Instants:
    reason = "which is not a time like 12:30:05; mend it"
    *_, seconds, nanoseconds = _split(column, CLOCK, reason)
    column.refuse(seconds < 0, reason)
    return Instants(seconds, nanoseconds, is_utc=False)


def _split(column: Column, pattern: re.Pattern[str], reason: str) -> _Fields:
    days: dict[str, int] = {}
    zones: dict[str, int] = {}
    numbers = np.empty((4, len(column.cells)), np.int32 if pattern is DATE else np.int64)
    for start in range(0, len(column.cells), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        block = replace(column, stored=column.cells[rows], lines=column.lines[rows], respell=None)
        *texts, numbers[2, rows], numbers[3, rows] = _split_block(block, pattern, reason)
        for own, seen, (spellings, codes) in zip(
            numbers, (days, zones), map(distinct_cells, texts), strict=False
        ):
            own[rows] = np.array([seen.setdefault(text, len(seen)) for text in spellings])[codes]
    return _Fields(list(days), list(zones), *numbers)


def _split_block(column: Column, pattern: re.Pattern[str], reason: str) -> tuple[np.ndarray, ...]:
    """The text of the day and of the zone, and the clock's seconds and nanoseconds.

    Cells that differ only in their digits have their parts in the same places. So the pattern is
    matched once for each such shape, and NumPy cuts up the cells.
    """
    cells, letters = column.cells, bytes_of(column.cells)
    shaped = letters - np.uint8(ord("0"))
    shaped *= shaped < 10
    shapes, codes = distinct_cells((letters - shaped).view(cells.dtype)[:, 0])
    shapes = [shape.replace("0", "1") for shape in shapes]  # A digit that fits every place.
    matches = [pattern.fullmatch(shape) if len(shape) <= 100 else None for shape in shapes]
    column.refuse(np.array([match is None for match in matches])[codes], reason)
    places = [_byte_spans(match) for match in matches if match]
    widths = {part: max(len(place.get(part, ())) for place in places) for part in ("day", "zone")}
    texts = {part: np.zeros(len(cells), f"S{width // 8 * 8 + 8}") for part, width in widths.items()}
    seconds, nanoseconds = np.zeros((2, len(cells)), np.int64)
    for shape, place, rows in zip(shapes, places, split_rows(codes, len(shapes)), strict=True):
        own = letters[rows]
        for part in texts.keys() & place.keys():
            span = place[part]
            bytes_of(texts[part])[rows, : len(span)] = own[:, span.start : span.stop]
        days, hour, minute, second, fraction = (
            _digits(own, place.get(part, range(0))[:9])
            for part in ("days", "hour", "minute", "second", "fraction")
        )
        is_valid = (minute < 60) & (second <= 60)  # A leap second is numbered 60.
        if half := place.get("half"):
            is_valid &= hour <= 12
            hour = hour % 12 + 12 * (shape.encode()[half.start] in b"pP")
        seconds[rows] = np.where(is_valid, 3600 * (24 * days + hour) + 60 * minute + second, -1)
        nanoseconds[rows] = fraction * 10 ** (9 - len(place.get("fraction", range(0))[:9]))
    return *texts.values(), seconds, nanoseconds


def _byte_spans(match: re.Match[str]) -> dict[str, range]:
    return {
        part: range(*(len(match.string[:end].encode()) for end in match.span(part)))
        for part, text in match.groupdict().items()
        if text
    }


def _digits(letters: np.ndarray, places: range) -> np.ndarray:
    number = np.zeros(len(letters) if places else 1, np.int64)
    for place in places:
        number *= 10
        number += letters[:, place] - ord("0")
    return number


def _day_numbers(
    column: Column, days: Sequence[str], codes: np.ndarray, order: str | None
) -> tuple[np.ndarray, list[Remark]]:
    """Days since 1970, in the one order of day and month that fits every date."""
    open_forms = [form for day in days if (form := _NEEDS_ORDER.fullmatch(day))]
    remarks: list[Remark] = []

    def reading(order: str) -> np.ndarray:
        return np.array([_day_number(day, order) for day in days], float)

    named = _NAMED_ORDER.search(" ".join(column.labels).lower())
    hint = "".join(part[0] for part in named.groups()) if named else ""
    if not order and hint in _ORDERS and not np.isnan(reading(hint)).any():
        order = hint
    if not order and all(map(_YEAR_AT_EITHER_END.fullmatch, days)):
        order, remarks = _year_or_day_first(column, reading("ymd")[codes], reading("dmy")[codes])
    readings = {name: reading(name) for name in ([order] if order else _orders_of(open_forms))}
    valid = {name: numbers for name, numbers in readings.items() if not np.isnan(numbers).any()}
    if not valid:
        name = max(readings, key=lambda name: np.isnan(readings[name]).argmax())
        is_open = open_forms or _YEAR_AT_EITHER_END.fullmatch(days[0])
        how = f" when read {_ORDERS[name]}; mend it, or give --date-order" if is_open else ""
        column.refuse(np.isnan(readings[name])[codes], f"which is not in the calendar{how}")
    (name, numbers), *others = valid.items()
    for _, other in others:
        if (other != numbers).any():
            row = (other != numbers)[codes].argmax()
            choices = " or ".join(f"--date-order {name} ({_ORDERS[name]})" for name in valid)
            raise InputError(f"{column.locate(row)}, an ambiguous date; give {choices}.")
    remarks += [Remark(f"Read the dates {_ORDERS[name]}.")] if open_forms else []
    if any(map(_SHORT_YEAR.fullmatch, days)):
        if np.ptp(numbers) > _LONGEST_SHORT_YEAR_SPAN:
            place = column.locate(numbers[codes].argmax())
            raise InputError(f"{place}, whose century is unclear; write four-digit years.")
        remarks.append(Remark("Read two-digit years as 1969 to 2068."))
    return numbers.astype(np.int64)[codes], remarks


def _year_or_day_first(
    column: Column, ymd: np.ndarray, dmy: np.ndarray
) -> tuple[str, list[Remark]]:
    """For 11MAR29. Day first is the custom, but the wrong order scatters the rows over decades."""

    def disorder(days: np.ndarray) -> float:
        return min((np.diff(days) > 0).sum(), (np.diff(days) < 0).sum())

    is_forced = np.isnan(dmy).any()
    if np.isnan(ymd).any() or disorder(ymd) > (0 if is_forced else disorder(dmy)):
        return "dmy", []
    is_tidier = is_forced or disorder(ymd) < disorder(dmy)
    if not is_tidier and np.ptp(ymd) >= np.ptp(dmy):
        return "dmy", []
    order, other = ("ymd", "dmy") if is_tidier else ("dmy", "ymd")
    text = f"{column.locate(0)}, read {_ORDERS[order]}; if it is {_ORDERS[other]}"
    return order, [warning(f"{text}, give --date-order {other}.")]


def _orders_of(forms: Sequence[re.Match[str]]) -> list[str]:
    if all(form[1] == "." for form in forms):
        return ["dmy"]  # Nobody puts the month first between dots.
    if all(form[1] == "-" and len(form[2]) == 2 for form in forms):
        return ["dmy", "mdy", "ymd"]
    return ["dmy", "mdy"]


def _day_number(spelling: str, order: str) -> int | None:
    try:
        if re.fullmatch(r"\d{4}\D\d{3}", spelling):  # The day of the year.
            date = datetime.date(int(spelling[:4]), 1, 1) + datetime.timedelta(
                int(spelling[5:]) - 1
            )
            return date.toordinal() - _UNIX_ORDINAL if date.year == int(spelling[:4]) else None
        year, month, day = _year_month_day(spelling.lower(), order)
        century = 0 if len(year) > 2 else 1900 if int(year) >= 69 else 2000
        return datetime.date(century + int(year), int(month), int(day)).toordinal() - _UNIX_ORDINAL
    except (ValueError, OverflowError):
        return None


def _year_month_day(text: str, order: str) -> tuple[str, str | int, str | int]:
    if text.isdigit():
        return text[:4], text[4:6], text[6:]
    numbers = re.findall(r"\d+", text)
    if "q" in text:
        return numbers[0], 3 * int(numbers[1]) - 2, 1
    words = re.findall(r"[a-z]+", re.sub(r"(?<=\d)(?:st|nd|rd|th)", " ", text))
    if month := next((MONTHS[word] for word in words if word in MONTHS), None):
        is_year_first = order == "ymd" and _YEAR_AT_EITHER_END.fullmatch(text)
        year = numbers.pop(0 if is_year_first or len(numbers[0]) == 4 else -1)
        return year, month, numbers[0] if numbers else 1
    if len(numbers) == 2:
        short, long = sorted(numbers, key=len)
        return long, short, 1
    fields = dict(zip("ymd" if len(numbers[0]) == 4 else order, numbers, strict=True))
    return fields["y"], fields["m"], fields["d"]


def _zone_remark(column: Column, wall: np.ndarray) -> Remark:
    steps = np.diff(wall)
    if len(steps) > 2 and 0 < abs(usual := np.median(steps[:: len(steps) // 10_000 + 1])) <= 3600:
        jumps = np.flatnonzero((steps == int(usual) + 3600) | (steps == int(usual) - 3600)) + 1
        if len(jumps := jumps[wall[jumps] % SECONDS_IN_DAY // 3600 <= 4]):
            return warning(
                f"{column.locate(jumps[0])}, an hour off the usual step; "
                "if the clocks changed, name the zone with --timezone."
            )
    return Remark("The dates name no zone, so no clock change was applied; see --timezone.")
