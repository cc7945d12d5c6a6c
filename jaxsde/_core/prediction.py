"""The smoothed signal of a linear model, and of each of its parts.

At a row with the smoothed state N(m, P), the noiseless output has the mean offset + H·m and the
covariance H·P·Hᵀ. A part of a sum has the same, with the other parts' columns of H set to 0, so one
pass of the smoother serves them all. `_filters/linear.py` chooses the smoother and calls
`predicted`, for the public `predict` and `predict_parts`.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsde._core.covariance.smoother import smoothed_on_covariance
from jaxsde._core.delay.inputs import inputs_of
from jaxsde._core.diffuse import moments
from jaxsde._core.known import known_at, known_of, loadings, offset, on_axis
from jaxsde._core.precision import HAND_OVER
from jaxsde._core.square_root.smoother import SmoothedStates
from jaxsde._core.square_root.smoother_derivatives import of_smoothed_states
from jaxsde._models.approximations import Modifier
from jaxsde._models.channels import Channels
from jaxsde._models.delay import Delay
from jaxsde._models.entries import parts_of
from jaxsde._models.linear import System, system_of
from jaxsde._models.model import Model
from jaxsde._models.named import WhiteNoise
from jaxsde._models.series import Series
from jaxsde._models.sum import systems_of_parts
from jaxsde._numerics.printing import Printable
from jaxsde._numerics.small import matvec, sandwich, zeroed

# H at the asked rows, and the smoothed mean and covariance of H·x there.
_Loadings = Float[Array, "asked outputs d"]
_Moments = tuple[Float[Array, "asked outputs"], Float[Array, "asked outputs outputs"]]


class _AffineSignal(NamedTuple):
    """offset + H·x, at the asked rows. H is None if no state enters."""

    H: _Loadings | None
    offset: Float[Array, "#asked outputs"]


class Prediction(Printable):
    """The noiseless output, mean included. Add `obs_var` to `cov` for a new measurement's.

    If y is a vector, so are `mean` and `cov`, which then holds variances. Under a
    `Measurement` it is the sample's expected value, such as a rate of counts.
    """

    mean: Float[Array, "n *outputs"]
    cov: Float[Array, "n ..."]


def has_signal(part: Model) -> bool:
    """Whether a part adds to the noiseless output. Noise, and parts that modify others, do not."""
    return type(part) not in (WhiteNoise, Channels, Delay) and not isinstance(part, Modifier)


def by_factors(
    system: System, series: Series, rows: Int[Array, " asked"], all_H: list[_Loadings]
) -> list[_Moments]:
    """For each H, the mean and covariance of H·x at these rows, by the square-root smoother."""

    def at_rows(
        smoothed: SmoothedStates, rows: Int[Array, " asked"], all_H: list[_Loadings]
    ) -> list[_Moments]:
        gaussians, before = jax.tree.map(lambda x: x[rows], (smoothed.states, smoothed.before))
        of_each_row = jax.vmap(moments, (0, None, 0, 0))
        results = [of_each_row(gaussians, smoothed.diffuse, before, H) for H in all_H]
        return jax.tree.map(smoothed.nan_if_failed, results)

    return of_smoothed_states(at_rows, system, series, rows, all_H)


def by_covariance(
    system: System, series: Series, rows: Int[Array, " asked"], all_H: list[_Loadings]
) -> list[_Moments]:
    """As `by_factors`, on the covariance. The means are `HAND_OVER` if it has lost its digits."""
    states = smoothed_on_covariance(system, series)
    is_lost = states.mean[0, 0] == HAND_OVER

    def moments_of(H: _Loadings) -> _Moments:
        mean = jax.vmap(matvec)(H, states.mean[rows])
        return jnp.where(is_lost, HAND_OVER, mean), jax.vmap(sandwich)(H, states.cov[rows])

    return list(map(moments_of, all_H))


def predicted(
    model: Model,
    series: Series,
    rows: Int[Array, " asked"],
    by_part: bool,
    smoother: Callable[[System, Series, Int[Array, " asked"], list[_Loadings]], list[_Moments]],
) -> list[Prediction]:
    """The predictions at these rows, starting with that of the whole model.

    With `by_part`, one follows for each part that `has_signal`, and a last one for the constant
    mean. `smoother` is `by_factors` or `by_covariance`.
    """
    system = system_of(model)
    known = known_of(system, series)
    known = None if known is None else jnp.asarray(known)[:, rows]
    H = loadings(system, known, len(rows))
    signals = [_AffineSignal(H, offset(system, known))]
    if by_part:
        signals += _signals_of_parts(model, system, series, rows, H)
        signals.append(_AffineSignal(None, system.mean[None]))
    smoothed = iter(smoother(system, series, rows, [x.H for x in signals if x.H is not None]))
    m = system.n_outputs
    zeros = jnp.zeros((len(rows), m)), jnp.zeros((len(rows), m, m))
    predictions = []
    for signal in signals:
        mean, cov = zeros if signal.H is None else next(smoothed)
        predictions.append(shaped_like(series, mean + signal.offset, cov))
    if not by_part:
        return predictions
    # A part with no state has no answer either where the whole has none.
    has_failed = jnp.isnan(predictions[0].mean).all()
    return jax.tree.map(lambda x: jnp.where(has_failed, jnp.nan, x), predictions)


def _signals_of_parts(
    model: Model, system: System, series: Series, rows: Int[Array, " asked"], H: _Loadings
) -> Iterator[_AffineSignal]:
    """The signal of each part that `has_signal`, without its mean. `H` is that of the whole."""
    first = 0
    index = np.arange(len(system.F))
    for part, part_system in zip(parts_of(model).values(), systems_of_parts(model), strict=True):
        if not has_signal(part):
            continue
        part_system = dataclasses.replace(part_system, mean=jnp.zeros_like(part_system.mean))
        inputs = inputs_of(system, series) if part_system.n_inputs else None
        part_known = known_at(*on_axis(part_system, series), inputs)
        shift = offset(
            part_system, None if part_known is None else jnp.asarray(part_known)[:, rows]
        )
        end = first + len(part_system.F) * part.has_state
        is_in_part = ((first <= index) & (index < end))[None, None]
        yield _AffineSignal(jnp.where(is_in_part, H, 0) if part.has_state else None, shift)
        first = end


def shaped_like(
    series: Series, mean: Float[Array, "n outputs"], cov: Float[Array, "n outputs outputs"]
) -> Prediction:
    """A `Prediction` that has no axes for the outputs if the series' y is a vector."""
    if series.y.ndim == 1:
        # Rounding can take a variance below 0. `maximum` would halve the derivative at 0.
        variance = cov[:, 0, 0]
        return Prediction(mean[:, 0], zeroed(variance, variance < 0))
    return Prediction(mean, cov)
