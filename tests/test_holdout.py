"""`validate` and `backtest`, against dense Gaussian algebra, least squares and statsmodels."""

import dataclasses
import json
from pathlib import Path

import jax
import numpy as np
import oracle
import pandas as pd
import pytest
import statsmodels.api as sm
from closeness import approx
from scipy.linalg import expm
from scipy.signal import lfilter

import jaxsde
from jaxsde import OU, InputError, LinearSDE, RandomWalk, Series, Trend, WhiteNoise
from jaxsde._cli.main import main
from jaxsde._trust.holdout.input_check import input_check

RNG = np.random.default_rng(0)
N = 40
F = np.array([[-0.3, 1.0, 0.0], [-0.5, -0.2, 0.1], [0.0, 0.0, -0.8]])
B = RNG.normal(size=(3, 2))
H = RNG.normal(size=(2, 3))
D = RNG.normal(size=(2, 2))
MEAN = np.array([5.0, -3.0])
NOISE = np.array([0.1, 0.3])
PLANT = LinearSDE(F, H=H, psd=0.2, obs_var=NOISE, mean=MEAN, B=B, D=D)
T = np.cumsum(RNG.uniform(0.3, 1.5, N))
U = RNG.normal(size=(N, 2))
YERR = RNG.uniform(0, 0.3, (N, 2))
IS_MISSING = RNG.random((N, 2)) < 0.2
IS_MISSING[0] = False
NILE = jaxsde.load_dataset("nile")
FLOW = np.asarray(NILE.y)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def record():
    y = jaxsde.simulate(PLANT, jax.random.key(0), t=T, u=U, yerr=YERR).series.y
    return Series(np.where(IS_MISSING, np.nan, y), t=T, u=U, yerr=YERR)


def driven_states(start):
    states = [start]
    for step, u in zip(np.diff(T), U, strict=False):
        A = expm(F * step)
        states.append(A @ states[-1] + np.linalg.solve(F, (A - np.eye(3)) @ B @ u))
    return np.array(states)


def dense_forecasts(y, origin):
    """The mean and the variance of every sample, given the rows up to `origin`."""
    offset = MEAN[None] + U @ D.T
    known = np.where(np.arange(N)[:, None] <= origin, y - offset, np.nan)
    states = oracle.stationary_states(F, 0.2 * np.eye(3), T)
    noise = NOISE[None] + YERR**2
    prior = driven_states(-np.linalg.solve(F, B @ U[0]))
    mean, cov, _ = oracle.Dense(states, H, known, noise, prior).smoothed()
    return offset + mean @ H.T, np.einsum("ij,njk,ik->ni", H, cov, H) + noise


def fit_of(y, predictions):
    errors = y - predictions
    sd = np.nanstd(np.where(np.isnan(errors), np.nan, y), axis=0)
    return 100 * (1 - np.sqrt(np.nanmean(errors**2, axis=0)) / sd)


def test_validation_some_steps_ahead_is_the_dense_one(record):
    y = np.asarray(record.y)
    expected = np.full((N, 2), np.nan)
    expected[3:] = [dense_forecasts(y, row - 3)[0][row] for row in range(3, N)]
    result = jaxsde.validate(PLANT, record, horizon=3)
    np.testing.assert_allclose(result.predictions, expected, rtol=1e-8)
    np.testing.assert_allclose(result.fit, fit_of(y, expected), rtol=1e-8)
    assert result.count.tolist() == (~IS_MISSING[3:]).sum(axis=0).tolist()
    assert result.message == ""


