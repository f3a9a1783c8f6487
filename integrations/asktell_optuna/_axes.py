"""How one Optuna parameter is searched. The optimizer sees only numbers, its *internal* values.

The distribution of the trial at hand always has the last word, whatever earlier trials used.
"""

import math
import numbers
import random
from abc import ABC, abstractmethod
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution

import asktell

from ._ranges import Numeric, nearest, off_the_bounds, position_of, value_at

# This marks that a distribution has no matching value. None cannot, since it can be an option.
NO_LIKE: Any = object()
When = dict[str, Any] | None
_MAX_PARENT_LEVELS = 64  # an integer with more values is not taken for a switch


class Axis(ABC):
    def __init__(self, distribution: Any) -> None:
        self.distribution = distribution
        self.levels: list[int] = []  # the internal values, if other parameters can depend on them

    @abstractmethod
    def parameter(self, when: When) -> Any: ...

    @abstractmethod
    def internal(self, value: Any, used: BaseDistribution | None) -> Any:
        """The internal value nearest to `value`, or None if there is none.

        `used` is the distribution that `value` came from.
        """

    @abstractmethod
    def external(self, internal: Any, asked: BaseDistribution) -> Any:
        """The value to give a trial that asks for one from `asked`, or NO_LIKE."""

    @abstractmethod
    def nudged(self, internal: Any, size: float, rng: random.Random) -> Any:
        """A random value, about `size` of the range away."""

    @abstractmethod
    def drawn(self, rng: random.Random) -> Any: ...

    def meaning(self, name: str) -> tuple[str | None, list[Any] | None]:
        """The name and options that the internal values stand for, as in `Space.meanings`."""
        return name, None

    def as_run(self, internal: Any) -> Any:
        """The internal value that a trial really runs with when `internal` is proposed."""
        return internal

    def covers(self, value: Any, used: BaseDistribution) -> bool:
        return self.internal(value, used) is not None


class Options(Axis):
    """A categorical parameter, searched by index so that options of any type can be stored."""

    def __init__(self, distribution: CategoricalDistribution, by_size: bool) -> None:
        super().__init__(distribution)
        # Optuna cannot tell 1, 1.0 and True apart, so only the first of them counts.
        self._indices = list(_first_indices(distribution.choices).values())
        choices: Any = distribution.choices
        self.is_ordered = by_size and len(self._indices) > 2 and all(map(_is_size, choices))
        if self.is_ordered:
            self._indices.sort(key=choices.__getitem__)
        self.options = [choices[index] for index in self._indices]
        self.levels = list(range(len(self.options)))
        self._level_of = _first_indices(self.options)

    def parameter(self, when: When) -> Any:
        if self.is_ordered:
            return asktell.Int(0, self.levels[-1], when=when)
        return asktell.Choice(self.levels, when=when)

    def internal(self, value: Any, used: BaseDistribution | None) -> Any:
        return self._level_of.get(_key(value))

    def meaning(self, name: str) -> tuple[str | None, list[Any] | None]:
        return name, self.options

    def external(self, internal: Any, asked: BaseDistribution) -> Any:
        if not isinstance(asked, CategoricalDistribution):
            return NO_LIKE
        wanted, index = _key(self.options[internal]), self._indices[internal]
        usual_place_first = (*asked.choices[index : index + 1], *asked.choices)
        return next((each for each in usual_place_first if _key(each) == wanted), NO_LIKE)

    def nudged(self, internal: Any, size: float, rng: random.Random) -> Any:
        if self.is_ordered:
            return min(max(round(rng.gauss(internal, size * len(self.levels))), 0), self.levels[-1])
        return rng.choice(self.levels) if rng.random() < size else internal

    def drawn(self, rng: random.Random) -> Any:
        return rng.choice(self.levels)


