"""Recursive maximum likelihood with exponential forgetting, for several memories side by side.

This is the Gauss–Newton form of the recursive prediction-error method. Each memory has a lane: an
estimate z in the coordinates of a `Space`, a filter, and that filter's derivatives in z, which
forward mode pushes through the carry's `stepped`. Let an innovation v have the variance S, and let
e = v/√S, a = (∂v/∂z)/√S and b = (∂S/∂z)/S. Its score and expected information are

    s = b·(e² - 1)/2 - a·e,    I = a·aᵀ + b·bᵀ/2.

The lane holds a quadratic model of the discounted log-likelihood, with gradient g and information
J. With the forgetting factor λ = exp(-Δt/memory), each sample gives

    g ← λ·g + s,    J ← λ·J + I,    V ← λ²·V + I,
    δ = (J + J₀)⁻¹·(g + g₀),    z ← z + δ,    g ← g - J·δ,

where g₀ and J₀ come from a weak prior and any that the user has given. The covariance of z is the
sandwich (J + J₀)⁻¹·(V + J₀)·(J + J₀)⁻¹. The textbook method keeps no g. Here δ is limited in length
and by the bounds, and g keeps what was not taken for later samples. The filter's means also move
with δ, to first order, as if it had run at the new z all along.

The lanes are mixed by Bayesian model averaging: each weight is multiplied by the predictive density
that its lane gave the sample. A small fixed share is then spread evenly, so that a memory can
recover when it becomes the best.

A large innovation is normally taken for an outlier, and clipped. But the first sample after a step,
or with a new regressor, is bound to have one, as its coefficient was not known. Such a sample is
recognised by its leverage h = aᵀ·J⁻¹·a, taken over the coefficients alone. The variance of e is
then 1 + h. Where h is large, the coefficients first take a step of recursive least squares, and the
sample is filtered again. So the jump reaches neither the state nor the noise's parameters.

`track` runs this over a series, and the command line over blocks of a stream.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import logsumexp
from jaxtyping import Array, Bool, Float

from jaxsde._core.nonlinear.moment_matching import log_densities
from jaxsde._core.rows import Rows
from jaxsde._estimate.coordinates.space import Space
from jaxsde._estimate.objective.spec import log_prior
from jaxsde._filters.stepping.approximate import GaussianCarry
from jaxsde._filters.stepping.linear import KalmanCarry
from jaxsde._filters.stepping.samples import PreviousRow, StepInnovations
from jaxsde._models.dates import Origin
from jaxsde._models.entries import free_entries
from jaxsde._models.series import Series
from jaxsde._numerics.host import AnyArray
from jaxsde._numerics.loops import if_wanted, tree_where
from jaxsde._numerics.small import as_diagonal, diagonal, factor, matmul, matvec, outer, sandwich
from jaxsde._numerics.xla.fused import fused
from jaxsde._optimize.quasi_newton import Vector
from jaxsde._verbs.stepping.verbs import first_carry, terms_of

# These constants are empirical choices. Most trade a quick response against stability.
# The standard deviation in z of the weak prior, which keeps a parameter from drifting to where the
# data no longer show it.
_PRIOR_SD = 2.0
# No coordinate of z moves further than this in one scoring step.
_LONGEST_STEP = 0.2
# An innovation of more standard deviations than this counts as one of this size.
_LARGEST_INNOVATION = 5.0
# However long a gap is, forgetting leaves a lane the information of this many samples.
_FEWEST_SAMPLES = 10.0
# Early samples were scored at poor parameters, so sample k ends up with about k/(k + this) of the
# weight that it would otherwise have.
_SETTLING = 1000.0
# The chance, at each sample, that another memory has become the best.
_SWITCHING = 1e-4
# Above this leverage, a sample tells more about a coefficient than all those before it.
_HIGH_LEVERAGE = 1.0
# This share is added to the diagonal of the coefficients' information, for what rounding has lost.
_RIDGE = 1e-12
# The number of structures of a plan whose scans are kept, so that they are not traced again.
_CACHED_SCANS = 64

# The carries that can be differentiated.
_Carry = KalmanCarry | GaussianCarry


class TrackingPlan(NamedTuple):
    """What stays fixed while tracking. `track.planned` makes it from the warm-up.

    Attributes:
        space: the map from the coordinates z to a model, with their bounds.
        start, centre: the first z, and the centre of the weak prior.
        memories: for each lane, the time over which a sample's weight falls by e.
        warmup: the number of rows in the warm-up. The first move of z follows the last of them.
        origin: the origin and the unit of the times.
        is_coefficient: the parameters in which the innovations are linear, or None if there is at
            most a mean among them.
    """

    space: Space
    start: Vector
    centre: Vector
    memories: Float[AnyArray, " lanes"]
    warmup: Float[AnyArray, ""]
    origin: Origin
    is_coefficient: Bool[AnyArray, " p"] | None


class MemoryState(NamedTuple):
    """One lane: the estimate under one memory, with its filter.

    Attributes:
        z: the estimate.
        gradient, information: g and J of the quadratic model at z.
        score_cov: V, the covariance of the discounted score.
        n_effective: the discounted number of samples.
        carry: the filter's carry, a `KalmanCarry` or a `GaussianCarry`.
        tangents: the carry's derivatives in z. It is a like tree, with a leading axis of length p.
        mean_information: the mean of I over all samples so far, with no forgetting.
    """

    z: Vector
    gradient: Vector
    information: Float[Array, "p p"]
    score_cov: Float[Array, "p p"]
    n_effective: Float[Array, ""]
    carry: Any
    tangents: Any
    mean_information: Float[Array, "p p"]

    @classmethod
    def first(cls, z: Vector, carry: Any) -> "MemoryState":
        zeros = jnp.zeros((len(z), len(z)))
        p = len(z)
        tangents = jax.tree.map(lambda x: jnp.zeros((p, *x.shape)), carry)
        return cls(z, jnp.zeros(p), zeros, zeros, jnp.zeros(()), carry, tangents, zeros)

    def moved(self, plan: TrackingPlan, move: Vector) -> "MemoryState":
        """The lane at z + move, with the filter's means as they would be there, to first order."""

        def along_move(tangents: Array) -> Array:
            return (tangents * move.reshape(-1, *[1] * (tangents.ndim - 1))).sum(axis=0)

        change = jax.tree.map(along_move, self.tangents)
        return self._replace(
            z=self.z + move,
            gradient=self.gradient - matvec(self.information, move),
            carry=self.carry.nudged(terms_of(plan.space.model(self.z)), change),
        )


