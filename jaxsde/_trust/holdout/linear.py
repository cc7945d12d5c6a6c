"""Predict a linear model's samples from many origins at once, in NumPy.

One pass of `kalman_filter` gives the state N(m, P) at every origin. With the exact discrete model
of each step, all origins then move on together,

    m ← A·m + b,    P ← A·P·Aᵀ + Q,    y ~ N(offset + H·m, H·P·Hᵀ + R),

so h steps ahead from n origins cost n·h steps. Another initial state, x₀ + δ, adds the free
response H·Φ·δ to the outputs, where Φ is the product of the A so far. That makes the estimate of δ
a linear regression, both for a simulation and for the filter.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxsde._core import kalman
from jaxsde._core.known import gains_of, known_of, offset
from jaxsde._errors import InputError
from jaxsde._models.linear import system_of
from jaxsde._models.model import Model
from jaxsde._models.series import Series, pad, with_fields
from jaxsde._numerics.compiled import brief, compiled
from jaxsde._numerics.host import AnyArray
from jaxsde._trust.holdout.samples import Forecasts, first_rows_of, values_at, values_of
from jaxsde._verbs.filtering import kalman_filter
from jaxsde._verbs.padding import LINEAR_LENGTHS, shared_length

# A variance that is this many times smaller than its terms has only about six digits left.
_MOST_CANCELLATION = 1e9
# In a regression on the initial state, what is below this share of the largest is rounding.
_RANK_TOLERANCE = 1e-8
# The model's own start is replaced only if the data reject it at this level, and only with so many
# samples for each state. Both are strict, since the estimate looks at the samples that it predicts.
_START_SIGNIFICANCE = 1e-3
_SAMPLES_PER_STATE = 10
_DIED_AWAY = 1e-4  # the share of its peak below which a free response adds nothing to that estimate


class DiscreteRecord(NamedTuple):
    """The discrete model at each row of a record. What is the same at all has a single row.

    Attributes:
        A, Q, drive: those of the step from each row to the next.
        gains: what multiplies each column of H.
    """

    A: Float[AnyArray, "#n d d"]
    Q: Float[AnyArray, "#n d d"]
    drive: Float[AnyArray, "#n d"]
    H: Float[AnyArray, "outputs d"]
    gains: Float[AnyArray, "#n d"]
    offset: Float[AnyArray, "#n outputs"]
    obs_var: Float[AnyArray, " outputs"]

    @classmethod
    def of(cls, model: Model, series: Series) -> "DiscreteRecord":
        """It may have further rows after the record's own."""
        length = shared_length(len(series.y), *LINEAR_LENGTHS)
        return jax.device_get(_discretised(model, pad(series, length)))

    def loadings(self, rows: Int[np.ndarray, " rows"]) -> Float[np.ndarray, "#rows outputs d"]:
        return self.H[None] * _at(self.gains, rows)[:, None]


@compiled
@brief
def _discretised(model: Model, series: Series) -> DiscreteRecord:
    system = system_of(model)
    kalman.check_match(system, series)
    d = len(system.F)
    A, Q, drive, _ = kalman.transition_of(system, series)
    known = known_of(system, series)
    gains = gains_of(system, known)
    return DiscreteRecord(
        A.reshape(-1, d, d),
        Q.reshape(-1, d, d),
        np.zeros((1, d)) if drive is None else drive,
        system.H,
        np.ones((1, d)) if gains is None else gains,
        offset(system, known),
        system.obs_var,
    )


def _at(column: Float[np.ndarray, "n ..."], rows: Int[np.ndarray, " rows"]) -> np.ndarray:
    """These rows of a column, or its single row, which broadcasts."""
    return column if len(column) == 1 else column[rows]


