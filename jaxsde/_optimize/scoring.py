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

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxsde._optimize.quasi_newton import Box, Optimum, StoppingRule

Point = Float[np.ndarray, " p"]
Curvature = Float[np.ndarray, "p p"]

# The values below are empirical choices. Coordinates are scaled so that a change of 1 is large.

_FIRST_DAMPING = 1.0
_LEAST_DAMPING = 1e-6
_MOST_DAMPING = 1e16  # beyond this, the search has stalled
_DAMPING_GROWTH = 4
_DAMPING_FALL = 5
# The shortfall is predicted with this damping, so that a high one cannot pass for convergence.
_SHORTFALL_DAMPING = 1e-2
_LONGEST_MOVE = 2.0  # of any coordinate in one step, which keeps it from leaping onto a plateau
# The information is computed anew after so many steps, or after a step that rose by less than this
# share of its prediction.
_STEPS_PER_INFORMATION = 3
_POOR_RATIO = 0.3
_GOOD_RATIO = 0.6
_N_SECANTS = 10
# A secant may lower the curvature along its step to this share, and no further (Powell's damping).
_LEAST_CURVATURE_SHARE = 0.2
# A search has also ended if so many steps together rose by less than so many tolerances. It is then
# creeping towards a limit, such as a pole of infinite speed.
_WINDOW = 10
_CREEP = 30


def scored_maximum(
    evaluate: Callable[[Point], tuple[float, Point]],
    information: Callable[[Point], Curvature],
    start: Point,
    box: Box,
    stop: StoppingRule,
    is_hopeless: Callable[[list[float]], bool] = lambda _: False,
) -> Optimum:
    """Maximise from `start`. The result is never lower, and its curvature is only a rough one.

    Args:
        evaluate: gives the objective and its gradient, or NaN.
        is_hopeless: says from the values so far whether to give up.
    """
    x = np.clip(start, box.lower, box.upper)
    value, gradient = evaluate(x)
    if not (np.isfinite(value) and np.isfinite(gradient).all()):
        return Optimum.unevaluated(x)._replace(n_evals=np.array(1))
    curvature = information(x)
    secants: list[tuple[Point, Point]] = []
    values = [value]
    damping = _FIRST_DAMPING
    age = 0  # the steps since the information was computed
    n_evals = 1

    def predicted_rise(damping: float) -> tuple[float, Point]:
        step = _step(curvature, gradient, damping, box.lower - x, box.upper - x)
        return float((gradient - curvature @ step / 2) @ step), step

    while n_evals <= stop.max_steps and damping < _MOST_DAMPING:
        predicted, step = predicted_rise(damping)
        if not predicted > stop.tolerance:
            predicted, step = predicted_rise(min(damping, _SHORTFALL_DAMPING))
            if not predicted > stop.tolerance and not age:
                break
        trial = np.clip(x + step, box.lower, box.upper)
        trial = np.where(step == box.lower - x, box.lower, np.where(step == box.upper - x, box.upper, trial))
        new_value, new_gradient = evaluate(trial)
        n_evals += 1
        is_usable = np.isfinite(new_value) and np.isfinite(new_gradient).all()
        ratio = (new_value - value) / predicted if is_usable and predicted > 0 else -np.inf
        if ratio > 0:
            secants = [*secants, (step, gradient - new_gradient)][-_N_SECANTS:]
            curvature = _updated(curvature, *secants[-1])
            x = trial
            value = new_value
            gradient = new_gradient
            age += 1
        values.append(value)
        is_creeping = len(values) > _WINDOW and 0 < value - values[-_WINDOW - 1] < _CREEP * stop.tolerance
        if is_creeping or is_hopeless(values):
            break
        if ratio > _GOOD_RATIO:
            damping = max(damping / _DAMPING_FALL, _LEAST_DAMPING)
        elif ratio < _POOR_RATIO:
            damping = max(damping * _DAMPING_GROWTH, _damping_to_halve(curvature, step, ratio, damping))
        if age >= _STEPS_PER_INFORMATION or (age and (ratio < _POOR_RATIO or predicted < stop.tolerance)):
            if not ratio > 0:
                secants = []
            curvature = information(x)
            for secant in secants:
                curvature = _updated(curvature, *secant)
            age = 0
    shortfall = predicted_rise(max(damping, _SHORTFALL_DAMPING))[0]
    return Optimum(x, np.array(value), gradient, curvature, np.array(shortfall), np.array(n_evals))


def _damping_to_halve(curvature, step, ratio, damping):
    return 0.0


def _step(
    curvature: Curvature, gradient: Point, damping: float, down: Point, up: Point
) -> Point:
    """The damped step that moves each coordinate by no less than `down` and no more than `up`.

    A coordinate that would leave the box is put on its bound, and the others are solved for again.
    """
    from scipy.linalg import cho_factor, cho_solve

    is_held = ((down == 0) & (gradient <= 0)) | ((up == 0) & (gradient >= 0))
    step = np.zeros(len(gradient))
    while damping < _MOST_DAMPING and not is_held.all():
        is_free = ~is_held
        damped = curvature[is_free][:, is_free] + damping * np.eye(is_free.sum())
        try:
            factor = cho_factor(damped, check_finite=False)
        except np.linalg.LinAlgError:  # rounding has made the curvature indefinite
            damping *= _DAMPING_GROWTH**2
            continue
        slope = gradient[is_free] - curvature[is_free][:, is_held] @ step[is_held]
        step[is_free] = cho_solve(factor, slope, check_finite=False)
        if np.abs(step[is_free]).max() > _LONGEST_MOVE:
            damping *= _DAMPING_GROWTH
            continue
        is_outside = (step < down) | (step > up)
        if not is_outside.any():
            break
        is_held |= is_outside
        step = np.clip(step, down, up)
    return step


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
    return curvature + np.outer(fall, fall / measured) - np.outer(expected_fall, expected_fall / expected)
