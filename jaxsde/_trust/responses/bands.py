"""Confidence bands for any function g of a fitted model's `Plant`.

The core is the delta method. With J the derivative of g in the search coordinates, and z the normal
quantile of the level, the half-width is

    z·√(J·Cov·Jᵀ).

It evaluates no likelihood, and it does not depend on how the model is parametrised. That matters
here: the entries of a state-space model often trade against each other along a curved ridge on
which the response hardly changes. Draws from a normal law, or the points on straight axes of
`quadrature.py`, would leave that ridge.

The curvature says too little in three cases.

- A parameter on a bound can move only one way. It is left out of J, and its profile likelihood is
  followed instead. How far g moves on the way is added to that side of the band, in quadrature.
  A positive parameter that has run off to 0 on its log scale counts as on a bound.
- An unresolved parameter's profile is followed too, and the band is extended to hold g all along.
  If the profile never falls, and g is still leaving the band at its end, that side is infinite.
- Where g changes along a direction in which the likelihood is flat, the band is infinite.
"""

import dataclasses
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Inexact, Int

from jaxsde._errors import InputError
from jaxsde._estimate.coordinates.decoding import ModelStructure
from jaxsde._estimate.coordinates.labels import shown_names
from jaxsde._estimate.coordinates.space import EntryIndex
from jaxsde._estimate.problem import objective_of
from jaxsde._estimate.result import FitResult, Status, internals_of, require_estimate
from jaxsde._models.entries import require_values
from jaxsde._models.linearisation import is_linear
from jaxsde._models.model import Model
from jaxsde._numerics.host import is_concrete
from jaxsde._numerics.printing import record_text
from jaxsde._trust.intervals import is_too_large_to_profile, normal_quantile
from jaxsde._trust.profiles import Profiler
from jaxsde._trust.quadrature import FLAT_VARIANCE, require_covariance_of_estimate
from jaxsde._trust.quantities import Quantities
from jaxsde._trust.responses.plant import Plant, plant_of, plants_at

# The step of the central differences, in the search coordinates. It trades truncation error against
# round-off. It is at most the second share of a standard error, which may be tiny at a resonance.
_STEP = 1e-5
_STEP_PER_ERROR = 0.01
# A difference below this share of the value is round-off.
_ROUND_OFF = 1e-14
# A profile is dozens of fits. They are followed up to this many observations times parameters times
# profiles, which is an empirical limit.
_MOST_PROFILED = 1_000_000
# The remaining values are empirical too. A coordinate has run off by itself if no other follows it
# by more than this share of its moves.
_UNCOUPLED = 0.01
# At the end of an open profile, g is still moving if its last step was this share of its whole way.
_STILL_MOVING = 0.1
# A log scale stretches the upper side of a band by at most this factor. It gets there when the
# standard error is about the value itself, and beyond that only a profile can tell.
_MOST_STRETCH = 3.2

_Values = Float[np.ndarray, "*shape"]


@dataclasses.dataclass(frozen=True)
class Band:
    """Values with a confidence interval for each. It holds at each point, not at all together.

    Attributes:
        lower, upper: shaped like `value`, or None for a model, whose parameters count as known.
        message: whatever bears on how far to trust the band, or "".
    """

    value: Inexact[np.ndarray, "*shape"]
    lower: Float[np.ndarray, "*shape"] | None
    upper: Float[np.ndarray, "*shape"] | None
    message: str

    def __repr__(self) -> str:
        return record_text(self)


class Evaluated(NamedTuple):
    """A function's values at the plants of a `Neighbourhood`, under the same names."""

    estimate: Inexact[np.ndarray, "*shape"]
    up: Inexact[np.ndarray, "p *shape"]
    down: Inexact[np.ndarray, "p *shape"]
    off_bounds: Inexact[np.ndarray, "a *shape"]
    unresolved: Inexact[np.ndarray, "b *shape"]
    open_ends: Inexact[np.ndarray, "c *shape"]

    def mapped(self, function: Callable[[np.ndarray], np.ndarray]) -> "Evaluated":
        return Evaluated(*map(function, self))


