"""Maximum likelihood by multi-start quasi-Newton, on the exact filter or the steady-state one."""

import dataclasses

import equinox as eqx
from jaxtyping import PRNGKeyArray

from jaxsde._estimate.problem import MAX_STEPS, Found, Method, Problem
from jaxsde._numerics.host import require_count


class MLE(Method):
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

    def search(self, problem: Problem, key: PRNGKeyArray) -> Found:
        problem = dataclasses.replace(problem, _n_starts=self.n_starts)
        return problem._climb_widely(None, self.max_steps)


class SteadyStateMLE(MLE):
    """`MLE` on the filter that uses its steady-state gain from the first sample on.

    It needs even steps and no `yerr`. The result's `log_likelihood` is still the exact one.
    """

    def search(self, problem: Problem, key: PRNGKeyArray) -> Found:
        problem._require_likelihood()
        goal = problem._goal._replace(steady=True)
        return super().search(dataclasses.replace(problem, _goal=goal), key)
