"""The `Objective` of a fit to concrete data, where NumPy on the host drives the search.

An evaluation has three steps, whose compiled programs many fits share:

1. A `HostDecoder` turns the points into systems.
2. An `Evaluator` gives each system's likelihood, and its gradient in the system's matrices.
3. The decoder pulls that gradient back to the model's entries, and NumPy takes it on to z.

A direct objective, which is a user's function or a nonlinear model's likelihood, has no
`Evaluator`. A program of its own takes the place of the second step. Any log prior is added to
either.

The objective also picks its filter, the first that takes its task, and `more_precise` turns to the
next. Its local searches are those of `_optimize/quasi_newton.py`, with all starts run together.

`concentrate` builds a `HostObjective` for a search, and `objective_of` in `problem.py` for profiles
and reports. After a fit to noisy values, the latter builds a `FittedQuadratic` instead.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxsde._core.known import Design
from jaxsde._core.likelihood import STRICT
from jaxsde._core.regression import Solution
from jaxsde._errors import InputError
from jaxsde._estimate.coordinates.decoding import HostDecoder, ModelStructure
from jaxsde._estimate.coordinates.space import EntryIndex, Space
from jaxsde._estimate.objective.base import PointSummary
from jaxsde._estimate.objective.bounded import constrained_lanes
from jaxsde._estimate.objective.centring import example_of, system_with_unknowns
from jaxsde._estimate.objective.spec import ObjectiveSpec, log_prior
from jaxsde._estimate.objective.traced import TracedObjective
from jaxsde._estimate.search.spectral_lines import LineFinder
from jaxsde._filters.base import Filter
from jaxsde._filters.evaluator import Constrain, Evaluator, Systems, Task
from jaxsde._filters.general_evaluators import CovarianceEvaluator
from jaxsde._filters.linear import SquareRootFilter
from jaxsde._filters.modal.evaluator import ModalEvaluator
from jaxsde._models.entries import free_entries
from jaxsde._models.groups import Groups, first_rows
from jaxsde._models.model import Model
from jaxsde._models.scales import Scales
from jaxsde._models.series import has_even_steps
from jaxsde._numerics.compiled import Program, compiled
from jaxsde._numerics.host import AnyArray
from jaxsde._numerics.lanes import LANES, MulticoreRunner, for_each_lane, over_rows
from jaxsde._numerics.progress import progress_bar
from jaxsde._optimize.quasi_newton import Optimum, StoppingRule, local_maxima

T = TypeVar("T")
Points = Float[AnyArray, "*lanes p"]

# The values below are empirical choices, which trade time against the risk of a missed peak.

# The number of spectral lines that are taken from a model's residuals.
_N_LINES = 6
# For a nonlinear model, the head of a record, its first so many rows, stands in for a record that
# is over `_LONG_IN_HEADS` times as long. More than `_LEAST_HEAD_VALUES` of the head's values must
# be present.
_HEAD_ROWS = 1024
_LONG_IN_HEADS = 4
_LEAST_HEAD_VALUES = _HEAD_ROWS / 2
# So many tries of each group, the best on the head, are then compared on the whole record.
_FINALISTS = 4
# A first guess of the seconds that one value of a direct objective takes. It is high, so that the
# first call is spread over the cores. After that the time is measured.
_GUESSED_SECONDS = 1.0


class HostObjective:
    """An `Objective` in NumPy, which evaluates all its stacked points together.

    It shares the interface of `Objective` with `TracedObjective`, which it wraps. It turns to that
    when a `jaxsde.Method` passes it a tracer, from a `lax` loop of its own.
    """

    has_information: bool = False

    def __init__(
        self, traced: TracedObjective, decoder: HostDecoder, progress: bool = False
    ) -> None:
        self.traced = traced
        self.space = traced.space
        self.groups = traced.groups
        self.spec = traced.spec
        self.design = traced.design
        self.solves = traced.solves
        self.bounds = traced.bounds
        self._decoder = decoder
        self._progress = progress
        self._places = EntryIndex.of(self.space.free)
        # Whether each entry of the model (a row) takes each free value (a column).
        self._takes_value = self._places.source[:, None] == np.arange(len(self._places.chosen))
        self._has_prior = any(e.prior is not None for e in free_entries(self.space.free).values())
        self._axes = self.space.axes
        self._limits = self.space.limits
        self._recoded = self.space.recoded
        self._direct_objectives: dict[bool, MulticoreRunner] = {}

    def on(self, traced: TracedObjective) -> "HostObjective":
        """Wrap another traced objective of the same model structure, reusing the decoder."""
        return HostObjective(traced, self._decoder, self._progress)

    def over(self, space: Space) -> "HostObjective":
        return self.on(self.traced.over(space))

    @functools.cached_property
    def task(self) -> Task:
        return task_of(self.space.free, self._decoder, self.groups, self.spec, self.design)

    @property
    def filter(self) -> Filter:
        return self._choice[0] if self.spec.is_linear else self.traced.filter

    @functools.cached_property
    def evaluator(self) -> Evaluator:
        return self._choice[1]

    @functools.cached_property
    def _choice(self) -> tuple[Filter, Evaluator]:
        """The first filter that accepts the task, and its evaluator. The last two accept any."""
        offers = ((candidate, candidate.evaluator(self.task)) for candidate in self._filters)
        return next((candidate, offer) for candidate, offer in offers if offer is not None)

    @property
    def _filters(self) -> list[Filter]:
        return self.spec.filters(self.space.free, self.groups, is_traced=False)

    def more_precise(self) -> "HostObjective":
        """The same objective on the next filter, for when this one's has lost its precision."""
        names = [candidate.name for candidate in self._filters]
        n_lost = names.index(self.filter.name) + 1
        spec = self.spec._replace(
            lost=(*self.spec.lost, *names[:n_lost]),
            factored=names[n_lost] == SquareRootFilter.name,
        )
        return self.on(dataclasses.replace(self.traced, spec=spec))

    def on_first_rows(self) -> "HostObjective | None":
        """The objective on the first rows alone, as a cheap stand-in for a slow likelihood.

        It is None unless the objective is a nonlinear model's likelihood of a long record.
        """
        is_long = max(members.y.shape[1] for members in self.groups) > _LONG_IN_HEADS * _HEAD_ROWS
        if not is_long or self.spec.is_linear or self.spec.user_objective is not None:
            return None
        heads = tuple(first_rows(members, _HEAD_ROWS) for members in self.groups)
        if sum(np.isfinite(members.y).sum() for members in heads) <= _LEAST_HEAD_VALUES:
            return None
        return self.on(dataclasses.replace(self.traced, groups=heads))

    def value(self, z: Points) -> Float[AnyArray, "*lanes"]:
        if isinstance(z, jax.core.Tracer):  # a method's own traced loop
            return self.traced.value(z)
        return self._evaluate(z, with_gradient=False)[0]

    def value_and_gradient(self, z: Points) -> tuple[Float[AnyArray, "*lanes"], Points]:
        if isinstance(z, jax.core.Tracer):
            return self.traced.value_and_gradient(z)
        return self._evaluate(z, with_gradient=True)

    def solved(self, z: Points) -> Solution:
        solution = self._constrained(self.evaluator.solve(self.systems(z)))
        return jax.tree.map(lambda x: x.reshape(*np.shape(z)[:-1], *x.shape[1:]), solution)

    def systems(self, z: Points) -> Float[np.ndarray, "lanes size"]:
        """The packed system at each point, with the points flattened to one axis."""
        return self._decoder.packed(self._rows(z), self._recoded)[1].numbers

    def values(self, z: Points) -> Points:
        if isinstance(z, jax.core.Tracer):
            return self.traced.values(z)
        return self.entries(z)[..., self._places.chosen]

    def entries(self, z: Points) -> Float[np.ndarray, "*lanes entries"]:
        """Every entry of the model's parameters at each point, the fixed ones too."""
        entries = self._decoder.packed(self._rows(z), self._recoded)[0]
        return entries.reshape(*np.shape(z)[:-1], -1)

    def log_prior(self, z: Float[np.ndarray, "lanes p"]) -> Float[np.ndarray, " lanes"]:
        """The log density of the parameters' priors at each point, or 0 if they have none."""
        return self._prior(self.entries(z))[0]

    def log_likelihood(self, z: Points) -> Float[AnyArray, ""]:
        if not self.spec.is_linear:
            model = self._decoder.kind.holding(self.entries(z))
            return np.asarray(_approximate(self.filter, model, self.groups))
        plain = self.evaluator
        if self.spec.steady or self.spec.restricted:
            task = dataclasses.replace(self.task, is_steady=False, is_restricted=False)
            plain = self.filter.evaluator(task) or CovarianceEvaluator(task)
        return plain.value(self.systems(z))[0]

    def has_lost_precision(self, z: Points, slack: float = STRICT) -> Bool[np.ndarray, " lanes"]:
        """Whether the filter's rounding has roughened the likelihood at these points."""
        if self.spec.is_direct:
            return np.zeros(len(z), bool)
        return self.evaluator.has_lost_precision(self.systems(z), slack)

    def at(self, z: Points) -> PointSummary:
        rows = self._rows(z)
        p = len(z)
        entries, packed = self._decoder.packed(rows, self._recoded)
        # Each row of the Jacobian is the pull-back of one parameter's unit cotangent.
        entries_cotangent = np.eye(rows.shape[1])[self._places.chosen]
        system_cotangent = np.zeros((p, packed.numbers.shape[1]))
        jacobian = self._pulled_back(
            z, np.repeat(rows, p, axis=0), entries_cotangent, system_cotangent
        )
        system = packed.holding(packed.numbers[0]).system()
        prior = self._prior(entries)[0][0]
        return PointSummary(entries[0, self._places.chosen], jacobian, system, prior)

    def maximise(self, start: Points, stop: StoppingRule) -> Optimum:
        starts = np.reshape(start, (1, 1, -1))
        with progress_bar(self._progress, "Climbing", 1, "start") as tick:
            optima = local_maxima(self._evaluate_lanes, starts, self.space.box, stop, tick)
            return Optimum(*(x[0] for x in optima))

    def maximise_each(
        self,
        groups: Float[AnyArray, "lanes tries p"],
        is_active: Bool[AnyArray, " lanes"],
        stop: StoppingRule,
    ) -> Optimum:
        self.prepare()
        box = self.space.box
        optima = Optimum(*map(np.array, Optimum.unevaluated(groups[:, 0])))
        groups = np.clip(groups[is_active], box.lower, box.upper)
        n_tries = groups.shape[1]
        if n_tries > 1:
            groups = self._best_tries(groups)
        with progress_bar(self._progress, "Climbing", len(groups), "start") as tick:
            active = local_maxima(self._evaluate_lanes, groups, box, stop, tick)
        active = active._replace(n_evals=active.n_evals + n_tries - 1)
        for field, active_field in zip(optima, active, strict=True):
            field[is_active] = active_field
        return optima

    def prepare(self) -> None:
        """Begin to compile all that a local search needs."""
        if not self.spec.is_direct:
            self.evaluator.prepare(self.solves)
            self._decoder.prepare_gradient()

    def residual_lines(
        self, z: Points, is_wanted: Bool[np.ndarray, " lanes"], scales: Scales
    ) -> Float[np.ndarray, "lanes lines"] | None:
        """The frequencies at which each wanted model leaves the most power in its residuals.

        The gradient of the log-likelihood in y is -Σ⁻¹·(y - mean), where Σ is the covariance of y.
        Its periodogram has peaks at the lines that the model has not explained. Only the modal
        filter gives that gradient cheaply, and only a single series is analysed: otherwise the
        result is None. Lanes that are not wanted get NaN.
        """
        if self.spec.is_direct:
            return None
        modal = self.evaluator
        if not isinstance(modal, ModalEvaluator):
            return None
        if modal.record.series.any() or not is_wanted.any():
            return None
        finder = LineFinder.of(modal.record.elapsed, scales, has_even_steps(self.groups[0]))
        gradients = modal.gradient_in_y(self.systems(z[is_wanted]), self._constraint)
        lines = np.full((len(z), _N_LINES), np.nan)
        for lane, gradient in zip(np.flatnonzero(is_wanted), gradients, strict=True):
            if np.isfinite(gradient).all():
                contrast = finder.contrast(finder.power(gradient))
                lines[lane] = finder.strongest(contrast, _N_LINES)
        return lines

    def repeat(
        self,
        step: Callable[[Int[AnyArray, ""], T], T],
        state: T,
        count: int,
        until: Callable[[T], Bool[AnyArray, ""]] | None,
        label: str = "",
    ) -> T:
        with progress_bar(self._progress and bool(label), label, count, "step") as tick:
            for index in range(count):
                if until is not None and until(state):
                    break
                state = step(np.asarray(index), state)
                tick(index + 1)
        return state

    def _best_tries(
        self, groups: Float[np.ndarray, "lanes tries p"]
    ) -> Float[np.ndarray, "lanes kept p"]:
        """The highest point of each group, or a few from which the local search is to choose.

        Most tries of a nonlinear model are stiff, and cost a hundred times what a good one does. So
        on a long record, its first rows rank them.
        """
        head = self.on_first_rows()
        judge = self if head is None else head
        count = 1 if head is None else _FINALISTS
        values = judge.value(groups)
        order = np.argsort(np.where(np.isfinite(values), -values, np.inf), axis=1, kind="stable")
        return np.take_along_axis(groups, order[:, :count, None], axis=1)

    def _evaluate_lanes(
        self, z: Float[AnyArray, "n p"], _: np.ndarray
    ) -> tuple[Float[AnyArray, " n"], Float[AnyArray, "n p"]]:
        """`value_and_gradient` in the form that `local_maxima` calls."""
        return self.value_and_gradient(z)

    def _mixed(self, z: AnyArray) -> Float[np.ndarray, "lanes p"]:
        """The points as rows, with the space's mixing applied, ready for its axes."""
        z = z.reshape(int(np.prod(z.shape[:-1])), z.shape[-1])  # there may be no coordinate
        return z if self.space.mixing is None else z @ self.space.mixing.T

    def _rows(self, z: AnyArray) -> Float[np.ndarray, "lanes entries"]:
        """The decoder's input at each point: all entries, with `Coordinate`s not yet converted."""
        z = np.asarray(z, float)
        p = len(self._places.chosen)
        if z.shape[-1:] != (p,):
            raise InputError(
                f"A point of this search has {p} coordinates, not the shape {z.shape}."
            )
        return self._places.rows(np.clip(self._axes.decode(self._mixed(z)), *self._limits))

    def _evaluate(self, z: AnyArray, with_gradient: bool) -> tuple[Float[AnyArray, "*lanes"], Any]:
        """Return the objective at each point, and its gradient in z or else None."""
        rows = self._rows(z)
        z = np.asarray(z, float)
        entries, packed = self._decoder.packed(rows, self._recoded)
        value, entries_cotangent = self._prior(entries)
        if not self.spec.is_direct:
            likelihood, system_cotangent = self._likelihood_of(packed.numbers, with_gradient)
        else:
            likelihood, direct_gradient = self._direct_objective(with_gradient)(entries)
            entries_cotangent = entries_cotangent + direct_gradient
            system_cotangent = np.zeros_like(packed.numbers)
        value = (value + likelihood).reshape(z.shape[:-1])
        if not with_gradient:
            return value, None
        return value, self._pulled_back(z, rows, entries_cotangent, system_cotangent).reshape(
            z.shape
        )

    def _likelihood_of(self, systems: Systems, with_gradient: bool) -> tuple[np.ndarray, Any]:
        """Return each system's log-likelihood, and its gradient in the system or else None."""
        if with_gradient:
            return self.evaluator.value_and_gradient(systems, self._constraint)
        if self.solves:
            return self._constrained(self.evaluator.solve(systems)).value, None
        return self.evaluator.value(systems), None

    @property
    def _constraint(self) -> Constrain | None:
        """What the evaluator is to apply to its solutions, or None if nothing is solved for."""
        return self._constrained if self.solves else None

    def _constrained(self, solution: Solution) -> Solution:
        if self.bounds is None:
            return solution
        return constrained_lanes(solution, self.bounds, self.spec.is_scalable)

    def _pulled_back(
        self,
        z: Points,
        rows: Float[AnyArray, "n entries"],
        entries_cotangent: Float[AnyArray, "n entries"],
        system_cotangent: Float[AnyArray, "n size"],
    ) -> Float[AnyArray, "n p"]:
        """The gradient in z, from those in the model's entries and in its packed system."""
        gradient = self._decoder.pulled_back(
            rows, self._recoded, entries_cotangent, system_cotangent
        )
        # The derivative in a fixed entry may be NaN, as that of a square root is at 0.
        gradient = np.where(self._places.source >= 0, gradient, 0) @ self._takes_value
        gradient = gradient * self._axes.slope(self._mixed(z))
        return gradient if self.space.mixing is None else gradient @ self.space.mixing

    def _direct_objective(self, with_gradient: bool) -> MulticoreRunner:
        """The program of a direct objective, which is compiled on first use."""
        if with_gradient not in self._direct_objectives:
            fixed = self._decoder.kind, self.spec, self.groups, with_gradient
            program = Program(
                _direct_objective, fixed, np.zeros((LANES, len(self._takes_value))), np.array(0)
            )
            program.wait()
            self._direct_objectives[with_gradient] = MulticoreRunner(program, _GUESSED_SECONDS)
        return self._direct_objectives[with_gradient]

    def _prior(
        self, entries: Float[np.ndarray, "n entries"]
    ) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n entries"]]:
        """Return the log prior of each row of entries, and its gradient in them."""
        value = np.zeros(len(entries))
        gradient = np.zeros_like(entries)
        if self._has_prior:
            chosen = self._places.chosen
            value, gradient[:, chosen] = over_rows(self._prior_program, entries[:, chosen])
        return value, gradient

    @functools.cached_property
    def _prior_program(self) -> Program:
        # A distribution may hold plain numbers, which would each compile a program of their own.
        free = jax.tree.map(lambda x: np.asarray(x) if type(x) is float else x, self.space.free)
        return Program(_prior, free, np.zeros((LANES, len(self._places.chosen))), np.array(0))


