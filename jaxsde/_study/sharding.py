"""Map a function over runs: vectorised within a device, sharded between devices and machines."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec

from jaxsde._errors import InputError

_AXIS = "runs"


def mesh_for(n_chunks: int, devices: Sequence[Any] | None = None) -> Mesh:
    """One device for each chunk, as far as they go."""
    devices = jax.devices() if devices is None else devices
    is_list = isinstance(devices, list | tuple) and len(devices) > 0
    if not is_list or not all(isinstance(device, jax.Device) for device in devices):
        raise InputError(f"devices must be a list such as jax.devices(), not {devices!r:.60}.")
    # Every process has to take part in a computation that spans several.
    is_local = all(device.process_index == jax.process_index() for device in devices)
    return Mesh(np.array(devices[:n_chunks] if is_local else devices), (_AXIS,))


@eqx.filter_jit
def over_runs(function: Callable[[Any, Any], Any], mesh: Mesh, shared: Any, each: Any) -> Any:
    """`function(shared, one)` for every run along the first axis of `each`."""
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def on_device(arrays: Any, each: Any) -> Any:
        return jax.vmap(lambda one: function(eqx.combine(arrays, rest), one))(each)

    # A partitioner could not split the likelihood, which maps its lanes in a loop.
    return jax.shard_map(
        on_device,
        mesh=mesh,
        in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
        out_specs=PartitionSpec(_AXIS),
        check_vma=False,
    )(arrays, each)


def to_host(tree: Any) -> Any:
    """Every run's results as NumPy arrays, in every process."""

    def gather(array: Any) -> np.ndarray:
        if isinstance(array, np.ndarray) or array.is_fully_addressable:
            return np.asarray(array)
        return multihost_utils.process_allgather(array, tiled=True)

    return jax.tree.map(gather, tree)
