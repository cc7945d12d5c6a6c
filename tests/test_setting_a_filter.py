"""A filter's state that a user sets, beside a Kalman filter written out in NumPy."""

import dataclasses
import json
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

import jaxsde
from jaxsde import InputError, Series, filter_init, filter_step

DATA = Path(__file__).parent / "data"


def no_drift(x, u, t):
    return 0 * x


def unit_noise(x, u, t):
    return jnp.eye(len(x))


WALK = jaxsde.RandomWalk(1.0, 1.0)
NONLINEAR_WALK = jaxsde.NonlinearSDE(no_drift, unit_noise, obs_var=1.0, start="diffuse")
# The same walk under each filter, and the error to allow.
WALKS = pytest.mark.parametrize(
    ("model", "tolerance"),
    [(WALK, 1e-11), (NONLINEAR_WALK, 1e-9), (WALK + jaxsde.Particles(20_000), 0.05)],
    ids=["kalman", "gaussian", "particles"],
)


def walk_step(mean, variance, span, y):
    """The walk's mean and variance after a sample, and the sample's log density."""
    variance = variance + span
    gain = variance / (variance + 1)
    return mean + gain * (y - mean), gain, norm.logpdf(y, mean, np.sqrt(variance + 1))


def summary(state):
    return state.mean[0], state.cov[0, 0], state.log_likelihood


def through_a_file(state, folder):
    jaxsde.save_filter(state, folder / "state.json")
    return jaxsde.load_filter(folder / "state.json")


def test_a_new_mean_and_covariance_take_effect():
    state = filter_step(WALK, filter_init(WALK), 0.0, 0.0)
    state = eqx.tree_at(lambda s: (s.mean, s.cov), state, (state.mean + 100, state.cov * 9))
    assert_allclose(filter_step(WALK, state, 1.0, 0.0).mean, [100 / 11], 1e-12)


@WALKS
def test_each_field_that_can_be_set_takes_effect_and_is_saved(model, tolerance, tmp_path):
    state = filter_step(model, filter_step(model, filter_init(model), 0.0, 0.3), 1.0, 0.5)
    for change in (
        {"mean": [2.0]},
        {"cov": [[4]]},
        {"t": -3},
        {"log_likelihood": 7.0},
        {"mean": np.array([-1.0]), "cov": np.zeros((1, 1)), "t": 1.5, "log_likelihood": 0},
    ):
        edited = dataclasses.replace(state, **change)
        mean, variance, density = walk_step(edited.mean[0], edited.cov[0][0], 2 - edited.t, 1.0)
        expected = mean, variance, edited.log_likelihood + density
        after = filter_step(model, edited, 2.0, 1.0)
        assert_allclose(summary(after), expected, 0, tolerance)
        resumed = filter_step(model, through_a_file(edited, tmp_path), 2.0, 1.0)
        assert_allclose(summary(resumed), summary(after), 1e-12)


@WALKS
def test_a_start_of_ones_own_replaces_a_diffuse_one(model, tolerance, tmp_path):
    for t, span in (None, 0.0), (-2.0, 3.0):
        state = filter_init(model, mean=[2.0], cov=[[0.5]], t=t)
        assert summary(state) == (2, 0.5, 0)
        for start in state, through_a_file(state, tmp_path):
            first = filter_step(model, start, 1.0, 1.0)
            mean, variance, density = walk_step(2.0, 0.5, span, 1.0)
            assert_allclose(summary(first), (mean, variance, density), 0, tolerance)
        mean, variance, more = walk_step(mean, variance, 2.0, 3.0)
        second = filter_step(model, first, 3.0, 3.0)
        assert_allclose(summary(second), (mean, variance, density + more), 0, tolerance)


@WALKS
def test_what_is_added_to_the_log_likelihood_outlasts_a_diffuse_start(model, tolerance):
    states = filter_init(model), dataclasses.replace(filter_init(model), log_likelihood=5.0)
    plain, raised = (
        filter_step(model, filter_step(model, state, 0.0, np.nan), 1.0, 0.5) for state in states
    )
    assert_allclose(raised.log_likelihood - plain.log_likelihood, 5, 1e-12)


