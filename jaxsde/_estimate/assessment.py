"""Judge the point that a method found: its covariance, its doubtful parameters and its status.

The covariance is the inverse of the observed information. With K minus the Hessian of the objective
in the search coordinates z, and J = ∂θ/∂z, the delta method gives

    Cov(θ) = J·K⁻¹·Jᵀ.

Unlike the textbook's inverse, this one stays finite at a bound and along flat directions, so that
the other parameters still get errors. A positive parameter is unresolved if its standard error
exceeds its value. `fit` calls `assess` on what every method returns, on the host or traced.
"""

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsde._estimate.approximation.outcome import LARGEST_SCATTER
from jaxsde._estimate.objective.absent import absent_terms
from jaxsde._estimate.objective.coefficients import coefficients_of
from jaxsde._estimate.problem import SearchResult
from jaxsde._estimate.result import FitInternals, FitResult, Status, has_estimate
from jaxsde._filters.select import FILTERS
from jaxsde._models.entries import fill, free_entries, parts_of
from jaxsde._models.groups import Groups
from jaxsde._models.linear import System
from jaxsde._models.model import Model
from jaxsde._models.size import incidental_entries
from jaxsde._models.sum import has_dynamics
from jaxsde._numerics.host import AnyArray, namespace
from jaxsde._optimize.quasi_newton import Optimum, principal_axes

# All the values below are empirical choices. The thresholds trade false alarms against missed ones.

# A fit has not converged if its objective may still rise by more than so many nats. The second is
# for a quadratic that was fitted to noisy values, whose maximum is known less well.
_LARGEST_SHORTFALL = 0.05
_LARGEST_NOISY_SHORTFALL = 1.0
# A fresh noisy value may lie so many standard deviations below the fitted maximum by chance.
_NOISE_ALLOWANCE = 4
# The curvature that a flat direction is given, so that its errors are huge but finite.
_FLAT_CURVATURE = 1e-6
# An eigenvalue below this share of the diagonal entries that it mixes is taken for the error of the
# finite differences.
_CURVATURE_PRECISION = 1e-7
_INFORMATION_PRECISION = 1e-15  # the least eigenvalue of an information matrix with a unit diagonal
# A signed parameter is unresolved if its standard error exceeds so many units of its coordinate.
_LARGEST_ERROR = 30.0
# An absent coefficient is set to exactly 0 if it is within this share of its standard error of 0.
_NEGLIGIBLE_SHARE = 1e-9
# With known errors, the variance of white noise takes so many rounds of Fisher scoring. In each it
# may fall by at most the second factor, which keeps it positive.
_SCORING_ROUNDS = 6
_LARGEST_VARIANCE_DROP = 100


def assess(search: SearchResult) -> FitResult:
    """Build a fit's result from where its search ended. `fit` adds the series and the method."""
    objective, optimum, n_evals, peaks, trace, unmapped, noise, _ = search
    space = objective.space
    spec = objective.spec
    xp = namespace(optimum)
    values, jacobian, system, prior = objective.at(optimum.x)
    is_likelihood = spec.user_objective is None
    is_fitted = noise is not None
    log_likelihood = (
        optimum.value - prior
        if spec.is_exact and not is_fitted
        else objective.log_likelihood(optimum.x)
    )
    if noise is not None and is_likelihood:
        # One fresh value must bear out the maximum of the fitted quadratic.
        overshoot = xp.nan_to_num(
            optimum.value - prior - log_likelihood - _NOISE_ALLOWANCE * noise, nan=np.inf
        )
        overshoot = xp.where(noise > LARGEST_SCATTER, np.inf, overshoot)
        optimum = optimum._replace(shortfall=xp.maximum(optimum.shortfall, overshoot))

    at_bound = (optimum.x <= space.box.lower) | (optimum.x >= space.box.upper)
    z_covariance = _inverse_curvature(optimum, at_bound, objective.has_information)
    z_covariance = z_covariance * (1 if is_likelihood else np.nan)
    covariance = jacobian @ z_covariance @ jacobian.T
    errors = xp.sqrt(xp.diag(covariance))
    has_huge_error = xp.diag(z_covariance) > _LARGEST_ERROR**2
    unresolved = ~at_bound & xp.where(space.axes.positive, errors > values, has_huge_error)
    absent = absent_terms(space.free, system, objective.design, objective.groups)
    unresolved = (unresolved | absent.is_absent) & ~absent.is_at_nodes
    matters = ~incidental_entries(space.free)
    at_bound = at_bound & matters
    unresolved = unresolved & matters
    # Nothing holds such a coefficient at 0, so the last local search may leave rounding in it.
    values = xp.where(absent.is_absent & (xp.abs(values) < _NEGLIGIBLE_SHARE * errors), 0, values)

    count = sum((~xp.isnan(members.y)).sum() for members in objective.groups)
    largest_shortfall = _LARGEST_NOISY_SHORTFALL if is_fitted else _LARGEST_SHORTFALL
    symptoms = {
        Status.AT_BOUND: at_bound.any(),
        Status.UNRESOLVED: unresolved.any(),
        Status.WHITE_NOISE: not spec.is_direct
        and _is_white(space.free, system, objective.groups, log_likelihood, count),
        Status.NOT_CONVERGED: optimum.shortfall > largest_shortfall,
        Status.FAILED: ~xp.isfinite(optimum.value) & ~xp.asarray(unmapped),
        Status.NO_CONTINUOUS_MODEL: unmapped,
    }
    status = xp.array(
        [code.value * xp.asarray(applies) for code, applies in symptoms.items()]
    ).max()
    # A maximum that only one of several starts has reached may not be the highest.
    is_lone = peaks.is_lone & (status <= Status.AT_BOUND.value)
    status = xp.where(is_lone, Status.NOT_CONVERGED.value, status)
    nan_if_failed = xp.where(has_estimate(status), 0, np.nan)
    return FitResult(
        model=fill(space.free, values + nan_if_failed),
        log_likelihood=log_likelihood + nan_if_failed,
        status=status,
        n_evals=xp.asarray(n_evals),
        n_observations=xp.asarray(count),
        standard_errors=fill(space.free, errors + nan_if_failed, fixed=0.0),
        covariance=covariance + nan_if_failed,
        at_bound=at_bound,
        unresolved=unresolved,
        peaks=peaks,
        trace=trace,
        series=(),
        objective=spec.user_objective,
        _method_arrays=None,
        _method_rest=None,
        _internals=FitInternals(
            space,
            optimum.x,
            optimum.gradient,
            z_covariance,
            spec.factored,
            xp.asarray(symptoms[Status.NOT_CONVERGED]),
            objective.design,
            spec.restricted,
            xp.asarray(optimum.value),
            is_fitted,
            xp.asarray(absent.is_absent),
            xp.asarray(FILTERS.index(objective.filter)),
        ),
    )


