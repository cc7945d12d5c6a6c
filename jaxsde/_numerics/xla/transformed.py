"""Derivatives of a function that is the parameter of a primitive.

The primitives of `fused.py` and `each_lane.py` differentiate by binding themselves again, with a
transformed function. Each transformation here is cached, so that its result is traced only once.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad
from jaxtyping import Array

# A function from arrays to a list of arrays, with no pytrees.
Flat = Callable[..., Sequence[Array]]
# A flag for each argument of such a function.
Mask = tuple[bool, ...]


def cached_transformation(make: Callable[..., Flat]) -> Callable[..., Flat]:
    """Jit and cache what a transformation returns, so that it is traced once for each shape."""
    return functools.cache(lambda *key: jax.jit(make(*key)))


def selected(values: Sequence[Any], mask: Mask) -> list[Any]:
    """The values whose flag in the mask is true."""
    return [value for value, flag in zip(values, mask, strict=True) if flag]


def of_masked(function: Flat, args: Sequence[Any], mask: Mask) -> Flat:
    """`function` of the masked arguments alone, with the others fixed as in `args`."""

    def of_chosen(*masked: Array) -> Sequence[Array]:
        remaining = iter(masked)
        return function(*(next(remaining) if m else a for a, m in zip(args, mask, strict=True)))

    return of_chosen


@cached_transformation
def flattened(function: Callable, structure: Any) -> Flat:
    """The function from the leaves of its arguments to the leaves of its result."""
    return lambda *leaves: jax.tree.leaves(function(*structure.unflatten(leaves)))


@cached_transformation
def _value_and_gradient(function: Flat, varied: Mask) -> Flat:
    """The function's one result, followed by its gradient in each varied argument."""

    def both(*args: Array) -> Sequence[Array]:
        [value], pull_back = jax.vjp(of_masked(function, args, varied), *selected(args, varied))
        return [value, *pull_back([jnp.ones_like(value)])]

    return both


@cached_transformation
def _pushed_forward(function: Flat, varied: Mask) -> Flat:
    """From the arguments, and then the tangents of the varied ones, to the results' tangents."""

    def push_forward(*args: Array) -> Sequence[Array]:
        args, tangents = args[: len(varied)], args[len(varied) :]
        return jax.jvp(of_masked(function, args, varied), selected(args, varied), list(tangents))[1]

    return push_forward


@cached_transformation
def _transposed(function: Flat, linear: Mask) -> Flat:
    """From the arguments, and then the results' cotangents, to those of the linear arguments."""

    def pull_back(*args: Array) -> Sequence[Array]:
        args, cotangents = args[: len(linear)], args[len(linear) :]
        of_linear = of_masked(function, args, linear)
        point = selected(args, linear)
        try:
            return list(jax.vjp(of_linear, *point)[1](list(cotangents)))
        except ValueError:  # a loop of unknown length, which only forward mode can follow

            def inner_product(*point: Array) -> Array:
                return sum(
                    (x * c).sum() for x, c in zip(of_linear(*point), cotangents, strict=True)
                )  # type: ignore[return-value]

            return list(jax.jacfwd(inner_product, tuple(range(len(point))))(*point))

    return pull_back


def jvp_by_binding(
    bind: Callable[..., Sequence[Array]],
    function: Flat,
    args: Sequence[Array],
    tangents: Sequence[Any],
    result_types: Sequence[Any],
    n_lane_axes: int,
) -> tuple[Sequence[Array], Sequence[Array]]:
    """A primitive's forward-mode rule, which returns the results and their tangents.

    Args:
        bind: applies the primitive, as `bind(*args, function=...)`.
        n_lane_axes: 1 if every argument and result has a leading axis of lanes, and else 0.
    """
    varied = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    tangents = selected(tangents, varied)
    is_scalar = [x.ndim for x in result_types] == [n_lane_axes]  # or one scalar for each lane
    if is_scalar:
        # One call gives the value and its gradient. The tangent is then linear in plain JAX
        # operations, so it serves forward and reverse mode alike.
        value, *gradient = bind(*args, function=_value_and_gradient(function, varied))
        terms = (g * t for g, t in zip(gradient, tangents, strict=True))
        return [value], [sum(x.sum(range(n_lane_axes, x.ndim)) for x in terms)]  # type: ignore[list-item]
    values = bind(*args, function=function)
    return values, bind(*args, *tangents, function=_pushed_forward(function, varied))


def transpose_by_binding(
    bind: Callable[..., Sequence[Array]],
    function: Flat,
    args: Sequence[Any],
    cotangents: Sequence[Any],
) -> list[Any]:
    """A primitive's transpose rule, which returns each undefined argument's cotangent, or None.

    The function is linear in those arguments. So its pullback is the same at any value of them, and
    is taken at 0.
    """
    linear = tuple(map(ad.is_undefined_primal, args))
    args = [jnp.zeros(a.aval.shape, a.aval.dtype) if ad.is_undefined_primal(a) else a for a in args]
    cotangents = list(map(ad.instantiate_zeros, cotangents))
    results = iter(bind(*args, *cotangents, function=_transposed(function, linear)))
    return [next(results) if is_linear else None for is_linear in linear]


def jaxpr_of(function: Flat, avals: Sequence[Any]) -> Any:
    """The jaxpr of a jitted function, for arguments of these shapes and dtypes."""
    return function.trace(*(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in avals)).jaxpr  # type: ignore[attr-defined]
