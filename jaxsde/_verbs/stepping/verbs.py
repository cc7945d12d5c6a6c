"""Filter one sample at a time: `filter_init` and `filter_step`.

A step joins the previous row and the new one into a series of two, so that it reads inputs, signals
and noise by the same code as the filter of a whole record. The arithmetic is that of the filter's
carry (`_filters/stepping/`). This module checks the input, applies the user's edits (`state.py`),
and explains a failure.

Throughout, `terms` is the model as the carry takes it: a `System`, or `Dynamics` if it is not
linear and Gaussian.
"""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsde._core.kalman import check_match
from jaxsde._core.nonlinear.dynamics import Dynamics
from jaxsde._core.nonlinear.verbs import cause_of
from jaxsde._core.rows import Rows
from jaxsde._errors import InputError
from jaxsde._filters.select import filter_of_states
from jaxsde._filters.stepping.approximate import ParticleCarry, with_usable_start
from jaxsde._filters.stepping.linear import KalmanCarry
from jaxsde._filters.stepping.samples import Increments, PreviousRow, StepInnovations
from jaxsde._models.dates import Origin, TimeKind, earliest, elapsed, origin_at, read_stamps
from jaxsde._models.entries import parts_of, require_values
from jaxsde._models.extent import shape_of_system, with_record_settings
from jaxsde._models.linear import System
from jaxsde._models.model import Model, settings_from_record
from jaxsde._models.series import Series, origin_of, require_one
from jaxsde._models.times import refuse
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.host import (
    AnyArray,
    as_floats,
    holds_dates,
    is_concrete,
    is_on_host,
    namespace,
    require_float64,
)
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.xla.fused import fused
from jaxsde._verbs.refusals import raise_if_nan
from jaxsde._verbs.stepping.state import (
    AnyCarry,
    FilterState,
    PublicFields,
    parts_of_state,
    refuse_bad_edits,
    state_from,
    unchanged_moments,
    with_edits_applied,
    with_float_fields,
    with_moments,
)


@prefers_cpu
def filter_init(
    model: Model,
    series: Series | None = None,
    *,
    mean: Any = None,
    cov: Any = None,
    t: Any = None,
    u: Any = None,
) -> FilterState:
    """The state for `filter_step`: before any sample or, to go on from it, after `series`.

    Args:
        series: samples to absorb, from the start that the other arguments give.
        mean, cov: the moments of the state at the start, each in the place of the model's own.
            `cov` is a matrix, its diagonal, or one variance for all. A diffuse state needs a `cov`.
        t: the time or date at which those moments hold. By default it is the first sample's.
        u: the inputs at `t`, if any drive the state.

    Examples:
        >>> nile = jaxsde.load_dataset("nile")
        >>> model = jaxsde.RandomWalk(psd=1469.1, obs_var=15099.0)
        >>> state = jaxsde.filter_init(model, nile)
        >>> state = jaxsde.filter_step(model, state, t=1971.0, y=800.0)
        >>> print(f"{state.mean[0]:.1f}")
        798.8
        >>> state = jaxsde.filter_init(model, mean=[1000.0], cov=[[100.0]], t=1870.0)
        >>> print(f"{jaxsde.filter_step(model, state, t=1871.0, y=1120.0).mean[0]:.1f}")
        1011.3
    """
    model = steppable(model)
    origin = origin_at(TimeKind.NUMBERS) if series is None else origin_of(require_one(series))
    if series is None and holds_dates(t):
        origin = earliest(read_stamps(t, "t"))
    state = first_state(model, origin) if cov is None else _first_state_to_set(model, origin)
    if any(given is not None for given in (mean, cov, t, u)):
        state = _with_users_start(model, state, mean, cov, t, u)
    if series is None:
        return _explained(state, model, None)
    samples = Rows.of(series)
    if t is not None:
        _refuse_step(model, state, samples.t[0])
    return _explained(_after_all(model, state, samples), model, series)


