"""Tests of a model's standardised innovations, which are independent N(0, 1) if it is right.

For n standardised innovations e, whose autocorrelation at lag k is ρ(k), each of these statistics
is compared with a χ² distribution:

    whiteness (Ljung–Box):    n·(n + 2)·Σ ρ(k)²/(n - k)             a degree of freedom for each lag
    normality (Jarque–Bera):  n/6·(skewness² + (kurtosis - 3)²/4)   2 degrees of freedom
    size:                     Σ e², on both tails                   n degrees of freedom

The size is reported as the mean of e², the normalised innovation squared (NIS). Here ρ(k) is taken
about 0, not about the sample mean, so a bias fails the test too. We depart from the textbook's
Ljung–Box test in two further ways. Over several series, n - k becomes the number of pairs that lie
within one series. And no degrees of freedom are taken off for fitted parameters, since only a model
and data are given.

The public `diagnose` runs these tests, and `_reports/findings.py` gets them from `checks_of`. Among
several outputs, each after the first is also tested for correlation with the earlier ones. The
public `nis_consistency` turns whiteness and size into an objective for `fit`.

Source: Ljung and Box (1978), "On a measure of lack of fit in time series models", Biometrika 65.
"""

import dataclasses
import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxsde._models.entries import require_values
from jaxsde._models.extent import with_record_settings
from jaxsde._models.groups import Groups, group, sum_groups
from jaxsde._models.model import Model
from jaxsde._models.series import Data, Series
from jaxsde._numerics.compiled import compiled
from jaxsde._numerics.host import is_concrete, require_count
from jaxsde._numerics.platform import prefers_cpu
from jaxsde._trust.residuals import checked_residuals
from jaxsde._verbs.filtering import kalman_filter

SIGNIFICANCE = 0.01  # three tests run at once, so each is strict
# The other limits are empirical. They trade a test's power against the accuracy of its p-value.
_LAGS = 20  # the most autocorrelations that are tested
_SAMPLES_PER_LAG = 5  # a short record has fewer lags, one for so many samples
_MIN_INNOVATIONS = 10  # for any test
# A lag at which most samples have no partner needs this many pairs. A sum over fewer is far from
# normal.
_MIN_PAIRS = 20

# The standardised innovations of one output: an array for each series, with its gaps closed.
_OutputScores = list[Float[np.ndarray, " _"]]


@dataclasses.dataclass(frozen=True)
class Check:
    """One test of `diagnose`: its statistic and p-value, whether it passed, and that in words."""

    name: str
    statistic: float
    p_value: float
    passed: bool
    message: str


@prefers_cpu
def diagnose(model: Model, series: Data, *, output: int | None = None) -> tuple[Check, ...]:
    """Test the innovations for whiteness (Ljung–Box), normality (Jarque–Bera) and size (NIS).

    A test passes at p ≥ 0.01. On the data that a model was fitted to, the whiteness test is
    lenient and NIS is near 1 by construction. The series of a list are pooled, and lags count
    the samples that are not missing. Fewer than 10 innovations give no tests. Where series are
    too short to have lags, whiteness has a statistic and a p-value of NaN, and has not passed.

    Args:
        output: test this one alone. For every output but the first, a fourth test asks whether its
            innovations are uncorrelated with those of the outputs before it. By default all are
            pooled.

    Examples:
        >>> nile = jaxsde.load_dataset("nile")
        >>> model = jaxsde.OU(rate=0.15, psd=5100.0, obs_var=12000.0, mean=920.0)
        >>> [check.passed for check in jaxsde.diagnose(model, nile)]
        [True, True, True]
    """
    pooled, by_output = checks_of(model, series)
    if output is None:
        return pooled
    return by_output[require_count(output, "output", 0, len(by_output) - 1)]


def checks_of(model: Model, series: Data) -> tuple[tuple[Check, ...], list[tuple[Check, ...]]]:
    """The tests of all outputs pooled, and a list of the tests of each output alone."""
    require_values(model)
    stacks = [
        stack.innovation for stack in checked_residuals(with_record_settings(model, series), series)
    ]
    rows = np.concatenate([stack.reshape(-1, stack.shape[2]) for stack in stacks])
    channels = [
        [scores[np.isfinite(scores)] for stack in stacks for scores in stack[:, :, j]]
        for j in range(rows.shape[1])
    ]
    pooled = _checks(channels)
    if len(channels) == 1:
        return pooled, [pooled]
    by_output = [_checks([channel]) for channel in channels]
    return pooled, [
        checks and checks + _independence(rows[:, : j + 1]) for j, checks in enumerate(by_output)
    ]


