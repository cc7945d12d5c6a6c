"""Map a function over runs: vectorised within a device, sharded between a process's devices."""

import enum
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxsde._numerics.compiled import compile_ahead, compiled
from jaxsde._numerics.host import is_concrete
from jaxsde._numerics.xla import hints

_AXIS = "runs"

Stage = Callable[[Any, Any], Any]  # a function of what all runs share, and of one run's own


class CompilerEffort(enum.Enum):
    """How much time the CPU's compiler is to spend on a stage. `workload.py` chooses it."""

    # The runs go in turn, with no `vmap`, and the code is not optimised. It is ready in less than
    # half the time, and runs about three times as slowly.
    LEAST = hints.UNOPTIMISED
    SOME = hints.VECTORISED
    FULL = hints.OPTIMISED


def mesh_for(n_chunks: int, devices: Sequence[jax.Device] | None = None) -> Mesh:
    """A one-axis mesh with a device for each chunk, or with all devices if there are fewer."""
    return Mesh(np.array((devices or jax.local_devices())[:n_chunks]), (_AXIS,))


def over_runs(
    function: Stage,
    mesh: Mesh,
    shared: Any,
    each: Any,
    effort: CompilerEffort = CompilerEffort.FULL,
) -> Any:
    """`function(shared, one)` for every run along the first axis of the arrays of `each`.

    Leaves that are not arrays are the same for all runs, in the arguments and in the result.
    """
    is_on_cpu = mesh.devices.flat[0].platform == "cpu"
    program = _program(effort.value if is_on_cpu else ())
    results = program(function, mesh, shared, each, is_on_cpu and effort is CompilerEffort.LEAST)
    return _placed(results, mesh) if is_concrete(results) else results


def ahead_of_runs(
    function: Stage,
    mesh: Mesh,
    shared: Any,
    each: Any,
    effort: CompilerEffort = CompilerEffort.FULL,
) -> Any:
    """Begin to compile this call of `over_runs`, and return zeros in the place of its result."""
    shapes = compile_ahead(functools.partial(over_runs, function, mesh, shared, each, effort))

    def zeros(leaf: Any) -> Any:
        is_shape = isinstance(leaf, jax.ShapeDtypeStruct)
        return np.zeros(leaf.shape, leaf.dtype) if is_shape else leaf

    return _placed(jax.tree.map(zeros, shapes), mesh)


def _placed(results: Any, mesh: Mesh) -> Any:
    """The results with their runs divided among the devices.

    On one device XLA calls that layout by another name, which would compile the next stage anew.
    """
    arrays, static = eqx.partition(results, eqx.is_array)
    return eqx.combine(jax.device_put(arrays, NamedSharding(mesh, PartitionSpec(_AXIS))), static)


def mapped_over_runs(
    function: Stage, mesh: Mesh, shared: Any, each: Any, in_turn: bool = False
) -> Any:
    """The program of `over_runs`, for a caller that compiles it. `in_turn` loops, with no vmap."""
    arrays, static = eqx.partition((shared, each), eqx.is_array)
    static_results = []

    def of_run(shared: Any, one: Any) -> Any:
        result = function(*eqx.combine((shared, one), static))
        result_arrays, static_result = eqx.partition(result, eqx.is_array)
        static_results.append(static_result)
        return jax.tree.map(_strongly_typed, result_arrays)

    def on_device(shared: Any, each: Any) -> Any:
        of_one = functools.partial(of_run, shared)
        return jax.lax.map(of_one, each) if in_turn else jax.vmap(of_one)(each)

    # Shard explicitly: XLA could not partition the likelihood, which loops over its batch.
    results = jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
        out_specs=PartitionSpec(_AXIS),
        check_vma=False,
    )(*arrays)
    return eqx.combine(results, static_results[0])


def _strongly_typed(x: jax.Array) -> jax.Array:
    """A weak type depends on how a value was computed, and would compile the next stage anew."""
    return x.astype(x.dtype) if jax.typeof(x).weak_type else x


@functools.cache
def _program(options: hints.Options) -> Callable[..., Any]:
    return compiled(mapped_over_runs, options)
