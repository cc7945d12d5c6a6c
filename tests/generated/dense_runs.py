"""Run the generators whose oracle is dense algebra: `shapes.py` and `panels.py`."""

import argparse
import collections

import jax
import numpy as np

import jaxsde
from generated.checks import Finding, Unjudged


def findings(make_case, structure, seeds, checks, counts):
    for seed in seeds:
        case = make_case(structure, seed)
        counts["draws"] += 1
        for check in checks:
            try:
                check(case)
                counts["agreed"] += 1
            except Unjudged as reason:
                counts[str(reason)] += 1
            except (Finding, jaxsde.InputError) as error:
                counts["findings"] += 1
                yield seed, check.__name__, str(error)


def run_cases(description, draw_structure, make_case, checks):
    parser = argparse.ArgumentParser(description=description.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0, help="of the first structure")
    parser.add_argument("--structures", type=int, default=1)
    parser.add_argument("--draws", type=int, default=20, help="for each structure")
    parser.add_argument("--checks", nargs="+", choices=checks, default=list(checks))
    parser.add_argument("--share", type=float, default=1, help="the chance of each check")
    options, counts = parser.parse_args(), collections.Counter()
    jax.config.update("jax_enable_x64", True)
    for seed in range(options.seed, options.seed + options.structures):
        structure, draws = draw_structure(seed), range(1000 * seed, 1000 * seed + options.draws)
        chances = np.random.default_rng([seed, 1]).random(len(options.checks))
        names = np.array(options.checks)[chances <= max(options.share, chances.min())].tolist()
        for finding in findings(make_case, structure, draws, list(map(checks.get, names)), counts):
            print("  draw {}, {}: {}".format(*finding), flush=True)
        print(f"structure {seed}: {structure}, {' '.join(names)}, {dict(counts)}", flush=True)
        jax.clear_caches()
    return int(counts["findings"] > 0)
