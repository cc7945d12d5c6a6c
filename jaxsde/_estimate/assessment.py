"""Judge the point that a method found: its covariance, its doubtful parameters, its status."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsde._core import kalman
from jaxsde._estimate.problem import Problem
from jaxsde._estimate.result import FitResult, Status
from jaxsde._models.linear import system_of
from jaxsde._models.model import Model, fill, free_entries
from jaxsde._models.series import Series, sum_groups
from jaxsde._numerics import lapack
from jaxsde._numerics.compiled import compiled
from jaxsde._optimize.quasi_newton import Peak

_SHORT_OF_PEAK = 0.05  # nats
_FLAT = 1e-6  # the curvature that a flat direction is given, so that errors are huge but finite
_ADRIFT = 30.0  # a standard error that means nothing, in units of a linear axis


@compiled
def assess(problem: Problem, peak: Peak, unmapped: Bool[Array, ""]) -> FitResult:
    """The result, but for what `fit` knows without computing."""
    space = problem.space
    model, values = space.model(peak.x), space.values(peak.x)
    is_likelihood = problem.objective is None
    if is_likelihood and not problem.steady:
        log_likelihood = peak.value - problem.log_prior(model)
    else:
        log_likelihood = problem.log_likelihood(model)

    at_bound = (peak.x <= space.box.lower) | (peak.x >= space.box.upper)
    z_covariance = _inverse_curvature(peak, at_bound) * (1 if is_likelihood else jnp.nan)
    jacobian = jax.jacfwd(space.values)(peak.x)
    covariance = jacobian @ z_covariance @ jacobian.T
    errors = jnp.sqrt(jnp.diag(covariance))
    is_adrift = jnp.diag(z_covariance) > _ADRIFT**2
    unresolved = ~at_bound & jnp.where(space.axes.positive, errors > values, is_adrift)

    count = sum_groups(lambda series: (~jnp.isnan(series.y)).sum(), problem.groups)
    symptoms = {
        Status.AT_BOUND: at_bound.any(),
        Status.UNRESOLVED: unresolved.any(),
        Status.WHITE_NOISE: is_likelihood and _is_white(problem, model, log_likelihood, count),
        Status.NOT_CONVERGED: peak.shortfall > _SHORT_OF_PEAK,
        Status.FAILED: ~jnp.isfinite(peak.value) & ~unmapped,
        Status.NO_CONTINUOUS_MODEL: unmapped,
    }
    status = jnp.array([code.value * jnp.asarray(seen) for code, seen in symptoms.items()]).max()
    void = jnp.where(status >= Status.NO_CONTINUOUS_MODEL.value, jnp.nan, 0)
    return FitResult(
        model=fill(space.free, values + void),
        log_likelihood=log_likelihood + void,
        status=status,
        n_evals=peak.n_evals,
        n_observations=count,
        standard_errors=fill(space.free, errors + void, fixed=0.0),
        covariance=covariance + void,
        at_bound=at_bound,
        unresolved=unresolved,
        trace=None,
        series=(),
        _method_arrays=None,
        _method_rest=None,
        objective=problem.objective,
        _space=space,
        _candidates=problem.candidates,
        _z=peak.x,
        _z_covariance=z_covariance,
    )


def _inverse_curvature(peak: Peak, at_bound: Bool[Array, " p"]) -> Float[Array, "p p"]:
    # A parameter at a bound is held there; its own spread is how fast the objective falls away.
    alone = jnp.diag(jnp.abs(jnp.diag(peak.curvature)) + peak.gradient**2)
    curvature = jnp.where(at_bound[:, None] | at_bound[None], alone, peak.curvature)
    bend, axes = lapack.eigh(curvature)
    measurable = 1e-7 * jnp.abs(jnp.diag(curvature)) @ axes**2
    bend = jnp.where(bend > measurable, jnp.maximum(bend, _FLAT), _FLAT)
    return (axes / bend[None]) @ axes.T


def _is_white(
    problem: Problem, model: Model, log_likelihood: Array, count: Array
) -> Bool[Array, ""]:
    """Whether independent samples of a fitted variance are as good a model, by BIC."""
    system, names = system_of(model), free_entries(problem.space.free)
    extra = sum(not name.split("[")[0].endswith("mean") for name in names) - system.n_outputs
    if extra < 1 or system.n_inputs or "diffuse" in system.start:
        return jnp.array(False)

    def sums(variance: Float[Array, " outputs"]) -> tuple[Array, Array, Array]:
        def of(series: Series) -> tuple[Array, Array, Array]:
            y, own, seen = kalman.samples_of(system, series.y, series.yerr, None)
            known = jnp.where(seen, own - system.obs_var[None], 0)
            total = jnp.where(seen, known + variance[None], 1)
            weight = jnp.where(seen, (variance[None] / total) ** 2, 0)
            density = jnp.where(seen, jnp.log(2 * np.pi * total) + y**2 / total, 0).sum() / -2
            return (weight * (y**2 - known)).sum(axis=0), weight.sum(axis=0), density

        return sum_groups(of, problem.groups)

    def improve(variance: Array, _: None) -> tuple[Array, Array]:
        excess, weight, density = sums(variance)
        return jnp.maximum(excess / weight, variance / 100), density

    start = sum_groups(
        lambda s: (kalman.samples_of(system, s.y, None, None).y ** 2).sum(0), problem.groups
    )
    rounds = 1 if all(series.yerr is None for series in problem.groups) else 6
    white = jax.lax.scan(improve, start * system.n_outputs / count, length=rounds)[1].max()
    return jnp.abs(log_likelihood - white) < extra * jnp.log(count) / 2
