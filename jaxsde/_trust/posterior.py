"""The posterior under explicit priors, by numpyro's No-U-Turn Sampler (NUTS).

`sample_posterior` first fits the posterior's mode. It maps each bounded parameter to the real line,
and there centres it on the mode and scales it by its standard error. So the sampler starts on a
target of about unit size, whatever the data's units. `observe` offers the likelihood alone, as a
site in the user's own numpyro model. Both are public, and no other module calls them.

numpyro is imported inside the functions, so that importing jaxsde does not load it.
"""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxsde._errors import InputError
from jaxsde._estimate.fit import fit
from jaxsde._estimate.methods.mle import MLE
from jaxsde._estimate.objective.spec import log_prior
from jaxsde._estimate.result import approximation_of, require_estimate
from jaxsde._models.entries import fill, free_entries, free_values
from jaxsde._models.model import Model
from jaxsde._models.series import Data
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.host import require_count, require_key
from jaxsde._numerics.memory import require_room
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.printing import record_text
from jaxsde._trust.bounds import require_priors
from jaxsde._trust.per_series import per_series_log_likelihoods
from jaxsde._verbs.likelihood import log_likelihood

# The usual limits for chains that have mixed.
_MAX_R_HAT = 1.01
_MIN_ESS_PER_CHAIN = 100

# Higher than numpyro's default, for shorter steps: an empirical trade of speed against divergences.
_TARGET_ACCEPTANCE = 0.9
# A mode at a bound is moved inside by its standard error divided by the first of these, but by no
# more than the allowed range divided by the second. Both are empirical.
_ERROR_PER_MARGIN = 10
_RANGE_PER_MARGIN = 100


@dataclasses.dataclass(frozen=True)
class Posterior:
    """Draws and their diagnostics, by parameter name.

    Attributes:
        model: the model at the posterior mean.
        r_hat: split R-hat, which is near 1 if the chains agree.
        ess: the effective number of independent draws.
        n_divergent: how many steps after the warm-up diverged, in all chains.
        message: whether the draws can be trusted, and if not, what to do.
    """

    model: Model
    samples: dict[str, Float[np.ndarray, "chains draws"]]
    r_hat: dict[str, float]
    ess: dict[str, float]
    n_divergent: int
    message: str

    def __repr__(self) -> str:
        return record_text(self)


def observe(name: str, model: Model | Sequence[Model], series: Data) -> None:
    """Inside a numpyro model: add the likelihood of `series` as the site `name`.

    Parameters with no likelihood, such as unstable ones, get probability 0.

    With a list of N series, a parameter may have a value for each, along a first axis of length N
    before its usual shape: (N,) for the `rate` of an `OU`, and (N, p) for the `a` of a `CAR`. The
    site then has an entry for each series, and may stand inside their `numpyro.plate` or after it.
    A shape that the model takes as it stands keeps that meaning, so a vector `a` is always shared.

    Args:
        model: one model, a list with one for each series, or a batch of them from `jax.vmap`.
        series: one series, a list of any lengths, or a batch from `jax.vmap`.

    Examples:
        >>> import numpyro
        >>> from numpyro.distributions import LogNormal
        >>> many = [jaxsde.Series([0.3, 0.1, -0.2], dt=1.0), jaxsde.Series([1.2, 0.9], dt=1.0)]
        >>> def hierarchy():
        ...     typical = numpyro.sample("typical", LogNormal(0.0, 1.0))
        ...     with numpyro.plate("series", len(many)):
        ...         rate = numpyro.sample("rate", LogNormal(jax.numpy.log(typical), 0.5))
        ...         jaxsde.observe("y", jaxsde.OU(rate, psd=1.0, obs_var=0.1, mean=0.0), many)
        >>> sites = numpyro.handlers.trace(numpyro.handlers.seed(hierarchy, 0)).get_trace()
        >>> sites["y"]["fn"].batch_shape
        (2,)
    """
    import numpyro

    values = per_series_log_likelihoods(model, series)
    if values is None:
        values = _log_likelihood_or_minus_inf(model, series)
    with numpyro.handlers.trace() as sites:
        numpyro.factor(name, jnp.where(jnp.isnan(values), -jnp.inf, values))
    for site in sites.values():
        _check_plates(name, site["cond_indep_stack"], values.shape)


def _check_plates(name: str, plates: Sequence[Any], shape: tuple[int, ...]) -> None:
    """Object to a plate that repeats the site, since numpyro would count every copy."""
    for plate in plates:
        if plate.size == 1 or (plate.dim == -1 and shape == (plate.size,)):
            continue
        message = (
            f"The plate {plate.name!r} repeats the site {name!r}, so its data count {plate.size} "
            "times: call observe after the plate, or give the model a value for each series of a "
            "plate with dim=-1."
        )
        if shape:
            raise InputError(message)
        warnings.warn(message, stacklevel=3)  # earlier releases accepted this


