"""Turn the text of options that several commands share into models and numbers."""

import argparse
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxsde._errors import InputError
from jaxsde._models.entries import entry_name, free_entries, named_entries, parts_of
from jaxsde._models.free import Free, entries_of, shape_of
from jaxsde._models.model import Model, parameters
from jaxsde._models.named import CAR, CARMA, OU, IntegratedRandomWalk, RandomWalk, WhiteNoise
from jaxsde._models.sum import Sum

MAX_PARTS = 8
MAX_SEED = 2**63 - 1
MODEL_NAMES = "ou, carN, carmaP,Q, random-walk, integrated-random-walk, white-noise"

_WITHOUT_ORDER = {
    "ou": OU,
    "randomwalk": RandomWalk,
    "integratedrandomwalk": IntegratedRandomWalk,
    "whitenoise": WhiteNoise,
}


def parse_model(
    name: str, fixes: Sequence[str] = (), frees: Sequence[str] = (), *, has_errors: bool = False
) -> Model:
    """The model of `--model name`, with each `--fix NAME=VALUE` and `--free NAME[=LOW:HIGH]`.

    With `has_errors`, the samples bring their own noise, so `obs_var` is 0 unless it is freed.
    """
    parts = name.split("+")
    if len(parts) > MAX_PARTS:
        raise InputError(f"--model takes a sum of at most {MAX_PARTS} models, not {len(parts)}.")
    template = _joined([_named_model(part) for part in parts])
    fixed = [pair for text in fixes for pair in _fixed_entries(template, text)]
    freed = [pair for text in frees for pair in _freed_entries(template, text)]
    names = [entry for entry, _ in fixed + freed]
    if twice := [entry for entry in names if names.count(entry) > 1]:
        raise InputError(f"{twice[0]} is set twice by --fix or --free: set it once.")
    # Adding white-noise to a model is a request to estimate its variance.
    noises = [e for e in free_entries(template) if re.fullmatch(r"(?!white).*obs_var", e)]
    model = _with_entries(
        template, dict.fromkeys(noises if has_errors else [], 0.0) | dict(fixed + freed)
    )
    if idle := [entry for entry, _ in freed if entry not in free_entries(model)]:
        raise InputError(f"The data cannot tell {idle[0]} from the rest of this sum: leave it out.")
    return model


def whole_number(least: int, most: int) -> Callable[[str], int]:
    """An argparse type."""

    def parse(text: str) -> int:
        if not re.fullmatch(r"\d{1,30}", text) or not least <= int(text) <= most:
            raise argparse.ArgumentTypeError(
                f"give a whole number from {least} to {most:,}, not {text!r:.40}"
            )
        return int(text)

    return parse


def _named_model(name: str) -> Model:
    word = re.sub(r"[\s_()-]", "", name.lower())
    if word in _WITHOUT_ORDER:
        return _WITHOUT_ORDER[word]()
    if not re.search(r"-\d", name):
        if order := re.fullmatch(r"car(\d{1,9})", word):
            return CAR(order=int(order[1]))
        if order := re.fullmatch(r"carma(\d{1,9}),(\d{1,9})", word):
            return CARMA(order=(int(order[1]), int(order[2])))
    raise InputError(
        f"There is no model {name!r:.40}: use {MODEL_NAMES}, or a sum like car2+random-walk."
    )


def _joined(parts: Sequence[Model]) -> Model:
    return parts[0] if len(parts) == 1 else Sum(parts)


def _fixed_entries(model: Model, text: str) -> list[tuple[str, float]]:
    name, _, values = text.partition("=")
    entries = _entries_named(model, name)
    numbers = [_number(value) for value in values.strip("[] ").split(",")]
    if len(numbers) != len(entries) or not all(map(math.isfinite, numbers)):
        example = ",".join(["0.5"] * len(entries))
        raise InputError(f"--fix takes NAME=VALUE, such as {name}={example}, not {text!r:.60}.")
    return list(zip(entries, numbers, strict=True))


def _freed_entries(model: Model, text: str) -> list[tuple[str, Free]]:
    name, has_bounds, bounds = text.partition("=")
    entries = _entries_named(model, name)
    low, colon, high = bounds.partition(":")
    lower, upper = _number(low or "-inf"), _number(high or "inf")
    if (has_bounds and not colon) or math.isnan(lower) or math.isnan(upper):
        raise InputError(
            f"--free takes NAME or NAME=LOW:HIGH, such as {name}=0.1:10, not {text!r:.60}."
        )
    return [(entry, Free(lower, upper)) for entry in entries]


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return math.nan


def _entries_by_parameter(model: Model) -> dict[str, list[str]]:
    return {
        prefix + name: [prefix + entry_name(part, name, i) for i in np.ndindex(shape_of(value))]
        for prefix, part in parts_of(model).items()
        for name, value in parameters(part).items()
    }


def _entries_named(model: Model, name: str) -> list[str]:
    """The scalars that a name stands for. In a sum, the part may be left out where it is clear."""
    known = _entries_by_parameter(model) | {entry: [entry] for entry in named_entries(model)}
    wanted = name.strip().lower().replace("-", "_")
    matches = [full for full in known if wanted in (full, full.partition(".")[2] or full)]
    matches = [full for full in matches if set(known[full]) & free_entries(model).keys()] or matches
    if len(matches) > 1:
        raise InputError(f"{name!r:.40} could be {' or '.join(matches)}: say which.")
    if not matches:
        raise InputError(
            f"This model has no parameter {name!r:.40}: use {', '.join(free_entries(model))}."
        )
    return known[matches[0]]


def _with_entries(model: Model, entries: dict[str, Any]) -> Model:
    """Built anew, so that the constructors check the values."""
    names = _entries_by_parameter(model)

    def changed(name: str, value: Any) -> Any:
        scalars = list(map(entries.get, names[name], entries_of(value)))
        return scalars if shape_of(value) else scalars[0]

    return _joined(
        [
            type(part)(**{name: changed(prefix + name, p) for name, p in parameters(part).items()})
            for prefix, part in parts_of(model).items()
        ]
    )
