"""Each sample as all the others predict it."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsde._core.leave_one_out import residuals_of
from jaxsde._models.entries import require_values
from jaxsde._models.extent import with_record_settings
from jaxsde._models.linear import system_of
from jaxsde._models.model import Model
from jaxsde._models.series import Data, Series, as_list
from jaxsde._numerics.compiled import brief, compiled
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.printing import Printable
from jaxsde._numerics.voids import with_nan_derivatives
from jaxsde._verbs.lists import each_of
from jaxsde._verbs.refusals import raise_if_nan


class LeftOut(Printable):
    """Each value of y as all the other values predict it, its noise included.

    A missing value has NaN throughout. One that alone fixes a diffuse state has an infinite
    variance, and a mean and a score of NaN.

    Attributes:
        score: (y - mean)/√variance. Each is standard normal if the model is right, but unlike
            innovations they are correlated.
    """

    mean: Float[Array, "n *outputs"]
    variance: Float[Array, "n *outputs"]
    score: Float[Array, "n *outputs"]


@prefers_cpu
def leave_one_out(model: Model, series: Data) -> Any:
    """Predict each value from all the others, in linear time: a `LeftOut`, or a list of them.

    The parameters stay as they are. With several outputs, the others at the same time are used.

    Examples:
        >>> nile = jaxsde.load_dataset("nile")
        >>> left_out = jaxsde.leave_one_out(jaxsde.RandomWalk(1469.1, 15099.0), nile)
        >>> print(nile.t[np.abs(left_out.score).argmax()])
        1913.0
    """
    require_values(model)
    model = with_record_settings(model, series)
    many = as_list(series)
    results = each_of(_leave_one_out, model, many)
    checked = []
    for (result, log_likelihood), one in zip(results, many, strict=True):
        raise_if_nan(log_likelihood, model, one)
        checked.append(with_nan_derivatives(result, log_likelihood, (model, one)))
    return checked[0] if isinstance(series, Series) else checked


@compiled
@brief
def _leave_one_out(model: Model, series: Series) -> tuple[LeftOut, Float[Array, ""]]:
    """The predictions, and the log-likelihood, which is NaN if the filter has failed.

    With P the inverse of the samples' covariance and r their residuals, the other samples predict
    yᵢ with the variance 1/Pᵢᵢ and the error (P·r)ᵢ/Pᵢᵢ.
    """
    residuals = residuals_of(system_of(model), series)
    weighted_residual = residuals.weighted_residual.reshape(series.y.shape)
    precision = residuals.weight.reshape(series.y.shape)
    is_tested = precision > 0
    is_void = jnp.isnan(series.y) | jnp.isnan(residuals.log_likelihood)
    variance = 1 / jnp.where(is_tested, precision, 1)
    columns = (
        jnp.where(is_tested, series.y - weighted_residual * variance, jnp.nan),
        jnp.where(is_tested, variance, jnp.inf),
        jnp.where(is_tested, weighted_residual * jnp.sqrt(variance), jnp.nan),
    )
    return LeftOut(*(jnp.where(is_void, jnp.nan, x) for x in columns)), residuals.log_likelihood
