"""Plants, a structure and many channels, fitted with no starts, beside published results.

python benchmarks/identification.py FOLDER

The files belong to others and are not shipped. FOLDER holds `dryer.csv` and `glass_furnace.csv`
(DaISy, KU Leuven), `tclab_step.csv` (ndcbe/controls) and `frame.csv.gz` (pyOMA-dev/pyOMA). The
published fits are those of ControlSystemIdentification.jl, and the frequencies are pyOMA's.
"""

import sys
import time
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import scipy.linalg
import scipy.signal
from timing import measure

import jaxsde
from jaxsde import BlackBox, Delay, Modal, Series, TransferFunction, VectorOU

jax.config.update("jax_enable_x64", True)
np.set_printoptions(precision=5, suppress=True, linewidth=120)

FURNACE_FITS = {
    1: [86.12, 83.73, 83.92, 83.13, 90.28, 89.19],
    10: [70.62, 69.12, 69.53, 71.47, 72.85, 73.06],
}
FRAME_FREQUENCIES = np.array([1.229, 1.436, 2.100, 4.016, 4.774, 6.674, 7.616, 9.664])


def timed_fit(model: jaxsde.Model, series: Series) -> jaxsde.FitResult:
    began = time.perf_counter()
    result = jaxsde.fit(model, series)
    seconds = time.perf_counter() - began
    status = jaxsde.Status(int(result.status)).name
    print(
        f"  {len(result.names)} parameters, {result.log_likelihood:.3f}, {status}, {seconds:.1f} s"
    )
    return result


def dryer(folder: Path) -> None:
    table = pd.read_csv(folder / "dryer.csv")
    table -= table.mean()
    train, test = (Series(x.y.values, dt=0.08, u=x.u.values) for x in (table[:500], table[499:]))
    for title, mean in (("a mean of 0", 0.0), ("the mean estimated", None)):
        print(f"Dryer, order 3, with {title}")
        model = timed_fit(BlackBox(3, 1, mean=mean), train).model
        fits = [jaxsde.validate(model, test, horizon).fit for horizon in (1, None)]
        print(f"  one step {fits[0]:.2f} (95.46), simulation {fits[1]:.2f} (89.42)")


def furnace(folder: Path) -> None:
    table = pd.read_csv(folder / "glass_furnace.csv").values
    train, test = (Series(x[:, 4:], dt=1.0, u=x[:, 1:4]) for x in (table[:831], table[830:]))
    print("Glass furnace, order 7, with feedthrough")
    model = timed_fit(BlackBox(7, 3, 6, feedthrough=True), train).model
    for horizon, published in FURNACE_FITS.items():
        fits = jaxsde.validate(model, test, horizon).fit
        print(f"  {horizon} ahead: {fits.mean():.2f} ({np.mean(published):.2f})", fits.round(2))


def heater(folder: Path) -> None:
    table = pd.read_csv(folder / "tclab_step.csv")
    series = Series(table.T1.values, t=table.Time.values, u=table.Q1.values)
    print("Heater, two poles (0.69537, 19.689, 141.41, 20.911)")
    plant = timed_fit(TransferFunction(order=(2, 0)), series).model
    print(" ", np.hstack([plant.gain, plant.time_constants, plant.mean]))
    for title, delay in (("anywhere", Delay()), ("from 18 to 19", Delay(jaxsde.Free(18, 19)))):
        print(f"Heater, one pole and a dead time {title} (0.68782, 146.24, 18.963)")
        plant, late = timed_fit(TransferFunction(order=(1, 0)) + delay, series).model.parts
        print(" ", np.hstack([plant.gain, plant.time_constants, late.time]))


def covariance_driven(y: np.ndarray, order: int, block_rows: int, dt: float) -> np.ndarray:
    """The frequencies from a plain covariance-driven subspace fit, which has no error bars."""
    n, m = y.shape
    y = (y - y.mean(axis=0)) / y.std(axis=0)
    lagged = [y[lag:].T @ y[: n - lag] / (n - lag) for lag in range(2 * block_rows)]
    hankel = np.block([[lagged[i + j + 1] for j in range(block_rows)] for i in range(block_rows)])
    left, strengths, _ = np.linalg.svd(hankel)
    observability = left[:, :order] * np.sqrt(strengths[:order])
    poles = np.linalg.eigvals(np.linalg.lstsq(observability[:-m], observability[m:])[0])
    return np.sort(np.abs(np.log(poles[poles.imag > 0]))) / (2 * np.pi * dt)


