"""The public `validate`: how well a model predicts a record that it was not fitted to.

Its measure is the normalised rms error that is usual in system identification, in per cent:

    fit = 100·(1 - rms(y - ŷ)/sd(y)).

It is 100 for a perfect prediction, 0 for one that is no better than the record's mean, and has no
lower limit. Both rms and sd are over the samples that have a prediction.
"""

import dataclasses
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsde._errors import InputError
from jaxsde._estimate.result import FitResult, require_estimate
from jaxsde._models.entries import require_values
from jaxsde._models.extent import shape_of_system, with_record_settings
from jaxsde._models.linearisation import is_linear
from jaxsde._models.model import Model
from jaxsde._models.series import Data, Series, with_fields
from jaxsde._numerics.host import require_count
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._numerics.printing import LINE_WIDTH, text_table
from jaxsde._trust.diagnostics import Check
from jaxsde._trust.holdout.ahead import (
    MOST_ROWS,
    angles_in,
    forecasts_of,
    records_on_host,
    simulation_of,
)
from jaxsde._trust.holdout.input_check import input_check
from jaxsde._trust.holdout.linear import response_to_start
from jaxsde._trust.holdout.samples import Forecasts, mean_of, values_of

# With fewer samples than this for each estimated initial state, that estimate alone takes 5% or
# more off the rms error.
_SAMPLES_PER_STATE = 10
_ROUNDING = 1e-9  # errors below this share of the samples' spread are rounding, and are not tested


@dataclasses.dataclass(frozen=True)
class Validation:
    """How well a model predicts a record. `print` shows it as a table, and `plot` draws it.

    Attributes:
        fit: 100·(1 - rmse / sd of y) for each output, or one number if y is a vector. The series
            of a list are pooled.
        rmse, count: the rms error of each output, and the number of samples that it is over.
        predictions, errors: shaped like y, or a list of such, with NaN where there is none. An
            error is the sample less its prediction.
        checks: for each output, a test that its errors are unrelated to the inputs. It passes at
            p ≥ 0.01. With no inputs there is none.
        horizon, series: as they were given.
        message: whatever bears on how to read the fit, or "".
    """

    fit: Float[np.ndarray, "*outputs"]
    rmse: Float[np.ndarray, "*outputs"]
    count: Int[np.ndarray, "*outputs"]
    predictions: Any
    errors: Any
    checks: tuple[Check, ...]
    horizon: int | None
    series: Data
    message: str

    def __repr__(self) -> str:
        return validation_text(self, [str(j) for j in range(np.size(self.fit))])


@prefers_cpu
def validate(model: Model | FitResult, series: Data, horizon: int | None = None) -> Validation:
    """Compare a model's predictions with a record, or a list of them, that it was not fitted to.

    Args:
        model: a model with values, or the result of `fit`.
        horizon: predict each sample from those that are this many rows before it or more, and from
            all the inputs. The first `horizon` rows get no prediction. None simulates the outputs
            from the inputs alone, and estimates the initial state of each series.

    Examples:
        >>> tank = jaxsde.LinearSDE([[-0.2]], B=[[1.0]], psd=0.02, obs_var=0.01)
        >>> u = np.sign(np.sin(np.arange(400) / 9))
        >>> held_out = jaxsde.simulate(tank, jax.random.key(0), n=400, dt=1.0, u=u).series
        >>> simulated, next_step = (jaxsde.validate(tank, held_out, h) for h in (None, 1))
        >>> print(90 < simulated.fit < next_step.fit < 100, simulated.checks[0].passed)
        True True
    """
    records = records_on_host(model, series, "validate")
    if isinstance(model, FitResult):
        require_estimate(model)
        model = model.model
    require_values(model)
    model = with_record_settings(model, series)
    if horizon is None:
        by_series = [simulation_of(model, record) for record in records]
        notes = _notes_on_simulation(model, records)
    else:
        horizon = require_count(horizon, "horizon, unless it is None,", 1, MOST_ROWS)
        by_series, notes = _predictions(model, records, horizon)

    errors = np.vstack([forecasts.error for forecasts in by_series])
    y = np.vstack(list(map(values_of, records)))
    count = (~np.isnan(errors)).sum(axis=0)
    if not count.any():
        raise InputError("No sample has a prediction: give a longer record or a shorter horizon.")
    rmse = np.sqrt(mean_of(errors**2))
    sd = _spread(np.where(np.isnan(errors), np.nan, y), angles_in(model, records[0]))
    if not (sd > 0).all():
        notes.append("An output whose samples are all equal, or all missing, has a fit of NaN.")
    notes += _notes_on_gaps(records, by_series, horizon)
    shape = records[0].y.shape[1:]

    def like_y(columns: list[Float[np.ndarray, "_ outputs"]]) -> Any:
        shaped = [x.reshape(one.y.shape) for x, one in zip(columns, records, strict=True)]
        return shaped[0] if isinstance(series, Series) else shaped

    return Validation(
        fit=(100 * (1 - rmse / np.where(sd > 0, sd, np.nan))).reshape(shape)[()],
        rmse=rmse.reshape(shape)[()],
        count=count.reshape(shape)[()],
        predictions=like_y([forecasts.mean for forecasts in by_series]),
        errors=like_y([forecasts.error for forecasts in by_series]),
        checks=_input_checks(records, by_series, horizon, rmse < _ROUNDING * sd),
        horizon=horizon,
        series=series,
        message=" ".join(notes),
    )


