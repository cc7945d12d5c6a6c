"""The Gaussian filter's prediction: carry the state's moments from one sample to the next.

For dx = f·dt + g·dW, the mean m and the covariance P follow the moment equations

    dm/dt = E[f],    dP/dt = A·P + P·Aᵀ + E[g·gᵀ],

where the expectations are over N(m, P), and A is the drift's statistical slope. All three come from
`moment_matching.expansion`. A model with one state also carries its third moment (`skew.py`). For
the smoother, the response Φ to the previous state is carried too: dΦ/dt = A·Φ.

The equations are packed into one vector z, and integrated over the fraction of the leg that has
passed, from 0 to 1. The solver is Dormand and Prince's Runge–Kutta pair (`tableau.py`).
It departs from a general ODE solver in four ways:

- Errors are measured in standard deviations of the state, so the tolerance has no units.
- The substeps divide the rest of the leg evenly, and none exceeds a share of the drift's time
  constant. Both help the derivatives in the parameters.
- The number of substeps has a budget, so that a search soon gives up on stiff parameters.
- Reverse mode cannot follow a loop of unknown length, so `forward_mode.solve_with_sensitivities`
  widens z to a matrix: column 0 is the solution, and the others hold its Jacobian. For many
  parameters, `adjoint.py` has the solver record its substeps on a tape instead.

`gaussian.stepped` calls `predicted_moments` for each leg. The simulation in `paths.py` shares the
step-size controller, `StepControl`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._core.nonlinear import skew
from jaxsde._core.nonlinear.adjoint import StageTape, Substep, solve_with_adjoint
from jaxsde._core.nonlinear.dynamics import Fault, VectorField, fault_if
from jaxsde._core.nonlinear.legs import Leg
from jaxsde._core.nonlinear.moment_matching import expansion
from jaxsde._core.nonlinear.tableau import ERROR_WEIGHTS, N_STAGES, TABLEAU
from jaxsde._models.approximations import GaussianFilter
from jaxsde._numerics.forward_mode import solve_with_sensitivities
from jaxsde._numerics.small import diagonal, matmul, outer, squared_size
from jaxsde._numerics.xla.scalars import by_entries

# Each sample adds the first number of substeps to a budget, which holds at most the second. So a
# long gap can take many substeps, but a model that is stiff throughout soon fails.
STEPS_PER_SAMPLE = 300.0
MOST_STEPS = 200_000.0

# The usual controller: the next substep is this share of the length that would just meet the
# tolerance, and changes by a factor within these limits.
_SAFETY = 0.9
_LEAST_STEP_FACTOR = 0.2
_MOST_STEP_FACTOR = 5

# The remaining constants are empirical choices.
# The longest substep, in time constants of the drift. It trades speed against the accuracy of the
# derivatives, which the error estimate does not see.
_LONGEST_STEP = 0.7
# No tolerance, and no substep as a fraction of its leg, can be finer than this many eps.
_ROUNDING_MARGIN = 10
# A state may have no variance, so the scale for its errors also has these shares of the change of
# its mean in the substep, and of its largest scale so far on the leg.
_SHARE_OF_CHANGE = 1e-2
_SHARE_OF_LARGEST = 1e-4
# This power of the smallest normal float stands in for a scale of 0, as in `dynamics.py`.
_FLOOR_POWER = 0.2
# In a substep below this fraction of the leg, a variance that grows from exactly 0 is not judged.
_FIRST_FRACTION = 1e-6


class StepControl(NamedTuple):
    """The state of the step-size controller, which one leg hands on to the next.

    Attributes:
        step: the length of time to try for the next substep.
        budget: how many more substeps may be tried before the model counts as too stiff.
    """

    step: Float[Array, ""]
    budget: Float[Array, ""]

    @classmethod
    def first(cls) -> "StepControl":
        return cls(jnp.asarray(np.inf, float), jnp.asarray(MOST_STEPS, float))

    def refilled(self, vector_field: VectorField, leg: Leg) -> "StepControl":
        """The controller with the budget that one more leg adds."""
        budget = jnp.minimum(self.budget + STEPS_PER_SAMPLE, MOST_STEPS)
        if vector_field.refinement is not None:
            # Substeps that a refinement imposes are no sign of stiffness.
            budget += leg.span / vector_field.refinement.longest_step + STEPS_PER_SAMPLE
        return self._replace(budget=budget)

    def fraction(
        self, vector_field: VectorField, span: Float[Array, ""], remaining: Float[Array, ""]
    ) -> Float[Array, ""]:
        """The next substep as a fraction of the span, given the fraction that remains.

        It divides what remains into equal substeps. Unlike free ones, those stay where they are
        when a parameter moves a little, which keeps the likelihood smooth.
        """
        step = self.step
        if vector_field.refinement is not None:
            step = jnp.minimum(step, vector_field.refinement.longest_step)
        return remaining / jnp.maximum(jnp.ceil(lax.stop_gradient(span) * remaining / step), 1)

    def after(self, step: Float[Array, ""], factor: Float[Array, ""]) -> "StepControl":
        """The controller after a substep whose error suggests scaling its length by `factor`.

        If `factor` is above its limit, the step to try does not shrink. So a substep that was very
        short only because the leg ended does not shorten the next.
        """
        limited = jnp.clip(jnp.nan_to_num(factor), _LEAST_STEP_FACTOR, _MOST_STEP_FACTOR)
        step = lax.stop_gradient(step * limited)
        is_short = (factor > _MOST_STEP_FACTOR) & (step < self.step)
        return StepControl(jnp.where(is_short, self.step, step), self.budget - 1)


class PredictedMoments(NamedTuple):
    """The state's moments at the end of a leg, before its sample is seen.

    Attributes:
        response: Φ, the transition matrix of the linearised dynamics over the leg, if asked for.
        fault: a `Fault` code. If it is not 0, the moments are NaN.
    """

    mean: Float[Array, " d"]
    cov: Float[Array, "d d"]
    third: skew.Third
    response: Float[Array, "d d"] | None
    step_control: StepControl
    fault: Float[Array, ""]


def predicted_moments(
    vector_field: VectorField,
    options: GaussianFilter,
    mean: Float[Array, " d"],
    cov: Float[Array, "d d"],
    third: skew.Third,
    leg: Leg,
    step_control: StepControl,
    with_response: bool = False,
    by_adjoint: bool = False,
) -> PredictedMoments:
    """Integrate the moment equations over one leg. `by_adjoint` allows only reverse mode."""
    d = len(mean)
    z = _packed(mean, cov, third, jnp.eye(d) if with_response else None)
    has_pieces = vector_field.breakpoints is not None
    solver = functools.partial(_by_pieces if has_pieces else _integrated, options.tolerance)
    solve: Callable[..., tuple[Array, Array]] = solve_with_sensitivities
    if by_adjoint:
        solve = functools.partial(solve_with_adjoint, time_shape=(2,) if has_pieces else ())
    settings = lax.stop_gradient((vector_field, leg, step_control.refilled(vector_field, leg)))
    # The solver's notes are the next step's length, the budget and the fault's code.
    z, notes = solve(
        solver, functools.partial(_rates, options, d), z, (vector_field, leg), settings
    )
    return PredictedMoments(*_unpacked(z, d), StepControl(notes[0], notes[1]), notes[2])


def _packed(
    mean: Float[Array, " d"], cov: Float[Array, "d d"], *extras: Array | None
) -> Float[Array, " size"]:
    """One vector of the mean, cov's lower triangle, any third moment and any response."""
    flat = [x.reshape(-1) for x in extras if x is not None and x.size]
    return jnp.concatenate([mean, *(cov[i, : i + 1] for i in range(len(mean))), *flat])


