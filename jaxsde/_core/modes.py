"""Likelihoods of one output that is a sum of modes: quick to compile and to run, for searches.

They need no matrix exponential and no Q, as in celerite. In return they lose digits where the
signal is very smooth or its modes nearly coincide, so no result is taken from them.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsde._models.signals import sine
from jaxsde._numerics.small import Factors, factor, outer

BLOCK = 32
_ROUGHEST = 1e-6  # the rounding of an innovation's variance, as a share of it


class Modes(NamedTuple):
    """State i and state i + d/2 turn into each other. The last pair may be an integrator.

    The covariance at a lag τ is Σ size·exp(-rate·τ)·(cos(turn·τ) - sin(turn·τ)).
    """

    rate: Float[Array, "*lanes d"]
    turn: Float[Array, "*lanes d"]
    size: Float[Array, "*lanes d"]
    noises: Float[Array, "*lanes 3"]  # obs_var, and the densities of a walk and of its slope
    frequency: Float[Array, "*lanes k"]  # of each column that is a wave


class Table(NamedTuple):
    """Samples in blocks. The last column is y, and the others are regressors."""

    n_blocks: Array  # those that hold samples
    columns: Float[Array, "blocks rows k"]
    t: Float[Array, "blocks rows"]
    steps: Float[Array, "blocks rows"]  # to each sample from the one before
    follows: Float[Array, "blocks rows"]  # 0 where a series begins
    errors: Float[Array, "blocks rows"]  # variances
    seen: Float[Array, "blocks rows"]
    leads: Float[Array, " k"]  # of the waves, in turns
    is_restricted: Float[Array, " k"]  # integrated out, and not maximised over


class Periodogram(NamedTuple):
    """Averaged in bands. The power is of unit variance for white noise of unit variance."""

    step: Float[Array, ""]
    angles: Float[Array, " bands"]  # in radians for each step
    power: Float[Array, " bands"]
    counts: Float[Array, " bands"]  # of the samples that each band stands for
    floor: Float[Array, ""]  # the power that uneven times or known errors add everywhere


def of_samples(
    modes: Modes, table: Table, integrates: Array, is_scalable: Array
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The log-likelihood at the best coefficients and scale, and that scale."""
    d, k = len(modes.rate), table.columns.shape[-1]
    level, slope = np.eye(d)[[d // 2 - 1, d - 1]]
    h, (obs_var, walk, drift) = 1 - integrates * slope, modes.noises

    def step(carry: tuple, row: tuple) -> tuple[tuple, Array]:
        (excess, mean, gram), (own, other, kick, push, along, y, noise, seen) = carry, row
        excess = own[:, None] * excess + other[:, None] * _swapped(excess, 0)
        excess = own[None] * excess + other[None] * _swapped(excess, 1)
        excess += kick * np.outer(level, level) + push * outer(along, along)
        mean = own[None] * mean + other[None] * _swapped(mean, 1)
        shown = (excess * h[:, None]).sum(axis=0) + modes.size
        S = (shown * h).sum() + noise
        v, weight = y - (mean * h[None]).sum(axis=1), seen / S
        gain = weight * shown
        return (excess - outer(gain, shown), mean + outer(v, gain), gram + outer(weight * v, v)), S

    def block(carry: tuple, rows: tuple) -> tuple:
        (*state, log_det, least), (columns, t, dt, follows, errors, seen) = carry, rows
        own, other = (follows[:, None] * x for x in _motion(modes, dt, integrates))
        turns = t[:, None] * modes.frequency[None] + table.leads[None]
        columns += jnp.where(modes.frequency[None] > 0, sine(turns, 0.0), 0)
        along = dt[:, None] / 2 * level[None] + slope[None]
        kicks = walk * dt + drift * dt**3 / 12, drift * dt, along
        noise = obs_var + errors + (1 - seen)
        state, S = lax.scan(step, tuple(state), (own, other, *kicks, columns, noise, seen))
        S = jnp.where(seen > 0, S, 1)
        least = jnp.minimum(least, lax.stop_gradient(jnp.where(seen > 0, S, jnp.inf).min()))
        return *state, log_det + jnp.log(S).sum(), least

    def if_wanted(carry: tuple, row: tuple) -> tuple[tuple, None]:
        return lax.cond(row[0], jax.checkpoint(block), lambda same, _: same, carry, row[1]), None

    first = jnp.zeros((d, d)), jnp.zeros((k, d)), jnp.zeros((k, k)), jnp.zeros(()), jnp.inf
    rows = jnp.arange(len(table.t)) < table.n_blocks, table[1:7]
    *_, gram, log_det, least = lax.scan(if_wanted, first, rows)[0]
    pivots = factor(gram).pivots
    spent = jnp.where(table.is_restricted > 0, pivots, 0)
    count = table.seen.sum(axis=1).sum() - (spent > 0).sum()
    value, scale = _profiled(log_det + Factors(gram, spent).log_det(), pivots[-1], count, is_scalable)
    is_sound = jnp.abs(modes.size).sum() * jnp.finfo(float).eps < _ROUGHEST * least
    return jnp.where(is_sound & (pivots[-1] > 0), value, jnp.nan), scale


def of_periodogram(
    modes: Modes, bands: Periodogram, integrates: Array, is_scalable: Array
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """As `of_samples`, by Whittle's approximation."""
    (obs_var, walk, drift), dt = modes.noises, bands.step
    pole = (-modes.rate + 1j * modes.turn) * dt
    share = (modes.size + 1j * modes.size) * (modes.rate > 0)
    z = jnp.exp(pole[None] + 1j * np.array([1, -1])[:, None, None] * bands.angles[None, :, None])
    sums = (share[None, None] * (1 + z) / (1 - z)).real.sum(axis=(0, 2)) / 2
    bend = 4 * jnp.sin(bands.angles / 2) ** 2
    density = bands.floor + obs_var + sums + walk * dt / bend + drift * dt**3 * (1 - bend / 6) / bend**2
    log_det, squares = bands.counts @ jnp.log(density), bands.counts @ (bands.power / density)
    return _profiled(log_det, squares, bands.counts.sum(), is_scalable)


def _profiled(log_det: Array, squares: Array, count: Array, is_scalable: Array) -> tuple:
    scale = jnp.where(is_scalable, squares / count, 1)
    return -(log_det + squares / scale + count * jnp.log(2 * math.pi * scale)) / 2, scale


def _motion(
    modes: Modes, dt: Float[Array, " n"], integrates: Array
) -> tuple[Float[Array, "n d"], Float[Array, "n d"]]:
    """What each state keeps of itself over each step, and what it takes from its partner."""
    d = len(modes.rate)
    decay = jnp.exp(-modes.rate[None] * dt[:, None])
    turns = modes.turn[None] * dt[:, None] / (2 * math.pi)
    link = integrates * dt[:, None] * np.eye(d)[None, d // 2 - 1]
    return decay * sine(turns, 0.25), decay * sine(turns, 0.0) + link


def _swapped(x: Array, axis: int) -> Array:
    halves = (*x.shape[:axis], 2, -1, *x.shape[axis + 1 :])
    return jnp.flip(x.reshape(halves), axis).reshape(x.shape)
