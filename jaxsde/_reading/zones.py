"""Find how many seconds each clock reading is ahead of UTC."""

import datetime
import re
import zoneinfo
from collections.abc import Callable, Sequence

import numpy as np

from jaxsde._errors import InputError
from jaxsde._reading.remarks import quote

NO_OFFSET = np.iinfo(np.int64).min

_OFFSET = re.compile(r"(?:utc|gmt)?([+-])([01]?\d):?([0-5]\d)?|z|utc|gmt", re.IGNORECASE)
_UNIX_START = datetime.datetime(1970, 1, 1)


def zone_named(name: str) -> datetime.tzinfo:
    if (offset := _fixed_offset(name)) is not None:
        return datetime.timezone(datetime.timedelta(seconds=offset))
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"--timezone {quote(name)} is unknown; use a name like Europe/Berlin, UTC or +05:30."
        ) from None


def written_offsets(
    spellings: Sequence[str],
    codes: np.ndarray,
    wall: np.ndarray,
    timezone: str | None,
    locate: Callable[[int], str],
) -> np.ndarray:
    """The offsets that the dates carry, with NO_OFFSET where they carry none."""
    fixed = [_fixed_offset(spelling) for spelling in spellings]
    offsets = np.array([NO_OFFSET if offset is None else offset for offset in fixed])[codes]
    # Abbreviations such as CST and IST mean different things in different countries.
    is_abbreviation = np.array([bool(spelling) for spelling in spellings])[codes]
    zone = zone_named(timezone) if timezone else None
    for row in np.flatnonzero(is_abbreviation & (offsets == NO_OFFSET)):
        offset = _abbreviated_offset(spellings[codes[row]], int(wall[row]), zone) if zone else None
        if offset is None:
            raise InputError(
                f"{locate(int(row))}, whose zone is unclear; name the place that uses it with "
                "--timezone, like America/Chicago."
            )
        offsets[row] = offset
    return offsets


def local_offsets(wall: np.ndarray, timezone: str, locate: Callable[[int], str]) -> np.ndarray:
    """The offsets in a zone. The order of the rows settles the hour that occurs twice."""
    import pandas as pd

    zone = zone_named(timezone)
    step = 1 if wall[0] <= wall[-1] else -1
    clock = pd.DatetimeIndex(wall[::step].astype("datetime64[s]"))
    try:
        try:
            zoned = clock.tz_localize(zone, ambiguous="infer", nonexistent="NaT")
        except Exception:  # Its type differs between versions of pandas.
            zoned = clock.tz_localize(zone, ambiguous="NaT", nonexistent="NaT")
    except (ValueError, OverflowError, NotImplementedError) as error:
        raise InputError(f"The dates lie outside the years known for {timezone}.") from error
    utc = zoned.tz_convert(None).to_numpy().astype("datetime64[s]")[::step]
    if (unplaced := np.isnat(utc)).any():
        raise InputError(
            f"{locate(int(unplaced.argmax()))}, a time that a clock change in {timezone} skips or "
            "repeats; write its offset, like +01:00, or check --timezone."
        )
    return wall - utc.astype(np.int64)


def _fixed_offset(spelling: str) -> int | None:
    if not (match := _OFFSET.fullmatch(spelling)):
        return None
    sign, hours, minutes = match.groups("0")
    return (-1 if sign == "-" else 1) * (3600 * int(hours) + 60 * int(minutes))


def _abbreviated_offset(abbreviation: str, wall: int, zone: datetime.tzinfo) -> int | None:
    try:
        clock = _UNIX_START + datetime.timedelta(seconds=wall)
    except OverflowError:
        return None
    for fold in (0, 1):
        moment = clock.replace(tzinfo=zone, fold=fold)
        if moment.tzname() == abbreviation.upper() and (offset := moment.utcoffset()) is not None:
            return int(offset.total_seconds())
    return None
