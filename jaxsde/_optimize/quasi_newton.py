"""A local maximum in a box, by a trust-region quasi-Newton method.

Around the best point x so far, with gradient g, the objective is modelled as

    f(x + s) ≈ f(x) + gᵀs - sᵀBs/2,

where the curvature B estimates minus the Hessian. After each trial step s, B takes the symmetric
rank-one (SR1) update, which lets it be indefinite:

    r = g(x) - g(x + s) - Bs,        B ← B + r·rᵀ/(rᵀs).

The trust radius Δ grows or shrinks with the ratio of the actual to the predicted rise. For SR1 and
trust regions see Nocedal and Wright (2006), Numerical Optimization, second edition.

We depart from the textbook in three ways.

- The trust region is a box along the eigenvectors of B. Along one with eigenvalue λ and slope γ,
  the step is γ/max(|λ|, |γ|/Δ). That goes uphill whatever the sign of λ, and needs no inner
  iteration. A coordinate on a bound is held there while its gradient points outwards.
- B is measured by differences of the exact gradient, with one probe along each coordinate, at the
  start and whenever the search seems to have ended. So a reported maximum has been verified, and
  its Hessian comes with it for the error bars, unless the `StoppingRule` waives that last check.
- The method is a state machine: `_advance` takes one evaluation, be it of a start, a step or a
  probe, and says where to make the next. It serves two loops. `local_maximum` is traced, and calls
  the objective in one place, which is then compiled once. `local_maxima` runs on the host in NumPy,
  with independent searches (lanes) along a leading axis. So does `resumed_maxima`, which starts
  from a known curvature and does not measure it first.

A fit's objectives call it (`traced.py` and `host.py` in `_estimate/objective/`), and so do
`_trust/profiles.py`, EM's M-step (`_estimate/methods/em_steps.py`) and the polish of `maximize`.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int, Shaped

from jaxsde._numerics import lapack
from jaxsde._numerics.host import AnyArray

Vector = Float[AnyArray, "*lanes p"]
ScalarFunction = Callable[[Float[AnyArray, " p"]], Float[AnyArray, ""]]
# The objective's values and gradients at some points.
_Evaluations = tuple[Float[np.ndarray, " k"], Float[np.ndarray, "k p"]]
# It takes k points, and the index of the lane to which each belongs.
Evaluate = Callable[[Float[np.ndarray, "k p"], Int[np.ndarray, " k"]], _Evaluations]

# The exact values below are empirical choices.

# Coordinates are scaled so that 1 is a large change, which makes it the natural first radius. The
# cap keeps one step from leaping onto a plateau, and below the floor the search has stalled.
_FIRST_RADIUS = 1.0
_LARGEST_RADIUS = 4.0
_SMALLEST_RADIUS = 1e-9
# A stalled search that measures its curvature anew needs room to move again, but not much.
_RESTART_RADIUS = _FIRST_RADIUS / 16
# The radius shrinks if the actual rise is less than the first share of the predicted one, and may
# grow if it is more than the second. In between the model is good enough to leave it alone.
_POOR_RATIO = 0.1
_GOOD_RATIO = 0.7
# The factors by which it does so, from the step's length. Shrinking is the faster, as each
# rejected step wastes an evaluation.
_RADIUS_GROWTH = 2
_RADIUS_SHRINKAGE = 3
# The shortfall is predicted within this fixed radius, so that a small trust region cannot pass for
# convergence.
_SHORTFALL_RADIUS = 1.0

# A step with a ratio below this went far past the region where the model holds. It says little
# about the curvature here, so it makes no SR1 update.
_WORST_RATIO_FOR_UPDATE = -10
# The usual safeguard of SR1: no update where r and s are nearly orthogonal, as it divides by rᵀs.
_LEAST_COSINE_FOR_UPDATE = 1e-8
# After this many rejected steps in a row the curvature is suspect, and worth p probes.
_MOST_REJECTIONS = 4

# A probe's length, as a share of the distance over which the objective falls by about 1. It trades
# the truncation error of a one-sided difference against the rounding of the gradient.
_PROBE_SHARE = 1e-5
# A flatter coordinate is probed as if it had this curvature, which keeps the probe short.
_LEAST_PROBE_CURVATURE = 1e-4
# The shortest probe relative to |x|, so that it is not lost in the rounding of x.
_LEAST_RELATIVE_PROBE = 1e-9

# A rough stopping rule takes the tolerance to this power. It finds half the digits, and the
# refining search, which converges fast from there, finds the others.
_ROUGH_EXPONENT = 0.5
# The shortfall, in nats, at which a search ends if it only has to come near its maximum.
_ROUGH_SHORTFALL = 0.02
# A resumed search is repeated if its initial curvature still predicts a rise of this many
# tolerances. The allowance is wide, as that curvature is only a rough guide.
_OLD_CURVATURE_SLACK = 100

# It prevents 0/0 along an axis with neither slope nor curvature.
_TINY = 1e-300
# A step to a bound is stretched by this, so that rounding cannot leave it just short of the bound.
_BOUND_OVERSHOOT = 1 + 1e-12


class Box(NamedTuple):
    """The bounds of a search. Coordinates should be scaled so that a change of 1 is a large one."""

    lower: Vector
    upper: Vector
    resolution: Any = 0.0  # the least change in each coordinate that is clear of rounding

    def active_bounds(self, x: Vector, gradient: Vector) -> Bool[AnyArray, "*lanes p"]:
        """Which coordinates lie on a bound with a gradient that does not point into the box."""
        return ((x <= self.lower) & (gradient <= 0)) | ((x >= self.upper) & (gradient >= 0))


class StoppingRule(NamedTuple):
    """When a local search ends.

    Attributes:
        max_steps: the limit on trial steps. With 0, the search only measures the curvature.
        tolerance: the search has converged once its model predicts a smaller rise than this.
        verify: whether convergence must be confirmed by a freshly measured curvature.
        trusted_steps: a search that ends within this many steps is not verified, since its
            curvature has then proved a good one.
    """

    max_steps: int | Int[AnyArray, ""]
    tolerance: Any  # the rise that may be left
    verify: bool | Bool[AnyArray, ""] = True
    trusted_steps: int = -1

    def rough(self) -> "StoppingRule":
        """A looser, unverified rule, for a search whose result another will refine."""
        return StoppingRule(self.max_steps, self.tolerance**_ROUGH_EXPONENT, False)


class Optimum(NamedTuple):
    """The best point of a local search, and the quadratic model of the objective around it."""

    x: Vector
    value: Float[AnyArray, "*lanes"]
    gradient: Vector
    curvature: Float[AnyArray, "*lanes p p"]  # minus the Hessian
    shortfall: Float[AnyArray, "*lanes"]  # the rise that the model still predicts
    n_evals: Int[AnyArray, "*lanes"]

    @classmethod
    def unevaluated(cls, x: Vector) -> "Optimum":
        """A placeholder at `x`, before any evaluation. Its value is -inf, so any other beats it."""
        xp = _namespace(x)
        lanes = x.shape[:-1]
        p = x.shape[-1]
        infinite = xp.full(lanes, np.inf, float)
        curvature = xp.broadcast_to(xp.eye(p), (*lanes, p, p))
        return cls(x, -infinite, xp.zeros_like(x), curvature, infinite, xp.zeros(lanes, int))


class _TrustRegionState(NamedTuple):
    """What `_advance` carries from one evaluation to the next."""

    optimum: Optimum
    radius: Float[AnyArray, "*lanes"]
    probes_left: Int[AnyArray, "*lanes"]  # if positive, the trial probes coordinate probes_left - 1
    measured_at: Float[AnyArray, "*lanes"]  # the objective where the curvature was last measured
    n_rejected: Int[AnyArray, "*lanes"]  # steps in a row that did not rise
    n_steps: Int[AnyArray, "*lanes"]  # negative while starts are still being tried
    trial: Vector  # the point to evaluate next
    done: Bool[AnyArray, "*lanes"]


def local_maximum(
    f: ScalarFunction,
    starts: Float[AnyArray, "tries p"],
    box: Box,
    stop: StoppingRule,
    n_tries: int = 1,
    is_wanted: Bool[AnyArray, ""] | bool = True,
    skips_nan: bool = False,
) -> Optimum:
    """Maximise `f` in a traced loop, from the best of the first `n_tries` starts.

    The result is never lower than that start.

    Args:
        is_wanted: if false, no step is taken and the result is `Optimum.unevaluated`.
        skips_nan: whether `f` returns at once at a NaN point. Under `vmap` a search that is done
            must wait for the others, and it then passes NaN so as to cost nothing.
    """
    box = jax.tree.map(jnp.asarray, box)
    starts = jnp.clip(starts, box.lower[None], box.upper[None])

    def iterate(state: _TrustRegionState) -> _TrustRegionState:
        point = jnp.where(state.done & skips_nan, jnp.nan, state.trial)
        state = _advance(state, *jax.value_and_grad(f)(point), box, stop)
        trial = jnp.where(state.n_steps < 0, starts[n_tries + state.n_steps], state.trial)
        return state._replace(trial=trial)

    initial = _begin(starts[0], n_tries)._replace(done=~jnp.asarray(is_wanted))
    return lax.while_loop(lambda state: ~state.done, iterate, initial).optimum


def local_maxima(
    evaluate: Evaluate,
    starts: Float[np.ndarray, "lanes tries p"],
    box: Box,
    stop: StoppingRule,
    tick: Callable[[int], None] = lambda _: None,
) -> Optimum:
    """Run `local_maximum` in each lane on the host, with all lanes evaluated together.

    `tick` is called after each iteration with the number of lanes that are done.
    """
    n_lanes, n_tries, p = starts.shape
    lanes = np.arange(len(starts))
    starts = np.clip(starts, box.lower, box.upper)
    values, gradients = evaluate(starts.reshape(-1, p), np.repeat(lanes, n_tries))
    usable = np.isfinite(values) & np.isfinite(gradients).all(axis=1)
    best = lanes * n_tries + np.where(usable, values, -np.inf).reshape(n_lanes, n_tries).argmax(
        axis=1
    )
    state = _begin(starts.reshape(-1, p)[best], 1)
    evaluations = (values[best], gradients[best])
    state = state._replace(optimum=state.optimum._replace(n_evals=np.full(n_lanes, n_tries - 1)))
    return _run_all(evaluate, state, evaluations, box, stop, tick)


def resumed_maxima(
    evaluate: Evaluate,
    known: Optimum,
    box: Box,
    stop: StoppingRule,
    enough: Float[np.ndarray, " lanes"],
    tick: Callable[[int], None] = lambda _: None,
) -> Optimum:
    """Run `local_maxima` from points whose value, gradient and rough curvature are `known`.

    This saves the first p probes. A lane whose value is above `enough` only has to come near its
    maximum.

    One rank-one update can make a direction seem so steep that nothing is left to gain along it. So
    a lane that is not above `enough` must also be near convergence by the curvature that it began
    with. If it is not, it is run again with a measured curvature.
    """
    state = _begin(known.x, 0)._replace(optimum=known)
    state = state._replace(trial=_propose(known, box, state.radius)[0])
    evaluations = evaluate(state.trial, np.arange(len(known.x)))
    optima = _run_all(evaluate, state, evaluations, box, stop, tick, enough)

    shortfall = _propose(optima._replace(curvature=known.curvature), box, state.radius)[1]
    may_rise = shortfall > _OLD_CURVATURE_SLACK * stop.tolerance
    doubtful = np.flatnonzero(may_rise & ~(optima.value > enough))
    if len(doubtful):
        repeated = local_maxima(
            lambda x, lanes: evaluate(x, doubtful[lanes]),
            optima.x[doubtful, None],
            box,
            stop._replace(trusted_steps=-1),
        )
        for field, verified in zip(optima, repeated, strict=True):
            field[doubtful] = verified
    return optima


def _run_all(
    evaluate: Evaluate,
    state: _TrustRegionState,
    evaluations: _Evaluations,
    box: Box,
    stop: StoppingRule,
    tick: Callable[[int], None],
    enough: Float[np.ndarray, " lanes"] | None = None,
) -> Optimum:
    """Advance until every lane is done, given the objective's `evaluations` at the first trials.

    A lane that is done leaves the state, so that it costs no further evaluation.
    """
    n_lanes = len(state.trial)
    lanes = np.arange(n_lanes)
    optima = Optimum(*map(np.array, state.optimum))
    while True:
        state = _advance(state, *evaluations, box, stop)
        done = state.done
        if enough is not None:
            is_near = (state.optimum.shortfall < _ROUGH_SHORTFALL) & (state.probes_left == 0)
            done = done | (is_near & (state.optimum.value > enough[lanes]))
        if done.any():
            for field, current in zip(optima, state.optimum, strict=True):
                field[lanes[done]] = current[done]
            state = jax.tree.map(lambda x, done=done: x[~done], state)
            lanes = lanes[~done]
        tick(n_lanes - len(lanes))
        if not len(lanes):
            return optima
        if state.probes_left.any():
            state, evaluations = _probed_at_once(evaluate, state, lanes, box)
        else:
            evaluations = evaluate(state.trial, lanes)


def _begin(x: Vector, n_tries: Int[AnyArray, ""] | int) -> _TrustRegionState:
    """The state whose first trial is `x`, with `n_tries` starts still to be evaluated."""
    unevaluated = Optimum.unevaluated(x)
    zero = unevaluated.n_evals
    radius = _namespace(x).full(x.shape[:-1], _FIRST_RADIUS, float)
    return _TrustRegionState(
        unevaluated, radius, zero, unevaluated.value, zero, zero - n_tries, x, zero > 0
    )


def _advance(
    state: _TrustRegionState,
    value: Float[AnyArray, "*lanes"],
    gradient: Vector,
    box: Box,
    stop: StoppingRule,
) -> _TrustRegionState:
    """Take in the objective's value and gradient at the trial, and choose the next trial."""
    xp = _namespace(state.trial)
    p = gradient.shape[-1]
    probing = state.probes_left > 0
    updated = _after_step(state, value, gradient)
    if xp is jnp or probing.any():
        updated = jax.tree.map(
            lambda a, b: xp.where(_widened(probing, a), a, b),
            _after_probe(state, gradient),
            updated,
        )
    state = updated
    next_point, shortfall = _propose(state.optimum, box, state.radius)
    optimum = state.optimum._replace(shortfall=shortfall, n_evals=state.optimum.n_evals + 1)

    stalled = (state.radius < _SMALLEST_RADIUS) | (state.n_steps >= stop.max_steps)
    stepping = (state.probes_left == 0) & (state.n_steps >= 0)
    ended = stepping & ((shortfall < stop.tolerance) | stalled)
    # The curvature counts as measured here if the objective has hardly risen since.
    is_fresh = optimum.value <= state.measured_at + stop.tolerance
    is_trusted = xp.logical_not(stop.verify) | (state.n_steps <= stop.trusted_steps)
    hopeless = (state.n_steps >= 0) & ~xp.isfinite(optimum.value)
    must_measure = (ended | stepping & (state.n_rejected >= _MOST_REJECTIONS)) & ~is_fresh
    probes_left = xp.where(must_measure, p, state.probes_left)
    probe = _probe_point(optimum, box, probes_left - 1)
    return state._replace(
        optimum=optimum,
        radius=xp.where(must_measure & stalled, _RESTART_RADIUS, state.radius),
        probes_left=probes_left,
        trial=xp.where(probes_left[..., None] > 0, probe, next_point),
        done=(ended & (is_fresh | is_trusted)) | hopeless,
    )


