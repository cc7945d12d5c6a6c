"""The panels of `plot`. Each draws one aspect of a `PlottedOutput` into its part of a figure.

`sheet.py` lists them by name and lays them out, and `curves.py` defines the curves.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Float

from jaxsde._core.prediction import Prediction
from jaxsde._estimate.coordinates.labels import shown_names
from jaxsde._models.entries import named_entries
from jaxsde._models.linearisation import is_linear
from jaxsde._reports.plots import curves
from jaxsde._reports.plots.sensor import draw_terms
from jaxsde._reports.plots.style import ACCENT, DATA, MODEL, PLAIN_TEXT, finish
from jaxsde._reports.plots.view import CURVE_POINTS, PlottedOutput
from jaxsde._reports.sensors import seconds_in
from jaxsde._reports.text import printable
from jaxsde._reports.traces import values_of, weights_of
from jaxsde._trust.profiles import Profile
from jaxsde._trust.profiles import profiles as profiles_of
from jaxsde._trust.responses.plant import Plant

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import SubFigure

PROFILES_IN_A_ROW = 6
# The 97.5% quantile of the standard normal distribution, which is the half-width of a 95% band.
Z95 = 1.959964
# A search whose objective falls by less than this, in nats, has fallen only by rounding.
_ROUNDING = 1e-6

# The remaining values were chosen for appearance.
_SMOOTH_POINTS = 400  # on a curve that is known exactly
_NARROWEST_HISTOGRAM = 3.5  # its half-width, in standard deviations
_FEWEST_BINS = 9
_MOST_BINS = 80
_MOST_LAGS = 30
_NARROW_PROFILE = 1e-3  # a range below this share of the estimate is drawn as an offset from it
_LOG_AXIS_RATIO = 100  # a profile whose ends differ by a larger factor gets a logarithmic axis
_LINEAR_GAP = 0.01  # the axis of a search is linear within this many nats of the maximum


def signal(figure: "SubFigure", view: PlottedOutput) -> None:
    """Draw the samples, with the smoothed signal and a short forecast."""
    axes = figure.subplots()
    draw_dots(axes, view.t, view.y, label="data")
    _prediction(axes, view, view.predicted[0], is_labelled=True)
    title = "Data and signal, with 95% bands" + " for known parameters" * (view.quadrature is None)
    finish(axes, title, view.time_label, view.value_label)


def parts(figure: "SubFigure", view: PlottedOutput) -> None:
    """Draw each part of a sum in a row of its own."""
    *named_parts, _ = view.predicted[1].items()  # the last is the mean
    rows = figure.subplots(len(named_parts), sharex=True, squeeze=False)[:, 0]
    for axes, (name, part) in zip(rows, named_parts, strict=True):
        if not _prediction(axes, view, part, is_labelled=False):
            note = "the data fix only its sum with another part"
            axes.text(0.01, 0.95, note, transform=axes.transAxes, fontsize=8, va="top")
        title = "Each part by itself" if axes is rows[0] else ""
        finish(axes, title, view.time_label if axes is rows[-1] else "", "")
        axes.set_ylabel(printable(name).replace("_", "\n"), fontsize=9, **PLAIN_TEXT)


def _prediction(
    axes: "Axes", view: PlottedOutput, prediction: Prediction, is_labelled: bool
) -> bool:
    """Draw a prediction with its 95% band, and return whether the band is finite anywhere."""
    t = view.curve_times
    last = float(np.asarray(view.series.t)[-1])
    cov = np.asarray(prediction.cov)
    mean = view.of_output(prediction.mean)
    variance = cov if cov.ndim == 1 else cov[:, view.output, view.output]
    half_width = Z95 * np.sqrt(np.maximum(variance, 0))
    for name, is_within, color in (("smoothed", t <= last, MODEL), ("forecast", t >= last, ACCENT)):
        if is_within.sum() > 1:
            label = name if is_labelled else None
            axes.plot(
                t[is_within], mean[is_within], color=color, linewidth=1, label=label, zorder=3
            )
            draw_band(
                axes,
                t[is_within],
                (mean - half_width)[is_within],
                (mean + half_width)[is_within],
                color,
            )
    axes.margins(x=0.01)
    return bool(np.isfinite(half_width).any())


def spectrum(figure: "SubFigure", view: PlottedOutput) -> None:
    """Draw the data's spectrum against its twins', and the exact one of a linear model's signal."""
    axes = figure.subplots()
    f = _against_twins(axes, view, curves.spectrum)
    fine = np.geomspace(f[0], f[-1], _SMOOTH_POINTS)
    system = view.system
    exact = Plant.of(system).spectrum(fine)[:, view.output]
    if exact.any() and is_linear(view.result.model):
        label = "undriven signal" if system.B.size else "signal alone"
        axes.plot(fine, exact, "--", color=ACCENT, linewidth=1, label=label, scaley=False)
    title = "Noise spectrum" if view.shapes.size else "Spectrum"
    if view.sensor is None:
        finish(axes, title, "cycles per unit of time", "one-sided density")
    else:
        hertz = "Hz" if view.sensor.time_unit == "seconds" else f"(1/{view.sensor.time_unit})"
        density = f"one-sided, ({view.sensor.unit})^2/{hertz}"
        finish(axes, title, f"frequency ({hertz.strip('()')})", density)


