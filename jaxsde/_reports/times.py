"""Times on a series' axis as people write them."""

import jax
import numpy as np

from jaxsde._models.dates import NANOSECONDS_IN, Kind
from jaxsde._models.series import Series, origin_of


def unit_of(series: Series) -> str | None:
    """The unit of time, if the series knows it."""
    origin = jax.device_get(origin_of(series))
    return None if origin.kind == Kind.NUMBERS.value else list(NANOSECONDS_IN)[int(origin.unit)]


def date_at(series: Series, t: float) -> str | None:
    """The ISO date, no finer than it needs to be, or None if the series has no dates."""
    origin, unit = jax.device_get(origin_of(series)), unit_of(series)
    if unit is None or origin.kind == Kind.DURATIONS.value:
        return None
    start = (int(origin.day) * 86_400 + int(origin.second)) * 10**6 + int(origin.microsecond)
    microseconds = start + round(t * NANOSECONDS_IN[unit] / 1000)
    if abs(microseconds - round(microseconds, -3)) <= 1e-15 * abs(microseconds):
        microseconds = round(microseconds, -3)  # the rest was only the rounding of a long time
    if abs(microseconds) >= 2**63:
        return None
    date, is_utc = np.datetime64(microseconds, "us"), origin.kind == Kind.ZONED.value
    units = ("s", "ms", "us") if is_utc else ("D", "s", "ms", "us")
    texts = (date.astype(f"datetime64[{u}]") for u in units)
    return str(next(text for text in texts if text == date)) + "Z" * bool(is_utc)


def time_text(series: Series, t: float) -> str:
    """With digits enough that a step at this text begins with the sample at `t`."""
    short = f"{t:.12g}"
    return date_at(series, t) or (short if abs(float(short) - t) <= 4e-16 * abs(t) else repr(t))
