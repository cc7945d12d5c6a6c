"""Regret of the ensemble search and of BoTorch on Branin and Hartmann-6, at equal evaluations.

python benchmarks/standard_functions.py [--runs 100] [--botorch-runs 5]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsde import EnsembleBO, maximize

HARTMANN_HEIGHTS = np.array([1.0, 1.2, 3.0, 3.2])
HARTMANN_SHARPNESS = np.array(
    [
        [10, 3, 17, 3.5, 1.7, 8],
        [0.05, 10, 17, 0.1, 8, 14],
        [3, 3.5, 1.7, 10, 17, 8],
        [17, 8, 0.05, 10, 0.1, 14],
    ]
)
HARTMANN_CENTRES = 1e-4 * np.array(
    [
        [1312, 1696, 5569, 124, 8283, 5886],
        [2329, 4135, 8307, 3736, 1004, 9991],
        [2348, 1451, 3522, 2883, 3047, 6650],
        [4047, 8828, 8732, 5743, 1091, 381],
    ]
)


def branin(point: jax.Array) -> jax.Array:
    x, y = 15 * point[0] - 5, 15 * point[1]
    valley = y - 5.1 * x**2 / (4 * np.pi**2) + 5 * x / np.pi - 6
    return -(valley**2 + 10 * (1 - 1 / (8 * np.pi)) * jnp.cos(x) + 10)


def hartmann6(point: jax.Array) -> jax.Array:
    distances = jnp.sum(HARTMANN_SHARPNESS * (point[None, :] - HARTMANN_CENTRES) ** 2, axis=1)
    return jnp.exp(-distances) @ HARTMANN_HEIGHTS


class Problem(NamedTuple):
    name: str
    f: Callable[[jax.Array], jax.Array]
    dim: int
    maximum: float


PROBLEMS = [
    Problem("Branin", branin, 2, -5 / (4 * np.pi)),
    Problem("Hartmann-6", hartmann6, 6, 3.322368011415515),
]


def run_ensemble(problem: Problem, method: EnsembleBO, runs: int) -> tuple[np.ndarray, float]:
    """The best value of each run, and the CPU seconds a run takes once compiled."""

    def best_value(key: jax.Array) -> jax.Array:
        return maximize(problem.f, np.zeros(problem.dim), np.ones(problem.dim), method, key).value

    keys = jax.random.split(jax.random.key(0), runs)
    search = jax.jit(jax.vmap(best_value)).lower(keys).compile()
    start = time.process_time()
    return np.asarray(search(keys)), (time.process_time() - start) / runs


def run_botorch(problem: Problem, method: EnsembleBO, runs: int) -> tuple[np.ndarray, float]:
    """The same for SingleTaskGP and log expected improvement, with BoTorch's defaults."""
    import torch
    from botorch.acquisition import LogExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood
    from scipy.stats import qmc

    torch.set_num_threads(1)
    f = jax.jit(jax.vmap(problem.f))
    cube = torch.tensor([[0.0] * problem.dim, [1.0] * problem.dim], dtype=torch.float64)

    def evaluate(points: Any) -> Any:
        return torch.tensor(np.array(f(points.numpy())))[:, None]

    def best_value(seed: int) -> float:
        torch.manual_seed(seed)
        points = torch.tensor(qmc.LatinHypercube(problem.dim, seed=seed).random(method.n_initial))
        values = evaluate(points)
        for _ in range(method.n_iterations):
            model = SingleTaskGP(points, values)
            fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
            log_ei = LogExpectedImprovement(model, best_f=values.max())
            point, _ = optimize_acqf(log_ei, cube, q=1, num_restarts=10, raw_samples=256)
            points, values = torch.cat([points, point]), torch.cat([values, evaluate(point)])
        return float(values.max())

    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        best = np.array([best_value(seed) for seed in range(runs)])
    return best, (time.process_time() - start) / runs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="0 skips the ensemble")
    parser.add_argument("--botorch-runs", type=int, default=5, help="0 skips BoTorch")
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    searches = [
        ("EnsembleBO", run_ensemble, args.runs),
        ("BoTorch", run_botorch, args.botorch_runs),
    ]
    print(
        "| Function | Search | Runs | Median regret | 90th percentile | Within 0.01 | CPU s a run |"
    )
    print("|---|---|---|---|---|---|---|")
    for problem in PROBLEMS:
        for name, run, runs in searches:
            if runs > 0:
                best, seconds = run(problem, EnsembleBO(polish=False), runs)
                regret = problem.maximum - best
                median, tail = np.quantile(regret, [0.5, 0.9])
                print(
                    f"| {problem.name} | {name} | {runs} | {median:.2g} | {tail:.2g} "
                    f"| {np.mean(regret < 0.01):.0%} | {seconds:.2f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
