"""The Kalman update and prediction on the covariance, and the inputs that all linear filters share.

Between two samples, the SDE dx = (F·x + B·u) dt + noise has the exact discrete form

    x ← A·x + b + w,    w ~ N(0, Q),

which a `Transition` holds. Each output of a sample is y = hᵀ·x + e with e ~ N(0, R), once its known
offset has been subtracted. `Measurements` holds those. With the predicted mean m and covariance P,
`update` does

    v = y - hᵀ·m         the innovation
    S = hᵀ·P·h + R       its variance
    K = P·h/S            the gain
    m ← m + K·v
    P ← (I - K·hᵀ)·P·(I - K·hᵀ)ᵀ + R·K·Kᵀ

and `predict` does m ← A·m + b and P ← A·P·Aᵀ + Q. The update of P is Joseph's form, which stays
accurate when R is far below hᵀ·P·h. It is applied as two corrections of rank one, in O(d²).

Three things differ from the textbook filter.

- The outputs of a sample are absorbed one at a time, so S is a scalar and no matrix is inverted.
  That needs independent noises. If their covariance L·D·Lᵀ is not diagonal, the filter takes the
  outputs L⁻¹·y, whose noises have the variances D. As det L = 1, the likelihood is unchanged.
- A missing output has h = 0, y = 0 and R = 1. Then v = 0, S = 1 and K = 0, so it changes neither
  the state nor the sums of v²/S and log S, and the program needs no branch.
- The mean is a matrix. Column 0 is the usual mean. Each further column is its derivative in one
  diffuse initial state or regression coefficient, which `diffuse.py` then integrates out.

`blocks.py` runs these steps for the likelihood, and `covariance/` and `parallel/` use them too.
`square_root/factored.py` has the same steps on factors of P.

The rest of the module prepares the inputs of the linear filters. `check_match` checks a series
against a system, `measurements_of` makes its `Measurements`, and `transition_of` discretises its
steps, with the inputs u as further states. Delayed inputs and impulses come from `drives.py`.

The treatment of outputs one at a time is that of Koopman and Durbin (2000), "Fast filtering and
smoothing for multivariate state space models", Journal of Time Series Analysis 21(3).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._core.discretize.taylor import TaylorExpansion, taylor_expansion, transitions
from jaxsde._core.drives import ready_drive, without_ready_drive
from jaxsde._core.known import Known, gains_of, offset
from jaxsde._errors import InputError
from jaxsde._models.dates import has_dates
from jaxsde._models.linear import System
from jaxsde._models.series import Series, origin_of, steps_of
from jaxsde._numerics.host import is_concrete
from jaxsde._numerics.platform import is_accelerated
from jaxsde._numerics.small import (
    CovFactors,
    as_diagonal,
    dropped_products,
    factor,
    matmul,
    matvec,
    outer,
    sandwich,
    unit_lower_inverse,
)
from jaxsde._numerics.xla.fused import fused
from jaxsde._numerics.xla.fusible import LARGEST_SUM

# The sizes of a block of uneven steps are empirical choices for speed, and change no result.
_MOST_STEPS = 64  # in one block
_VECTOR_WIDTH = 8  # a block is a multiple of this where it can be, to fill the vector lanes
# Up to this many states, `small.matmul` writes out a batched product, so the largest sum in a step
# has d² terms and not d³.
_FEW_STATES = 8


class GaussianState(NamedTuple):
    """The Gaussian distribution of the state, at one sample or at many.

    Attributes:
        mean: column 0 is the mean with all diffuse states and unknown coefficients at 0. The other
            columns are its derivatives in those, with the diffuse states first.
        cov: the covariance, given the diffuse states and the coefficients.
    """

    mean: Float[Array, "*n d columns"]
    cov: Float[Array, "*n d d"]


class Measurements(NamedTuple):
    """One sample or many, in the form that a filter absorbs.

    Attributes:
        y: the outputs less their known offset, and 0 where they are missing.
        variance: R, the variance of each output's noise after any mixing, and 1 where missing.
        seen: False where an output is missing.
        loading_scales: what multiplies each column of H at this sample, or None if H is constant.
            These are the gains g of `known.py`.
        regressors: what one unit of each unknown coefficient adds to each output. The
            coefficients have the last k columns of the mean.
        mixing: L⁻¹, where L·D·Lᵀ is the covariance of correlated noise, or else None. Row j is the
            combination of outputs that the filter absorbs in place of output j. It has not been
            applied to `y` and `regressors`: the methods below do that.
        cross: the covariances between the mixed noises, or None with no mixing. They are 0, but
            have the derivatives that L cannot show where a noise has no variance.
    """

    y: Float[Array, "*n outputs"]
    variance: Float[Array, "*n outputs"]
    seen: Bool[Array, "*n outputs"]
    loading_scales: Float[Array, "*n d"] | None = None
    regressors: Float[Array, "*n outputs k"] | None = None
    mixing: Float[Array, "*n outputs outputs"] | None = None
    cross: Float[Array, "*n outputs outputs"] | None = None

    def loading(self, H: Float[Array, "outputs d"], j: int) -> Float[Array, " d"]:
        """The vector h of output j of one sample, which is 0 if that output is missing."""
        h = self._mixed(H, j)
        return jnp.where(
            self.seen[j], h if self.loading_scales is None else h * self.loading_scales, 0
        )

    def loadings(self, H: Float[Array, "outputs d"]) -> Float[Array, "n outputs d"]:
        """`loading` for all outputs of many samples."""
        return jax.vmap(lambda one: jnp.stack([one.loading(H, j) for j in range(len(H))]))(self)

    def columns(self, j: int, count: int) -> Float[Array, " columns"]:
        """What each of the mean's `count` columns observes for output j of one sample.

        That is y for column 0, zero for a diffuse state, and minus its regressor for a coefficient.
        """
        y = self._mixed(self.y[:, None], j)[0]
        if self.regressors is None:
            return in_first_column(y, count)
        leading = in_first_column(y, count - self.regressors.shape[-1])
        return jnp.concatenate([leading, -self._mixed(self.regressors, j)])

    def _mixed(self, rows: Float[Array, "outputs k"], j: int) -> Float[Array, " k"]:
        """Row j of mixing·rows."""
        return rows[j] if self.mixing is None else matvec(rows.T, self.mixing[j])


class Transition(NamedTuple):
    """The step x ← A·x + drive + N(0, Q) from each sample to the next.

    Attributes:
        A, Q: with even steps these have no time axis, even if the other fields do.
        drive: what the inputs add to the state, or None if they do not drive it.
        moving: False for a state that is to stay as it is over the step, or None if all move.
            `InitialState.moving` says why one would stay.
    """

    A: Float[Array, "*n d d"]
    Q: Float[Array, "*n d d"]
    drive: Float[Array, "*n d"] | None = None
    moving: Bool[Array, "*n d"] | None = None

    def varying(self) -> Any:
        """The fields that have a time axis, for a scan over the steps to slice."""
        return self if self.A.ndim == 3 else (self.drive, self.moving)

    def at(self, row: Any) -> "Transition":
        """The transition of one step, from one row of `varying()`."""
        return row if self.A.ndim == 3 else Transition(self.A, self.Q, *row)

    def for_each_of(self, n: int) -> "Transition":
        """The same transition, with a time axis of length n on A and Q."""
        A, Q = (jnp.broadcast_to(x, (n, *x.shape[-2:])) for x in self[:2])
        return self._replace(A=A, Q=Q)

    def held(self) -> "Transition":
        """One step's transition with `moving` written into A, Q and the drive.

        A state that does not move gets a row and a column of the identity in A, and no noise.
        """
        if self.moving is None:
            return self
        both_move = self.moving[:, None] & self.moving[None]
        A = jnp.where(both_move, self.A, np.eye(len(both_move), dtype=self.A.dtype))
        drive = None if self.drive is None else jnp.where(self.moving, self.drive, 0)
        return Transition(A, jnp.where(both_move, self.Q, 0), drive)


class Innovations(NamedTuple):
    """The prediction errors of the outputs. Each is conditional on the outputs before it.

    Attributes:
        value: v, for each column of the mean.
        variance: S.
        gain: the Kalman gain K.
    """

    value: Float[Array, "*n outputs columns"]
    variance: Float[Array, "*n outputs"]
    gain: Float[Array, "*n outputs d"]


def update(
    state: GaussianState, H: Float[Array, "outputs d"], sample: Measurements
) -> tuple[GaussianState, Innovations]:
    """Condition the state on one sample, and return it with that sample's innovations."""
    mean, P = state
    innovations = []
    for j in range(len(H)):
        h = sample.loading(H, j)
        R = sample.variance[j]
        hP = matvec(P.T, h)
        S = (hP * h).sum() + R
        gain = hP / S
        mean, v = correct(mean, h, gain, sample.columns(j, mean.shape[1]))
        # Joseph's form. The second line subtracts 0 in exact arithmetic, but it repairs the
        # rounding of the first when R is far below the prior variance.
        P = P - outer(gain, hP)
        P = P - outer(matvec(P, h) - R * gain, gain)
        innovations.append(Innovations(v, S, gain))
    return GaussianState(mean, P), jax.tree.map(lambda *rows: jnp.stack(rows), *innovations)


