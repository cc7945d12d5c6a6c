"""The flags that say which model to fit to a file, and by which method."""

import argparse
import re
from typing import Any

from jaxsde._cli import own
from jaxsde._cli.model_names import Columns, model_names, references_in, shape_when_fitted
from jaxsde._cli.options import MAX_SEED, own_method, parse_model, whole_number
from jaxsde._cli.tables import dates_at
from jaxsde._errors import InputError
from jaxsde._estimate.fit import default_method
from jaxsde._estimate.methods.bo import EnsembleBO
from jaxsde._estimate.methods.em import EM
from jaxsde._estimate.methods.mle import MLE, REML
from jaxsde._estimate.methods.subspace import Subspace
from jaxsde._estimate.problem import Method
from jaxsde._models.entries import parts_of
from jaxsde._models.linear import System
from jaxsde._models.linearisation import has_particles
from jaxsde._models.model import Model, parameters
from jaxsde._reading import parse_times

_METHODS = {"mle": MLE, "reml": REML, "bo": EnsembleBO, "em": EM, "subspace": Subspace}
_UNIX_EPOCH = "1970-01-01T00:00:00+00:00"
_MOST_STARTS = 10_000  # the largest --starts that is accepted


def add_model_arguments(group: Any, other_models: str = "") -> None:
    """Add the flags for the model and the method. `other_models` extends the help of --model."""
    group.add_argument(
        "--model",
        default="ou",
        help=f"{model_names()}, FILE.py:CLASS for your own, or a sum like ou+random-walk"
        f"{other_models} (default: ou)",
    )
    add_fitting_arguments(group)


def add_fitting_arguments(group: Any) -> None:
    """Add the flags for the parameters and the method."""
    add_parameter_arguments(group)
    group.add_argument(
        "--starts",
        metavar="N",
        type=whole_number(1, _MOST_STARTS),
        help="how many starts mle or reml climbs from (default: chosen for the model)",
    )
    group.add_argument(
        "--method",
        type=_method_name,
        help="mle (quasi-Newton, the default), reml (its restricted form), bo (ensemble Bayesian "
        "optimisation, the default with particles), em, subspace (the subspace estimate alone), or "
        "FILE.py:CLASS for your own",
    )
    group.add_argument(
        "--seed",
        metavar="N",
        type=whole_number(0, MAX_SEED),
        default=0,
        help="for anything random (default: 0)",
    )


def add_parameter_arguments(group: Any) -> None:
    """Add --fix, --free, --start and --correlated-noise to a group of arguments."""
    for flag, metavar, purpose in (
        ("--fix", "NAME=VALUE", "hold a parameter at a value, or give a model's setting"),
        (
            "--free",
            "NAME[=LOW:HIGH]",
            "estimate a parameter, within bounds; with --error, obs_var is 0 unless freed",
        ),
        ("--start", "NAME=VALUE", "where the search begins in a parameter"),
    ):
        purpose += "; may be repeated"
        group.add_argument(flag, metavar=metavar, action="append", default=[], help=purpose)
    group.add_argument(
        "--correlated-noise",
        action="store_true",
        help="estimate obs_var as a covariance between the --value columns",
    )


def named_model(arguments: argparse.Namespace, columns: Columns) -> Model:
    """The model that --model and the flags for parameters describe, built for these columns."""
    has_errors = arguments.error is not None
    model = parse_model(
        arguments.model,
        [_in_zone(fix, arguments.timezone) for fix in arguments.fix],
        arguments.free,
        starts=arguments.start,
        has_errors=has_errors and not arguments.correlated_noise,
        columns=columns._replace(are_correlated=arguments.correlated_noise),
    )
    has_noise = any(
        part.has_state or "obs_var" in parameters(part) for part in parts_of(model).values()
    )
    if not (has_noise or has_errors or references_in(arguments.model)):
        raise InputError("This model has no noise: add some, such as +white-noise or +ou.")
    if references_in(arguments.model):
        require_columns(shape_when_fitted(model), columns)
    return model


def require_columns(system: System, columns: Columns) -> None:
    """Refuse a model whose numbers of outputs and inputs are not the file's."""
    for wanted, given, what, flag in (
        (system.n_outputs, columns.n_outputs, "outputs", "--value"),
        (system.n_inputs, columns.n_inputs, "inputs", "--input"),
    ):
        if wanted != given:
            raise InputError(
                f"The model's {what} number {wanted}, not {given}: name their columns with {flag}, "
                "in the model's order."
            )


def named_method(arguments: argparse.Namespace) -> Method:
    """The method that --method and --starts describe, which is MLE by default."""
    name = arguments.method or "mle"
    n_starts = arguments.starts
    if n_starts is None:
        return _METHODS[name]() if name in _METHODS else own_method(name)
    if name not in ("mle", "reml"):
        raise InputError("--starts is for --method mle or reml: leave it out.")
    return _METHODS[name](n_starts=n_starts)


def suited_method(arguments: argparse.Namespace, method: Method, model: Model) -> Method:
    """`method`, or for a particle filter the default Bayesian optimisation.

    A particle likelihood needs that method, with more evaluations than it usually has, unless the
    flags ask for another. This also sets `arguments.method` to the name of the choice.
    """
    needs_bo = has_particles(model) and arguments.method in (None, "bo") and not arguments.starts
    arguments.method = "bo" if needs_bo else arguments.method or "mle"
    return default_method(model) if needs_bo else method


def _in_zone(fix: str, timezone: str | None) -> str:
    """Convert the dates of `--fix at=` or `--fix origin=` from the --timezone to UTC.

    They are then read as the file's dates are. Any other fix is returned as it is.
    """
    name, _, values = fix.partition("=")
    is_time = name.strip().lower().rpartition(".")[2] in ("at", "origin")
    dates = [date.strip(" '\"") for date in values.strip("[] ").split(",")]
    if not (timezone and is_time and all(re.match(r"\d{4}-\d", date) for date in dates)):
        return fix
    # A model accepts a month without a day, but `parse_times` needs the day.
    dates = [f"{date}-01" if re.fullmatch(r"\d{4}-\d\d", date) else date for date in dates]
    seconds = parse_times(dates, time_unit="s", time_origin=_UNIX_EPOCH, timezone=timezone)
    return f"{name}={','.join(dates_at(seconds, 's', _UNIX_EPOCH))}"


def _method_name(text: str) -> str:
    """The argparse type of --method: a built-in name in lower case, or FILE.py:CLASS."""
    if own.is_reference(text):
        return text
    if text.lower() not in _METHODS:
        raise argparse.ArgumentTypeError(
            f"invalid choice {text!r:.40}: use {', '.join(_METHODS)} or FILE.py:CLASS"
        )
    return text.lower()
