"""Continue dates that lie whole calendar months apart, which no fixed step can do."""

import math

import numpy as np
from jaxtyping import Float

from jaxsde._cli.tables import dates_at
from jaxsde._errors import InputError
from jaxsde._models.dates import NANOSECONDS_IN
from jaxsde._reading import Reading
from jaxsde._reading.zones import zone_named

_SHORTEST_MONTH = 27.9  # in days: February, less an hour for a change of the clocks
_LAST_MONTH = np.datetime64("9999-12")


def following_months(
    records: list[Float[np.ndarray, " _"]], reading: Reading, timezone: str | None, count: int
) -> tuple[list[Float[np.ndarray, " count"]], int] | None:
    """The next `count` times of each record, and the months in a step.

    It is None unless each record keeps to one day of the month, or to months' last days, and to one
    time of day. The step is the median one, so missing months do not matter. Dates that have a zone
    are taken on the clocks of `timezone`.
    """
    if reading.time_origin is None or reading.time_unit is None:
        return None
    per_day = NANOSECONDS_IN["days"] / NANOSECONDS_IN[reading.time_unit]
    records = [np.unique(t) for t in records]
    shortest = min(np.diff(t).min(initial=math.inf) for t in records)
    if not _SHORTEST_MONTH * per_day <= shortest < math.inf:
        return None
    zone = timezone if reading.time_origin.endswith("+00:00") else None
    texts = (dates_at(t, reading.time_unit, reading.time_origin) for t in records)
    instants = [np.char.rstrip(text, "Z").astype("datetime64[us]") for text in texts]
    clocks = [_on_clocks(dates, zone) for dates in instants]
    if any(np.any(dates != _in_months(_months_of(dates), dates)) for dates in clocks):
        return None
    gaps = np.sort(np.concatenate([np.diff(_months_of(dates)).astype(int) for dates in clocks]))
    step = int(gaps[(len(gaps) - 1) // 2])

    following = []
    for t, dates, past in zip(records, clocks, instants, strict=True):
        months = _months_of(dates)[-1] + (step * np.arange(1, count + 1)).astype("timedelta64[M]")
        if months[-1] > _LAST_MONTH:
            raise InputError("The times leave the years 1 to 9999: ask for fewer or nearer ones.")
        later = _in_utc(_in_months(months, dates), zone)
        following.append(t[-1] + (later - past[-1]) / np.timedelta64(1, "D") * per_day)
    return following, step


def _months_of(dates: np.ndarray) -> np.ndarray:
    return dates.astype("datetime64[M]")


def _last_days(months: np.ndarray) -> np.ndarray:
    return (months + np.timedelta64(1, "M")).astype("datetime64[D]") - np.timedelta64(1, "D")


def _in_months(months: np.ndarray, like: np.ndarray) -> np.ndarray:
    """A date in each month, at the day and the time of those in `like`, or on its last day."""
    days = like.astype("datetime64[D]")
    wanted = _last_days(months)
    if np.any(days != _last_days(_months_of(like))):
        day_of_month = (days - _months_of(like).astype("datetime64[D]")).max()
        wanted = np.minimum(months.astype("datetime64[D]") + day_of_month, wanted)
    return wanted + (like[-1] - days[-1])


def _on_clocks(instants: np.ndarray, zone: str | None) -> np.ndarray:
    """What the clocks of a zone show at these dates in UTC."""
    if zone is None:
        return instants
    import pandas as pd

    local = pd.DatetimeIndex(instants, tz="UTC").tz_convert(zone_named(zone))
    return local.tz_localize(None).to_numpy()


def _in_utc(clocks: np.ndarray, zone: str | None) -> np.ndarray:
    """The inverse of `_on_clocks`. An hour that comes twice is taken the first time."""
    if zone is None:
        return clocks
    import pandas as pd

    first = np.ones(len(clocks), bool)
    local = pd.DatetimeIndex(clocks).tz_localize(zone_named(zone), first, "shift_forward")
    return local.tz_convert(None).to_numpy()
