"""Search on a cheaper view of the likelihood, and only finish on the real one."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._core.modes import Modes, Periodogram, Table, of_periodogram, of_samples
from jaxsde._core.shared import Packed
from jaxsde._estimate.centring import known_part
from jaxsde._estimate.diagonal import Diagonaliser, has_modes, n_modes
from jaxsde._estimate.faint_parts import revived
from jaxsde._estimate.host_surface import HostSurface, Points
from jaxsde._estimate.lines import Analyser, lines_of
from jaxsde._estimate.posing import Posed
from jaxsde._estimate.tables import (
    MOST_ROWS,
    periodogram_of,
    rows_of,
    some_of,
    table_of,
    uneven_periodogram_of,
    waves_of,
)
from jaxsde._estimate.walkers import Ends, tally
from jaxsde._models.scales import Scales
from jaxsde._models.series import has_even_steps
from jaxsde._numerics.compiled import Program
from jaxsde._numerics.fused import fused
from jaxsde._numerics.lanes import LANES, Spreader, for_each_lane
from jaxsde._optimize.quasi_newton import Peak, Stop

_STEP = 1e-5
_SHARED_SIZE, _SHORT = 8, 4096
_N_LINES = 6
_BUNDLE = 4  # models on the vector lanes
_MOST_MISSING = 0.05, 0.35  # of a grid whose periodogram stands in for the likelihood, or guides BO
_CLOSE_RIVAL = 10.0  # nats, on a view of part of the data


class _Scale(NamedTuple):
    scale: Float[np.ndarray, " lanes"]


class View(HostSurface):
    """The same coordinates, with a likelihood of the model's `Modes`.

    A long record is cut down to its periodogram or to some of its samples, unless it `keeps_all`.

    Attributes:
        is_whole: whether it is the real likelihood, but for rounding. Otherwise it is Whittle's,
            or that of some of the samples.
        count: of the samples that it stands for.
    """

    def __init__(
        self, real: HostSurface, spectral: bool, is_brief: bool, keeps_all: bool = False
    ) -> None:
        super().__init__(real.traced, real._decoder, real._progress)
        self._is_brief, self._rows_seen = is_brief, None
        known = known_part(self.space.free, self._decoder)
        design = np.zeros((0, 1, 1 + known.D.shape[1])) if self.design is None else self.design
        rows, waves = rows_of(known, design, self.groups), waves_of(known, design)
        diffuse = known.has_start("diffuse")
        n_powers = int(diffuse.any()) + bool((known.H @ np.nan_to_num(known.F))[:, diffuse].any())
        self.is_whole = (keeps_all or len(rows.y) <= MOST_ROWS) and not spectral
        self.count = len(rows.y)

        data: Table | Periodogram | None = None
        if spectral or not (self.is_whole or (waves >= 0).any() or rows.errors.any()):
            step, missing = np.median(np.diff(rows.t)), _MOST_MISSING[spectral]
            data = periodogram_of(rows, step, n_powers, missing) if step > 0 else None
        self.hides_noise = spectral and data is None
        if self.hides_noise:
            data = uneven_periodogram_of(rows, n_powers)
        self.is_spectral = data is not None
        self._waves, self._d = np.zeros(0, int), n_modes(known)
        if data is None:
            shapes = [known.signals[i].shape if i >= 0 else "" for i in waves]
            leads = np.array([{"cosine": 0.25, "sine": 0.0}.get(s, np.nan) for s in shapes])
            # Brief searches of many models take longer to compile than to run, so they share one.
            least = _SHARED_SIZE if is_brief and len(rows.y) <= _SHORT else 2
            kept = rows if keeps_all else some_of(rows)
            data, places = table_of(kept, n_powers, leads, self.goal.restricted, least)
            self._d = max(self._d, least)
            self._waves, self.count = np.full(len(data.leads), -1), int(data.seen.sum())
            if not (rows.series.any() or keeps_all):
                self._rows_seen = data.t.ravel()[: self.count]
            self._waves[places[waves >= 0]] = waves[waves >= 0]
        is_scalable = self.goal.is_scalable and not self.hides_noise
        fixed = data, np.array(1.0 * diffuse.any()), np.array(is_scalable)
        width = 3 * self._d + 3 + len(self._waves)
        examples = np.zeros((LANES, width)), np.zeros(LANES, bool), np.array(0)
        self._program = Program(_kernel, fixed, *examples)
        self._diagonalised = Diagonaliser(self._decoder.shape, self._d, self._waves)
        self._spreader = Spreader(self._program, 1e-4, _BUNDLE)

    def prepare(self) -> None:
        pass

    def solved(self, z: Points) -> Any:
        return _Scale(self._run(self._diagonalised(self.systems(z))[0], False)[0][:, 1])

    def lines_left(
        self, z: Points, is_wanted: Bool[np.ndarray, " lanes"], scales: Scales
    ) -> Float[np.ndarray, "lanes lines"] | None:
        """The likelihood's slope in y is the whitened residual, whose spectrum shows them."""
        if self._rows_seen is None:
            return None
        analyser = Analyser.of(self._rows_seen, scales, has_even_steps(self.groups[0]))
        found = self._run(self._diagonalised(self.systems(z[is_wanted]))[0], True)
        lines = np.full((len(z), _N_LINES), np.nan)
        for lane, slopes in zip(np.flatnonzero(is_wanted), found[2], strict=True):
            if np.isfinite(slopes).all():
                power = analyser.power(slopes[: self.count])
                lines[lane] = analyser.strongest(analyser.contrast(power), _N_LINES)
        return lines

    def _of_systems(self, packed: Packed, with_gradient: bool) -> tuple[np.ndarray, Any]:
        modes, pull_back = self._diagonalised(packed.numbers)
        found, slopes, _ = self._run(modes, with_gradient)
        return found[:, 0], pull_back(_split(slopes, self._d)) if with_gradient else None

    def _run(self, modes: Modes, with_gradient: bool) -> tuple[np.ndarray, ...]:
        self._program.wait()
        return self._spreader(np.hstack(modes), np.full(len(modes.rate), with_gradient))

    def _pulled_back(self, z: Any, rows: np.ndarray, of_entries: Any, of_system: Any) -> np.ndarray:
        """A brief search goes by differences, which spare its kind of model a second program."""
        if not self._is_brief:
            return super()._pulled_back(z, rows, of_entries, of_system)
        p, box = z.shape[-1], self.space.box
        z, moves = z.reshape(-1, 1, p), _STEP * np.eye(p)[None]
        points = np.stack([np.minimum(z + moves, box.upper), np.maximum(z - moves, box.lower)])
        entries, packed = self._decoder.packed(self._rows(points), self._recoded)
        up, down = np.hstack([entries, packed.numbers]).reshape(2, len(z), p, -1)
        change = ((up - down) * np.hstack([of_entries, of_system])[:, None]).sum(axis=2)
        return change / (points[0] - points[1]).sum(axis=2)


