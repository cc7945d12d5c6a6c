"""The steady-state filter: the solution of the Riccati equation, by doubling.

On even steps, the predicted covariance of a Kalman filter converges to the solution of the discrete
algebraic Riccati equation

    P = A·(P - P·Hᵀ·(H·P·Hᵀ + R)⁻¹·H·P)·Aᵀ + Q.

An element of the parallel filter (`parallel/associative.py`) stands for a run of samples, and
joining it to itself doubles the run. So k joins give the covariance after 2ᵏ samples from a known
state, which is the doubling algorithm. Unlike a solver that uses Schur vectors, it is made of
operations that JAX can differentiate, and it inverts no R.

`likelihood.py` and `regression.py` call `started_in_steady_state` for `SteadyStateMLE`.
"""

import dataclasses

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxsde._core import kalman
from jaxsde._core.initial import moments_before_impulse
from jaxsde._core.kalman import GaussianState
from jaxsde._core.parallel.associative import join, one_sample
from jaxsde._errors import InputError
from jaxsde._models.linear import System
from jaxsde._models.series import Series

_DOUBLINGS = 32  # 2³² samples are more than any record has


def steady_cov(
    system: System, A: Float[Array, "d d"], Q: Float[Array, "d d"]
) -> Float[Array, "d d"]:
    """The limit of the predicted covariance. R may be 0 if H·Q·Hᵀ + R is not singular."""
    arrival = GaussianState(jnp.zeros((len(A), 1)), Q)
    single = one_sample(A, arrival, system.H, kalman.complete_measurement(system))
    long_run, _ = lax.scan(lambda run, _: (join(run, run), None), single, length=_DOUBLINGS)
    return A @ long_run.C @ A.T + Q


def started_in_steady_state(system: System, series: Series) -> System:
    """The system started at `steady_cov`, so that its filter has the steady gain until any gap."""
    is_uneven = series.dt is None or series.yerr is not None or system.has_gains
    if is_uneven or "diffuse" in system.start:
        raise InputError(
            "SteadyStateMLE needs even steps, no yerr, no diffuse state and a fixed H: use MLE()."
        )
    A, Q, *_ = kalman.transition_of(system, series)
    return dataclasses.replace(
        system,
        initial_mean=moments_before_impulse(system, series)[0],
        initial_cov=steady_cov(system, A, Q),
        start=("given",) * len(A),
        stationary_cov=None,
        W_past=None,
        balanced=(False,) * len(A),
    )
