"""Bayesian optimisation on the unit cube with an ensemble of Gaussian processes."""

import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsde._errors import InputError
from jaxsde._optimize import acquisition, gp, warp

MAX_EVALUATIONS = 2000
ESTIMATES = ("best_seen", "posterior_mean")

MODELLED_BASE = 16
MODELLED_PER_DIM = 6
N_RECENT = 8
WEIGHT_MEMORY = 0.8
PESSIMISM = 0.0
DOUBT_POWER = 2


class EnsembleBO(eqx.Module):
    """Bayesian optimisation with one Gaussian process per kernel, weighted by Bayes' rule.

    Args:
        n_initial: Evaluations in the Latin hypercube that starts the search.
        n_iterations: Further evaluations, each chosen by expected improvement.
        kernels: Any of "rbf", "matern32" and "matern52", or tinygp kernels, whose L1 distances
            are replaced by the Euclidean one. One kernel gives single-kernel BO.
        polish: Finish with a gradient search. Without it no gradient of the objective is used.
        log_box: Search positive parameters on a logarithmic scale.
        warp: Model the logarithm of the gap to the best value, so that very poor values do not
            drown the differences among good ones.
        local_search: Concentrate the GPs and the candidates on the best points.
        estimate: Return the "best_seen" point, or the maximiser of the "posterior_mean".
    """

    n_initial: int = eqx.field(static=True)
    n_iterations: int = eqx.field(static=True)
    kernels: tuple[str | gp.Kernel, ...]
    polish: bool = eqx.field(static=True)
    log_box: bool = eqx.field(static=True)
    warp: bool = eqx.field(static=True)
    local_search: bool = eqx.field(static=True)
    estimate: str = eqx.field(static=True)

    def __init__(
        self,
        n_initial: int = 10,
        n_iterations: int = 60,
        kernels: str | gp.Kernel | Sequence[str | gp.Kernel] = ("rbf", "matern32", "matern52"),
        polish: bool = True,
        log_box: bool = True,
        warp: bool = True,
        local_search: bool = True,
        estimate: str = "best_seen",
    ) -> None:
        self.n_initial = _checked_count("n_initial", n_initial, minimum=1)
        self.n_iterations = _checked_count("n_iterations", n_iterations, minimum=0)
        if (total := self.n_initial + self.n_iterations) > MAX_EVALUATIONS:
            raise InputError(
                f"n_initial + n_iterations is {total:,}, above the limit of {MAX_EVALUATIONS:,}: "
                "a Gaussian process costs the cube of its number of points. Use fewer "
                "evaluations, and polish=True for the last digits."
            )
        self.kernels = _checked_kernels(kernels)
        self.polish = _checked_switch("polish", polish)
        self.log_box = _checked_switch("log_box", log_box)
        self.warp = _checked_switch("warp", warp)
        self.local_search = _checked_switch("local_search", local_search)
        if not isinstance(estimate, str) or estimate not in ESTIMATES:
            raise InputError(f"estimate is {estimate!r}. Use 'best_seen' or 'posterior_mean'.")
        self.estimate = estimate

    @classmethod
    def paper(cls, **overrides: Any) -> "EnsembleBO":
        """The algorithm of Xu, Lu and Bar-Shalom: no polish, log box, warp or local search."""
        preset: dict[str, Any] = dict.fromkeys(("polish", "log_box", "warp", "local_search"), False)
        return cls(**(preset | overrides))


