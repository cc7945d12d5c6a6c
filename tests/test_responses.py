"""Spectra, responses, poles and zeros, against SciPy, python-control and textbook formulas."""

import dataclasses
import sys

import jax
import numpy as np
import pytest
from scipy import integrate, signal

import jaxsde
from jaxsde import CARMA, OU, Free, InputError, LinearSDE, RandomWalk, Regression, Series
from jaxsde._trust.responses import bands

Z = 1.959964
F = np.geomspace(0.003, 3, 9)
NOISES = {"psd": Free(lower=0), "obs_var": Free(lower=0)}
LAG = LinearSDE([[-0.2]], B=[[0.4]], psd=0.05, obs_var=0.1)
STILL = OU(1.0, 1.0, 0.1, 0.0)
U = np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], 60), 5)


def close(ours, theirs, rtol=1e-8, atol=0.0):
    assert np.shape(ours) == np.shape(theirs)
    np.testing.assert_allclose(ours, theirs, rtol, atol)


def from_roots(zeros, poles, gain):
    A, B, C, D = signal.zpk2ss(zeros, poles, gain)
    return LinearSDE(A, H=C, B=B, D=D, start="diffuse")


def lag_record(psd, seed=0):
    truth = LinearSDE([[-0.2]], B=[[0.4]], psd=psd, obs_var=0.1)
    return jaxsde.simulate(truth, jax.random.key(seed), n=len(U), dt=1.0, u=U).series


@pytest.fixture(scope="module")
def large():
    """30 states, 3 inputs and 2 outputs."""
    rng = np.random.default_rng(1)
    A = rng.normal(size=(30, 30)) - 7 * np.eye(30)
    B, C, D = (rng.normal(size=shape) for shape in [(30, 3), (2, 30), (2, 3)])
    D[0] = 0
    return LinearSDE(A, H=C, B=B, D=D), (A, B, C, D)


@pytest.fixture(scope="module")
def fitted():
    return jaxsde.fit(LinearSDE([[Free(upper=0)]], B=[[Free()]], **NOISES), lag_record(0.05))


def test_a_large_system_has_the_responses_and_roots_of_python_control(large):
    control = pytest.importorskip("control")
    model, matrices = large
    theirs = control.ss(*matrices)
    response = jaxsde.frequency_response(model, F)
    assert response.lower is response.upper is response.phase.lower is None
    close(response.value, np.moveaxis(theirs(2j * np.pi * F), -1, 0))
    t = np.linspace(0, 2, 11)
    steps = np.moveaxis(control.step_response(theirs, t).outputs, -1, 0)
    close(jaxsde.step_response(model, t[::-1]).value, steps[::-1], atol=1e-12)
    for output, count in enumerate([29, 30]):
        found = jaxsde.poles_and_zeros(model, input=2, output=output)
        zeros = theirs[output, 2].zeros()
        assert len(found.zeros) == count
        assert np.abs(found.zeros[:, None] / zeros[None] - 1).min(axis=1).max() < 1e-7
        close(np.sort_complex(found.poles), np.sort_complex(theirs.poles()))
        close(found.gain.value, theirs.dcgain()[output, 2])
    converted = jaxsde.to_control(model)
    assert converted.isctime(strict=True)
    close(converted(1j), theirs(1j))


@pytest.mark.parametrize(
    ("zeros", "poles", "gain", "start"),
    [
        ([-0.01, 2.0], [-0.1, -1 + 5j, -1 - 5j, -300.0], -7.0, 0),
        ([], [-1.0, -1.0, -1.0, -1.0], -2.0, -180),
        ([-1 + 1j, -1 - 1j], [0.0, 0.0, -0.5, -3.0], 1.0, -180),
    ],
)
def test_roots_are_recovered_and_the_phase_needs_no_dense_grid(zeros, poles, gain, start):
    model = from_roots(zeros, poles, gain)
    found = jaxsde.poles_and_zeros(model)
    close(np.sort_complex(found.zeros), np.sort_complex(zeros))
    close(np.sort_complex(found.poles), np.sort_complex(poles))
    close(found.pole_frequency.value, np.sort(np.abs(poles)) / (2 * np.pi))
    omega = np.geomspace(1e-6, 1e5, 2001)
    _, theirs = signal.freqs_zpk(zeros, poles, gain, omega)
    phase = np.degrees(np.unwrap(np.angle(theirs)))
    phase += 360 * np.round((start - phase[0]) / 360)
    ours = jaxsde.frequency_response(model, omega[::500] / (2 * np.pi))
    close(ours.value, theirs[::500])
    close(np.degrees(ours.phase.value), phase[::500], atol=1e-6)


