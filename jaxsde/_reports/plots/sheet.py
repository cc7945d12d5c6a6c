"""The public `plot`: choose the panels of a fit, lay them out, and write the picture."""

import dataclasses
import functools
import io
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax

from jaxsde._errors import InputError
from jaxsde._estimate.coordinates.counted import counted_fields
from jaxsde._estimate.result import FitResult, require_estimate
from jaxsde._estimate.tracking.track import Track
from jaxsde._models.entries import parts_of
from jaxsde._models.extent import shape_of_system
from jaxsde._models.linearisation import is_linear
from jaxsde._models.modal import Modal
from jaxsde._models.series import as_list
from jaxsde._numerics.host import require_count
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._reports.plots import panels as draw
from jaxsde._reports.plots import responses
from jaxsde._reports.plots.holdout import drawn_backtest, drawn_validation
from jaxsde._reports.plots.modes import modes
from jaxsde._reports.plots.paths import drawn_paths, paths_of
from jaxsde._reports.plots.study import drawn_study
from jaxsde._reports.plots.style import PLAIN_TEXT
from jaxsde._reports.plots.view import CURVE_POINTS, PlottedOutput
from jaxsde._reports.sensors import SensorNoise
from jaxsde._reports.study import MonteCarlo
from jaxsde._reports.text import printable
from jaxsde._reports.titles import model_title
from jaxsde._reports.traces import values_of, weights_of
from jaxsde._saving.atomic import FilePath, write_atomically
from jaxsde._trust.holdout.backtesting import Backtest
from jaxsde._trust.holdout.validation import Validation
from jaxsde._trust.quadrature import quadrature_of
from jaxsde._trust.residuals import checked_residuals
from jaxsde._trust.responses.bands import model_of, neighbourhood_of
from jaxsde._trust.responses.plant import require_inputs
from jaxsde._verbs.prediction import signal_parts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = {
    "signal": draw.signal,
    "parts": draw.parts,
    "spectrum": draw.spectrum,
    "allan": draw.allan,
    "residuals": draw.residuals,
    "profiles": draw.profiles,
    "search": draw.search,
    "bode": responses.bode,
    "step": responses.step,
    "poles": responses.poles,
    "modes": modes,
}
# These show the model and not the data. They are drawn only if they are asked for.
_RESPONSE_PANELS = {"bode", "step", "poles"}
_LEVEL = 0.95  # of their bands
# These panels describe the whole fit, so they are drawn once and not for each output.
_WHOLE_FIT_PANELS = {"modes", "profiles", "search"}
# These two share a row when one follows the other.
_HALF_WIDTH = {"spectrum", "allan"}
# Each profile is dozens of fits, so by default they are drawn only up to this many observations.
# Beyond `_USUAL_PARAMETERS`, the limit falls with the square of their number. Both are empirical.
_MOST_PROFILED = 100_000
_USUAL_PARAMETERS = 4
# Bands that include the parameters' uncertainty take a few smoothings for each parameter. They are
# drawn up to this many observations times parameters, where an observation of a model that is not
# linear counts as several. Both are empirical.
_MOST_WITH_UNCERTAINTY = 1_000_000
_NONLINEAR_COST = 50
# With fewer samples, a spectrum or an Allan curve has too few points to be drawn by default.
_FEWEST_FOR_A_SPECTRUM = 12
_FORMATS = ("png", "pdf", "svg")
_DPI = 110
_LONGEST_TITLE_PREFIX = 16  # characters of an output's label
# Sizes in inches, chosen for appearance.
_WIDTH = 10.0
_HEIGHTS = {"signal": 2.9, "spectrum": 2.7, "allan": 2.7, "profiles": 1.8}
_HEIGHTS |= {"modes": 4.0, "bode": 4.0, "step": 2.5, "poles": 3.0}
_USUAL_HEIGHT = 2.1
_TITLE_HEIGHT = 0.3
_PART_HEIGHT = 1.0
_PARTS_MARGIN = 0.7  # for the title and the time axis, in units of `_PART_HEIGHT`


