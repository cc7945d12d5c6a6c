"""The Gaussian processes (GPs) of the ensemble: their hyperparameters and posteriors.

Each GP has mean 0, and its values at the points x₁ … xₙ have the covariance

    amplitude·K,        Kᵢⱼ = k(M·xᵢ, M·xⱼ) + noise·δᵢⱼ,

where k is a kernel (`kernels.py`) and M is a learned metric. For targets y and α = K⁻¹y, the
marginal likelihood is greatest at amplitude = yᵀα/n, so only M and the noise are searched. With the
vector κ of kernel values between x and the points, the posterior at x has

    mean = κᵀα,        variance = amplitude·(k(M·x, M·x) - κᵀK⁻¹κ).

The paper that `bo.py` cites has one length scale, and maximises the marginal likelihood in every
iteration. We take a few Adam steps from the hyperparameters of the iteration before, which has a
fixed cost. Unless a GP is isotropic, its M is a full matrix with a prior, which lets it follow a
slanted ridge.

Arrays carry a leading axis over the kernels, which compiles the linear algebra once for them all.

`bo.py` calls `fit` and `predict`, in a global search through `growing.py`.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxsde._numerics import lapack
from jaxsde._optimize.kernels import (
    Kernel,
    RadialKernel,
    as_family,
    kernel_diagonals,
    kernel_matrices,
    squared_distances,
)

# The exact values below are empirical choices.

# Steps in each iteration of the search. Each factorises K, and one new point moves the maximum
# little, so a few will do.
ADAM_STEPS = 5
# About the largest relative change of a length scale in one step. It trades keeping up with a
# search that closes in on a peak against overshooting.
LEARNING_RATE = 0.13
# The decay rates of Adam's two moments. They are well below the usual ones, since the data change
# every few steps and old gradients go stale.
_ADAM_MEAN_DECAY = 0.5
_ADAM_SQUARE_DECAY = 0.9
# Far above Adam's usual value, so that steps fade near the maximum and do not rattle around it.
ADAM_EPSILON = 1.0

# The first length scale, and the median of its prior: a function with a few features in the cube.
TYPICAL_LENGTH = 0.35
# The prior is wide, a factor of 4.5 each way, so that it only steadies a fit to few points.
LOG_LENGTH_PRIOR_SD = 1.5
# Hard limits, which keep the metric invertible along a coordinate that is flat or very sharp.
LENGTH_RANGE = (1e-4, 1e2)
# The strength of the prior against correlations in the metric. A full metric overfits a few dozen
# points, so it may slant only on strong evidence.
AXIS_PREFERENCE = 10.0

# Noise variances are relative to the amplitude. The first is a mere jitter, as the values are
# taken to be exact. The cap keeps a GP from explaining all of them as noise.
INITIAL_NOISE = 1e-7
MAX_NOISE = 1.0
# The least noise is the machine epsilon to this power, so that K can be factorised where points
# cluster. A larger noise would blur the differences near the maximum.
_LEAST_NOISE_EXPONENT = 0.6
# Where the factorisation fails, more noise is what repairs it, so its logarithm rises by this.
_LOG_NOISE_REPAIR = 1.0


class Observations(NamedTuple):
    """What the GPs are fitted to. Rows that are not `present` are padding and have no effect."""

    points: Float[Array, "n dim"]
    targets: Float[Array, " n"]
    present: Bool[Array, " n"]


class Hyperparameters(NamedTuple):
    """The hyperparameters that are searched, or a gradient with respect to them."""

    metric: Float[Array, "*kernels dim dim"]
    log_noise: Float[Array, "*kernels"]  # a variance, relative to the amplitude


class GPPosterior(NamedTuple):
    """The GPs conditioned on their observations, in the form that `predict` needs."""

    hyperparameters: Hyperparameters
    inverse_cholesky: Float[Array, "*kernels n n"]  # L⁻¹, where K = L·Lᵀ
    coefficients: Float[Array, "*kernels n"]  # α = K⁻¹y
    amplitude: Float[Array, "*kernels"]  # NaN if K could not be factorised


class Training(NamedTuple):
    """Where the ascent of the marginal likelihood stands; each iteration goes on from it."""

    hyperparameters: Hyperparameters
    adam_state: Any


def _covariances(
    kernels: Sequence[Kernel], hyper: Hyperparameters, data: Observations
) -> Float[Array, "kernels n n"]:
    """K for each kernel. Padding gets the identity's rows and columns, so it has no effect."""
    scaled = hyper.metric @ data.points.T[None]
    identity = jnp.eye(len(data.points), dtype=scaled.dtype)[None]
    diagonal = jnp.where(data.present[None], jnp.exp(hyper.log_noise)[:, None], 1.0)
    matrices = kernel_matrices(kernels, scaled, scaled) * _pair_mask(data)
    return matrices + diagonal[:, :, None] * identity


