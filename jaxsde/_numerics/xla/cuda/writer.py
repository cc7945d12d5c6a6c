"""Write a jaxpr as the C++ statements that one thread of a GPU runs.

It is taken entry by entry (`entries.py`), so each scalar is a variable, which the compiler keeps in
a register. A scan whose step is `carry = a * carry + x` becomes, in outline,

    double v2 = v1;
    for (long long step = 0; step < 1000; ++step) {
      double v4 = v2;
      double v5 = in2[step * lanes + lane];
      double v6 = v0 * v4;
      double v7 = v6 + v5;
      v2 = v7;
    }

Branches and inner loops become those of C++, and each thread decides them for itself.
"""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jax import lax

from jaxsde._numerics.xla.closures import equations_in
from jaxsde._numerics.xla.cuda.arrays import ARRAY_OPERATIONS
from jaxsde._numerics.xla.cuda.expressions import Variable, expression, spelt, type_name
from jaxsde._numerics.xla.entries import (
    LARGEST_ARRAY,
    Entries,
    EntryInterpreter,
    UnsuitedError,
    as_entries,
    each,
    filled,
    is_known,
    known_entries,
)
from jaxsde._numerics.xla.transformed import jaxpr_of

# With more statements a kernel would be slow to compile, and its loop has enough work in each step
# for XLA to share among threads. It is an empirical choice.
_MOST_STATEMENTS = 20_000
# An inner scan of up to so many steps and equations is written out, so that its rows stay in
# registers. Both are empirical choices.
_LONGEST_UNROLLED = 8
_LARGEST_UNROLLED = 80
# A row of up to so many numbers counts as narrow: a thread's registers can hold two such rows.
_NARROW_ROW = 48
# How many steps ahead of its use a narrow row, and a wide one, is prefetched into the cache. These
# two and the limit above were chosen from timings on an H100.
_NARROW_PREFETCH = 8
_WIDE_PREFETCH = 2
# The primitives that only call a jaxpr, and the name of the parameter that holds it. No derivative
# or batch is still to be taken, so custom rules no longer matter.
_CALLS = {
    "closed_call": "call_jaxpr",
    "eval_jaxpr": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
    "remat2": "jaxpr",
}
_IDENTITIES = {"stop_gradient", "copy", "name", "optimization_barrier", "device_put", "stage"}
_BLANKS = {"empty", "empty2", "zeros_like"}

# From the index of a row, and the place of an entry in that row, to the C++ that names the entry.
Address = Callable[[str, int], str]


def address_in(name: str, lanes: str, lane: str, row_size: int) -> Address:
    """The addresses of one lane's entries, in an array whose last axis is the lanes."""
    return lambda row, place: f"{name}[({row} * {row_size} + {place}) * {lanes} + {lane}]"