def worst_error(frequencies: np.ndarray) -> float:
    return np.abs(frequencies[:, None] / FRAME_FREQUENCIES - 1).min(axis=0).max()


def frame(folder: Path) -> None:
    raw = pd.read_csv(folder / "frame.csv.gz").values
    dt = 9 / 256
    for kind in ("iir", "fir"):
        y = scipy.signal.decimate(raw, 9, ftype=kind, axis=0)
        series = Series(y, dt=dt)
        print(f"Frame, 11 modes, decimated by an {kind.upper()} filter")
        result = timed_fit(Modal(11, 5), series)
        print(
            "  frequencies", result.model.frequency, "\n  errors", result.standard_errors.frequency
        )
        print(f"  furthest from a published one: {worst_error(result.model.frequency):.3%}")
        peers = [lambda y=y, rows=rows: covariance_driven(y, 22, rows, dt) for rows in (20, 40, 80)]
        ours, *others = measure(lambda series=series: jaxsde.fit(Modal(11, 5), series), *peers)
        for rows, other in zip((20, 40, 80), others, strict=True):
            print(
                f"  {ours.seconds:.2f} s, {ours.seconds / other.seconds:.0f}× a subspace fit of "
                f"{rows} block rows, whose furthest is {worst_error(other.result):.3%}"
            )


def frame_with_gaps(folder: Path) -> None:
    y = scipy.signal.decimate(pd.read_csv(folder / "frame.csv.gz").values, 9, axis=0)
    y[np.random.default_rng(0).random(len(y)) < 0.01] = np.nan
    print("Frame, 11 modes, with 1% of the rows lost")
    result = timed_fit(Modal(11, 5), Series(y, dt=9 / 256))
    print(f"  furthest from a published one: {worst_error(result.model.frequency):.3%}")


def channels(k: int) -> None:
    rng = np.random.default_rng(k)
    drift = 0.5 * rng.normal(size=(k, k)) / np.sqrt(k) - np.eye(k)
    A = scipy.linalg.expm(0.3 * drift)
    P = scipy.linalg.solve_continuous_lyapunov(drift, -np.eye(k) - 0.3)
    y = rng.multivariate_normal(np.zeros(k), P - A @ P @ A.T, 2000)
    y[0] = rng.multivariate_normal(np.zeros(k), P)
    for t in range(1, len(y)):
        y[t] += A @ y[t - 1]
    series = Series(y, dt=0.3)
    print(f"VectorOU of {k} channels, without and with measurement noise")
    result = timed_fit(VectorOU(n_outputs=k, obs_var=0.0), series)
    timed_fit(VectorOU(n_outputs=k), series)
    least_squares = jaxsde.fit(result.free, series, jaxsde.Subspace())
    print(f"  least squares: {least_squares.log_likelihood:.3f}")


def many_modes() -> None:
    rng = np.random.default_rng(0)
    frequency = np.linspace(0.015, 0.46, 32) + 0.001 * rng.normal(size=32)
    shapes = rng.normal(size=(32, 3)) + 0.3
    given = {"shapes": shapes, "velocity_share": 0.0, "obs_var": 0.5, "mean": 0.0}
    truth = Modal(32, 3, frequency=frequency, damping=0.0008 / frequency, **given)
    series = jaxsde.simulate(truth, jax.random.key(0), n=20_000, dt=1.0).series
    print("32 modes, 3 channels and 20,000 samples")
    result = timed_fit(Modal(32, 3), series)
    scores = (result.model.frequency - frequency) / result.standard_errors.frequency
    print(f"  {np.sum(np.abs(scores) < 1.96)} frequencies within 1.96 standard errors of the truth")


if __name__ == "__main__":
    for record in (dryer, furnace, heater, frame):
        record(Path(sys.argv[1]))
    channels(8)
    channels(16)
    many_modes()
    frame_with_gaps(Path(sys.argv[1]))
