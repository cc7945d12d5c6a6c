"""`Delay`, against a record in which the delayed inputs' switching times are missing rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from emulator import gpu_kernels
from scipy.linalg import expm
from scipy.signal import lsim

import jaxsde
from jaxsde import OU, Delay, Free, InputError, LinearSDE, Regression, Series, TransferFunction

F = np.array([[-0.7, 1.1], [-0.9, -0.4]])
B = np.array([[1.0, -0.5], [0.3, 2.0]])
D = np.array([[0.4, -0.8]])
TIMES = np.array([0.37, 2.9])
N = 40


def plant(hold="constant"):
    return LinearSDE(F, psd=[0.2, 0.1], obs_var=0.05, mean=1.0, B=B, D=D, hold=hold)


def record(is_even, seed=0, n=N):
    """Samples with gaps and, on uneven steps, with ties and a step longer than either delay."""
    rng = np.random.default_rng(seed)
    steps = np.full(n, 0.5) if is_even else rng.exponential(0.5, n)
    if not is_even:
        steps[[1, 7, 8]] = 0
        steps[10] = 4.0
    y = rng.normal(size=n)
    y[[3, 4, 11]] = np.nan
    return Series(y, t=100 + np.cumsum(steps), u=1 + rng.normal(size=(n, 2)))


def late_inputs(series, delays, hold, t, side):
    """u(t - delay), just before or just after each time."""
    nudge = 1e-11 * {"before": -1, "after": 1}[side]
    columns = []
    for u, delay in zip(series.u.T, delays, strict=True):
        at = t - delay + nudge
        held = u[np.maximum(np.searchsorted(series.t, at) - 1, 0)]
        columns.append(np.interp(at, series.t, u) if hold == "linear" else held)
    return np.transpose(columns)


def with_switches(series, delays, hold):
    """The same record for a model with no delay, and the rows of the samples in it.

    Each switching time gets two missing rows, with the inputs just before and just after it.
    """
    cuts = np.unique(series.t[:, None] + np.array(delays)[None])
    cuts = cuts[cuts < series.t[-1]]
    blocks = [(cuts, "before"), (cuts, "after"), (series.t, "after")]
    t = np.concatenate([times for times, _ in blocks])
    u = np.vstack([late_inputs(series, delays, hold, *block) for block in blocks])
    y = np.r_[np.full(2 * len(cuts), np.nan), series.y]
    order = np.argsort(t, kind="stable")
    return Series(y[order], t=t[order], u=u[order]), np.argsort(order)[2 * len(cuts) :]


def reference(series, delays=TIMES, hold="constant"):
    return float(jaxsde.log_likelihood(plant(hold), with_switches(series, delays, hold)[0]))


@pytest.mark.parametrize("hold", ["constant", "linear"])
@pytest.mark.parametrize("is_even", [True, False])
def test_likelihood_and_its_derivative(is_even, hold):
    series = record(is_even)
    of_times = jax.jit(
        jax.value_and_grad(lambda x: jaxsde.log_likelihood(plant(hold) + Delay(x), series))
    )
    for times in (TIMES, np.array([1e-3, 1e3])):
        value, gradient = of_times(times)
        assert float(value) == pytest.approx(reference(series, times, hold), abs=1e-6)
        rises = [
            reference(series, times + step, hold) - reference(series, times - step, hold)
            for step in 1e-5 * np.eye(2)
        ]
        np.testing.assert_allclose(gradient, np.array(rises) / 2e-5, rtol=1e-3, atol=1e-2)
    value, gradient = of_times(np.zeros(2))
    assert float(value) == pytest.approx(float(jaxsde.log_likelihood(plant(hold), series)))
    if is_even and hold == "linear":  # elsewhere the term in D jumps at 0
        rises = [of_times(step)[0] - value for step in 1e-7 * np.eye(2)]
        np.testing.assert_allclose(gradient, np.array(rises) / 1e-7, rtol=1e-4)
    assert np.isnan(of_times(np.array([-0.1, 1.0]))[0])


@pytest.mark.parametrize("options", [{"factored": True}, {"parallel": True}])
def test_the_other_filters(options):
    series = record(False)
    value = jaxsde.log_likelihood(plant() + Delay(TIMES), series, **options)
    assert float(value) == pytest.approx(reference(series), abs=1e-6)


def test_a_list_of_short_series_in_which_each_has_its_own_past():
    many = [record(False, 1, 14), record(True, 2, 20), record(False, 3, 12)]
    value = jaxsde.log_likelihood(plant("linear") + Delay(TIMES), many)
    assert float(value) == pytest.approx(sum(reference(x, hold="linear") for x in many), abs=1e-6)


def test_the_kernels_of_a_gpu():
    series = record(False)
    with gpu_kernels():
        value = jax.jit(lambda x: jaxsde.log_likelihood(plant() + Delay(x), series))(TIMES)
    assert float(value) == pytest.approx(reference(series), abs=1e-6)


def test_a_batch_of_delays():
    series, batch = record(False), np.array([TIMES, TIMES[::-1]])
    values = jax.jit(jax.vmap(lambda x: jaxsde.log_likelihood(plant() + Delay(x), series)))(batch)
    np.testing.assert_allclose(values, [reference(series, times) for times in batch], atol=1e-6)


def shifted(u, k):
    return np.r_[np.full(k, u[0]), u[:-k]]


@pytest.mark.parametrize(
    ("model", "n", "origin"),
    [
        (OU(0.5, 1.0, 0.1, 0.0) + Regression([2.0]), 3000, 0.0),
        (OU(0.5, 1.0, 0.1, 0.0) + Regression([2.0]), 3000, 1.7e9),
        (OU(0.5, 1.0, 0.1, 0.0) + Regression(psd=0.1), 50, 0.0),
        (LinearSDE([[-0.5]], obs_var=0.1, B=[[1.0]], D=[[2.0]]), 70_000, 0.0),
    ],
    ids=["the closed form", "rounded times", "a drifting coefficient", "runs of a frozen gain"],
)
def test_whole_steps_shift_the_rows(model, n, origin):
    y, u = np.random.default_rng(0).normal(size=(2, n))
    plan = {"t": origin + 0.1 * np.arange(n), "yerr": 0.1 if n == 3000 else None}
    for k in (3, 7):  # 0.3/0.1 and 0.7/0.1 both round to below a whole number
        value = jaxsde.log_likelihood(model + Delay(k / 10), Series(y, u=u, **plan))
        expected = jaxsde.log_likelihood(model, Series(y, u=shifted(u, k), **plan))
        assert float(value) == pytest.approx(float(expected), rel=1e-10)


def test_an_unstable_plant_keeps_its_digits():
    """Its response to the inputs alone grows by e⁴⁰, while the samples hold the filter's state."""
    model = LinearSDE([[2.0]], obs_var=0.1, B=[[1.0, 0.5]], initial_cov=1.0)
    series = record(False)
    expected = jaxsde.log_likelihood(model, with_switches(series, TIMES, "constant")[0])
    value = jaxsde.log_likelihood(model + Delay(TIMES), series)
    assert float(value) == pytest.approx(float(expected), rel=1e-9)


