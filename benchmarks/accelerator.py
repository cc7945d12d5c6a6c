"""Check JAX's default device against the CPU for each verb, and time batches on both.

    python benchmarks/accelerator.py [checks] [likelihoods] [fits] [single]

It prints the tables of docs/performance.md, and its exit status is 1 if a check fails. It needs no
network. dynamax and tinygp are timed beside jaxsde where they are installed. On a machine with no
accelerator the batches are small, and there is nothing to compare with but the peers.

Compiling takes most of the time, so each row has a process of its own. A group of them compile
together, and are then timed one after another.
"""

import importlib
import multiprocessing
import os
import statistics
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from typing import Any, NamedTuple

# The processes share the device, so none may reserve most of its memory.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ["JAXSDE_CACHE_DIR"] = ""

import jax
import jax.numpy as jnp
import numpy as np
import peers
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from peers import DT
from timing import Work

import jaxsde
from jaxsde import CAR, OU, Series

CORES = len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", CORES)

ROWS = 1000
CHUNK = 32  # fits that a core takes at once, about as in `monte_carlo`
BYTES_PER_PROCESS = 5e9  # of the accelerator's memory


def cpu() -> Any:
    return jax.devices("cpu")[0]


def has_accelerator() -> bool:
    return jax.default_backend() != "cpu"


def times(n: int) -> np.ndarray:
    return DT * np.random.default_rng(0).exponential(size=n).cumsum()


def drawn(model: jaxsde.Model, count: int, **plan: Any) -> np.ndarray:
    """Records of the model, drawn on the CPU."""
    with jax.default_device(cpu()):
        draw = jax.jit(jax.vmap(lambda key: jaxsde.simulate(model, key, **plan).series.y))
        return np.array(draw(jax.random.split(jax.random.key(0), count)))


def pendulum(damping: Any = 0.3) -> jaxsde.Model:
    def drift(x: jax.Array, u: jax.Array, t: jax.Array) -> jax.Array:
        return jnp.array([x[1], -9 * jnp.sin(x[0]) - damping * x[1]])

    start = {"initial_mean": [1.0, 0.0], "initial_cov": 0.1 * np.eye(2)}
    return jaxsde.NonlinearSDE(drift, np.array([[0.0], [0.5]]), obs_var=0.01, **start)


# Checks: a verb under `jit` and `vmap` on the device, against plain calls on the CPU.

SMALL = peers.model_of(peers.all_poles(2))
DRIFTING = SMALL + jaxsde.RandomWalk(0.1, 0.0) + jaxsde.Seasonal(0.7, cos=[0.5], sin=[0.2])
COUNTED = OU(2.0, 1.0, 0.0, 1.0) + jaxsde.Poisson()


def gradient_of(model: jaxsde.Model, **options: bool) -> Callable:
    return lambda s: jax.value_and_grad(partial(jaxsde.log_likelihood, **options))(model, s)


def estimate_by(method: jaxsde.Method) -> Callable:
    return lambda s: jaxsde.fit(OU(), s, method).log_likelihood


def predicted(series: Series) -> Any:
    return jaxsde.predict(DRIFTING, series, np.array([0.5, 4.0]))


def stepped(series: Series) -> Any:
    state = jaxsde.filter_init(SMALL, series)
    return jaxsde.filter_step(SMALL, state, 4.0, 0.3).mean


def key_of(series: Series) -> jax.Array:
    return jax.random.key(jnp.asarray(1000 * abs(series.y[0])).astype(int))


def counts_of(series: Series) -> Series:
    return Series(jnp.floor(3 * abs(series.y)), t=series.t)


