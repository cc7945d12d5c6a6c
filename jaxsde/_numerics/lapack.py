"""LAPACK calls and an FFT that cannot deadlock, however large the batch that `vmap` makes of them.

jaxlib hands a large batch to XLA's thread pool and waits. With a CPU device on every core, all the
pool's threads are the ones that wait, for ever. A small batch runs on the calling thread, so these
functions cut theirs into small ones. Their derivatives are written out, since JAX cannot take those
of a batching rule like this one.

OpenBLAS has a pool of its own, which `inverse_cholesky` keeps asleep in the same way.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Complex, Float

T = TypeVar("T")

# jaxlib uses the pool from 200,000 operations on. This allows 50·n³ for a matrix, which is well
# above what it reckons for any of these routines.
_MOST_CUBED_ROWS = 200_000 // 50
# OpenBLAS wakes its own threads for a triangular solve with more entries than this on its right
# side. They spin against XLA's, and on a busy machine each solve waits for one to be given a core.
_MOST_IN_A_PANEL = 1023
# From here on OpenBLAS uses its threads for the factorisation too, so panels would not avoid them.
_MOST_ROWS_IN_PANELS = 127


def _in_pieces(function: Callable[[Array], T]) -> Callable[[Array], T]:
    """Extend a function of one square matrix to stacks, which it takes in small batches."""

    @custom_vmap
    def call(matrices: Float[Array, "*batch n n"]) -> T:
        *batch, n, _ = matrices.shape
        if not batch:
            return function(matrices)
        count = math.prod(batch)
        on_stack = jax.vmap(function)
        largest_piece = max(_MOST_CUBED_ROWS // max(n, 1) ** 3, 1)
        n_pieces = -(-count // largest_piece)

        def piecewise(stack: Float[Array, "count n n"]) -> Any:
            # The last piece is filled up, so that one loop body serves them all.
            stack = jnp.concatenate([stack, stack[: -count % n_pieces]])
            results = lax.map(on_stack, stack.reshape(n_pieces, -1, n, n))
            return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)

        stack = matrices.reshape(count, n, n)
        if n_pieces > 1:
            results = lax.platform_dependent(stack, cpu=piecewise, default=on_stack)
        else:
            results = on_stack(stack)
        return jax.tree.map(lambda x: x.reshape(*batch, *x.shape[1:]), results)

    @call.def_vmap
    def batched(size: int, _: list[bool], matrices: Array) -> tuple[T, Any]:
        results = call(matrices)  # again a custom call, so that an outer `vmap` is counted too
        return results, jax.tree.map(lambda _: True, results)

    return call


@jax.custom_jvp
def eigh(A: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The rising eigenvalues of a symmetric matrix, and its eigenvectors as columns."""
    values, vectors = _in_pieces(jnp.linalg.eigh)(A)
    return values, vectors


@eigh.defjvp
def _eigh_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Any, Any]:
    """First-order perturbation: with M = Vᵀ·dA·V, dλᵢ = Mᵢᵢ and dvⱼ = Σᵢ vᵢ·Mᵢⱼ/(λⱼ - λᵢ)."""
    values, vectors = eigh(*primals)
    (dA,) = tangents
    projected = vectors.T @ (dA + dA.T) @ vectors / 2
    identity = jnp.eye(len(dA), dtype=dA.dtype)
    rotation = projected * (1 / (values[None] - values[:, None] + identity) - identity)
    return (values, vectors), (jnp.diag(projected), vectors @ rotation)


@jax.custom_jvp
def inv(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    return _in_pieces(jnp.linalg.inv)(A)


@inv.defjvp
def _inv_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    inverse = inv(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


@jax.custom_jvp
def inverse_cholesky(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L⁻¹, where L is lower triangular and L·Lᵀ = A. NaN unless A is positive definite."""

    def one(A: Float[Array, "n n"]) -> Float[Array, "n n"]:
        L = jnp.linalg.cholesky(A, symmetrize_input=False)
        return _inverse_of_lower(L)

    return _in_pieces(one)(A)


def _inverse_of_lower(L: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """L⁻¹, in panels of columns that are too small for OpenBLAS to share among its threads.

    The inverse is lower triangular too, so a panel needs only the rows from its first column on.
    """
    n = len(L)
    if n > _MOST_ROWS_IN_PANELS:
        return solve_triangular(L, jnp.eye(n, dtype=L.dtype), lower=True)
    panels = []
    start = 0
    while start < n:
        n_rows = n - start
        width = min(_MOST_IN_A_PANEL // n_rows, n_rows)
        columns = jnp.eye(n_rows, width, dtype=L.dtype)
        panel = solve_triangular(L[start:, start:], columns, lower=True)
        panels.append(jnp.pad(panel, [(start, 0), (0, 0)]))
        start += width
    return jnp.concatenate(panels, axis=1)


@inverse_cholesky.defjvp
def _inverse_cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """d(L⁻¹) = -Φ(L⁻¹·dA·L⁻ᵀ)·L⁻¹, where Φ keeps the lower triangle and halves the diagonal."""
    L_inverse = inverse_cholesky(*primals)
    whitened = L_inverse @ tangents[0] @ L_inverse.T
    return L_inverse, -(jnp.tril(whitened) + jnp.tril(whitened, -1)) / 2 @ L_inverse


@custom_vmap
def rfft(x: Float[Array, " n"]) -> Complex[Array, " bins"]:
    """The real FFT. On the CPU a batch is taken one by one, as jaxlib 0.11 would use the pool."""
    return jnp.fft.rfft(x)


@rfft.def_vmap
def _rfft_batched(size: int, _: list[bool], x: Float[Array, "lanes n"]) -> tuple[Array, bool]:
    return lax.platform_dependent(x, cpu=lambda x: lax.map(rfft, x), default=jnp.fft.rfft), True
