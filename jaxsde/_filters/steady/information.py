"""The information matrix of a run, from the derivatives of its innovations.

Leaving out the terms of the Hessian whose mean is 0 gives the matrix of Gauss and Newton,

    Iᵢⱼ = Σₜ ∂ᵢvₜᵀ·S⁻¹·∂ⱼvₜ + n/2·tr(S⁻¹·∂ᵢS·S⁻¹·∂ⱼS).

It is positive semi-definite everywhere, its mean is Fisher's information, and it changes with the
parametrisation exactly as a covariance's inverse must. The derivatives follow the filter's own
recursion, in all p directions at once:

    ∂vₜ   = -H·∂xₜ - (∂H·xₜ + ∂G·zₜ),
    ∂xₜ₊₁ = Ā·∂xₜ + ∂A·xₜ + ∂J·Δuₜ + ∂K·vₜ - K·(∂H·xₜ + ∂G·zₜ).

The first state enters in two ways. It is d further unknowns, which take some information away from
the parameters, and it is one draw from N(0, Δ), which gives some. That is its share to first order
only, so the matrix is accurate for long series.
"""

import numpy as np
from jaxtyping import Float

from jaxsde._filters.steady.form import FormTerms
from jaxsde._filters.steady.likelihood import FilteredRun
from jaxsde._numerics.matrix_equations import recursion, stein, symmetric, times

# The derivatives of the states are formed for so many numbers at a time, which fit in the cache.
_NUMBERS_AT_ONCE = 2**16
_MANY_ROWS = 500  # up to here the sum is about as quick as its expectation


def information_of(
    filtered: FilteredRun, tangents: FormTerms, is_guide: bool = False
) -> Float[np.ndarray, "p p"]:
    """The information on the p directions in which the form has these tangents.

    With `is_guide` it only has to guide a search. A long run with no inputs or signals then gets
    the sum's expectation, whose cost does not grow with the run's length.
    """
    n, n_series, _ = filtered.v.shape
    form = filtered.form
    from_noise = _of_covariance(form.precision, tangents.S)
    from_first = _of_covariance(filtered.first_precision, tangents.excess)
    if is_guide and filtered.known.shape[2] == 1 and n * n_series > _MANY_ROWS:
        from_innovations = n * n_series * _expected_in_a_row(filtered, tangents)
    else:
        from_innovations = _of_innovations(filtered, tangents)
    return symmetric(from_innovations + n_series * (n * from_noise + from_first))


def _of_covariance(
    precision: Float[np.ndarray, "k k"], tangents: Float[np.ndarray, "p k k"]
) -> Float[np.ndarray, "p p"]:
    """½·tr(Σ⁻¹·∂ᵢΣ·Σ⁻¹·∂ⱼΣ), the information in one Gaussian draw of covariance Σ."""
    relative = times(tangents, precision)
    return relative.reshape(len(relative), -1) @ relative.mT.reshape(len(relative), -1).T / 2


def _expected_in_a_row(filtered: FilteredRun, tangents: FormTerms) -> Float[np.ndarray, "p p"]:
    """E[∂vᵀ·S⁻¹·∂v] once x and ∂x are stationary, for a system with no inputs.

    With E = ∂A - K·∂H, the covariance of x is Δ, and X = Cov(∂x, x) solves

        X = Ā·X·Aᵀ + E·Δ·Aᵀ + ∂K·S·Kᵀ.

    Cov(∂ᵢx, ∂ⱼx) solves a Stein equation for each pair. Only its trace with Hᵀ·S⁻¹·H is needed,
    which is that of its right-hand side with the Gramian M.
    """
    form = filtered.form
    A, _, K, H, _, S, excess = form.terms
    M = filtered.gramian
    E = tangents.A - K @ tangents.H
    with_state = times(E, excess)
    X = stein(form.closed, times(with_state, A.T) + times(tangents.K, S @ K.T), A)
    offset = np.eye(len(H)) - H @ np.linalg.solve(np.eye(len(A)) - form.closed, K)
    of_mean = tangents.G[:, :, 0] @ (form.whitening @ offset).T

    def traces(left: np.ndarray, right: np.ndarray) -> Float[np.ndarray, "p p"]:
        return left.reshape(len(left), -1) @ right.reshape(len(right), -1).T

    return (
        traces(M @ (with_state + 2 * form.closed @ X), E)
        + traces(M @ times(tangents.K, S), tangents.K)
        + traces(form.precision @ (times(tangents.H, excess) + 2 * H @ X), tangents.H)
        + of_mean @ of_mean.T
    )


def _of_innovations(filtered: FilteredRun, tangents: FormTerms) -> Float[np.ndarray, "p p"]:
    """Σ ∂vᵀ·S⁻¹·∂v, less what the unknown first states could explain of it."""
    form = filtered.form
    p, d, m = tangents.K.shape
    n, n_series, _ = filtered.v.shape
    seen = form.whitening @ form.terms.H
    # The right-hand sides of both equations are linear in these columns.
    columns = np.concatenate([filtered.x, filtered.known, filtered.v, filtered.jumps], axis=2)
    direct = np.concatenate([tangents.H, tangents.G], axis=2)
    to_state = np.concatenate([tangents.A, np.zeros((p, d, tangents.G.shape[2]))], axis=2)
    to_state = np.concatenate([to_state - form.terms.K @ direct, tangents.K, tangents.J], axis=2)
    to_state = to_state.reshape(p * d, -1).T
    to_output = (form.whitening @ direct).reshape(p * m, -1).T

    total = np.zeros((p, p))
    for series in np.array_split(np.arange(n_series), -(-n_series * p * d // _NUMBERS_AT_ONCE)):
        if not len(series):
            continue
        n_rows = max(_NUMBERS_AT_ONCE // (len(series) * p * d), 1)
        dx_first = np.zeros((len(series), p, d))
        with_first = np.zeros((len(series), p, d))  # Σ ∂vₜᵀ·S⁻¹·H·Āᵗ
        for start in range(0, n, n_rows):
            block = columns[start : start + n_rows, series]
            forcing = np.empty((len(block) + 1, len(series), p, d))
            forcing[0] = dx_first
            np.matmul(
                block.reshape(-1, len(to_state)), to_state, out=forcing[1:].reshape(-1, p * d)
            )
            dx = recursion(form.closed, forcing)
            dx_first = dx[-1]
            dv = times(dx[:-1], seen.T)
            dv += times(block[:, :, : len(to_output)], to_output).reshape(dv.shape)
            by_direction = np.moveaxis(dv, 2, 0).reshape(p, -1)
            total += by_direction @ by_direction.T
            response = filtered.response_to_first[start : start + n_rows]
            if len(response):
                with_first += np.tensordot(dv[: len(response)], response, axes=([0, 3], [0, 1]))
        total -= np.tensordot(times(with_first, filtered.first_cov), with_first, ([0, 2], [0, 2]))
    return total
