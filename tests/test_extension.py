"""A model and a method from outside the package, with every verb, against OU and MLE.

The model has no starts and odd units: its times are in milliseconds while the record's are in
kiloseconds, and its spread is in millionths of the record's unit.
"""

import csv
import io
import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from closeness import approx

import jaxsde
from jaxsde import Free
from jaxsde._cli.main import main


class Room(jaxsde.Model):
    tau_ms: float = Free(lower=0)
    sd_micro: float = Free(lower=0)
    obs_var: float = Free(lower=0)
    mean: float = Free()

    def sde(self):
        rate, sd = 1e6 / self.tau_ms, 1e-6 * self.sd_micro
        return jaxsde.LinearSDE(
            [[-rate]], psd=2 * rate * sd**2, obs_var=self.obs_var, mean=self.mean
        )


class Scatter(jaxsde.Method):
    """Random steps from the best start, then the polish."""

    n_steps: int = eqx.field(static=True, default=5)
    polish: bool = eqx.field(static=True, default=True)

    def search(self, problem, key):
        def step(i, state):
            z, best, values = state
            moved = z + 0.3 * jax.random.normal(jax.random.fold_in(key, i), z.shape)
            trial = jnp.clip(moved, problem.lower, problem.upper)
            value = problem.value(trial)
            return jnp.where(value > best, trial, z), jnp.fmax(value, best), values.at[i].set(value)

        values = problem.value(problem.starts)
        first = problem.starts[jnp.nanargmax(values)], jnp.nanmax(values), jnp.zeros(self.n_steps)
        z, _, tried = problem.repeat(step, first, self.n_steps)
        count = len(values) + self.n_steps
        return problem.finish(z, count, polish=self.polish, trace={"values": tried})


TRUTH, TWIN = Room(4e6, 3e8, 3e4, 2e4), jaxsde.OU(0.25, 45000.0, 3e4, 2e4)
PLAN, KEY = {"n": 200, "dt": 0.5}, jax.random.key(3)
HERE = f"{__file__}:Room"


def close(found, expected, rtol=1e-3):
    np.testing.assert_allclose(found, expected, rtol=rtol)


@pytest.fixture(scope="module")
def series():
    return jaxsde.simulate(TWIN, KEY, **PLAN).series


@pytest.fixture(scope="module")
def result(series):
    return jaxsde.fit(Room(), series, Scatter(), KEY)


@pytest.fixture(scope="module")
def twin(series):
    return jaxsde.fit(jaxsde.OU(), series)


def test_fit(result, twin):
    ou = twin.model
    assert result.status == jaxsde.Status.CONVERGED
    close(result.log_likelihood, twin.log_likelihood, 1e-9)
    close(result.model.tau_ms, 1e6 / ou.rate)
    close(result.model.sd_micro, 1e6 * np.sqrt(ou.psd / (2 * ou.rate)))
    close(result.standard_errors.tau_ms, 1e6 * twin.standard_errors.rate / ou.rate**2, 1e-2)


def test_simulate_predict_and_smooth(series):
    close(jaxsde.simulate(TRUTH, KEY, **PLAN).series.y, series.y, 1e-10)
    for verb in (jaxsde.smooth, lambda *both: jaxsde.predict(*both, [7.3, 120.0])):
        own, ready_made = verb(TRUTH, series), verb(TWIN, series)
        close(own.mean, ready_made.mean, 1e-7)
        close(own.cov, ready_made.cov, 1e-7)


def test_intervals_and_profile(result, twin):
    tau, rate = jaxsde.intervals(result)["tau_ms"], jaxsde.intervals(twin)["rate"]
    close([tau.lower, tau.upper], [1e6 / rate.upper, 1e6 / rate.lower], 1e-2)
    curve = jaxsde.profile(result, "tau_ms")
    held = jaxsde.fit(jaxsde.OU(rate=1e6 / curve.values[3]), twin.series)
    assert curve.log_likelihood[3] == approx(float(held.log_likelihood), abs=1e-2)


