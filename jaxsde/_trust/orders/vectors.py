"""Families whose points are plain vectors, and whose systems are differentiated by differences.

That costs two small systems for each coordinate, which is little beside one pass of the filter.
"""

import abc
import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsde._estimate.subspace.climbing import Chart, climbed
from jaxsde._filters.steady.evaluator import SteadyLikelihood
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._optimize.quasi_newton import Box
from jaxsde._optimize.scoring import Curvature, Point
from jaxsde._trust.orders.family import Family, ModelOrder, Patience, Reached

_STEP = 1e-5  # of central differences: near the cube root of the machine epsilon


class VectorFamily(Family):
    @abc.abstractmethod
    def system(self, order: ModelOrder, z: Point) -> SystemArrays:
        """The system of the standard record at a point."""

    @abc.abstractmethod
    def box(self, order: ModelOrder) -> Box:
        """The limits of the points."""

    def likeliest(self, order: ModelOrder, points: Iterable[Point]) -> list[Point]:
        """The points, moved into the box, from the highest likelihood down."""
        box = self.box(order)
        inside = [np.clip(z, box.lower, box.upper) for z in points]
        values = [SteadyLikelihood(self.system(order, z), self.record.runs).value for z in inside]
        return [inside[i] for i in np.argsort(np.negative(values))]

    def climb(self, order: ModelOrder, start: Point, patience: Patience) -> Reached:
        chart = _VectorChart(functools.partial(self.system, order), start, self.box(order))
        maximum = climbed(self.record, chart, *patience)
        return Reached(order, maximum.at.z, maximum.value)


class _Coordinates(NamedTuple):
    z: Float[np.ndarray, "*stack p"]


class _VectorChart(Chart):
    def __init__(self, system_at: Callable[[Point], SystemArrays], start: Point, box: Box) -> None:
        self._system_at = system_at
        self.first = _Coordinates(start)
        self.lower = _Coordinates(np.asarray(box.lower))
        self.upper = _Coordinates(np.asarray(box.upper))

    def system(self, at: _Coordinates) -> SystemArrays:
        if at.z.ndim == 1:
            return self._system_at(at.z)
        return SystemArrays(*map(np.array, zip(*map(self._system_at, at.z), strict=True)))

    def pulled_back(self, at: _Coordinates, gradient: SystemArrays) -> _Coordinates:
        moves = _STEP * np.eye(len(at.z))
        up = self.system(_Coordinates(at.z + moves))
        down = self.system(_Coordinates(at.z - moves))
        rises = [np.tensordot(a - b, g, g.ndim) for a, b, g in zip(up, down, gradient, strict=True)]
        return _Coordinates(np.sum(rises, axis=0) / (2 * _STEP))

    def folds(self, at: _Coordinates, gradient: SystemArrays) -> dict[str, Curvature]:
        return {}
