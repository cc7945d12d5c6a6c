"""The flags that spread a command over several processes, and the start of `jax.distributed`.

A process learns its rank from Slurm, from Open MPI or from flags. `supervisor.py` is the caller.
"""

import argparse
import contextlib
import os
import re
import sys
from collections.abc import Iterator
from typing import Any

import jax

from jaxsde._cli.gpus import seated
from jaxsde._cli.options import whole_number
from jaxsde._errors import InputError
from jaxsde._study.exchange import exchange

_MOST_PROCESSES = 10**6  # a generous bound on the flags, which only catches mistakes
# The environment variables that each launcher sets in the processes that it starts.
_SLURM = "SLURM_JOB_ID", "SLURM_STEP_NODELIST", "SLURM_NTASKS", "SLURM_PROCID", "SLURM_LOCALID"
_OPEN_MPI = "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"
# Those that tell one job from another, where no flag names its coordinator.
_JOB_NAMES = "SLURM_JOB_ID", "SLURM_STEP_ID", "OMPI_MCA_orte_hnp_uri"
_BY_HAND = "--coordinator HOST:PORT --processes N --process-id I"
_STANDARD_OUTPUT = 1


def add_cluster_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several machines, each running the same command").add_argument
    add(
        "--distributed",
        action="store_true",
        help="share the work between the processes of Slurm's srun or Open MPI's mpirun",
    )
    add(
        "--coordinator",
        metavar="HOST:PORT",
        type=_address,
        help="the machine of process 0, and a free port on it",
    )
    add(
        "--processes", metavar="N", type=whole_number(1, _MOST_PROCESSES), help="how many there are"
    )
    add(
        "--process-id",
        metavar="I",
        type=whole_number(0, _MOST_PROCESSES),
        help="this one's, from 0",
    )


def meeting_of(arguments: argparse.Namespace) -> dict[str, Any] | None:
    """The keyword arguments of `jax.distributed.initialize`, or None for a single process.

    They always name a detection method. Otherwise JAX would ask cloud services where it is running.
    """
    address = arguments.coordinator
    count = arguments.processes
    rank = arguments.process_id
    options: dict[str, Any] = {"coordinator_address": address}
    if address and re.match(r"(127\.[\d.]+|localhost|\[::1]):", address):
        options["coordinator_bind_address"] = address  # JAX would listen on every interface
    if arguments.distributed and count is None and rank is None:
        return options | _options_from_launcher(address)
    flags = {"--coordinator": address, "--processes": count, "--process-id": rank}
    missing = [flag for flag, value in flags.items() if value is None]
    if len(missing) == len(flags):
        return None
    if missing:
        raise InputError(
            f"Give {' and '.join(missing)} too, or only --distributed under srun or mpirun."
        )
    if rank >= count:
        raise InputError(f"--process-id counts from 0: give one from 0 to {count - 1}, not {rank}.")
    return options | _options_for_rank(count, rank)


def join(options: dict[str, Any]) -> None:
    """Wait for all the processes and start JAX's devices, with the `options` of `meeting_of`."""
    # That service would swallow the SIGTERM by which a scheduler ends a job.
    jax.config.update("jax_enable_preemption_service", False)
    job = options["coordinator_address"] or " ".join(os.environ.get(x, "") for x in _JOB_NAMES)
    with seated(job) as seat:
        jax.distributed.initialize(**options)
        if seat:
            seat.claim_gpus()
        with _stdout_silenced():  # Gloo prints a greeting at the first exchange
            exchange(None)


def _options_from_launcher(address: str | None) -> dict[str, Any]:
    """The options that take this process's rank from the environment of mpirun or srun."""
    # Open MPI comes first: inside an allocation, Slurm's variables describe mpirun's daemons.
    if all(name in os.environ for name in _OPEN_MPI):
        if "OMPI_MCA_orte_hnp_uri" in os.environ:
            return {"cluster_detection_method": "ompi"}
        if address is None:
            raise InputError(
                "This Open MPI does not say where process 0 runs: add --coordinator HOST:PORT."
            )
        count, rank, local = (int(os.environ[name]) for name in _OPEN_MPI)
        return _options_for_rank(count, rank) | {"local_device_ids": [local]}
    if all(name in os.environ for name in _SLURM):
        return {"cluster_detection_method": "slurm"}
    raise InputError(
        "--distributed finds no launcher: start the command with srun or Open MPI's mpirun, or "
        f"give {_BY_HAND}."
    )


def _options_for_rank(count: int, rank: int) -> dict[str, Any]:
    """The options for a known rank among `count` processes, with JAX's detection turned off."""
    return {"num_processes": count, "process_id": rank, "cluster_detection_method": "deactivate"}


def _address(text: str) -> str:
    """The argparse type of HOST:PORT, where the host may be an IPv6 address in brackets."""
    match = re.fullmatch(r"(?:[\w.-]+|\[[\da-fA-F:]+]):(\d{1,5})", text)
    if not match or not 0 < int(match[1]) < 2**16:
        raise argparse.ArgumentTypeError(
            f"give a host and a port from 1 to 65535, such as node1:29500, not {text!r:.40}"
        )
    return text


@contextlib.contextmanager
def _stdout_silenced() -> Iterator[None]:
    """Discard standard output at its file descriptor, which silences native code too."""
    sys.stdout.flush()
    original = os.dup(_STANDARD_OUTPUT)
    try:
        with open(os.devnull, "wb") as devnull:
            os.dup2(devnull.fileno(), _STANDARD_OUTPUT)
        yield
    finally:
        os.dup2(original, _STANDARD_OUTPUT)
        os.close(original)
