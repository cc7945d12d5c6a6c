"""`VectorOU`, which has one order: a state for each output.

A point has F, the Cholesky factor of W, the measurement noises' standard deviations, and the mean.
The standard record mixes the outputs, and those noises are independent before that mixing.
"""

from typing import Any

import numpy as np

from jaxsde._estimate.subspace.bases import transformed
from jaxsde._estimate.subspace.cva import Analyses, least_squares
from jaxsde._estimate.subspace.values import Values
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._models.channels import VectorOU
from jaxsde._optimize.quasi_newton import Box
from jaxsde._optimize.scoring import Point
from jaxsde._trust.orders.family import ModelOrder, Reached
from jaxsde._trust.orders.vectors import VectorFamily

NAME = "vector-ou"

# A start gives the measurement noise at least this share of the driving noise, since a standard
# deviation of 0 has no gradient. The value is empirical.
_LEAST_NOISE_SHARE = 0.05
_RIDGE = 1e-8  # as a share of its trace, so that a singular W has a factor


class ObservedStates(VectorFamily):
    def __init__(self, analyses: Analyses) -> None:
        super().__init__(analyses)
        mixing = np.linalg.inv(self.record.y_root)
        self._mixing = mixing / np.linalg.norm(mixing, axis=0)

    def name(self, order: ModelOrder) -> str:
        return NAME

    def part(self, order: ModelOrder, **given: Any) -> VectorOU:
        return VectorOU(n_outputs=order.n_states, **given)

    def first(self, max_states: int) -> list[ModelOrder]:
        return [ModelOrder(NAME, self.record.n_outputs)]

    def neighbours(self, order: ModelOrder) -> list[ModelOrder]:
        return []

    def fresh_starts(self, order: ModelOrder) -> list[Point]:
        no_lags = np.zeros(0, int)
        systems = [least_squares(self.record, no_lags).system]
        if estimate := self.analyses.estimate(order.n_states, False, no_lags):
            H = estimate.system.H
            systems.append(transformed(estimate.system, H, np.linalg.pinv(H)))
        return self.likeliest(order, map(self._point_of, systems))

    def warm_starts(self, order: ModelOrder, parent: Reached) -> list[Point]:
        return []

    def box(self, order: ModelOrder) -> Box:
        m = order.n_states
        upper = np.full(m * m + m * (m + 1) // 2 + 2 * m, np.inf)
        return Box(-upper, upper)

    def system(self, order: ModelOrder, z: Point) -> SystemArrays:
        m = order.n_states
        F, root, sd, mean = np.split(z, [m * m, len(z) - 2 * m, len(z) - m])
        F = F.reshape(m, m)
        L = np.zeros((m, m))
        L[np.tri(m, dtype=bool)] = root
        C = self._mixing * sd
        no_inputs = F[:, :0], F[:, :0], mean[:0]
        return SystemArrays(F, L @ L.T, np.eye(m), C @ C.T, mean, *no_inputs, 0 * F)

    def values(self, reached: Reached) -> Values:
        system = self.record.restored(self.system(reached.order, reached.point))
        system = transformed(system, system.H, np.linalg.inv(system.H))
        noise = system.R.diagonal()
        return {"drift": system.F, "psd": system.W, "obs_var": noise, "mean": system.mean}

    def _point_of(self, system: SystemArrays) -> Point:
        m = len(system.F)
        noise = np.maximum(system.R.diagonal(), _LEAST_NOISE_SHARE * system.W.diagonal())
        root = np.linalg.cholesky(system.W + _RIDGE * np.trace(system.W) * np.eye(m))
        triangle = root[np.tri(m, dtype=bool)]
        return np.concatenate([system.F.ravel(), triangle, np.sqrt(noise), system.mean])
