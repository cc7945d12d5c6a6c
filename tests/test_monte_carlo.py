"""`monte_carlo` against single fits, dense Gaussians and known laws."""

import dataclasses

import jax
import numpy as np
import pytest
from closeness import approx
from scipy import stats

import jaxsde
from jaxsde import Free, InputError, Status
from jaxsde._models.entries import all_free, free_entries
from jaxsde._reports import statistics
from jaxsde._study.runs import mean_nees

TRUTH = jaxsde.OU(rate=2.0, psd=4.0, obs_var=0.1, mean=0.5)
PLAN = {"n": 90, "dt": 0.05}
KEY = jax.random.key(7)


@pytest.fixture(scope="module")
def study():
    methods = {"first": jaxsde.MLE(), "second": jaxsde.MLE()}
    return jaxsde.monte_carlo(TRUTH, methods, KEY, n_runs=10, chunk_size=4, **PLAN)


def records(run):
    keys = jax.random.split(jax.random.fold_in(KEY, run), 3)
    return [jaxsde.simulate(TRUTH, key, **PLAN) for key in keys[:2]]


def dense_scores(rate, psd, obs_var, mean, record):
    """Log-likelihood, mean NEES and mean NIS, from the joint Gaussian of all samples."""
    t, y = np.asarray(record.series.t), np.asarray(record.series.y) - mean
    prior = psd / (2 * rate) * np.exp(-rate * np.abs(t[:, None] - t[None]))
    joint = prior + obs_var * np.eye(len(t))
    root = np.linalg.cholesky(joint)
    white = np.linalg.solve(root, y)
    loadings = np.tril(np.linalg.solve(root, prior).T)  # of each state on the innovations so far
    errors = np.asarray(record.states)[:, 0] - loadings @ white
    nees = errors**2 / (np.diag(prior) - (loadings**2).sum(axis=1))
    log_likelihood = stats.norm.logpdf(white).sum() - np.log(np.diag(root)).sum()
    return log_likelihood, nees.mean(), (white**2).mean()


@pytest.mark.parametrize("run", [0, 9])
def test_a_run_is_the_maximum_and_the_scores_of_a_dense_gaussian(study, run):
    row = study.to_pandas().query("method == 'first'").iloc[run]
    estimate, (record, fresh) = row[list(study.truth)].to_numpy(float), records(run)
    expected = [*dense_scores(*estimate, record), dense_scores(*estimate, fresh)[2]]
    found = row[["log_likelihood", "nees", "nis", "fresh_nis"]].to_numpy(float)
    np.testing.assert_allclose(found, expected, rtol=1e-8)
    for step in np.vstack([np.eye(4), -np.eye(4)]):
        assert dense_scores(*estimate * (1 + 0.01 * step), record)[0] < row["log_likelihood"] + 1e-9
    true = [study.true_filter[name][run] for name in ("log_likelihood", "nees", "nis")]
    np.testing.assert_allclose(true, dense_scores(2.0, 4.0, 0.1, 0.5, record), rtol=1e-8)


def test_methods_see_the_same_data(study):
    first, second = (study.runs[name]["estimate"] for name in ("first", "second"))
    np.testing.assert_array_equal(first, second)
    assert len(np.unique(first[:, 0])) == 10


def test_runs_depend_on_neither_their_number_nor_the_chunk_size(study):
    other = jaxsde.monte_carlo(TRUTH, [], KEY, n_runs=7, chunk_size=3, **PLAN)
    for name, values in other.true_filter.items():
        np.testing.assert_allclose(values, study.true_filter[name][:7], rtol=1e-12)


def test_other_values_and_run_counts_compile_nothing(study, caplog):
    truth = jaxsde.OU(rate=1.0, psd=3.0, obs_var=0.2, mean=0.0)
    with jax.log_compiles():
        other = jaxsde.monte_carlo(
            truth, [jaxsde.MLE(), jaxsde.MLE()], KEY, n_runs=11, chunk_size=4, n=90, dt=0.1
        )
        assert not [line for line in caplog.messages if "Compiling" in line]
        jax.jit(lambda x: x + 1)(1.0)
    assert [line for line in caplog.messages if "Compiling" in line]
    assert list(other.runs) == ["MLE 1", "MLE 2"]


