"""Bayesian optimisation of a model's objective."""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Array, Int, PRNGKeyArray

from jaxsde._estimate.cube import cube_of, plain_cube
from jaxsde._estimate.problem import MAX_STEPS, Found, Method, Problem
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.host import namespace
from jaxsde._optimize import bo

_THOROUGH = 4  # whoever asks for a global search wants more starts in its polish
_begin, _tell, _trace_of = compiled(bo.begin), compiled(bo.tell), compiled(bo.trace_of)


class EnsembleBO(bo.Settings, Method):
    """Bayesian optimisation with one Gaussian process per kernel, weighted by Bayes' rule.

    Args:
        n_initial: Evaluations in the Latin hypercube that starts the search.
        n_iterations: Further evaluations, each chosen by expected improvement.
        kernels: Any of "rbf", "matern32" and "matern52", or tinygp kernels, whose L1 distances
            are replaced by the Euclidean one. One kernel gives single-kernel BO.
        polish: Finish with a gradient search, which in `fit` also climbs from the starts of `MLE`.
            Without it the search uses no gradient of the objective.
        log_box: Search positive parameters on a logarithmic scale.
        warp: Model the logarithm of the gap to the best value, so that very poor values do not
            drown the differences among good ones.
        local_search: Concentrate the GPs and the candidates on the best points, with a length
            scale for each direction, and look for other peaks once the best is climbed.
        estimate: Return the "best_seen" point, or the maximiser of the "posterior_mean".
    """

    if TYPE_CHECKING:  # a type checker would make up another from the fields
        __init__ = bo.Settings.__init__

    @classmethod
    def paper(cls, **overrides: Any) -> "EnsembleBO":
        """The algorithm of Xu, Lu and Bar-Shalom: no polish, log box, warp or local search."""
        preset: dict[str, Any] = dict.fromkeys(("polish", "log_box", "warp", "local_search"), False)
        return cls(**(preset | overrides))

    def search(self, problem: Problem, key: PRNGKeyArray) -> Found:
        # The paper searches every parameter in its box.
        is_guided = self.log_box and self.local_search
        problem = dataclasses.replace(problem, _solve="all" if is_guided else "regressors")
        posed, count = problem._posed, self.n_initial + self.n_iterations
        if len(problem.lower) <= posed.powers.any():  # all is solved for
            return problem._climb_widely(None, MAX_STEPS)
        dim, place, first, tidied = (
            cube_of(posed, (self.n_initial + 1) // 2)
            if is_guided
            else plain_cube(posed, self.log_box)
        )

        def step(index: Int[Array, ""], state: bo.State) -> bo.State:
            unit = bo.ask(state, index)
            return _tell(self, state, index, problem.value(place(unit)), tidied(unit))

        state = problem.repeat(step, _begin(self, dim, key, first), count)
        trace = _trace_of(self, state)
        z = place(namespace(trace).asarray(bo.chosen_point(trace, self)))
        trace = bo.mapped(trace, lambda units: posed.values(place(units)))
        if not self.polish:
            return problem.finish(z, np.array(count), polish=False, trace=trace)
        # The polish is `MLE` with BO's answer as one more start: 70 points can miss a narrow peak.
        n_starts = _THOROUGH * len(posed.layout.starts)
        return problem._climb_widely(n_starts, MAX_STEPS, z, count, trace)
