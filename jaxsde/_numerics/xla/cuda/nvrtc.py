"""Compile CUDA C++ to PTX with NVRTC, NVIDIA's compiler library, which `jax[cuda]` installs."""

import ctypes
import ctypes.util
import functools
import importlib.util
import re
from pathlib import Path

# PTX for this architecture also runs on every later one, since the driver compiles it once more.
# It is the oldest that CUDA 13 supports.
_ARCHITECTURE = b"--gpu-architecture=compute_75"
# NVRTC marks its output with its own version of PTX, which an older driver would refuse. These
# kernels use nothing that is newer than CUDA 12.0, so they are marked with that release's version.
_PTX_VERSION = ".version 8.0"


@functools.cache
def _library() -> ctypes.CDLL:
    """NVRTC from NVIDIA's wheels, or else the system's. It raises `OSError` if there is none."""
    wheels = importlib.util.find_spec("nvidia")
    folders = (wheels and wheels.submodule_search_locations) or []
    for path in (x for folder in folders for x in Path(folder).glob("*/lib/libnvrtc.so.*")):
        # NVRTC opens its built-in functions by name alone, so they must be loaded already.
        for builtins in path.parent.glob("libnvrtc-builtins.so.*"):
            ctypes.CDLL(str(builtins))
        return ctypes.CDLL(str(path))
    return ctypes.CDLL(ctypes.util.find_library("nvrtc") or "libnvrtc.so")


@functools.lru_cache(maxsize=256)
def to_ptx(source: str) -> str:
    """The source as PTX, the GPU's portable assembly language."""
    library = _library()
    program = ctypes.c_void_p()

    def text_of(part: str) -> str:
        size = ctypes.c_size_t()
        getattr(library, f"nvrtcGet{part}Size")(program, ctypes.byref(size))
        text = ctypes.create_string_buffer(size.value)
        getattr(library, f"nvrtcGet{part}")(program, text)
        return text.value.decode()

    library.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"loop.cu", 0, None, None)
    try:
        options = (ctypes.c_char_p * 2)(_ARCHITECTURE, b"--disable-warnings")
        if library.nvrtcCompileProgram(program, len(options), options):
            raise RuntimeError(f"NVRTC could not compile a kernel: {text_of('ProgramLog')}")
        return re.sub(r"(?m)^\.version .*$", _PTX_VERSION, text_of("PTX"), count=1)
    finally:
        library.nvrtcDestroyProgram(ctypes.byref(program))
