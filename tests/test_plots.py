import dataclasses
import xml.etree.ElementTree as ET

import matplotlib
import numpy as np
import pytest
from closeness import approx

import jaxsde
from jaxsde._optimize.bo import SearchTrace
from jaxsde._reports.plots import curves, save_figure

SUNSPOTS = jaxsde.load_dataset("sunspots")
A0, A1, PSD, OBS_VAR, MEAN = 0.363899, 0.303420, 351.02, 31.632, 49.704


@pytest.fixture(scope="module")
def result():
    return jaxsde.fit(jaxsde.CAR(order=2), SUNSPOTS)


def lines(axes):
    return {line.get_label(): line.get_xydata().T for line in axes.lines}


def test_the_forecast_ends_at_the_stationary_law(result, monkeypatch):
    # As on a record that is too long for the parameters' uncertainty to be drawn.
    monkeypatch.setattr("jaxsde._reports.plots.sheet._MOST_WITH_UNCERTAINTY", 0)
    axes = jaxsde.plot(result, "signal").axes[0]
    assert axes.get_title("left").endswith("for known parameters")
    np.testing.assert_array_equal(lines(axes)["data"], [SUNSPOTS.t, SUNSPOTS.y])
    t, forecast = lines(axes)["forecast"]
    band = axes.collections[1].get_paths()[0].vertices
    assert (t[0], forecast[-1]) == approx((2008, MEAN), abs=0.5)
    assert np.ptp(band[band[:, 0] == t[-1], 1]) == approx(
        2 * 1.96 * (PSD / (2 * A0 * A1)) ** 0.5, rel=1e-3
    )


def test_the_spectrum_and_allan_deviation_of_the_model(result):
    spectrum, allan = map(lines, jaxsde.plot(result, ["spectrum", "allan"]).axes)

    def exact(f):
        return 2 * PSD / ((A0 - (2 * np.pi * f) ** 2) ** 2 + (2 * np.pi * f * A1) ** 2)

    f, density = spectrum["signal alone"]
    np.testing.assert_allclose(density, exact(f), rtol=2e-3)
    f, density = spectrum["model, 90% band"][:, 3:]
    np.testing.assert_allclose(density, exact(f) + exact(1 - f) + 2 * OBS_VAR, rtol=0.35)
    assert allan["data"][1, 0] == approx(np.mean(np.diff(SUNSPOTS.y) ** 2 / 2) ** 0.5)
    assert allan["model, 90% band"][1, 0] == approx(allan["data"][1, 0], rel=0.05)


def test_residuals_are_standardised(result):
    z = jaxsde.plot(result, "residuals").axes[0].lines[0].get_ydata()
    assert z[0] == approx((5 - MEAN) / (PSD / (2 * A0 * A1) + OBS_VAR) ** 0.5, rel=1e-3)
    assert np.mean(z**2) == approx(1, abs=1e-3)


def test_each_profile_peaks_at_its_estimate(result):
    drawn = {a.get_xlabel(): a.lines[0].get_xydata() for a in jaxsde.plot(result, "profiles").axes}
    peaks = {name: xy[xy[:, 1].argmax(), 0] for name, xy in drawn.items()}
    expected = {"a0": A0, "a1": A1, "psd": PSD, "obs_var": OBS_VAR, "mean": MEAN}
    assert peaks == approx(expected, rel=1e-3)


def test_the_sheet_of_a_long_record_leaves_out_only_the_profiles(result):
    sheet = jaxsde.plot(dataclasses.replace(result, n_observations=np.array(100_001)))
    titles = [axes.get_title("left").split()[0] for axes in sheet.axes]
    assert titles == ["Data", "Spectrum", "Allan", "One-step", "Against", "Autocorrelation"]


