"""Hashes that tell a search's own checkpoint from that of other data or another model.

They read values rather than pickles or reprs, which change from one library version to the next.
"""

import contextlib
import dis
import functools
import hashlib
import inspect
import re
import sys
import types
from typing import Any

import numpy as np
from sklearn.metrics._scorer import _BaseScorer

from .._frames.columns import is_frame

# What a search is, by how sure a change in it makes us that the search is another.
SETTINGS = "settings"  # data and parameters: sure
CODE = "code"  # the user's functions: sure, under the same version of Python
CAPTURED = "captured"  # the constants in their closures and defaults: likely
CONTEXT = "context"  # the other variables that they read, which may be mere counters: unsure
_INCIDENTAL = ("n_jobs", "verbose", "verbosity", "memory")
_CONSTANTS = (str, int, float, tuple, frozenset, slice, np.generic, type(None))
_CONTEXT_DEPTH, _CONTEXT_ITEMS = 6, 1000  # a function may be able to reach the whole program


def fingerprint(value: Any) -> dict[str, str]:
    reader = _Reader()
    reader.read(value, SETTINGS)
    return {part: digest.hexdigest() for part, digest in reader.digests.items()}


def _is_installed(thing: Any) -> bool:
    """Whether a function or class is a library's, whose code may change with any upgrade."""
    name = getattr(thing, "__module__", None) or ""
    root, path = name.partition(".")[0], getattr(sys.modules.get(name), "__file__", None) or ""
    is_ours = root.startswith("asktell")
    return is_ours or root in sys.stdlib_module_names or "-packages" in path


