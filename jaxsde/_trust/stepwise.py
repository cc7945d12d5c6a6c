"""The greedy stepwise search behind `find_model`, scored by BIC or AICc.

Each step fits the neighbours of the best model so far (`growth.py`), each starting from that
parent's values, and moves to the leader: the model with the best score of all that were tried. The
search ends when the leader stays the same, or after 16 steps. These fits are quick ones, by a
`Screener`. `finding.py` runs the search, for `find_model` and `find_sensor_model`, and reports each
tried model as a `Candidate`.

On a long record, of over 16,384 samples, the screener works on the periodogram or on some of the
samples, and only proposes each model's values. The score always comes from the likelihood of all
the samples: at the proposal for a model that is far behind, and at its maximum for one that could
lead.

The scores depart from the textbook's criteria in these ways:

- A walk's diffuse likelihood leaves out the first samples, so they are given a density of their own
  (`_initial_log_density`), and the walk's start counts as a parameter (`_n_parameters`).
- In BIC a season's period counts three times (`_criteria`), and on a long record a walk's start
  counts less than once (`_walk_start_discount`).
- A sum wins a tie against a CARMA model with zeros (`_plain_score`).
- On a long record, if adding a random walk improves a model, a rival with at least as many
  parameters must beat that model by 10 nats, since its further terms may only mimic the walk's
  swings (`_scores`). A sensor's search has no such rule.
- In a sensor's search, a slow OU process beside the compulsory walk counts one parameter fewer.
"""

import dataclasses
import functools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsde._errors import InputError
from jaxsde._estimate.coordinates.decoding import HostDecoder, ModelStructure
from jaxsde._estimate.objective.concentrated import Hint
from jaxsde._estimate.result import FitResult, Status
from jaxsde._estimate.search.all_samples import OnAllSamples
from jaxsde._estimate.search.screening import ScreenedModel, Screener
from jaxsde._estimate.search.spectral_lines import lines_of
from jaxsde._filters.record import MOST_ROWS
from jaxsde._models.entries import free_entries
from jaxsde._models.extent import with_record_settings
from jaxsde._models.free import Parameter, has_free
from jaxsde._models.groups import group
from jaxsde._models.model import Model
from jaxsde._models.scales import measure
from jaxsde._models.series import Series, times_of
from jaxsde._numerics.printing import record_text
from jaxsde._numerics.progress import progress_bar
from jaxsde._trust.growth import (
    Words,
    built,
    harmonics_of,
    larger,
    larger_for_a_sensor,
    n_integrators,
    n_seasons,
    n_states,
    name_of,
    smaller,
    with_another_ou,
    with_power_law,
    without_walk,
)
from jaxsde._trust.selection import criteria

