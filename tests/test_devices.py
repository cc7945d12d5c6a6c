"""The fused loops change no result, and everything lowers for a GPU."""

import re
from types import SimpleNamespace
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from emulator import gpu_kernels
from numpy.testing import assert_allclose

import jaxsde
from jaxsde import CAR, OU, Series
from jaxsde._models.model import READY_MADE
from jaxsde._numerics import platform
from jaxsde._numerics.platform import accelerated
from jaxsde._numerics.xla.fused import fused

HINT = 'xla_cpu_small_call = "true"'
Y = np.random.default_rng(0).normal(size=(3, 700))


def value_and_gradient(y):
    def one(rate, y):
        return jaxsde.log_likelihood(OU(rate, 1.0, 0.5, 0.0), Series(y, dt=0.1))

    return jax.vmap(jax.value_and_grad(one))(jnp.array([0.01, 1.0, 30.0]), y)


def test_results_do_not_depend_on_the_hint(monkeypatch):
    found = []
    for fuse in "1", "0":
        monkeypatch.setenv("JAXSDE_FUSE", fuse)
        jax.clear_caches()
        lowered = jax.jit(value_and_gradient).lower(Y)
        assert (HINT in lowered.as_text()) == (fuse == "1")
        found.append(lowered.compile()(Y))
    jax.clear_caches()
    assert_allclose(*found, rtol=1e-11)


@pytest.mark.parametrize("size", [4095, 4096, 100_000])
def test_sums_of_any_size_compile_beside_unused_and_constant_arguments(size):
    @fused
    def total(rows, unused, empty):
        # Only a function with a loop is given the hint, under which a long sum fails to compile.
        return jax.lax.scan(lambda so_far, x: (so_far + (x * x).sum(), None), 0.0, rows)[0]

    rows = np.ones((3, size))
    lowered = jax.jit(lambda rows: total(rows, 1.0, jnp.zeros(0))).lower(rows)
    assert lowered.compile()(rows) == 3 * size
    assert (HINT in lowered.as_text()) == (size <= 4095)


def test_the_program_does_not_grow_with_the_series():
    def lines(n):
        gradient = jax.jit(jax.grad(jaxsde.log_likelihood))
        return gradient.lower(OU(1, 1, 1, 0), Series(np.ones(n), dt=1)).as_text().count("\n")

    assert lines(100_000) == lines(10_000_000)


def exported_for_cuda(work):
    """The names of the libraries' routines that the program calls."""
    # No other test has this length, so nothing traced for the CPU is reused.
    y = jax.ShapeDtypeStruct((20_011,), float)
    exported = jax.export.export(jax.jit(lambda y: jax.tree.leaves(work(y))), platforms=["cuda"])(y)
    text = exported.mlir_module()
    calls = " ".join(re.findall(r"custom_call @(\w+)", text))
    assert exported.platforms == ("cuda",) and HINT not in text
    assert not re.search("callback|lapack|hybrid", calls)
    return calls


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (OU(), jaxsde.EnsembleBO()),
        (CAR(order=2), jaxsde.EM.paper()),
        *(
            pytest.param(OU(), method, marks=pytest.mark.slow)
            for method in (jaxsde.MLE(), jaxsde.REML(), jaxsde.SteadyStateMLE(), jaxsde.EM())
        ),
    ],
    ids=lambda x: type(x).__name__,
)
def test_each_method_lowers_for_cuda(model, method):
    assert "cusolver" in exported_for_cuda(
        lambda y: jaxsde.fit(model, Series(y, dt=1), method).log_likelihood
    )


@pytest.mark.slow
def test_stepping_and_tracking_lower_for_cuda():
    def both(y):
        model, series = OU(1.0, 1.0, 1.0, 1.0), Series(y, dt=1)
        return jaxsde.filter_init(model, series).mean, jaxsde.track(model, series).model

    assert "cusolver" not in exported_for_cuda(both)


def test_the_smoother_lowers_for_cuda():
    model = CAR([1, 2], 1, 1, 0)
    assert not exported_for_cuda(lambda y: jaxsde.smooth(model, Series(y, dt=1), parallel=True))


def each_kind_of_model():
    noises = [
        OU(1, 1, 1, 0),
        CAR([1, 2], 1, 0, 0),
        jaxsde.CARMA([1, 2], [0.5], 1, 0, 0),
        jaxsde.RandomWalk(1, 0),
        jaxsde.IntegratedRandomWalk(1, 0),
        jaxsde.WhiteNoise(1, 0),
        jaxsde.Oscillator(3.0, 0.1, 1.0, 0, 0),
        jaxsde.Matern(3.0, 1.0, 0, 0),
        jaxsde.PowerLaw(1.0, 0.2, 0, 0, band=(1e-3, 0.5)),
    ]
    shapes = jaxsde.Trend(0.1) + jaxsde.Seasonal(9.0, cos=[1.0], sin=[1.0])
    shapes += jaxsde.Steps([5.0], [1.0]) + jaxsde.Regression([1.0])
    pair = jaxsde.VectorOU(drift=-np.eye(2), psd=np.eye(2), obs_var=[1, 1], mean=[0, 0])
    mode = {"frequency": 0.1, "damping": 0.2, "shapes": 1, "velocity_share": 0.5}
    return [
        *((model, 1) for model in (*noises, noises[0] + shapes, noises[1].sde())),
        (noises[0] + jaxsde.Varying("mean", 1.0), 1),
        (jaxsde.TransferFunction(1.0, [2.0, 3.0], obs_var=1, mean=0) + jaxsde.Delay(1.5), 1),
        (pair, 2),
        (jaxsde.BlackBox(2, frequency=0.1, damping=0.2, noise_gain=1, obs_var=1, mean=0), 1),
        (jaxsde.Modal(1, 2, **mode, obs_var=1, mean=0), 2),
        (noises[0] + jaxsde.Channels(2, [0, 0], [1, 1]), 2),
    ]


