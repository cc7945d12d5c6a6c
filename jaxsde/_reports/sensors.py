"""A gyro's or an accelerometer's noise in the terms of its datasheet."""

import dataclasses
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsde._core.allan import Sampled, allan_variance, sampled
from jaxsde._errors import InputError
from jaxsde._estimate.result import FitResult, require_estimate
from jaxsde._models.dates import NANOSECONDS_IN
from jaxsde._models.entries import parts_of
from jaxsde._models.extent import shape_of_system
from jaxsde._models.model import Model
from jaxsde._models.series import as_list
from jaxsde._models.spectra import PowerLaw
from jaxsde._reading.names import time_unit_named
from jaxsde._reports.findings import typical_step
from jaxsde._reports.times import unit_of

GYROSCOPE, ACCELEROMETER = "gyroscope", "accelerometer"
_DEGREE, _G, _HOUR = math.pi / 180, 9.80665, 3600.0
# Each in rad/s or m/s².
UNITS = {
    "deg/s": (GYROSCOPE, _DEGREE),
    "mdeg/s": (GYROSCOPE, _DEGREE / 1e3),
    "deg/h": (GYROSCOPE, _DEGREE / _HOUR),
    "rad/s": (GYROSCOPE, 1.0),
    "m/s^2": (ACCELEROMETER, 1.0),
    "g": (ACCELEROMETER, _G),
    "mg": (ACCELEROMETER, _G / 1e3),
    "ug": (ACCELEROMETER, _G / 1e6),
}
_SPELLINGS = {"dps": "deg/s", "mdps": "mdeg/s", "m/s2": "m/s^2", "deg/hr": "deg/h"}
_OF_DATASHEETS = {GYROSCOPE: ("deg/s", "deg/h"), ACCELEROMETER: ("ug", "ug")}  # density, bias

_FAST = 1.0  # seconds
_FLICKER_FLOOR = math.sqrt(2 * math.log(2) / math.pi)
_LONGEST = 1e6  # seconds of averaging, where no record sets the limit
_POINTS_IN_A_DECADE = 50


@dataclasses.dataclass(frozen=True)
class SensorNoise:
    """One axis, in the `units` of datasheets. What the model does not have is NaN.

    Attributes:
        kind: "gyroscope" or "accelerometer".
        noise_density: N in the Allan deviation N/√τ, from `obs_var` and every mode with a time
            constant below a second, or below one step.
        allan_minimum, allan_minimum_time: the floor of the Allan deviation: its first minimum
            past a second or, if it has none, its flattest point.
        bias_instability: that floor over 0.664, which is √psd for flicker noise.
        correlation_time: the time constant of the largest of the slower stationary parts.
        rate_random_walk: K in the Allan deviation K·√(τ/3): that of the model's random walk or,
            if it has none, of that slower part at short times.
        bias_random_walk: the K for a filter that has only white noise and a walk: the least with
            which it covers the Allan deviation, from where the bias outweighs the white noise.
        sample_rate: samples in a second.
    """

    kind: str
    noise_density: float
    allan_minimum: float
    allan_minimum_time: float
    bias_instability: float
    correlation_time: float
    rate_random_walk: float
    bias_random_walk: float
    sample_rate: float

    @property
    def units(self) -> dict[str, str]:
        """Of each number, by its name."""
        density, bias = _OF_DATASHEETS[self.kind]
        return {
            "noise_density": f"{density}/sqrt(Hz)",
            "allan_minimum": bias,
            "allan_minimum_time": "s",
            "bias_instability": bias,
            "correlation_time": "s",
            "rate_random_walk": f"{bias}/sqrt(h)",
            "bias_random_walk": f"{bias}/sqrt(h)",
            "sample_rate": "Hz",
        }

    def __str__(self) -> str:
        def line(name: str, unit: str) -> str:
            value = getattr(self, name)
            text = f"{'none':>10}" if math.isnan(value) else f"{value:>10.4g} {unit}"
            return f"  {name:<19}{text}"

        lines = [line(*pair) for pair in self.units.items()]
        if self.kind == GYROSCOPE:
            lines[0] += f", an angle random walk of {60 * self.noise_density:.4g} deg/sqrt(h)"
        else:
            lines[0] += f", a velocity random walk of {60 * in_si(self)[0]:.4g} m/s/sqrt(h)"
        return "\n".join([f"The {self.kind}'s noise", *lines])


