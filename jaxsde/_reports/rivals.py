"""The other peaks that a search found close to its best, and what sets each apart."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxsde._estimate.result import FitResult
from jaxsde._models.entries import fill, parts_of
from jaxsde._trust.derived import derived_values
from jaxsde._trust.intervals import Interval

CLOSE = 10.0  # nats
_MOST_ORDERS = 720


class Rival(NamedTuple):
    depth: float
    values: dict[str, float]  # of the free parameters and the derived values
    differing: list[str]  # those outside the estimate's intervals, the farthest first


def rivals_of(result: FitResult, intervals: dict[str, Interval]) -> tuple[Rival, ...]:
    peaks, free = jax.device_get((result.peaks, result.free))
    rivals = []
    for depth, row in zip(peaks.depths.tolist(), peaks.values, strict=True):
        if depth <= CLOSE and np.isfinite(row).all():
            own = dict(zip(result.names, row.tolist(), strict=True))
            own = own | derived_values(fill(free, row)) | own
            values = min(_reorderings(result, own), key=lambda x: len(_differing(x, intervals)))
            rivals.append(Rival(depth, values, _differing(values, intervals)))
    return tuple(rivals)


def _differing(values: dict[str, float], intervals: dict[str, Interval]) -> list[str]:
    def distance(name: str) -> float:
        own = intervals[name]
        reach = (own.upper if values[name] > own.estimate else own.lower) - own.estimate
        return (values[name] - own.estimate) / reach if reach else math.inf

    outside = [
        name
        for name, own in intervals.items()
        if name in values
        and (values[name] < own.lower or values[name] > own.upper)
        and not math.isclose(values[name], own.estimate)
    ]
    return sorted(outside, key=distance, reverse=True)


def _reorderings(result: FitResult, values: dict[str, float]) -> Iterator[dict[str, float]]:
    """Like parts may have traded places, which is no difference."""
    alike: dict[tuple, list[str]] = {}

    def is_own(name: str, prefix: str) -> bool:
        return name.startswith(prefix) and name.removeprefix(prefix) not in ("obs_var", "mean")

    for prefix, part in parts_of(result.free).items():
        names = [name.removeprefix(prefix) for name in result.names if is_own(name, prefix)]
        alike.setdefault((type(part), *names), []).append(prefix)
    usual = [prefix for own in alike.values() for prefix in own]
    each = (itertools.islice(itertools.permutations(own), _MOST_ORDERS) for own in alike.values())
    for orders in itertools.islice(itertools.product(*each), _MOST_ORDERS):
        pairs = list(zip(usual, itertools.chain(*orders), strict=True))
        yield {
            next((b + name.removeprefix(a) for a, b in pairs if is_own(name, a)), name): value
            for name, value in values.items()
        }
