"""The panels "bode", "step" and "poles" of `plot`. Each has a column for each input."""

from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Complex, Float

from jaxsde._reports.plots.panels import draw_band
from jaxsde._reports.plots.style import ACCENT, DATA, MODEL, finish
from jaxsde._reports.plots.view import PlottedOutput
from jaxsde._trust.responses.bands import Band, Neighbourhood
from jaxsde._trust.responses.curves import frequency_response_in, step_response_in
from jaxsde._trust.responses.roots import poles_and_zeros_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import SubFigure

# All were chosen for appearance.
_POINTS = 200  # on a curve
_POINTS_IN_A_CYCLE = 12  # of a step response's fastest oscillation, up to the next limit
_MOST_POINTS = 4000
_SETTLING = 6  # a step response is drawn for so many of its slowest time constants
_GAIN_MARGIN = 30  # a band is cut off at this factor beyond the gain's own range
_LINEAR_MARGIN = 2  # and on a linear axis, at so many times the curve's or the band's usual size
_ARC_POINTS = 20
_ROOT_MARGIN = 1.6  # the plane is drawn to this factor beyond the farthest root
_FAR_ROOTS = 50  # roots whose sizes differ by a larger factor get logarithmic axes


def bode(figure: "SubFigure", view: PlottedOutput) -> None:
    """Draw the gain and the phase, from one cycle in the record to the Nyquist frequency."""
    around = _around(view)
    highest = 0.5 / view.step
    lowest = min(1 / np.ptp(view.t), highest / 10)
    # A sharp resonance would fall between the points of an even grid.
    resonances = np.linalg.eigvals(around.estimate.F).imag / (2 * np.pi)
    resonances = resonances[(lowest < resonances) & (resonances < highest)]
    f = np.union1d(np.geomspace(lowest, highest, _POINTS), resonances)
    response = frequency_response_in(around, f)
    n_inputs = response.value.shape[2]
    columns = figure.subplots(2, n_inputs, sharex=True, squeeze=False).T
    for i, (above, below) in enumerate(columns):
        gain, lower, upper = (np.abs(x) for x in _curves(response, view.output, i))
        above.set_xscale("log")
        for axes in (above, below):
            axes.tick_params(which="minor", labelsize=8)
        if gain.any():
            above.set_yscale("log")
            limits = gain[gain > 0].min() / _GAIN_MARGIN, gain.max() * _GAIN_MARGIN
            _draw(above, f, gain, lower, upper, limits)
        else:
            _draw(above, f, gain, lower, upper)
        phase, lower, upper = np.degrees(_curves(response.phase, view.output, i))
        _draw(below, f, phase, lower, upper, (-np.inf, np.inf))
        finish(above, _title("Frequency response", view, i), "", "gain" * (i == 0))
        finish(below, "", "cycles per unit of time", "phase (degrees)" * (i == 0))


def step(figure: "SubFigure", view: PlottedOutput) -> None:
    """Draw the response to a unit step, until it has settled or for as long as the record."""
    around = _around(view)
    modes = np.linalg.eigvals(around.estimate.without_noise().F)
    slowest = -modes.real.max() if len(modes) else 1 / view.step
    span = float(np.ptp(view.t))
    end = min(span, around.estimate.delay.max() + _SETTLING / slowest) if slowest > 0 else span
    n_cycles = end * modes.imag.max(initial=0) / (2 * np.pi)
    t = np.linspace(0, end, int(np.clip(_POINTS_IN_A_CYCLE * n_cycles, _POINTS, _MOST_POINTS)))
    if t.tobytes() not in view.step_responses:
        view.step_responses[t.tobytes()] = step_response_in(around, t)
    response = view.step_responses[t.tobytes()]
    for i, axes in enumerate(figure.subplots(1, response.value.shape[2], squeeze=False)[0]):
        axes.axhline(0, color=DATA, linewidth=0.5)
        _draw(axes, t, *_curves(response, view.output, i))
        label = f"change in {view.value_label}" * (i == 0)
        finish(axes, _title("Step response", view, i), f"{view.time_label} since the step", label)


