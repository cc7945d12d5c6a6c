"""The exact Allan variance of a model's samples, computed in NumPy.

The Allan variance at k steps is half the mean square of the difference between the averages of two
adjacent windows of k samples. To find it, the state x gains a running sum s of the outputs:

    x ← A·x + w,    s ← s + H·x.

Let Φ and N be the transition matrix and the noise covariance of (x, s) over k steps, which repeated
squaring gives in log k rounds. Start s at 0, run one window, change the sign of s, and run another.
Then s is Δ, the difference between the windows' sums. Let G be the rows of Φ for s, with that
change of sign, and C the columns of G·Φ for x. Then

    var Δ = C·P∞·Cᵀ + G·N·Gᵀ + Nₛₛ,    Allan variance = var Δ/(2·k²) + obs_var/k.

A random walk's level cancels in Δ, so it needs no P∞. All the terms are positive, so a slow part
loses no digits at short times, as it would in a difference of autocovariances.

Source of the statistic: Allan (1966), "Statistics of atomic frequency standards", Proceedings of
the IEEE 54.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsde._core.discretize.van_loan import van_loan
from jaxsde._core.packed import shared_system
from jaxsde._errors import InputError
from jaxsde._models.entries import require_values
from jaxsde._models.linear import System
from jaxsde._models.model import Model
from jaxsde._models.series import Series
from jaxsde._numerics.compiled import brief, compiled
from jaxsde._numerics.host import as_floats, require_float64
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._verbs.refusals import raise_if_nan

# The longest averaging time, in steps. It is far below 2⁵³, so floats still count steps exactly.
_MOST_STEPS = 1e12
# So much rounding is forgiven in a tau that is meant to be one step.
_STEP_TOLERANCE = 1e-9


class Sampled(NamedTuple):
    """A system with its `stationary_cov`, and one step's transition A and process noise Q."""

    system: System
    A: Float[np.ndarray, "d d"]
    Q: Float[np.ndarray, "d d"]


@prefers_cpu
def allan_deviation(model: Model, tau: Any, dt: float) -> Float[np.ndarray, "*tau_and_outputs"]:
    """What the Allan deviation of an endless record of samples every `dt` would be.

    It is that of the noise alone, without trends, seasons, steps and inputs. It is exact where the
    averaging time `tau` is a whole number of steps, and follows a power law in between. It needs
    float64, and does not work under `jit`.

    Examples:
        >>> white = jaxsde.WhiteNoise(obs_var=4.0, mean=0.0)
        >>> print(jaxsde.allan_deviation(white, [0.01, 1.0], dt=0.01))
        [2.  0.2]
    """
    discrete = sampled(model, dt)
    steps = as_floats(tau, "tau") / dt
    if not ((steps >= 1 - _STEP_TOLERANCE) & (steps <= _MOST_STEPS)).all():
        raise InputError(f"tau must lie from one step to {_MOST_STEPS:g} steps of dt = {dt:g}.")
    flat_steps = np.maximum(steps.reshape(-1), 1)
    below = np.floor(flat_steps).astype(np.int64)
    # Interpolate between whole numbers of steps, linearly in the logarithms of both axes.
    weight = (np.log(flat_steps / below) / np.log1p(1 / below))[:, None]
    variance = (
        allan_variance(discrete, below) ** (1 - weight)
        * allan_variance(discrete, below + 1) ** weight
    )
    outputs = discrete.system.n_outputs
    return np.sqrt(variance).reshape(steps.shape + (outputs,) * (outputs > 1))


def checked_step(dt: Any) -> float:
    """`dt` as a float, once it is known to be one positive, finite number."""
    dt = as_floats(dt, "dt")
    if dt.ndim or not 0 < dt < np.inf:
        raise InputError(f"dt must be one positive number, the time between samples, not {dt}.")
    return float(dt)


def sampled(model: Model, dt: Any) -> Sampled:
    """The model at step `dt`, in NumPy. It refuses one whose Allan variance changes with time."""
    require_values(model)
    require_float64()
    dt = np.array(checked_step(dt))
    discrete = jax.device_get(_sampled(model, dt))
    system = discrete.system
    raise_if_nan(
        discrete.Q + system.stationary_cov, model, Series(np.zeros(2), dt=dt), is_drawn=True
    )
    if system.has_gains or system.F[:, ~system.has_start("stationary")].any():
        raise InputError(
            "This model's Allan variance changes with time: use only stationary parts and random "
            "walks, with no integrated walk and no coefficient that drifts."
        )
    return discrete


@compiled
@brief
def _sampled(model: Model, dt: Float[Array, ""]) -> Sampled:
    system = shared_system(model)
    A, Q = van_loan(system.F, system.W, dt)
    return Sampled(system, A, Q)  # type: ignore[arg-type]


def allan_variance(
    discrete: Sampled, steps: Int[np.ndarray, " n"]
) -> Float[np.ndarray, "n outputs"]:
    """The Allan variance of each output, for windows of these whole numbers of steps."""
    m, d = discrete.system.H.shape
    n = len(steps)
    A = np.block([[discrete.A, np.zeros((d, m))], [discrete.system.H, np.eye(m)]])
    Q = np.pad(discrete.Q, (0, m))

    # Φ and N of each window. In each round, A and Q are those of 2**bit steps.
    transition = np.tile(np.eye(d + m), (n, 1, 1))
    noise = np.zeros((n, d + m, d + m))
    for bit in range(int(steps.max(initial=0)).bit_length()):
        has_bit = (steps >> bit) % 2 == 1
        transition[has_bit] = A @ transition[has_bit]
        noise[has_bit] = A @ noise[has_bit] @ A.T + Q
        Q = A @ Q @ A.T + Q
        A = A @ A

    # How Δ depends on the state between the windows (G), and on x at their start (C).
    G = transition[:, d:] * np.where(np.arange(d + m) < d, 1, -1)
    C = (G @ transition)[..., :d]
    total = (C @ np.asarray(discrete.system.stationary_cov) * C).sum(axis=2)
    total += (G @ noise * G).sum(axis=2) + noise.diagonal(axis1=1, axis2=2)[:, d:]
    return (total / (2.0 * steps[:, None]) + discrete.system.obs_var) / steps[:, None]
