"""What a fit returns: `FitResult`, its `Status`, and the sentences that explain the status.

The functions at the end give other folders the private parts of a result.
"""

import dataclasses
import enum
import textwrap
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsde._core.known import Design
from jaxsde._errors import InputError
from jaxsde._estimate.approximation.outcome import Approximation
from jaxsde._estimate.coordinates.counted import counted_fields, sentence_on_counted
from jaxsde._estimate.coordinates.labels import coordinate_names, shown_names
from jaxsde._estimate.coordinates.space import Space
from jaxsde._estimate.objective.spec import UserObjective
from jaxsde._filters.select import FILTERS
from jaxsde._models.entries import entry_name, free_entries, named_entries, parts_of
from jaxsde._models.model import Model
from jaxsde._models.series import Data
from jaxsde._models.varying import Varying
from jaxsde._numerics.host import AnyArray, is_concrete, namespace
from jaxsde._numerics.printing import (
    LINE_WIDTH,
    Printable,
    call_text,
    html_table,
    text_table,
    value_text,
)
from jaxsde._optimize.quasi_newton import Vector


class Status(enum.IntEnum):
    """How a fit ended. Where several apply, the highest is reported.

    The exception is `UNVERIFIED`, which gives way to the three codes before it. Such a fit has an
    estimate, but its likelihood is an approximation that failed its check or could not be checked.
    """

    CONVERGED = 0
    AT_BOUND = 1
    UNRESOLVED = 2
    WHITE_NOISE = 3
    NOT_CONVERGED = 4
    NO_CONTINUOUS_MODEL = 5
    FAILED = 6
    UNVERIFIED = 7


_MESSAGES = {
    Status.CONVERGED: "The fit converged.",
    Status.AT_BOUND: (
        "The fit converged with {at_bound} at a bound, so its standard error means little and its "
        "interval is one-sided. If you set that bound, consider widening it."
    ),
    Status.UNRESOLVED: (
        "The data leave {unresolved} unresolved: use a simpler model, fix a parameter, or record "
        "for longer or faster."
    ),
    Status.WHITE_NOISE: (
        "The dynamics are unresolved, as white noise explains the data as well: use WhiteNoise, "
        "or record faster, for longer or with less noise."
    ),
    Status.NOT_CONVERGED: (
        "The search stopped short of a maximum: allow it more steps or a polish, give starts or "
        "bounds, or drop rows that are exact repeats."
    ),
    Status.NO_CONTINUOUS_MODEL: (
        "The discrete EM ended at an A that no stable continuous-time model has: use EM()."
    ),
    Status.FAILED: (
        "No point that was tried had a finite objective: give starts, and check that the data vary "
        "and that the model is stable and its noise not 0. A linear one under jit may need "
        "factored=True."
    ),
}


_NOISY = (
    "The values were too noisy or too few to place their maximum: use more particles, or give "
    "EnsembleBO more iterations."
)
_LONE = (
    "Only 1 of {n_starts} starts reached this maximum, so there may be a higher one: "
    "give MLE more starts."
)
_AT_NODES = "The term of {} is 0 at every sample, so it is left at 0 and not counted."
_UNSEEN = (
    "The term of {} is 0 at every sample, which leaves it unresolved: check its time or its "
    "input, or leave it out."
)
_NO_SPREAD = (
    "The spread of {} between the series is 0, as far as the data can tell: take it out of "
    "Varying, or use its interval as an upper limit."
)
ABSENT = "0 at every sample"  # the note beside such a term's coefficient
_ALIGNMENTS = "<>><"  # of the table's columns: name, estimate, standard error and note


class Peaks(Printable):
    """What the starts of a search found. A method that has one start finds nothing else.

    Attributes:
        n_starts, n_reached: how many starts there were, and how many ended within 0.1 nats of
            the best.
        depths: how far the next three peaks lie below the best, in nats. NaN where there is none.
        values: the free parameters at those peaks, in the order of `FitResult.names`.
    """

    n_starts: Int[AnyArray, ""]
    n_reached: Int[AnyArray, ""]
    depths: Float[AnyArray, " 3"]
    values: Float[AnyArray, "3 p"]

    @property
    def is_lone(self) -> Bool[AnyArray, ""]:
        """Whether there were three starts or more, and only one of them reached the best."""
        return (self.n_reached == 1) & (self.n_starts > 2)


