"""Bayesian optimisation of a model's objective."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxsde._estimate.problem import Found, Problem, finish
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.host import require_key
from jaxsde._optimize.bo import EnsembleBO, SearchTrace, search_unit_cube
from jaxsde._optimize.maximize import chosen_point, mapped
from jaxsde._optimize.quasi_newton import Peak, Vector


def run(method: EnsembleBO, problem: Problem, key: PRNGKeyArray) -> Found:
    require_key(key)
    z, trace = _search(method, problem, key)
    n_evals = jnp.asarray(len(trace.values))
    if method.polish or problem.objective is None:
        # The polish is `MLE` with BO's answer as one more start: 70 points can miss a narrow peak.
        return finish(problem, z, n_evals, method.polish, widely=True, trace=trace)
    # The user's objective may have no gradient at all.
    return Found(
        Peak.unseen(z)._replace(value=problem.value(z), shortfall=jnp.zeros(())), n_evals, trace
    )


@compiled
def _search(method: EnsembleBO, problem: Problem, key: PRNGKeyArray) -> tuple[Vector, SearchTrace]:
    def place(unit: Vector) -> Vector:
        return problem.space.from_cube(unit, method.log_box)

    trace = search_unit_cube(
        lambda unit: problem.value(place(unit)), problem.candidates.shape[-1], method, key
    )
    return place(chosen_point(trace, method)), mapped(
        trace, lambda unit: problem.space.values(place(unit))
    )
