"""Try a fast form of a scalar function, and turn to a slow one only where that fails.

This is how a traced likelihood hands over from one filter to another, where the host cannot look at
the result. A plain `lax.cond` would serve for the value, but not for its gradient: reverse mode
would set aside memory for the form that is not run, and would carry NaN back through the one that
failed. So each form computes its own value and gradient together, one pair is selected, and a
custom rule gives the tangent as gradient·(tangent of the arguments).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxsde._numerics.loops import in_any_lane
from jaxsde._numerics.platform import full_precision

ScalarFunction = Callable[..., Float[Array, ""]]


def with_fallback(fast: ScalarFunction, slow: ScalarFunction, *args: Any) -> Float[Array, ""]:
    """`fast(*args)`, or `slow(*args)` where that is +inf."""
    leaves, structure = jax.tree.flatten(args)

    def evaluate(leaves: tuple, varied: list[int]) -> tuple[Array, list[Array]]:
        """The value, and its gradient with respect to the leaves at the places in `varied`."""

        def value_and_gradient(form: ScalarFunction, *leaves: Array) -> tuple[Array, list[Array]]:
            def of_varied(replacements: dict[int, Array]) -> Array:
                merged = [replacements.get(i, x) for i, x in enumerate(leaves)]
                return form(*jax.tree.unflatten(structure, merged))

            if not varied:
                return of_varied({}), []
            value, gradient = jax.value_and_grad(of_varied)({i: leaves[i] for i in varied})
            return value, [gradient[i] for i in varied]

        # A derivative rule is traced after its caller's contexts have ended.
        with full_precision():
            first = value_and_gradient(fast, *leaves)
            is_lost = first[0] == jnp.inf
            # Under `vmap`, the slow form runs for all lanes if any needs it. The others ignore it.
            run_slow = functools.partial(value_and_gradient, slow)
            second = lax.cond(in_any_lane(is_lost), run_slow, lambda *_: first, *leaves)
        return jax.tree.map(functools.partial(jnp.where, is_lost), second, first)

    def jvp(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
        varied = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
        value, gradient = evaluate(primals, varied)
        terms = ((g * tangents[i]).sum() for i, g in zip(varied, gradient, strict=True))
        return value, sum(terms)  # type: ignore[return-value]

    flat = jax.custom_jvp(lambda *leaves: evaluate(leaves, [])[0])
    flat.defjvp(jvp, symbolic_zeros=True)
    return flat(*leaves)
