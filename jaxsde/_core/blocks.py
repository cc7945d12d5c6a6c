"""The sums behind a likelihood, from a Kalman filter that runs over blocks of rows.

The likelihood of `diffuse.py` needs only

    Σ log S,    Σ v·vᵀ/S (in triangular form),    the number of observations,

so this filter keeps those and no states. Each block is discretised, filtered and added to the sums.
Blocks are checkpointed, so a gradient stores one state for each block, not for each row, and
recomputes the rest.

A block takes one of these routes, which give the same sums but for rounding.

- `_absorb` is the full filter, on the covariance (`kalman.py`) or on its factors.
- `_absorb_steady` runs only the mean, with a frozen gain. On even steps with constant noise, P
  converges to the fixed point of the Riccati recursion, and the filter becomes

      v = y - hᵀ·m,    m ← A·(m + K·v) + b,

  which costs O(d²) in place of O(d³). The gain is frozen only once the filter has also forgotten
  its start, because the derivatives of P converge only then. A missing sample thaws it.
- `_absorb_run` does the same for many blocks at once, on the vector lanes, in a long record.
- A block of padding after the last sample is skipped.

The mode "parallel" has no blocks: it takes the whole series in one associative scan.

`likelihood.py` and `regression.py` make a `PreparedSeries` with `prepared_series`, and pass it to
`covariance_sums` or `factored_sums`. Those two also report whether the variances passed the tests
of `precision.py`. The test of the data's level is left to the caller.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxsde._core import kalman
from jaxsde._core.covariance import steady_gain
from jaxsde._core.covariance.steady_gain import BLOCK
from jaxsde._core.delay.inputs import inputs_of
from jaxsde._core.diffuse import DiffuseGLS
from jaxsde._core.discretize.table import MANY_STATES, tabulate, transitions_from
from jaxsde._core.discretize.taylor import taylor_expansion
from jaxsde._core.drives import ready_drive, without_ready_drive
from jaxsde._core.initial import (
    InitialState,
    reach,
    start_without_stationary_cov,
    stationary_part,
    with_stationary_part,
)
from jaxsde._core.kalman import GaussianState, Measurements, Transition
from jaxsde._core.known import Design, known_at, offset, on_axis, regressors_at, widest_in
from jaxsde._core.parallel import associative
from jaxsde._core.precision import Cancellation, RoundOffBound, is_small_round_off
from jaxsde._core.rows import Rows
from jaxsde._core.square_root import factored
from jaxsde._core.square_root.factored import FactoredGaussian
from jaxsde._models.linear import System
from jaxsde._models.series import Series, steps_of
from jaxsde._numerics.loops import in_any_lane, max_over_lanes
from jaxsde._numerics.platform import is_accelerated
from jaxsde._numerics.small import diagonal

# The next four are empirical choices for speed. The first is the number of rows that a series must
# exceed to repay compiling `_absorb_steady`, and the second is the same for `_absorb_run`.
_TOO_FEW_TO_SETTLE = 512
_TOO_FEW_FOR_RUNS = 65_536
_RUN = 60  # blocks that a frozen gain takes at once; their rows must number below `LARGEST_SUM`
_ACCELERATED_BLOCK = 1024  # rows; longer blocks need more memory for the gradient

_VECTORISED_SUM = 32  # XLA vectorises a sum of up to this many terms
# With a frozen gain, one sample in so many stands for the data's level, which needs only its order
# of magnitude. One sample for a whole block would miss a level that grows.
_LEVEL_STRIDE = 8
# In the parallel scan, a diffuse direction must stand out from this many times the scan's own
# error. The empirical margin trades a false direction against a needless hand-over.
_SCAN_ERROR_MARGIN = 1e5

# How the covariance filter runs:
#   "stepwise"  runs the full filter on every row.
#   "settling"  may also freeze the gain, which takes longer to compile.
#   "tabled"    is "stepwise" with uneven steps taken from a table, however few the states are.
#   "parallel"  is the associative scan.
FilterMode = Literal["settling", "stepwise", "tabled", "parallel"]

# Turns rows into their samples, their transitions, and the rounding in any regressors.
_Unpack = Callable[[Rows], tuple[Measurements, Transition, Array | None]]


class LikelihoodSums(NamedTuple):
    """What the filter carries from block to block.

    Attributes:
        state: the prediction for the next row.
        gls: Σ v·vᵀ/S.
        log_det: Σ log S.
        n_seen: the number of observations.
        cancellation, round_off: for the tests of precision. `round_off` is kept only on factors.
    """

    state: GaussianState | FactoredGaussian
    gls: DiffuseGLS
    log_det: Float[Array, ""]
    n_seen: Float[Array, ""]
    cancellation: Cancellation
    round_off: RoundOffBound | None


class _GainConvergence(NamedTuple):
    """The sums, and how near the gain is to being frozen.

    `memory` and `settled` are None in a filter that may not freeze its gain.

    Attributes:
        memory: the product of the closed-loop transitions A·(I - K·hᵀ) since the start or the last
            gap, which says how much of that disturbance the filter still remembers.
        settled: whether the next block may use the frozen gain.
    """

    sums: LikelihoodSums
    memory: Any
    settled: Any


class PreparedSeries(NamedTuple):
    """A system and a series, prepared for the filter. The rows are not yet cut into blocks.

    Attributes:
        system: with its signals on the series' time axis. Delays and impulses are in the rows.
        start: the initial state, without its stationary covariance.
        rows: the data. Their `steps` are None if the steps are even.
        longest: the longest step, which is the step itself if they are even.
        widest: H at the largest gains of the series, for the tests of precision.
    """

    system: System
    start: InitialState
    rows: Rows
    longest: Float[Array, ""]
    widest: Float[Array, "outputs d"]


def prepared_series(system: System, series: Series) -> PreparedSeries:
    """Check that a series suits a system, and prepare both for the filter."""
    kalman.check_match(system, series)
    start = start_without_stationary_cov(system, series)
    steps = steps_of(series)
    if steps.ndim and start.last is not None:  # no state moves after the last sample
        steps = jnp.where(jnp.arange(len(steps)) < start.last, steps, 0)
    widest = widest_in(system, series)
    u = inputs_of(system, series)
    drive = ready_drive(system, series)
    system, t = on_axis(without_ready_drive(system), series)
    forcing = kalman.forcing_of(system, series)
    rows = Rows(t, series.y, series.yerr, u, forcing, steps if steps.ndim else None, drive=drive)
    return PreparedSeries(system, start, rows, steps.max(), widest)


def has_many_states(blocks: PreparedSeries, fewest: int = MANY_STATES) -> bool:
    """Whether uneven steps need discretising for at least `fewest` states, forcing included."""
    is_uneven = blocks.rows.steps is not None and blocks.rows.matrices is None
    return is_uneven and len(kalman.driven_dynamics(blocks.system)[0]) >= fewest


def _block_size(blocks: PreparedSeries, is_tabled: bool) -> int:
    """The number of rows in each block."""
    if blocks.rows.matrices is not None:  # a short series, in a bundle
        return len(blocks.rows.y)
    if is_accelerated():
        return min(len(blocks.rows.y), _ACCELERATED_BLOCK)
    d = len(kalman.driven_dynamics(blocks.system)[0])
    return BLOCK if blocks.rows.steps is None or is_tabled else kalman.uneven_block(d)


def covariance_sums(
    blocks: PreparedSeries, slack: Float[Array, ""], mode: FilterMode, design: Design | None = None
) -> tuple[LikelihoodSums, Bool[Array, ""]]:
    """Filter on the covariance. Return the sums, and whether they are precise enough.

    `slack` multiplies the rounding error that is allowed. Each coefficient of a `design` gets a
    column of the mean, after those of the diffuse states.
    """
    system = blocks.system
    rows = blocks.rows
    H = blocks.widest
    start = _complete_start(blocks, design)
    if mode == "parallel":
        sums, is_precise = _in_parallel(blocks, start, slack, design)
    else:
        is_constant = rows.steps is None and rows.yerr is None and not system.has_gains
        may_settle = mode == "settling" and is_constant and system.obs_cross is None
        may_settle &= len(rows.y) > _TOO_FEW_TO_SETTLE and not is_accelerated()
        is_tabled = mode == "tabled" or has_many_states(blocks)
        sums = _run(blocks, start, start.state, may_settle, is_tabled, design)
        is_precise = jnp.array(True)
    if H.shape[1] == 1:  # Joseph's form of one variance is as good as factors
        return sums, is_precise & sums.cancellation.factors_are_precise(H)
    is_precise &= sums.cancellation.covariance_is_precise(H, sums.n_seen, slack)
    # A start of NaN is no matter of precision: factors would give NaN too.
    return sums, is_precise | jnp.isnan(start.state.cov).any()


def factored_sums(
    blocks: PreparedSeries, growth: Float[Array, ""], design: Design | None = None
) -> tuple[LikelihoodSums, Bool[Array, ""]]:
    """As `covariance_sums`, on factors of the covariance. `growth` is from `rounding_growth`."""
    start = _complete_start(blocks, design)
    first = factored.differentiably_factored(start.state)
    sums = _run(blocks, start, first, False, has_many_states(blocks), design)
    assert sums.round_off is not None
    is_precise = sums.cancellation.factors_are_precise(blocks.widest)
    return sums, is_precise & is_small_round_off(sums.round_off.total, sums.n_seen, growth)


def _complete_start(blocks: PreparedSeries, design: Design | None) -> InitialState:
    """The initial state with its stationary covariance, and a zero column for each coefficient."""
    start = with_stationary_part(blocks.start, stationary_part(blocks.system))
    mean = jnp.pad(start.state.mean, [(0, 0), (0, 0 if design is None else len(design))])
    return start._replace(state=start.state._replace(mean=mean))


def _make_unpack(
    blocks: PreparedSeries, is_tabled: bool, design: Design | None
) -> tuple[_Unpack, tuple[Float[Array, "D D"], Float[Array, "D D"]] | None]:
    """Return the function that prepares a block's rows, and A and Q if the steps are even."""
    system = blocks.system
    is_stationary = set(blocks.system.start) == {"stationary"}
    expansion = taylor_expansion(*kalman.driven_dynamics(system), blocks.longest)
    even_matrices = (
        kalman.step_matrices(expansion, blocks.longest) if blocks.rows.steps is None else None
    )
    if is_tabled:
        discretise = functools.partial(transitions_from, tabulate(expansion))
    else:
        discretise = functools.partial(kalman.step_matrices, expansion, is_stationary=is_stationary)

    def unpack(rows: Rows) -> tuple[Measurements, Transition, Array | None]:
        steps: Any = rows.steps
        A, Q = even_matrices or rows.matrices or discretise(steps)
        known = known_at(system, rows.t, rows.u)
        samples = kalman.measurements_of(system, rows.y, rows.yerr, known)
        transition = kalman.transition_from(A, Q, rows.forcing)
        if rows.drive is not None:
            transition = transition._replace(drive=rows.drive)
        if design is None:
            return samples, transition, None
        regressors, regressor_rounding = regressors_at(system, design, rows.t, rows.u, samples.seen)
        regressor_rounding = jnp.pad(
            regressor_rounding, [(0, 0), (0, 0), (system.start.count("diffuse"), 0)]
        )
        return samples._replace(regressors=regressors), transition, regressor_rounding

    return unpack, even_matrices


