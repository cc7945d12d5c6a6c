"""`Modal` with any number of modes.

A point has a row for each mode: log ω, log ζ, the velocity's share, and the shape. Then come the
measurement noise's Cholesky factor and the mean. A neighbour's maximum gives a start by losing the
mode that matters least, or by gaining the one of a subspace estimate that helps most.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsde._estimate.subspace.values import Request, Values, recipe_for
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._models.modal import Modal
from jaxsde._models.model import replace
from jaxsde._optimize.quasi_newton import Box
from jaxsde._optimize.scoring import Point
from jaxsde._trust.orders.correlations import likely_order
from jaxsde._trust.orders.family import (
    ModelOrder,
    ParametricFamily,
    Reached,
    lower_triangle,
    root_entries,
    without_inputs,
)

NAME = "modal"

# The limits of a mode's angular frequency per step, of its damping ratio, and of its share.
_LOWER = (np.log(1e-6), np.log(1e-6), 0.0)
_UPPER = (np.log(np.pi), np.log(1e2), 1.0)
_N_DYNAMIC = len(_LOWER)
# A mode's coordinate is its log ω times this, since a sharp peak makes a small change a large one.
# The value is empirical.
_FREQUENCY_SCALE = 10.0

_Modes = Float[np.ndarray, "modes columns"]


class Modes(ParametricFamily):
    def name(self, order: ModelOrder) -> str:
        return f"{NAME}{order.n_states // 2}"

    def part(self, order: ModelOrder, **given: Any) -> Modal:
        return Modal(order.n_states // 2, self.record.n_outputs, **given)

    def first(self, max_states: int) -> list[ModelOrder]:
        n_states = likely_order(self.analyses, np.zeros(0, int), max_states)
        return [ModelOrder(NAME, 2 * max(n_states // 2, 1))]

    def neighbours(self, order: ModelOrder) -> list[ModelOrder]:
        return [order._replace(n_states=order.n_states + more) for more in (-2, 2)]

    def fresh_starts(self, order: ModelOrder) -> list[Point]:
        return self.likeliest(order, self._estimates(order))

    def warm_starts(self, order: ModelOrder, parent: Reached) -> list[Point]:
        modes, rest = self._split(parent.order, parent.point)
        if order.n_states < parent.order.n_states:
            options = [np.delete(modes, i, axis=0) for i in range(len(modes))]
        else:
            estimates = itertools.islice(self._estimates(order), 2)
            offered = [mode for z in estimates for mode in self._split(order, z)[0]]
            options = [np.vstack([modes, mode]) for mode in offered]
        return self.likeliest(order, (np.append(x, rest) for x in options))

    def box(self, order: ModelOrder) -> Box:
        m = self.record.n_outputs

        def limits(dynamic: tuple[float, ...], other: float) -> Point:
            row = np.append(np.multiply(dynamic, [_FREQUENCY_SCALE, 1, 1]), np.full(m, other))
            return np.append(np.tile(row, order.n_states // 2), np.full(m * (m + 3) // 2, other))

        return Box(limits(_LOWER, -np.inf), limits(_UPPER, np.inf))

    def system(self, order: ModelOrder, z: Point) -> SystemArrays:
        """The matrices of `Modal.sde`."""
        omega, damping, share, shapes, R, mean = self._parameters(order, z)
        first = np.arange(0, order.n_states, 2)
        F = np.zeros((order.n_states, order.n_states))
        F[first, first + 1] = omega
        F[first + 1, first] = -omega
        F[first + 1, first + 1] = -2 * damping * omega
        H = np.zeros((len(R), order.n_states))
        H[:, first + 1] = shapes.T
        psd = 4 * damping * omega * np.array([1 - share, share])
        return without_inputs(F, np.diag(psd.T.ravel()), H, R, mean)

    def values(self, reached: Reached) -> Values:
        record = self.record
        omega, damping, share, shapes, R, mean = self._parameters(reached.order, reached.point)
        rising = np.argsort(omega)
        signs = np.sign(shapes[np.arange(len(shapes)), np.abs(shapes).argmax(axis=1)])
        return {
            "frequency": omega[rising] / (2 * np.pi * record.step),
            "damping": damping[rising],
            "velocity_share": share[rising],
            "shapes": (signs[:, None] * shapes * record.y_sd)[rising],
            "obs_var": R * np.outer(record.y_sd, record.y_sd),
            "mean": record.y_mean + record.y_sd * mean,
        }

    def _split(self, order: ModelOrder, z: Point) -> tuple[_Modes, Float[np.ndarray, " rest"]]:
        width = _N_DYNAMIC + self.record.n_outputs
        modes, rest = np.split(z, [order.n_states // 2 * width])
        return modes.reshape(-1, width), rest

    def _parameters(self, order: ModelOrder, z: Point) -> tuple[np.ndarray, ...]:
        """ω, ζ, the shares, the shapes, the noise's covariance and the mean, in standard units."""
        m = self.record.n_outputs
        modes, rest = self._split(order, z)
        root = lower_triangle(rest[:-m], m)
        omega = np.exp(modes[:, 0] / _FREQUENCY_SCALE)
        shapes = modes[:, _N_DYNAMIC:]
        return omega, np.exp(modes[:, 1]), modes[:, 2], shapes, root @ root.T, rest[-m:]

    def _estimates(self, order: ModelOrder) -> Iterator[Point]:
        """The points from which a fit of this model would start."""
        record = self.record
        free = self.part(order)
        recipe = recipe_for(free)
        assert recipe is not None and recipe.starts is not None
        unknown = replace(free, {"frequency": np.full(free.n_modes, np.nan)})
        request = Request(unknown, self.analyses, np.zeros(0))
        for system in recipe.starts(request):
            values = recipe.values(request, system)
            columns = (
                _FREQUENCY_SCALE * np.log(2 * np.pi * record.step * values["frequency"]),
                np.log(values["damping"]),
                values["velocity_share"],
                values["shapes"] / record.y_sd,
            )
            noise = root_entries(values["obs_var"] / np.outer(record.y_sd, record.y_sd))
            yield np.concatenate([np.column_stack(columns).ravel(), noise, 0 * record.y_sd])
