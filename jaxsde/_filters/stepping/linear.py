"""The square-root Kalman filter of a linear model, one sample at a time.

A step is the predict and update of `_core/square_root/factored.py`. As in the whole-series filter,
each diffuse state is a further column of the mean, and `_core/diffuse.py` regresses the innovations
on those columns.

The whole-series filter looks at the entire record to scale its diffuse start and to judge its
precision. A stream has no such record, so the carry keeps a summary of the rows so far,
`RecordSoFar`, and decides from that.

`_filters/linear.py` makes the first `KalmanCarry`. `_verbs/stepping/` and
`_estimate/tracking/recursive_ml.py` step it.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._core import kalman
from jaxsde._core.diffuse import DiffuseGLS, diffuse_posterior, integrated, log_density, moments
from jaxsde._core.discretize.taylor import taylor_expansion
from jaxsde._core.drives import ready_drive, without_ready_drive
from jaxsde._core.initial import (
    moments_before_impulse,
    rounding_scale_of,
    stationary_part,
    waiting_states,
)
from jaxsde._core.kalman import Innovations, Measurements, Transition
from jaxsde._core.known import known_of
from jaxsde._core.precision import (
    Cancellation,
    RoundOffBound,
    has_noiseless_mode,
    is_small_round_off,
    rounding_growth,
)
from jaxsde._core.rows import Rows
from jaxsde._core.square_root import factored
from jaxsde._core.square_root.factored import FactoredGaussian
from jaxsde._core.validity import checked
from jaxsde._filters.stepping.samples import Increments, StateEdit, StepInnovations
from jaxsde._models.dates import TimeKind, origin_at
from jaxsde._models.linear import System
from jaxsde._models.series import Series, steps_of, times_of
from jaxsde._numerics.loops import if_wanted, tree_where
from jaxsde._numerics.small import CovFactors, diagonal, matmul, sandwich

# These two are empirical choices for `_widened`. A diffuse state shows in an output once its column
# of the innovation exceeds the expected rounding by this factor.
_CLEAR_OF_ROUNDING = 1e6
# The variance that it then gets, as the output sees it, is the squared prediction error plus this
# share of the innovation's variance.
_SHARE_OF_VARIANCE = 1e-6


class RecordSoFar(NamedTuple):
    """What the diffuse start and the checks of precision need to know of the rows so far.

    Attributes:
        began: the first row's time. Before that row it is NaN, unless the user has set the start.
            It is then the time that they set, or inf if they set none.
        first_seen: the times of each output's first k + 1 samples, for k diffuse states, or inf
            until they come. All are NaN once the user has set the covariance, which leaves no state
            diffuse.
        now: the last row's time.
        longest: the longest step between two rows.
        n_seen: the number of observed values.
        widest: the largest absolute value that each entry of H has had.
    """

    began: Float[Array, ""]
    first_seen: Float[Array, "samples outputs"]
    now: Float[Array, ""]
    longest: Float[Array, ""]
    n_seen: Float[Array, ""]
    widest: Float[Array, "outputs d"]

    def after(
        self,
        t: Float[Array, ""],
        step: Float[Array, ""],
        sample: Measurements,
        H: Float[Array, "outputs d"],
    ) -> "RecordSoFar":
        """The summary with one more row, at time t and this `step` after the last."""
        H = jnp.abs(H if sample.loading_scales is None else H * sample.loading_scales[None])
        is_unfilled = jnp.isinf(self.first_seen)
        is_next = is_unfilled & ~jnp.pad(is_unfilled[:-1], [(1, 0), (0, 0)]) & sample.seen[None]
        following = RecordSoFar(
            jnp.fmin(self.began, t),
            jnp.where(is_next, t, self.first_seen),
            t,
            jnp.maximum(self.longest, step),
            self.n_seen + sample.seen.sum(),
            jnp.maximum(self.widest, H),
        )
        return lax.stop_gradient(following)

    @property
    def first_times(self) -> Float[Array, "samples outputs"]:
        """`first_seen`, where a covariance that was set counts as samples at the first row."""
        return jnp.where(jnp.isnan(self.first_seen), self.began, self.first_seen)


class KalmanCarry(NamedTuple):
    """The linear filter's state between two samples.

    Attributes:
        gaussian: the filtered state, with a column of the mean for each diffuse state. Its weights
            are a diagonal matrix, whose other entries carry derivatives from step to step.
        predicted_variances: the variances before the last update, which set the size of its
            rounding.
        gls: the regression of the innovations on the diffuse states, with their sum of squares.
        log_det: Σ log S, less twice whatever the user has added to the log-likelihood.
        history: a summary of the rows so far.
        cancellation, round_off: the running checks of `_core/precision.py`.
    """

    gaussian: FactoredGaussian
    predicted_variances: Float[Array, " d"]
    gls: DiffuseGLS
    log_det: Float[Array, ""]
    history: RecordSoFar
    cancellation: Cancellation
    round_off: RoundOffBound

    @classmethod
    def first(cls, system: System, pair: Series) -> "KalmanCarry":
        """The carry at the model's initial state, before any sample."""
        mean, cov = moments_before_impulse(system, pair)  # the first step adds the impulse
        diffuse = system.selector("diffuse").T
        m, d = system.H.shape
        state = kalman.GaussianState(
            jnp.hstack([mean[:, None], diffuse]), cov + stationary_part(system)
        )
        gaussian = factored.differentiably_factored(state)
        # A step adds a term to the factors for each diffuse state and each output. Terms of weight
        # 0 give the first carry the same shapes as all later ones.
        n_spare = diffuse.shape[1] + m
        zero = jnp.zeros(())
        gaussian = gaussian._replace(
            factors=gaussian.factors.plus(CovFactors(jnp.zeros((d, n_spare)), jnp.zeros(n_spare)))
        )
        not_yet_seen = jnp.full((diffuse.shape[1] + 1, m), np.inf)
        history = RecordSoFar(zero + np.nan, not_yet_seen, zero, zero, zero, jnp.zeros((m, d)))
        checks = Cancellation.none(system.H), RoundOffBound.of(state.cov)
        return cls(
            gaussian, jnp.zeros(d), DiffuseGLS.none(diffuse.shape[1]), zero, history, *checks
        )

    def stepped(
        self, system: System, pair: Series, increments: Increments | None = None
    ) -> tuple["KalmanCarry", StepInnovations]:
        """Predict the state at the pair's second row, and update it by that row's sample."""
        old = if_wanted(
            jnp.isnan(self.history.began), lambda carry: carry._begun(system, pair), self
        )
        measurements = kalman.measurements_of(system, pair.y, pair.yerr, known_of(system, pair))
        sample = jax.tree.map(lambda x: x[1], measurements)
        step = steps_of(pair).reshape(-1)[0]
        history = old.history.after(times_of(pair)[0][1], step, sample, system.H)
        is_waiting = jnp.isinf(old.history.first_seen).all()
        transition = _transition(system, pair, step, is_waiting=is_waiting)
        if increments is not None:
            old = old._shifted(increments[0])
            transition = transition._replace(Q=transition.Q + sandwich(transition.A, increments[1]))
        earlier_variances = old.predicted_variances
        before = FactoredGaussian(
            old.gaussian.mean, CovFactors(jnp.eye(len(earlier_variances)), earlier_variances)
        )
        if old._is_lean:
            predicted = factored.predict(old.gaussian, transition, before)
        else:
            highest = (diagonal(transition.Q) == 0) * lax.stop_gradient(old.cancellation.largest)
            predicted = factored.predict_in_order(old.gaussian, transition, before, highest)[0]
        rounding = None
        if "diffuse" in system.start:
            rounding = _diffuse_rounding(system, history, predicted, sample)
            predicted = _widened(predicted, system.H, sample, old.gls, rounding)
        gaussian, innovations = factored.update(predicted, system.H, sample)
        gls, outcome = _with_innovations(old.gls, innovations, rounding, sample)
        variances = predicted.factors.variances()
        S = innovations.variance
        rows = jax.tree.map(lambda x: x[None], sample)
        cancellation = old.cancellation.after(
            jnp.where(sample.seen.any(), variances, 0), rows, S[None]
        )
        round_off = old.round_off.moved(transition).seeing(system.H, sample, innovations)
        log_det = old.log_det + jnp.log(S).sum()
        variances = lax.stop_gradient(variances)
        following = KalmanCarry(gaussian, variances, gls, log_det, history, cancellation, round_off)
        return following, outcome

    def _begun(self, system: System, pair: Series) -> "KalmanCarry":
        """At the first row, take the start anew from the model, as it may depend on inputs."""
        is_new = jnp.isnan(self.history.began)
        # Before the first row, log_det holds only what the user has added to the log-likelihood.
        first = self.first(system, pair)._replace(log_det=self.log_det)
        return tree_where(is_new, first.lean() if self._is_lean else first, self)

    def lean(self) -> "KalmanCarry":
        """The carry with only the diagonal of its weights, which later steps keep so.

        Its derivatives take half the time, but do not hold at a variance of 0. It takes no edits.
        """
        mean, (rows, weights) = self.gaussian
        return self._replace(gaussian=FactoredGaussian(mean, CovFactors(rows, diagonal(weights))))

    @property
    def _is_lean(self) -> bool:
        return self.gaussian.factors.weights.ndim == 1

    def edited(self, edit: StateEdit) -> "KalmanCarry":
        """Apply a user's edit. A new mean alone keeps the covariance and the diffuse states."""
        began = self.history.began + edit.time_shift
        history = self.history._replace(
            began=jnp.where(jnp.isfinite(began), began, jnp.fmin(edit.t, np.inf)),
            first_seen=self.history.first_seen + edit.time_shift,
            now=self.history.now + edit.time_shift,
        )
        moved = self._replace(history=lax.stop_gradient(history))
        new = tree_where(edit.is_cov_set, moved._restarted(edit), moved._shifted(edit.mean_shift))
        return tree_where(edit.is_started, new, self)

    def with_log_likelihood_plus(self, gain: Float[Array, ""]) -> "KalmanCarry":
        return self._replace(log_det=self.log_det - 2 * gain)

    def _shifted(self, shift: Float[Array, " d"]) -> "KalmanCarry":
        columns = jnp.pad(shift[:, None], [(0, 0), (0, self.gaussian.mean.shape[1] - 1)])
        return self._replace(gaussian=self.gaussian._replace(mean=self.gaussian.mean + columns))

    def _restarted(self, edit: StateEdit) -> "KalmanCarry":
        """Restart at N(mean, cov). The arrays keep their shapes, with zeros for diffuse states."""
        d, n_columns = self.gaussian.mean.shape
        n_spare = len(self.gaussian.factors.weights) - d
        spare = CovFactors(jnp.zeros((d, n_spare)), jnp.zeros(n_spare))
        mean = jnp.pad(edit.mean[:, None], [(0, 0), (0, n_columns - 1)])
        factors = factored.differentiably_factored(kalman.GaussianState(mean, edit.cov)).factors
        gaussian = FactoredGaussian(mean, factors.plus(spare))
        # The sum of squares stays, as the checks of precision read the misfit from it.
        empty = DiffuseGLS.none(n_columns - 1)
        squares = jnp.append(jnp.zeros(n_columns - 1), self.gls.squares)
        gls = empty._replace(factors=empty.factors._replace(weights=squares))
        without_log_det = log_density(gls, jnp.zeros(()), self.history.n_seen)
        history = self.history._replace(first_seen=jnp.full_like(self.history.first_seen, np.nan))
        round_off = RoundOffBound.of(edit.cov)._replace(total=self.round_off.total)
        # This makes the log-likelihood come out as the edit has it.
        log_det = 2 * (without_log_det - edit.log_likelihood)
        return KalmanCarry(
            gaussian, jnp.zeros(d), gls, log_det, history, self.cancellation, round_off
        )

    def moments(self) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
        """The state's mean and covariance, which is infinite where a diffuse state is not known."""
        return moments(self.gaussian, diffuse_posterior(self.gls), self.predicted_variances)

    def log_likelihood(self, system: System) -> Float[Array, ""]:
        """The log-likelihood so far, or NaN if a check of precision or of validity fails."""
        history = self.history
        count = self.history.n_seen
        growth = rounding_growth(system, Series(np.zeros(2), dt=history.longest))
        is_sound = self.cancellation.factors_are_precise(history.widest)
        is_sound &= self.cancellation.data_are_precise(
            count, self.gls.squares, has_noiseless_mode(system)
        )
        is_sound &= is_small_round_off(self.round_off.total, count, growth)
        value = log_density(self.gls, self.log_det, count)
        value = jnp.where(is_sound & jnp.isfinite(value), value, np.nan)
        return checked(value, system, _summary_series(history))

    def forgotten(self) -> "KalmanCarry":
        """A carry that starts again from the model's initial state at the next sample."""
        history = self.history._replace(began=jnp.full((), np.nan))
        return self._replace(history=history, log_det=jnp.zeros(()))

    def nudged(self, system: System, change: "KalmanCarry") -> "KalmanCarry":
        """Add a first-order `change` to the mean and to the diffuse states' regression.

        Variances are left as they are, as a linear change could make them negative.
        """
        gaussian = self.gaussian
        factors, rounding = self.gls
        factors = factors._replace(rows=factors.rows + change.gls.factors.rows)
        gaussian = gaussian._replace(mean=gaussian.mean + change.gaussian.mean)
        return self._replace(gaussian=gaussian, gls=DiffuseGLS(factors, rounding))