# Each has a function of a series, and the relative difference that it may show. A search ends
# wherever it meets its tolerance, so estimates agree less well than likelihoods.
CHECKS: dict[str, tuple[Callable[[Series], Any], float]] = {
    "fit, MLE": (estimate_by(jaxsde.MLE()), 1e-6),
    "fit, REML": (estimate_by(jaxsde.REML()), 1e-5),
    "fit, EM": (estimate_by(jaxsde.EM()), 1e-5),
    "fit, EnsembleBO": (estimate_by(jaxsde.EnsembleBO()), 1e-5),
    "likelihood and gradient": (gradient_of(DRIFTING), 1e-8),
    "the same, factored": (gradient_of(DRIFTING, factored=True), 1e-8),
    "the same, parallel": (gradient_of(SMALL, parallel=True), 1e-8),
    "the same, nonlinear": (
        lambda s: jax.value_and_grad(lambda x: jaxsde.log_likelihood(pendulum(x), s))(0.3),
        1e-6,
    ),
    "likelihood of counts": (lambda s: jaxsde.log_likelihood(COUNTED, counts_of(s)), 1e-6),
    "kalman_filter": (lambda s: jaxsde.kalman_filter(SMALL, s).mean, 1e-8),
    "smooth": (lambda s: jaxsde.smooth(DRIFTING, s), 1e-8),
    "smooth, parallel": (lambda s: jaxsde.smooth(SMALL, s, parallel=True), 1e-8),
    "predict": (predicted, 1e-8),
    "sample_states": (lambda s: jaxsde.sample_states(SMALL, s, key_of(s)), 1e-8),
    "leave_one_out": (lambda s: jaxsde.leave_one_out(DRIFTING, s), 1e-8),
    "simulate": (lambda s: jaxsde.simulate(DRIFTING, key_of(s), t=s.t).series.y, 1e-8),
    "filter_init, filter_step": (stepped, 1e-8),
    "track": (lambda s: jaxsde.track(OU(2.0, 4.0, 0.1, 0.0), s).model, 1e-6),
    "crlb": (lambda s: jaxsde.crlb(SMALL, t=s.t, yerr=abs(jnp.nan_to_num(s.y))), 1e-7),
}


def difference(ours: Any, theirs: Any) -> float:
    """The largest difference in any array of floats, relative to that array's largest entry."""
    worst = 0.0
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        a, b = np.asarray(a, float), np.asarray(b, float)
        is_finite = np.isfinite(b)
        if not np.array_equal(a[~is_finite], b[~is_finite], equal_nan=True):
            return np.inf
        if is_finite.any():
            scale = max(abs(b[is_finite]).max(), 1e-3)  # some derivatives are 0 but for rounding
            worst = max(worst, np.nan_to_num(abs(a - b)[is_finite].max(), nan=np.inf) / scale)
    return worst


def checked(name: str) -> tuple[float, float]:
    """The difference that a check shows, and what it may show."""
    t = times(300)
    ys = drawn(SMALL, 3, t=t)
    ys[:, 100:110] = np.nan
    if name == "fit_each":
        many = [Series(y, t=t) for y in ys] * 30
        each = jaxsde.fit_each(OU(), many)["log_likelihood"].to_numpy()[:3]
        return difference(each, np.array([*map(estimate_by(jaxsde.MLE()), many[:3])])), 1e-6
    if name == "monte_carlo":
        study = partial(jaxsde.monte_carlo, OU(2.0, 4.0, 0.1, 0.0), [jaxsde.MLE()], n_runs=4, t=t)
        tables = (study(devices=[x]).to_pandas() for x in (jax.devices()[0], cpu()))
        return difference(*(x["log_likelihood"].to_numpy() for x in tables)), 1e-6
    verb, tolerance = CHECKS[name]
    batch = jax.jit(jax.vmap(lambda y: verb(Series(y, t=t))))(ys)
    with jax.default_device(cpu()):
        plain = [verb(Series(y, t=t)) for y in ys]
    return difference(batch, jax.tree.map(lambda *x: np.stack(x), *plain)), tolerance