def test_a_backtest_is_the_dense_one(record):
    y = np.asarray(record.y)
    result = jaxsde.backtest(PLANT, record, 4, initial=10, stride=2, level=0.5)
    assert result.origins.tolist() == list(range(9, N - 1, 2))
    errors, variances, naive = np.full((3, len(result.origins), 4, 2), np.nan)
    for i, origin in enumerate(result.origins):
        mean, variance = dense_forecasts(y, origin)
        rows = np.arange(origin + 1, min(origin + 5, N))
        errors[i, : len(rows)] = (y - mean)[rows]
        variances[i, : len(rows)] = variance[rows]
        naive[i, : len(rows)] = y[rows] - pd.DataFrame(y).ffill().to_numpy()[[origin]]
    np.testing.assert_allclose(result.errors, errors, atol=1e-9)
    np.testing.assert_allclose(result.sd**2, variances, rtol=1e-8)
    np.testing.assert_allclose(result.rmse**2, np.nanmean(errors**2, axis=0))
    np.testing.assert_allclose(result.bias, np.nanmean(errors, axis=0))
    np.testing.assert_allclose(result.naive_rmse**2, np.nanmean(naive**2, axis=0))
    inside = (np.abs(errors) < 0.67449 * np.sqrt(variances)).sum(axis=0)
    np.testing.assert_allclose(result.coverage, inside / np.isfinite(errors).sum(axis=0))


def test_a_simulation_starts_from_the_state_of_least_squares(record):
    y = np.asarray(record.y)
    forced = MEAN[None] + U @ D.T + driven_states(np.zeros(3)) @ H.T
    free = np.array([H @ expm(F * (t - T[0])) for t in T])
    weights = np.tile(np.nanvar(y, axis=0) ** -1, (N, 1))[~IS_MISSING]
    start = sm.WLS((y - forced)[~IS_MISSING], free[~IS_MISSING], weights).fit().params
    result = jaxsde.validate(PLANT, record)
    np.testing.assert_allclose(result.predictions, forced + free @ start, rtol=1e-8)
    np.testing.assert_allclose(result.fit, fit_of(y, forced + free @ start), rtol=1e-8)


def test_a_record_that_starts_elsewhere_has_its_start_estimated():
    y = MEAN[None] + U @ D.T + driven_states(np.array([50.0, -30.0, 20.0])) @ H.T
    y = y + 1e-3 * np.random.default_rng(1).normal(size=y.shape)
    result = jaxsde.validate(PLANT, Series(y, t=T, u=U, yerr=YERR), horizon=2)
    assert "initial state was estimated" in result.message
    assert np.nanmax(np.abs(y - result.predictions)) < 0.01 > result.rmse.max()


def test_a_long_record_has_its_start_estimated_from_its_first_rows():
    u = np.random.default_rng(1).normal(size=700)
    a = np.exp(-0.3)
    y = lfilter([0, (1 - a) / 0.3], [1, -a], u) + 40 * a ** np.arange(700)
    result = jaxsde.validate(LAG, Series(y, dt=1.0, u=u), horizon=1)
    assert "initial state was estimated" in result.message and result.rmse < 1e-9


@pytest.mark.parametrize("horizon", [None, 2])
def test_the_series_of_a_list_are_pooled(record, horizon):
    cuts = slice(0, 15), slice(15, 39), slice(39, 40)
    pieces = [Series(record.y[cut], t=T[cut], u=U[cut], yerr=YERR[cut]) for cut in cuts]
    result = jaxsde.validate(PLANT, pieces, horizon)
    alone = jaxsde.validate(PLANT, pieces[1], horizon)
    np.testing.assert_allclose(result.predictions[1], alone.predictions)
    expected = fit_of(np.asarray(record.y), np.vstack(result.predictions))
    np.testing.assert_allclose(result.fit, expected)
    assert ("9 initial states" in result.message) == (horizon is None)
    scores = jaxsde.backtest(PLANT, pieces, 2)
    second = jaxsde.backtest(PLANT, pieces[1], 2)
    np.testing.assert_allclose(scores.errors[scores.series_index == 1], second.errors)
    assert scores.origins.tolist() == [*range(6, 14), *range(11, 23)]


def test_diffuse_levels_forecast_as_in_statsmodels():
    """Two walks add up to one, but the filter knows neither's state, so they are stepped."""
    peer = sm.tsa.UnobservedComponents(FLOW, "llevel", use_exact_diffuse=True)
    run = peer.filter([15099.0, 1469.1])
    variance = run.filtered_state_cov[0, 0, 49:97, None] + 15099 + 1469.1 * np.array([[1, 2, 3]])
    for model in (RandomWalk(1469.1, 15099.0), RandomWalk(1000.0, 15099.0) + RandomWalk(469.1, 0)):
        result = jaxsde.backtest(model, NILE, 3)
        np.testing.assert_allclose(result.forecasts[:48, 2], run.filtered_state[0, 49:97])
        np.testing.assert_allclose(result.sd[:48] ** 2, variance)
        assert result.count.tolist() == [50, 49, 48]


