"""A record of samples and their times."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsde._errors import InputError
from jaxsde._numerics.host import as_floats, is_concrete, namespace

# Times this close to a grid, as a share of its step, differ from it only by their rounding.
_GRID_TOLERANCE = 1e-10
_SHORTEST_PADDED = 256


class Series(eqx.Module):
    """Samples `y` at times `t`, or every `dt`.

    Args:
        y: shape (n,), or (n, outputs). NaN and masked entries are missing. A pandas object with
            a DatetimeIndex brings its own times.
        t: the sample times, in any order; rows are sorted by them and ties are allowed. Dates
            become days since the earliest.
        dt: the step of evenly spaced samples, which start at time 0.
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
    _even: bool = eqx.field(static=True)

    def __init__(
        self, y: Any, t: Any = None, dt: Any = None, yerr: Any = None, u: Any = None
    ) -> None:
        if t is None and dt is None and _holds_dates(getattr(y, "index", None)):
            t = y.index
        if (t is None) == (dt is None):
            raise InputError(
                "Give the sample times as t=, or their even step as dt=, but not both."
            )
        y = _checked_values(as_floats(y, "y"))
        yerr = None if yerr is None else _checked_errors(as_floats(yerr, "yerr"), y)
        u = None if u is None else _checked_inputs(as_floats(u, "u"), len(y))
        if t is None:
            self._times, self._steps, self._even = np.zeros(()), _checked_step(dt), True
        else:
            t, y, yerr, u = _in_time_order(_checked_times(t, len(y)), y, yerr, u)
            self._times, self._steps, self._even = _sampling(t)
        self.y, self.yerr, self.u = y, yerr, u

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
# Series of one padded shape, stacked along a leading axis.
Groups = tuple[Series, ...]


def steps_of(series: Series) -> Float[Array, " *n"]:
    """The time from each sample to the next (0 after the last), or the one even step."""
    return series._steps


def with_values(series: Series, y: Float[Array, "n *outputs"]) -> Series:
    """The same sampling plan, gaps included, with other values."""
    return eqx.tree_at(lambda s: s.y, series, jnp.where(jnp.isnan(series.y), jnp.nan, y))


def as_list(data: Data) -> list[Series]:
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
    xp, extra = namespace(series), length - len(series.y)

    def extend(rows: Array, **how: Any) -> Array:
        if rows.ndim == 0:
            return rows
        return xp.pad(rows, [(0, extra)] + [(0, 0)] * (rows.ndim - 1), **how)

    padded = jax.tree.map(lambda rows: extend(rows, mode="edge"), series)
    return eqx.tree_at(lambda s: s.y, padded, extend(series.y, constant_values=np.nan))


def group(data: Data) -> Groups:
    """Pad to powers of two and stack, so that many lengths share a few compiled programs."""
    groups: dict[Any, list[Series]] = {}
    for series in as_list(data):
        padded = pad(series, max(_SHORTEST_PADDED, 1 << (len(series.y) - 1).bit_length()))
        leaves, structure = jax.tree.flatten(padded)
        groups.setdefault((structure, *(leaf.shape for leaf in leaves)), []).append(padded)
    return tuple(
        jax.tree.map(lambda *rows: namespace(rows).stack(rows), *members)
        for members in groups.values()
    )


def map_groups(function: Any, groups: Groups, *extras: Sequence[Any]) -> list[Any]:
    """Apply `function` to each series. Each group's results are stacked."""

    def over_members(members: Series, *extra: Any) -> Any:
        if len(members.y) > 1:
            return jax.vmap(function)(members, *extra)
        only = jax.tree.map(lambda rows: rows[0], (members, *extra))
        return jax.tree.map(lambda result: result[None], function(*only))

    return [over_members(*arguments) for arguments in zip(groups, *extras, strict=True)]


def sum_groups(function: Any, groups: Groups, *extras: Sequence[Any]) -> Any:
    """The sum of `function` over every series."""
    results = map_groups(function, groups, *extras)
    return jax.tree.map(lambda *parts: sum(part.sum(axis=0) for part in parts), *results)


def _holds_dates(t: Any) -> bool:
    if t is None or callable(t) or not is_concrete(t):
        return False
    values = np.asarray(t)
    is_date = values.dtype == object and values.size > 0 and hasattr(values.flat[0], "toordinal")
    return values.dtype.kind in "mM" or is_date


def _days_since_first(t: Any) -> np.ndarray:
    import pandas as pd

    stamps = (
        pd.Index(t) if np.asarray(t).dtype.kind == "m" else pd.to_datetime(pd.Index(t), utc=True)
    )
    return np.asarray((stamps - stamps.min()) / pd.Timedelta(days=1), dtype=np.float64)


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


def _checked_step(dt: Any) -> Array:
    dt = as_floats(dt, "dt")
    if dt.ndim != 0 or (is_concrete(dt) and not 0 < dt < np.inf):
        raise InputError(f"dt must be one positive number, not {dt}; give uneven times as t=.")
    return dt


def _checked_times(t: Any, n: int) -> Array:
    given = t
    t = _days_since_first(t) if _holds_dates(t) else as_floats(t, "t")
    if is_concrete(given) and np.asarray(given).dtype.kind in "iu" and t.size > 1:
        rounding = np.spacing(np.abs(t).max())
        if rounding > 1 and rounding > 1e-3 * np.median(np.diff(np.sort(np.ravel(given)))):
            raise InputError(
                "t is too large for float64 to keep its steps: subtract the first time."
            )
    if t.shape != (n,):
        raise InputError(f"t has shape {t.shape} but y has {n} samples: give one time per sample.")
    if is_concrete(t) and not np.isfinite(t).all():
        raise InputError(f"t is not finite at index {np.argmin(np.isfinite(t))}: drop that row.")
    return t


def _in_time_order(t: Array, *columns: Any) -> tuple[Any, ...]:
    def sort(*rows: Any) -> tuple[Any, ...]:
        order = namespace(t).argsort(rows[0], stable=True)
        return jax.tree.map(lambda x: namespace((x, order)).take(x, order, axis=0), rows)

    if is_concrete(t):
        return (t, *columns) if (t[1:] >= t[:-1]).all() else sort(t, *columns)
    # A sort costs more than the filter, so skip it where the times are in order.
    return jax.lax.cond((t[1:] >= t[:-1]).all(), lambda *rows: rows, sort, t, *columns)


def _sampling(t: Array) -> tuple[Any, Any, bool]:
    if is_concrete(t) and t[-1] > t[0]:
        dt = (t[-1] - t[0]) / (len(t) - 1)
        if np.abs(t - t[0] - dt * np.arange(len(t))).max() <= _GRID_TOLERANCE * dt:
            return np.asarray(t[0]), np.asarray(dt), True
    return t, namespace(t).diff(t, append=t[-1:]), False