def _pair_mask(data: Observations) -> Float[Array, "1 n n"]:
    """1 where both points are present, and else 0. XLA vectorises a product but not a `where`."""
    present = data.present.astype(data.points.dtype)
    return present[None, :, None] * present[None, None, :]


def _solve(
    covariance: Float[Array, "n n"], hyper: Hyperparameters, data: Observations
) -> GPPosterior:
    """The posterior of one GP, at its best amplitude."""
    inverse_cholesky = lapack.inverse_cholesky(covariance)
    whitened = inverse_cholesky @ jnp.where(data.present, data.targets, 0.0)
    amplitude = whitened @ whitened / jnp.sum(data.present)
    # Equal targets say nothing of the amplitude; any positive one sends the search to empty space.
    amplitude = jnp.where(amplitude == 0, 1.0, amplitude)
    return GPPosterior(hyper, inverse_cholesky, whitened @ inverse_cholesky, amplitude)


def condition(
    kernels: Sequence[Kernel], hyper: Hyperparameters, data: Observations
) -> tuple[GPPosterior, Hyperparameters]:
    """Zero-mean GPs given the data, and the gradients of their log marginal likelihoods.

    The gradient is `tr((α αᵀ / amplitude - K⁻¹) dK) / 2`, which needs no derivative of the
    factorisation.
    """
    covariances, pull_back = jax.vjp(lambda h: _covariances(kernels, h, data), hyper)
    posterior = jax.vmap(_solve, in_axes=(0, 0, None))(covariances, hyper, data)
    _, inverse_cholesky, alpha, amplitude = posterior
    alpha_outer = alpha[:, :, None] * (alpha / amplitude[:, None])[:, None, :]
    sensitivity = (alpha_outer - inverse_cholesky.mT @ inverse_cholesky) / 2
    if family := as_family(kernels, covariances.dtype):
        return posterior, _radial_gradient(family, hyper, data, sensitivity)
    return posterior, pull_back(sensitivity)[0]


def _radial_gradient(
    family: RadialKernel,
    hyper: Hyperparameters,
    data: Observations,
    sensitivity: Float[Array, "kernels n n"],
) -> Hyperparameters:
    """The gradient of Σ Sᵢⱼ·Kᵢⱼ for a symmetric `sensitivity` S, in one pass over the pairs.

    Let k' be the slope with respect to the squared distance, and Wᵢⱼ = Sᵢⱼ·k'ᵢⱼ. Then that for the
    metric is

        2·M·Σ Wᵢⱼ·(xᵢ - xⱼ)·(xᵢ - xⱼ)ᵀ = 4·M·Xᵀ·(diag(W·1) - W)·X.

    Autodiff would store several arrays of the size of K for each coordinate.
    """
    scaled = hyper.metric @ data.points.T[None]
    slopes = family.slope(jax.vmap(squared_distances)(scaled, scaled))
    W = sensitivity * slopes * _pair_mask(data)
    # The two terms cancel where points cluster far from the origin, so it moves to one of them.
    X = (data.points - data.points[:1])[None]
    spread = X.mT @ (W.sum(axis=2, keepdims=True) * X - W @ X)
    trace = jnp.sum(jnp.diagonal(sensitivity, axis1=1, axis2=2), axis=1, where=data.present[None])
    return Hyperparameters(4 * hyper.metric @ spread, jnp.exp(hyper.log_noise) * trace)


def predict(
    kernels: Sequence[Kernel],
    posterior: GPPosterior,
    data: Observations,
    points: Float[Array, "m dim"],
) -> tuple[Float[Array, "kernels m"], Float[Array, "kernels m"]]:
    """Posterior means and variances of the function, without the noise."""
    metric = posterior.hyperparameters.metric
    scaled = metric @ points.T[None]
    cross = kernel_matrices(kernels, metric @ data.points.T[None], scaled)
    cross = cross * data.present.astype(cross.dtype)[None, :, None]
    prior = kernel_diagonals(kernels, scaled)
    explained = jnp.sum((posterior.inverse_cholesky @ cross) ** 2, axis=1)
    remaining = jnp.maximum(prior - explained, jnp.finfo(points.dtype).eps)
    means = jnp.einsum("kn,knm->km", posterior.coefficients, cross)
    # A GP that could not be factorised claims no knowledge, and leaves the others usable.
    solved = jnp.isfinite(posterior.amplitude)[:, None]
    variances = posterior.amplitude[:, None] * remaining
    return jnp.where(solved, means, 0.0), jnp.where(solved, variances, 1.0)


