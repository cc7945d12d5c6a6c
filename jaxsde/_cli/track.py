"""`jaxsde track`: a row of forecasts, flags and estimates for each sample, as it arrives.

`feed.py` reads the rows and `followers.py` filters them. This module writes the CSV and, however
the run ends, the model of --save and the plot of --plot.
"""

import argparse
import contextlib
import filecmp
import functools
import itertools
import os
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from jaxtyping import Bool

from jaxsde._cli import idle, interrupt, own, tables
from jaxsde._cli.feed import fed
from jaxsde._cli.followers import Frozen, Tracking
from jaxsde._cli.input import add_input_arguments, input_files, source_of, tell_how_read
from jaxsde._cli.keeping import add_overwrite_argument, keep_earlier_output, write_or_rescue
from jaxsde._cli.model_names import Columns, model_names, shape_when_fitted
from jaxsde._cli.modelling import add_parameter_arguments, named_model, require_columns
from jaxsde._cli.options import whole_number, with_flags
from jaxsde._cli.saved import series_for
from jaxsde._cli.stages import Stages
from jaxsde._cli.terminal import show, tell, warn
from jaxsde._core.rows import Rows
from jaxsde._errors import InputError
from jaxsde._estimate.checks import check_model
from jaxsde._estimate.coordinates.labels import shown_names
from jaxsde._estimate.tracking.recursive_ml import Report
from jaxsde._estimate.tracking.track import WARMUP, free_to_track, to_track
from jaxsde._models.entries import fill, free_entries
from jaxsde._models.model import Model
from jaxsde._models.series import origin_of
from jaxsde._reading import Reading
from jaxsde._reading.stream import Batch
from jaxsde._reports.plots import image_format, save_figure
from jaxsde._reports.plots.paths import ALARM, Paths, chances, drawn_paths
from jaxsde._saving.atomic import cannot_write, check_outputs, csv_text
from jaxsde._saving.locks import is_sole_user, mark_in_use
from jaxsde._saving.models import Saved, require_savable, save_model
from jaxsde._verbs.stepping.verbs import require_no_delay

