"""jaxsde beside its peers, in float64: check that the answers agree, then print time ratios.

python benchmarks/speed.py [likelihood gradient batch mle em bo]
"""

import itertools
import operator
import os
import platform
import sys
import warnings
from functools import partial, reduce
from importlib.metadata import version
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
import peers
import standard_functions
from peers import DT
from timing import HEADER, Timing, compare, measure, report

import jaxsde
from jaxsde import OU, Free, Series

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 2)  # only the rows that say so use the second

N, KEY = 100_000, jax.random.key(0)
SCENARIO_A = OU(2.0, 0.16 / -np.expm1(-0.04), 0.1, 0.0)


def record(order: int, even: bool) -> tuple[jaxsde.Model, np.ndarray, np.ndarray]:
    """Uneven samples arrive as a Poisson process, at the same mean rate."""
    model = peers.model_of(peers.all_poles(order))
    t = DT * (np.arange(N) if even else np.random.default_rng(0).exponential(size=N).cumsum())
    return model, t, np.array(jaxsde.simulate(model, KEY, t=t).series.y)


def scenario_a(runs: int) -> jax.Array:
    return jax.vmap(lambda key: jaxsde.simulate(SCENARIO_A, key, n=1000, dt=DT).series.y)(
        jax.random.split(KEY, runs)
    )


def likelihood() -> None:
    for even in True, False:
        for order in peers.POLES:
            model, t, y = record(order, even)
            kernel, matrices = peers.celerite_kernel(peers.all_poles(order)), peers.discrete(model)
            target = 2 if even else 0.5 if order == 4 else 1
            others = {"celerite2": (partial(peers.celerite_likelihood, kernel, t, y), target)}
            if even:
                others["statsmodels"] = peers.statsmodels_likelihood(matrices, y), 10
                others["dynamax"] = (
                    partial(jax.jit(peers.dynamax_likelihood), *jax.device_put((matrices, y))),
                    30,
                )
            ours = partial(jax.jit(jaxsde.log_likelihood), *jax.device_put((model, Series(y, t=t))))
            compare(f"likelihood, {'even' if even else 'uneven'}, order {order}", ours, others)


def gradient() -> None:
    """Each side differentiates all its parameters; the derivative by the noise is compared."""

    def ours(model: jaxsde.Model, series: Series) -> tuple:
        value, slope = jax.value_and_grad(jaxsde.log_likelihood)(model, series)
        return (value, getattr(slope, "parts", [slope])[0].obs_var), slope

    def dynamax(matrices: tuple, y: jax.Array) -> tuple:
        value, slope = jax.value_and_grad(peers.dynamax_likelihood)(matrices, y)
        return (value, slope[3][0, 0]), slope

    def tinygp(*arguments: jax.Array) -> tuple:
        value, slope = jax.value_and_grad(peers.tinygp_likelihood, (0, 1))(*arguments)
        return (value, slope[1]), slope

    def side(function: object, *arguments: object) -> object:
        compiled, arguments = jax.jit(function), jax.device_put(arguments)
        return lambda: jax.block_until_ready(compiled(*arguments))[0]

    for order in peers.POLES:
        model, t, y = record(order, even=True)
        others = {"dynamax": (side(dynamax, peers.discrete(model), y), 30)}
        compare(
            f"value and gradient, even, order {order}",
            side(ours, model, Series(y, t=t)),
            others,
            1e-4,
        )
    for even, order in itertools.product((True, False), peers.POLES):
        # tinygp gives NaN for this CAR(4), so at order 4 both sides take a sum of two oscillators.
        _, t, y = record(order, even)
        parts = (
            [peers.all_poles(order)[i::2] for i in (0, 1)]
            if order == 4
            else [peers.all_poles(order)]
        )
        model = reduce(operator.add, (peers.model_of(poles, 0.1 / len(parts)) for poles in parts))
        others = {
            "tinygp": (side(tinygp, np.vstack([*map(peers.tinygp_terms, parts)]), 0.1, t, y), 1)
        }
        title = f"value and gradient, {'even' if even else 'uneven'}, order {order}"
        compare(title, side(ours, model, Series(y, t=t)), others, rtol=1e-4)


def batch() -> None:
    forms = {"": jax.vmap(jaxsde.log_likelihood)}
    if len(devices := jax.devices()[:2]) == 2:
        mesh, rows = jax.sharding.Mesh(devices, "series"), jax.P("series")
        forms[", 2 devices"] = jax.shard_map(
            forms[""], mesh=mesh, in_specs=rows, out_specs=rows, check_vma=False
        )
    t, stretches = DT * np.arange(1000), np.random.default_rng(0).uniform(0.5, 2, 1000)
    for order in peers.POLES:
        poles = [peers.all_poles(order, stretch) for stretch in stretches]
        models = [peers.model_of(own) for own in poles]
        stacked = jax.tree.map(lambda *x: jnp.asarray(np.stack(x)), *models)
        draw = jax.vmap(lambda model, key: jaxsde.simulate(model, key, n=1000, dt=DT).series)
        series = jax.jit(draw)(stacked, jax.random.split(KEY, 1000))
        y = np.array(series.y)
        kernels = list(map(peers.celerite_kernel, poles))
        filters = list(map(peers.statsmodels_likelihood, map(peers.discrete, models), y))
        others = {
            "celerite2": (
                lambda k=kernels, y=y: list(map(peers.celerite_likelihood, k, [t] * 1000, y)),
                8,
            ),
            "statsmodels": (lambda filters=filters: [run() for run in filters], 30),
        }
        for title, function in forms.items():
            compare(
                f"1,000 × 1,000, order {order}{title}",
                partial(jax.jit(function), stacked, series),
                others,
            )


