"""The modes of a `Modal` model: picked from a larger subspace estimate, and then climbed."""

import itertools
from collections.abc import Iterator
from typing import ClassVar, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsde._estimate.subspace.bases import in_modal_basis
from jaxsde._estimate.subspace.climbing import Chart, Climbed, climbed, fold_of, unbounded
from jaxsde._estimate.subspace.cva import Analyses
from jaxsde._estimate.subspace.record import StandardRecord
from jaxsde._filters.steady.evaluator import SteadyLikelihood
from jaxsde._filters.steady.form import Form, SystemArrays
from jaxsde._filters.steady.likelihood import FilteredRun
from jaxsde._numerics.matrix_equations import lyapunov, products, psd_root
from jaxsde._optimize.quasi_newton import StoppingRule
from jaxsde._optimize.scoring import Curvature

# All the values below are empirical choices.

# Modes are picked from systems with so many times as many states, at so many times the usual
# horizon. A team of a search takes so many of these in turn.
_SPARE_MODES = (2, 1, 3, 1.5)
_HORIZON_FACTORS = (1, 2, 0.7)
_N_PICKS = 4
# Two modes whose frequencies differ by less than so many half-widths, and whose shapes correlate by
# more than the second number, are one mode that the estimate has split.
_SPLIT_WIDTHS = 3
_SPLIT_CORRELATION = 0.9
_STOP = StoppingRule(300, 1e-4)


class ModeValues(NamedTuple):
    """The parameters of `Modal` in standard units, with R = C·Cᵀ."""

    log_omega: Float[np.ndarray, "*stack modes"]
    log_damping: Float[np.ndarray, "*stack modes"]
    shapes: Float[np.ndarray, "*stack modes outputs"]
    velocity_share: Float[np.ndarray, "*stack modes"]
    C: Float[np.ndarray, "*stack outputs outputs"]
    mean: Float[np.ndarray, "*stack outputs"]


class ModalChart(Chart):
    """`ModeValues`, with each frequency below Nyquist's."""

    uses_secants: ClassVar = True  # since few structures are driven by white noise

    def __init__(self, first: ModeValues, record: StandardRecord) -> None:
        self.first = first
        self.lower, self.upper = unbounded(first)
        self.lower.velocity_share[:] = 0
        self.upper.velocity_share[:] = 1
        self.lower.log_omega[:] = -np.log(record.n_rows)
        self.upper.log_omega[:] = np.log(np.pi)

    def system(self, at: ModeValues) -> SystemArrays:
        *stack, n_modes, m = at.shapes.shape
        omega = np.exp(at.log_omega)
        decay = 2 * np.exp(at.log_damping) * omega
        first = 2 * np.arange(n_modes)
        second = first + 1
        F = np.zeros((*stack, 2 * n_modes, 2 * n_modes))
        F[..., first, second] = omega
        F[..., second, first] = -omega
        F[..., second, second] = -decay
        W = np.zeros(F.shape)
        W[..., first, first] = 2 * decay * (1 - at.velocity_share)
        W[..., second, second] = 2 * decay * at.velocity_share
        H = np.zeros((*stack, m, 2 * n_modes))
        H[..., second] = at.shapes.mT
        no_inputs = F[..., :0], H[..., :0], at.mean[..., :0]
        return SystemArrays(F, W, H, at.C @ at.C.mT, at.mean, *no_inputs, np.zeros(F.shape))

    def pulled_back(self, at: ModeValues, gradient: SystemArrays) -> ModeValues:
        F, W = self.system(at)[:2]
        n_modes = len(at.shapes)
        # Every entry of a mode's F and W is in proportion to ω, and the diagonal ones to ζ.
        terms = gradient.F * F + gradient.W * W
        g_omega = terms.sum(axis=1).reshape(n_modes, 2).sum(axis=1)
        g_damping = terms.diagonal().reshape(n_modes, 2).sum(axis=1)
        gW = gradient.W.diagonal()
        g_share = -2 * F.diagonal()[1::2] * (gW[1::2] - gW[::2])
        gC = 2 * gradient.R @ at.C
        return ModeValues(g_omega, g_damping, gradient.H[:, 1::2].T, g_share, gC, gradient.mean)

    def folds(self, at: ModeValues, gradient: SystemArrays) -> dict[str, Curvature]:
        return {"C": fold_of(gradient.R, len(at.C))}


