"""The log-likelihood: a Kalman filter that keeps nothing but its sums.

It runs in blocks, each recomputed for the gradient, so memory hardly grows with the series.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsde._core import kalman
from jaxsde._core.filtering import forward
from jaxsde._core.initial import chosen_start, stationary_part
from jaxsde._core.kalman import Innovations, Motion, Samples, State
from jaxsde._core.transitions import expand
from jaxsde._core.validity import checked, explained
from jaxsde._models.linear import System, system_of
from jaxsde._models.model import Model, require_values
from jaxsde._models.series import Data, Groups, Series, as_list, group, pad, steps_of, sum_groups
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.fused import fused
from jaxsde._numerics.loops import max_over_lanes
from jaxsde._numerics.small import diagonal, matmul, outer, squared_size

_SQUARINGS = 6
_BLOCK = 2**_SQUARINGS
_TOO_FEW_BLOCKS = 8  # to pay for compiling the steady loop


class _Sums(NamedTuple):
    state: State
    gram: Float[Array, "columns columns"]
    log_det: Float[Array, ""]
    n_seen: Float[Array, ""]


class _Settling(NamedTuple):
    sums: _Sums
    memory: Float[Array, "d d"]  # how much of its last disturbance the filter still remembers
    settled: Bool[Array, ""]


class _Rows(NamedTuple):
    y: Float[Array, "... n outputs"]
    yerr: Float[Array, "... n outputs"] | None
    u: Float[Array, "... n inputs"] | None
    forcing: Float[Array, "... n forcing"] | None


def log_likelihood(model: Model, series: Data, *, parallel: bool = False) -> Float[Array, ""]:
    """The exact log-likelihood of a series, or of a list of independent ones, with the 2π term.

    It works under `jit`, `vmap` and derivatives of any order. Diffuse initial states are
    integrated out under a flat prior. Where there is no answer, such as for an unstable model with
    a stationary start, it raises `InputError`, or gives NaN if it is being traced.

    Args:
        parallel: use an associative scan over time, which is meant for accelerators.
    """
    require_values(model)
    many = as_list(series)
    value = _log_likelihood(model, many[0] if len(many) == 1 else group(many), parallel)
    return explained(value)


@compiled
def _log_likelihood(model: Model, data: Series | Groups, parallel: bool) -> Float[Array, ""]:
    one = functools.partial(system_log_likelihood, system_of(model), parallel=parallel)
    return one(data) if isinstance(data, Series) else sum_groups(one, data)


def system_log_likelihood(
    system: System, series: Series, parallel: bool = False
) -> Float[Array, ""]:
    kalman.check_match(system, series)
    value = (
        forward(system, series, True).log_likelihood() if parallel else _sequential(system, series)
    )
    return checked(value, system, series)


def _sequential(system: System, series: Series) -> Float[Array, ""]:
    start, steps = chosen_start(system, series), steps_of(series)
    size = kalman.uneven_block(len(kalman.driven_dynamics(system)[0])) if steps.ndim else _BLOCK
    padded = pad(series, -(-len(series.y) // size) * size)
    rows = _Rows(padded.y, padded.yerr, padded.u, kalman.forcing_of(system, padded))
    blocks = jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), rows)
    if steps.ndim:
        return _uneven(system, start, blocks, steps_of(padded).reshape(-1, size), steps.max())
    return _even(system, start, blocks, steps)


def _begin(system: System, start: State, blocks: _Rows) -> tuple[_Sums, Int[Array, " blocks"]]:
    """Empty sums, and how many blocks remain, at each, before the padding at the end."""
    columns = start.mean.shape[1]
    state = start._replace(cov=start.cov + stationary_part(system))
    n_wanted = lax.while_loop(
        lambda n: (n > 0) & jnp.isnan(blocks.y[n - 1]).all(), lambda n: n - 1, len(blocks.y)
    )
    sums = _Sums(state, jnp.zeros((columns, columns)), jnp.zeros(()), jnp.zeros(()))
    return sums, n_wanted - jnp.arange(len(blocks.y))


@fused
def _uneven(system: System, start: State, blocks: _Rows, steps: Array, longest: Array) -> Array:
    expansion = expand(*kalman.driven_dynamics(system), longest)

    def absorb(sums: _Sums, block: tuple[_Rows, Array]) -> _Sums:
        rows, steps = block
        motion = kalman.motion_from(*kalman.step_matrices(expansion, steps), rows.forcing)
        return _absorb(sums, system.H, kalman.samples_of(system, *rows[:3]), motion)

    def step(sums: _Sums, row: Any) -> tuple[_Sums, None]:
        block, remaining = row
        return _branch((remaining > 0).astype(jnp.int32), [absorb], sums, block), None

    sums, remaining = _begin(system, start, blocks)
    return kalman.log_density(*lax.scan(step, sums, ((blocks, steps), remaining))[0][1:])


@fused
def _even(system: System, start: State, blocks: _Rows, dt: Array) -> Array:
    """Once the covariance has converged to rounding, only the mean is run, until the next gap."""
    A, Q = kalman.step_matrices(expand(*kalman.driven_dynamics(system), dt), dt)
    d = len(system.F)
    may_settle = blocks.yerr is None and len(blocks.y) > _TOO_FEW_BLOCKS

    def unpack(rows: _Rows) -> tuple[Samples, Motion]:
        return kalman.samples_of(system, *rows[:3]), kalman.motion_from(A, Q, rows.forcing)

    def steady(carry: _Settling, rows: _Rows) -> _Settling:
        return carry._replace(sums=_absorb_steady(carry.sums, system, *unpack(rows)))

    def full(carry: _Settling, rows: _Rows) -> _Settling:
        sums = _absorb(carry.sums, system.H, *unpack(rows))
        if not may_settle:
            return carry._replace(sums=sums)
        fixed = system, Motion(A[:d, :d], Q[:d, :d], None), sums.state.cov, carry.memory
        memory, settled = _convergence(*lax.stop_gradient(fixed))
        has_gap = jnp.isnan(rows.y).any()
        return _Settling(sums, jnp.where(has_gap, jnp.eye(d), memory), settled & ~has_gap)

    def step(carry: _Settling, row: tuple[_Rows, Array]) -> tuple[_Settling, None]:
        rows, remaining = row
        wanted = (remaining > 0).astype(jnp.int32)
        if not may_settle:
            return _branch(wanted, [full], carry, rows), None
        # Samples that are missing after the last one seen disturb nothing.
        missing = jnp.isnan(rows.y).reshape(-1)
        has_gap = (missing[:-1] & ~missing[1:]).any() | missing[-1] & (remaining > 1)
        return _branch(wanted * (1 + (has_gap | ~carry.settled)), [steady, full], carry, rows), None

    sums, remaining = _begin(system, start, blocks)
    end, _ = lax.scan(step, _Settling(sums, jnp.eye(d), jnp.array(False)), (blocks, remaining))
    return kalman.log_density(*end.sums[1:])


def _branch(kind: Array, branches: list[Callable], carry: Any, row: Any) -> Any:
    """Kind 0 skips a block of padding. A later branch is right wherever an earlier one is."""

    def skip(carry: Any, _: Any) -> Any:
        return carry

    return lax.switch(max_over_lanes(kind), [skip, *map(jax.checkpoint, branches)], carry, row)


def _absorb(sums: _Sums, H: Float[Array, "outputs d"], samples: Samples, motion: Motion) -> _Sums:
    def step(state: State, row: tuple[Samples, tuple]) -> tuple[State, Innovations]:
        state, found = kalman.update(state, H, row[0])
        return kalman.advance(state, motion.at(row[1])), found

    state, found = lax.scan(step, sums.state, (samples, motion.varying()))
    return _Sums(
        state,
        sums.gram + kalman.gram(found.value, found.variance),
        sums.log_det + _sum_of_logs(found.variance),
        sums.n_seen + samples.seen.sum(),
    )


def _absorb_steady(sums: _Sums, system: System, samples: Samples, motion: Motion) -> _Sums:
    _, (_, S, gain) = kalman.update(sums.state, system.H, kalman.complete_sample(system))

    def step(mean: Array, row: tuple[Array, tuple]) -> tuple[Array, Array]:
        found = []
        for j in range(system.n_outputs):
            mean, v = kalman.correct(mean, system.H[j], gain[j], row[0][j])
            found.append(v)
        return kalman.advance_mean(mean, motion.at(row[1])), jnp.stack(found)

    mean, v = lax.scan(step, sums.state.mean, (samples.y, motion.varying()), unroll=4)
    v = jnp.where(samples.seen[:, :, None], v, 0)
    counts = samples.seen.sum(axis=0)
    return _Sums(
        State(mean, sums.state.cov),
        sums.gram + ((v[..., None] * v[..., None, :]).sum(axis=0) / S[:, None, None]).sum(axis=0),
        sums.log_det + (counts * jnp.log(S)).sum(),
        sums.n_seen + counts.sum(),
    )


@jax.custom_jvp
def _sum_of_logs(S: Float[Array, "n outputs"]) -> Float[Array, ""]:
    """With one logarithm for each output, and no overflow in any units."""
    mantissa, exponent = jnp.frexp(S)
    product = jnp.where(S > 0, mantissa, jnp.nan).prod(axis=0)
    return jnp.log(product).sum() + exponent.sum() * math.log(2)


_sum_of_logs.defjvps(lambda change, _, S: (change / S).sum())


def _convergence(system: System, motion: Motion, P: Array, memory: Array) -> tuple[Array, Array]:
    """How much of its start the filter still remembers, and whether it has settled.

    An unchanging P is not enough: its derivatives settle only once the start is forgotten.
    """
    sample = kalman.complete_sample(system)
    updated, _ = kalman.update(State(jnp.eye(len(P)), P), system.H, sample)
    closed_loop, next_P = kalman.advance(updated, motion)
    memory = matmul(lax.fori_loop(0, _SQUARINGS, lambda _, L: matmul(L, L), closed_loop), memory)
    eps = jnp.finfo(P.dtype).eps
    moving = ((next_P - P) ** 2 > eps**1.5 * outer(diagonal(P), diagonal(P))).any()
    # A lane of NaN counts as settled, so that it does not hold back the rest of a batch.
    return memory, ~moving & (squared_size(memory) < eps) | jnp.isnan(P).any()
