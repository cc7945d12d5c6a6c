"""A record as the likelihoods of `Modes` take it: its samples, some of them, or its periodogram."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsde._core.known import Design, known_in, offset
from jaxsde._core.modes import BLOCK, Periodogram, Table
from jaxsde._models.groups import Groups
from jaxsde._models.linear import System
from jaxsde._models.series import Series
from jaxsde._numerics.host import AnyArray

_LENGTHS = (2**10, 2**12, 2**14, 2**16)  # of a table; a longer one takes the next power of 2
MOST_ROWS = 2**14  # of a search's table
_RUN = 64  # rows of a long record that are kept together
_BANDS, _TAPERED, _CELLS_IN_A_STEP = 1024, 0.1, 8


class Rows(NamedTuple):
    """The samples that are seen, of all series, one after another."""

    y: Float[np.ndarray, " n"]  # less all that is known
    regressors: Float[np.ndarray, "n k"]
    t: Float[AnyArray, " n"]
    errors: Float[AnyArray, " n"]  # variances
    series: Int[np.ndarray, " n"]


def rows_of(known: System, design: Design, groups: Groups) -> Rows:
    """`known` is from `known_part`. Waves of a free period have columns of 0."""

    def of_stack(members: Series, first: int) -> Rows:
        columns, y, (count, n) = known_in(known, members), members.y.ravel(), members.y.shape[:2]
        columns = np.zeros((0, len(y))) if columns is None else np.nan_to_num(columns)
        errors = 0 * y if members.yerr is None else members.yerr.ravel() ** 2
        regressors = design[None, :, 0, 0] + columns.T @ design[:, 0, 1:].T
        t, series = np.ravel(members.t).astype(float), np.repeat(first + np.arange(count), n)
        rows = Rows(y - offset(known, columns)[:, 0], regressors, t, errors, series)
        return Rows(*(x[~np.isnan(y)] for x in rows))

    firsts = np.cumsum([0, *(len(members.y) for members in groups)])
    return Rows(*map(np.concatenate, zip(*map(of_stack, groups, firsts), strict=True)))


def waves_of(known: System, design: Design) -> Int[np.ndarray, " k"]:
    """For each coefficient, the signal of a free period that it multiplies, or -1."""
    uses = (design[:, 0, 1 + known.n_inputs :] != 0) & _is_tuned(known)[None]
    return np.where(uses.any(axis=1), np.pad(uses, [(0, 0), (0, 1)]).argmax(axis=1), -1)


def some_of(rows: Rows) -> Rows:
    """At most `MOST_ROWS` of them, in runs from all over the record."""
    return rows if len(rows.y) <= MOST_ROWS else Rows(*(x[_runs(len(rows.y))] for x in rows))


def table_of(
    rows: Rows, n_powers: int, leads: Float[np.ndarray, " k"], is_restricted: bool, least: int
) -> tuple[Table, Int[np.ndarray, " columns"]]:
    """With the place of each regressor among the columns. `leads` is NaN but for waves.

    The first columns are the `n_powers` powers of time that diffuse states absorb. There are at
    `least` so many.
    """
    n, is_wave = len(rows.y), ~np.isnan(leads)
    powers = (rows.t - rows.t[0])[:, None] ** np.arange(n_powers)[None]
    basis, y = _orthonormal(np.hstack([powers, rows.regressors[:, ~is_wave]]), rows.y)
    # The flat prior is on the level and the slope themselves.
    basis[:, :n_powers] = powers - powers.mean(axis=0) * np.arange(n_powers)
    width = max(least, 1 << int(basis.shape[1] + is_wave.sum()).bit_length())
    places = np.full(len(leads), -1)
    places[is_wave] = basis.shape[1] + np.arange(is_wave.sum())
    columns, all_leads = np.zeros((n, width)), np.zeros(width)
    columns[:, : basis.shape[1]], columns[:, -1], all_leads[places[is_wave]] = (
        basis,
        y,
        leads[is_wave],
    )

    follows = np.r_[False, np.diff(rows.series) == 0]
    steps = np.where(follows, np.diff(rows.t, prepend=0), np.ptp(rows.t) / n)
    length = next((size for size in _LENGTHS if size >= n), 1 << (n - 1).bit_length())

    def blocks(x: np.ndarray) -> np.ndarray:
        padded = np.pad(x.astype(float), [(0, length - n)] + [(0, 0)] * (x.ndim - 1))
        return padded.reshape(-1, BLOCK, *x.shape[1:])

    each = map(blocks, (columns, rows.t - rows.t[0], steps, follows, rows.errors, np.ones(n)))
    spent = np.arange(width) < (basis.shape[1] if is_restricted else n_powers)
    return Table(*[np.array(n * 1.0), *each, all_leads, spent * 1.0]), places


def periodogram_of(
    rows: Rows, step: float, n_powers: int, most_missing: float
) -> Periodogram | None:
    """Of one series on a grid of this step, less its least-squares fit, unless it has many gaps."""
    cells = np.r_[0, np.cumsum(np.rint(np.diff(rows.t) / step))].astype(int)
    n, step = cells[-1] + 1, np.ptp(rows.t) / max(cells[-1], 1)
    is_off = (
        np.abs(rows.t - rows.t[0] - cells * step).max() > step / 4 or (np.diff(cells) < 1).any()
    )
    if rows.series.any() or is_off or len(cells) < (1 - most_missing) * n:
        return None
    y = np.interp(np.arange(n), cells, _residuals(rows, n_powers))
    # A steep spectrum would leak, so it is measured on the changes.
    is_steep = np.var(np.diff(y)) < 0.02 * np.var(y)
    y = np.diff(y) if is_steep else y
    edge = np.minimum(np.arange(len(y)) + 0.5, np.arange(len(y))[::-1] + 0.5) / len(y)
    taper = np.sin(np.pi / 2 * np.minimum(2 * edge / _TAPERED, 1)) ** 2
    power = np.abs(np.fft.rfft(taper * y)[1:]) ** 2 / (taper @ taper)
    angles = 2 * np.pi * np.arange(1, len(power) + 1) / len(y)
    power = power / (4 * np.sin(angles / 2) ** 2) if is_steep else power
    return _in_bands(step, angles, power, len(cells), rows.errors.mean())


def uneven_periodogram_of(rows: Rows, n_powers: int) -> Periodogram:
    """Of the first series. Random times spread all of the variance evenly over the frequencies."""
    rows = Rows(*(x[rows.series == 0] for x in rows))
    y, n = _residuals(rows, n_powers), len(rows.y)
    step = np.ptp(rows.t) / n
    cell = min(step, 2 * np.median(np.diff(rows.t)) or step) / _CELLS_IN_A_STEP
    cell = max(cell, np.ptp(rows.t) / 2**22)
    grid = np.bincount(np.rint((rows.t - rows.t[0]) / cell).astype(int), y)
    power = np.abs(np.fft.rfft(grid, 2 * len(grid))[2 : 2 * len(grid) // _CELLS_IN_A_STEP]) ** 2
    angles = np.pi * np.arange(2, len(power) + 2) / len(grid)
    return _in_bands(cell, angles, power / n * step / cell, n, y.var() * step / cell)


def _residuals(rows: Rows, n_powers: int) -> Float[np.ndarray, " n"]:
    powers = (rows.t - rows.t[0])[:, None] ** np.arange(max(n_powers, 1))[None]
    return _orthonormal(np.hstack([powers, rows.regressors]), rows.y)[1]


def _in_bands(
    step: float, angles: np.ndarray, power: np.ndarray, count: int, floor: float
) -> Periodogram:
    """Single frequencies at first, and then bands of one ratio."""
    first, index = _BANDS // 4, np.arange(_BANDS + 1)
    spread = first * (len(power) / first) ** ((index - first) / (_BANDS - first))
    edges = np.minimum(
        np.where(index > first, np.maximum(np.rint(spread), index), index), len(power)
    )
    counts, bands = np.diff(edges), np.searchsorted(edges, np.arange(len(power)), "right") - 1
    totals = (np.bincount(bands, x, _BANDS) for x in (angles, power))
    angle, mean = (np.where(counts > 0, x / np.maximum(counts, 1), 1) for x in totals)
    return Periodogram(np.array(step), angle, mean, counts * count / len(power), np.array(floor))


def _is_tuned(known: System) -> np.ndarray:
    return np.isnan(known.timing[:, 2])


def _orthonormal(columns: Float[np.ndarray, "n k"], y: Float[np.ndarray, " n"]) -> tuple:
    """Columns of unit length that span the same, and what they leave of y."""
    basis = np.zeros((0, len(y)))
    for column in columns.T:
        rest = column - (basis @ column) @ basis
        rest = rest - (basis @ rest) @ basis
        if rest @ rest > 1e-22 * (column @ column):
            basis = np.vstack([basis, rest / np.sqrt(rest @ rest)])
    return basis.T, y - (basis @ y) @ basis


def _runs(n: int) -> Int[np.ndarray, " kept"]:
    """Runs of rows all over the record, at uneven distances so that no period is aliased."""
    count = MOST_ROWS // _RUN
    room = n // count
    starts = room * np.arange(count) + (np.arange(count) ** 2 * 0.618034 % 1 * (room - _RUN))
    return (starts.astype(int)[:, None] + np.arange(_RUN)[None]).ravel()
