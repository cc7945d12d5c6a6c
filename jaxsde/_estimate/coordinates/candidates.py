"""Draw candidate values for each free entry of a model, from the data's scales and spectrum.

A row of candidates is a possible start of a local search, or a possible basin-hopping move. The
rows are quasi-random, so a fit needs no key. Their first column is stratified for the starts, and
is a golden-ratio sequence for the moves. The others follow Richtmyer's sequence: row i has the
fractional part of (i + ½)·√q, with one prime q for each column. Each column is mapped to the
`Range` that the model gives for its entry, or else to the one that `inferred_scales.py` finds.

A likelihood has a narrow peak at each line of the spectrum, which even draws would miss. So in a
wide search, half of the groups of rows are tuned: their frequencies are put on the record's
spectral lines, with little damping, and their delays where the inputs correlate with y.

`layout.py` is the caller. It lists the entries with `slots_of`, makes a `DrawPlan` and calls
`draw_candidates`. It then applies the user's bounds, and turns the candidates into coordinates.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsde._errors import InputError
from jaxsde._estimate.coordinates.decoding import Decode, recoded_in, with_coordinates
from jaxsde._estimate.coordinates.dimensions import unit_scaling
from jaxsde._estimate.coordinates.inferred_scales import infer_draws
from jaxsde._estimate.coordinates.ranges import (
    CORRELATION,
    draw_in,
    range_around,
    range_from_free,
    reflected_into_bounds,
)
from jaxsde._estimate.coordinates.space import EntryIndex
from jaxsde._estimate.search.input_lags import N_LAGS
from jaxsde._estimate.search.spectral_lines import N_LINES
from jaxsde._models.covariance import correlated
from jaxsde._models.entries import parts_of
from jaxsde._models.free import entries_of, has_free, is_estimated, is_plain, shape_of
from jaxsde._models.linear import System
from jaxsde._models.linearisation import is_linear, roles_of
from jaxsde._models.model import Model, parameters
from jaxsde._models.scales import (
    FREQUENCY,
    LAG,
    PERIOD,
    RATE,
    SIGNAL_VARIANCE,
    WIDTH,
    Range,
    Scales,
)
from jaxsde._models.varying import search_ranges_of
from jaxsde._numerics.host import AnyArray, namespace
from jaxsde._optimize.box import between

# All the values below are empirical choices. They only set where searches start.

# The fractional part of the golden ratio, and about 1 minus it. Multiples of either, modulo 1, stay
# evenly spread. They space the moves, and offset each team from the last.
_GOLDEN_STEP = 0.618034
_TEAM_OFFSET = 0.382
# In a move, all rates and frequencies are drawn within this share of their ranges of each other, so
# that a pole and a zero nearly cancel and leave the rest of the spectrum as it is.
_MOVE_WINDOW = 0.1
# A draw times this, modulo 1, picks a spectral line nearly independently of the draw's size.
_LINE_SCRAMBLE = 37
# A uniform draw is raised to these powers to pick a line. Higher ones favour the first lines more.
_LINE_BIAS_OF_MOVES = 1.3
_LINE_BIAS_OF_STARTS = 2
# The damping ratio of a line is drawn on a log scale up to `_WIDEST_DAMPING`. It starts from that
# of a decay rate of `_SLOWEST_DECAY` over the record's span, or from `_SHARP_DAMPING` if that is
# less. A move raises its uniform draw to a power, which favours sharp lines.
_WIDEST_DAMPING = 0.3
_SLOWEST_DECAY = 0.3
_SHARP_DAMPING = 0.02
_SHARPNESS_BIAS_OF_MOVES = 2
# A delay is drawn up to so many steps before a lag, since y takes time to show what it responds to.
_STEPS_BEFORE_LAG = 2


class Slot(NamedTuple):
    """One scalar entry of a parameter that is at least partly free, or that has a `Coordinate`.

    Attributes:
        name: the parameter's name, with its part's prefix.
        place: the entry's index among all the model's entries.
        entry: its `Free`, or its value if it is fixed.
        range: the range that the model gives for it, if any.
    """

    name: str
    place: int
    entry: Any
    range: Range | None


# The range to search and the candidates of each entry, by its `Slot.place`.
_Draws = dict[int, tuple[Range, Float[AnyArray, " n"]]]


class DrawPlan(NamedTuple):
    """How each row of candidates is drawn. The starts come first, and then the moves.

    Rows come in groups of tries. A local search evaluates a group, and starts from its best row.

    Attributes:
        number: the row's index in the quasi-random sequence.
        first: the first column. For the starts it is stratified, so that each group covers a
            different slice of [0, 1).
        is_tuned: whether the row's frequencies are put on the lines of the spectrum.
        is_move: whether the row is for a basin-hopping move, and not for a start.
        is_wide: whether the likelihood may have many peaks. If not, the data's scales suffice, and
            no row is tuned.
    """

    number: Int[np.ndarray, " n"]
    first: Float[np.ndarray, " n"]
    is_tuned: Bool[np.ndarray, " n"]
    is_move: Bool[np.ndarray, " n"]
    is_wide: bool

    @classmethod
    def of(cls, team: int, n_chains: int, n_tries: int, n_moves: int, is_wide: bool) -> "DrawPlan":
        """The plan for one batch of local searches (a team of chains), with a group of tries each,
        and then `n_moves` rows."""
        n = n_chains * n_tries
        rows = np.arange(n)
        moves = np.arange(n_moves)
        first = (rows + 0.5) / n + team * _TEAM_OFFSET / n_chains
        return cls(
            np.r_[team * n + rows, moves],
            np.r_[first, moves * _GOLDEN_STEP] % 1,
            np.r_[rows // n_tries % 2 == (n_chains > 1), moves // n_tries % 2 == 0],
            np.arange(n + n_moves) >= n,
            is_wide,
        )

    def columns(self) -> Iterator[Float[np.ndarray, " n"]]:
        """Yield, without end, columns of quasi-random numbers in [0, 1)."""
        yield self.first
        for k in itertools.count(2):
            if all(k % j for j in range(2, k)):  # k is prime
                yield ((self.number + 0.5) * np.sqrt(k)) % 1


def slots_of(free: Model, scales: Scales) -> list[Slot]:
    """Return the model's slots, with its parts in a canonical order.

    The order decides which quasi-random column an entry gets. Sorting the parts makes the starts of
    a + b those of b + a.
    """
    place = 0
    keyed_slots = []
    parts = parts_of(free)
    for (prefix, part), ranges in zip(parts.items(), search_ranges_of(parts, scales), strict=True):
        coordinates = part.search_coordinates()
        part_slots = []
        lacking = coordinates.keys() - ranges.keys()
        if lacking:
            raise InputError(
                f"{min(lacking)} has a Coordinate, so give its Range in search_ranges."
            )
        for name, parameter in parameters(part).items():
            if has_free(parameter) or name in coordinates:
                is_correlation = correlated(parameter).reshape(-1)
                for i, entry in enumerate(entries_of(parameter)):
                    r = CORRELATION if is_correlation[i] else _range_of_entry(ranges.get(name), i)
                    part_slots.append(Slot(prefix + name, place + i, entry, r))
            place += math.prod(shape_of(parameter))
        signature = [(slot.name.rpartition(".")[2], is_plain(slot.entry)) for slot in part_slots]
        shapes = [shape_of(parameter) for parameter in parameters(part).values()]
        key = type(part).__name__, signature, shapes, vars(part).get("start", ())
        keyed_slots.append((key, part_slots))
    in_order = sorted(keyed_slots, key=lambda pair: pair[0])
    return [slot for _, part_slots in in_order for slot in part_slots]


def _range_of_entry(r: Range | None, index: int) -> Range | None:
    """One entry's range, from that of a parameter whose terms may be arrays."""
    return jax.tree.map(lambda x: x.reshape(-1)[index] if np.ndim(x) else x, r)


