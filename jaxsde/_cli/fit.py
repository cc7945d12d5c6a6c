"""`jaxsde fit`: from a file to a summary, and on request to JSON, a plot and a saved model.

The estimates are saved and printed as soon as the fit ends. All that follows runs in stages, so
that neither a failure nor a signal there loses what came before.
"""

import argparse
import contextlib
import functools
import re
from typing import Any

import jax
import numpy as np

from jaxsde._cli import idle, interrupt, own, sensor, tables
from jaxsde._cli.fit_report import JsonReport, TextReport
from jaxsde._cli.input import add_input_arguments, input_files, read_input, tell_how_read
from jaxsde._cli.keeping import write_or_rescue
from jaxsde._cli.model_names import Columns
from jaxsde._cli.modelling import add_model_arguments, named_method, named_model, suited_method
from jaxsde._cli.options import parse_model, whole_number
from jaxsde._cli.stages import Stages
from jaxsde._cli.terminal import add_progress_arguments, shows_progress, tell, warn
from jaxsde._errors import InputError
from jaxsde._estimate.fit import fit, prepare
from jaxsde._estimate.problem import Method
from jaxsde._estimate.result import FitResult, Status, require_estimate
from jaxsde._models.free import is_plain
from jaxsde._models.linear import MAX_STATES
from jaxsde._models.model import Model
from jaxsde._models.series import Data, as_list
from jaxsde._reading import Reading
from jaxsde._reports.findings import Names, Uncertainty, examine, prepare_findings, typical_step
from jaxsde._reports.plots import image_format, plot, save_figure
from jaxsde._reports.sensors import SensorNoise
from jaxsde._saving.atomic import FilePath, check_outputs
from jaxsde._saving.models import require_savable, save_model
from jaxsde._trust.bootstrap import bootstrap
from jaxsde._trust.finding import Discovery, SearchInterrupted, find_model
from jaxsde._trust.intervals import intervals, method_in_effect

LEVEL = 0.95  # the confidence level of the intervals


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_input_arguments(parser)
    group = parser.add_argument_group("fitting")
    add_model_arguments(group, ", or auto to choose its parts or its order")
    group.add_argument(
        "--criterion",
        type=str.lower,
        choices=("bic", "aicc"),
        default="bic",
        help="what --model auto lowers (default: bic)",
    )
    group.add_argument(
        "--max-states",
        metavar="N",
        type=whole_number(0, MAX_STATES),
        help="the most that --model auto may use (default: 12, or 4 on a long record, and 24 "
        "for several values)",
    )
    for flag, how in (("--vary", "at random, with a spread"), ("--vary-freely", "freely")):
        group.add_argument(
            flag,
            metavar="NAME",
            action="append",
            default=[],
            help=f"let the mean or a coefficient differ between groups {how}; may be repeated",
        )
    group.add_argument(
        "--intervals",
        type=str.lower,
        choices=("profile", "wald", "bootstrap"),
        default="profile",
        help="how the 95%% intervals are found (default: profile)",
    )
    group = parser.add_argument_group("output")
    group.add_argument("--json", action="store_true", help="print one JSON object, not the summary")
    group.add_argument("--plot", metavar="FILE", help="write a sheet of plots: png, pdf or svg")
    group.add_argument("--save", metavar="FILE", help="write the model, for predict and simulate")
    sensor.add_arguments(group)
    add_progress_arguments(group)


def run(arguments: argparse.Namespace) -> int:
    """Check the flags and the output paths, then fit and report. Returns the exit status."""
    method = named_method(arguments)
    if arguments.plot:
        image_format(arguments.plot)
    reading = read_input(arguments)
    model = _model(arguments, reading)
    method = suited_method(arguments, method, model)
    outputs = [arguments.plot, arguments.save, arguments.kalibr]
    check_outputs(outputs, [*input_files(arguments), *own.files()])
    if arguments.save:
        require_savable(model)
    tell_how_read(reading)
    sensor.check(arguments, reading, model)
    _warn_of_idle_flags(arguments)

    result, selection = _estimate(model, reading.series, method, arguments)
    require_estimate(result)
    _report(result, selection, reading, arguments)
    return 0


