"""Where a global search on the unit cube looks: closely near what the record's spectrum shows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsde._estimate.posing import Posed
from jaxsde._estimate.views import view_of
from jaxsde._estimate.walkers import tally, walk
from jaxsde._models.entries import free_entries
from jaxsde._numerics.host import AnyArray, namespace
from jaxsde._optimize.quasi_newton import Stop, Vector, principal_axes
from jaxsde._estimate.layout import KNOB

_FIRST = KNOB("FIRST", 5)  # points
_ROUGH = Stop(100, 1e-3, False)
_CLOSE_RIVAL = 10.0  # nats


class Cube(NamedTuple):
    dim: int
    place: Callable[[Float[AnyArray, "*points dim"]], Vector]
    first: Float[AnyArray, "k dim"]  # the points to try first
    tidied: Callable[[Float[AnyArray, " dim"]], Float[AnyArray, " dim"]]


def plain_cube(posed: Posed, log_box: bool) -> Cube:
    space, p = posed.surface.space, len(posed.surface.space.box.lower)
    return Cube(p, lambda unit: space.from_cube(unit, log_box), np.zeros((0, p)), lambda x: x)


def cube_of(posed: Posed) -> Cube:
    """Where the scale is solved for, the first variance has no axis. A user's box is kept whole."""
    space, xp = posed.surface.space, namespace(posed.surface.space)
    entries = free_entries(space.free).values()
    if all(entry.lower is not None and entry.upper is not None for entry in entries):
        return plain_cube(posed, True)
    is_noise = np.array(["obs_var" in name for name in free_entries(space.free)])
    is_pinned = np.arange(len(is_noise)) == np.argmax((posed.powers > 0) * (2 - is_noise))
    is_pinned &= posed.powers > 0

    low, high = (space.axes.encode(x) for x in space.extent[:2])
    points, widths = _shown_by_spectrum(posed, is_pinned, is_noise, low, high)
    centre = points[0]
    lower = xp.maximum(xp.minimum(low - KNOB("B", 0.5), centre - 2 * widths), space.box.lower)
    lower = xp.where(space.axes.knee * space.axes.positive > 0, space.box.lower, lower)
    upper = xp.maximum(high + KNOB("B", 0.5) + is_noise, centre + 2 * widths)
    upper = xp.minimum(upper, space.box.upper)
    near, far = (xp.arcsinh((end - centre) / widths) for end in (lower, upper))
    spread = np.eye(len(is_pinned))[~is_pinned]

    def place(unit: Float[AnyArray, "*points dim"]) -> Vector:
        xp, shape = namespace((unit, centre)), (*np.shape(unit)[:-1], len(is_pinned))
        c, w, a, b, least, most = (
            xp.broadcast_to(x, shape) for x in (centre, widths, near, far, lower, upper)
        )
        z = xp.clip(c + w * xp.sinh(a + (b - a) * (unit @ spread)), least, most)
        return xp.where(np.broadcast_to(is_pinned, shape), c, z)

    def unplace(z: Float[AnyArray, "k p"]) -> Float[AnyArray, "k dim"]:
        arcs = namespace((z, centre)).arcsinh((z - centre[None]) / widths[None])
        return (arcs - near[None]) / (far - near)[None] @ spread.T

    def tidied(unit: Float[AnyArray, " dim"]) -> Float[AnyArray, " dim"]:
        twin = unplace(space.tidied(place(unit)[None]))[0]
        return namespace(twin).where(((twin >= 0) & (twin <= 1)).all(), twin, unit)

    first = xp.clip(unplace(points), 0, 1)
    return Cube(len(spread), place, first, tidied)


def _shown_by_spectrum(
    posed: Posed, is_pinned: np.ndarray, is_noise: np.ndarray, low: Vector, high: Vector
) -> tuple[Float[AnyArray, "k p"], Vector]:
    """The peaks of Whittle's likelihood, and the width of the best. It costs no evaluation."""
    middle, xp, layout = (low + high) / 2, namespace((low, high)), posed.layout
    # The first starts of the group that is tuned to the lines of the spectrum.
    others = xp.vstack([middle[None], layout.starts[min(1, len(layout.starts) - 1), :_FIRST - 1]])
    if (view := view_of(posed, spectral=True)) is None:
        return others, (high - low) / 5
    layout = layout._replace(masks=layout.masks[:0])
    ends = walk(posed._replace(surface=view, layout=layout), 2 * len(layout.starts), None, _ROUGH)
    if not np.isfinite(ends.best.value):
        return others, (high - low) / 5
    _, depths, rivals = tally(ends)
    points = view.space.tidied(np.vstack([ends.best.x, rivals[depths < _CLOSE_RIVAL][:KNOB("NR", 2)]]))
    peak = view.climb(points[0], Stop(0, 1e-3))
    is_held = is_pinned | view.space.box.holds_back(peak.x, peak.gradient)
    bend, axes = principal_axes(peak.curvature * np.outer(~is_held, ~is_held))
    errors = np.where(is_held, np.inf, np.sqrt(axes**2 @ (1 / np.maximum(bend, 1e-2))))
    # Only a line's place is sure. All else is bent by leakage, and may be far off.
    widths = np.where(errors < KNOB("SH", 0.1), 2 * errors, KNOB("WB", 1.0))
    if view.hides_noise:
        points[:, is_noise], widths[is_noise] = middle[is_noise] + KNOB("NZ", 1.0), KNOB("WN", 1.5)
    is_sure = (errors < 0.5) | is_pinned | (not view.hides_noise) & ~is_held
    points = np.where(is_sure, points, np.clip(points, low + 1, np.maximum(high - 1, low + 1)))
    points = points if not view.hides_noise else np.where(is_pinned, points, np.minimum(points, high))
    return np.vstack([points, others])[:_FIRST], widths