class FitInternals(eqx.Module):
    """Where a fit ended, in the coordinates of its search, for profiles and refits.

    Attributes:
        space: the coordinates of all the free parameters.
        z, z_covariance: the estimate and its covariance in them.
        z_gradient: the objective's gradient, which at a maximum is 0 except at a bound.
        factored, is_restricted: as `factored` and `restricted` of `ObjectiveSpec`.
        is_short: whether the search stopped short of the local maximum that it was nearing.
        design: how the coefficients that were solved for enter the mean.
        height: the objective at `z`.
        is_fitted: whether `z` is the maximum of a quadratic that was fitted to noisy values.
        is_absent: which parameters are coefficients of regressors that are 0 at every sample.
        filter_place: the index in `FILTERS` of the filter that was used. A name would keep results
            from being stacked.
    """

    space: Space
    z: Vector
    z_gradient: Vector
    z_covariance: Float[Array, "p p"]
    factored: bool = eqx.field(static=True)
    is_short: Bool[Array, ""]
    design: Design | None
    is_restricted: bool = eqx.field(static=True)
    height: Float[Array, ""]
    is_fitted: bool = eqx.field(static=True)
    is_absent: Bool[Array, " p"]
    filter_place: Int[Array, ""]


class FitResult(eqx.Module):
    """An estimate, and how far to trust it. Under `vmap` every array gains the batch axis.

    Attributes:
        model: the fitted model; its free parameters are NaN if there is no estimate.
        log_likelihood: that of `log_likelihood` at `model`, whatever was maximised.
        status: a `Status` code, which `message` explains.
        n_evals: how often the search evaluated its objective or ran an E-step.
        n_observations: the number of values that are not missing.
        standard_errors: a tree shaped like `model`, from the curvature at the estimate; 0 where
            a parameter is fixed, and NaN with an `objective` of your own.
        covariance, at_bound, unresolved: for the free parameters, in the order of `names`. Where
            another coordinate is searched in a parameter's place, such as the damping for `a1`,
            `at_bound` is of that coordinate, and `message` names it.
        peaks: how many starts reached the estimate, and what other maxima they found.
        trace: BO's points, values and kernel weights, or EM's values; None for `MLE`.
        free, series, method, objective: the arguments of `fit`.
    """

    model: Model
    log_likelihood: Float[Array, ""]
    status: Int[Array, ""]
    n_evals: Int[Array, ""]
    n_observations: Int[Array, ""]
    standard_errors: Model
    covariance: Float[Array, "p p"]
    at_bound: Bool[Array, " p"]
    unresolved: Bool[Array, " p"]
    peaks: Peaks
    trace: Any
    series: Data
    objective: UserObjective | None = eqx.field(static=True)
    # The method's arrays, and the rest of it, which a transformed function cannot return as leaves.
    _method_arrays: Any
    _method_rest: Any = eqx.field(static=True)
    _internals: FitInternals
    _approximation: Approximation | None = None  # the outcome of its check, if there is one

    @property
    def free(self) -> Model:
        return self._internals.space.free

    @property
    def method(self) -> Any:
        return eqx.combine(self._method_arrays, self._method_rest)

    @property
    def names(self) -> tuple[str, ...]:
        """The free parameters, such as ("a0", "a1", "psd")."""
        return tuple(free_entries(self.free))

    @property
    def filter(self) -> str:
        """The filter on which the search ended: "modal", or one that `which_filter` names."""
        require_single(self)
        return FILTERS[int(self._internals.filter_place)].name

    @property
    def message(self) -> str:
        """The status in words, with its remedy."""
        require_single(self)
        labels = shown_names(self.free)
        coordinates = coordinate_names(self._internals.space)

        def searched_label(name: str) -> str:
            """The label of what was searched for this parameter, since that is what has a bound."""
            if name not in coordinates:
                return labels[name]
            part = name.rpartition(".")[0]
            return f"the {coordinates[name]}{f' of {part}' if part else ''}"

        names = np.array(self.names)
        status = Status(int(self.status))
        doubt = "" if self._approximation is None else self._approximation.advice
        if status == Status.UNVERIFIED:
            return doubt
        text = _MESSAGES[status]
        if self.peaks.is_lone and status == Status.NOT_CONVERGED and not self._internals.is_short:
            text = _LONE
        if status == Status.NOT_CONVERGED and hasattr(self.method, "_short_of_maximum"):
            text = self.method._short_of_maximum
        if self._internals.is_fitted and status == Status.NOT_CONVERGED:
            text = _NOISY
        if status == Status.NOT_CONVERGED and doubt:
            text = f"{text} {doubt}"
        remarks = _remarks(self) if status <= Status.UNRESOLVED else {}
        at_bound = [x for x in names[np.asarray(self.at_bound)] if x not in remarks]
        unresolved = [x for x in names[np.asarray(self.unresolved)] if x not in remarks]
        if status <= Status.UNRESOLVED and not unresolved:  # the remarks say all else
            text = _MESSAGES[Status.AT_BOUND if at_bound else Status.CONVERGED]
        text = text.format(
            n_starts=int(self.peaks.n_starts),
            at_bound=", ".join(map(searched_label, at_bound)),
            unresolved=", ".join(labels[name] for name in unresolved),
        )
        return " ".join([text, *remarks.values()])

    def __repr__(self) -> str:
        if not self._is_one_concrete_fit:
            shown = "model", "log_likelihood", "status", "standard_errors"
            return call_text("FitResult", {name: getattr(self, name) for name in shown})
        paragraphs = [textwrap.fill(line, LINE_WIDTH) for line in self._heading()]
        return "\n".join([*paragraphs, text_table(self._rows(), _ALIGNMENTS)])

    def _repr_html_(self) -> str | None:
        """A table for notebooks. With None they show the `repr`."""
        if not self._is_one_concrete_fit:
            return None
        return html_table(self._rows(), _ALIGNMENTS, self._heading())

    @property
    def _is_one_concrete_fit(self) -> bool:
        arrays = self.status, self.model
        return eqx.is_array(self.status) and is_concrete(arrays) and np.ndim(self.status) == 0

    def _heading(self) -> list[str]:
        title = " + ".join(type(part).__name__ for part in parts_of(self.model).values())
        return [
            f"{title} fitted by {type(self.method).__name__} to {int(self.n_observations):,} "
            f"observations, with a log-likelihood of {float(self.log_likelihood):.3f}.",
            self.message,
            *filter(None, [sentence_on_counted(counted_fields(self.free))]),
        ]

    def _rows(self) -> list[list[str]]:
        """The cells of the table of estimates, with its header first."""
        values = named_entries(jax.device_get(self.model))
        errors = named_entries(jax.device_get(self.standard_errors))
        labels = shown_names(self.free)
        flags = self._internals.is_absent, self.at_bound, self.unresolved
        notes = np.select(list(map(np.asarray, flags)), [ABSENT, "at bound", "unresolved"], "")
        rows = [["parameter", "estimate", "std. error", ""]]
        counted = counted_fields(self.free)
        for name, note in zip(self.names, notes.tolist(), strict=True):
            if name in counted:
                continue
            error = "" if note == ABSENT else f"{float(errors[name]):.3g}"
            rows.append([labels[name], value_text(float(values[name])), error, note])
        return rows


