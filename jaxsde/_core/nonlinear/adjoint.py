"""Reverse mode through the adaptive solver of the moment equations, by its discrete adjoint.

Forward sensitivities cost in proportion to the number of parameters, which rules out a neural
drift. The adjoint costs a few evaluations, whatever that number. A substep of length h is

    Yᵢ = z + h·Σⱼ aᵢⱼ·kⱼ,    kⱼ = f(Yⱼ, θ),    i = 1, …, 7,

where Y₇ is the new z. Write x̄ for the gradient of the final result in x. Given Ȳ₇, the stages are
undone for j = 6, …, 1:

    k̄ⱼ = h·Σᵢ aᵢⱼ·Ȳᵢ,    Ȳⱼ = k̄ⱼ·∂f/∂z(Yⱼ),    θ̄ ← θ̄ + k̄ⱼ·∂f/∂θ(Yⱼ),    and then z̄ = Σ Ȳᵢ.

This is the exact gradient of the computed solution, with the substeps held where they are. Unlike
an adjoint ODE that is solved backwards, it is as stable as the forward pass.

The number of substeps is not known while tracing, so the forward pass stores none of them. The
backward pass solves each leg again, and records its stages on a tape of fixed length. If the leg
has more substeps than that holds, they are undone in groups that fit, from the last to the first,
and the leg is solved again for each group. So a leg of n substeps is solved about n/128 times,
which is slow if n is in the thousands.

`moment_equations.py` calls `solve_with_adjoint`, and its solver writes to the tape.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values
from jaxtyping import Array, Bool, Float, Int

from jaxsde._core.nonlinear.tableau import N_STAGES, TABLEAU
from jaxsde._numerics.forward_mode import Solver, Vector
from jaxsde._numerics.xla.scalars import by_entries

# The substeps that a tape holds. It is cleared for every leg, so a longer one slows the usual leg
# of a few substeps, while a shorter one makes a long gap cost more solutions.
_TAPE_LENGTH = 64

# The varied leaves of the terms, or their cotangents, by their places among all the leaves.
_Varied = dict[int, Array]


class Substep(NamedTuple):
    """What the adjoint needs of a substep, or of a tape of them along a leading axis.

    Attributes:
        points: Y₁ to Y₆.
        times: the second argument of the rates at each of them.
        length: h.
    """

    points: Float[Array, "*slots stages size"]
    times: Float[Array, "..."]
    length: Float[Array, "*slots"]


class StageTape(NamedTuple):
    """The last accepted substeps before number `end`, in a ring. The solver stops at `end`."""

    substeps: Substep
    n_accepted: Int[Array, ""]
    end: Int[Array, ""]

    def after(self, substep: Substep, is_accepted: Bool[Array, ""]) -> "StageTape":
        """The tape after a trial substep. The next trial overwrites one that was rejected."""
        slot = self.n_accepted % _TAPE_LENGTH

        def written(slots: Array, value: Array) -> Array:
            return lax.dynamic_update_index_in_dim(
                slots, value, slot, 0, allow_negative_indices=False
            )

        substeps = jax.tree.map(written, self.substeps, substep)
        return StageTape(substeps, self.n_accepted + is_accepted, self.end)


def solve_with_adjoint(
    solver: Solver,
    rates: Callable[..., Vector],
    z: Vector,
    terms: Any,
    settings: Any,
    time_shape: tuple[int, ...],
) -> tuple[Vector, Float[Array, " notes"]]:
    """As `forward_mode.solve_with_sensitivities`, but for reverse mode alone.

    The solver must take a `StageTape` as a fourth argument, and return it as a third result.
    `time_shape` is the shape of the time that it gives the rates.
    """
    leaves, structure = jax.tree.flatten(terms)

    def of_leaves(z: Vector, s: Array, *leaves: Array) -> Vector:
        return rates(z, s, jax.tree.unflatten(structure, leaves))

    def run(settings: Any, z: Vector, leaves: list[Array], tape: StageTape | None) -> tuple:
        def rates_at(Z: Float[Array, "size 1"], s: Array) -> Float[Array, "size 1"]:
            return by_entries(of_leaves)(Z[:, 0], s, *leaves)[:, None]

        return solver(rates_at, z[:, None], settings, tape)

    def solve(settings: Any, z: Vector, leaves: list[Array]) -> tuple[Vector, Array]:
        last, notes, _ = run(settings, z, leaves, None)
        return last[:, 0], notes

    def forward(*primals: Any) -> tuple[tuple[Vector, Array], tuple]:
        varied = {i: leaf.value for i, leaf in enumerate(primals[2]) if leaf.perturbed}
        arguments = custom_vjp_primal_tree_values(primals)
        last, notes = solve(*arguments)
        return (last, notes), (arguments, varied, jnp.isnan(last[0]))

    def backward(residuals: tuple, cotangents: tuple) -> tuple:
        (settings, z, leaves), varied, has_failed = residuals

        def pulled_back(point: Vector, s: Array, leaves: list[Array], rate_bar: Vector) -> tuple:
            def of_varied(point: Vector, chosen: _Varied) -> Vector:
                return of_leaves(point, s, *(chosen.get(i, x) for i, x in enumerate(leaves)))

            return jax.vjp(of_varied, point, {i: leaves[i] for i in varied})[1](rate_bar)

        def pull_back(point: Vector, s: Array, rate_bar: Vector) -> tuple[Vector, _Varied]:
            return by_entries(pulled_back)(point, s, leaves, rate_bar)

        def recorded(end: Int[Array, ""]) -> StageTape:
            shapes = (N_STAGES, len(z)), (N_STAGES, *time_shape), ()
            blank = Substep(*(jnp.zeros((_TAPE_LENGTH, *shape), z.dtype) for shape in shapes))
            return run(settings, z, leaves, StageTape(blank, jnp.zeros_like(end), end))[2]

        last_bar = jnp.zeros_like(z) if isinstance(cotangents[0], SymbolicZero) else cotangents[0]
        bars = last_bar, jax.tree.map(jnp.zeros_like, varied)
        z_bar, varied_bar = _through_leg(recorded, pull_back, bars, has_failed)
        return None, z_bar, [varied_bar.get(i) for i in range(len(leaves))]

    with_rule = jax.custom_vjp(solve)
    with_rule.defvjp(forward, backward, symbolic_zeros=True)
    return with_rule(settings, z, list(map(jnp.asarray, leaves)))


def _through_leg(
    recorded: Callable[[Int[Array, ""]], StageTape],
    pull_back: Callable[[Vector, Array, Vector], tuple[Vector, _Varied]],
    bars: tuple[Vector, _Varied],
    has_failed: Bool[Array, ""],
) -> tuple[Vector, _Varied]:
    """Carry (z̄, θ̄) from the end of a leg to its start, in groups of substeps that fit the tape."""

    def through_tape(state: tuple[Array, Any]) -> tuple[Array, Any]:
        end, bars = state
        tape = recorded(end)
        end = tape.n_accepted
        n_held = jnp.minimum(end, _TAPE_LENGTH)

        def through_substep(n_undone: Int[Array, ""], bars: Any) -> Any:
            slot = (end - 1 - n_undone) % _TAPE_LENGTH
            substep = jax.tree.map(lambda slots: _row(slots, slot), tape.substeps)
            return _through_substep(pull_back, substep, *bars)

        return end - n_held, lax.fori_loop(jnp.zeros_like(end), n_held, through_substep, bars)

    # A leg that failed has no gradient, and may have used up a whole budget of substeps.
    end = jnp.where(has_failed, 0, np.iinfo(np.int32).max).astype(jnp.int32)
    return lax.while_loop(lambda state: state[0] > 0, through_tape, (end, bars))[1]


def _through_substep(
    pull_back: Callable[[Vector, Array, Vector], tuple[Vector, _Varied]],
    substep: Substep,
    z_bar: Vector,
    varied_bar: _Varied,
) -> tuple[Vector, _Varied]:
    """Carry (z̄, θ̄) back over one substep, by the equations at the top of this module."""

    def through_stage(carry: tuple[Array, _Varied], stage: tuple) -> tuple[tuple, None]:
        points_bar, varied_bar = carry
        index, weights, point, time = stage
        rate_bar = substep.length * (weights[:, None] * points_bar).sum(axis=0)
        point_bar, added = pull_back(point, time, rate_bar)
        points_bar = lax.dynamic_update_index_in_dim(
            points_bar, point_bar, index, 0, allow_negative_indices=False
        )
        return (points_bar, jax.tree.map(jnp.add, varied_bar, added)), None

    columns = TABLEAU.T[:N_STAGES].astype(z_bar.dtype)
    stages = np.arange(N_STAGES), columns, substep.points, substep.times
    first = jnp.pad(z_bar[None], [(N_STAGES, 0), (0, 0)]), varied_bar
    (points_bar, varied_bar), _ = lax.scan(through_stage, first, stages, reverse=True)
    return points_bar.sum(axis=0), varied_bar


def _row(array: Array, index: Int[Array, ""]) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)
