"""Batched LAPACK calls give NumPy's results, in pieces too small for jaxlib's thread pool."""

import math
import re

import jax
import numpy as np
import pytest

from jaxsde._numerics import lapack


def positive(*batch, n):
    roots = np.random.default_rng(0).normal(size=(*batch, n, n))
    return roots @ roots.mT + np.eye(n)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda A: lapack.eigh(A)[0], np.linalg.eigvalsh),
        (lapack.inv, np.linalg.inv),
        (lapack.inverse_cholesky, lambda A: np.linalg.inv(np.linalg.cholesky(A))),
    ],
)
def test_nested_batches_are_cut_up_and_put_together(function, expected):
    A = positive(7, 19, n=5)  # no whole number of pieces
    with jax.default_device("cpu"):
        lowered = jax.jit(jax.vmap(jax.vmap(function))).lower(A)
    np.testing.assert_allclose(lowered.compile()(A), expected(A), atol=1e-12)
    calls = re.findall(r"custom_call @lapack.* : \(tensor<([\dx]+)xf64>", lowered.as_text())
    assert {math.prod(map(int, shape.split("x"))) // 25 for shape in calls} == {27}


@pytest.mark.parametrize("n", [31, 34, 70, 127])  # BO's GPs in three dimensions have 34 points
def test_no_triangular_solve_is_large_enough_to_wake_the_threads_of_openblas(n):
    A = positive(n=n)
    with jax.default_device("cpu"):
        lowered = jax.jit(lapack.inverse_cholesky).lower(A)
    expected = np.linalg.inv(np.linalg.cholesky(A))
    np.testing.assert_allclose(lowered.compile()(A), expected, atol=1e-12)
    solved = re.findall(r"@lapack_dtrsm.*-> \(?tensor<(\d+)x(\d+)xf64>", lowered.as_text())
    assert sum(int(columns) for _, columns in solved) == n
    assert max(int(rows) * int(columns) for rows, columns in solved) < 1024


@pytest.mark.parametrize(
    "function",
    [lambda A: lapack.eigh(A)[0], lambda A: lapack.eigh(A)[1] ** 2, lapack.inverse_cholesky],
)
def test_derivatives_of_a_batch_are_those_of_differences(function):
    A, change = positive(3, n=3), np.arange(9.0).reshape(3, 3)
    change, step = change + change.T, 1e-7
    slope = jax.jit(jax.vmap(lambda A: jax.jvp(function, (A,), (change,))))
    (value, found), (moved, _) = slope(A), slope(A + step * change[None])
    np.testing.assert_allclose(found, (moved - value) / step, rtol=1e-3, atol=1e-5)


def test_gradients_of_traces_have_their_closed_forms():
    def traces(A):
        return jax.numpy.trace(lapack.inv(A))

    A = np.random.default_rng(0).normal(size=(3, 3, 3))
    expected = -np.linalg.inv(A @ A).mT
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(traces)))(A), expected, rtol=1e-8)


def test_a_batch_of_ffts_is_taken_one_by_one_on_the_cpu():
    x = np.random.default_rng(0).normal(size=(3, 5, 64))
    with jax.default_device("cpu"):
        lowered = jax.jit(jax.vmap(jax.vmap(lapack.rfft))).lower(x)
        np.testing.assert_allclose(lowered.compile()(x), np.fft.rfft(x), atol=1e-12)
    assert re.findall(r"stablehlo.fft.*: \(tensor<(\w+)>", lowered.as_text()) == ["64xf64"]
