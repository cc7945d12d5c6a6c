"""What an estimator maximises, and where it starts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsde._core.likelihood import system_log_likelihood
from jaxsde._core.steady_state import started_in_steady_state
from jaxsde._estimate.centring import centred
from jaxsde._estimate.space import Space, search_space
from jaxsde._models.linear import system_of
from jaxsde._models.model import Model, free_entries, free_values
from jaxsde._models.scales import measure
from jaxsde._models.series import Data, Groups, Series, group, sum_groups
from jaxsde._numerics.compiled import compiled
from jaxsde._optimize.quasi_newton import Peak, Vector, climb_from_each

TOLERANCE = 1e-9  # nats
MAX_STEPS = 500
# By the number of free parameters, not counting the mean. Peaks multiply with them.
_STARTS = (1, 1, 2, 2, 8, 16, 24)
UserObjective = Callable[[Model, Any], Float[Array, ""]]


class Pin(NamedTuple):
    """A spring that holds direction·z near `target`, to profile the objective."""

    direction: Float[np.ndarray, " p"]
    target: Float[np.ndarray, ""]

    def energy(self, z: Vector) -> Float[Array, ""]:
        return (self.direction @ z - self.target) ** 2 / 2


class Problem(eqx.Module):
    space: Space
    candidates: Float[Array, "groups tries p"]
    groups: Groups
    series: Data | None  # as the user gave it, for an objective of their own
    objective: UserObjective | None = eqx.field(static=True)
    steady: bool = eqx.field(static=True, default=False)  # use the steady-state filter

    def log_likelihood(self, model: Model, steady: bool = False) -> Float[Array, ""]:
        system = system_of(model)

        def one(series: Series) -> Float[Array, ""]:
            return system_log_likelihood(
                started_in_steady_state(system, series) if steady else system, series
            )

        return sum_groups(one, self.groups)

    def log_prior(self, model: Model) -> Float[Array, ""]:
        return log_prior(self.space.free, free_values(model, self.space.free))

    def value(self, z: Vector) -> Float[Array, ""]:
        model = self.space.model(z)
        if self.objective is not None:
            return self.objective(model, self.series) + self.log_prior(model)
        return self.log_likelihood(model, self.steady) + self.log_prior(model)

    def best_candidate(self) -> tuple[Vector, int]:
        """The start of a method that has only one, and the evaluations that it took."""
        has_start = any(entry.start is not None for entry in free_entries(self.space.free).values())
        candidates = self.candidates[: 1 if has_start else None].reshape(
            -1, self.candidates.shape[-1]
        )
        values = lax.map(self.value, candidates)
        return candidates[jnp.where(jnp.isfinite(values), values, -jnp.inf).argmax()], len(values)


class Found(NamedTuple):
    """What a method returns."""

    peak: Peak
    n_evals: Int[Array, ""]
    trace: Any = None
    unmapped: Any = np.False_  # whether the discrete EM found no continuous model


def pose(
    free: Model,
    series: Data,
    objective: UserObjective | None = None,
    n_starts: int | None = None,
    recode: bool = True,
    effort: int = 1,
) -> Problem:
    size = sum(not name.endswith("mean") for name in free_entries(free))
    n_starts = n_starts or effort * _STARTS[min(size, len(_STARTS) - 1)]
    groups = group(series)
    space, candidates, own = _lay_out(free, groups, n_starts, 4 if size <= 3 else 16, recode)
    return Problem(space, candidates, own or groups, series if objective else None, objective)


def pose_again(space: Space, candidates: Array, series: Data) -> Problem:
    """The exact likelihood of a fit's data, in the coordinates of its search."""
    groups = group(series)
    return Problem(space, candidates, _centred(space.free, groups) or groups, None, None)


def ascend(
    problem: Problem,
    start: Any = None,
    max_steps: int = MAX_STEPS,
    pin: Pin | None = None,
    tolerance: float = TOLERANCE,
    widely: bool = False,
) -> Peak:
    """Climb from `start` and, `widely`, from each group of candidates, by one compiled program."""
    n_groups, _, p = problem.candidates.shape
    rough = np.array([0 if start is None else -1, n_groups] if widely else [0, 0])
    start, pin = np.zeros(p) if start is None else start, pin or Pin(np.zeros(p), np.zeros(()))
    return _ascend(problem, start, pin, rough, np.asarray(max_steps), np.asarray(tolerance))


def finish(
    problem: Problem, z: Vector, n_evals: Any, polish: bool, widely: bool = False, **rest: Any
) -> Found:
    """Climb on from where a method ended, or only measure the curvature there."""
    peak = ascend(problem, z, MAX_STEPS if polish else 0, widely=polish and widely)
    return Found(peak, n_evals + peak.n_evals if polish else n_evals, **rest)


_centred = compiled(centred)


@compiled
def _lay_out(
    free: Model, groups: Groups, n_starts: int, tries: int, recode: bool
) -> tuple[Space, Array, Groups | None]:
    own = centred(free, groups)
    return *search_space(free, measure(own or groups), n_starts, tries, recode), own


@compiled
def _ascend(
    problem: Problem, start: Vector, pin: Pin, rough: Array, max_steps: Array, tolerance: Array
) -> Peak:
    def pinned(z: Vector) -> Float[Array, ""]:
        return problem.value(z) - pin.energy(z)

    box = problem.space.box
    return climb_from_each(
        pinned, start, problem.candidates, (rough[0], rough[1]), box, max_steps, tolerance
    )


def log_prior(free: Model, values: Vector) -> Float[Array, ""]:
    entries = zip(free_entries(free).values(), values, strict=True)
    return sum(
        (e.prior.log_prob(value) for e, value in entries if e.prior is not None), jnp.zeros(())
    )
