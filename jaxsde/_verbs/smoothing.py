"""The state at each sample, given all samples."""

from typing import Any

from jaxsde._core.square_root.smoother import Smoothed
from jaxsde._filters.base import Job
from jaxsde._models.model import Model
from jaxsde._models.series import Data, Series
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._verbs.handing_over import by_first_sound_filter
from jaxsde._verbs.refusals import for_each_series


@prefers_cpu
def smooth(model: Model, series: Data, *, parallel: bool = False) -> Any:
    """Smooth a series, to a `Smoothed`, or a list of series, to a list of them.

    `parallel` uses an associative scan over time, which is meant for accelerators.

    Examples:
        >>> nile = jaxsde.load_dataset("nile")
        >>> model = jaxsde.OU(rate=0.15, psd=5100.0, obs_var=12000.0, mean=920.0)
        >>> smoothed, filtered = jaxsde.smooth(model, nile), jaxsde.kalman_filter(model, nile)
        >>> np.allclose(smoothed.mean[-1], filtered.mean[-1])  # no sample follows the last
        True
    """
    return for_each_series(_smooth, model, series, parallel, smooths=True)


def _smooth(model: Model, series: Series, parallel: bool) -> Smoothed:
    job = Job("smoothing", model, series, bool(parallel))
    return by_first_sound_filter(job, "smoothed").result