class _StepWithTangents(NamedTuple):
    """A step of a lane's filter, with its derivatives in the parameters."""

    carry: Any
    tangents: Any
    outcome: StepInnovations
    dv: Float[Array, "p outputs"]  # a: the innovations' derivatives, over √S
    dS: Float[Array, "p outputs"]  # b: the derivatives of log S


class Tracker(NamedTuple):
    """The whole state of tracking between two samples.

    Attributes:
        lanes: all lanes, stacked along a leading axis.
        weights: each lane's weight in the mixture.
        last: the previous row.
        n_rows, n_seen: the number of rows so far, and of those with an observed output.
    """

    lanes: MemoryState
    weights: Float[Array, " lanes"]
    last: PreviousRow
    n_rows: Float[Array, ""]
    n_seen: Float[Array, ""]


class Report(NamedTuple):
    """The results after each sample, mixed over the lanes.

    `values` and `errors` are the free parameters and their standard errors. The other fields are
    those of `Track`.
    """

    values: Float[AnyArray, "*n p"]
    errors: Float[AnyArray, "*n p"]
    weights: Float[AnyArray, "*n lanes"]
    mean: Float[AnyArray, "*n d"]
    cov: Float[AnyArray, "*n d d"]
    innovation: Float[AnyArray, "..."]
    innovation_var: Float[AnyArray, "..."]
    nis: Float[AnyArray, "*n"]
    log_density: Float[AnyArray, "*n"]


