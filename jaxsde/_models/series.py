"""`Series`, a record of samples and their times, and the functions that use its private fields.

A series is checked and sorted once, when it is made. Times that lie on a grid are kept as a first
time and a step, which lets a filter discretise the model just once.
"""

from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsde._errors import InputError
from jaxsde._models.alignment import aligned, is_labelled
from jaxsde._models.dates import Origin
from jaxsde._models.times import checked_step, checked_times, index_on_grid, precision_of, resolved
from jaxsde._numerics.host import (
    AnyArray,
    aligned_empty,
    as_floats,
    hidden_from_folding,
    holds_dates,
    is_concrete,
    namespace,
)
from jaxsde._numerics.loops import in_any_lane
from jaxsde._numerics.printing import call_text

# Times this close to a grid, as a share of its step, differ from it only by their rounding.
GRID_TOLERANCE = 1e-10

M = TypeVar("M", bound=eqx.Module)


class Series(eqx.Module):
    """Samples `y` at times `t`, or every `dt`.

    pandas arguments are paired by their index, and everything else by position.

    Args:
        y: shape (n,), or (n, outputs). NaN and masked entries are missing. A pandas object with
            an index of dates or periods brings its own times.
        t: the sample times, in any order; rows are sorted by them and ties are allowed. Dates,
            periods and durations become days since the earliest, which the series remembers.
        dt: the step of evenly spaced samples, which start at time 0. A duration becomes days.
        yerr: known standard deviations. Sample k has noise variance `obs_var + yerr[k]**2`.
        u: known inputs at the sample times, shape (n,) or (n, inputs).
    """

    y: Float[Array, "n *outputs"]
    yerr: Float[Array, "n *outputs"] | None
    u: Float[Array, "n inputs"] | None
    # Even sampling keeps only its first time and its step. Steps are taken on the host, in
    # float64, so that a large time origin costs no precision.
    _times: Float[Array | np.ndarray, " *n"]
    _steps: Float[Array, " *n"]
    _origin: Origin
    _even: bool = eqx.field(static=True)

    def __init__(
        self, y: Any, t: Any = None, dt: Any = None, yerr: Any = None, u: Any = None
    ) -> None:
        index = y.index if is_labelled(y) and holds_dates(y.index) else None
        if t is None and dt is None:
            t = index
        if (t is None) == (dt is None):
            raise InputError(
                "Give the sample times as t=, or their even step as dt=, but not both."
            )
        t, yerr, u = aligned(y, t, yerr, u)
        y, t, yerr, u = (x if is_concrete([x]) else hidden_from_folding(x) for x in (y, t, yerr, u))
        y = _checked_values(as_floats(y, "y"))
        yerr = None if yerr is None else _checked_errors(as_floats(yerr, "yerr"), y)
        u = None if u is None else _checked_inputs(as_floats(u, "u"), len(y))
        if t is None:
            self._times = np.zeros(())
            self._even = True
            self._steps, origin = checked_step(dt)
            if index is not None:
                order, origin = index_on_grid(index, dt)
                y, yerr, u = jax.tree.map(lambda rows: rows[order], (y, yerr, u))
        else:
            times, origin = checked_times(t, len(y))
            times, y, yerr, u = _in_time_order(times, y, yerr, u)
            self._times, self._steps, self._even = _sampling(resolved(times, t))
        self.y = y
        self.yerr = yerr
        self.u = u
        self._origin = origin

    def __repr__(self) -> str:
        sampling = {"dt": self.dt} if self._even else {"t": self._times}
        if self._even and is_concrete(self._times) and np.any(self._times):
            sampling = {"t": self.t}  # `dt` would say that it starts at 0
        return call_text("Series", {"y": self.y, **sampling, "yerr": self.yerr, "u": self.u})

    @property
    def dt(self) -> Float[Array, ""] | None:
        """The step, or None if the times are uneven."""
        return self._steps if self._even else None

    @property
    def t(self) -> Any:
        """The sample times, in order."""
        if not self._even:
            return self._times
        n = self.y.shape[self._steps.ndim]
        index = np.arange(n, dtype=float).reshape((1,) * self._steps.ndim + (n,))
        return self._times[..., None] + self._steps[..., None] * index