def _predictions(
    model: Model, records: list[Series], horizon: int
) -> tuple[list[Forecasts], list[str]]:
    """The prediction of each row of each series, and a note if any start was estimated."""
    system = shape_of_system(model)
    # A stationary or a diffuse start that no input drives holds for any stretch of a record.
    may_differ = is_linear(model) and (system.B.size > 0 or "given" in system.start)
    by_series = []
    n_estimated = 0
    for record in records:
        n = len(record.y)
        columns = np.full((len(Forecasts._fields), *values_of(record).shape), np.nan)
        if n > horizon:
            with np.errstate(all="ignore"):
                response = response_to_start(model, record) if may_differ else None
            if response is not None:
                record = with_fields(record, y=record.y - response.reshape(record.y.shape))
                n_estimated += 1
            lags = range(horizon, horizon + 1)
            forecasts = forecasts_of(model, record, np.arange(n - horizon), lags)
            columns[:, horizon:] = np.array(forecasts)[:, :, 0]
            columns[0] += 0 if response is None else response
        by_series.append(Forecasts(*columns))
    which = "The record" if len(records) == 1 else f"Of the series, {n_estimated:,}"
    note = f"{which} did not start as the model does, so the initial state was estimated."
    return by_series, [note] * (n_estimated > 0)


def _spread(
    y: Float[np.ndarray, "n outputs"], is_angle: Bool[np.ndarray, " outputs"]
) -> Float[np.ndarray, " outputs"]:
    """The standard deviation of each output. That of an angle is about its circular mean."""
    # Differences from one of the samples make that of a constant output exactly 0.
    y = y - np.fmax.reduce(y, axis=0)[None]
    turns = np.exp(1j * y)
    around_circle = np.angle(turns * np.conj(mean_of(turns))[None])
    return np.sqrt(mean_of(np.where(is_angle[None], around_circle, y - mean_of(y)[None]) ** 2))


def _input_checks(
    records: list[Series],
    by_series: list[Forecasts],
    horizon: int | None,
    is_exact: Bool[np.ndarray, " outputs"],
) -> tuple[Check, ...]:
    """The test of each output's errors against the inputs, if there are any."""
    inputs = [np.asarray(record.u) for record in records if record.u is not None]
    if not inputs:
        return ()
    # The test needs errors of one size, which gaps and known errors would spoil.
    scores = [
        error / np.sqrt(np.where(variance > 0, variance, 1 if horizon is None else np.nan))
        for _, variance, error in by_series
    ]
    exact = Check("inputs", 0.0, 1.0, True, "The errors are only rounding.")
    return tuple(
        exact if is_exact[j] else input_check([x[:, j] for x in scores], inputs, horizon or 1)
        for j in range(len(is_exact))
    )


def _notes_on_simulation(model: Model, records: list[Series]) -> list[str]:
    """Why a simulation's fit may mislead."""
    system = shape_of_system(model)
    n_values = sum(np.isfinite(record.y).sum() for record in records)
    n_states = len(system.F) * len(records)
    notes = []
    if not system.n_inputs:
        notes.append(
            "The model has no inputs, so its simulation leaves out all that noise drives: give a "
            "horizon to judge its forecasts."
        )
    if n_values < _SAMPLES_PER_STATE * n_states:
        notes.append(
            f"The fit is too high, as {n_states:,} initial states were estimated from only "
            f"{n_values:,} samples: give a horizon, or longer series."
        )
    return notes


def _notes_on_gaps(
    records: list[Series], by_series: list[Forecasts], horizon: int | None
) -> list[str]:
    """A note on the samples past the first `horizon` rows that have no prediction, if any."""
    count = sum(
        (np.isnan(forecasts.error) & ~np.isnan(values_of(record)))[horizon or 0 :].sum()
        for record, forecasts in zip(records, by_series, strict=True)
    )
    note = (
        f"The fit leaves out {count:,} of the samples, which have no prediction: a diffuse state "
        "was not yet known, or the prediction had no variance or ran away."
    )
    return [note] * int(count > 0)


def heading_of(validation: Validation) -> str:
    """What was predicted, in a few words."""
    if validation.horizon is None:
        return "Simulated from the inputs"
    return f"Predicted {validation.horizon:,} sample{'s' * (validation.horizon > 1)} ahead"


def validation_text(validation: Validation, names: Sequence[str]) -> str:
    """The report, with these names for the outputs."""
    rows = [["output", "fit", "rms error", "samples"]]
    columns = map(np.ravel, (validation.fit, validation.rmse, validation.count))
    for name, fit, rmse, count in zip(names, *columns, strict=True):
        rows.append([name, f"{fit:.2f}%", f"{rmse:.4g}", f"{count:,}"])
    if validation.checks:
        cells = ["unrelated to inputs", *map(_verdict, validation.checks)]
        rows = [[*row, cell] for row, cell in zip(rows, cells, strict=True)]
    failures = dict.fromkeys(check.message for check in validation.checks if not check.passed)
    notes = [textwrap.fill(note, LINE_WIDTH) for note in (*failures, validation.message) if note]
    table = text_table(rows, "<>>><"[: len(rows[0])])
    return "\n".join([f"{heading_of(validation)}.", table, *notes])


def _verdict(check: Check) -> str:
    if np.isnan(check.p_value):
        return "not tested"
    return f"{'yes' if check.passed else 'NO'} (p = {check.p_value:.2g})"
