"""Check an approximate log-likelihood at a fit's estimate.

It can be wrong in two ways. The solver's substeps may be too long, and even pass over a short dose,
so the filter runs again with finer ones. And the Gaussian filter takes the state to be Gaussian,
so it is compared with a particle filter, which does not. All of it can be traced, and its random
numbers are fixed, so a fit gets the same verdict in a plain call, under `jit` and in a batch.
"""

import dataclasses
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float, Int

from jaxsde._core.nonlinear import gaussian
from jaxsde._core.nonlinear.dynamics import Dynamics, PreparedRow, Refinement, dynamics_of
from jaxsde._core.nonlinear.engines import engine_of
from jaxsde._estimate.approximation.outcome import LARGEST_SCATTER, Approximation, Verdict
from jaxsde._estimate.approximation.windows import (
    LARGEST_GAP,
    STANDARD_ERRORS,
    Comparison,
    Windows,
    compare,
    evenly_chosen,
    windows_of,
)
from jaxsde._models.approximations import Particles
from jaxsde._models.groups import Groups, over_members, sum_groups
from jaxsde._models.linearisation import roles_of
from jaxsde._models.model import Model, replace
from jaxsde._models.series import Series, steps_of
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.host import AnyArray, is_on_host, namespace
from jaxsde._numerics.loops import tree_where
from jaxsde._numerics.xla.closures import depends_on, is_affine

T = TypeVar("T")

# All of these are empirical choices.
# Finer substeps may change the Gaussian filter's log-likelihood by this many nats. It is stricter
# than `LARGEST_GAP`, as this comparison has no noise to allow for.
_LARGEST_CHANGE = 0.5
# Particles filter about this many rows, which bounds their cost however long the record is.
_ROWS_COMPARED = 1024
# To pass, at most the first share of the windows' observations may be too noisy to judge, and at
# least the second must have been compared. Those after an outlier are neither.
_MOST_TOO_ROUGH = 0.1
_LEAST_COMPARED = 0.5
# A fit's own particle filter is run this many times to measure its scatter.
_RUNS = 6


class _Fineness(NamedTuple):
    """How much finer the substeps of a check are than those of the filter itself.

    A function of time can do anything between two substeps, unseen by an error estimate. So where
    the dynamics vary in time, a least number of substeps is imposed too.

    Attributes:
        tightening: divides the solver's tolerance.
        steps_per_sample, steps_in_all: that least number for each sample on average, and over all
            the data.
    """

    tightening: float
    steps_per_sample: int
    steps_in_all: int


# Each costs a small part of a fit, which takes hundreds of gradients, or a hundred particle runs.
_FINER_MOMENTS = _Fineness(100.0, 256, 2**16)
_FINER_PARTICLES = _Fineness(2.0, 4, 2**12)
_PLAIN_PARTICLES = _Fineness(1.0, 1, 2**8)


def check_approximation(
    model: Model, groups: Groups, log_likelihood: Float[AnyArray, ""]
) -> Approximation:
    """Judge `log_likelihood`, which is what the model's own filter gave for these data."""
    options = roles_of(model).filter
    is_concrete = is_on_host((model, groups, log_likelihood))
    if isinstance(options, Particles):
        return _check_particles(model, groups)

    finer, is_exact, windows = _with_finer_steps(model, groups)
    change = finer - log_likelihood
    is_resolved = abs(change) < _LARGEST_CHANGE
    xp = namespace(change)
    verdict = xp.where(is_resolved, Verdict.EXACT.value, Verdict.STEPS_TOO_LONG.value)
    name = "linearised" if options.linearised else "sigma points"
    unknown = xp.full((), np.nan)
    outcome = Approximation(name, verdict, change, unknown, unknown, unknown, xp.array(0))
    is_wanted = is_resolved & ~is_exact
    if windows is None or (is_concrete and not is_wanted):
        return outcome
    return _against_particles(model, groups, windows, outcome, is_wanted)


