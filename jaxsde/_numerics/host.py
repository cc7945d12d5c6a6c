"""Tell values that the host can check from values that are being traced."""

import datetime
import math
import sys
from types import ModuleType
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxsde._errors import InputError

# In code that serves both: a NumPy array on the host, or a JAX array in a traced program.
AnyArray: TypeAlias = Any

# In bytes. JAX on the CPU copies a NumPy array unless its address is a multiple of this.
_ALIGNMENT = 64
# XLA takes about a microsecond for each number of each operation that it evaluates while compiling.
_MOST_FOLDED = 4096

# JAX's trace state outside every transformation, even if this module is imported inside one.
with jax.core.eval_context():
    _UNTRANSFORMED = get_opaque_trace_state()


def is_concrete(tree: Any) -> bool:
    """Whether no leaf of the pytree is a tracer."""
    return not any(issubclass(k, jax.core.Tracer) for k in set(map(type, jax.tree.leaves(tree))))


def is_on_host(tree: Any) -> bool:
    """Whether results from these would be concrete: inside `jit`, even a constant's are not."""
    return is_concrete((tree, jax.device_put(0.0)))


def is_plain_call(args: Any) -> bool:
    """Whether a call with these arguments is to give numbers at once, with JAX not involved.

    Under any transformation it is not, even with concrete arguments, since a user's function among
    them may close over a tracer. Nor is it while JAX is debugging, or spreads work over a mesh.
    """
    config: Any = jax.config
    if config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs:
        return False
    is_untransformed = get_opaque_trace_state() == _UNTRANSFORMED
    return is_untransformed and jax.sharding.get_abstract_mesh().empty and is_concrete(args)


def hidden_from_folding(leaf: Any) -> Any:
    """Put a leaf behind a barrier if it may be a large constant, such as data in a closure.

    XLA would otherwise evaluate all that depends on it alone while compiling, and very slowly. A
    traced array may be one too, of any size: `vmap` makes a tracer of each row of a constant.
    """
    if isinstance(leaf, jax.core.Tracer):
        may_be_large = leaf.ndim > 0 and jnp.issubdtype(leaf.dtype, jnp.number)
    else:
        may_be_large = isinstance(leaf, jax.Array | np.ndarray) and leaf.size > _MOST_FOLDED
    return jax.lax.optimization_barrier(leaf) if may_be_large else leaf


def namespace(tree: Any) -> ModuleType:
    """The array module for these values: `jax.numpy` if any is traced, and else NumPy.

    NumPy keeps float64 whatever JAX's setting, and compiles nothing.
    """
    return np if is_concrete(tree) else jnp


def aligned_empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """As `np.empty`, at an address from which JAX on the CPU takes an array without a copy."""
    n_bytes = math.prod(shape) * dtype.itemsize
    buffer = np.empty(n_bytes + _ALIGNMENT, np.uint8)
    first = -buffer.ctypes.data % _ALIGNMENT
    return buffer[first : first + n_bytes].view(dtype).reshape(shape)


def holds_dates(value: Any) -> bool:
    """Whether any entry is a date, a period or a duration."""
    dtype = getattr(value, "dtype", None)
    kind = getattr(dtype, "kind", "O")
    if kind != "O" or str(dtype).startswith("period"):
        return kind in "mMO"
    if not is_concrete(value):
        return False
    try:
        values = np.asarray(value)
    except (TypeError, ValueError):  # ragged, which `as_floats` reports
        return False
    if values.dtype != object:
        return values.dtype.kind in "mM"
    period = getattr(sys.modules.get("pandas"), "Period", datetime.date)
    dates = (datetime.date, datetime.timedelta, np.datetime64, np.timedelta64, period)
    return any(issubclass(each, dates) for each in set(map(type, values.flat)))


def as_floats(value: Any, name: str) -> Any:
    """Numbers of any kind as an array of floats, with NaN for masked and missing entries."""
    try:
        if not is_concrete(value):
            return jnp.asarray(value, dtype=float)
        if holds_dates(value):
            raise TypeError("it holds dates or durations, so convert them to a unit of time")
        if np.asarray(value).dtype.kind == "c":
            raise TypeError(f"it holds {np.asarray(value).dtype}")
        if np.ma.isMaskedArray(value):
            return np.ma.filled(value.astype(np.float64), np.nan)
        if hasattr(value, "to_numpy"):
            value = value.to_numpy(dtype=np.float64, na_value=np.nan)
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be real numbers in a regular array ({error}).") from None


def require_count(value: Any, name: str, least: int, most: int) -> int:
    """The value as an int. It must be a whole number from `least` to `most`, and no bool."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    if not least <= value <= most:
        raise InputError(f"{name} must be from {least} to {most:,}, not {value:,}.")
    return int(value)


def require_key(key: Any) -> None:
    """Refuse anything but one random key, typed or in the raw form of two uint32."""
    is_typed = isinstance(key, jax.Array) and jnp.issubdtype(key.dtype, jax.dtypes.prng_key)
    if np.shape(key) != (() if is_typed else (2,)) or not (
        is_typed or getattr(key, "dtype", None) == np.uint32
    ):
        raise InputError(f"key must be one key, such as jax.random.key(0), not {key!r:.40}.")


def require_float64() -> None:
    if jax.dtypes.canonicalize_dtype(float) != np.float64:
        raise InputError('This needs float64: first run jax.config.update("jax_enable_x64", True).')
