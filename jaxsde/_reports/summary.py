"""The summary of a fit, in words and tables.

`describe` joins the sections, each of which is an empty string where it does not apply. Those on
the record itself are in `verdicts.py`, and those on a black box or on modes in `systems.py`. The
command line calls `describe` with its own `Findings`.
"""

import math
import re
from collections.abc import Sequence

import jax

from jaxsde._estimate.coordinates.counted import counted_fields, sentence_on_counted
from jaxsde._estimate.coordinates.labels import coordinate_names, shown_names
from jaxsde._estimate.result import ABSENT, FitResult, has_estimate, internals_of, require_single
from jaxsde._models.approximations import StudentT
from jaxsde._models.entries import free_entries, named_entries, parts_of
from jaxsde._models.linearisation import roles_of
from jaxsde._models.series import as_list
from jaxsde._models.spectra import Oscillator, PowerLaw
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.printing import text_table
from jaxsde._reports.fast_poles import sentences_on_fast_poles
from jaxsde._reports.findings import (
    BeforePolish,
    Findings,
    Uncertainty,
    examine,
    is_delayed,
    is_restricted,
)
from jaxsde._reports.rivals import Rival
from jaxsde._reports.settings import sentences_on_settings, slopes_per_year
from jaxsde._reports.systems import systems_section
from jaxsde._reports.text import digits_to_resolve, number, paragraph, printable
from jaxsde._reports.titles import model_title
from jaxsde._reports.verdicts import checks_section, events_section, varying_section
from jaxsde._trust.finding import Discovery
from jaxsde._trust.intervals import Interval, intervals, method_in_effect

# These limits keep a summary short enough to read.
_MOST_CANDIDATES = 8
_MOST_STATES_SHOWN = 8
_MOST_OF_A_SYSTEM_SHOWN = 4  # states, where some parameters are only counted
_MOST_FIXED_SHOWN = 24
_MOST_DIFFERENCES_SHOWN = 3
# The term of the discrete-time equation in which each matrix appears.
_TERMS = {"A": "A x[k]", "B": "B u[k]", "B_next": "B_next u[k+1]", "Q": "N(0, Q)"}
_INTERVAL_NAMES = {
    "profile": "from the profile likelihood",
    "wald": "Wald's, from the curvature",
    "bootstrap": "from a parametric bootstrap",
}


@prefers_cpu
def summary(
    result: FitResult,
    *,
    level: float = 0.95,
    method: str = "profile",
    time_unit: str | None = None,
    progress: bool = False,
) -> str:
    """The estimates, how far to trust them, and the discrete-time matrices, as text.

    Args:
        level, method, progress: as in `intervals`.
        time_unit: the name of the series' unit of time, such as "days".

    Examples:
        >>> result = jaxsde.fit(jaxsde.OU(), jaxsde.load_dataset("nile"))
        >>> "-637.03" in jaxsde.summary(result, time_unit="years")
        True
    """
    require_single(result)
    if not has_estimate(int(result.status)):
        return paragraph(f"{model_title(result.model)} has no estimate. {result.message}")
    intervals_by_name = intervals(result, level, method, progress=progress)
    uncertainty = Uncertainty(intervals_by_name, method_in_effect(result, method), level)
    return describe(examine(result, uncertainty), time_unit)


def describe(findings: Findings, time_unit: str | None) -> str:
    """The whole summary of these findings."""
    systems = systems_section(findings, time_unit)
    sections = (
        _heading(findings) + _oscillations(findings, time_unit),
        "\n".join(map(paragraph, sentences_on_fast_poles(findings.result))),
        systems.text,
        _estimates(findings.result, findings.uncertainty, time_unit, systems.shown),
        _corrections(findings.result, findings.uncertainty),
        _conventions(findings, time_unit),
        varying_section(findings),
        _rivals(findings),
        _matrices(findings, time_unit),
        checks_section(findings),
        events_section(findings),
    )
    return "\n\n".join(filter(None, sections))