def first_tracker(plan: TrackingPlan, inputs: int) -> Tracker:
    """The tracker before any sample, for a series with this number of inputs."""
    model = plan.space.model(plan.start)
    carry = first_carry(model, terms_of(model), plan.origin)
    if isinstance(carry, KalmanCarry):  # its scores only steer, so speed counts for more
        carry = carry.lean()
    lane = MemoryState.first(plan.start, carry)
    count = len(plan.memories)
    zero = jnp.zeros(())
    lanes = jax.tree.map(lambda x: jnp.broadcast_to(x, (count, *x.shape)).astype(float), lane)
    return Tracker(lanes, jnp.full(count, 1 / count), PreviousRow.none(inputs), zero, zero)


def tracked(
    plan: TrackingPlan, tracker: Tracker, samples: Rows, is_real: Bool[Array, " n"]
) -> tuple[Tracker, Report]:
    """Run the tracker over a block of rows. It skips padding, where `is_real` is False."""
    arrays, static = eqx.partition(plan, eqx.is_array)
    leaves, structure = jax.tree.flatten(static)
    return _scan_for(tuple(leaves), structure)(arrays, tracker, samples, is_real)


@functools.lru_cache(maxsize=_CACHED_SCANS)
def _scan_for(leaves: tuple[Any, ...], structure: Any) -> Callable[..., tuple[Tracker, Report]]:
    """The fused scan over rows, for plans whose static part has these leaves and this structure.

    A fused call takes arrays alone, and a model may hold functions. So they are closed over here.
    """

    def scan(
        arrays: TrackingPlan, tracker: Tracker, samples: Rows, is_real: Bool[Array, " n"]
    ) -> tuple[Tracker, Report]:
        plan = eqx.combine(arrays, jax.tree.unflatten(structure, leaves))
        step = jax.jit(functools.partial(_stepped, plan))
        shapes = jax.eval_shape(step, tracker, jax.tree.map(lambda x: x[0], samples))[1]
        blank = jax.tree.map(lambda x: jnp.zeros(x.shape), shapes)

        def one(tracker: Tracker, row: tuple[Rows, Array]) -> tuple[Tracker, Report]:
            sample, is_wanted = row
            return if_wanted(
                is_wanted,
                lambda old: tree_where(is_wanted, step(old[0], sample), old),
                (tracker, blank),
            )

        return lax.scan(one, tracker, (samples, is_real))

    return fused(scan)


