"""Compile a function of tiny arrays, loops included, to one native routine on the CPU.

Left alone, XLA's CPU runtime dispatches each operation of each step, at about 80 ns apiece. An
undocumented hint on a call prevents that, but the call fails to compile if it holds anything that
XLA hands to a library, such as a matrix product or a sum of thousands of terms. No result depends
on the hint.

`vmap` and `grad` can create such operations, so the call is a JAX primitive whose parameter is the
function. Each of its rules binds the primitive again, with a transformed function:

- `_jvp` uses the function's value and gradient if it is scalar, and else its tangents;
- `_transpose` uses its pullback;
- `_batch` uses a loop over the lanes (the members of the batch), in place of wider arrays.

Only when the call is lowered, after all transformations, is the function inspected (`fusible.py`)
and given the hint (`hints.py`). For an accelerator it goes to `each_lane.py` instead, which makes
each of its loops one kernel.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir
from jaxtyping import Array

from jaxsde._numerics.platform import accelerated, full_precision, is_accelerated, lowering_for
from jaxsde._numerics.xla import hints
from jaxsde._numerics.xla.each_lane import each_lane
from jaxsde._numerics.xla.fusible import is_worth_fusing
from jaxsde._numerics.xla.transformed import (
    Flat,
    Mask,
    cached_transformation,
    flattened,
    jaxpr_of,
    jvp_by_binding,
    of_masked,
    selected,
    transpose_by_binding,
)

T = TypeVar("T")

# These three values are empirical choices.
# So many lanes of a `vmap` run side by side in a bundle.
_BUNDLE = 8
# Bundles take longer to compile, so only batches of at least this size get them.
_LARGE_BATCH = 256
# A lanewise function takes a whole batch at once only if no argument has more numbers than this for
# one member of the batch, since shared arguments are then copied for each member.
_CHEAP_TO_REPEAT = 8192


class _Style(NamedTuple):
    """The options of `fused`, which each transformation of a call keeps."""

    is_lanewise: bool
    in_double: bool


_call = Primitive("jaxsde_fused")
_call.multiple_results = True


def fused(
    function: Callable[..., T], is_lanewise: bool = False, in_double: bool = False
) -> Callable[..., T]:
    """The same function, as one native routine where that is possible.

    Args:
        function: it maps pytrees of arrays to pytrees of float arrays, and closes over no tracer.
        is_lanewise: whether all its arguments and results have a leading axis of independent lanes,
            which it vectorises by itself. `vmap` then gives it more lanes, and adds no loop.
        in_double: compute it and its derivatives in float64, even where its arguments and results
            are float32. The caller must have checked `can_fuse`.
    """
    jitted = jax.jit(function)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        if not _is_bound():
            return jitted(*args)
        leaves, structure = jax.tree.flatten(args)
        leaves = [jnp.asarray(leaf) for leaf in leaves]
        program = jitted.trace(*jax.tree.unflatten(structure, leaves))
        if program.jaxpr.effects:  # such as a print, which JAX must see to keep
            return jitted(*args)
        result_structure = program.out_tree
        style = _Style(is_lanewise, in_double)
        results = _call.bind(*leaves, function=flattened(jitted, structure), style=style)
        return jax.tree.unflatten(result_structure, results)

    return call


def can_fuse() -> bool:
    """Whether a fused call is to become one native routine of the CPU."""
    return not is_accelerated() and _is_bound()


def _is_bound() -> bool:
    """Whether `fused` binds its primitive under the present settings, or is a plain `jit`."""
    config: Any = jax.config
    is_on = hints.is_switched_on() if is_accelerated() else hints.are_on()
    return is_on and not config.jax_disable_jit


@cached_transformation
def _mapped(function: Flat, batched: Mask) -> Flat:
    """The function over the leading axis of the batched arguments: in a loop, on the CPU."""

    def over_lanes(*args: Array) -> Sequence[Array]:
        if is_accelerated():
            return each_lane(function, args, batched)
        of_lane = of_masked(function, args, batched)
        return lax.map(lambda lane: of_lane(*lane), selected(args, batched))

    return over_lanes


@cached_transformation
def _interleaved(function: Flat, batched: Mask) -> Flat:
    """As `_mapped`, but a few lanes at once, which hides the latency of each one's recursion."""

    def over_bundles(*args: Array) -> Sequence[Array]:
        lanes = selected(args, batched)
        n = len(lanes[0])
        n_padded = -len(lanes[0]) % _BUNDLE
        bundles = [
            jnp.concatenate([x, x[:n_padded]]).reshape(-1, _BUNDLE, *x.shape[1:]) for x in lanes
        ]
        of_bundle = jax.vmap(of_masked(function, args, batched))
        results = lax.map(lambda bundle: of_bundle(*bundle), bundles)
        return [x.reshape(n + n_padded, *x.shape[2:])[:n] for x in results]

    return over_bundles


@cached_transformation
def _eager(function: Flat, style: _Style) -> Flat:
    """A jitted call of the primitive, for when it is applied outside any `jit`."""
    return functools.partial(_call.bind, function=function, style=style)


def _jvp(
    args: Sequence[Array], tangents: Sequence[Any], *, function: Flat, style: _Style, **_: Any
) -> tuple[Any, Any]:
    """The primitive's forward-mode rule, which returns the results and their tangents."""
    bind = functools.partial(_call.bind, style=style)
    result_types = jaxpr_of(function, [*map(jax.typeof, args)]).out_avals
    return jvp_by_binding(bind, function, args, tangents, result_types, int(style.is_lanewise))


