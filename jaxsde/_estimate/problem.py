"""What an estimator maximises, and where it starts."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsde._core.likelihood import system_log_likelihood
from jaxsde._estimate.space import Space, search_space
from jaxsde._models.linear import system_of
from jaxsde._models.model import Model, free_entries, free_values
from jaxsde._models.scales import measure
from jaxsde._models.series import Data, Groups, sum_groups
from jaxsde._optimize.quasi_newton import Objective, Peak, Vector, climb

TOLERANCE = 1e-9  # nats
MAX_STEPS = 500
UserObjective = Callable[[Model, Any], Float[Array, ""]]


class Problem(eqx.Module):
    space: Space
    groups: Groups
    series: Data | None  # as the user gave it, for an objective of their own
    objective: UserObjective | None = eqx.field(static=True)

    def log_likelihood(self, model: Model) -> Float[Array, ""]:
        return sum_groups(functools.partial(system_log_likelihood, system_of(model)), self.groups)

    def log_prior(self, model: Model) -> Float[Array, ""]:
        return log_prior(self.space.free, free_values(model, self.space.free))

    def value(self, z: Vector) -> Float[Array, ""]:
        model = self.space.model(z)
        score = self.objective(model, self.series) if self.objective else self.log_likelihood(model)
        return score + self.log_prior(model)

    def finish(self, z: Vector, polish: bool) -> Peak:
        """Climb from `z` to the peak, or only measure the curvature there."""
        peak = climb(self.value, z, self.space.box, MAX_STEPS if polish else 0, TOLERANCE)
        return peak if polish else peak._replace(n_evals=0 * peak.n_evals)


class Found(NamedTuple):
    """What a method returns."""

    problem: Problem
    peak: Peak
    n_evals: Int[Array, ""]
    trace: Any = None
    value_is_objective: bool = True  # whether peak.value is problem.value(peak.x)
    unmapped: Any = False


class Task(NamedTuple):
    """The arguments of `fit`, before a method has chosen how to lay out its search."""

    free: Model
    groups: Groups
    series: Data | None
    objective: UserObjective | None

    def problem(
        self, n_starts: int = 1, tries: int = 64, recode: bool = True
    ) -> tuple[Problem, Float[Array, "starts tries p"]]:
        space, candidates = search_space(self.free, measure(self.groups), n_starts, tries, recode)
        return Problem(space, self.groups, self.series, self.objective), candidates


def log_prior(free: Model, values: Vector) -> Float[Array, ""]:
    entries = zip(free_entries(free).values(), values, strict=True)
    return sum(
        (e.prior.log_prob(value) for e, value in entries if e.prior is not None), jnp.zeros(())
    )


def best_of_each(
    f: Objective, candidates: Float[Array, "starts tries p"]
) -> Float[Array, "starts p"]:
    values = lax.map(f, candidates.reshape(-1, candidates.shape[-1])).reshape(candidates.shape[:2])
    best = jnp.where(jnp.isfinite(values), values, -jnp.inf).argmax(axis=1)
    return jax.vmap(lambda group, index: group[index])(candidates, best)
