"""Regret of ensemble BO, 10 + 60 evaluations, on the paper's scenarios in their full boxes.

python benchmarks/search_quality.py [scenario ...] [--runs 100] [--seed 0]

The exact maximum is the best that 32 quasi-Newton starts, or the polish, find in the box.
"""

import argparse

import jax
import numpy as np

import jaxsde

SCENARIOS = jaxsde.paper_scenarios()


@jax.jit(static_argnums=2)
def regrets(truth: jaxsde.Model, free: jaxsde.Model, n: int, dt: float, keys: jax.Array) -> tuple:
    def one(key: jax.Array) -> tuple:
        data_key, search_key = jax.random.split(key)
        series = jaxsde.simulate(truth, data_key, n=n, dt=dt).series
        found = jaxsde.fit(free, series, jaxsde.EnsembleBO(), search_key)
        exact = jaxsde.fit(free, series, jaxsde.MLE(n_starts=32)).log_likelihood
        best = jax.numpy.maximum(exact, found.log_likelihood)
        # The trace is that of polish=False with the same key.
        return best - jax.numpy.nanmax(found.trace.values), best - found.log_likelihood

    return jax.lax.map(one, keys)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=list(SCENARIOS))
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    names, runs, seed = vars(parser.parse_args()).values()
    print("| Scenario | Median regret | 95th percentile | Polished to 1e-3 |\n|---|--:|--:|--:|")
    for name in names:
        scenario = SCENARIOS[name]
        keys = jax.random.split(
            jax.random.fold_in(jax.random.key(seed), list(SCENARIOS).index(name)), runs
        )
        raw, polished = map(
            np.asarray, regrets(scenario.truth, scenario.free, scenario.n, scenario.dt, keys)
        )
        median, high = np.percentile(raw, [50, 95])
        print(
            f"| {name} | {median:.2g} | {high:.2g} | {(polished < 1e-3).sum()} of {runs} |",
            flush=True,
        )
