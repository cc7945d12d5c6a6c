"""Make the chunks that a study's folder still lacks."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import jax
import numpy as np
from jax.sharding import Mesh

from jaxsde._errors import InputError
from jaxsde._study.cases import Case
from jaxsde._study.experiment import TRUTH
from jaxsde._study.runs import run_chunks
from jaxsde._study.sharding import mesh_for
from jaxsde._study.store import Chunk, current_versions, load_chunks, save_chunk

Chunks = dict[tuple[str, str], dict[int, Chunk]]  # by case and row, then by number


def stored_chunks(cases: Sequence[Case], folder: Path) -> Chunks:
    """All is read first, so that other settings are refused before any work."""
    return {
        (case.name, row): load_chunks(folder / case.name, case.experiment, row)
        for case in cases
        for row in case.experiment.rows
    }


def complete(
    cases: Sequence[Case], stored: Chunks, folder: Path, devices: Sequence[jax.Device]
) -> Iterator[str]:
    """Add what is missing to `stored` and the folder. Yields the task at hand as it advances."""
    n_chunks = cases[0].experiment.n_chunks
    mesh = mesh_for(n_chunks, devices)
    for case in cases:
        _require_same_records(case, stored, mesh)
    for name, _, study, *_ in cases:
        for row in study.rows:
            chunks = stored[name, row]
            if missing := [chunk for chunk in range(n_chunks) if chunk not in chunks]:
                yield f"{name} {row}"
            for chunk, runs in run_chunks(study, row, missing, mesh):
                save_chunk(folder / name, study, row, chunk, runs)
                chunks[chunk] = Chunk(runs, current_versions())
                yield f"{name} {row}"


def _require_same_records(case: Case, stored: Chunks, mesh: Mesh) -> None:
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