def _unpacked(
    z: Float[Array, " size"], d: int
) -> tuple[Float[Array, " d"], Float[Array, "d d"], skew.Third, Float[Array, "d d"] | None]:
    """The inverse of `_packed`: the mean, the covariance, the third moment and the response."""
    ends = d + np.cumsum(np.arange(d + 1))
    lower = jnp.stack([jnp.pad(z[ends[i] : ends[i + 1]], (0, d - i - 1)) for i in range(d)])
    cov = jnp.where(np.tri(d, dtype=bool), lower, lower.T)
    last = ends[-1] + len(skew.no_skew(z[:d]))
    mean = z[:d]
    third = z[ends[-1] : last]
    response = z[last:].reshape(d, d) if len(z) > last else None
    return mean, cov, third, response


def _rates(
    options: GaussianFilter,
    d: int,
    z: Float[Array, " size"],
    fraction: Float[Array, ""] | Float[Array, " 2"],
    terms: tuple[VectorField, Leg],
) -> Float[Array, " size"]:
    """The derivative of the packed moments with respect to the fraction of the leg.

    With breakpoints, `fraction` is a pair: the number of a piece, and the fraction of that piece.
    """
    mean, cov, third, response = _unpacked(z, d)
    vector_field, leg = terms
    if vector_field.breakpoints is not None:
        number, fraction = fraction
        leg = leg.piece(vector_field.breakpoints, number)
    u, t = leg.at(fraction * leg.span)
    drift, noise = (
        expansion(term, mean, cov, vector_field.positive, options.linearised)
        for term in (
            lambda x: vector_field.drift(x, u, t),
            lambda x: vector_field.noise(x, u, t).reshape(-1),
        )
    )
    AP = matmul(drift.slope, cov)
    response_rate = None if response is None else matmul(drift.slope, response)
    cov_rate = AP + AP.T + noise.mean.reshape(d, d)
    return leg.span * _packed(
        drift.mean, cov_rate, skew.rate_of(third, cov, drift, noise), response_rate
    )