def correct(
    mean: Float[Array, "d columns"],
    h: Float[Array, " d"],
    gain: Float[Array, " d"],
    y: Float[Array, " columns"],
) -> tuple[Float[Array, "d columns"], Float[Array, " columns"]]:
    """Update the mean with one output and a known gain. Return the new mean and the innovation."""
    v = y - matvec(mean.T, h)
    return mean + outer(gain, v), v


def predict(state: GaussianState, transition: Transition) -> GaussianState:
    """Carry the state over one step."""
    transition = transition.held()
    mean = predict_mean(state.mean, transition)
    cov = sandwich(transition.A, state.cov) + transition.Q
    return GaussianState(mean, cov)


def predict_mean(
    mean: Float[Array, "d columns"], transition: Transition
) -> Float[Array, "d columns"]:
    """Carry the mean over one step. This ignores `moving`, so apply `Transition.held` first."""
    mean = matmul(transition.A, mean)
    return (
        mean
        if transition.drive is None
        else mean + in_first_column(transition.drive, mean.shape[1])
    )


def in_first_column(x: Float[Array, "*shape"], columns: int) -> Float[Array, "*shape columns"]:
    """Add a last axis with x in column 0 and zeros in the others."""
    return jnp.pad(x[..., None], [(0, 0)] * x.ndim + [(0, columns - 1)])


