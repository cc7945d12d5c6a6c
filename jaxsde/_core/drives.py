"""Inputs whose effect on the state is worked out before a filter runs: delayed ones, and impulses.

Inputs that are held or linear between samples join the state, and are discretised with it
(`kalman.driven_dynamics`). These two kinds cannot, so the filters are given each step's drive
ready-made, and a system with no B. An impulse u moves the state by B·u at its own row, before that
row's sample is seen:

    x(tₖ) = A·x(tₖ₋₁) + B·uₖ + noise.

`kalman.transition_of`, `blocks.py` and `filter_step` call this module, and `initial.py` adds the
first row's impulse to the start. A mean that is to become a system's `initial_mean` must not hold
that impulse, or it would count twice: see `initial.moments_before_impulse`.
"""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsde._core.delay.drive import delayed_drive
from jaxsde._models.linear import System
from jaxsde._models.series import Series


def ready_drive(system: System, series: Series) -> Float[Array, "n d"] | None:
    """The drive over the step after each row, or None if the filter is to work it out itself."""
    if not system.has_impulses:
        return delayed_drive(system, series)
    return jnp.pad(_jumps(system, series.u[1:]), [(0, 1), (0, 0)])  # type: ignore[index]


def without_ready_drive(system: System) -> System:
    """The system without B or a delay, whose effects come from `ready_drive` and `inputs_of`."""
    if system.delay is None and not system.has_impulses:
        return system
    return dataclasses.replace(system, B=system.B[:, :0], delay=None)


def first_jump(system: System, series: Series) -> Float[Array, " d"] | float:
    """What an impulse at the first row adds to the initial mean."""
    if not system.has_impulses or series.u is None:
        return 0.0
    return _jumps(system, series.u[:1])[0]


def _jumps(system: System, u: Float[Array, "n inputs"]) -> Float[Array, "n d"]:
    return (system.B[None] * u[:, None]).sum(axis=2)
