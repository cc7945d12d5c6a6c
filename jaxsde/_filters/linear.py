"""The exact filters of linear Gaussian models. They differ in speed and in the digits they keep.

| Filter | Carries | A step costs | Loses digits where |
|---|---|---|---|
| steady | only the mean | d² | P∞ exceeds the innovations' variance 10¹⁰-fold |
| modal | P - P∞, in the modes of F | d² | roots nearly repeat, or the signal is very smooth |
| low order | P, for one or two states | d³ | the covariance filter does, in a traced call |
| closed form | P - P∞, in each part's own axes | d² | the signal is very smooth |
| parallel | whole stretches of the record | d³, in log n rounds | the noise is small |
| covariance | P | d³ | P exceeds the innovations' variance 10⁸-fold |
| square root | LDLᵀ factors of P | d³ | it does so 10²⁴-fold |

The modal filter and the closed form are one recursion, laid out for two uses. The first serves
searches from the host, with programs that compile in a second. The second is traced into the
caller's program. The steady filter runs in NumPy, for searches of large models.

`select.py` lists these classes for the verbs and for `fit`. Each says which jobs it takes, and
passes the work to `_core`, to an `Evaluator` or to `stepping/linear.py`.
"""

import dataclasses
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsde._core.causes import cause_of_failure
from jaxsde._core.closed_form.likelihood import in_closed_form, split_by_closed_form
from jaxsde._core.covariance.smoother import smoothed_on_covariance
from jaxsde._core.drives import first_jump
from jaxsde._core.initial import start_without_stationary_cov
from jaxsde._core.leave_one_out import Residuals, residuals_of
from jaxsde._core.likelihood import (
    LENIENT,
    of_form,
    on_covariance,
    on_factors,
    or_nan,
    system_log_likelihood,
)
from jaxsde._core.low_order.likelihood import is_low_order, of_low_order
from jaxsde._core.on_lanes import as_stacks
from jaxsde._core.parallel.associative import is_worthwhile
from jaxsde._core.prediction import Prediction, by_covariance, by_factors, predicted
from jaxsde._core.regression import RegressionOptions
from jaxsde._core.simulation import Simulation, simulate_system
from jaxsde._core.square_root.filtering import Filtered, filter_system
from jaxsde._core.square_root.smoother import Smoothed, smoother_of
from jaxsde._core.square_root.smoother_derivatives import smooth_system
from jaxsde._filters.base import Filter, Job
from jaxsde._filters.evaluator import Evaluator, Task
from jaxsde._filters.general_evaluators import (
    CovarianceEvaluator,
    ParallelEvaluator,
    SquareRootEvaluator,
)
from jaxsde._filters.modal.evaluator import ModalEvaluator
from jaxsde._filters.steady.evaluator import SteadyEvaluator
from jaxsde._filters.stepping.linear import KalmanCarry
from jaxsde._models.groups import Groups
from jaxsde._models.linear import System, system_of
from jaxsde._models.linearisation import is_linear
from jaxsde._models.model import Model
from jaxsde._models.series import Series
from jaxsde._models.size import is_large
from jaxsde._numerics.fallback import with_fallback

# Only a record with more rows than this is smoothed on the covariance. Up to here the square-root
# smoother takes milliseconds, so its extra digits cost nothing.
_LONG_RECORD = 4096


