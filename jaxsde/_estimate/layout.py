"""Lay out a model's `Space`, and candidate starts in it, from the data's scales and spectrum."""

import functools
import itertools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsde._errors import InputError
from jaxsde._estimate.decoding import Decode, recoded_in, with_coordinates
from jaxsde._estimate.inference import inferred
from jaxsde._estimate.lines import N_LINES, lines_of
from jaxsde._estimate.ranges import CORRELATION, around, drawn, folded, of_terms, on_terms
from jaxsde._estimate.space import Axes, Places, Space
from jaxsde._models.covariance import correlated
from jaxsde._models.entries import free_entries, parts_of
from jaxsde._models.free import entries_of, has_free, is_estimated, is_plain, shape_of
from jaxsde._models.model import Model, parameters
from jaxsde._models.scales import (
    FREQUENCY,
    PERIOD,
    RATE,
    SIGNAL_VARIANCE,
    WIDTH,
    Range,
    Scales,
    measure,
)
from jaxsde._models.series import Groups
from jaxsde._numerics.host import AnyArray, namespace
from jaxsde._optimize.box import between
from jaxsde._optimize.quasi_newton import Box

KNOB = lambda name, default: type(default)(os.environ.get("K_" + name, default))
# In a team, by the number of free parameters that are not coefficients. Peaks multiply with them.
_WALKERS = (1, 1, 2, 2, 8)
_SAME_LINE = KNOB("SAME", 0.03)  # in e-folds
_TEAMS, _TRIES, _MOVES = 3, KNOB("TRIES", 48), 1536


