"""A long run of the generated tests.

    python tests/generated/run.py --seed 100 --structures 20 --draws 50

Compilation is most of the time, so `--share` gives each structure only some of the checks, and
XLA_FLAGS=--xla_backend_optimization_level=0 helps. A new kind of model goes in `parts.py`, a new
feature of a series in `cases.py`, and a new check in `checks.py`.
"""

import argparse
import collections
import dataclasses
import gc
import sys
import time
import traceback
import warnings
from pathlib import Path

import jax
import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))

from generated.cases import (
    draw_case,
    draw_low_order_structure,
    draw_stationary_structure,
    draw_structure,
)
from generated.checks import CHECKS, EXTRA, Finding, Unjudged
from generated.fits import FITS
from generated.slopes import SLOPES


def with_rows(structure, n):
    return dataclasses.replace(structure, lengths=(n,) * len(structure.lengths))


def findings(structure, seeds, names, counts):
    """The seed, the check and the message of each finding. `counts` takes all the outcomes."""
    cases = [draw_case(structure, seed) for seed in seeds]
    counts["draws"] += len(cases)
    for name in names:
        if name == "unfused":
            jax.clear_caches()
        for case in cases:
            try:
                with warnings.catch_warnings():
                    # The draws include such arguments, and the oracle confirms that they have none.
                    warnings.filterwarnings("ignore", ".* has no effect")
                    (CHECKS | EXTRA | SLOPES | FITS)[name](case)
                counts["agreed"] += 1
            except Unjudged as reason:
                counts[str(reason)] += 1
            except Exception as error:
                counts["findings"] += 1
                is_crash = not isinstance(error, Finding)
                yield case.seed, name, traceback.format_exc(-2) if is_crash else str(error)
        if name == "unfused":
            jax.clear_caches()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0, help="of the first structure")
    parser.add_argument("--structures", type=int, default=1)
    parser.add_argument("--draws", type=int, default=50, help="for each structure")
    parser.add_argument("--first-draw", type=int, default=0)
    parser.add_argument(
        "--checks", nargs="+", choices=[*CHECKS, *EXTRA, *SLOPES, *FITS], default=list(CHECKS)
    )
    parser.add_argument("--share", type=float, default=1, help="the chance of each check")
    parser.add_argument("--rows", type=int, help="in each series: fits want 60 or so")
    parser.add_argument("--stationary", action="store_true", help="draw for the closed form")
    parser.add_argument("--low-order", action="store_true", help="draw for the low-order filter")
    options, counts = parser.parse_args(), collections.Counter()
    jax.config.update("jax_enable_x64", True)
    gc.set_threshold(50_000, 20, 100)
    for seed in range(options.seed, options.seed + options.structures):
        draw_one = draw_stationary_structure if options.stationary else draw_structure
        draw_one = draw_low_order_structure if options.low_order else draw_one
        structure, began = draw_one(seed), time.monotonic()
        if options.rows:
            structure = with_rows(structure, options.rows)
        chances = np.random.default_rng([seed, 1]).random(len(options.checks))
        names = np.array(options.checks)[chances <= max(options.share, chances.min())].tolist()
        first = 1000 * seed + options.first_draw
        for draw, name, text in findings(
            structure, range(first, first + options.draws), names, counts
        ):
            again = f"--seed {seed} --first-draw {draw - 1000 * seed} --draws 1 --checks {name}"
            print(f"  {again}: {text}", flush=True)
        print(f"structure {seed}, {time.monotonic() - began:.0f} s: {' '.join(names)}", flush=True)
        jax.clear_caches()
    print(", ".join(f"{name}: {count}" for name, count in counts.items()))
    return int(counts["findings"] > 0)


if __name__ == "__main__":
    sys.exit(main())