# All these constants are empirical. Most trade the time of a search against missing a better model.
_MOST_STEPS = 16
_MOST_SEASONS = 3
# The search gives up if so many more steps like its last would leave its criterion this far behind
# a model of another kind.
_STEPS_OF_HOPE = 3
_FAR_BEHIND = 50.0
# A model is not tried on fewer samples than this for each parameter, unless it has at most two. The
# coefficients of inputs, which all the models share, are not counted.
_SAMPLES_PER_PARAMETER = 3
_TIE = 0.05  # a difference in the criterion, or in nats, that is too small to matter
_ANOTHER_SCALE = 3.0  # nats that a further OU process must gain before a power law is tried
_CLOSE = 10.0  # nats: a model this near to the leader is maximised on all the samples
# The lead in nats that a model needs over one with a useful walk and no more parameters. It
# includes the adjustments of BIC for walks and periods.
_MIMIC_BY_CHANCE = 10.0
# One start for a sensor gives the walk's work to a new OU process. The record then spans this many
# of its time constants, and the walk's psd is divided by the second number.
_TIME_CONSTANTS_IN_A_RECORD = 30
_WALK_SHRINKAGE = 1e3
_SLOW_STEPS = 100  # in sampling steps: the least time constant of an OU that can stand for a walk
_SLOW_TO_FIND_LINES = 100_000  # above this many samples, all models share one set of spectral lines


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A model that `find_model` tried. Lower criteria are better.

    Attributes:
        name: as `jaxsde fit --model` takes it.
        model: with its parameters left out, for `fit`.
        bic: it charges more for a season's period, and allows for a walk's diffuse start, so it may
            differ from the textbook's.
        aicc: it also allows for a walk's diffuse start.
        status: `CONVERGED`, `AT_BOUND` or `FAILED`. Only the chosen model's is judged in full. On
            a long record, one that was too far behind to be maximised is `NOT_CONVERGED`.
    """

    name: str
    model: Model
    status: Status
    log_likelihood: float
    bic: float
    aicc: float

    def __repr__(self) -> str:
        return record_text(self)


class _Tried(NamedTuple):
    """What the search knows of a model that it has fitted."""

    model: Model
    screener: Screener
    proposal: ScreenedModel  # the best that the screener found, on its shortcut if it has one
    best: ScreenedModel  # the best point so far, with the likelihood of all the samples
    is_maximised: bool  # whether `best` is a maximum of that likelihood


class StepwiseSearch:
    """The state of one search: every model that has been tried, by its words.

    It starts from white noise. With `is_sensor` it starts from a random walk instead, keeps that in
    every model, and adds only stationary parts. The other arguments are those of `find_model`.
    """

    def __init__(
        self,
        many: list[Series],
        criterion: str,
        obs_var: Parameter | None,
        mean: Parameter | None,
        max_states: int,
        progress: bool,
        is_sensor: bool = False,
    ) -> None:
        self.criterion = criterion
        self._many = many
        self._groups = group(many)
        self._obs_var = obs_var
        self._mean = mean
        self._max_states = max_states
        self._progress = progress
        self._is_sensor = is_sensor
        self._base: Words = ("random-walk",) if is_sensor else ()
        self._n_seen = sum(map(n_seen, many))
        self._is_long = self._n_seen > MOST_ROWS
        self._initial_term = functools.cache(
            lambda count: sum(_initial_log_density(one, count) for one in many)
        )
        self._rejected: set[Words] = set()
        self._tried: dict[Words, _Tried] = {}
        with np.errstate(all="ignore"):
            self._scales = measure(self._groups)
            self._span = float(self._scales.span)
            self._lines = lines_of(self._groups, self._scales) if self._is_long else None
            surrogate = self._screener(self._model(("ou",))).surrogate
        self._is_spectral = surrogate is not None and surrogate.is_spectral

    def grown(self, to_beat: float = math.inf) -> tuple[Words, list[str]]:
        """Run the search. Returns the best model, and notes on any limits that held it back.

        It gives up once a few more steps like the last would not reach the score `to_beat`.
        """
        best = self._base
        self._try([best], best)
        for _ in range(_MOST_STEPS):
            options = larger_for_a_sensor(best) if self._is_sensor else larger(best)
            is_held_back = self._try_within_limits(options, best)
            if not self._is_sensor and self._shows_more_scales(best):
                is_held_back |= self._try_within_limits(with_power_law(best), best)
            self._try(smaller(best) if len(best) > 2 else [], best)
            leader = self.leader()
            if leader is None:
                raise InputError("There are too few samples for any model: give more.")
            if leader == best:
                break
            gain = self.score(best) - self.score(leader) if best in self._tried else math.inf
            if self.score(leader) - _STEPS_OF_HOPE * gain > to_beat + _FAR_BEHIND:
                return leader, []
            # A walk or a trend hardly moves the other parts, and a long record is slow to search.
            changed = set(leader) ^ set(best)
            if not (self._is_long and changed in ({"random-walk"}, {"trend"})):
                self._refine(leader)
            best = leader
        else:
            return best, [f"The growth stopped at its limit of {_MOST_STEPS} steps."]
        limits = {f"{self._max_states} states": is_held_back}
        limits[f"{_MOST_SEASONS} seasons"] = n_seasons(best) == _MOST_SEASONS
        held = (limit for limit, is_reached in limits.items() if is_reached)
        return best, [
            f"The limit of {limit} kept larger models from being tried." for limit in held
        ]

    def leader(self) -> Words | None:
        """The model with the best score so far, or None if none has been tried."""
        scores = self._scores()
        return min(scores, key=scores.__getitem__, default=None)

    def score(self, words: Words) -> float:
        """A tried model's criterion, as it is reported."""
        return self._criteria(words, 0.0)[self.criterion]

    def name(self, words: Words) -> str:
        return name_of(words)

    def start_of(self, words: Words) -> tuple[Model, Hint]:
        """A tried model, and the values from which its full fit should start."""
        return self._tried[words].model, self._tried[words].best.hint

    def ranked(self, chosen: Words | None, result: FitResult) -> tuple[Candidate, ...]:
        """All the tried models: any chosen one, then the others from the best.

        The chosen model is credited with whatever its full fit, `result`, has gained.
        """

        def candidate(words: Words) -> Candidate:
            tried = self._tried[words]
            rise = max(float(result.log_likelihood) - tried.best.value, 0.0)
            shift = rise if words == chosen else 0.0
            status = Status(int(result.status)) if words == chosen else _status_of(tried)
            scores = self._criteria(words, shift)
            value = tried.best.value + shift
            return Candidate(name_of(words), tried.model, status, value, **scores)

        ranking = sorted(self._tried, key=lambda words: (words != chosen, self._plain_score(words)))
        return tuple(map(candidate, ranking))

    def notes(self, chosen: Words) -> list[str]:
        """Notes for the user on any shortcut, and on a model that was passed over for a walk."""
        notes = []
        if any(map(_has_shortcut, (tried.screener for tried in self._tried.values()))):
            shortcut = "its periodogram" if self._is_spectral else f"{MOST_ROWS:,} of its samples"
            notes.append(
                f"The record is long, so starts were found on {shortcut}. Every log-likelihood is "
                f"of all {self._n_seen:,} samples, but may lie below its maximum for a model that "
                "is far behind."
            )
        if self._is_spectral and not self._is_sensor:
            notes.append("On so long and even a record, an oscillator stands in for a season.")
        rival = min(self._tried, key=self._plain_score)
        if self._plain_score(rival) < self._plain_score(chosen):
            notes.append(
                f"{name_of(rival)} scores a little better, but a random walk often looks that "
                "much like it, so the walk was kept."
            )
        return notes

    def _try_within_limits(self, options: list[Words], parent: Words) -> bool:
        """Try the options that the limits allow. Returns whether the one on states kept any out."""
        options = list(filter(self._is_offered, options))
        options = [words for words in options if n_seasons(words) <= _MOST_SEASONS]
        allowed = [words for words in options if sum(map(n_states, words)) <= self._max_states]
        self._try(allowed, parent)
        return len(allowed) < len(options)

    def _shows_more_scales(self, words: Words) -> bool:
        """Whether one more OU process gains enough to suggest a further time scale.

        Without that evidence, a power law would tie with one OU process, and could win by chance.
        """
        narrow = self._tried.get(words)
        wider = self._tried.get(with_another_ou(words))
        if narrow is None or wider is None or not any(map(n_states, words)):
            return False
        return wider.best.value - narrow.best.value > _ANOTHER_SCALE

    def _try(self, options: Sequence[Words], parent: Words) -> None:
        """Fit and score each option that is new and on offer, starting from `parent`'s values."""
        new = {w: self._model(w) for w in options if w not in self._tried and self._is_offered(w)}
        label = f"Growing {name_of(parent)}"
        with progress_bar(self._progress and bool(new), label, len(new), "model") as tick:
            for model in new.values():
                HostDecoder(ModelStructure.of(model))  # each compiles while the next is traced
            for count, (words, model) in enumerate(new.items(), 1):
                self._try_one(words, model, parent)
                tick(count)
            self._maximise_contenders()

    def _try_one(self, words: Words, model: Model, parent: Words) -> None:
        """Screen one model, and record it as tried or as rejected."""
        parent_fit = self._tried.get(parent)
        names = list(free_entries(model))
        inherited = _inherited(parent_fit.proposal.hint if parent_fit else {}, parent, words, names)
        if all(name.endswith("obs_var") for name in inherited):
            inherited = {}  # white noise has taken up all the variance, so it is no start
        screener = self._screener(model)
        proposal = screener.from_parent(
            [inherited, *_with_longer_periods(inherited, parent, words)]
        )
        if self._is_sensor and parent_fit and words == with_another_ou(parent):
            known = _inherited(parent_fit.best.hint, parent, words, names)
            bounded = screener.from_point(_with_walk_bounded(known, names, self._span))
            proposal = max(proposal, bounded, key=lambda screened: screened.value)
        best = proposal
        if _has_shortcut(screener):
            known = _inherited(parent_fit.best.hint if parent_fit else {}, parent, words, names)
            best = self._best_start(screener, proposal, known)
        if _has_twin_lines(words, best.hint, self._span):
            self._rejected.add(words)
        else:
            self._tried[words] = _Tried(
                model, screener, proposal, best, not _has_shortcut(screener)
            )

    def _best_start(
        self, screener: Screener, proposal: ScreenedModel, known: Hint
    ) -> ScreenedModel:
        """The best on all the samples of a few points near the proposal and the parent's values."""
        # A surrogate that leaves samples out may have missed a new part of small variance.
        seeks_faint = screener.surrogate is not None and not screener.surrogate.is_spectral
        return OnAllSamples(screener.exact).best_start(
            proposal.hint, known, seeks_faint, self._lines
        )

    def _maximise_contenders(self) -> None:
        """Maximise on all the samples, from the leader down, until no further model could lead.

        What each maximisation gains shows how far short the proposals fall, and widens the margin.
        """
        margin = _CLOSE
        while True:
            waiting = [words for words, tried in self._tried.items() if not tried.is_maximised]
            if not waiting:
                return
            scores = self._scores()
            words = min(waiting, key=scores.__getitem__)
            if not scores[words] - min(scores.values()) < 2 * margin:
                return  # a criterion counts each nat twice
            tried = self._tried[words]
            best = OnAllSamples(tried.screener.exact).maximised(tried.best)
            margin = max(margin, _CLOSE + best.value - tried.best.value)
            self._tried[words] = tried._replace(best=best, is_maximised=True)

    def _refine(self, words: Words) -> None:
        """Search more widely around a new leader, whose earlier parts may now lie elsewhere."""
        if self._is_sensor and not self._is_spectral:
            # Without the periodogram this takes minutes for each of a sensor's axes, and the
            # oscillators' frequencies seldom change.
            return
        tried = self._tried[words]
        proposal = tried.screener.refined(tried.proposal)
        if not _has_shortcut(tried.screener):
            self._tried[words] = tried._replace(proposal=proposal, best=proposal)
        elif proposal.value > tried.proposal.value + _TIE:
            exact = OnAllSamples(tried.screener.exact)
            rival = exact.maximised(exact.best_start(proposal.hint, {}, False, None))
            best = max(tried.best, rival, key=lambda screened: screened.value)
            self._tried[words] = tried._replace(proposal=proposal, best=best)

    def _screener(self, model: Model) -> Screener:
        # Given no spectral lines, a screener finds them after removing its own model's trend. That
        # is better, but slow on a very long record.
        lines = self._lines if self._n_seen > _SLOW_TO_FIND_LINES else None
        return Screener(model, self._many, self._groups, lines)

    def _model(self, words: Words) -> Model:
        """The model for these words, suited to the record."""
        first = self._many[0]
        # Beside known errors, white noise with no variance of its own would be no model at all.
        is_bare = first.yerr is not None and not any(map(n_states, words)) and self._is_noiseless
        n_inputs = 0 if first.u is None else first.u.shape[1]
        model = built(words, None if is_bare else self._obs_var, self._mean, n_inputs, self._span)
        return with_record_settings(model, self._many)

    @property
    def _is_noiseless(self) -> bool:
        """Whether the user has fixed the observation noise's variance at 0."""
        return self._obs_var is not None and not has_free(self._obs_var) and self._obs_var == 0

    def _is_offered(self, words: Words) -> bool:
        """Whether this model makes sense for the record and for what the user has fixed."""
        if words in self._rejected or not set(self._base) <= set(words):
            return False
        if n_integrators(words) and self._mean is not None:
            return False  # a walk has no mean
        if n_seasons(words) and self._is_spectral:
            return False  # on the periodogram, an oscillator stands in for a season
        if self._is_noiseless and self._many[0].yerr is None and not any(map(n_states, words)):
            return False
        n_free = len(free_entries(built(words, self._obs_var, self._mean, 0, self._span)))
        return 0 < n_free <= max(self._n_seen // _SAMPLES_PER_PARAMETER, 2)

    def _scores(self) -> dict[Words, float]:
        """Each model's criterion, except that one which may only mimic a walk ranks behind it.

        A long record detects a walk of which it sees only one or two swings. A trend, a slow OU
        process or a slow root of a CARMA model then often fits a little better by chance, and
        would claim to know that the drift goes on for ever, or that it is bounded.
        """
        scores = {words: self._plain_score(words) for words in self._tried}
        # The models with a walk that score better than the same model without it.
        walks = [
            words
            for words, score in scores.items()
            if "random-walk" in words and score < scores.get(without_walk(words), np.inf)
        ]
        if not self._is_long or self._is_sensor or not walks:
            return scores
        walks.sort(key=scores.__getitem__)
        for words, score in scores.items():
            # Its rival is the best walk that is no larger, which need not be the best of all.
            size = self._n_parameters(words)
            walk = next((w for w in walks if self._n_parameters(w) <= size), None)
            if walk is not None and score < scores[walk]:
                n_more = size - self._n_parameters(walk)
                lead = self._criteria(walk, 0.0)["bic"] - self._criteria(words, 0.0)["bic"]
                # The lead in nats, before the penalty for the further parameters.
                gain = (lead + n_more * math.log(self._n_seen)) / 2
                if gain < _MIMIC_BY_CHANCE:
                    scores[words] = scores[walk] + _TIE
        return scores

    def _plain_score(self, words: Words) -> float:
        """The model's criterion, with no allowance for mimicking a walk."""
        # A CARMA model often equals a sum, whose parts are easier to read.
        return self._criteria(words, 0.0)[self.criterion] + _TIE * ("carma" in name_of(words))

    def _has_bounded_bias(self, words: Words) -> bool:
        """Whether the model has an OU process that is slow enough to stand for a walk."""
        hint = self._tried[words].best.hint
        rates = [rate for name, rate in hint.items() if re.fullmatch(r"ou\d*\.rate", name)]
        return any(rate * _SLOW_STEPS * self._span / self._n_seen < 1 for rate in rates)

    def _n_parameters(self, words: Words) -> int:
        """The free parameters, and a walk's start, which is as much one as the mean it replaces."""
        count = len(free_entries(self._tried[words].model)) + n_integrators(words)
        # A sensor's walk is compulsory. Where a slow OU process could replace it, the idle walk
        # must not count against the model, so one parameter is taken off.
        return count - (self._is_sensor and self._has_bounded_bias(words))

    def _criteria(self, words: Words, shift: float) -> dict[str, float]:
        """The model's BIC and AICc by name, with `shift` nats added to its log-likelihood."""
        value = self._tried[words].best.value + shift + self._initial_term(n_integrators(words))
        scores = criteria(value, self._n_parameters(words), self._n_seen)
        # What a record tells of a period grows with n³, so in BIC a period counts three times.
        bic = scores["bic"] + 2 * n_seasons(words) * math.log(self._n_seen)
        return scores | {"bic": bic - self._walk_start_discount(words)}

    def _walk_start_discount(self, words: Words) -> float:
        """The part of BIC's log n for a walk's start that its likelihood has paid already.

        That likelihood integrates the start out, which costs log m in BIC if m samples fix it. In
        the steady state of a local level, m = 1/2 + √(1/4 + noise variance/variance of a step).
        Only on a long record is m large enough to matter.
        """
        if "random-walk" not in words or not self._is_long:
            return 0.0
        hint = self._tried[words].best.hint
        step_variance = hint.get("random_walk.psd", hint.get("psd", np.inf))
        step_variance *= self._span * len(self._many) / self._n_seen
        noise = max(float(self._scales.roughness[0]) - step_variance / 2, 0.0)
        if not step_variance > 0:
            return 0.0
        n_fixing = 0.5 + math.sqrt(0.25 + noise / step_variance)
        return math.log(min(n_fixing, self._n_seen / len(self._many)))


def _has_shortcut(screener: Screener) -> bool:
    """Whether the screener's likelihood is not that of all the samples."""
    return screener.surrogate is not None and not screener.surrogate.is_whole


def _status_of(tried: _Tried) -> Status:
    if not math.isfinite(tried.best.value):
        return Status.FAILED
    if not tried.is_maximised:
        return Status.NOT_CONVERGED
    return Status.AT_BOUND if tried.best.is_at_bound else Status.CONVERGED


def n_seen(series: Series) -> int:
    """The number of values that are not missing."""
    return int(np.isfinite(series.y).sum())


def _initial_log_density(series: Series, count: int) -> float:
    """A log-density for the first `count` samples, which a walk's diffuse likelihood leaves out.

    Adding it makes that likelihood comparable with a stationary model's. The first sample gets a
    Gaussian with the record's mean and variance. For an integrated walk, the change to the second
    gets a Gaussian with the mean square of the changes between neighbours.
    """
    seen = ~np.isnan(series.y).reshape(-1)
    t = times_of(series)[0][seen]
    y = series.y.reshape(-1)[seen]
    if not count or len(y) < 3 or not np.diff(y).any() or not np.ptp(t):
        return 0.0
    value = -(np.log(2 * np.pi * y.var()) + (y[0] - y.mean()) ** 2 / y.var()) / 2
    if count > 1:
        second = np.argmax(t > t[0])
        change_variance = np.mean(np.diff(y) ** 2)
        # Integrating out the diffuse slope has left a factor of 1/Δt in the likelihood.
        value += np.log(t[second] - t[0])
        squared_score = (y[second] - y[0]) ** 2 / change_variance
        value -= (np.log(2 * np.pi * change_variance) + squared_score) / 2
    return float(value)


def _has_twin_lines(words: Words, hint: Hint, span: float) -> bool:
    """Whether two harmonics of the seasons differ by less than one cycle over the record.

    The record cannot separate such lines, so they would only beat against each other.
    """
    periods = [value for name, value in hint.items() if name.startswith("seasonal")]
    pairs = zip(periods, harmonics_of(words), strict=True)
    lines = np.sort([k / period for period, count in pairs for k in range(1, count + 1)])
    return bool((np.diff(lines) * span < 1).any())


def _with_longer_periods(hint: Hint, parent: Words, child: Words) -> list[Hint]:
    """Further starts, with twice and three times the period of a season that gained harmonics.

    The line that the parent found may be the second or the third harmonic of the true period.
    """
    before, after = ([w for w in words if w.startswith("seasonal")] for words in (parent, child))
    periods = [name for name in hint if name.startswith("seasonal")]
    if not len(before) == len(after) == len(periods):
        return []
    changed = (name for name, a, b in zip(periods, before, after, strict=True) if a != b)
    return [hint | {name: factor * hint[name]} for name in changed for factor in (2, 3)]


def _with_walk_bounded(known: Hint, names: list[str], span: float) -> Hint:
    """A start at which the new OU process does the walk's work, and the walk is faint.

    A local search from the parent's values seldom finds that exchange.
    """
    [part] = {name.rpartition(".")[0] for name in names if name not in known}
    rate = _TIME_CONSTANTS_IN_A_RECORD / span
    psd = known["random_walk.psd"]
    # A `Hint` holds search coordinates, and an OU's coordinate named psd is its variance.
    variance = psd / (2 * rate)
    return known | {
        f"{part}.rate": rate,
        f"{part}.psd": variance,
        "random_walk.psd": psd / _WALK_SHRINKAGE,
    }


def _inherited(hint: Hint, parent: Words, child: Words, names: list[str]) -> Hint:
    """The parent's values under the child's names: "ou." becomes "ou1." beside a second OU."""

    def key(name: str, words: Words) -> tuple[str, int, str]:
        """What identifies a parameter in both models: its part's kind and number, and its field."""
        part, _, field = name.rpartition(".")
        if field == "obs_var":
            return "", 0, field
        part = part or re.sub(r"[\d,]", "", name_of(words)).replace("-", "_")
        kind, number = re.fullmatch(r"(\D+)(\d*)", part).groups()  # type: ignore[union-attr]
        return kind, int(number or 1), field

    known = {key(name, parent): value for name, value in hint.items()}
    return {name: known[key(name, child)] for name in names if key(name, child) in known}