@pytest.mark.slow
@WALKS
def test_each_lane_of_a_batch_has_its_own_edit(model, tolerance, tmp_path):
    def lane(mean, variance, factor):
        state = filter_init(model, mean=mean, cov=variance, t=0.0)
        edited = dataclasses.replace(state, cov=state.cov * factor)
        return edited, filter_step(model, edited, 1.0, 1.0)

    means, variances, factors = np.array([[0.0, 2, 1, 1], [1, 3, -1, 1], [1, 0.5, 1, -1]])
    edited, after = jax.jit(jax.vmap(lane))(means, variances, factors)
    expected = walk_step(means[:2], (variances * factors)[:2], 1.0, 1.0)
    results = np.array([after.mean[:, 0], after.cov[:, 0, 0], after.log_likelihood])
    assert_allclose(results[:, :2], expected, 0, tolerance)
    assert np.isnan(results[:, 2:]).all()
    with pytest.raises(InputError, match="positive semi-definite"):
        jaxsde.save_filter(edited, tmp_path / "state.json")
    loaded = through_a_file(jax.tree.map(lambda x: x[:3], edited), tmp_path)
    resumed = filter_step(model, jax.tree.map(lambda x: x[1], loaded), 1.0, 1.0)
    assert_allclose(summary(resumed), results[:, 1], 1e-9)


@pytest.mark.parametrize("model", [WALK, NONLINEAR_WALK], ids=["kalman", "gaussian"])
def test_a_step_has_derivatives_in_the_state_that_it_shows(model):
    state = filter_step(model, filter_init(model), 0.0, 0.0)

    def next_mean(mean, cov):
        return filter_step(model, dataclasses.replace(state, mean=mean, cov=cov), 1.0, 3.0).mean[0]

    slopes = jax.jit(jax.grad(next_mean, (0, 1)))
    for mean, variance in (state.mean[0], state.cov[0, 0]), (1.0, 4.0):
        in_mean, in_cov = slopes(np.full(1, mean), np.full((1, 1), variance))
        assert_allclose(in_mean, 1 / (variance + 2), 1e-8)
        assert_allclose(in_cov, (3 - mean) / (variance + 2) ** 2, 1e-8)


def test_a_state_that_is_half_diffuse_can_be_given_a_law():
    model = jaxsde.IntegratedRandomWalk(0.6, 0.5)
    half_known = filter_step(model, filter_init(model), 0.0, 1.0)
    with pytest.raises(InputError, match="diffuse"):
        filter_step(model, dataclasses.replace(half_known, mean=half_known.mean + 1), 1.0, 1.0)
    # A level of 2 and then 5 has a slope of 3, whatever the noise.
    moved = dataclasses.replace(half_known, mean=half_known.mean + np.array([1.0, 0.0]))
    assert_allclose(filter_step(model, moved, 1.0, 5.0).mean, [5, 3], 1e-9)

    mean, cov = np.array([1.0, -1.0]), np.array([[2.0, 0.5], [0.5, 1.0]])
    state = dataclasses.replace(half_known, mean=mean, cov=cov)
    total = float(state.log_likelihood)
    A = np.array([[1.0, 1.0], [0.0, 1.0]])
    Q = 0.6 * np.array([[1 / 3, 1 / 2], [1 / 2, 1]])
    for t, y in enumerate([0.3, -0.4, 2.0], start=1):
        state = filter_step(model, state, t, y)
        mean = A @ mean
        cov = A @ cov @ A.T + Q
        variance = cov[0, 0] + 0.5
        total += norm.logpdf(y, mean[0], variance**0.5)
        mean = mean + cov[0] * (y - mean[0]) / variance
        cov = cov - np.outer(cov[0], cov[0]) / variance
    assert_allclose(state.mean, mean, 1e-11)
    assert_allclose(state.cov, cov, 1e-11)
    assert_allclose(state.log_likelihood, total, 1e-11)


def test_a_state_that_is_only_copied_keeps_every_bit():
    model = jaxsde.IntegratedRandomWalk(0.6, 0.5)
    plain = copied = filter_init(model)
    for t, y in enumerate(1e9 + np.array([0.3, -0.4, 2.0, 1.0])):
        plain = filter_step(model, plain, t, y)
        copied = dataclasses.replace(copied, mean=np.array(copied.mean), cov=copied.cov.tolist())
        copied = filter_step(model, copied, t, y)
    jax.tree.map(assert_array_equal, plain, copied)


def test_a_start_comes_before_a_series_and_may_be_a_date():
    dates = np.array(["2024-03-04", "2024-03-06"], "datetime64[D]")
    start = {"mean": 2.0, "cov": 0.5, "t": np.datetime64("2024-03-01")}
    mean, variance, first = walk_step(2.0, 0.5, 3.0, 1.0)
    mean, variance, second = walk_step(mean, variance, 2.0, 3.0)
    whole = filter_init(WALK, Series([1.0, 3.0], t=dates), **start)
    stepped = filter_step(WALK, filter_init(WALK, **start), dates[0], 1.0)
    for state in whole, filter_step(WALK, stepped, dates[1], 3.0):
        assert_allclose(summary(state), (mean, variance, first + second), 1e-12)


