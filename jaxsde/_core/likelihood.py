"""The log-likelihood of a linear system, on the covariance or on its factors.

`on_covariance` is the fast form, and returns `HAND_OVER` where it has lost its digits. `on_factors`
loses about half as many. Both take the sums of `blocks.py`, turn them into the likelihood of
`diffuse.py`, and pass that through the checks of `validity.py`. The filters of `_filters/linear.py`
and the evaluators of `_filters/general_evaluators.py` call them. `system_log_likelihood` chooses
between them inside a traced program, and `of_form` runs either from the steady state.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsde._core.blocks import (
    FilterMode,
    LikelihoodSums,
    PreparedSeries,
    covariance_sums,
    factored_sums,
    has_many_states,
    prepared_series,
)
from jaxsde._core.covariance.riccati import started_in_steady_state
from jaxsde._core.diffuse import log_density
from jaxsde._core.discretize.table import MANY_STATES_FOR_A_GRADIENT
from jaxsde._core.precision import HAND_OVER, has_noiseless_mode, rounding_growth
from jaxsde._core.short_series import Bundles, are_short, in_bundles
from jaxsde._core.validity import checked, checked_total
from jaxsde._models.groups import Groups, sum_groups
from jaxsde._models.linear import System
from jaxsde._models.series import Series
from jaxsde._numerics.fallback import with_fallback
from jaxsde._numerics.host import AnyArray
from jaxsde._numerics.loops import jvp_of_varied
from jaxsde._numerics.xla.fused import fused

# Values of `slack`, which multiplies the rounding error that the covariance form may have. STRICT
# allows about 1e-7 nats, and serves where a run on factors can follow. LENIENT allows about 1e-4,
# and serves where the only alternative is NaN.
STRICT = 1.0
LENIENT = 1e3


def system_log_likelihood(system: System, data: Series | Groups) -> Float[Array, ""]:
    """The log-likelihood for a traced program, in which the host cannot hand over. It may be NaN.

    Carrying the factored form as a fallback triples the compilation. So that is done only for a
    given start, whose variance is often made huge on purpose.
    """
    if "given" not in system.start or len(system.F) == 1:
        return or_nan(on_covariance(system, data, LENIENT))
    return with_fallback(on_covariance, on_factors, system, data)


def on_covariance(
    system: System,
    data: Series | Groups,
    slack: Float[AnyArray, ""] | float = STRICT,
    mode: FilterMode = "settling",
) -> Float[Array, ""]:
    """The log-likelihood, NaN if there is none, or `HAND_OVER` if it needs `on_factors`."""

    def of_series(series: Series) -> Float[Array, ""]:
        blocks = prepared_series(system, series)
        run = in_mode(_on_covariance, mode)
        if mode != "parallel" and has_many_states(blocks, MANY_STATES_FOR_A_GRADIENT):
            run = _with_tabled_derivatives
        return checked(run(blocks, slack), system, series)

    def of_stack(members: Series) -> Float[Array, ""]:
        if not are_short(members):
            return sum_groups(of_series, (members,))
        return checked_total(_of_bundles(in_bundles(system, members), slack), system, members)

    return of_series(data) if isinstance(data, Series) else sum(map(of_stack, data))  # type: ignore[return-value]


def on_factors(system: System, data: Series | Groups) -> Float[Array, ""]:
    """The log-likelihood from the square-root filter, or NaN if even that loses its digits."""

    def of_series(series: Series) -> Float[Array, ""]:
        growth = rounding_growth(system, series)
        return checked(_on_factors(prepared_series(system, series), growth), system, series)

    return of_series(data) if isinstance(data, Series) else sum_groups(of_series, data)


@functools.cache
def in_mode(function: Callable[..., Any], mode: FilterMode) -> Callable[..., Any]:
    """`function` fused, with `mode` as its first argument. The cache lets traces be reused."""
    return fused(functools.partial(function, mode))


def of_form(
    system: System, groups: Groups, form: Callable[..., Array], steady: bool
) -> Float[Array, ""]:
    """The log-likelihood by `form`, which is a function such as `on_covariance` or `on_factors`.

    With `steady`, each series is filtered with the steady-state gain from its first sample on.
    """
    if not steady:
        return form(system, groups)
    return sum_groups(lambda one: form(started_in_steady_state(system, one), one), groups)


def or_nan(value: Float[Array, ""]) -> Float[Array, ""]:
    """Turn `HAND_OVER` into NaN, for a caller that has no other filter to try."""
    return jnp.where(value == HAND_OVER, jnp.nan, value)


def _on_covariance(
    mode: FilterMode, blocks: PreparedSeries, slack: Float[Array, ""]
) -> Float[Array, ""]:
    sums, is_precise = covariance_sums(blocks, slack, mode)
    has_better_form = len(blocks.system.F) > 1 or mode == "parallel"
    if_imprecise = HAND_OVER if has_better_form else jnp.nan
    return jnp.where(is_precise, _from_sums(sums, blocks.system), if_imprecise)


@jax.custom_jvp
def _with_tabled_derivatives(
    blocks: PreparedSeries, slack: Float[AnyArray, ""] | float
) -> Float[Array, ""]:
    """The log-likelihood, with its uneven steps taken from a table when it is differentiated.

    The table pays off from fewer states for a derivative than for the value alone.
    """
    return in_mode(_on_covariance, "stepwise")(blocks, slack)


@functools.partial(_with_tabled_derivatives.defjvp, symbolic_zeros=True)
def _tabled_jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    return jvp_of_varied(in_mode(_on_covariance, "tabled"), primals, tangents)


@fused
def _of_bundles(bundles: Bundles, slack: Float[Array, ""]) -> Float[Array, ""]:
    return bundles.summed(lambda blocks: _on_covariance("stepwise", blocks, slack))


@fused
def _on_factors(blocks: PreparedSeries, growth: Float[Array, ""]) -> Float[Array, ""]:
    sums, is_precise = factored_sums(blocks, growth)
    return jnp.where(is_precise, _from_sums(sums, blocks.system), jnp.nan)


def _from_sums(sums: LikelihoodSums, system: System) -> Float[Array, ""]:
    """The log-likelihood, or NaN if it is not finite or the data's level has swamped it."""
    value = log_density(sums.gls, sums.log_det, sums.n_seen)
    is_sound = sums.cancellation.data_are_precise(
        sums.n_seen, sums.gls.squares, has_noiseless_mode(system)
    )
    return jnp.where(is_sound & jnp.isfinite(value), value, jnp.nan)
