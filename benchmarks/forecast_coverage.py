"""How often a 95% forecast band holds the sample ten steps ahead, on short records of trend + OU.

python benchmarks/forecast_coverage.py [--runs 1000] [--method mle]

The truth has a slope of 0.05, an OU of unit variance and measurement noise of sd 0.3. Each fit
estimates all five parameters, and sees neither the truth nor the sample that it forecasts.
"""

import argparse
import warnings

import jax
import numpy as np

import jaxsde

LENGTHS = 40, 100
TIME_CONSTANTS = 2, 5  # in steps
AHEAD = 10
Z95 = 1.959964


def run(n: int, time_constant: float, method: jaxsde.Method, key: jax.Array) -> list[float]:
    """Whether each band held the sample, and its half-width: the model's, and the result's."""
    noise = jaxsde.OU(rate=1 / time_constant, sd=1.0, obs_var=0.09, mean=0.0)
    truth = jaxsde.Trend(0.05, origin=0.0) + noise
    y = np.asarray(jaxsde.simulate(truth, key, n=n + AHEAD, dt=1.0).series.y)
    series = jaxsde.Series(y[:n], dt=1.0)
    result = jaxsde.fit(jaxsde.Trend() + jaxsde.OU(), series, method)
    outcome = []
    for fitted in (result.model, result):
        forecast = jax.device_get(jaxsde.predict(fitted, series, [len(y) - 1.0]))
        half_width = Z95 * np.sqrt(forecast.cov[0] + float(result.model.parts[1].obs_var))
        outcome += [abs(y[-1] - forecast.mean[0]) <= half_width, half_width]
    return outcome


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--method", choices=("mle", "reml"), default="mle")
    arguments = parser.parse_args()
    method = jaxsde.MLE() if arguments.method == "mle" else jaxsde.REML()
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "This prediction rests on a doubtful fit")  # they count too
    print("samples, time constant; then coverage and median half-width, without and with the")
    print("parameters' uncertainty")
    for n in LENGTHS:
        for time_constant in TIME_CONSTANTS:
            keys = jax.random.split(jax.random.key(100 * n + time_constant), arguments.runs)
            table = np.array([run(n, time_constant, method, key) for key in keys], float)
            cells = [f"{n:4} {time_constant:2}"]
            for covered, widths in (table.T[:2], table.T[2:]):
                error = covered.std(ddof=1) / np.sqrt(len(covered))
                cells.append(f"{covered.mean():.1%} ± {error:.1%}  {np.median(widths):.2f}")
            print(*cells, sep="    ", flush=True)


if __name__ == "__main__":
    main()
