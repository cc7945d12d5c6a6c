"""Keep the finished chunks of a study on disk, as JSON, so that it can be resumed."""

import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxsde._errors import InputError
from jaxsde._estimate.result import Status
from jaxsde._io.atomic import write_atomically
from jaxsde._models.free import is_free
from jaxsde._models.model import Model, named_entries
from jaxsde._study.experiment import Experiment
from jaxsde._study.runs import Runs, shapes_of

FORMAT = "jaxsde-study-chunk"
FORMAT_VERSION = 1


def load_chunks(folder: Path, experiment: Experiment, row: str) -> dict[int, Runs]:
    """The stored chunks of one method, by number. Chunks made on other terms are refused."""
    settings, shapes = _settings(experiment, row), shapes_of(experiment, row)
    paths = {chunk: _path(folder, row, chunk) for chunk in range(experiment.n_chunks)}
    return {
        chunk: _load(path, settings | {"chunk": chunk}, shapes)
        for chunk, path in paths.items()
        if path.exists()
    }


def save_chunk(folder: Path, experiment: Experiment, row: str, chunk: int, runs: Runs) -> None:
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "settings": _settings(experiment, row) | {"chunk": chunk},
        "runs": {name: values.tolist() for name, values in runs.items()},
    }
    make_folder(folder)
    write_atomically(_path(folder, row, chunk), json.dumps(document))


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot make the folder {str(folder)!r} ({error.strerror}): name another with --out."
        ) from None


def _path(folder: Path, row: str, chunk: int) -> Path:
    return folder / f"{row}.{chunk:04d}.json"


def _settings(experiment: Experiment, row: str) -> dict[str, Any]:
    """What decides a chunk, up to rounding: not the count of runs, nor of devices."""
    plan, method = experiment.plan, experiment.methods.get(row)
    return {
        "jaxsde version": version("jaxsde"),
        "jax version": jax.__version__,
        "seed": [experiment.key_kind, experiment.key_data.tolist()],
        "chunk size": experiment.chunk_size,
        "sampling": [len(plan.y), np.asarray(plan.t if plan.dt is None else plan.dt).tolist()],
        "truth": _described(experiment.truth),
        "set of free parameters": _described(experiment.free),
        "method": [type(method).__name__, repr(vars(method))] if method else None,
    }


def _described(model: Model) -> dict[str, Any]:
    def entry(value: Any) -> Any:
        if not is_free(value):
            return float(value)
        return [x if x is None else float(x) for x in (value.lower, value.upper, value.start)]

    entries = {name: entry(value) for name, value in named_entries(model).items()}
    return {"kind": type(model).__name__, "entries": entries}


def _load(path: Path, settings: dict[str, Any], shapes: dict[str, tuple[int, ...]]) -> Runs:
    damaged = InputError(f"{str(path)!r} is damaged: delete it, and its runs are made again.")
    try:
        document = json.loads(path.read_bytes())
        kind, file_version = document["format"], document["format_version"]
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r} ({error.strerror}): delete it.") from None
    except (ValueError, TypeError, KeyError, RecursionError):
        raise damaged from None
    if (kind, file_version) != (FORMAT, FORMAT_VERSION):
        raise InputError(
            f"{str(path)!r} has format version {file_version!r:.20}, and this jaxsde reads "
            f"{FORMAT_VERSION}: name a new folder with --out."
        )
    try:
        changed = [name for name in settings if document["settings"][name] != settings[name]]
        runs = {name: np.array(document["runs"][name]) for name in shapes}
    except (ValueError, TypeError, KeyError):
        raise damaged from None
    if changed:
        raise InputError(
            f"{str(path)!r} was made with another {changed[0]}: resume with the settings that "
            "began this study, or name a new folder with --out."
        )
    if any(runs[name].shape != shapes[name] or runs[name].dtype.kind not in "if" for name in runs):
        raise damaged
    if not np.isin(runs.get("status", []), list(Status)).all():
        raise damaged
    return runs
