"""Keep the finished chunks of a study on disk, as JSON, so that it can be resumed.

Each chunk of each row is one file, ROW.NNNN.json, in the folder of its case. Beside the runs it
records the settings, the method's options, digests of the user's code and the software's versions.
Loading compares these with the present study, so that runs of different studies are never mixed.
The keys here, and in places their order, are part of the file format.
"""

import contextlib
import dataclasses
import functools
import json
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsde._errors import InputError
from jaxsde._estimate.result import Status
from jaxsde._models.entries import free_entries, named_entries, parts_of
from jaxsde._models.free import Free, is_free
from jaxsde._models.linear import LinearSDE
from jaxsde._models.model import Model
from jaxsde._models.regressors import Seasonal, Trend
from jaxsde._numerics.host import require_count
from jaxsde._saving.atomic import write_atomically
from jaxsde._saving.locks import exclusively
from jaxsde._saving.models import settings_of
from jaxsde._study.experiment import MAX_RUNS, TRUTH, Experiment
from jaxsde._study.runs import Runs, shapes_of, weights_shape
from jaxsde._study.versions import Versions, current_versions

FORMAT = "jaxsde-study-chunk"
FORMAT_VERSION = 2
_WEIGHTS = "kernel_weights"
_ERROR = "error"  # why each run of a user's function failed
# Relative tolerances for comparing stored numbers with new ones. Both allow only for rounding.
_SETTINGS_RTOL = 1e-14
_IDENTITY_RTOL = 1e-9  # looser, as a prior's log densities take more arithmetic


class Chunk(NamedTuple):
    """The runs of one chunk, and the versions of the software that made them."""

    runs: Runs
    made_by: Versions
    has_identity: bool = True  # False in a file from before chunks held `_identity`


def stored_chunk_size(folder: Path) -> int | None:
    """The chunk size that the folder was begun with, or None if no file says.

    An unreadable file is skipped here, and refused when it is loaded.
    """
    for path in sorted(folder.glob("*.json")):
        with contextlib.suppress(OSError, ValueError, TypeError, KeyError, RecursionError):
            size = json.loads(path.read_bytes())["settings"]["chunk size"]
            return require_count(size, "chunk size", 1, MAX_RUNS)
    return None


def load_chunks(folder: Path, experiment: Experiment, row: str) -> dict[int, Chunk]:
    """The stored chunks of one row, by number. Chunks made with other settings are refused."""
    settings = _settings(experiment)
    paths = {chunk: _path(folder, row, chunk) for chunk in range(experiment.n_chunks)}
    shape_now = functools.cache(lambda: weights_shape(experiment, row))
    chunks = {
        chunk: _load(path, experiment, row, settings | {"chunk": chunk}, shape_now)
        for chunk, path in paths.items()
        if path.exists()
    }
    shapes = {n: np.shape(c.runs[_WEIGHTS]) for n, c in chunks.items() if _WEIGHTS in c.runs}
    if len(set(shapes.values())) > 1:
        raise _damaged(next(paths[n] for n, shape in shapes.items() if shape != shape_now()))
    return chunks


def save_chunk(folder: Path, experiment: Experiment, row: str, chunk: int, runs: Runs) -> None:
    """Write one chunk, unless the folder has meanwhile been taken by a different study."""
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "made_by": current_versions()._asdict(),
        "settings": _settings(experiment) | {"chunk": chunk},
        "method": options_of(experiment.methods.get(row)),
        "sources": _sources(experiment, row),
        "identity": _identity(experiment),
        "runs": {name: values.tolist() for name, values in runs.items()},
    }
    make_folder(folder)
    with exclusively(folder):
        # A study with other settings may have begun here since this one looked. Their chunks must
        # not replace each other, as neither could then be resumed. `_load` raises in that case.
        first = _path(folder, TRUTH, 0)
        if first.exists():
            _load(first, experiment, TRUTH, _settings(experiment) | {"chunk": 0}, lambda: None)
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


def _settings(experiment: Experiment) -> dict[str, Any]:
    """The settings that decide a chunk's runs. The numbers of runs and of devices do not."""
    plan = experiment.plan
    return {
        "seed": [experiment.key_kind, experiment.key_data.tolist()],
        "chunk size": experiment.chunk_size,
        "sampling": [len(plan.y), np.asarray(plan.t if plan.dt is None else plan.dt).tolist()],
        "truth": described(experiment.truth),
        "set of free parameters": described(experiment.free),
    }