def test_rotated_states_give_no_false_zeros():
    A, B, C, _ = signal.zpk2ss([-2.0], [-1.0, -3.0, -4.0, -5.0], 1.0)
    T = np.linalg.qr(np.random.default_rng(0).normal(size=(4, 4)))[0]
    model = LinearSDE(T @ A @ T.T, H=C @ T.T, B=T @ B, D=[[0.0]], start="diffuse")
    close(jaxsde.poles_and_zeros(model).zeros, [-2.0])


def test_the_spectrum_is_one_sided_and_has_no_measurement_noise():
    model = jaxsde.Oscillator(period=5.0, damping=0.2, sd=3.0, obs_var=1.0, mean=4.0)
    f = np.geomspace(1e-8, 1e3, 20001)
    close(integrate.simpson(jaxsde.spectrum(model, f).value, x=f), 9.0, 1e-6)
    found = jaxsde.poles_and_zeros(model)
    close(found.pole_frequency.value, [0.2, 0.2])
    close(found.pole_damping.value, [0.2, 0.2])
    assert found.gain is None and not len(found.zeros)


def test_a_carma_has_its_polynomials_roots_and_the_spectrum_of_its_filter():
    model = CARMA(a=[6.0, 11.0, 6.0], b=[2.0], psd=1.5, obs_var=0.0, mean=0.0)
    found = jaxsde.poles_and_zeros(model)
    close(found.poles, [-1.0, -2.0, -3.0])
    close(found.zeros, [-0.5])
    _, shaping = signal.freqs([2, 1], [1, 6, 11, 6], 2 * np.pi * F)
    close(jaxsde.spectrum(model, F).value, 2 * 1.5 * np.abs(shaping) ** 2)
    system = jaxsde.to_scipy(model, noise=True)
    assert system.B.shape == (3, 1)
    gain = (system.C @ np.linalg.solve(2j * np.pi * F[4] * np.eye(3) - system.A, system.B))[0, 0]
    close(abs(gain), np.sqrt(1.5) * abs(shaping[4]))


def test_added_noise_and_signals_leave_the_plant_as_it_is():
    model = LAG + RandomWalk(psd=0.3, obs_var=0.0) + jaxsde.Trend(0.1)
    close(jaxsde.frequency_response(model, 0.0).value, 2.0)
    close(jaxsde.poles_and_zeros(model).poles, [-0.2])
    close(jaxsde.step_response(model, [-1.0, 5.0]).value, [0, 2 * (1 - np.exp(-1))])
    omega = 2 * np.pi * 0.1
    expected = [np.inf, 0.6 / omega**2 + 0.1 / (0.04 + omega**2)]
    close(jaxsde.spectrum(model, [0.0, 0.1]).value, expected)
    assert jaxsde.to_scipy(model).A.shape == (1, 1)
    close(jaxsde.to_scipy(model, noise=True).B, [[0.4, 0.05**0.5, 0], [0, 0, 0.3**0.5]])
    _, theirs = signal.step(jaxsde.to_scipy(model), T=[0.0, 5.0])
    close(theirs[1], 2 * (1 - np.exp(-1)))


def test_a_regression_is_a_response_without_states():
    model = STILL + Regression([2.0, -3.0])
    close(jaxsde.frequency_response(model, 1.0).phase.value, [[0, -np.pi]])
    close(jaxsde.step_response(model, 0.0).value, [[2, -3]])
    close(jaxsde.poles_and_zeros(model, input=1).gain.value, -3)
    close(jaxsde.to_scipy(model).D, [[2, -3]])
    close(pytest.importorskip("control").dcgain(jaxsde.to_control(model)), [[2, -3]])


def test_an_integrator_is_infinite_only_in_its_own_channel():
    model = LinearSDE([[0, 0], [0, -1]], H=np.eye(2), B=np.eye(2), start="diffuse")
    close(jaxsde.frequency_response(model, 0.0).value, [[np.inf, 0], [0, 1]])
    close(jaxsde.spectrum(model, [0.0]).value, [[np.inf, 2]])
    assert not len(jaxsde.poles_and_zeros(model, input=0, output=1).poles)


