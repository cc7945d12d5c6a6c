"""A sensor's noise in the form of Kalibr's imu.yaml.

Kalibr models each sensor as white noise plus a bias that is a random walk. It takes the N and the K
of `sensor_terms.py` in SI units, with one pair for all the axes of a sensor.
"""

import re
import textwrap

from jaxsde._errors import InputError
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._reports.sensors import ACCELEROMETER, GYROSCOPE, UPPER_LIMIT, SensorNoise, si_factors
from jaxsde._saving.atomic import FilePath, write_atomically

FORMAT_VERSION = 1
# The end of each of Kalibr's keys, and the term of `SensorNoise` that it takes.
_TERMS = {"noise_density": "noise_density", "random_walk": "bias_random_walk"}
# The SI unit of each key, for each kind of sensor.
_KEYS = {
    ACCELEROMETER: {"noise_density": "m/s^2/sqrt(Hz)", "random_walk": "m/s^3/sqrt(Hz)"},
    GYROSCOPE: {"noise_density": "rad/s/sqrt(Hz)", "random_walk": "rad/s^2/sqrt(Hz)"},
}
# The file has one rate, so the axes' rates must agree within this factor. It is empirical.
_SAME_RATE = 1.01
_COMMENT_WIDTH = 98  # 100 columns, less the "# "


@prefers_cpu
def save_kalibr(path: FilePath, *axes: SensorNoise, rostopic: str = "/imu0") -> None:
    """Write Kalibr's imu.yaml, from the `sensor_noise` of one or more axes.

    Each kind of sensor gets the largest `noise_density` and `bias_random_walk` of its axes. The
    keys of a kind that has no axis are commented out, for you to fill in. Comments give the
    intervals, mark a value that is only an upper confidence limit, and list vibration lines.

    Examples:
        >>> gyro = jaxsde.RandomWalk(psd=1e-10, obs_var=1e-4)
        >>> jaxsde.save_kalibr("imu.yaml", jaxsde.sensor_noise(gyro, "rad/s", dt=0.01))
        >>> import pathlib
        >>> "gyroscope_noise_density: 1.000000e-03" in pathlib.Path("imu.yaml").read_text()
        True
    """
    if not axes or not all(isinstance(axis, SensorNoise) for axis in axes):
        raise InputError("Give the path, and then what sensor_noise returns for each axis.")
    check_rostopic(rostopic)
    rates = [axis.sample_rate for axis in axes]
    if max(rates) > _SAME_RATE * min(rates):
        raise InputError("Kalibr takes one rate, but these axes differ: fit records of one rate.")
    lines = [
        f"# jaxsde-kalibr, format_version {FORMAT_VERSION}",
        "# From a sensor at rest. Motion and changes of temperature add to these.",
        "# Densities are two-sided. A one-sided datasheet gives sqrt(2) times as much.",
    ]
    for warning in dict.fromkeys(warning for axis in axes for warning in axis.warnings):
        lines += [f"# {line}" for line in textwrap.wrap(f"Warning: {warning}", _COMMENT_WIDTH)]
    for kind in _KEYS:
        lines += _section(kind, [axis for axis in axes if axis.kind == kind])
    lines += [f'rostopic: "{rostopic}"', f"update_rate: {rates[0]:.6f}  # Hz"]
    write_atomically(path, "\n".join(lines) + "\n")


def check_rostopic(rostopic: str) -> None:
    """Refuse anything but a plain topic name, as it is written into the YAML without escaping."""
    if not isinstance(rostopic, str) or not re.fullmatch(r"[\w/~]+", rostopic, re.ASCII):
        raise InputError(f"rostopic must be a name like /imu0, not {rostopic!r:.40}.")


def _section(kind: str, axes: list[SensorNoise]) -> list[str]:
    """The lines for one kind of sensor, whose keys are commented out if it has no axis."""
    if not axes:
        blanks = [f"# {kind}_{key}:  # {unit}" for key, unit in _KEYS[kind].items()]
        return [f"# No {kind} was measured. Kalibr needs both of these:", *blanks]
    lines = [f"# The largest of {len(axes)} axes:" if axes[1:] else "# From one axis:"]
    lines += [_entry(kind, key, axes) for key in _KEYS[kind]]
    for number, axis in enumerate(axes, 1):
        lines += [
            f"# Left out: a vibration of axis {number} at {line.frequency:.5g} Hz, "
            f"of {line.rms:.3g} {axis.unit} rms."
            for line in axis.vibrations
        ]
    return lines


def _entry(kind: str, key: str, axes: list[SensorNoise]) -> str:
    """The line for one key: the largest value among the axes, with its unit and its interval."""
    term = _TERMS[key]
    axes = [axis for axis in axes if getattr(axis, term) > 0]
    if not axes:
        raise InputError(
            f"Kalibr needs a positive {kind}_{key}, which this model lacks: fit white "
            "noise and a slow part, such as OU() + RandomWalk(), or use jaxsde imu."
        )
    largest = max(axes, key=lambda axis: getattr(axis, term))
    factor = si_factors(kind)[term]
    remark = _KEYS[kind][key]
    level = f"{100 * largest.level:g}%"
    interval = largest.intervals.get(term)
    if interval and interval.note == UPPER_LIMIT:
        remark += f"; the upper limit of a {level} interval that reaches 0, not an estimate"
    elif interval:
        remark += (
            f"; {level} interval {factor * interval.lower:.3e} to {factor * interval.upper:.3e}"
        )
        remark += f", {interval.note}" if interval.note else ""
    # YAML 1.1 reads a number with no point, such as 1e-05, as text.
    return f"{kind}_{key}: {factor * getattr(largest, term):.6e}  # {remark}"
