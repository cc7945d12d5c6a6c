"""Profile likelihoods of parameters and derived values, and the ends of their intervals.

The profile of a quantity g is the highest log-likelihood among the points where g has a given
value. Points on it are described by two numbers:

    offset = g - ĝ, on the scale of `Quantities.transform`,
    depth  = √(2·(log L at the maximum - log L at the point)).

The depth is the root of the likelihood ratio statistic. For a Gaussian likelihood it is the
distance from the estimate in standard deviations, so a 95% interval ends at a depth of 1.96.

A derived value is not a coordinate of the search, so it cannot simply be held fixed. We use a
quadratic penalty instead, and maximise over all the coordinates z

    log L(z) - r(z)²/2,    r(z) = (offset(z) - target)/w,

where w is a small share of g's standard error. The maximum misses the target slightly, but it is a
point of the profile at the offset that it has. Each maximisation resumes from an earlier point,
with its gradient and curvature, so it takes only a few evaluations.

The offset in r is first linearised at that earlier point. The optimiser can escape such a penalty
along a direction in which the likelihood is flat. It then misses its target by far, and from there
on the penalty is exact: it evaluates the quantity itself, which costs more.

The search box has the user's bounds, which may close an interval, and default limits, which say
nothing about the data. Where a profile falls only because of a default limit, that side is open.

The work on one side of one profile is a `Walk`, a generator of the maximisations that it needs.
`Profiler.run` advances all walks together, so that their evaluations can share the cores.
`intervals.py` and `function_intervals.py` use a `Profiler` to find ends. The public `profile`
returns a whole curve, and `_reports/plots/panels.py` gets several from `profiles`.
"""

import copy
import dataclasses
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxsde._core.likelihood import LENIENT
from jaxsde._errors import InputError
from jaxsde._estimate.coordinates.space import EntryIndex
from jaxsde._estimate.problem import MAX_STEPS, TOLERANCE
from jaxsde._estimate.result import FitResult, internals_of, require_estimate
from jaxsde._models.entries import free_entries
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.printing import record_text
from jaxsde._numerics.progress import progress_bar
from jaxsde._optimize.quasi_newton import Optimum, StoppingRule, principal_axes, resumed_maxima
from jaxsde._trust.quantities import Quantities

T = TypeVar("T")

# The constants below are empirical. Most trade evaluations of the likelihood against the accuracy
# of an interval's end. A "width" is a quantity's standard error on the transformed scale, capped.

# The penalty, and the maximisation under it.
_PENALTY_WIDTH = 0.05  # w, in widths
_ALLOWED_MISS = 0.3  # the share of its stride by which a linearised move may miss its target
_STOP = StoppingRule(max_steps=100, tolerance=1e-5, trusted_steps=12)
# Past a slack of LENIENT the covariance filter gives no value, which would look like a fall of the
# profile. So a more precise filter takes over well before that.
_PRECISION_SLACK = LENIENT / 30
_PRECISION_DEPTH = 4  # deeper points lie outside the usual intervals, and are not checked

# The search for the end of an interval.
_DEPTH_TOLERANCE = 0.02  # how near to the wanted depth a point must lie to be the end
_TARGET_TOLERANCE = 0.05  # and how near to its target, as a share of that offset
# Short of this share of the wanted depth, a point only has to show that the end lies further out.
_SHALLOW = 0.8
_MAX_POINTS = 40  # on one side
_LONGEST_STRIDE = 3.0  # in e-folds
_MAX_GROWTH = 3  # the most by which one extrapolation multiplies the offset
_MIN_PROGRESS = 1e-3  # the share of its stride that a move must cover to count as an advance
_END_TOLERANCE = 1e-3  # in widths: two offsets this close are the same end
# An interpolated target is kept within these shares of the bracket, so that the bracket shrinks.
_MIN_BRACKET_SHARE = 0.1
_MAX_BRACKET_SHARE = 0.98
# A side is open if the profile has not fallen at this offset: in e-folds for a positive quantity,
# and for any other in units of what a unit step of the coordinates changes it by.
_FARTHEST_LOG = 60
_FARTHEST_LINEAR = 1e6