class Numbers(Axis):
    """A numeric parameter with a fixed range, whose internal values are the values themselves."""

    def __init__(self, distribution: Numeric) -> None:
        super().__init__(distribution)
        # The least and the most that a trial is given.
        self._inner = value_at(distribution, 0), value_at(distribution, 1)
        if isinstance(distribution, IntDistribution):
            values = range(distribution.low, distribution.high + 1, distribution.step)
            self.levels = [] if values[_MAX_PARENT_LEVELS:] else list(values)

    def parameter(self, when: When) -> Any:
        numeric = self.distribution
        kind: Any = asktell.Int if isinstance(numeric, IntDistribution) else asktell.Float
        return kind(numeric.low, numeric.high, log=numeric.log, step=numeric.step, when=when)

    def internal(self, value: Any, used: BaseDistribution | None) -> Any:
        return nearest(self.distribution, value) if _is_number(value) else None

    def external(self, internal: Any, asked: BaseDistribution) -> Any:
        if asked == self.distribution:
            return self.as_run(internal)
        if not isinstance(asked, Numeric):
            return NO_LIKE
        if asked.low <= internal <= asked.high:
            return off_the_bounds(asked, nearest(asked, internal))
        # Not the nearest value, or trials would pile up on the new range's bound.
        return value_at(asked, position_of(self.distribution, internal))

    def nudged(self, internal: Any, size: float, rng: random.Random) -> Any:
        position = position_of(self.distribution, internal)
        return value_at(self.distribution, _reflected(rng.gauss(position, size)))

    def drawn(self, rng: random.Random) -> Any:
        return value_at(self.distribution, rng.random())

    def as_run(self, internal: Any) -> Any:
        if self.distribution.step is None:
            return min(max(internal, self._inner[0]), self._inner[1])
        return nearest(self.distribution, internal)

    def is_on_a_bound(self, internal: Any) -> bool:
        return self.distribution.step is None and not self._inner[0] < internal < self._inner[1]

    def covers(self, value: Any, used: BaseDistribution) -> bool:
        if self.distribution.step is None and isinstance(value, float):
            return bool(self.distribution.low <= value <= self.distribution.high)
        return bool(self.internal(value, used) == value)


class Positions(Axis):
    """A numeric parameter, searched by position from 0 to 1 in the range that a trial asks for.

    A range that depends on other parameters then needs no rule: every proposal lies inside it.
    It also serves a range with more steps than a float can count.
    """

    def parameter(self, when: When) -> Any:
        return asktell.Float(0, 1, when=when)

    def meaning(self, name: str) -> tuple[str | None, list[Any] | None]:
        return None, None

    def internal(self, value: Any, used: BaseDistribution | None) -> Any:
        return position_of(used, value) if isinstance(used, Numeric) and _is_number(value) else None

    def external(self, internal: Any, asked: BaseDistribution) -> Any:
        return value_at(asked, internal) if isinstance(asked, Numeric) else NO_LIKE

    def nudged(self, internal: Any, size: float, rng: random.Random) -> Any:
        return _reflected(rng.gauss(internal, size))

    def drawn(self, rng: random.Random) -> Any:
        return rng.random()


def axis_for(distribution: BaseDistribution, *, varies: bool, by_size: bool) -> Axis:
    if isinstance(distribution, CategoricalDistribution):
        return Options(distribution, by_size)
    if not isinstance(distribution, Numeric):
        raise asktell.AskTellTypeError(f"cannot search the distribution {distribution!r}")
    try:
        (axis := Numbers(distribution)).parameter(None)
    except asktell.AskTellError:  # the range is too wide to search by value
        return Positions(distribution)
    return Positions(distribution) if varies else axis


def _reflected(position: float) -> float:
    return abs((position + 1) % 2 - 1)


def _is_number(value: Any) -> bool:
    return isinstance(value, (int, float, numbers.Real)) and value == value


def _is_size(value: Any) -> bool:
    return _is_number(value) and not isinstance(value, bool) and abs(value) < math.inf


def _key(value: Any) -> Any:
    """A hashable key for an option, which stays equal when a storage turns tuples into lists."""
    if isinstance(value, list | tuple):
        return tuple(map(_key, value))
    if isinstance(value, dict):
        return frozenset((str(key), _key(item)) for key, item in value.items())
    if isinstance(value, float) and math.isnan(value):
        return float, "nan"
    try:
        hash(value)
    except TypeError:
        return repr(value)
    return value


def _first_indices(options: Any) -> dict[Any, int]:
    indices: dict[Any, int] = {}
    for index, option in enumerate(options):
        indices.setdefault(_key(option), index)
    return indices
