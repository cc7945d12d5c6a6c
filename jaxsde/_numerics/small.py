"""Linear algebra on tiny matrices, from elementwise operations alone, so that it can be fused.

Matrices take the two leading axes. Trailing axes, where allowed, are a batch.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float


def matmul(
    A: Float[Array, "i j *batch"], B: Float[Array, "j k *batch"]
) -> Float[Array, "i k *batch"]:
    if A.ndim == 2 or len(B) > 8:
        return (A[:, :, None] * B[None]).sum(axis=1)
    # Written out, the sum runs along the batch on the vector lanes.
    return functools.reduce(jnp.add, (A[:, j, None] * B[None, j] for j in range(len(B))))


def matvec(A: Float[Array, "i j"], x: Float[Array, " j"]) -> Float[Array, " i"]:
    return (A * x[None]).sum(axis=1)


def outer(x: Float[Array, " i"], y: Float[Array, " j"]) -> Float[Array, "i j"]:
    return x[:, None] * y[None]


def transpose(A: Float[Array, "i j *batch"]) -> Float[Array, "j i *batch"]:
    return jnp.swapaxes(A, 0, 1)


def sandwich(
    A: Float[Array, "i j *batch"], P: Float[Array, "j j *batch"]
) -> Float[Array, "i i *batch"]:
    """A·P·Aᵀ."""
    return matmul(matmul(A, P), transpose(A))


def diagonal(A: Float[Array, "d d"]) -> Float[Array, " d"]:
    return jnp.where(np.eye(len(A), dtype=bool), A, 0).sum(axis=1)


def squared_size(A: Float[Array, "d d"]) -> Float[Array, ""]:
    """Σ|Aᵢⱼ·Aⱼᵢ|: like a squared norm, but the same in any units of the state."""
    return jnp.abs(A * A.T).sum()


def balanced_norm(F: Float[Array, "d d"]) -> Float[Array, ""]:
    """The norm of F in the units of the state that make it least: the spectral radius of |F|."""

    def square(k: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        power, log_radius, weight = carry
        size = power.sum()
        power = power / jnp.where(size > 0, size, 1)
        return matmul(power, power), log_radius + weight * jnp.log(size), weight / 2

    start = jnp.abs(lax.stop_gradient(F)), jnp.zeros((), F.dtype), jnp.ones((), F.dtype)
    return jnp.exp(lax.fori_loop(0, 10, square, start)[1])


class Factors(NamedTuple):
    """P = L·diag(pivots)·Lᵀ. A direction in which P is singular has a pivot of exactly 0."""

    L: Float[Array, "d d"]
    L_inverse: Float[Array, "d d"]
    pivots: Float[Array, " d"]

    @property
    def inverse_pivots(self) -> Float[Array, " d"]:
        return _reciprocal_or_zero(self.pivots)

    def solve(self, B: Float[Array, "d k"]) -> Float[Array, "d k"]:
        """A solution of P·X = B."""
        return matmul(self.L_inverse.T, self.inverse_pivots[:, None] * matmul(self.L_inverse, B))

    def log_det(self) -> Float[Array, ""]:
        """The log determinant of the part of P that is not singular."""
        return jnp.log(jnp.where(self.pivots == 0, 1, self.pivots)).sum()

    def root(self) -> Float[Array, "d d"]:
        """A matrix C with C·Cᵀ = P."""
        singular = self.pivots == 0
        return self.L * jnp.where(singular, 0, jnp.sqrt(jnp.where(singular, 1, self.pivots)))[None]


def factor(P: Float[Array, "d d"]) -> Factors:
    """Factor a positive semi-definite matrix, with no jitter and in any units of the state."""
    d = len(P)
    negligible = 16 * d * jnp.finfo(P.dtype).eps * jnp.abs(diagonal(P))
    L = L_inverse = identity = jnp.eye(d, dtype=P.dtype)
    pivots = []
    for j in range(d):
        pivot = jnp.where(P[j, j] <= negligible[j], 0, P[j, j])
        pivots.append(pivot)
        if j < d - 1:
            column = jnp.where(np.arange(d) > j, P[:, j], 0) * _reciprocal_or_zero(pivot)
            P = P - outer(column, P[j])
            L = L + outer(column, identity[j])
            L_inverse = L_inverse - outer(column, L_inverse[j])
    return Factors(L, L_inverse, jnp.stack(pivots))


def _reciprocal_or_zero(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))