def _in_parallel(
    blocks: PreparedSeries, start: InitialState, slack: Float[Array, ""], design: Design | None
) -> tuple[LikelihoodSums, Bool[Array, ""]]:
    """The sums from an associative scan, and whether it agrees with the sequential steps."""
    H = blocks.system.H
    rows = blocks.rows
    n = len(rows.y)
    unpack = _make_unpack(blocks, has_many_states(blocks), design)[0]
    samples, transition, regressor_rounding = unpack(rows)
    moving = start.moving(jnp.arange(n), to_the_end=False)
    transition = transition._replace(moving=moving).for_each_of(n)
    states, innovations, is_precise, scan_error = associative.checked_steps(
        start.state, H, samples, transition, slack
    )
    rounding = jax.vmap(start.rounding)(states.mean)
    largest = diagonal(states.cov.max(axis=0))
    empty = _empty_sums(start, start.state, H)
    v = innovations.value
    S = innovations.variance
    arguments = empty, samples, v, S, largest, rounding, regressor_rounding
    sums = _add_innovations(*arguments)
    if scan_error.shape[-1] > 1:
        # The scan's own rounding must not pass for a diffuse direction that the samples fix.
        cautious = _add_innovations(*arguments, _SCAN_ERROR_MARGIN * scan_error[..., 1:])
        is_precise &= cautious.gls.rank == sums.gls.rank
    return sums, is_precise


