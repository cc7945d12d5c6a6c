"""The undocumented hints that the package gives XLA, behind one switch.

`JAXSDE_FUSE=0` turns them all off. So does a version of XLA that rejects the hint on a call, or
computes wrongly with it: any version but the tested ones must first pass a small trial.
"""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
import numpy as np
from jax import lax
from jaxtyping import Array

SWITCH = "JAXSDE_FUSE"
# The versions of jaxlib on which the hint is known to work, and needs no trial.
_TESTED_VERSIONS = ("0.10.2",)

Options = tuple[tuple[str, Any], ...]
_LEVEL = "xla_backend_optimization_level"
# Where the CPU has such vectors, they speed up the Gaussian processes of a batch of searches.
_WIDEST_VECTORS = ("xla_cpu_prefer_vector_width", 512)
UNOPTIMISED: Options = ((_LEVEL, 0),)
# Loops are vectorised, but are neither unrolled far nor divided among threads.
VECTORISED: Options = (
    (_LEVEL, 1),
    _WIDEST_VECTORS,
    ("xla_disable_hlo_passes", "cpu-parallel-task-assigner"),
)
# On a batch of fits, level 2 compiles sooner than the default of 3, and runs as fast.
OPTIMISED: Options = ((_LEVEL, 2), _WIDEST_VECTORS)

_rejected_options: set[str] = set()


def is_switched_on() -> bool:
    return os.environ.get(SWITCH) != "0"


def are_on() -> bool:
    """Whether the hint on a call may be used: the switch is on, and this jaxlib accepts it."""
    if not is_switched_on():
        return False
    return jaxlib.__version__ in _TESTED_VERSIONS or _passes_trial()


def as_one_routine(
    function: Callable[..., Sequence[Array]], arguments: Sequence[Array]
) -> Sequence[Array]:
    """`function(*arguments)` as one native CPU routine. No argument may be empty."""
    from jax.experimental.xla_metadata import set_xla_metadata

    def native(*passed: Array) -> tuple[Sequence[Array], Array]:
        # Nested calls would inherit the hint, which stops them from being inlined.
        with set_xla_metadata(xla_cpu_small_call="false", inlineable="true"):
            # XLA aborts on a parameter that nothing reads, so read one element of each.
            witness = sum(x.reshape(-1)[0].astype(float) for x in passed)
            return function(*passed), jnp.asarray(witness)

    # The barriers keep every parameter in use. The first stops constants from being folded into the
    # call, and the second stops the witness from being removed as dead code.
    passed = lax.optimization_barrier(arguments)
    with set_xla_metadata(xla_cpu_small_call="true", inlineable="false"):
        results = jax.jit(native)(*passed)
    return lax.optimization_barrier(results)[0]


def compiler_options(is_optimised: bool, further: Options = ()) -> dict[str, Any]:
    """The options for compiling an entry point, with or without optimisation.

    They select XLA's older code generator, which takes a third less time, and whose code is as fast
    here. Any of the `further` options that the user has set in `XLA_FLAGS` stays as it is there.
    """
    if not is_switched_on():
        return {}
    options: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
    flags = os.environ.get("XLA_FLAGS", "")
    options |= {name: value for name, value in further if name not in flags}
    return options if is_optimised else options | dict(UNOPTIMISED)


def compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """Compile with those of the options that this version of XLA accepts.

    Newer versions lack some of them, and name the one that they reject. It is then left out for the
    rest of the process.
    """
    options = {name: value for name, value in options.items() if name not in _rejected_options}
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError as error:
        named = {name for name in options if name in str(error)}
        if not named:
            return lowered.compile()
        _rejected_options.update(named)
        return compile_with(lowered, options)


@functools.cache
def _passes_trial() -> bool:
    """Whether a loop that doubles a number five times compiles with the hint, and is right."""

    def doubled(x: Array) -> list[Array]:
        return [lax.fori_loop(0, 5, lambda _, y: y + y, x)]

    try:
        # The caller may be tracing, and may be about to compile for another platform.
        with jax.core.eval_context(), jax.default_device(jax.local_devices(backend="cpu")[0]):
            [result] = jax.jit(lambda x: as_one_routine(doubled, [x]))(np.float32(1))
            return float(result) == 32
    except Exception:  # whatever the cause, the plain path gives the same answers
        return False
