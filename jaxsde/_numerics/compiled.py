"""The `jit` of the package's entry points, whose compiled code an application may keep."""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx

from jaxsde._numerics.host import is_concrete

T = TypeVar("T")

# Given a function and its concrete arguments, returns its result. Only the command line sets one.
store: contextvars.ContextVar[Callable[[Callable, tuple], Any] | None] = contextvars.ContextVar(
    "store", default=None
)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Arrays among the arguments are traced; everything else is static."""
    jitted = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        run = store.get()
        return run(function, args) if run is not None and is_concrete(args) else jitted(*args)

    return call
