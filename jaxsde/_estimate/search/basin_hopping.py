"""The moves of basin hopping: each draws one component of a model anew, and keeps the rest.

The local maxima of a sum or of a model of high order differ mostly in which feature of the spectrum
each component explains. So a move redraws only the coordinates in one mask: those of a part of a
sum, of a component, or of a pair of components. It offers `N_CANDIDATES` candidates, and the local
search begins at the best of them.

A delay also moves to values near its own. The likelihood has a kink or a jump in it wherever a
delayed change of the input passes a sample, so it may have a local maximum within each step.

`coordinates/layout.py` builds the masks with `masks_of`, and draws the pool of candidates once. The
numbers of the chain and of the round select the mask and the candidates, so no random key is
needed. `multistart.py` runs the chains, and `screening.py` and `faint_parts.py` use
`BasinHopping.at_lines` to tune their starts.
"""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsde._estimate.coordinates.candidates import Slot
from jaxsde._estimate.coordinates.space import Axes
from jaxsde._numerics.host import AnyArray, namespace

# The exact values below are empirical choices.

# The candidates of each move or start. Each costs one value, against the tens of gradients of the
# local search that follows, so it pays to choose among many.
N_CANDIDATES = 48
# The rows of the pool: enough groups of candidates that a chain seldom meets one twice.
POOL = 32 * N_CANDIDATES
# The least number of failed moves before a maximum is believed. It trades time against the chance
# of missing a higher one.
_LEAST_PATIENCE = 16
# The limit on rounds, as a multiple of the patience. It leaves room to rise and then to confirm.
_ROUNDS_PER_PATIENCE = 2
# The pool's groups come in pairs, one tuned to lines and one not. These are the strides through the
# pairs from chain to chain and from round to round. Both are odd, so each visits all 16 pairs.
_CHAIN_STRIDE = 7
_ROUND_STRIDE = 3
# One in this many tuned moves keeps the lines of the data's spectrum. The others take those of the
# chain's residuals, which show what its model still lacks.
_DATA_LINES_PERIOD = 3
# It shifts that cycle from round to round. It is coprime to the period, so each chain has its turn.
_DATA_LINES_STRIDE = 2
# Two frequencies whose logarithms are this close count as one line. A wider margin would also rule
# out true neighbours.
_SAME_LINE = 0.03
# How often each pair of components is listed among the masks. Poles and zeros that nearly cancel
# add a feature and leave the rest, which makes these the best moves.
_PAIR_REPEATS = 2
# How far the tries of a delay lie to either side of it, in steps. The first kind of move goes to
# the next steps' maxima, and the second climbs the small jumps that uneven times give.
_SHIFTS = np.geomspace([0.4, 1e-3], [2.0, 0.5], N_CANDIDATES // 2, axis=1)


class BasinHopping(NamedTuple):
    """The moves of one model.

    Attributes:
        masks: for each kind of move, the coordinates that it redraws.
        pool: candidate points in groups of `N_CANDIDATES`. In the even groups, frequencies and
            periods are tuned to the lines of the data's spectrum.
        tuning: for each coordinate, 1 for a frequency, -1 for a period, and otherwise 0.
        axes: the map between coordinates and values.
        is_delay: which coordinates are delays, or None if none is.
    """

    masks: Bool[np.ndarray, "masks p"]
    pool: Float[AnyArray, "rows p"]
    tuning: Int[np.ndarray, " p"]
    axes: Axes
    is_delay: Bool[np.ndarray, " p"] | None = None

    @property
    def patience(self) -> int:
        """How many moves must fail before a maximum is believed: at least one for each mask."""
        return max(_LEAST_PATIENCE, len(self.masks))

    @property
    def n_rounds(self) -> int:
        """The limit on a chain's moves. It is 0 where there are fewer than two masks."""
        return _ROUNDS_PER_PATIENCE * self.patience if len(self.masks) > 1 else 0

    def tries(
        self,
        x: Float[AnyArray, "chains p"],
        chains: Int[AnyArray, " chains"],
        index: Int[AnyArray, ""] | int,
        lines: Float[np.ndarray, "chains lines"] | None,
    ) -> Float[AnyArray, "chains tries p"]:
        """The candidates of each chain's move in round `index`. One that is ruled out is NaN.

        Args:
            x: the chains' best points so far.
            chains: their numbers.
            lines: the angular frequencies that each chain's model leaves unexplained, if known.
        """
        xp = namespace((x, chains, index))
        n_masks = len(self.masks)
        turn = chains + index
        pair = _CHAIN_STRIDE * chains + _ROUND_STRIDE * index
        # A mask that comes round again gets the other kind of group.
        groups = 2 * pair + (turn // n_masks + turn % n_masks) % 2
        points = xp.asarray(self.pool).reshape(-1, N_CANDIDATES, x.shape[1])[
            groups % (POOL // N_CANDIDATES)
        ]
        if lines is not None:
            phase = (chains + _DATA_LINES_STRIDE * index) % _DATA_LINES_PERIOD
            is_retuned = (groups % 2 == 0) & (phase > 0)
            points = np.where(is_retuned[:, None, None], self.at_lines(points, lines), points)
        if self.is_delay is not None:
            points = self._with_near_delays(points, x, chains + turn // n_masks)
        masks = xp.asarray(self.masks)[turn % n_masks]
        points = xp.where(masks[:, None], points, x[:, None])
        # The line that a component is on would always be its best try, and lead nowhere new.
        is_same = xp.abs(points - x[:, None]) < _SAME_LINE
        is_same &= (masks & (self.tuning != 0)[None])[:, None]
        return xp.where(is_same.any(axis=2, keepdims=True), np.nan, points)

    def _with_near_delays(
        self,
        points: Float[AnyArray, "chains tries p"],
        x: Float[AnyArray, "chains p"],
        cycle: Int[AnyArray, " chains"],
    ) -> Float[AnyArray, "chains tries p"]:
        """`points` with their delays near those of `x`, in two out of three cycles of the masks."""
        assert self.is_delay is not None
        xp = namespace((points, x, cycle))
        kind = cycle % (len(_SHIFTS) + 1)
        shifts = xp.asarray(np.hstack([_SHIFTS, -_SHIFTS]))[kind % len(_SHIFTS)]
        # The knee of a delay's axis is the typical step, so its coordinate's sinh counts steps.
        steps = xp.sinh(xp.where(self.is_delay[None], x, 0))[:, None] + shifts[:, :, None]
        is_near = (kind < len(_SHIFTS))[:, None, None] & self.is_delay[None, None]
        return xp.where(is_near, xp.arcsinh(steps), points)

    def at_lines(
        self, points: Float[np.ndarray, "groups tries p"], lines: Float[np.ndarray, "#groups lines"]
    ) -> Float[np.ndarray, "groups tries p"]:
        """`points` with their frequencies and periods set to the `lines`, one to a try in turn."""
        omega = lines[:, np.arange(points.shape[1]) % lines.shape[1], None]
        tuned = self.axes.encode(np.where(self.tuning < 0, 2 * np.pi / omega, omega))
        return np.where((self.tuning != 0) & ~np.isnan(tuned), tuned, points)


def masks_of(slots: list[Slot], direct: list[str]) -> Bool[np.ndarray, "masks p"]:
    """The coordinates that each kind of move redraws.

    There is a mask for each part. A part with several components also has one for each of them, and
    for each pair of equally large components that belong to different parameters. No move redraws
    the noise or the mean.

    Args:
        slots: the model's entries that are estimated.
        direct: the parameters whose `Coordinate` is not used. They have no components.
    """
    places = sorted(slot.place for slot in slots)
    moves = []
    movable = [s for s in slots if s.name.rpartition(".")[2] not in ("obs_var", "mean")]
    for _, members in itertools.groupby(movable, lambda slot: slot.name.rpartition(".")[0]):
        part = list(members)
        moves.append(part)
        components: dict[tuple[str, int], list[Slot]] = {}
        for slot in part:
            if slot.range is not None and slot.range.component and slot.name not in direct:
                components.setdefault((slot.name, int(slot.range.component)), []).append(slot)
        if len(components) > 1:
            pairs = itertools.combinations(components.values(), 2)
            moves += components.values()
            moves += _PAIR_REPEATS * [
                a + b for a, b in pairs if a[0].name != b[0].name and len(a) == len(b)
            ]
    masks = [np.isin(places, [slot.place for slot in chosen]) for chosen in moves]
    return np.array(masks, bool).reshape(len(moves), len(places))
