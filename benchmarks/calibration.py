"""Coverage, bias and error of the rate's estimators in scenarios a and b, and the van Trees bound.

python benchmarks/calibration.py [a b prior] [--runs 1000] [--resamples 50]
"""

import argparse

import jax
import numpy as np
import numpyro.distributions as dist

import jaxsde
from jaxsde import OU, Free

FREE, SAMPLING = OU(mean=0.0), {"n": 1000, "dt": 0.01}


def mean_and_error(x: np.ndarray) -> str:
    return f"{np.mean(x):.3f} ± {np.std(x, ddof=1) / np.sqrt(len(x)):.3f}"


def rmse_and_error(errors: np.ndarray) -> str:
    rmse = np.sqrt(np.mean(errors**2))
    return f"{rmse:.3f} ± {np.std(errors**2, ddof=1) / np.sqrt(len(errors)) / (2 * rmse):.3f}"


def frequentist(name: str, runs: int, resamples: int) -> None:
    truth = jaxsde.paper_scenarios()[name].truth
    estimates, covered = [], []
    for key in jax.random.split(jax.random.key(ord(name)), runs):
        data_key, resample_key = jax.random.split(key)
        result = jaxsde.fit(FREE, jaxsde.simulate(truth, data_key, **SAMPLING).series)
        resampled = jaxsde.bootstrap(result, resample_key, resamples)
        found = [
            jaxsde.intervals(result),
            jaxsde.intervals(result, method="wald"),
            resampled.intervals,
        ]
        covered.append([own["rate"].lower <= truth.rate <= own["rate"].upper for own in found])
        estimates.append([float(result.model.rate), float(resampled.model.rate)])
    errors = np.array(estimates) - truth.rate
    print(
        f"\nScenario {name}, {runs} runs; CRLB {jaxsde.crlb(truth, free=FREE, **SAMPLING).rate:.3f}"
    )
    for title, column in zip(("profile", "wald", "bootstrap"), np.array(covered).T, strict=True):
        print(f"  {title} coverage {mean_and_error(column)}")
    for title, column in zip(("MLE", "corrected"), errors.T, strict=True):
        print(f"  {title}: bias {mean_and_error(column)}, RMSE {rmse_and_error(column)}")
    print(f"  bias removed: {1 - abs(errors[:, 1].mean() / errors[:, 0].mean()):.0%}", flush=True)


def bayesian(runs: int) -> None:
    """The truth is drawn from log-normal priors centred on scenario a."""
    priors = [dist.LogNormal(np.log(centre), 0.3) for centre in (2.0, 4.0, 0.1)]
    model, rows = OU(*(Free(prior=prior) for prior in priors), 0.0), []
    for key in jax.random.split(jax.random.key(0), runs):
        *keys, data_key, chain_key = jax.random.split(key, 5)
        truth = OU(*(prior.sample(own) for prior, own in zip(priors, keys, strict=True)), 0.0)
        series = jaxsde.simulate(truth, data_key, **SAMPLING).series
        posterior = jaxsde.sample_posterior(model, series, chain_key, 200, 100, n_chains=1)
        fits = posterior.model, jaxsde.fit(model, series).model, jaxsde.fit(FREE, series).model
        rows.append(
            [
                [float(getattr(m, p) - getattr(truth, p)) for p in ("rate", "psd", "obs_var")]
                for m in fits
            ]
        )
    bound = jaxsde.van_trees(model, jax.random.key(1), **SAMPLING, n_draws=2048)
    bounds = np.array([bound.rate, bound.psd, bound.obs_var])
    print(f"\nTruth from the prior, {runs} runs; van Trees bound of rate, psd, obs_var: {bounds}")
    for title, errors in zip(
        ("posterior mean", "MAP", "MLE"), np.swapaxes(rows, 0, 1), strict=True
    ):
        print(
            f"  {title}: RMSE over the bound", *map(rmse_and_error, (errors / bounds).T), sep="   "
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["a", "b", "prior"])
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--resamples", type=int, default=50)
    parts, runs, resamples = vars(parser.parse_args()).values()
    for part in parts:
        bayesian(runs) if part == "prior" else frequentist(part, runs, resamples)
