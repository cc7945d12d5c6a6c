"""The Bayesian optimiser, against tinygp's own GP, mpmath, hand formulas and known maxima."""

import re
import subprocess
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
import tinygp
from closeness import approx
from scipy import stats

from jaxsde import EnsembleBO
from jaxsde._errors import InputError
from jaxsde._optimize import acquisition, bo, gp, growing, warp
from jaxsde._optimize.kernels import build_kernel

L2 = tinygp.kernels.L2Distance()
PEAK = np.array([0.3, 0.6, 0.8])
RIDGE = np.array([[30.0, -30.0, 0.0], [3.0, 3.0, 0.0], [0.0, 0.0, 60.0]])


def search_unit_cube(f, dim, method, key):
    return bo.trace_of(method, bo.search_unit_cube(lambda x, _: f(x), dim, method, key))


def ridge(x):
    """Like a likelihood: thousands deep, with a narrow slanted ridge and a maximum of 0."""
    return -jnp.sum((RIDGE @ (x - PEAK)) ** 2)


OBJECTIVES = {
    "ridge": ridge,
    "shifted": lambda x: ridge(x) + 1000.0,
    "scaled": lambda x: ridge(x) * 3e-40,
    "holes": lambda x: jnp.where(x[0] > 0.6, jnp.nan, jnp.where(x[1] < 0.3, -jnp.inf, ridge(x))),
    "cliff": lambda x: jnp.where(x[0] > 0.6, -1e308, jnp.where(x[1] < 0.2, jnp.inf, ridge(x))),
    "corner": lambda x: x[0] - x[1] + x[2],
    "constant": lambda x: 3.0 + 0 * x[0],
    "nan": lambda x: jnp.nan * x[0],
    "minus_infinity": lambda x: -jnp.inf + x[0],
}


@pytest.fixture(scope="module")
def traces():
    """The default search on each objective, from one key, in one compiled batch."""

    def search(index):
        def f(x):
            return jax.lax.switch(index, list(OBJECTIVES.values()), x)

        return search_unit_cube(f, 3, EnsembleBO(), jax.random.key(0))

    batch = jax.device_get(jax.jit(jax.vmap(search))(jnp.arange(len(OBJECTIVES))))
    return {name: jax.tree.map(lambda x, i=i: x[i], batch) for i, name in enumerate(OBJECTIVES)}


def test_finds_the_top_of_a_narrow_ridge(traces):
    trace = traces["ridge"]
    np.testing.assert_allclose(trace.values, jax.vmap(ridge)(trace.points), atol=1e-9)
    assert ridge(trace.best_seen) == approx(trace.values.max())
    assert trace.values.max() > -0.01
    assert ridge(trace.best_mean) > -0.01


def test_reaches_a_corner_exactly(traces):
    np.testing.assert_array_equal(traces["corner"].best_seen, [1, 0, 1])


def test_starts_with_a_latin_hypercube(traces):
    slices = np.sort(np.floor(10 * traces["ridge"].points[:10]), axis=0)
    np.testing.assert_array_equal(slices.T, [np.arange(10)] * 3)


@pytest.mark.parametrize("name", ["shifted", "scaled"])
def test_offset_and_scale_change_only_rounding(traces, name):
    np.testing.assert_allclose(traces[name].points, traces["ridge"].points, atol=1e-4)


@pytest.mark.parametrize("name", ["holes", "cliff"])
def test_searches_around_unusable_values(traces, name):
    assert not np.isfinite(traces[name].values).all()
    assert OBJECTIVES[name](traces[name].best_seen) == approx(0, abs=0.1)


@pytest.mark.parametrize("name", OBJECTIVES)
def test_every_objective_gives_distinct_points_in_the_cube_and_proper_weights(traces, name):
    trace = traces[name]
    points = np.vstack([trace.points, trace.best_seen, trace.best_mean])
    assert ((points >= 0) & (points <= 1)).all()
    assert len(np.unique(trace.points, axis=0)) == 70
    assert trace.weights.shape == (60, 3)
    np.testing.assert_allclose(trace.weights.sum(axis=1), 1)


