"""The likelihoods of several series, each under its own values of some parameters.

This is the lowest level of a hierarchical model, and `observe` is its only caller. A parameter
differs between N series if it has a leading axis of length N more than its model takes. Many
parameters may be vectors already, and a user's class declares no shapes. So `per_series_axes` asks
each part of the model which of its readings gives a system that suits the data:

- A part that is valid as it stands is shared by the series, as it is in `log_likelihood`.
- Otherwise exactly one choice of its parameters must make it valid by losing their first axis.
- If every array of the model has such an axis, `vmap` has built it, and all of them lose it.

The series are then filtered in the stacks of `_models/groups.py`, under `vmap`.
"""

import dataclasses
import itertools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsde._errors import InputError
from jaxsde._models.approximations import Measurement, Modifier
from jaxsde._models.entries import parts_of, require_model, require_values, with_parts
from jaxsde._models.extent import shape_of_system, with_record_settings, with_settings_of
from jaxsde._models.free import has_free
from jaxsde._models.groups import Stacks, stacked, unstacked
from jaxsde._models.linearisation import is_linear
from jaxsde._models.model import Model, parameters, replace
from jaxsde._models.series import Data, Series, as_list, origin_of
from jaxsde._numerics.compiled import compiled
from jaxsde._verbs.likelihood import log_likelihood

# For each leaf of a model, whether its first axis runs over the series.
Axes = tuple[bool, ...]

# Each choice among a part's parameters is traced, so this limits the wait to a few seconds.
_MOST_CANDIDATES = 8
_REMEDY = "build a model for each series, with jax.vmap or as a list"


def per_series_log_likelihoods(
    model: Model | Sequence[Model], data: Data
) -> Float[Array, " series"] | None:
    """The log-likelihood of each series, or None if one model serves a series or a list of them."""
    is_stack = _is_stack(data)
    first = next(unstacked(data)) if is_stack else as_list(data)[0]
    count = len(data.y) if is_stack else len(as_list(data))  # type: ignore[union-attr]
    if isinstance(model, list | tuple):
        if len(model) != count:
            raise InputError(f"There are {len(model)} models for {count} series: give one each.")
        return _of_listed(model, data)
    if not isinstance(model, Model):
        require_model(model)
    assert isinstance(model, Model)
    if has_free(model):
        raise InputError("Every parameter must have a value here: give one, or sample it.")
    axes = per_series_axes(model, count, first)
    return _of_batch(model, axes, data) if any(axes) or is_stack else None


def per_series_axes(model: Model, count: int, series: Series) -> Axes:
    """Which leaves of the model have an entry for each of `count` series like this one."""
    leaves = jax.tree.leaves(model)
    parts = parts_of(model)
    is_vmapped = all(np.shape(x)[:1] == (count,) for x in leaves if eqx.is_array(x))
    if is_vmapped and any(_fault_of(part, series) for part in parts.values()):
        axes = tuple(map(eqx.is_array, leaves))
        if not any(_fault_of(part, series) for part in parts_of(_first(model, axes)).values()):
            return axes
    firsts = [
        _without_axis(part, _varying_in(part, prefix, count, series))
        for prefix, part in parts.items()
    ]
    single = jax.tree.leaves(with_parts(model, firsts))
    return tuple(np.ndim(x) > np.ndim(one) for x, one in zip(leaves, single, strict=True))


def _varying_in(part: Model, prefix: str, count: int, series: Series) -> tuple[str, ...]:
    """The names of the part's parameters that differ between the series."""
    shapes = {name: np.shape(value) for name, value in parameters(part).items()}
    candidates = [name for name, shape in shapes.items() if shape[:1] == (count,)]
    if not candidates and not _has_wrong_ranks(part):  # the likelihood explains any other fault
        return ()
    numbers = [field.name for field in dataclasses.fields(part) if field.type in (float, "float")]
    certain = tuple(name for name in candidates if name in numbers)
    fault = _fault_of(part, series)
    if not fault:
        if certain and count > 1:
            warnings.warn(
                f"{prefix}{certain[0]} is taken as a vector that all the series share, as "
                f"{type(part).__name__} accepts one. If it has an entry for each, {_REMEDY}.",
                stacklevel=2,
            )
        return ()
    unknown = [name for name in candidates if name not in certain][:_MOST_CANDIDATES]
    choices = (
        certain + chosen
        for size in range(len(unknown) + 1)
        for chosen in itertools.combinations(unknown, size)
    )
    valid = [x for x in choices if x and not _fault_of(_without_axis(part, x), series)]
    if not valid and not certain and not _has_wrong_ranks(part):
        return ()
    if not valid:
        raise InputError(
            f"{fault} A parameter that differs between the {count} series needs a first axis of "
            f"length {count}, before its usual shape. Or else {_REMEDY}."
        )
    if len(valid) > 1:
        doubtful = min(set(valid[0]) ^ set(valid[1]))
        raise InputError(
            f"{prefix}{doubtful} has shape {shapes[doubtful]}, so it could have an entry for each "
            f"of the {count} series, or be shared by them: {_REMEDY}."
        )
    return valid[0]


