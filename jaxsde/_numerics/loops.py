"""Branches and while loops that keep working under `vmap` and reverse mode.

Under `vmap`, `lax.cond` on a batched predicate runs both branches. `if_wanted` avoids that by
giving all lanes (the members of the batch) one predicate. Reverse mode cannot differentiate
`lax.while_loop`, so `bounded_while` is a scan of fixed length that skips its spare rounds.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Bool, Int

from jaxsde._numerics.platform import is_accelerated

T = TypeVar("T")

# `bounded_while` has a fixed number of rounds, and can skip them in groups. Its callers double a
# time step in each round, so 48 rounds span a factor of 2⁴⁸. The split is an empirical choice.
_OUTER_ROUNDS = 6
_INNER_ROUNDS = 8
MAX_ROUNDS = _OUTER_ROUNDS * _INNER_ROUNDS
# Up to so many numbers in its state, one flat loop is used, as its unused rounds cost little. It is
# an empirical choice.
_CHEAP_TO_COPY = 200


@custom_vmap
def max_over_lanes(value: Int[Array, ""]) -> Int[Array, ""]:
    """The identity, except under `vmap`, where every lane gets the batch's largest value.

    A `cond` on a batched predicate runs both branches. On this one it runs only one.
    """
    return value


@max_over_lanes.def_vmap
def _max_over_lanes_batched(
    size: int, batched: list[bool], value: Int[Array, " lanes"]
) -> tuple[Int[Array, ""], bool]:
    return max_over_lanes(jnp.max(value, initial=0)), False


def in_any_lane(flag: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether the flag is set in any lane of the enclosing `vmap`s. It is never batched."""
    return max_over_lanes(flag.astype(jnp.int32)) > 0


def if_wanted(is_wanted: Bool[Array, ""], step: Callable[[T], T], state: T) -> T:
    """`step(state)` if any lane wants it, and else `state`.

    The step must be harmless where it is not wanted: it runs in all lanes or in none.
    """
    return lax.cond(in_any_lane(is_wanted), step, lambda same: same, state)


def jvp_of_varied(function: Callable[..., T], primals: tuple, tangents: tuple) -> tuple[T, T]:
    """`jax.jvp` with respect to only those leaves whose tangents are not `SymbolicZero`.

    It is for use inside a `custom_jvp` rule that was defined with `symbolic_zeros=True`.
    """
    leaves, structure = jax.tree.flatten(primals)
    tangent_leaves = jax.tree.leaves(tangents)
    varied = {i: t for i, t in enumerate(tangent_leaves) if not isinstance(t, SymbolicZero)}

    def of_varied(replacements: dict[int, Array]) -> T:
        merged = [replacements.get(i, x) for i, x in enumerate(leaves)]
        return function(*jax.tree.unflatten(structure, merged))

    return jax.jvp(of_varied, ({i: leaves[i] for i in varied},), (varied,))


def with_masked_failure(
    function: Callable[..., T], succeeded: Callable[[T], Bool[Array, ""]], *args: Any
) -> T:
    """`function(*args)`, for a result that the caller throws away unless it `succeeded`.

    Reverse mode would multiply the NaN of a failure by a cotangent of 0, and so spoil the whole
    gradient. Here a `where` masks the arguments' tangents after a failure. Its transpose sets their
    cotangents to 0, whatever NaN has come back through `function`.
    """
    leaves, structure = jax.tree.flatten(args)

    @jax.custom_jvp
    def flat(*leaves: Array) -> T:
        return function(*jax.tree.unflatten(structure, leaves))

    def jvp(primals: tuple, tangents: tuple) -> tuple[T, T]:
        varied = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]

        def of_varied(*chosen: Array) -> T:
            replacements = dict(zip(varied, chosen, strict=True))
            merged = [replacements.get(i, x) for i, x in enumerate(primals)]
            return function(*jax.tree.unflatten(structure, merged))

        result, push_forward = jax.linearize(of_varied, *(primals[i] for i in varied))
        is_kept = succeeded(result)
        return result, push_forward(*(jnp.where(is_kept, tangents[i], 0) for i in varied))

    flat.defjvp(jvp, symbolic_zeros=True)
    return flat(*leaves)


def bounded_while(
    unfinished: Callable[[T], Bool[Array, ""]], step: Callable[[T], T], state: T
) -> T:
    """A while loop of at most `MAX_ROUNDS` rounds that reverse mode can differentiate.

    Extra steps must be harmless: under `vmap` all lanes step until the last is finished.
    """

    def repeat(body: Callable[[T], T], length: int) -> Callable[[T], T]:
        def maybe(state: T, _: None) -> tuple[T, None]:
            return if_wanted(unfinished(state), body, state), None

        return lambda state: lax.scan(maybe, state, length=length)[0]

    is_small = sum(leaf.size for leaf in jax.tree.leaves(state)) <= _CHEAP_TO_COPY
    # On an accelerator each of millions of threads has such a state, and a gradient through the
    # flat loop would store all the rounds of every one.
    if is_small and not is_accelerated():
        return repeat(step, MAX_ROUNDS)(state)
    # Each unused round copies the state, so an outer loop skips whole groups of them. The
    # checkpoints make reverse mode recompute the rounds, and not store what each one holds.
    inner_loop = repeat(jax.checkpoint(step), _INNER_ROUNDS)
    return repeat(jax.checkpoint(inner_loop), _OUTER_ROUNDS)(state)


def tree_where(condition: Array, chosen: T, other: T) -> T:
    """`jnp.where(condition, chosen, other)`, leaf by leaf over two pytrees of one structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)
