"""Products and dynamic slices of tiny arrays, in terms of elementwise operations on entries."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxsde._numerics.xla.entries import Entries, EntryInterpreter, UnsuitedError, as_entries

_BOOL = np.dtype(bool)


def _clamp(writer: EntryInterpreter, equation: Any, args: list[Entries]) -> Entries:
    lower, x, upper = args
    dtype = equation.outvars[0].aval.dtype
    raised = writer.elementwise(lax.max_p, dtype, [x, lower])
    return writer.elementwise(lax.min_p, dtype, [raised, upper])


def _dot_general(writer: EntryInterpreter, equation: Any, args: list[Entries]) -> Entries:
    """A matrix product, as the sums of its terms."""
    contracted, batch = equation.params["dimension_numbers"]
    result = equation.outvars[0].aval
    if not args[0].size or any(x.aval.dtype != result.dtype for x in equation.invars):
        raise UnsuitedError("an empty or mixed product")
    factors = []
    for x, summed, shared in zip(args, contracted, batch, strict=True):
        free = [i for i in range(x.ndim) if i not in (*summed, *shared)]
        sizes = (math.prod(x.shape[i] for i in axes) for axes in (shared, free, summed))
        factors.append(x.transpose([*shared, *free, *summed]).reshape(tuple(sizes)))
    left, right = factors
    terms = writer.elementwise(lax.mul_p, result.dtype, [left[:, :, None], right[:, None]])
    return writer.reduced(lax.add_p, result.dtype, terms, (3,)).reshape(result.shape)


def _dynamic_slice(writer: EntryInterpreter, equation: Any, args: list[Entries]) -> Entries:
    x, *starts = args
    sizes = equation.params["slice_sizes"]
    first: Any = (*map(slice, sizes), ...)
    result = x[first]
    for window, is_chosen in _windows(writer, x.shape, sizes, starts):
        result = _where(writer, is_chosen, x[window], result, equation)
    return result


def _dynamic_update_slice(writer: EntryInterpreter, equation: Any, args: list[Entries]) -> Entries:
    x, update, *starts = args
    result = x.copy()
    for window, is_chosen in _windows(writer, x.shape, update.shape, starts):
        result[window] = _where(writer, is_chosen, update, result[window], equation)
    return result


def _windows(
    writer: EntryInterpreter, shape: tuple[int, ...], sizes: Sequence[int], starts: list[Entries]
) -> Iterator[tuple[tuple, Entries]]:
    """Each window of these sizes in an array, and whether it is the one at `starts`.

    Registers cannot be indexed, so a dynamic slice is a choice among all the windows.
    """
    room = [n - size for n, size in zip(shape, sizes, strict=True)]
    for corner in np.ndindex(*(n + 1 for n in room)):
        is_chosen = as_entries(np.True_)
        for start, first, last in zip(starts, corner, room, strict=True):
            # A start beyond either end gives the window at that end, as in XLA.
            tests = [lax.ge_p] * (first > 0) + [lax.le_p] * (first < last)
            for test in tests:
                bound = as_entries(start[()].dtype.type(first))
                holds = writer.elementwise(test, _BOOL, [start, bound])
                is_chosen = writer.elementwise(lax.and_p, _BOOL, [is_chosen, holds])
        window = (slice(i, i + size) for i, size in zip(corner, sizes, strict=True))
        yield (*window, ...), is_chosen


def _where(
    writer: EntryInterpreter, condition: Entries, chosen: Entries, other: Entries, equation: Any
) -> Entries:
    dtype = equation.outvars[0].aval.dtype
    return writer.elementwise(lax.select_n_p, dtype, [condition, other, chosen])


# Each takes the interpreter, the equation and its arguments.
ARRAY_OPERATIONS = {
    "clamp": _clamp,
    "dot_general": _dot_general,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
}
