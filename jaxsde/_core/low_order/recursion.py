"""The Kalman filter of a system in canonical form, and its adjoint, with a series on each lane.

The output is the first state plus noise of variance R. With p the first column of P, a row does

    v = y - m₀,    S = P₀₀ + R,    m ← m + p·v/S,    P ← P - p·pᵀ/S,
    m ← A·m,    P ← A·P·Aᵀ + Q.

The updated p is taken as p·R/S, in which nothing cancels.

The adjoint is arranged by hand, because that keeps the program small. The forward pass stores each
row's state, and its step's response with the Jacobian. The backward pass differentiates one row at
a time by autodiff, and multiplies by that Jacobian. Both passes are plain JAX code, so higher
derivatives follow from them. `filtered` has no forward mode of its own: `likelihood.py` calls it
through `fused`, which builds that from the gradient.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsde._core.low_order.canonical import CanonicalForm, Entry, Symmetric, Vector, dot
from jaxsde._core.rows import Rows


class LowOrderModel(NamedTuple):
    """A model for each lane. `step` is the time between samples if it is even, and else None."""

    form: CanonicalForm
    obs_var: Entry
    mean: Entry
    step: Entry | None


class RowSums(NamedTuple):
    """What each lane adds up over its samples. Only `deviance` has a derivative.

    Attributes:
        deviance: -2 times the log-likelihood.
        n_seen, squares, level: the number of samples, Σ v²/S and Σ y²/S.
        smallest: the smallest S.
    """

    deviance: Entry
    n_seen: Entry
    squares: Entry
    level: Entry
    smallest: Entry


# The predicted mean and covariance.
_State = tuple[Vector, Symmetric]


@jax.custom_vjp
def filtered(model: LowOrderModel, rows: Rows) -> RowSums:
    """Filter each lane from the stationary distribution. The rows' arrays are (n, lanes)."""
    return _forward(model, rows, with_jacobian=False)[0]


def _first_state(model: LowOrderModel) -> _State:
    return model.form.initial_mean, model.form.dynamics.stationary_cov()


def _one_row(
    model: LowOrderModel, state: _State, row: Rows, response: Vector
) -> tuple[tuple[_State, Entry], RowSums]:
    """Update by the row's sample, and predict the next. Return that and the row's own sums."""
    mean, P = state
    states = range(len(mean))
    seen = ~jnp.isnan(row.y)
    y = jnp.where(seen, row.y - model.mean, 0)
    R = model.obs_var if row.yerr is None else model.obs_var + jnp.where(seen, row.yerr, 0) ** 2
    S = jnp.where(seen, P[0, 0] + R, 1)
    weight = seen / S
    v = y - mean[0]
    share_left = jnp.where(seen, R * weight, 1)
    mean = tuple(mean[i] + P[0, i] * (weight * v) for i in states)
    P = {(i, j): P[i, j] - P[0, i] * weight * P[0, j] if i else P[i, j] * share_left for i, j in P}

    A, Q = model.form.dynamics.transition(response)
    AP = [[dot(A[i], (P[min(j, k), max(j, k)] for k in states)) for j in states] for i in states]
    mean = tuple(dot(A[i], mean) for i in states)
    P = {(i, j): dot(AP[i], A[j]) + Q[i, j] for i, j in P}

    square = weight * v * v
    deviance = square + jnp.where(seen, jnp.log(2 * np.pi * S), 0)
    n_seen = seen.astype(S.dtype)
    sums = RowSums(deviance, n_seen, square, weight * y * y, jnp.where(seen, S, jnp.inf))
    return ((mean, P), deviance), sums


def _forward(model: LowOrderModel, rows: Rows, with_jacobian: bool) -> tuple[RowSums, tuple]:
    """The sums, and what `_backward` needs to differentiate them."""
    pace = model.form.pace
    respond = model.form.dynamics.responder(with_jacobian)
    shared_response = None if model.step is None else respond(pace * model.step)

    def step(carry: tuple[_State, RowSums], row: Rows) -> tuple[tuple[_State, RowSums], tuple]:
        state, sums = carry
        response = shared_response or respond(pace * row.steps)
        (following, _), added = _one_row(model, state, row, response[0])
        smallest = jnp.minimum(sums.smallest, added.smallest)
        sums = jax.tree.map(jnp.add, sums, added)._replace(smallest=smallest)
        return (following, sums), (state, None if shared_response else response)

    zero = jnp.zeros_like(pace)
    empty = RowSums(zero, zero, zero, zero, zero + jnp.inf)
    (_, sums), tape = lax.scan(step, (_first_state(model), empty), rows)
    return sums, (model, rows, shared_response, tape)


def _backward(residuals: tuple) -> tuple[LowOrderModel, Rows]:
    """The gradient of each lane's deviance in its model and rows. `x_bar` is the gradient in x."""
    model, rows, shared_response, tape = residuals
    dynamics = model.form.dynamics
    one = jnp.ones_like(model.obs_var)

    def step(carry: tuple[LowOrderModel, _State], saved: tuple) -> tuple[tuple, Rows]:
        total, state_bar = carry
        row, (state, row_response) = saved
        response, jacobian = shared_response or row_response
        pull_back = jax.vjp(_one_row, model, state, row, response, has_aux=True)[1]
        model_bar, state_bar, row_bar, response_bar = pull_back((state_bar, one))
        drift_bar = tuple(
            direct + dot(response_bar, (derivatives[k] for derivatives in jacobian))
            for k, direct in enumerate(model_bar.form.dynamics.drift)
        )
        model_bar = _with_drift(model_bar, drift_bar)
        step_bar = model.form.pace * dot(response_bar, dynamics.rates(response))
        if shared_response:
            model_bar = model_bar._replace(step=step_bar)
        else:
            row_bar = row_bar._replace(steps=step_bar)
        return (jax.tree.map(jnp.add, total, model_bar), state_bar), row_bar

    first_state, pull_back = jax.vjp(_first_state, model)
    zeros: Any = jax.tree.map(jnp.zeros_like, (model, first_state))
    (model_bar, state_bar), rows_bar = lax.scan(step, zeros, (rows, tape), reverse=True)
    return jax.tree.map(jnp.add, model_bar, *pull_back(state_bar)), rows_bar


def _with_gradient(model: LowOrderModel, rows: Rows) -> tuple[RowSums, tuple[LowOrderModel, Rows]]:
    """Both passes at once, so that the tape does not outlive its bundle of lanes."""
    sums, residuals = _forward(model, rows, with_jacobian=True)
    return sums, _backward(residuals)


def _scaled(gradient: tuple[LowOrderModel, Rows], cotangent: RowSums) -> tuple[LowOrderModel, Rows]:
    return jax.tree.map(lambda x: x * jnp.broadcast_to(cotangent.deviance, x.shape), gradient)


filtered.defvjp(_with_gradient, _scaled)


def _with_drift(model: LowOrderModel, drift: Vector) -> LowOrderModel:
    dynamics = model.form.dynamics._replace(drift=drift)
    return model._replace(form=model.form._replace(dynamics=dynamics))
