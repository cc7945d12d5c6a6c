"""`TransferFunction`: one input and one output, in the terms of process control.

The system is a chain of lags, each of unit gain, whose first is driven by gain·u:

    T·x' + x = (the one before),    or for a pair,    x''/ω² + 2ζ·x'/ω + x = (the one before).

Nothing divides by a difference of time constants, so they may repeat. The last x is the input's
response through the poles alone. Each zero then turns an output h·x into (1 + z·d/dt)·h·x, which is
again linear in the state and the input, since x' = F·x + B·u.
"""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsde._errors import InputError
from jaxsde._models.free import Free, Parameter, as_parameter, is_free, require_positive, shape_of
from jaxsde._models.linear import LinearSDE
from jaxsde._models.model import Coordinate, Model
from jaxsde._models.named import MAX_ORDER
from jaxsde._models.scales import DAMPING, Range, Scales, period_range, rate_range
from jaxsde._numerics.host import namespace, require_count

_LEFT_OUT = Free()
_VECTORS = ("time_constants", "zeros", "periods", "damping")
# The shortest time constant is the shortest step over this. It is an empirical choice: such a lag
# leaves no trace but a negligible delay.
_FASTEST_LAG = 1e3
# A zero's time constant is expected up to the span over this, which is an empirical choice.
_SPANS_PER_ZERO = 20


class TransferFunction(Model):
    """The response of one output to one input, with white measurement noise.

                       (1 + z₁·s) … (1 + z_q·s)
        G(s) = gain · ──────────────────────────,    y = mean + G·u + noise
                       (1 + T₁·s) … (1 + Tₚ·s)

    It starts in equilibrium with the first input. Add a `Delay` for a dead time, and an `OU` or
    any other model for a disturbance.

    Args:
        gain: the change of y for a lasting unit change of u.
        time_constants: the T, which may repeat. Those that are left out come in rising order.
        zeros: the z, likewise. A negative one makes y begin by moving the wrong way.
        obs_var, mean: the variance of each sample's noise, and the level of y at u = 0.
        order: (p, q), the numbers of poles and of zeros, with q ≤ p. It is needed unless the lists
            show them.
        periods, damping: for pairs of poles that may oscillate. Each is a factor
            1 + 2·damping·s/ω + (s/ω)² with ω = 2π/period, and counts for two of the p poles.
        n_pairs: the number of such pairs, if both of those are left out.
        hold: whether the input is "constant" or "linear" between samples.

    Examples:
        >>> plant = jaxsde.TransferFunction(2.0, [5.0, 5.0], obs_var=0.01, mean=0.0)
        >>> print(jaxsde.step_response(plant, [5.0, 100.0]).value.round(3))
        [0.528 2.   ]
    """

    gain: Parameter
    time_constants: Parameter
    zeros: Parameter
    periods: Parameter
    damping: Parameter
    obs_var: Parameter
    mean: Parameter
    hold: str = eqx.field(static=True)
    linear_in: ClassVar = ("mean",)
    variance_powers: ClassVar = {"obs_var": 1.0}
    # From a gain of the wrong size, a search ends where the lags are too fast or too slow to show.
    _have_many_peaks: ClassVar = ("time_constants",)

    def __init__(
        self,
        gain: Parameter = _LEFT_OUT,
        time_constants: Parameter = _LEFT_OUT,
        zeros: Parameter = _LEFT_OUT,
        obs_var: Parameter = _LEFT_OUT,
        mean: Parameter = _LEFT_OUT,
        *,
        order: tuple[int, int] | None = None,
        periods: Parameter = None,
        damping: Parameter = None,
        n_pairs: int | None = None,
        hold: str = "constant",
    ) -> None:
        if hold not in ("constant", "linear"):
            raise InputError(f'hold must be "constant" or "linear", not {hold!r}.')
        self.hold = hold
        self.gain = _or_left_out(gain, "gain")
        self.obs_var = _or_left_out(obs_var, "obs_var")
        self.mean = _or_left_out(mean, "mean")
        n_pairs = _n_pairs(periods, damping, n_pairs)
        n_lags, n_zeros = _counts(order, time_constants, zeros, n_pairs)
        self.time_constants = _vector(time_constants, "time_constants", n_lags)
        self.zeros = _vector(zeros, "zeros", n_zeros)
        self.periods = _vector(periods, "periods", n_pairs) if n_pairs else None
        self.damping = _vector(damping, "damping", n_pairs) if n_pairs else None
        for name in ("time_constants", "periods", "damping"):
            require_positive(getattr(self, name), name)

    @property
    def order(self) -> tuple[int, int]:
        """The numbers of poles and of zeros."""
        n_pairs = 0 if self.periods is None else shape_of(self.periods)[-1]
        return shape_of(self.time_constants)[-1] + 2 * n_pairs, shape_of(self.zeros)[-1]

    def sde(self) -> LinearSDE:
        F, B, H = self._chain()
        D = jnp.zeros(())
        for zero in self.zeros:
            # The input reaches H·x' only after p zeros, so no derivative of it is ever needed.
            D = zero * H @ B
            H = H + zero * H @ F
        return LinearSDE(
            F,
            H=H[None],
            psd=0.0,
            obs_var=self.obs_var,
            mean=self.mean,
            B=B[:, None],
            D=D[None, None],
            hold=self.hold,
        )

    def _chain(self) -> tuple[Float[Array, "p p"], Float[Array, " p"], Float[Array, " p"]]:
        """F, B and H with no zeros. The lags come first, and each pair has the states x, x'/ω."""
        p = self.order[0]
        # Column 0 is the input, and the others are the states.
        columns = jnp.eye(p + 1)
        feed = self.gain * columns[0]
        rows: list[Array] = []
        for time_constant in self.time_constants:
            x = columns[len(rows) + 1]
            rows.append((feed - x) / time_constant)
            feed = x
        pairs = () if self.periods is None else zip(self.periods, self.damping, strict=True)
        for period, damping in pairs:
            omega = 2 * np.pi / period
            x = columns[len(rows) + 1]
            rate = columns[len(rows) + 2]
            rows += [omega * rate, omega * (feed - x - 2 * damping * rate)]
            feed = x
        matrix = jnp.stack(rows)
        return matrix[:, 1:], matrix[:, 0], feed[1:]

    def search_ranges(self, scales: Scales) -> dict[str, Range]:
        xp = namespace(scales)
        size = xp.sqrt(scales.variance[0]) / scales.input_size.mean()
        rates = rate_range(scales)
        shortest = scales.shortest_step / _FASTEST_LAG
        lags = Range(shortest, 1 / rates.high, 1 / rates.low, 1 / rates.lower)
        lead = scales.span / _SPANS_PER_ZERO
        return super().search_ranges(scales) | {
            "gain": Range(-np.inf, -3 * size, 3 * size, np.inf, positive=False, knee=size),
            "time_constants": lags._replace(starts=(scales.step, scales.span / 3)),
            "zeros": Range(-np.inf, -lead, lead, np.inf, positive=False, knee=scales.step),
            "periods": period_range(scales),
            "damping": DAMPING,
        }

    def search_coordinates(self) -> dict[str, Coordinate]:
        # The likelihood is the same in any order, so sorting leaves the search as smooth as it was.
        labels = {"time_constants": "time constant", "zeros": "zero"}
        return {
            name: Coordinate([label] * count, lambda model, name=name: jnp.sort(vars(model)[name]))  # type: ignore[misc]
            for name, label in labels.items()
            if (count := shape_of(getattr(self, name))[-1]) > 1
        }

    def _require_single(self) -> None:
        for name in ("gain", "obs_var", "mean", *_VECTORS):
            value = getattr(self, name)
            if value is not None and len(shape_of(value)) != (name in _VECTORS):
                raise InputError(
                    f"{name} must be one {'list' if name in _VECTORS else 'number'}, but has shape "
                    f"{shape_of(value)}: use jax.vmap for many models at once."
                )


