"""Gradients in many parameters of a nonlinear model, against a plain filter and dense algebra."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxsde
from jaxsde import GaussianFilter, LinearSDE, NonlinearSDE, Series, log_likelihood

RNG = np.random.default_rng(0)
# The gap takes several tapefuls of substeps, and one time is tied.
T = np.cumsum([0, *RNG.uniform(0.1, 0.4, 8), 40.0, 0.0, *RNG.uniform(0.1, 0.4, 5)])
Y = np.where(np.arange(len(T)) == 3, np.nan, np.sin(T))
WEIGHTS = [RNG.normal(size=shape) / 4 for shape in [(12, 2), (12,), (2, 12), (12,)]]
FLAT, UNFLATTEN = ravel_pytree(WEIGHTS)


def drift(weights, x):
    inner, bias, outer, _ = weights
    return outer @ jnp.tanh(inner @ x + bias) + jnp.array([3 * x[1], -3 * x[0] - 0.1 * x[1]])


def output(weights, x):
    return x[0] + weights[3] @ jnp.tanh(weights[0] @ x) / 4


def ours(flat, y=Y, t=T):
    weights = UNFLATTEN(flat)
    model = NonlinearSDE(
        lambda x, u, t: drift(weights, x),
        0.3,
        output=lambda x, u, t: output(weights, x),
        obs_var=0.05,
        initial_mean=[0.0, 1.0],
        initial_cov=0.1,
    )
    return log_likelihood(model + GaussianFilter(linearised=True), Series(y, t=t))


def by_hand(flat, y=Y):
    """An extended Kalman filter, with 4,000 classical Runge–Kutta steps to each sample."""
    weights = UNFLATTEN(flat)

    def rates(z):
        mean, cov = z[0], z[1:]
        flow = jax.jacfwd(drift, 1)(weights, mean) @ cov
        return jnp.vstack([drift(weights, mean), flow + flow.T + 0.09 * np.eye(2)])

    def row(z, sample):
        h, y = sample

        def substep(z, _):
            a = rates(z)
            b = rates(z + h / 2 * a)
            c = rates(z + h / 2 * b)
            return z + h / 6 * (a + 2 * b + 2 * c + rates(z + h * c)), None

        z = lax.scan(substep, z, length=4000)[0]
        expected, H = jax.value_and_grad(output, 1)(weights, z[0])
        seen, S = ~jnp.isnan(y), H @ z[1:] @ H + 0.05
        v, gain = jnp.where(seen, y, 0) - expected, seen * (z[1:] @ H) / S
        z = jnp.vstack([z[0] + gain * v, z[1:] - S * jnp.outer(gain, gain)])
        return z, -(seen * (v * v / S + jnp.log(2 * np.pi * S))) / 2

    first = np.vstack([[0.0, 1.0], 0.1 * np.eye(2)])
    return lax.scan(row, first, (np.diff(T, prepend=0) / 4000, y))[1].sum()


BOTH = jax.jit(jax.value_and_grad(ours, (0, 1)))


def test_the_gradient_in_a_neural_drift_a_neural_output_and_the_samples():
    expected = jax.jit(jax.value_and_grad(by_hand, (0, 1)))(FLAT, Y)
    assert_allclose(ravel_pytree(BOTH(FLAT, Y))[0], ravel_pytree(expected)[0], rtol=1e-6, atol=1e-5)


def test_its_memory_does_not_grow_with_the_rows_times_the_weights():
    """Forward sensitivities keep a Jacobian of five moments in every weight at each row."""
    t = np.arange(2000) ** 1.01
    program = jax.jit(jax.grad(lambda flat: ours(flat, np.sin(t), t))).lower(FLAT)
    assert 'xla_cpu_small_call = "true"' in program.as_text()
    assert program.compile().memory_analysis().temp_size_in_bytes < 8 * len(t) * len(FLAT) * 3


def test_a_failed_filter_gives_nan_for_both():
    value, (gradient, _) = BOTH(FLAT.at[0].set(np.nan), Y)
    assert np.isnan([value, *gradient]).all()


@pytest.mark.slow
def test_batches_and_derivatives_of_every_kind():
    direction, ys = RNG.normal(size=FLAT.shape), np.stack([Y, -Y])

    def total(function):
        return lambda flat: jax.vmap(function, (None, 0))(flat, ys).sum()

    def slope_and_bend(function):
        return jax.jit(lambda x: jax.jvp(jax.value_and_grad(total(function)), (x,), (direction,)))

    results = [ravel_pytree(slope_and_bend(f)(FLAT))[0] for f in (ours, by_hand)]
    assert_allclose(*results, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_a_linear_model_in_disguise_with_an_input_that_jumps_between_samples():
    """Sigma points, breakpoints and a linear part, beside the exact filter on added rows."""
    t = np.arange(8.0)
    y = np.sin(t)
    F = -np.eye(4) + RNG.normal(size=(4, 4)) / 3
    start = {"obs_var": 0.1, "initial_mean": np.ones(4), "initial_cov": 0.2}

    def disguised(F, B, jump, rate):
        def rates(x, u, t):
            return F @ x + B * (t > jump)

        model = NonlinearSDE(rates, 0.5, breakpoints=jump[None], **start)
        return log_likelihood(model + jaxsde.OU(rate, 0.3, 0.0, 0.0), Series(y, t=t))

    def exact(F, B, jump, rate):
        model = LinearSDE(F, psd=0.25, B=B[:, None], **start) + jaxsde.OU(rate, 0.3, 0.0, 0.0)
        times = jnp.insert(t, 3, jump)
        series = Series(np.insert(y, 3, np.nan), t=times, u=np.arange(9.0) >= 3)
        return log_likelihood(model, series)

    arguments = F, RNG.normal(size=4), np.array(2.4), np.array(0.7)
    results = [
        ravel_pytree(jax.jit(jax.value_and_grad(f, range(4)))(*arguments))[0]
        for f in (disguised, exact)
    ]
    assert_allclose(*results, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_an_equinox_network_is_a_drift():
    network = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0))

    def value(network):
        model = NonlinearSDE(lambda x, u, t: network(x) - x, 0.5, obs_var=0.1)
        return log_likelihood(model, Series(Y[:8], t=T[:8]))

    gradient = eqx.filter_jit(eqx.filter_grad(value))(network)
    step = jax.tree.map(lambda g: 1e-5 * g, gradient)
    moved = [eqx.apply_updates(network, jax.tree.map(lambda x, s=s: s * x, step)) for s in (1, -1)]
    after, before = map(eqx.filter_jit(value), moved)
    assert_allclose((after - before) / 2e-5, (ravel_pytree(gradient)[0] ** 2).sum(), rtol=1e-5)