@pytest.mark.parametrize("hold", ["constant", "linear"])
def test_a_noiseless_draw_is_scipys_response(hold):
    fine = np.arange(2000) / 100
    t, u = fine[::50], record(True).u.copy()
    u[0] = 0
    late = late_inputs(Series(t, t=t, u=u), TIMES, hold, fine, "after")
    expected = lsim((F, B, np.eye(1, 2), D), late, fine, interp=hold == "linear")[1]
    model = LinearSDE(F, psd=0.0, B=B, D=D, hold=hold) + Delay(TIMES)
    drawn = jaxsde.simulate(model, jax.random.key(0), t=t, u=u)
    np.testing.assert_allclose(drawn.series.y, expected[::50], atol=1e-8)


@pytest.mark.parametrize("hold", ["constant", "linear"])
def test_states_and_predictions(hold):
    series, model = record(False), plant(hold) + Delay(TIMES)
    longer, rows = with_switches(series, TIMES, hold)
    for verb in (jaxsde.kalman_filter, jaxsde.smooth):
        np.testing.assert_allclose(
            verb(model, series).mean, verb(plant(hold), longer).mean[rows], atol=1e-8
        )
    # Two times within the record, and two after it with inputs of their own.
    t = np.r_[series.t[5] + 0.01, series.t[10] - 1.0, series.t[-1] + np.array([1.0, 4.5])]
    u = np.array([[np.nan] * 2, [np.nan] * 2, [3.0, -1.0], [0.5, 2.0]])
    whole = Series(
        np.r_[series.y, np.nan, np.nan], t=np.r_[series.t, t[2:]], u=np.r_[series.u, u[2:]]
    )
    expected = jaxsde.predict(plant(hold), with_switches(whole, TIMES, hold)[0], t)
    predicted = jaxsde.predict(model, series, t, u=u)
    np.testing.assert_allclose(predicted.mean, expected.mean, atol=1e-8)
    np.testing.assert_allclose(predicted.cov, expected.cov, atol=1e-8)