def _stepped(plan: TrackingPlan, tracker: Tracker, sample: Rows) -> tuple[Tracker, Report]:
    """Step every lane by one sample, update the lanes' weights, and mix their results."""
    pair = tracker.last.then(sample, plan.origin)
    is_seen = ~jnp.isnan(sample.y).all()
    span = jnp.nan_to_num(sample.t - tracker.last.t)
    n = tracker.n_seen + 1
    settling = jnp.where(is_seen, 1 - _SETTLING / (n * (n + _SETTLING)), 1)
    is_held = tracker.n_rows + 1 < plan.warmup
    step_lane = functools.partial(_lane_stepped, plan, pair, is_held, jnp.where(is_seen, 1 / n, 0))
    lane_arguments = tracker.lanes, jnp.exp(-span / plan.memories) * settling
    # Under vmap, every lane of a nonlinear model would take as many substeps as the slowest, and
    # the loop could not be fused.
    if isinstance(tracker.lanes.carry, GaussianCarry):
        lanes, outcomes, covs, state_moments = lax.map(
            lambda arguments: step_lane(*arguments), lane_arguments
        )
    else:
        lanes, outcomes, covs, state_moments = jax.vmap(step_lane)(*lane_arguments)

    # Each weight grows in proportion to its lane's predictive density, as those of the kernels do
    # in `EnsembleBO`. A lane whose filter failed, or that spent an output on a new diffuse start,
    # has no comparable density, and loses its weight.
    is_sound = jnp.isfinite(outcomes.score.sum(axis=1))
    outcomes = tree_where(
        is_sound[:, None], outcomes, StepInnovations(*jnp.array([0.0, 1.0, 0.0, 0.0]))
    )
    counts = outcomes.counts.max(axis=0)
    is_judged = is_sound & (outcomes.counts == counts[None]).all(axis=1)
    prior = _normalised(tracker.weights * is_judged)
    output_densities = log_densities(outcomes.innovation, outcomes.variance, outcomes.counts > 0)
    densities = output_densities.sum(axis=1)
    # Beyond the largest innovation, the log density falls only with the logarithm of the error, so
    # that one outlier does not decide the weights.
    excess = jnp.maximum(outcomes.score**2 / _LARGEST_INNOVATION**2, 1)
    robust_densities = densities + _LARGEST_INNOVATION**2 / 2 * (excess - 1 - jnp.log(excess)).sum(
        axis=1
    )
    best_density = jnp.where(is_judged, robust_densities, -np.inf).max()
    weights = _normalised(prior * jnp.exp(jnp.minimum(robust_densities - best_density, 0)))
    weights += _SWITCHING * is_seen * (1 / len(weights) - weights)

    # The forecast is mixed with the weights from before the sample, and the estimates with the new.
    v, S = _mixture_moments(prior, outcomes.innovation, jax.vmap(as_diagonal)(outcomes.variance))
    outcome = StepInnovations.of(v, (S * np.eye(len(S))).sum(axis=1), counts > 0)
    z, cov = _mixture_moments(weights, lanes.z, covs)
    jacobian = jax.jacfwd(plan.space.values)(z)
    errors = jnp.sqrt((matmul(jacobian, cov) * jacobian).sum(axis=1))
    if plan.is_coefficient is not None:
        is_unseen = (lanes.mean_information == 0).all(axis=(0, 1))
        errors = jnp.where(plan.is_coefficient & is_unseen, np.inf, errors)
    log_density = jnp.where(counts.any(), logsumexp(densities, b=prior), np.nan)
    mixed_state = _mixture_moments(_normalised(weights * is_sound), *state_moments)
    filtered = tree_where(is_sound.any(), (*mixed_state, *outcome.shown(sample.y)), (np.nan,) * 5)
    report = Report(plan.space.values(z), errors, weights, *filtered, log_density)  # type: ignore[call-arg]
    counters = tracker.n_rows + 1, tracker.n_seen + is_seen
    return Tracker(lanes, weights, PreviousRow(sample.t, sample.u), *counters), report


def _normalised(weights: Float[Array, " lanes"]) -> Float[Array, " lanes"]:
    """The weights scaled to a sum of 1, or equal ones if all are 0."""
    return jnp.where(weights.sum() > 0, weights / weights.sum(), 1 / len(weights))


def _mixture_moments(
    weights: Float[Array, " lanes"], means: Float[Array, "lanes k"], covs: Float[Array, "lanes k k"]
) -> tuple[Float[Array, " k"], Float[Array, "k k"]]:
    """The mean and the covariance of a mixture. Lanes of weight 0 may hold NaN."""
    weights = weights[:, None]
    mean = jnp.where(weights > 0, weights * means, 0).sum(axis=0)
    second_moments = covs + jax.vmap(outer)(means - mean[None], means - mean[None])
    return mean, jnp.where(weights[..., None] > 0, weights[..., None] * second_moments, 0).sum(
        axis=0
    )