def _inverse_curvature(
    optimum: Optimum, at_bound: Bool[AnyArray, " p"], is_information: bool
) -> Float[AnyArray, "p p"]:
    """The covariance in the search coordinates: the inverse curvature, made positive definite.

    A coordinate at a bound is held there, so it is uncoupled from the others. The objective falls
    away from the bound with the gradient g, by one nat in 1/|g|, so g² is added to its curvature.
    Eigenvalues that are negative or too small to measure become `_FLAT_CURVATURE`.

    An information matrix has nearly all its digits, and directions that are known 10⁹ times better
    than others. So it is scaled to a unit diagonal, and only gets that curvature added.
    """
    xp = namespace(optimum)
    uncoupled = xp.diag(xp.abs(xp.diag(optimum.curvature)) + optimum.gradient**2)
    curvature = xp.where(at_bound[:, None] | at_bound[None], uncoupled, optimum.curvature)
    if is_information:
        curvature = curvature + _FLAT_CURVATURE * np.eye(len(curvature))
        sizes = xp.sqrt(xp.diag(curvature))
        eigenvalues, eigenvectors = principal_axes(curvature / xp.outer(sizes, sizes))
        axes = eigenvectors / sizes[:, None]
        return (axes / xp.maximum(eigenvalues, _INFORMATION_PRECISION)[None]) @ axes.T
    eigenvalues, eigenvectors = principal_axes(curvature)
    measurable = _CURVATURE_PRECISION * xp.abs(xp.diag(curvature)) @ eigenvectors**2
    eigenvalues = xp.where(
        eigenvalues > measurable, xp.maximum(eigenvalues, _FLAT_CURVATURE), _FLAT_CURVATURE
    )
    return (eigenvectors / eigenvalues[None]) @ eigenvectors.T


def _is_white(
    free: Model,
    system: System,
    groups: Groups,
    log_likelihood: Float[AnyArray, ""],
    count: Int[AnyArray, ""],
) -> Bool[AnyArray, ""]:
    """Whether the fit is no different from white noise of a fitted variance, by BIC.

    That is so if the two log-likelihoods differ by less than the penalty for the model's further
    parameters. Models with regressors or diffuse states are not tested.
    """
    xp = namespace((system, groups))
    m = system.n_outputs
    if system.D.size or "diffuse" in system.start:
        return xp.array(False)
    is_mean = [name.split("[")[0].endswith("mean") for name in free_entries(free)]
    # The parameters that the model has beyond white noise's: a mean and a variance for each output.
    n_extra = int((~coefficients_of(free).is_intercept & ~np.array(is_mean)).sum()) - m
    if n_extra < 1 or not any(map(has_dynamics, parts_of(free).values())):
        return xp.array(False)
    y = xp.concatenate([members.y.reshape(-1, m) for members in groups]) - system.mean[None]
    errors = [0 * g.y if g.yerr is None else g.yerr for g in groups]
    seen = ~xp.isnan(y)
    known_variance = xp.where(seen, xp.concatenate([x.reshape(-1, m) for x in errors]) ** 2, 0)
    squares = xp.where(seen, y**2, 0)
    variance = squares.sum(axis=0) / seen.sum(axis=0)
    white_likelihood = -np.inf
    n_rounds = 1 if all(members.yerr is None for members in groups) else _SCORING_ROUNDS
    for _ in range(n_rounds):
        total = xp.where(seen, known_variance + variance[None], 1)
        density = xp.where(seen, xp.log(2 * np.pi * total) + squares / total, 0).sum() / -2
        white_likelihood = xp.maximum(white_likelihood, density)
        weight = xp.where(seen, (variance[None] / total) ** 2, 0)
        excess = (weight * (squares - known_variance)).sum(axis=0) / weight.sum(axis=0)
        variance = xp.maximum(excess, variance / _LARGEST_VARIANCE_DROP)
    return xp.abs(log_likelihood - white_likelihood) < n_extra * xp.log(count) / 2
