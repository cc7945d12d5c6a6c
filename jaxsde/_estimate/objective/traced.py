"""The `Objective` of a fit under `jit` or `vmap`, where the whole search is one program.

Its gradients come from autodiff through the filter, and its loops from `lax`. `concentrate` builds
one for every search, and `objective_of` for profiles and reports. On concrete data they wrap it in
a `HostObjective`.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxsde._core.known import Design
from jaxsde._core.regression import Solution, at_solution, solution
from jaxsde._estimate.coordinates.space import Space
from jaxsde._estimate.objective.base import PointSummary
from jaxsde._estimate.objective.bounded import CoefficientBounds, constrained
from jaxsde._estimate.objective.spec import ObjectiveSpec, log_prior
from jaxsde._filters.base import Filter
from jaxsde._filters.linear import CovarianceFilter
from jaxsde._models.entries import free_values
from jaxsde._models.groups import Groups
from jaxsde._models.linear import System, system_of
from jaxsde._models.linearisation import linearisation_of
from jaxsde._models.scales import Scales
from jaxsde._numerics.host import AnyArray
from jaxsde._optimize.quasi_newton import Optimum, StoppingRule, Vector, local_maximum

T = TypeVar("T")


class TracedObjective(eqx.Module):
    """An `Objective` that is a pytree. It runs the filter on stacked points one after another.

    `Objective` describes its fields and its methods.
    """

    space: Space
    groups: Groups
    spec: ObjectiveSpec
    design: Design | None = None
    solves: bool = eqx.field(static=True, default=False)
    bounds: CoefficientBounds | None = None

    @property
    def filter(self) -> Filter:
        return self.spec.filters(self.space.free, self.groups, is_traced=True)[0]

    @property
    def has_information(self) -> bool:
        return False

    def over(self, space: Space) -> "TracedObjective":
        return TracedObjective(space, self.groups, self.spec, self.design)

    def value(self, z: Vector) -> Float[AnyArray, "*lanes"]:
        if z.ndim > 1:
            return lax.map(self.value, z)
        if not self.solves or self.bounds is not None:  # a bounded solution has no derivative
            return self._differentiable_value(z)
        return self.solved(z).value + log_prior(self.space.free, self.space.values(z))

    def value_and_gradient(self, z: Vector) -> tuple[Float[AnyArray, "*lanes"], Vector]:
        if z.ndim > 1:
            return lax.map(self.value_and_gradient, z)
        return jax.value_and_grad(self._differentiable_value)(z)

    def solved(self, z: Vector) -> Solution:
        if z.ndim > 1:
            return lax.map(self.solved, z)
        return self._bounded_solution(system_of(self.space.model(z)))

    def values(self, z: Vector) -> Vector:
        return jax.vmap(self.values)(z) if z.ndim > 1 else self.space.values(z)

    def log_likelihood(self, z: Vector) -> Float[AnyArray, ""]:
        if not self.spec.is_linear:
            return self.filter.traced_log_likelihood(self.space.model(z), self.groups)
        return self._linear_filter.of_system(system_of(self.space.model(z)), self.groups, False)

    def at(self, z: Vector) -> PointSummary:
        values = self.space.values(z)
        jacobian = jax.jacfwd(self.space.values)(z)
        system = linearisation_of(self.space.model(z))
        return PointSummary(values, jacobian, system, log_prior(self.space.free, values))

    def maximise(self, start: Vector, stop: StoppingRule) -> Optimum:
        return self._maximise(jnp.asarray(start)[None], True, stop)

    def maximise_each(
        self,
        groups: Float[AnyArray, "lanes tries p"],
        is_active: Bool[AnyArray, " lanes"],
        stop: StoppingRule,
    ) -> Optimum:
        lanes = jnp.asarray(groups), jnp.asarray(is_active)
        return lax.map(lambda lane: self._maximise(lane[0], lane[1], stop), lanes)

    def residual_lines(
        self, z: Vector, is_wanted: Bool[AnyArray, " lanes"], scales: Scales
    ) -> None:
        """Always None: a traced search does not look at its residuals."""
        return None

    def repeat(
        self,
        step: Callable[[Int[AnyArray, ""], T], T],
        state: T,
        count: int,
        until: Callable[[T], Bool[AnyArray, ""]] | None,
        label: str = "",
    ) -> T:
        if count == 1 and until is None:
            return step(0, state)
        if until is None:
            return lax.fori_loop(0, count, step, state)
        return lax.while_loop(
            lambda carry: (carry[0] < count) & ~until(carry[1]),
            lambda carry: (carry[0] + 1, step(*carry)),
            (0, state),
        )[1]

    def _maximise(
        self,
        tries: Float[AnyArray, "tries p"],
        is_wanted: bool | Bool[AnyArray, ""],
        stop: StoppingRule,
    ) -> Optimum:
        # Under `vmap` a finished search may wait at NaN, but a user's function is not given one.
        skips_nan = self.spec.user_objective is None
        return local_maximum(
            self._differentiable_value,
            tries,
            self.space.box,
            stop,
            len(tries),
            is_wanted,
            skips_nan,
        )

    def _differentiable_value(self, z: Vector) -> Float[AnyArray, ""]:
        """The objective at one point, in a form whose gradient does not pass through the solution.

        By the envelope theorem, the gradient of the concentrated likelihood is that of the plain
        one with the coefficients and the scale held at their best values. So those are found
        without a derivative, and the filter then runs again with them.
        """
        model = self.space.model(z)
        value = log_prior(self.space.free, free_values(model, self.space.free))
        if self.spec.is_direct:
            return self.spec.of_model(model, self.groups) + value
        system = system_of(model)
        if self.solves:
            best = self._bounded_solution(lax.stop_gradient(system))
            system = at_solution(system, self.design, best)
        if self.spec.restricted:
            value += self._solution(system).restriction
        return self._linear_filter.of_system(system, self.groups, self.spec.steady) + value

    def _bounded_solution(self, system: System) -> Solution:
        unbounded = self._solution(system)
        if self.bounds is None:
            return unbounded
        return constrained(unbounded, self.bounds, self.spec.is_scalable)

    def _solution(self, system: System) -> Solution:
        spec = self.spec
        options = self._linear_filter.regression_terms(system, spec.steady, spec.restricted)
        return solution(system, self.groups, self.design, spec.is_scalable, options)

    @property
    def _linear_filter(self) -> CovarianceFilter:
        chosen = self.filter
        assert isinstance(chosen, CovarianceFilter)
        return chosen
