"""Records of many lengths share their programs, and the padding changes no result."""

import compilations
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsde
from jaxsde import OU, InputError, LinearSDE, Series
from jaxsde._numerics import memory
from jaxsde._verbs import padding
from jaxsde._verbs.padding import shared_length

KEY = jax.random.key(3)
STATIONARY = OU(0.5, 1.0, 0.1, 0.3)
DIFFUSE = jaxsde.RandomWalk(0.2, 0.1) + OU(0.5, 1.0, 0, 0) + jaxsde.Regression([0.7])
CURVED = jaxsde.NonlinearSDE(lambda x, u, t: -x - x**3, 1.0, obs_var=0.1, initial_cov=1.0)
SWARM = STATIONARY + jaxsde.Particles(50)


def record(model, n, is_even):
    rng = np.random.default_rng(n)
    y = rng.normal(size=n)
    y[[0, 5, -1]] = np.nan
    u = rng.normal(size=n) if model is DIFFUSE else None
    if is_even:
        return Series(y, dt=0.3, u=u)
    return Series(y, t=rng.uniform(0.1, 0.5, n).cumsum(), yerr=rng.uniform(0, 0.2, n), u=u)


def asked(series):
    """Times inside the record and after it, whose count varies with its length, and inputs."""
    t = np.linspace(series.t[0], series.t[-1] + 1.01, len(series.y) // 3)
    return t, None if series.u is None else np.cos(t)


def simulated(model, series):
    sampling = {"t": series.t} if series.dt is None else {"n": len(series.y), "dt": series.dt}
    return jaxsde.simulate(model, KEY, **sampling, yerr=series.yerr, u=series.u)


VERBS = {
    "log_likelihood": jaxsde.log_likelihood,
    "kalman_filter": jaxsde.kalman_filter,
    "smooth": jaxsde.smooth,
    "predict": lambda model, series: jaxsde.predict(model, series, *asked(series)),
    "predict_parts": lambda model, series: jaxsde.predict_parts(model, series, *asked(series)),
    "sample_states": lambda model, series: jaxsde.sample_states(model, series, KEY),
    "sample_at": lambda model, series: jaxsde.sample_states(model, series, KEY, *asked(series)),
    "leave_one_out": jaxsde.leave_one_out,
    "simulate": simulated,
    "diagnose": lambda model, series: [x.statistic for x in jaxsde.diagnose(model, series)],
}
ONLY_LINEAR = ("predict_parts", "leave_one_out")


def unpadded(verb, *args):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(padding, "_LONGEST", 0)
        return verb(*args)


def assert_same(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for own, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert type(own) is type(other) and np.shape(own) == np.shape(other)
        assert_allclose(own, other, rtol=1e-9, atol=1e-11)


def assert_shared_and_unchanged(verb, model, is_even):
    first = record(model, 30, is_even)
    assert_same(verb(model, first), unpadded(verb, model, first))
    with compilations.recorded() as names:
        for n in (31, 47, 40) if model is CURVED else (31, 100, 380):
            verb(model, record(model, n, is_even))
    assert names == []


@pytest.mark.parametrize("name", VERBS)
def test_a_new_length_compiles_nothing_and_padding_changes_nothing(name):
    assert_shared_and_unchanged(VERBS[name], DIFFUSE, is_even=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", VERBS)
def test_the_same_on_uneven_steps(name):
    assert_shared_and_unchanged(VERBS[name], STATIONARY, is_even=False)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in VERBS if name not in ONLY_LINEAR])
def test_the_same_for_a_nonlinear_model(name):
    assert_shared_and_unchanged(VERBS[name], CURVED, is_even=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["log_likelihood", "smooth", "predict", "sample_states"])
def test_particles_draw_the_same_numbers(name):
    series = Series(np.r_[np.zeros(9), 3.0], dt=0.3)  # after which they would be resampled
    assert_same(VERBS[name](SWARM, series), unpadded(VERBS[name], SWARM, series))


def test_a_forecast_before_the_record_compiles_nothing_for_a_new_count():
    series = record(STATIONARY, 30, is_even=False)
    jaxsde.predict(STATIONARY, series, [-1.0, 2.0])
    with compilations.recorded() as names:
        assert len(jaxsde.predict(STATIONARY, series, [-1.0, 2.0, 3.0]).mean) == 3
    assert names == []


@pytest.mark.parametrize("name", ["smooth", "leave_one_out", "simulate"])
@pytest.mark.parametrize("start", [{"initial_cov": 1.0}, {"start": "diffuse"}], ids=str)
def test_an_unstable_model_may_overflow_in_the_padding(name, start):
    series = Series(np.random.default_rng(0).normal(size=12), dt=1.0)
    # Over 500 more rows, first the variance overflows, and then the state itself.
    for rate in np.r_[0.01, 0.1, 0.3, np.linspace(0.68, 0.74, 61), 1.4, 1.42, 2.0]:
        model = LinearSDE([[rate]], psd=1.0, obs_var=0.5, **start)
        assert_same(VERBS[name](model, series), unpadded(VERBS[name], model, series))


def test_keys_whose_draws_depend_on_their_count_draw_the_same():
    def draw(key):
        return jaxsde.simulate(STATIONARY, key, 30, 0.3)

    other_kind = jax.random.key(3, impl="rbg")
    assert_same(draw(other_kind), unpadded(draw, other_kind))
    with jax.threefry_partitionable(False):
        assert_same(draw(KEY), unpadded(draw, KEY))


def test_a_refusal_names_the_records_own_size(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda: 100)
    with pytest.raises(InputError, match="Filtering 77 rows"):
        jaxsde.smooth(jaxsde.Matern(3.0, 1.0, 0.1, 0), Series(np.zeros(77), dt=1))


def test_long_records_have_few_lengths_and_little_padding():
    counts = np.unique(np.geomspace(1, 2**22, 5000).astype(int))
    lengths = np.array([shared_length(int(n), *padding.LINEAR_LENGTHS) for n in counts])
    assert (lengths >= counts).all() and len(set(lengths)) < 80
    assert (lengths <= 1.125 * counts)[counts > 8192].all()


@pytest.mark.slow
def test_a_summary_and_a_plot_of_a_new_length_compile_nothing():
    def report(n):
        result = jaxsde.fit(OU(), jaxsde.simulate(STATIONARY, KEY, n, 0.3).series)
        jaxsde.plot(result)
        return jaxsde.summary(result)

    report(150)
    with compilations.recorded() as names:
        report(211)
    assert names == []
