"""The square-root filter's pass in the form that is differentiated.

The pass of `forward.py` keeps P = L·D·Lᵀ with a diagonal D. Its derivatives are wrong where a pivot
of D is 0: a parameter that gives that term some variance, or that couples it to another state,
changes its covariances with the other terms at first order, and no finite change of L can show
that. This pass takes the step of `factored.predict_differentiably`, whose D is a matrix. It gives
the same values more slowly, so `with_derivatives_of` runs it only under differentiation.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsde._core.kalman import Measurements
from jaxsde._core.precision import RoundOffBound
from jaxsde._core.square_root import factored
from jaxsde._core.square_root.factored import FactoredGaussian
from jaxsde._core.square_root.forward import FilterInputs, ForwardPass
from jaxsde._numerics.loops import jvp_of_varied
from jaxsde._numerics.platform import full_precision
from jaxsde._numerics.small import diagonal, matmul, unit_lower_inverse
from jaxsde._numerics.xla.fused import fused

T = TypeVar("T")

# The predicted state, the highest variance of each state so far, and the bound on rounding.
_Carry = tuple[FactoredGaussian, Float[Array, " d"], RoundOffBound]


def with_derivatives_of(
    differentiable: Callable[..., T], fast: Callable[..., T]
) -> Callable[..., T]:
    """`fast`, except that `differentiable` runs in its place for derivatives of any order.

    Both must give the same values but for rounding, and close over no tracer.
    """
    function = jax.custom_jvp(fast)

    @functools.partial(function.defjvp, symbolic_zeros=True)
    def _(primals: tuple, tangents: tuple) -> tuple[T, T]:
        with full_precision():  # a derivative rule is traced after its caller's contexts have ended
            return jvp_of_varied(differentiable, primals, tangents)

    return function


@fused
def differentiable_forward(inputs: FilterInputs) -> tuple[ForwardPass, Float[Array, "n d d"]]:
    """The pass of `filtering_step`, and for each row the inverse of the next row's L."""

    def one_row(
        carry: _Carry, row: tuple[Measurements, Any]
    ) -> tuple[_Carry, tuple[ForwardPass, Float[Array, "d d"]]]:
        predicted, highest, round_off = carry
        sample, varying = row
        transition = inputs.transition.at(varying)
        updated, innovations = factored.update(predicted, inputs.H, sample)
        highest = jnp.maximum(highest, lax.stop_gradient(predicted.factors.variances()))
        is_noiseless = diagonal(transition.Q) == 0
        following, permutation = factored.predict_in_order(
            updated, transition, predicted, is_noiseless * highest
        )
        triangle = matmul(permutation, following.factors.rows)
        inverse = matmul(unit_lower_inverse(triangle), permutation)
        round_off = round_off.after(inputs.H, sample, innovations, transition)
        results = ForwardPass(predicted, innovations, updated, round_off.total)
        return (following, highest, round_off), (results, inverse)

    start = inputs.start.state
    no_variances = jnp.zeros(len(start.cov))
    first = factored.differentiably_factored(start), no_variances, RoundOffBound.of(start.cov)
    return lax.scan(one_row, first, (inputs.samples, inputs.transition.varying()))[1]
