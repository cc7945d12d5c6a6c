"""`jaxsde predict`: the signal at any times, from a saved model and the series in a file."""

import argparse

import jax
import numpy as np

from jaxsde._cli import own, tables
from jaxsde._cli.input import add_input_arguments, input_files, read_input, tell_how_read
from jaxsde._cli.terminal import tell, warn
from jaxsde._core.prediction import predictions
from jaxsde._errors import InputError
from jaxsde._models.entries import parts_of
from jaxsde._models.extent import shape_of_system, suited
from jaxsde._models.linear import system_of
from jaxsde._models.series import Series
from jaxsde._numerics.compiled import compiled
from jaxsde._reading import Reading, parse_times
from jaxsde._reports.findings import typical_step
from jaxsde._saving.atomic import check_outputs
from jaxsde._saving.models import Saved

_system_of = compiled(system_of)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    tables.add_table_arguments(parser, "--steps", "forecast this many steps past the last row")
    parser.add_argument(
        "--every",
        metavar="STEP",
        type=tables.positive_number,
        help="the step of --steps (default: the file's median step; for bursts, its mean)",
    )
    parser.add_argument(
        "--parts", action="store_true", help="add each part of a sum, with its sd, and the mean"
    )
    add_input_arguments(parser)
    parser.epilog = "With neither --steps nor --at, it smooths the file's own rows and fills gaps."


def run(arguments: argparse.Namespace) -> int:
    if arguments.every and not arguments.steps:
        raise InputError("--every is the step of a forecast: give --steps too.")
    saved = tables.load(arguments.model, arguments.own)
    check_outputs([arguments.output], [arguments.model, *input_files(arguments), *own.files()])
    reading = read_input(arguments, saved.time_unit)
    _check_units(saved, reading, arguments)
    tell_how_read(reading)
    if saved.time_unit and not reading.time_unit:
        warn(f"The model is in {saved.time_unit}, so the file's times are taken to be too.")
    if reading.time_unit and not saved.time_unit:
        warn(f"The model names no unit of time, so it is taken to be in {reading.time_unit}.")

    series = _series(saved, reading)
    noise = np.asarray(_system_of(suited(saved.model, series)).obs_var)
    if len(noise) > 1:
        raise InputError("This model has several outputs: use jaxsde.predict in Python.")
    t = _times(reading, arguments)
    time_columns = _time_columns(t, reading)
    signal, parts = predictions(saved.model, series, t, by_part=arguments.parts)
    signal = jax.device_get(signal)
    columns = [
        (reading.value_column, signal.mean),
        ("sd", np.sqrt(signal.cov)),
        ("measurement_sd", np.sqrt(signal.cov + noise[0])),
    ]
    for place, (name, part) in enumerate(parts.items(), 1):
        columns.append((name, np.asarray(part.mean)))
        if place < len(parts):  # the last is the mean
            columns.append((f"{name}_sd", np.sqrt(np.asarray(part.cov))))
    tables.write_table(time_columns + columns, arguments.output)
    return 0


def _series(saved: Saved, reading: Reading) -> Series:
    """Trends, seasons and steps need the file's time 0 to be tied to the fitted record's."""
    timed = [part for part in parts_of(saved.model).values() if shape_of_system(part).signals]
    if not timed:
        return reading.series
    if reading.time_origin is None:
        if saved.time_origin:
            warn(
                f"The file has no dates, so its times are taken to count from {saved.time_origin}."
            )
        return tables.on_saved_axis(reading.series, saved)
    is_dated = all(vars(part).get("epoch") or vars(part).get("in_days") for part in timed)
    if not (saved.time_origin or is_dated):
        raise InputError(
            "The file has dates, but the model's trends, seasons and steps are at plain times: "
            "give the file the times of the fitted record, or fit again with dates."
        )
    return reading.series


def _check_units(saved: Saved, reading: Reading, arguments: argparse.Namespace) -> None:
    """Rates in one unit with times in another would give a wrong answer that looks right."""
    if saved.time_unit and reading.time_unit and saved.time_unit != reading.time_unit:
        raise InputError(
            f"The model is in {saved.time_unit} but the file's times are in {reading.time_unit}: "
            "convert the times, or fit the model again in their unit."
        )
    if reading.time_origin and not (saved.time_unit or arguments.time_unit):
        raise InputError(
            "The file has dates, but the model names no unit of time: give it as --time-unit."
        )
    if reading.time_column is None and arguments.dt is None and saved.dt not in (None, 1):
        raise InputError(
            f"The file has no times: give its step as --dt (the model was fitted at {saved.dt:g})."
        )


def _times(reading: Reading, arguments: argparse.Namespace) -> np.ndarray:
    known = np.asarray(reading.series.t)
    if arguments.at:
        return parse_times(
            arguments.at,
            time_unit=reading.time_unit,
            time_origin=reading.time_origin,
            timezone=arguments.timezone,
        )
    if not arguments.steps:
        return known
    if not arguments.every and reading.series.dt is None and known[0] == known[-1]:
        raise InputError("The file has only one time, and so no step: give --every.")
    step = arguments.every
    if not step:
        step, kind = typical_step(reading.series)
        if reading.series.dt is None:
            tell(f"The steps differ, so the forecast takes their {kind}, {step:g}; see --every.")
    return known[-1] + step * np.arange(1, arguments.steps + 1)


def _time_columns(t: np.ndarray, reading: Reading) -> list[tables.Column]:
    name = reading.time_column or "time"
    if reading.time_origin is None or reading.time_unit is None:
        return [(name, tables.tidied(t))]
    return [(name, tables.dates_at(t, reading.time_unit, reading.time_origin))]
