"""The public `predict`, for a model whose parameters are known or a fit that leaves them uncertain.

With the parameters θ, the smoother gives the signal the mean m(θ) and the covariance P(θ). The
prediction of a fit is m(θ̂), and the covariance of its error is

    E[P(θ) + (m(θ) - m(θ̂))·(m(θ) - m(θ̂))ᵀ],

where E is over the θ that the data allow. To first order that is P(θ̂) + J·Cov(θ̂)·Jᵀ with
J = ∂m/∂θ, as in Ansley and Kohn (1986), "Prediction mean squared error for state space models with
estimated parameters", Biometrika 73(2). That is too little on a short record, so E is taken with
the rule of `quadrature.py`. Each of its points runs the program that the estimate has compiled.
"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxsde._core.nonlinear.angles import TURN
from jaxsde._core.nonlinear.dynamics import angle_outputs
from jaxsde._core.prediction import Prediction
from jaxsde._errors import InputError
from jaxsde._estimate.result import FitResult
from jaxsde._models.model import Model
from jaxsde._models.series import Series
from jaxsde._numerics.host import AnyArray, is_concrete, namespace
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._optimize.quasi_newton import principal_axes
from jaxsde._trust.quadrature import Quadrature, quadrature_of
from jaxsde._verbs.prediction import predictions

T = TypeVar("T")
Predictions = tuple[Prediction, dict[str, Prediction]]  # of the signal, and of its parts by name

# A prediction depends on a direction that the data leave open if a step along it, which is of many
# standard errors, moves it by more than these shares of its spread and of its size. They are
# empirical margins above rounding.
_SHARE_OF_SPREAD = 1e-6
_SHARE_OF_SIZE = 1e-10


@prefers_cpu
def predict(model: Model | FitResult, series: Series, t: Any, u: Any = None) -> Prediction:
    """The signal at times `t`, in any order, given all of `series`, in linear time.

    Args:
        model: a model, whose parameters count as known, or the result of `fit`. A result gives the
            same mean as its model, and a covariance that includes the parameters' uncertainty. That
            is infinite where the signal depends on a coefficient that the data leave open.
        t: times on the axis of `series.t`: in gaps, at samples, after the record or before it.
        u: the inputs at `t`, for a model that takes them. Inputs that drive the state are
            used only after the record. Others, such as those of a `Regression`, are used wherever
            they are given.

    Examples:
        >>> nile = jaxsde.load_dataset("nile")
        >>> model = jaxsde.OU(rate=0.15, psd=5100.0, obs_var=12000.0, mean=920.0)
        >>> far = jaxsde.predict(model, nile, [2500.0])  # the stationary law
        >>> print(f"{far.mean[0]:.0f} {far.cov[0]:.0f}")
        920 17000
        >>> line = jaxsde.fit(jaxsde.Trend() + jaxsde.WhiteNoise(), nile)
        >>> for fitted in (line.model, line):
        ...     print(f"{jaxsde.predict(fitted, nile, [2000.0]).cov[0] ** 0.5:.0f}")
        0
        45
    """
    return predictions_of(model, series, t, u, by_part=False)[0]


@prefers_cpu
def predict_parts(
    model: Model | FitResult, series: Series, t: Any, u: Any = None
) -> dict[str, Prediction]:
    """What each part of a sum adds to the signal, by the part's name, and the constant "mean".

    Their means add up to that of `predict`, whose arguments these are. A model's parameters count
    as known, so a trend or a fixed season has a variance only if the result of `fit` is given.
    Parts that the data cannot tell apart, such as the levels of two random walks, have an infinite
    one. `WhiteNoise` has no signal, and no entry.

    Examples:
        >>> model = jaxsde.Trend(-2.8, origin=1920) + jaxsde.OU(1.0, 4e4, 3e3, mean=920.0)
        >>> parts = jaxsde.predict_parts(model, jaxsde.load_dataset("nile"), [2020.0])
        >>> print({name: round(float(part.mean[0])) for name, part in parts.items()})
        {'trend': -280, 'ou': 0, 'mean': 920}
    """
    return predictions_of(model, series, t, u, by_part=True)[1]


def predictions_of(
    fitted: Model | FitResult, series: Series, t: Any, u: Any, *, by_part: bool
) -> Predictions:
    """The results of `predict` and, with `by_part`, of `predict_parts`."""

    def predicted(model: Model) -> Predictions:
        return predictions(model, series, t, u, by_part=by_part)

    if not isinstance(fitted, FitResult):
        return predicted(fitted)
    rule = quadrature_of(fitted)
    if rule.doubt:
        warnings.warn(f"This prediction rests on a doubtful fit. {rule.doubt}", stacklevel=4)
    signal, parts = with_parameter_uncertainty(predicted, fitted.model, rule)
    if is_concrete(signal):
        signal = jax.device_put(signal)
        parts = {name: jax.device_put(part) for name, part in parts.items()}
    return signal, parts


def with_parameter_uncertainty(
    predicted: Callable[[Model], Predictions],
    model: Model,
    rule: Quadrature,
    is_angle: Bool[np.ndarray, "#n #outputs"] | None = None,
) -> Predictions:
    """`predicted(model)`, with the uncertainty of the model's parameters in each covariance.

    `is_angle` says which entries of a mean are angles. By default, the model's outputs decide.
    """
    signal, parts = predicted(model)
    is_angle = np.array([angle_outputs(model) or [False]]) if is_angle is None else is_angle
    estimates = [_with_output_axes(prediction) for prediction in (signal, *parts.values())]

    def changes_at(points: Float[np.ndarray, "rows entries"]) -> Iterator[list[Prediction]]:
        """Yield the change of each prediction from its estimate, for each row of values."""
        for other in rule.models(model, points):
            other_signal, other_parts = _quietly(predicted, other)
            pairs = zip((other_signal, *other_parts.values()), estimates, strict=True)
            yield [_change(_with_output_axes(new), old, is_angle) for new, old in pairs]

    additions = [0.0] * len(estimates)
    for weight, changes in zip(rule.weights, changes_at(rule.points), strict=True):
        for i, change in enumerate(changes):
            squares = change.mean[:, :, None] * change.mean[:, None, :]
            additions[i] = additions[i] + weight * (change.cov + squares)
    totals = list(map(_widened, estimates, additions))
    for changes in changes_at(rule.open_points):
        totals = list(map(_opened, totals, changes))
    results = [
        Prediction(old.mean, total.cov.reshape(old.cov.shape))
        for old, total in zip((signal, *parts.values()), totals, strict=True)
    ]
    return results[0], dict(zip(parts, results[1:], strict=True))


def _quietly(predicted: Callable[[Model], T], model: Model) -> T:
    """`predicted(model)` at values other than the estimate, which has given the warnings."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return predicted(model)
        except InputError as error:
            raise InputError(
                "The data allow parameters at which there is no prediction, so fix those that are "
                f"unresolved, or take them as known. {error}"
            ) from None


