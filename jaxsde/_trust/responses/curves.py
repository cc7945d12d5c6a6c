"""The public `spectrum`, `frequency_response` and `step_response`.

Each checks its arguments, evaluates a method of `Plant` over the fit's `Neighbourhood`, and chooses
the scale on which its band is symmetric. The plots call the `*_in` functions, so that all their
panels share one neighbourhood.
"""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsde._errors import InputError
from jaxsde._estimate.result import FitResult
from jaxsde._models.model import Model
from jaxsde._numerics.host import as_floats, is_concrete
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._trust.responses.bands import Band, Neighbourhood, model_of, neighbourhood_of
from jaxsde._trust.responses.plant import require_inputs

# A pole grows if its real part is above this share of the largest pole, which allows for rounding.
_GROWING = 1e-9
USE_SPECTRUM = "use spectrum for its noise"


@dataclasses.dataclass(frozen=True, repr=False)
class FrequencyResponse(Band):
    """A complex response, with a band for its gain and one for its phase.

    Attributes:
        value: the complex response. Its absolute value is the gain.
        lower, upper: the band of the gain. They are real, or None for a model.
        phase: in radians, with its band. It is continuous in frequency, so it can pass -π, and a
            negative gain counts as -π. Where the gain may be 0, the band is a whole turn.
    """

    phase: Band


@prefers_cpu
def spectrum(model: Model | FitResult, f: Any, level: float = 0.95) -> Band:
    """The one-sided power spectral density of the signal, in y² per cycle per unit of time.

    Its integral over f from 0 up is the signal's variance. It is that of the continuous process
    that the model's noise drives, so it has no aliasing, and no inputs, trends or seasons. Nor has
    it the measurement noise, which adds 2·obs_var·dt to the spectrum of samples every dt.

    Args:
        model: the result of `fit`, or a linear model, which gives no band.
        f: frequencies, in cycles per unit of time. The values have its shape, and a further axis
            if there are several outputs.
        level: the confidence level of the band, at each frequency.

    Examples:
        >>> model = jaxsde.OU(rate=1.0, psd=3.0, obs_var=0.1, mean=0.0)
        >>> print(jaxsde.spectrum(model, [0.0, 1 / (2 * np.pi)]).value)  # 2·psd/(rate² + ω²)
        [6. 3.]
    """
    f = _checked(f, "f", least=0)
    around = neighbourhood_of(model, level)
    n_outputs = len(around.estimate.H)
    for output in range(n_outputs):
        poles = around.estimate.channel(output, None).roots()[0]
        if (poles.real > _GROWING * np.abs(poles).max(initial=0)).any():
            raise InputError("This model is unstable, so its noise has no spectrum: change F.")
    band = around.log_band(around.evaluate(lambda plant: plant.spectrum(f.ravel())))
    return _reshaped(band, f.shape)


@prefers_cpu
def frequency_response(model: Model | FitResult, f: Any, level: float = 0.95) -> FrequencyResponse:
    """The response G = H·(2πi·f·I - F)⁻¹·B + D from the inputs to the outputs.

    An input cos(2π·f·t) gives the output |G|·cos(2π·f·t + phase). This is the continuous system's
    response, with any `Delay`, but without the further lag of holding an input between samples.

    Args:
        model: the result of `fit`, or a linear model, which gives no band.
        f: frequencies, in cycles per unit of time. The values have its shape. With several inputs
            or outputs, the two axes (outputs, inputs) follow.
        level: the confidence level of the bands, at each frequency.

    Examples:
        >>> lag = jaxsde.LinearSDE([[-1.0]], B=[[2.0]])
        >>> response = jaxsde.frequency_response(lag, 1 / (2 * np.pi))
        >>> print(response.value, np.degrees(response.phase.value))
        (1-1j) -45.0
    """
    f = _checked(f, "f", least=0)
    require_inputs(model_of(model), USE_SPECTRUM)
    response = frequency_response_in(neighbourhood_of(model, level), f.ravel())
    phase = _reshaped(response.phase, f.shape)
    return dataclasses.replace(_reshaped(response, f.shape), phase=phase)


@prefers_cpu
def step_response(model: Model | FitResult, t: Any, level: float = 0.95) -> Band:
    """How each output changes from rest, after one input rises by 1 at time 0.

    Args:
        model: the result of `fit`, or a linear model, which gives no band.
        t: times since the step. The values have its shape. With several inputs or outputs, the two
            axes (outputs, inputs) follow.
        level: the confidence level of the band, at each time. It is for the response itself, and
            not for noisy samples of it.

    Examples:
        >>> lag = jaxsde.LinearSDE([[-1.0]], B=[[2.0]])
        >>> print(jaxsde.step_response(lag, [0.0, np.log(2), 50.0]).value)
        [0. 1. 2.]
    """
    t = _checked(t, "t", least=-np.inf)
    require_inputs(model_of(model), USE_SPECTRUM)
    return _reshaped(step_response_in(neighbourhood_of(model, level), t.ravel()), t.shape)


def step_response_in(around: Neighbourhood, t: Float[np.ndarray, " n"]) -> Band:
    """The step response, with the axes (n, outputs, inputs)."""
    return around.linear_band(around.evaluate(lambda plant: plant.step_response(t)))


def frequency_response_in(around: Neighbourhood, f: Float[np.ndarray, " n"]) -> FrequencyResponse:
    """The frequency response, with the axes (n, outputs, inputs).

    An error in G along G itself changes the gain, and one across it changes the phase. The gain's
    band is not on a log scale, so that it can hold 0 for an input that may have no effect.
    """
    G = around.evaluate(lambda plant: plant.frequency_response(f))
    gain = np.abs(G.estimate)
    phase = around.estimate.phase(f)
    with np.errstate(all="ignore"):
        turned = G.mapped(lambda x: x * np.exp(-1j * phase))
        along = around.half_width(turned.mapped(np.real))
        # The estimate is the yardstick of rounding, and across G it would be 0.
        across = around.half_width(turned.mapped(np.imag)._replace(estimate=gain))
        may_vanish = (along >= gain) & (along + across > 0)
        above = np.where(may_vanish, np.hypot(along, across), along)
        angle = np.where(may_vanish, np.pi, np.minimum(np.nan_to_num(across / gain), np.pi))
    gains = around.band(G.mapped(np.abs), along, above, least=0)
    angles = turned.mapped(lambda x: phase + np.angle(x))._replace(estimate=phase)
    phases = around.band(angles, angle, angle)
    return FrequencyResponse(G.estimate, gains.lower, gains.upper, gains.message, phases)


def _checked(values: Any, name: str, least: float) -> Float[np.ndarray, "..."]:
    if not is_concrete(values):
        raise InputError(f"{name} must be concrete: call this outside jit, vmap and grad.")
    values = as_floats(values, name)
    if not (np.isfinite(values) & (values >= least)).all():
        raise InputError(f"{name} must be finite{' and 0 or more' * (least == 0)}.")
    return values


def _reshaped(band: Any, shape: tuple[int, ...]) -> Any:
    """The band with `shape` for its first axis, and without the others if they hold one curve."""
    others = band.value.shape[1:]
    shape += others * (max(others) > 1)
    arrays = {name: getattr(band, name) for name in ("value", "lower", "upper")}
    changes = {name: x.reshape(shape)[()] for name, x in arrays.items() if x is not None}
    return dataclasses.replace(band, **changes)