def best_modes(
    analyses: Analyses, wanted: Float[np.ndarray, " modes"], team: int = 0
) -> Climbed | None:
    """The maximum from the likeliest of several picks, or None if the record is too short.

    Args:
        wanted: the angular frequency near which each mode is to start, or NaN for any.
    """
    record = analyses.record
    charts = [ModalChart(modes, record) for modes in _picks(analyses, wanted, team)]
    values = [SteadyLikelihood(chart.system(chart.first), record.runs).value for chart in charts]
    if not np.isfinite(values).any():
        return None
    return climbed(record, charts[np.nanargmax(values)], _STOP)


def _picks(
    analyses: Analyses, wanted: Float[np.ndarray, " modes"], team: int
) -> Iterator[ModeValues]:
    """Modes from systems with some to spare, since a weak one appears only in a larger system."""
    plans = zip(itertools.cycle(_SPARE_MODES), itertools.cycle(_HORIZON_FACTORS))
    for spare, factor in itertools.islice(plans, team * _N_PICKS, (team + 1) * _N_PICKS):
        estimate = analyses.estimate(
            2 * round(spare * len(wanted)), False, np.zeros(0, int), factor
        )
        if estimate is not None:
            yield _with_noise_of_residuals(picked_modes(estimate.system, wanted), analyses.record)


def _with_noise_of_residuals(modes: ModeValues, record: StandardRecord) -> ModeValues:
    """The modes, with all that they fail to predict as their noise.

    The subspace estimate's own noise is far less, as its other states explain the background. Too
    much noise is soon corrected, while too little would throw the modes off their peaks.
    """
    system = ModalChart(modes, record).system(modes)
    form = Form(system._replace(R=np.eye(record.n_outputs)), 1.0)
    residuals = [FilteredRun(form, run).v for run in record.runs]
    cov = sum(products(v, v) for v in residuals) / record.n_rows
    return modes._replace(C=psd_root(cov + system.R))


def picked_modes(system: SystemArrays, wanted: Float[np.ndarray, " modes"]) -> ModeValues:
    """The modes nearest to the wanted frequencies, and else those that stand out most."""
    system = in_modal_basis(system)
    pairs = [slice(i, i + 2) for i in range(0, len(system.F), 2)]
    omega = np.sqrt([np.linalg.det(system.F[x, x]) for x in pairs])
    damping = -np.array([np.trace(system.F[x, x]) for x in pairs]) / (2 * omega)
    # A mode's shape is the direction in which it moves the outputs most, relative to their noise.
    C = np.linalg.cholesky(system.R)
    seen = np.linalg.solve(C, system.H)
    cov = lyapunov(system.F, system.W)
    shapes = np.array([psd_root(seen[:, x] @ cov[x, x] @ seen[:, x].T)[:, 0] for x in pairs])
    sizes = np.linalg.norm(shapes, axis=1)
    width = damping * omega
    is_close = np.abs(omega[:, None] - omega) < _SPLIT_WIDTHS * np.maximum.outer(width, width)
    is_alike = np.abs(shapes @ shapes.T) > _SPLIT_CORRELATION * np.outer(sizes, sizes)
    is_split = (is_close & is_alike & (sizes[:, None] < sizes)).any(axis=1)
    remaining = np.lexsort((-sizes, is_split | (damping > 1))).tolist()
    chosen = np.zeros(len(wanted), int)
    for i in np.flatnonzero(~np.isnan(wanted)):
        chosen[i] = remaining.pop(np.abs(omega[remaining] - wanted[i]).argmin())
    chosen[np.isnan(wanted)] = remaining[: np.isnan(wanted).sum()]
    share = np.full(len(chosen), 0.5)
    mean = np.zeros(len(C))
    return ModeValues(
        np.log(omega[chosen]), np.log(damping[chosen]), shapes[chosen] @ C.T, share, C, mean
    )
