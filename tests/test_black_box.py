"""Fits that need no starts: `BlackBox`, `Modal`, large `VectorOU`s and the `Subspace` method."""

import equinox as eqx
import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from numpy.testing import assert_allclose
from test_steady import dense_log_likelihood

import jaxsde
from jaxsde import (
    BlackBox,
    Delay,
    Free,
    InputError,
    LinearSDE,
    Modal,
    Series,
    Status,
    Subspace,
    VectorOU,
    fit,
)
from jaxsde._filters.steady.form import SystemArrays
from jaxsde._filters.steady.runs import Run
from jaxsde._models.linear import system_of

F = np.array([[-0.2, 1.0, 0.0], [-1.0, -0.2, 0.0], [0.0, 0.0, -0.4]])
B = np.array([[0.0], [1.0], [0.5]])
H = np.array([[1.0, 0.0, 1.0], [0.5, 1.0, -1.0]])
PLANT = LinearSDE(F, H=H, psd=0.01, obs_var=0.01, mean=[1.0, -2.0], B=B)
FREQUENCIES = np.array([0.02, 0.15, 0.4])
STEP = 0.5


def sampled(F, W, H, noise, n, seed, B=None, u=None, step=STEP):
    """A record by SciPy alone, which starts in equilibrium."""
    rng = np.random.default_rng(seed)
    A = scipy.linalg.expm(F * step)
    P = scipy.linalg.solve_continuous_lyapunov(F, -W)
    rests = np.zeros((n, len(F))) if u is None else u @ -np.linalg.solve(F, B).T
    kicks = rng.multivariate_normal(np.zeros(len(F)), P - A @ P @ A.T, n, method="eigh")
    x = rests[0] + rng.multivariate_normal(np.zeros(len(F)), P, method="eigh")
    y = np.sqrt(noise) * rng.normal(size=(n, len(H)))
    for t in range(n):
        y[t] += H @ x
        x = rests[t] + A @ (x - rests[t]) + kicks[t]
    return y


