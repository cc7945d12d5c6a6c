"""A stable system in the innovations form of its steady-state filter, and that form's derivatives.

Take the state from its equilibrium with the present input: x ← x - E·u, with E = -F⁻¹·B. An input
that is held constant then acts only by its jumps Δu, and over steps of length h the system is

    xₜ₊₁ = A·xₜ + J·Δuₜ + K·vₜ,        vₜ ~ N(0, S), independent,
    yₜ   = H·xₜ + G·zₜ + vₜ,            x₀ ~ N(0, Δ).

Here z holds a 1, the inputs and the signals, so G = [mean, D + H·E]. A jump that came a time a
before the next sample has J = -exp(F·a)·E, where a is 0 unless the input is delayed. With P∞ the
stationary covariance and P the steady covariance of the filter's error,

    A = exp(F·h),    Q = P∞ - A·P∞·Aᵀ,    P = A·P·Aᵀ + Q - K·S·Kᵀ,
    S = H·P·Hᵀ + R,    K = A·P·Hᵀ·S⁻¹,    Δ = P₀ - P,

where P₀ is the covariance of the first state. This is no approximation: a filter that starts from P
stays there, and Δ is the rest of the first state's uncertainty.

Since K minimises P, it can be held fixed in P's derivative, which leaves a Stein equation in the
closed loop Ā = A - K·H. `Form.tangents` solves that forward, for the information matrix, and
`Form.pulled_back` solves its adjoint, for the gradient.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsde._models.linear import System
from jaxsde._numerics.matrix_equations import (
    DECAYED,
    MOST_DOUBLINGS,
    Matrix,
    exponential,
    lyapunov,
    stein,
    symmetric,
)

# A delay within this share of a step of a whole number of steps is that number, but for rounding.
_WHOLE_STEP = 1e-9


class SystemArrays(NamedTuple):
    """The arrays of a `System` that the form depends on, or their tangents or their gradient."""

    F: Float[np.ndarray, "*p d d"]
    W: Float[np.ndarray, "*p d d"]
    H: Float[np.ndarray, "*p outputs d"]
    R: Float[np.ndarray, "*p outputs outputs"]
    mean: Float[np.ndarray, "*p outputs"]
    B: Float[np.ndarray, "*p d inputs"]
    D: Float[np.ndarray, "*p outputs known"]
    delay: Float[np.ndarray, "*p inputs"]
    W_past: Float[np.ndarray, "*p d d"]

    @classmethod
    def of(cls, system: System) -> "SystemArrays":
        """From a system of NumPy arrays, with zeros for all that it lacks."""
        F, W, H, obs_var, mean, B, D = map(
            np.asarray,
            (system.F, system.W, system.H, system.obs_var, system.mean, system.B, system.D),
        )
        R = obs_var[..., None] * np.eye(system.n_outputs)
        k = system.n_inputs
        return cls(
            F,
            W,
            H,
            R if system.obs_cross is None else R + np.asarray(system.obs_cross),
            mean,
            B if B.size else np.zeros((*F.shape[:-1], k)),
            D,
            np.zeros((*F.shape[:-2], k)) if system.delay is None else np.asarray(system.delay),
            np.zeros(F.shape) if system.W_past is None else np.asarray(system.W_past),
        )


class FormTerms(NamedTuple):
    """The matrices of the innovations form, or their tangents or their gradient."""

    A: Float[np.ndarray, "*p d d"]
    J: Float[np.ndarray, "*p d inputs"]
    K: Float[np.ndarray, "*p d outputs"]
    H: Float[np.ndarray, "*p outputs d"]
    G: Float[np.ndarray, "*p outputs known"]
    S: Float[np.ndarray, "*p outputs outputs"]
    excess: Float[np.ndarray, "*p d d"]  # Δ


class Form:
    """The innovations form of one system at one step. It raises `LinAlgError` if there is none.

    Attributes:
        terms: its matrices.
        closed: Ā = A - K·H.
        lags: by how many rows each input is delayed, rounded up.
        whitening: the inverse of the Cholesky factor of S.
    """

    def __init__(self, system: SystemArrays, step: float) -> None:
        from scipy.linalg import expm

        F, W, H, R, mean, B, D, delay, W_past = system
        self._system = system
        self._step = step
        self._stationary, self._past = lyapunov(F, np.stack([W, W_past]))
        if not np.isfinite(self._stationary + self._past).all():
            raise np.linalg.LinAlgError("The system is not stable.")
        A = expm(F * step)
        Q = symmetric(self._stationary - A @ self._stationary @ A.T)
        self._P = P = _steady_cov(A, Q, H, R)
        S = symmetric(H @ P @ H.T + R)
        self.whitening = np.linalg.inv(np.linalg.cholesky(S))
        self.precision = self.whitening.T @ self.whitening
        K = A @ P @ H.T @ self.precision
        self.closed = A - K @ H
        self._riccati_error = self.closed @ P @ self.closed.T + K @ R @ K.T + Q - P

        self.lags = np.ceil(delay / step - _WHOLE_STEP).astype(int)
        self._ages = self.lags * step - delay
        self._E = E = -np.linalg.solve(F, B)
        self._decays = [expm(F * age) if age else np.eye(len(F)) for age in self._ages]
        J = np.zeros(B.shape)
        for i, decay in enumerate(self._decays):
            J[:, i] = -decay @ E[:, i]
        G = np.hstack([mean[:, None], D])
        G[:, self._inputs] += H @ E
        self.terms = FormTerms(A, J, K, H, G, S, self._stationary + self._past - P)

    @property
    def _inputs(self) -> slice:
        """The columns of G that belong to the inputs."""
        return slice(1, 1 + len(self.lags))

    @property
    def relative_error(self) -> float:
        """About the share of S that is rounding, from forming Q and from solving for P."""
        H = self.whitening @ self.terms.H
        cancelled = np.abs(H) @ np.abs(self._stationary) @ np.abs(H.T)
        return float(
            np.finfo(float).eps * cancelled.max() + np.abs(H @ self._riccati_error @ H.T).max()
        )

    def tangents(self, directions: SystemArrays) -> FormTerms:
        """The derivatives of the terms along p directions in the system."""
        F = self._system.F
        A, J, K, H, _, _, _ = self.terms
        P = self._P
        dF, dW, dH, dR, d_mean, dB, dD, d_delay, dW_past = directions
        dA = exponential(F * self._step, dF * self._step)[1]
        d_stationary = lyapunov(F, dW + 2 * symmetric(dF @ self._stationary))
        d_first = d_stationary
        if self._past.any() or dW_past.any():
            d_first = d_first + lyapunov(F, dW_past + 2 * symmetric(dF @ self._past))
        dQ = d_stationary - A @ d_stationary @ A.T - 2 * symmetric(dA @ (self._stationary @ A.T))
        forcing = dQ + K @ dR @ K.T + 2 * symmetric((dA - K @ dH) @ (P @ self.closed.T))
        dP = stein(self.closed, forcing)
        dS = H @ dP @ H.T + dR + 2 * symmetric(dH @ (P @ H.T))
        dK = (dA @ (P @ H.T) + A @ (dP @ H.T + P @ dH.mT) - K @ dS) @ self.precision

        dE = -np.linalg.inv(F) @ (dB + dF @ self._E)
        dJ = (F @ J) * -d_delay[:, None]
        for i, (age, decay) in enumerate(zip(self._ages, self._decays, strict=True)):
            dJ[:, :, i] -= dE[:, :, i] @ decay.T
            if age:
                dJ[:, :, i] -= exponential(F * age, dF * age)[1] @ self._E[:, i]
        dG = np.concatenate([d_mean[:, :, None], dD], axis=2)
        dG[:, :, self._inputs] += dH @ self._E + H @ dE
        return FormTerms(dA, dJ, dK, dH, dG, dS, d_first - dP)

    def pulled_back(self, gradient: FormTerms) -> SystemArrays:
        """The gradient in the system, from that in the terms: `tangents`, read from the end."""
        F = self._system.F
        A, J, K, H, _, _, _ = self.terms
        P = self._P
        gA, gJ, gK, gH, gG, gS, g_excess = gradient
        g_gain = gG[:, self._inputs]
        gE = H.T @ g_gain
        gF = np.zeros(F.shape)
        for i, (age, decay) in enumerate(zip(self._ages, self._decays, strict=True)):
            gE[:, i] -= decay.T @ gJ[:, i]
            if age:
                gF -= exponential(F.T * age, age * np.outer(gJ[:, i], self._E[:, i]))[1]
        gB = -np.linalg.solve(F.T, gE)
        g_delay = -(gJ * (F @ J)).sum(axis=0)

        g_cross = gK @ self.precision  # in A·P·Hᵀ
        gS = symmetric(gS - K.T @ g_cross)
        gQ = stein(self.closed.T, symmetric(A.T @ g_cross @ H) + H.T @ gS @ H - g_excess)
        g_closed = 2 * gQ @ self.closed @ P
        gA = gA + g_cross @ H @ P + g_closed - 2 * gQ @ A @ self._stationary
        gH = gH + g_gain @ self._E.T + (g_cross.T @ A + 2 * gS @ H) @ P - K.T @ g_closed
        gW, gW_past = lyapunov(F.T, np.stack([g_excess + gQ - A.T @ gQ @ A, g_excess]))
        gF += gB @ self._E.T + 2 * (gW @ self._stationary + gW_past @ self._past)
        gF += exponential(F.T * self._step, gA * self._step)[1]
        return SystemArrays(
            gF, gW, gH, gS + K.T @ gQ @ K, gG[:, 0], gB, gG[:, 1:], g_delay, gW_past
        )


def _steady_cov(
    A: Matrix,
    Q: Matrix,
    H: Float[np.ndarray, "outputs d"],
    R: Float[np.ndarray, "outputs outputs"],
) -> Matrix:
    """P, by the doubling algorithm of `_core/covariance/riccati.py`. R may be singular.

    A run of samples from a known state is summed up by three matrices: how its last state depends
    on that first one, the covariance of its last state, and its information on the first. Each
    round joins two such runs.
    """
    precision = np.linalg.inv(H @ Q @ H.T + R)
    gain = Q @ H.T @ precision
    passed = A - gain @ H @ A
    cov = symmetric(Q - gain @ H @ Q)
    information = A.T @ H.T @ precision @ H @ A
    identity = np.eye(len(A))
    for _ in range(MOST_DOUBLINGS):
        if not np.abs(passed).max() > DECAYED:
            break
        solved = np.linalg.solve(identity + cov @ information, np.hstack([passed, cov]))
        onward = solved[:, : len(A)]
        cov = symmetric(cov + passed @ solved[:, len(A) :] @ passed.T)
        information = symmetric(information + passed.T @ information @ onward)
        passed = passed @ onward
    return symmetric(A @ cov @ A.T + Q)
