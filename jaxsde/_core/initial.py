"""The distribution of the state at the first row: stationary, given or diffuse.

Each state has one of three starts.

- Stationary states have the covariance P∞ that solves F·P∞ + P∞·Fᵀ + W = 0 on their block. No
  state with another start may drive them.
- Given states have the model's `initial_cov`.
- Diffuse states δ have a flat prior. Each gets a column of the mean, as `diffuse.py` explains.

So a filter begins with

    mean = [m₀  E],    P = P∞ + P_given + E·diag(s²)·Eᵀ,

where E has the columns of the identity that belong to the diffuse states. The textbook takes s = 0.
Any s gives the same result, because a flat prior convolved with a Gaussian is still flat. We take
s to be about one step's noise, which keeps the first innovation's variance above 0 when there is no
measurement noise.

The flat prior is defined at the first sample that is seen, so that empty rows before it change
nothing. Diffuse states therefore wait: they do not move until that sample. If they drive a
state that is not diffuse they cannot wait, and the prior lies at the first row. Moving it on by a
time τ stretches volumes by det exp(F_δδ·τ), so the log-likelihood is then corrected by

    τ·trace(F_δδ),

which is `prior_log_jacobian`.

Whatever runs a model from its first row takes its start from here: the linear filters (`blocks.py`,
`square_root/forward.py`), the nonlinear ones (`nonlinear/dynamics.py`), `filter_step`,
`simulation.py` and the EM methods. `validity.py` adds the correction. Other modules take one piece,
most often P∞ (`stationary_part`). The module also estimates how far the noise moves each state in
one step (`reach`), and how much rounding to expect in the diffuse columns (`rounding_scale_of`).
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsde._core.discretize.taylor import stationary_cov
from jaxsde._core.drives import first_jump
from jaxsde._core.kalman import GaussianState
from jaxsde._core.known import widest_in
from jaxsde._core.precision import has_well_conditioned_modes
from jaxsde._models.linear import System
from jaxsde._models.polynomials import unit_covariance
from jaxsde._models.series import Series, steps_of
from jaxsde._numerics.small import balanced_norm, diagonal, matmul, matvec, sandwich, solve
from jaxsde._numerics.xla.fused import fused

# In units of 1/‖F‖: a step over which the first terms of the series of exp(F·t) give its size.
_SHORT_STEP = 0.5
# The relative rounding in a diffuse column of the innovations. These empirical choices trade taking
# rounding for a direction that is seen against dropping one that is seen only faintly.
_BASE_ROUNDING = 1e3  # in units of eps
_ROUNDING_PER_STEP = 30  # in units of eps, for each sample and each radian of an oscillation
_MOST_ROUNDING = 10  # in units of √eps


class InitialState(NamedTuple):
    """How a filter begins. A model with only stationary states needs no more than `state`.

    Attributes:
        state: the distribution at the first row.
        first, last: the rows of the first and last samples that are seen.
        waiting: the diffuse states that stay still until row `first`, where their prior lies.
        rounding_scale: the rounding error in each output for one unit of each state. It and
            `waiting` are None if no state is diffuse.
    """

    state: GaussianState
    first: Int[Array, ""] | None = None
    last: Int[Array, ""] | None = None
    waiting: Bool[Array, " d"] | None = None
    rounding_scale: Float[Array, "outputs d"] | None = None

    def waits(self, rows: Int[Array, " n"]) -> Bool[Array, " n"]:
        """Whether any state waits in the step after each of these rows."""
        if self.first is None or self.waiting is None:
            return jnp.zeros(len(rows), bool)
        return (rows < self.first) & self.waiting.any()

    def moving(self, rows: Int[Array, " n"], to_the_end: bool) -> Bool[Array, "n d"] | None:
        """Which states move in the step after each of these rows, or None if all always do.

        Without `to_the_end`, none moves after the last sample seen. A likelihood does not need
        those steps, and an unstable state could overflow in them. A model whose states are all
        stationary cannot overflow, and moves on.
        """
        if self.last is None or (to_the_end and self.waiting is None):
            return None
        moving = jnp.ones((len(rows), len(self.state.cov)), bool)
        if self.waiting is not None:
            moving = ~(self.waits(rows)[:, None] & self.waiting[None])
        return moving if to_the_end else moving & (rows < self.last)[:, None]

    def rounding(self, mean: Float[Array, "d columns"]) -> Float[Array, "outputs k"] | None:
        """The absolute error to expect in the diffuse columns of the innovations from this mean."""
        if self.rounding_scale is None:
            return None
        return lax.stop_gradient(matmul(self.rounding_scale, jnp.abs(mean[:, 1:])))


def start_of(system: System, series: Series) -> InitialState:
    """The complete initial state. For use outside a fused call."""
    return with_stationary_part(
        start_without_stationary_cov(system, series), fused_stationary_part(system)
    )


def with_stationary_part(start: InitialState, cov: Float[Array, "d d"]) -> InitialState:
    """Add the covariance from `stationary_part` to a start that lacks it."""
    return start._replace(state=start.state._replace(cov=start.state.cov + cov))


def stationary_part(system: System) -> Float[Array, "d d"]:
    """P∞ for the states with a stationary start, and 0 for the others.

    It is NaN if a state with another start drives a stationary one.
    """
    if system.stationary_cov is not None:
        return system.stationary_cov
    pick = jnp.asarray(system.selector("stationary"), float)
    if len(pick) == len(system.F):
        if system.is_companion:
            return system.W[-1, -1] * unit_covariance(-system.F[-1])
        return stationary_cov(system.F, system.W)
    if not len(pick):
        return jnp.zeros_like(system.F)
    block = stationary_cov(sandwich(pick, system.F), sandwich(pick, system.W))
    cov = sandwich(pick.T, block)
    drift_from_others = matmul(pick, system.F) * (1 - pick.sum(axis=0))[None]
    is_autonomous = (drift_from_others == 0).all()
    return jnp.where(is_autonomous, cov, jnp.nan)


_fused_stationary_part = fused(stationary_part)


def fused_stationary_part(system: System) -> Float[Array, "d d"]:
    """`stationary_part` for use outside a fused call. It is fused only if it has a loop."""
    has_loop = system.has_start("stationary").sum() > 1 and not system.is_companion
    return (_fused_stationary_part if has_loop else stationary_part)(system)


def with_stationary_cov(system: System) -> System:
    """The system with P∞ stored in it, so that many series can share one computation.

    P∞ is NaN if F is too ill-conditioned to give it.
    """
    if system.stationary_cov is not None:
        return system
    is_sound = has_well_conditioned_modes(system, jnp.zeros(()))
    cov = jnp.where(is_sound, fused_stationary_part(system), jnp.nan)
    return dataclasses.replace(system, stationary_cov=cov)


def given_moments(system: System, series: Series) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """The mean that the first sample sees, after any impulse, and the covariance beside P∞."""
    mean, cov = moments_before_impulse(system, series)
    return mean + first_jump(system, series), cov


def moments_before_impulse(
    system: System, series: Series
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """The initial mean, and the covariance beside P∞: that which is given, or left by `W_past`.

    The `balanced` states start in equilibrium with the first input u: their mean is the one that
    makes their rows of F·m + B·u zero. An impulse has no such equilibrium: the states rest, and
    then the first one moves them.
    """
    mean = system.initial_mean
    given = system.has_start("given")
    if any(system.balanced):
        pick = jnp.asarray(np.eye(len(mean))[list(system.balanced)], float)
        mean = jnp.where(np.array(system.balanced), 0, mean)
        is_driven = system.is_driven_between_rows
        drive = system.B @ series.u[0] if is_driven and series.u is not None else 0
        drift = pick @ (system.F @ mean + drive)
        mean = mean - pick.T @ solve(pick @ system.F @ pick.T, drift[:, None])[:, 0]
    cov = jnp.where(np.outer(given, given), system.initial_cov, 0)
    if system.W_past is None:
        return mean, cov
    past = dataclasses.replace(system, W=system.W_past, stationary_cov=None, is_companion=False)
    return mean, cov + stationary_part(past)


def start_without_stationary_cov(system: System, series: Series) -> InitialState:
    """The initial state with everything but P∞, which `with_stationary_part` adds."""
    mean, cov = given_moments(system, series)
    state = GaussianState(jnp.hstack([mean[:, None], system.selector("diffuse").T]), cov)
    if set(system.start) == {"stationary"}:
        return InitialState(state)
    first, last, count = rows_seen(series)
    if "diffuse" not in system.start:
        return InitialState(state, first, last)
    span = _elapsed(series, last) - _elapsed(series, first)
    errors = jnp.zeros(system.n_outputs)
    if series.yerr is not None:
        errors = jnp.where(jnp.isnan(series.y), 0, series.yerr).max(axis=0).reshape(-1)
    at_widest = dataclasses.replace(system, H=widest_in(system, series))
    # If all samples are at one time, the other rows still give a unit of time.
    duration = jnp.where(span > 0, span, steps_of(series).max())
    scales = at_widest, errors, duration, count.astype(float)
    variances, rounding_scale = _diffuse_scales(*lax.stop_gradient(scales))
    state = state._replace(cov=cov + jnp.diag(variances))
    return InitialState(state, first, last, waiting_states(system), rounding_scale)


def waiting_states(system: System) -> Bool[Array, " d"]:
    """The states that wait for the first sample: the diffuse ones, if they drive no other."""
    return system.has_start("diffuse") & ~_drive_others(system)


def prior_log_jacobian(system: System, series: Series) -> Float[Array, ""]:
    """The gain in log-likelihood as the flat prior moves from the first row to the first seen."""
    if "diffuse" not in system.start:
        return jnp.zeros(())
    rate = jnp.where(system.has_start("diffuse"), diagonal(system.F), 0).sum()
    return rate * _elapsed(series, rows_seen(series)[0])


def prior_log_jacobian_left(system: System, series: Series) -> Float[Array, ""]:
    """What a filter's value lacks of `prior_log_jacobian`: 0 if the diffuse states waited."""
    if not {"diffuse", "given"} <= set(system.start):
        return jnp.zeros(())
    return jnp.where(_drive_others(system), prior_log_jacobian(system, series), 0)


