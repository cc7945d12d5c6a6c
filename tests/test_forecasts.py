"""Forecasts with the parameters' uncertainty, against least squares and dense Gaussian algebra."""

import csv
import dataclasses
import io
import json
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from closeness import approx
from scipy import stats

import jaxsde
from jaxsde import OU, Free, InputError, Regression, Series, Steps, Trend, WhiteNoise
from jaxsde._cli.main import main

DATA = Path(__file__).parent / "data"
RNG = np.random.default_rng(3)
N = 60
T = np.arange(float(N))
Y = 2 + 0.1 * T + RNG.normal(size=N)
LINE = Series(Y, t=T)
AHEAD = np.array([30.0, 70.0, 200.0])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def line():
    return jaxsde.fit(Trend() + WhiteNoise(), LINE)


def student_variances(t, y, ahead):
    """The posterior variance of a line and of a new sample, from statsmodels' standard errors."""
    ols = sm.OLS(y, sm.add_constant(t)).fit()
    forecast = ols.get_prediction(np.column_stack([np.ones(len(ahead)), ahead]))
    student = ols.df_resid / (ols.df_resid - 2)
    return student * forecast.se_mean**2, student * forecast.se_obs**2


def test_a_line_has_the_variance_of_least_squares(line):
    known = jaxsde.predict(line.model, LINE, AHEAD)
    forecast = jaxsde.predict(line, LINE, AHEAD)
    assert not np.any(known.cov) and np.array_equal(forecast.mean, known.mean)
    np.testing.assert_allclose(forecast.cov, student_variances(T, Y, AHEAD)[0], rtol=3e-3)
    trend = jaxsde.predict_parts(line, LINE, AHEAD)["trend"]
    slope_variance = sm.OLS(Y, sm.add_constant(T)).fit().bse[1] ** 2 * 58 / 56
    lever = AHEAD - float(line.model.parts[0].origin)
    np.testing.assert_allclose(trend.cov, slope_variance * lever**2, rtol=3e-3)


def test_known_noise_gives_universal_kriging():
    forecast = jaxsde.predict(jaxsde.fit(Trend() + OU(0.3, 0.6, 0.2), LINE), LINE, AHEAD)
    K = np.exp(-0.3 * np.abs(T[:, None] - T)) + 0.2 * np.eye(N)
    k = np.exp(-0.3 * np.abs(AHEAD[:, None] - T))
    X = sm.add_constant(T)
    lever = sm.add_constant(AHEAD) - k @ np.linalg.solve(K, X)
    expected = np.eye(3) - k @ np.linalg.solve(K, k.T)
    expected += lever @ np.linalg.solve(X.T @ np.linalg.solve(K, X), lever.T)
    np.testing.assert_allclose(forecast.cov, expected.diagonal(), rtol=1e-6)


def test_a_short_record_gets_the_error_under_a_dense_posterior():
    """The rate and the variance are summed over a grid, and the line is integrated exactly."""
    truth = Trend(0.05, origin=0.0) + OU(rate=0.7, sd=1.0, obs_var=0.0, mean=0.0)
    y = np.asarray(jaxsde.simulate(truth, jax.random.key(1), n=N, dt=1.0).series.y)
    series = Series(y, t=T)
    result = jaxsde.fit(Trend() + OU(obs_var=0.0), series)
    forecast = jaxsde.predict(result, series, [69.0])
    X = sm.add_constant(T)
    log_weights = []
    errors = []
    for rate in np.geomspace(0.1, 4, 60):
        inverse = np.linalg.inv(np.exp(-rate * np.abs(T[:, None] - T)))
        k = np.exp(-rate * (69 - T))
        information = X.T @ inverse @ X
        beta = np.linalg.solve(information, X.T @ inverse @ y)
        squares = (y - X @ beta) @ inverse @ (y - X @ beta)
        lever = np.array([1, 69]) - k @ inverse @ X
        mean = lever @ beta + k @ inverse @ y
        share = 1 - k @ inverse @ k + lever @ np.linalg.solve(information, lever)
        log_det = np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1]
        log_weights.append(-(log_det + (N - 2) * np.log(squares)) / 2)
        errors.append(share * squares / (N - 4) + (mean - float(forecast.mean[0])) ** 2)
    expected = np.average(errors, weights=np.exp(log_weights - np.max(log_weights)))
    # The rule keeps to two straight axes, and misses some of the ridge towards slow rates.
    assert float(forecast.cov[0]) == approx(expected, rel=0.12)
    assert float(jaxsde.predict(result.model, series, [69.0]).cov[0]) < 0.75 * expected


