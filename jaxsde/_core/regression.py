"""The best regression coefficients and overall scale of a system, by generalised least squares.

Let k coefficients β enter the outputs linearly, as y = X·β + (the state-space model). The filter is
linear in the data, so the innovations are linear in β:

    v(β) = v₀ + V_δᵀ·δ + V_βᵀ·β,

where δ are the diffuse states, and V_β comes from filtering -X beside y as k further columns of the
mean. One pass therefore gives the β that minimises Σ v²/S, by the algebra of `diffuse.py`.

δ belongs to one series, while all series share β. The triangular factor of each series lists δ
first. Its leading block integrates δ out, and its trailing block is what is left for β and the
data. The trailing blocks of all series are stacked and made triangular again. That gives

    M = the information on β,    q = the least Σ v²/S,

from which `concentration.py` finds the scale s and the likelihood, restricted (REML) or not. The
covariance of β is s·M⁻¹.

`_filters/general_evaluators.py` and `_estimate/objective/traced.py` call `solution`, so that a fit
need not search over β or s. `at_solution` writes the result into the system. The modal filter has a
version of its own.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._core.blocks import (
    FilterMode,
    PreparedSeries,
    covariance_sums,
    factored_sums,
    prepared_series,
)
from jaxsde._core.concentration import GLSStatistics
from jaxsde._core.covariance.riccati import started_in_steady_state
from jaxsde._core.diffuse import DiffuseGLS, diffuse_posterior, log_density
from jaxsde._core.known import COLUMN_ROUNDING, Design
from jaxsde._core.likelihood import LENIENT, in_mode
from jaxsde._core.precision import has_noiseless_mode, rounding_growth
from jaxsde._core.short_series import Bundles, are_short, in_bundles
from jaxsde._core.validity import checked, checked_total
from jaxsde._models.groups import Groups, over_members
from jaxsde._models.linear import System
from jaxsde._models.series import Series
from jaxsde._numerics.host import AnyArray
from jaxsde._numerics.small import LDL, CovFactors
from jaxsde._numerics.xla.fused import fused

# The fields of `System` that the scale multiplies.
VARIANCES = ("W", "obs_var", "obs_cross", "initial_cov", "stationary_cov", "W_past")

# What a series contributes: the rows, weights and rounding of the `DiffuseGLS` of the coefficients;
# its number of observations, less the diffuse directions that they fix; and the terms of its
# log-likelihood other than -q/2. In a stack, each has a leading axis.
_Contribution = tuple[Array, ...]


class RegressionOptions(NamedTuple):
    """Which likelihood to maximise, and with which filter.

    Attributes:
        steady: use the steady-state gain from the first sample on.
        factored: run on factors of the covariance.
        restricted: integrate the coefficients out (REML).
        mode: how the covariance filter runs.
    """

    steady: bool
    factored: bool
    restricted: bool
    mode: FilterMode = "settling"


class Solution(NamedTuple):
    """The best coefficients and scale of a system, or of one in each lane.

    Attributes:
        value: the log-likelihood there, restricted if that was asked for.
        coefficients: to add to those that the system has. One that the data leave open is 0.
        scale: the factor on all the system's variances.
        root: a matrix C such that C·Cᵀ is the coefficients' covariance. It is finite even along
            directions that the data leave open.
        restriction: what integrating the coefficients out adds to the value, at a scale of 1.
        freedom: the count by which the squares are divided to give the scale.
    """

    value: Float[AnyArray, "*lanes"]
    coefficients: Float[AnyArray, "*lanes k"]
    scale: Float[AnyArray, "*lanes"]
    root: Float[AnyArray, "*lanes k k"]
    restriction: Float[AnyArray, "*lanes"]
    freedom: Float[AnyArray, "*lanes"]


def solution(
    system: System,
    groups: Groups,
    design: Design,
    is_scalable: Bool[AnyArray, ""] | bool,
    options: RegressionOptions,
) -> Solution:
    """Solve for the coefficients of `design` over all series, and for the scale if `is_scalable`.

    The value, the coefficients and the scale are NaN if the filter has lost its digits.
    """

    def of_series(series: Series) -> _Contribution:
        started = started_in_steady_state(system, series) if options.steady else system
        growth = rounding_growth(started, series) if options.factored else None
        run = in_mode(_contribution, options.mode)
        *evidence, normaliser = run(prepared_series(started, series), design, growth)
        return *evidence, checked(normaliser, started, series)

    def of_stack(members: Series) -> _Contribution:
        if options.steady or options.factored or not are_short(members):
            return over_members(of_series, members)
        *evidence, normaliser = _of_bundles(in_bundles(system, members), design)
        return *evidence, checked_total(normaliser.sum(), system, members)[None]

    k = len(design)
    contributions = zip(*map(of_stack, groups), strict=True)
    rows, weights, rounding, count, normaliser = map(jnp.concatenate, contributions)
    gls = DiffuseGLS(CovFactors(rows[0], weights[0]), rounding.sum(axis=0))
    if len(rows) > 1:
        pooled = CovFactors(jnp.moveaxis(rows, 0, 1).reshape(k + 1, -1), weights.reshape(-1))
        gls = DiffuseGLS.none(k).plus(gls._replace(factors=pooled))
    posterior = diffuse_posterior(gls)
    assert posterior is not None
    log_det = LDL(gls.factors.rows, gls.factors.weights[:-1]).log_det()
    statistics = GLSStatistics(
        normaliser.sum(), gls.squares, count.sum(), gls.rank, log_det, options.restricted
    )
    scale = statistics.best_scale(is_scalable)
    value = statistics.log_likelihood(scale)
    # An open coefficient gets about the variance that it would have if it were the only one. Its
    # rounding is about (COLUMN_ROUNDING·eps)² times the information that it would then have.
    alone = (COLUMN_ROUNDING * jnp.finfo(value.dtype).eps) ** 2 / posterior.rounding
    if_open = jnp.where(posterior.rounding > 0, alone, 1)
    variances = jnp.where(posterior.is_open, if_open, posterior.variances)
    root = posterior.directions * jnp.sqrt(lax.stop_gradient(variances * scale))[None]
    nan_if_failed = 0 * value
    freedom = statistics.freedom + nan_if_failed
    return Solution(
        value,
        posterior.estimate + nan_if_failed,
        scale + nan_if_failed,
        root,
        statistics.restriction,
        freedom,
    )


def at_solution(system: System, design: Design, best: Solution) -> System:
    """The system with the solution's coefficients added and its variances scaled."""
    shift = (best.coefficients[:, None, None] * design).sum(axis=0)
    variances = {name: getattr(system, name) for name in VARIANCES}
    return dataclasses.replace(
        system,
        mean=system.mean + shift[:, 0],
        D=system.D + shift[:, 1:],
        **{name: x * best.scale for name, x in variances.items() if x is not None},
    )


