"""The delayed inputs u(t - τ) at the rows of a series.

With m for the last row at or before t - τ, each input is

    uₘ                             under the constant hold,
    uₘ + slopeₘ·(t - τ - tₘ)       under the linear one.

Before the first row it has the first row's value. So the first is a staircase in τ, and the second
has a derivative. `known.py` calls `inputs_of`, and `drive.py` shares the helpers. All of it works
on NumPy and JAX arrays alike.
"""

from typing import Literal

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsde._models.linear import System
from jaxsde._models.series import GRID_TOLERANCE, Series, steps_of, times_of
from jaxsde._numerics.host import AnyArray, namespace

# Two times are the same if they differ by no more than so many roundings of the largest time: one
# for each of them, for the delay, and for the subtraction.
_ROUNDINGS = 4
MOST_TIME_ERROR = 1e-3  # the share of a sampling interval by which float32 may round a time


def inputs_of(system: System, series: Series) -> Float[AnyArray, "n inputs"] | None:
    """The inputs as they act at each row. They are NaN where `is_resolved` is False."""
    if system.delay is None or series.u is None:
        return series.u
    xp = namespace((system.delay, series))
    t = xp.asarray(times_of(series)[0])
    u = xp.asarray(series.u)
    n = len(t)
    since = (t - t[0])[:, None] - system.delay[None]
    slack = _ROUNDINGS * np.finfo(t.dtype).eps * xp.abs(t).max()
    slack += 2 * GRID_TOLERANCE * steps_of(series).min()
    if series.dt is None:
        rows = places_among(t - t[0], since + slack, "right") - 1
    else:
        rows = xp.floor(xp.nan_to_num(since + slack) / series.dt).clip(-1, n).astype(int)
    # With no delay, each of several rows at one time keeps its own input.
    rows = xp.minimum(rows, np.arange(n)[:, None])
    values = xp.take_along_axis(u, xp.maximum(rows, 0), axis=0)
    if system.hold == "linear":
        offsets = since - (t - t[0])[xp.maximum(rows, 0)]
        # At a row itself the slope before it is used, so that the derivative is that towards longer
        # delays. At a delay of 0 there is no other.
        segments = rows - (offsets <= slack)
        slopes = xp.take_along_axis(slopes_of(series), xp.maximum(segments, 0), axis=0)
        values = values + xp.where(segments < 0, 0, slopes) * offsets
    return xp.where(is_resolved(system, series)[None], values, np.nan)


def places_among(
    times: Float[AnyArray, " n"], others: Float[AnyArray, "*shape"], side: Literal["left", "right"]
) -> Int[AnyArray, "*shape"]:
    """`searchsorted`. In JAX its bisection is unrolled, since a loop is slow on an accelerator."""
    if namespace((times, others)) is np:
        return np.searchsorted(times, others, side)
    return jnp.searchsorted(times, others, side, method="scan_unrolled")


def slopes_of(series: Series) -> Float[AnyArray, "n inputs"]:
    """The slope of each input from each row to the next. It is 0 between rows at one time."""
    xp = namespace(series)
    assert series.u is not None
    steps = steps_of(series).reshape(-1, 1)
    change = xp.diff(series.u, axis=0, append=series.u[-1:])
    return xp.where(steps > 0, change / xp.where(steps > 0, steps, 1), 0)


def is_resolved(system: System, series: Series) -> Bool[AnyArray, " inputs"]:
    """Whether each delay is a number of 0 or more, and the times are fine enough to apply it."""
    assert system.delay is not None
    xp = namespace((system.delay, series))
    is_valid = xp.isfinite(system.delay) & (system.delay >= 0)
    t = xp.asarray(times_of(series)[0])
    if t.dtype == np.float64:
        return is_valid
    step = (t[-1] - t[0]) / max(len(t) - 1, 1)
    rounding = np.finfo(t.dtype).eps * xp.abs(t).max()
    return is_valid & ((rounding <= MOST_TIME_ERROR * step) | (len(t) == 1))