@prefers_cpu
def sample_posterior(
    model: Model,
    series: Data,
    key: PRNGKeyArray,
    n_samples: int = 1000,
    n_warmup: int = 500,
    n_chains: int = 4,
) -> Posterior:
    """Draw `n_samples` in each chain. Every free parameter needs a `Free(prior=...)`.

    The chains start spread around the posterior's mode, so they may miss a distant second one.
    """
    from numpyro.diagnostics import effective_sample_size, split_gelman_rubin

    require_key(key)
    require_priors(model)
    n_samples = require_count(n_samples, "n_samples", 10, 10**7)
    n_warmup = require_count(n_warmup, "n_warmup", 10, 10**7)
    n_chains = require_count(n_chains, "n_chains", 1, 1000)
    # The draws are held twice: as JAX made them, and for their diagnostics.
    n_numbers = 2 * n_chains * n_samples * len(free_entries(model))
    require_room(n_numbers, f"Drawing {n_chains:,} chains of {n_samples:,} samples", "draw fewer")
    mode = fit(model, series, MLE())
    require_estimate(mode)
    model = mode.free  # with the settings that it took from the record
    draws, diverged = jax.device_get(
        _run_chains(
            model,
            series,
            free_values(mode.model, model),
            mode.covariance,
            key,
            n_samples,
            n_warmup,
            n_chains,
        )
    )
    r_hat = split_gelman_rubin(draws)
    ess = effective_sample_size(draws)
    n_divergent = int(diverged.sum())
    if n_divergent:
        message = (
            f"{n_divergent} steps diverged, so the draws may be biased: tighten the priors or "
            "warm up for longer."
        )
    elif not ((r_hat < _MAX_R_HAT) & (ess > _MIN_ESS_PER_CHAIN * n_chains)).all():
        message = "The chains have not mixed well: draw more samples."
    else:
        message = "The chains have mixed."
    # Chains mix just as well on a likelihood that is wrong.
    approximation = approximation_of(mode)
    if approximation is not None and approximation.is_doubtful:
        message = f"{message} {approximation.advice}"
    return Posterior(
        model=fill(model, jnp.asarray(draws.mean(axis=(0, 1)))),
        samples=dict(zip(mode.names, np.moveaxis(draws, -1, 0), strict=True)),
        r_hat=dict(zip(mode.names, r_hat.tolist(), strict=True)),
        ess=dict(zip(mode.names, ess.tolist(), strict=True)),
        n_divergent=n_divergent,
        message=message,
    )


@compiled
def _log_likelihood_or_minus_inf(model: Model, series: Data) -> Float[Array, ""]:
    value = log_likelihood(model, series)
    return jnp.where(jnp.isnan(value), -jnp.inf, value)


@compiled
def _run_chains(
    free: Model,
    series: Data,
    mode: Float[Array, " p"],
    covariance: Float[Array, "p p"],
    key: PRNGKeyArray,
    n_samples: int,
    n_warmup: int,
    n_chains: int,
) -> tuple[Float[Array, "chains draws p"], Bool[Array, "chains draws"]]:
    """The draws after the warm-up, and whether the step to each diverged."""
    from numpyro.infer import NUTS

    # Sample on the real line, in standard errors from the mode, so that units do not matter.
    transforms = [_onto_range(entry.lower, entry.upper) for entry in free_entries(free).values()]
    errors = jnp.sqrt(jnp.diag(covariance))
    centre, scale = jnp.stack(list(map(_standardise, transforms, mode, errors)), axis=1)

    def constrain(x: Float[Array, " p"]) -> tuple[Float[Array, " p"], Float[Array, ""]]:
        """The parameters at a point of the sampler, and the map's log-Jacobian up to a constant."""
        pairs = [
            (transform(u), transform.log_abs_det_jacobian(u, transform(u)))
            for transform, u in zip(transforms, centre + scale * x, strict=True)
        ]
        return jnp.stack([value for value, _ in pairs]), jnp.stack([s for _, s in pairs]).sum()

    def potential(x: Float[Array, " p"]) -> Float[Array, ""]:
        values, log_jacobian = constrain(x)
        return -(
            _log_likelihood_or_minus_inf(fill(free, values), series)
            + log_prior(free, values)
            + log_jacobian
        )

    kernel = NUTS(potential_fn=potential, dense_mass=True, target_accept_prob=_TARGET_ACCEPTANCE)

    def step(state: Any, _: None) -> tuple[Any, tuple[Float[Array, " p"], Bool[Array, ""]]]:
        state = kernel.sample(state, (), {})
        return state, (constrain(state.z)[0], state.diverging)

    def chain(key: PRNGKeyArray) -> tuple[Float[Array, "draws p"], Bool[Array, " draws"]]:
        start_key, run_key = jax.random.split(key)
        start = jax.random.uniform(start_key, mode.shape, minval=-1)
        state = kernel.init(run_key, n_warmup, start, (), {})
        draws, diverged = lax.scan(step, state, length=n_warmup + n_samples)[1]
        return draws[n_warmup:], diverged[n_warmup:]

    return lax.map(chain, jax.random.split(key, n_chains))


def _onto_range(lower: Array | None, upper: Array | None) -> Any:
    """The numpyro transform from the real line onto the range between these bounds."""
    from numpyro.distributions import biject_to, constraints

    if lower is None:
        return biject_to(constraints.real if upper is None else constraints.less_than(upper))
    return biject_to(
        constraints.greater_than(lower) if upper is None else constraints.interval(lower, upper)
    )


def _standardise(
    transform: Any, mode: Float[Array, ""], error: Float[Array, ""]
) -> Float[Array, " 2"]:
    """The centre and the scale of one parameter on the real line, from its mode and its error.

    A mode at a bound would map to infinity, so it is moved slightly inside first.
    """
    lower = getattr(transform.codomain, "lower_bound", None)
    upper = getattr(transform.codomain, "upper_bound", None)
    if lower is None and upper is None:
        return jnp.stack([mode, error])
    lower = -jnp.inf if lower is None else lower
    upper = jnp.inf if upper is None else upper
    margin = jnp.minimum(error / _ERROR_PER_MARGIN, (upper - lower) / _RANGE_PER_MARGIN)
    centre, derivative = jax.value_and_grad(transform.inv)(
        jnp.clip(mode, lower + margin, upper - margin)
    )
    return jnp.stack([centre, jnp.minimum(jnp.abs(derivative) * error, 1)])
