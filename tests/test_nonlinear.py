"""The Gaussian filter against exact likelihoods, a grid, and closed forms."""

import grid_filter
import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import jaxsde
from jaxsde import CIR, OU, Free, GaussianFilter, InputError, NonlinearSDE, Series, log_likelihood

KEY, N = jax.random.key(0), 30
F, L = np.array([[0.0, 1.0], [-2.0, -0.6]]), np.array([[0.0], [1.0]])
H, START = np.array([[1.0, 0.0], [0.5, 1.0]]), np.array([1.0, 0.0])


def record(seed=0):
    """With a tie, a long gap, and holes in either output."""
    rng = np.random.default_rng(seed)
    steps, y = rng.uniform(0.1, 1, N), rng.normal(size=(N, 2))
    steps[[5, 11]], y[rng.random(y.shape) < 0.2] = (0, 60), np.nan
    return Series(y, t=steps.cumsum(), yerr=rng.uniform(0, 0.3, y.shape))


def written_as_nonlinear(x):
    terms = {"obs_var": x[2], "initial_mean": START, "initial_cov": 0.3}
    drift, output = (lambda z, u, t: x[0] * F @ z), (lambda z, u, t: H @ z)
    return NonlinearSDE(drift, x[1] * L, output=output, **terms)


def dense(x, series):
    t, G = np.asarray(series.t), x[0] * F
    P = oracle.lyapunov(G, x[1] ** 2 * L @ L.T)
    moves = [oracle.expm(G * (own - t[0])) for own in t]
    states = oracle.state_cov(G, t, [P + A @ (0.3 * np.eye(2) - P) @ A.T for A in moves])
    return oracle.Dense(states, H, series.y, x[2] + series.yerr**2, [A @ START for A in moves])


X = np.array([1.0, 0.8, 0.1])


def test_a_linear_model_has_its_exact_likelihood_and_gradient():
    both = jax.jit(jax.value_and_grad(lambda x, s: log_likelihood(written_as_nonlinear(x), s)))
    for seed, stiffness in enumerate([0.3, 1, 40]):
        x, series = X * [stiffness, 1, 1], record(seed)
        value, slope = both(x, series)
        assert_allclose(value, dense(x, series).log_likelihood(), rtol=0, atol=1e-6)
        expected = oracle.gradient(lambda x, s=series: dense(x, s).log_likelihood(), x)
        assert_allclose(slope, expected, rtol=1e-5, atol=1e-6)


def test_a_linear_model_has_its_exact_smoother():
    found = jaxsde.smooth(written_as_nonlinear(X), record())
    each = found.mean, found.cov, found.lag_one_cov
    for ours, theirs in zip(each, dense(X, record()).smoothed(), strict=True):
        assert_allclose(ours, theirs, atol=1e-6)


@pytest.mark.slow
def test_derivatives_of_any_order_and_in_the_data():
    def value(x, y, ours):
        series = Series(y, t=record().t)
        linear = jaxsde.LinearSDE(
            x[0] * F, x[1] * L, H, 1, x[2], initial_mean=START, initial_cov=0.3
        )
        return log_likelihood(written_as_nonlinear(x) if ours else linear, series)

    for derivative in jax.hessian(value), jax.jacrev(jax.grad(value)), jax.grad(value, 1):
        found = (jax.jit(derivative, static_argnums=2)(X, record().y, ours) for ours in (1, 0))
        assert_allclose(*found, rtol=1e-5, atol=1e-5)


def cir_law(rate, level, psd, x, dt):
    """Exactly, a step after x."""
    kept = np.exp(-rate * dt)
    scale = psd * (1 - kept) / (4 * rate)
    return stats.ncx2(4 * rate * level / psd, x * kept / scale, scale=scale)


def cir_by_its_moments(rate, level, psd, y, dt):
    """The shifted log-normal density that the transition's first three moments give."""
    mean, variance, skew = cir_law(rate, level, psd, y[:-1], dt).stats("mvs")
    reach, width = 3 * variance**0.5 / skew, np.log1p(skew**2 / 9) ** 0.5
    return stats.lognorm.logpdf(y[1:], width, mean - reach, reach * np.exp(-(width**2) / 2)).sum()


