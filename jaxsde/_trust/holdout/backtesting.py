"""The public `backtest`: forecast from each of many origins in a record, and score by horizon.

At an origin, the model sees the samples up to that row and forecasts the next ones. Parameters that
are to be estimated come only from the rows up to an origin, so nothing that is forecast has been
seen. This is the evaluation on a rolling origin, or time-series cross-validation.

The errors of nearby origins overlap, so a coverage is less certain than the binomial formula says.
Its standard error is the larger of that formula's and the one from the coverages of a few blocks of
consecutive origins, which is the method of batch means.
"""

import dataclasses
import textwrap
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray

from jaxsde._core.nonlinear.angles import TURN
from jaxsde._errors import InputError
from jaxsde._estimate.fit import fit
from jaxsde._estimate.problem import Method
from jaxsde._estimate.result import FitResult, require_estimate
from jaxsde._models.entries import require_model
from jaxsde._models.extent import with_record_settings
from jaxsde._models.free import has_free
from jaxsde._models.model import Model
from jaxsde._models.series import Data, Series
from jaxsde._numerics.host import require_count
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.printing import LINE_WIDTH, text_table
from jaxsde._numerics.progress import progress_bar
from jaxsde._trust.holdout.ahead import MOST_ROWS, angles_in, forecasts_of, records_on_host
from jaxsde._trust.holdout.samples import Forecasts, first_rows_of, mean_of, values_at, values_of
from jaxsde._trust.intervals import normal_quantile
from jaxsde._trust.quadrature import Quadrature, quadrature_of

_BLOCKS = 8  # of origins; fewer are more nearly independent, and more give a steadier error
# A coverage is remarked on if it is so many standard errors from its level. That is strict, since
# every horizon and output is looked at.
_NOTABLE_ERRORS = 3
_MOST_ROWS_SHOWN = 24  # of a printed table, which thins out the horizons beyond that


@dataclasses.dataclass(frozen=True)
class Backtest:
    """Forecasts from many origins, and their scores. `print` shows a table, and `plot` draws it.

    Index k of an axis of horizons is k + 1 rows ahead. If y is a vector, no array has an axis for
    the outputs.

    Attributes:
        rmse, bias: the rms and the mean of the errors, which are the samples less their forecasts.
        naive_rmse: the rms error of repeating the last sample, which a model should beat.
        coverage, coverage_error: the share of the samples that lay in their band, and its standard
            error. A band is the forecast ± a normal quantile times `sd`, and should hold `level`.
        count: how many errors each score is over.
        origins, series_index: the last row that each forecast saw, and which series it is in.
        forecasts, sd, errors: from each origin, with NaN where there is none. `sd` includes the
            measurement noise.
        level, series: as they were given.
        message: where the parameters came from, and anything that is doubtful.
    """

    rmse: Float[np.ndarray, "horizons *outputs"]
    bias: Float[np.ndarray, "horizons *outputs"]
    naive_rmse: Float[np.ndarray, "horizons *outputs"]
    coverage: Float[np.ndarray, "horizons *outputs"]
    coverage_error: Float[np.ndarray, "horizons *outputs"]
    count: Int[np.ndarray, "horizons *outputs"]
    origins: Int[np.ndarray, " origins"]
    series_index: Int[np.ndarray, " origins"]
    forecasts: Float[np.ndarray, "origins horizons *outputs"]
    sd: Float[np.ndarray, "origins horizons *outputs"]
    errors: Float[np.ndarray, "origins horizons *outputs"]
    level: float
    series: Data
    message: str

    def __repr__(self) -> str:
        return backtest_text(self, [f"Output {j}" for j in range(self.rmse[0].size)])


class FittedModel(NamedTuple):
    """A model with values, and their uncertainty if that is known."""

    model: Model
    quadrature: Quadrature | None


