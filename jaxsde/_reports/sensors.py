"""A gyro's or an accelerometer's noise in the terms of its datasheet.

`sensor_terms.py` defines the terms, and computes them from a model in the model's own units. This
module converts them, gives them likelihood intervals after a fit, and writes them as a table.

For the intervals, the terms and then each line's frequency, rms and damping are laid out as one
vector. `term_intervals` finds the range of each entry over the parameters' confidence region.
"""

import dataclasses
import math
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsde._errors import InputError
from jaxsde._estimate.result import FitResult, Status, require_estimate
from jaxsde._models.bursts import find_bursts, mean_step
from jaxsde._models.dates import NANOSECONDS_IN
from jaxsde._models.entries import fill
from jaxsde._models.model import Model
from jaxsde._models.series import Series, as_list
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.printing import record_text, text_table
from jaxsde._reading.names import time_unit_named
from jaxsde._reports.sensor_terms import Line, NoiseTerms, TermFinder
from jaxsde._reports.text import number, paragraph
from jaxsde._reports.times import unit_of
from jaxsde._trust.function_intervals import term_intervals
from jaxsde._trust.intervals import Interval, normal_quantile
from jaxsde._verbs.allan import checked_step

GYROSCOPE = "gyroscope"
ACCELEROMETER = "accelerometer"
_DEGREE = math.pi / 180
_G = 9.80665  # standard gravity, in m/s²
_HOUR = 3600.0  # seconds
# For each unit of y, the kind of sensor and the size of the unit in rad/s or m/s².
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
# The units in which datasheets give each kind's noise density and its bias.
_DATASHEET_UNITS = {GYROSCOPE: ("deg/s", "deg/h"), ACCELEROMETER: ("ug", "ug")}

# A mode with a shorter time constant, in seconds, is white noise. By convention N is the Allan
# deviation at one second.
_FAST = 1.0
# The longest averaging time for a model, in seconds. It is empirical: about 12 days.
_LONGEST = 1e6
# A fit's Allan deviation is read only as far as this many windows fit in the record.
_FEWEST_WINDOWS = 3
# Along a profile, a line whose frequency has moved by less than this factor is still the same line.
# It is empirical, and trades losing a line against mistaking a neighbour for it.
_SAME_LINE = 1.25
UPPER_LIMIT = "upper limit"
_NAMES = NoiseTerms._fields[:-1]  # all but the lines
_TIMES = ("allan_minimum_time", "correlation_time")  # the terms that are times, and not sizes
# The usual and the largest number of significant digits in the table.
_DIGITS = 4
_MOST_DIGITS = 10
_USUAL_LEVEL = 0.95  # the default of `sensor_noise`


@dataclasses.dataclass(frozen=True)
class Vibration:
    """A line in a sensor's spectrum, which counts neither as white noise nor as a bias.

    Attributes:
        frequency: in Hz. On even steps it may be the alias of a line above half the sample rate.
        rms: its standard deviation, in the unit of the sensor's values.
        damping: its damping ratio, which is 0 for a `Seasonal`.
        intervals: of these three, after a fit.
    """

    frequency: float
    rms: float
    damping: float
    intervals: dict[str, Interval] = dataclasses.field(default_factory=dict, hash=False)

    def __repr__(self) -> str:
        return record_text(self)


