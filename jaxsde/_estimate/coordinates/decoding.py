"""Turn the numbers that are searched into a model's parameters and its system.

The input is a row of entries: every scalar of every parameter, fixed or free. Flags say which
parameters hold a `Coordinate` in place of their value, as `psd` may hold a stationary variance. On
the host both are run-time arguments, so one compiled program serves a model whatever is fixed,
freed or bounded in it. The exception is which entries of a covariance matrix are searched as
partial correlations, which is part of the `ModelStructure`.

`traced_decoder` does this inside a traced fit. `HostDecoder` does it from NumPy, and also has the
vector-Jacobian product. `concentrate` and `track` make a decoder for the objective and the layout
to use, and `Space.model` calls `ModelStructure.decoded` directly. `with_coordinates` and
`recoded_in` list the parameters that have a `Coordinate`, and those for which it may be used.
"""

import functools
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsde._core.packed import Packed, shared_system
from jaxsde._models.covariance import correlated, from_correlations
from jaxsde._models.entries import map_parameters, named_parameters, parts_of, with_parts
from jaxsde._models.free import has_free, is_left_out, shape_of
from jaxsde._models.linear import System
from jaxsde._models.linearisation import is_linear, linearisation_of, linearised
from jaxsde._models.model import Model, parameters, replace
from jaxsde._models.sum import systems_of_parts
from jaxsde._numerics.compiled import Program
from jaxsde._numerics.host import AnyArray
from jaxsde._numerics.lanes import LANES, for_each_lane, over_rows

# It takes rows of entries, and the names of the parameters whose entries hold a `Coordinate`. It
# returns the rows with those converted to the parameters' values, and the rows' stacked systems.
Decode = Callable[[AnyArray, Collection[str]], tuple[Float[AnyArray, "lanes entries"], System]]


class ModelStructure(NamedTuple):
    """All of a model that decides its compiled program. It holds no parameter's value.

    Attributes:
        template: the model, with a `ShapeDtypeStruct` for each parameter.
        correlations: the name of each matrix that is searched by partial correlations, with a mask
            of the entries that hold them.
    """

    template: Model
    correlations: frozenset[tuple[str, tuple]]

    @classmethod
    def of(cls, free: Model) -> "ModelStructure":
        template = map_parameters(lambda p: jax.ShapeDtypeStruct(shape_of(p), np.float64), free)
        marks = {name: correlated(p) for name, p in named_parameters(free).items() if has_free(p)}
        marked = ((name, tuple(map(tuple, m.tolist()))) for name, m in marks.items() if m.any())
        return cls(template, frozenset(marked))

    @property
    def size(self) -> int:
        """The number of scalar entries in all the parameters."""
        return sum(math.prod(shape_of(p)) for p in named_parameters(self.template).values())

    def holding(self, entries: Float[AnyArray, " entries"]) -> Model:
        """The model whose parameters hold these entries as they are, with nothing converted."""
        used = 0

        def taken(placeholder: jax.ShapeDtypeStruct) -> AnyArray:
            nonlocal used
            used += placeholder.size
            return entries[used - placeholder.size : used].reshape(placeholder.shape)

        return map_parameters(taken, self.template)

    def decoded(self, raw: Model, recoded: dict[str, Any]) -> Model:
        """Convert the partial correlations and `Coordinate`s in `raw` to parameters' values.

        `recoded` says, by name, whether a parameter holds a `Coordinate`. Its flags may be traced.
        """
        parts = []
        for prefix, part in parts_of(raw).items():
            for name in parameters(part):
                marks = dict(self.correlations).get(prefix + name)
                if marks:
                    matrix = from_correlations(getattr(part, name), np.array(marks))
                    part = replace(part, {name: matrix})
                is_recoded = recoded.get(prefix + name, False)
                if is_recoded is not False:
                    # A value may be no valid coordinate, and its NaN would reach the gradient.
                    held = getattr(part, name)
                    safe = replace(part, {name: jnp.where(is_recoded, held, 1.0)})
                    value = part.search_coordinates()[name].to_value(safe)
                    part = replace(part, {name: jnp.where(is_recoded, value, held)})
            parts.append(part)
        return with_parts(raw, parts)


def with_coordinates(model: Model) -> list[str]:
    """The names of the parameters that have a `Coordinate`, in order."""
    return [
        prefix + name
        for prefix, part in parts_of(model).items()
        for name in filter(part.search_coordinates().__contains__, parameters(part))
    ]


def recoded_in(free: Model) -> list[str]:
    """The names of the parameters that have a `Coordinate` and are wholly left to the fit.

    A bound, start, prior or fixed entry refers to the parameter itself, so it rules the coordinate
    out.
    """
    return [name for name in with_coordinates(free) if is_left_out(named_parameters(free)[name])]


def entries_in(model: Model) -> Float[AnyArray, " entries"]:
    """All the entries of a model's parameters, as one vector."""
    return jnp.concatenate([jnp.ravel(p) for p in named_parameters(model).values()])


def traced_decoder(structure: ModelStructure) -> Decode:
    """A `Decode` for use inside a traced program."""

    def decode_row(
        entries: Float[AnyArray, " entries"], recoded: Collection[str]
    ) -> tuple[Float[AnyArray, " entries"], System]:
        model = structure.decoded(structure.holding(entries), dict.fromkeys(recoded, True))
        return entries_in(model), linearisation_of(model)

    return lambda rows, recoded: jax.vmap(lambda row: decode_row(row, recoded))(rows)


