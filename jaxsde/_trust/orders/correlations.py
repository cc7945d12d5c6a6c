"""A first guess of a system's order, from the canonical correlations of its past and its future.

A system with d states has d such correlations that are not 0. In n rows, a correlation ρ is worth
about -n·log(1 - ρ²) in twice the log-likelihood. If the past has a columns and the future b, chance
alone gives the largest of the others about (√a + √b)². The guess counts those that exceed this by
what BIC charges for a state.
"""

import numpy as np

from jaxsde._estimate.subspace.cva import Analyses, CanonicalVariates, Lags

# The horizon is the least that can show the most states, and so many rows more. It is empirical.
_EXTRA_HORIZON = 4


def likely_order(analyses: Analyses, lags: Lags, max_states: int) -> int:
    """The guess, from 1 to `max_states`, with the inputs delayed by so many rows."""
    record = analyses.record
    m = record.n_outputs
    horizon = min(-(-max_states // m) + _EXTRA_HORIZON, analyses.longest_horizon)
    if horizon < 1:
        return 1
    try:
        correlations = CanonicalVariates(record, horizon, lags).correlations
    except np.linalg.LinAlgError:
        return 1
    terms = -record.n_rows * np.log(np.maximum(1 - correlations**2, np.finfo(float).eps))
    by_chance = horizon * (np.sqrt(m + record.n_inputs) + np.sqrt(m)) ** 2
    charge = (2 * m + record.n_inputs) * np.log(record.n_rows * m)
    return int(np.clip((terms > by_chance + charge).sum(), 1, max_states))
