"""One Gaussian process of the ensemble: its kernel, its hyperparameters and its posterior.

The covariance is `amplitude * (k(M x, M x') + noise)`, with `k` a tinygp kernel and `M` a learned
metric. The amplitude has a closed-form maximiser, so only the metric and the noise are searched.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

Kernel = Any  # a tinygp kernel; naming its class here would import tinygp with the package

KERNEL_CLASSES = {"rbf": "ExpSquared", "matern32": "Matern32", "matern52": "Matern52"}

ADAM_STEPS = 3
LEARNING_RATE = 0.08
# Far above Adam's usual value, so that steps fade near the maximum and do not rattle around it.
ADAM_EPSILON = 1.0
TYPICAL_LENGTH = 0.4
LENGTH_PRIOR_SD = 1.0
LENGTH_RANGE = (1e-4, 1e2)
AXIS_PREFERENCE = 1.0
INITIAL_NOISE = (1e-6, 1e-2)
NOISE_RATE = 3.0
MAX_NOISE = 1.0


class Observations(NamedTuple):
    """What a GP is fitted to. Rows that are not `present` are padding and have no effect."""

    points: Float[Array, "n dim"]
    targets: Float[Array, " n"]
    doubt: Float[Array, " n"]  # how much of the second noise variance each row carries
    present: Bool[Array, " n"]


class Hyperparameters(NamedTuple):
    metric: Float[Array, "dim dim"]
    log_noise: Float[Array, " 2"]  # on every row, and per unit of doubt; relative to the amplitude


class Posterior(NamedTuple):
    hyperparameters: Hyperparameters
    inverse_cholesky: Float[Array, "n n"]
    coefficients: Float[Array, " n"]
    amplitude: Float[Array, ""]


def build_kernel(kernel: str | Kernel) -> Kernel:
    """The tinygp kernel for a name or an object, on the Euclidean distance.

    tinygp's default is the L1 distance, on which Matérn kernels are not positive definite.
    """
    from tinygp import kernels

    if isinstance(kernel, str):
        kernel = getattr(kernels, KERNEL_CLASSES[kernel])(scale=1.0)

    def is_l1(node: Any) -> bool:
        return isinstance(node, kernels.L1Distance)

    return jax.tree.map(lambda x: kernels.L2Distance() if is_l1(x) else x, kernel, is_leaf=is_l1)


def _kernel_matrix(
    kernel: Kernel, left: Float[Array, "n dim"], right: Float[Array, "m dim"]
) -> Float[Array, "n m"]:
    from tinygp import kernels

    if not isinstance(getattr(kernel, "distance", None), kernels.L2Distance):
        return kernel(left, right).astype(left.dtype)
    # An isotropic kernel sees only the distance. Summing it one axis at a time vectorises over
    # the pairs, which is several times faster than tinygp's short sum for each pair.
    squared = sum((a[:, None] - b[None, :]) ** 2 for a, b in zip(left.T, right.T, strict=True))
    distance = jnp.sqrt(squared + jnp.finfo(left.dtype).eps ** 2)
    at_distance = jnp.vectorize(lambda r: kernel.evaluate(r, jnp.zeros_like(r)))
    return at_distance(distance).astype(left.dtype)


def _covariance(kernel: Kernel, hyper: Hyperparameters, data: Observations) -> Float[Array, "n n"]:
    scaled = data.points @ hyper.metric.T
    noise = jnp.exp(hyper.log_noise[0]) + jnp.exp(hyper.log_noise[1]) * data.doubt
    both_present = data.present[:, None] & data.present[None, :]
    signal = jnp.where(both_present, _kernel_matrix(kernel, scaled, scaled), 0.0)
    return signal + jnp.diag(jnp.where(data.present, noise, 1.0))


def _solve(
    covariance: Float[Array, "n n"], hyper: Hyperparameters, data: Observations
) -> Posterior:
    cholesky = jnp.linalg.cholesky(covariance, symmetrize_input=False)
    identity = jnp.eye(len(covariance), dtype=covariance.dtype)
    inverse_cholesky = solve_triangular(cholesky, identity, lower=True)
    whitened = inverse_cholesky @ jnp.where(data.present, data.targets, 0.0)
    amplitude = whitened @ whitened / jnp.sum(data.present)
    # Equal targets say nothing of the amplitude; any positive one sends the search to empty space.
    amplitude = jnp.where(amplitude == 0, 1.0, amplitude)
    return Posterior(hyper, inverse_cholesky, whitened @ inverse_cholesky, amplitude)


def condition(kernel: Kernel, hyper: Hyperparameters, data: Observations) -> Posterior:
    """Condition a zero-mean GP on the data, with the most likely amplitude."""
    return _solve(_covariance(kernel, hyper, data), hyper, data)


def predict(
    kernel: Kernel, posterior: Posterior, data: Observations, points: Float[Array, "m dim"]
) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
    """Posterior mean and variance of the function, without the noise."""
    metric = posterior.hyperparameters.metric
    scaled = points @ metric.T
    cross = _kernel_matrix(kernel, data.points @ metric.T, scaled)
    cross = jnp.where(data.present[:, None], cross, 0.0)
    explained = jnp.sum((posterior.inverse_cholesky @ cross) ** 2, axis=0)
    remaining = kernel(scaled).astype(points.dtype) - explained
    variance = posterior.amplitude * jnp.maximum(remaining, jnp.finfo(points.dtype).eps)
    return posterior.coefficients @ cross, variance


def marginal_likelihood_gradient(
    kernel: Kernel, hyper: Hyperparameters, data: Observations
) -> Hyperparameters:
    """Gradient of the log marginal likelihood at the most likely amplitude.

    It is `tr((α αᵀ / amplitude - K⁻¹) dK) / 2`, which needs no derivative of the factorisation.
    """
    covariance, pull_back = jax.vjp(lambda h: _covariance(kernel, h, data), hyper)
    _, inverse_cholesky, alpha, amplitude = _solve(covariance, hyper, data)
    precision = inverse_cholesky.T @ inverse_cholesky
    return pull_back(0.5 * (jnp.outer(alpha, alpha) / amplitude - precision))[0]


def _prior_gradient(metric: Float[Array, "dim dim"]) -> Float[Array, "dim dim"]:
    """Gradient, for a relative step, of a weak prior that keeps the metric sane on few points.

    The length along each axis is log-normal, and the correlations of `MᵀM` have an LKJ law.
    """
    inverse_lengths = jnp.linalg.norm(metric, axis=0)
    directions = metric / inverse_lengths[None, :]
    pull = jnp.log(inverse_lengths * TYPICAL_LENGTH) / LENGTH_PRIOR_SD**2 + AXIS_PREFERENCE
    identity = jnp.eye(len(metric), dtype=metric.dtype)
    return AXIS_PREFERENCE * identity - (directions * pull[None, :]) @ directions.T


def _optimizer() -> Any:
    import optax

    return optax.adam(LEARNING_RATE, b1=0.5, b2=0.9, eps=ADAM_EPSILON)


def init_hyperparameters(dim: int) -> tuple[Hyperparameters, Any]:
    """Starting hyperparameters, and the state of their optimiser."""
    hyper = Hyperparameters(jnp.eye(dim) / TYPICAL_LENGTH, jnp.log(jnp.array(INITIAL_NOISE)))
    return hyper, _optimizer().init(hyper)


def fit_hyperparameters(
    kernel: Kernel, hyper: Hyperparameters, adam_state: Any, data: Observations, isotropic: bool
) -> tuple[Hyperparameters, Any]:
    """A few Adam steps up the marginal likelihood, going on from the previous iteration's.

    The metric takes relative steps, `M ← exp(S) M` with `S` symmetric, so that one learning rate
    serves a broad bowl and a narrow slanted ridge alike.
    """
    dtype = data.points.dtype
    dim = data.points.shape[1]
    identity = jnp.eye(dim, dtype=dtype)
    min_noise = float(jnp.finfo(dtype).eps) ** 0.6

    def ascend(carry: tuple[Hyperparameters, Any], _: None) -> tuple[Any, None]:
        hyper, adam_state = carry
        gradient = marginal_likelihood_gradient(kernel, hyper, data)
        relative = gradient.metric @ hyper.metric.T
        if isotropic:
            relative = jnp.trace(relative) * identity
        else:
            relative = (relative + relative.T) / 2 + _prior_gradient(hyper.metric)
        # Where the factorisation failed, more noise is what repairs it.
        failed = ~jnp.isfinite(jnp.sum(relative) + jnp.sum(gradient.log_noise))
        ascent = Hyperparameters(
            jnp.where(failed, 0.0, relative), jnp.where(failed, ADAM_EPSILON, gradient.log_noise)
        )
        step, adam_state = _optimizer().update(jax.tree.map(jnp.negative, ascent), adam_state)
        half_step = identity + step.metric / 2
        metric = half_step @ half_step @ hyper.metric
        lengths = 1 / jnp.linalg.norm(metric, axis=0)
        metric = metric * (lengths / jnp.clip(lengths, *LENGTH_RANGE))[None, :]
        log_noise = hyper.log_noise + NOISE_RATE * step.log_noise
        log_noise = jnp.clip(log_noise, math.log(min_noise), math.log(MAX_NOISE))
        return (Hyperparameters(metric, log_noise), adam_state), None

    return jax.lax.scan(ascend, (hyper, adam_state), length=ADAM_STEPS)[0]
