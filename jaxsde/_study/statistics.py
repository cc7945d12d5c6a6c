"""Statistics over independent runs, each with its Monte Carlo uncertainty."""

import numpy as np
from jaxtyping import Float

from jaxsde._errors import InputError

Sample = Float[np.ndarray, " runs"]
Interval = tuple[float, float]


def mean_and_error(values: Sample) -> tuple[float, float]:
    if len(values) < 2 or not np.isfinite(values).all():
        return (float(values[0]) if len(values) == 1 else np.nan), np.nan
    return float(values.mean()), float(values.std(ddof=1) / np.sqrt(len(values)))


def rmse_and_error(errors: Sample) -> tuple[float, float]:
    """The standard error is that of the mean square, carried through the root."""
    square, error = mean_and_error(errors**2)
    rmse = float(np.sqrt(square))
    return rmse, (error / (2 * rmse) if rmse else error)


def quantile(values: Sample, share: float) -> float:
    """The least value with this share of the runs at or below it. Values may be infinite."""
    return float(np.quantile(values, share, method="inverted_cdf"))


def chi_square_region(dimension: int, n_terms: int, level: float) -> Interval:
    """Where the mean of `n_terms` independent chi-square variables falls with this probability."""
    from scipy.stats import chi2

    low, high = chi2.interval(_checked(level), dimension * n_terms)
    return float(low / n_terms), float(high / n_terms)


def spread_region(centre: float, values: Sample, level: float) -> Interval:
    """Where the mean of such runs falls if `centre` is their expectation, by Student's t."""
    from scipy.stats import t

    reach = float(t.ppf((1 + _checked(level)) / 2, len(values) - 1)) * mean_and_error(values)[1]
    return centre - reach, centre + reach


def median_interval(values: Sample, level: float) -> Interval:
    """Order statistics that hold the median with at least this probability, whatever the law."""
    from scipy.stats import binom

    rank = int(binom.ppf((1 - _checked(level)) / 2, len(values), 0.5))
    ordered = np.concatenate([[-np.inf], np.sort(values), [np.inf]])
    return float(ordered[rank]), float(ordered[-1 - rank])


def _checked(level: float) -> float:
    if not isinstance(level, float) or not 0 < level < 1:
        raise InputError(f"level must be a probability such as 0.9, not {level!r}.")
    return level