def _warn_of_idle_flags(arguments: argparse.Namespace) -> None:
    if arguments.intervals != "bootstrap":
        idle.check_seed(arguments)
    if arguments.model.lower() != "auto":
        for flag in ("--criterion", "--max-states"):
            idle.warn_if_given(arguments, flag, "without --model auto")


def _report(
    result: FitResult, selection: Discovery | None, reading: Reading, arguments: argparse.Namespace
) -> None:
    """Save and print the estimates, then run the later stages, and raise the first failure.

    `selection` is the model search of --model auto, or None if the user named the model.
    """
    asked = {"save": arguments.save, "intervals": True, "checks": True}
    asked |= {"sensor": arguments.sensor, "kalibr": arguments.kalibr, "plot": arguments.plot}
    stages = Stages([name for name, is_asked in asked.items() if is_asked])
    with contextlib.ExitStack() as stack:
        with interrupt.shielded():
            if arguments.save:
                with stages.attempt("save"):
                    _save(result, reading, arguments.save)
            report = _new_report(result, selection, reading, stages, arguments)
            stack.enter_context(interrupt.last_words(report.finish))
            report.add_estimates(selection)
            if int(result.status) != Status.CONVERGED:
                warn(result.message)
        if selection and not selection.is_complete:
            raise KeyboardInterrupt  # the signal that cut the model search short
        if stages.output_error is None:  # otherwise the results could not be printed
            _intervals_and_checks(result, reading, report, stages, arguments)
        noise = _sensor_terms(result, reading, report, stages, arguments)
        if arguments.plot:
            with stages.attempt("plot"):
                _plot(result, noise, reading, arguments)
    stages.raise_first_error()


def _new_report(
    result: FitResult,
    selection: Discovery | None,
    reading: Reading,
    stages: Stages,
    arguments: argparse.Namespace,
) -> JsonReport | TextReport:
    if not arguments.json:
        return TextReport(result, reading, stages)
    name = selection.name if selection else arguments.model
    request = {"model": name, "method": arguments.method, "seed": arguments.seed}
    return JsonReport(result, reading, stages, request)


def _intervals_and_checks(
    result: FitResult,
    reading: Reading,
    report: JsonReport | TextReport,
    stages: Stages,
    arguments: argparse.Namespace,
) -> None:
    """Add the confidence intervals to the report, and then the checks of the fit."""
    with stages.attempt("intervals"):
        uncertainty = _uncertainty(result, arguments)
        report.add_intervals(uncertainty)
    if "intervals" in stages.unfinished:
        stages.skip("checks", "They need the intervals.")
        return
    with stages.attempt("checks"):
        names = Names(reading.value_columns, reading.input_columns, reading.labels)
        findings = examine(result, uncertainty)._replace(names=names)
        if findings.approximation and findings.approximation.is_doubtful:
            warn(findings.approximation.message.rpartition("WARNING: ")[2])
        report.add_findings(findings)


def _sensor_terms(
    result: FitResult,
    reading: Reading,
    report: JsonReport | TextReport,
    stages: Stages,
    arguments: argparse.Namespace,
) -> SensorNoise | None:
    """Report the noise terms of --sensor and write --kalibr. Returns the terms, if any."""
    noise = None
    with stages.attempt("sensor"):
        noise = sensor.measured(result, reading, arguments)
        if noise:
            report.add_sensor(noise)
    if noise is None:
        stages.skip("kalibr", "It needs the sensor's terms.")
    elif arguments.kalibr:
        with stages.attempt("kalibr"):
            sensor.write(noise, arguments.kalibr)
    return noise


