"""The closed form, runs of even blocks and the parallel scan, through the public functions."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy.signal import lfilter

import jaxsde
from jaxsde import CAR, OU, Series, log_likelihood
from jaxsde._core.closed_form.likelihood import in_closed_form
from jaxsde._core.precision import HAND_OVER
from jaxsde._models.linear import system_of
from jaxsde._numerics.platform import accelerated

N = 2100
RNG = np.random.default_rng(0)
T, Y = RNG.exponential(0.3, N).cumsum(), RNG.normal(size=N)
Y[RNG.random(N) < 0.05] = np.nan
X = np.array([0.7, 1.3, 0.4, 0.2])


def dense_ou(x, y=Y, t=T):
    """The log-likelihood, and its gradient in the samples that are seen."""
    (rate, psd, obs_var, mean), seen = x, ~np.isnan(y)
    K = psd / (2 * rate) * np.exp(-rate * np.abs(t[seen, None] - t[seen]))
    K += obs_var * np.eye(len(K))
    weights = np.linalg.solve(K, y[seen] - mean)
    return -((y[seen] - mean) @ weights + np.linalg.slogdet(2 * np.pi * K)[1]) / 2, -weights


def closed(model, series):
    return in_closed_form(system_of(model), jax.tree.map(lambda x: x[None], series))


def test_the_closed_form_and_its_gradients_match_a_dense_gaussian():
    both = jax.jit(jax.value_and_grad(lambda x, y: closed(OU(*x), Series(y, t=T)), (0, 1)))
    (value, (slope, in_y)), (expected, expected_in_y) = both(X, Y), dense_ou(X)
    assert_allclose(value, expected, rtol=1e-12)
    assert_allclose(in_y[~np.isnan(Y)], expected_in_y, atol=1e-10)
    assert (in_y[np.isnan(Y)] == 0).all()
    way = np.array([1.0, -0.5, 0.3, 2.0]) * 1e-5
    assert_allclose(2 * slope @ way, dense_ou(X + way)[0] - dense_ou(X - way)[0], rtol=1e-6)
    assert both(X * [1, 1, 1, np.nan], Y)[0] == HAND_OVER


@pytest.mark.parametrize("model", [OU(*X), CAR([1.0, 2.0, 2.0], 1.0, 0.1, 0.0)])
def test_the_gradient_of_a_long_record_stays_in_one_native_loop(model):
    series = Series(np.zeros(50_000), t=np.arange(50_000) ** 1.1)
    lowered = jax.jit(jax.grad(closed)).lower(model, series)
    assert 'xla_cpu_small_call = "true"' in lowered.as_text()


def test_a_smooth_signal_with_no_noise_is_handed_over():
    model = CAR([1e-4, 2e-2], 1e-6, 0.0, 0.0)
    series = jaxsde.simulate(model, jax.random.key(0), t=T / 100).series
    assert jax.jit(closed)(model, series) == HAND_OVER
    expected = log_likelihood(model, series, factored=True)
    assert_allclose(log_likelihood(model, series), expected, rtol=1e-9)


@pytest.mark.slow
def test_transformations_of_the_closed_form_come_in_any_order():
    def value(x, **how):
        return log_likelihood(OU(*x), Series(Y[:300], t=T[:300]), **how)

    def total(xs, **how):
        return jax.vmap(lambda x: value(x, **how))(xs).sum()

    xs = X[None] * np.geomspace(0.5, 2, 16)[:, None]
    expected = jax.jit(jax.grad(lambda xs: total(xs, factored=True)))(xs)
    assert_allclose(jax.jit(jax.grad(total))(xs), expected, rtol=1e-8)
    assert_allclose(jax.jit(jax.vmap(jax.grad(value)))(xs), expected, rtol=1e-8)
    bends = jax.jit(jax.vmap(jax.hessian(value)))(xs)
    assert_allclose(bends[3], jax.hessian(lambda x: value(x, factored=True))(xs[3]), rtol=1e-7)


def test_an_edited_system_is_not_taken_for_the_ready_made_one():
    model, series = CAR([1.0, 2.0], 1.0, 0.1, 0.0), Series(Y[:40], t=T[:40])
    F = np.array([[-0.5, 1.0], [-1.0, -2.0]])
    edited = eqx.tree_at(lambda sde: sde.F, model.sde(), jnp.asarray(F))
    states = oracle.stationary_states(F, np.diag([0.0, 1.0]), T[:40])
    expected = oracle.Dense(states, [1.0, 0.0], Y[:40], 0.1).log_likelihood()
    assert_allclose(log_likelihood(edited, series), expected, rtol=1e-10)


def test_runs_of_even_blocks_match_a_plain_filter():
    n, rate = 70_000, 0.4
    A = np.exp(-rate)
    y = lfilter([1], [1, -A], np.random.default_rng(1).normal(size=n)) + 3
    y[[20_000, 50_001]] = np.nan
    mean, P, expected = 0.0, 1 / (2 * rate), 0.0
    for value in y - 3:
        if not np.isnan(value):
            S = P + 0.5
            expected -= ((value - mean) ** 2 / S + np.log(2 * np.pi * S)) / 2
            mean, P = mean + P / S * (value - mean), P * 0.5 / S
        mean, P = A * mean, A**2 * P + (1 - A**2) / (2 * rate)
    assert_allclose(log_likelihood(OU(rate, 1.0, 0.5, 3.0), Series(y, dt=1.0)), expected, 1e-12)


@pytest.mark.parametrize("parallel", [False, True])
def test_an_accelerators_program_gives_the_same_on_the_cpu(parallel):
    y, t = Y[:100], T[:100]
    with accelerated(True):
        value, slope = jax.jit(
            jax.value_and_grad(lambda x: log_likelihood(OU(*x), Series(y, t=t), parallel=parallel))
        )(X)
    assert_allclose(value, dense_ou(X, y, t)[0], rtol=1e-12)
    changes = [dense_ou(X + e, y, t)[0] - dense_ou(X - e, y, t)[0] for e in 1e-5 * np.eye(4)]
    assert_allclose(slope, np.array(changes) / 2e-5, rtol=1e-6)


def test_a_fit_by_the_parallel_scan_ends_at_the_published_maximum():
    result = jaxsde.fit(OU(), jaxsde.load_dataset("nile"), parallel=True)
    assert_allclose(result.log_likelihood, -637.0388, atol=1e-4)
    assert_allclose(result.model.rate, 0.149622, rtol=1e-4)


@pytest.mark.slow
def test_on_an_accelerator_a_long_fit_takes_the_scan_by_itself(monkeypatch):
    monkeypatch.setattr("jaxsde._core.parallel.associative._LEAST_ROWS", 512)
    model = CAR(order=2) + jaxsde.Trend()
    sunspots = np.tile(jaxsde.load_dataset("sunspots").y, 2)
    expected = jaxsde.fit(model, Series(sunspots, dt=1.0))
    with accelerated(True):
        result = jaxsde.fit(model, Series(sunspots, dt=1.0))
    assert (expected.filter, result.filter) == ("modal", "parallel")
    assert_allclose(result.log_likelihood, expected.log_likelihood, atol=1e-6)
    assert_allclose(result.covariance, expected.covariance, rtol=2e-2, atol=1e-4)


@pytest.mark.slow
def test_a_study_by_the_parallel_scan_has_the_same_estimates():
    def estimates(parallel):
        terms = {"n_runs": 4, "n": 200, "dt": 0.3, "parallel": parallel}
        return jaxsde.monte_carlo(OU(*X), {"mle": jaxsde.MLE()}, **terms).runs["mle"]["estimate"]

    assert_allclose(estimates(True), estimates(False), rtol=1e-4, atol=1e-6)
