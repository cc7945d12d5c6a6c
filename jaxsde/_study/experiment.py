"""What a Monte Carlo study simulates, and what it asks of the estimators.

A run is one simulated record with its fits. A chunk is a block of consecutive runs, which is the
unit of work and of storage. A row is one method, or `TRUTH`, the filter with the true parameters.
"""

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray, UInt32

from jaxsde._core.likelihood import HAND_OVER, on_covariance
from jaxsde._core.parallel.associative import is_worthwhile
from jaxsde._errors import InputError
from jaxsde._estimate.problem import Method
from jaxsde._models.entries import all_free, free_entries, require_same_kind, require_values
from jaxsde._models.extent import with_record_settings, with_settings_of
from jaxsde._models.linear import system_of
from jaxsde._models.linearisation import is_linear
from jaxsde._models.model import Model
from jaxsde._models.series import Series, require_one, with_values
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.host import require_count, require_float64, require_key
from jaxsde._numerics.names import numbered
from jaxsde._reports.study import TRUTH
from jaxsde._study.fingerprint import fingerprint
from jaxsde._study.functions import Estimator, FunctionMethod
from jaxsde._study.labels import Labels, labels_of
from jaxsde._study.memory import bytes_per_run, chunk_size_within
from jaxsde._study.team import Team, require_same
from jaxsde._verbs.simulation import simulate

Methods = Mapping[str, Method | Estimator] | Sequence[Method | Estimator] | Method | Estimator

# The default number of runs in a chunk on the CPU. It is an empirical choice: larger chunks have
# less overhead, and smaller ones share out better among cores and are saved more often.
CHUNK_SIZE = 25
MAX_RUNS = 10**8  # a limit that only catches mistaken arguments