def test_a_coefficient_on_its_bound_is_spread_to_one_side():
    falling = Series(Y - 0.105 * T, t=T)
    result = jaxsde.fit(Trend(Free(lower=0.0), origin=0.0) + WhiteNoise(1.0, 2.0), falling)
    assert result.at_bound.all()
    slope = T @ (np.asarray(falling.y) - 2) / (T @ T)
    sd = (T @ T) ** -0.5
    expected = stats.truncnorm(-slope / sd, np.inf, slope, sd).moment(2) * AHEAD**2
    np.testing.assert_allclose(jaxsde.predict(result, falling, AHEAD).cov, expected, rtol=0.25)


@pytest.mark.parametrize("unit", [1.0, 1e13])
def test_what_the_data_leave_open_has_an_infinite_variance(unit):
    series = Series(unit * Y, t=T)
    late_step = jaxsde.fit(Steps([100.0]) + WhiteNoise(), series)
    variance = jaxsde.predict(late_step, series, AHEAD).cov / unit**2
    assert variance[0] == variance[1] == approx(Y.var(ddof=3) / N, rel=3e-3)
    assert variance[2] == np.inf

    twins = Series(unit * Y, t=T, u=np.column_stack([T, 2 * T]))
    result = jaxsde.fit(Regression(n_inputs=2) + WhiteNoise(), twins)
    variance = jaxsde.predict(result, twins, [70.0, 71.0], [[70, 140], [70, 141]]).cov / unit**2
    assert variance[0] == approx(student_variances(T, Y, AHEAD)[0][1], rel=3e-3)
    assert variance[1] == np.inf


def test_an_input_that_was_never_moved_leaves_its_effect_unknown():
    idle = Series(Y - 0.1 * T, t=T, u=np.zeros(N))
    result = jaxsde.fit(jaxsde.LinearSDE([[-1.0]], B=[[Free()]], obs_var=0.5, mean=2.0), idle)
    assert result.unresolved.all()
    resting, moved = (jaxsde.predict(result, idle, [60.0, 70.0], [u, u]).cov[1] for u in (0, 1))
    assert resting == approx(0.5) and moved == np.inf


def test_a_product_that_the_data_fix_has_a_finite_variance():
    class Product(jaxsde.Model):
        a: float = Free(start=2.0)
        b: float = Free(start=2.0)

        def sde(self):
            return jaxsde.LinearSDE([[-1.0]], H=[[0.0]], obs_var=1.0, mean=self.a * self.b)

    result = jaxsde.fit(Product(), LINE)
    # The flat ridge is curved, and the straight axis along it adds to the exact variance, 1/N.
    assert 1 < N * jaxsde.predict(result, LINE, [70.0]).cov[0] < 2


def test_outputs_that_share_a_coefficient_have_correlated_errors():
    pair = Series(np.column_stack([Y, 1e6 * Y[::-1]]), t=T)

    class Shared(jaxsde.Model):
        level: float

        def sde(self):
            means = self.level * np.array([1, 1e6])
            return jaxsde.LinearSDE([[-1.0]], H=[[0.0], [0.0]], obs_var=[1, 1e12], mean=means)

    cov = jaxsde.predict(jaxsde.fit(Shared(), pair), pair, [70.0]).cov[0]
    np.testing.assert_allclose(cov, np.outer([1, 1e6], [1, 1e6]) / (2 * N), rtol=3e-3)


def test_times_may_be_traced_but_not_the_fit(line):
    traced = jax.jit(lambda t: jaxsde.predict(line, LINE, t).cov)(AHEAD)
    np.testing.assert_allclose(traced, jaxsde.predict(line, LINE, AHEAD).cov, rtol=1e-8)
    with pytest.raises(InputError, match=r"not traced.*result\.model"):
        jax.jit(lambda result: jaxsde.predict(result, LINE, AHEAD))(line)


def test_a_doubtful_fit_says_so(line):
    stopped = dataclasses.replace(line, status=np.array(jaxsde.Status.NOT_CONVERGED.value))
    with pytest.warns(UserWarning, match="doubtful fit.*stopped short"):
        jaxsde.predict(stopped, LINE, AHEAD)
    with pytest.raises(InputError, match="no covariance"):
        jaxsde.predict(dataclasses.replace(line, objective=jaxsde.nis_consistency), LINE, AHEAD)


def test_the_plotted_band_includes_the_uncertainty(line):
    axes = jaxsde.plot(line, "signal").axes[0]
    t, edge = axes.collections[-1].get_paths()[0].vertices.T
    half_width = np.ptp(edge[t == t.max()]) / 2
    expected = 1.96 * np.sqrt(student_variances(T, Y, [t.max()])[0][0])
    assert half_width == approx(expected, rel=3e-3)


def test_an_infinite_band_fills_the_plot():
    result = jaxsde.fit(Steps([62.0]) + WhiteNoise(), LINE)
    axes = jaxsde.plot(result, "signal").axes[0]
    t, height = axes.collections[-1].get_paths()[0].vertices.T
    assert t.min() == approx(62, abs=0.1) and set(height) == {0, 1}
    assert axes.get_ylim()[0] < Y.min() < Y.max() < axes.get_ylim()[1] < 2 * Y.max()


