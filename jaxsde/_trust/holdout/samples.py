"""Samples and their forecasts, in the form that the modules of this folder pass on."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsde._models.series import Series, times_of, with_rows


class Forecasts(NamedTuple):
    """Predictions of samples. All are NaN where there is none, as past the end of the record.

    Attributes:
        variance: that of the error, so with the measurement noise.
        error: the sample less its prediction, within ±π for an angle, and NaN if it is missing.
    """

    mean: Float[np.ndarray, "*rows outputs"]
    variance: Float[np.ndarray, "*rows outputs"]
    error: Float[np.ndarray, "*rows outputs"]


def values_of(series: Series) -> Float[np.ndarray, "n outputs"]:
    """y in NumPy, with an axis for the outputs even if there is only one."""
    return np.asarray(series.y, float).reshape(len(series.y), -1)


def values_at(series: Series, rows: Int[np.ndarray, "*rows"]) -> Float[np.ndarray, "*rows outputs"]:
    """y at these rows, and NaN at those past the end."""
    y = values_of(series)
    return np.where((rows < len(y))[..., None], y[np.minimum(rows, len(y) - 1)], np.nan)


def first_rows_of(series: Series, n: int) -> Series:
    if n >= len(series.y):
        return series
    yerr, u = (None if x is None else x[:n] for x in (series.yerr, series.u))
    return with_rows(series, times_of(series)[0][:n], series.y[:n], yerr, u)


def mean_of(values: Float[np.ndarray, "rows ..."]) -> Float[np.ndarray, "..."]:
    """The mean along the first axis of the values that are not NaN, or NaN if there is none."""
    count = (~np.isnan(values)).sum(axis=0)
    return np.nansum(values, axis=0) / np.where(count > 0, count, np.nan)
