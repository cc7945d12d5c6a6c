"""The coordinates in which a model's free parameters are searched.

They are logarithms or standard scores relative to the data's own scales, so a change of units
leaves a search as it was. Where the user sets no terms, a model may recode its parameters: as
stable factors, or as an output variance in place of a density. The covariances in a matrix are
searched as partial correlations.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsde._models.covariance import correlated, from_correlations
from jaxsde._models.free import (
    Free,
    entries_of,
    has_free,
    is_estimated,
    is_free,
    is_plain,
    shape_of,
)
from jaxsde._models.model import Model, fill, free_values, named_parameters, parameters, replace
from jaxsde._models.scales import Range, Scales
from jaxsde._optimize.box import between, clip_rounding
from jaxsde._optimize.quasi_newton import Box, Vector

_FAR = 1e8  # how far a positive parameter may stray from where it is expected
_CORRELATION = Range(-1 + 1e-9, -0.9, 0.9, 1 - 1e-9, (-0.5, 0.5), positive=False)
_FOCUS_WIDTH = 0.25  # in e-folds


class Axes(NamedTuple):
    """value = centre + scale·z, or scale·exp(z) if positive, or knee·sinh(z) if it can be 0."""

    positive: Bool[Array, " p"]
    centre: Vector
    scale: Vector
    knee: Vector

    def decode(self, z: Vector) -> Vector:
        exponent = jnp.where(self.positive, z, 0)
        grown = jnp.where(
            self.knee > 0, self.knee * jnp.sinh(exponent), self.scale * jnp.exp(exponent)
        )
        return jnp.where(self.positive, grown, self.centre + self.scale * z)

    def encode(self, value: Vector) -> Vector:
        log = jnp.where(self.knee > 0, jnp.arcsinh(value / self.knee), jnp.log(value / self.scale))
        return jnp.where(self.positive, log, (value - self.centre) / self.scale)


class Space(eqx.Module):
    free: Model
    axes: Axes
    box: Box
    limits: tuple[Vector, Vector]  # the box's corners, decoded without rounding
    extent: tuple[Vector, ...]  # low, high, blur and focus of the box for a global search
    recoded: tuple[tuple[str, ...], ...] = eqx.field(static=True)  # for each component

    def model(self, z: Vector) -> Model:
        raw = fill(self.free, clip_rounding(self.axes.decode(z), *self.limits))
        parts = raw._components().values(), self.free._components().values(), self.recoded
        return raw._with_components(list(map(_decoded, *parts)))

    @property
    def is_correlation(self) -> Bool[np.ndarray, " p"]:
        """The coordinates whose limits are those of the model itself."""
        own = named_parameters(self.free).values()
        pairs = (zip(entries_of(p), correlated(p).flat, strict=True) for p in own)
        return np.array([mark for e, mark in itertools.chain(*pairs) if is_estimated(e)])

    def values(self, z: Vector) -> Vector:
        return free_values(self.model(z), self.free)

    def from_cube(self, unit: Vector, log_box: bool) -> Vector:
        """A point of the whole box. With `log_box`, positive axes are on a stretched log scale."""
        low, high, blur, focus = self.extent
        blur = jnp.where(blur > 0, blur, 1e-9 * low)
        first, last, centre = (jnp.arcsinh(x / blur) for x in (low, high, focus))
        near, far = (jnp.arcsinh((end - centre) / _FOCUS_WIDTH) for end in (first, last))
        focused = centre + _FOCUS_WIDTH * jnp.sinh(near + (far - near) * unit)
        log = blur * jnp.sinh(jnp.where(focus > 0, focused, first + (last - first) * unit))
        values = jnp.where(self.axes.positive & log_box, log, low + (high - low) * unit)
        return jnp.clip(self.axes.encode(values), self.box.lower, self.box.upper)


def search_space(
    free: Model, scales: Scales, n_groups: int, group_size: int, recode: bool = True
) -> tuple[Space, Float[Array, "groups size p"]]:
    """The space, and candidate starts in groups that cover different parts of it."""
    components = list(free._components().values())
    recoded = tuple(
        tuple(name for name in part._recoded if recode and _is_left_out(parameters(part).get(name)))
        for part in components
    )
    design = _design(n_groups * group_size)
    # The parts take their columns of the design in an order that is not the user's.
    own = {
        i: _slots(components[i], recoded[i], scales, design, n_groups, group_size)
        for i in sorted(range(len(components)), key=lambda i: _kind(components[i]))
    }
    slots = [slot for i in sorted(own) for slot in own[i]]
    ranges, candidates = zip(*slots, strict=True)
    r = Range(*(jnp.stack([jnp.asarray(x, float) for x in xs]) for xs in zip(*ranges, strict=True)))
    positive, centre = r.positive > 0, (r.low + r.high) / 2
    scale = jnp.where(positive, jnp.sqrt(r.low) * jnp.sqrt(r.high), (r.high - r.low) / 2)
    axes = Axes(positive, centre, scale, r.knee)
    resolution = jnp.where(positive, 1e-9, 1e-9 + 1e-11 * jnp.abs(centre) / scale)
    box = Box(axes.encode(r.lower), axes.encode(r.upper), resolution)
    space = Space(free, axes, box, (r.lower, r.upper), (r.low, r.high, r.blur, r.focus), recoded)
    return space, jax.vmap(axes.encode)(jnp.stack(candidates, axis=1)).reshape(
        n_groups, group_size, -1
    )


def _design(n: int) -> Iterator[Float[np.ndarray, " n"]]:
    """The columns of a low-discrepancy design in the unit cube. The first one is in order."""
    index = np.arange(n) + 0.5
    yield index / n
    for k in itertools.count(2):
        if all(k % j for j in range(2, k)):
            yield (index * np.sqrt(k)) % 1


def _kind(part: Model) -> tuple:
    own = parameters(part).values()
    marks = [(is_free(e), is_plain(e)) for parameter in own for e in entries_of(parameter)]
    return type(part).__name__, marks


def _is_left_out(parameter: Any) -> bool:
    entries = [] if parameter is None else entries_of(parameter)
    return bool(entries) and all(map(is_plain, entries))


def _decoded(part: Model, free: Model, names: tuple[str, ...]) -> Model:
    for name, parameter in parameters(free).items():
        if has_free(parameter) and (marks := correlated(parameter)).any():
            part = replace(part, {name: from_correlations(getattr(part, name), marks)})
    if not names:
        return part
    raw = parameters(part)
    values = part._from_coordinates(raw, lambda name, value: value if name in names else raw[name])
    return replace(part, {name: values[name] for name in names})


def _slots(
    part: Model,
    recoded: tuple[str, ...],
    scales: Scales,
    design: Iterator,
    n_groups: int,
    group_size: int,
) -> list[tuple[Range, Float[Array, " n"]]]:
    """For each free entry, its range and its candidates."""
    own, defaults = parameters(part), part._ranges(scales)
    own = {name: p for name, p in own.items() if part._recoded or has_free(p)}
    n = n_groups * group_size

    def column(r: Range, entry: Any) -> Array:
        low, high = r.starts or (r.low, r.high)
        return between(
            low, high, next(design) if is_estimated(entry) else np.full(n, 0.5), r.positive
        )

    ranges, coordinates = {}, {}
    for name, parameter in own.items():
        entries = entries_of(parameter)
        ranges[name] = [
            _CORRELATION if mark else _default_range(defaults.get(name), i, entry)
            for i, (entry, mark) in enumerate(zip(entries, correlated(parameter).flat, strict=True))
        ]
        columns = jnp.array(list(map(column, ranges[name], entries)))
        coordinates[name] = columns.T.reshape(n, *shape_of(parameter))

    if "psd" in part._recoded:
        # That coordinate is the signal's variance. Where it is small, noise must be the rest.
        rest, noise = scales.variance[0] - coordinates["psd"], coordinates["obs_var"]
        coordinates["obs_var"] = jnp.where(rest > coordinates["psd"], rest, noise)

    def keep(name: str, value: Array) -> Array:
        pairs = zip(entries_of(own[name]), value.reshape(-1), strict=True)
        kept = [_folded(v, e.lower, e.upper) if is_free(e) else e for e, v in pairs]
        return jnp.stack(kept).reshape(value.shape)

    values = (
        jax.vmap(lambda c: part._from_coordinates(c, keep))(coordinates) if part._recoded else {}
    )
    slots = []
    for name, parameter in own.items():
        direct = name in values and name not in recoded
        columns = (values if direct else coordinates)[name].reshape(n, len(ranges[name])).T
        for entry, r, found in zip(entries_of(parameter), ranges[name], columns, strict=True):
            if is_estimated(entry):
                searched = _around(found)._replace(blur=r.blur) if direct else r._replace(blur=0.0)
                slots.append(_on_terms(entry, searched, found, group_size))
    return slots


def _default_range(known: Any, index: int, entry: Any) -> Range:
    known = known[index] if isinstance(known, list) else known
    if known is not None:
        return jax.tree.map(lambda x: x[index] if np.ndim(x) else x, known)
    if not is_free(entry):
        return Range(entry, entry, entry, entry, positive=False)
    # The data say nothing of a user's own parameter, so its terms set its scale.
    lower = -jnp.inf if entry.lower is None else entry.lower
    upper = jnp.inf if entry.upper is None else entry.upper
    positive, is_boxed = lower >= 0, jnp.isfinite(upper - lower)
    if entry.start is None:
        size = jnp.where(
            jnp.isfinite(upper), jnp.abs(upper) / 30, jnp.where(lower > 0, 30 * lower, 1)
        )
        size, factor, centre = jnp.where(size > 0, size, 1), 30.0, jnp.clip(0, lower, upper)
    else:
        size, factor, centre = (
            jnp.where(entry.start == 0, 1, jnp.abs(entry.start)),
            10.0,
            entry.start,
        )
    low = jnp.where(positive, size / factor, jnp.where(is_boxed, lower, centre - size))
    high = jnp.where(positive, size * factor, jnp.where(is_boxed, upper, centre + size))
    hard = jnp.where(positive, low / _FAR, -jnp.inf), jnp.where(positive, high * _FAR, jnp.inf)
    return Range(hard[0], low, high, hard[1], positive=positive)


def _folded(values: Array, lower: Array | None, upper: Array | None) -> Array:
    """Reflect positive candidates into the user's bounds, where clipping would pile them up."""
    if upper is not None:
        values = jnp.where(values > upper, upper * jnp.sqrt(upper / values), values)
    if lower is not None:
        values = jnp.where(values < lower, lower * jnp.sqrt(lower / values), values)
    return jnp.clip(values, lower, upper)