def _transition(
    system: System, pair: Series, step: Float[Array, ""], is_waiting: Bool[Array, ""]
) -> Transition:
    """The transition between the pair's rows.

    While no sample has been seen (`is_waiting`), diffuse states stay still, as their flat prior is
    placed at the first sample.
    """
    ready = ready_drive(system, pair)
    system = without_ready_drive(system)
    A, Q = kalman.step_matrices(taylor_expansion(*kalman.driven_dynamics(system), step), step)
    A, Q, drive, _ = kalman.transition_from(A, Q, kalman.forcing_of(system, pair))
    drive = drive if ready is None else ready
    moving = ~(is_waiting & waiting_states(system)) if "diffuse" in system.start else None
    return Transition(A, Q, None if drive is None else drive[0], moving)


def _diffuse_rounding(
    system: System, history: RecordSoFar, gaussian: FactoredGaussian, sample: Measurements
) -> Float[Array, "outputs k"]:
    """The rounding error to expect in the diffuse columns of this sample's innovations."""
    span = jnp.maximum(history.now - history.first_times.min(), 0)
    step = span / jnp.maximum(history.n_seen - 1, 1)
    widest_system = dataclasses.replace(system, H=history.widest)
    rounding_scale = rounding_scale_of(widest_system, step, span, history.n_seen)[2]
    rounding = matmul(rounding_scale, jnp.abs(gaussian.mean[:, 1:]))
    return lax.stop_gradient(jnp.where(sample.seen[:, None], rounding, 0))


