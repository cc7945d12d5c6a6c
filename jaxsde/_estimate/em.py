"""Expectation–maximisation over the continuous-time parameters, accelerated by SQUAREM."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsde._core import kalman
from jaxsde._core.initial import fused_stationary_part, given_law, log_stretch
from jaxsde._core.smoothing import chain_of
from jaxsde._errors import InputError
from jaxsde._estimate.problem import Found, Problem, finish
from jaxsde._models.linear import System, system_of
from jaxsde._models.series import Series, map_groups, sum_groups
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.host import require_count
from jaxsde._numerics.small import diagonal, factor, outer, sandwich
from jaxsde._optimize.quasi_newton import Vector, climb

_M_STEPS = 8  # any rise will do, and the M-step starts close to its peak


class EM(eqx.Module):
    """Expectation–maximisation. The likelihood never falls from one iteration to the next.

    The default form maximises over the model's own parameters, so it respects fixed ones, bounds
    and priors, and takes uneven times. `EM.paper()` is the paper's, over free matrices.

    Args:
        n_iterations: the most E-steps.
        tolerance: stop at a rise below this many nats or, in the discrete form, at a relative
            change of A, Q and R below it.
        accelerate: extrapolate by SQUAREM.
        polish: end with quasi-Newton steps. EM crawls wherever the noise is small or swamps the
            signal, and cannot move a mean or an initial state that has no noise.
        form: "continuous" or "discrete".
        learning_rate: the share of each M-step that is taken.
    """

    n_iterations: int = eqx.field(static=True, default=300)
    tolerance: float = eqx.field(static=True, default=1e-7)
    accelerate: bool = eqx.field(static=True, default=True)
    polish: bool = eqx.field(static=True, default=True)
    form: str = eqx.field(static=True, default="continuous")
    learning_rate: float = eqx.field(static=True, default=1.0)

    @classmethod
    def paper(cls, **overrides: Any) -> "EM":
        """The appendix's EM on A, Q and R, for OU and CAR on even steps: 50 steps at rate 0.01."""
        settings = {"n_iterations": 50, "learning_rate": 0.01, "accelerate": False, "polish": False}
        return cls(**{"form": "discrete", **settings, **overrides})

    def __check_init__(self) -> None:
        require_count(self.n_iterations, "n_iterations", 1, 1_000_000)
        if self.form not in ("continuous", "discrete"):
            raise InputError(f'form must be "continuous" or "discrete", not {self.form!r}.')
        if self.form == "discrete" and self.accelerate:
            raise InputError("The discrete form has no acceleration: use EM.paper().")
        if not (0 < self.learning_rate <= 1 and self.tolerance >= 0):
            raise InputError(
                "learning_rate must be above 0 and at most 1, and tolerance 0 or more."
            )


class EMTrace(eqx.Module):
    """The log-likelihood (plus any log prior) after each iteration; the last value repeats."""

    values: Float[Array, " n_iterations"]

    @classmethod
    def of_first(cls, count: Int[Array, ""], values: Float[Array, " n_iterations"]) -> "EMTrace":
        return cls(values[jnp.minimum(jnp.arange(len(values)), count - 1)])


class _Moments(NamedTuple):
    """What the E-step knows of one series."""

    mean: Float[Array, "n d"]
    cov: Float[Array, "n d d"]
    # Second moments of (process noise, state, forcing), and the transitions that each stands for.
    # Noise taken at the current parameters keeps large states from cancelling in the M-step.
    joint: Float[Array, "*n j j"]
    weight: Float[Array, " *n"]
    response: Float[Array, "*n d D"]
    noisy: Bool[Array, "n outputs"]


class _Cycle(NamedTuple):
    """SQUAREM takes two EM steps from `anchor`, leaps, and steadies the leap by a third."""

    z: Vector
    phase: Int[Array, ""]
    anchor: Vector
    anchor_value: Float[Array, ""]
    fallback: Vector
    longest_leap: Float[Array, ""]
    best: Vector
    best_value: Float[Array, ""]
    values: Float[Array, " n_iterations"]
    n_steps: Int[Array, ""]
    done: Bool[Array, ""]


