"""Keep compiled programs on disk, so that a later command neither traces nor compiles them.

JAX's own cache is looked up only after tracing and lowering, which take longer than a fit.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jaxsde._io.atomic import write_atomically
from jaxsde._numerics import compiled

_MOST_FILES = 300
_loaded: dict[str, Any] = {}


def enable() -> None:
    """Use the folder JAXSDE_CACHE_DIR, or the user's cache folder. An empty value turns it off."""
    folder = _private_folder()
    compiled.store.set(None if folder is None else functools.partial(_run, folder))


def _private_folder() -> Path | None:
    name = os.environ.get("JAXSDE_CACHE_DIR")
    if name is None:
        import platformdirs

        name = platformdirs.user_cache_dir("jaxsde")
    if not name:
        return None
    folder = Path(name) / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    # The files are machine code, so trust only a folder that nobody else can write to.
    is_shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if is_shared else folder


def _run(folder: Path, function: Callable, args: tuple) -> Any:
    arrays, rest = eqx.partition(args, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    shapes = [str(jax.typeof(leaf)) for leaf in leaves]
    described = (function.__module__, function.__name__, shapes, structure, jax.tree.leaves(rest))
    key = hashlib.sha256((_environment() + repr(described)).encode()).hexdigest()
    if key not in _loaded:
        _loaded[key] = _load(folder / key)
    if _loaded[key] is None:
        lowered = jax.jit(
            lambda *x: function(*eqx.combine(jax.tree.unflatten(structure, x), rest))
        ).lower(*leaves)
        _loaded[key] = _compile(lowered)
        _save(folder / key, _loaded[key])
    return _loaded[key](*leaves)


def _compile(lowered: jax.stages.Lowered) -> jax.stages.Compiled:
    """XLA's older code generator takes a third less time, and its code is as fast here."""
    try:
        return lowered.compile({"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:  # an XLA that no longer has it
        return lowered.compile()


def _load(path: Path) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    try:
        code, inputs, example = pickle.loads(path.read_bytes())
        _link_lapack()
        outputs, devices = jax.tree.structure(example), jax.local_devices()[:1]
        return deserialize_and_load(code, inputs, outputs, execution_devices=devices)
    except Exception:  # absent or damaged: it is compiled anew
        return None


def _save(path: Path, executable: Any) -> None:
    from jax.experimental.serialize_executable import serialize

    with contextlib.suppress(Exception):  # a cache that cannot be written only costs time
        code, inputs, outputs = serialize(executable)
        # The structure of an equinox module does not survive pickling, but an example of it does.
        example = outputs.unflatten(range(outputs.num_leaves))
        write_atomically(path, pickle.dumps((code, inputs, example)))
        for old in sorted(path.parent.iterdir(), key=os.path.getmtime)[:-_MOST_FILES]:
            old.unlink()


@functools.cache
def _link_lapack() -> None:
    """JAX looks up LAPACK when it first lowers a call to it, which a loaded program has skipped."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


@functools.cache
def _environment() -> str:
    """All that compiled code depends on, apart from its arguments."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    code = hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA_", "JAX")))
    cpu = [platform.node(), platform.machine(), platform.python_version()]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        cpu.append(next((line for line in lines if line.startswith(("flags", "Features"))), ""))
    return repr((code, jax.__version__, eqx.__version__, jax.default_backend(), settings, cpu))