def _probed_at_once(
    evaluate: Evaluate, state: _TrustRegionState, lanes: Int[np.ndarray, " k"], box: Box
) -> tuple[_TrustRegionState, _Evaluations]:
    """Evaluate the trials, and with them all the probes of the lanes that begin to measure.

    No probe depends on another, so the host makes them in one batch. The returned state holds rows
    1 to p - 1 of the new curvature. The probe of coordinate 0 becomes the lane's trial, and its
    result is among the returned evaluations, from which `_advance` completes the measurement.
    """
    count, p = state.trial.shape
    is_probing = state.probes_left > 0
    optimum = Optimum(*(x[is_probing, None] for x in state.optimum))
    points = _probe_point(optimum, box, np.arange(p)[None])
    trial = state.trial.copy()
    trial[is_probing] = points[:, 0]
    values, gradients = evaluate(
        np.vstack([trial, points[:, 1:].reshape(-1, p)]),
        np.r_[lanes, np.repeat(lanes[is_probing], p - 1)],
    )

    distances = (points - optimum.x)[:, 1:].sum(axis=2, keepdims=True)
    rows = (optimum.gradient - gradients[count:].reshape(len(points), p - 1, p)) / distances
    curvature = state.optimum.curvature.copy()
    curvature[is_probing, 1:] = np.where(np.isfinite(rows), rows, curvature[is_probing, 1:])
    n_evals = state.optimum.n_evals + is_probing * (p - 1)
    state = state._replace(
        optimum=state.optimum._replace(curvature=curvature, n_evals=n_evals),
        probes_left=is_probing.astype(int),
        trial=trial,
    )
    return state, (values[:count], gradients[:count])


