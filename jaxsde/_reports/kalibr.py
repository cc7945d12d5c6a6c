"""A sensor's noise in the form of Kalibr's imu.yaml."""

import re

from jaxsde._errors import InputError
from jaxsde._reports.sensors import ACCELEROMETER, GYROSCOPE, SensorNoise, in_si
from jaxsde._saving.atomic import FilePath, write_atomically

FORMAT_VERSION = 1
_KEYS = {
    ACCELEROMETER: {"noise_density": "m/s^2/sqrt(Hz)", "random_walk": "m/s^3/sqrt(Hz)"},
    GYROSCOPE: {"noise_density": "rad/s/sqrt(Hz)", "random_walk": "rad/s^2/sqrt(Hz)"},
}


def save_kalibr(path: FilePath, *axes: SensorNoise, rostopic: str = "/imu0") -> None:
    """Write Kalibr's imu.yaml, from the `sensor_noise` of one or more axes.

    Each kind of sensor gets the largest `noise_density` and `bias_random_walk` of its axes. The
    keys of a kind that has no axis are commented out, for you to fill in.

    Examples:
        >>> gyro = jaxsde.RandomWalk(psd=1e-10, obs_var=1e-4)
        >>> jaxsde.save_kalibr("imu.yaml", jaxsde.sensor_noise(gyro, "rad/s", dt=0.01))
        >>> import pathlib
        >>> "gyroscope_noise_density: 1.000000e-03" in pathlib.Path("imu.yaml").read_text()
        True
    """
    if not axes or not all(isinstance(axis, SensorNoise) for axis in axes):
        raise InputError("Give the path, and then what sensor_noise returns for each axis.")
    if not isinstance(rostopic, str) or not re.fullmatch(r"[\w/~]+", rostopic, re.ASCII):
        raise InputError(f"rostopic must be a name like /imu0, not {rostopic!r:.40}.")
    rates = [axis.sample_rate for axis in axes]
    if max(rates) > 1.01 * min(rates):
        raise InputError("Kalibr takes one rate, but these axes differ: fit records of one rate.")
    lines = [
        f"# jaxsde-kalibr, format_version {FORMAT_VERSION}",
        "# From a sensor at rest. Motion and changes of temperature add to these.",
    ]
    for kind, keys in _KEYS.items():
        own = [in_si(axis) for axis in axes if axis.kind == kind]
        if not own:
            lines.append(f"# No {kind} was measured. Kalibr needs both of these:")
            lines += [f"# {kind}_{key}:  # {unit}" for key, unit in keys.items()]
            continue
        lines.append(f"# The largest of {len(own)} axes:" if own[1:] else "# From one axis:")
        for (key, unit), values in zip(keys.items(), zip(*own, strict=True), strict=True):
            if not (positive := [value for value in values if value > 0]):
                raise InputError(
                    f"Kalibr needs a positive {kind}_{key}, which this model lacks: fit white "
                    "noise and a slow part, such as OU() + OU(), to a long record."
                )
            # YAML 1.1 reads a number with no point, such as 1e-05, as text.
            lines.append(f"{kind}_{key}: {max(positive):.6e}  # {unit}")
    lines += [f'rostopic: "{rostopic}"', f"update_rate: {rates[0]:.6f}  # Hz"]
    write_atomically(path, "\n".join(lines) + "\n")
