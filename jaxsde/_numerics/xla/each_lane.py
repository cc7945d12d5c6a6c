"""Map a fused call over its lanes on an accelerator, where each lane gets one thread.

A kernel is written from the function of a single lane (`cuda/kernels.py`), which `jax.vmap` would
hide inside wider arrays. So this primitive keeps that function as its parameter, and the lanes as
the leading axis of every argument. An argument that all lanes share has an axis of length 1 there.

Lanes are independent, so a derivative of the mapped function is the mapped derivative. Each rule
therefore transforms the parameter and binds the primitive again, as those of `fused.py` do.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxsde._numerics.platform import full_precision, lowering_for
from jaxsde._numerics.xla.cuda.kernels import with_kernels
from jaxsde._numerics.xla.cuda.launch import can_launch, count_lanes, with_more_lanes
from jaxsde._numerics.xla.transformed import (
    Flat,
    Mask,
    jaxpr_of,
    masked_among,
    pushed_forward,
    transposed,
    value_and_gradient,
)

_each_lane = Primitive("jaxsde_each_lane")
_each_lane.multiple_results = True


def each_lane(function: Flat, args: Sequence[Array], batched: Mask) -> Sequence[Array]:
    """`jax.vmap` of a jitted function over the leading axis of the batched arguments."""
    with_lanes = (x if has_lanes else x[None] for x, has_lanes in zip(args, batched, strict=True))
    return _each_lane.bind(*with_lanes, function=function)


def lane_types(args: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    """The shapes and dtypes of the arguments within one lane."""
    return [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in args]


def _result_types(*avals: Any, function: Flat) -> list[Any]:
    results = jaxpr_of(function, lane_types(avals)).out_avals
    return [jax.core.ShapedArray((count_lanes(avals), *x.shape), x.dtype) for x in results]


def _jvp(args: Sequence[Array], tangents: Sequence[Any], *, function: Flat) -> tuple[Any, Any]:
    varied = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    tangents = masked_among(tangents, varied)
    if [x.ndim for x in jaxpr_of(function, lane_types(args)).out_avals] == [0]:
        value, *gradient = _each_lane.bind(*args, function=value_and_gradient(function, varied))
        terms = (g * t for g, t in zip(gradient, tangents, strict=True))
        return [value], [sum(x.sum(range(1, x.ndim)) for x in terms)]
    values = _each_lane.bind(*args, function=function)
    return values, _each_lane.bind(*args, *tangents, function=pushed_forward(function, varied))


def _transpose(cotangents: Sequence[Any], *args: Any, function: Flat) -> list[Any]:
    linear = tuple(map(ad.is_undefined_primal, args))
    args = tuple(
        jnp.zeros(a.aval.shape, a.aval.dtype) if ad.is_undefined_primal(a) else a for a in args
    )
    cotangents = list(map(ad.instantiate_zeros, cotangents))
    results = _each_lane.bind(*args, *cotangents, function=transposed(function, linear))
    # An argument that the lanes share gets the sum of their cotangents.
    summed = (
        x.sum(axis=0, keepdims=True) if len(arg) == 1 else x
        for x, arg in zip(results, masked_among(args, linear), strict=True)
    )
    return [next(summed) if is_linear else None for is_linear in linear]


def _vectorised(*args: Array, function: Flat) -> Sequence[Array]:
    """The function under `jax.vmap`."""
    n_lanes = count_lanes(args)
    axes = tuple(0 if len(x) == n_lanes else None for x in args)
    operands = (x if len(x) == n_lanes else x[0] for x in args)
    return jax.vmap(function, axes)(*operands)


def _lowering(platform: str | None, context: Any, *operands: Any, function: Flat) -> Any:
    # `jax.export` refuses XLA's undocumented calls, as it cannot promise that they will last.
    is_exported = context.module_context.lowering_parameters.for_export
    has_kernels = not is_exported and count_lanes(context.avals_in) > 0 and can_launch(platform)

    def lowered(*args: Array) -> Sequence[Array]:
        # Lowering comes after the caller's contexts have ended, and may trace the function again.
        with lowering_for(is_accelerator=True), full_precision():
            of_lane = with_kernels(function, lane_types(args)) if has_kernels else function
            return _vectorised(*args, function=of_lane)

    return mlir.lower_fun(lowered)(context, *operands)


_each_lane.def_impl(_vectorised)
_each_lane.def_abstract_eval(_result_types)
ad.primitive_jvps[_each_lane] = _jvp
ad.primitive_transposes[_each_lane] = _transpose
batching.primitive_batchers[_each_lane] = functools.partial(with_more_lanes, _each_lane)
mlir.register_lowering(_each_lane, functools.partial(_lowering, None))
mlir.register_lowering(_each_lane, functools.partial(_lowering, "cuda"), platform="cuda")
