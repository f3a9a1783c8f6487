"""Params that come from another space, as a row of codes in this one."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ..errors import AskTellError
from ..support.arrays import Array
from .codes import code_at, code_of, level_count
from .encoding import Encoding
from .parameters import Choice, Parameter, identity
from .terms import as_number


class Place(NamedTuple):
    codes: Array  # those of the nearest point, if the params lie outside the space
    is_inside: bool  # whether the params fit the space; its requirements are not checked
    lacks: list[str]  # the active parameters for which the params have no value


def place_of(params: Mapping[str, Any], encoding: Encoding) -> Place:
    """Place params in this space. The values of parameters that are inactive here are dropped."""
    codes, lacks = np.full(len(encoding.names), np.nan), []
    is_inside = params.keys() <= encoding.columns.keys()
    for column in encoding.conditions.order:
        name, parameter = encoding.names[column], encoding.parameters[column]
        if parameter.when and not encoding.conditions.is_active(codes[None], column)[0]:
            continue
        if name not in params and level_count(parameter) > 1:
            lacks.append(name)
        value = params.get(name, math.nan)
        try:
            codes[column] = code_of(name, parameter, value) + 0.0
        except AskTellError:
            codes[column] = _nearest_code(parameter, as_number(value))
            is_inside &= name not in params
    return Place(codes, is_inside and not lacks, lacks)


def _nearest_code(parameter: Parameter, number: float) -> float:
    if isinstance(parameter, Choice):
        gaps = [abs(as_number(option) - number) for option in parameter.options]
        return float(np.nan_to_num(gaps, nan=np.inf).argmin())
    low, high = parameter.low, parameter.high
    middle = math.sqrt(low * high) if parameter.log else (low + high) / 2
    number = min(max(middle if math.isnan(number) else number, low), high)
    if not parameter.step:
        return float(number)
    level = round((number - low) / parameter.step)
    return code_at(parameter, min(level, int(level_count(parameter)) - 1))


def moved_positions(positions: Array, old: Encoding, new: Encoding) -> Array:
    """Convert `Encoding.positions` from the old space to the new, with NaN where there is none."""
    codes = np.full((len(positions), len(new.names)), np.nan)
    for column, values in zip(old.free.tolist(), old.values_at(positions).T, strict=True):
        if (target := new.columns.get(name := old.names[column])) is None:
            continue
        before, after = old.parameters[column], new.parameters[target]
        for row in np.flatnonzero(~np.isnan(values)).tolist():
            value = values[row]
            if isinstance(before, Choice):
                value = before.options[int(np.clip(round(value), 0, len(before.options) - 1))]
            try:
                is_number = not isinstance(after, Choice)
                codes[row, target] = as_number(value) if is_number else code_of(name, after, value)
            except AskTellError:
                continue
    return new.positions(codes)


def covers(wide: Parameter, narrow: Parameter) -> bool:
    """Whether `wide` includes all the options of `narrow`, or its whole range."""
    if isinstance(narrow, Choice) and isinstance(wide, Choice):
        return set(map(identity, narrow.options)) <= set(map(identity, wide.options))
    if isinstance(wide, Choice):
        return False
    ends = narrow.options if isinstance(narrow, Choice) else (narrow.low, narrow.high)
    return all(wide.low <= as_number(each) <= wide.high for each in ends)
