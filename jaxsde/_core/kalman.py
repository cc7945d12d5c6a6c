"""The two halves of a Kalman step, and what they consume. Every filter is built from these.

The mean is a matrix. Column 0 is the usual mean; each further column is its sensitivity to one
diffuse initial state. The flat prior on those states is then integrated out exactly (de Jong).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._core.transitions import Expansion, expand, transitions
from jaxsde._errors import InputError
from jaxsde._models.linear import System
from jaxsde._models.series import Series, steps_of
from jaxsde._numerics.fused import LARGEST_SUM, fused
from jaxsde._numerics.small import factor, matmul, matvec, outer, sandwich


class State(NamedTuple):
    mean: Float[Array, "*n d columns"]
    cov: Float[Array, "*n d d"]


class Samples(NamedTuple):
    """Observations with all that is known taken off. Missing ones are 0 with variance 1."""

    y: Float[Array, "*n outputs"]
    variance: Float[Array, "*n outputs"]
    seen: Bool[Array, "*n outputs"]


class Motion(NamedTuple):
    """From each sample to the next. With even steps, A and Q have no time axis."""

    A: Float[Array, "*n d d"]
    Q: Float[Array, "*n d d"]
    drive: Float[Array, "*n d"] | None

    def varying(self) -> tuple[Array, ...]:
        """What a scan over the steps must slice."""
        return (self.A, self.Q) * (self.A.ndim == 3) + (() if self.drive is None else (self.drive,))

    def at(self, row: tuple[Array, ...]) -> "Motion":
        """One step's motion, from one row of `varying()`."""
        A, Q = row[:2] if self.A.ndim == 3 else self[:2]
        return Motion(A, Q, None if self.drive is None else row[-1])

    def for_each_of(self, n: int) -> "Motion":
        A, Q = (jnp.broadcast_to(x, (n, *x.shape[-2:])) for x in self[:2])
        return Motion(A, Q, self.drive)


class Innovations(NamedTuple):
    """Outputs are absorbed one by one, so each is conditional on those before it."""

    value: Float[Array, "*n outputs columns"]
    variance: Float[Array, "*n outputs"]
    gain: Float[Array, "*n outputs d"]


def update(
    state: State, H: Float[Array, "outputs d"], sample: Samples
) -> tuple[State, Innovations]:
    mean, P = state
    found = []
    for j in range(len(H)):
        h, R = jnp.where(sample.seen[j], H[j], 0), sample.variance[j]
        hP = matvec(P.T, h)
        S = (hP * h).sum() + R
        gain = hP / S
        mean, v = correct(mean, h, gain, sample.y[j])
        # Joseph's form, in O(d²): it stays right when the noise is far below the prior variance.
        P = P - outer(gain, hP)
        P = P - outer(matvec(P, h) - R * gain, gain)
        found.append(Innovations(v, S, gain))
    return State(mean, P), jax.tree.map(lambda *rows: jnp.stack(rows), *found)


def correct(
    mean: Float[Array, "d columns"],
    h: Float[Array, " d"],
    gain: Float[Array, " d"],
    y: Float[Array, ""],
) -> tuple[Float[Array, "d columns"], Float[Array, " columns"]]:
    v = in_first_column(y, mean.shape[1]) - matvec(mean.T, h)
    return mean + outer(gain, v), v


def advance(state: State, motion: Motion) -> State:
    return State(advance_mean(state.mean, motion), sandwich(motion.A, state.cov) + motion.Q)


def advance_mean(mean: Float[Array, "d columns"], motion: Motion) -> Float[Array, "d columns"]:
    mean = matmul(motion.A, mean)
    return mean if motion.drive is None else mean + in_first_column(motion.drive, mean.shape[1])


def in_first_column(x: Float[Array, "*shape"], columns: int) -> Float[Array, "*shape columns"]:
    return jnp.pad(x[..., None], [(0, 0)] * x.ndim + [(0, columns - 1)])


def gram(
    value: Float[Array, "*n columns"], variance: Float[Array, "*n"]
) -> Float[Array, "columns columns"]:
    """Σ v·vᵀ/S."""
    v = value.reshape(-1, value.shape[-1])
    return matmul(v.T, v / variance.reshape(-1, 1))


def log_density(
    gram: Float[Array, "columns columns"], log_det: Float[Array, ""], count: Array
) -> Float[Array, ""]:
    """The log-likelihood from Σ v·vᵀ/S, Σ log S and the number of observations."""
    squares, n_diffuse = gram[0, 0], len(gram) - 1
    if n_diffuse:
        information = factor(gram[1:, 1:])
        squares = squares - (gram[1:, :1] * information.solve(gram[1:, :1])).sum()
        log_det = log_det + information.log_det()
        count = count - (information.pivots > 0).sum()
    return -(squares + log_det + count * np.log(2 * np.pi).item()) / 2