def describe_discovery(discovery: Discovery) -> str:
    """A table of the best models that were tried, beginning with the chosen one."""
    scores = [getattr(candidate, discovery.criterion) for candidate in discovery.candidates]
    verdict = f"chosen: the lowest {'BIC' if discovery.criterion == 'bic' else 'AICc'}"
    verdict = verdict if scores[0] <= min(scores) else "chosen"
    rows = [
        [c.name, f"{c.log_likelihood:.3f}", f"{c.bic:.2f}", f"{c.aicc:.2f}", verdict * (i == 0)]
        for i, c in enumerate(discovery.candidates[:_MOST_CANDIDATES])
    ]
    ranking = text_table([["Model", "log-likelihood", "BIC", "AICc", ""], *rows], "<>>><")
    count = (
        f"These are the best {len(rows)} of the {len(discovery.candidates)} models that were tried."
    )
    notes = [count] * (len(rows) < len(discovery.candidates)) + list(discovery.notes)
    return "\n".join(filter(None, [ranking, paragraph(" ".join(notes))]))


def opening(result: FitResult, before_polish: BeforePolish | None) -> str:
    """The lines that the summary begins with: the model, the method, the likelihood, the status."""
    count = len(as_list(result.series))
    is_polished = before_polish and before_polish.is_polished
    method = type(result.method).__name__ + (" and a polish" if is_polished else "")
    starts = int(result.peaks.n_starts)
    reached = int(result.peaks.n_reached)
    lines = (
        f"{model_title(result.model)} fitted by {method} to "
        f"{int(result.n_observations):,} observations" + f" in {count:,} series" * (count > 1),
        f"log-likelihood {float(result.log_likelihood):.3f}, "
        f"after {int(result.n_evals):,} evaluations"
        + (f"; {reached} of {starts} starts reached this maximum" if starts > 1 else ""),
        _polish(result, before_polish),
        paragraph(result.message),
    )
    return "\n".join(filter(None, lines))


def _heading(findings: Findings) -> str:
    """The opening lines and, for an approximate likelihood, the outcome of its check."""
    text = opening(findings.result, findings.before_polish)
    if findings.approximation is None:
        return text
    return f"{text}\n{paragraph(findings.approximation.message)}"


def _polish(result: FitResult, before_polish: BeforePolish | None) -> str:
    """A sentence on what the method reached by itself, and on what a polish added or would add."""
    if before_polish is None:
        return ""
    unpolished, added, is_polished = before_polish
    method = type(result.method).__name__
    if not math.isfinite(unpolished):
        return f"{method} found no finite value by itself: the estimate is the polish's."
    has_prior = any(entry.prior is not None for entry in free_entries(result.free).values())
    is_not_likelihood = has_prior or result.objective is not None or is_restricted(result)
    qualifier = "an objective of " if is_not_likelihood else ""
    reached = f"{method} reached {qualifier}{unpolished:.3f} by itself"
    rise = f"{round(added, 3) + 0.0:.3f}"
    if is_polished:
        return paragraph(f"{reached}, and the quasi-Newton polish added {rise}.")
    remainder = f"; the top of that peak is {rise} higher" if math.isfinite(added) else ""
    return paragraph(f"{reached}{remainder}.")


def _rivals(findings: Findings) -> str:
    """The section on other local maxima, with the values that set each apart."""
    labels = shown_names(findings.result.free)
    intervals_by_name = findings.uncertainty.intervals
    counted = counted_fields(findings.result.free)

    def line(rival: Rival) -> str:
        # A period says more than the coefficients behind it.
        names = sorted(rival.differing, key=lambda name: "period" not in name)
        names = [name for name in names if name not in counted]
        changes = [
            f"{labels.get(name, name)} {number(rival.values[name], 4)} "
            f"(not {number(intervals_by_name[name].estimate, 4)})"
            for name in names[:_MOST_DIFFERENCES_SHOWN]
        ]
        n_hidden = len(names) - len(changes)
        text = ", ".join(changes) + (f", and {n_hidden} more" if n_hidden else "")
        lead = f"  {rival.depth:.2f} lower   "
        return paragraph(lead + (text or "within all the intervals above"), indent=len(lead))

    title = "Other peaks that the starts found, by the fall in log-likelihood"
    return "\n".join([title, *map(line, findings.rivals)]) if findings.rivals else ""