@dataclasses.dataclass(frozen=True)
class Neighbourhood:
    """The plants around an estimate from which every band is made. A model has only its own.

    Attributes:
        up, down: a small step to each side, in each coordinate that is not on a bound.
        off_bounds, unresolved: points of the confidence region, along the profiles of the
            parameters that are on a bound and of those that are unresolved.
        open_ends: the last two points of each side of a profile that never falls, pair by pair.
        axes: the principal axes of the covariance, each z standard deviations long, in units of
            the steps from `down` to `up`. It is None for a model.
        is_flat: along which of those axes the likelihood does not change.
        axis_ends: both ends of the other axes, for functions that are not smooth at the estimate.
    """

    estimate: Plant
    up: tuple[Plant, ...] = ()
    down: tuple[Plant, ...] = ()
    off_bounds: tuple[Plant, ...] = ()
    unresolved: tuple[Plant, ...] = ()
    open_ends: tuple[Plant, ...] = ()
    axes: Float[np.ndarray, "p p"] | None = None
    is_flat: Bool[np.ndarray, " p"] | None = None
    axis_ends: tuple[Plant, ...] = ()
    message: str = ""

    def evaluate(self, function: Callable[[Plant], np.ndarray]) -> Evaluated:
        value = np.asarray(function(self.estimate))
        groups = self.up, self.down, self.off_bounds, self.unresolved, self.open_ends
        with np.errstate(all="ignore"):
            stacks = [np.reshape([*map(function, x)], (len(x), *value.shape)) for x in groups]
        return Evaluated(value, *stacks)

    def half_width(self, g: Evaluated) -> _Values:
        """The half-width by the delta method, for real values. It is infinite where it fails."""
        if self.axes is None or self.is_flat is None:
            return np.zeros(g.estimate.shape)
        with np.errstate(invalid="ignore", over="ignore"):
            changes = g.up - g.down
            changes = np.where(np.abs(changes) <= _ROUND_OFF * np.abs(g.estimate), 0, changes)
            squares = np.tensordot(self.axes, changes, axes=1) ** 2
        flat = squares[self.is_flat].sum(axis=0)
        curved = squares[~self.is_flat].sum(axis=0)
        # A flat axis is known only to rounding, so a little of it shows even in what it leaves be.
        return np.where(flat <= curved, np.sqrt(flat + curved), np.inf)

    def band(self, g: Evaluated, below: _Values, above: _Values, least: float = -np.inf) -> Band:
        """The band that reaches so far below and above the estimate, extended by the profiles."""
        value = g.estimate
        if self.axes is None:
            return Band(value, None, None, "")
        with np.errstate(invalid="ignore"):
            shifts = g.off_bounds - value
            lower = value - np.hypot(below, np.fmin.reduce(shifts, initial=0))
            upper = value + np.hypot(above, np.fmax.reduce(shifts, initial=0))
            last = g.open_ends[1::2]
            is_moving = np.abs(last - g.open_ends[::2]) > _STILL_MOVING * np.abs(last - value[None])
        lower = np.where((is_moving & (last < lower[None])).any(axis=0), -np.inf, lower)
        upper = np.where((is_moving & (last > upper[None])).any(axis=0), np.inf, upper)
        lower = np.maximum(np.fmin(lower, np.fmin.reduce(g.unresolved, initial=np.inf)), least)
        upper = np.fmax(upper, np.fmax.reduce(g.unresolved, initial=-np.inf))
        # What is not finite at the estimate, as at a pole, has no spread around it.
        lower, upper = (np.where(np.isfinite(value), end, value) for end in (lower, upper))
        return Band(value, lower, upper, self.message)

    def linear_band(self, g: Evaluated) -> Band:
        width = self.half_width(g)
        return self.band(g, width, width)

    def log_band(self, g: Evaluated) -> Band:
        """A band that is symmetric on a log scale, for values that cannot be negative.

        Such a band could never hold 0, so it is let down to 0 wherever the linear one would be.
        """
        width = self.half_width(g)
        with np.errstate(all="ignore"):
            share = width / g.estimate
            below = np.where(share < 1, -g.estimate * np.expm1(-share), width)
            above = np.fmin(g.estimate * np.expm1(share), _MOST_STRETCH * width)
        return self.band(g, below, above, least=0)


