"""Functions as the methods of a study, against loops over the same records, and its picture."""

import dataclasses
import functools
import json
import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from oracle import assert_close

import jaxsde
from jaxsde import OU, InputError, Status
from jaxsde._cli.main import main

TRUTH = OU(rate=2.0, psd=4.0, obs_var=0.1, mean=0.5)
PLAN = {"n": 30, "dt": 0.1}
KEY = jax.random.key(3)
N_RUNS = 6


def study_of(methods, truth=TRUTH, **options):
    return jaxsde.monte_carlo(truth, methods, KEY, n_runs=N_RUNS, chunk_size=4, **PLAN | options)


@functools.cache
def runs():
    """The series and the key of each run, as the docstring of `monte_carlo` defines them."""
    keys = [jax.random.split(jax.random.fold_in(KEY, run), 3) for run in range(N_RUNS)]
    return [(jaxsde.simulate(TRUTH, key[0], **PLAN).series, key[2]) for key in keys]


def looped(function):
    models = [function(*run) for run in runs()]
    return np.array([[m.rate, m.psd, m.obs_var, m.mean] for m in models])


def in_jax(series, key):
    return OU(1 + jax.random.uniform(key), 4 * jnp.var(series.y), 0.1, jnp.mean(series.y))


def in_numpy(series, key):
    return OU(1 + float(jax.random.uniform(key)), 4 * np.var(series.y), 0.1, np.median(series.y))


@pytest.fixture(scope="module")
def study():
    return study_of([in_jax, in_numpy])


def test_functions_get_the_records_and_keys_of_the_study(study):
    for function in in_jax, in_numpy:
        found = study.runs[function.__name__]
        assert_close(found["estimate"], looped(function))
        series = runs()[5][0]
        rate, psd, obs_var, mean = found["estimate"][5]
        dense = oracle.carma([rate], [], psd, obs_var, mean, series.t, series.y)
        assert_close(found["log_likelihood"][5], dense.log_likelihood())


def test_what_has_no_meaning_for_a_function_is_nan(study):
    table = study.to_pandas()
    assert table[["rate_sd", "n_evals"]].isna().all(axis=None)
    assert set(table["status"]) == {"CONVERGED"} and set(table["error"]) == {""}
    assert study.regret()["mean_n_evals"].isna().all()
    assert np.isfinite(study.summary()["rmse"]).all()
    assert study.compare("in_jax")["n_pairs"].item() == N_RUNS


def test_a_traceable_function_runs_in_batches_and_any_other_once_for_each_run():
    calls = {"jax": [], "host": []}

    def traceable(series, key):
        calls["jax"].append(isinstance(series.y, np.ndarray))
        return in_jax(series, key)

    def destructive(series, key):
        calls["host"].append(np.array(series.y))
        series.y[:] = 0
        return TRUTH

    study_of([destructive, traceable])
    assert sum(calls["jax"]) == 2  # the check of the first batch
    assert_close(np.array(calls["host"]), np.array([series.y for series, _ in runs()]))


def test_tracing_never_changes_a_result():
    def guarded(series, key):
        try:
            return in_numpy(series, key)
        except Exception:
            return TRUTH

    rng = np.random.default_rng(0)
    found = study_of({"guarded": guarded, "drawn": lambda *_: OU(1 + rng.random(), 1, 1, 0)}).runs
    assert_close(found["guarded"]["estimate"], looped(in_numpy))
    assert len(set(found["drawn"]["estimate"][:, 0])) == N_RUNS


def test_a_second_study_sees_a_change_to_what_the_function_reads():
    settings = {"rate": 1.0}

    def reading(series, key):
        return OU(settings["rate"], 1.0, 1.0, series.y.mean())

    study_of([reading])
    settings["rate"] = 1.00001
    assert set(study_of([reading]).runs["reading"]["estimate"][:, 0]) == {1.00001}


def raises(series, key):
    if series.y[0] > 0.5:
        raise np.linalg.LinAlgError("Singular matrix\nand more")
    return TRUTH


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (raises, "LinAlgError: Singular matrix$"),
        (lambda series, key: None if series.y[0] > 0.5 else TRUTH, "returned None"),
        (lambda series, key: OU(jnp.where(series.y[0] > 0.5, np.nan, 1), 1, 1, 0), "not finite"),
        (lambda series, key: OU(jnp.where(series.y[0] > 0.5, -1, 1), 1, 1, 0), "no likelihood"),
    ],
    ids=["an exception", "None", "NaN", "unstable"],
)
def test_failures_are_counted_and_explained(function, cause):
    fails = np.array([series.y[0] > 0.5 for series, _ in runs()])
    assert 0 < fails.sum() < N_RUNS
    study = study_of({"mine": function})
    message = f"mine failed in {fails.sum()} runs. The first was run {fails.argmax()}: .*"
    assert re.match(message + cause, repr(study).splitlines()[1])
    table = study.to_pandas()
    assert ((table["status"] == "FAILED") == fails).all()
    assert ((table["error"] != "") == fails).all()
    assert (table["rate"].isna() == fails).all()
    assert set(study.summary()["n_failed"]) == {fails.sum()}
    assert np.isfinite(study.summary()["mean"]).all()


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda series, key: jaxsde.CAR([1.0], 1.0, 1.0, 0.0), r"returned CAR\(1\).*is of OU"),
        (
            lambda series, key: OU(1.0, obs_var=1.0, mean=0.0, sd=1.0),
            "with rate, obs_var, mean, sd",
        ),
        (lambda series, key: OU(1.0, 1.0), "no value for obs_var, mean"),
        (lambda series, key: OU(series.y**2, 1.0, 1.0, 0.0), "rate must be one number"),
        (lambda series, key: {"rate": 1.0}, "must return a model or the result of fit"),
        (lambda series: TRUTH, r"must take two arguments, \(series, key\)"),
        (jaxsde.MLE, "or a function"),
    ],
)
def test_a_result_that_cannot_be_compared_is_refused(function, message):
    with pytest.raises(InputError, match=message):
        study_of({"mle": jaxsde.MLE(), "mine": function})


