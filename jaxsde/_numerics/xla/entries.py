"""Evaluate a jaxpr on the entries of its arrays, one scalar at a time.

Each array becomes a NumPy array of objects, each of which is one scalar. That is scalar
replacement, with constant folding and common subexpression elimination: known values and repeated
terms drop out, and reshapes and slices cost nothing, because NumPy only moves the objects.

A subclass of `EntryInterpreter` says what a scalar is. In `scalars.py` it is a JAX tracer, and in
`cuda/writer.py` the name of a variable in a GPU kernel.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from jax import lax
from jax.extend.core import Literal

# An array of objects. Each is a subclass's scalar, or a NumPy scalar if its value is known.
Entries = np.ndarray

# Past so many entries in an array, compiling would take too long. It is an empirical choice.
LARGEST_ARRAY = 2048
# The primitives that are evaluated at once if all their arguments are known.
_FOLDABLE: dict[str, Callable] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{"and": operator.and_, "or": operator.or_, "not": operator.invert, "add_any": operator.add},
    **{"max": np.maximum, "min": np.minimum, "stop_gradient": lambda x: x},
}
_ELEMENTWISE = {
    *_FOLDABLE,
    *("div", "rem", "pow", "integer_pow", "square", "sqrt", "rsqrt", "cbrt", "exp", "exp2"),
    *("expm1", "log", "log1p", "logistic", "sin", "cos", "tan", "asin", "acos", "atan", "atan2"),
    *("sinh", "cosh", "tanh", "asinh", "acosh", "atanh", "erf", "erfc", "lgamma", "sign", "floor"),
    *(
        "one_minus_square",
        "ceil",
        "round",
        "is_finite",
        "select_n",
        "convert_element_type",
        "copy",
        "clamp",
    ),
}
_REDUCTIONS = {"sum": lax.add_p, "max": lax.max_p, "min": lax.min_p, "prod": lax.mul_p}
_REDUCTIONS |= {"and": lax.and_p, "or": lax.or_p}


class UnsuitedError(Exception):
    """The jaxpr is too large to take entry by entry, or holds an operation that is not known."""

    pass


class EntryInterpreter:
    """Evaluates a jaxpr on `Entries`, and calls `emit` for each scalar that needs computing."""

    # Whether 0·x, 0/x and x - x are 0, although they would be NaN if x were. Code that was not
    # written for this may use them to pass on a failure.
    drops_zeros: ClassVar[bool] = False

    def __init__(self) -> None:
        # From an operation and its arguments to its result, so that none is emitted twice.
        self.emitted: dict[tuple, tuple] = {}

    def emit(self, primitive: Any, params: dict, dtype: np.dtype, args: tuple) -> Any:
        """A new scalar, which is the result of one elementwise primitive."""
        raise NotImplementedError

    def split(self, constant: Any) -> Entries:
        """The entries of an array that a jaxpr closes over."""
        return known_entries(constant)

    def run(self, closed: Any, args: list[Entries]) -> list[Entries]:
        """The results of a jaxpr, closed or open, for these arguments."""
        jaxpr = getattr(closed, "jaxpr", closed)
        given = [*map(self.split, getattr(closed, "consts", ())), *args]
        values = dict(zip(map(id, [*jaxpr.constvars, *jaxpr.invars]), given, strict=True))

        def read(x: Any) -> Entries:
            is_literal = isinstance(x, Literal)
            return known_entries(np.asarray(x.val, x.aval.dtype)) if is_literal else values[id(x)]

        for equation in jaxpr.eqns:
            if any(x.aval.size > LARGEST_ARRAY for x in equation.outvars):
                raise UnsuitedError("a large array")
            outputs = self.apply(equation, list(map(read, equation.invars)))
            outputs = outputs if equation.primitive.multiple_results else [outputs]
            values |= zip(map(id, equation.outvars), map(as_entries, outputs), strict=True)
        return list(map(read, jaxpr.outvars))

    def apply(self, equation: Any, args: list[Entries]) -> Any:
        """The result of one equation, or a list of them if its primitive has several."""
        name = equation.primitive.name
        params = equation.params
        if name == "jit":
            return self.run(params["jaxpr"], args)
        if name in _ELEMENTWISE:
            return self.elementwise(
                equation.primitive, equation.outvars[0].aval.dtype, args, params
            )
        kind = name.removeprefix("reduce_")
        if kind in _REDUCTIONS and args[0].size:
            dtype = equation.outvars[0].aval.dtype
            return self.reduced(_REDUCTIONS[kind], dtype, args[0], params["axes"])
        if name not in _REARRANGEMENTS:
            raise UnsuitedError(name)
        return _REARRANGEMENTS[name](*args, **params)

    def elementwise(
        self, primitive: Any, dtype: np.dtype, args: list[Entries], params: dict | None = None
    ) -> Entries:
        """An elementwise primitive with a result of this dtype. The arguments are broadcast."""
        return each(functools.partial(self._scalar, primitive, params or {}, dtype), *args)

    def reduced(self, primitive: Any, dtype: np.dtype, x: Entries, axes: Any) -> Entries:
        """x with these axes reduced by a binary primitive."""
        kept = [i for i in range(x.ndim) if i not in axes]
        rows = x.transpose(*axes, *kept).reshape(-1, *(x.shape[i] for i in kept))
        total = rows[0, ...]
        for i in range(1, len(rows)):
            total = self.elementwise(primitive, dtype, [total, rows[i, ...]])
        return total

    def _scalar(self, primitive: Any, params: dict, dtype: np.dtype, *args: Any) -> Any:
        """The result of one scalar operation: simplified, reused from earlier, or newly emitted."""
        simplified = _simplified(primitive.name, dtype, args, self.drops_zeros)
        if simplified is not None:
            return simplified
        identities = (x if is_known(x) else (id(x),) for x in args)
        key = (primitive.name, str(params), dtype, *identities)
        if key not in self.emitted:
            # The arguments are kept alive, so that no later object can reuse the id of one.
            self.emitted[key] = self.emit(primitive, params, dtype, args), args
        return self.emitted[key][0]


def _simplified(name: str, dtype: np.dtype, args: tuple, drops_zeros: bool) -> Any:
    """The result of a scalar operation if it needs no code, as with x·1. Otherwise None."""
    first = args[0]
    last = args[-1]
    if name == "convert_element_type" and (is_known(first) or first.dtype == dtype):
        return dtype.type(first) if is_known(first) else first
    if name in _FOLDABLE and all(map(is_known, args)):
        with np.errstate(all="ignore"):
            return dtype.type(_FOLDABLE[name](*args))
    if name == "select_n" and is_known(first):
        return args[1 + int(first)]
    if name == "select_n" and all(
        x is last or (_equals(x, 0) and _equals(last, 0)) for x in args[1:]
    ):
        return last
    is_product = name == "mul" or (name == "and" and dtype.kind == "b")
    is_sum = name in ("add", "add_any", "or")
    if is_product and (drops_zeros or name == "and") and any(_equals(x, 0) for x in args):
        return dtype.type(0)
    if drops_zeros and ((name == "sub" and first is last) or (name == "div" and _equals(first, 0))):
        return dtype.type(0)
    if (is_product and _equals(first, 1)) or (is_sum and _equals(first, 0)):
        return last
    if ((is_product or name == "div") and _equals(last, 1)) or (
        (is_sum or name == "sub") and _equals(last, 0)
    ):
        return first
    return None


def is_known(x: Any) -> bool:
    return isinstance(x, np.generic)


def _equals(x: Any, value: int) -> bool:
    """Whether the scalar is known to have this value."""
    return is_known(x) and x == value


def known_entries(x: Any) -> Entries:
    """A concrete array as its entries."""
    if np.size(x) > LARGEST_ARRAY:
        raise UnsuitedError("a large constant")
    flat = np.asarray(x).reshape(-1)
    return filled(np.shape(x), lambda place: flat[place])


def filled(shape: tuple[int, ...], entry_at: Callable[[int], Any]) -> Entries:
    """Entries of this shape, from a function of their places in row-major order."""
    entries = np.empty(shape, object)
    for place, index in enumerate(np.ndindex(shape)):
        entries[index] = entry_at(place)
    return entries


def each(function: Callable, *args: Entries) -> Entries:
    """Apply a function of scalars entry by entry, with broadcasting."""
    args = tuple(np.broadcast_arrays(*args))
    results = np.empty(args[0].shape, object)
    for index in np.ndindex(results.shape):
        results[index] = function(*(x[index] for x in args))
    return results


def as_entries(x: Any) -> Entries:
    """Wrap a lone scalar in an array of no axes, since NumPy's operations may unwrap one."""
    if isinstance(x, np.ndarray):
        return x
    held = np.empty((), object)
    held[()] = x
    return held


