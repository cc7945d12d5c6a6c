"""Write a loop of a jaxpr as a CUDA kernel, in which one thread runs one lane.

The body is taken entry by entry (`entries.py`), so each scalar is a variable, which the compiler
keeps in a register. A scan whose step is `carry = a * carry + x` becomes

    const double v0 = in0[at0];
    double v1 = in1[at1];
    for (long long v2 = 0; v2 < 1000; ++v2) {
      const double v3 = in2[(v2 * 1 + 0) * lanes2 + at2];
      const double v4 = v0 * v1;
      ...
    }

Branches and inner loops become those of C++. Each thread decides them for itself, so they need no
word from the host. Every array in memory has the lanes as its last axis.
"""

import contextlib
import dataclasses
import math
import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxsde._numerics.xla.closures import equations_in
from jaxsde._numerics.xla.cuda.expressions import PREAMBLE, Variable, expression, spelt, type_name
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

# A loop stays XLA's if it needs more statements than this, or carries more numbers. It would be slow
# to compile, and has enough work in each step to share among threads. Both are empirical choices.
_MOST_STATEMENTS = int(os.environ.get("MOST", 20_000))
_LARGEST_CARRY = 384
# A kernel takes at most 4 kB of parameters, and each array needs a pointer of 8 bytes.
_MOST_ARRAYS = 512
# An inner scan of up to so many steps is written out, so that its rows stay in registers.
_LONGEST_UNROLLED = 8
_MOST_UNROLLED_EQUATIONS = int(os.environ.get("UNR", 80))
# The primitives that only call a jaxpr, and the name of the parameter that holds it. Derivatives and
# batching are done with by now, so custom rules no longer matter.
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
_BOOL = np.dtype(bool)

# From the index of a row, and the place of an entry in that row, to the C++ that names it.
_Address = Callable[[str, int], str]


@dataclasses.dataclass(frozen=True)
class Kernel:
    """A loop as C++ statements, with the types of its arguments and results within one lane."""

    statements: str
    arguments: tuple[jax.ShapeDtypeStruct, ...]
    results: tuple[jax.ShapeDtypeStruct, ...]

    def source(self, n_lanes: int, lanes_of_arguments: Sequence[int]) -> str:
        """The whole kernel. It has no parameter for an empty array."""
        parameters = []
        constants = []
        for i, (x, lanes) in enumerate(zip(self.arguments, lanes_of_arguments, strict=True)):
            if x.size:
                parameters.append(f"const {type_name(x.dtype)}* __restrict__ in{i}")
                constants.append(f"lanes{i} = {lanes}, at{i} = {'lane' if lanes > 1 else 0}")
        for i, x in enumerate(self.results):
            if x.size:
                parameters.append(f"{type_name(x.dtype)}* __restrict__ out{i}")
        return "\n".join(
            [
                PREAMBLE,
                f'extern "C" __global__ void KERNEL({", ".join(parameters)}) {{',
                "const long long lane = (long long) blockIdx.x * blockDim.x + threadIdx.x;",
                f"const long long {', '.join([f'lanes = {n_lanes}', *constants])};",
                "if (lane >= lanes) return;",
                self.statements,
                "}",
            ]
        )


def kernel_of(loop: Any) -> Kernel:
    """The kernel for a `scan` or `while` equation. It raises `UnsuitedError` if there is none."""
    arguments, results = (
        tuple(jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in variables)
        for variables in (loop.invars, loop.outvars)
    )
    if loop.effects or len(arguments) + len(results) > _MOST_ARRAYS:
        raise UnsuitedError("an effect, or too many arrays")
    if not any(x.size for x in results):
        raise UnsuitedError("no result")
    for x in (*arguments, *results):
        type_name(x.dtype)
    writer = _KernelWriter()
    writer.outermost(loop)
    return Kernel("\n".join(writer.lines), arguments, results)


def _row_counts(loop: Any) -> tuple[int, int]:
    """How many of a loop's last arguments, and of its last results, have a row for each step."""
    if loop.primitive.name != "scan":
        return 0, 0
    body = loop.params["jaxpr"]

    def count(outer: Sequence[Any], inner: Sequence[Any]) -> int:
        return sum(x.aval.ndim > aval.ndim for x, aval in zip(outer, inner, strict=True))

    return count(loop.invars, body.in_avals), count(loop.outvars, body.out_avals)


