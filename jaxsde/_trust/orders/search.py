"""The greedy search among orders, scored by BIC or AICc.

Each family begins at the order that the canonical correlations suggest. It fits the neighbours of
its best model, from that model's maximum and from subspace estimates, and moves to the first that
is better, until none is. These fits run in NumPy, on the steady-state filter.

That filter needs even steps, no gaps and a noise that is all estimated. On any other record it sees
an interpolated copy, whose likelihood is only a guide, and which tends to ask for too many states.
The search then walks once more, from each family's best, on the likelihood of the samples
themselves. Only those values are compared with other models' or reported.

All these models are stationary, so each likelihood is a density of all the samples.
"""

import contextlib
import functools
import itertools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxsde._errors import InputError
from jaxsde._estimate.coordinates.space import searched_values
from jaxsde._estimate.objective.concentrated import Hint, concentrate
from jaxsde._estimate.objective.spec import ObjectiveSpec
from jaxsde._estimate.result import FitResult, Status
from jaxsde._estimate.search.screening import screened_at
from jaxsde._estimate.subspace.cva import Analyses
from jaxsde._models.delay import Delay
from jaxsde._models.entries import free_entries, parts_of, with_parts
from jaxsde._models.free import Parameter, has_free, shape_of
from jaxsde._models.groups import group
from jaxsde._models.model import Model, parameters, replace
from jaxsde._models.series import Series
from jaxsde._numerics.blas import one_blas_thread
from jaxsde._numerics.progress import progress_bar
from jaxsde._optimize.quasi_newton import StoppingRule
from jaxsde._optimize.scoring import falls_short
from jaxsde._trust.orders import black_boxes, lag_chains, mode_counts, observed_states
from jaxsde._trust.orders.family import Family, ModelOrder, Patience, Reached
from jaxsde._trust.orders.screening_record import screening_record
from jaxsde._trust.selection import criteria
from jaxsde._trust.stepwise import Candidate, n_seen

# All these constants are empirical. They trade the time of a search against missing a better model.
_SAMPLES_PER_PARAMETER = 3
_TOLERANCE = 0.01  # nats
# The work of one step of a local search is counted as rows × parameters × states. A search may do
# so much in all, within these numbers of steps.
_WORK = 1e8
_FEWEST_STEPS = 10
_MOST_STEPS = 60
# A model gets one start, and one more for each of these that the work of its step is below.
_CHEAP_STEPS = (1e6, 2e5, 1e5)
# A search gives up if, at its pace over the last few steps, so many more would not make it lead.
_PACE_STEPS = 20
_ON_THE_SAMPLES = StoppingRule(100, 1e-3, False)
# A family's neighbours are fitted to the samples if its best is this near the leader's criterion.
_WITHIN_REACH = 30.0


class _Scored(NamedTuple):
    """The best point that is known of a model, with the log-likelihood of all the samples."""

    value: float
    hint: Callable[[], Hint]
    is_maximised: bool


