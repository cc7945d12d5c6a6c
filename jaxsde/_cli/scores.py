"""The flags and the output that `jaxsde validate` and `jaxsde backtest` share."""

import argparse
import functools
import json
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsde._cli import own, tables
from jaxsde._cli.input import input_files, read_input
from jaxsde._cli.keeping import write_or_rescue
from jaxsde._cli.model_names import Columns
from jaxsde._cli.modelling import require_columns
from jaxsde._cli.saved import series_for
from jaxsde._cli.terminal import show
from jaxsde._models.extent import shape_of_system
from jaxsde._models.series import Series, as_list
from jaxsde._reading import Reading
from jaxsde._reports.findings import strict_json
from jaxsde._reports.plots import image_format, plot, save_figure
from jaxsde._saving.atomic import check_outputs, csv_text
from jaxsde._trust.holdout.backtesting import Backtest, FittedModel
from jaxsde._trust.holdout.validation import Validation

FORMAT_VERSION = 1  # of the JSON objects


def add_output_arguments(parser: argparse.ArgumentParser, rows: str) -> Any:
    """Add --json, --plot and --output, and return their group. `rows` says what the CSV holds."""
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print one JSON object, not the table")
    group.add_argument("--plot", metavar="FILE", help="write a picture: png, pdf or svg")
    group.add_argument("--output", metavar="FILE", help=f"write {rows} as CSV")
    return group


def check_paths(arguments: argparse.Namespace, inputs: Sequence[str]) -> None:
    """Refuse outputs that cannot be written, or that are FILE, the user's code or `inputs`."""
    if arguments.plot:
        image_format(arguments.plot)
    sources = [*inputs, *input_files(arguments), *own.files()]
    check_outputs([arguments.output, arguments.plot], sources)


def saved_model_and_series(
    arguments: argparse.Namespace,
) -> tuple[FittedModel, Reading, list[Series]]:
    """Load MODEL, and read FILE onto its time axis."""
    saved, quadrature = tables.load_fit(arguments.model, arguments.own)
    check_paths(arguments, [arguments.model])
    reading = read_input(arguments, saved.time_unit)
    series_list = series_for(saved, reading, arguments)
    columns = Columns(len(reading.value_columns), len(reading.input_columns))
    require_columns(shape_of_system(saved.model), columns)
    return FittedModel(saved.model, quadrature), reading, series_list


def label_columns(
    reading: Reading, arguments: argparse.Namespace, series_index: np.ndarray
) -> list[tables.Column]:
    """The column of the groups' labels, if the file has groups."""
    labels = np.array(list(map(csv_text, reading.labels)))
    return [("/".join(arguments.group), labels[series_index])] if reading.labels else []


def report(
    result: Validation | Backtest,
    text: str,
    fields: dict[str, Any],
    columns: Callable[[], list[tables.Column]],
    reading: Reading,
    arguments: argparse.Namespace,
) -> None:
    """Print the `text` or the JSON `fields`, and write the files that the flags ask for."""
    if arguments.json:
        head = {"format_version": FORMAT_VERSION, "outputs": reading.value_columns}
        document = head | fields | {"message": result.message}
        text = json.dumps(strict_json(document), indent=2, allow_nan=False)
    show(f"{text}\n")
    if arguments.output:
        tables.write_table(columns(), arguments.output)
    if arguments.plot:
        longest = np.argmax([np.isfinite(series.y).sum() for series in as_list(result.series)])
        figure = plot(
            result,
            index=int(longest),
            time_label=tables.time_label(reading),
            value_label=reading.value_columns,
        )
        write_or_rescue(arguments.plot, functools.partial(save_figure, figure))
