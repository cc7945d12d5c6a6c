"""A traced fit in two stages, so that several methods can share the compiled second one.

Most methods end with `Problem.finish`: a local search that at least measures the curvature, and
then `assess`. That needs the filter's gradient, which takes about as long to compile as all of a
search that uses only values. It does not depend on the method, so a study compiles it once.

`finished(unfinished(...))` gives what `fit` does, but for its series and its method.
"""

from jaxtyping import PRNGKeyArray

from jaxsde._estimate.assessment import assess
from jaxsde._estimate.fit import checked_problem, with_approximation_checked
from jaxsde._estimate.methods.bo import EnsembleBO
from jaxsde._estimate.methods.em import EM
from jaxsde._estimate.problem import Method, Problem, SearchResult, climbed
from jaxsde._estimate.result import FitResult
from jaxsde._models.model import Model
from jaxsde._models.series import Data
from jaxsde._numerics.compiled import compiled


def has_two_stages(method: Method) -> bool:
    """Whether the method is known to end with `Problem.finish`, and to return its result unread."""
    has_multistart = isinstance(method, EnsembleBO) and method.polish
    return type(method) in (EM, EnsembleBO) and not has_multistart


@compiled
def unfinished(
    model: Model, series: Data, method: Method, key: PRNGKeyArray, factored: bool, parallel: bool
) -> SearchResult:
    """The method's own search, with the work of `Problem.finish` left undone."""
    model, groups, spec = checked_problem(model, series, None, factored, parallel)
    return method.search(Problem(model, groups, spec, False, _defers_finish=True), key)


@compiled
def finished(search: SearchResult) -> FitResult:
    """Do the work that `unfinished` has left, and judge the result."""
    result = assess(search if search.polish_due is None else climbed(search))
    return with_approximation_checked(result, search.objective.groups, search.objective.spec)
