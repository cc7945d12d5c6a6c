"""A model and a series in the form that the approximate filters take.

A model may be a sum of linear parts and one `NonlinearSDE`. Their states are stacked into one
vector x, of which the nonlinear part has a contiguous slice ξ:

    dx = (F·x + B·u + f(ξ, u, t))·dt + noise of spectral density W + g·gᵀ(ξ, u, t)
    y  = shift + H·x + h(ξ, u, t) + measurement noise

The matrices come from the linear parts. The drift f, the diffusion g and the output h are the
user's functions, held as pytrees so that the parameters in their closures can be traced.
`dynamics_of` builds this form from a model, `rows_of` prepares the data for a scan, and
`given_start` gives the initial moments. Their callers are `engines.py`, `verbs.py`,
`unmarked_angles.py`, the approximate filters of `_filters/`, and
`_estimate/approximation/check.py`, which may add a `Refinement`.

A traced filter cannot raise, so it carries a fault record: a `Fault` code, and the time of the row
at which it first occurred. `verbs.cause_of` puts it into words.
"""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxsde._core import kalman
from jaxsde._core.initial import fused_stationary_part, given_moments, rows_seen
from jaxsde._core.known import known_of, loadings, offset
from jaxsde._core.nonlinear.angles import wrapped
from jaxsde._core.nonlinear.legs import Leg
from jaxsde._errors import InputError
from jaxsde._models.approximations import GaussianFilter, Measurement, Particles
from jaxsde._models.delay import ONLY_LINEAR
from jaxsde._models.entries import parts_of
from jaxsde._models.linear import System, system_of
from jaxsde._models.linearisation import as_linear, is_linear, joined, roles_of, sde_of
from jaxsde._models.model import Model
from jaxsde._models.nonlinear import Term, functions_of
from jaxsde._models.series import Series, steps_of, times_of
from jaxsde._models.sum import systems_of_parts
from jaxsde._numerics.small import matvec
from jaxsde._numerics.xla.closures import as_pytree, is_affine

# A positive state is kept above this power of the smallest normal float. That is negligible in any
# usual units, and yet its fourth power and the reciprocal of that are still in range.
_FLOOR_POWER = 0.2


class Fault(enum.IntEnum):
    """Why a filter has no answer. `verbs.py` has the message for each."""

    NONE = 0
    NOT_FINITE = 1  # the drift, the diffusion or the output gave NaN or inf
    STIFF = 2  # the budget of substeps ran out
    RUNS_AWAY = 3  # the substeps shrank to the size of rounding
    NO_VARIANCE = 4  # an innovation's variance is not positive
    NEGATIVE_SAMPLE = 5  # a noiseless sample implies a negative value of a positive state
    NO_START = 6  # the first sample does not determine the diffuse states
    NO_PARTICLE = 7  # every particle gives the sample a density of 0


class Refinement(NamedTuple):
    """A request for finer substeps than usual, to check whether the answer then changes."""

    tightening: Float[Array, ""]  # divides the solver's tolerance
    longest_step: Float[Array, ""]  # an upper limit on the substeps, or inf


