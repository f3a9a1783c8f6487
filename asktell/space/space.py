"""A search space, as users see it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

from ..errors import AskTellTypeError, warn
from .conditions import Conditions
from .parameters import Choice, Parameter


class Space(Mapping[str, Parameter]):
    """A read-only mapping from names to `Float`, `Int` and `Choice`.

    Any other value is a constant, and is held as a `Choice` with one option.
    """

    def __init__(self, parameters: Mapping[str, Any]) -> None:
        if not isinstance(parameters, Mapping):
            raise AskTellTypeError(f"a space maps names to parameters; got {parameters!r:.80}")
        self._by_name = {name: _as_parameter(name, value) for name, value in parameters.items()}
        self._conditions = Conditions(self._by_name)

    def __getitem__(self, name: str) -> Parameter:
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def __repr__(self) -> str:
        return f"Space({self._by_name!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return Space, (self._by_name,)

    def indexed(self) -> Space:
        """The same space with each option replaced by its index, which can always be saved."""
        names, parameters = list(self), dict[str, Parameter]()
        for (name, parameter), rules in zip(self.items(), self._conditions.rules, strict=True):
            when = {names[parent]: codes for parent, codes in rules.items()}
            if isinstance(parameter, Choice):
                parameters[name] = Choice(range(len(parameter.options)), when=when)
            else:
                parameters[name] = dataclasses.replace(parameter, when=when)
        return Space(parameters)


def _as_parameter(name: Any, value: Any) -> Parameter:
    if not isinstance(name, str):
        raise AskTellTypeError(f"parameter names must be strings, not {name!r}")
    if isinstance(value, Parameter):
        return value
    nested = value.values() if isinstance(value, Mapping) else ()
    foreign = type(value).__module__.startswith(("optuna.", "ray.tune.", "scipy.stats."))
    if foreign or any(isinstance(inner, Parameter) for inner in nested):
        raise AskTellTypeError(
            f"parameter {name!r} must be a Float, Int, Choice or constant, not {value!r:.80}; "
            "spaces are flat, and other libraries' distributions go through their adapters"
        )
    if isinstance(value, list | tuple | range):
        warn(
            f"parameter {name!r} is the constant {value!r:.80}. Use Choice, Int or Float to "
            "search over it, or Choice([value]) to keep it constant without this warning."
        )
    return Choice([value])
