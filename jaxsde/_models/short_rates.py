"""Positive processes that revert to a level, with noise that grows with the state."""

import math
from typing import TYPE_CHECKING, Any, ClassVar

from jaxtyping import Array, Float

from jaxsde._errors import InputError
from jaxsde._models.free import Free, Parameter, as_parameter, require_positive, shape_of
from jaxsde._models.model import Coordinate, Model, parameters
from jaxsde._models.nonlinear import NonlinearSDE
from jaxsde._models.scales import SIGNAL_VARIANCE, Range, Scales, rate_range, signal_variance_range

_LEFT_OUT = Free()
_POSITIVE = Free(lower=0)


class _Reverting(Model):
    """What CIR and CKLS share: dx = rate·(level - x) dt + √psd·x^exponent dW."""

    if TYPE_CHECKING:  # the subclasses declare these, in the order of their arguments
        rate: Parameter
        level: Parameter
        psd: Parameter
        obs_var: Parameter
    _is_linear: ClassVar = False

    def __check_init__(self) -> None:
        # A bound in the default would keep a fit from searching the coordinate in its place.
        require_positive(as_parameter(self.psd, "psd"), "psd", or_zero=True)

    def _require_single(self) -> None:
        for name, value in parameters(self).items():
            if math.prod(shape_of(value)) > 1:
                raise InputError(
                    f"{name} must be one number, but has shape {shape_of(value)}: use jax.vmap "
                    "for many models at once."
                )

    def _exponent(self) -> Any:
        """The power of x in the diffusion, which is 1/2 for CIR."""
        return vars(self).get("exponent", 0.5)

    def sde(self) -> NonlinearSDE:
        return NonlinearSDE(
            lambda x, u, t: self.rate * (self.level - x[0]),
            lambda x, u, t: self.psd**0.5 * x[0] ** self._exponent(),
            obs_var=self.obs_var,
            initial_mean=self.level,
            start="diffuse",
            positive=True,
        )

    def derived(self) -> dict[str, Float[Array, ""]]:
        return {"time_constant": 1 / self.rate}

    def search_ranges(self, scales: Scales) -> dict[str, Range]:
        size = (scales.mean[0] ** 2 + scales.variance[0]) ** 0.5
        return super().search_ranges(scales) | {
            "rate": rate_range(scales),
            "level": Range(1e-6 * size, size / 3, 3 * size, 1e6 * size, (0.8 * size, size)),
            "exponent": Range(0.0, 0.0, 2.0, 4.0, (0.3, 1.0), positive=False),
            "psd": signal_variance_range(scales),
        }

    def search_coordinates(self) -> dict[str, Coordinate]:
        """In place of `psd`, search the variance of x with its diffusion held at `level`."""

        def psd(model: "_Reverting") -> Array:
            return 2 * model.rate * model.psd / model.level ** (2 * model._exponent())

        return {"psd": Coordinate([SIGNAL_VARIANCE], psd)}


class CIR(_Reverting):
    """The square-root process of Cox, Ingersoll and Ross.

        dx = rate·(level - x) dt + √(psd·x) dW,    y = x + noise

    W has unit density, and the noise has variance `obs_var`. The start is diffuse, so without noise
    the likelihood is conditional on the first value. A simulation starts at `level`.
    """

    rate: Parameter = _POSITIVE
    level: Parameter = _POSITIVE
    psd: Parameter = _LEFT_OUT
    obs_var: Parameter = _LEFT_OUT


class CKLS(_Reverting):
    """The process of Chan, Karolyi, Longstaff and Sanders: `CIR` with any power of the state.

        dx = rate·(level - x) dt + √psd·x^exponent dW,    y = x + noise

    An `exponent` of 0.5 gives `CIR`. The start and the noise are as there.
    """

    rate: Parameter = _POSITIVE
    level: Parameter = _POSITIVE
    exponent: Parameter = _LEFT_OUT
    psd: Parameter = _LEFT_OUT
    obs_var: Parameter = _LEFT_OUT
