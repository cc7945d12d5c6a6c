"""The residual of each sample given all the others, and the evidence for a step at each sample.

Let Σ be the covariance of all the samples, and e their deviations from their mean. If a shock of
shape x and unknown size is added to them, generalised least squares estimates its size as

    xᵀ·Σ⁻¹·e / xᵀ·Σ⁻¹·x,    with the variance 1 / xᵀ·Σ⁻¹·x.

If x is 1 at one sample alone, that is the sample less its prediction from all the others. If x is 1
from a sample on, it is a step in the level. The disturbance smoother gives these for every sample
in one backward pass over the filter's v, S and K = P·h/S, where h is an output's row of H. From
r = 0 and N = 0, each output does

    u = v/S - Kᵀ·r       this sample's entry of Σ⁻¹·e
    D = 1/S + Kᵀ·N·K     its diagonal entry of Σ⁻¹
    r ← r + h·u
    N ← (I - K·hᵀ)ᵀ·N·(I - K·hᵀ) + h·hᵀ/S

and each step between samples does r ← Aᵀ·r and N ← Aᵀ·N·A.

For the steps in the level, we append each output's level as a constant state with no variance. Its
entry of r is then xᵀ·Σ⁻¹·e, and its diagonal entry of N is xᵀ·Σ⁻¹·x.

With diffuse states δ, u has a column for each of them, as v does. Integrating them out takes u at
the estimate of δ, and lowers each xᵀ·Σ⁻¹·x by cᵀ·Cov[δ]·c, where c holds the diffuse columns of
xᵀ·Σ⁻¹·e.

`leave_one_out` and the diagnostics of `_trust` use the result. The method is that of de Jong and
Penzer (1998), "Diagnosing shocks in time series", Journal of the American Statistical Association
93(442).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsde._core.diffuse import diffuse_posterior
from jaxsde._core.kalman import Innovations, Measurements, Transition
from jaxsde._core.square_root.derivatives import differentiable_forward, with_derivatives_of
from jaxsde._core.square_root.filtering import filtered_from
from jaxsde._core.square_root.forward import (
    FilterInputs,
    ForwardPass,
    filtering_step,
    forward,
    unmixed_inputs,
)
from jaxsde._models.linear import System
from jaxsde._models.series import Series
from jaxsde._numerics.host import AnyArray
from jaxsde._numerics.small import block_diagonal, diagonal, matmul, matvec, outer, sandwich
from jaxsde._numerics.xla.fused import fused

# A weight counts as 0 if integrating out the diffuse states leaves less than eps to this power of
# it. The empirical choice trades testing a sample on rounding alone against skipping a real test.
_FLOOR_POWER = 2 / 3


class Residuals(NamedTuple):
    """The residuals of a series, with its diffuse states integrated out.

    A weight is 0 where there is nothing to test: the sample is missing, or the diffuse states
    could absorb the shock. An approximate filter gives None for `weighted_residual` and for both
    weights.

    Attributes:
        innovation: the standardised one-step prediction errors, and NaN where there is none.
        weighted_residual: Σ⁻¹·e. Divided by `weight`, it is the leave-one-out residual.
        weight: the diagonal of Σ⁻¹, which is the precision of that residual.
        step_weight: xᵀ·Σ⁻¹·x, where x is 1 in this output from this sample on.
        log_likelihood: of the series, and NaN if the filter failed.
    """

    innovation: Float[AnyArray, "n outputs"]
    weighted_residual: Float[AnyArray, "n outputs"]
    weight: Float[AnyArray, "n outputs"]
    step_weight: Float[AnyArray, "n outputs"]
    log_likelihood: Float[AnyArray, ""]


def residuals_of(system: System, series: Series) -> Residuals:
    """Run the square-root filter forwards and the disturbance smoother backwards."""

    def for_values(system: System, series: Series) -> Residuals:
        inputs = unmixed_inputs(system, series)
        return _residuals_from(forward(filtering_step, inputs), inputs, system, series)

    def for_derivatives(system: System, series: Series) -> Residuals:
        inputs = unmixed_inputs(system, series)
        return _residuals_from(differentiable_forward(inputs)[0], inputs, system, series)

    return with_derivatives_of(for_derivatives, for_values)(system, series)


def _residuals_from(
    forward_pass: ForwardPass, inputs: FilterInputs, system: System, series: Series
) -> Residuals:
    seen = inputs.samples.seen
    filtered = filtered_from(forward_pass, inputs, system, series)
    # Reverse mode would spread the NaN of a missing sample, even from a cotangent of 0.
    is_usable = ~jnp.isnan(filtered.innovation)
    sd = jnp.sqrt(jnp.where(is_usable, filtered.innovation_var, 1))
    innovation = (filtered.innovation / sd).reshape(seen.shape)
    u_columns, raw_weight, raw_step_weight, step_columns = _backward(
        inputs.H, inputs.samples, inputs.transition, forward_pass.innovations
    )
    u = u_columns[..., 0]
    raw_weights = [raw_weight, raw_step_weight]  # given the diffuse states
    weights = raw_weights
    diffuse = diffuse_posterior(forward_pass.gls(inputs)) if "diffuse" in system.start else None
    if diffuse:
        u += u_columns[..., 1:] @ diffuse.estimate
        weights = [
            weight - (columns[..., 1:] @ diffuse.directions) ** 2 @ diffuse.variances
            for weight, columns in zip(weights, (u_columns, step_columns), strict=True)
        ]
    floor = jnp.finfo(u.dtype).eps ** _FLOOR_POWER
    weight, step_weight = (
        jnp.where(seen & (left > floor * raw), left, 0)
        for left, raw in zip(weights, raw_weights, strict=True)
    )
    return Residuals(innovation, u, weight, step_weight, filtered.log_likelihood)


@fused
def _backward(
    H: Float[Array, "outputs d"],
    samples: Measurements,
    transition: Transition,
    innovations: Innovations,
) -> tuple[
    Float[Array, "n outputs columns"],
    Float[Array, "n outputs"],
    Float[Array, "n outputs"],
    Float[Array, "n outputs columns"],
]:
    """The backward pass, given the diffuse states.

    Returns:
        u for each column of the mean; D; xᵀ·Σ⁻¹·x for a step at each sample; and xᵀ·Σ⁻¹·e for that
        step in each column, which is the sum of u from that sample to the end.
    """
    m, d = H.shape
    levels = np.eye(m, dtype=H.dtype)

    def step(later: tuple[Array, Array], row: tuple) -> tuple[tuple[Array, Array], tuple]:
        sample, varying, (v, S, gains) = row
        A_transposed = block_diagonal(transition.at(varying).held().A.T, jnp.asarray(levels))
        r = matmul(A_transposed, later[0])
        N = sandwich(A_transposed, later[1])
        per_output = []
        for j in reversed(range(m)):
            h = jnp.concatenate([sample.loading(H, j), jnp.where(sample.seen[j], levels[j], 0)])
            gain = jnp.pad(gains[j], (0, m))
            u = v[j] / S[j] - matvec(r.T, gain)
            NK = matvec(N, gain)
            per_output.append((u, 1 / S[j] + (gain * NK).sum()))
            # Joseph's form, as on the way forward.
            N = N - outer(NK, h)
            N = N - outer(h, matvec(N.T, gain) - h / S[j])
            r = r + outer(h, u)
        u_columns, weights = jax.tree.map(lambda *x: jnp.stack(x), *per_output[::-1])
        return (r, N), (u_columns, weights, diagonal(N)[d:], r[d:])

    zeros = jnp.zeros((d + m, innovations.value.shape[-1])), jnp.zeros((d + m, d + m))
    return lax.scan(step, zeros, (samples, transition.varying(), innovations), reverse=True)[1]
