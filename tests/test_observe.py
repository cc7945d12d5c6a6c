"""`observe` with a parameter for each series, against dense Gaussians and single likelihoods."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import oracle
import pytest
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density
from oracle import assert_close

import jaxsde
from jaxsde import CAR, OU, InputError, Series
from jaxsde._trust.per_series import per_series_axes

RNG = np.random.default_rng(0)
MANY = [Series(RNG.normal(size=n), np.cumsum(RNG.uniform(0.1, 1, n))) for n in (5, 12, 8)]
RATES = np.array([0.5, 1.0, 3.0])
MEANS = np.array([0.2, -0.4, 0.0])


class Relaxing(jaxsde.Model):
    tau: float = jaxsde.Free(lower=0)
    psd: object = jaxsde.Free(lower=0)

    def sde(self):
        return jaxsde.LinearSDE([[-1 / self.tau, 0], [1, -1.0]], psd=self.psd, obs_var=0.1)


class Broadcasting(jaxsde.Model):
    tau: float = jaxsde.Free(lower=0)

    def sde(self):
        return jaxsde.LinearSDE(jnp.diag(-np.ones(2) / self.tau), obs_var=0.1)


def site(model, data):
    sites = numpyro.handlers.trace(lambda: jaxsde.observe("y", model, data)).get_trace()
    return sites["y"]["fn"].log_prob(sites["y"]["value"])


def dense(a, mean, series):
    return oracle.carma(a, [], 1.5, 0.1, mean, series.t, series.y).log_likelihood()


EACH = np.array([dense([r], m, one) for r, m, one in zip(RATES, MEANS, MANY, strict=True)])


def ou(rate, mean):
    return OU(rate, 1.5, 0.1, mean)


@pytest.mark.parametrize(
    "model",
    [ou(RATES, MEANS), jax.vmap(ou)(RATES, MEANS), list(map(ou, RATES, MEANS))],
    ids=["arrays", "vmap", "list"],
)
def test_each_series_gets_its_own_values(model):
    assert_close(site(model, MANY), EACH)


def test_series_in_several_stacks_keep_their_order():
    many = [MANY[0], Series(RNG.normal(size=600), dt=0.5), MANY[2]]
    expected = [dense([r], m, one) for r, m, one in zip(RATES, MEANS, many, strict=True)]
    assert_close(site(ou(RATES, MEANS), many), expected)


def test_a_stack_and_a_vector_parameter():
    y, a = RNG.normal(size=(3, 6)), RNG.uniform(1, 2, (3, 2))
    stack = jax.vmap(lambda y: Series(y, dt=0.5))(y)
    expected = [dense(row, 0, Series(one, dt=0.5)) for row, one in zip(a, y, strict=True)]
    assert_close(site(CAR(a, 1.5, 0.1, 0.0), stack), expected)


def test_models_of_different_forms():
    models = [ou(RATES[0], MEANS[0]), CAR([RATES[1]], 1.5, 0.1, MEANS[1])]
    assert_close(site(models, MANY[:2]), EACH[:2])


def test_a_trend_has_one_origin_for_all_dated_series():
    days = [np.datetime64("2020-01-01") + np.array([0, 1, 3]) + start for start in (0, 10)]
    many = [Series(RNG.normal(size=3), t) for t in days]

    def model(slope):
        return jaxsde.Trend(slope) + jaxsde.WhiteNoise(1.0, 0.0)

    shared = jaxsde.log_likelihood(model(0.3), many)
    assert_close(site(model(np.full(2, 0.3)), many).sum(), shared)


@pytest.mark.parametrize("is_inside", [True, False])
def test_density_and_gradient_inside_the_plate_and_after_it(is_inside):
    def hierarchy():
        with numpyro.plate("series", 3):
            rate = numpyro.sample("rate", dist.Exponential(1.0))
            if is_inside:
                jaxsde.observe("y", ou(rate, MEANS), MANY)
        if not is_inside:
            jaxsde.observe("y", ou(rate, MEANS), MANY)

    def expected(rates):
        return sum(dense([r], m, one) - r for r, m, one in zip(rates, MEANS, MANY, strict=True))

    value, gradient = jax.value_and_grad(lambda x: log_density(hierarchy, (), {}, x)[0])(
        {"rate": RATES}
    )
    assert_close(value, expected(RATES))
    assert_close(gradient["rate"], oracle.gradient(expected, RATES))


def test_only_the_series_with_no_likelihood_gets_probability_0():
    values = jax.jit(lambda rates: site(ou(rates, MEANS), MANY))(RATES * np.array([1, -1, 1]))
    assert values[1] == -np.inf
    assert_close(values[::2], EACH[::2])


def test_a_plate_that_would_repeat_the_data():
    with pytest.raises(InputError, match="count 3 times"), numpyro.plate("other", 3, dim=-2):
        jaxsde.observe("y", ou(RATES, MEANS), MANY)
    with pytest.warns(UserWarning, match="count 3 times"), numpyro.plate("series", 3):
        jaxsde.observe("y", ou(1.0, 0.0), MANY)


def varying(model, count=3, series=MANY[0]):
    """The names of the fields that are read as having an entry for each series."""
    paths = [getattr(path[-1], "name", "") for path, _ in jax.tree.leaves_with_path(model)]
    axes = per_series_axes(model, count, series)
    return [name for name, has_axis in zip(paths, axes, strict=True) if has_axis]


WITH_INPUT = Series(np.zeros(4), dt=1.0, u=np.ones(4))
THREE_OUTPUTS = Series(np.zeros((4, 3)), dt=1.0)


@pytest.mark.parametrize(
    ("model", "series", "names"),
    [
        (CAR([1.0, 3.0, 3.0], 1.0, 0.1, 0.0), MANY[0], []),
        (CAR([1.0, 3.0, 3.0], RATES, 0.1, 0.0), MANY[0], ["psd"]),
        (jaxsde.CARMA(np.ones((3, 2)), [0.5], 1.0, 0.1, 0.0), MANY[0], ["a"]),
        (
            jaxsde.Matern(length_scale=RATES, sd=1.0, obs_var=0.1, mean=0.0),
            MANY[0],
            ["length_scale"],
        ),
        (ou(1.0, 0.0) + jaxsde.RandomWalk(RATES, 0.0), MANY[0], ["psd"]),
        (ou(1.0, 0.0) + jaxsde.Trend(RATES), MANY[0], ["slope"]),
        (ou(1.0, 0.0) + jaxsde.Regression(RATES[:, None]), WITH_INPUT, ["coefficients"]),
        (ou(1.0, 0.0) + jaxsde.StudentT(RATES), MANY[0], ["dof"]),
        (jaxsde.CIR(rate=1.0, level=RATES, psd=0.1, obs_var=0.1), MANY[0], ["level"]),
        (jaxsde.VectorOU(-np.eye(3), 1.0, 0.1, MEANS), THREE_OUTPUTS, []),
        (
            jaxsde.NonlinearSDE(lambda x, u, t: u - x, RATES, obs_var=0.1, initial_cov=RATES),
            Series(np.zeros(4), dt=1.0, u=np.ones((4, 3))),
            [],
        ),
        (Relaxing(RATES, 1.0), MANY[0], ["tau"]),
        (Relaxing(RATES, RATES), MANY[0], ["tau", "psd"]),
        (Relaxing(RATES, np.ones(2)), MANY[0], ["tau"]),
    ],
)
def test_how_shapes_are_read(model, series, names):
    assert varying(model, series=series) == names


def test_a_linear_sde_from_vmap():
    def build(rate, mean):
        return jaxsde.LinearSDE([[-rate]], psd=1.5, obs_var=0.1, mean=mean)

    assert_close(site(jax.vmap(build)(RATES, MEANS), MANY), EACH)


def test_shapes_with_two_readings():
    model = Relaxing(np.ones(2), np.ones(2)) + jaxsde.WhiteNoise(0.1, 0.0)
    with pytest.raises(InputError, match=r"relaxing.psd has shape \(2,\).*jax.vmap"):
        varying(model, 2)
    with pytest.warns(UserWarning, match="tau is taken as a vector that all the series share"):
        assert varying(Broadcasting(np.ones(2)), 2) == []


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (ou(RATES[:2], 0.0), MANY, r"rate must be one number.*\(2,\).*first axis of length 3"),
        (ou(RATES, MEANS[:2]), MANY, "first axis of length 3"),
        (ou(RATES, 0.0), MANY[0], "rate must be one number"),
        (CAR(np.ones((2, 3)) * [[1, 3, 3]], 1.0, 0.1, 0.0), MANY, "a must be one list"),
        (OU(RATES), MANY, "must have a value"),
        ([ou(1.0, 0.0)] * 2, MANY, "2 models for 3 series"),
        (OU, MANY, "must be an instance"),
    ],
)
def test_refusals(model, data, message):
    with pytest.raises(InputError, match=message):
        site(model, data)


def test_nuts_finds_the_exact_posterior_of_a_hierarchy_of_means():
    def hierarchy():
        centre = numpyro.sample("centre", dist.Normal(0.0, 1.0))
        with numpyro.plate("series", 3):
            mean = numpyro.sample("mean", dist.Normal(centre, 0.5))
            jaxsde.observe("y", ou(RATES, mean), MANY)

    mcmc = MCMC(NUTS(hierarchy), num_warmup=300, num_samples=3000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    draws = np.asarray(mcmc.get_samples()["mean"])

    laws = [oracle.carma([r], [], 1.5, 0.1, 0, s.t, s.y) for r, s in zip(RATES, MANY, strict=True)]
    weights = [np.linalg.solve(law.K, np.ones(law.n)) for law in laws]
    cov = np.linalg.inv(np.linalg.inv(1 + 0.25 * np.eye(3)) + np.diag([w.sum() for w in weights]))
    mean = cov @ [w @ s.y for w, s in zip(weights, MANY, strict=True)]
    sd = np.sqrt(np.diag(cov))
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 0.12
    assert np.abs(draws.std(axis=0) / sd - 1).max() < 0.08
