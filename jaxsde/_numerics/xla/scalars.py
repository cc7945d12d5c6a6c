"""Rewrite a function of tiny arrays as arithmetic on their entries.

XLA gives each operation on a 2×2 matrix loops of its own, and keeps its zeros. So this module takes
the function's jaxpr entry by entry (`entries.py`), and emits a JAX operation for each scalar that
is left. Under `vmap`, all of those run on the vector lanes.

The nonlinear filters use it for their substeps, directly and through `forward_mode.py`.
"""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import jaxpr_as_fun

from jaxsde._numerics.loops import in_any_lane
from jaxsde._numerics.platform import is_accelerated
from jaxsde._numerics.xla.closures import equations_in
from jaxsde._numerics.xla.entries import (
    LARGEST_ARRAY,
    Entries,
    EntryInterpreter,
    UnsuitedError,
    filled,
    known_entries,
)

T = TypeVar("T")

# Past so many scalar operations, compiling would take too long, and the function is left as it is.
# It is an empirical choice.
_MOST_OPERATIONS = 2500
# A matrix product whose sums have this many terms, as in a neural network, fills the vector units
# by itself. By entries it would take three times as long, both to compile and to run.
_WIDE_SUM = 8


def by_entries(function: Callable[..., T], is_mapped: bool = False) -> Callable[..., T]:
    """The same function of pytrees, computed entry by entry.

    One thing differs: a known 0 times anything is 0, even times NaN or infinity. A large function,
    or one with a loop or a wide matrix product, stays as it is. Take derivatives inside `function`
    and not of the result, so that they are simplified too.

    Args:
        is_mapped: return its `vmap` over the leading axis of every argument.
    """
    mapped = jax.vmap if is_mapped else lambda f: f

    def call(*args: Any) -> T:
        lane_types = jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(jnp.shape(x)[is_mapped:], x.dtype), args
        )
        closed: Any
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*lane_types)
        leaves = jax.tree.leaves(args)

        def entries(*leaves: Any) -> list[list[Any]]:
            outputs = _ScalarInterpreter().run(closed, list(map(_split, leaves)))
            pairs: Any = zip(outputs, closed.out_avals, strict=True)
            return [[jnp.asarray(x, aval.dtype) for x in output.flat] for output, aval in pairs]

        try:
            if not is_mapped and any(map(_is_wide_product, equations_in(closed.jaxpr))):
                raise UnsuitedError("a wide matrix product")
            scalars = _in_own_branch(jax.jit(mapped(entries)), leaves)
        except UnsuitedError:
            results = mapped(jaxpr_as_fun(closed))(*leaves)
        else:
            lanes = jnp.shape(leaves[0])[:is_mapped]
            results = [
                _joined(x, lanes, aval) for x, aval in zip(scalars, closed.out_avals, strict=True)
            ]
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return call


def _is_wide_product(equation: Any) -> bool:
    if equation.primitive.name != "reduce_sum":
        return False
    terms = equation.invars[0].aval
    return terms.ndim > 1 and any(terms.shape[i] >= _WIDE_SUM for i in equation.params["axes"])


def _in_own_branch(function: Callable[..., T], leaves: list[Any]) -> T:
    """`function(*leaves)`, inside a `lax.cond` that always takes it.

    XLA would otherwise repeat the computation in each operation that uses one of its results.
    """
    if is_accelerated():  # where the host would have to decide the branch
        return function(*leaves)
    shapes = jax.eval_shape(function, *leaves)
    entry = next(x for x in leaves if x.size).ravel()[0]

    def never(*_: Any) -> T:
        return jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes)

    # This is true even of NaN, but it depends on the data, so the branch is not optimised away.
    is_always_true = (entry == entry) | (entry != entry)
    return lax.cond(in_any_lane(is_always_true), function, never, *leaves)


class _ScalarInterpreter(EntryInterpreter):
    """Its scalars are JAX's tracers."""

    drops_zeros: ClassVar = True

    def emit(self, primitive: Any, params: dict, dtype: np.dtype, args: tuple) -> Any:
        if len(self.emitted) > _MOST_OPERATIONS:
            raise UnsuitedError("too many operations")
        return lax.mul(*args) if primitive is lax.mul_p else primitive.bind(*args, **params)

    def split(self, constant: Any) -> Entries:
        return _split(constant)


def _split(x: Any) -> Entries:
    """An array as its entries, which are known unless it is a tracer."""
    if not isinstance(x, jax.core.Tracer):
        return known_entries(x)
    if x.size > LARGEST_ARRAY:
        raise UnsuitedError("a large array")
    flat = x.reshape(-1)
    return filled(x.shape, lambda i: lax.index_in_dim(flat, i, keepdims=False) if x.ndim else x)


def _joined(entries: list[Any], lanes: tuple[int, ...], aval: Any) -> Any:
    """One array of `aval`'s shape from its entries, behind the axis of any lanes."""
    shape = (*lanes, *aval.shape)
    return jnp.stack(entries, axis=-1).reshape(shape) if entries else jnp.zeros(shape, aval.dtype)