@prefers_cpu
def plot(
    result: FitResult | Track | Validation | Backtest | MonteCarlo,
    panels: str | Sequence[str] | None = None,
    *,
    index: int = 0,
    output: int | None = None,
    time_label: str = "time",
    value_label: str | Sequence[str] = "y",
    progress: bool = False,
    sensor: SensorNoise | None = None,
) -> "Figure":
    """A matplotlib figure of a fit. It does not touch pyplot: keep it with `.savefig(path)`.

    For a `Track` it draws the samples, with the unlikely ones marked, and each parameter's path.
    For a `Validation` or a `Backtest` it draws the samples, the predictions and their errors.
    For a `MonteCarlo` it compares the methods, in the panels "estimates", "errors" (RMSE and bias),
    "regret" and "consistency".

    Args:
        panels: one or more of "signal", "parts" (of a sum), "spectrum", "allan", "residuals",
            "profiles" and "search" (the `values` and `weights` of the result's `trace`); by
            default, all that the fit has, but for profiles that would take minutes. A linear model
            also has "poles" and, with inputs, "bode" and "step", which are drawn only on request.
            Without inputs it has "modes", the spectrum of all outputs with the modes marked. A
            `Modal`, a `BlackBox` or a very large model has a shorter default, of its modes or its
            responses, and its residuals.
        index: which series of a list to draw. The title says which.
        output: which of several to draw. By default each has panels of its own.
        value_label: one, or one for each output.
        progress: show progress bars on standard error.
        sensor: the `sensor_noise` of this result. The panels then have the sensor's units, and the
            Allan deviation has its N and K lines.

    Examples:
        >>> result = jaxsde.fit(jaxsde.OU(), jaxsde.load_dataset("nile"))
        >>> figure = jaxsde.plot(result, "signal", time_label="year")
        >>> figure.axes[0].get_xlabel()
        'year'
        >>> figure.savefig("nile.png")
    """
    from matplotlib.figure import Figure

    if sensor is not None and not (isinstance(sensor, SensorNoise) and sensor.unit):
        raise InputError("sensor must be what sensor_noise returns for this result.")
    if isinstance(result, Track):
        if panels is not None or index or output is not None or sensor:
            raise InputError("A track has one picture: leave out panels, index, output and sensor.")
        paths = paths_of(result)
        count = paths.flagged.shape[1] - 1
        return drawn_paths(paths, "Tracking", time_label, _labels(value_label, count, count > 1))
    if isinstance(result, Validation | Backtest):
        if panels is not None or sensor:
            raise InputError("This result has one picture: leave out panels and sensor.")
        return _held_out(result, index, output, time_label, value_label)
    if isinstance(result, MonteCarlo):
        if index or output is not None or sensor or (time_label, value_label) != ("time", "y"):
            raise InputError("A study shows no series: leave out index, output, labels and sensor.")
        return drawn_study(result, panels)
    require_estimate(result)
    chosen = _chosen_panels(result, panels)
    views = _views(result, index, output, time_label, value_label, progress, "parts" in chosen)
    if {"signal", "parts"} & set(chosen):
        views = _with_uncertainty(views)
    if _RESPONSE_PANELS & set(chosen):
        shared: dict[str, Any] = {"neighbourhood": neighbourhood_of(result, _LEVEL)}
        shared["step_responses"] = {}
        views = [dataclasses.replace(view, **shared) for view in views]
    if sensor is not None:
        label = f"{views[0].value_label} ({sensor.unit})"
        views = [dataclasses.replace(views[0], sensor=sensor, value_label=label), *views[1:]]
    if panels is None and max(len(view.t) for view in views) < _FEWEST_FOR_A_SPECTRUM:
        chosen = [name for name in chosen if name not in ("spectrum", "allan")]
    per_output = [name for name in chosen if name not in _WHOLE_FIT_PANELS or len(views) == 1]
    whole = [(views[0], [name]) for name in chosen if name not in per_output]
    rows = [(view, row) for view in views for row in _rows(per_output)]
    rows = sorted(rows + whole, key=lambda row: len(views) == 1 or row[1] != ["modes"])
    heights = [_height(row[0], result) for _, row in rows]
    figure = Figure((_WIDTH, sum(heights) + _TITLE_HEIGHT), _DPI, layout="constrained")
    figure.suptitle(
        f"{model_title(result.model)}, log-likelihood {float(result.log_likelihood):.3f}"
        f"{_selection_note(views, index)}",
        **PLAIN_TEXT,
    )
    grid = figure.add_gridspec(len(rows), 2, height_ratios=heights)
    for row_index, (view, row) in enumerate(rows):
        for column, name in enumerate(row):
            subfigure = figure.add_subfigure(
                grid[row_index, column] if len(row) > 1 else grid[row_index, :]
            )
            _PANELS[name](subfigure, view)
            if len(views) > 1 and name in per_output:
                prefix = printable(view.value_label, _LONGEST_TITLE_PREFIX)
                title = f"{prefix}: {subfigure.axes[0].get_title('left')}"
                subfigure.axes[0].set_title(title, loc="left", fontsize=10, **PLAIN_TEXT)
    return figure