def model_of(fitted: Model | FitResult) -> Model:
    """The linear model itself, or the estimate of one concrete fit."""
    if not is_concrete(fitted):
        raise InputError("This works on concrete values only: call it outside jit, vmap and grad.")
    if isinstance(fitted, FitResult):
        require_estimate(fitted)
        fitted = fitted.model
    if not isinstance(fitted, Model):
        raise InputError(f"This takes a model or the result of fit, not a {type(fitted).__name__}.")
    if not is_linear(fitted):
        raise InputError(
            "Only a linear model with Gaussian noise has these responses: pass its linear parts, "
            "or use simulate."
        )
    require_values(fitted)
    return fitted


def neighbourhood_of(fitted: Model | FitResult, level: float) -> Neighbourhood:
    """The plants that give bands of this level. It warns the public function's caller of doubts."""
    depth = normal_quantile(level)
    model = model_of(fitted)
    # The fit is concrete, even if the caller is being traced.
    with jax.core.eval_context(), np.errstate(all="ignore"):
        if not isinstance(fitted, FitResult):
            return Neighbourhood(plant_of(model))
        require_covariance_of_estimate(fitted)
        around = _around(fitted, depth)
    if int(fitted.status) == Status.NOT_CONVERGED:
        warnings.warn(f"These bands rest on a doubtful fit. {fitted.message}", stacklevel=4)
    return around


def _around(result: FitResult, depth: float) -> Neighbourhood:
    internals = jax.device_get(internals_of(result))
    objective = objective_of(internals, result.series)
    kind = ModelStructure.of(result.free)
    box = internals.space.box
    z = internals.z[None]
    sd = np.sqrt(internals.z_covariance.diagonal())

    def moved(steps: Float[np.ndarray, " p"]) -> Float[np.ndarray, "p p"]:
        """A row for each coordinate, in which that one has taken its step within the box."""
        return np.clip(z + np.diag(steps), box.lower[None], box.upper[None])

    def plants(points: Float[np.ndarray, "rows p"]) -> tuple[Plant, ...]:
        return tuple(plants_at(kind, objective.entries(points))) if len(points) else ()

    # No sample depends on an absent term, so it is a flat axis and has no profile.
    is_held = np.asarray(result.at_bound)
    doubtful = np.flatnonzero(is_held | (np.asarray(result.unresolved) & ~internals.is_absent))
    is_profiled = int(result.n_observations) * len(sd) * len(doubtful) <= _MOST_PROFILED
    is_profiled = is_profiled and not is_too_large_to_profile(result)
    if is_profiled and len(doubtful):
        is_held, further = _along_profiles(result, doubtful, depth)
    else:
        # Without its profile, a parameter leaves its bound alone, by z of its standard errors.
        inward = np.where(internals.z <= box.lower, depth, -depth) * sd
        further = {"off_bounds": plants(moved(inward)[is_held])}

    steps = np.maximum(np.minimum(_STEP, _STEP_PER_ERROR * sd), box.resolution)
    up = moved(steps)
    down = moved(-steps)
    variances, vectors = np.linalg.eigh(internals.z_covariance[np.ix_(~is_held, ~is_held)])
    root = np.sqrt(np.maximum(variances, 0))[:, None] * vectors.T
    is_flat = variances > FLAT_VARIANCE
    reaches = depth * root[~is_flat] @ np.eye(len(sd))[~is_held]
    ends = np.clip(z + np.vstack([reaches, -reaches]), box.lower[None], box.upper[None])
    return Neighbourhood(
        estimate=plants(z)[0],
        up=plants(up[~is_held]),
        down=plants(down[~is_held]),
        axes=depth * root / (up - down).diagonal()[None, ~is_held],
        is_flat=is_flat,
        axis_ends=plants(ends),
        message=_message(result, is_profiled),
        **further,
    )