def _has_wrong_ranks(part: Model) -> bool:
    """Whether the part knows the shapes of its parameters, and these are not they."""
    try:
        require_model(part)
    except InputError:
        return True
    return False


def _fault_of(part: Model, series: Series) -> str:
    """Why this cannot be a part of the series' model, in a sentence. It is empty if it can be."""
    name = type(part).__name__
    n_outputs = math.prod(series.y.shape[1:])
    n_inputs = 0 if series.u is None else series.u.shape[1]
    try:
        require_model(part)
        outputs, inputs = _outputs_and_inputs(part, n_outputs)
    except InputError as error:
        return f"{str(error).partition(': ')[0].rstrip('.')}."
    except (TypeError, ValueError, IndexError) as error:  # how arrays refuse other shapes
        return f"{name} does not take parameters of these shapes ({error!r:.150})."
    if outputs not in (1, n_outputs):
        return f"{name} has {outputs} outputs, but the series has {n_outputs}."
    if inputs not in (0, n_inputs):
        return f"{name} takes {inputs} inputs, but the series has {n_inputs}."
    return ""


def _outputs_and_inputs(part: Model, n_outputs: int) -> tuple[int, int]:
    """How many outputs and inputs the part has, beside parts that have `n_outputs`."""
    if isinstance(part, Measurement):
        sample = jnp.ones((1, n_outputs))
        return jax.eval_shape(lambda y: part.law(y, y).log_prob(y), sample).size, 0
    if isinstance(part, Modifier):
        return 1, 0
    system = shape_of_system(part)
    # A nonlinear model's functions may take any number of inputs.
    return system.n_outputs, system.n_inputs if is_linear(part) else 0


def _without_axis(part: Model, names: Sequence[str]) -> Model:
    """The part with the first series' values of these parameters."""
    return replace(part, {name: getattr(part, name)[0, ...] for name in names})


def _first(model: Model, axes: Axes) -> Model:
    """The first series' model."""
    leaves, structure = jax.tree.flatten(model)
    pairs = zip(leaves, axes, strict=True)
    return jax.tree.unflatten(structure, [x[0, ...] if has_axis else x for x, has_axis in pairs])


def _is_stack(data: Data) -> bool:
    """Whether `vmap` has made this series, so that even its origin has a leading axis."""
    return isinstance(data, Series) and np.ndim(origin_of(data).kind) == 1


def _members(data: Data) -> list[Series]:
    return list(unstacked(data)) if _is_stack(data) else as_list(data)


def _with_settings(model: Model, data: Data) -> Model:
    """The model with any missing settings, such as a trend's epoch, taken from all the series."""
    if with_record_settings(model, None) is model:  # it lacks none, so spare taking a stack apart
        return model
    return with_record_settings(model, _members(data))


def _of_listed(models: Sequence[Model], data: Data) -> Float[Array, " series"]:
    """The log-likelihoods under a list of models. Models of one form are filtered together."""
    for model in models:
        require_values(model)
    arrays, rests = zip(*(eqx.partition(model, eqx.is_array) for model in models), strict=True)
    forms = [(rest, jax.tree.map(np.shape, x)) for x, rest in zip(arrays, rests, strict=True)]
    if not eqx.tree_equal(*forms):
        pairs = zip(models, _members(data), strict=True)
        return jnp.stack([_of_one(_with_settings(model, data), one) for model, one in pairs])
    batch = eqx.combine(jax.tree.map(lambda *x: jnp.stack(x), *arrays), rests[0])
    return _of_batch(batch, tuple(map(eqx.is_array, jax.tree.leaves(batch))), data)


def _of_batch(model: Model, axes: Axes, data: Data) -> Float[Array, " series"]:
    """The log-likelihoods under a model whose leaves with these `axes` run over the series."""
    settled = _with_settings(_first(model, axes), data)
    if isinstance(data, Series) and _is_stack(data):
        stacks = Stacks((data,), [np.arange(len(data.y))])
    else:
        stacks = stacked(data)
    return _in_stacks(model, axes, settled, stacks, stacks.order)


@compiled
def _in_stacks(
    model: Model, axes: Axes, settled: Model, stacks: Stacks, order: Int[Any, " series"]
) -> Float[Array, " series"]:
    leaves, structure = jax.tree.flatten(model)

    def of_member(place: Int[Array, ""], series: Series) -> Float[Array, ""]:
        own = [x[place] if has_axis else x for x, has_axis in zip(leaves, axes, strict=True)]
        return log_likelihood(with_settings_of(settled, jax.tree.unflatten(structure, own)), series)

    values = map(jax.vmap(of_member), stacks.places, stacks.groups)
    return jnp.concatenate(list(values))[order]


@compiled
def _of_one(model: Model, series: Series) -> Float[Array, ""]:
    """The log-likelihood, traced so that it is NaN where a plain call would raise."""
    return log_likelihood(model, series)
