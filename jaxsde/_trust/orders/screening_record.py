"""The record on which orders are screened: the samples themselves, or an even copy of them."""

import jax
import numpy as np

from jaxsde._errors import InputError
from jaxsde._estimate.subspace.record import StandardRecord
from jaxsde._filters.steady.runs import exact_runs, resampled_runs
from jaxsde._models.groups import group
from jaxsde._models.linear import LinearSDE, system_of
from jaxsde._models.series import Series

# The most rows that are screened as they are. Of more, `resampled_runs` keeps about so many.
_MOST_ROWS = 2**16
# An output repeats the others if they leave less than this share of its standard deviation. That is
# near what the filter's rounding can resolve.
_REPEATED = 1e-6


def screening_record(many: list[Series]) -> tuple[StandardRecord, bool]:
    """The record, and whether it holds all the samples and nothing else."""
    n_inputs = 0 if many[0].u is None else many[0].u.shape[1]
    # The runs need to know only that each input drives the state, and is held between samples.
    driven = LinearSDE([[-1.0]], B=np.ones((1, n_inputs)) if n_inputs else None)
    known = jax.device_get(system_of(driven))
    runs = exact_runs(known, group(many))
    if runs and len({run.step for run in runs}) == 1 and sum(x.n_rows for x in runs) <= _MOST_ROWS:
        return _without_repeats(StandardRecord.of(runs, n_inputs)), True
    runs = resampled_runs(known, group(many))
    return _without_repeats(StandardRecord.of(runs, n_inputs)), False


def _without_repeats(record: StandardRecord) -> StandardRecord:
    """The record, or `InputError` if an output is redundant, which leaves no maximum."""
    shares = record.y_root.diagonal() / np.linalg.norm(record.y_root, axis=1)
    if shares.min() < _REPEATED and record.n_rows > record.n_outputs:
        raise InputError(
            f"Output {shares.argmin()}, counted from 0, is a combination of those before it, so "
            "it has no noise of its own: leave it out."
        )
    return record
