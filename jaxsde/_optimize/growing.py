"""Fit and ask the GPs of a global search without most of their padding, while it has few points.

A traced loop needs arrays of one size, so the GPs of a global search have a row for every point of
the budget, and the rows to come are padding. A factorisation costs the cube of that size. So in the
first part of the search a second copy of the code runs on the leading rows alone, with the same
results but for rounding. More copies would take longer to compile than they save.

The count of points is the same in every lane of a batch, so these stay true branches under `vmap`.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxsde._optimize import gp
from jaxsde._optimize.kernels import Kernel

# The share of the budget that the smaller copy holds. It is about the best for a cost between the
# square and the cube of the size.
_EARLY_SHARE = 0.58


def fit_seen(
    count: Int[Array, ""], kernels: Sequence[Kernel], training: gp.Training, data: gp.Observations
) -> tuple[gp.GPPosterior, gp.Training]:
    """`gp.fit` of isotropic GPs, for data of which only the first `count` rows may be present."""
    n = len(data.points)
    n_early = _n_early(data)

    def on_early_rows() -> tuple[gp.GPPosterior, gp.Training]:
        posterior, trained = gp.fit(kernels, training, _early(data), isotropic=True)
        padding = (0, n - n_early)
        padded = posterior._replace(
            inverse_cholesky=jnp.pad(posterior.inverse_cholesky, [(0, 0), padding, padding]),
            coefficients=jnp.pad(posterior.coefficients, [(0, 0), padding]),
        )
        return padded, trained

    def on_all_rows() -> tuple[gp.GPPosterior, gp.Training]:
        return gp.fit(kernels, training, data, isotropic=True)

    return jax.lax.cond(count <= n_early, on_early_rows, on_all_rows)


def predict_seen(
    count: Int[Array, ""],
    kernels: Sequence[Kernel],
    posterior: gp.GPPosterior,
    data: gp.Observations,
    points: Float[Array, "m dim"],
) -> tuple[Float[Array, "kernels m"], Float[Array, "kernels m"]]:
    """`gp.predict`, for a posterior from `fit_seen` with the same `count`."""
    n_early = _n_early(data)

    def on_early_rows() -> tuple[Float[Array, "kernels m"], Float[Array, "kernels m"]]:
        early = posterior._replace(
            inverse_cholesky=posterior.inverse_cholesky[:, :n_early, :n_early],
            coefficients=posterior.coefficients[:, :n_early],
        )
        return gp.predict(kernels, early, _early(data), points)

    def on_all_rows() -> tuple[Float[Array, "kernels m"], Float[Array, "kernels m"]]:
        return gp.predict(kernels, posterior, data, points)

    return jax.lax.cond(count <= n_early, on_early_rows, on_all_rows)


def _n_early(data: gp.Observations) -> int:
    return max(int(_EARLY_SHARE * len(data.points)), 1)


def _early(data: gp.Observations) -> gp.Observations:
    return jax.tree.map(lambda rows: rows[: _n_early(data)], data)
