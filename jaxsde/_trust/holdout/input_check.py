"""Test whether a model's errors are unrelated to its inputs.

If the model has the response to the inputs right, what it fails to predict is noise. But errors
several steps ahead are correlated in time, as inputs usually are, and the plain cross-correlation
of two such series exceeds its textbook limits far too often. So the errors' own past is taken out.
In the regression

    e[k] = c + Σ aᵢ·e[k - i] + Σ bⱼᵀ·u[k - j] + w[k],    i = 1..p,  j = 0..q,

w is nearly white if the errors are unrelated to u, whatever the colour of either, and an F test
asks whether all b are 0. That is the test of Granger (1969), "Investigating causal relations by
econometric models and cross-spectral methods", Econometrica 37(3), with the present input included.

The errors' lags count the samples that are not missing, and the inputs' lags count rows. No lag
spans two series.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxsde._trust.diagnostics import SIGNIFICANCE, Check

# The limits on the lags are empirical. They trade the test's power against the accuracy of its
# p-value. The errors get 2·∛n lags, as usual for a long autoregression, or two for each step ahead.
_MOST_ERROR_LAGS = 60
_MOST_INPUT_LAGS = 20
_SAMPLES_PER_LAG = 8
_ROWS_PER_LAG = 3  # in a typical series, since its first rows have no lags and are lost
_LEAST_FREEDOM = 10
_MOST_ROWS = 100_000  # of the regression; of more, an even selection is taken to bound the memory
_RANK_TOLERANCE = 1e-7  # below this share of the largest, a singular value is rounding


def input_check(
    errors: Sequence[Float[np.ndarray, " _"]],
    inputs: Sequence[Float[np.ndarray, "_ k"]],
    ahead: int,
) -> Check:
    """The test of one output, from its errors `ahead` steps ahead and the inputs in each series."""
    from scipy.special import fdtrc

    target, own_past, past_inputs = _regression(errors, inputs, ahead)
    rest, rank = _unexplained(own_past, target)
    full_rest, full_rank = _unexplained(np.hstack([own_past, past_inputs]), target)
    tested = full_rank - rank
    freedom = len(target) - full_rank
    if freedom < _LEAST_FREEDOM or tested < 1 or not full_rest > 0:
        message = "The errors are too few, or the inputs too steady, to test for a relation."
        return Check("inputs", np.nan, np.nan, False, message)
    statistic = max(rest - full_rest, 0) / tested / (full_rest / freedom)
    p_value = float(fdtrc(tested, freedom, statistic))
    passed = p_value >= SIGNIFICANCE
    message = (
        "The errors look unrelated to the inputs."
        if passed
        else "The errors depend on the inputs, so the model misses some of their effect: try more "
        "states, a lag or a nonlinear term. Feedback from y to the inputs also causes this."
    )
    return Check("inputs", statistic, p_value, passed, message)


def _regression(
    errors: Sequence[Float[np.ndarray, " _"]],
    inputs: Sequence[Float[np.ndarray, "_ k"]],
    ahead: int,
) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n p"], Float[np.ndarray, "n lagged"]]:
    """The errors that have all their lags, those lags, and the lags of the inputs."""
    seen = [np.flatnonzero(np.isfinite(e)) for e in errors]
    n = sum(map(len, seen))
    k = inputs[0].shape[1]
    typical = int(np.median([len(rows) for rows in seen if len(rows)] or [0]))
    most = min(n // _SAMPLES_PER_LAG, typical // _ROWS_PER_LAG)
    p = min(max(round(2 * n ** (1 / 3)), 2 * ahead), _MOST_ERROR_LAGS, most)
    q = min(_MOST_INPUT_LAGS, n // (_SAMPLES_PER_LAG * k), most)
    stride = n // _MOST_ROWS + 1
    pieces = []
    for e, u, rows in zip(errors, inputs, seen, strict=True):
        places = np.arange(p, len(rows), stride)
        places = places[rows[places] >= q]
        own = e[rows[places[:, None] - np.arange(p + 1)[None]]]
        lagged = u[rows[places][:, None] - np.arange(q + 1)[None]]
        pieces.append(np.hstack([own, lagged.reshape(len(places), (q + 1) * k)]))
    table = np.vstack(pieces)
    return table[:, 0], table[:, 1 : p + 1], table[:, p + 1 :]


def _unexplained(X: Float[np.ndarray, "n k"], y: Float[np.ndarray, " n"]) -> tuple[float, int]:
    """The sum of squares that a constant and X leave of y, and their rank."""
    if not len(y):
        return 0.0, 0
    X = X[:, np.ptp(X, axis=0) > 0]
    X = (X - X.mean(axis=0)[None]) / X.std(axis=0)[None]
    y = y - y.mean()
    coefficients, _, rank, _ = np.linalg.lstsq(X, y, rcond=_RANK_TOLERANCE)
    return float(np.sum((y - X @ coefficients) ** 2)), int(rank) + 1