def run(method: EM, problem: Problem) -> Found:
    z, n_evals, trace = _iterate(method, problem)
    return finish(problem, z, n_evals, method.polish, trace=trace)


@compiled
def _iterate(method: EM, problem: Problem) -> tuple[Vector, Int[Array, ""], EMTrace]:
    (start, n_tried), box = problem.best_candidate(), problem.space.box

    def iterate(c: _Cycle) -> _Cycle:
        value, stepped = em_step(problem, c.z)
        stepped = c.z + method.learning_rate * (stepped - c.z)
        rose = value >= c.best_value
        # The start of a cycle is accepted only if it is no worse than the last plain step.
        retreat = (c.phase == 0) & ~rose & (c.z != c.fallback).any()
        converged = (c.phase == 0) & ~retreat & ~(value - c.anchor_value > method.tolerance)

        first, bend = c.z - c.anchor, stepped - 2 * c.z + c.anchor
        wish = jnp.sqrt(first @ first / jnp.maximum(bend @ bend, 1e-300))
        alpha = jnp.clip(wish, 1, c.longest_leap)
        leap = jnp.clip(c.anchor + 2 * alpha * first + alpha**2 * bend, box.lower, box.upper)
        growth = jnp.where(retreat, 1 / 8, jnp.where((c.phase == 1) & (wish > alpha), 4, 1))

        best_value = jnp.where(rose, value, c.best_value)
        return _Cycle(
            z=jnp.where(retreat, c.fallback, jnp.where(c.phase == 1, leap, stepped)),
            phase=jnp.where(retreat | (not method.accelerate), 0, (c.phase + 1) % 3),
            anchor=jnp.where(c.phase == 0, c.z, c.anchor),
            anchor_value=jnp.where((c.phase == 0) & ~retreat, value, c.anchor_value),
            fallback=jnp.where((c.phase == 1) | (not method.accelerate), stepped, c.fallback),
            longest_leap=jnp.maximum(c.longest_leap * growth, 1),
            best=jnp.where(rose, c.z, c.best),
            best_value=best_value,
            values=c.values.at[c.n_steps].set(best_value),
            n_steps=c.n_steps + 1,
            done=converged | (c.n_steps + 1 >= method.n_iterations),
        )

    zero, lowest, values = jnp.zeros((), int), jnp.array(-jnp.inf), jnp.zeros(method.n_iterations)
    first = _Cycle(
        start,
        zero,
        start,
        lowest,
        start,
        jnp.array(4.0),
        start,
        lowest,
        values,
        zero,
        jnp.array(False),
    )
    last = lax.while_loop(lambda c: ~c.done, iterate, first)
    return last.best, n_tried + last.n_steps, EMTrace.of_first(last.n_steps, last.values)


def em_step(problem: Problem, z: Vector) -> tuple[Float[Array, ""], Vector]:
    """The objective at `z`, and the point that one E-step and M-step lead to."""
    current = problem.space.model(z)
    system = system_of(current)
    values, moments = zip(*map_groups(lambda s: _expect(system, s), problem.groups), strict=True)

    def expected(z: Vector) -> Float[Array, ""]:
        model = problem.space.model(z)
        trial = system_of(model)
        total = sum_groups(
            lambda s, m: _complete_log_likelihood(trial, s, m), problem.groups, moments
        )
        return total + problem.log_prior(model)

    stepped = climb(expected, z[None], problem.space.box, _M_STEPS, 1e-12, verify=False).x
    return sum(value.sum() for value in values) + problem.log_prior(current), stepped


