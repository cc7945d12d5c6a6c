"""Data as runs: series with even steps and no gaps, side by side where they are equally long.

`exact_runs` gives them where the data are like that already. `resampled_runs` makes them from any
data, by cutting them at gaps or by interpolation. That changes the likelihood, so such runs may
guide a search, but never give its result.
"""

import dataclasses
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsde._core.known import known_in
from jaxsde._models.groups import Groups
from jaxsde._models.linear import System
from jaxsde._models.series import elapsed_of, has_even_steps, steps_of

# The values below are empirical choices.

# Each run costs about a millisecond of Python, so data that make more are left to other filters.
# Resampled series are cut to lengths that make no more.
_MOST_RUNS = 16
# An interpolated sample is an outlier to a model with sharp resonances. So a series is split at
# every gap, if stretches of at least so many rows then hold this share of it.
_LONG = 48
_LEAST_UNBROKEN_SHARE = 0.7
# Otherwise only a gap of more than so many steps splits it, and shorter ones are interpolated.
_LONGEST_FILLED_GAP = 6
# Resampling keeps at most so many rows, as a search gains little from more.
_MOST_ROWS = 2**16


class Run(NamedTuple):
    """Series of one step and one length, with time first.

    Attributes:
        known: a 1 for the mean, then the inputs and the signals.
    """

    step: float
    y: Float[np.ndarray, "n series outputs"]
    known: Float[np.ndarray, "n series known"]

    @property
    def n_rows(self) -> int:
        return self.y.shape[0] * self.y.shape[1]

    def delayed(self, lags: Int[np.ndarray, " inputs"]) -> "Run":
        """With each input so many rows later. Before the first row it has that row's value."""
        known = self.known.copy() if lags.any() else self.known
        for i in np.flatnonzero(lags):
            source = np.clip(np.arange(len(known)) - lags[i], 0, len(known) - 1)
            known[:, :, 1 + i] = self.known[source, :, 1 + i]
        return self._replace(known=known)


class _Stretch(NamedTuple):
    """One series, up to its last row with a sample."""

    t: Float[np.ndarray, " n"]
    y: Float[np.ndarray, "n outputs"]
    known: Float[np.ndarray, "n known"]
    step: float | None  # None if the steps are uneven


def exact_runs(known: System, groups: Groups) -> list[Run] | None:
    """The data as they are, or None if they have uneven steps, gaps or errors of their own."""
    if any(members.yerr is not None or not has_even_steps(members) for members in groups):
        return None
    stretches = list(_stretches(known, groups))
    if any(np.isnan(stretch.y).any() or np.isnan(stretch.known).any() for stretch in stretches):
        return None
    runs = _side_by_side(stretches)
    return runs if len(runs) <= _MOST_RUNS else None


def resampled_runs(known: System, groups: Groups) -> list[Run]:
    """The data on one grid with their typical step, and split at gaps.

    Each input is averaged over each step, as though it had been held constant at that value.
    """
    stretches = list(_stretches(known, groups))
    steps = np.concatenate([np.diff(x.t[~np.isnan(x.y).all(axis=1)]) for x in stretches])
    step = float(np.median(steps[steps > 0])) if steps.any() else 1.0
    level = np.nanmean(np.concatenate([stretch.y for stretch in stretches]), axis=0)
    kept = [(x, rows) for x in stretches for rows in _unbroken(x, step) if len(rows) >= _LONG]
    n_seen = sum((~np.isnan(stretch.y).all(axis=1)).sum() for stretch in stretches)
    if sum(len(rows) for _, rows in kept) < _LEAST_UNBROKEN_SHARE * n_seen:
        kept = [(x, rows) for x in stretches for rows in _between_gaps(x, step)]
    pieces = [_on_grid(stretch, rows, step, level, known) for stretch, rows in kept]
    pieces.sort(key=lambda piece: -len(piece.y))
    starts = np.cumsum([0] + [len(piece.y) for piece in pieces])
    pieces = [_cut(x, _MOST_ROWS - start) for x, start in zip(pieces, starts) if start < _MOST_ROWS]  # noqa: B905
    if len({len(piece.y) for piece in pieces}) > _MOST_RUNS // 2:
        # Powers of 2 lose less than half of each piece.
        pieces = [_cut(piece, 1 << (len(piece.y).bit_length() - 1)) for piece in pieces]
    return _side_by_side(pieces)


