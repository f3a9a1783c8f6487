"""The process of the `asktell` command. It is no part of the public API.

`ask` and `tell` run for each trial, and spend most of their time starting. This module stands
outside the package so that it can act before NumPy is imported.
"""

import contextlib
import gc
import importlib.util
import os
import sys
from types import ModuleType
from typing import Any, NoReturn

# `scipy.optimize` imports these, and they import its Fourier transforms and its geometry.
_UNUSED_SOLVERS = ("scipy.optimize._linprog", "scipy.optimize._shgo")


def main() -> NoReturn:
    is_brief = sys.argv[1:2] in (["ask"], ["tell"])
    if is_brief:
        gc.disable()
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # or each BLAS starts threads, which only spin
        _put_off("f2py", "testing")
        sys.modules.update({name: _Solver(name) for name in _UNUSED_SOLVERS})
    from asktell import cli

    code = cli.main()
    if not is_brief:
        sys.exit(code)
    with contextlib.suppress(OSError):
        sys.stderr.flush()
    os._exit(code)  # all is written, and unloading SciPy takes longer than a proposal


class _Solver(ModuleType):
    """Stands in for a module of functions, and loads it if one of them is called after all."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)

        def call(*args: Any, **keywords: Any) -> Any:
            if sys.modules.get(self.__name__) is self:
                del sys.modules[self.__name__]
            return getattr(importlib.import_module(self.__name__), name)(*args, **keywords)

        return call


def _put_off(*names: str) -> None:
    """SciPy fetches every part of NumPy, used or not. These are then loaded only on first use."""
    import numpy

    for name in names:
        spec = None if name in vars(numpy) else importlib.util.find_spec(f"numpy.{name}")
        if spec and spec.loader:
            spec.loader = importlib.util.LazyLoader(spec.loader)
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            setattr(numpy, name, module)
