"""`jaxsde validate`: how well a saved model predicts the series in a file."""

import argparse
import dataclasses

import numpy as np

from jaxsde._cli import scores, tables
from jaxsde._cli.input import add_input_arguments
from jaxsde._cli.options import whole_number
from jaxsde._models.series import as_list
from jaxsde._reading import Reading
from jaxsde._reports.text import printable
from jaxsde._trust.holdout.validation import Validation, validate, validation_text


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("model", metavar="MODEL", help="a file written by jaxsde fit --save")
    tables.add_own_argument(parser)
    parser.add_argument(
        "--horizon",
        metavar="N",
        type=whole_number(1, tables.MAX_ROWS),
        help="predict N rows ahead (default: simulate from the inputs alone)",
    )
    add_input_arguments(parser)
    scores.add_output_arguments(parser, "each sample with its prediction and its error")


def run(arguments: argparse.Namespace) -> int:
    saved, reading, series_list = scores.saved_model_and_series(arguments)
    result = validate(saved.model, series_list, arguments.horizon)
    fields = {name: np.ravel(getattr(result, name)) for name in ("fit", "rmse", "count")}
    checks = list(map(dataclasses.asdict, result.checks))
    scores.report(
        result,
        validation_text(result, list(map(printable, reading.value_columns))),
        {"horizon": result.horizon, **fields, "checks": checks},
        lambda: _columns(result, reading, arguments),
        reading,
        arguments,
    )
    return 0


def _columns(
    result: Validation, reading: Reading, arguments: argparse.Namespace
) -> list[tables.Column]:
    """The table of --output, with a row for each of the file's."""
    records = as_list(result.series)
    t = np.concatenate([record.t for record in records])
    series_index = np.repeat(np.arange(len(records)), [len(record.y) for record in records])
    columns = scores.label_columns(reading, arguments, series_index)
    columns.append((reading.time_column or "time", tables.times_shown(t, reading)))
    y, predictions, errors = (
        np.concatenate(arrays).reshape(len(t), -1)
        for arrays in ([record.y for record in records], result.predictions, result.errors)
    )
    for j, name in enumerate(reading.value_columns):
        prefix = f"{name}_" * (len(reading.value_columns) > 1)
        columns.append((name, y[:, j]))
        columns += [(f"{prefix}prediction", predictions[:, j]), (f"{prefix}error", errors[:, j])]
    return columns
