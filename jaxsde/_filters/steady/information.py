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
from jaxsde._numerics.matrix_equations import recursion, symmetric, times

# The derivatives of the states are formed for so many numbers at a time, which fit in the cache.
_NUMBERS_AT_ONCE = 2**16


def information_of(filtered: FilteredRun, tangents: FormTerms) -> Float[np.ndarray, "p p"]:
    """The information on the p directions in which the form has these tangents."""
    n, n_series, _ = filtered.v.shape
    form = filtered.form
    from_noise = _of_covariance(form.precision, tangents.S)
    from_first = _of_covariance(filtered.first_precision, tangents.excess)
    return symmetric(_of_innovations(filtered, tangents) + n_series * (n * from_noise + from_first))


def _of_covariance(
    precision: Float[np.ndarray, "k k"], tangents: Float[np.ndarray, "p k k"]
) -> Float[np.ndarray, "p p"]:
    """½·tr(Σ⁻¹·∂ᵢΣ·Σ⁻¹·∂ⱼΣ), the information in one Gaussian draw of covariance Σ."""
    relative = times(tangents, precision)
    return relative.reshape(len(relative), -1) @ relative.mT.reshape(len(relative), -1).T / 2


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
