"""Tell which free parameters are coefficients: those that only add a known shape to y.

The likelihood is quadratic in a coefficient, so a fit solves for it by generalised least squares,
and REML integrates it out. Ready-made models list theirs in `linear_in`. In a user's class they
may have any name, so they are found by experiment: each free parameter is moved in turn, near and
far and from several points, to see which of the system's matrices change, and how.

`solving.py`, `assess`, `track` and the intervals in `_trust/` call `coefficients_of`. `spec.py`
calls `require_integrable`, which refuses a model that REML cannot handle.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsde._errors import InputError
from jaxsde._estimate.coordinates.decoding import HostDecoder, ModelStructure
from jaxsde._estimate.coordinates.space import EntryIndex
from jaxsde._models.entries import free_entries, free_fields, parts_of
from jaxsde._models.generic import generic_values, without_tracers
from jaxsde._models.linear import System
from jaxsde._models.linearisation import is_linear, linearisation_of
from jaxsde._models.model import Model
from jaxsde._numerics.host import is_concrete, is_on_host

# Each parameter is tried at these values. The far ones reveal a kink, such as that of a clip.
_TRIAL_VALUES = np.array([0.0, 1.0, -7.3e5, 5.9e5])
# The other parameters are meanwhile held at generic values times each of these factors, so that a
# dependence on their size or their sign shows.
_BASE_FACTORS = [[1.0], [4.0], [-1.0]]
# An entry is linear in a parameter if it is this near a line, relative to the size of its terms. It
# is an empirical margin above rounding.
_RELATIVE_ROUNDING = 1e-10
# The fields of a `System` that move the expectation of y and leave its covariance as it is.
_EXPECTATION = ("mean", "D", "B", "initial_mean", "timing", "delay")


class Coefficients(NamedTuple):
    """How each free parameter of a model enters the expectation of y.

    Attributes:
        is_linear: it moves only `mean` and D, in proportion, whatever the other parameters are.
        is_intercept: it is linear, and moves only `mean`.
        is_nonlinear: it moves only the expectation of y, but in some other way: through the
            state, by a curve, or by a shape that depends on another free parameter.
    """

    is_linear: Bool[np.ndarray, " p"]
    is_intercept: Bool[np.ndarray, " p"]
    is_nonlinear: Bool[np.ndarray, " p"]


def coefficients_of(free: Model) -> Coefficients:
    """Classify the free parameters, by experiment for a user's linear model.

    A ready-made or nonlinear model is taken at its word, from `linear_in`, as is one whose `sde`
    closes over a tracer. Its `is_nonlinear` is then all False: only `require_integrable` looks for
    those.
    """
    parts = parts_of(free).values()
    is_ready_made = all(type(part).__module__.startswith("jaxsde.") for part in parts)
    if is_ready_made or not is_linear(free):
        return _declared(free)
    return _measured(free) or _declared(free)


def require_integrable(free: Model) -> None:
    """Refuse a model whose restricted likelihood would leave a coefficient in."""
    coefficients = _measured(free)
    if coefficients is None:
        raise InputError(
            "REML cannot find the coefficients of a model whose sde uses a traced value from "
            "outside: make that value a field, or use MLE."
        )
    for i, (name, entry) in enumerate(free_entries(free).items()):
        if coefficients.is_nonlinear[i]:
            raise InputError(
                f"REML cannot integrate out {name}, which moves the mean of y, but not by a "
                "fixed shape times its value: give it a value, or use MLE."
            )
        if coefficients.is_linear[i] and entry.prior is not None:
            raise InputError(
                f"REML integrates {name} out under a flat prior: drop its prior, or use MLE."
            )


def _declared(free: Model) -> Coefficients:
    """Classify the free parameters by their models' `linear_in`."""
    is_listed = _is_listed(free)
    is_mean = np.array([name == "mean" for _, name in free_fields(free)], bool)
    # No search would find the intercept of a trend. So if any other parameter is listed, the mean
    # counts as a coefficient too.
    is_coefficient = is_listed | (is_mean & (is_listed & ~is_mean).any())
    return Coefficients(is_coefficient, is_coefficient & is_mean, np.zeros_like(is_coefficient))


