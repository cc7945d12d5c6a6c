"""Estimate a model's free parameters.

`fit` checks its arguments, hands a `Problem` to the method, and has `assess` judge the point that
comes back. On concrete data the search runs from the host. Under `jit` or `vmap` the whole fit is
one traced program.

The other entry points are for callers that have done some of this already. Their model must be
suited: `with_record_settings` has filled in those of its settings that depend on the record.
"""

import dataclasses
from typing import Any, cast

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsde._core.nonlinear.unmarked_angles import warn_of_unmarked_angles
from jaxsde._errors import InputError
from jaxsde._estimate.approximation.check import check_approximation
from jaxsde._estimate.assessment import assess
from jaxsde._estimate.checks import check_problem
from jaxsde._estimate.coordinates.decoding import HostDecoder, ModelStructure
from jaxsde._estimate.methods.bo import EnsembleBO
from jaxsde._estimate.methods.mle import MLE
from jaxsde._estimate.objective.concentrated import Hint
from jaxsde._estimate.objective.host import HostObjective
from jaxsde._estimate.objective.solving import is_scalable
from jaxsde._estimate.objective.spec import ObjectiveSpec, UserObjective, is_filtered_as_system
from jaxsde._estimate.problem import Method, Problem, SearchResult
from jaxsde._estimate.result import FitResult, with_approximation
from jaxsde._models.entries import fill, free_entries, require_model
from jaxsde._models.extent import with_record_settings
from jaxsde._models.groups import Groups, group
from jaxsde._models.linearisation import has_particles, linearisation_of
from jaxsde._models.model import Model
from jaxsde._models.series import Data
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.host import is_concrete, is_on_host, require_key
from jaxsde._numerics.platform import prefers_cpu

# The default budget of `EnsembleBO` under `Particles`: so many first points and so many iterations,
# for each parameter and in addition. They are empirical choices that trade time against accuracy.
_FIRST_POINTS_PER_PARAMETER = 4
_EXTRA_FIRST_POINTS = 4
_ITERATIONS_PER_PARAMETER = 36
_EXTRA_ITERATIONS = 16
_MOST_ITERATIONS = 1500


@prefers_cpu
def fit(
    model: Model,
    series: Data,
    method: Method | None = None,
    key: PRNGKeyArray | None = None,
    *,
    objective: UserObjective | None = None,
    progress: bool = False,
    factored: bool = False,
    parallel: bool | None = None,
) -> FitResult:
    """Estimate the parameters of `model` that are left out or `Free`.

    It is pure: `jit` works, and `vmap` over the values and the key gives many fits at once. A fit
    that goes wrong says so in its `status`. Where the likelihood is approximate, as for a nonlinear
    model, it is checked at the estimate, and the status is `UNVERIFIED` if it does not pass.

    Args:
        series: a `Series`, or a list of them that share the model.
        method: `MLE()` by default, or `REML()`, `EnsembleBO()`, `EM()`, `SteadyStateMLE()` or a
            `Method` of your own. Under `Particles` it is `EnsembleBO`, with 40 evaluations for each
            parameter and 20 more.
        key: for a random method, such as `EnsembleBO`; `jax.random.key(0)` by default.
        objective: a function of (model, series) to maximise in place of the log-likelihood, such
            as `nis_consistency`. The log of any prior is added to either.
        progress: show a progress bar on standard error. A traced fit shows none.
        factored: as in `log_likelihood`. Only a traced fit can need to be told.
        parallel: filter by an associative scan. By default a plain fit does so on an accelerator,
            for up to 32 series of 10,000 rows or more. A traced fit does so only if told, since it
            must then avoid the points where the scan loses digits.

    Examples:
        >>> result = jaxsde.fit(jaxsde.OU(), jaxsde.load_dataset("nile"))
        >>> print(f"{result.model.rate:.2f} {result.log_likelihood:.2f}")
        0.15 -637.04
    """
    require_model(model)
    method = checked_method(default_method(model) if method is None else method)
    if objective is not None and not callable(objective):
        raise InputError(f"objective must be a function of (model, series), not {objective!r:.40}.")
    if key is not None:
        require_key(key)
    model, groups, spec = checked_problem(model, series, objective, factored, parallel)
    if is_on_host((model, groups, method, key)) and not _closes_over_tracer(model, spec):
        result = _on_host(model, groups, spec, method, key, progress)
        warn_of_unmarked_angles(result.model, series)
    else:
        result = fit_traced(model, groups, spec, method, key)
    return with_arguments(result, series, method)


def checked_problem(
    model: Model,
    series: Data,
    objective: UserObjective | None,
    factored: bool,
    parallel: bool | None,
) -> tuple[Model, Groups, ObjectiveSpec]:
    """The suited model, the data in stacks, and what to maximise, from the arguments of `fit`."""
    groups = check_problem(model, series)
    model = with_record_settings(model, series)
    spec = spec_of(model, groups, objective, series, bool(factored))
    spec = spec._replace(parallel=None if parallel is None else bool(parallel))
    spec.filters(model, groups, is_traced=False)  # which refuses options that no filter supports
    return model, groups, spec


def fit_from(
    model: Model, series: Data, method: Method, key: PRNGKeyArray | None, progress: bool, hint: Hint
) -> FitResult:
    """`fit` of a suited model to concrete data, with `hint` as one more start of a multistart."""
    groups = group(series)
    result = _on_host(model, groups, spec_of(model, groups), method, key, progress, hint)
    return with_arguments(result, series, method)


