"""Runs small linear algebra on one thread.

Beside a training job that uses every core, BLAS threads spin while they wait for each other,
and a 100 by 100 factorization can take a hundred times longer. One thread also makes results
independent of the number of cores. Libraries other than OpenBLAS and MKL are left alone.
"""

import ctypes
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

_LINKED_MODULES = ("numpy.linalg._umath_linalg", "scipy.linalg._flapack")
_SYMBOLS = [
    (f"{prefix}openblas_get_num_threads{suffix}", f"{prefix}openblas_set_num_threads{suffix}")
    for prefix in ("scipy_", "")
    for suffix in ("64_", "")
] + [("MKL_Get_Max_Threads", "MKL_Set_Num_Threads")]

_lock = threading.Lock()
_users = 0
_previous: list[tuple[Any, int]] = []


@cache
def _controls(module_name: str) -> tuple[Any, Any] | None:
    """The thread-count getter and setter of the BLAS that a loaded module links to."""
    module = Path(str(sys.modules[module_name].__file__))
    # Windows does not search a module's dependencies for symbols, so try the bundled files too.
    bundled = module.parents[2].glob(f"{module_name.partition('.')[0]}.libs/*openblas*.dll")
    for path in (module, *bundled):
        try:
            library = ctypes.CDLL(str(path))
        except OSError:
            continue
        for getter, setter in _SYMBOLS:
            if hasattr(library, getter):
                return getattr(library, getter), getattr(library, setter)
    return None


@contextmanager
def single_thread() -> Iterator[None]:
    """The setting is process-wide, so the last user to leave puts it back."""
    global _users
    with _lock:
        for name in _LINKED_MODULES:
            controls = _controls(name) if name in sys.modules else None
            if controls and (threads := controls[0]()) > 1:
                _previous.append((controls[1], threads))
                controls[1](1)
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            while _previous and not _users:
                setter, threads = _previous.pop()
                setter(threads)
