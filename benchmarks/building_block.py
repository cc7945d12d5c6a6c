"""The likelihood inside other JAX code: a batch beside tinygp, and a neural drift beside RK4.

python benchmarks/building_block.py {batch,neural}
"""

import json
import statistics
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import tinygp
from jax import lax
from timing import measure

import jaxsde

Layers = list[tuple[jax.Array, jax.Array]]
N_SERIES = 200
PROCESSES = 5


def by_jaxsde(x: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
    model = jaxsde.CAR(a=x[:2], psd=x[2], obs_var=x[3], mean=0.0)
    return jaxsde.log_likelihood(model, jaxsde.Series(y, t=t))


def by_tinygp(x: jax.Array, t: jax.Array, y: jax.Array) -> jax.Array:
    omega, sigma = jnp.sqrt(x[0]), jnp.sqrt(x[2] / (2 * x[0] * x[1]))
    kernel = tinygp.kernels.quasisep.SHO(omega=omega, quality=omega / x[1], sigma=sigma)
    return tinygp.GaussianProcess(kernel, t, diag=x[3], assume_sorted=True).log_probability(y)


def one_side(side: str, bits: str, rows: str) -> None:
    """Print the seconds to compile and of a step, and the gradient. It needs a fresh process."""
    jax.config.update("jax_enable_x64", bits == "64")
    rng = np.random.default_rng(0)
    t = rng.exponential(0.5, (N_SERIES, int(rows))).cumsum(axis=1)
    y = np.sin(t) + 0.3 * rng.normal(size=t.shape)
    arguments = jax.device_put((np.array([1.0, 0.6, 1.0, 0.1]), t, y))
    each = jax.vmap({"jaxsde": by_jaxsde, "tinygp": by_tinygp}[side], (None, 0, 0))
    step = jax.jit(jax.grad(lambda *arguments: each(*arguments).sum()))
    jax.jit(jnp.sin)(1.0)  # which starts the compiler
    [timing] = measure(partial(step, *arguments), repeats=101)
    print(json.dumps([timing.first - timing.seconds, timing.seconds, *timing.result.tolist()]))


def batch() -> None:
    print("| Rows | Floats | Compiling, s: ours / tinygp | A step, ms: ours / tinygp |")
    for rows, bits in [("100", "64"), ("100", "32"), ("20", "64"), ("1000", "64"), ("1000", "32")]:
        runs: dict[str, list[list[float]]] = {"jaxsde": [], "tinygp": []}
        for side in [*runs] * (PROCESSES if int(rows) < 1000 else 1):
            command = [sys.executable, __file__, "one_side", side, bits, rows]
            runs[side].append(json.loads(subprocess.check_output(command)))
        ours, peer = ([*map(statistics.median, zip(*x, strict=True))] for x in runs.values())
        np.testing.assert_allclose(ours[2:], peer[2:], rtol=1e-9 if bits == "64" else 1e-3)
        steps = f"{1e3 * ours[1]:.2f} / {1e3 * peer[1]:.2f}"
        print(f"| {rows} | {bits} | {ours[0]:.2f} / {peer[0]:.2f} | {steps} |", flush=True)


def drift(layers: Layers, x: jax.Array) -> jax.Array:
    hidden = x
    for weights, bias in layers[:-1]:
        hidden = jnp.tanh(weights @ hidden + bias)
    return layers[-1][0] @ hidden + layers[-1][1] - x / 2


def by_our_filter(
    options: jaxsde.GaussianFilter, t: np.ndarray, y: np.ndarray, layers: Layers
) -> jax.Array:
    model = jaxsde.NonlinearSDE(
        lambda x, u, t: drift(layers, x), 0.3, obs_var=0.01, initial_mean=[0, 1], initial_cov=0.1
    )
    return jaxsde.log_likelihood(model + options, jaxsde.Series(y, t=t))


def by_rk4(substeps: int, t: np.ndarray, y: np.ndarray, layers: Layers) -> jax.Array:
    """An extended Kalman filter with so many classical Runge–Kutta steps to each sample."""

    def rates(mean: jax.Array, cov: jax.Array) -> tuple[jax.Array, jax.Array]:
        flow = jax.jacfwd(drift, 1)(layers, mean) @ cov
        return drift(layers, mean), flow + flow.T + 0.09 * np.eye(2)

    def row(state: tuple, sample: tuple) -> tuple[tuple, jax.Array]:
        h, y = sample

        def moved(state: tuple, share: float, slope: tuple) -> tuple:
            return jax.tree.map(lambda x, rate: x + share * h * rate, state, slope)

        def substep(state: tuple, _: None) -> tuple[tuple, None]:
            a = rates(*state)
            b = rates(*moved(state, 0.5, a))
            c = rates(*moved(state, 0.5, b))
            d = rates(*moved(state, 1.0, c))
            total = jax.tree.map(lambda a, b, c, d: a + 2 * b + 2 * c + d, a, b, c, d)
            return moved(state, 1 / 6, total), None

        mean, cov = lax.scan(substep, state, length=substeps)[0]
        v, S = y - mean[0], cov[0, 0] + 0.01
        gain = cov[0] / S
        following = mean + gain * v, cov - S * jnp.outer(gain, gain)
        return following, -(v * v / S + jnp.log(2 * np.pi * S)) / 2

    first = np.array([0.0, 1.0]), 0.1 * np.eye(2)
    return lax.scan(row, first, (np.diff(t, prepend=t[0]) / substeps, y))[1].sum()


def neural() -> None:
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    shapes = [(16, 2), (16, 16), (2, 16)]
    layers = [(rng.normal(size=s) / s[1] ** 0.5, rng.normal(size=s[0]) / 10) for s in shapes]
    layers = jax.device_put(layers)
    t = rng.uniform(0.05, 0.15, 500).cumsum()
    y = np.sin(t) + rng.normal(size=len(t)) / 10
    limit = jax.jit(partial(by_rk4, 256, t, y))(layers)
    filters = {
        "sigma points": jaxsde.GaussianFilter(),
        "linearised": jaxsde.GaussianFilter(linearised=True),
        "linearised, tolerance 1e-2": jaxsde.GaussianFilter(linearised=True, tolerance=1e-2),
    }
    sides = {name: partial(by_our_filter, options, t, y) for name, options in filters.items()}
    sides |= {f"RK4, {count} substeps": partial(by_rk4, count, t, y) for count in (1, 4, 16)}
    forms = (form for side in sides.values() for form in (side, jax.value_and_grad(side)))
    timings = measure(*(partial(jax.jit(form), layers) for form in forms), repeats=15)
    print("| Filter | Error, nats | Value, µs a row | With gradient | Ratio | Compiling, s |")
    for name, value, both in zip(sides, timings[::2], timings[1::2], strict=True):
        error = "" if name == "sigma points" else f"{abs(value.result - limit):.0e}"
        rows = " | ".join(f"{1e6 * x.seconds / len(t):.1f}" for x in (value, both))
        print(
            f"| {name} | {error} | {rows} | {both.seconds / value.seconds:.1f} | {both.first:.1f} |"
        )


if __name__ == "__main__":
    {job.__name__: job for job in (batch, neural, one_side)}[sys.argv[1]](*sys.argv[2:])
