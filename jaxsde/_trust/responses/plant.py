"""The matrices that decide a linear model's responses, and those responses, in NumPy.

For dx = (F·x + B·u) dt + dβ with Cov(dβ) = W dt, and y = H·x + D·u, let s = 2πi·f. Then

    frequency response    G(f) = H·(s·I - F)⁻¹·B + D,
    step response         g(t) = H·∫₀ᵗ exp(F·τ) dτ·B + D,
    one-sided spectrum    S(f) = 2·N·W·Nᴴ,    with N = H·(s·I - F)⁻¹.

Each frequency gets a linear solve of its own. A modal or Schur form would be quicker, but it mixes
the states, and a response that falls steeply is then lost in the rounding of terms that cancel.

An input's dead time τ multiplies its column of G by exp(-s·τ), and makes g(t - τ) of g(t).

Every response, band, plot and conversion reads a model through `Plant`. So whatever else shapes a
response must be a further field of it.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxsde._errors import InputError
from jaxsde._estimate.coordinates.decoding import ModelStructure
from jaxsde._estimate.coordinates.space import EntryIndex
from jaxsde._models.entries import parts_of
from jaxsde._models.extent import shape_of_system, with_record_settings
from jaxsde._models.linear import System, system_of
from jaxsde._models.model import Model, settings_from_record
from jaxsde._models.spectra import PowerLaw
from jaxsde._numerics.compiled import Program, brief
from jaxsde._numerics.host import require_float64
from jaxsde._numerics.lanes import LANES, for_each_lane, over_rows
from jaxsde._trust.derived import poles_of
from jaxsde._trust.responses.zeros import zeros_of

# Frequencies are solved for in batches of about so many matrix entries, which bounds the memory.
_ENTRIES_AT_ONCE = 2**20
# A root below this share of the drift's largest pole is at the origin, but for rounding.
_AT_ORIGIN = 1e-13
# Steps of time that agree to so many digits are taken as equal, since they differ by rounding.
_STEP_DIGITS = 12

_Roots = Complex[np.ndarray, " _"]


class Plant(NamedTuple):
    """A `System` without its start, its measurement noise, its mean and its signals of time."""

    F: Float[np.ndarray, "d d"]
    W: Float[np.ndarray, "d d"]
    H: Float[np.ndarray, "outputs d"]
    B: Float[np.ndarray, "d inputs"]
    D: Float[np.ndarray, "outputs inputs"]
    delay: Float[np.ndarray, " inputs"]

    @classmethod
    def of(cls, system: System) -> "Plant":
        k = system.n_inputs
        # A drifting coefficient is multiplied by an input or a signal, so it has no spectrum.
        is_steady = np.array([[column is None for column in system.seen_through]])
        # Inputs that drive no state have no columns in B.
        B = system.B if system.B.size else np.zeros((len(system.F), k))
        delay = np.zeros(k) if system.delay is None else system.delay
        return cls(system.F, system.W, system.H * is_steady, B, system.D[:, :k], delay)  # type: ignore[arg-type]

    def channel(self, output: int, input: int | None) -> "Plant":
        """The part that leads to one output, from one input or, for None, from the noise alone."""
        inputs = [] if input is None else [input]
        W = self.W * (input is None)
        D = self.D[[output]][:, inputs]
        delay = self.delay[inputs]
        return Plant(self.F, W, self.H[[output]], self.B[:, inputs], D, delay).trimmed()

    def trimmed(self) -> "Plant":
        """Without the states that nothing drives, or that lead to no output.

        It goes by which entries are exactly 0, as between the parts of a sum. So it needs no
        tolerance, and it never cancels a pole against a zero that is only close.
        """
        is_driven = _reached(self.F, np.hstack([self.B, self.W]))
        kept = is_driven & _reached(self.F.T, self.H.T)
        block = np.ix_(kept, kept)
        return self._replace(F=self.F[block], W=self.W[block], H=self.H[:, kept], B=self.B[kept])

    def without_noise(self) -> "Plant":
        return self._replace(W=0 * self.W).trimmed()

    def frequency_response(
        self, f: Float[np.ndarray, " n"]
    ) -> Complex[np.ndarray, "n outputs inputs"]:
        """G(f), which is infinite at the frequency of a pole."""
        plant = self.without_noise()
        states = _solved(plant.F, plant.B, f)
        G = (plant.H @ states + plant.D[None]) * np.exp(-1j * self._lag_at(f))
        at_pole = np.isnan(states).any(axis=(1, 2))
        if self.D.size == 1:
            G[at_pole] = np.inf
        elif at_pole.any():  # the pole need not lie between every input and every output
            for j, i in np.ndindex(self.D.shape):
                G[at_pole, j, i] = self.channel(j, i).frequency_response(f[at_pole])[:, 0, 0]
        return G

    def _lag_at(self, f: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n 1 inputs"]:
        """The angle by which the dead times turn the response back."""
        return 2 * np.pi * f[:, None, None] * self.delay[None, None]

    def phase(self, f: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n outputs inputs"]:
        """The angle of G(f), on the branch that is continuous from low frequencies.

        Unwrapping would need closely spaced frequencies. Instead, each root r turns the response
        by the angle of 1 - s/r, which never jumps, and the sum of those picks the branch.
        """
        G = self.frequency_response(f)
        s = 2j * np.pi * f[:, None]

        def turn(roots: _Roots) -> Float[np.ndarray, " n"]:
            away = roots[roots != 0][None]
            return np.angle(1 - s / away).sum(axis=1) + np.pi / 2 * (roots == 0).sum()

        guide = np.zeros(G.shape)
        for j, i in np.ndindex(self.D.shape):
            poles, zeros = self.channel(j, i).roots()
            guide[:, j, i] = turn(zeros) - turn(poles)
        guide -= self._lag_at(f)
        # The phase is the guide, or half a turn less if the gain is negative. Aim between the two.
        turns = np.round((guide - np.pi / 2 - np.angle(G)) / (2 * np.pi))
        return np.where(np.isfinite(G), np.angle(G) + 2 * np.pi * turns, np.nan)

    def step_response(self, t: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n outputs inputs"]:
        """g(t), which is 0 until each input's dead time has passed."""
        response = np.full((len(t), *self.D.shape), np.nan)
        for delay in np.unique(self.delay):
            inputs = self.delay == delay
            response[:, :, inputs] = self._undelayed_step_response(t - delay)[:, :, inputs]
        return response

    def _undelayed_step_response(
        self, t: Float[np.ndarray, " n"]
    ) -> Float[np.ndarray, "n outputs inputs"]:
        """g(t), which is 0 before the step. The inputs join the states as constants."""
        from scipy.linalg import expm

        plant = self.without_noise()
        d, k = plant.B.shape
        drift = np.block([[plant.F, plant.B], [np.zeros((k, d + k))]])
        output = np.hstack([plant.H, plant.D])
        # Going from each time to the next, an even grid needs only one exponential.
        transition = functools.lru_cache(maxsize=64)(lambda dt: expm(drift * dt))
        response = np.zeros((len(t), *self.D.shape))
        state = np.eye(d + k)[:, d:]
        now = 0.0
        for row in np.argsort(t)[(t < 0).sum() :]:
            state = transition(float(f"{t[row] - now:.{_STEP_DIGITS}g}")) @ state
            now = t[row]
            response[row] = output @ state
        return response

    def spectrum(self, f: Float[np.ndarray, " n"]) -> Float[np.ndarray, "n outputs"]:
        """The diagonal of S(f), which is infinite at the frequency of a pole."""
        plant = self._replace(B=0 * self.B).trimmed()
        gain = _solved(plant.F.T, plant.H.T, f)
        # Where the states cancel in an output, rounding may leave its density below 0.
        S = np.maximum(2 * (gain.conj() * (plant.W @ gain)).real.sum(axis=1), 0)
        at_pole = np.isnan(gain).any(axis=(1, 2))
        if len(self.H) == 1:
            S[at_pole] = np.inf
        elif at_pole.any():
            for j in range(len(self.H)):
                S[at_pole, j] = self.channel(j, None).spectrum(f[at_pole])[:, 0]
        return S

    def roots(self) -> tuple[_Roots, _Roots]:
        """The poles and the zeros of a `channel`, each from the lowest break frequency up.

        The zeros of the noise are those of its minimum-phase filter. They are the stable half of
        the zeros of S, which is itself a transfer function: of the system and its adjoint in a row.
        """
        if not len(self.F):
            return np.zeros(0, complex), np.zeros(0, complex)
        h = self.H[0]
        if self.D.size:
            zeros = zeros_of(self.F, self.B[:, 0], h, self.D[0, 0])
        else:
            F = np.block([[self.F, self.W], [0 * self.F, -self.F.T]])
            mirrored = zeros_of(F, np.append(0 * h, h), np.append(h, 0 * h), 0.0)
            zeros = mirrored[np.argsort(mirrored.real)[: len(mirrored) // 2]]
        poles = poles_of(self.F)
        least = _AT_ORIGIN * np.abs(poles).max()
        return _in_order(poles, least), _in_order(zeros, least)


def plant_of(model: Model) -> Plant:
    """The plant of a concrete linear model whose parameters all have values."""
    require_float64()
    for part in parts_of(model).values():
        settings = settings_from_record(part).values()
        if isinstance(part, PowerLaw) and any(value is None for value in settings):
            raise InputError("This PowerLaw has no band yet: give it one, or use a fitted model.")
    model = with_record_settings(model, None)  # the other settings only place signals in time
    [plant] = plants_at(ModelStructure.of(model), EntryIndex.of(model).fixed[None])
    if not all(np.isfinite(matrix).all() for matrix in plant):
        raise InputError("This model's matrices are not finite: check its parameters.")
    return plant


def plants_at(kind: ModelStructure, rows: Float[np.ndarray, "rows entries"]) -> list[Plant]:
    """The plant at each row of the entries of a model's parameters."""
    program = Program(_stacked_plants, kind, np.zeros((LANES, kind.size)), np.array(0))
    return [Plant(*matrices) for matrices in zip(*over_rows(program, rows), strict=True)]


@brief
def _stacked_plants(
    kind: ModelStructure, rows: Float[Array, "lanes entries"], count: Int[Array, ""]
) -> tuple[Float[Array, "lanes ..."], ...]:
    return for_each_lane(lambda row: tuple(Plant.of(system_of(kind.holding(row)))), count, rows)


def require_inputs(model: Model, remedy: str) -> None:
    """Refuse a model that has no inputs, or whose response to them changes with time."""
    system = shape_of_system(model)
    if not system.n_inputs:
        raise InputError(f"This model has no inputs to respond to: {remedy}.")
    if any(column is not None and column < system.n_inputs for column in system.seen_through):
        raise InputError(
            "A coefficient that drifts or varies has no one response: use predict_parts or "
            "varying_values."
        )


def _reached(F: Float[np.ndarray, "d d"], B: Float[np.ndarray, "d k"]) -> Bool[np.ndarray, " d"]:
    """The states that B enters, and those to which a chain of entries of F leads from them."""
    is_source = np.count_nonzero(B, axis=1) > 0
    while True:
        is_reached = is_source | F[:, is_source].any(axis=1)
        if (is_reached == is_source).all():
            return is_reached
        is_source = is_reached


def _solved(
    F: Float[np.ndarray, "d d"], B: Float[np.ndarray, "d k"], f: Float[np.ndarray, " n"]
) -> Complex[np.ndarray, "n d k"]:
    """(2πi·f·I - F)⁻¹·B at each frequency, or NaN where that matrix is singular."""
    if len(f) == 1 or len(f) * F.size <= _ENTRIES_AT_ONCE:
        shifted = 2j * np.pi * f[:, None, None] * np.eye(len(F))[None] - F[None]
        try:
            return np.linalg.solve(shifted, B[None])
        except np.linalg.LinAlgError:
            if len(f) == 1:
                return np.full((1, *B.shape), np.nan, complex)
    # Halving both bounds the memory and isolates the singular frequencies.
    return np.concatenate([_solved(F, B, half) for half in np.array_split(f, 2)])


def _in_order(roots: _Roots, least: float) -> _Roots:
    """By rising size, the upper one of a pair first. Those below `least` become exactly 0."""
    roots = np.where(np.abs(roots) <= least, 0, roots)
    return roots[np.lexsort((-roots.imag, np.abs(roots)))]
