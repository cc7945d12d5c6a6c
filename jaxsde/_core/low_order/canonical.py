"""A stationary system of one or two states in observer canonical form, and its exact transitions.

The output z = h·x of such a system depends on its matrices only through a few numbers. With one
state they are τ = F and the noise density q₀ = h·W·hᵀ. With two, let τ and Δ be the trace and the
determinant of F, and g = -h·adj F. The states (h·x, g·x) then follow

    F = ⎡ τ  1⎤      W = ⎡q₀  0 ⎤      q₁ = g·W·gᵀ.
        ⎣-Δ  0⎦          ⎣0   q₁⎦

Their noises may correlate too, but that changes neither the spectrum of z nor its likelihood.

A transition follows from the impulse response s(t), which solves s″ = τ·s′ - Δ·s from s = 0 and
s′ = 1. By the Cayley–Hamilton theorem A = a·I + s·F, with a = 1 - δ and δ = Δ·∫s. So three numbers,
the "response" (s, δ, ∫s²), give both A and Q. They come from scaling and squaring, as the matrices
do in `discretize/taylor.py`: Taylor series up to one time constant, and then

    s(2t) = s·(2a + τ·s),    δ(2t) = δ·(2 - δ) + Δ·s²,
    ∫s² up to 2t = (1 + a²)·∫s² + a·s³ + s²·∫s′²,    ∫s′² = Δ·∫s² + s·(a + τ·s/2).

No root of F is taken, and no variance is a difference from the stationary one. So this holds its
digits on very short steps, at critical damping and for stiff models, where the closed form fails.

Matrices are kept entry by entry, each an array over the lanes. `likelihood.py` calls
`canonical_form`, and `recursion.py` the methods of its result.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsde._core.discretize.taylor import halvings
from jaxsde._numerics.loops import bounded_while, tree_where

Entry = Float[Array, "*lanes"]
Vector = tuple[Entry, ...]
Matrix = tuple[Vector, ...]
# The entries (i, j) with i ≤ j.
Symmetric = dict[tuple[int, int], Entry]
# For each number of a response, its derivatives in the coefficients of the drift.
Jacobian = tuple[Float[Array, "d lanes"], ...]
# From a step to its response, with the Jacobian if that was asked for.
Responder = Callable[[Entry], tuple[Vector, Jacobian | None]]

# So many terms of a series are added in one pass over the lanes. More take longer to compile, and
# are no faster.
_TERMS_AT_ONCE = 4
# Nearly parallel modes cancel in τ and Δ. These may have this relative error, as calibrated by
# `tests/generated/calibrate.py oblique`, or in float32 lose half their digits.
_DRIFT_TOLERANCE = 5e-6


class FirstOrder(NamedTuple):
    """One state. `drift` is (τ,), `densities` is (q₀,), and the response is (δ,) = (1 - A,)."""

    drift: Vector
    densities: Vector

    def stationary_cov(self) -> Symmetric:
        return {(0, 0): self.densities[0] / (-2 * self.drift[0])}

    def responder(self, with_jacobian: bool) -> Responder:
        def respond(step: Entry) -> tuple[Vector, Jacobian | None]:
            decayed = -jnp.expm1(self.drift[0] * step)
            return (decayed,), (((decayed - 1) * step)[None],) if with_jacobian else None

        return respond

    def rates(self, response: Vector) -> Vector:
        """The response's derivative in the step."""
        return (self.drift[0] * (response[0] - 1),)

    def transition(self, response: Vector) -> tuple[Matrix, Symmetric]:
        """A and Q."""
        [decayed] = response
        return ((1 - decayed,),), {(0, 0): self.stationary_cov()[0, 0] * decayed * (2 - decayed)}


