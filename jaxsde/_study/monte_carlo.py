"""Fit many simulated records with several methods: the public `monte_carlo`.

`experiment.py` checks the arguments, `runs.py` does the work, and `result.py` gathers it.
"""

import warnings
from collections.abc import Sequence
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from jaxsde._estimate.problem import Method
from jaxsde._models.model import Model
from jaxsde._numerics.progress import progress_bar
from jaxsde._reports.study import first_error
from jaxsde._study.experiment import Methods, experiment
from jaxsde._study.result import MonteCarlo, collect
from jaxsde._study.runs import Runs, compile_rows_ahead, joined, run_chunks
from jaxsde._study.team import team_of


def monte_carlo(
    truth: Model,
    methods: Methods,
    key: PRNGKeyArray | None = None,
    *,
    n_runs: int = 100,
    n: int | None = None,
    dt: Any = None,
    t: Any = None,
    yerr: Any = None,
    u: Any = None,
    free: Model | None = None,
    chunk_size: int | None = None,
    devices: Sequence[Any] | None = None,
    progress: bool = False,
    parallel: bool | None = None,
) -> MonteCarlo:
    """Simulate `n_runs` records of `truth`, and fit each of them with every method.

    Run k takes its data, its fresh data and its methods' key, in that order, from
    `jax.random.split(jax.random.fold_in(key, k), 3)`, whatever the number of runs, the chunk size
    and the devices.

    Args:
        methods: a dict by name, or a list. With none, only the true filter is scored. Each is a
            `Method`, or any function `f(series, key)` that returns a model of the truth's kind or
            the result of `fit`. A function is compiled if JAX can trace it, and is otherwise called
            for each record. A run in which it raises, or gives NaN or None, counts as failed.
        key: `jax.random.key(0)` by default.
        n, dt, t, yerr, u: the sampling plan, as in `simulate`.
        free: the model that `fit` is given, of the truth's kind. By default every parameter is
            estimated, with starts and bounds from the data.
        chunk_size: how many runs a device holds at once. By default 25 on the CPU, and
            elsewhere as many as its memory allows.
        devices: by default all, those of other processes too after `jax.distributed.initialize`.
            Every process must then make the same call, and each gets the whole result.
        progress: show a progress bar on standard error.
        parallel: fit by the parallel scan. By default on an accelerator, with up to 32 runs on
            each device and 10,000 samples or more, if the scan keeps the truth's digits.

    Examples:
        >>> truth = jaxsde.WhiteNoise(obs_var=4.0, mean=5.0)
        >>> study = jaxsde.monte_carlo(truth, {"mle": jaxsde.MLE()}, n_runs=4, n=100, dt=1.0)
        >>> np.allclose(study.to_pandas()["mean"], 5, atol=0.6)  # three standard errors
        True
    """
    key = jax.random.key(0) if key is None else key
    sampling = {"n": n, "dt": dt, "t": t, "yerr": yerr, "u": u}
    rows: dict[str, Runs] = {}
    with team_of(devices) as team:
        options: dict[str, Any] = {
            "n_runs": n_runs,
            "free": free,
            "chunk_size": chunk_size,
            "team": team,
            "parallel": parallel,
        }
        study = experiment(truth, methods, key, **options, **sampling)
        study = study._replace(has_full_chunks=False)
        chunks = range(study.n_chunks)
        is_shown = progress and team.is_first
        with progress_bar(is_shown, "Studying", len(study.rows) * len(chunks), "chunk") as tick:
            compile_rows_ahead(study, study.rows, team)
            # Functions go first, so that one that returns the wrong thing is refused early.
            for row in sorted(study.rows, key=lambda x: isinstance(study.methods.get(x), Method)):
                done = {}
                for chunk, runs in run_chunks(study, row, chunks, team):
                    done[chunk] = runs
                    tick(len(rows) * len(chunks) + len(done))
                rows[row] = joined([done[chunk] for chunk in chunks], study.n_runs)
    result = collect(study, rows)
    for method, runs in result.runs.items():
        if all(runs.get("error", [""])):  # more likely a fault in the function than a finding
            warnings.warn(f"Every run of {method} failed. {first_error(runs)}", stacklevel=2)
    return result
