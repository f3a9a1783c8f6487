"""Conversion of arguments to plain values, with errors that name the argument."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from ..errors import AskTellTypeError, AskTellValueError
from .arrays import Array
from .numeric import as_float, as_floats, has_gap, is_missing


def plain(value: Any) -> Any:
    """The Python value of a NumPy scalar or 0-d array; anything else unchanged."""
    if isinstance(value, np.generic) or (isinstance(value, np.ndarray) and value.ndim == 0):
        return math.nan if has_gap(value) else value.item()
    return value


def is_blank(value: Any) -> bool:
    """Whether it is what NumPy or pandas puts in an empty cell."""
    if value is None or is_missing(value) or type(value).__name__ == "NaTType":
        return True
    return isinstance(value, float | np.floating) and math.isnan(value)


def number(name: str, value: Any) -> float:
    """Any real number, NaN and infinities included."""
    return as_float(value, name)


def real(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    result = number(name, value)
    if not math.isfinite(result):
        raise AskTellValueError(f"{name} must be finite, not {result}")
    _check_range(name, result, low, high)
    return result


def positive(name: str, value: Any, high: float = math.inf) -> float:
    result = real(name, value, high=high)
    if result <= 0:
        raise AskTellValueError(f"{name} must be above 0, not {result}")
    return result


def integer(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> int:
    """A whole number. Floats such as 1e6 count."""
    value = plain(value)
    if isinstance(value, bool) or not isinstance(value, (int, numbers.Integral)):
        value = real(name, value)
        if not value.is_integer():
            raise AskTellValueError(f"{name} must be a whole number, not {value}")
    _check_range(name, int(value), low, high)
    return int(value)


def schedule(name: str, value: Any, low: float, high: float) -> tuple[float, float]:
    """The first and last value of a setting that may also be one constant."""
    value = plain(value)
    ends = list(value) if isinstance(value, list | tuple | np.ndarray) else [value, value]
    if len(ends) != 2:
        raise AskTellValueError(f"{name} must be a number or (first, last), not {value!r}")
    return real(name, ends[0], low, high), real(name, ends[1], low, high)


def flag(name: str, value: Any) -> bool:
    value = plain(value)
    if not isinstance(value, bool):
        raise AskTellTypeError(f"{name} must be True or False, not {value!r}")
    return value


def one_of(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise AskTellValueError(
            f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}"
        )
    return str(value)


def float_array(name: str, value: Any) -> Array:
    """A float copy of an array of numbers."""
    return as_floats(value, name=name)


def _check_range(name: str, value: float, low: float, high: float) -> None:
    if value < low:
        raise AskTellValueError(f"{name} must be at least {low}, not {value}")
    if value > high:
        raise AskTellValueError(f"{name} must be at most {high}, not {value}")
