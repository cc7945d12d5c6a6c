"""The data's own scales, from which every default bound and start is taken."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsde._models.series import Groups, Series, map_groups, steps_of, sum_groups


class Scales(NamedTuple):
    span: Float[Array, ""]
    step: Float[Array, ""]  # the geometric mean, which a few long gaps hardly move
    shortest_step: Float[Array, ""]
    n_samples: Float[Array, " outputs"]
    mean: Float[Array, " outputs"]
    variance: Float[Array, " outputs"]
    roughness: Float[Array, " outputs"]  # half the mean squared change: at least the noise variance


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


def measure(groups: Groups) -> Scales:
    count, total = sum_groups(lambda s: (_seen(s).sum(0), jnp.nansum(_columns(s), 0)), groups)
    mean = total / count

    def sums(series: Series) -> tuple[Array, ...]:
        change = jnp.diff(_columns(series), axis=0)
        steps, counted = _steps_between_samples(series)
        return (
            jnp.nansum((_columns(series) - mean[None]) ** 2, axis=0),
            jnp.nansum(change**2, axis=0),
            (~jnp.isnan(change)).sum(axis=0),
            jnp.log(jnp.where(counted, steps, 1)).sum(),
            counted.sum(),
        )

    def extremes(series: Series) -> tuple[Array, Array]:
        steps, counted = _steps_between_samples(series)
        return jnp.where(counted, steps, 0).sum(), jnp.where(counted, steps, jnp.inf).min()

    squares, changes, n_changes, log_steps, n_steps = sum_groups(sums, groups)
    spans, shortest = map(jnp.concatenate, zip(*map_groups(extremes, groups), strict=True))
    variance, step = squares / count, jnp.exp(log_steps / n_steps)
    return Scales(
        span=spans.max(),
        step=step,
        shortest_step=jnp.maximum(shortest.min(), step / 100),
        n_samples=count.astype(float),
        mean=mean,
        variance=variance,
        roughness=jnp.where(changes > 0, changes / jnp.maximum(2 * n_changes, 1), variance),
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


def _steps_between_samples(series: Series) -> tuple[Array, Array]:
    seen = _seen(series).any(axis=1)
    index = jnp.arange(len(seen))
    inside = (index >= jnp.argmax(seen)) & (index < jnp.where(seen, index, 0).max())
    steps = jnp.broadcast_to(steps_of(series), seen.shape)
    return steps, inside & (steps > 0)
