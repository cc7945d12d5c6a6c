"""Likelihood intervals for terms: non-negative values that a function computes from a fit.

The profile interval of g(θ) is the range of g over the region where the log-likelihood lies within
z²/2 of its maximum. A term, such as a figure on a sensor's datasheet, need not be smooth there, nor
exist everywhere, so its own profile alone cannot be trusted to find that range. This module
collects values of g in three ways, and takes the range of them all:

1. the two ends of Wald's interval on a log scale, for a term that is not loose;
2. the profile of each loose parameter, which also finds a part that the estimate has switched off;
3. the profile of each loose term that is not almost perfectly correlated with such a parameter.

A quantity is "loose" if it is positive with a relative error above 5%, or if its standard error is
doubtful. `_reports/sensors.py` calls `term_intervals` for the noise terms of a sensor.
"""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsde._estimate.result import FitResult, internals_of
from jaxsde._trust.intervals import doubtful, normal_quantile
from jaxsde._trust.profiles import Profiler
from jaxsde._trust.quantities import Quantities

# A function from the free parameters to the terms. Each term lies between 0 and infinity, or is NaN
# where it has no value.
Terms = Callable[[Float[np.ndarray, " p"]], Float[np.ndarray, " k"]]

# These limits are empirical. They trade the number of profiles against the accuracy of the ends.
_TIGHT = 0.05  # below this relative error, Wald's ends stand in for the profile's
_SAME_DIRECTION = 0.999  # a term so correlated with a parameter has that parameter's profile
_OVERSHOOT = 0.02  # in standard deviations: how far past its depth a profile may stop
# A parameter whose profile never falls is moved on by this factor. A term that follows it by more
# than the second factor has an open side too.
_EXTRAPOLATION_FACTOR = 1e4
_OPEN_RATIO = 5.0


class _TermsAsQuantities(Quantities):
    """The free parameters, and then the terms in the place of the usual derived values."""

    def __init__(self, result: FitResult, terms: Terms) -> None:
        # The base class must first set itself up with the usual derived values.
        self._terms: Terms | None = None
        super().__init__(result)
        self._terms = terms
        p = len(result.names)
        [self.estimates], [self.jacobian] = self.at(self.z[None])
        k = len(self.estimates) - p
        self.names = [*result.names, *(f"term {i}" for i in range(k))]
        z_covariance = jax.device_get(internals_of(result).z_covariance)
        self.covariance = self.jacobian @ z_covariance @ self.jacobian.T
        self.errors = np.sqrt(np.maximum(self.covariance.diagonal(), 0))
        self.positive = np.append(self.positive[:p], np.ones(k, bool))
        self._knee = np.append(self._knee[:p], np.zeros(k))
        self.widths = self.errors * self.transform_derivative(self.estimates)

    def of_values(self, values: Float[np.ndarray, "lanes p"]) -> Float[np.ndarray, "lanes q"]:
        if self._terms is None:
            return super().of_values(values)
        return np.hstack([values, np.array([self._terms(row) for row in values])])


def term_intervals(
    result: FitResult, terms: Terms, level: float, progress: bool = False
) -> Float[np.ndarray, "3 k"]:
    """Three rows: the terms' standard errors, their lower ends and their upper ends."""
    depth = normal_quantile(level)
    p = len(result.names)
    with np.errstate(all="ignore"):
        plain = Quantities(result)
        extended = _TermsAsQuantities(result, terms)
        is_loose = doubtful(result, extended) | (extended.positive & (extended.widths > _TIGHT))

        term_values = [extended.estimates[p:], *_wald_ends(extended, p, ~is_loose[p:], depth)]
        term_values += _along_parameters(result, plain, terms, is_loose[:p], depth, progress)
        needs_profile = is_loose[p:] & ~_follows_one_of(extended, is_loose[:p])
        needs_profile &= np.isfinite(extended.widths[p:]) & (extended.widths[p:] > 0)
        chosen = p + np.flatnonzero(needs_profile)
        for _, _, _, inside in _profiles(result, extended, chosen, depth):
            term_values += [values[p:] for values in inside]
    return np.array([extended.errors[p:], np.fmin.reduce(term_values), np.fmax.reduce(term_values)])


def _wald_ends(
    quantities: _TermsAsQuantities, p: int, is_tight: Bool[np.ndarray, " k"], depth: float
) -> list[Float[np.ndarray, " k"]]:
    """The lower and the upper Wald ends on a log scale, with NaN for a term that is not tight."""
    factor = np.where(is_tight, np.exp(depth * quantities.widths[p:]), np.nan)
    return [quantities.estimates[p:] / factor, quantities.estimates[p:] * factor]


def _follows_one_of(
    quantities: _TermsAsQuantities, is_profiled: Bool[np.ndarray, " p"]
) -> Bool[np.ndarray, " k"]:
    """Which terms are so correlated with a profiled parameter that its profile serves them too."""
    p = len(is_profiled)
    correlation = quantities.covariance / np.outer(quantities.errors, quantities.errors)
    return (np.abs(correlation[p:, :p][:, is_profiled]) > _SAME_DIRECTION).any(axis=1)


def _along_parameters(
    result: FitResult,
    quantities: Quantities,
    terms: Terms,
    is_profiled: Bool[np.ndarray, " p"],
    depth: float,
    progress: bool,
) -> list[Float[np.ndarray, " k"]]:
    """The terms along these parameters' profiles, and their limits where a profile is open."""
    p = len(is_profiled)
    term_values = []
    profiles = _profiles(result, quantities, np.flatnonzero(is_profiled), depth, progress)
    for i, side, end, inside in profiles:
        term_values += [terms(values[:p]) for values in inside]
        if quantities.positive[i] and end == (0 if side < 0 else np.inf):
            last = max([quantities.estimates, *inside], key=lambda values: side * values[i])[:p]
            further = np.where(np.arange(p) == i, last * _EXTRAPOLATION_FACTOR**side, last)
            ratio = terms(further) / terms(last)
            term_values.append(
                np.select([ratio > _OPEN_RATIO, ratio < 1 / _OPEN_RATIO], [np.inf, 0], np.nan)
            )
    return term_values


def _profiles(
    result: FitResult,
    quantities: Quantities,
    chosen: Int[np.ndarray, " chosen"],
    depth: float,
    progress: bool = False,
) -> list[tuple[int, int, float, list[Float[np.ndarray, " q"]]]]:
    """Profile both sides of each chosen quantity.

    Returns:
        For each side: the quantity's index, the side (-1 or 1), the end of the interval, and the
        values of all the quantities at each visited point of the confidence region.
    """
    if not len(chosen):
        return []
    sides = [(int(i), side, depth) for i in chosen for side in (-1, 1)]
    walks = Profiler(result, quantities).ends(sides, progress)
    return [
        (i, side, end, [point.values for point in path if point.depth < depth + _OVERSHOOT])
        for (i, side, _), (end, path) in zip(sides, walks, strict=True)
    ]
