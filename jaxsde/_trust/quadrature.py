"""A few weighted sets of parameter values, which stand for all that a fit leaves uncertain.

The weighted sum of a function over them approximates its mean under the posterior, with a flat
prior in the search coordinates z unless the model has priors of its own. The parameters are of two
kinds.

Given the others, the regression coefficients b are exactly Gaussian, and a linear model's forecast
is linear in them. So k + 1 corners of a simplex with their mean and covariance integrate it
exactly. Integrating them out also leaves the restricted likelihood for the other parameters, θ,
which undoes most of the bias of maximum likelihood in a short record.

For θ, that likelihood is evaluated along each principal axis of the estimate's covariance. It need
not be a parabola there, and it stops at a bound. Each axis gets the two-point Gauss rule of its
density. With E_j for that rule, the axes' effects are then added:

    E[g] ≈ g(θ̂) + Σ_j (E_j[g] - g(θ̂)).

So the estimate itself has a negative weight, as in the unscented transform. On a long record the
points lie one standard deviation to each side, and the result is the delta method's.

The scheme follows Rue, Martino and Chopin (2009), "Approximate Bayesian inference for latent
Gaussian models by using integrated nested Laplace approximations", Journal of the Royal
Statistical Society B 71(2), but keeps to the axes, so that its cost is linear in their number.
`forecasts.py` uses the rule, and `_saving/uncertainty.py` keeps it in a file.
"""

from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxsde._errors import InputError
from jaxsde._estimate.coordinates.decoding import ModelStructure
from jaxsde._estimate.objective.solving import solvable
from jaxsde._estimate.problem import objective_of
from jaxsde._estimate.result import FitResult, Status, internals_of, require_estimate
from jaxsde._models.entries import free_entries, named_entries, named_parameters
from jaxsde._models.model import Model
from jaxsde._models.series import as_list
from jaxsde._numerics.host import is_concrete

# An axis is followed for so many standard deviations to each side, in so many even steps. A normal
# density has all but 1e-4 of its mass there, and the trapezoid rule integrates it to three digits.
_REACH = 4.0
_STEPS = 4
# Where the log-likelihood has fallen by more than this, twice what a parabola would, the curvature
# has overstated the spread. The reach is then halved, at most so many times.
_DEEPEST = _REACH**2
_MOST_HALVINGS = 24
# Nor does a logarithmic coordinate move by more e-folds than this, since along a flat direction
# its standard deviation would make the parameter overflow.
_MOST_E_FOLDS = 16.0
# A coordinate has no effect on the likelihood if its variance is above the first of these, and a
# unit step changes the log-likelihood by less than the second. Both are empirical.
FLAT_VARIANCE = 1e5
_FLAT_FALL = 1e-4
# The coefficients are integrated anew at the points of an axis only if their standard errors change
# by more than this share there. What is left out is of the order of its square.
_NOTABLE_CHANGE = 0.03
# That takes 2·(k + 1) points for an axis. Those with the largest change get it, up to so many
# points in all. It is an empirical limit on the cost of a model with many parameters.
_MOST_NESTED_POINTS = 256

_Points = Float[np.ndarray, "points p"]


class Quadrature(NamedTuple):
    """The weighted values of a fit's parameters.

    Attributes:
        names: the entries of the model's parameters that vary, as `named_entries` calls them.
        points, weights: their values, and weights that add up to 1. Some are negative.
        open_points: values that explain the data exactly as well as the estimate, one for each
            direction that the data leave open. What changes there has an infinite variance.
        doubt: why the estimate may not be the likelihood's maximum, or "".
    """

    names: tuple[str, ...]
    points: Float[np.ndarray, "points entries"]
    weights: Float[np.ndarray, " points"]
    open_points: Float[np.ndarray, "open entries"]
    doubt: str

    def models(self, model: Model, points: Float[np.ndarray, "rows entries"]) -> Iterator[Model]:
        """The fitted `model` with each row of values in place of its own."""
        order = {name: i for i, name in enumerate(named_entries(model))}
        places = [order[name] for name in self.names]
        structure = ModelStructure.of(model)
        estimate = _entries_of(model)
        for point in points:
            entries = estimate.copy()
            entries[places] = point
            yield structure.holding(entries)