class HostDecoder:
    """A `Decode` for concrete numbers, which can also pull a gradient back to the entries.

    Making one begins to compile its program.
    """

    def __init__(self, structure: ModelStructure) -> None:
        self.kind = structure
        self._names = with_coordinates(structure.template)
        self._rows = np.zeros((LANES, structure.size))
        self._forward = Program(_forward, structure, self._flags(()), self._rows, np.array(0))
        self._backward: Program | None = None

    def __call__(
        self, rows: Float[AnyArray, "lanes entries"], recoded: Collection[str]
    ) -> tuple[Float[AnyArray, "lanes entries"], System]:
        values, packed = self.packed(rows, recoded)
        return values, packed.system()

    def packed(
        self, rows: Float[AnyArray, "lanes entries"], recoded: Collection[str]
    ) -> tuple[Float[AnyArray, "lanes entries"], Packed]:
        """Decode the rows as a call does, but leave the systems packed in one array."""
        return over_rows(functools.partial(self._forward, self._flags(recoded)), rows)

    def pulled_back(
        self,
        rows: Float[AnyArray, "lanes entries"],
        recoded: Collection[str],
        values_cotangent: Float[AnyArray, "lanes entries"],
        system_cotangent: Float[AnyArray, "lanes size"],
    ) -> Float[AnyArray, "lanes entries"]:
        """The gradient in `rows`, given those in the decoded values and in the packed systems."""
        run = functools.partial(self.prepare_gradient(), self._flags(recoded))
        return over_rows(run, rows, values_cotangent, system_cotangent)

    @functools.cached_property
    def shape(self) -> Packed:
        """A bundle of packed systems that are all 0, which shows their layout."""
        packed = self._forward.shapes()[1]
        return packed.holding(np.zeros(packed.numbers.shape))

    def prepare_gradient(self) -> Program:
        """Return the program of `pulled_back`. The first call begins to compile it."""
        if self._backward is None:
            rows = self._rows, self._rows, self.shape.numbers
            self._backward = Program(_backward, self.kind, self._flags(()), *rows, np.array(0))
        return self._backward

    def _flags(self, recoded: Collection[str]) -> Bool[np.ndarray, " names"]:
        return np.array([name in recoded for name in self._names], bool)


def _decode_row(
    structure: ModelStructure, flags: Bool[AnyArray, " names"], entries: Float[AnyArray, " entries"]
) -> tuple[Float[AnyArray, " entries"], Packed]:
    recoded = dict(zip(with_coordinates(structure.template), flags, strict=True))
    model = structure.decoded(structure.holding(entries), recoded)
    return entries_in(model), Packed.of(
        shared_system(linearised(model), _stores_stationary_cov(model))
    )


def _stores_stationary_cov(model: Model) -> bool:
    """Whether to work out the stationary covariance here, and not leave it to the filter.

    The modal filter needs it, and serves one undriven output. For other dense systems it would be
    most of this program, and a large model decodes hundreds of points for each step.
    """
    systems = systems_of_parts(linearised(model))
    is_dense = any(len(x.F) > 2 and not x.blocks for x in systems)
    return not is_dense or all(x.n_outputs == 1 and not x.B.size for x in systems)


def _forward(
    structure: ModelStructure,
    flags: Bool[AnyArray, " names"],
    rows: Float[AnyArray, "lanes entries"],
    count: Int[AnyArray, ""],
) -> tuple[Float[AnyArray, "lanes entries"], Packed]:
    """Decode the first `count` rows of a bundle."""
    return for_each_lane(functools.partial(_decode_row, structure, flags), count, rows)


def _backward(
    structure: ModelStructure,
    flags: Bool[AnyArray, " names"],
    rows: Float[AnyArray, "lanes entries"],
    values_cotangent: Float[AnyArray, "lanes entries"],
    system_cotangent: Float[AnyArray, "lanes size"],
    count: Int[AnyArray, ""],
) -> Float[AnyArray, "lanes entries"]:
    """The vector-Jacobian product of `_forward` in its rows."""

    def through_both(
        entries: Float[AnyArray, " entries"],
        values_cotangent: Float[AnyArray, " entries"],
        system_cotangent: Float[AnyArray, " size"],
    ) -> Float[AnyArray, " entries"]:
        (_, packed), pull_back = jax.vjp(functools.partial(_decode_row, structure, flags), entries)
        return pull_back((values_cotangent, packed.holding(system_cotangent)))[0]

    def through_values(
        entries: Float[AnyArray, " entries"],
        values_cotangent: Float[AnyArray, " entries"],
        _: Float[AnyArray, " size"],
    ) -> Float[AnyArray, " entries"]:
        pull_back = jax.vjp(lambda x: _decode_row(structure, flags, x)[0], entries)[1]
        return pull_back(values_cotangent)[0]

    # A nonlinear model's system is only its linearisation. The objective does not depend on that,
    # and its derivative may be NaN.
    pull_back_row = through_both if is_linear(structure.holding(rows[0])) else through_values

    return for_each_lane(pull_back_row, count, rows, values_cotangent, system_cotangent)