def test_the_search_survives_points_with_no_value(result):
    method = jaxsde.EnsembleBO(n_initial=3, n_iterations=2, kernels=("rbf", "matern32"))
    values = float(result.log_likelihood) - np.array([50, np.nan, np.inf, 2, 9])
    trace = SearchTrace(None, values, np.array([[0.5, 0.5], [0.1, 0.9]]), None, None)
    searched = dataclasses.replace(result, trace=trace, _method_arrays=method, _method_rest=method)
    progress, weights = map(lines, jaxsde.plot(searched, "search").axes)
    assert progress["best so far"][1] == approx([50, 50, 50, 2, 2])
    assert weights["matern32"].tolist() == [[4, 5], [0.5, 0.9]]


@pytest.mark.parametrize(
    ("trace", "titles"),
    [
        ({"values": np.array([-1400.0, -1310])}, ["Search"]),
        ({"weights": np.ones((3, 2)), "other": 1}, ["Weights"]),
        ({"points": np.ones(3)}, None),  # a dict's own .values is no array
        ((np.ones(3),), None),
        ({"values": np.ones((3, 2))}, None),
    ],
)
def test_the_search_panel_draws_what_a_trace_has(result, trace, titles):
    searched = dataclasses.replace(result, trace=trace)
    if titles is None:
        with pytest.raises(jaxsde.InputError, match="has the panels"):
            jaxsde.plot(searched, "search")
    else:
        assert [axes.get_title("left") for axes in jaxsde.plot(searched, "search").axes] == titles


def test_progress_is_shown_only_on_request(result, capsys):
    jaxsde.plot(result, "profiles")
    assert capsys.readouterr().err == ""
    jaxsde.plot(result, "profiles", progress=True)
    assert "0/10" in capsys.readouterr().err  # both sides of five profiles, in one bar


def test_a_name_stays_text(result, tmp_path):
    name = r"$\oops^$ <b> 水位"
    figure = jaxsde.plot(result, "signal", value_label=name, time_label=name)
    with matplotlib.rc_context({"svg.fonttype": "none"}):
        save_figure(figure, tmp_path / "sheet.svg")
    assert list(ET.parse(tmp_path / "sheet.svg").getroot().itertext()).count(name) == 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"panels": "search"}, "has the panels signal"),
        ({"panels": []}, "has the panels"),
        ({"output": 1}, "output must be from 0 to 0"),
        ({"index": 1}, "index must be from 0 to 0"),
    ],
)
def test_refusals(result, arguments, message):
    with pytest.raises(jaxsde.InputError, match=message):
        jaxsde.plot(result, **arguments)


def test_white_noise_has_its_textbook_curves():
    y = 1e7 + 3 * np.random.default_rng(0).normal(size=200_000)
    grid = curves.on_grid(0.1 * np.arange(len(y)), y, 0.1)
    f, density = curves.spectrum(grid)
    tau, variance = curves.allan_variance(grid)
    np.testing.assert_allclose(density[f > 0.5], 2 * 9 * 0.1, rtol=0.15)
    np.testing.assert_allclose(variance[tau < 10], 9 * 0.1 / tau[tau < 10], rtol=0.1)


def test_uneven_times_keep_the_frequency_and_the_drift():
    t = np.sort(np.random.default_rng(0).uniform(0, 500, 4000))
    f, density = curves.spectrum(curves.on_grid(t, np.sin(2 * np.pi * 0.05 * t), 0.1))
    assert f[density.argmax()] == approx(0.05, rel=0.08)
    tau, variance = curves.allan_variance(curves.on_grid(t, 3 * t, 0.1))
    np.testing.assert_allclose(variance[tau > 5], (3 * tau[tau > 5]) ** 2 / 2, rtol=0.03)


def test_a_long_gap_does_not_fill_memory():
    grid = curves.on_grid(np.array([0, 1, 2, 1e15]), np.arange(4.0), 1.0)
    assert len(grid.counts) < 1000
    assert grid.counts.sum() == 4


def test_thinning_keeps_lone_outliers():
    y = np.zeros(1_000_000)
    y[[123_457, 876_541]] = 9, -9
    kept = curves.thinned(np.arange(len(y)), y)
    assert len(kept) < 1000
    assert {123_457, 876_541} <= set(kept)
