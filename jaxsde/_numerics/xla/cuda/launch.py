"""A primitive that launches a kernel, with one thread for each lane.

XLA runs PTX through an undocumented custom call. So a small kernel must first pass a trial, and
`JAXSDE_FUSE=0` turns all kernels off. Loops then run as XLA's own, with the same results.
"""

import functools
import hashlib
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import Array

from jaxsde._numerics.xla import hints
from jaxsde._numerics.xla.cuda import nvrtc
from jaxsde._numerics.xla.cuda.source import Kernel, kernel_of_function

# One warp in each block, so that a small batch is spread over many multiprocessors.
THREADS_PER_BLOCK = 32
_XLA_TARGET = "__gpu$xla.gpu.ptx"

# Its arguments and results have a leading axis of lanes, as those of `each_lane.py` do.
_launch = Primitive("jaxsde_launch")
_launch.multiple_results = True


def launch(kernel: Kernel, *args: Array) -> list[Array]:
    """Run the kernel on one lane. Under `vmap`, it runs on all lanes at once."""
    return [x[0] for x in _launch.bind(*(jnp.asarray(x)[None] for x in args), kernel=kernel)]


def can_launch(platform: str | None) -> bool:
    """Whether a program that is lowered for this platform may hold kernels."""
    return platform == "cuda" and hints.is_switched_on() and _passes_trial()


def count_lanes(args: Sequence[Any]) -> int:
    """The length of the leading axis, to which that of a shared argument broadcasts."""
    return np.broadcast_shapes((1,), *(x.shape[:1] for x in args))[0]


def with_more_lanes(
    primitive: Primitive, args: Sequence[Array], axes: Sequence[Any], **params: Any
) -> tuple[Any, Any]:
    """The batching rule of a primitive with lanes, which merges the batch axis into them."""
    moved = [
        x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(args, axes, strict=True)
    ]
    size, n_lanes = np.broadcast_shapes(*(x.shape[:2] for x in moved))

    def merged(x: Array) -> Array:
        if x.shape[:2] == (1, 1):  # it is still shared
            return x[0]
        shape = x.shape[2:]
        return jnp.broadcast_to(x, (size, n_lanes, *shape)).reshape(size * n_lanes, *shape)

    results = primitive.bind(*map(merged, moved), **params)
    return [x.reshape(size, n_lanes, *x.shape[1:]) for x in results], [0] * len(results)


def _result_types(*avals: Any, kernel: Kernel) -> list[Any]:
    return [jax.core.ShapedArray((count_lanes(avals), *x.shape), x.dtype) for x in kernel.results]


def _lowered(*args: Array, kernel: Kernel) -> Sequence[Array]:
    n_lanes = count_lanes(args)
    # With the lanes last, neighbouring threads read neighbouring addresses.
    operands = [jnp.moveaxis(x, 0, -1) for x in args if x.size]
    types = [jax.ShapeDtypeStruct((*x.shape, n_lanes), x.dtype) for x in kernel.results if x.size]
    written = iter(call(kernel.source(n_lanes, [len(x) for x in args]), types, operands))
    return [
        jnp.moveaxis(next(written), -1, 0) if x.size else jnp.zeros((n_lanes, *x.shape), x.dtype)
        for x in kernel.results
    ]


def call(source: str, types: list[jax.ShapeDtypeStruct], operands: list[Array]) -> Sequence[Array]:
    """Run the function KERNEL of the source, which takes the operands and then the results."""
    name = f"jaxsde_{hashlib.sha256(source.encode()).hexdigest()[:16]}"
    n_lanes = types[0].shape[-1]
    sizes = {
        "grid_x": -(-n_lanes // THREADS_PER_BLOCK),
        "block_x": THREADS_PER_BLOCK,
        **dict.fromkeys(("grid_y", "grid_z", "block_y", "block_z"), 1),
        "shared_mem_bytes": 0,
    }
    return jax.ffi.ffi_call(_XLA_TARGET, types)(
        *operands,
        name=name,
        kernel_type="ptx",
        kernel_data=nvrtc.to_ptx(f"#define KERNEL {name}\n{source}"),
        **{key: np.int32(size) for key, size in sizes.items()},
    )


@functools.cache
def _passes_trial() -> bool:
    """Whether a kernel that keeps a running sum compiles on this machine's GPU, and is right."""
    try:
        device = jax.local_devices(backend="cuda")[0]
    except RuntimeError:  # the program is only being lowered, for another machine
        return False

    def running_sums(x: Array) -> Any:
        return lax.scan(lambda total, term: (total + term, total), x[0], x)

    terms = np.arange(6, dtype=np.float32).reshape(2, 3)
    try:
        # The caller is lowering another program.
        with jax.core.eval_context(), jax.default_device(device):
            kernel = kernel_of_function(jax.make_jaxpr(running_sums)(terms[0]))
            totals, sums = jax.jit(jax.vmap(functools.partial(launch, kernel)))(terms)
            if totals.tolist() == [3, 15] and sums.tolist() == [[0, 0, 1], [3, 6, 10]]:
                return True
        cause = "a trial gave a wrong result"
    except Exception as error:  # whatever the cause, XLA's own loops give the same answers
        cause = f"{error!s:.200}"
    warnings.warn(
        f"jaxsde cannot compile its GPU kernels ({cause}), so filters will run slowly. Install "
        f"jax[cuda] for a CUDA no newer than the driver's, or set {hints.SWITCH}=0 to hide this.",
        RuntimeWarning,
        stacklevel=1,
    )
    return False


_launch.def_abstract_eval(_result_types)
batching.primitive_batchers[_launch] = functools.partial(with_more_lanes, _launch)
mlir.register_lowering(_launch, mlir.lower_fun(_lowered))
