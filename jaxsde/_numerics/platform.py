"""Tell which kind of device the work is for, and keep plain calls on the CPU.

The CPU runs one small recursion far faster than a GPU does, and a branch is free there. A GPU pays
off only on many series at once. So the two get different programs, and different work:

- A traced call, as under `jit` or `vmap`, goes to JAX's default device, like any other JAX code.
- A plain call on one model runs on the CPU, unless the user has chosen a device.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import jax

from jaxsde._numerics.host import is_plain_call

F = TypeVar("F", bound=Callable)

# True or False overrides the default device: while a program is lowered for another platform than
# it was traced for, or to test an accelerator's program on the CPU.
accelerated = jax.make_user_context(None)


def default_device() -> Any:
    """The device on which JAX now runs work whose arguments are committed to none."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def is_accelerated() -> bool:
    """Whether the code that is being traced is for an accelerator.

    It goes by the default device. The program may yet be lowered for another platform, so both
    answers must lead to the same result. A fused call is then traced again, for the platform that
    it is lowered for.
    """
    return (
        default_device().platform != "cpu" if accelerated.value is None else bool(accelerated.value)
    )


def lowering_for(is_accelerator: bool) -> contextlib.AbstractContextManager:
    """A context in which `is_accelerated` gives this answer."""
    # Entering a context makes JAX trace again, so enter none if the answer is already right.
    is_right = is_accelerated() == is_accelerator
    return contextlib.nullcontext() if is_right else accelerated(is_accelerator)


def full_precision() -> contextlib.AbstractContextManager:
    """A context in which matrix products keep their digits.

    By default a GPU rounds the factors of a float32 product to 11 bits, and a TPU to 8.
    """
    if is_accelerated() and not jax.enable_x64.value:
        return jax.default_matmul_precision("highest")
    return contextlib.nullcontext()


def prefers_cpu(function: F) -> F:
    """Decorate a public function, so that a plain call of it runs on the CPU.

    The user can choose another device as in any JAX code: by `jax.default_device`, or by committing
    an argument to it. Asking for the parallel scan chooses the default accelerator too.
    """

    @functools.wraps(function)
    def call(*args: Any, **options: Any) -> Any:
        device = _device_for((args, options), bool(options.get("parallel")))
        if device is None:
            return function(*args, **options)
        with jax.default_device(device):
            return function(*args, **options)

    return cast(F, call)


def _device_for(arguments: Any, is_parallel: bool) -> Any:
    """The device for a plain call, or None to leave the choice to JAX."""
    if jax.default_backend() == "cpu" or not is_plain_call(arguments):
        return None
    committed = {
        device
        for leaf in jax.tree.leaves(arguments)
        if isinstance(leaf, jax.Array) and leaf.committed
        for device in leaf.devices()
    }
    if committed:
        return committed.pop() if len(committed) == 1 else None
    return None if is_parallel or jax.default_device.value is not None else cpu_device()


def cpu_device() -> Any:
    """The CPU, or None if JAX_PLATFORMS leaves it out."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None
