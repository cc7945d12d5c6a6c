"""The best system of a given order: several climbs, and then moves from the highest.

Strong states are found from any subspace estimate. The maxima differ in what the weakest states are
spent on. So a move takes those away and tries new ones from the residuals (`growing.py`), or adds
new ones first and then takes the weakest away. Nothing is random.

If even the weakest state is clearly needed, one round of moves is enough. If not, the order is
higher than the record can show, there are many maxima of nearly the same height, and more rounds
follow.
"""

import contextlib
import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxsde._estimate.subspace.bases import balanced, most_predictive
from jaxsde._estimate.subspace.climbing import Climbed
from jaxsde._estimate.subspace.cva import Analyses
from jaxsde._estimate.subspace.general import Freedoms, general_maximum
from jaxsde._estimate.subspace.growing import with_new_modes
from jaxsde._estimate.subspace.lags import likely_lags
from jaxsde._estimate.subspace.record import StandardRecord
from jaxsde._filters.steady.evaluator import SteadyLikelihood
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._optimize.quasi_newton import StoppingRule
from jaxsde._optimize.scoring import falls_short

# All the values below are empirical choices, which trade time against the risk of a missed peak.

_N_STARTS = 4  # in one team. Half as many more follow each failed round.
# The likelihood has a kink, and often a peak, in each step of a dead time. The starts add these to
# the whole steps that fit best, in turn.
_DELAY_OFFSETS = (-0.3, 0.5, -0.3, -1.3)
# Every start climbs by the first rule, and the best goes on by the second. A system with fewer or
# more states than it is to have takes only the few steps of the third.
_ROUGH = StoppingRule(40, 1e-3)
_FINE = StoppingRule(150, 1e-4)
_BRIEF = StoppingRule(12, 1e-2)
# A climb gives up if it would not reach the leader in so many steps at its recent pace.
_PACE_STEPS = 30
# The moves of a round, as pairs of a number of states and how many such modes to try.
_REPLACEMENTS = ((2, 2), (1, 1), (4, 1))
_ADDITIONS = ((2, 1), (1, 1))
_LEAST_GAIN = 0.2  # in nats, of a round that counts as a success
# A state is clearly needed if it gains this many nats for each of its parameters.
_CLEAR_GAIN = 6
# Where one is not, the search ends after so many failed rounds in a row, or so many in all.
_PATIENCE = 3
_MOST_ROUNDS = 10
# Beyond this order there are no moves and half the starts, as they would take minutes.
_MOST_STATES = 20
# All but the last climb use only so many rows.
_MOST_ROWS = 4000
# The spectral density, in standard units, that is tried for the inputs before the first sample in
# place of none, so that the initial state is slightly uncertain.
_FAINT_PAST = 1e-3


