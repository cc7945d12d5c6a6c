"""The likelihood of one stationary output, with many series or segments on the vector lanes.

The filter is the celerite-like one of `recursion.py`, whose transitions have closed forms. The
argument `blocks` always holds the sizes of F's diagonal blocks (`System.blocks`).

Many independent filters run together (`on_lanes.py`). `side_by_side` gives each lane a series.
`in_segments` cuts one series into segments, and gives each lane one of those.

A segment does not know its start until those before it are done. So it is filtered from a
stationary state plus an unknown offset δ, with a column of the mean for each entry of δ. With
w = (1, δ) and the segment's Gram matrix G = Σ v·vᵀ/S,

    -2·log p(y | δ) = wᵀ·G·w + Σ log 2πS.

The earlier segments leave δ with a mean μ, and the excess E = P - P∞ in the role of its covariance.
E is negative semi-definite, but the formulas of a Gaussian integral still hold. Let J be the part
of G that belongs to δ, and g that part of G·(1, μ). Then δ is integrated out by

    E′ = (I + E·J)⁻¹·E,    μ′ = μ - E′·g,
    -2·log p(y) = (1, μ)ᵀ·G·(1, μ) - gᵀ·E′·g + log det(I + E·J) + Σ log 2πS,

and the columns of the mean carry μ′ and E′ to the segment's end. This is exact, and joining a
segment costs as much as a few samples. `closed_form/likelihood.py` chooses between the two layouts
and calls them.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._core.closed_form.autocovariance import Autocovariance, autocovariance, n_states
from jaxsde._core.closed_form.recursion import (
    ExcessState,
    ExcessStep,
    filtered,
    filtered_with_steady_gain,
)
from jaxsde._core.on_lanes import split
from jaxsde._core.precision import HAND_OVER
from jaxsde._core.rows import Rows
from jaxsde._numerics.loops import jvp_of_varied
from jaxsde._numerics.small import inverse_and_log_det, matmul, matvec, sandwich, squared_size
from jaxsde._numerics.xla.fusible import LARGEST_SUM

# The most by which cancellation in a step or a join may multiply the rounding, or the likelihood
# hands over. It keeps about 1e-8 nats, and six digits of a gradient.
_MOST_GROWTH = 1e5
# The most rows in a block, whose intermediate results the adjoint holds at once, and in a segment.
# Both are empirical choices: more rows would spread the overhead, and take more of the cache.
_BLOCK_ROWS = 32
_LONGEST_SEGMENT = 512
# The gain has settled once all the innovations' variances in a block agree to this many eps.
_SETTLED = 64

# The mean and the excess covariance of the state between two segments.
_Boundary = tuple[Float[Array, " d"], Float[Array, "d d"]]


class LaneModels(NamedTuple):
    """A model of one output for each lane. The filter itself moves the lanes to the last axis.

    Attributes:
        obs_var: a negative value marks a model that the closed form cannot take.
        step: the time between samples if it is even, and otherwise None.
    """

    F: Float[Array, "lanes d d"]
    W: Float[Array, "lanes d d"]
    h: Float[Array, "lanes d"]
    obs_var: Float[Array, " lanes"]
    mean: Float[Array, " lanes"]
    step: Float[Array, " lanes"] | None


class _LaneSums(NamedTuple):
    """The filter's totals after some blocks of rows.

    Attributes:
        log_det: Σ log 2πS. It is NaN where digits are lost.
        has_settled: whether the gain has converged in every lane.
    """

    carry: ExcessState
    log_det: Float[Array, " lanes"]
    has_settled: Bool[Array, ""]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def side_by_side(blocks: tuple[int, ...], data: tuple[LaneModels, Rows]) -> Float[Array, " lanes"]:
    """The log-likelihood of each lane's series under its model, or `HAND_OVER`."""
    return _side_by_side(blocks, data[1].steps is None and data[1].yerr is None, data)


@functools.partial(side_by_side.defjvp, symbolic_zeros=True)
def _jvp_without_steady_gain(
    blocks: tuple[int, ...], primals: tuple[tuple[LaneModels, Rows]], tangents: tuple[Any]
) -> tuple[Float[Array, " lanes"], Float[Array, " lanes"]]:
    """Differentiate full steps: a gain that has converged may have derivatives that have not."""
    return jvp_of_varied(functools.partial(_side_by_side, blocks, False), primals, tangents)


