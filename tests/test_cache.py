"""The command's cache gives no wrong number and breaks no later run, whatever is on the disk."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxsde
from jaxsde._cli import cache
from jaxsde._numerics.compiled import compiled

X = np.arange(3.0)
compilations = []


@compiled
def scale(x, factor, offset=None):
    return x * (factor or 1) + (offset or 0)


def command(*args):
    """The result, as a new command would get it, and whether it had to be compiled."""
    compilations.clear()
    with cache.enabled():
        return np.asarray(scale(X, *args)).tolist(), bool(compilations)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("JAXSDE_CACHE_DIR", str(tmp_path))
    original = cache._compile
    monkeypatch.setattr(
        cache, "_compile", lambda *args: compilations.append(args) or original(*args)
    )
    return tmp_path / "compiled"


def flip_the_constant(content):
    constant = np.float64(1234.5).tobytes()
    assert constant in content
    return content.replace(constant, bytes([*constant[:6], constant[6] ^ 1, constant[7]]))


@pytest.mark.parametrize(
    "damage", [flip_the_constant, lambda c: c[:-1], lambda c: c[:20], lambda c: b""]
)
def test_a_damaged_entry_is_replaced(folder, damage):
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


def test_code_from_outside_the_package_is_never_kept(folder):
    @compiled
    def drift(model):
        return model.sde().F

    def edited(factor):
        class OU(jaxsde.Model):  # under the name of one that is kept
            rate: float

            def sde(self):
                return jaxsde.LinearSDE([[-factor * self.rate]])

        return OU(1.0)

    with cache.enabled():
        assert [drift(edited(factor)).item() for factor in (2, 3)] == [-2, -3]
        assert drift(edited(4) + jaxsde.WhiteNoise(1, 0)).item() == -4
        assert not any(folder.iterdir())
        drift(jaxsde.OU(1, 1, 1, 0) + jaxsde.WhiteNoise(1, 0))
    assert any(folder.iterdir())


def test_an_entry_that_loads_but_cannot_run_is_replaced(monkeypatch):
    def broken(*_):
        raise jax.errors.JaxRuntimeError("Function not found")

    monkeypatch.setattr(cache, "_load", lambda path: broken)
    assert command(2) == ([0, 2, 4], True)


def test_an_upgrade_of_any_package_compiles_anew(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_environment", cache._environment.__wrapped__)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "optax-1.0.dist-info").mkdir()
    assert [command(2)[1], command(2)[1]] == [True, False]
    (tmp_path / "optax-1.0.dist-info").rename(tmp_path / "optax-1.1.dist-info")
    assert command(2)[1]


def test_the_cache_of_jax_is_left_alone_and_then_works_again(tmp_path):
    code = """
import os, shutil, jax, numpy as np
import jaxsde
from jaxsde._cli import cache
from jaxsde._numerics.compiled import compiled
theirs, ours = os.environ["JAX_COMPILATION_CACHE_DIR"], os.environ["JAXSDE_CACHE_DIR"]
jax.jit(lambda x: x + 1)(1.0)
before = os.listdir(theirs)
for _ in range(2):
    shutil.rmtree(ours, ignore_errors=True)
    with cache.enabled():
        assert compiled(lambda x: 2 * x)(np.ones(2))[0] == 2
assert before and os.listdir(theirs) == before
jax.jit(lambda x: x - 1)(1.0)
assert len(os.listdir(theirs)) > len(before)
"""
    environment = os.environ | {
        "JAXSDE_CACHE_DIR": str(tmp_path / "ours"),
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "theirs"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
