"""Bounds on any estimator's error, with no data: Cramér–Rao and van Trees."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsde._core import kalman
from jaxsde._core.filtering import filter_scan
from jaxsde._core.initial import initial_state
from jaxsde._core.kalman import State
from jaxsde._core.simulation import sampling_plan
from jaxsde._core.validity import explained
from jaxsde._errors import InputError
from jaxsde._models.free import Free
from jaxsde._models.linear import System, system_of
from jaxsde._models.model import (
    Model,
    all_free,
    fill,
    free_entries,
    free_like,
    free_values,
    require_model,
)
from jaxsde._models.series import Data, Series, as_list
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.host import is_concrete, require_count, require_float64, require_key
from jaxsde._numerics.small import sandwich

_NEARLY_FLAT = 1e8  # a diffuse state's prior variance, in units of all other variance
_PRIOR_DRAWS = 2**17


def crlb(
    model: Model,
    n: Any = None,
    dt: Any = None,
    t: Any = None,
    yerr: Any = None,
    u: Any = None,
    *,
    free: Model | None = None,
) -> Model:
    """The least standard deviation that an unbiased estimate of each parameter can have.

    It comes from the exact expected Fisher information at `model`, for the sampling plan that
    `simulate` takes, in time linear in the number of samples.

    Args:
        free: a model as `fit` takes it; what it would estimate is unknown. By default all is.

    Returns:
        A tree shaped like `model`: 0 for known parameters, inf for those that no data can tell.
    """
    require_float64()
    plan = sampling_plan(model, n, dt, t, yerr, u)
    result = _crlb(free_like(model, all_free(model) if free is None else free), model, plan)
    explained(result[1])
    return result[0]


def van_trees(
    model: Model,
    key: PRNGKeyArray,
    n: Any = None,
    dt: Any = None,
    t: Any = None,
    yerr: Any = None,
    u: Any = None,
    *,
    n_draws: int = 256,
) -> Model:
    """The least root mean square error of any estimator, biased or not, over the model's priors.

    The bound is the inverse of the mean Fisher information plus the priors' own. Each free
    parameter needs a prior whose density falls smoothly to 0 at its ends, such as a log-normal.
    The mean is taken over `n_draws` draws, so the result has a small sampling error.
    """
    require_float64()
    require_key(key)
    require_priors(model)
    n_draws = require_count(n_draws, "n_draws", 1, _PRIOR_DRAWS)
    entries = free_entries(model)
    keys = jax.random.split(key, len(entries))
    draws, own = zip(*map(_prior_information, entries, entries.values(), keys), strict=True)
    values = jnp.stack(draws, axis=1)[:n_draws]
    plan = sampling_plan(fill(model, values[0]), n, dt, t, yerr, u)
    information = explained(_mean_information(model, values, plan))
    return fill(model, _inverse_root_diagonal(information + jnp.diag(jnp.stack(own))), fixed=0.0)


def require_priors(model: Model) -> None:
    require_model(model)
    lacking = [name for name, entry in free_entries(model).items() if entry.prior is None]
    if lacking or not free_entries(model):
        raise InputError(
            f"Give a prior, Free(prior=...), or a value to {', '.join(lacking) or 'a parameter'}."
        )


@compiled
def _crlb(free: Model, model: Model, plan: Data) -> tuple[Model, Array]:
    information = fisher_information(free, free_values(model, free), plan)
    return fill(free, _inverse_root_diagonal(information), fixed=0.0), information


@compiled
def _mean_information(
    free: Model, values: Float[Array, "draws p"], plan: Data
) -> Float[Array, "p p"]:
    return lax.map(lambda value: fisher_information(free, value, plan), values).mean(axis=0)


def fisher_information(free: Model, values: Float[Array, " p"], plan: Data) -> Float[Array, "p p"]:
    return jnp.stack([_information(free, values, one) for one in as_list(plan)]).sum(axis=0)


def _information(free: Model, values: Float[Array, " p"], plan: Series) -> Float[Array, "p p"]:
    """Σ ∂S·∂Sᵀ/(2S²) + E[∂v·∂vᵀ]/S over the innovations v, of variance S.

    ∂v is linear in s = (1, the filter's mean, its derivatives), which the innovations drive as
    white noise, so one more recursion gives the second moments of s.
    """

    def filter_terms(values: Array) -> tuple[Any, Any]:
        system = system_of(fill(free, values))
        kalman.check_match(system, plan)
        start, motion = _proper_start(system, plan), kalman.motion_of(system, plan)
        samples = kalman.samples_of(system, plan.y, plan.yerr, plan.u)
        found = filter_scan(start, system.H, samples, motion)[1]
        n, d = len(plan.y), len(system.F)
        drive = jnp.zeros((n, d)) if motion.drive is None else motion.drive
        offset = jnp.broadcast_to(kalman.offset(system, plan.u), found.variance.shape)
        terms = (
            (start.mean[:, 0], system.H),
            (found.variance, found.gain, offset, motion.for_each_of(n).A, drive),
        )
        return terms, terms

    ((d_mean, dH), d_rows), ((mean, H), rows) = jax.jacfwd(filter_terms, has_aux=True)(values)
    d, p = d_mean.shape
    each, zeros = jnp.eye(p), jnp.zeros

    def stacked(derivative: Float[Array, "d ... p"]) -> Array:
        return jnp.moveaxis(derivative, -1, 0).reshape(p * d, *derivative.shape[1:-1])

    def step(carry: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], None]:
        (moments, information), ((S, K, _, A, drive), (dS, dK, d_offset, dA, d_drive)) = carry, row
        for j in range(len(H)):
            dv = -jnp.hstack([d_offset[j][:, None], dH[j].T, jnp.kron(each, H[j][None])])
            information += jnp.outer(dS[j], dS[j]) / (2 * S[j] ** 2) + dv @ moments @ dv.T / S[j]
            update = jnp.eye(len(moments)).at[1 + d :].add(jnp.kron(each, K[j][:, None]) @ dv)
            noise = jnp.concatenate([zeros(1), K[j], stacked(dK[j])])
            moments = update @ moments @ update.T + S[j] * jnp.outer(noise, noise)
        advance = jnp.block(
            [
                [jnp.eye(1, len(moments))],
                [drive[:, None], A, zeros((d, p * d))],
                [stacked(d_drive)[:, None], stacked(dA), jnp.kron(each, A)],
            ]
        )
        return (advance @ moments @ advance.T, information), None

    s = jnp.concatenate([jnp.ones(1), mean, stacked(d_mean)])
    return lax.scan(step, (jnp.outer(s, s), zeros((p, p))), (rows, d_rows))[0][1]


def _proper_start(system: System, plan: Series) -> State:
    """A wide prior in place of the flat one. It changes the information by about 1e-7."""
    mean, cov = initial_state(system, plan)
    is_diffuse = system.selector("diffuse").sum(axis=0)
    if is_diffuse.any():
        spread = cov * np.outer(is_diffuse, is_diffuse)
        spread = jnp.where(spread.any(), spread, np.diag(is_diffuse))
        noise = kalman.samples_of(system, plan.y, plan.yerr, None).variance.max()
        others = (noise + sandwich(system.H, cov).max()) / sandwich(system.H, spread).max()
        cov = cov + lax.stop_gradient(_NEARLY_FLAT * (1 + others) * spread)
    return State(mean[:, :1], cov)


def _inverse_root_diagonal(information: Float[Array, "p p"]) -> Float[Array, " p"]:
    size = jnp.sqrt(jnp.diag(information))
    size = jnp.where(size > 0, size, 1)
    scaled = information / jnp.outer(size, size)
    strength, axes = jnp.linalg.eigh(lax.stop_gradient(scaled))
    blind = axes * (strength < 1e-13)[None]
    variance = jnp.diag(jnp.linalg.inv(scaled + blind @ blind.T))
    return jnp.where((blind**2).sum(axis=1) > 1e-10, jnp.inf, jnp.sqrt(variance) / size)


def _prior_information(name: str, entry: Free, key: PRNGKeyArray) -> tuple[Array, Array]:
    """Draws from a prior, and the mean of its squared score."""
    draws = entry.prior.sample(key, (_PRIOR_DRAWS,))
    score = jax.vmap(jax.grad(entry.prior.log_prob))(draws)
    # Integration by parts gives these two identities only if the density vanishes at both ends.
    miss = (
        jnp.abs(((draws - draws.mean()) * score).mean() + 1) + jnp.abs(score.mean()) / score.std()
    )
    is_cut = any(
        bound is not None and (side * draws < side * bound).any()
        for bound, side in ((entry.lower, 1), (entry.upper, -1))
    )
    if is_concrete(miss) and (
        is_cut or not miss < 0.1 or (score**2).max() > 0.2 * (score**2).sum()
    ):
        raise InputError(
            f"The van Trees bound needs a prior for {name} that falls smoothly to 0 at its ends "
            "and is not cut by bounds: use a log-normal or a normal one."
        )
    return draws, (score**2).mean()
