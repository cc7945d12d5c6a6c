"""The log-likelihood: a Kalman filter that keeps nothing but its sums.

It runs in blocks, each recomputed for the gradient, so memory hardly grows with the series. It
runs on the covariance, which is fast, or on its factors where that would lose digits.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._core import kalman
from jaxsde._core.evidence import Evidence, log_density
from jaxsde._core.factored import Law, law_of
from jaxsde._core.forward import filter_step, forward, record_of
from jaxsde._core.initial import Start, chosen_start, stationary_part, with_stationary_part
from jaxsde._core.kalman import Motion, Samples, State
from jaxsde._core.precision import Leak, Strain, is_small_leak, rounding_growth
from jaxsde._core.refusals import explained
from jaxsde._core.transitions import expand
from jaxsde._core.validity import checked
from jaxsde._models.entries import require_values
from jaxsde._models.linear import System, system_of
from jaxsde._models.model import Model
from jaxsde._models.series import Data, Groups, Series, as_list, group, pad, steps_of, sum_groups
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.fused import fused
from jaxsde._numerics.host import is_concrete
from jaxsde._numerics.loops import contained, in_any_lane, max_over_lanes
from jaxsde._numerics.small import diagonal, matmul, outer, squared_size

_SQUARINGS = 6
_BLOCK = 2**_SQUARINGS
_TOO_FEW_BLOCKS = 8  # to pay for compiling the steady loop
# Stands for a value whose digits are lost: a fused call of one result has the fastest gradient.
HAND_OVER = math.inf
# How much more rounding is borne where no second run can follow: about 1e-4 nats in all.
STRICT, LENIENT = 1.0, 1e3


class _Sums(NamedTuple):
    state: State | Law
    evidence: Evidence
    log_det: Float[Array, ""]
    n_seen: Float[Array, ""]
    strain: Strain
    leak: Leak | None  # only on factors


class _Settling(NamedTuple):
    sums: _Sums
    memory: Any  # how much of its last disturbance the filter still remembers, (d, d)
    settled: Any


class _Rows(NamedTuple):
    y: Float[Array, "... n outputs"]
    yerr: Float[Array, "... n outputs"] | None
    u: Float[Array, "... n inputs"] | None
    forcing: Float[Array, "... n forcing"] | None
    steps: Float[Array, "... n"] | None  # unless they are even


def log_likelihood(
    model: Model, series: Data, *, parallel: bool = False, factored: bool = False
) -> Float[Array, ""]:
    """The exact log-likelihood of a series, or of a list of independent ones, with the 2π term.

    It works under `jit`, `vmap` and derivatives of any order. Diffuse initial states are
    integrated out under a flat prior. Where there is no answer, such as for an unstable model with
    a stationary start, it raises `InputError`, or gives NaN if it is being traced.

    Args:
        parallel: use an associative scan over time, which is meant for accelerators.
        factored: filter factors of the covariance, which is slower and keeps twice the digits.
            A plain call turns to them by itself. A traced one does so only for a given start,
            and otherwise gives NaN where it would need them.

    Examples:
        >>> nile = jaxsde.load_dataset("nile")
        >>> model = jaxsde.OU(rate=0.15, psd=5100.0, obs_var=12000.0, mean=920.0)
        >>> print(f"{jaxsde.log_likelihood(model, nile):.2f}")
        -637.04
    """
    require_values(model)
    many = as_list(series)
    data = many[0] if len(many) == 1 else group(many)
    if parallel or factored:
        value = _log_likelihood(model, data, _in_parallel if parallel else on_factors)
    elif not is_concrete((model, data)):
        value = _log_likelihood(model, data, system_log_likelihood)
    else:
        value = _log_likelihood(model, data, on_covariance)
        if not is_concrete(value):  # constants, inside a function that is being traced
            value = _log_likelihood(model, data, system_log_likelihood)
        elif np.asarray(value) == HAND_OVER:
            value = _log_likelihood(model, data, on_factors)
    return explained(value, model, many)


@compiled
def _log_likelihood(model: Model, data: Series | Groups, form: Callable) -> Float[Array, ""]:
    one = functools.partial(form, system_of(model))
    return one(data) if isinstance(data, Series) else sum_groups(one, data)


def system_log_likelihood(system: System, series: Series) -> Float[Array, ""]:
    """For a traced program. Factors would triple its compilation, so they stand by only for a
    given start, whose variance is often made huge on purpose."""
    if "given" not in system.start or len(system.F) == 1:
        return or_nan(on_covariance(system, series, LENIENT))
    value = contained(on_covariance, jnp.isfinite, system, series)
    is_lost = value == HAND_OVER
    return jnp.where(is_lost, contained(on_factors, jnp.isfinite, system, series, is_lost), value)


def on_covariance(
    system: System, series: Series, slack: Any = STRICT, may_settle: bool = True
) -> Float[Array, ""]:
    """The log-likelihood, NaN if there is none, or `HAND_OVER` if it needs `on_factors`."""
    return checked(
        _COVARIANCE_FORMS[may_settle](*_in_blocks(system, series), slack), system, series
    )


def on_factors(system: System, series: Series, is_needed: Any = True) -> Float[Array, ""]:
    growth = rounding_growth(system, series)
    return checked(_on_factors(*_in_blocks(system, series), growth, is_needed), system, series)


def or_nan(value: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.where(value == HAND_OVER, jnp.nan, value)


def _in_parallel(system: System, series: Series) -> Float[Array, ""]:
    record = record_of(system, series, to_the_end=False)
    return checked(forward(filter_step, record, True).log_likelihood(record), system, series)


def _in_blocks(system: System, series: Series) -> tuple[System, Start, _Rows, Float[Array, ""]]:
    kalman.check_match(system, series)
    start, steps = chosen_start(system, series), steps_of(series)
    size = kalman.uneven_block(len(kalman.driven_dynamics(system)[0])) if steps.ndim else _BLOCK
    padded = pad(series, -(-len(series.y) // size) * size)
    each = steps_of(padded) if steps.ndim else None
    if each is not None and start.last is not None:
        steps = each = jnp.where(jnp.arange(len(each)) < start.last, each, 0)
    rows = _Rows(padded.y, padded.yerr, padded.u, kalman.forcing_of(system, padded), each)
    return (
        system,
        start,
        jax.tree.map(lambda x: x.reshape(-1, size, *x.shape[1:]), rows),
        steps.max(),
    )


def _on_covariance(
    may_settle: bool, system: System, start: Start, blocks: _Rows, longest: Array, slack: Array
) -> Float[Array, ""]:
    start = with_stationary_part(start, stationary_part(system))
    may_settle &= blocks.steps is None and blocks.yerr is None and len(blocks.y) > _TOO_FEW_BLOCKS
    sums = _run(system, start, start.state, blocks, longest, may_settle)
    if len(system.F) == 1:  # Joseph's form of one variance is as good as factors
        return jnp.where(sums.strain.spares_factors(system.H), _total(sums), jnp.nan)
    is_kept = sums.strain.spares_covariance(system.H, sums.n_seen, slack)
    return jnp.where(is_kept | jnp.isnan(start.state.cov).any(), _total(sums), HAND_OVER)


_COVARIANCE_FORMS = [fused(functools.partial(_on_covariance, flag)) for flag in (False, True)]


@fused
def _on_factors(
    system: System,
    start: Start,
    blocks: _Rows,
    longest: Array,
    growth: Array,
    is_needed: Bool[Array, ""],
) -> Float[Array, ""]:
    def run() -> Array:
        full = with_stationary_part(start, stationary_part(system))
        sums = _run(system, full, law_of(full.state), blocks, longest, False)
        assert sums.leak is not None
        is_kept = sums.strain.spares_factors(system.H)
        is_kept &= is_small_leak(sums.leak.total, sums.n_seen, growth)
        return jnp.where(is_needed & is_kept, _total(sums), jnp.nan)

    return lax.cond(in_any_lane(is_needed), run, lambda: jnp.full((), jnp.nan, float))


def _total(sums: _Sums) -> Float[Array, ""]:
    value = log_density(sums.evidence, sums.log_det, sums.n_seen)
    is_sound = sums.strain.spares_data(sums.n_seen, sums.evidence.squares) & jnp.isfinite(value)
    return jnp.where(is_sound, value, jnp.nan)


def _run(
    system: System,
    start: Start,
    state: State | Law,
    blocks: _Rows,
    longest: Array,
    may_settle: bool,
) -> _Sums:
    """On even steps, once the covariance has converged only the mean is run, until the next gap."""
    expansion, d = expand(*kalman.driven_dynamics(system), longest), len(system.F)
    even = kalman.step_matrices(expansion, longest) if blocks.steps is None else None
    (n_blocks, size), is_stationary = blocks.y.shape[:2], set(system.start) == {"stationary"}

    def unpack(rows: _Rows) -> tuple[Samples, Motion]:
        A, Q = even or kalman.step_matrices(expansion, rows.steps, is_stationary)  # type: ignore[arg-type]
        return kalman.samples_of(system, *rows[:3]), kalman.motion_from(A, Q, rows.forcing)

    def steady(carry: _Settling, rows: _Rows, _: Array) -> _Settling:
        return carry._replace(sums=_absorb_steady(carry.sums, system, *unpack(rows)))

    def full(carry: _Settling, rows: _Rows, index: Array) -> _Settling:
        samples, motion = unpack(rows)
        moving = start.moving(index * size + jnp.arange(size), to_the_end=False)
        sums = _absorb(carry.sums, start, system.H, samples, motion._replace(moving=moving))
        if not may_settle:
            return carry._replace(sums=sums)
        fixed: tuple = system, Motion(motion.A, motion.Q), sums.state[1], carry.memory
        memory, settled = _convergence(*lax.stop_gradient(fixed))
        has_gap = jnp.isnan(rows.y).any()
        return _Settling(sums, jnp.where(has_gap, jnp.eye(d), memory), settled & ~has_gap)

    def step(carry: _Settling, row: tuple[_Rows, Array]) -> tuple[_Settling, None]:
        rows, index = row
        kind = (index < n_wanted).astype(jnp.int32)
        branches: list[Callable] = [full]
        if may_settle:
            # Samples that are missing after the last one seen disturb nothing.
            missing = jnp.isnan(rows.y).reshape(-1)
            has_gap = (missing[:-1] & ~missing[1:]).any() | missing[-1] & (index < n_wanted - 1)
            kind, branches = kind * (1 + (has_gap | ~carry.settled)), [steady, full]
        # Kind 0 skips a block of padding. A later branch is right wherever an earlier one is.
        branches = [lambda carry, *_: carry, *map(jax.checkpoint, branches)]
        return lax.switch(max_over_lanes(kind), branches, carry, rows, index), None

    n_wanted = lax.while_loop(
        lambda n: (n > 0) & jnp.isnan(blocks.y[n - 1]).all(), lambda n: n - 1, n_blocks
    )
    evidence, zero = Evidence.none(state.mean.shape[1] - 1), jnp.zeros(())
    leak = Leak.of(start.state.cov) if isinstance(state, Law) else None
    sums = _Sums(state, evidence, zero, zero, Strain.none(system.H), leak)
    first = _Settling(sums, *((jnp.eye(d), jnp.array(False)) if may_settle else (None, None)))
    return lax.scan(step, first, (blocks, jnp.arange(n_blocks)))[0].sums


def _absorb(
    sums: _Sums, start: Start, H: Float[Array, "outputs d"], samples: Samples, motion: Motion
) -> _Sums:
    is_factored = isinstance(sums.state, Law)

    def step(carry: tuple, row: tuple[Samples, Any]) -> tuple[tuple, tuple]:
        (state, largest, leak), own = carry, motion.at(row[1])
        following: State | Law
        if is_factored:
            following, found, _ = filter_step(state, H, row[0], own, None)
            size, leak = state.spread.variances(), leak.after(H, row[0], found, own)
        else:
            updated, found = kalman.update(state, H, row[0])
            following, size = kalman.advance(updated, own), state.cov
        largest = jnp.maximum(largest, lax.stop_gradient(size))
        return (following, largest, leak), (found.value, found.variance, start.rounding(state.mean))

    d = H.shape[1]
    first = sums.state, jnp.zeros(d if is_factored else (d, d)), sums.leak
    (state, largest, leak), (v, S, rounding) = lax.scan(step, first, (samples, motion.varying()))
    largest = largest if is_factored else diagonal(largest)
    return _Sums(
        state,
        sums.evidence.plus(Evidence.of(v, samples.seen / S, rounding)),
        sums.log_det + _sum_of_logs(S),
        sums.n_seen + samples.seen.sum(),
        sums.strain.after(largest, samples, S),
        leak,
    )


def _absorb_steady(sums: _Sums, system: System, samples: Samples, motion: Motion) -> _Sums:
    assert isinstance(sums.state, State)
    _, (_, S, gain) = kalman.update(sums.state, system.H, kalman.complete_sample(system))

    def step(mean: Array, row: tuple[Array, Any]) -> tuple[Array, Array]:
        found = []
        for j in range(system.n_outputs):
            mean, v = kalman.correct(mean, system.H[j], gain[j], row[0][j])
            found.append(v)
        return kalman.advance_mean(mean, motion.at(row[1])), jnp.stack(found)

    mean, v = lax.scan(step, sums.state.mean, (samples.y, motion.varying()), unroll=4)
    counts, weights = samples.seen.sum(axis=0), jnp.where(samples.seen, (1 / S)[None], 0)
    # A few samples stand for the level of all. One would miss a level that grows.
    level = lax.stop_gradient((8 * (samples.y[::8] ** 2).sum(axis=0) / S).sum())
    return _Sums(
        State(mean, sums.state.cov),
        sums.evidence.plus(Evidence.of(v, weights, None)),
        sums.log_det + (counts * jnp.log(S)).sum(),
        sums.n_seen + counts.sum(),
        sums.strain._replace(level=sums.strain.level + level),
        None,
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