class CovarianceFilter(Filter):
    """The usual Kalman filter, with Joseph's form of the update.

    It is also the base class of the other linear filters. They have two more methods than `Filter`,
    `of_system` and `regression_terms`, because a traced search solves for the coefficients and the
    scale in a system's matrices, with no model at hand.
    """

    name: ClassVar = "covariance"

    def supports(self, job: Job) -> bool:
        if not is_linear(job.model) or job.parallel or job.factored:
            return False
        if job.kind != "smoothing":
            return job.kind in ("likelihood", "search")
        assert isinstance(job.data, Series)
        system = system_of(job.model)
        saves_time = len(job.data.y) > _LONG_RECORD and len(system.F) > 1
        return saves_time and "diffuse" not in system.start and not job.is_traced

    def log_likelihood(self, model: Model, data: Series | Groups) -> Float[Array, ""]:
        return on_covariance(system_of(model), data)

    def traced_log_likelihood(self, model: Model, data: Series | Groups) -> Float[Array, ""]:
        return system_log_likelihood(system_of(model), data)

    def evaluator(self, task: Task) -> Evaluator | None:
        return CovarianceEvaluator(task)

    def smoothed(self, model: Model, series: Series) -> Smoothed:
        return smoothed_on_covariance(system_of(model), series)

    def predicted(
        self, model: Model, series: Series, rows: Int[Array, " asked"], by_part: bool
    ) -> list[Prediction]:
        return predicted(model, series, rows, by_part, by_covariance)

    def of_system(self, system: System, groups: Groups, is_steady: bool) -> Float[Array, ""]:
        """The log-likelihood of a system in a traced search, or NaN."""

        def leniently(system: System, data: Series | Groups) -> Float[Array, ""]:
            return or_nan(on_covariance(system, data, LENIENT))

        # A given start usually needs the square-root filter as a fallback, since it may be huge.
        # The steady state counts as a given start, but is never huge.
        return of_form(system, groups, leniently if is_steady else system_log_likelihood, is_steady)

    def regression_terms(
        self, system: System, is_steady: bool, is_restricted: bool
    ) -> RegressionOptions:
        """The options with which a traced search filters the regressors."""
        # A given initial covariance is often huge on purpose, and a traced search cannot run again
        # on another filter. So it takes the factors from the outset.
        is_factored = "given" in system.start and len(system.F) > 1 and not is_steady
        return RegressionOptions(is_steady, is_factored, is_restricted)


class SteadyFilter(CovarianceFilter):
    """The filter for searches of large stationary models on even steps. See `steady/`."""

    name: ClassVar = "steady"

    def supports(self, job: Job) -> bool:
        is_host_search = job.kind == "search" and not job.is_traced
        return is_host_search and super().supports(job) and is_large(job.model)

    def evaluator(self, task: Task) -> Evaluator | None:
        return SteadyEvaluator.if_suited(task)


class ModalFilter(CovarianceFilter):
    """The filter for searches on one output, made of stationary states and walks. See `modal/`."""

    name: ClassVar = "modal"

    def supports(self, job: Job) -> bool:
        return job.kind == "search" and not job.is_traced and super().supports(job)

    def evaluator(self, task: Task) -> Evaluator | None:
        return ModalEvaluator.if_suited(task)


class LowOrderFilter(CovarianceFilter):
    """The filter for a traced likelihood of short series. See `_core/low_order/`."""

    name: ClassVar = "low order"

    def supports(self, job: Job) -> bool:
        if job.kind != "likelihood" or not job.is_traced or not super().supports(job):
            return False
        assert job.data is not None
        return is_low_order(system_of(job.model), as_stacks(job.data))

    def traced_log_likelihood(self, model: Model, data: Series | Groups) -> Float[Array, ""]:
        system = system_of(model)
        return sum(of_low_order(system, members) for members in as_stacks(data))  # type: ignore[return-value]


class ClosedFormFilter(CovarianceFilter):
    """The filter for the likelihood of one stationary output. See `_core/closed_form/`.

    In a list, the series that are too short for it go to the covariance filter.
    """

    name: ClassVar = "closed form"

    def supports(self, job: Job) -> bool:
        if job.kind != "likelihood" or not super().supports(job):
            return False
        assert job.data is not None
        return bool(split_by_closed_form(system_of(job.model), job.data, job.is_traced)[0])

    def log_likelihood(self, model: Model, data: Series | Groups) -> Float[Array, ""]:
        system = system_of(model)
        closed, others = split_by_closed_form(system, data, is_traced=False)
        return sum((in_closed_form(system, x) for x in closed), on_covariance(system, others))

    def traced_log_likelihood(self, model: Model, data: Series | Groups) -> Float[Array, ""]:
        def in_general(system: System, members: Series) -> Float[Array, ""]:
            return system_log_likelihood(system, (members,))

        system = system_of(model)
        closed, others = split_by_closed_form(system, data, is_traced=True)
        values = [with_fallback(in_closed_form, in_general, system, x) for x in closed]
        return sum(values, system_log_likelihood(system, others))


