"""The one rule for what a number is: in scores, constraints, reports, predictions and options."""

import math
from decimal import Decimal
from typing import Any

import numpy as np

from ..errors import AskTellTypeError, AskTellValueError
from .arrays import Array

_PLAIN_TYPES = {float, int, bool, np.float64}


def as_floats(value: Any, *, name: str = "the value") -> Array:
    """A number, or any nesting of numbers, as a new array of floats. It is for writers of adapters.

    It reads what `tell` reads: Python's and NumPy's numbers, `Decimal`, pandas objects, and
    tensors on any device, with gradients too. What is masked or missing becomes NaN.

    Args:
        value: The numbers.
        name: What to call them in an error.
    """
    try:
        return _floats(value)
    except OverflowError:
        raise AskTellValueError(f"{name} is too large for a float") from None
    except (TypeError, ValueError, RuntimeError):
        raise AskTellTypeError(f"{name} must hold numbers, not {value!r:.80}") from None


def as_float(value: Any, name: str) -> float:
    """One number, which may be alone in an array. True and False are not numbers here."""
    if type(value) is float:
        return value
    try:
        numbers = as_floats(value, name=name)
    except AskTellTypeError:
        numbers = np.empty(0)
    is_truth = isinstance(value, bool) or str(getattr(value, "dtype", "")).endswith("bool")
    if numbers.size != 1 or is_truth:
        raise AskTellTypeError(f"{name} must be a number, not {value!r:.80}")
    return float(numbers.item())


def is_missing(value: Any) -> bool:
    """Whether it is what NumPy or pandas puts in place of a value."""
    return type(value).__name__ in ("MaskedConstant", "NAType")


def has_gap(value: Any) -> bool:
    """Whether some of it is masked, as opposed to a NaN that was computed."""
    if isinstance(value, list | tuple):
        return any(map(has_gap, value))
    mask = getattr(value, "mask", False) if isinstance(value, np.ndarray) else False
    return is_missing(value) or bool(np.any(mask))


def _floats(value: Any) -> Array:
    if isinstance(value, list | tuple):
        if set(map(type, value)) <= _PLAIN_TYPES:
            return np.array(value, dtype=float)
        parts = list(map(_floats, value))  # NumPy would drop the masks of the parts
        if len({part.shape for part in parts}) > 1:  # as in (0.5, array([2.0]))
            return np.array([part.item() for part in parts])
        return np.array(parts)
    if hasattr(value, "detach"):
        value = value.detach()
    try:
        array = np.asanyarray(value)
    except (TypeError, RuntimeError):  # it is on a GPU, or has a precision that NumPy lacks
        if not hasattr(value, "tolist"):
            raise
        array = np.asarray(value.tolist())
    if type(array) is not np.ndarray and np.ma.is_masked(array):
        return np.where(np.ma.getmask(array), np.nan, _floats(np.ma.filled(array, 0)))
    if array.dtype.kind == "O":
        return np.array(list(map(_scalar, array.flat)), dtype=float).reshape(array.shape)
    if array.dtype.kind not in "biuf" and "float" not in array.dtype.name:  # as JAX's bfloat16
        raise TypeError
    return np.array(array, dtype=float, order="C")


def _scalar(value: Any) -> float:
    if is_missing(value) or (isinstance(value, Decimal) and value.is_nan()):
        return math.nan
    if isinstance(value, np.generic | np.ndarray) or hasattr(value, "detach"):
        return float(_floats(value).item())
    if not hasattr(value, "__float__"):  # `float` would also read text
        raise TypeError
    return float(value)
