"""Refuse, with the cause, what no method could fit."""

import numpy as np

from jaxsde._errors import InputError
from jaxsde._models.entries import free_entries, named_entries, require_model
from jaxsde._models.free import is_free
from jaxsde._models.model import Model
from jaxsde._models.series import Data, Series, as_list, steps_of
from jaxsde._numerics.host import is_concrete, require_float64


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