class SquareRootFilter(CovarianceFilter):
    """The last resort for a likelihood, and the usual filter of the verbs that give states."""

    name: ClassVar = "square root"
    _is_parallel: ClassVar = False

    def supports(self, job: Job) -> bool:
        return is_linear(job.model)

    def log_likelihood(self, model: Model, data: Series | Groups) -> Float[Array, ""]:
        return on_factors(system_of(model), data)

    def traced_log_likelihood(self, model: Model, data: Series | Groups) -> Float[Array, ""]:
        return self.log_likelihood(model, data)

    def evaluator(self, task: Task) -> Evaluator | None:
        return SquareRootEvaluator(task)

    def of_system(self, system: System, groups: Groups, is_steady: bool) -> Float[Array, ""]:
        return of_form(system, groups, on_factors, is_steady)

    def regression_terms(
        self, system: System, is_steady: bool, is_restricted: bool
    ) -> RegressionOptions:
        return RegressionOptions(is_steady, True, is_restricted)

    def filtered(self, model: Model, series: Series) -> Filtered:
        return filter_system(system_of(model), series, self._is_parallel)

    def smoothed(self, model: Model, series: Series) -> Smoothed:
        return smooth_system(system_of(model), series, self._is_parallel)

    def predicted(
        self, model: Model, series: Series, rows: Int[Array, " asked"], by_part: bool
    ) -> list[Prediction]:
        return predicted(model, series, rows, by_part, by_factors)

    def sampled_states(
        self, model: Model, series: Series, n_rows: Int[Array, ""], key: PRNGKeyArray
    ) -> Float[Array, "n d"]:
        return smoother_of(system_of(model), series, n_rows=n_rows).draw(key, n_rows)

    def residuals(self, model: Model, series: Series) -> Residuals:
        return residuals_of(system_of(model), series)

    def simulated(self, model: Model, plan: Series, key: PRNGKeyArray) -> Simulation:
        return simulate_system(system_of(model), plan, key)

    def twin(self, model: Model, series: Series, key: PRNGKeyArray) -> Series:
        system = system_of(model)
        started = dataclasses.replace(system, initial_mean=_start_like(system, series))
        return simulate_system(started, series, key).series

    def step_terms(self, model: Model) -> System:
        return system_of(model)

    def first_carry(self, terms: System, blank: Series) -> KalmanCarry:
        return KalmanCarry.first(terms, blank)

    def cause_of_failure(self, model: Model, many: list[Series], is_drawn: bool) -> str | None:
        return cause_of_failure(system_of(model), many, is_drawn)


class ParallelFilter(SquareRootFilter):
    """The filter as an associative scan over time, for accelerators.

    The scan is checked against plain Kalman steps for a likelihood, and against steps of the
    square-root filter for the states.
    """

    name: ClassVar = "parallel"
    _is_parallel: ClassVar = True

    def supports(self, job: Job) -> bool:
        if not is_linear(job.model) or (job.kind == "search" and job.factored):
            return False
        if job.parallel is None and not job.is_traced:
            assert isinstance(job.data, tuple)
            return any(is_worthwhile(*members.y.shape[:2]) for members in job.data)
        return bool(job.parallel)

    def log_likelihood(self, model: Model, data: Series | Groups) -> Float[Array, ""]:
        return _in_parallel(system_of(model), data)

    def traced_log_likelihood(self, model: Model, data: Series | Groups) -> Float[Array, ""]:
        system = system_of(model)
        return or_nan(with_fallback(_in_parallel, on_factors, system, data))

    def evaluator(self, task: Task) -> Evaluator | None:
        return ParallelEvaluator(task)

    def of_system(self, system: System, groups: Groups, is_steady: bool) -> Float[Array, ""]:
        def leniently(system: System, data: Series | Groups) -> Float[Array, ""]:
            return or_nan(on_covariance(system, data, LENIENT, "parallel"))

        return of_form(system, groups, leniently, is_steady)

    def regression_terms(
        self, system: System, is_steady: bool, is_restricted: bool
    ) -> RegressionOptions:
        return RegressionOptions(is_steady, False, is_restricted, "parallel")


def _start_like(system: System, series: Series) -> Float[Array, " d"]:
    """The initial mean for a simulated twin, with diffuse states at their smoothed values.

    The errors of a fit depend on where those start: how far a decay has to fall sets how well its
    rate is known.
    """
    if "diffuse" not in system.start:
        return system.initial_mean
    start = start_without_stationary_cov(system, series)
    assert start.waiting is not None and start.first is not None
    row = jnp.where(start.waiting.any(), start.first, 0)
    smoothed = smoother_of(system, series, to_the_end=False).smoothed(pinned=True).mean[row]
    smoothed -= first_jump(system, series)  # which the simulation adds again
    return jnp.where(system.has_start("diffuse"), smoothed, system.initial_mean)


def _in_parallel(system: System, data: Series | Groups) -> Float[Array, ""]:
    return on_covariance(system, data, mode="parallel")
