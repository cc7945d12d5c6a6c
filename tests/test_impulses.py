"""Doses, against the sum of their responses and a dense Gaussian."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import least_squares
from scipy.stats import multivariate_normal

import jaxsde
from jaxsde import Free, InputError, LinearSDE, Series

# A dose at the first row, one with a sample, one between samples, and one after a tied trough.
T = np.array([0, 1, 2, 3.5, 4, 6, 6, 7, 8.5, 9, 11, 14])
U = np.array([50, 0, 20, 30, 0, 0, 40, 0, 0, 0, 0, 0.0])
IS_SEEN = np.array([1, 1, 1, 0, 1, 1, 0, 1, 1, 1, 1, 1], bool)


def dosed(rate=0.3, gain=0.1, psd=0.02, obs_var=0.01, **options):
    return LinearSDE([[-rate]], B=[[gain]], psd=psd, obs_var=obs_var, hold="impulse", **options)


def level(rate=0.3, gain=0.1, t=T, u=U):
    """Each row has had the doses of all the rows up to itself."""
    return np.tril(gain * np.exp(-rate * abs(t[:, None] - t))) @ u


COV = 0.02 / 0.6 * np.exp(-0.3 * abs(T[:, None] - T)) + 0.01 * np.eye(len(T))
Y = np.where(IS_SEEN, np.random.default_rng(0).multivariate_normal(level(), COV), np.nan)
SERIES = Series(Y, t=T, u=U)
EXPECTED = multivariate_normal.logpdf(Y[IS_SEEN], level()[IS_SEEN], COV[np.ix_(IS_SEEN, IS_SEEN)])


@pytest.mark.parametrize("options", [{}, {"factored": True}, {"parallel": True}])
def test_the_likelihood(options):
    assert_allclose(jaxsde.log_likelihood(dosed(), SERIES, **options), EXPECTED, rtol=1e-12)


def test_a_list_of_short_series_and_a_sum():
    model = dosed(psd=0.0) + jaxsde.OU(0.3, 0.02, 0.0, 0.0)
    assert_allclose(jaxsde.log_likelihood(model, [SERIES] * 3), 3 * EXPECTED, rtol=1e-12)


def test_a_forecast_takes_future_doses_and_adds_none_in_the_record():
    asked = np.array([0.0, 2.5, 14.0, 15.0, 16.0])
    u = np.array([0, 0, 5.0, 10.0, 0])
    order = np.argsort(np.r_[T, asked], kind="stable")
    expected = level(t=np.r_[T, asked][order], u=np.r_[U, u][order])[np.argsort(order)[len(T) :]]
    assert_allclose(jaxsde.predict(dosed(psd=0.0), SERIES, asked, u=u).mean, expected, rtol=1e-12)


def test_a_filter_from_a_given_state_needs_no_earlier_input():
    state = jaxsde.filter_init(dosed(), mean=1.0, cov=0.0, t=0.0)
    state = jaxsde.filter_step(dosed(), state, t=2.0, y=np.nan, u=5.0)
    assert_allclose(state.mean, np.exp(-0.6) + 0.5)


def test_the_steady_state_start_takes_the_first_dose_once():
    u = 50.0 * (np.arange(200) % 20 == 0)
    series = jaxsde.simulate(dosed(), jax.random.key(0), n=200, dt=1.0, u=u).series
    free = dosed(gain=Free(), psd=0.02)
    gains = [jaxsde.fit(free, series, m).model.B for m in (jaxsde.MLE(), jaxsde.SteadyStateMLE())]
    assert_allclose(*gains, rtol=2e-3)


@pytest.mark.slow
def test_a_fit_with_no_starts_is_least_squares_and_every_report_works(tmp_path):
    free = LinearSDE(
        [[Free(upper=0)]], B=[[Free()]], psd=0.0, obs_var=Free(), initial_cov=0.0, hold="impulse"
    )
    u = np.where(IS_SEEN, 0, 1e6 * U)  # large doses, and only on rows of their own
    y = np.where(IS_SEEN, Y - level() + level(gain=1e-7, u=u), np.nan)
    result = jaxsde.fit(free, Series(y, t=3600 * T, u=u))
    best = least_squares(lambda x: (y - level(x[0], 1e-7 * x[1], u=u))[IS_SEEN], [0.3, 1.0]).x
    assert_allclose([-3600 * result.model.F[0, 0], 1e7 * result.model.B[0, 0]], best, rtol=1e-4)
    assert "converged" in str(jaxsde.summary(result)).lower()
    assert jaxsde.plot(result).axes
    jaxsde.save_model(result.model, tmp_path / "dosed.json")
    assert jaxsde.load_model(tmp_path / "dosed.json").hold == "impulse"
    assert jaxsde.validate(result.model, result.series).fit > 70


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dosed(D=[[1.0]]), "only through B"),
        (lambda: dosed(seen_through=[0]), "only through B"),
        (lambda: jaxsde.filter_init(dosed(), mean=0.0, t=0.0, u=5.0), "leave u out"),
        (lambda: LinearSDE([[-1.0]], hold="impulse"), "need a B"),
        (lambda: jaxsde.log_likelihood(dosed() + jaxsde.Regression([1.0]), SERIES), "through B"),
        (lambda: jaxsde.log_likelihood(dosed() + jaxsde.Delay(0.5), SERIES), "any Delay"),
        (lambda: jaxsde.log_likelihood(dosed() + jaxsde.Particles(), SERIES), "Gaussian noise"),
        (lambda: jaxsde.fit(dosed(psd=Free()), SERIES, jaxsde.EM()), "use MLE"),
    ],
)
def test_what_cannot_take_impulses_says_so(call, message):
    with pytest.raises(InputError, match=message):
        call()