def draw_candidates(
    free: Model,
    slots: list[Slot],
    scales: Scales,
    decode: Decode,
    recoded: list[str],
    plan: DrawPlan,
    lines: Callable[[], Float[AnyArray, " lines"]],
    lags: Callable[[], Float[AnyArray, "inputs lags"]],
) -> _Draws:
    """Return a range and candidates for each free entry, before the user's bounds are applied.

    Args:
        recoded: the parameters for which a `Coordinate` is searched.
        lines: gives the angular frequencies of the record's spectral lines. It is a function so
            that the spectrum is computed only if it is needed.
        lags: likewise gives the times by which y follows each input.
    """
    places = EntryIndex.of(free)
    uniforms = plan.columns()
    xp = namespace(scales)
    draws = _inferred_draws(free, slots, places, scales, decode, uniforms)
    with_range = [slot for slot in slots if slot.range is not None]
    units = [
        next(uniforms) if is_estimated(s.entry) else np.full(len(plan.number), 0.5)
        for s in with_range
    ]
    is_sum = sum(part.has_state for part in parts_of(free).values()) > 1
    frequency = 1 / scales.step  # the latest that was drawn, to which a damping ratio belongs
    for (name, place, entry, r), unit in zip(with_range, units, strict=True):
        assert r is not None
        tuning = int(r.tuning) if is_estimated(entry) and plan.is_wide else 0
        if tuning in (FREQUENCY, PERIOD, RATE):
            near_first = np.clip(plan.first + _MOVE_WINDOW * (unit - 0.5), 0, 1)
            unit = np.where(plan.is_move, near_first, unit)
        column = draw_in(r, unit)
        if tuning in (FREQUENCY, PERIOD):
            share = np.where(plan.is_move, plan.first, (unit * _LINE_SCRAMBLE) % 1)
            bias = np.where(plan.is_move, _LINE_BIAS_OF_MOVES, _LINE_BIAS_OF_STARTS)
            frequency = lines()[(N_LINES * share**bias).astype(int)]
            line = frequency if tuning == FREQUENCY else 2 * np.pi / frequency
            column = xp.where(plan.is_tuned, line, column)
        elif tuning == LAG:
            which_input = place - min(slot.place for slot in slots if slot.name == name)
            share = (unit * _LINE_SCRAMBLE) % 1
            of_input = lags()[which_input % len(lags())]
            lag = of_input[(N_LAGS * share**_LINE_BIAS_OF_STARTS).astype(int)]
            delay = xp.abs(lag - _STEPS_BEFORE_LAG * scales.step * unit)
            column = xp.where(plan.is_tuned, delay, column)
        elif tuning == WIDTH:
            sharpest = xp.minimum(_SLOWEST_DECAY / (frequency * scales.span), _SHARP_DAMPING)
            biased = unit ** np.where(plan.is_move, _SHARPNESS_BIAS_OF_MOVES, 1)
            damping = between(sharpest, _WIDEST_DAMPING, biased, True)
            column = xp.where(plan.is_tuned, damping, column)
        elif is_sum and r.starts is not None and plan.is_wide:
            # A part of a sum may be far weaker than the whole. So the moves, and every other start,
            # draw its size from a range that reaches further down.
            weakest = r.low * abs(r.low / r.starts[1]) ** 0.5
            weak = between(weakest, r.starts[1], unit, True)
            may_be_weak = (r.off > 0) & (plan.is_move | (plan.number % 2 == 1))
            column = xp.where(may_be_weak, weak, column)
        draws[place] = r, column
    draws |= _noise_as_remainder(free, slots, draws, scales)
    for name in with_coordinates(free):
        if name not in recoded:
            draws |= _draws_from_coordinate(
                name, slots, places, draws, lambda x, n=name: decode(x, [*recoded, n])[0]
            )
    return draws


