"""Whether `BlackBox` finds the maximum of random systems, and whether its bands hold the truth.

python benchmarks/random_systems.py [--first 100] [--count 100] [--processes 2]

A system has 2 to 12 states, and 1 to 3 inputs and outputs. Its poles have sizes from 0.03 to 2 per
step, evenly on a log scale, and 60% of them are drawn as pairs with damping ratios from 0.03 to
0.9. B and H are normal, and both noises are about a tenth of each state's response. Many such
systems have states that 1,000 samples of a white input hardly show.

The fit has the true order, and sees nothing else of the truth. It is compared with an experiment
that does: a local search over all the entries of the matrices, which starts at the true system.
The bands of the gain and the phase are scored at eight frequencies, for each input and output. The
seeds below 100 were used to tune the search.
"""

import argparse
import multiprocessing
import os
import time
import warnings
from typing import NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import numpy as np
import scipy.linalg

import jaxsde
from jaxsde import Free, LinearSDE

jax.config.update("jax_enable_x64", True)

N_SAMPLES = 1000
FREQUENCIES = np.geomspace(0.003, 0.4, 8)
ALLOWANCE = 0.1  # nats


class Outcome(NamedTuple):
    seed: int
    order: int
    over_climb: float  # the fit's log-likelihood less that of the climb from the truth
    over_truth: float
    gain_coverage: float
    phase_coverage: float
    status: str
    seconds: float


def draw(seed: int) -> tuple[LinearSDE, np.ndarray, np.ndarray]:
    """A system, and its outputs and inputs. It starts in equilibrium with its first input."""
    rng = np.random.default_rng(seed)
    d = rng.integers(2, 13)
    k = rng.integers(1, 4)
    m = rng.integers(1, 4)
    blocks = []
    while (left := d - sum(map(len, blocks))) > 0:
        size = np.exp(rng.uniform(np.log(0.03), np.log(2)))
        if left > 1 and rng.random() < 0.6:
            damping = np.exp(rng.uniform(np.log(0.03), np.log(0.9)))
            turn = np.sqrt(1 - damping**2)
            blocks.append(size * np.array([[-damping, turn], [-turn, -damping]]))
        else:
            blocks.append([[-size]])
    F = scipy.linalg.block_diag(*blocks)
    speed = np.sqrt(-np.diag(F))[:, None]
    B = speed * rng.normal(size=(d, k))
    H = rng.normal(size=(m, d))
    L = 0.1 * speed * rng.normal(size=(d, d)) / np.sqrt(d)
    noise_sd = 0.1 * rng.uniform(0.5, 2, m)
    u = rng.normal(size=(N_SAMPLES, k))
    A = scipy.linalg.expm(F)
    P = scipy.linalg.solve_continuous_lyapunov(F, -L @ L.T)
    rest = -np.linalg.solve(F, B)
    x = rest @ u[0] + rng.multivariate_normal(np.zeros(d), P)
    kicks = rng.multivariate_normal(np.zeros(d), P - A @ P @ A.T, N_SAMPLES)
    y = np.zeros((N_SAMPLES, m))
    for t in range(N_SAMPLES):
        y[t] = H @ x
        x = A @ x + (np.eye(d) - A) @ rest @ u[t] + kicks[t]
    y += rng.normal(size=y.shape) * noise_sd
    return LinearSDE(F, L, H, 1.0, noise_sd**2, B=B), y, u


class AnySystem(jaxsde.Model):
    """A system with no form imposed, so that a search can start at any."""

    F: np.ndarray
    L: np.ndarray
    H: np.ndarray
    B: np.ndarray
    C: np.ndarray
    mean: np.ndarray

    def sde(self) -> LinearSDE:
        return LinearSDE(self.F, self.L, self.H, 1.0, self.C @ self.C.T, self.mean, B=self.B)


class OneClimb(jaxsde.Method):
    def search(self, problem: jaxsde.Problem, key: jax.Array) -> object:
        problem = problem.restated(solve="nothing")
        return problem.finish(problem.starts[0])


def climb_from(truth: LinearSDE, series: jaxsde.Series) -> float:
    """The log-likelihood at the local maximum that is reached from the truth itself."""
    noise_root = np.diag(np.sqrt(truth.obs_var))
    values = truth.F, truth.L, truth.H, truth.B, noise_root, np.zeros(len(truth.H))
    model = AnySystem(*jax.tree.map(lambda x: Free(start=x), [x.tolist() for x in values]))
    return float(jaxsde.fit(model, series, OneClimb()).log_likelihood)


def outcome_of(seed: int) -> Outcome:
    warnings.simplefilter("ignore")
    truth, y, u = draw(seed)
    order = len(truth.F)
    series = jaxsde.Series(y, dt=1.0, u=u)
    began = time.perf_counter()
    model = jaxsde.BlackBox(order, u.shape[1], y.shape[1])
    result = jaxsde.fit(model, series)
    seconds = time.perf_counter() - began
    bands = jaxsde.frequency_response(result, FREQUENCIES)
    shifted = 2j * np.pi * FREQUENCIES[:, None, None] * np.eye(order) - truth.F
    G = (truth.H @ np.linalg.solve(shifted, truth.B[None])).reshape(bands.value.shape)
    phase = bands.phase.value + np.angle(G / bands.value)
    return Outcome(
        seed,
        order,
        float(result.log_likelihood) - climb_from(truth, series),
        float(result.log_likelihood - jaxsde.log_likelihood(truth, series)),
        np.mean((bands.lower <= np.abs(G)) & (np.abs(G) <= bands.upper)),
        np.mean((bands.phase.lower <= phase) & (phase <= bands.phase.upper)),
        jaxsde.Status(int(result.status)).name,
        seconds,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=100)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--processes", type=int, default=2)
    arguments = parser.parse_args()
    seeds = range(arguments.first, arguments.first + arguments.count)
    outcomes = []
    with multiprocessing.get_context("spawn").Pool(arguments.processes) as pool:
        for outcome in pool.imap(outcome_of, seeds):
            print(*(f"{x:.2f}" if isinstance(x, float) else x for x in outcome), flush=True)
            outcomes.append(outcome)
    table = Outcome(*map(np.array, zip(*outcomes, strict=True)))
    print(f"No lower than the climb: {np.sum(table.over_climb > -ALLOWANCE)} of {len(seeds)}")
    print(f"Higher than the climb: {np.sum(table.over_climb > ALLOWANCE)}")
    print(f"Worst shortfall: {-table.over_climb.min():.1f} nats")
    print(f"Above the truth itself: {np.sum(table.over_truth > 0)}")
    print(
        f"Coverage: gain {table.gain_coverage.mean():.1%}, phase {table.phase_coverage.mean():.1%}"
    )
    print(f"Seconds: median {np.median(table.seconds):.1f}, most {table.seconds.max():.1f}")
    print(
        *(
            f"{n} {name}"
            for name, n in zip(*np.unique(table.status, return_counts=True), strict=True)
        )
    )


if __name__ == "__main__":
    main()