def _checked_count(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise InputError(f"{name} is {value!r}. Use a Python integer of at least {minimum}.")
    return int(value)


def _checked_switch(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} is {value!r}. Use True or False.")
    return bool(value)


def _checked_kernels(kernels: Any) -> tuple[str | gp.Kernel, ...]:
    remedy = (
        f"Use any of {', '.join(map(repr, gp.KERNEL_CLASSES))}, "
        "or a tinygp kernel such as tinygp.kernels.Matern52()."
    )
    kernels = tuple(kernels) if isinstance(kernels, list | tuple) else (kernels,)
    if not kernels:
        raise InputError(f"kernels is empty. {remedy}")
    for kernel in kernels:
        if isinstance(kernel, str):
            known = kernel in gp.KERNEL_CLASSES
        else:
            import tinygp

            known = isinstance(kernel, tinygp.kernels.Kernel)
        if not known:
            raise InputError(f"kernels holds {kernel!r}, which is not a kernel. {remedy}")
    return kernels


class SearchTrace(eqx.Module):
    """Everything a search did, in the coordinates of the unit cube.

    Attributes:
        points: Where the objective was evaluated, in order.
        values: What it returned, NaN and infinities included.
        weights: The kernels' weights after each iteration.
        best_seen: The point of the largest finite value, or the first point if there is none.
        best_mean: The maximiser of the ensemble's final posterior mean.
    """

    points: Float[Array, "n dim"]
    values: Float[Array, " n"]
    weights: Float[Array, "n_iterations n_kernels"]
    best_seen: Float[Array, " dim"]
    best_mean: Float[Array, " dim"]


class _State(NamedTuple):
    # One row longer than the budget: the proposal after the last evaluation is `best_mean`.
    points: Float[Array, "n+1 dim"]
    values: Float[Array, " n"]  # NaN until evaluated
    log_weights: Float[Array, " n_kernels"]
    fits: tuple[tuple[gp.Hyperparameters, Any], ...]  # for each kernel, with its Adam state
    forecast: "_Forecast"


class _Forecast(NamedTuple):
    """What each GP expects at the point about to be evaluated, as a depth under `scaling`."""

    scaling: warp.Scaling
    depths: Float[Array, " n_kernels"]
    variances: Float[Array, " n_kernels"]


def latin_hypercube(key: PRNGKeyArray, n: int, dim: int) -> Float[Array, "n dim"]:
    """`n` points of the unit cube, one in each of the `n` slices of every axis."""
    order, jitter = jax.random.uniform(key, (2, n, dim))
    return (jnp.argsort(order, axis=0) + jitter) / n


def _finite_or_lowest(values: Float[Array, " n"]) -> Float[Array, " n"]:
    return jnp.where(jnp.isfinite(values), values, -jnp.inf)


def _init(method: EnsembleBO, dim: int, key: PRNGKeyArray) -> _State:
    n, n_kernels = method.n_initial + method.n_iterations, len(method.kernels)
    start = latin_hypercube(key, method.n_initial, dim)
    ones = jnp.ones(n_kernels)
    return _State(
        points=jnp.zeros((n + 1, dim)).at[: method.n_initial].set(start),
        values=jnp.full(n, jnp.nan, start.dtype),
        log_weights=-math.log(n_kernels) * ones,
        fits=(gp.init_hyperparameters(dim),) * n_kernels,
        forecast=_Forecast(warp.Scaling(*jnp.ones(3)), ones, ones),
    )


def _propose(method: EnsembleBO, state: _State, count: Int[Array, ""], key: PRNGKeyArray) -> _State:
    """Refit the ensemble to the first `count` evaluations and choose the next point."""
    n, dim = len(state.values), state.points.shape[1]
    local = method.local_search
    seen = jnp.arange(n) < count
    scaling = warp.fit_scaling(state.values, seen, method.warp)
    depths = warp.depth(state.values, scaling, method.warp)
    incumbent = state.points[jnp.argmax(_finite_or_lowest(state.values))]

    rows = jnp.arange(n)
    if local:
        priority = jnp.where(rows >= count - N_RECENT, -1.0, depths)
        rows = jnp.argsort(jnp.where(seen, priority, jnp.inf))[
            : MODELLED_BASE + MODELLED_PER_DIM * dim
        ]
    present, depths = seen[rows], depths[rows]
    deepest = jnp.max(depths, where=present, initial=0.0)
    level = jnp.mean(depths, where=present)
    doubt = jnp.zeros_like(depths)
    if local:
        level = level + PESSIMISM * (deepest - level)
        doubt = (depths / jnp.where(deepest > 0, deepest, 1.0)) ** DOUBT_POWER
    data = gp.Observations(state.points[rows], level - depths, doubt, present)

    kernels = [gp.build_kernel(kernel) for kernel in method.kernels]
    fits = tuple(
        gp.fit_hyperparameters(kernel, *fit, data, isotropic=not local)
        for kernel, fit in zip(kernels, state.fits, strict=True)
    )
    posteriors = [gp.condition(k, fit[0], data) for k, fit in zip(kernels, fits, strict=True)]
    weights = jnp.exp(state.log_weights)

    def predict(points):
        each = [gp.predict(k, p, data, points) for k, p in zip(kernels, posteriors, strict=True)]
        means, variances = map(jnp.stack, zip(*each, strict=True))
        return means, variances

    def score(points):
        mean, variance = acquisition.mixture_moments(weights, *predict(points))
        return jnp.where(
            count == n, mean, acquisition.log_expected_improvement(mean, variance, level)
        )

    metric = jnp.stack([fit[0].metric for fit in fits])[jnp.argmax(weights)]
    point = acquisition.maximize_score(score, incumbent, jnp.linalg.inv(metric), key, local)
    means, variances = predict(point[None])
    noises = jnp.stack([p.amplitude * jnp.exp(p.hyperparameters.log_noise[0]) for p in posteriors])
    forecast = _Forecast(scaling, level - means[:, 0], variances[:, 0] + noises)
    return state._replace(points=state.points.at[count].set(point), fits=fits, forecast=forecast)


def _step(f, method: EnsembleBO, state: _State, index: Int[Array, ""], key: PRNGKeyArray) -> _State:
    value = jnp.asarray(f(state.points[index]), state.values.dtype)
    scaling, depths, variances = state.forecast
    log_weights = acquisition.update_log_weights(
        state.log_weights * (WEIGHT_MEMORY if method.local_search else 1.0),
        depths,
        variances,
        warp.depth(value, scaling, method.warp),
    )
    state = state._replace(
        values=state.values.at[index].set(value),
        log_weights=jnp.where(index >= method.n_initial, log_weights, state.log_weights),
    )
    count = index + 1
    return jax.lax.cond(
        count >= method.n_initial, lambda: _propose(method, state, count, key), lambda: state
    )


def search_unit_cube(
    f: Callable[[Float[Array, " dim"]], Float[Array, ""]],
    dim: int,
    method: EnsembleBO,
    key: PRNGKeyArray,
) -> SearchTrace:
    """Maximise `f` on `[0, 1]^dim` with exactly `n_initial + n_iterations` evaluations.

    `f` is traced once and never differentiated. `method.polish`, `method.log_box` and
    `method.estimate` are the caller's to apply.
    """
    dim = _checked_count("dim", dim, minimum=1)
    n = method.n_initial + method.n_iterations
    start_key, loop_key = jax.random.split(key)

    def step(state: _State, index: Int[Array, ""]) -> tuple[_State, Float[Array, " n_kernels"]]:
        state = _step(f, method, state, index, jax.random.fold_in(loop_key, index))
        return state, jnp.exp(state.log_weights)

    state, weights = jax.lax.scan(step, _init(method, dim, start_key), jnp.arange(n))
    return SearchTrace(
        points=state.points[:n],
        values=state.values,
        weights=weights[method.n_initial :],
        best_seen=state.points[jnp.argmax(_finite_or_lowest(state.values))],
        best_mean=state.points[n],
    )
