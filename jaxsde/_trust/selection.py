"""Choose among models by an information criterion.

For k parameters and n observations,

    BIC  = -2·log L + k·log n,
    AICc = -2·log L + 2·k·n/(n - k - 1).

The likelihood of a model with diffuse states is not a density of all n samples, so it changes with
the units of y in another way than a stationary model's. `select` therefore conditions every
candidate on the samples that any of them uses up to fix its diffuse states.

`select` is public. `stepwise.py` shares `criteria`, and `finding.py` shares the check of a
criterion's name and the rows of the ranking table.
"""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsde._errors import InputError
from jaxsde._estimate.fit import fit, prepare
from jaxsde._estimate.problem import Method
from jaxsde._estimate.result import FitResult, Status, count_parameters, has_estimate
from jaxsde._models.extent import shape_of_system
from jaxsde._models.model import Model
from jaxsde._models.series import Data, Series, as_list, with_fields
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.printing import html_table, text_table
from jaxsde._numerics.progress import progress_bar
from jaxsde._verbs.filtering import kalman_filter
from jaxsde._verbs.likelihood import log_likelihood

RANKING_SIDES = "<>>><"  # how the columns of `ranking_rows` are aligned


@dataclasses.dataclass(frozen=True)
class Selection:
    """The chosen candidate's name, and each candidate's fit and criteria. Lower is better."""

    name: str
    results: dict[str, FitResult]
    bic: dict[str, float]
    aicc: dict[str, float]

    @property
    def best(self) -> FitResult:
        return self.results[self.name]

    def __repr__(self) -> str:
        return "\n".join([f"Selection of {self.name}", text_table(self._rows(), RANKING_SIDES)])

    def _repr_html_(self) -> str:
        return html_table(self._rows(), RANKING_SIDES, [f"Selection of {self.name}"])

    def _rows(self) -> list[list[str]]:
        return ranking_rows(
            (name, float(r.log_likelihood), self.bic[name], self.aicc[name], int(r.status))
            for name, r in self.results.items()
        )


@prefers_cpu
def select(
    candidates: Mapping[str, Model],
    series: Data,
    criterion: str = "bic",
    method: Method | None = None,
    key: PRNGKeyArray | None = None,
    *,
    progress: bool = False,
) -> Selection:
    """Fit each named candidate, and choose by "bic" or "aicc".

    A diffuse model spends its first samples on its start. So that all candidates explain the same
    data, in any units, each is scored on the other samples given those. `progress` is as in `fit`.

    Examples:
        >>> candidates = {"ou": jaxsde.OU(), "white": jaxsde.WhiteNoise()}
        >>> jaxsde.select(candidates, jaxsde.load_dataset("nile")).name
        'ou'
    """
    require_criterion(criterion)
    if not isinstance(candidates, Mapping) or not candidates:
        raise InputError('Give the candidates by name, such as {"ou": OU(), "car2": CAR(order=2)}.')
    results: dict[str, FitResult] = {}
    with progress_bar(progress, "Comparing", len(candidates), "model") as tick:
        for model in candidates.values():
            prepare(model, series)  # each compiles while the next is traced
        for name, model in candidates.items():
            results[name] = fit(model, series, method, key, progress=progress)
            tick(len(results))
    fitted = {name: r for name, r in results.items() if has_estimate(int(r.status))}
    if not fitted:
        raise InputError(f"No candidate could be fitted. {next(iter(results.values())).message}")
    initial = _initial_samples(as_list(series), [r.model for r in fitted.values()])
    n_initial = sum(int((~np.isnan(head.y)).sum()) for head in initial)
    bic = dict.fromkeys(results, np.inf)
    aicc = dict.fromkeys(results, np.inf)
    for name, result in fitted.items():
        of_initial = float(log_likelihood(result.model, initial)) if n_initial else 0.0
        n = int(result.n_observations) - n_initial
        both = criteria(float(result.log_likelihood) - of_initial, count_parameters(result), n)
        bic[name] = both["bic"]
        aicc[name] = both["aicc"]
    scores = bic if criterion == "bic" else aicc
    return Selection(min(fitted, key=scores.__getitem__), results, bic, aicc)


def ranking_rows(models: Iterable[tuple[str, float, float, float, int]]) -> list[list[str]]:
    """A heading, and the cells of each model's name, log-likelihood, BIC, AICc and status."""
    rows = [["model", "log-likelihood", "BIC", "AICc", "status"]]
    for name, value, bic, aicc, status in models:
        rows.append([str(name), f"{value:.3f}", f"{bic:.2f}", f"{aicc:.2f}", Status(status).name])
    return rows


def require_criterion(criterion: str) -> None:
    if criterion not in ("bic", "aicc"):
        raise InputError(f'criterion must be "bic" or "aicc", not {criterion!r}.')


def criteria(log_likelihood: float, k: int, n: int) -> dict[str, float]:
    """BIC and AICc by name, for `k` parameters and `n` observations."""
    return {
        "bic": -2 * log_likelihood + k * float(np.log(n)),
        "aicc": -2 * log_likelihood + 2 * k * n / (n - k - 1) if n > k + 1 else np.inf,
    }


def _initial_samples(many: list[Series], models: list[Model]) -> list[Series]:
    """The series with only those samples left that some model uses to fix its diffuse states.

    They are the samples whose innovations have an infinite variance. All others become NaN.
    """
    marks = [np.zeros(one.y.shape, bool) for one in many]
    for model in models:
        if "diffuse" in shape_of_system(model).start:
            for is_initial, filtered in zip(marks, kalman_filter(model, many), strict=True):
                is_initial |= np.isinf(filtered.innovation_var)
    pairs = zip(many, marks, strict=True)
    return [with_fields(one, y=np.where(is_initial, one.y, np.nan)) for one, is_initial in pairs]
