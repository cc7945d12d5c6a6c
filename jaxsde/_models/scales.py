"""The scales of the data, and the default search ranges that are made from them.

`measure` reduces the data to `Scales`, and each `*_range` function turns those into a `Range` for
one kind of parameter. Every limit is a multiple of a measured scale, so a fit does not depend on
the units of time or of y. The multiples are empirical choices: a wider box misses fewer optima, and
takes longer to search.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from jaxsde._models.groups import Groups
from jaxsde._models.series import Series, elapsed_of
from jaxsde._numerics.host import AnyArray, namespace

# The values of `Range.tuning`: what a coordinate means for the spectrum.
FREQUENCY = 1
PERIOD = -1
RATE = 2
WIDTH = 3
LAG = 4
# The shortest step counts as at least the typical step over this, so that one pair of nearly tied
# times does not stretch every range of rates.
_MOST_STEP_RATIO = 100
# The `lower`, `low`, `high` and `upper` of a signal's variance, over the variance of the data.
_SIGNAL_VARIANCE_LIMITS = (1e-12, 1 / 300, 10, 1e8)
SIGNAL_VARIANCE = "stationary variance"  # the label of a coordinate with `signal_variance_range`


class Scales(NamedTuple):
    """What a fit measures of its data, for `Model.search_ranges`. Missing rows play no part.

    Attributes:
        span: the length in time of the longest series.
        step: the geometric mean of the steps, which a few long gaps hardly move.
        shortest_step: the shortest step, but no less than a hundredth of `step`.
        n_samples, mean, variance: the count, mean and variance of each output's samples.
        roughness: half the mean squared change of each output: at least its noise variance.
        input_size: the root mean square of each input.
    """

    span: Float[AnyArray, ""]
    step: Float[AnyArray, ""]
    shortest_step: Float[AnyArray, ""]
    n_samples: Float[AnyArray, " outputs"]
    mean: Float[AnyArray, " outputs"]
    variance: Float[AnyArray, " outputs"]
    roughness: Float[AnyArray, " outputs"]
    input_size: Float[AnyArray, " inputs"]


class Range(NamedTuple):
    """Where a fit looks for a parameter. Each term is one number, or one for each entry.

    Attributes:
        lower, upper: hard limits, far outside anything that the data can show.
        low, high: the box that a global search covers.
        starts: the interval in which local searches begin, if it is not that box.
        positive: whether to search on a log scale.
        knee: below this a log scale turns linear, so that it can reach 0, or pass it if it is
            not `positive`.
        blur, focus: a global search gives less room to values below `blur`, which the data cannot
            tell apart, and more to those near `focus`. 0 means none.
        off: a value at which the entry's component does nothing, so that a search can begin from
            the smaller model without it. 0 means none.
        tuning: 1 for an angular frequency and -1 for a period, which are also tried at the peaks
            of the record's spectrum; 2 for a rate, 3 for the damping ratio beside one; and 4 for
            the delay of each input, which is also tried where that input correlates with y.
        component: entries of a part with the same number describe one feature of its spectrum,
            and are tried anew together.
    """

    lower: Any
    low: Any
    high: Any
    upper: Any
    starts: Any = None
    positive: Any = True
    knee: Any = 0.0
    blur: Any = 0.0
    focus: Any = 0.0
    off: Any = 0.0
    tuning: Any = 0
    component: Any = 0


DAMPING = Range(1e-6, 0.02, 10.0, 1e4, tuning=WIDTH)  # the range of a damping ratio


def measure(groups: Groups) -> Scales:
    """The scales of all the series together."""
    xp = namespace(groups)
    columns = [_columns(members) for members in groups]
    count = sum((~xp.isnan(y)).sum(axis=(0, 1)) for y in columns)
    mean: AnyArray = sum(xp.nansum(y, axis=(0, 1)) for y in columns) / count
    variance = sum(xp.nansum((y - mean[None, None]) ** 2, axis=(0, 1)) for y in columns) / count

    changes = [since_last_seen(y, ~xp.isnan(y)) for y in columns]
    squares = sum(xp.nansum(change**2, axis=(0, 1)) for change in changes)
    n_changes = sum((~xp.isnan(change)).sum(axis=(0, 1)) for change in changes)

    are_seen = [~xp.isnan(y).all(axis=2) for y in columns]
    span, step, shortest = span_and_steps(groups)
    input_squares = sum(
        xp.zeros(0) if m.u is None else xp.where(seen[..., None], m.u**2, 0).sum(axis=(0, 1))
        for m, seen in zip(groups, are_seen, strict=True)
    )
    input_size = xp.sqrt(input_squares / sum(seen.sum() for seen in are_seen))
    # An input may be 0 on every row that is seen, as a dose often is. Its largest size stands in.
    largest_inputs = [xp.abs(m.u).max(axis=(0, 1)) for m in groups if m.u is not None]
    for stand_in in *largest_inputs, 1:
        input_size = xp.where(input_size > 0, input_size, stand_in)
    return Scales(
        span=span,
        step=step,
        shortest_step=xp.maximum(shortest, step / _MOST_STEP_RATIO),
        n_samples=count * 1.0,
        mean=mean,
        variance=variance,
        roughness=xp.where(squares > 0, squares / xp.maximum(2 * n_changes, 1), variance),
        input_size=input_size,
    )


def span_and_steps(groups: Groups) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The longest span, and the geometric mean and the least of the steps that are not 0."""
    xp = namespace(groups)
    steps = [since_last_seen(elapsed_of(m), ~xp.isnan(_columns(m)).all(axis=2)) for m in groups]
    span = xp.concatenate([xp.nansum(stack, axis=1) for stack in steps]).max()
    positive_steps = xp.concatenate(
        [xp.where(stack > 0, stack, np.nan).reshape(-1) for stack in steps]
    )
    step = xp.exp(xp.nansum(xp.log(positive_steps)) / xp.maximum((positive_steps > 0).sum(), 1))
    return span, step, xp.where(positive_steps > 0, positive_steps, np.inf).min(initial=np.inf)


