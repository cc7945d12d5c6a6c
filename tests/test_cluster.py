"""`jaxsde study` and `fit-each` in two processes on loopback, and the flags that ask for it."""

import argparse
import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from jaxsde import InputError
from jaxsde._cli import cluster, gpus
from jaxsde._cli.main import main
from jaxsde._study.exchange import LOST

# It waits, at the call that a file names, until it is killed. So a kill finds the work half done.
GATE = """
import os, time
import jaxsde
from jaxsde._study import catalogue, runs

def gated(function, calls=[]):
    def call(*arguments):
        calls.append(1)
        if str(len(calls)) == os.environ.get("HALT_AT"):
            open("halted", "w").close()
            time.sleep(600)
        time.sleep(1.1 * ("HALT_AT" in os.environ))  # longer than a round of exchange
        return function(*arguments)
    return call

runs.run_indices, catalogue._rows = gated(runs.run_indices), gated(catalogue._rows)

class Noise(jaxsde.Model):
    obs_var: float = jaxsde.Free(lower=0)
    mean: float

    def sde(self):
        return jaxsde.LinearSDE([[-1.0]], psd=0.1, obs_var=self.obs_var, mean=self.mean)

class First(jaxsde.Method):
    def search(self, problem, key):
        return problem.finish(problem.starts[0], polish=False)
"""
STUDY = "study --model ../own.py:Noise --truth obs_var=2 --truth mean=1 --n 20 --dt 1 --runs 15"
STUDY += " --methods ../own.py:First --chunk-size 2 --devices 1 --json"
EACH = "fit-each ../d.csv --group id --value y --model ../own.py:Noise --method ../own.py:First"
EACH += " --chunk-size 16 --output t.csv"
SLURM = {"SLURM_JOB_ID": "7", "SLURM_STEP_NODELIST": "127.0.0.1", "SLURM_NTASKS": "2"}
MPI = {"OMPI_MCA_orte_hnp_uri": "4096.0;tcp://127.0.0.1:1", "OMPI_COMM_WORLD_SIZE": "2"}


def free_port():
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        return listener.getsockname()[1]


def launched(launcher, rank, port):
    """The flags and the environment of one of two processes."""
    address = f"127.0.0.1:{port}"
    if launcher == "flags":
        return f"--coordinator {address} --processes 2 --process-id {rank}", {}
    environment = {"JAX_COORDINATOR_PORT": str(port), "JAX_COORDINATOR_BIND_ADDRESS": address}
    if launcher == "slurm":
        environment |= SLURM | dict.fromkeys(["SLURM_PROCID", "SLURM_LOCALID"], str(rank))
    else:
        ranks = ["OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_LOCAL_RANK"]
        environment |= MPI | dict.fromkeys(ranks, str(rank))
    return "--distributed", environment


@pytest.fixture
def start(tmp_path):
    """Each process has a folder of its own, as on machines that share no files."""
    (tmp_path / "own.py").write_text(GATE)
    rng, started = np.random.default_rng(0), []
    lengths = [*rng.integers(10, 30, 150), 1]  # the last fails in its batch, and then alone
    rows = [(i, t, rng.normal(i)) for i, n in enumerate(lengths) for t in range(n)]
    pd.DataFrame(rows, columns=["id", "time", "y"]).to_csv(tmp_path / "d.csv", index=False)

    def start(folder, command, flags="", environment=()):
        (tmp_path / folder).mkdir(exist_ok=True)
        process = subprocess.Popen(
            [sys.executable, "-m", "jaxsde", *command.split(), *flags.split()],
            cwd=tmp_path / folder,
            env=os.environ | {"JAX_PLATFORMS": "cpu"} | dict(environment),
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
        )
        started.append(process)
        return process

    yield start
    for process in started:
        process.kill()
        process.communicate()


def pair(start, command, launcher="flags", folder="first", halting=None, other=""):
    port, processes = free_port(), []
    for rank, own in enumerate([folder, "second"]):
        flags, environment = launched(launcher, rank, port)
        environment |= {} if halting is None else {"HALT_AT": halting.get(rank, "never")}
        processes.append(start(own, f"{command} {other * rank}", flags, environment))
    return processes


