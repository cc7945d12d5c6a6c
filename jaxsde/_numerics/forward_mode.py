"""Custom derivative rules that form whole Jacobians, which suits functions of few numbers.

Each rule computes the Jacobian J by forward mode, and gives the tangent as J·(tangent of the
arguments). That is one linear operation, so reverse mode only stores J and multiplies by its
transpose. The filters in `_core/nonlinear` use these rules.

For an ODE, dz/ds = f(z, s, θ), the Jacobian S = ∂z/∂(z₀, θ) comes from forward sensitivity
analysis. It is integrated beside z:

    dS/ds = ∂f/∂z·S + [0, ∂f/∂θ],    S(0) = [I, 0].

So the solver may adapt its steps in a loop of unknown length, which reverse mode could not follow.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxsde._numerics.platform import is_accelerated
from jaxsde._numerics.small import matmul, matvec
from jaxsde._numerics.xla.scalars import by_entries

Vector = Float[Array, " k"]
# An ODE solver, called as solver(rates, first_state, settings), with rates(state, time). Its state
# is a matrix with the ODE's own state in column 0, and any sensitivities beside it. The rates also
# accept that column alone. It returns the last state, and a vector of notes that have no
# derivative, such as its step size. Any further results are ignored here.
Solver = Callable[..., tuple]

# On the CPU, the state with its sensitivities is padded to a multiple of so many columns, so that
# its rows fill whole vector registers.
_VECTOR_WIDTH = 8


def by_jacobian(function: Callable[..., Vector], *args: Any) -> Vector:
    """`function(*args)`, computed `by_entries`, of which reverse mode stores only the Jacobian.

    The function must close over no tracer.
    """
    leaves, structure = jax.tree.flatten(args)

    def of_leaves(*leaves: Array) -> Vector:
        return function(*jax.tree.unflatten(structure, leaves))

    def jvp(primals: tuple, tangents: tuple) -> tuple[Vector, Vector]:
        varied, flat_tangent = _varied(primals, tangents)
        value_and_jacobian = functools.partial(_with_jacobian, of_leaves, varied)
        value, jacobian = by_entries(value_and_jacobian)(*primals)
        return value, matvec(jacobian, flat_tangent)

    return _with_rule(by_entries(of_leaves), jvp)(*map(jnp.asarray, leaves))


def solve_with_sensitivities(
    solver: Solver, rates: Callable[..., Vector], z: Vector, terms: Any, settings: Any
) -> tuple[Vector, Float[Array, " notes"]]:
    """Solve dz/ds = rates(z, s, terms) from `z`, and return the last z and the solver's notes.

    The result has derivatives with respect to `z` and `terms`. They come from solving for the wider
    state [z, S] of the module's docstring. `settings` goes to the solver, and has no derivative.
    """
    leaves, structure = jax.tree.flatten(terms)

    def of_leaves(z: Vector, s: Array, *leaves: Array) -> Vector:
        return rates(z, s, jax.tree.unflatten(structure, leaves))

    def solve(settings: Any, z: Vector, *leaves: Array) -> tuple[Vector, Float[Array, " notes"]]:
        Z, notes, *_ = solver(
            lambda Z, s: by_entries(of_leaves)(Z[:, 0], s, *leaves)[:, None], z[:, None], settings
        )
        return Z[:, 0], notes

    def jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
        settings, z, *leaves = primals
        k = len(primals[1])
        varied, terms_tangent = _varied(leaves, tangents[2:])
        width = 1 + k + len(terms_tangent)
        width += 0 if is_accelerated() else -width % _VECTOR_WIDTH
        # The Jacobian is [∂f/∂z, ∂f/∂θ]: z is argument 0 of `of_leaves`, and the leaves follow s.
        places = [0, *(2 + i for i in varied)]
        rates_and_jacobian = functools.partial(_with_jacobian, of_leaves, places)

        def augmented_rates(Z: Float[Array, "k width"], s: Array) -> Float[Array, "k width"]:
            if Z.shape[1] == 1:
                return by_entries(of_leaves)(Z[:, 0], s, *leaves)[:, None]
            value, jacobian = by_entries(rates_and_jacobian)(Z[:, 0], s, *leaves)
            forcing = jnp.pad(jacobian[:, k:], [(0, 0), (1 + k, width - 1 - jacobian.shape[1])])
            sensitivity_rates = forcing + matmul(jacobian[:, :k, None], Z[:, None])[:, 0]
            return jnp.where(np.arange(width)[None] == 0, value[:, None], sensitivity_rates)

        first = jnp.hstack([z[:, None], jnp.eye(k, width - 1, dtype=z.dtype)])
        Z, notes, *_ = solver(augmented_rates, first, settings)
        z_tangent = jnp.zeros_like(z) if isinstance(tangents[1], SymbolicZero) else tangents[1]
        flat_tangent = jnp.concatenate([z_tangent, terms_tangent])
        last_z = Z[:, 0]
        last_tangent = matvec(Z[:, 1 : 1 + len(flat_tangent)], flat_tangent)
        return (last_z, notes), (last_tangent, jnp.zeros_like(notes))

    return _with_rule(solve, jvp)(settings, z, *map(jnp.asarray, leaves))


def _with_rule(function: Callable, jvp: Callable) -> Callable:
    """`function` with `jvp` as its derivative rule, which is given symbolic zeros."""
    custom = jax.custom_jvp(function)
    custom.defjvp(jvp, symbolic_zeros=True)
    return custom


def _varied(primals: Any, tangents: Any) -> tuple[list[int], Float[Array, " varied"]]:
    """The places of the float arguments that have tangents, and those tangents as one vector."""
    places = [i for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)]
    places = [i for i in places if primals[i].size and primals[i].dtype.kind == "f"]
    return places, jnp.concatenate([jnp.zeros(0), *(tangents[i].reshape(-1) for i in places)])


def _with_jacobian(
    function: Callable[..., Vector], varied: list[int], *args: Array
) -> tuple[Vector, Float[Array, "k varied"]]:
    """The value, and its Jacobian in the flattened arguments at the places in `varied`."""

    def of_varied(replacements: dict[int, Array]) -> tuple[Vector, Vector]:
        # The second copy is the auxiliary result, which `jacfwd` passes on as the value.
        return (function(*(replacements.get(i, x) for i, x in enumerate(args))),) * 2

    blocks, value = jax.jacfwd(of_varied, has_aux=True)({i: args[i] for i in varied})
    return value, jnp.hstack([blocks[i].reshape(len(value), -1) for i in varied])
