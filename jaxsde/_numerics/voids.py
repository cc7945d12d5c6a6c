"""Give a result that is NaN derivatives that are NaN too.

A check that voids a result, `jnp.where(is_sound, value, nan)`, has the derivative 0 where it
fails. To an optimiser or a sampler that looks like a maximum. So each public function ties its
result to its arguments, by a term that changes no value and has a NaN slope where the result is
void.
"""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool

from jaxsde._numerics.host import is_concrete

T = TypeVar("T")


def with_nan_derivatives(result: T, witness: Any, arguments: Any) -> T:
    """`result`, whose derivatives of every order in `arguments` are NaN if `witness` has a NaN."""
    # Only sums are passed on, as JAX's custom rules fail on a NumPy array that `vmap` is mapping.
    traced = [x.sum() for x in jax.tree.leaves(arguments) if _is_traced_float(x)]
    if is_concrete(witness) or not traced:
        return result
    is_void = jnp.isnan(witness).any()

    def tied(leaf: Any) -> Any:
        return _tied(leaf, is_void, traced) if _is_traced_float(leaf) else leaf

    return jax.tree.map(tied, result)


def _is_traced_float(leaf: Any) -> bool:
    return eqx.is_inexact_array(leaf) and not is_concrete(leaf)


@jax.custom_jvp
def _tied(value: Array, is_void: Bool[Array, ""], arguments: list[Array]) -> Array:
    """`value`, with a derivative in each of `arguments` that is NaN if `is_void`, and else 0."""
    return value


def _tied_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, is_void, arguments = primals
    tangent, _, argument_tangents = tangents
    if isinstance(tangent, SymbolicZero):
        tangent = jnp.zeros_like(value)
    tangent_sum = sum(t for t in argument_tangents if not isinstance(t, SymbolicZero))
    # The slope is tied in its turn, which carries the NaN on to the next order.
    slope = _tied(jnp.where(is_void, jnp.nan, 0).astype(value.dtype), is_void, arguments)
    extra = jnp.where(is_void, slope * tangent_sum, 0).astype(value.dtype)
    return _tied(value, is_void, arguments), tangent + extra


_tied.defjvp(_tied_jvp, symbolic_zeros=True)
