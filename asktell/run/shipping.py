"""Copying the objective to a worker process, and its results back."""

import argparse
import contextlib
import functools
import io
import pickle
import sys
from pathlib import Path, PurePath
from types import FunctionType
from typing import Any

import cloudpickle

from .workers import importing_script

_CACHED_FUNCTION = type(functools.cache(id))


class _Copier(cloudpickle.Pickler):  # type: ignore[misc]
    """Notes the script's functions and classes that it copies, so that they can keep their names.

    `pickle` finds them by name when a trial starts a pool of its own, or saves a model.
    """

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.named: dict[str, Any] = {}
        self._names = {id(value): name for name, value in _script().items() if callable(value)}

    def reducer_override(self, value: Any) -> Any:
        if id(value) in self._names and getattr(value, "__module__", None) == "__main__":
            self.named[self._names[id(value)]] = value
            if isinstance(value, _CACHED_FUNCTION):  # pickle would store only its name
                return functools.lru_cache(**value.cache_parameters()), (value.__wrapped__,)
        return super().reducer_override(value)


def _script() -> dict[str, Any]:
    return vars(sys.modules["__main__"])


def by_value(payload: Any) -> bytes:
    """Pickle the payload with a copy of each variable of the script or notebook that it uses."""
    copier = _Copier(file := io.BytesIO())
    copier.dump((payload, copier.named))
    codes = [each.__code__ for each in copier.named.values() if isinstance(each, FunctionType)]
    if any("globals" in code.co_names for code in codes):  # it may look up any function or class
        own = [v for v in _script().values() if getattr(v, "__module__", None) == "__main__"]
        copier = _Copier(file := io.BytesIO())
        copier.dump((payload, [*filter(callable, own)], copier.named))
    return pickle.dumps((file.getvalue(), None))


def by_name(payload: Any) -> bytes:
    """Pickle the payload by name, so that the worker runs the script to find it.

    This serves an objective that uses a lock or a connection, which cannot be copied. Plain values
    are still copied, since the script's main part may have set them. A copy of any other object
    would be cut off from those that refer to it, as a model would from its optimizer.
    """
    if not Path(_script().get("__file__") or "").is_file():
        raise pickle.PicklingError("there is no script to import")
    plain = int | float | str | PurePath | argparse.Namespace
    values = {k: v for k, v in _script().items() if isinstance(v, plain) and k[:2] != "__"}
    return pickle.dumps((pickle.dumps(payload), values))


def receive(parcel: bytes) -> Any:
    (pickled, values), script = pickle.loads(parcel), _script()
    if values is None:
        payload, *_, named = pickle.loads(pickled)
        for names in (script, *(f.__globals__ for f in named.values() if type(f) is FunctionType)):
            names.update(named if names.get("__name__") == "__main__" else {})
        return payload
    code = compile(Path(script["__file__"]).read_bytes(), script["__file__"], "exec")
    if "__main__" not in code.co_consts:  # all of it would run again, and might replace files
        raise pickle.UnpicklingError("the script has no main guard, so they cannot import it")
    script["__name__"] = "__mp_main__"  # as `multiprocessing` calls it
    importing_script.set()
    exec(code, script)
    importing_script.clear()
    script.update(values)
    return pickle.loads(pickled)


def dumps(value: Any) -> bytes:
    """Pickle by name if possible, since loading a copy of a class overwrites the original."""
    with contextlib.suppress(AttributeError, TypeError, pickle.PicklingError):
        return pickle.dumps(value)
    return bytes(cloudpickle.dumps(value))


def sendable(error: BaseException) -> Any:
    """An error that `pickle` cannot rebuild still arrives with its class, for `catch`."""
    for stand_in in (error, _Rebuilt(error)):
        with contextlib.suppress(Exception):
            pickle.loads(dumps(stand_in))
            return stand_in
    return RuntimeError(repr(error))


class _Rebuilt:
    """Loads as the error, without a call of its `__init__`."""

    def __init__(self, error: BaseException) -> None:
        self._error = error

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self._error).__new__, (type(self._error),), {"args": (str(self._error),)}
