"""The best system of a given order, by Fisher scoring on all the entries of its matrices.

Any identifiable form has systems at which it is singular, and a search that must pass one stalls
there. So this search has no form. It starts in a balanced basis, and every entry of F, B, H and of
the noises' factors is free. The d² changes of basis leave the likelihood as it is, so the
information matrix is computed only across them, and no step moves along them. These are the
data-driven local coordinates of McKelvey, Helmersson and Ribarits.

A covariance is searched as L·Lᵀ. The best one is often singular, and there its derivative in L
vanishes, and the information with it. The curvature that remains is -2·G on each column of L, where
G is the gradient in the covariance, so that is added.

It all runs in NumPy, on a `StandardRecord`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxsde._estimate.subspace.record import StandardRecord
from jaxsde._filters.steady.evaluator import SteadyLikelihood
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._numerics.matrix_equations import lyapunov, psd_root, symmetric
from jaxsde._optimize.quasi_newton import Box, StoppingRule
from jaxsde._optimize.scoring import Point, scored_maximum

# Above so many states, only the 2 by 2 blocks of F in a modal basis are free, since a step costs
# the cube of the number of entries.
_MOST_DENSE_STATES = 16
# Gramians get this share of their trace on the diagonal, so that balancing never divides by 0.
_GRAMIAN_FLOOR = 1e-9
_TANGENT_STEP = 1e-4  # of central differences, which are all but exact for these polynomials


class Structure(NamedTuple):
    """What may change in a system, beside its dynamics and its noises."""

    feedthrough: bool
    delayed: Bool[np.ndarray, " inputs"]  # the inputs whose delay is free


class Climbed(NamedTuple):
    """Where a search ended, and the log-likelihood of the standard record there."""

    system: SystemArrays
    value: float


class _Factors(NamedTuple):
    """The searched form of a system: W = L·Lᵀ, R = C·Cᵀ, and W_past = B·diag(past²)·Bᵀ."""

    F: Float[np.ndarray, "*p d d"]
    L: Float[np.ndarray, "*p d noises"]
    H: Float[np.ndarray, "*p outputs d"]
    C: Float[np.ndarray, "*p outputs outputs"]
    mean: Float[np.ndarray, "*p outputs"]
    B: Float[np.ndarray, "*p d inputs"]
    D: Float[np.ndarray, "*p outputs inputs"]
    delay: Float[np.ndarray, "*p inputs"]
    past: Float[np.ndarray, "*p inputs"]

    @classmethod
    def of(cls, system: SystemArrays) -> "_Factors":
        F, W, H, R, mean, B, D, delay, _ = system
        L = psd_root(W)[:, : len(H)]
        return cls(F, L, H, psd_root(R), mean, B, D, delay, np.sqrt(past_psd_of(system)))

    def system(self) -> SystemArrays:
        F, L, H, C, mean, B, D, delay, past = self
        stirred = B * past[..., None, :]
        return SystemArrays(F, L @ L.mT, H, C @ C.mT, mean, B, D, delay, stirred @ stirred.mT)

    def pulled_back(self, gradient: SystemArrays) -> "_Factors":
        gF, gW, gH, gR, g_mean, gB, gD, g_delay, gW_past = gradient
        g_stirred = 2 * gW_past @ self.B * self.past
        gB = gB + g_stirred * self.past
        g_past = (g_stirred * self.B).sum(axis=0)
        return _Factors(gF, 2 * gW @ self.L, gH, 2 * gR @ self.C, g_mean, gB, gD, g_delay, g_past)


def past_psd_of(system: SystemArrays) -> Float[np.ndarray, " inputs"]:
    """The densities κ with W_past = B·diag(κ)·Bᵀ, by least squares."""
    B = system.B
    sizes = np.maximum(np.linalg.norm(B, axis=0), np.finfo(float).tiny ** 0.25)
    unit = B / sizes
    target = (unit * (system.W_past @ unit)).sum(axis=0)
    return np.maximum(np.linalg.lstsq((unit.T @ unit) ** 2, target)[0], 0) / sizes**2


def climbed(
    record: StandardRecord,
    start: SystemArrays,
    structure: Structure,
    stop: StoppingRule,
    is_hopeless: Callable[[list[float]], bool] = lambda _: False,
    noise_only: bool = False,
) -> Climbed:
    """The local maximum from a stable system. With `noise_only`, F, H, B and D stay as they are."""
    is_dense = len(start.F) <= _MOST_DENSE_STATES
    first = _Factors.of(balanced(start) if is_dense else in_modal_basis(start))
    is_free = _Factors(*(np.ones(x.shape, bool) for x in first))
    blocks = np.arange(len(first.F)) // 2
    is_free.F[:] = is_dense | (blocks[:, None] == blocks[None])
    is_free.D[:] = structure.feedthrough
    is_free.delay[:] = structure.delayed
    for fixed in (is_free.F, is_free.H, is_free.B, is_free.D, is_free.delay) * noise_only:
        fixed[:] = False
    chosen = np.flatnonzero(_flat(is_free))
    numbers = _flat(first)
    ends = np.cumsum([x.size for x in first])

    def shaped(numbers: Float[np.ndarray, "*p size"]) -> _Factors:
        pieces = zip(np.split(numbers, ends[:-1], axis=-1), first, strict=True)
        return _Factors(*(x.reshape(*numbers.shape[:-1], *like.shape) for x, like in pieces))

    def factors_at(z: Float[np.ndarray, "*p chosen"]) -> _Factors:
        all_numbers = np.tile(numbers, (*z.shape[:-1], 1))
        all_numbers[..., chosen] = z
        return shaped(all_numbers)

    latest: dict[bytes, tuple[SteadyLikelihood, SystemArrays]] = {}

    def likelihood_at(z: Point) -> tuple[SteadyLikelihood, SystemArrays]:
        if z.tobytes() not in latest:
            likelihood = SteadyLikelihood(factors_at(z).system(), record.runs)
            latest.clear()
            latest[z.tobytes()] = likelihood, likelihood.gradient()
        return latest[z.tobytes()]

    def evaluate(z: Point) -> tuple[float, Point]:
        likelihood, gradient = likelihood_at(z)
        return likelihood.value, _flat(factors_at(z).pulled_back(gradient))[chosen]

    def information(z: Point) -> Float[np.ndarray, "p p"]:
        likelihood, gradient = likelihood_at(z)
        across = np.eye(len(z))
        if is_dense and not noise_only:
            idle = _flat(_changes_of_basis(factors_at(z)), 1)[:, chosen]
            across = np.linalg.qr(idle.T, "complete")[0].T[len(idle) :]
        up = factors_at(z + _TANGENT_STEP * across).system()
        down = factors_at(z - _TANGENT_STEP * across).system()
        slopes = ((a - b) / (2 * _TANGENT_STEP) for a, b in zip(up, down, strict=True))
        matrix = likelihood.information(SystemArrays(*slopes))
        folds = _fold_curvature(factors_at(z), gradient)[np.ix_(chosen, chosen)]
        return across.T @ matrix @ across + folds

    lower = shaped(np.full(len(numbers), -np.inf))
    lower.delay[:] = 0
    box = Box(_flat(lower)[chosen], np.full(len(chosen), np.inf))
    optimum = scored_maximum(evaluate, information, numbers[chosen], box, stop, is_hopeless)
    return Climbed(factors_at(optimum.x).system(), float(optimum.value))


def _flat(factors: _Factors, n_stacked: int = 0) -> np.ndarray:
    """All the entries along one last axis, after so many leading axes."""
    leading = factors.F.shape[:n_stacked]
    return np.concatenate([x.reshape(*leading, -1) for x in factors], axis=-1)


def _changes_of_basis(factors: _Factors) -> _Factors:
    """The d² directions in which x → (I + T)·x moves the entries, one for each entry of T."""
    d = len(factors.F)
    T = np.eye(d * d).reshape(-1, d, d)
    still = _Factors(*(np.zeros((d * d, *x.shape)) for x in factors))
    F, L, H, _, _, B, _, _, _ = factors
    return still._replace(F=T @ F - F @ T, L=T @ L, H=-H @ T, B=T @ B)


def _fold_curvature(factors: _Factors, gradient: SystemArrays) -> Float[np.ndarray, "size size"]:
    """The positive part of the curvature that comes from squaring L, C and `past`."""
    from scipy.linalg import block_diag

    def on_columns(G: Float[np.ndarray, "k k"], count: int) -> np.ndarray:
        root = psd_root(-2 * G)
        return np.kron(root @ root.T, np.eye(count))

    B = factors.B
    blocks = _Factors(*(np.zeros((x.size, x.size)) for x in factors))._replace(
        L=on_columns(gradient.W, factors.L.shape[1]),
        C=on_columns(gradient.R, len(factors.C)),
        past=np.diag(np.maximum(-2 * (B * (gradient.W_past @ B)).sum(axis=0), 0)),
    )
    return block_diag(*(block for block in blocks if block.size))


def transformed(
    system: SystemArrays, forward: Float[np.ndarray, "new d"], back: Float[np.ndarray, "d new"]
) -> SystemArrays:
    """The system of the states forward·x, where forward·back = I. There may be fewer of them."""
    return system._replace(
        F=forward @ system.F @ back,
        W=symmetric(forward @ system.W @ forward.T),
        H=system.H @ back,
        B=forward @ system.B,
        W_past=symmetric(forward @ system.W_past @ forward.T),
    )


def balanced(system: SystemArrays, order: int | None = None) -> SystemArrays:
    """The system in the basis where each state is as much driven as seen, the strongest first.

    With an `order`, only so many states are kept, which leaves the system stable (Moore's balanced
    truncation).
    """
    F = system.F

    def root_of(gramian: Float[np.ndarray, "d d"]) -> Float[np.ndarray, "d d"]:
        return psd_root(gramian + _GRAMIAN_FLOOR * np.trace(gramian) * np.eye(len(F)))

    driven = root_of(lyapunov(F, system.W + system.B @ system.B.T))
    seen = root_of(lyapunov(F.T, system.H.T @ system.H))
    left, strengths, right = np.linalg.svd(seen.T @ driven)
    scale = strengths[:order] ** -0.5
    return transformed(
        system, (seen @ left[:, :order] * scale).T, driven @ right.T[:, :order] * scale
    )


def in_modal_basis(system: SystemArrays) -> SystemArrays:
    """The system with a block-diagonal F: pairs of poles from the slowest up, then any odd one.

    Real poles are paired with their nearest neighbours, as a block holds two equal poles well and
    two blocks do not. Each block is balanced.
    """
    poles, modes = np.linalg.eig(system.F)
    blocks = [
        (np.abs(pole), [mode.real, mode.imag])
        for pole, mode in zip(poles, modes.T, strict=True)
        if pole.imag > 0
    ]
    real = sorted(np.flatnonzero(poles.imag == 0), key=lambda i: -poles[i].real)
    while len(real) > 1:
        nearest = int(np.diff(np.log(-poles[real].real)).argmin())
        pair = [real.pop(nearest), real.pop(nearest)]
        blocks.append(
            (np.sqrt(poles[pair].prod().real), list(np.linalg.qr(modes[:, pair].real)[0].T))
        )
    blocks.sort(key=lambda block: block[0])
    columns = [column for _, pair in blocks for column in pair] + [modes[:, i].real for i in real]
    back = np.array(columns).T
    forward = np.linalg.inv(back)
    driven = np.diag(forward @ (system.W + system.B @ system.B.T) @ forward.T)
    seen = ((system.H @ back) ** 2).sum(axis=0)
    block_of = np.arange(len(back)) // 2
    tiny = np.finfo(float).eps
    scale = ((np.bincount(block_of, seen) + tiny) / (np.bincount(block_of, driven) + tiny))[
        block_of
    ] ** 0.25
    return transformed(system, forward * scale[:, None], back / scale)