class VectorField(eqx.Module):
    """The drift and the process noise of the whole state.

    Attributes:
        matrices: F, W and B of the linear states, or None if there are none.
        terms: the nonlinear part's drift f and noise density g·gᵀ, or None if there is no such
            part.
        nonlinear_range: the start and the end of the nonlinear part's slice of the state.
        positive: for each state, whether it can never be negative.
        breakpoints: the sorted times at which the drift or the diffusion jumps.
        refinement: set only by the check of a fit's approximation.
    """

    matrices: tuple[Array, Array, Array] | None
    terms: tuple[Term, Term] | None
    nonlinear_range: tuple[int, int] = eqx.field(static=True)
    positive: tuple[bool, ...] = eqx.field(static=True)
    breakpoints: Float[Array, " k"] | None = None
    refinement: Refinement | None = None

    def tightened(self, tolerance: float) -> Float[Array, ""] | float:
        """The solver's tolerance, after any refinement."""
        return tolerance if self.refinement is None else tolerance / self.refinement.tightening

    def drift(
        self, x: Float[Array, " d"], u: Float[Array, " inputs"], t: Float[Array, ""]
    ) -> Float[Array, " d"]:
        rates = self._nonlinear_term(0, x, u, t)
        if self.matrices is None:
            return rates
        F, _, B = self.matrices
        return rates + matvec(F, x) + (matvec(B, u) if B.size else 0)

    def noise(
        self, x: Float[Array, " d"], u: Float[Array, " inputs"], t: Float[Array, ""]
    ) -> Float[Array, "d d"]:
        """The spectral density of the process noise at x."""
        density = self._nonlinear_term(1, x, u, t)
        return density if self.matrices is None else density + self.matrices[1]

    def clamped(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """x with its positive states kept above 0, so that square roots have finite derivatives."""
        floor = np.finfo(x.dtype).tiny ** _FLOOR_POWER
        if not any(self.positive):
            return x
        return jnp.where(np.array(self.positive) & (x < floor), floor, x)

    def _nonlinear_term(
        self, which: int, x: Float[Array, " d"], u: Float[Array, " inputs"], t: Float[Array, ""]
    ) -> Any:
        """The nonlinear drift (`which` is 0) or noise (1), padded to the whole state, or 0.0."""
        if self.terms is None:
            return 0.0
        first, end = self.nonlinear_range
        value = self.terms[which](self.clamped(x)[first:end], u, t)
        return jnp.pad(value, (first, len(x) - end))


class PreparedRow(NamedTuple):
    """A sample and the step that leads to it, or many along a leading axis.

    Attributes:
        t, span: the sample's time, and the time since the row before. The first span is 0.
        u: the inputs at the sample.
        u_before, u_slope: the inputs at the row before, and their rate of change since then.
        y, seen: the sample with 0 for missing outputs, and which outputs are not missing.
        errors: the sample's own noise variances, yerr².
        shift: the part of the signal that does not pass through the state, such as the mean.
        H: how the linear states show in the outputs, or None if no state is linear.
    """

    t: Float[Array, "*n"]
    span: Float[Array, "*n"]
    u: Float[Array, "*n inputs"]
    u_before: Float[Array, "*n inputs"]
    u_slope: Float[Array, "*n inputs"]
    y: Float[Array, "*n outputs"]
    seen: Bool[Array, "*n outputs"]
    errors: Float[Array, "*n outputs"]
    shift: Float[Array, "*n outputs"]
    H: Float[Array, "*n outputs d"] | None

    @property
    def leg(self) -> Leg:
        return Leg(self.t - self.span, self.span, self.u_before, self.u_slope)


class Dynamics(eqx.Module):
    """All that an approximate filter needs of a model.

    Attributes:
        linear: a linear system of all the states. It holds the measurement noise and the initial
            state of the whole model, but zeros for the nonlinear part's dynamics and output.
        vector_field: the drift and the process noise.
        output: the nonlinear part's output function h, if there is such a part.
        filter: which filter to run, with its options.
        measurement: the distribution of a sample given the signal, or None for Gaussian noise.
        is_affine: whether the signal is an affine function of the state.
        is_angle: for each output, whether it is an angle.
    """

    linear: System
    vector_field: VectorField
    output: Term | None
    filter: GaussianFilter | Particles
    measurement: Measurement | None
    is_affine: bool = eqx.field(static=True)
    is_angle: tuple[bool, ...] = eqx.field(static=True)

    def signal(self, x: Float[Array, " d"], row: PreparedRow) -> Float[Array, " outputs"]:
        """The outputs at state x, without measurement noise."""
        total = row.shift if row.H is None else row.shift + matvec(row.H, x)
        if self.output is None:
            return total
        x = x if self.is_affine else self.vector_field.clamped(x)
        return total + self.output(x[slice(*self.vector_field.nonlinear_range)], row.u, row.t)

    def error(self, signal: Float[Array, " outputs"], row: PreparedRow) -> Float[Array, " outputs"]:
        """The sample less the signal. For an angle, the difference is wrapped into [-π, π]."""
        return wrapped(row.y - signal, self.is_angle)

    def noise(self, row: PreparedRow) -> Float[Array, "outputs outputs"]:
        """The covariance of this sample's measurement noise."""
        return self.linear.obs_cov + jnp.where(np.eye(len(row.y), dtype=bool), row.errors[None], 0)

    @property
    def is_diffuse(self) -> Bool[np.ndarray, " d"]:
        return self.linear.has_start("diffuse")


def dynamics_of(model: Model) -> Dynamics:
    """Split a model into its linear parts' matrices and its nonlinear part's functions."""
    roles = roles_of(model)
    terms: tuple[Term, Term] | None = None
    stand_in = None
    output = None
    nonlinear_range = (0, 0)
    is_output_affine = True
    positive: tuple[bool, ...] = ()
    angles: tuple[int, ...] = ()
    breakpoints = None
    if roles.nonlinear is not None:
        # A linear part with zero matrices takes the nonlinear part's place in the sum. It brings
        # that part's states, initial distribution and measurement noise into `linear`.
        sde = sde_of(roles.signals[roles.nonlinear])
        functions = functions_of(sde)
        d = len(sde.start)
        m = functions.n_outputs
        k = functions.n_inputs
        zeros = (np.zeros(shape) for shape in [(d, d), (d,), (m, d), (d, k), (m, k)])
        stand_in = as_linear(sde, functions, *zeros)
        positive = sde.positive
        angles = sde.angles
        breakpoints = None if sde.breakpoints is None else jnp.sort(sde.breakpoints)
    linear_model = joined(roles, stand_in)
    linear = system_of(linear_model)
    if linear.delay is not None:
        raise InputError(ONLY_LINEAR)
    if linear.has_impulses:
        raise InputError(
            "Impulses are for linear models with Gaussian noise: give each as a short, constant "
            "input."
        )
    if roles.nonlinear is not None:
        pairs = zip(parts_of(linear_model).values(), systems_of_parts(linear_model), strict=True)
        sizes = [len(system.F) * part.has_state for part, system in pairs]
        if sizes[roles.nonlinear] != d:
            raise InputError("Channels cannot copy a nonlinear part: give its output each channel.")
        nonlinear_range = sum(sizes[: roles.nonlinear]), sum(sizes[: roles.nonlinear + 1])
        example = jnp.ones(d), jnp.ones(linear.n_inputs), jnp.ones(())
        # The functions take only the first k inputs: any others are another part's.
        drift, noise, output = (
            as_pytree(lambda x, u, t, f=f: f(x, u[:k], t), *example) for f in functions[:3]
        )
        terms = (drift, noise)
        is_output_affine = is_affine(output, *example)
    n_states = len(linear.F)
    matrices = (linear.F, linear.W, linear.B) if nonlinear_range != (0, n_states) else None
    is_positive = (
        (False,) * nonlinear_range[0] + positive + (False,) * (n_states - nonlinear_range[1])
    )
    if roles.measurement is not None and linear.obs_cross is not None:
        raise InputError("A Measurement takes its outputs one by one: give obs_var as a vector.")
    vector_field = VectorField(matrices, terms, nonlinear_range, is_positive, breakpoints)
    is_angle = tuple(i in angles for i in range(linear.n_outputs))
    return Dynamics(
        linear, vector_field, output, roles.filter, roles.measurement, is_output_affine, is_angle
    )


def rows_of(dynamics: Dynamics, series: Series, to_the_end: bool = True) -> PreparedRow:
    """Prepare a series for the filters' scans.

    Unless `to_the_end`, the rows after the last observed sample get a span of 0. They add nothing
    to the likelihood, and an unstable state might overflow in them.
    """
    system = dynamics.linear
    n = len(series.y)
    kalman.check_match(system, series)
    y = jnp.reshape(series.y, (n, -1))
    known = known_of(system, series)
    seen = ~jnp.isnan(y)
    index = jnp.arange(n)
    span = jnp.where(index > 0, jnp.roll(jnp.broadcast_to(steps_of(series), n), 1), 0)
    if not to_the_end:
        span = jnp.where(index <= rows_seen(series)[1], span, 0)
    u = jnp.zeros((n, 0)) if series.u is None else jnp.asarray(series.u)
    u_before = jnp.concatenate([u[:1], u[:-1]])
    u_slope = (u - u_before) / jnp.where(span > 0, span, 1)[:, None]
    yerr = 0.0 if series.yerr is None else jnp.reshape(series.yerr, y.shape)
    return PreparedRow(
        jnp.asarray(times_of(series)[0], y.dtype),
        span,
        u,
        u_before,
        u_slope if system.hold == "linear" else jnp.zeros_like(u),
        jnp.where(seen, y, 0),
        seen,
        jnp.where(seen, yerr, 0.0) ** 2,
        jnp.broadcast_to(offset(system, known), y.shape),
        None if dynamics.vector_field.matrices is None else loadings(system, known, n),
    )


def given_start(
    dynamics: Dynamics, series: Series
) -> tuple[Float[Array, " d"], Float[Array, "d d"]]:
    """The mean and the covariance at the first row. Diffuse states have no variance."""
    mean, cov = given_moments(dynamics.linear, series)
    return mean, cov + fused_stationary_part(dynamics.linear)


def first_fault(
    old: Float[Array, " 2"], code: ArrayLike, t: Float[Array, ""]
) -> Float[Array, " 2"]:
    """Update a fault record, [code, time]. A fault that it already holds is kept."""
    new = jax.lax.stop_gradient(jnp.stack([jnp.asarray(code, old.dtype), t]))
    return jnp.where(old[0] > 0, old, new)


def fault_if(*cases: tuple[ArrayLike, Fault]) -> Float[Array, ""]:
    """The code of the first `(condition, fault)` whose condition holds, as a float, or else 0."""
    code: Any = 0.0
    for holds, fault in reversed(cases):
        code = jnp.where(holds, float(fault), code)
    return code


def angle_outputs(model: Model) -> tuple[bool, ...]:
    """Which outputs of any model are angles. It is empty for a linear model, which has none."""
    return () if is_linear(model) else eqx.filter_eval_shape(dynamics_of, model).is_angle
