"""The exact discrete-time model over one step, from Van Loan's block exponential."""

import dataclasses
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsde._core import kalman
from jaxsde._core.initial import reach
from jaxsde._core.refusals import explained
from jaxsde._core.transitions import SHORT_STEP, double, halvings
from jaxsde._core.validity import is_sound
from jaxsde._errors import InputError
from jaxsde._models.entries import require_values
from jaxsde._models.extent import shape_of_system
from jaxsde._models.linear import system_of
from jaxsde._models.model import Model
from jaxsde._models.series import Series
from jaxsde._numerics.compiled import brief, compiled
from jaxsde._numerics.host import as_floats, is_concrete
from jaxsde._numerics.loops import MAX_ROUNDS
from jaxsde._numerics.printing import Printable
from jaxsde._numerics.small import balanced_norm
from jaxsde._numerics.voids import with_nan_derivatives

# A decays to nothing within this many doublings of its first visible decay.
_PLAIN_SQUARINGS = 10


class StateSpace(Printable):
    """x[k+1] = A·x[k] + B·u[k] + B_next·u[k+1] + N(0, Q),  y[k] = mean + H·x[k] + D·u[k] + N(0, R).

    `B_next` is 0 unless the inputs are linear between samples.
    """

    A: Float[Array, "d d"]
    Q: Float[Array, "d d"]
    H: Float[Array, "outputs d"]
    R: Float[Array, "outputs outputs"]
    mean: Float[Array, " outputs"]
    B: Float[Array, "d inputs"]
    B_next: Float[Array, "d inputs"]
    D: Float[Array, "outputs inputs"]


def discretize(model: Model, dt: Any) -> tuple[Float[Array, "d d"], Float[Array, "d d"]]:
    """The exact transition matrix A and process noise covariance Q over a step `dt`.

    Examples:
        >>> A, Q = jaxsde.discretize(jaxsde.OU(rate=1.0, psd=2.0, obs_var=0.1, mean=0.0), 1.0)
        >>> np.allclose([A[0, 0], Q[0, 0]], [np.exp(-1), 1 - np.exp(-2)])
        True
    """
    discrete = one_step(model, dt)
    return discrete.A, discrete.Q


def state_space(model: Model, dt: Any) -> StateSpace:
    """All matrices of the exact discrete-time model at step `dt`, for a filter of your own."""
    require_values(model)
    if (system := shape_of_system(model)).signals or system.has_gains:
        raise InputError(
            "A trend, a season, a step or a drifting coefficient has no constant matrices: "
            "leave that part out, or use discretize for A and Q."
        )
    return one_step(model, dt)


def one_step(model: Model, dt: Any) -> StateSpace:
    """`state_space` of any linear model. H and D then hold only for constant gains and shapes."""
    require_values(model)
    dt = as_floats(dt, "dt")
    if dt.ndim != 0 or (is_concrete(dt) and not 0 <= dt < np.inf):
        raise InputError(f"dt must be one number, 0 or more, not {dt}; use jax.vmap for many.")
    discrete = _state_space(model, dt)
    if is_concrete(discrete):
        explained(discrete.Q, model, Series(np.zeros(2), t=[0, dt]), is_drawn=True)
    return with_nan_derivatives(discrete, discrete.Q, (model, dt))


@compiled
@brief
def _state_space(model: Model, dt: Float[Array, ""]) -> StateSpace:
    system = system_of(model)
    d, k = system.B.shape
    A, Q = van_loan(*kalman.driven_dynamics(system), dt)
    # The start plays no part in one step.
    started = dataclasses.replace(system, start=("given",) * d, stationary_cov=None)
    A, Q = (jnp.where(is_sound(started, dt), x, jnp.nan) for x in (A, Q))
    B, B_next = A[:d, d : d + k], jnp.zeros((d, k))
    if system.hold == "linear":
        B_next = A[:d, d + k :] / jnp.where(dt > 0, dt, 1)
    B, B_next = (jnp.pad(x, [(0, 0), (0, system.n_inputs - k)]) for x in (B - B_next, B_next))
    R = system.obs_cov
    return StateSpace(A[:d, :d], Q[:d, :d], system.H, R, system.mean, B, B_next, system.D)


def van_loan(
    F: Float[Array, "d d"], W: Float[Array, "d d"], dt: Float[Array, ""]
) -> tuple[Array, Array]:
    """The block holds exp(-F·dt), which grows, so take it on a short step and then double."""
    d = len(F)
    count, factor = halvings(dt * balanced_norm(F) / SHORT_STEP)
    step = dt * factor
    scale = _natural_units(F, W, step)
    drift, units = F * step * scale[None] / scale[:, None], jnp.outer(scale, scale)
    identity, zero = jnp.eye(d), jnp.zeros((d, d))
    # The third block column gives A - I without the subtraction.
    block = _short_exponential(
        jnp.block([[drift, W * step / units, drift], [zero, -drift.T, zero], [zero, zero, zero]])
    )
    A, Q, change = block[:d, :d], block[:d, d : 2 * d] @ block[:d, :d].T, block[:d, 2 * d :]

    def lengthen(state: Any, left: Array) -> tuple[Any, None]:
        def doubled(A: Array, change: Array, Q: Array) -> tuple[Array, ...]:
            change, Q = double(change, Q)
            # A - I keeps the digits of slow modes, and A itself those of modes that have died.
            return jnp.where(left <= _PLAIN_SQUARINGS, A @ A, identity + change), change, Q

        return lax.cond(left > 0, doubled, lambda *same: same, *state), None

    (A, _, Q), _ = lax.scan(lengthen, (A, change, Q), count - jnp.arange(MAX_ROUNDS))
    return A * scale[:, None] / scale[None], (Q + Q.T) / 2 * units


def _short_exponential(M: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """By its series, which compiles faster than `expm` and calls no LAPACK that could deadlock."""
    identity = jnp.eye(len(M))
    return lax.scan(
        lambda total, power: (identity + M @ total / power, None),
        identity,
        jnp.arange(len(M) + 18.0, 0, -1),
    )[0]


def _natural_units(F: Array, W: Array, step: Array) -> Float[Array, " d"]:
    """Units of the state in which the block's entries are of order 1, so that each is accurate."""
    noisy = reach(F, jnp.diag(W), step)
    quiet = reach(F, jnp.where(noisy > 0, 0.0, 1.0), step)
    # States that no noise reaches get units too small to weigh on the others.
    ratio = jnp.where((noisy > 0) & (quiet > 0), noisy / quiet, jnp.inf).min()
    scale = noisy + quiet * jnp.where(jnp.isfinite(ratio), ratio, 1)
    return jnp.where(scale > 0, scale, 1)