def _contribution(
    mode: FilterMode, blocks: PreparedSeries, design: Design, growth: Float[Array, ""] | None
) -> _Contribution:
    """Filter one series, on factors if `growth` is given, and integrate its diffuse states out."""
    if growth is None:
        sums, is_precise = covariance_sums(blocks, jnp.asarray(LENIENT), mode, design)
    else:
        sums, is_precise = factored_sums(blocks, growth, design)
    (rows, weights), rounding = sums.gls
    n_diffuse = blocks.system.start.count("diffuse")
    # The leading block, with a last pivot of 0: the squares are counted after pooling.
    leading_rows = rows[: n_diffuse + 1, : n_diffuse + 1]
    leading_weights = jnp.pad(weights[:n_diffuse], (0, 1))
    diffuse_gls = DiffuseGLS(CovFactors(leading_rows, leading_weights), rounding[:n_diffuse])
    has_noiseless = has_noiseless_mode(blocks.system)
    is_precise &= sums.cancellation.data_are_precise(sums.n_seen, sums.gls.squares, has_noiseless)
    normaliser = jnp.where(is_precise, log_density(diffuse_gls, sums.log_det, sums.n_seen), jnp.nan)
    count = sums.n_seen - diffuse_gls.rank
    trailing_rows = rows[n_diffuse:, n_diffuse:]
    return trailing_rows, weights[n_diffuse:], rounding[n_diffuse:], count, normaliser


@fused
def _of_bundles(bundles: Bundles, design: Design) -> _Contribution:
    return bundles.mapped(lambda blocks: _contribution("stepwise", blocks, design, None))