def _probe_point(
    optimum: Optimum, box: Box, axis: Int[AnyArray, "..."]
) -> Float[AnyArray, "... p"]:
    """The best point, moved a little along coordinate `axis`: up, unless that leaves the box."""
    xp = _namespace(optimum.x)
    curvatures = xp.abs(optimum.curvature.diagonal(0, -2, -1))
    width = 1 / xp.sqrt(xp.maximum(curvatures, _LEAST_PROBE_CURVATURE))
    shortest = box.resolution + _LEAST_RELATIVE_PROBE * xp.abs(optimum.x)
    size = xp.maximum(_PROBE_SHARE * width, shortest)
    inward = xp.where(optimum.x + size > box.upper, -size, size)
    return optimum.x + xp.where(xp.arange(optimum.x.shape[-1]) == axis[..., None], inward, 0)


def _after_probe(state: _TrustRegionState, gradient: Vector) -> _TrustRegionState:
    """Set one row of the curvature from a probe's gradient, and symmetrise after the last probe.

    An entry that is not finite keeps its old value.
    """
    xp = _namespace(state.trial)
    optimum = state.optimum
    left = state.probes_left - 1
    row = (optimum.gradient - gradient) / (state.trial - optimum.x).sum(axis=-1, keepdims=True)
    chosen = _outer(xp.arange(row.shape[-1]) == left[..., None], xp.isfinite(row))
    curvature = xp.where(chosen, row[..., None, :], optimum.curvature)
    # A coordinate whose slope no probe changes has no curvature. If the objective is a staircase in
    # it, as in a delay, its own probe may have crossed a jump, and must not spoil the others.
    is_curved = (curvature != 0).any(axis=-2)
    symmetric = (curvature + curvature.swapaxes(-1, -2)) / 2 * _outer(is_curved, is_curved)
    return state._replace(
        optimum=optimum._replace(
            curvature=xp.where(left[..., None, None] == 0, symmetric, curvature)
        ),
        probes_left=left,
        measured_at=optimum.value,
        n_rejected=0 * left,
    )


