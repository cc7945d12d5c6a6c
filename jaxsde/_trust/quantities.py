"""A fit's parameters and derived values as one vector, a function of the search coordinates."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsde._estimate.result import FitResult
from jaxsde._estimate.space import Space
from jaxsde._numerics.compiled import compiled
from jaxsde._trust.derived import Ingredients, ingredients, namer

_STEP = 1e-5


class Neighbourhood(NamedTuple):
    """A point, then a step up along each coordinate, then a step down along each."""

    values: Float[Array, "*batch 2p+1 p"]
    ingredients: Ingredients
    spans: Float[Array, "*batch p"]


@compiled
def around(space: Space, z: Float[Array, " p"]) -> Neighbourhood:
    step = jnp.maximum(_STEP, space.box.resolution)
    up, down = jnp.minimum(z + step, space.box.upper), jnp.maximum(z - step, space.box.lower)
    moved = [jnp.where(np.eye(len(z), dtype=bool), side[None], z[None]) for side in (up, down)]
    found = jax.vmap(lambda x: (space.values(x), ingredients(space.model(x))))(
        jnp.vstack([z, *moved])
    )
    return Neighbourhood(*found, up - down)


class Quantities:
    """The free parameters come first. Positive quantities are handled on a log scale."""

    def __init__(self, result: FitResult) -> None:
        self._space, p = result._space, len(result.names)
        near = jax.device_get(around(self._space, result._z))
        reference = jax.tree.map(lambda x: x[0], near.ingredients)
        self._name = namer(reference)
        derived = [name for name in self._name(reference) if name not in result.names]
        self.names = [*result.names, *derived]
        self.estimates, self.jacobian = self.read(near)
        variances = ((self.jacobian @ np.asarray(result._z_covariance)) * self.jacobian).sum(axis=1)
        self.errors = np.sqrt(np.maximum(variances, 0))
        axes = jax.device_get(self._space.axes)
        is_own = np.array([name in reference[2] for name in derived], bool)
        self.positive = np.append(axes.positive, ~is_own & (self.estimates[p:] > 0))
        self._knee = np.append(axes.knee, np.zeros(len(derived)))
        self.widths = self.errors * self.level_slope(self.estimates)

    def at(self, z: np.ndarray) -> tuple[Float[np.ndarray, " q"], Float[np.ndarray, "q p"]]:
        return self.read(jax.device_get(around(self._space, z)))

    def read(
        self, near: Neighbourhood
    ) -> tuple[Float[np.ndarray, "*batch q"], Float[np.ndarray, "*batch q p"]]:
        """Values and their Jacobian, by differences, since roots are found on the host."""
        p, derived = near.spans.shape[-1], self._name(near.ingredients)
        table = np.stack(
            [*np.moveaxis(np.asarray(near.values), -1, 0), *(derived[n] for n in self.names[p:])],
            axis=-2,
        )
        with np.errstate(invalid="ignore"):
            change = table[..., 1 : p + 1] - table[..., p + 1 :]
        is_real = np.isfinite(change) & (np.abs(change) > 1e-14 * np.abs(table[..., :1]))
        return table[..., 0], np.where(is_real, change, 0) / near.spans[..., None, :]

    def level(self, values: np.ndarray) -> Float[np.ndarray, "*batch q"]:
        """The scale on which the likelihood is nearest to a parabola."""
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(self.positive, np.log(values + self._knee), values)

    def value(self, levels: np.ndarray) -> Float[np.ndarray, "*batch q"]:
        with np.errstate(over="ignore"):
            return np.where(self.positive, np.maximum(np.exp(levels) - self._knee, 0), levels)

    def level_slope(self, values: np.ndarray) -> Float[np.ndarray, "*batch q"]:
        with np.errstate(divide="ignore"):
            return np.where(self.positive, 1 / (values + self._knee), 1)
