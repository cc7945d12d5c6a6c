"""The data's own scales, from which every default bound and start is taken."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsde._models.series import Groups, Series, map_groups, steps_of, sum_groups
from jaxsde._numerics.fused import fused


class Scales(NamedTuple):
    span: Float[Array, ""]
    step: Float[Array, ""]  # the geometric mean, which a few long gaps hardly move
    shortest_step: Float[Array, ""]
    n_samples: Float[Array, " outputs"]
    mean: Float[Array, " outputs"]
    variance: Float[Array, " outputs"]
    roughness: Float[Array, " outputs"]  # half the mean squared change: at least the noise variance
    input_size: Float[Array, " inputs"]  # the root mean square


class Range(NamedTuple):
    """Where to look for one search coordinate."""

    lower: Any  # hard limits, far outside anything that the data can show
    low: Any  # the box that a global search covers
    high: Any
    upper: Any
    starts: Any = None  # the interval in which local searches begin, if it is not that box
    positive: Any = True
    knee: Any = 0.0  # below this a positive coordinate turns linear, so that it can reach 0
    # A global search gives less room to values of the parameter that are too small for the data to
    # tell apart, and more to those near a focus. 0 means none.
    blur: Any = 0.0
    focus: Any = 0.0


class _Neighbours(NamedTuple):
    """Sums over each sample and the one seen before it, whatever is missing between them."""

    squared_changes: Float[Array, " outputs"]
    n_changes: Float[Array, " outputs"]
    log_steps: Float[Array, ""]
    n_steps: Float[Array, ""]
    span: Float[Array, ""]
    shortest: Float[Array, ""]


def measure(groups: Groups) -> Scales:
    count, total = sum_groups(lambda s: (_seen(s).sum(0), jnp.nansum(_columns(s), 0)), groups)
    mean = total / count

    def sums(series: Series) -> tuple[Array, ...]:
        y, u = _columns(series), jnp.zeros((len(series.y), 0)) if series.u is None else series.u
        inputs = jnp.where(_seen(series).any(axis=1)[:, None], u**2, 0).sum(axis=0)
        return jnp.nansum((y - mean[None]) ** 2, axis=0), inputs

    def neighbours(series: Series) -> _Neighbours:
        return _between_samples(_columns(series), jnp.broadcast_to(steps_of(series), len(series.y)))

    squares, inputs = sum_groups(sums, groups)
    each = _Neighbours(*map(jnp.concatenate, zip(*map_groups(neighbours, groups), strict=True)))
    changes, n_changes, log_steps, n_steps = (x.sum(axis=0) for x in each[:4])
    variance, step = squares / count, jnp.exp(log_steps / n_steps)
    return Scales(
        span=each.span.max(),
        step=step,
        shortest_step=jnp.maximum(each.shortest.min(), step / 100),
        n_samples=count.astype(float),
        mean=mean,
        variance=variance,
        roughness=jnp.where(changes > 0, changes / jnp.maximum(2 * n_changes, 1), variance),
        input_size=jnp.sqrt(jnp.where(inputs > 0, inputs / count.max(), 1)),
    )


def rate_range(scales: Scales) -> Range:
    return Range(1e-4 / scales.span, 0.3 / scales.span, 3 / scales.step, 30 / scales.shortest_step)


def signal_variance_range(scales: Scales) -> Range:
    variance = scales.variance[0]
    # At least what is too smooth to be noise, and enough to show above it.
    least = jnp.maximum(
        variance - scales.roughness[0], variance * jnp.minimum(4 / scales.n_samples[0], 1)
    )
    return Range(1e-12 * variance, variance / 300, 10 * variance, 1e8 * variance, (least, variance))


def noise_variance_range(roughness: Float[Array, "*outputs"]) -> Range:
    # Under a weak signal the likelihood is a sharp ridge along the roughness.
    return Range(
        0.0,
        roughness / 300,
        1.5 * roughness,
        1e8 * roughness,
        knee=roughness / 1000,
        focus=roughness,
    )


def mean_range(mean: Float[Array, "*outputs"], variance: Float[Array, "*outputs"]) -> Range:
    sd = jnp.sqrt(variance)
    return Range(-jnp.inf, mean - sd, mean + sd, jnp.inf, (mean, mean), positive=False)


def _columns(series: Series) -> Float[Array, "n outputs"]:
    return series.y.reshape(len(series.y), -1)


def _seen(series: Series) -> Array:
    return ~jnp.isnan(_columns(series))


@fused
def _between_samples(y: Float[Array, "n outputs"], steps: Float[Array, " n"]) -> _Neighbours:
    def step(
        carry: tuple[_Neighbours, Array, Array], row: tuple[Array, Array]
    ) -> tuple[tuple, None]:
        (total, earlier, waited), (y, following) = carry, row
        change, is_seen = y - earlier, ~jnp.isnan(y).all()
        counts = is_seen & (waited > 0)
        total = _Neighbours(
            total.squared_changes + jnp.where(jnp.isnan(change), 0, change**2),
            total.n_changes + ~jnp.isnan(change),
            total.log_steps + jnp.log(jnp.where(counts, waited, 1)),
            total.n_steps + counts,
            total.span + jnp.where(counts, waited, 0),
            jnp.minimum(total.shortest, jnp.where(counts, waited, jnp.inf)),
        )
        waited = jnp.where(is_seen, 0, waited) + following
        return (total, jnp.where(jnp.isnan(y), earlier, y), waited), None

    zeros, zero = jnp.zeros(y.shape[1]), jnp.zeros(())
    first = (
        _Neighbours(zeros, zeros, zero, zero, zero, zero + jnp.inf),
        zeros + jnp.nan,
        zero + jnp.nan,
    )
    return lax.scan(step, first, (y, steps))[0][0]
