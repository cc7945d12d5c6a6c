"""Bayesian optimisation of a model's objective."""

import jax.numpy as jnp
from jaxtyping import PRNGKeyArray

from jaxsde._estimate.problem import Found, Task
from jaxsde._optimize.bo import EnsembleBO, search_unit_cube
from jaxsde._optimize.maximize import chosen_point, mapped
from jaxsde._optimize.quasi_newton import Peak, Vector


def run(method: EnsembleBO, task: Task, key: PRNGKeyArray) -> Found:
    problem, candidates = task.problem()
    p = candidates.shape[-1]

    def place(unit: Vector) -> Vector:
        return problem.space.from_cube(unit, method.log_box)

    trace = search_unit_cube(lambda unit: problem.value(place(unit)), p, method, key)
    z = place(chosen_point(trace, method))
    if method.polish or task.objective is None:
        peak = problem.finish(z, method.polish)
    else:  # the user's objective may have no gradient at all
        peak = Peak(
            z, problem.value(z), jnp.zeros(p), jnp.eye(p), jnp.zeros(()), jnp.zeros((), int)
        )
    in_parameters = mapped(trace, lambda unit: problem.space.values(place(unit)))
    return Found(problem, peak, len(trace.values) + peak.n_evals, in_parameters)
