"""What the search among orders asks of each kind of model, and the local search that they share.

A family works on a `StandardRecord`, in which a step is 1 and each column has a variance of 1. It
has its own form for a point of a model, and turns only the best ones into a model's parameters.
"""

import abc
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsde._estimate.subspace.systems import Analyses
from jaxsde._estimate.subspace.values import Request, Values, recipe_for
from jaxsde._filters.steady.evaluator import SteadyLikelihood
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._models.model import Model
from jaxsde._optimize.quasi_newton import Box, StoppingRule
from jaxsde._optimize.scoring import Point, scored_maximum

# The step of the central differences that give a system's derivatives. It is near the cube root of
# the machine epsilon, which balances truncation against rounding.
_DIFFERENCE_STEP = 1e-5


class ModelOrder(NamedTuple):
    """One model of a family.

    Attributes:
        family: its name on the command line, without the numbers.
        n_direct: a transfer function's zeros. For a black box it is 1 with feedthrough, or else 0.
    """

    family: str
    n_states: int
    n_direct: int = 0
    is_delayed: bool = False


class Reached(NamedTuple):
    """The best point that is known of one model, and the standard record's log-likelihood there."""

    order: ModelOrder
    point: Any
    value: float


class Effort(NamedTuple):
    """When a local search ends: by its rule, or once the values so far show that it cannot win."""

    stop: StoppingRule
    is_hopeless: Callable[[list[float]], bool]


class Family(abc.ABC):
    """One kind of model, in all its orders, for one record."""

    def __init__(self, analyses: Analyses) -> None:
        self.analyses = analyses
        self.record = analyses.record

    @abc.abstractmethod
    def name(self, order: ModelOrder) -> str:
        """As `jaxsde fit --model` takes it, without any delay."""

    @abc.abstractmethod
    def part(self, order: ModelOrder, **given: Any) -> Model:
        """The model without any `Delay`, and with all but the given parameters left out."""

    @abc.abstractmethod
    def first(self, max_states: int) -> list[ModelOrder]:
        """The orders at which the search begins."""

    @abc.abstractmethod
    def neighbours(self, order: ModelOrder) -> list[ModelOrder]:
        """The orders to try beside a leader. Those with too few or many states are dropped later."""

    @abc.abstractmethod
    def fresh_starts(self, order: ModelOrder) -> Iterable[Any]:
        """Points that come from the record alone, the likeliest first."""

    @abc.abstractmethod
    def warm_starts(self, order: ModelOrder, parent: Reached) -> Iterable[Any]:
        """Points that come from a neighbour's maximum, the likeliest first."""

    @abc.abstractmethod
    def climb(self, order: ModelOrder, start: Any, effort: Effort) -> Reached:
        """The local maximum from a point."""

    @abc.abstractmethod
    def values(self, reached: Reached) -> Values:
        """The parameters by name, in the units of the data. The dead times are named "time"."""

    def values_of_system(self, order: ModelOrder, system: SystemArrays) -> Values:
        """`values` for a system of the standard record, by the recipe that starts a fit."""
        part = self.part(order)
        recipe = recipe_for(part)
        assert recipe is not None
        values = recipe.values(Request(part, self.analyses, system.delay), system)
        return values | {"time": system.delay * self.record.step}


class ParametricFamily(Family):
    """A family whose points are vectors, each of which gives a system."""

    @abc.abstractmethod
    def system(self, order: ModelOrder, z: Point) -> SystemArrays:
        """The system of the standard record at a point."""

    @abc.abstractmethod
    def box(self, order: ModelOrder) -> Box:
        """The limits of the points."""

    def likelihood(self, order: ModelOrder, z: Point) -> SteadyLikelihood:
        return SteadyLikelihood(self.system(order, z), self.record.runs)

    def likeliest(self, order: ModelOrder, points: Iterable[Point]) -> list[Point]:
        """Those of the points that have a likelihood, from the highest."""
        box = self.box(order)
        inside = [np.clip(z, box.lower, box.upper) for z in points]
        values = np.array([self.likelihood(order, z).value for z in inside])
        return [inside[i] for i in np.argsort(-values) if np.isfinite(values[i])]

    def climb(self, order: ModelOrder, start: Point, effort: Effort) -> Reached:
        latest: dict[bytes, tuple[SteadyLikelihood, SystemArrays]] = {}

        def at(z: Point) -> tuple[SteadyLikelihood, SystemArrays]:
            if z.tobytes() not in latest:
                latest.clear()
                latest[z.tobytes()] = self.likelihood(order, z), self._slopes(order, z)
            return latest[z.tobytes()]

        def evaluate(z: Point) -> tuple[float, Point]:
            likelihood, slopes = at(z)
            pairs = zip(slopes, likelihood.gradient(), strict=True)
            return likelihood.value, np.sum([np.tensordot(x, g, g.ndim) for x, g in pairs], axis=0)

        def information(z: Point) -> Float[np.ndarray, "p p"]:
            likelihood, slopes = at(z)
            return likelihood.information(slopes)

        optimum = scored_maximum(evaluate, information, start, self.box(order), *effort)
        return Reached(order, optimum.x, float(optimum.value))

    def _slopes(self, order: ModelOrder, z: Point) -> SystemArrays:
        """The system's derivative in each coordinate, along a first axis."""
        moves = _DIFFERENCE_STEP * np.eye(len(z))
        up = zip(*(self.system(order, x) for x in z + moves), strict=True)
        down = zip(*(self.system(order, x) for x in z - moves), strict=True)
        changes = (np.array(a) - np.array(b) for a, b in zip(up, down, strict=True))
        return SystemArrays(*(change / (2 * _DIFFERENCE_STEP) for change in changes))


def without_inputs(
    F: Float[np.ndarray, "d d"],
    W: Float[np.ndarray, "d d"],
    H: Float[np.ndarray, "outputs d"],
    R: Float[np.ndarray, "outputs outputs"],
    mean: Float[np.ndarray, " outputs"],
) -> SystemArrays:
    B = np.zeros((len(F), 0))
    return SystemArrays(F, W, H, R, mean, B, np.zeros((len(H), 0)), np.zeros(0), 0 * F)


def lower_triangle(entries: Float[np.ndarray, " entries"], size: int) -> Float[np.ndarray, "k k"]:
    """The lower triangular matrix with these entries, by rows."""
    matrix = np.zeros((size, size))
    matrix[np.tri(size, dtype=bool)] = entries
    return matrix


def root_entries(covariance: Float[np.ndarray, "k k"]) -> Float[np.ndarray, " entries"]:
    """The Cholesky factor by rows, of a covariance that may be singular."""
    size = len(covariance)
    floor = np.finfo(float).eps ** 0.5 * np.trace(covariance)
    return np.linalg.cholesky(covariance + floor * np.eye(size))[np.tri(size, dtype=bool)]
