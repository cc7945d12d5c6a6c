"""Divide work between the processes of `jax.distributed`.

Each process computes its share on its own devices, and every process receives all results.
`team_of`, `pooled`, `from_first` and `require_same` are collective: all processes must call them in
the same order. With one process, or only local devices, nothing here communicates.
"""

import contextlib
import hashlib
import json
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax

from jaxsde._errors import InputError
from jaxsde._numerics.platform import is_accelerated
from jaxsde._study.exchange import LOST, exchange
from jaxsde._study.memory import free_bytes
from jaxsde._study.versions import current_versions

T = TypeVar("T")

# The time of work between exchanges, an empirical choice. In a longer round, short jobs of unequal
# length even out better, but results are saved later.
_ROUND_SECONDS = 1.0


class Team(NamedTuple):
    """The devices that share a job, which may belong to several processes."""

    devices: Sequence[jax.Device]  # of all its processes
    memory: int | None = None  # the free bytes of the fullest device; None on the CPU

    @property
    def own(self) -> list[jax.Device]:
        """The devices that belong to this process."""
        return [device for device in self.devices if device.process_index == jax.process_index()]

    @property
    def is_spread(self) -> bool:
        """Whether any device belongs to another process."""
        return len(self.own) < len(self.devices)

    @property
    def is_first(self) -> bool:
        """Whether this is the one process that reads and writes results, and reports."""
        return not self.is_spread or jax.process_index() == 0


@contextlib.contextmanager
def team_of(devices: Sequence[jax.Device] | None) -> Iterator[Team]:
    """Form the team of these devices, by default all, for the length of a `with` block.

    An exception in any process of the block is raised in all, so that none is left waiting.
    """
    devices = jax.devices() if devices is None else devices
    is_list = isinstance(devices, list | tuple) and len(devices) > 0
    if not is_list or not all(isinstance(device, jax.Device) for device in devices):
        raise InputError(f"devices must be a list such as jax.devices(), not {devices!r:.60}.")
    team = Team(devices)
    try:
        free_memory = [
            x
            for reported in _gathered(team, list(map(free_bytes, team.own)))
            for x in reported
            if x
        ]
        require_same(team, "version of jaxsde or JAX", current_versions())
        # The filters choose their form by the default device. So on a machine with a GPU, a team of
        # CPU devices makes one of those the default.
        is_on_cpu = bool(team.own) and team.own[0].platform == "cpu" and is_accelerated()
        with jax.default_device(team.own[0]) if is_on_cpu else contextlib.nullcontext():
            yield team._replace(memory=min(free_memory, default=None))
        _gathered(team, None)  # a last exchange, to hear of any error in another process
    except Exception as error:
        if team.is_spread and error.args != (LOST,) and not _is_broadcast(error):
            cause = (
                str(error) if isinstance(error, InputError) else f"It stopped on {error!r:.200}."
            )
            exchange({"error": cause})  # this meets whichever exchange the others come to next
            _mark_broadcast(error)
        raise


def share(team: Team, items: Sequence[T]) -> list[T]:
    """The items that fall to this process when all are dealt to the devices in turn."""
    owners = [device.process_index for device in team.devices]
    rank = jax.process_index()
    return [item for i, item in enumerate(items) if owners[i % len(owners)] == rank]


def pooled(team: Team, local: Iterator[dict[int, T]]) -> Iterator[dict[int, T]]:
    """Yield the numbered results of all processes as they finish, given this process's."""
    if not team.is_spread:
        yield from local
        return
    has_more = True
    while has_more:
        finished: dict[int, T] = {}
        deadline = time.monotonic() + _ROUND_SECONDS
        while (results := next(local, None)) is not None:
            finished |= results
            if time.monotonic() > deadline:
                break
        messages = _gathered(team, (list(finished.items()), results is not None))
        has_more = any(more for _, more in messages)
        yield {number: result for pairs, _ in messages for number, result in pairs}


def from_first(team: Team, job: Callable[[], Any]) -> Any:
    """What `job` gives in the first process, which alone runs it."""
    return _gathered(team, job() if team.is_first else None)[0]


def require_same(team: Team, what: str, value: Any) -> None:
    """Raise in every process unless all give the same `value`. `what` names it."""
    if not team.is_spread:
        return
    digests = _gathered(team, hashlib.sha256(json.dumps(value).encode()).hexdigest())
    if differing := [rank for rank, digest in enumerate(digests) if digest != digests[0]]:
        raise InputError(
            f"Process {differing[0]} has another {what} than process 0: give all the same."
        )


def _gathered(team: Team, value: Any) -> list[Any]:
    """Every process's value, in order of rank. If one sent an error instead, raise it."""
    if not team.is_spread:
        return [value]
    messages = exchange({"value": value})
    for rank, message in enumerate(messages):
        if "error" in message:
            raise _mark_broadcast(InputError(f"Process {rank}: {message['error']}"))
    return [message["value"] for message in messages]


def _mark_broadcast(error: Exception) -> Exception:
    """Mark an error as known to all processes, so that no outer block sends it again."""
    vars(error)["is_told"] = True
    return error


def _is_broadcast(error: Exception) -> bool:
    return "is_told" in vars(error)
