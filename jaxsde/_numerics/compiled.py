"""The `jit` of the package's entry points, which keeps its programs in memory and on disk.

A call on concrete arguments looks for its machine code in memory, then on disk (`disk_cache.py`),
and only then traces and compiles it. Each program holds memory maps, and at the system's limit on
those XLA crashes, so memory keeps only the programs that were used last. Under a transformation,
such as `jit`, `vmap` or `grad`, a call is an ordinary `jax.jit`.
"""

import contextlib
import contextvars
import functools
import os
import secrets
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxsde._numerics.cores import in_background
from jaxsde._numerics.disk_cache import FOLDER_VARIABLE, Entry, Executable, entry_for
from jaxsde._numerics.host import hidden_from_folding, is_plain_call
from jaxsde._numerics.platform import full_precision
from jaxsde._numerics.xla import hints

T = TypeVar("T")
F = TypeVar("F", bound=Callable)

# So many programs stay in memory. It trades memory maps against loading or compiling again.
_MOST_PROGRAMS = 128
# Below so many numbers in its arguments, optimising a `brief` program takes longer than all its
# runs. Code that is not optimised is several times slower, which a loop over records would feel.
_FEW_NUMBERS = 500
_FEW_NUMBERS_IF_RUN_ONCE = 5000

_brief: set[Callable] = set()
_runs_once = contextvars.ContextVar("runs_once", default=False)
_is_looking_ahead = contextvars.ContextVar("is_looking_ahead", default=False)


def compiled(function: Callable[..., T], options: hints.Options = ()) -> Callable[..., T]:
    """Decorate an entry point. Arrays among its arguments are traced, and the rest is static.

    `options` are for the compiler, in addition to those of every entry point.
    """
    jitted = eqx.filter_jit(function)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        if not is_plain_call(args):
            with full_precision():
                return jitted(*jax.tree.map(hidden_from_folding, args))
        signature, arrays = _split(args)
        return _program_for(function, signature, arrays, options)(arrays)

    return call


def brief(function: F) -> F:
    """Mark a program whose work is in proportion to its arguments, with no search inside.

    On small arguments such a program is compiled without optimisation, which is quicker overall.
    """
    _brief.add(function)
    return function


@contextlib.contextmanager
def running_once() -> Iterator[None]:
    """A context in which `brief` programs go unoptimised up to a larger size.

    It is for a command that runs each of them once, and so waits mostly for the compiler.
    """
    token = _runs_once.set(True)
    try:
        yield
    finally:
        _runs_once.reset(token)


class _CompilationBegun(Exception):
    """Stops the work of `compile_ahead` once its first program is compiling."""

    def __init__(self, shapes: Any) -> None:
        self.shapes = shapes


def compile_ahead(work: Callable[[], Any]) -> Any:
    """Follow `work` as far as its first program, and leave that compiling in the background.

    Returns the shapes of that program's result, or None if it has not been traced.
    """
    if not is_plain_call(()):
        return None
    token = _is_looking_ahead.set(True)
    try:
        work()
    except _CompilationBegun as begun:
        return begun.shapes
    finally:
        _is_looking_ahead.reset(token)
    return None


class Program:
    """`function(fixed, *arrays)` for many calls from the host, with no cost for `fixed`.

    It is traced at once and compiled in the background. Any thread may call it.
    """

    def __init__(self, function: Callable[..., Any], fixed: Any, *examples: np.ndarray) -> None:
        self._examples = examples
        self._program = _program_for(function, *_split((fixed, *examples)))
        with jax.ensure_compile_time_eval():  # so that it also runs while a caller is traced
            self._fixed = jax.device_put(_split(fixed)[1])

    def shapes(self) -> Any:
        """The result's structure and shapes, from whichever is ready: the code or the trace."""
        if self._program.executable.done():
            return self(*self._examples)
        return self._program.shapes

    def wait(self) -> None:
        """Block until the program has compiled."""
        self._program.executable.result()

    def __call__(self, *arrays: np.ndarray) -> Any:
        return jax.tree.map(np.asarray, self._program([*self._fixed, *arrays]))


class _Signature(NamedTuple):
    """All that tracing and compiling see of a call's arguments."""

    structure: Any
    static: tuple  # the leaves, with None in the place of each array
    static_types: tuple[type, ...]  # since 1, 1.0 and True are equal as keys
    array_types: tuple  # shapes, dtypes and weak types
    shardings: tuple  # of the arrays that the caller has committed to devices


def _split(args: Any) -> tuple[_Signature, list[Any]]:
    """The signature of these arguments, and the arrays among them."""
    arrays, structure, static = _flattened(args)
    signature = _Signature(
        structure,
        static,
        tuple(map(type, static)),
        tuple(map(jax.typeof, arrays)),
        tuple(x.sharding if getattr(x, "committed", False) else None for x in arrays),
    )
    return signature, arrays