@pytest.fixture(scope="module")
def rates():
    """Exact draws, which come near 0."""
    rng, y, scale = np.random.default_rng(0), [1.0], 1.2 * (1 - np.exp(-0.25)) / 2
    for _ in range(399):
        y.append(scale * rng.noncentral_chisquare(2 / 1.2, y[-1] * np.exp(-0.25) / scale))
    return np.array(y)


@pytest.fixture(scope="module")
def cir_fit(rates):
    return jaxsde.fit(CIR(obs_var=0.0), Series(rates, dt=0.5))


def test_cir_has_its_exact_moments_even_near_zero(rates, cir_fit):
    model = cir_fit.model
    assert rates.min() < 1e-2
    expected = cir_by_its_moments(model.rate, model.level, model.psd, rates, 0.5)
    assert_allclose(cir_fit.log_likelihood, expected, rtol=0, atol=1e-5)
    # So near 0, three moments are not the whole density, and the particles see that.
    assert cir_fit.status == jaxsde.Status.UNVERIFIED
    assert expected >= cir_by_its_moments(0.5, 1.0, 1.2, rates, 0.5)
    assert abs(model.rate - 0.5) < 3 * cir_fit.standard_errors.rate


def test_cir_on_short_steps_has_the_maximum_of_its_exact_density():
    """Even where the noise is not the model's, which moves a symmetric density's maximum."""
    rng, y, dt = np.random.default_rng(3), [1.0], 0.02
    for kick in rng.normal(0, 0.25 * dt**0.5, 399):
        y.append(y[-1] + 0.1 * (1 - y[-1]) * dt + kick)
    result = jaxsde.fit(CIR(obs_var=0.0), Series(y, dt=dt))
    ours, errors = (
        np.array(jax.tree.leaves(x)[:3]) for x in (result.model, result.standard_errors)
    )

    def loss(moves):
        return -cir_law(*(ours + errors * moves), np.array(y[:-1]), dt).logpdf(y[1:]).sum()

    assert_allclose(result.log_likelihood, -loss(0), atol=0.1)
    assert_allclose(minimize(loss, np.zeros(3), method="Nelder-Mead").x, 0, atol=0.02)


def test_missing_rows_keep_the_skew_of_a_step(rates):
    model, y = CIR(0.5, 1.0, 1.2, 0.01), np.full(len(rates), np.nan)
    y[::2] = rates[:200]
    whole = Series(np.r_[rates[:200], np.full(200, np.nan)], dt=0.5)
    assert_allclose(log_likelihood(model, Series(y, dt=0.25)), log_likelihood(model, whole), 1e-7)


def test_a_sample_beyond_the_skewed_law_still_has_a_density():
    y, step = np.linspace(-6, 60, 20_000, retstep=True)
    model = jaxsde.CKLS(0.5, 1.0, 1.5, 0.6, 1e-4)
    each = jax.jit(jax.vmap(lambda y: log_likelihood(model, Series(jnp.array([1.0, y]), dt=0.5))))(
        y
    )
    assert np.isfinite(each).all()
    assert_allclose(np.exp(each).sum() * step, 1, atol=1e-5)


@pytest.mark.slow
def test_the_summary_warns_where_particles_disagree(cir_fit):
    text = " ".join(jaxsde.summary(cir_fit, method="wald").split())
    assert "approximate, from a Gaussian filter" in text and "WARNING" in text


def test_a_positive_state_stays_so_under_negative_samples():
    model, series = CIR(0.5, 0.2, 0.5, 0.05), Series(np.r_[-0.3, -0.5, 0.1, -2, -2, 0.4], dt=0.3)
    assert (jaxsde.smooth(model, series).mean > 0).all()
    assert (jaxsde.simulate(model, KEY, 300, 0.3).states >= 0).all()


def test_simulated_cir_has_the_exact_law():
    ends = jax.vmap(lambda key: jaxsde.simulate(CIR(0.5, 1.0, 0.6, 0.0), key, 2, 2.0).states[1, 0])
    exact = cir_law(0.5, 1.0, 0.6, 1.0, 2.0)
    assert stats.kstest(jax.jit(ends)(jax.random.split(KEY, 3000)), exact.cdf).pvalue > 0.01


