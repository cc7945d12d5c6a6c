"""For each kind of model, how a record gives estimates of its parameters.

A `StartRecipe` takes a part in which each free entry holds the user's start, or else NaN. It gives
sets of values by parameter name, in the units of the data. A value that the model has fixed is
ignored later, and a parameter that a recipe leaves out gets an ordinary start.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsde._estimate.subspace.bases import in_modal_basis, transformed
from jaxsde._estimate.subspace.climbing import climbed
from jaxsde._estimate.subspace.cva import Analyses, Estimate, Lags, least_squares
from jaxsde._estimate.subspace.general import (
    Freedoms,
    GeneralChart,
    past_psd_of,
)
from jaxsde._estimate.subspace.hopping import best_general_systems
from jaxsde._estimate.subspace.lags import likely_lags
from jaxsde._estimate.subspace.modes import ModalChart, best_modes, picked_modes
from jaxsde._estimate.subspace.record import StandardRecord
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._models.black_box import BlackBox
from jaxsde._models.channels import VectorOU
from jaxsde._models.free import has_free, shape_of
from jaxsde._models.linear import LinearSDE
from jaxsde._models.modal import Modal
from jaxsde._models.model import Model
from jaxsde._models.named import CAR, CARMA, OU
from jaxsde._models.transfer_function import TransferFunction
from jaxsde._numerics.matrix_equations import lyapunov, psd_root
from jaxsde._optimize.quasi_newton import StoppingRule

Values = dict[str, Any]

# The values below are empirical choices.

# The most estimates that a recipe gives for one team of a search.
N_ESTIMATES = 2
# The rule by which the subspace method alone fits the noises, with the dynamics held.
_NOISE_STOP = StoppingRule(50, 1e-3)


class Request(NamedTuple):
    """What a recipe works from.

    Attributes:
        delay: each input's dead time in steps, or NaN where it is free.
        team: the number of a search's team. Later teams get other estimates.
    """

    part: Any
    analyses: Analyses
    delay: Float[np.ndarray, " inputs"]
    team: int = 0

    @property
    def record(self) -> StandardRecord:
        return self.analyses.record

    def freedoms(self, feedthrough: bool = False) -> Freedoms:
        return Freedoms(feedthrough, np.isnan(self.delay))

    def lags(self, order: int) -> Lags:
        """Each input's dead time, to the nearest step."""
        return likely_lags(self.record, order, self.delay)


class StartRecipe(NamedTuple):
    """How to estimate one kind of model.

    Attributes:
        plain: the subspace estimate, or None if the record is too short.
        values: the parameters of the model that is nearest to a system in standard units.
        starts: the systems from which to search, the likeliest first. It is None for a small model
            whose own starts do better.
    """

    plain: Callable[[Request], Estimate | None]
    values: Callable[[Request, SystemArrays], Values]
    starts: Callable[[Request], Iterator[SystemArrays]] | None = None


def recipe_for(part: Model) -> StartRecipe | None:
    """The recipe for a part with `Free`s, or None if a system does not determine its parameters."""
    if type(part) is LinearSDE:
        # The states have a basis only if they are all observed, each in a known way.
        is_square = shape_of(part.H) == shape_of(part.F)
        return _OBSERVED if is_square and not has_free((part.H, part.L)) else None
    return _RECIPES.get(type(part))


def n_driving(part: Any) -> int:
    """How many inputs drive the states of a part that has a recipe."""
    if isinstance(part, LinearSDE):
        return 0 if part.B is None else shape_of(part.B)[1]
    return getattr(part, "n_inputs", int(isinstance(part, TransferFunction)))


def _with_fitted_noise(request: Request, order: int, feedthrough: bool = False) -> Estimate | None:
    """The subspace estimate, with the noises that are likeliest for its dynamics.

    The method itself gives only the innovations, and not the two noises that they come from.
    """
    estimate = request.analyses.estimate(order, feedthrough, request.lags(order))
    if estimate is None:
        return None
    delay = np.where(np.isnan(request.delay), estimate.system.delay, request.delay)
    start = estimate.system._replace(delay=delay)
    fitted = climbed(request.record, GeneralChart(start, request.freedoms(), True), _NOISE_STOP)
    return estimate._replace(system=fitted.system)


