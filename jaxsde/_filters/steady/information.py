"""The information matrix of a run, from the derivatives of its innovations.

Leaving out the terms of the Hessian whose mean is 0 gives the matrix of Gauss and Newton,

    Iᵢⱼ = Σₜ ∂ᵢvₜᵀ·Sₜ⁻¹·∂ⱼvₜ + ½·tr(Sₜ⁻¹·∂ᵢSₜ·Sₜ⁻¹·∂ⱼSₜ).

It is positive semi-definite everywhere, its mean is Fisher's information, and it changes with the
parametrisation exactly as a covariance's inverse must. The derivatives follow the filter's own
recursion, in all p directions at once:

    ∂vₜ   = -H·∂xₜ - (∂H·xₜ + ∂G·zₜ),
    ∂xₜ₊₁ = A·∂xₜ + ∂A·xₜ + ∂J·Δuₜ + ∂Kₜ·vₜ + Kₜ·∂vₜ.

Until the filter has forgotten its start, Kₜ and Sₜ change, and the rows are taken one at a time.
After that they are taken in blocks.

A matrix that only guides a search takes two shortcuts. All its rows are taken in blocks, and the
first state counts as d further unknowns, and as one draw from N(0, Δ). That can be far off in the
directions that the data say least about, so it never gives error bars. And without inputs, the sum
is replaced by its expectation, whose cost does not grow with the run's length.
"""

import numpy as np
from jaxtyping import Float

from jaxsde._filters.steady.form import FormTerms
from jaxsde._filters.steady.likelihood import FilteredRun
from jaxsde._numerics.matrix_equations import recursion, stein, symmetric, times

Information = Float[np.ndarray, "p p"]
StateTangents = Float[np.ndarray, "series p d"]

# The values below are empirical choices.

# A block has the derivatives of about so many states, which fit in the cache. It has at least so
# many rows, since each block squares the closed loop anew. Series are taken in batches likewise.
_NUMBERS_IN_A_BLOCK = 2**16
_FEWEST_ROWS = 48
_NUMBERS_IN_A_BATCH = 2**20
# The filter has forgotten its start after so many of its slowest time constants.
_TIME_CONSTANTS = 12
# Even a guide is exact for series of up to so many rows, where the start matters most. It takes the
# expectation only above the second number of rows in all, below which the sum is as quick.
_SHORT = 50
_MANY_ROWS = 500