def test_estimators_get_declared_terms_and_none_of_the_truth():
    class Cooling(jaxsde.Model):
        tau: float = Free(lower=0, start=10.0)

    assert free_entries(all_free(Cooling(tau=3.0)))["tau"].start == 10
    free = all_free(jaxsde.CAR([3.0, 5.0], 2.0, 0.1, 1.0))
    assert list(free_entries(free)) == ["a0", "a1", "psd", "obs_var", "mean"]
    assert jax.tree.leaves(free) == []


def test_failed_runs_are_counted_and_left_out_of_means(study):
    good = study.runs["first"]
    bad = {name: values.copy() for name, values in good.items()}
    bad["status"][:3] = [Status.FAILED, Status.NO_CONTINUOUS_MODEL, Status.NOT_CONVERGED]
    bad["log_likelihood"] -= np.arange(10)
    for name in ("estimate", "log_likelihood", "nees"):
        bad[name][:2] = np.nan
    result = dataclasses.replace(study, runs={"good": good, "bad": bad})

    rate, kept = result.summary().iloc[4], good["estimate"][2:, 0]
    assert (rate["method"], rate["parameter"], rate["n_failed"]) == ("bad", "rate", 2)
    np.testing.assert_allclose(
        rate[["mean", "mean_se", "bias", "rmse"]].to_numpy(float),
        [kept.mean(), stats.sem(kept), kept.mean() - 2, np.sqrt(np.mean((kept - 2) ** 2))],
    )
    assert result.consistency()["n_failed"].tolist() == [0, 0, 2]
    assert result.consistency()["nees"].iloc[2] == approx(good["nees"][2:].mean())
    counts = result.statuses().set_index("method").loc["bad"]
    assert (counts.sum(), counts["FAILED"], counts["NO_CONTINUOUS_MODEL"]) == (10, 1, 1)
    assert len(result.to_pandas()) == 20
    regret = result.regret().set_index("method")
    np.testing.assert_allclose(regret[["median", "worst"]], [[0, 0], [6, np.inf]])
    paired = result.compare("good").iloc[0]
    assert (paired["n_pairs"], paired["n_wins"]) == (8, 8)
    np.testing.assert_allclose(
        paired[["mean_lower", "mean_upper"]].to_numpy(float),
        stats.ttest_1samp(np.arange(2, 10), 0).confidence_interval(),
    )


def test_a_method_that_always_fails_gives_tables_without_warnings(study):
    void = {name: np.full(values.shape, np.nan) for name, values in study.runs["first"].items()}
    void["status"] = np.full(10, Status.FAILED)
    result = dataclasses.replace(study, runs={"void": void, "good": study.runs["first"]})
    assert result.summary()["rmse"].isna().tolist() == [True] * 4 + [False] * 4
    assert result.compare("void")["n_pairs"].tolist() == [0]
    assert result.regret()["median"].tolist() == [np.inf, 0]


def test_valid_regions_hold_the_true_filter_and_the_chi_square_nees_region_does_not():
    n_studies, size = 300, 20
    faint = jaxsde.OU(rate=0.5, psd=0.05, obs_var=1.0, mean=0.0)
    everything = jaxsde.monte_carlo(faint, [], KEY, n_runs=n_studies * size, chunk_size=500, **PLAN)
    inside = []
    for runs in np.arange(n_studies * size).reshape(n_studies, size):
        scores = {name: values[runs] for name, values in everything.true_filter.items()}
        regions = dataclasses.replace(everything, true_filter=scores).regions()
        inside.append([r.lower < scores[r.score].mean() < r.upper for r in regions.itertuples()])
    spread, chi_square, nis = np.mean(inside, axis=0)
    assert spread == approx(0.9, abs=0.05)
    assert nis == approx(0.9, abs=0.05)
    assert chi_square < 0.5


