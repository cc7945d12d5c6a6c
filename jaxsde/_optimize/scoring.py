"""A local maximum in a box by Fisher scoring, for likelihoods with many parameters.

A quasi-Newton search measures its curvature with one gradient for each parameter, and needs
hundreds of steps. The information matrix I is nearly that curvature, is never indefinite, and costs
only a few gradients. With it, a step is that of Levenberg and Marquardt,

    s = (I + λ·1)⁻¹·g,

where the damping λ falls while the steps rise as much as predicted, and grows when one does not.
See Nocedal and Wright (2006), Numerical Optimization, second edition, section 10.3.

A state-space model's likelihood has narrow ridges that curve, and a long step falls off their side.
So a poor step is not rejected at once. A few more heavily damped steps from its end move only in
the steep directions, which takes it back up to the ridge, and it is judged there.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsde._optimize.quasi_newton import Box, Optimum, StoppingRule

Point = Float[np.ndarray, " p"]
Curvature = Float[np.ndarray, "p p"]

# The values below are empirical choices. Coordinates are scaled so that a change of 1 is large.

_PACE_WINDOW = 6  # the steps over which `falls_short` measures the pace of a search
_FIRST_DAMPING = 300.0
_LEAST_DAMPING = 1e-6
_MOST_DAMPING = 1e16  # beyond this, the search has stalled
_DAMPING_GROWTH = 4
_DAMPING_FALL = 5
# The damping grows if a step rises by less than the first share of its prediction, and falls if it
# rises by more than the second.
_POOR_RATIO = 0.3
_GOOD_RATIO = 0.6
# Convergence is judged with no more damping than this, so that a high one cannot pass for it.
_SHORTFALL_DAMPING = 1e-2
_LONGEST_MOVE = 2.0  # of any coordinate in one step, which keeps it from leaping onto a plateau
# A poor step gets so many corrections at so many times the damping. They stop if even the last
# factor times the predicted rise would not make up for the fall.
_MOST_CORRECTIONS = 3
_CORRECTION_DAMPING = 10
_HOPE = 2
# A search has also ended if so many accepted steps together rose by less than so many tolerances.
# It is then creeping towards a limit, such as a pole of infinite speed.
_WINDOW = 10
_CREEP = 100
# Secant updates begin once a step is to gain less than so many nats for each parameter, and the
# information is computed anew after so many. An update lowers the curvature along its step to no
# less than the last share (Powell's damping).
_NEAR = 1.0
_MOST_SECANTS = 15
_LEAST_CURVATURE_SHARE = 0.2


class _Evaluation(NamedTuple):
    x: Point
    value: float  # -inf if there is none
    gradient: Point
    information: Callable[[], Curvature]
    age: int = 0  # how many secant updates that has had since it was computed


def scored_maximum(
    evaluate: Callable[[Point], tuple[float, Point, Callable[[], Curvature]]],
    start: Point,
    box: Box,
    stop: StoppingRule,
    is_hopeless: Callable[[list[float]], bool] = lambda _: False,
    uses_secants: bool = False,
) -> Optimum:
    """Maximise from `start`. The result is never lower than that.

    Its curvature is the information matrix, with any updates that `uses_secants` asks for.

    Args:
        evaluate: gives the objective and its gradient, or NaN, and a function for the information.
        is_hopeless: says from the values after each step so far whether to give up.
        uses_secants: near the maximum, give the information BFGS updates in place of computing it
            anew. That converges faster where the model is wrong for the data, and I is not the
            Hessian. On a curved ridge it converges more slowly.
    """
    n_evals = 0

    def evaluated(x: Point) -> _Evaluation:
        nonlocal n_evals
        n_evals += 1
        value, gradient, information = evaluate(x)
        is_usable = np.isfinite(value) and np.isfinite(gradient).all()
        return _Evaluation(
            x, value if is_usable else -np.inf, gradient, functools.cache(information)
        )

    def corrected(trial: _Evaluation, predicted: float) -> _Evaluation:
        for _ in range(_MOST_CORRECTIONS):
            if not -np.inf < trial.value < best.value + _POOR_RATIO * predicted:
                break
            target, rise = _step(trial, _CORRECTION_DAMPING * damping, box)
            if not trial.value + _HOPE * rise > best.value:
                break
            higher = evaluated(target)
            if not higher.value > trial.value:
                break
            trial = higher
        return trial

    best = evaluated(np.clip(start, box.lower, box.upper))
    if best.value == -np.inf:
        return Optimum.unevaluated(best.x)._replace(n_evals=np.array(n_evals))
    damping = _FIRST_DAMPING
    values = [best.value]
    while len(values) <= stop.max_steps and damping < _MOST_DAMPING:
        target, predicted = _step(best, damping, box)
        if not predicted > stop.tolerance:
            target, predicted = _step(best, min(damping, _SHORTFALL_DAMPING), box)
        if not predicted > stop.tolerance:
            break
        trial = evaluated(target)
        is_near = predicted < _NEAR * len(start) and best.age < _MOST_SECANTS
        if uses_secants and is_near and np.isfinite(trial.value):
            curvature = _updated(
                best.information(), target - best.x, best.gradient - trial.gradient
            )
            updated = functools.partial(np.asarray, curvature)
            best = best._replace(information=updated, age=best.age + 1)
            trial = trial._replace(information=updated, age=best.age)
        else:
            trial = corrected(trial, predicted)
        ratio = (trial.value - best.value) / predicted
        if ratio > 0:
            best = trial
        if ratio > _GOOD_RATIO:
            damping = max(damping / _DAMPING_FALL, _LEAST_DAMPING)
        elif ratio < _POOR_RATIO:
            damping *= _DAMPING_GROWTH
        values.append(best.value)
        if is_hopeless(values) or _is_creeping(values, stop.tolerance):
            break
    # Where steps have just failed, the model holds only as far as the present damping lets them go.
    damping = max(damping, _SHORTFALL_DAMPING) if len(values) > _WINDOW else _SHORTFALL_DAMPING
    shortfall = _step(best, damping, box)[1]
    numbers = best.value, best.gradient, best.information(), shortfall, n_evals
    return Optimum(best.x, *map(np.array, numbers))


def falls_short(values: list[float], wanted: float, n_more_steps: int) -> bool:
    """Whether a search would stay below `wanted` after so many more steps at its recent pace.

    `values` has the objective after each step so far. The answer is no until there are enough of
    them to measure a pace.
    """
    if len(values) <= _PACE_WINDOW:
        return False
    pace = (values[-1] - values[-1 - _PACE_WINDOW]) / _PACE_WINDOW
    return values[-1] + n_more_steps * pace < wanted


def _is_creeping(values: list[float], tolerance: float) -> bool:
    # A rejected step repeats the value, and shows only that the damping was too low.
    heights = sorted(set(values))
    return len(heights) > _WINDOW and heights[-1] - heights[-1 - _WINDOW] < _CREEP * tolerance


def _step(at: _Evaluation, damping: float, box: Box) -> tuple[Point, float]:
    """The end of the damped step from a point, and the rise that is predicted for it.

    A coordinate that would leave the box is put on its bound, and the others are solved for again.
    """
    from scipy.linalg import cho_factor, cho_solve

    curvature = at.information()
    if not np.isfinite(curvature).all():
        return at.x, np.nan
    is_held = box.active_bounds(at.x, at.gradient)
    target = at.x.copy()
    while damping < _MOST_DAMPING and not is_held.all():
        is_free = ~is_held
        damped = curvature[is_free][:, is_free] + damping * np.eye(is_free.sum())
        try:
            factor = cho_factor(damped, check_finite=False)
        except np.linalg.LinAlgError:  # rounding has made the curvature indefinite
            damping *= _DAMPING_GROWTH**2
            continue
        slope = at.gradient - curvature @ np.where(is_held, target - at.x, 0)
        move = cho_solve(factor, slope[is_free], check_finite=False)
        if np.abs(move).max() > _LONGEST_MOVE:
            damping *= _DAMPING_GROWTH
            continue
        target[is_free] = at.x[is_free] + move
        is_outside = (target < box.lower) | (target > box.upper)
        if not is_outside.any():
            break
        is_held = is_held | is_outside
        target = np.clip(target, box.lower, box.upper)
    step = target - at.x
    rise = float((at.gradient - curvature @ step / 2) @ step)
    if rise < 0 and damping < _MOST_DAMPING:  # the bounds have turned it downhill
        return _step(at, damping * _DAMPING_GROWTH**2, box)
    return target, rise


def _updated(curvature: Curvature, step: Point, fall: Point) -> Curvature:
    """The BFGS update for a step over which the gradient fell by `fall`. It stays semi-definite."""
    expected_fall = curvature @ step
    expected = step @ expected_fall
    if not expected > 0:
        return curvature
    if step @ fall < _LEAST_CURVATURE_SHARE * expected:
        weight = (1 - _LEAST_CURVATURE_SHARE) * expected / (expected - step @ fall)
        fall = weight * fall + (1 - weight) * expected_fall
    gained = np.outer(fall, fall / (step @ fall))
    return curvature + gained - np.outer(expected_fall, expected_fall / expected)
