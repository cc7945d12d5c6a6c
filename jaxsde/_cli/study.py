"""`jaxsde study`: the paper's scenarios, or a model of your own, as a resumable Monte Carlo."""

import argparse
import os
import sys
from pathlib import Path
from typing import Any

import jax

from jaxsde._cli import own
from jaxsde._cli.cluster import add_cluster_arguments
from jaxsde._cli.model_names import model_names, references_in, require_no_inputs
from jaxsde._cli.options import MAX_SEED, own_method, parse_model, whole_number
from jaxsde._cli.stages import Stages
from jaxsde._cli.supervisor import run_supervised
from jaxsde._cli.tables import MAX_ROWS, add_own_argument, load, positive_number
from jaxsde._cli.terminal import add_progress_arguments, shows_progress, tell, warn
from jaxsde._errors import InputError
from jaxsde._models.entries import all_free, free_entries
from jaxsde._models.model import Model
from jaxsde._numerics.cores import n_cores
from jaxsde._saving.atomic import check_outputs
from jaxsde._study.cases import (
    ALL,
    BOX,
    CHOICES,
    Case,
    StudySettings,
    own_case,
    paper_cases,
    wrongly_given,
)
from jaxsde._study.experiment import CHUNK_SIZE, TRUTH
from jaxsde._study.paper import METHODS, SCENARIOS
from jaxsde._study.resuming import Chunks, as_begun, complete, stored_chunks
from jaxsde._study.scenarios import Scenario
from jaxsde._study.store import make_folder
from jaxsde._study.team import Team, require_same, team_of

# Generous upper limits on the flags, which only catch mistakes.
_MOST_RUNS = 10**6
_MOST_RUNS_IN_A_CHUNK = 10**5
_MOST_DEVICES = 1024


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "scenarios",
        nargs="*",
        metavar="SCENARIO",
        help=f"{', '.join(SCENARIOS)}; {BOX}, which tests the Cramer-Rao bound; or {ALL}",
    )
    own_methods = "FILE.py:CLASS or FILE.py:FUNCTION"
    add("--methods", metavar="NAMES", help=f"any of {','.join(METHODS)}, {own_methods}")
    add("--runs", metavar="N", type=whole_number(2, _MOST_RUNS), default=100, help="100 by default")
    add("--seed", metavar="N", type=whole_number(0, MAX_SEED), default=0)
    add(
        "--out",
        metavar="FOLDER",
        type=Path,
        default=Path("study"),
        help="for tables, plots and the chunks that a repeated command resumes from (study)",
    )
    add("--json", action="store_true", help="print the tables as JSON")
    add(
        "--chunk-size",
        metavar="N",
        type=whole_number(1, _MOST_RUNS_IN_A_CHUNK),
        help=f"runs that a device holds at once ({CHUNK_SIZE} on the CPU, else by its memory)",
    )
    add(
        "--devices",
        metavar="N",
        type=whole_number(1, _MOST_DEVICES),
        help="of each process; by default one for each core",
    )
    add_progress_arguments(parser)
    group = parser.add_argument_group("a model of your own, in place of scenarios")
    add = group.add_argument
    add("--model", help=f"{model_names()}, FILE.py:CLASS; or a .json file from jaxsde fit --save")
    add_own_argument(group)
    for flag, metavar, purpose in (
        ("--truth", "NAME=VALUE", "the true value of a parameter that is estimated"),
        ("--fix", "NAME=VALUE", "the true value of one that the methods are given"),
        ("--free", "NAME=LOW:HIGH", "bounds on an estimate"),
    ):
        add(flag, metavar=metavar, action="append", default=[], help=purpose)
    add("--n", metavar="N", type=whole_number(2, MAX_ROWS), help="samples in a record")
    add("--dt", metavar="STEP", type=positive_number, help="the time between samples")
    add_cluster_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    _start_cpu_devices(arguments.devices)
    return run_supervised(arguments, _run)


def _run(arguments: argparse.Namespace) -> int:
    """Do this process's share of the study. Only the first process writes and prints."""
    devices_by_process = (
        jax.local_devices(i)[: arguments.devices] for i in range(jax.process_count())
    )
    devices = [device for local in devices_by_process for device in local]
    with team_of(devices) as team:
        cases = [_own_case(arguments, team)] if arguments.model else _paper_cases(arguments, team)
        fingerprint = [(case.name, dict(case.experiment.sources)) for case in cases]
        require_same(team, "scenario, or code for a model or method,", fingerprint)
        if team.is_first:
            make_folder(arguments.out)
            inputs = [arguments.model] if arguments.model else []
            check_outputs([arguments.out / "tables.json"], inputs)
        cases = as_begun(cases, arguments.out / "chunks", team)
        chunks = _finished(cases, arguments, team)
        if team.is_first:
            _report(cases, chunks, arguments)
    return 0


def _report(cases: list[Case], chunks: Chunks, arguments: argparse.Namespace) -> None:
    """Print the tables, and write them and the plots to --out even if printing fails."""
    from jaxsde._study.report import tabulate, write_report  # pandas and matplotlib are slow
    from jaxsde._study.tables import as_json, as_text

    tables, warnings = tabulate(cases, chunks)
    warn(*warnings)
    settings = {"n_runs": arguments.runs, "seed": arguments.seed}
    stages = Stages([])
    stages.show(as_json(tables, settings) if arguments.json else as_text(tables))
    write_report(tables, arguments.out, settings)
    stages.raise_first_error()
    tell(f"Tables and plots are in {str(arguments.out)!r}.")


