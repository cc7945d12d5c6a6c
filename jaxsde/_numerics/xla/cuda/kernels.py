"""Replace the loops of a function by kernels.

XLA launches several kernels for each step of a loop, and each launch takes microseconds, far longer
than the arithmetic of a small Kalman step. A kernel that holds the whole loop keeps the state in
registers. Work outside loops, such as discretising every step, is already parallel and stays XLA's.

A loop that `source.py` cannot write stays as it is, and the loops inside it are tried instead.
"""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import jax
from jax.extend.core import jaxpr_as_fun
from jax.interpreters import partial_eval

from jaxsde._numerics.xla.cuda.launch import launch
from jaxsde._numerics.xla.cuda.source import kernel_of_function, kernel_of_loop
from jaxsde._numerics.xla.entries import UnsuitedError
from jaxsde._numerics.xla.fusible import LOOPS, has_loop
from jaxsde._numerics.xla.transformed import Flat

# A function whose arguments each have at most so many entries becomes one kernel, loops and all.
_LARGEST_WHOLE = 64


def with_kernels(function: Flat, types: Sequence[jax.ShapeDtypeStruct]) -> Flat:
    """The same jitted function, for arguments of these types. It has no derivatives."""
    # `lojax` is the jaxpr with JAX's high-level primitives written out.
    closed = function.trace(*types).lojax.jaxpr  # type: ignore[attr-defined]
    # XLA could not see that a kernel's results go unused, so they are dropped first.
    live, _ = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
    closed = closed.replace(jaxpr=live)
    if has_loop(closed) and all(x.size <= _LARGEST_WHOLE for x in types):
        with contextlib.suppress(UnsuitedError):
            return functools.partial(launch, kernel_of_function(closed))
    return jaxpr_as_fun(_rewritten(closed))


def _rewritten(value: Any) -> Any:
    """A parameter of an equation, with kernels for the loops of any jaxprs in it."""
    if type(value) is tuple:
        return tuple(map(_rewritten, value))
    if not hasattr(value, "eqns"):
        return value
    inner = getattr(value, "jaxpr", value)
    if inner is not value:  # a closed jaxpr, in the versions of JAX where that wraps an open one
        return value.replace(jaxpr=_rewritten(inner))
    return value.replace(eqns=list(map(_with_kernel, value.eqns)))


def _with_kernel(equation: Any) -> Any:
    """The launch of a kernel if the equation is a suitable loop, and else itself, rewritten."""
    if equation.primitive.name in LOOPS:
        with contextlib.suppress(UnsuitedError):
            run = jax.jit(functools.partial(launch, kernel_of_loop(equation)))
            [call] = jax.make_jaxpr(run)(*(x.aval for x in equation.invars)).eqns
            return call.replace(invars=equation.invars, outvars=equation.outvars)
    params = {name: _rewritten(value) for name, value in equation.params.items()}
    return equation.replace(params=params)
