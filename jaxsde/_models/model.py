"""The base class of all models."""

import copy
import dataclasses
import functools
import inspect
import operator
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsde._errors import InputError
from jaxsde._models.covariance import COVARIANCES, as_covariance
from jaxsde._models.free import (
    Free,
    Mirror,
    Parameter,
    as_parameter,
    entries_of,
    has_free,
    is_estimated,
    is_free,
    is_plain,
    map_entries,
    require_positive,
    shape_of,
)
from jaxsde._models.scales import Scales, mean_range, noise_variance_range

if TYPE_CHECKING:
    from jaxsde._models.linear import LinearSDE

M = TypeVar("M", bound="Model")
# Given a parameter's name and the value that the search coordinates imply, returns the value to
# use: entries that are fixed, or searched directly, are put in.
Keep = Callable[[str, Array], Array]


class Model(eqx.Module):
    """A linear stochastic system with named parameters.

    Subclass it, declare each parameter as a field, and write `sde`. A field's default `Free`
    holds its usual terms; `lower=0` makes it positive and searches it on a log scale.

    ```python
    class Cooling(jaxsde.Model):
        tau: float = jaxsde.Free(lower=0, start=10.0)
        obs_var: float = jaxsde.Free(lower=0)

        def sde(self):
            return jaxsde.LinearSDE(F=[[-1 / self.tau]], obs_var=self.obs_var)
    ```
    """

    # Parameters whose search coordinates are not their values; see `_from_coordinates`.
    _recoded: ClassVar[tuple[str, ...]] = ()
    # Whether a diffuse level makes any mean that is added to this model meaningless.
    _absorbs_mean: ClassVar[bool] = False
    # False where the system's one state is only a placeholder.
    _has_state: ClassVar[bool] = True
    # False where the data could never tell all the parameters apart.
    _can_be_all_free: ClassVar[bool] = True

    def sde(self) -> "LinearSDE":
        """The system's matrices, from its parameters."""
        raise InputError(
            f"{type(self).__name__} needs a method sde(self) that returns a LinearSDE."
        )

    def derived(self) -> dict[str, Float[Array, ""]]:
        """Further functions of the parameters, which summaries report with their intervals."""
        return {}

    def __add__(self, other: "Model") -> "Model":
        from jaxsde._models.sum import Sum  # a subclass, so it cannot be imported any earlier

        return Sum([self, other]) if isinstance(other, Model) else NotImplemented

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if "__init__" not in vars(cls):
            for name, annotation in inspect.get_annotations(cls).items():
                if not hasattr(cls, name) and "ClassVar" not in str(annotation):
                    setattr(cls, name, Free())

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        known = _argument_names(cls)
        for name in kwargs:
            if known is not None and name not in known:
                raise InputError(
                    f"{cls.__name__} has no parameter {name!r}: use {', '.join(known)}."
                )
        return super().__new__(cls)

    def __check_init__(self) -> None:
        # Unlike __post_init__, this hook runs whatever a subclass defines.
        for field in dataclasses.fields(self):
            value = getattr(self, field.name)
            if value is None and is_free(field.default):
                value = field.default
            if _is_parameter(field, value):
                value = _on_declared_terms(
                    as_parameter(value, field.name), field.default, field.name
                )
                if field.name in COVARIANCES or _has_mirror(field.default):
                    value = as_covariance(value, field.name)
                object.__setattr__(self, field.name, value)
        if "obs_var" in parameters(self):
            require_positive(parameters(self)["obs_var"], "obs_var", or_zero=True)

    def _ranges(self, scales: Scales) -> dict[str, Any]:
        """Default ranges of the search coordinates, for the parameters that the data suggest.

        Each is a `Range`, or a list with one or None for each entry.
        """
        own = parameters(self)

        def per_output(name: str, values: Array) -> Array:
            return values if shape_of(own.get(name, 0.0)) == values.shape else values.mean()

        return {
            "obs_var": noise_variance_range(per_output("obs_var", scales.roughness)),
            "mean": mean_range(
                per_output("mean", scales.mean), per_output("mean", scales.variance)
            ),
        }

    def _from_coordinates(self, coordinates: dict[str, Array], keep: Keep) -> dict[str, Array]:
        """Values of the `_recoded` parameters at these search coordinates."""
        return {}

    def _coordinate_name(self, name: str, index: tuple[int, ...]) -> str | None:
        """What is searched in the place of this entry of a `_recoded` parameter, if not itself."""
        return None

    def _require_single(self) -> None:
        """Refuse a batch of models, which only `vmap` may take."""

    def _components(self) -> dict[str, "Model"]:
        """The models that hold the parameters, by the prefix of their names."""
        return {"": self}

    def _with_components(self, components: Sequence["Model"]) -> "Model":
        return components[0]

    def _entry_name(self, name: str, index: tuple[int, ...]) -> str:
        return name + (f"[{','.join(map(str, index))}]" if index else "")


def parameters(component: Model) -> dict[str, Parameter]:
    """The fields of one component that hold numbers or `Free`s."""
    values = ((field, getattr(component, field.name)) for field in dataclasses.fields(component))
    return {field.name: value for field, value in values if _is_parameter(field, value)}


def named_parameters(model: Model) -> dict[str, Parameter]:
    """Every parameter by name, such as `a` or `ou.rate`."""
    return {
        prefix + name: value
        for prefix, component in model._components().items()
        for name, value in parameters(component).items()
    }


