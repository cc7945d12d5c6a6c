"""`jaxsde predict`: the signal at any times, from a saved model and the series in a file."""

import argparse
from typing import Any

import jax
import numpy as np

from jaxsde._cli import own, tables
from jaxsde._cli.calendar_steps import following_months
from jaxsde._cli.input import add_input_arguments, input_files, read_input
from jaxsde._cli.model_names import Columns
from jaxsde._cli.modelling import require_columns
from jaxsde._cli.saved import series_for
from jaxsde._cli.terminal import tell, warn
from jaxsde._core.prediction import Prediction
from jaxsde._errors import InputError
from jaxsde._models.extent import with_record_settings
from jaxsde._models.linear import System
from jaxsde._models.linearisation import linearisation_of, roles_of
from jaxsde._models.model import Model
from jaxsde._models.series import Series, as_list
from jaxsde._numerics.compiled import compiled
from jaxsde._reading import Reading, parse_times
from jaxsde._reports.findings import typical_step
from jaxsde._saving.atomic import check_outputs, csv_text
from jaxsde._trust.forecasts import Predictions, with_parameter_uncertainty
from jaxsde._trust.quadrature import Quadrature
from jaxsde._verbs.prediction import predictions_in_each

_linearisation_of = compiled(linearisation_of)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    tables.add_table_arguments(parser, "--steps", "forecast this many steps past the last row")
    parser.add_argument(
        "--every",
        metavar="STEP",
        type=tables.positive_number,
        help="the step of --steps (default: calendar months if the dates keep to them, or else "
        "the file's median step; for bursts, its mean)",
    )
    parser.add_argument(
        "--parts", action="store_true", help="add each part of a sum, with its sd, and the mean"
    )
    add_input_arguments(parser)
    parser.epilog = "With neither --steps nor --at, it smooths the file's own rows and fills gaps."


def run(arguments: argparse.Namespace) -> int:
    """Write a table of the predicted mean and standard deviation of each output at each time."""
    if arguments.every and not arguments.steps:
        raise InputError("--every is the step of a forecast: give --steps too.")
    saved, rule = tables.load_fit(arguments.model, arguments.own)
    check_outputs([arguments.output], [arguments.model, *input_files(arguments), *own.files()])
    reading = read_input(arguments, saved.time_unit)
    series_list = series_for(saved, reading, arguments)
    system = jax.device_get(_linearisation_of(with_record_settings(saved.model, series_list)))
    _check_columns(system, reading, arguments)
    times = _times(reading, arguments)
    signal, parts = predictions_in_each(saved.model, series_list, times, arguments.parts)
    columns = [(reading.time_column or "time", tables.times_shown(np.concatenate(times), reading))]
    if reading.labels:
        labels = np.repeat(list(map(csv_text, reading.labels)), list(map(len, times)))
        columns.insert(0, ("/".join(arguments.group), labels))
    for j, name in enumerate(reading.value_columns):
        prefix = f"{name}_" * (system.n_outputs > 1)
        mean, variance = _moments_of_output(signal, j)
        columns += [(name, mean), (f"{prefix}sd", np.sqrt(variance))]
        if roles_of(saved.model).measurement is None:
            columns.append((f"{prefix}measurement_sd", np.sqrt(variance + system.obs_var[j])))
        for place, (part, prediction) in enumerate(parts.items(), 1):
            mean, variance = _moments_of_output(prediction, j)
            columns.append((prefix + part, mean))
            if place < len(parts):  # the last part is the model's mean, which gets no sd
                columns.append((f"{prefix}{part}_sd", np.sqrt(variance)))
    if rule is not None:
        columns += _total_columns(saved.model, rule, series_list, times, reading, arguments.parts)
    tables.write_table(columns, arguments.output)
    return 0


def _total_columns(
    fitted: Model,
    rule: Quadrature,
    series_list: list[Series],
    times: list[np.ndarray],
    reading: Reading,
    by_part: bool,
) -> list[tables.Column]:
    """Each standard deviation once more, with the uncertainty of the parameters.

    They come last, so that the other columns are in the same places for any saved model.
    """
    has_noise = roles_of(fitted).measurement is None

    def predicted(model: Model) -> Predictions:
        """The signal, and the other predictions by the names of their columns."""
        signal, parts = predictions_in_each(model, series_list, times, by_part)
        others = {f"{name}_total_sd": part for name, part in parts.items()}
        if not has_noise:
            return signal, others
        noise = jax.device_get(_linearisation_of(model)).obs_var
        cov = signal.cov + (noise if signal.cov.ndim == 1 else np.diag(noise)[None])
        return signal, {"total_measurement_sd": Prediction(signal.mean, cov), **others}

    if rule.doubt:
        warn(f"The model comes from a doubtful fit. {rule.doubt}")
    signal, others = with_parameter_uncertainty(predicted, fitted, rule)
    if np.isinf(signal.cov).any():
        warn("A total_sd of inf means that the data leave the signal open at that time.")
    columns = []
    for j, name in enumerate(reading.value_columns):
        prefix = f"{name}_" * (len(reading.value_columns) > 1)
        for heading, prediction in {"total_sd": signal, **others}.items():
            columns.append((prefix + heading, np.sqrt(_moments_of_output(prediction, j)[1])))
    return columns


def _moments_of_output(prediction: Prediction, j: int) -> tuple[Any, Any]:
    """The mean and the variance of output `j` at each time."""
    if prediction.mean.ndim == 1:
        return prediction.mean, prediction.cov
    return prediction.mean[:, j], np.maximum(prediction.cov[:, j, j], 0)


def _check_columns(system: System, reading: Reading, arguments: argparse.Namespace) -> None:
    """Refuse columns that do not suit the model, and new times for a model that needs inputs."""
    require_columns(system, Columns(len(reading.value_columns), len(reading.input_columns)))
    if system.n_inputs and (arguments.steps or arguments.at):
        raise InputError(
            "The inputs at those times are unknown: add rows to the file that have the inputs "
            "and no value, and leave out --steps and --at."
        )


def _times(reading: Reading, arguments: argparse.Namespace) -> list[np.ndarray]:
    """The times at which to predict each series: those of --at or --steps, or else its own."""
    series_list = as_list(reading.series)
    known = [np.asarray(series.t) for series in series_list]
    if arguments.at:
        axis = {"time_unit": reading.time_unit, "time_origin": reading.time_origin}
        return [parse_times(arguments.at, **axis, timezone=arguments.timezone)] * len(series_list)
    if not arguments.steps:
        return known
    step = arguments.every
    monthly = not step and following_months(known, reading, arguments.timezone, arguments.steps)
    if monthly:
        times, months = monthly
        tell(f"The forecast steps by {months} calendar month{'s' * (months > 1)}; see --every.")
        return times
    is_uneven = any(series.dt is None for series in series_list)
    if not step:
        if all(series.dt is None for series in series_list) and not any(map(np.ptp, known)):
            raise InputError("The file has only one time, and so no step: give --every.")
        step, kind = typical_step(series_list)
        if is_uneven:
            tell(f"The steps differ, so the forecast takes their {kind}, {step:g}; see --every.")
    return [t[-1] + step * np.arange(1, arguments.steps + 1) for t in known]
