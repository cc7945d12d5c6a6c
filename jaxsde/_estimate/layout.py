"""Lay out a model's `Space`, and candidate starts in it, from the data's scales."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxsde._errors import InputError
from jaxsde._estimate.decoding import Decode, recoded_in, with_coordinates
from jaxsde._estimate.inference import inferred
from jaxsde._estimate.ranges import CORRELATION, around, drawn, folded, of_terms, on_terms
from jaxsde._estimate.space import Axes, Places, Space
from jaxsde._models.covariance import correlated
from jaxsde._models.entries import parts_of
from jaxsde._models.free import entries_of, has_free, is_estimated, is_plain, shape_of
from jaxsde._models.model import Model, parameters
from jaxsde._models.scales import SIGNAL_VARIANCE, Range, Scales
from jaxsde._numerics.host import AnyArray, namespace
from jaxsde._optimize.quasi_newton import Box


class _Slot(NamedTuple):
    """One entry of a parameter that is at least partly free, or that has a coordinate."""

    name: str  # of the parameter
    place: int  # among all the model's entries
    entry: Any
    range: Range | None  # the model's own


# The range of each entry's search and its candidates, by the entry's place.
_Draws = dict[int, tuple[Range, Float[AnyArray, " n"]]]


def lay_out(
    free: Model, scales: Scales, decode: Decode, n_groups: int, group_size: int, recode: bool
) -> tuple[Space, Float[AnyArray, "groups size p"]]:
    """The space, and candidate starts in groups that cover different parts of it."""
    places, slots, n = Places.of(free), _slots(free, scales), n_groups * group_size
    design, recoded = _design(n), recoded_in(free) if recode else []
    draws = _inferred(free, slots, places, scales, decode, design)
    for _, place, entry, known in slots:
        if known is not None:
            unit = next(design) if is_estimated(entry) else np.full(n, 0.5)
            draws[place] = known, drawn(known, unit)
    draws |= _with_noise_as_the_rest(free, slots, draws, scales)
    direct = [name for name in with_coordinates(free) if name not in recoded]
    for name in direct:
        draws |= _searched_itself(
            name, slots, places, draws, lambda x, n=name: decode(x, [*recoded, n])[0]
        )
    found = [
        on_terms(entry, r if name in direct else r._replace(blur=0.0), column, group_size)
        for name, place, entry, _ in sorted(slots, key=lambda slot: slot.place)
        if is_estimated(entry)
        for r, column in [draws[place]]
    ]
    return _space(free, found, tuple(recoded), n_groups)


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


def _space(
    free: Model, found: list[tuple[Range, AnyArray]], recoded: tuple[str, ...], n_groups: int
) -> tuple[Space, Float[AnyArray, "groups size p"]]:
    xp, (ranges, candidates) = namespace(found), zip(*found, strict=True)
    r = Range(*(xp.stack([xp.asarray(x, float) for x in xs]) for xs in zip(*ranges, strict=True)))
    positive, centre = r.positive > 0, (r.low + r.high) / 2
    scale = xp.where(positive, xp.sqrt(r.low) * xp.sqrt(r.high), (r.high - r.low) / 2)
    axes = Axes(positive, centre, scale, r.knee)
    resolution = xp.where(r.knee > 0, 0, 1e-11 * xp.abs(centre) / scale)
    resolution = xp.where(positive, 1e-9, 1e-12 + resolution)
    box = Box(axes.encode(r.lower), axes.encode(r.upper), resolution)
    space = Space(free, axes, box, (r.lower, r.upper), (r.low, r.high, r.blur, r.focus), recoded)
    starts = Axes(*(x[None] for x in axes)).encode(xp.stack(candidates, axis=1))
    return space, starts.reshape(n_groups, -1, len(found))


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
        found.append(((type(part).__name__, terms), own))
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


def _design(n: int) -> Iterator[Float[np.ndarray, " n"]]:
    """The columns of a low-discrepancy design in the unit cube. The first one is in order."""
    index = np.arange(n) + 0.5
    yield index / n
    for k in itertools.count(2):
        if all(k % j for j in range(2, k)):
            yield (index * np.sqrt(k)) % 1
