"""The value in each series of a coefficient that differs between series.

A `Varying` part carries each series' deviation from the shared value as a constant state. So the
filtered state at the series' last sample is the estimate of that deviation from all its samples.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsde._core.initial import rows_seen
from jaxsde._core.prediction import Prediction
from jaxsde._core.square_root.filtering import filter_system
from jaxsde._errors import InputError
from jaxsde._models.entries import parts_of, require_values
from jaxsde._models.extent import with_record_settings
from jaxsde._models.groups import Groups, map_groups, stacked
from jaxsde._models.linear import system_of
from jaxsde._models.model import Model
from jaxsde._models.series import Data, Series
from jaxsde._models.sum import systems_of_parts
from jaxsde._models.varying import Varying, target_of
from jaxsde._numerics.compiled import brief, compiled
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.voids import with_nan_derivatives
from jaxsde._verbs.refusals import raise_if_nan


@prefers_cpu
def varying_values(model: Model, series: Data) -> dict[str, Prediction]:
    """What the `Varying` parts of a model come to in each series, by name.

    Each `mean` holds the series' own values, the model's included, and `cov` their variances.
    The model's parameters count as known.

    Examples:
        >>> model = jaxsde.WhiteNoise(obs_var=1.0) + jaxsde.Varying("mean", freely=True)
        >>> bands = [jaxsde.Series([1.0, 3.0], dt=1), jaxsde.Series([7.0, 8.0, 9.0], dt=1)]
        >>> print(jaxsde.varying_values(model, bands)["mean"].mean.round(6))
        [2. 8.]
    """
    require_values(model)
    parts = parts_of(model).values()
    names = [n for part in parts if isinstance(part, Varying) for n in part.names]
    if not names:
        raise InputError("Nothing in this model differs between series: add a Varying part.")
    model = with_record_settings(model, series)
    stacks = stacked(series)
    values = _varying_values(model, stacks.groups, stacks.order)
    raise_if_nan(values[0].mean, model, series)
    values = with_nan_derivatives(values, values[0].mean, (model, series))
    return dict(zip(names, values, strict=True))


@compiled
@brief
def _varying_values(model: Model, groups: Groups, order: Int[Array, " series"]) -> list[Prediction]:
    """A `Prediction` for each name that varies. `order` restores the order of the user's list."""
    system = system_of(model)
    parts = parts_of(model)

    def last_moments(series: Series) -> tuple[Float[Array, " d"], Float[Array, " d"]]:
        filtered = filter_system(system, series)
        row = rows_seen(series)[1]
        return filtered.mean[row], jnp.diagonal(filtered.cov[row])

    mean, variance = (
        jnp.concatenate(x)[order] for x in zip(*map_groups(last_moments, groups), strict=True)
    )
    values = []
    first_state = 0
    for part, part_system in zip(parts.values(), systems_of_parts(model), strict=True):
        for state, name in enumerate(part.names if isinstance(part, Varying) else (), first_state):
            place, field, index = target_of(name, parts)
            holder = system if field == "mean" else list(parts.values())[place]
            shared = getattr(holder, field)[index or (0,) * (field == "mean")]
            values.append(Prediction(shared + mean[:, state], variance[:, state]))
        first_state += len(part_system.F) * part.has_state
    return values
