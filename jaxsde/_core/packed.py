"""A system as one flat array, so that different models of one shape share a compiled program.

`shared_system` stores the stationary covariance, and clears `is_companion` and `blocks`, the two
static fields that only hint at the structure of F. The other static fields stay, so models share a
program only if they agree in those too. `Packed` then joins the arrays.

A fit packs its systems in `_estimate/coordinates/decoding.py`, and passes them in that form to the
evaluators of `_filters`. The Allan variance also uses `shared_system`.
"""

import dataclasses
import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Float, Int, Shaped

from jaxsde._core.initial import with_stationary_cov
from jaxsde._models.entries import parts_of
from jaxsde._models.linear import System, system_of
from jaxsde._models.model import Model
from jaxsde._models.sum import systems_of_parts
from jaxsde._numerics.host import AnyArray

# The fields of `System` that are not arrays.
_STATIC = ("start", "hold", "balanced", "is_companion", "blocks", "signals", "seen_through")
_CACHED_LAYOUTS = 256  # only bounds the memory of a process that fits very many kinds of model


def shared_system(model: Model, stores_cov: bool = True) -> System:
    """The model's system, with its stationary covariance stored and no hints of its structure.

    That covariance is worked out part by part, in closed form where there is one. Without
    `stores_cov` it is left out.
    """
    system = dataclasses.replace(system_of(model), is_companion=False, blocks=())
    if not stores_cov:
        return system
    pairs = zip(parts_of(model).values(), systems_of_parts(model), strict=True)
    parts = [part_system for part, part_system in pairs if part.has_state]
    parts = parts or [system_of(model)]
    blocks = [with_stationary_cov(part).stationary_cov for part in parts]
    cov = block_diag(*blocks)
    return dataclasses.replace(system, stationary_cov=cov)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """One shared system, or one in each lane, as a single array.

    Each array that is passed to a compiled call costs microseconds, so one is cheaper than many.

    Attributes:
        numbers: the entries of all the array fields, one field after another.
        shapes: the name and shape of each of those fields, in order.
        settings: the name and value of each static field.
    """

    numbers: Float[AnyArray, "*lanes size"]
    shapes: tuple[tuple[str, tuple[int, ...]], ...] = dataclasses.field(metadata={"static": True})
    settings: tuple[tuple[str, Any], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, system: System) -> "Packed":
        fields = {field.name: getattr(system, field.name) for field in dataclasses.fields(system)}
        arrays = {name: x for name, x in fields.items() if name not in _STATIC and x is not None}
        return cls(
            jnp.concatenate([x.reshape(-1) for x in arrays.values()]),
            tuple((name, x.shape) for name, x in arrays.items()),
            tuple((name, fields[name]) for name in _STATIC),
        )

    def holding(self, numbers: Shaped[AnyArray, "*lanes size"] | None) -> "Packed":
        """The same layout with other numbers, or with None to keep the layout alone."""
        return Packed(numbers, self.shapes, self.settings)

    def positions(self) -> System:
        """A system in which each entry is its own index in `numbers`."""
        return _positions(self.shapes, self.settings)

    def places(self, *names: str) -> Int[np.ndarray, " chosen"]:
        """The indices in `numbers` of all the entries of these fields."""
        index = self.positions()
        fields = (getattr(index, name) for name in names)
        return np.concatenate([x.ravel() for x in fields if x is not None])

    def system(self) -> System:
        """Unpack the system. Its arrays keep any leading axes of `numbers`."""
        ends = np.cumsum([math.prod(s) for _, s in self.shapes])
        lanes = self.numbers.shape[:-1]
        arrays: dict[str, Any] = {
            name: self.numbers[..., end - math.prod(shape) : end].reshape((*lanes, *shape))
            for (name, shape), end in zip(self.shapes, ends, strict=True)
        }
        return System(**arrays, **dict(self.settings))


@functools.lru_cache(maxsize=_CACHED_LAYOUTS)
def _positions(
    shapes: tuple[tuple[str, tuple[int, ...]], ...], settings: tuple[tuple[str, Any], ...]
) -> System:
    """`Packed.positions`, cached because a fit asks often and a `System` is slow to build."""
    index = np.arange(sum(math.prod(shape) for _, shape in shapes))
    index.flags.writeable = False
    return Packed(index, shapes, settings).system()