def test_samples_before_a_slope_is_known_are_left_out_and_counted():
    result = jaxsde.validate(jaxsde.IntegratedRandomWalk(10.0, 15099.0), NILE, 1)
    assert np.isnan(result.predictions[:2]).all() and result.count == 98
    assert result.predictions[2] == approx(2 * FLOW[1] - FLOW[0])
    assert "leaves out 1 of" in result.message and result.checks == ()


def test_a_backtest_fits_only_the_rows_before_each_origin():
    result = jaxsde.backtest(Trend() + WhiteNoise(), NILE, 2, initial=40, refit=25)
    X = sm.add_constant(np.arange(100.0))
    for place, n_fitted in ((0, 40), (24, 40), (25, 65), (55, 90)):
        ols = sm.OLS(FLOW[:n_fitted], X[:n_fitted]).fit()
        expected = ols.get_prediction(X[40 + place : 42 + place])
        np.testing.assert_allclose(result.forecasts[place], expected.predicted_mean, rtol=1e-6)
        student = ols.df_resid / (ols.df_resid - 2)
        np.testing.assert_allclose(result.sd[place] ** 2, student * expected.se_obs**2, rtol=3e-3)
    assert "fitted 3 times" in result.message


def test_bands_of_the_wrong_width_are_remarked_on():
    truth = OU(0.2, 1.0, 0.1, 0.0)
    series = jaxsde.simulate(truth, jax.random.key(0), n=500, dt=1.0).series
    for scale, remark in ((1, ""), (0.3, "too narrow"), (9, "too wide")):
        result = jaxsde.backtest(OU(0.2, scale, 0.1 * scale, 0.0), series, 5, initial=1)
        assert remark in result.message and ("bands are too" in result.message) == bool(remark)


def coloured(rng, n, a):
    return lfilter([1], [1, -a], rng.normal(size=n + 100))[100:]


def test_the_test_of_the_inputs_is_the_f_test_of_a_regression():
    rng = np.random.default_rng(0)
    e = pd.Series(coloured(rng, 216, 0.9))
    u = pd.Series(coloured(rng, 216, 0.9))
    table = pd.concat([*map(e.shift, range(13)), *map(u.shift, range(21))], axis=1).dropna()
    y, *columns = table.to_numpy().T
    full, own = (sm.OLS(y, sm.add_constant(np.transpose(x))).fit() for x in (columns, columns[:12]))
    check = input_check([e.to_numpy()], [u.to_numpy()[:, None]], 1)
    assert (check.statistic, check.p_value) == approx(full.compare_f_test(own)[:2])


@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_coloured_errors_and_inputs_seldom_raise_a_false_alarm(missing):
    rng = np.random.default_rng(1)
    p_values = []
    for _ in range(600):
        errors = np.where(rng.random(300) < missing, np.nan, coloured(rng, 300, 0.9))
        inputs = np.column_stack([coloured(rng, 300, 0.95), coloured(rng, 300, 0.5)])
        p_values.append(input_check([errors], [inputs], 1).p_value)
    assert np.mean(np.less(p_values, 0.01)) < 0.025
    assert 0.06 < np.mean(np.less(p_values, 0.1)) < 0.16


@pytest.mark.parametrize("horizon", [None, 1, 5])
def test_a_wrong_response_fails_the_test_of_its_output_alone(horizon):
    u = np.random.default_rng(2).normal(size=(400, 2))
    series = jaxsde.simulate(PLANT, jax.random.key(1), n=400, dt=1.0, u=u).series
    wrong = LinearSDE(F, H=H, psd=0.2, obs_var=NOISE, mean=MEAN, B=B, D=D + np.diag([0, 0.4]))
    assert all(check.passed for check in jaxsde.validate(PLANT, series, horizon).checks)
    checks = jaxsde.validate(wrong, series, horizon).checks
    assert not checks[1].passed
    assert checks[0].passed or horizon  # the filter passes one output's errors on to the other