def _start_cpu_devices(count: int | None) -> None:
    """Ask JAX for `count` CPU devices, or one for each core, if it has not started yet."""
    cores = n_cores()
    try:
        jax.config.update("jax_num_cpu_devices", count or cores)
    except RuntimeError:  # a program that calls this has started JAX, with devices of its choice
        return
    # The devices take every core, so the threads of LAPACK would only spin and wait for each other.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def _paper_cases(arguments: argparse.Namespace, team: Team) -> list[Case]:
    """The cases for the scenarios that the command line names."""
    if not arguments.scenarios:
        raise InputError(f"Name a scenario ({CHOICES}), or give a model of your own with --model.")
    if arguments.truth or arguments.fix or arguments.free or arguments.n or arguments.dt:
        raise InputError("--truth, --fix, --free, --n and --dt need --model: scenarios are set.")
    if arguments.own:
        raise InputError("--own names the class of a saved model: give that file as --model.")
    return paper_cases(arguments.scenarios, _study_settings(arguments, [], team))


def _own_case(arguments: argparse.Namespace, team: Team) -> Case:
    """The case for --model, which is a saved file or a model's name."""
    if arguments.scenarios:
        raise InputError("Give scenarios or --model, but not both.")
    if arguments.n is None or arguments.dt is None:
        raise InputError("Say how the model is sampled, such as --n 1000 --dt 0.01.")
    if arguments.model.lower().endswith(".json"):
        models = _saved_models(arguments)
        references = arguments.own
    else:
        models = _named_models(arguments)
        references = references_in(arguments.model)
    case = own_case(
        Scenario(*models, arguments.n, arguments.dt), _study_settings(arguments, references, team)
    )
    for name, given in wrongly_given(case).items() if team.is_first else ():
        warn(
            f"This sum does not estimate {name}, so the methods take it as {given:g}: "
            "set it with --fix if they are to know it."
        )
    return case


def _saved_models(arguments: argparse.Namespace) -> tuple[Model, Model]:
    """The saved model as the truth, and the same with all parameters free for the methods."""
    if arguments.truth or arguments.fix or arguments.free:
        raise InputError(
            "All parameters of a saved model are estimated: for --truth, --fix or --free, "
            "name the model, such as --model ou."
        )
    truth = load(arguments.model, arguments.own).model
    return truth, all_free(truth)


def _named_models(arguments: argparse.Namespace) -> tuple[Model, Model]:
    """The true model, from --truth and --fix, and the model that the methods are given."""
    if arguments.own:
        raise InputError("--own names the class of a saved model: give that file as --model.")
    free = parse_model(arguments.model, arguments.fix, arguments.free, mentions=arguments.truth)
    require_no_inputs(free, "use jaxsde.monte_carlo")
    try:
        truth = parse_model(
            arguments.model, arguments.fix + arguments.truth, mentions=arguments.free
        )
    except InputError as error:
        # The values of --truth were parsed as fixes, so the message names the wrong flags.
        raise InputError(
            str(error).replace("--fix", "--truth").replace("--free", "--fix")
        ) from None
    if missing := list(free_entries(truth)):
        raise InputError(
            f"The truth has no {', '.join(missing)}: give --truth {missing[0]}=VALUE to estimate "
            f"it, or --fix {missing[0]}=VALUE if it is known."
        )
    return truth, free


def _study_settings(
    arguments: argparse.Namespace, model_references: list[str], team: Team
) -> StudySettings:
    """The settings that all cases share, with the methods and digests of the user's code."""
    sources = {TRUTH: own.digest(model_references)} if model_references else {}
    methods: dict[str, Any] = {}  # each a `Method`, or a function from a series to a model
    listed = arguments.methods
    for item in [] if listed is None else own.split(listed, ",", METHODS.__contains__):
        if item in METHODS:
            methods[item] = METHODS[item]
        elif own.is_reference(item):
            method = own.function_named(item) or own_method(item)
            name = item.rpartition(":")[2].strip()
            # The name is that of its files too, and some file systems ignore case.
            if name.lower() in map(str.lower, [TRUTH, *METHODS, *methods]):
                raise InputError(f"The name {name} is taken in a study: give yours another.")
            digest = own.digest([item])
            methods[name] = method
            sources[name] = digest
        else:
            raise InputError(
                f"There is no method {item!r:.40}: use {', '.join(METHODS)}, or FILE.py:CLASS."
            )
    names = tuple(reference.rpartition(":")[2].strip() for reference in model_references)
    return StudySettings(
        methods or None, arguments.runs, arguments.seed, arguments.chunk_size, team, sources, names
    )


def _finished(cases: list[Case], arguments: argparse.Namespace, team: Team) -> Chunks:
    """Run the chunks that are not yet stored, with a progress bar, and return all the chunks."""
    from tqdm import tqdm

    folder = arguments.out / "chunks"
    stored = stored_chunks(cases, folder) if team.is_first else {}
    total = sum(len(case.experiment.rows) * case.experiment.n_chunks for case in cases)
    done = sum(map(len, stored.values()))
    if done:
        tell(f"Resuming: {done} of {total} chunks are in {str(folder)!r}.")
    is_hidden = not (shows_progress(arguments) and team.is_first)
    with tqdm(total=total, initial=done, unit="chunk", file=sys.stderr, disable=is_hidden) as bar:
        for task in complete(cases, stored, folder, team):
            bar.update(sum(map(len, stored.values())) - bar.n)
            bar.set_description(task)
    return stored