def information_of(
    filtered: FilteredRun, tangents: FormTerms, is_guide: bool = False
) -> Information:
    """The information on the p directions in which the form has these tangents."""
    n, n_series, _ = filtered.v.shape
    p, d, _ = tangents.K.shape
    form = filtered.form
    of_variance = _of_covariance(form.precision, tangents.S)
    n_batches = min(-(-n_series * p * d // _NUMBERS_IN_A_BATCH), n_series)
    batches = np.array_split(np.arange(n_series), n_batches)
    if is_guide and n > _SHORT:
        total = n_series * (
            n * of_variance + _of_covariance(filtered.first_precision, tangents.excess)
        )
        if filtered.known.shape[2] == 1 and n * n_series > _MANY_ROWS:
            return symmetric(total + n * n_series * _expected_in_a_row(filtered, tangents))
        for series in batches:
            of_rows, with_first = _in_blocks(
                filtered, tangents, series, 0, np.zeros((len(series), p, d))
            )
            explained = np.tensordot(
                times(with_first, filtered.first_cov), with_first, ([0, 2], [0, 2])
            )
            total += of_rows - explained
        return symmetric(total)
    slowest = np.clip(
        np.abs(np.linalg.eigvals(form.closed)).max(), np.finfo(float).eps, 1 - 1 / (n + 1)
    )
    n_first = min(d + int(_TIME_CONSTANTS / -np.log(slowest)), n)
    total = n_series * (n - n_first) * of_variance
    for series in batches:
        of_first_rows, dx = _row_by_row(filtered, tangents, series, n_first)
        total += of_first_rows + _in_blocks(filtered, tangents, series, n_first, dx)[0]
    return symmetric(total)


def _of_covariance(
    precision: Float[np.ndarray, "k k"], tangents: Float[np.ndarray, "p k k"]
) -> Float[np.ndarray, "p p"]:
    """½·tr(Σ⁻¹·∂ᵢΣ·Σ⁻¹·∂ⱼΣ), the information in one Gaussian draw of covariance Σ."""
    relative = times(tangents, precision)
    return relative.reshape(len(relative), -1) @ relative.mT.reshape(len(relative), -1).T / 2


def _row_by_row(
    filtered: FilteredRun, tangents: FormTerms, series: np.ndarray, n_rows: int
) -> tuple[Information, StateTangents]:
    """The information in the first rows of some series, and ∂x after them.

    The filter's covariance is P + Δₜ. With Sₜ = S + H·Δₜ·Hᵀ and g = Δₜ·Hᵀ·Sₜ⁻¹,

        Kₜ = K + Ā·g,        Δₜ₊₁ = Ā·(I - g·H)·Δₜ·Āᵀ.
    """
    A, J, K, H, _, S, excess = filtered.form.terms
    dA, dJ, dK, dH, dG, dS, d_excess = tangents
    closed = filtered.form.closed
    d_closed = dA - dK @ H - K @ dH
    p, d, _ = dK.shape
    x = np.zeros((len(series), d))
    dx = np.zeros((len(series), p, d))
    total = np.zeros((p, p))

    def applied(
        matrices: Float[np.ndarray, "p j k"], rows: Float[np.ndarray, "series k"]
    ) -> np.ndarray:
        """Each matrix times each row, with the axes (series, p, j)."""
        return times(matrices, rows.T).transpose(2, 0, 1)

    for t in range(n_rows):
        cross = excess @ H.T
        d_cross = times(d_excess, H.T) + excess @ dH.mT
        whitening = np.linalg.inv(np.linalg.cholesky(S + H @ cross))
        precision = whitening.T @ whitening
        d_variance = dS + H @ d_cross + times(dH, cross)
        v = filtered.unexplained[t, series] - x @ H.T
        dv = -times(dx, H.T) - applied(dH, x) - applied(dG, filtered.known[t, series])
        by_direction = times(dv, whitening.T).swapaxes(0, 1).reshape(p, -1)
        total += by_direction @ by_direction.T + len(series) * _of_covariance(precision, d_variance)

        g = cross @ precision
        gain = K + closed @ g
        d_gain = dK + times(d_closed, g) + closed @ times(d_cross - g @ d_variance, precision)
        jumps = filtered.jumps[t, series]
        dx = (
            times(dx, A.T)
            + times(dv, gain.T)
            + applied(dA, x)
            + applied(d_gain, v)
            + applied(dJ, jumps)
        )
        x = x @ A.T + v @ gain.T + jumps @ J.T
        # Joseph's form, in which g is at its best and so counts as fixed.
        passed = closed - closed @ g @ H
        noise_gain = closed @ g
        onward = excess @ passed.T
        d_excess = passed @ times(d_excess, passed.T) + noise_gain @ times(dS, noise_gain.T)
        d_excess += 2 * symmetric(times(d_closed - noise_gain @ dH, onward))
        excess = symmetric(closed @ onward)
    return total, dx


def _in_blocks(
    filtered: FilteredRun,
    tangents: FormTerms,
    series: np.ndarray,
    first: int,
    dx_first: StateTangents,
) -> tuple[Information, StateTangents]:
    """Σ ∂vᵀ·S⁻¹·∂v from the row `first` on, at the steady gain, and each series' Σ ∂vᵀ·S⁻¹·H·Āᵗ."""
    form = filtered.form
    p, d, m = tangents.K.shape
    seen = form.whitening @ form.terms.H
    # The right-hand sides of both equations are linear in these columns.
    columns = np.dstack(
        [x[:, series] for x in (filtered.x, filtered.known, filtered.v, filtered.jumps)]
    )
    direct = np.dstack([tangents.H, tangents.G])
    to_state = (
        np.dstack([tangents.A, np.zeros((p, d, tangents.G.shape[2]))]) - form.terms.K @ direct
    )
    to_state = np.dstack([to_state, tangents.K, tangents.J]).reshape(p * d, -1).T
    to_output = (form.whitening @ direct).reshape(p * m, -1).T

    total = np.zeros((p, p))
    with_first = np.zeros(dx_first.shape)
    n_rows = max(_NUMBERS_IN_A_BLOCK // dx_first.size, _FEWEST_ROWS // len(series), 1)
    for start in range(first, len(columns), n_rows):
        block = columns[start : start + n_rows]
        forcing = np.empty((len(block) + 1, *dx_first.shape))
        forcing[0] = dx_first
        np.matmul(block.reshape(-1, len(to_state)), to_state, out=forcing[1:].reshape(-1, p * d))
        dx = recursion(form.closed, forcing)
        dx_first = dx[-1]
        dv = times(dx[:-1], seen.T)
        dv += times(block[:, :, : len(to_output)], to_output).reshape(dv.shape)
        by_direction = np.moveaxis(dv, 2, 0).reshape(p, -1)
        total += by_direction @ by_direction.T
        response = filtered.response_to_first[start : start + n_rows]
        if len(response):
            with_first += np.tensordot(dv[: len(response)], response, axes=([0, 3], [0, 1]))
    return total, with_first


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
