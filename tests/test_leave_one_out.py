"""Leave-one-out residuals, and the outliers and shifts that they show, against dense algebra."""

import dataclasses

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose

import jaxsde
from jaxsde import OU, LinearSDE, RandomWalk, Series, leave_one_out
from jaxsde._reports.times import time_text
from jaxsde._trust.events import find_events

B = Series([0.3, -0.1, 0.4, 1.2], t=[0, 1, 1.5, 4])


def test_the_reference_case_alone_and_mapped():
    def left_out(rate):
        return leave_one_out(OU(rate, 1.0, 0.04, 0.0), B)

    found = jax.tree.map(lambda x: x[0], jax.jit(jax.vmap(left_out))(np.array([0.5, 2.0])))
    assert_allclose(found.mean, [-0.03891244, 0.34369391, 0.08112745, 0.10291363], atol=1e-8)
    assert_allclose(found.variance, [0.68554697, 0.37932472, 0.44197609, 0.96091058], atol=1e-8)
    assert_allclose(found.score, (B.y - found.mean) / np.sqrt(found.variance))


def test_diffuse_states_gains_gaps_and_outputs():
    rng = np.random.default_rng(0)
    t, u, y = np.sort(rng.uniform(0, 5, 8)), rng.normal(size=8), rng.normal(size=(8, 2))
    y[0], y[3, 1] = np.nan, np.nan
    F, W, H = np.diag([-0.7, 0, 0]), np.diag([1, 0.3, 0.2]), np.array([[1, 1, 1], [0.5, -1, 2]])
    start, D = ["stationary", "diffuse", "diffuse"], np.array([[0.4], [-0.2]])
    model = LinearSDE(F, H=H, psd=W, obs_var=0.1, D=D, start=start, seen_through=[None, None, 0])
    [found] = leave_one_out(model, [Series(y, t=t, u=u)])

    gains = np.column_stack([np.ones((8, 2)), u]).ravel()
    G, seen = (np.kron(np.eye(8), H) * gains), ~np.isnan(y.ravel())
    states = oracle.started_states(F, W, t, np.diag([1 / 1.4, 0, 0]))
    K, X = G @ states @ G.T + 0.1 * np.eye(16), G @ np.tile(np.eye(3)[:, 1:], (8, 1))
    known = np.outer(u, D).ravel()
    for i in np.flatnonzero(seen):  # by kriging from the rest
        rest = seen & (np.arange(16) != i)
        whole = np.block([[K[np.ix_(rest, rest)], X[rest]], [X[rest].T, np.zeros((2, 2))]])
        weights = np.linalg.solve(whole, cross := np.append(K[rest, i], X[i]))
        mean = known[i] + weights[:-2] @ (y.ravel() - known)[rest]
        assert_allclose(found.mean.ravel()[i], mean, rtol=1e-9)
        assert_allclose(found.variance.ravel()[i], K[i, i] - weights @ cross, rtol=1e-9)
    assert np.isnan(found.variance.ravel()[~seen]).all()


def test_a_sample_that_alone_fixes_a_level_has_no_score():
    found = leave_one_out(RandomWalk(1.0, 0.1), Series([np.nan, 2.0, np.nan, np.nan], t=B.t))
    assert found.variance[1] == np.inf and np.isnan(found.score).all()


@pytest.fixture(scope="module")
def result():
    return jaxsde.fit(OU(), jaxsde.load_dataset("nile"))


def test_events_have_the_sizes_of_generalised_least_squares(result):
    assert find_events(result) == ()
    t, model = np.asarray(result.series.t), result.model
    X = np.column_stack([t >= 1940, t == 1890, np.ones(100)])
    y = result.series.y + X @ [1500, -900, 0]
    shift, outlier = find_events(dataclasses.replace(result, series=Series(y, t=t)))
    assert (shift.kind, shift.time, outlier.kind, outlier.time) == (
        ("level_shift", 1940, "outlier", 1890)
    )
    P = np.linalg.inv(oracle.carma([model.rate], [], model.psd, model.obs_var, 0, t, y).K)
    sizes = np.linalg.solve(X.T @ P @ X, X.T @ P @ y)
    scale = (y - X @ sizes) @ P @ (y - X @ sizes) / 97
    errors = np.sqrt(scale * np.diag(np.linalg.inv(X.T @ P @ X)))
    assert_allclose([shift[-2:], outlier[-2:]], np.column_stack([sizes, errors])[:2], rtol=1e-6)


def test_false_alarms_are_rare(result):
    draws = (jaxsde.simulate(result.model, jax.random.key(i), n=100, dt=1.0) for i in range(150))
    alarms = [find_events(dataclasses.replace(result, series=one.series)) for one in draws]
    assert 1 <= sum(map(bool, alarms)) <= 15


def test_times_are_written_as_the_series_has_them():
    dated = Series([1.0, 2.0], t=np.array(["2010-03-29", "2010-03-31T06"], "datetime64[s]"))
    assert [time_text(dated, t) for t in (1, 2.25)] == ["2010-03-30", "2010-03-31T06:00:00"]
    assert [time_text(B, t) for t in (3 * 0.1, 1 / 3)] == ["0.3", "0.333"]
    monthly = Series(np.zeros(192), t=1969 + np.arange(192) / 12)
    assert [time_text(monthly, float(monthly.t[i])) for i in (169, 170)] == [
        "1983.0833",
        "1983.1666",
    ]
    drifted = Series(np.zeros(9), t=np.cumsum(np.full(9, 0.1)) - 1e-14)
    assert time_text(drifted, float(drifted.t[7])) == "0.8"
