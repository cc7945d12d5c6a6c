"""The exact discrete-time model over one step."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsde._core import kalman
from jaxsde._core.discretize.van_loan import van_loan
from jaxsde._core.validity import is_sound
from jaxsde._errors import InputError
from jaxsde._models.entries import require_values
from jaxsde._models.extent import shape_of_system
from jaxsde._models.linear import system_of
from jaxsde._models.model import Model
from jaxsde._models.series import Series
from jaxsde._numerics.compiled import brief, compiled
from jaxsde._numerics.host import as_floats, is_concrete
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.printing import Printable
from jaxsde._numerics.voids import with_nan_derivatives
from jaxsde._verbs.refusals import raise_if_nan


class StateSpace(Printable):
    """x[k+1] = A·x[k] + B·u[k] + B_next·u[k+1] + N(0, Q),  y[k] = mean + H·x[k] + D·u[k] + N(0, R).

    `B_next` is 0 for inputs that are constant between samples, and `B` is 0 for impulses.
    """

    A: Float[Array, "d d"]
    Q: Float[Array, "d d"]
    H: Float[Array, "outputs d"]
    R: Float[Array, "outputs outputs"]
    mean: Float[Array, " outputs"]
    B: Float[Array, "d inputs"]
    B_next: Float[Array, "d inputs"]
    D: Float[Array, "outputs known"]  # for the inputs, and then any signals


@prefers_cpu
def discretize(model: Model, dt: Any) -> tuple[Float[Array, "d d"], Float[Array, "d d"]]:
    """The exact transition matrix A and process noise covariance Q over a step `dt`.

    Examples:
        >>> A, Q = jaxsde.discretize(jaxsde.OU(rate=1.0, psd=2.0, obs_var=0.1, mean=0.0), 1.0)
        >>> np.allclose([A[0, 0], Q[0, 0]], [np.exp(-1), 1 - np.exp(-2)])
        True
    """
    discrete = one_step(model, dt)
    return discrete.A, discrete.Q


@prefers_cpu
def state_space(model: Model, dt: Any) -> StateSpace:
    """All matrices of the exact discrete-time model at step `dt`, for a filter of your own."""
    require_values(model)
    system = shape_of_system(model)
    if system.signals or system.has_gains:
        raise InputError(
            "A trend, a season, a step or a drifting coefficient has no constant matrices: "
            "leave that part out, or use discretize for A and Q."
        )
    if system.delay is not None:
        raise InputError(
            "These matrices have no place for a Delay: leave it out and give the inputs late "
            "yourself, or use discretize for A and Q."
        )
    return one_step(model, dt)


def one_step(model: Model, dt: Any) -> StateSpace:
    """`state_space` of any linear model, even one with signals or drifting coefficients.

    H and D then leave out how those change with time. Any delay is left out too.
    """
    require_values(model)
    dt = as_floats(dt, "dt")
    if dt.ndim != 0 or (is_concrete(dt) and not 0 <= dt < np.inf):
        raise InputError(f"dt must be one number, 0 or more, not {dt}; use jax.vmap for many.")
    discrete = _state_space(model, dt)
    if is_concrete(discrete):
        raise_if_nan(discrete.Q, model, Series(np.zeros(2), t=[0, dt]), is_drawn=True)
    return with_nan_derivatives(discrete, discrete.Q, (model, dt))


@compiled
@brief
def _state_space(model: Model, dt: Float[Array, ""]) -> StateSpace:
    system = system_of(model)
    d, k = system.B.shape
    # The inputs, and their slopes if they are linear between samples, follow the states. So the
    # blocks of A to the right of the first d columns are the states' response to them.
    A, Q = van_loan(*kalman.driven_dynamics(system), dt)
    # One step needs no initial state, so a model with no stationary distribution is still valid.
    started = dataclasses.replace(system, start=("given",) * d, stationary_cov=None)
    A, Q = (jnp.where(is_sound(started, dt), x, jnp.nan) for x in (A, Q))
    B = A[:d, d : d + k]
    B_next = jnp.zeros((d, k))
    if system.hold == "linear":
        B_next = A[:d, d + k :] / jnp.where(dt > 0, dt, 1)
    elif system.has_impulses:
        B = B_next = system.B
    # The slope is (u[k+1] - u[k])/dt, hence B - B_next. Inputs that drive no state get zeros.
    B, B_next = (jnp.pad(x, [(0, 0), (0, system.n_inputs - k)]) for x in (B - B_next, B_next))
    R = system.obs_cov
    return StateSpace(A[:d, :d], Q[:d, :d], system.H, R, system.mean, B, B_next, system.D)
