"""Linear algebra on tiny matrices, from elementwise operations and sums alone.

A call to BLAS or LAPACK costs more than the arithmetic of a filter's step, and keeps XLA from
making a loop one native routine (see `xla/fused.py`). So products are written as sums, and rows
are picked by masks in place of indices. Matrices take the two leading axes. Trailing axes, where
they are allowed, are a batch that runs along the vector lanes.

There are three eliminations:

    `solve`             Gauss–Jordan with partial pivoting
    `factor`            P = L·D·Lᵀ, with L unit lower triangular
    `orthogonalised`    the same factors of P = X·W·Xᵀ, by weighted modified Gram–Schmidt on the
                        rows of X, so that P is never formed

Unlike Cholesky's, these factors take no square root and need no jitter. A pivot that rounding could
explain becomes exactly 0, by a test that does not depend on the units of the states. Such a pivot
keeps its derivative, because a variance of 0 can grow when a parameter changes. For the same
reason, some functions here return 0 in value, and exist only for their derivative.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._numerics.xla.fusible import LARGEST_SUM

_UNROLLED = 3  # eliminations with more pivots are loops, which compile faster
_LONGEST_WRITTEN_OUT = 8  # terms of a batched product; trades compilation for speed, empirically
_VANISHED = 1e-140  # a variance below this is 0, as the derivative of its reciprocal nears overflow
_SQUARINGS = 10  # `balanced_norm` takes the 512th root of the size of |F|⁵¹²: enough for a scale
# Empirical margins on rounding, which trade a false pivot against the loss of a small real one.
_PIVOT_ROUNDING = 16  # in a pivot of `factor`, in units of d·eps times its diagonal entry
_TERM_ROUNDING = 4  # in a sum of Gram–Schmidt, in units of eps times the size of its terms


def matmul(
    A: Float[Array, "i j *#batch"], B: Float[Array, "j k *#batch"]
) -> Float[Array, "i k *#batch"]:
    if A.ndim == 2 and A.size * B.shape[1] > LARGEST_SUM:  # which cannot be fused anyway
        return jnp.matmul(A, B, precision="highest")
    if A.ndim == 2 or len(B) > _LONGEST_WRITTEN_OUT:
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
    """The spectral radius of |F|: the least norm that F can have in any units of the state.

    It is found by Gelfand's formula, with repeated squaring, and has no derivative.
    """

    def square(k: int, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        power, log_radius, weight = carry
        size = power.sum()
        power = power / jnp.where(size > 0, size, 1)
        return matmul(power, power), log_radius + weight * jnp.log(size), weight / 2

    start = jnp.abs(lax.stop_gradient(F)), jnp.zeros((), F.dtype), jnp.ones((), F.dtype)
    return jnp.exp(lax.fori_loop(0, _SQUARINGS, square, start)[1])


def block_diagonal(A: Float[Array, "i i"], B: Float[Array, "j j"]) -> Float[Array, "i+j i+j"]:
    return jnp.pad(A, (0, len(B))) + jnp.pad(B, (len(A), 0))


def as_diagonal(x: Float[Array, " d"]) -> Float[Array, "d d"]:
    return jnp.where(np.eye(len(x), dtype=bool), x[None], 0)


class Pivot(NamedTuple):
    """The current row of an elimination (`here`) and the rows still to come (`below`), as masks."""

    here: Bool[Array, " rows"]
    below: Bool[Array, " rows"]

    def of(self, x: Float[Array, "rows ..."]) -> Float[Array, "..."]:
        """The current row of x."""
        if isinstance(self.here, np.ndarray):
            return x[self.here.argmax()]
        return jnp.where(self.here.reshape(-1, *[1] * (x.ndim - 1)), x, 0).sum(axis=0)


def eliminate(step: Callable[[Any, Pivot], tuple], carry: Any, count: int, rows: int) -> tuple:
    """Scan `step(carry, pivot)` over the first `count` of `rows` rows.

    Like `lax.scan`, it returns the last carry and the stacked results. A short scan is unrolled.
    """
    masks: Any = np.eye(count, rows, dtype=bool), ~np.tri(count, rows, dtype=bool)
    if count > _UNROLLED:
        return lax.scan(step, carry, Pivot(*masks))
    results = []
    for pivot in map(Pivot, *masks):
        carry, result = step(carry, pivot)
        results.append(result)
    return carry, jax.tree.map(lambda *x: jnp.stack(x), *results)


def unit_lower_inverse(L: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """The inverse of a unit lower triangular matrix, from the entries below its diagonal."""

    def step(inverse: Array, pivot: Pivot) -> tuple[Array, None]:
        column = jnp.where(pivot.below, pivot.of(L.T), 0)
        return inverse - outer(column, pivot.of(inverse)), None

    return eliminate(step, jnp.eye(len(L), dtype=L.dtype), len(L), len(L))[0]


def solve(A: Float[Array, "d d"], B: Float[Array, "d k"]) -> Float[Array, "d k"]:
    """A⁻¹·B."""
    return _gauss_jordan(A, B)[0]


@jax.custom_jvp
def inverse_and_log_det(A: Float[Array, "d d"]) -> tuple[Float[Array, "d d"], Float[Array, ""]]:
    """A⁻¹ and log |det A|."""
    inverse, pivots = _gauss_jordan(A, jnp.eye(len(A), dtype=A.dtype))
    return inverse, jnp.log(jnp.abs(pivots)).sum()


@inverse_and_log_det.defjvp
def _inverse_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    inverse, log_det = inverse_and_log_det(*primals)
    relative_tangent = matmul(inverse, tangents[0])
    return (inverse, log_det), (
        -matmul(relative_tangent, inverse),
        diagonal(relative_tangent).sum(),
    )


def _gauss_jordan(
    A: Float[Array, "d d"], B: Float[Array, "d k"]
) -> tuple[Float[Array, "d k"], Float[Array, " d"]]:
    """A⁻¹·B and the pivots, by Gauss–Jordan elimination with row exchanges."""
    d = len(A)

    def step(rows: Array, pivot: Pivot) -> tuple[Array, Array]:
        column = pivot.of(rows[:, :d].T)
        best = first_largest(jnp.where(pivot.here | pivot.below, jnp.abs(column), -1))
        chosen = jnp.where(best[:, None], rows, 0).sum(axis=0)
        rows = jnp.where(best[:, None], pivot.of(rows)[None], rows)
        size = pivot.of(chosen[:d])
        chosen = chosen / size
        rows = rows - outer(pivot.of(rows[:, :d].T), chosen)
        return jnp.where(pivot.here[:, None], chosen[None], rows), size

    rows, sizes = eliminate(step, jnp.hstack([A, B]), d, d)
    return rows[:, d:], sizes


def first_largest(x: Float[Array, " d"]) -> Bool[Array, " d"]:
    """A mask of the first entry that is largest: `argmax` in a form that can be fused."""
    index = np.arange(len(x))
    return index == jnp.where(x == x.max(), index, len(x)).min()


class LDL(NamedTuple):
    """P = L·diag(pivots)·Lᵀ. A direction in which P is singular has a pivot of exactly 0."""

    L: Float[Array, "d d"]
    pivots: Float[Array, " d"]

    def solve(self, B: Float[Array, "d k"]) -> Float[Array, "d k"]:
        """A solution of P·X = B. If P is singular, it uses a generalised inverse."""
        inverse = unit_lower_inverse(self.L)
        return matmul(inverse.T, reciprocal_or_zero(self.pivots)[:, None] * matmul(inverse, B))

    def log_det(self) -> Float[Array, ""]:
        """The log determinant of the part of P that is not singular."""
        return jnp.log(jnp.where(self.pivots == 0, 1, self.pivots)).sum()

    def root(self) -> Float[Array, "d d"]:
        """A matrix C with C·Cᵀ = P."""
        singular = self.pivots == 0
        return self.L * jnp.where(singular, 0, jnp.sqrt(jnp.where(singular, 1, self.pivots)))[None]


def factor(P: Float[Array, "d d"]) -> LDL:
    """The LDLᵀ factors of a positive semi-definite matrix, with negligible pivots set to 0."""
    negligible = _PIVOT_ROUNDING * len(P) * jnp.finfo(P.dtype).eps * jnp.abs(diagonal(P))

    def step(P: Array, pivot: Pivot) -> tuple[Array, tuple[Array, Array]]:
        row = pivot.of(P)
        size = zeroed(pivot.of(row), pivot.of(row) <= pivot.of(negligible))
        column = jnp.where(pivot.below, row, 0) * reciprocal_or_zero(size)
        return P - outer(column, row), (column + pivot.here, size)

    columns, pivots = eliminate(step, P, len(P), len(P))[1]
    return LDL(columns.T, pivots)


class CovFactors(NamedTuple):
    """A covariance X·W·Xᵀ that is kept as its factors: that of X·z, where z has the covariance W.

    Attributes:
        rows: X, with a row for each variable and a column for each term of z.
        weights: W, or only its diagonal if the terms are independent.
    """

    rows: Float[Array, "r w"]
    weights: Float[Array, " w"] | Float[Array, "w w"]

    def weighed(self) -> Float[Array, "r w"]:
        """X·W."""
        is_diagonal = self.weights.ndim == 1
        return self.rows * self.weights[None] if is_diagonal else matmul(self.rows, self.weights)

    def variances(self) -> Float[Array, " r"]:
        """The diagonal of the covariance."""
        return (self.weighed() * self.rows).sum(axis=1)

    def cov(self) -> Float[Array, "r r"]:
        """The covariance multiplied out, and made exactly symmetric."""
        product = matmul(self.weighed(), self.rows.T)
        return (product + product.T) / 2

    def through(self, A: Float[Array, "s r"]) -> "CovFactors":
        """The factors of A·P·Aᵀ, where P is this covariance."""
        return CovFactors(matmul(A, self.rows), self.weights)

    def plus(self, other: "CovFactors") -> "CovFactors":
        """The factors of the sum of both covariances, with the terms of both side by side."""
        rows = jnp.hstack([self.rows, other.rows])
        both = (self.weights, other.weights)
        if all(weights.ndim == 1 for weights in both):
            return CovFactors(rows, jnp.concatenate(both))
        return CovFactors(
            rows, block_diagonal(*(as_diagonal(w) if w.ndim == 1 else w for w in both))
        )


def as_terms(P: Float[Array, "d d"]) -> CovFactors:
    """Factor P into independent terms.

    The weights are diagonal in value, but are a full matrix so as to keep all of P's derivative
    where P is singular.
    """
    L, pivots = _factor_largest_first(lax.stop_gradient(P))
    return CovFactors(L, as_diagonal(pivots) + _change_in_axes(L, P))


def _factor_largest_first(P: Float[Array, "d d"]) -> tuple[Float[Array, "d d"], Float[Array, " d"]]:
    """`factor` with diagonal pivoting, so that L is triangular only up to the order of its rows.

    Each pivot is the state with the largest share of its variance left. Small pivots then come
    last, where they magnify nothing. The pivots are NaN if P is not finite.
    """
    d = len(P)
    inverse_variances = reciprocal_or_zero(jnp.abs(diagonal(P)))

    def step(carry: tuple[Array, Array], _: Pivot) -> tuple[tuple, tuple[Array, Array]]:
        P, is_left = carry
        here = first_largest(jnp.where(is_left, diagonal(P) * inverse_variances, -jnp.inf))
        pivot = Pivot(here, is_left & ~here)
        row = pivot.of(P)
        size = pivot.of(row)
        share_left = size * pivot.of(inverse_variances)
        size = jnp.where(share_left <= _PIVOT_ROUNDING * d * jnp.finfo(P.dtype).eps, 0, size)
        column = jnp.where(pivot.below, row, 0) * reciprocal_or_zero(size)
        return (P - outer(column, row), pivot.below), (column + here, size)

    columns, pivots = eliminate(step, (P, jnp.ones(d, bool)), d, d)[1]
    return columns.T, jnp.where(jnp.isfinite(P).all(), pivots, jnp.nan)


@jax.custom_jvp
def _change_in_axes(L: Float[Array, "d d"], P: Float[Array, "d d"]) -> Float[Array, "d d"]:
    """Zero in value, with the derivative that L⁻¹·P·L⁻ᵀ has in P."""
    return P - P  # under vmap, a constant would lack the lanes that its derivative has


_change_in_axes.defjvps(None, lambda tangent, _, L, P: solve(L, solve(L, tangent).T))


def orthogonalised(
    factors: CovFactors,
    floors: Float[Array, " d"],
    noise: Float[Array, "d d"] | None = None,
    faint: Float[Array, " d"] | None = None,
) -> tuple[LDL, Float[Array, "others d"], CovFactors]:
    """Factor the covariance of the first d rows, by weighted modified Gram–Schmidt.

    Each of those rows in turn is projected out of all the later rows, in the inner product that the
    weights define. The variance of what is left of it is its pivot.

    Args:
        factors: of a covariance with d rows or more.
        floors: the variance that rounding could explain in each of the first d rows. A pivot within
            the floors of the rows that it combines is set to 0.
        noise: a part of the covariance of those rows that is free of that rounding. The floors do
            not apply to a pivot that it clearly reaches.
        faint: a pivot up to this size has constant coefficients, whose derivatives would otherwise
            grow with its reciprocal. `dropped_products` has the derivatives that this leaves out.

    Returns:
        The LDLᵀ factors of the first d rows; the coefficients of the other rows' regression on the
        d independent terms; and the factors of those rows' residuals.
    """
    rows, weights = factors
    d = len(floors)
    eps = jnp.finfo(rows.dtype).eps

    def step(carry: tuple[Array, Array], pivot: Pivot) -> tuple[tuple, tuple[Array, Array]]:
        rows, mixes = carry
        row = pivot.of(rows)
        mix = pivot.of(mixes)
        products = matvec(rows, CovFactors(row[None], weights).weighed()[0])
        size = pivot.of(products)
        rounding = 0
        if weights.ndim == 2:
            rounding = _TERM_ROUNDING * eps * (row * row * diagonal(weights)).sum()
        floor = (mix * floors * mix).sum()
        if noise is not None:
            reached = (mix * matvec(noise, mix)).sum()
            noise_rounding = _TERM_ROUNDING * eps * (mix * diagonal(noise) * mix).sum()
            floor = jnp.where(reached > noise_rounding, 0, floor)
        size = zeroed(size, size <= floor + rounding + _VANISHED)
        products = jnp.where(pivot.below, products, 0)
        if faint is None:
            column = products * reciprocal_or_zero(size)
        else:
            column = _quotients(products, size, size <= pivot.of(faint))
        mixes = mixes - outer(lax.stop_gradient(column), mix)
        return (rows - outer(column, row), mixes), (column + pivot.here, size)

    # `mixes` holds each row as a signed combination of the original rows, and gives its floor.
    # Floors passed from row to row would compound, and at high orders swallow a real variance.
    floors, noise = lax.stop_gradient((floors, noise))
    first = rows, jnp.eye(len(rows), d, dtype=rows.dtype)
    (rows, _), (columns, pivots) = eliminate(step, first, d, len(rows))
    return LDL(columns.T[:d], pivots), columns.T[d:], CovFactors(rows[d:], weights)


def _quotients(
    x: Float[Array, " r"], divisor: Float[Array, ""], is_constant: Bool[Array, ""]
) -> Float[Array, " r"]:
    """x/divisor, with no derivative if `is_constant`. The divisor may be 0 only then."""
    constant = lax.stop_gradient(x) * reciprocal_or_zero(lax.stop_gradient(divisor))
    return jnp.where(is_constant, constant, x * (1 / jnp.where(is_constant, 1, divisor)))


def dropped_products(
    factors: LDL,
    unreduced: CovFactors,
    faint: Float[Array, " k"] | float = 0.0,
    is_lazy: bool = True,
) -> Float[Array, "k k"]:
    """Zero in value, with the derivatives that the zero pivots of `factors` have dropped.

    Entry (i, j) has the derivative of the covariance between term i, if its pivot is 0, and a later
    term j. `unreduced` is the covariance from which `factors` were found, and `faint` is as in
    `orthogonalised`.

    If `is_lazy`, the value costs nothing, as only a derivative rule computes anything. JAX drops
    such a rule when it reverses a loop in arguments that do not reach it, such as the samples. A
    mixed second derivative in those and in a variance of 0 is then wrong.
    """
    is_dropped = (factors.pivots <= faint)[:, None] & ~np.tri(len(factors.L), dtype=bool)
    change = _lazy_change_of_products if is_lazy else _change_of_products
    return jnp.where(is_dropped, change(factors.L, unreduced), 0)


def _change_of_products(rows: Float[Array, "k k"], unreduced: CovFactors) -> Float[Array, "k k"]:
    """Zero in value, with the derivative of L⁻¹·P·L⁻ᵀ, where L is `rows` and P is `unreduced`."""
    products = unreduced.through(unit_lower_inverse(rows)).cov()
    return products - lax.stop_gradient(products)


@jax.custom_jvp
def _lazy_change_of_products(
    rows: Float[Array, "k k"], unreduced: CovFactors
) -> Float[Array, "k k"]:
    return rows - rows  # under vmap, a constant would lack the lanes that its derivative has


# The rule's value must not come from the lazy function: reverse mode over a loop would inline that
# without its rule, and a second derivative would then see a constant.
_lazy_change_of_products.defjvp(functools.partial(jax.jvp, _change_of_products))


def compressed(factors: CovFactors) -> LDL:
    """The LDLᵀ factors of the same covariance, which have only as many terms as rows."""
    rounding = (_TERM_ROUNDING * jnp.finfo(factors.rows.dtype).eps) ** 2 * factors.variances()
    return orthogonalised(factors, rounding)[0]


def zeroed(x: Float[Array, "*shape"], where: Bool[Array, "*shape"]) -> Float[Array, "*shape"]:
    """x with zeros in these places, but with its derivative kept: a variance can grow from 0."""
    return x - lax.stop_gradient(jnp.where(where, x, 0))


def reciprocal_or_zero(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """1/x, or 0 with a derivative of 0 where x is 0."""
    return jnp.where(x == 0, 0, 1 / jnp.where(x == 0, 1, x))