Data = Series | Sequence[Series]


def steps_of(series: Series) -> Float[Array, " *n"]:
    """The time from each sample to the next (0 after the last), or the one even step."""
    return series._steps


def has_even_steps(members: Series) -> bool:
    return members._even


def elapsed_of(members: Series) -> Float[Array, "members n"]:
    """The times of stacked series, each from its own first."""
    if members._even:
        return members._steps[:, None] * np.arange(members.y.shape[1])[None]
    return members._times - members._times[:, :1]


def times_of(series: Series) -> tuple[Float[Array, " n"], np.dtype]:
    """The sample times, on the host if they can be, and the floats that they were kept in."""
    times: Any = series._times
    steps: Any = series._steps
    precision = min(precision_of(times), precision_of(steps), key=lambda dtype: dtype.itemsize)
    if is_concrete((times, steps)):
        times = np.asarray(times, np.float64)
        steps = np.asarray(steps, np.float64)
    return times + steps * np.arange(len(series.y)) if series._even else times, precision


def origin_of(series: Series) -> Origin:
    return series._origin


def with_origin(series: Series, origin: Origin) -> Series:
    return with_fields(series, _origin=origin)


def with_rows(
    series: Series,
    t: Float[Array, " n"],
    y: Float[Array, "n *outputs"],
    yerr: Float[Array, "n *outputs"] | None,
    u: Float[Array, "n inputs"] | None,
) -> Series:
    """Other rows on the same axis. They must be in order, and are not checked."""
    times, steps, even = _sampling(t)
    return with_fields(series, y=y, yerr=yerr, u=u, _times=times, _steps=steps, _even=even)


def with_values(series: Series, y: Float[Array, "n *outputs"]) -> Series:
    """The same sampling plan, gaps included, with other values."""
    return eqx.tree_at(lambda s: s.y, series, jnp.where(jnp.isnan(series.y), jnp.nan, y))


def as_list(data: Data) -> list[Series]:
    """The data as a list of one or more series. Anything else is refused."""
    many = list(data) if isinstance(data, list | tuple) else [data]
    if not many or not all(isinstance(series, Series) for series in many):
        raise InputError("The data must be a jaxsde.Series(y, t=... or dt=...), or a list of them.")
    return many  # type: ignore[return-value]


def require_one(series: Series) -> Series:
    if not isinstance(series, Series):
        raise InputError(
            "The data must be one jaxsde.Series(y, t=... or dt=...); loop over a list."
        )
    return series


def pad(series: Series, length: int) -> Series:
    """Extend with missing samples, which change no likelihood."""
    extend = _extended_on_host if is_concrete(series) else _extended
    fields = vars(series)
    longer = {"y": extend(fields["y"], length, np.nan)}
    for name in ("yerr", "u", "_times", "_steps"):
        if fields[name] is not None and fields[name].ndim:
            longer[name] = extend(fields[name], length)
    return with_fields(series, **longer)


def _extended(rows: Float[Array, "n ..."], length: int, value: float | None = None) -> Array:
    """The rows, extended to `length` with `value`, or else with copies of the last row."""
    widths = [(0, length - len(rows))] + [(0, 0)] * (rows.ndim - 1)
    if value is None:
        return jnp.pad(rows, widths, mode="edge")
    return jnp.pad(rows, widths, constant_values=value)


def _extended_on_host(rows: AnyArray, length: int, value: float | None = None) -> np.ndarray:
    """As `_extended`, in NumPy. The result is aligned, so that JAX need not copy it again."""
    rows = np.asarray(rows)
    longer = aligned_empty((length, *rows.shape[1:]), rows.dtype)
    longer[: len(rows)] = rows
    longer[len(rows) :] = rows[-1] if value is None else value
    return longer


