"""Black boxes and modes on the command line, in summaries and in plots."""

import dataclasses
import functools
import json
import re

import jax
import numpy as np
import pytest
from closeness import approx

import jaxsde
from jaxsde import BlackBox, Delay, LinearSDE, Modal
from jaxsde._cli.main import main
from jaxsde._cli.model_names import Columns
from jaxsde._cli.options import parse_model
from jaxsde._estimate.coordinates.counted import counted_fields
from jaxsde._estimate.methods.subspace import SubspaceTrace
from jaxsde._models.model import replace
from jaxsde._reports.fast_poles import sentences_on_fast_poles

U = np.repeat(np.random.default_rng(0).choice([-1.0, 1.0], (150, 2)), 4, axis=0)
F = np.array([[0, 1], [-0.25, -0.2]])
B = np.array([[0.3, 0], [0.5, -0.4]])
PLANT = LinearSDE(F, H=np.eye(2), B=B, psd=0.002, obs_var=0.002)
SHAPES = [[0.5, 1.0], [-2.0, 1.0]]
TOWER = Modal(
    2, 2, frequency=[0.8, 2.3], damping=0.02, shapes=SHAPES, velocity_share=0, obs_var=0.05, mean=0
)


@functools.cache
def modes():
    series = jaxsde.simulate(TOWER, jax.random.key(0), n=3000, dt=0.1).series
    return jaxsde.fit(Modal(2, 2), series)


def numbers_after(start, text):
    """The numbers in each line that begins so."""
    lines = [line.removeprefix(start) for line in text.splitlines() if line.startswith(start)]
    return [list(map(float, re.findall(r"-?\d+\.?\d*(?:e-\d+)?", line))) for line in lines]


def test_names_give_orders_and_the_columns_give_the_rest():
    box = parse_model("black-box3", ["feedthrough=true"], columns=Columns(2, 3))
    assert (box.order, box.n_outputs, box.n_inputs, box.feedthrough) == (3, 2, 3, True)
    box, delay = parse_model("black-box2-feedthrough+delay", columns=Columns(1, 2)).parts
    assert box.feedthrough and isinstance(delay, Delay) and len(delay.time) == 2
    modal = parse_model("modal11", columns=Columns(5, are_correlated=True))
    assert (modal.n_modes, modal.n_outputs) == (11, 5)
    for name in ("black-box", "modal", "black-box-2-feedthrough"):
        with pytest.raises(jaxsde.InputError, match="black-boxN"):
            parse_model(name)


def test_derived_values_are_the_real_poles_and_the_static_gains():
    given = {"noise_gain": 0.1, "obs_var": 0.1, "mean": 0.0, "past_psd": 0.0, "D": 0.5}
    poles = {"frequency": [0.1, 0.3], "damping": [2.0, 0.3], "rate": 0.7}
    box = BlackBox(5, 1, 1, True, input_gain=np.arange(5.0)[:, None], **poles, **given)
    values = jaxsde.derived_values(box)
    roots = np.linalg.eigvals(box.sde().F)
    expected = np.sort(-1 / roots[roots.imag == 0].real)[::-1]
    assert [values.pop(f"time_constant_{i}") for i in (1, 2, 3)] == approx(list(expected))
    assert values == approx({"static_gain[0,0]": float(jaxsde.step_response(box, 1e3).value)})
    assert jaxsde.derived_values(TOWER) == {}


def test_a_summary_has_a_table_of_modes_and_only_counts_the_noise():
    text = jaxsde.summary(modes(), time_unit="seconds")
    assert "The intervals are Wald's" in text
    assert "frequency in Hz" in text and "velocity_share (2), obs_var (3)" in text
    assert "obs_var[" not in text and "shapes[" not in text and "Nyquist" not in text
    assert len(text.splitlines()) < 40 and max(map(len, text.splitlines())) <= 100
    (_, low, high, _, least, most), shape = numbers_after("  [1]", text)
    assert low < 2.3 < high and least < 2 < most
    assert shape == approx([2.0, 1.0, -0.5], rel=0.15)


def test_the_default_plot_marks_the_modes_over_spectra_that_agree():
    axes = jaxsde.plot(modes()).axes[0]
    lines = {line.get_label(): line for line in axes.lines}
    f, observed = lines["data"].get_data()
    fitted = np.interp(f, *lines["model"].get_data())
    assert np.median(observed / fitted) == approx(1, abs=0.2)
    marked = [line.get_xdata()[0] for line in axes.lines if line.get_linestyle() == "--"]
    assert marked == approx([0.8, 2.3], rel=0.01)


def test_poles_that_the_sampling_cannot_show_are_explained():
    def sentences(**changes):
        model = replace(modes().model, {name: np.array(x) for name, x in changes.items()})
        return " ".join(sentences_on_fast_poles(dataclasses.replace(modes(), model=model)))

    assert sentences() == ""
    assert "2 poles lie at or beyond the Nyquist frequency of 5," in sentences(frequency=[0.8, 5])
    assert "1 pole dies within one sample" in sentences(damping=[0.02, 5.0])
    replaced = dataclasses.replace(modes(), trace=SubspaceTrace(np.array(2)))
    assert "in place of 2 discrete poles" in sentences_on_fast_poles(replaced)[0]


def test_only_a_very_large_vector_ou_has_its_matrices_counted():
    assert not counted_fields(jaxsde.VectorOU(n_outputs=7))
    assert set(counted_fields(jaxsde.VectorOU(n_outputs=8)).values()) == {"drift", "psd"}


@pytest.mark.slow
def test_from_a_file_to_a_saved_model_and_its_uses(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    y = jaxsde.simulate(PLANT, jax.random.key(0), n=600, dt=1.0, u=U).series.y
    table = np.column_stack([np.arange(600), U, y])
    np.savetxt("log.csv", table, delimiter=",", header="time,a,b,p,q", comments="")
    columns = ["--input", "a,b", "--value", "p,q"]

    def printed(*command):
        assert main([*command, *columns]) == 0
        return capsys.readouterr().out

    fit = "fit", "log.csv", "--intervals", "wald"
    text = printed(*fit, "--model", "auto", "--save", "plant.json", "--plot", "plant.png")
    assert re.search(r"black-box2 .* chosen", text) and "noise_gain[" not in text
    [(_, low, high, _, least, most)] = numbers_after("  [0]", text)
    assert low < 0.5 / (2 * np.pi) < high and least < 0.2 < most
    [gains] = numbers_after("  to p", text)
    assert gains[::3] == approx(list(-np.linalg.solve(F, B)[0]), rel=0.05)

    document = json.loads(printed(*fit, "--model", "black-box2", "--method", "subspace", "--json"))
    assert document["method"] == "subspace"
    assert {"noise_gain[0]", "static_gain[1,1]"} <= set(document["intervals"])

    assert len(printed("predict", "plant.json", "log.csv").splitlines()) == 601
    assert printed("validate", "plant.json", "log.csv")
    assert printed("backtest", "plant.json", "log.csv", "--horizon", "3")
    header, *rows = printed("simulate", "plant.json", "log.csv").splitlines()
    drawn = np.loadtxt(rows, delimiter=",")
    assert header == "elapsed,p,q,a,b" and (drawn[:, 3:] == U).all()
    assert np.corrcoef(drawn[:, 1], y[:, 0])[0, 1] > 0.95
