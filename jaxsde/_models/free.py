"""`Free`, which marks a parameter to be estimated, and functions on parameters that hold it.

A parameter is an array if all of it is fixed. Otherwise it is a `Free`, or nested tuples of scalars
and `Free`s, which are its entries. The terms of a `Free` are its bounds, start and prior, and a
plain `Free` has none.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsde._errors import InputError
from jaxsde._models.priors import support_of
from jaxsde._numerics.host import as_floats, is_concrete, namespace, require_count
from jaxsde._numerics.printing import Printable

_MAX_COVARIANCE_SIZE = 64  # as many as a `LinearSDE` may have states


class Free(Printable):
    """In a parameter's place: estimate it, within these bounds, from this start, with this prior.

    Every argument is optional. Bounds and starts that are left out come from the data.

    Args:
        lower, upper: bounds on the estimate.
        start: where a local search begins.
        prior: a scalar numpyro distribution. `fit` then finds the posterior's mode, and the
            prior's support bounds the estimate.
    """

    lower: Float[Array, ""] | None
    upper: Float[Array, ""] | None
    start: Float[Array, ""] | None
    prior: Any

    def __init__(
        self, lower: Any = None, upper: Any = None, start: Any = None, prior: Any = None
    ) -> None:
        if prior is not None:
            if not hasattr(prior, "log_prob") or prior.shape() != ():
                raise InputError(
                    "prior must be a scalar numpyro distribution, such as LogNormal(0, 1)."
                )
            least, most = support_of(prior)
            lower = _tighter(lower, least, "maximum")
            upper = _tighter(upper, most, "minimum")
        self.lower = _term(lower, "lower", absent=-np.inf)
        self.upper = _term(upper, "upper", absent=np.inf)
        self.start = _term(start, "start")
        self.prior = prior

    def __check_init__(self) -> None:
        if not is_concrete((self.lower, self.upper, self.start)):
            return
        lower = -np.inf if self.lower is None else self.lower
        upper = np.inf if self.upper is None else self.upper
        if lower >= upper:
            raise InputError(
                f"The bounds are crossed: lower ({lower}) must be below upper ({upper}); to fix "
                "a parameter, give its value in place of Free."
            )
        if self.start is not None and not lower <= self.start <= upper:
            raise InputError(f"start ({self.start}) must lie within the bounds [{lower}, {upper}].")

    @staticmethod
    def covariance(size: int) -> Any:
        """In a parameter's place: estimate a symmetric, positive semi-definite matrix."""
        index = range(require_count(size, "The size of a covariance", 1, _MAX_COVARIANCE_SIZE))
        return tuple(
            tuple(Free(0.0) if i == j else Free() if j < i else Mirror() for j in index)
            for i in index
        )


class Mirror(Free):
    """An entry above the diagonal of a covariance, which copies the estimate of the one below."""

    def __init__(self) -> None:
        super().__init__()


# A value, a `Free`, or nested lists of both.
Parameter = Any


def is_free(node: Any) -> bool:
    return isinstance(node, Free)


def is_estimated(node: Any) -> bool:
    """Whether this entry has a place of its own in the vector of free values."""
    return is_free(node) and not isinstance(node, Mirror)


def has_free(tree: Any) -> bool:
    return any(map(is_free, jax.tree.leaves(tree, is_leaf=is_free)))


def is_plain(node: Any) -> bool:
    """Whether this is a `Free` on which the user has set no terms."""
    return is_free(node) and all(
        x is None for x in (node.lower, node.upper, node.start, node.prior)
    )


def is_left_out(parameter: Parameter) -> bool:
    """Whether all of it is to be estimated, on no terms of the user's."""
    entries = entries_of(parameter) if has_free(parameter) else []
    return bool(entries) and all(map(is_plain, entries))