def spec_of(
    model: Model,
    groups: Groups,
    objective: UserObjective | None = None,
    series: Data | None = None,
    factored: bool = False,
) -> ObjectiveSpec:
    """The specification of what a fit of this model to these data maximises."""
    spec = ObjectiveSpec(
        factored=factored,
        is_linear=is_filtered_as_system(model, groups),
        has_particles=has_particles(model),
    )
    if objective is not None:
        return spec._replace(user_objective=objective, series=series)
    return spec._replace(is_scalable=spec.is_linear and is_scalable(model, groups))


def default_method(model: Model) -> Method:
    """`MLE`, or `EnsembleBO` for a particle filter, whose likelihood has no gradient."""
    p = len(free_entries(model))
    n_first = _FIRST_POINTS_PER_PARAMETER * p + _EXTRA_FIRST_POINTS
    n_iterations = min(_ITERATIONS_PER_PARAMETER * p + _EXTRA_ITERATIONS, _MOST_ITERATIONS)
    return EnsembleBO(n_first, n_iterations) if has_particles(model) else MLE()


def with_arguments(result: FitResult, series: Data, method: Method) -> FitResult:
    """The result with the series and the method of the call recorded in it."""
    arrays, static = eqx.partition(method, eqx.is_array)
    return dataclasses.replace(result, series=series, _method_arrays=arrays, _method_rest=static)


def prepare(model: Model, series: Data) -> None:
    """Begin to compile what a fit will need, so that other work can go on meanwhile."""
    check_problem(model, series)
    HostDecoder(ModelStructure.of(with_record_settings(model, series))).prepare_gradient()


def checked_method(method: Method) -> Method:
    """Return `method`, or refuse it if it is not a `Method`."""
    if not isinstance(method, Method):
        raise InputError(
            "method must be MLE(), EnsembleBO(), EM(), SteadyStateMLE() or a jaxsde.Method of "
            f"your own, not {method!r:.60}."
        )
    return method


def _on_host(
    model: Model,
    groups: Groups,
    spec: ObjectiveSpec,
    method: Method,
    key: PRNGKeyArray | None,
    progress: bool,
    hint: Hint | None = None,
) -> FitResult:
    """Fit from the host, and start again on the next filter if this one has lost its precision."""
    with np.errstate(all="ignore"):
        problem = Problem(jax.device_get(model), groups, spec, True, progress, hint)
        search = _search(method, problem, key)
        assert isinstance(search.objective, HostObjective)
        objective = search.objective
        points = search.optimum.x[None]
        if not np.isfinite(search.optimum.value) and len(problem.lower):
            # The search has no point to show, so ask whether the filter failed at the starts.
            objective = cast(HostObjective, problem._objective)
            points = problem.starts
        if objective.has_lost_precision(points).any():
            finer = objective.more_precise().spec
            spec = spec._replace(lost=finer.lost, factored=finer.factored)
            return _on_host(model, groups, spec, method, key, progress, hint)
        result = with_approximation_checked(assess(search), groups, spec)
        arrays, static = eqx.partition(result, eqx.is_array)
        return eqx.combine(jax.device_put(arrays), static)


@compiled
def fit_traced(
    model: Model, groups: Groups, spec: ObjectiveSpec, method: Method, key: PRNGKeyArray | None
) -> FitResult:
    """Fit a suited model in one compiled program. The result lacks its series and its method."""
    return with_approximation_checked(fit_unchecked(model, groups, spec, method, key), groups, spec)


@compiled
def fit_unchecked(
    model: Model, groups: Groups, spec: ObjectiveSpec, method: Method, key: PRNGKeyArray | None
) -> FitResult:
    """`fit_traced` with no check of an approximate likelihood, where only estimates are used."""
    return assess(_search(method, Problem(model, groups, spec, False), key))


def with_approximation_checked(result: FitResult, groups: Groups, spec: ObjectiveSpec) -> FitResult:
    """The result, with an approximate filter's likelihood checked at the estimate."""
    if spec.filters(result.free, groups, is_traced=True)[0].is_exact:
        return result
    approximation = check_approximation(result.model, groups, result.log_likelihood)
    return with_approximation(result, approximation)


def _search(method: Method, problem: Problem, key: PRNGKeyArray | None) -> SearchResult:
    result = method.search(problem, jax.random.key(0) if key is None else key)
    if not isinstance(result, SearchResult):
        raise InputError(f"{type(method).__name__}.search must return what problem.finish gives.")
    return result


def _closes_over_tracer(model: Model, spec: ObjectiveSpec) -> bool:
    """Whether a user's function, in the model or as the objective, uses a traced value.

    The fit must then be traced, though its arguments are concrete. Only tracing the function can
    tell.
    """
    if not spec.is_direct and not any(map(callable, jax.tree.leaves(model))):
        return False

    def used(values: Float[Array, " p"]) -> Any:
        filled = fill(model, values)
        system = linearisation_of(filled)
        value = spec.user_objective(filled, spec.series) if spec.user_objective else None
        return system, value

    jaxpr = jax.make_jaxpr(used)(np.ones(len(free_entries(model))))
    return not is_concrete(jaxpr.consts)