class _Split(NamedTuple):
    """One part, in the model's units."""

    white: float = 0.0  # the density of its fast modes
    walk: float | None = None  # and of its random walks
    variance: float = 0.0  # of its slow modes
    time_constant: float = math.nan  # of the largest of those


def sensor_noise(
    fitted: FitResult | Model, unit: str, *, dt: float | None = None, time_unit: str | None = None
) -> SensorNoise:
    """The noise of one axis of an inertial sensor at rest, from a fit or from a model.

    Args:
        fitted: with a result, the Allan deviation is read only up to a third of the record.
        unit: that of y: "deg/s", "mdeg/s", "deg/h", "rad/s", "m/s^2", "g", "mg" or "ug".
        dt: the time between samples, for a model. A result has its own.
        time_unit: that of the model. By default it is the series' own if that has dates or was
            read with a unit, and else seconds.

    Examples:
        >>> gyro = jaxsde.RandomWalk(psd=1e-8, obs_var=0.01)
        >>> noise = jaxsde.sensor_noise(gyro, "deg/s", dt=0.01)
        >>> print(f"{noise.noise_density:.3f} {noise.units['noise_density']}")
        0.010 deg/s/sqrt(Hz)
    """
    kind, size = sensor_unit(unit)
    model, dt, span, second = _record_of(fitted, dt, time_unit)
    own = sampled(model, dt)
    if own.system.n_outputs > 1:
        raise InputError("This model has several outputs: fit each axis of the sensor by itself.")
    fast, longest = max(_FAST * second, dt), span / 3 if span else _LONGEST * second
    splits = list(_splits(model, own, dt, fast))
    white = float(own.system.obs_var[0]) * dt + sum(split.white for split in splits)
    slow = max(splits, key=lambda split: split.variance, default=_Split())
    walks = [split.walk for split in splits if split.walk is not None]
    walk = sum(walks) if walks else 2 * slow.variance / slow.time_constant

    decades = math.log10(max(longest / dt, 3))
    steps = np.unique(np.logspace(0, decades, 3 + int(_POINTS_IN_A_DECADE * decades)).round())
    tau, variance = steps * dt, allan_variance(own, steps.astype(np.int64))[:, 0]
    when, floor = _floor(tau, variance, fast)
    covering = _covering_walk(tau, variance, white, fast) if walks or _has_bias(model, slow) else 0

    density, bias = (size / UNITS[name][1] for name in _OF_DATASHEETS[kind])
    return SensorNoise(
        kind,
        noise_density=density * math.sqrt(white / second),
        allan_minimum=bias * floor,
        allan_minimum_time=when / second,
        bias_instability=bias * floor / _FLICKER_FLOOR,
        correlation_time=slow.time_constant / second,
        rate_random_walk=bias * math.sqrt(walk * second * _HOUR),
        bias_random_walk=bias * math.sqrt(covering * second * _HOUR) or math.nan,
        sample_rate=second / dt,
    )


def sensor_unit(unit: str) -> tuple[str, float]:
    """The kind of sensor, and the unit's size in SI."""
    name = str(unit).lower().replace(" ", "").replace("°", "deg").replace("²", "^2")
    name = name.replace("µ", "u").replace("μ", "u")
    if (name := _SPELLINGS.get(name, name)) not in UNITS:
        raise InputError(f"The sensor's unit {unit!r:.40} is unknown: use {', '.join(UNITS)}.")
    return UNITS[name]


def in_si(noise: SensorNoise) -> tuple[float, float]:
    """The noise density and the bias random walk, with radians, metres and seconds."""
    density, bias = (UNITS[name][1] for name in _OF_DATASHEETS[noise.kind])
    return noise.noise_density * density, noise.bias_random_walk * bias / math.sqrt(_HOUR)