def _measured(free: Model) -> Coefficients | None:
    """Classify the free parameters by moving each in turn and comparing the systems.

    It returns None if the model's `sde` closes over a tracer, and so cannot be run on plain
    numbers.
    """
    is_traced = not is_concrete(free)
    stand_in = without_tracers(free)
    structure = ModelStructure.of(stand_in)
    if not is_on_host(free) and _closes_over_tracer(structure):
        return None

    p = len(free_entries(free))
    generic = generic_values(3 * p).reshape(3, p)  # one row for each base
    bases = generic * np.array(_BASE_FACTORS)
    is_moved = np.eye(p, dtype=bool)[None, :, None, :]
    points = np.where(is_moved, _TRIAL_VALUES[None, None, :, None], bases[:, None, None, :])
    rows = EntryIndex.of(stand_in).rows(points.reshape(-1, p))
    packed = HostDecoder(structure).packed(rows, ())[1]
    numbers = packed.numbers.reshape(len(bases), p, len(_TRIAL_VALUES), -1)

    both_nan = np.isnan(numbers) & np.isnan(numbers[:, :, :1])
    # Whether each parameter changes each of the system's numbers, at any base.
    changes = ((numbers != numbers[:, :, :1]) & ~both_nan).any(axis=(0, 2))

    def moves_only(*fields: str) -> Bool[np.ndarray, " p"]:
        elsewhere = np.delete(changes, packed.places(*fields), axis=1)
        return changes.any(axis=1) & ~elsewhere.any(axis=1)

    mean_entries = numbers[..., packed.places("mean", "D")]
    is_proportional = moves_only("mean", "D") & _has_one_slope(mean_entries)
    is_wrongly_listed = _is_listed(free) & changes.any(axis=1) & ~is_proportional
    if is_wrongly_listed.any() and not is_traced:
        name = list(free_entries(free))[is_wrongly_listed.argmax()]
        raise InputError(
            f"{name} is in linear_in, but does more than add a fixed shape to y in proportion "
            "to its value: take it out of linear_in."
        )
    is_coefficient = is_proportional | _is_listed(free)
    return Coefficients(
        is_linear=is_coefficient,
        is_intercept=is_coefficient & moves_only("mean"),
        is_nonlinear=moves_only(*_EXPECTATION) & ~is_coefficient,
    )


def _is_listed(free: Model) -> Bool[np.ndarray, " p"]:
    return np.array([name in part.linear_in for part, name in free_fields(free)], bool)


def _has_one_slope(entries: Float[np.ndarray, "bases p trials entries"]) -> Bool[np.ndarray, " p"]:
    """Whether the entries are affine in each parameter, with the same slope at every base.

    A base at which the other parameters make an entry NaN says nothing, and is passed over.
    """
    with np.errstate(all="ignore"):
        is_valid = np.isfinite(entries).any(axis=2, keepdims=True)
        slopes = (entries[:, :, -1:] - entries[:, :, :1]) / _TRIAL_VALUES[-1]
        slope = np.take_along_axis(slopes, is_valid.argmax(axis=0)[None], axis=0)
        expected = entries[:, :, :1] + slope * _TRIAL_VALUES[:, None]
        size = np.abs(entries[:, :, :1]) + np.abs(slope * _TRIAL_VALUES[:, None])
        is_on_line = np.abs(entries - expected) <= _RELATIVE_ROUNDING * size
    return (is_on_line | ~is_valid).all(axis=(0, 2, 3)) & is_valid.any(axis=0).all(axis=(1, 2))


def _closes_over_tracer(structure: ModelStructure) -> bool:
    """Whether the model's `sde` uses a traced value that is not one of its fields."""
    arrays, static = eqx.partition(structure, eqx.is_array)

    def system(arrays: Any, entries: Float[Array, " entries"]) -> System:
        return linearisation_of(eqx.combine(arrays, static).holding(entries))

    jaxpr = jax.make_jaxpr(system)(arrays, np.ones(structure.size))
    return not is_concrete(jaxpr.consts)
