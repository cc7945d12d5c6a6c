"""Fit one model separately to each of many series: the implementation of `fit_each`.

Short series are padded and stacked with others of similar length. A large stack is fitted in
batches by one compiled program, a `vmap` of the traced fit. Every other series, and any that its
batch failed to fit, goes through the ordinary `fit`, which can also say why it fails.

Each result becomes a row of the table. A `Journal` stores finished rows under the keys of
`keys.py`, so that a later call can resume.
"""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from jaxsde._errors import InputError
from jaxsde._estimate.checks import check_model
from jaxsde._estimate.coordinates.labels import shown_names
from jaxsde._estimate.fit import checked_method, default_method, fit, fit_traced, spec_of
from jaxsde._estimate.problem import Method
from jaxsde._estimate.result import FitResult, Status, approximation_of, internals_of
from jaxsde._models.entries import free_entries, named_entries, named_parameters, parts_of
from jaxsde._models.extent import with_record_settings
from jaxsde._models.groups import stacked
from jaxsde._models.model import Model, settings_from_record
from jaxsde._models.series import Series, as_list, with_fields
from jaxsde._numerics.compiled import Program
from jaxsde._numerics.cores import on_all_cores
from jaxsde._numerics.host import is_on_host, require_count, require_key
from jaxsde._numerics.platform import cpu_device, is_accelerated
from jaxsde._numerics.progress import progress_bar
from jaxsde._saving.atomic import FilePath
from jaxsde._study.journal import Journal, Row
from jaxsde._study.keys import row_keys
from jaxsde._study.memory import bytes_per_run, chunk_size_within
from jaxsde._study.old_keys import trusted_old_rows
from jaxsde._study.team import Team, from_first, pooled, require_same, share, team_of

if TYPE_CHECKING:
    import pandas as pd

# These four sizes are empirical choices.
# Series in one compiled call on the CPU. More have less overhead, but share out worse among cores.
_CPU_BATCH_SIZE = 256
# Series that are padded and stacked at one time. This bounds the memory of the padded copies.
_WINDOW = 2**14
MOST_IN_A_BATCH = _WINDOW
# A batch compiles the whole fit, and fewer series than this do not repay that time.
_FEWEST_IN_A_BATCH = 128
# A longer series is fitted alone, because `fit` can then search on a cheaper surrogate likelihood.
_MOST_ROWS = 4096

_FitArguments = tuple[Model, Method, PRNGKeyArray]


class _CatalogueJob(NamedTuple):
    """One call of `fit_each`. `terms` is the model, method and key for all of `many`."""

    terms: _FitArguments
    many: list[Series]
    chunk_size: int | None
    team: Team


def fit_each(
    model: Model,
    series: Sequence[Series] | Mapping[Any, Series] | Series,
    method: Method | None = None,
    key: PRNGKeyArray | None = None,
    *,
    checkpoint: FilePath | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
) -> "pd.DataFrame":
    """`fit` each series by itself, in batches on all cores, to a table with a row for each.

    The columns are `status`, `log_likelihood`, `n_observations`, each free parameter and its
    standard error (`rate`, `rate_se`), any setting that the series decided, and a `message`. A
    series that cannot be fitted has the status "failed", with the cause, and stops nothing.

    Args:
        series: a list, or a dict whose keys become the index, or one `Series` whose columns are
            to be fitted one by one.
        method, key, progress: as in `fit`. Every series gets the same key.
        checkpoint: a file to which rows are added as they finish. A later call takes from it those
            whose model, priors, method, key and data are the same, the code of your own classes
            included.
        chunk_size: how many series a batch holds. By default 256 on the CPU, and elsewhere as many
            as the device's memory allows.
        devices: as in `monte_carlo`, but each process uses only the first of its own. Process 0
            alone opens the checkpoint.

    Examples:
        >>> records = {name: jaxsde.load_dataset(name) for name in ("nile", "sunspots")}
        >>> jaxsde.fit_each(jaxsde.OU(), records).rate.round(2).to_dict()
        {'nile': 0.15, 'sunspots': 0.19}
    """
    with Journal(checkpoint) as journal:
        return fit_catalogue(model, series, method, key, journal, chunk_size, devices, progress)


def fit_catalogue(
    model: Model,
    series: Sequence[Series] | Mapping[Any, Series] | Series,
    method: Method | None,
    key: PRNGKeyArray | None,
    journal: Journal,
    chunk_size: int | None,
    devices: Sequence[Any] | None,
    progress: bool,
) -> "pd.DataFrame":
    """`fit_each`, for a caller that keeps hold of the checkpoint."""
    import pandas as pd

    with team_of(devices) as team:
        check_model(model)
        key = jax.random.key(0) if key is None else key
        require_key(key)
        method = checked_method(default_method(model) if method is None else method)
        arguments = model, method, key
        if chunk_size is not None:
            chunk_size = require_count(chunk_size, "chunk_size", 1, MOST_IN_A_BATCH)
        index, many = _index_and_series(series)
        if not is_on_host((arguments, many[0])):
            raise InputError("fit_each cannot be traced: use jax.vmap of fit.")
        with jax.default_device(team.own[0] if devices and team.own else jax.default_device.value):
            rows = _all_rows(_CatalogueJob(arguments, many, chunk_size, team), journal, progress)
    table = pd.DataFrame([rows[i] for i in range(len(many))], pd.Index(index))
    if table.log_likelihood.isna().all() and table.message.nunique() == 1 and len(many) > 1:
        raise InputError(table.message.iloc[0])  # all failed alike, so no series is at fault
    return table.reindex(columns=[*table.columns.drop("message"), "message"])