# Default limits of the search.
_MAX_LIMIT_COST = 0.1  # in nats: the most that they may cost a point before it counts as forced
_LIMIT_WIDENING = 7.0  # in e-folds, about a factor of 1,000: how far they move for a second look
# A coordinate at a limit holds a quantity back if its derivative is this share of the largest.
_RELEVANT_DERIVATIVE = 0.1

# The curve that `profile` returns.
_CURVE_DEPTH = 3.0  # how deep it goes
_MAX_CURVE_DEPTH = 3.5  # a point that overshot beyond this does not set its range
_CURVE_POINTS = 13  # on each side, counting the maximum


@dataclasses.dataclass(frozen=True)
class Profile:
    """The highest log-likelihood at each value of one quantity.

    It includes any log prior, and is the restricted one after `REML`.
    """

    values: Float[np.ndarray, " n"]
    log_likelihood: Float[np.ndarray, " n"]

    def __repr__(self) -> str:
        return record_text(self)


class ProfilePoint(NamedTuple):
    """A point of a profile.

    Attributes:
        optimum: its coordinates, with the value, gradient and curvature there of the
            log-likelihood itself, without the penalty.
        values, jacobian: all the quantities there, and their derivatives in the coordinates.
        depth: √(2 × the fall of the log-likelihood from its maximum).
        is_forced: whether a default limit of the search makes it deeper than it would be.
    """

    optimum: Optimum
    values: Float[np.ndarray, " q"]
    jacobian: Float[np.ndarray, "q p"]
    depth: float
    is_forced: bool = False


class _Move(NamedTuple):
    """A request for the point of the profile of quantity `i` at `offset`, starting from `point`.

    Attributes:
        shallow: a point of less than this depth need only be maximised roughly.
        is_exact: whether the penalty is on the quantity itself, and not on its linearisation.
    """

    point: ProfilePoint
    i: int
    offset: float
    shallow: float = 0.0
    is_exact: bool = False


# A generator that yields each move that it wants, is sent the point that the move reached, and
# returns a T.
Walk = Generator[_Move, ProfilePoint, T]


@prefers_cpu
def profile(result: FitResult, name: str, *, progress: bool = False) -> Profile:
    """The profile of a free parameter or a derived value, out to three standard deviations.

    Examples:
        >>> result = jaxsde.fit(jaxsde.OU(), jaxsde.load_dataset("nile"))
        >>> curve = jaxsde.profile(result, "rate")
        >>> print(f"{curve.log_likelihood.max():.1f}")  # its top is the fit's
        -637.0
    """
    return profiles(result, [name], progress)[0]


def profiles(result: FitResult, names: Sequence[str], progress: bool = False) -> list[Profile]:
    """`profile` for several quantities, which are computed together."""
    require_estimate(result)
    if result.objective is not None:
        raise InputError("A fit to an objective of your own has no likelihood profile.")
    profiler = Profiler(result, Quantities(result))
    known = profiler.quantities.names
    unknown = [name for name in names if name not in known]
    if unknown:
        raise InputError(f"This fit has no {unknown[0]!r}: choose from {', '.join(known)}.")

    def one_side(i: int, side: int) -> Walk[list[ProfilePoint]]:
        """Find how far the curve extends on this side, then fill that range evenly."""
        _, coarse = yield from profiler.walk(i, side, _CURVE_DEPTH)
        shown = [p for p in coarse if p.depth < _MAX_CURVE_DEPTH and not p.is_forced]
        extent = max((abs(profiler.offset(p, i)) for p in shown), default=0)
        points = [profiler.maximum]
        if not 0 < extent < np.inf:
            return points
        for offset in np.linspace(0, side * extent, _CURVE_POINTS)[1:]:
            move = _Move(points[-1], i, offset, is_exact=profiler.always_exact)
            points.append((yield from profiler.reach(move))[0])
        return points

    def curve(i: int, points: list[ProfilePoint]) -> Profile:
        points = [p for p in points if np.isfinite(p.values[i] + p.depth)]
        points.sort(key=lambda p: p.values[i])
        heights = [profiler.height - point.depth**2 / 2 for point in points]
        return Profile(np.array([point.values[i] for point in points]), np.array(heights))

    chosen = list(map(known.index, names))
    sides = profiler.run([one_side(i, side) for i in chosen for side in (-1, 1)], progress)
    # Both sides begin with the maximum, which is kept once.
    return [curve(i, sides[2 * k] + sides[2 * k + 1][1:]) for k, i in enumerate(chosen)]


