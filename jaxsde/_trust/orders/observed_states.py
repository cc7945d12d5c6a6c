"""`VectorOU`, which has one order: a state for each output.

A point has F, the Cholesky factor of W, the measurement noises' standard deviations, and the mean.
"""

from typing import Any

import numpy as np

from jaxsde._estimate.subspace.cva import least_squares
from jaxsde._estimate.subspace.general import transformed
from jaxsde._estimate.subspace.values import Values
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._models.channels import VectorOU
from jaxsde._optimize.quasi_newton import Box
from jaxsde._optimize.scoring import Point
from jaxsde._trust.orders.family import (
    ModelOrder,
    ParametricFamily,
    Reached,
    lower_triangle,
    root_entries,
    without_inputs,
)

NAME = "vector-ou"

# A start gives the measurement noise at least this share of the driving noise, since a standard
# deviation of 0 has no gradient. The value is empirical.
_LEAST_NOISE_SHARE = 0.05


class ObservedStates(ParametricFamily):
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
        return self.likeliest(order, map(_point_of, systems))

    def warm_starts(self, order: ModelOrder, parent: Reached) -> list[Point]:
        return []

    def box(self, order: ModelOrder) -> Box:
        m = order.n_states
        upper = np.full(m * m + m * (m + 1) // 2 + 2 * m, np.inf)
        return Box(-upper, upper)

    def system(self, order: ModelOrder, z: Point) -> SystemArrays:
        m = order.n_states
        F, root, sd, mean = np.split(z, [m * m, len(z) - 2 * m, len(z) - m])
        L = lower_triangle(root, m)
        return without_inputs(F.reshape(m, m), L @ L.T, np.eye(m), np.diag(sd**2), mean)

    def values(self, reached: Reached) -> Values:
        system = self.record.restored(self.system(reached.order, reached.point))
        system = transformed(system, system.H, np.linalg.inv(system.H))
        noise = system.R.diagonal()
        return {"drift": system.F, "psd": system.W, "obs_var": noise, "mean": system.mean}


def _point_of(system: SystemArrays) -> Point:
    noise = np.maximum(system.R.diagonal(), _LEAST_NOISE_SHARE * system.W.diagonal())
    return np.concatenate([system.F.ravel(), root_entries(system.W), np.sqrt(noise), system.mean])
