"""Simulated gyros with bursty stamps: is the bias walk kept, and do the intervals cover?

python benchmarks/gyros.py FILE [--count 100] [--jobs auto imu] [--report]

Each gyro samples evenly at 100 Hz. It has white noise and a random walk, and every second one has
a vibration line. The host stamps the samples as they arrive, in packets. There are two jobs:

auto  `find_model`'s default search, on the stamps as they are. The walk's gain is the maximum
      log-likelihood of `RandomWalk()` less that of `WhiteNoise()`, given the first sample, by a
      Kalman filter in NumPy that shares nothing with jaxsde. Where it is under 10 nats,
      either choice is right and the search is not run.
imu   `jaxsde imu`, with the remedy that the reader's warning names: `--dt`, at the step that the
      warning reads from the stamps.

The truth only draws the records and scores the intervals. Each result is a line of FILE, and a
second run goes on from there.
"""

import argparse
import contextlib
import importlib.metadata
import io
import json
import math
import re
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import optimize, signal

import jaxsde

N = 20_000  # over 16,384, so that the search takes its shortcuts
DT = 0.01
CLEAR_GAIN = 10.0  # nats
WALK_UNIT = 3600**1.5  # from deg/s/sqrt(s) to deg/h/sqrt(h)


class Gyro(NamedTuple):
    t: np.ndarray  # the host's stamps
    y: np.ndarray  # deg/s
    noise_density: float
    walk: float
    line: float | None  # Hz


def simulated(seed: int) -> Gyro:
    rng = np.random.default_rng([20, seed])
    sd = 10 ** rng.uniform(-1.5, -0.5)
    # The Allan deviation is lowest at this time: from far inside the record to near its end.
    floor_time = 10 ** rng.uniform(math.log10(3), math.log10(100))
    walk = sd * math.sqrt(3 * DT) / floor_time
    y = rng.normal() + sd * rng.normal(size=N) + walk * math.sqrt(DT) * rng.normal(size=N).cumsum()
    density = sd**2 * DT

    frequency = None
    if seed % 2:
        frequency = rng.uniform(5, 45)
        damping = 10 ** rng.uniform(-3, -2)
        rms = sd * rng.uniform(0.3, 1)
        a = np.exp(2 * np.pi * frequency * DT * (1j - damping))
        # The real part of a complex AR(1) process has the covariance rms²·Re(a^lag).
        shocks = rng.normal(size=N) + 1j * rng.normal(size=N)
        shocks[1:] *= math.sqrt(1 - abs(a) ** 2)
        y += rms * signal.lfilter([1], [1, -a], shocks).real
        density += rms**2 * DT * ((1 + a) / (1 - a)).real  # what the line leaves at 0 Hz

    size = rng.choice([4, 5, 8, 10, 16, 20])
    packet, place = np.divmod(np.arange(N), size)
    latency = rng.uniform(0, 0.3 * size * DT, packet[-1] + 1)
    t = (packet + 1) * size * DT + latency[packet] + 2e-5 * place
    return Gyro(t, y, math.sqrt(density), walk, frequency)


def gain_of_a_walk(t: np.ndarray, y: np.ndarray) -> float:
    steps = np.diff(t).tolist()
    values = y.tolist()

    def log_likelihood(ratio: float) -> float:
        """Of a local level with psd = ratio × obs_var, at the best obs_var."""
        level = values[0]
        variance = 1.0
        squares = 0.0
        logs = 0.0
        for step, value in zip(steps, values[1:], strict=True):
            variance += ratio * step
            error = value - level
            squares += error**2 / (variance + 1)
            logs += math.log(variance + 1)
            variance /= variance + 1
            level += variance * error
        return -(logs + len(steps) * math.log(squares)) / 2

    grid = np.arange(-20.0, 1.0)
    start = max(grid, key=lambda x: log_likelihood(math.exp(x)))
    best = optimize.minimize_scalar(
        lambda x: -log_likelihood(math.exp(x)), bounds=(start - 1, start + 1)
    )
    return max(-best.fun - log_likelihood(0.0), 0.0)