def _sources(experiment: Experiment, row: str) -> dict[str, str]:
    """Digests of the user's code that a chunk depends on."""
    rows = {"model": TRUTH} if row == TRUTH else {"model": TRUTH, "method": row}
    return {
        what: experiment.sources[source_row]
        for what, source_row in rows.items()
        if source_row in experiment.sources
    }


def _identity(experiment: Experiment) -> dict[str, Any]:
    """What tells two models apart beyond `_settings`: names, `LinearSDE` settings and priors."""
    parts = parts_of(experiment.truth).values()
    settings = [settings_of(part) for part in parts if type(part) is LinearSDE]
    entries = free_entries(experiment.free).items()
    return {
        "model": list(experiment.model_names),
        "start or hold": json.loads(json.dumps(settings)),
        "prior": {name: _log_densities(free) for name, free in entries if free.prior is not None},
    }


def _log_densities(free: Free) -> list[float]:
    """The prior's log density at five points within the bounds.

    These identify the prior even after a change in how its class is written.
    """
    fractions = np.array([0.1, 0.3, 0.5, 0.7, 0.9])
    if free.lower is not None and free.upper is not None:
        points = free.lower + fractions * (free.upper - free.lower)
    elif free.lower is not None:
        points = free.lower + fractions / (1 - fractions)
    elif free.upper is not None:
        points = free.upper - fractions / (1 - fractions)
    else:
        points = np.log(fractions / (1 - fractions))
    return np.asarray(free.prior.log_prob(points), float).tolist()


def needs_dates(model: Model) -> bool:
    """Whether a trend or a season has a date as its origin."""
    return any(_has_date_origin(part) for part in parts_of(model).values())


def _has_date_origin(part: Model) -> bool:
    return isinstance(part, Trend | Seasonal) and part.origin is None and part.epoch is not None


def _stored_settings(part: Model) -> dict[str, Any]:
    """A part's settings, sorted by name, with an origin that is a date stored as 0.

    Folders and checkpoints count such an origin from the part's epoch.
    """
    settings = settings_of(part) | ({"origin": 0.0} if _has_date_origin(part) else {})
    return dict(sorted(settings.items()))


def options_of(method: Any) -> dict[str, Any]:
    """A method's fields as JSON holds them. Any other object appears as its type's name.

    The method's own class is left out, since the name of the chunk's file identifies the method.
    """
    fields = dataclasses.fields(method) if dataclasses.is_dataclass(method) else ()
    options = {field.name: getattr(method, field.name) for field in fields}
    if options.get("noisy", False) is None:  # older folders lack this option, and must still match
        del options["noisy"]
    return json.loads(json.dumps(options, default=lambda value: type(value).__name__))


def described(model: Model) -> dict[str, Any]:
    """A model's kind, entries and settings as JSON. A free entry is [lower, upper, start]."""

    def entry(value: Any) -> Any:
        if not is_free(value):
            return float(value)
        return [x if x is None else float(x) for x in (value.lower, value.upper, value.start)]

    entries = {name: entry(value) for name, value in named_entries(model).items()}
    description = {"kind": type(model).__name__, "entries": entries}
    settings = {name: _stored_settings(part) for name, part in parts_of(model).items()}
    # Earlier folders have no settings for a LinearSDE, and must still match.
    kept = {n: s for n, s in settings.items() if s and type(parts_of(model)[n]) is not LinearSDE}
    return description | ({"settings": json.loads(json.dumps(kept))} if kept else {})


def _same(old: Any, new: Any, tolerance: float = _SETTINGS_RTOL) -> bool:
    """Whether two JSON values are equal but for rounding, which varies with NumPy's version.

    The order of keys counts, because the columns of the estimates follow it.
    """
    if isinstance(old, dict) and isinstance(new, dict):
        return list(old) == list(new) and _same(list(old.values()), list(new.values()), tolerance)
    if isinstance(old, list) and isinstance(new, list):
        return len(old) == len(new) and all(
            _same(a, b, tolerance) for a, b in zip(old, new, strict=True)
        )
    if isinstance(old, float) and isinstance(new, float):
        return math.isclose(old, new, rel_tol=tolerance)
    return bool(old == new)