def test_time_and_inputs_drive_an_equation_with_no_noise():
    t, u = np.array([2.0, 2.7, 4.0, 7.5]), np.array([1.0, -1.0, 0.5, 2.0])

    def drift(x, u, t):
        return -(x[0] ** 3) + u[0] * jnp.cos(3 * t)

    def rates(time, x):
        return -(x**3) + np.interp(time, t, u) * np.cos(3 * time)

    model = NonlinearSDE(drift, 0.0, obs_var=0.1, initial_mean=1.0, hold="linear")
    path = solve_ivp(rates, t[[0, -1]], [1.0], t_eval=t, rtol=1e-11, atol=1e-12, max_step=0.01).y[0]
    found = jaxsde.kalman_filter(model, Series(np.zeros(4), t=t, u=u))
    assert_allclose(found.mean[:, 0], path, atol=1e-7)


def test_a_mildly_nonlinear_model_is_near_a_grid_filter():
    model = NonlinearSDE(lambda x, u, t: -x - 0.1 * x**3, 0.7, obs_var=0.1, initial_cov=0.2)
    y, x = np.random.default_rng(1).normal(0, 0.5, 40), np.linspace(-4, 4, 200)
    start, move = (
        stats.norm.pdf(x, 0, 0.2**0.5),
        grid_filter.transition(x, -x - 0.1 * x**3, 0.49, 0.3),
    )
    terms = start / start.sum(), move, stats.norm.pdf(y[:, None], x, 0.1**0.5)
    found = jaxsde.predict(model, Series(y, dt=0.3), 0.3 * np.arange(40))
    assert_allclose(found.mean, grid_filter.smoothed(*terms) @ x, atol=6e-3)


@pytest.mark.parametrize(
    ("model", "y", "dt", "cause"),
    [
        (OU(1e7, 1.0, 0.1, 0.0) + GaussianFilter(), [1, 2], 1.0, "out of substeps at t = 1"),
        (
            NonlinearSDE(lambda x, u, t: x**2, 0.0, obs_var=1, initial_mean=1),
            [1, 2],
            3,
            "runs away",
        ),
        pytest.param(CIR(0.5, 1.0, 0.6, 0.0), [1, -1], 1.0, "negative", marks=pytest.mark.slow),
    ],
)
def test_a_failure_names_its_cause(model, y, dt, cause):
    with pytest.raises(InputError, match=cause):
        log_likelihood(model, Series(y, dt=dt))


def decay(x, u, t):
    return -x


SERIES = Series(np.arange(6.0), dt=1.0)


@pytest.mark.parametrize(
    ("work", "words"),
    [
        (
            lambda: log_likelihood(NonlinearSDE(lambda x, u, t: [x[1], x[0]], 1), SERIES),
            "index past",
        ),
        (
            lambda: log_likelihood(NonlinearSDE(lambda x, u, t: u[1] - x, 1), SERIES),
            "takes 2 inputs",
        ),
        (lambda: log_likelihood(NonlinearSDE(decay, [1, 1]), SERIES), "diffusion has shape"),
        (
            lambda: log_likelihood(NonlinearSDE(decay, 1, start=["diffuse"] * 2), SERIES),
            "cannot fix",
        ),
        (lambda: NonlinearSDE(decay, 1, initial_mean=[0, 0], positive=[1] * 3), "disagree"),
        (lambda: log_likelihood(CIR(1, 1, 1, 1) + CIR(1, 1, 1, 0), SERIES), "one nonlinear part"),
        (lambda: log_likelihood(CIR(1, 1, 1, 1), SERIES, parallel=True), "leave them out"),
        (lambda: jaxsde.fit(CIR(), SERIES, jaxsde.EM()), "linear Gaussian"),
        (lambda: jaxsde.fit(CIR(), SERIES, jaxsde.REML()), "linear Gaussian"),
        (lambda: jaxsde.crlb(CIR(1, 1, 1, 1), n=9, dt=1), "for linear models"),
        (lambda: jaxsde.leave_one_out(CIR(1, 1, 1, 1), SERIES), "for linear models"),
        (lambda: jaxsde.discretize(OU(1, 1, 1, 0) + jaxsde.StudentT(3), 1.0), "for linear models"),
        (lambda: jaxsde.allan_deviation(CIR(1, 1, 1, 1), [1.0], 1.0), "for linear models"),
        (lambda: jaxsde.predict_parts(CIR(1, 1, 1, 1), SERIES, [1.0]), "for linear models"),
        (lambda: jaxsde.predict(CIR(1, 1, 1, 1), SERIES, [-1.0]), "no t before it"),
        (lambda: jaxsde.save_model(NonlinearSDE(decay, 1), "unused.json"), "cannot hold functions"),
    ],
)
def test_refusals(work, words):
    with pytest.raises(InputError, match=words):
        work()


