"""The best system near a given one, by a search of all the entries of its matrices.

Any identifiable form has systems at which it is singular, and a search that must pass one stalls
there. So this search has no form. It starts in a balanced basis, and every entry of F, B, H and of
the noises' factors is free. The d² changes of basis leave the likelihood as it is, so the
information matrix is computed only across them, and no step moves along them. These are known as
data-driven local coordinates.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsde._estimate.subspace.bases import balanced, in_modal_basis
from jaxsde._estimate.subspace.climbing import Chart, Climbed, climbed, fold_of, unbounded
from jaxsde._estimate.subspace.record import StandardRecord
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._numerics.matrix_equations import psd_root
from jaxsde._optimize.quasi_newton import StoppingRule
from jaxsde._optimize.scoring import Curvature

# Above so many states, only the 2 by 2 blocks of F in a modal basis are free, since a step costs
# the cube of the number of entries. It is an empirical choice.
_MOST_DENSE_STATES = 16


class Freedoms(NamedTuple):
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

    def __init__(self, start: SystemArrays, freedoms: Freedoms, noise_only: bool = False) -> None:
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
            "D": noise_only or not freedoms.feedthrough,
            "delay": ~freedoms.delayed | noise_only,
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


def general_maximum(
    record: StandardRecord,
    start: SystemArrays,
    freedoms: Freedoms,
    stop: StoppingRule,
    is_hopeless: Callable[[list[float]], bool] = lambda _: False,
) -> Climbed | None:
    """The local maximum from a system, or None if that has no likelihood."""
    try:
        maximum = climbed(record, GeneralChart(start, freedoms), stop, is_hopeless)
    except np.linalg.LinAlgError:  # rounding has left a pole unstable
        return None
    return maximum if np.isfinite(maximum.value) else None
