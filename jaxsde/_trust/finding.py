"""`find_model` and its results: find a model for a record by adding one part at a time.

For one output the search is in `stepwise.py`, and the models that it may try are in `growth.py`.
For several outputs it is in `orders/`, and for one output with inputs `contest.py` runs both. This
module checks the arguments, fits the chosen model in full, and turns an interrupt into the best
model so far.

`find_model` is public, and `_cli/fit.py` calls it too. `find_sensor_model` is the narrower search
for a sensor's noise that `_cli/imu.py` calls. Both return a `Discovery`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Protocol

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsde._errors import InputError
from jaxsde._estimate.checks import check_problem
from jaxsde._estimate.coordinates.counted import counted_fields
from jaxsde._estimate.fit import checked_method, fit_from
from jaxsde._estimate.local_fit import fit_near
from jaxsde._estimate.methods.mle import MLE
from jaxsde._estimate.objective.concentrated import Hint
from jaxsde._estimate.problem import Method
from jaxsde._estimate.result import FitResult, require_estimate
from jaxsde._models.channels import VectorOU
from jaxsde._models.free import Free, Parameter
from jaxsde._models.linear import MAX_STATES
from jaxsde._models.model import Model
from jaxsde._models.named import OU
from jaxsde._models.series import Data, Series, as_list
from jaxsde._models.size import is_large
from jaxsde._numerics.host import is_on_host, require_count
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.printing import html_table, text_table
from jaxsde._trust.contest import Contest
from jaxsde._trust.orders.family import ModelOrder
from jaxsde._trust.orders.search import OrderSearch
from jaxsde._trust.selection import RANKING_SIDES, ranking_rows, require_criterion
from jaxsde._trust.stepwise import Candidate, StepwiseSearch, n_seen

__all__ = ["Candidate", "Discovery", "SearchInterrupted", "find_model", "find_sensor_model"]

# The default limits on a model's states. They are empirical: the cost of a fit grows with the
# number of samples and with the cube of the number of states.
_MOST_STATES = 12
_MOST_STATES_IF_LONG = 4
_LONG = 100_000  # samples
_MOST_STATES_OF_SEVERAL = 24  # for several outputs, where they make a dozen modes
# With more parameters than this, the default fit of the chosen model goes on from the search's
# maximum alone. Its own starts would take longer than the whole search. The value is empirical.
_MANY_PARAMETERS = 100
_NEGLIGIBLE = 1.0  # a difference in a criterion
# Enough for a walk, a wandering bias, a low-pass filter and two vibration lines.
_MOST_STATES_OF_A_SENSOR = 8


class _ModelSearch(Protocol):
    """A search among models, each of which it knows by a key of its own."""

    criterion: str

    def grown(self) -> tuple[Any, list[str]]: ...
    def leader(self) -> Any: ...
    def name(self, key: Any, /) -> str: ...
    def start_of(self, key: Any, /) -> tuple[Model, Hint]: ...
    def ranked(self, chosen: Any, result: FitResult) -> tuple[Candidate, ...]: ...
    def notes(self, chosen: Any) -> list[str]: ...


@dataclasses.dataclass(frozen=True)
class Discovery:
    """The chosen model's fit, and its rivals.

    Attributes:
        candidates: all that were scored: the chosen one, then the others from the best by
            `criterion`. Every log-likelihood is of all the samples.
        notes: in words, any limit that stopped the growth, and any shortcut in the search.
        is_complete: False if the search was interrupted, so that a better model may exist.
    """

    best: FitResult
    candidates: tuple[Candidate, ...]
    criterion: str
    notes: tuple[str, ...]
    is_complete: bool = True

    @property
    def name(self) -> str:
        """The chosen model's name, as `jaxsde fit --model` takes it."""
        return self.candidates[0].name

    def __repr__(self) -> str:
        ranking = text_table(self._rows(), RANKING_SIDES)
        return "\n".join([self._heading(), ranking, *self.notes, self._last_line()])

    def _repr_html_(self) -> str:
        paragraphs = [self._heading(), *self.notes, self._last_line()]
        return html_table(self._rows(), RANKING_SIDES, paragraphs)

    def _heading(self) -> str:
        return f"Discovery of {self.name}, by {self.criterion}"

    def _last_line(self) -> str:
        if counted_fields(self.best.free):
            return f"best: a fit of {len(self.best.names)} parameters, which `summary` describes"
        return f"best: {self.best.model}"

    def _rows(self) -> list[list[str]]:
        return ranking_rows(
            (c.name, c.log_likelihood, c.bic, c.aicc, c.status) for c in self.candidates
        )


