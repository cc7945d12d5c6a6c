"""Filter a stack of short series several at a time.

A short series would leave most of a block empty, and would pay alone for the Taylor expansion and
the stationary covariance. Here all series share those two. As many as fill a block form a bundle,
whose steps are discretised together and whose filters run under `vmap`.

`likelihood.py` and `regression.py` call `in_bundles` on a stack that `are_short` accepts, when they
filter on the covariance.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsde._core import kalman
from jaxsde._core.blocks import PreparedSeries, prepared_series
from jaxsde._core.discretize.taylor import taylor_expansion
from jaxsde._core.drives import without_ready_drive
from jaxsde._core.initial import InitialState, with_stationary_cov
from jaxsde._core.rows import Rows
from jaxsde._models.groups import SHORT
from jaxsde._models.linear import System
from jaxsde._models.series import Series, as_uneven, with_fields
from jaxsde._numerics.platform import is_accelerated


class Bundles(NamedTuple):
    """The `PreparedSeries` of many short series, grouped into bundles.

    Attributes:
        system: which all the series share, but for its timing.
        longest: the longest step of any series.
        per_series: the timing, the start, the rows and the widest H of each series. Their arrays
            have two leading axes: the bundle, and the place in it.
    """

    system: System
    longest: Float[Array, ""]
    per_series: tuple

    def mapped(self, function: Callable[[PreparedSeries], Any]) -> Any:
        """`function` of each series, and then of the empty ones that fill the last bundle."""
        results = lax.map(self._of_bundle(function), self.per_series)
        return jax.tree.map(lambda x: x.reshape(x.shape[0] * x.shape[1], *x.shape[2:]), results)

    def summed(self, function: Callable[[PreparedSeries], Float[Array, ""]]) -> Float[Array, ""]:
        """The sum of `function` over the series. It must be 0 for one with no samples."""
        of_bundle = self._of_bundle(function)
        zero = jnp.zeros(())
        return lax.scan(
            lambda total, bundle: (total + of_bundle(bundle).sum(), None), zero, self.per_series
        )[0]

    def _of_bundle(self, function: Callable[[PreparedSeries], Any]) -> Callable[[tuple], Any]:
        """Turn a function of one series into a checkpointed function of one bundle."""
        expansion = taylor_expansion(*kalman.driven_dynamics(self.system), self.longest)
        is_stationary = set(self.system.start) == {"stationary"}

        def of_series(timing: Array, start: InitialState, rows: Rows, widest: Array) -> Any:
            system = with_fields(self.system, timing=timing)
            return function(PreparedSeries(system, start, rows, self.longest, widest))

        @jax.checkpoint
        def of_bundle(bundle: tuple) -> Any:
            timing, start, rows, widest = bundle
            flat = kalman.step_matrices(expansion, rows.steps.reshape(-1), is_stationary)
            matrices = tuple(x.reshape(rows.steps.shape + x.shape[1:]) for x in flat)
            return jax.vmap(of_series)(timing, start, rows._replace(matrices=matrices), widest)

        return of_bundle


def are_short(members: Series) -> bool:
    """Whether a stack is worth bundling. In longer series the fixed cost of each is negligible."""
    return len(members.y) > 1 and members.y.shape[1] <= SHORT


def in_bundles(system: System, members: Series) -> Bundles:
    """Group a stack into bundles, and fill up the last with series that have no samples."""
    count, n = members.y.shape[:2]
    system = with_stationary_cov(system)
    block_size = kalman.uneven_block(len(kalman.driven_dynamics(system)[0]))
    # An accelerator has lanes for all the series at once.
    size = count if is_accelerated() else min(max(block_size // n, 1), count)

    def filled(x: Array, **options: Any) -> Array:
        return jnp.pad(x, [(0, -count % size)] + [(0, 0)] * (x.ndim - 1), **options)

    y = filled(members.y, constant_values=jnp.nan)
    members = with_fields(jax.tree.map(lambda x: filled(x, mode="edge"), members), y=y)
    blocks = jax.vmap(lambda series: prepared_series(system, as_uneven(series)))(members)
    per_series = blocks.system.timing, blocks.start, blocks.rows, blocks.widest
    per_series = jax.tree.map(lambda x: x.reshape(len(y) // size, size, *x.shape[1:]), per_series)
    shared = with_fields(without_ready_drive(system), signals=blocks.system.signals)
    return Bundles(shared, blocks.longest.max(), per_series)
