"""The continuous-discrete Gaussian (assumed-density) filter, and its smoother.

The state is taken to be Gaussian, but for the third moment of a single state (`skew.py`). Each step
predicts its moments by integrating the moment equations (`moment_equations.py`), linearises the
output over that prediction by sigma points (`moment_matching.py`), and makes a Kalman update. With
`linearised=True`, derivatives at the mean replace the sigma points, which gives the extended Kalman
filter. The log-likelihood is the sum of the innovations' log densities.

The smoother is the modified Bryson–Frazier recursion on the filter's own linearisation. Unlike
Rauch, Tung and Striebel's, it inverts no state covariance, which is singular in a model with no
process noise. From λ = 0 and Λ = 0 at the last row, with m and P the filtered moments, v, S, H and
K the terms of the update, and Φ the response over the step before it:

    smoothed mean = m + P·λ,    smoothed covariance = P - P·Λ·P,
    λ ← Φᵀ·(Hᵀ·S⁻¹·v + (I - K·H)ᵀ·λ),
    Λ ← Φᵀ·(Hᵀ·S⁻¹·H + (I - K·H)ᵀ·Λ·(I - K·H))·Φ.

`drawn_path` samples a path from the smoothed moments. `engines.py` runs all this over a series, and
`_filters/stepping/approximate.py` runs the filter a sample at a time. `history` serves
`_estimate/approximation/check.py`, and `forward` also serves `unmarked_angles.py`.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsde._core.nonlinear import skew
from jaxsde._core.nonlinear.dynamics import Dynamics, Fault, PreparedRow, fault_if, first_fault
from jaxsde._core.nonlinear.initial import InitialMoments
from jaxsde._core.nonlinear.moment_equations import PredictedMoments, StepControl, predicted_moments
from jaxsde._core.nonlinear.moment_matching import (
    StatisticalLinearisation,
    Update,
    expansion,
    kept_positive,
    updated,
)
from jaxsde._models.approximations import GaussianFilter
from jaxsde._numerics.forward_mode import by_jacobian
from jaxsde._numerics.loops import jvp_of_varied
from jaxsde._numerics.platform import full_precision
from jaxsde._numerics.small import factor, matmul, matvec, sandwich
from jaxsde._numerics.xla.fused import fused

# Forward sensitivities carry a column for each parameter and each moment. Past so many, the adjoint
# is faster, by measurement.
_MOST_SENSITIVITIES = 20

# The smoothed means, their covariances, and the covariance of each state with the one before it.
SmoothedMoments = tuple[Float[Array, "n d"], Float[Array, "n d d"], Float[Array, "steps d d"]]
_Triple = tuple[Array, Array, Array]


class AssumedDensity(NamedTuple):
    """The Gaussian filter's carry: the filtered moments, and what it has added up so far.

    `fault` is a fault record, [code, time], and `third` the third moment of `skew.py`.
    """

    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]
    log_likelihood: Float[Array, ""]
    fault: Float[Array, " 2"]
    step_control: StepControl
    third: skew.Third

    @classmethod
    def first(cls, beginning: InitialMoments) -> "AssumedDensity":
        return cls(*beginning, StepControl.first(), skew.no_skew(beginning.mean))

    @property
    def total(self) -> Float[Array, ""]:
        """The log-likelihood so far, or NaN after a fault."""
        return jnp.where(self.fault[0] > 0, jnp.nan, self.log_likelihood)


class PredictAndUpdate(NamedTuple):
    """The prediction and the update at one row, or at all rows along a leading axis."""

    predicted: PredictedMoments
    update: Update


def stepped(
    dynamics: Dynamics,
    belief: AssumedDensity,
    row: PreparedRow,
    is_kept: bool = True,
    is_smoothed: bool = False,
    by_adjoint: bool = False,
) -> tuple[AssumedDensity, PredictAndUpdate]:
    """Predict the state at the row's time, and update it by the row's sample.

    Args:
        is_kept: return the whole `Update`. Otherwise the result holds only its mean and covariance,
            and reverse mode stores one Jacobian for the update in place of all its intermediates.
        is_smoothed: also integrate the response, which the smoother needs.
        by_adjoint: differentiate the prediction by `adjoint.py`, which allows only reverse mode.
    """
    options = dynamics.filter
    assert isinstance(options, GaussianFilter)
    vector_field = dynamics.vector_field
    leg = row.leg
    # After a fault no time passes, so that the solver does no more work.
    leg = leg._replace(span=jnp.where(belief.fault[0] > 0, 0, leg.span))
    moments = belief.mean, belief.cov, belief.third
    predicted = predicted_moments(
        vector_field, options, *moments, leg, belief.step_control, is_smoothed, by_adjoint
    )
    update: Any
    arguments = dynamics, predicted.mean, predicted.cov, predicted.third, row
    if is_kept:
        update, third, log_density, code = _measurement_update(*arguments)
    else:
        d = len(belief.mean)
        packed = by_jacobian(_packed_measurement_update, *arguments)
        update = packed[:d], packed[d : d + d * d].reshape(d, d)
        third = packed[d + d * d : -2]
        log_density = packed[-2]
        code = packed[-1]
    fault = first_fault(belief.fault, jnp.where(predicted.fault > 0, predicted.fault, code), row.t)
    total = belief.log_likelihood + log_density
    following = AssumedDensity(update[0], update[1], total, fault, predicted.step_control, third)
    return following, PredictAndUpdate(predicted, update)


def _packed_measurement_update(*arguments: Any) -> Float[Array, " packed"]:
    """`_measurement_update` as one vector: mean, covariance, third moment, log density and code."""
    update, third, log_density, code = _measurement_update(*arguments)
    return jnp.concatenate(
        [update.mean, update.cov.reshape(-1), third, jnp.stack([log_density, code])]
    )


def _measurement_update(
    dynamics: Dynamics,
    mean: Float[Array, " d"],
    cov: Float[Array, "d d"],
    third: skew.Third,
    row: PreparedRow,
) -> tuple[Update, skew.Third, Float[Array, ""], Float[Array, ""]]:
    """The update by one sample, the new third moment, the sample's log density and a fault code."""
    assert isinstance(dynamics.filter, GaussianFilter)
    output = signal_of(dynamics, mean, cov, row)
    noise = dynamics.noise(row) + output.residual_cov
    update = updated(mean, cov, dynamics.error(output.mean, row), output.slope, noise, row.seen)
    mean = kept_positive(update.mean, update.cov, mean, dynamics.vector_field.positive)
    # A curved output has a skew of its own, which may cancel the state's.
    is_skew_used = dynamics.is_affine and not dynamics.filter.linearised
    third_for_density = third if is_skew_used else third[:0]
    log_density = skew.skewed_log_densities(update, third_for_density, row.seen).sum()
    code = fault_if(
        ((update.variance <= 0).any(), Fault.NO_VARIANCE),
        (~jnp.isfinite(log_density), Fault.NOT_FINITE),
        (jnp.isnan(mean).any(), Fault.NEGATIVE_SAMPLE),
    )
    return update._replace(mean=mean), skew.after_update(update, third), log_density, code


