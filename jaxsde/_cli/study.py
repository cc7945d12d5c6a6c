"""`jaxsde study`: the paper's scenarios, or a model of your own, as a resumable Monte Carlo."""

import argparse
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax

from jaxsde._cli.options import MAX_SEED, MODEL_NAMES, parse_model, whole_number
from jaxsde._cli.tables import MAX_ROWS, load, positive_number
from jaxsde._cli.terminal import show, tell, warn
from jaxsde._errors import InputError
from jaxsde._io.atomic import check_outputs, write_atomically
from jaxsde._io.plots import save_figure
from jaxsde._io.study_store import load_chunks, make_folder, save_chunk
from jaxsde._models.model import Model, all_free, free_entries
from jaxsde._study import scenarios
from jaxsde._study.experiment import CHUNK_SIZE, Experiment, experiment
from jaxsde._study.result import MonteCarlo, collect
from jaxsde._study.runs import joined, run_chunks
from jaxsde._study.scenarios import METHODS, SCENARIOS, Scenario
from jaxsde._study.sharding import mesh_for

if TYPE_CHECKING:
    from jaxsde._io.study_tables import Tables

_BOX, _ALL, _OWN = "box", "all", "model"
_OWN_METHODS = ("mle", scenarios.ENSEMBLE)


class _Case(NamedTuple):
    name: str  # also its folder
    scenario: Scenario
    experiment: Experiment
    box: tuple[str, float] | None = None  # placement and half width


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "scenarios",
        nargs="*",
        metavar="SCENARIO",
        help=f"{', '.join(SCENARIOS)}; {_BOX}, which tests the Cramer-Rao bound; or {_ALL}",
    )
    add("--methods", metavar="NAMES", help=f"any of {','.join(METHODS)}")
    add("--runs", metavar="N", type=whole_number(2, 10**6), default=100, help="100 by default")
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
        type=whole_number(1, 10**5),
        default=CHUNK_SIZE,
        help=f"runs that a device holds at once ({CHUNK_SIZE})",
    )
    add("--devices", metavar="N", type=whole_number(1, 1024), help="by default one for each core")
    add = parser.add_argument_group("a model of your own, in place of scenarios").add_argument
    add("--model", help=f"{MODEL_NAMES}; or a .json file written by jaxsde fit --save")
    for flag, metavar, purpose in (
        ("--truth", "NAME=VALUE", "the true value of a parameter that is estimated"),
        ("--fix", "NAME=VALUE", "the true value of one that the methods are given"),
        ("--free", "NAME=LOW:HIGH", "bounds on an estimate"),
    ):
        add(flag, metavar=metavar, action="append", default=[], help=purpose)
    add("--n", metavar="N", type=whole_number(2, MAX_ROWS), help="samples in a record")
    add("--dt", metavar="STEP", type=positive_number, help="the time between samples")


def run(arguments: argparse.Namespace) -> int:
    _start_cpu_devices(arguments.devices)
    cases = [_own_case(arguments)] if arguments.model else _paper_cases(arguments)
    make_folder(arguments.out)
    inputs = [arguments.model] if arguments.model else []
    check_outputs([arguments.out / "tables.json"], inputs)
    results = _results(cases, arguments.out / "chunks", jax.devices()[: arguments.devices])
    _report(_tables(cases, results), arguments)
    return 0


def _start_cpu_devices(count: int | None) -> None:
    cores = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
    try:
        jax.config.update("jax_num_cpu_devices", count or cores)
    except RuntimeError:  # a program that calls this has started JAX, with devices of its choice
        return
    # The devices take every core, so the threads of LAPACK would only spin and wait for each other.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def _paper_cases(arguments: argparse.Namespace) -> list[_Case]:
    known = [*SCENARIOS, _BOX]
    choices = f"{', '.join(known)} or {_ALL}"
    if not arguments.scenarios:
        raise InputError(f"Name a scenario ({choices}), or give a model of your own with --model.")
    if wrong := [name for name in arguments.scenarios if name not in (*known, _ALL)]:
        raise InputError(f"There is no scenario {wrong[0]!r:.40}: use {choices}.")
    if arguments.truth or arguments.fix or arguments.free or arguments.n or arguments.dt:
        raise InputError("--truth, --fix, --free, --n and --dt need --model: scenarios are set.")
    chosen = [name for name in known if {name, _ALL} & {*arguments.scenarios}]
    cases = [
        _case(name, SCENARIOS[name], scenarios.scenario_key(name, arguments.seed), arguments)
        for name in chosen
        if name != _BOX
    ]
    if _BOX in chosen:
        key = scenarios.scenario_key(scenarios.BOX_SCENARIO, arguments.seed)
        for placement in scenarios.BOX_PLACEMENTS:
            for width in scenarios.BOX_HALF_WIDTHS:
                name, scenario = f"{_BOX}-{placement}-{width:g}", scenarios.boxed(placement, width)
                case = _case(name, scenario, key, arguments, scenarios.BOX_METHODS)
                cases.append(case._replace(box=(placement, width)))
    return cases


