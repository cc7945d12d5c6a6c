"""The square-root smoother in the form that is differentiated.

The smoother of `smoother.py` regresses the terms z of a row on the next row's, z′, and so divides
by the variances D′ of those. A variance of 0 drops out of that regression, and with it the first
order effect of a parameter that would raise it. This smoother divides only by variances that are
large. For the rest it uses the score r′, the gradient of the later samples' log-likelihood with
respect to the mean of z′. Given the samples so far, write

    z = m + G·z′ + e,    C = Cov(e, z′).

The RTS gain G makes C zero, and G = 0 gives the form of `covariance/smoother.py`. For any G,

    smoothed z = m + G·(smoothed z′) + C·r′,    r = Vᵀ·S⁻¹·v + Φᵀ·r′,

where V and Φ are the loadings on z of the innovations v, and of z′. We take the RTS gain's columns
for the terms that the later samples narrow down, where C·r′ would cancel, and 0 for the others.

The covariance is that of the error of this estimate, e + G·(error of z′) - C·r′. Like r, the error
is linear in z and in the noises from this row on. The pass carries both as J·z + noise, with the
covariance M of that noise. So every covariance is a sum of squares, as in Joseph's form.

Source: the score is that of J. Durbin and S. J. Koopman (2012), "Time Series Analysis by State
Space Methods", second edition, Oxford University Press.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsde._core.diffuse import diffuse_posterior
from jaxsde._core.square_root import factored
from jaxsde._core.square_root.derivatives import differentiable_forward, with_derivatives_of
from jaxsde._core.square_root.factored import FactoredGaussian
from jaxsde._core.square_root.forward import FilterInputs, filter_inputs_of
from jaxsde._core.square_root.smoother import (
    Smoothed,
    SmoothedStates,
    loading_of,
    nan_where_lost,
    next_state_and_terms,
    rewind_of,
    smoother_of,
)
from jaxsde._core.validity import checked
from jaxsde._models.linear import System
from jaxsde._models.series import Series
from jaxsde._numerics.small import (
    CovFactors,
    diagonal,
    matmul,
    reciprocal_or_zero,
    sandwich,
)
from jaxsde._numerics.xla.fused import fused

T = TypeVar("T")

# A term counts as narrowed down if the later samples take away this share of its variance. Any
# value gives the same result but for rounding, which grows with its reciprocal in the derivatives.
_NARROWED = 1e-3


class _Later(NamedTuple):
    """What the backward pass carries. Each field has rows for a row's terms, and then for r.

    Attributes:
        mean: the smoothed terms, and r.
        loading: J, the loading on z of the terms' errors, and of r. Its rows for r are N, the
            information of the later samples about z.
        noise: M, the covariance of the rest of those errors and of r.
    """

    mean: Float[Array, "rows columns"]
    loading: Float[Array, "rows d"]
    noise: Float[Array, "rows rows"]


class _SmoothedTerms(NamedTuple):
    """The mean and covariance of a row's terms, and the covariance of the next row's with them."""

    mean: Float[Array, "*n terms columns"]
    cov: Float[Array, "*n terms terms"]
    lag_one: Float[Array, "*n terms terms"]


def smooth_system(system: System, series: Series, parallel: bool = False) -> Smoothed:
    """Run the square-root smoother over a series. Its values are parallel in time if `parallel`."""
    return of_smoothed_states(SmoothedStates.integrated, system, series, parallel=parallel)


def of_smoothed_states(
    function: Callable[..., T], system: System, series: Series, *args: Any, parallel: bool = False
) -> T:
    """`function(smoothed states, *args)`, with derivatives that hold where a variance is 0."""

    def for_values(system: System, series: Series, *args: Any) -> T:
        return function(smoother_of(system, series, parallel).states(parallel), *args)

    def for_derivatives(system: System, series: Series, *args: Any) -> T:
        return function(_differentiable_states(system, series), *args)

    return with_derivatives_of(for_derivatives, for_values)(system, series, *args)


def _differentiable_states(system: System, series: Series) -> SmoothedStates:
    inputs = filter_inputs_of(system, series)
    rewind = rewind_of(system, series, inputs)
    forward_pass, inverses = differentiable_forward(inputs)
    predicted = forward_pass.predicted
    terms = _backward(inputs, predicted, inverses, rewind)
    placement = predicted.mean, loading_of(predicted, inputs)
    offset, loading = nan_where_lost(placement, system, inputs, rewind)
    return SmoothedStates(
        FactoredGaussian(offset + loading @ terms.mean, CovFactors(loading, terms.cov)),
        loading[1:] @ terms.lag_one[:-1] @ jnp.swapaxes(loading[:-1], 1, 2),
        forward_pass.variances(),
        diffuse_posterior(forward_pass.gls(inputs)),
        checked(forward_pass.log_likelihood(inputs), system, series),
    )


@fused
def _backward(
    inputs: FilterInputs,
    predicted: FactoredGaussian,
    inverses: Float[Array, "n d d"],
    rewind: Float[Array, "n k d"] | None,
) -> _SmoothedTerms:
    """Smooth the terms of every row. `predicted` and `inverses` are from the forward pass."""
    selector = inputs.start.state.mean[:, 1:]
    d, k = selector.shape
    n_terms = d + k

    def step(later: _Later, row: tuple) -> tuple[_Later, _SmoothedTerms]:
        predicted, inverse, sample, varying, rewind = row
        transition = inputs.transition.at(varying)
        with_terms = factored.with_terms(predicted)
        updated, (v, S, _), innovations = factored.update_jointly(with_terms, inputs.H, sample)
        mean, on_terms, on_noise = next_state_and_terms(updated, transition, rewind)

        # All that follows is a loading on z, on the sample's noises and on the step's noise.
        joint = CovFactors(on_terms, updated.factors.weights).plus(
            CovFactors(on_noise, transition.Q)
        )
        weights = joint.weights
        next_terms = matmul(inverse, joint.rows[:d])
        innovations = jnp.pad(innovations, [(0, 0), (0, d)])

        # G, e and C of the module's docstring.
        with_next = matmul(weights, next_terms.T)
        next_variances = diagonal(matmul(next_terms, with_next))
        is_narrowed = next_variances * diagonal(later.loading[n_terms:]) > _NARROWED
        reciprocals = reciprocal_or_zero(jnp.where(is_narrowed, next_variances, 0))
        gain = matmul(joint.rows[d:], with_next) * reciprocals[None]
        residual = joint.rows[d:] - matmul(gain, next_terms)
        C = matmul(residual, with_next)
        if rewind is not None:
            gain = jnp.hstack([gain, jnp.pad(matmul(rewind, selector), [(d, 0), (0, 0)])])

        # The same recursion carries the estimates and their errors, but for the sign of C.
        for_score = jnp.pad(next_terms[:, :d].T, [(0, 0), (n_terms, 0)])
        of_means = jnp.vstack([jnp.hstack([gain, C]), for_score])
        of_errors = jnp.vstack([jnp.hstack([gain, -C]), for_score])
        scaled = innovations[:, :d].T / S[None]
        means = jnp.vstack([mean, matmul(scaled, v)]) + matmul(of_means, later.mean)
        later_errors = matmul(later.loading, next_terms)
        errors = jnp.vstack([residual, matmul(scaled, innovations)])
        errors += matmul(of_errors, later_errors)
        noise = sandwich(errors[:, d:], weights[d:, d:]) + sandwich(of_errors, later.noise)

        cov = sandwich(errors[:n_terms, :d], weights[:d, :d]) + noise[:n_terms, :n_terms]
        lag_one = matmul(matmul(later_errors[:n_terms], weights), errors[:n_terms].T)
        lag_one += matmul(later.noise[:n_terms], of_errors[:n_terms].T)
        return _Later(means, errors[:, :d], noise), _SmoothedTerms(means[:n_terms], cov, lag_one)

    # No sample follows the last step, so the next terms keep their prior, and r is 0.
    n_rows = n_terms + d
    after_the_end = _Later(
        jnp.zeros((n_rows, k + 1)), jnp.eye(n_rows, d), jnp.zeros((n_rows, n_rows))
    )
    rows = predicted, inverses, inputs.samples, inputs.transition.varying(), rewind
    return lax.scan(step, after_the_end, rows, reverse=True)[1]