def _after_step(
    state: _TrustRegionState, value: Float[AnyArray, "*lanes"], gradient: Vector
) -> _TrustRegionState:
    """Move to the trial if it is higher, and update the curvature and the trust radius.

    A start updates neither. The first measurement of the curvature follows the last start.
    """
    xp = _namespace(state.trial)
    optimum = state.optimum
    is_start = state.n_steps < 0
    step = state.trial - optimum.x
    usable = xp.isfinite(value) & xp.isfinite(gradient).all(axis=-1)
    predicted = _rise(optimum, step)
    has_ratio = usable & (predicted > 0) & ~is_start
    ratio = xp.where(has_ratio, (value - optimum.value) / predicted, -np.inf)
    accepted = usable & (value > optimum.value)

    residual = optimum.gradient - gradient - _times(optimum.curvature, step)
    denominator = _dot(residual, step)
    length = xp.sqrt(_dot(step, step))
    least_denominator = _LEAST_COSINE_FOR_UPDATE * length * xp.sqrt(_dot(residual, residual))
    informative = (ratio > _WORST_RATIO_FOR_UPDATE) & (xp.abs(denominator) > least_denominator)
    sr1_update = _outer(residual, residual) / denominator[..., None, None]

    grown = xp.minimum(xp.maximum(_RADIUS_GROWTH * length, state.radius), _LARGEST_RADIUS)
    shrunk = xp.minimum(length, state.radius) / _RADIUS_SHRINKAGE
    radius = xp.where(
        ratio < _POOR_RATIO, shrunk, xp.where(ratio > _GOOD_RATIO, grown, state.radius)
    )
    return state._replace(
        optimum=optimum._replace(
            x=xp.where(accepted[..., None], state.trial, optimum.x),
            value=xp.where(accepted, value, optimum.value),
            gradient=xp.where(accepted[..., None], gradient, optimum.gradient),
            curvature=optimum.curvature + xp.where(informative[..., None, None], sr1_update, 0),
        ),
        radius=xp.where(is_start, state.radius, radius),
        probes_left=xp.where(state.n_steps == -1, step.shape[-1], 0),
        n_rejected=xp.where(accepted, 0, state.n_rejected + 1),
        n_steps=state.n_steps + 1,
    )


