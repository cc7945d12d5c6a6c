"""`track`: follow parameters that change, sample by sample.

This module decides which parameters to track, and makes a `TrackingPlan` from the first samples,
the warm-up: coordinates as for a fit, a start, a weak prior and the memories. `recursive_ml.py` has
the estimator itself. The command line uses the same pieces on a stream.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsde._core.known import known_of
from jaxsde._core.rows import Rows
from jaxsde._errors import InputError
from jaxsde._estimate.checks import check_model, check_problem
from jaxsde._estimate.coordinates.decoding import (
    Decode,
    HostDecoder,
    ModelStructure,
    traced_decoder,
)
from jaxsde._estimate.coordinates.layout import lay_out
from jaxsde._estimate.coordinates.space import Axes, EntryIndex, Space, searched_values
from jaxsde._estimate.fit import fit
from jaxsde._estimate.objective.centring import centred, system_with_unknowns
from jaxsde._estimate.objective.coefficients import coefficients_of
from jaxsde._estimate.objective.solving import solvable
from jaxsde._estimate.tracking.recursive_ml import (
    Report,
    Tracker,
    TrackingPlan,
    first_tracker,
    tracked,
)
from jaxsde._models.covariance import correlated
from jaxsde._models.dates import NANOSECONDS_IN, TimeKind, elapsed, origin_at, read_stamps
from jaxsde._models.entries import (
    all_free,
    fill,
    free_entries,
    map_parameters,
    named_entries,
    named_parameters,
    parts_of,
    require_model,
    require_same_kind,
    with_parts,
)
from jaxsde._models.extent import with_record_settings
from jaxsde._models.free import (
    Free,
    Parameter,
    entries_of,
    has_free,
    is_estimated,
    is_free,
    map_entries,
)
from jaxsde._models.generic import generic_values
from jaxsde._models.linear import LinearSDE, System
from jaxsde._models.linearisation import has_particles
from jaxsde._models.model import Model, parameters
from jaxsde._models.series import Series, origin_of, require_one
from jaxsde._models.times import refuse
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.host import (
    AnyArray,
    as_floats,
    holds_dates,
    is_concrete,
    is_on_host,
    namespace,
    require_count,
)
from jaxsde._numerics.platform import prefers_cpu

# These constants are empirical choices.
# The default number of samples in the warm-up. More give a better start, but a later one.
WARMUP = 100
# The default memories, in mean steps: from 50 to about 12,200, and one that never forgets.
_MEMORIES = np.append(50 * 2.5 ** np.arange(7), np.inf)
# On an axis that reaches 0, value = knee·sinh(z), the weak prior is centred no lower than this z.
# For obs_var, that is a third of the roughness of the data.
_CLEAR_OF_ZERO = 6.5
# A coefficient's axis is this many times as wide as in a fit, so that the weak prior and the limit
# on a step hardly hold it back.
_COEFFICIENT_WIDTH = 1e3
# The warm-up cannot scale a coefficient that it does not see, so its axis is this much wider still.
_UNSEEN_WIDTH = 1e15
# A regressor whose range is below this share of its value is constant, but for rounding.
_CONSTANT_RANGE = 1e-12
# A regressor that lies more than this many of its ranges from 0 is refused: its slope is then
# nearly confounded with the mean.
_FARTHEST_REGRESSOR = 1e5


class Track(eqx.Module):
    """The estimates after each sample. Every array has time first, but for `memories`.

    Attributes:
        model: the model after each sample. Pick one with `jax.tree.map(lambda x: x[i], model)`.
        standard_errors: a tree like it. They cover the noise, but no lag behind a change.
            That of a coefficient is inf until a sample shows it.
        memories, weights: the memories that were run, and the weight of each.
        mean, cov, innovation, innovation_var, nis: as in `Filtered`, each under the parameters
            from before its sample.
        log_density: of each sample, given those before it. Its sum compares two trackers.
        free, series: what was tracked, as a model with `Free`s, and in which record.
    """

    model: Model
    standard_errors: Model
    memories: Float[Array, " lanes"]
    weights: Float[Array, "n lanes"]
    mean: Float[Array, "n d"]
    cov: Float[Array, "n d d"]
    innovation: Float[Array, "n *outputs"]
    innovation_var: Float[Array, "n *outputs"]
    nis: Float[Array, " n"]
    log_density: Float[Array, " n"]
    free: Model
    series: Series


@prefers_cpu
def track(
    model: Model,
    series: Series,
    memory: Any = None,
    *,
    free: Model | None = None,
    warmup: int = WARMUP,
) -> Track:
    """Estimate parameters anew after each sample, by recursive maximum likelihood.

    No estimate uses a later sample, and each sample takes the same time. `jit` and `vmap` work.

    Args:
        model: as for `fit`; what is left out is tracked. If all is given, as in a fitted model,
            all is tracked from there, but for periods and what is exactly 0.
        memory: the time over which a sample's weight falls by e, or `inf` to forget nothing.
            Several, as by default, run side by side and are weighed by their predictions.
        free: with all of `model` given, a model as `fit` takes it that says what to track.
        warmup: the first so many samples set the scales and, by a fit, any start that is not
            given. Until then the parameters stay at their starts, or the results are NaN.

    Examples:
        >>> noise = np.random.default_rng(0).normal(size=2000) * np.repeat([1, 3], 1000)
        >>> found = jaxsde.track(jaxsde.WhiteNoise(1.0, 0.0), jaxsde.Series(noise, dt=1.0))
        >>> print(np.sqrt(found.model.obs_var[np.array([900, 1900])]).round())
        [1. 3.]
    """
    free, start = to_track(model, free)
    n = len(require_one(series).y)
    rows = require_count(warmup, "warmup", 2, 2**31)
    if is_concrete(series.y):
        is_seen = ~np.isnan(series.y).reshape(n, -1).all(axis=1)
        rows = int(np.searchsorted(np.cumsum(is_seen), rows)) + 1
    samples = Rows.of(series)
    head = jax.tree.map(lambda x: x[:rows] if np.ndim(x) else x, series)
    return _track(planned(free, start, head, memory), samples, series, start is not None)


def to_track(model: Model, free: Model | None) -> tuple[Model, Model | None]:
    """The model with a `Free` for each parameter to track, and the model to start from.

    The second is None unless every tracked parameter has a starting value.
    """
    require_model(model)
    if has_particles(model):
        raise InputError("Particles have no gradient to track by: use filter_step, or drop them.")
    if has_free(model) and free is not None:
        raise InputError("free= is for a model whose parameters all have values: leave it out.")
    if not has_free(model):
        free = free_to_track(model) if free is None else free
        check_model(free)
        return _started(free, model), model
    check_model(model)
    starts = [entry.start for entry in free_entries(model).values()]
    has_all_starts = all(start is not None for start in starts)
    return model, fill(model, namespace(starts).stack(starts)) if has_all_starts else None


def planned(free: Model, given: Model | None, head: Series, memory: Any) -> TrackingPlan:
    """Make the plan from the warm-up's rows, `head`, alone.

    Tracking starts from the values of `given` or, if that is None, from a fit to those rows.
    """
    try:
        groups = check_problem(free, head)
    except InputError as error:
        raise InputError(f"In the warm-up of {len(head.y):,} rows: {error}") from None
    on_host = is_on_host((free, head))
    free = with_record_settings(free, head)
    decode = (HostDecoder if on_host else traced_decoder)(ModelStructure.of(free))
    with np.errstate(all="ignore"):
        known = system_with_unknowns(free, decode)
        space = lay_out(free, centred(known, groups), decode, False).space
        is_coefficient, has_regressors = _coefficients(space)
        is_unseen = _unseen(free, decode, known, head) if has_regressors else False
        space = _with_linear_axes(space, known, head, is_coefficient, is_unseen)
        model = fit(free, head).model if given is None else given
        starts = searched_values(jax.device_get(model) if is_concrete(model) else model, free)
        xp = namespace((starts, space, head))
        low, high, *_ = space.extent
        if given is None:
            # So short a fit may leave a parameter where later data could never reach it.
            starts = xp.where(is_coefficient, starts, xp.clip(starts, low, high))
            starts = xp.where(xp.isnan(starts), space.axes.decode(0 * low), starts)
        start = xp.clip(space.axes.encode(starts), space.box.lower, space.box.upper)
    is_floored = (space.axes.knee > 0) & (space.box.lower == 0)
    centre = xp.where(is_floored, xp.clip(start, _CLEAR_OF_ZERO, space.box.upper), start)
    t = Rows.of(head).t
    memories = _memories(memory, (t[-1] - t[0]) / (len(t) - 1), head)
    n_rows = np.asarray(len(t), float)
    coefficient_mask = is_coefficient if has_regressors else None
    return TrackingPlan(space, start, centre, memories, n_rows, origin_of(head), coefficient_mask)


def _coefficients(space: Space) -> tuple[Bool[AnyArray, " p"], bool]:
    """The parameters in which the innovations are linear, and whether any is not a mean.

    They are those that a fit solves for, and the entries of B. One that has a prior counts only if
    it has no bounds, as a step on a linear axis could end where the prior has no density.
    """
    entries = free_entries(space.free)
    coefficients = coefficients_of(space.free)
    is_gain = np.array([name.split("[")[0].split(".")[-1] == "B" for name in entries])
    is_linear = coefficients.is_linear | (is_gain & _has_ready_made_gains(space.free))
    has_prior = np.array([entry.prior is not None for entry in entries.values()])
    lower, upper = space.limits
    is_unbounded = (lower == -np.inf) & (upper == np.inf)
    return is_linear & (~has_prior | is_unbounded), bool(
        (is_linear & ~coefficients.is_intercept).any()
    )


def _has_ready_made_gains(free: Model) -> bool:
    """Whether every parameter named B is the input matrix of a `LinearSDE`.

    In a user's class, a field of that name could mean anything.
    """
    owners = [part for part in parts_of(free).values() if "B" in parameters(part)]
    return all(isinstance(part, LinearSDE) for part in owners)


def _unseen(free: Model, decode: Decode, known: System, head: Series) -> Bool[AnyArray, " p"]:
    """Which parameters act neither on the mean nor on a regressor that the warm-up shows.

    A regressor or an input shows if it is other than 0 in some row. What a parameter acts on is
    found by changing it, and seeing which columns of the mean, D and B change.
    """
    p = len(free_entries(free))
    values = generic_values(p)[None] + np.vstack([np.zeros(p), np.eye(p)])
    systems = decode(EntryIndex.of(free).rows(values), ())[1]
    columns = known_of(known, head)
    is_live = np.zeros(0, bool) if columns is None else (columns != 0).any(axis=1)

    def moves_live_column(
        matrices: Float[AnyArray, "systems rows columns"], is_live: Bool[AnyArray, " regressors"]
    ) -> Bool[AnyArray, " p"]:
        is_moved = (matrices[1:] != matrices[:1]).any(axis=1)
        return (is_moved & is_live[None, : matrices.shape[2]]).any(axis=1)

    return ~(
        moves_live_column(systems.mean[:, :, None], np.ones(1, bool))
        | moves_live_column(systems.D, is_live)
        | moves_live_column(systems.B, is_live)
    )


def _with_linear_axes(
    space: Space,
    known: System,
    head: Series,
    is_coefficient: Bool[AnyArray, " p"],
    is_unseen: Bool[AnyArray, " p"] | bool,
) -> Space:
    """Give the coefficients wide, linear axes: only on those is their likelihood quadratic."""
    columns = known_of(known, head)
    xp = namespace((space, known, head))
    # How far from 0 any regressor lies, in units of its own range. A change of its slope moves the
    # intercept by that many times as much, so the axes must be wider by that factor.
    distance = 1.0
    if columns is not None:
        width = columns.max(axis=1) - columns.min(axis=1)
        is_varying = width > _CONSTANT_RANGE * abs(columns[:, 0])
        distance = xp.where(is_varying, abs(columns[:, 0]) / width, 0).max()
    positive, centre, scale, knee = space.axes
    message = (
        "A trend or an input is far from 0 for its range: give an origin, or subtract a value."
    )
    has_several = solvable(space.free)[0].sum() > 1
    scale = refuse(xp.asarray((distance > _FARTHEST_REGRESSOR) & has_several), scale, message)
    wide = _COEFFICIENT_WIDTH * xp.maximum(distance, 1) * xp.where(knee > 0, knee, scale)
    wide = xp.where(is_unseen, _UNSEEN_WIDTH * wide, wide)
    new_and_old = zip((False, centre, wide, 0.0), (positive, centre, scale, knee), strict=True)
    axes = Axes(*(xp.where(is_coefficient, new, old) for new, old in new_and_old))
    box = space.box._replace(lower=axes.encode(space.limits[0]), upper=axes.encode(space.limits[1]))
    return dataclasses.replace(space, axes=axes, box=box)


def reported(
    plan: TrackingPlan, report: Report, n_before: Float[Array, ""] | int, has_starts: bool
) -> Report:
    """Put NaN in place of the results that depend on later samples of the warm-up.

    Args:
        n_before: the number of rows before this report's first.
        has_starts: whether the user gave the start, in which case only the errors are blanked.
    """
    is_early = n_before + jnp.arange(len(report.nis)) + 1 < plan.warmup
    is_in_warmup = is_early | (n_before + jnp.arange(len(report.nis)) < plan.warmup)

    def blank(x: Array, rows: Array = is_early) -> Array:
        return jnp.where(rows.reshape(-1, *[1] * (x.ndim - 1)), np.nan, x)

    if has_starts:
        return report._replace(errors=blank(report.errors))
    # The estimates at the warm-up's last row stand. Its forecast does not, as the fit had seen it.
    return Report(*map(blank, report[:5]), *(blank(x, is_in_warmup) for x in report[5:]))


@compiled
def _track(plan: TrackingPlan, samples: Rows, series: Series, has_starts: bool) -> Track:
    tracker: Tracker = first_tracker(plan, samples.u.shape[1])
    report = tracked(plan, tracker, samples, jnp.ones(len(samples.t), bool))[1]
    values, errors, *other_fields = reported(plan, report, 0, has_starts)
    free = plan.space.free
    models = (
        eqx.filter_vmap(functools.partial(fill, free, fixed=fixed))(entries)
        for entries, fixed in ((values, None), (errors, 0.0))
    )
    return Track(*models, plan.memories, *other_fields, free, series)  # type: ignore[call-arg, arg-type]


def _memories(memory: Any, step: Any, head: Series) -> Float[AnyArray, " lanes"]:
    """The user's `memory` as times on the series' axis, or the defaults for this mean `step`."""
    if memory is None:
        return step * _MEMORIES
    if holds_dates(memory):
        origin = jax.device_get(origin_of(head))
        stamps = read_stamps(memory, "memory")
        if stamps.kind is not TimeKind.DURATIONS or origin.kind == TimeKind.NUMBERS:
            raise InputError("memory must be a number or, for a series of dates, a duration.")
        unit = list(NANOSECONDS_IN)[int(origin.unit)]
        memory = elapsed(stamps, origin_at(TimeKind.DURATIONS, unit=unit))
    memories = as_floats(memory, "memory").reshape(-1)
    message = "memory must be a positive time, inf, or several of those."
    return refuse(~(memories > 0).all() | (not memories.size), memories, message)


def free_to_track(model: Model) -> Model:
    """The model with every parameter free, but for periods and entries that are exactly 0."""
    freed = with_parts(model, [all_free(part) for part in parts_of(model).values()])
    named = iter(named_entries(model).items())
    given = iter(named_parameters(model).values())

    def chosen(parameter: Parameter) -> Parameter:
        entries = []
        for entry in entries_of(parameter):
            name, value = next(named)
            # A new period would turn the phase by all the time that has passed.
            is_kept = name.endswith("period") or (is_concrete(value) and value == 0)
            entries.append(value if is_kept else entry)
        as_given = next(given)
        remaining = iter(entries)
        return map_entries(lambda _: next(remaining), parameter) if has_free(entries) else as_given

    return map_parameters(chosen, freed)


def _started(free: Model, model: Model) -> Model:
    """`free` with the values of `model` as its starts, so that the search ranges include them.

    Entries that are searched as correlations get no start, as they would then cease to be so.
    """
    require_same_kind(model, free)
    pairs = zip(named_entries(free).values(), _correlations(free), strict=True)

    def started(value: Any) -> Any:
        mark, is_correlation = next(pairs)
        if not is_estimated(mark) or is_correlation:
            return mark if is_free(mark) else value
        return Free(mark.lower, mark.upper, value, mark.prior)

    return map_parameters(lambda p: map_entries(started, p), model)


def _correlations(free: Model) -> list[bool]:
    """For each entry of the parameters, whether it is searched as a partial correlation."""
    return [mark for p in named_parameters(free).values() for mark in correlated(p).flat]
