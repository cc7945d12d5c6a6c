"""Parameters that are covariance matrices: their checks, and the coordinates that a fit searches.

Only the lower triangle is estimated, and each `Free` above the diagonal becomes a `Mirror`. A free
covariance with no bounds, start or prior is searched as a partial correlation. Let L be the
Cholesky factor of the correlation matrix. Then, for j < i,

    L[i,j] = z[i,j] · √(1 - Σ L[i,k]²),    summed over k < j,

where z[i,j] is the correlation of i and j given the variables before j. Any z in (-1, 1) give a
positive definite matrix, so the search needs only a box.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._errors import InputError
from jaxsde._models.free import (
    Free,
    Mirror,
    Parameter,
    entries_of,
    has_free,
    is_free,
    is_plain,
    require_positive,
    shape_of,
)
from jaxsde._numerics.host import AnyArray, is_concrete, namespace
from jaxsde._numerics.small import as_diagonal, diagonal, factor, outer

# A parameter with one of these names is a covariance whenever it is a matrix.
COVARIANCES = ("psd", "obs_var", "initial_cov")
# The asymmetry or negative eigenvalue of a correlation matrix that is put down to rounding. It is
# an empirical choice, between refusing computed matrices and passing mistakes.
_ROUNDING = 1e-9
_ROUNDING_IN_EPS = 100  # the least such allowance for a traced matrix, which may be in float32
_SHRINKAGE = 1e-9  # of the correlations, so that a singular matrix has a Cholesky factor


def is_covariance(name: str, declared: Any) -> bool:
    """Whether the field of this name, whose default is `declared`, is a covariance if a matrix."""
    entries = entries_of(declared) if isinstance(declared, tuple) else []
    return name in COVARIANCES or any(isinstance(entry, Mirror) for entry in entries)


def as_covariance(value: Parameter, name: str) -> Parameter:
    """A square parameter with its free variances bounded by 0, and `Mirror`s above the diagonal.

    Any other parameter is returned as it is.
    """
    if len(shape_of(value)) != 2 or shape_of(value)[0] != shape_of(value)[1] or not has_free(value):
        return value
    rows = [list(row) for row in value]
    for i, row in enumerate(rows):
        require_positive(row[i], f"Each variance on the diagonal of {name}", or_zero=True)
        variance = row[i]
        if is_free(variance) and variance.lower is None:
            row[i] = Free(0.0, variance.upper, variance.start, variance.prior)
        for j in range(i):
            row[j], rows[j][i] = _paired(row[j], rows[j][i], f"{name}[{i},{j}]")
    return tuple(map(tuple, rows))


def correlated(parameter: Parameter) -> Bool[np.ndarray, "*shape"]:
    """The entries of a covariance that are searched as partial correlations."""
    shape = shape_of(parameter)
    entries = entries_of(parameter)
    mirrors = np.reshape([isinstance(entry, Mirror) for entry in entries], shape).astype(bool)
    if not mirrors.any():
        return mirrors
    return mirrors.T & np.reshape([is_plain(entry) for entry in entries], shape).astype(bool)


def from_correlations(
    raw: Float[Array, "n n"], is_correlation: Bool[np.ndarray, "n n"]
) -> Float[Array, "n n"]:
    """The covariance matrix, from one that holds partial correlations in the marked places.

    The other entries of `raw` are variances and covariances already, and are kept. The Cholesky
    factor of the correlations, `root`, is built row by row from both kinds.
    """
    n = len(raw)
    sd = jnp.sqrt(jnp.where(diagonal(raw) > 0, diagonal(raw), 1))
    if is_correlation[np.tril_indices(n, -1)].all():
        return _from_all_correlations(raw, sd)
    rows = [list(row) for row in raw]
    root: list[list[Array]] = []
    for i in range(n):
        root_row: list[Array] = []
        unexplained = jnp.ones(())
        for j in range(i):
            explained = sum(root_row[k] * root[j][k] for k in range(j))
            if is_correlation[i, j]:
                root_row.append(raw[i, j] * jnp.sqrt(unexplained))
                sd_product = jnp.where(raw[i, i] * raw[j, j] > 0, sd[i] * sd[j], 0)
                rows[i][j] = rows[j][i] = sd_product * (explained + root_row[j] * root[j][j])
            else:
                root_row.append((raw[i, j] / (sd[i] * sd[j]) - explained) / root[j][j])
            unexplained = unexplained - root_row[j] ** 2
        root.append([*root_row, jnp.sqrt(unexplained)])
    return jnp.array(rows)


def _from_all_correlations(raw: Float[Array, "n n"], sd: Float[Array, " n"]) -> Float[Array, "n n"]:
    """`from_correlations` with no entry kept, in a few operations that compile quickly."""
    n = len(raw)
    partial = jnp.where(np.tri(n, k=-1, dtype=bool), raw, 0)
    unexplained = jnp.exp(jnp.log1p(-(partial**2)) @ np.tri(n, k=-1).T)
    root = (partial + np.eye(n)) * jnp.sqrt(unexplained)
    sd_products = jnp.where(outer(diagonal(raw), diagonal(raw)) > 0, outer(sd, sd), 0)
    lower = jnp.tril(sd_products * (root @ root.T), -1)
    return lower + lower.T + as_diagonal(diagonal(raw))


def to_correlations(
    P: Float[AnyArray, "n n"], is_correlation: Bool[np.ndarray, "n n"]
) -> Float[AnyArray, "n n"]:
    """The inverse of `from_correlations`. A singular matrix is first made barely definite."""
    xp = namespace(P)
    sd = xp.sqrt(xp.where(P.diagonal() > 0, P.diagonal(), 1))
    L = xp.linalg.cholesky(xp.where(np.eye(len(P)) > 0, 1, (1 - _SHRINKAGE) * P / xp.outer(sd, sd)))
    # The ones keep the square root away from 0 in the entries that are then dropped.
    unexplained = 1 + L**2 - xp.cumsum(L**2, axis=1) + np.triu(np.ones(P.shape))
    partial = xp.tril(L / xp.sqrt(unexplained), -1)
    return xp.where(is_correlation, partial + partial.T, P)


def require_covariance(value: Parameter, name: str) -> None:
    """Refuse negative variances, or a known matrix that is not symmetric and semi-definite."""
    if len(shape_of(value)) < 2:
        require_positive(value, name, or_zero=True)
    elif not has_free(value) and is_concrete(value):
        sd = np.sqrt(np.abs(np.diag(value)))
        scaled = value / np.outer(*[np.where(sd > 0, sd, 1)] * 2)
        is_skew = np.abs(scaled - scaled.T).max() > _ROUNDING
        if is_skew or np.linalg.eigvalsh(scaled)[0] < -_ROUNDING:
            raise InputError(f"{name} must be symmetric and positive semi-definite.")


def nan_unless_covariance(P: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """P if it is a covariance, and otherwise NaN: `require_covariance` for traced matrices."""
    fixed = lax.stop_gradient(P)
    tolerance = max(2 * _ROUNDING, _ROUNDING_IN_EPS * float(jnp.finfo(P.dtype).eps))
    sd = jnp.sqrt(diagonal(fixed))
    is_symmetric = (jnp.abs(fixed - fixed.T) <= tolerance * outer(sd, sd)).all()
    pivots = factor(fixed + as_diagonal(tolerance * len(P) * sd**2)).pivots
    is_positive = jnp.where(sd == 0, (fixed == 0).all(axis=1), pivots > 0).all()
    return jnp.where(is_symmetric & is_positive, P, jnp.nan)


def _paired(lower: Parameter, upper: Parameter, name: str) -> tuple[Parameter, Parameter]:
    """The entries to keep below and above the diagonal, from the two that were given."""
    if is_free(lower) and is_free(upper) and (is_plain(lower) or is_plain(upper)):
        return (lower if is_plain(upper) else upper), Mirror()
    if is_free(lower) != is_free(upper) or (
        is_concrete((lower, upper)) and not eqx.tree_equal(lower, upper, rtol=_ROUNDING)
    ):
        raise InputError(
            f"A covariance is symmetric: give {name} and its mirror image the same value or Free."
        )
    return (lower, Mirror()) if is_free(lower) else (lower, lower)
