"""`jaxsde simulate`: an exact draw from a saved model, as a file that `jaxsde fit` reads."""

import argparse
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxsde._cli import own, tables
from jaxsde._cli.input import add_input_arguments, input_files, read_input
from jaxsde._cli.model_names import Columns, shape_when_fitted
from jaxsde._cli.modelling import require_columns
from jaxsde._cli.options import MAX_SEED, whole_number
from jaxsde._cli.saved import series_for
from jaxsde._cli.terminal import tell
from jaxsde._errors import InputError
from jaxsde._models.extent import shape_of_system, with_record_settings
from jaxsde._models.series import Series
from jaxsde._reading import parse_times
from jaxsde._saving.atomic import check_outputs
from jaxsde._saving.models import Saved
from jaxsde._verbs.simulation import drawn_on, sampling_plan

DEFAULT_SAMPLES = 1000
# A FILE gives only times, gaps and inputs, so most of the flags for reading one are not offered.
_NOT_OFFERED = (
    *("example", "error", "group", "where", "dt", "missing", "time_unit", "date_order"),
    *("decimal", "encoding", "timezone", "sheet"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    tables.add_table_arguments(parser, "--n", f"how many samples (default: {DEFAULT_SAMPLES})")
    add_input_arguments(parser, _NOT_OFFERED)
    parser.set_defaults(missing=[])
    parser.add_argument(
        "--dt",
        metavar="STEP",
        type=tables.positive_number,
        help="the step, in the model's unit of time (default: that of the fitted record)",
    )
    parser.add_argument(
        "--seed", metavar="N", type=whole_number(0, MAX_SEED), default=0, help="(default: 0)"
    )


def run(arguments: argparse.Namespace) -> int:
    saved = tables.load(arguments.model, arguments.own)
    if arguments.file is not None:
        return _run_on_file(saved, arguments)
    if arguments.time or arguments.value or arguments.input:
        raise InputError("--time, --value and --input name the columns of a FILE: give one.")
    if shape_when_fitted(saved.model).n_inputs:
        raise InputError("This model takes inputs: give a FILE, and name them with --input.")
    check_outputs([arguments.output], [arguments.model, *own.files()])
    plan = _plan(saved, arguments)
    model = with_record_settings(saved.model, plan)
    if saved.time_origin:
        tell(f"Times are in {saved.time_unit} since {saved.time_origin}.")
    elif shape_of_system(model).signals and not arguments.at:
        tell("Trends, seasons and steps are at the fitted record's times, but these start at 0.")
    count = math.prod(plan.y.shape[1:])
    names = ["value"] if count == 1 else [f"value_{i + 1}" for i in range(count)]
    _write_draw(saved, plan, names, arguments)
    return 0


def _run_on_file(saved: Saved, arguments: argparse.Namespace) -> int:
    """Draw at the times of a file, with its inputs and its gaps, and under its columns' names."""
    if arguments.n or arguments.at:
        raise InputError("The FILE gives the times: leave out --n and --at.")
    check_outputs([arguments.output], [arguments.model, *input_files(arguments), *own.files()])
    reading = read_input(arguments, saved.time_unit)
    columns = Columns(len(reading.value_columns), len(reading.input_columns))
    require_columns(shape_when_fitted(saved.model), columns)
    [plan] = series_for(saved, reading, arguments)
    if reading.time_origin:
        tell(f"Times are in {reading.time_unit} since {reading.time_origin}.")
    _write_draw(saved, plan, [*reading.value_columns, *reading.input_columns], arguments)
    return 0


def _write_draw(
    saved: Saved, plan: Series, names: Sequence[str], arguments: argparse.Namespace
) -> None:
    """Write the times, then the drawn values and any inputs under these names."""
    model = with_record_settings(saved.model, plan)
    series = jax.device_get(drawn_on(model, plan, jax.random.key(arguments.seed)).series)
    columns = np.column_stack([series.y] if series.u is None else [series.y, series.u]).T
    # The unit in the name lets the reader find it again.
    time = (f"elapsed_{saved.time_unit}" if saved.time_unit else "elapsed", tables.tidied(series.t))
    tables.write_table([time, *zip(names, columns, strict=True)], arguments.output)


def _plan(saved: Saved, arguments: argparse.Namespace) -> Series:
    """A series that holds the times to simulate at, on the saved model's time axis."""
    times = dict.fromkeys(("n", "dt", "t", "yerr", "u")) | _times(saved, arguments)
    plan = sampling_plan(saved.model, **times)
    assert isinstance(plan, Series)
    return tables.on_saved_axis(plan, saved)


def _times(saved: Saved, arguments: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `sampling_plan` that give the times: either `t`, or `n` and `dt`."""
    if arguments.at and arguments.dt:
        raise InputError("Give either --at or --dt, not both.")
    if arguments.at:
        axis = {"time_unit": saved.time_unit, "time_origin": saved.time_origin}
        return {"t": parse_times(arguments.at, **axis)}
    dt = arguments.dt or saved.dt
    if not dt:
        raise InputError("The model was saved without a step: give --dt.")
    n = arguments.n or DEFAULT_SAMPLES
    if not np.isfinite(n * dt):
        raise InputError(f"{n:,} steps of {dt:g} overflow: give a smaller --dt.")
    return {"n": n, "dt": dt}
