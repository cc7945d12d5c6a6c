"""`TransferFunction`, against SciPy's polynomials, its simulation and its least squares."""

import json

import jax
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.signal import lsim

import jaxsde
from jaxsde import Delay, Free, InputError, Series, TransferFunction
from jaxsde._cli.main import main
from jaxsde._models.entries import free_entries

QUIET = {"obs_var": 0.0, "mean": 0.0}


def polynomials(gain, time_constants=(), zeros=(), periods=(), damping=()):
    """The numerator and the denominator, from the highest power down."""
    numerator, denominator = np.array([gain]), np.ones(1)
    for zero in zeros:
        numerator = np.polymul(numerator, [zero, 1])
    for time_constant in time_constants:
        denominator = np.polymul(denominator, [time_constant, 1])
    for period, ratio in zip(periods, damping, strict=True):
        omega = 2 * np.pi / period
        denominator = np.polymul(denominator, [omega**-2, 2 * ratio / omega, 1])
    return numerator, denominator


@pytest.mark.parametrize(
    "values",
    [
        {"gain": -2.0, "time_constants": [3.0, 3.0, 3.0], "zeros": [-1.5]},
        {
            "gain": 0.7,
            "time_constants": [2.0],
            "zeros": [1, -4, 1],
            "periods": [5],
            "damping": [0.2],
        },
        {"gain": 1.5, "zeros": [0.5], "periods": [4.0, 4.0], "damping": [0.1, 3.0]},
    ],
    ids=["a triple pole", "as many zeros as poles", "only pairs"],
)
def test_frequency_response(values):
    f = np.array([0.0, 0.03, 0.2, 5.0])
    numerator, denominator = (np.polyval(x, 2j * np.pi * f) for x in polynomials(**values))
    response = jaxsde.frequency_response(TransferFunction(**values, **QUIET), f)
    np.testing.assert_allclose(response.value, numerator / denominator, rtol=1e-9)


@pytest.mark.parametrize("hold", ["constant", "linear"])
def test_the_likelihood_is_that_of_the_errors_from_an_equilibrium(hold):
    rng = np.random.default_rng(0)
    values = {"gain": -2.0, "time_constants": [3.0, 3.0], "zeros": [-1.5, 0.4]}
    t, u, errors = 0.5 * np.arange(60), 5 + rng.normal(size=60), 0.1 * rng.normal(size=60)
    change = lsim(polynomials(**values), u - u[0], t, interp=hold == "linear")[1]
    series = Series(1.0 - 2.0 * u[0] + change + errors, t=t, u=u)
    model = TransferFunction(**values, obs_var=0.01, mean=1.0, hold=hold)
    expected = -(np.log(2 * np.pi * 0.01) + errors**2 / 0.01).sum() / 2
    assert float(jaxsde.log_likelihood(model, series)) == pytest.approx(expected, abs=1e-8)


# A step test as a logger writes it: the input changes between two rows at time 0.
T = np.r_[0.0, np.arange(300.0)]
U = np.r_[0.0, np.full(300, 50.0)]
NOISE = 0.05 * np.random.default_rng(1).normal(size=len(T))


def two_lags(gain, fast, slow, mean):
    decays = slow * np.exp(-T / slow) - fast * np.exp(-T / fast)
    return mean + 50 * gain * (1 - decays / (slow - fast))


def late_lag(gain, time_constant, delay, mean):
    return mean - 50 * gain * np.expm1(-np.maximum(T - delay, 0) / time_constant)


def best_fit(curve, truth):
    y = curve(*truth) + NOISE
    return y, least_squares(lambda x: curve(*x) - y, truth, xtol=1e-14, ftol=1e-14).x


def test_a_fit_is_least_squares_with_the_time_constants_in_order():
    y, expected = best_fit(two_lags, [0.7, 8.0, 60.0, 21.0])
    series = Series(y, t=T, u=U)
    model = jaxsde.fit(TransferFunction(order=(2, 0)), series).model
    np.testing.assert_allclose([model.gain, *model.time_constants, model.mean], expected, 1e-4)
    # Bounds refer to the entries as they are given, so those keep their places.
    model = jaxsde.fit(TransferFunction(time_constants=[Free(lower=30), Free()]), series).model
    np.testing.assert_allclose(model.time_constants, expected[2:0:-1], 1e-4)


@pytest.mark.slow
def test_a_bounded_zero_leaves_the_other_of_either_sign():
    u = np.random.default_rng(2).normal(size=len(T))
    truth = TransferFunction(1.0, [2.0, 9.0], [-3.0, 5.0], 1e-4, 0.0)
    series = jaxsde.simulate(truth, jax.random.key(0), t=T, u=u).series
    for zeros in (Free(), [Free(), Free(lower=1.0)]):
        model = jaxsde.fit(TransferFunction(zeros=zeros, order=(2, 2)), series).model
        np.testing.assert_allclose(model.zeros, truth.zeros, rtol=0.05)


@pytest.mark.slow
def test_the_command_fits_a_dead_time_and_adds_no_regression(tmp_path, capsys):
    y, expected = best_fit(late_lag, [0.7, 60.0, 11.4, 21.0])
    data, saved = str(tmp_path / "step.csv"), str(tmp_path / "model.json")
    np.savetxt(data, np.column_stack([T, y, U]), delimiter=",", header="t,y,u", comments="")
    columns = ["--time", "t", "--value", "y", "--input", "u"]
    flags = ["--model", "transfer-function1,0+delay", "--intervals", "wald", "--json"]
    assert not main(["fit", data, *columns, *flags, "--save", saved])
    report = json.loads(capsys.readouterr().out)
    assert "B" not in json.dumps(report).split('"')  # no matrix B describes a delayed step
    plant, delay = jaxsde.load_model(saved).parts
    found = [plant.gain, *plant.time_constants, *delay.time, plant.mean]
    np.testing.assert_allclose(found, expected, rtol=1e-4)
    for name, message in (("transfer-function1,0", "one input"), ("ou+delay", "needs inputs")):
        assert main(["fit", data, *columns[:4], "--model", name])
        assert message in capsys.readouterr().err


def test_orders_and_names(tmp_path):
    model = TransferFunction(order=(3, 1), n_pairs=1, obs_var=1.0, mean=0.0)
    assert list(free_entries(model)) == [
        *("gain", "time_constants[0]", "zeros[0]", "periods[0]", "damping[0]")
    ]
    assert TransferFunction(damping=0.5).order == (2, 0)
    assert TransferFunction(1.0, 4.0, -1.0).order == (1, 1)
    pair = TransferFunction(1.0, periods=5.0, damping=0.2, hold="linear", **QUIET) + Delay(1.0)
    jaxsde.save_model(pair, tmp_path / "pair.json")
    assert repr(jaxsde.load_model(tmp_path / "pair.json")) == repr(pair)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "order="),
        ({"order": 2}, "a pair"),
        ({"order": (0, 0)}, "number of poles"),
        ({"order": (1, 2)}, "q at most p"),
        ({"order": (1, 0), "n_pairs": 1}, "two poles"),
        ({"order": (2, 0), "time_constants": [1.0]}, "make them agree"),
        ({"order": (2, 0), "zeros": Free(lower=0)}, "no zeros"),
        ({"periods": [1.0, 2.0], "damping": [0.1]}, "make them agree"),
        ({"time_constants": [1.0, 0.0]}, "must be positive"),
        ({"order": (1, 0), "hold": "cubic"}, "hold must be"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(InputError, match=message):
        TransferFunction(**arguments)
