"""`track` with coefficients that the warm-up does not show, beside least squares and `fit`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsde
from jaxsde import OU, Free, Regression, Series, Steps, WhiteNoise, track

N = 3000
TIMES = np.arange(N, dtype=float)
IS_LATE = TIMES >= 1500
NOISE = 1.8 * np.random.default_rng(0).normal(size=N)


def last(tree):
    return jax.tree.map(lambda x: x[-1], tree)


@pytest.mark.slow
def test_late_inputs_of_any_units_get_their_least_squares_coefficients():
    u = np.random.default_rng(1).normal(size=(N, 2)) * IS_LATE[:, None]
    u[:, 0] = IS_LATE  # a step
    design = np.column_stack([np.ones(N), u])
    noise_fit = np.linalg.lstsq(design, NOISE)[0][1:]
    errors = 1.8 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))[1:]
    free = WhiteNoise(Free(start=3.0), Free(start=0.0)) + Regression([Free(start=0.0)] * 2)
    for sizes, units in ([0, 0], [1, 1]), ([100, -40], [1, 1]), ([1e4, 1e3], [1e-9, 1e6]):
        found = track(free, Series(NOISE + u @ sizes, dt=1.0, u=u * units), np.inf)
        noise, regression = last(found.model).parts
        shown_errors = found.standard_errors.parts[1].coefficients
        misses = np.asarray(regression.coefficients) * units - sizes - noise_fit
        assert (abs(misses) < errors).all()
        assert_allclose(shown_errors[-1] * np.array(units), errors, 0.15)
        assert_allclose(noise.obs_var, 1.8**2, 0.06)
        assert np.isinf(shown_errors[99:1500]).all() and np.isfinite(shown_errors[1500:]).all()
    assert len(jaxsde.plot(found).axes) == 5

    # Long after its first sight, a wild sample is an outlier again.
    y = NOISE + u @ [100, -40] + 1e9 * (TIMES == 2500)
    found = track(free, Series(y, dt=1.0, u=u), np.inf)
    assert_allclose(found.model.parts[1].coefficients[-1], [100, -40], 0, 0.3)


@pytest.mark.slow
def test_a_late_step_is_found_and_leaves_the_noise_as_it_was():
    base = jaxsde.simulate(OU(0.1, 0.6, 0.25, 3.0), jax.random.key(1), N, 1.0).series.y
    free = OU() + Steps([1500.0])
    series = Series(base + 100 * IS_LATE, dt=1.0)
    best = jaxsde.fit(free, series)
    error = best.standard_errors.parts[1].sizes
    found = track(free, series)
    assert abs(found.model.parts[1].sizes[-1] - 100) < 2 * error
    assert abs(found.model.parts[1].sizes[-1] - best.model.parts[1].sizes) < error
    assert 0.8 * error < found.standard_errors.parts[1].sizes[-1] < 2 * error
    assert abs(found.innovation[1500] - 100) < 5

    stepless = track(free, Series(base, dt=1.0))
    for name in "rate", "psd", "obs_var", "mean":
        with_step, without = (getattr(last(x.model).parts[0], name) for x in (found, stepless))
        assert_allclose(with_step, without, 0.02)


@pytest.mark.slow
def test_an_input_that_drives_the_state_may_begin_late():
    def driven(gain):
        return jaxsde.LinearSDE([[-0.5]], psd=1.0, obs_var=0.25, B=[[gain]])

    u = np.random.default_rng(1).normal(size=N) * IS_LATE
    series = jaxsde.simulate(driven(500.0), jax.random.key(1), N, 1.0, u=u).series
    found = track(driven(Free(start=0.0)), series, np.inf)
    best = jaxsde.fit(driven(Free()), series)
    assert abs(found.model.B[-1] - best.model.B) < 0.5 * best.standard_errors.B
    assert_allclose(found.standard_errors.B[-1], best.standard_errors.B, 0.1)
