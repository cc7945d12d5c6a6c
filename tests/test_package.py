"""The package's layers, its weight at import, and its installed form."""

import ast
import json
import os
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import jaxsde
from jaxsde._version import VERSION

ROOT = Path(__file__).parents[1]
LAYERS = [
    "_errors",
    "_version",
    "_numerics",
    "_models",
    "_core",
    "_optimize",
    "_estimate",
    "_trust",
    "_study",
    "_io",
    "_cli",
]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_follow_the_layers_and_reach_into_no_dependency():
    for path in (ROOT / "jaxsde").glob("_*/**/*.py"):
        layer = path.relative_to(ROOT / "jaxsde").parts[0]
        allowed = set(LAYERS[: LAYERS.index(layer) + 1]) - (
            {"_models", "_core"} if layer == "_optimize" else set()
        )
        for name in imports_of(path):
            package, *inner = name.split(".")
            if package == "jaxsde":
                assert inner and inner[0] in allowed, f"{path} imports {name}"
            else:
                assert not any(re.match("_[a-z]|internal$", part) for part in inner), (
                    f"{path} imports {name}"
                )


def test_every_library_that_is_imported_has_a_lower_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    # `make test-lowest` reads the bounds in just this form.
    bounded = {re.fullmatch(r"([\w-]+)>=[\d.]+", line)[1] for line in project["dependencies"]}
    paths = (ROOT / "jaxsde").rglob("*.py")
    used = {name.split(".")[0].replace("_", "-") for path in paths for name in imports_of(path)}
    assert used - bounded - sys.stdlib_module_names == {"jaxsde"}


def test_the_api_page_lists_every_export():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert [name for name in jaxsde.__all__ if not re.search(rf"`{name}\b", page)] == []
    assert sorted(jaxsde.__all__) == sorted(
        name for name in vars(jaxsde) if not name.startswith("_")
    )


def run(*command, **options):
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_loads_no_heavy_library():
    loaded = run("-c", "import sys, jaxsde; print(*sys.modules)").split()
    assert not {"matplotlib", "pandas", "numpyro", "tinygp", "optax", "scipy.stats"} & set(loaded)


def test_a_wheel_fits_outside_the_checkout_and_again_from_its_cache(tmp_path):
    run("-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=ROOT)
    [wheel] = tmp_path.glob("*.whl")
    assert wheel.name.startswith(f"jaxsde-{VERSION}-")
    run("-m", "zipfile", "-e", wheel, tmp_path / "site")
    environment = os.environ | {
        "PYTHONPATH": str(tmp_path / "site"),
        "JAXSDE_CACHE_DIR": str(tmp_path / "cache"),
    }
    options = {"cwd": tmp_path, "env": environment}
    assert str(tmp_path) in run("-c", "import jaxsde; print(jaxsde.__file__)", **options)

    def fit():
        output = run("-m", "jaxsde", "fit", "--example", "nile", "--json", **options)
        return output, {path: path.stat().st_mtime_ns for path in (tmp_path / "cache").glob("*/*")}

    output, kept = fit()
    assert abs(json.loads(output)["log_likelihood"] + 637.0388) < 1e-4
    assert kept and fit() == (output, kept)
    min(kept, key=lambda path: path.stat().st_size).write_bytes(b"damaged")
    assert fit()[0] == output