def test_inputs_act_from_the_start():
    model = jaxsde.LinearSDE([[-1.0]], psd=2.0, obs_var=1.0, B=[[1.0]])
    decay = np.exp(-1)
    state = filter_init(model, mean=1.0, cov=1.0, t=0.0, u=3.0)
    assert_allclose(filter_step(model, state, 1.0, np.nan, u=9.0).mean, decay + 3 * (1 - decay))
    at_rest = filter_init(model, t=0.0, u=3.0)
    assert_allclose(filter_step(model, at_rest, 1.0, np.nan, u=9.0).mean, 3)
    with pytest.raises(InputError, match="as u="):
        filter_step(model, filter_init(model, mean=1.0, t=0.0), 1.0, 0.0, u=9.0)
    with pytest.raises(InputError, match="equilibrium"):
        filter_init(model, cov=1.0)


def test_a_start_serves_where_the_model_has_none():
    unstable = jaxsde.LinearSDE([[1.0]], psd=0.0, obs_var=1.0, start="diffuse")
    state = filter_step(unstable, filter_init(unstable, mean=1.0, cov=1.0, t=0.0), 1.0, np.nan)
    assert_allclose(summary(state), (np.e, np.e**2, 0), 1e-12)

    two_walks = jaxsde.NonlinearSDE(
        no_drift, unit_noise, output=lambda x, u, t: x[:1], obs_var=1.0, start=["diffuse"] * 2
    )
    with pytest.raises(InputError, match="cannot fix 2 diffuse"):
        filter_init(two_walks)
    state = filter_init(two_walks, mean=[2.0, 5.0], cov=[0.5, 1.0], t=0.0)
    assert_allclose(summary(filter_step(two_walks, state, 1.0, 1.0)), walk_step(2, 0.5, 1, 1), 1e-9)


def test_what_is_refused(tmp_path):
    state = filter_step(WALK, filter_step(WALK, filter_init(WALK), 0.0, 0.3), 1.0, 0.5)
    for change, cause in [
        ({"nis": 0.0}, "cannot be set"),
        ({"innovation": 0.0}, "cannot be set"),
        ({"innovation_var": 1.0}, "cannot be set"),
        ({"mean": [np.nan]}, "mean must be finite"),
        ({"mean": [1.0, 2.0]}, "keep its shape"),
        ({"cov": [[-1.0]]}, "positive semi-definite"),
        ({"cov": [[np.inf]]}, "must be finite"),
        ({"t": -np.inf}, "t must be finite"),
        ({"log_likelihood": np.nan}, "log_likelihood must be finite"),
    ]:
        with pytest.raises(InputError, match=cause):
            filter_step(WALK, dataclasses.replace(state, **change), 2.0, 1.0)
        with pytest.raises(InputError, match=cause):
            jaxsde.save_filter(dataclasses.replace(state, **change), tmp_path / "state.json")
    for start, cause in [
        ({"mean": 1.0}, "diffuse"),
        ({"mean": [1.0, 2.0], "cov": 1.0}, "1 states"),
        ({"cov": np.eye(2)}, "1 states"),
        ({"cov": np.nan}, "must be finite"),
        ({"cov": 1.0, "t": np.nan}, "not finite"),
        ({"u": 1.0}, "give t too"),
        ({"t": 0.0, "u": 1.0}, "takes 0 inputs"),
        ({"cov": 1.0, "t": 1.0, "series": Series([1.0, 2.0], dt=1.0)}, "earlier t"),
    ]:
        with pytest.raises(InputError, match=cause):
            filter_init(WALK, **start)
    with pytest.raises(InputError, match="must not be negative"):
        filter_init(jaxsde.CIR(0.2, 900.0, 5.0, 9000.0), mean=-1.0, cov=1.0)


@pytest.mark.parametrize("kind", ["kalman", "gaussian", "particles"])
def test_a_file_of_version_1_is_written_back_as_it_was(kind, tmp_path):
    through_a_file(jaxsde.load_filter(path := DATA / f"filter-1-{kind}.json"), tmp_path)
    assert json.loads((tmp_path / "state.json").read_text()) == json.loads(path.read_text())


def test_a_state_prints_its_values():
    text = repr(filter_step(WALK, filter_init(WALK, mean=2.0, cov=1.0), 4.0, 3.0))
    for field in "mean=[2.5]", "cov=[[0.5]]", "t=4", "innovation=1", "nis=0.5":
        assert field in text
    assert "f64" not in text and "_carry" not in text