def _stretches(known: System, groups: Groups) -> Iterator[_Stretch]:
    for members in groups:
        n_series, n = members.y.shape[:2]
        y = np.asarray(members.y, float).reshape(n_series, n, -1)
        t = np.asarray(elapsed_of(members), float)
        columns = known_in(dataclasses.replace(known, delay=None), members)
        columns = np.vstack([np.ones((1, n_series * n)), *([] if columns is None else [columns])])
        columns = columns.T.reshape(n_series, n, -1)
        steps = (
            np.asarray(steps_of(members)).tolist() if has_even_steps(members) else [None] * n_series
        )
        is_seen = ~np.isnan(y).all(axis=2)
        for i in np.flatnonzero(is_seen.any(axis=1)):
            end = n - is_seen[i, ::-1].argmax()
            yield _Stretch(t[i, :end], y[i, :end], columns[i, :end], steps[i])


def _side_by_side(stretches: Iterable[_Stretch]) -> list[Run]:
    alike: dict[tuple, list[_Stretch]] = {}
    for stretch in stretches:
        alike.setdefault((stretch.step, len(stretch.y)), []).append(stretch)
    return [
        Run(step, np.stack([x.y for x in same], axis=1), np.stack([x.known for x in same], axis=1))
        for (step, _), same in alike.items()
    ]


def _unbroken(stretch: _Stretch, step: float) -> list[Int[np.ndarray, " rows"]]:
    """The complete rows, in stretches that lack none."""
    rows = np.flatnonzero(~np.isnan(stretch.y).any(axis=1))
    return np.split(rows, 1 + np.flatnonzero(np.diff(stretch.t[rows]) > 1.5 * step))


def _between_gaps(stretch: _Stretch, step: float) -> list[Int[np.ndarray, " rows"]]:
    """The rows with a sample, in stretches that hold no long gap."""
    rows = np.flatnonzero(~np.isnan(stretch.y).all(axis=1))
    return np.split(rows, 1 + np.flatnonzero(np.diff(stretch.t[rows]) > _LONGEST_FILLED_GAP * step))


def _on_grid(
    stretch: _Stretch,
    rows: Int[np.ndarray, " rows"],
    step: float,
    level: Float[np.ndarray, " outputs"],
    known: System,
) -> _Stretch:
    """One stretch at even steps. An output that it never shows stays at its `level`."""
    t = stretch.t
    n = 1 + round((t[rows[-1]] - t[rows[0]]) / step)
    edges = t[rows[0]] + step * np.arange(n + 1)
    y = np.tile(level, (n, 1))
    for j, output in enumerate(stretch.y[rows].T):
        is_seen = ~np.isnan(output)
        if is_seen.any():
            y[:, j] = np.interp(edges[:-1], t[rows][is_seen], output[is_seen])
    # A wave whose period is free has no values yet.
    columns = np.nan_to_num(stretch.known)
    on_grid = np.column_stack([np.interp(edges[:-1], t, column) for column in columns.T])
    # The mean over a step is the difference of the integral at its ends.
    knots = np.append(t, t[-1] + 2 * step)
    for i in range(1, 1 + known.B.shape[1]):
        u = columns[:, i]
        held = (u + np.append(u[1:], u[-1])) / 2 if known.hold == "linear" else u
        integral = np.append(0, np.cumsum(held * np.diff(knots)))
        on_grid[:, i] = np.diff(np.interp(edges, knots, integral)) / step
    if len(t) > 1 and rows[0] == 0 and t[0] == t[1]:
        # A step test often begins with the input before and after the step, at one time.
        return _Stretch(
            edges - step, np.vstack([y[:1], y]), np.vstack([columns[:1], on_grid]), step
        )
    return _Stretch(edges[:-1], y, on_grid, step)


def _cut(stretch: _Stretch, n: int) -> _Stretch:
    return _Stretch(stretch.t[:n], stretch.y[:n], stretch.known[:n], stretch.step)
