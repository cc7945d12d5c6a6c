"""The kernels of the ensemble: the three that have names, and any of tinygp's.

The named kernels depend only on the distance r between two points, and are members of one family:

    k(r) = (1 + a·r + b·r²)·exp(-a·r - c·r²).

For each of them see Rasmussen and Williams (2006), Gaussian Processes for Machine Learning, section
4.2.1. As a family they are evaluated together in one vectorised loop, and a program that is given
a, b and c as arrays serves any of them. The slope with respect to r² is finite at r = 0:

    dk/d(r²) = (b - c - a²/2 - (a·b/2 + a·c)·r - b·c·r²)·exp(-a·r - c·r²).

`gp.py` and `quadratic_gp.py` build their covariances with `kernel_matrices`.
"""

import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Kernel = Any  # a `RadialKernel`, or one of tinygp's, whose class would import that package here


class RadialKernel(eqx.Module):
    """A member of the family above, or a stack of members along a leading axis."""

    a: Float[Array, "*#members"] | float
    b: Float[Array, "*#members"] | float
    c: Float[Array, "*#members"] | float

    def value(self, squared: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
        """k at these squared distances."""
        r = _root(squared)
        return (1 + self.a * r + self.b * squared) * jnp.exp(-self.a * r - self.c * squared)

    def slope(self, squared: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
        """The derivative of k with respect to the squared distance."""
        r = _root(squared)
        constant = self.b - self.c - self.a**2 / 2
        factor = constant - self.a * (self.b / 2 + self.c) * r - self.b * self.c * squared
        return factor * jnp.exp(-self.a * r - self.c * squared)


NAMED_KERNELS = {
    "rbf": RadialKernel(0.0, 0.0, 1 / 2),
    "matern32": RadialKernel(math.sqrt(3), 0.0, 0.0),
    "matern52": RadialKernel(math.sqrt(5), 5 / 3, 0.0),
}


def build_kernel(kernel: str | Kernel) -> Kernel:
    """The kernel for a name or an object, on the Euclidean distance.

    tinygp's default is the L1 distance, on which Matérn kernels are not positive definite.
    """
    if isinstance(kernel, str):
        return NAMED_KERNELS[kernel]
    if isinstance(kernel, RadialKernel):
        return kernel
    from tinygp import kernels

    def is_l1(node: Any) -> bool:
        return isinstance(node, kernels.L1Distance)

    return jax.tree.map(lambda x: kernels.L2Distance() if is_l1(x) else x, kernel, is_leaf=is_l1)


def as_family(kernels: Sequence[Kernel], dtype: Any) -> RadialKernel | None:
    """The kernels as one stack that broadcasts over matrices, or None unless all are radial."""
    if not all(isinstance(kernel, RadialKernel) for kernel in kernels):
        return None
    return jax.tree.map(lambda *x: jnp.array(x, dtype)[:, None, None], *kernels)


def squared_distances(
    left: Float[Array, "dim n"], right: Float[Array, "dim m"]
) -> Float[Array, "n m"]:
    """The squared distance from each column of `left` to each column of `right`.

    Summing over one coordinate at a time vectorises across the pairs.
    """
    squares = [(a[:, None] - b[None, :]) ** 2 for a, b in zip(left, right, strict=True)]
    return sum(squares[1:], start=squares[0])


def kernel_matrices(
    kernels: Sequence[Kernel],
    left: Float[Array, "kernels dim n"],
    right: Float[Array, "kernels dim m"],
) -> Float[Array, "kernels n m"]:
    """Each kernel between the columns of its `left` and `right`, which are scaled already."""
    squared = jax.vmap(squared_distances)(left, right)
    if family := as_family(kernels, left.dtype):
        return family.value(squared)
    import tinygp

    def matrix(index: int, kernel: Kernel) -> Float[Array, "n m"]:
        if isinstance(kernel, RadialKernel):
            return kernel.value(squared[index])
        if isinstance(kernel, tinygp.kernels.Stationary) and (
            type(kernel.distance) is tinygp.kernels.L2Distance
        ):
            # Such a kernel sees only the distance, so it need not work each one out again.
            at_distance = jnp.vectorize(lambda r: kernel.evaluate(r, jnp.zeros_like(r)))
            return at_distance(_root(squared[index]))
        return kernel(left[index].T, right[index].T)

    return jnp.stack([matrix(*each) for each in enumerate(kernels)]).astype(left.dtype)


def kernel_diagonals(
    kernels: Sequence[Kernel], points: Float[Array, "kernels dim m"]
) -> Float[Array, "kernels m"]:
    """Each kernel between each column of its `points` and itself."""
    diagonals = [
        jnp.ones(x.shape[1]) if isinstance(kernel, RadialKernel) else kernel(x.T)
        for kernel, x in zip(kernels, points, strict=True)
    ]
    return jnp.stack(diagonals).astype(points.dtype)


def _root(squared: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
    """The distance, with a floor that keeps its derivative finite where two points coincide."""
    return jnp.sqrt(squared + jnp.finfo(squared.dtype).eps ** 2)
