"""A trust-region quasi-Newton method with bounds.

The curvature is measured by differences of the exact gradient, at the start and whenever the
search seems to have ended, and follows symmetric rank-one updates in between. So a reported peak
has been verified, and its Hessian comes with it. The loop calls the objective in one place, which
is then compiled once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsde._numerics import lapack

Vector = Float[Array, " p"]
Objective = Callable[[Vector], Float[Array, ""]]

_FIRST_RADIUS, _LARGEST_RADIUS, _SMALLEST_RADIUS = 1.0, 4.0, 1e-9
_PROBE = 1e-5  # as a share of the distance over which the objective falls by about 1
_PATIENCE = 4  # failed steps in a row before the curvature is measured anew


class Box(NamedTuple):
    """Coordinates should be scaled so that a change of 1 is a large one."""

    lower: Vector
    upper: Vector
    resolution: Any = 0.0  # the least change in each coordinate that is clear of rounding

    def holds_back(self, x: Vector, gradient: Vector) -> Bool[Array, " p"]:
        return ((x <= self.lower) & (gradient <= 0)) | ((x >= self.upper) & (gradient >= 0))


class Peak(NamedTuple):
    x: Vector
    value: Float[Array, ""]
    gradient: Vector
    curvature: Float[Array, "p p"]  # minus the Hessian
    shortfall: Float[Array, ""]  # the rise that the local model still promises
    n_evals: Int[Array, ""]

    @classmethod
    def unseen(cls, x: Vector) -> "Peak":
        far = jnp.array(jnp.inf, float)
        return cls(x, -far, jnp.zeros_like(x), jnp.eye(len(x)), far, jnp.zeros((), int))


class _Search(NamedTuple):
    peak: Peak
    radius: Float[Array, ""]
    probes_left: Int[Array, ""]
    measured_at: Float[Array, ""]  # the objective where the curvature was last measured
    failures: Int[Array, ""]
    n_steps: Int[Array, ""]  # negative while starts are still being tried
    trial: Vector
    done: Bool[Array, ""]


def climb(
    f: Objective,
    starts: Float[Array, "tries p"],
    box: Box,
    max_steps: Any,
    tolerance: Any,
    verify: Any = True,
    n_tries: Any = 1,
) -> Peak:
    """Rise from the best of the first `n_tries` starts until less than `tolerance` is left to gain.

    It never goes down. With `max_steps` 0 it only measures. Without `verify`, it trusts its
    updated curvature at the end.
    """
    p, zero = starts.shape[1], jnp.zeros((), int)
    starts = jnp.clip(starts, box.lower[None], box.upper[None])
    nowhere = Peak.unseen(starts[0])

    def iterate(search: _Search) -> _Search:
        value, gradient = jax.value_and_grad(f)(search.trial)
        outcomes = _after_probe(search, gradient), _after_step(search, value, gradient)
        search = jax.tree.map(lambda a, b: jnp.where(search.probes_left > 0, a, b), *outcomes)
        step, shortfall = _propose(search.peak, box, search.radius)
        peak = search.peak._replace(shortfall=shortfall, n_evals=search.peak.n_evals + 1)

        stalled = (search.radius < _SMALLEST_RADIUS) | (search.n_steps >= max_steps)
        stepping = (search.probes_left == 0) & (search.n_steps >= 0)
        ended = stepping & ((shortfall < tolerance) | stalled)
        is_fresh = peak.value <= search.measured_at + tolerance
        hopeless = (search.n_steps >= 0) & ~jnp.isfinite(peak.value)
        done = (ended & (is_fresh | jnp.logical_not(verify))) | hopeless
        measure = (ended | stepping & (search.failures >= _PATIENCE)) & ~is_fresh
        probes_left = jnp.where(measure, p, search.probes_left)
        trial = jnp.where(probes_left > 0, _probe_point(peak, box, probes_left - 1), step)
        return search._replace(
            peak=peak,
            radius=jnp.where(measure & stalled, _FIRST_RADIUS / 16, search.radius),
            probes_left=probes_left,
            trial=jnp.where(search.n_steps < 0, starts[n_tries + search.n_steps], trial),
            done=done,
        )

    radius, done = jnp.array(_FIRST_RADIUS), jnp.array(False)
    first = _Search(nowhere, radius, zero, nowhere.value, zero, zero - n_tries, starts[0], done)
    return lax.while_loop(lambda search: ~search.done, iterate, first).peak


def climb_from_each(
    f: Objective,
    start: Vector,
    groups: Float[Array, "groups tries p"],
    rough: tuple[Any, Any],
    box: Box,
    max_steps: Any,
    tolerance: Any,
) -> Peak:
    """Climb roughly from the best of each group, then fully from the best end, or from `start`.

    `rough` is the range of the groups to climb from, in which -1 stands for `start`.
    """

    def attempt(index: Array, best: Peak) -> Peak:
        is_last = index == rough[1]
        is_single = is_last | (index < 0)
        starts = jnp.where(is_single, best.x[None], groups[index])
        enough = jnp.where(is_last, tolerance, tolerance**0.5)
        peak = climb(
            f, starts, box, max_steps, enough, is_last, jnp.where(is_single, 1, len(starts))
        )
        wins = is_last | (peak.value > best.value)
        kept = jax.tree.map(lambda new, old: jnp.where(wins, new, old), peak, best)
        return kept._replace(n_evals=best.n_evals + peak.n_evals)

    return lax.fori_loop(rough[0], rough[1] + 1, attempt, Peak.unseen(start))


def _probe_point(peak: Peak, box: Box, axis: Int[Array, ""]) -> Vector:
    width = 1 / jnp.sqrt(jnp.maximum(jnp.abs(jnp.diag(peak.curvature)), 1))
    size = jnp.maximum(_PROBE * width, box.resolution)
    inward = jnp.where(peak.x + size > box.upper, -size, size)
    return peak.x + jnp.where(jnp.arange(len(peak.x)) == axis, inward, 0)


def _after_probe(search: _Search, gradient: Vector) -> _Search:
    peak, left = search.peak, search.probes_left - 1
    row = (peak.gradient - gradient) / (search.trial - peak.x).sum()
    chosen = (jnp.arange(len(row)) == left)[:, None] & jnp.isfinite(row)[None]
    curvature = jnp.where(chosen, row[None], peak.curvature)
    curvature = jnp.where(left == 0, (curvature + curvature.T) / 2, curvature)
    return search._replace(
        peak=peak._replace(curvature=curvature),
        probes_left=left,
        measured_at=peak.value,
        failures=0 * left,
    )


def _after_step(search: _Search, value: Array, gradient: Vector) -> _Search:
    peak, is_start = search.peak, search.n_steps < 0
    step = search.trial - peak.x
    usable = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    promised = _rise(peak, step)
    ratio = jnp.where(
        usable & (promised > 0) & ~is_start, (value - peak.value) / promised, -jnp.inf
    )
    accepted = usable & (value > peak.value)

    surprise = peak.gradient - gradient - peak.curvature @ step
    along, length = surprise @ step, jnp.linalg.norm(step)
    # A step far past the region of trust says little about the curvature here.
    informative = (ratio > -10) & (jnp.abs(along) > 1e-8 * length * jnp.linalg.norm(surprise))
    curvature = peak.curvature + jnp.where(informative, jnp.outer(surprise, surprise) / along, 0)

    grown = jnp.clip(2 * length, search.radius, _LARGEST_RADIUS)
    shrunk = jnp.minimum(length, search.radius) / 3
    radius = jnp.where(ratio < 0.1, shrunk, jnp.where(ratio > 0.7, grown, search.radius))
    return search._replace(
        peak=peak._replace(
            x=jnp.where(accepted, search.trial, peak.x),
            value=jnp.where(accepted, value, peak.value),
            gradient=jnp.where(accepted, gradient, peak.gradient),
            curvature=curvature,
        ),
        radius=jnp.where(is_start, search.radius, radius),
        probes_left=jnp.where(search.n_steps == -1, len(step), 0),
        failures=jnp.where(accepted, 0, search.failures + 1),
        n_steps=search.n_steps + 1,
    )


def _propose(peak: Peak, box: Box, radius: Array) -> tuple[Vector, Float[Array, ""]]:
    """The next point, and the rise that is left within a distance of 1."""
    x, free = peak.x, ~box.holds_back(peak.x, peak.gradient)
    bend, axes = lapack.eigh(jnp.where(jnp.outer(free, free), peak.curvature, jnp.eye(len(x))))
    slope = axes.T @ jnp.where(free, peak.gradient, 0)

    def newton_within(limit: Any) -> Vector:
        # Each principal axis has its own limit, so that a flat one does not starve the others.
        return slope / jnp.maximum(jnp.maximum(jnp.abs(bend), jnp.abs(slope) / limit), 1e-300)

    unit = newton_within(1.0)
    shortfall = (slope * unit - jnp.maximum(bend, 0) * unit**2 / 2).sum()
    step = jnp.where(free, axes @ newton_within(radius), 0)
    room = jnp.where(step > 0, box.upper - x, box.lower - x)
    step = jnp.where(room == 0, 0, step)
    to_first_bound = jnp.where(step == 0, 1, room / step).min(initial=1) * (1 + 1e-12)
    clipped, stopped = (
        jnp.clip(x + s, box.lower, box.upper) for s in (step, to_first_bound * step)
    )
    return jnp.where(
        _rise(peak, clipped - x) >= _rise(peak, stopped - x), clipped, stopped
    ), shortfall


def _rise(peak: Peak, step: Vector) -> Float[Array, ""]:
    return peak.gradient @ step - step @ peak.curvature @ step / 2