def _side_by_side(
    blocks: tuple[int, ...], may_freeze: bool, data: tuple[LaneModels, Rows]
) -> Float[Array, " lanes"]:
    model = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), data[0])
    lanes, n = data[1].y.shape
    autocov = autocovariance(blocks, *model[:3])
    count, size = split(n, _most_rows(blocks, lanes))
    rows = _padded(data[1], count * size)
    sums = _filtered(autocov, model, rows, size, np.zeros((n_states(blocks), 1)), may_freeze)
    return _checked(-(sums.carry.gram[0, 0] + sums.log_det) / 2, autocov, model)


def in_segments(
    blocks: tuple[int, ...], model: LaneModels, rows: Rows, width: int
) -> Float[Array, ""]:
    """The log-likelihood of one series, or `HAND_OVER`, with `width` segments on the lanes.

    A long series takes several runs of that many segments, so that the rows of a run stay in the
    cache while they are transposed onto the lanes.
    """
    d = n_states(blocks)
    n = len(rows.y)
    model = jax.tree.map(lambda x: x[..., None], model)
    n_runs = -(-n // (width * _LONGEST_SEGMENT))
    count, size = split(-(-n // (n_runs * width)), _most_rows(blocks, width))
    rows = _padded(rows, n_runs * width * count * size)
    autocov = autocovariance(blocks, *model[:3])
    on_lanes = jax.tree.map(lambda x: jnp.broadcast_to(x, (*x.shape[:-1], width)), (autocov, model))

    def run(before: _Boundary, run_rows: Rows) -> tuple[_Boundary, Float[Array, ""]]:
        sums = _filtered(on_lanes[0], on_lanes[1], run_rows, size, np.eye(d, d + 1, 1))
        segments = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), sums.carry)
        after, joins = lax.scan(_joined, before, segments)
        deviance, growth = joins
        deviance = jnp.where(growth * autocov.growth[0] < _MOST_GROWTH, deviance, jnp.nan)
        return after, (deviance + sums.log_det).sum()

    runs = jax.tree.map(lambda x: x.reshape(n_runs, width, -1), rows)
    totals = lax.scan(run, (jnp.zeros(d), jnp.zeros((d, d))), runs)[1]
    return _checked(-totals.sum() / 2, autocov, model)[0]


def _most_rows(blocks: tuple[int, ...], lanes: int) -> int:
    """The rows in a block: few enough that a sum over all its entries can be fused."""
    return min(_BLOCK_ROWS, LARGEST_SUM // (lanes * n_states(blocks)))


def _checked(
    value: Float[Array, "..."], autocov: Autocovariance, model: LaneModels
) -> Float[Array, " lanes"]:
    """The value, or `HAND_OVER` where it or the model is not sound."""
    is_kept = jnp.isfinite(autocov.growth) & (model.obs_var >= 0) & jnp.isfinite(value)
    return jnp.where(is_kept, value, HAND_OVER)


def _padded(rows: Rows, length: int) -> Rows:
    """The rows, filled up to this length with missing samples.

    The steps are shifted by one, so that each row holds the step to it and not the step from it.
    """

    def padded(x: Float[Array, "..."] | None, value: float, lead: int = 0) -> Any:
        widths = [(0, 0, 0)] * (rows.y.ndim - 1) + [(lead, length - rows.y.shape[-1] - lead, 0)]
        return None if x is None else lax.pad(x, jnp.array(value, x.dtype), widths)

    return Rows(None, padded(rows.y, np.nan), padded(rows.yerr, 0), steps=padded(rows.steps, 0, 1))


def _filtered(
    autocov: Autocovariance,
    model: LaneModels,
    rows: Rows,
    size: int,
    columns: Float[np.ndarray, "d k"],
    may_freeze: bool = False,
) -> _LaneSums:
    """Filter each lane's rows from the stationary distribution, in blocks of `size` rows.

    Args:
        columns: the columns of the mean at the start.
        may_freeze: whether a block with no gap may use the steady gain, once that has settled.
    """
    lanes = len(rows.y)
    d, k = columns.shape
    even_transition = None if model.step is None else autocov.transition(model.step[None])
    stationary = autocov.stationary()
    h = autocov.loading()
    # Each S is taken relative to this scale, so that a block's product stays in range.
    scale = lax.stop_gradient(autocov.variance() + model.obs_var)
    scale = jnp.where(scale > 0, scale, 1)
    log_scale = jnp.log(2 * np.pi * scale)
    # S is what is left when the stationary variance cancels, and has too few digits below this.
    least_variance = autocov.variance() * autocov.growth / _MOST_GROWTH

    @jax.checkpoint
    def with_full_steps(sums: _LaneSums, block: Rows) -> tuple[_LaneSums, None]:
        seen = ~jnp.isnan(block.y)
        noise = model.obs_var[None] + (
            0 if block.yerr is None else jnp.where(seen, block.yerr, 0) ** 2
        )
        transition = even_transition or autocov.transition(block.steps)  # type: ignore[arg-type]
        y = jnp.where(seen, block.y - model.mean[None], 0)[:, None]
        steps = ExcessStep(*transition, y, jnp.where(seen, noise, jnp.inf))
        carry, S = filtered(sums.carry, steps, stationary, h)
        relative = jnp.where(least_variance[None] < S, S * (1 / scale)[None], jnp.nan)
        log_det = _sum_of_logs(jnp.where(seen, relative, 1))
        log_det += jnp.where(seen, log_scale[None], 0).sum(axis=0)
        is_constant = abs(S - S[-1:]) < _SETTLED * np.finfo(float).eps * S[-1:]
        has_settled = is_constant.all() if may_freeze else sums.has_settled
        return _LaneSums(carry, sums.log_det + log_det, has_settled), None

    def with_frozen_gain(sums: _LaneSums, block: Rows) -> tuple[_LaneSums, None]:
        assert even_transition is not None
        steps = ExcessStep(
            *even_transition, (block.y - model.mean[None])[:, None], model.obs_var[None]
        )
        carry, S = filtered_with_steady_gain(sums.carry, steps, stationary, h)
        log_det = sums.log_det + size * jnp.log(2 * np.pi * S)
        return sums._replace(carry=carry, log_det=log_det), None

    def either(sums: _LaneSums, block: Rows) -> tuple[_LaneSums, None]:
        is_plain = sums.has_settled & ~jnp.isnan(block.y.sum(axis=0)).any()
        return lax.cond(is_plain, with_frozen_gain, with_full_steps, sums, block)

    mean = jnp.broadcast_to(columns.T[..., None], (k, d, lanes))
    carry = ExcessState(jnp.zeros((d, d, lanes)), mean, jnp.zeros((k, k, lanes)))
    first = _LaneSums(carry, jnp.zeros(lanes), jnp.array(False))
    rows = jax.tree.map(lambda x: x.T.reshape(-1, size, lanes), rows)
    return lax.scan(either if may_freeze else with_full_steps, first, rows)[0]


@jax.custom_jvp
def _sum_of_logs(x: Float[Array, "rows lanes"]) -> Float[Array, " lanes"]:
    """Σ log x over the rows, with one logarithm. If the product overflows, the lane hands over."""
    return jnp.log(x.prod(axis=0))


_sum_of_logs.defjvps(lambda tangent, _, x: (tangent / x).sum(axis=0))


def _joined(
    before: _Boundary, segment: ExcessState
) -> tuple[_Boundary, tuple[Float[Array, ""], Float[Array, ""]]]:
    """Integrate out the start of one segment, by the formulas at the top of this module.

    Returns:
        The mean and the excess after the segment. Then its -2·log p(y) without Σ log 2πS, and the
        factor by which the join may multiply the rounding.
    """
    mean, excess = before
    identity = jnp.eye(len(segment.excess))
    weights = jnp.concatenate([jnp.ones(1), mean])
    gradient = matvec(segment.gram, weights)
    inverse, log_det = inverse_and_log_det(identity + matmul(excess, segment.gram[1:, 1:]))
    posterior_excess = matmul(inverse, excess)
    sensitivity = segment.mean[1:].T
    correction = -matvec(posterior_excess, gradient[1:])
    mean = segment.mean[0] + matvec(sensitivity, mean + correction)
    excess = segment.excess + sandwich(sensitivity, posterior_excess)
    deviance = (weights * gradient).sum() + (correction * gradient[1:]).sum() + log_det
    excess = (excess + excess.T) / 2
    growth = squared_size(lax.stop_gradient(inverse)) ** 0.5
    return (mean, excess), (deviance, growth)
