"""Kernels that are additive over a model's components, against the plain ones, in BO of CAR(p).

python benchmarks/shaped_kernels.py [--orders 3 4 5 6] [--records 20] [--seed 1] [--keep FILE]

A CAR(p) fit searches a frequency and a damping for each pair of roots, a rate for an odd root, and
the variances. With one group of coordinates for each, the additive kernel is the mean over the
groups of Matérn-5/2 on that group alone. See Duvenaud, Nickisch and Rasmussen (2011), "Additive
Gaussian Processes", Advances in Neural Information Processing Systems 24.

Every dictionary gets the same records, the same keys and 10 + 60 evaluations, with no polish. None
sees the truth. Regret is measured from the best of `MLE` and of all the searches on that record.
The shaped dictionary wins if, in the default search and over all orders, the intervals of both its
ratios lie below 1.

`--keep` appends each record's regrets to a file, and leaves out the records that are already there.
"""

import argparse
import functools
import itertools
import json
from pathlib import Path

import jax
import numpy as np
import tinygp
from scipy import stats

import jaxsde

N = 500
# The default search learns a full metric, so a group is additive in slightly mixed coordinates. The
# global one has the paper's single length scale and no guide, and is additive in the cube's own.
SEARCHES = {"default": {}, "global": {"local_search": False}}
BASELINES = ("ensemble", "matern52")
CONTENDERS = ("shaped", "additive")
NEGLIGIBLE = 0.01  # nats that are added to each regret, so that ratios of tiny ones do not count
MATERN = tinygp.kernels.Matern52(distance=tinygp.kernels.L2Distance())

Regrets = dict[str, dict[str, float]]  # of one record, by search and then by dictionary


class Additive(tinygp.kernels.Kernel):
    """The additive kernel of a CAR of this order, with a share of Matérn-5/2 on all coordinates."""

    order: int
    joint_share: float = 0.0

    def evaluate(self, X1: jax.Array, X2: jax.Array) -> jax.Array:
        # The coordinates of the roots come first, in pairs. Those of the variances follow.
        edges = [*range(0, self.order, 2), self.order, len(X1)]
        groups = [slice(*ends) for ends in itertools.pairwise(edges)]
        additive = sum(MATERN.evaluate(X1[group], X2[group]) for group in groups) / len(groups)
        if not self.joint_share:
            return additive
        return (1 - self.joint_share) * additive + self.joint_share * MATERN.evaluate(X1, X2)


class Remembering:
    """A `Problem` that works out its cube only once, which takes longer than a search of it."""

    def __init__(self, problem: jaxsde.Problem) -> None:
        self.problem = problem
        self.unit_cube = functools.cache(problem.unit_cube)
        self.restated = functools.cache(lambda **how: Remembering(problem.restated(**how)))

    def __getattr__(self, name: str) -> object:
        return getattr(self.problem, name)


class Each(jaxsde.Method):
    """Runs these searches as `fit` would, and has the highest value of each as its trace."""

    methods: dict[str, jaxsde.EnsembleBO]

    def search(self, problem: jaxsde.Problem, key: jax.Array) -> object:
        shared = Remembering(problem)
        results = {name: method.search(shared, key) for name, method in self.methods.items()}
        highest = {name: np.nanmax(result.trace.values) for name, result in results.items()}
        return results[BASELINES[0]]._replace(trace=highest)


def dictionaries(order: int) -> dict[str, tuple]:
    """The shaped one has three members, like the plain ensemble, from no interaction to any."""
    return {
        "ensemble": ("rbf", "matern32", "matern52"),
        "matern52": ("matern52",),
        "shaped": (Additive(order), Additive(order, 0.5), "matern52"),
        "additive": (Additive(order),),
    }


def record(order: int, rng: np.random.Generator) -> jaxsde.Series:
    """Samples at a step of 1 of a random CAR with a variance of 1."""

    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    factors = [[1, log_uniform(0.02, 2)]] * (order % 2)
    for _ in range(order // 2):
        omega = log_uniform(0.08, 2.5)
        factors.append([1, 2 * log_uniform(0.02, 1) * omega, omega**2])
    a = functools.reduce(np.polymul, factors)[:0:-1]
    truth = jaxsde.CAR(a, sd=1.0, obs_var=log_uniform(0.003, 0.3), mean=0.0)
    return jaxsde.simulate(truth, jax.random.key(rng.integers(2**31)), n=N, dt=1.0).series


def regrets(seed: int, order: int, index: int) -> Regrets:
    rng = np.random.default_rng([seed, order, index])
    series = record(order, rng)
    key = jax.random.key(rng.integers(2**31))
    free = jaxsde.CAR(order=order, mean=0.0)

    values = {}
    for search, options in SEARCHES.items():
        methods = {
            name: jaxsde.EnsembleBO(kernels=kernels, polish=False, **options)
            for name, kernels in dictionaries(order).items()
        }
        reached = jaxsde.fit(free, series, Each(methods), key).trace
        values[search] = {name: float(value) for name, value in reached.items()}
    highest = [max(by_name.values()) for by_name in values.values()]
    best = float(np.nanmax([jaxsde.fit(free, series).log_likelihood, *highest]))
    return {
        search: {name: best - value for name, value in by_name.items()}
        for search, by_name in values.items()
    }


def ratio(ours: np.ndarray, theirs: np.ndarray) -> str:
    """The geometric mean of the paired ratios of regrets, with Student's 95% interval."""
    logs = np.log((ours + NEGLIGIBLE) / (theirs + NEGLIGIBLE))
    low, high = np.exp(stats.ttest_1samp(logs, 0).confidence_interval())
    return f"{np.exp(logs.mean()):.2f} [{low:.2f}, {high:.2f}]"


def print_table(search: str, by_order: dict[int, list[Regrets]]) -> None:
    names = (*BASELINES, *CONTENDERS)
    pairs = [("shaped", "ensemble"), ("shaped", "matern52"), ("additive", "matern52")]
    headings = ["Order", *names, *map(" / ".join, pairs)]
    print(f"\nThe {search} search: median regrets, and then paired ratios.\n")
    print(f"| {' | '.join(headings)} |\n|---|{'--:|' * (len(headings) - 1)}")
    pooled = list(itertools.chain(*by_order.values()))
    for label, records in [*by_order.items(), ("all", pooled)]:
        found = {name: np.array([one[search][name] for one in records]) for name in names}
        medians = [f"{np.median(found[name]):.3g}" for name in names]
        ratios = [ratio(found[ours], found[theirs]) for ours, theirs in pairs]
        print(f"| {label} | {' | '.join(medians + ratios)} |")


def main(orders: list[int], records: int, seed: int, keep: Path | None) -> None:
    lines = keep.read_text().splitlines() if keep and keep.exists() else []
    known = {tuple(case): found for case, found in map(json.loads, lines)}
    for case in itertools.product([seed], orders, range(records)):
        if case not in known:
            known[case] = regrets(*case)
            if keep:
                with keep.open("a") as file:
                    print(json.dumps([case, known[case]]), file=file)
    by_order = {order: [known[seed, order, i] for i in range(records)] for order in orders}
    for search in SEARCHES:
        print_table(search, by_order)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--orders", type=int, nargs="+", default=[3, 4, 5, 6])
    parser.add_argument("--records", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--keep", type=Path)
    main(**vars(parser.parse_args()))