def linear_forecasts(
    model: Model, series: Series, origins: Int[np.ndarray, " origins"], lags: range
) -> Forecasts | None:
    """The forecasts of the row `origin + lag`, given the rows up to `origin`, for each pair.

    It is None if the filtered covariance does not show an output's variance. That is so if the
    samples fix a sum of diffuse states but not its terms, as for two random walks, or if the
    states' variances cancel in the output and take its digits.
    """
    filtered = jax.device_get(kalman_filter(model, series))
    record = DiscreteRecord.of(model, series)
    last = len(series.y) - 1
    errors = np.zeros((1, 1)) if series.yerr is None else np.reshape(series.yerr, (last + 1, -1))
    mean = filtered.mean[origins]
    cov = filtered.cov[origins]
    is_open = np.isinf(np.diagonal(cov, axis1=1, axis2=2))  # diffuse, and not yet fixed
    cov = np.where(np.isinf(cov), 0, cov)
    # The filter gives a sample an infinite variance if it goes to fix a diffuse state.
    innovation_var = filtered.innovation_var.reshape(last + 1, -1)
    n_spent = np.cumsum(np.isinf(innovation_var)).reshape(innovation_var.shape)
    by_lag = []
    for lag in range(1, lags[-1] + 1):
        before = np.minimum(origins + lag - 1, last)
        rows = np.minimum(origins + lag, last)
        A = _at(record.A, before)
        mean = _times(A, mean) + _at(record.drive, before)
        cov = A @ cov @ A.swapaxes(1, 2) + _at(record.Q, before)
        is_open = _times(A != 0, is_open)
        if lag not in lags:
            continue
        H = record.loadings(rows)
        signal = _times(H, mean) + _at(record.offset, rows)
        variance = ((H @ cov) * H).sum(axis=2) + record.obs_var[None] + _at(errors, rows) ** 2
        is_unknown = _times(H != 0, is_open)
        # A sample is known at the origin if the filter predicts it, and has fixed nothing since.
        is_known = np.isfinite(innovation_var[rows]) & (n_spent[rows] == n_spent[origins, -1:])
        uncancelled = _times(np.abs(H), np.sqrt(np.abs(np.diagonal(cov, axis1=1, axis2=2)))) ** 2
        is_rounded = uncancelled > _MOST_CANCELLATION * variance
        if np.where(is_unknown, is_known, is_rounded).any():
            return None
        is_unknown |= (origins + lag > last)[:, None]
        by_lag.append(np.where(is_unknown[None], np.nan, [signal, variance]))
    signal, variance = np.stack(by_lag, axis=2)
    samples = values_at(series, origins[:, None] + np.array(lags)[None])
    return Forecasts(signal, variance, samples - signal)


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Each matrix times its vector. With flags, it says which results depend on a flagged entry."""
    return (matrices @ vectors[:, :, None])[:, :, 0]


def linear_simulation(model: Model, series: Series) -> Forecasts:
    """The outputs with no noise, from the initial state that brings them nearest to the samples.

    Each output's errors count in units of its standard deviation. The simulation begins at the
    first sample, and has no variance.
    """
    y = values_of(series)
    seen = ~np.isnan(y)
    forced, free = _responses(DiscreteRecord.of(model, series), len(y), seen.any(axis=1).argmax())
    if not (np.isfinite(forced[seen]).all() and np.isfinite(free[seen]).all()):
        kalman_filter(model, series)  # which names the cause, if the model has no likelihood
        raise InputError("The simulation overflows, as the model is unstable: give a horizon.")
    scale = np.broadcast_to(_spreads(y), y.shape)[seen]
    start, _ = _least_squares(free[seen] / scale[:, None], (y - forced)[seen] / scale)
    mean = forced + free @ start
    return Forecasts(mean, np.full(y.shape, np.nan), y - mean)


def response_to_start(model: Model, series: Series) -> Float[np.ndarray, "n outputs"] | None:
    """What a better initial state adds to the outputs, or None if the model's own will do.

    A record that is cut from a longer one seldom starts in equilibrium, or where the fitted one
    did. The filter is linear in y, so subtracting each state's free response from y shows how the
    innovations depend on that state. An F test then judges their regression on those changes.
    """
    y = values_of(series)
    free = _responses(DiscreteRecord.of(model, series), len(y), 0)[1]
    sizes = np.abs(free / _spreads(y)[None, :, None]).max(axis=1)
    largest = sizes.max(axis=0)
    is_usable = np.isfinite(largest) & (largest > 0)
    free = free[:, :, is_usable] / largest[None, None, is_usable]
    # Each state takes a run of the filter, so the rows after the responses have died are left out.
    is_alive = (sizes[:, is_usable] > _DIED_AWAY * largest[None, is_usable]).any(axis=1)
    n = min(
        shared_length(int(np.flatnonzero(is_alive).max(initial=0)) + 1, *LINEAR_LENGTHS), len(y)
    )
    if np.isfinite(y[:n]).sum() < _SAMPLES_PER_STATE * len(largest):
        return None
    shift = _significant_shift(model, first_rows_of(series, n), free[:n])
    return None if shift is None else free @ shift


def _significant_shift(
    model: Model, series: Series, free: Float[np.ndarray, "n outputs k"]
) -> Float[np.ndarray, " k"] | None:
    """The amounts of the free responses that best explain the innovations, if they are not 0."""
    from scipy.special import fdtrc

    def innovations(values: Float[np.ndarray, "n outputs"]) -> tuple[np.ndarray, np.ndarray]:
        filtered = kalman_filter(model, with_fields(series, y=values.reshape(series.y.shape)))
        return np.ravel(filtered.innovation), np.sqrt(np.ravel(filtered.innovation_var))

    y = values_of(series)
    innovation, sd = innovations(y)
    counts = np.isfinite(innovation)
    scores = (innovation / sd)[counts]
    regressors = np.zeros((len(scores), free.shape[2]))
    for j, response in enumerate(np.moveaxis(free, 2, 0)):
        change = ((innovation - innovations(y - response)[0]) / sd)[counts]
        # The filter absorbs all of a diffuse state's response, and leaves only rounding.
        rounding = _RANK_TOLERANCE * np.linalg.norm((response.ravel() / sd)[counts])
        regressors[:, j] = change if np.linalg.norm(change) > rounding else 0
    shift, rank = _least_squares(regressors, scores)
    explained = regressors @ shift
    rest = np.sum((scores - explained) ** 2)
    if not rank:
        return None
    freedom = len(scores) - rank
    p_value = fdtrc(rank, freedom, (explained @ explained / rank) / (rest / freedom))
    return shift if p_value < _START_SIGNIFICANCE else None


def _responses(
    record: DiscreteRecord, n: int, first: int
) -> tuple[Float[np.ndarray, "n outputs"], Float[np.ndarray, "n outputs d"]]:
    """The outputs from a state of 0 at row `first`, and what one unit of each state there adds.

    Both are NaN before that row.
    """
    m, d = record.H.shape
    A, drive, gains = (
        np.broadcast_to(x[:n], (n, *x.shape[1:])) for x in (record.A, record.drive, record.gains)
    )
    state = np.eye(d, d + 1, 1)  # column 0 is the forced response
    outputs = np.full((n, m, d + 1), np.nan)
    for row in range(first, n):
        outputs[row] = (record.H * gains[row]) @ state
        state = A[row] @ state
        state[:, 0] += drive[row]
    return outputs[:, :, 0] + record.offset[:n], outputs[:, :, 1:]


def _spreads(y: Float[np.ndarray, "n outputs"]) -> Float[np.ndarray, " outputs"]:
    """The standard deviation of each output, or 1 where it has none."""
    sd = np.ma.masked_invalid(y).std(axis=0).filled(0)
    return np.where(sd > 0, sd, 1)


def _least_squares(
    X: Float[np.ndarray, "rows k"], y: Float[np.ndarray, " rows"]
) -> tuple[Float[np.ndarray, " k"], int]:
    """The coefficients and the rank, which do not depend on the units of the columns."""
    sizes = np.abs(X).max(axis=0, initial=0)
    sizes = np.where(sizes > 0, sizes, 1)
    coefficients, _, rank, _ = np.linalg.lstsq(X / sizes[None], y, rcond=_RANK_TOLERANCE)
    return coefficients / sizes, int(rank)
