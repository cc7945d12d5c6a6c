"""The steady-state filter as an `Evaluator`, and the information matrix for any evaluator."""

import numpy as np
from jaxtyping import Bool, Float

from jaxsde._core.packed import Packed
from jaxsde._core.regression import Solution
from jaxsde._filters.evaluator import Constrain, Evaluator, Systems, Task, Values
from jaxsde._filters.steady.form import Form, SystemArrays
from jaxsde._filters.steady.information import information_of
from jaxsde._filters.steady.likelihood import FilteredRun
from jaxsde._filters.steady.runs import Run, exact_runs
from jaxsde._models.linear import System
from jaxsde._numerics.blas import one_blas_thread

# The fields of `System` that this filter accounts for, or that are implied by those.
_UNDERSTOOD = {
    *("F", "W", "H", "obs_var", "obs_cross", "mean", "B", "D", "timing", "delay", "W_past"),
    *("initial_mean", "initial_cov", "stationary_cov"),
}
# The share of the innovations' variance that may be rounding, at a slack of 1. Above the second
# limit the filter gives no value. Both are empirical.
_MOST_ERROR = 1e-6
_HOPELESS_ERROR = 1e-3


class SteadyLikelihood:
    """The likelihood of one system on some runs. All its results are NaN if there is none."""

    def __init__(self, system: SystemArrays, runs: list[Run]) -> None:
        self._system = system
        self._filtered: list[FilteredRun] = []
        self.value = np.nan
        self.relative_error = 0.0
        if not all(np.isfinite(x).all() for x in system):
            return
        try:
            forms = {step: Form(system, step) for step in {run.step for run in runs}}
            self.relative_error = max(form.relative_error for form in forms.values())
            if self.relative_error < _HOPELESS_ERROR:
                self._filtered = [FilteredRun(forms[run.step], run) for run in runs]
                self.value = sum(filtered.value for filtered in self._filtered)
        except np.linalg.LinAlgError:
            self._filtered = []

    def gradient(self) -> SystemArrays:
        if not np.isfinite(self.value):
            return SystemArrays(*(x * np.nan for x in self._system))
        by_run = [one.form.pulled_back(one.gradient()) for one in self._filtered]
        return SystemArrays(*map(sum, zip(*by_run, strict=True)))  # type: ignore[arg-type]

    def information(
        self, directions: SystemArrays, is_guide: bool = False
    ) -> Float[np.ndarray, "p p"]:
        """The information matrix of p directions in the system. See `information_of`."""
        if not np.isfinite(self.value):
            return np.full((len(directions.F),) * 2, np.nan)
        tangents = {form: form.tangents(directions) for form in {x.form for x in self._filtered}}
        return sum(information_of(one, tangents[one.form], is_guide) for one in self._filtered)  # type: ignore[return-value]


class SteadyEvaluator(Evaluator):
    """For stationary systems on even steps with no gaps, where nothing is solved for."""

    def __init__(self, task: Task, runs: list[Run]) -> None:
        super().__init__(task)
        self.runs = runs

    @classmethod
    def if_suited(cls, task: Task) -> "SteadyEvaluator | None":
        if task.design is not None or task.is_steady or not _suits(task):
            return None
        runs = exact_runs(task.known, task.groups)
        return None if runs is None else cls(task, runs)

    def prepare(self, solves: bool) -> None:
        """Nothing, as there is no program."""

    def solve(self, systems: Systems) -> Solution:
        raise AssertionError("A task with coefficients to solve for does not suit this filter.")

    @one_blas_thread()
    def value(self, systems: Systems) -> Values:
        return np.array([self._likelihood(numbers).value for numbers in systems])

    @one_blas_thread()
    def value_and_gradient(
        self, systems: Systems, constrain: Constrain | None
    ) -> tuple[Values, Systems]:
        values = np.zeros(len(systems))
        gradients = np.zeros(systems.shape)
        for lane, numbers in enumerate(systems):
            likelihood = self._likelihood(numbers)
            values[lane] = likelihood.value
            gradients[lane] = _packed(likelihood.gradient(), self.task.shape)
        return values, gradients

    def has_lost_precision(self, systems: Systems, slack: float) -> Bool[np.ndarray, " lanes"]:
        errors = np.array([self._likelihood(numbers).relative_error for numbers in systems])
        return ~(errors < min(_MOST_ERROR * slack, _HOPELESS_ERROR))

    def _likelihood(self, numbers: Float[np.ndarray, " size"]) -> SteadyLikelihood:
        return SteadyLikelihood(
            SystemArrays.of(self.task.shape.holding(numbers).system()), self.runs
        )


def _suits(task: Task) -> bool:
    """Whether all states are stationary, about their equilibrium with inputs that are held."""
    known = task.known
    if not {name for name, _ in task.shape.shapes} <= _UNDERSTOOD or known.has_gains:
        return False
    is_at_rest = set(known.start) == {"stationary"} and not np.any(known.initial_mean)
    if not known.B.size:
        return is_at_rest and known.delay is None
    # A state that does not start in equilibrium must be one that no input reaches.
    is_balanced = np.array(known.balanced)
    reaching = np.hstack([task.example.B, task.example.F[:, is_balanced]])
    return is_at_rest and known.hold == "constant" and not reaching[~is_balanced].any()


def _packed(gradient: SystemArrays, shape: Packed) -> Float[np.ndarray, " size"]:
    """A gradient in the layout of a packed system: the adjoint of `SystemArrays.of`."""
    at: System = shape.positions()
    numbers = np.zeros(shape.numbers.shape[1])
    fields = gradient._asdict() | {"obs_var": gradient.R.diagonal(), "obs_cross": gradient.R}
    for name, value in fields.items():
        places = getattr(at, name, None)
        if places is not None and places.size:
            numbers[places] = value
    return numbers
