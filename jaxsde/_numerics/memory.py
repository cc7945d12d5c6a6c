"""Refuse work that cannot fit in memory, before anything is allocated.

XLA fails only once it runs, and the system may kill the process before that. Callers count just the
numbers that they are sure to hold at once, so nothing that would fit is refused.
"""

import functools
import math
import os
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap

from jaxsde._errors import InputError
from jaxsde._numerics.platform import default_device

# The files in which Linux gives a container's limit: that of cgroups v2, and that of v1.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def require_room(n_numbers: float, work: str, remedy: str, *operands: Any) -> None:
    """Refuse `work`, such as "Smoothing 1,000 rows", if its floats would not fit.

    Args:
        operands: arrays that the work depends on. If `vmap` maps any, it counts for each lane.
    """
    needed = n_numbers * jnp.result_type(float).itemsize
    limit = capacity()
    if needed > limit:
        raise InputError(
            f"{work} needs at least {_in_words(needed)} of memory, and there is "
            f"{_in_words(limit)}: {remedy}."
        )
    traced = tuple(x for x in operands if isinstance(x, jax.core.Tracer))
    if traced:
        _require_room_for_lanes(n_numbers, work, remedy, traced)


def _require_room_for_lanes(n_numbers: float, work: str, remedy: str, operands: tuple) -> None:
    """Repeat the check for all the lanes of any `vmap` that maps one of the operands.

    Only a batching rule learns the number of lanes, so this calls a marker function that has one.
    Nothing uses the marker's result, so it is dropped before the program compiles.
    """

    @custom_vmap
    def marker(*_: Any) -> Any:
        return jnp.zeros(())

    @marker.def_vmap
    def _(lanes: int, is_mapped: list[bool], *mapped: Any) -> tuple[Any, bool]:
        batch = f"{work}, {lanes:,} times at once,"
        require_room(n_numbers * lanes, batch, "take fewer at a time", *mapped)
        return jnp.zeros(()), False

    marker(*lax.stop_gradient(operands))


def capacity() -> float:
    """The memory in bytes where work now runs. It is infinite if unknown."""
    return _capacity_of(default_device().platform)


@functools.cache
def _capacity_of(platform: str) -> float:
    """The memory of all the accelerators of a platform, or the host's."""
    if platform != "cpu":
        stats = jax.local_devices(backend=platform)[0].memory_stats() or {}
        return stats.get("bytes_limit", math.inf) * jax.device_count(platform)
    try:
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return math.inf
    return min(limit if limit > 0 else math.inf, *map(_limit_in, _CONTAINER_LIMITS))


def _limit_in(path: str) -> float:
    try:
        return int(Path(path).read_text("ascii"))
    except (OSError, ValueError):  # no such file, or "max"
        return math.inf


def _in_words(n_bytes: float) -> str:
    if n_bytes < 1e9:
        return f"{n_bytes / 1e6:.3g} MB"
    return f"{n_bytes / 1e9:,.{0 if n_bytes >= 1e10 else 1}f} GB"
