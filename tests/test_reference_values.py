"""Small cases whose answers come from dense algebra or 400-digit arithmetic."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsde
from jaxsde import CAR, CARMA, OU, Series, log_likelihood

T, Y = np.array([0, 1, 1.5, 4]), np.array([0.3, -0.1, 0.4, 1.2])
MODEL, SERIES = OU(rate=0.5, psd=1, obs_var=0.04, mean=0), Series(Y, t=T)
B = -4.05686408415
SHUFFLE = [2, 0, 3, 1]
WITH_GAP = Series([0.3, np.nan, 0.4, 1.2], t=T)
REPEATED_ROOT = CAR(a=[1, 2], psd=4, obs_var=0.04, mean=0)


@pytest.mark.parametrize(
    ("model", "series", "expected"),
    [
        (MODEL, SERIES, B),
        (MODEL, WITH_GAP, -3.36311378817),
        (MODEL, Series(Y, t=[0, 1, 1, 4]), -4.51753173302),
        (MODEL, Series(Y, t=T, yerr=[0.1, 0.3, 0.2, 0.5]), -4.13820401469),
        (MODEL, Series(Y[SHUFFLE], t=T[SHUFFLE]), B),
        (MODEL, Series(Y, t=T + 1.7e9), B),
        (OU(0.5, 1, 0.04, 10), Series(Y + 10, t=T), B),
        (MODEL, Series([np.nan, *Y, np.nan, np.nan], t=[-3, *T, 5, 9]), B),
        (OU(0.5, 1e-12, 0.04e-12, 0), Series(Y * 1e-6, t=T), 51.2051781477),
        (CAR([1.01, 1.21, 1.2], 1, 0.04, 0), SERIES, -4.83299609113),
        (CARMA([2, 0.6], [0.7], 1.5, 0.04, 0), SERIES, -4.91103439449),
    ],
)
def test_log_likelihood(model, series, expected):
    assert_allclose(log_likelihood(model, series), expected, rtol=1e-11)


@pytest.mark.parametrize("model", [MODEL, CAR([0.5], 1, 0.04, 0)])
def test_gradient(model):
    gradient = np.hstack(jax.tree.leaves(jax.grad(log_likelihood)(model, SERIES)))
    assert_allclose(gradient[:3], [0.9800826, -0.9588052, -1.9807906], atol=1e-7)


def test_gradient_is_finite_at_a_gap_and_at_a_repeated_root():
    assert_allclose(log_likelihood(REPEATED_ROOT, SERIES), -3.9296062, atol=1e-7)
    for model, series in (MODEL, WITH_GAP), (REPEATED_ROOT, SERIES):
        assert np.isfinite(
            np.hstack(jax.tree.leaves(jax.grad(log_likelihood)(model, series)))
        ).all()


def test_smoother_prediction_and_nis():
    smoothed = jaxsde.smooth(MODEL, SERIES)
    assert_allclose(
        smoothed.mean[:, 0], [0.2802252827, -0.0532122330, 0.3711411947, 1.1543313857], atol=1e-10
    )
    assert_allclose(
        smoothed.cov[:, 0, 0], [0.0376660972, 0.0357819780, 0.0363798947, 0.0383349127], atol=1e-10
    )
    signal = jaxsde.predict(MODEL, SERIES, [6, 2.5])
    assert_allclose(signal.mean, [0.4246547851, 0.5660162811], atol=1e-10)
    assert_allclose(signal.cov, [0.8698527830, 0.5487783412], atol=1e-10)
    nis = jaxsde.kalman_filter(MODEL, SERIES).nis
    assert_allclose(nis, [0.0865384615, 0.1101657497, 0.4746617110, 1.2525603557], atol=1e-10)


def test_long_gaps_at_julian_dates():
    y = np.array([-2, -7, -2.5, 1])
    model, series = OU(5, 40, 1, 0), Series(y, t=2455000 + np.array([0, 700, 1500, 2500]))
    assert_allclose(log_likelihood(model, series), -12.9196299577, rtol=1e-11)
    smoothed = jaxsde.smooth(model, series)
    assert_allclose(smoothed.mean[:, 0], 0.8 * y)
    assert_allclose(smoothed.cov[:, 0, 0], 0.8)


@pytest.mark.parametrize(
    ("a", "psd", "dt", "A", "Q"),
    [
        (
            [3, 5], 0.02, 0.01,
            [0.999852472736, 0.00975362742174, -0.0292608822652, 0.951084335627],
            [6.42201363175e-9, 9.51332478821e-7, 1.90306373562e-4],
        ),
        ([3, 5], 1, 1e-7, None, [3.33333208333e-22, 4.9999975e-15, 9.999995e-8]),
        (
            [100, 101], 1, 1,
            [0.371595395123, 0.00371595395123, -0.371595395123, -0.00371595395123],
            [4.26007936112e-5, 6.90415688382e-6, 4.94359089262e-3],
        ),
        (
            [1e12, 2e5], 1e18, 1e-6,
            [0.568971890946, 7.6275767851e-7, -762757.67851, 0.416420355244],
            [0.236179277967, 290899.638063, 6.1198702903e11],
        ),
        ([1000], 2000, 1000, [0], [1]),
    ],
)  # fmt: skip
def test_discretize(a, psd, dt, A, Q):
    found_A, found_Q = jaxsde.discretize(CAR(a, psd, 0, 0), dt)
    assert_allclose(np.asarray(found_Q)[np.triu_indices(len(a))], Q, rtol=2e-11)
    if A is not None:
        assert_allclose(np.ravel(found_A), A, rtol=2e-11)
