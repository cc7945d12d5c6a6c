"""The base class of all models, and the records that its optional methods use.

A model is an immutable pytree whose fields are parameters or settings. A parameter holds a value or
a `Free`. A setting is never estimated: it is static, or has the metadata `GIVEN` or `FROM_RECORD`.
"""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

from jaxtyping import Array, Float

from jaxsde._errors import InputError
from jaxsde._models.covariance import as_covariance, is_covariance
from jaxsde._models.free import (
    Free,
    Parameter,
    as_parameter,
    is_free,
    is_plain,
    require_positive,
    shape_of,
)
from jaxsde._models.scales import Range, Scales, mean_range, noise_variance_range
from jaxsde._models.series import with_fields
from jaxsde._numerics.printing import Printable

M = TypeVar("M", bound="Model")

# Each public model of this folder by its class name, for saved files and the command line.
READY_MADE: dict[str, type["Model"]] = {}

# The metadata of fields whose numbers are never estimated. Those of the second kind are filled in
# by `Model._for_record` if they are None.
GIVEN = {"setting": "given"}
FROM_RECORD = {"setting": "record"}

NOT_LINEAR = "This is for linear models with Gaussian noise and their exact filter, so not for {}."


class Coordinate(NamedTuple):
    """A quantity that a fit searches in the place of a parameter, because it is easier to search.

    It is used only where the parameter has no bounds, start or prior.

    Attributes:
        labels: what messages call each entry, such as "stationary variance".
        to_value: a function from a model to the parameter's value. That model holds the coordinate
            in the parameter's place, and true values for the parameters that are listed before it.
        tidied: for use where several coordinates give one value. It maps each row of coordinates
            to the equivalent row from which a search goes on best.
    """

    labels: Sequence[str]
    to_value: Callable[[Any], Array]
    tidied: Callable[[Any], Any] | None = None


class Extent(NamedTuple):
    """Where a record lies in time, for `Model._for_record`. Missing rows play no part."""

    first: Float[Any, ""]  # the time of the first series' first sample
    span: Float[Any, ""]  # as in `Scales`
    step: Float[Any, ""]  # as in `Scales`
    epoch: Float[Any, ""] | None  # the date of time 0, in days since 1970
    has_dates: bool  # False also where they are traced, and so unknown


class Model(Printable):
    """A stochastic system with named parameters.

    Subclass it, declare each parameter as a field, and write `sde`. A `Free` as a field's default
    gives its usual bounds, start and prior: `lower=0` makes it positive and searches it on a log
    scale. A fit finds each parameter's scale from the data, by how the parameter enters the
    system's matrices. Models add with `+`. The class attributes below are optional.

    Attributes:
        absorbs_mean: True if the model has a diffuse level, so that an added mean has no effect.
            For your own class, a sum finds that out from the matrices.
        absorbs_noise: True if it states all the noise, so that a sum estimates no `obs_var`.
        has_state: False if the system's one state is only a placeholder, which a sum drops.
        linear_in: the regression coefficients: parameters that y depends on linearly, like `mean`.
            A fit solves for them exactly. It finds those of your own class whether you list them
            or not, and refuses a wrong list.
        variance_powers: the parameters that set the size of every noise, each with the power in
            which it grows with y's variance, such as {"sd": 0.5, "obs_var": 1}. A fit then solves
            for the overall scale.

    Examples:
        >>> class Cooling(jaxsde.Model):
        ...     tau: float = jaxsde.Free(lower=0)
        ...     psd: float = jaxsde.Free(lower=0)
        ...     obs_var: float
        ...     mean: float
        ...
        ...     def sde(self):
        ...         return jaxsde.LinearSDE(
        ...             F=[[-1 / self.tau]], psd=self.psd, obs_var=self.obs_var, mean=self.mean
        ...         )
        >>> result = jaxsde.fit(Cooling(), jaxsde.load_dataset("nile"))
        >>> print(f"{result.model.tau:.1f}")
        6.7
    """

    absorbs_mean: ClassVar[bool] = False
    absorbs_noise: ClassVar[bool] = False
    has_state: ClassVar[bool] = True
    linear_in: ClassVar[tuple[str, ...]] = ()
    variance_powers: ClassVar[dict[str, float] | None] = None
    # Vectors whose entries are named like a0, and the number of the first.
    _numbered_from: ClassVar[dict[str, int]] = {}
    # Whether an obs_var or a mean that is left out is a `Free` for each output.
    _leaves_vectors_out: ClassVar[bool] = False
    # Parameters that call for a wide search, however few the others are.
    _have_many_peaks: ClassVar[tuple[str, ...]] = ()
    # False where the data could never tell all the parameters apart.
    _can_be_all_free: ClassVar[bool] = True
    # Whether the exact filter takes it. For a user's model, what `sde` returns decides instead.
    _is_linear: ClassVar[bool] = True
    # Whether its fits count as large (`size.py`), however few parameters are free.
    _is_large: ClassVar[bool] = False
    # Parameters that mean little one by one. A fit's status ignores their bounds and their errors.
    _incidental: ClassVar[tuple[str, ...]] = ()

    def sde(self) -> Any:
        """The system at this model's parameter values, as a `LinearSDE` or a `NonlinearSDE`."""
        raise InputError(
            f"{type(self).__name__} needs a method sde(self) that returns a LinearSDE."
        )

    def derived(self) -> dict[str, Float[Array, ""]]:
        """Further functions of the parameters, which summaries report with their intervals."""
        return {}

    def search_ranges(self, scales: Scales) -> dict[str, Range]:
        """Where to search, by parameter name. Ranges that are left out are inferred from `sde`.

        The range of a parameter that has a `Coordinate` is that coordinate's.
        """
        values_by_name = parameters(self)

        def per_output(name: str, values: Array) -> Array:
            return (
                values if shape_of(values_by_name.get(name, 0.0)) == values.shape else values.mean()
            )

        mean, variance = (per_output("mean", x) for x in (scales.mean, scales.variance))
        ranges = {"mean": mean_range(mean, variance)}
        if len(shape_of(values_by_name.get("obs_var", 0.0))) < 2:
            ranges["obs_var"] = noise_variance_range(per_output("obs_var", scales.roughness))
        return ranges

    def search_coordinates(self) -> dict[str, Coordinate]:
        """Positive quantities that are easier to search than the parameters of these names."""
        return {}

    def _for_record(self, extent: Extent) -> Self:
        """The model with each `FROM_RECORD` setting that is None filled in from the record."""
        return self

    def __add__(self, other: "Model") -> "Model":
        add: Any = READY_MADE["Sum"]
        return add([self, other]) if isinstance(other, Model) else NotImplemented

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        if not cls.__module__.startswith(f"{__package__}."):
            if "sde" in vars(cls):  # what the parent declares need not hold for a new `sde`
                cls.linear_in = vars(cls).get("linear_in", ())
                cls.variance_powers = vars(cls).get("variance_powers")
        elif not cls.__name__.startswith("_") and vars(cls).get("_is_ready_made", True):
            READY_MADE[cls.__name__] = cls
        # A field with no default is estimated when it is left out.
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
            if value is None and is_free(field.default) and not self._is_replaced(field.name):
                value = field.default
            if _is_parameter(field, value):
                value = _on_declared_terms(
                    as_parameter(value, field.name), field.default, field.name
                )
                if is_covariance(field.name, field.default):
                    value = as_covariance(value, field.name)
                object.__setattr__(self, field.name, value)
        if "obs_var" in parameters(self) and len(shape_of(parameters(self)["obs_var"])) != 2:
            require_positive(parameters(self)["obs_var"], "obs_var", or_zero=True)

    def _is_replaced(self, name: str) -> bool:
        """Whether another parameter stands in for this one."""
        return False

    def _entry_name(self, name: str, index: tuple[int, ...]) -> str:
        """What reports call one entry of a parameter, such as "a0" or "F[0,1]"."""
        if index and name in self._numbered_from:
            name = f"{name}{index[-1] + self._numbered_from[name]}"
            index = index[:-1]
        return name + (f"[{','.join(map(str, index))}]" if index else "")

    def _column_of(self, name: str, index: tuple[int, ...]) -> tuple[int | None, int] | None:
        """The output and the column of D that this entry fills, or None if it is not in D.

        The output is None if the entry is shared by all outputs.
        """
        return None

    def _require_single(self) -> None:
        """Refuse a batch of models, which only `vmap` may take."""

    def _parts(self) -> dict[str, "Model"]:
        """The models that hold the parameters, by name prefix. Only a sum has several."""
        return {"": self}


