"""The way from one sample to the next, and its pieces between a model's breakpoints.

An adaptive solver sees the drift only where it evaluates it, and so can step over a short dose.
Each piece is therefore solved by itself. The ends of a piece are differentiable, so a gradient
has the terms that come from moving a jump.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

_ROUNDING = 8  # units in the last place, by which two ways to compute one time may differ
_FEW_BREAKPOINTS = 32


class Leg(NamedTuple):
    """A stretch of time, with the inputs along it."""

    start: Float[Array, ""]
    span: Float[Array, ""]
    u: Float[Array, " inputs"]
    slope: Float[Array, " inputs"]
    margin: Float[Array, ""] | None = None  # by which the times of a piece keep off its ends

    def at(self, elapsed: Float[Array, ""]) -> tuple[Float[Array, " inputs"], Float[Array, ""]]:
        """The inputs and the time."""
        t = self.start + elapsed
        if self.margin is not None:
            # At a jump itself the model could give the value of either side.
            inside = jnp.minimum(jnp.maximum(elapsed, self.margin), self.span - self.margin)
            t += lax.stop_gradient(inside - elapsed)
        return self.u + self.slope * elapsed, t

    def pieces(self, breakpoints: Float[Array, " k"]) -> tuple[Int[Array, ""], Int[Array, ""]]:
        """The numbers of its first and last piece. Piece i follows i of the sorted breakpoints."""
        elapsed = breakpoints - self.start
        return (elapsed <= self._blur).sum(), (elapsed < self.span - self._blur).sum()

    def piece(self, breakpoints: Float[Array, " k"], number: Array) -> "Leg":
        """The part of the leg between two neighbouring breakpoints."""
        before = _entry(breakpoints, number - 1) - self.start
        after = _entry(breakpoints, number) - self.start
        begin = jnp.where((number > 0) & (before > self._blur), before, 0)
        is_cut = (number < len(breakpoints)) & (after < self.span - self._blur)
        span = jnp.where(is_cut, after, self.span) - begin
        margin = jnp.minimum(2 * self._blur, span / 2)
        return Leg(self.start + begin, span, self.u + self.slope * begin, self.slope, margin)

    @property
    def _blur(self) -> Float[Array, ""]:
        """A breakpoint this near to a sample is at that sample, and leaves no sliver of a piece."""
        size = jnp.abs(self.start) + self.span
        rounding = _ROUNDING * np.finfo(self.span.dtype).eps * size
        return lax.stop_gradient(jnp.minimum(rounding, self.span / 8))


def _entry(values: Float[Array, " k"], index: Array) -> Float[Array, ""]:
    """Any finite number, if the index is out of range."""
    if len(values) <= _FEW_BREAKPOINTS:  # which `by_entries` can write out, unlike an index
        return jnp.where(np.arange(len(values)) == index, values, 0).sum()
    return lax.dynamic_index_in_dim(values, index.astype(int), keepdims=False)
