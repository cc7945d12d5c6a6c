"""The whole steps of dead time from which a search for each input's delay begins."""

import numpy as np
from jaxtyping import Float

from jaxsde._estimate.subspace.cva import Lags, window_moments
from jaxsde._estimate.subspace.record import StandardRecord

# Dead times are looked for up to this share of the longest series, up to so many rows, and up to so
# many columns of outputs and inputs in all. They are empirical limits on the work.
_LONGEST_LAG_SHARE = 0.2
_LONGEST_LAG = 200
_MOST_COLUMNS = 1200
_RIDGE = 1e-9  # so that inputs such as a single step leave no matrix singular


def likely_lags(record: StandardRecord, order: int, delay: Float[np.ndarray, " inputs"]) -> Lags:
    """The whole dead times with which a regression on the past predicts the outputs best.

    The regression is the ARX model: each row on the last few outputs, and on as many inputs before
    the dead time. The inputs whose `delay` is NaN take turns. The others keep theirs, rounded.
    """
    is_free = np.isnan(delay)
    lags = np.round(np.nan_to_num(delay)).astype(int)
    m = record.n_outputs
    k = record.n_inputs
    depth = -(-order // m)
    longest = max(len(run.y) for run in record.runs)
    n_lags = int(min(_LONGEST_LAG_SHARE * longest, _LONGEST_LAG, _MOST_COLUMNS / (m + k))) + 1
    if not is_free.any() or n_lags + depth >= longest:
        return lags
    moments = window_moments(record, n_lags + depth, np.where(is_free, 0, lags))
    by_age = np.arange(len(moments)).reshape(-1, m + k)[::-1]

    def misfit(shifts: Lags) -> float:
        inputs = [by_age[1 + shift : 1 + shift + depth, m + i] for i, shift in enumerate(shifts)]
        columns = np.concatenate([by_age[1 : 1 + depth, :m].ravel(), *inputs, by_age[0, :m]])
        root = np.linalg.cholesky(moments[np.ix_(columns, columns)] + _RIDGE * np.eye(len(columns)))
        return float(np.log(root.diagonal()[-m:]).sum())

    shifts = np.zeros(k, int)
    for i in np.tile(np.flatnonzero(is_free), 2):
        trials = [np.where(np.arange(k) == i, shift, shifts) for shift in range(n_lags)]
        shifts = min(trials, key=misfit)
    return np.where(is_free, shifts, lags)
