"""Choose among models by an information criterion."""

import dataclasses
from collections.abc import Mapping

import equinox as eqx
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsde._core.likelihood import log_likelihood
from jaxsde._errors import InputError
from jaxsde._estimate.fit import Method, fit
from jaxsde._estimate.result import FitResult, Status
from jaxsde._models.linear import system_of
from jaxsde._models.model import Model
from jaxsde._models.series import Data, Series, as_list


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


def select(
    candidates: Mapping[str, Model],
    series: Data,
    criterion: str = "bic",
    method: Method | None = None,
    key: PRNGKeyArray | None = None,
) -> Selection:
    """Fit each named candidate, and choose by "bic" or "aicc".

    A diffuse model spends its first samples on its start. So that all candidates explain the same
    data, in any units, each is scored on the other samples given those.
    """
    if criterion not in ("bic", "aicc"):
        raise InputError(f'criterion must be "bic" or "aicc", not {criterion!r}.')
    if not isinstance(candidates, Mapping) or not candidates:
        raise InputError('Give the candidates by name, such as {"ou": OU(), "car2": CAR(order=2)}.')
    results = {name: fit(model, series, method, key) for name, model in candidates.items()}
    fitted = {name: r for name, r in results.items() if int(r.status) < Status.NO_CONTINUOUS_MODEL}
    if not fitted:
        raise InputError(f"No candidate could be fitted. {next(iter(results.values())).message}")
    spent = max(
        eqx.filter_eval_shape(system_of, r.model).start.count("diffuse") for r in fitted.values()
    )
    heads = [_first_samples(one, spent) for one in as_list(series)]
    bic, aicc = dict.fromkeys(results, np.inf), dict.fromkeys(results, np.inf)
    for name, result in fitted.items():
        given = float(log_likelihood(result.model, heads)) if spent else 0.0
        deviance, k = -2 * (float(result.log_likelihood) - given), len(result.names)
        n = int(result.n_observations) - sum(int((~np.isnan(head.y)).sum()) for head in heads)
        bic[name] = deviance + k * float(np.log(n))
        aicc[name] = deviance + 2 * k * n / (n - k - 1) if n > k + 1 else np.inf
    scores = bic if criterion == "bic" else aicc
    return Selection(min(fitted, key=scores.__getitem__), results, bic, aicc)


def _first_samples(series: Series, count: int) -> Series:
    """The series up to the last of its first `count` times with a sample, or one missing row."""
    y, t = np.asarray(series.y), np.asarray(series.t)
    rows = np.flatnonzero(~np.isnan(y).reshape(len(y), -1).all(axis=1))
    rows = rows[np.diff(t[rows], prepend=-np.inf) > 0][:count]
    end = rows[-1] + 1 if len(rows) else 1
    yerr, u = (None if x is None else np.asarray(x)[:end] for x in (series.yerr, series.u))
    return Series(y[:end] if len(rows) else np.full_like(y[:1], np.nan), t=t[:end], yerr=yerr, u=u)
