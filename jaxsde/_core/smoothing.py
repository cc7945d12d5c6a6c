"""The Rauch–Tung–Striebel smoother, with lag-one covariances."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsde._core import kalman
from jaxsde._core.filtering import forward
from jaxsde._core.kalman import Motion, State
from jaxsde._core.validity import checked, for_each_series
from jaxsde._models.linear import System, system_of
from jaxsde._models.model import Model
from jaxsde._models.series import Data, Series
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.fused import fused
from jaxsde._numerics.small import factor, matmul, sandwich


class Smoothed(eqx.Module):
    """The state at each sample, given all samples."""

    mean: Float[Array, "n d"]
    cov: Float[Array, "n d d"]
    lag_one_cov: Float[Array, "n-1 d d"]  # entry k is Cov(x[k+1], x[k])
    log_likelihood: Float[Array, ""]


class _Backward(NamedTuple):
    """A state given a later one, x: it is N(gain·x + state.mean, state.cov)."""

    gain: Float[Array, "d d"]
    state: State


def smooth(model: Model, series: Data, *, parallel: bool = False) -> Any:
    """Smooth a series, to a `Smoothed`, or a list of series, to a list of them.

    `parallel` uses an associative scan over time, which is meant for accelerators.
    """
    return for_each_series(_smooth, model, series, parallel)


@compiled
def _smooth(model: Model, series: Series, parallel: bool) -> Smoothed:
    return smooth_system(system_of(model), series, parallel)


def smooth_system(system: System, series: Series, parallel: bool = False) -> Smoothed:
    done = forward(system, series, parallel)
    states, lag_one = (_parallel_scan if parallel else smoother_scan)(done.filtered, done.motion)
    gram = done.gram()
    mean, cov = jax.vmap(kalman.collapse, (0, None))(states, gram)
    if len(gram) > 1:
        later, earlier = states.mean[1:, :, 1:], states.mean[:-1, :, 1:]
        diffuse_cov = factor(gram[1:, 1:]).solve(jnp.eye(len(gram) - 1))
        lag_one = lag_one + jnp.einsum("nia,ab,njb->nij", later, diffuse_cov, earlier)
    return Smoothed(mean, cov, lag_one, checked(done.log_likelihood(), system, series))


@fused
def smoother_scan(filtered: State, motion: Motion) -> tuple[State, Float[Array, "n-1 d d"]]:
    def step(later: State, row: tuple[Array, State, tuple]) -> tuple[State, tuple[State, Array]]:
        back = _step_back(row[0], row[1], motion.at(row[2]))
        state = _given(back, later)
        return state, (state, matmul(later.cov, back.gain.T))

    start = jax.tree.map(lambda x: jnp.zeros_like(x[0]), filtered)
    rows = _has_successor(filtered), filtered, motion.varying()
    states, lag_one = lax.scan(step, start, rows, reverse=True)[1]
    return states, lag_one[:-1]


def _parallel_scan(filtered: State, motion: Motion) -> tuple[State, Float[Array, "n-1 d d"]]:
    def join(later: _Backward, earlier: _Backward) -> _Backward:
        return _Backward(matmul(earlier.gain, later.gain), _given(earlier, later.state))

    motion = motion.for_each_of(len(filtered.cov))
    steps = jax.vmap(_step_back)(_has_successor(filtered), filtered, motion)
    states = lax.associative_scan(jax.vmap(join), steps, reverse=True).state
    return states, states.cov[1:] @ jnp.swapaxes(steps.gain[:-1], 1, 2)


def _has_successor(filtered: State) -> Array:
    return jnp.arange(len(filtered.cov)) < len(filtered.cov) - 1


def _step_back(has_successor: Array, filtered: State, motion: Motion) -> _Backward:
    predicted = kalman.advance(filtered, motion)
    gain = factor(predicted.cov).solve(matmul(motion.A, filtered.cov)).T
    gain = jnp.where(has_successor, gain, 0)
    # A sum of two covariances, where the usual difference could cancel.
    rest = jnp.eye(len(gain)) - matmul(gain, motion.A)
    cov = sandwich(rest, filtered.cov) + sandwich(gain, motion.Q)
    return _Backward(gain, State(filtered.mean - matmul(gain, predicted.mean), cov))


def _given(back: _Backward, later: State) -> State:
    mean = back.state.mean + matmul(back.gain, later.mean)
    return State(mean, back.state.cov + sandwich(back.gain, later.cov))