def quadrature_of(result: FitResult) -> Quadrature:
    """The rule for one concrete fit. It takes about ten evaluations for each parameter."""
    if not is_concrete(result):
        raise InputError(
            "The parameters' uncertainty needs a fit that is not traced: call this outside jit "
            "and vmap, or pass result.model to take the parameters as known."
        )
    require_estimate(result)
    require_covariance_of_estimate(result)
    # The fit is concrete, even if a caller's times or series are being traced.
    with jax.core.eval_context(), np.errstate(all="ignore"):
        posterior = _MarginalPosterior(result)
        points, weights = _rule(posterior)
        rows = posterior.objective.entries(np.vstack([points, posterior.open_points()]))
    names = np.array(list(named_entries(result.model)))
    varies = (rows != _entries_of(result.model)[None]).any(axis=0)
    rows = rows[:, varies]
    is_doubtful = int(result.status) in (Status.NOT_CONVERGED, Status.UNVERIFIED)
    doubt = result.message if is_doubtful else ""
    count = len(points)
    return Quadrature(tuple(names[varies].tolist()), rows[:count], weights, rows[count:], doubt)


def require_covariance_of_estimate(result: FitResult) -> None:
    """Refuse a fit that did not maximise a likelihood, and so has no uncertainty to pass on."""
    if result.objective is not None:
        raise InputError(
            "A fit to an objective of your own has no covariance: pass result.model, which takes "
            "the parameters as known."
        )


class _MarginalPosterior:
    """The density of θ in the search coordinates, and the coefficients' distribution given θ.

    Attributes:
        z, box: the estimate, and the bounds of the coordinates.
        farthest: how far each coordinate may move from the estimate.
        is_solved: which coordinates are those of coefficients that are integrated exactly. If any
            coefficient has a bound it is not Gaussian, and all count as part of θ.
    """

    def __init__(self, result: FitResult) -> None:
        internals = jax.device_get(internals_of(result))
        self.objective = objective_of(internals, result.series)
        self.z = internals.z
        self.box = internals.space.box
        self._internals = internals
        is_logarithmic = internals.space.axes.positive | (internals.space.axes.knee > 0)
        self.farthest = np.where(is_logarithmic, _MOST_E_FOLDS, np.inf)
        is_bounded = np.isfinite(self.box.lower) | np.isfinite(self.box.upper)
        is_coefficient = solvable(internals.space.free)[0]
        are_gaussian = internals.design is not None and not (is_coefficient & is_bounded).any()
        self.is_solved = is_coefficient & are_gaussian
        self._is_flat = self._flat_coordinates() | internals.is_absent
        # A wave that the samples meet only at its nodes is left at 0, and is not in doubt.
        self._is_open = self._is_flat & ~(internals.is_absent & ~np.asarray(result.unresolved))
        is_doubtful = np.asarray(result.at_bound) | np.asarray(result.unresolved)
        may_vanish = is_doubtful & internals.space.axes.positive & (internals.space.axes.knee > 0)
        has_prior = [entry.prior is not None for entry in free_entries(result.free).values()]
        # The density in z takes each value's slope in z to this power. A user's prior is a density
        # of the value. One that is flat in the logarithm of a variance that may be 0 would put all
        # the weight at 0, so there it is made flat in the standard deviation.
        self._jacobian_powers = np.where(has_prior, 1, may_vanish / 2)
        self._size_of_y = max(np.nanmax(np.abs(one.y), initial=0) for one in as_list(result.series))

    def _flat_coordinates(self) -> Bool[np.ndarray, " p"]:
        """The coordinates of parameters of either sign that the likelihood does not depend on."""
        internals = self._internals
        is_inside = (self.box.lower < self.z) & (self.z + 1 < self.box.upper)
        is_flat = (internals.z_covariance.diagonal() > FLAT_VARIANCE) & is_inside
        # The terms of a sum may have huge variances though the data fix the sum. Only the solved
        # coefficients have coordinates that are sure to be uncorrelated, so the others are tried.
        is_tried = is_flat & ~self.is_solved & ~internals.space.axes.positive
        is_flat &= self.is_solved
        if is_tried.any():
            steps = np.vstack([np.zeros(len(self.z)), np.eye(len(self.z))[is_tried]])
            values = self.objective.value(self.z[None] + steps)
            is_flat[is_tried] = np.abs(values[1:] - values[0]) < _FLAT_FALL
        return is_flat

    def axes(self) -> Float[np.ndarray, "axes p"]:
        """The principal axes of θ's correlation matrix, each one standard deviation long."""
        chosen = np.flatnonzero(~self.is_solved & ~self._is_flat)
        covariance = self._internals.z_covariance[np.ix_(chosen, chosen)]
        sd = np.sqrt(covariance.diagonal())
        correlation = covariance / np.outer(sd, sd)
        axes = np.zeros((len(chosen), len(self.z)))
        # A coordinate at a bound is uncoupled. It keeps an axis to itself, since any other that
        # took in even a little of it would be stopped by that bound.
        is_alone = np.count_nonzero(correlation, axis=1) == 1
        is_alone |= ((self.z <= self.box.lower) | (self.z >= self.box.upper))[chosen]
        coupled = np.ix_(~is_alone, ~is_alone)
        variances, vectors = np.linalg.eigh(correlation[coupled])
        root = np.eye(len(chosen))
        root[coupled] = vectors * np.sqrt(np.maximum(variances, 0))[None]
        axes[:, chosen] = root.T * sd[None]
        return axes

    def log_density(self, z: _Points) -> Float[np.ndarray, " points"]:
        """The log density of θ up to a constant, or -inf where the model has no likelihood."""
        if self.is_solved.any():
            solution = self.objective.solved(z)
            value = solution.value + self.objective.log_prior(z)
            value = value + (0 if self.objective.spec.restricted else solution.restriction)
        else:
            value = self.objective.value(z)
        slopes = self._internals.space.axes.slope(z)
        value = value + np.log(slopes) @ self._jacobian_powers
        return np.where(np.isfinite(value), value, -np.inf)

    def coefficients_given(self, z: _Points) -> tuple[_Points, Float[np.ndarray, "points k p"]]:
        """The points with their best coefficients, and the rows of a root of their covariance."""
        k = int(self.is_solved.sum())
        roots = np.zeros((len(z), k, len(self.z)))
        if not k:
            return z, roots
        solution = self.objective.solved(z)
        to_coordinates = np.linalg.inv(self._internals.space.mixing)[:, self.is_solved].T
        roots = solution.root[:, :k, :k].swapaxes(1, 2) @ to_coordinates
        best = z + solution.coefficients[:, :k] @ to_coordinates
        return best, roots[:, ~self._is_flat[self.is_solved]]

    def open_points(self) -> _Points:
        """The estimate, moved along each direction that the data leave open."""
        # An absent term has no scale of its own, and its step must show beside y's rounding.
        sizes = np.where(self._internals.is_absent, max(self._size_of_y, 1), 1)
        return self.z[None] + np.diag(sizes)[self._is_open]


