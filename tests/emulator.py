"""Run the GPU's kernels on the CPU: the same source, compiled by a C++ compiler, lane by lane."""

import contextlib
import ctypes
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest

from jaxsde._numerics.platform import accelerated
from jaxsde._numerics.xla import each_lane
from jaxsde._numerics.xla.cuda import launch

COMPILER = shutil.which("c++")
PRELUDE = """
#include <math.h>
#define __global__
#define __device__
static thread_local struct { long long x; } blockIdx, blockDim, threadIdx;
extern "C" void be_thread(long long block, long long size, long long thread) {
  blockIdx.x = block; blockDim.x = size; threadIdx.x = thread;
}
"""


@functools.cache
def library_of(source):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "kernel.so"
        command = [COMPILER, "-w", "-shared", "-fPIC", "-x", "c++", "-", "-o", path]
        subprocess.run(command, input=PRELUDE + source, text=True, check=True)
        return ctypes.CDLL(str(path))


def emulated(source, types, operands):
    library = library_of(source)

    def run(*arrays):
        # Results begin as rubbish, so that an entry that no thread writes shows.
        results = [np.full(x.shape, 77, x.dtype) for x in types]
        buffers = [*map(np.ascontiguousarray, arrays), *results]
        size = launch.THREADS_PER_BLOCK
        for block in range(-(-types[0].shape[-1] // size)):
            for thread in range(size):
                library.be_thread(*map(ctypes.c_longlong, (block, size, thread)))
                library.KERNEL(*(x.ctypes.data_as(ctypes.c_void_p) for x in buffers))
        return results

    return jax.pure_callback(run, types, *operands)


@contextlib.contextmanager
def gpu_kernels():
    """Loops become kernels: on the GPU if there is one, and otherwise emulated.

    It yields a list, which gathers the kernels' sources.
    """
    sources = []
    with contextlib.ExitStack() as stack:
        # No other context has this value, so no program that was compiled in another is reused.
        stack.enter_context(accelerated("with kernels"))
        if jax.default_backend() == "gpu":
            stack.enter_context(jax.default_device("gpu"))
            run = launch.call
        elif COMPILER:
            stack.enter_context(mock.patch.object(each_lane, "can_launch", lambda platform: True))
            run = emulated
        else:
            pytest.skip("needs a GPU or a C++ compiler")

        def call(source, types, operands):
            sources.append(source)
            return run(source, types, operands)

        stack.enter_context(mock.patch.object(launch, "call", call))
        yield sources