def _lane_stepped(
    plan: TrackingPlan,
    pair: Series,
    is_held: Bool[Array, ""],
    share: Float[Array, ""],
    lane: MemoryState,
    forgetting: Float[Array, ""],
) -> tuple[
    MemoryState,
    StepInnovations,
    Float[Array, "p p"],
    tuple[Float[Array, " d"], Float[Array, "d d"]],
]:
    """Discount one lane's sums, filter the sample, add its score, and take a scoring step.

    Args:
        is_held: whether z must stay where it is, as in the warm-up.
        share: this sample's weight in a plain mean of all so far.
        forgetting: λ, the factor by which the earlier samples' weights fall.

    Returns:
        The new lane, the innovations, the covariance of z, and the state's mean and covariance. If
        the filter has failed, the innovations' scores are NaN.
    """
    forgetting = jnp.maximum(forgetting, jnp.minimum(1, _FEWEST_SAMPLES / lane.n_effective))
    lane = lane._replace(
        gradient=forgetting * lane.gradient,
        information=forgetting * lane.information,
        score_cov=forgetting**2 * lane.score_cov,
        n_effective=forgetting * lane.n_effective,
    )
    if plan.is_coefficient is None:
        step = _filter_step(plan, pair, lane)
        outcome = step.outcome
    else:
        lane, step, outcome = _step_after_new_coefficients(plan, pair, is_held, lane)

    carry = step.carry
    e = jnp.clip(step.outcome.score, -_LARGEST_INNOVATION, _LARGEST_INNOVATION)
    score = matvec(step.dS, (e * e - 1) / 2) - matvec(step.dv, e)
    sample_information = matmul(step.dv, step.dv.T) + matmul(step.dS, step.dS.T) / 2
    updated = MemoryState(
        z=lane.z,
        gradient=lane.gradient + score,
        information=lane.information + sample_information,
        score_cov=lane.score_cov + sample_information,
        n_effective=lane.n_effective + outcome.counts.max(),
        carry=carry,
        tangents=step.tangents,
        mean_information=lane.mean_information
        + share * (sample_information - lane.mean_information),
    )
    move, cov = _scoring_step(plan, updated)
    new = updated.moved(plan, jnp.where(is_held, 0, move))
    state_moments = carry.moments()
    # Where the filter has failed, begin it anew, and nearer to the start.
    is_sound = jnp.isfinite(outcome.score.sum() + score.sum() + cov.sum() + state_moments[0].sum())
    restarted = MemoryState.first((lane.z + plan.start) / 2, carry.forgotten())
    outcome = outcome._replace(score=jnp.where(is_sound, outcome.score, np.nan))
    cov = jnp.where(is_sound, cov, _PRIOR_SD**2 * np.eye(len(cov)))
    return tree_where(is_sound, new, restarted), outcome, cov, state_moments


def _filter_step(plan: TrackingPlan, pair: Series, lane: MemoryState) -> _StepWithTangents:
    """Step the lane's filter, and push its derivatives in z through that step."""

    def step(z: Vector, carry: _Carry) -> tuple[_Carry, StepInnovations]:
        return carry.stepped(terms_of(plan.space.model(z)), pair)  # type: ignore[arg-type]

    along_each_parameter = jax.vmap(
        lambda *change: jax.jvp(step, (lane.z, lane.carry), change), 0, (None, 0)
    )
    (carry, outcome), (tangents, changes) = along_each_parameter(
        jnp.eye(len(lane.z)), lane.tangents
    )
    dv = changes.innovation / jnp.sqrt(outcome.variance)[None]
    dS = changes.variance / outcome.variance[None]
    return _StepWithTangents(carry, tangents, outcome, dv, dS)


def _step_after_new_coefficients(
    plan: TrackingPlan, pair: Series, is_held: Bool[Array, ""], lane: MemoryState
) -> tuple[MemoryState, _StepWithTangents, StepInnovations]:
    """Filter the sample. If its leverage is high, move the coefficients and filter it again.

    Returns:
        The lane after any such move, the filter's step from there, and the innovations of the
        forecast from before the move.
    """

    def one_pass(
        state: tuple[MemoryState, _StepWithTangents, Array], may_move: Bool[Array, ""]
    ) -> tuple[tuple[MemoryState, _StepWithTangents, Array], StepInnovations]:
        def filtered(
            state: tuple[MemoryState, _StepWithTangents, Array],
        ) -> tuple[MemoryState, _StepWithTangents, Array]:
            current = state[0]
            step = _filter_step(plan, pair, current)
            move = jnp.where(may_move, _move_of_new_coefficients(plan, current, step), 0)
            return current.moved(plan, move), step, (move != 0).any()

        needs_filtering = state[2]
        state = if_wanted(needs_filtering, filtered, state)
        return state, state[1].outcome

    # As a loop, the two passes compile the filter once. The second is nearly always skipped.
    zeros = jnp.zeros((len(lane.z), pair.y.shape[1]))
    blank = _StepWithTangents(
        lane.carry, lane.tangents, StepInnovations(*[zeros[0]] * 4), zeros, zeros
    )
    first = lane, blank, jnp.array(True)
    (lane, step, _), outcomes = lax.scan(one_pass, first, jnp.stack([~is_held, False]))
    return lane, step, jax.tree.map(lambda x: x[0], outcomes)


