"""The parametric bootstrap: refit data simulated from the fit."""

import dataclasses
from statistics import NormalDist

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsde._core.initial import chosen_start
from jaxsde._core.likelihood import log_likelihood
from jaxsde._core.simulation import simulate_system
from jaxsde._core.smoothing import chain_of
from jaxsde._errors import InputError
from jaxsde._estimate.fit import Method, fit
from jaxsde._estimate.problem import UserObjective
from jaxsde._estimate.result import FitResult, Status, require_estimate
from jaxsde._models.linear import System, system_of
from jaxsde._models.model import Model, fill
from jaxsde._models.series import Data, Series, as_list
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.host import require_count, require_key
from jaxsde._trust.intervals import Interval, assemble, depth_of, doubtful, within_bounds
from jaxsde._trust.quantities import Quantities, around

_CHUNK, _SAMPLES_AT_ONCE = 50, 2**21


@dataclasses.dataclass(frozen=True)
class Bootstrap:
    """What the refits show.

    Attributes:
        model: the fit with its bias removed. Doubtful parameters are left as they were.
        intervals: profile intervals, shifted by the bias that the refits show in the likelihood
            ratio, around the uncorrected estimates. Their standard errors are the refits' spread.
        estimates: the refitted parameters and derived values, by name.
        n_failed: refits with no estimate, which are left out.
    """

    model: Model
    intervals: dict[str, Interval]
    estimates: dict[str, Float[np.ndarray, " resamples"]]
    n_failed: int


def bootstrap(
    result: FitResult, key: PRNGKeyArray, n_resamples: int = 200, level: float = 0.95
) -> Bootstrap:
    """Simulate from the fit, with its times, gaps, errors and inputs, and refit by its method.

    Diffuse states start at their estimates.
    """
    require_estimate(result)
    require_key(key)
    depth = depth_of(level)
    n_resamples = require_count(n_resamples, "n_resamples", 20, 1_000_000)
    quantities, p = Quantities(result), len(result.names)
    draws, n_failed = _resample(result, quantities, key, n_resamples)
    estimates, is_doubtful = quantities.estimates, doubtful(result, quantities)
    # The signed root of the likelihood ratio is nearly normal with variance 1, and its mean shows
    # in how often a refit lands above the value that it was simulated from.
    above = ((draws > estimates).sum(axis=0) + (draws == estimates).sum(axis=0) / 2 + 0.5) / (
        len(draws) + 1
    )
    shift = np.where(
        is_doubtful, 0, np.clip([*map(NormalDist().inv_cdf, above)], -depth / 2, depth / 2)
    )
    with np.errstate(all="ignore"):
        # With no likelihood to profile, reflect the refits' quantiles about the estimate.
        tails = np.quantile(quantities.level(draws), [(1 + level) / 2, (1 - level) / 2], axis=0)
        ends = quantities.value(2 * quantities.level(estimates) - tails)
        ends = np.where(np.isnan(ends), quantities.value(np.array([[-np.inf], [np.inf]])), ends)
        spread = np.nan_to_num(draws.std(axis=0, ddof=1), nan=np.inf)
    depths = np.array([depth + shift, depth - shift])

    bias = np.where(is_doubtful[:p], 0, draws[:, :p].mean(axis=0) - estimates[:p])
    # A linear correction could take a positive parameter past 0.
    corrected = np.where(
        quantities.positive[:p],
        np.maximum(estimates[:p] - bias, estimates[:p] / 4),
        estimates[:p] - bias,
    )
    model = _filled(result.free, within_bounds(result, corrected), result.series)
    return Bootstrap(
        model=model[0] if np.isfinite(model[1]) else result.model,
        intervals=assemble(result, quantities, spread, ends, np.full(len(spread), True), depths),
        estimates=dict(zip(quantities.names, draws.T, strict=True)),
        n_failed=n_failed,
    )


def _resample(
    result: FitResult, quantities: Quantities, key: PRNGKeyArray, n: int
) -> tuple[np.ndarray, int]:
    size = int(
        np.clip(_SAMPLES_AT_ONCE // sum(s.y.size for s in as_list(result.series)), 1, _CHUNK)
    )
    arguments = result.model, result.free, result.series, result.method, result.objective
    chunks = [_refit(*arguments, key, np.arange(i, i + size)) for i in range(0, n, size)]
    status, near = jax.tree.map(lambda *x: np.concatenate(x)[:n], *chunks)
    ok = status < Status.NO_CONTINUOUS_MODEL
    if ok.sum() < n / 2:
        raise InputError(
            f"{n - ok.sum()} of {n} refits failed: use another method, or give bounds."
        )
    return quantities.read(jax.tree.map(lambda x: x[ok], near))[0], int(n - ok.sum())


@compiled
def _refit(
    model: Model,
    free: Model,
    data: Data,
    method: Method,
    objective: UserObjective | None,
    key: PRNGKeyArray,
    indices: Array,
) -> tuple:
    systems = [_started_like(system_of(model), series) for series in as_list(data)]

    def one(index: Array) -> tuple:
        search_key, *keys = jax.random.split(jax.random.fold_in(key, index), 1 + len(as_list(data)))
        twins = [run.series for run in map(simulate_system, systems, as_list(data), keys)]
        again = fit(
            free,
            twins[0] if isinstance(data, Series) else twins,
            method,
            search_key,
            objective=objective,
        )
        return again.status, around(again._space, again._z)

    return jax.vmap(one)(indices)


def _started_like(system: System, series: Series) -> System:
    """Diffuse states start where the record's did: how far a decay has to fall sets its error."""
    if "diffuse" not in system.start:
        return system
    start = chosen_start(system, series)
    row = jnp.where(start.waiting.any(), start.first, 0)  # type: ignore[union-attr]
    smoothed = chain_of(system, series, to_the_end=False).smoothed(pinned=True).mean[row]
    mean = jnp.where(system.has_start("diffuse"), smoothed, system.initial_mean)
    return dataclasses.replace(system, initial_mean=mean)


@compiled
def _filled(free: Model, values: Array, data: Data) -> tuple[Model, Array]:
    """The corrected model, and its likelihood: past order 2, a correction may not be stable."""
    model = fill(free, values)
    return model, log_likelihood(model, data)
