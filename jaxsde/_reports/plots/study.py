"""The picture of a `MonteCarlo`. `sheet.py` calls it for `plot`.

Each of its panels is a block of small plots, one for each parameter or score. All of them have a
line for each method.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from jaxsde._errors import InputError
from jaxsde._estimate.result import has_estimate
from jaxsde._reports.plots.style import ACCENT, DATA, MODEL, PLAIN_TEXT, finish
from jaxsde._reports.study import TRUTH, MonteCarlo
from jaxsde._reports.text import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# All were chosen for appearance. The sizes are in inches.
_WIDTH = 10.0
_TITLE_HEIGHT = 0.35
_MARGIN_HEIGHT = 0.65  # of a row of plots, for their titles and ticks
_LINE_HEIGHT = 0.32  # of one method
_COLUMNS = 4
_MOST_PARAMETERS = 24
_MOST_DOTS = 500  # runs that are drawn one by one
_LONGEST_NAME = 24  # characters of a method's name
_LEAST_REGRET = 1e-6  # nats; a log axis has no place for 0
_LEVEL = 0.9  # of the regions for NEES and NIS
_SCORES = {"nees": "NEES", "nis": "NIS", "fresh_nis": "NIS on fresh data"}

# Draws the plot of one parameter or score.
_Drawing = Callable[["Axes", MonteCarlo, str], None]


def drawn_study(study: MonteCarlo, panels: str | Sequence[str] | None) -> "Figure":
    """The figure with these panels, or by default with all that the study has."""
    from matplotlib.figure import Figure

    names = list(study.truth)[:_MOST_PARAMETERS]
    spread = "quartiles, median and 5% to 95% of runs"
    blocks: dict[str, tuple[str, _Drawing, list[str]]] = {
        "estimates": (f"Estimates: {spread}, beside the truth", _estimates, names),
        "errors": ("RMSE (dot) and bias (diamond), ± 2 standard errors", _errors, names),
        "regret": (f"Regret: {spread}", _regret, [""]),
        "consistency": (
            f"Mean scores ± 2 standard errors, and the {_LEVEL:.0%} region of a correct filter",
            _score,
            list(_SCORES),
        ),
    }
    chosen = _chosen_panels(study, panels)
    n_rows = [-(-len(blocks[name][2]) // _COLUMNS) for name in chosen]
    n_lines = [len(study.runs) + (name == "consistency") for name in chosen]
    heights = _TITLE_HEIGHT + np.multiply(n_rows, _MARGIN_HEIGHT + _LINE_HEIGHT * np.array(n_lines))
    figure = Figure((_WIDTH, _TITLE_HEIGHT + heights.sum()), layout="constrained")
    title = f"Monte Carlo study of {study.n_runs:,} runs of {study.n_samples:,} samples"
    if len(names) < len(study.truth):
        title += f"; showing the first {len(names)} of {len(study.truth)} parameters"
    figure.suptitle(title)
    grid = figure.add_gridspec(len(chosen), height_ratios=heights)
    for place, (name, rows) in enumerate(zip(chosen, n_rows, strict=True)):
        heading, draw, items = blocks[name]
        block = figure.add_subfigure(grid[place])
        block.suptitle(heading, x=0.01, horizontalalignment="left", fontsize=10, fontweight="bold")
        columns = -(-len(items) // rows)
        labels = [TRUTH] * (name == "consistency") + _method_labels(study)
        for index, item in enumerate(items):
            axes = block.add_subplot(rows, columns, index + 1)
            draw(axes, study, item)
            axes.set_yticks(range(len(labels)), labels, **PLAIN_TEXT)
            axes.set_ylim(len(labels) - 0.5, -0.5)
            axes.tick_params(labelleft=index % columns == 0)
    return figure


def _chosen_panels(study: MonteCarlo, panels: str | Sequence[str] | None) -> list[str]:
    """The names of the panels to draw. Regret needs a second method to compare with."""
    available = ["estimates", "errors"] * bool(study.runs) + ["regret"] * (len(study.runs) > 1)
    available.append("consistency")
    if panels is None:
        return available
    names = [panels] if isinstance(panels, str) else list(panels)
    if not names or any(name not in available for name in names):
        raise InputError(f"This study has the panels {', '.join(available)}, not {panels!r:.60}.")
    return list(dict.fromkeys(names))


def _method_labels(study: MonteCarlo) -> list[str]:
    """Each method's name, with the number of failed runs, which the plots leave out."""
    labels = []
    for method, runs in study.runs.items():
        n_failed = int((~has_estimate(runs["status"])).sum())
        labels.append(
            printable(method, _LONGEST_NAME) + f"\n({n_failed:,} failed)" * bool(n_failed)
        )
    return labels