class FittedQuadratic(HostObjective):
    """An objective that gives the quadratic fitted to noisy values, in place of those values.

    Profiles of a particle filter's fit use it. It is height - (z - top)ᵀ·covariance⁻¹·(z - top)/2.
    """

    def __init__(
        self,
        real: HostObjective,
        top: Points,
        height: Float[AnyArray, ""],
        covariance: Float[AnyArray, "p p"],
    ) -> None:
        super().__init__(real.traced, real._decoder, real._progress)
        self._top = top
        self._height = height
        self._curvature = np.linalg.inv(covariance)

    def _evaluate(self, z: AnyArray, with_gradient: bool) -> tuple[np.ndarray, Any]:
        gradient = (self._top - z) @ self._curvature
        return self._height + (gradient * (z - self._top)).sum(axis=-1) / 2, gradient


def task_of(
    free: Model, decoder: HostDecoder, groups: Groups, spec: ObjectiveSpec, design: Design | None
) -> Task:
    """Collect all that an `Evaluator` needs to know of a fit."""
    return Task(
        shape=decoder.shape,
        known=system_with_unknowns(free, decoder),
        example=example_of(free, decoder),
        groups=groups,
        design=design,
        is_scalable=spec.is_scalable,
        is_restricted=spec.restricted,
        is_steady=spec.steady,
    )


