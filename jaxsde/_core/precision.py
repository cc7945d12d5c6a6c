"""Tests of whether rounding has spoilt a filter's result.

A filter's value can be finite and wrong. So each one tracks a few sizes as it runs, and compares
them with the machine precision eps at the end. If a test fails, its result is NaN, or `HAND_OVER`
to ask for a filter that may do better. There are four sources of error.

1. Cancellation in the variances. S = hᵀ·P·h + R is what remains of terms that may be far larger:

       ρ = max over outputs of (Σᵢ hᵢ²·max Pᵢᵢ) / min S,

   where the inner max and min run over time. The relative error of S is then about ρ·eps on the
   covariance, and √ρ·eps on its factors. `Cancellation` tracks ρ.
2. Cancellation in the innovations. v = y - hᵀ·m has an error of about eps·|y|, which matters when
   the data's level is far above their noise. `Cancellation` tracks Σ y²/S for this.
3. Rounding in Q and in the initial covariance, which no later factoring can undo. `RoundOffBound`
   carries it through the filter to first order.
4. Nearly parallel eigenvectors of F. The products that build exp(F·t) then cancel, which magnifies
   the rounding in A and Q. `rounding_growth` measures by how much.

These are estimates, not rigorous bounds. The limits on them are empirical, and trade a wrong value
against a needless refusal. `tests/generated/calibrate.py` holds them to a 120-digit oracle: each
likelihood must be right to about 1e-3 nats or be refused.

The tests are run by `blocks.py`, `likelihood.py`, `regression.py`, `square_root/forward.py`,
`validity.py` and `filter_step`. `is_irreversible` is a further test, for the square-root smoother,
of whether a step of the diffuse states can be undone.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Real

from jaxsde._core.kalman import Innovations, Measurements, Transition
from jaxsde._models.linear import System
from jaxsde._models.series import Series, steps_of
from jaxsde._numerics.loops import MAX_ROUNDS
from jaxsde._numerics.small import (
    as_diagonal,
    balanced_norm,
    diagonal,
    matmul,
    matvec,
    outer,
    sandwich,
    squared_size,
)
from jaxsde._numerics.xla.fused import fused

# Returned in place of a value that has lost its digits, to ask for a more accurate filter. It is
# not a separate flag because a fused call with one result has the fastest gradient.
HAND_OVER = np.inf

# All the limits below are empirical. Most are powers of eps, so that they serve float32 too.
_SAMPLES_PER_ALLOWANCE = 1000  # the error that is allowed grows with each so many samples

# The covariance form: limits on ρ·eps, the relative error of S.
_COVARIANCE_TOLERANCE = 3  # times √eps, for a short series and a slack of 1
_MOST_COVARIANCE_ERROR = 1e-2  # whatever the slack and the length

# The factored form: ρ·eps^1.5 < 1 means that √ρ·eps < eps^0.25, or four digits in float64.
_DIGITS_POWER = 1.5
_FREE_DEPTH = 5  # states for each one that is observed, up to which that limit holds as it is
_LOSS_PER_DEPTH = 4  # the factor by which it tightens for each one more

# The data's level.
_LEVEL_TOLERANCE = 6  # on eps^1.5·Σ y²/S
_SAMPLES_PER_BUILD_UP = 10  # rounding that no sample corrects counts once more for each so many

# The rounding in Q and in the initial covariance.
_ROUND_OFF_POWER = 0.18  # eps^0.18 is 1.5e-3 in float64
_HARMLESS_GROWTH = 3  # a `rounding_growth` up to this is not counted

# Undoing a step.
_REWIND_POWER = 0.75  # a sum below eps^0.75 times the size of its terms counts as lost
_GROWN_POWER = -0.6  # a squared size above eps^-0.6 is growth by about 11 e-folds in float64

# Nearly parallel modes.
_PLAIN_ORDER = 4  # up to this order, a companion matrix is taken to be well conditioned
_FIRST_STEP = 2.0**-3  # in units of 1/‖F‖: short enough for a Taylor series of degree 4
_DECAYED = 1e-3  # the squared size of exp(F·t) below which longer times need no test


class Cancellation(NamedTuple):
    """Running sizes that show how much cancels in a filter's innovations and their variances.

    Attributes:
        largest: the largest predicted variance that each state has had.
        smallest: the smallest innovation variance that each output has had.
        level: Σ y²/S, the squared size of the data in units of their innovations.
    """

    largest: Float[Array, " d"]
    smallest: Float[Array, " outputs"]
    level: Float[Array, ""]

    @classmethod
    def none(cls, H: Float[Array, "outputs d"]) -> "Cancellation":
        """The sizes before any sample."""
        return cls(jnp.zeros(H.shape[1]), jnp.full(len(H), jnp.inf), jnp.zeros(()))

    def after(
        self, variances: Float[Array, " d"], samples: Measurements, S: Float[Array, "#n outputs"]
    ) -> "Cancellation":
        """Take in more samples, over which the states had at most these `variances`."""
        variances, y, S = lax.stop_gradient((variances, samples.y, S))
        return Cancellation(
            jnp.maximum(self.largest, variances),
            jnp.minimum(self.smallest, jnp.where(samples.seen, S, jnp.inf).min(axis=0)),
            self.level + (y * y / S).sum(),
        )

    def ratio(self, H: Float[Array, "outputs d"]) -> Float[Array, ""]:
        """ρ of the module's docstring. It is infinite if any S was not positive."""
        ratio = matvec(H * H, self.largest) / self.smallest
        return lax.stop_gradient(jnp.where(self.smallest > 0, ratio, jnp.inf).max())

    def covariance_is_precise(
        self, H: Float[Array, "outputs d"], count: Real[Array, ""], slack: Float[Array, ""] | float
    ) -> Bool[Array, ""]:
        """Whether the covariance form kept the likelihood to about `slack` times 1e-7."""
        for_length = jnp.sqrt(1 + count / _SAMPLES_PER_ALLOWANCE)
        allowed = _COVARIANCE_TOLERANCE * slack * for_length * _eps() ** 0.5
        return self.ratio(H) * _eps() < jnp.minimum(allowed, _MOST_COVARIANCE_ERROR)

    def factors_are_precise(self, H: Float[Array, "outputs d"]) -> Bool[Array, ""]:
        """Whether the factored form kept about four digits of the smallest innovation."""
        # A state that is seen only through another is in effect found from one more difference of
        # rounded samples. The depth is the number of states for each one that H observes.
        n_observed = (H != 0).any(axis=0).sum()
        depth = H.shape[1] / jnp.maximum(n_observed, 1)
        penalty = _LOSS_PER_DEPTH ** jnp.maximum(depth - _FREE_DEPTH, 0)
        return self.ratio(H) * _eps() ** _DIGITS_POWER * penalty < 1

    def data_are_precise(
        self,
        count: Real[Array, ""],
        squares: Float[Array, ""],
        has_noiseless: Bool[Array, ""] | bool,
    ) -> Bool[Array, ""]:
        """Whether rounding at the level of the samples leaves the likelihood right to about 1e-3.

        More error is allowed in a long series, and where the model is far from fitting the data.

        Args:
            count: the number of observations.
            squares: the sum of their squared standardised innovations.
            has_noiseless: from `has_noiseless_mode`.
        """
        misfit = jnp.maximum(squares / jnp.maximum(count, 1), 1)
        # No sample corrects a state of no variance, so its rounding adds up from step to step.
        is_uncorrected = (self.largest == 0).any() | has_noiseless
        build_up = jnp.where(is_uncorrected, jnp.maximum(count / _SAMPLES_PER_BUILD_UP, 1), 1)
        allowed = _LEVEL_TOLERANCE * (1 + count / _SAMPLES_PER_ALLOWANCE) * misfit
        return build_up * self.level * _eps() ** _DIGITS_POWER <= allowed


