"""The frequencies at which a record's spectrum stands out: its lines.

A likelihood has a narrow local maximum in a frequency at each line of the data, so starts and moves
are put on the lines. They are the peaks of the periodogram

    P(ω) = |Σ wᵢ·(yᵢ - ȳ)·exp(-i·ω·tᵢ)|²,

with taper weights w. Times are rounded to a grid, so that one FFT serves uneven steps too.

Peaks are ranked by their contrast, P over the local background, so that a weak line on a quiet part
of the spectrum is not lost. The background is the geometric mean of P over a window, which a line
hardly moves. Under noise P is exponentially distributed, so that mean is too low by the factor
exp(γ), where γ is Euler's constant, and we correct for it.

`coordinates/layout.py`, `surrogates.py` and `_trust/stepwise.py` call `lines_of` for the lines of
the data. `HostObjective.residual_lines` uses a `LineFinder` for those of a model's residuals.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsde._models.groups import Groups
from jaxsde._models.scales import Scales, since_last_seen
from jaxsde._models.series import elapsed_of, has_even_steps
from jaxsde._numerics import lapack
from jaxsde._numerics.host import AnyArray, namespace

# The exact values below are empirical choices.

# How many lines `lines_of` returns. More would reach weaker lines, but try each less often.
N_LINES = 24
# Of those, this many come from the second look at the broad spectrum, and they follow this many of
# the second look's sharp lines. Earlier lines are tried more often.
_N_BROAD = 2
_N_SHARP_BEFORE_BROAD = 2
# The first look gives one sharp line and one broad peak.
_N_FIRST_LOOK = 2
# The depth of the cosine taper, where 1 is a Hann window. It trades leakage against resolution.
_TAPER = 0.5

# The grid is padded to this many spans, so that a line between two Fourier frequencies is not lost.
_OVERSAMPLING = 4
# An uneven record's grid has at least this many cells to the typical step, which limits the error
# of phase from rounding the times.
_CELLS_PER_STEP = 3
# It is finer, up to this many cells to the shortest step, as far as _MOST_FINE_CELLS allows.
_CELLS_PER_SHORTEST_STEP = 2
_MOST_FINE_CELLS = 2**17
# A traced program must fix the grid's size before it knows the times. It takes this many cells for
# each row, which about gives the oversampling and the cells to a step above.
_TRACED_CELLS_EVEN = 4
_TRACED_CELLS_UNEVEN = 16
# The limits on any grid's size. The least leaves room for `N_LINES` peaks, and the most bounds the
# FFT's time and memory.
_FEWEST_CELLS = 8 * N_LINES
_MOST_CELLS = 2**21
# Where its size is limited, a grid still covers this many spans, so that every time fits on it.
_LEAST_OVERSAMPLING = 2

# Half the background's window, as a share of the frequency. A wider one is steadier, but follows a
# sloping spectrum less well.
_BACKGROUND = 0.4
# The least half-window, in Fourier frequencies, so that a slow line is not its own background.
_LEAST_BACKGROUND = 8
# Below this ω·step, a peak counts however low it is. It is a little past the Nyquist frequency, π.
_USUAL_LIMIT = 4.0
# A faster peak must have this much more contrast, in nats, than the highest of so many chance peaks
# would reach.
_SIGNIFICANCE_MARGIN = 6.0
# The least ω·span of a line. With much less than one cycle in the record, it is a trend.
_SLOWEST_LINE = 5
# It keeps the logarithm of a power finite.
_TINY = 1e-300


class LineFinder(NamedTuple):
    """Periodograms of values at fixed times, and their peaks."""

    t: Float[AnyArray, " n"]  # from 0, and 0 where nothing is seen
    scales: Scales
    cell: Float[AnyArray, ""]  # the spacing of the grid of times
    omega: Float[AnyArray, " bins"]  # the angular frequencies of the periodogram

    @classmethod
    def of(cls, t: Float[AnyArray, " n"], scales: Scales, is_even: bool) -> "LineFinder":
        """Choose the grid for these times. On the host its size is a power of 2 where it can be."""
        xp = namespace((t, scales))
        span = scales.span
        finest = xp.maximum(
            scales.shortest_step / _CELLS_PER_SHORTEST_STEP, _OVERSAMPLING * span / _MOST_FINE_CELLS
        )
        cell = (
            scales.shortest_step if is_even else xp.minimum(scales.step / _CELLS_PER_STEP, finest)
        )
        size = (_TRACED_CELLS_EVEN if is_even else _TRACED_CELLS_UNEVEN) * len(t)
        if xp is np:
            size = 1 << int(np.nan_to_num(_OVERSAMPLING * span / cell - 1, posinf=0)).bit_length()
        size = int(np.clip(size, _FEWEST_CELLS, _MOST_CELLS))
        cell = xp.maximum(cell, _LEAST_OVERSAMPLING * span / size)
        cell = cell if is_even else xp.maximum(cell, _OVERSAMPLING * span / size)
        return cls(t, scales, cell, 2 * np.pi * np.arange(size // 2 + 1) / (size * cell))

    def power(self, y: Float[AnyArray, " n"], taper: float = 0.0) -> Float[AnyArray, " bins"]:
        """The periodogram of `y`, where NaN is missing. `taper` is 0 for none and 1 for Hann's."""
        xp = namespace((self, y))
        size = 2 * (len(self.omega) - 1)
        weight = ~xp.isnan(y) * (1 - taper * xp.cos(2 * np.pi * self.t / self.scales.span))
        y = xp.nan_to_num(y)
        y = weight * (y - (weight * y).sum() / weight.sum())
        cells = xp.clip(xp.rint(xp.nan_to_num(self.t / self.cell)).astype(int), 0, size - 1)
        grid = np.bincount(cells, y, size) if xp is np else xp.bincount(cells, y, length=size)
        transform = np.fft.rfft(grid) if xp is np else lapack.rfft(grid)
        return xp.abs(transform) ** 2 + _TINY

    def contrast(self, power: Float[AnyArray, " bins"]) -> Float[AnyArray, " bins"]:
        """The power over the background's, which is about the nats that a line there would gain."""
        xp = namespace((self, power))
        bins = np.arange(len(power))
        span = self.scales.span
        half_window = _LEAST_BACKGROUND * 2 * np.pi / (span * self.omega[1])
        half_window = xp.nan_to_num(xp.maximum(_BACKGROUND * bins, half_window)).astype(int)
        low = xp.maximum(bins - half_window, 0)
        high = xp.minimum(bins + half_window, bins[-1])
        cumulative = xp.cumsum(xp.log(power))
        mean_log_power = (cumulative[high] - cumulative[low]) / (high - low)
        ratio = power / xp.exp(mean_log_power + np.euler_gamma)
        # Uneven times can show a period far shorter than their steps, among very many chance peaks.
        is_significant = ratio > xp.log(self.omega[-1] * span) + _SIGNIFICANCE_MARGIN
        return xp.where(self.is_usual | is_significant, ratio, 0)

    @property
    def is_usual(self) -> Bool[AnyArray, " bins"]:
        """Which frequencies are slow enough for the typical step to show."""
        return self.omega * self.scales.step < _USUAL_LIMIT

    def strongest(self, score: Float[AnyArray, " bins"], count: int) -> Float[AnyArray, " count"]:
        """The angular frequencies of the `count` highest peaks of `score`, the highest first.

        If there are too few, the host repeats them, and a traced program fills up with one cycle
        per span.
        """
        xp = namespace((self, score))
        omega = self.omega
        scales = self.scales
        is_top = (score >= xp.roll(score, 1)) & (score >= xp.roll(score, -1))
        is_top &= (omega * scales.span > _SLOWEST_LINE) & (omega * scales.shortest_step <= np.pi)
        score = xp.where(is_top, score, 0)
        top: Int[AnyArray, " peaks"]
        if xp is np:
            top = np.flatnonzero(score > 0)
            top = np.resize(top[np.argsort(-score[top])], count)
        else:
            top = jax.lax.top_k(score, count)[1]
        return xp.where(score[top] > 0, omega[top], 2 * np.pi / scales.span)


