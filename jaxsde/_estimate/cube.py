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

KNOB = lambda name, default: type(default)(__import__("os").environ.get("K_" + name, default))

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


def cube_of(posed: Posed, n_first: int) -> Cube:
    """It is finest around the best of the points that the spectrum suggests, which it evaluates.

    Where the scale is solved for, the first variance has no axis. A user's box is kept whole.
    """
    space, xp = posed.surface.space, namespace(posed.surface.space)
    entries = free_entries(space.free)
    if all(entry.lower is not None and entry.upper is not None for entry in entries.values()):
        return plain_cube(posed, True)
    is_noise, powers = np.array(["obs_var" in name for name in entries]), posed.powers
    is_pinned = (np.arange(len(powers)) == np.argmax((powers > 0) * (2 - is_noise))) & (powers > 0)

    low, high = (space.axes.encode(x) for x in space.extent[:2])
    points, errors = _shown_by_spectrum(posed, is_pinned, is_noise, low, high)
    points = points[:n_first]
    if is_pinned.any():  # at its usual size, so that the others' ranges hold
        sizes = space.axes._replace(**{n: x[None] for n, x in space.axes._asdict().items()}).decode(
            points
        )
        usual = space.axes.decode((low + high) / 2 + KNOB("PIN", 0.0))
        points = posed.rescaled(
            points,
            ((usual[None] / sizes) ** (1 / np.maximum(powers, 0.1))[None])[:, is_pinned][:, 0],
        )
    values = posed.surface.value(points)
    best = xp.where(xp.isfinite(values), values, -np.inf).argmax()
    # Only a line's place is sure. All else in a periodogram is bent by leakage.
    is_line = (errors < KNOB("SH", 0.1)) & (best == 0)
    centre = xp.where(
        is_line,
        points[best],
        (1 - KNOB("MID", 0.0)) * points[best] + KNOB("MID", 0.0) * (low + high) / 2,
    )
    widths = xp.where(is_line, 2 * errors, KNOB("WB", 1.5))

    lower = xp.minimum(
        xp.minimum(low - KNOB("B", 1.0), points.min(axis=0)), centre - KNOB("R", 3.0)
    )
    lower = xp.where(is_noise, space.box.lower, xp.maximum(lower, space.box.lower))
    upper = xp.maximum(
        xp.maximum(high + KNOB("B", 1.0) + is_noise, points.max(axis=0)), centre + KNOB("R", 3.0)
    )
    upper = xp.minimum(upper, space.box.upper)
    near, far = (xp.arcsinh((end - centre) / widths) for end in (lower, upper))
    spread = np.eye(len(is_pinned))[~is_pinned]

    def place(unit: Float[AnyArray, "*points dim"]) -> Vector:
        xp, shape = namespace((unit, centre)), (*np.shape(unit)[:-1], len(is_pinned))
        c, w, a, b, least, most = (
            xp.broadcast_to(x, shape) for x in (centre, widths, near, far, lower, upper)
        )
        z = xp.clip(c + w * xp.sinh(a + (b - a) * (unit @ spread)), least, most)
        return xp.where(np.broadcast_to(is_pinned, shape), xp.broadcast_to(points[0], shape), z)

    def unplace(z: Float[AnyArray, "k p"]) -> Float[AnyArray, "k dim"]:
        arcs = namespace((z, centre)).arcsinh((z - centre[None]) / widths[None])
        return (arcs - near[None]) / (far - near)[None] @ spread.T

    def tidied(unit: Float[AnyArray, " dim"]) -> Float[AnyArray, " dim"]:
        twin = unplace(space.tidied(place(unit)[None]))[0]
        return namespace(twin).where(((twin >= 0) & (twin <= 1)).all(), twin, unit)

    return Cube(len(spread), place, xp.clip(unplace(points), 0, 1), tidied)


def _shown_by_spectrum(
    posed: Posed, is_pinned: np.ndarray, is_noise: np.ndarray, low: Vector, high: Vector
) -> tuple[Float[AnyArray, "k p"], Vector]:
    """The peaks of Whittle's likelihood, and the width of the best. It costs no evaluation."""
    middle, xp, layout = (low + high) / 2, namespace((low, high)), posed.layout
    # The first starts of the group that is tuned to the lines of the spectrum.
    others = xp.vstack([middle[None], layout.starts[min(1, len(layout.starts) - 1), : _FIRST - 1]])
    if (view := view_of(posed, spectral=True)) is None:
        return others, np.full(len(low), np.inf)
    layout = layout._replace(moves=layout.moves._replace(masks=layout.moves.masks[:0]))
    ends = walk(posed._replace(surface=view, layout=layout), 2 * len(layout.starts), None, _ROUGH)
    if not np.isfinite(ends.best.value):
        return others, np.full(len(low), np.inf)
    _, depths, rivals = tally(ends)
    points = view.space.tidied(
        np.vstack([ends.best.x, rivals[depths < _CLOSE_RIVAL][: KNOB("NR", 2)]])
    )
    peak = view.climb(points[0], Stop(0, 1e-3))
    is_held = is_pinned | view.space.box.holds_back(peak.x, peak.gradient)
    bend, axes = principal_axes(peak.curvature * np.outer(~is_held, ~is_held))
    errors = np.where(is_held, np.inf, np.sqrt(axes**2 @ (1 / np.maximum(bend, 1e-2))))
    if view.hides_noise:
        points[:, is_noise], errors[is_noise] = middle[is_noise] + KNOB("NZ", 1.0), np.inf
    is_sure = (errors < 0.5) | is_pinned | (not view.hides_noise) & ~is_held
    points = np.where(is_sure, points, np.clip(points, low + 1, np.maximum(high - 1, low + 1)))
    points = (
        points if not view.hides_noise else np.where(is_pinned, points, np.minimum(points, high))
    )
    return np.vstack([points, others])[:_FIRST], errors