class Profiler:
    """Follows the profiles of one fit. A `side` is -1 below the estimate and 1 above it.

    Attributes:
        maximum: the point of depth 0, from which every profile starts.
        height: the log-likelihood there, with any log prior.
        always_exact: whether every move takes the exact penalty. It does for a nonlinear model,
            beside whose likelihood the penalty costs nothing.
    """

    def __init__(self, result: FitResult, quantities: Quantities) -> None:
        self.quantities = quantities
        self._objective = quantities.objective
        with np.errstate(all="ignore"):
            optimum = self._objective.maximise(quantities.z, StoppingRule(MAX_STEPS, TOLERANCE))
        self.height = float(optimum.value)
        self._is_noisy = internals_of(result).is_fitted
        [values], [jacobian] = quantities.at(optimum.x[None])
        self.maximum = ProfilePoint(optimum, values, jacobian, 0.0)
        self.always_exact = self._objective.spec.is_direct
        # A large change of each quantity: one e-fold if it is positive, and otherwise what a unit
        # step in every coordinate does to it.
        unit = np.where(quantities.positive, 1, np.abs(self.maximum.jacobian).sum(axis=1))
        self._width = np.minimum(quantities.widths, unit / 2)
        self._farthest = unit * np.where(quantities.positive, _FARTHEST_LOG, _FARTHEST_LINEAR)
        space = self._objective.space
        entries = free_entries(result.free).values()
        self._box = space.box
        is_correlation = EntryIndex.of(space.free).is_correlation
        self._has_upper = is_correlation | [e.upper is not None for e in entries]
        self._has_lower = is_correlation | [e.lower is not None and e.lower != 0 for e in entries]
        # Which limits are only defaults: a row for the lower ones, and a row for the upper ones.
        # A limit of 0 belongs to the parameter. A limit that holds back the fit itself is part of
        # the model that was fitted, and the fit's status says so.
        self._is_default = ~np.array([self._has_lower | (space.limits[0] == 0), self._has_upper])
        if self._cost_of_default_limits(optimum) > _MAX_LIMIT_COST:
            self._is_default &= ~self._box.active_bounds(optimum.x, optimum.gradient)

    def run(self, walks: Sequence[Walk[T]], progress: bool) -> list[T]:
        """The result of each walk. Each round makes the next move of all unfinished walks."""
        results: dict[int, T] = {}
        replies: dict[int, Any] = dict.fromkeys(range(len(walks)))
        with (
            progress_bar(progress, "Profiling", len(walks), "side") as tick,
            np.errstate(all="ignore"),
        ):
            while True:
                moves = {}
                for k, point in replies.items():
                    try:
                        moves[k] = walks[k].send(point)
                    except StopIteration as ended:
                        results[k] = ended.value
                if not moves:
                    return [results[k] for k in range(len(walks))]
                reached = self._make_moves(list(moves.values()), lambda _: tick(len(results)))
                replies = dict(zip(moves, reached, strict=True))

    def ends(
        self, sides: Sequence[tuple[int, int, float]], progress: bool
    ) -> list[tuple[float, list[ProfilePoint]]]:
        """The result of `walk` for each (quantity, side, depth): the end, and the path to it.

        A default limit may hide a ridge of the likelihood, or may only bring a true end nearer.
        To tell which, a walk that such a limit forced down is continued within wider limits.
        """
        results = self.run([self.walk(*side) for side in sides], progress)
        forced = [
            k
            for k, (_, path) in enumerate(results)
            if path
            and path[-1].is_forced
            and path[-1].depth > sides[k][2] - _DEPTH_TOLERANCE
            and not self._limits_reached(path[-1], *sides[k][:2])["default"]
        ]
        # A noisy likelihood is profiled on a surface fitted near its maximum, which knows nothing
        # of what lies so far out.
        if forced and not self._is_noisy:
            wider = self._with_wider_limits()
            walks = wider.run([wider.walk(*sides[k], results[k][1]) for k in forced], progress)
            for k, (end, path) in zip(forced, walks, strict=True):
                # So far from the data's scales, anything but a clean crossing may be round-off.
                if abs(path[-1].depth - sides[k][2]) < _DEPTH_TOLERANCE:
                    results[k] = end, results[k][1]
        return results

    def end_from_leader(
        self, i: int, leader: int, end: float, path: list[ProfilePoint]
    ) -> tuple[int, float] | None:
        """The side and the end of quantity `i` that go with this `end` of `leader`'s interval.

        A monotonic function of `leader` has the image of its interval, and needs no walk of its
        own. The result is None if `i` is not such a function all along `path`, or if `end` is
        too far from the path to be reached by one Newton step.
        """
        points = [self.maximum, *path]
        gradients = np.array([point.jacobian[[i, leader]] for point in points])
        moves_alike = (gradients != 0) == (self.maximum.jacobian[leader] != 0)
        signs = np.sign(gradients.sum(axis=2).prod(axis=1))
        if not (path and moves_alike.all() and (signs == signs[0]).all()):
            return None
        leaders_side = int(np.sign(self.offset(path[0], leader)))
        side = int(signs[0]) * leaders_side
        if end == self._value_at(leader, leaders_side * np.inf):
            return side, self._value_at(i, side * np.inf)

        # The end lies a short step from the nearest point, unless wider limits have moved it.
        nearest = min(points, key=lambda point: abs(point.values[leader] - end))
        is_leader = np.arange(len(self._width)) == leader
        transformed = self.quantities.transform(np.where(is_leader, end, 1))
        step = transformed[leader] - self.quantities.transform(nearest.values)[leader]
        scaling = self.quantities.transform_derivative(nearest.values)
        derivative = nearest.jacobian.sum(axis=1) * scaling
        z = nearest.optimum.x + (nearest.jacobian[leader] != 0) * step / derivative[leader]
        [values], _ = self.quantities.at(np.clip(z, self._box.lower, self._box.upper)[None])
        miss = self.quantities.transform(values)[leader] - transformed[leader]
        has_arrived = abs(miss) <= _END_TOLERANCE * self._width[leader]
        return (side, float(values[i])) if has_arrived else None

    def _with_wider_limits(self) -> "Profiler":
        """A copy in which the default limits of the positive coordinates lie further out."""
        space = self._objective.space
        wider = copy.copy(self)
        widening = np.where(self._is_default & space.axes.positive, _LIMIT_WIDENING, 0)
        box = self._box._replace(
            lower=self._box.lower - widening[0], upper=self._box.upper + widening[1]
        )
        limits = space.limits[0] * np.exp(-widening[0]), space.limits[1] * np.exp(widening[1])
        space = dataclasses.replace(space, box=box, limits=limits)
        wider._objective = self._objective.on(
            dataclasses.replace(self._objective.traced, space=space)
        )
        wider._box = box
        wider.quantities = copy.copy(self.quantities)
        wider.quantities.objective = wider._objective
        return wider

    def offset(self, point: ProfilePoint, i: int) -> float:
        """How far quantity `i` lies from its estimate at `point`, on the transformed scale."""
        return float(
            self.quantities.transform(point.values)[i]
            - self.quantities.transform(self.maximum.values)[i]
        )

    def _make_moves(self, moves: list[_Move], tick: Callable[[int], None]) -> list[ProfilePoint]:
        """Maximise the penalised log-likelihood of all the moves together, one in each lane."""
        directions, targets = map(np.array, zip(*map(self._linear_penalty, moves), strict=True))
        is_exact = np.array([move.is_exact for move in moves])
        all_lanes = np.arange(len(moves))

        def residuals(
            z: Float[np.ndarray, "k p"], lanes: Int[np.ndarray, " k"]
        ) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k p"]]:
            """The penalty's residual r at each point, for its lane's move, and r's gradient."""
            direction = directions[lanes]
            residual = (direction * z).sum(axis=1) - targets[lanes]
            exact = np.flatnonzero(is_exact[lanes])
            if len(exact):
                for k, values, jacobian in zip(exact, *self.quantities.at(z[exact]), strict=True):
                    move = moves[lanes[k]]
                    current = move.point._replace(values=values, jacobian=jacobian)
                    direction[k] = self._linear_penalty(move._replace(point=current))[0]
                    excess = self.offset(current, move.i) - move.offset
                    residual[k] = excess / (_PENALTY_WIDTH * self._width[move.i])
            return residual, direction

        def penalised(
            z: Float[np.ndarray, "k p"], lanes: Int[np.ndarray, " k"]
        ) -> tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k p"]]:
            value, gradient = self._objective.value_and_gradient(z)
            residual, direction = residuals(z, lanes)
            return value - residual**2 / 2, gradient - residual[:, None] * direction

        def with_penalty(optima: Optimum, sign: int) -> Optimum:
            """Apply the penalty (`sign` 1) or remove it (-1), with Gauss–Newton curvature."""
            residual, direction = residuals(optima.x, all_lanes)
            return optima._replace(
                value=optima.value - sign * residual**2 / 2,
                gradient=optima.gradient - sign * residual[:, None] * direction,
                curvature=optima.curvature + sign * direction[:, :, None] * direction[:, None],
            )

        starts = Optimum(*map(np.array, zip(*(move.point.optimum for move in moves), strict=True)))
        rough_above = np.array(
            [self.height - m.shallow**2 / 2 if m.shallow else np.inf for m in moves]
        )
        constrained = resumed_maxima(
            penalised, with_penalty(starts, 1), self._box, _STOP, rough_above, tick
        )
        optima = with_penalty(constrained, -1)
        depths = np.sqrt(2 * np.maximum(self.height - optima.value, 0))
        to_check = optima.x[depths < _PRECISION_DEPTH]
        if len(to_check) and self._objective.has_lost_precision(to_check, _PRECISION_SLACK).any():
            self._objective = self._objective.more_precise()
            return self._make_moves(moves, tick)
        forced = [
            self._cost_of_default_limits(Optimum(*fields)) > _MAX_LIMIT_COST
            for fields in zip(*constrained, strict=True)
        ]
        per_move = map(Optimum, *optima)
        return list(
            map(ProfilePoint, per_move, *self.quantities.at(optima.x), depths.tolist(), forced)
        )

    def _cost_of_default_limits(self, optimum: Optimum) -> float:
        """The nats that a stride past the default limits would gain, by the local quadratic model.

        It is about 0 where such a limit stands for 0 or infinity, as the likelihood is flat there.
        """
        is_held = self._box.active_bounds(optimum.x, optimum.gradient)
        is_released = is_held & np.where(optimum.x <= self._box.lower, *self._is_default)
        if not is_released.any():
            return 0.0
        is_moving = is_released | ~is_held
        curvature, axes = principal_axes(optimum.curvature[np.ix_(is_moving, is_moving)])
        gradient = np.abs(np.where(is_released, optimum.gradient, 0)[is_moving] @ axes)
        curvature = np.abs(curvature)
        # Newton's step along each principal axis, but no longer than the longest stride.
        damped = np.maximum(curvature, gradient / _LONGEST_STRIDE)
        step = gradient / np.maximum(damped, np.finfo(float).tiny)
        return float((gradient * step - curvature * step**2 / 2).sum())

    def _linear_penalty(self, move: _Move) -> tuple[Float[np.ndarray, " p"], float]:
        """The a and b of the penalty's residual r(z) = a·z - b, linearised at the move's start."""
        point, i, offset = move[:3]
        gradient = point.jacobian[i] * self.quantities.transform_derivative(point.values)[i]
        width = _PENALTY_WIDTH * self._width[i]
        target = gradient @ point.optimum.x + offset - self.offset(point, i)
        return gradient / width, target / width

    def reach(self, move: _Move) -> Walk[tuple[ProfilePoint, bool]]:
        """Make a move, and repeat it with the exact penalty if it has missed its target.

        A move that a limit has held back is not repeated.

        Returns:
            The point that was reached, and whether that took the exact penalty.
        """
        point = yield move
        start = self.offset(move.point, move.i)
        allowed = _ALLOWED_MISS * abs(move.offset - start) + _PENALTY_WIDTH * self._width[move.i]
        has_missed = abs(self.offset(point, move.i) - move.offset) > allowed
        is_held_back = any(self._limits_reached(point, move.i, np.sign(move.offset)).values())
        if move.is_exact or is_held_back or not has_missed:
            return point, move.is_exact
        return (yield move._replace(is_exact=True)), True

    def walk(
        self, i: int, side: int, depth: float, known: Sequence[ProfilePoint] = ()
    ) -> Walk[tuple[float, list[ProfilePoint]]]:
        """Find where the profile of quantity `i` falls to `depth` on one side.

        The depth is nearly linear in the offset. So the walk extrapolates outwards until a point
        lies too deep, and then narrows that bracket by linear interpolation. It starts from the
        farthest of the `known` points that lies well inside the interval.

        Returns:
            The end of the interval, and the points that were visited. If the side is open, the
            end is that of the quantity's range: 0 or infinite.
        """
        usable = [self.maximum, *(point for point in known if point.depth < _SHALLOW * depth)]
        inside = max(usable, key=lambda point: side * self.offset(point, i))
        # The end lies between the distances `near`, of the point `inside`, and `far`, which was the
        # target of the point `outside`. Until there is such a point, `far` is inf.
        near = side * self.offset(inside, i)
        target = near + depth * self._width[i]
        far = np.inf
        far_depth = np.inf
        outside = inside
        is_exact = self.always_exact
        points = []
        for _ in range(_MAX_POINTS if self._width[i] > 0 else 0):
            move = _Move(inside, i, side * target, _SHALLOW * depth, is_exact)
            point, is_exact = yield from self.reach(move)
            points.append(point)
            reached = side * self.offset(point, i)
            limits = self._limits_reached(point, i, side)
            # The side is open if the quantity can go no further and the profile has not fallen.
            if point.depth < depth + _DEPTH_TOLERANCE and (
                limits["default"] or not reached < self._farthest[i]
            ):
                return self._value_at(i, side * np.inf), points
            is_at_depth = abs(point.depth - depth) < _DEPTH_TOLERANCE
            if is_at_depth and abs(reached - target) < _TARGET_TOLERANCE * target:
                end = np.inf if point.is_forced else reached * depth / point.depth
                return self._value_at(i, side * end), points
            if point.depth < depth and reached - near > _MIN_PROGRESS * (target - near):
                inside = point
                near = reached
                far = far if reached < far else np.inf
            elif point.depth < depth and limits["user"]:
                return float(point.values[i]), points
            else:
                far = target
                far_depth = point.depth
                outside = point
            # It is open too if default limits force both ends of the bracket down.
            if far < np.inf and inside.is_forced and outside.is_forced:
                return self._value_at(i, side * np.inf), [*points, outside]
            if far == np.inf:
                stride = near * (depth / max(inside.depth, depth / _MAX_GROWTH) - 1)
                target = near + (
                    min(stride, _LONGEST_STRIDE) if self.quantities.positive[i] else stride
                )
            elif far - near < _END_TOLERANCE * self._width[i]:
                break
            else:
                share = (
                    (depth - inside.depth) / (far_depth - inside.depth) if far_depth > depth else 0
                )
                # Bisect where the depths give nothing to interpolate.
                step = np.clip(share, _MIN_BRACKET_SHARE, _MAX_BRACKET_SHARE) if share > 0 else 0.5
                target = near + (far - near) * step
        if points and points[-1].is_forced:
            return self._value_at(i, side * np.inf), points
        return float(inside.values[i]), points

    def _value_at(self, i: int, offset: float) -> float:
        """The value of quantity `i` at this offset from its estimate."""
        transformed = self.quantities.transform(self.maximum.values) + offset
        return float(self.quantities.untransform(transformed)[i])

    def _limits_reached(self, point: ProfilePoint, i: int, side: float) -> dict[str, bool]:
        """Which kinds of limit keep quantity `i` from moving further to this side.

        The keys are "user", for a bound of the model, and "default", for a limit of the search.
        """
        gradient = side * point.jacobian[i] * self.quantities.transform_derivative(point.values)[i]
        matters = np.abs(gradient) > _RELEVANT_DERIVATIVE * np.abs(gradient).max()
        at_upper = matters & (gradient > 0) & (point.optimum.x >= self._box.upper)
        at_lower = matters & (gradient < 0) & (point.optimum.x <= self._box.lower)
        at_user_bound = at_upper & self._has_upper | at_lower & self._has_lower
        return {
            "user": at_user_bound.any(),
            "default": ((at_upper | at_lower) & ~at_user_bound).any(),
        }
