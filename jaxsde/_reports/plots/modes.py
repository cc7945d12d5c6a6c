"""The panel "modes": the fitted spectrum and each mode's frequency, over the record's spectrum.

The outputs' cross-spectral matrix has a large singular value wherever a mode lies, and a second one
where two modes overlap. Structural engineers know this as the frequency domain decomposition. The
record's matrix is Welch's estimate. The model's is that of its samples, with aliasing and noise:

    S(f) = 2·dt·(N·Q·Nᴴ + R),    N = H·(z·I - A)⁻¹,    z = exp(2πi·f·dt).
"""

from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxsde._estimate.result import FitResult
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._models.black_box import BlackBox
from jaxsde._models.entries import named_entries, parts_of
from jaxsde._models.modal import Modal
from jaxsde._models.series import Series
from jaxsde._reports.findings import typical_step
from jaxsde._reports.plots.panels import Z95
from jaxsde._reports.plots.style import ACCENT, DATA, MODEL, finish
from jaxsde._reports.plots.view import PlottedOutput
from jaxsde._verbs.discretization import one_step

if TYPE_CHECKING:
    from matplotlib.figure import SubFigure

# All were chosen for appearance.
_MOST_CURVES = 3  # singular values
_SEGMENTS = 8  # the record is so many of Welch's segments long, and they overlap by half
_SHORTEST_SEGMENT = 16
_LONGEST_SEGMENT = 2048
_MOST_CELLS_PER_ROW = 4  # of the even grid, which long gaps would otherwise make huge
_MARGIN = 4  # the axis reaches this factor beyond the curves
_MOST_DAMPING = 0.5  # a black box's pair of poles is marked as a mode below this ratio


def modes(figure: "SubFigure", view: PlottedOutput) -> None:
    """Draw the singular values of both spectra, and mark each mode with its 95% interval."""
    axes = figure.subplots()
    step = typical_step(view.series).size
    y, is_interpolated = _even(view.series, step)
    f, observed = _welch(y, step)
    marks = _marks(view.result)
    # A sharp peak would fall between the points of an even grid.
    fine = np.union1d(f, [x for x, _ in marks.values() if f[0] < x < f[-1]])
    drawn = []
    for at, matrices, color, width, label in (
        (f, observed, DATA, 0.6, "data"),
        (fine, _sampled_spectrum(view, fine, step), MODEL, 1.2, "model"),
    ):
        values = np.linalg.eigvalsh(matrices)[:, ::-1][:, :_MOST_CURVES]
        drawn.append(values[values > 0])
        for rank, curve in enumerate(values.T):
            style = {"color": color, "linewidth": width, "alpha": 1 / (1 + rank)}
            axes.semilogy(at, curve, label=None if rank else label, **style)
    axes.set_ylim(drawn[0].min() / _MARGIN, max(x.max() for x in drawn) * _MARGIN)
    above = axes.get_xaxis_transform()
    for count, (index, (frequency, error)) in enumerate(marks.items()):
        legend = None if count else "modes, with 95% intervals"
        axes.axvline(frequency, color=ACCENT, linewidth=0.7, linestyle="--", label=legend)
        reach = min(Z95 * error, f[-1])
        axes.axvspan(frequency - reach, frequency + reach, color=ACCENT, alpha=0.2, linewidth=0)
        if frequency <= f[-1]:
            height = 0.96 - 0.05 * (count % 2)  # so that close modes' numbers do not collide
            axes.text(frequency, height, f" {index}", color=ACCENT, fontsize=8, transform=above)
    axes.set_xlim(0, f[-1])
    title = "Singular values of the spectrum" if y.shape[1] > 1 else "Spectrum"
    title += ", of interpolated data" * is_interpolated
    finish(axes, title, "cycles per unit of time", "one-sided density")


def _marks(result: FitResult) -> dict[str, tuple[float, float]]:
    """The frequency of each mode and its standard error, by the mode's number in the summary."""
    parts = parts_of(jax.device_get(result.model))
    errors = named_entries(jax.device_get(result.standard_errors))
    systems = {prefix: x for prefix, x in parts.items() if isinstance(x, BlackBox | Modal)}
    return {
        f"{prefix * (len(systems) > 1)}{i}": (
            float(part.frequency[i]),
            float(np.nan_to_num(errors[f"{prefix}frequency[{i}]"])),
        )
        for prefix, part in systems.items()
        for i, damping in enumerate(() if part.damping is None else part.damping)
        if isinstance(part, Modal) or damping < _MOST_DAMPING
    }


def _even(series: Series, step: float) -> tuple[Float[np.ndarray, "n outputs"], bool]:
    """The outputs at even steps, and whether any had to be interpolated."""
    y = np.asarray(series.y, float).reshape(len(series.y), -1)
    t = np.asarray(series.t, float)
    count = min(round(np.ptp(t) / step) + 1, _MOST_CELLS_PER_ROW * len(t))
    grid = t[0] + step * np.arange(count)
    if count == len(t) and np.allclose(np.diff(t), step) and not np.isnan(y).any():
        return y, False
    columns = [
        np.interp(grid, t[is_seen], column[is_seen]) if is_seen.any() else 0 * grid
        for column, is_seen in zip(y.T, ~np.isnan(y.T), strict=True)
    ]
    return np.column_stack(columns), True


def _welch(
    y: Float[np.ndarray, "n outputs"], step: float
) -> tuple[Float[np.ndarray, " f"], Complex[np.ndarray, "f outputs outputs"]]:
    """The positive frequencies, and the mean periodogram of segments under Hann's taper."""
    length = min(int(np.clip(len(y) // _SEGMENTS, _SHORTEST_SEGMENT, _LONGEST_SEGMENT)), len(y))
    segments = np.lib.stride_tricks.sliding_window_view(y, length, axis=0)[:: length // 2]
    taper = np.hanning(length + 2)[1:-1]
    transforms = np.fft.rfft(taper * (segments - segments.mean(axis=2, keepdims=True))).T[1:]
    scale = 2 * step / (len(segments) * taper @ taper)
    return np.fft.rfftfreq(length, step)[1:], scale * transforms @ transforms.conj().mT


def _sampled_spectrum(
    view: PlottedOutput, f: Float[np.ndarray, " f"], step: float
) -> Complex[np.ndarray, "f outputs outputs"]:
    system = SystemArrays.of(view.system)
    discrete = one_step(view.result.model, step)
    A = np.asarray(discrete.A)
    identity = np.eye(len(A))
    turns = np.exp(2j * np.pi * f * step)
    N = np.array([np.linalg.solve((z * identity - A).T, system.H.T).T for z in turns])
    R = system.R
    if view.series.yerr is not None:
        squares = np.reshape(view.series.yerr, (len(view.series.y), -1)) ** 2
        R = R + np.eye(len(R)) * np.nanmean(squares, axis=0)
    return 2 * step * (N @ np.asarray(discrete.Q) @ N.conj().mT + R)
