"""`Subspace`: the estimate that linear algebra alone gives, as a baseline for studies."""

from typing import ClassVar, NamedTuple

from jaxtyping import Int, PRNGKeyArray

from jaxsde._estimate.problem import Method, Problem, SearchResult
from jaxsde._numerics.host import AnyArray


class SubspaceTrace(NamedTuple):
    """How many discrete poles had no continuous counterpart, and became fast real poles."""

    n_replaced: Int[AnyArray, ""]


class Subspace(Method):
    """The subspace estimate alone, by canonical variate analysis, with no search of the dynamics.

    It suits `BlackBox`, `Modal`, `VectorOU`, `TransferFunction`, `OU`, `CAR`, `CARMA`, and a
    `LinearSDE` whose states are all observed. Such a model with no measurement noise gets the
    least-squares estimate. A record with uneven samples or gaps is cut at the gaps or interpolated,
    and interpolation biases the estimate. It is seldom at the likelihood's maximum, and its status
    then says so. `trace.n_replaced` counts the discrete poles that had no continuous counterpart.

    Examples:
        >>> sunspots = jaxsde.load_dataset("sunspots")
        >>> result = jaxsde.fit(jaxsde.CAR(order=2), sunspots, jaxsde.Subspace())
        >>> print(f"{2 * np.pi / result.model.a[0] ** 0.5:.0f}")
        11
    """

    _short_of_maximum: ClassVar = (
        "The subspace estimate is not at the likelihood's maximum, so its errors are only a guide: "
        "use MLE to go on from it."
    )

    def search(self, problem: Problem, key: PRNGKeyArray) -> SearchResult:
        problem = problem.restated(likelihood="exact", recode=False)
        z, n_replaced = problem.subspace_estimate()
        return problem.finish(z, polish=False, trace=SubspaceTrace(n_replaced))
