"""Keep BLAS on one thread while NumPy works through many small matrices.

NumPy and SciPy each have a pool of threads, which spin while they wait for work. A search that
alternates between the two on small matrices is then several times slower than on one thread.
"""

import contextlib
import functools
import importlib
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
_limits: list[Any] = []  # an entry for each caller that is inside. The first holds the limit.


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context, or a decorator. The limit is the process's, until the last caller leaves."""
    with _lock:
        _limits.append(None if _limits else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    importlib.import_module("scipy.linalg")  # since it sees only the libraries that are loaded
    return ThreadpoolController()