def _record_of(
    fitted: FitResult | Model, dt: float | None, time_unit: str | None
) -> tuple[Model, float, float | None, float]:
    """The model and, in its unit of time, the step, the record's span and a second."""
    unit, span = time_unit_named(time_unit), None
    if isinstance(fitted, Model):
        if dt is None:
            raise InputError("obs_var is a variance per sample, so give the step too, as dt=.")
        model = fitted
    else:
        require_estimate(fitted)
        model, many = fitted.model, as_list(fitted.series)
        if dt is not None:
            raise InputError("A fit has the step of its record: leave out dt=, or pass its model.")
        if any(one.yerr is not None for one in many):
            raise InputError("Given errors hide a part of the white noise: fit without them.")
        if unit and unit_of(many[0]) not in (None, unit):
            raise InputError(f"The series is in {unit_of(many[0])}: leave out time_unit=.")
        dt, span = typical_step(many).size, max(float(np.ptp(one.t)) for one in many)
        unit = unit or unit_of(many[0])
    if (unit := unit or "seconds") not in NANOSECONDS_IN:
        raise InputError(f"time_unit must be a unit of time, such as seconds, not {unit!r}.")
    return model, dt, span, NANOSECONDS_IN["seconds"] / NANOSECONDS_IN[unit]


def _splits(model: Model, own: Sampled, dt: float, fast: float) -> Iterator[_Split]:
    system, first = own.system, 0
    for part in (part for part in parts_of(model).values() if part.has_state):
        states = first + np.arange(shape_of_system(part).F.shape[0])
        first = states[-1] + 1
        if isinstance(part, PowerLaw):  # whose fast terms are no more white than its slow ones
            if part.exponent < 0.5:
                yield _Split(white=float(part.psd * (2 * math.pi / fast) ** -part.exponent))
            continue
        walking = states[~system.has_start("stationary")[states]]
        if len(walking):
            h = system.H[0, walking]
            yield _Split(walk=float(h @ system.W[np.ix_(walking, walking)] @ h))
        if len(rest := np.setdiff1d(states, walking)):
            yield _by_modes(own, rest, dt, fast)


def _by_modes(own: Sampled, states: np.ndarray, dt: float, fast: float) -> _Split:
    """The covariance at a lag is the sum of share·exp(pole·lag) over the modes."""
    block, h, eye = np.ix_(states, states), own.system.H[0, states], np.eye(len(states))
    F, P, A = (np.asarray(x)[block] for x in (own.system.F, own.system.stationary_cov, own.A))
    poles, modes = np.linalg.eig(F)
    is_fast = -poles.real * fast > 1
    if is_fast.all():  # repeated roots have no shares
        # Summed over all the lags between samples, which counts the power that aliases.
        return _Split(float(dt * h @ (eye + A) @ np.linalg.solve(eye - A, P @ h)))
    if not is_fast.any() and np.ptp(poles.real) < -0.1 * poles.real.mean():
        return _Split(0.0, None, float(h @ P @ h), float(-1 / poles.real.mean()))
    shares = (h @ modes) * np.linalg.solve(modes, P @ h)
    white = (shares * dt / np.tanh(-poles * dt / 2))[is_fast].sum().real
    largest = np.where(is_fast, -1, np.abs(shares)).argmax()
    variance = max(float(shares[~is_fast].sum().real), 0)
    return _Split(max(float(white), 0), None, variance, float(-1 / poles[largest].real))


def _has_bias(model: Model, slow: _Split) -> bool:
    laws = [part for part in parts_of(model).values() if isinstance(part, PowerLaw)]
    return slow.variance > 0 or any(law.exponent >= 0.5 for law in laws)


def _floor(
    tau: Float[np.ndarray, " n"], variance: Float[np.ndarray, " n"], fast: float
) -> tuple[float, float]:
    """Its averaging time and its deviation, or NaN if the curve never flattens."""
    if not variance.min() > 0 or tau[-2] < fast:
        return math.nan, math.nan
    slopes, first = np.diff(np.log(variance)) / np.diff(np.log(tau)), int((tau >= fast).argmax())
    is_rising = slopes[first:] > 0
    place = first + int(is_rising.argmax() if is_rising.any() else slopes[first:].argmax())
    if slopes[place] < -0.5:  # nearer to white noise than to a floor
        return math.nan, math.nan
    while is_rising[0] and place and slopes[place - 1] > 0:  # the minimum came sooner
        place -= 1
    return float(tau[place]), math.sqrt(variance[place])


def _covering_walk(
    tau: Float[np.ndarray, " n"], variance: Float[np.ndarray, " n"], white: float, fast: float
) -> float:
    """Its density. A bias that never outweighs the white noise counts from where it is nearest."""
    excess = np.where(tau >= fast, variance * tau - white, 0)
    first = int((excess >= min(white, excess.max())).argmax())
    return max(float((3 * excess / tau**2)[first:].max()), 0)
