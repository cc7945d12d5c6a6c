"""Innovation tests on lists of series, with missing rows and unseen channels."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxsde import InputError, LinearSDE, Series, WhiteNoise, diagnose, nis_consistency
from jaxsde._trust.diagnostics import _whiteness

WHITE = WhiteNoise(1.0, 0.0)
Z = np.random.default_rng(0).normal(size=(200, 4))


def listed(rows):
    return [Series(row, dt=1) for row in rows]


def test_correlation_within_many_short_series_is_found():
    y = np.sqrt(0.997) * Z[:, :1] + np.sqrt(0.003) * Z[::-1]
    whiteness = diagnose(WHITE, listed(y))[0]
    squares = [(y[:, k:] * y[:, :-k]).sum() ** 2 / (200 * (4 - k)) for k in (1, 2, 3)]
    assert_allclose(whiteness.statistic, 800 * 802 * sum(squares) / (y**2).sum() ** 2)
    assert not whiteness.passed and diagnose(WHITE, listed(Z))[0].passed
    gapped = listed(np.insert(y, [0, 2, 2, 4], np.nan, axis=1))
    assert_allclose(diagnose(WHITE, gapped)[0].statistic, whiteness.statistic)
    assert nis_consistency(WHITE, listed(y)) < -500 < -10 < nis_consistency(WHITE, listed(Z))


@pytest.mark.parametrize("lengths", [[4] * 50, [1, 2, 3, 7] * 15 + [25]])
def test_whiteness_is_calibrated(lengths):
    rng = np.random.default_rng(1)
    p = np.array([_whiteness([[rng.normal(size=n) for n in lengths]]).p_value for _ in range(1500)])
    assert stats.kstest(p, "uniform").pvalue > 0.001
    assert 0.003 < (p < 0.01).mean() < 0.02


def test_a_test_that_cannot_be_done_does_not_pass():
    whiteness, _, size = diagnose(WHITE, listed(Z[:, :1]))
    assert np.isnan(whiteness.p_value) and not whiteness.passed
    assert_allclose(size.statistic, (Z[:, 0] ** 2).mean())


def test_a_list_with_no_density_is_refused():
    with pytest.raises(InputError, match="no density"):
        diagnose(WhiteNoise(0.0, 0.0), listed(Z))


def test_consistency_ignores_missing_rows_empty_series_and_unseen_channels():
    def value(variance, y):
        model = LinearSDE([[-1.0]], H=[[0.0], [1.0]], obs_var=[variance, 1.0])
        return nis_consistency(model, listed([y, np.full_like(y, np.nan)]))

    z = Z.ravel()[:60]
    squares = sum((z[k:] @ z[:-k] / (z @ z)) ** 2 for k in range(1, 21))
    log_nis = np.log((z**2).mean() / 2)
    y = np.column_stack([np.insert(z, [0, 7, 7, 30], np.nan), np.full(64, np.nan)])
    found, slope = jax.value_and_grad(value)(2.0, y)
    assert_allclose([found, slope], [-30 * (log_nis**2 / 2 + squares), 15 * log_nis])
