"""Simulate records from a model.

A plan is a `Series` whose values are placeholders. It gives the times, gaps, errors and inputs of
the record that is to be drawn.
"""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsde._core.simulation import Simulation
from jaxsde._errors import InputError
from jaxsde._filters.select import filter_of_states
from jaxsde._models.entries import require_values
from jaxsde._models.extent import shape_of_system, with_record_settings
from jaxsde._models.linear import System
from jaxsde._models.model import Model
from jaxsde._models.series import Series, with_fields
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.host import require_count, require_key
from jaxsde._numerics.memory import require_room
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.voids import with_nan_derivatives
from jaxsde._verbs.lists import each_of
from jaxsde._verbs.padding import at_shared_length
from jaxsde._verbs.refusals import raise_if_nan

# A larger count is refused outright. Below it, `require_room` decides by the memory that there is.
MAX_SAMPLES = 10**9


@prefers_cpu
def simulate(
    model: Model,
    key: PRNGKeyArray,
    n: Any = None,
    dt: Any = None,
    t: Any = None,
    yerr: Any = None,
    u: Any = None,
) -> Simulation:
    """Draw `n` samples every `dt`, or samples at times `t`.

    Linear models have no discretisation error, and others take short substeps.
    `yerr` and `u` are as in `Series`. Diffuse states start at their initial mean, by default 0.
    A list of counts `n`, or of arrays `t`, gives lists of independent series and of their states;
    `yerr` and `u` are then lists too.

    Examples:
        >>> model = jaxsde.OU(rate=0.15, psd=5100.0, obs_var=12000.0, mean=920.0)
        >>> drawn = jaxsde.simulate(model, jax.random.key(0), n=100, dt=1.0)
        >>> noise = drawn.series.y - 920 - drawn.states[:, 0]
        >>> print(9000 < noise.var() < 16000)
        True
    """
    require_key(key)
    plan = sampling_plan(model, n, dt, t, yerr, u)
    model = with_record_settings(model, plan)
    if isinstance(plan, Series):
        return drawn_on(model, plan, key)
    draws = each_of(_simulate, model, plan, keys=jax.random.split(key, len(plan)))
    runs = [_on_plan(model, *pair) for pair in zip(plan, draws, strict=True)]
    return Simulation([run.series for run in runs], [run.states for run in runs])


def drawn_on(model: Model, plan: Series, key: PRNGKeyArray) -> Simulation:
    """Simulate on the times, dates, gaps, errors and inputs of `plan`.

    The model must already be `with_record_settings` to the plan.
    """
    return _on_plan(model, plan, at_shared_length(_simulate, model, plan, key=key))


def _on_plan(model: Model, plan: Series, draw: tuple[Array, Array]) -> Simulation:
    """Check a draw of the samples and the states, and put its samples into the plan."""
    y, states = draw
    raise_if_nan(states, model, plan, is_drawn=True)
    y, states = with_nan_derivatives(draw, states, (model, plan))
    # The plan keeps its times in float64, whatever JAX's setting.
    return Simulation(with_fields(plan, y=y), states)


def sampling_plan(
    model: Model, n: Any, dt: Any, t: Any, yerr: Any, u: Any
) -> Series | list[Series]:
    """The plan for these arguments of `simulate`: a series of zeros, or a list of them."""
    require_values(model)
    system = shape_of_system(model)
    is_nested = isinstance(t, list | tuple) and len(t) > 0 and np.ndim(t[0]) == 1
    if not (is_nested or isinstance(n, list | tuple)):
        return _one_plan(system, n, dt, t, yerr, u)
    count = len(t if is_nested else n)
    columns = [x if isinstance(x, list | tuple) else [x] * count for x in (n, dt, t, yerr, u)]
    if not count or any(len(column) != count for column in columns):
        raise InputError(
            "For several series, give each of n, dt, t, yerr and u once, or once for each."
        )
    return [_one_plan(system, *row) for row in zip(*columns, strict=True)]


def _one_plan(system: System, n: int | None, dt: Any, t: Any, yerr: Any, u: Any) -> Series:
    if (n is None and t is None) or (t is not None and np.ndim(t) != 1):
        raise InputError("Give the sampling as n= and dt=, or as a list of times t=.")
    n = require_count(len(t) if n is None else n, "The number of samples", 1, MAX_SAMPLES)
    outputs = system.n_outputs
    # The states and the samples, and the noise behind each.
    require_room(2 * n * (system.F.shape[0] + outputs), f"Drawing {n:,} samples", "draw fewer")
    return Series(np.zeros((n, outputs) if outputs > 1 else n), t=t, dt=dt, yerr=yerr, u=u)


@compiled
def _simulate(model: Model, plan: Series, key: PRNGKeyArray) -> tuple[Array, Array]:
    drawn = simulate_model(model, plan, key)
    return drawn.series.y, drawn.states


def simulate_model(model: Model, plan: Series, key: PRNGKeyArray) -> Simulation:
    """Simulate inside a traced program, with no checks and no padding."""
    return filter_of_states(model).simulated(model, plan, key)