def image_format(path: FilePath) -> str:
    """The format that the path's suffix names: "png", "pdf" or "svg"."""
    suffix = Path(path).suffix.lower().removeprefix(".")
    if suffix not in _FORMATS:
        raise InputError(
            f"Cannot tell the picture's format: end {str(path)!r} in .png, .pdf or .svg."
        )
    return suffix


def save_figure(figure: "Figure", path: FilePath) -> None:
    """Write the figure atomically, in the format of the path's suffix."""
    picture = io.BytesIO()
    with warnings.catch_warnings():
        # A column name in a script that the font lacks is drawn as boxes, which harms nothing.
        warnings.filterwarnings("ignore", "Glyph .* missing|.*does not support .* natively")
        figure.savefig(picture, format=image_format(path))
    write_atomically(path, picture.getvalue())


def _held_out(
    result: Validation | Backtest,
    index: int,
    output: int | None,
    time_label: str,
    value_label: str | Sequence[str],
) -> "Figure":
    """The picture of a validation or a backtest, for one series and the chosen outputs."""
    records = as_list(result.series)
    index = require_count(index, "index", 0, len(records) - 1)
    count = math.prod(records[index].y.shape[1:])
    outputs = range(count) if output is None else [require_count(output, "output", 0, count - 1)]
    labels = _labels(value_label, count, count > 1)
    chosen = {j: labels[j] for j in outputs}
    note = f"; showing index={index} of {len(records)} series" * (len(records) > 1)
    if isinstance(result, Validation):
        figure = drawn_validation(result, index, chosen, time_label, note)
    else:
        figure = drawn_backtest(result, index, chosen, time_label, note)
    figure.set_dpi(_DPI)
    return figure


def _views(
    result: FitResult,
    index: int,
    output: int | None,
    time_label: str,
    value_label: str | Sequence[str],
    progress: bool,
    by_part: bool,
) -> list[PlottedOutput]:
    """A view of each output to draw, leaving out any that has samples at fewer than two times."""
    records = as_list(result.series)
    series = jax.device_get(records[require_count(index, "index", 0, len(records) - 1)])
    count = math.prod(series.y.shape[1:])
    outputs = range(count) if output is None else [require_count(output, "output", 0, count - 1)]
    labels = _labels(value_label, count, len(outputs) > 1)
    innovations = functools.cache(lambda: checked_residuals(result.model, series)[0].innovation[0])
    views = [
        PlottedOutput(result, series, innovations, j, time_label, labels[j], progress, by_part)
        for j in outputs
    ]
    views = [view for view in views if len(view.t) > 1 and view.t[0] < view.t[-1]]
    if not views:
        raise InputError("This series has samples at fewer than two times: give another index.")
    return views


def _with_uncertainty(views: list[PlottedOutput]) -> list[PlottedOutput]:
    """The views with the parameters' uncertainty in their bands, unless that would take long."""
    result = views[0].result
    n_values = max(int(result.n_observations), CURVE_POINTS)
    cost = n_values * len(result.names) * (1 if is_linear(result.model) else _NONLINEAR_COST)
    if result.objective is not None or cost > _MOST_WITH_UNCERTAINTY:
        return views
    changes: dict[str, Any] = {"quadrature": quadrature_of(result), "shared": {}}
    uncertain = [dataclasses.replace(view, **changes) for view in views]
    try:
        _ = [view.predicted for view in uncertain]
    except InputError:  # some values that the data allow give no prediction, but the estimate may
        return views
    return uncertain


