"""The host objective of a large model, whose local searches are by Fisher scoring.

The value and the gradient are those of `HostObjective`, from whichever filter suits the data. The
curvature is the information matrix of `_filters/steady/`.

- On even records with no gaps, that matrix is of the data themselves, and it gives the error
  bars too.
- Otherwise it is of a resampled copy, and only guides the steps. A search whose result must be
  verified then ends with quasi-Newton steps, which measure the Hessian.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float

from jaxsde._estimate.objective.host import HostObjective, Points
from jaxsde._estimate.objective.traced import TracedObjective
from jaxsde._filters.steady.evaluator import SteadyEvaluator, SteadyLikelihood
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._filters.steady.runs import Run, resampled_runs
from jaxsde._models.size import is_declared_large
from jaxsde._numerics.blas import one_blas_thread
from jaxsde._numerics.host import AnyArray
from jaxsde._numerics.progress import progress_bar
from jaxsde._optimize.quasi_newton import Optimum, StoppingRule
from jaxsde._optimize.scoring import Curvature, Point, scored_maximum

# The step of the central differences that give the system's derivatives in the coordinates. It is
# near the cube root of the machine epsilon, which balances truncation against rounding.
_DIFFERENCE_STEP = 1e-5

# The values below are empirical choices.

# Scoring converges linearly, so it stops at this tolerance, in nats, if asked for a finer one.
_FINEST_TOLERANCE = 1e-4
_TOLERANCE_AS_A_GUIDE = 1e-3
_MOST_STEPS_AS_A_GUIDE = 100


class ScoredObjective(HostObjective):
    """A `HostObjective` that climbs by the information matrix."""

    def on(self, traced: TracedObjective) -> "ScoredObjective":
        return ScoredObjective(traced, self._decoder, self._progress)

    @property
    def has_information(self) -> bool:  # type: ignore[override]
        return isinstance(self.evaluator, SteadyEvaluator) and not self._has_prior

    @one_blas_thread()
    def maximise(self, start: Points, stop: StoppingRule) -> Optimum:
        box = self.space.box
        start = np.asarray(start)
        rule = stop._replace(tolerance=max(stop.tolerance, _FINEST_TOLERANCE))
        if not self.has_information:
            steps = min(int(stop.max_steps), _MOST_STEPS_AS_A_GUIDE)
            rule = StoppingRule(steps, max(stop.tolerance, _TOLERANCE_AS_A_GUIDE))
        # A black box arrives near its maximum, and a resampled record's information is rough.
        uses_secants = is_declared_large(self.space.free) or not self.has_information
        with progress_bar(self._progress, "Climbing", 1, "start"):
            optimum = scored_maximum(self._at_one, start, box, rule, uses_secants=uses_secants)
        if not np.isfinite(optimum.curvature).all():
            return super().maximise(optimum.x, stop)
        if not stop.verify:
            return optimum
        if self.has_information:
            return optimum._replace(curvature=self.information(optimum.x))
        verified = super().maximise(optimum.x, stop)
        return verified._replace(n_evals=verified.n_evals + optimum.n_evals)

    def maximise_each(
        self,
        groups: Float[AnyArray, "lanes tries p"],
        is_active: Bool[AnyArray, " lanes"],
        stop: StoppingRule,
    ) -> Optimum:
        self.prepare()
        box = self.space.box
        optima = Optimum(*map(np.array, Optimum.unevaluated(groups[:, 0])))
        for lane in np.flatnonzero(is_active):
            tries = np.clip(groups[lane : lane + 1], box.lower, box.upper)
            optimum = self.maximise(self._best_tries(tries)[0, 0], stop)
            optimum = optimum._replace(n_evals=optimum.n_evals + tries.shape[1])
            for field, value in zip(optima, optimum, strict=True):
                field[lane] = value
        return optima

    def information(self, z: Point, is_guide: bool = False) -> Curvature:
        """The information matrix in the coordinates, or NaN where there is none."""
        box = self.space.box
        moves = np.diag(np.maximum(_DIFFERENCE_STEP, box.resolution))
        up = np.minimum(z + moves, box.upper)
        down = np.maximum(z - moves, box.lower)
        numbers = self.systems(np.vstack([z, up, down]))
        above, below = np.split(numbers[1:], 2)
        slopes = (above - below) / (up - down).diagonal()[:, None]
        system, directions = (
            SystemArrays.of(self.task.shape.holding(x).system()) for x in (numbers[0], slopes)
        )
        if not isinstance(self.evaluator, SteadyEvaluator):
            system = _stabilised(system, self._runs)
        return SteadyLikelihood(system, self._runs).information(directions, is_guide)

    @functools.cached_property
    def _runs(self) -> list[Run]:
        if isinstance(self.evaluator, SteadyEvaluator):
            return self.evaluator.runs
        return resampled_runs(self.task.known, self.groups)

    def _at_one(self, z: Point) -> tuple[float, Point, Callable[[], Curvature]]:
        value, gradient = self.value_and_gradient(z)
        return float(value), np.asarray(gradient), functools.partial(self.information, z, True)


def _stabilised(system: SystemArrays, runs: list[Run]) -> SystemArrays:
    """The system, damped if need be so that even a walk decays over the longest run."""
    if not np.isfinite(system.F).all():
        return system
    span = max(run.step * len(run.y) for run in runs)
    growth = np.linalg.eigvals(system.F).real.max()
    return system._replace(F=system.F - (growth >= 0) * (growth + 1 / span) * np.eye(len(system.F)))
