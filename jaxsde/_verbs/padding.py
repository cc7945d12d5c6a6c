"""Let records of all lengths share a few compiled programs.

A program is compiled for the shapes of its arguments. So a call on concrete data extends its series
with missing samples to the next of a few lengths, and cuts the added rows from the result. Missing
samples after the last row change nothing before them. Both steps are NumPy's, since JAX compiles
even a slice for each shape that it meets.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from jaxsde._errors import InputError
from jaxsde._models.linearisation import has_particles, is_linear
from jaxsde._models.model import Model
from jaxsde._models.series import Series, pad
from jaxsde._numerics.host import AnyArray, is_plain_call

T = TypeVar("T")

# The shortest length, and the one up to which lengths double. A row of a nonlinear filter may cost
# a thousand times as much as a linear one's, so fewer are wasted there.
LINEAR_LENGTHS = 512, 8192
_NONLINEAR_LENGTHS = 64, 1024
# Beyond so many rows, a padded copy would take too much memory.
_LONGEST = 2**22
# A long record is padded to a multiple of the next power of two, divided by this. That trades
# wasted rows against the number of programs.
_LENGTH_DIVISOR = 16


def at_shared_length(
    function: Callable[..., T],
    model: Model,
    series: Series,
    *options: Any,
    rows: Int[AnyArray, " asked"] | None = None,
    key: PRNGKeyArray | None = None,
    smooths: bool = False,
) -> T:
    """`function(model, series, *options)`, followed by `rows` and `key` where they are given.

    Each array of the result must be a scalar, or have a row for each of the series' rows or steps.
    It must show a failure as `has_failed` expects.

    Args:
        rows: the rows of the series for which the result has a row, if not for all.
        key: for a function that draws its random numbers row after row.
        smooths: whether later rows bear on the result at earlier ones. Particles are resampled even
            at a missing sample, so their smoother takes no padding.
    """

    def called(series: Series, rows: Any) -> T:
        return function(model, series, *options, *(x for x in (rows, key) if x is not None))

    if not _may_pad(model, series, options, rows, key) or (smooths and has_particles(model)):
        return called(series, rows)
    lengths = LINEAR_LENGTHS if is_linear(model) else _NONLINEAR_LENGTHS
    length = shared_length(len(series.y), *lengths)
    n_added = length - len(series.y)
    padded_rows = None
    if rows is not None:
        n_added = shared_length(len(rows), *lengths) - len(rows)
        padded_rows = np.pad(rows, (0, n_added))
    if not n_added and length == len(series.y):
        return called(series, rows)
    # An unstable model can overflow in the padding where it does not in the record. And a refusal
    # should name the record's own size. So after any failure the record is tried as it is.
    with contextlib.suppress(InputError):
        result = _cut(called(pad(series, length), padded_rows), n_added)
        if not has_failed(result, smooths):
            return result
    return called(series, rows)


def has_failed(result: Any, smooths: bool) -> bool:
    """Whether a result holds a NaN that shows a failure.

    Of a filter's result only the last array counts, since the others have a NaN at each missing
    sample. Of a smoother's all count, since an overflow in the padding may spoil only some.
    """
    leaves = jax.tree.leaves(result)
    return any(np.isnan(np.asarray(x)).any() for x in (leaves if smooths else leaves[-1:]))


def shared_length(n: int, shortest: int, longest_doubled: int) -> int:
    """The length to pad `n` rows to.

    It is a power of two up to `longest_doubled`, and beyond that at most an eighth more than `n`.
    """
    power_of_two = 1 << (max(n, shortest) - 1).bit_length()
    if power_of_two <= longest_doubled:
        return power_of_two
    step = power_of_two // _LENGTH_DIVISOR
    return -(-n // step) * step


def _may_pad(model: Model, series: Series, options: tuple, rows: Any, key: Any) -> bool:
    if not is_plain_call((model, series, options, rows, key)) or len(series.y) > _LONGEST:
        return False
    # Data that the caller has put on certain devices must stay there.
    if any(getattr(x, "committed", False) for x in jax.tree.leaves(series)):
        return False
    return key is None or _draws_by_position(key)


def _draws_by_position(key: PRNGKeyArray) -> bool:
    """Whether a longer draw from this key begins with the shorter one, as it does by default."""
    config: Any = jax.config
    return config.jax_threefry_partitionable and str(jax.random.key_impl(key)) == "threefry2x32"


def _cut(result: T, n_added: int) -> T:
    """The result without the last `n_added` rows of each array, on the same devices."""

    def shorter(x: jax.Array) -> jax.Array:
        if not x.ndim:
            return x
        kept = np.asarray(x)[: len(x) - n_added]
        return jax.device_put(kept, x.sharding if x.committed else None)

    return jax.tree.map(shorter, result)
