"""A model's parameters as named scalars: read them, fill them in, or leave them out.

An entry is one scalar of a parameter. A fit works on the vector of the free entries: `free_entries`
names them, `fill` puts such a vector into a model, and `free_values` reads it back.
"""

import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsde._errors import InputError
from jaxsde._models.covariance import as_covariance, is_covariance
from jaxsde._models.free import (
    Free,
    Parameter,
    entries_of,
    has_free,
    is_estimated,
    is_free,
    map_entries,
    shape_of,
)
from jaxsde._models.model import Model, parameters, replace
from jaxsde._numerics.host import AnyArray, namespace


def parts_of(model: Model) -> dict[str, Model]:
    """The models that hold the parameters, by the prefix of their names."""
    return type(model)._parts(model)  # equinox takes tens of microseconds to bind a method


def with_parts(model: Model, parts: Sequence[Model]) -> Model:
    """The model with these parts in place of those of `parts_of`, unchecked."""
    return parts[0] if "" in parts_of(model) else replace(model, {"parts": tuple(parts)})


def entry_name(part: Model, name: str, index: tuple[int, ...]) -> str:
    """What reports call one entry of a part's parameter, without the part's prefix."""
    return type(part)._entry_name(part, name, index)


def named_parameters(model: Model) -> dict[str, Parameter]:
    """Every parameter by name, such as `a` or `ou.rate`."""
    return {
        prefix + name: value
        for prefix, component in parts_of(model).items()
        for name, value in parameters(component).items()
    }


def named_entries(model: Model) -> dict[str, Any]:
    """Every scalar of every parameter by name, such as `a0` or `ou.rate`."""
    return {
        prefix + entry_name(component, name, index): entry
        for prefix, component in parts_of(model).items()
        for name, value in parameters(component).items()
        for index, entry in zip(np.ndindex(shape_of(value)), entries_of(value), strict=True)
    }


def free_entries(model: Model) -> dict[str, Free]:
    """The entries to be estimated, by name. Every vector of free values follows this order."""
    return {name: entry for name, entry in named_entries(model).items() if is_estimated(entry)}


def free_fields(model: Model) -> list[tuple[Model, str]]:
    """The part and the name of the field that hold each of the `free_entries`, in their order."""
    return [
        (part, name)
        for part in parts_of(model).values()
        for name, value in parameters(part).items()
        for _ in filter(is_estimated, entries_of(value))
    ]


def has_many_peaks(model: Model) -> bool:
    """Whether a parameter is free that its model says needs a wide search."""
    return any(name in part._have_many_peaks for part, name in free_fields(model))


def fill(model: Model, values: Float[AnyArray, " free"], fixed: float | None = None) -> Model:
    """Put `values` in the places of the `Free`s, and `fixed`, if given, everywhere else."""
    remaining = iter(values)
    xp = namespace((model, values))

    def filled(parameter: Parameter) -> AnyArray:
        if not has_free(parameter):
            return parameter if fixed is None else xp.full(shape_of(parameter), fixed)
        shape = shape_of(parameter)
        given = entries_of(parameter)
        entries = [
            next(remaining) if is_estimated(e) else e if is_free(e) else filled(e) for e in given
        ]
        # Any `Free` that remains is a `Mirror`, which takes the value across the diagonal.
        transposed = np.arange(len(given)).reshape(shape).T.ravel()
        mirrored = [
            entries[j] if is_free(e) else e for e, j in zip(entries, transposed, strict=True)
        ]
        return xp.stack(mirrored).reshape(shape)

    return map_parameters(filled, model)


def free_values(model: Model, free: Model) -> Float[AnyArray, " free"]:
    """The values that `model` has where `free` has `Free`s: the inverse of `fill`."""
    require_same_kind(model, free)
    values = named_entries(model)
    xp = namespace(model)
    return xp.stack([xp.asarray(values[name], float) for name in free_entries(free)])


def all_free(model: Model) -> Model:
    """The same kind of model with every parameter left out, on the terms its class declares."""

    def freed(part: Model) -> Model:
        if not part._can_be_all_free:
            raise InputError(
                "Say what is unknown: pass free=, a LinearSDE with Free in those places."
            )
        declared = {field.name: field.default for field in dataclasses.fields(part)}
        items = parameters(part).items()
        return replace(part, {name: _left_out(p, name, declared[name]) for name, p in items})

    return functools.reduce(operator.add, map(freed, parts_of(model).values()))


def free_like(model: Model, free: Model) -> Model:
    """`model`, with a plain `Free` wherever `free` has one."""
    require_same_kind(model, free)
    if not has_free(free):
        raise InputError("Nothing is unknown in free=: leave a parameter out, or mark it Free().")
    marks = iter(named_entries(free).values())

    def marked(entry: Any) -> Any:
        mark = next(marks)
        return type(mark)() if is_free(mark) else entry

    return map_parameters(lambda p: map_entries(marked, p), model)


def require_same_kind(model: Model, other: Model) -> None:
    """Refuse two models whose entries do not have the same names in the same order."""
    require_model(other)
    ours = list(named_entries(model))
    theirs = list(named_entries(other))
    if ours != theirs:
        raise InputError(
            f"The two models must be of one kind, but one has {', '.join(ours)} and the other "
            f"has {', '.join(theirs)}."
        )


def require_model(model: Any) -> None:
    """Refuse anything but a single model: a class, say, or a batch."""
    if not isinstance(model, Model):
        raise InputError(f"The model must be an instance such as jaxsde.OU(), not {model!r:.60}.")
    for component in parts_of(model).values():
        component._require_single()


def require_values(model: Any) -> None:
    """Refuse a model that still has a `Free`."""
    require_model(model)
    if has_free(model):
        raise InputError(
            f"{', '.join(free_entries(model))} of this model must have a value here: give one, "
            "or use the model that fit returns."
        )


def map_parameters(function: Callable[[Parameter], Parameter], model: Model) -> Model:
    """The model with `function` applied to each parameter of each part, unchecked."""
    return with_parts(
        model,
        [
            replace(component, {name: function(p) for name, p in parameters(component).items()})
            for component in parts_of(model).values()
        ],
    )


def _left_out(parameter: Parameter, name: str, declared: Any) -> Parameter:
    """A parameter of the same shape that is all `Free`, on the terms of its field's default."""
    freed = map_entries(lambda _: declared if is_free(declared) else Free(), parameter)
    return as_covariance(freed, name) if is_covariance(name, declared) else freed