def _flattened(tree: Any) -> tuple[list[Any], Any, tuple]:
    """Its arrays, its structure, and its leaves with None in the place of each array."""
    leaves, structure = jax.tree.flatten(tree)
    static = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    arrays = [leaf for leaf, static_leaf in zip(leaves, static, strict=True) if static_leaf is None]
    return arrays, structure, static


def _unflattened(arrays: Any, structure: Any, static: tuple) -> Any:
    remaining = iter(arrays)
    return structure.unflatten([next(remaining) if leaf is None else leaf for leaf in static])


class _MachineCode:
    """One function for one signature, loaded from disk or being compiled. It holds no argument."""

    def __init__(
        self, function: Callable, signature: _Signature, arrays: list[Any], options: hints.Options
    ) -> None:
        self._function = function
        self._signature = signature
        self._options = hints.compiler_options(_is_worth_optimising(function, arrays), options)
        self._entry = self._entry_on_disk()
        self.shapes: Any = None  # of the result, once it has been traced
        self.executable: Future[Executable] = Future()
        loaded = None if self._entry is None else self._entry.load()
        # Code from disk may load and yet fail to run, so its first call is guarded.
        self._is_untried = loaded is not None
        if loaded is None:
            self._begin_compiling(arrays)
        else:
            self.executable.set_result(loaded)

    def __call__(self, arrays: list[Any]) -> Any:
        if self._is_untried:
            try:
                result = jax.block_until_ready(self._run(arrays))
            except jax.errors.JaxRuntimeError:  # it loads, but cannot run here
                self._begin_compiling(arrays)
                result = self._run(arrays)
            self._is_untried = False
            return result
        return self._run(arrays)

    def has_failed(self) -> bool:
        return self.executable.done() and self.executable.exception() is not None

    def _run(self, arrays: list[Any]) -> Any:
        code, structure, static = self.executable.result()
        return _unflattened(code(*arrays), structure, static)

    def _entry_on_disk(self) -> Entry | None:
        structure, static, _, array_types, shardings = self._signature
        if any(sharding is not None for sharding in shardings):
            return None
        types = [(str(x), x.shape, str(x.dtype), x.weak_type) for x in array_types]
        return entry_for(self._function, (structure, static, types, self._options))

    def _begin_compiling(self, arrays: list[Any]) -> None:
        """Trace and lower in this thread, whose settings count, and compile in another."""
        function = self._function
        signature = self._signature
        entry = self._entry
        options = self._options
        result_layouts = []

        # JAX's caches of this function go when the function does, and so hold no program back.
        def flat(*arrays: jax.Array) -> list[jax.Array]:
            result = function(*_unflattened(arrays, signature.structure, signature.static))
            results, *layout = _flattened(result)
            result_layouts.append(layout)
            return results

        flat.__name__ = getattr(function, "__name__", "program")
        if entry is not None:
            # A program that JAX has loaded from its own persistent cache would be saved without
            # its machine code. Under a new name it is never found there.
            flat.__name__ += f"_{secrets.token_hex(8)}"
        with jax.disable_jit(False), full_precision():
            traced = jax.jit(flat).trace(*arrays)
            lowered = traced.lower()
        structure, static = result_layouts[0]

        def compile_and_save() -> Executable:
            executable = Executable(hints.compile_with(lowered, options), structure, static)
            if entry is not None:
                entry.save(executable, lowered)
            return executable

        self.shapes = _unflattened(traced.out_info, structure, static)
        self.executable = in_background(compile_and_save)


# For each state of JAX's settings, its programs in the order of their last use.
_in_memory: weakref.WeakKeyDictionary[Any, OrderedDict[Any, _MachineCode]] = (
    weakref.WeakKeyDictionary()
)
_memory_lock = threading.Lock()
_nothing = jax.jit(lambda: None)


def _program_for(
    function: Callable, signature: _Signature, arrays: list[Any], options: hints.Options = ()
) -> _MachineCode:
    """The program from memory, or else a new one, which drops the least recently used."""
    # JAX traces a function anew whenever a setting or a context that it depends on has changed, and
    # after `jax.clear_caches`. So its record of one trace stands for all of those.
    settings = _nothing.trace().jaxpr
    environment = os.environ.get(hints.SWITCH), os.environ.get(FOLDER_VARIABLE)
    key = function, signature, options, environment
    with _memory_lock:
        programs = _in_memory.setdefault(settings, OrderedDict())
        program = programs.get(key)
        if program is not None:
            programs.move_to_end(key)
    if program is None or program.has_failed():
        program = _MachineCode(function, signature, arrays, options)
        with _memory_lock:
            programs[key] = program
            while len(programs) > _MOST_PROGRAMS:
                programs.popitem(last=False)
    if _is_looking_ahead.get():
        raise _CompilationBegun(program.shapes)
    return program


def _is_worth_optimising(function: Callable, arrays: list[Any]) -> bool:
    few = _FEW_NUMBERS_IF_RUN_ONCE if _runs_once.get() else _FEW_NUMBERS
    return function not in _brief or sum(x.size for x in arrays) >= few