class Experiment(NamedTuple):
    """Everything that decides the runs of one Monte Carlo study.

    Its arrays are on the host, so every process can use them. `truth` generates the records, and
    `free` is the model that is fitted. `key_data` and `key_kind` are the random key's raw words and
    the name of its generator. `labels` restates the truth so that estimates can be compared with
    it.
    """

    truth: Model
    free: Model
    plan: Series  # times, errors and inputs; its values mean nothing
    methods: dict[str, Method | FunctionMethod]
    key_data: UInt32[np.ndarray, " words"]
    key_kind: str
    n_runs: int
    chunk_size: int  # runs that are dealt out, and stored, together
    runs_at_once: int  # on a device: a chunk, unless a folder was begun with another size
    labels: Labels
    factored: bool  # whether the truth needs the square-root filter; a traced fit must be told
    parallel: bool  # whether the fits use the parallel scan
    # Digests of the user's files, by row. That of `TRUTH` is the model's.
    sources: Mapping[str, str] = MappingProxyType({})
    model_names: tuple[str, ...] = ()  # the names of the model's parts in the user's files
    # Whether the last chunk needs its runs beyond `n_runs`, for a longer study to resume it.
    has_full_chunks: bool = True

    @property
    def n_chunks(self) -> int:
        return -(-self.n_runs // self.chunk_size)

    @property
    def rows(self) -> tuple[str, ...]:
        """The true filter's row, and then the name of each method."""
        return (TRUTH, *self.methods)


def experiment(
    truth: Model,
    methods: Methods,
    key: PRNGKeyArray,
    *,
    n_runs: int,
    free: Model | None = None,
    chunk_size: int | None = None,
    team: Team | None = None,
    parallel: bool | None = None,
    **sampling: Any,
) -> Experiment:
    """Check the arguments of `monte_carlo`, and choose the chunk size and the filter.

    `sampling` holds the keyword arguments of `simulate` that give the times, errors and inputs.
    """
    require_float64()
    require_values(truth)
    free = all_free(truth) if free is None else free
    require_same_kind(truth, free)
    if not free_entries(free):
        raise InputError("free has nothing to estimate: leave a parameter out, or mark it Free().")
    named = _methods_by_name(methods)
    n_runs = require_count(n_runs, "n_runs", 2, MAX_RUNS)
    if chunk_size is not None:
        chunk_size = require_count(chunk_size, "chunk_size", 1, MAX_RUNS)
    require_key(key)
    key = jax.random.wrap_key_data(key) if key.ndim else key
    plan = jax.device_get(require_one(simulate(truth, key, **sampling).series))
    if plan.y.size <= len(free_entries(free)):
        raise InputError(
            f"{plan.y.size} samples are too few for {len(free_entries(free))} free parameters: "
            "simulate more, or fix some through free=."
        )
    truth = with_record_settings(truth, plan)
    truth, free = jax.device_get((truth, with_settings_of(truth, free)))
    key_data = np.asarray(jax.random.key_data(key))
    key_kind = str(jax.random.key_impl(key))
    labels = labels_of(truth, free)
    is_exact = bool(named) and is_linear(truth)
    factored = is_exact and bool(_needs_factors(truth, plan))
    size = chunk_size or CHUNK_SIZE
    runs_per_device = -(-n_runs // (len(team.devices) if team else 1))
    if parallel is None:
        scan_pays = is_exact and is_worthwhile(
            min(chunk_size or runs_per_device, runs_per_device), len(plan.y)
        )
        parallel = scan_pays and bool(_keeps_digits_in_parallel(truth, plan))
    if chunk_size is None and team and team.memory:
        run_bytes = max(
            bytes_per_run(free, plan.y.shape, x, parallel) for x in [None, *named.values()]
        )
        size = chunk_size_within(team.memory, run_bytes, runs_per_device)
    study = Experiment(
        truth,
        free,
        plan,
        named,
        key_data,
        key_kind,
        n_runs,
        size,
        size,
        labels,
        factored,
        bool(parallel),
    )
    if team and team.is_spread:
        require_same(team, "model, method, seed, sampling or number of runs", _signature(study))
    return study


def _signature(study: Experiment) -> list[Any]:
    """A summary by which processes check that they were given the same study.

    Numbers enter it to nine digits, since rounding may differ between machines.
    """
    leaves = jax.tree.leaves((study.truth, study.free, with_values(study.plan, 0 * study.plan.y)))
    numbers = [np.ravel(x) for x in leaves if eqx.is_array_like(x)]
    sizes = [f"{np.abs(x).sum():.9g}" for x in numbers]
    priors = [entry.prior for entry in free_entries(study.free).values()]
    return [
        sizes,
        fingerprint((priors, study.methods)),
        study.key_data.tolist(),
        study.n_runs,
        study.chunk_size,
    ]


@compiled
def _needs_factors(truth: Model, record: Series) -> Bool[Array, ""]:
    """Whether the covariance filter loses its digits on this model and record."""
    system = system_of(truth)
    if len(system.F) == 1:  # a single state never needs factors, so compile no filter for it
        return jnp.array(False)
    return on_covariance(system, record, mode="stepwise") == HAND_OVER


@compiled
def _keeps_digits_in_parallel(truth: Model, record: Series) -> Bool[Array, ""]:
    return jnp.isfinite(on_covariance(system_of(truth), record, mode="parallel"))


def _methods_by_name(methods: Methods) -> dict[str, Method | FunctionMethod]:
    """The checked methods by name. Those of a list are named after their classes or functions."""
    if isinstance(methods, Mapping):
        named: dict[Any, Any] = dict(methods)
    else:
        listed: list[Any] = list(methods) if isinstance(methods, list | tuple) else [methods]
        kinds = [getattr(method, "__name__", type(method).__name__) for method in listed]
        named = dict(zip(numbered(kinds, " "), listed, strict=True))
    for name in named:
        if not isinstance(name, str) or name == TRUTH:
            raise InputError(
                f"A method cannot be named {name!r}: use any text but {TRUTH!r}, which names the "
                "filter with the true parameters."
            )
    return {name: _checked(name, method) for name, method in named.items()}


def _checked(name: str, method: Any) -> Method | FunctionMethod:
    if isinstance(method, Method):
        return method
    if isinstance(method, type) or not callable(method):
        raise InputError(
            "A method must be MLE(), EnsembleBO(), EM(), SteadyStateMLE(), a jaxsde.Method of your "
            f"own or a function (series, key) that returns a model, not {method!r:.60}."
        )
    return FunctionMethod(name, method)