def collapse(state: State, gram: Float[Array, "columns columns"]) -> tuple[Array, Array]:
    """Mean and covariance with the diffuse states integrated out, given Σ v·vᵀ/S of the samples."""
    mean, sensitivity = state.mean[:, 0], state.mean[:, 1:]
    if len(gram) == 1:
        return mean, state.cov
    information = factor(gram[1:, 1:])
    weights = information.solve(sensitivity.T)
    # A direction of which the samples say nothing leaves infinite variance wherever it shows.
    shown = matmul(information.L_inverse, sensitivity.T)
    rounding = 1e-7 * matmul(jnp.abs(information.L_inverse), jnp.abs(sensitivity.T))
    is_open = ((information.pivots == 0)[:, None] & (jnp.abs(shown) > rounding)).any(axis=0)
    cov = jnp.where(outer(is_open, is_open), jnp.inf, state.cov + matmul(sensitivity, weights))
    return mean - matvec(weights.T, gram[1:, 0]), cov


def complete_sample(system: System) -> Samples:
    """A sample with no output missing and no error of its own."""
    return Samples(jnp.zeros_like(system.obs_var), system.obs_var, jnp.ones(system.n_outputs, bool))


def check_match(system: System, series: Series) -> None:
    outputs = 1 if series.y.ndim == 1 else series.y.shape[1]
    if outputs != system.n_outputs:
        raise InputError(
            f"y has {outputs} columns but the model has {system.n_outputs} outputs: put time on "
            "the first axis, and use a list of Series for separate records."
        )
    inputs = 0 if series.u is None else series.u.shape[1]
    if inputs != system.n_inputs:
        raise InputError(
            f"The model takes {system.n_inputs} inputs but the series has {inputs}: give the "
            "series one column of u for each column of the model's B."
        )


def samples_of(
    system: System, y: Float[Array, "n *outputs"], yerr: Array | None, u: Array | None
) -> Samples:
    y = y.reshape(len(y), -1)
    seen = ~jnp.isnan(y)
    variance = jnp.broadcast_to(system.obs_var[None], y.shape)
    if yerr is not None:
        variance = variance + jnp.where(seen, yerr.reshape(y.shape), 0) ** 2
    y = jnp.where(seen, y, 0) - offset(system, u)
    return Samples(jnp.where(seen, y, 0), jnp.where(seen, variance, 1), seen)


def offset(system: System, u: Float[Array, "n inputs"] | None) -> Float[Array, "#n outputs"]:
    """The part of each output that does not pass through the state."""
    return system.mean[None] if u is None else system.mean[None] + matmul(u, system.D.T)


def forcing_of(system: System, series: Series) -> Float[Array, "n forcing"] | None:
    """The inputs at the start of each step and, if they are linear, their slopes."""
    if series.u is None or system.hold == "constant":
        return series.u
    steps = jnp.broadcast_to(steps_of(series), len(series.u))[:, None]
    change = jnp.diff(series.u, axis=0, append=series.u[-1:])
    return jnp.hstack([series.u, change / jnp.where(steps > 0, steps, 1)])


def driven_dynamics(system: System) -> tuple[Float[Array, "D D"], Float[Array, "D D"]]:
    """F and W with the forcing carried as further, noiseless states."""
    d, k = system.B.shape
    extra = 2 * k if system.hold == "linear" else k
    if not extra:
        return system.F, system.W
    F = jnp.pad(jnp.hstack([system.F, system.B]), [(0, extra), (0, extra - k)])
    return F + np.diag(np.arange(d + extra - k) >= d, k), jnp.pad(system.W, (0, extra))


def step_matrices(expansion: Expansion, steps: Float[Array, " *n"]) -> tuple[Array, Array]:
    """A and Q of the driven dynamics, for one step or many."""
    A, Q = transitions(expansion, steps.reshape(-1))
    return (A, Q) if steps.ndim else (A[0], Q[0])


def motion_from(A: Array, Q: Array, forcing: Float[Array, "n forcing"] | None) -> Motion:
    if forcing is None:
        return Motion(A, Q, None)
    d = A.shape[-1] - forcing.shape[1]
    response = A[..., :d, d:].reshape(-1, d, forcing.shape[1])
    return Motion(A[..., :d, :d], Q[..., :d, :d], (response * forcing[:, None]).sum(axis=2))


def uneven_block(d: int) -> int:
    """How many steps to discretise at once: enough to fill the vector lanes, few enough to fuse."""
    most = min(64, LARGEST_SUM // d ** (2 if d <= 8 else 3))
    return most - most % 8 or max(most, 1)


def motion_of(system: System, series: Series) -> Motion:
    return motion_from(*all_step_matrices(system, series), forcing_of(system, series))


def all_step_matrices(system: System, series: Series) -> tuple[Array, Array]:
    steps = steps_of(series)
    return _all_step_matrices(*driven_dynamics(system), steps, steps.max())


@fused
def _all_step_matrices(F: Array, W: Array, steps: Array, longest: Array) -> tuple[Array, Array]:
    expansion = expand(F, W, longest)
    if steps.ndim == 0:
        return step_matrices(expansion, steps)
    size = uneven_block(len(F))
    blocks = jnp.pad(steps, (0, -len(steps) % size)).reshape(-1, size)
    A, Q = lax.map(lambda block: step_matrices(expansion, block), blocks)
    return A.reshape(-1, *F.shape)[: len(steps)], Q.reshape(-1, *F.shape)[: len(steps)]
