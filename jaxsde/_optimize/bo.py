"""Bayesian optimisation (BO) on the unit cube, with an ensemble of Gaussian processes (GPs).

The method is that of J. Xu, Q. Lu and Y. Bar-Shalom, "Adaptive Bayesian Optimization for Robust
Identification of Stochastic Dynamical Systems" (manuscript). We begin with a Latin hypercube, and
each iteration then

1. fits one GP for each kernel to the values so far (`gp.py`),
2. evaluates the point where a Gaussian with their mixture's mean and variance has the greatest
expected improvement, EI
   (`acquisition.py`, `candidates.py`), and
3. multiplies each GP's weight by the density that it gave to the new value.

Plain EI spends most of its budget in the corners of a likelihood's box. So by default we depart
from the paper in these ways, which `EnsembleBO.paper()` turns off. (Even then, the hyperparameters
are not trained as in the paper: see `gp.py`.)

- With `warp`, the GPs model a logarithmic depth below the best value (`warp.py`).
- With `local_search`, they see only the best and the latest points, learn a full metric and have a
  pessimistic prior mean, and their weights forget old evidence. Candidates lie around the best
  point, EI uses only a share of the variance, and early points keep a least distance apart. Once
  that peak is resolved the search roams: it looks around the other good points for a higher peak.

`noisy.py` chooses the points where values are noisy, and `failures.py` judges those that are not
finite.

A search is `begin`, and then `ask` and `tell` in turn. `maximize` runs that as one traced loop,
`search_unit_cube`. `Search` (`asking.py`) and `EnsembleBO.search` (`_estimate/methods/bo.py`) drive
the steps themselves. At the end, `trace_of` gives the `SearchTrace`, and `chosen_point` the answer.
"""

import functools
import math
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PRNGKeyArray

from jaxsde._errors import InputError
from jaxsde._numerics.host import AnyArray, namespace, require_count
from jaxsde._optimize import acquisition, candidates, gp, growing, noisy, warp
from jaxsde._optimize.failures import Trials, judge_trials
from jaxsde._optimize.kernels import build_kernel
from jaxsde._optimize.settings import Settings
from jaxsde._optimize.state import BOState, EnsembleForecast

MAX_DIMENSIONS = 100_000  # the metric of one GP would then take 80 GB

# The exact values below are empirical choices. Distances are in the unit cube.

# `_propose` chooses no point twice, as a clipped candidate on a corner otherwise could be.
MIN_SPACING = 1e-9
# If failures have left fewer values than this share of `n_initial`, the GPs have too little to go
# by, and new points fill the space instead.
FEWEST_INITIAL = 0.5
# Such a point is the one of this many random points that lies farthest from the others. More tries
# would spread them more evenly, but push them to the corners.
N_FILLING_TRIES = 8

# The constants below act with `local_search`, which a noisy search's first phase always uses.

# The GPs see MODELLED_BASE + MODELLED_PER_DIM·dim points. That bounds an iteration's cost and keeps
# the fit local, yet leaves enough points to learn a metric.
MODELLED_BASE = 16
MODELLED_PER_DIM = 6
# They are the best points, and this many of the latest so as not to repeat a mistake.
N_RECENT = 8
# The prior mean lies this far from the mean of the modelled values towards their worst, so that
# unexplored regions do not look promising merely because the modelled points are the good ones.
PESSIMISM = 0.6
# EI uses this share of the variance. Poor points set a GP's amplitude, which overstates its
# uncertainty among the good ones.
VARIANCE_FACTOR = 0.3
# The log weights are multiplied by this before each update, throughout a noisy search too. The warp
# and the modelled points keep changing, so old evidence on the kernels has to fade.
WEIGHT_MEMORY = 0.6
# Early points keep this distance from each other, or the search creeps along a ridge.
FIRST_STRIDE = 0.08
# A search that is told where to begin divides it by this, as it should be near a peak already.
_GUIDED_STRIDE_DIVISOR = 2
# The distance falls to zero by this share of the budget, which leaves the rest for small steps.
STRIDE_END = 0.65
# Once this many points lie within this depth of the best, its peak is resolved and the search
# roams. More points there would only add digits.
SETTLED_COUNT = 5
SETTLED_DEPTH = 0.02
# A roaming search keeps this distance from all earlier points, so as to leave the known peak.
ROAMING_SPACING = 0.08
# It seeks improvement on a level this far below the best, which is where the flanks of another peak
# would be.
ROAMING_DEPTH = 0.35
# It stops at this share of the budget, so that the rest can refine whichever peak is highest.
ROAMING_END = 0.85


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


