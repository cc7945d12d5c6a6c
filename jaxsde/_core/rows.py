"""Raw data on their way to a filter, as a table with a row for each sample.

The likelihood of `blocks.py`, the closed form, `filter_step` and `track` all take `Rows`. Its
methods convert to and from a `Series`, and cut the rows into blocks. What a model makes of a row,
such as y less its mean, is the filter's own business.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsde._models.dates import Origin
from jaxsde._models.series import Series, times_of, with_origin, with_rows
from jaxsde._numerics.host import AnyArray, namespace


class Rows(NamedTuple):
    """Any number of rows, along any leading axes. A column that is not needed is None.

    Attributes:
        t: the times.
        y: NaN where a sample is missing. The closed form has one output, so there y and yerr lack
            that axis.
        yerr, u: as in `Series`.
        forcing: the inputs as they drive the state over the step to the next row.
        steps: the time to the next row, unless all steps are equal.
        matrices: A and Q of that step, if they have been worked out already.
        drive: what delayed inputs or impulses add over that step. There is then no `forcing`.
    """

    t: Float[AnyArray, "*rows"]
    y: Float[AnyArray, "*rows outputs"]
    yerr: Float[AnyArray, "*rows outputs"] = None
    u: Float[AnyArray, "*rows inputs"] = None
    forcing: Float[AnyArray, "*rows forcing"] = None
    steps: Float[AnyArray, "*rows"] = None
    matrices: tuple[Array, Array] | None = None
    drive: Float[AnyArray, "*rows d"] = None

    @classmethod
    def of(cls, series: Series) -> "Rows":
        """The rows of a series. Absent yerr and u are filled in, so the structure never varies."""
        xp = namespace(series)
        n = len(series.y)
        y = xp.reshape(series.y, (n, -1))
        yerr = xp.zeros_like(y) if series.yerr is None else xp.reshape(series.yerr, y.shape)
        u = xp.zeros((n, 0)) if series.u is None else series.u
        return cls(times_of(series)[0], y, yerr, u)

    def as_series(self, origin: Origin) -> Series:
        """These rows as a series, unchecked. A `yerr` that `of` filled in stays as zeros."""
        blank = with_origin(Series(np.zeros(1), dt=1.0), origin)
        return with_rows(blank, self.t, self.y, self.yerr, self.u if self.u.size else None)

    def at(self, index: int | slice | Int[AnyArray, " picked"]) -> "Rows":
        """The rows that an index or a slice picks along the first axis."""
        return jax.tree.map(lambda column: column[index], self)

    def followed_by(self, other: "Rows") -> "Rows":
        """Two single rows as a table of two."""
        xp = namespace((self, other))
        return jax.tree.map(lambda first, second: xp.stack([first, second]), self, other)

    def cut(self, size: int) -> "Rows":
        """Reshape into blocks of `size` rows. The last is filled up with missing samples."""

        def blocks(x: Array, value: float = 0.0) -> Array:
            # XLA joins arrays faster than it pads them.
            x = jnp.concatenate([x, jnp.full((-len(x) % size, *x.shape[1:]), value, x.dtype)])
            return x.reshape(len(x) // size, size, *x.shape[1:])

        return jax.tree.map(blocks, self)._replace(y=blocks(self.y, jnp.nan))

    def read(self, index: Int[Array, ""], block: "Rows") -> "Rows":
        """Block `index` of `cut`, read straight from these rows so that XLA need not copy them all.

        `block` is that same block as `cut` gives it, and only its derivative is used. The
        derivative of a slice would be as long as all the rows.
        """
        size = len(block.y)
        n = len(self.y)
        last = jax.tree.map(lambda x: x[(n - 1) // size * size :], self).cut(size)

        def read_column(column: Array, last: Array, original: Array) -> Array:
            sliced = lax.dynamic_slice_in_dim(
                column, index * size, size, allow_negative_indices=False
            )
            return _standing_for(jnp.where((index + 1) * size < n, sliced, last[0]), original)

        return jax.tree.map(read_column, *lax.stop_gradient((self, last)), block)


@jax.custom_jvp
def _standing_for(copy: Array, original: Array) -> Array:
    """The value of `copy` with the derivative of `original`, which must be equal to it."""
    return copy


@functools.partial(_standing_for.defjvp, symbolic_zeros=True)
def _originals_tangent(primals: tuple, tangents: tuple) -> tuple[Array, Any]:
    return _standing_for(*primals), tangents[1]
