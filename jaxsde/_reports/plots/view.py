"""One output of one series of a fit: what the panels draw."""

import dataclasses
import functools

import jax
import numpy as np

from jaxsde._core.simulation import simulate
from jaxsde._estimate.result import FitResult
from jaxsde._models.linear import System, system_of
from jaxsde._models.series import Series
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.progress import progress_bar
from jaxsde._reports.findings import typical_step
from jaxsde._reports.plots.curves import Grid, on_grid

# The range of 19 draws is the least that makes a 90% band.
_MOST_TWINS, _FEWEST_TWINS, _TWIN_SAMPLES = 100, 19, 4_000_000
_system_of = compiled(system_of)


@dataclasses.dataclass(frozen=True)
class View:
    result: FitResult
    series: Series
    output: int
    time_label: str
    value_label: str
    progress: bool = False

    def of_output(self, values: np.ndarray | jax.Array) -> np.ndarray:
        """This output's column of an array shaped like y."""
        return np.asarray(values).reshape(len(values), -1)[:, self.output]

    @functools.cached_property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.of_output(self.series.y))

    @functools.cached_property
    def t(self) -> np.ndarray:
        return np.asarray(self.series.t)[self.seen]

    @functools.cached_property
    def y(self) -> np.ndarray:
        return self.of_output(self.series.y)[self.seen]

    @functools.cached_property
    def step(self) -> float:
        """The typical step between the samples of this output."""
        return typical_step(Series(self.y, t=self.t)).size

    @functools.cached_property
    def system(self) -> System:
        return jax.device_get(_system_of(self.result.model))

    @functools.cached_property
    def grids(self) -> list[Grid]:
        """The record, then records drawn from the model with the same times, gaps and errors.

        Uneven times, aliasing and tapers distort a curve of each in the same way.
        """
        count = int(np.clip(_TWIN_SAMPLES // len(self.seen), _FEWEST_TWINS, _MOST_TWINS))
        records = [self.y]
        with progress_bar(self.progress, "Simulating", count, "record") as tick:
            for seed in range(count):
                records.append(self._twin(seed))
                tick(seed + 1)
        return [on_grid(self.t, self._without_free_slope(y), self.step) for y in records]

    def _twin(self, seed: int) -> np.ndarray:
        series = self.series
        times = {"t": series.t} if series.dt is None else {"n": len(series.y), "dt": series.dt}
        errors = None if series.yerr is None else np.nan_to_num(series.yerr, posinf=0, neginf=0)
        if errors is not None:
            errors = np.abs(errors if self.system.n_outputs > 1 else errors.ravel())
        drawn = simulate(self.result.model, jax.random.key(seed), **times, yerr=errors, u=series.u)
        return self.of_output(drawn.series.y)[self.seen]

    def _without_free_slope(self, y: np.ndarray) -> np.ndarray:
        """A model with a diffuse rate of change says nothing about the record's trend."""
        if self.system.start.count("diffuse") < 2:
            return y
        t = self.t - self.t.mean()
        return y - t * (t @ (y - y.mean())) / (t @ t)
