"""The dense joint Gaussian of a linear SDE, in NumPy and SciPy: no filter, and none of jaxsde."""

import mpmath
import numpy as np
from scipy.integrate import quad_vec
from scipy.linalg import expm


def companion(a, psd):
    d = len(a)
    F = np.vstack([np.eye(d - 1, d, 1), -np.asarray(a)])
    return F, psd * np.diag(np.arange(d) == d - 1)


def lyapunov(F, W):
    eye = np.eye(len(F))
    return np.linalg.solve(np.kron(F, eye) + np.kron(eye, F), -W.ravel()).reshape(F.shape)


def state_cov(F, t, variances):
    """Cov of all states, (n·d, n·d), from the covariance at each sorted time."""
    n, d = len(t), len(F)
    cov = np.zeros((n, d, n, d), np.result_type(F, *variances))
    for j in range(n):
        block = variances[j]
        for i in range(j, n):
            block = block if i == j else expm(F * (t[i] - t[i - 1])) @ block
            cov[i, :, j], cov[j, :, i] = block, block.T
    return cov.reshape(n * d, n * d)


def stationary_states(F, W, t):
    return state_cov(F, t, [lyapunov(F, W)] * len(t))


def started_states(F, W, t, initial_cov):
    def variance(elapsed):
        noise = quad_vec(lambda s: expm(F * s) @ W @ expm(F * s).T, 0, elapsed, epsrel=1e-13)[0]
        return expm(F * elapsed) @ initial_cov @ expm(F * elapsed).T + noise

    return state_cov(F, t, [variance(time - t[0]) for time in t])


class Dense:
    """y = H·(state_mean + states + flat·β) + noise, with a flat prior on β."""

    def __init__(self, states, H, y, noise, state_mean=0.0, flat=None):
        y, H = np.asarray(y).reshape(len(y), -1), np.atleast_2d(H)
        self.n, self.d = len(y), H.shape[1]
        seen = ~np.isnan(y.ravel())
        self.G, self.states = np.kron(np.eye(self.n), H)[seen], states
        self.prior = np.broadcast_to(state_mean, (self.n, self.d)).ravel()
        self.residual = y.ravel()[seen] - self.G @ self.prior
        noise = np.broadcast_to(noise, y.shape).ravel()[seen]
        self.K = self.G @ states @ self.G.T + np.diag(noise)
        self.flat = np.zeros((len(states), 0)) if flat is None else flat
        self.X = self.G @ self.flat
        self.information = self.X.T @ np.linalg.solve(self.K, self.X)
        self.beta = np.linalg.solve(
            self.information, self.X.T @ np.linalg.solve(self.K, self.residual)
        )

    def log_likelihood(self):
        r = self.residual - self.X @ self.beta
        log_det = sum(
            np.log(sign) + size for sign, size in map(np.linalg.slogdet, (self.K, self.information))
        )
        count = len(r) - len(self.beta)
        return -(r @ np.linalg.solve(self.K, r) + log_det + count * np.log(2 * np.pi)) / 2

    def smoothed(self):
        """Means (n, d), covariances (n, d, d) and lag-one covariances (n-1, d, d)."""
        gain = np.linalg.solve(self.K, self.G @ self.states).T
        mean = self.prior + self.flat @ self.beta + gain @ (self.residual - self.X @ self.beta)
        spread = self.flat - gain @ self.X
        cov = (
            self.states
            - gain @ self.G @ self.states
            + spread @ np.linalg.solve(self.information, spread.T)
        )
        cov, k = cov.reshape(self.n, self.d, self.n, self.d), np.arange(self.n)
        return mean.reshape(self.n, self.d), cov[k, :, k], cov[k[1:], :, k[:-1]]


def carma(a, b, psd, obs_var, mean, t, y, yerr=0.0):
    F, W = companion(a, psd)
    H = np.concatenate([[1], b, np.zeros(len(a) - 1 - len(b))])
    noise = np.reshape(obs_var + np.broadcast_to(yerr, len(t)) ** 2, (-1, 1))
    return Dense(stationary_states(F, W, t), H, np.asarray(y) - mean, noise)


def precise_log_likelihood(F, W, y, dt):
    """Of the first state of a stationary model, seen without noise, to 80 digits."""
    with mpmath.workdps(80):
        d, eye = len(F), np.eye(len(F))
        operator = mpmath.matrix(np.kron(F, eye).tolist()) + mpmath.matrix(np.kron(eye, F).tolist())
        column = mpmath.lu_solve(operator, (-W).ravel().tolist())[:d, 0]
        A, lags = mpmath.expm(mpmath.matrix(F.tolist()) * dt), []
        for _ in y:
            lags.append(column[0])
            column = A * column
        L = mpmath.cholesky(
            mpmath.matrix([[lags[abs(i - j)] for i in range(len(y))] for j in range(len(y))])
        )
        scores = []
        for i, value in enumerate(np.asarray(y).tolist()):
            scores.append((value - sum(L[i, j] * z for j, z in enumerate(scores))) / L[i, i])
        terms = (z**2 + mpmath.log(2 * mpmath.pi * L[i, i] ** 2) for i, z in enumerate(scores))
        return float(-sum(terms) / 2)


def gradient(f, x):
    """By the complex step, which is exact to rounding."""
    return np.array([f(x + 1e-30j * e).imag / 1e-30 for e in np.eye(len(x))])


def random_stable(rng, order):
    """Coefficients with poles of size near 1."""
    poles = []
    for _ in range(order // 2):
        pole = complex(-rng.uniform(0.2, 1), rng.uniform(0.3, 2))
        poles += [pole, pole.conjugate()]
    return np.poly(poles + [-rng.uniform(0.3, 1.5)] * (order % 2)).real[:0:-1]


def assert_close(actual, expected, rtol=1e-9):
    """Relative to the largest entry."""
    np.testing.assert_allclose(actual, expected, rtol=0, atol=rtol * np.abs(expected).max())
