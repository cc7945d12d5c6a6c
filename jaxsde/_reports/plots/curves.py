"""Spectra, Allan variances and other curves of a record with any sampling.

A record is first put on an even grid, with each sample in its nearest cell. The spectrum is then
one FFT, and the Allan variance one pass for each averaging time. On uneven times this distorts the
curves, so `panels.py` compares them with those of records simulated at the same times, which are
distorted alike.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Real

# The most points on a spectrum and on an Allan curve. They are empirical: more bands resolve
# narrower peaks but are noisier, and each averaging time costs a pass over the record.
_SPECTRUM_BANDS = 60
_ALLAN_POINTS = 24
# The longest averaging time is that of which this many windows fit in the record.
_FEWEST_WINDOWS = 3
# More samples than this are thinned, on a raster whose cells are about the size of a dot. The
# values are empirical, and trade the time to draw against detail.
_MOST_DOTS = 20_000
_RASTER_COLUMNS = 600
_RASTER_ROWS = 160
# These empirical limits bound the memory of a grid over long gaps. A grid may always have as many
# cells as there are samples.
_MOST_CELLS = 2**21
_MOST_CELLS_PER_SAMPLE = 64

# The abscissae of a curve and its values.
Curve = tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]


class Grid(NamedTuple):
    """A record on even steps: the sum and the number of the samples nearest to each step."""

    step: float
    sums: Float[np.ndarray, " cells"]
    counts: Int[np.ndarray, " cells"]


def on_grid(t: Real[np.ndarray, " n"], y: Real[np.ndarray, " n"], step: float) -> Grid:
    """The deviations of y from its mean, on a grid that begins at the first time.

    The step is widened by a whole factor if long gaps would otherwise fill the memory.
    """
    most_cells = max(len(t), min(_MOST_CELLS, _MOST_CELLS_PER_SAMPLE * len(t)))
    step *= max(1, np.ceil((t[-1] - t[0]) / step / most_cells))
    cells = np.rint((t - t[0]) / step).astype(int)
    return Grid(step, np.bincount(cells, y - y.mean()), np.bincount(cells))


def spectrum(grid: Grid) -> Curve:
    """The frequencies, and the one-sided periodogram averaged in geometrically spaced bands.

    Let y be the means of the n cells, w the Hann taper, and ȳ the mean of y weighted by w. At the
    frequency k/(n·step), for k = 1, …, n/2, the periodogram is

        I(k) = 2·step·|Σⱼ wⱼ·(yⱼ - ȳ)·exp(-2πi·j·k/n)|² / Σⱼ wⱼ².

    Empty cells are interpolated linearly, since zeros would spread the power of slow motion over
    every frequency.
    """
    n = len(grid.counts)
    filled = np.flatnonzero(grid.counts)
    y = np.interp(np.arange(n), filled, grid.sums[filled] / grid.counts[filled])
    taper = np.hanning(n + 2)[1:-1]
    transform = np.fft.rfft(taper * (y - np.average(y, weights=taper)))[1:]
    power = 2 * grid.step * np.abs(transform) ** 2 / (taper**2).sum()
    # power[i] is at the frequency (i + 1)/(n·step), and each band is drawn at its mean frequency.
    edges = _geometric_integers(len(power) + 1, _SPECTRUM_BANDS + 1) - 1
    frequency = (edges[:-1] + edges[1:] + 1) / (2 * n * grid.step)
    return frequency, np.add.reduceat(power, edges[:-1]) / np.diff(edges)


def allan_variance(grid: Grid) -> Curve:
    """The averaging times, and the overlapping estimate of the Allan variance at each.

    Let ȳⱼ be the mean of the samples in the window of m cells that begins at cell j. Then

        σ²(m·step) = mean over j of (ȳⱼ₊ₘ - ȳⱼ)²/2,

    and the Allan deviation is σ. A pair with an empty window is left out, and σ² is NaN if no pair
    remains. Running sums give the means of all the windows at once.
    """
    running_sums, running_counts = (
        np.concatenate([[0], np.cumsum(x)]) for x in (grid.sums, grid.counts)
    )

    def variance_at(length: int) -> float:
        window_counts = running_counts[length:] - running_counts[:-length]
        means = (running_sums[length:] - running_sums[:-length]) / np.where(
            window_counts > 0, window_counts, np.nan
        )
        changes = means[length:] - means[:-length]
        changes = changes[~np.isnan(changes)]
        return changes @ changes / (2 * len(changes)) if len(changes) else np.nan

    lengths = _geometric_integers(max(1, len(grid.counts) // _FEWEST_WINDOWS), _ALLAN_POINTS)
    return lengths * grid.step, np.array([variance_at(length) for length in lengths])


def autocorrelation(x: Float[np.ndarray, " n"], n_lags: int) -> Float[np.ndarray, " lags"]:
    """The sample autocorrelation Σ xₖ·xₖ₊ₗ / Σ xₖ² of the centred x, at lags l = 1 to `n_lags`."""
    x = x - x.mean()
    return np.array([x[lag:] @ x[:-lag] for lag in range(1, n_lags + 1)]) / (x @ x or 1)


def thinned(t: Real[np.ndarray, " n"], y: Real[np.ndarray, " n"]) -> Int[np.ndarray, " kept"]:
    """The indices of the samples to draw: all or, of very many, one in each cell of a raster.

    Unlike taking every k-th sample, this keeps the outliers.
    """
    if len(y) <= _MOST_DOTS:
        return np.arange(len(y))
    column, row = (
        np.rint((x - x.min()) / (np.ptp(x) or 1) * (cells - 1)).astype(int)
        for x, cells in ((t, _RASTER_COLUMNS), (y, _RASTER_ROWS))
    )
    return np.unique(column * _RASTER_ROWS + row, return_index=True)[1]


def _geometric_integers(last: int, count: int) -> Int[np.ndarray, " k"]:
    """Up to `count` distinct integers from 1 to `last`, in nearly equal ratios."""
    return np.unique(np.rint(np.geomspace(1, last, count)).astype(int))
