"""`jaxsde study`: the paper's scenarios, or a model of your own, as a resumable Monte Carlo."""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsde._cli.options import MAX_SEED, MODEL_NAMES, parse_model, whole_number
from jaxsde._cli.tables import MAX_ROWS, load, positive_number
from jaxsde._cli.terminal import show, tell, warn
from jaxsde._errors import InputError
from jaxsde._models.entries import all_free, free_entries, named_entries
from jaxsde._models.model import Model
from jaxsde._numerics.cores import n_cores
from jaxsde._reports.plots import save_figure
from jaxsde._saving.atomic import check_outputs, write_atomically
from jaxsde._study import scenarios
from jaxsde._study.experiment import CHUNK_SIZE, TRUTH, Experiment, experiment
from jaxsde._study.result import MonteCarlo, collect
from jaxsde._study.runs import joined, run_chunks
from jaxsde._study.scenarios import METHODS, SCENARIOS, Scenario
from jaxsde._study.sharding import mesh_for
from jaxsde._study.store import (
    Chunk,
    Versions,
    current_versions,
    load_chunks,
    make_folder,
    save_chunk,
)

if TYPE_CHECKING:
    from jaxsde._study.tables import Tables

_BOX, _ALL, _OWN = "box", "all", "model"
_OWN_METHODS = ("mle", scenarios.ENSEMBLE)

_Chunks = dict[tuple[str, str], dict[int, Chunk]]  # by case and row, then by number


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
    chunks = _finished(cases, arguments.out / "chunks", jax.devices()[: arguments.devices])
    _report(_tables(cases, chunks), arguments)
    return 0


def _start_cpu_devices(count: int | None) -> None:
    cores = n_cores()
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
    case = _case(_OWN, scenario, jax.random.key(arguments.seed), arguments, _OWN_METHODS)
    true, estimated = named_entries(case.experiment.labels.truth), free_entries(scenario.free)
    for name, given in named_entries(scenario.free).items():
        if name not in estimated and not np.isclose(given, true[name], rtol=1e-9, atol=0):
            warn(
                f"This sum does not estimate {name}, so the methods take it as {float(given):g}: "
                "set it with --fix if they are to know it."
            )
    return case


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


def _finished(cases: list[_Case], folder: Path, devices: Sequence[jax.Device]) -> _Chunks:
    from tqdm import tqdm

    # All that is stored is read first, so that other settings are refused before any work.
    stored = {
        (case.name, row): load_chunks(folder / case.name, case.experiment, row)
        for case in cases
        for row in case.experiment.rows
    }
    n_chunks = cases[0].experiment.n_chunks
    total, done = len(stored) * n_chunks, sum(map(len, stored.values()))
    if done:
        tell(f"Resuming: {done} of {total} chunks are in {str(folder)!r}.")
    mesh = mesh_for(n_chunks, devices)
    for case in cases:
        _require_same_records(case, stored, mesh)
    with tqdm(total=total, initial=done, unit="chunk", file=sys.stderr) as progress:
        for name, _, study, _ in cases:
            for row in study.rows:
                chunks = stored[name, row]
                if missing := [chunk for chunk in range(n_chunks) if chunk not in chunks]:
                    progress.set_description(f"{name} {row}")
                for chunk, runs in run_chunks(study, row, missing, mesh):
                    save_chunk(folder / name, study, row, chunk, runs)
                    chunks[chunk] = Chunk(runs, current_versions())
                    progress.update()
    return stored


def _require_same_records(case: _Case, stored: _Chunks, mesh: Mesh) -> None:
    """Methods are compared run by run, so a chunk that another version began needs its records."""
    study = case.experiment
    begun = {
        chunk.made_by: (number, chunk.runs["log_likelihood"])
        for number, chunk in stored[case.name, TRUTH].items()
        if chunk.made_by != current_versions()
        and any(number not in stored[case.name, row] for row in study.methods)
    }
    for made_by, (number, old) in begun.items():
        [(_, new)] = run_chunks(study, TRUTH, [number], mesh)
        if not np.allclose(new["log_likelihood"], old, rtol=1e-6, atol=1e-6, equal_nan=True):
            raise InputError(
                f"jaxsde {made_by.jaxsde} on JAX {made_by.jax} drew other records for {case.name} "
                "than this version does, so new runs cannot be paired with its runs: ask only for "
                "the --methods and --runs that are finished, or name a new folder with --out."
            )


def _result(case: _Case, chunks: _Chunks) -> MonteCarlo:
    study = case.experiment
    rows = {
        row: joined([chunks[case.name, row][i].runs for i in range(study.n_chunks)], study.n_runs)
        for row in study.rows
    }
    return case.scenario.reported(collect(study, rows))


def _runs_by_version(study: Experiment, chunks: _Chunks) -> Counter[tuple[str, str, Versions]]:
    counts: Counter[tuple[str, str, Versions]] = Counter()
    for (name, row), own in chunks.items():
        for number, chunk in sorted(own.items()):
            used = min(study.chunk_size, study.n_runs - number * study.chunk_size)
            counts[name, row, chunk.made_by] += used
    return counts


def _tables(cases: list[_Case], chunks: _Chunks) -> "Tables":
    from jaxsde._study import tables as study_tables

    parts = []
    for case in cases:
        result, bounds = _result(case, chunks), case.scenario.bounds()
        if case.box:
            parts.append((_BOX, study_tables.box_tables(result, bounds["a"], *case.box)))
        else:
            parts.append((case.name, study_tables.scenario_tables(result, bounds)))
        for row in result.consistency().query("n_failed > 0").itertuples():
            warn(f"{row.n_failed} of {result.n_runs} runs of {row.method} failed in {case.name}.")
    versions = study_tables.versions_table(_runs_by_version(cases[0].experiment, chunks))
    return study_tables.stacked(parts) | {"versions": versions}


def _report(tables: "Tables", arguments: argparse.Namespace) -> None:
    from jaxsde._study import plots as study_plots
    from jaxsde._study import tables as study_tables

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