def _zeros(aval: Any) -> Entries:
    return known_entries(np.zeros(aval.shape, aval.dtype))


def _in_memory(name: str, lanes: str, lane: str, row_size: int) -> _Address:
    return lambda row, place: f"{name}[({row} * {row_size} + {place}) * {lanes} + {lane}]"


class _KernelWriter(EntryInterpreter):
    """Its scalars are `Variable`s, and each one that it emits adds a statement to `lines`."""

    def __init__(self) -> None:
        super().__init__()
        self.lines: list[str] = []
        # The thread's own arrays, by their shapes and entries.
        self._arrays: dict[tuple, _Address] = {}

    def outermost(self, loop: Any) -> None:
        """Write the loop, whose arguments and results are in the GPU's memory."""
        n_xs, n_ys = _row_counts(loop)
        n_whole = len(loop.invars) - n_xs
        n_carried = len(loop.outvars) - n_ys
        sources = [
            _in_memory(f"in{i}", f"lanes{i}", f"at{i}", math.prod(x.aval.shape[1:]))
            for i, x in enumerate(loop.invars)
        ]
        targets = [
            _in_memory(f"out{i}", "lanes", "lane", math.prod(x.aval.shape[1:]))
            for i, x in enumerate(loop.outvars)
        ]
        if (n := sum(x.aval.size for x in loop.outvars[:n_carried])) > _LARGEST_CARRY:
            raise UnsuitedError(f"a large carry {n}")
        whole = [self._load(sources[i], "0", loop.invars[i].aval) for i in range(n_whole)]
        if loop.primitive.name == "scan":
            last = self._scan(loop, whole, sources[n_whole:], targets[n_carried:], True)
        else:
            last = self.apply(loop, whole)
        for target, entries in zip(targets, last, strict=False):
            self._store(target, "0", entries)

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
        special = {
            "cond": self._cond,
            "while": self._while,
            "scan": self._inner_scan,
            "clamp": self._clamp,
            "dot_general": self._dot_general,
            "dynamic_slice": self._dynamic_slice,
            "dynamic_update_slice": self._dynamic_update_slice,
        }
        return special.get(name, super().apply)(equation, args)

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

    def _load(self, address: _Address, row: str, aval: Any) -> Entries:
        if aval.size > LARGEST_ARRAY:
            raise UnsuitedError("a large array")
        return filled(aval.shape, lambda place: self._declare(aval.dtype, address(row, place)))

    def _store(self, address: _Address, row: str, entries: Entries) -> None:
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
        index = args[0][()]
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

    def _scan(
        self, loop: Any, whole: list[Entries], xs: list[_Address], ys: list[_Address], far=False
    ) -> list[Entries]:
        """Write a scan from its constants and first carry, and return its last carry."""
        body = loop.params["jaxpr"]
        length = loop.params["length"]
        n_carried = len(loop.outvars) - len(ys)
        n_constants = len(whole) - n_carried
        carry = list(map(self._copied, whole[n_constants:]))
        step = f"step{len(self.lines)}"
        row_types = body.in_avals[len(whole) :]

        def row_at(step: str) -> str:
            return f"({length - 1} - {step})" if loop.params["reverse"] else step

        def loaded(step: str) -> list[Entries]:
            return [self._load(x, row_at(step), t) for x, t in zip(xs, row_types, strict=True)]

        mode = os.environ.get("AHEAD", "3")
        is_ahead = far and length > 0 and mode == "3" and sum(t.size for t in row_types) <= 48
        upcoming = loaded("0LL") if is_ahead else []
        with self._block(f"for (long long {step} = 0; {step} < {length}; ++{step})"):
            current = list(map(self._copied, carry))
            if is_ahead:
                # A load takes hundreds of cycles, so each step asks for the next one's row.
                rows = list(map(self._copied, upcoming))
                self._assign(upcoming, loaded(f"({step} + ({step} < {length - 1}))"))
            else:
                rows = loaded(step)
            if far:
                distance = 8 if sum(t.size for t in row_types) <= 48 else 2
                later = row_at(f"({step} + {distance})")
                with self._block(f"if ({step} + {distance} < {length})"):
                    for x, t in zip(xs, row_types, strict=True):
                        for place in range(t.size):
                            self._write(f"prefetch(&{x(later, place)});")
            results = self.run(body, [*whole[:n_constants], *current, *rows])
            for target, entries in zip(ys, results[n_carried:], strict=True):
                self._store(target, row_at(step), entries)
            self._assign(carry, results[:n_carried])
        return carry

    def _inner_scan(self, loop: Any, args: list[Entries]) -> list[Entries]:
        """A scan inside the kernel's loop. If it is long, its rows are the thread's own arrays."""
        n_xs, n_ys = _row_counts(loop)
        whole = args[: len(args) - n_xs]
        xs = args[len(args) - n_xs :]
        stacked = [x.aval for x in loop.outvars[len(loop.outvars) - n_ys :]]
        is_simple = sum(1 for _ in equations_in(loop.params["jaxpr"])) <= _MOST_UNROLLED_EQUATIONS
        is_simple &= (
            not any(
                x.primitive.name in ("cond", "scan") for x in equations_in(loop.params["jaxpr"])
            )
            or _MOST_UNROLLED_EQUATIONS > 1000
        )
        if n_xs + n_ys and 0 < loop.params["length"] <= _LONGEST_UNROLLED and is_simple:
            return self._unrolled(loop, whole, xs, len(loop.outvars) - n_ys)
        sources = [
            self._as_array(entries, x.aval)
            for entries, x in zip(xs, loop.invars[len(whole) :], strict=True)
        ]
        targets = list(map(self._new_array, stacked))
        last = self._scan(loop, whole, sources, targets)
        return [*last, *map(self._elements, targets, stacked)]

    def _new_array(self, aval: Any) -> _Address:
        name = f"rows{len(self.lines)}"
        self._write(f"{type_name(aval.dtype)} {name}[{max(aval.size, 1)}];")
        return _in_memory(name, "1", "0", math.prod(aval.shape[1:]))

    def _elements(self, array: _Address, aval: Any) -> Entries:
        """The entries of a finished array, which stay in it until they are used."""
        entries = filled(aval.shape, lambda place: Variable(array("0", place), aval.dtype))
        self._arrays[aval.shape, *entries.flat] = array
        return entries

    def _as_array(self, entries: Entries, aval: Any) -> _Address:
        """An array with these entries. A gradient's scan reads the very one that another wrote."""
        if aval.size and (aval.shape, *entries.flat) in self._arrays:
            return self._arrays[aval.shape, *entries.flat]
        array = self._new_array(aval)
        self._store(array, "0", entries)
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

    def _clamp(self, equation: Any, args: list[Entries]) -> Entries:
        lower, x, upper = args
        dtype = equation.outvars[0].aval.dtype
        raised = self.elementwise(lax.max_p, dtype, [x, lower])
        return self.elementwise(lax.min_p, dtype, [raised, upper])

    def _dot_general(self, equation: Any, args: list[Entries]) -> Entries:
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
        terms = self.elementwise(lax.mul_p, result.dtype, [left[:, :, None], right[:, None]])
        return self.reduced(lax.add_p, result.dtype, terms, (3,)).reshape(result.shape)

    def _dynamic_slice(self, equation: Any, args: list[Entries]) -> Entries:
        x, *starts = args
        sizes = equation.params["slice_sizes"]
        result = x[(*map(slice, sizes), ...)]
        for window, is_chosen in self._windows(x.shape, sizes, starts):
            result = self._where(is_chosen, x[window], result, equation)
        return result

    def _dynamic_update_slice(self, equation: Any, args: list[Entries]) -> Entries:
        x, update, *starts = args
        result = x.copy()
        for window, is_chosen in self._windows(x.shape, update.shape, starts):
            result[window] = self._where(is_chosen, update, result[window], equation)
        return result

    def _windows(
        self, shape: tuple[int, ...], sizes: Sequence[int], starts: list[Entries]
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
                    holds = self.elementwise(test, _BOOL, [start, bound])
                    is_chosen = self.elementwise(lax.and_p, _BOOL, [is_chosen, holds])
            window = (slice(i, i + size) for i, size in zip(corner, sizes, strict=True))
            yield (*window, ...), is_chosen

    def _where(self, condition: Entries, chosen: Entries, other: Entries, equation: Any) -> Entries:
        dtype = equation.outvars[0].aval.dtype
        return self.elementwise(lax.select_n_p, dtype, [condition, other, chosen])
