"""The state's law at the first sample: stationary, given or diffuse."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsde._core.kalman import State
from jaxsde._core.transitions import stationary_cov
from jaxsde._models.linear import System
from jaxsde._models.polynomials import unit_covariance
from jaxsde._models.series import Series, steps_of
from jaxsde._numerics.fused import fused
from jaxsde._numerics.small import diagonal, factor, matmul, matvec, sandwich


def initial_state(system: System, series: Series) -> State:
    state = chosen_start(system, series)
    return state._replace(cov=state.cov + fused_stationary_part(system))


def stationary_part(system: System) -> Float[Array, "d d"]:
    """The covariance of the states that start from their stationary law, and 0 for the others."""
    pick = jnp.asarray(system.selector("stationary"), float)
    if len(pick) == len(system.F):
        if system.is_companion:
            return system.W[-1, -1] * unit_covariance(-system.F[-1])
        return stationary_cov(system.F, system.W)
    if not len(pick):
        return jnp.zeros_like(system.F)
    own = sandwich(pick.T, stationary_cov(sandwich(pick, system.F), sandwich(pick, system.W)))
    autonomous = (matmul(pick, system.F) * (1 - pick.sum(axis=0))[None] == 0).all()
    return jnp.where(autonomous, own, jnp.nan)


fused_stationary_part = fused(stationary_part)


def given_law(system: System, series: Series) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """The initial mean, and the covariance of the states whose start is given."""
    mean, given = system.initial_mean, system.selector("given").sum(axis=0)
    pick = system.selector("stationary")
    if len(pick) and system.at_equilibrium and series.u is not None:
        mean = mean - pick.T @ jnp.linalg.solve(
            pick @ system.F @ pick.T, pick @ system.B @ series.u[0]
        )
    return mean, system.initial_cov * np.outer(given, given)


def chosen_start(system: System, series: Series) -> State:
    """The initial state, but for `stationary_part`."""
    mean, cov = given_law(system, series)
    pick = jnp.asarray(system.selector("diffuse"), float)
    if len(pick):
        # Neither of these changes a flat prior. The spread keeps the first innovation variance
        # above 0, and the centring stops a large level or trend from cancelling later.
        F = sandwich(pick, system.F)
        spread = reach(F, diagonal(sandwich(pick, system.W)), _typical_step(series))
        cov = cov + sandwich(pick.T, jnp.diag(spread**2))
        fixed = lax.stop_gradient((F, system.H @ pick.T, system.mean + system.H @ mean, series))
        mean = mean + pick.T @ _trend(*fixed)
    return State(jnp.hstack([mean[:, None], pick.T]), cov)


def _trend(
    F: Float[Array, "k k"], H: Float[Array, "outputs k"], known: Array, series: Series
) -> Float[Array, " k"]:
    """An initial state whose noiseless path passes near k samples spread over the record."""
    k, y = len(F), series.y.reshape(len(series.y), -1)
    rank = jnp.cumsum(~jnp.isnan(y), axis=0)
    wanted = 1 + np.linspace(0, 1, k)[:, None] * (rank[-1:] - 1)
    rows = jnp.argmax(rank[None] >= wanted[:, None], axis=1)
    elapsed = (series.t - series.t[0])[rows]
    # Only for integrators is exp(F·t) this short a sum. Other dynamics use the first sample alone.
    terms, design = H, jnp.zeros((k, *H.shape))
    for power in range(k):
        design, terms = design + elapsed[:, :, None] ** power * terms[None], terms @ F / (power + 1)
    is_polynomial = (terms == 0).all()
    design = jnp.where(is_polynomial, design, H[None] * (np.arange(k) == 0)[:, None, None]).reshape(
        -1, k
    )
    levels = jnp.nan_to_num(y[rows, np.arange(y.shape[1])[None]] - known[None]).reshape(-1, 1)
    return factor(design.T @ design).solve(design.T @ levels)[:, 0]


def reach(F: Float[Array, "d d"], density: Float[Array, " d"], step: Array) -> Float[Array, " d"]:
    """Roughly how far noise of this density moves each state in one short step."""
    direct = total = jnp.sqrt(lax.stop_gradient(density * step))
    for _ in range(len(F) - 1):
        total = direct + matvec(jnp.abs(F) * step, total)
    return lax.stop_gradient(total)


def _typical_step(series: Series) -> Float[Array, ""]:
    steps = steps_of(series)
    logs = jnp.log(jnp.where(steps > 0, steps, 1))
    return jnp.exp(logs.sum() / jnp.maximum((steps > 0).sum(), 1))