def _inferred_draws(
    free: Model,
    slots: list[Slot],
    places: EntryIndex,
    scales: Scales,
    decode: Decode,
    uniforms: Iterator[Float[np.ndarray, " n"]],
) -> _Draws:
    """The draws of the free entries for which the model gives no range."""
    estimated = [slot for slot in slots if is_estimated(slot.entry)]
    unknown = {slot.place: slot.entry for slot in estimated if slot.range is None}
    if not unknown:
        return {}
    xp = namespace(scales)
    middle = {
        s.place: draw_in(s.range or range_from_free(s.entry, xp), np.full(1, 0.5))
        for s in estimated
    }
    base = places.rows(xp.stack([middle[place] for place in places.chosen], axis=1))[0]
    recoded = recoded_in(free)
    if is_linear(free) or roles_of(free).nonlinear is None:
        sizes = np.ones(len(base))

        def systems_at(rows: AnyArray, /) -> System:
            return decode(rows, recoded)[1]

    else:
        sizes, systems_at = unit_scaling(free, recoded, base, scales)
    return infer_draws(unknown, base, sizes, systems_at, scales, uniforms)


def _draws_from_coordinate(
    name: str,
    slots: list[Slot],
    places: EntryIndex,
    draws: _Draws,
    to_values: Callable[..., Float[AnyArray, "n entries"]],
) -> _Draws:
    """The draws of a parameter that has a `Coordinate`, but is searched directly.

    That happens when the user has bounded it, say. The model's range is for the coordinate, so the
    coordinate's candidates are converted by `to_values`, and a range is put around the results.
    """
    parameter_slots = [slot for slot in slots if slot.name == name]
    xp = namespace(draws)
    if not any(is_estimated(slot.entry) for slot in parameter_slots):
        return {}
    if any(slot.range is not None and slot.range.positive is False for slot in parameter_slots):
        return {}  # such a coordinate only reorders signed values, so it has their range
    bounded = {
        s.place: reflected_into_bounds(*draws[s.place], s.entry)
        for s in slots
        if is_estimated(s.entry)
    }
    rows = places.rows(xp.stack([bounded[p] for p in places.chosen], axis=1))
    first = parameter_slots[0].place
    coordinates = xp.stack([draws[slot.place][1] for slot in parameter_slots], axis=1)
    values = to_values(
        xp.hstack([rows[:, :first], coordinates, rows[:, first + len(parameter_slots) :]])
    )
    return {
        place: (
            range_around(values[:, place])._replace(blur=draws[place][0].blur),
            values[:, place],
        )
        for _, place, _, _ in parameter_slots
    }


def _noise_as_remainder(free: Model, slots: list[Slot], draws: _Draws, scales: Scales) -> _Draws:
    """New draws of `obs_var`, so that signal and noise add up to the data's variance.

    This applies to a part whose `Coordinate` is the signal's variance. Only the rows in which the
    signal has less than half of the data's variance are changed.
    """
    places = {slot.name: slot.place for slot in slots}
    noise_draws = {}
    for prefix, part in parts_of(free).items():
        for name, coordinate in part.search_coordinates().items():
            if list(coordinate.labels) == [SIGNAL_VARIANCE] and prefix + "obs_var" in places:
                place = places[prefix + "obs_var"]
                signal = draws[places[prefix + name]][1]
                r, noise = draws[place]
                remainder = scales.variance[0] - signal
                noise_draws[place] = (
                    r,
                    namespace(scales).where(remainder > signal, remainder, noise),
                )
    return noise_draws