@prefers_cpu
def filter_step(
    model: Model, state: FilterState, t: Any, y: Any, yerr: Any = None, u: Any = None
) -> FilterState:
    """Move a filter on to time `t`, and absorb a sample there. `jit`, `scan` and `vmap` work.

    The model's values may change from step to step, and so may the state: see `FilterState`. Where
    a plain call raises `InputError`, as for a sample that is late, a traced one gives NaN from
    there on.

    Args:
        t: a number or, in a plain call, a date. It may equal `state.t`.
        y: one number, or one for each output. NaN is missing, so it gives a forecast.
        yerr, u: this sample's, as in `Series`.
    """
    model = steppable(model)
    if not isinstance(state, FilterState):
        raise InputError(f"state must come from filter_init or filter_step, not {state!r:.40}.")
    if np.ndim(state._shown.t):
        raise InputError("This takes one state: use jax.vmap for a batch.")
    state = with_float_fields(state)
    if holds_dates(t):
        state, t = _on_axis(state, t)
    sample = _checked(state, t, y, yerr, u)
    return _explained(_after_one(model, state, sample), model, (state, sample))


def steppable(model: Model) -> Model:
    """The model, checked and made ready for use with no record to take its settings from."""
    require_float64()
    require_values(model)
    if any(settings_from_record(part).get("band", 0) is None for part in parts_of(model).values()):
        raise InputError(
            "PowerLaw takes its band from a whole record: give band=, or fit it first."
        )
    return with_record_settings(model, None)


def terms_of(model: Model) -> System | Dynamics:
    terms = filter_of_states(model).step_terms(model)
    require_no_delay(_system_in(terms))
    return terms


def require_no_delay(system: System) -> None:
    if system.delay is not None:
        raise InputError(
            "A filter that takes one sample at a time keeps no past inputs for a Delay: leave it "
            "out and give the inputs late yourself, or use kalman_filter on the whole record."
        )


def first_carry(model: Model, terms: System | Dynamics, origin: Origin) -> AnyCarry:
    """The carry of the model's filter before any sample."""
    system = _system_in(terms)
    y = jnp.full(system.n_outputs, np.nan)
    u = jnp.zeros(system.n_inputs)
    blank = PreviousRow.none(len(u)).then(Rows(jnp.zeros(()), y, jnp.zeros_like(y), u), origin)
    return filter_of_states(model).first_carry(terms, blank)


def advanced(model: Model, state: FilterState, sample: Rows) -> FilterState:
    """`filter_step` with no checks of values, for a model from `steppable`."""
    terms = _terms_to_go_on(model)
    pair = PreviousRow(state.t, state._u).then(sample, state._origin)
    check_match(_system_in(terms), pair)
    first_carry_shapes = jax.eval_shape(functools.partial(first_carry, model), terms, state._origin)
    wanted, given = (
        jax.tree.map(np.shape, carry_tree, is_leaf=eqx.is_array)
        for carry_tree in (first_carry_shapes, state._carry)
    )
    if type(wanted) is not type(given) or wanted != given:
        raise InputError("This state is of another kind of model: make a new one with filter_init.")
    step = _stepped if isinstance(state._carry, ParticleCarry) else _fused_step
    increments = unchanged_moments(state)
    state = with_edits_applied(state)
    carry, outcome = step(terms, state._carry, pair, increments)
    is_void = jnp.isnan(state.log_likelihood) | jnp.isnan(sample.t)
    is_void |= jnp.stack(list(_bad_steps(terms, state, sample.t).values())).any()
    return _shown(terms, carry, outcome, sample, state._origin, is_void)


def _stepped(
    terms: System | Dynamics, carry: Any, pair: Series, increments: Increments
) -> tuple[Any, StepInnovations]:
    return carry.stepped(terms, pair, increments)


_fused_step = fused(_stepped)
_after_one = compiled(advanced)


@compiled
def _after_all(model: Model, state: FilterState, samples: Rows) -> FilterState:
    """The state after a step for each of the samples."""
    check_match(_system_in(terms_of(model)), samples.as_series(state._origin))
    return lax.scan(lambda before, sample: (advanced(model, before, sample), None), state, samples)[
        0
    ]


@compiled
def first_state(model: Model, origin: Origin) -> FilterState:
    """The state before any sample, with the model's own start."""
    return _blank_state(model, terms_of(model), origin)


@compiled
def _first_state_to_set(model: Model, origin: Origin) -> FilterState:
    """`first_state` for a user who gives the covariance, so that no diffuse start is refused."""
    return _blank_state(model, _terms_to_go_on(model), origin)


def _terms_to_go_on(model: Model) -> System | Dynamics:
    """The terms for a filter that has its start already, so that the model's own is not refused."""
    terms = terms_of(model)
    return terms if isinstance(terms, System) else with_usable_start(terms)


