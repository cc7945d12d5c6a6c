"""`TransferFunction` with real poles, with or without a dead time.

A point has the logarithms of the time constants, then the zeros as multiples of the longest of
those, the gain, the logarithm of the noise's standard deviation, the mean, and the dead time. A
subspace estimate cannot read a single step of the input, so the first starts come from a grid of
time constants and dead times, on which the gain and the mean are solved for.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsde._estimate.subspace.values import Values
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._models.transfer_function import TransferFunction
from jaxsde._optimize.quasi_newton import Box
from jaxsde._optimize.scoring import Point
from jaxsde._trust.orders.family import ModelOrder, Reached
from jaxsde._trust.orders.vectors import VectorFamily

NAME = "transfer-function"

# The values below are empirical choices. Times are in steps.

_MOST_POLES = 4  # beyond this, a black box serves better
_SHORTEST_LAG = 1e-2
_LONGEST_LAG_IN_RECORDS = 1e3
_N_GRID_LAGS = 12
# The grid has every dead time up to this share of the longest series, and up to so many steps.
_LONGEST_DELAY_SHARE = 0.3
_LONGEST_DELAY = 200
_LAG_RATIO = 3.0  # of successive time constants, in a start with several
# A dead time's coordinate is its steps over this, so that one move can cross several steps.
_DELAY_UNIT = 5.0


class _Chain(NamedTuple):
    """The parameters of a transfer function, in standard units."""

    lags: Float[np.ndarray, " poles"]
    zeros: Float[np.ndarray, " zeros"]
    gain: float
    sd: float
    mean: float
    delay: float

    @classmethod
    def at(cls, order: ModelOrder, z: Point) -> "_Chain":
        logs, zeros, rest = np.split(z, [order.n_states, order.n_states + order.n_direct])
        lags = np.exp(logs)
        delay = _DELAY_UNIT * rest[3] if order.is_delayed else 0.0
        return cls(lags, zeros * lags.max(), rest[0], np.exp(rest[1]), rest[2], delay)

    def point(self, order: ModelOrder) -> Point:
        rest = [self.gain, np.log(self.sd), self.mean]
        rest += [self.delay / _DELAY_UNIT] * order.is_delayed
        return np.concatenate([np.log(self.lags), self.zeros / self.lags.max(), rest])


class LagChains(VectorFamily):
    def name(self, order: ModelOrder) -> str:
        return f"{NAME}{order.n_states},{order.n_direct}"

    def part(self, order: ModelOrder, **given: Any) -> TransferFunction:
        return TransferFunction(order=(order.n_states, order.n_direct), **given)

    def first(self, max_states: int) -> list[ModelOrder]:
        return [ModelOrder(NAME, 1, 0, True), ModelOrder(NAME, 2, 0, True), ModelOrder(NAME, 1)]

    def neighbours(self, order: ModelOrder) -> list[ModelOrder]:
        _, p, q, is_delayed = order
        changes = (-1, 0), (1, 0), (0, -1), (0, 1), (-1, -1), (1, 1)
        others = [ModelOrder(NAME, p + dp, q + dq, is_delayed) for dp, dq in changes]
        # A short lag and a dead time can do each other's work.
        others += [ModelOrder(NAME, p + dp, q, not is_delayed) for dp in (0, 2 * is_delayed - 1)]
        return [x for x in others if 0 <= x.n_direct <= x.n_states <= _MOST_POLES]

    def fresh_starts(self, order: ModelOrder) -> list[Point]:
        longest = max(len(run.y) for run in self.record.runs)
        spread = _LAG_RATIO ** -np.arange(order.n_states)
        n_delays = int(min(_LONGEST_DELAY_SHARE * longest, _LONGEST_DELAY)) * order.is_delayed + 1
        grid = np.geomspace(0.5, longest, _N_GRID_LAGS)
        chains = [self._regressed(lag * spread, order.n_direct, n_delays) for lag in grid]
        return [min(chains, key=lambda chain: chain.sd).point(order)]

    def warm_starts(self, order: ModelOrder, parent: Reached) -> list[Point]:
        chain = _Chain.at(parent.order, parent.point)
        lags = np.sort(chain.lags)[::-1]
        zeros = chain.zeros[np.argsort(-np.abs(chain.zeros))]
        # The sum of the lags and the dead time, less the zeros, is kept as far as it can be.
        lateness = chain.delay + lags.sum() - zeros.sum()
        zeros = np.append(zeros, 0.0)[: order.n_direct]
        options = [chain._replace(lags=lags[: order.n_states], zeros=zeros)]
        if order.n_states > len(lags):
            new_lags = lags[-1] / _LAG_RATIO**2, max(chain.delay / 2, _SHORTEST_LAG)
            options = [chain._replace(lags=np.append(lags, x), zeros=zeros) for x in new_lags]
        if order.n_states > len(lags) and order.n_direct > len(chain.zeros):
            # A new pole that its zero cancels.
            options = [
                chain._replace(lags=np.append(lags, x), zeros=np.append(chain.zeros, x))
                for x in (lags[0] * _LAG_RATIO, lags[-1] / _LAG_RATIO)
            ]
        delays = [max(lateness - x.lags.sum() + x.zeros.sum(), 0) for x in options]
        pairs = zip(options, delays, strict=True)
        return self.likeliest(order, (x._replace(delay=delay).point(order) for x, delay in pairs))

    def box(self, order: ModelOrder) -> Box:
        size = order.n_states + order.n_direct + 3 + order.is_delayed
        lower = np.full(size, -np.inf)
        upper = np.full(size, np.inf)
        lower[: order.n_states] = np.log(_SHORTEST_LAG)
        upper[: order.n_states] = np.log(_LONGEST_LAG_IN_RECORDS * self.record.n_rows)
        if order.is_delayed:
            lower[-1] = 0
        return Box(lower, upper)

    def system(self, order: ModelOrder, z: Point) -> SystemArrays:
        """The matrices of `TransferFunction.sde`."""
        chain = _Chain.at(order, z)
        identity = np.eye(order.n_states)
        F = (np.eye(order.n_states, k=-1) - identity) / chain.lags[:, None]
        B = identity[:, :1] * chain.gain / chain.lags[0]
        H = identity[-1:]
        D = np.zeros((1, 1))
        for zero in chain.zeros:
            D = zero * H @ B
            H = H + zero * H @ F
        R = np.array([[chain.sd**2]])
        mean = np.array([chain.mean])
        return SystemArrays(F, 0 * F, H, R, mean, B, D, np.array([chain.delay]), 0 * F)

    def values(self, reached: Reached) -> Values:
        record = self.record
        chain = _Chain.at(reached.order, reached.point)
        system = record.restored(self.system(reached.order, reached.point))
        return {
            "gain": chain.gain * record.y_root.item() / record.u_sd,
            "time_constants": np.sort(chain.lags) * record.step,
            "zeros": np.sort(chain.zeros) * record.step,
            "obs_var": system.R,
            "mean": system.mean,
            "time": system.delay,
        }

    def _regressed(self, lags: Float[np.ndarray, " poles"], n_zeros: int, n_delays: int) -> _Chain:
        """The best chain with these lags and a whole dead time, by least squares."""
        from scipy.signal import lfilter

        sums = np.zeros((n_delays, 3))  # of x, x² and x·y, where x is the response to the input
        for run in self.record.runs:
            u = run.known[:, :, 1]
            x = np.vstack([np.zeros((n_delays, u.shape[1])), u - u[0]])
            for pole in np.exp(-1 / lags):
                x = lfilter([1 - pole], [1, -pole], x, axis=0)
            x = x + u[0]
            for delay in range(n_delays):
                late = x[n_delays - 1 - delay :][: len(u)]
                sums[delay] += late.sum(), np.vdot(late, late), np.vdot(late, run.y)
        # The standard record has a mean of 0 and a variance of 1.
        level, square, covariance = sums.T / self.record.n_rows
        gains = covariance / np.maximum(square - level**2, np.finfo(float).eps)
        best = int(np.argmax(gains * covariance))
        gain = gains[best]
        sd = np.sqrt(max(1 - gain * covariance[best], np.finfo(float).eps))
        return _Chain(lags, np.zeros(n_zeros), gain, sd, -gain * level[best], best + 0.25)
