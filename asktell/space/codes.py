"""One parameter's values as floats, its codes: a number is its own code, an option its index.

The levels of a discrete parameter are its values, numbered from 0.
"""

import math
from decimal import Decimal
from typing import Any

from ..errors import AskTellValueError
from ..support import checks
from .parameters import Choice, Float, Int, Parameter, identity

_GRID_TOLERANCE = 1e-6  # in steps; it forgives rounding in a value that the user computed


def level_count(parameter: Parameter) -> float:
    """How many values the parameter can take, which is infinite for a continuous range."""
    if isinstance(parameter, Choice):
        return len(parameter.options)
    width = parameter.high - parameter.low
    if isinstance(parameter, Int):
        return width // parameter.step + 1
    if parameter.step is None:
        return math.inf if width else 1
    # The slack is needed because 0.3 / 0.1 is just under 3.
    return math.floor(width / parameter.step * (1 + 1e-14) + 1e-9) + 1


def decimal_scale(parameter: Float) -> float:
    """The power of ten that makes every step whole, or 0 if none is needed or none is exact.

    Rounding at this scale makes 3 steps of 0.1 give 0.3.
    """
    numbers = parameter.low, parameter.step or 1
    digits = max(-int(Decimal(repr(number)).as_tuple().exponent) for number in numbers)
    # A float holds powers of ten up to 1e22, and 15 digits, exactly.
    exact = 0 < digits <= 22 and max(-parameter.low, parameter.high) * 10.0**digits < 1e15
    return 10.0**digits if exact else 0.0


def code_at(parameter: Parameter, level: int) -> float:
    if isinstance(parameter, Choice):
        return float(level)
    if isinstance(parameter, Int):
        return float(parameter.low + level * parameter.step)
    value = parameter.low + level * (parameter.step or 0.0)
    if scale := decimal_scale(parameter):
        value = round(value * scale) / scale
    return min(max(value, parameter.low), parameter.high)


def code_of(name: str, parameter: Parameter, value: Any) -> float:
    """The code of a value, which is refused if the parameter cannot take it."""
    if isinstance(parameter, Choice):
        return float(_option_index(name, parameter.options, checks.plain(value)))
    low, step = parameter.low, parameter.step
    if isinstance(parameter, Int):
        value = checks.integer(f"parameter {name!r}", value, low, parameter.high)
        if not (value - low) % parameter.step:
            return float(value)
    else:
        value = checks.real(f"parameter {name!r}", value, low, parameter.high)
        if step is None:
            return float(value)
        code = code_at(parameter, min(round((value - low) / step), int(level_count(parameter)) - 1))
        if abs(code - value) <= _GRID_TOLERANCE * step + 4 * math.ulp(value):
            return code
    raise AskTellValueError(
        f"parameter {name!r} must be {low} plus a multiple of {step}, not {value}"
    )


def _option_index(name: str, options: tuple[Any, ...], value: Any) -> int:
    # Exact types first, so that 1, 1.0 and True stay three options.
    key = identity(value)
    for index, option in enumerate(options):
        if option is value or identity(option) == key:
            return index
    equal = [index for index, option in enumerate(options) if _equal(option, value)]
    if len(equal) != 1:
        raise AskTellValueError(
            f"parameter {name!r} must be one of {list(options)!r:.200}, not {value!r}"
        )
    return equal[0]


def _equal(first: Any, second: Any) -> bool:
    try:
        return bool(first == second)
    except ValueError:  # arrays have no single truth value
        return False