def _estimates(axes: "Axes", study: MonteCarlo, parameter: str) -> None:
    column = list(study.truth).index(parameter)
    for line, runs in enumerate(study.runs.values()):
        _spread(axes, line, runs["estimate"][has_estimate(runs["status"]), column])
    axes.axvline(study.truth[parameter], color=ACCENT, linewidth=1)
    axes.locator_params(axis="x", nbins=4)
    finish(axes, parameter, "", "")


def _errors(axes: "Axes", study: MonteCarlo, parameter: str) -> None:
    table = study.summary()
    table = table[table["parameter"] == parameter]
    lines = np.arange(len(table))
    for name, error, shift, marker, color in (
        ("rmse", "rmse_se", -0.15, "o", MODEL),
        ("bias", "mean_se", 0.15, "D", DATA),
    ):
        bars = 2 * table[error].to_numpy()
        values = table[name].to_numpy()
        axes.errorbar(values, lines + shift, xerr=bars, fmt=marker, color=color, markersize=3.5)
    axes.axvline(0, color=ACCENT, linewidth=1)
    axes.locator_params(axis="x", nbins=4)
    finish(axes, parameter, "", "")


def _regret(axes: "Axes", study: MonteCarlo, _: str) -> None:
    regrets = study.to_pandas()["regret"].to_numpy().reshape(len(study.runs), -1)
    axes.set_xscale("log")
    axes.set_xlim(_LEAST_REGRET / 2, 2 * regrets[np.isfinite(regrets)].max(initial=1.0))
    for line, regret in enumerate(regrets):
        _spread(axes, line, np.maximum(regret[np.isfinite(regret)], _LEAST_REGRET))
    title = f"nats below the best log-likelihood on the same record, {_LEAST_REGRET:g} at least"
    finish(axes, title, "", "")


def _score(axes: "Axes", study: MonteCarlo, score: str) -> None:
    table = study.consistency()
    regions = study.regions(_LEVEL)
    is_its_region = regions["valid"] & (regions["score"] == score.removeprefix("fresh_"))
    lower, upper = regions.loc[is_its_region, ["lower", "upper"]].iloc[0]
    if np.isfinite(lower):
        axes.axvspan(lower, upper, color=ACCENT, alpha=0.15, linewidth=0)
    values = table[score].to_numpy()
    bars = 2 * table[f"{score}_se"].to_numpy()
    axes.errorbar(values, np.arange(len(table)), xerr=bars, fmt="o", color=MODEL, markersize=3.5)
    for line in np.flatnonzero(np.isnan(values)).tolist():
        place = axes.get_yaxis_transform()
        axes.text(0.02, line, "undefined", transform=place, fontsize=8, verticalalignment="center")
    axes.locator_params(axis="x", nbins=4)
    if np.isnan(values).all():
        axes.set_xticks([])
    finish(axes, _SCORES[score], "", "")


def _spread(axes: "Axes", line: int, values: Float[np.ndarray, " runs"]) -> None:
    """A box plot on this line, over a dot for each of the first runs and for the two extremes."""
    if not len(values):
        return
    dots = np.append(values[:_MOST_DOTS], [values.min(), values.max()] * (len(values) > _MOST_DOTS))
    heights = line + np.linspace(-0.3, 0.3, len(dots))
    axes.plot(dots, heights, ".", color=DATA, alpha=0.25, markersize=2.5)
    low, first, median, third, high = np.quantile(values, [0.05, 0.25, 0.5, 0.75, 0.95])
    axes.plot([low, high], [line] * 2, color=MODEL, linewidth=1)
    axes.plot([first, third], [line] * 2, color=MODEL, linewidth=5, solid_capstyle="butt")
    axes.plot([median], [line], "|", color="black", markersize=10)
