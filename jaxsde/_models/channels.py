"""Ready-made models with several outputs."""

from typing import ClassVar

import equinox as eqx
import numpy as np

from jaxsde._errors import InputError
from jaxsde._models.covariance import as_covariance, require_covariance
from jaxsde._models.free import Free, Parameter, as_parameter, is_free, is_plain, shape_of
from jaxsde._models.linear import MAX_STATES, LinearSDE
from jaxsde._models.model import Model
from jaxsde._models.scales import Range, Scales, mean_range, noise_variance_range
from jaxsde._numerics.host import require_count

_LEFT_OUT = Free()


class VectorOU(Model):
    """Coupled states, each of them observed: the continuous-time vector autoregression.

        dx = drift·x dt + dW,    y = mean + x + noise

    Args:
        drift: a matrix. Entry [i, j] is the effect of state j on the rate of state i, so the
            diagonal is usually negative.
        psd: the density of W: a covariance matrix, or one number for each output.
        obs_var: one number for each output, one for all, or a covariance matrix such as
            `Free.covariance(k)`.
        mean: one number for each output, or one for all.
        n_outputs: the number of outputs, if no parameter's shape shows it.
        initial_mean, initial_cov: the distribution of x, which excludes `mean`, at each series'
            first row: values, or `Free()`. It is the stationary distribution by default.

    Examples:
        >>> truth = jaxsde.VectorOU([[-1.0, 0.8], [0.0, -0.5]], psd=1.0, obs_var=0.0, mean=0.0)
        >>> series = jaxsde.simulate(truth, jax.random.key(0), n=50, dt=0.5).series
        >>> series.y.shape
        (50, 2)
    """

    drift: Parameter
    psd: Parameter
    obs_var: Parameter
    mean: Parameter
    initial_mean: Parameter
    initial_cov: Parameter
    n_outputs: int = eqx.field(static=True)
    linear_in: ClassVar = ("mean",)
    variance_powers: ClassVar = {"psd": 1.0, "obs_var": 1.0, "initial_cov": 1.0}
    _leaves_vectors_out: ClassVar = True

    def __init__(
        self,
        drift: Parameter = _LEFT_OUT,
        psd: Parameter = _LEFT_OUT,
        obs_var: Parameter = _LEFT_OUT,
        mean: Parameter = _LEFT_OUT,
        *,
        n_outputs: int | None = None,
        initial_mean: Parameter = None,
        initial_cov: Parameter = None,
    ) -> None:
        drift, psd, obs_var, mean = (
            _LEFT_OUT if x is None else x for x in (drift, psd, obs_var, mean)
        )
        self.n_outputs = k = _count(n_outputs, drift=drift, psd=psd, obs_var=obs_var, mean=mean)
        drift = as_parameter(drift, "drift")
        self.drift = ((drift,) * k,) * k if is_free(drift) else drift
        if shape_of(self.drift) != (k, k):
            raise InputError(f"drift has shape {shape_of(drift)}, but must be a {k} by {k} matrix.")
        self.psd, self.initial_cov = (
            variances_per_output(Free.covariance(k) if is_plain(x) else x, name, k)
            for x, name in ((psd, "psd"), (initial_cov, "initial_cov"))
        )
        self.obs_var = variances_per_output(obs_var, "obs_var", k)
        self.mean = per_output(mean, "mean", k)
        self.initial_mean = per_output(initial_mean, "initial_mean", k)

    def sde(self) -> LinearSDE:
        start = {"initial_mean": self.initial_mean, "initial_cov": self.initial_cov}
        H = np.eye(self.n_outputs)
        return LinearSDE(self.drift, H, H, self.psd, self.obs_var, self.mean, **start)

    def search_ranges(self, scales: Scales) -> dict[str, Range]:
        ranges = {"initial_mean": mean_range(0 * scales.mean, scales.variance)}
        return super().search_ranges(scales) | ranges


class Channels(Model):
    """Added to a model of one output, it gives each of `n_outputs` channels its own independent
    copy of that model, with the same parameters: an animal's x and y, or a sensor's axes.

        yᵢ = meanᵢ + (the signal of copy i) + noiseᵢ

    Args:
        mean: one number for each channel, or one for all.
        obs_var: as in `VectorOU`. By default the channels share that of the model.

    Examples:
        >>> track = jaxsde.IntegratedRandomWalk(psd=0.1, obs_var=4.0) + jaxsde.Channels(2)
        >>> jaxsde.simulate(track, jax.random.key(0), n=50, dt=0.5).states.shape
        (50, 4)
    """

    n_outputs: int = eqx.field(static=True)
    mean: Parameter
    obs_var: Parameter
    has_state: ClassVar = False
    linear_in: ClassVar = ("mean",)
    variance_powers: ClassVar = {"obs_var": 1.0}
    _leaves_vectors_out: ClassVar = True

    def __init__(
        self, n_outputs: int, mean: Parameter = _LEFT_OUT, obs_var: Parameter = None
    ) -> None:
        self.n_outputs = k = require_count(n_outputs, "n_outputs", 1, MAX_STATES)
        self.mean = per_output(_LEFT_OUT if mean is None else mean, "mean", k)
        self.obs_var = variances_per_output(obs_var, "obs_var", k)

    def sde(self) -> LinearSDE:
        # The core needs a state, so this one stays at 0.
        H = np.zeros((self.n_outputs, 1))
        noise = 0.0 if self.obs_var is None else self.obs_var
        return LinearSDE([[0.0]], H=H, psd=0.0, obs_var=noise, mean=self.mean, initial_cov=0.0)


def _count(n_outputs: int | None, **given: Parameter) -> int:
    """The number of outputs: `n_outputs`, or else the length of the first vector or matrix."""
    lengths = [n for name, x in given.items() for n in shape_of(as_parameter(x, name))]
    if n_outputs is None and not lengths:
        raise InputError("Give the number of outputs, as n_outputs=.")
    return require_count(lengths[0] if n_outputs is None else n_outputs, "n_outputs", 1, MAX_STATES)


def per_output(
    value: Parameter, name: str, count: int, *other_shapes: tuple[int, ...]
) -> Parameter:
    """A checked parameter for `count` outputs. A single `Free` becomes one for each output."""
    if value is None:
        return None
    value = as_parameter(value, name)
    if shape_of(value) not in ((), (count,), *other_shapes):
        raise InputError(f"{name} has shape {shape_of(value)}, but there are {count} outputs.")
    return (value,) * count if is_free(value) else value


def variances_per_output(value: Parameter, name: str, count: int) -> Parameter:
    """As `per_output`, for variances, which may also be a covariance matrix."""
    if value is None:
        return None
    value = per_output(value, name, count, (count, count))
    require_covariance(value, name)
    return as_covariance(value, name)


def noise_ranges(model: Model, scales: Scales) -> dict[str, Range]:
    """The ranges of a model's `mean` and `obs_var`, even if that is a covariance matrix.

    Only the diagonal of a matrix takes its range from here. The rest are correlations.
    """
    ranges = Model.search_ranges(model, scales)
    by_row = scales.roughness[:, None] * np.ones((1, len(scales.roughness)))
    return {"obs_var": noise_variance_range(by_row)} | ranges
