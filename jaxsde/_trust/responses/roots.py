"""The public `poles_and_zeros`.

A root s has the break frequency |s|/2π, at which the gain's asymptotes meet, and the damping ratio
-Re s/|s|. Roots are told apart by the order of their break frequencies, so an interval is for
"the second slowest pole", wherever the parameters put it. That is not smooth where two roots meet.
So the intervals of roots that may meet are extended to hold their values at the ends of the
confidence ellipsoid's axes.
"""

import dataclasses
import textwrap

import numpy as np
from jaxtyping import Bool, Complex

from jaxsde._errors import InputError
from jaxsde._estimate.result import FitResult
from jaxsde._models.extent import shape_of_system
from jaxsde._models.model import Model
from jaxsde._numerics.host import require_count
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.printing import LINE_WIDTH, text_table
from jaxsde._trust.responses.bands import (
    Band,
    Evaluated,
    Neighbourhood,
    model_of,
    neighbourhood_of,
)
from jaxsde._trust.responses.plant import Plant, require_inputs

_CROWDED = (
    "Some {} are closer together than their errors, so their own intervals are only a rough guide. "
    "The bands of the responses are not affected."
)


@dataclasses.dataclass(frozen=True)
class PolesAndZeros:
    """The transfer function from one input to one output. It prints as a table.

    Attributes:
        poles, zeros: in radians per unit of time, from the lowest break frequency up. Both members
            of a complex pair are listed.
        gain: the static gain, at which a stable step response settles. It is infinite with an
            integrator, and None for a model without inputs.
        pole_frequency, zero_frequency: each root's break frequency |s|/2π, in cycles per unit of
            time. A real root's time constant is 1/(2π) over it.
        pole_damping, zero_damping: each root's damping ratio -Re s/|s|. It is 1 for a real root on
            the left, negative on the right, and NaN at the origin.
        message: whatever bears on how far to trust the intervals, or "".
    """

    poles: Complex[np.ndarray, " poles"]
    zeros: Complex[np.ndarray, " zeros"]
    gain: Band | None
    pole_frequency: Band
    pole_damping: Band
    zero_frequency: Band
    zero_damping: Band
    message: str

    def __repr__(self) -> str:
        rows = [["", "value", "break frequency", "damping"]]
        if self.gain is not None:
            rows.append(["gain", _cell(self.gain, ()), "", ""])
        for kind, roots, frequency, damping in (
            ("pole", self.poles, self.pole_frequency, self.pole_damping),
            ("zero", self.zeros, self.zero_frequency, self.zero_damping),
        ):
            for i in np.flatnonzero(roots.imag >= 0).tolist():
                is_pair = bool(roots[i].imag)
                value = f"{roots[i].real:.4g}" + f" ± {roots[i].imag:.4g}i" * is_pair
                rows.append([kind, value, _cell(frequency, i), _cell(damping, i) * is_pair])
        return f"{text_table(rows, '<<<<')}\n{textwrap.fill(self.message, LINE_WIDTH)}".rstrip()


@prefers_cpu
def poles_and_zeros(
    model: Model | FitResult,
    level: float = 0.95,
    *,
    input: int | None = None,
    output: int | None = None,
) -> PolesAndZeros:
    """The poles, zeros, static gain and break frequencies from one input to one output.

    States that the input does not reach, such as those of a noise that is added to a plant, are
    left out, as is any `Delay`. A model without inputs gives the poles and zeros of its signal's
    minimum-phase filter.

    Args:
        model: the result of `fit`, or a linear model, which gives no intervals.
        level: the confidence level of each interval.
        input, output: their numbers, which are needed if there are several.

    Examples:
        >>> lead = jaxsde.LinearSDE([[-4.0]], B=[[-3.0]], D=[[1.0]])  # (s + 1)/(s + 4)
        >>> found = jaxsde.poles_and_zeros(lead)
        >>> print(found.poles.real, found.zeros.real, found.gain.value)
        [-4.] [-1.] 0.25
    """
    system = shape_of_system(model_of(model))
    output = _chosen(output, "output", system.n_outputs)
    if system.n_inputs or input is not None:
        require_inputs(model_of(model), "leave out input for the poles and zeros of its noise")
        input = _chosen(input, "input", system.n_inputs)
    return poles_and_zeros_in(neighbourhood_of(model, level), output, input)