def test_steady_inputs_and_a_steady_output_say_so():
    result = jaxsde.validate(PLANT, Series(np.full((N, 2), 0.1), t=T, u=np.ones((N, 2)), yerr=YERR))
    assert np.isnan(result.fit).all() and "all equal" in result.message
    assert "not tested" in repr(result) and not result.checks[0].passed


def restated(**options):
    return jaxsde.NonlinearSDE(
        lambda x, u, t: -0.3 * x + u,
        0.2,
        obs_var=0.05,
        initial_mean=0.0,
        initial_cov=1.0,
        **options,
    )


LAG = LinearSDE([[-0.3]], B=[[1.0]], psd=0.04, obs_var=0.05, initial_mean=0.0, initial_cov=1.0)


def test_a_nonlinear_angle_is_predicted_as_the_linear_model_that_it_wraps():
    plain = jaxsde.simulate(LAG, jax.random.key(0), t=T, u=3 * U[:, 0]).series
    y = np.where(IS_MISSING[:, 0], np.nan, plain.y)
    plain = Series(y, t=T, u=plain.u)
    turned = Series((y + np.pi) % (2 * np.pi) - np.pi, t=T, u=plain.u)
    assert np.nanmax(np.abs(y)) > np.pi
    model = restated(angles=[0])
    ours, linear = jaxsde.backtest(model, turned, 3), jaxsde.backtest(LAG, plain, 3)
    np.testing.assert_allclose(ours.errors, linear.errors, atol=1e-6)
    np.testing.assert_allclose(ours.sd, linear.sd + 0 * linear.errors, atol=1e-6)

    states = [float(jaxsde.smooth(LAG, plain).mean[0, 0])]
    for a, u in zip(np.exp(-0.3 * np.diff(T)), 3 * U[:, 0], strict=False):
        states.append(a * states[-1] + (1 - a) * u / 0.3)
    np.testing.assert_allclose(jaxsde.validate(model, turned).errors, y - states, atol=1e-6)


def test_particles_forecast_as_the_exact_filter():
    model = OU(0.15, 5100.0, 12000.0, 920.0)
    exact = jaxsde.backtest(model, NILE, 3)
    ours = jaxsde.backtest(model + jaxsde.Particles(2000), NILE, 3)
    np.testing.assert_allclose(ours.forecasts, exact.forecasts, atol=15)
    np.testing.assert_allclose(ours.sd, exact.sd, rtol=0.05)


WALK = RandomWalk(1469.1, 15099.0)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: jaxsde.validate(OU(), NILE), "must have a value"),
        (lambda: jaxsde.validate(WALK, NILE, 0), "horizon, unless it is None, must be from 1"),
        (lambda: jaxsde.validate(WALK, NILE, 1.5), "whole number"),
        (lambda: jaxsde.validate(WALK, NILE, 100), "No sample has a prediction"),
        (lambda: jaxsde.validate(WALK, FLOW), "must be a jaxsde.Series"),
        (lambda: jaxsde.validate(LAG, NILE), "takes 1 inputs"),
        (lambda: jaxsde.validate(LAG, NILE, 1), "takes 1 inputs"),
        (lambda: jax.jit(lambda x: jaxsde.validate(WALK, x).fit)(NILE), "outside jit"),
        (lambda: jax.jit(lambda x: jaxsde.backtest(WALK, x).rmse)(NILE), "outside jit"),
        (lambda: jaxsde.backtest(WALK, NILE, 51), "only 50 follow"),
        (lambda: jaxsde.backtest(WALK, NILE, None), "whole number"),
        (lambda: jaxsde.backtest(WALK, NILE, level=95), "between 0 and 1"),
        (lambda: jaxsde.backtest(WALK, NILE, refit=5), "has its values"),
        (lambda: jaxsde.backtest(OU(), NILE, initial=2), "Cannot fit the first 2 rows"),
        (lambda: jaxsde.plot(jaxsde.validate(WALK, NILE), "signal"), "one picture"),
    ],
)
def test_bad_input_is_refused(call, cause):
    with pytest.raises(InputError, match=cause):
        call()