class RoundOffBound(NamedTuple):
    """The effect on the variances S of the rounding in Q and in the initial covariance.

    Factors cannot keep digits that those matrices never had. We treat their rounding as independent
    noise on each state, of eps times its variance. That matters where the real noise is nearly
    singular. To first order it changes P by eps·E, where E starts as the diagonal of P and follows

        E ← (I - K·hᵀ)·E·(I - K·hᵀ)ᵀ    at each output,
        E ← A·E·Aᵀ + diag(Q)            at each step.

    With one state nothing can cancel, so the recursion is skipped.

    Attributes:
        cov: E.
        total: Σ |hᵀ·E·h|/S, the sum of the relative errors of S in units of eps.
    """

    cov: Float[Array, "d d"]
    total: Float[Array, ""]

    @classmethod
    def of(cls, start: Float[Array, "d d"]) -> "RoundOffBound":
        """The bound before any sample, from the initial covariance."""
        return cls(as_diagonal(diagonal(lax.stop_gradient(start))), jnp.zeros(()))

    def after(
        self,
        H: Float[Array, "outputs d"],
        sample: Measurements,
        innovations: Innovations,
        transition: Transition,
    ) -> "RoundOffBound":
        """The bound after one sample and the step that follows it."""
        return self.seeing(H, sample, innovations).moved(transition)

    def seeing(
        self, H: Float[Array, "outputs d"], sample: Measurements, innovations: Innovations
    ) -> "RoundOffBound":
        """The bound after the update with one sample."""
        E, total = self
        H, innovations = lax.stop_gradient((H, innovations))
        for j in range(len(H) if len(E) > 1 else 0):
            h = sample.loading(H, j)
            gain = innovations.gain[j]
            hE = matvec(E.T, h)
            total += jnp.where(sample.seen[j], jnp.abs((hE * h).sum()) / innovations.variance[j], 0)
            E = E - outer(gain, hE)
            E = E - outer(matvec(E, h), gain)
        return RoundOffBound(E, total)

    def moved(self, transition: Transition) -> "RoundOffBound":
        """The bound after one step of prediction."""
        if len(self.cov) == 1:
            return self
        A, Q, *_ = lax.stop_gradient(transition.held())
        return self._replace(cov=sandwich(A, self.cov) + as_diagonal(diagonal(Q)))