@dataclasses.dataclass(frozen=True)
class SensorNoise:
    """One axis, in the `units` of datasheets. What the model does not have is NaN.

    A size that the record cannot tell from 0 holds its upper confidence limit, and is named in
    `upper_limits`.

    Attributes:
        kind: "gyroscope" or "accelerometer".
        noise_density: N in the Allan deviation N/√τ, from `obs_var` and every mode with a time
            constant below a second, or below one step. It is the root of a two-sided density, as
            Kalibr takes it. A datasheet's one-sided figure for the same sensor is √2 times higher.
        allan_minimum, allan_minimum_time: the floor of the Allan deviation without the vibrations:
            its first minimum past a second or, if it has none, its flattest point.
        bias_instability: that floor over 0.664, which is √psd for flicker noise.
        correlation_time: the time constant of the largest of the slower stationary parts.
        rate_random_walk: K in the Allan deviation K·√(τ/3): that of the model's random walk or,
            if it has none, of that slower part at short times.
        bias_random_walk: the K for a filter that has only white noise and a walk: the least with
            which it covers the Allan deviation, from where the bias outweighs the white noise.
        sample_rate: samples in a second.
        vibrations: the modes with a damping ratio below 0.2 and the seasons, by frequency.
        intervals: after a fit, an `Interval` at this `level` for each term that is not NaN. Its
            `note` is "", "upper limit", "at bound" or "unresolved".
        unit, time_unit: those of the record that was fitted.
        warnings: what makes these terms doubtful, in words.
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
    vibrations: tuple[Vibration, ...] = ()
    intervals: dict[str, Interval] = dataclasses.field(default_factory=dict, hash=False)
    level: float = 0.95
    unit: str | None = None
    time_unit: str = "seconds"
    warnings: tuple[str, ...] = ()

    @property
    def units(self) -> dict[str, str]:
        """The unit of each number, by the name of its field."""
        density, bias = _DATASHEET_UNITS[self.kind]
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

    @property
    def upper_limits(self) -> tuple[str, ...]:
        """The terms that hold an upper confidence limit, and not an estimate."""
        return tuple(
            name for name, interval in self.intervals.items() if interval.note == UPPER_LIMIT
        )

    def __repr__(self) -> str:
        return record_text(self)

    def __str__(self) -> str:
        return "\n".join([f"The {self.kind}'s noise", terms_table(self), *_remarks(self)])


class _Sampling(NamedTuple):
    """What the terms need to know of the record.

    Attributes:
        dt: the mean step, in the model's unit of time.
        span: the duration of the longest series, or None for a model that comes with no record.
        time_unit: the name of the model's unit of time.
        warnings: sentences on what makes the terms doubtful.
    """

    dt: float
    span: float | None
    time_unit: str
    warnings: tuple[str, ...] = ()


@prefers_cpu
def sensor_noise(
    fitted: FitResult | Model,
    unit: str,
    *,
    dt: float | None = None,
    time_unit: str | None = None,
    level: float = 0.95,
    progress: bool = False,
) -> SensorNoise:
    """The noise of one axis of an inertial sensor at rest, from a fit or from a model.

    Args:
        fitted: with a result, each term has a likelihood interval, and the Allan deviation is read
            only up to a third of the record.
        unit: that of y: "deg/s", "mdeg/s", "deg/h", "rad/s", "m/s^2", "g", "mg" or "ug".
        dt: the time between samples, for a model. A result has its own.
        time_unit: that of the model. By default it is the series' own if that has dates or was
            read with a unit, and else seconds.
        level, progress: as in `intervals`, for a result.

    Examples:
        >>> gyro = jaxsde.RandomWalk(psd=1e-8, obs_var=0.01)
        >>> noise = jaxsde.sensor_noise(gyro, "deg/s", dt=0.01)
        >>> print(f"{noise.noise_density:.3f} {noise.units['noise_density']}")
        0.010 deg/s/sqrt(Hz)
    """
    unit = unit_named(unit)
    normal_quantile(level)  # raises if the level is invalid
    if isinstance(fitted, Model) and level != _USUAL_LEVEL:
        raise InputError("A model has no intervals: leave out level=, or pass the result of a fit.")
    sampling = _sampling_of(fitted, dt, time_unit)
    model = fitted if isinstance(fitted, Model) else fitted.model
    second = 1 / seconds_in(sampling.time_unit)  # one second, in the model's unit of time
    longest = sampling.span / _FEWEST_WINDOWS if sampling.span else _LONGEST * second
    finder = TermFinder(model, sampling.dt, max(_FAST * second, sampling.dt), longest)
    terms = finder(model)
    factors = _datasheet_factors(unit, second, len(terms.lines))
    estimates = factors * _as_vector(terms, terms.lines)

    all_intervals: list[Interval | None] = [None] * len(estimates)
    warnings = sampling.warnings
    if isinstance(fitted, FitResult) and fitted.objective is not None:
        warnings += ("A fit to an objective of your own gives these terms no intervals.",)
    elif isinstance(fitted, FitResult) and fitted.names:
        rows = factors[None] * _errors_and_ends(fitted, finder, terms, level, progress)
        all_intervals = [_interval(*column) for column in zip(estimates, *rows, strict=True)]

    intervals = {}
    values = {}
    for name, estimate, interval in zip(_NAMES, estimates.tolist(), all_intervals, strict=False):
        # A size whose interval reaches 0 is reported by its upper limit.
        if interval and name not in _TIMES and interval.lower == 0 and interval.upper < math.inf:
            interval = dataclasses.replace(interval, note=UPPER_LIMIT)
            estimate = interval.upper
        values[name] = estimate if 0 < estimate < math.inf or name == "noise_density" else math.nan
        if interval and not math.isnan(values[name]):
            intervals[name] = interval
    return SensorNoise(
        UNITS[unit][0],
        **values,
        sample_rate=second / sampling.dt,
        vibrations=_vibrations(estimates[len(_NAMES) :], all_intervals[len(_NAMES) :]),
        intervals=intervals,
        level=level,
        unit=unit,
        time_unit=sampling.time_unit,
        warnings=warnings,
    )


def unit_named(unit: str) -> str:
    """The key in `UNITS` for any accepted spelling of a sensor's unit."""
    name = str(unit).lower().replace(" ", "").replace("°", "deg").replace("²", "^2")
    name = name.replace("µ", "u").replace("μ", "u")
    name = _SPELLINGS.get(name, name)
    if name not in UNITS:
        raise InputError(f"The sensor's unit {unit!r:.40} is unknown: use {', '.join(UNITS)}.")
    return name


