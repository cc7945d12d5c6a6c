"""The forecasts and the simulation of a record, by the route that suits the model."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxsde._core.nonlinear.dynamics import angle_outputs
from jaxsde._core.prediction import Prediction
from jaxsde._errors import InputError
from jaxsde._models.extent import shape_of_system
from jaxsde._models.linearisation import is_linear
from jaxsde._models.model import Model
from jaxsde._models.series import Data, Series, as_list
from jaxsde._numerics.host import is_on_host
from jaxsde._numerics.memory import require_room
from jaxsde._trust.forecasts import Predictions, with_parameter_uncertainty
from jaxsde._trust.holdout.linear import linear_forecasts, linear_simulation
from jaxsde._trust.holdout.samples import Forecasts, values_of
from jaxsde._trust.holdout.stepped import stepped_forecasts, stepped_simulation
from jaxsde._trust.quadrature import Quadrature

MOST_ROWS = 10**9  # a guard against mistakes in a count of rows, and no limit of the method


def records_on_host(model: Any, data: Data, name: str) -> list[Series]:
    """The series in NumPy. `name` is that of the public function, which cannot be traced."""
    if not is_on_host((model, data)):
        raise InputError(f"{name} makes a report from plain numbers: call it outside jit and vmap.")
    return jax.device_get(as_list(data))


def angles_in(model: Model, series: Series) -> Bool[np.ndarray, " outputs"]:
    """Which of the series' outputs are angles."""
    return np.array(angle_outputs(model) or [False] * values_of(series).shape[1])


def simulation_of(model: Model, series: Series) -> Forecasts:
    """The outputs at each row, from the inputs and an estimate of the initial state."""
    with np.errstate(over="ignore", invalid="ignore"):
        return (linear_simulation if is_linear(model) else stepped_simulation)(model, series)


def forecasts_of(
    model: Model,
    series: Series,
    origins: Int[np.ndarray, " origins"],
    lags: range,
    rule: Quadrature | None = None,
) -> Forecasts:
    """The forecasts of the row `origin + lag`, given the rows up to `origin`, for each pair.

    The inputs at all rows count as known. With a `rule`, the variances include the uncertainty of
    the model's parameters.
    """
    shape = len(origins), len(lags), values_of(series).shape[1]
    work = f"Forecasting {len(lags):,} steps from {len(origins):,} origins"
    require_room(len(Forecasts._fields) * np.prod(shape, dtype=float), work, "take fewer of either")
    if not len(origins):
        return Forecasts(*np.zeros((3, *shape)))

    def known(model: Model) -> Forecasts:
        with np.errstate(over="ignore", invalid="ignore"):
            quick = linear_forecasts(model, series, origins, lags) if is_linear(model) else None
        if quick is None and shape_of_system(model).delay is not None:
            raise InputError(
                "With a Delay, forecasts need states that the samples tell apart: drop any part "
                "that only repeats another, such as a second random walk."
            )
        return quick or stepped_forecasts(model, series, origins, lags)

    forecasts = known(model)
    if rule is None:
        return forecasts

    def predicted(other: Model) -> Predictions:
        moments: Any = forecasts if other is model else known(other)
        return Prediction(moments.mean.ravel(), moments.variance.ravel()), {}

    is_angle = np.broadcast_to(angles_in(model, series), shape).reshape(-1, 1)
    variance = with_parameter_uncertainty(predicted, model, rule, is_angle)[0].cov.reshape(shape)
    # Some values that the data allow may give no forecast where the estimate gives one.
    is_lost = np.isnan(variance) & ~np.isnan(forecasts.variance)
    return forecasts._replace(variance=np.where(is_lost, np.inf, variance))