def _checks(channels: list[_OutputScores]) -> tuple[Check, ...]:
    """The three tests of these outputs, or none if the innovations are too few or all equal."""
    pooled = np.concatenate([scores for channel in channels for scores in channel])
    if len(pooled) < _MIN_INNOVATIONS or not pooled.std() > 0:
        return ()
    return _whiteness(channels), _normality(pooled), _size(pooled)


@prefers_cpu
def nis_consistency(model: Model, series: Data) -> Float[Array, ""]:
    """An objective for `fit`: tune the filter until its innovations are white and their NIS is 1.

    It is minus half the sum of the squared standard scores of the log mean NIS and of the first
    20 autocorrelations, so it is at most 0. NIS alone would fix only the noise's overall scale.
    Series are pooled and lags counted as in `diagnose`. With no innovations it is NaN.
    """
    require_values(model)
    model = with_record_settings(model, series)
    value = _consistency(model, group(series))
    if is_concrete(value) and np.isnan(value):
        kalman_filter(model, series)  # which names the cause, if it is the model
    return value


def _scores(model: Model, series: Series) -> tuple[Float[Array, "n outputs"], Float[Array, ""]]:
    """Standardised innovations, with NaN where there is none, and the log-likelihood."""
    filtered = kalman_filter(model, series)
    seen = ~jnp.isnan(filtered.innovation)
    sd = jnp.sqrt(jnp.where(seen, filtered.innovation_var, 1))
    scores = jnp.where(seen, jnp.where(seen, filtered.innovation, 0) / sd, jnp.nan)
    return scores.reshape(len(scores), -1), filtered.log_likelihood


@compiled
def _consistency(model: Model, groups: Groups) -> Float[Array, ""]:
    """The value of `nis_consistency`."""
    lags = np.arange(_LAGS + 1)[:, None]

    def sums(
        series: Series,
    ) -> tuple[Float[Array, "lags outputs"], Int[Array, "lags outputs"], Float[Array, ""]]:
        """The sum of products and the number of pairs at each lag, and the log-likelihood."""
        scores, log_likelihood = _scores(model, series)
        seen = ~jnp.isnan(scores)
        n = len(scores)
        # Close the gaps, so that a missing row changes no lag.
        places = jnp.where(seen, jnp.cumsum(seen, axis=0) - 1, n + _LAGS)
        packed = jnp.zeros((n + _LAGS, scores.shape[1]))
        packed = packed.at[places, np.arange(scores.shape[1])[None]].set(scores, mode="drop")
        products = [(packed[lag : lag + n] * packed[:n]).sum(axis=0) for lag in range(_LAGS + 1)]
        return jnp.stack(products), jnp.maximum(seen.sum(axis=0)[None] - lags, 0), log_likelihood

    products, pairs, log_likelihood = sum_groups(sums, groups)
    n = pairs[0]
    sum_of_squares = jnp.where(n > 0, products[0], 1)
    # A lag has n - lag pairs in one series, and fewer where the samples are spread over many.
    weights = jnp.maximum(n[None] - lags[1:], 0) / jnp.maximum(pairs[1:], 1)
    autocorrelation_squares = (weights * products[1:] ** 2).sum(axis=0) / sum_of_squares**2
    # log NIS has a variance of about 2/n, and an autocorrelation one of about 1/n.
    value = (
        -(
            n * (jnp.log(sum_of_squares / jnp.maximum(n, 1)) ** 2 / 2 + autocorrelation_squares)
        ).sum()
        / 2
    )
    return jnp.where(jnp.isnan(log_likelihood) | (n.sum() == 0), jnp.nan, value)