def test_the_plots_draw_the_results(record):
    result = jaxsde.validate(PLANT, [record, record])
    above, below = jaxsde.plot(result, index=1, output=1, value_label=["a", "b"]).axes
    assert np.array_equal(above.lines[1].get_ydata(), result.predictions[1][:, 1])
    assert np.array_equal(below.lines[0].get_ydata(), result.errors[1][~IS_MISSING[:, 1], 1])
    assert f"{result.fit[1]:.1f}%" in above.get_title("left") and above.get_ylabel() == "b"
    scores = jaxsde.backtest(PLANT, record, 4)
    fans, errors, coverage = jaxsde.plot(scores).axes[3:]
    assert np.array_equal(fans.lines[2].get_xydata().T, [T[24:28], scores.forecasts[4, :, 1]])
    assert np.array_equal(errors.lines[0].get_ydata(), scores.rmse[:, 1])
    assert np.array_equal(coverage.lines[0].get_ydata(), 100 * scores.coverage[:, 1])


def printed(command, capsys):
    capsys.readouterr()
    assert main(command.split()) == 0
    return capsys.readouterr().out


def test_the_commands_give_the_results_of_the_functions(record, capsys):
    table = pd.DataFrame(np.column_stack([T, record.y, U]), columns=["t", "a", "b", "p", "q"])
    table["run"] = np.where(np.arange(N) < 16, "first", "second")
    table.to_csv("plant.csv", index=False)
    jaxsde.save_model(PLANT, "plant.json")
    pieces = [Series(record.y[cut], t=T[cut], u=U[cut]) for cut in (slice(16), slice(16, N))]
    files = "plant.json plant.csv --time t --value a,b --input p,q --group run --horizon 2"
    outputs = "--output rows.csv --plot picture.png"

    expected = jaxsde.validate(PLANT, pieces, 2)
    document = json.loads(printed(f"validate {files} --json {outputs}", capsys))
    assert document["fit"] == approx(expected.fit.tolist()) and document["outputs"] == ["a", "b"]
    assert document["checks"][1].keys() == dataclasses.asdict(expected.checks[1]).keys()
    rows = pd.read_csv("rows.csv")
    np.testing.assert_allclose(rows.b_prediction, np.vstack(expected.predictions)[:, 1])
    assert rows.run.tolist() == table.run.tolist()
    assert f"{expected.fit[1]:.2f}%" in printed(f"validate {files}", capsys)
    Path("picture.png").unlink()

    scores = jaxsde.backtest(PLANT, pieces, 2, stride=3)
    document = json.loads(printed(f"backtest {files} --stride 3 --json {outputs}", capsys))
    np.testing.assert_allclose(document["rmse"], scores.rmse.T)
    rows = pd.read_csv("rows.csv").query("run == 'second' and ahead == 2")
    np.testing.assert_allclose(rows[["origin", "t"]], T[[[27, 29], [30, 32], [33, 35], [36, 38]]])
    np.testing.assert_allclose(rows.b_forecast, scores.forecasts[scores.series_index == 1, 1, 1])
    np.testing.assert_allclose(rows.b - rows.b_forecast, rows.b_error)
    assert Path("picture.png").read_bytes().startswith(b"\x89PNG")


def test_the_command_fits_a_model_that_it_names(capsys):
    command = "backtest white-noise --example nile --initial 90 --refit 1 --json"
    errors = [FLOW[n] - FLOW[:n].mean() for n in range(90, 100)]
    assert json.loads(printed(command, capsys))["bias"][0] == approx([np.mean(errors)], rel=1e-4)
    jaxsde.save_model(WALK, "walk.json")
    for flag in ("--refit 3", "--fix psd=1"):
        assert main(f"backtest walk.json --example nile {flag}".split()) == 1
        assert f"{flag.split()[0]} is for a model that is to be fitted" in capsys.readouterr().err
