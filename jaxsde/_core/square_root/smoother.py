"""The square-root smoother, with lag-one covariances, and draws of the state's path.

It is the Rauch–Tung–Striebel smoother in other coordinates. The factored filter writes each
predicted state as x[k] = m[k] + L[k]·z[k], with independent "terms" z[k], and the smoother works on
those terms. The forward pass carries z[k] through the update as further rows. The Gram–Schmidt
step that factors the next state then also regresses z[k] on z[k+1]. Given the samples up to k,

    z[k] = G[k]·z[k+1] + e[k],    with a Gaussian e[k] that is independent of z[k+1].

Later samples tell of z[k] only through z[k+1], so this backward kernel also holds given all
samples. Running the kernels back from the last row gives the smoothed moments. Running them with
a draw of each e[k] gives a path: that is forward filtering, backward sampling. Kernels compose, so
the backward pass can be a parallel scan too.

The textbook's gain P·Aᵀ·(P⁻)⁻¹ inverts a predicted covariance, and can be huge. In units of the
terms' standard deviations, G is a contraction. So going back amplifies no rounding and inverts
nothing, whether the prior is huge or there is no noise at all.

The flat prior of the diffuse states is placed at the first sample seen, so in the filter they stand
still before it. The real states do move there. Their distance from the filter's is carried as
further terms, which the inverse transition takes back row by row.

`smooth`, `predict` and `sample_states` come here by way of `_filters/linear.py`, and the first two
turn to `smoother_derivatives.py` when they are differentiated. The EM methods and
`nonlinear/engines.py` call it directly. `require_room_for_rows` refuses a series whose results
would not fit in memory, for the filter and for both smoothers.

Source: H. E. Rauch, F. Tung and C. T. Striebel (1965), "Maximum likelihood estimates of linear
dynamic systems", AIAA Journal 3(8).
"""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsde._core import kalman
from jaxsde._core.diffuse import DiffusePosterior, diffuse_posterior, moments
from jaxsde._core.kalman import Innovations, Measurements, Transition
from jaxsde._core.parallel.prefixes import prefixes
from jaxsde._core.precision import is_irreversible
from jaxsde._core.square_root import factored
from jaxsde._core.square_root.factored import FactoredGaussian
from jaxsde._core.square_root.forward import FilterInputs, filter_inputs_of, forward
from jaxsde._core.validity import checked
from jaxsde._models.linear import System
from jaxsde._models.series import Series, steps_of
from jaxsde._numerics.loops import if_wanted
from jaxsde._numerics.memory import require_room
from jaxsde._numerics.printing import Printable
from jaxsde._numerics.small import (
    LDL,
    CovFactors,
    as_terms,
    compressed,
    matmul,
    matvec,
    orthogonalised,
)
from jaxsde._numerics.xla.fused import fused

T = TypeVar("T")

# What `_smoothing_step` needs of a row: whether it is the last, its `rewind`, and the part of that
# which acts on the diffuse states.
_StepExtras = tuple[Bool[Array, ""], Float[Array, "k d"] | None, Float[Array, "k k"] | None]


class Smoothed(Printable):
    """The state at each sample, given all samples."""

    mean: Float[Array, "n d"]
    cov: Float[Array, "n d d"]
    lag_one_cov: Float[Array, "n-1 d d"]  # entry k is Cov(x[k+1], x[k])
    log_likelihood: Float[Array, ""]


