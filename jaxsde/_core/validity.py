"""Replace a log-likelihood by NaN where a bad model or rounding has made it meaningless.

These tests look at the system and the series, while most of `precision.py` looks at a filter's run.
They catch a negative variance, an ill-conditioned F, a diffuse state that decays before the samples
can fix it, and data that float32 cannot resolve. `causes.py` puts a failure into words.

`likelihood.py`, `regression.py`, the square-root filter and smoother, and `filter_step` pass their
values through `checked` or `checked_total`. Those also add the correction for the place of the flat
prior, which `initial.py` explains.

`simulation.py`, `_verbs/discretization.py` and `_trust/information.py` call `is_sound` directly, to
check a system before they trust its simulated states, its discrete matrices or its information.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._core.initial import prior_log_jacobian_left, waiting_states
from jaxsde._core.precision import has_well_conditioned_modes, reachability
from jaxsde._models.linear import System
from jaxsde._models.series import Series, steps_of
from jaxsde._numerics.loops import if_wanted
from jaxsde._numerics.small import diagonal

# How far a diffuse state may decay, in e-folds. Beside another in the same output, it may fall to
# 1e-10 of its size, which leaves it some digits above the other's rounding in float64.
_FADED = -23.0
# Alone, its square must stay above the 1e-140 at which `small.py` takes a variance for 0, with room
# to spare for the units of y.
_GONE = -110.0
# In float32 the limit is this share of the log of the smallest float. At 0.5 the square underflows.
_SHARE_OF_RANGE = 0.42
_MOST_DATA_ROUNDING = 1e-3  # the share of an innovation by which float32 may round the data


def checked(value: Float[Array, ""], system: System, series: Series) -> Float[Array, ""]:
    """A filter's log-likelihood plus `prior_log_jacobian_left`, or NaN if it is meaningless."""
    is_invalid = ~is_sound(system, span_of(series)) | fades_unseen(system, series)
    is_invalid |= is_rounded(value, series.y)
    return jnp.where(is_invalid, jnp.nan, value + prior_log_jacobian_left(system, series))


def checked_total(value: Float[Array, ""], system: System, members: Series) -> Float[Array, ""]:
    """As `checked`, for a log-likelihood that is the sum over a stack of series."""
    each = jax.vmap(
        lambda one: (span_of(one), fades_unseen(system, one), prior_log_jacobian_left(system, one))
    )
    spans, have_faded, stretches = each(members)
    is_invalid = ~is_sound(system, spans.max()) | have_faded.any()
    is_invalid |= is_rounded(value, jnp.swapaxes(members.y, 0, 1))
    return jnp.where(is_invalid, jnp.nan, value + stretches.sum())


def is_rounded(value: Float[Array, ""], y: Float[Array, "n ..."]) -> Bool[Array, ""]:
    """Whether float32 rounds the data by a noticeable share of an innovation."""
    if value.dtype != jnp.float32:
        return jnp.array(False)
    y = lax.stop_gradient(y)
    changes = jnp.diff(y, axis=0, append=jnp.full_like(y[:1], jnp.nan))
    terms = ~jnp.isnan(y), ~jnp.isnan(changes), jnp.nan_to_num(changes) ** 2, jnp.nan_to_num(abs(y))

    def combined(left: tuple, right: tuple) -> tuple:
        return *map(jnp.add, left[:3], right[:3]), jnp.maximum(left[3], right[3])

    # One reduction of all four compiles several times as fast as four separate ones.
    count, n_changes, squares, largest = lax.reduce(
        tuple(x.astype(value.dtype) for x in terms), (np.float32(0),) * 4, combined, range(y.ndim)
    )
    # The innovations are about as large as the model expects, or as the data's own changes.
    expected = jnp.exp(-lax.stop_gradient(value) / count)
    change = jnp.sqrt(squares / n_changes)
    rounding = jnp.finfo(jnp.float32).eps * largest
    return rounding > _MOST_DATA_ROUNDING * jnp.fmin(expected, change)


