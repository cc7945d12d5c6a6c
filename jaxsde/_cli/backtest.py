"""`jaxsde backtest`: forecasts from rolling origins in a file, by a named model or a saved one."""

import argparse
import os

import jax
import numpy as np

from jaxsde._cli import idle, scores, tables
from jaxsde._cli.input import add_input_arguments, read_input, tell_how_read
from jaxsde._cli.model_names import Columns
from jaxsde._cli.modelling import add_fitting_arguments, named_method, named_model, suited_method
from jaxsde._cli.options import whole_number
from jaxsde._cli.terminal import add_progress_arguments, shows_progress
from jaxsde._errors import InputError
from jaxsde._models.free import has_free
from jaxsde._models.model import Model
from jaxsde._models.series import Series, as_list
from jaxsde._reading import Reading
from jaxsde._reports.text import printable
from jaxsde._trust.holdout.backtesting import (
    Backtest,
    BacktestOptions,
    FittedModel,
    backtest_of,
    backtest_text,
)
from jaxsde._trust.holdout.samples import values_of

_SCORES = "rmse", "bias", "naive_rmse", "coverage", "coverage_error", "count"
_PARAMETER_FLAGS = "--fix", "--free", "--start", "--correlated-noise"
_FITTING_FLAGS = "--refit", "--method", "--starts", "--seed"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "model",
        metavar="MODEL",
        help="a model to fit to the earlier rows, as in jaxsde fit --model, such as trend+ou; or "
        "a file written by jaxsde fit --save",
    )
    tables.add_own_argument(parser)
    add_input_arguments(parser)
    group = parser.add_argument_group("forecasting")
    for flag, default, purpose in (
        ("--horizon", 1, "forecast 1 to N rows ahead (default: 1)"),
        ("--initial", None, "the rows that the first forecast sees (default: half)"),
        ("--stride", 1, "the rows from each origin to the next (default: 1)"),
        ("--refit", None, "fit again after every N origins (default: fit once)"),
    ):
        count = whole_number(1, tables.MAX_ROWS)
        group.add_argument(flag, metavar="N", type=count, default=default, help=purpose)
    group.add_argument(
        "--level",
        metavar="SHARE",
        type=float,
        default=0.95,
        help="the share of the samples that a band should hold (default: 0.95)",
    )
    add_fitting_arguments(parser.add_argument_group("fitting"))
    add_progress_arguments(scores.add_output_arguments(parser, "every forecast with its error"))


def run(arguments: argparse.Namespace) -> int:
    is_saved = arguments.model.lower().endswith(".json") or (
        os.path.isfile(arguments.model) and not arguments.model.lower().endswith(".py")
    )
    given, reading, records = _saved(arguments) if is_saved else _named(arguments)
    method = None
    key = None
    if isinstance(given, FittedModel):
        _refuse_flags(arguments, _FITTING_FLAGS, "this one has its values")
    else:
        method = suited_method(arguments, named_method(arguments), given)
        key = jax.random.key(arguments.seed)
        idle.check_seed(arguments)
    counts = arguments.horizon, arguments.initial, arguments.stride, arguments.refit
    options = BacktestOptions(*counts, arguments.level, method, key, shows_progress(arguments))
    result = backtest_of(given, records, options)
    fields = {name: getattr(result, name).reshape(arguments.horizon, -1).T for name in _SCORES}
    scores.report(
        result,
        backtest_text(result, list(map(printable, reading.value_columns))),
        {"horizon": arguments.horizon, "level": result.level, "n_origins": len(result.origins)}
        | fields,
        lambda: _columns(result, reading, arguments),
        reading,
        arguments,
    )
    return 0


def _saved(arguments: argparse.Namespace) -> tuple[Model | FittedModel, Reading, list[Series]]:
    """The saved model that MODEL names, and the file's series."""
    _refuse_flags(arguments, _PARAMETER_FLAGS, "this one is saved")
    return scores.saved_model_and_series(arguments)


def _named(arguments: argparse.Namespace) -> tuple[Model | FittedModel, Reading, list[Series]]:
    """The model that MODEL and the flags describe, and the file's series."""
    if arguments.model.lower() == "auto":
        raise InputError("A backtest takes one model: name the one that jaxsde fit has chosen.")
    idle.warn_if_given(arguments, "--own", "without a saved model")
    reading = read_input(arguments)
    model = named_model(arguments, Columns(len(reading.value_columns), len(reading.input_columns)))
    scores.check_paths(arguments, [])
    tell_how_read(reading)
    return model if has_free(model) else FittedModel(model, None), reading, as_list(reading.series)


def _refuse_flags(arguments: argparse.Namespace, flags: tuple[str, ...], cause: str) -> None:
    for word in arguments.words:
        if (flag := word.partition("=")[0]) in flags:
            raise InputError(
                f"{flag} is for a model that is to be fitted, but {cause}: leave it out, or name "
                "a model such as trend+ou."
            )


def _columns(
    result: Backtest, reading: Reading, arguments: argparse.Namespace
) -> list[tables.Column]:
    """The table of --output, with a row for each origin and each step ahead within its series."""
    records = as_list(result.series)
    lengths = np.array([len(record.y) for record in records])
    ahead = np.arange(1, arguments.horizon + 1)
    is_within = result.origins[:, None] + ahead[None] < lengths[result.series_index, None]
    places, lags = np.nonzero(is_within)
    series_index = result.series_index[places]
    # The rows of the origins, with all the series joined end to end.
    rows = result.origins[places] + (np.cumsum(lengths) - lengths)[series_index]
    t = np.concatenate([record.t for record in records])
    y = np.concatenate([values_of(record) for record in records])[rows + lags + 1]
    columns = scores.label_columns(reading, arguments, series_index)
    columns += [("origin", tables.times_shown(t[rows], reading)), ("ahead", lags + 1)]
    columns.append((reading.time_column or "time", tables.times_shown(t[rows + lags + 1], reading)))
    arrays = {"forecast": result.forecasts, "sd": result.sd, "error": result.errors}
    for j, name in enumerate(reading.value_columns):
        prefix = f"{name}_" * (len(reading.value_columns) > 1)
        columns.append((name, y[:, j]))
        for heading, values in arrays.items():
            columns.append((prefix + heading, values[is_within].reshape(y.shape)[:, j]))
    return columns
