"""Models as versioned JSON. Loading runs no code from the file and imports nothing it names.

A model is written as its kind, its parameters and its settings, which are its other public fields.
A sum lists its parts. A ready-made kind is looked up in `READY_MADE`. A user's class has the kind
"own", and the caller must supply a template for it: the class, or an instance.
"""

import dataclasses
import math
import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsde._errors import InputError
from jaxsde._estimate.result import FitResult, require_estimate
from jaxsde._models.entries import parts_of, require_values
from jaxsde._models.extent import shape_of_system
from jaxsde._models.free import has_free, is_free, shape_of
from jaxsde._models.linear import LinearSDE
from jaxsde._models.model import READY_MADE, Model, parameters, replace
from jaxsde._models.nonlinear import NonlinearSDE
from jaxsde._models.sum import Sum
from jaxsde._reading import parse_times
from jaxsde._reading.names import PLAIN, time_unit_named
from jaxsde._saving.atomic import FilePath
from jaxsde._saving.documents import Format
from jaxsde._saving.uncertainty import quadrature_from_json, uncertainty_to_json
from jaxsde._trust.quadrature import Quadrature

FORMAT = Format("jaxsde-model", 1, "model", "--save or save_model")
MAX_PARTS = 64  # of a loaded sum, so that a damaged file cannot ask for an enormous system
_MAX_DIMENSIONS = 32  # of a loaded array; some NumPy operations accept no more
_MAX_DT = 1e308  # about the largest float64, since a JSON integer can be larger than any float
# These settings are written even if they are None, as they were in files of the first release.
_WRITTEN_AS_NULL = {"B", "D", "initial_mean", "initial_cov"}

_Template = type[Model] | Model


class _UserTemplates(NamedTuple):
    """The user's classes and instances, and the flag that names them if a command is loading."""

    templates: Sequence[_Template]
    flag: str | None


class Saved(NamedTuple):
    """A model with the time axis of the record that it describes, as far as that is known.

    The field names are keys in the file, and mean what they do in `save_model`.
    """

    model: Model
    time_unit: str | None
    time_origin: str | None
    dt: float | None


def save_model(
    model: Model | FitResult,
    path: FilePath,
    *,
    time_unit: str | None = None,
    time_origin: str | None = None,
    dt: float | None = None,
) -> None:
    """Write a model whose parameters all have values, such as `result.model`, as JSON.

    Args:
        model: or the result of `fit`. The file then also keeps the covariance and the uncertainty
            of the parameters, which `jaxsde predict` includes in further columns.
        time_unit, time_origin: as in `Reading`. `jaxsde predict` holds its file to this unit.
        dt: the record's usual step, which `jaxsde simulate` takes by default.

    Examples:
        >>> model = jaxsde.OU(rate=0.15, psd=5100.0, obs_var=12000.0, mean=920.0)
        >>> jaxsde.save_model(model, "nile.json", time_unit="years")
        >>> print(jaxsde.load_model("nile.json").rate)
        0.15
    """
    axis = _checked_axis(time_unit, time_origin, None if dt is None else float(dt))
    fields: dict[str, Any] = dict(zip(Saved._fields[1:], axis, strict=True))
    if isinstance(model, FitResult):
        require_estimate(model)
        fields["uncertainty"] = uncertainty_to_json(model)
        model = model.model
    FORMAT.write(path, {"model": model_to_json(model), **fields})


def load_model(path: FilePath, *own: _Template) -> Model:
    """Read back exactly what `save_model` wrote.

    Args:
        own: the class, or an instance, of each model of your own that the file holds. An instance
            also supplies the fields that JSON cannot hold, such as functions.

    Examples:
        >>> jaxsde.save_model(jaxsde.RandomWalk(psd=1469.1, obs_var=15099.0), "level.json")
        >>> print(jaxsde.load_model("level.json").psd)
        1469.1
    """
    return read_saved(path, own).model


def read_saved(path: FilePath, own: Sequence[_Template] = (), flag: str | None = None) -> Saved:
    """Read a model and its time axis. `own` is as in `load_model`.

    `flag` is the command-line option that supplies a user's class, for error messages.
    """
    return _saved_and_document(path, own, flag)[0]


def read_saved_fit(
    path: FilePath, own: Sequence[_Template], flag: str | None
) -> tuple[Saved, Quadrature | None]:
    """`read_saved`, and the uncertainty of the parameters if the file has it."""
    saved, document = _saved_and_document(path, own, flag)
    try:
        return saved, quadrature_from_json(document.get("uncertainty"), saved.model)
    except (KeyError, TypeError, ValueError, OverflowError):
        refusal = FORMAT.refusal("its uncertainty is damaged")
        raise InputError(f"Cannot load {os.fspath(path)!r}: {refusal}") from None