def best_general_systems(
    analyses: Analyses,
    order: int,
    delay: Float[np.ndarray, " inputs"],
    freedoms: Freedoms,
    team: int = 0,
) -> list[Climbed]:
    """Local maxima among all systems of this order, the highest first.

    Args:
        delay: in steps, for the inputs whose delay is not free.
        team: later teams begin from other subspace estimates.
    """
    record = analyses.record
    search = _Leaderboard(record.head(_MOST_ROWS), freedoms, order)
    lags = likely_lags(record, order, np.where(freedoms.delayed, np.nan, delay))
    variants = analyses.variants(order, freedoms.feedthrough, lags, team * _N_STARTS)
    starts = (
        start._replace(delay=np.where(freedoms.delayed, np.maximum(lags + offset, 0), delay))
        for start, offset in zip(variants, itertools.cycle(_DELAY_OFFSETS))
    )
    has_moves = order <= _MOST_STATES
    for start in itertools.islice(starts, _N_STARTS if has_moves else _N_STARTS // 2):
        search.climb(start)
    if not search.maxima:
        return []
    failures = 0
    for _ in range(_MOST_ROUNDS * has_moves):
        for start in itertools.islice(starts, _N_STARTS // 2 * (failures > 0)):
            search.climb(start)
        failures = 0 if search.play_round(failures) else failures + 1
        if failures >= (1 if search.is_order_clear else _PATIENCE):
            break
    best = general_maximum(record, search.maxima[0].system, freedoms, _FINE)
    if search.record.n_rows < record.n_rows:
        return [] if best is None else [best]
    return sorted(filter(None, [best, *search.maxima]), key=lambda x: -x.value)


class _Leaderboard:
    """The maxima that have been found so far, the highest first, and the moves from them."""

    def __init__(self, record: StandardRecord, freedoms: Freedoms, order: int) -> None:
        self.record = record
        self.freedoms = freedoms
        self.order = order
        self.maxima: list[Climbed] = []
        self.is_order_clear = True

    def climb(self, start: SystemArrays) -> None:
        maximum = general_maximum(self.record, start, self.freedoms, _ROUGH, self._is_hopeless)
        if maximum is not None:
            self.maxima = sorted([*self.maxima, maximum], key=lambda x: -x.value)

    def play_round(self, failures: int) -> bool:
        """Try the moves that come after so many failed rounds. Return whether one has gained."""
        self.climb(self.maxima[0].system)
        leader = self.maxima[0]
        if not failures and self.record.n_inputs:
            # A record that began at rest has a narrow peak there, which a climb may miss or keep.
            B = leader.system.B
            is_at_rest = np.trace(leader.system.W_past) < _FAINT_PAST * np.sum(B**2)
            self.climb(leader.system._replace(W_past=is_at_rest * _FAINT_PAST * B @ B.T))
        self.is_order_clear = True
        with contextlib.suppress(np.linalg.LinAlgError):
            for start in self._moves(self.maxima[0], failures):
                self.climb(start)
        return self.maxima[0].value > leader.value + _LEAST_GAIN

    def _moves(self, leader: Climbed, n_skipped: int) -> Iterator[SystemArrays]:
        """Starts near the leader, with the new modes that so many earlier rounds did not try."""
        record = self.record
        for n_states, count in _REPLACEMENTS:
            smaller = self._briefly(self._cut(leader.system, self.order - n_states))
            if smaller is None:
                continue
            n_parameters = n_states * (2 * record.n_outputs + record.n_inputs)
            self.is_order_clear &= leader.value - smaller.value > _CLEAR_GAIN * n_parameters
            if n_states == 4:
                if self.is_order_clear:
                    continue
                smaller = self._briefly(
                    with_new_modes(record, smaller.system, 2, n_skipped + 1)[-1]
                )
            if smaller is not None:
                n_new = self.order - len(smaller.system.F)
                yield from with_new_modes(record, smaller.system, n_new, count * (n_skipped + 1))[
                    -count:
                ]
        for n_states, count in _ADDITIONS * (not self.is_order_clear):
            starts = with_new_modes(record, leader.system, n_states, count * (n_skipped + 1))
            for larger in filter(None, map(self._briefly, starts[-count:])):
                if (start := self._cut(larger.system, self.order)) is not None:
                    yield start

    def _cut(self, system: SystemArrays, order: int) -> SystemArrays | None:
        """The likelier of two truncations to this order, or None if no state would be left."""
        if order < 1:
            return None
        cuts = balanced(system, order), most_predictive(system, order)
        values = [SteadyLikelihood(cut, self.record.runs).value for cut in cuts]
        return cuts[np.nan_to_num(values, nan=-np.inf).argmax()]

    def _briefly(self, start: SystemArrays | None) -> Climbed | None:
        return None if start is None else general_maximum(self.record, start, self.freedoms, _BRIEF)

    def _is_hopeless(self, values: list[float]) -> bool:
        return bool(self.maxima) and falls_short(values, self.maxima[0].value, _PACE_STEPS)
