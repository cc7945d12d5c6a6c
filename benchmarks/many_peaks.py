"""MLE, BO and EM on random CAR(3) and CARMA(3,1) problems with uneven times.

python benchmarks/many_peaks.py [--problems 100] [--seed 0]

The best known maximum is the highest of all methods, of 24 starts, and of a climb from the truth.
That climb is the one use of the truth, and serves only as a yardstick.
"""

import argparse
import time

import jax
import numpy as np

import jaxsde
from jaxsde import CAR, CARMA, EM, MLE, EnsembleBO, Free

N = 250
METHODS = {
    "`MLE()`, the default": MLE(),
    "`EM()`": EM(),
    "`EnsembleBO(polish=False)`": EnsembleBO(polish=False),
}


def problem(rng: np.random.Generator, q: int) -> tuple[jaxsde.Model, np.ndarray]:
    """Poisson times at a mean step of 1; a signal of variance 1 under noise of 0.003 to 0.3."""

    def log_uniform(low: float, high: float) -> float:
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    omega, zeta, rate = log_uniform(0.05, 2), log_uniform(0.03, 1.5), log_uniform(0.02, 2)
    a = np.polymul([1, 2 * zeta * omega, omega**2], [1, rate])[:0:-1]
    b = [1 / log_uniform(0.05, 2)] * q

    def model(psd: float, obs_var: float) -> jaxsde.Model:
        return CARMA(a, b, psd, obs_var, 0.0) if q else CAR(a, psd, obs_var, 0.0)

    psd = jaxsde.derived_values(model(1.0, 0.0))["stationary_sd"] ** -2
    return model(psd, log_uniform(0.003, 0.3)), rng.exponential(size=N).cumsum()


def started_at(model: jaxsde.Model) -> jaxsde.Model:
    def free(value: np.ndarray) -> object:
        return [free(x) for x in value] if np.ndim(value) else Free(start=value)

    return type(model)(**{name: free(x) for name, x in vars(model).items() if x is not None})


def timed(*arguments: object) -> tuple[jaxsde.Model, list[float]]:
    start = time.perf_counter()
    result = jaxsde.fit(*arguments)
    return result.model, [
        float(result.log_likelihood),
        int(result.n_evals),
        time.perf_counter() - start,
    ]


def main(problems: int, seed: int) -> None:
    print("| Model | Method | Within 0.1 nats | Median evaluations | Median seconds |")
    print("|---|---|--:|--:|--:|")
    for q, (title, free) in enumerate(
        {"CAR(3)": CAR(order=3), "CARMA(3,1)": CARMA(order=(3, 1))}.items()
    ):
        rows, best = [], []
        for k in range(problems // 2):
            truth, t = problem(np.random.default_rng([seed, q, k]), q)
            data_key, key = jax.random.split(jax.random.key(10_000 * seed + 1000 * q + k))
            series = jaxsde.simulate(truth, data_key, t=t).series
            found = {name: timed(free, series, method, key) for name, method in METHODS.items()}
            rows.append([row for _, row in found.values()])
            yardsticks = (
                (free, series, MLE(n_starts=24)),
                (started_at(truth), series, MLE(n_starts=1)),
            )
            best.append(
                np.nanmax([row[0] for row in rows[-1]] + [timed(*y)[1][0] for y in yardsticks])
            )
        for name, own in zip(METHODS, np.swapaxes(rows, 0, 1), strict=True):
            hits, (_, evaluations, seconds) = (
                (own[:, 0] > np.array(best) - 0.1).sum(),
                np.median(own, axis=0),
            )
            print(
                f"| {title} | {name} | {hits} of {k + 1} | {evaluations:,.0f} | {seconds:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    main(**vars(parser.parse_args()))