def columns(command, capsys):
    capsys.readouterr()
    assert main(command.split()) == 0
    rows = csv.reader(io.StringIO(capsys.readouterr().out))
    return {name: cells for name, *cells in zip(*rows, strict=True)}


def test_the_command_adds_columns_after_those_of_a_bare_model(capsys):
    pd.DataFrame({"t": T, "y": Y}).to_csv("line.csv", index=False)
    command = "fit line.csv --model trend+white-noise --intervals wald --save fit.json"
    assert main(command.split()) == 0
    jaxsde.save_model(jaxsde.load_model("fit.json"), "bare.json")
    bare = columns("predict bare.json line.csv --at 30,70,200", capsys)
    table = columns("predict fit.json line.csv --at 30,70,200", capsys)
    assert list(table.items())[: len(bare)] == list(bare.items())
    assert list(table)[len(bare) :] == ["total_sd", "total_measurement_sd"]
    for name, variance in zip(list(table)[-2:], student_variances(T, Y, AHEAD), strict=True):
        np.testing.assert_allclose(np.array(table[name], float) ** 2, variance, rtol=3e-3)

    document = json.loads(Path("fit.json").read_text())
    slope_variance = sm.OLS(Y, sm.add_constant(T)).fit().bse[1] ** 2 * (N - 2) / N
    assert document["uncertainty"]["covariance"][0][0] == approx(slope_variance, rel=1e-4)
    document["model"]["parts"][0]["parameters"]["slope"] = 0.2
    Path("edited.json").write_text(json.dumps(document))
    assert list(columns("predict edited.json line.csv --at 70", capsys)) == list(bare)


def test_the_example_of_a_saved_fit_still_opens(capsys):
    nile = jaxsde.load_dataset("nile")
    Path("fit.json").write_bytes((DATA / "fit_version_1.json").read_bytes())
    table = columns("predict fit.json --example nile --at 2000", capsys)
    expected = student_variances(np.asarray(nile.t), np.asarray(nile.y), [2000.0])[0][0]
    assert float(table["total_sd"][0]) ** 2 == approx(expected, rel=3e-3)


@pytest.mark.parametrize("damage", [{"weights": [1.0]}, {"names": ["x", "y", "z"]}, {"points": 3}])
def test_a_damaged_uncertainty_is_refused(damage, capsys):
    document = json.loads((DATA / "fit_version_1.json").read_text())
    document["uncertainty"] |= damage
    Path("fit.json").write_text(json.dumps(document))
    assert main(["predict", "fit.json", "--example", "nile"]) == 1
    assert "uncertainty is damaged" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("dates", "flags", "following"),
    [
        ("2023-09 2023-10 2023-12 2024-01", "", "2024-02-01 2024-03-01"),
        ("2023-10-31 2023-11-30 2023-12-31", "", "2024-01-31 2024-02-29"),
        ("2022-12-30 2023-01-30 2023-02-28", "", "2023-03-30 2023-04-30"),
        ("2023-06-30 2023-09-30", "", "2023-12-31 2024-03-31"),
        ("2021-07-15 2022-07-15 2023-07-15", "", "2024-07-15 2025-07-15"),
        (
            "2023-08-01 2023-09-01 2023-10-01",
            "--timezone Europe/Berlin",
            "2023-10-31T23:00:00Z 2023-11-30T23:00:00Z",
        ),
        ("2023-01-01 2023-01-31 2023-03-02", "", "2023-04-01 2023-05-01"),  # every 30 days
        ("2023-11-01 2023-12-01 2024-01-01", "--every 30", "2024-01-31 2024-03-01"),
    ],
)
def test_monthly_dates_step_by_calendar_months(dates, flags, following, capsys):
    jaxsde.save_model(OU(0.01, 1.0, 0.1, 0.0), "ou.json", time_unit="days")
    rows = [f"{date},{i}.5" for i, date in enumerate(dates.split())]
    Path("months.csv").write_text("\n".join(["date,y", *rows]))
    table = columns(f"predict ou.json months.csv --steps 2 {flags}", capsys)
    assert table["date"] == following.split()


def test_a_nonlinear_model_agrees_with_the_linear_one_that_it_restates():
    class Restated(jaxsde.Model):
        level: float

        def sde(self):
            return jaxsde.NonlinearSDE(
                lambda x, u, t: -0.3 * x,
                0.6**0.5,
                output=lambda x, u, t: x[0] + self.level,
                obs_var=0.2,
                initial_mean=0.0,
                initial_cov=1.0,
            )

    linear, restated = (
        jaxsde.predict(jaxsde.fit(model, LINE), LINE, AHEAD).cov
        for model in (OU(0.3, 0.6, 0.2), Restated())
    )
    assert linear[-1] > 1.05
    np.testing.assert_allclose(restated, linear, rtol=1e-3)
