"""Estimate a model's free parameters."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsde._errors import InputError
from jaxsde._estimate import discrete_em, em, global_search, mle
from jaxsde._estimate.assessment import assess
from jaxsde._estimate.em import EM
from jaxsde._estimate.mle import MLE, SteadyStateMLE
from jaxsde._estimate.problem import UserObjective, pose
from jaxsde._estimate.result import FitResult
from jaxsde._models.free import is_free
from jaxsde._models.model import Model, free_entries, named_entries, require_model
from jaxsde._models.series import Data, Series, as_list, steps_of
from jaxsde._numerics.host import is_concrete, require_float64
from jaxsde._optimize.bo import EnsembleBO

Method = MLE | EnsembleBO | EM


def fit(
    model: Model,
    series: Data,
    method: Method | None = None,
    key: PRNGKeyArray | None = None,
    *,
    objective: UserObjective | None = None,
) -> FitResult:
    """Estimate the parameters of `model` that are left out or `Free`.

    It is pure: `jit` works, and `vmap` over the values and the key gives many fits at once. A fit
    that goes wrong says so in its `status`.

    Args:
        series: a `Series`, or a list of them that share the model.
        method: `MLE()` by default, or `EnsembleBO()`, `EM()` or `SteadyStateMLE()`.
        key: for `EnsembleBO`, the only random method; `jax.random.key(0)` by default.
        objective: a function of (model, series) to maximise in place of the log-likelihood, such
            as `nis_consistency`. The log of any prior is added to either.
    """
    method = checked_method(MLE() if method is None else method)
    is_steady = isinstance(method, SteadyStateMLE)
    if objective is not None and (isinstance(method, EM) or is_steady or not callable(objective)):
        raise InputError("objective must be a function of (model, series), for MLE or EnsembleBO.")
    check_problem(model, series)
    is_discrete = isinstance(method, EM) and method.form == "discrete"
    # Whoever asks for a global search wants its polish to be thorough.
    effort = 4 if isinstance(method, EnsembleBO) and method.polish else 1
    n_starts = getattr(method, "n_starts", None)
    problem = pose(model, series, objective, n_starts, recode=not is_discrete, effort=effort)
    problem = dataclasses.replace(problem, steady=is_steady)
    if isinstance(method, EnsembleBO):
        found = global_search.run(method, problem, jax.random.key(0) if key is None else key)
    elif isinstance(method, EM):
        found = (discrete_em if is_discrete else em).run(method, problem)
    else:
        found = mle.run(method, problem)
    arrays, rest = eqx.partition(method, eqx.is_array)
    return dataclasses.replace(
        assess(problem, found.peak, found.unmapped),
        n_evals=found.n_evals,
        trace=found.trace,
        series=series,
        _method_arrays=arrays,
        _method_rest=rest,
    )


def checked_method(method: Method) -> Method:
    if not isinstance(method, Method):
        raise InputError(
            f"method must be MLE(), EnsembleBO(), EM() or SteadyStateMLE(), not {method!r:.60}."
        )
    return method


def check_problem(model: Model, series: Data) -> None:
    require_float64()
    require_model(model)
    many, n_free = as_list(series), len(free_entries(model))
    if not n_free:
        raise InputError("Nothing is left to estimate: leave a parameter out, or mark it Free().")
    if len({one.y.shape[1:] or (1,) for one in many}) > 1:
        raise InputError("Series that share a model must have the same number of outputs.")
    if is_concrete(many):
        _check_values(np.concatenate([np.reshape(one.y, (len(one.y), -1)) for one in many]), n_free)
        _check_times(model, many)


def _check_values(y: np.ndarray, n_free: int) -> None:
    seen = ~np.isnan(y)
    if not seen.any(axis=0).all():
        raise InputError(
            "Every sample of y is missing: check the column and its missing-value code."
        )
    if seen.sum() <= n_free:
        raise InputError(
            f"{seen.sum()} samples are too few for {n_free} parameters: give more, or fix some."
        )
    if (np.nanmin(y, axis=0) == np.nanmax(y, axis=0)).any():
        raise InputError("y is constant, so there is no noise or motion to fit: check the column.")


def _check_times(model: Model, many: list[Series]) -> None:
    noises = [entry for name, entry in named_entries(model).items() if name.endswith("obs_var")]
    noiseless = (
        bool(noises) and is_concrete(noises) and all(not is_free(e) and e == 0 for e in noises)
    )
    if all(not np.asarray(steps_of(one)).any() for one in many):
        raise InputError("All samples are at one time, so they show no dynamics: check the times.")
    for one in many:
        if noiseless and one.dt is None and one.y.ndim == 1:
            exact = ~np.isnan(one.y) & (True if one.yerr is None else np.asarray(one.yerr) == 0)
            times = np.asarray(one.t)[exact]
            if (tied := times[1:][np.diff(times) == 0]).size:
                raise InputError(
                    f"Two samples at time {tied[0]:g} have no noise to tell them apart: free "
                    "obs_var, or drop one."
                )