class Pendulum(jaxsde.Model):
    gravity: float = Free(lower=0)
    psd: float = Free(lower=0)
    obs_var: float

    def sde(self):
        return NonlinearSDE(
            lambda x, u, t: [x[1], -self.gravity * jnp.sin(x[0]) - 0.3 * x[1]],
            [0.0, self.psd**0.5],
            obs_var=self.obs_var,
            initial_mean=[1.5, 0.0],
        )


@pytest.mark.slow
def test_a_users_model_with_every_verb(tmp_path):
    truth = Pendulum(9.81, 0.25, 0.01)
    many = jaxsde.simulate(truth, KEY, [200, 150], 0.05).series
    result = jaxsde.fit(Pendulum() + jaxsde.Trend(), many)
    found = jaxsde.intervals(result)["pendulum.gravity"]
    assert found.lower - found.standard_error < 9.81 < found.upper + found.standard_error
    assert "particle filter agrees" in " ".join(jaxsde.summary(result, method="wald").split())
    assert len(jaxsde.plot(result, ["signal", "spectrum", "residuals"]).axes) == 5
    jaxsde.save_model(result.model, tmp_path / "m.json")
    loaded = jaxsde.load_model(tmp_path / "m.json", Pendulum)
    assert_allclose(log_likelihood(loaded, many), result.log_likelihood, atol=1e-8)
    paths = jax.vmap(lambda key: jaxsde.sample_states(truth, many[0], key))(
        jax.random.split(KEY, 400)
    )
    assert_allclose(
        paths.std(axis=0)[50] ** 2, np.diag(jaxsde.smooth(truth, many[0]).cov[50]), 0.25
    )


@pytest.mark.slow
def test_studies_and_the_bootstrap_refit_a_nonlinear_model():
    truth, free = CIR(1.0, 4.0, 0.3, 0.0), CIR(obs_var=0.0)
    study = jaxsde.monte_carlo(truth, [jaxsde.MLE()], n_runs=25, n=200, dt=0.25, free=free)
    runs = study.runs["MLE"]
    assert_allclose(runs["estimate"].mean(axis=0), [1.0, 4.0, 0.3], rtol=0.15)
    assert_allclose(runs["estimate"].std(axis=0), runs["standard_error"].mean(axis=0), rtol=0.4)
    result = jaxsde.fit(free, jaxsde.simulate(truth, KEY, 200, 0.25).series)
    spread = jaxsde.bootstrap(result, KEY, 50).intervals["psd"].standard_error
    assert_allclose(spread, result.standard_errors.psd, rtol=0.4)


class Gompertz(jaxsde.Model):
    rate: float = Free(lower=0)
    capacity: float = Free(lower=0)
    sd: float = Free(lower=0)

    def sde(self):
        return NonlinearSDE(
            lambda x, u, t: self.rate * x * jnp.log(self.capacity / x),
            lambda x, u, t: self.sd * x,
            positive=True,
        )


def test_growth_needs_no_start_in_any_units():
    """Its logarithm is an OU process, whose maximum is a regression."""
    rng, z = np.random.default_rng(0), [-4.0]
    for kick in rng.normal(0, 0.03, 29):
        z.append(0.9 * z[-1] + kick)
    kept, push = np.polyfit(z[:-1], z[1:], 1)
    for unit in 1e-3, 1e8:
        model = jaxsde.fit(Gompertz(), Series(unit * np.exp(z), dt=10.0)).model
        expected = -np.log(kept) / 10, unit * np.exp(push / (1 - kept))
        assert_allclose((model.rate, model.capacity), expected, 0.01)


def test_the_model_of_a_failed_fit_is_named(rates, cir_fit):
    with pytest.raises(InputError, match="status of its fit"):
        log_likelihood(jax.tree.map(lambda x: x * np.nan, cir_fit.model), Series(rates, dt=0.5))
