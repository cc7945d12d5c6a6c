"""A filter's state as versioned JSON.

The state is a tree of named tuples with arrays as leaves. A tuple is written as an object under the
keys in `KEYS`, and an array as its type, shape and values. Loading finds the class of each nested
record in the annotations of its parent's fields.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxsde._core.diffuse import DiffuseGLS
from jaxsde._core.nonlinear.gaussian import AssumedDensity
from jaxsde._core.nonlinear.moment_equations import StepControl
from jaxsde._core.nonlinear.particles import ParticleState
from jaxsde._core.nonlinear.paths import ParticleCloud
from jaxsde._core.precision import Cancellation, RoundOffBound
from jaxsde._core.square_root.factored import FactoredGaussian
from jaxsde._errors import InputError
from jaxsde._filters.stepping.approximate import GaussianCarry, ParticleCarry
from jaxsde._filters.stepping.linear import KalmanCarry, RecordSoFar
from jaxsde._models.dates import Origin
from jaxsde._numerics.host import is_concrete, require_float64
from jaxsde._numerics.small import CovFactors
from jaxsde._saving.atomic import FilePath
from jaxsde._saving.documents import Format
from jaxsde._verbs.stepping.state import (
    FilterState,
    PublicFields,
    parts_of_state,
    ready_to_save,
    state_from,
)

FORMAT = Format("jaxsde-filter", 1, "filter", "save_filter")
_KINDS = {"kalman": KalmanCarry, "gaussian": GaussianCarry, "particles": ParticleCarry}
_TYPES = {"float64": np.float64, "uint32": np.uint32, "bool": np.bool_}

# The file's keys for each record, in the order of the record's fields. They belong to the format,
# so a class or a field may be renamed with no change here. To add, drop or reorder a field takes
# a change here too, and a new key takes a new version and a migration.
KEYS: dict[type, tuple[str, ...]] = {
    PublicFields: ("mean", "cov", "log_likelihood", "t", "innovation", "innovation_var", "nis"),
    Origin: ("kind", "unit", "day", "second", "microsecond", "nanosecond"),
    KalmanCarry: ("law", "before", "evidence", "log_det", "history", "strain", "leak"),
    FactoredGaussian: ("mean", "spread"),
    CovFactors: ("rows", "weights"),
    DiffuseGLS: ("spread", "rounding"),
    RecordSoFar: ("began", "first_seen", "now", "longest", "n_seen", "widest"),
    Cancellation: ("largest", "smallest", "level"),
    RoundOffBound: ("cov", "total"),
    GaussianCarry: ("belief", "has_begun", "is_open"),
    AssumedDensity: ("mean", "cov", "log_likelihood", "fault", "pace", "third"),
    StepControl: ("step", "budget"),
    ParticleCarry: ("swarm", "has_begun", "is_open"),
    ParticleState: (
        "cloud",
        "log_weights",
        "debts",
        "is_new",
        "log_likelihood",
        "fault",
        "pace",
        "key",
    ),
    ParticleCloud: ("points", "mean", "cov", "lean"),
}


def save_filter(state: FilterState, path: FilePath) -> None:
    """Write a `FilterState`, or a batch of them, exactly. Save its model with `save_model`."""
    if not isinstance(state, FilterState) or not is_concrete(state):
        raise InputError("This takes what filter_init or filter_step returns, outside jit.")
    fields, u, origin, carry = parts_of_state(ready_to_save(state))
    [kind] = (name for name, cls in _KINDS.items() if isinstance(carry, cls))
    carry = _with_weights(carry, lambda matrix: np.diagonal(matrix, axis1=-2, axis2=-1))
    private = {"u": _to_json(u), "origin": _to_json(origin), "carry": _to_json(carry)}
    FORMAT.write(path, {"kind": kind, "state": _to_json(fields) | private})


def load_filter(path: FilePath) -> FilterState:
    """The state that was saved. `filter_step` goes on from it as if it had never stopped."""
    require_float64()
    with FORMAT.loading(path) as saved:
        state = saved["state"]
        carry = _from_json(state["carry"], _KINDS[saved["kind"]])
        return state_from(
            _from_json(state, PublicFields),
            _from_json(state["u"], np.ndarray),
            _from_json(state["origin"], Origin),
            _with_weights(carry, _as_matrices),
        )


def _with_weights(carry: Any, convert: Callable[[np.ndarray], Any]) -> Any:
    """The carry with its weights converted, if it is a linear filter's.

    That filter holds them as a diagonal matrix, of which the file has only the diagonal.
    """
    if not isinstance(carry, KalmanCarry):
        return carry
    mean, (rows, weights) = carry.gaussian
    factors = CovFactors(rows, convert(np.asarray(weights)))
    return carry._replace(gaussian=FactoredGaussian(mean, factors))


def _as_matrices(diagonals: Float[np.ndarray, "*batch w"]) -> Float[jax.Array, "*batch w w"]:
    is_diagonal = np.eye(diagonals.shape[-1], dtype=bool)
    return jax.device_put(np.where(is_diagonal, diagonals[..., None], 0))


def _to_json(node: Any) -> dict[str, Any]:
    """A record or an array as JSON. NaN and infinities become text, as JSON has none."""
    if isinstance(node, tuple):
        return {key: _to_json(x) for key, x in zip(KEYS[type(node)], node, strict=True)}
    array = np.asarray(node)
    values = [x if np.isfinite(x) else str(x) for x in array.ravel().tolist()]
    return {"type": array.dtype.name, "shape": array.shape, "values": values}


def _from_json(node: Any, cls: Any) -> Any:
    """Rebuild a record of class `cls` or, if `cls` is not a named tuple, an array."""
    if hasattr(cls, "_fields"):
        pairs = zip(KEYS[cls], cls.__annotations__.values(), strict=True)
        return cls(*(_from_json(node[key], field_class) for key, field_class in pairs))
    values = np.reshape([float(x) for x in node["values"]], node["shape"])
    return jax.device_put(values.astype(_TYPES[node["type"]]))