def view_of(
    posed: Posed, spectral: bool = False, is_brief: bool = False, keeps_all: bool = False
) -> View | None:
    """None where the model or the data do not suit one."""
    real = posed.surface
    if not isinstance(real, HostSurface) or real.goal.is_direct or real.goal.steady:
        return None
    known = known_part(real.space.free, real._decoder)
    n_series = sum(len(members.y) for members in real.groups)
    is_tuned = np.isnan(known.timing).any(axis=1)
    n_solved = 0 if real.design is None else (waves_of(known, real.design) >= 0).sum()
    if (
        not has_modes(known)
        or real.traced.bounds is not None
        or (n_series > 1 and ("diffuse" in known.start or is_tuned.any()))
        or not np.isfinite(np.r_[known.mean, known.D.ravel()]).all()
        or n_solved != is_tuned.sum()  # so that no phase matters
    ):
        return None
    return View(real, spectral, is_brief, keeps_all)


def on_a_view(
    posed: Posed, search: Callable[[Posed], Ends], stop: Stop, seed: np.ndarray | None = None
) -> Ends:
    """`search`, by way of a view where the search or the record is long enough to repay one.

    The result is no lower than the real likelihood at `seed`, whatever the view makes of that.
    """
    real = posed.surface
    is_long = sum(members.y.size for members in real.groups) > 4 * MOST_ROWS
    is_worth = posed.layout.moves.n_rounds or (is_long and posed.layout.n_teams > 1)
    if not is_worth or (view := view_of(posed)) is None:
        return search(posed)
    assert isinstance(real, HostSurface)
    real.prepare()
    ends = search(posed._replace(surface=view))
    _, depths, rivals = tally(ends)
    places = np.vstack([ends.best.x, rivals[depths < (0 if view.is_whole else _CLOSE_RIVAL)]])
    peaks = real.climb_each(places[:, None], np.ones(len(places), bool), stop)
    if not view.is_whole:
        peaks = _with_what_the_view_missed(posed, view, peaks, seed, stop)
    best, n_evals = jax.tree.map(lambda x: x[peaks.value.argmax()], peaks), peaks.n_evals.sum()
    rise = best.value - real.value(ends.best.x)
    if not np.isfinite(best.value + ends.best.value) or (view.is_whole and not rise < 1):
        return search(posed)  # the view has lost its digits on the way to the top
    values = ends.values + best.value - ends.best.value
    for depth, value in zip(np.r_[0, depths], peaks.value, strict=False):
        is_there = np.abs(ends.best.value - depth - ends.values) < 0.1
        values = np.where(is_there, values + depth + value - best.value, values)
    return ends._replace(values=values, best=best, n_evals=ends.n_evals + n_evals)