def rows_seen(series: Series) -> tuple[Int[Array, ""], Int[Array, ""], Int[Array, ""]]:
    """The first and last rows with a sample (0 if there is none), and the number of such rows."""
    seen = ~jnp.isnan(series.y).reshape(len(series.y), -1).all(axis=1)
    rows = jnp.arange(len(seen))
    last = jnp.where(seen, rows, 0).max()
    return jnp.where(seen, rows, last).min(), last, seen.sum()


def reach(
    F: Float[Array, "d d"], density: Float[Array, " d"], step: Float[Array, ""]
) -> Float[Array, " d"]:
    """Roughly the standard deviation that noise gives each state over one short step.

    `density` is the diagonal of W. A state also takes up the noise of those that drive it.
    """
    F, density, step = lax.stop_gradient((F, density, step))
    return _passed_on(jnp.abs(F) * step, jnp.sqrt(density * step)[:, None])[:, 0]


def _passed_on(flow: Float[Array, "d d"], direct: Float[Array, "d k"]) -> Float[Array, "d k"]:
    """(I + flow + … + flowᵈ⁻¹)·direct, which covers every path from one state to another."""
    return lax.fori_loop(1, len(flow), lambda _, total: direct + matmul(flow, total), direct)


def _drive_others(system: System) -> Bool[Array, ""]:
    """Whether any diffuse state drives a state that is not diffuse."""
    diffuse = system.has_start("diffuse")
    return (np.outer(~diffuse, diffuse) & (system.F != 0)).any()


