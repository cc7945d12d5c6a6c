"""The traced likelihood of short series, and float32, against a dense Gaussian."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsde
from jaxsde import CAR, OU, Series, log_likelihood

RNG = np.random.default_rng(0)
T = RNG.exponential(0.5, (6, 20)).cumsum(axis=1)
Y = np.where(RNG.random(T.shape) < 0.1, np.nan, np.sin(T) + 0.3 * RNG.normal(size=T.shape))
ERRORS = RNG.uniform(0, 0.3, T.shape)
X = np.array([1.0, 0.6, 1.3, 0.1, 0.2])


def car2(x):
    return CAR(a=x[:2], psd=x[2], obs_var=x[3], mean=x[4])


def ours(x, t, y, yerr):
    return log_likelihood(car2(x), Series(y, t=t, yerr=yerr))


def dense(x, t, y, yerr):
    """From the autocovariance of an underdamped oscillator."""
    decay, lag = x[1] / 2, jnp.abs(t[:, None] - t[None])
    omega = jnp.sqrt(x[0] - decay**2)
    K = jnp.exp(-decay * lag) * (jnp.cos(omega * lag) + decay / omega * jnp.sin(omega * lag))
    K = x[2] / (2 * x[0] * x[1]) * K + jnp.diag(x[3] + yerr**2)
    seen = ~jnp.isnan(y)
    K = jnp.where(seen[:, None] & seen[None], K, jnp.eye(len(t)) / (2 * np.pi))
    v = jnp.where(seen, y - x[4], 0)
    return -(v @ jnp.linalg.solve(K, v) + jnp.linalg.slogdet(2 * np.pi * K)[1]) / 2


def total(function, x, t=T, y=Y, yerr=ERRORS):
    return jax.vmap(function, (None, 0, 0, 0))(x, t, y, yerr).sum()


BOTH = jax.jit(jax.value_and_grad(lambda *args: total(ours, *args), (0, 1, 2, 3)))


def test_only_a_traced_call_on_short_series_takes_it():
    names = []

    def record(x, n):
        names.append(jaxsde.which_filter(car2(x), Series(np.ones(n), t=np.arange(n) ** 1.1)))

    record(X, 20)
    jax.eval_shape(lambda x: [record(x, n) for n in (20, 2000)], X)
    assert names == ["covariance", "low order", "closed form"]


def test_the_gradient_in_the_model_and_in_all_the_data():
    expected = jax.value_and_grad(lambda *args: total(dense, *args), (0, 1, 2, 3))(X, T, Y, ERRORS)
    results = zip(*map(jax.tree.leaves, (BOTH(X, T, Y, ERRORS), expected)), strict=True)
    for value, reference in results:
        assert_allclose(value, reference, rtol=1e-10, atol=1e-11)


def test_it_is_one_native_routine():
    assert 'xla_cpu_small_call = "true"' in BOTH.lower(X, T, Y, ERRORS).as_text()


@pytest.mark.parametrize("time", [np.nan, np.inf, 1e30])
def test_padding_may_have_any_times(time):
    t, y = T.copy(), Y.copy()
    y[1:, 15:] = y[0] = np.nan
    value, (gradient, *_) = BOTH(X, t, y, ERRORS)
    t[1:, 15:] = t[0] = time
    padded, (padded_gradient, *_) = BOTH(X, t, y, ERRORS)
    assert_allclose([padded, *padded_gradient], [value, *gradient], rtol=1e-13)


@pytest.mark.parametrize("entry", range(4))
def test_a_model_with_no_likelihood_gives_nan_for_both(entry):
    value, (gradient, *_) = BOTH(np.where(np.arange(5) == entry, -0.01, X), T, Y, ERRORS)
    assert np.isnan([value, *gradient]).all()


@pytest.mark.parametrize(
    "x",
    [
        [1, 2, 4, 0.04, 0],
        [1e3, 1e6, 1e9, 0.01, 0],
        [1e-3, 0.1, 1e-4, 1e-9, 0],
        [9, 1e-7, 1e-6, 1e-9, 0],
    ],
    ids=["a repeated root", "stiff", "smooth with little noise", "hardly damped"],
)
def test_it_keeps_its_digits_where_the_closed_form_does_not(x):
    x = np.array(x, float)
    draw = jax.vmap(lambda key, t: jaxsde.simulate(car2(x), key, t=t).series.y)
    y = np.asarray(jax.jit(draw)(jax.random.split(jax.random.key(0), len(T)), T))
    value, (gradient, *_) = BOTH(x, T, y, 0 * ERRORS)
    expected, expected_gradient = _factored(x, y)
    assert_allclose(value, expected, rtol=1e-9)
    assert_allclose(gradient * x, expected_gradient * x, rtol=1e-6, atol=1e-6)


@jax.jit
@jax.value_and_grad
def _factored(x, y):
    each = jax.vmap(lambda t, y: log_likelihood(car2(x), Series(y, t=t), factored=True))
    return each(T, y).sum()


def test_an_even_step_and_a_rate_for_each_series():
    def of_ours(rate, dt, y):
        return log_likelihood(OU(rate, 1.3, 0.1, 0.2), Series(y, dt=dt))

    def of_dense(rate, dt, y):
        K = 0.65 / rate * jnp.exp(-rate * dt * abs(np.arange(20)[:, None] - np.arange(20)))
        return jax.scipy.stats.multivariate_normal.logpdf(
            y, jnp.full(20, 0.2), K + 0.1 * np.eye(20)
        )

    arguments = np.geomspace(1e-2, 50, 6), np.linspace(0.1, 2, 6), np.nan_to_num(Y)
    results = [
        jax.jit(jax.vmap(jax.value_and_grad(f, (0, 1))))(*arguments) for f in (of_ours, of_dense)
    ]
    assert_allclose(*(np.array(jax.tree.leaves(x)) for x in results), rtol=1e-9, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_in_either_mode(outer):
    results = [jax.jit(outer(jax.grad(lambda x, f=f: total(f, x))))(X) for f in (ours, dense)]
    assert_allclose(*results, rtol=1e-9)


@pytest.mark.parametrize("n", [20, 400], ids=["low order", "closed form"])
def test_float32_keeps_its_fast_filter_and_its_digits(n):
    t = np.float32(np.random.default_rng(1).exponential(0.5, (6, n)).cumsum(axis=1))
    y = np.sin(t)
    expected = jax.value_and_grad(lambda x: total(dense, x, np.float64(t), y, 0 * y))(X)
    with jax.enable_x64(False):
        both = jax.jit(jax.value_and_grad(lambda x, y: total(ours, x, t, y, 0 * y)))
        value, gradient = both(np.float32(X), y)
        rounded = both(np.float32([*X[:4], 1e5]), y + 1e5)
    assert value.dtype == gradient.dtype == np.float32
    assert_allclose([value, *gradient], [expected[0], *expected[1]], rtol=1e-4)
    assert np.isnan([rounded[0], *rounded[1]]).all()


@pytest.mark.parametrize("form", ["arrays", "a stack", "a list"])
def test_xla_computes_nothing_from_data_that_a_function_closes_over(form):
    """It would do so while compiling, a thousand times slower, and leave more large constants."""
    t, y = np.tile(T, (50, 1)), np.tile(Y, (50, 1))
    many = list(map(Series, y, t))
    stack = jax.tree.map(lambda *rows: np.stack(rows), *many)
    function = {
        "arrays": lambda x: jax.vmap(lambda t, y: ours(x, t, y, None))(t, y).sum(),
        "a stack": lambda x: jax.vmap(log_likelihood, (None, 0))(car2(x), stack).sum(),
        "a list": lambda x: log_likelihood(car2(x), many),
    }[form]
    program = jax.jit(function).lower(X).compile().as_text()
    constants = re.findall(r"= (\w+\[[\d,]*300[\d,]*\])\S* constant\(", program)
    assert constants == ["f64[300,20]"] * 2
