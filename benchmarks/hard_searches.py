"""The default search on random CARMA models and sums of 3 to 8 states, even and uneven.

python benchmarks/hard_searches.py [--problems 200] [--seed 0] [--starts 24] [--kinds 0 1 ...]

The best known maximum is the highest of the default, of `--starts` starts, and of a climb from the
truth. That climb is the one use of the truth, and serves only as a yardstick.
"""

import argparse
import functools
import operator
import time

import jax
import numpy as np

import jaxsde
from jaxsde import CAR, CARMA, MLE, OU, Free, Oscillator, RandomWalk, Status

N = 200
KINDS = {
    "CARMA(3,2)": (3, 2),
    "CAR(4)": (4, 0),
    "CARMA(5,2)": (5, 2),
    "CARMA(6,3)": (6, 3),
    "CARMA(7,6)": (7, 6),
    "OU + oscillator": (OU, Oscillator),
    "walk + OU + oscillator": (RandomWalk, OU, Oscillator),
    "OU + 2 oscillators": (OU, Oscillator, Oscillator),
    "2 OUs + 2 oscillators": (OU, OU, Oscillator, Oscillator),
    "4 oscillators": (Oscillator,) * 4,
}


def problem(kind: str, seed: int, index: int) -> tuple[jaxsde.Model, jaxsde.Model, jaxsde.Series]:
    """The truth, the free model and a record at a mean step of 1. Dampings go down to 0.003."""
    rng, parts = np.random.default_rng([seed, list(KINDS).index(kind), index]), KINDS[kind]

    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    def polynomial(order: int, least_damping: float) -> np.ndarray:
        factors = [[1, log_uniform(0.02, 2)]] * (order % 2)
        for _ in range(order // 2):
            omega = log_uniform(0.08, 2.5)
            factors.append([1, 2 * log_uniform(least_damping, 1.5) * omega, omega**2])
        return functools.reduce(np.polymul, factors, np.ones(1))[::-1]

    def part(cls: type, noise: float) -> jaxsde.Model:
        sd = log_uniform(0.3, 1)
        if cls is RandomWalk:
            return RandomWalk(sd**2 / 30, noise)
        if cls is OU:
            return OU(rate := log_uniform(0.02, 2), 2 * rate * sd**2, noise, 0.0)
        return Oscillator(2 * np.pi / log_uniform(0.08, 2.5), log_uniform(0.003, 0.5), sd, noise, 0)

    noise = log_uniform(0.003, 0.3)
    if isinstance(parts[0], int):
        a, b = polynomial(parts[0], 0.003)[:-1], polynomial(parts[1], 0.1)

        def rational(psd: float) -> jaxsde.Model:
            return CARMA(a, b[1:] / b[0], psd, noise, 0.0) if parts[1] else CAR(a, psd, noise, 0.0)

        truth = rational(jaxsde.derived_values(rational(1.0))["stationary_sd"] ** -2)
        free = CARMA(order=parts) if parts[1] else CAR(order=parts[0])
    else:
        truth = functools.reduce(operator.add, (part(c, noise / len(parts)) for c in parts))
        free = functools.reduce(operator.add, (cls() for cls in parts))
    times = {"t": rng.exponential(size=N).cumsum()} if index % 2 else {"n": N, "dt": 1.0}
    return truth, free, jaxsde.simulate(truth, jax.random.key(rng.integers(2**31)), **times).series


def started_at(truth: jaxsde.Model, free: jaxsde.Model) -> jaxsde.Model:
    def started(value: np.ndarray, own: object) -> object:
        if isinstance(own, tuple):
            return [Free(start=x) for x in value]
        return Free(start=value) if isinstance(own, Free) else own

    pairs = zip(getattr(truth, "parts", [truth]), getattr(free, "parts", [free]), strict=True)
    return functools.reduce(
        operator.add,
        (
            type(own)(**{name: started(x, getattr(own, name)) for name, x in vars(true).items()})
            for true, own in pairs
        ),
    )


def main(problems: int, seed: int, starts: int, kinds: list[int]) -> None:
    print("| Model | Within 0.1 nats | Misses called converged | Lone hits | Median evaluations |")
    print("|---|--:|--:|--:|--:|")
    began = time.perf_counter()
    for kind in (list(KINDS)[i] for i in kinds):
        rows = []
        for index in range(problems // len(KINDS)):
            truth, free, series = problem(kind, seed, index)
            found = jaxsde.fit(free, series)
            others = [(started_at(truth, free), MLE(n_starts=1))]
            others += [(free, MLE(n_starts=starts))] * int(found.peaks.n_starts < starts)
            best = np.nanmax([jaxsde.fit(m, series, way).log_likelihood for m, way in others])
            is_miss = not found.log_likelihood > best - 0.1
            is_sure = found.status <= Status.AT_BOUND
            rows.append([not is_miss, is_miss and is_sure, found.peaks.is_lone, found.n_evals])
        (hits, sure, lone, _), evaluations = np.sum(rows, axis=0), np.median(rows, axis=0)[-1]
        print(
            f"| {kind} | {hits} of {len(rows)} | {sure} | {lone} | {evaluations:,.0f} |", flush=True
        )
    print(f"\n{time.perf_counter() - began:.0f} s")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--starts", type=int, default=24)
    parser.add_argument("--kinds", type=int, nargs="+", default=range(len(KINDS)))
    main(**vars(parser.parse_args()))
