"""The record on which orders are screened: the samples themselves, or an even copy of them."""

import jax
import numpy as np

from jaxsde._estimate.subspace.record import StandardRecord
from jaxsde._filters.steady.runs import exact_runs, resampled_runs
from jaxsde._models.groups import group
from jaxsde._models.linear import LinearSDE, system_of
from jaxsde._models.series import Series

# The most rows that are screened as they are. Of more, `resampled_runs` keeps about so many.
_MOST_ROWS = 2**16


def screening_record(many: list[Series]) -> tuple[StandardRecord, bool]:
    """The record, and whether it holds all the samples and nothing else."""
    n_inputs = 0 if many[0].u is None else many[0].u.shape[1]
    # The runs need to know only that each input drives the state, and is held between samples.
    driven = LinearSDE([[-1.0]], B=np.ones((1, n_inputs)) if n_inputs else None)
    known = jax.device_get(system_of(driven))
    runs = exact_runs(known, group(many))
    if runs and len({run.step for run in runs}) == 1 and sum(x.n_rows for x in runs) <= _MOST_ROWS:
        return StandardRecord.of(runs, n_inputs), True
    runs = resampled_runs(known, group(list(map(_with_first_row_apart, many))))
    return StandardRecord.of(runs, n_inputs), False


def _with_first_row_apart(series: Series) -> Series:
    """The series with its first row a step earlier, if the second has the same time.

    A step test often begins so, with the input before and after the step. On a grid, the first of
    the two would be lost, and the step with it.
    """
    if series.dt is not None or series.u is None or len(series.y) < 3:
        return series
    t = np.array(series.t, float)
    if t[0] != t[1]:
        return series
    t[0] -= np.median(np.diff(t))
    return Series(series.y, t=t, u=series.u)
