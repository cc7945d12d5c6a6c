"""Void a result that only rounding or a bad model has produced."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._core.initial import log_stretch_left
from jaxsde._core.precision import has_sound_axes
from jaxsde._models.linear import System
from jaxsde._models.series import Series, steps_of
from jaxsde._numerics.small import diagonal


def checked(value: Float[Array, ""], system: System, series: Series) -> Float[Array, ""]:
    """A filter's log-likelihood as it is reported, or NaN where it means nothing."""
    void = ~is_sound(system, span_of(series)) | fades_unseen(system, series)
    void |= _is_rounded(value, series.y)
    return jnp.where(void, jnp.nan, value + log_stretch_left(system, series))


def checked_total(value: Float[Array, ""], system: System, members: Series) -> Float[Array, ""]:
    """The same for the sum over a stack."""
    each = jax.vmap(
        lambda one: (span_of(one), fades_unseen(system, one), log_stretch_left(system, one))
    )
    spans, have_faded, stretches = each(members)
    void = ~is_sound(system, spans.max()) | have_faded.any()
    void |= _is_rounded(value, jnp.swapaxes(members.y, 0, 1))
    return jnp.where(void, jnp.nan, value + stretches.sum())


def _is_rounded(value: Float[Array, ""], y: Float[Array, "n ..."]) -> Bool[Array, ""]:
    if value.dtype != jnp.float32:
        return jnp.array(False)
    # The innovations are about as large as the model expects, or as the data's own changes.
    expected = jnp.exp(-value / (~jnp.isnan(y)).sum())
    change = jnp.sqrt(jnp.nanmean(jnp.diff(y, axis=0) ** 2))
    return jnp.finfo(jnp.float32).eps * jnp.nanmax(jnp.abs(y)) > 1e-3 * jnp.fmin(expected, change)


def is_sound(system: System, span: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether the system has a law that can be computed over this length of time."""
    variances = jnp.concatenate([system.obs_var, diagonal(system.W), diagonal(system.initial_cov)])
    return (variances >= 0).all() & has_sound_axes(system, span)


def fades_unseen(system: System, series: Series) -> Bool[Array, ""]:
    """Whether a diffuse state's square underflows before any output that shows it is sampled."""
    if "diffuse" not in system.start or system.n_outputs == 1:
        return jnp.array(False)
    F, H, steps = lax.stop_gradient((system.F, system.H, steps_of(series)))
    reaches = (F != 0) | np.eye(len(F), dtype=bool)
    for _ in range((len(F) - 1).bit_length()):
        reaches = (reaches[:, :, None] & reaches[None]).any(axis=1)
    seen, rows = ~jnp.isnan(series.y), jnp.arange(len(series.y))[:, None]
    first = jnp.where(seen, rows, len(seen)).min(axis=0)
    waits = jnp.where((rows >= first.min()) & (rows < first[None]), steps.reshape(-1, 1), 0)
    shows = ((H != 0)[:, :, None] & reaches[None]).any(axis=1) & seen.any(axis=0)[:, None]
    wait = jnp.where(shows, waits.sum(axis=0)[:, None], jnp.inf).min(axis=0)
    # Among states that drive each other, some mode decays at least at their mean rate.
    together = reaches & reaches.T
    rate = jnp.where(together, diagonal(F)[None], 0).sum(axis=1) / together.sum(axis=1)
    is_lost = rate * wait < 0.42 * np.log(jnp.finfo(F.dtype).tiny)
    return (is_lost & shows.any(axis=0) & system.has_start("diffuse")).any()


def span_of(series: Series) -> Float[Array, ""]:
    steps = lax.stop_gradient(steps_of(series))
    return steps.sum() if steps.ndim else steps * len(series.y)