def _rule(posterior: _MarginalPosterior) -> tuple[_Points, Float[np.ndarray, " points"]]:
    """The points and weights of the whole rule, in the search coordinates."""
    axes = posterior.axes()
    offsets, node_weights = _gauss_rules(*_densities_along(posterior, axes))
    nodes = posterior.z[None, None] + offsets[:, :, None] * axes[:, None]
    # Row 0 is the estimate, and axis j has the rows 2·j + 1 and 2·j + 2.
    thetas = np.vstack([posterior.z, nodes.reshape(-1, len(posterior.z))])
    centres, roots = posterior.coefficients_given(thetas)
    is_nested = _are_nested(roots)
    corners = _simplex(roots.shape[1])

    def with_coefficients(row: int) -> _Points:
        return centres[row][None] + corners @ roots[row]

    # Each group of points shares a weight. An axis subtracts g(θ̂) in the form that its nodes have.
    groups = [(with_coefficients(0), 1 - is_nested.sum()), (centres[:1], -(~is_nested).sum())]
    for row, weight in enumerate(node_weights.ravel(), 1):
        is_row_nested = is_nested[(row - 1) // 2]
        groups.append((with_coefficients(row) if is_row_nested else centres[row][None], weight))
    points = np.vstack([group for group, _ in groups])
    weights = np.concatenate([np.full(len(group), weight / len(group)) for group, weight in groups])
    # A node between two good points of the grid may still have no likelihood.
    points = np.where(np.isfinite(points).all(axis=1, keepdims=True), points, posterior.z[None])
    return points[weights != 0], weights[weights != 0]


def _are_nested(roots: Float[np.ndarray, "rows k p"]) -> Bool[np.ndarray, " axes"]:
    """Along which axes the coefficients' spread changes enough to be integrated at each node."""
    sizes = np.linalg.norm(roots, axis=(1, 2))
    changes = np.nan_to_num(np.abs(np.log(sizes[1:] / sizes[0]))).reshape(-1, 2).max(axis=1)
    ranks = np.argsort(np.argsort(-changes))
    return (changes > _NOTABLE_CHANGE) & (2 * (roots.shape[1] + 1) * ranks < _MOST_NESTED_POINTS)


def _densities_along(
    posterior: _MarginalPosterior, axes: Float[np.ndarray, "axes p"]
) -> tuple[Float[np.ndarray, "axes grid"], Float[np.ndarray, "axes grid"]]:
    """A rising grid of offsets along each axis, in standard deviations, and its log densities."""
    z = posterior.z[None]
    rays = np.vstack([-axes, axes])
    upper = np.minimum(posterior.box.upper, posterior.z + posterior.farthest)
    lower = np.maximum(posterior.box.lower, posterior.z - posterior.farthest)
    limits = np.where(rays > 0, upper[None], lower[None])
    reach = np.where(rays == 0, np.inf, (limits - z) / rays).min(axis=1, initial=_REACH)
    reach = np.maximum(reach, 0)
    top = posterior.log_density(z)[0]
    ends = np.full(len(rays), top)
    is_too_far: Bool[np.ndarray, " rays"] = reach > 0
    for _ in range(_MOST_HALVINGS):
        if not is_too_far.any():
            break
        ends[is_too_far] = posterior.log_density(z + (reach[:, None] * rays)[is_too_far])
        is_too_far &= ends < top - _DEEPEST
        reach = np.where(is_too_far, reach / 2, reach)

    offsets = reach[:, None] * np.arange(1, _STEPS + 1)[None] / _STEPS
    inner = (z[None] + offsets[:, :-1, None] * rays[:, None]).reshape(-1, z.shape[1])
    heights = posterior.log_density(inner) if len(inner) else np.zeros(0)
    heights = np.column_stack([heights.reshape(len(rays), _STEPS - 1), ends])
    q = len(axes)
    grid = np.hstack([-offsets[:q, ::-1], np.zeros((q, 1)), offsets[q:]])
    return grid, np.hstack([heights[:q, ::-1], np.full((q, 1), top), heights[q:]])


def _gauss_rules(
    grid: Float[np.ndarray, "axes grid"], log_density: Float[np.ndarray, "axes grid"]
) -> tuple[Float[np.ndarray, "axes 2"], Float[np.ndarray, "axes 2"]]:
    """Two nodes and weights for each axis, with the mean, variance and skewness of its density."""
    edged = np.pad(grid, [(0, 0), (1, 1)], mode="edge")
    widths = (edged[:, 2:] - edged[:, :-2]) / 2  # the trapezoid rule
    mass = widths * np.exp(log_density - log_density.max(axis=1, keepdims=True))
    mass = np.nan_to_num(mass / mass.sum(axis=1, keepdims=True))
    mean = (mass * grid).sum(axis=1, keepdims=True)
    sd = np.sqrt((mass * (grid - mean) ** 2).sum(axis=1, keepdims=True))
    skewness = np.nan_to_num((mass * (grid - mean) ** 3).sum(axis=1, keepdims=True) / sd**3)
    half_gap = np.sqrt(1 + skewness**2 / 4)
    nodes = skewness / 2 + half_gap * np.array([[-1, 1]])
    return mean + sd * nodes, np.abs(nodes[:, ::-1]) / (2 * half_gap)


def _simplex(k: int) -> Float[np.ndarray, "corners k"]:
    """k + 1 points with a mean of 0 and the identity for their covariance, by Helmert's matrix."""
    row = np.arange(k + 1)[:, None]
    column = np.arange(1, k + 1)[None]
    contrasts = np.where(row < column, 1, np.where(row == column, -column, 0))
    return contrasts * np.sqrt((k + 1) / (column * (column + 1)))


def _entries_of(model: Model) -> Float[np.ndarray, " entries"]:
    """All the entries of a model's parameters, in NumPy and in the order of `named_entries`."""
    parameters = named_parameters(model).values()
    return np.concatenate([np.asarray(parameter, float).ravel() for parameter in parameters])
