"""The Kalman filter with all its intermediate results, step by step or parallel in time."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsde._core import kalman, parallel_scan
from jaxsde._core.initial import initial_state
from jaxsde._core.kalman import Innovations, Motion, Samples, State
from jaxsde._core.validity import checked, for_each_series
from jaxsde._models.linear import System, system_of
from jaxsde._models.model import Model
from jaxsde._models.series import Data, Series
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.fused import fused


class Filtered(eqx.Module):
    """The state at each sample, given the samples up to and including it.

    With several outputs, each innovation is conditional on the outputs before it too. Until the
    data have fixed a diffuse state its variance is infinite, and innovations are NaN, as they are
    for missing samples.
    """

    mean: Float[Array, "n d"]
    cov: Float[Array, "n d d"]
    innovation: Float[Array, "n *outputs"]
    innovation_var: Float[Array, "n *outputs"]
    nis: Float[Array, " n"]  # the normalised innovation squared, summed over the outputs
    log_likelihood: Float[Array, ""]


class ForwardPass(NamedTuple):
    filtered: State
    innovations: Innovations
    samples: Samples
    motion: Motion

    def gram(self) -> Float[Array, "columns columns"]:
        return kalman.gram(self.innovations.value, self.innovations.variance)

    def log_likelihood(self) -> Float[Array, ""]:
        log_det = jnp.log(self.innovations.variance).sum()
        return kalman.log_density(self.gram(), log_det, self.samples.seen.sum())


def kalman_filter(model: Model, series: Data, *, parallel: bool = False) -> Any:
    """Filter a series, to a `Filtered`, or a list of series, to a list of them.

    `parallel` uses an associative scan over time, which is meant for accelerators.
    """
    return for_each_series(_kalman_filter, model, series, parallel)


@compiled
def _kalman_filter(model: Model, series: Series, parallel: bool) -> Filtered:
    return filter_system(system_of(model), series, parallel)


def filter_system(system: System, series: Series, parallel: bool = False) -> Filtered:
    done = forward(system, series, parallel)
    v, S = done.innovations.value, done.innovations.variance
    n, outputs, columns = v.shape
    v, S = v.reshape(-1, 1, columns), S.reshape(-1, 1, 1)
    after = jnp.cumsum(v * jnp.swapaxes(v, 1, 2) / S, axis=0)
    before = jnp.pad(after[:-1], [(1, 0), (0, 0), (0, 0)])
    mean, cov = jax.vmap(kalman.collapse)(done.filtered, after[outputs - 1 :: outputs])
    v, S = (x.reshape(n, outputs) for x in jax.vmap(kalman.collapse)(State(v, S), before))
    usable = done.samples.seen & ~jnp.isinf(S)
    nis = jnp.where(usable, v**2 / jnp.where(usable, S, 1), 0).sum(axis=1)
    return Filtered(
        mean=mean,
        cov=cov,
        innovation=jnp.where(usable, v, jnp.nan).reshape(series.y.shape),
        innovation_var=jnp.where(done.samples.seen, S, jnp.nan).reshape(series.y.shape),
        nis=jnp.where(usable.any(axis=1), nis, jnp.nan),
        log_likelihood=checked(done.log_likelihood(), system, series),
    )


def forward(system: System, series: Series, parallel: bool = False) -> ForwardPass:
    kalman.check_match(system, series)
    samples = kalman.samples_of(system, series.y, series.yerr, series.u)
    start, motion = initial_state(system, series), kalman.motion_of(system, series)
    scan = parallel_scan.filter_scan if parallel else filter_scan
    return ForwardPass(*scan(start, system.H, samples, motion), samples, motion)


@fused
def filter_scan(
    start: State, H: Float[Array, "outputs d"], samples: Samples, motion: Motion
) -> tuple[State, Innovations]:
    def step(state: State, row: tuple[Samples, tuple]) -> tuple[State, tuple[State, Innovations]]:
        state, found = kalman.update(state, H, row[0])
        return kalman.advance(state, motion.at(row[1])), (state, found)

    return lax.scan(step, start, (samples, motion.varying()))[1]
