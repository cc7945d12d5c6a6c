"""How many fits an accelerator has room for at once.

The memory of one fit is estimated from the shapes of the model and the record, without compiling
it. `experiment.py` and `catalogue.py` choose their default batch sizes from that.
"""

import math

import equinox as eqx
import jax
import numpy as np

from jaxsde._estimate.methods.bo import EnsembleBO
from jaxsde._models.approximations import Particles
from jaxsde._models.entries import fill, free_entries
from jaxsde._models.extent import with_record_settings
from jaxsde._models.linearisation import linearisation_of, roles_of
from jaxsde._models.model import Model

# Use only this share of the free memory: the estimate was checked against the CPU's compiler only.
_MEMORY_SHARE = 0.5
_MAX_RUNS_AT_ONCE = 2**13  # so that a long study still saves its work now and then
# Empirical counts of the numbers that a fit holds, chosen to err on the high side.
_BASE = 2**15  # whatever its size
_PER_ENTRY = 40  # for each matrix entry, and each sample or particle
_PARALLEL_EXTRA = 3  # the parallel scan holds this many times as much again
_PER_REGRESSOR = 8  # for each column of D, sample, and state or output
_PER_GP_ENTRY = 12  # for each entry of a Gaussian process's kernel matrix
_MIN_PADDED_ROWS = 256  # a shorter record is counted as this long, to allow for its padding
_BYTES_PER_NUMBER = 8


def free_bytes(device: jax.Device) -> int | None:
    """The device's free memory, or None if it does not say.

    It is None on the CPU too, where the caches, not the memory, decide the best batch size.
    """
    stats = (device.platform != "cpu" and device.memory_stats()) or {}
    if "bytes_limit" not in stats:
        return None
    return max(1, stats["bytes_limit"] - stats.get("bytes_in_use", 0))


def bytes_per_run(
    model: Model, shape: tuple[int, ...], method: object, parallel: bool = False
) -> int:
    """A generous estimate of the bytes to simulate, fit and score a `y` of this shape."""
    values = np.ones(len(free_entries(model)))
    system = eqx.filter_eval_shape(
        lambda x: linearisation_of(fill(with_record_settings(model, None), x)), values
    )
    width = system.F.shape[0] + math.prod(shape[1:])
    rows = _power_of_two_from(max(shape[0], _MIN_PADDED_ROWS))  # as a fit pads them
    numbers = _BASE + rows * width * (
        _PER_ENTRY * (1 + _PARALLEL_EXTRA * parallel) * width + _PER_REGRESSOR * system.D.shape[-1]
    )
    approximation = roles_of(model).filter
    if isinstance(approximation, Particles):
        numbers += _PER_ENTRY * approximation.count * width**2
    if isinstance(method, EnsembleBO):
        n_points = method.n_initial + method.n_iterations
        numbers += _PER_GP_ENTRY * len(method.kernels) * n_points**2
    return _BYTES_PER_NUMBER * numbers


def chunk_size_within(memory: int, each: int, needed: int) -> int:
    """The size of about equal chunks for `needed` runs of `each` bytes, within `memory`."""
    # A power of two, so that a little more or less free memory compiles nothing new.
    room = _power_of_two_from(int(_MEMORY_SHARE * memory / each) + 1) // 2
    return math.ceil(needed / math.ceil(needed / np.clip(room, 1, _MAX_RUNS_AT_ONCE)))


def _power_of_two_from(n: int) -> int:
    """The least power of two that is at least `n`."""
    return 1 << (n - 1).bit_length()