def _along_profiles(
    result: FitResult, chosen: Int[np.ndarray, " chosen"], depth: float
) -> tuple[Bool[np.ndarray, " p"], dict[str, tuple[Plant, ...]]]:
    """Which parameters count as on a bound, and the profiles' plants by `Neighbourhood`'s names."""
    internals = jax.device_get(internals_of(result))
    quantities = Quantities(result)
    sides = [(int(i), side, depth) for i in chosen for side in (-1, 1)]
    walks = Profiler(result, quantities).ends(sides, False)
    paths = [
        (i, side, end, _up_to(end, i, side, [quantities.estimates, *(x.values for x in path)]))
        for (i, side, _), (end, path) in zip(sides, walks, strict=True)
    ]
    variances = internals.z_covariance.diagonal()
    is_alone = (np.abs(internals.z_covariance) > _UNCOUPLED * variances[:, None]).sum(axis=1) == 1
    may_have_vanished = internals.space.axes.positive & is_alone & (variances > FLAT_VARIANCE)
    is_held = np.array(result.at_bound)
    for i, side, end, _ in paths:
        is_held[i] |= may_have_vanished[i] and side > 0 and np.isfinite(end)

    groups: dict[str, list[np.ndarray]] = {"off_bounds": [], "unresolved": [], "open_ends": []}
    for i, _, end, inside in paths:
        groups["off_bounds" if is_held[i] else "unresolved"] += inside
        if is_held[i] and may_have_vanished[i] and end == 0:  # a log scale never gets there
            is_other = np.arange(len(quantities.names)) != i
            groups["off_bounds"].append(quantities.estimates * is_other)
        elif len(inside) > 1 and (np.isinf(end) or (end == 0 and quantities.positive[i])):
            groups["open_ends"] += inside[-2:]

    def plants(points: list[np.ndarray]) -> tuple[Plant, ...]:
        rows = EntryIndex.of(internals.space.free).rows(np.array(points)[:, : len(is_held)])
        return tuple(plants_at(ModelStructure.of(result.free), rows))

    return is_held, {name: plants(points) for name, points in groups.items() if points}


def _up_to(
    end: float, i: int, side: int, path: list[Float[np.ndarray, " q"]]
) -> list[Float[np.ndarray, " q"]]:
    """The points of parameter i's profile in order, cut at the end of its interval."""
    path = sorted((x for x in path if np.isfinite(x[i])), key=lambda x: side * x[i])
    inside = [x for x in path if side * x[i] <= side * end]
    if len(inside) in (0, len(path)):
        return inside
    # A walk brackets the end, and need not land on it.
    last = inside[-1]
    beyond = path[len(inside)]
    return [*inside, last + (beyond - last) * (end - last[i]) / (beyond[i] - last[i])]


def _message(result: FitResult, is_profiled: bool) -> str:
    """What a reader of the bands must know of the fit."""
    labels = shown_names(result.free)
    names = np.array([labels[name] for name in result.names])
    flags = {"On a bound": result.at_bound, "Unresolved": result.unresolved}
    sentences = [
        f"{kind}: {', '.join(names[np.asarray(is_flagged)])}."
        for kind, is_flagged in flags.items()
        if np.any(is_flagged)
    ]
    if sentences and is_profiled:
        sentences.append("The bands are widened for that, and are only approximate.")
    elif sentences:
        sentences.append(
            "Their profiles would take too long, so the bands may be too narrow: fix those "
            "parameters, or use a simpler model."
        )
    if int(result.status) >= Status.WHITE_NOISE:
        sentences.append(result.message)
    return " ".join(sentences)
