"""The search of `find_model` for one output with inputs, in which two searches compete.

The inputs may drive a system (`orders/`), or may only be regressors beside a noise (`stepwise.py`).
Both searches score densities of all the samples, since the stepwise one gives a walk's first
samples a density of their own. So their criteria can be compared.
"""

import math

from jaxsde._estimate.objective.concentrated import Hint
from jaxsde._estimate.result import FitResult
from jaxsde._models.model import Model
from jaxsde._trust.growth import Words
from jaxsde._trust.orders.family import ModelOrder
from jaxsde._trust.orders.search import OrderSearch
from jaxsde._trust.stepwise import Candidate, StepwiseSearch

Choice = ModelOrder | Words


class Contest:
    """Both searches, behind the interface that each has by itself."""

    def __init__(self, stepwise: StepwiseSearch, orders: OrderSearch) -> None:
        self.criterion = stepwise.criterion
        self._stepwise = stepwise
        self._orders = orders

    def grown(self) -> tuple[Choice, list[str]]:
        """Run the searches. Each is told the other's best, and spares itself a hopeless effort."""
        self._orders.begin()
        system = self._orders.leader()
        words, limits = self._stepwise.grown(self._score(system))
        self._orders.finish(self._score(words))
        system = self._orders.leader()
        if system is not None and self._score(system) < self._score(words):
            return system, self._orders.limits(system)
        return words, limits

    def leader(self) -> Choice | None:
        return min(self._stepwise.leader(), self._orders.leader(), key=self._score)

    def name(self, choice: Choice) -> str:
        if isinstance(choice, ModelOrder):
            return self._orders.name(choice)
        return self._stepwise.name(choice)

    def start_of(self, choice: Choice) -> tuple[Model, Hint]:
        if isinstance(choice, ModelOrder):
            return self._orders.start_of(choice)
        return self._stepwise.start_of(choice)

    def ranked(self, chosen: Choice, result: FitResult) -> tuple[Candidate, ...]:
        if isinstance(chosen, ModelOrder):
            first, *others = self._orders.ranked(chosen, result)
            others += self._stepwise.ranked(None, result)
        else:
            first, *others = self._stepwise.ranked(chosen, result)
            others += self._orders.ranked(None, result)
        return first, *sorted(others, key=lambda candidate: getattr(candidate, self.criterion))

    def notes(self, chosen: Choice) -> list[str]:
        if isinstance(chosen, ModelOrder):
            return self._orders.notes(chosen)
        return self._stepwise.notes(chosen)

    def _score(self, choice: Choice | None) -> float:
        if choice is None:
            return math.inf
        if isinstance(choice, ModelOrder):
            return self._orders.score(choice)
        return self._stepwise.score(choice)