def test_paper_preset_spends_its_budget_exactly_and_drops_an_unfit_kernel():
    calls, traced = [], []

    def record(x):
        calls.append(x)
        return np.sin(9 * x[0]) * x[0]

    def f(x):
        traced.append(x)
        # A callback has no derivative, so this also fails if the search asks for one.
        return jax.pure_callback(record, jax.ShapeDtypeStruct((), float), x)

    @eqx.filter_jit
    def search(method, key):
        return search_unit_cube(f, 1, method, key)

    for seed in range(2):
        not_positive_definite = tinygp.kernels.Constant(-1.0)
        kernels = [tinygp.kernels.Matern52(), not_positive_definite]
        method = EnsembleBO.paper(n_initial=4, n_iterations=12, kernels=kernels)
        trace = jax.device_get(search(method, jax.random.key(seed)))
        grid = np.linspace(0, 1, 10001)
        peak = grid[np.argmax(np.sin(9 * grid) * grid)]
        np.testing.assert_allclose([trace.best_seen, trace.best_mean], peak, atol=5e-3)
        assert trace.weights[-1, 0] > 0.999
    assert (len(calls), len(traced)) == (32, 1)


@pytest.mark.parametrize("x64", [True, False])
def test_lowers_for_cuda_without_callbacks(x64):
    def search(key):
        return search_unit_cube(jnp.sum, 2, EnsembleBO(warp=x64), key)

    with jax.enable_x64(x64):
        exported = jax.export.export(jax.jit(search), platforms=["cuda"])(jax.random.key(0))
    assert not re.search(r"custom_call @\w*callback", exported.mlir_module())
    assert {a.dtype.name for a in exported.out_avals} == {"float64" if x64 else "float32"}


@pytest.mark.parametrize(
    ("last", "factor"), [("matern52", 1.0), (0.5 * tinygp.kernels.Matern52(), 0.5)]
)
def test_gps_and_their_gradients_match_tinygp_despite_padding(last, factor):
    rng = np.random.default_rng(0)
    points, targets, queries = rng.random((12, 3)), rng.normal(size=12), rng.random((5, 3))
    data = gp.Observations(jnp.asarray(points), jnp.asarray(targets), jnp.arange(12) < 9)
    hyper = gp.Hyperparameters(rng.normal(size=(3, 3, 3)) + 2 * np.eye(3), np.log([0.1, 0.01, 0.2]))
    given = ["rbf", "matern32", last]
    expected = [
        tinygp.kernels.ExpSquared(),
        tinygp.kernels.Matern32(distance=L2),
        factor * tinygp.kernels.Matern52(distance=L2),
    ]

    @jax.jit
    def ours(hyper):
        kernels = [build_kernel(kernel) for kernel in given]
        posterior, gradient = gp.condition(kernels, hyper, data)
        return posterior.amplitude, (*gradient, *gp.predict(kernels, posterior, data, queries))

    @jax.jit
    def theirs(kernel, metric, log_noise, amplitude):
        def process(metric, log_noise, amplitude):
            scaled = amplitude * tinygp.transforms.Linear(metric, kernel)
            return tinygp.GaussianProcess(scaled, points[:9], diag=amplitude * jnp.exp(log_noise))

        at = (metric, log_noise, amplitude)
        *gradient, slope = jax.grad(lambda at: process(*at).log_probability(targets[:9]))(at)
        conditioned = process(*at).condition(targets[:9], queries, diag=0.0).gp
        return slope, (*gradient, conditioned.mean, conditioned.variance)

    amplitudes, results = jax.device_get(ours(hyper))
    for i, kernel in enumerate(expected):
        slope, references = theirs(kernel, hyper.metric[i], hyper.log_noise[i], amplitudes[i])
        assert slope == approx(0, abs=1e-9), "the amplitude is the most likely one"
        for result, reference in zip(results, references, strict=True):
            np.testing.assert_allclose(result[i], reference, rtol=1e-8, atol=1e-10)