def poles(figure: "SubFigure", view: PlottedOutput) -> None:
    """Draw the poles and zeros, each in the sector of its break frequencies and dampings."""
    around = _around(view)
    inputs: list[int | None] = [*range(around.estimate.D.shape[1])] or [None]
    for i, axes in zip(inputs, figure.subplots(1, len(inputs), squeeze=False)[0], strict=True):
        found = poles_and_zeros_in(around, view.output, i)
        _complex_plane(axes, np.append(found.poles, found.zeros))
        for roots, frequency, damping, marker, color in (
            (found.poles, found.pole_frequency, found.pole_damping, "x", MODEL),
            (found.zeros, found.zero_frequency, found.zero_damping, "o", ACCENT),
        ):
            axes.plot(roots.real, roots.imag, marker, color=color, fillstyle="none")
            for k in np.flatnonzero(roots).tolist():
                outline = _sector(roots[k], frequency, damping, k, reach=-2 * axes.get_xlim()[0])
                width = 0 if roots[k].imag else 4  # a real root's sector has no area
                axes.fill(outline.real, outline.imag, color=color, alpha=0.25, linewidth=width)
        title = _title("Poles × and zeros ○", view, i, "intervals")
        finish(axes, title, "real part, per unit of time", "imaginary part" * (not i))


def _complex_plane(axes: "Axes", roots: Complex[np.ndarray, " n"]) -> None:
    """Draw the two axes, and set limits that hold the roots whatever their intervals are."""
    sizes = np.abs(roots[roots != 0])
    reach = _ROOT_MARGIN * (sizes.max() if len(sizes) else 1)
    least = sizes.min(initial=reach)
    if reach > _FAR_ROOTS * least:
        linear_part = 10 ** np.floor(np.log10(least))
        axes.set_xscale("symlog", linthresh=linear_part)
        axes.set_yscale("symlog", linthresh=linear_part)
    axes.set_xlim(-reach, max(_ROOT_MARGIN * roots.real.max(initial=0), least / 4))
    height = max(_ROOT_MARGIN * roots.imag.max(initial=0), least / 2)
    axes.set_ylim(-height, height)
    axes.axhline(0, color=DATA, linewidth=0.5)
    axes.axvline(0, color=DATA, linewidth=0.5)


def _sector(
    root: complex, frequency: Band, damping: Band, k: int, reach: float
) -> Complex[np.ndarray, " points"]:
    """The outline of the region that root k's two intervals span, cut off at `reach`."""
    radii = np.minimum(2 * np.pi * np.array([frequency.lower, frequency.upper])[:, k], reach)
    angles = np.arccos(-np.array([damping.lower, damping.upper])[:, k])
    arc = np.exp(1j * np.copysign(np.linspace(angles[0], angles[1], _ARC_POINTS), root.imag))
    return np.append(radii[0] * arc, radii[1] * arc[::-1])


def _draw(
    axes: "Axes",
    x: Float[np.ndarray, " n"],
    value: Float[np.ndarray, " n"],
    lower: Float[np.ndarray, " n"],
    upper: Float[np.ndarray, " n"],
    limits: tuple[float, float] | None = None,
) -> None:
    """Draw a curve and its band. A band beyond the limits runs off the edge of the axes."""
    if limits is None:
        ends = upper - lower
        usual = np.median(ends[np.isfinite(ends)]) if np.isfinite(ends).any() else 0
        margin = _LINEAR_MARGIN * (max(np.abs(value).max(), usual) or 1)
        limits = value.min() - margin, value.max() + margin
    axes.plot(x, value, color=MODEL, linewidth=1)
    draw_band(axes, x, np.clip(lower, *limits), np.clip(upper, *limits), MODEL)
    axes.margins(x=0)
    axes.set_ylim(
        limits[0] if (lower < limits[0]).any() else axes.get_ylim()[0],
        limits[1] if (upper > limits[1]).any() else axes.get_ylim()[1],
    )


def _curves(band: Band, output: int, input: int) -> np.ndarray:
    """The value and the two ends of one channel, as rows."""
    return np.array([band.value, band.lower, band.upper])[:, :, output, input]


def _title(subject: str, view: PlottedOutput, input: int | None, kind: str = "band") -> str:
    """The first column says what is drawn, and each of several says from which input."""
    around = _around(view)
    heading = f"{subject}, with {'rough ' * bool(around.message)}95% {kind}"
    if around.estimate.D.shape[1] < 2:
        return heading
    return f"{heading * (input == 0)}\nfrom u[{input}]"


def _around(view: PlottedOutput) -> Neighbourhood:
    assert view.neighbourhood is not None
    return view.neighbourhood
