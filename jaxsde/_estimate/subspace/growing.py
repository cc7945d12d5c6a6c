"""Where a system's residuals show a pole that it lacks, and the system with that pole added.

Let w hold the inputs and the whitened innovations v. A further mode with the discrete pole λ would
add c·bᵀ·φₜ to the prediction, where φₜ = λ·φₜ₋₁ + wₜ₋₁. By least squares, that gains about

    ‖Σ vₜ·φₜᴴ‖² / Σ |φₜ|²

nats. The poles are ranked with the Frobenius norm, and c and b are the leading singular vectors of
the matrix in it. Both sums are of lagged products, weighted by the powers of λ, so one FFT gives
them at all frequencies. This is the score test for a new mode.
"""

import numpy as np
from jaxtyping import Complex, Float

from jaxsde._estimate.subspace.record import StandardRecord
from jaxsde._filters.steady.form import Form, SystemArrays
from jaxsde._filters.steady.likelihood import FilteredRun

# The values below are empirical choices.

_MOST_LAGS = 2048
_DECAY_RATIO = 2.5  # from one decay rate that is tried to the next
_FASTEST_DECAY = 2.0  # per step
# A frequency within so many decay rates of a mode that has been taken is the same mode.
_SAME_MODE = 3


def with_new_modes(
    record: StandardRecord, system: SystemArrays, n_states: int, count: int
) -> list[SystemArrays]:
    """The system with each of the `count` likeliest real poles (1 state) or pairs (2) added."""
    form = Form(system, 1.0)
    cross, auto = _lagged_products(record, form)
    n_lags = len(cross)
    omega = np.pi * np.arange(1, n_lags) / n_lags if n_states == 2 else np.zeros(1)
    n_decays = int(np.log(_FASTEST_DECAY * n_lags) / np.log(_DECAY_RATIO)) + 1
    decays = _FASTEST_DECAY / _DECAY_RATIO ** np.arange(n_decays)

    def weighted_sums(
        products: Float[np.ndarray, "lags ..."],
    ) -> Complex[np.ndarray, "decays omega ..."]:
        weights = np.exp(-np.outer(decays, np.arange(n_lags)))
        damped = weights.reshape(*weights.shape, *[1] * (products.ndim - 1)) * products
        return np.fft.rfft(damped, 2 * n_lags, axis=1)[
            :, slice(1, -1) if n_states == 2 else slice(1)
        ]

    power = (2 * weighted_sums(auto).real - auto[0]) / -np.expm1(-2 * decays)[:, None, None]
    sizes = np.sqrt(np.maximum(power, np.finfo(float).tiny))
    statistic = weighted_sums(cross) / sizes[:, :, None]
    gains = (np.abs(statistic) ** 2).sum(axis=(2, 3))
    grown = []
    for _ in range(count):
        i, j = np.unravel_index(gains.argmax(), gains.shape)
        left, strengths, right = np.linalg.svd(statistic[i, j])
        pole = complex(-decays[i], omega[j])
        b = strengths[0] * right[0] / sizes[i, j]
        grown.append(_with_mode(system, form, pole, left[:, 0], b, n_states))
        is_near = np.abs(omega - omega[j]) <= _SAME_MODE * np.minimum(decays, decays[i])[:, None]
        is_as_fast = np.abs(np.arange(n_decays) - i) <= 1
        gains[is_near & is_as_fast[:, None]] = -1
    return grown


def _lagged_products(
    record: StandardRecord, form: Form
) -> tuple[Float[np.ndarray, "lags outputs drivers"], Float[np.ndarray, "lags drivers"]]:
    """Σ vₜ·wₜ₋₁₋ₗᵀ and Σ wₜ·wₜ₋ₗ, entry by entry, at each lag l."""
    n_lags = max(min(_MOST_LAGS, max(len(run.y) for run in record.runs) // 2), 2)
    cross = auto = np.zeros(())
    for run in record.runs:
        filtered = FilteredRun(form, run)
        v = filtered.v @ form.whitening.T
        w = np.fft.rfft(np.dstack([filtered.known[:, :, 1:], v]), 2 * (len(v) + n_lags), axis=0)
        spectra = w[:, :, record.n_inputs :].mT @ w.conj()
        cross = cross + np.fft.irfft(spectra, axis=0)[1 : 1 + n_lags]
        auto = auto + np.fft.irfft((np.abs(w) ** 2).sum(axis=1), axis=0)[:n_lags]
    return cross, auto


def _with_mode(
    system: SystemArrays,
    form: Form,
    pole: complex,
    c: Complex[np.ndarray, " outputs"],
    b: Complex[np.ndarray, " drivers"],
    n_states: int,
) -> SystemArrays:
    """The system with a mode that adds about c·bᵀ·φ to its whitened innovations."""
    from scipy.linalg import block_diag

    A, _, K, H, _, _, _ = form.terms
    k = system.B.shape[1]
    # Near the mode's frequency, the noise model turns an innovation into this change of y.
    resolvent = np.linalg.inv(np.exp(-pole.conjugate()) * np.eye(len(A)) - A)
    c = (np.eye(len(H)) + H @ resolvent @ K) @ np.linalg.solve(form.whitening, c)
    b = b * pole / np.expm1(pole)
    if n_states == 1:
        F = np.array([[pole.real]])
        largest = c[np.abs(c).argmax()]
        seen = (c / largest).real[:, None]
        driven = (b * largest).real[None]
    else:
        F = np.array([[pole.real, -pole.imag], [pole.imag, pole.real]])
        seen = 2 * np.column_stack([c.real, -c.imag])
        driven = np.vstack([b.real, b.imag])
    B = np.vstack([system.B, driven[:, :k]])
    # The noise that drives it is taken to be a new one. The search then correlates the two.
    W = block_diag(system.W, driven[:, k:] @ driven[:, k:].T)
    W_past = block_diag(system.W_past, 0 * F)
    return system._replace(
        F=block_diag(system.F, F), W=W, H=np.hstack([system.H, seen]), B=B, W_past=W_past
    )
