"""The package's layers, its weight at import, and its installed form."""

import ast
import graphlib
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
    "_filters",
    "_verbs",
    "_optimize",
    "_estimate",
    "_trust",
    "_reading",
    "_saving",
    "_reports",
    "_study",
    "_cli",
]


SOURCES = sorted((ROOT / "jaxsde").rglob("*.py"))
OF_NAMED_TUPLES = {"_replace", "_asdict", "_fields"}


def nodes_of(path):
    text = path.read_text("utf-8")
    if path.suffix == ".ipynb":
        cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
        text = re.sub(r"(?m)^[%!].*", "", "\n".join("".join(cell["source"]) for cell in cells))
    return list(ast.walk(ast.parse(text)))


def is_private(name):
    return name.startswith("_") and not name.endswith("__") and name not in OF_NAMED_TUPLES


def imports_of(path):
    for node in nodes_of(path):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import, which these checks would miss"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_imports_follow_the_layers_and_reach_into_no_dependency():
    for path in (ROOT / "jaxsde").glob("_*/**/*.py"):
        layer = path.relative_to(ROOT / "jaxsde").parts[0]
        allowed = set(LAYERS[: LAYERS.index(layer) + 1]) - (
            {"_models", "_core", "_filters", "_verbs"} if layer == "_optimize" else set()
        )
        for name in imports_of(path):
            package, *inner = name.split(".")
            if package == "jaxsde":
                assert inner and inner[0] in allowed, f"{path} imports {name}"
            else:
                assert not any(re.match("_[a-z]|internal$", part) for part in inner), (
                    f"{path} imports {name}"
                )


def test_no_modules_import_each_other_in_a_circle():
    modules = {
        ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
        for path in SOURCES
    }
    graph = {
        module: {n if n in modules else n.rpartition(".")[0] for n in imports_of(path)}
        for module, path in modules.items()
    }
    assert "jaxsde._study.report" in graph["jaxsde._cli.study"]  # an import inside a function
    graphlib.TopologicalSorter(graph).prepare()  # its error names the circle


def attributes_defined_in(path):
    for node in nodes_of(path):
        for member in node.body if isinstance(node, ast.ClassDef) else []:
            targets = getattr(member, "targets", [getattr(member, "target", member)])
            yield from (getattr(target, "id", getattr(target, "name", "")) for target in targets)
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            yield from [node.attr] * (ast.unparse(node.value) == "self")


def attributes_reached_in(path):
    """After a dot, as a keyword such as `dataclasses.replace` takes, or through `getattr`."""
    for node in nodes_of(path):
        if isinstance(node, ast.Attribute) and ast.unparse(node) != "os._exit":  # a public one
            yield node.attr, node.lineno
        elif isinstance(node, ast.keyword) and node.arg:
            yield node.arg, node.lineno
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith(("attr", "attr__")):
            yield from ((str(getattr(a, "value", "")), node.lineno) for a in node.args[1:2])


def test_no_underscore_name_is_reached_from_another_package():
    faults = []
    for layer in LAYERS:
        paths = [path for path in SOURCES if path.relative_to(ROOT).parts[1].startswith(layer)]
        own = {name for path in paths for name in attributes_defined_in(path)}
        for path in paths:
            for name, line in attributes_reached_in(path):
                if is_private(name) and name not in own:
                    faults.append(f"{path.relative_to(ROOT)}:{line} reaches {name}")
            for name in imports_of(path):
                _, *inner = name.split(".")
                if inner[1:] and inner[0] != layer and any(map(is_private, inner[1:])):
                    faults.append(f"{path.relative_to(ROOT)} imports {name}")
    assert faults == []


def test_benchmarks_and_notebooks_use_nothing_private():
    for path in [*ROOT.glob("benchmarks/*.py"), *ROOT.glob("notebooks/*.ipynb")]:
        names = [part for name in imports_of(path) for part in name.split(".")]
        names += {name for name, _ in attributes_reached_in(path)} - {*attributes_defined_in(path)}
        assert list(filter(is_private, names)) == [], path.name


def test_every_library_that_is_imported_has_a_lower_bound():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    # `make test-lowest` reads the bounds in just this form.
    bounded = {re.fullmatch(r"([\w-]+)>=[\d.]+", line)[1] for line in project["dependencies"]}
    paths = (ROOT / "jaxsde").rglob("*.py")
    used = {name.split(".")[0].replace("_", "-") for path in paths for name in imports_of(path)}
    assert used - bounded - sys.stdlib_module_names == {"jaxsde"}


def test_the_api_page_lists_every_export():
    page = (ROOT / "docs/api.md").read_text("utf-8")
    assert sorted(re.findall(r"(?m)^::: jaxsde\.(\w+)$", page)) == sorted(jaxsde.__all__)
    for name in jaxsde.__all__:  # a dataclass with no docstring is given its signature as one
        assert not (getattr(jaxsde, name).__doc__ or f"{name}(").startswith(f"{name}("), name
    assert sorted(jaxsde.__all__) == sorted(
        name for name in vars(jaxsde) if not name.startswith("_")
    )


def run(*command, **options):
    done = subprocess.run([sys.executable, *command], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_loads_no_heavy_library():
    loaded = run("-c", "import sys, jaxsde; print(*sys.modules)").split()
    assert not {"control", "arviz", "scipy.signal"} & set(loaded)
    assert not {"matplotlib", "pandas", "numpyro", "tinygp", "optax", "scipy.stats", "tqdm"} & set(
        loaded
    )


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
