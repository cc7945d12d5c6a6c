"""Tests of a model's innovations, which are independent standard normals if it is right."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsde._core.filtering import Filtered, kalman_filter
from jaxsde._models.model import Model
from jaxsde._models.series import Data, as_list

_LEVEL = 0.01  # three tests at once, so each is strict
_LAGS = 20
_FEWEST = 10


@dataclasses.dataclass(frozen=True)
class Check:
    name: str
    statistic: float
    p_value: float
    passed: bool
    message: str


def diagnose(model: Model, series: Data) -> tuple[Check, ...]:
    """Test the innovations for whiteness (Ljung–Box), normality (Jarque–Bera) and size (NIS).

    A test passes at p ≥ 0.01. On the data that a model was fitted to, the whiteness test is
    lenient and NIS is near 1 by construction. Fewer than 10 innovations give no tests.
    """
    channels = []
    for one in as_list(series):
        filtered = jax.device_get(kalman_filter(model, one))
        scores = (filtered.innovation / np.sqrt(filtered.innovation_var)).reshape(len(one.y), -1)
        channels += [column[np.isfinite(column)] for column in scores.T]
    pooled = np.concatenate(channels)
    if len(pooled) < _FEWEST or not pooled.std() > 0:
        return ()
    return _whiteness(channels), _normality(pooled), _size(pooled)


def nis_consistency(model: Model, series: Data) -> Float[Array, ""]:
    """An objective for `fit`: tune the filter until its innovations are white and their NIS is 1.

    It is minus half the sum of the squared standard scores of the log mean NIS and of the first
    20 autocorrelations, so it is at most 0. NIS alone would fix only the noise's overall scale.
    """
    return sum(_consistency(kalman_filter(model, one)) for one in as_list(series))  # type: ignore[return-value]


def _consistency(filtered: Filtered) -> Float[Array, ""]:
    seen = ~jnp.isnan(filtered.innovation)
    scores = jnp.where(seen, filtered.innovation, 0) / jnp.sqrt(
        jnp.where(seen, filtered.innovation_var, 1)
    )
    n, power = seen.sum(axis=0), (scores**2).sum(axis=0)
    lags = range(1, min(_LAGS, len(scores) - 1) + 1)
    squares = sum((scores[lag:] * scores[:-lag]).sum(axis=0) ** 2 for lag in lags) / power**2
    return -(n * (jnp.log(power / n) ** 2 / 2 + squares)).sum() / 2


def _whiteness(channels: list[np.ndarray]) -> Check:
    statistic, freedom = 0.0, 0
    for scores in channels:
        n = len(scores)
        for lag in range(1, min(_LAGS, n // 5) + 1):
            statistic += (
                n * (n + 2) / (n - lag) * (scores[lag:] @ scores[:-lag] / (scores @ scores)) ** 2
            )
            freedom += 1
    return _check(
        "whiteness",
        statistic,
        _upper_tail(statistic, freedom) if freedom else 1.0,
        "The prediction errors look uncorrelated.",
        "The prediction errors are correlated, so the model misses some dynamics and its "
        "intervals may be too narrow: try a higher order or a sum.",
    )


def _normality(scores: np.ndarray) -> Check:
    standard = (scores - scores.mean()) / scores.std()
    statistic = len(scores) / 6 * ((standard**3).mean() ** 2 + ((standard**4).mean() - 3) ** 2 / 4)
    return _check(
        "normality",
        statistic,
        _upper_tail(statistic, 2),
        "The prediction errors look Gaussian.",
        "The prediction errors are skewed or their tails are not Gaussian, so the intervals of "
        "the variances may be wrong: look for outliers, or transform the data.",
    )


def _size(scores: np.ndarray) -> Check:
    nis, above = (scores**2).mean(), _upper_tail(scores @ scores, len(scores))
    return _check(
        "nis",
        nis,
        2 * min(above, 1 - above),
        "The prediction errors are as large as the model expects.",
        f"The prediction errors are {'larger' if nis > 1 else 'smaller'} than the model expects: "
        "free obs_var or psd, or check yerr.",
    )


def _check(name: str, statistic: float, p_value: float, good: str, bad: str) -> Check:
    passed = bool(p_value >= _LEVEL)
    return Check(name, float(statistic), float(p_value), passed, good if passed else bad)


def _upper_tail(statistic: float, freedom: int) -> float:
    from scipy.special import chdtrc

    return float(chdtrc(freedom, statistic))