def _widened(
    gaussian: FactoredGaussian,
    H: Float[Array, "outputs d"],
    sample: Measurements,
    gls: DiffuseGLS,
    rounding: Float[Array, "outputs k"],
) -> FactoredGaussian:
    """Add some variance to each diffuse state that shows in an output for the first time.

    A flat prior is unchanged by that, and it keeps the innovation's variance above 0. The
    whole-series filter sizes the variance by the record's mean step. That is not known yet, so here
    it is sized by the sample's prediction error.
    """
    loadings = jnp.stack([sample.loading(H, j) for j in range(len(H))])
    predicted = matmul(loadings, gaussian.mean)
    output_variance = _SHARE_OF_VARIANCE * (
        gaussian.factors.through(loadings).variances() + sample.variance
    )
    output_variance += (sample.y - predicted[:, 0]) ** 2
    is_new = (jnp.abs(predicted[:, 1:]) > _CLEAR_OF_ROUNDING * rounding) & (gls.rounding == 0)[None]
    state_variances = (
        jnp.where(output_variance > 0, output_variance, 1)[:, None] / predicted[:, 1:] ** 2
    )
    added = jnp.where(is_new.any(axis=0), jnp.where(is_new, state_variances, np.inf).min(axis=0), 0)
    return gaussian._replace(
        factors=gaussian.factors.plus(CovFactors(gaussian.mean[:, 1:], lax.stop_gradient(added)))
    )