def _general_starts(request: Request) -> Iterator[SystemArrays]:
    part = request.part
    freedoms = request.freedoms(part.feedthrough)
    delay = np.nan_to_num(request.delay)
    maxima = best_general_systems(request.analyses, part.order, delay, freedoms, request.team)
    return (maximum.system for maximum in maxima)


def _black_box_values(request: Request, system: SystemArrays) -> Values:
    """The form of `black_box.py`, in which a block's states are its share of y₁, and its rate."""
    system = in_modal_basis(system)
    d = len(system.F)
    past_psd = past_psd_of(system) * request.record.u_sd**2 * request.record.step
    L = psd_root(system.W)[:, : len(system.H)] / np.sqrt(request.record.step)
    F, _, H, R, mean, B, D, _, _ = request.record.restored(system)
    forward = np.diag(H[0])
    speed = -F.diagonal()
    damping = np.zeros(d // 2)
    for i in range(d // 2):
        pair = slice(2 * i, 2 * i + 2)
        speed[pair] = omega = np.sqrt(np.linalg.det(F[pair, pair]))
        damping[i] = -np.trace(F[pair, pair]) / (2 * omega)
        forward[pair, pair] = [H[0, pair], H[0, pair] @ F[pair, pair] / omega]
    triangle = np.linalg.qr((forward @ L).T).R.T / np.sqrt(speed)[:, None]
    return {
        "frequency": speed[: d - d % 2 : 2] / (2 * np.pi),
        "damping": damping,
        "rate": speed[-1],
        "output_gain": np.linalg.solve(forward.T, H[1:].T).T,
        "input_gain": forward @ B / speed[:, None],
        "D": D,
        "noise_gain": triangle[np.tril_indices(d, 0, triangle.shape[1])],
        "obs_var": R,
        "mean": mean,
        "past_psd": past_psd,
    }


def _wanted_frequencies(request: Request) -> Float[np.ndarray, " modes"]:
    return 2 * np.pi * request.part.frequency * request.record.step


def _modal_plain(request: Request) -> Estimate | None:
    """The modes that stand out in a system with twice as many."""
    estimate = request.analyses.estimate(4 * request.part.n_modes, False, np.zeros(0, int))
    if estimate is None:
        return None
    modes = picked_modes(estimate.system, _wanted_frequencies(request))
    return Estimate(ModalChart(modes, request.record).system(modes), 0)


def _modal_starts(request: Request) -> Iterator[SystemArrays]:
    best = best_modes(request.analyses, _wanted_frequencies(request), request.team)
    if best is not None:
        yield best.system


def _modal_values(request: Request, system: SystemArrays) -> Values:
    """The modes of a system from `ModalChart`. They are sorted unless the user placed any."""
    F, W, H, R, mean, _, _, _, _ = request.record.restored(system)
    omega = F.diagonal(1)[::2]
    decay = -F.diagonal()[1::2]
    is_placed = not np.isnan(request.part.frequency).all()
    order = np.arange(len(omega)) if is_placed else np.argsort(omega)
    shapes = H[:, 1::2].T
    relative = shapes / np.linalg.norm(request.record.y_root, axis=1)
    signs = np.sign(relative[np.arange(len(omega)), np.abs(relative).argmax(axis=1)])
    return {
        "frequency": omega[order] / (2 * np.pi),
        "damping": (decay / (2 * omega))[order],
        "shapes": (signs[:, None] * shapes)[order],
        "velocity_share": (W.diagonal()[1::2] / (2 * decay))[order],
        "obs_var": R,
        "mean": mean,
    }


def _observed_plain(request: Request) -> Estimate | None:
    """Least squares if the model has no measurement noise, and else the subspace estimate."""
    order = request.record.n_outputs
    if not np.any(request.part.obs_var) or request.analyses.longest_horizon < 1:
        return least_squares(request.record, request.lags(order))
    return _with_fitted_noise(request, order)


def _observed_starts(request: Request) -> Iterator[SystemArrays]:
    order = request.record.n_outputs
    lags = request.lags(order)
    if not request.team:
        yield least_squares(request.record, lags).system
    if np.any(request.part.obs_var) or request.team:
        variants = request.analyses.variants(order, False, lags, request.team * N_ESTIMATES)
        yield from itertools.islice(variants, 1)


def _observed_values(request: Request, system: SystemArrays) -> Values:
    """The system in the basis in which it has the model's H."""
    part = request.part
    system = request.record.restored(system)
    identity = np.eye(len(system.F))
    forward = np.linalg.pinv(getattr(part, "H", identity)) @ system.H
    F, W, _, R, mean, B, _, _, _ = transformed(system, forward, np.linalg.pinv(forward))
    to_noises = np.linalg.pinv(getattr(part, "L", identity))
    stationary = lyapunov(system.F, system.W)
    return {
        "drift" if isinstance(part, VectorOU) else "F": F,
        "psd": to_noises @ W @ to_noises.T,
        "obs_var": R,
        "mean": mean,
        "B": B,
        "initial_mean": np.zeros(len(F)),
        "initial_cov": forward @ stationary @ forward.T,
    }


def _rational_values(request: Request, system: SystemArrays) -> Values:
    """An OU, CAR or CARMA model with the system's poles, its variance and its slowest zeros."""
    F, W, H, R, mean, _, _, _, _ = request.record.restored(system)
    variance = (H @ lyapunov(F, W) @ H.T).item()
    a = np.poly(F)[:0:-1].real
    zeros = _zeros_of(F, psd_root(W)[:, 0], H[0], 0.0)[: len(getattr(request.part, "b", ()))]
    b = np.atleast_1d(np.poly(-np.abs(zeros.real) + 1j * zeros.imag)).real[::-1]
    b = b / b[0]
    companion = np.vstack([np.eye(len(a) - 1, len(a), 1), -a])
    output = np.pad(b, (0, len(a) - len(b)))
    unit_variance = output @ lyapunov(companion, np.diag(np.eye(len(a))[-1])) @ output
    noise = {"psd": variance / unit_variance, "sd": np.sqrt(variance), "obs_var": R, "mean": mean}
    return {"rate": a[0], "a": a, "b": b[1:], **noise}


def _transfer_values(request: Request, system: SystemArrays) -> Values:
    """The system's gain, and the time constants nearest to its poles and its slowest zeros."""
    part = request.part
    F, W, H, R, mean, B, D, _, _ = request.record.restored(system)
    poles = np.linalg.eigvals(F)
    # The most oscillatory poles go to the pairs. A lag takes the size of any other.
    poles = poles[np.lexsort((poles.real, -np.abs(poles.imag / poles)))]
    n_paired = part.order[0] - len(part.time_constants)
    pairs = poles[:n_paired].reshape(-1, 2)
    omega = np.sqrt(np.abs(pairs.prod(axis=1)))
    zeros = _zeros_of(F, B[:, 0], H[0], D.item())[: len(part.zeros)]
    return {
        "gain": D - H @ np.linalg.solve(F, B),
        "time_constants": np.sort(1 / np.abs(poles[n_paired:])),
        "zeros": np.sort(-np.sign(zeros.real) / np.abs(zeros)),
        "periods": 2 * np.pi / omega,
        "damping": -pairs.sum(axis=1).real / (2 * omega),
        "obs_var": R + H @ lyapunov(F, W) @ H.T,
        "mean": mean,
    }


def _zeros_of(
    F: Float[np.ndarray, "d d"], b: Float[np.ndarray, " d"], h: Float[np.ndarray, " d"], D: float
) -> np.ndarray:
    """The zeros of h·(s·I - F)⁻¹·b + D, from the slowest."""
    numerator = np.poly(F - np.outer(b, h)) + (D - 1) * np.poly(F)
    zeros = np.roots(numerator.real).astype(complex)
    return zeros[np.argsort(np.abs(zeros))]


_OBSERVED = StartRecipe(_observed_plain, _observed_values, _observed_starts)
_RATIONAL = StartRecipe(
    lambda r: _with_fitted_noise(r, len(getattr(r.part, "a", [0]))), _rational_values
)
_RECIPES: dict[type, StartRecipe] = {
    BlackBox: StartRecipe(
        lambda r: _with_fitted_noise(r, r.part.order, r.part.feedthrough),
        _black_box_values,
        _general_starts,
    ),
    Modal: StartRecipe(_modal_plain, _modal_values, _modal_starts),
    VectorOU: _OBSERVED,
    OU: _RATIONAL,
    CAR: _RATIONAL,
    CARMA: _RATIONAL,
    TransferFunction: StartRecipe(
        lambda r: _with_fitted_noise(r, r.part.order[0], r.part.order[0] == r.part.order[1]),
        _transfer_values,
    ),
}
