"""A short dose between samples, against the closed form of its linear model."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import jaxsde
from jaxsde import Free, InputError, NonlinearSDE, Particles, Series, Status, log_likelihood

RATE = 0.1
LENGTH = 0.05
TIMES = np.array([0.0, 6.0, 12.0, 24.0])
ERRORS = np.array([0.1, -0.2, 0.3, 0.1])


def dosed(starts, obs_var=0.25, is_named=True):
    """100 is given over `LENGTH` from each start. The state's variance stays 1."""
    starts = jnp.atleast_1d(jnp.asarray(starts, float))
    ends = starts + LENGTH

    def drift(x, u, t):
        return 100 / LENGTH * ((starts <= t) & (t < ends)).sum() - RATE * x

    breakpoints = jnp.concatenate([ends, starts]) if is_named else None
    return NonlinearSDE(
        drift, 0.2**0.5, obs_var=obs_var, initial_mean=0.0, initial_cov=1.0, breakpoints=breakpoints
    )


def exact_mean(starts, t):
    since = np.maximum(t[:, None] - np.atleast_1d(starts)[None], 0)
    decays = np.exp(-RATE * np.maximum(since - LENGTH, 0)) - np.exp(-RATE * since)
    return 100 / LENGTH / RATE * decays.sum(axis=1)


def prior_cov(t, s):
    return np.exp(-RATE * np.abs(t[:, None] - s[None]))


SAMPLE_COV = prior_cov(TIMES, TIMES) + 0.25 * np.eye(4)


def record(starts):
    return Series(exact_mean(starts, TIMES) + ERRORS, t=TIMES)


def exact(starts, series):
    return multivariate_normal.logpdf(series.y, exact_mean(starts, TIMES), SAMPLE_COV)


@pytest.mark.parametrize("start", [8.0, 0.0, 6.0, 11.95, 11.98, -0.02, 30.0])
def test_a_dose_counts_wherever_it_lies_among_the_samples(start):
    value = jax.jit(value_at)(start, record(start))
    assert_allclose(value, exact(start, record(start)) if start >= 0 else early(), atol=1e-6)
    if start == 8:
        assert_allclose(value, -3.980357, atol=1e-6)


def value_at(start, series):
    return log_likelihood(dosed(start), series)


def early():
    """Of a dose that began at -0.02, the part before the first sample is not in the model."""
    mean = exact_mean(-0.02, TIMES) - exact_mean(-0.02, TIMES[:1]) * np.exp(-RATE * TIMES)
    return multivariate_normal.logpdf(record(-0.02).y, mean, SAMPLE_COV)


def test_the_gradient_in_the_time_of_a_dose():
    series = record(8.0)
    expected = (exact(8.1 + 1e-5, series) - exact(8.1 - 1e-5, series)) / 2e-5
    assert_allclose(jax.jit(jax.grad(value_at))(8.1, series), expected, rtol=1e-5)


def test_many_doses():
    starts = np.linspace(0.3, 23, 40)
    assert_allclose(log_likelihood(dosed(starts), record(starts)), -3.980357, atol=1e-5)


def test_particles_meet_the_dose():
    assert_allclose(log_likelihood(dosed(8.0) + Particles(4000), record(8.0)), -3.980357, atol=0.1)


def test_predictions_within_and_after_the_dose():
    t = np.array([7.0, 8.02, 9.0, 30.0])
    expected = exact_mean(8.0, t) + prior_cov(t, TIMES) @ np.linalg.solve(SAMPLE_COV, ERRORS)
    assert_allclose(jaxsde.predict(dosed(8.0), record(8.0), t).mean, expected, atol=1e-5)


def test_simulated_paths_get_the_dose():
    def path(key):
        return jaxsde.simulate(dosed(8.0), key, t=TIMES).states[:, 0]

    paths = jax.jit(jax.vmap(path))(jax.random.split(jax.random.key(0), 1000))
    assert_allclose(paths.mean(axis=0), exact_mean(8.0, TIMES), atol=0.12)
    assert_allclose(paths.var(axis=0), 1, atol=0.2)


def test_stepping_meets_the_dose():
    model = dosed(8.0)
    state = jaxsde.filter_init(model)
    for t, y in zip(TIMES, record(8.0).y, strict=True):
        state = jaxsde.filter_step(model, state, t, y)
    assert_allclose(state.log_likelihood, -3.980357, atol=1e-6)


@pytest.mark.slow
def test_a_fit_that_steps_over_a_dose_is_unverified():
    result = jaxsde.fit(dosed(8.0, Free(lower=0), is_named=False), record(8.0))
    assert result.status == Status.UNVERIFIED
    assert "breakpoints" in result.message


class Delayed(jaxsde.Model):
    onset: float = Free(lower=6.5, upper=11.5)

    def sde(self):
        return dosed(self.onset)


@pytest.mark.slow
def test_the_time_of_a_dose_is_estimated():
    result = jaxsde.fit(Delayed(), Series(exact_mean(8.0, TIMES), t=TIMES))
    assert result.status == Status.CONVERGED
    assert_allclose(result.model.onset, 8, atol=1e-3)


@pytest.mark.parametrize("breakpoints", [[1.0, np.nan], "soon", Free()])
def test_bad_breakpoints_are_refused(breakpoints):
    with pytest.raises(InputError, match="breakpoints"):
        NonlinearSDE(lambda x, u, t: -x, 1.0, breakpoints=breakpoints)
