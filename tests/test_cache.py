"""The cache of compiled code gives no wrong number and breaks no later run, whatever it holds."""

import functools
import gc
import os
import subprocess
import sys
import weakref

import compilations
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.xla_metadata import set_xla_metadata

import jaxsde
from jaxsde import _version
from jaxsde._numerics import compiled as in_memory
from jaxsde._numerics import disk_cache
from jaxsde._numerics.compiled import Program, compile_ahead, compiled
from jaxsde._numerics.platform import accelerated
from jaxsde._numerics.xla import hints

X = np.arange(3.0)


@compiled
def scale(x, factor, offset=None):
    return x * (factor or 1) + (offset or 0)


@compiled
def drift(model):
    return model.sde().F


@compiled
def applied(function, x):
    return function(x)


def in_new_process(function, *args):
    """The result, as a new process would get it, and whether it had to be compiled."""
    in_memory._in_memory.clear()
    with compilations.recorded() as names:
        return function(*args), bool(names)


def command(*args):
    result, was_compiled = in_new_process(scale, X, *args)
    return np.asarray(result).tolist(), was_compiled


def run_script(code, **variables):
    done = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | variables, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSDE_CACHE_DIR", str(tmp_path))
    return tmp_path / "compiled"


@pytest.fixture(autouse=True, scope="module")
def known_options():
    """An XLA that rejects an option does so once, and that would count as a compilation."""
    scale(X, 99)


def flip_the_constant(content):
    constant = np.float64(1234.5).tobytes()
    assert constant in content
    return content.replace(constant, bytes([*constant[:6], constant[6] ^ 1, constant[7]]))


@pytest.mark.parametrize(
    "damage", [flip_the_constant, lambda c: c[:-1], lambda c: c[:20], lambda c: b""]
)
def test_a_damaged_entry_is_replaced(folder, damage):
    with jax.default_device("cpu"):  # a GPU's code does not hold the constant as it is
        command(1234.5)
        [path] = folder.iterdir()
        path.write_bytes(damage(path.read_bytes()))
        assert command(1234.5) == ([0, 1234.5, 2469], True)
        assert command(1234.5) == ([0, 1234.5, 2469], False)


def test_swapped_entries_are_not_used(folder):
    command(2), command(3)
    first, second = folder.iterdir()
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1]), second.write_bytes(contents[0])
    assert (command(2), command(3)) == (([0, 2, 4], True), ([0, 3, 6], True))


def test_the_place_of_a_static_argument_counts():
    assert (command(2, None)[0], command(None, 2)[0]) == ([0, 2, 4], [2, 3, 4])


def test_equal_static_arguments_of_other_types_and_weak_types_count():
    whole = np.arange(3)
    assert [scale(whole, factor).dtype for factor in (2, 2.0)] == [np.int64, np.float64]
    single = np.ones(3, np.float32)
    factors = jnp.asarray(2.0), np.float64(2)
    product = compiled(lambda x, factor: x * factor)
    assert [product(single, factor).dtype for factor in factors] == [np.float32, np.float64]


def test_what_is_no_array_in_a_result_comes_back_from_disk():
    labelled = compiled(lambda x: {"unit": "m", "count": 3, "value": x})
    for must_compile in True, False:
        result, was_compiled = in_new_process(labelled, X)
        assert (result["unit"], type(result["count"]), was_compiled) == ("m", int, must_compile)


@pytest.mark.parametrize(
    "context",
    [
        lambda: jax.enable_x64(False),
        lambda: jax.default_matmul_precision("bfloat16"),
        lambda: jax.threefry_partitionable(False),
        lambda: jax.default_device(jax.devices()[0]),
        lambda: set_xla_metadata(tag="mine"),
        lambda: accelerated(True),
    ],
)
def test_each_context_has_programs_of_its_own_in_memory_and_on_disk(folder, context):
    x = np.ones(3, np.float32)
    scale(x, 2)
    with context(), compilations.recorded() as names:
        scale(x, 2)
    assert len(names) == 1 and len(list(folder.iterdir())) == 2
    with context():
        assert not in_new_process(scale, x, 2)[1]


