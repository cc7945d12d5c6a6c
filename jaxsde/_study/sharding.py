"""Map a function over runs: vectorised within a device, sharded between a process's devices."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, PartitionSpec

_AXIS = "runs"


def mesh_for(n_chunks: int, devices: Sequence[jax.Device] | None = None) -> Mesh:
    """A one-axis mesh with a device for each chunk, or with all devices if there are fewer."""
    return Mesh(np.array((devices or jax.local_devices())[:n_chunks]), (_AXIS,))


@eqx.filter_jit
def over_runs(function: Callable[[Any, Any], Any], mesh: Mesh, shared: Any, each: Any) -> Any:
    """`function(shared, one)` for every run along the first axis of `each`."""
    return mapped_over_runs(function, mesh, shared, each)


def mapped_over_runs(
    function: Callable[[Any, Any], Any], mesh: Mesh, shared: Any, each: Any
) -> Any:
    """`over_runs`, for a caller that compiles it and keeps the program itself."""
    arrays, static = eqx.partition(shared, eqx.is_array)

    def on_device(arrays: Any, each: Any) -> Any:
        return jax.vmap(lambda one: function(eqx.combine(arrays, static), one))(each)

    # Shard explicitly: XLA could not partition the likelihood, which loops over its batch.
    return jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
        out_specs=PartitionSpec(_AXIS),
        check_vma=False,
    )(arrays, each)
