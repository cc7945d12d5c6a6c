"""Lower bounds on an estimator's error, which need no data: Cramér–Rao and van Trees.

With I(θ) the expected Fisher information of a sampling plan (`information.py`) and π a prior,

    Cramér–Rao:  the covariance of an unbiased estimator is at least I(θ)⁻¹,
    van Trees:   the mean square error of any estimator is at least (E[I(θ)] + J)⁻¹,

where the means are over θ drawn from π, and J = E[∇log π·∇log πᵀ] is the prior's own information.
The parameters' priors are independent, so J is diagonal. Both means are taken by Monte Carlo.

`crlb` and `van_trees` are public, and `_study/cases.py` calls `crlb` too. `posterior.py` shares the
check `require_priors`.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsde._errors import InputError
from jaxsde._models.entries import (
    all_free,
    fill,
    free_entries,
    free_like,
    free_values,
    require_model,
)
from jaxsde._models.free import Free
from jaxsde._models.model import Model
from jaxsde._models.priors import log_density
from jaxsde._models.series import Data
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.host import is_concrete, require_count, require_float64, require_key
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.voids import with_nan_derivatives
from jaxsde._trust.information import fisher_information, standard_deviations
from jaxsde._verbs.refusals import raise_if_nan
from jaxsde._verbs.simulation import sampling_plan

# Draws for a prior's own information. They need no filter, so there can be many.
_PRIOR_DRAWS = 2**17
# Empirical limits that tell a smooth prior from one that the van Trees bound does not cover.
_MAX_IDENTITY_ERROR = 0.1  # in the two identities of `_prior_information`
_MAX_SHARE_OF_ONE_DRAW = 0.2  # of the summed squared scores; more suggests that their mean is inf


@prefers_cpu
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
    `simulate` takes, in time linear in the number of samples. Diffuse states count as unknown,
    and as starting where `simulate` starts them: at `initial_mean`, by default 0.

    Args:
        free: a model as `fit` takes it; what it would estimate is unknown. By default all is.

    Returns:
        A tree shaped like `model`, with 0 for known parameters and inf where no data can tell.

    Examples:
        >>> noise = jaxsde.WhiteNoise(obs_var=4.0, mean=0.0)
        >>> print(f"{jaxsde.crlb(noise, n=100, dt=1.0).mean:.3f}")  # 2/√100
        0.200
    """
    require_float64()
    plan = sampling_plan(model, n, dt, t, yerr, u)
    result = _crlb(free_like(model, all_free(model) if free is None else free), model, plan)
    raise_if_nan(result[1], model, plan)
    return with_nan_derivatives(result[0], result[1], (model, plan))


@prefers_cpu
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
    draws, prior_information = zip(
        *map(_prior_information, entries, entries.values(), keys), strict=True
    )
    values = jnp.stack(draws, axis=1)[:n_draws]
    plan = sampling_plan(fill(model, values[0]), n, dt, t, yerr, u)
    informations = _each_information(model, values, plan)
    # If any draw has failed, the first such draw explains why.
    worst = values[jnp.isnan(informations).any(axis=(1, 2)).argmax()]
    information = raise_if_nan(informations, fill(model, worst), plan).mean(axis=0)
    return fill(
        model, standard_deviations(information + jnp.diag(jnp.stack(prior_information))), fixed=0.0
    )


def require_priors(model: Model) -> None:
    """Raise `InputError` unless the model has free parameters, and each has a prior."""
    require_model(model)
    lacking = [name for name, entry in free_entries(model).items() if entry.prior is None]
    if lacking or not free_entries(model):
        raise InputError(
            f"Give a prior, Free(prior=...), or a value to {', '.join(lacking) or 'a parameter'}."
        )


@compiled
def _crlb(free: Model, model: Model, plan: Data) -> tuple[Model, Float[Array, "p p"]]:
    """The bounds in the shape of the model, and the information that they come from."""
    information = fisher_information(free, free_values(model, free), plan)
    return fill(free, standard_deviations(information), fixed=0.0), information


@compiled
def _each_information(
    free: Model, values: Float[Array, "draws p"], plan: Data
) -> Float[Array, "draws p p"]:
    return lax.map(lambda value: fisher_information(free, value, plan), values)


def _prior_information(
    name: str, entry: Free, key: PRNGKeyArray
) -> tuple[Float[Array, " draws"], Float[Array, ""]]:
    """Draws from a parameter's prior, and the prior's information: its mean squared score."""
    draws = entry.prior.sample(key, (_PRIOR_DRAWS,))
    score = jax.vmap(jax.grad(lambda value: log_density(entry.prior, value)))(draws)
    # Integration by parts gives E[(θ - E[θ])·score] = -1 and E[score] = 0, but only if the density
    # vanishes at both ends.
    covariance_error = jnp.abs(((draws - draws.mean()) * score).mean() + 1)
    mean_error = jnp.abs(score.mean()) / score.std()
    miss = covariance_error + mean_error
    is_cut = any(
        bound is not None and (side * draws < side * bound).any()
        for bound, side in ((entry.lower, 1), (entry.upper, -1))
    )
    if is_concrete(miss) and (
        is_cut
        or not miss < _MAX_IDENTITY_ERROR
        or (score**2).max() > _MAX_SHARE_OF_ONE_DRAW * (score**2).sum()
    ):
        raise InputError(
            f"The van Trees bound needs a prior for {name} that falls smoothly to 0 at its ends "
            "and is not cut by bounds: use a log-normal or a normal one."
        )
    return draws, (score**2).mean()
