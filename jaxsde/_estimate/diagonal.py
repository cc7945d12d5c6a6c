"""From packed systems to their `Modes`, and a gradient back. In NumPy, which compiles nothing."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxsde._core.modes import Modes
from jaxsde._core.shared import Packed
from jaxsde._models.linear import System

_NUDGE = 1e-8  # parts roots that are repeated
PullBack = Callable[[Modes], Float[np.ndarray, "lanes size"]]


class _Fields(NamedTuple):
    """Places in a packed system: of its stationary states, of its integrators, and the rest."""

    F: np.ndarray
    P: np.ndarray
    h: np.ndarray
    chain: np.ndarray
    W: np.ndarray
    level: np.ndarray
    obs_var: np.ndarray
    periods: np.ndarray


def has_modes(known: System) -> bool:
    """Whether the system, from `known_part`, is one output of stationary states and integrators."""
    diffuse = known.has_start("diffuse")
    is_idle = known.has_start("given") & (known.H == 0).all(axis=0) & (len(known.F) == 1)
    F = known.F[np.ix_(diffuse, diffuse)]
    return bool(
        known.n_outputs == 1
        and not (known.B.size or known.has_gains or known.initial_mean.any())
        and (known.has_start("stationary") | diffuse | is_idle).all()
        and not known.F[diffuse[:, None] != diffuse[None]].any()
        and np.isfinite(known.H[:, diffuse]).all()
        and not (F @ F).any()
    )


def n_modes(known: System) -> int:
    """Rounded up, so that many models share a program."""
    pairs = -(-known.start.count("stationary") // 2) + ("diffuse" in known.start)
    return 4 * max(-(-pairs // 2), 1)


class Diagonaliser:
    """`waves` says which signal's frequency each column takes, or -1."""

    def __init__(self, shape: Packed, d: int, waves: Int[np.ndarray, " k"]) -> None:
        at = shape.holding(np.arange(shape.numbers.shape[1])).system()
        still, loose = (np.flatnonzero(at.has_start(s)) for s in ("stationary", "diffuse"))
        block, other, index = np.ix_(still, still), np.ix_(loose, loose), np.arange(len(still))
        assert at.stationary_cov is not None
        fields = [at.F[block], at.stationary_cov[block], at.H[0, still], at.F[other], at.W[other]]
        fields += [at.H[:, loose], at.obs_var, at.timing[waves[waves >= 0], 2]]
        self._at = _Fields(*map(np.asarray, fields))
        self._places = np.eye(d)[index // 2 + index % 2 * (d // 2)]
        self._waves = np.eye(len(waves))[waves >= 0]

    def __call__(self, numbers: Float[np.ndarray, "lanes size"]) -> tuple[Modes, PullBack]:
        return _modes_of(numbers, self._at, self._places, self._waves)


def _modes_of(
    numbers: np.ndarray, at: _Fields, places: np.ndarray, waves: np.ndarray
) -> tuple[Modes, PullBack]:
    is_finite, index = np.isfinite(numbers).all(axis=1), np.arange(len(places))
    numbers = np.where(is_finite[:, None], numbers, 0)
    F, P, h, chain, W, level, obs_var, periods = (numbers[:, where] for where in at)

    # In units of each state's spread, the eigenvectors are far from parallel.
    sd = np.sqrt(np.abs(P.diagonal(0, 1, 2)))
    sd, nudge = np.where(sd > 0, sd, 1), 1 + _NUDGE * np.sqrt(index + 1.0)
    roots, V = np.linalg.eig(F * (sd * nudge)[:, None] / sd[:, :, None])
    order = np.argsort(roots.imag == 0, axis=1, kind="stable")
    roots, V = np.take_along_axis(roots, order, 1), np.take_along_axis(V, order[:, None], 2)
    is_finite &= np.linalg.det(V) != 0
    inverse = np.linalg.inv(np.where(is_finite[:, None, None], V, np.eye(len(index))))
    V, inverse = sd[:, :, None] * V, inverse / sd[:, None]
    u, w = _times(V.swapaxes(1, 2), h), _times(inverse, _times(P, h))
    sizes = u * w

    # The level and the slope that the integrators add to y.
    shown = np.concatenate([level, level @ chain], axis=1)
    densities = ((shown @ W) * shown).sum(axis=2)
    modes = Modes(
        -roots.real @ places,
        roots.imag @ places,
        (sizes.real + sizes.imag) @ places,
        np.where(is_finite[:, None], np.hstack([obs_var, densities]), np.nan),
        1 / periods @ waves,
    )

    def pull_back(slopes: Modes) -> Float[np.ndarray, "lanes size"]:
        of_sizes = slopes.size @ places.T * (1 - 1j)
        gaps = roots[:, None] - roots[:, :, None]
        mixed = u[:, :, None] * w[:, None] * (of_sizes[:, None] - of_sizes[:, :, None])
        mixed = mixed / np.where(gaps == 0, np.inf, gaps)
        mixed[:, index, index] = (-slopes.rate - 1j * slopes.turn) @ places.T
        of_Ph = _times(inverse.swapaxes(1, 2), of_sizes * u).real

        total = np.zeros_like(numbers)
        total[:, at.F] = (inverse.swapaxes(1, 2) @ mixed @ V.swapaxes(1, 2)).real
        total[:, at.P] = of_Ph[:, :, None] * h[:, None]
        total[:, at.h] = _times(V, of_sizes * w).real + _times(P, of_Ph)
        total[:, at.W] = (shown.swapaxes(1, 2) * slopes.noises[:, None, 1:]) @ shown
        total[:, at.obs_var] = slopes.noises[:, :1]
        total[:, at.periods] = -slopes.frequency @ waves.T / periods**2
        return total

    return modes, pull_back


def _times(A: Float[np.ndarray, "lanes i j"], x: Float[np.ndarray, "lanes j"]) -> np.ndarray:
    return (A * x[:, None]).sum(axis=2)
