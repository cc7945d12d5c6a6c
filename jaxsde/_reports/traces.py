"""What can be shown of a result's `trace`, which is any pytree that its method chose."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float


def values_of(trace: Any) -> Float[Array, " steps"] | None:
    """The objective at each step, if the trace has it."""
    values = _array(trace, "values", 1)
    return values if values is not None and len(values) else None


def weights_of(trace: Any) -> Float[Array, "steps members"] | None:
    """The weights of an ensemble's members at each of the last steps, if the trace has them."""
    return _array(trace, "weights", 2)


def _array(trace: Any, name: str, ndim: int) -> Any:
    found: Any = trace.get(name) if isinstance(trace, Mapping) else getattr(trace, name, None)
    return found.astype(float) if eqx.is_array(found) and found.ndim == ndim else None