def _elapsed(series: Series, row: Int[Array, ""]) -> Float[Array, ""]:
    """The time from the first row to this one."""
    steps = lax.stop_gradient(steps_of(series))
    return jnp.where(jnp.arange(len(steps)) < row, steps, 0).sum() if steps.ndim else steps * row


@fused
def _diffuse_scales(
    system: System,
    errors: Float[Array, " outputs"],
    span: Float[Array, ""],
    count: Float[Array, ""],
) -> tuple[Float[Array, " d"], Float[Array, "outputs d"]]:
    """The variances s² to add to the diffuse states, and `InitialState.rounding_scale`.

    Args:
        system: with H at its widest.
        errors: the largest `yerr` of each output.
        span: the time from the first sample seen to the last.
        count: the number of rows with a sample.
    """
    diffuse = system.has_start("diffuse")
    F = system.F
    step = jnp.where(span > 0, span / jnp.maximum(count - 1, 1), 1)
    step, visibility, rounding_scale = rounding_scale_of(system, step, span, count)
    sd = reach(F, diagonal(system.W), step)
    # A state that no noise reaches borrows a size: the least at which it would match the noise in
    # some output. That noise is the other states', or else `yerr`. `obs_var` stands in for those
    # only if some output has no noise at all, since otherwise every innovation's variance is
    # above 0 without a borrowed size.
    noise = matvec(jnp.abs(system.H), sd)
    noise = jnp.where(noise > 0, noise, errors)  # some of which may be 0
    is_exact = (noise == 0) & (system.obs_var == 0)
    noise = jnp.where((noise == 0) & is_exact.any(), jnp.sqrt(system.obs_var), noise)
    noise = jnp.where(is_exact.all(), 1, noise)[:, None]  # with no other noise, any size serves
    borrowed = jnp.where((noise > 0) & (visibility > 0), noise / visibility, jnp.inf).min(axis=0)
    sd = jnp.where((sd == 0) & jnp.isfinite(borrowed), borrowed, sd)
    return jnp.where(diffuse, sd**2, 0), rounding_scale


def rounding_scale_of(
    system: System, step: Float[Array, ""], span: Float[Array, ""], count: Float[Array, ""]
) -> tuple[Float[Array, ""], Float[Array, "outputs d"], Float[Array, "outputs d"]]:
    """Estimate how strongly each state enters each output, and the rounding that comes with it.

    Returns:
        `step`, shortened to a fraction of the fastest time constant; the visibility, which is
        roughly |H|·exp(|F|·step); and `InitialState.rounding_scale`, a small share of that.
    """
    diffuse = system.has_start("diffuse")
    F = system.F
    rate = balanced_norm(jnp.where(np.outer(diffuse, diffuse), F, 0))
    step = jnp.minimum(step, _SHORT_STEP / balanced_norm(F))
    visibility = _passed_on(jnp.abs(F).T * step, jnp.abs(system.H).T).T
    # Rounding builds up with each step, and with each turn of an oscillation.
    eps = jnp.finfo(F.dtype).eps
    built_up = _BASE_ROUNDING + _ROUNDING_PER_STEP * (count + rate * span)
    share = jnp.minimum(eps * built_up, _MOST_ROUNDING * eps**0.5)
    return step, visibility, share * visibility