@compiled
def _approximate(chosen: Filter, model: Model, groups: Groups) -> Float[Array, ""]:
    """A nonlinear model's approximate log-likelihood, by the chosen filter."""
    return chosen.traced_log_likelihood(model, groups)


def _prior(
    free: Model, values: Float[Array, "lanes p"], count: Int[Array, ""]
) -> tuple[Float[Array, " lanes"], Float[Array, "lanes p"]]:
    """The log prior and its gradient, for the first `count` rows of a bundle."""
    return for_each_lane(jax.value_and_grad(functools.partial(log_prior, free)), count, values)


def _direct_objective(
    fixed: tuple[ModelStructure, ObjectiveSpec, Groups, bool],
    rows: Float[Array, "lanes entries"],
    count: Int[Array, ""],
) -> tuple[Float[Array, " lanes"], Float[Array, "lanes entries"]]:
    """A direct objective and its gradient, or zeros, for the first `count` rows of a bundle."""
    structure, spec, groups, with_gradient = fixed

    def value(entries: Float[Array, " entries"]) -> Float[Array, ""]:
        return spec.of_model(structure.holding(entries), groups)

    # The objective may have no gradient at all.
    value_and_gradient = (
        jax.value_and_grad(value) if with_gradient else lambda x: (value(x), jnp.zeros_like(x))
    )
    return for_each_lane(value_and_gradient, count, rows)
