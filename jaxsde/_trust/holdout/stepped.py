"""Predict any model's samples from many origins, with the steps of `filter_step`.

Two filters are kept. One has absorbed the rows up to the origin. The other is a copy of it that
moves on through later rows as if their samples were missing. To *probe* a sample is to give it to a
copy of the second filter, one output at a time, and keep only its innovation. That is the error of
the forecast, with its variance, and it holds for angles, counts and particles alike.

The host writes these moves as a list. One program runs them in chunks of a fixed size, so it serves
every length, every horizon and the simulation.
"""

import enum
from typing import Any

import jax
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxsde._core.rows import Rows
from jaxsde._errors import InputError
from jaxsde._models.model import Model
from jaxsde._models.series import Series, origin_of
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.loops import tree_where
from jaxsde._trust.holdout.samples import Forecasts, values_at, values_of
from jaxsde._verbs.filtering import kalman_filter
from jaxsde._verbs.smoothing import smooth
from jaxsde._verbs.stepping.state import FilterState, with_moments
from jaxsde._verbs.stepping.verbs import advanced, first_state, steppable

_CHUNK = 256  # moves in a call, which trades the calls' overhead against wasted padding


class _Action(enum.IntEnum):
    """What a move does with a row."""

    ABSORB = 0  # the first filter takes its sample, and the second becomes a copy of that one
    ADVANCE = 1  # the second filter moves on to it, and sees nothing
    PROBE = 2


# A row for each move: its action, the row of the record, the output that a probe sees, and the
# index among the forecasts at which its result belongs.
_Moves = Int[np.ndarray, "moves 4"]


def stepped_forecasts(
    model: Model, series: Series, origins: Int[np.ndarray, " origins"], lags: range
) -> Forecasts:
    """As `linear_forecasts`, for origins in rising order. A missing sample has no forecast."""
    y = values_of(series)
    ahead = _moves_ahead(lags, y.shape[1])
    moves = []
    for i, (previous, origin) in enumerate(zip([-1, *origins], origins, strict=False)):
        absorbed = [[_Action.ABSORB, row, 0, 0] for row in range(previous + 1, origin + 1)]
        moves += [np.array(absorbed), ahead + np.array([[0, origin, 0, i * len(lags)]])]
    model = steppable(model)
    state = first_state(model, origin_of(series))
    rows = origins[:, None] + np.array(lags)[None]
    return _forecasts_by(np.vstack(moves), model, state, series, rows)


def stepped_simulation(model: Model, series: Series) -> Forecasts:
    """The expected outputs, given only the inputs and the smoothed state at the first sample."""
    y = values_of(series)
    first = int((~np.isnan(y)).any(axis=1).argmax())
    start = np.asarray(smooth(model, series).mean)[first]
    model = steppable(model)
    state = first_state(model, origin_of(series))
    state = with_moments(state, start, np.zeros((len(start), len(start))))
    moves = _moves_ahead(range(1, len(y) - first + 1), y.shape[1])
    moves = moves + np.array([[0, first - 1, 0, first]])
    forecasts = _forecasts_by(moves, model, state, series, np.arange(len(y)))
    return forecasts._replace(variance=np.full(y.shape, np.nan))


def _moves_ahead(lags: range, n_outputs: int) -> _Moves:
    """The moves that follow an origin at row 0."""
    moves = []
    for lag in range(1, lags[-1] + 1):
        if lag in lags:
            moves += [[_Action.PROBE, lag, j, lags.index(lag)] for j in range(n_outputs)]
        if lag < lags[-1]:
            moves.append([_Action.ADVANCE, lag, 0, 0])
    return np.array(moves)


def _forecasts_by(
    moves: _Moves, model: Model, state: FilterState, series: Series, rows: Int[np.ndarray, "*rows"]
) -> Forecasts:
    """Make the moves from this state, and collect the forecasts of these rows from the probes."""
    record = jax.device_get(Rows.of(series))
    n, m = record.y.shape
    moves = moves[moves[:, 1] < n]
    error = np.full((rows.size, m), np.nan)
    variance = np.full((rows.size, m), np.nan)
    filters = state, state
    for begin in range(0, len(moves), _CHUNK):
        # Only the last chunk is padded, so it does not matter what the copies of its last move do.
        chunk = moves[np.minimum(np.arange(begin, begin + _CHUNK), len(moves) - 1)]
        action, row, output, place = chunk.T
        is_probe = action == _Action.PROBE
        is_shown = is_probe[:, None] & (output[:, None] == np.arange(m)[None])
        is_shown |= (action == _Action.ABSORB)[:, None]
        samples = record.at(row)._replace(y=np.where(is_shown, record.y[row], np.nan))
        filters, results = _made(model, filters, samples, action)
        for column, values in zip((error, variance), jax.device_get(results), strict=True):
            column[place[is_probe], output[is_probe]] = values[is_probe, output[is_probe]]
    if np.isnan(filters[0].log_likelihood):
        kalman_filter(model, series)  # which names the cause
        raise InputError("The filter fails on this record: check the model's parameters.")
    y = values_at(series, rows)
    error = error.reshape(y.shape)
    return Forecasts(y - error, np.where(np.isnan(error), np.nan, variance.reshape(y.shape)), error)


@compiled
def _made(
    model: Model, filters: tuple[FilterState, FilterState], samples: Rows, actions: Int[Array, " n"]
) -> tuple[tuple[FilterState, FilterState], tuple[Array, Array]]:
    """Both filters after the moves, and the innovations and their variances at each."""

    def move(filters: tuple[FilterState, FilterState], inputs: tuple[Rows, Array]) -> Any:
        at_origin, ahead = filters
        sample, action = inputs
        absorbs = action == _Action.ABSORB.value
        new = advanced(model, tree_where(absorbs, at_origin, ahead), sample)
        at_origin = tree_where(absorbs, new, at_origin)
        ahead = tree_where(action == _Action.PROBE.value, ahead, new)
        return (at_origin, ahead), (new.innovation.reshape(-1), new.innovation_var.reshape(-1))

    return lax.scan(move, filters, (samples, actions))