def ended(process, status=0):
    """The limit only keeps a deadlock from lasting for ever."""
    printed, remarks = process.communicate(timeout=600)
    assert process.returncode == status, remarks
    return printed, remarks


def kill_when_halted(victim, survivor, marker):
    deadline = time.monotonic() + 600
    while not marker.exists():
        assert victim.poll() is None and time.monotonic() < deadline, victim.communicate()
        time.sleep(0.1)
    time.sleep(2)  # in which the first process stores the last round
    victim.kill()
    ended(victim, -signal.SIGKILL)  # its pipes close only when its child has ended too
    marker.unlink()
    printed, remarks = ended(survivor, 1)
    assert (printed, remarks.splitlines()[-1]) == ("", f"jaxsde: {LOST}")
    assert "Traceback" not in remarks and "stack trace" not in remarks


@pytest.mark.slow
def test_a_study_is_that_of_one_process_also_after_a_kill(start, tmp_path):
    alone = ended(start("alone", STUDY))[0]
    assert len({run["mean"] for run in json.loads(alone)["tables"]["estimates"]}) == 2

    first, second = pair(start, STUDY, halting={1: "7"})
    kill_when_halted(second, first, tmp_path / "second" / "halted")
    assert len(list(tmp_path.glob("first/study/chunks/model/*"))) == 12

    first, second = pair(start, STUDY, "slurm")
    printed, remarks = ended(first)
    assert printed == alone and "12 of 16 chunks" in remarks
    assert ended(second) == ("", "") and not list((tmp_path / "second").iterdir())
    runs = [(tmp_path / folder / "study" / "runs.csv").read_text() for folder in ("alone", "first")]
    assert runs[0] == runs[1]


@pytest.mark.slow
def test_a_catalogue_is_that_of_one_process_also_after_a_kill(start, tmp_path):
    ended(start("alone", EACH))
    alone = (tmp_path / "alone" / "t.csv").read_text()
    assert alone.count(",failed,") == 1

    first, second = pair(start, EACH, "mpi", "whole")
    assert "Fitted 151 series" in ended(first)[1]
    assert ended(second) == ("", "") and not list((tmp_path / "second").iterdir())
    assert (tmp_path / "whole" / "t.csv").read_text() == alone

    first, second = pair(start, EACH, halting={0: "3"})
    kill_when_halted(first, second, tmp_path / "first" / "halted")
    lines = (tmp_path / "first" / "t.csv.partial").read_text().splitlines()
    assert sum(len(json.loads(line)) for line in lines[1:]) == 4 * 16
    assert "Resuming" in ended(start("first", EACH))[1]
    assert (tmp_path / "first" / "t.csv").read_text() == alone


@pytest.mark.slow
@pytest.mark.parametrize(
    ("command", "other", "message"),
    [
        (STUDY, "--seed 1", "Process 1 has another model, method, seed"),
        (EACH, "--where id=3 --where id=4", "Process 1 has another model, method, seed"),
        (EACH, "--error absent", "absent"),
    ],
)
def test_a_fault_of_one_process_ends_both_with_its_sentence(start, command, other, message):
    for process in pair(start, command, other=other):
        printed, remarks = ended(process, 1)
        assert printed == "" and message in remarks.splitlines()[-1]


@pytest.mark.slow
def test_a_port_that_is_taken_is_named(start):
    """XLA crashes or raises, depending on timing. Three processes at once make raising likely."""
    with socket.create_server(("127.0.0.1", 0)) as taken:
        flags = launched("flags", 0, taken.getsockname()[1])
        for process in [start("first", STUDY, *flags) for _ in range(3)]:
            [line] = ended(process, 1)[1].splitlines()
            assert "cannot listen" in line