def _model(arguments: argparse.Namespace, reading: Reading) -> Model:
    """The model that the flags describe.

    With --model auto it is a placeholder, which only carries what the flags say about `obs_var` and
    `mean` to the search.
    """
    fixes = arguments.fix
    frees = arguments.free
    has_errors = arguments.error is not None
    # A comma inside brackets is part of an index, and does not separate names.
    varying = [
        [name.strip() for text in texts for name in re.split(r",(?![^[]*])", text)]
        for texts in (arguments.vary, arguments.vary_freely)
    ]
    if any(varying) and len(reading.labels) < 2:
        raise InputError("Only with several series can anything vary between them: give --group.")
    if arguments.model.lower() != "auto":
        counts = len(reading.value_columns), len(reading.input_columns)
        return named_model(arguments, Columns(*counts, False, *varying))
    if arguments.start or any(varying) or arguments.correlated_noise:
        raise InputError(
            "With --model auto there is no parameter to --start, --vary or correlate: name one "
            "--model."
        )
    named = {text.partition("=")[0].strip().lower() for text in fixes + frees}
    if named - {"obs_var", "mean"}:
        raise InputError("With --model auto only obs_var and mean can be set: name one --model.")
    return parse_model("ou", fixes, frees, has_errors=has_errors)


def _estimate(
    model: Model, series: Data, method: Method, arguments: argparse.Namespace
) -> tuple[FitResult, Discovery | None]:
    """Fit the model. Returns the fit and, with --model auto, the search that chose its model."""
    key = jax.random.key(arguments.seed)
    progress = shows_progress(arguments)
    if arguments.model.lower() != "auto":
        prepare(model, series)
        prepare_findings(model, series)
        return fit(model, series, method, key, progress=progress), None
    declared = {name: getattr(model, name) for name in ("obs_var", "mean")}
    options = {name: value for name, value in declared.items() if not is_plain(value)}
    options |= {"max_states": arguments.max_states, "progress": progress}
    try:
        with interrupt.awaited():
            selection = find_model(series, arguments.criterion, method, key, **options)
    except SearchInterrupted as stop:
        tell(f"Fitting {stop.name}, the best model so far. Interrupt again to leave without it.")
        selection = stop.discovery
        arguments.method = "mle"
    return selection.best, selection


def _uncertainty(result: FitResult, arguments: argparse.Namespace) -> Uncertainty:
    """The confidence intervals, by the method that --intervals names."""
    progress = shows_progress(arguments)
    if arguments.intervals != "bootstrap":
        limits = intervals(result, LEVEL, arguments.intervals, progress=progress)
        return Uncertainty(limits, method_in_effect(result, arguments.intervals), LEVEL)
    if not progress:
        tell("Refitting simulated records for the bootstrap.")
    resampled = bootstrap(result, jax.random.key(arguments.seed), level=LEVEL, progress=progress)
    return Uncertainty(resampled.intervals, "bootstrap", LEVEL, resampled.model)


def _save(result: FitResult, reading: Reading, path: str) -> None:
    """Write the fit with its uncertainty or, if that fails, its model alone."""
    axis: dict[str, Any] = {"time_unit": reading.time_unit, "time_origin": reading.time_origin}
    axis["dt"] = typical_step(result.series).size

    def write(path: FilePath) -> None:
        try:
            save_model(result, path, **axis)
        except (InputError, np.linalg.LinAlgError) as error:
            save_model(result.model, path, **axis)
            warn(f"The model is saved without its parameters' uncertainty. {error}")

    write_or_rescue(path, write)


def _plot(
    result: FitResult, noise: SensorNoise | None, reading: Reading, arguments: argparse.Namespace
) -> None:
    """Write the sheet of plots. Of several series, it shows the one with the most samples."""
    sheet = plot(
        result,
        time_label=tables.time_label(reading),
        index=int(np.argmax([np.isfinite(s.y).sum() for s in as_list(reading.series)])),
        value_label=reading.value_columns,
        sensor=noise,
        progress=shows_progress(arguments),
    )
    write_or_rescue(arguments.plot, functools.partial(save_figure, sheet))
