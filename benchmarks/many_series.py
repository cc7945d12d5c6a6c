"""Panels and catalogues, each beside its peer in the same run.

python benchmarks/many_series.py {short,catalogue,panel} [FOLDER]

FOLDER holds `anomauth.csv` (from cran/ctsemOMX), which belongs to others and is not shipped.
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.optimize import minimize
from timing import measure

import jaxsde
from jaxsde import CAR, OU, RandomWalk, Series, Trend


def short(_: Path) -> None:
    """A warm fit of 1,000 series of 5 samples, and of the same samples as one uneven series."""
    t = np.random.default_rng(0).exponential(size=5000).cumsum()
    for name, (truth, free) in {
        "OU": (OU(0.3, 1.0, 0.2, 2.0), OU()),
        "OU + trend": (OU(0.3, 1.0, 0.2, 2.0) + Trend(0.001), OU() + Trend()),
        "CAR(2)": (CAR([1.0, 0.5], 1.0, 0.1, 2.0), CAR(order=2)),
        "random walk": (RandomWalk(1.0, 0.3), RandomWalk()),
    }.items():
        one = jax.device_get(jaxsde.simulate(truth, jax.random.key(0), t=t).series)
        many = [Series(one.y[i : i + 5], t=t[i : i + 5]) for i in range(0, 5000, 5)]
        whole, split = measure(*(lambda x=x, m=free: jaxsde.fit(m, x).model for x in (one, many)))
        print(f"| {name} | {split.seconds / whole.seconds:.2f} | {1e3 * split.seconds:.0f} ms |")


def light_curves(count: int, seed: int) -> list[Series]:
    """50 to 500 samples in 1,000 days, with time constants of 3 to 300 days and uneven errors."""
    rng, curves = np.random.default_rng(seed), []
    for _ in range(count):
        n, tau, sd = rng.integers(50, 501), 3 * 100 ** rng.random(), 0.05 * 10 ** rng.random()
        t, errors = np.sort(rng.uniform(0, 1000, n)), rng.uniform(0.01, 0.05, n)
        kept, x = np.exp(-np.diff(t, prepend=-np.inf) / tau), 0.0
        kicks = sd * np.sqrt(1 - kept**2) * rng.normal(size=n)
        path = np.array([x := a * x + kick for a, kick in zip(kept, kicks, strict=True)])
        y = rng.uniform(16, 21) + path + errors * rng.normal(size=n)
        curves.append(Series(y, t=t, yerr=errors))
    return curves


def by_celerite(curve: Series) -> float:
    """L-BFGS-B with SciPy's own differences, from one start, as celerite2's tutorial fits."""
    from celerite2 import GaussianProcess, terms

    t, y, variances = curve.t, curve.y, curve.yerr**2

    def loss(x: np.ndarray) -> float:
        process = GaussianProcess(terms.RealTerm(a=np.exp(x[0]), c=np.exp(x[1])), mean=x[2])
        process.compute(t, diag=variances, check_sorted=False, quiet=True)
        return -process.log_likelihood(y)

    start = [np.log(y.var()), np.log(10 / np.ptp(t)), y.mean()]
    return -minimize(loss, start, method="L-BFGS-B").fun


def catalogue(_: Path) -> None:
    curves = light_curves(10_000, seed=1)
    (ours,) = measure(lambda: jaxsde.fit_each(OU(obs_var=0.0), curves), repeats=3)
    began = time.perf_counter()
    theirs = np.array(list(map(by_celerite, curves)))
    seconds, gain = time.perf_counter() - began, ours.result.log_likelihood - theirs
    print(
        f"{seconds / ours.seconds:.1f} times as fast: {ours.seconds:.2f} s on {ours.cores:.1f} "
        f"cores, after {ours.first - ours.seconds:.0f} s of compiling, against {seconds:.0f} s\n"
        f"lower by over 1e-6 in {(~(gain > -1e-6)).sum()} curves, and by at most "
        f"{-gain.min():.2g}; higher by over 0.01 in {(gain > 0.01).sum()}\n"
        f"{ours.result.status.value_counts().to_dict()}"
    )


def panel(folder: Path) -> None:
    """The whole command with nothing cached, beside `vmap` with SciPy from one start."""
    flags = "--group id --time time --value anomia,auth --model vector-ou --fix obs_var=0 "
    flags += "--free initial_mean --free initial_cov --json"
    command = [sys.executable, "-m", "jaxsde", "fit", str(folder / "anomauth.csv"), *flags.split()]
    began = time.perf_counter()
    env = os.environ | {"JAXSDE_CACHE_DIR": ""}
    found = json.loads(subprocess.run(command, env=env, capture_output=True, check=True).stdout)
    ours, began = time.perf_counter() - began, time.perf_counter()
    theirs = _by_vmap(pd.read_csv(folder / "anomauth.csv"))
    seconds = time.perf_counter() - began
    print(
        f"{ours / seconds:.2f} times as long: {ours:.1f} s against {seconds:.1f} s; "
        f"-2 log-likelihood {-2 * found['log_likelihood']:.3f} against {2 * theirs:.3f}"
    )


def _by_vmap(table: pd.DataFrame) -> float:
    count = table.id.nunique()
    t = table.time.to_numpy(float).reshape(count, -1)
    y = table[["anomia", "auth"]].to_numpy().reshape(count, -1, 2)

    def covariance(x: jax.Array) -> jax.Array:
        root = jnp.array([[jnp.exp(x[0]), 0], [x[1], jnp.exp(x[2])]])
        return root @ root.T

    def loss(x: jax.Array) -> jax.Array:
        start = {"initial_mean": x[9:11], "initial_cov": covariance(x[11:])}
        model = jaxsde.VectorOU(x[:4].reshape(2, 2), covariance(x[4:7]), 0.0, x[7:9], **start)
        return -jax.vmap(lambda y, t: jaxsde.log_likelihood(model, Series(y, t=t)))(y, t).sum()

    start = np.r_[-0.5, 0, 0, -0.5, 0, 0, 0, np.nanmean(y, axis=(0, 1)), np.zeros(5)]
    both = jax.jit(jax.value_and_grad(loss))
    return minimize(lambda x: jax.device_get(both(x)), start, jac=True, method="L-BFGS-B").fun


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    {job.__name__: job for job in (short, catalogue, panel)}[sys.argv[1]](Path(sys.argv[-1]))
