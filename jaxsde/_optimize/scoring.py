"""A local maximum in a box by Fisher scoring, for likelihoods with many parameters.

A quasi-Newton search measures its curvature with one gradient for each parameter, and needs
hundreds of steps. The information matrix I is nearly that curvature, is never indefinite, and costs
about as much as ten gradients. With it, a step is Levenberg and Marquardt's,

    s = (B + λ·1)⁻¹·g,

where the damping λ falls while the steps rise as much as predicted, and grows when one does not.

Where the model is wrong for the data, I differs from the Hessian, and steps with B = I converge
only linearly. So B is I with the BFGS updates of the last few steps, which also lets one I serve
for several of them. See Nocedal and Wright (2006), Numerical Optimization, second edition, sections
10.3 and 6.1.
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

_FIRST_DAMPING = 300.0
_LEAST_DAMPING = 1e-6
_MOST_DAMPING = 1e16  # beyond this, the search has stalled
_DAMPING_GROWTH = 4
_DAMPING_FALL = 5
# The shortfall is predicted with this damping, so that a high one cannot pass for convergence.
_SHORTFALL_DAMPING = 1e-2
_LONGEST_MOVE = 2.0  # of any coordinate in one step, which keeps it from leaping onto a plateau
# The information is computed anew after so many steps, or after a step that rose by less than this
# share of its prediction.
_STEPS_PER_INFORMATION = 1
_POOR_RATIO = 0.3
_GOOD_RATIO = 0.6
_N_SECANTS = 10
# A secant may lower the curvature along its step to this share, and no further (Powell's damping).
_LEAST_CURVATURE_SHARE = 0.2
# A search has also ended if so many steps together rose by less than so many tolerances. It is then
# creeping towards a limit, such as a pole of infinite speed.
_WINDOW = 10
_CREEP = 100


_MOST_CORRECTIONS = 3
_CORRECTION_DAMPING = 10
_HOPE = 2
_BFGS = True


class _Evaluation(NamedTuple):
    x: Point
    value: float  # -inf if there is none
    gradient: Point
    information: Callable[[], Curvature]


def scored_maximum(
    evaluate: Callable[[Point], tuple[float, Point, Callable[[], Curvature]]],
    start: Point,
    box: Box,
    stop: StoppingRule,
    is_hopeless: Callable[[list[float]], bool] = lambda _: False,
) -> Optimum:
    """Maximise from `start`. The result is never lower, and its curvature is only a rough one.

    Args:
        evaluate: gives the objective and its gradient, or NaN, and a function for the information.
        is_hopeless: says from the values so far whether to give up.
    """
    n_evals = 0

    def evaluated(x: Point) -> _Evaluation:
        nonlocal n_evals
        n_evals += 1
        value, gradient, information = evaluate(x)
        is_usable = np.isfinite(value) and np.isfinite(gradient).all()
        return _Evaluation(
            x, float(value) if is_usable else -np.inf, gradient, functools.cache(information)
        )

    best = evaluated(np.clip(start, box.lower, box.upper))
    if best.value == -np.inf:
        return Optimum.unevaluated(best.x)._replace(n_evals=np.array(1))
    curvature = best.information()
    age = 0  # the steps since the information was computed
    damping = _FIRST_DAMPING
    values = [best.value]
    for _ in range(stop.max_steps):
        target, predicted = _step(best, curvature, damping, box)
        if not predicted > stop.tolerance:
            target, predicted = _step(best, curvature, min(damping, _SHORTFALL_DAMPING), box)
        if not predicted > stop.tolerance:
            break
        trial = first_trial = evaluated(target)
        for _ in range(_MOST_CORRECTIONS):
            if not -np.inf < trial.value < best.value + _POOR_RATIO * predicted:
                break
            target, gain = _step(trial, trial.information(), _CORRECTION_DAMPING * damping, box)
            if trial.value + _HOPE * gain < best.value:
                break
            corrected = evaluated(target)
            if not corrected.value > trial.value:
                break
            trial = corrected
        ratio = (trial.value - best.value) / predicted
        if ratio > 0:
            if _BFGS:
                curvature = _updated(curvature, trial.x - best.x, best.gradient - trial.gradient)
            best = trial
            age += 1
        values.append(best.value)
        rise = best.value - values[max(len(values) - _WINDOW - 1, 0)]
        if is_hopeless(values) or (len(values) > _WINDOW and 0 < rise < _CREEP * stop.tolerance):
            break
        if ratio > _GOOD_RATIO:
            damping = max(damping / _DAMPING_FALL, _LEAST_DAMPING)
        elif ratio < _POOR_RATIO:
            damping *= _DAMPING_GROWTH
        if damping > _MOST_DAMPING:
            break
        if age >= _STEPS_PER_INFORMATION or (
            age and (trial is not first_trial or ratio < _POOR_RATIO)
        ):
            curvature = best.information()
            age = 0
    shortfall = _step(best, curvature, max(damping, _SHORTFALL_DAMPING), box)[1]
    numbers = best.value, best.gradient, curvature, shortfall, n_evals
    return Optimum(best.x, *map(np.array, numbers))


def _step(at: _Evaluation, curvature: Curvature, damping: float, box: Box) -> tuple[Point, float]:
    """The end of the damped step from a point, and the rise that is predicted for it.

    A coordinate that would leave the box is put on its bound, and the others are solved for again.
    """
    from scipy.linalg import cho_factor, cho_solve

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
    return target, float((at.gradient - curvature @ step / 2) @ step)


def _updated(curvature: Curvature, step: Point, fall: Point) -> Curvature:
    """The BFGS update for a step over which the gradient fell by `fall`. It stays semi-definite."""
    expected_fall = curvature @ step
    expected = step @ expected_fall
    measured = step @ fall
    if not expected > 0:
        return curvature
    if measured < _LEAST_CURVATURE_SHARE * expected:
        weight = (1 - _LEAST_CURVATURE_SHARE) * expected / (expected - measured)
        fall = weight * fall + (1 - weight) * expected_fall
        measured = step @ fall
    return (
        curvature
        + np.outer(fall, fall / measured)
        - np.outer(expected_fall, expected_fall / expected)
    )
