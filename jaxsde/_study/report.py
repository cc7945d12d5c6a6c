"""From a study's finished chunks to its tables, and the files that hold them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jaxsde._reports.plots import save_figure
from jaxsde._reports.study import first_error
from jaxsde._saving.atomic import write_atomically
from jaxsde._study import plots, tables
from jaxsde._study.cases import BOX, Case, bounds_of
from jaxsde._study.paper import per_step_result
from jaxsde._study.result import MonteCarlo, collect
from jaxsde._study.resuming import Chunks
from jaxsde._study.runs import joined
from jaxsde._study.tables import Tables
from jaxsde._study.versions import Versions


def tabulate(cases: Sequence[Case], chunks: Chunks) -> tuple[Tables, list[str]]:
    """The tables, and a warning for each method with runs that failed."""
    parts = []
    warnings = []
    for case in cases:
        result = _result(case, chunks)
        bounds = bounds_of(case)
        if case.box:
            parts.append((BOX, tables.box_tables(result, bounds["a"], *case.box)))
        else:
            parts.append((case.name, tables.scenario_tables(result, bounds)))
        warnings += [
            f"{row.n_failed} of {result.n_runs} runs of {row.method} failed in {case.name}. "
            f"{first_error(result.runs.get(str(row.method), {}))}".rstrip()
            for row in result.consistency().query("n_failed > 0").itertuples()
        ]
    versions = tables.versions_table(_runs_by_version(cases, chunks))
    return tables.stacked(parts) | {"versions": versions}, warnings


def write_report(all_tables: Tables, folder: Path, settings: Mapping[str, Any]) -> None:
    """Write every table, and then every picture."""
    write_atomically(folder / "tables.txt", tables.as_text(all_tables))
    write_atomically(folder / "tables.json", tables.as_json(all_tables, settings))
    for kind, table in all_tables.items():
        write_atomically(folder / f"{kind}.csv", tables.as_csv(table))
    for name, figure in plots.figures(all_tables):
        save_figure(figure, folder / f"study-{name}.png")


def _result(case: Case, chunks: Chunks) -> MonteCarlo:
    """Join the chunks of a case into its result, in the parameters that are reported."""
    study = case.experiment
    rows = {
        row: joined([chunks[case.name, row][i].runs for i in range(study.n_chunks)], study.n_runs)
        for row in study.rows
    }
    result = collect(study, rows)
    return per_step_result(case.scenario, result) if case.per_step else result


def _runs_by_version(cases: Sequence[Case], chunks: Chunks) -> Counter[tuple[str, str, Versions]]:
    """How many runs each version of the software made, by case, row and version."""
    counts: Counter[tuple[str, str, Versions]] = Counter()
    studies = {case.name: case.experiment for case in cases}
    for (name, row), row_chunks in chunks.items():
        study = studies[name]
        for number, chunk in sorted(row_chunks.items()):
            used = min(study.chunk_size, study.n_runs - number * study.chunk_size)
            counts[name, row, chunk.made_by] += used
    return counts