@compiled
def _with_finer_steps(
    model: Model, groups: Groups
) -> tuple[Float[Array, ""], Bool[Array, ""], list[Windows] | None]:
    """Run the Gaussian filter with finer substeps.

    Returns:
        Its log-likelihood; whether the filter is exact but for its substeps, because the state is
        Gaussian or has no uncertainty; and windows for the comparison with particles, or None if
        the model's form shows that none is needed.
    """
    dynamics = dynamics_of(model)
    finer = _refined(dynamics, _refinement(dynamics, groups, _FINER_MOMENTS))

    def one(series: Series) -> tuple[Float[Array, ""], Bool[Array, ""], Windows]:
        engine = engine_of(finer, series, to_the_end=False)
        history = gaussian.history(finer, engine.beginning, engine.rows)
        is_certain = (history.cov == 0).all() & (engine.beginning.cov == 0).all()
        is_certain &= _has_no_noise(dynamics, history, engine.rows)
        windows = windows_of(engine.beginning, engine.rows, history)
        return history.log_likelihood[-1], is_certain, windows

    totals, are_certain, stacks = zip(*(over_members(one, x) for x in groups), strict=True)
    total = jnp.concatenate(totals).sum()
    if _stays_gaussian(dynamics):
        return total, jnp.array(True), None
    n_rows = [members.y.shape[0] * members.y.shape[1] for members in groups]
    chosen_windows = [
        evenly_chosen(jax.tree.map(_merged_leading_axes, stack), _ROWS_COMPARED * n // sum(n_rows))
        for stack, n in zip(stacks, n_rows, strict=True)
    ]
    return total, jnp.concatenate(are_certain).all(), chosen_windows


@compiled
def _against_particles(
    model: Model,
    groups: Groups,
    windows: list[Windows],
    outcome: Approximation,
    is_wanted: Bool[Array, ""],
) -> Approximation:
    """Add the comparison with particles to `outcome`, if it `is_wanted`.

    If the filters disagree, the particles' own substeps may be at fault. So they try again with
    finer ones before the Gaussian filter is blamed.
    """
    dynamics = dynamics_of(model)
    efforts = _PLAIN_PARTICLES, _FINER_PARTICLES
    refinements = _stacked([_refinement(dynamics, groups, effort) for effort in efforts])

    def attempt(state: tuple[Array, Approximation]) -> tuple[Array, Approximation]:
        index, earlier = state
        is_repeat = index > 0
        refined = _refined(dynamics, jax.tree.map(lambda x: x[index], refinements))
        total = compare(refined, windows, stops_once_apart=is_repeat)
        latest = dataclasses.replace(
            outcome,
            verdict=_verdict_of(total),
            by_particles=total.by_particles,
            by_gaussian=total.by_gaussian,
            scatter=jnp.sqrt(total.variance),
            n_compared=total.n_compared,
        )
        # A repeat that confirms the gap has stopped early, so the first figures say more.
        is_confirmed = is_repeat & total.is_apart
        return index + 1, tree_where(is_confirmed, earlier, latest)

    def goes_on(state: tuple[Array, Approximation]) -> Bool[Array, ""]:
        index, latest = state
        is_apart = latest.verdict == Verdict.BIASED.value
        return is_wanted & ((index == 0) | (is_apart & (index < len(efforts))))

    return lax.while_loop(goes_on, attempt, (jnp.array(0), outcome))[1]


def _verdict_of(total: Comparison) -> Int[Array, ""]:
    """`BIASED` if the filters disagree, or else `PASSED` if enough observations were judged."""
    n_all = total.n_compared + total.n_too_rough + total.n_after_outliers
    is_judged = total.n_too_rough <= _MOST_TOO_ROUGH * n_all
    is_judged &= total.n_compared >= _LEAST_COMPARED * n_all
    verdict = jnp.where(is_judged, Verdict.PASSED.value, Verdict.NOT_CHECKED.value)
    return jnp.where(total.is_apart, Verdict.BIASED.value, verdict).astype(int)


@compiled
def _check_particles(model: Model, groups: Groups) -> Approximation:
    """Measure the scatter of the fit's own particle filter, and repeat it with finer substeps."""
    dynamics = dynamics_of(model)
    options = dynamics.filter
    assert isinstance(options, Particles)
    refinements = [Refinement(jnp.ones(()), jnp.full((), np.inf, float))] * _RUNS
    if dynamics.vector_field.terms is not None:  # linear states move exactly, with no substeps
        refinements += [_refinement(dynamics, groups, _FINER_PARTICLES)] * _RUNS

    def run(settings: tuple[Refinement, Array]) -> Float[Array, ""]:
        refinement, offset = settings
        seeded = replace(options, {"seed": (options.seed + offset) % 2**32})
        refined = dataclasses.replace(_refined(dynamics, refinement), filter=seeded)
        return sum_groups(lambda x: engine_of(refined, x, False).log_likelihood(), groups)

    values = lax.map(run, (_stacked(refinements), 1.0 + jnp.arange(len(refinements))))
    plain = values[:_RUNS]
    finer = values[-_RUNS:]
    scatter = plain.std(ddof=1)
    change = logsumexp(finer) - logsumexp(plain)
    # The finer runs' own scatter is left out: it is huge where they meet a dose that does not fit.
    # The difference of two means of `_RUNS` runs has 2/_RUNS times the variance of one run.
    allowed = LARGEST_GAP + STANDARD_ERRORS * scatter * (2 / _RUNS) ** 0.5
    verdict = jnp.where(abs(change) < allowed, Verdict.PASSED.value, Verdict.STEPS_TOO_LONG.value)
    return Approximation(
        filter="particles",
        verdict=jnp.where(scatter < LARGEST_SCATTER, verdict, Verdict.TOO_FEW_PARTICLES.value),
        change_with_finer_steps=change,
        by_particles=logsumexp(plain) - np.log(_RUNS),
        by_gaussian=jnp.full((), np.nan),
        scatter=scatter,
        n_compared=sum((~jnp.isnan(members.y)).sum() for members in groups),
        n_particles=options.count,
    )


def _refinement(dynamics: Dynamics, groups: Groups, effort: _Fineness) -> Refinement:
    """The tighter tolerance and the longest substep that this effort means for these data."""
    tightening = jnp.asarray(effort.tightening, float)
    if not _varies_in_time(dynamics):
        return Refinement(tightening, jnp.full((), np.inf, float))
    duration, n_samples = sum_groups(_extent_of, groups)
    n_steps = jnp.maximum(float(effort.steps_per_sample) * n_samples, effort.steps_in_all)
    return Refinement(tightening, jnp.where(duration > 0, duration / n_steps, np.inf))


def _refined(dynamics: Dynamics, refinement: Refinement) -> Dynamics:
    vector_field = dataclasses.replace(dynamics.vector_field, refinement=refinement)
    return dataclasses.replace(dynamics, vector_field=vector_field)


def _extent_of(series: Series) -> tuple[Float[Array, ""], Int[Array, ""]]:
    """The time up to the last sample, and the number of samples. Padding counts for neither."""
    n = len(series.y)
    has_sample = ~jnp.isnan(series.y).reshape(n, -1).all(axis=1)
    leads_to_a_sample = jnp.cumsum(has_sample) < has_sample.sum()
    return jnp.where(leads_to_a_sample, steps_of(series), 0).sum(), has_sample.sum()


def _varies_in_time(dynamics: Dynamics) -> bool:
    """Whether the drift or the diffusion uses t, or inputs that change between samples."""
    at = _example_arguments(dynamics)
    # The functions take (x, u, t).
    places = [1, 2] if dynamics.linear.hold == "linear" else [2]
    terms = dynamics.vector_field.terms or ()
    return any(depends_on(term, place, *at) for term in terms for place in places)


def _stays_gaussian(dynamics: Dynamics) -> bool:
    """Whether the model is linear in the state, so that the Gaussian filter is Kalman's."""
    if dynamics.vector_field.terms is None:
        return True
    if not dynamics.is_affine or any(dynamics.vector_field.positive):
        return False
    drift, noise = dynamics.vector_field.terms
    at = _example_arguments(dynamics)
    return is_affine(drift, *at) and not depends_on(noise, 0, *at)


def _has_no_noise(
    dynamics: Dynamics, history: gaussian.GaussianHistory, rows: PreparedRow
) -> Bool[Array, ""]:
    """Whether the process noise is 0 at every filtered mean.

    A filtered variance of 0 does not show that: noiseless samples leave one too, though the state
    spreads between them.
    """
    return (jax.vmap(dynamics.vector_field.noise)(history.mean, rows.u, rows.t) == 0).all()


def _example_arguments(
    dynamics: Dynamics,
) -> tuple[Float[Array, " states"], Float[Array, " inputs"], Float[Array, ""]]:
    """An (x, u, t) of the right shapes, with which to trace the nonlinear part's functions."""
    first, end = dynamics.vector_field.nonlinear_range
    return jnp.ones(end - first), jnp.ones(dynamics.linear.n_inputs), jnp.ones(())


def _merged_leading_axes(x: Array) -> Array:
    """Join the axes of series and of windows into one."""
    return x.reshape(x.shape[0] * x.shape[1], *x.shape[2:])


def _stacked(trees: list[T]) -> T:
    return jax.tree.map(lambda *x: jnp.stack(x), *trees)
