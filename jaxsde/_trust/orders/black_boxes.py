"""`BlackBox` of any order, with or without feedthrough and dead times. A point is a system."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxsde._estimate.subspace.bases import balanced
from jaxsde._estimate.subspace.climbing import climbed
from jaxsde._estimate.subspace.cva import Lags
from jaxsde._estimate.subspace.general import Freedoms, GeneralChart
from jaxsde._estimate.subspace.growing import with_new_modes
from jaxsde._estimate.subspace.lags import likely_lags
from jaxsde._estimate.subspace.values import Values
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._models.black_box import BlackBox
from jaxsde._trust.orders.correlations import likely_order
from jaxsde._trust.orders.family import Family, ModelOrder, Patience, Reached

NAME = "black-box"

# The values below are empirical choices, for data in standard units.

# The likelihood has a kink, and often a peak, in each step of a dead time. So the starts take
# turns to move it by these numbers of steps.
_DELAY_SHIFTS = (-0.3, 0.5, -1.3)
_ORDER_FOR_LAGS = 4  # the depth of the regression that first looks for dead times
# A state that is added to a neighbour's system is this faint, and is slow or else fast.
_FAINT = 0.02
_NEW_RATES = (0.02, 0.7)


class BlackBoxes(Family):
    def name(self, order: ModelOrder) -> str:
        return f"{NAME}{order.n_states}" + "-feedthrough" * order.n_direct

    def part(self, order: ModelOrder, **given: Any) -> BlackBox:
        record = self.record
        feedthrough = bool(order.n_direct)
        return BlackBox(order.n_states, record.n_inputs, record.n_outputs, feedthrough, **given)

    def first(self, max_states: int) -> list[ModelOrder]:
        lags = self._lags(ModelOrder(NAME, _ORDER_FOR_LAGS, is_delayed=True))
        orders = [ModelOrder(NAME, likely_order(self.analyses, 0 * lags, max_states))]
        if lags.any():
            # The regression may take a fraction of a step for a whole one.
            n_states = likely_order(self.analyses, np.maximum(lags - 1, 0), max_states)
            orders.insert(0, ModelOrder(NAME, n_states, is_delayed=True))
        if self.record.n_inputs:
            orders.append(orders[-1]._replace(n_direct=1))
        return orders

    def neighbours(self, order: ModelOrder) -> list[ModelOrder]:
        # Poles come in pairs, so one state more or less may gain nothing where two do.
        others = [order._replace(n_states=order.n_states + more) for more in (-2, 2, -1, 1)]
        if not self.record.n_inputs:
            return others
        # A dead time or feedthrough can do the work of a fast state.
        for changed, is_added in (
            (order._replace(is_delayed=not order.is_delayed), not order.is_delayed),
            (order._replace(n_direct=1 - order.n_direct), not order.n_direct),
        ):
            others += [changed, changed._replace(n_states=order.n_states + (-1 if is_added else 1))]
        if order.n_direct and not order.is_delayed:
            others.append(order._replace(n_direct=0, is_delayed=True))
        return others

    def fresh_starts(self, order: ModelOrder) -> Iterator[SystemArrays]:
        lags = self._lags(order)
        systems = self.analyses.variants(order.n_states, bool(order.n_direct), lags)
        for system, shift in zip(systems, itertools.cycle(_DELAY_SHIFTS)):
            yield system._replace(delay=np.maximum(lags + shift, 0) * order.is_delayed)

    def warm_starts(self, order: ModelOrder, parent: Reached) -> Iterator[SystemArrays]:
        system = parent.point
        delay = system.delay * order.is_delayed
        # The least delay would move any feedthrough by a whole sample, so that starts with none.
        if order.is_delayed and not (parent.order.is_delayed or order.n_direct):
            delay = delay - _DELAY_SHIFTS[0]
        system = system._replace(D=system.D * order.n_direct, delay=delay)
        n_new = order.n_states - parent.order.n_states
        if n_new > 0:
            yield from with_new_modes(self.record, system, n_new, 1)
            yield _with_faint_states(balanced(system), n_new)
        else:
            yield balanced(system, order.n_states)

    def climb(self, order: ModelOrder, start: SystemArrays, patience: Patience) -> Reached:
        delayed = np.full(self.record.n_inputs, order.is_delayed)
        chart = GeneralChart(start, Freedoms(bool(order.n_direct), delayed))
        maximum = climbed(self.record, chart, *patience)
        return Reached(order, maximum.system, maximum.value)

    def values(self, reached: Reached) -> Values:
        return self.values_of_system(reached.order, reached.point)

    def _lags(self, order: ModelOrder) -> Lags:
        delay = np.full(self.record.n_inputs, np.nan if order.is_delayed else 0.0)
        return likely_lags(self.record, order.n_states, delay)


def _with_faint_states(system: SystemArrays, count: int) -> SystemArrays:
    """The system with one or two more states, which hardly change its likelihood."""
    from scipy.linalg import block_diag

    rates = np.array(_NEW_RATES[:count])
    # Each takes a little from the strongest state's noise and inputs, and goes to its outputs.
    feed = np.vstack([np.eye(len(system.F)), np.outer(_FAINT * rates, np.eye(len(system.F))[0])])
    return system._replace(
        F=block_diag(system.F, -np.diag(rates)),
        W=feed @ system.W @ feed.T,
        H=np.hstack([system.H, *[system.H[:, :1]] * count]),
        B=feed @ system.B,
        W_past=feed @ system.W_past @ feed.T,
    )
