"""How long a Monte Carlo study takes with nothing cached, beside another version of jaxsde.

    python benchmarks/studies.py OTHER [--only paper|own]

OTHER is a folder that holds the other version's `jaxsde` package, such as `git archive` gives. Each
side runs in a new process, from a byte-compiled copy, as pip would install it.

"paper" times `jaxsde study a`, and compares the two sides' runs. "own" times ensemble BO of a
user's model in `monte_carlo`: a first call, a second, and one while other programs use every core.
"""

import argparse
import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

SAME_ESTIMATE = 1e-6  # relative
OWN_MODEL = """
import json, os, subprocess, sys, time
import jax, jaxsde

jax.config.update("jax_enable_x64", True)

class Relaxing(jaxsde.Model):
    tau: float = jaxsde.Free(lower=0)
    sd: float = jaxsde.Free(lower=0)
    obs_var: float
    mean: float

    def sde(self):
        psd = 2 * self.sd**2 / self.tau
        return jaxsde.LinearSDE([[-1 / self.tau]], psd=psd, obs_var=self.obs_var, mean=self.mean)

def seconds():
    began = time.perf_counter()
    truth = Relaxing(0.5, 1.0, 0.1, 0.0)
    jaxsde.monte_carlo(truth, [jaxsde.EnsembleBO()], n_runs=25, n=1000, dt=0.01)
    return time.perf_counter() - began

laps = [seconds(), seconds()]
spinning = [sys.executable, "-c", "while True: pass"]
others = [subprocess.Popen(spinning) for _ in range(os.cpu_count())]
try:
    laps.append(seconds())
finally:
    for process in others:
        process.kill()
print(json.dumps(laps))
"""


def run_in(folder: Path, *arguments: str) -> str:
    """What Python prints with these arguments, the folder's jaxsde and an empty cache."""
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"PYTHONPATH": str(folder), "JAXSDE_CACHE_DIR": cache}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        command = [sys.executable, *arguments]
        return subprocess.check_output(command, cwd=folder, env=environment, text=True)


def paper(other: Path, own: Path) -> None:
    seconds = []
    for folder in (other, own):
        began = time.perf_counter()
        run_in(folder, "-m", "jaxsde", "study", "a", "--no-progress")
        seconds.append(time.perf_counter() - began)
    print("jaxsde study a: other {:.1f} s, this {:.1f} s".format(*seconds), end=", ")
    print(f"{seconds[0] / seconds[1]:.2f} times as fast\n")
    theirs, ours = (pd.read_csv(folder / "study" / "runs.csv") for folder in (other, own))
    shift = (ours[list("aQR")] / theirs[list("aQR")] - 1).abs().max(axis=1)
    differences = {
        "largest relative change of an estimate": (shift, "max"),
        f"runs above {SAME_ESTIMATE:g}": (shift > SAME_ESTIMATE, "sum"),
        "largest change in nats": ((ours.log_likelihood - theirs.log_likelihood).abs(), "max"),
        "other status": (ours.status != theirs.status, "sum"),
        "other n_evals": (ours.n_evals != theirs.n_evals, "sum"),
    }
    by_method = {
        name: column.groupby(ours.method, sort=False).agg(how)
        for name, (column, how) in differences.items()
    }
    print(pd.DataFrame(by_method).to_string(float_format="{:.1e}".format))


def own_model(other: Path, own: Path) -> None:
    print("\n| 25 runs of BO, seconds | First call | Second | On busy cores |\n|---|--:|--:|--:|")
    for name, folder in (("other", other), ("this", own)):
        laps = json.loads(run_in(folder, "-c", OWN_MODEL))
        print(f"| {name} | {' | '.join(f'{lap:.2f}' for lap in laps)} |", flush=True)


if __name__ == "__main__":
    jobs = {"paper": paper, "own": own_model}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("other", type=Path)
    parser.add_argument("--only", choices=jobs)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        copies = [Path(scratch, "other"), Path(scratch, "this")]
        for source, copy in zip((arguments.other, Path(__file__).parents[1]), copies, strict=True):
            shutil.copytree(source / "jaxsde", copy / "jaxsde")
            compileall.compile_dir(copy, quiet=1)
        for name in [arguments.only] if arguments.only else jobs:
            jobs[name](*copies)
