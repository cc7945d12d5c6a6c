"""The source of a CUDA kernel that runs a loop, or a whole small function, on many lanes.

A thread loads its lane's arguments, runs the statements of `writer.py`, and stores its results. The
rows of a scan are loaded and stored one step at a time. Every array has the lanes as its last axis.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any

import jax

from jaxsde._numerics.xla.cuda.expressions import PREAMBLE, type_name
from jaxsde._numerics.xla.cuda.writer import Address, KernelWriter, address_in, row_counts
from jaxsde._numerics.xla.entries import UnsuitedError

# A loop that carries more numbers is most likely vectorised over steps or particles, which one
# thread would take in turn. It is an empirical choice.
_LARGEST_CARRY = 384
# A kernel takes at most 4 kB of parameters, and each array needs a pointer of 8 bytes.
_MOST_ARRAYS = 512

_Types = tuple[jax.ShapeDtypeStruct, ...]


@dataclasses.dataclass(frozen=True)
class Kernel:
    """C++ statements, with the types of their arguments and results within one lane."""

    statements: str
    arguments: _Types
    results: _Types

    def source(self, n_lanes: int, lanes_of_arguments: Sequence[int]) -> str:
        """The whole kernel. It has no parameter for an empty array."""
        parameters = []
        constants = []
        for i, (x, lanes) in enumerate(zip(self.arguments, lanes_of_arguments, strict=True)):
            if x.size:
                parameters.append(f"const {type_name(x.dtype)}* __restrict__ in{i}")
                constants.append(f"lanes{i} = {lanes}, at{i} = {'lane' if lanes > 1 else 0}")
        for i, x in enumerate(self.results):
            if x.size:
                parameters.append(f"{type_name(x.dtype)}* __restrict__ out{i}")
        return "\n".join(
            [
                PREAMBLE,
                f'extern "C" __global__ void KERNEL({", ".join(parameters)}) {{',
                "const long long lane = (long long) blockIdx.x * blockDim.x + threadIdx.x;",
                f"const long long {', '.join([f'lanes = {n_lanes}', *constants])};",
                "if (lane >= lanes) return;",
                self.statements,
                "}",
            ]
        )


def kernel_of_function(closed: Any) -> Kernel:
    """The kernel for a closed jaxpr. It raises `UnsuitedError` if there is none."""
    arguments, results = _checked_types(closed.in_avals, closed.out_avals, closed.effects)
    sources, targets = _addresses(arguments, results)
    writer = KernelWriter()
    loaded = [writer.load(x, "0", aval) for x, aval in zip(sources, arguments, strict=True)]
    for target, entries in zip(targets, writer.run(closed, loaded), strict=True):
        writer.store(target, "0", entries)
    return Kernel("\n".join(writer.lines), arguments, results)


def kernel_of_loop(loop: Any) -> Kernel:
    """The kernel for a `scan` or `while` equation. It raises `UnsuitedError` if there is none."""
    in_avals = [x.aval for x in loop.invars]
    out_avals = [x.aval for x in loop.outvars]
    arguments, results = _checked_types(in_avals, out_avals, loop.effects)
    sources, targets = _addresses(arguments, results)
    n_xs, n_ys = row_counts(loop)
    n_whole = len(arguments) - n_xs
    n_carried = len(results) - n_ys
    if sum(x.size for x in results[:n_carried]) > _LARGEST_CARRY:
        raise UnsuitedError("a large carry")
    writer = KernelWriter()
    whole = [writer.load(sources[i], "0", arguments[i]) for i in range(n_whole)]
    if loop.primitive.name == "scan":
        last = writer.scan(loop, whole, sources[n_whole:], targets[n_carried:], is_outer=True)
    else:
        last = writer.apply(loop, whole)
    for target, entries in zip(targets[:n_carried], last, strict=True):
        writer.store(target, "0", entries)
    return Kernel("\n".join(writer.lines), arguments, results)


def _checked_types(
    in_avals: Sequence[Any], out_avals: Sequence[Any], effects: Any
) -> tuple[_Types, _Types]:
    """The types of the arguments and of the results, if a kernel can have them."""
    if effects or len(in_avals) + len(out_avals) > _MOST_ARRAYS:
        raise UnsuitedError("an effect, or too many arrays")
    if not any(x.size for x in out_avals):
        raise UnsuitedError("no result")
    for aval in (*in_avals, *out_avals):
        type_name(aval.dtype)  # which refuses one that it does not know
    arguments = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in in_avals)
    results = tuple(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in out_avals)
    return arguments, results


def _addresses(arguments: _Types, results: _Types) -> tuple[list[Address], list[Address]]:
    """Where this thread's arguments and results lie, under the names of `Kernel.source`."""
    sources = [
        address_in(f"in{i}", f"lanes{i}", f"at{i}", math.prod(x.shape[1:]))
        for i, x in enumerate(arguments)
    ]
    targets = [
        address_in(f"out{i}", "lanes", "lane", math.prod(x.shape[1:]))
        for i, x in enumerate(results)
    ]
    return sources, targets