def is_sound(system: System, span: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether no variance is negative or NaN, and exp(F·t) can be computed over this span."""
    variances = jnp.concatenate([system.obs_var, diagonal(system.W), diagonal(system.initial_cov)])
    return (variances >= 0).all() & has_well_conditioned_modes(system, span)


def fades_unseen(system: System, series: Series) -> Bool[Array, ""]:
    """Whether a diffuse state decays into rounding before the samples can fix it.

    The filter would then take the state for one that is never seen, and give a wrong likelihood. It
    can happen in two ways. The state underflows before any output that depends on it is sampled. Or
    it shares its outputs with rivals, each of which takes one sample to fix, and it has faded by
    the time that there are enough samples. The test uses only the diagonal of F and the patterns of
    zeros in F and H.
    """
    diffuse = system.has_start("diffuse")
    if not diffuse.any() or (diffuse.sum() == 1 and system.n_outputs == 1):
        return jnp.array(False)
    F, H, steps = lax.stop_gradient((system.F, system.H, steps_of(series)))
    reaches = reachability(F)
    # Among states that drive each other, some mode decays at least at their mean rate.
    together = reaches & reaches.T
    trace = jnp.where(together, diagonal(F)[None], 0).sum(axis=1)
    rate = (trace / together.sum(axis=1))[diffuse]
    # Whether each output depends on each diffuse state, directly or through other states.
    is_visible = ((H != 0)[:, :, None] & reaches[None]).any(axis=1)[:, diffuse]

    def fades(_: Array) -> Bool[Array, ""]:
        seen = ~jnp.isnan(series.y).reshape(len(series.y), -1)
        times = _first_times(seen, steps, len(rate))
        first = jnp.where(is_visible, times[0][:, None], jnp.inf).min(axis=0)
        gone = max(_GONE, _SHARE_OF_RANGE * np.log(jnp.finfo(F.dtype).tiny))
        underflows = rate * (first - times.min()) < gone
        since = jnp.where(waiting_states(system)[diffuse], first, 0)

        def outputs_of(states: Bool[Array, "k k"]) -> Bool[Array, "outputs k"]:
            """Column i marks the outputs that depend on any of the states in row i of `states`."""
            return (is_visible[:, None] & states[None]).any(axis=2)

        def drowns(is_rival: Bool[Array, "k k"]) -> Bool[Array, " k"]:
            """Whether each state has faded before there is one sample for each of its rivals.

            Row i of `is_rival` marks the rivals of state i, which include itself.
            """
            outputs = outputs_of(is_rival)
            sample_times = jnp.where(outputs[None], times[..., None], jnp.inf).reshape(
                -1, len(rate)
            )
            count = is_rival.sum(axis=1)
            has_enough = (sample_times[None] <= sample_times[:, None]).sum(axis=1) >= count[None]
            last = jnp.where(has_enough, sample_times, jnp.inf).min(axis=0)
            return (count > 1) & jnp.isfinite(last) & (rate * (last - since) < _FADED)

        # A state's rivals are diffuse states that decay at least as fast as it does. Two sets are
        # tried. The first holds those that are seen only in this state's own outputs. The second
        # holds all that share an output with it, directly or through a chain of other rivals.
        is_faster = rate[None] <= rate[:, None]
        is_near = (is_visible[:, :, None] & is_visible[:, None]).any(axis=0) & is_faster
        is_lost = drowns(is_near & (is_visible[:, :, None] | ~is_visible[:, None]).all(axis=0))
        if system.n_outputs > 1:
            for _link in range(len(rate) - 2):
                is_near = (outputs_of(is_near)[:, :, None] & is_visible[:, None]).any(
                    axis=0
                ) & is_faster
            is_lost |= drowns(is_near)
        return ((underflows & jnp.isfinite(first)) | is_lost).any()

    may_fade = rate.min() * span_of(series) < _FADED
    return if_wanted(may_fade, fades, jnp.array(False))


def _first_times(
    seen: Bool[Array, "n outputs"], steps: Float[Array, " *n"], count: int
) -> Float[Array, "count outputs"]:
    """The times from the first row to each output's first `count` samples, padded with inf."""
    rows = jnp.arange(len(seen))[:, None]
    row = jnp.full(seen.shape[1], -1)
    times = []
    for _ in range(count):
        row = jnp.where(seen & (rows > row[None]), rows, len(seen)).min(axis=0)
        elapsed = jnp.where(rows < row[None], steps.reshape(-1, 1), 0).sum(axis=0)
        times.append(jnp.where(row < len(seen), elapsed, jnp.inf))
    return jnp.stack(times)


def span_of(series: Series) -> Float[Array, ""]:
    """The total time of all the steps. With even steps it includes one after the last row."""
    steps = lax.stop_gradient(steps_of(series))
    return steps.sum() if steps.ndim else steps * len(series.y)
