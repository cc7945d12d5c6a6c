"""A GPU's kernels give what XLA's own loops give. Without a GPU, `emulator.py` runs them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from emulator import gpu_kernels
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jaxsde
from jaxsde import CAR, OU, Series
from jaxsde._numerics.xla import hints
from jaxsde._numerics.xla.cuda import launch, nvrtc
from jaxsde._numerics.xla.fused import fused

RANDOM = np.random.default_rng(0)
AWKWARD = [0.0, -0.0, 0.5, -0.5, 1.0, -1.0, 1.5, 2.5, -7.25, 1e-30, 1e30, np.inf, -np.inf, np.nan]
MATRIX = RANDOM.normal(size=(3, 3))
# More lanes than one block has threads, and more rows than any inner scan is written out for.
ROWS = RANDOM.normal(size=(35, 70, 3))
T = RANDOM.exponential(size=70).cumsum()


def on_cpu(function, *args):
    with jax.default_device("cpu"):
        return jax.device_get(jax.jit(function)(*args))


def in_kernels(function, *args):
    """The result, and the sources of the kernels. No loop may be left to XLA."""
    with gpu_kernels() as sources:
        lowered = jax.jit(lambda *args: function(*args)).lower(*args)
        assert sources and "stablehlo.while" not in lowered.as_text()
        return jax.device_get(lowered.compile()(*args))


def assert_trees_close(ours, theirs, rtol):
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert a.dtype == b.dtype
        assert_allclose(a, b, rtol, atol=rtol * np.abs(np.nan_to_num(b, posinf=0)).max(initial=0))


def every_operation(a, b):
    unary = "sqrt rsqrt cbrt exp exp2 expm1 log log1p logistic floor ceil round sign abs neg square"
    unary += " tanh atan asinh acosh atanh asin acos erf erfc is_finite"
    binary = "add sub mul div rem max min atan2 eq ne lt le gt ge"
    bounded = jnp.clip(a, -9, 9)
    whole = jnp.nan_to_num(bounded).astype(jnp.int32)
    results = {name: getattr(lax, name)(a) for name in unary.split()}
    results |= {name: getattr(lax, name)(a, b) for name in binary.split()}
    results |= {x: getattr(lax, x)(bounded) for x in ("sin", "cos", "tan", "sinh", "cosh")}
    results |= {
        "lgamma": lax.lgamma(abs(bounded) + 3),
        "pow": abs(bounded) ** jnp.clip(b, -2, 2),
        "cube": bounded**3,
        "inverse square": bounded**-2,
        "to even": jnp.round(a),
        "clamp": lax.clamp(-jnp.ones_like(a), a, abs(b)),
        "logic": ~(a > 0) & (b > 0) | (a == b),
        "to bool": a.astype(bool),
        "integers": abs(whole) + whole // 2 + whole % 3 + (whole & 1),
        "select": lax.select_n(jnp.clip(whole, 0, 2), a, b, a * a),
    }
    return {name: x.astype(a.dtype) for name, x in results.items()}


@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-13), (np.float32, 2e-5)])
def test_each_operation_means_what_it_does_to_xla(dtype, rtol):
    a, b = (x.astype(dtype) for x in np.meshgrid(AWKWARD, AWKWARD))
    each_row = jax.vmap(fused(lambda a, b: lax.map(lambda x: every_operation(*x), (a, b))))
    ours = in_kernels(each_row, a, b)
    for name, expected in on_cpu(each_row, a, b).items():
        assert_allclose(ours[name], expected, rtol, atol=np.finfo(dtype).tiny, err_msg=name)


def test_a_quotient_by_a_shared_reciprocal_is_rounded_as_a_division_is():
    a, b = RANDOM.normal(size=(2, 30, 100)) * 10.0 ** RANDOM.integers(-99, 99, (2, 30, 100))
    each = jax.vmap(fused(lambda a, b: lax.map(lambda x: (x[0] / x[1], x[1] / x[1]), (a, b))))
    assert_array_equal(in_kernels(each, a, b), [a / b, np.ones_like(a)])


def branching(x, row):
    return lax.switch((2 * row[0]).astype(int), [jnp.sin, jnp.flip, lambda x: x + row], x)


def looping(x, row):
    # The two halves of the carry trade places, so the order of their assignment matters.
    swap = lambda c: (c[1], c[0] / 2, c[2] + 1)  # noqa: E731
    return lax.while_loop(lambda c: c[2] < 3 * row[0], swap, (x, row, 0))[0]


def scanning(length, reverse):
    def step(x, row):
        terms = jnp.tile(row, 4)[:length]
        last, each = lax.scan(lambda c, t: (c / 2 + t, c * t), x, terms, reverse=reverse)
        return jnp.tanh(last + each[1])

    return step


def indexing(x, row):
    place = (row[0] > 0).astype(int)
    window = lax.dynamic_slice(MATRIX * x[None], (place, (row[1] > 0).astype(int)), (2, 2))
    # Without the barrier, XLA 0.10's own loop on the CPU gives another result than eager JAX does.
    row, update = lax.optimization_barrier((row + x, jnp.tanh(window[0] + window[:, 1])))
    return lax.dynamic_update_slice(row, update, (place,))


def multiplying(x, row):
    stack = jnp.stack([MATRIX, jnp.outer(x, row)])
    product = jnp.einsum("bij,bkj->kib", stack, stack).sum(axis=2) @ row
    return jnp.tanh(lax.pad(product, 1.0, [(-1, -1, 1)]))


STEPS = {
    "branch": branching,
    "while": looping,
    "short scan": scanning(3, False),
    "short reverse scan": scanning(3, True),
    "long scan": scanning(11, False),
    "long reverse scan": scanning(11, True),
    "dynamic slices": indexing,
    "products and pads": multiplying,
}


@pytest.mark.parametrize("name", STEPS)
def test_control_flow_and_its_derivative(name):
    @fused
    def recursion(start, rows):
        return lax.scan(lambda x, row: (STEPS[name](x, row), x), start, rows)[1]

    def with_gradient(start, rows):
        states, pull_back = jax.vjp(jax.vmap(recursion, (None, 0)), start, rows)
        return states, pull_back(jnp.cos(rows))

    work = jax.vmap(recursion, (None, 0)) if name == "while" else with_gradient
    assert_trees_close(in_kernels(work, MATRIX[0], ROWS), on_cpu(work, MATRIX[0], ROWS), 1e-11)


def test_a_window_beyond_the_end_is_the_one_at_the_end():
    def window(start):
        return lax.dynamic_slice(np.arange(4.0), (start,), (2,), allow_negative_indices=False)

    starts = np.arange(-2, 6)
    ours = in_kernels(fused(lambda starts: lax.map(window, starts)), starts)
    assert_array_equal(ours, np.clip(starts, 0, 2)[:, None] + np.arange(2)[None])


def test_a_loop_that_cannot_be_written_stays_and_its_inner_loop_is_a_kernel():
    @fused
    def recursion(rows):
        def step(x, row):
            return jnp.sort(scanning(11, False)(x, row)), None

        return lax.scan(step, rows[0], rows)[0]

    with gpu_kernels() as sources:
        ours = jax.jit(jax.vmap(recursion))(ROWS)
    assert ["< 11; ++" in x and "< 70; ++" not in x for x in sources] == [True]
    assert_allclose(ours, on_cpu(jax.vmap(recursion), ROWS), rtol=1e-12)


def likelihood(a0, y):
    model = CAR([a0, 2.0], 1.0, 0.1, 0.0) + jaxsde.RandomWalk(0.1, 0.0)
    return jaxsde.log_likelihood(model, Series(y, t=T))


def of_an_ou(rate, y):
    return jaxsde.log_likelihood(OU(rate, 1.0, 0.1, 0.0), Series(y, t=T))


VALUES = np.array([0.5, 30.0, -1.0])  # the last has no stationary state
EACH = jax.vmap(of_an_ou, (None, 0))
TRANSFORMED = {
    "one gradient": lambda x, y: jax.value_and_grad(likelihood)(x[1], y[0]),
    "a lane that fails": jax.vmap(likelihood),
    "gradient of a batch": lambda x, y: jax.grad(lambda x: EACH(x, y).sum())(x[0]),
    "batch of batches": lambda x, y: jax.vmap(EACH, (0, None))(x, y),
    "second derivatives": lambda x, y: [
        outer(inner(EACH))(x[0], y)
        for outer, inner in [(jax.jacrev, jax.jacrev), (jax.jacfwd, jax.jacfwd)]
    ],
}


@pytest.mark.parametrize("name", TRANSFORMED)
def test_a_likelihood_under_transformations(name):
    y = ROWS[:3, :, 0].copy()
    y[:, 20:25] = np.nan
    ours = in_kernels(TRANSFORMED[name], VALUES, y)
    assert_trees_close(ours, on_cpu(TRANSFORMED[name], VALUES, y), 1e-9)


def test_a_nonlinear_gradient_is_a_few_kernels():
    def of_a_pendulum(damping, y):
        model = jaxsde.NonlinearSDE(
            lambda x, u, t: [x[1], -jnp.sin(x[0]) - damping * x[1]],
            [[0.0], [0.5]],
            obs_var=1.0,
            initial_mean=[1.0, 0.0],
        )
        return jaxsde.log_likelihood(model, Series(y, dt=0.2))

    work = jax.vmap(jax.value_and_grad(of_a_pendulum))
    arguments = np.array([0.1, 2.0]), ROWS[:2, :, 0]
    assert_trees_close(in_kernels(work, *arguments), on_cpu(work, *arguments), 1e-8)


def test_an_exported_program_has_no_kernels():
    y = ROWS[:3, :, 0]
    with gpu_kernels() as sources:
        exported = jax.export.export(jax.jit(EACH))(0.5, y)
        assert not sources
        assert_allclose(exported.call(0.5, y), on_cpu(EACH, 0.5, y), rtol=1e-12)


def test_the_switch_turns_kernels_off(monkeypatch):
    monkeypatch.setattr(launch, "_passes_trial", lambda: True)
    monkeypatch.delenv(hints.SWITCH, raising=False)
    assert launch.can_launch("cuda") and not launch.can_launch(None)
    monkeypatch.setenv(hints.SWITCH, "0")
    assert not launch.can_launch("cuda")


def test_a_machine_that_cannot_compile_kernels_says_so(monkeypatch):
    def missing(source):
        raise OSError("libnvrtc.so: cannot open shared object file")

    devices = jax.local_devices()
    monkeypatch.setattr(jax, "local_devices", lambda **_: devices)
    monkeypatch.setattr(nvrtc, "to_ptx", missing)
    with pytest.warns(RuntimeWarning, match=r"libnvrtc.*run slowly.*jax\[cuda"):
        assert not launch._passes_trial.__wrapped__()
