"""Bayesian optimisation of any JAX function in a box."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxsde._errors import InputError
from jaxsde._numerics.host import as_floats, is_concrete, namespace, require_float64, require_key
from jaxsde._optimize.bo import SearchTrace, Settings, chosen_point, mapped, search_unit_cube
from jaxsde._optimize.box import between, clip_rounding
from jaxsde._optimize.quasi_newton import Box, Stop, climb

POLISH_STEPS = 300
_WIDE = 100  # positive bounds this far apart make a log axis
_SIDE = 10.0  # the box's size for the polish, to which a step of 1 is a large one


class Maximum(eqx.Module):
    """The best point `x`, its `value`, the number of evaluations, and the `trace` of the search."""

    x: Float[Array, " *dim"]
    value: Float[Array, ""]
    n_evals: Int[Array, ""]
    trace: SearchTrace  # in the coordinates of the box


def maximize(
    f: Callable[[Array], Array],
    lower: Any,
    upper: Any,
    method: Settings | None = None,
    key: PRNGKeyArray | None = None,
) -> Maximum:
    """Maximise `f` between `lower` and `upper`. It may return NaN or -inf in places.

    `method` is an `EnsembleBO`. With its `log_box`, an axis whose positive bounds are 100 times
    apart or more is searched on a log scale. With its `polish`, `f` must be differentiable.

    Examples:
        >>> top = jaxsde.maximize(lambda x: -((x[0] - 0.3) ** 2), [0.0], [1.0])
        >>> print(f"{top.x[0]:.2f}")
        0.30
    """
    require_float64()
    method = Settings() if method is None else method
    if not isinstance(method, Settings):
        raise InputError(f"method must be a jaxsde.EnsembleBO(), not {method!r:.60}.")
    lower, upper = as_floats(lower, "lower"), as_floats(upper, "upper")
    if max(lower.ndim, upper.ndim) > 1 or (lower.ndim and upper.ndim and lower.size != upper.size):
        raise InputError(
            f"lower and upper must be vectors of one length, not {lower.shape} and {upper.shape}."
        )
    lower, upper = namespace((lower, upper)).broadcast_arrays(lower, upper)
    if is_concrete((lower, upper)) and not (
        lower.size and (np.isfinite(upper - lower) & (lower < upper)).all()
    ):
        raise InputError("The bounds must be finite, with each of lower below its upper.")
    key = jax.random.key(0) if key is None else key
    require_key(key)
    return _maximize(f, lower, upper, method, key)


@eqx.filter_jit
def _maximize(
    f: Callable, lower: Array, upper: Array, method: Settings, key: PRNGKeyArray
) -> Maximum:
    is_log = method.log_box & (lower > 0) & (upper >= _WIDE * lower)

    def to_box(unit: Float[Array, " dim"]) -> Array:
        return clip_rounding(between(lower, upper, unit.reshape(lower.shape), is_log), lower, upper)

    def on_cube(unit: Float[Array, " dim"]) -> Float[Array, ""]:
        value = jnp.asarray(f(to_box(unit)), float)
        if value.size != 1:
            raise InputError(f"f must return one number, not an array of shape {value.shape}.")
        return value.reshape(())

    trace = search_unit_cube(on_cube, lower.size, method, key)
    best, n_evals = chosen_point(trace, method), jnp.asarray(len(trace.values))
    finite = jnp.where(jnp.isfinite(trace.values), trace.values, jnp.nan)
    value = jnp.nanmax(finite, initial=-jnp.inf)
    if method.estimate != "best_seen":
        value, n_evals = on_cube(best), n_evals + 1
    if method.polish:
        box = Box(jnp.zeros(lower.size), jnp.full(lower.size, _SIDE))
        tolerance = 1e-12 * (jnp.nanmax(finite) - jnp.nanmedian(finite)) + 1e-300
        peak = climb(
            lambda z: on_cube(z / _SIDE), best[None] * _SIDE, box, Stop(POLISH_STEPS, tolerance)
        )
        improved = peak.value > value
        best, value = (
            jnp.where(improved, peak.x / _SIDE, best),
            jnp.where(improved, peak.value, value),
        )
        n_evals += peak.n_evals
    return Maximum(to_box(best), value, n_evals, mapped(trace, jax.vmap(to_box)))