def _oscillations(findings: Findings, time_unit: str | None) -> str:
    """A further line for the heading, with the periods whose intervals carry no note.

    An `Oscillator` is listed by its damped period, and not by its `period` parameter.
    """
    parts = parts_of(findings.result.model).items()
    undamped = [f"{prefix}period" for prefix, part in parts if isinstance(part, Oscillator)]
    periods = [
        number(interval.estimate, 3)
        for name, interval in findings.uncertainty.intervals.items()
        if re.fullmatch(r"(.*\.)?(damped_)?period(_\d+)?", name)
        and not (interval.note or name in undamped)
    ]
    periods = list(dict.fromkeys(periods))  # a repeated root gives its period several times
    if not periods:
        return ""
    listed = f"a period of {periods[0]}" if len(periods) == 1 else f"periods {', '.join(periods)}"
    return f"\nThe signal oscillates with {listed}{f' {time_unit}' if time_unit else ''}."


def _estimates(
    result: FitResult, uncertainty: Uncertainty, time_unit: str | None, elsewhere: set[str]
) -> str:
    """The table of the parameters and the derived values, but for those shown `elsewhere`."""
    counted = counted_fields(result.free)
    left_out = elsewhere | counted.keys()
    intervals_by_name = {n: x for n, x in uncertainty.intervals.items() if n not in left_out}
    entries = named_entries(jax.device_get(result.model))
    labels = shown_names(result.free)
    coordinates = coordinate_names(internals_of(result).space)
    # In a large model most fixed entries are only its structure.
    is_small = len(labels) - len(result.names) <= _MOST_FIXED_SHOWN
    shown = [name for name in labels if is_small or name in result.names]
    shown = [name for name in shown if name not in left_out]
    yearly = slopes_per_year(result, intervals_by_name, time_unit)
    intervals_by_name = intervals_by_name | {
        f"{name} per year": interval for name, interval in yearly.items()
    }
    derived = _without_repeats(
        {n: interval for n, interval in intervals_by_name.items() if n not in result.names}
    )

    def row(name: str) -> list[str]:
        label = f"  {labels.get(name, name)}"
        if name not in intervals_by_name:
            return [label, number(float(entries[name]), 12), "", "", "fixed"]
        *cells, note = _interval_cells(intervals_by_name[name])
        if note == "at bound" and name in coordinates:
            note = f"{coordinates[name]} at bound"
        if derived.get(name, 1) > 1:
            note = ", ".join(filter(None, [note, f"of {derived[name]} equal roots"]))
        return [label, *cells, note]

    rows = [["Parameters", "estimate", "std. error", f"{100 * uncertainty.level:g}% interval", ""]]
    rows += map(row, shown)
    rows += [["Derived values", "", "", "", ""], *map(row, derived)] if derived else []
    table = text_table(rows, "<>><<") if len(rows) > 1 else ""
    return "\n".join(filter(None, [table, paragraph(sentence_on_counted(counted))]))


def _without_repeats(derived: dict[str, Interval]) -> dict[str, int]:
    """The names to show, each with the number of equal roots that it stands for."""
    counts: dict[str, int] = {}
    firsts: dict[tuple[str | float, ...], str] = {}
    for name, interval in derived.items():
        root_match = re.fullmatch(r"((?:.*\.)?(?:time_constant|period|damping))_\d+", name)
        key = (root_match[1], interval.estimate) if root_match else (name,)
        first = firsts.setdefault(key, name)
        counts[first] = counts.get(first, 0) + 1
    return counts


def _corrections(result: FitResult, uncertainty: Uncertainty) -> str:
    """The table of the estimates with the bootstrap's bias removed."""
    if uncertainty.corrected is None:
        return ""
    entries = named_entries(jax.device_get(uncertainty.corrected))
    intervals_by_name = uncertainty.intervals
    counted = counted_fields(result.free)
    digits = {
        name: digits_to_resolve(x.estimate, x.standard_error)
        for name, x in intervals_by_name.items()
    }
    rows = [
        [f"  {label}", number(float(entries[name]), digits[name])]
        for name, label in shown_names(result.free).items()
        if name in result.names and name not in counted
    ]
    return f"With the bias that the bootstrap found removed\n{text_table(rows, '<>')}"