class _SolverState(NamedTuple):
    """The carry of the loop over substeps.

    Attributes:
        z: the packed moments, with any columns of their Jacobian.
        remaining: the fraction of the leg that is still to be integrated.
        largest: the largest error scale that each state has had on this leg.
        fault: a `Fault` code.
        tape: the substeps so far, if they are being recorded.
    """

    z: Float[Array, "size ..."]
    remaining: Float[Array, ""]
    step_control: StepControl
    largest: Float[Array, " d"]
    fault: Float[Array, ""]
    tape: StageTape | None = None


# The last z, which is NaN after a fault; the notes [next step, budget, fault code]; and any tape.
_Solution = tuple[Float[Array, "size width"], Float[Array, " 3"], StageTape | None]


def _by_pieces(
    tolerance: float,
    rates_at: Callable[[Array, Array], Array],
    z: Float[Array, "size width"],
    settings: tuple[VectorField, Leg, StepControl],
    tape: StageTape | None = None,
) -> _Solution:
    """Run `_integrated` on each piece of the leg, so that no substep crosses a breakpoint."""
    vector_field, leg, step_control = settings
    breakpoints = vector_field.breakpoints
    assert breakpoints is not None
    first, last = leg.pieces(breakpoints)

    def next_piece(state: tuple[Array, _Solution]) -> tuple[Array, _Solution]:
        number, (z, (step, budget, _), tape) = state

        def time_of(fraction: Array) -> Float[Array, " 2"]:
            return jnp.stack([number.astype(fraction.dtype), fraction])

        piece = leg.piece(breakpoints, number)
        step_control = StepControl(step, budget).refilled(vector_field, piece)
        settings = vector_field, piece, step_control
        return number + 1, _integrated(tolerance, rates_at, z, settings, tape, time_of)

    def goes_on(state: tuple[Array, _Solution]) -> Bool[Array, ""]:
        number, (_, (_, _, fault), _) = state
        return (number <= last) & (fault == 0)

    notes = jnp.stack([*step_control, 0.0])
    return lax.while_loop(goes_on, next_piece, (first, (z, notes, tape)))[1]