def test_bands_are_the_delta_method_written_out(fitted):
    assert fitted.names == ("F[0,0]", "psd", "obs_var", "B[0,0]")
    a, b, psd = (float(np.ravel(x)[0]) for x in (-fitted.model.F, fitted.model.B, fitted.model.psd))
    omega = 2 * np.pi * F
    square = a**2 + omega**2

    def width(in_a, in_psd, in_b):
        J = np.column_stack(np.broadcast_arrays(-in_a, in_psd, 0, in_b))
        return Z * np.sqrt(np.einsum("fi,ij,fj->f", J, fitted.covariance, J))

    response = jaxsde.frequency_response(fitted, F)
    gain = b / np.sqrt(square)
    close(response.upper - gain, gain * width(-a / square, 0, 1 / b), 1e-5)
    close(gain - response.lower, gain * width(-a / square, 0, 1 / b), 1e-5)
    close(response.phase.upper + np.arctan(omega / a), width(omega / square, 0, 0), 1e-5)
    density = jaxsde.spectrum(fitted, F)
    close(density.lower, 2 * psd / square * np.exp(-width(-2 * a / square, 1 / psd, 0)), 1e-5)
    close(density.upper * density.lower, density.value**2)
    found = jaxsde.poles_and_zeros(fitted)
    close(found.gain.upper, b / a + width(-b / a**2, 0, 1 / a)[0], 1e-6)
    close(found.pole_frequency.upper, a / (2 * np.pi) * np.exp(width(1 / a, 0, 0)), 1e-6)
    close(jaxsde.step_response(fitted, 500.0).lower, found.gain.lower, 1e-6)
    half = jaxsde.frequency_response(fitted, F, level=0.6826895)
    close(Z * (half.upper - gain), response.upper - gain, 1e-5)
    assert found.message == "" and f"{found.gain.lower:.4g} to" in repr(found)


def test_a_redundant_parameter_does_not_widen_the_band(fitted):
    model = LinearSDE([[Free(upper=0)]], H=[[Free()]], B=[[Free()]], **NOISES)
    response = jaxsde.frequency_response(jaxsde.fit(model, fitted.series), F)
    assert "Unresolved" in response.message
    close(response.upper, jaxsde.frequency_response(fitted, F).upper, 1e-3)


def test_a_noise_that_has_vanished_has_the_upper_limit_of_its_profile(fitted):
    result = jaxsde.fit(fitted.free, lag_record(0.0))
    assert result.model.psd < 1e-8
    density = jaxsde.spectrum(result, 3.0)  # where the pole hardly matters
    assert density.lower == 0
    close(density.upper, 2 * jaxsde.intervals(result)["psd"].upper / (6 * np.pi) ** 2, 0.03)


@pytest.mark.parametrize("most_profiled", [10**6, 0])
def test_an_estimate_on_a_bound_has_a_one_sided_band(fitted, monkeypatch, most_profiled):
    monkeypatch.setattr(bands, "_MOST_PROFILED", most_profiled)
    result = jaxsde.fit(LinearSDE([[-0.2]], B=[[Free(upper=0.37)]], **NOISES), fitted.series)
    gain = jaxsde.poles_and_zeros(result).gain
    assert "On a bound: B[0,0]" in gain.message
    assert ("too long" in gain.message) == (not most_profiled)
    close(gain.upper, 0.37 / 0.2)
    profiled = (0.37 - jaxsde.intervals(result)["B[0,0]"].lower) / 0.2
    close(gain.upper - gain.lower, profiled, 0.03 if most_profiled else 0.3)


def test_an_input_that_never_moved_has_an_infinite_band(fitted):
    series = Series(fitted.series.y, dt=1.0, u=np.column_stack([U, 0 * U]))
    result = jaxsde.fit(LinearSDE([[Free(upper=0)]], B=[[Free(), Free()]], **NOISES), series)
    response = jaxsde.frequency_response(result, 0.01)
    close(response.upper, [[jaxsde.frequency_response(fitted, 0.01).upper, np.inf]], 1e-4)
    close((response.phase.upper - response.phase.lower)[0, 1], 2 * np.pi)
    figure = jaxsde.plot(result, ["bode", "step", "poles"])
    figure.canvas.draw()
    assert len(figure.axes) == 8


def test_a_rate_that_the_data_do_not_limit_has_an_open_interval():
    result = jaxsde.fit(OU(), Series(np.random.default_rng(0).normal(size=300), dt=1.0))
    assert jaxsde.intervals(result)["rate"].upper == np.inf
    found = jaxsde.poles_and_zeros(result)
    assert found.pole_frequency.upper[0] == np.inf
    assert "white noise" in found.message


