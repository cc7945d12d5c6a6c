"""Put the times that a prediction is asked for among the rows of a series.

Each becomes a missing sample, so that one pass of the smoother gives the prediction there. The code
runs in NumPy on concrete values, and in `jax.numpy` on traced ones.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsde._errors import InputError, warn_of_no_effect
from jaxsde._models.alignment import at_times
from jaxsde._models.dates import elapsed, read_stamps
from jaxsde._models.entries import parts_of, require_values
from jaxsde._models.extent import shape_of_system
from jaxsde._models.linear import system_of
from jaxsde._models.linearisation import is_linear
from jaxsde._models.model import Model
from jaxsde._models.series import (
    GRID_TOLERANCE,
    Series,
    origin_of,
    require_one,
    times_of,
    with_rows,
)
from jaxsde._models.sum import has_dynamics
from jaxsde._models.times import loses_steps, precision_of, refuse
from jaxsde._numerics.host import AnyArray, as_floats, holds_dates, is_concrete, namespace

# With one sample only, narrow floats are refused if their rounding exceeds this share of the
# distance to an asked time, or of 1 if that is more. It is an empirical choice.
_MOST_ROUNDING = 1e-3
# An asked time is never moved to a sample by more than the gap that it lies in, divided by this.
_GAP_DIVISOR = 4


def merged(model: Model, series: Series, t: Any, u: Any) -> tuple[Series, Int[AnyArray, " asked"]]:
    """The series with missing samples added at `t`, and the row that each of those times takes.

    A time that equals a sample's, up to rounding, comes after every sample at that time. `u` gives
    the inputs at `t`, or is None.
    """
    require_values(model)
    require_one(series)
    u = at_times(u, "u", t)
    sample_times, t, precision = _on_one_axis(series, t)
    t, previous, is_sample = _placed(sample_times, t, series.dt is not None, precision)
    xp = namespace((sample_times, t))
    n = len(sample_times)
    # Sample i has the place 2·i, and a time that follows it has 2·i + 1. No second rounding of the
    # times can reorder these whole numbers. The times only break ties.
    tie_breakers = xp.concatenate([sample_times, t])
    places = xp.concatenate([2 * np.arange(n), 2 * previous + 1])
    order = xp.lexsort((tie_breakers, places))
    times = xp.concatenate([sample_times, t])[order]
    times = refuse(~xp.isfinite(t), times, "t must hold finite times.")
    is_early = previous < 0
    times = _refuse_before_start(model, is_early, times)

    inputs = None
    if series.u is not None:
        is_late = (previous == n - 1) & ~is_sample
        if u is None:
            times = refuse(is_late, times, "To forecast this model, give its future inputs as u=.")
            times = refuse(is_early, times, "Before the first sample, give the inputs as u=.")
        system = shape_of_system(model)
        recorded = _inputs_at(series.u, sample_times, t, previous, system.hold)
        is_driving = system.B.size > 0 or system.delay is not None
        if system.has_impulses:  # one may follow the last sample at once, as after a trough
            is_late = previous == n - 1
        inputs = _with_given(recorded, u, is_early | is_late, is_driving)
    elif u is not None:
        raise InputError("u= gives inputs, but the series has none: leave it out.")

    def extend(rows: AnyArray | None, new: Any) -> Any:
        if rows is None:
            return None
        xp = namespace((rows, new, order))
        return xp.concatenate([rows, xp.broadcast_to(new, (len(t), *rows.shape[1:]))])[order]

    columns = extend(series.y, np.nan), extend(series.yerr, 0.0), extend(series.u, inputs)
    return with_rows(series, times, *columns), xp.argsort(order)[n:]


def _on_one_axis(
    series: Series, t: Any
) -> tuple[Float[AnyArray, " n"], Float[AnyArray, " asked"], np.dtype]:
    """The samples' times, the asked ones, and the coarsest floats that either has been through."""
    sample_times, sample_precision = times_of(series)
    if holds_dates(t):
        t = elapsed(read_stamps(t, "t"), origin_of(series))
    name = "t, unless it holds dates such as pandas.to_datetime makes,"
    given = t
    t = as_floats(t, name).reshape(-1)
    precision = min(sample_precision, precision_of(given), key=lambda dtype: dtype.itemsize)
    xp = namespace((sample_times, t))
    if precision != np.float64:
        # One sample has no step to compare with, so its distance from each asked time stands in.
        rounding = float(jnp.finfo(precision).eps) * xp.abs(sample_times[0])
        is_too_coarse = rounding > _MOST_ROUNDING * xp.maximum(xp.abs(t - sample_times[0]), 1)
        t = refuse(
            xp.isfinite(t)
            & (loses_steps(sample_times, precision) if len(sample_times) > 1 else is_too_coarse),
            t,
            f"The times are too large for {precision} to keep their steps: subtract the first "
            'time from all, or use float64 and jax.config.update("jax_enable_x64", True).',
        )
    return xp.asarray(sample_times), xp.asarray(t), precision


