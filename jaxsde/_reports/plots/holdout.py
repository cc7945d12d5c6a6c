"""The pictures of a `Validation` and of a `Backtest`. `sheet.py` calls them for `plot`."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxsde._models.series import Series, as_list
from jaxsde._reports.plots.panels import draw_band, draw_dots
from jaxsde._reports.plots.style import ACCENT, DATA, MODEL, PLAIN_TEXT, finish
from jaxsde._trust.holdout.backtesting import Backtest
from jaxsde._trust.holdout.samples import mean_of, values_of
from jaxsde._trust.holdout.validation import Validation, heading_of
from jaxsde._trust.intervals import normal_quantile

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# All were chosen for appearance. The sizes are in inches.
_WIDTH = 10.0
_TITLE_HEIGHT = 0.4
_VALIDATION_HEIGHTS = 2.3, 1.2  # of an output's samples, and of its errors
_BACKTEST_HEIGHTS = 2.6, 2.3  # of an output's forecasts, and of its scores
_HEADROOM = 1.05  # above the largest error
_MOST_FANS = 12  # origins whose forecasts are drawn
_MOST_MARKED = 40  # horizons, beyond which a curve has no markers


def drawn_validation(
    result: Validation, index: int, labels: dict[int, str], time_label: str, note: str
) -> "Figure":
    """For each output in `labels`, one series' samples and predictions, and the errors below."""
    series = as_list(result.series)[index]
    t = np.asarray(series.t)
    predictions, errors = (
        np.reshape(x if isinstance(result.series, Series) else x[index], (len(t), -1))
        for x in (result.predictions, result.errors)
    )
    figure = _figure(heading_of(result) + note, _VALIDATION_HEIGHTS, len(labels))
    heights = _VALIDATION_HEIGHTS * len(labels)
    rows = figure.subplots(len(heights), sharex=True, height_ratios=heights).reshape(-1, 2)
    for (above, below), (j, label) in zip(rows, labels.items(), strict=True):
        _samples(above, t, values_of(series)[:, j], label="data")
        is_known = ~np.isnan(predictions[:, j])
        above.plot(t[is_known], predictions[is_known, j], color=MODEL, linewidth=1, label="model")
        pooled = " over all series" * (len(as_list(result.series)) > 1)
        finish(above, f"Fit {np.ravel(result.fit)[j]:.1f}%{pooled}", "", label)
        _samples(below, t, errors[:, j])
        below.axhline(0, color=MODEL, linewidth=1)
        title = "Errors"
        if result.checks and not np.isnan(result.checks[j].p_value):
            relation = "look unrelated to" if result.checks[j].passed else "depend on"
            title += f", which {relation} the inputs (p = {result.checks[j].p_value:.2g})"
        finish(below, title, time_label if below is rows[-1, 1] else "", "")
        below.margins(x=0.01)
    return figure


def drawn_backtest(
    result: Backtest, index: int, labels: dict[int, str], time_label: str, note: str
) -> "Figure":
    """For each output in `labels`, some forecasts in one series, and the scores of all below."""
    title = f"Forecasts from {len(result.origins):,} origins{note}"
    figure = _figure(title, _BACKTEST_HEIGHTS, len(labels))
    heights = _BACKTEST_HEIGHTS * len(labels)
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    for row, (j, label) in enumerate(labels.items()):
        axes = figure.add_subplot(grid[2 * row, :])
        finish(axes, _forecasts(axes, result, index, j), time_label, label)
        _errors(figure.add_subplot(grid[2 * row + 1, 0]), result, j, label)
        _coverage(figure.add_subplot(grid[2 * row + 1, 1]), result, j)
    return figure


def _figure(title: str, heights: Sequence[float], n_outputs: int) -> "Figure":
    from matplotlib.figure import Figure

    figure = Figure((_WIDTH, _TITLE_HEIGHT + sum(heights) * n_outputs), layout="constrained")
    figure.suptitle(title, **PLAIN_TEXT)
    return figure


def _samples(axes: "Axes", t: np.ndarray, y: np.ndarray, **style: str) -> None:
    draw_dots(axes, t[np.isfinite(y)], y[np.isfinite(y)], **style)


