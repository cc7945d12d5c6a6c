"""How time and memory grow with the steps, the runs and the order.

python benchmarks/scaling.py
"""

import itertools
import resource
import subprocess
import sys
from functools import partial

import jax
import numpy as np
from timing import measure

import jaxsde
from jaxsde import OU, Series, log_likelihood


def model_of(order: int) -> jaxsde.Model:
    """Lightly coupled Gauss–Markov states, all observed together."""
    F = -np.diag(np.linspace(1, 5, order)) + np.eye(order, k=1) - np.eye(order, k=-1)
    return jaxsde.LinearSDE(F, H=np.ones((1, order)), psd=4.0, obs_var=0.1)


def series_of(n: int, even: bool) -> Series:
    rng = np.random.default_rng(0)
    y = rng.normal(size=n)
    return Series(y, dt=0.01) if even else Series(y, t=rng.exponential(0.01, n).cumsum())


def work(order: int, n: int, even: bool, gradient: bool) -> partial:
    function = jax.value_and_grad(log_likelihood) if gradient else log_likelihood
    return partial(jax.jit(function), *jax.device_put((model_of(order), series_of(n, even))))


def tenfold() -> None:
    print("\n| Ten times the | Time | Compile, s |\n|---|--:|--:|")
    fits = jax.jit(jax.vmap(lambda y: jaxsde.fit(OU(mean=0.0), Series(y, dt=0.01))))
    draw = jax.vmap(lambda key: jaxsde.simulate(OU(2, 4, 0.1, 0), key, n=1000, dt=0.01).series.y)
    ys = draw(jax.random.split(jax.random.key(0), 1000))
    pairs = {"runs, from 100: MLE fits": [partial(fits, ys[:100]), partial(fits, ys)]}
    for kind, spacing in itertools.product(("likelihood", "gradient"), ("even", "uneven")):
        sides = [work(2, n, spacing == "even", kind == "gradient") for n in (10**5, 10**6)]
        pairs[f"steps, from 100,000: {kind}, {spacing}, order 2"] = sides
    for title, sides in pairs.items():
        small, large = measure(*sides)
        compiles = " → ".join(f"{side.first - side.seconds:.1f}" for side in (small, large))
        print(f"| {title} | {large.seconds / small.seconds:.1f}× | {compiles} |", flush=True)


def orders() -> None:
    print(
        "\n| Order | even | uneven | gradient, even | longest compile, s |\n|--:|--:|--:|--:|--:|"
    )
    for order in [*range(1, 9), 20]:
        n = 100_000 if order < 20 else 10_000
        sides = measure(
            work(order, n, True, False),
            work(order, n, False, False),
            work(order, n, True, True),
            repeats=5,
        )
        cells = " | ".join(f"{1e9 * side.seconds / n:,.0f} ns" for side in sides)
        print(
            f"| {order} | {cells} | {max(side.first - side.seconds for side in sides):.1f} |",
            flush=True,
        )


def memory() -> None:
    print("\n| Order 4 | Peak memory of the process |\n|---|--:|", flush=True)
    for even in "even", "uneven":
        for kind, n in ("likelihood", 10**7), ("gradient", 10**6):
            subprocess.run([sys.executable, __file__, kind, str(n), even], check=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    if len(sys.argv) == 4:
        kind, n, even = sys.argv[1], int(sys.argv[2]), sys.argv[3]
        jax.block_until_ready(work(4, n, even == "even", kind == "gradient")())
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (
            2**30 if sys.platform == "darwin" else 2**20
        )
        print(f"| {kind} of {n:,} {even} steps | {peak:.2f} GB |")
    else:
        memory()  # first, since a child's peak counts its parent's
        tenfold()
        orders()
