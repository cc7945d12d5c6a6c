"""The flags of `jaxsde fit` for a gyro or an accelerometer."""

import argparse
import dataclasses
from typing import Any

from jaxsde._cli.terminal import tell, warn
from jaxsde._errors import InputError
from jaxsde._estimate.result import FitResult
from jaxsde._reading import Reading
from jaxsde._reports.kalibr import save_kalibr
from jaxsde._reports.sensors import (
    ACCELEROMETER,
    GYROSCOPE,
    UNITS,
    SensorNoise,
    sensor_noise,
    sensor_unit,
)


def add_arguments(group: Any) -> None:
    group.add_argument(
        "--sensor",
        metavar="UNIT",
        help=f"add the noise terms of a datasheet, for values in {', '.join(UNITS)}",
    )
    group.add_argument("--kalibr", metavar="FILE", help="with --sensor, write Kalibr's imu.yaml")


def check(arguments: argparse.Namespace, reading: Reading) -> None:
    """Before the fit, which may be long."""
    if arguments.sensor is None:
        if arguments.kalibr:
            raise InputError("--kalibr needs the unit of the values: give it like --sensor deg/s.")
        return
    sensor_unit(arguments.sensor)
    if reading.time_column is None and arguments.dt is None:
        raise InputError("--sensor needs the time between samples: give it in seconds as --dt.")
    if len(reading.value_columns) > 1:
        raise InputError("--sensor takes one axis at a time: give one --value.")
    if reading.error_column:
        raise InputError("Given errors hide a part of the white noise: leave out --error.")
    if not reading.time_unit:
        tell("For --sensor the times are taken to be in seconds; see --time-unit.")


def measured(
    result: FitResult, reading: Reading, arguments: argparse.Namespace
) -> SensorNoise | None:
    if arguments.sensor is None:
        return None
    return sensor_noise(result, arguments.sensor, time_unit=reading.time_unit)


def write(noise: SensorNoise, path: str) -> None:
    save_kalibr(path, noise)
    other = ACCELEROMETER if noise.kind == GYROSCOPE else GYROSCOPE
    warn(f"Kalibr needs the {other} too: fill in its two lines in {path!r}.")


def to_json(noise: SensorNoise) -> dict[str, Any]:
    return dataclasses.asdict(noise) | {"units": noise.units}
