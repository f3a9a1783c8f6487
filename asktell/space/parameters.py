"""The kinds of parameter. Each maps its values to and from one number, its code.

The code of a number is the number; the code of a choice is its index.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sized
from dataclasses import KW_ONLY, dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from ..errors import AskTellTypeError, AskTellValueError
from ..support import checks

MAX_INTEGER = 2**53  # beyond this, a float cannot tell neighbouring integers apart
MAX_OPTIONS = 100_000


@dataclass(frozen=True)
class Float:
    """A real number from `low` to `high`, both included.

    Args:
        log: Search evenly in the logarithm.
        step: Allow only `low`, `low + step`, and so on.
        when: Maps parent parameters to the value, or list of values, that makes this one active.
    """

    low: float
    high: float
    _: KW_ONLY
    log: bool = False
    step: float | None = None
    when: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        _set(
            self,
            low=checks.real("Float's low", self.low),
            high=checks.real("Float's high", self.high),
            step=None if self.step is None else checks.positive("Float's step", self.step),
        )
        _check_numeric(self)

    @property
    def _levels(self) -> float:
        if self.step is None:
            return 1 if self.low == self.high else math.inf
        return math.floor((self.high - self.low) / self.step * (1 + 1e-14) + 1e-9) + 1

    @property
    def _decimal_scale(self) -> float:
        """The power of ten that makes every step whole, so that 3 steps of 0.1 give 0.3; or 0."""
        digits = max(-int(Decimal(repr(x)).as_tuple().exponent) for x in (self.low, self.step or 1))
        exact = 0 < digits <= 22 and max(-self.low, self.high) * 10.0**digits < 1e15
        return 10.0**digits if exact else 0.0

    def _level_code(self, level: int) -> float:
        value, scale = self.low + level * (self.step or 0.0), self._decimal_scale
        return min(max(round(value * scale) / scale if scale else value, self.low), self.high)

    def _code(self, name: str, value: Any) -> float:
        value = checks.real(f"parameter {name!r}", value, self.low, self.high)
        if self.step is None:
            return float(value)
        code = self._level_code(min(round((value - self.low) / self.step), int(self._levels) - 1))
        if abs(code - value) > 1e-6 * self.step + 4 * math.ulp(value):
            raise _off_grid(name, value, self)
        return code

    def _value(self, code: float) -> float:
        return code


@dataclass(frozen=True)
class Int:
    """A whole number from `low` to `high`, both included. The options are those of `Float`."""

    low: int
    high: int
    _: KW_ONLY
    log: bool = False
    step: int = 1
    when: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        _set(
            self,
            low=checks.integer("Int's low", self.low, -MAX_INTEGER, MAX_INTEGER),
            high=checks.integer("Int's high", self.high, -MAX_INTEGER, MAX_INTEGER),
            step=checks.integer("Int's step", self.step, 1),
        )
        _check_numeric(self)

    @property
    def _levels(self) -> float:
        return (self.high - self.low) // self.step + 1

    def _level_code(self, level: int) -> float:
        return float(self.low + level * self.step)

    def _code(self, name: str, value: Any) -> float:
        whole = checks.integer(f"parameter {name!r}", value, self.low, self.high)
        if (whole - self.low) % self.step:
            raise _off_grid(name, whole, self)
        return float(whole)

    def _value(self, code: float) -> int:
        return int(code)


@dataclass(frozen=True, eq=False)
class Choice:
    """One of several unordered options, which are handed back unchanged."""

    options: tuple[Any, ...]
    when: Mapping[str, Any] | None

    def __init__(self, options: Iterable[Any], *, when: Mapping[str, Any] | None = None) -> None:
        if isinstance(options, str | bytes | set | frozenset | Mapping) or not isinstance(
            options, Iterable
        ):
            raise AskTellTypeError(f"Choice needs a list of options, not {options!r}")
        if isinstance(options, Sized) and len(options) > MAX_OPTIONS:
            raise AskTellValueError(f"Choice takes at most {MAX_OPTIONS} options; use Int")
        _set(self, options=tuple(map(checks.plain, options)), when=_conditions(when))
        if not self.options:
            raise AskTellValueError("Choice needs at least one option")
        keys = set()
        for option in self.options:
            if (key := _identity(option)) in keys:
                raise AskTellValueError(f"Choice lists the option {option!r} twice")
            keys.add(key)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Choice)
            and _identity(self.options) == _identity(other.options)
            and self.when == other.when
        )

    @property
    def _levels(self) -> float:
        return len(self.options)

    def _level_code(self, level: int) -> float:
        return float(level)

    def _code(self, name: str, value: Any) -> float:
        # Exact types first, so that 1, 1.0 and True stay three options.
        value = checks.plain(value)
        key = _identity(value)
        for index, option in enumerate(self.options):
            if option is value or _identity(option) == key:
                return float(index)
        equal = [index for index, option in enumerate(self.options) if _equal(option, value)]
        if len(equal) != 1:
            raise AskTellValueError(
                f"parameter {name!r} must be one of {list(self.options)!r:.200}, not {value!r}"
            )
        return float(equal[0])

    def _value(self, code: float) -> Any:
        return self.options[int(code)]


Parameter = Float | Int | Choice


def _identity(value: Any) -> Any:
    """A hashable that is equal only for values of the same type and content."""
    if isinstance(value, list | tuple):
        return type(value), tuple(map(_identity, value))
    if isinstance(value, dict):
        return dict, frozenset((_identity(k), _identity(v)) for k, v in value.items())
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if value is None or isinstance(value, str | bytes | int | float):
        return type(value), repr(value)
    return id(value)


def _equal(first: Any, second: Any) -> bool:
    try:
        return bool(first == second)
    except ValueError:  # arrays have no single truth value
        return False


def _set(parameter: Parameter, **fields: Any) -> None:
    for name, value in fields.items():
        object.__setattr__(parameter, name, value)


def _conditions(when: Any) -> dict[str, Any] | None:
    if when is not None and not isinstance(when, Mapping):
        raise AskTellTypeError(f"when must map parent names to values, not {when!r}")
    return dict(when) if when else None


def _check_numeric(parameter: Float | Int) -> None:
    _set(parameter, log=checks.flag("log", parameter.log), when=_conditions(parameter.when))
    width = parameter.high - parameter.low
    if width < 0:
        raise AskTellValueError(f"{parameter!r}: low is above high")
    if parameter.log and parameter.low <= 0:
        raise AskTellValueError(f"{parameter!r}: a log scale needs low above 0")
    if not math.isfinite(width):
        raise AskTellValueError(f"{parameter!r}: the range is too wide for a float")
    if parameter.step and width / parameter.step > MAX_INTEGER:
        raise AskTellValueError(f"{parameter!r}: the range has more than 2**53 steps")


def _off_grid(name: str, value: float, parameter: Float | Int) -> AskTellValueError:
    return AskTellValueError(
        f"parameter {name!r} must be {parameter.low} plus a multiple of {parameter.step}, "
        f"not {value}"
    )
