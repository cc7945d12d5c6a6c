"""What a fit maximises, as a function of the search coordinates, in a traced program."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxsde._core.likelihood import (
    LENIENT,
    on_covariance,
    on_factors,
    or_nan,
    system_log_likelihood,
)
from jaxsde._core.steady_state import started_in_steady_state
from jaxsde._estimate.space import Space
from jaxsde._models.entries import free_entries, free_values
from jaxsde._models.linear import System, system_of
from jaxsde._models.model import Model
from jaxsde._models.series import Data, Groups, Series, sum_groups
from jaxsde._numerics.host import AnyArray
from jaxsde._optimize.quasi_newton import Peak, Stop, Vector, climb, climb_from_each

UserObjective = Callable[[Model, Any], Float[AnyArray, ""]]


class Goal(NamedTuple):
    """The likelihood in one of its forms, or the user's own objective of the data as given."""

    objective: UserObjective | None = None
    series: Data | None = None
    steady: bool = False  # with the steady-state gain from the first sample on
    factored: bool = False

    @property
    def is_exact(self) -> bool:
        return self.objective is None and not self.steady


class Point(NamedTuple):
    """All that is read off the model at one point of the search."""

    values: Vector
    jacobian: Float[AnyArray, "p p"]
    system: System
    log_prior: Float[AnyArray, ""]


class Surface(eqx.Module):
    """`HostSurface` has the same methods, for concrete data."""

    space: Space
    groups: Groups
    goal: Goal

    @property
    def traced(self) -> "Surface":
        """The form that a compiled function can take."""
        return self

    def value(self, z: Vector) -> Float[AnyArray, "*lanes"]:
        if z.ndim > 1:
            return lax.map(self.value, z)
        model, (objective, series, *_) = self.space.model(z), self.goal
        prior = log_prior(self.space.free, free_values(model, self.space.free))
        if objective is not None:
            return objective(model, series) + prior
        return self._log_likelihood(system_of(model), self.goal.steady) + prior

    def value_and_gradient(self, z: Vector) -> tuple[Float[AnyArray, "*lanes"], Vector]:
        return (
            lax.map(self.value_and_gradient, z) if z.ndim > 1 else jax.value_and_grad(self.value)(z)
        )

    def values(self, z: Vector) -> Vector:
        return jax.vmap(self.values)(z) if z.ndim > 1 else self.space.values(z)

    def log_likelihood(self, z: Vector) -> Float[AnyArray, ""]:
        return self._log_likelihood(system_of(self.space.model(z)), steady=False)

    def at(self, z: Vector) -> Point:
        values, jacobian = self.space.values(z), jax.jacfwd(self.space.values)(z)
        system = system_of(self.space.model(z))
        return Point(values, jacobian, system, log_prior(self.space.free, values))

    def climb(self, start: Any, groups: Any, stop: Stop) -> Peak:
        """From `start`, from each of the `groups` of candidates, or from both."""
        if groups is None:
            return climb(self.value, jnp.asarray(start)[None], self.space.box, stop)
        return climb_from_each(self.value, start, groups, self.space.box, stop)

    def repeat(self, step: Callable, state: Any, count: int, until: Callable | None) -> Any:
        if until is None:
            return lax.fori_loop(0, count, step, state)
        return lax.while_loop(
            lambda both: (both[0] < count) & ~until(both[1]),
            lambda both: (both[0] + 1, step(*both)),
            (0, state),
        )[1]

    def _log_likelihood(self, system: System, steady: bool) -> Float[AnyArray, ""]:
        def one(series: Series) -> Float[AnyArray, ""]:
            own = started_in_steady_state(system, series) if steady else system
            if self.goal.factored:
                return on_factors(own, series)
            if steady:  # its start is given, but never huge
                return or_nan(on_covariance(own, series, LENIENT))
            return system_log_likelihood(own, series)

        return sum_groups(one, self.groups)


def log_prior(free: Model, values: Vector) -> Float[AnyArray, ""]:
    entries = zip(free_entries(free).values(), values, strict=True)
    return sum(
        (e.prior.log_prob(value) for e, value in entries if e.prior is not None), jnp.zeros(())
    )