class SearchInterrupted(KeyboardInterrupt):
    """The `KeyboardInterrupt` that `find_model` raises once it has a model to offer.

    Attributes:
        name: that of the best model so far.
    """

    def __init__(self, name: str, finish: Callable[[], Discovery]) -> None:
        super().__init__(
            f"find_model was interrupted, with {name} as its best model so far. This exception's "
            "`discovery` holds the fit: at a prompt, use sys.last_value.discovery."
        )
        self.name = name
        self._finish = finish

    @functools.cached_property
    def discovery(self) -> Discovery:
        """The models so far. The first use fits the best, by one local maximisation."""
        return self._finish()


@prefers_cpu
def find_model(
    series: Data,
    criterion: str = "bic",
    method: Method | None = None,
    key: PRNGKeyArray | None = None,
    *,
    obs_var: Any = None,
    mean: Any = None,
    max_states: int | None = None,
    progress: bool = False,
) -> Discovery:
    """Grow a model, one part or one order at a time, while "bic" or "aicc" improves.

    For one output it starts from white noise. Each step tries, where they apply, a trend, a season
    or more harmonics, an OU process, an oscillator, a walk, a higher CARMA order, and dropping a
    part. It tries a power law if a further time scale shows. Inputs enter these as a `Regression`.

    With inputs it also tries `BlackBox`, and for one input and output `TransferFunction`, and
    chooses their order, their `Delay` and any feedthrough. For several outputs without inputs it
    tries `BlackBox`, `Modal` and `VectorOU`, and chooses the order or the number of modes.

    Ctrl-C raises `SearchInterrupted`, which holds the best model so far.

    Args:
        method, key: as in `fit`, for the chosen model.
        progress: show the progress of the search and of that fit.
        obs_var, mean: a value or a `Free`, for every candidate. Giving `mean` rules out walks.
        max_states: the most that a model may have, of which a power law takes 7 and a mode 2. A
            fit's cost grows with their cube. So by default it is 24 for several outputs, and for
            one output 12, or 4 for over 100,000 samples.

    Examples:
        >>> found = jaxsde.find_model(jaxsde.load_dataset("nile"), max_states=0)
        >>> found.name
        'white-noise+trend'
    """
    require_criterion(criterion)
    method = checked_method(MLE() if method is None else method)
    many = _checked(series, obs_var, mean)
    with np.errstate(all="ignore"):
        search = _search_for(many, criterion, obs_var, mean, max_states, progress)

    def fitted(model: Model, hint: Hint) -> FitResult:
        if method == MLE() and len(hint) > _MANY_PARAMETERS and is_large(model):
            return fit_near(model, series, hint, progress)
        return fit_from(model, series, method, key, progress, hint)

    return _discovered(search, series, fitted, progress)


def find_sensor_model(
    series: Series, max_states: int | None = None, progress: bool = False
) -> Discovery:
    """`find_model` by BIC, among white noise and a random walk with OU processes and oscillators.

    The walk always stays, so that even a record that shows none puts an upper limit on it. A drift
    goes to the walk, as it must in a filter that has no trend.
    """
    max_states = _MOST_STATES_OF_A_SENSOR if max_states is None else max_states
    max_states = require_count(max_states, "max_states", 1, 32)
    many = _checked(series, None, None)
    if _n_outputs(many) > 1:
        raise InputError("A sensor's model takes one output: give it one column of y at a time.")
    search = StepwiseSearch(many, "bic", None, None, max_states, progress, is_sensor=True)

    def fitted(model: Model, hint: Hint) -> FitResult:
        return fit_near(model, series, hint, progress)

    return _discovered(search, series, fitted, progress)