def _whiteness(channels: list[_OutputScores]) -> Check:
    """Ljung–Box, with each lag's products and their number summed over the series."""
    statistic = 0.0
    freedom = 0
    for channel in channels:
        lengths = np.array([len(scores) for scores in channel])
        # Zeros between the series keep any pair from spanning two.
        scores = np.concatenate(
            [x for one_series in channel for x in (one_series, np.zeros(_LAGS))]
        )
        n = float(lengths.sum())
        sum_of_squares = scores @ scores
        for lag in range(1, min(_LAGS, int(n) // _SAMPLES_PER_LAG) + 1):
            pairs = np.maximum(lengths - lag, 0).sum()
            if sum_of_squares > 0 and pairs >= min(_MIN_PAIRS, n / 2):
                autocorrelation = scores[lag:] @ scores[:-lag] / sum_of_squares
                statistic += n * (n + 2) / pairs * autocorrelation**2
                freedom += 1
    if not freedom:
        message = "Too few prediction errors follow one another: give longer series, or more."
        return Check("whiteness", np.nan, np.nan, False, message)
    return _check(
        "whiteness",
        statistic,
        _upper_tail(statistic, freedom),
        "The prediction errors look uncorrelated.",
        "The prediction errors are correlated, so the model misses some dynamics and its "
        "intervals may be too narrow: try a higher order or a sum.",
    )


def _independence(scores: Float[np.ndarray, "rows outputs"]) -> tuple[Check, ...]:
    """Test the last output for correlation with each earlier one, within the same row.

    Each earlier output adds (Σ a·b)²/Σ (a·b)² and one degree of freedom. The result holds one
    check, or none if no output shares enough rows with the last.
    """
    products = scores[:, :-1] * scores[:, -1:]
    products = products[:, np.isfinite(products).sum(axis=0) >= _MIN_INNOVATIONS]
    if not products.size:
        return ()
    statistic = (np.nansum(products, axis=0) ** 2 / np.nansum(products**2, axis=0)).sum()
    return (
        _check(
            "crosstalk",
            statistic,
            _upper_tail(statistic, products.shape[1]),
            "The prediction errors look unrelated to the other outputs'.",
            "The prediction errors go with those of an earlier output: try VectorOU, or "
            "correlated noise.",
        ),
    )


def _normality(scores: Float[np.ndarray, " n"]) -> Check:
    """The Jarque–Bera test."""
    standard = (scores - scores.mean()) / scores.std()
    skewness = (standard**3).mean()
    excess_kurtosis = (standard**4).mean() - 3
    statistic = len(scores) / 6 * (skewness**2 + excess_kurtosis**2 / 4)
    return _check(
        "normality",
        statistic,
        _upper_tail(statistic, 2),
        "The prediction errors look Gaussian.",
        "The prediction errors are skewed or their tails are not Gaussian, so the intervals of "
        "the variances may be wrong: look for outliers, or transform the data.",
    )


def _size(scores: Float[np.ndarray, " n"]) -> Check:
    """A two-sided χ² test of the sum of squares. Its statistic is their mean, the NIS."""
    nis = (scores**2).mean()
    above = _upper_tail(scores @ scores, len(scores))
    return _check(
        "nis",
        nis,
        2 * min(above, 1 - above),
        "The prediction errors are as large as the model expects.",
        f"The prediction errors are {'larger' if nis > 1 else 'smaller'} than the model expects: "
        "free obs_var or psd, or check yerr.",
    )


def _check(name: str, statistic: float, p_value: float, good: str, bad: str) -> Check:
    """A `Check` with the message `good` if it passes, and `bad` if it does not."""
    passed = bool(p_value >= SIGNIFICANCE)
    return Check(name, float(statistic), float(p_value), passed, good if passed else bad)


def _upper_tail(statistic: float, freedom: int) -> float:
    """The chance that a χ² variable with `freedom` degrees of freedom exceeds `statistic`.

    With x = statistic/2, it is Σ exp(-x)·x^a/Γ(a + 1) over a = 0, 1, ... below freedom/2. For odd
    `freedom`, a = 1/2, 3/2, ... and erfc(√x) is added. SciPy has this function, but importing it
    would take a tenth of the time of a command whose programs are cached.
    """
    x = statistic / 2
    first = freedom % 2 / 2
    if not 0 < x < math.inf:
        return math.nan if math.isnan(x) else float(x <= 0)
    powers = first + np.arange(freedom // 2)
    log_gammas = math.lgamma(first + 1) + np.cumsum(np.log(np.maximum(powers, 1)))
    odd = math.erfc(math.sqrt(x)) if first else 0.0
    return min(odd + float(np.exp(powers * math.log(x) - x - log_gammas).sum()), 1.0)
