"""What the search among orders asks of each kind of model.

A family works on a `StandardRecord`, in which a step is 1 and each column has a variance of 1. It
has its own form for a point of a model, and turns only the best ones into a model's parameters.
"""

import abc
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxsde._estimate.subspace.cva import Analyses
from jaxsde._estimate.subspace.values import Request, Values, recipe_for
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._models.entries import fill, free_entries
from jaxsde._models.model import Model
from jaxsde._optimize.quasi_newton import StoppingRule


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


class Patience(NamedTuple):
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
        """The orders to try beside a leader, in turn. Some may have too few or many states."""

    @abc.abstractmethod
    def fresh_starts(self, order: ModelOrder) -> Iterable[Any]:
        """Points that come from the record alone, the likeliest first."""

    @abc.abstractmethod
    def warm_starts(self, order: ModelOrder, parent: Reached) -> Iterable[Any]:
        """Points that come from a neighbour's maximum, the likeliest first."""

    @abc.abstractmethod
    def climb(self, order: ModelOrder, start: Any, patience: Patience) -> Reached:
        """The local maximum from a point."""

    @abc.abstractmethod
    def values(self, reached: Reached) -> Values:
        """The parameters by name, in the units of the data. The dead times are named "time"."""

    def values_of_system(self, order: ModelOrder, system: SystemArrays) -> Values:
        """`values` for a system of the standard record, by the recipe that starts a fit."""
        part = self.part(order)
        recipe = recipe_for(part)
        assert recipe is not None
        unknown = fill(part, np.full(len(free_entries(part)), np.nan))
        values = recipe.values(Request(unknown, self.analyses, system.delay), system)
        return values | {"time": system.delay * self.record.step}
