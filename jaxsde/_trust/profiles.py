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
from jaxsde._estimate.problem import Pin, ascend
from jaxsde._estimate.result import FitResult, problem_of, require_estimate
from jaxsde._models.model import free_entries
from jaxsde._trust.quantities import Quantities

_SLACK = 0.05  # the spring's width, as a share of the standard error
_LONGEST_STRIDE, _FARTHEST = 2.0, 14.0  # in e-folds
_MOST_POINTS = 30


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
        self.quantities, self._problem = quantities, problem_of(result)
        peak = jax.device_get(ascend(self._problem, result._z))
        self.height = float(peak.value)
        self.top = _Point(peak.x, *quantities.at(peak.x), 0.0)
        # One e-fold, or its like for a quantity that is not positive.
        self._unit = np.where(quantities.positive, 1, np.abs(self.top.jacobian).sum(axis=1))
        self._width = np.minimum(quantities.widths, self._unit / 2)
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
        inside, outside, points = self.top, None, []
        goal = depth * self._width[i]
        for _ in range(_MOST_POINTS if self._width[i] > 0 else 0):
            point = self.move(inside, i, side * goal)
            points.append(point)
            reached, before = side * self.offset(point, i), side * self.offset(inside, i)
            if (
                abs(point.depth - depth) < 0.02
                and np.isfinite(reached)
                and abs(reached - goal) < 0.05 * goal
            ):
                return self._value_at(i, side * reached * depth / point.depth), points
            if not point.depth < depth:
                outside = goal, point.depth
            elif outside is None and (
                reached - before < 1e-3 * (goal - before) or self._is_far(i, reached)
            ):
                return self._end(point, i, side), points
            elif before < reached < np.inf:
                inside = point
                outside = outside if outside is None or reached < outside[0] else None
            else:
                outside = goal, np.inf
            near = side * self.offset(inside, i)
            if outside is None:
                stride = near * (depth / max(inside.depth, depth / 3) - 1)
                goal = near + min(
                    stride, _LONGEST_STRIDE * max(self._unit[i], self._scale(i, near))
                )
            elif outside[0] - near < 1e-3 * outside[0]:
                break
            else:
                share = (depth - inside.depth) / (outside[1] - inside.depth)
                goal = near + (outside[0] - near) * (
                    np.clip(share, 0.1, 0.98) if share > 0 else 0.5
                )
        return float(inside.values[i]), points

    def _scale(self, i: int, offset: float) -> float:
        return 0.0 if self.quantities.positive[i] else offset

    def _is_far(self, i: int, offset: float) -> bool:
        return not offset < (_FARTHEST if self.quantities.positive[i] else 1e6 * self._unit[i])

    def _value_at(self, i: int, offset: float) -> float:
        return float(self.quantities.value(self.quantities.level(self.top.values) + offset)[i])

    def _end(self, point: _Point, i: int, side: int) -> float:
        """The profile never falls: the interval ends at the user's bound, or is open."""
        for j, entry in enumerate(self._free):
            pushed = side * point.jacobian[i, j]
            at_upper = entry.upper is not None and pushed > 0 and point.z[j] >= self._box.upper[j]
            at_lower = entry.lower is not None and pushed < 0 and point.z[j] <= self._box.lower[j]
            if at_upper or (at_lower and entry.lower != 0):
                return float(point.values[i])
        return self._value_at(i, side * np.inf)