def parameters(component: Model) -> dict[str, Parameter]:
    """The fields of one component that hold numbers or `Free`s."""
    values = ((field, getattr(component, field.name)) for field in dataclasses.fields(component))
    return {field.name: value for field, value in values if _is_parameter(field, value)}


def settings_from_record(component: Model) -> dict[str, Any]:
    """The values of a component's `FROM_RECORD` fields, by name."""
    fields = dataclasses.fields(component)
    return {
        f.name: getattr(component, f.name) for f in fields if f.metadata.get("setting") == "record"
    }


def replace(component: M, values: dict[str, Any]) -> M:
    """A copy with other parameters, unchecked: it may hold standard errors, or a batch."""
    return with_fields(component, **values)


def _is_parameter(field: dataclasses.Field, value: Any) -> bool:
    """Whether a field with this value is a parameter, and not a setting, function or model."""
    if field.metadata.get("static") or field.metadata.get("setting") or value is None:
        return False
    if isinstance(value, list | tuple):
        return not any(isinstance(item, Model) for item in value)
    return is_free(field.default) or not (isinstance(value, str | bool) or callable(value))


def _on_declared_terms(value: Parameter, declared: Any, name: str) -> Parameter:
    """The value under the terms (bounds, start and prior) of its field's default, `declared`.

    A `Free` takes the terms that it lacks, but not the declared start if it has bounds of its own.
    A declared lower bound of 0 also refuses negative values.
    """
    if not is_free(declared) or value is declared:
        return value
    if declared.lower is not None and declared.lower == 0:
        require_positive(value, name, or_zero=True)
    if not is_free(value) or is_plain(declared):
        return value
    terms = {term: getattr(declared, term) for term in ("lower", "upper", "start", "prior")}
    given = {term: getattr(value, term) for term in terms if getattr(value, term) is not None}
    if "lower" in given or "upper" in given:
        terms["start"] = None
    return Free(**terms | given)


@functools.cache
def _argument_names(cls: type) -> list[str] | None:
    """The names that the constructor takes, or None if it takes any keyword."""
    arguments = list(inspect.signature(cls.__init__).parameters.values())[1:]  # type: ignore[misc]
    if any(argument.kind is argument.VAR_KEYWORD for argument in arguments):
        return None
    return [argument.name for argument in arguments]
