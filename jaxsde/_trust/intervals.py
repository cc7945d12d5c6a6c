"""Confidence intervals for a fit's parameters and derived values.

With z the normal quantile of the confidence level, here called the depth, there are two kinds:

    Wald:     the estimate ± z standard errors, on a log scale for positive quantities,
    profile:  the values whose profile log-likelihood is within z²/2 of the maximum.

A profile (`profiles.py`) follows skew and finds open sides, but costs evaluations of the
likelihood. So even the profile method gives a symmetric interval where the log-likelihood is known
to be close to a parabola: for a positive quantity with a small relative error, and for a regression
coefficient with many degrees of freedom (`coefficients.py`).

`intervals` is public, and `_reports/summary.py` and `_cli/fit.py` call it too. `bootstrap.py`
shares `assemble`, which runs the profiles and adds the notes. It and `function_intervals.py` also
use `doubtful`, which marks the quantities whose standard errors say too little.
"""

import dataclasses
import statistics
from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsde._errors import InputError
from jaxsde._estimate.result import ABSENT, FitResult, internals_of, require_estimate
from jaxsde._models.entries import free_entries
from jaxsde._models.size import is_declared_large, is_large
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.printing import record_text
from jaxsde._trust.coefficients import widening_of
from jaxsde._trust.profiles import ProfilePoint, Profiler
from jaxsde._trust.quantities import Quantities

# Two empirical limits on the relative standard error of a positive quantity.
_PARABOLIC_ERROR = 0.01  # below it, a profile would only repeat Wald's interval
_DOUBTFUL_ERROR = 1.0  # above it, Wald's interval means nothing

_MOST_PROFILED = 60  # parameters; an empirical limit on the time that a summary takes

_SIDES = np.array([[-1], [1]])  # a row for the lower ends, and a row for the upper ends


@dataclasses.dataclass(frozen=True)
class Interval:
    """An estimate, its standard error and the ends of its confidence interval.

    A side that the data do not close is 0 (for a positive quantity) or infinite.

    `note` is usually "", "at bound" or "unresolved". It is "0 at every sample" for the coefficient
    of a regressor that is 0 throughout. After a fit to an objective of your own, it is
    "needs bootstrap" where the standard error is NaN.
    """

    estimate: float
    standard_error: float
    lower: float
    upper: float
    note: str

    def __repr__(self) -> str:
        return record_text(self)


@prefers_cpu
def intervals(
    result: FitResult, level: float = 0.95, method: str = "profile", *, progress: bool = False
) -> dict[str, Interval]:
    """Intervals by name: for the free parameters, then for the derived values.

    Args:
        method: "profile" (recommended) finds where the profile likelihood falls by the χ²
            quantile. The intervals of a trend's or another regressor's coefficients are widened
            for the noise that those have absorbed. "wald" uses only the slope and the curvature at
            the estimate, and evaluates no likelihood. It is symmetric on a log scale for positive
            quantities, and only a rough guide for those that it notes as doubtful. A
            `BlackBox`, a `Modal` and a model with over 60 parameters always get Wald's intervals:
            use `profile` to check one of them.
        progress: show a progress bar on standard error.

    Examples:
        >>> result = jaxsde.fit(jaxsde.OU(), jaxsde.load_dataset("nile"))
        >>> mean = jaxsde.intervals(result)["mean"]
        >>> print(f"{mean.estimate:.0f}", mean.lower < 850 and mean.upper > 990)
        921 True
    """
    require_estimate(result)
    depth = normal_quantile(level)
    if method not in ("profile", "wald"):
        raise InputError(f'method must be "profile" or "wald", not {method!r}; see also bootstrap.')
    quantities = Quantities(result)
    width = (
        quantities.widths if result.objective is None else np.full(len(quantities.names), np.inf)
    )
    depths = np.full((2, len(quantities.names)), depth)
    if method_in_effect(result, method) == "wald":
        ends = _wald_ends(result, quantities, depth * width, depth)
        none_profiled = np.zeros(len(quantities.names), bool)
        return assemble(
            result, quantities, quantities.errors, ends, none_profiled, depths, progress
        )

    widening = widening_of(result, quantities)
    is_profiled = doubtful(result, quantities)
    is_profiled |= (~quantities.positive | (width > _PARABOLIC_ERROR)) & ~widening.is_parabolic
    is_profiled &= ~widening.is_open
    n_errors = np.where(widening.is_open, np.inf, widening.quantile(depth) * widening.bias)
    ends = _symmetric_ends(quantities, n_errors * width)
    return assemble(
        result, quantities, quantities.errors, ends, is_profiled, depths * widening.bias, progress
    )


