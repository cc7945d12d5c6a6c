"""The filtered states and the innovations of a series, as the user sees them.

`forward.py` runs the filter conditionally on the diffuse initial states, with one column of the
mean for each. This module integrates those states out. At each row it uses their posterior from the
samples so far, which is a running generalised least-squares fit to the innovations (`diffuse.py`).

The public `kalman_filter` reaches `filter_system` by way of `_filters/linear.py`.
`leave_one_out.py` calls `filtered_from` on a forward pass of its own.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._core.diffuse import DiffuseGLS, diffuse_posterior, integrated, moments
from jaxsde._core.parallel.prefixes import prefixes
from jaxsde._core.square_root.derivatives import differentiable_forward, with_derivatives_of
from jaxsde._core.square_root.factored import FactoredGaussian
from jaxsde._core.square_root.forward import (
    FilterInputs,
    ForwardPass,
    filter_inputs_of,
    filtering_step,
    forward,
)
from jaxsde._core.square_root.smoother import require_room_for_rows
from jaxsde._core.validity import checked
from jaxsde._models.linear import System
from jaxsde._models.series import Series
from jaxsde._numerics.printing import Printable
from jaxsde._numerics.small import CovFactors
from jaxsde._numerics.xla.fused import fused


class Filtered(Printable):
    """The state at each sample, given the samples up to and including it.

    With several outputs, each innovation is conditional on the outputs before it too. Until the
    data have fixed a diffuse state its variance is infinite, and a sample that goes to fix one has
    an innovation of NaN, as a missing sample has.
    """

    mean: Float[Array, "n d"]
    cov: Float[Array, "n d d"]
    innovation: Float[Array, "n *outputs"]
    innovation_var: Float[Array, "n *outputs"]
    nis: Float[Array, " n"]  # the normalised innovation squared, summed over the outputs
    log_likelihood: Float[Array, ""]


def filter_system(system: System, series: Series, parallel: bool = False) -> Filtered:
    """Run the square-root filter over a series. It is parallel in time if `parallel`."""
    require_room_for_rows(system, series)

    def for_values(system: System, series: Series) -> Filtered:
        inputs = filter_inputs_of(system, series)
        forward_pass = forward(filtering_step, inputs, parallel)
        return filtered_from(forward_pass, inputs, system, series, parallel)

    def for_derivatives(system: System, series: Series) -> Filtered:
        inputs = filter_inputs_of(system, series)
        return filtered_from(differentiable_forward(inputs)[0], inputs, system, series, parallel)

    return with_derivatives_of(for_derivatives, for_values)(system, series)


def filtered_from(
    forward_pass: ForwardPass,
    inputs: FilterInputs,
    system: System,
    series: Series,
    parallel: bool = False,
) -> Filtered:
    """The results of a forward pass that has kept the filtered states.

    They are all NaN if the log-likelihood is, as when the filter has lost its digits.
    """
    seen = inputs.samples.seen
    if "diffuse" in system.start:
        mean, cov, v, S, fixes_diffuse = _with_diffuse_integrated(forward_pass, inputs, parallel)
    else:
        mean, cov = jax.vmap(moments, (0, None))(forward_pass.kept, None)
        v = forward_pass.innovations.value[..., 0]
        S = forward_pass.innovations.variance
        fixes_diffuse = jnp.zeros_like(seen)
    is_usable = seen & ~fixes_diffuse
    nis = jnp.where(is_usable, v**2 / jnp.where(is_usable, S, 1), 0).sum(axis=1)
    S = jnp.where(fixes_diffuse, jnp.inf, jnp.where(seen, S, jnp.nan))
    value = checked(forward_pass.log_likelihood(inputs), system, series)
    result = Filtered(
        mean,
        cov,
        jnp.where(is_usable, v, jnp.nan).reshape(series.y.shape),
        S.reshape(series.y.shape),
        jnp.where(is_usable.any(axis=1), nis, jnp.nan),
        value,
    )
    return jax.tree.map(lambda x: jnp.where(jnp.isnan(value), jnp.nan, x), result)


def _with_diffuse_integrated(
    forward_pass: ForwardPass, inputs: FilterInputs, parallel: bool
) -> tuple[
    Float[Array, "n d"],
    Float[Array, "n d d"],
    Float[Array, "n outputs"],
    Float[Array, "n outputs"],
    Bool[Array, "n outputs"],
]:
    """The filter's results with the diffuse states integrated out, given the samples so far.

    Returns:
        The filtered means and covariances, the innovations and their variances, and whether each
        sample was the one that fixed a direction of the diffuse states.
    """
    n, outputs, columns = forward_pass.innovations.value.shape
    # Each output counts as a sample, since the filter absorbs them one by one.
    v = forward_pass.innovations.value.reshape(-1, 1, columns)
    S = forward_pass.innovations.variance.reshape(-1, 1)
    rounding = jax.tree.map(lambda x: x.reshape(-1, 1, columns - 1), forward_pass.rounding(inputs))
    per_sample = jax.vmap(DiffuseGLS.of)(v, 1 / S, rounding)
    empty = DiffuseGLS.none(columns - 1)
    if parallel:
        after = prefixes(DiffuseGLS.plus, jax.vmap(empty.plus)(per_sample))
    else:
        after = _accumulated(empty, per_sample)
    before = jax.tree.map(lambda first, x: jnp.concatenate([first[None], x[:-1]]), empty, after)

    def innovation(
        v: Float[Array, "1 columns"], S: Float[Array, "1"], gls: DiffuseGLS
    ) -> tuple[Float[Array, "1"], Float[Array, "1"]]:
        conditional = FactoredGaussian(v, CovFactors(jnp.ones((1, 1)), S))
        value, factors = integrated(conditional, diffuse_posterior(gls))
        return value, factors.variances()

    after_row = jax.tree.map(lambda x: x[outputs - 1 :: outputs], after)
    posteriors = jax.vmap(diffuse_posterior)(after_row)
    mean, cov = jax.vmap(moments)(forward_pass.kept, posteriors, forward_pass.variances())
    v, S = (x.reshape(n, outputs) for x in jax.vmap(innovation)(v, S, before))
    return mean, cov, v, S, (after.rank > before.rank).reshape(n, outputs)


@fused
def _accumulated(empty: DiffuseGLS, per_sample: DiffuseGLS) -> DiffuseGLS:
    """The running totals of the samples' least-squares statistics."""
    return lax.scan(lambda total, one: (total.plus(one),) * 2, empty, per_sample)[1]