class SmoothedStates(NamedTuple):
    """The smoothed states given the diffuse ones, and what it takes to integrate those out.

    Attributes:
        lag_one: Cov(x[k+1], x[k]).
        before, diffuse, log_likelihood: as in `SquareRootSmoother`.
    """

    states: FactoredGaussian
    lag_one: Float[Array, "steps d d"]
    before: Float[Array, "n d"]
    diffuse: DiffusePosterior | None
    log_likelihood: Float[Array, ""]

    def integrated(self, pinned: bool = False) -> Smoothed:
        """The smoothed moments, with the diffuse states integrated out.

        A direction of those states is open if no sample tells of it. A state that it moves has an
        infinite variance, unless `pinned`, which holds such directions where they started.
        """
        states, lag_one, before, diffuse, log_likelihood = self
        if diffuse is not None and pinned:
            diffuse = diffuse._replace(is_open=jnp.zeros_like(diffuse.is_open))
        mean, cov = jax.vmap(moments, (0, None, 0))(states, diffuse, before)
        if diffuse is not None:
            sensitivity = states.mean[:, :, 1:] @ diffuse.directions
            lag_one += jnp.einsum(
                "nia,a,nja->nij", sensitivity[1:], diffuse.variances, sensitivity[:-1]
            )
            is_open = jnp.isinf(jnp.diagonal(cov, axis1=1, axis2=2))
            lag_one = jnp.where(is_open[1:, :, None] & is_open[:-1, None], jnp.inf, lag_one)
        mean, cov, lag_one = map(self.nan_if_failed, (mean, cov, lag_one))
        return Smoothed(mean, cov, lag_one, log_likelihood)

    def nan_if_failed(self, result: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """The result, or NaN if the filter has failed."""
        return jnp.where(jnp.isnan(self.log_likelihood), jnp.nan, result)


class _BackwardKernel(NamedTuple):
    """The terms of one row given those of a later row, z: gain·z plus an independent `residual`.

    The first d terms are those of the predicted state. Any others hold how far the real diffuse
    states are from the filter's, which stand still before the first sample seen.
    """

    gain: Float[Array, "*n terms terms"]
    residual: FactoredGaussian


class SquareRootSmoother(NamedTuple):
    """The joint distribution of all states given all samples, as a Markov chain that runs back.

    Given the diffuse states, state k is offset[k] + loading[k]·(its terms).

    Attributes:
        offset: the predicted means, with a column for each diffuse state after the first column.
        loading: the predicted factor L, and then a column for each diffuse state.
        kernels: the terms of each row given those of the next.
        before: the predicted variances, which tell how much rounding to expect.
        diffuse: the posterior of the diffuse states, or None if there are none.
        log_likelihood: it is NaN if the filter has failed, and then so is every result.
    """

    offset: Float[Array, "n d columns"]
    loading: Float[Array, "n d terms"]
    kernels: _BackwardKernel
    before: Float[Array, "n d"]
    diffuse: DiffusePosterior | None
    log_likelihood: Float[Array, ""]

    def conditional_states(
        self, parallel: bool = False
    ) -> tuple[FactoredGaussian, Float[Array, "steps d d"]]:
        """Each smoothed state, and Cov(x[k+1], x[k]), both conditional on the diffuse states."""
        terms = (_parallel_scan if parallel else _sequential_scan)(self.kernels)
        factors = jax.vmap(CovFactors.through)(terms.factors, self.loading)
        earlier = self.loading[:-1] @ self.kernels.gain[:-1] @ terms.factors.rows[1:]
        lag_one = (factors.rows * factors.weights[:, None])[1:] @ jnp.swapaxes(earlier, 1, 2)
        return FactoredGaussian(self.offset + self.loading @ terms.mean, factors), lag_one

    def states(self, parallel: bool = False) -> SmoothedStates:
        """Run the backward pass."""
        states, lag_one = self.conditional_states(parallel)
        return SmoothedStates(states, lag_one, self.before, self.diffuse, self.log_likelihood)

    def smoothed(self, parallel: bool = False, pinned: bool = False) -> Smoothed:
        """The smoothed moments, as in `SmoothedStates.integrated`."""
        return self.states(parallel).integrated(pinned)

    def draw(self, key: PRNGKeyArray, n_rows: Int[Array, ""]) -> Float[Array, "n d"]:
        """Draw one path. It does not vary along the directions that the samples leave open.

        The random numbers of the diffuse states follow those of the first `n_rows` rows, so that
        padding after those rows changes no draw.
        """
        n, terms, columns = self.kernels.residual.mean.shape
        noise = jax.random.normal(key, (n * terms + columns - 1,))
        weights = jnp.ones(1)
        diffuse = self.diffuse
        if diffuse is not None:
            root = LDL(diffuse.directions, diffuse.variances).root()
            diffuse_noise = lax.dynamic_slice_in_dim(noise, n_rows * terms, columns - 1)
            weights = jnp.append(weights, diffuse.estimate + root @ diffuse_noise)
        path = _drawn_terms(self.kernels, weights, noise[: n * terms].reshape(n, terms))
        states = self.offset @ weights + (self.loading @ path[..., None])[..., 0]
        return jnp.where(jnp.isnan(self.log_likelihood), jnp.nan, states)


def smoother_of(
    system: System,
    series: Series,
    parallel: bool = False,
    to_the_end: bool = True,
    n_rows: Int[Array, ""] | None = None,
) -> SquareRootSmoother:
    """Run the forward pass of the smoother.

    Args:
        to_the_end: if False, the state stays where it is after the last sample seen.
        n_rows: if given, the series ends after that many rows, and the others are only padding.
    """
    require_room_for_rows(system, series)
    inputs = filter_inputs_of(system, series, to_the_end)
    rewind = rewind_of(system, series, inputs)
    smoother = smoother_from(inputs, parallel, rewind, n_rows)
    offset, loading = nan_where_lost((smoother.offset, smoother.loading), system, inputs, rewind)
    value = checked(smoother.log_likelihood, system, series)
    return smoother._replace(offset=offset, loading=loading, log_likelihood=value)


def rewind_of(system: System, series: Series, inputs: FilterInputs) -> Float[Array, "n k d"] | None:
    """What picks the diffuse states and takes them one step back, before the first sample seen.

    It is 0 in the other rows, and None if no state is diffuse.
    """
    if "diffuse" not in system.start:
        return None
    selector = system.selector("diffuse")
    steps = steps_of(series)
    is_waiting = inputs.start.waits(jnp.arange(len(series.y)))
    F = -selector @ system.F @ selector.T
    steps = jnp.where(is_waiting, steps, 0) if steps.ndim else steps * is_waiting.any()
    inverse_A = kalman.matrices_over(F, jnp.zeros_like(F), steps, steps.max())[0]
    return jnp.where(is_waiting[:, None, None], inverse_A.reshape(-1, *F.shape) @ selector, 0)


def nan_where_lost(
    matrices: T, system: System, inputs: FilterInputs, rewind: Float[Array, "n k d"] | None
) -> T:
    """These stacks of a matrix for each row, with NaN in the rows that `rewind` cannot reach."""
    if rewind is None or rewind.shape[1] == 1:
        return matrices
    is_lost = _rows_lost(system, inputs, rewind)[:, None, None]
    return jax.tree.map(lambda x: jnp.where(is_lost, jnp.nan, x), matrices)


def loading_of(predicted: FactoredGaussian, inputs: FilterInputs) -> Float[Array, "n d terms"]:
    """How the state depends on the terms of each row: through L, and then the diffuse states."""
    selector = inputs.start.state.mean[:, 1:]
    rows = predicted.factors.rows
    return jnp.dstack([rows, jnp.broadcast_to(selector, (len(rows), *selector.shape))])


def require_room_for_rows(system: System, series: Series) -> None:
    """Refuse a series if memory cannot hold a covariance and its factor for each row."""
    n = len(series.y)
    d = len(system.F)
    work = f"Filtering {n:,} rows of {d} states"
    require_room(2 * n * d * d, work, "split the series", system.F, series.y)


def _rows_lost(
    system: System, inputs: FilterInputs, rewind: Float[Array, "n k d"]
) -> Bool[Array, " n"]:
    """Which rows lie before a step of the diffuse states that rounding makes irreversible."""
    rows = jnp.arange(len(rewind))
    transition = inputs.transition.for_each_of(len(rewind))

    def last_lost(no_row: Int[Array, ""]) -> Int[Array, ""]:
        is_lost = is_irreversible(rewind, transition, system.selector("diffuse"))
        return jnp.where(is_lost, rows, no_row).max()

    last = if_wanted(inputs.start.waits(rows).any(), last_lost, jnp.full_like(rows[0], -1))
    return rows <= last


def smoother_from(
    inputs: FilterInputs,
    parallel: bool = False,
    rewind: Float[Array, "n k d"] | None = None,
    n_rows: Int[Array, ""] | None = None,
) -> SquareRootSmoother:
    """`smoother_of`, for a system that is discretised already. `rewind` is from `rewind_of`."""
    n = len(inputs.samples.y)
    selector = inputs.start.state.mean[:, 1:]
    is_last = jnp.arange(n) == (n if n_rows is None else n_rows) - 1
    extras = is_last, rewind, None if rewind is None else rewind @ selector
    forward_pass = forward(_smoothing_step, inputs, parallel, extras)
    diffuse = diffuse_posterior(forward_pass.gls(inputs))
    value = forward_pass.log_likelihood(inputs)
    return SquareRootSmoother(
        forward_pass.predicted.mean,
        loading_of(forward_pass.predicted, inputs),
        forward_pass.kept,
        forward_pass.variances(),
        diffuse,
        value,
    )


def _smoothing_step(
    predicted: FactoredGaussian,
    H: Float[Array, "outputs d"],
    sample: Measurements,
    transition: Transition,
    extras: _StepExtras,
) -> tuple[FactoredGaussian, Innovations, _BackwardKernel]:
    """The filter's step, with the terms taken along as further rows. It keeps their kernel."""
    is_last, rewind, diffuse_gain = extras
    d = len(predicted.mean)
    held = transition.held()
    updated, innovations = factored.update(factored.with_terms(predicted), H, sample)
    means, on_terms, on_noise = next_state_and_terms(updated, transition, rewind)
    # Q is split into independent terms first. In a direction that no noise reaches, its rounding
    # would otherwise outweigh a variance that has decayed.
    joint = CovFactors(on_terms, updated.factors.weights).plus(
        as_terms(transition.Q).through(on_noise)
    )
    factors, gain, residual = orthogonalised(joint, factored.rounding(held.A, predicted), held.Q)
    # Nothing follows the last step, so the next terms keep their prior.
    residual = residual.plus(CovFactors(jnp.where(is_last, gain, 0), factors.pivots))
    if rewind is not None:
        assert diffuse_gain is not None
        gain = jnp.hstack([gain, jnp.pad(diffuse_gain, [(d, 0), (0, 0)])])
    kernel = _BackwardKernel(
        jnp.where(is_last, 0, gain),
        FactoredGaussian(means, CovFactors(*compressed(residual))),
    )
    following = FactoredGaussian(kalman.predict_mean(updated.mean[:d], held), CovFactors(*factors))
    return following, innovations, kernel


def next_state_and_terms(
    updated: FactoredGaussian, transition: Transition, rewind: Float[Array, "k d"] | None
) -> tuple[Float[Array, "terms columns"], Float[Array, "rows w"], Float[Array, "rows d"]]:
    """The joint law of the next state and of this row's terms, from an update `with_terms`.

    Returns:
        The mean of the terms. Then, in rows for the next state and for the terms, their loadings on
        the terms of `updated`, and on the noise of the step.
    """
    mean, (rows, _) = updated
    d = len(mean) // 2
    identity = jnp.eye(d)
    noise_loading = identity if transition.moving is None else identity * transition.moving[None]
    means = [mean[d:]]
    on_terms = [matmul(transition.held().A, rows[:d]), rows[d:]]
    on_noise = [noise_loading, 0 * identity]
    if rewind is not None:
        # The real step would have taken the waiting states this far from where they stay.
        means.append(matmul(rewind, mean[:d] - kalman.predict_mean(mean[:d], transition)))
        on_terms.append(matmul(rewind, rows[:d] - matmul(transition.A, rows[:d])))
        on_noise.append(-rewind)
    return jnp.vstack(means), jnp.vstack(on_terms), jnp.vstack(on_noise)


def _step_back(kernel: _BackwardKernel, later: FactoredGaussian) -> FactoredGaussian:
    """The distribution of a row's terms, from its kernel and that of the later terms."""
    factors = kernel.residual.factors.plus(later.factors.through(kernel.gain))
    return FactoredGaussian(
        kernel.residual.mean + matmul(kernel.gain, later.mean), CovFactors(*compressed(factors))
    )


@fused
def _sequential_scan(kernels: _BackwardKernel) -> FactoredGaussian:
    """The smoothed terms of every row, found one row after another from the last."""
    after_the_end = jax.tree.map(lambda x: jnp.zeros_like(x[0]), kernels.residual)
    return lax.scan(
        lambda later, kernel: (_step_back(kernel, later),) * 2, after_the_end, kernels, reverse=True
    )[1]


def _parallel_scan(kernels: _BackwardKernel) -> FactoredGaussian:
    """The smoothed terms of every row, found by composing the kernels in a parallel scan.

    The last kernel has a gain of 0, so each composed kernel is just its residual.
    """

    def join(later: _BackwardKernel, earlier: _BackwardKernel) -> _BackwardKernel:
        return _BackwardKernel(
            matmul(earlier.gain, later.gain), _step_back(earlier, later.residual)
        )

    def flipped(rows: T) -> T:
        return jax.tree.map(lambda x: x[::-1], rows)

    return flipped(prefixes(join, flipped(kernels)).residual)


@fused
def _drawn_terms(
    kernels: _BackwardKernel, weights: Float[Array, " columns"], noise: Float[Array, "n terms"]
) -> Float[Array, "n terms"]:
    """Draw the terms of every row, going back, from standard normal `noise`.

    `weights` combines the columns of the means: it is 1, and then the draw of the diffuse states.
    """

    def step(
        later: Float[Array, " terms"], row: tuple[_BackwardKernel, Float[Array, " terms"]]
    ) -> tuple[Float[Array, " terms"], Float[Array, " terms"]]:
        (gain, residual), normal = row
        scatter = matvec(LDL(*residual.factors).root(), normal)
        terms = matvec(residual.mean, weights) + matvec(gain, later) + scatter
        return terms, terms

    return lax.scan(step, jnp.zeros_like(noise[0]), (kernels, noise), reverse=True)[1]