class Layout(NamedTuple):
    """A move draws the coordinates of one mask anew, from a row of `pool`."""

    space: Space
    starts: Float[AnyArray, "walkers tries p"]  # of the first team
    further: Callable[[int], Float[AnyArray, "walkers tries p"]]
    n_teams: int
    masks: Bool[np.ndarray, "masks p"]
    pool: Float[AnyArray, "moves p"]
    is_frequency: Bool[np.ndarray, " p"]
    off: Float[AnyArray, " p"]  # where each coordinate's component does nothing, or NaN

    @property
    def patience(self) -> int:
        """How many moves must fail before a peak is believed."""
        return max(KNOB("MINPAT", 16), int(KNOB("PAT", 1.0) * len(self.masks)))

    @property
    def n_rounds(self) -> int:
        return KNOB("ROUNDS", 2) * self.patience if len(self.masks) > 1 else 0

    def moved(
        self, x: Float[AnyArray, "walkers p"], walkers: Int[AnyArray, " walkers"], index: Any
    ) -> Float[AnyArray, "walkers tries p"]:
        xp, tries = namespace((x, walkers, index)), self.starts.shape[1]
        rows = ((7 * walkers + 173 * index + index // len(self.masks))[:, None] * tries + np.arange(tries)[None]) % _MOVES
        masks = xp.asarray(self.masks)[(walkers + index) % len(self.masks)]
        points = xp.where(masks[:, None], xp.asarray(self.pool)[rows], x[:, None])
        # The line that a component is on would always be its best try, and lead nowhere new.
        is_same = (xp.abs(points - x[:, None]) < _SAME_LINE) & (masks & self.is_frequency[None])[:, None]
        return xp.where(is_same.any(axis=2, keepdims=True), np.nan, points)


class _Slot(NamedTuple):
    """One entry of a parameter that is at least partly free, or that has a coordinate."""

    name: str  # of the parameter
    place: int  # among all the model's entries
    entry: Any
    range: Range | None  # the model's own


# The range of each entry's search and its candidates, by the entry's place.
_Draws = dict[int, tuple[Range, Float[AnyArray, " n"]]]


class _Plan(NamedTuple):
    """How each row of candidates is drawn."""

    index: Int[np.ndarray, " n"]  # in a low-discrepancy sequence
    first: Float[np.ndarray, " n"]  # the first column, by which the groups differ
    is_tuned: Bool[np.ndarray, " n"]  # to the lines of the spectrum
    is_move: Bool[np.ndarray, " n"]

    @classmethod
    def of(cls, team: int, walkers: int, tries: int, n_moves: int = 0) -> "_Plan":
        n = walkers * tries
        rows, moves = np.arange(n), np.arange(n_moves)
        first = (rows + 0.5) / n + team * 0.382 / walkers
        return cls(
            np.r_[team * n + rows, moves],
            np.r_[first, moves * 0.618034] % 1,
            np.r_[rows // tries % 2 == (walkers > 1), moves // tries % 2 == 0],
            np.arange(n + n_moves) >= n,
        )

    def columns(self) -> Iterator[Float[np.ndarray, " n"]]:
        yield self.first
        for k in itertools.count(2):
            if all(k % j for j in range(2, k)):
                yield ((self.index + 0.5) * np.sqrt(k)) % 1


def is_simple(free: Model) -> bool:
    """Whether a start or two will do."""
    return _size(free) < len(_WALKERS) - 1


def _size(free: Model) -> int:
    names = [name.split("[")[0] for name in free_entries(free)]
    # A period has a peak in each line's width.
    return sum(not name.endswith("mean") for name in names) + 3 * any("period" in n for n in names)


def lay_out(free: Model, groups: Groups, decode: Decode, recode: bool) -> Layout:
    scales, recoded = measure(groups), recoded_in(free) if recode else []
    slots, walkers = _slots(free, scales), _WALKERS[min(_size(free), len(_WALKERS) - 1)]
    tries, n_teams = (4, 1) if is_simple(free) else (_TRIES, _TEAMS)
    direct = [name for name in with_coordinates(free) if name not in recoded]
    masks = _masks([s for s in slots if is_estimated(s.entry)], direct)[
        : 0 if n_teams == 1 else None
    ]
    lines = functools.cache(lambda: lines_of(groups, scales))

    def found(plan: _Plan, n_given: int) -> list[tuple[Range, AnyArray]]:
        draws = _drawn(free, slots, scales, decode, recoded, plan, lines)
        return [
            on_terms(entry, r if name in direct else r._replace(blur=0.0), column, n_given)
            for name, place, entry, _ in sorted(slots, key=lambda slot: slot.place)
            if is_estimated(entry)
            for r, column in [draws[place]]
        ]

    if not free_entries(free):
        space = _space(free, [Range(1.0, 1.0, 2.0, 2.0)], ())
        arrays = jax.tree.map(lambda x: x[:0], (space.axes, space.box, space.limits, space.extent))
        none = np.zeros((1, 1, 0))
        return Layout(Space(free, *arrays, ()), none, lambda _: none, 1, masks, none[0], np.zeros(0, bool), np.zeros(0))
    first = found(_Plan.of(0, walkers, tries, _MOVES * (len(masks) > 1)), tries)
    space, xp = _space(free, [r for r, _ in first], tuple(recoded)), namespace(first)
    off = xp.stack([xp.asarray(r.off, float) for r, _ in first])
    smallest = xp.where(off > 0, space.axes.encode(xp.where(off > 0, off, 1)), np.nan)

    def encoded(own: list[tuple[Range, AnyArray]]) -> Float[AnyArray, "n p"]:
        return Axes(*(x[None] for x in space.axes)).encode(xp.stack([c for _, c in own], axis=1))

    def of_team(team: int, rows: AnyArray) -> Float[AnyArray, "walkers tries p"]:
        starts = rows[: walkers * tries].reshape(walkers, tries, -1)
        if len(masks) < 2:
            return starts
        # These walkers begin with all but one component off, and so grow through smaller models.
        index = team * walkers + np.arange(walkers)
        is_grower = np.isin(index % 8, eval(KNOB("GROW", "[2,3,6,7]")))
        first_on = masks[(index + index // 4) % len(masks)]
        if len(parts_of(free)) == 1:  # its size stays, and its first poles
            first_on = first_on & (first_on != masks[0]).any(axis=1)[:, None] | ~masks[1:].any(axis=0)[None]
        is_off = is_grower[:, None] & ~first_on & (off > 0)[None]
        return xp.where(is_off[:, None], smallest[None, None], starts)

    def further(team: int) -> Float[AnyArray, "walkers tries p"]:
        return of_team(team, encoded(found(_Plan.of(team, walkers, tries), 0)))

    rows = encoded(first)
    own = sorted((s for s in slots if is_estimated(s.entry)), key=lambda slot: slot.place)
    is_frequency = np.array([s.range is not None and s.range.tuning in (FREQUENCY, PERIOD) for s in own])
    return Layout(space, of_team(0, rows), further, n_teams, masks, rows[walkers * tries :], is_frequency, smallest)


def _masks(slots: list[_Slot], direct: list[str]) -> Bool[np.ndarray, "masks p"]:
    """Each part of a sum, each of its components, and pairs of those from two parameters."""
    places, found = sorted(slot.place for slot in slots), []
    own = [s for s in slots if s.name.rpartition(".")[2] not in ("obs_var", "mean")]
    for _, members in itertools.groupby(own, lambda slot: slot.name.rpartition(".")[0]):
        part, components = list(members), {}  # type: ignore[var-annotated]
        for slot in part:
            if slot.range is not None and slot.range.component and slot.name not in direct:
                components.setdefault((slot.name, int(slot.range.component)), []).append(slot)
        found.append(part)
        if len(components) > 1:
            pairs = itertools.combinations(components.values(), 2)
            found += components.values()
            found += [a + b for a, b in pairs if a[0].name != b[0].name and len(a) == len(b)] * KNOB("PAIRS", 2)
    masks = [np.isin(places, [slot.place for slot in chosen]) for chosen in found]
    return np.array(masks, bool).reshape(len(found), len(places))


def _drawn(
    free: Model,
    slots: list[_Slot],
    scales: Scales,
    decode: Decode,
    recoded: list[str],
    plan: _Plan,
    lines: Callable[[], Float[AnyArray, " lines"]],
) -> _Draws:
    places, design, xp = Places.of(free), plan.columns(), namespace(scales)
    draws = _inferred(free, slots, places, scales, decode, design)
    known = [slot for slot in slots if slot.range is not None]
    units = [
        next(design) if is_estimated(s.entry) else np.full(len(plan.index), 0.5) for s in known
    ]
    is_sum = sum(part.has_state for part in parts_of(free).values()) > 1
    frequency = 1 / scales.step
    for (_, place, entry, r), unit in zip(known, units, strict=True):
        assert r is not None
        tuning = int(r.tuning) if is_estimated(entry) and not is_simple(free) else 0
        if tuning in (FREQUENCY, PERIOD, RATE):
            # In a move, a pole and a zero are drawn near each other.
            unit = np.where(plan.is_move, np.clip(plan.first + 0.1 * (unit - 0.5), 0, 1), unit)
        column = drawn(r, unit)
        if tuning in (FREQUENCY, PERIOD):
            share = np.where(plan.is_move, plan.first, (unit * 37) % 1)
            frequency = lines()[(N_LINES * share ** np.where(plan.is_move, 1.3, 2)).astype(int)]
            line = frequency if tuning == FREQUENCY else 2 * np.pi / frequency
            column = xp.where(plan.is_tuned, line, column)
        elif tuning == WIDTH:
            sharpest = xp.minimum(0.3 / (frequency * scales.span), 0.02)
            column = xp.where(plan.is_tuned, between(sharpest, 0.3, unit ** np.where(plan.is_move, 2, 1), True), column)
        elif is_sum and r.starts is not None and not is_simple(free):
            # A part of a sum may be far weaker than the whole.
            weak = between(r.low * (r.low / r.starts[1]) ** 0.5, r.starts[1], unit, True)
            column = xp.where((r.off > 0) & (plan.is_move | (plan.index % 2 == 1)), weak, column)
        draws[place] = r, column
    draws |= _with_noise_as_the_rest(free, slots, draws, scales)
    for name in with_coordinates(free):
        if name not in recoded:
            draws |= _searched_itself(
                name, slots, places, draws, lambda x, n=name: decode(x, [*recoded, n])[0]
            )
    return draws


def _inferred(
    free: Model,
    slots: list[_Slot],
    places: Places,
    scales: Scales,
    decode: Decode,
    design: Iterator,
) -> _Draws:
    """For the free entries of which the model says nothing."""
    own = [slot for slot in slots if is_estimated(slot.entry)]
    unknown = {slot.place: slot.entry for slot in own if slot.range is None}
    if not unknown:
        return {}
    xp = namespace(scales)
    middle = {s.place: drawn(s.range or of_terms(s.entry, xp), np.full(1, 0.5)) for s in own}
    base = places.rows(xp.stack([middle[place] for place in places.chosen], axis=1))[0]
    return inferred(unknown, base, lambda rows: decode(rows, recoded_in(free))[1], scales, design)


def _searched_itself(
    name: str, slots: list[_Slot], places: Places, draws: _Draws, to_values: Callable
) -> _Draws:
    """A parameter with terms of the user's starts from where its coordinate's candidates lead."""
    own, xp = [slot for slot in slots if slot.name == name], namespace(draws)
    if not any(is_estimated(slot.entry) for slot in own):
        return {}
    bounded = {s.place: folded(*draws[s.place], s.entry) for s in slots if is_estimated(s.entry)}
    rows, first = places.rows(xp.stack([bounded[p] for p in places.chosen], axis=1)), own[0].place
    coordinates = xp.stack([draws[slot.place][1] for slot in own], axis=1)
    values = to_values(xp.hstack([rows[:, :first], coordinates, rows[:, first + len(own) :]]))
    return {
        place: (around(values[:, place])._replace(blur=draws[place][0].blur), values[:, place])
        for _, place, _, _ in own
    }


def _space(free: Model, ranges: list[Range], recoded: tuple[str, ...]) -> Space:
    xp, ranges = namespace(ranges), [r._replace(starts=0.0) for r in ranges]
    r = Range(*(xp.stack([xp.asarray(x, float) for x in xs]) for xs in zip(*ranges, strict=True)))
    positive, centre = r.positive > 0, (r.low + r.high) / 2
    scale = xp.where(positive, xp.sqrt(r.low) * xp.sqrt(r.high), (r.high - r.low) / 2)
    axes = Axes(positive, centre, scale, r.knee)
    resolution = xp.where(r.knee > 0, 0, 1e-11 * xp.abs(centre) / scale)
    resolution = xp.where(positive, 1e-9, 1e-12 + resolution)
    box = Box(axes.encode(r.lower), axes.encode(r.upper), resolution)
    return Space(free, axes, box, (r.lower, r.upper), (r.low, r.high, r.blur, r.focus), recoded)


def _slots(free: Model, scales: Scales) -> list[_Slot]:
    """The parts come in an order that is not the user's, so that a sum's order moves no start."""
    place, found = 0, []
    for prefix, part in parts_of(free).items():
        known, coordinates, own = part.search_ranges(scales), part.search_coordinates(), []
        if lacking := coordinates.keys() - known.keys():
            raise InputError(
                f"{min(lacking)} has a Coordinate, so give its Range in search_ranges."
            )
        for name, parameter in parameters(part).items():
            if has_free(parameter) or name in coordinates:
                marks = correlated(parameter).reshape(-1)
                for i, entry in enumerate(entries_of(parameter)):
                    r = CORRELATION if marks[i] else _of_entry(known.get(name), i)
                    own.append(_Slot(prefix + name, place + i, entry, r))
            place += math.prod(shape_of(parameter))
        terms = [(slot.name.rpartition(".")[2], is_plain(slot.entry)) for slot in own]
        shapes = [shape_of(parameter) for parameter in parameters(part).values()]
        found.append(((type(part).__name__, terms, shapes, vars(part).get("start", ())), own))
    return [slot for _, own in sorted(found, key=lambda pair: pair[0]) for slot in own]


def _of_entry(known: Range | None, index: int) -> Range | None:
    return jax.tree.map(lambda x: x.reshape(-1)[index] if np.ndim(x) else x, known)


def _with_noise_as_the_rest(
    free: Model, slots: list[_Slot], draws: _Draws, scales: Scales
) -> _Draws:
    """Where a candidate's signal is small, its noise must be the rest."""
    places, found = {slot.name: slot.place for slot in slots}, {}
    for prefix, part in parts_of(free).items():
        for name, coordinate in part.search_coordinates().items():
            if list(coordinate.labels) == [SIGNAL_VARIANCE] and prefix + "obs_var" in places:
                place, signal = places[prefix + "obs_var"], draws[places[prefix + name]][1]
                (r, noise), rest = draws[place], scales.variance[0] - signal
                found[place] = r, namespace(scales).where(rest > signal, rest, noise)
    return found