def test_the_switch_of_the_fused_call_counts(folder, monkeypatch):
    scale(X, 2)
    monkeypatch.setenv("JAXSDE_FUSE", "0")
    scale(X, 2)
    assert len(list(folder.iterdir())) == 2


def test_a_warm_call_looks_at_no_file_and_changes_no_setting(monkeypatch):
    before = jax.config.values
    scale(X, 2)
    monkeypatch.setattr(in_memory, "entry_for", lambda *_: pytest.fail("looked on disk"))
    assert scale(X + 1, 2)[0] == 2
    assert jax.config.values == before


def test_code_from_outside_the_package_is_never_kept(folder):
    def edited(factor):
        class OU(jaxsde.Model):  # under the name of one that is kept
            __module__ = jaxsde.OU.__module__
            __qualname__ = "OU"
            rate: float

            def sde(self):
                return jaxsde.LinearSDE([[-factor * self.rate]])

        return OU(1.0)

    def disguised(factor):
        return functools.wraps(jaxsde.log_likelihood)(lambda x: factor * x)

    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(jaxsde._models.model.READY_MADE, "OU", jaxsde.OU)
        assert [drift(edited(factor)).item() for factor in (2, 3)] == [-2, -3]
        assert drift(edited(4) + jaxsde.WhiteNoise(1, 0)).item() == -4
    assert [applied(disguised(factor), X)[1] for factor in (2, 3)] == [2, 3]
    assert not any(folder.iterdir())
    drift(jaxsde.OU(1, 1, 1, 0) + jaxsde.WhiteNoise(1, 0))
    assert any(folder.iterdir())


def test_a_method_that_the_user_has_replaced_is_neither_hidden_nor_kept(monkeypatch):
    model = jaxsde.OU(1, 1, 1, 0)
    assert drift(model).item() == -1
    with monkeypatch.context() as patch:
        patch.setattr(jaxsde.OU, "sde", lambda self: jaxsde.LinearSDE([[-7 * self.rate]]))
        assert in_new_process(drift, model)[0].item() == -7
    assert in_new_process(drift, model)[0].item() == -1


def test_a_function_that_closes_over_a_tracer_still_has_its_gradient():
    assert jax.grad(lambda factor: applied(lambda x: factor * x, X).sum())(2.0) == 3


def test_an_entry_that_loads_but_cannot_run_is_replaced(monkeypatch):
    def broken(*_):
        raise jax.errors.JaxRuntimeError("Function not found")

    monkeypatch.setattr(disk_cache.Entry, "load", lambda _: disk_cache.Executable(broken, None, ()))
    assert command(2) == ([0, 2, 4], True)


def test_an_option_that_xla_rejects_is_tried_once_and_the_others_stay(monkeypatch):
    options = {"xla_of_another_version": True, "xla_backend_optimization_level": 0}
    tried = []
    original = jax.stages.Lowered.compile
    monkeypatch.setattr(hints, "compiler_options", lambda *_: options)
    monkeypatch.setattr(
        jax.stages.Lowered,
        "compile",
        lambda own, given: tried.append(len(given)) or original(own, given),
    )
    assert (scale(X, 2)[1], scale(X, 3)[1]) == (2, 3)
    assert tried == [2, 1, 1]


def test_only_a_command_leaves_a_program_over_a_whole_record_unoptimised():
    def is_optimised(size):
        is_worth = in_memory._is_worth_optimising(in_memory.brief(lambda x: x), [np.ones(size)])
        return "xla_backend_optimization_level" not in hints.compiler_options(is_worth)

    assert [is_optimised(size) for size in (10, 512, 10_000)] == [False, True, True]
    with in_memory.running_once():
        assert [is_optimised(size) for size in (10, 512, 10_000)] == [False, False, True]


def test_an_upgrade_of_any_package_compiles_anew(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "optax-1.0.dist-info").mkdir()
    assert [command(2)[1], command(2)[1]] == [True, False]
    (tmp_path / "optax-1.0.dist-info").rename(tmp_path / "optax-1.1.dist-info")
    assert command(2)[1]