def rate_range(scales: Scales) -> Range:
    """The range of a decay rate. Its box runs from about 1/span to about 1/step."""
    span, step, shortest = scales[:3]
    return Range(1e-4 / span, 0.3 / span, 3 / step, 30 / shortest, tuning=RATE)


def frequency_range(scales: Scales) -> Range:
    """The range of an angular frequency, up to the Nyquist frequency of the shortest step."""
    # On a grid, oscillations past the Nyquist frequency only repeat slower ones.
    span, step, shortest = scales[:3]
    return Range(1e-4 / span, 1 / span, 3 / step, np.pi / shortest, tuning=FREQUENCY)


def period_range(scales: Scales) -> Range:
    """The range of a period: 2π over `frequency_range`, with its limits in reverse order."""
    return Range(*(2 * np.pi / x for x in frequency_range(scales)[3::-1]))._replace(tuning=PERIOD)


def delay_range(scales: Scales) -> Range:
    """The range of a dead time, which includes 0. Its box ends at a quarter of the span."""
    span, step = scales[:2]
    high = namespace(scales).maximum(span / 4, step)
    return Range(0.0, step / 4, high, span, knee=step, tuning=LAG)


def signal_variance_range(scales: Scales) -> Range:
    """The range of a signal's stationary variance, from the scales of the first output."""
    variance = scales.variance[0]
    xp = namespace(scales)
    # Starts are at least the variance that is too smooth to be noise, and enough to be detected.
    least = xp.maximum(
        variance - scales.roughness[0], variance * xp.minimum(4 / scales.n_samples[0], 1)
    )
    limits = (factor * variance for factor in _SIGNAL_VARIANCE_LIMITS)
    return Range(*limits)._replace(starts=(least, variance), off=1e-10 * variance)


def signal_sd_range(scales: Scales) -> Range:
    """The range of a signal's standard deviation: the root of `signal_variance_range`."""
    variances = signal_variance_range(scales)
    starts = variances.starts[0] ** 0.5, variances.starts[1] ** 0.5
    return Range(*(x**0.5 for x in variances[:4]))._replace(starts=starts, off=variances.off**0.5)


def noise_variance_range(roughness: Float[AnyArray, "*outputs"]) -> Range:
    """The range of `obs_var`, which includes 0. See `Scales` for the roughness."""
    # Under a weak signal the likelihood is a sharp ridge along the roughness.
    return Range(
        0.0,
        roughness / 300,
        1.5 * roughness,
        1e8 * roughness,
        knee=roughness / 1000,
        focus=roughness,
    )


def mean_range(mean: Float[AnyArray, "*outputs"], variance: Float[AnyArray, "*outputs"]) -> Range:
    """The range of a mean: unbounded, with a box of one standard deviation to each side."""
    sd = variance**0.5
    return Range(-np.inf, mean - sd, mean + sd, np.inf, (mean, mean), positive=False)


def signed_range(size: Float[AnyArray, "*entries"], knee_share: float) -> Range:
    """The range of a gain of either sign and about this size. Its scale is linear only near 0."""
    return Range(-np.inf, -size, size, np.inf, positive=False, knee=knee_share * size)


def _columns(members: Series) -> Float[AnyArray, "members n outputs"]:
    """The samples of a stack, with an axis for the outputs even if there is only one."""
    return members.y.reshape(*members.y.shape[:2], -1)


def since_last_seen(
    x: Float[AnyArray, "members n *outputs"], seen: Bool[AnyArray, "members n *outputs"]
) -> Float[AnyArray, "members n-1 *outputs"]:
    """The change to each entry that is seen from the one seen before it, and NaN elsewhere."""
    xp = namespace((x, seen))
    rows = xp.where(seen, np.arange(x.shape[1]).reshape(1, -1, *[1] * (x.ndim - 2)), -1)
    last = (np.maximum.accumulate if xp is np else lax.cummax)(rows, axis=1)[:, :-1]
    change = x[:, 1:] - xp.take_along_axis(x, xp.maximum(last, 0), axis=1)
    return xp.where(seen[:, 1:] & (last >= 0), change, np.nan)