def _with_output_axes(prediction: Prediction) -> Prediction:
    """The prediction with a mean of (n, outputs) and a matrix for each time, in NumPy if it can."""
    xp = namespace(prediction)
    n = len(prediction.mean)
    m = int(np.prod(prediction.mean.shape[1:]))
    mean = xp.asarray(prediction.mean).reshape(n, m)
    return Prediction(mean, xp.asarray(prediction.cov).reshape(n, m, m))


def _change(
    new: Prediction, old: Prediction, is_angle: Bool[np.ndarray, "#n #outputs"]
) -> Prediction:
    """new - old. An angle takes the shorter way, and an infinite variance does not change."""
    xp = namespace((new, old))
    shift = new.mean - old.mean
    shift = shift - TURN * xp.round(shift / TURN) * is_angle
    is_finite = xp.isfinite(new.cov) & xp.isfinite(old.cov)
    return Prediction(shift, xp.where(is_finite, new.cov, 0) - xp.where(is_finite, old.cov, 0))


def _widened(estimate: Prediction, addition: Float[AnyArray, "..."]) -> Prediction:
    """Add the positive semi-definite part of `addition` to the covariance.

    The rule has negative weights, and other parameters may predict with less variance. But not to
    know the parameters should never narrow a band.
    """
    xp = namespace((estimate, addition))
    addition = xp.broadcast_to(addition, estimate.cov.shape)
    if addition.shape[1] == 1:
        return Prediction(estimate.mean, estimate.cov + xp.maximum(addition, 0))
    # Each output is put in units of its own addition, so that the outputs' units do not matter.
    variances = xp.abs(xp.diagonal(addition, axis1=1, axis2=2))
    sd = xp.sqrt(xp.where(variances > 0, variances, 1))
    units = sd[:, :, None] * sd[:, None, :]
    decompose = jax.vmap(principal_axes) if xp is jnp else principal_axes
    values, vectors = decompose(addition / units)
    positive_part = (vectors * xp.maximum(values, 0)[:, None, :]) @ vectors.swapaxes(1, 2)
    return Prediction(estimate.mean, estimate.cov + units * positive_part)


def _opened(total: Prediction, change: Prediction) -> Prediction:
    """Make the variance infinite where a step that the data cannot see has changed the mean."""
    xp = namespace((total, change))
    sd = xp.sqrt(xp.diagonal(total.cov, axis1=1, axis2=2))
    is_open = xp.abs(change.mean) > _SHARE_OF_SPREAD * sd + _SHARE_OF_SIZE * xp.abs(total.mean)
    both_open = is_open[:, :, None] & is_open[:, None, :]
    return Prediction(total.mean, xp.where(both_open, np.inf, total.cov))