def test_other_settings_are_refused():
    def model(origin):
        return jaxsde.Trend(0.1, origin=origin) + jaxsde.WhiteNoise(1.0, 0.0)

    with pytest.raises(InputError, match="Trend with other settings"):
        study_of([lambda series, key: model(1.0)], model(0.0))


def test_a_function_is_scored_with_its_own_values_for_fixed_parameters(study):
    found = study_of([in_jax], free=OU(mean=0.5)).runs["in_jax"]
    assert_close(found["estimate"], study.runs["in_jax"]["estimate"][:, :3])
    assert_close(found["log_likelihood"], study.runs["in_jax"]["log_likelihood"])


def test_parts_in_any_order_with_the_noise_in_any_part_have_no_error():
    truth = OU(0.5, 1.0, 0.3, 1.0) + OU(4.0, 2.0, 0.0, 0.0)
    same = OU(4.0, 2.0, 0.1, 0.25) + OU(0.5, 1.0, 0.2, 0.75)
    study = study_of({"same": lambda series, key: same}, truth)
    assert study.summary()["rmse"].max() < 1e-15
    assert_close(study.runs["same"]["nees"], study.true_filter["nees"])


def test_a_fit_in_a_function_equals_the_method_beside_it():
    def on_host(series, key):
        return jaxsde.fit(OU(obs_var=0.1), jaxsde.Series(np.asarray(series.y), dt=series.dt))

    study = study_of({"mle": jaxsde.MLE(), "mine": on_host}, free=OU(obs_var=0.1))
    for name in "estimate", "standard_error":
        assert_close(study.runs["mine"][name], study.runs["mle"][name], 1e-2)
    assert (study.runs["mine"]["n_evals"] > 1).all()
    assert study.regret()["worst"].max() < 1e-4


FILE = """import numpy as np, jaxsde
def mine(series, key):
    if series.y[0] > 0:
        raise ValueError("too high")
    return jaxsde.OU(1 + np.var(series.y), 1.0, 0.1, 0.0)
"""


def test_the_command_resumes_a_function_until_its_file_is_edited(tmp_path, monkeypatch, capsys):
    def run(n_runs):
        model = "--model ou --truth rate=2 --truth psd=4 --truth obs_var=0.1 --truth mean=0.5"
        plan = f"--n 30 --dt 0.1 --chunk-size 4 --devices 1 --runs {n_runs}"
        return main(f"study {model} {plan} --methods own.py:mine".split())

    jax.devices()  # started here, so that the command leaves other tests' devices alone
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jaxsde._study.plots.figures", lambda tables: ())
    Path("own.py").write_text(FILE)
    assert run(3) == 0
    stored = json.loads(Path("study/chunks/model/mine.0000.json").read_text())["runs"]
    assert len(stored["error"]) == 4
    assert [x == "" for x in stored["error"]] == [x == Status.CONVERGED for x in stored["status"]]
    capsys.readouterr()
    assert run(8) == 0
    assert "ValueError: too high" in capsys.readouterr().err
    assert len(Path("study/runs.csv").read_text().splitlines()) == 9
    Path("own.py").write_text(FILE.replace("1 +", "2 +"))
    assert run(8) != 0
    assert "other code for the method" in capsys.readouterr().err


def test_the_picture_shows_the_numbers_of_the_tables(study):
    figure = jaxsde.plot(study)
    assert [len(block.axes) for block in figure.subfigs] == [4, 4, 1, 3]
    rates, _, _, means = figure.subfigs[0].axes
    assert [x.get_text() for x in rates.get_yticklabels()] == ["in_jax", "in_numpy"]
    assert_close(means.lines[0].get_xdata(), study.runs["in_jax"]["estimate"][:, 3])
    assert means.lines[-1].get_xdata()[0] == 0.5
    rmse = figure.subfigs[1].axes[1].containers[0].lines[0].get_xdata()
    assert_close(rmse.astype(float), study.summary().query("parameter == 'psd'")["rmse"])


def test_pictures_of_studies_with_little_to_show(study, tmp_path):
    with pytest.warns(UserWarning, match="Every run of .* failed"):
        lost = study_of({"$a": lambda *_: None, "b": lambda *_: None})
    figure = jaxsde.plot(lost)
    figure.savefig(tmp_path / "lost.png", dpi=30)
    assert figure.axes[0].get_yticklabels()[0].get_text() == "$a\n(6 failed)"
    alone = dataclasses.replace(study, runs={})
    assert len(jaxsde.plot(alone).axes) == 3
    with pytest.raises(InputError, match="has the panels consistency, not 'regret'"):
        jaxsde.plot(alone, "regret")
    with pytest.raises(InputError, match="leave out index"):
        jaxsde.plot(study, index=1)
