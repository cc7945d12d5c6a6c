"""The contract between `fit` and its methods."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from jaxsde._errors import InputError
from jaxsde._estimate.centring import centred
from jaxsde._estimate.decoding import HostDecoder, Kind, traced_decoder
from jaxsde._estimate.host_surface import HostSurface
from jaxsde._estimate.layout import lay_out
from jaxsde._estimate.space import Space
from jaxsde._estimate.surface import Goal, Surface
from jaxsde._models.entries import fill, free_entries
from jaxsde._models.model import Model
from jaxsde._models.scales import measure
from jaxsde._models.series import Data, Groups, group
from jaxsde._numerics.host import AnyArray, namespace
from jaxsde._optimize.quasi_newton import Peak, Stop, Vector

T = TypeVar("T")

TOLERANCE = 1e-9  # nats
MAX_STEPS = 500
# By the number of free parameters, not counting the mean. Peaks multiply with them.
_STARTS = (1, 1, 2, 2, 8, 16, 24)


class Found(NamedTuple):
    """What `Problem.finish` gives, for a method to return."""

    surface: Surface | HostSurface
    peak: Peak
    n_evals: Int[AnyArray, ""]
    trace: Any = None
    unmapped: Any = np.False_  # whether the discrete EM found no continuous model


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What `fit` hands to a `Method`: a function to maximise in a box, and good starts.

    A point `z` has one coordinate for each free parameter. Coordinates are free of units, and a
    change of 1 in one is a large change. Points may be stacked along leading axes. On concrete
    data, arrays are NumPy's and every method shares one compiled likelihood; under `jit` and
    `vmap`, and so in `bootstrap` and `monte_carlo`, they are traced.
    """

    _free: Model
    _groups: Groups
    _goal: Goal
    _is_on_host: bool
    _progress: bool = False
    _n_starts: int | None = None
    _effort: int = 1  # times the usual number of starts
    _recode: bool = True

    @property
    def lower(self) -> Float[AnyArray, " p"]:
        """The box's lower corner. It may be infinite."""
        return self._surface.space.box.lower

    @property
    def upper(self) -> Float[AnyArray, " p"]:
        """The box's upper corner. It may be infinite."""
        return self._surface.space.box.upper

    @property
    def starts(self) -> Float[AnyArray, "n p"]:
        """Points spread over the scales of the data. The first uses any `Free(start=...)`."""
        return self._candidates.reshape(-1, self._candidates.shape[-1])

    def value(self, z: Vector) -> Float[AnyArray, "*points"]:
        """The log-likelihood or the user's objective, plus any log prior. NaN if there is none."""
        return self._surface.value(z)

    def value_and_gradient(self, z: Vector) -> tuple[Float[AnyArray, "*points"], Vector]:
        """`value`, and its gradient in `z`."""
        return self._surface.value_and_gradient(z)

    def model(self, z: Float[AnyArray, " p"]) -> Model:
        """The model at one point."""
        return fill(self._free, self._surface.values(z))

    def repeat(
        self,
        step: Callable[[Int[AnyArray, ""], T], T],
        state: T,
        count: int,
        until: Callable[[T], Any] | None = None,
    ) -> T:
        """Apply `step(index, state)` `count` times, or `until(state)` is true.

        On concrete data this is a Python loop, which shows progress. Otherwise it is a traced one.
        """
        return self._surface.repeat(step, state, count, until)

    def finish(
        self, z: Float[AnyArray, " p"], n_evals: Any = 0, *, polish: bool = True, trace: Any = None
    ) -> Found:
        """End a search at `z`, where the curvature is measured for the errors and the status.

        Args:
            n_evals: how often the method evaluated the objective.
            polish: first climb on from `z` by quasi-Newton steps.
            trace: any pytree of arrays, for `FitResult.trace`. If it has `values`, the objective
                at each step, summaries and plots show them.
        """
        if np.shape(z) != np.shape(self.lower):
            raise InputError(
                f"finish takes one point of shape {self.lower.shape}, not {np.shape(z)}."
            )
        surface = self._surface
        if polish or self._goal.objective is None:
            peak = surface.climb(z, None, Stop(MAX_STEPS if polish else 0, TOLERANCE))
            return Found(surface, peak, n_evals + polish * peak.n_evals, trace)
        # The user's objective may have no gradient at all.
        z = namespace(surface.space).asarray(z)
        peak = Peak.unseen(z)._replace(value=surface.value(z), shortfall=np.zeros(()))
        return Found(surface, peak, n_evals, trace)

    def _climb_widely(
        self, start: Any, max_steps: int, n_evals: Any = 0, trace: Any = None
    ) -> Found:
        """From each group of candidates, and from `start` if there is one."""
        peak = self._surface.climb(start, self._candidates, Stop(max_steps, TOLERANCE))
        return Found(self._surface, peak, n_evals + peak.n_evals, trace)

    def _best_start(self) -> tuple[Vector, int]:
        """The start of a method that has only one, and the evaluations that it took."""
        has_start = any(entry.start is not None for entry in free_entries(self._free).values())
        starts = self._candidates[0] if has_start else self.starts
        values = self.value(starts)
        xp = namespace(values)
        return starts[xp.where(xp.isfinite(values), values, -np.inf).argmax()], len(starts)

    def _require_likelihood(self) -> None:
        if self._goal.objective is not None:
            raise InputError(
                "objective must be a function of (model, series), for MLE or EnsembleBO."
            )

    @property
    def _surface(self) -> Surface | HostSurface:
        return self._posed[0]

    @property
    def _candidates(self) -> Float[AnyArray, "groups tries p"]:
        return self._posed[1]

    @functools.cached_property
    def _posed(self) -> tuple[Surface | HostSurface, AnyArray]:
        """Only when first asked for, so that a method can change the terms at no cost."""
        size = sum(not name.endswith("mean") for name in free_entries(self._free))
        n_starts = self._n_starts or self._effort * _STARTS[min(size, len(_STARTS) - 1)]
        kind = Kind.of(self._free)
        host = HostDecoder(kind) if self._is_on_host else None
        decode = host or traced_decoder(kind)
        groups = centred(self._free, self._groups, decode)
        tries = 4 if size <= 3 else 16
        space, candidates = lay_out(
            self._free, measure(groups), decode, n_starts, tries, self._recode
        )
        surface = Surface(space, groups, self._goal)
        return HostSurface(surface, host, self._progress) if host else surface, candidates


def surface_of(space: Space, series: Data, factored: bool) -> HostSurface:
    """The exact likelihood of a fit's data, in the coordinates of its search."""
    decoder = HostDecoder(Kind.of(space.free))
    with np.errstate(all="ignore"):
        groups = centred(space.free, group(series), decoder)
    return HostSurface(Surface(space, groups, Goal(factored=factored)), decoder)


class Method(eqx.Module):
    """A way to search. Subclass it, declare its options as fields, and write `search`.

    Examples:
        >>> class BestStart(jaxsde.Method):
        ...     polish: bool = True
        ...
        ...     def search(self, problem, key):
        ...         values = problem.value(problem.starts)
        ...         best = problem.starts[jax.numpy.nanargmax(values)]
        ...         return problem.finish(best, len(values), polish=self.polish)
        >>> result = jaxsde.fit(jaxsde.OU(), jaxsde.load_dataset("nile"), BestStart())
        >>> print(f"{result.log_likelihood:.2f}")
        -637.04
    """

    def search(self, problem: Problem, key: PRNGKeyArray) -> Found:
        """Find the maximum of `problem`, and return what `problem.finish` gives for it."""
        raise InputError(f"{type(self).__name__} needs a method search(self, problem, key).")