def _interval_cells(interval: Interval) -> list[str]:
    """The cells of a row: the estimate, its standard error, the interval and the note."""
    digits = digits_to_resolve(interval.estimate, interval.standard_error)
    if interval.note == ABSENT or math.isnan(interval.standard_error):
        return [number(interval.estimate), "", "", interval.note]
    span = f"{number(interval.lower, digits - 1)} to {number(interval.upper, digits - 1)}"
    error = number(interval.standard_error, 3)
    return [number(interval.estimate, digits), error, span, interval.note]


def _conventions(findings: Findings, time_unit: str | None) -> str:
    """A paragraph on how to read the table: the kind of intervals, units and meanings."""
    result = findings.result
    uncertainty = findings.uncertainty
    names = {
        name.rpartition(".")[2].partition("[")[0]
        for part in parts_of(result.model).values()
        for name in named_entries(part)
        if not (isinstance(part, PowerLaw) and name == "psd")
    }
    counted = counted_fields(result.free)
    names -= set(counted.values())
    measurement = roles_of(result.model).measurement
    has_errors = any(record.yerr is not None for record in as_list(result.series))
    kind = _INTERVAL_NAMES[uncertainty.method]
    if internals_of(result).is_fitted and uncertainty.method != "bootstrap":
        kind = "from the quadratic that the search fitted to its noisy values"
    shared = [
        name
        for name, label in shown_names(result.free).items()
        if name != label and name in result.names and name not in counted
    ]
    # Each sentence, and whether it applies to this fit.
    sentences = {
        f"The intervals are {kind}.": result.objective is None,
        "They and the errors rest on the restricted likelihood, which REML maximises; the "
        "log-likelihood above is the ordinary one.": is_restricted(result),
        f"Times are in {time_unit}.": time_unit is not None,
        f"The outputs are {_listed(findings.names.outputs)}.": len(findings.names.outputs) > 1,
        f"The inputs are {_listed(findings.names.inputs)}.": bool(findings.names.inputs),
        "drift[i,j] is the pull of output j on output i.": "drift" in names,
        **dict.fromkeys(sentences_on_settings(result, time_unit), True),
        "psd is the continuous-time density of the driving noise, not a variance per step: "
        "that is Q.": "psd" in names and findings.A is not None,
        "obs_var is the variance of the measurement noise in one sample"
        f"{', on top of its own squared error' if has_errors else ''}.": "obs_var" in names
        and measurement is None,
        "obs_var is the squared scale of the Student-t noise.": isinstance(measurement, StudentT),
        "What has no prefix belongs to the whole sum; code and saved files keep it as "
        f"{', '.join(shared)}.": bool(shared),
    }
    return paragraph(" ".join(sentence for sentence, applies in sentences.items() if applies))


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"[{i}] {printable(name)}" for i, name in enumerate(names))


def _matrices(findings: Findings, time_unit: str | None) -> str:
    """The section on the discrete-time equation over a typical step, with its matrices."""
    parts = parts_of(findings.result.model).values()
    if findings.A is None or findings.Q is None or not any(part.has_state for part in parts):
        return ""
    step = f"{findings.dt:.6g}" + (f" ({time_unit})" if time_unit else "")
    uneven_lead = f"The steps differ; over their {findings.step_kind} of"
    lead = "Over one step of" if findings.is_even else uneven_lead
    most = _MOST_OF_A_SYSTEM_SHOWN if counted_fields(findings.result.free) else _MOST_STATES_SHOWN
    if len(findings.A) > most or any(isinstance(part, PowerLaw) for part in parts):
        return f"{lead} {step}, A and Q are too large to show: jaxsde.discretize returns them."
    matrices = {"A": findings.A, **findings.input_matrices, "Q": findings.Q}
    width = max(matrix.shape[1] for matrix in matrices.values())
    rows = [
        [f"  {name} =" if i == 0 else "", *(number(x, 7) for x in row), *[""] * (width - len(row))]
        for name, matrix in matrices.items()
        for i, row in enumerate(matrix)
    ]
    terms = [_TERMS[name] for name in matrices]
    if is_delayed(findings.result.model):
        terms.insert(1, "(delayed inputs)")
    equation = f"x[k+1] = {' + '.join(terms)}"
    return f"{lead} {step}, {equation} with\n{text_table(rows, '>' * (width + 1))}"