class _Round(NamedTuple):
    """A run of origins in each series, and the one model that forecasts from them."""

    fitted: FittedModel
    origins: list[Int[np.ndarray, " _"]]


@prefers_cpu
def backtest(
    model: Model | FitResult,
    series: Data,
    horizon: int = 1,
    *,
    initial: int | None = None,
    stride: int = 1,
    refit: int | None = None,
    level: float = 0.95,
    method: Method | None = None,
    key: PRNGKeyArray | None = None,
    progress: bool = False,
) -> Backtest:
    """Forecast 1 to `horizon` rows ahead from rolling origins, and score the errors and the bands.

    Inputs count as known in advance. The series of a list are pooled.

    Args:
        model: one with parameters to estimate is fitted to the rows up to the first origin. One
            with values, or the result of `fit`, is used as it is. The bands include the parameters'
            uncertainty, unless the model came with its values.
        initial: how many rows of each series the first forecast sees; half of them by default.
        stride: the rows from each origin to the next.
        refit: fit again after so many origins, to all the rows so far. By default it fits once.
        level: the share of the samples that a band should hold.
        method, key: as in `fit`.
        progress: show a progress bar of the fits on standard error.

    Examples:
        >>> scores = jaxsde.backtest(jaxsde.OU(), jaxsde.load_dataset("nile"), horizon=5)
        >>> print(scores.count, (scores.rmse < scores.naive_rmse).all())
        [50 49 48 47 46] True
    """
    records = records_on_host(model, series, "backtest")
    given: Model | FittedModel
    if isinstance(model, FitResult):
        require_estimate(model)
        given = FittedModel(model.model, quadrature_of(model) if model.objective is None else None)
    else:
        require_model(model)
        given = model if has_free(model) else FittedModel(model, None)
    options = BacktestOptions(horizon, initial, stride, refit, level, method, key, progress)
    return dataclasses.replace(backtest_of(given, records, options), series=series)


class BacktestOptions(NamedTuple):
    """The arguments of `backtest` that follow the model and the series."""

    horizon: int
    initial: int | None
    stride: int
    refit: int | None
    level: float
    method: Method | None
    key: PRNGKeyArray | None
    progress: bool


def backtest_of(
    given: Model | FittedModel, records: list[Series], options: BacktestOptions
) -> Backtest:
    """`backtest` of a model that is to be fitted, or of one that has been, as in a saved file."""
    _check_options(given, options)
    origins = _origins(records, options)
    lags = range(1, options.horizon + 1)
    pieces: list[list[Forecasts]] = [[] for _ in records]
    doubts = []
    for (model, rule), chosen in _rounds(given, records, origins, options):
        model = with_record_settings(model, records)
        doubts.append("" if rule is None else rule.doubt)
        for piece, record, rows in zip(pieces, records, chosen, strict=True):
            piece.append(forecasts_of(model, record, rows, lags, rule))
    in_order = [forecasts for piece in pieces for forecasts in piece]
    mean, variance, errors = (np.concatenate(column) for column in zip(*in_order, strict=True))

    is_scored = ~np.isnan(errors)
    if not is_scored.any():
        raise InputError("No sample has a forecast: give a longer record, or another initial.")
    sd = np.sqrt(np.maximum(variance, 0))
    is_inside = np.where(is_scored, np.abs(errors) <= normal_quantile(options.level) * sd, np.nan)
    pairs = list(zip(records, origins, strict=True))
    samples = np.concatenate([values_at(x, rows[:, None] + np.array([lags])) for x, rows in pairs])
    naive = samples - np.concatenate([_last_seen(x)[rows, None] for x, rows in pairs])
    naive = naive - TURN * np.round(naive / TURN) * angles_in(model, records[0])[None, None]
    scores = {
        "rmse": np.sqrt(mean_of(errors**2)),
        "bias": mean_of(errors),
        "naive_rmse": np.sqrt(mean_of(np.where(is_scored, naive, np.nan) ** 2)),
        "coverage": mean_of(is_inside),
        "coverage_error": _coverage_error(is_inside, options.level),
        "count": is_scored.sum(axis=0),
    }
    notes = [
        *_notes_on_parameters(given, doubts),
        *_notes_on_coverage(scores["coverage"] - options.level, scores["coverage_error"]),
        *_notes_on_gaps(~is_scored & ~np.isnan(samples), is_scored & np.isinf(sd)),
    ]
    arrays = scores | {"forecasts": mean, "sd": sd, "errors": errors}
    return Backtest(
        **{name: x if records[0].y.ndim > 1 else x[..., 0] for name, x in arrays.items()},
        origins=np.concatenate(origins),
        series_index=np.repeat(np.arange(len(records)), list(map(len, origins))),
        level=float(options.level),
        series=records,
        message=" ".join(notes),
    )