def as_parameter(value: Parameter, name: str) -> Parameter:
    """An array if wholly fixed, else a `Free` or nested tuples of scalars and `Free`s."""
    if is_free(value):
        return value
    if has_free(value):
        return tuple(_entrywise(as_parameter(item, name)) for item in value)
    value = as_floats(value, name)
    if is_concrete(value) and not np.isfinite(value).all():
        raise InputError(f"{name} must be finite, not {value}; leave it out to estimate it.")
    return value


def in_shape(value: Parameter, name: str, shape: tuple[int, ...]) -> Parameter:
    """A checked parameter of this shape, or None if the shape has no entries.

    One number or one `Free` stands for every entry, and None for a plain `Free`.
    """
    if 0 in shape:
        if not (value is None or is_plain(value)):
            raise InputError(f"A model of this size and form has no {name}: leave it out.")
        return None
    value = Free() if value is None else as_parameter(value, name)
    if is_free(value):
        for length in reversed(shape):
            value = (value,) * length
    elif not shape_of(value):
        value = value * np.ones(shape, value.dtype) if shape else value
    if shape_of(value) != shape:
        raise InputError(
            f"{name} has shape {shape_of(value)}, but must have {shape} or be one number."
        )
    return value


def shape_of(parameter: Parameter) -> tuple[int, ...]:
    if isinstance(parameter, tuple):
        return (len(parameter), *shape_of(parameter[0]))
    return () if is_free(parameter) else np.shape(parameter)


def entries_of(parameter: Parameter) -> list[Any]:
    """The scalars and `Free`s of a parameter, in row-major order."""
    return jax.tree.leaves(_entrywise(parameter), is_leaf=is_free)


def map_entries(function: Callable[[Any], Any], parameter: Parameter) -> Parameter:
    """Replace each scalar or `Free`, in the order of `entries_of`."""
    mapped = jax.tree.map(function, _entrywise(parameter), is_leaf=is_free)
    return mapped if has_free(mapped) else parameter


def require_positive(parameter: Parameter, name: str, *, or_zero: bool = False) -> None:
    """Refuse fixed values, starts and bounds that the parameter cannot take."""
    for leaf in jax.tree.leaves(parameter, is_leaf=is_free):
        terms = [(leaf, or_zero)]
        if is_free(leaf):
            terms = [(leaf.lower, True), (leaf.start, or_zero), (leaf.upper, False)]
        for value, zero_allowed in terms:
            is_unknown = value is None or not is_concrete(value)
            least = np.inf if is_unknown else np.min(value, initial=np.inf)
            if least < 0 or (least == 0 and not zero_allowed):
                wanted = "must not be negative" if or_zero and least < 0 else "must be positive"
                raise InputError(
                    f"{name} {wanted}, but was given {least}: correct it or leave it out."
                )


def _entrywise(parameter: Parameter) -> Parameter:
    """The parameter as nested tuples of scalars, so that each entry is a leaf."""
    if is_free(parameter) or isinstance(parameter, tuple) or np.ndim(parameter) == 0:
        return parameter
    if is_concrete(parameter):  # or each slice of a JAX array would compile a program
        parameter = np.asarray(parameter)
    return tuple(_entrywise(parameter[i, ...]) for i in range(len(parameter)))


def _tighter(given: Any, implied: Any, choice: str) -> Any:
    """The "maximum" or "minimum" of a given bound and the prior's, either of which may be None."""
    if given is None or implied is None:
        return implied if given is None else given
    return getattr(namespace((given, implied)), choice)(given, implied)


def _term(value: Any, name: str, absent: float | None = None) -> Any:
    """A checked bound or start. It is None if it was left out or equals `absent`."""
    if value is None:
        return None
    value = as_floats(value, name)
    if is_concrete(value) and value.ndim == 0 and value == absent:
        return None
    if value.ndim != 0 or (is_concrete(value) and not np.isfinite(value)):
        raise InputError(f"{name} must be one finite number; for a vector, give a list of Free.")
    return value