def _search_for(
    many: list[Series],
    criterion: str,
    obs_var: Parameter | None,
    mean: Parameter | None,
    max_states: int | None,
    progress: bool,
) -> _ModelSearch:
    """The search that suits the record's outputs and inputs."""
    if _n_outputs(many) > 1:
        max_states = _MOST_STATES_OF_SEVERAL if max_states is None else max_states
        max_states = require_count(max_states, "For several outputs, max_states", 1, MAX_STATES)
        return OrderSearch(many, criterion, obs_var, mean, max_states, progress)
    if max_states is None:
        max_states = _MOST_STATES_IF_LONG if sum(map(n_seen, many)) > _LONG else _MOST_STATES
    max_states = require_count(max_states, "max_states", 0, 32)
    stepwise = StepwiseSearch(many, criterion, obs_var, mean, max_states, progress)
    if many[0].u is None or not max_states:
        return stepwise
    return Contest(stepwise, OrderSearch(many, criterion, obs_var, mean, max_states, progress))


def _n_outputs(many: list[Series]) -> int:
    return math.prod(many[0].y.shape[1:])


def _checked(series: Data, obs_var: Parameter | None, mean: Parameter | None) -> list[Series]:
    """The series as a list on the host, or `InputError` if the search cannot take them."""
    if not is_on_host((series, obs_var, mean)):
        raise InputError("find_model cannot be traced, as it chooses what to compile.")
    many = jax.device_get(as_list(series))
    m = _n_outputs(many)
    if m == 1:
        check_problem(OU(1.0, obs_var=obs_var, mean=mean), many)
    else:
        check_problem(VectorOU(-np.eye(m), Free(lower=0), obs_var, mean), many)
    if len({None if one.u is None else one.u.shape[1] for one in many}) > 1:
        raise InputError("Series that share a model must have the same number of inputs.")
    return many


def _notes_on_shortfall(candidates: tuple[Candidate, ...], criterion: str) -> list[str]:
    """A note if the chosen system's full fit has lost the lead that it had in the screening."""
    leader = min(candidates, key=lambda candidate: getattr(candidate, criterion))
    if getattr(candidates[0], criterion) <= getattr(leader, criterion) + _NEGLIGIBLE:
        return []
    return [f"The full fit fell short of what the search had reached: try {leader.name} too."]


def _discovered(
    search: _ModelSearch,
    series: Data,
    fitted: Callable[[Model, Hint], FitResult],
    progress: bool,
) -> Discovery:
    """Run the search, and fit its choice by `fitted`, from the values that the search reached.

    An interrupt becomes `SearchInterrupted` if any model has been scored by then.
    """

    def discovery(key: Any, result: FitResult, notes: list[str]) -> Discovery:
        require_estimate(result)
        candidates = search.ranked(key, result)
        if isinstance(key, ModelOrder):
            notes = notes + _notes_on_shortfall(candidates, search.criterion)
        return Discovery(result, candidates, search.criterion, (*notes, *search.notes(key)))

    def unfinished(key: Any) -> Discovery:
        note = (
            "The search was interrupted: this is the best model so far, fitted by maximum "
            "likelihood from one start, and a better one may exist."
        )
        model, hint = search.start_of(key)
        result = fit_near(model, series, hint, progress)
        return dataclasses.replace(discovery(key, result, [note]), is_complete=False)

    try:
        with np.errstate(all="ignore"):
            chosen, limits = search.grown()
        return discovery(chosen, fitted(*search.start_of(chosen)), limits)
    except KeyboardInterrupt:
        leader = search.leader()
        if leader is None:
            raise
        raise SearchInterrupted(
            search.name(leader), functools.partial(unfinished, leader)
        ) from None
