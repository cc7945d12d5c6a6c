"""Lay out a search: its coordinates, its starts and its basin-hopping moves.

`lay_out` measures the data, has `candidates.py` draw values for each free entry, applies the user's
bounds and starts, and builds a `Space` from the ranges. `concentrate` calls it for a fit, and
`track` for the `Space` alone.

The starts are arranged for `search/multistart.py`. A chain is one sequence of local searches. It
begins at the best of its group of tries, which are candidate points. Chains run in teams, and by
default the later teams run only if the first does not agree on a maximum. A simple model gets one
team of one or two chains. Any other gets a wide search, with more chains, tries and teams, and with
moves if it has several parts or components.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsde._estimate.coordinates.candidates import DrawPlan, draw_candidates, slots_of
from jaxsde._estimate.coordinates.decoding import Decode, recoded_in, with_coordinates
from jaxsde._estimate.coordinates.ranges import with_user_overrides
from jaxsde._estimate.coordinates.space import Axes, Space
from jaxsde._estimate.search.basin_hopping import N_CANDIDATES, POOL, BasinHopping, masks_of
from jaxsde._estimate.search.input_lags import lags_of
from jaxsde._estimate.search.spectral_lines import lines_of
from jaxsde._models.entries import free_entries, has_many_peaks
from jaxsde._models.free import is_estimated
from jaxsde._models.groups import Groups
from jaxsde._models.model import Model
from jaxsde._models.scales import (
    FREQUENCY,
    LAG,
    PERIOD,
    Range,
    Scales,
    measure,
)
from jaxsde._numerics.host import AnyArray, namespace
from jaxsde._optimize.quasi_newton import Box

# The four values below are empirical choices, which trade time against the risk of a missed peak.

# The number of chains in a team, indexed by `_complexity`, as peaks multiply with the parameters. A
# model that reaches the last entry gets a wide search.
_CHAINS = (1, 1, 2, 2, 8)
# A wide search runs at most so many teams by default.
_TEAMS = 3
# The tries of each chain in a simple search.
_FEW_TRIES = 4
# A free period counts as so many further parameters, since the likelihood has a peak in it at each
# line of the spectrum. That is enough to make the search wide.
_PERIOD_COMPLEXITY = 3

# The least change of a coordinate that is taken to be clear of rounding, with an empirical margin.
# On a linear axis it grows with the centre's distance from 0, in units of the axis.
_LOG_RESOLUTION = 1e-9
_LINEAR_RESOLUTION = 1e-12
_CENTRE_ROUNDING = 1e-11


class SearchLayout(NamedTuple):
    """The coordinates of a search, and the points that it is to try.

    Attributes:
        scales: the data's scales.
        starts: the tries of each chain of the first team.
        further: gives those of any later team, from its number.
        n_teams: the most teams to run by default.
        hopping: the moves from one local maximum towards another.
        off: the value of each coordinate at which its component does nothing, or NaN if there is
            none.
    """

    space: Space
    scales: Scales
    starts: Float[AnyArray, "chains tries p"]
    further: Callable[[int], Float[AnyArray, "chains tries p"]]
    n_teams: int
    hopping: BasinHopping
    off: Float[AnyArray, " p"]

    def of_one_start(self, space: Space, z: Float[AnyArray, " p"]) -> "SearchLayout":
        """A layout in another space, with `z` as its only start and with no moves."""
        p = len(z)
        starts = z[None, None]
        moves = BasinHopping(np.zeros((0, p), bool), np.zeros((0, p)), np.zeros(p, int), space.axes)
        return SearchLayout(
            space, self.scales, starts, lambda _: starts, 1, moves, np.full(p, np.nan)
        )


def is_simple(free: Model) -> bool:
    """Whether the model has so few free parameters that one or two starts will do."""
    return _complexity(free) < len(_CHAINS) - 1


def _complexity(free: Model) -> int:
    """The number of free entries other than means, and more if one has many peaks."""
    names = [name.split("[")[0] for name in free_entries(free)]
    count = sum(not name.endswith("mean") for name in names)
    has_peaks = has_many_peaks(free) or any("period" in name for name in names)
    return count + _PERIOD_COMPLEXITY * has_peaks


def lay_out(
    free: Model,
    groups: Groups,
    decode: Decode,
    recode: bool,
    known_lines: Float[AnyArray, " lines"] | None = None,
) -> SearchLayout:
    """Build the layout of a search over the free parameters of `free`.

    Args:
        recode: whether a model's `Coordinate`s stand in for the parameters that the user left out.
        known_lines: the frequencies of the record's spectral lines, if they have been found
            already.
    """
    scales = measure(groups)
    recoded = recoded_in(free) if recode else []
    if not free_entries(free):
        return _empty_layout(free, scales)
    slots = slots_of(free, scales)
    is_wide = not is_simple(free)
    n_chains = _CHAINS[min(_complexity(free), len(_CHAINS) - 1)]
    n_tries = N_CANDIDATES if is_wide else _FEW_TRIES
    estimated = [slot for slot in slots if is_estimated(slot.entry)]
    in_order = sorted(estimated, key=lambda slot: slot.place)
    direct = [name for name in with_coordinates(free) if name not in recoded]
    masks = masks_of(estimated, direct)[: None if is_wide else 0]
    lines = functools.cache(
        lambda: lines_of(groups, scales) if known_lines is None else known_lines
    )
    lags = functools.cache(lambda: lags_of(groups, scales))

    def draw_team(team: int, n_moves: int) -> tuple[tuple[Range, ...], Float[AnyArray, "n p"]]:
        """Return each free entry's range, and rows of values: a team's tries, then the moves."""
        plan = DrawPlan.of(team, n_chains, n_tries, n_moves, is_wide)
        draws = draw_candidates(free, slots, scales, decode, recoded, plan, lines, lags)
        # Only the first chain of the first team begins at the user's start.
        n_given = n_tries * (not team)
        draws_in_order = [
            with_user_overrides(
                entry, r if name in direct else r._replace(blur=0.0), column, n_given
            )
            for name, place, entry, _ in in_order
            for r, column in [draws[place]]
        ]
        ranges, columns = zip(*draws_in_order, strict=True)
        return ranges, namespace(draws_in_order).stack(columns, axis=1)

    ranges, values = draw_team(0, POOL * (len(masks) > 1))
    space = _space(free, ranges, tuple(recoded))
    xp = namespace(values)
    encode = Axes(*(x[None] for x in space.axes)).encode
    off = xp.array([r.off for r in ranges])
    off = xp.where(off > 0, space.axes.encode(xp.where(off > 0, off, 1)), np.nan)

    def starts_of_team(
        team: int, values: Float[AnyArray, "n p"]
    ) -> Float[AnyArray, "chains tries p"]:
        starts = encode(values[: n_chains * n_tries]).reshape(n_chains, n_tries, -1)
        if len(masks) < 2:
            return starts
        is_off = _off_at_first(team * n_chains + np.arange(n_chains), masks) & ~xp.isnan(off)[None]
        return xp.where(is_off[:, None], off[None, None], starts)

    def further(team: int) -> Float[AnyArray, "chains tries p"]:
        return starts_of_team(team, draw_team(team, 0)[1])

    tuning = np.array(
        [0 if s.range is None or s.name in direct else s.range.tuning for s in in_order]
    )
    is_delay = tuning == LAG if LAG in tuning else None
    tuning = np.where(np.isin(tuning, (FREQUENCY, PERIOD)), tuning, 0)
    moves = BasinHopping(masks, encode(values[n_chains * n_tries :]), tuning, space.axes, is_delay)
    return SearchLayout(
        space, scales, starts_of_team(0, values), further, _TEAMS if is_wide else 1, moves, off
    )


def _off_at_first(
    chains: Int[np.ndarray, " chains"], masks: Bool[np.ndarray, "masks p"]
) -> Bool[np.ndarray, "chains p"]:
    """Which coordinates each of these numbered chains begins with switched off.

    Half of the chains begin with only the coordinates of one mask on. Their moves then add the
    others, so they pass through the smaller models that the model contains.
    """
    is_on = masks[(chains + chains // 4) % len(masks)]
    if (masks <= masks[:1]).all():
        # The model has a single part. Its entries that belong to no component, such as its
        # variance, stay on.
        is_on = is_on & (is_on != masks[0]).any(axis=1, keepdims=True) | ~masks[1:].any(axis=0)
    return (chains % 4 > 1)[:, None] & ~is_on


def _empty_layout(free: Model, scales: Scales) -> SearchLayout:
    """A layout with no coordinates, for a fit in which every free parameter is solved for."""
    dummy = _space(free, [Range(1.0, 1.0, 2.0, 2.0)], ())
    empty = np.zeros((1, 1, 0))
    arrays = dummy.axes, dummy.box, dummy.limits, dummy.extent
    axes, box, limits, extent = jax.tree.map(lambda x: x[:0], arrays)
    moves = BasinHopping(empty[0] > 0, empty[0], np.zeros(0, int), axes)
    space = Space(free, axes, box, limits, extent, ())
    return SearchLayout(space, scales, empty, lambda _: empty, 1, moves, empty[0, 0])


def _space(free: Model, ranges: Sequence[Range], recoded: tuple[str, ...]) -> Space:
    """The space whose axes put 0 in the middle of each expected range, unless it has a knee.

    Its box is given by the ranges' hard limits.
    """
    xp = namespace(ranges)
    ranges = [r._replace(starts=0.0) for r in ranges]  # so that every field can be stacked
    r = Range(*(xp.stack([xp.asarray(x, float) for x in xs]) for xs in zip(*ranges, strict=True)))
    positive = r.positive > 0
    centre = (r.low + r.high) / 2
    scale = xp.where(positive, xp.sqrt(r.low) * xp.sqrt(r.high), (r.high - r.low) / 2)
    axes = Axes(positive, centre, scale, r.knee)
    resolution = xp.where(r.knee > 0, 0, _CENTRE_ROUNDING * xp.abs(centre) / scale)
    resolution = xp.where(positive, _LOG_RESOLUTION, _LINEAR_RESOLUTION + resolution)
    box = Box(axes.encode(r.lower), axes.encode(r.upper), resolution)
    return Space(free, axes, box, (r.lower, r.upper), (r.low, r.high, r.blur, r.focus), recoded)
