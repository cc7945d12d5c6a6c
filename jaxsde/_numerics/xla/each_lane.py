"""Map a fused call over its lanes on an accelerator, where each lane gets one thread.

A kernel is written from the function of a single lane (`cuda/kernels.py`), which `jax.vmap` would
hide inside wider arrays. So this primitive keeps that function as its parameter, and the lanes as
the leading axis of every argument. An argument that all lanes share has an axis of length 1 there.

Lanes are independent, so a derivative of the mapped function is the mapped derivative. Each rule
therefore transforms the parameter and binds the primitive again (`transformed.py`).
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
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
    jvp_by_binding,
    transpose_by_binding,
)

_each_lane = Primitive("jaxsde_each_lane")
_each_lane.multiple_results = True


def each_lane(function: Flat, args: Sequence[Array], batched: Mask) -> Sequence[Array]:
    """`jax.vmap` of a jitted function over the leading axis of the batched arguments."""
    with_lanes = (x if has_lanes else x[None] for x, has_lanes in zip(args, batched, strict=True))
    return _each_lane.bind(*with_lanes, function=function)


def _lane_types(args: Sequence[Any]) -> list[jax.ShapeDtypeStruct]:
    """The shapes and dtypes of the arguments within one lane."""
    return [jax.ShapeDtypeStruct(x.shape[1:], x.dtype) for x in args]


def _result_types(*avals: Any, function: Flat) -> list[Any]:
    results = jaxpr_of(function, _lane_types(avals)).out_avals
    return [jax.core.ShapedArray((count_lanes(avals), *x.shape), x.dtype) for x in results]


def _jvp(args: Sequence[Array], tangents: Sequence[Any], *, function: Flat) -> tuple[Any, Any]:
    result_types = _result_types(*args, function=function)
    return jvp_by_binding(_each_lane.bind, function, args, tangents, result_types, n_lane_axes=1)


def _transpose(cotangents: Sequence[Any], *args: Any, function: Flat) -> list[Any]:
    by_lane = transpose_by_binding(_each_lane.bind, function, args, cotangents)
    # An argument that the lanes share gets the sum of their cotangents.
    return [
        x.sum(axis=0, keepdims=True) if x is not None and arg.aval.shape[0] == 1 else x
        for x, arg in zip(by_lane, args, strict=True)
    ]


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
            of_lane = with_kernels(function, _lane_types(args)) if has_kernels else function
            return _vectorised(*args, function=of_lane)

    return mlir.lower_fun(lowered)(context, *operands)


_each_lane.def_impl(_vectorised)
_each_lane.def_abstract_eval(_result_types)
ad.primitive_jvps[_each_lane] = _jvp
ad.primitive_transposes[_each_lane] = _transpose
batching.primitive_batchers[_each_lane] = functools.partial(with_more_lanes, _each_lane)
mlir.register_lowering(_each_lane, functools.partial(_lowering, None))
mlir.register_lowering(_each_lane, functools.partial(_lowering, "cuda"), platform="cuda")
