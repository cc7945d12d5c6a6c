"""Gather the runs of a study into a `MonteCarlo`, whose tables are in `_reports/study.py`."""

from collections.abc import Mapping

from jaxsde._models.entries import free_entries, named_entries
from jaxsde._models.extent import shape_of_system
from jaxsde._reports.study import TRUTH, MonteCarlo, Runs
from jaxsde._study.experiment import Experiment
from jaxsde._study.labels import relabelled


def collect(experiment: Experiment, rows: Mapping[str, Runs]) -> MonteCarlo:
    """Build the result from the runs of each row, with the estimates in canonical form."""
    values = named_entries(experiment.labels.truth)
    y = experiment.plan.y
    drift = shape_of_system(experiment.truth).F
    return MonteCarlo(
        truth={name: float(values[name]) for name in free_entries(experiment.free)},
        runs={
            method: relabelled(rows[method], experiment.labels, experiment.free, experiment.plan)
            for method in experiment.methods
        },
        true_filter=rows[TRUTH],
        n_samples=len(y),
        n_states=drift.shape[0],
        n_outputs=y.size // len(y),
    )
