"""What a script has set up outside its own variables, and a worker should share."""

import contextlib
import importlib
import itertools
import logging
import multiprocessing
import pickle
import site
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from importlib.machinery import ModuleSpec
from pathlib import PurePath
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

from ..errors import warn

# A module, the function that reads one of its settings, and the one that makes it.
THREAD_SETTINGS = [("numpy", "geterr", "seterr"), ("sklearn", "get_config", "set_config")]
_PROCESS_SETTINGS = [
    ("torch", "get_default_dtype", "set_default_dtype"),
    ("torch", "get_num_threads", "set_num_threads"),
    ("torch", "get_float32_matmul_precision", "set_float32_matmul_precision"),
]
# Variables are compared `_DEPTH` levels deep and `_WIDTH` items wide. A warning names at most
# `_NAMED` of those that differ.
_DEPTH, _WIDTH, _NAMED = 3, 200, 5


class Surroundings:
    """A script's set-up, which is captured in the user's process and restored in a worker."""

    def __init__(self) -> None:
        script = vars(sys.modules["__main__"])
        # A pool that a trial spawns needs these to find the script.
        self._script = {key: script[key] for key in script.keys() & {"__file__", "__package__"}}
        self._script["__spec__"] = (spec := script.get("__spec__")) and ModuleSpec(spec.name, None)
        self._imports = [each.__name__ for each in script.values() if isinstance(each, ModuleType)]
        self._argv, self._key = sys.argv, bytes(multiprocessing.current_process().authkey)
        self._start_method = multiprocessing.get_start_method(allow_none=True)
        self._calls = []
        for module, call in _calls_that_set_up():
            with contextlib.suppress(AttributeError, TypeError, pickle.PicklingError):
                self._calls.append((module, pickle.dumps(call)))

    def load(self, receive: Callable[[], Any]) -> Any:
        vars(sys.modules["__main__"]).update(self._script)
        sys.argv, multiprocessing.current_process().authkey = self._argv, self._key
        for name in self._imports:  # an import may register something
            with contextlib.suppress(Exception):
                importlib.import_module(name)
        received = receive()
        if self._start_method in multiprocessing.get_all_start_methods():
            multiprocessing.set_start_method(self._start_method, force=True)
        warnings.resetwarnings()
        for module, call in self._calls:
            # A call may name a class of the script that was not sent.
            with contextlib.suppress(AttributeError):
                if module in sys.modules:  # the objective does not use a module that is not loaded
                    pickle.loads(call)()
        return received


def calls_that_restore(settings: list[tuple[str, str, str]]) -> Iterator[tuple[str, Any]]:
    for name, getter, setter in settings:
        if module := sys.modules.get(name):
            value, call = getattr(module, getter)(), getattr(module, setter)
            yield name, partial(call, **value) if isinstance(value, dict) else partial(call, value)


def _calls_that_set_up() -> Iterator[tuple[str, Callable[[], Any]]]:
    yield from calls_that_restore(THREAD_SETTINGS + _PROCESS_SETTINGS)
    for each in warnings.filters:
        yield each[2].__module__, partial(_add_filter, each)
    logs = [
        (getattr(each, "baseFilename", each.stream is sys.stdout), each.level, each.formatter)
        for each in logging.root.handlers
        if type(each) is logging.StreamHandler or type(each) is logging.FileHandler
    ]
    yield "logging", partial(_add_logs, logging.root.level, logs)


def _add_filter(entry: Any) -> None:
    warnings.filters.append(entry)  # type: ignore[attr-defined]


def _add_logs(root_level: int, logs: list[tuple[str | bool, int, Any]]) -> None:
    logging.root.setLevel(root_level)
    for where, level, formatter in [] if logging.root.handlers else logs:
        stream = logging.StreamHandler(sys.stdout if where else sys.stderr)
        handler = logging.FileHandler(where) if isinstance(where, str) else stream
        handler.level, handler.formatter = level, formatter
        logging.root.addHandler(handler)


def own_variables(with_script: bool) -> dict[str, str]:
    """The plain values in the user's own modules, which a worker imports and does not copy."""
    installed = (sys.prefix, sys.base_prefix, site.getusersitepackages(), *site.getsitepackages())
    found: dict[str, str] = {}
    for name, module in sys.modules.copy().items():
        file = vars(module).get("__file__") if isinstance(module, ModuleType) else None
        is_imported = not name.startswith(("_", "asktell")) or (with_script and name == "__main__")
        if file and is_imported and not file.startswith(installed):
            found.update(_flattened(name, SimpleNamespace(**vars(module)), _DEPTH))
    return found


def _flattened(path: str, value: Any, depth: int) -> Iterator[tuple[str, str]]:
    """An object that is no plain value is known by its type, and by the values in it."""
    is_plain = isinstance(value, int | float | str | PurePath | None)
    is_plain |= hasattr(type(value), "shape")  # an array's text shows its corners
    size = f" of {len(value)}" if isinstance(value, dict | list | set) else ""
    yield path, repr(value) if is_plain else f"a {type(value).__name__}{size}"
    if depth and not is_plain and not isinstance(value, ModuleType | FunctionType):
        with contextlib.suppress(Exception):
            parts = value if isinstance(value, dict | list | tuple) else vars(value)
            items = parts.items() if isinstance(parts, Mapping) else enumerate(parts)
            for key, item in itertools.islice(items, _WIDTH):
                if not str(key).startswith("_"):
                    yield from _flattened(f"{path}.{key}", item, depth - 1)


def warn_of_differences(theirs: dict[str, str]) -> None:
    ours = own_variables(with_script="__main__" in theirs)
    changed = [name for name in ours if theirs.get(name, ours[name]) != ours[name]]
    if differences := [f"{n} is {theirs[n]:.40}, not {ours[n]:.40}" for n in changed[:_NAMED]]:
        warn(
            f"worker processes import your modules anew, so there {'; '.join(differences)}. If "
            "trials need such a value, pass it to the objective, as with functools.partial"
        )