def as_uneven(series: Series) -> Series:
    """The same rows, each with a time and a step of its own."""
    if not series._even:
        return series
    rows = np.arange(len(series.y))
    step = series._steps[None]
    times = series._times[None] + step * rows
    steps = step * (rows < rows[-1])
    return with_fields(series, _times=times, _steps=steps, _even=False)


def with_fields(record: M, /, **fields: Any) -> M:
    """A copy of a module with these fields replaced. No constructor or check runs."""
    changed = object.__new__(type(record))
    vars(changed).update(vars(record), **fields)
    return changed


def _checked_values(y: Array) -> Array:
    if y.ndim not in (1, 2):
        raise InputError(f"y must have shape (n,) or (n, outputs), not {y.shape}.")
    if y.size == 0:
        raise InputError("y is empty: give at least one sample.")
    if is_concrete(y) and np.isinf(y).any():
        row = np.argwhere(np.isinf(y))[0, 0]
        raise InputError(f"y is infinite at index {row}: remove it, or mark it missing with NaN.")
    return y


def _checked_errors(yerr: Array, y: Array) -> Array:
    if yerr.shape not in ((), y.shape):
        raise InputError(f"yerr has shape {yerr.shape} but y has {y.shape}: give one per sample.")
    yerr = namespace(yerr).broadcast_to(yerr, y.shape)
    if is_concrete((y, yerr)):
        bad = ~np.isnan(y) & ~(np.isfinite(yerr) & (yerr >= 0))
        if bad.any():
            raise InputError(
                f"yerr is {yerr[bad][0]} at index {np.argwhere(bad)[0, 0]}: give a finite standard "
                "deviation of 0 or more, or mark that sample missing with NaN in y."
            )
    return yerr


def _checked_inputs(u: Array, n: int) -> Array:
    if u.ndim not in (1, 2) or len(u) != n:
        raise InputError(f"u has shape {u.shape} but y has {n} samples: give one row per sample.")
    if is_concrete(u) and not np.isfinite(u).all():
        row = np.argwhere(~np.isfinite(u))[0, 0]
        raise InputError(f"u is not finite at index {row}: inputs must be known, so fill the gap.")
    return u.reshape(n, -1)


def _in_time_order(t: Float[AnyArray, " n"], *columns: Any) -> tuple[Any, ...]:
    """The times and each column, sorted by time. Tied rows keep their order."""

    def sort(*rows: Any) -> tuple[Any, ...]:
        order = namespace(t).argsort(rows[0], stable=True)
        return jax.tree.map(lambda x: namespace((x, order)).take(x, order, axis=0), rows)

    if is_concrete(t):
        return (t, *columns) if (t[1:] >= t[:-1]).all() else sort(t, *columns)
    # A sort costs more than the filter, so skip it where the times are in order.
    is_mixed = in_any_lane(~(t[1:] >= t[:-1]).all())
    return jax.lax.cond(is_mixed, sort, lambda *rows: rows, t, *columns)


def _sampling(t: Array) -> tuple[Any, Any, bool]:
    """A series' `_times`, `_steps` and `_even`, from ordered times. Traced ones count as uneven."""
    if isinstance(t, jax.core.Tracer):
        return t, jnp.diff(t, append=t[-1:]), False
    times = np.asarray(t)
    steps = np.zeros_like(times)
    dt = (times[-1] - times[0]) / max(len(times) - 1, 1)
    np.subtract(times[1:], times[:-1], out=steps[:-1])
    # The first step settles it for most records that are uneven.
    if dt > 0 and abs(steps[0] - dt) <= GRID_TOLERANCE * dt:
        grid_errors = times - times[0] - dt * np.arange(len(times))
        if np.abs(grid_errors).max() <= GRID_TOLERANCE * dt:
            return np.asarray(times[0]), np.asarray(dt), True
    return t, steps, False
