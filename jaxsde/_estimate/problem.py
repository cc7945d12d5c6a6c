"""The interface between `fit` and its methods.

`fit` builds a `Problem` and calls `Method.search` with it. The method evaluates the problem as it
likes, and ends with `finish`, `finish_noisy` or `multistart`, which give the `SearchResult` that
`assess` judges. A `Problem` hides whether the fit runs on the host or is traced.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxsde._errors import InputError
from jaxsde._estimate.coordinates.decoding import HostDecoder, ModelStructure
from jaxsde._estimate.coordinates.space import Space
from jaxsde._estimate.objective.base import Objective
from jaxsde._estimate.objective.centring import centred, system_with_unknowns
from jaxsde._estimate.objective.concentrated import Concentrated, Hint, concentrate
from jaxsde._estimate.objective.host import FittedQuadratic, HostObjective
from jaxsde._estimate.objective.spec import (
    ObjectiveSpec,
    is_filtered_as_system,
    log_prior,
    with_likelihood,
)
from jaxsde._estimate.objective.traced import TracedObjective
from jaxsde._estimate.result import FitInternals, Peaks
from jaxsde._estimate.search.cube import Cube, cube_of, plain_cube
from jaxsde._estimate.search.multistart import N_RIVALS, LocalMaxima, multistart, summarise_maxima
from jaxsde._estimate.search.surrogates import search_with_surrogate
from jaxsde._estimate.subspace.starts import plain_estimate, with_estimated_starts
from jaxsde._models.entries import fill, free_entries, free_values
from jaxsde._models.groups import Groups, group
from jaxsde._models.model import Model
from jaxsde._models.series import Data
from jaxsde._numerics.host import AnyArray, namespace, require_count
from jaxsde._numerics.printing import Printable
from jaxsde._optimize.quasi_newton import Box, Optimum, StoppingRule, Vector

T = TypeVar("T")

# The final local search stops once its quadratic model promises a rise of less than so many nats,
# or after so many steps. Both are empirical choices: the tolerance is far below what matters
# statistically, and the limit is for searches that do not converge.
TOLERANCE = 1e-9
MAX_STEPS = 500
NOT_SMOOTH = "A particle filter's likelihood is noisy and has no gradient: use EnsembleBO."
# A short local search, chosen empirically to go far enough to tell which peak a start belongs to.
_LOOK_AHEAD = StoppingRule(30, 1e-3, False)
# A thorough multistart takes so many times the starts of one team, an empirical choice.
_THOROUGH = 4
_SOLVE = ("nothing", "regressors", "all", "auto")


class SearchResult(NamedTuple):
    """Where a search ended. `Problem.finish` gives it, for a method to return.

    Attributes:
        objective: the objective over all the free parameters, with nothing solved for.
        peak: the final point in that objective's coordinates, with its gradient and curvature.
        peaks: what the other starts found.
        trace: the method's record of its search, for `FitResult.trace`.
        unmapped: whether no continuous-time model has what the method found, as can happen with the
            discrete EM.
        noise: the standard deviation of the values, if `optimum` is the maximum of a quadratic that
            was fitted to them. Otherwise it is None.
        polish_due: None, unless `optimum` is a point from which the last local search has yet to
            run (`two_stages.py`). It then says whether that search may move.
    """

    objective: Objective
    optimum: Optimum
    n_evals: Int[AnyArray, ""]
    peaks: Peaks
    trace: Any = None
    unmapped: Bool[AnyArray, ""] = np.False_
    noise: Float[AnyArray, ""] | None = None
    polish_due: Bool[AnyArray, ""] | bool | None = None


def climbed(search: SearchResult) -> SearchResult:
    """Run the last local search. It measures the curvature, even if it may take no step."""
    polish = search.polish_due
    assert polish is not None
    stop = StoppingRule(polish * MAX_STEPS, TOLERANCE)
    optimum = search.objective.maximise(search.optimum.x, stop)
    n_evals = search.n_evals + polish * optimum.n_evals
    return search._replace(optimum=optimum, n_evals=n_evals, polish_due=None)


class PureProblem(eqx.Module):
    """The pieces of a `Problem` as a pytree, for a method that computes with the model itself.

    Attributes:
        series: the data in stacks, each a `Series` with a leading axis for its members, and padded
            with missing samples. What the model's known terms explain may have been taken off.
    """

    series: Groups
    _space: Space

    @property
    def free(self) -> Model:
        """The model, with a `Free` for each parameter that the coordinates stand for."""
        return self._space.free

    @property
    def box(self) -> Box:
        """The bounds of the coordinates. Its `lower` and `upper` are those of the problem."""
        return self._space.box

    def model(self, z: Float[AnyArray, " p"]) -> Model:
        """The model at one point."""
        return self._space.model(z)

    def point(self, model: Model) -> Float[AnyArray, " p"]:
        """The inverse of `model`, for a problem that is restated with `recode=False`."""
        if self._space.recoded or self._space.mixing is not None:
            raise InputError('point needs problem.restated(solve="nothing", recode=False).')
        return self._space.axes.encode(free_values(model, self.free))

    def log_prior(self, model: Model) -> Float[AnyArray, ""]:
        """The log prior density of the model's free parameters, or 0 if none has a prior."""
        return log_prior(self.free, free_values(model, self.free))


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What `fit` hands to a `Method`: a function to maximise in a box, and good starts.

    A point `z` has one coordinate for each free parameter, but for the coefficients of trends,
    seasons, steps and regressions and the mean beside them, which are solved for at each point.
    Coordinates are free of units, and a change of 1 in one is a large change. Points may be stacked
    along leading axes. On concrete data, arrays are NumPy's and every method shares one compiled
    likelihood; under `jit` and `vmap`, and so in `bootstrap` and `monte_carlo`, they are traced.

    The built-in methods use nothing but what is listed here.
    """

    _free: Model
    _groups: Groups
    _spec: ObjectiveSpec
    _is_on_host: bool
    _progress: bool = False
    _hint: Hint | None = None  # one more start for `multistart`
    _recode: bool = True
    _solve: str = "regressors"
    _given: Concentrated | None = None  # set by `unconcentrated`, in place of `concentrate`'s
    _defers_finish: bool = False  # whether `finish` leaves its local search to `two_stages.py`

    @property
    def lower(self) -> Float[AnyArray, " p"]:
        """The box's lower corner. It may be infinite."""
        return self._objective.space.box.lower

    @property
    def upper(self) -> Float[AnyArray, " p"]:
        """The box's upper corner. It may be infinite."""
        return self._objective.space.box.upper

    @property
    def starts(self) -> Float[AnyArray, "n p"]:
        """Points spread over the scales of the data. The first uses any `Free(start=...)`."""
        return self._with_estimates.layout.starts.reshape(-1, len(self.lower))

    @property
    def dimension(self) -> int:
        """In how many directions `value` changes: one less than p if the scale is solved for."""
        return len(self.lower) - int(self._concentrated.powers.any())

    @property
    def is_noisy(self) -> bool:
        """Whether the values are random and have no gradient, as under `Particles`."""
        return self._spec.has_particles

    def value(self, z: Vector) -> Float[AnyArray, "*points"]:
        """The log-likelihood or the user's objective, plus any log prior. NaN if there is none."""
        return self._objective.value(z)

    def value_and_gradient(self, z: Vector) -> tuple[Float[AnyArray, "*points"], Vector]:
        """`value`, and its gradient in `z`."""
        return self._objective.value_and_gradient(z)

    def parameters(self, z: Float[AnyArray, "n p"]) -> Float[AnyArray, "n parameters"]:
        """The values of all free parameters at each point, in the order of `FitResult.names`."""
        return self._concentrated.values(z)

    def model(self, z: Float[AnyArray, " p"]) -> Model:
        """The model at one point."""
        return fill(self._free, self.parameters(namespace(z).asarray(z)[None])[0])

    def restated(
        self, *, likelihood: str | None = None, solve: str | None = None, recode: bool | None = None
    ) -> "Problem":
        """The same fit with other options, and coordinates of its own. Omitted options stay.

        Args:
            likelihood: "exact", "restricted" as for `REML`, or "steady-state" as for
                `SteadyStateMLE`. Each needs a linear Gaussian model and no `objective`.
            solve: what is solved for at each point. "nothing"; "regressors", the default; "all",
                which adds a lone mean and the scale of all variances; or "auto", which is "all"
                unless the search is too short to repay it.
            recode: whether a model's `search_coordinates` stand in for its parameters, the default.
        """
        if self._given is not None:
            raise InputError("Call restated before unconcentrated, not after it.")
        if solve not in (None, *_SOLVE):
            raise InputError(f"solve must be one of {', '.join(_SOLVE)}, not {solve!r}.")
        spec = self._spec
        if likelihood is not None:
            spec = with_likelihood(spec, self._free, likelihood)
        solve = self._solve if solve is None else solve
        if spec.restricted and solve == "nothing":
            raise InputError("The restricted likelihood solves for its coefficients: use REML.")
        recode = self._recode if recode is None else bool(recode)
        return dataclasses.replace(self, _spec=spec, _solve=solve, _recode=recode)

    def unconcentrated(
        self, z: Float[AnyArray, " p"]
    ) -> tuple["Problem", Float[AnyArray, " parameters"]]:
        """A problem with a coordinate for every free parameter, and `z` as a point of it.

        Its coordinates are centred on what is solved for at `z`, which is also its only start.
        """
        objective, z = self._concentrated.restored(z)
        layout = self._concentrated.layout.of_one_start(objective.space, z)
        concentrated = Concentrated(
            self._free, objective, layout, np.zeros(len(z), bool), np.zeros(0)
        )
        return dataclasses.replace(self, _given=concentrated, _hint=None), z

    def pure(self) -> PureProblem:
        """The model, the data and the prior, for a step that is compiled as a whole, as EM's is.

        It has `free`, `series`, `box`, `model(z)`, `point(model)` and `log_prior(model)`.
        """
        if self._objective.solves:
            raise InputError("This problem solves for some parameters: call unconcentrated first.")
        return PureProblem(self._objective.groups, self._objective.space)

    def subspace_estimate(self) -> tuple[Float[AnyArray, " p"], Int[AnyArray, ""]]:
        """The point of `Subspace`, and how many discrete poles had no continuous counterpart.

        The problem must be restated with `recode=False`.
        """
        if self._recode:
            raise InputError("subspace_estimate needs problem.restated(recode=False).")
        return plain_estimate(self._concentrated)

    def unit_cube(self, n_first: int = 0, *, guided: bool = True, log_box: bool = True) -> Cube:
        """A finite region for a global search, as a map from the unit cube.

        It has `dim`, `place(unit)` for the point `z`, `first` for the places to try first, and
        `tidied(unit)` for the preferred one among places that stand for the same model.

        Args:
            n_first: the most places that `first` may have.
            guided: make it finest around what the record's spectrum shows, and give the scale no
                axis if it is solved for. Otherwise there are no first places.
            log_box: put positive parameters on a logarithmic scale. A guided cube always does.
        """
        require_count(n_first, "n_first", 0, 10_000)
        if guided:
            return cube_of(self._concentrated, n_first)
        return plain_cube(self._concentrated, log_box)

    def best_start(self, look_ahead: bool = False) -> tuple[Vector, Int[AnyArray, ""] | int]:
        """The start for a method that has only one, and the evaluations that it took.

        Args:
            look_ahead: where there may be many peaks, judge each start by its value after a short
                local search. Its own value then says little of where it leads.
        """
        if not len(self.lower):
            return self.lower, 0
        has_start = any(entry.start is not None for entry in free_entries(self._free).values())
        layout = self._with_estimates.layout
        tries = layout.starts[: 1 if has_start else None]
        values = self.value(tries.reshape(-1, len(self.lower))).reshape(tries.shape[:2])
        xp = namespace((tries, values))
        values = xp.where(xp.isfinite(values), values, -np.inf)
        starts = xp.asarray(tries)[np.arange(len(tries)), values.argmax(axis=1)]
        if has_start or not (look_ahead and layout.hopping.n_rounds):
            return starts[values.max(axis=1).argmax()], values.size
        optima = self._objective.maximise_each(
            starts[:, None], np.ones(len(starts), bool), _LOOK_AHEAD
        )
        return starts[optima.value.argmax()], values.size + optima.n_evals.sum()

    def repeat(
        self,
        step: Callable[[Int[AnyArray, ""], T], T],
        state: T,
        count: int,
        until: Callable[[T], Bool[AnyArray, ""]] | None = None,
    ) -> T:
        """Apply `step(index, state)` `count` times, or `until(state)` is true.

        On concrete data this is a Python loop, which shows progress. Otherwise it is a traced one.
        """
        return self._objective.repeat(step, state, count, until, "Searching")

    def finish(
        self,
        z: Float[AnyArray, " p"],
        n_evals: int | Int[AnyArray, ""] = 0,
        *,
        polish: bool = True,
        trace: Any = None,
        exists: bool | Bool[AnyArray, ""] = True,
    ) -> SearchResult:
        """End a search at `z`, where the curvature is measured for the errors and the status.

        Args:
            n_evals: how often the method evaluated the objective.
            polish: first refine `z` by quasi-Newton steps.
            trace: any pytree of arrays, for `FitResult.trace`. If it has `values`, the objective
                at each step, summaries and plots show them.
            exists: False if no model of this form has what the method found. The status is then
                `NO_CONTINUOUS_MODEL`.
        """
        self._require_point(z, "finish")
        self._require_smooth()
        objective, z = self._concentrated.restored(namespace((z, self._objective.space)).asarray(z))
        unmapped = ~namespace(exists).asarray(exists, bool)
        optimum = Optimum.unevaluated(z)
        search = SearchResult(objective, optimum, n_evals, _one_peak(len(z)), trace, unmapped)
        if not polish and self._spec.user_objective is not None:  # it may have no gradient at all
            optimum = optimum._replace(value=objective.value(z), shortfall=np.zeros(()))
            return search._replace(optimum=optimum)
        if self._defers_finish:
            return search._replace(polish_due=np.array(bool(polish)))
        return climbed(search._replace(polish_due=bool(polish)))

    def finish_noisy(
        self,
        z: Float[AnyArray, " p"],
        n_evals: int | Int[AnyArray, ""] = 0,
        *,
        value: Float[AnyArray, ""],
        curvature: Float[AnyArray, "p p"],
        noise: Float[AnyArray, ""],
        shortfall: float | Float[AnyArray, ""] = 0.0,
        trace: Any = None,
    ) -> SearchResult:
        """End at the top of a quadratic that was fitted to noisy values, and take errors from it.

        The problem must be restated with `solve="nothing"`.

        Args:
            value, curvature: the quadratic's value at `z`, and minus its Hessian.
            noise: the standard deviation of the values.
            shortfall: by how many nats the true maximum may be higher.
        """
        self._require_point(z, "finish_noisy")
        if self._objective.solves:
            raise InputError('finish_noisy needs problem.restated(solve="nothing").')
        xp = namespace((z, value, curvature, shortfall))
        z, value, curvature, shortfall = map(xp.asarray, (z, value, curvature, shortfall))
        optimum = Optimum(z, value, 0 * z, curvature, shortfall, xp.zeros((), int))
        return SearchResult(
            self._objective, optimum, n_evals, _one_peak(len(z)), trace, noise=noise
        )

    def multistart(
        self,
        n_starts: int | None = None,
        max_steps: int = MAX_STEPS,
        *,
        start: Vector | None = None,
        thorough: bool = False,
        n_evals: int | Int[AnyArray, ""] = 0,
        trace: Any = None,
    ) -> SearchResult:
        """End with the search of `MLE`. It takes the place of `finish`.

        Args:
            n_starts, max_steps: as in `MLE`. With 0 starts it only searches locally from `start`.
            start: one more start. The result is no lower than the value there.
            thorough: without `n_starts`, always take four times the least number of starts.
            n_evals, trace: as in `finish`.
        """
        self._require_smooth()
        if n_starts is not None:
            require_count(n_starts, "n_starts", 0, 10_000)
        require_count(max_steps, "max_steps", 0, 100_000)
        if not len(self.lower):
            return self.finish(self.lower, n_evals, trace=trace)
        if start is not None:
            self._require_point(start, "multistart")
        hinted = self._concentrated.point(self._hint) if self._hint is not None else None
        if n_starts == 0:
            if start is None and hinted is not None:
                start = np.nan_to_num(hinted)
            if start is None:
                raise InputError("multistart with no starts of its own needs start=.")
            return self.finish(start, n_evals, trace=trace)
        if start is None and hinted is not None and not np.isnan(hinted).any():
            start = hinted
        concentrated = self._with_estimates
        if thorough and n_starts is None:
            n_starts = _THOROUGH * len(concentrated.layout.starts)

        # A second local search would double a traced program, so simple searches do without it.
        is_final = not (concentrated.objective.solves or concentrated.layout.hopping.n_rounds)
        stop = StoppingRule(max_steps, TOLERANCE)
        first_stop = stop if is_final else stop.rough()

        def search(on: Concentrated) -> LocalMaxima:
            return multistart(on, n_starts, start, first_stop)

        maxima = search_with_surrogate(concentrated, search, first_stop, start)
        n_reached, depths, rivals = summarise_maxima(maxima)
        rival_values = concentrated.values(rivals) + 0 * depths[:, None]  # NaN where there is none
        peaks = Peaks(maxima.n_starts, n_reached, depths, rival_values)
        n_evals = n_evals + maxima.n_evals
        if is_final:
            return SearchResult(concentrated.objective, maxima.best, n_evals, peaks, trace)
        objective, z = concentrated.restored(maxima.best.x)
        optimum = objective.maximise(z, stop)
        return SearchResult(objective, optimum, n_evals + optimum.n_evals, peaks, trace)

    def _require_point(self, z: Any, name: str) -> None:
        if np.shape(z) != np.shape(self.lower):
            raise InputError(
                f"{name} takes one point of shape {self.lower.shape}, not {np.shape(z)}."
            )

    def _require_smooth(self) -> None:
        if self.is_noisy:
            raise InputError(NOT_SMOOTH)

    @property
    def _objective(self) -> Objective:
        return self._concentrated.objective

    @functools.cached_property
    def _concentrated(self) -> Concentrated:
        """The objective and its layout. They are built on first use, so `restated` is cheap."""
        if self._given is not None:
            return self._given
        progress = self._progress if self._is_on_host else None
        return concentrate(
            self._free, self._groups, self._spec, self._recode, self._solve, progress
        )

    @functools.cached_property
    def _with_estimates(self) -> Concentrated:
        """The same, with any starts from a subspace method. Those take a search of their own."""
        return self._given or with_estimated_starts(self._concentrated)


