"""How often `validate` finds a relation between errors and inputs, with none there and with one.

python benchmarks/false_alarms.py [--runs 1000]

The plant has a gain of 1 and a time constant of 5 steps. Its input is an OU process or a single
step, and an OU process of sd 0.3 is added to its output. The model that is validated has the
plant's response, and in the last column a gain that is 20% too low. It takes the noise for white,
so the errors are coloured at every horizon. The test's level is 1%.
"""

import argparse
import itertools

import jax
import numpy as np
from scipy.signal import lfilter

import jaxsde

# Samples; time constants of the input, or None for a step, and of the noise; the share missing.
CASES = [
    (300, 0.1, 0.1, 0.0),
    (300, 10, 10, 0.0),
    (300, 50, 50, 0.0),
    (300, None, 10, 0.0),
    (300, 10, 10, 0.3),
    (60, 10, 10, 0.0),
]
HORIZONS = None, 5


def coloured(rng: np.random.Generator, n: int, time_constant: float) -> np.ndarray:
    """A stationary OU process of unit variance."""
    a = np.exp(-1 / time_constant)
    return lfilter([np.sqrt(1 - a * a)], [1, -a], rng.normal(size=n), zi=[a * rng.normal()])[0]


def record(rng: np.random.Generator, case: tuple) -> jaxsde.Series:
    n, input_time, noise_time, missing = case
    u = 1.0 * (np.arange(n) > n / 2) if input_time is None else coloured(rng, n, input_time)
    a = np.exp(-0.2)
    y = lfilter([0, 1 - a], [1, -a], u - u[0]) + u[0] + 0.3 * coloured(rng, n, noise_time)
    return jaxsde.Series(np.where(rng.random(n) < missing, np.nan, y), dt=1.0, u=u)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    runs = parser.parse_args().runs
    jax.config.update("jax_enable_x64", True)
    models = [jaxsde.LinearSDE([[-0.2]], B=[[b]], psd=1e-3, obs_var=0.09) for b in (0.2, 0.16)]
    print("case, horizon: alarms with the right response, and with the wrong gain")
    for seed, (case, horizon) in enumerate(itertools.product(CASES, HORIZONS)):
        rng = np.random.default_rng(seed)
        records = [record(rng, case) for _ in range(runs)]
        rates = [
            np.mean([not jaxsde.validate(model, x, horizon).checks[0].passed for x in records])
            for model in models
        ]
        print(f"{case}, {horizon}: {rates[0]:.1%}  {rates[1]:.1%}", flush=True)


if __name__ == "__main__":
    main()
