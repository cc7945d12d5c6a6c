"""The Kalman step on factors of the covariance, which lose half as many digits as it does.

A state is mean + L·z, with independent terms z of variance `pivots`. No root is taken, so the
step has derivatives where there is no noise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsde._core import kalman
from jaxsde._core.kalman import Innovations, Motion, Samples
from jaxsde._numerics.small import Factors, Spread, factor, matvec, orthogonalised, outer


class Law(NamedTuple):
    mean: Float[Array, "*n rows columns"]
    spread: Spread


def law_of(state: kalman.State) -> Law:
    return Law(state.mean, Spread(*factor(state.cov)))


def update(law: Law, H: Float[Array, "outputs d"], sample: Samples) -> tuple[Law, Innovations]:
    """Joseph's form: each output's noise is one more term. Rows past the d-th are not observed."""
    mean, (rows, weights) = law
    found, d = [], H.shape[1]
    for j in range(len(H)):
        h, R = jnp.pad(sample.loading(H, j), (0, len(rows) - d)), sample.variance[j]
        shown = matvec(rows[:d].T, h[:d])
        S = (shown * (weights * shown)).sum() + R
        gain = matvec(rows, weights * shown) / S
        mean, v = kalman.correct(mean, h, gain, sample.columns(j, mean.shape[1]))
        rows = jnp.hstack([rows - outer(gain, shown), gain[:, None]])
        weights = jnp.concatenate([weights, R[None]])
        found.append(Innovations(v, S, gain[:d]))
    return Law(mean, Spread(rows, weights)), jax.tree.map(lambda *x: jnp.stack(x), *found)


def advance(updated: Law, motion: Motion, before: Law) -> Law:
    """`before` is the law before the update, whose size sets that of the rounding."""
    motion = motion.held()
    moved = updated.spread.through(motion.A).plus(Spread(jnp.eye(len(motion.A)), motion.Q))
    factors: Factors = orthogonalised(moved, rounding(motion.A, before), motion.Q)[0]
    return Law(kalman.advance_mean(updated.mean, motion), Spread(*factors))


def rounding(A: Float[Array, "d d"], before: Law) -> Float[Array, " d"]:
    """The variance that rounding in an update and a step may leave in each state."""
    share = (4 * jnp.finfo(A.dtype).eps) ** 2 if len(A) > 1 else 0.0
    return share * matvec(A * A, before.spread.variances())
