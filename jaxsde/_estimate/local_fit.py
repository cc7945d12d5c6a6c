"""A fit that only climbs from given values, for a search that has already found its peak."""

import dataclasses

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsde._estimate.fit import fit_from, with_arguments
from jaxsde._estimate.methods.mle import MLE
from jaxsde._estimate.posing import Hint
from jaxsde._estimate.problem import Found, Problem
from jaxsde._estimate.result import FitResult
from jaxsde._models.model import Model
from jaxsde._models.series import Data


class _Climb(MLE):
    def search(self, problem: Problem, key: PRNGKeyArray) -> Found:
        problem = dataclasses.replace(problem, _solve="all")
        z = problem._posed.point(problem._hint or {})
        return problem.finish(np.nan_to_num(z))


def fit_near(model: Model, series: Data, hint: Hint, progress: bool = False) -> FitResult:
    """The maximum of the likelihood that one climb from `hint` reaches, as a result of `MLE`."""
    result = fit_from(model, series, _Climb(), None, progress, hint)
    # Refits of other records, as in a bootstrap, have no hint.
    return with_arguments(result, series, MLE())
