"""The exact log-likelihood of a run and its gradient, from the innovations form of `form.py`.

A filter that starts at x₀ has innovations that are linear in it: vₜ(x₀) = vₜ(0) - H·Āᵗ·x₀. So the
first state, whose law is N(0, Δ), is integrated out as a regression with a prior is. With

    M = Σ Āᵗᵀ·Hᵀ·S⁻¹·H·Āᵗ,        s = Σ Āᵗᵀ·Hᵀ·S⁻¹·vₜ(0),

its posterior has the covariance C = (I + Δ·M)⁻¹·Δ and the mean x̂₀ = C·s. Then

    -2·log L = n·log det(2π·S) + log det(I + Δ·M) + Σ vₜ(x̂₀)ᵀ·S⁻¹·vₜ(x̂₀) + x̂₀ᵀ·Δ⁻¹·x̂₀.

The gradient comes from the smoother's backward recursion rₜ = Hᵀ·S⁻¹·vₜ + Āᵀ·rₜ₊₁, which is the
filter's adjoint (Durbin and Koopman, 2012, Time Series Analysis by State Space Methods, section
4.4). It gives s as well, and Δ⁻¹·x̂₀ = r₀, so Δ need not be invertible.
"""

import functools

import numpy as np
from jaxtyping import Float

from jaxsde._filters.steady.form import Form, FormTerms
from jaxsde._filters.steady.runs import Run
from jaxsde._numerics.matrix_equations import (
    DECAYED,
    Matrix,
    products,
    recursion,
    symmetric,
    times,
)


class FilteredRun:
    """The steady-state filter on one run, started from the smoothed first state of each series.

    Attributes:
        known, jumps: zₜ and Δuₜ, with the inputs delayed.
        unexplained: yₜ - G·zₜ.
        x, v: the predicted states and the innovations.
        gramian, first_cov: M and C.
        first_precision: (M⁻¹ + Δ)⁻¹, which is the precision of the first state's plain estimate.
        value: the log-likelihood.
    """

    def __init__(self, form: Form, run: Run) -> None:
        _, J, K, H, G, _, excess = form.terms
        n, n_series, m = run.y.shape
        self.form = form
        self.known = run.delayed(form.lags).known
        u = self.known[:, :, 1 : 1 + len(form.lags)]
        self.jumps = np.diff(u, axis=0, append=u[-1:])
        self._gramian = _Gramian(form.closed, H.T @ form.precision @ H, n)
        self.gramian = self._gramian.value
        mixing = np.eye(len(excess)) + excess @ self._gramian.value
        inverse = np.linalg.inv(mixing)
        self.first_cov = symmetric(inverse @ excess)
        self.first_precision = symmetric(self._gramian.value @ inverse)

        self.unexplained = unexplained = run.y - times(self.known, G.T)
        forcing = np.zeros((n, n_series, len(excess)))
        forcing[1:] = times(unexplained[:-1], K.T) + times(self.jumps[:-1], J.T)
        # Later rows say nothing more about the first state.
        head = slice(self._gramian.memory)
        from_zero = unexplained[head] - times(recursion(form.closed, forcing[head]), H.T)
        s = self._adjoint(from_zero)[0]
        forcing[0] = s @ self.first_cov
        self.x = recursion(form.closed, forcing)
        self.v = unexplained - times(self.x, H.T)

        self._squares = products(self.v, self.v)
        prior_term = ((s @ inverse) * forcing[0]).sum()
        log_det_S = m * np.log(2 * np.pi) - 2 * np.log(form.whitening.diagonal()).sum()
        sign, log_det = np.linalg.slogdet(mixing)
        deviance = n_series * (n * log_det_S + log_det) + (self._squares * form.precision).sum()
        self.value = -(deviance + prior_term) / 2 if sign > 0 else np.nan

    @functools.cached_property
    def response_to_first(self) -> Float[np.ndarray, "memory outputs d"]:
        """H·Āᵗ, whitened, for as long as it has not decayed."""
        form = self.form
        impulse = np.zeros((self._gramian.memory, *form.terms.H.shape))
        impulse[0] = form.whitening @ form.terms.H
        return recursion(form.closed.T, impulse)

    def gradient(self) -> FormTerms:
        """The gradient of `value` in the terms of the form."""
        _, _, K, H, _, _, _ = self.form.terms
        precision = self.form.precision
        n, n_series, _ = self.v.shape
        r = self._adjoint(self.v)
        later = r[1:]
        # Minus the gradient in y.
        pull = times(self.v, precision)
        pull[:-1] -= times(later, K)
        g_closed, g_seen = self._gramian.pulled_back(-n_series / 2 * self.first_cov)
        g_precision = H @ g_seen @ H.T - self._squares / 2
        return FormTerms(
            A=products(later, self.x[:-1]) + g_closed,
            J=products(later, self.jumps[:-1]),
            K=products(later, self.v[:-1]) - g_closed @ H.T,
            H=products(pull, self.x) + 2 * precision @ H @ g_seen - K.T @ g_closed,
            G=products(pull, self.known),
            S=-precision @ g_precision @ precision - n * n_series / 2 * precision,
            excess=(products(r[0], r[0]) - n_series * self.first_precision) / 2,
        )

    def _adjoint(self, v: Float[np.ndarray, "n series outputs"]) -> Float[np.ndarray, "n series d"]:
        """rₜ for these innovations."""
        form = self.form
        return recursion(form.closed.T, times(v[::-1], form.precision @ form.terms.H))[::-1]


