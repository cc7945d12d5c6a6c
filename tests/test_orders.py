"""`find_model` with inputs and with several outputs, on systems whose order is known."""

import jax
import numpy as np
import pytest
from closeness import approx

import jaxsde
from jaxsde import Delay, LinearSDE, Modal, Series, TransferFunction
from jaxsde._cli.model_names import Columns
from jaxsde._cli.options import parse_model
from jaxsde._models.entries import fill, free_entries
from jaxsde._trust.orders.black_boxes import BlackBoxes
from jaxsde._trust.orders.search import OrderSearch

U = np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], (150, 2)), 4, axis=0)
F = [[0, 1], [-0.25, -0.2]]
RESONANCE = LinearSDE(F, L=[[0], [1]], B=[[0], [0.5]], psd=0.002, obs_var=0.002) + Delay(3.5)
LAGS = TransferFunction(2.0, [3.0, 10.0], obs_var=0.002, mean=1.0) + Delay(4.4)
TWO_BY_TWO = LinearSDE(
    F, H=np.eye(2), B=[[0.3, 0], [0.5, -0.4]], D=[[0, 0.5], [0, 0]], psd=0.002, obs_var=0.002
)
TOWER = Modal(
    2,
    2,
    frequency=[0.08, 0.23],
    damping=0.02,
    shapes=[[40.0, 0.8], [100.0, -0.5]],
    velocity_share=0.0,
    obs_var=[500.0, 0.05],
    mean=[100.0, 0.0],
)
COUPLED = jaxsde.VectorOU([[-0.3, 0.2], [0.0, -0.1]], psd=[1.0, 0.2], obs_var=0.05, mean=3.0)


def drawn(model, u=None, n=600):
    return jaxsde.simulate(model, jax.random.key(0), n=n, dt=1.0, u=u).series


def searched(series, max_states=8):
    search = OrderSearch([jax.device_get(series)], "bic", None, None, max_states, False)
    with np.errstate(all="ignore"):
        return search, search.grown()[0]


@pytest.mark.parametrize(
    ("name", "model", "u"),
    [
        ("black-box2+delay", RESONANCE, U[:, 0]),
        ("transfer-function2,0+delay", LAGS, U[:, 0]),
        ("black-box2-feedthrough", TWO_BY_TWO, U),
        ("modal2", TOWER, None),
        ("vector-ou", COUPLED, None),
    ],
)
def test_the_screening_finds_the_order_and_scores_the_real_likelihood(name, model, u):
    series = drawn(model, u)
    search, chosen = searched(series)
    assert search.name(chosen) == name
    free, hint = search.start_of(chosen)
    n_outputs = series.y.size // len(series.y)
    named = parse_model(name, columns=Columns(n_outputs, 0 if u is None else u.size // len(u)))
    assert list(free_entries(named)) == list(hint)
    # A maximum lies above the truth, by about half a nat for each parameter.
    value = (len(hint) * np.log(series.y.size) - search.score(chosen)) / 2
    assert -0.1 < value - float(jaxsde.log_likelihood(model, series)) < 3 + len(hint)
    if n_outputs == 1:  # otherwise the hint has correlations in place of covariances
        fitted = fill(free, np.array(list(hint.values())))
        assert float(jaxsde.log_likelihood(fitted, series)) == approx(value, abs=1e-3)


def test_modes_are_counted_and_fitted():
    found = jaxsde.find_model(drawn(TOWER))
    assert found.name == "modal2" and found.is_complete and not found.notes
    assert np.asarray(found.best.model.frequency) == approx([0.08, 0.23], rel=0.03)
    assert found.candidates[0].log_likelihood == float(found.best.log_likelihood)
    scores = [candidate.bic for candidate in found.candidates]
    assert scores == sorted(scores)
    assert {"modal1", "modal3", "vector-ou", "black-box4"} <= {c.name for c in found.candidates}


def test_the_limit_on_states_is_kept_and_noted():
    search, chosen = searched(drawn(TOWER), max_states=2)
    assert chosen.n_states == 2 and "limit of 2 states" in search.limits(chosen)[0]


@pytest.mark.slow
def test_a_system_beats_the_regressions_and_its_dead_time_is_found():
    found = jaxsde.find_model(drawn(RESONANCE, U[:, 0]), max_states=2)
    assert found.name == "black-box2+delay"
    assert float(found.best.model.parts[1].time[0]) == approx(3.5, abs=0.3)
    assert {"ou", "white-noise"} <= {candidate.name for candidate in found.candidates}


def test_a_regression_beside_a_noise_stays_a_regression():
    noise = drawn(jaxsde.OU(rate=0.3, psd=1.0, obs_var=0.2, mean=0.0))
    found = jaxsde.find_model(Series(noise.y + U @ [2.0, -1.0], dt=1.0, u=U), max_states=1)
    assert found.name == "ou"
    assert "black-box1-feedthrough" in {candidate.name for candidate in found.candidates}


@pytest.mark.slow
def test_with_gaps_and_a_fixed_mean_only_real_likelihoods_are_listed():
    y = np.array(drawn(TOWER).y) - [100.0, 0.0]
    y[np.random.default_rng(1).random(y.shape) < 0.1] = np.nan
    series = Series(y, dt=1.0)
    found = jaxsde.find_model(series, mean=0.0, max_states=4)
    assert found.name == "modal2" and "even copy" in " ".join(found.notes)
    assert not np.any(found.best.model.mean)
    # The interpolated copy is smoother than the samples, so its likelihoods are far higher.
    values = {candidate.name: candidate.log_likelihood for candidate in found.candidates}
    assert values["black-box4"] == approx(values["modal2"], abs=8)


def test_an_interrupt_offers_the_best_so_far(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(BlackBoxes, "first", interrupt)
    with pytest.raises(jaxsde.SearchInterrupted) as stop:
        jaxsde.find_model(drawn(TOWER))
    assert stop.value.name == stop.value.discovery.name == "modal2"
    assert not stop.value.discovery.is_complete


def test_what_cannot_be_searched_is_refused():
    series = drawn(TOWER)
    with pytest.raises(jaxsde.InputError, match="several outputs, max_states"):
        jaxsde.find_model(series, max_states=0)
    with pytest.raises(jaxsde.InputError, match="give more samples"):
        jaxsde.find_model(Series(series.y[:6], dt=1.0))
    with pytest.raises(jaxsde.InputError, match=r"Output 2, .* combination"):
        jaxsde.find_model(Series(np.column_stack([series.y, series.y.sum(axis=1)]), dt=1.0))
    with pytest.raises(jaxsde.InputError, match="same number of inputs"):
        jaxsde.find_model([series, Series(series.y, dt=1.0, u=U)])