def poles_and_zeros_in(around: Neighbourhood, output: int, input: int | None) -> PolesAndZeros:
    """The roots of one channel, which for no input is that of the noise."""
    poles, zeros = around.estimate.channel(output, input).roots()

    def roots_of(plant: Plant) -> Complex[np.ndarray, " roots"]:
        if not all(np.isfinite(matrix).all() for matrix in plant):
            return np.full(len(poles) + len(zeros), np.nan, complex)
        own_poles, own_zeros = plant.channel(output, input).roots()
        return np.append(_matched(own_poles, poles), _matched(own_zeros, zeros))

    def static_gain(plant: Plant) -> np.ndarray:
        return plant.channel(output, input).frequency_response(np.zeros(1))[0, 0, 0].real

    roots = around.evaluate(roots_of)
    at_ends = np.reshape(
        [*map(roots_of, around.axis_ends)], (len(around.axis_ends), roots.estimate.size)
    )
    bands = []
    remarks = [around.message] * bool(around.message)
    for kind, chosen in (("poles", slice(len(poles))), ("zeros", slice(len(poles), None))):
        own = Evaluated(*(values[..., chosen] for values in roots))
        is_crowded = _are_crowded(around, own)
        further = np.where(is_crowded[None], at_ends[:, chosen], np.nan)
        own = own._replace(unresolved=np.vstack([own.unresolved, further]))
        bands += [around.log_band(own.mapped(_break_frequency)), _damping_band(around, own)]
        remarks += [_CROWDED.format(kind)] * bool(is_crowded.any())
    gain = None if input is None else around.linear_band(around.evaluate(static_gain))
    return PolesAndZeros(poles, zeros, gain, *bands, message=" ".join(remarks))  # type: ignore[misc, arg-type]


def _matched(
    roots: Complex[np.ndarray, " k"], reference: Complex[np.ndarray, " n"]
) -> Complex[np.ndarray, " n"]:
    """The roots in the places of the reference's, with NaN for any that has ceased to exist.

    Their number differs where a parameter that is 0 at the estimate has switched a part on.
    """
    from scipy.optimize import linear_sum_assignment

    if len(roots) == len(reference):
        return roots
    rows, columns = linear_sum_assignment(np.abs(reference[:, None] - roots[None]))
    matched = np.full(len(reference), np.nan, complex)
    matched[rows] = roots[columns]
    return matched


def _break_frequency(roots: Complex[np.ndarray, "*shape"]) -> np.ndarray:
    return np.abs(roots) / (2 * np.pi)


def _damping_band(around: Neighbourhood, roots: Evaluated) -> Band:
    with np.errstate(invalid="ignore"):
        band = around.linear_band(roots.mapped(lambda s: -s.real / np.abs(s)))
    if band.lower is None or band.upper is None:
        return band
    return Band(band.value, np.maximum(band.lower, -1), np.minimum(band.upper, 1), band.message)


def _are_crowded(around: Neighbourhood, roots: Evaluated) -> Bool[np.ndarray, " roots"]:
    """Which roots may meet another. Near there they move as the square root of a parameter."""
    parts = np.real, lambda s: np.abs(s.imag)
    radii = np.hypot(*(around.half_width(roots.mapped(part)) for part in parts))
    gaps = np.abs(roots.estimate[:, None] - roots.estimate[None])
    return ((gaps < radii[:, None] + radii[None]) & ~np.eye(len(gaps), dtype=bool)).any(axis=1)


def _chosen(number: int | None, name: str, count: int) -> int:
    if number is None and count > 1:
        raise InputError(f"This model has {count} {name}s: choose one, as with {name}=0.")
    return require_count(0 if number is None else number, name, 0, count - 1)


def _cell(band: Band, index: int | tuple[()]) -> str:
    """One value, with its interval if it has one."""
    text = f"{band.value[index]:.4g}"
    if band.lower is None or band.upper is None:
        return text
    return f"{text} ({band.lower[index]:.4g} to {band.upper[index]:.4g})"
