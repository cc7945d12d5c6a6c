"""The zeros of a transfer function c·(s·I - F)⁻¹·b + d, from its matrices.

At a zero, an input exp(s·t) can hold the output at 0. If d ≠ 0 that input is u = -c·x/d, so the
zeros are the eigenvalues of F - b·c/d. If d = 0, rotate the states so that the output is the first
of them. Holding it at 0 means holding its derivative at 0, and that is the output of a system with
one state fewer and the same zeros:

    F ← F₂₂,    b ← b₂,    c ← F₁₂,    d ← b₁.

This is repeated as often as the relative degree says. No polynomial is formed, since the roots of
one of high order are lost in the rounding of its coefficients.
"""

import numpy as np
from jaxtyping import Complex, Float

from jaxsde._trust.derived import poles_of

# A sum that is below this share of its terms' sizes is 0, but for rounding. It is empirical.
_CANCELLED = 1e-13

_Vector = Float[np.ndarray, " n"]


def zeros_of(
    F: Float[np.ndarray, "n n"], b: _Vector, c: _Vector, d: float
) -> Complex[np.ndarray, " zeros"]:
    """The finite zeros. A transfer function that is 0 throughout is given none."""
    from scipy.linalg import matrix_balance

    degree = 0 if d else _relative_degree(F, b, c)
    if degree >= len(F):
        return np.zeros(0, complex)
    # Rotations mix the states, so their units are first made alike.
    whole = matrix_balance(np.block([[F, b[:, None]], [c[None], d]]), permute=False)[0]
    F = whole[:-1, :-1]
    b = whole[:-1, -1]
    c = whole[-1, :-1]
    for _ in range(degree):
        rotation = np.linalg.qr(c[:, None], mode="complete")[0]
        rotated = rotation.T @ F @ rotation
        d, b = np.split(rotation.T @ b, [1])  # type: ignore[assignment]
        c = rotated[0, 1:]
        F = rotated[1:, 1:]
    return poles_of(F - np.outer(b, c / d))


def _relative_degree(F: Float[np.ndarray, "n n"], b: _Vector, c: _Vector) -> int:
    """The least r for which the Markov parameter c·Fʳ⁻¹·b is not 0, or else the order."""
    sizes = np.abs(b)
    for degree in range(1, len(F)):
        if abs(c @ b) > _CANCELLED * (np.abs(c) @ sizes):
            return degree
        scale = sizes.max() or 1  # against overflow
        b = F @ b / scale
        sizes = np.abs(F) @ sizes / scale
    return len(F)