def _damaged(path: Path) -> InputError:
    return InputError(f"{str(path)!r} is damaged: delete it, and its runs are made again.")


def _load(
    path: Path,
    experiment: Experiment,
    row: str,
    settings: dict[str, Any],
    weights_shape_now: Callable[[], tuple[int, ...] | None],
) -> Chunk:
    """Read one chunk, and refuse it if it is damaged or belongs to a different study.

    `weights_shape_now` is slow, so it is called only for kernel weights that another version made.
    """
    damaged = _damaged(path)
    try:
        document = json.loads(path.read_bytes())
        kind = document["format"]
        file_version = document["format_version"]
    except OSError as error:
        raise InputError(f"Cannot read {str(path)!r} ({error.strerror}): delete it.") from None
    except (ValueError, TypeError, KeyError, RecursionError):
        raise damaged from None
    if kind != FORMAT:
        raise damaged
    if file_version not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{str(path)!r} has format version {file_version!r:.20}, and this jaxsde reads up to "
            f"{FORMAT_VERSION}: upgrade jaxsde, or name a new folder with --out."
        )
    shapes = shapes_of(experiment, row)
    try:
        stored = document["settings"]
        made_by = _made_by(document)
        changed = [name for name in settings if not _same(stored[name], settings[name])]
        identity = _identity(experiment) if "identity" in document else {}
        changed += [
            name
            for name in identity
            if not _same(document["identity"][name], identity[name], _IDENTITY_RTOL)
        ]
        # A named method's options may differ between versions. That is allowed, since the tables
        # report the versions.
        is_same_version = made_by.jaxsde == current_versions().jaxsde
        if is_same_version and document["method"] != options_of(experiment.methods.get(row)):
            changed.append("method")
        old_sources = dict(document.get("sources", {}))
        new_sources = _sources(experiment, row)
        edited = [
            what for what in ("model", "method") if old_sources.get(what) != new_sources.get(what)
        ]
        if row != TRUTH and _WEIGHTS in document["runs"]:
            _, n_iterations, n_kernels = np.shape(document["runs"][_WEIGHTS])
            shapes[_WEIGHTS] = (experiment.chunk_size, n_iterations, n_kernels)
        runs = {name: np.array(document["runs"][name]) for name in shapes}
        texts = {}
        if _ERROR in document["runs"]:
            texts[_ERROR] = np.array(document["runs"][_ERROR], str).reshape(experiment.chunk_size)
    except (ValueError, TypeError, KeyError):
        raise damaged from None
    if edited:
        raise InputError(
            f"{str(path)!r} was made with other code for the {edited[0]}: undo the edit to its "
            "file or to what that imports, or name a new folder with --out."
        )
    if not is_same_version and _WEIGHTS in runs and shapes[_WEIGHTS] != weights_shape_now():
        changed.append("number of iterations or kernels")
    if changed:
        raise InputError(
            f"{str(path)!r} was made with another {changed[0]}: resume with the settings that "
            "began this study, or name a new folder with --out."
        )
    if any(runs[name].shape != shapes[name] or runs[name].dtype.kind not in "if" for name in runs):
        raise damaged
    if not np.isin(runs.get("status", []), list(Status)).all():
        raise damaged
    if file_version == 1:
        runs["nees"] = np.where(_has_sound_nees(runs, experiment, row), runs["nees"], np.nan)
    return Chunk(runs | texts, made_by, "identity" in document)


def _made_by(document: dict[str, Any]) -> Versions:
    if document["format_version"] == 1:
        settings = document["settings"]
        return Versions(str(settings["jaxsde version"]), str(settings["jax version"]), None)
    return Versions(*(str(document["made_by"][name]) for name in Versions._fields))


def _has_sound_nees(runs: Runs, experiment: Experiment, row: str) -> Any:
    """Whether the NEES in a file of format 1 is meaningful, for all runs or for each.

    That format holds a number even where there is no noise, or where a diffuse level absorbed a
    mean.
    """
    if row == TRUTH:
        values = named_entries(experiment.truth)
    elif experiment.labels.state_shift is not None:
        return False
    else:
        estimates = zip(free_entries(experiment.free), runs["estimate"].T, strict=True)
        values = named_entries(experiment.free) | dict(estimates)
    return sum(value for name, value in values.items() if name.endswith("obs_var")) > 0