def _broadcast(x: Entries, *, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> Entries:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(i, 1) for i in range(len(shape))]), shape)


def _pad(x: Entries, value: Entries, *, padding_config: tuple) -> Entries:
    """`lax.pad`, whose configuration gives the widths (before, after, between) for each axis."""
    if any(min(widths) < 0 for widths in padding_config):  # a negative width crops
        outward = tuple(tuple(max(width, 0) for width in widths) for widths in padding_config)
        padded = _pad(x, value, padding_config=outward)
        cuts = (slice(max(-a, 0), b if b < 0 else None) for a, b, _ in padding_config)
        return padded[tuple(cuts)]
    pairs = list(zip(x.shape, padding_config, strict=True))
    ends = [before + n + max(n - 1, 0) * inside for n, (before, _, inside) in pairs]
    shape = [end + p[1] for end, (_, p) in zip(ends, pairs, strict=True)]
    places = tuple(slice(p[0], end, p[2] + 1) for end, (_, p) in zip(ends, pairs, strict=True))
    padded = np.broadcast_to(value, shape).copy()
    padded[places] = x
    return padded


def _slice(x: Entries, *, start_indices: tuple, limit_indices: tuple, strides: Any) -> Entries:
    index: Any = *map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...
    return x[index]


def _iota(*, dtype: np.dtype, shape: tuple, dimension: int, **_: Any) -> Entries:
    return known_entries(np.indices(shape, dtype)[dimension])


# The primitives that only move or lay out entries. NumPy does that, and nothing is emitted.
_REARRANGEMENTS: dict[str, Callable] = {
    "broadcast_in_dim": _broadcast,
    "pad": _pad,
    "reshard": lambda x, **_: x,
    "slice": _slice,
    "iota": _iota,
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "squeeze": lambda x, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, permutation: x.transpose(permutation),
    "tile": lambda x, reps: np.tile(x, reps),
    "rev": lambda x, dimensions: np.flip(x, tuple(dimensions)),
    "concatenate": lambda *x, dimension: np.concatenate(x, dimension),
    "stack": lambda *x, axis: np.stack(x, axis),
    "unstack": lambda x, axis: [np.take(x, [i], axis).squeeze(axis) for i in range(x.shape[axis])],
    "split": lambda x, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
}