def _or_left_out(value: Parameter, name: str) -> Parameter:
    return _LEFT_OUT if value is None else as_parameter(value, name)


def _length_of(value: Parameter, name: str) -> int | None:
    """The length of a list, 1 for a number, and None for a `Free`, which stands for any number."""
    value = _or_left_out(value, name)
    return None if is_free(value) else (1, *shape_of(value))[-1]


def _n_pairs(periods: Parameter, damping: Parameter, n_pairs: int | None) -> int:
    """The number of pairs: as given, or as their lists show, or one if either is a `Free`."""
    is_named = periods is not None or damping is not None
    if n_pairs is None:
        lengths = [_length_of(periods, "periods"), _length_of(damping, "damping"), int(is_named)]
        return next(length for length in lengths if length is not None)
    return require_count(n_pairs, "n_pairs", int(is_named), MAX_ORDER // 2)


def _counts(
    order: tuple[int, int] | None, time_constants: Parameter, zeros: Parameter, n_pairs: int
) -> tuple[int, int]:
    """The checked numbers of time constants and of zeros."""
    if order is None:
        n_lags = _length_of(time_constants, "time_constants")
        if n_lags is None and not n_pairs:
            raise InputError("Give time_constants=[...], or their number through order=(p, q).")
        order = (n_lags or 0) + 2 * n_pairs, _length_of(zeros, "zeros") or 0
    if np.shape(order) != (2,):
        raise InputError(f"order must be a pair (p, q), not {order!r}.")
    p = require_count(order[0], "The number of poles", 1, MAX_ORDER)
    q = require_count(order[1], "The number of zeros", 0, MAX_ORDER)
    if q > p:
        raise InputError(f"TransferFunction(p, q) needs q at most p, not ({p}, {q}): add poles.")
    if 2 * n_pairs > p:
        raise InputError(f"Each pair is two poles: raise the order's p from {p} to {2 * n_pairs}.")
    return p - 2 * n_pairs, q


def _vector(value: Parameter, name: str, length: int) -> Parameter:
    """A checked list of this length. A single `Free` stands for all, and a number for a list."""
    value = _or_left_out(value, name)
    if is_free(value):
        if not length and value is not _LEFT_OUT:
            raise InputError(f"This order has no {name}: raise it, or leave them out.")
        return (value,) * length if length else np.zeros(0)
    value = value if shape_of(value) else value[None]
    if shape_of(value)[-1] != length:
        raise InputError(
            f"{name} has {shape_of(value)[-1]} entries, but the model's order calls for {length}: "
            "make them agree."
        )
    return value