def named_entries(model: Model) -> dict[str, Any]:
    """Every scalar of every parameter by name, such as `a0` or `ou.rate`."""
    return {
        prefix + component._entry_name(name, index): entry
        for prefix, component in model._components().items()
        for name, value in parameters(component).items()
        for index, entry in zip(np.ndindex(shape_of(value)), entries_of(value), strict=True)
    }


def free_entries(model: Model) -> dict[str, Free]:
    """What is to be estimated. Every vector of free values follows this order."""
    return {name: entry for name, entry in named_entries(model).items() if is_estimated(entry)}


def replace(component: M, values: dict[str, Any]) -> M:
    """A copy with other parameters, unchecked: it may hold standard errors, or a batch."""
    changed = copy.copy(component)
    for name, value in values.items():
        object.__setattr__(changed, name, value)
    return changed


def fill(model: Model, values: Float[Array, " free"], fixed: float | None = None) -> Model:
    """Put `values` in the places of the `Free`s, and `fixed`, if given, everywhere else."""
    remaining = iter(values)

    def filled(parameter: Parameter) -> Array:
        if not has_free(parameter):
            return parameter if fixed is None else jnp.full(shape_of(parameter), fixed)
        shape, own = shape_of(parameter), entries_of(parameter)
        entries = [
            next(remaining) if is_estimated(e) else e if is_free(e) else filled(e) for e in own
        ]
        across = np.arange(len(own)).reshape(shape).T.ravel()
        mirrored = [entries[j] if is_free(e) else e for e, j in zip(entries, across, strict=True)]
        return jnp.stack(mirrored).reshape(shape)

    return _map_parameters(filled, model)


def free_values(model: Model, free: Model) -> Float[Array, " free"]:
    """The values that `model` has where `free` has `Free`s: the inverse of `fill`."""
    require_same_kind(model, free)
    values = named_entries(model)
    return jnp.stack([jnp.asarray(values[name], float) for name in free_entries(free)])


def all_free(model: Model) -> Model:
    """The same kind of model with every parameter left out, on the terms its class declares."""

    def freed(part: Model) -> Model:
        if not part._can_be_all_free:
            raise InputError(
                "Say what is unknown: pass free=, a LinearSDE with Free in those places."
            )
        declared = {field.name: field.default for field in dataclasses.fields(part)}
        own = parameters(part).items()
        return replace(part, {name: _left_out(p, name, declared[name]) for name, p in own})

    return functools.reduce(operator.add, map(freed, model._components().values()))


def free_like(model: Model, free: Model) -> Model:
    """`model`, with a plain `Free` wherever `free` has one."""
    require_same_kind(model, free)
    if not has_free(free):
        raise InputError("Nothing is unknown in free=: leave a parameter out, or mark it Free().")
    marks = iter(named_entries(free).values())

    def marked(entry: Any) -> Any:
        return type(mark)() if is_free(mark := next(marks)) else entry

    return _map_parameters(lambda p: map_entries(marked, p), model)


def require_same_kind(model: Model, other: Model) -> None:
    require_model(other)
    ours, theirs = list(named_entries(model)), list(named_entries(other))
    if ours != theirs:
        raise InputError(
            f"The two models must be of one kind, but one has {', '.join(ours)} and the other "
            f"has {', '.join(theirs)}."
        )


def require_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(f"The model must be an instance such as jaxsde.OU(), not {model!r:.60}.")
    for component in model._components().values():
        component._require_single()


def require_values(model: Any) -> None:
    require_model(model)
    if has_free(model):
        raise InputError(
            f"{', '.join(free_entries(model))} of this model must have a value here: give one, "
            "or use the model that fit returns."
        )


def _map_parameters(function: Callable[[Parameter], Parameter], model: Model) -> Model:
    return model._with_components(
        [
            replace(component, {name: function(p) for name, p in parameters(component).items()})
            for component in model._components().values()
        ]
    )


def _left_out(parameter: Parameter, name: str, declared: Any) -> Parameter:
    freed = map_entries(lambda _: declared if is_free(declared) else Free(), parameter)
    return as_covariance(freed, name) if name in COVARIANCES or _has_mirror(declared) else freed


def _has_mirror(declared: Any) -> bool:
    return isinstance(declared, tuple) and any(isinstance(e, Mirror) for e in entries_of(declared))


def _is_parameter(field: dataclasses.Field, value: Any) -> bool:
    if field.metadata.get("static") or value is None:
        return False
    if isinstance(value, list | tuple):
        return not any(isinstance(item, Model) for item in value)
    return is_free(field.default) or not (isinstance(value, str | bool) or callable(value))


def _on_declared_terms(value: Parameter, declared: Any, name: str) -> Parameter:
    """Complete a `Free` from the field's default, and hold a value to its sign."""
    if not is_free(declared) or value is declared:
        return value
    if declared.lower is not None and declared.lower == 0:
        require_positive(value, name, or_zero=True)
    if not is_free(value) or is_plain(declared):
        return value
    terms = {term: getattr(declared, term) for term in ("lower", "upper", "start", "prior")}
    own = {term: getattr(value, term) for term in terms if getattr(value, term) is not None}
    if "lower" in own or "upper" in own:
        terms["start"] = None
    return Free(**terms | own)


@functools.cache
def _argument_names(cls: type) -> list[str] | None:
    arguments = list(inspect.signature(cls.__init__).parameters.values())[1:]  # type: ignore[misc]
    if any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        return None
    return [argument.name for argument in arguments]
