"""A hash that tells a search's own checkpoint from that of other data or other settings.

It reads values rather than pickles or reprs, which change from one library version to the next.
Of functions and classes it reads only the names. Stored checkpoints hold it, so it must not change.
"""

import functools
import hashlib
import inspect
import re
import types
from typing import Any

import numpy as np

from .._common.sklearn_private import BaseScorer
from .._frames.columns import is_frame

_INCIDENTAL = ("n_jobs", "verbose", "verbosity", "memory")
_TRUSTED = ("sklearn", "xgboost", "lightgbm", "numpy", "scipy", "asktell_sklearn", "builtins")


class Fingerprint:
    """The hash of a value. `is_complete` is False if it holds code that can change unseen."""

    def __init__(self, value: Any) -> None:
        self._hash, self.is_complete = hashlib.sha256(), True
        self._open: list[int] = []  # what is being read, to stop at a cycle
        self.read(value)
        self.digest = self._hash.hexdigest()

    def _put(self, *values: Any) -> None:
        for value in values:
            self._hash.update(value if isinstance(value, bytes) else f"{value!r},".encode())

    def read(self, value: Any) -> None:
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or isinstance(value, str | bytes | int | float | complex):
            self._put(value)
        elif id(value) not in self._open:
            self._open.append(id(value))
            self._read_compound(value)
            self._open.pop()

    def _read_compound(self, value: Any) -> None:
        if isinstance(value, dict):
            self.read([(str(key), value[key]) for key in sorted(value, key=str)])
        elif isinstance(value, list | tuple | set | frozenset):
            items = value if isinstance(value, list | tuple) else sorted(value, key=repr)
            self._put(len(items))
            for item in items:
                self.read(item)
        elif isinstance(value, functools.partial):
            self.read([value.func, value.args, value.keywords])
        elif isinstance(value, types.MethodType):
            self.read([value.__func__, value.__self__])
        elif isinstance(value, types.FunctionType | type):
            self._put(value.__name__)
            self.is_complete &= str(value.__module__).partition(".")[0] in _TRUSTED
        elif isinstance(value, types.ModuleType | types.BuiltinFunctionType | np.ufunc):
            self._put(value.__name__)
            if not isinstance(owner := getattr(value, "__self__", None), types.ModuleType):
                self.read(owner)
        elif isinstance(value, re.Pattern):
            self._put(value.pattern, value.flags)
        elif isinstance(value, np.random.RandomState):
            self.read(value.get_state())
        elif isinstance(value, np.random.Generator):
            self.read(value.bit_generator.state)
        elif hasattr(value, "get_params"):
            self._read_estimator(value)
        elif hasattr(value, "tocsr"):
            matrix = value.tocsr()
            self.read([value.format, value.shape, matrix.data, matrix.indices, matrix.indptr])
        elif is_frame(value):
            self.read([[str(name), column] for name, column in value.items()])
        elif hasattr(value, "__array__"):
            self._read_array(value)
        else:
            self._read_object(value)

    def _read_array(self, value: Any) -> None:
        kind = getattr(value, "dtype", None)
        self._put(str(getattr(value, "schema", kind)))
        if hasattr(value, "cat") and hasattr(kind, "categories"):
            self.read([np.asarray(value.cat.categories), value.cat.ordered])
            value = value.cat.codes
        array = np.asarray(value)
        self._put(array.shape)
        if array.dtype.kind != "O":
            self._put(array.tobytes())
        elif all(isinstance(item, str | int | float | None) for item in array.flat):
            self._put(array.tolist())  # the same, but far quicker
        else:
            self.read(list(array.flat))

    def _read_estimator(self, estimator: Any) -> None:
        # Without the defaults, since a later version may have more parameters.
        declared = inspect.signature(type(estimator)).parameters
        changed = {
            name: value
            for name, value in estimator.get_params(deep=False).items()
            if name not in _INCIDENTAL
            and not _is_same(value, declared[name].default if name in declared else None)
        }
        attributes = getattr(estimator, "__dict__", {})
        self.read([type(estimator), changed, attributes.get("_sklearn_output_config")])
        self._put(str(attributes.get("_metadata_request")))
        self.is_complete &= type(estimator).__name__ != "FrozenEstimator"  # it stays fitted

    def _read_object(self, value: Any) -> None:
        self.read(type(value))
        attributes = getattr(value, "__dict__", None)
        if isinstance(value, BaseScorer):
            known = ("_score_func", "_sign", "_kwargs", "_response_method")
            self.read([vars(value).get(name) for name in known])
            self._put(str(vars(value).get("_metadata_request")))
        elif attributes and type(value).__module__.startswith("asktell"):
            self.read(attributes)
        elif attributes:
            self.is_complete = False
        elif " at 0x" not in (text := repr(value)):
            self._put(text)


def _is_same(value: Any, default: Any) -> bool:
    is_simple = isinstance(default, str | int | float | tuple | None)
    return value is default or (is_simple and repr(value) == repr(default))
