"""From the text of --model to the parts of a model.

The text is a sum such as `car2+random-walk`. Each item is a ready-made class by its name, or a
reference FILE.py:NAME to a class or instance of the user's.

--fix serves two purposes. It holds a parameter at a value, and it gives a setting: a constructor
argument that is not estimated, such as a number of harmonics. Settings must be known before a part
is built, so each item first becomes a `_Recipe`, which collects them. `parse_model` in `options.py`
then applies the remaining flags to the parameters.
"""

import ast
import dataclasses
import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxsde._cli import own
from jaxsde._errors import InputError
from jaxsde._models.approximations import Modifier
from jaxsde._models.black_box import BlackBox
from jaxsde._models.channels import Channels, VectorOU
from jaxsde._models.delay import Delay
from jaxsde._models.entries import fill, free_entries, parts_of
from jaxsde._models.extent import shape_of_system
from jaxsde._models.free import Free
from jaxsde._models.linear import System
from jaxsde._models.modal import Modal
from jaxsde._models.model import READY_MADE, Model, parameters
from jaxsde._models.regressors import Regression, Seasonal
from jaxsde._models.spectra import PowerLaw
from jaxsde._models.transfer_function import TransferFunction
from jaxsde._models.varying import Varying
from jaxsde._numerics.names import numbered, words_of
from jaxsde._reports.titles import n_orders, order_argument

MAX_PARTS = 8  # the most items that --model may add up
_WITH_NOISE_COVARIANCE = (VectorOU, Channels, BlackBox, Modal)


class _Recipe(NamedTuple):
    """A part that is not yet built: its source, and the constructor arguments found so far."""

    source: Any  # a class, or an instance of the user's
    arguments: dict[str, Any]


class Columns(NamedTuple):
    """The layout of a file, which ready-made models are built to suit.

    Attributes:
        n_outputs, n_inputs: the numbers of --value and --input columns.
        are_correlated: whether the outputs' measurement noises are correlated.
        varying: the coefficients that differ between series as random effects.
        varying_freely: the coefficients that differ between series with no distribution.
    """

    n_outputs: int = 1
    n_inputs: int = 0
    are_correlated: bool = False
    varying: Sequence[str] = ()
    varying_freely: Sequence[str] = ()


def model_names() -> str:
    """The names that --model accepts, for help and errors. Capital letters stand for orders."""

    def spelled(cls: type[Model]) -> str:
        count = n_orders(cls)
        return words_of(cls, "-") + ("N" if count == 1 else ",".join("PQRS"[:count]))

    return ", ".join([*map(spelled, _offered()), "black-boxN-feedthrough", "flicker"])


def references_in(text: str) -> list[str]:
    """The items of a --model text that name a file of the user's."""
    return list(filter(own.is_reference, _items(text)))


def named_parts(
    text: str, fixes: Sequence[str], others: Sequence[str], columns: Columns
) -> tuple[list[Model], list[str]]:
    """Build the parts of the sum that `text` names.

    An optional parameter, such as OU's `sd`, is included if one of the `fixes` names it, or one of
    the `others`, which are the texts of the other flags that name parameters.

    Returns the parts, built with the fixes that are settings, and the fixes that remain.
    """
    items = _items(text)
    if len(items) > MAX_PARTS:
        raise InputError(f"--model takes a sum of at most {MAX_PARTS} models, not {len(items)}.")
    recipes = _for_columns([recipe for item in items for recipe in _recipes(item)], columns)
    prefixes = numbered([words_of(own.class_of(recipe.source), "_") for recipe in recipes])
    prefixes = [f"{prefix}." if len(recipes) > 1 else "" for prefix in prefixes]
    pairs = list(zip(prefixes, recipes, strict=True))
    settings = {
        prefix + name: (recipe, name, default)
        for prefix, recipe in pairs
        for name, default in _settings(recipe).items()
    }
    parameter_names = [
        prefix + name
        for prefix, recipe in pairs
        for name in _names(recipe)
        if prefix + name not in settings
    ]

    def setting_named(flag: str) -> tuple[_Recipe, str, Any] | None:
        """The recipe, name and default of the setting that NAME[=VALUE] refers to, if any."""
        wanted = flag.partition("=")[0]
        matches = matching(wanted, list(settings))
        # In ou+seasonal, psd means the OU's parameter, and does not make the season drift.
        if matching(wanted, parameter_names):
            matches = [
                full_name for full_name in matches if not _is_ready_made(settings[full_name][0])
            ]
        return settings[only(wanted, matches)] if matches else None

    for recipe, name, _ in filter(None, map(setting_named, [*fixes, *others])):
        if _is_optional_parameter(recipe, name):
            recipe.arguments[name] = Free()
    parameter_fixes = []
    for fix in fixes:
        setting = setting_named(fix)
        if setting is None or _is_optional_parameter(*setting[:2]):
            parameter_fixes.append(fix)
            continue
        recipe, name, default = setting
        if name in recipe.arguments:
            raise InputError(f"{name} is set twice by --fix: set it once.")
        value = _parse_setting(name, fix.partition("=")[2].strip(), default)
        if name == "at" and isinstance(value, str) and _is_ready_made(recipe):
            value = [date.strip() for date in value.strip("[]").split(",")]
        recipe.arguments[name] = value
    return list(map(_built, recipes)), parameter_fixes


