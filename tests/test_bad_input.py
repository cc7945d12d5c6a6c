"""What callers may pass, and the sentence that each mistake gets."""

import subprocess
import sys

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsde
from jaxsde import CAR, CARMA, EM, OU, Free, InputError, LinearSDE, Series, fit

Y = [1.0, 3.0, 2.0, 5.0, 4.0, 7.0]
SERIES, MODEL, KEY = Series(Y, dt=1), OU(1, 1, 1, 0), jax.random.key(0)


@pytest.mark.parametrize(
    "y",
    [
        [1, None, 3],
        np.ma.array([1, -99, 3], mask=[0, 1, 0]),
        pd.Series([1, pd.NA, 3], dtype="Int64"),
        jax.numpy.array([1, np.nan, 3], dtype="float32"),
    ],
)
def test_containers_and_their_missing_values(y):
    assert_array_equal(Series(y, dt=1).y, [1, np.nan, 3])


def test_dates_become_days_across_a_clock_change():
    index = pd.DatetimeIndex(
        ["2024-03-31 12:00", "2024-03-30 12:00", "2024-04-02 12:00"], tz="Europe/Paris"
    )
    for series in Series(pd.Series([2, 1, 3], index)), Series([2, 1, 3], t=index.to_pydatetime()):
        assert_allclose(series.t, [0, 23 / 24, 71 / 24])
        assert_array_equal(series.y, [1, 2, 3])
    assert Series([1, 2], t=np.array(["2020-01-01", "2020-01-03"], "datetime64[D]")).dt == 2


def test_rows_stay_together_when_sorted_and_large_integer_times_keep_their_steps():
    series = Series([3, 1, 2], t=[9, 0, 4], yerr=[0.3, 0.1, 0.2], u=[30, 10, 20])
    assert_allclose([series.y, 10 * series.yerr, series.u[:, 0] / 10], [[1, 2, 3]] * 3)
    with pytest.raises(InputError, match="subtract the first"):
        Series([1, 2, 3], t=1_700_000_000_000_000_000 + np.array([0, 10, 30]))


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: Series([], dt=1), "empty"),
        (lambda: Series([1, np.inf], dt=1), "infinite at index 1"),
        (lambda: Series(["a"], dt=1), "real numbers"),
        (lambda: Series([1j], dt=1), "real numbers"),
        (lambda: Series(Y), "t=.*dt="),
        (lambda: Series(Y, dt=0), "positive"),
        (lambda: Series(Y, t=[1, 2]), "one time per sample"),
        (lambda: Series([1, 2], t=[1, np.nan]), "not finite"),
        (lambda: Series(Y, dt=1, yerr=[1, 2]), "one per sample"),
        (lambda: Series(Y, dt=1, yerr=-1), "0 or more"),
        (lambda: Series([1, 2], dt=1, u=[1, np.nan]), "must be known"),
        (lambda: OU(obs_var=-1), "obs_var must not be negative"),
        (lambda: CAR(order=2, obs_var=-1), "obs_var must not be negative"),
        (lambda: OU(psd=Free(lower=-1)), "psd must not be negative"),
        (lambda: OU(rate=0), "stable"),
        (lambda: fit(OU(rate=[1, 2]), SERIES), "one number"),
        (lambda: jaxsde.discretize(CAR([[1, 2], [3, 4]], 1, 1, 0), 1), "one list"),
        (lambda: OU(rate=np.nan), "finite"),
        (lambda: OU(theta=1), "no parameter 'theta': use rate, psd"),
        (lambda: CAR([5, 1, 1]), "not stable"),
        (lambda: CAR(), "order="),
        (lambda: CAR(order=500), "from 1 to 24"),
        (lambda: CAR([1, 2], order=3), "each coefficient"),
        (lambda: CARMA(order=(2, 2)), "q below p"),
        (lambda: LinearSDE([[0.1]]), "not stable"),
        (lambda: LinearSDE([[-1, 0]]), "F has shape"),
        (lambda: LinearSDE(-np.eye(2), psd=[[1, 2], [2, 1]]), "semi-definite"),
        (lambda: LinearSDE([[-1, 1], [0, 0]], start=["stationary", "diffuse"]), "driven by"),
        (lambda: Free(2, 1), "crossed"),
        (lambda: Free(0, 1, start=2), "within the bounds"),
        (lambda: Free(prior=3), "numpyro"),
        (lambda: fit(MODEL, SERIES), "Nothing is left"),
        (lambda: fit(OU, SERIES), "an instance"),
        (lambda: fit(OU(), Y), "jaxsde.Series"),
        (lambda: fit(OU(), SERIES, "bo"), "method must be"),
        (lambda: fit(OU(), Series([2] * 9, dt=1)), "constant"),
        (lambda: fit(OU(), Series([np.nan] * 9, dt=1)), "missing"),
        (lambda: fit(OU(), Series([1, 2, 3], dt=1)), "too few"),
        (lambda: fit(OU(), Series(Y, t=[1] * 6)), "one time"),
        (lambda: fit(OU(obs_var=0), Series(Y, t=[0, 1, 1, 2, 3, 4])), "at time 1"),
        (lambda: fit(OU(), Series(np.eye(6, 2), dt=1)), "2 columns"),
        (lambda: fit(OU(), Series(Y, dt=1, u=Y)), "takes 0 inputs"),
        (lambda: fit(OU(rate=1), SERIES, EM.paper()), "use EM"),
        (lambda: fit(OU(), Series(Y, t=Y), jaxsde.SteadyStateMLE()), "even steps"),
        (lambda: fit(OU(), SERIES, jaxsde.EnsembleBO(), key=3), "jax.random.key"),
        (lambda: jaxsde.log_likelihood(OU(mean=0), SERIES), "rate, psd, obs_var of this model"),
        (lambda: jaxsde.simulate(MODEL, KEY, dt=1), "n="),
        (lambda: jaxsde.simulate(MODEL, 0, n=5, dt=1), "jax.random.key"),
        (lambda: jaxsde.discretize(MODEL, -1), "0 or more"),
        (lambda: jaxsde.crlb(MODEL, n=9, dt=1, free=CAR(order=2)), "one kind"),
        (lambda: jaxsde.maximize(sum, [0, 0], [1, 0]), "below its upper"),
        (lambda: jaxsde.sample_posterior(OU(), SERIES, KEY), "Give a prior"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_each_mistake_names_its_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


WITHOUT_FLOAT64 = """
import jax, numpy as np, pytest
before = dict(jax.config.values)
import jaxsde
assert before.items() <= jax.config.values.items()
y, t = np.array([0.3, -0.1, 0.4, 1.2]), np.array([0, 1, 1.5, 4]) + 1.7e9
value = jaxsde.log_likelihood(jaxsde.CAR([1, 2], 4, 0.04, 0), jaxsde.Series(y, t=t))
assert value.dtype == np.float32 and abs(value + 3.9296062) < 1e-4
with pytest.raises(jaxsde.InputError, match="jax_enable_x64"):
    jaxsde.log_likelihood(jaxsde.OU(1, 1e-6, 1e-6, 1e7), jaxsde.Series(1e7 + y / 1e3, dt=1))
with pytest.raises(jaxsde.InputError, match="jax_enable_x64"):
    jaxsde.fit(jaxsde.OU(), jaxsde.Series(y, t=t))
"""


def test_importing_changes_no_setting_and_float32_works_or_refuses():
    done = subprocess.run([sys.executable, "-c", WITHOUT_FLOAT64], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