def complete_measurement(system: System) -> Measurements:
    """A sample of zeros with no output missing and no `yerr`, from which to find a steady gain."""
    sample = Measurements(
        jnp.zeros_like(system.obs_var), system.obs_var, jnp.ones(system.n_outputs, bool)
    )
    return sample if system.obs_cross is None else _decorrelated(sample, system.obs_cross)


def check_match(system: System, series: Series) -> None:
    """Raise an `InputError` unless the series has the outputs, inputs and dates that are needed."""
    outputs = 1 if series.y.ndim == 1 else series.y.shape[1]
    if outputs != system.n_outputs:
        raise InputError(
            f"y has {outputs} columns but the model has {system.n_outputs} outputs: put time on "
            "the first axis, and use a list of Series for separate records."
        )
    inputs = 0 if series.u is None else series.u.shape[1]
    if inputs != system.n_inputs:
        raise InputError(
            f"The model takes {system.n_inputs} inputs but the series has {inputs}: give the "
            "series one column of u for each column of the model's B or each coefficient."
        )
    require_dates(system, series)


def require_dates(system: System, series: Series) -> None:
    """Raise an `InputError` if the model refers to dates and the series has none."""
    is_dated = has_dates(origin_of(series))
    needs_dates = any(signal.clock == "date" for signal in system.signals)
    if needs_dates and is_concrete(is_dated) and not is_dated:
        raise InputError(
            "The model's steps or its origin are at dates, but the series has none: give at= and "
            "origin= as numbers on the axis of series.t, or make the series from its dates, "
            "with no dt=."
        )


def measurements_of(
    system: System, y: Float[Array, "n *outputs"], yerr: Float[Array, "n ..."] | None, known: Known
) -> Measurements:
    """Prepare raw samples for a filter. A NaN in y is missing, and yerr² adds to `obs_var`."""
    y = y.reshape(len(y), -1)
    seen = ~jnp.isnan(y)
    variance = jnp.broadcast_to(system.obs_var[None], y.shape)
    if yerr is not None:
        variance = variance + jnp.where(seen, yerr.reshape(y.shape), 0) ** 2
    y = jnp.where(seen, y, 0) - offset(system, known)
    samples = Measurements(
        jnp.where(seen, y, 0), jnp.where(seen, variance, 1), seen, gains_of(system, known)
    )
    if system.obs_cross is None:
        return samples
    return jax.vmap(_decorrelated, (0, None))(samples, system.obs_cross)


def _decorrelated(sample: Measurements, cross: Float[Array, "outputs outputs"]) -> Measurements:
    """Give one sample the mixing that makes the noises of its outputs independent.

    `cross` holds the covariances between the noises, with zeros on its diagonal.
    """
    both_seen = sample.seen[:, None] & sample.seen[None]
    R = as_diagonal(sample.variance) + jnp.where(both_seen, cross, 0)
    factors = factor(R)
    dropped = dropped_products(factors, CovFactors(jnp.eye(len(R)), R))
    mixing = unit_lower_inverse(factors.L)
    return sample._replace(variance=factors.pivots, mixing=mixing, cross=dropped + dropped.T)