def row_counts(loop: Any) -> tuple[int, int]:
    """How many of a loop's last arguments, and of its last results, have a row for each step."""
    if loop.primitive.name != "scan":
        return 0, 0
    body = loop.params["jaxpr"]

    def count(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(x.aval.ndim > aval.ndim for x, aval in zip(outer, inner, strict=True))

    return count(loop.invars, body.in_avals), count(loop.outvars, body.out_avals)


def _zeros(aval: Any) -> Entries:
    return known_entries(np.zeros(aval.shape, aval.dtype))


def _is_worth_unrolling(scan: Any) -> bool:
    names = [equation.primitive.name for equation in equations_in(scan.params["jaxpr"])]
    is_simple = len(names) <= _LARGEST_UNROLLED and not {"cond", "scan"} & set(names)
    return is_simple and 0 < scan.params["length"] <= _LONGEST_UNROLLED


class KernelWriter(EntryInterpreter):
    """Its scalars are `Variable`s, and each one that it emits adds a statement to `lines`."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: list[str] = []
        # The thread's own arrays, by their shapes and entries.
        self._arrays: dict[tuple, Address] = {}

    def emit(self, primitive: Any, params: dict, dtype: np.dtype, args: tuple) -> Variable:
        is_quotient = primitive is lax.div_p and dtype == np.float64
        if is_quotient and not is_known(args[0]):
            # A division takes as long as twenty products, and several often share a divisor.
            operands = [as_entries(dtype.type(1)), as_entries(args[1])]
            reciprocal = self.elementwise(lax.div_p, dtype, operands)[()]
            return self._declare(dtype, f"quotient({', '.join(map(spelt, (*args, reciprocal)))})")
        return self._declare(dtype, expression(primitive.name, params, args))

    def apply(self, equation: Any, args: list[Entries]) -> Any:
        name = equation.primitive.name
        params = equation.params
        if name in _CALLS:
            return self.run(params.get(_CALLS[name], params.get("jaxpr")), args)
        if name == "jaxsde_fused":
            return self.run(jaxpr_of(params["function"], [x.aval for x in equation.invars]), args)
        if name in _IDENTITIES:
            return args if equation.primitive.multiple_results else args[0]
        if name in _BLANKS:
            return _zeros(equation.outvars[0].aval)
        if name in ARRAY_OPERATIONS:
            return ARRAY_OPERATIONS[name](self, equation, args)
        control_flow = {"cond": self._cond, "while": self._while, "scan": self._inner_scan}
        return control_flow.get(name, super().apply)(equation, args)

    def _write(self, line: str) -> None:
        if len(self.lines) > _MOST_STATEMENTS:
            raise UnsuitedError("too many statements")
        self.lines.append(line)

    def _declare(self, dtype: np.dtype, value: str) -> Variable:
        variable = Variable(f"v{len(self.lines)}", dtype)
        self._write(f"{type_name(dtype)} {variable.name} = {value};")
        return variable

    def _copied(self, entries: Entries) -> Entries:
        """New variables with the same values, which can then be assigned."""
        return each(lambda x: self._declare(x.dtype, spelt(x)), entries)

    def _assign(self, variables: list[Entries], values: list[Entries]) -> None:
        for targets, entries in zip(variables, values, strict=True):
            for target, value in zip(targets.flat, entries.flat, strict=True):
                self._write(f"{target.name} = {spelt(value)};")

    def load(self, address: Address, row: str, aval: Any) -> Entries:
        if aval.size > LARGEST_ARRAY:
            raise UnsuitedError("a large array")
        return filled(aval.shape, lambda place: self._declare(aval.dtype, address(row, place)))

    def store(self, address: Address, row: str, entries: Entries) -> None:
        for place, value in enumerate(entries.flat):
            self._write(f"{address(row, place)} = {spelt(value)};")

    @contextlib.contextmanager
    def _block(self, header: str) -> Iterator[None]:
        """Statements between braces. What they compute cannot be reused after them."""
        before = dict(self.emitted)
        self._write(f"{header} {{")
        yield
        self._write("}")
        self.emitted = before

    def _cond(self, equation: Any, args: list[Entries]) -> list[Entries]:
        index = args[0].flat[0]
        branches = equation.params["branches"]
        if is_known(index):
            return self.run(branches[int(index)], args[1:])
        results = [self._copied(_zeros(x.aval)) for x in equation.outvars]
        for i, branch in enumerate(branches):
            with self._block(f"if ({index.name} == {i})"):
                self._assign(results, self.run(branch, args[1:]))
        return results

    def _while(self, loop: Any, args: list[Entries]) -> list[Entries]:
        n_for_test = loop.params["cond_nconsts"]
        n_constants = n_for_test + loop.params["body_nconsts"]
        carry = list(map(self._copied, args[n_constants:]))
        with self._block("while (true)"):
            # The body reads copies, so that the new carry can be assigned in any order.
            current = list(map(self._copied, carry))
            [goes_on] = self.run(loop.params["cond_jaxpr"], [*args[:n_for_test], *current])
            self._write(f"if (!{spelt(goes_on[()])}) break;")
            constants = args[n_for_test:n_constants]
            self._assign(carry, self.run(loop.params["body_jaxpr"], [*constants, *current]))
        return carry

    def scan(
        self, loop: Any, whole: list[Entries], xs: list[Address], ys: list[Address], is_outer: bool
    ) -> list[Entries]:
        """Write a scan from its constants and first carry, and return its last carry.

        Args:
            is_outer: whether its rows are in the GPU's main memory, and so are slow to arrive.
        """
        body = loop.params["jaxpr"]
        length = loop.params["length"]
        n_carried = len(loop.outvars) - len(ys)
        n_constants = len(whole) - n_carried
        carry = list(map(self._copied, whole[n_constants:]))
        step = f"step{len(self.lines)}"
        sources = list(zip(xs, body.in_avals[len(whole) :], strict=True))
        is_narrow = sum(aval.size for _, aval in sources) <= _NARROW_ROW

        def row_at(step: str) -> str:
            return f"({length - 1} - {step})" if loop.params["reverse"] else step

        def loaded(step: str) -> list[Entries]:
            return [self.load(x, row_at(step), aval) for x, aval in sources]

        # A load takes longer than a small step does, so each step loads the row of the next.
        loads_ahead = is_outer and is_narrow and length > 0
        upcoming = loaded("0LL") if loads_ahead else []
        with self._block(f"for (long long {step} = 0; {step} < {length}; ++{step})"):
            current = list(map(self._copied, carry))
            rows = list(map(self._copied, upcoming)) if loads_ahead else loaded(step)
            if loads_ahead:
                self._assign(upcoming, loaded(f"({step} + ({step} < {length - 1}))"))
            if is_outer:
                later = f"({step} + {_NARROW_PREFETCH if is_narrow else _WIDE_PREFETCH})"
                with self._block(f"if ({later} < {length})"):
                    for x, aval in sources:
                        for place in range(aval.size):
                            self._write(f"prefetch(&{x(row_at(later), place)});")
            results = self.run(body, [*whole[:n_constants], *current, *rows])
            for target, entries in zip(ys, results[n_carried:], strict=True):
                self.store(target, row_at(step), entries)
            self._assign(carry, results[:n_carried])
        return carry

    def _inner_scan(self, loop: Any, args: list[Entries]) -> list[Entries]:
        """A scan inside the kernel. Unless it is written out, its rows are the thread's arrays."""
        n_xs, n_ys = row_counts(loop)
        whole = args[: len(args) - n_xs]
        xs = args[len(args) - n_xs :]
        stacked = [x.aval for x in loop.outvars[len(loop.outvars) - n_ys :]]
        if n_xs + n_ys and _is_worth_unrolling(loop):
            return self._unrolled(loop, whole, xs, len(loop.outvars) - n_ys)
        sources = [
            self._as_array(entries, x.aval)
            for entries, x in zip(xs, loop.invars[len(whole) :], strict=True)
        ]
        targets = list(map(self._new_array, stacked))
        last = self.scan(loop, whole, sources, targets, is_outer=False)
        return [*last, *map(self._elements, targets, stacked)]

    def _new_array(self, aval: Any) -> Address:
        name = f"rows{len(self.lines)}"
        self._write(f"{type_name(aval.dtype)} {name}[{max(aval.size, 1)}];")
        return address_in(name, "1", "0", math.prod(aval.shape[1:]))

    def _elements(self, array: Address, aval: Any) -> Entries:
        """The entries of a finished array, which stay in it until they are used."""
        entries = filled(aval.shape, lambda place: Variable(array("0", place), aval.dtype))
        self._arrays[aval.shape, *entries.flat] = array
        return entries

    def _as_array(self, entries: Entries, aval: Any) -> Address:
        """An array with these entries. A gradient's scan reads the very one that another wrote."""
        if aval.size and (aval.shape, *entries.flat) in self._arrays:
            return self._arrays[aval.shape, *entries.flat]
        array = self._new_array(aval)
        self.store(array, "0", entries)
        return array

    def _unrolled(
        self, loop: Any, whole: list[Entries], xs: list[Entries], n_carried: int
    ) -> list[Entries]:
        constants = whole[: len(whole) - n_carried]
        carry = whole[len(constants) :]
        order = -1 if loop.params["reverse"] else 1
        ys = []
        for row in range(loop.params["length"])[::order]:
            rows = [x[row, ...] for x in xs]
            results = self.run(loop.params["jaxpr"], [*constants, *carry, *rows])
            carry = results[:n_carried]
            ys.append(results[n_carried:])
        return [*carry, *map(np.stack, zip(*ys[::order], strict=True))]
