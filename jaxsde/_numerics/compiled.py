"""The `jit` of the package's entry points, whose compiled code an application may keep."""

import contextlib
import contextvars
import functools
import weakref
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxsde._numerics.cores import in_background
from jaxsde._numerics.host import is_on_host

T = TypeVar("T")
F = TypeVar("F", bound=Callable)
Lower = Callable[[], jax.stages.Lowered]

# Given a function, its concrete arguments and a way to lower it, returns its machine code, which
# takes the arrays among those arguments. Only the command line sets one.
store: contextvars.ContextVar[Callable[[Callable, tuple, Lower], Future] | None] = (
    contextvars.ContextVar("store", default=None)
)
# By JAX's own record of a trace, so that whatever makes JAX trace anew compiles anew.
_in_memory: weakref.WeakKeyDictionary[Any, Future] = weakref.WeakKeyDictionary()
_brief: set[Callable] = set()
_FEW_NUMBERS = 5000


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Arrays among the arguments are traced; everything else is static."""
    jitted = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        if store.get() is None or not is_on_host(args):
            return jitted(*args)
        return _machine_code(function, args).result()(*_arrays(args))

    return call


def brief(function: F) -> F:
    """Mark a program whose work is in proportion to its arguments, with no search inside."""
    _brief.add(function)
    return function


def is_trifling(function: Callable, args: tuple) -> bool:
    """Whether optimising this program would take longer than all its runs."""
    return function in _brief and sum(x.size for x in _arrays(args)) < _FEW_NUMBERS


class _Begun(Exception):
    pass


def compile_ahead(work: Callable[[], Any]) -> None:
    """Follow `work` as far as its first program, and leave that compiling in the `store`."""
    if (keep := store.get()) is None:
        return

    def begin(*arguments: Any) -> Future:
        keep(*arguments)
        raise _Begun

    token = store.set(begin)
    try:
        with contextlib.suppress(_Begun):
            work()
    finally:
        store.reset(token)


class Program:
    """`function(fixed, *arrays)` for many calls from the host, with no cost for `fixed`.

    It is traced at once and compiled in the background. Any thread may call it.
    """

    def __init__(self, function: Callable[..., Any], fixed: Any, *examples: np.ndarray) -> None:
        self._function, self._examples = function, (fixed, *examples)
        self._code = _machine_code(function, self._examples)
        with jax.ensure_compile_time_eval():  # so that it also runs while a caller is traced
            self._fixed = jax.device_put(_arrays(fixed))

    def shapes(self) -> Any:
        """The result's structure and shapes, from whichever is ready: the code or the trace."""
        if self._code.done():
            return self(*self._examples[1:])
        return _trace(self._function, self._examples).out_info

    def wait(self) -> None:
        self._code.result()

    def __call__(self, *arrays: np.ndarray) -> Any:
        return jax.tree.map(np.asarray, self._code.result()(*self._fixed, *arrays))


def _machine_code(function: Callable, args: tuple) -> Future:
    def lower() -> jax.stages.Lowered:
        with jax.disable_jit(False):
            return _trace(function, args).lower()

    if keep := store.get():
        return keep(function, args, lower)
    if (jaxpr := _trace(function, args).jaxpr) not in _in_memory:
        _in_memory[jaxpr] = in_background(lower().compile)
    return _in_memory[jaxpr]


def _trace(function: Callable, args: tuple) -> jax.stages.Traced:
    leaves, structure = jax.tree.flatten(args)
    rest = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    with jax.disable_jit(False):
        return _flat.trace(function, structure, rest, *_arrays(args))


@functools.partial(jax.jit, static_argnums=(0, 1, 2))
def _flat(function: Callable, structure: Any, rest: tuple, *arrays: Any) -> Any:
    remaining = iter(arrays)
    return function(*structure.unflatten(next(remaining) if x is None else x for x in rest))


def _arrays(tree: Any) -> list[Any]:
    return list(filter(eqx.is_array, jax.tree.leaves(tree)))
