"""A system from a record by linear algebra alone: least squares, or canonical variate analysis.

The state is what the past says about the future. Stack the last h outputs and inputs as the past,
and the next h outputs as the future, and take out of both what the future inputs explain. The d
combinations of the past that correlate most with the future are then an estimate of the state. With
the states known, least squares gives the discrete model

    xₜ₊₁ = A·xₜ + B̄·uₜ + K·eₜ,        yₜ = H·xₜ + D·uₜ + eₜ.

This is Larimore's canonical variate analysis (CVA). The continuous model has F = log A. Each
discrete pole λ must then be exp(s) for a stable s that is real or one of a conjugate pair. A pole
on the negative real axis is not: it flips its sign at each sample, which no single continuous state
does. It comes from noise, from a dead time, or from motion that the sampling is too slow for. It is
replaced by a fast real pole. An unstable pole is mirrored in the unit circle.
"""

import functools
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.lib.stride_tricks import sliding_window_view

from jaxsde._estimate.subspace.bases import balanced
from jaxsde._estimate.subspace.record import StandardRecord
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._numerics.matrix_equations import Matrix, psd_root, stein, symmetric

# The values below are empirical choices, for data in standard units.

# Added to each variance, so that inputs such as a single step leave no matrix singular.
_RIDGE = 1e-10
# The size of the fastest discrete pole that is kept. Replaced poles differ from each other by the
# second factor, so that none repeats.
_FASTEST_POLE = 0.03
_POLE_SPACING = 0.7
# The share of the innovations' variance that a start takes for measurement noise.
_NOISE_SHARE = 0.5
# The usual horizon is twice the least that can show the states, and so many rows more.
_EXTRA_HORIZON = 4
# Further estimates multiply the horizon by these, and add these to the order, in turn.
_HORIZON_FACTORS = (1, 2, 4, 0.5, 3)
_EXTRA_STATES = (0, 4, 2)
# There must be so many windows for each column of the past and of the future inputs.
_WINDOWS_PER_COLUMN = 4
_MOST_COLUMNS = 600  # in a window, since the work grows with their cube

Lags = Int[np.ndarray, " inputs"]


class Estimate(NamedTuple):
    """A system in standard units, and how many of its discrete poles had to be replaced."""

    system: SystemArrays
    n_replaced: int


class CanonicalVariates:
    """The analysis of one record at one horizon, from which a system of any order follows.

    Args:
        lags: the whole steps by which each input is delayed.

    Attributes:
        correlations: the canonical correlations of the past and the future, from the largest.
    """

    def __init__(self, record: StandardRecord, horizon: int, lags: Lags) -> None:
        m = record.n_outputs
        width = m + record.n_inputs
        self._m = m
        self._lags = lags
        self._n_rows = record.n_rows
        moments = window_moments(record, 2 * horizon, lags)
        columns = np.arange(len(moments)).reshape(2 * horizon, width)
        past = columns[:horizon].ravel()
        future_inputs = columns[horizon:, m:].ravel()
        order = np.concatenate([future_inputs, past, columns[horizon:, :m].ravel()])
        # The Cholesky factor regresses each block of columns on those before it.
        root = np.linalg.cholesky(moments[np.ix_(order, order)] + _RIDGE * np.eye(len(order)))
        root = root[len(future_inputs) :, len(future_inputs) :]
        of_future = root[len(past) :]
        whitened = np.linalg.solve(np.linalg.cholesky(of_future @ of_future.T), of_future)
        _, self.correlations, directions = np.linalg.svd(whitened[:, : len(past)], False)
        self._states = np.linalg.solve(root[: len(past), : len(past)].T, directions.T).T
        self._moments = moments[: len(past) + width, : len(past) + width]

    def estimate(self, order: int, feedthrough: bool) -> Estimate:
        """The system with so many states, which must be no more than there are correlations."""
        m = self._m
        width = m + len(self._lags)
        # Each quantity, as a combination of the columns of a window.
        x = np.pad(self._states[:order], [(0, 0), (0, width)])
        x_next = np.roll(x, width, axis=1)
        y, u = np.split(np.eye(x.shape[1])[-width:], [m])
        output = _regressed(y, np.vstack([x, u]) if feedthrough else x, self._moments)
        H = output[:, :order]
        D = output[:, order:] if feedthrough else np.zeros((m, len(u)))
        e = y - H @ x - D @ u
        step = _regressed(x_next, np.vstack([x, u]), self._moments)
        K = _regressed(x_next - step @ np.vstack([x, u]), e, self._moments)
        S = e @ self._moments @ e.T + _RIDGE * np.eye(m)
        F, unheld, n_replaced = _logarithm(step[:, :order], self._n_rows)
        B = unheld @ step[:, order:]
        # The innovations stand in for both noises, since they do not say how to share it out.
        L = unheld @ K @ np.linalg.cholesky(S)
        system = SystemArrays(
            F, L @ L.T, H, _NOISE_SHARE * S, np.zeros(m), B, D, 1.0 * self._lags, B @ B.T
        )
        return Estimate(system, n_replaced)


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