def _blank_state(model: Model, terms: System | Dynamics, origin: Origin) -> FilterState:
    """A state that shows the first carry, with NaN for the time, the inputs and the innovations."""
    missing = jnp.full(_system_in(terms).n_outputs, np.nan)
    outcome = StepInnovations.of(missing, missing, missing > 0)
    blank = Rows(missing[0], missing, missing, jnp.full(_system_in(terms).n_inputs, np.nan))
    return _shown(terms, first_carry(model, terms, origin), outcome, blank, origin, False)


def _with_users_start(
    model: Model, state: FilterState, mean: Any, cov: Any, t: Any, u: Any
) -> FilterState:
    """A new filter's state, with the mean, covariance, time and inputs given to `filter_init`."""
    d = len(state.mean)
    if t is None and u is not None:
        raise InputError("u holds the inputs at the time t: give t too, or leave u out.")
    if mean is not None and u is not None and shape_of_system(model).has_impulses:
        raise InputError("mean is the state after any impulse at t: add it there, and leave u out.")
    if mean is None and u is None and _starts_in_equilibrium(model):
        raise InputError(
            "This model starts in equilibrium with its first inputs: give mean too, or t and u."
        )
    if t is not None:
        if holds_dates(t):
            t = elapsed(read_stamps(t, "t"), state._origin).reshape(np.shape(t))
        inputs = np.zeros(state._u.shape) if u is None else u
        row = _checked(state, t, np.full(state.innovation.size, np.nan), None, _or_none(inputs))
        if u is not None and mean is None:
            # The model may start in equilibrium with these inputs, as at a row with no sample.
            state = _after_one(model, state, row)
        # Under jit, a time that is not finite has become NaN, which here would mean "no time".
        time = namespace(row.t).where(row.t == row.t, row.t, np.inf)
        state = dataclasses.replace(state, t=time, _u=state._u if u is None else row.u)
    if mean is not None:
        mean = as_floats(mean, "mean")
        if mean.shape not in ((), (d,)):
            raise InputError(f"The model has {d} states, but mean has the shape {mean.shape}.")
        mean = namespace(mean).broadcast_to(mean, (d,))
    if cov is not None:
        cov = as_floats(cov, "cov")
        if cov.shape not in ((), (d,), (d, d)):
            raise InputError(f"The model has {d} states, but cov has the shape {cov.shape}.")
        xp = namespace(cov)
        cov = cov if cov.ndim == 2 else xp.diag(xp.broadcast_to(cov, (d,)))
    given = with_moments(state, mean, cov)
    started = _started(model, given)
    if is_concrete(started.log_likelihood) and np.isnan(started.log_likelihood):
        if cov is None:
            _explained(state, model, None)
        refuse_bad_edits(given)
        _refuse_step(model, given, given.t)
    return started


def _starts_in_equilibrium(model: Model) -> bool:
    """Whether the model's initial mean depends on its first inputs."""
    system = _system_in(eqx.filter_eval_shape(terms_of, model))
    return any(system.balanced) and system.is_driven_between_rows


def _or_none(u: Any) -> Any:
    return u if np.size(u) else None


@compiled
def _started(model: Model, state: FilterState) -> FilterState:
    """The state with the user's start written into its carry, and a NaN likelihood if it is bad."""
    fields, *private_parts = parts_of_state(with_edits_applied(state, is_started=True))
    is_bad = jnp.stack(list(_bad_steps(_terms_to_go_on(model), state, state.t).values())).any()
    fields = fields._replace(log_likelihood=jnp.where(is_bad, np.nan, fields.log_likelihood))
    return _strongly_typed(state_from(fields, *private_parts))  # type: ignore[arg-type]


def _bad_steps(terms: System | Dynamics, state: FilterState, t: Any) -> dict[str, Bool[Array, ""]]:
    """Each reason why this model cannot take the state on to time t, and whether it holds."""
    is_nonlinear = isinstance(terms, Dynamics) and terms.vector_field.terms is not None
    is_driven = is_nonlinear or _system_in(terms).is_driven_between_rows
    is_positive = np.array(terms.vector_field.positive) if isinstance(terms, Dynamics) else False
    is_negative = (is_positive & (state.mean < 0)).any()
    return {
        "The first sample is before the state's time t: give an earlier t.": t < state.t,
        "Inputs drive this model from the state's time t on: give them to filter_init as u=.": (
            is_driven & jnp.isnan(state._u).any() & (t > state.t)
        ),
        "The mean of a positive state must not be negative.": is_negative,
    }


