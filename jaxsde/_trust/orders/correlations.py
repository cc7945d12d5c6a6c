"""A first guess of a system's order, from the canonical correlations of its past and its future.

A system with d states has d such correlations that are not 0. If the past has a columns and the
future b, then in n rows the others give Bartlett's statistic

    -n·Σ_{i>d} log(1 - ρᵢ²),

which is about χ² with (a - d)·(b - d) degrees of freedom. The guess is the d for which the
statistic less twice that number is least, as in Akaike's criterion.
"""

import numpy as np

from jaxsde._estimate.subspace.cva import CanonicalVariates
from jaxsde._estimate.subspace.systems import Analyses, Lags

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
    orders = np.arange(min(max_states, len(terms)) + 1)
    statistics = terms.sum() - np.append(0, terms.cumsum())[orders]
    freedom = (horizon * (m + record.n_inputs) - orders) * (horizon * m - orders)
    return max(int(np.argmin(statistics - 2 * freedom)), 1)
