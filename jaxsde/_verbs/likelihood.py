"""The log-likelihood, from the fastest filter that keeps its digits."""

from jaxtyping import Array, Float

from jaxsde._filters.base import Job
from jaxsde._models.entries import require_values
from jaxsde._models.extent import with_record_settings
from jaxsde._models.groups import Groups, group
from jaxsde._models.model import Model
from jaxsde._models.series import Data, Series, as_list
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._verbs.handing_over import FilterOutput, by_first_sound_filter
from jaxsde._verbs.padding import at_shared_length
from jaxsde._verbs.refusals import raise_if_nan


@prefers_cpu
def log_likelihood(
    model: Model, series: Data, *, parallel: bool = False, factored: bool = False
) -> Float[Array, ""]:
    """The log-likelihood of a series, or of a list of independent ones, with the 2π term.

    It is exact for a linear Gaussian model, and otherwise that of the model's filter. It works
    under `jit`, `vmap` and derivatives of any order. Diffuse initial states are integrated out
    under a flat prior. Where there is no answer, such as for an unstable model with a stationary
    start, it raises `InputError`, or gives NaN if it is being traced.

    Args:
        parallel: use an associative scan over time, which is meant for accelerators. Where it
            loses digits it turns to `factored`.
        factored: filter factors of the covariance, which is slower and keeps twice the digits.
            A plain call turns to them by itself. A traced one does so only for a given start,
            and otherwise gives NaN where it would need them.

    Examples:
        >>> nile = jaxsde.load_dataset("nile")
        >>> model = jaxsde.OU(rate=0.15, psd=5100.0, obs_var=12000.0, mean=920.0)
        >>> print(f"{jaxsde.log_likelihood(model, nile):.2f}")
        -637.04
    """
    return _with_its_filter(model, series, parallel, factored)[0]


@prefers_cpu
def which_filter(
    model: Model, series: Data, *, parallel: bool = False, factored: bool = False
) -> str:
    """The name of the filter that gives `log_likelihood` for these arguments.

    It is "low order", "closed form", "covariance", "square root" or "parallel" for a linear
    Gaussian model, and "Gaussian" or "particle" for any other. The likelihood is evaluated, since a
    filter that loses its digits hands over to the next. In a traced call it is the one that is
    tried first. For the filter of a fit, see `FitResult.filter`.

    Examples:
        >>> model = jaxsde.OU(rate=0.15, psd=5100.0, obs_var=12000.0, mean=920.0)
        >>> jaxsde.which_filter(model, jaxsde.load_dataset("nile"))
        'covariance'
    """
    return _with_its_filter(model, series, parallel, factored)[1]


def _with_its_filter(
    model: Model, series: Data, parallel: bool, factored: bool
) -> tuple[Float[Array, ""], str]:
    """The log-likelihood, and the name of the filter that gave it."""
    require_values(model)
    many = as_list(series)
    model = with_record_settings(model, many)
    if len(many) == 1:
        outcome = at_shared_length(_log_likelihood, model, many[0], parallel, factored)
    else:
        outcome = _log_likelihood(model, group(many), parallel, factored)
    return raise_if_nan(outcome.result, model, many), outcome.filter


def _log_likelihood(
    model: Model, data: Series | Groups, parallel: bool, factored: bool
) -> FilterOutput:
    job = Job("likelihood", model, data, bool(parallel), bool(factored))
    return by_first_sound_filter(job, "log_likelihood")