def _propose(
    optimum: Optimum, box: Box, radius: Float[AnyArray, "*lanes"]
) -> tuple[Vector, Float[AnyArray, "*lanes"]]:
    """The next trial point, and the shortfall: the rise that the model still predicts."""
    xp = _namespace(optimum.x)
    x = optimum.x
    free = ~box.active_bounds(optimum.x, optimum.gradient)
    free_curvature = xp.where(_outer(free, free), optimum.curvature, xp.eye(x.shape[-1]))
    eigenvalues, axes = principal_axes(free_curvature)
    slope = _times(axes.swapaxes(-1, -2), xp.where(free, optimum.gradient, 0))

    def newton_within(limit: Float[AnyArray, "*lanes 1"] | float) -> Vector:
        # Each principal axis has its own limit, so that a flat one does not starve the others.
        damped = xp.maximum(xp.abs(eigenvalues), xp.abs(slope) / limit)
        return slope / xp.maximum(damped, _TINY)

    def inside(point: Vector) -> Vector:
        return xp.minimum(xp.maximum(point, box.lower), box.upper)

    full_step = newton_within(_SHORTFALL_RADIUS)
    shortfall = (slope * full_step - xp.maximum(eigenvalues, 0) * full_step**2 / 2).sum(axis=-1)
    step = xp.where(free, _times(axes, newton_within(radius[..., None])), 0)
    room = xp.where(step > 0, box.upper - x, box.lower - x)
    step = xp.where(room == 0, 0, step)
    # A step that leaves the box is either projected onto it or stopped at the first bound,
    # whichever the model prefers.
    to_first_bound = xp.where(step == 0, 1, room / step).min(axis=-1, initial=1, keepdims=True)
    clipped = inside(x + step)
    stopped = inside(x + to_first_bound * _BOUND_OVERSHOOT * step)
    is_better = _rise(optimum, clipped - x) >= _rise(optimum, stopped - x)
    return xp.where(is_better[..., None], clipped, stopped), shortfall