def _with_innovations(
    gls: DiffuseGLS,
    innovations: Innovations,
    rounding: Float[Array, "outputs k"] | None,
    sample: Measurements,
) -> tuple[DiffuseGLS, StepInnovations]:
    """Add a sample's innovations to the diffuse regression, one output at a time.

    Returns:
        The new regression, and the innovations with the diffuse states integrated out. An output
        that raises the regression's rank was spent on a diffuse state, and does not count.
    """
    per_output = []
    for j, (v, S) in enumerate(
        zip(innovations.value[:, None], innovations.variance[:, None], strict=True)
    ):
        value, factors = integrated(
            FactoredGaussian(v, CovFactors(jnp.ones((1, 1)), S)), diffuse_posterior(gls)
        )
        rank = gls.rank
        output_rounding = None if rounding is None else rounding[j]
        gls = gls.plus(DiffuseGLS.of(v, 1 / S, output_rounding))
        per_output.append((value[0], factors.variances()[0], sample.seen[j] & (gls.rank <= rank)))
    return gls, StepInnovations.of(*map(jnp.stack, zip(*per_output, strict=True)))


def _summary_series(history: RecordSoFar) -> Series:
    """A short series that stands in for the record in the checks of `_core/validity.py`.

    It has the same span, and each output's first samples at the same times.
    """
    ends = jnp.stack([jnp.fmin(history.began, history.now), history.now])
    first = history.first_times
    is_seen = jnp.isfinite(first)[:, :, None] & np.eye(first.shape[1], dtype=bool)[None]
    y = jnp.where(jnp.pad(is_seen.reshape(first.size, -1), [(2, 0), (0, 0)]), 0.0, np.nan)
    t = jnp.concatenate([ends, jnp.minimum(first, history.now).reshape(-1)])
    order = jnp.argsort(t)
    t = t[order]
    y = y[order]
    return Rows(t, y, 0 * y, y[:, :0]).as_series(origin_at(TimeKind.NUMBERS))