def test_poles_that_meet_at_the_estimate_may_still_lie_apart():
    def lags(first, second, gain, **noises):
        return LinearSDE([[first, 1], [0, second]], L=[[0], [1]], B=[[0], [gain]], **noises)

    # Two real poles that are fitted to a resonance come as close to it as they can.
    truth = LinearSDE([[0, 1], [-0.09, -0.56]], B=[[0], [0.1]], psd=1e-3, obs_var=0.01)
    series = jaxsde.simulate(truth, jax.random.key(2), n=len(U), dt=1.0, u=U).series
    result = jaxsde.fit(lags(Free(upper=0), Free(upper=0), Free(), **NOISES), series)
    found = jaxsde.poles_and_zeros(result)
    close(found.poles[0], found.poles[1], 1e-4)
    assert "closer together" in found.message
    rate = jaxsde.intervals(result)["F[0,0]"]
    close(2 * np.pi * found.pole_frequency.lower[0], -rate.upper, 0.1)
    close(2 * np.pi * found.pole_frequency.upper[1], -rate.lower, 0.1)


def test_a_doubtful_fit_warns_its_caller(fitted):
    doubtful = dataclasses.replace(fitted, status=np.array(jaxsde.Status.NOT_CONVERGED.value))
    with pytest.warns(UserWarning, match="doubtful fit") as caught:
        jaxsde.spectrum(doubtful, F)
    assert caught[0].filename == __file__


def test_the_panels_draw_the_responses(fitted):
    gain, phase, step, plane = jaxsde.plot(fitted, ["bode", "step", "poles"]).axes
    a = -float(fitted.model.F[0, 0])
    b = float(fitted.model.B[0, 0])
    f = gain.lines[0].get_xdata()
    close(f[[0, -1]], [1 / 299, 0.5])
    close(gain.lines[0].get_ydata(), b / np.hypot(a, 2 * np.pi * f))
    close(phase.lines[0].get_ydata(), -np.degrees(np.arctan(2 * np.pi * f / a)))
    t, response = step.lines[-1].get_data()
    close(response, b / a * -np.expm1(-a * t))
    [poles] = [line for line in plane.lines if line.get_marker() == "x"]
    close(poles.get_xdata(), [-a])


UNSTABLE = LinearSDE([[0.1]], initial_cov=1.0)
DRIFTING = LinearSDE([[0.0]], D=[[1.0]], start="diffuse", seen_through=[0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jaxsde.frequency_response(STILL, F), "no inputs"),
        (lambda: jaxsde.step_response(DRIFTING, F), "drifts"),
        (lambda: jaxsde.to_scipy(STILL), "noise=True"),
        (lambda: jaxsde.poles_and_zeros(STILL, input=0), "no inputs"),
        (lambda: jaxsde.poles_and_zeros(STILL + Regression([1.0, 2.0])), "2 inputs"),
        (lambda: jaxsde.poles_and_zeros(LAG, output=1), "output must be"),
        (lambda: jaxsde.poles_and_zeros(OU()), "must have a value"),
        (lambda: jaxsde.step_response(OU() + Regression(n_inputs=1), F), "must have a value"),
        (lambda: jaxsde.spectrum(OU(), F), "must have a value"),
        (lambda: jaxsde.spectrum(UNSTABLE, F), "unstable"),
        (lambda: jaxsde.spectrum(STILL, -F), "0 or more"),
        (lambda: jaxsde.step_response(LAG, np.nan), "finite"),
        (lambda: jaxsde.spectrum(STILL, F, level=95), "level"),
        (lambda: jaxsde.spectrum("ou", F), "takes a model"),
        (lambda: jaxsde.spectrum(jaxsde.CIR(), F), "Only a linear"),
        (lambda: jaxsde.spectrum(jaxsde.PowerLaw(1.0, 1.0, obs_var=0.0, mean=0.0), F), "no band"),
        (lambda: jax.jit(jaxsde.spectrum)(STILL, 1.0), "outside jit"),
        (lambda: jax.grad(lambda a: jaxsde.spectrum(OU(a, 1.0, 0.1, 0.0), F))(1.0), "outside jit"),
        (lambda: jaxsde.to_arviz(STILL), "sample_posterior"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(InputError, match=message):
        call()


DRAWS = np.random.default_rng(0).normal(size=(2, 50))
POSTERIOR = jaxsde.Posterior(STILL, {"ou.rate": DRAWS, "F[0,1]": -DRAWS}, {}, {}, 0, "")


def test_arviz_gets_the_draws_by_chain():
    pytest.importorskip("arviz")
    draws = jaxsde.to_arviz(POSTERIOR).posterior
    close(draws["ou.rate"].sel(chain=1).values, DRAWS[1])
    close(draws["F[0,1]"].sel(draw=3).values, -DRAWS[:, 3])


@pytest.mark.parametrize(("name", "argument"), [("control", LAG), ("arviz", POSTERIOR)])
def test_a_missing_library_names_its_extra(name, argument, monkeypatch):
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(InputError, match=rf"pip install .*\[{name}\]"):
        getattr(jaxsde, f"to_{name}")(argument)