def _prior_gradient(metric: Float[Array, "dim dim"]) -> Float[Array, "dim dim"]:
    """The gradient of the metric's log prior with respect to S, for a step M ← (I + S)·M.

    The length along each axis is log-normal. The correlation matrix C of MᵀM has an LKJ prior,
    whose log density is AXIS_PREFERENCE/2 · log det C.
    """
    inverse_lengths = jnp.linalg.norm(metric, axis=0)
    directions = metric / inverse_lengths[None, :]
    shrinkage = jnp.log(inverse_lengths * TYPICAL_LENGTH) / LOG_LENGTH_PRIOR_SD**2 + AXIS_PREFERENCE
    identity = jnp.eye(len(metric), dtype=metric.dtype)
    return AXIS_PREFERENCE * identity - (directions * shrinkage[None, :]) @ directions.T


def _optimizer() -> Any:
    import optax

    return optax.adam(LEARNING_RATE, b1=_ADAM_MEAN_DECAY, b2=_ADAM_SQUARE_DECAY, eps=ADAM_EPSILON)


def init_training(n_kernels: int, dim: int) -> Training:
    """The same starting hyperparameters for every kernel."""
    hyper = Hyperparameters(jnp.eye(dim) / TYPICAL_LENGTH, math.log(INITIAL_NOISE) * jnp.ones(()))
    return jax.vmap(lambda: Training(hyper, _optimizer().init(hyper)), axis_size=n_kernels)()


def _ascend(training: Training, gradient: Hyperparameters, isotropic: bool) -> Training:
    """One Adam step of one GP.

    The metric takes relative steps, `M ← (I + S/2)² M` with `S` symmetric, so that one learning
    rate serves a broad bowl and a narrow slanted ridge alike.
    """
    (metric, log_noise), adam_state = training
    identity = jnp.eye(len(metric), dtype=metric.dtype)
    relative_gradient = gradient.metric @ metric.T
    if isotropic:
        relative_gradient = jnp.trace(relative_gradient) * identity
    else:
        relative_gradient = (relative_gradient + relative_gradient.T) / 2 + _prior_gradient(metric)
    failed = ~jnp.isfinite(jnp.sum(relative_gradient) + gradient.log_noise)
    descent = Hyperparameters(
        jnp.where(failed, 0.0, -relative_gradient), jnp.where(failed, 0.0, -gradient.log_noise)
    )
    step, adam_state = _optimizer().update(descent, adam_state)

    half_step = identity + step.metric / 2
    metric = half_step @ half_step @ metric
    lengths = 1 / jnp.linalg.norm(metric, axis=0)
    metric = metric * (lengths / jnp.clip(lengths, *LENGTH_RANGE))[None, :]
    log_noise = log_noise + jnp.where(failed, _LOG_NOISE_REPAIR, step.log_noise)
    least_log_noise = _LEAST_NOISE_EXPONENT * math.log(jnp.finfo(metric.dtype).eps)
    log_noise = jnp.clip(log_noise, least_log_noise, math.log(MAX_NOISE))
    return Training(Hyperparameters(metric, log_noise), adam_state)


def fit(
    kernels: Sequence[Kernel], training: Training, data: Observations, isotropic: bool
) -> tuple[GPPosterior, Training]:
    """Take a few steps up the marginal likelihood, and return the posterior and the new training.

    The posterior is at the hyperparameters before the last step, which saves a factorisation. An
    `isotropic` GP has one length scale and no prior; any other has a full metric.
    """

    def step(
        carry: tuple[GPPosterior, Training], _: None
    ) -> tuple[tuple[GPPosterior, Training], None]:
        training = carry[1]
        posterior, gradient = condition(kernels, training.hyperparameters, data)
        ascended = jax.vmap(lambda t, g: _ascend(t, g, isotropic))(training, gradient)
        return (posterior, ascended), None

    k = len(kernels)
    n = len(data.points)
    blank = GPPosterior(
        training.hyperparameters, jnp.zeros((k, n, n)), jnp.zeros((k, n)), jnp.zeros(k)
    )
    return jax.lax.scan(step, (blank, training), length=ADAM_STEPS)[0]
