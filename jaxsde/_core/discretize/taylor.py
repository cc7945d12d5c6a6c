"""Exact transitions over many different steps at once, and the stationary covariance.

Over a step dt, the system dx = F·x·dt + dw, whose noise has the spectral density W, has

    A = exp(F·dt),    Q = ∫ exp(F·s)·W·exp(Fᵀ·s) ds    from 0 to dt.

The method is scaling and squaring. Up to a short step h, both are Taylor series in x = dt/h,

    A - I = Σ Cₖ·xᵏ,    C₁ = F·h,    Cₖ = F·h·Cₖ₋₁/k,
        Q = Σ Nₖ·xᵏ,    N₁ = W·h,    Nₖ = (F·h·Nₖ₋₁ + Nₖ₋₁·Fᵀ·h)/k.

The coefficients are found once for all steps. A longer step is halved until it is short, and the
result is doubled as often:

    A(2·dt) = A·A,    Q(2·dt) = Q + A·Q·Aᵀ.

Both terms of Q are positive semi-definite, so nothing cancels, unlike in Q = P∞ - A·P∞·Aᵀ on a
short step. No eigenvalue of F is needed, so repeated ones do no harm. The doubling carries A - I
in place of A, which would round away the small change of a slow mode.

The filters come here through `kalman.step_matrices`. `initial.py` calls `stationary_cov`, which
doubles the step until Q has converged to P∞. The tests hold A and Q to those of `van_loan.py`,
which costs too much to run for each step.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsde._numerics.loops import MAX_ROUNDS, bounded_while
from jaxsde._numerics.platform import is_accelerated
from jaxsde._numerics.small import balanced_norm, matmul, sandwich, squared_size, transpose
from jaxsde._numerics.xla.fused import fused

# The longest step h of a series, as a multiple of 1/‖F‖. A longer one would need more terms, and a
# shorter one more doublings.
SHORT_STEP = 0.5
# The series end at the power max(_LEAST_ORDER, 2d + _EXTRA_ORDER) - 2. The smallest entry of Q
# may begin only at the power 2d - 1, and needs as many digits as the others.
_LEAST_ORDER = 20
_EXTRA_ORDER = 12
# A diagonal entry of A - I below this has decayed: A is then the smaller of the two in size, and
# the one that must be carried to keep its digits.
DECAYED_CHANGE = -0.5
# With one state, (exp(x) - 1)/x cancels for |x| below this. Its series is then summed up to the
# term with this factorial, which leaves less than rounding.
_SCALAR_SERIES_LIMIT = 0.1
_SCALAR_SERIES_ORDER = 10

# Matrices for n steps, which lie last so that the arithmetic is vectorised over them.
_Matrices = Float[Array, "d d n"]
# The doublings that each step still needs, the mask of the ones in A, A less those ones, and Q.
_Doubling = tuple[Int[Array, " n"], Bool[Array, "d d #n"], _Matrices, _Matrices]
# Whether A has yet to decay, A - I, and Q.
_Lengthening = tuple[Bool[Array, ""], Float[Array, "d d"], Float[Array, "d d"]]


class TaylorExpansion(NamedTuple):
    """The series of A - I and of Q, in the powers 1, 2, … of dt/step.

    One state has closed forms, so `change` and `noise` then hold just F and W.

    Attributes:
        step: h, the longest step on which the series are used.
        change: the coefficients Cₖ of A - I.
        noise: the coefficients Nₖ of Q.
    """

    step: Float[Array, ""]
    change: Float[Array, "terms d d"]
    noise: Float[Array, "terms d d"]


def taylor_expansion(
    F: Float[Array, "d d"], W: Float[Array, "d d"], longest: Float[Array, ""] | float
) -> TaylorExpansion:
    """The Taylor coefficients of a system whose steps are at most `longest`."""
    if len(F) == 1:
        return TaylorExpansion(jnp.ones(()), F[None], W[None])
    step = lax.stop_gradient(jnp.minimum(SHORT_STEP / balanced_norm(F), longest))
    step = jnp.where(step > 0, step, 1)

    def next_term(
        term: Float[Array, "d d 2"], power: Float[Array, ""]
    ) -> tuple[Float[Array, "d d 2"], Float[Array, "d d 2"]]:
        # The last axis holds Cₖ and Nₖ, and only Nₖ takes the transposed product too.
        product = matmul((F * step)[:, :, None], term)
        return (product + transpose(product) * np.array([[[0.0, 1.0]]])) / power, term

    powers = jnp.arange(2.0, max(_LEAST_ORDER, 2 * len(F) + _EXTRA_ORDER), dtype=F.dtype)
    first_term = jnp.stack([F, W], axis=-1) * step
    terms = lax.scan(next_term, first_term, powers)[1]
    return TaylorExpansion(step, terms[..., 0], terms[..., 1])


def transitions(
    expansion: TaylorExpansion, steps: Float[Array, " n"], is_stationary: bool = False
) -> tuple[Float[Array, "n d d"], Float[Array, "n d d"]]:
    """A and Q for each step.

    With `is_stationary`, a diagonal entry of A that has decayed is accurate only beside 1. That is
    faster, and enough for a stationary state, which is never so large that the error would show.
    """
    if expansion.change.shape[1] == 1:
        return _scalar_transitions(expansion.change[0, 0, 0], expansion.noise[0, 0, 0], steps)
    n_doublings, factor = halvings(steps / expansion.step)
    x = (steps / expansion.step * factor)[None, None]
    over_short_steps = _summed_series(expansion, x)
    if is_accelerated() and steps.size > 1:
        # Each step gets a thread of its own, which doubles only as often as that step needs.
        each_step = jax.vmap(_fused_doubling(is_stationary), -1, -1)
        # `_doubled` takes a last axis of steps, so each step gets one of length 1.
        one_by_one = (array[..., None, :] for array in (n_doublings, *over_short_steps))
        A, Q = (matrices[:, :, 0] for matrices in each_step(*one_by_one))
    else:
        A, Q = _doubled(is_stationary, n_doublings, *over_short_steps)
    return jnp.moveaxis(A, -1, 0), jnp.moveaxis(Q, -1, 0)


def _summed_series(
    expansion: TaylorExpansion, x: Float[Array, "1 1 n"]
) -> tuple[_Matrices, _Matrices]:
    """A - I and Q over the steps x·h."""

    def horner(
        totals: tuple[_Matrices, _Matrices], terms: tuple[Float[Array, "d d"], Float[Array, "d d"]]
    ) -> tuple[tuple[_Matrices, _Matrices], None]:
        following = jax.tree.map(lambda total, term: (total + term[:, :, None]) * x, totals, terms)
        return following, None

    zero = jnp.zeros(expansion.change.shape[1:] + x.shape[2:])
    # On an accelerator, a loop would pass over all the steps' memory once for each term.
    return lax.scan(horner, (zero, zero), expansion[1:], reverse=True, unroll=is_accelerated())[0]


def _doubled(
    is_stationary: bool, n_doublings: Int[Array, " n"], change: _Matrices, Q: _Matrices
) -> tuple[_Matrices, _Matrices]:
    """A and Q after doubling each step so many times, from `change` = A - I and Q before that."""

    def double_where_due(state: _Doubling) -> _Doubling:
        remaining, ones, change, Q = state
        is_due = (remaining > 0)[None, None]
        if is_stationary:
            longer_change, longer_Q = double(change, Q)
        else:
            # A diagonal entry that has decayed gives its 1 to `change`, which then holds A's own
            # entry. Otherwise 1 + change would round that entry away as it goes on shrinking.
            has_decayed = ones & (change < DECAYED_CHANGE)
            ones = ones & ~has_decayed
            change = jnp.where(has_decayed, change + 1, change)
            has_one = ones.any(axis=0).astype(change.dtype)
            longer_change = (has_one[:, None] + has_one[None]) * change + matmul(change, change)
            longer_Q = Q + sandwich(change + ones, Q)
        return (
            remaining - 1,
            ones,
            jnp.where(is_due, longer_change, change),
            jnp.where(is_due, longer_Q, Q),
        )

    ones = jnp.asarray(_identity_like(change) > 0)
    first_ones = ones if is_stationary else jnp.broadcast_to(ones, change.shape)
    first = n_doublings, first_ones, change, Q
    _, ones, change, Q = bounded_while(lambda state: state[0].max() > 0, double_where_due, first)
    return change + ones, (Q + transpose(Q)) / 2


@functools.cache
def _fused_doubling(is_stationary: bool) -> Callable[..., tuple[_Matrices, _Matrices]]:
    """`_doubled` as a fused call. The cache lets JAX reuse its trace."""
    return fused(functools.partial(_doubled, is_stationary))


def stationary_cov(F: Float[Array, "d d"], W: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """P∞, which solves the Lyapunov equation F·P + P·Fᵀ + W = 0. It is NaN if F is not stable.

    It is the limit of Q, so the step is doubled until A has decayed.
    """
    if len(F) == 1:
        return jnp.where(F < 0, -W / (2 * F), jnp.nan)
    expansion = taylor_expansion(F, W, jnp.inf)

    def lengthen(state: _Lengthening) -> _Lengthening:
        _, change, Q = state
        has_decayed = squared_size(change + _identity_like(change)) < jnp.finfo(F.dtype).eps
        return ~has_decayed, *double(change, Q)

    start = jnp.array(True), expansion.change.sum(axis=0), expansion.noise.sum(axis=0)
    is_unstable, _, Q = bounded_while(lambda state: state[0], lengthen, start)
    return jnp.where(is_unstable, jnp.nan, (Q + Q.T) / 2)


def double(
    change: Float[Array, "d d *n"], Q: Float[Array, "d d *n"]
) -> tuple[Float[Array, "d d *n"], Float[Array, "d d *n"]]:
    """A - I and Q over twice the step, from `change` = A - I and Q over one."""
    A = change + _identity_like(change)
    return 2 * change + matmul(change, change), Q + sandwich(A, Q)


def halvings(ratio: Float[Array, "*n"]) -> tuple[Int[Array, "*n"], Float[Array, "*n"]]:
    """How often to halve `ratio` to bring it below 1, and the factor that does so.

    The factor is NaN if that takes more than the `MAX_ROUNDS` doublings that a loop can undo.
    """
    count = jnp.clip(jnp.frexp(lax.stop_gradient(ratio))[1], 0, MAX_ROUNDS + 1)
    factors = np.append(0.5 ** np.arange(MAX_ROUNDS + 1), np.nan)
    return count, jnp.asarray(factors, ratio.dtype)[count]


def _scalar_transitions(
    f: Float[Array, ""], w: Float[Array, ""], steps: Float[Array, " n"]
) -> tuple[Float[Array, "n 1 1"], Float[Array, "n 1 1"]]:
    """A = exp(x) and Q = w·dt·(A - 1)/x·(A + 1)/2, where x = f·dt, for a single state."""
    x = f * steps
    A = jnp.exp(x)
    is_small = jnp.abs(x) < _SCALAR_SERIES_LIMIT
    # (A - 1)/x, by its series where the quotient would cancel. expm1 takes twice as long.
    series = jnp.ones_like(x)
    for k in range(_SCALAR_SERIES_ORDER, 1, -1):
        series = 1 + jnp.where(is_small, x, 0) * series * (1 / k)
    quotient = jnp.where(is_small, series, (A - 1) / jnp.where(is_small, 1, x))
    Q = w * steps * quotient * (A + 1) / 2
    return A[:, None, None], Q[:, None, None]


def _identity_like(A: Float[Array, "d d *n"]) -> Float[np.ndarray, "d d ..."]:
    """The identity, with an axis of length 1 for each of A's trailing axes."""
    return np.eye(len(A), dtype=A.dtype).reshape(A.shape[:2] + (1,) * (A.ndim - 2))