@pytest.mark.slow
def test_bootstrap(result, twin):
    own = jaxsde.bootstrap(result, KEY, 50)
    assert own.n_failed == 0
    close(np.std(own.estimates["mean"]), twin.standard_errors.mean, 0.3)
    close(np.median(own.estimates["tau_ms"]), 1e6 / twin.model.rate, 0.3)


def test_bounds():
    import numpyro.distributions as dist

    own, rate = jaxsde.crlb(TRUTH, **PLAN), jaxsde.crlb(TWIN, **PLAN).rate
    close(own.tau_ms, 1e6 * rate / 0.25**2, 1e-6)
    unsure = Room(4e6, 3e8, 3e4, Free(prior=dist.Normal(2e4, 50.0)))
    least = jaxsde.van_trees(unsure, KEY, **PLAN, n_draws=4096).mean
    close(least, (own.mean**-2 + 50.0**-2) ** -0.5, 0.05)


def test_select(series, twin):
    found = jaxsde.select({"room": Room(), "noise": jaxsde.WhiteNoise()}, series, method=Scatter())
    assert found.name == "room"
    close(found.bic["room"], -2 * twin.log_likelihood + 4 * np.log(200), 1e-8)
    close(found.results["noise"].model.obs_var, np.var(series.y))


@pytest.mark.slow
def test_monte_carlo():
    found = jaxsde.monte_carlo(TRUTH, Scatter(), KEY, n_runs=2, chunk_size=2, **PLAN)
    key = jax.random.split(jax.random.fold_in(KEY, 1), 3)[0]
    expected = jaxsde.fit(jaxsde.OU(), jaxsde.simulate(TWIN, key, **PLAN).series)
    run = found.to_pandas().iloc[1]
    assert run["method"] == "Scatter"
    close(
        [run["tau_ms"], run["log_likelihood"]], [1e6 / expected.model.rate, expected.log_likelihood]
    )


def test_jit_and_vmap(series, twin):
    def tau(y):
        return jaxsde.fit(Room(), jaxsde.Series(y, dt=0.5), Scatter(), KEY).model.tau_ms

    # Neither a change of unit nor one of time's direction moves the estimate.
    found = jax.jit(jax.vmap(tau))(jnp.stack([series.y, 1e-5 * series.y[::-1]]))
    close(found, [1e6 / twin.model.rate] * 2)


def test_summary_and_plot(result, twin):
    text, values = jaxsde.summary(result), np.asarray(result.trace["values"])
    assert text.startswith("Room fitted by Scatter and a polish to 200 observations")
    assert f"log-likelihood {twin.log_likelihood:.3f}" in text
    assert f"Scatter reached {values.max():.3f} by itself" in text
    *profiles, search = jaxsde.plot(result, ["profiles", "search"]).axes
    assert [axes.get_xlabel() for axes in profiles] == ["tau_ms", "sd_micro", "obs_var", "mean"]
    close(search.lines[-1].get_ydata()[-1], twin.log_likelihood - values.max())


def test_saving_and_the_command_line(series, twin, tmp_path, monkeypatch, capsys):
    def output(*words):
        assert main(list(words)) == 0
        return capsys.readouterr().out

    def last_row(*words):
        return np.array(list(csv.reader(io.StringIO(output(*words))))[-1], float)

    monkeypatch.chdir(tmp_path)
    np.savetxt("y.csv", series.y)
    data, method = ("y.csv", "--dt", "0.5"), f"{__file__}:Scatter"
    files = "--save", "room.json", "--plot", "room.png", "--json"
    found = json.loads(output("fit", *data, "--model", HERE, "--method", method, *files))
    close(found["parameters"]["tau_ms"], 1e6 / twin.model.rate)
    assert jaxsde.load_model("room.json", Room).tau_ms == found["parameters"]["tau_ms"]
    assert Path("room.png").read_bytes().startswith(b"\x89PNG")

    jaxsde.save_model(twin.model, "ou.json", dt=0.5)
    for verb, *rest in ("predict", *data, "--steps", "3"), ("simulate", "--n", "200"):
        bare = last_row(verb, "ou.json", *rest)
        # A saved fit has further columns, for the uncertainty of its parameters.
        close(last_row(verb, "room.json", *rest, "--own", HERE)[: len(bare)], bare)