def lines_of(groups: Groups, scales: Scales) -> Float[AnyArray, " lines"]:
    """The angular frequencies of `N_LINES` lines of the data, roughly the most striking first.

    They come from the first output of the first series in the longest stack. Gaps spread the power
    of slow motion everywhere, so the changes from sample to sample are looked at too.
    """
    xp = namespace((groups, scales))
    members = max(groups, key=lambda stack: stack.y.shape[1])
    y = members.y.reshape(*members.y.shape[:2], -1)[0, :, 0]
    t = elapsed_of(members)[0]
    seen = ~xp.isnan(y)
    t = xp.where(seen, t - xp.where(seen, t, np.inf).min(), 0)
    finder = LineFinder.of(t, scales, has_even_steps(members))

    def scores(
        y: Float[AnyArray, " n"],
    ) -> tuple[Float[AnyArray, " bins"], Float[AnyArray, " bins"]]:
        """The contrast, for sharp lines, and the power per log frequency, for broad peaks."""
        changes = xp.concatenate([np.full(1, np.nan), since_last_seen(y[None], seen[None])[0]])
        power = finder.power(y, taper=_TAPER)
        sharp = xp.maximum(finder.contrast(power), finder.contrast(finder.power(changes)))
        return sharp, power * finder.omega * finder.is_usual

    first = xp.concatenate([finder.strongest(score, 1) for score in scores(y)])
    # A strong line hides others, so a second look follows without it.
    wave = xp.exp(1j * first[0] * t)
    amplitude = xp.nanmean((y - xp.nanmean(y)) / wave)
    sharp, broad = scores(y - 2 * (amplitude * wave).real)
    sharp_lines = finder.strongest(sharp, N_LINES - _N_FIRST_LOOK - _N_BROAD)
    return xp.concatenate(
        [
            first,
            sharp_lines[:_N_SHARP_BEFORE_BROAD],
            finder.strongest(broad, _N_BROAD),
            sharp_lines[_N_SHARP_BEFORE_BROAD:],
        ]
    )
