"""`Delay`, against a record in which the delayed inputs' switching times are missing rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.signal import lsim

import jaxsde
from jaxsde import OU, Delay, Free, InputError, LinearSDE, Regression, Series, TransferFunction

F = np.array([[-0.7, 1.1], [-0.9, -0.4]])
B = np.array([[1.0, -0.5], [0.3, 2.0]])
D = np.array([[0.4, -0.8]])
TIMES = np.array([0.37, 2.9])
N = 40


def plant(hold="constant"):
    return LinearSDE(F, psd=[0.2, 0.1], obs_var=0.05, mean=1.0, B=B, D=D, hold=hold)


def record(is_even, seed=0, n=N):
    """Samples with gaps and, on uneven steps, with ties and a step longer than either delay."""
    rng = np.random.default_rng(seed)
    steps = np.full(n, 0.5) if is_even else rng.exponential(0.5, n)
    if not is_even:
        steps[[1, 7, 8]] = 0
        steps[10] = 4.0
    y = rng.normal(size=n)
    y[[3, 4, 11]] = np.nan
    return Series(y, t=100 + np.cumsum(steps), u=1 + rng.normal(size=(n, 2)))


def late_inputs(series, delays, hold, t, side):
    """u(t - delay), just before or just after each time."""
    nudge = 1e-11 * {"before": -1, "after": 1}[side]
    columns = []
    for u, delay in zip(series.u.T, delays, strict=True):
        at = t - delay + nudge
        held = u[np.maximum(np.searchsorted(series.t, at) - 1, 0)]
        columns.append(np.interp(at, series.t, u) if hold == "linear" else held)
    return np.transpose(columns)


def with_switches(series, delays, hold):
    """The same record for a model with no delay, and the rows of the samples in it.

    Each switching time gets two missing rows, with the inputs just before and just after it.
    """
    cuts = np.unique(series.t[:, None] + np.array(delays)[None])
    cuts = cuts[cuts < series.t[-1]]
    blocks = [(cuts, "before"), (cuts, "after"), (series.t, "after")]
    t = np.concatenate([times for times, _ in blocks])
    u = np.vstack([late_inputs(series, delays, hold, *block) for block in blocks])
    y = np.r_[np.full(2 * len(cuts), np.nan), series.y]
    order = np.argsort(t, kind="stable")
    return Series(y[order], t=t[order], u=u[order]), np.argsort(order)[2 * len(cuts) :]


def reference(series, delays=TIMES, hold="constant"):
    return float(jaxsde.log_likelihood(plant(hold), with_switches(series, delays, hold)[0]))


@pytest.mark.parametrize("hold", ["constant", "linear"])
@pytest.mark.parametrize("is_even", [True, False])
def test_likelihood_and_its_derivative(is_even, hold):
    series = record(is_even)
    of_times = jax.jit(
        jax.value_and_grad(lambda x: jaxsde.log_likelihood(plant(hold) + Delay(x), series))
    )
    for times in (TIMES, np.array([1e-3, 1e3])):
        value, gradient = of_times(times)
        assert float(value) == pytest.approx(reference(series, times, hold), abs=1e-6)
        rises = [
            reference(series, times + step, hold) - reference(series, times - step, hold)
            for step in 1e-5 * np.eye(2)
        ]
        np.testing.assert_allclose(gradient, np.array(rises) / 2e-5, rtol=1e-3, atol=1e-2)
    value, gradient = of_times(np.zeros(2))
    assert float(value) == pytest.approx(float(jaxsde.log_likelihood(plant(hold), series)))
    if is_even and hold == "linear":  # elsewhere the term in D jumps at 0
        rises = [of_times(step)[0] - value for step in 1e-7 * np.eye(2)]
        np.testing.assert_allclose(gradient, np.array(rises) / 1e-7, rtol=1e-4)
    assert np.isnan(of_times(np.array([-0.1, 1.0]))[0])