def principal_axes(
    A: Float[AnyArray, "*lanes p p"],
) -> tuple[Vector, Float[AnyArray, "*lanes p p"]]:
    """The eigenvalues of a symmetric matrix, and its eigenvectors as columns.

    The eigenvalues are NaN if the matrix is not finite.
    """
    if _namespace(A) is jnp:
        return lapack.eigh(A)
    is_finite = np.isfinite(A).all(axis=(-1, -2))[..., None]
    eigenvalues, axes = np.linalg.eigh(
        np.where(is_finite[..., None], A + A.swapaxes(-1, -2), 0) / 2
    )
    return np.where(is_finite, eigenvalues, np.nan), axes  # type: ignore[return-value]


def _rise(optimum: Optimum, step: Vector) -> Float[AnyArray, "*lanes"]:
    """The rise that the quadratic model predicts for `step`."""
    return _dot(optimum.gradient - _times(optimum.curvature, step) / 2, step)


def _dot(
    x: Float[AnyArray, "*#lanes p"], y: Float[AnyArray, "*#lanes p"]
) -> Float[AnyArray, "*#lanes"]:
    return (x * y).sum(axis=-1)


def _times(A: Float[AnyArray, "*lanes p p"], x: Vector) -> Vector:
    return _dot(A, x[..., None, :])


def _outer(
    x: Shaped[AnyArray, "*lanes p"], y: Shaped[AnyArray, "*lanes p"]
) -> Shaped[AnyArray, "*lanes p p"]:
    return x[..., :, None] * y[..., None, :]


def _widened(
    mask: Bool[AnyArray, "*lanes"], like: Shaped[AnyArray, "..."]
) -> Bool[AnyArray, "..."]:
    """`mask` with trailing axes of length 1, so that it broadcasts against `like`."""
    return mask.reshape(mask.shape + (1,) * (like.ndim - mask.ndim))


def _namespace(x: Shaped[AnyArray, "..."]) -> ModuleType:
    return np if isinstance(x, np.ndarray) else jnp