def _move_of_new_coefficients(
    plan: TrackingPlan, lane: MemoryState, step: _StepWithTangents
) -> Vector:
    """A step of recursive least squares in the coefficients, or 0 if the leverage is not high."""
    assert plan.is_coefficient is not None
    coefficient_block = plan.is_coefficient[:, None] & plan.is_coefficient[None]
    information = jnp.where(coefficient_block, lane.information, 0)
    information += as_diagonal(_RIDGE * diagonal(information)) + _priors(plan, lane.z)[1]
    dv = jnp.where(plan.is_coefficient[:, None], step.dv, 0)
    gains = factor(information).solve(dv)
    leverages = (dv * gains).sum(axis=0)
    largest = _LARGEST_INNOVATION * jnp.sqrt(1 + leverages)
    e = jnp.clip(step.outcome.score, -largest, largest)
    innovation_cov = jnp.eye(len(e)) + matmul(dv.T, gains)
    move = -matmul(gains, factor(innovation_cov).solve(e[:, None]))[:, 0]
    move = jnp.clip(lane.z + move, plan.space.box.lower, plan.space.box.upper) - lane.z
    return jnp.where(plan.is_coefficient & (leverages.max() > _HIGH_LEVERAGE), move, 0)


def _priors(plan: TrackingPlan, z: Vector) -> tuple[Vector, Float[Array, "p p"]]:
    """g₀ and J₀: the gradient and the diagonal information of the weak prior and the user's.

    The weak prior is Gaussian near its centre. Far from it, its gradient levels off, so that the
    data can overrule a poor start.
    """
    space = plan.space
    offset = z - plan.centre
    if plan.is_coefficient is not None:
        # A coefficient that a short memory has forgotten is to stay where it was.
        offset = jnp.where(plan.is_coefficient, 0, offset)
    precision = 1 / (_PRIOR_SD * jnp.hypot(_PRIOR_SD, offset))
    gradient = -precision * offset
    if any(entry.prior is not None for entry in free_entries(space.free).values()):
        log_prior_gradient = jax.grad(lambda z: log_prior(space.free, space.values(z)))
        gradient += log_prior_gradient(z)
        precision += jnp.maximum(-diagonal(jax.jacfwd(log_prior_gradient)(z)), 0)
    return gradient, as_diagonal(precision)


def _scoring_step(plan: TrackingPlan, lane: MemoryState) -> tuple[Vector, Float[Array, "p p"]]:
    """The step δ to the maximum of the quadratic model, and the covariance of the new z.

    The step is limited in length, and stays within the bounds.
    """
    space = plan.space
    z = lane.z
    prior_gradient, prior_information = _priors(plan, z)
    if plan.is_coefficient is not None:
        # Long after a step in the level, a short memory cannot tell its size from the mean, and its
        # boundless error would swamp those of the other memories. So it keeps the information of
        # one average sample. The diagonal of that alone would hold back a slope whose regressor
        # lies far from 0.
        coefficient_block = plan.is_coefficient[:, None] & plan.is_coefficient[None]
        ridge = as_diagonal(_RIDGE * diagonal(lane.information))
        prior_information += jnp.where(coefficient_block, lane.mean_information + ridge, 0)
    inverse = factor(lane.information + prior_information).solve(jnp.eye(len(z)))
    move = matvec(inverse, lane.gradient + prior_gradient)
    lower = space.box.lower
    upper = space.box.upper
    # What a bound stops must not push the other parameters.
    overshoot = move - (jnp.clip(z + move, lower, upper) - z)
    move -= matvec(inverse, overshoot / (inverse * np.eye(len(z))).sum(axis=1))
    move /= jnp.maximum(1, jnp.abs(move).max() / _LONGEST_STEP)
    return jnp.clip(z + move, lower, upper) - z, sandwich(
        inverse, lane.score_cov + prior_information
    )
