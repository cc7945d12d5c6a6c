"""The one place where a filter is chosen for a job.

The verbs (`_verbs/`) and a fit's objective (`_estimate/objective/`) describe their job, and get the
filters that support it, in the order of `FILTERS`. `filter_of_states` gives the first one for the
jobs that never hand over. This module runs no filter. On concrete values the caller turns to the
next when one reports `HAND_OVER`: see `_verbs/handing_over.py`, and `HostObjective.more_precise`
for a fit. A traced caller cannot, and runs only the first.
"""

from jaxsde._errors import InputError
from jaxsde._filters.approximate import MomentFilter, ParticleFilter
from jaxsde._filters.base import Filter, Job
from jaxsde._filters.linear import (
    ClosedFormFilter,
    CovarianceFilter,
    LowOrderFilter,
    ModalFilter,
    ParallelFilter,
    SquareRootFilter,
    SteadyFilter,
)
from jaxsde._models.model import Model

# Those that support one job are tried in this order. As a rule, a later one is slower and keeps
# more digits.
FILTERS: list[Filter] = [
    ParallelFilter(),
    SteadyFilter(),
    ModalFilter(),
    LowOrderFilter(),
    ClosedFormFilter(),
    CovarianceFilter(),
    SquareRootFilter(),
    MomentFilter(),
    ParticleFilter(),
]


def filters_for(job: Job) -> list[Filter]:
    """The filters that support the job, in the order in which to try them."""
    supporting = [candidate for candidate in FILTERS if candidate.supports(job)]
    if not supporting:
        raise InputError("parallel and factored are for linear Gaussian models: leave them out.")
    return supporting


def filter_of_states(model: Model, parallel: bool = False) -> Filter:
    """The filter for filtered states, residuals, draws, single steps and the cause of a NaN."""
    return filters_for(Job("states", model, parallel=bool(parallel)))[0]