def _one_peak(p: int) -> Peaks:
    """The `Peaks` of a search that had one start, and so found no other maximum."""
    no_rivals = np.full((N_RIVALS, p), np.nan)
    return Peaks(np.array(1), np.array(1), no_rivals[:, 0], no_rivals)


def objective_of(internals: FitInternals, series: Data) -> HostObjective:
    """Rebuild a fit's objective in the fit's coordinates, for profiles and reports.

    It is the likelihood plus any log prior, restricted if the fit's was. For a fit to noisy values
    it is the quadratic that was fitted to them.
    """
    space = internals.space
    decoder = HostDecoder(ModelStructure.of(internals.space.free))
    groups = group(series)
    linear = is_filtered_as_system(space.free, groups)
    with np.errstate(all="ignore"):
        groups = centred(system_with_unknowns(space.free, decoder), groups) if linear else groups
    spec = ObjectiveSpec(
        factored=internals.factored, restricted=internals.is_restricted, is_linear=linear
    )
    objective = HostObjective(TracedObjective(space, groups, spec, internals.design), decoder)
    return (
        FittedQuadratic(objective, internals.z, internals.height, internals.z_covariance)
        if internals.is_fitted
        else objective
    )


class Method(Printable):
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

    def search(self, problem: Problem, key: PRNGKeyArray) -> SearchResult:
        """Find the maximum of `problem`, and return what `problem.finish` gives for it."""
        raise InputError(f"{type(self).__name__} needs a method search(self, problem, key).")