def test_the_parts_of_a_prediction_are_delayed_but_for_signals():
    series = record(True)
    model = Delay(TIMES) + OU(0.5, 1.0, 0.1, 0.0) + jaxsde.Trend(0.2) + Regression([2.0, 0.0])
    parts = jaxsde.predict_parts(model, series, series.t)
    assert set(parts) == {"ou", "trend", "regression", "mean"}
    np.testing.assert_allclose(parts["regression"].mean, 2 * shifted(series.u[:, 0], 1))
    np.testing.assert_allclose(parts["trend"].mean, 0.2 * series.t)
    with pytest.raises(InputError, match="no t before it"):
        jaxsde.predict(model, series, [0.0], u=[[1.0, 1.0]])
    with pytest.warns(UserWarning, match="u within the record"):
        jaxsde.predict(model, series, series.t[:1], u=[[9.0, 9.0]])


def test_held_out_predictions():
    series = record(True)
    late = Series(series.y, t=series.t, u=np.transpose([shifted(u, 3) for u in series.u.T]))
    for horizon in (None, 2):
        np.testing.assert_allclose(
            jaxsde.validate(plant() + Delay(1.5), series, horizon).predictions,
            jaxsde.validate(plant(), late, horizon).predictions,
            atol=1e-8,
        )


def test_the_bound_is_that_of_the_means_derivative():
    t, time_constant, delay = np.arange(30.0), 6.0, 4.3
    truth = TransferFunction(2.0, [time_constant], obs_var=0.01, mean=0.0) + Delay(delay)
    free = truth.parts[0] + Delay()
    since = t - 1 - delay
    slope = 2 / time_constant * np.exp(-since / time_constant) * (since > 0)
    bound = jaxsde.crlb(truth, t=t, u=1.0 * (t >= 1), free=free)
    assert float(bound.parts[1].time[0]) == pytest.approx(0.1 / np.linalg.norm(slope))


def test_responses():
    model, f = plant() + Delay(TIMES), np.array([0.0, 0.1, 3.0])
    lag = 2 * np.pi * f[:, None, None] * TIMES[None, None]
    ours, plain = (jaxsde.frequency_response(x, f) for x in (model, plant()))
    np.testing.assert_allclose(ours.value, plain.value * np.exp(-1j * lag))
    np.testing.assert_allclose(ours.phase.value, plain.phase.value - lag, atol=1e-12)
    step = jaxsde.step_response(model, [0.3, 2.0]).value[:, 0]
    risen = np.linalg.solve(F, (expm(F * (2.0 - TIMES[0])) - np.eye(2)) @ B)[0, 0] + D[0, 0]
    np.testing.assert_allclose(step, [[0, 0], [risen, 0]], atol=1e-12)


def test_a_sum_has_one_time_for_each_input(tmp_path):
    def times_in(model):
        return next(part.time for part in model.parts if isinstance(part, Delay))

    assert len(times_in(Delay() + OU() + jaxsde.PowerLaw() + Regression(n_inputs=3))) == 3
    assert [float(x.upper) for x in times_in(plant() + Delay(Free(0, 2)))] == [2, 2]
    jaxsde.save_model(plant() + Delay(0.3), tmp_path / "model.json")
    assert times_in(jaxsde.load_model(tmp_path / "model.json")).tolist() == [0.3, 0.3]