def transition_moments(
    mean: Float[Array, "n d"],
    cov: Float[Array, "n d d"],
    lag_one: Float[Array, "n-1 d d"],
    series: Series,
) -> tuple[Array, Array, Array]:
    """Mean and covariance of (next state, state) for each step, and whether a sample follows it."""
    seen = ~jnp.isnan(series.y).reshape(len(mean), -1).all(axis=1)
    index = jnp.arange(len(mean))
    pair_cov = jnp.block([[cov[1:], lag_one], [jnp.swapaxes(lag_one, 1, 2), cov[:-1]]])
    return jnp.hstack([mean[1:], mean[:-1]]), pair_cov, index[:-1] < jnp.where(seen, index, 0).max()


def _response(
    system: System, series: Series
) -> tuple[Float[Array, "*n d D"], Float[Array, "*n d d"]]:
    """How the next state depends on (state, forcing), and its noise."""
    A, Q = kalman.all_step_matrices(system, series)
    steps, d = (slice(-1),) if A.ndim == 3 else (), len(system.F)
    return A[*steps, :d], Q[*steps, :d, :d]


def _expect(system: System, series: Series) -> tuple[Float[Array, ""], _Moments]:
    chain, d = chain_of(system, series, to_the_end=False), len(system.F)
    smoothed = chain.smoothed(pinned=True)
    mean, cov, inside = transition_moments(
        smoothed.mean, smoothed.cov, smoothed.lag_one_cov, series
    )
    forcing = kalman.forcing_of(system, series)
    if forcing is not None:
        mean, k = jnp.hstack([mean, forcing[:-1]]), forcing.shape[1]
        cov = jnp.pad(cov, [(0, 0), (0, k), (0, k)])
    response, _ = _response(system, series)

    def with_noise(response: Array, mean: Array, cov: Array, inside: Array) -> Array:
        change = jnp.eye(len(mean)).at[:d, d:].set(-response)
        return jnp.where(inside, sandwich(change, cov) + outer(change @ mean, change @ mean), 0)

    is_even = response.ndim == 2
    joint = jax.vmap(with_noise, (None if is_even else 0, 0, 0, 0))(response, mean, cov, inside)
    joint, count = (joint.sum(axis=0), inside.sum()) if is_even else (joint, inside)
    samples = kalman.samples_of(system, series.y, series.yerr, series.u)
    noisy = samples.seen & (samples.variance > 0)
    return smoothed.log_likelihood, _Moments(
        smoothed.mean, smoothed.cov, joint, count * 1.0, response, noisy
    )


def _complete_log_likelihood(system: System, series: Series, moments: _Moments) -> Float[Array, ""]:
    """The expected log p(states, samples), up to a constant. Noiseless directions drop out."""

    def gaussian(cov: Array, squares: Array, count: Array | float) -> Array:
        factors = factor(cov)
        return -(count * factors.log_det() + diagonal(factors.solve(squares)).sum()) / 2

    def transition(
        response: Array, Q: Array, old_response: Array, joint: Array, count: Array
    ) -> Array:
        return gaussian(
            Q, sandwich(jnp.hstack([jnp.eye(len(Q)), old_response - response]), joint), count
        )

    response, Q = _response(system, series)
    each = transition if Q.ndim == 2 else jax.vmap(transition)
    total = each(response, Q, moments.response, moments.joint, moments.weight).sum()

    total += log_stretch(system, series)
    mean, cov = given_law(system, series)
    miss = moments.mean[0] - mean
    total += gaussian(cov + fused_stationary_part(system), moments.cov[0] + outer(miss, miss), 1.0)

    samples = kalman.samples_of(system, series.y, series.yerr, series.u)
    spread = jnp.einsum("ai,nij,aj->na", system.H, moments.cov, system.H)
    squares = (samples.y - moments.mean @ system.H.T) ** 2 + spread
    R = jnp.where(moments.noisy, samples.variance, 1)
    return total - jnp.where(moments.noisy, jnp.log(R) + squares / R, 0).sum() / 2
