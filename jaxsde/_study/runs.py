"""Simulate, fit and score the runs of an experiment, a chunk on each device at a time.

Each run has three stages, and each stage is one compiled program mapped over runs:

- `_draw` simulates a record with its true states, and a second, fresh record.
- `_fit` estimates the parameters from the first record. For some methods it is two programs,
  `_search` and `_finish`, of which they share the second. A user's function goes through
  `functions.py` instead.
- `_score` filters both records at the estimate, for the log-likelihood and the time averages of

    NEES = eᵀ·P⁻¹·e    with e the error of the filtered state, and P its covariance,
    NIS  = vᵀ·S⁻¹·v    with v the innovation, and S its covariance.

A run's random numbers depend only on the study's key and the run's index, not on how runs are
batched. The field names of `_Fit` and `_Score` are keys in stored chunks and in `MonteCarlo.runs`.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Float, Int, UInt32

from jaxsde._estimate.fit import fit
from jaxsde._estimate.methods.bo import EnsembleBO
from jaxsde._estimate.problem import SearchResult
from jaxsde._estimate.result import FitResult, Status, has_estimate
from jaxsde._estimate.two_stages import finished, has_two_stages, unfinished
from jaxsde._models.entries import (
    fill,
    free_entries,
    free_values,
    map_parameters,
    named_entries,
    parts_of,
)
from jaxsde._models.free import Free, map_entries
from jaxsde._models.linearisation import linearisation_of, roles_of
from jaxsde._models.model import Model
from jaxsde._models.series import Series, with_values
from jaxsde._numerics.blas import one_blas_thread
from jaxsde._optimize.settings import with_kernels_as_arrays
from jaxsde._reports.study import Runs
from jaxsde._reports.traces import weights_of
from jaxsde._study.experiment import TRUTH, Experiment, Method
from jaxsde._study.functions import FunctionMethod, Records
from jaxsde._study.labels import Group, part_order, with_pooled_totals
from jaxsde._study.sharding import ahead_of_runs, mesh_for, over_runs
from jaxsde._study.team import Team, pooled, share
from jaxsde._study.workload import effort_for
from jaxsde._verbs.filtering import kalman_filter
from jaxsde._verbs.simulation import simulate_model

# What all fits of one method share: the free model, the sampling plan, the method, the kind of
# key, the exchangeable parts, and the flags `factored` and `parallel`.
_FitInputs = tuple[Model, Series, Method, str, tuple[Group, ...], bool, bool]

# This fraction of a number is too near its rounding error to divide by. It is an empirical margin
# of a few thousand times the precision of float64.
_NEGLIGIBLE = 1e-12


class _Draw(NamedTuple):
    """One run's random inputs: a record, its true states, and the raw key for the methods."""

    y: Float[Array, "n *outputs"]
    states: Float[Array, "n d"]
    fresh_y: Float[Array, "n *outputs"]  # an independent record, which no method sees
    method_key: UInt32[Array, " words"]


class _Fit(NamedTuple):
    """One method's result on one run, with the p free entries in canonical order."""

    estimate: Float[Array, " p"]
    standard_error: Float[Array, " p"]
    status: Int[Array, ""]
    n_evals: Int[Array, ""]
    kernel_weights: Float[Array, "iterations kernels"] | None


class _Score(NamedTuple):
    """A filter's log-likelihood and mean NEES and NIS on one run, and NIS on fresh data."""

    log_likelihood: Float[Array, ""]
    nees: Float[Array, ""]
    nis: Float[Array, ""]
    fresh_nis: Float[Array, ""]


def run_chunks(
    experiment: Experiment, row: str, chunks: Sequence[int], team: Team
) -> Iterator[tuple[int, Runs]]:
    """Yield (chunk number, runs) as the chunks finish, in every process.

    The last chunk is full too, so it may hold runs beyond `n_runs`.
    """
    for done in pooled(team, _run_local_chunks(experiment, row, share(team, chunks), team)):
        yield from done.items()


