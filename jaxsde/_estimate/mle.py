"""Maximum likelihood by multi-start quasi-Newton, on the exact filter or the steady-state one."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsde._core.likelihood import system_log_likelihood
from jaxsde._core.steady_state import started_in_steady_state
from jaxsde._errors import InputError
from jaxsde._estimate.problem import MAX_STEPS, TOLERANCE, Found, Problem, Task, best_of_each
from jaxsde._models.linear import system_of
from jaxsde._models.model import free_entries
from jaxsde._models.series import Series, sum_groups
from jaxsde._numerics.host import require_count
from jaxsde._optimize.quasi_newton import Vector, climb_from_each

# By the number of free parameters, not counting the mean. Peaks multiply with them.
_STARTS = (1, 1, 2, 2, 8, 16, 24)


class MLE(eqx.Module):
    """Multi-start quasi-Newton on the exact likelihood, with gradients by autodiff.

    Each start is the best of a group of candidates spread over the scales of the data; the first
    uses any `Free(start=...)`.

    Args:
        n_starts: by default from 1 to 24, more for more parameters.
        max_steps: the limit for each start.
    """

    n_starts: int | None = eqx.field(static=True, default=None)
    max_steps: int = eqx.field(static=True, default=MAX_STEPS)

    def __check_init__(self) -> None:
        require_count(self.max_steps, "max_steps", 0, 100_000)
        if self.n_starts is not None:
            require_count(self.n_starts, "n_starts", 1, 10_000)


class SteadyStateMLE(MLE):
    """`MLE` on the filter that uses its steady-state gain from the first sample on.

    It needs even steps and no `yerr`. The result's `log_likelihood` is still the exact one.
    """


def run(method: MLE, task: Task) -> Found:
    size = sum(not name.endswith("mean") for name in free_entries(task.free))
    n_starts = method.n_starts or _STARTS[min(size, len(_STARTS) - 1)]
    problem, candidates = task.problem(n_starts, tries=6 if size <= 3 else 32)
    is_exact = not isinstance(method, SteadyStateMLE)

    def value(z: Vector) -> Float[Array, ""]:
        return problem.value(z) if is_exact else _steady_state_value(problem, z)

    starts = best_of_each(value, candidates)
    peak = climb_from_each(value, starts, problem.space.box, method.max_steps, TOLERANCE)
    n_evals = peak.n_evals + jnp.asarray(candidates[..., 0].size)
    return Found(problem, peak, n_evals, value_is_objective=is_exact)


def _steady_state_value(problem: Problem, z: Vector) -> Float[Array, ""]:
    model = problem.space.model(z)
    system = system_of(model)

    def one(series: Series) -> Float[Array, ""]:
        if (
            series.dt is None
            or series.yerr is not None
            or "diffuse" in system.start
            or problem.objective
        ):
            raise InputError(
                "SteadyStateMLE needs even steps, no yerr, no diffuse state and no objective=: use MLE()."
            )
        return system_log_likelihood(started_in_steady_state(system, series), series)

    return sum_groups(one, problem.groups) + problem.log_prior(model)
