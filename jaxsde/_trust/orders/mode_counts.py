"""`Modal` with any number of modes. A point is a `ModeValues`.

A neighbour's maximum gives a start by losing the mode that matters least, or by gaining one that
its residuals show.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsde._estimate.subspace.climbing import climbed
from jaxsde._estimate.subspace.growing import with_new_modes
from jaxsde._estimate.subspace.modes import ModalChart, ModeValues, best_modes, picked_modes
from jaxsde._estimate.subspace.values import Values
from jaxsde._filters.steady.evaluator import SteadyLikelihood
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._models.modal import Modal
from jaxsde._trust.orders.correlations import likely_order
from jaxsde._trust.orders.family import Family, ModelOrder, Patience, Reached

NAME = "modal"

_N_NEW_MODES = 3  # that are compared when one is added; an empirical choice
_RIDGE = 1e-9  # on the noise's variances, which are often singular at a maximum
_OF_EACH_MODE = ("log_omega", "log_damping", "shapes", "velocity_share")


class ModeCounts(Family):
    def name(self, order: ModelOrder) -> str:
        return f"{NAME}{order.n_states // 2}"

    def part(self, order: ModelOrder, **given: Any) -> Modal:
        return Modal(order.n_states // 2, self.record.n_outputs, **given)

    def first(self, max_states: int) -> list[ModelOrder]:
        n_states = likely_order(self.analyses, np.zeros(0, int), max_states)
        return [ModelOrder(NAME, 2 * max(n_states // 2, 1))]

    def neighbours(self, order: ModelOrder) -> list[ModelOrder]:
        return [order._replace(n_states=order.n_states + more) for more in (-2, 2)]

    def fresh_starts(self, order: ModelOrder) -> Iterator[ModeValues]:
        if best := best_modes(self.analyses, np.full(order.n_states // 2, np.nan)):
            yield best.at

    def warm_starts(self, order: ModelOrder, parent: Reached) -> list[ModeValues]:
        modes = parent.point
        if order.n_states < parent.order.n_states:
            options = [_without(modes, i) for i in range(len(modes.shapes))]
        else:
            grown = with_new_modes(self.record, self._system(modes), 2, _N_NEW_MODES)
            options = [_with_last_of(modes, system) for system in grown]
        values = [SteadyLikelihood(self._system(x), self.record.runs).value for x in options]
        return [options[i] for i in np.argsort(np.negative(values))]

    def climb(self, order: ModelOrder, start: ModeValues, patience: Patience) -> Reached:
        maximum = climbed(self.record, ModalChart(start, self.record), *patience)
        return Reached(order, maximum.at, maximum.value)

    def values(self, reached: Reached) -> Values:
        return self.values_of_system(reached.order, self._system(reached.point))

    def _system(self, modes: ModeValues) -> SystemArrays:
        return ModalChart(modes, self.record).system(modes)


def _without(modes: ModeValues, index: int) -> ModeValues:
    return modes._replace(**{x: np.delete(getattr(modes, x), index, 0) for x in _OF_EACH_MODE})


def _with_last_of(modes: ModeValues, system: SystemArrays) -> ModeValues:
    """The modes, and one more that is like the system's last two states."""
    last = slice(-2, None)
    alone = system._replace(
        F=system.F[last, last],
        W=system.W[last, last],
        H=system.H[:, last],
        R=system.R + _RIDGE * np.eye(len(system.R)),
        B=system.B[last],
        W_past=system.W_past[last, last],
    )
    new = picked_modes(alone, np.full(1, np.nan))
    joined = {x: np.concatenate([getattr(modes, x), getattr(new, x)]) for x in _OF_EACH_MODE}
    return modes._replace(**joined)