def forcing_of(system: System, series: Series) -> Float[Array, "n forcing"] | None:
    """The inputs at the start of each step, followed by their slopes if the hold is linear.

    It is None if no input drives the state. Delayed inputs and impulses are refused.
    """
    if series.u is None or not system.B.size:
        return None
    if system.delay is not None:
        raise InputError("This method cannot drive the state by delayed inputs: use MLE().")
    if system.has_impulses:
        raise InputError("This method cannot move the state by impulses: use MLE().")
    if system.hold == "constant":
        return series.u
    steps = jnp.broadcast_to(steps_of(series), len(series.u))[:, None]
    change = jnp.diff(series.u, axis=0, append=series.u[-1:])
    return jnp.hstack([series.u, change / jnp.where(steps > 0, steps, 1)])


def driven_dynamics(system: System) -> tuple[Float[Array, "D D"], Float[Array, "D D"]]:
    """F and the noise density W, with the forcing appended as further, noiseless states.

    For a constant hold and for a linear one, the drift becomes

        [F  B]        [F  B  0]
        [0  0]        [0  0  I]
                      [0  0  0]

    Its exponential holds the response to the forcing beside A, so one discretisation gives both.
    """
    d, k = system.B.shape
    n_forcing = 2 * k if system.hold == "linear" else k
    if not n_forcing:
        return system.F, system.W
    F = jnp.pad(jnp.hstack([system.F, system.B]), [(0, n_forcing), (0, n_forcing - k)])
    return F + np.diag(np.arange(d + n_forcing - k) >= d, k), jnp.pad(system.W, (0, n_forcing))


def step_matrices(
    expansion: TaylorExpansion, steps: Float[Array, " *n"], is_stationary: bool = False
) -> tuple[Float[Array, "*n D D"], Float[Array, "*n D D"]]:
    """A and Q of the driven dynamics, for one step or many."""
    A, Q = transitions(expansion, steps.reshape(-1), is_stationary)
    return (A, Q) if steps.ndim else (A[0], Q[0])


def transition_from(
    A: Float[Array, "*steps D D"],
    Q: Float[Array, "*steps D D"],
    forcing: Float[Array, "n forcing"] | None,
) -> Transition:
    """Split A and Q of the driven dynamics into the state's own A and Q, and the drive."""
    if forcing is None:
        return Transition(A, Q)
    d = A.shape[-1] - forcing.shape[1]
    response = A[..., :d, d:].reshape(-1, d, forcing.shape[1])
    drive = (response * forcing[:, None]).sum(axis=2)
    return Transition(A[..., :d, :d], Q[..., :d, :d], drive)


def uneven_block(d: int) -> int:
    """How many steps to discretise at once: enough to fill the vector lanes, few enough to fuse."""
    terms_per_step = d ** (2 if d <= _FEW_STATES else 3)
    most = min(_MOST_STEPS, LARGEST_SUM // terms_per_step)
    return most - most % _VECTOR_WIDTH or max(most, 1)


def transition_of(system: System, series: Series) -> Transition:
    """The transitions over all the steps of a series."""
    drive = ready_drive(system, series)
    if drive is not None:
        return Transition(*all_step_matrices(without_ready_drive(system), series), drive)
    return transition_from(*all_step_matrices(system, series), forcing_of(system, series))


def all_step_matrices(
    system: System, series: Series
) -> tuple[Float[Array, "*n D D"], Float[Array, "*n D D"]]:
    """A and Q of the driven dynamics for each step, or just one of each if the steps are even."""
    steps = steps_of(series)
    return matrices_over(*driven_dynamics(system), steps, steps.max())


@fused
def matrices_over(
    F: Float[Array, "D D"],
    W: Float[Array, "D D"],
    steps: Float[Array, " *n"],
    longest: Float[Array, ""],
) -> tuple[Float[Array, "*n D D"], Float[Array, "*n D D"]]:
    """A and Q for steps no longer than `longest`. On the CPU they are found a block at a time."""
    expansion = taylor_expansion(F, W, longest)
    if steps.ndim == 0 or is_accelerated():
        return step_matrices(expansion, steps)
    size = uneven_block(len(F))
    blocks = jnp.pad(steps, (0, -len(steps) % size)).reshape(-1, size)
    A, Q = lax.map(lambda block: step_matrices(expansion, block), blocks)
    return A.reshape(-1, *F.shape)[: len(steps)], Q.reshape(-1, *F.shape)[: len(steps)]