def test_leaving_out_padding_changes_no_prediction():
    rng = np.random.default_rng(0)
    points, targets, queries = rng.random((12, 2)), rng.normal(size=12), rng.random((5, 2))
    kernels = [build_kernel("matern32"), build_kernel("matern52")]
    training = gp.init_training(2, 2)

    @jax.jit
    def both(count):
        data = gp.Observations(points, targets, jnp.arange(12) < count)
        short, short_training = growing.fit_seen(count, kernels, training, data)
        full, full_training = gp.fit(kernels, training, data, isotropic=True)
        return (
            (short_training, growing.predict_seen(count, kernels, short, data, queries)),
            (full_training, gp.predict(kernels, full, data, queries)),
        )

    for count in range(2, 13):
        for found, expected in zip(*map(jax.tree.leaves, both(count)), strict=True):
            np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-10)


def test_log_expected_improvement_and_its_slope_match_mpmath():
    def exact(mean):
        z = (mean - 1) / 2
        return mpmath.log(2 * (mpmath.npdf(z) + z * mpmath.ncdf(z)))

    means = 1 + 2 * np.array([-1e4, -40, -26.6, -25.01, -24.99, -5, 0, 3, 50])
    log_ei = jax.value_and_grad(lambda mean: acquisition.log_expected_improvement(mean, 4.0, 1.0))
    values, slopes = jax.jit(jax.vmap(log_ei))(means)
    with mpmath.workdps(60):
        np.testing.assert_allclose(values, [float(exact(mpmath.mpf(m))) for m in means], 1e-11)
        np.testing.assert_allclose(slopes, [float(mpmath.diff(exact, m)) for m in means], 1e-8)
    assert values[1] - np.log(2) == approx(-808.298568, abs=1e-6)


def test_weights_follow_bayes_rule():
    prior, means, variances = np.array([[0.2, 0.3, 0.5], [0.0, 1.0, 3.0], [1.0, 0.25, 4.0]])
    joint = prior * stats.norm.pdf(0.7, means, np.sqrt(variances))
    updated = jax.jit(acquisition.update_log_weights)(np.log(prior), means, variances, 0.7)
    np.testing.assert_allclose(np.exp(updated), joint / joint.sum())


def test_mixture_variance_includes_disagreement():
    weights, means, variances = (
        np.array([0.25, 0.75]),
        np.array([[0.0], [4.0]]),
        np.array([[1], [2]]),
    )
    mean, variance = acquisition.mixture_moments(weights, means, variances)
    assert (mean[0], variance[0]) == (3, 0.25 * 1 + 0.75 * (2 + 16) - 3**2)


def test_warp_is_logarithmic_and_puts_unusable_values_with_the_worst():
    values, seen = np.array([5, 3, -95, np.nan, np.inf, 99]), np.arange(6) < 5
    scaling = jax.jit(warp.fit_scaling)(values, seen, np.ones(6))
    depths = jax.jit(warp.depth, static_argnums=2)(values[:5], scaling, True)
    np.testing.assert_allclose(depths, np.log([1, 2, 51, 51, 51]))


def test_paper_preset_turns_the_additions_off():
    expected = EnsembleBO(polish=True, log_box=False, warp=False, local_search=False)
    assert EnsembleBO.paper(polish=True) == expected
    assert not EnsembleBO.paper().polish


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n_initial": 0}, "from 1 to 2,000"),
        ({"n_iterations": 2.5}, "n_iterations must be a whole number"),
        ({"n_iterations": 1991}, "2,001, above the limit"),
        ({"kernels": ()}, "empty"),
        ({"kernels": "matern"}, "'matern52'"),
        ({"kernels": [tinygp.kernels.Matern32]}, "not a kernel"),
        ({"warp": "no"}, "True or False"),
        ({"estimate": "mean"}, "'posterior_mean'"),
    ],
)
def test_bad_arguments_name_their_remedy(arguments, message):
    with pytest.raises(InputError, match=message):
        EnsembleBO(**arguments)


def test_an_objective_must_return_a_scalar():
    with pytest.raises(InputError, match="scalar"):
        search_unit_cube(lambda x: x, 2, EnsembleBO(), jax.random.key(0))


def test_optax_and_tinygp_are_imported_only_by_a_search():
    program = (
        "import sys; from jaxsde import EnsembleBO; EnsembleBO();"
        "assert not {'optax', 'tinygp'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