def reachability(F: Float[Array, "d d"]) -> Bool[Array, "d d"]:
    """The transitive closure of F: entry (i, j) is True if j is i, or drives i by any path."""
    reaches = (F != 0) | np.eye(len(F), dtype=bool)
    for _ in range((len(F) - 1).bit_length()):
        reaches = (reaches[:, :, None] & reaches[None]).any(axis=1)
    return reaches


def has_noiseless_mode(system: System) -> Bool[Array, ""] | bool:
    """Whether a mode grows, decays or oscillates with no noise, so samples hardly correct it."""
    if set(system.start) == {"stationary"}:
        return False
    reaches = reachability(system.F)
    has_noise = (reaches & (diagonal(system.W) != 0)[None]).any(axis=1)
    # Only states on a cycle of F count. Others, such as a level and its slope, have an exact A.
    feeds_back = (reaches.T & (system.F != 0)).any(axis=1)
    return (feeds_back & ~has_noise).any()


def is_small_round_off(
    total: Float[Array, ""], count: Real[Array, ""], growth: Float[Array, ""] | float
) -> Bool[Array, ""]:
    """Whether `RoundOffBound.total` costs the likelihood at most about 1e-3.

    As much again is allowed for each thousand observations. `growth` is from `rounding_growth`.
    """
    error = total * _eps() * jnp.maximum(growth / _HARMLESS_GROWTH, 1)
    return error < (1 + count / _SAMPLES_PER_ALLOWANCE) * _eps() ** _ROUND_OFF_POWER