def _remarks(result: FitResult) -> dict[str, str]:
    """A sentence for each parameter for which the general advice would be wrong, by its name."""
    labels = shown_names(result.free)
    internals = internals_of(result)
    is_unresolved = np.asarray(result.unresolved)
    is_at_lower_bound = np.asarray(internals.z) <= np.asarray(internals.space.box.lower)
    varied_by_sd_name = {
        prefix + entry_name(part, "sd", (i,)): varied
        for prefix, part in parts_of(result.free).items()
        if isinstance(part, Varying)
        for i, varied in enumerate(part.names)
    }
    remarks = {}
    for i, (name, entry) in enumerate(free_entries(result.free).items()):
        if np.asarray(internals.is_absent)[i]:
            remarks[name] = (_UNSEEN if is_unresolved[i] else _AT_NODES).format(labels[name])
        elif (
            name in varied_by_sd_name
            and (is_unresolved[i] or is_at_lower_bound[i])
            and not entry.lower
        ):
            remarks[name] = _NO_SPREAD.format(varied_by_sd_name[name])
    return remarks


def count_parameters(result: FitResult) -> int:
    """For information criteria: the free parameters, less those that no sample depends on."""
    return len(result.names) - int(np.sum(internals_of(result).is_absent))


def internals_of(result: FitResult) -> FitInternals:
    return result._internals


def approximation_of(result: FitResult) -> Approximation | None:
    """How the likelihood fared in its check, or None if it is that of a linear Gaussian model."""
    return result._approximation


def with_approximation(result: FitResult, approximation: Approximation) -> FitResult:
    """The result with the outcome of its check, and the status that follows from it."""
    is_unverified = approximation.is_doubtful & (result.status < Status.NOT_CONVERGED.value)
    xp = namespace((result.status, approximation))
    status = xp.where(is_unverified, Status.UNVERIFIED.value, result.status)
    return dataclasses.replace(result, status=status, _approximation=approximation)


def has_estimate(status: Int[AnyArray, "*runs"]) -> Bool[AnyArray, "*runs"]:
    """Whether a fit with this status code, or each of an array of them, has an estimate."""
    return (status != Status.NO_CONTINUOUS_MODEL.value) & (status != Status.FAILED.value)


def require_single(result: Any) -> None:
    """Refuse anything but the result of one fit, such as a batch from `vmap`."""
    if not isinstance(result, FitResult):
        raise InputError(f"This takes the result of fit, not a {type(result).__name__}.")
    if np.ndim(result.status):
        raise InputError("This takes one fit: pick it with jax.tree.map(lambda x: x[i], results).")


def require_estimate(result: Any) -> None:
    """Refuse anything but the result of one fit that has an estimate."""
    require_single(result)
    if not has_estimate(int(result.status)):
        raise InputError(f"This fit has no estimate. {result.message}")
