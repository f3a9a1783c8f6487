"""The kinds of parameter, as users declare them."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sized
from dataclasses import KW_ONLY, dataclass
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


@dataclass(frozen=True, eq=False)
class Choice:
    """One of several options, which are handed back unchanged.

    Args:
        ordered: The options are listed in an order in which neighbours act alike, as sizes do.
        when: As for `Float`.
    """

    options: tuple[Any, ...]
    when: Mapping[str, Any] | None
    ordered: bool = False

    def __init__(
        self,
        options: Iterable[Any],
        *,
        ordered: bool = False,
        when: Mapping[str, Any] | None = None,
    ) -> None:
        if isinstance(options, str | bytes | set | frozenset | Mapping) or not isinstance(
            options, Iterable
        ):
            raise AskTellTypeError(f"Choice needs a list of options, not {options!r}")
        if isinstance(options, Sized) and len(options) > MAX_OPTIONS:
            raise AskTellValueError(f"Choice takes at most {MAX_OPTIONS} options; use Int")
        _set(self, options=tuple(map(checks.plain, options)), when=_conditions(when))
        _set(self, ordered=checks.flag("ordered", ordered))
        if not self.options:
            raise AskTellValueError("Choice needs at least one option")
        keys = set()
        for option in self.options:
            if (key := identity(option)) in keys:
                raise AskTellValueError(f"Choice lists the option {option!r} twice")
            keys.add(key)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Choice)
            and identity(self.options) == identity(other.options)
            and (self.when, self.ordered) == (other.when, other.ordered)
        )

    def __repr__(self) -> str:
        # Optuna records hold a hash of this text, so it must not change for an unordered choice.
        order = ", ordered=True" if self.ordered else ""
        return f"Choice(options={self.options!r}, when={self.when!r}{order})"


Parameter = Float | Int | Choice


def identity(value: Any) -> Any:
    """A hashable that is equal only for values of the same type and content."""
    if isinstance(value, list | tuple):
        return type(value), tuple(map(identity, value))
    if isinstance(value, dict):
        return dict, frozenset((identity(k), identity(v)) for k, v in value.items())
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if value is None or isinstance(value, str | bytes | int | float):
        return type(value), repr(value)
    return id(value)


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
