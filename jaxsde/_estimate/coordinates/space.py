"""The coordinates z in which a model's free parameters are searched.

Each coordinate is a logarithm, an arcsinh or a standard score, relative to its entry's range. Where
the ranges come from the data's scales, a change of units leaves a search as it was. A point becomes
a model in three steps:

1. `Space.mixing`, if there is one, undoes the decorrelation of the regression coefficients.
2. `Axes.decode` gives one number for each free entry.
3. `ModelStructure.decoded` converts the numbers that only stand in for parameters. These are a
   model's `Coordinate`s, used where the user has set no bound, start or prior, and the partial
   correlations by which a covariance matrix is searched.

`layout.py` builds the `Space` of a search, and `Concentrated.restored` one of all the free
parameters. The objectives, the searches and `track` use it, and a fit's result keeps it for
profiles. `EntryIndex` places the free values among all the entries, which are a decoder's input.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsde._estimate.coordinates.decoding import ModelStructure
from jaxsde._models.covariance import correlated, to_correlations
from jaxsde._models.entries import fill, free_values, map_parameters, named_parameters, parts_of
from jaxsde._models.free import entries_of, has_free, is_estimated, is_free, shape_of
from jaxsde._models.model import Model, parameters
from jaxsde._numerics.host import AnyArray, namespace
from jaxsde._optimize.box import clip_rounding
from jaxsde._optimize.quasi_newton import Box, Vector

# The half-width, in e-folds, of the region around a range's `focus` that a global search covers
# most finely. It is an empirical choice: a narrower one leaves less room for the rest of the range.
_FOCUS_WIDTH = 0.25
# Where a range has no `blur`, this share of its low end makes the arcsinh scale a logarithmic one.
_NEGLIGIBLE_BLUR = 1e-9


class Axes(NamedTuple):
    """The map from each coordinate z to its value. The first case that applies is used:

        knee·sinh(z)        if knee > 0,
        scale·exp(z)        if positive,
        centre + scale·z    otherwise.

    The first is logarithmic far above the knee and linear below it, so that a variance can reach 0.
    """

    positive: Bool[AnyArray, " p"]
    centre: Vector
    scale: Vector
    knee: Vector

    def decode(self, z: Vector) -> Vector:
        """The values at these coordinates."""
        xp = namespace((self, z))
        exponent = xp.where(self.positive | (self.knee > 0), z, 0)
        plain = xp.where(self.positive, self.scale * xp.exp(exponent), self.centre + self.scale * z)
        return xp.where(self.knee > 0, self.knee * xp.sinh(exponent), plain)

    def slope(self, z: Float[np.ndarray, "*lanes p"]) -> Float[np.ndarray, "*lanes p"]:
        """The derivative of `decode` in each coordinate, in NumPy."""
        exponent = np.where(self.positive | (self.knee > 0), z, 0)
        return np.where(self.knee > 0, self.knee * np.cosh(exponent), self.scale * np.exp(exponent))

    def encode(self, value: Vector) -> Vector:
        """The coordinates of these values: the inverse of `decode`."""
        xp = namespace((self, value))
        plain = xp.where(
            self.positive, xp.log(value / self.scale), (value - self.centre) / self.scale
        )
        return xp.where(self.knee > 0, xp.arcsinh(value / self.knee), plain)


class EntryIndex(NamedTuple):
    """Where the p free values lie among all the scalar entries of a model's parameters.

    Attributes:
        fixed: the value of each fixed entry, and 0 for a free one.
        source: the index of the free value that each entry takes, or -1 for a fixed one. Two
            entries of a symmetric matrix can share a free value.
        chosen: the index of the entry that holds each free value.
        is_correlation: whether each free value is searched as a partial correlation.
    """

    fixed: Float[AnyArray, " entries"]
    source: Int[np.ndarray, " entries"]
    chosen: Int[np.ndarray, " p"]
    is_correlation: Bool[np.ndarray, " p"]

    @classmethod
    def of(cls, free: Model) -> "EntryIndex":
        xp = namespace(free)
        fixed = []
        source = []
        is_correlation = []
        chosen: list[int] = []
        for parameter in named_parameters(free).values():
            shape = shape_of(parameter)
            if not has_free(parameter):
                fixed.append(xp.ravel(parameter))
                source += [-1] * len(fixed[-1])
                continue
            entries = entries_of(parameter)
            fixed.append(xp.array([0.0 if is_free(entry) else entry for entry in entries]))
            has_value = np.reshape([is_estimated(entry) for entry in entries], shape)
            indices = np.where(has_value, len(chosen) + np.cumsum(has_value).reshape(shape) - 1, -1)
            chosen += (len(source) + np.flatnonzero(has_value)).tolist()
            is_correlation += correlated(parameter)[has_value].tolist()
            # A mirrored entry of a symmetric matrix takes the value of its transpose.
            with_transpose = zip(entries, indices.flat, indices.T.flat, strict=True)
            source += [
                max(i, j) if is_free(e) and not is_estimated(e) else i for e, i, j in with_transpose
            ]
        return cls(
            xp.concatenate(fixed), np.array(source), np.array(chosen, int), np.array(is_correlation)
        )

    def rows(self, values: Float[AnyArray, "lanes p"]) -> Float[AnyArray, "lanes entries"]:
        """Fill in all the entries, from each row of free values."""
        xp = namespace((self.fixed, values))
        values = values if len(self.chosen) else xp.zeros((len(values), 1))
        return xp.where(self.source[None] >= 0, values[:, self.source], self.fixed[None])


class Space(eqx.Module):
    """The coordinates of a search, their bounds, and the model at each point.

    Attributes:
        free: the model, with a `Free` for each entry that has a coordinate.
        box: the bounds of z.
        limits: the same bounds as values. They are kept because decoding the box would round them.
        extent: the `low`, `high`, `blur` and `focus` of each entry's `Range`, which describe the
            finite region of a global search.
        recoded: the names of the parameters for which a `Coordinate` is searched.
        mixing: the matrix that takes z to the axes, or None for the identity. It decorrelates
            coefficients such as a slope and a far-off intercept.
    """

    free: Model
    axes: Axes
    box: Box
    limits: tuple[Vector, Vector]
    extent: tuple[Vector, ...]
    recoded: tuple[str, ...] = eqx.field(static=True)
    mixing: Float[AnyArray, "p p"] | None = None

    def searched(self, z: Vector) -> Vector:
        """The free parameters at one point, or the `Coordinate`s that stand in for them."""
        z = z if self.mixing is None else (self.mixing * z[None]).sum(axis=1)
        return clip_rounding(self.axes.decode(z), *self.limits)

    def model(self, z: Vector) -> Model:
        raw = fill(self.free, self.searched(z))
        return ModelStructure.of(self.free).decoded(raw, dict.fromkeys(self.recoded, True))

    def values(self, z: Vector) -> Vector:
        """The free parameters of the model at one point."""
        return free_values(self.model(z), self.free)

    def tidied(self, z: Float[AnyArray, "lanes p"]) -> Float[AnyArray, "lanes p"]:
        """Move each point to the preferred one among those that give the same model.

        `Coordinate.tidied` says which that is. A point stays where it is if the move would leave
        the box.
        """
        xp = namespace((self.axes, z))
        axes = Axes(*(x[None] for x in self.axes))
        end = 0
        for prefix, part in parts_of(self.free).items():
            for name, parameter in parameters(part).items():
                start = end
                end = end + sum(map(is_estimated, entries_of(parameter)))
                tidy = prefix + name in self.recoded and part.search_coordinates()[name].tidied
                if tidy:
                    old = axes.decode(z)
                    new = xp.hstack([old[:, :start], tidy(old[:, start:end]), old[:, end:]])
                    moved = xp.where(new == old, z, axes.encode(new))
                    fits = (moved >= self.box.lower[None]) & (moved <= self.box.upper[None])
                    z = xp.where(fits.all(axis=1, keepdims=True), moved, z)
        return z

    def from_cube(self, unit: Vector, log_box: bool) -> Vector:
        """Map points of the unit cube to coordinates, between each range's `low` and `high`.

        The map is linear in the values. With `log_box`, it is instead linear in arcsinh(value/knee)
        on the axes that are positive or have a knee. That is a log scale which gives little room to
        values below the knee, and a positive axis takes its range's `blur` for the knee. A second
        arcsinh gives more room to values near a `focus`.
        """
        xp = namespace((self.extent, unit))
        low, high, knee, focus = self.extent
        if xp is not np and unit.ndim > 1:
            return jax.vmap(lambda one: self.from_cube(one, log_box))(unit)
        knee = xp.where(
            self.axes.positive, xp.where(knee > 0, knee, _NEGLIGIBLE_BLUR * low), self.axes.knee
        )
        warped_low, warped_high, warped_focus = (xp.arcsinh(x / knee) for x in (low, high, focus))
        near, far = (
            xp.arcsinh((end - warped_focus) / _FOCUS_WIDTH) for end in (warped_low, warped_high)
        )
        focused = warped_focus + _FOCUS_WIDTH * xp.sinh(near + (far - near) * unit)
        even = warped_low + (warped_high - warped_low) * unit
        log_values = knee * xp.sinh(xp.where(focus > 0, focused, even))
        is_log = (self.axes.positive | (self.axes.knee > 0)) & log_box
        values = xp.where(is_log, log_values, low + (high - low) * unit)
        return xp.clip(self.axes.encode(values), self.box.lower, self.box.upper)


def searched_values(model: Model, free: Model) -> Float[AnyArray, " p"]:
    """The free values, with covariances as partial correlations."""
    marks = map(correlated, named_parameters(free).values())

    def recoded(value: Any) -> Any:
        is_correlation = next(marks)
        return to_correlations(value, is_correlation) if is_correlation.any() else value

    return free_values(map_parameters(recoded, model), free)
