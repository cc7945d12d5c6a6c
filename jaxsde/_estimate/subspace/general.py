"""The best system of a given order, by a search of all the entries of its matrices.

Any identifiable form has systems at which it is singular, and a search that must pass one stalls
there. So this search has no form. It starts in a balanced basis, and every entry of F, B, H and of
the noises' factors is free. The d² changes of basis leave the likelihood as it is, so the
information matrix is computed only across them, and no step moves along them. These are known as
data-driven local coordinates.

Strong states are found from any subspace estimate. The maxima differ in what the weakest states are
spent on, so the search then tries giving those to whatever `growing.py` finds in the residuals.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsde._estimate.subspace.bases import balanced, in_modal_basis, most_predictive
from jaxsde._estimate.subspace.climbing import Chart, Climbed, climbed, fold_of, unbounded
from jaxsde._estimate.subspace.cva import Analyses
from jaxsde._estimate.subspace.growing import with_new_modes
from jaxsde._estimate.subspace.lags import likely_lags
from jaxsde._estimate.subspace.record import StandardRecord
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._numerics.matrix_equations import psd_root
from jaxsde._optimize.quasi_newton import StoppingRule
from jaxsde._optimize.scoring import Curvature

# All the values below are empirical choices, which trade time against the risk of a missed peak.

# Above so many states, only the 2 by 2 blocks of F in a modal basis are free, since a step costs
# the cube of the number of entries.
_MOST_DENSE_STATES = 16
_N_STARTS = 4  # in one team
# The likelihood has a kink, and often a peak, in each step of a dead time. The starts add these to
# the whole steps that fit best, in turn.
_DELAY_OFFSETS = (-0.3, 0.5, -0.3, -1.3)
# Every start climbs by the first rule, and the best goes on by the second.
_ROUGH = StoppingRule(40, 1e-3)
_FINE = StoppingRule(150, 1e-4)
# A system with fewer or more states than it is to have takes only a few steps.
_BRIEF = StoppingRule(12, 1e-2)
# A climb gives up if it would not reach the leader in so many steps at its recent pace.
_PACE_WINDOW = 6
_PATIENCE = 30
_MOST_ROUNDS = 4  # of moves
# The moves of a round, as pairs of a number of states and how many such modes to try.
_REPLACEMENTS = ((2, 2), (1, 1))
_ADDITIONS = ((2, 1), (1, 1))
_LEAST_GAIN = 0.2  # in nats, of a round that is followed by another


class Structure(NamedTuple):
    """What may change in a system, beside its dynamics and its noises."""

    feedthrough: bool
    delayed: Bool[np.ndarray, " inputs"]  # the inputs whose delay is free


class _Factors(NamedTuple):
    """The searched form of a system: W = L·Lᵀ, R = C·Cᵀ, and W_past = B·diag(past²)·Bᵀ."""

    F: Float[np.ndarray, "*stack d d"]
    L: Float[np.ndarray, "*stack d noises"]
    H: Float[np.ndarray, "*stack outputs d"]
    C: Float[np.ndarray, "*stack outputs outputs"]
    mean: Float[np.ndarray, "*stack outputs"]
    B: Float[np.ndarray, "*stack d inputs"]
    D: Float[np.ndarray, "*stack outputs inputs"]
    delay: Float[np.ndarray, "*stack inputs"]
    past: Float[np.ndarray, "*stack inputs"]


class GeneralChart(Chart):
    """`_Factors`, from a stable system. With `noise_only`, F, H, B, D and the delays are held."""

    def __init__(self, start: SystemArrays, structure: Structure, noise_only: bool = False) -> None:
        is_dense = len(start.F) <= _MOST_DENSE_STATES
        self._has_every_basis = is_dense and not noise_only
        start = balanced(start) if is_dense else in_modal_basis(start)
        F, W, H, R, mean, B, D, delay, _ = start
        L = psd_root(W)[:, : len(H)]
        self.first = _Factors(F, L, H, psd_root(R), mean, B, D, delay, np.sqrt(past_psd_of(start)))
        self.lower, self.upper = unbounded(self.first)
        self.lower.delay[:] = 0
        blocks = np.arange(len(F)) // 2
        is_held = {
            "F": (blocks[:, None] != blocks[None]) & (not is_dense) | noise_only,
            "H": noise_only,
            "B": noise_only,
            "D": noise_only or not structure.feedthrough,
            "delay": ~structure.delayed | noise_only,
        }
        for name, held in is_held.items():
            np.copyto(getattr(self.upper, name), -np.inf, where=held)

    def system(self, at: _Factors) -> SystemArrays:
        F, L, H, C, mean, B, D, delay, past = at
        stirred = B * past[..., None, :]
        return SystemArrays(F, L @ L.mT, H, C @ C.mT, mean, B, D, delay, stirred @ stirred.mT)

    def pulled_back(self, at: _Factors, gradient: SystemArrays) -> _Factors:
        gF, gW, gH, gR, g_mean, gB, gD, g_delay, gW_past = gradient
        g_stirred = 2 * gW_past @ at.B * at.past
        gB = gB + g_stirred * at.past
        g_past = (g_stirred * at.B).sum(axis=0)
        return _Factors(gF, 2 * gW @ at.L, gH, 2 * gR @ at.C, g_mean, gB, gD, g_delay, g_past)

    def folds(self, at: _Factors, gradient: SystemArrays) -> dict[str, Curvature]:
        g_past_psd = (at.B * (gradient.W_past @ at.B)).sum(axis=0)
        return {
            "L": fold_of(gradient.W, at.L.shape[1]),
            "C": fold_of(gradient.R, len(at.C)),
            "past": np.diag(np.maximum(-2 * g_past_psd, 0)),
        }

    def idle_directions(self, at: _Factors) -> _Factors | None:
        """How x → (I + T)·x moves the entries, for each entry of T."""
        if not self._has_every_basis:
            return None
        d = len(at.F)
        T = np.eye(d * d).reshape(-1, d, d)
        still = _Factors(*(np.zeros((d * d, *x.shape)) for x in at))
        return still._replace(F=T @ at.F - at.F @ T, L=T @ at.L, H=-at.H @ T, B=T @ at.B)


def past_psd_of(system: SystemArrays) -> Float[np.ndarray, " inputs"]:
    """The densities κ with W_past = B·diag(κ)·Bᵀ, by least squares."""
    B = system.B
    sizes = np.maximum(np.linalg.norm(B, axis=0), np.finfo(float).tiny ** 0.25)
    unit = B / sizes
    target = (unit * (system.W_past @ unit)).sum(axis=0)
    return np.maximum(np.linalg.lstsq((unit.T @ unit) ** 2, target)[0], 0) / sizes**2


def best_general_systems(
    analyses: Analyses,
    order: int,
    delay: Float[np.ndarray, " inputs"],
    structure: Structure,
    team: int = 0,
) -> list[Climbed]:
    """Local maxima among all systems of this order, the highest first.

    Args:
        delay: in steps, for the inputs whose delay is not free.
        team: later teams begin from other subspace estimates.
    """
    record = analyses.record
    lags = likely_lags(record, order, np.where(structure.delayed, np.nan, delay))
    maxima: list[Climbed] = []

    def is_hopeless(values: list[float]) -> bool:
        if not maxima or len(values) <= _PACE_WINDOW:
            return False
        pace = (values[-1] - values[-1 - _PACE_WINDOW]) / _PACE_WINDOW
        return values[-1] + _PATIENCE * pace < maxima[0].value

    def climb_from(start: SystemArrays, stop: StoppingRule) -> None:
        maximum = general_maximum(record, start, structure, stop, is_hopeless, order)
        if maximum is not None:
            maxima.append(maximum)
            maxima.sort(key=lambda x: -x.value)

    variants = analyses.variants(order, structure.feedthrough, lags, team * _N_STARTS)
    for start, offset in zip(itertools.islice(variants, _N_STARTS), _DELAY_OFFSETS, strict=False):
        shifted = np.where(structure.delayed, np.maximum(lags + offset, 0), delay)
        climb_from(start._replace(delay=shifted), _ROUGH)
    if not maxima:
        return []
    for _ in range(_MOST_ROUNDS):
        climb_from(maxima[0].system, _ROUGH)
        level = maxima[0].value
        if maxima[0].system.W_past.any():
            # A record that began at rest has a narrow peak there, which the climb may have passed.
            climb_from(maxima[0].system._replace(W_past=np.zeros((order, order))), _ROUGH)
        for start in _moves(record, maxima[0].system, structure):
            climb_from(start, _ROUGH)
        if maxima[0].value < level + _LEAST_GAIN:
            break
    climb_from(maxima[0].system, _FINE)
    return maxima


def general_maximum(
    record: StandardRecord,
    start: SystemArrays,
    structure: Structure,
    stop: StoppingRule,
    is_hopeless: Callable[[list[float]], bool] = lambda _: False,
    order: int | None = None,
) -> Climbed | None:
    """The maximum from a system, cut to `order` states if that is given. None if there is none."""
    try:
        chart = GeneralChart(most_predictive(start, order) if order and order < len(start.F) else start, structure)
        maximum = climbed(record, chart, stop, is_hopeless)
    except np.linalg.LinAlgError:  # rounding has left a pole unstable
        return None
    return maximum if np.isfinite(maximum.value) else None


def _moves(record: StandardRecord, system: SystemArrays, structure: Structure) -> Iterator[SystemArrays]:
    """Systems whose weakest states have made way for new ones, or that have new ones beside them."""
    order = len(system.F)
    for n_new, count in _REPLACEMENTS:
        if order > n_new:
            smaller = general_maximum(record, system, structure, _BRIEF, order=order - n_new)
            if smaller is not None:
                yield from with_new_modes(record, smaller.system, n_new, count)
    for n_new, count in _ADDITIONS:
        for start in with_new_modes(record, system, n_new, count):
            larger = general_maximum(record, start, structure, _BRIEF)
            if larger is not None:
                yield larger.system
