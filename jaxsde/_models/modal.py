"""`Modal`: a vibrating structure, seen by several sensors while unknown forces shake it."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxsde._errors import InputError
from jaxsde._models.black_box import noise_and_mean, oscillators
from jaxsde._models.channels import noise_ranges
from jaxsde._models.free import Free, Parameter, in_shape, is_free, require_positive
from jaxsde._models.linear import MAX_STATES, LinearSDE
from jaxsde._models.model import Model
from jaxsde._models.scales import DAMPING, Range, Scales, frequency_range, signed_range
from jaxsde._numerics.host import is_concrete, require_count

_LEFT_OUT = Free()
# Below this share of an output's standard deviation, a shape is searched on a linear scale.
_SHAPE_KNEE = 0.1


class Modal(Model):
    """Independent modes of vibration, each driven by white noise: operational modal analysis.

        y = mean + Σ shapes[i]·qᵢ + noise

    Each qᵢ has a variance of 1. With ω₀ = 2π·frequency and s = velocity_share, its spectrum is in
    proportion to

        ((1 - s)·ω₀² + s·ω²) / ((ω₀² - ω²)² + (2·damping·ω₀·ω)²).

    A fit needs no starts, and returns the modes from the lowest frequency up.

    Args:
        frequency: each mode's natural frequency, in cycles per unit of time.
        damping: each mode's damping ratio, so 0.01 is 1%.
        shapes: (modes, outputs). Each entry is the root mean square that the mode adds to the
            output, with a sign. The sign of a whole mode means nothing.
        velocity_share: for each mode, from 0 if the sensors see displacement to 1 if they see
            velocity. It shapes the spectrum far from the peak. Accelerations are closest to 1.
        obs_var, mean: as in `VectorOU`. The outputs' noises may be correlated, which takes up the
            modes that lie outside the band.

    Examples:
        >>> beam = jaxsde.Modal(
        ...     2, 2, frequency=[1.0, 2.7], damping=0.02, shapes=[[1.0, 2.0], [1.0, -1.0]],
        ...     velocity_share=0.0, obs_var=0.1, mean=0.0,
        ... )
        >>> series = jaxsde.simulate(beam, jax.random.key(0), n=3000, dt=0.1).series
        >>> print(np.round(jaxsde.fit(jaxsde.Modal(2, 2), series).model.frequency, 1))
        [1.  2.7]
    """

    n_modes: int = eqx.field(static=True)
    n_outputs: int = eqx.field(static=True)
    frequency: Parameter
    damping: Parameter
    shapes: Parameter
    velocity_share: Parameter
    obs_var: Parameter
    mean: Parameter
    linear_in: ClassVar = ("mean",)
    _leaves_vectors_out: ClassVar = True
    _is_large: ClassVar = True
    _incidental: ClassVar = ("velocity_share", "obs_var")

    def __init__(
        self,
        n_modes: int,
        n_outputs: int = 1,
        *,
        frequency: Parameter = _LEFT_OUT,
        damping: Parameter = _LEFT_OUT,
        shapes: Parameter = _LEFT_OUT,
        velocity_share: Parameter = _LEFT_OUT,
        obs_var: Parameter = _LEFT_OUT,
        mean: Parameter = _LEFT_OUT,
    ) -> None:
        self.n_modes = n = require_count(n_modes, "n_modes", 1, MAX_STATES // 2)
        self.n_outputs = m = require_count(n_outputs, "n_outputs", 1, MAX_STATES)
        self.frequency = in_shape(frequency, "frequency", (n,))
        self.damping = in_shape(damping, "damping", (n,))
        self.shapes = in_shape(shapes, "shapes", (n, m))
        self.velocity_share = in_shape(velocity_share, "velocity_share", (n,))
        self.obs_var, self.mean = noise_and_mean(obs_var, mean, m)
        require_positive(self.frequency, "frequency")
        require_positive(self.damping, "The damping of a stable model")
        require_positive(self.velocity_share, "velocity_share", or_zero=True)
        shares = [x.upper if is_free(x) else x for x in self.velocity_share]
        if is_concrete(shares) and any(x is not None and x > 1 for x in shares):
            raise InputError("velocity_share lies from 0 to 1: correct it or leave it out.")

    def sde(self) -> LinearSDE:
        # The outputs see the second state of each mode. Noise on that state gives it the spectrum
        # of a velocity, and noise on the first state gives it that of a displacement.
        density = 4 * self.damping * (2 * np.pi * self.frequency)
        shares = jnp.stack([1 - self.velocity_share, self.velocity_share], axis=1)
        H = jnp.kron(self.shapes.T, np.array([[0.0, 1.0]]))
        psd = (density[:, None] * shares).reshape(-1)
        F = oscillators(self.frequency, self.damping)
        return LinearSDE(F, None, H, psd, self.obs_var, self.mean)

    def search_ranges(self, scales: Scales) -> dict[str, Range]:
        sizes = np.ones((self.n_modes, 1)) * scales.variance[None] ** 0.5
        return noise_ranges(self, scales) | {
            "frequency": Range(*(limit / (2 * np.pi) for limit in frequency_range(scales)[:4])),
            "damping": Range(*DAMPING[:4]),
            "shapes": signed_range(sizes, _SHAPE_KNEE),
            "velocity_share": Range(0.0, 0.0, 1.0, 1.0, positive=False),
        }