def _refuse_step(model: Model, state: FilterState, t: Any) -> None:
    """Raise `InputError` for the first of `_bad_steps` that holds, if the values are concrete."""
    if is_on_host((model, state, t)):
        for message, is_bad in _bad_steps(terms_of(model), state, t).items():
            if is_bad:
                raise InputError(message)


def _shown(
    terms: System | Dynamics,
    carry: Any,
    outcome: StepInnovations,
    sample: Rows,
    origin: Origin,
    is_void: bool | Bool[AnyArray, ""],
) -> FilterState:
    """The `FilterState` that shows this carry after this sample.

    All public fields but the time are NaN if `is_void` is set or the filter has failed.
    """
    mean, cov = carry.moments()
    total = carry.log_likelihood(terms)
    is_void |= jnp.isnan(total) | jnp.isnan(cov).any()
    values = mean, cov, total, *outcome.shown(sample.y)
    mean, cov, total, v, S, nis = (jnp.where(is_void, np.nan, x) for x in values)
    fields = PublicFields(mean, cov, total, sample.t, v, S, nis)
    return _strongly_typed(state_from(fields, sample.u, origin, carry))


def _strongly_typed(state: FilterState) -> FilterState:
    """The state without weak types, which would change the type of a scan's carry between steps."""
    return jax.tree.map(lambda x: lax.convert_element_type(x, jnp.result_type(x)), state)


def _system_in(terms: System | Dynamics) -> System:
    return terms if isinstance(terms, System) else terms.linear


def _on_axis(state: FilterState, date: Any) -> tuple[FilterState, Float[Array, ""]]:
    """Convert a date to the state's time axis. A state with no time yet takes it as its origin."""
    stamps = read_stamps(date, "t")
    times = state.t, state._shown.t
    if is_concrete(times) and np.isnan(times).all():
        state = eqx.tree_at(lambda each: each._origin, state, earliest(stamps))
    return state, elapsed(stamps, state._origin).reshape(np.shape(date))


def _checked(state: FilterState, t: Any, y: Any, yerr: Any, u: Any) -> Rows:
    """One sample as a row, once its shapes and its time are known to suit the state."""
    t = as_floats(t, "t")
    y = as_floats(y, "y")
    if t.ndim or y.ndim > 1 or y.size != state.innovation.size:
        raise InputError(
            f"A step takes one time and {state.innovation.size} values, not shapes {t.shape} and "
            f"{y.shape}: loop over the samples, or give a series to filter_init."
        )
    rows = (None if x is None else as_floats(x, "yerr and u") for x in (yerr, u))
    yerr, u = (x if x is None else x.reshape(1, -1) for x in rows)
    yerr = yerr.reshape(()) if yerr is not None and yerr.size == 1 else yerr
    sample = Rows.of(Series(y.reshape(1, -1), dt=1.0, yerr=yerr, u=u))
    if sample.u.size != state._u.size:
        raise InputError(f"The model takes {state._u.size} inputs: give that many as u=.")
    xp = namespace((t, state.t))
    t = refuse(~xp.isfinite(t), t, "t is not finite: drop that sample.")
    if xp is np and t < float(state.t):
        raise InputError(
            f"t = {t:.12g} is before the last sample's time, {float(state.t):.12g}: drop this one, "
            "or go on from an earlier state."
        )
    return sample.at(0)._replace(t=t)


def _explained(state: FilterState, model: Model, given: Any) -> FilterState:
    """Return the state, or raise an `InputError` with the cause if its log-likelihood is NaN.

    `given` is what led to it: a series, the earlier state and the sample of a step, or None.
    """
    if not is_concrete(state.log_likelihood) or not np.isnan(state.log_likelihood):
        return state
    if isinstance(given, tuple):
        refuse_bad_edits(given[0])
        _refuse_step(model, given[0], given[1].t)
    if not isinstance(state._carry, KalmanCarry):
        raise InputError(cause_of(state._carry.fault))
    if isinstance(given, tuple):
        before, sample = jax.device_get(given)
        last = np.where(np.isnan(before.innovation_var), np.nan, 0).reshape(-1)
        previous = sample._replace(t=np.fmin(before.t, sample.t), y=last)
        given = previous.followed_by(sample).as_series(state._origin)
    blank = Series(np.full((1, state.innovation.size), np.nan), dt=1.0)
    raise_if_nan(state.log_likelihood, model, blank if given is None else given, given is None)
    return state
