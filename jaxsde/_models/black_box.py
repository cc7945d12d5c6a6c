"""`BlackBox`: any stable linear system of a given order, in a form that the data can identify.

A state-space model keeps its outputs under any change of the states' basis, so a form must fix that
basis. This one is modal. F is block-diagonal, with a block for each pair of poles, and one more
state if the order is odd:

    Fᵢ = ωᵢ·[[0, 1], [-1, -2ζᵢ]],        F_last = -rate.

A damping ratio ζ above 1 gives two real poles, so a search passes smoothly between the two kinds.
The basis within a block is fixed by the first output, which sees its first state and not its
second. The rows of B are scaled by ω, and those of L by √ω, so that the parameters keep their size
when a pole moves.

The outputs' spectrum has a factor with as many noises as there are outputs, so L needs no more
columns than that. Rotating those noises changes nothing, so L is lower triangular.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsde._errors import InputError
from jaxsde._models.channels import noise_ranges, per_output, variances_per_output
from jaxsde._models.free import Free, Parameter, in_shape, is_plain, require_positive
from jaxsde._models.linear import MAX_STATES, LinearSDE
from jaxsde._models.model import Model, replace
from jaxsde._models.scales import Range, Scales, signed_range
from jaxsde._numerics.host import require_count

_LEFT_OUT = Free()
# The limits of the search, as empirical multiples of the record's own rates. A pole may be far
# faster than the sampling, as it is where the order is higher than the data need.
_SLOWEST = 1e-6
_FASTEST = 1e6
_DAMPING = Range(1e-9, 0.02, 10.0, 1e9)
# Below this share of their expected size, gains are searched on a linear scale.
_GAIN_KNEE = 0.1
_PAST_KNEE = 1e-4


class BlackBox(Model):
    """Any stable linear system with `order` states, its noise included.

        dx = (F·x + B·u) dt + L dW,    y = mean + H·x + D·u + noise

    A fit needs no starts. Read the result through `frequency_response`, `step_response`,
    `poles_and_zeros` and `spectrum`, or take its matrices from `sde()`.

    Args:
        feedthrough: whether the inputs also reach the outputs at once, through D.
        hold: whether the inputs are "constant" or "linear" between samples.
        frequency, damping: for each pair of poles, its natural frequency in cycles per unit of
            time, and its damping ratio. A ratio above 1 stands for two real poles.
        rate: minus the last pole, if the order is odd.
        output_gain: the rows of H after the first, which is 1, 0, 1, 0, ….
        input_gain: B, with each row divided by its poles' angular frequency.
        noise_gain: the lower triangle of L by rows, with each divided by the root of that
            frequency. With 0, the measurement noise is the only noise.
        obs_var, mean: as in `VectorOU`. The outputs' noises may be correlated.
        past_psd: for each input, the density of the white noise by which it varied before the
            record began. With 0, the state starts in equilibrium with the first input.

    Examples:
        >>> plant = jaxsde.LinearSDE([[-0.5]], psd=0.01, obs_var=0.01, B=[[1.0]])
        >>> u = np.sign(np.sin(np.arange(400) / 7))
        >>> series = jaxsde.simulate(plant, jax.random.key(0), n=400, dt=0.5, u=u).series
        >>> result = jaxsde.fit(jaxsde.BlackBox(1, n_inputs=1), series)
        >>> print(f"{result.model.rate:.1f} {result.model.input_gain[0, 0]:.0f}")
        0.5 2
    """

    order: int = eqx.field(static=True)
    n_inputs: int = eqx.field(static=True)
    n_outputs: int = eqx.field(static=True)
    feedthrough: bool = eqx.field(static=True)
    hold: str = eqx.field(static=True)
    frequency: Parameter
    damping: Parameter
    rate: Parameter
    output_gain: Parameter
    input_gain: Parameter
    D: Parameter
    noise_gain: Parameter
    obs_var: Parameter
    mean: Parameter
    past_psd: Parameter
    linear_in: ClassVar = ("mean",)
    _leaves_vectors_out: ClassVar = True
    _is_large: ClassVar = True
    _incidental: ClassVar = ("output_gain", "input_gain", "noise_gain", "obs_var", "past_psd")

    def __init__(
        self,
        order: int,
        n_inputs: int = 0,
        n_outputs: int = 1,
        feedthrough: bool = False,
        *,
        hold: str = "constant",
        frequency: Parameter = _LEFT_OUT,
        damping: Parameter = _LEFT_OUT,
        rate: Parameter = _LEFT_OUT,
        output_gain: Parameter = _LEFT_OUT,
        input_gain: Parameter = _LEFT_OUT,
        D: Parameter = _LEFT_OUT,
        noise_gain: Parameter = _LEFT_OUT,
        obs_var: Parameter = _LEFT_OUT,
        mean: Parameter = _LEFT_OUT,
        past_psd: Parameter = _LEFT_OUT,
    ) -> None:
        self.order = d = require_count(order, "The order", 1, MAX_STATES)
        self.n_inputs = k = require_count(n_inputs, "n_inputs", 0, MAX_STATES)
        self.n_outputs = m = require_count(n_outputs, "n_outputs", 1, MAX_STATES)
        if not isinstance(feedthrough, bool | np.bool_):
            raise InputError(f"feedthrough must be True or False, not {feedthrough!r:.40}.")
        if hold not in ("constant", "linear"):
            raise InputError(f'hold must be "constant" or "linear", not {hold!r:.40}.')
        if not k and (feedthrough or hold == "linear"):
            raise InputError("feedthrough and hold are about inputs: give n_inputs, or drop them.")
        self.feedthrough = bool(feedthrough)
        self.hold = hold
        self.frequency = in_shape(frequency, "frequency", (d // 2,))
        self.damping = in_shape(damping, "damping", (d // 2,))
        self.rate = in_shape(rate, "rate", () if d % 2 else (0,))
        self.output_gain = in_shape(output_gain, "output_gain", (m - 1, d))
        self.input_gain = in_shape(input_gain, "input_gain", (d, k))
        self.D = in_shape(D, "D", (m, k * self.feedthrough))
        self.noise_gain = in_shape(noise_gain, "noise_gain", (len(self._triangle[0]),))
        self.past_psd = in_shape(past_psd, "past_psd", (k,))
        self.obs_var, self.mean = noise_and_mean(obs_var, mean, m)
        for name in ("frequency", "damping", "rate"):
            require_positive(getattr(self, name), f"The {name} of a stable model")
        require_positive(self.past_psd, "past_psd", or_zero=True)

    @property
    def _triangle(self) -> tuple[np.ndarray, ...]:
        """The places in L of the entries of `noise_gain`."""
        return np.tril_indices(self.order, 0, min(self.order, self.n_outputs))

    def sde(self) -> LinearSDE:
        d = self.order
        F = jnp.zeros((d, d))
        speed = jnp.zeros(d)
        if d > 1:
            paired = d - d % 2
            F = F.at[:paired, :paired].set(oscillators(self.frequency, self.damping))
            speed = speed.at[:paired].set(jnp.repeat(2 * np.pi * self.frequency, 2))
        if d % 2:
            F = F.at[-1, -1].set(-self.rate)
            speed = speed.at[-1].set(self.rate)
        H = jnp.asarray(1.0 - np.arange(d) % 2)[None]
        H = H if self.output_gain is None else jnp.vstack([H, self.output_gain])
        L = jnp.zeros((d, min(d, self.n_outputs))).at[self._triangle].set(self.noise_gain)
        L = jnp.sqrt(speed)[:, None] * L
        if not self.n_inputs:
            return LinearSDE(F, L, H, 1.0, self.obs_var, self.mean)
        B = speed[:, None] * self.input_gain
        sde = LinearSDE(F, L, H, 1.0, self.obs_var, self.mean, B=B, D=self.D, hold=self.hold)
        return replace(sde, {"_W_past": (B * self.past_psd[None]) @ B.T})

    def search_ranges(self, scales: Scales) -> dict[str, Range]:
        span, step, shortest = scales[:3]
        rate = Range(_SLOWEST / span, 1 / span, 3 / step, _FASTEST / shortest)
        sd = scales.variance**0.5
        per_input = sd[:, None] / scales.input_size[None]
        by_state = np.ones((self.order, 1))
        past = scales.input_size**2 * step
        return noise_ranges(self, scales) | {
            "frequency": Range(*(limit / (2 * np.pi) for limit in rate[:4])),
            "damping": _DAMPING,
            "rate": rate,
            "output_gain": signed_range((sd[1:] / sd[0])[:, None] * by_state.T, _GAIN_KNEE),
            "input_gain": signed_range(by_state * per_input[:1], _GAIN_KNEE),
            "D": signed_range(per_input, _GAIN_KNEE),
            "noise_gain": signed_range(scales.roughness[0] ** 0.5, _GAIN_KNEE),
            "past_psd": Range(0.0, past / 100, past, past / _PAST_KNEE**3, knee=_PAST_KNEE * past),
        }


def oscillators(
    frequency: Float[Array, " modes"], damping: Float[Array, " modes"]
) -> Float[Array, "2*modes 2*modes"]:
    """The block-diagonal F with ω·[[0, 1], [-1, -2ζ]] for each frequency, in cycles."""
    omega = 2 * np.pi * frequency
    turning = jnp.kron(jnp.diag(omega), np.array([[0.0, 1.0], [-1.0, 0.0]]))
    return turning - jnp.kron(jnp.diag(2 * damping * omega), np.diag([0.0, 1.0]))


def noise_and_mean(
    obs_var: Parameter, mean: Parameter, n_outputs: int
) -> tuple[Parameter, Parameter]:
    """These two, checked. Left out, they are a covariance and a vector, or two numbers."""
    if n_outputs == 1:
        return in_shape(obs_var, "obs_var", ()), in_shape(mean, "mean", ())
    is_left_out = obs_var is None or is_plain(obs_var)
    obs_var = Free.covariance(n_outputs) if is_left_out else obs_var
    mean = _LEFT_OUT if mean is None else mean
    return variances_per_output(obs_var, "obs_var", n_outputs), per_output(mean, "mean", n_outputs)
