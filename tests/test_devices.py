"""The fused loops change no result, and everything lowers for a GPU."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsde
from jaxsde import CAR, OU, Series
from jaxsde._numerics.fused import fused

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
    total = fused(lambda x, unused, empty: (x * x).sum())
    assert jax.jit(lambda x: total(x, 1.0, jnp.zeros(0)))(np.ones(size)) == size


def test_the_program_does_not_grow_with_the_series():
    def lines(n):
        gradient = jax.jit(jax.grad(jaxsde.log_likelihood))
        return gradient.lower(OU(1, 1, 1, 0), Series(np.ones(n), dt=1)).as_text().count("\n")

    assert lines(1000) == lines(1_000_000 + 40)


WORK = {
    "likelihood": lambda y: jaxsde.log_likelihood(CAR([1, 2], 1, 1, 0), Series(y, dt=1)),
    "gradient": jax.grad(lambda y: jaxsde.log_likelihood(CAR([1, y[0]], 1, 1, 0), Series(y, t=y))),
    "parallel": lambda y: jaxsde.smooth(CAR([1, 2], 1, 1, 0), Series(y, dt=1), parallel=True),
    "bo": lambda y: jaxsde.fit(OU(), Series(y, dt=1), jaxsde.EnsembleBO()).model.rate,
    "em": lambda y: jaxsde.fit(OU(), Series(y, dt=1), jaxsde.EM()).model.rate,
    "papers em": lambda y: jaxsde.fit(OU(), Series(y, dt=1), jaxsde.EM.paper()).model.rate,
}


@pytest.mark.parametrize("name", WORK)
def test_it_lowers_for_cuda_with_no_host_callback(name, monkeypatch):
    monkeypatch.setenv("JAXSDE_FUSE", "0")
    # No other test has this length, so nothing traced for the CPU is reused.
    y = jax.ShapeDtypeStruct((20_011,), float)
    exported = jax.export.export(
        jax.jit(lambda y: jax.tree.leaves(WORK[name](y))), platforms=["cuda"]
    )(y)
    text = exported.mlir_module()
    calls = " ".join(re.findall(r"custom_call @(\w+)", text))
    assert exported.platforms == ("cuda",) and HINT not in text
    assert "callback" not in calls and "lapack" not in calls
    assert ("cusolver" in calls) == (name not in ("likelihood", "gradient", "parallel"))
