"""The state at each sample, given the samples so far."""

from typing import Any

from jaxsde._core.square_root.filtering import Filtered
from jaxsde._filters.select import filter_of_states
from jaxsde._models.model import Model
from jaxsde._models.series import Data, Series
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._verbs.refusals import for_each_series


@prefers_cpu
def kalman_filter(model: Model, series: Data, *, parallel: bool = False) -> Any:
    """Filter a series, to a `Filtered`, or a list of series, to a list of them.

    `parallel` uses an associative scan over time, which is meant for accelerators.

    Examples:
        >>> nile = jaxsde.load_dataset("nile")
        >>> model = jaxsde.OU(rate=0.15, psd=5100.0, obs_var=12000.0, mean=920.0)
        >>> filtered = jaxsde.kalman_filter(model, nile)
        >>> print(f"{filtered.nis.mean():.1f}")  # near 1 if the model is right
        1.0
    """
    return for_each_series(_kalman_filter, model, series, parallel)


@compiled
def _kalman_filter(model: Model, series: Series, parallel: bool) -> Filtered:
    return filter_of_states(model, parallel).filtered(model, series)
