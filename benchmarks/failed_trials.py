"""Regret of ask and tell when trials fail, by chance or in a region.

python benchmarks/failed_trials.py [--runs 20] [--only chance|regions]

By chance: a quarter of the trials fail, wherever they are made. The reference is a search with no
failures whose whole budget is the number of good trials. The target is a median regret within 10
times the reference's, or under 1e-4. The exit status is 1 if any case misses it.

In a region: the reference is `maximize`, which takes its function for deterministic, and so gives
up a place at its first failure.
"""

import argparse
import math
import sys
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from standard_functions import PROBLEMS

from jaxsde import EnsembleBO, maximize, start_search

FACTOR = 10
SMALL_REGRET = 1e-4
PATTERNS = ("first", "last", "block", "scattered")
BRANIN, HARTMANN = PROBLEMS


class Case(NamedTuple):
    """A function on the unit cube whose maximum is 0, and the budget for it."""

    name: str
    f: Callable[[jax.Array], jax.Array]
    dim: int
    n_initial: int
    n_iterations: int

    @property
    def budget(self) -> int:
        return self.n_initial + self.n_iterations


def bowl(x: jax.Array) -> jax.Array:
    return -jnp.sum((x - jnp.linspace(0.3, 0.7, len(x))) ** 2)


def ridge(x: jax.Array) -> jax.Array:
    return -50 * (x[0] + x[1] - 1) ** 2 - (x[0] - x[1] + 0.4) ** 2


def branin(x: jax.Array) -> jax.Array:
    return BRANIN.f(x) - BRANIN.maximum


def hartmann(x: jax.Array) -> jax.Array:
    return HARTMANN.f(x) - HARTMANN.maximum


def bowl_beside_a_region(x: jax.Array) -> jax.Array:
    return jnp.where(x[0] > 0.5, jnp.nan, bowl(x))


def bowl_cut_by_a_region(x: jax.Array) -> jax.Array:
    return jnp.where(x[0] < 0.4, jnp.nan, bowl(x) + 0.1**2)


def bowl_on_an_island(x: jax.Array) -> jax.Array:
    return jnp.where(jnp.hypot(x[0] - 0.4, x[1] - 0.6) > 0.25, jnp.nan, bowl(x))


BY_CHANCE = [
    Case("bowl", bowl, 2, 6, 24),
    Case("ridge", ridge, 2, 6, 24),
    Case("Branin", branin, 2, 6, 24),
    Case("Branin", branin, 2, 10, 60),
    Case("Hartmann-6", hartmann, 6, 10, 60),
]
IN_A_REGION = [
    Case("half of the box", bowl_beside_a_region, 2, 6, 24),
    Case("all but a disc, 80%", bowl_on_an_island, 2, 6, 24),
    Case("40%, with the top", bowl_cut_by_a_region, 2, 6, 24),
    Case("half of a 6-D box", bowl_beside_a_region, 6, 10, 60),
]


def failing_trials(pattern: str, budget: int, seed: int) -> np.ndarray:
    """A flag for each trial. A quarter of them are set, rounded up."""
    rng = np.random.default_rng(seed)
    count = math.ceil(budget / 4)
    if pattern == "scattered":
        return rng.permutation(budget) < count
    starts = {"first": 0, "last": budget - count, "block": rng.integers(1, budget - count)}
    return np.isin(np.arange(budget), starts[pattern] + np.arange(count))


def asked_and_told(case: Case, fails: np.ndarray, seed: int) -> np.ndarray:
    """The values of a search with one trial for each flag in `fails`."""
    method = EnsembleBO(case.n_initial, len(fails) - case.n_initial)
    search = start_search(np.zeros(case.dim), np.ones(case.dim), method, jax.random.key(seed))
    f = jax.jit(case.f)
    for has_failed in fails:
        search = search.tell(np.nan if has_failed else f(search.ask()))
    return search.values


def regrets(values: list[np.ndarray]) -> np.ndarray:
    return -np.max(values, axis=1, where=np.isfinite(values), initial=-np.inf)


def summary(values: list[np.ndarray]) -> str:
    median, tail = np.quantile(regrets(values), [0.5, 0.9], method="higher")
    return f"{median:.0e} ({tail:.0e})"


def by_chance(cases: list[Case], seeds: range) -> bool:
    """Print the table, and say whether every case meets the target."""
    print(f"| Function | Trials | Reference | {' | '.join(map(str.capitalize, PATTERNS))} |")
    print("|---|--:|" + "--:|" * (1 + len(PATTERNS)))
    misses = []
    for case in cases:
        n_good = case.budget - math.ceil(case.budget / 4)
        reference = [asked_and_told(case, np.zeros(n_good, bool), seed) for seed in seeds]
        allowed = max(FACTOR * np.median(regrets(reference)), SMALL_REGRET)
        cells = [case.name, str(case.budget), summary(reference)]
        for pattern in PATTERNS:
            runs = [
                asked_and_told(case, failing_trials(pattern, case.budget, seed), seed)
                for seed in seeds
            ]
            cells.append(summary(runs))
            if not np.median(regrets(runs)) <= allowed:
                misses.append(f"{case.name} in {case.budget} trials, {pattern}")
        print(f"| {' | '.join(cells)} |", flush=True)
    print(f"\nMissed the target: {'; '.join(misses) or 'none'}\n")
    return not misses


def in_a_region(cases: list[Case], seeds: range) -> None:
    print("| What fails | Trials | Ask and tell | Failed | `maximize` | Failed |")
    print("|---|--:|--:|--:|--:|--:|")
    for case in cases:
        method = EnsembleBO(case.n_initial, case.n_iterations, polish=False)
        box = np.zeros(case.dim), np.ones(case.dim)
        asked = [asked_and_told(case, np.zeros(case.budget, bool), seed) for seed in seeds]
        traced = [
            np.asarray(maximize(case.f, *box, method, jax.random.key(seed)).trace.values)
            for seed in seeds
        ]
        cells = [f"{summary(runs)} | {np.isnan(runs).mean():.0%}" for runs in (asked, traced)]
        print(f"| {case.name} | {case.budget} | {' | '.join(cells)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--first-seed", type=int, default=1000)
    parser.add_argument("--only", choices=["chance", "regions"])
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    seeds = range(args.first_seed, args.first_seed + args.runs)
    is_met = args.only == "regions" or by_chance(BY_CHANCE, seeds)
    if args.only != "chance":
        in_a_region(IN_A_REGION, seeds)
    sys.exit(0 if is_met else 1)


if __name__ == "__main__":
    main()