def _integrated(
    tolerance: float,
    rates_at: Callable[[Array, Array], Array],
    z: Float[Array, "size width"],
    settings: tuple[VectorField, Leg, StepControl],
    tape: StageTape | None = None,
    time_of: Callable[[Array], Array] = lambda s: s,
) -> _Solution:
    """Integrate dz/ds = rates_at(z, time_of(s)) from s = 0 to 1, with adaptive substeps.

    Only column 0 of z decides the substeps.
    """
    vector_field, leg, step_control = settings
    eps = np.finfo(z.dtype).eps
    span = leg.span
    positive = vector_field.positive
    stages = TABLEAU[:, :N_STAGES].astype(z.dtype)
    # For each stage: the weights that give the next stage's z, its own time, and its number.
    tableau = stages[1:], stages[:N_STAGES].sum(1), np.arange(N_STAGES)

    def judged(
        state: _SolverState,
        fraction: Float[Array, ""],
        new: Float[Array, " size"],
        rates: Float[Array, " size"],
        error: Float[Array, " size"],
    ) -> tuple[Bool[Array, ""], _SolverState]:
        """Whether to accept a trial substep, and the solver's state after it, but for z."""
        allowed = jnp.maximum(vector_field.tightened(tolerance), _ROUNDING_MARGIN * eps)
        error_ratio, scale = _error_ratio(
            positive, allowed, state.z, new, rates, error, state.largest, fraction
        )
        # A state at rest shows no error in a long step, but its derivatives would.
        jacobian = jax.jacfwd(vector_field.drift)(
            state.z[: len(positive)], *leg.at(span * (1 - state.remaining))
        )
        step_ratio = jnp.sqrt(squared_size(jacobian)) * span * fraction / _LONGEST_STEP
        error_ratio = jnp.maximum(
            error_ratio, jnp.where(jnp.isfinite(step_ratio), step_ratio, 0) ** 5
        )
        is_accepted = error_ratio <= 1
        # The error grows as the fifth power of the step.
        step_factor = _SAFETY * jnp.exp(-0.2 * jnp.log(error_ratio))
        step_control = state.step_control.after(span * fraction, step_factor)
        remaining = jnp.where(is_accepted, state.remaining - fraction, state.remaining)
        fault = fault_if(
            (~jnp.isfinite(rates.sum()), Fault.NOT_FINITE),
            (fraction < _ROUNDING_MARGIN * eps, Fault.RUNS_AWAY),
            ((step_control.budget <= 0) & (remaining > 0), Fault.STIFF),
        )
        largest = jnp.where(is_accepted, jnp.maximum(state.largest, scale), state.largest)
        return is_accepted, _SolverState(state.z, remaining, step_control, largest, fault)

    def try_step(state: _SolverState) -> _SolverState:
        fraction = state.step_control.fraction(vector_field, span, state.remaining)

        def increment(
            weights: Array | np.ndarray, rates: Array | list[Array]
        ) -> Float[Array, "size ..."]:
            return fraction * functools.reduce(jnp.add, map(jnp.multiply, weights, rates))

        def stage(
            carry: tuple[Array, Array], row: tuple[Any, Any, Any]
        ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
            rates, z = carry
            weights, node, index = row
            time = time_of(1 - state.remaining + node * fraction)
            rate = rates_at(z, time)
            rates = lax.dynamic_update_index_in_dim(
                rates, rate, index, 0, allow_negative_indices=False
            )
            return (rates, state.z + increment(weights, rates)), (z[:, 0], time)

        no_rates = jnp.zeros((N_STAGES, *z.shape), z.dtype)
        (rates, new), (points, times) = lax.scan(stage, (no_rates, state.z), tableau)
        # The last stage only judges the step, so it needs no derivatives.
        solution_rates = [
            *rates[:, :, 0],
            rates_at(new[:, :1], time_of(1 - state.remaining + fraction))[:, 0],
        ]
        trial = (
            new[:, 0],
            solution_rates[0],
            increment(ERROR_WEIGHTS.astype(z.dtype), solution_rates),
        )
        before = state._replace(z=state.z[:, 0], tape=None)
        is_accepted, after = by_entries(judged)(*lax.stop_gradient((before, fraction, *trial)))
        tape = state.tape and state.tape.after(Substep(points, times, fraction), is_accepted)
        return after._replace(z=jnp.where(is_accepted, new, state.z), tape=tape)

    remaining = jnp.where(span > 0, 1.0, 0.0)
    first = _SolverState(z, remaining, step_control, jnp.zeros(len(positive)), jnp.zeros(()), tape)

    def goes_on(state: _SolverState) -> Bool[Array, ""]:
        is_wanted = state.tape is None or state.tape.n_accepted < state.tape.end
        return (state.remaining > 0) & (state.fault == 0) & is_wanted

    state = lax.while_loop(goes_on, try_step, first)
    notes = jnp.stack([*state.step_control, state.fault])
    return jnp.where(state.fault > 0, jnp.nan, state.z), notes, state.tape


def _error_ratio(
    positive: tuple[bool, ...],
    tolerance: Float[Array, ""],
    old: Float[Array, " size"],
    new: Float[Array, " size"],
    rates: Float[Array, " size"],
    error: Float[Array, " size"],
    largest: Float[Array, " d"],
    fraction: Float[Array, ""],
) -> tuple[Float[Array, ""], Float[Array, " d"]]:
    """A substep's estimated error over the allowed error, and each state's scale in this substep.

    The error of a mean is divided by its state's scale, which is mostly the standard deviation, and
    that of a covariance by both states' scales. The ratio is inf if the error is not finite or a
    positive state's mean has become negative.

    Args:
        old, new, rates, error: the packed moments before and after the substep, their rates at its
            start, and the error estimate.
    """
    d = len(largest)
    eps = np.finfo(old.dtype).eps
    m0, P0, *_ = _unpacked(old, d)
    m1, P1, _, response = _unpacked(new, d)
    cov_rate = _unpacked(rates, d)[1]
    step_scale = jnp.sqrt(jnp.abs(diagonal(P1))) + _SHARE_OF_CHANGE * jnp.abs(m1 - m0)
    rounding = _ROUNDING_MARGIN * eps / tolerance * jnp.abs(m1)
    scale = step_scale + _SHARE_OF_LARGEST * largest + rounding
    scale = scale + np.finfo(old.dtype).tiny ** _FLOOR_POWER
    # A variance that grows from 0 as a high power of time has the same relative error in a step of
    # any length, so its first step would shrink for ever.
    grows_from_zero = (diagonal(P0) == 0) & (diagonal(cov_rate) == 0)
    weight = jnp.where(grows_from_zero & (fraction < _FIRST_FRACTION), 0, 1 / scale)
    weights = _packed(weight, outer(weight, weight))
    ratio = (jnp.abs(error[: len(weights)]) * weights).max() / tolerance
    response_error = None if response is None else _unpacked(error, d)[3]
    if response is not None and response_error is not None:
        size = jnp.maximum(jnp.abs(diagonal(response)), 1)
        ratio = jnp.maximum(ratio, (jnp.abs(diagonal(response_error)) / size).max() / tolerance)
    is_sound = jnp.isfinite(error.sum()) & ~(np.array(positive) & (m1 < 0)).any()
    return jnp.where(is_sound, ratio, np.inf), step_scale
