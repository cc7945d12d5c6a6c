"""Statistics over independent runs, each with its Monte Carlo uncertainty."""

import numpy as np
from jaxtyping import Float

from jaxsde._errors import InputError

Sample = Float[np.ndarray, " runs"]
Interval = tuple[float, float]


def mean_and_error(values: Sample) -> tuple[float, float]:
    """The mean and its standard error.

    The error is NaN for fewer than two values. Both are NaN if one of several values is not finite.
    """
    if len(values) < 2 or not np.isfinite(values).all():
        return (float(values[0]) if len(values) == 1 else np.nan), np.nan
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def rmse_and_error(errors: Sample) -> tuple[float, float]:
    """The root mean square and its standard error, by the delta method."""
    mean_square, error = mean_and_error(errors**2)
    rmse = float(np.sqrt(mean_square))
    return rmse, (error / (2 * rmse) if rmse else error)


def quantile(values: Sample, share: float) -> float:
    """The least value with this share of the runs at or below it. Values may be infinite."""
    return float(np.quantile(values, share, method="inverted_cdf"))


def chi_square_region(dimension: int, n_terms: int, level: float) -> Interval:
    """Where the mean of `n_terms` independent chi-square variables falls with this probability."""
    from scipy.stats import chi2

    low, high = chi2.interval(_checked(level), dimension * n_terms)
    return float(low / n_terms), float(high / n_terms)


def student_t_interval(centre: float, values: Sample, level: float) -> Interval:
    """Where the mean of such runs falls if `centre` is their expectation, by Student's t."""
    from scipy.stats import t

    half_width = (
        float(t.ppf((1 + _checked(level)) / 2, len(values) - 1)) * mean_and_error(values)[1]
    )
    return centre - half_width, centre + half_width


def median_interval(values: Sample, level: float) -> Interval:
    """A distribution-free confidence interval for the median, from order statistics.

    The number of values below the median is binomial, so the coverage is at least `level`. With too
    few values the interval is infinite.
    """
    from scipy.stats import binom

    rank = int(binom.ppf((1 - _checked(level)) / 2, len(values), 0.5))
    ordered = np.concatenate([[-np.inf], np.sort(values), [np.inf]])
    return float(ordered[rank]), float(ordered[-1 - rank])


def _checked(level: float) -> float:
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level must be a probability such as 0.9, not {level!r}.")
    return level
