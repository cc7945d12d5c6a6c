"""Take out of the data the offsets and trends that a model's diffuse states absorb.

The likelihood is the same without them. With them, its rounding would roughen the surface, and
the data's variance would mislead the search.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsde._core.kalman import check_match
from jaxsde._models.linear import System, system_of
from jaxsde._models.model import Model, fill, free_entries
from jaxsde._models.series import Groups, Series, map_groups, steps_of, with_values
from jaxsde._numerics.small import Spread, orthogonalised

_HIGHEST_POWER = 3


def centred(free: Model, groups: Groups) -> Groups | None:
    """None if the model has no diffuse state."""
    # NaN marks all that depends on the free parameters.
    system = system_of(fill(free, jnp.full(len(free_entries(free)), jnp.nan)))
    if "diffuse" not in system.start:
        return None
    coefficients = _polynomials(system)

    def without_trend(series: Series) -> Series:
        check_match(system, series)
        y, steps = series.y.reshape(-1), steps_of(series)
        t = jnp.cumsum(steps) - steps if steps.ndim else jnp.arange(len(series.y)) * steps
        t, seen = t - t[jnp.argmin(jnp.isnan(y)) // system.n_outputs], ~jnp.isnan(y)
        paths = sum(
            t[None, :, None] ** power * c.T[:, None] for power, c in enumerate(coefficients)
        )
        rows = jnp.vstack([jnp.reshape(paths, (-1, len(y))), y[None]])
        spread = Spread(jnp.where(seen[None], rows, 0), jnp.ones(len(y)))
        rest = orthogonalised(spread, 1e-20 * spread.variances()[:-1])[2]
        return with_values(series, rest.rows.reshape(series.y.shape))

    return tuple(map_groups(without_trend, groups))


def _polynomials(system: System) -> Float[Array, "powers outputs k"]:
    """Each diffuse state's path in the outputs if it is a polynomial at any parameters, else 0."""

    def times(A: Array, B: Array) -> Array:
        return jnp.where(B[None] == 0, 0, A[:, :, None] * B[None]).sum(axis=1)

    diffuse = system.has_start("diffuse")
    term, found = jnp.asarray(system.selector("diffuse").T), []
    is_absorbed = np.ones(diffuse.sum(), bool)
    for power in range(min(diffuse.sum(), _HIGHEST_POWER + 1)):
        found.append(times(system.H, term))
        is_absorbed &= jnp.isfinite(found[-1]).all(axis=0) & (term[~diffuse] == 0).all(axis=0)
        term = times(system.F, term) / (power + 1)
    return jnp.where((is_absorbed & (term == 0).all(axis=0))[None, None], jnp.stack(found), 0)