def method_in_effect(result: FitResult, method: str) -> str:
    """The kind of intervals that a fit gets when `method` is asked for."""
    return "wald" if method == "profile" and is_too_large_to_profile(result) else method


def is_too_large_to_profile(result: FitResult) -> bool:
    """Whether profiles are only made on request, one by one, since each takes dozens of fits."""
    has_many = len(result.names) > _MOST_PROFILED or is_declared_large(result.free)
    return has_many and is_large(result.free)


def _symmetric_ends(
    quantities: Quantities, half_widths: Float[np.ndarray, " q"]
) -> Float[np.ndarray, "2 q"]:
    """The ends that lie `half_widths` to each side of the estimates, on the transformed scale."""
    return quantities.untransform(quantities.transform(quantities.estimates) + _SIDES * half_widths)


def _wald_ends(
    result: FitResult, quantities: Quantities, half_widths: Float[np.ndarray, " q"], depth: float
) -> Float[np.ndarray, "2 q"]:
    """Wald's ends, which err on the wide side where the curvature says little."""
    ends = _symmetric_ends(quantities, half_widths)
    if result.objective is not None:
        return ends

    # A doubtful quantity's interval covers Wald's on the linear scale too.
    linear = quantities.estimates + _SIDES * depth * quantities.errors
    linear = np.where(quantities.positive, np.maximum(linear, 0), linear)
    wider = np.stack([np.minimum(ends[0], linear[0]), np.maximum(ends[1], linear[1])])
    ends = np.where(doubtful(result, quantities), wider, ends)

    # From a bound, the likelihood falls at least as fast as its slope there, if it is concave.
    # So the interval ends no further out than where that tangent has fallen by depth²/2.
    internals = jax.device_get(internals_of(result))
    for i in np.flatnonzero(np.asarray(result.at_bound)):
        moves_alone = np.count_nonzero(quantities.jacobian[i]) == 1
        if moves_alone and quantities.jacobian[i, i] and internals.z_gradient[i]:
            distance = -(depth**2) / 2 * quantities.jacobian[i, i] / internals.z_gradient[i]
            if quantities.estimates[i] + distance > 0 or not quantities.positive[i]:
                ends[int(distance > 0), i] = quantities.estimates[i] + distance
    return ends


def normal_quantile(level: float) -> float:
    """The half width of a normal interval of this confidence level, in standard deviations."""
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, such as 0.95, not {level}.")
    return statistics.NormalDist().inv_cdf((1 + level) / 2)


def doubtful(result: FitResult, quantities: Quantities) -> Bool[np.ndarray, " q"]:
    """The quantities whose standard errors say too little about their uncertainty.

    They are unresolved, or depend on a coordinate that is at a bound, or are positive with an error
    larger than the estimate.
    """
    flagged = np.asarray(result.at_bound) | np.asarray(result.unresolved)
    leans_on_bound = (quantities.jacobian[:, np.asarray(result.at_bound)] != 0).any(axis=1)
    loose = quantities.positive & (quantities.errors > _DOUBTFUL_ERROR * quantities.estimates)
    return loose | leans_on_bound | np.pad(flagged, (0, len(loose) - len(flagged)))


def within_bounds(
    result: FitResult, values: Float[np.ndarray, "*batch q"]
) -> Float[np.ndarray, "*batch q"]:
    """Clip the free parameters, which come first on the last axis, to the user's bounds."""
    values = values.copy()
    for i, entry in enumerate(free_entries(result.free).values()):
        upper = np.inf if entry.upper is None else entry.upper
        values[..., i] = np.clip(values[..., i], entry.lower, upper)
    return values