def _transpose(
    cotangents: Sequence[Any], *args: Any, function: Flat, style: _Style, **_: Any
) -> list[Any]:
    """The primitive's transpose rule."""
    bind = functools.partial(_call.bind, style=style)
    return transpose_by_binding(bind, function, args, cotangents)


def _batch(
    args: Sequence[Array], axes: Sequence[Any], *, function: Flat, style: _Style, **_: Any
) -> tuple[Any, Any]:
    """The primitive's batching rule, which returns the results and their batch axes.

    A large batch also gets a `faster` form of the function, which lowering takes if it can be
    fused.
    """
    batched = tuple(axis is not None for axis in axes)
    args = [jnp.moveaxis(a, axis, 0) if axis else a for a, axis in zip(args, axes, strict=True)]
    if style.is_lanewise:
        results = _with_more_lanes(function, style, args, batched)
    else:
        is_large = len(selected(args, batched)[0]) >= _LARGE_BATCH
        faster = _interleaved(function, batched) if is_large else None
        function = _mapped(function, batched)
        results = _call.bind(*args, function=function, style=style, faster=faster)
    return results, [0] * len(results)


def _with_more_lanes(
    function: Flat, style: _Style, args: Sequence[Array], batched: Mask
) -> Sequence[Array]:
    """Batch a lanewise function by merging the batch axis into its lanes, or else in a loop."""
    bind = functools.partial(_call.bind, function=function, style=style)
    size, lanes = selected(args, batched)[0].shape[:2]
    shapes = [a.shape[is_batched:] for a, is_batched in zip(args, batched, strict=True)]
    if not size or max(map(math.prod, shapes)) > _CHEAP_TO_REPEAT:
        return lax.map(
            lambda member: of_masked(bind, args, batched)(*member), selected(args, batched)
        )
    repeated = (jnp.broadcast_to(a, (size, *shape)) for a, shape in zip(args, shapes, strict=True))
    results = bind(*(a.reshape(size * lanes, *a.shape[2:]) for a in repeated))
    return [x.reshape(size, lanes, *x.shape[1:]) for x in results]


def _lowered(rule: Flat, context: Any, *operands: Any, style: _Style, **params: Any) -> Any:
    """Lower the call by `rule`, which is one of the two functions below."""
    if not style.in_double or jax.enable_x64.value:
        return mlir.lower_fun(rule)(context, *operands, **params)

    def in_double(*args: Array) -> Sequence[Array]:
        doubles = (x.astype(jnp.float64) if x.dtype == jnp.float32 else x for x in args)
        results = zip(rule(*doubles, **params), context.avals_out, strict=True)
        return [x.astype(wanted.dtype) for x, wanted in results]

    # All transformations are done, so no operation is traced again outside this context.
    with jax.enable_x64(True):
        return mlir.lower_fun(in_double)(context, *operands)


def _on_accelerator(*args: Array, function: Flat, **_: Any) -> Sequence[Array]:
    """The lowering for platforms other than the CPU, on which the call is one lane."""
    with lowering_for(is_accelerator=True), full_precision():
        lane = [x[None] for x in args]
        return [x[0] for x in each_lane(function, lane, (True,) * len(args))]


def _on_cpu(*args: Array, **params: Any) -> Sequence[Array]:
    """The lowering for the CPU, even if the call was traced with an accelerator as the default."""
    if accelerated.value:  # a test of the accelerator's program
        return _on_accelerator(*args, **params)
    with lowering_for(is_accelerator=False):
        return _with_hint(*args, **params)


def _with_hint(*args: Array, function: Flat, faster: Flat | None = None, **_: Any) -> Any:
    """The first form that is worth fusing, as one routine, or else the plain function."""
    candidates = (jaxpr_of(form, [*map(jax.typeof, args)]) for form in (faster, function) if form)
    jaxpr = next(filter(is_worth_fusing, candidates), None)
    if jaxpr is None or not hints.are_on():
        return function(*args)
    # The routine cannot take an empty array, so those are made anew inside it.
    filled = tuple(arg.size > 0 for arg in args)

    def of_filled(*passed: Array) -> Sequence[Array]:
        empty = [
            None if is_filled else jnp.zeros(arg.shape, arg.dtype)
            for arg, is_filled in zip(args, filled, strict=True)
        ]
        return of_masked(jaxpr_as_fun(jaxpr), empty, filled)(*passed)

    return hints.as_one_routine(of_filled, selected(args, filled))


def _run(*args: Array, function: Flat, style: _Style, **_: Any) -> Sequence[Array]:
    with jax.disable_jit(False):  # a program traced earlier may still hold the call
        return _eager(function, style)(*args)


_call.def_impl(_run)
_call.def_abstract_eval(
    lambda *avals, function, **_: [
        jax.core.ShapedArray(aval.shape, aval.dtype) for aval in jaxpr_of(function, avals).out_avals
    ]
)
ad.primitive_jvps[_call] = _jvp
ad.primitive_transposes[_call] = _transpose
batching.primitive_batchers[_call] = _batch
mlir.register_lowering(_call, functools.partial(_lowered, _on_accelerator))
mlir.register_lowering(_call, functools.partial(_lowered, _on_cpu), platform="cpu")