def checks() -> bool:
    names = [*CHECKS, "fit_each", "monte_carlo"]
    print("\n| Verb | Relative difference from the CPU | |\n|---|--:|---|")
    has_passed = True
    with ProcessPoolExecutor(n_processes(), multiprocessing.get_context("spawn")) as pool:
        for name, future in zip(names, [pool.submit(checked, x) for x in names], strict=True):
            try:
                found, tolerance = future.result()
                verdict = "agrees" if found <= tolerance else "DIFFERS"
            except Exception as error:
                found, verdict = np.nan, f"FAILS: {error!r:.300}"
            has_passed &= verdict == "agrees"
            print(f"| {name} | {found:.0e} | {verdict} |", flush=True)
    return has_passed


# Times: each row gives its sides by name. All must give the same answer.


class Row(NamedTuple):
    title: str
    sides: Callable[[], dict[str, Work]]
    rtol: float = 1e-6


def on_device(function: Callable, *batches: Any) -> Work:
    return partial(jax.jit(jax.vmap(function)), *jax.device_put(batches))


def on_all_cores(function: Callable, *batches: Any, chunk: int | None = None) -> Work:
    """The batch shared among the CPU's cores, each of which takes `chunk` series at a time."""
    mesh = Mesh(np.array(jax.devices("cpu")), ("series",))
    spec = PartitionSpec("series")

    def share(*own: Any) -> Any:
        return jax.lax.map(lambda one: function(*one), own, batch_size=chunk or 0)

    program = jax.jit(
        jax.shard_map(share, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False)
    )
    batches = jax.device_put(batches, NamedSharding(mesh, spec))

    def run() -> Any:
        with jax.default_device(cpu()):
            return program(*batches)

    return run


def both(function: Callable, *batches: Any, chunk: int | None = None) -> dict[str, Work]:
    sides = {"jaxsde": on_device(function, *batches)}
    if has_accelerator():
        sides["CPU"] = on_all_cores(function, *batches, chunk=chunk)
    return sides


def with_gradient(likelihood: Callable, slope_in_noise: Callable) -> Callable:
    """Each side differentiates all its parameters. The derivative by the noise is compared."""

    def value_and_slope(parameters: Any, y: jax.Array) -> Any:
        value, slope = jax.value_and_grad(likelihood)(parameters, y)
        return (value, slope_in_noise(slope)), slope

    return value_and_slope


def likelihoods(order: int, is_even: bool, is_differentiated: bool, count: int) -> dict[str, Work]:
    """Each series has its own model."""
    t = DT * np.arange(ROWS) if is_even else times(ROWS)
    plan = {"dt": DT} if is_even else {"t": t}
    y = np.resize(drawn(peers.model_of(peers.all_poles(order)), 256, t=t), (count, ROWS))
    poles = [peers.all_poles(order, x) for x in np.geomspace(0.5, 2, 64)]

    def batch_of(parameters_of: Callable) -> Any:
        return jax.tree.map(
            lambda *x: np.resize(np.stack(x), (count, *np.shape(x[0]))), *map(parameters_of, poles)
        )

    def as_timed(likelihood: Callable, slope_in_noise: Callable) -> Callable:
        if is_differentiated:
            return with_gradient(likelihood, slope_in_noise)
        return lambda *arguments: (likelihood(*arguments),)

    ours = as_timed(lambda m, y: jaxsde.log_likelihood(m, Series(y, **plan)), lambda m: m.obs_var)
    sides = both(ours, batch_of(peers.model_of), y)
    # Its celerite terms must each be a covariance, which those of this CAR(4) are not.
    if find_spec("tinygp") and order < 4:
        theirs = as_timed(lambda x, y: peers.tinygp_likelihood(*x, t, y), lambda x: x[1])
        sides["tinygp"] = on_device(theirs, batch_of(lambda x: (peers.terms_of(x), 0.1)), y)
    if find_spec("dynamax") and is_even:
        # Its import changes a setting of JAX, after which every side would compile again.
        importlib.import_module("dynamax.linear_gaussian_ssm.inference")
        theirs = as_timed(peers.dynamax_likelihood, lambda x: x[3][0, 0])
        sides["dynamax"] = on_device(
            theirs, batch_of(lambda x: peers.discrete(peers.model_of(x))), y
        )
    return sides


