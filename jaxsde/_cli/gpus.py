"""Share a machine's NVIDIA GPUs among the processes of one command that run on it.

Left alone, JAX gives a process of srun or mpirun only the GPU whose number is its local rank, and
gives any other process all of them. Here the processes that see the same GPUs divide them. So one
process for each machine gets all, and one for each GPU gets one, under any launcher or none.

That needs a process's local rank and the number of local processes, which not every launcher gives.
So the processes that see the same GPUs share a numbered sequence of Unix socket names, a "row" of
"seats". Before `jax.distributed.initialize`, each binds the first free name, whose number is its
local rank. That call waits for all the processes, so afterwards the bound names can be counted.
"""

import contextlib
import ctypes
import errno
import hashlib
import itertools
import os
import socket
import sys
from collections.abc import Iterator
from typing import NamedTuple

import jax

# The share of a GPU's memory that JAX reserves by default, and the variables that change it.
_RESERVED_SHARE = 0.75
_MEMORY_VARIABLES = "XLA_CLIENT_MEM_FRACTION", "XLA_PYTHON_CLIENT_MEM_FRACTION"
_UUID_BYTES = 16


class Seat(NamedTuple):
    """A process's place among those of its job that see the same GPUs."""

    row: str
    number: int
    n_gpus: int

    def claim_gpus(self) -> None:
        """Tell JAX which GPUs to open. All processes must have met, and JAX must not have begun."""
        n_processes = next(i for i in itertools.count() if not _is_taken(self.row, i))
        own = range(self.number % self.n_gpus, self.n_gpus, n_processes)
        jax.config.update("jax_cuda_visible_devices", ",".join(map(str, own)))
        n_sharing = -(-n_processes // self.n_gpus)
        if n_sharing > 1 and not any(name in os.environ for name in _MEMORY_VARIABLES):
            os.environ[_MEMORY_VARIABLES[0]] = f"{_RESERVED_SHARE / n_sharing:.4f}"


@contextlib.contextmanager
def seated(job: str) -> Iterator[Seat | None]:
    """Hold a seat, from before the processes meet until all of them have claimed their GPUs.

    There is none if the process sees no GPU, or if the user has chosen its devices.
    """
    is_chosen = "JAX_LOCAL_DEVICE_IDS" in os.environ or jax.config.values["jax_platforms"] == "cpu"
    gpus = [] if is_chosen else _visible_gpus()
    if not gpus:
        yield None
        return
    row = hashlib.sha256(repr((job, gpus)).encode()).hexdigest()[:32]
    with _local_socket() as held:
        number = next(i for i in itertools.count() if _could_take(held, row, i))
        yield Seat(row, number, len(gpus))


def _visible_gpus() -> list[bytes]:
    """The UUIDs of the GPUs that CUDA shows this process. Asking the driver opens none of them."""
    if sys.platform != "linux":
        return []
    try:
        driver = ctypes.CDLL("libcuda.so.1")
    except OSError:
        return []
    count = ctypes.c_int()
    if driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.byref(count)):
        return []
    uuids = [ctypes.create_string_buffer(_UUID_BYTES) for _ in range(count.value)]
    for number, uuid in enumerate(uuids):
        driver.cuDeviceGetUuid_v2(uuid, number)
    return [uuid.raw for uuid in uuids]


def _local_socket() -> socket.socket:
    return socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)


def _address(row: str, number: int) -> str:
    """A name in Linux's abstract namespace, which needs no file and goes with its process."""
    return f"\0jaxsde-{row}-{number}"


def _could_take(held: socket.socket, row: str, number: int) -> bool:
    try:
        held.bind(_address(row, number))
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            raise
        return False
    return True


def _is_taken(row: str, number: int) -> bool:
    with _local_socket() as caller:
        return caller.connect_ex(_address(row, number)) == 0