def plant_record(n=600, seed=0):
    u = np.repeat(np.random.default_rng([seed, 1]).normal(size=(n // 3, 1)), 3, axis=0)
    return Series(sampled(F, 0.01 * np.eye(3), H, 0.01, n, seed, B, u) + PLANT.mean, dt=STEP, u=u)


def true_response():
    return H @ np.linalg.solve(2j * np.pi * FREQUENCIES[:, None, None] * np.eye(3) - F, B[None])


def assert_finds_the_plant(result):
    assert result.status == Status.CONVERGED
    response = jaxsde.frequency_response(result, FREQUENCIES, level=0.999)
    assert np.all(
        (response.lower < np.abs(true_response())) & (np.abs(true_response()) < response.upper)
    )
    assert_allclose(response.value, true_response(), atol=0.12)


@pytest.fixture(scope="module")
def plant_fit():
    return fit(BlackBox(3, 1, 2), plant_record())


def test_a_black_box_is_the_system_that_its_form_describes():
    given = {"frequency": [0.2], "damping": [0.3], "rate": 0.7, "output_gain": [[0.4, -1.0, 2.0]]}
    given |= {"input_gain": [[0.5], [1.0], [-1.0]], "D": [[0.1], [0.2]], "past_psd": 0.8}
    model = BlackBox(3, 1, 2, True, noise_gain=[1, 2, 3, 4, 5], obs_var=0.3, mean=[1, 2], **given)
    omega = 2 * np.pi * 0.2
    speeds = np.array([[omega], [omega], [0.7]])
    L = np.sqrt(speeds) * [[1, 0], [2, 3], [4, 5]]
    driving = speeds * given["input_gain"]
    system = SystemArrays(
        F=np.array([[0, omega, 0], [-omega, -0.6 * omega, 0], [0, 0, -0.7]]),
        W=L @ L.T,
        H=np.array([[1, 0, 1], [0.4, -1, 2]]),
        R=0.3 * np.eye(2),
        mean=np.array([1.0, 2.0]),
        B=driving,
        D=np.array(given["D"]),
        delay=np.zeros(1),
        W_past=0.8 * driving @ driving.T,
    )
    series = plant_record(12)
    run = Run(STEP, series.y[:, None], np.column_stack([np.ones(12), series.u])[:, None])
    expected = dense_log_likelihood(system, run)
    assert_allclose(jaxsde.log_likelihood(model, series), expected, 1e-9)
    assert_allclose(jaxsde.log_likelihood(model + jaxsde.Trend(0.0), series), expected, 1e-9)
    assert_allclose(jaxsde.kalman_filter(model, series).log_likelihood, expected, 1e-9)


def test_a_plant_is_found_with_no_starts(plant_fit):
    assert_finds_the_plant(plant_fit)
    assert plant_fit.filter == "steady"
    series = plant_fit.series
    assert_allclose(plant_fit.log_likelihood, jaxsde.log_likelihood(plant_fit.model, series), 1e-10)
    assert plant_fit.log_likelihood > jaxsde.log_likelihood(PLANT, series)
    # As many parameters as such a system has, and one for the input's past.
    assert len(plant_fit.names) == 3 * (2 + 1) + (3 * 2 - 1) + 3 + 2 + 1


def test_the_information_gives_the_errors_that_a_profile_does(plant_fit):
    interval = jaxsde.intervals(plant_fit)["frequency[0]"]
    profile = jaxsde.profile(plant_fit, "frequency[0]")
    falls = plant_fit.log_likelihood - np.interp(
        [interval.lower, interval.upper], profile.values, profile.log_likelihood
    )
    assert_allclose(falls, 1.92, 0.15)


def test_units_change_nothing(plant_fit):
    series = plant_fit.series
    units = np.array([1e-6, 1e4])
    result = fit(BlackBox(3, 1, 2), Series(series.y * units, dt=1e3 * STEP, u=1e5 * series.u + 1e7))
    assert_allclose(
        result.log_likelihood + 600 * np.log(units).sum(), plant_fit.log_likelihood, atol=0.02
    )
    assert_allclose(1e3 * result.model.frequency, plant_fit.model.frequency, 1e-4)
    assert_allclose(
        1e3 * result.standard_errors.frequency, plant_fit.standard_errors.frequency, 0.02
    )


def test_a_saved_black_box_is_the_same_model(plant_fit, tmp_path):
    jaxsde.save_model(plant_fit.model, tmp_path / "box.json")
    assert eqx.tree_equal(jaxsde.load_model(tmp_path / "box.json"), jax.device_get(plant_fit.model))
    with pytest.raises(InputError, match="save its model"):
        jaxsde.save_model(plant_fit.model.sde(), tmp_path / "matrices.json")


def test_experiments_that_begin_in_mid_motion_share_one_plant():
    whole = plant_record(900)
    cuts = [slice(100, 300), slice(350, 550), slice(600, 900)]
    result = fit(BlackBox(3, 1, 2), [Series(whole.y[x], dt=STEP, u=whole.u[x]) for x in cuts])
    assert_finds_the_plant(result)
    assert result.model.past_psd[0] > 0.05


def test_gaps_and_uneven_steps_are_fitted_exactly(plant_fit):
    series = plant_fit.series
    rng = np.random.default_rng(0)
    # A row at which the input changes must stay, for the input's sake.
    kept = (np.arange(600) % 3 == 0) | (rng.random(600) < 0.7)
    y = np.where(rng.random((600, 2)) < 0.1, np.nan, series.y)
    uneven = Series(y[kept], t=np.asarray(series.t)[kept], u=series.u[kept])
    result = fit(BlackBox(3, 1, 2), uneven)
    assert_finds_the_plant(result)
    assert result.log_likelihood >= jaxsde.log_likelihood(plant_fit.model, uneven)
    assert_allclose(result.standard_errors.frequency, plant_fit.standard_errors.frequency, 0.25)


def test_a_dead_time_is_found_between_samples():
    fine = np.repeat(np.random.default_rng(0).normal(size=(200, 1)), 12, axis=0)
    late = np.vstack([np.tile(fine[:1], (29, 1)), fine[:-29]])
    y = sampled(F[:2, :2], 0.002 * np.eye(2), H[:1, :2], 0.002, 2400, 0, B[:2], late, STEP / 4)
    result = fit(BlackBox(2, 1) + Delay(), Series(y[::4, 0], dt=STEP, u=fine[::4]))
    interval = jaxsde.intervals(result, 0.999)["delay.time[0]"]
    assert interval.lower < 29 * STEP / 4 < interval.upper < interval.lower + 2 * STEP


def test_a_black_box_without_inputs_reaches_the_maximum_of_carma():
    result = fit(BlackBox(2), jaxsde.load_dataset("sunspots"))
    assert_allclose(result.log_likelihood, -1304.4363, atol=1e-3)


def test_a_pole_with_no_continuous_counterpart_is_replaced():
    y = scipy.signal.lfilter([1], np.poly([0.9, -0.6]), np.random.default_rng(0).normal(size=2000))
    series = Series(y, dt=1.0)
    plain = fit(BlackBox(2), series, Subspace())
    assert plain.trace.n_replaced == 1
    poles = np.linalg.eigvals(system_of(plain.model).F)
    assert_allclose(np.exp(poles).real.max(), 0.9, atol=0.03)
    assert fit(BlackBox(2), series).log_likelihood > plain.log_likelihood


def test_the_subspace_estimate_is_near_the_maximum_and_says_that_it_is_not_there(plant_fit):
    result = fit(BlackBox(3, 1, 2), plant_fit.series, Subspace())
    assert 0.05 < plant_fit.log_likelihood - result.log_likelihood < 60
    assert_allclose(result.model.frequency, plant_fit.model.frequency, 0.02)
    assert result.status == Status.NOT_CONVERGED
    assert "subspace estimate" in result.message


@pytest.mark.parametrize(
    ("model", "expected"),
    [
        (jaxsde.CAR(order=2), {"a": [1.0, 0.4], "psd": 0.8}),
        (jaxsde.CARMA(order=(2, 1)), {"a": [1.0, 0.4], "obs_var": 0.1}),
    ],
)
def test_the_subspace_method_serves_the_papers_models(model, expected):
    drift = np.array([[0, 1], [-1.0, -0.4]])
    y = sampled(drift, np.diag([0, 0.8]), np.eye(1, 2), 0.1, 4000, 0)
    estimate = fit(model, Series(y[:, 0], dt=STEP), Subspace()).model
    for name, value in expected.items():
        assert_allclose(getattr(estimate, name), value, 0.15)


def test_the_subspace_method_gives_a_transfer_function():
    u = np.repeat(np.random.default_rng(0).normal(size=(200, 1)), 10, axis=0)
    drift = np.array([[-1.0, 0], [0.25, -0.25]])
    y = sampled(
        drift, np.zeros((2, 2)), np.array([[0.0, 1]]), 1e-4, 2000, 0, np.array([[2.0], [0]]), u
    )
    model = jaxsde.TransferFunction(order=(2, 0))
    estimate = fit(model, Series(y[:, 0], dt=STEP, u=u), Subspace()).model
    assert_allclose([estimate.gain, *estimate.time_constants], [2, 1, 4], 0.05)


def test_the_subspace_method_refuses_a_model_that_a_system_does_not_determine():
    with pytest.raises(InputError, match="Subspace needs one BlackBox"):
        fit(jaxsde.OU() + jaxsde.OU(), jaxsde.load_dataset("nile"), Subspace())


def structure_record(n=4000):
    """The displacements of three masses on springs, each shaken by a force of its own."""
    stiffness = 40 * np.array([[2.0, -1, 0], [-1, 2, -1], [0, -1, 1]])
    squares, shapes = np.linalg.eigh(stiffness)
    friction = shapes @ np.diag(2 * 0.02 * np.sqrt(squares)) @ shapes.T
    drift = np.block([[np.zeros((3, 3)), np.eye(3)], [-stiffness, -friction]])
    y = sampled(drift, np.diag([0, 0, 0, 1.0, 1, 1]), np.eye(3, 6), 1e-4, n, 0, step=0.1)
    return Series(y, dt=0.1), np.sqrt(squares) / (2 * np.pi), shapes.T


def test_the_modes_of_a_structure_are_found_with_their_errors():
    series, frequencies, shapes = structure_record()
    result = fit(Modal(3, 3), series)
    assert result.status == Status.CONVERGED
    assert np.all(
        np.abs(result.model.frequency - frequencies) < 3 * result.standard_errors.frequency
    )
    assert np.all(np.abs(result.model.damping - 0.02) < 3 * result.standard_errors.damping)
    # With no noise, a frequency's variance would be ζ·f/(2π·duration).
    assert_allclose(
        result.standard_errors.frequency, np.sqrt(0.02 * frequencies / (2 * np.pi * 400)), 0.3
    )
    unit = result.model.shapes / np.linalg.norm(result.model.shapes, axis=1, keepdims=True)
    assert_allclose(np.abs((unit * shapes).sum(axis=1)), 1, atol=1e-3)
    assert_allclose(fit(Modal(3, 3), series, Subspace()).model.frequency, frequencies, 0.02)


def test_starts_for_the_frequencies_place_the_modes():
    series, frequencies, _ = structure_record()
    model = Modal(3, 3, frequency=[Free(start=1.8), Free(start=0.45), Free(start=1.3)])
    assert_allclose(fit(model, series).model.frequency, frequencies[[2, 0, 1]], 0.02)


def test_channels_that_nearly_repeat_each_other_do_not_hide_the_modes():
    series, frequencies, _ = structure_record()
    copy = series.y[:, 0] - series.y[:, 1] + 1e-5 * np.random.default_rng(1).normal(size=4000)
    result = fit(Modal(3, 4), Series(np.column_stack([series.y, copy]), dt=0.1))
    assert np.all(
        np.abs(result.model.frequency - frequencies) < 3 * result.standard_errors.frequency
    )
    assert np.all(result.standard_errors.frequency < 0.01)


def channels_record(k, noise):
    rng = np.random.default_rng(k)
    drift = 0.4 * rng.normal(size=(k, k)) / np.sqrt(k) - np.eye(k)
    return sampled(drift, np.eye(k) + 0.3, np.eye(k), noise, 1000, 0), drift


def test_many_channels_reach_the_maximum_and_the_errors_of_least_squares():
    y, _ = channels_record(6, 0.0)
    result = fit(VectorOU(n_outputs=6, obs_var=0.0), Series(y, dt=STEP))
    regressors = np.column_stack([np.ones(999), y[:-1]])
    coefficients = np.linalg.lstsq(regressors, y[1:])[0]
    errors = y[1:] - regressors @ coefficients
    A = coefficients[1:].T
    drift = scipy.linalg.logm(A) / STEP
    P = scipy.linalg.solve_discrete_lyapunov(A, errors.T @ errors / 999)
    mean = np.linalg.solve(np.eye(6) - A, coefficients[0])
    least_squares = VectorOU(drift, -drift @ P - P @ drift.T, 0.0, mean)
    gain = result.log_likelihood - jaxsde.log_likelihood(least_squares, result.series)
    assert 0 <= gain < 0.2
    assert_allclose(fit(result.free, result.series, Subspace()).model.drift, drift, atol=1e-6)
    # The regression's own covariance, carried through the logarithm.
    cov = np.kron(errors.T @ errors / 999, np.linalg.inv(regressors.T @ regressors)[1:, 1:])
    moves = np.eye(36).reshape(36, 6, 6)
    slopes = np.array([scipy.linalg.expm_frechet(drift * STEP, STEP * x)[1].ravel() for x in moves])
    back = np.linalg.inv(slopes.T)
    assert_allclose(
        result.standard_errors.drift.ravel(), np.sqrt(np.diag(back @ cov @ back.T)), 0.02
    )


def test_a_large_linear_sde_with_noise_ends_above_the_truth():
    y, drift = channels_record(4, 0.05)
    model = LinearSDE([[Free()] * 4] * 4, H=np.eye(4), psd=Free.covariance(4), obs_var=Free(0))
    result = fit(model, Series(y, dt=STEP))
    truth = LinearSDE(drift, H=np.eye(4), psd=np.eye(4) + 0.3, obs_var=0.05)
    assert result.status == Status.CONVERGED
    assert result.log_likelihood > jaxsde.log_likelihood(truth, result.series)
    assert np.all(np.abs(result.model.F - drift) < 4 * result.standard_errors.F)


@pytest.mark.slow
def test_traced_fits_have_the_same_starts():
    u = np.repeat(np.random.default_rng(0).normal(size=(50, 1)), 4, axis=0)
    lag = -np.eye(1), 0.05 * np.eye(1), np.eye(1), 0.02, 200
    y = np.stack([sampled(*lag, seed, np.eye(1), u)[:, 0] for seed in range(2)])
    for method in (jaxsde.MLE(), Subspace()):

        def likelihood(y, method=method):
            return fit(BlackBox(1, 1), Series(y, dt=STEP, u=u), method).log_likelihood

        assert_allclose(jax.jit(jax.vmap(likelihood))(y), list(map(likelihood, y)), atol=1e-2)


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: BlackBox(0), "order"),
        (lambda: BlackBox(2, feedthrough=True), "give n_inputs"),
        (lambda: BlackBox(2, 1, hold="cubic"), "hold must be"),
        (lambda: BlackBox(2, rate=1.0), "has no rate"),
        (lambda: BlackBox(2, 1, D=1.0), "has no D"),
        (lambda: BlackBox(4, frequency=[1.0]), "must have"),
        (lambda: BlackBox(2, damping=-0.1), "must be positive"),
        (lambda: Modal(33), "n_modes"),
        (lambda: Modal(2, 3, shapes=np.ones((3, 2))), r"must have \(2, 3\)"),
        (lambda: Modal(1, velocity_share=1.5), "from 0 to 1"),
        (lambda: fit(BlackBox(2, 2, 2), plant_record()), "takes 2 inputs"),
        (lambda: fit(BlackBox(2), Series(np.sin(np.arange(9)), dt=1.0), Subspace()), "too short"),
        (lambda: fit(BlackBox(8, 1, 2), plant_record(12)), "too few"),
    ],
)
def test_bad_arguments_are_refused(build, words):
    with pytest.raises(InputError, match=words):
        build()