def seconds_in(time_unit: str) -> float:
    """The length of this unit of time in seconds."""
    return NANOSECONDS_IN[time_unit] / NANOSECONDS_IN["seconds"]


def si_factors(kind: str) -> dict[str, float]:
    """The factors that take the noise density and the bias walk from datasheet units to SI."""
    density, bias = (UNITS[name][1] for name in _DATASHEET_UNITS[kind])
    return {"noise_density": density, "bias_random_walk": bias / math.sqrt(_HOUR)}


def terms_table(noise: SensorNoise) -> str:
    """A table with a row for each term, and three for each vibration line."""

    def row(name: str, value: float, unit: str, interval: Interval | None) -> list[str]:
        if math.isnan(value):
            return [f"  {name}", "none", "", "", ""]
        if interval is None:
            return [f"  {name}", number(value, _DIGITS), unit, "", ""]
        digits = _digits_for(interval)
        sign = "< " if interval.note == UPPER_LIMIT else ""
        ends = f"{number(interval.lower, digits)} to {number(interval.upper, digits)}"
        return [f"  {name}", sign + number(value, digits), unit, ends, interval.note]

    rows = [["", "", "", f"{100 * noise.level:g}% interval", ""]] if noise.intervals else []
    for name, unit in noise.units.items():
        rows.append(row(name, getattr(noise, name), unit, noise.intervals.get(name)))
    for line in noise.vibrations:
        rows.append(row("vibration at", line.frequency, "Hz", line.intervals.get("frequency")))
        rows.append(row("  its rms", line.rms, noise.unit or "", line.intervals.get("rms")))
        rows.append(row("  its damping", line.damping, "", line.intervals.get("damping")))
    return text_table(rows, "<><<<")


def density_remark(noise: SensorNoise) -> str:
    """Sentences that give the noise density in the other forms that datasheets use."""
    # The factor 60 is √3600, which takes a walk per √s to one per √h.
    if noise.kind == GYROSCOPE:
        walk = f"an angle random walk of {60 * noise.noise_density:.4g} deg/sqrt(h)"
    else:
        in_si = noise.noise_density * si_factors(noise.kind)["noise_density"]
        walk = f"a velocity random walk of {60 * in_si:.4g} m/s/sqrt(h)"
    return (
        f"The noise density is {walk}. It is two-sided, as Kalibr takes it. A datasheet that is "
        f"one-sided would give sqrt(2) times as much: {math.sqrt(2) * noise.noise_density:.4g} "
        f"{noise.units['noise_density']}."
    )


def _remarks(noise: SensorNoise) -> list[str]:
    """The paragraphs that follow the table."""
    remarks = [density_remark(noise)]
    if noise.upper_limits:
        remarks.append(
            "The record cannot tell a term marked < from 0, so this is its upper confidence "
            "limit: record for longer to measure it."
        )
    remarks += [f"Warning: {warning}" for warning in noise.warnings]
    return [paragraph(remark) for remark in remarks]


def _digits_for(interval: Interval) -> int:
    """Enough significant digits to tell the ends apart, as a sharp line's frequency needs."""
    width = interval.upper - interval.lower
    if not 0 < width < interval.estimate < math.inf:
        return _DIGITS
    return int(np.clip(math.log10(interval.estimate / width) + 2, _DIGITS, _MOST_DIGITS))


def _datasheet_factors(unit: str, second: float, n_lines: int) -> Float[np.ndarray, " k"]:
    """The factors from the model's units to those of datasheets, in the order of `_as_vector`.

    `second` is one second in the model's unit of time. N is in units of y·√time, and K in y/√time.
    """
    kind, size = UNITS[unit]
    density, bias = (size / UNITS[name][1] for name in _DATASHEET_UNITS[kind])
    walk = bias * math.sqrt(second * _HOUR)
    factors = NoiseTerms(
        noise_density=density / math.sqrt(second),
        allan_minimum=bias,
        allan_minimum_time=1 / second,
        bias_instability=bias,
        correlation_time=1 / second,
        rate_random_walk=walk,
        bias_random_walk=walk,
        lines=(),
    )
    return np.array([*factors[:-1], *Line(frequency=second, rms=1.0, damping=1.0) * n_lines])


