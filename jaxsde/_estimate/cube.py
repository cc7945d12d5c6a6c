"""Where a global search on the unit cube looks: closely near what the record's spectrum shows."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsde._estimate.posing import Posed
from jaxsde._estimate.views import view_of
from jaxsde._estimate.walkers import N_RIVALS, tally, walk
from jaxsde._models.entries import free_entries
from jaxsde._numerics.host import AnyArray, namespace
from jaxsde._optimize.quasi_newton import Stop, Vector, principal_axes
from jaxsde._estimate.layout import KNOB

_BEYOND = 4.0  # how far the cube reaches past the usual range, in e-folds
_ROUGH = Stop(100, 1e-3, False)
_CLOSE_RIVAL = 10.0  # nats


class Cube(NamedTuple):
    dim: int
    place: Callable[[Float[AnyArray, "*points dim"]], Vector]
    first: Float[AnyArray, "k dim"]  # the points to try first


def plain_cube(posed: Posed, log_box: bool) -> Cube:
    space, p = posed.surface.space, len(posed.surface.space.box.lower)
    return Cube(p, lambda unit: space.from_cube(unit, log_box), np.zeros((0, p)))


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
    lower = xp.maximum(xp.minimum(low, centre) - _BEYOND, space.box.lower)
    upper = xp.minimum(xp.maximum(high, centre) + _BEYOND, space.box.upper)
    near, far = (xp.arcsinh((end - centre) / widths) for end in (lower, upper))
    spread = np.eye(len(is_pinned))[~is_pinned]

    def place(unit: Float[AnyArray, "*points dim"]) -> Vector:
        xp, shape = namespace((unit, centre)), (*np.shape(unit)[:-1], len(is_pinned))
        c, w, a, b, least, most = (
            xp.broadcast_to(x, shape) for x in (centre, widths, near, far, lower, upper)
        )
        z = xp.clip(c + w * xp.sinh(a + (b - a) * (unit @ spread)), least, most)
        return xp.where(np.broadcast_to(is_pinned, shape), c, z)

    first = (xp.arcsinh((points - centre[None]) / widths[None]) - near[None]) / (far - near)[None]
    first = xp.clip(first @ spread.T, 0, 1)
    padding = [(0, 1 + N_RIVALS - len(first)), (0, 0)]  # so that one program serves any number
    return Cube(len(spread), place, xp.pad(first, padding, constant_values=np.nan))


def _shown_by_spectrum(
    posed: Posed, is_pinned: np.ndarray, is_noise: np.ndarray, low: Vector, high: Vector
) -> tuple[Float[AnyArray, "k p"], Vector]:
    """The peaks of Whittle's likelihood, and the width of the best. It costs no evaluation."""
    middle, broad = (low + high) / 2, (high - low) / 3
    if KNOB("NOGUIDE", 0) or (view := view_of(posed, spectral=True)) is None:
        # The first of the starts at the lines of the spectrum.
        xp, starts = namespace(middle), posed.layout.starts
        return xp.vstack([middle[None], starts[min(1, len(starts) - 1), :3]]), broad
    ends = walk(posed._replace(surface=view), None, None, _ROUGH)
    _, depths, rivals = tally(ends)
    points = np.vstack([ends.best.x, rivals[depths < _CLOSE_RIVAL]])
    if not np.isfinite(ends.best.value):
        return middle[None], broad
    peak = view.climb(points[0], Stop(0, 1e-3))
    is_held = is_pinned | view.space.box.holds_back(peak.x, peak.gradient)
    bend, axes = principal_axes(peak.curvature * np.outer(~is_held, ~is_held))
    errors = np.sqrt(axes**2 @ (1 / np.maximum(bend, 1e-2)))
    widths = np.minimum(KNOB("W", 2.0) * np.nan_to_num(errors, nan=np.inf), KNOB("WMAX", 1.0))
    axes_, powers = view.space.axes, posed.powers
    if view.hides_noise:
        points[:, is_noise], widths[is_noise] = middle[is_noise] + KNOB("NZ", 1.0), KNOB("WN", 1.5)
    if is_pinned.any():  # the other variances are read against this one's
        values = axes_.decode(points)
        scale = (axes_.decode(middle)[is_pinned] / values[:, is_pinned]) ** (1 / powers[is_pinned])
        points = posed.rescaled(points, np.ones(len(points)) if 0 else scale[:, 0] / scale[0, 0])
    return np.clip(points, np.minimum(low - KNOB("CL", 3.0), np.where(widths < 1, -np.inf, np.inf)), np.maximum(high + KNOB("CL", 3.0), np.where(widths < 1, np.inf, -np.inf))), widths
