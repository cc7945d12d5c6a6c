"""Pass values between the processes of `jax.distributed`. Nothing else crosses between them.

`exchange` is an all-gather of messages of unequal length, made from two sums over processes. The
first tells everyone the lengths. For the second, each process writes its bytes at its own offset
into a buffer of zeros, so the sum is the concatenation of all messages.
"""

import base64
import functools
import json
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int

from jaxsde._numerics.platform import cpu_device

LOST = "Another process has stopped or cannot be reached: start all of them again."
# Each buffer length compiles a program, so short messages share this one, and longer ones are
# padded to powers of 2.
_MIN_BUFFER_BYTES = 4096
_ARRAY_TAG = "__array__"


def exchange(value: Any) -> list[Any]:
    """Every process's value, in order of rank. All processes must call this together.

    A value may hold anything that JSON can, and NumPy arrays.
    """
    encoded = json.dumps(value, default=_encode_array).encode()
    rank = jax.process_index()
    lengths = _sum_over_processes(len(encoded) * (np.arange(jax.process_count()) == rank))
    ends = np.cumsum(lengths)
    buffer = np.zeros(max(_MIN_BUFFER_BYTES, 1 << int(ends[-1]).bit_length()), np.uint8)
    buffer[ends[rank] - len(encoded) : ends[rank]] = np.frombuffer(encoded, np.uint8)
    messages = np.split(_sum_over_processes(buffer), ends)[:-1]
    return [json.loads(message.tobytes(), object_hook=_decode_array) for message in messages]


def _sum_over_processes(local: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    sharding, add = _adder()
    try:
        return np.asarray(add(jax.make_array_from_process_local_data(sharding, local[None])))
    except (ValueError, jax.errors.JaxRuntimeError) as error:  # Gloo's failures come as either
        raise ConnectionError(LOST) from error


@functools.cache
def _adder() -> tuple[NamedSharding, Callable[[jax.Array], jax.Array]]:
    """A sharding with one row for each process, and the compiled sum of those rows.

    It uses one device of each process, since they need not have equally many. That is the CPU, if
    JAX has started it, as two processes that share a GPU cannot exchange through it.
    """
    backend = "cpu" if cpu_device() else None
    devices = [jax.local_devices(process, backend)[0] for process in range(jax.process_count())]
    mesh = Mesh(np.array(devices), ("processes",))
    add = jax.jit(
        lambda rows: rows.sum(axis=0, dtype=rows.dtype),
        out_shardings=NamedSharding(mesh, PartitionSpec()),
    )
    return NamedSharding(mesh, PartitionSpec("processes")), add


def _encode_array(array: np.ndarray) -> dict[str, Any]:
    return {_ARRAY_TAG: [base64.b64encode(array.tobytes()).decode(), array.dtype.str, array.shape]}


def _decode_array(document: dict[str, Any]) -> Any:
    if _ARRAY_TAG not in document:
        return document
    content, dtype, shape = document[_ARRAY_TAG]
    return np.frombuffer(base64.b64decode(content), dtype).reshape(shape)
