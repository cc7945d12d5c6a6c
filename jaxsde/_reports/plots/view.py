"""One output of one series of a fit, with the costly quantities that its panels share.

A twin is a record simulated from the fitted model, with the times, gaps and errors of the real one.
The twins' curves show how far the data's curve may stray if the model is right.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxsde._core.delay.inputs import inputs_of
from jaxsde._core.known import known_at, on_axis
from jaxsde._estimate.result import FitResult
from jaxsde._models.linear import System
from jaxsde._models.linearisation import linearisation_of
from jaxsde._models.series import Series
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.host import AnyArray
from jaxsde._numerics.progress import progress_bar
from jaxsde._reports.findings import typical_step
from jaxsde._reports.plots.curves import Grid, on_grid
from jaxsde._reports.sensors import SensorNoise
from jaxsde._trust.forecasts import Predictions, with_parameter_uncertainty
from jaxsde._trust.quadrature import Quadrature
from jaxsde._trust.responses.bands import Band, Neighbourhood
from jaxsde._verbs.prediction import predictions
from jaxsde._verbs.simulation import drawn_on

# The number of twins. The range of n draws holds a further one with probability (n - 1)/(n + 1),
# so 19 is the least that makes a 90% band. The upper limit and the budget of simulated samples are
# empirical, and trade time against a steadier band.
_FEWEST_TWINS = 19
_MOST_TWINS = 100
_TWIN_SAMPLES = 4_000_000
# The points on the smoothed curve and on the forecast, and the forecast's length as a share of the
# record's. They were chosen for appearance.
CURVE_POINTS = 2000
_FORECAST_POINTS = 200
_FORECAST_SHARE = 0.12
# A singular value below this share of the largest marks regressors that repeat one another.
_RANK_TOLERANCE = 1e-9
_compiled_linearisation = compiled(linearisation_of)


@dataclasses.dataclass(frozen=True)
class PlottedOutput:
    """What the panels draw of one output. Each property is computed once, when a panel asks.

    Attributes:
        series: the one series of the fit that is drawn, on the host.
        output: the index of the output.
        by_part: whether the parts are drawn too, so that one program predicts them and the signal.
        sensor: the sensor's terms, if the panels are to have its units.
        quadrature: the uncertainty of the parameters, if the bands are to include it.
        shared: the predictions by their times, for all the outputs of one series.
        neighbourhood: what the bands of the responses are made from, if any is to be drawn.
        step_responses: those of all the outputs by their times, shared as the predictions are.
        innovations: computes the standardised innovations of all the outputs, once for all views.
    """

    result: FitResult
    series: Series
    innovations: Callable[[], Float[np.ndarray, "rows outputs"]]
    output: int
    time_label: str
    value_label: str
    progress: bool = False
    by_part: bool = False
    sensor: SensorNoise | None = None
    quadrature: Quadrature | None = None
    shared: dict[bytes, Predictions] = dataclasses.field(default_factory=dict)
    neighbourhood: Neighbourhood | None = None
    step_responses: dict[bytes, Band] = dataclasses.field(default_factory=dict)

    def of_output(self, values: Float[AnyArray, "rows ..."]) -> Float[np.ndarray, " rows"]:
        """This output's column of an array shaped like y."""
        return np.asarray(values).reshape(len(values), -1)[:, self.output]

    @functools.cached_property
    def seen(self) -> Bool[np.ndarray, " rows"]:
        """Which rows of the series have a value of this output. `t` and `y` hold only those."""
        return ~np.isnan(self.of_output(self.series.y))

    @functools.cached_property
    def t(self) -> Float[np.ndarray, " n"]:
        return np.asarray(self.series.t)[self.seen]

    @functools.cached_property
    def y(self) -> Float[np.ndarray, " n"]:
        return self.of_output(self.series.y)[self.seen]

    @functools.cached_property
    def step(self) -> float:
        """The typical step between the samples of this output."""
        return typical_step(Series(self.y, t=self.t)).size

    @functools.cached_property
    def system(self) -> System:
        """The model's matrices or, for a nonlinear model, those of its linearisation."""
        return jax.device_get(_compiled_linearisation(self.result.model))

    @functools.cached_property
    def curve_times(self) -> Float[np.ndarray, " points"]:
        """The times at which to draw the signal: a grid, a short record's own, and a forecast's."""
        last = float(np.asarray(self.series.t)[-1])
        sample_times = self.t if len(self.t) <= CURVE_POINTS else self.t[:0]
        t = np.union1d(np.linspace(self.t[0], last, CURVE_POINTS), sample_times)
        if self.series.u is not None:  # future inputs are unknown
            return t
        return np.union1d(t, last + np.linspace(0, _FORECAST_SHARE, _FORECAST_POINTS) * np.ptp(t))

    @functools.cached_property
    def predicted(self) -> Predictions:
        """The predictions of the signal and of its parts, at the `curve_times`."""
        key = self.curve_times.tobytes()
        if key not in self.shared:
            model = self.result.model
            predicted = functools.partial(
                predictions, series=self.series, t=self.curve_times, by_part=self.by_part
            )
            self.shared[key] = (
                predicted(model)
                if self.quadrature is None
                else with_parameter_uncertainty(predicted, model, self.quadrature)
            )
        return self.shared[key]

    @functools.cached_property
    def shapes(self) -> Float[np.ndarray, "n rank"]:
        """An orthonormal basis of the regressors: trends, seasons, steps and static inputs.

        They are no noise, so they are projected out before a spectrum or an Allan deviation is
        taken. A model with a diffuse rate of change says nothing about the record's trend, so there
        a straight line is projected out too.
        """
        system = self.system
        t = self.t
        inputs = inputs_of(system, self.series) if system.hold == "none" else None
        known = known_at(*on_axis(system, self.series), inputs)
        regressors = [] if known is None else list(known[:, self.seen])
        n_drifting = sum(column is not None for column in system.seen_through)
        regressors += [t] * (system.start.count("diffuse") - n_drifting > 1)
        regressors = [
            (regressor - regressor.mean()) / np.ptp(regressor)
            for regressor in regressors
            if np.ptp(regressor) > 0
        ]
        if not regressors:
            return np.zeros((len(t), 0))
        columns, singular_values, _ = np.linalg.svd(np.transpose(regressors), full_matrices=False)
        return columns[:, singular_values > _RANK_TOLERANCE * singular_values[0]]

    @functools.cached_property
    def grids(self) -> list[Grid]:
        """The record and then its twins, each on a grid and without its mean and its `shapes`.

        Uneven times, aliasing, tapers and that projection distort the curves of all of them alike.
        """
        count = int(np.clip(_TWIN_SAMPLES // len(self.seen), _FEWEST_TWINS, _MOST_TWINS))
        records = [self.y]
        with progress_bar(self.progress, "Simulating", count, "record") as tick:
            for seed in range(count):
                records.append(self._twin(seed))
                tick(seed + 1)
        centred = (y - y.mean() for y in records)
        shapes = self.shapes
        return [on_grid(self.t, y - shapes @ (y @ shapes), self.step) for y in centred]

    def _twin(self, seed: int) -> Float[np.ndarray, " n"]:
        drawn = drawn_on(self.result.model, self.series, jax.random.key(seed))
        return self.of_output(drawn.series.y)[self.seen]