def _saved_and_document(
    path: FilePath, own: Sequence[_Template], flag: str | None
) -> tuple[Saved, dict[str, Any]]:
    for template in own:
        if not issubclass(_class_of(template), Model):
            raise InputError(f"Pass your model's class or an instance, not {template!r:.60}.")
    try:
        document = FORMAT.read(path)
        model = _model_from_json(document.get("model"), _UserTemplates(own, flag))
        return Saved(model, *_checked_axis(*map(document.get, Saved._fields[1:]))), document
    except InputError as error:
        raise InputError(f"Cannot load {os.fspath(path)!r}: {error}") from None


def model_to_json(model: Model) -> dict[str, Any]:
    """The model as plain dicts, lists and numbers: the "model" entry of a saved file."""
    require_values(model)
    if type(model) is Sum:
        return {"kind": "Sum", "parts": [model_to_json(part) for part in model.parts]}
    values = {name: np.asarray(value, float) for name, value in parameters(model).items()}
    bad = [name for name, value in values.items() if not np.isfinite(value).all()]
    if bad:
        raise InputError(f"{', '.join(bad)} of this model is not finite: check the fit's status.")
    require_savable(model)
    name = type(model).__name__
    is_built_in = is_ready_made(model)
    # `settings_of` leaves out an array that is not finite, which would be lost without a word.
    lost = set(_array_settings(model, vars(model))) & _public_fields(model) - {*settings_of(model)}
    if lost:
        raise InputError(f"{min(lost)} of this model is not finite: check the fit's status.")
    if is_built_in:
        type(model)(**values, **settings_of(model))  # refuses a batch, which would not load
    described: dict[str, Any] = {"kind": name} if is_built_in else {"kind": "own", "class": name}
    described["parameters"] = {name: value.tolist() for name, value in values.items()}
    return described | ({"settings": settings_of(model)} if settings_of(model) else {})


def require_savable(model: Model) -> None:
    """Refuse a model that no file can hold, whatever values its parameters come to have."""
    for part in parts_of(model).values():
        if type(part) is LinearSDE and part.D is not None and shape_of_system(part).signals:
            raise InputError(
                "A file cannot hold the trend, season or step of sde(): save its model."
            )
        if type(part) is LinearSDE and vars(part)["_delay"] is not None:
            raise InputError("A file cannot hold the delay of sde(): save its model.")
        if type(part) is LinearSDE and vars(part)["_W_past"] is not None:
            raise InputError("A file cannot hold the start of a BlackBox's sde(): save its model.")
        if type(part) is NonlinearSDE:
            raise InputError(
                "A file cannot hold functions: save a Model whose sde() returns this one."
            )


def is_ready_made(model: Model) -> bool:
    """Whether the model's class is one of jaxsde's, and not a user's of the same name."""
    return READY_MADE.get(type(model).__name__) is type(model)


def settings_of(model: Model) -> dict[str, Any]:
    """The fields that are not parameters, where JSON holds them exactly."""
    names = _public_fields(model) - parameters(model).keys()
    optional = _optional_fields(model)
    values = {name: getattr(model, name) for name in sorted(names)}
    values |= {
        n: _tupled(np.asarray(values[n], float).tolist()) for n in _array_settings(model, values)
    }
    return {
        name: value
        for name, value in values.items()
        if _is_plain(value) and not (value is None and name in optional)
    }


def _optional_fields(template: _Template) -> set[str]:
    """The fields that a file leaves out when they are None.

    They are those of ready-made classes, so that adding such a field changes no file.
    """
    bases = [base for base in _class_of(template).__mro__ if base in READY_MADE.values()]
    return {name for base in bases for name in _public_fields(base)} - _WRITTEN_AS_NULL


def _array_settings(template: _Template, fields: dict[str, Any]) -> list[str]:
    """The names of the settings in `fields` that hold numbers, such as times of steps."""
    declared = (f.name for f in dataclasses.fields(template) if f.metadata.get("setting"))
    return [name for name in declared if fields.get(name) is not None]


def _public_fields(template: _Template) -> set[str]:
    return {field.name for field in dataclasses.fields(template) if not field.name.startswith("_")}


def _is_plain(value: Any) -> bool:
    """Whether JSON holds this value exactly."""
    if isinstance(value, tuple):
        return all(map(_is_plain, value))
    is_finite_float = type(value) is float and math.isfinite(value)
    return is_finite_float or value is None or type(value) in (str, bool, int)


def _model_from_json(node: Any, user: _UserTemplates) -> Model:
    if not (isinstance(node, dict) and node.get("kind") == "Sum"):
        return _part_from_json(node, user)
    parts = node.get("parts")
    if not isinstance(parts, list) or not 1 <= len(parts) <= MAX_PARTS:
        raise FORMAT.refusal(f"a sum must list 1 to {MAX_PARTS} parts")
    return Sum([_part_from_json(part, user) for part in parts])