def _around(candidates: Float[Array, " n"]) -> Range:
    low, high = jnp.nanmin(candidates) / 10, jnp.nanmax(candidates) * 10
    return Range(low / _FAR**2, low, high, high * _FAR**2)


def _on_terms(entry: Free, r: Range, candidates: Array, group_size: int) -> tuple[Range, Array]:
    """Let the user's bounds and start override the defaults."""
    lower, upper, low, high, positive, knee = r.lower, r.upper, r.low, r.high, r.positive, r.knee
    if entry.start is not None:
        lower, upper = jnp.minimum(lower, entry.start), jnp.maximum(upper, entry.start)
    if entry.upper is not None:
        upper = entry.upper
        lower = jnp.where(positive, jnp.minimum(lower, upper / _FAR), lower)
    if entry.lower is not None:
        positive = positive & (entry.lower >= 0)
        knee = jnp.where(positive, knee, 0)
        lower = jnp.where(positive & (entry.lower == 0), lower, entry.lower)
        if entry.upper is None:
            upper = jnp.where(positive, jnp.maximum(upper, lower * _FAR), upper)
    # Where the bounds exclude the expected range, move it to their side.
    width, ratio = high - low, high / low
    low, high = (
        jnp.where(
            low < upper,
            jnp.maximum(low, lower),
            jnp.maximum(lower, jnp.where(positive, upper / ratio, upper - width)),
        ),
        jnp.where(
            high > lower,
            jnp.minimum(high, upper),
            jnp.minimum(upper, jnp.where(positive, lower * ratio, lower + width)),
        ),
    )
    inside = jnp.where(positive, _folded(candidates, entry.lower, entry.upper), candidates)
    candidates = jnp.clip(inside, low, high)
    if entry.start is not None:
        candidates = jnp.where(np.arange(len(candidates)) < group_size, entry.start, candidates)
    if entry.lower is not None and entry.upper is not None:
        low, high = jnp.where(positive & (entry.lower == 0), low, lower), upper
    return Range(lower, low, high, upper, 0.0, positive, knee, r.blur, r.focus), candidates