def test_nees_is_the_mahalanobis_distance_once_no_state_is_diffuse():
    random = np.random.default_rng(0)
    roots, errors = random.normal(size=(6, 3, 3)), random.normal(size=(6, 3))
    cov = roots @ roots.mT
    expected = [e @ np.linalg.solve(P, e) for e, P in zip(errors[1:], cov[1:], strict=True)]
    cov[0, 1, 1] = np.inf
    assert jax.jit(mean_nees)(errors, cov) == approx(np.mean(expected))


def test_nees_is_nan_where_a_sample_has_no_noise():
    def nees(obs_var):
        truth = jaxsde.OU(0.7, 1.3, obs_var, 0.1)
        return jaxsde.monte_carlo(truth, [], KEY, n_runs=24, chunk_size=4, **PLAN).true_filter[
            "nees"
        ]

    assert np.isnan(nees(0.0)).all() and np.isnan(nees(1e-40)).all()
    assert nees(1e-9).mean() == approx(1, abs=0.1)


def test_the_error_of_an_rmse_is_its_spread_between_studies():
    studies = np.random.default_rng(0).gamma(4, size=(2000, 200)) - 3
    rmse, error = np.transpose([statistics.rmse_and_error(errors) for errors in studies])
    assert error.mean() == approx(rmse.std(), rel=0.06)


def test_intervals_match_tabulated_ones():
    assert statistics.median_interval(np.arange(1.0, 101), 0.95) == (40, 61)
    assert statistics.median_interval(np.arange(5.0), 0.95) == (-np.inf, np.inf)
    np.testing.assert_allclose(statistics.chi_square_region(2, 10**5, 0.9), [1.99, 2.01], atol=5e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"truth": jaxsde.OU(rate=1.0)}, "must have a value"),
        ({"truth": jaxsde.LinearSDE([[-1.0]])}, "free="),
        ({"methods": [jaxsde.MLE]}, "method must be"),
        ({"methods": "mle"}, "method must be"),
        ({"methods": {"truth": jaxsde.MLE()}}, "cannot be named"),
        ({"free": jaxsde.CAR(order=2)}, "one kind"),
        ({"free": TRUTH}, "nothing to estimate"),
        ({"key": 3}, "key must be"),
        ({"n_runs": 1}, "n_runs"),
        ({"chunk_size": 0}, "chunk_size"),
        ({"devices": 2}, "devices must be"),
        ({"dt": None}, "dt="),
        ({"n": 4}, "too few"),
    ],
)
def test_bad_arguments_are_refused(change, message):
    arguments = {"truth": TRUTH, "methods": [jaxsde.MLE()], "key": KEY, **PLAN}
    with pytest.raises(InputError, match=message):
        jaxsde.monte_carlo(**arguments | change)


def test_bad_requests_for_tables_are_refused(study):
    with pytest.raises(InputError, match="use first, second"):
        study.compare("third")
    with pytest.raises(InputError, match="probability"):
        study.regions(90)


@pytest.mark.slow
def test_a_truth_that_needs_factors_is_fitted_on_them(capsys):
    def model(psd):  # no noise, and steps far below its time constants
        return jaxsde.CAR([1.0, 2.0], psd, 0.0, 0.0)

    free = model(jaxsde.Free(0.1, 10))
    terms = {"n_runs": 2, "chunk_size": 2, "n": 60, "dt": 5e-5, "free": free, "progress": True}
    found = jaxsde.monte_carlo(model(1.0), jaxsde.MLE(), **terms).runs["MLE"]
    assert "0/2" in capsys.readouterr().err
    key = jax.random.split(jax.random.fold_in(jax.random.key(0), 1), 3)[0]
    series = jaxsde.simulate(model(1.0), key, n=60, dt=5e-5).series
    # The density scales every variance, so its estimate is the mean NIS at a density of 1.
    best = float(jaxsde.kalman_filter(model(1.0), series).nis.mean())
    assert found["estimate"][1, 0] == approx(best, rel=1e-4)