@pytest.mark.slow
def test_no_models_likelihood_leaves_a_loop_outside_a_kernel():
    seen = set()
    for model, outputs in each_kind_of_model():
        parts = getattr(model, "parts", [])
        seen |= {type(part).__name__ for part in (model, *parts)}
        has_input = any(isinstance(part, jaxsde.Regression | jaxsde.Delay) for part in parts)
        u = np.ones(300) if has_input else None
        series = Series(np.ones((300, outputs)).squeeze(), t=np.arange(300) ** 1.1, u=u)
        with gpu_kernels() as sources:
            lowered = jax.jit(jax.value_and_grad(jaxsde.log_likelihood)).lower(model, series)
        assert any("< 300; ++" in source for source in sources), model
        # Its many states are discretised from a table, by matrix products.
        assert isinstance(model, jaxsde.PowerLaw) or "stablehlo.while" not in lowered.as_text()
    assert seen == set(READY_MADE) - {type(x).__name__ for x in (*APPROXIMATE, jaxsde.Poisson())}


APPROXIMATE = [
    jaxsde.CIR(1, 1, 1, 1),
    jaxsde.CKLS(1, 1, 0.7, 1, 1),
    jaxsde.GaussianFilter(linearised=True),
    jaxsde.Particles(),
    jaxsde.StudentT(3),
]


@pytest.mark.slow
@pytest.mark.parametrize("part", [*APPROXIMATE, jaxsde.Poisson()], ids=lambda x: type(x).__name__)
def test_each_approximate_filter_lowers_for_cuda(part):
    model = OU(1, 1, 0, 0) + part
    assert "cusolver" not in exported_for_cuda(
        lambda y: jaxsde.log_likelihood(model, Series(y, dt=1))
    )


@pytest.mark.parametrize(
    "verb",
    [
        jaxsde.smooth,
        jax.grad(lambda model, series: jaxsde.smooth(model, series).mean.sum()),
        jaxsde.leave_one_out,
        lambda model, series: jaxsde.simulate(model, jax.random.key(0), t=series.t, u=series.u),
    ],
)
def test_float32_products_keep_their_digits_on_an_accelerator(verb):
    with jax.enable_x64(False), accelerated(True):
        model = CAR([1, 2], 1, 1, 0) + jaxsde.RandomWalk(1, 0) + jaxsde.Regression([1.0, 2.0])
        series = Series(np.ones(70), t=np.arange(70) ** 1.1, u=np.ones((70, 2)))
        text = jax.jit(verb).lower(model, series).as_text()
    products = re.findall(r"stablehlo.dot_general.*", text)
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)


def test_a_fused_call_takes_the_program_of_the_platform_that_it_is_lowered_for():
    gpu = SimpleNamespace(platform="gpu")
    with mock.patch.object(platform, "default_device", lambda: gpu):
        assert platform.is_accelerated()
        traced = jax.jit(lambda y: value_and_gradient(y)).trace(Y[:, :699])
        for_cpu = traced.lower(lowering_platforms=("cpu",)).as_text()
        for_gpu = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert HINT in for_cpu and HINT not in for_gpu


def test_a_plain_call_prefers_the_cpu_unless_the_user_has_chosen(monkeypatch):
    cpu = jax.devices("cpu")[0]
    seen = []

    @platform.prefers_cpu
    def verb(x, parallel=False):
        seen.append(jax.default_device.value)
        return x

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    with jax.default_device(None):
        verb(1.0)
        verb(jax.device_put(1.0, cpu), parallel=True)
        verb(1.0, parallel=True)
        jax.jit(verb)(1.0)
        jax.vmap(verb)(np.ones(2))
    with jax.default_device("cpu"):
        verb(1.0)
    assert seen == [cpu, cpu, None, None, None, "cpu"]


def test_every_public_function_that_computes_on_one_model_prefers_the_cpu():
    functions = {name: getattr(jaxsde, name) for name in jaxsde.__all__}
    decorated = platform.prefers_cpu(print).__code__
    others = {n for n, f in functions.items() if getattr(f, "__code__", decorated) != decorated}
    batches = {"fit_each", "monte_carlo"}
    of_a_users_code = {"maximize", "start_search", "observe"}
    of_files = {n for n in others if n.startswith(("load_", "save_", "read_", "paper_"))}
    assert others - of_files == batches | of_a_users_code
