"""Make the chunks that a study's folder still lacks. Only the first process opens the folder.

`store.py` refuses chunks whose recorded settings differ. Some differences leave no trace in the
files, so before adding any run, `complete` computes a few stored chunks again and compares them.
"""

import functools
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from jaxtyping import Real

from jaxsde._errors import InputError
from jaxsde._models.entries import free_entries, parts_of
from jaxsde._models.linear import LinearSDE
from jaxsde._models.linearisation import is_linear
from jaxsde._study.cases import Case
from jaxsde._study.experiment import TRUTH
from jaxsde._study.runs import compile_rows_ahead, run_chunks
from jaxsde._study.store import Chunk, load_chunks, save_chunk, stored_chunk_size
from jaxsde._study.team import Team, from_first
from jaxsde._study.versions import current_versions

Chunks = dict[tuple[str, str], dict[int, Chunk]]  # by case and row, then by number

# Recomputed log-likelihoods must agree with stored ones to this relative and absolute tolerance.
# It is an empirical choice: above rounding, and far below the effect of a different record.
_LIKELIHOOD_TOLERANCE = 1e-6
# A prior has changed if more than _MAX_MOVED_SHARE of the refitted runs have an estimate that moved
# by over _MAX_SHIFT standard errors. Both are empirical: stricter values refuse good folders.
_MAX_SHIFT = 0.01
_MAX_MOVED_SHARE = 0.5


def as_begun(cases: Sequence[Case], folder: Path, team: Team) -> list[Case]:
    """The cases with the chunk size of their stored chunks, whatever a device now holds."""
    sizes = from_first(team, lambda: [stored_chunk_size(folder / case.name) for case in cases])
    return [
        case._replace(experiment=case.experiment._replace(chunk_size=size)) if size else case
        for case, size in zip(cases, sizes, strict=True)
    ]


def stored_chunks(cases: Sequence[Case], folder: Path) -> Chunks:
    """Load every stored chunk, so that changed settings are refused before any work."""
    return {
        (case.name, row): load_chunks(folder / case.name, case.experiment, row)
        for case in cases
        for row in case.experiment.rows
    }


def complete(cases: Sequence[Case], stored: Chunks, folder: Path, team: Team) -> Iterator[str]:
    """Add the missing chunks to `stored` and to the folder.

    For a progress bar, it yields the name of the case and row before their first new chunk and
    after each one.
    """
    for case in cases if team.is_first else ():
        _require_same_records(case, stored, Team(team.own))
        _require_same_system(case, stored, Team(team.own))
        _require_same_priors(case, stored, Team(team.own))
    for name, _, study, *_ in cases:
        missing_by_row = {
            row: from_first(
                team, functools.partial(_missing, stored.get((name, row), {}), study.n_chunks)
            )
            for row in study.rows
        }
        compile_rows_ahead(study, [row for row in study.rows if missing_by_row[row]], team)
        for row, missing in missing_by_row.items():
            chunks = stored.get((name, row), {})
            if missing:
                yield f"{name} {row}"
            for chunk, runs in run_chunks(study, row, missing, team):
                if team.is_first:
                    save_chunk(folder / name, study, row, chunk, runs)
                    chunks[chunk] = Chunk(runs, current_versions())
                yield f"{name} {row}"


def _missing(chunks: dict[int, Chunk], n_chunks: int) -> list[int]:
    return [chunk for chunk in range(n_chunks) if chunk not in chunks]


def _require_same_records(case: Case, stored: Chunks, team: Team) -> None:
    """Refuse to finish another version's chunks if this version draws other records.

    Methods are compared run by run, so all of them must see the same data.
    """
    study = case.experiment
    begun = {
        chunk.made_by: (number, chunk.runs["log_likelihood"])
        for number, chunk in stored[case.name, TRUTH].items()
        if chunk.made_by != current_versions()
        and any(number not in stored[case.name, row] for row in study.methods)
    }
    for made_by, (number, old) in begun.items():
        [(_, new)] = run_chunks(study, TRUTH, [number], team)
        if not _agree(new["log_likelihood"], old):
            raise InputError(
                f"jaxsde {made_by.jaxsde} on JAX {made_by.jax} drew other records for {case.name} "
                "than this version does, so new runs cannot be paired with its runs: ask only for "
                "the --methods and --runs that are finished, or name a new folder with --out."
            )


def _require_same_system(case: Case, stored: Chunks, team: Team) -> None:
    """Draw one chunk again where the files cannot tell whether the truth is the same.

    A user's code may read other files, and older chunks lack a `LinearSDE`'s start and hold.
    """
    study = case.experiment
    chunks = stored[case.name, TRUTH]
    if not chunks:
        return
    number = min(chunks)
    chunk = chunks[number]
    # Only the records of a linear model are the same in every version.
    is_repeatable = is_linear(study.truth) or chunk.made_by == current_versions()
    has_sde = LinearSDE in map(type, parts_of(study.truth).values())
    if is_repeatable and (TRUTH in study.sources or (has_sde and not chunk.has_identity)):
        [(_, runs)] = run_chunks(study, TRUTH, [number], team)
        if not _agree(runs["log_likelihood"], chunk.runs["log_likelihood"]):
            raise _mismatch_error(case, "truth")


def _require_same_priors(case: Case, stored: Chunks, team: Team) -> None:
    """Refuse changed priors, by refitting for each method a chunk too old to record them."""
    study = case.experiment
    if all(entry.prior is None for entry in free_entries(study.free).values()):
        return
    for row in study.methods:
        chunks = stored[case.name, row]
        for number in [n for n, chunk in chunks.items() if not chunk.has_identity][:1]:
            old = chunks[number].runs
            [(_, new)] = run_chunks(study, row, [number], team)
            # Another version's search may end elsewhere in a few runs, and a little way off in all.
            shift = np.abs(new["estimate"] - old["estimate"])
            has_moved = shift > _MAX_SHIFT * old["standard_error"]
            if has_moved.any(axis=1).mean() > _MAX_MOVED_SHARE:
                raise _mismatch_error(case, "prior")


def _agree(new: Real[np.ndarray, " runs"], old: Real[np.ndarray, " runs"]) -> bool:
    return np.allclose(
        new, old, rtol=_LIKELIHOOD_TOLERANCE, atol=_LIKELIHOOD_TOLERANCE, equal_nan=True
    )


def _mismatch_error(case: Case, what: str) -> InputError:
    return InputError(
        f"The stored runs of {case.name} were made with another {what}: resume with the model that "
        "began this study, or name a new folder with --out."
    )