class _Reader:
    def __init__(self) -> None:
        self.digests = {part: hashlib.sha256() for part in (SETTINGS, CODE, CAPTURED, CONTEXT)}
        self._open: list[tuple[int, str]] = []  # what is being read, to stop at a cycle

    def _put(self, part: str, *values: Any) -> None:
        for value in values:
            self.digests[part].update(value if isinstance(value, bytes) else f"{value!r},".encode())

    def read(self, value: Any, part: str) -> None:
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or isinstance(value, str | bytes | int | float | complex):
            return self._put(part, value)
        depth = sum(opened == CONTEXT for _, opened in self._open)
        if depth < _CONTEXT_DEPTH and all(id(value) != other for other, _ in self._open):
            self._open.append((id(value), part))
            self._read_compound(value, part)
            self._open.pop()

    def _read_compound(self, value: Any, part: str) -> None:
        if isinstance(value, dict):
            self.read([(str(key), value[key]) for key in sorted(value, key=str)], part)
        elif isinstance(value, list | tuple | set | frozenset):
            items = value if isinstance(value, list | tuple) else sorted(value, key=repr)
            self._put(part, len(items))
            for item in items[: _CONTEXT_ITEMS if part == CONTEXT else None]:
                self.read(item, part)
        elif isinstance(value, functools.partial):
            self.read([value.func, value.args, value.keywords], part)
        elif isinstance(value, types.MethodType):
            self.read([value.__func__, value.__self__], part)
        elif isinstance(value, types.FunctionType):
            self._read_function(value, part)
        elif isinstance(value, type):
            self._read_class(value, part)
        elif isinstance(value, types.ModuleType | types.BuiltinFunctionType | np.ufunc):
            self._put(part, value.__name__)
            if not isinstance(owner := getattr(value, "__self__", None), types.ModuleType):
                self.read(owner, part)
        elif isinstance(value, re.Pattern):
            self._put(part, value.pattern, value.flags)
        elif isinstance(value, np.random.RandomState):
            self.read(value.get_state(), part)
        elif isinstance(value, np.random.Generator):
            self.read(value.bit_generator.state, part)
        elif hasattr(value, "get_params"):
            self._read_estimator(value, part)
        elif hasattr(value, "tocsr"):
            matrix = value.tocsr()
            self.read([value.format, value.shape, matrix.data, matrix.indices, matrix.indptr], part)
        elif is_frame(value):
            self.read([[str(name), column] for name, column in value.items()], part)
        elif hasattr(value, "__array__"):
            self._read_array(value, part)
        else:
            self._read_object(value, part)

    def _read_array(self, value: Any, part: str) -> None:
        kind = getattr(value, "dtype", None)
        self._put(part, str(getattr(value, "schema", kind)))
        if hasattr(value, "cat") and hasattr(kind, "categories"):
            self.read([np.asarray(value.cat.categories), value.cat.ordered], part)
            value = value.cat.codes
        array = np.asarray(value)
        self._put(part, array.shape)
        if array.dtype.kind != "O":
            self._put(part, array.tobytes())
        elif all(isinstance(item, str | int | float | None) for item in array.flat):
            self._put(part, array.tolist())  # the same, but far quicker
        else:
            self.read(list(array.flat), part)

    def _read_function(self, function: types.FunctionType, part: str) -> None:
        code, is_installed = function.__code__, _is_installed(function)
        captured = CONTEXT if is_installed or part == CONTEXT else CAPTURED
        self._put(part, function.__name__)
        steps = dis.get_instructions(code) if function.__closure__ else ()
        counters = {step.argval for step in steps if step.opname == "STORE_DEREF"}
        for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # an empty cell
                is_constant = isinstance(cell.cell_contents, _CONSTANTS) and name not in counters
                self.read(cell.cell_contents, captured if is_constant else CONTEXT)
        if is_installed:
            return self._put(CONTEXT, code.co_code)
        names = self._read_code(code, CODE if part != CONTEXT else part)
        for default in (*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()):
            self.read(default, captured if isinstance(default, _CONSTANTS) else CONTEXT)
        self.read({name: function.__globals__.get(name) for name in names}, CONTEXT)

    def _read_code(self, code: types.CodeType, part: str) -> set[str]:
        """Returns the names that it looks up."""
        self._put(part, code.co_code, code.co_names)
        names = set(code.co_names)
        for constant in code.co_consts:
            if isinstance(constant, types.CodeType):
                names |= self._read_code(constant, part)
            else:
                self.read(constant, part)
        return names

    def _read_class(self, kind: type, part: str) -> None:
        self._put(part, kind.__name__)
        for base in kind.__mro__:
            if not _is_installed(base):
                for name, member in sorted(vars(base).items()):
                    if isinstance(member, types.FunctionType):
                        self.read(member, CODE if part != CONTEXT else part)
                    elif not name.startswith("_"):
                        self.read(member, CONTEXT)

    def _read_estimator(self, estimator: Any, part: str) -> None:
        # Without the defaults, since a later version may have more parameters.
        declared = inspect.signature(type(estimator)).parameters
        changed = {
            name: value
            for name, value in estimator.get_params(deep=False).items()
            if name not in _INCIDENTAL
            and not _is_same(value, declared[name].default if name in declared else None)
        }
        attributes = getattr(estimator, "__dict__", {})
        self.read([type(estimator), changed, attributes.get("_sklearn_output_config")], part)
        self._put(part, str(attributes.get("_metadata_request")))
        if type(estimator).__name__ == "FrozenEstimator":  # what it learned is not cloned away
            self.read(vars(estimator.estimator), CONTEXT)

    def _read_object(self, value: Any, part: str) -> None:
        self.read(type(value), part)
        attributes = getattr(value, "__dict__", None)
        if isinstance(value, _BaseScorer):
            known = ("_score_func", "_sign", "_kwargs", "_response_method")
            self.read([vars(value).get(name) for name in known], part)
            self._put(part, str(vars(value).get("_metadata_request")))
        elif attributes and type(value).__module__.startswith("asktell"):
            self.read(attributes, part)
        elif attributes:
            self.read(attributes, CONTEXT)
        elif " at 0x" not in (text := repr(value)):
            self._put(part, text)


def _is_same(value: Any, default: Any) -> bool:
    is_simple = isinstance(default, str | int | float | tuple | None)
    return value is default or (is_simple and repr(value) == repr(default))
