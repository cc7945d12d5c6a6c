"""Several estimates of a system from one record, of the kind that each family of models needs.

A subspace estimate changes with its horizon, and a weak state is often found only in an estimate of
a higher order. So each function here gives up to `count` systems, which differ in those two. Asking
for more keeps the earlier ones.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Int

from jaxsde._estimate.subspace.cva import CanonicalVariates, Estimate, window_moments
from jaxsde._estimate.subspace.general import (
    Climbed,
    Structure,
    balanced,
    climbed,
)
from jaxsde._estimate.subspace.record import StandardRecord
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._optimize.quasi_newton import StoppingRule

Lags = Int[np.ndarray, " inputs"]

# All the values below are empirical choices, which trade time against the risk of a missed peak.

# The horizon is twice the least that can show the states, and so many rows more.
_EXTRA_HORIZON = 4
# Later estimates multiply the horizon by these, and add these to the order, in turn.
_HORIZON_FACTORS = (1, 2, 0.5, 3, 1.5)
_EXTRA_STATES = (0, 2, 4)
# There must be so many windows for each column of the past and of the future inputs.
_WINDOWS_PER_COLUMN = 4
_MOST_COLUMNS = 600  # in a window, since the work grows with their cube
_N_STARTS = 4
# Every start climbs by the first rule, and the best goes on by the second.
_ROUGH = StoppingRule(60, 1e-3)
_FINE = StoppingRule(400, 1e-5)
# A climb gives up if it would not reach the leader in so many steps at its recent pace.
_PACE_WINDOW = 8
_PATIENCE = 40
# Dead times are looked for up to this share of the longest series, and up to so many rows.
_LONGEST_LAG_SHARE = 0.2
_LONGEST_LAG = 200


class Analyses:
    """The canonical variate analyses of one record, which estimates of many orders share."""

    def __init__(self, record: StandardRecord) -> None:
        self.record = record
        self._at = functools.cache(
            lambda horizon, lags: CanonicalVariates(record, horizon, np.array(lags, int))
        )

    @functools.cached_property
    def longest_horizon(self) -> int:
        """The longest that the record has enough windows for, or 0 if it has none."""
        record = self.record
        width = record.n_outputs + record.n_inputs

        def is_supported(horizon: int) -> bool:
            rows = (run.y.shape[1] * max(len(run.y) - 2 * horizon + 1, 0) for run in record.runs)
            return sum(rows) >= _WINDOWS_PER_COLUMN * horizon * (width + record.n_inputs)

        horizons = range(1, max(_MOST_COLUMNS // (2 * width), 1) + 1)
        return len(list(itertools.takewhile(is_supported, horizons)))

    def estimate(
        self, order: int, feedthrough: bool, lags: Lags, factor: float = 1
    ) -> Estimate | None:
        """The estimate at `factor` times the usual horizon, or None if the record is too short."""
        least = -(-order // self.record.n_outputs)
        horizon = min(
            max(round(factor * (2 * least + _EXTRA_HORIZON)), least), self.longest_horizon
        )
        if horizon < least:
            return None
        return self._at(horizon, tuple(lags)).estimate(order, feedthrough)

    def variants(
        self, order: int, feedthrough: bool, lags: Lags, first: int = 0
    ) -> Iterator[SystemArrays]:
        """Systems of this order, from each horizon and each number of further states in turn."""
        for index in range(first, first + len(_HORIZON_FACTORS) * len(_EXTRA_STATES)):
            extra = _EXTRA_STATES[index % len(_EXTRA_STATES)]
            factor = _HORIZON_FACTORS[index % len(_HORIZON_FACTORS)]
            estimate = self.estimate(order + extra, feedthrough, lags, factor)
            if estimate is not None:
                yield balanced(estimate.system, order)


def likely_lags(record: StandardRecord, order: int, lags: Lags, structure: Structure) -> Lags:
    """The whole dead times with which a regression on the past predicts the outputs best.

    The regression is the ARX model: each row on the last few outputs, and on as many inputs before
    the dead time. The inputs take turns, and those that are not `delayed` keep their `lags`.
    """
    m = record.n_outputs
    k = record.n_inputs
    depth = -(-order // m)
    longest = max(len(run.y) for run in record.runs)
    n_lags = int(min(_LONGEST_LAG_SHARE * longest, _LONGEST_LAG, 2 * _MOST_COLUMNS / (m + k))) + 1
    if not structure.delayed.any() or n_lags + depth >= longest:
        return lags
    moments = window_moments(record, n_lags + depth, np.where(structure.delayed, 0, lags))
    by_age = np.arange(len(moments)).reshape(-1, m + k)[::-1]

    def misfit(shifts: Lags) -> float:
        inputs = [by_age[1 + shift : 1 + shift + depth, m + i] for i, shift in enumerate(shifts)]
        columns = np.concatenate([by_age[1 : 1 + depth, :m].ravel(), *inputs, by_age[0, :m]])
        root = np.linalg.cholesky(moments[np.ix_(columns, columns)] + 1e-9 * np.eye(len(columns)))
        return float(np.log(root.diagonal()[-m:]).sum())

    shifts = np.zeros(k, int)
    for i in np.tile(np.flatnonzero(structure.delayed), 2):
        trials = [np.where(np.arange(k) == i, shift, shifts) for shift in range(n_lags)]
        shifts = min(trials, key=misfit)
    return np.where(structure.delayed, shifts, lags)


def best_general_systems(
    analyses: Analyses,
    order: int,
    delay: np.ndarray,
    structure: Structure,
    team: int = 0,
) -> list[Climbed]:
    """Local maxima among all systems of this order, from `count` starts, the highest first."""
    record = analyses.record
    lags = likely_lags(record, order, np.round(delay).astype(int), structure)
    maxima: list[Climbed] = []

    def is_hopeless(values: list[float]) -> bool:
        if not maxima or len(values) <= _PACE_WINDOW:
            return False
        pace = (values[-1] - values[-1 - _PACE_WINDOW]) / _PACE_WINDOW
        return values[-1] + _PATIENCE * pace < maxima[0].value

    variants = analyses.variants(order, structure.feedthrough, lags, team * _N_STARTS)
    for index, start in enumerate(itertools.islice(variants, _N_STARTS)):
        # The likelihood has a kink, and often a peak, in each step of a dead time.
        shifted = np.maximum(lags + (-0.3, 0.5, -1.3)[index % 3], 0)
        start = start._replace(delay=np.where(structure.delayed, shifted, delay))
        maxima.append(climbed(record, start, structure, _ROUGH, is_hopeless))
        maxima = sorted((x for x in maxima if np.isfinite(x.value)), key=lambda x: -x.value)
    if maxima:
        refined = climbed(record, maxima[0].system, structure, _FINE)
        maxima[0] = max(refined, maxima[0], key=lambda x: x.value)
    return maxima
