"""Linear matrix equations and recursions in NumPy, for one matrix and many right-hand sides.

The derivatives of a model in p directions solve the same equations as the model does, with p other
right-hand sides. SciPy's solvers take those one at a time. Here they are stacked along leading
axes, and every method is a short sequence of matrix products that all of them share.

    `stein`       X = A·X·Aᵀ + Q, by Smith's doubling
    `lyapunov`    F·X + X·Fᵀ + W = 0, as a Stein equation through the Cayley transform
    `exponential` exp(M) and its derivatives, by scaling and squaring
    `recursion`   xₜ = A·xₜ₋₁ + cₜ, by cyclic reduction
"""

import math

import numpy as np
from jaxtyping import Float

Matrix = Float[np.ndarray, "d d"]
Matrices = Float[np.ndarray, "*stack d d"]

# A power of a matrix has decayed once no entry is above this. The terms that are then left out hold
# it twice, or it is squared once more, so they are below rounding.
DECAYED = 1e-10
MOST_DOUBLINGS = 48  # 2⁴⁸ steps are more than any record has
# The series of exp(M) is used up to this norm of M, where so many terms reach rounding.
_SERIES_NORM = 0.25
_SERIES_TERMS = 12


def symmetric(X: Matrices) -> Matrices:
    return (X + X.mT) / 2


def psd_root(X: Matrix) -> Matrix:
    """A factor L of the positive part of a symmetric X = L·Lᵀ, with its largest column first."""
    variances, axes = np.linalg.eigh(symmetric(X))
    return (axes * np.sqrt(np.maximum(variances, 0)))[:, ::-1]


def stein(A: Matrix, Q: Matrices, B: Matrix | None = None) -> Matrices:
    """Σ Aᵏ·Q·Bᵏᵀ over k ≥ 0, with B = A by default. Each round doubles the number of terms."""
    X = Q
    right = A if B is None else B
    for _ in range(MOST_DOUBLINGS):
        if not np.abs(A).max() * np.abs(right).max() > DECAYED**2:
            break
        X = X + A @ times(X, right.T)
        A = A @ A
        right = A if B is None else right @ right
    return X


def lyapunov(F: Matrix, W: Matrices) -> Matrices:
    """The stationary covariance of dx = F·x dt + noise of density W. It is NaN unless F is stable.

    For any s > 0, X solves the Stein equation with A = (s·I - F)⁻¹·(s·I + F). That A decays fastest
    if s lies midway between the slowest and the fastest pole, on a log scale.
    """
    poles = np.linalg.eigvals(F)
    if not poles.real.max() < 0:
        return np.full(W.shape, np.nan)
    shift = np.sqrt(np.abs(poles).min() * np.abs(poles).max())
    resolvent = np.linalg.inv(shift * np.eye(len(F)) - F)
    A = 2 * shift * resolvent - np.eye(len(F))
    return stein(A, 2 * shift * resolvent @ times(W, resolvent.T))


def exponential(M: Matrix, directions: Matrices) -> tuple[Matrix, Matrices]:
    """exp(M), and its derivative along each of the directions.

    The derivative at Mᵀ is the adjoint of that at M, so this also pulls a gradient back.
    """
    # The spectral radius of |M| is the least norm that a change of the states' units can give M.
    norm = np.abs(np.linalg.eigvals(np.abs(M))).max()
    n_squarings = int(np.ceil(np.log2(max(norm / _SERIES_NORM, 1))))
    M = M / 2**n_squarings
    directions = directions / 2**n_squarings
    identity = np.eye(len(M))
    A = identity
    derivatives = np.zeros(directions.shape)
    for k in range(_SERIES_TERMS, 0, -1):
        derivatives = (times(directions, A) + M @ derivatives) / k
        A = identity + M @ A / k
    for _ in range(n_squarings):
        derivatives = times(derivatives, A) + A @ derivatives
        A = A @ A
    return A, derivatives


def recursion(A: Matrix, c: Float[np.ndarray, "n *lanes d"]) -> Float[np.ndarray, "n *lanes d"]:
    """The x with x₀ = c₀ and xₜ = A·xₜ₋₁ + cₜ, in each lane.

    The odd rows follow a recursion of half the length, with A² for A. The even rows then follow
    from them. So the work is that of two plain loops, but in log₂ n large products.
    """
    if len(c) == 1 or not np.abs(A).max() > DECAYED**2:
        return c
    n_odd = len(c) // 2
    pairs = times(c[: 2 * n_odd : 2], A.T)
    pairs += c[1::2]
    odd = recursion(A @ A, pairs)
    x = np.empty_like(c)
    x[0] = c[0]
    x[1::2] = odd
    np.add(times(odd[: (len(c) - 1) // 2], A.T), c[2::2], out=x[2::2])
    return x


def times(
    rows: Float[np.ndarray, "*stack j"], M: Float[np.ndarray, "j k"]
) -> Float[np.ndarray, "*stack k"]:
    """rows·M as one product. NumPy would make a small one for each matrix of a stack."""
    stack = rows.shape[:-1]
    return (rows.reshape(math.prod(stack), len(M)) @ M).reshape(*stack, M.shape[1])


def products(
    left: Float[np.ndarray, "*stack j"], right: Float[np.ndarray, "*stack k"]
) -> Float[np.ndarray, "j k"]:
    """Σ left·rightᵀ over the whole stack."""
    count = math.prod(left.shape[:-1])
    return left.reshape(count, left.shape[-1]).T @ right.reshape(count, right.shape[-1])