def latin_hypercube(key: PRNGKeyArray, n: int, dim: int) -> Float[Array, "n dim"]:
    """`n` points of the unit cube, one in each of the `n` slices of every axis."""
    order, jitter = jax.random.uniform(key, (2, n, dim))
    return (jnp.argsort(order, axis=0) + jitter) / n


def _best_seen(state: BOState) -> Float[Array, " dim"]:
    """The point of the largest finite value, or the first point if there is none."""
    return state.points[jnp.argmax(jnp.where(jnp.isfinite(state.values), state.values, -jnp.inf))]


def begin(
    method: Settings, dim: int, key: PRNGKeyArray, first: Float[Array, "k dim"] | None = None
) -> BOState:
    """The state before any evaluation, with the initial points laid out.

    `method.polish`, `method.log_box` and `method.estimate` are the caller's to apply.

    Args:
        first: points to evaluate first. They replace up to half of the Latin hypercube, rounded up.
    """
    dim = require_count(dim, "The number of dimensions", 1, MAX_DIMENSIONS)
    n = method.n_initial + method.n_iterations
    n_kernels = len(method.kernels)
    design_key, loop_key = jax.random.split(key)
    design = latin_hypercube(design_key, method.n_initial, dim)
    n_given = 0 if first is None else min(len(first), (method.n_initial + 1) // 2)
    if first is not None and n_given:
        design = design.at[:n_given].set(first[:n_given])
    stride_divisor = 1 if first is None or not len(first) else _GUIDED_STRIDE_DIVISOR
    ones = jnp.ones(n_kernels)
    state = BOState(
        points=jnp.zeros((n + 1, dim)).at[: method.n_initial].set(design),
        values=jnp.full(n, jnp.nan, design.dtype),
        novelty=jnp.ones(n),
        log_weights=-math.log(n_kernels) * ones,
        training=gp.init_training(n_kernels, dim),
        forecast=EnsembleForecast(warp.Scaling(*jnp.ones(3)), ones, ones),
        weights=jnp.zeros((n, n_kernels)),
        key=loop_key,
        first_stride=jnp.asarray(FIRST_STRIDE / stride_divisor),
    )
    state = noisy.begun(state) if method.noisy else state
    # A weak type would change in the first step, and so compile the second anew.
    return jax.tree.map(lambda x: x if x is loop_key else x.astype(x.dtype), state)


def ask(state: BOState, index: Int[AnyArray, ""]) -> Float[AnyArray, " dim"]:
    """The point of evaluation `index`, once all earlier values have been told."""
    return namespace((state.points, index)).asarray(state.points)[index]


def _scaling_and_roaming(
    method: Settings, state: BOState, count: Int[Array, ""]
) -> tuple[warp.Scaling, Bool[Array, ""]]:
    """The scaling of the values for this iteration, and whether it is to look for another peak."""
    seen = jnp.arange(len(state.values)) < count
    fine = warp.fit_scaling(state.values, seen, jnp.ones_like(state.novelty))
    if not method.local_search:
        return fine, jnp.array(False)
    # Points are weighted by novelty, so that a cluster at one peak does not shrink the knee.
    coarse = warp.fit_scaling(state.values, seen, state.novelty)
    at_the_top = seen & (warp.depth(state.values, coarse, warp=True) < SETTLED_DEPTH)
    roaming = (jnp.sum(at_the_top) >= SETTLED_COUNT) & (count < ROAMING_END * len(seen))
    return fine._replace(knee=jnp.where(roaming, coarse.knee, fine.knee)), roaming


def _modelled_rows(
    depths: Float[Array, " n"], is_modelled: Bool[Array, " n"], dim: int
) -> Int[Array, " m"]:
    """The indices of the points that the GPs see in a local search: the latest, then the best."""
    is_recent = is_modelled.sum() - jnp.cumsum(is_modelled) < N_RECENT
    priority = jnp.where(is_modelled, jnp.where(is_recent, 0.0, depths), jnp.inf)
    return jnp.argsort(priority)[: MODELLED_BASE + MODELLED_PER_DIM * dim]


def _lacks_initial_values(method: Settings, trials: Trials) -> Bool[Array, ""]:
    """Whether failures that the GPs cannot use have left too few values to go by."""
    return trials.is_modelled.sum() < FEWEST_INITIAL * method.n_initial


def _filling_point(trials: Trials, key: PRNGKeyArray) -> Float[Array, " dim"]:
    """A random point that lies far from the earlier ones."""
    tries = jax.random.uniform(key, (N_FILLING_TRIES, trials.points.shape[1]), trials.points.dtype)
    return tries[jnp.argmax(trials.clearance(tries))]


def _propose(
    method: Settings, state: BOState, trials: Trials, count: Int[Array, ""], key: PRNGKeyArray
) -> BOState:
    """Refit the ensemble to the first `count` evaluations and choose the next point.

    After the last evaluation, that point is the maximiser of the posterior mean instead.
    """
    n = len(state.values)
    dim = state.points.shape[1]
    local = method.local_search
    finished = count == n
    scaling, roaming = _scaling_and_roaming(method, state, count)
    depths = warp.depth(state.values, scaling, method.warp)
    rows = _modelled_rows(depths, trials.is_modelled, dim) if local else jnp.arange(n)
    present = trials.is_modelled[rows]
    depths = depths[rows]

    # Targets are heights above the prior mean, so the best value seen has height `prior_depth`.
    prior_depth = jnp.mean(depths, where=present)
    if local:
        prior_depth += PESSIMISM * (jnp.max(depths, where=present, initial=0.0) - prior_depth)
    data = gp.Observations(state.points[rows], prior_depth - depths, present)
    kernels = [build_kernel(kernel) for kernel in method.kernels]
    if local:
        posterior, training = gp.fit(kernels, state.training, data, isotropic=False)
        predict = functools.partial(gp.predict, kernels, posterior, data)
    else:
        posterior, training = growing.fit_seen(count, kernels, state.training, data)
        predict = functools.partial(growing.predict_seen, count, kernels, posterior, data)

    weights = jnp.exp(state.log_weights)
    # The depth that is typical of a good point: the knee, or about 1 once it is warped.
    knee_depth = 1.0 if method.warp else scaling.knee / scaling.largest_gap
    level_to_beat = prior_depth - jnp.where(roaming, ROAMING_DEPTH * knee_depth, 0.0)
    stride = state.first_stride * (1 - count / (STRIDE_END * n)) if local else 0.0
    spacing = jnp.where(roaming, ROAMING_SPACING, jnp.maximum(stride, MIN_SPACING))

    def score(points: Float[Array, "m dim"]) -> tuple[Float[Array, " m"], Float[Array, "m 2 k"]]:
        """The merit of each candidate, and each GP's mean and variance there."""
        means, variances = predict(points)
        mean, variance = acquisition.mixture_moments(weights, means, variances)
        variance *= VARIANCE_FACTOR if local else 1.0
        log_ei = acquisition.log_expected_improvement(mean, variance, level_to_beat)
        merit = jnp.where(finished, mean, log_ei)
        # Candidates too near an earlier point or a failure rank below all others, by how near.
        crowding = jnp.where(finished, 0, 1 - trials.clearance(points) / spacing)
        crowding = jnp.maximum(crowding, trials.intrusion(points))
        merit = jnp.where(crowding > 0, crowding * jnp.finfo(merit.dtype).min, merit)
        return merit, jnp.stack([means.T, variances.T], axis=1)

    metric, log_noise = posterior.hyperparameters
    draws = candidates.draw(key, metric[jnp.argmax(weights)], local)
    if local:
        centre_weights = jnp.where(
            present, state.novelty[rows] * jnp.exp(-depths / knee_depth), 0.0
        )
        opening = candidates.local_opening(
            draws, _best_seen(state), data.points, centre_weights, roaming
        )
    else:
        opening = candidates.global_opening(draws, _best_seen(state))
    point, (means, variances) = candidates.maximize_score(score, opening, draws)
    if trials.is_avoided is not None:
        is_filling = _lacks_initial_values(method, trials) & ~finished
        point = jnp.where(is_filling, _filling_point(trials, jax.random.fold_in(key, 1)), point)
        # The forecasts are not of such a point, so its value must not weigh the kernels.
        means = jnp.where(is_filling, jnp.nan, means)

    noise_variances = jnp.nan_to_num(posterior.amplitude) * jnp.exp(log_noise)
    novelty = jnp.minimum(trials.clearance(point[None])[0] / ROAMING_SPACING, 1.0)
    return state._replace(
        points=state.points.at[count].set(point),
        novelty=state.novelty.at[count].set(novelty, mode="drop"),
        training=training,
        forecast=EnsembleForecast(scaling, prior_depth - means, variances + noise_variances),
    )


def _propose_in_noise(
    method: Settings, state: BOState, trials: Trials, count: Int[Array, ""], key: PRNGKeyArray
) -> BOState:
    """Choose the next point where the values are noisy.

    Far from the maximum the noise is small beside the differences of the objective, so at first
    `_propose` chooses the points. The noisy model is fitted all along, and then takes over.
    """
    near_top = noisy.propose(method, state, trials, count, key)

    def seek_peak() -> BOState:
        noiseless = Settings(method.n_initial, method.n_iterations, method.kernels)
        seeking = _propose(noiseless, state, trials, count, key)
        return near_top._replace(
            points=seeking.points, novelty=seeking.novelty, training=seeking.training
        )

    n = len(state.values)
    is_seeking = (count < noisy.SEEKING * n) | (_lacks_initial_values(method, trials) & (count < n))
    return jax.lax.cond(is_seeking, seek_peak, lambda: near_top)


def tell(
    method: Settings,
    state: BOState,
    index: Int[Array, ""],
    value: ArrayLike,
    stored_point: Float[AnyArray, " dim"] | None = None,
    is_deterministic: bool = True,
) -> BOState:
    """Record the value at point `index`, reweigh the GPs by their forecasts, and choose the next.

    Args:
        stored_point: the point to record with this value, if not the one that was asked for. It may
            be where the evaluation was really made, or an equivalent point.
        is_deterministic: whether a failure is always due to its place. See `failures.py`.
    """
    if stored_point is not None:
        state = state._replace(points=state.points.at[index].set(stored_point))
    value = jnp.asarray(value, state.values.dtype)
    key = jax.random.fold_in(state.key, index)
    if value.shape != ():
        raise InputError(f"The objective returned shape {value.shape}. Make it return a scalar.")
    scaling, depths, variances = state.forecast
    memory = WEIGHT_MEMORY if method.local_search or method.noisy else 1.0
    faded = jax.nn.log_softmax(state.log_weights * memory)
    observed = warp.depth(value, scaling, method.warp and not method.noisy)
    log_weights = acquisition.update_log_weights(faded, depths, variances, observed)
    # The initial points had no forecast, and a failure by chance says nothing of the GPs.
    was_forecast = (index >= method.n_initial) & (is_deterministic | jnp.isfinite(value))
    log_weights = jnp.where(was_forecast, log_weights, state.log_weights)
    state = state._replace(
        values=state.values.at[index].set(value),
        log_weights=log_weights,
        weights=state.weights.at[index].set(jnp.exp(log_weights)),
    )
    # The index is the same in every lane of a batch, so this stays a true branch under vmap.
    count = index + 1
    propose = _propose_in_noise if method.noisy else _propose

    def with_next_point() -> BOState:
        trials = judge_trials(state.points[:-1], state.values, count, is_deterministic)
        return propose(method, state, trials, count, key)

    return jax.lax.cond(count >= method.n_initial, with_next_point, lambda: state)


def search_unit_cube(
    f: Callable[[Float[Array, " dim"], Int[Array, ""]], Float[Array, ""]],
    dim: int,
    method: Settings,
    key: PRNGKeyArray,
) -> BOState:
    """Maximise `f(point, index)` on `[0, 1]^dim` in `n_initial + n_iterations` evaluations.

    `f` is traced once and never differentiated. Unless the method is noisy, it is deterministic.
    """

    def step(index: Int[Array, ""], state: BOState) -> BOState:
        value = f(ask(state, index), index)
        return tell(method, state, index, value, is_deterministic=not method.noisy)

    state = begin(method, dim, key)
    return jax.lax.fori_loop(0, len(state.values), step, state)


def trace_of(method: Settings, state: BOState) -> SearchTrace:
    """The trace of a finished search."""
    return SearchTrace(
        points=state.points[:-1],
        values=state.values,
        weights=state.weights[method.n_initial :],
        best_seen=_best_seen(state),
        best_mean=state.points[-1],
    )


def chosen_point(trace: SearchTrace, method: Settings) -> Float[AnyArray, " dim"]:
    """The search's answer, by `method.estimate`. With noise it is always the best mean."""
    is_seen = method.estimate == "best_seen" and not method.noisy
    return trace.best_seen if is_seen else trace.best_mean


def mapped(
    trace: SearchTrace, to_box: Callable[[Float[AnyArray, "k dim"]], Float[AnyArray, "k ..."]]
) -> SearchTrace:
    """The trace with its points taken out of the unit cube."""
    points = to_box(namespace(trace).vstack([trace.points, trace.best_seen, trace.best_mean]))
    return SearchTrace(points[:-2], trace.values, trace.weights, points[-2], points[-1])