@pytest.mark.parametrize("command", ["study a", "fit-each d.csv"])
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--distributed", "finds no launcher"),
        ("--coordinator 127.0.0.1:9", "Give --processes and --process-id too"),
        ("--distributed --processes 2 --process-id 0", "Give --coordinator too"),
        ("--coordinator 127.0.0.1", "a host and a port"),
        ("--coordinator 127.0.0.1:70000", "a host and a port"),
        ("--coordinator 127.0.0.1:9 --processes 2 --process-id 2", "from 0 to 1, not 2"),
        ("--processes 0", "from 1"),
    ],
)
def test_bad_flags_give_one_sentence(command, flags, message, capsys, monkeypatch):
    monkeypatch.setattr(os, "environ", {})
    monkeypatch.setattr("jaxsde._cli.study._start_cpu_devices", lambda _: None)
    assert main(f"{command} {flags}".split()) != 0
    [line] = capsys.readouterr().err.splitlines()
    assert message in line


def meeting(monkeypatch, environment, flags):
    monkeypatch.setattr(os, "environ", environment)
    parser = argparse.ArgumentParser()
    cluster.add_cluster_arguments(parser)
    return cluster.meeting_of(parser.parse_args(flags.split()))


def test_a_launcher_counts_only_when_asked_and_is_always_named(monkeypatch):
    slurm, mpi = (launched(launcher, 1, 9)[1] for launcher in ("slurm", "mpi"))
    assert meeting(monkeypatch, slurm | mpi, "") is None
    for environment, flags, method in (
        (slurm, "--distributed", "slurm"),
        (slurm | mpi, "--distributed", "ompi"),
        (slurm, launched("flags", 0, 9)[0], "deactivate"),
    ):
        assert meeting(monkeypatch, environment, flags)["cluster_detection_method"] == method

    del mpi["OMPI_MCA_orte_hnp_uri"]  # as from Open MPI 5 on
    with pytest.raises(InputError, match="add --coordinator"):
        meeting(monkeypatch, mpi, "--distributed")
    found = meeting(monkeypatch, mpi, "--distributed --coordinator 127.0.0.1:9")
    assert (found["num_processes"], found["process_id"]) == (2, 1)
    assert found["coordinator_bind_address"] == "127.0.0.1:9"


def gpus_claimed(monkeypatch, visible, environment, jobs=None):
    """What each process tells JAX to open, given the GPUs that each one sees."""
    claims = []
    config = SimpleNamespace(values={"jax_platforms": None}, update=lambda _, x: claims.append(x))
    monkeypatch.setattr(gpus, "jax", SimpleNamespace(config=config))
    monkeypatch.setattr(gpus, "_visible_gpus", iter(visible).__next__)
    monkeypatch.setattr(gpus, "os", SimpleNamespace(environ=environment))
    with contextlib.ExitStack() as stack:
        names = (f"{os.getpid()} {job}" for job in jobs or [""] * len(visible))
        for seat in filter(None, [stack.enter_context(gpus.seated(name)) for name in names]):
            seat.claim_gpus()
    return claims


@pytest.mark.skipif(sys.platform != "linux", reason="JAX supports CUDA only on Linux")
@pytest.mark.parametrize(
    ("visible", "jobs", "expected", "share"),
    [
        (["abcd"], None, ["0,1,2,3"], None),
        (["abcd"] * 4, None, ["0", "1", "2", "3"], None),
        (["abc"] * 2, None, ["0,2", "1"], None),
        (["ab", "cd", "ab"], None, ["0", "0,1", "1"], None),
        (["a", "b"], None, ["0", "0"], None),  # as under srun --gpus-per-task 1
        (["ab"] * 2, "xy", ["0,1", "0,1"], None),
        (["ab"] * 3, None, ["0", "1", "0"], "0.3750"),
        (["", ""], None, [], None),
    ],
)
def test_processes_divide_the_gpus_that_they_see(monkeypatch, visible, jobs, expected, share):
    environment = {}
    assert gpus_claimed(monkeypatch, visible, environment, jobs) == expected
    assert environment.get("XLA_CLIENT_MEM_FRACTION") == share
    assert gpus_claimed(monkeypatch, visible, {"JAX_LOCAL_DEVICE_IDS": "1"}, jobs) == []