def _as_vector(terms: NoiseTerms, wanted: tuple[Line, ...]) -> Float[np.ndarray, " k"]:
    """The terms as a vector, followed by the three fields of the line nearest to each `wanted` one.

    A wanted line that this model has lost gets an rms of 0, and NaN for its other fields.
    """
    # A missing time takes its limit, so that an interval can be open on that side: a floor that
    # never comes is infinitely late, and a bias that has become white noise lasts no time.
    terms = terms._replace(
        allan_minimum_time=np.nan_to_num(terms.allan_minimum_time, nan=math.inf),
        correlation_time=np.nan_to_num(terms.correlation_time, nan=0.0),
    )
    vector = list(terms[:-1])
    for line in wanted:
        distances = [abs(math.log(other.frequency / line.frequency)) for other in terms.lines]
        if min(distances, default=math.inf) < math.log(_SAME_LINE):
            vector += terms.lines[int(np.argmin(distances))]
        else:
            vector += Line(frequency=math.nan, rms=0.0, damping=math.nan)
    return np.array(vector, float)


def _errors_and_ends(
    result: FitResult, finder: TermFinder, terms: NoiseTerms, level: float, progress: bool
) -> Float[np.ndarray, "3 k"]:
    """Three rows, in the model's units: the standard errors, the lower ends and the upper ends."""
    free = jax.device_get(result.free)
    no_answer = np.full_like(_as_vector(terms, terms.lines), np.nan)

    def of_parameters(values: Float[np.ndarray, " p"]) -> Float[np.ndarray, " k"]:
        try:
            return _as_vector(finder(fill(free, values)), terms.lines)
        except (InputError, np.linalg.LinAlgError):  # a profile may try a model that is not stable
            return no_answer

    return term_intervals(result, of_parameters, level, progress)


def _interval(estimate: float, error: float, lower: float, upper: float) -> Interval | None:
    """A term's interval with its note, or None if it is absent wherever the likelihood is high."""
    if not (upper > 0 and lower < math.inf):
        return None
    note = ""
    if lower == 0 or upper == math.inf:
        note = "unresolved"
    elif lower < upper and not lower < estimate < upper:
        note = "at bound"
    return Interval(float(estimate), float(error), float(lower), float(upper), note)


def _vibrations(
    estimates: Float[np.ndarray, " k"], all_intervals: list[Interval | None]
) -> tuple[Vibration, ...]:
    """The vibrations, from the entries of the vector that follow the terms."""
    size = len(Line._fields)
    vibrations = []
    for first in range(0, len(estimates), size):
        pairs = zip(Line._fields, all_intervals[first : first + size], strict=True)
        intervals = {name: interval for name, interval in pairs if interval}
        line = Line(*estimates[first : first + size].tolist())
        vibrations.append(Vibration(*line, intervals))
    return tuple(vibrations)


def _sampling_of(fitted: FitResult | Model, dt: float | None, time_unit: str | None) -> _Sampling:
    """The sampling of a fit's record or, for a model, that which the arguments give."""
    unit = time_unit_named(time_unit)
    if isinstance(fitted, Model):
        if dt is None:
            raise InputError("obs_var is a variance per sample, so give the step too, as dt=.")
        return _Sampling(checked_step(dt), None, _checked_time_unit(unit))
    require_estimate(fitted)
    records = jax.device_get(as_list(fitted.series))
    if dt is not None:
        raise InputError("A fit has the step of its record: leave out dt=, or pass its model.")
    if any(record.yerr is not None for record in records):
        raise InputError("Given errors hide a part of the white noise: fit without them.")
    if unit and unit_of(records[0]) not in (None, unit):
        raise InputError(f"The series is in {unit_of(records[0])}: leave out time_unit=.")
    unit = _checked_time_unit(unit or unit_of(records[0]))

    longest = max(records, key=lambda record: len(record.y))
    warnings = []
    bursts = find_bursts(longest.t, seconds_in(unit))
    if bursts:
        remedy = f"fit Series(y, dt={bursts.step:.6g}), or give --dt in place of --time"
        warnings.append(bursts.describe(remedy))
    if int(fitted.status) == Status.NOT_CONVERGED:
        warnings.append(fitted.message)
    span = max(float(np.ptp(record.t)) for record in records)
    return _Sampling(_step_of(records, unit), span, unit, tuple(warnings))


def _step_of(records: list[Series], time_unit: str) -> float:
    """The mean step of all the series, weighted by their lengths.

    It is the mean and not the median because white noise of variance v per sample has the density v
    times the mean step.
    """
    records = [record for record in records if np.ptp(record.t) > 0]
    steps = [
        mean_step(record.t, seconds_in(time_unit)) if record.dt is None else float(record.dt)
        for record in records
    ]
    if not steps:
        raise InputError("No series has samples at two times, so there is no sample rate.")
    return float(np.average(steps, weights=[len(record.y) for record in records]))


def _checked_time_unit(unit: str | None) -> str:
    unit = unit or "seconds"
    if unit not in NANOSECONDS_IN:
        raise InputError(f"time_unit must be a unit of time, such as seconds, not {unit!r}.")
    return unit