def _empty_sums(
    start: InitialState, state: GaussianState | FactoredGaussian, H: Float[Array, "outputs d"]
) -> LikelihoodSums:
    gls = DiffuseGLS.none(state.mean.shape[1] - 1)
    zero = jnp.zeros(())
    round_off = RoundOffBound.of(start.state.cov) if isinstance(state, FactoredGaussian) else None
    return LikelihoodSums(state, gls, zero, zero, Cancellation.none(H), round_off)


def _run(
    blocks: PreparedSeries,
    start: InitialState,
    state: GaussianState | FactoredGaussian,
    may_settle: bool,
    is_tabled: bool,
    design: Design | None,
) -> LikelihoodSums:
    """Filter all the blocks in turn, each by the cheapest route that is right for it.

    The type of `state` decides between the covariance and its factors. `may_settle` allows the gain
    to be frozen, and `is_tabled` takes uneven steps from a table.
    """
    system = blocks.system
    size = _block_size(blocks, is_tabled)
    unpack, even_matrices = _make_unpack(blocks, is_tabled, design)
    n = len(blocks.rows.y)
    d = len(system.F)

    def absorb_steady(carry: _GainConvergence, rows: Rows, _: Int[Array, ""]) -> _GainConvergence:
        return carry._replace(sums=_absorb_steady(carry.sums, system, *unpack(rows)))

    def absorb_full(carry: _GainConvergence, rows: Rows, index: Int[Array, ""]) -> _GainConvergence:
        samples, transition, regressor_rounding = unpack(rows)
        moving = start.moving(index * size + jnp.arange(size), to_the_end=False)
        sums = _absorb(
            carry.sums,
            start,
            system,
            samples,
            transition._replace(moving=moving),
            regressor_rounding,
        )
        if not may_settle:
            return carry._replace(sums=sums)
        undriven = Transition(transition.A, transition.Q)
        arguments: tuple = system, undriven, sums.state[1], carry.memory
        memory, settled = steady_gain.convergence(*lax.stop_gradient(arguments))
        has_gap = jnp.isnan(rows.y).any()
        return _GainConvergence(sums, jnp.where(has_gap, jnp.eye(d), memory), settled & ~has_gap)

    def step_block(
        carry: _GainConvergence, row: tuple[Rows, Array]
    ) -> tuple[_GainConvergence, None]:
        rows, index = row
        route = (index < n_wanted).astype(jnp.int32)
        branches: list[Callable] = [absorb_full]
        if may_settle:
            # Samples that are missing after the last one seen disturb nothing.
            missing = jnp.isnan(rows.y).reshape(-1)
            has_gap = (missing[:-1] & ~missing[1:]).any() | missing[-1] & (index < n_wanted - 1)
            route = route * (1 + (has_gap | ~carry.settled))
            branches = [absorb_steady, absorb_full]
        # Route 0 skips a block of padding. A later route is right wherever an earlier one is, so
        # under `vmap` all lanes can take the latest that any of them needs.
        branches = [lambda carry, *_: carry, *map(jax.checkpoint, branches)]
        return lax.switch(max_over_lanes(route), branches, carry, rows, index), None

    def step_run(carry: _GainConvergence, row: tuple[Rows, Array]) -> tuple[_GainConvergence, None]:
        """Filter `_RUN` blocks: at once if the gain is frozen and none has a gap, else in turn."""

        def by_blocks(carry: _GainConvergence, _: Array) -> _GainConvergence:
            cut_rows = blocks.rows.read(row[1], row[0]).cut(size)
            return lax.scan(step_block, carry, (cut_rows, _RUN * row[1] + jnp.arange(_RUN)))[0]

        def at_once(carry: _GainConvergence, y: Array) -> _GainConvergence:
            assert even_matrices is not None
            A = even_matrices[0]
            return carry._replace(sums=_absorb_run(carry.sums, system, A, y.reshape(BLOCK, _RUN)))

        rows = blocks.rows.read(row[1], row[0])
        y = rows.y.reshape(-1) - offset(system, known_at(system, rows.t, rows.u))[:, 0]
        y = y.reshape(_RUN, BLOCK).T.reshape(-1, _VECTORISED_SUM, _RUN)
        # A vectorised sum finds a NaN sooner than a search does.
        is_disturbed = in_any_lane(jnp.isnan(y.sum(axis=1)).any() | ~carry.settled)
        return lax.cond(is_disturbed, by_blocks, jax.checkpoint(at_once), carry, y), None

    sums = _empty_sums(start, state, system.H)
    unsettled = (jnp.eye(d), jnp.array(False)) if may_settle else (None, None)
    initial = _GainConvergence(sums, *unsettled)
    # One block needs no checkpoint here. That of a short series has one in `Bundles`.
    if blocks.rows.matrices is not None or (is_accelerated() and n == size):
        return absorb_full(initial, blocks.rows, jnp.zeros((), int)).sums
    cut_rows = blocks.rows.cut(size), jnp.arange(-(-n // size))
    if is_accelerated():  # where skipping a block would cost more than filtering it
        step_always = jax.checkpoint(lambda carry, row: (absorb_full(carry, *row), None))
        return lax.scan(step_always, initial, cut_rows)[0].sums

    def is_empty(count: int | Int[Array, ""]) -> Bool[Array, ""]:
        """Whether the last of the first `count` blocks has no sample."""
        last = lax.dynamic_slice_in_dim(blocks.rows.y, (count - 1) * size, min(size, n))
        return (count > 0) & jnp.isnan(last).all()

    n_filled = lax.while_loop(is_empty, lambda count: count - 1, len(cut_rows[1]))
    # There is nothing to filter in a lane that `validity.is_sound` will turn into NaN.
    n_wanted = jnp.where(jnp.isnan(diagonal(system.W)).any(), 0, n_filled)
    is_plain = set(system.start) == {"stationary"} and system.n_outputs == 1 and not system.B.size
    is_plain &= blocks.rows.drive is None
    if not (may_settle and is_plain and design is None and n > _TOO_FEW_FOR_RUNS):
        return lax.scan(step_block, initial, cut_rows)[0].sums
    runs = blocks.rows.cut(_RUN * size)
    return lax.scan(step_run, initial, (runs, jnp.arange(len(runs.y))))[0].sums


def _absorb(
    sums: LikelihoodSums,
    start: InitialState,
    system: System,
    samples: Measurements,
    transition: Transition,
    regressor_rounding: Float[Array, "n outputs k"] | None,
) -> LikelihoodSums:
    """Add one block to the sums with the full filter."""
    is_factored = isinstance(sums.state, FactoredGaussian)
    H = system.H
    is_noiseless = is_factored and reach(system.F, diagonal(system.W), jnp.ones(())) == 0

    def step(carry: tuple, row: tuple[Measurements, Any]) -> tuple[tuple, tuple]:
        state, largest, round_off = carry
        this_step = transition.at(row[1])
        predicted: GaussianState | FactoredGaussian
        if is_factored:
            posterior, innovations = factored.update(state, H, row[0])
            variances = state.factors.variances()
            so_far = jnp.maximum(largest, sums.cancellation.largest)
            highest = jnp.maximum(so_far, lax.stop_gradient(variances))
            predicted = factored.predict_differentiably(
                posterior, this_step, state, is_noiseless * highest
            )
            round_off = round_off.after(H, row[0], innovations, this_step)
        else:
            updated, innovations = kalman.update(state, H, row[0])
            predicted = kalman.predict(updated, this_step)
            variances = state.cov  # its diagonal is taken once, after the scan
        largest = jnp.maximum(largest, lax.stop_gradient(variances))
        outputs = innovations.value, innovations.variance, start.rounding(state.mean)
        return (predicted, largest, round_off), outputs

    d = H.shape[1]
    first = sums.state, jnp.zeros(d if is_factored else (d, d)), sums.round_off
    (state, largest, round_off), (v, S, rounding) = lax.scan(
        step, first, (samples, transition.varying())
    )
    largest = largest if is_factored else diagonal(largest)
    return _add_innovations(
        sums._replace(state=state, round_off=round_off),
        samples,
        v,
        S,
        largest,
        rounding,
        regressor_rounding,
    )


def _add_innovations(
    sums: LikelihoodSums,
    samples: Measurements,
    v: Float[Array, "n outputs columns"],
    S: Float[Array, "n outputs"],
    largest: Float[Array, " d"],
    *roundings: Float[Array, "n outputs k"] | None,
) -> LikelihoodSums:
    """Add innovations v of variance S to the sums.

    `largest` holds each state's largest variance over these samples. The `roundings` that are not
    None add up to the error to expect in the diffuse and regression columns of v.
    """
    given = [x for x in roundings if x is not None]
    rounding = functools.reduce(jnp.add, given) if given else None
    return sums._replace(
        gls=sums.gls.plus(DiffuseGLS.of(v, samples.seen / S, rounding)),
        log_det=sums.log_det + (_sum_of_logs(S) if len(S) <= BLOCK else jnp.log(S).sum()),
        n_seen=sums.n_seen + samples.seen.sum(),
        cancellation=sums.cancellation.after(largest, samples, S),
    )


def _absorb_steady(
    sums: LikelihoodSums,
    system: System,
    samples: Measurements,
    transition: Transition,
    regressor_rounding: Float[Array, "n outputs k"] | None,
) -> LikelihoodSums:
    """Add one block to the sums with the frozen gain. Only its last samples may be missing."""
    assert isinstance(sums.state, GaussianState)
    state, v, S = steady_gain.innovations(sums.state, system, samples, transition)
    counts = samples.seen.sum(axis=0)
    weights = jnp.where(samples.seen, (1 / S)[None], 0)
    thinned = samples.y[::_LEVEL_STRIDE]
    level = lax.stop_gradient((_LEVEL_STRIDE * (thinned**2).sum(axis=0) / S).sum())
    return LikelihoodSums(
        state,
        sums.gls.plus(DiffuseGLS.of(v, weights, regressor_rounding)),
        sums.log_det + (counts * jnp.log(S)).sum(),
        sums.n_seen + counts.sum(),
        sums.cancellation._replace(level=sums.cancellation.level + level),
        None,
    )


def _absorb_run(
    sums: LikelihoodSums, system: System, A: Float[Array, "d d"], y: Float[Array, "rows blocks"]
) -> LikelihoodSums:
    """Add many complete blocks of one output with the frozen gain. Each is a column of y."""
    assert isinstance(sums.state, GaussianState)
    state, squares, S = steady_gain.squares_of_run(sums.state, system, A, y)
    level = lax.stop_gradient(BLOCK * (y[0] ** 2).sum() / S)
    return LikelihoodSums(
        state,
        sums.gls.plus(DiffuseGLS.of(jnp.ones(1), squares / S, None)),
        sums.log_det + y.size * jnp.log(S),
        sums.n_seen + y.size,
        sums.cancellation._replace(level=sums.cancellation.level + level),
        None,
    )


@jax.custom_jvp
def _sum_of_logs(S: Float[Array, "n outputs"]) -> Float[Array, ""]:
    """Σ log S, with only one logarithm for each output. It is NaN unless every S is positive.

    The mantissas are multiplied and the exponents added, so the product cannot overflow in any
    units. Each mantissa is at least 1/2, so that of one block cannot underflow either.
    """
    mantissa, exponent = jnp.frexp(S)
    product = jnp.where(S > 0, mantissa, jnp.nan).prod(axis=0)
    return jnp.log(product).sum() + exponent.sum() * math.log(2)


_sum_of_logs.defjvps(lambda tangent, _, S: (tangent / S).sum())