class Pipe(jaxsde.Model):
    speed: float = Free(lower=0)

    def sde(self):
        return (plant() + Delay(jnp.asarray(TIMES) / self.speed)).sde()


def test_a_model_of_ones_own_may_hold_a_delay():
    series = record(False)
    value = jaxsde.log_likelihood(Pipe(2.0) + jaxsde.WhiteNoise(0.0, 0.0), series)
    assert float(value) == pytest.approx(reference(series, TIMES / 2), abs=1e-6)


DELAYED = plant() + Delay(TIMES)
WALK = jaxsde.RandomWalk(1.0, 0.0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Delay(-1.0), "must not be negative"),
        (lambda: Delay(Free(lower=-1.0)), "must not be negative"),
        (lambda: Delay([[1.0]]), "one for each input"),
        (lambda: plant() + Delay([1.0, 2.0, 3.0]), "3 times but the model takes 2"),
        (lambda: DELAYED + Delay(), "one Delay"),
        (lambda: DELAYED + jaxsde.StudentT(3.0), "linear models"),
        (lambda: jaxsde.CIR() + Delay(), "linear models"),
        (lambda: jaxsde.log_likelihood(Pipe(1.0) + jaxsde.Particles(), record(True)), "linear"),
        (lambda: (Pipe(1.0) + Regression([1.0, 1.0])).sde(), "the only one"),
        (lambda: jaxsde.fit(OU() + Delay(), Series(record(True).y, dt=1)), "needs inputs"),
        (lambda: jaxsde.fit(Delay(), Series(record(True).y, dt=1)), "needs inputs"),
        (lambda: jaxsde.validate(DELAYED + WALK + WALK, record(True), 2), "second random walk"),
        (lambda: jaxsde.state_space(DELAYED, 1.0), "use discretize"),
        (lambda: jaxsde.to_scipy(DELAYED), "no place for a Delay"),
        (lambda: jaxsde.filter_init(DELAYED), "no past inputs"),
        (lambda: jaxsde.track(DELAYED, record(True), free=plant() + Delay()), "no past inputs"),
        (lambda: jaxsde.fit(plant() + Delay(), record(True), jaxsde.EM()), "use MLE"),
        (lambda: jaxsde.fit(plant() + Delay(), record(True), jaxsde.REML()), "use MLE"),
        (lambda: jaxsde.save_model(DELAYED.sde(), "unused.json"), "save its model"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_fit_finds_a_long_delay_behind_a_white_input():
    rng = np.random.default_rng(0)
    truth = TransferFunction(-2.0, [1.5], obs_var=0.01, mean=3.0) + Delay(137.4)
    series = jaxsde.simulate(truth, jax.random.key(0), n=600, dt=1.0, u=rng.normal(size=600)).series
    result = jaxsde.fit(TransferFunction(order=(1, 0)) + Delay(), series)
    assert result.status == jaxsde.Status.CONVERGED
    assert result.log_likelihood > jaxsde.log_likelihood(truth, series)
    error = float(result.standard_errors.parts[1].time[0])
    assert abs(float(result.model.parts[1].time[0]) - 137.4) < 4 * error < 0.1


def test_a_delayed_regression_is_least_squares_on_the_shifted_rows():
    """The likelihood is a staircase in these delays. The second is held just below a jump."""
    rng = np.random.default_rng(1)
    u = rng.normal(size=(200, 2))
    X = np.column_stack([shifted(u[:, 0], 23), shifted(u[:, 1], 4), np.ones(200)])
    y = X @ [1.0, -0.5, 2.0] + 0.3 * rng.normal(size=200)
    delay = Delay([Free(), Free(3.9999, 4.5)])
    result = jaxsde.fit(jaxsde.WhiteNoise() + Regression(n_inputs=2) + delay, Series(y, dt=1, u=u))
    coefficients, squares = np.linalg.lstsq(X, y)[:2]
    assert np.ceil(result.model.parts[2].time).tolist() == [23, 4]
    np.testing.assert_allclose(result.model.parts[1].coefficients, coefficients[:2], rtol=1e-5)
    errors = np.sqrt(np.diag(np.linalg.inv(X.T @ X)) * squares[0] / 200)
    np.testing.assert_allclose(result.standard_errors.parts[1].coefficients, errors[:2], rtol=1e-3)