def is_irreversible(
    rewind: Float[Array, "n k d"], transition: Transition, pick: Float[np.ndarray, "k d"]
) -> Bool[Array, " n"]:
    """Whether each step grows one mode so much that undoing it buries the others in rounding.

    The smoother runs the diffuse states backwards over the rows before the first sample. A step
    fails if it has grown, and if the sums that undo its A or its Q are far smaller than their
    terms.

    Args:
        rewind: for each step, the map from the state after it to the diffuse states before it.
        transition: with a time axis.
        pick: the rows of the identity that select the diffuse states.
    """
    back, A, Q = lax.stop_gradient((rewind, transition.A, transition.Q))
    noise = jnp.einsum("nai,nij,naj->na", back, Q, back)
    noise_terms = jnp.einsum("nai,nij,naj->na", jnp.abs(back), jnp.abs(Q), jnp.abs(back))
    flow = jnp.maximum(jnp.abs(back * pick[None]).sum(axis=2), 1)
    flow_terms = jnp.einsum("nai,nij,aj->na", jnp.abs(back), jnp.abs(A), pick)
    share = _eps() ** _REWIND_POWER
    diffuse = np.flatnonzero(pick.any(axis=0))
    has_grown = jax.vmap(squared_size)(A[:, diffuse][:, :, diffuse]) > _eps() ** _GROWN_POWER
    has_cancelled = (share * noise_terms > noise) | (share * flow_terms > flow)
    return has_grown & has_cancelled.any(axis=1)


def has_well_conditioned_modes(system: System, span: Float[Array, ""]) -> Bool[Array, ""]:
    """False if F's modes are so nearly parallel that exp(F·t) loses half its digits in `span`."""
    return ~(_growth(system, span) * _eps() ** 0.5 > 1)


def rounding_growth(system: System, series: Series) -> Float[Array, ""]:
    """The most by which nearly parallel modes multiply the rounding in Q and in the start."""
    longest = lax.stop_gradient(steps_of(series)).max()
    if system.is_companion and len(system.F) > _PLAIN_ORDER:
        # Its stationary covariance has a closed form, so only the steps themselves count.
        return _obliqueness(lax.stop_gradient(system.F), longest)
    return _growth(system, longest)


def _growth(system: System, span: Float[Array, ""]) -> Float[Array, ""]:
    """`_obliqueness` over the times for which the system needs exp(F·t), or 0 if it is harmless.

    A stationary covariance that has yet to be computed needs all times, however short `span` is.
    """
    d = len(system.F)
    stationary = system.has_start("stationary")
    if d == 1 or (system.is_companion and d <= _PLAIN_ORDER):
        return jnp.zeros(())
    F, span = lax.stop_gradient((system.F, span))
    growth = jnp.zeros(()) if stationary.all() else _obliqueness(F, span)
    if stationary.sum() > 1 and system.stationary_cov is None:
        growth = jnp.maximum(growth, _obliqueness(F[np.ix_(stationary, stationary)], jnp.inf))
    return growth


@fused
def _obliqueness(F: Float[Array, "d d"], span: Float[Array, ""]) -> Float[Array, ""]:
    """The largest factor by which the terms of trace(A²) exceed their sum, for A = exp(F·t).

    That is Σ|Aᵢⱼ·Aⱼᵢ| / max(|Σ Aᵢⱼ·Aⱼᵢ|, 1), which does not depend on the units of the states. It
    is at most 1 if F is triangular, and large if F mixes nearly parallel modes. t starts short and
    doubles, until it passes `span` or A has decayed or blown up.
    """
    step = jnp.minimum(span, _FIRST_STEP / balanced_norm(F))
    step = jnp.where(jnp.isfinite(step), step, 0)
    identity = jnp.eye(len(F))
    A = identity
    for power in (4, 3, 2, 1):  # the Taylor series, by Horner's rule
        A = identity + matmul(F * (step / power), A)

    def double(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        A, length, worst = state
        terms = squared_size(A)
        total = jnp.abs((A * A.T).sum())
        return matmul(A, A), 2 * length, jnp.fmax(worst, terms / jnp.maximum(total, 1))

    def unfinished(state: tuple[Array, ...]) -> Array:
        size = squared_size(state[0])
        longest = jnp.minimum(span, step * 2.0**MAX_ROUNDS)
        return (step > 0) & (state[1] <= longest) & (size > _DECAYED) & (size < _eps() ** -1)

    return lax.while_loop(unfinished, double, (A, step, jnp.zeros(())))[2]


def _eps() -> float:
    """The machine precision of JAX's default float, which depends on `jax_enable_x64`."""
    return float(jnp.finfo(jnp.result_type(float)).eps)