def matching(name: str, known: Sequence[str]) -> list[str]:
    """The `known` names that `name` could mean.

    In a sum, the prefix that names the part may be left out. Case is ignored unless some name
    matches exactly.
    """
    wanted = re.sub(r"\s", "", name).replace("-", "_")
    forms = {full: (full, full.partition(".")[2] or full) for full in known}
    exact = [full for full in known if wanted in forms[full]]
    return exact or [full for full in known if wanted.lower() in map(str.lower, forms[full])]


def only(name: str, matches: Sequence[str]) -> str:
    """The single match for `name`. It is an `InputError` if there are several."""
    if len(matches) > 1:
        raise InputError(f"{name!r:.40} could be {' or '.join(matches)}: say which.")
    return matches[0]


def shape_when_fitted(model: Model) -> System:
    """The shapes of the model's `System`, found with 1 in place of each free parameter."""
    values: Any = np.ones(len(free_entries(model)))
    return shape_of_system(fill(model, values))


def require_no_inputs(model: Model, remedy: str) -> None:
    """Refuse a model with inputs, in a command that reads no file that could give them."""
    if shape_when_fitted(model).n_inputs:
        raise InputError(f"This model takes inputs: {remedy} and pass u= in Python.")


def _offered() -> list[type[Model]]:
    """The ready-made classes that --model can name: those that require only an order and settings.

    `Channels` and `Varying` are left out, because the columns and flags imply them.
    """

    def is_offered(cls: type[Model]) -> bool:
        settings = {f.name for f in dataclasses.fields(cls) if f.metadata.get("setting")}
        required = set(own.required_by(cls)) - {order_argument(cls)}
        return cls not in (Channels, Varying) and required <= settings

    return list(filter(is_offered, READY_MADE.values()))


def _for_columns(recipes: list[_Recipe], columns: Columns) -> list[_Recipe]:
    """Add the parts and the constructor arguments that the file's columns imply.

    Inputs add a `Regression` unless a part takes them, and several outputs add `Channels` where a
    part needs it. Neither is added to a sum with a part of the user's, which may handle the columns
    by itself.
    """
    n_outputs = columns.n_outputs
    n_inputs = columns.n_inputs
    sources = [recipe.source for recipe in recipes]
    has_user_part = not all(map(_is_ready_made, recipes))
    if n_inputs and not has_user_part and not any(map(_takes_inputs, sources)):
        recipes.append(_Recipe(Regression, {}))
    if n_outputs > 1 and not has_user_part and any(map(_needs_channels, sources)):
        recipes.append(_Recipe(Channels, {}))
    for source, arguments in filter(_is_ready_made, recipes):
        if source is VectorOU or (n_outputs > 1 and "n_outputs" in own.arguments_of(source)):
            arguments["n_outputs"] = n_outputs
        if source in (Regression, Delay) and not n_inputs:
            raise InputError(
                f"A {words_of(source, ' ')} needs inputs: name their columns with --input."
            )
        if source is TransferFunction and n_inputs != 1:
            raise InputError("A transfer function takes one input: name its column with --input.")
        if n_inputs and "n_inputs" in own.arguments_of(source):
            arguments["n_inputs"] = n_inputs
    if columns.are_correlated:
        holders = [r.arguments for r in recipes if r.source in _WITH_NOISE_COVARIANCE]
        if n_outputs == 1 or not holders:
            raise InputError("--correlated-noise needs several --value columns and a named model.")
        holders[0]["obs_var"] = Free.covariance(n_outputs)
    for names, freely in ((columns.varying, False), (columns.varying_freely, True)):
        recipes += [_Recipe(Varying(names, freely=freely), {})] if names else []
    return recipes


def _takes_inputs(cls: type[Model]) -> bool:
    """Whether this class says how the inputs act: it is told their number, or how they are held."""
    return not {"n_inputs", "hold"}.isdisjoint(own.arguments_of(cls))


def _needs_channels(cls: type[Model]) -> bool:
    """Whether this class has one output, and so needs `Channels` to serve several."""
    return "n_outputs" not in own.arguments_of(cls) and not issubclass(cls, Modifier | Delay)


def _is_ready_made(recipe: _Recipe) -> bool:
    return any(recipe.source is cls for cls in READY_MADE.values())


def _is_optional_parameter(recipe: _Recipe, name: str) -> bool:
    """Whether a name from `_settings` is really a parameter that is absent by default."""
    fields = dataclasses.fields(recipe.source) if _is_ready_made(recipe) else ()
    return any(
        f.name == name and not (f.metadata.get("static") or f.metadata.get("setting"))
        for f in fields
    )