def test_a_process_whose_source_has_changed_under_it_uses_no_disk(folder, tmp_path, monkeypatch):
    source = tmp_path / "module.py"
    source.write_text("x = 1")
    monkeypatch.setattr(_version, "_sources", lambda: [source])
    monkeypatch.setattr(_version, "_STAMPS_AT_IMPORT", _version._stamps())
    monkeypatch.setattr(disk_cache, "source_digest", lambda: "as it was first read")
    assert [command(2)[1], command(2)[1]] == [True, False]
    source.write_text("x = 10")
    assert command(2)[1] and command(3)[1]
    assert len(list(folder.iterdir())) == 1


def test_a_folder_that_others_can_write_to_is_not_used(folder):
    command(2)
    folder.chmod(0o777)
    assert command(2)[1]


def test_memory_keeps_only_the_programs_that_were_used_last(monkeypatch):
    monkeypatch.setenv("JAXSDE_CACHE_DIR", "")
    monkeypatch.setattr(in_memory, "_MOST_PROGRAMS", 3)
    client = jax.devices()[0].client
    in_memory._in_memory.clear()
    gc.collect()
    before = len(client.live_executables())
    with compilations.recorded() as names:
        for factor in range(2, 12):
            scale(X, 1)
            scale(X, factor)
    gc.collect()
    assert len(names) == 11
    assert len(client.live_executables()) - before == 3


def test_a_program_holds_no_argument_back():
    x = np.ones(5)
    reference = weakref.ref(x)
    jax.block_until_ready(scale(x, 2))
    jax.block_until_ready(scale(np.ones(5), 2))
    del x
    gc.collect()
    assert reference() is None


def test_what_is_compiled_ahead_serves_the_later_call():
    results = []
    in_memory._in_memory.clear()
    with compilations.recorded() as names:
        compile_ahead(lambda: results.append(scale(X, 5)))
        [programs] = in_memory._in_memory.values()
        next(reversed(programs.values())).executable.result()
        assert len(names) == 1 and not results
        assert scale(X, 5)[1] == 5
    assert len(names) == 1


def test_a_program_for_many_calls_is_kept_too():
    def product(fixed, x):
        return fixed * x

    for must_compile in True, False:
        result, was_compiled = in_new_process(lambda: Program(product, X, X)(X))
        assert (result.tolist(), was_compiled) == ([0, 1, 4], must_compile)


def test_a_second_python_process_compiles_nothing_and_jaxs_cache_spoils_nothing(tmp_path):
    code = """
import jax
jax.config.update("jax_enable_x64", True)
import jaxsde
names = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: names.extend([event] * ("backend_compile" in event))
)
before = jax.config.values
value = jaxsde.log_likelihood(jaxsde.OU(0.15, 5100.0, 12000.0, 920.0), jaxsde.load_dataset("nile"))
assert jax.config.values == before
print(f"{value:.2f}", bool(names))
"""
    theirs = {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "theirs"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    # The second run finds our folder empty, and JAX's filled by the first.
    runs = [run_script(code, JAXSDE_CACHE_DIR=str(tmp_path / own), **theirs) for own in "abb"]
    assert any((tmp_path / "theirs").iterdir())
    assert runs == ["-637.04 True\n", "-637.04 True\n", "-637.04 False\n"]


def test_each_device_gets_its_own_program_and_a_late_thread_can_compile():
    code = """
import threading, jax, numpy as np
from jaxsde._numerics import compiled as in_memory
double = in_memory.compiled(lambda x: 2 * x)
for _ in range(2):
    in_memory._in_memory.clear()
    for device in jax.devices():
        with jax.default_device(device):
            assert double(np.ones(2)).devices() == {device}
        assert double(jax.device_put(np.ones(2), device)).devices() == {device}
def late():
    threading.main_thread().join()
    print(double(np.ones(3)))
threading.Thread(target=late).start()
"""
    assert run_script(code, JAX_NUM_CPU_DEVICES="2") == "[2. 2. 2.]\n"