def _with_what_the_view_missed(
    posed: Posed, view: View, peaks: Peak, seed: np.ndarray | None, stop: Stop
) -> Peak:
    """The best of these peaks climbs on from the seed, or with a faint part back, if higher."""
    real, best = posed.surface, int(peaks.value.argmax())
    assert isinstance(real, HostSurface)
    if not np.isfinite(peaks.value[best]):
        return peaks
    z = peaks.x[best]
    if seed is not None and real.value(seed) > peaks.value[best]:
        z = seed
    if not view.is_spectral:
        z = revived(posed, z, lines_of(real.groups, posed.layout.scales))
    if (z == peaks.x[best]).all():
        return peaks
    higher = real.climb_each(z[None, None], np.ones(1, bool), stop)
    higher = higher._replace(n_evals=higher.n_evals + peaks.n_evals[best])
    for kept, new in zip(peaks, higher, strict=True):
        kept[best] = new[0]
    return peaks


def _split(numbers: Any, d: int) -> Modes:
    ends = [0, d, 2 * d, 3 * d, 3 * d + 3, None]
    return Modes(*(numbers[..., a:b] for a, b in itertools.pairwise(ends)))


def _both(
    form: Callable, numbers: Float[Array, "bundle width"], wants_gradient: Array, fixed: tuple
) -> tuple[Float[Array, "bundle 2"], Float[Array, "bundle width"], Float[Array, "bundle n"]]:
    """The value and the scale, and the slopes in the modes and in y."""
    k, n = (len(fixed[0].leads), fixed[0].t.size) if form is of_samples else (0, 1)

    def total(numbers: Array, nudge: Array) -> tuple[Array, Array]:
        value, scale = form(_split(numbers, (numbers.shape[1] - 3 - k) // 3), nudge, *fixed)
        return value.sum(), jnp.stack([value, scale], axis=1)

    ways = jax.grad(total, (0, 1), has_aux=True), lambda *x: (x, total(*x)[1])
    slopes, found = lax.cond(wants_gradient, *ways, numbers, jnp.zeros((len(numbers), n)))
    # Only a search looks at the slopes in y, and those of a long record would fill the memory.
    return found, slopes[0], slopes[1] if n <= MOST_ROWS else slopes[1][:, :1]


_OF_TABLE = fused(functools.partial(_both, of_samples))
_OF_BANDS = functools.partial(_both, jax.vmap(of_periodogram, (0, 0, None, None, None)))


def _kernel(
    fixed: tuple, numbers: Float[Array, "lanes width"], wants_gradient: Array, count: Array
) -> tuple[Array, ...]:
    both = _OF_TABLE if isinstance(fixed[0], Table) else _OF_BANDS
    bundles = numbers.reshape(-1, _BUNDLE, numbers.shape[1])
    found = for_each_lane(
        lambda x: both(x, wants_gradient[0], fixed), -(-count // _BUNDLE), bundles
    )
    return tuple(x.reshape(LANES, -1) for x in found)