def _names(recipe: _Recipe) -> list[str]:
    """The names of an instance's parameters, or of a class's constructor arguments."""
    is_instance = isinstance(recipe.source, Model)
    return list(parameters(recipe.source) if is_instance else own.arguments_of(recipe.source))


def _items(text: str) -> list[str]:
    """Split a --model text at each "+" that is not part of a path."""
    return own.split(text, "+", lambda name: _ready_made(name) is not None)


def _ready_made(name: str) -> _Recipe | None:
    """The recipe for a name such as `car2` or `random-walk`, or None if there is no such model."""
    word = re.sub(r"[\s_()-]", "", name.lower())
    if word == "flicker":
        return _Recipe(PowerLaw, {"exponent": 1.0})
    if match := re.fullmatch(r"seasonal(\d{1,9})", word):
        return _Recipe(Seasonal, {"harmonics": int(match[1])})
    if re.fullmatch(r"blackbox\d{1,9}feedthrough", word):
        plain = _ready_made(name[: name.lower().rindex("f")])
        return plain and plain._replace(arguments=plain.arguments | {"feedthrough": True})
    for cls in _offered():
        pattern = cls.__name__.lower() + ",".join([r"(\d{1,9})"] * n_orders(cls))
        if match := re.fullmatch(pattern, word):
            order = tuple(map(int, match.groups()))
            if not order:
                return _Recipe(cls, {})
            if not re.search(r"-\d", name):  # `word` has lost the sign of a negative order
                return _Recipe(cls, {order_argument(cls): order if len(order) > 1 else order[0]})
    return None


def _recipes(item: str) -> list[_Recipe]:
    """The recipes for one item of the sum. A user's instance that is a sum gives several."""
    if own.is_reference(item):
        member = own.named(item, Model)
        sources = parts_of(member).values() if isinstance(member, Model) else [member]
        return [_Recipe(source, {}) for source in sources]
    if recipe := _ready_made(item):
        return [recipe]
    raise InputError(
        f"There is no model {item!r:.40}: use {model_names()}, FILE.py:CLASS for your own, or a "
        "sum like car2+random-walk."
    )


def _settings(recipe: _Recipe) -> dict[str, Any]:
    """The arguments of a constructor that are not parameters with a default, and their defaults."""
    if isinstance(recipe.source, Model):
        return {}
    cls = recipe.source
    required = own.required_by(recipe.source)
    fields = {field.name: field for field in dataclasses.fields(cls)}
    if set(required) - recipe.arguments.keys():  # there is no instance to ask yet

        def is_parameter(name: str, default: Any) -> bool:
            is_static = name not in fields or fields[name].metadata.get("static")
            return not (is_static or name in required or isinstance(default, str | bool | None))
    else:
        default_parameters = parameters(_construct(cls, recipe.arguments))

        def is_parameter(name: str, default: Any) -> bool:
            return name in default_parameters

    return {
        name: argument.default
        for name, argument in own.arguments_of(cls).items()
        if name not in recipe.arguments and not is_parameter(name, argument.default)
    }


def _parse_setting(name: str, text: str, default: Any) -> Any:
    """Parse the text of a setting as a Python literal, of the same type as its default."""
    if isinstance(default, str):
        return text
    try:
        value = ast.literal_eval(text.title() if text.isalpha() else text)  # true, none
    except (ValueError, SyntaxError, TypeError, RecursionError):
        value = text
    value = tuple(value) if isinstance(value, list) else value
    if type(default) is tuple and not isinstance(value, tuple):
        value = (value,)
    if type(default) is float and type(value) is int:
        value = float(value)
    if type(default) in (bool, int, float) and type(value) is not type(default):
        raise InputError(f"--fix {name} takes a value like {default}, not {text!r:.40}.")
    if callable(default) and not isinstance(default, type):
        raise InputError(f"{name} is a function, which --fix cannot give: set it in the file.")
    return value


def _built(recipe: _Recipe) -> Model:
    """The part that a recipe describes, once it has all the required arguments."""
    if isinstance(recipe.source, Model):
        return recipe.source
    missing = [name for name in own.required_by(recipe.source) if name not in recipe.arguments]
    if missing:
        other_way = "" if _is_ready_made(recipe) else ", or name an instance in place of the class"
        raise InputError(
            f"{recipe.source.__name__} needs {', '.join(missing)}: give --fix {missing[0]}=VALUE"
            f"{other_way}."
        )
    return _construct(recipe.source, recipe.arguments)


def _construct(source: Any, arguments: dict[str, Any]) -> Model:
    with warnings.catch_warnings():
        # The columns gave n_outputs, and not the user, to parts that may turn out not to need it.
        warnings.filterwarnings("ignore", "n_outputs has no effect")
        return source(**arguments)