def auto(gyro: Gyro) -> dict[str, Any]:
    gain = gain_of_a_walk(gyro.t, gyro.y)
    if gain < CLEAR_GAIN:
        return {"model": None, "gain": gain}
    # The method only refits the model that has been chosen, which would take most of the time.
    no_refit = jaxsde.MLE(n_starts=1, max_steps=0)
    found = jaxsde.find_model(jaxsde.Series(gyro.y, t=gyro.t), method=no_refit)
    return {"model": found.name, "gain": gain}


def imu(gyro: Gyro) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/gyro.csv"
        np.savetxt(path, np.c_[gyro.t, gyro.y], "%.9f", ",", header="time,gx", comments="")
        warnings = jaxsde.read_series(path, time="time", value="gx", time_unit="s").warnings
        remedy = re.search(r"come in bursts.*--dt (\S+)", " ".join(warnings))
        times = ["--dt", remedy[1]] if remedy else ["--time", "time"]
        output = command(["imu", path, *times, "--gyro", "gx", "--gyro-unit", "deg/s", "--json"])
    axis = json.loads(output)["axes"]["gx"]
    row = {"model": axis["model"], "has_bursts": remedy is not None}
    truths = {"noise_density": gyro.noise_density, "bias_random_walk": gyro.walk * WALK_UNIT}
    for name, truth in truths.items():
        ends = axis["intervals"].get(name)
        is_closed = ends and ends["upper"] is not None  # an open interval counts as a miss
        row[name] = [ends["lower"] / truth, ends["upper"] / truth] if is_closed else None
    row["is_upper_limit"] = "bias_random_walk" in axis["upper_limits"]
    row["lines"] = [line["frequency"] for line in axis["vibrations"]]
    return row


def command(words: list[str]) -> str:
    """The output of `jaxsde`, run in this process so that it compiles once."""
    [entry] = importlib.metadata.entry_points(group="console_scripts", name="jaxsde")
    with contextlib.redirect_stdout(io.StringIO()) as output:
        if status := entry.load()(words):
            raise RuntimeError(f"jaxsde {' '.join(words)} ended with the status {status}.")
    return output.getvalue()


def report(rows: list[dict[str, Any]]) -> None:
    if autos := [row for row in rows if row["job"] == "auto"]:
        clear = [row for row in autos if row["gain"] >= CLEAR_GAIN]
        lost = [row for row in clear if "random-walk" not in row["model"].split("+")]
        print(f"auto: {len(autos)} gyros; the walk gains {CLEAR_GAIN:g} nats in {len(clear)}")
        print(f"  and is kept in {len(clear) - len(lost)} of those")
        for row in lost:
            print(f"  gyro {row['seed']}: {row['model']}, where a walk gains {row['gain']:.1f}")
    if imus := [row for row in rows if row["job"] == "imu"]:
        print(f"imu: {len(imus)} gyros; bursts found in {sum(r['has_bursts'] for r in imus)}")
        for name in ("noise_density", "bias_random_walk"):
            covered = sum(bool(row[name]) and row[name][0] <= 1 <= row[name][1] for row in imus)
            print(f"  the 95% interval of {name} covers in {covered}")
        print(f"  the walk is an upper limit in {sum(row['is_upper_limit'] for row in imus)}")
        shaken = [row for row in imus if row["line"]]
        named = sum(any(abs(f / r["line"] - 1) < 0.01 for f in r["lines"]) for r in shaken)
        print(f"  the line is named to within 1% in {named} of {len(shaken)}")
        extra = sum(len(row["lines"]) > bool(row["line"]) for row in imus)
        print(f"  a line that is not there is named in {extra}")


def main() -> None:
    jobs = {"auto": auto, "imu": imu}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("file", type=Path)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--jobs", nargs="+", choices=jobs, default=list(jobs))
    parser.add_argument("--report", action="store_true", help="only report what the file holds")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    arguments.file.touch()
    rows = [json.loads(line) for line in arguments.file.read_text().splitlines()]
    done = {(row["seed"], row["job"]) for row in rows}
    for seed in range(0 if arguments.report else arguments.count):
        gyro = simulated(seed)
        for job in arguments.jobs:
            if (seed, job) not in done:
                rows.append({"seed": seed, "job": job, "line": gyro.line, **jobs[job](gyro)})
                with arguments.file.open("a") as file:
                    print(json.dumps(rows[-1]), file=file)
    report([row for row in rows if row["seed"] < arguments.count])


if __name__ == "__main__":
    main()
