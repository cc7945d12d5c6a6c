"""Load a saved model, format times and write CSV, for `predict`, `simulate` and other commands."""

import argparse
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from jaxsde._cli import own
from jaxsde._cli.options import whole_number
from jaxsde._cli.terminal import show, warn
from jaxsde._errors import InputError
from jaxsde._models.dates import NANOSECONDS_IN
from jaxsde._models.entries import parts_of
from jaxsde._models.model import Model
from jaxsde._models.series import Series, with_origin
from jaxsde._reading import Reading
from jaxsde._reading.times import TimeAxis, origin_of_axis
from jaxsde._saving.atomic import csv_text, write_atomically
from jaxsde._saving.models import Saved, is_ready_made, read_saved_fit
from jaxsde._trust.quadrature import Quadrature

MAX_ROWS = 10**7  # the most rows that a flag may ask for
_BLOCK_ROWS = 2**16  # rows formatted at once: an empirical trade of memory against overhead
# Times are tidied only if the largest lies in this range, an empirical choice. They are rounded to
# `_TIDY_DECIMALS` digits after its first, provided that none moves by more than `_TIDY_ULPS` units
# in its last place, so that only round-off is removed.
_SMALLEST_TIDIED = 1e-8
_LARGEST_TIDIED = 1e12
_TIDY_DECIMALS = 12
_TIDY_ULPS = 2
# The relative error that a float64 time may carry, which is a few times the machine epsilon.
_TIME_ROUND_OFF = 1e-15
_FIRST_DATE = np.datetime64("0001-01-01", "us")
_LAST_DATE = np.datetime64("9999-12-31", "us")

Column = tuple[str, np.ndarray]  # a heading and its cells


def add_table_arguments(parser: argparse.ArgumentParser, count: str, count_help: str) -> None:
    """Add MODEL, --own, --at and --output, and the flag `count` for a number of rows."""
    parser.add_argument("model", metavar="MODEL", help="a file written by jaxsde fit --save")
    add_own_argument(parser)
    times = parser.add_mutually_exclusive_group()
    times.add_argument(count, metavar="N", type=whole_number(1, MAX_ROWS), help=count_help)
    times.add_argument(
        "--at",
        metavar="TIMES",
        type=lambda text: text.split(","),
        action="extend",
        help="numbers or dates like 2024-01-31T12:00, separated by commas; may be repeated",
    )
    parser.add_argument("--output", metavar="FILE", help="write the CSV here, not to the screen")


def add_own_argument(parser: Any) -> None:
    parser.add_argument(
        "--own",
        metavar="FILE.py:CLASS",
        action="append",
        default=[],
        help="run this file for the class of a saved model of your own; may be repeated",
    )


def positive_number(text: str) -> float:
    """The argparse type of a finite number above 0."""
    if not 0 < float(text) < math.inf:
        raise ValueError(text)
    return float(text)


def load(path: str, references: Sequence[str]) -> Saved:
    """Read a saved model, taking the user's classes from the `references` of --own.

    Only the files of those references are run, whatever the saved model names.
    """
    return load_fit(path, references)[0]


def load_fit(path: str, references: Sequence[str]) -> tuple[Saved, Quadrature | None]:
    """`load`, and the uncertainty of the parameters if the file has it."""
    templates = [own.named(reference, Model) for reference in references]
    saved, quadrature = read_saved_fit(path, templates, "--own")
    needed = {type(part) for part in parts_of(saved.model).values() if not is_ready_made(part)}
    for reference, template in zip(references, templates, strict=True):
        if own.class_of(template) not in needed:
            warn(f"--own {reference} has no effect, as {path!r} needs no such class.")
    return saved, quadrature


def on_saved_axis(series: Series, saved: Saved) -> Series:
    """The series with the saved model's time origin.

    Its plain times then count from the fitted record's first date, as trends and steps do.
    """
    unit = saved.time_unit if saved.time_origin else None
    return with_origin(series, origin_of_axis(TimeAxis(np.zeros(0), unit, saved.time_origin)))


def time_label(reading: Reading) -> str:
    """The label of a plot's time axis."""
    if reading.time_origin:
        return f"{reading.time_unit} since {reading.time_origin.removesuffix('T00:00:00')}"
    return reading.time_column or reading.time_unit or "time"


def times_shown(t: np.ndarray, reading: Reading) -> np.ndarray:
    """Times for a table: ISO dates if the file had dates, and otherwise numbers."""
    if reading.time_origin is None or reading.time_unit is None:
        return tidied(t)
    return dates_at(t, reading.time_unit, reading.time_origin)


def tidied(t: np.ndarray) -> np.ndarray:
    """Times without their round-off, so that a grid's 3 × 0.1 is written as 0.3."""
    size = np.abs(t).max()
    if not _SMALLEST_TIDIED < size < _LARGEST_TIDIED:
        return t
    decimals = _TIDY_DECIMALS - math.floor(math.log10(size))
    rounded = np.round(t, decimals) + 0.0  # the sum turns -0 into 0
    return rounded if np.abs(rounded - t).max() <= _TIDY_ULPS * np.spacing(size) else t


def dates_at(t: np.ndarray, unit: str, origin: str) -> np.ndarray:
    """The ISO dates at times `t`, in `unit` since `origin`, with no more digits than they need."""
    start = np.datetime64(origin.removesuffix("+00:00"), "us")
    microseconds = np.rint(t * (NANOSECONDS_IN[unit] / 1000))
    earliest, latest = ((limit - start).astype(float) for limit in (_FIRST_DATE, _LAST_DATE))
    if microseconds.min() < earliest or microseconds.max() > latest:
        raise InputError("The times leave the years 1 to 9999: ask for fewer or nearer ones.")
    dates = start + microseconds.astype("timedelta64[us]")
    is_utc = origin.endswith("+00:00")
    rounded = (dates + np.timedelta64(500, "us")).astype("datetime64[ms]")
    if np.abs(dates - rounded).astype(float).max() <= _TIME_ROUND_OFF * np.abs(microseconds).max():
        dates = rounded  # the microseconds were only the rounding of a long time
    units = ("s", "ms", "us") if is_utc else ("D", "s", "ms", "us")
    coarsest = next(u for u in units if (dates.astype(f"datetime64[{u}]") == dates).all())
    return np.datetime_as_string(dates, coarsest, "UTC" if is_utc else "naive")  # type: ignore[call-overload]


def write_table(columns: Sequence[Column], path: str | None) -> None:
    """Write the columns as CSV to `path`, or to standard output if that is None."""
    if path is not None:
        return write_atomically(path, "".join(_csv_blocks(columns)))
    for block in _csv_blocks(columns):
        show(block)


def _csv_blocks(columns: Sequence[Column]) -> Iterator[str]:
    """Yield the header line, and then the rows in blocks."""
    yield ",".join(csv_text(name) for name, _ in columns) + "\n"
    for start in range(0, len(columns[0][1]), _BLOCK_ROWS):
        cells = (map(str, values[start : start + _BLOCK_ROWS].tolist()) for _, values in columns)
        yield "".join(",".join(row) + "\n" for row in zip(*cells, strict=True))