class SecondOrder(NamedTuple):
    """Two states. `drift` is (τ, Δ), `densities` is (q₀, q₁), and the response is (s, δ, ∫s²).

    Time must be scaled so that both eigenvalues of F have a modulus of at most 1.
    """

    drift: Vector
    densities: Vector

    def stationary_cov(self) -> Symmetric:
        trace, determinant = self.drift
        return self._noise_cov(jnp.zeros_like(trace), -0.5 / (trace * determinant), -0.5 / trace)

    def responder(self, with_jacobian: bool) -> Responder:
        """The function of a step. The series' coefficients are found once, for all steps."""
        if with_jacobian:
            series = _pushed_forward(lambda drift, _: _taylor_series(drift), self.drift, ((), ()))
        else:
            series = _taylor_series(self.drift), None

        def respond(step: Entry) -> tuple[Vector, Jacobian | None]:
            n_doublings, factor = halvings(step)
            short = jax.tree.map(functools.partial(_summed, step * factor), series)
            return _doubled(self.drift, n_doublings, short)

        return respond

    def rates(self, response: Vector) -> Vector:
        """The response's derivative in the step."""
        trace, determinant = self.drift
        s, decayed, _ = response
        return 1 - decayed + trace * s, determinant * s, s * s

    def transition(self, response: Vector) -> tuple[Matrix, Symmetric]:
        """A and Q."""
        trace, determinant = self.drift
        s, decayed, squares = response
        a = 1 - decayed
        A = (a + trace * s, s), (-determinant * s, a)
        return A, self._noise_cov(s, squares, _squared_slopes(self.drift, response))

    def _noise_cov(self, s: Entry, squares: Entry, squared_slopes: Entry) -> Symmetric:
        """Q = ∫A·W·Aᵀ, from s, ∫s² and ∫s′². The mixed integral ∫s·s′ is s²/2."""
        trace, determinant = self.drift
        q0, q1 = self.densities
        mixed = s * s / 2
        s_times_a = mixed - trace * squares
        a_squared = squared_slopes - trace * (mixed + s_times_a)
        return {
            (0, 0): q0 * squared_slopes + q1 * squares,
            (0, 1): q1 * s_times_a - q0 * determinant * mixed,
            (1, 1): q0 * determinant**2 * squares + q1 * a_squared,
        }


class CanonicalForm(NamedTuple):
    """A system in canonical form, in a unit of time of its own.

    Attributes:
        initial_mean: of the canonical states.
        pace: how many of the form's units of time make one of the series'.
        largest: Σ hᵢ²·P∞ᵢᵢ, for the tests of precision. It is NaN if the system has no stationary
            distribution, or if τ or Δ has cancelled to rounding.
    """

    dynamics: FirstOrder | SecondOrder
    initial_mean: Vector
    pace: Entry
    largest: Entry


def canonical_form(
    F: Float[Array, "d d"],
    W: Float[Array, "d d"],
    h: Float[Array, " d"],
    initial_mean: Float[Array, " d"],
) -> CanonicalForm:
    """The canonical form of dx = F·x·dt + noise of density W, seen as h·x."""
    # Single entries compile to fewer operations than sums over arrays do.
    drift, density = (tuple(tuple(row) for row in matrix) for matrix in (F, W))
    form_of = _of_one_state if len(F) == 1 else _of_two_states
    form = form_of(drift, density, tuple(h), tuple(initial_mean))
    is_sound = functools.reduce(jnp.logical_and, (row[i] >= 0 for i, row in enumerate(density)))
    return form._replace(largest=lax.stop_gradient(jnp.where(is_sound, form.largest, jnp.nan)))


def _of_one_state(F: Matrix, W: Matrix, h: Vector, initial_mean: Vector) -> CanonicalForm:
    [[trace]] = F
    pace = lax.stop_gradient(-trace)
    dynamics = FirstOrder((trace / pace,), (_quadratic(W, h) / pace,))
    largest = jnp.where(trace < 0, dynamics.stationary_cov()[0, 0], jnp.nan)
    return CanonicalForm(dynamics, (dot(h, initial_mean),), pace, largest)


def _of_two_states(F: Matrix, W: Matrix, h: Vector, initial_mean: Vector) -> CanonicalForm:
    determinant = F[0][0] * F[1][1] - F[0][1] * F[1][0]
    pace = lax.stop_gradient(jnp.maximum(-F[0][0] - F[1][1], jnp.sqrt(determinant)))
    F, W = jax.tree.map(lambda entry: entry / pace, (F, W))
    trace = F[0][0] + F[1][1]
    determinant = determinant / pace / pace
    adjugate = (F[1][1], -F[0][1]), (-F[1][0], F[0][0])
    g = tuple(-dot(h, column) for column in zip(*adjugate, strict=True))
    dynamics = SecondOrder((trace, determinant), (_quadratic(W, h), _quadratic(W, g)))
    # P∞ = (Δ·W + adj F·W·adj Fᵀ)/(-2τΔ).
    scaled_variances = (determinant * W[i][i] + _quadratic(W, adjugate[i]) for i in range(2))
    largest = dot((x * x for x in h), scaled_variances) / (-2 * trace * determinant)
    eps = np.finfo(trace.dtype).eps
    least_share = min(eps / _DRIFT_TOLERANCE, eps**0.5)
    is_sound = -trace > least_share * abs(F[0][0])
    is_sound &= determinant > least_share * abs(F[0][1] * F[1][0])
    means = dot(h, initial_mean), dot(g, initial_mean)
    return CanonicalForm(dynamics, means, pace, jnp.where(is_sound, largest, jnp.nan))


