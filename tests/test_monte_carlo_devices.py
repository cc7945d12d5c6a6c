"""Runs give the same results on any number of devices and processes, and lower for a GPU."""

import json
import os
import socket
import subprocess
import sys

import numpy as np
import pytest

PREAMBLE = """
import json, sys
import jax, numpy as np
import jaxsde
jax.config.update("jax_enable_x64", True)
truth = jaxsde.OU(rate=2.0, psd=4.0, obs_var=0.1, mean=0.0)
plan = dict(n=100, dt=0.05, free=jaxsde.OU(psd=4.0, obs_var=0.1, mean=0.0))

# Its GPs are large enough that a batch of them, given to LAPACK at once, would wait for ever for
# an idle thread when each of the two threads runs a device. XLA may round differently for
# another number of devices, which the all but singular matrices of "rbf" would magnify.
method = jaxsde.EnsembleBO.paper(n_initial=40, n_iterations=3, kernels="matern32")

def study(**options):
    runs = jaxsde.monte_carlo(truth, {"bo": method}, n_runs=60, **plan, **options).runs["bo"]
    return np.column_stack([runs["estimate"], runs["nees"], runs["fresh_nis"]]).tolist()
"""


def start(code, *arguments, **environment):
    return subprocess.Popen(
        [sys.executable, "-c", PREAMBLE + code, *map(str, arguments)],
        env=os.environ | {"JAX_PLATFORMS": "cpu", "OPENBLAS_NUM_THREADS": "1"} | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def outputs(*processes):
    """The last line of each, as JSON. The limit only keeps a deadlock from lasting for ever."""
    try:
        streams = [process.communicate(timeout=600) for process in processes]
    finally:
        for process in processes:
            process.kill()
    for process, (_, errors) in zip(processes, streams, strict=True):
        assert process.returncode == 0, errors
    return [json.loads(printed.splitlines()[-1]) for printed, _ in streams]


@pytest.fixture(scope="module")
def on_one_and_two_devices():
    code = """
jax.config.update("jax_num_cpu_devices", 2)
from jaxsde._study.sharding import mesh_for, over_runs
spread = over_runs(lambda _, x: x, mesh_for(3), None, np.arange(4)).addressable_shards
assert [shard.data.tolist() for shard in spread] == [[0, 1], [2, 3]]
print(json.dumps([study(devices=jax.devices()[:1]), study()]))
"""
    return outputs(start(code, PJRT_NPROC="2"))[0]


def test_two_devices_give_the_results_of_one(on_one_and_two_devices):
    one, two = on_one_and_two_devices
    assert len(np.unique(one)) == 180
    np.testing.assert_allclose(one, two, rtol=1e-8)


@pytest.mark.slow
def test_two_processes_give_the_results_of_one(on_one_and_two_devices):
    with socket.socket() as listener:
        listener.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{listener.getsockname()[1]}"
    code = """
import unittest.mock
address, rank = sys.argv[1], int(sys.argv[2])
jax.config.update("jax_num_cpu_devices", 1 + rank)
jax.distributed.initialize(
    address, 2, rank, cluster_detection_method="deactivate", coordinator_bind_address=address
)
from jaxsde._study import team
with unittest.mock.patch.object(team, "free_bytes", lambda device: 9000 - 1000 * rank):
    with team.team_of(None) as both:
        assert both.memory == 8000  # so that both choose one size of chunk
print(json.dumps(study()))
"""
    for found in outputs(start(code, address, 0), start(code, address, 1)):
        np.testing.assert_allclose(found, on_one_and_two_devices[0], rtol=1e-8)


def test_large_batches_of_lapack_calls_end_on_two_devices():
    code = """
jax.config.update("jax_num_cpu_devices", 2)
from jaxsde._numerics import lapack
from jaxsde._optimize.quasi_newton import Box, StoppingRule, local_maximum
from jaxsde._study.sharding import mesh_for, over_runs

def solve(_, A):
    box = Box(np.full(4, -9.0), np.full(4, 9.0))
    stop = StoppingRule(50, 1e-12)
    peak = local_maximum(lambda x: x.sum() - x @ A @ x / 2, np.zeros((1, 4)), box, stop)
    inverse, root = lapack.inv(A), lapack.inverse_cholesky(A)
    return peak.x, inverse.sum(0), (root.T @ root).sum(0), lapack.eigh(A)[0].sum()

roots = np.random.default_rng(0).normal(size=(20_000, 4, 4))
A = roots @ roots.mT + np.eye(4)
*found, traces = over_runs(solve, mesh_for(2), None, A)
errors = [np.abs(x - np.linalg.inv(A).sum(1)).max() for x in found]
print(json.dumps([float(e) for e in (*errors, np.abs(traces - A.trace(0, 1, 2)).max())]))
"""
    assert max(outputs(start(code, PJRT_NPROC="2"))[0]) < 1e-4


def test_a_chunk_lowers_for_cuda_with_no_host_callback():
    code = """
from jaxsde._study.experiment import experiment
from jaxsde._study.runs import run_indices
from jaxsde._study.sharding import mesh_for
study = experiment(truth, {"bo": method}, jax.random.key(0), n_runs=4, **plan)
chunk = jax.jit(lambda indices: run_indices(study, "bo", indices, mesh_for(1)))
exported = jax.export.export(chunk, platforms=["cuda"])(np.arange(4))
print(json.dumps(exported.mlir_module()))
"""
    [module] = outputs(start(code, JAXSDE_FUSE="0"))
    assert "stablehlo.while" in module
    targets = [line for line in module.splitlines() if "custom_call" in line]
    assert not [line for line in targets if "callback" in line or "lapack" in line]
    assert "xla_cpu_small_call" not in module
