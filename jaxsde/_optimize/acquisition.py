"""Combine the GPs of the ensemble, score points by expected improvement, and find the best."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.special import erfc
from jaxtyping import Array, Float, PRNGKeyArray

# Past this many standard deviations the closed form cancels, and soon after it underflows.
SERIES_START = {"float64": 25.0, "float32": 7.0}

N_CANDIDATES = 48
N_ROUNDS = 5
N_SCATTERED = 2
RADIUS_RANGE = (0.01, 1.0)
SHRINK = 0.5
REDRAWN = 0.5


def update_log_weights(
    log_weights: Float[Array, " kernels"],
    means: Float[Array, " kernels"],
    variances: Float[Array, " kernels"],
    observed: Float[Array, ""],
) -> Float[Array, " kernels"]:
    """Bayes' rule: multiply each weight by the density its GP gave to the observed value."""
    losses = 0.5 * (jnp.log(2 * math.pi * variances) + (observed - means) ** 2 / variances)
    updated = jax.nn.log_softmax(log_weights - losses)
    return jnp.where(jnp.all(jnp.isfinite(updated)), updated, log_weights)


def mixture_moments(
    weights: Float[Array, " kernels"],
    means: Float[Array, "kernels m"],
    variances: Float[Array, "kernels m"],
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """Mean and variance of the mixture; the variance includes the GPs' disagreement."""
    mean = weights @ means
    return mean, weights @ (variances + (means - mean[None, :]) ** 2)


def log_expected_improvement(
    mean: Float[Array, "*m"], variance: Float[Array, "*m"], best: Float[Array, ""] | float
) -> Float[Array, "*m"]:
    """`log(σ φ(z) + σ z Φ(z))` with `z = (mean - best) / σ`, finite however poor the point."""
    z = (mean - best) / jnp.sqrt(variance)
    start = SERIES_START[z.dtype.name]
    in_tail = z < -start
    # Each branch gets an argument it is safe on, or its NaN would reach the gradient.
    near, far = jnp.where(in_tail, 0.0, z), jnp.where(in_tail, z, -start)
    density = jnp.exp(-(near**2) / 2) / math.sqrt(2 * math.pi)
    closed_form = jnp.log(density + near * erfc(-near / math.sqrt(2)) / 2)
    u = 1 / far**2
    series = u * (1 - 3 * u * (1 - 5 * u * (1 - 7 * u * (1 - 9 * u))))
    tail = jnp.log(series / math.sqrt(2 * math.pi)) - far**2 / 2
    return jnp.where(in_tail, tail, closed_form) + jnp.log(variance) / 2


def maximize_score(
    score: Callable[[Float[Array, "m dim"]], Float[Array, " m"]],
    incumbent: Float[Array, " dim"],
    axes: Float[Array, "dim dim"],
    key: PRNGKeyArray,
    local: bool,
) -> Float[Array, " dim"]:
    """Maximise `score` on the unit cube by rounds of random candidates."""
    dim = len(incumbent)
    n = N_CANDIDATES if local else 4 * N_CANDIDATES
    uniform, spread, coin = jax.random.uniform(key, (3, N_ROUNDS, n, dim), incumbent.dtype)
    radii = jnp.geomspace(*RADIUS_RANGE, n, dtype=incumbent.dtype)[:, None]
    steps = radii[None] * ((2 * spread - 1) @ axes.T)

    def search_round(carry, inputs):
        leader, top = carry
        index, uniform, step, coin = inputs
        around = jnp.where(index < N_SCATTERED, incumbent, leader)[None, :]
        nearby = around + step * SHRINK ** jnp.maximum(index - N_SCATTERED + 1, 0)
        scattered = (
            jnp.where(coin < REDRAWN, uniform * 1.1 - 0.05, incumbent[None, :])
            if local
            else uniform
        )
        candidates = jnp.clip(jnp.where(index == 0, scattered, nearby), 0.0, 1.0)
        scores = score(candidates)
        scores = jnp.where(jnp.isnan(scores), -jnp.inf, scores)
        winner = jnp.argmax(scores)
        leader = jnp.where(scores[winner] > top, candidates[winner], leader)
        return (leader, jnp.maximum(scores[winner], top)), None

    start = (uniform[0, 0], jnp.array(-jnp.inf, incumbent.dtype))
    return jax.lax.scan(search_round, start, (jnp.arange(N_ROUNDS), uniform, steps, coin))[0][0]
