"""The ensemble's model of a noisy peak: each GP is a quadratic, plus what its kernel adds.

A stationary kernel alone loses a narrow ridge. So the model works in coordinates u in which the
peak is about round, which `noisy.py` maintains. The height h has the prior

    E h(u) = -|u|²/2,        cov(h(a), h(b)) = q(a, b) + v₁·k(a, b),

where q is the covariance of a random polynomial of degree 2, and k is the GP's stationary kernel.
An evaluation that is believed to lie at the depth d below the maximum has the noise variance

    v₀·(1 + d) + v₂·d³.

The second term stands for the model's misfit far from the maximum, and keeps deep points from
bending it. The covariance K of the evaluations is linear in each variance v, with some matrix S as
its coefficient. With α = K⁻¹(h - E h), each is learned by the fixed-point step

    v ← (v²·αᵀSα + c·v̄) / (v·tr(K⁻¹S) + c).

At c = 0 its fixed points are the stationary points of the marginal likelihood. Otherwise it shrinks
v towards a usual value v̄, as c further observations would.

`noisy.propose` calls `fitted` in each iteration, and predicts from the `QuadraticGP` that it
returns.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsde._numerics import lapack
from jaxsde._optimize.kernels import Kernel, kernel_matrices

# The exact values below are empirical choices.

# The kernels' length scale in u. It is fixed and longer than the peak is wide, so that they model
# smooth departures from the quadratic and not the noise.
_LENGTH_SCALE = 2.0
# Prior variances of the polynomial. The first scales its linear and quadratic terms, which only
# correct a frame that is about right. The second is that of its constant, which is left nearly
# free.
_SHAPE_VARIANCE = 0.5
_LEVEL_VARIANCE = 4.0
# Each step factorises K, and the next iteration of the search goes on from the result.
_N_FIXED_POINT_STEPS = 2
# The first v₀, v₁ and v₂: of the noise, of the kernel, and of the misfit of deep points. They are
# small beside the peak's own fall, so that the quadratic explains the values at first.
FIRST_VARIANCES = np.array([0.01, 0.1, 0.05])
# c for each. v₁ and v₂ are poorly determined, and shrink towards their first values. The noise has
# no usual size, so v₀ is only damped towards its previous value.
_PRIOR_COUNTS = np.array([0.1, 1.0, 2.0])
# Hard limits on each v, so that none sticks at 0 or runs away.
_VARIANCE_RANGE = (1e-8, 10)
# q has a low rank, so this share of its diagonal is added to keep K positive definite.
_JITTER = 1e-9
# The floor on a posterior variance, which rounding could otherwise make negative.
_LEAST_POSTERIOR_VARIANCE = 1e-12
# The cap on d, which keeps d³ finite. A point so deep has no weight anyway.
_MAX_DEPTH = 1e4


class NoisyEvaluations(NamedTuple):
    """The data of the model. Heights and depths are in the `unit` of `NoisyBOState`."""

    u: Float[Array, "n dim"]  # the points, in the frame
    heights: Float[Array, " n"]  # the values, less the believed maximum
    depths: Float[Array, " n"]  # d, which sets how much each counts
    present: Bool[Array, " n"]  # false for padding, which has no effect


class QuadraticGP(NamedTuple):
    """The GPs conditioned on `samples`. Arrays have a leading axis over the kernels."""

    kernels: Sequence[Kernel]
    samples: NoisyEvaluations
    variances: Float[Array, "kernels 3"]  # v₀, v₁ and v₂
    whitening: Float[Array, "kernels n n"]  # L⁻¹, where K = L·Lᵀ
    whitened_residuals: Float[Array, "kernels n"]  # L⁻¹(h - E h)

    def means(self, u: Float[Array, "m dim"]) -> Float[Array, "kernels m"]:
        """The posterior means of the height."""
        alpha = jnp.einsum("kn,knj->kj", self.whitened_residuals, self.whitening)
        return _prior_mean(u)[None] + jnp.einsum("kn,knm->km", alpha, self._cross(u))

    def covariances(
        self, a: Float[Array, "l dim"], b: Float[Array, "m dim"]
    ) -> Float[Array, "kernels l m"]:
        """The posterior covariances between the heights at `a` and those at `b`."""
        left = self.whitening @ self._cross(a)
        right = self.whitening @ self._cross(b)
        return _prior_covariance(self.kernels, self.variances, a, b) - left.mT @ right

    def function_variances(self, u: Float[Array, "m dim"]) -> Float[Array, "kernels m"]:
        """The posterior variances of the height, without the noise."""
        prior_variances = jax.vmap(
            lambda x: _prior_covariance(self.kernels, self.variances, x[None], x[None])[:, 0, 0]
        )
        prior = prior_variances(u).T
        explained = ((self.whitening @ self._cross(u)) ** 2).sum(axis=1)
        return jnp.maximum(prior - explained, _LEAST_POSTERIOR_VARIANCE)

    def noise_variances(self, depths: Float[Array, " m"]) -> Float[Array, "kernels m"]:
        """The variances of the noise of evaluations at these depths."""
        return self.variances[:, ::2] @ _noise_shapes(depths)

    def _cross(self, u: Float[Array, "m dim"]) -> Float[Array, "kernels n m"]:
        """The prior covariances between the samples and `u`."""
        cross = _prior_covariance(self.kernels, self.variances, self.samples.u, u)
        return jnp.where(self.samples.present[None, :, None], cross, 0)


def fitted(
    kernels: Sequence[Kernel], variances: Float[Array, "kernels 3"], samples: NoisyEvaluations
) -> QuadraticGP:
    """The GPs given `samples`, after a few fixed-point steps from these `variances`."""
    u, heights, depths, present = samples
    both_present = present[:, None] & present[None]
    shapes = _noise_shapes(depths) * present[None]
    quadratic = jnp.where(both_present, _quadratic_covariance(u, u), 0)
    stationary = jnp.where(both_present[None], _stationary_covariance(kernels, u, u), 0)
    residuals = jnp.where(present, heights - _prior_mean(u), 0)

    def whiten(
        variances: Float[Array, " 3"], stationary: Float[Array, "n n"]
    ) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
        noise = variances[::2] @ shapes + ~present + _JITTER * jnp.diag(quadratic)
        covariance = quadratic + variances[1] * stationary + jnp.diag(noise)
        whitening = lapack.inverse_cholesky(covariance)
        return whitening, whitening @ residuals

    def fixed_point_step(
        variances: Float[Array, " 3"], stationary: Float[Array, "n n"]
    ) -> Float[Array, " 3"]:
        whitening, whitened = whiten(variances, stationary)
        alpha = whitened @ whitening
        inverse = whitening.T @ whitening
        # αᵀSα and its expectation tr(K⁻¹S), for each of the three variances.
        observed = jnp.insert(shapes @ alpha**2, 1, alpha @ stationary @ alpha)
        expected = jnp.insert(shapes @ jnp.diag(inverse), 1, (inverse * stationary).sum())
        usual = jnp.asarray(FIRST_VARIANCES).at[0].set(variances[0])
        numerator = variances**2 * observed + _PRIOR_COUNTS * usual
        new = numerator / (variances * expected + _PRIOR_COUNTS)
        return jnp.where(jnp.isfinite(new), jnp.clip(new, *_VARIANCE_RANGE), variances)

    variances = jax.lax.fori_loop(
        0, _N_FIXED_POINT_STEPS, lambda _, x: jax.vmap(fixed_point_step)(x, stationary), variances
    )
    factors = jax.vmap(whiten)(variances, stationary)
    return QuadraticGP(kernels, samples, variances, *map(jnp.nan_to_num, factors))


def _prior_mean(u: Float[Array, "m dim"]) -> Float[Array, " m"]:
    return -(u**2).sum(axis=1) / 2


def _quadratic_covariance(
    a: Float[Array, "l dim"], b: Float[Array, "m dim"]
) -> Float[Array, "l m"]:
    """q(a, b), whose three terms are those of the constant, the gradient and the Hessian."""
    inner = a @ b.T
    return _LEVEL_VARIANCE + 2 * _SHAPE_VARIANCE * inner + _SHAPE_VARIANCE * inner**2 / 4


def _stationary_covariance(
    kernels: Sequence[Kernel], a: Float[Array, "l dim"], b: Float[Array, "m dim"]
) -> Float[Array, "kernels l m"]:
    columns = (jnp.broadcast_to(u.T / _LENGTH_SCALE, (len(kernels), *u.T.shape)) for u in (a, b))
    return kernel_matrices(kernels, *columns)


def _prior_covariance(
    kernels: Sequence[Kernel],
    variances: Float[Array, "kernels 3"],
    a: Float[Array, "l dim"],
    b: Float[Array, "m dim"],
) -> Float[Array, "kernels l m"]:
    return _quadratic_covariance(a, b)[None] + variances[:, 1, None, None] * _stationary_covariance(
        kernels, a, b
    )


def _noise_shapes(depths: Float[Array, " m"]) -> Float[Array, "2 m"]:
    """The coefficients of v₀ and of v₂ in the noise variance."""
    depths = jnp.clip(depths, 0, _MAX_DEPTH)
    return jnp.stack([1 + depths, depths**3])
