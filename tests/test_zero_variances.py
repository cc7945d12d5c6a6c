"""Derivatives of the states and of predictions where a variance is 0, against a dense Gaussian.

The dense Gaussian inverts only the covariance of the samples, so JAX differentiates it correctly at
any order. `generated/slopes.py` checks first derivatives of random models in 120 digits.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.linalg import expm
from oracle import assert_close

import jaxsde

T = np.array([0.0, 0.3, 0.9, 1.0, 1.0, 1.8, 2.1])  # with a tie
Y = np.array([0.4, -0.2, np.nan, 0.9, np.nan, 0.1, -0.7])
ASKED = np.array([0.3, 0.5, 1.0, 2.6])  # at a sample, between two, at the tie, and after the last
H = np.array([[1.0, 1.0, 0.5]])

# By name: each state's psd, each one's initial variance, a part of the initial covariance that all
# states share, obs_var, the effect of state 1 on state 0, and the rate of decay of states 0 and 1.
USUAL = {"psd": [1, 0.5, 2], "p": [1, 2, 0.5], "shared": 0, "r": 0.2, "link": 0, "rate": 0.7}
POINTS = {
    "nothing is 0": {},
    "a first state with no variance": {"psd": [0, 0.5, 2], "p": [0, 2, 0.5]},
    "no variance in any state": {"psd": [0, 0, 0], "p": [0, 0, 0]},
    "a known start": {"p": [0, 0, 0]},
    "a singular start": {"psd": [0, 0, 0], "p": [0, 0, 0], "shared": 1},
    "no measurement noise": {"r": 0},
    "no noise but in one state": {"r": 0, "psd": [0, 0, 2], "p": [0, 1, 1]},
    "variances that decay": {"psd": [0, 0, 2], "rate": 25},
    "variances that decay to nothing": {"psd": [0, 0, 2], "rate": 100},
}
THETAS = np.array([np.hstack(list((USUAL | point).values())) for point in POINTS.values()], float)


def matrices(theta):
    """F, W, the initial covariance and R."""
    shared, r, link, rate = theta[6:]
    F = jnp.array([[-rate, link, 0], [0, -0.8 * rate, 0], [0.6, 0, -0.3]])
    return F, jnp.diag(theta[:3]), jnp.diag(theta[3:6]) + shared, r


def model_at(theta):
    F, W, P, r = matrices(theta)
    start = {"initial_mean": [1.0, -1.0, 0.0], "initial_cov": P}
    return jaxsde.LinearSDE(F, H=H, psd=jnp.diag(W), obs_var=r, **start)


def prior(theta, t):
    """The mean (3n) and covariance (3n, 3n) of the states at these ordered times."""
    F, W, P, _ = matrices(theta)
    operator = jnp.kron(F, np.eye(3)) + jnp.kron(np.eye(3), F)
    steady = jnp.linalg.solve(operator, -W.ravel()).reshape(3, 3)
    flows = jax.vmap(lambda lag: expm(F * lag))(np.abs(t[:, None] - t[None]).ravel())
    flows = flows.reshape(len(t), len(t), 3, 3)
    below = flows @ (steady[None] + flows[0] @ (P - steady)[None] @ flows[0].mT)[None]
    is_below = np.tri(len(t), dtype=bool)[:, :, None, None]
    cov = jnp.where(is_below, below, below.transpose(1, 0, 3, 2)).transpose(0, 2, 1, 3)
    return (flows[0] @ np.array([1.0, -1.0, 0.0])).ravel(), cov.reshape(3 * len(t), -1)


def given(law, r, y, used):
    """The states' means (n, 3) and covariances (n, n, 3, 3), given the samples that are used."""
    mean, cov = law
    used = used & ~np.isnan(y)
    G = np.kron(np.eye(len(y)), H) * used[:, None]
    K = G @ cov @ G.T + jnp.diag(jnp.where(used, r, 1))
    gain = jnp.linalg.solve(K, G @ cov).T
    mean = mean + gain @ (np.nan_to_num(y) - G @ mean)
    cov = (cov - gain @ G @ cov).reshape(len(y), 3, len(y), 3)
    return mean.reshape(-1, 3), cov.transpose(0, 2, 1, 3)


ROWS = np.arange(len(T))
SEEN = np.flatnonzero(~np.isnan(Y))


def dense_filtered(theta):
    law = prior(theta, T)
    mean, cov = jax.vmap(lambda last: given(law, theta[7], Y, last >= ROWS))(ROWS)
    return mean[ROWS, ROWS], cov[ROWS, ROWS, ROWS]


def dense_smoothed(theta):
    mean, cov = given(prior(theta, T), theta[7], Y, ROWS >= 0)
    return mean, cov[ROWS, ROWS], cov[ROWS[1:], ROWS[:-1]]


def dense_predicted(theta):
    t = np.r_[T, ASKED]
    order = np.argsort(t, kind="stable")
    y = np.r_[Y, ASKED * np.nan][order]
    mean, cov = given(prior(theta, t[order]), theta[7], y, t >= 0)
    rows = np.argsort(order)[len(T) :]
    return mean[rows] @ H[0], cov[rows, rows] @ H[0] @ H[0]