def _run_local_chunks(
    experiment: Experiment, row: str, chunks: Sequence[int], team: Team
) -> Iterator[dict[int, Runs]]:
    """Run this process's chunks, and yield them by number as they are completed.

    A call computes `runs_at_once` runs on each device, which need not be whole chunks. Runs of an
    incomplete chunk wait in `pending` for the next call.
    """
    if not chunks:
        return
    size = experiment.chunk_size
    at_once = experiment.runs_at_once
    mesh = _mesh_of(experiment, team)
    indices = (np.array(chunks)[:, None] * size + np.arange(size)).reshape(-1)
    step = mesh.size * at_once
    n_yielded = 0
    pending: list[Runs] = []
    for start in range(0, len(indices), step):
        # Spare places repeat runs, so that every call has one shape.
        batch = np.resize(indices[start : start + step], step)
        # The runs are the parallel work, and threads of BLAS would only compete with them.
        with one_blas_thread():
            pending.append(jax.device_get(run_indices(experiment, row, batch, mesh)))
        completed = chunks[n_yielded : (start + step) // size]
        if completed:
            runs = joined(pending, None)
            yield {
                chunk: _slice_runs(runs, i * size, (i + 1) * size)
                for i, chunk in enumerate(completed)
            }
            pending = [_slice_runs(runs, len(completed) * size, None)]
            n_yielded = n_yielded + len(completed)


def _mesh_of(experiment: Experiment, team: Team) -> Mesh:
    """This process's mesh, sized for the whole study however many chunks are still missing."""
    n_local_runs = experiment.chunk_size * len(share(team, range(experiment.n_chunks)))
    return mesh_for(-(-n_local_runs // experiment.runs_at_once), team.own)


def compile_rows_ahead(experiment: Experiment, rows: Sequence[str], team: Team) -> None:
    """Begin to compile the programs of these rows in the background, in the order of their use.

    A study of a few hundred runs spends most of its time in tracing and compiling, and much of that
    takes only one core. So the next program is traced while others compile.
    """
    if set(rows) <= {TRUTH} or not share(team, range(experiment.n_chunks)):
        return
    mesh = _mesh_of(experiment, team)
    indices = np.arange(mesh.size * experiment.runs_at_once)
    for row in rows:
        if isinstance(experiment.methods.get(row), FunctionMethod):
            continue  # compiling ahead would call the user's function on records of zeros
        # A method that fails here fails again in its turn, after the rows before it are saved.
        with contextlib.suppress(Exception):
            _through_stages(ahead_of_runs, experiment, row, indices, mesh)


def _slice_runs(runs: Runs, start: int, stop: int | None) -> Runs:
    return {name: values[start:stop] for name, values in runs.items()}


def run_indices(experiment: Experiment, row: str, indices: Int[Any, " runs"], mesh: Mesh) -> Runs:
    """Draw, fit and score the runs with these indices."""
    return _through_stages(over_runs, experiment, row, indices, mesh)


def _through_stages(
    over: Callable[..., Any],
    experiment: Experiment,
    row: str,
    indices: Int[Any, " runs"],
    mesh: Mesh,
) -> Runs:
    """Pass each stage to `over`, which runs it or only compiles it.

    The stages are separate programs, so that all methods share the compiled first and last.
    """
    truth, free, plan, _, key_data, key_kind, *_ = experiment
    effort = effort_for(experiment)
    draws = over(_draw, mesh, (truth, plan, key_data, key_kind), indices, effort)
    if row == TRUTH:
        return over(_score, mesh, (truth, plan, None), (None, draws), effort)._asdict()
    method = experiment.methods[row]
    if isinstance(method, FunctionMethod):
        return _runs_of_function(experiment, method, np.asarray(indices), draws, mesh)
    inputs = _fit_inputs(experiment, row)
    if has_two_stages(method):
        searches, weights = over(_search, mesh, inputs, draws, effort_for(experiment, method))
        fits = over(_finish, mesh, (free, experiment.labels.groups), searches, effort)
        fits = fits._replace(kernel_weights=weights)
    else:
        fits = over(_fit, mesh, inputs, draws, effort_for(experiment, method))
    shift = experiment.labels.state_shift
    scores = over(_score, mesh, (free, plan, shift), (fits.estimate, draws), effort)
    fields = fits._asdict() | scores._asdict()
    return {name: values for name, values in fields.items() if values is not None}


def _runs_of_function(
    experiment: Experiment,
    method: FunctionMethod,
    indices: Int[np.ndarray, " runs"],
    draws: _Draw,
    mesh: Mesh,
) -> Runs:
    """The runs of a user's function, with the text of each one's `error`.

    The function need not keep the values that `free` fixes, so its whole model is scored.
    """
    free = experiment.free
    is_wanted = np.isin(np.arange(len(indices)), np.unique(indices, return_index=True)[1])
    is_wanted &= experiment.has_full_chunks | (indices < experiment.n_runs)
    records = Records(draws.y, draws.method_key, experiment.key_kind, experiment.plan, free)
    results, errors = method.estimates(records, is_wanted, mesh)

    blank = map_parameters(lambda parameter: map_entries(lambda _: Free(), parameter), free)
    is_reported = np.isin(list(named_entries(free)), list(free_entries(free)))
    entries = _with_totals_as_in(free, blank, results.entries)
    groups = experiment.labels.groups
    order = np.asarray(jax.vmap(lambda one: part_order(one, groups))(entries[:, is_reported]))
    estimate, standard_error = (
        np.take_along_axis(x[:, is_reported], order, axis=1)
        for x in (entries, results.standard_errors)
    )
    entries[:, is_reported] = estimate
    shared = blank, experiment.plan, experiment.labels.state_shift
    scores = jax.device_get(
        over_runs(_score, mesh, shared, (entries, draws), effort_for(experiment))
    )

    faults = {
        "The function's fit has no estimate.": ~has_estimate(results.status),
        "The function returned a model that is not finite.": ~np.isfinite(entries).all(axis=1),
        "The function returned a model that has no likelihood.": np.isnan(scores.log_likelihood),
    }
    errors = np.where(errors != "", errors, np.select(list(faults.values()), list(faults), ""))
    has_failed = errors != ""
    status = np.where(has_failed & has_estimate(results.status), Status.FAILED, results.status)
    estimate[has_failed] = np.nan
    standard_error[has_failed] = np.nan
    scores = jax.tree.map(lambda x: np.where(has_failed, np.nan, x), scores)
    fits = {"estimate": estimate, "standard_error": standard_error, "status": status}
    return fits | {"n_evals": results.n_evals, "error": errors} | scores._asdict()


def _with_totals_as_in(
    free: Model, blank: Model, entries: Float[np.ndarray, "runs entries"]
) -> Float[np.ndarray, "runs entries"]:
    """A copy of the entries of `blank`, with a sum's means and noises where `free` has them."""
    if len(parts_of(free)) == 1:
        return np.array(entries)
    pooled = (with_pooled_totals(fill(blank, run), free) for run in entries)
    return np.array([list(named_entries(model).values()) for model in pooled], float)


def shapes_of(experiment: Experiment, row: str) -> dict[str, tuple[int, ...]]:
    """The shape of each array of a chunk, except the optional `kernel_weights` and `error`."""
    size = experiment.chunk_size
    method = experiment.methods.get(row)
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_Score._fields, (size,))
    if method is not None:
        vector = (size, len(free_entries(experiment.free)))
        shapes |= {"estimate": vector, "standard_error": vector}
        shapes |= {"status": (size,), "n_evals": (size,)}
    return shapes


def weights_shape(experiment: Experiment, row: str) -> tuple[int, ...] | None:
    """The shape of a chunk's `kernel_weights`, or None. It traces the fit, which is slow."""
    draw = _Draw(experiment.plan.y, None, None, experiment.key_data)  # type: ignore[arg-type]
    weights = eqx.filter_eval_shape(_fit, _fit_inputs(experiment, row), draw).kernel_weights
    return None if weights is None else (experiment.chunk_size, *weights.shape)


def joined(chunks: Sequence[Runs], n_runs: int | None) -> Runs:
    """Concatenate the arrays that all chunks have, and keep the first `n_runs` runs."""
    shared = [name for name in chunks[0] if all(name in chunk for chunk in chunks)]
    return {name: np.concatenate([c[name] for c in chunks])[:n_runs] for name in shared}


def _fit_inputs(study: Experiment, row: str) -> _FitInputs:
    method = study.methods[row]
    assert isinstance(method, Method)
    # A subclass is left as it is, since it may read the names of its kernels.
    if isinstance(method, EnsembleBO) and type(method) is EnsembleBO:
        method = with_kernels_as_arrays(method)
    groups = study.labels.groups
    return study.free, study.plan, method, study.key_kind, groups, study.factored, study.parallel


def _draw(shared: tuple[Model, Series, Array, str], index: Int[Array, ""]) -> _Draw:
    """Simulate the run with this index."""
    truth, plan, key_data, key_kind = shared
    run_key = jax.random.fold_in(jax.random.wrap_key_data(key_data, impl=key_kind), index)
    keys = jax.random.split(run_key, 3)

    def record(key: Array) -> tuple[Array, Array]:
        simulation = simulate_model(truth, plan, key)
        return simulation.series.y, simulation.states

    y, states = jax.vmap(record)(keys[:2])
    return _Draw(y[0], states[0], y[1], jax.random.key_data(keys[2]))


def _fit(shared: _FitInputs, draw: _Draw) -> _Fit:
    """Fit one run's record, and sort the exchangeable parts of the estimate."""
    free, plan, method, key_kind, groups, factored, parallel = shared
    key = jax.random.wrap_key_data(draw.method_key, impl=key_kind)
    result = fit(free, with_values(plan, draw.y), method, key, factored=factored, parallel=parallel)
    return _sorted_fit(result, free, groups)


def _search(
    shared: _FitInputs, draw: _Draw
) -> tuple[SearchResult, Float[Array, "iterations kernels"] | None]:
    """The first stage of `_fit`. Its trace is the method's own, so only the weights go on."""
    free, plan, method, key_kind, _, factored, parallel = shared
    key = jax.random.wrap_key_data(draw.method_key, impl=key_kind)
    search = unfinished(free, with_values(plan, draw.y), method, key, factored, parallel)
    return search._replace(trace=None), weights_of(search.trace)


def _finish(shared: tuple[Model, tuple[Group, ...]], search: SearchResult) -> _Fit:
    """The second stage of `_fit`. `shared` holds the free model and its exchangeable parts."""
    return _sorted_fit(finished(search), *shared)


def _sorted_fit(result: FitResult, free: Model, groups: tuple[Group, ...]) -> _Fit:
    estimate = jnp.asarray(free_values(result.model, free))
    order = part_order(estimate, groups)
    return _Fit(
        estimate=estimate[order],
        standard_error=jnp.asarray(free_values(result.standard_errors, free))[order],
        status=result.status,
        n_evals=result.n_evals,
        kernel_weights=weights_of(result.trace),
    )


def _score(
    shared: tuple[Model, Series, Float[Array, " d"] | None],
    run: tuple[Float[Array, " p"] | None, _Draw],
) -> _Score:
    """Filter one run's two records at its estimate, or with the model as it is if that is None.

    `shared` holds the model, the sampling plan and `Labels.state_shift`.
    """
    model, plan, shift = shared
    estimate, draw = run
    model = model if estimate is None else fill(model, estimate)
    filtered = jax.vmap(lambda y: kalman_filter(model, with_values(plan, y)))(
        jnp.stack([draw.y, draw.fresh_y])
    )
    nis = jnp.nanmean(filtered.nis, axis=1)
    states = draw.states if shift is None else draw.states + shift[None]
    # A state's rounding error scales with the largest value that it has had so far.
    magnitude = jax.lax.cummax(jnp.abs(states), axis=0)
    nees = mean_nees(states - filtered.mean[0], filtered.cov[0], _NEGLIGIBLE * magnitude)
    if roles_of(model).measurement is None:
        nees = jnp.where(
            _has_noiseless_sample(model, plan, filtered.innovation_var[0]), jnp.nan, nees
        )
    return _Score(filtered.log_likelihood[0], nees, nis[0], nis[1])


def _has_noiseless_sample(
    model: Model, plan: Series, innovation_var: Float[Array, "n *outputs"]
) -> Bool[Array, ""]:
    """Whether any sample has no noise, which leaves P singular and NEES undefined."""
    total = innovation_var.reshape(len(plan.y), -1)
    noise = linearisation_of(model).obs_var[None]
    if plan.yerr is not None:
        noise = noise + plan.yerr.reshape(total.shape) ** 2
    return (jnp.isfinite(total) & (noise <= _NEGLIGIBLE * total)).any()


def mean_nees(
    errors: Float[Array, "n d"],
    cov: Float[Array, "n d d"],
    resolution: Float[Array, "n d"] | float = 0.0,
) -> Float[Array, ""]:
    """The mean of eᵀ·P⁻¹·e over the samples at which P is finite and invertible; else NaN.

    A standard deviation below `resolution` counts as 0.
    """
    usable = jnp.isfinite(cov).all(axis=(1, 2))
    min_variance = _NEGLIGIBLE * jnp.abs(jnp.diagonal(cov, axis1=1, axis2=2)) + resolution**2
    total = jnp.zeros(len(errors))
    # Condition on one state after another: over all samples at once, this is far faster than a
    # library's solve of each tiny matrix.
    for state in range(errors.shape[1]):
        variance = cov[:, 0, 0]
        usable &= variance > min_variance[:, state]
        total += errors[:, 0] ** 2 / variance
        gain = cov[:, 1:, 0] / variance[:, None]
        errors = errors[:, 1:] - gain * errors[:, :1]
        cov = cov[:, 1:, 1:] - gain[:, :, None] * cov[:, :1, 1:]
    return jnp.mean(total, where=usable)