def least_squares(record: StandardRecord, lags: Lags) -> Estimate:
    """The system whose states are the outputs, from the regression of each row on the last."""
    m = record.n_outputs
    moments = window_moments(record, 2, lags)
    last, following = np.split(np.eye(len(moments)), 2)
    step = _regressed(following[:m], last, moments)
    residual = following[:m] - step @ last
    F, unheld, n_replaced = _logarithm(step[:, :m], record.n_rows)
    from scipy.linalg import expm

    # The density that gives the residuals' covariance over one step.
    stationary = stein(expm(F), residual @ moments @ residual.T)
    L = psd_root(-2 * symmetric(F @ stationary))
    W = L @ L.T + np.sqrt(_RIDGE) * np.diag((L**2).sum(axis=1))
    B = unheld @ step[:, m:]
    zero = np.zeros((m, m))
    system = SystemArrays(F, W, np.eye(m), zero, np.zeros(m), B, 0 * B, 1.0 * lags, zero)
    return Estimate(system, n_replaced)


def window_moments(
    record: StandardRecord, length: int, lags: Lags
) -> Float[np.ndarray, "columns columns"]:
    """The covariance of `length` consecutive rows, each with the outputs and then the inputs."""
    size = length * (record.n_outputs + record.n_inputs)
    products = np.zeros((size, size))
    sums = np.zeros(size)
    count = 0
    for run in record.runs:
        if len(run.y) >= length:
            rows = np.concatenate([run.y, run.delayed(lags).known[:, :, 1:]], axis=2)
            windows = sliding_window_view(rows, length, axis=0).swapaxes(2, 3).reshape(-1, size)
            windows = np.ascontiguousarray(windows)
            products += windows.T @ windows
            sums += windows.sum(axis=0)
            count += len(windows)
    count = max(count, 1)
    return products / count - np.outer(sums, sums) / count**2


def _regressed(
    targets: Float[np.ndarray, "j columns"],
    regressors: Float[np.ndarray, "k columns"],
    moments: Float[np.ndarray, "columns columns"],
) -> Float[np.ndarray, "j k"]:
    """The least-squares coefficients of some combinations of the columns on some others."""
    normal = regressors @ moments @ regressors.T + _RIDGE * np.eye(len(regressors))
    return np.linalg.solve(normal, regressors @ moments @ targets.T).T


def _logarithm(A: Matrix, n_rows: int) -> tuple[Matrix, Matrix, int]:
    """A real, stable F with exp(F) = A, but for the poles that must be replaced.

    Returns:
        F; the matrix that turns the effect of a held input over one step into its rate, which is
        F·(A - I)⁻¹; and the number of poles that were on the negative real axis.
    """
    poles, modes = np.linalg.eig(A)
    sizes = np.maximum(np.abs(poles), np.finfo(float).tiny)
    is_negative = (poles.imag == 0) & (poles.real <= 0)
    is_replaced = is_negative | ((poles.imag == 0) & (sizes < _FASTEST_POLE))
    decay = np.clip(np.abs(np.log(sizes)), 1 / n_rows, -np.log(_FASTEST_POLE))
    s = -decay + 1j * np.angle(poles)
    s[is_replaced] = np.log(_FASTEST_POLE * _POLE_SPACING ** np.arange(1, is_replaced.sum() + 1))
    inverse = np.linalg.pinv(modes)
    F = ((modes * s) @ inverse).real
    return F, ((modes * (s / np.expm1(s))) @ inverse).real, int(is_negative.sum())