def columns_of(series: Series) -> list[Series]:
    """Split a series into one series for each of its outputs."""
    if series.y.ndim == 1:
        return [series]
    y = series.y.T
    errors = [None] * series.y.shape[1] if series.yerr is None else series.yerr.T
    return [
        with_fields(series, y=column, yerr=yerr) for column, yerr in zip(y, errors, strict=True)
    ]


def _index_and_series(series: Any) -> tuple[list[Any], list[Series]]:
    """The index of the table, and the series in that order."""
    if isinstance(series, Mapping):
        return list(series), as_list(list(series.values()))
    many = columns_of(series) if isinstance(series, Series) else as_list(series)
    return list(range(len(many))), many


def _all_rows(job: _CatalogueJob, journal: Journal, progress: bool) -> dict[int, Row]:
    """Every row, by the position of its series: from the checkpoint, or else newly fitted."""
    arguments, many, _, team = job
    if team.is_first:
        journal.open()
    keys = row_keys(*arguments, many) if journal.path or team.is_spread else [""] * len(many)
    require_same(team, "model, method, seed or set of series", keys)
    stored = trusted_old_rows(journal, *arguments, many) | journal.take(keys)
    rows = dict(from_first(team, lambda: list(stored.items())))
    remaining = np.setdiff1d(np.arange(len(many)), list(rows))
    # Deal out long blocks, so that a process has enough of each stack to fill its batches.
    n_blocks = len(team.devices) * (len(remaining) // (len(team.devices) * _WINDOW) + 1)
    local = {i for part in share(team, np.array_split(remaining, n_blocks)) for i in part.tolist()}
    with progress_bar(progress and team.is_first, "Fitting", len(many), "series") as tick:
        for finished in pooled(team, _fitted_rows(job, local)):
            journal.add({keys[i]: row for i, row in finished.items()})
            rows |= finished
            tick(len(rows))
    return rows


def _fitted_rows(job: _CatalogueJob, wanted: set[int]) -> Iterator[dict[int, Row]]:
    """Yield the `wanted` rows by position as they finish. Failures in a batch are retried alone.

    The whole catalogue decides how each series is padded and fitted, so that its row does not
    depend on which others are wanted.
    """
    for first in range(0, len(job.many), _WINDOW):
        window = range(first, min(first + _WINDOW, len(job.many)))
        unfitted = wanted.intersection(window)
        short = np.array([i for i in window if len(job.many[i].y) <= _MOST_ROWS])
        if unfitted and len(short) >= _FEWEST_IN_A_BATCH:
            for stack, positions in zip(*stacked([job.many[i] for i in short]), strict=True):
                for finished in _in_batches(job, stack, short[positions], wanted):
                    unfitted -= finished.keys()
                    yield finished
        yield from ({i: _alone(job.terms, job.many[i])} for i in sorted(unfitted))


def _alone(arguments: _FitArguments, series: Series) -> Row:
    """The row of one series, from the ordinary `fit`. A refusal becomes a "failed" row."""
    model, method, key = arguments
    try:
        # One fit is faster on the CPU, whichever device the batches have.
        with jax.default_device(cpu_device() if is_accelerated() else jax.default_device.value):
            result = jax.device_get(fit(model, series, method, key))
    except InputError as error:
        empty = {
            label + end: math.nan for label in _column_names(model).values() for end in ("", "_se")
        }
        count = int(np.isfinite(series.y).sum())
        head = {"status": "failed", "log_likelihood": math.nan, "n_observations": count}
        return head | empty | {"message": str(error)}
    return _rows(model, jax.tree.map(lambda x: np.asarray(x)[None], _result_arrays(result)))[0]


def _in_batches(
    job: _CatalogueJob, stack: Series, positions: Int[np.ndarray, " series"], wanted: set[int]
) -> Iterator[dict[int, Row]]:
    """Fit the wanted series of a stack, and yield the successful rows of each batch.

    `positions` says where each series of the stack is in the catalogue. Nothing is yielded if the
    stack is too small to repay compilation, or does not suit the model.
    """
    chosen = np.flatnonzero([position in wanted for position in positions.tolist()])
    if len(positions) < _FEWEST_IN_A_BATCH or not len(chosen):
        return
    arguments = job.terms
    size = job.chunk_size or _default_batch_size(job, stack)
    leaves, structure = jax.tree.flatten(stack)
    positions = positions[chosen]
    count = len(chosen)

    def chunk(start: int) -> list[np.ndarray]:
        # The last batch is padded with its last series, so that every call has one shape.
        index = chosen[np.minimum(start + np.arange(size), count - 1)]
        return [np.asarray(x)[index] for x in leaves]

    try:
        program = Program(_fit_all, (*arguments, structure), *chunk(0))
    except InputError:  # these series do not suit the model, and each will say so
        return
    program.wait()
    starts = range(0, count, size)
    n_free = len(free_entries(arguments[0]))
    calls = (functools.partial(lambda start: program(*chunk(start)), start) for start in starts)
    # An accelerator has room for one batch at a time.
    finished = (call() for call in calls) if job.team.memory else on_all_cores(calls)
    for start, results in zip(starts, finished, strict=True):
        rows = zip(
            positions[start : start + size].tolist(), _rows(arguments[0], results), strict=False
        )
        yield {
            position: row
            for position, row in rows
            if row["status"] != "failed" and row["n_observations"] > n_free
        }


def _default_batch_size(job: _CatalogueJob, stack: Series) -> int:
    """A fixed size on the CPU; on an accelerator, as many series as its memory allows."""
    (model, method, _), many, _, team = job
    if not team.memory:
        return _CPU_BATCH_SIZE
    n_processes = len({device.process_index for device in team.devices})
    most = min(len(stack.y), -(-len(many) // n_processes))
    return chunk_size_within(team.memory, bytes_per_run(model, stack.y.shape[1:], method), most)


def _fit_all(fixed: tuple, *leaves: Any) -> FitResult:
    """Fit every series of a batch, traced under `vmap`.

    `fixed` holds the model, the method, the key, and the tree structure that turns `leaves` back
    into a stacked `Series`.
    """
    model, method, key, structure = fixed

    def one(series: Series) -> FitResult:
        suited_model = with_record_settings(model, series)
        groups = (jax.tree.map(lambda x: x[None], series),)
        return _result_arrays(
            fit_traced(suited_model, groups, spec_of(suited_model, groups), method, key)
        )

    return jax.vmap(one)(structure.unflatten(leaves))


def _result_arrays(result: FitResult) -> FitResult:
    """The result with only its arrays, and without its data and trace."""
    bare = with_fields(result, series=(), trace=None)
    return eqx.filter(bare, eqx.is_array)


def _rows(free: Model, results: FitResult) -> list[Row]:
    """The table's rows for a batch of results, whose arrays have the series as first axis."""
    # Results with the same symptoms share a message, so each distinct one is composed only once.
    messages: dict[bytes, str] = {}
    flags = results.status, results.peaks.is_lone, results.peaks.n_starts
    flags += internals_of(results).is_short, results.at_bound, results.unresolved  # type: ignore[assignment]
    symptoms = np.column_stack(flags)
    approximation = approximation_of(results)
    if approximation is not None:
        symptoms = np.column_stack([symptoms, approximation.verdict])

    def message(i: int) -> str:
        signature = symptoms[i].tobytes()
        if signature not in messages:
            messages[signature] = jax.tree.map(lambda x: x[i], results).message
        return messages[signature] if results.status[i] else ""

    columns = {
        "status": np.array([status.name.lower() for status in Status])[results.status],
        "log_likelihood": results.log_likelihood,
        "n_observations": results.n_observations,
        **_estimates(free, results.model, results.standard_errors),
        **_settings(free, results.model),
        "message": np.array(list(map(message, range(len(symptoms))))),
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def _estimates(free: Model, values: Model, errors: Model) -> dict[str, Any]:
    """The columns of estimates and of standard errors, from two batched models."""
    entries = [
        dict(zip(named_entries(free), _entries(source), strict=True)) for source in (values, errors)
    ]
    return {
        label + suffix: source[name]
        for name, label in _column_names(free).items()
        for suffix, source in zip(("", "_se"), entries, strict=True)
    }


def _column_names(free: Model) -> dict[str, str]:
    """The name of each free entry's column, by the entry's name."""
    names = free_entries(free)
    return {name: label for name, label in shown_names(free).items() if name in names}


def _entries(models: Model) -> list[np.ndarray]:
    """Each scalar entry of a batched model, as a vector over the batch."""
    return [
        x
        for parameter in named_parameters(models).values()
        for x in parameter.reshape(len(parameter), -1).T
    ]


def _settings(free: Model, fitted: Model) -> dict[str, np.ndarray]:
    """The columns of the settings that each record decided, such as a power law's band."""
    pairs = zip(parts_of(free).items(), parts_of(fitted).values(), strict=True)
    return {
        prefix + name + f"[{i}]" * (setting.ndim > 1): column
        for (prefix, given), part in pairs
        for name, value in settings_from_record(given).items()
        if value is None and name != "epoch"
        for setting in [getattr(part, name)]
        for i, column in enumerate(setting.reshape(len(setting), -1).T)
    }