def _labels(labels: str | Sequence[str], count: int, is_numbered: bool) -> Sequence[str]:
    """A label for each of `count` outputs. A single label is repeated, and numbered if asked."""
    if isinstance(labels, str):
        labels = [labels + f"[{j}]" * is_numbered for j in range(count)]
    if len(labels) != count:
        raise InputError(f"Give one value_label, or one for each of the {count} outputs.")
    return labels


def _selection_note(views: list[PlottedOutput], index: int) -> str:
    """The end of the title, which says which series and output are drawn if there are others."""
    outputs = math.prod(views[0].series.y.shape[1:]) if len(views) == 1 else 0
    choices = (
        ("index", index, len(as_list(views[0].result.series)), "series"),
        ("output", views[0].output, outputs, "outputs"),
    )
    drawn = [f"{name}={i} of {count} {what}" for name, i, count, what in choices if count > 1]
    return f"; showing {', '.join(drawn)}" if drawn else ""


def _chosen_panels(result: FitResult, panels: str | Sequence[str] | None) -> list[str]:
    """The names of the panels to draw: those asked for, once checked, or the default ones."""
    has_no_steps = values_of(result.trace) is None and weights_of(result.trace) is None
    lacking = {"search": has_no_steps, "profiles": result.objective is not None}
    lacking["parts"] = len(signal_parts(result.model)) < 2 or not is_linear(result.model)
    lacking["modes"] = not is_linear(result.model) or bool(shape_of_system(result.model).n_inputs)
    available = [name for name in _PANELS if not lacking.get(name)]
    if panels is None and is_linear(result.model) and counted_fields(result.free):
        panels = _panels_of_a_system(result) + ["search"] * (not has_no_steps)
    if panels is None:
        cost = int(result.n_observations) * max(len(result.names) / _USUAL_PARAMETERS, 1) ** 2
        is_long = cost > _MOST_PROFILED
        left_out = _RESPONSE_PANELS | {"modes"} | ({"profiles"} if is_long else set())
        return [name for name in available if name not in left_out]
    names = [panels] if isinstance(panels, str) else list(panels)
    if any(name in names for name in _RESPONSE_PANELS):
        model = model_of(result)
        if "bode" in names or "step" in names or shape_of_system(model).n_inputs:
            require_inputs(model, 'draw the panels "spectrum" and "poles" for its noise')
    if not names or any(name not in available for name in names):
        raise InputError(f"This fit has the panels {', '.join(available)}, not {panels!r:.60}.")
    return list(dict.fromkeys(names))


def _panels_of_a_system(result: FitResult) -> list[str]:
    """The default panels of a model with many parameters, for which the usual ones are too many."""
    system = shape_of_system(result.model)
    has_modes = any(isinstance(part, Modal) for part in parts_of(result.model).values())
    first = ["signal"] * (system.n_outputs == 1)
    if not system.n_inputs:
        return ["modes", "residuals"] if has_modes else [*first, "modes", "residuals"]
    if any(column is not None for column in system.seen_through):  # so it has no one response
        return [*first, "residuals"]
    return [*first, *["bode"] * (system.n_outputs == 1), "step", "residuals"]


def _rows(names: Sequence[str]) -> list[list[str]]:
    """The panels grouped into the rows of the figure."""
    rows: list[list[str]] = []
    for name in names:
        if rows and {*rows[-1], name} == _HALF_WIDTH:
            rows[-1].append(name)
        else:
            rows.append([name])
    return rows


def _height(name: str, result: FitResult) -> float:
    """The height in inches of the row that holds this panel."""
    if name == "parts":
        return _PART_HEIGHT * (len(signal_parts(result.model)) + _PARTS_MARGIN)
    lines = math.ceil(len(result.names) / draw.PROFILES_IN_A_ROW) if name == "profiles" else 1
    return lines * _HEIGHTS.get(name, _USUAL_HEIGHT)