def _forecasts(axes: "Axes", result: Backtest, index: int, j: int) -> str:
    """Draw the samples with some of their forecasts, and return a title that says which."""
    series = as_list(result.series)[index]
    t = np.asarray(series.t)
    horizon = len(result.rmse)
    is_own = result.series_index == index
    origins = result.origins[is_own]
    mean, sd = (x.reshape(len(x), horizon, -1)[is_own, :, j] for x in (result.forecasts, result.sd))
    half_width = normal_quantile(result.level) * sd
    # The rows before the first origin are only context, and get at most a third of the width.
    first = max(origins[0] - (len(t) - origins[0]) // 2, 0) if len(origins) else 0
    _samples(axes, t[first:], values_of(series)[first:, j], label="data", zorder=3)  # type: ignore[arg-type]
    bands = f"with {100 * result.level:g}% bands"
    # Each piece is a curve: its rows, and the origin and the lag of each of its forecasts.
    if len(origins) and len(t) - origins[0] > 2 * _MOST_FANS * horizon:  # fans would be specks
        title = f"Each forecast {horizon:,} ahead, {bands}"
        pieces = [(np.arange(len(origins)), np.full(len(origins), horizon - 1))]
    else:
        title = f"Some of the forecasts, {bands}"
        apart = np.unique((origins - origins[:1]) // horizon, return_index=True)[1]
        pieces = [(np.full(horizon, i), np.arange(horizon)) for i in apart]
    for count, (places, lags) in enumerate(pieces):
        is_known = ~np.isnan(mean[places, lags])
        chosen = places[is_known], lags[is_known]
        times = t[origins[chosen[0]] + chosen[1] + 1]
        color = (MODEL, ACCENT)[count % 2]  # so that neighbours can be told apart
        low = (mean - half_width)[chosen]
        high = (mean + half_width)[chosen]
        if len(times) == 1:
            axes.vlines(times, low, high, color=color, alpha=0.3, linewidth=3)
        marker = "_" if len(times) == 1 else ""
        label = None if count else "forecast"
        axes.plot(times, mean[chosen], color=color, linewidth=1, marker=marker, label=label)
        draw_band(axes, times, low, high, color)
    axes.margins(x=0.01)
    return title


def _errors(axes: "Axes", result: Backtest, j: int, label: str) -> None:
    """Draw the rms error against the horizon, beside what the model expects and the naive one."""
    expected = np.sqrt(mean_of(np.where(np.isnan(result.errors), np.nan, result.sd) ** 2))
    _by_horizon(axes, result.rmse, j, color=MODEL, label="model")
    _by_horizon(axes, expected, j, color=MODEL, linestyle="--", marker="_", label="expected")
    _by_horizon(axes, result.naive_rmse, j, color=DATA, linestyle=":", label="naive")
    axes.set_ylim(0, _HEADROOM * axes.get_ylim()[1])
    finish(axes, "Rms error", "samples ahead", label)


def _coverage(axes: "Axes", result: Backtest, j: int) -> None:
    """Draw the coverage against the horizon, with two standard errors to each side."""
    horizon = len(result.rmse)
    coverage, error = (
        100 * x.reshape(horizon, -1)[:, j] for x in (result.coverage, result.coverage_error)
    )
    _by_horizon(axes, coverage, 0, color=MODEL, label="measured")
    limits = np.maximum(coverage - 2 * error, 0), np.minimum(coverage + 2 * error, 100)
    axes.vlines(np.arange(1, horizon + 1), *limits, color=MODEL, alpha=0.3)
    axes.axhline(100 * result.level, color=ACCENT, linewidth=1, label="level")
    finish(axes, "Coverage, ± 2 standard errors", "samples ahead", "% in band")


def _by_horizon(axes: "Axes", scores: np.ndarray, j: int, **style: str) -> None:
    horizon = len(scores)
    style = {"marker": "." if horizon <= _MOST_MARKED else "", **style}
    axes.plot(np.arange(1, horizon + 1), scores.reshape(horizon, -1)[:, j], linewidth=1, **style)  # type: ignore[arg-type]
    axes.locator_params(axis="x", integer=True, min_n_ticks=1)