def mle() -> None:
    from statsmodels.tsa.statespace.sarimax import SARIMAX

    def theirs() -> list[float]:
        return [
            SARIMAX(y, order=(1, 0, 0), measurement_error=True).fit(disp=False).llf
            for y in np.array(ys)
        ]

    ys, ours = (
        scenario_a(100),
        jax.jit(jax.vmap(lambda y: jaxsde.fit(OU(mean=0.0), Series(y, dt=DT)))),
    )
    own, other = measure(lambda: ours(ys), theirs)
    np.testing.assert_allclose(own.result.log_likelihood, other.result, atol=0.01)
    np.testing.assert_array_less(np.array(other.result) - 1e-6, own.result.log_likelihood)
    report("100 MLE fits", "statsmodels", own, other, 15)


def em() -> None:
    """Our time is a whole fit over its iterations; the peers' is their iterations alone."""
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM
    from pykalman import KalmanFilter

    y, count = scenario_a(1)[0], 500
    start = jaxsde.CAR([5.0], 8.0, 0.3, 0.0)
    A, Q, H, R, P = peers.discrete(start)
    free = OU(Free(start=5.0), Free(start=8.0), Free(start=0.3), 0.0)
    method = jaxsde.EM.paper(n_iterations=count, learning_rate=1.0, tolerance=0.0)
    ours = jax.jit(lambda y: jaxsde.fit(free, Series(y, dt=DT), method))

    def pykalman() -> KalmanFilter:
        learnt = ["transition_matrices", "transition_covariance", "observation_covariance"]
        kalman = KalmanFilter(A, H, Q, R, initial_state_mean=[0.0], initial_state_covariance=P)
        return kalman.em(np.array(y), n_iter=1, em_vars=learnt)

    model = LinearGaussianSSM(1, 1, has_dynamics_bias=False, has_emissions_bias=False)
    first, properties = model.initialize(
        KEY, initial_mean=jnp.zeros(1), initial_covariance=P, dynamics_weights=A,
        dynamics_covariance=Q, emission_weights=H, emission_covariance=R,
    )  # fmt: skip

    @jax.jit
    def dynamax(parameters: object, y: jax.Array) -> tuple:
        statistics, value = jax.vmap(partial(model.e_step, parameters))(y[None, :, None])
        return value[0], model.m_step(parameters, properties, statistics, None)[0]

    own, slow, fast = measure(lambda: ours(y), pykalman, partial(dynamax, jax.device_put(first), y))
    values = own.result.trace.values
    np.testing.assert_allclose(
        [fast.result[0], slow.result.loglikelihood(np.array(y))], values[:2], rtol=1e-6
    )
    own = own._replace(seconds=own.seconds / count, first=own.first - own.seconds)
    report("an EM iteration", "pykalman", own, slow, 1000)
    report("an EM iteration", "dynamax", own, fast, 20)


def bo() -> None:
    """Both search the same log box. BoTorch gets jaxsde's likelihood, and the first 3 records."""
    ys, box, method = scenario_a(100), Free(1e-4, 10), jaxsde.EnsembleBO(polish=False)

    def fitted(method: object, y: jax.Array, key: jax.Array) -> jax.Array:
        return jaxsde.fit(OU(box, box, box, 0.0), Series(y, dt=DT), method, key).log_likelihood

    @jax.jit
    def on_cube(y: jax.Array, unit: jax.Array) -> jax.Array:
        return jaxsde.log_likelihood(OU(*1e-4 * 1e5**unit, 0.0), Series(y, dt=DT))

    keys = jax.random.split(KEY, 100)
    maxima = np.array(jax.jit(jax.vmap(partial(fitted, jaxsde.MLE())))(ys, keys))
    [own] = measure(partial(jax.jit(jax.vmap(partial(fitted, method))), ys, keys), repeats=3)
    runs = []
    for y, maximum in zip(ys[:3], maxima, strict=False):
        problem = standard_functions.Problem("a", partial(on_cube, y), 3, maximum)
        best, seconds = standard_functions.run_botorch(problem, method, 1)
        runs.append((maximum - best[0], seconds))
    regrets, seconds = np.array(runs).T
    ours = np.median((maxima - own.result)[:3])
    assert ours < np.median(regrets)
    own = own._replace(seconds=own.seconds / 100, first=own.first - own.seconds)
    title = f"a BO run (regret {ours:.1g} / {np.median(regrets):.2g} nats)"
    report(title, "BoTorch", own, Timing(None, 0, np.median(seconds), 1), 100)


SECTIONS = {f.__name__: f for f in (likelihood, gradient, batch, mle, em, bo)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    packages = ("jax", "statsmodels", "celerite2", "dynamax", "tinygp", "pykalman", "botorch")
    print(f"{platform.machine()}, {os.cpu_count()} cores, {jax.devices()[0].device_kind}")
    installed = [name for name in packages if find_spec(name)]
    print(", ".join(f"{name} {version(name)}" for name in installed), HEADER, sep="\n\n")
    for name in sys.argv[1:] or SECTIONS:
        SECTIONS[name]()