_MOST_WARMUP = 10**6  # the largest --warmup that is accepted
_FILTER_FAILED = (
    "The filter failed on the sample at {}: check that row, and that the model suits the data."
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    group = parser.add_argument_group("tracking")
    group.add_argument(
        "--model",
        default="ou",
        help=f"a file from --save to start from; or {model_names()}, FILE.py:CLASS for your own, "
        "or a sum like ou+random-walk (default: ou)",
    )
    tables.add_own_argument(group)
    add_parameter_arguments(group)
    group.add_argument(
        "--memory",
        metavar="TIME",
        type=_memory,
        action="append",
        help="the time over which a sample's weight falls by e, or inf; if repeated, or by "
        "default, several are weighed by their forecasts",
    )
    group.add_argument(
        "--warmup",
        metavar="N",
        type=whole_number(2, _MOST_WARMUP),
        default=WARMUP,
        help=f"how many samples set the scales and any start that is not given (default: {WARMUP})",
    )
    group.add_argument("--frozen", action="store_true", help="only filter, with a saved model")
    group.add_argument(
        "--alarm",
        metavar="CHANCE",
        type=_chance,
        default=ALARM,
        help=f"flag a sample whose error has less than this chance (default: {ALARM:g})",
    )
    group = parser.add_argument_group("output")
    group.add_argument("--states", action="store_true", help="add each state, with its sd")
    group.add_argument("--output", metavar="FILE", help="write the CSV here, not to the screen")
    add_overwrite_argument(group)
    group.add_argument("--plot", metavar="FILE", help="at the end, draw the paths: png, pdf or svg")
    group.add_argument("--save", metavar="FILE", help="at the end, write the last model")


def run(arguments: argparse.Namespace) -> int:
    if arguments.plot:
        image_format(arguments.plot)
    is_saved = os.path.isfile(arguments.model) or arguments.model.lower().endswith(".json")
    saved = tables.load(arguments.model, arguments.own) if is_saved else None
    _check_flags(arguments, saved)
    inputs = [*input_files(arguments), *own.files(), *[arguments.model] * is_saved]
    check_outputs([arguments.output, arguments.plot, arguments.save], inputs)
    with fed(arguments, saved and saved.time_unit) as (reading, batches):
        series = series_for(saved, reading, arguments)[0] if saved else reading.series
        if saved is None:
            tell_how_read(reading)
        _warn_of_idle_flags(arguments, saved)
        model, start = _model(arguments, saved, reading)
        if arguments.save:
            require_savable(model)
        follower: Frozen | Tracking = (
            Frozen(model, origin_of(series))
            if arguments.frozen
            else Tracking(model, start, origin_of(series), arguments.memory, arguments.warmup)
        )
        _TrackRun(arguments, follower, model, reading, saved).follow(batches)
    return 0


class _TrackRun:
    """One pass over the rows. However it ends, it saves the last model and draws the paths."""

    def __init__(
        self,
        arguments: argparse.Namespace,
        follower: Frozen | Tracking,
        model: Model,
        reading: Reading,
        saved: Saved | None,
    ) -> None:
        require_no_delay(shape_when_fitted(model))  # now, and not after the warm-up
        self._arguments = arguments
        self._follower = follower
        self._reading = reading
        self._saved = saved
        names = [shown_names(model)[name] for name in free_entries(model)]
        self._header = _header(reading, names, model, arguments.states)
        self._paths = Paths.none(names, len(reading.value_columns))
        self._is_tracked = False  # whether the last row's values come from after the warm-up
        self._n_unchecked = 0  # rows of a warm-up that had no model to compare them with
        self._stages = Stages([])

    def follow(self, batches: Iterator[Batch]) -> None:
        """Write a row for each sample, then save and plot, also after an interrupt."""
        is_interrupted = False
        with interrupt.awaited():
            try:
                with interrupt.last_words(self._save), self._stages.attempt("rows"):
                    self._write_rows(batches)
            except KeyboardInterrupt:  # how a live pipe usually ends
                is_interrupted = True
            tell(f"Flagged {self._paths.n_flagged:,} of {self._paths.n_rows:,} rows.")
            if self._n_unchecked:
                tell(f"The warm-up had no model, so {self._n_unchecked:,} of them went unchecked.")
            if self._arguments.plot:
                with self._stages.attempt("plot"):
                    self._plot()
        if is_interrupted:
            warn(*self._stages.unfinished.values())
            raise KeyboardInterrupt
        self._stages.raise_first_error()

    def _write_rows(self, batches: Iterator[Batch]) -> None:
        """Filter the batches and write their rows, until the input ends or the output is closed."""
        arguments = self._arguments
        # A file has an end, so its model and its plot need not depend on when the reader left.
        source = source_of(arguments)
        reads_to_end = (
            (arguments.save or arguments.plot) and source != "-" and os.path.isfile(source)
        )
        with _writer(arguments) as write:
            self._stages.show(self._header, write)
            for batch in batches:
                for rows, report in _reports(self._follower, batch):
                    self._stages.show(self._recorded(rows, report), write)
                    failed_at = rows.stamps[_has_failed(report)]
                    warn(*(_FILTER_FAILED.format(stamp.decode()) for stamp in failed_at))
                if self._stages.output_error is not None and not reads_to_end:
                    break

    def _recorded(self, batch: Batch, report: Report) -> str:
        """Add these rows to the paths, and return them as CSV."""
        text, is_flagged = _csv_rows(batch, report, self._arguments)
        self._paths = self._paths.then(batch.t, batch.y, report.values, report.errors, is_flagged)
        self._is_tracked = self._follower.plan is not None
        self._n_unchecked += int(_lacks_model(report).sum())
        return text

    def _save(self) -> None:
        """Write the last tracked model to --save, or warn that nothing was tracked."""
        arguments = self._arguments
        reading = self._reading
        saved = self._saved
        plan = self._follower.plan
        if plan is None or not self._is_tracked:
            if not arguments.frozen:
                count = arguments.warmup
                warn(f"The rows ended within the warm-up of {count}: lower --warmup to track.")
            if arguments.save:
                warn(f"Nothing was tracked, so no model is saved to {arguments.save}.")
        elif arguments.save:
            write = functools.partial(
                save_model,
                fill(plan.space.free, self._paths.last),
                time_unit=reading.time_unit or (saved and saved.time_unit),
                # A trend at plain times counts from the origin that it was fitted with.
                time_origin=(saved and saved.time_origin) or reading.time_origin,
                dt=arguments.dt or (saved and saved.dt),
            )
            with self._stages.attempt("save"):
                write_or_rescue(arguments.save, write)

    def _plot(self) -> None:
        path = self._arguments.plot
        if not self._paths.n_rows:
            warn(f"There was no row, so no plot is drawn in {path}.")
            return
        title = "Tracking" if self._is_tracked else "Filtering"
        label = tables.time_label(self._reading)
        figure = drawn_paths(self._paths, title, label, self._reading.value_columns)
        write_or_rescue(path, functools.partial(save_figure, figure))


def _memory(text: str) -> float:
    """The argparse type of --memory: a positive time, which may be infinite."""
    if not float(text) > 0:
        raise ValueError(text)
    return float(text)


def _chance(text: str) -> float:
    """The argparse type of --alarm: a probability below 1."""
    if not 0 <= float(text) < 1:
        raise ValueError(text)
    return float(text)


def _check_flags(arguments: argparse.Namespace, saved: Saved | None) -> None:
    if arguments.frozen and saved is None:
        raise InputError(
            "--frozen needs a saved model: give --model a file from jaxsde fit --save."
        )
    given = arguments.fix, arguments.free, arguments.start, arguments.memory, arguments.save
    if arguments.frozen and any(given):
        raise InputError("--frozen tracks nothing: leave out the flags for parameters and --save.")
    if saved and (arguments.start or arguments.correlated_noise):
        raise InputError("A saved model has its own starts and noise: leave out those flags.")


def _warn_of_idle_flags(arguments: argparse.Namespace, saved: Saved | None) -> None:
    if arguments.frozen:
        idle.warn_if_given(arguments, "--warmup", "with --frozen")
    if saved is None:
        idle.warn_if_given(arguments, "--own", "unless --model is a saved file")
    if arguments.output is None:
        idle.warn_if_given(arguments, "--overwrite", "without --output")


def _model(
    arguments: argparse.Namespace, saved: Saved | None, reading: Reading
) -> tuple[Model, Model | None]:
    """The model to run and the model to start from, if there is one, as `to_track` gives them.

    With --frozen, both are the saved model.
    """
    columns = Columns(len(reading.value_columns), len(reading.input_columns))
    if saved is None:
        named = named_model(arguments, columns)
        check_model(named)
        return to_track(named, None)
    require_columns(shape_when_fitted(saved.model), columns)
    if arguments.frozen:
        return saved.model, saved.model
    default_free = free_to_track(saved.model)
    return to_track(*with_flags(saved.model, default_free, arguments.fix, arguments.free))


def _reports(follower: Frozen | Tracking, batch: Batch) -> Iterator[tuple[Batch, Report]]:
    """Run the follower over a batch, and yield each report with the rows that it covers."""
    done = 0
    for report in follower.reports(Rows(*batch[2:])):
        count = len(report.nis)
        if count:
            rows = slice(done, done + count)
            done += count
            yield batch.at(rows), report


@contextlib.contextmanager
def _writer(arguments: argparse.Namespace) -> Iterator[Callable[[str], None]]:
    """Yield a function that writes text to --output, or else to standard output.

    Rows go out as they come, so this file is not written atomically as the others are.
    """
    path = arguments.output
    if path is None:
        yield show
        return
    earlier = keep_earlier_output(arguments)
    with contextlib.ExitStack() as stack:
        try:
            stream = stack.enter_context(open(path, "wb", buffering=0))
        except OSError as error:
            raise cannot_write(path, error) from None
        mark_in_use(stream)

        def write(text: str) -> None:
            unwritten = memoryview(text.encode())
            while unwritten:
                unwritten = unwritten[stream.write(unwritten) :]

        yield write
    if earlier is not None:
        _drop_if_copy(earlier, path)


def _drop_if_copy(earlier: Path, path: str) -> None:
    """Remove the earlier output if the new one is the same, so that a rerun leaves one file."""
    with contextlib.suppress(OSError), open(earlier, "rb") as stream:
        if is_sole_user(stream) and filecmp.cmp(earlier, path, shallow=False):
            earlier.unlink()
            tell(f"The new rows are the same, so {earlier.name!r} is removed.")


def _header(reading: Reading, names: list[str], model: Model, with_states: bool) -> str:
    """The CSV's header line, in the order of `_csv_rows`. `names` are the tracked parameters."""
    values = reading.value_columns
    n_states = len(shape_when_fitted(model).start)
    prefixes = [f"{name}_" * (len(values) > 1) for name in values]
    forecasts = [[f"{prefix}forecast", f"{prefix}forecast_sd"] for prefix in prefixes]
    results = ["chance", "flag", *(name + suffix for name in names for suffix in ("", "_se"))]
    results += [f"x{i}{suffix}" for i in range(n_states * with_states) for suffix in ("", "_sd")]
    # The file's names give way, so that a result has the same name whatever the file.
    taken = {*results, *itertools.chain(*forecasts)}
    time, *shown = (
        name + "_data" * (name in taken) for name in (reading.time_column or "time", *values)
    )
    outputs = ([name, *pair] for name, pair in zip(shown, forecasts, strict=True))
    return (
        ",".join(map(csv_text, _made_unique([time, *itertools.chain(*outputs), *results]))) + "\n"
    )


def _made_unique(names: list[str]) -> list[str]:
    """The names, with _2, _3 and so on after any that recurs."""
    unique: list[str] = []
    for name in names:
        spare = (new for k in itertools.count(2) if (new := f"{name}_{k}") not in (*names, *unique))
        unique.append(next(spare) if name in unique else name)
    return unique


def _lacks_model(report: Report) -> Bool[np.ndarray, " n"]:
    """Which rows belong to a warm-up with no starting model. Their parameters and state are NaN."""
    return np.isnan(report.values).any(axis=1)


def _has_failed(report: Report) -> Bool[np.ndarray, " n"]:
    """Which rows the filter failed on: those with a model but a NaN state."""
    return np.isnan(report.mean).any(axis=1) & ~_lacks_model(report)


def _csv_rows(
    batch: Batch, report: Report, arguments: argparse.Namespace
) -> tuple[str, Bool[np.ndarray, " n"]]:
    """The CSV lines of these rows, and which of the rows are flagged.

    A row is flagged if the χ² tail probability of its normalised innovation squared is below
    --alarm, or if the filter failed on its sample.
    """
    innovation = np.reshape(report.innovation, batch.y.shape)
    innovation_var = np.reshape(report.innovation_var, batch.y.shape)
    chance = chances(innovation, report.nis)
    # A sample that the model cannot have given fails the filter, and so has no chance to compare.
    is_flagged = (chance < arguments.alarm) | (_has_failed(report) & ~np.isnan(batch.y).all(axis=1))

    def interleaved(*columns: np.ndarray) -> np.ndarray:
        return np.stack(columns, axis=2).reshape(len(innovation), -1)

    blocks = [
        interleaved(batch.y, batch.y - innovation, np.sqrt(innovation_var)),
        chance,
        is_flagged,
    ]
    blocks.append(interleaved(report.values, report.errors))
    if arguments.states:
        blocks.append(interleaved(report.mean, np.sqrt(np.abs(report.cov.diagonal(0, 1, 2)))))
    table = np.column_stack(blocks)
    n_outputs = len(innovation.T)
    # Each output has three columns. After the chance and the flag come pairs of an estimate and
    # its error. Levels keep many digits, as they may lie on a large offset.
    n_pairs = (table.shape[1] - 3 * n_outputs - 2) // 2
    row_format = ",%.15g,%.12g,%.6g" * n_outputs + ",%.3g,%d" + ",%.12g,%.4g" * n_pairs + "\n"
    stamps = (stamp.decode() for stamp in batch.stamps.tolist())
    lines = (
        (stamp if stamp[:1] in "+-" and "," not in stamp else csv_text(stamp))
        + (row_format % tuple(row)).replace("nan", "")
        for stamp, row in zip(stamps, table.tolist(), strict=True)
    )
    return "".join(lines), is_flagged
