"""Profile likelihoods of parameters and derived values.

A stiff spring holds the quantity, linearised, at each target while all else is maximised. Wherever
that ends is a point of the profile, and the fit's own compiled search does the work.
"""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsde._errors import InputError
from jaxsde._estimate.problem import Pin, ascend, pose_again
from jaxsde._estimate.result import FitResult, require_estimate
from jaxsde._models.model import free_entries
from jaxsde._trust.quantities import Quantities

_SLACK = 0.05  # the spring's width, as a share of the standard error
_LONGEST_STRIDE = 3.0  # in e-folds
_CLOSE = 0.02  # to the depth that is sought, in standard deviations
_MOST_POINTS = 40


@dataclasses.dataclass(frozen=True)
class Profile:
    """The highest log-likelihood (plus any log prior) at each value of one quantity."""

    values: Float[np.ndarray, " n"]
    log_likelihood: Float[np.ndarray, " n"]


class _Point(NamedTuple):
    z: np.ndarray
    values: np.ndarray
    jacobian: np.ndarray
    depth: float  # √(2 × the fall from the peak): in a normal law, standard deviations


def profile(result: FitResult, name: str) -> Profile:
    """The profile of a free parameter or a derived value, out to three standard deviations."""
    require_estimate(result)
    if result.objective is not None:
        raise InputError("A fit to an objective of your own has no likelihood profile.")
    profiler = Profiler(result, Quantities(result))
    if name not in profiler.quantities.names:
        raise InputError(
            f"This fit has no {name!r}: choose from {', '.join(profiler.quantities.names)}."
        )
    i = profiler.quantities.names.index(name)
    points = [profiler.top]
    for side in (-1, 1):
        coarse = profiler.walk(i, side, 3.0)[1]
        reach = max(
            (abs(profiler.offset(point, i)) for point in coarse if point.depth < 3.5), default=0
        )
        point = profiler.top
        for offset in np.linspace(0, side * reach, 13)[1:] if 0 < reach < np.inf else []:
            point = profiler.move(point, i, offset)
            points.append(point)
    points = sorted(
        (p for p in points if np.isfinite(p.values[i] + p.depth)), key=lambda p: p.values[i]
    )
    heights = [profiler.height - point.depth**2 / 2 for point in points]
    return Profile(np.array([point.values[i] for point in points]), np.array(heights))


class Profiler:
    def __init__(self, result: FitResult, quantities: Quantities) -> None:
        self.quantities = quantities
        self._problem = pose_again(result._space, result._candidates, result.series)
        peak = jax.device_get(ascend(self._problem, result._z))
        self.height = float(peak.value)
        self.top = _Point(peak.x, *quantities.at(peak.x), 0.0)
        # One e-fold, or its like for a quantity that is not positive.
        unit = np.where(quantities.positive, 1, np.abs(self.top.jacobian).sum(axis=1))
        self._width = np.minimum(quantities.widths, unit / 2)
        self._farthest = unit * np.where(quantities.positive, 60, 1e6)
        self._box, self._free = (
            jax.device_get(result._space.box),
            free_entries(result.free).values(),
        )

    def offset(self, point: _Point, i: int) -> float:
        return float(
            self.quantities.level(point.values)[i] - self.quantities.level(self.top.values)[i]
        )

    def move(self, point: _Point, i: int, offset: float) -> _Point:
        """From `point` to where quantity `i` lies `offset` from its estimate."""
        slope = point.jacobian[i] * self.quantities.level_slope(point.values)[i]
        width = _SLACK * self._width[i]
        pin = Pin(
            slope / width, np.asarray((slope @ point.z + offset - self.offset(point, i)) / width)
        )
        peak = jax.device_get(
            ascend(self._problem, point.z, max_steps=100, pin=pin, tolerance=1e-5)
        )
        fall = self.height - (peak.value + pin.energy(peak.x))
        return _Point(peak.x, *self.quantities.at(peak.x), float(np.sqrt(2 * max(fall, 0))))

    def walk(self, i: int, side: int, depth: float) -> tuple[float, list[_Point]]:
        """Where the profile falls to `depth` on one side (or the end of the range), and the way."""
        inside, points = self.top, []
        near, far, far_depth, goal = 0.0, np.inf, np.inf, depth * self._width[i]
        for _ in range(_MOST_POINTS if self._width[i] > 0 else 0):
            point = self.move(inside, i, side * goal)
            points.append(point)
            reached, is_stuck = side * self.offset(point, i), self._limits_reached(point, i, side)
            if point.depth < depth + _CLOSE and (
                is_stuck["default"] or not reached < self._farthest[i]
            ):
                return self._value_at(i, side * np.inf), points
            if abs(point.depth - depth) < _CLOSE and abs(reached - goal) < 0.05 * goal:
                return self._value_at(i, side * reached * depth / point.depth), points
            if point.depth < depth and reached - near > 1e-3 * (goal - near):
                inside, near, far = point, reached, far if reached < far else np.inf
            elif point.depth < depth and is_stuck["user"]:
                return float(point.values[i]), points
            else:
                far, far_depth = goal, point.depth
            if far == np.inf:
                stride = near * (depth / max(inside.depth, depth / 3) - 1)
                goal = near + (
                    min(stride, _LONGEST_STRIDE) if self.quantities.positive[i] else stride
                )
            elif far - near < 1e-3 * self._width[i]:
                break
            else:
                share = (
                    (depth - inside.depth) / (far_depth - inside.depth) if far_depth > depth else 0
                )
                goal = near + (far - near) * (np.clip(share, 0.1, 0.98) if share > 0 else 0.5)
        return float(inside.values[i]), points

    def _value_at(self, i: int, offset: float) -> float:
        return float(self.quantities.value(self.quantities.level(self.top.values) + offset)[i])

    def _limits_reached(self, point: _Point, i: int, side: int) -> dict[str, bool]:
        """Whose bounds hold the quantity back. A default one is no limit of the data's."""
        slope = side * point.jacobian[i] * self.quantities.level_slope(point.values)[i]
        matters = np.abs(slope) > 0.1 * np.abs(slope).max()
        at_upper = matters & (slope > 0) & (point.z >= self._box.upper)
        at_lower = matters & (slope < 0) & (point.z <= self._box.lower)
        has_upper = np.array([entry.upper is not None for entry in self._free])
        has_lower = np.array([entry.lower is not None and entry.lower != 0 for entry in self._free])
        users = at_upper & has_upper | at_lower & has_lower
        users |= (at_upper | at_lower) & self._problem.space.is_correlation
        return {"user": users.any(), "default": ((at_upper | at_lower) & ~users).any()}
