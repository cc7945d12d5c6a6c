"""The known part of each sample: inputs, signals, and their effect on the outputs.

A signal is a known function of time, such as a trend, a seasonal wave or a step. With z(t) for the
inputs, delayed if the system says so, followed by the signals, the outputs are

    y(t) = mean + D·z(t) + H·diag(g(t))·x(t) + noise.

`offset` gives the first two terms. The gains g are 1, except for a state that is a drifting
coefficient, whose gain is an entry of z. Most functions here work on NumPy and JAX arrays alike.

`on_axis` moves the signals' origins to a series' time axis, `regressors_at` gives the regressors of
unknown coefficients in mean and D, and `widest` gives H at its largest gains. The filters call this
module to prepare their samples, as do `prediction.py`, `simulation.py` and the objectives of
`_estimate`.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._core.delay.inputs import MOST_TIME_ERROR, inputs_of
from jaxsde._models.dates import Origin, has_dates, since_origin
from jaxsde._models.groups import unstacked
from jaxsde._models.linear import System
from jaxsde._models.series import GRID_TOLERANCE, Series, origin_of, times_of
from jaxsde._models.signals import Signal, rounding_of, signals_at
from jaxsde._numerics.host import AnyArray, namespace

# The relative error, in units of eps, that is allowed for in a regressor or in a diffuse column of
# the innovations. It is an empirical choice. Too small a value fits round-off as if it were a
# regressor, and too large a one drops a weak real one.
COLUMN_ROUNDING = 1e3
_PHASE_MARGIN = 10  # likewise, on the error that a wave takes from the rounding of its phase
_ORIGIN_ROUNDING = 4  # the relative error allowed in the time of a step signal, in eps
_COARSE_EPS = 1e-10  # lies between the eps of float64 and that of float32

# The inputs and then the signals, with time last so that it runs along the vector lanes. It is
# None if the system has neither.
Known = Float[AnyArray, "known n"] | None
# What one unit of each of k unknown coefficients adds to the matrix [mean D].
Design = Float[AnyArray, "k outputs mean_and_known"]


def known_of(system: System, series: Series) -> Known:
    """The inputs and signals at each row of a series."""
    return known_at(*on_axis(system, series), inputs_of(system, series))


def known_at(system: System, t: Float[AnyArray, " n"] | None, u: AnyArray | None) -> Known:
    """The inputs u and the signals at the times t, for a system and times from `on_axis`.

    Any delay must have been applied to u already, by `inputs_of`.
    """
    rows = [] if u is None else [u.T]
    rows += [] if t is None else [signals_at(system.signals, system.timing, t)]
    return namespace(rows).concatenate(rows) if rows else None


def known_in(system: System, members: Series) -> Known:
    """The inputs and signals at all the rows of a stack, one series after another."""
    if namespace((system, members)) is not np:
        known = jax.vmap(functools.partial(known_of, system), out_axes=1)(members)
    else:
        t = np.asarray(members.t, np.float64)
        timing = _timing(system, origin_of(members), t).T[..., None] if system.signals else None
        u: Any = members.u
        if system.delay is not None:
            u = [inputs_of(system, series) for series in unstacked(members)]
        rows = [] if u is None else [np.moveaxis(np.asarray(u), 2, 0)]
        rows += [] if timing is None else [signals_at(system.signals, timing.swapaxes(0, 1), t)]
        known = np.concatenate(rows) if rows else None
    return None if known is None else known.reshape(len(known), -1)


def on_axis(system: System, series: Series) -> tuple[System, Float[AnyArray, " n"] | None]:
    """The system with its signals' origins on the series' axis, and the times if it needs them."""
    if not system.signals:
        return system, None
    t = times_of(series)[0]
    signals = tuple(Signal(signal.shape) for signal in system.signals)
    timing = _timing(system, origin_of(series), t)
    return dataclasses.replace(system, timing=timing, signals=signals), t


def _timing(
    system: System, start: Origin, t: Float[AnyArray, "*members n"]
) -> Float[AnyArray, "*members signals 3"]:
    """`System.timing` with each signal's origin moved to the time axis of a series.

    `start` is what that series' time 0 stands for. An origin is NaN if it needs dates that the
    series lacks, or if the times are too coarsely rounded to give the signal.
    """
    xp = namespace((t, start, system.timing))
    origin, epoch, period = system.timing.T
    shapes, clocks = map(np.array, zip(*system.signals, strict=True))
    start = Origin(*(part[..., None] for part in start))
    is_dated = has_dates(start)
    shift, cancelled_size = since_origin(epoch, start)
    is_shifted = is_dated & (clocks != "axis")
    origin = origin + xp.where(is_shifted, shift, 0)
    eps = np.finfo(origin.dtype).eps
    step = (t[..., -1:] - t[..., :1]) / max(t.shape[-1] - 1, 1)
    # A sample that is at a step but for rounding comes after it.
    slack = _ORIGIN_ROUNDING * eps * xp.abs(origin) + xp.where(is_shifted, eps * cancelled_size, 0)
    slack += 2 * GRID_TOLERANCE * step
    largest = xp.abs(t).max(axis=-1, keepdims=True)
    is_lost = (eps > _COARSE_EPS) & (step > 0) & (eps * largest > MOST_TIME_ERROR * step)
    origin = origin - xp.where(shapes == "step", slack, 0)
    origin = xp.where(is_lost | (~is_dated & (clocks == "date")), np.nan, origin)
    return xp.stack([origin, 0 * origin, xp.broadcast_to(period, origin.shape)], axis=-1)


def offset(system: System, known: Known) -> Float[AnyArray, "#n outputs"]:
    """mean + D·z, the part of each output that does not pass through the state."""
    total = system.mean[:, None]
    for i, row in enumerate(() if known is None else known):
        total = total + system.D[:, i, None] * row[None]
    return total.T


def regressors_at(
    system: System,
    design: Design,
    t: Float[AnyArray, " n"] | None,
    u: Float[AnyArray, "n inputs"] | None,
    seen: Bool[AnyArray, "n outputs"],
) -> tuple[Float[AnyArray, "n outputs k"], Float[AnyArray, "n outputs k"]]:
    """What one unit of each coefficient adds to each output, and the absolute error in that.

    Both are 0 where a sample is missing.
    """
    xp = namespace((system, design, t, u, seen))
    known = known_at(system, t, u)
    phase_errors = [] if u is None else [0.0] * system.n_inputs
    phase_errors += [] if t is None else list(rounding_of(system.signals, system.timing, t))
    regressors = design[:, :, :1] * np.ones((1, 1, len(seen)))
    rounding = COLUMN_ROUNDING * xp.abs(regressors)
    for i, row in enumerate(() if known is None else known):
        regressors = regressors + design[:, :, i + 1, None] * row[None, None]
        size = COLUMN_ROUNDING * xp.abs(row) + _PHASE_MARGIN * phase_errors[i]
        rounding = rounding + xp.abs(design[:, :, i + 1, None]) * size[None, None]
    rounding = rounding * np.finfo(regressors.dtype).eps
    return xp.where(seen[..., None], regressors.T, 0), xp.where(seen[..., None], rounding.T, 0)


def gains_of(system: System, known: Known) -> Float[Array, "n d"] | None:
    """The gains g on the columns of H at each sample, or None if they are all 1."""
    if not system.has_gains:
        return None
    assert known is not None
    columns = [jnp.ones(known.shape[1]) if i is None else known[i] for i in system.seen_through]
    return jnp.stack(columns, axis=1)


def loadings(system: System, known: Known, n: int) -> Float[Array, "n outputs d"]:
    """H·diag(g) at each of n samples."""
    loading_scales = gains_of(system, known)
    H = system.H[None] if loading_scales is None else system.H[None] * loading_scales[:, None]
    return jnp.broadcast_to(H, (n, *system.H.shape))


def widest(
    H: Float[Array, "outputs d"], loading_scales: Float[Array, "n d"] | None
) -> Float[Array, "outputs d"]:
    """H with each column at its largest gain, which sets the size of the outputs' rounding."""
    return (
        H
        if loading_scales is None
        else H * lax.stop_gradient(jnp.abs(loading_scales).max(axis=0))[None]
    )


def widest_in(system: System, series: Series) -> Float[Array, "outputs d"]:
    """`widest` over the rows of a series."""
    known = known_of(system, series) if system.has_gains else None
    return widest(system.H, gains_of(system, known))