def signal_of(
    dynamics: Dynamics, mean: Float[Array, " d"], cov: Float[Array, "d d"], row: PreparedRow
) -> StatisticalLinearisation:
    """The signal at this row, linearised over N(mean, cov)."""
    options = dynamics.filter
    assert isinstance(options, GaussianFilter)
    # Without the shift, which may be large, differences keep their digits.
    unshifted = functools.partial(
        dynamics.signal, row=row._replace(shift=jnp.zeros_like(row.shift))
    )
    by_derivative = options.linearised or dynamics.is_affine
    output = expansion(
        unshifted, mean, cov, dynamics.vector_field.positive, by_derivative, dynamics.is_angle
    )
    return output._replace(centre=output.centre + row.shift)


@jax.custom_jvp
def log_likelihood(
    dynamics: Dynamics, beginning: InitialMoments, rows: PreparedRow
) -> Float[Array, ""]:
    """The log-likelihood. Its derivative comes from forward sensitivities or from the adjoint."""
    return _with_sensitivities(dynamics, beginning, rows)


@functools.partial(log_likelihood.defjvp, symbolic_zeros=True)
def _by_the_cheaper_mode(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    """The value and its tangent, by forward sensitivities if few are needed, or by the adjoint."""

    def if_varied(primal: Array, tangent: Any) -> Array | None:
        return None if isinstance(tangent, SymbolicZero) else primal

    varied = jax.tree.map(if_varied, primals, tangents)
    d = len(primals[1].mean)
    n_parameters = sum(x.size for x in jax.tree.leaves((varied[0].vector_field, varied[0].output)))
    n_moments = d + d * (d + 1) // 2  # the mean, and one triangle of the covariance
    if n_parameters + n_moments <= _MOST_SENSITIVITIES:
        value, tangent = jvp_of_varied(_with_sensitivities, primals, tangents)
    else:
        # A derivative rule is traced after its caller's contexts have ended.
        with full_precision():
            value, gradient = _by_adjoint(varied, primals)
        given = (t for t in jax.tree.leaves(tangents) if not isinstance(t, SymbolicZero))
        terms = zip(jax.tree.leaves(gradient), given, strict=True)
        tangent = sum((g * t).sum() for g, t in terms)  # type: ignore[assignment]
    # `voids.py` does this for a model's fields, but cannot reach what its functions close over.
    return value, tangent * jnp.where(jnp.isnan(value), jnp.nan, 1)


@fused
def _with_sensitivities(
    dynamics: Dynamics, beginning: InitialMoments, rows: PreparedRow
) -> Float[Array, ""]:
    def step(belief: AssumedDensity, row: PreparedRow) -> tuple[AssumedDensity, None]:
        return stepped(dynamics, belief, row, is_kept=False)[0], None

    return lax.scan(step, AssumedDensity.first(beginning), rows)[0].total


@fused
@jax.value_and_grad
def _by_adjoint(varied: tuple, arguments: tuple) -> Float[Array, ""]:
    """The log-likelihood and its gradient in `varied`.

    That is a copy of `arguments`, with None at each leaf that is not differentiated.
    """
    dynamics, beginning, rows = eqx.combine(varied, arguments)

    def step(belief: AssumedDensity, row: PreparedRow) -> tuple[AssumedDensity, None]:
        return stepped(dynamics, belief, row, by_adjoint=True)[0], None

    return lax.scan(step, AssumedDensity.first(beginning), rows)[0].total


class GaussianHistory(NamedTuple):
    """The filtered state after each row, and the log-likelihood up to it."""

    mean: Float[Array, "n d"]
    cov: Float[Array, "n d d"]
    log_likelihood: Float[Array, " n"]
    score: Float[Array, "n outputs"]  # each innovation, in standard deviations


@fused
def history(dynamics: Dynamics, beginning: InitialMoments, rows: PreparedRow) -> GaussianHistory:
    """Run the filter, and keep what the check against particles needs of each row."""

    def step(belief: AssumedDensity, row: PreparedRow) -> tuple[AssumedDensity, GaussianHistory]:
        belief, (_, update) = stepped(dynamics, belief, row)
        score = update.innovation / jnp.sqrt(update.variance)
        return belief, GaussianHistory(belief.mean, belief.cov, belief.total, score)

    return lax.scan(step, AssumedDensity.first(beginning), rows)[1]


@fused
def forward(
    dynamics: Dynamics, beginning: InitialMoments, rows: PreparedRow
) -> tuple[AssumedDensity, PredictAndUpdate]:
    """Run the filter for the smoother: its last carry, and every prediction and update."""
    step = functools.partial(stepped, dynamics, is_smoothed=True)
    return lax.scan(step, AssumedDensity.first(beginning), rows)


def smoothed(positive: tuple[bool, ...], steps: PredictAndUpdate) -> SmoothedMoments:
    """Smooth the steps of `forward`, and keep the means of positive states above 0."""
    mean, cov, lag_one = _backward(steps)
    keep = functools.partial(kept_positive, positive=positive)
    return jax.vmap(keep)(mean, cov, steps.update.mean), cov, lag_one[:-1]


@fused
def _backward(
    steps: PredictAndUpdate,
) -> tuple[Float[Array, "n d"], Float[Array, "n d d"], Float[Array, "n d d"]]:
    """The Bryson–Frazier pass: smoothed means, covariances and lag-one covariances.

    Row k of the last is Cov[x(k+1), x(k)], so its last row is 0.
    """
    identity = jnp.eye(steps.update.mean.shape[1])

    def step(later: _Triple, row: PredictAndUpdate) -> tuple[_Triple, _Triple]:
        # These are λ, Λ, and the matrix that takes a filtered covariance to the lag-one one.
        adjoint, adjoint_cov, lag_factor = later
        mean, cov, v, S, H, gain = row.update
        smoothed_mean = mean + matvec(cov, adjoint)
        smoothed_cov = cov - sandwich(cov, adjoint_cov)
        result = smoothed_mean, smoothed_cov, matmul(lag_factor, cov)
        through_update = (identity - matmul(gain, H)).T
        weighted_loading = H.T / S[None]
        A = row.predicted.response
        adjoint = matvec(weighted_loading, v) + matvec(through_update, adjoint)
        adjoint_cov = matmul(weighted_loading, H) + sandwich(through_update, adjoint_cov)
        lag_factor = matmul(identity - matmul(row.predicted.cov, adjoint_cov), A)  # type: ignore[arg-type]
        return (matvec(A.T, adjoint), sandwich(A.T, adjoint_cov), lag_factor), result  # type: ignore[union-attr]

    at_the_end = 0 * identity[0], 0 * identity, 0 * identity
    return lax.scan(step, at_the_end, steps, reverse=True)[1]


def drawn_path(
    positive: tuple[bool, ...],
    mean: Float[Array, "n d"],
    cov: Float[Array, "n d d"],
    lag_one: Float[Array, "steps d d"],
    key: PRNGKeyArray,
) -> Float[Array, "n d"]:
    """Draw a path from the smoothed distribution, each state given the one before.

    Positive states are reflected at 0.
    """

    def conditional(
        cov: Float[Array, "d d"], previous_cov: Float[Array, "d d"], lag_one: Float[Array, "d d"]
    ) -> tuple[Float[Array, "d d"], Float[Array, "d d"]]:
        """A state's regression on the one before, and a root of the covariance that is left."""
        gain = factor(previous_cov).solve(lag_one.T).T
        return gain, factor(cov - matmul(gain, lag_one.T)).root()

    def step(offset: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        gain, root, noise = row
        offset = matvec(gain, offset) + matvec(root, noise)
        return offset, offset

    lag_one = jnp.concatenate([jnp.zeros_like(cov[:1]), lag_one])
    conditionals = jax.vmap(conditional)(cov, jnp.roll(cov, 1, axis=0), lag_one)
    offsets = lax.scan(step, 0 * mean[0], (*conditionals, jax.random.normal(key, mean.shape)))[1]
    path = mean + offsets
    return jnp.where(jnp.array(positive)[None], jnp.abs(path), path)