def dense_left_out(theta):
    law = prior(theta, T)
    mean, cov = jax.vmap(lambda row: given(law, theta[7], Y, row != ROWS))(SEEN)
    each = np.arange(len(SEEN))
    return mean[each, SEEN] @ H[0], cov[each, SEEN, SEEN] @ H[0] @ H[0] + theta[7]


def filtered(theta):
    result = jaxsde.kalman_filter(model_at(theta), jaxsde.Series(Y, T))
    return result.mean, result.cov


def stepped(theta):
    def step(state, row):
        state = jaxsde.filter_step(model, state, *row)
        return state, (state.mean, state.cov)

    model = model_at(theta)
    return jax.lax.scan(step, jaxsde.filter_init(model), (T, Y))[1]


def smoothed(theta):
    result = jaxsde.smooth(model_at(theta), jaxsde.Series(Y, T))
    return result.mean, result.cov, result.lag_one_cov


def predicted(theta):
    result = jaxsde.predict(model_at(theta), jaxsde.Series(Y, T), ASKED)
    return result.mean, result.cov


def left_out(theta):
    result = jaxsde.leave_one_out(model_at(theta), jaxsde.Series(Y, T))
    return result.mean[SEEN], result.variance[SEEN]


PAIRS = {
    "kalman_filter": (filtered, dense_filtered),
    "filter_step": (stepped, dense_filtered),
    "smooth": (smoothed, dense_smoothed),
    "predict": (predicted, dense_predicted),
    "leave_one_out": (left_out, dense_left_out),
}


def compare(name, differentiate, rtol):
    """Differentiate both sides at all the points, under `jit` and `vmap`."""

    def derivatives(function):
        def flat(theta):
            return jnp.concatenate([x.ravel() for x in function(theta)])

        return np.asarray(jax.jit(jax.vmap(differentiate(flat)))(THETAS))

    ours, theirs = map(derivatives, PAIRS[name])
    assert np.isfinite(theirs).all()
    errors = np.abs(ours - theirs).reshape(len(THETAS), -1).max(axis=1)
    errors /= np.abs(theirs).reshape(len(THETAS), -1).max(axis=1)
    assert {point: x for point, x in zip(POINTS, errors, strict=True) if not x < rtol} == {}


@pytest.mark.parametrize("name", ["kalman_filter", "filter_step", "predict", "leave_one_out"])
def test_first_derivatives(name):
    compare(name, jax.jacrev, 1e-9)


@pytest.mark.slow
def test_second_derivatives():
    def hessian_of_a_sum(flat):
        return jax.hessian(lambda theta: (x := flat(theta)) @ np.cos(np.arange(len(x))))

    compare("smooth", hessian_of_a_sum, 1e-7)


def test_a_mixed_derivative_in_the_samples_and_a_variance():
    def last_mean(y, theta):
        return jaxsde.kalman_filter(model_at(theta), jaxsde.Series(y, T)).mean[-1, 2]

    def dense_weights(theta):
        """The mean is affine in the samples, so differences give its gradient."""
        law = prior(theta, T)
        base = given(law, theta[7], Y, ROWS >= 0)[0][-1, 2]
        moved = [given(law, theta[7], Y + step, ROWS >= 0)[0][-1, 2] for step in np.eye(len(Y))]
        return jnp.stack(moved) - base

    theta = THETAS[list(POINTS).index("a first state with no variance")]
    ours = jax.jit(jax.jacfwd(jax.grad(last_mean), 1))(Y, theta)
    assert_close(ours, jax.jit(jax.jacfwd(dense_weights))(theta))


def test_correlated_noise_of_no_variance():
    """Two walks, each seen once, have the smoothed mean P·(P + ε·R)⁻¹·y."""
    P, R, y = np.diag([1.0, 2.0]), np.array([[1.0, 0.8], [0.8, 1.0]]), np.array([0.5, -1.0])

    def moments(size):
        model = jaxsde.LinearSDE(np.zeros((2, 2)), H=np.eye(2), obs_var=size * R, initial_cov=P)
        result = jaxsde.smooth(model, jaxsde.Series(y[None], dt=1.0))
        return result.mean[0], result.cov[0]

    mean, cov = jax.jvp(moments, (0.0,), (1.0,))[1]
    assert_close(mean, -R @ np.linalg.solve(P, y))
    assert_close(cov, R)


def test_an_exact_sample_gains_the_variance_of_its_noise():
    def variances(obs_var):
        model = jaxsde.OU(0.7, 1.0, obs_var, 0.0)
        return jaxsde.predict(model, jaxsde.Series(Y, T), T[SEEN]).cov

    values, slopes = jax.jvp(variances, (0.0,), (1.0,))
    assert np.abs(values).max() < 1e-15
    assert_close(slopes, np.ones(len(SEEN)))
