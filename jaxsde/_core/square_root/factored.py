"""The Kalman step on factors of the covariance, which lose half as many digits as it does.

A state is mean + L·z, where the "terms" z are independent and have the variances D. So
P = L·D·Lᵀ, which is never multiplied out. This is a square-root filter of the U-D kind, with a
lower triangle. No root is taken, so the step has derivatives even where there is no noise.

The update takes one output at a time, with its loading h and its noise variance R:

    f = Lᵀ·h,    S = fᵀ·D·f + R,    K = L·D·f/S,
    L ← [L - K·fᵀ, K],    D ← diag(D, R).

That is Joseph's form, with the output's noise as one more term. Unlike Bierman's update, it leaves
L wide and no longer triangular. The prediction has to restore the triangle anyway: it applies
weighted modified Gram–Schmidt to the rows of [A·L, I], with the weights diag(D, Q).

The filter of `forward.py`, the smoother, the factored likelihood of `blocks.py` and the public
`filter_step` all take this step.

A term of no variance has no covariance with any other, but a change of the model can give it some,
and no derivative of L or of a diagonal D can show that. So `predict_differentiably` makes D a
matrix, which is diagonal in value and full in its derivatives. The likelihood and `filter_step`
always use it, and the filter and the smoother do when they are differentiated (`derivatives.py`).

Source: G. J. Bierman (1977), "Factorization Methods for Discrete Sequential Estimation", Academic
Press.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsde._core import kalman
from jaxsde._core.kalman import Innovations, Measurements, Transition
from jaxsde._numerics.small import (
    LDL,
    CovFactors,
    as_diagonal,
    dropped_products,
    factor,
    matmul,
    matvec,
    orthogonalised,
    outer,
    sandwich,
)

# The variance of a state with no noise has decayed once it is below this share of its highest. It
# is an empirical choice, which decides only the order in which the states are factored, and
# whether a derivative is kept in L or in D.
_DECAYED = 1e-6
# The rounding that a step leaves in a row of the factors, in units of eps times the row's size.
_ROUNDING = 4


class FactoredGaussian(NamedTuple):
    """A Gaussian whose covariance is held as factors.

    The mean has columns as in `kalman.GaussianState`: the first is the usual mean, and the others
    are its sensitivities to the diffuse states and to any regression coefficients.
    """

    mean: Float[Array, "*n rows columns"]
    factors: CovFactors


def factored_from(state: kalman.GaussianState) -> FactoredGaussian:
    """The same Gaussian, with its covariance factored as L·D·Lᵀ."""
    return FactoredGaussian(state.mean, CovFactors(*factor(state.cov)))


def update(
    gaussian: FactoredGaussian, H: Float[Array, "outputs d"], sample: Measurements
) -> tuple[FactoredGaussian, Innovations]:
    """Condition on one sample, and return the result and the innovations.

    The factors gain one column for each output. The Gaussian may have further rows after the d
    states, which are not observed but are conditioned with them. The smoother uses those.
    """
    mean, (rows, weights) = gaussian
    if weights.ndim == 2 and sample.cross is not None:
        return update_jointly(gaussian, H, sample)[:2]
    innovations = []
    d = H.shape[1]
    for j in range(len(H)):
        h = jnp.pad(sample.loading(H, j), (0, len(rows) - d))
        R = sample.variance[j]
        term_loadings = matvec(rows[:d].T, h[:d])
        weighted = weights * term_loadings if weights.ndim == 1 else matvec(weights, term_loadings)
        S = (term_loadings * weighted).sum() + R
        gain = matvec(rows, weighted) / S
        mean, v = kalman.correct(mean, h, gain, sample.columns(j, mean.shape[1]))
        noise = CovFactors(gain[:, None], R[None])
        rows, weights = CovFactors(rows - outer(gain, term_loadings), weights).plus(noise)
        innovations.append(Innovations(v, S, gain[:d]))
    updated = FactoredGaussian(mean, CovFactors(rows, weights))
    return updated, jax.tree.map(lambda *x: jnp.stack(x), *innovations)


def update_jointly(
    gaussian: FactoredGaussian, H: Float[Array, "outputs d"], sample: Measurements
) -> tuple[FactoredGaussian, Innovations, Float[Array, "outputs w"]]:
    """`update`, with the noises of all outputs as terms from the outset, and as further rows.

    So the derivatives of `Measurements.cross` count. The weights must be a matrix.

    Returns:
        The results of `update`, and the loadings of the innovations on the updated terms.
    """
    m, d = H.shape
    n_rows, n_columns = gaussian.mean.shape
    noise = as_diagonal(sample.variance) + (0 if sample.cross is None else sample.cross)
    mean = jnp.pad(gaussian.mean, [(0, m), (0, 0)])
    rows, weights = gaussian.factors
    # A term is the negative of its noise, so that its loading comes out as the gain.
    factors = CovFactors(jnp.pad(rows, [(0, m), (0, 0)]), weights)
    rows, weights = factors.plus(CovFactors(-jnp.eye(n_rows + m, m, -n_rows), noise))
    per_output = []
    for j in range(m):
        own_noise = np.eye(m, dtype=H.dtype)[j]
        h = jnp.concatenate([sample.loading(H, j), jnp.zeros(n_rows - d), own_noise])
        term_loadings = matvec(rows.T, h)
        weighted = matvec(weights, term_loadings)
        S = (term_loadings * weighted).sum()
        gain = matvec(rows, weighted) / S
        mean, v = kalman.correct(mean, h, gain, sample.columns(j, n_columns))
        rows = rows - outer(gain, term_loadings)
        per_output.append((Innovations(v, S, gain[:d]), term_loadings))
    innovations, loadings = jax.tree.map(lambda *x: jnp.stack(x), *per_output)
    updated = FactoredGaussian(mean[:n_rows], CovFactors(rows[:n_rows], weights))
    return updated, innovations, loadings


def predict(
    updated: FactoredGaussian, transition: Transition, before: FactoredGaussian
) -> FactoredGaussian:
    """Step to the next sample, and make the factors triangular again.

    `before` is the state before the update. Its variances tell how much rounding the update has
    left, and so which pivots count as 0.
    """
    transition = transition.held()
    factors = _predicted_factors(updated, transition.A, transition.Q, before, None)[0]
    return FactoredGaussian(kalman.predict_mean(updated.mean, transition), CovFactors(*factors))


def differentiably_factored(state: kalman.GaussianState) -> FactoredGaussian:
    """`factored_from`, with the matrix of weights that `predict_differentiably` carries."""
    identity = jnp.eye(len(state.cov))
    factors = _with_full_derivatives(factor(state.cov), CovFactors(identity, state.cov), 0.0, False)
    return FactoredGaussian(state.mean, factors)


def predict_differentiably(
    updated: FactoredGaussian,
    transition: Transition,
    before: FactoredGaussian,
    highest: Float[Array, " d"],
) -> FactoredGaussian:
    """`predict`, with derivatives that hold where a variance is 0 or nearly so.

    The result's weights are a matrix, and its L need not be triangular. The variance of a state
    with no noise can decay without limit. Such a state is factored last, and its column of L is
    held constant, since the derivatives of L would grow with the reciprocal of that variance.

    Args:
        highest: the highest variance so far of each state that no noise reaches, and 0 for others.
    """
    return predict_in_order(updated, transition, before, highest, is_lazy=True)[0]


def predict_in_order(
    updated: FactoredGaussian,
    transition: Transition,
    before: FactoredGaussian,
    highest: Float[Array, " d"],
    is_lazy: bool = False,
) -> tuple[FactoredGaussian, Float[Array, "d d"]]:
    """`predict_differentiably`, and the permutation matrix whose product with L is triangular.

    `is_lazy` is as in `dropped_products`.
    """
    transition = transition.held()
    A, Q, *_ = transition
    d = len(highest)
    variances = lax.stop_gradient(updated.factors.through(A).variances())
    priority = jnp.where(variances < _DECAYED * highest, variances / highest, 1)
    # A stable sort by falling priority, written with comparisons so that it can be fused.
    is_earlier = np.tri(d, k=-1) > 0
    is_higher = priority[None] > priority[:, None]
    is_ahead = is_higher | (is_earlier & (priority[None] == priority[:, None]))
    permutation = (is_ahead.sum(axis=1)[None] == np.arange(d)[:, None]).astype(A.dtype)
    faint = _DECAYED * matvec(permutation, highest)
    triangle, wide = _predicted_factors(
        updated, matmul(permutation, A), sandwich(permutation, Q), before, faint
    )
    factors = _with_full_derivatives(triangle, wide, faint, is_lazy).through(permutation.T)
    return FactoredGaussian(kalman.predict_mean(updated.mean, transition), factors), permutation


def _predicted_factors(
    updated: FactoredGaussian,
    A: Float[Array, "d d"],
    Q: Float[Array, "d d"],
    before: FactoredGaussian,
    faint: Float[Array, " d"] | None,
) -> tuple[LDL, CovFactors]:
    """A·P·Aᵀ + Q as triangular factors, and as the wide factors that those were made from."""
    wide = updated.factors.through(A).plus(CovFactors(jnp.eye(len(A)), Q))
    return orthogonalised(wide, rounding(A, before), Q, faint)[0], wide


def _with_full_derivatives(
    factors: LDL, wide: CovFactors, faint: Float[Array, " d"] | float, is_lazy: bool
) -> CovFactors:
    """The triangular `factors` of `wide`, with the derivatives that a pivot up to `faint` drops.

    The weights become a matrix, whose other entries are 0 but have those derivatives.
    """
    dropped = dropped_products(factors, wide, faint, is_lazy)
    return CovFactors(factors.L, as_diagonal(factors.pivots) + dropped + dropped.T)


def with_terms(predicted: FactoredGaussian) -> FactoredGaussian:
    """The Gaussian with its d terms as further rows, for an update to condition with the state."""
    d = len(predicted.mean)
    rows, weights = predicted.factors
    factors = CovFactors(jnp.vstack([rows, jnp.eye(d)]), weights)
    return FactoredGaussian(jnp.pad(predicted.mean, [(0, d), (0, 0)]), factors)


def rounding(A: Float[Array, "d d"], before: FactoredGaussian) -> Float[Array, " d"]:
    """The variance that rounding in an update and a step may leave in each state."""
    relative = (_ROUNDING * jnp.finfo(A.dtype).eps) ** 2 if len(A) > 1 else 0.0
    return relative * matvec(A * A, before.factors.variances())