def without_kernels(count: int) -> dict[str, Work]:
    os.environ["JAXSDE_FUSE"] = "0"
    return {"jaxsde": likelihoods(2, True, True, count)["jaxsde"]}


def pendulums(count: int) -> dict[str, Work]:
    def likelihood(damping: jax.Array, y: jax.Array) -> jax.Array:
        return jaxsde.log_likelihood(pendulum(damping), Series(y, dt=0.05))

    y = np.resize(drawn(pendulum(), 16, n=ROWS, dt=0.05), (count, ROWS))
    return both(with_gradient(likelihood, lambda x: x), np.linspace(0.2, 0.4, count), y)


def fits(order: int, is_even: bool, method: jaxsde.Method, count: int) -> dict[str, Work]:
    t = 10 * (DT * np.arange(ROWS) if is_even else times(ROWS))
    plan = {"dt": 10 * DT} if is_even else {"t": t}
    free = OU() if order == 1 else CAR(order=order)

    def maximum(y: jax.Array) -> tuple[jax.Array]:
        return (jaxsde.fit(free, Series(y, **plan), method).log_likelihood,)

    y = drawn(peers.model_of(peers.all_poles(order)), count, t=t)
    return both(maximum, y, chunk=min(CHUNK, count // CORES))


def on(device: Any, work: Work) -> Any:
    with jax.default_device(device):
        return (work(),)


def long_record(n: int, parallel: bool) -> dict[str, Work]:
    t = times(n)
    arguments = SMALL, Series(drawn(SMALL, 1, t=t)[0], t=t)

    def side(device: Any, parallel: bool) -> Work:
        likelihood = jax.jit(partial(jaxsde.log_likelihood, parallel=parallel))
        return partial(on, device, partial(likelihood, *jax.device_put(arguments, device)))

    sides = {"jaxsde": side(jax.devices()[0], parallel)}
    return sides | ({"CPU": side(cpu(), False)} if has_accelerator() else {})


def plain_fit(n: int) -> dict[str, Work]:
    series = Series(drawn(SMALL, 1, n=n, dt=10 * DT)[0], dt=10 * DT)

    def work() -> Any:
        return jaxsde.fit(CAR(order=2), series).log_likelihood

    sides = {"jaxsde": partial(on, jax.devices()[0], work)}
    return sides | ({"CPU": partial(on, cpu(), work)} if has_accelerator() else {})


def batch(size: int) -> int:
    """About so many series on an accelerator and few elsewhere, which the cores share equally."""
    return max((size if has_accelerator() else size // 64) // CORES, 1) * CORES


def rows_of(section: str) -> Iterator[Row]:
    if section == "likelihoods":
        for work, size, order, steps in [
            ("likelihood", 65_536, 1, "even"),
            ("likelihood", 4096, 2, "even"),
            ("likelihood", 4096, 2, "uneven"),
            ("value and gradient", 4096, 1, "even"),
            ("value and gradient", 4096, 2, "even"),
            ("value and gradient", 4096, 4, "even"),
            ("value and gradient", 4096, 2, "uneven"),
            ("value and gradient", 4096, 4, "uneven"),
        ]:
            terms = order, steps == "even", work != "likelihood", batch(size)
            yield Row(
                f"{work}, {batch(size):,} CAR({order}), {steps}", partial(likelihoods, *terms)
            )
        count = batch(4096)
        yield Row(f"value and gradient, {count:,} pendulums", partial(pendulums, count))
        title = f"value and gradient, {count:,} CAR(2), even, with JAXSDE_FUSE=0"
        yield Row(title, partial(without_kernels, count))
    if section == "fits":
        for method, size, order, steps in [
            (jaxsde.MLE(), 16_384, 1, "even"),
            (jaxsde.MLE(), 4096, 2, "even"),
            (jaxsde.MLE(), 1024, 2, "uneven"),
            (jaxsde.EnsembleBO(), 2048, 1, "even"),
        ]:
            title = f"{type(method).__name__} fits, {batch(size):,} CAR({order}), {steps}"
            yield Row(title, partial(fits, order, steps == "even", method, batch(size)), 1e-4)
    if section == "single":
        yield Row("likelihood, one CAR(2), uneven", partial(long_record, ROWS, False))
        yield Row("the same, 1,000,000 samples, parallel", partial(long_record, 10**6, True))
        yield Row("a plain fit, one CAR(2), even", partial(plain_fit, ROWS))


def seconds_of(work: Work) -> float:
    """The median of up to 15 repeats, which stop once they have taken a second."""
    repeats: list[float] = []
    while len(repeats) < 15 and sum(repeats) < 1:
        began = time.perf_counter()
        jax.block_until_ready(work())
        repeats.append(time.perf_counter() - began)
    return statistics.median(repeats)


def join_group(barrier: Any, lock: Any) -> None:
    global all_compiled, turn
    all_compiled = barrier
    turn = lock
    warnings.simplefilter("ignore", DeprecationWarning)


def time_row(row: Row) -> str:
    """Compile and check a row, wait for the others to compile, and time it while they wait."""
    try:
        sides = row.sides()
        began = time.perf_counter()
        ours = jax.block_until_ready(sides["jaxsde"]())[0]
        first = time.perf_counter() - began
        others = {name: work()[0] for name, work in sides.items() if name != "jaxsde"}
        agrees = {name: difference(answer, ours) <= row.rtol for name, answer in others.items()}
    finally:
        all_compiled.wait()
    with turn:
        seconds = {name: seconds_of(work) for name, work in sides.items()}

    def ratio(name: str) -> str:
        rounded = float(f"{seconds[name] / seconds['jaxsde']:.2g}")
        figure = f"{rounded:,g}×"
        return figure if agrees[name] else f"{figure} DIFFERS"

    ratios = (ratio(name) if name in sides else "" for name in ("CPU", "tinygp", "dynamax"))
    milliseconds = float(f"{1e3 * seconds['jaxsde']:.2g}")
    return " | ".join([f"{milliseconds:,g}", *ratios, f"{first:.0f}"])


def n_processes() -> int:
    memory = (jax.devices()[0].memory_stats() or {}).get("bytes_limit", np.inf)
    return int(max(1, min(CORES, memory / BYTES_PER_PROCESS)))


def timed(rows: list[Row]) -> bool:
    print("\n| Work | ms | The CPU | tinygp | dynamax | First call, s |\n|---|--:|--:|--:|--:|--:|")
    context = multiprocessing.get_context("spawn")
    size = n_processes()
    has_passed = True
    for group in (rows[i : i + size] for i in range(0, len(rows), size)):
        shared = context.Barrier(len(group)), context.Lock()
        with ProcessPoolExecutor(len(group), context, join_group, shared) as pool:
            for row, future in zip(group, [pool.submit(time_row, x) for x in group], strict=True):
                cells = (
                    f"FAILS: {error!r:.300}" if (error := future.exception()) else future.result()
                )
                has_passed &= "FAILS" not in cells and "DIFFERS" not in cells
                print(f"| {row.title} | {cells} |", flush=True)
    return has_passed


if __name__ == "__main__":
    sections = sys.argv[1:] or ["checks", "likelihoods", "fits", "single"]
    began = time.perf_counter()
    installed = [f"{x} {version(x)}" for x in ("jax", "tinygp", "dynamax") if find_spec(x)]
    print(jax.devices()[0].device_kind, f"beside {CORES} cores;", ", ".join(installed))
    has_passed = checks() if "checks" in sections else True
    rows = [row for section in sections for row in rows_of(section)]
    has_passed &= timed(rows) if rows else True
    print(f"\n{time.perf_counter() - began:.0f} s")
    sys.exit(not has_passed)