class OrderSearch:
    """The state of one search. The arguments are those of `find_model`."""

    def __init__(
        self,
        many: list[Series],
        criterion: str,
        obs_var: Parameter | None,
        mean: Parameter | None,
        max_states: int,
        progress: bool,
    ) -> None:
        self.criterion = criterion
        self._many = many
        self._max_states = max_states
        self._progress = progress
        self._n_seen = sum(map(n_seen, many))
        given = {"obs_var": obs_var, "mean": mean}
        self._given = {name: value for name, value in given.items() if value is not None}
        self._record, is_exact = screening_record(many)
        self._is_exact = is_exact and not self._given
        self._families = self._suited_families()
        self._model = functools.cache(self._built)
        self._size = functools.cache(lambda order: len(free_entries(self._model(order))))
        self._screened: dict[ModelOrder, Reached] = {}
        self._unfinished: set[ModelOrder] = set()  # whose best screening stopped short
        self._scored: dict[ModelOrder, _Scored] = {}

    def begin(self) -> None:
        """Screen every family, and score at least its best model on all the samples."""
        for name in self._families:
            self._screen_family(name)
            self._score_on_samples(filter(None, [self._best_screened(name)]))

    def finish(self, to_beat: float = math.inf) -> None:
        """Where the screening was only a guide, walk on in each family that could yet lead."""
        walked: set[ModelOrder] = set()
        while not self._is_exact:
            bests = filter(None, map(self._best_scored, self._families))
            leader = min([o for o in bests if o not in walked], key=self.score, default=None)
            least = min([to_beat, *map(self.score, self._scored)])
            if leader is None or not self.score(leader) < least + _WITHIN_REACH:
                return
            walked.add(leader)
            options = self._neighbours(leader)
            new = [order for order in options if order not in self._screened]
            self._screen(new, len(new), self._screened[leader])
            # The copy overrates larger models, so one that it does not favour cannot lead.
            self._score_on_samples(
                order
                for order in options
                if order in self._screened
                and (self._size(order) <= self._size(leader) or self._is_ahead(order, leader))
            )

    def grown(self) -> tuple[ModelOrder, list[str]]:
        """Run the search. Returns the best model, and notes on any limit that held it back."""
        self.begin()
        self.finish()
        leader = self.leader()
        if leader is None:
            raise InputError("No model could be fitted: give more samples, or raise max_states.")
        return leader, self.limits(leader)

    def limits(self, chosen: ModelOrder) -> list[str]:
        """A note if the limit on states kept out a neighbour of the chosen model."""
        neighbours = self._families[chosen.family].neighbours(chosen)
        if all(order.n_states <= self._max_states for order in neighbours):
            return []
        return [f"The limit of {self._max_states} states kept larger models from being tried."]

    def leader(self) -> ModelOrder | None:
        """The model with the best score so far, or None if none has been scored."""
        return min(self._scored, key=self.score, default=None)

    def score(self, order: ModelOrder) -> float:
        return self._criteria(order, self._scored[order].value)[self.criterion]

    def name(self, order: ModelOrder) -> str:
        return self._families[order.family].name(order) + "+delay" * order.is_delayed

    def start_of(self, order: ModelOrder) -> tuple[Model, Hint]:
        """A scored model, and the values from which its full fit should start."""
        return self._model(order), self._scored[order].hint()

    def ranked(self, chosen: ModelOrder | None, result: FitResult) -> tuple[Candidate, ...]:
        """The scored models: any chosen one with its full fit, then the others from the best."""

        def candidate(order: ModelOrder) -> Candidate:
            value, _, is_maximised = self._scored[order]
            status = Status.CONVERGED if is_maximised else Status.NOT_CONVERGED
            if order == chosen:
                value = float(result.log_likelihood)
                status = Status(int(result.status))
            scores = self._criteria(order, value)
            return Candidate(self.name(order), self._model(order), status, value, **scores)

        orders = sorted(self._scored, key=lambda order: (order != chosen, self.score(order)))
        return tuple(map(candidate, orders))

    def notes(self, chosen: ModelOrder) -> list[str]:
        """Notes for the user on any shortcut, and on the best modal model if another was chosen."""
        notes = []
        if not self._is_exact:
            notes.append(
                "The orders were screened on an even copy of the record, with its noise and mean "
                "free. Only the models that were then fitted to all the samples are listed."
            )
        elif chosen in self._unfinished:
            notes.append(
                "The searches that compared the orders were cut short, so a neighbouring order "
                "may fit as well."
            )
        modal = self._best_scored(mode_counts.NAME)
        if modal is not None and chosen.family == black_boxes.NAME:
            notes.append(f"The best model with independent modes is {self.name(modal)}.")
        return notes

    def _suited_families(self) -> dict[str, Family]:
        record = self._record
        analyses = Analyses(record)
        families: dict[str, Family] = {}
        obs_var = self._given.get("obs_var", 1.0)
        has_noise = has_free(obs_var) or np.any(obs_var) or self._many[0].yerr is not None
        if record.n_inputs == record.n_outputs == 1 and has_noise:
            families[lag_chains.NAME] = lag_chains.LagChains(analyses)
        if not record.n_inputs:
            families[observed_states.NAME] = observed_states.ObservedStates(analyses)
            families[mode_counts.NAME] = mode_counts.ModeCounts(analyses)
        return families | {black_boxes.NAME: black_boxes.BlackBoxes(analyses)}

    def _built(self, order: ModelOrder, is_plain: bool = False) -> Model:
        """The model with its parameters left out. A plain one ignores what the user has given."""
        part = self._families[order.family].part(order, **({} if is_plain else self._given))
        return part + Delay() if order.is_delayed else part

    def _is_offered(self, order: ModelOrder) -> bool:
        if not 0 < order.n_states <= self._max_states:
            return False
        return _SAMPLES_PER_PARAMETER * self._size(order) <= self._n_seen

    def _neighbours(self, order: ModelOrder) -> list[ModelOrder]:
        return list(filter(self._is_offered, self._families[order.family].neighbours(order)))

    def _criteria(self, order: ModelOrder, value: float) -> dict[str, float]:
        return criteria(value, self._size(order), self._n_seen)

    def _screened_score(self, order: ModelOrder) -> float:
        return self._criteria(order, self._screened[order].value)[self.criterion]

    def _is_ahead(self, order: ModelOrder, other: ModelOrder) -> bool:
        return self._screened_score(order) < self._screened_score(other)

    def _best_screened(self, family: str) -> ModelOrder | None:
        orders = [order for order in self._screened if order.family == family]
        return min(orders, key=self._screened_score, default=None)

    def _best_scored(self, family: str) -> ModelOrder | None:
        orders = [order for order in self._scored if order.family == family]
        return min(orders, key=self.score, default=None)

    @one_blas_thread()
    def _screen_family(self, name: str) -> None:
        """Walk among one family's orders until its best has had its neighbours tried."""
        family = self._families[name]
        for order in family.first(self._max_states):
            # A short record may not support the order that its correlations suggest.
            while not self._is_offered(order) and family.neighbours(order) and order.n_states > 0:
                order = min(family.neighbours(order), key=lambda other: other.n_states)
            self._screen(filter(self._is_offered, [order]), 1, None)
        walked = set()
        while (best := self._best_screened(name)) and best not in walked:
            walked.add(best)
            if best in self._unfinished:
                # Its neighbours start from it, and must not win by those further steps alone.
                self._climb(best, [self._screened[best].point])
            neighbours = self._neighbours(best)
            while_leading = itertools.takewhile(
                lambda _: self._best_screened(name) == best, neighbours
            )
            self._screen(while_leading, len(neighbours), self._screened[best])

    def _screen(self, orders: Iterable[ModelOrder], total: int, parent: Reached | None) -> None:
        """Climb from the parent's maximum and, for a model that is new, from the record alone."""
        label = "Trying orders" if parent is None else f"Growing {self.name(parent.order)}"
        with progress_bar(self._progress and total > 0, label, total, "model") as tick:
            for count, order in enumerate(orders, 1):
                # A degenerate record may leave a matrix singular. That order then has no score.
                with contextlib.suppress(np.linalg.LinAlgError):
                    self._climb(order, self._starts(order, parent))
                tick(count)

    def _starts(self, order: ModelOrder, parent: Reached | None) -> Iterable[Any]:
        family = self._families[order.family]
        count = 1 + sum(self._work(order) < limit for limit in _CHEAP_STEPS)
        is_new = order not in self._screened
        if parent is not None and (is_new or count > 1):
            for start in itertools.islice(family.warm_starts(order, parent), max(count // 2, 1)):
                count -= 1
                yield start
        if is_new and count:
            yield from itertools.islice(family.fresh_starts(order), count)

    def _work(self, order: ModelOrder) -> float:
        return self._record.n_rows * self._size(order) * order.n_states

    def _climb(self, order: ModelOrder, starts: Iterable[Any]) -> None:
        """Search locally from each start, and keep the best point."""
        n_steps = int(np.clip(_WORK / self._work(order), _FEWEST_STEPS, _MOST_STEPS))
        for start in starts:
            watch = _Watch(self._value_to_lead(order))
            patience = Patience(StoppingRule(n_steps, _TOLERANCE), watch.is_hopeless)
            reached = self._families[order.family].climb(order, start, patience)
            known = self._screened[order].value if order in self._screened else -np.inf
            if not np.isfinite(reached.value) or reached.value < known:
                continue
            self._screened[order] = reached
            is_maximised = watch.n_steps < n_steps and not watch.has_given_up
            self._unfinished.discard(order)
            self._unfinished |= set() if is_maximised else {order}
            if self._is_exact:
                log_det = np.log(self._record.y_root.diagonal()).sum()
                value = reached.value - self._record.n_rows * log_det
                hint = functools.partial(self._hint, reached)
                self._scored[order] = _Scored(float(value), hint, is_maximised)

    def _value_to_lead(self, order: ModelOrder) -> float:
        """The log-likelihood at which this model would tie with the best of its family."""
        best = self._best_screened(order.family)
        if best is None:
            return -np.inf
        return (self._criteria(order, 0.0)[self.criterion] - self._screened_score(best)) / 2

    def _hint(self, reached: Reached) -> Hint:
        """A point of the screening, as values of the model's free entries."""
        values = self._families[reached.order.family].values(reached)
        free = self._built(reached.order, is_plain=True)

        def filled(part: Model) -> Model:
            own = {name: x for name, x in parameters(part).items() if has_free(x)}
            return replace(
                part, {name: np.reshape(values[name], shape_of(own[name])) for name in own}
            )

        model = with_parts(free, list(map(filled, parts_of(free).values())))
        searched = np.asarray(searched_values(model, free))
        return dict(zip(free_entries(free), searched.tolist(), strict=True))

    def _score_on_samples(self, orders: Iterable[ModelOrder]) -> None:
        """Maximise each model's likelihood of all the samples, from where its screening ended."""
        new = [order for order in orders if order not in self._scored]
        with progress_bar(self._progress and bool(new), "Comparing", len(new), "model") as tick:
            for count, order in enumerate(new, 1):
                with contextlib.suppress(np.linalg.LinAlgError):
                    self._maximise_on_samples(order)
                tick(count)

    def _maximise_on_samples(self, order: ModelOrder) -> None:
        groups = group(self._many)
        problem = concentrate(self._model(order), groups, ObjectiveSpec(), True, "nothing", False)
        start = np.nan_to_num(problem.point(self._hint(self._screened[order])))
        optimum = problem.objective.maximise(start, _ON_THE_SAMPLES)
        best = screened_at(problem, np.asarray(optimum.x), float(optimum.value))
        is_maximised = bool(optimum.shortfall < _TOLERANCE)
        if math.isfinite(best.value):
            self._scored[order] = _Scored(best.value, lambda: best.hint, is_maximised)


class _Watch:
    """Follows one local search, and ends it once it cannot reach a value at its recent pace."""

    def __init__(self, wanted: float) -> None:
        self._wanted = wanted
        self.n_steps = 0
        self.has_given_up = False

    def is_hopeless(self, values: list[float]) -> bool:
        self.n_steps = len(values) - 1
        self.has_given_up = falls_short(values, self._wanted, _PACE_STEPS)
        return self.has_given_up