def _placed(
    sample_times: Float[AnyArray, " n"],
    t: Float[AnyArray, " asked"],
    is_even: bool,
    precision: np.dtype,
) -> tuple[Float[AnyArray, " asked"], Int[AnyArray, " asked"], Bool[AnyArray, " asked"]]:
    """Locate each asked time among the samples.

    Returns the times, with those that equal a sample's up to rounding set to it exactly; the index
    of the last sample at or before each, or -1; and whether each is at that sample.
    """
    xp = namespace((sample_times, t))
    last = len(sample_times) - 1
    after = xp.searchsorted(sample_times, t, side="right")
    below = xp.maximum(after - 1, 0)
    above = xp.minimum(after, last)
    nearest = xp.where(t - sample_times[below] <= sample_times[above] - t, below, above)
    local_span = (
        sample_times[xp.minimum(nearest + 1, last)] - sample_times[xp.maximum(nearest - 1, 0)]
    )
    magnitude = xp.abs(sample_times[0]) + xp.maximum(xp.abs(sample_times[nearest]), local_span)
    tolerance = 2 * float(jnp.finfo(precision).eps) * magnitude
    if is_even:  # the grid stands for times that were this near to it
        tolerance = tolerance + 2 * GRID_TOLERANCE * (sample_times[-1] - sample_times[0]) / max(
            last, 1
        )
    gap = sample_times[above] - sample_times[below]
    is_sample = xp.abs(t - sample_times[nearest]) <= xp.where(
        gap > 0, xp.minimum(tolerance, gap / _GAP_DIVISOR), tolerance
    )
    exact = sample_times[nearest]
    if not is_even:  # several samples may share that time, so take the last of them
        nearest = xp.searchsorted(sample_times, exact, side="right") - 1
    if xp is jnp:  # keep the derivative with respect to t
        exact = jax.lax.stop_gradient(exact) + (t - jax.lax.stop_gradient(t))
    return xp.where(is_sample, exact, t), xp.where(is_sample, nearest, after - 1), is_sample


def _refuse_before_start(
    model: Model, is_early: Bool[AnyArray, " asked"], times: Float[AnyArray, " rows"]
) -> Float[AnyArray, " rows"]:
    """Pass `times` on, but refuse any before the first sample if the model's start is tied to it.

    An earlier row would move such a start, and with it the result at every other time.
    """
    if is_concrete(is_early) and not is_early.any():
        return times
    message = "The model starts at the first sample: give no t before it."
    if not is_linear(model) or shape_of_system(model).delay is not None:
        return refuse(is_early, times, message)
    for part in parts_of(model).values():
        system = shape_of_system(part)
        if ("given" in system.start and has_dynamics(part)) or system.B.size:
            return refuse(is_early, times, message)
        if "stationary" in system.start:
            is_stationary = system.has_start("stationary")
            is_displaced = (is_stationary & (system_of(part).initial_mean != 0)).any()
            xp = namespace((is_displaced, is_early))
            times = refuse(xp.asarray(is_displaced) & is_early, times, message)
    return times


def _inputs_at(
    inputs: Float[AnyArray, "n inputs"],
    sample_times: Float[AnyArray, " n"],
    t: Float[AnyArray, " asked"],
    previous: Int[AnyArray, " asked"],
    hold: str,
) -> Float[AnyArray, "asked inputs"]:
    """The recorded inputs at the asked times: held, interpolated, or 0 between impulses."""
    xp = namespace((sample_times, t))
    below = xp.maximum(previous, 0)
    above = xp.minimum(previous + 1, len(sample_times) - 1)
    inputs = namespace((inputs, t)).asarray(inputs)
    if hold == "impulse":
        return 0 * inputs[below]
    if hold != "linear":
        return inputs[below]
    gap = sample_times[above] - sample_times[below]
    share = xp.where(gap > 0, (t - sample_times[below]) / xp.where(gap > 0, gap, 1), 0)
    return inputs[below] + share[:, None] * (inputs[above] - inputs[below])


def _with_given(
    recorded: Float[AnyArray, "asked inputs"],
    u: Any,
    is_outside: Bool[AnyArray, " asked"],
    is_driving: bool,
) -> Float[AnyArray, "asked inputs"]:
    """The inputs at the asked times: `u` where it is used, and else those of the record.

    Within the record, inputs that drive the state or are delayed cannot change, as later samples
    saw their effect.
    """
    if u is None:
        return recorded
    u = as_floats(u, "u")
    if u.size != recorded.size or (len(recorded) > 1 and len(u) != len(recorded)):
        raise InputError(f"u has shape {u.shape}: give one row of inputs for each time in t.")
    xp = namespace((recorded, is_outside, u))
    u = u.reshape(recorded.shape)
    is_used = is_outside[:, None] | (~xp.isnan(u) & (not is_driving))
    inputs = xp.where(is_used, u, recorded)
    if xp is np and not np.allclose(np.where(np.isnan(u), inputs, u), inputs, equal_nan=True):
        warn_of_no_effect("u within the record", "the inputs that were recorded drive the state")
    if is_concrete(inputs) and not np.isfinite(inputs).all():
        row = np.argwhere(~np.isfinite(inputs))[0, 0]
        raise InputError(f"u is not finite at index {row}: inputs must be known, so fill the gap.")
    return inputs
