"""Keep compiled programs on disk, so that a later process neither traces nor compiles them.

JAX's own cache is looked up only after tracing and lowering, which take longer than a fit. Nor does
it check that an entry is the one that it wrote under that name.

An entry here is found before anything is traced, so its name is a digest of all that could change
the program: the function and its arguments' types, JAX's settings, the source of this package, the
other packages' versions and the machine. A stale entry would give a wrong number, so wherever the
name is in doubt the program is not kept.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import secrets
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jaxlib
import numpy as np

from jaxsde._numerics.descriptions import ForeignCodeError, described, described_function
from jaxsde._numerics.memory import capacity
from jaxsde._numerics.platform import accelerated, default_device
from jaxsde._version import source_digest, source_is_as_imported

FOLDER_VARIABLE = "JAXSDE_CACHE_DIR"
# Beyond so many files the oldest are deleted. It trades disk space against compiling again.
_MOST_FILES = 500
_SEAL_SIZE = hashlib.sha256().digest_size


class Executable(NamedTuple):
    """Machine code from arrays to a list of arrays, and how to rebuild the result from those."""

    code: Any
    structure: Any  # of the result, as a pytree
    static: tuple  # the result's leaves, with None in the place of each array


class Entry(NamedTuple):
    """The file of one program, which need not exist yet, and the device that it runs on."""

    path: Path
    device: Any

    def load(self) -> Executable | None:
        """The program, or None if the file is absent, damaged or not usable here."""
        try:
            from jax.experimental.serialize_executable import deserialize_and_load

            content = self.path.read_bytes() if self.path.is_file() else b""
            payload = content[_SEAL_SIZE:]
            if content[:_SEAL_SIZE] != self._seal(payload):
                return None
            serialized, inputs, outputs, example, static, calls_lapack = pickle.loads(payload)
            if calls_lapack:
                _link_lapack(self.device)
            code = deserialize_and_load(
                serialized, inputs, outputs, self.device.client, execution_devices=[self.device]
            )
            return Executable(code, jax.tree.structure(example), static)
        except Exception:  # whatever the cause, compiling anew is the remedy
            return None

    def save(self, executable: Executable, lowered: jax.stages.Lowered) -> None:
        """Write the program, and delete the oldest files if there are too many. It never fails."""
        with contextlib.suppress(Exception):  # a cache that cannot be written only costs time
            from jax.experimental.serialize_executable import serialize

            code, structure, static = executable
            # The structure of an equinox module does not survive pickling, but an example does.
            example = structure.unflatten(range(structure.num_leaves))
            calls_lapack = "lapack" in lowered.as_text()
            payload = pickle.dumps((*serialize(code), example, static, calls_lapack))
            _replace(self.path, self._seal(payload) + payload)
            for old in sorted(self.path.parent.iterdir(), key=os.path.getmtime)[:-_MOST_FILES]:
                old.unlink()

    def _seal(self, payload: bytes) -> bytes:
        """A checksum of the payload and of the file's name, which the file begins with.

        Damaged machine code may run and give a wrong number. So may the intact code of another
        entry, which is why the name is included.
        """
        return hashlib.sha256(self.path.name.encode() + payload).digest()


def entry_for(function: Callable, signature: Any) -> Entry | None:
    """Where this program is kept under JAX's present settings, or None if it must not be.

    Args:
        signature: all that tracing and compiling see of the arguments.
    """
    folder = _private_folder()
    if folder is None or not jax.sharding.get_abstract_mesh().empty:
        return None
    # After an edit or an upgrade, the files no longer tell which code this process runs.
    if not source_is_as_imported():
        return None
    try:
        program = described_function(function), described(signature)
    except ForeignCodeError:
        return None
    device = default_device()
    name = repr((program, _settings(), _software(), _machine(device)))
    return Entry(folder / hashlib.sha256(name.encode()).hexdigest(), device)


def _private_folder() -> Path | None:
    """The folder JAXSDE_CACHE_DIR, or the user's cache folder. An empty name means no disk."""
    name = os.environ.get(FOLDER_VARIABLE)
    if name is None:
        import platformdirs

        name = platformdirs.user_cache_dir("jaxsde")
    if not name:
        return None
    folder = Path(name).absolute() / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return None
    # The files are machine code, so trust only a folder that nobody else can write to.
    is_shared = hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022)
    return None if is_shared else folder


def _replace(path: Path, content: bytes) -> None:
    """Write the file atomically, as other processes may be reading it.

    A link at `path` is replaced, and not written through.
    """
    draft = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        draft.write_bytes(content)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


@functools.cache
def _link_lapack(device: Any) -> None:
    """Make JAX look up LAPACK, as it does when it first lowers a call to it.

    A program that is loaded from disk has skipped that step.
    """
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def _settings() -> tuple:
    """JAX's settings in this thread, which a `with` block may change, and in the environment."""
    variables = sorted(
        (name, value)
        for name, value in os.environ.items()
        if name.startswith(("XLA_", "JAX")) and name != FOLDER_VARIABLE
    )
    # Some contexts, such as a mesh or XLA metadata, are no options, but show in any lowered code.
    sample = jax.jit(_doubled).lower(np.float32(1)).as_text()
    return sorted(jax.config.values.items()), accelerated.value, variables, sample


def _doubled(x: jax.Array) -> jax.Array:
    return jax.lax.add(x, x)


def _software() -> tuple:
    """The source's digest, and the versions of Python and of loaded and installed packages."""
    loaded = [module.__version__ for module in (jax, jaxlib, eqx, np)]
    return source_digest(), platform.python_version(), loaded, _installed()


def _installed() -> list[str]:
    """Every package with its version, from the names of folders: reading metadata is slow."""
    names: set[str] = set()
    for folder in sys.path:
        with contextlib.suppress(OSError):
            names.update(n for n in os.listdir(folder) if n.endswith((".dist-info", ".egg-info")))
    return sorted(names)


@functools.cache
def _machine(device: Any) -> tuple:
    """What identifies the host, its instruction set, the device and the memory.

    Memory counts because work that cannot fit is refused while it is traced.
    """
    cpu = [platform.node(), platform.machine()]
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        cpu.append(next((line for line in lines if line.startswith(("flags", "Features"))), ""))
    # Each process of a team has devices with numbers of their own.
    runtime = device.platform, device.id, device.device_kind, device.client.platform_version
    return cpu, runtime, jax.default_backend(), capacity()
