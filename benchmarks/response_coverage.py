"""How often the 95% bands of a fit's responses hold the truth.

python benchmarks/response_coverage.py [--runs 400]

Each plant has process and measurement noise, and a random binary input that is held for five
steps. A fit estimates every coefficient and both noises, and sees nothing of the truth. Every run
counts, whatever its status. A curve is scored at eight points, each by itself.
"""

import argparse
import collections
import warnings

import jax
import numpy as np

import jaxsde
from jaxsde import Free, LinearSDE

FREQUENCIES = np.geomspace(0.005, 0.4, 8)
TIMES = np.geomspace(1, 40, 8)
HOLD = 5  # steps


def lag(a: object, b: object, psd: object, obs_var: object) -> LinearSDE:
    return LinearSDE([[a]], B=[[b]], psd=psd, obs_var=obs_var)


def second_order(a0: object, a1: object, b: object, psd: object, obs_var: object) -> LinearSDE:
    return LinearSDE([[0, 1], [a0, a1]], L=[[0], [1]], B=[[0], [b]], psd=psd, obs_var=obs_var)


NOISES = Free(lower=0), Free(lower=0)
ONE_LAG = lag(Free(upper=0), Free(), *NOISES)
SECOND_ORDER = second_order(Free(upper=0), Free(upper=0), Free(), *NOISES)
# The truth, the model that is fitted, and the number of samples.
CASES = {
    "one lag, 300": (lag(-0.2, 0.4, 0.05, 0.1), ONE_LAG, 300),
    "one lag, 60": (lag(-0.2, 0.4, 0.05, 0.1), ONE_LAG, 60),
    "one lag, no process noise, 300": (lag(-0.2, 0.4, 0.0, 0.1), ONE_LAG, 300),
    "resonance, 300": (second_order(-0.25, -0.15, 0.25, 0.005, 0.1), SECOND_ORDER, 300),
    "two lags, 300": (second_order(-0.05, -0.6, 0.1, 0.005, 0.1), SECOND_ORDER, 300),
}


def bands_of(fitted: LinearSDE | jaxsde.FitResult) -> dict[str, jaxsde.Band]:
    response = jaxsde.frequency_response(fitted, FREQUENCIES)
    return {
        "gain": jaxsde.Band(np.abs(response.value), response.lower, response.upper, ""),
        "phase": response.phase,
        "step": jaxsde.step_response(fitted, TIMES),
        "spectrum": jaxsde.spectrum(fitted, FREQUENCIES),
        "pole frequency": jaxsde.poles_and_zeros(fitted).pole_frequency,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "These bands rest on a doubtful fit")
    print("Mean coverage, and the least and the most over the points of the curve")
    for seed, (name, (truth, model, n)) in enumerate(CASES.items()):
        true_bands = bands_of(truth)
        rng = np.random.default_rng(seed)
        covered = collections.defaultdict(list)
        statuses: collections.Counter[str] = collections.Counter()
        for key in jax.random.split(jax.random.key(seed), arguments.runs):
            u = np.repeat(rng.choice([-1.0, 1.0], n // HOLD), HOLD)
            result = jaxsde.fit(model, jaxsde.simulate(truth, key, n=n, dt=1.0, u=u).series)
            statuses[jaxsde.Status(int(result.status)).name] += 1
            for kind, band in bands_of(result).items():
                value = true_bands[kind].value
                covered[kind].append((band.lower <= value) & (value <= band.upper))
        print(name, dict(statuses))
        for kind, table in covered.items():
            shares = np.mean(table, axis=0)
            ends = f"{shares.min():.1%} to {shares.max():.1%}"
            print(f"    {kind:15}{shares.mean():.1%} ({ends})", flush=True)


if __name__ == "__main__":
    main()