def _part_from_json(node: Any, user: _UserTemplates) -> Model:
    """Build one model that is not a sum, and require a value for every parameter."""
    if not isinstance(node, dict) or not isinstance(node.get("parameters"), dict):
        raise FORMAT.refusal("it lists no parameters")
    kind = node.get("kind")
    settings = node.get("settings", {})
    if not isinstance(settings, dict):
        raise FORMAT.refusal("its settings are not an object")
    try:
        values = {name: _numbers(value, name) for name, value in node["parameters"].items()}
        fields = values | {name: _tupled(value) for name, value in settings.items()}
        if kind == "own":
            model = _user_model(_template_named(node.get("class"), user), fields, user.flag)
        elif isinstance(kind, str) and kind in READY_MADE and READY_MADE[kind] is not Sum:
            model = READY_MADE[kind](**fields)
        else:
            raise FORMAT.refusal(f"{kind!r:.40} is no kind of model")
    except (TypeError, OverflowError, RecursionError):
        raise FORMAT.refusal("its fields do not suit its kind of model") from None
    missing = [n for n, p in parameters(model).items() if n not in values or has_free(p)]
    if missing:
        raise FORMAT.refusal(f"it has no value for {', '.join(missing)}")
    return model


def _template_named(name: Any, user: _UserTemplates) -> _Template:
    """The user's template whose class has this name."""
    for template in user.templates:
        if _class_of(template).__name__ == name:
            return template
    remedy = "in Python, pass that class or an instance of it to load_model"
    if user.flag:
        shown = name if isinstance(name, str) and name.isidentifier() else "CLASS"
        remedy = f"name the file that defines it with {user.flag} FILE.py:{shown:.60}"
    raise InputError(f"it holds a model of your own class {name!r:.60}; {remedy}.")


def _user_model(template: _Template, fields: dict[str, Any], flag: str | None) -> Model:
    """A model of the user's class, with the saved fields in place of the template's."""
    name = _class_of(template).__name__
    unknown = fields.keys() - {field.name for field in dataclasses.fields(template)}
    if unknown:
        raise InputError(
            f"{name} has no field {min(unknown)!r:.40}; pass the class as it was when saved."
        )
    instance = template if isinstance(template, Model) else _instance_of(template, fields, flag)
    for field, value in parameters(instance).items():
        if field in fields and not is_free(value) and shape_of(value) != np.shape(fields[field]):
            raise InputError(f"{field} has another shape in this {name}; pass one like the saved.")
    arrays = {name: _numbers(fields[name], name) for name in _array_settings(instance, fields)}
    model = replace(instance, fields | arrays)
    Model.__check_init__(model)
    return model


def _instance_of(cls: type[Model], fields: dict[str, Any], flag: str | None) -> Model:
    """Construct the user's class from the saved fields, if they are all that it needs."""
    how = f"make an instance in its file and give {flag} FILE.py:NAME" if flag else None
    how = how or "pass an instance of it"
    remedy = f"{cls.__name__} cannot be built from the saved fields alone; {how}."
    # A default might silently differ from the function or object that the saved model had.
    if _public_fields(cls) - fields.keys() - _optional_fields(cls):
        raise InputError(remedy)
    try:
        return cls(**fields)
    except (TypeError, InputError) as error:
        raise InputError(f"{remedy[:-1]} ({str(error).rstrip('.')}).") from None


def _class_of(template: Any) -> type:
    return template if isinstance(template, type) else type(template)


def _numbers(value: Any, name: str) -> np.ndarray:
    """A JSON number, or regularly nested lists of them, as a float array."""
    entries = np.array(value, dtype=object)
    if entries.ndim > _MAX_DIMENSIONS or not all(type(e) in (int, float) for e in entries.ravel()):
        raise FORMAT.refusal(f"{name!r:.40} is not a number or a regular array of numbers")
    return entries.astype(float)


def _tupled(value: Any) -> Any:
    """The value with its nested lists turned into tuples."""
    return tuple(map(_tupled, value)) if isinstance(value, list) else value


def _checked_axis(unit: Any, origin: Any, dt: Any) -> tuple[str | None, str | None, float | None]:
    """The validated time unit, origin and step. The unit of plain numbers becomes None."""
    if not isinstance(unit, str | None) or not isinstance(origin, str | None):
        raise InputError('time_unit and time_origin must be text, like "days" and "2024-01-31".')
    if dt is not None and not (type(dt) in (int, float) and 0 < dt < _MAX_DT):
        raise InputError(f"dt must be a positive number, not {dt!r:.40}.")
    unit = time_unit_named(unit)
    unit = None if unit == PLAIN else unit
    if origin is not None:
        if unit is None:
            raise InputError("A time_origin needs a time_unit, such as days.")
        parse_times(["2000-01-01"], time_unit=unit, time_origin=origin)  # refuses a bad origin
    return unit, origin, dt