def assemble(
    result: FitResult,
    quantities: Quantities,
    errors: Float[np.ndarray, " q"],
    ends: Float[np.ndarray, "2 q"],
    profiled: Bool[np.ndarray, " q"],
    depths: Float[np.ndarray, "2 q"],
    progress: bool,
) -> dict[str, Interval]:
    """The `Interval` of each quantity by name, clipped to the user's bounds and with its note.

    Args:
        ends: the lower and the upper ends, for the quantities that are not profiled.
        profiled: the quantities that get their ends from a profile instead. After a fit to a
            user's objective there is no likelihood, and none does.
        depths: how deep each profile goes, on its lower and its upper side.
    """
    is_absent = np.pad(internals_of(result).is_absent, (0, len(profiled) - len(result.names)))
    ends = np.where(is_absent, [[-np.inf], [np.inf]], ends)
    profiled = profiled & ~is_absent
    if result.objective is None and profiled.any():
        ends[:, profiled] = _profile_ends(
            result, quantities, np.flatnonzero(profiled), depths, progress
        )
    ends = within_bounds(result, ends)
    is_open = np.isinf(ends).any(axis=0) | (quantities.positive & (ends[0] == 0))
    notes = np.where(is_open, "unresolved", "").astype(object)
    notes[np.flatnonzero(np.asarray(result.unresolved))] = "unresolved"
    notes[np.flatnonzero(np.asarray(result.at_bound))] = "at bound"
    notes[np.isnan(errors)] = "needs bootstrap"
    notes[is_absent] = ABSENT
    rows = zip(*np.array([quantities.estimates, errors, *ends]).tolist(), notes, strict=True)
    return {name: Interval(*row) for name, row in zip(quantities.names, rows, strict=True)}


def _profile_ends(
    result: FitResult,
    quantities: Quantities,
    chosen: Int[np.ndarray, " chosen"],
    depths: Float[np.ndarray, "2 q"],
    progress: bool,
) -> Float[np.ndarray, "2 chosen"]:
    """The lower and the upper ends of the chosen quantities' profile intervals."""
    profiler = Profiler(result, quantities)
    leaders = _leaders(profiler, chosen, depths)

    def walk_both_sides(
        indices: Iterable[int],
    ) -> dict[tuple[int, int], tuple[float, list[ProfilePoint]]]:
        """The end and the path to it, by quantity and side."""
        sides = [(i, side, depths[int(side > 0), i]) for side in (-1, 1) for i in indices]
        results = profiler.ends(sides, progress) if sides else []
        return {(i, side): end for (i, side, _), end in zip(sides, results, strict=True)}

    walks = walk_both_sides([i for i in chosen if i not in leaders])
    for i, leader in leaders.items():
        for side in (-1, 1):
            image = profiler.end_from_leader(i, leader, *walks[leader, side])
            if image:
                walks[i, image[0]] = image[1], []
    # A quantity that did not follow its leader after all needs its own profile.
    walks |= walk_both_sides([i for i in leaders if not {(i, -1), (i, 1)} <= set(walks)])
    lower, upper = np.array([[walks[i, side][0] for i in chosen] for side in (-1, 1)])
    # Any point inside the confidence region must lie in every interval, whichever walk found it.
    points = [profiler.maximum, *(point for _, path in walks.values() for point in path)]
    values = np.array([point.values[chosen] for point in points])
    is_inside = np.array([point.depth < depths[:, chosen] for point in points])
    least = np.nanmin(np.where(is_inside[:, 0], values, np.inf), axis=0)
    most = np.nanmax(np.where(is_inside[:, 1], values, -np.inf), axis=0)
    return np.array([np.fmin(lower, least), np.fmax(upper, most)])


def _leaders(
    profiler: Profiler, chosen: Int[np.ndarray, " chosen"], depths: Float[np.ndarray, "2 q"]
) -> dict[int, int]:
    """Map each quantity that seems to be a function of an earlier one to that one, its leader.

    An example is the time constant 1/rate. Both depend on the same single coordinate of the search,
    so one profile serves both.
    """
    first_of: dict[tuple[int, float], int] = {}
    leaders = {}
    for i in chosen:
        coordinates = np.flatnonzero(profiler.maximum.jacobian[i])
        if len(coordinates) == 1 and depths[0, i] == depths[1, i]:
            leader = first_of.setdefault((coordinates[0], depths[0, i]), i)
            if leader != i:
                leaders[i] = leader
    return leaders