def dot(left: Iterable[Entry], right: Iterable[Entry]) -> Entry:
    return functools.reduce(operator.add, map(operator.mul, left, right))


def _quadratic(W: Matrix, x: Vector) -> Entry:
    """x·W·xᵀ."""
    return dot(x, (dot(row, x) for row in W))


def _taylor_series(drift: Vector) -> tuple[Float[Array, "terms lanes"], ...]:
    """The coefficients of t, t², … in each number of the response."""
    trace, determinant = drift

    def next_terms(terms: Vector, power: Float[Array, ""]) -> tuple[Vector, Vector]:
        # s, s′, s², s·s′ and s′² obey a linear ODE, which gives each coefficient from the last.
        s, slope, square, product, squared_slope = (x / power for x in terms)
        following = (
            slope,
            trace * slope - determinant * s,
            2 * product,
            squared_slope + trace * product - determinant * square,
            2 * (trace * squared_slope - determinant * product),
        )
        return following, (slope, determinant * s, square)

    # s² changes twice as fast as s, so its term of order k is at most 2ᵏ/k!.
    eps = np.finfo(trace.dtype).eps
    n_terms = next(k for k in itertools.count(0, _TERMS_AT_ONCE) if 2**k / math.factorial(k) < eps)
    zero = jnp.zeros_like(trace)
    powers = jnp.arange(1, n_terms + 1, dtype=trace.dtype)
    at_zero: Vector = zero, zero + 1, zero, zero, zero + 1
    return lax.scan(next_terms, at_zero, powers)[1]


def _summed(t: Entry, series: Float[Array, "terms *shape"]) -> Float[Array, "*shape"]:
    """Σ series[k]·tᵏ⁺¹, by Horner's rule."""
    t = jnp.broadcast_to(t, series.shape[1:])
    return lax.scan(
        lambda total, term: ((total + term) * t, None),
        jnp.zeros_like(t),
        series,
        reverse=True,
        unroll=_TERMS_AT_ONCE,
    )[0]


def _squared_slopes(drift: Vector, response: Vector) -> Entry:
    """∫s′², from integrating (s·s′)′ = s′² + τ·s·s′ - Δ·s²."""
    trace, determinant = drift
    s, decayed, squares = response
    return determinant * squares + s * (1 - decayed + trace * s / 2)


def _over_twice_the_step(drift: Vector, response: Vector) -> Vector:
    trace, determinant = drift
    s, decayed, squares = response
    a = 1 - decayed
    added_squares = a * a * squares + s * s * (a * s + _squared_slopes(drift, response))
    return (
        s * (2 * a + trace * s),
        decayed * (2 - decayed) + determinant * s * s,
        squares + added_squares,
    )


def _pushed_forward(
    function: Callable[[Vector, Any], Any], drift: Vector, argument: tuple[Any, Any]
) -> tuple[Any, Any]:
    """`function(drift, x)` and its Jacobian in the drift, from `argument`: x and its Jacobian.

    In a Jacobian, the drift's two coefficients take the axis before the lanes.
    """
    x, jacobian = argument
    identity = np.eye(2, dtype=drift[0].dtype)[:, :, None]
    directions = tuple(jnp.broadcast_to(unit, (2, len(drift[0]))) for unit in identity)

    def along(*tangents: Any) -> tuple[Any, Any]:
        return jax.jvp(function, (drift, x), tangents)

    return jax.vmap(along, out_axes=(None, -2))(directions, jacobian)


def _doubled_by(
    loop: Callable, drift: Vector, n_doublings: Int[Array, " lanes"], short: tuple[Vector, Any]
) -> tuple[Vector, Jacobian | None]:
    """A response and any Jacobian, after doubling each lane's step so many times."""

    def double_where_due(state: tuple[Array, Any]) -> tuple[Array, Any]:
        done, shorter = state
        if shorter[1] is None:
            longer = _over_twice_the_step(drift, shorter[0]), None
        else:
            longer = _pushed_forward(_over_twice_the_step, drift, shorter)
        is_due = done < n_doublings
        chosen = tree_where(is_due, longer[0], shorter[0])
        return done + 1, (chosen, tree_where(is_due[None], longer[1], shorter[1]))

    most = n_doublings.max()
    return loop(lambda state: state[0] < most, double_where_due, (jnp.zeros_like(most), short))[1]


# The Jacobian serves a gradient, so only a second derivative differentiates this loop. That may be
# in reverse mode, which needs the bounded loop. It is slower to compile and to run.
_doubled = jax.custom_jvp(functools.partial(_doubled_by, lax.while_loop))
_doubled.defjvp(functools.partial(jax.jvp, functools.partial(_doubled_by, bounded_while)))
