"""A fit by one local search from given values, for a model search that has found the peak."""

import equinox as eqx
from jaxtyping import PRNGKeyArray

from jaxsde._estimate.fit import fit_from, with_arguments
from jaxsde._estimate.methods.mle import MLE
from jaxsde._estimate.objective.concentrated import Hint
from jaxsde._estimate.problem import Problem, SearchResult
from jaxsde._estimate.result import FitResult
from jaxsde._models.model import Model
from jaxsde._models.series import Data
from jaxsde._models.size import is_large


class _LocalMLE(MLE):
    """Maximum likelihood with the problem's hint as its only start."""

    solve: str = eqx.field(static=True, default="all")

    def search(self, problem: Problem, key: PRNGKeyArray) -> SearchResult:
        return problem.restated(solve=self.solve).multistart(n_starts=0)


def fit_near(model: Model, series: Data, hint: Hint, progress: bool = False) -> FitResult:
    """The local maximum of the likelihood that is reached from `hint`, as a result of `MLE`."""
    # Scoring needs nothing solved for, and its quickest filter can solve for nothing.
    method = _LocalMLE(solve="auto" if is_large(model) else "all")
    result = fit_from(model, series, method, None, progress, hint)
    # Refits of other records, as in a bootstrap, have no hint, so they need the full search.
    return with_arguments(result, series, MLE())
