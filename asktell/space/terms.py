"""Parameters as requirements and earlier results know them.

That is by their own names and values, unless an adapter searches stand-ins, such as indices.
"""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..errors import AskTellValueError
from ..support import checks
from .codes import level_count
from .parameters import Choice, Parameter

# By parameter: the name that users know it by, or None if they do not; and what each of its
# values stands for, lowest first, or None if they stand for themselves.
Meanings = Mapping[str, tuple[str | None, Sequence[Any] | None]]


class Term(NamedTuple):
    column: int
    parameter: Parameter
    values: Sequence[Any] | None  # what each level stands for, or None for a range of numbers

    def levels(self, codes: Any) -> Any:
        """The level of each code. A NaN code, which means inactive, gets level 0."""
        if not isinstance(self.parameter, Choice):
            codes = (codes - self.parameter.low) / (self.parameter.step or 1)
        return np.rint(np.nan_to_num(codes)).astype(int)


def terms_of(parameters: Mapping[str, Parameter], meanings: Meanings) -> dict[str, list[Term]]:
    """The terms by name. A name that occurs in several branches has one term for each."""
    terms: dict[str, list[Term]] = {}
    for column, (own_name, parameter) in enumerate(parameters.items()):
        name, values = meanings.get(own_name, (own_name, None))
        if values is None and isinstance(parameter, Choice):
            values = parameter.options
        if name is not None:
            terms.setdefault(name, []).append(Term(column, parameter, values))
    return terms


def checked_meanings(parameters: Mapping[str, Parameter], meanings: Meanings) -> Meanings:
    checked = {}
    for own_name, (name, values) in meanings.items():
        parameter = parameters.get(own_name)
        if parameter is None or (values is not None and len(values) != level_count(parameter)):
            raise AskTellValueError(f"the meanings of {own_name!r} do not fit the space")
        if values is not None:
            values = [_savable(value, level) for level, value in enumerate(values)]
        checked[own_name] = name, values
    return checked


def _savable(value: Any, level: int) -> Any:
    """Replace an object with a placeholder, since no rule can name it and it need only differ."""
    value = checks.plain(value)
    if type(value) in (list, tuple):
        return type(value)(_savable(item, level) for item in value)
    if value is None or type(value) in (bool, int, float, str):
        return value
    return str.__str__(value) if isinstance(value, str) else f"<option {level}>"


def as_number(value: Any) -> float:
    """The value as a float, or NaN if it is not a real number."""
    try:
        return float(value) if isinstance(value, numbers.Real) else math.nan
    except OverflowError:
        return math.inf if value > 0 else -math.inf