class _Gramian:
    """M = Σ Āᵗᵀ·N·Āᵗ over t < n, with a record of how it was summed, for its adjoint.

    The sum over a + b terms is M(a) + Āᵃᵀ·M(b)·Āᵃ. The binary digits of n say how to build n from
    1, by doubling the count and by adding 1 to it.

    Attributes:
        value: M.
        memory: the number of terms that count: n, or fewer if the powers of Ā decay before.
    """

    def __init__(self, closed: Matrix, N: Matrix, n: int) -> None:
        self._partials = [(N, closed)]  # M(a) and Āᵃ, for each count a on the way
        self._joins: list[tuple[int, int]] = []  # the two earlier ones that make each later one
        self.memory = 1
        for digit in bin(n)[3:]:
            if not np.abs(self._partials[-1][1]).max() > DECAYED**2:
                break
            self._join_last_with(len(self._partials) - 1)
            if digit == "1":
                self._join_last_with(0)
            self.memory = 2 * self.memory + int(digit)
        self.value = symmetric(self._partials[-1][0])

    def _join_last_with(self, other: int) -> None:
        first_sum, first_power = self._partials[-1]
        second_sum, second_power = self._partials[other]
        self._joins.append((len(self._partials) - 1, other))
        total = first_sum + first_power.T @ second_sum @ first_power
        self._partials.append((total, first_power @ second_power))

    def pulled_back(self, gradient: Matrix) -> tuple[Matrix, Matrix]:
        """The gradients in Ā and in N, from a symmetric one in M."""
        g_sums = np.zeros((len(self._partials), *gradient.shape))
        g_powers = np.zeros(g_sums.shape)
        g_sums[-1] = gradient
        for joined, (first, second) in reversed(list(enumerate(self._joins, start=1))):
            first_power = self._partials[first][1]
            second_sum, second_power = self._partials[second]
            g_sums[first] += g_sums[joined]
            g_sums[second] += first_power @ g_sums[joined] @ first_power.T
            g_powers[first] += 2 * second_sum @ first_power @ g_sums[joined]
            g_powers[first] += g_powers[joined] @ second_power.T
            g_powers[second] += first_power.T @ g_powers[joined]
        return g_powers[0], g_sums[0]
