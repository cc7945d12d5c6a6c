"""How often the 90% regions hold the mean NEES and NIS of the filter with the true parameters.

Usage: python benchmarks/consistency.py [SCENARIO ...] [--studies N]
"""

import argparse
import dataclasses

import jax
import numpy as np

import jaxsde

RUNS = 100
SCENARIOS = jaxsde.paper_scenarios()


def coverage(name: str, n_studies: int) -> dict[str, float]:
    own, key = SCENARIOS[name], jax.random.fold_in(jax.random.key(0), list(SCENARIOS).index(name))
    everything = jaxsde.monte_carlo(
        own.truth, [], key, n_runs=n_studies * RUNS, n=own.n, dt=own.dt, free=own.free
    )
    inside: dict[str, list[bool]] = {}
    for runs in np.arange(n_studies * RUNS).reshape(n_studies, RUNS):
        scores = {score: values[runs] for score, values in everything.true_filter.items()}
        for region in dataclasses.replace(everything, true_filter=scores).regions().itertuples():
            is_inside = region.lower <= scores[region.score].mean() <= region.upper
            inside.setdefault(f"{region.score} {region.region}", []).append(is_inside)
    return {region: float(np.mean(hits)) for region, hits in inside.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("scenarios", nargs="*", default=list(SCENARIOS))
    parser.add_argument("--studies", type=int, default=500, help=f"of {RUNS} runs each")
    arguments = parser.parse_args()
    if wrong := set(arguments.scenarios) - set(SCENARIOS):
        parser.error(f"there is no scenario {min(wrong)}: use {', '.join(SCENARIOS)}")
    jax.config.update("jax_enable_x64", True)
    for name in arguments.scenarios:
        shares = coverage(name, arguments.studies)
        print(f"{name:9}", *(f"{region} {share:.1%}" for region, share in shares.items()), sep="  ")


if __name__ == "__main__":
    main()