def _own_case(arguments: argparse.Namespace) -> _Case:
    if arguments.scenarios:
        raise InputError("Give scenarios or --model, but not both.")
    if arguments.n is None or arguments.dt is None:
        raise InputError("Say how the model is sampled, such as --n 1000 --dt 0.01.")
    scenario = Scenario(*_own_models(arguments), arguments.n, arguments.dt)
    return _case(_OWN, scenario, jax.random.key(arguments.seed), arguments, _OWN_METHODS)


def _own_models(arguments: argparse.Namespace) -> tuple[Model, Model]:
    """The truth, and what the methods are given."""
    if arguments.model.lower().endswith(".json"):
        if arguments.truth or arguments.fix or arguments.free:
            raise InputError(
                "All parameters of a saved model are estimated: for --truth, --fix or --free, "
                "name the model, such as --model ou."
            )
        truth = load(arguments.model).model
        return truth, all_free(truth)
    free = parse_model(arguments.model, arguments.fix, arguments.free)
    try:
        truth = parse_model(arguments.model, arguments.fix + arguments.truth)
    except InputError as error:
        raise InputError(
            str(error).replace("--fix", "--truth").replace("--free", "--fix")
        ) from None
    if missing := list(free_entries(truth)):
        raise InputError(
            f"The truth has no {', '.join(missing)}: give --truth {missing[0]}=VALUE to estimate "
            f"it, or --fix {missing[0]}=VALUE if it is known."
        )
    return truth, free


def _case(
    name: str,
    scenario: Scenario,
    key: jax.Array,
    arguments: argparse.Namespace,
    default_methods: Sequence[str] = tuple(METHODS),
) -> _Case:
    methods = default_methods if arguments.methods is None else arguments.methods.split(",")
    if wrong := [method for method in methods if method not in METHODS]:
        raise InputError(f"There is no method {wrong[0]!r:.40}: use {', '.join(METHODS)}.")
    study = experiment(
        scenario.truth,
        {method: METHODS[method] for method in methods},
        key,
        n_runs=arguments.runs,
        free=scenario.free,
        chunk_size=arguments.chunk_size,
        n=scenario.n,
        dt=scenario.dt,
    )
    return _Case(name, scenario, study)


def _results(cases: list[_Case], folder: Path, devices: Sequence[jax.Device]) -> list[MonteCarlo]:
    from tqdm import tqdm

    # All that is stored is read first, so that other settings are refused before any work.
    stored = {
        (case.name, row): load_chunks(folder / case.name, case.experiment, row)
        for case in cases
        for row in case.experiment.rows
    }
    n_chunks, n_runs = cases[0].experiment.n_chunks, cases[0].experiment.n_runs
    total, done = len(stored) * n_chunks, sum(map(len, stored.values()))
    if done:
        tell(f"Resuming: {done} of {total} chunks are in {str(folder)!r}.")
    mesh = mesh_for(n_chunks, devices)
    with tqdm(total=total, initial=done, unit="chunk", file=sys.stderr) as progress:
        for name, _, study, _ in cases:
            for row in study.rows:
                chunks = stored[name, row]
                if missing := [chunk for chunk in range(n_chunks) if chunk not in chunks]:
                    progress.set_description(f"{name} {row}")
                for chunk, runs in run_chunks(study, row, missing, mesh):
                    save_chunk(folder / name, study, row, chunk, runs)
                    chunks[chunk] = runs
                    progress.update()
    rows = {key: joined([own[i] for i in range(n_chunks)], n_runs) for key, own in stored.items()}
    return [
        scenario.reported(collect(study, {row: rows[name, row] for row in study.rows}))
        for name, scenario, study, _ in cases
    ]


def _tables(cases: list[_Case], results: list[MonteCarlo]) -> "Tables":
    from jaxsde._io import study_tables

    parts = []
    for case, result in zip(cases, results, strict=True):
        bounds = case.scenario.bounds()
        if case.box:
            parts.append((_BOX, study_tables.box_tables(result, bounds["a"], *case.box)))
        else:
            parts.append((case.name, study_tables.scenario_tables(result, bounds)))
        for row in result.consistency().query("n_failed > 0").itertuples():
            warn(f"{row.n_failed} of {result.n_runs} runs of {row.method} failed in {case.name}.")
    return study_tables.stacked(parts)


def _report(tables: "Tables", arguments: argparse.Namespace) -> None:
    from jaxsde._io import study_plots, study_tables

    text = study_tables.as_text(tables)
    document = study_tables.as_json(tables, {"n_runs": arguments.runs, "seed": arguments.seed})
    write_atomically(arguments.out / "tables.txt", text)
    write_atomically(arguments.out / "tables.json", document)
    for kind, table in tables.items():
        write_atomically(arguments.out / f"{kind}.csv", study_tables.as_csv(table))
    for name, figure in study_plots.figures(tables):
        save_figure(figure, arguments.out / f"study-{name}.png")
    show(document if arguments.json else text)
    tell(f"Tables and plots are in {str(arguments.out)!r}.")