def _check_options(given: Model | FittedModel, options: BacktestOptions) -> None:
    for name in ("horizon", "initial", "stride", "refit"):
        if getattr(options, name) is not None or name in ("horizon", "stride"):
            require_count(getattr(options, name), name, 1, MOST_ROWS)
    if not (isinstance(options.level, float | np.floating) and 0 < options.level < 1):
        raise InputError(
            f"level must lie between 0 and 1, as 0.95 does, not {options.level!r:.40}."
        )
    for name in ("refit", "method", "key") if isinstance(given, FittedModel) else ():
        if getattr(options, name) is not None:
            raise InputError(
                f"{name} is for a model with parameters to estimate, but this one has its values: "
                f"leave {name} out, or leave parameters out of the model."
            )


def _origins(records: list[Series], options: BacktestOptions) -> list[Int[np.ndarray, " _"]]:
    """The rows of each series from which to forecast. A short series may have none."""
    lengths = [len(record.y) for record in records]
    initials = [options.initial or max(n // 2, 1) for n in lengths]
    most = max(n - initial for n, initial in zip(lengths, initials, strict=True))
    if most < options.horizon:
        raise InputError(
            f"The horizon is {options.horizon:,} rows, but only {max(most, 0):,} follow the first "
            "origin: give a shorter horizon, or a smaller initial."
        )
    return [np.arange(i - 1, n - 1, options.stride) for n, i in zip(lengths, initials, strict=True)]


def _rounds(
    given: Model | FittedModel,
    records: list[Series],
    origins: list[Int[np.ndarray, " _"]],
    options: BacktestOptions,
) -> Iterator[_Round]:
    """Yield each model with its origins. A fit sees the rows up to the first of those."""
    if isinstance(given, FittedModel):
        yield _Round(given, origins)
        return
    most = max(map(len, origins))
    size = options.refit or most
    begins = range(0, most, size)
    with progress_bar(options.progress, "Backtesting", len(begins), "fit") as tick:
        for done, begin in enumerate(begins, 1):
            chosen = [rows[begin : begin + size] for rows in origins]
            # A series with no origin left has nothing more to hold back.
            seen = [
                first_rows_of(record, rows[0] + 1) if len(rows) else record
                for record, rows in zip(records, chosen, strict=True)
            ]
            try:
                result = fit(given, seen, options.method, options.key)
                rule = quadrature_of(result)
            except InputError as error:
                count = sum(len(record.y) for record in seen)
                raise InputError(f"Cannot fit the first {count:,} rows. {error}") from None
            yield _Round(FittedModel(result.model, rule), chosen)
            tick(done)


def _last_seen(series: Series) -> Float[np.ndarray, "n outputs"]:
    """At each row, the latest sample of each output, or NaN before its first."""
    y = values_of(series)
    rows = np.maximum.accumulate(np.where(np.isnan(y), 0, np.arange(len(y))[:, None]))
    return np.take_along_axis(y, rows, axis=0)


def _coverage_error(
    is_inside: Float[np.ndarray, "origins horizons outputs"], level: float
) -> Float[np.ndarray, "horizons outputs"]:
    """The standard error of each coverage. `is_inside` is 1, 0, or NaN where there is no error."""
    count = (~np.isnan(is_inside)).sum(axis=0)
    count = np.where(count > 0, count, np.nan)
    blocks = np.array_split(is_inside - mean_of(is_inside)[None], _BLOCKS)
    squares = sum(np.nansum(block, axis=0) ** 2 for block in blocks) * _BLOCKS / (_BLOCKS - 1)
    return np.sqrt(np.maximum(squares / count**2, level * (1 - level) / count))


def _notes_on_parameters(given: Model | FittedModel, doubts: list[str]) -> list[str]:
    """Where the parameters came from, and the first doubt about any fit."""
    if isinstance(given, FittedModel):
        known = "include their uncertainty" if given.quadrature else "take them as known"
        source = (
            f"The parameters were given, and the bands {known}. If they were fitted to the samples "
            "that are forecast, these scores are too good."
        )
    else:
        fitted = "once, to the rows up to the first origin"
        fitted = fitted if len(doubts) == 1 else f"{len(doubts):,} times, to the rows so far"
        source = f"The parameters were fitted {fitted}, and the bands include their uncertainty."
    doubtful = list(filter(None, doubts))
    which = "The fit is" if len(doubts) == 1 else f"Of the fits, {len(doubtful):,} may be"
    return [source, *(f"{which} doubtful. {doubt}" for doubt in doubtful[:1])]


def _notes_on_coverage(
    excess: Float[np.ndarray, "horizons outputs"], error: Float[np.ndarray, "horizons outputs"]
) -> list[str]:
    """A note on bands that hold clearly too few samples, and one on those that hold too many."""
    notes = []
    for sign, word in ((-1, "narrow"), (1, "wide")):
        count = (sign * excess > _NOTABLE_ERRORS * error).any(axis=1).sum()
        if count:
            notes.append(f"The bands are too {word} at {count:,} of the {len(excess):,} horizons.")
    return notes


def _notes_on_gaps(
    is_lost: Bool[np.ndarray, "*all"], is_unbounded: Bool[np.ndarray, "*all"]
) -> list[str]:
    """Notes on the samples that had no forecast, and on those whose band was infinite."""
    notes = []
    if is_lost.any():
        notes.append(
            f"The scores leave out {is_lost.sum():,} forecasts that could not be made: a diffuse "
            "state was not yet known, or the state ran away."
        )
    if is_unbounded.any():
        notes.append(
            f"The bands of {is_unbounded.sum():,} forecasts are infinite, as the fitted rows left "
            "a parameter open: give a larger initial, or refit."
        )
    return notes


def backtest_text(result: Backtest, names: Sequence[str]) -> str:
    """The report, with these names above the tables if there are several outputs."""
    horizon = len(result.rmse)
    shown = np.unique(np.linspace(0, horizon - 1, _MOST_ROWS_SHOWN).round().astype(int))
    columns = result.rmse, result.naive_rmse, result.bias, result.coverage, result.coverage_error
    scores = np.stack([x.reshape(horizon, -1) for x in (*columns, result.count)], axis=2)
    lines = [f"Forecasts from {len(result.origins):,} origins."]
    for j, name in enumerate(names):
        rows = [
            ["ahead", "rms error", "naive", "bias", f"in {100 * result.level:g}% band", "count"]
        ]
        for k in shown:
            *sizes, coverage, error, count = scores[k, j]
            inside = f"{coverage:.1%} ± {error:.1%}"
            rows.append([f"{k + 1}", *(f"{x:.4g}" for x in sizes), inside, f"{count:,.0f}"])
        lines += [f"{name}:"] * (len(names) > 1) + [text_table(rows, ">" * len(rows[0]))]
    return "\n".join([*lines, textwrap.fill(result.message, LINE_WIDTH)])