def allan(figure: "SubFigure", view: PlottedOutput) -> None:
    """Draw the data's Allan deviation against its twins', with the lines of a sensor's terms."""
    axes = figure.subplots()
    _against_twins(axes, view, curves.allan_variance, np.sqrt)
    title = "Allan deviation of the noise" if view.shapes.size else "Allan deviation"
    if view.sensor is None:
        finish(axes, title, "averaging time", view.value_label)
    else:
        finish(axes, title, f"averaging time ({view.sensor.time_unit})", view.value_label)
        draw_terms(axes, view.sensor, seconds_in(view.sensor.time_unit))


def residuals(figure: "SubFigure", view: PlottedOutput) -> None:
    """Draw the standardised innovations in time, as a histogram and as an autocorrelation.

    Under the model they are independent and standard normal, so each autocorrelation of n of them
    lies within ±1.96/√n about 95% of the time.
    """
    in_time, by_size, by_lag = figure.subplots(1, 3, width_ratios=(2, 1, 1))
    z = view.of_output(view.innovations())
    t = np.asarray(view.series.t)[np.isfinite(z)]
    z = z[np.isfinite(z)]

    draw_dots(in_time, t, z)
    in_time.axhspan(-Z95, Z95, color=MODEL, alpha=0.15, linewidth=0)
    finish(in_time, "One-step prediction errors", view.time_label, "standard deviations")

    z_limit = np.abs(z).max(initial=_NARROWEST_HISTOGRAM)
    z_grid = np.linspace(-z_limit, z_limit, _SMOOTH_POINTS)
    bins = int(np.clip(2 * len(z) ** 0.4, _FEWEST_BINS, _MOST_BINS))
    by_size.hist(z, bins, range=(-z_limit, z_limit), density=True, color=DATA, alpha=0.45)
    by_size.plot(z_grid, np.exp(-(z_grid**2) / 2) / np.sqrt(2 * np.pi), color=MODEL)
    finish(by_size, "Against the normal law", "standard deviations", "")

    lags = np.arange(1, min(_MOST_LAGS, len(z) // 2) + 1)
    by_lag.vlines(lags, 0, curves.autocorrelation(z, len(lags)), color=DATA)
    half_width = Z95 / np.sqrt(len(z))
    by_lag.axhspan(-half_width, half_width, color=MODEL, alpha=0.15, linewidth=0)
    finish(by_lag, "Autocorrelation", "lag in samples", "")


def profiles(figure: "SubFigure", view: PlottedOutput) -> None:
    """Draw the profile likelihood of each free parameter."""
    result = view.result
    estimates = named_entries(jax.device_get(result.model))
    labels = shown_names(result.free)
    rows = math.ceil(len(result.names) / PROFILES_IN_A_ROW)
    columns = math.ceil(len(result.names) / rows)
    profile_curves = profiles_of(result, result.names, view.progress)
    for index, name in enumerate(result.names):
        axes = figure.add_subplot(rows, columns, index + 1)
        is_first = index % columns == 0
        label = _profile(axes, profile_curves[index], labels[name], float(estimates[name]))
        axes.tick_params(labelleft=is_first)
        finish(axes, "" if index else "Profiles, cut at 95%", label, "nats" if is_first else "")


def _profile(axes: "Axes", curve: Profile, name: str, estimate: float) -> str:
    """Draw one profile with the 95% cut at -z²/2, and return the label of its axis."""
    # Ticks cannot show a small change of a large number.
    offset = estimate if np.ptp(curve.values) < _NARROW_PROFILE * abs(estimate) else 0.0
    values = curve.values - offset
    axes.plot(values, curve.log_likelihood - curve.log_likelihood.max(), color=MODEL)
    axes.plot(estimate - offset, 0, "o", color=MODEL, markersize=4)
    axes.axhline(-(Z95**2) / 2, color=ACCENT, linestyle="--", linewidth=1)
    axes.set_ylim(-5, 0.5)
    if values.min() > 0 and values.max() > _LOG_AXIS_RATIO * values.min():
        axes.set_xscale("log")
    else:
        axes.locator_params(axis="x", nbins=3)
        axes.ticklabel_format(axis="x", scilimits=(-2, 5), useOffset=False)
    return f"{name} − estimate" if offset else name


def search(figure: "SubFigure", view: PlottedOutput) -> None:
    """Draw whichever the fit's trace has of the objective's values and an ensemble's weights."""
    result = view.result
    trace = jax.device_get(view.result.trace)
    values = values_of(trace)
    weights = weights_of(trace)
    row = figure.subplots(1, (values is not None) + (weights is not None), squeeze=False)[0]
    if values is not None:
        reached = float(result.log_likelihood) if result.objective is None else -np.inf
        _ascent(row[0], np.asarray(values), reached, weights is not None)
    if weights is not None:
        last = max(len(weights), 0 if values is None else len(values))
        _weights(row[-1], np.asarray(weights), last, getattr(result.method, "kernels", None))


def _ascent(
    axes: "Axes", values: Float[np.ndarray, " steps"], reached: float, has_weights: bool
) -> None:
    """Draw how far each value lies below the best, which is their maximum or else `reached`."""
    values = np.where(np.isfinite(values), values, np.nan)
    # Values that sometimes fall are trials. Values that only rise are iterates, and the last of
    # those is repeated to fill the trace, so the repeats are cut off.
    are_trials = has_weights or not (np.diff(values) >= -_ROUNDING).all()
    if not are_trials:
        values = values[: np.argmax(values == values[-1]) + 2]
    gaps = np.nanmax(values, initial=reached) - values
    count = np.arange(1, len(values) + 1)
    if are_trials:
        axes.plot(count, gaps, ".", color=DATA, markersize=3, label="evaluated")
    axes.step(count, np.fmin.accumulate(gaps), where="post", color=MODEL, label="best so far")
    axes.set_yscale("symlog", linthresh=_LINEAR_GAP)
    axes.set_ylim(bottom=-0.002)
    axes.yaxis.get_major_locator().set_params(numticks=6)  # type: ignore[call-arg]
    finish(axes, "Search", "evaluation" if are_trials else "iteration", "below the maximum")


def _weights(
    axes: "Axes", weights: Float[np.ndarray, "steps members"], last: int, kernels: Any
) -> None:
    """Draw the weight of each member, over the steps that end at evaluation number `last`."""
    are_named = isinstance(kernels, tuple | list) and len(kernels) == weights.shape[1]
    for i, weight in enumerate(weights.T):
        member = kernels[i] if are_named else str(i + 1)
        name = member if isinstance(member, str) else type(member).__name__
        axes.plot(np.arange(last - len(weight), last) + 1, weight, linewidth=1.2, label=name)
    if not ((weights < 0) | (weights > 1.03)).any():
        axes.set_ylim(-0.03, 1.03)
    finish(axes, "Kernel weights" if are_named else "Weights", "evaluation", "")


def _against_twins(
    axes: "Axes",
    view: PlottedOutput,
    curve: Callable[[curves.Grid], curves.Curve],
    scale: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> Float[np.ndarray, " points"]:
    """Draw a curve of the data with the mean and the 90% band of its twins', and return its x.

    `scale` is applied after the averaging, as the root that takes a variance to a deviation must
    be.
    """
    (x, observed), *twin_curves = map(curve, view.grids)
    twins = np.array([y for _, y in twin_curves])
    if not (twins > 0).any():
        axes.text(0.5, 0.5, "too few samples", horizontalalignment="center")
        return x
    axes.loglog(x, scale(twins.mean(axis=0)), color=MODEL, label="model, 90% band")
    # Weibull's rule puts the k-th of n draws at k/(n + 1), so the band covers a further draw.
    low, high = scale(np.quantile(twins, [0.05, 0.95], axis=0, method="weibull"))
    draw_band(axes, x, low, high, MODEL)
    axes.plot(x, scale(observed), ".", color=DATA, markersize=4, label="data")
    axes.tick_params(which="minor", labelbottom=x[-1] < 10 * x[0], labelsize=7)
    axes.set_ylim(axes.get_ylim())  # so that no further curve widens the range
    return x


def draw_dots(
    axes: "Axes", t: Float[np.ndarray, " n"], y: Float[np.ndarray, " n"], **style: Any
) -> None:
    """Draw samples as dots, which are smaller and fainter the more there are."""
    kept = curves.thinned(t, y)
    size = np.clip(60 / np.sqrt(len(kept) + 1), 1.3, 5)
    is_dense = len(kept) > CURVE_POINTS
    style |= {"markersize": size, "markeredgewidth": 0, "alpha": 0.45 if is_dense else 0.8}
    axes.plot(t[kept], y[kept], "o", color=DATA, rasterized=is_dense, **style)


def draw_band(
    axes: "Axes",
    x: Float[np.ndarray, " n"],
    low: Float[np.ndarray, " n"],
    high: Float[np.ndarray, " n"],
    color: str,
) -> None:
    """Shade a band. An infinite one fills the axes, since no shade would suggest no doubt."""
    style: dict[str, Any] = {"color": color, "alpha": 0.2, "linewidth": 0}
    axes.fill_between(x, low, high, **style)
    is_infinite = np.isinf(high)
    if is_infinite.any():
        axes.fill_between(
            x, 0, 1, is_infinite.tolist(), transform=axes.get_xaxis_transform(), **style
        )
