"""Find a model for a record, by growing one part at a time."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsde._errors import InputError
from jaxsde._estimate.checks import check_problem
from jaxsde._estimate.decoding import HostDecoder, Kind
from jaxsde._estimate.fit import checked_method, fit_from
from jaxsde._estimate.lines import lines_of
from jaxsde._estimate.methods.mle import MLE
from jaxsde._estimate.posing import Hint
from jaxsde._estimate.problem import Method
from jaxsde._estimate.result import FitResult, Status, require_estimate
from jaxsde._estimate.scouting import Scout, Scouted
from jaxsde._models.entries import free_entries
from jaxsde._models.extent import suited
from jaxsde._models.free import has_free
from jaxsde._models.groups import group
from jaxsde._models.model import Model
from jaxsde._models.named import OU
from jaxsde._models.scales import measure
from jaxsde._models.series import Data, Series, as_list, times_of
from jaxsde._numerics.host import is_on_host, require_count
from jaxsde._numerics.progress import progress_bar
from jaxsde._trust.growth import (
    Words,
    built,
    harmonics_of,
    larger,
    n_integrators,
    n_seasons,
    n_states,
    name_of,
    smaller,
    with_another_ou,
    with_power_law,
)
from jaxsde._trust.selection import criteria, require_criterion

_MOST_STEPS, _MOST_SEASONS, _TIE = 16, 3, 0.05
_ANOTHER_SCALE = 3.0  # nats
_LONG = 100_000  # samples
_MOST_STATES, _MOST_IF_LONG = 12, 4
_SAMPLES_FOR_A_PARAMETER = 3


@dataclasses.dataclass(frozen=True)
class Candidate:
    """A model that `find_model` tried. Lower criteria are better.

    Attributes:
        name: as `jaxsde fit --model` takes it.
        model: with its parameters left out, for `fit`.
        status: `CONVERGED`, `AT_BOUND` or `FAILED`. Only the chosen model's is judged in full.
    """

    name: str
    model: Model
    status: Status
    log_likelihood: float
    bic: float
    aicc: float


@dataclasses.dataclass(frozen=True)
class Discovery:
    """The chosen model's fit, and its rivals.

    Attributes:
        candidates: all that were tried, from the best by `criterion`.
        notes: in words, any limit that stopped the growth, and any shortcut in the comparison.
    """

    best: FitResult
    candidates: tuple[Candidate, ...]
    criterion: str
    notes: tuple[str, ...]

    @property
    def name(self) -> str:
        return self.candidates[0].name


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
    """Grow a model from white noise, one part at a time, while "bic" or "aicc" improves.

    Each step tries a trend, a season or one more harmonic, an OU process, an oscillator, a walk and
    a higher CARMA order; and a power law, if a further time scale shows. A series' inputs enter as
    a `Regression`.

    Args:
        method, key, progress: as in `fit`, for the chosen model.
        obs_var, mean: a value or a `Free`, for every candidate.
        max_states: the most that a model may have, of which a power law takes 7. By default 12,
            or 4 for over 100,000 samples, as the cost of a fit grows with their cube.

    Examples:
        >>> found = jaxsde.find_model(jaxsde.load_dataset("nile"), max_states=0)
        >>> found.name
        'white-noise+trend'
    """
    require_criterion(criterion)
    method = checked_method(MLE() if method is None else method)
    if not is_on_host((series, obs_var, mean)):
        raise InputError("find_model cannot be traced, as it chooses what to compile.")
    many = jax.device_get(as_list(series))
    if any(one.y.size > len(one.y) for one in many):
        raise InputError("find_model takes one output: give it one column of y at a time.")
    check_problem(OU(1.0, obs_var=obs_var, mean=mean), many)
    if max_states is None:
        max_states = _MOST_IF_LONG if sum(map(_n_seen, many)) > _LONG else _MOST_STATES
    max_states = require_count(max_states, "max_states", 0, 32)
    with np.errstate(all="ignore"):
        search = _Search(many, criterion, obs_var, mean, progress)
        words, notes = search.grown(max_states)
    chosen = search.tried[words]
    result = fit_from(chosen.model, series, method, key, progress, chosen.found.hint)
    require_estimate(result)
    return Discovery(result, search.ranked(words, result), criterion, (*notes, *search.notes))


class _Tried(NamedTuple):
    model: Model
    scout: Scout
    found: Scouted


class _Search:
    def __init__(
        self, many: list[Series], criterion: str, obs_var: Any, mean: Any, progress: bool
    ) -> None:
        self._many, self._groups, self._progress = many, group(many), progress
        self._criterion, self._obs_var, self._mean = criterion, obs_var, mean
        self._n_seen = sum(map(_n_seen, many))
        self._rejected: set[Words] = set()
        self.tried: dict[Words, _Tried] = {}
        # They are found anew less each model's trend, unless that takes long.
        is_long, scales = self._n_seen > _LONG, measure(self._groups)
        self._span = float(scales.span)
        self._lines = lines_of(self._groups, scales) if is_long else None
        self._view = Scout(self._model(("ou",)), many, self._groups, self._lines).view
        self._count = self._view.count if self._view else self._n_seen

    @property
    def notes(self) -> list[str]:
        if self._view is None or self._view.is_whole:
            return []
        if self._view.is_spectral:
            return [
                "The record is long, so models were compared on its periodogram, where an "
                "oscillator stands in for a season. The others' log-likelihoods are approximate."
            ]
        return [f"The record is long, so models were compared on {self._count:,} of its samples."]

    def grown(self, max_states: int) -> tuple[Words, list[str]]:
        best: Words = ()
        self._try([best], best)
        for _ in range(_MOST_STEPS):
            is_held_back = self._try_within(max_states, larger(best), best)
            if self._shows_more_scales(best):
                is_held_back |= self._try_within(max_states, with_power_law(best), best)
            self._try(smaller(best) if len(best) > 2 else [], best)
            if not self.tried:
                raise InputError("There are too few samples for any model: give more.")
            leader = min(self.tried, key=self._score)
            if leader == best:
                break
            best, own = leader, self.tried[leader]
            self.tried[best] = own._replace(found=own.scout.refined(own.found))
        else:
            return best, [f"The growth stopped at its limit of {_MOST_STEPS} steps."]
        limits = {f"{max_states} states": is_held_back}
        limits[f"{_MOST_SEASONS} seasons"] = n_seasons(best) == _MOST_SEASONS
        held = (limit for limit, is_reached in limits.items() if is_reached)
        return best, [
            f"The limit of {limit} kept larger models from being tried." for limit in held
        ]

    def ranked(self, chosen: Words, result: FitResult) -> tuple[Candidate, ...]:
        found = self.tried[chosen].found.value
        rise = float(result.log_likelihood) - found if self._count == self._n_seen else 0.0
        is_shared = self._view is not None and not self._view.is_whole  # by all approximations

        def candidate(words: Words) -> Candidate:
            model, _, own = self.tried[words]
            shift = rise if is_shared else max(rise, 0) * (words == chosen)
            status = Status.AT_BOUND if own.is_at_bound else Status.CONVERGED
            status = status if math.isfinite(own.value) else Status.FAILED
            status = Status(int(result.status)) if words == chosen else status
            scores = self._criteria(words, shift)
            return Candidate(name_of(words), model, status, own.value + shift, **scores)

        return tuple(map(candidate, sorted(self.tried, key=self._score)))

    def _try_within(self, max_states: int, options: list[Words], parent: Words) -> bool:
        """Returns whether the limit kept any out."""
        options = list(filter(self._is_offered, options))
        options = [words for words in options if n_seasons(words) <= _MOST_SEASONS]
        allowed = [words for words in options if sum(map(n_states, words)) <= max_states]
        self._try(allowed, parent)
        return len(allowed) < len(options)

    def _shows_more_scales(self, words: Words) -> bool:
        """Without this sign, a power law would tie with one OU process, and win by chance."""
        own, wider = (self.tried.get(w) for w in (words, with_another_ou(words)))
        if own is None or wider is None or not any(map(n_states, words)):
            return False
        return wider.found.value - own.found.value > _ANOTHER_SCALE

    def _try(self, options: Sequence[Words], parent: Words) -> None:
        new = {w: self._model(w) for w in options if w not in self.tried and self._is_offered(w)}
        hint = self.tried[parent].found.hint if parent in self.tried else {}
        label = f"Growing {name_of(parent)}"
        with progress_bar(self._progress and bool(new), label, len(new), "model") as tick:
            for model in new.values():
                HostDecoder(Kind.of(model))  # each compiles while the next is traced
            for count, (words, model) in enumerate(new.items(), 1):
                scout = Scout(model, self._many, self._groups, self._lines)
                inherited = _inherited(hint, parent, words, list(free_entries(model)))
                hints = [inherited, *_with_longer_periods(inherited, parent, words)]
                found = scout.from_parent(hints)
                if _has_twin_lines(words, found.hint, self._span):
                    self._rejected.add(words)
                else:
                    self.tried[words] = _Tried(model, scout, found)
                tick(count)

    def _model(self, words: Words) -> Model:
        first = self._many[0]
        # Beside known errors, white noise with no variance of its own would be no model at all.
        is_bare = first.yerr is not None and not any(map(n_states, words)) and self._is_noiseless
        n_inputs = 0 if first.u is None else first.u.shape[1]
        model = built(words, None if is_bare else self._obs_var, self._mean, n_inputs, self._span)
        return suited(model, self._many)

    @property
    def _is_noiseless(self) -> bool:
        return self._obs_var is not None and not has_free(self._obs_var) and self._obs_var == 0

    def _is_offered(self, words: Words) -> bool:
        has_season, view = n_seasons(words) > 0, self._view
        is_partial = view is not None and not view.is_whole
        if words in self._rejected:
            return False
        if n_integrators(words) and (
            self._mean is not None or (is_partial and len(self._many) > 1)
        ):
            return False
        if (
            has_season
            and view is not None
            and (view.is_spectral or (is_partial and len(self._many) > 1))
        ):
            return False
        if self._is_noiseless and self._many[0].yerr is None and not any(map(n_states, words)):
            return False
        n_free = len(free_entries(built(words, self._obs_var, self._mean, 0, self._span)))
        return 0 < n_free <= max(self._n_seen // _SAMPLES_FOR_A_PARAMETER, 2)

    def _score(self, words: Words) -> float:
        # A CARMA model often equals a sum, whose parts are easier to read.
        return self._criteria(words, 0.0)[self._criterion] + _TIE * ("carma" in name_of(words))

    def _criteria(self, words: Words, shift: float) -> dict[str, float]:
        model, _, found = self.tried[words]
        is_spectral = self._view is not None and self._view.is_spectral
        spent = 0 if is_spectral else n_integrators(words)
        value = found.value + shift + sum(_of_first(one, spent) for one in self._many)
        # A walk's start is as much a parameter as the mean that it replaces.
        scores = criteria(value, len(free_entries(model)) + n_integrators(words), self._count)
        # What a record tells of a period grows with n³, so in BIC a period counts three times.
        return scores | {"bic": scores["bic"] + 2 * n_seasons(words) * math.log(self._count)}


def _n_seen(series: Series) -> int:
    return int(np.isfinite(series.y).sum())


def _of_first(series: Series, count: int) -> float:
    """A walk's likelihood is of all samples but the first one or two. This is a density for those.

    It is that of any sample of the record, and then that of any change between neighbours.
    """
    seen = ~np.isnan(series.y).reshape(-1)
    t, y = times_of(series)[0][seen], series.y.reshape(-1)[seen]
    if not count or len(y) < 3 or not np.diff(y).any() or not np.ptp(t):
        return 0.0
    value = -(np.log(2 * np.pi * y.var()) + (y[0] - y.mean()) ** 2 / y.var()) / 2
    if count > 1:
        second, spread = np.argmax(t > t[0]), np.mean(np.diff(y) ** 2)
        value += np.log(t[second] - t[0])
        value -= (np.log(2 * np.pi * spread) + (y[second] - y[0]) ** 2 / spread) / 2
    return float(value)


def _has_twin_lines(words: Words, hint: Hint, span: float) -> bool:
    """Seasons whose lines the record cannot part would only beat against each other."""
    periods = [value for name, value in hint.items() if name.startswith("seasonal")]
    pairs = zip(periods, harmonics_of(words), strict=True)
    lines = np.sort([k / period for period, count in pairs for k in range(1, count + 1)])
    return bool((np.diff(lines) * span < 1).any())


def _with_longer_periods(hint: Hint, parent: Words, child: Words) -> list[Hint]:
    """Where a season has gained harmonics, the parent's line may be any of them."""
    before, after = ([w for w in words if w.startswith("seasonal")] for words in (parent, child))
    periods = [name for name in hint if name.startswith("seasonal")]
    if not len(before) == len(after) == len(periods):
        return []
    changed = (name for name, a, b in zip(periods, before, after, strict=True) if a != b)
    return [hint | {name: factor * hint[name]} for name in changed for factor in (2, 3)]


def _inherited(hint: Hint, parent: Words, child: Words, names: list[str]) -> Hint:
    """The parent's values under the child's names: "ou." becomes "ou1." beside a second OU."""

    def key(name: str, words: Words) -> tuple[str, int, str]:
        part, _, own = name.rpartition(".")
        if own == "obs_var":
            return "", 0, own
        part = part or re.sub(r"[\d,]", "", name_of(words)).replace("-", "_")
        kind, number = re.fullmatch(r"(\D+)(\d*)", part).groups()  # type: ignore[union-attr]
        return kind, int(number or 1), own

    known = {key(name, parent): value for name, value in hint.items()}
    found = {n: known[key(n, child)] for n in names if key(n, child) in known}
    return found if any(not name.endswith("obs_var") for name in found) else {}
