"""The runs of a Monte Carlo study, and the tables that they give.

NEES is the normalised estimation error squared of the filtered state, and NIS the normalised
innovation squared. For a correct filter their means are the numbers of states and of outputs.
"""

import dataclasses
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Bool, Float

from jaxsde._errors import InputError
from jaxsde._estimate.result import Status, has_estimate
from jaxsde._numerics.printing import html_table, text_table, value_text
from jaxsde._reports import statistics

if TYPE_CHECKING:
    from pandas import DataFrame

# Named arrays whose first axis is the run, as `MonteCarlo.runs` describes them.
Runs = dict[str, Any]

TRUTH = "truth"  # the row of the filter that knows the parameters
_FILTER_SCORES = ("nees", "nis", "fresh_nis")


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class MonteCarlo:
    """What `monte_carlo` returns. It prints as its `summary`. Each method gives a pandas table.

    A run has failed if its status is `NO_CONTINUOUS_MODEL` or `FAILED`. It then has no estimate,
    so means leave it out and `n_failed` counts it. A column that ends in `_se` holds the Monte
    Carlo standard error of the one before it.

    Attributes:
        truth: the true value of each estimated parameter, by name. Where a sum estimates one
            `mean` or `obs_var` for all its parts, it is their total.
        runs: for each method, NumPy arrays with the run first: `estimate` and `standard_error`
            (in the order of `truth`), `status`, `n_evals`, `log_likelihood`, `nees`, `nis`,
            `fresh_nis` and, if the method's trace has `weights` as BO's does, `kernel_weights`.
            A function also has `error`, the cause of each failure as text. If it returns a model
            and not a fit, its `standard_error` and `n_evals` are NaN.
        true_filter: the last four for the filter with the true parameters.
    """

    truth: dict[str, float]
    runs: dict[str, Runs] = dataclasses.field(repr=False)
    true_filter: Runs = dataclasses.field(repr=False)
    n_samples: int
    n_states: int
    n_outputs: int

    @property
    def n_runs(self) -> int:
        return len(self.true_filter["nees"])

    def __repr__(self) -> str:
        return "\n".join([*self._heading(), text_table(*self._cells())])

    def _repr_html_(self) -> str:
        return html_table(*self._cells(), self._heading())

    def to_pandas(self) -> "DataFrame":
        """One row for each method and run."""
        import pandas as pd

        has_errors = any("error" in runs for runs in self.runs.values())
        tables = [
            pd.DataFrame(
                {"method": method, "run": np.arange(self.n_runs)}
                | {self._column(name): runs["estimate"][:, i] for i, name in enumerate(self.truth)}
                | {f"{name}_sd": runs["standard_error"][:, i] for i, name in enumerate(self.truth)}
                | {"status": [Status(code).name for code in runs["status"]]}
                | {name: runs[name] for name in ("n_evals", "log_likelihood", *_FILTER_SCORES)}
                | {"regret": self._regret(method)}
                | ({"error": runs.get("error", "")} if has_errors else {})
            )
            for method, runs in self.runs.items()
        ]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    def summary(self) -> "DataFrame":
        """Mean, bias and RMSE, for each method and parameter. The bias has the mean's error."""
        rows = []
        for method, runs in self.runs.items():
            estimates = runs["estimate"][_has_estimate(runs)]
            for (name, truth), values in zip(self.truth.items(), estimates.T, strict=True):
                mean, mean_se = statistics.mean_and_error(values)
                rmse, rmse_se = statistics.rmse_and_error(values - truth)
                rows.append(
                    {"method": method, "parameter": name, "truth": truth}
                    | {"mean": mean, "mean_se": mean_se, "bias": mean - truth}
                    | {"rmse": rmse, "rmse_se": rmse_se, "n_failed": self.n_runs - len(values)}
                )
        return _table(rows)

    def consistency(self) -> "DataFrame":
        """Mean NEES, NIS, NIS on fresh data and log-likelihood, first for the true parameters."""
        rows = []
        for method, runs in {TRUTH: self.true_filter, **self.runs}.items():
            usable = _has_estimate(runs)
            row: dict[str, Any] = {"method": method}
            for name in (*_FILTER_SCORES, "log_likelihood"):
                row[name], row[f"{name}_se"] = statistics.mean_and_error(runs[name][usable])
            rows.append(row | {"n_failed": int((~usable).sum())})
        return _table(rows)

    def regions(self, level: float = 0.9) -> "DataFrame":
        """Where the mean NEES and NIS of a correct filter should fall, with this probability.

        The chi-square region assumes independence over time. Innovations have it; state errors do
        not, so the valid region for NEES comes from the spread between the true filter's runs.
        """
        n_terms = self.n_runs * self.n_samples
        nees = self.true_filter["nees"]
        regions = {
            ("nees", "spread", True): statistics.student_t_interval(self.n_states, nees, level),
            ("nees", "chi-square", False): statistics.chi_square_region(
                self.n_states, n_terms, level
            ),
            ("nis", "chi-square", True): statistics.chi_square_region(
                self.n_outputs, n_terms, level
            ),
        }
        return _table(
            [
                {"score": score, "region": kind, "lower": lower, "upper": upper, "valid": valid}
                for (score, kind, valid), (lower, upper) in regions.items()
            ]
        )

    def statuses(self) -> "DataFrame":
        """How many runs of each method ended with each status."""
        return _table(
            [
                {"method": method} | {s.name: int((runs["status"] == s).sum()) for s in Status}
                for method, runs in self.runs.items()
            ]
        )

    def regret(self) -> "DataFrame":
        """Nats below the best log-likelihood that any method found on the same data.

        A failed run has infinite regret.
        """
        probabilities = {"median": 0.5, "p95": 0.95, "worst": 1.0}
        return _table(
            [
                {"method": method}
                | {
                    name: statistics.quantile(self._regret(method), q)
                    for name, q in probabilities.items()
                }
                | {"mean_n_evals": runs["n_evals"].mean()}
                for method, runs in self.runs.items()
            ]
        )

    def compare(self, method: str, level: float = 0.95) -> "DataFrame":
        """Each other method's regret minus this one's, paired by run, with confidence intervals.

        Positive values favour `method`. Only runs in which both have an estimate are paired.
        """
        if method not in self.runs:
            raise InputError(f"There is no method {method!r}: use {', '.join(self.runs)}.")
        reference = self.runs[method]
        rows = []
        for rival, runs in self.runs.items():
            if rival == method:
                continue
            paired = _has_estimate(reference) & _has_estimate(runs)
            advantage = (reference["log_likelihood"] - runs["log_likelihood"])[paired]
            mean = statistics.mean_and_error(advantage)[0]
            mean_lower, mean_upper = statistics.student_t_interval(mean, advantage, level)
            median_lower, median_upper = statistics.median_interval(advantage, level)
            rows.append(
                {"rival": rival, "n_pairs": len(advantage), "n_wins": int((advantage > 0).sum())}
                | {"mean": mean, "mean_lower": mean_lower, "mean_upper": mean_upper}
                | {"median": np.median(advantage) if len(advantage) else np.nan}
                | {"median_lower": median_lower, "median_upper": median_upper}
            )
        return _table(rows)

    def _heading(self) -> list[str]:
        """The title, and a line for each function that failed in some runs."""
        lines = [f"Monte Carlo study of {self.n_runs:,} runs of {self.n_samples:,} samples"]
        for method, runs in self.runs.items():
            if cause := first_error(runs):
                lines.append(f"{method} failed in {(~_has_estimate(runs)).sum():,} runs. {cause}")
        return lines

    def _cells(self) -> tuple[list[list[str]], str]:
        """The cells and column alignments of the summary, or with no method of `consistency`."""
        table = self.summary() if self.runs else self.consistency()
        rows = [
            [value_text(cell) if isinstance(cell, float) else str(cell) for cell in row]
            for row in table.itertuples(index=False)
        ]
        alignments = "".join(
            "<" if name in ("method", "parameter") else ">" for name in table.columns
        )
        return [list(table.columns), *rows], alignments

    def _regret(self, method: str) -> Float[np.ndarray, " runs"]:
        """Each run's shortfall from the best log-likelihood of any method; inf if it failed."""
        best = np.fmax.reduce([runs["log_likelihood"] for runs in self.runs.values()])
        runs = self.runs[method]
        return np.where(_has_estimate(runs), best - runs["log_likelihood"], np.inf)

    def _column(self, parameter: str) -> str:
        """The name of a parameter's column, with a suffix if another column has that name."""
        taken = {"method", "run", "status", "n_evals", "regret", *self.true_filter}
        taken |= {"error" for runs in self.runs.values() if "error" in runs}
        return f"{parameter}_estimate" if parameter in taken else parameter


def first_error(runs: Runs) -> str:
    """A sentence on the first run in which a function failed, or "" if there is none."""
    for run, error in enumerate(runs.get("error", ())):
        if error:
            return f"The first was run {run}: {error}"
    return ""


def _has_estimate(runs: Runs) -> Bool[np.ndarray, " runs"]:
    """Which runs did not fail. The true filter has no status, and all its runs count."""
    return has_estimate(runs.get("status", np.zeros(len(runs["nees"]))))


def _table(rows: list[dict[str, Any]]) -> "DataFrame":
    import pandas as pd

    return pd.DataFrame(rows)
