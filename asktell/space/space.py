"""A search space, as users see it."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any

from ..errors import AskTellTypeError, AskTellValueError, warn
from .conditions import Conditions
from .encoding import Encoding
from .parameters import Choice, Parameter, identity
from .region import Region
from .rules import Rule
from .syntax import Source, parse
from .terms import Meanings, checked_meanings, terms_of

MAX_REQUIREMENTS = 200


class Space(Mapping[str, Parameter]):
    """A read-only mapping from names to `Float`, `Int` and `Choice`.

    Any other value is a constant, and is held as a `Choice` with one option.

    Args:
        parameters: By name. A `Space` brings its requirements along.
        require: Rules that every point must meet, such as "leaves <= 2 ** depth". They may use
            arithmetic, comparisons, `and`, `or`, `not` and `in`. A name that is not an
            identifier goes in backticks. A rule that names an inactive parameter holds.
        meanings: For writers of adapters that search stand-ins, such as indices. By parameter:
            the name that rules and earlier results know it by (None to hide it), and the values
            that its own stand for, lowest first (None for themselves).

    Attributes:
        require: The rules, as a tuple.
    """

    def __init__(
        self,
        parameters: Mapping[str, Any],
        *,
        require: Iterable[str] | str | None = None,
        meanings: Meanings | None = None,
    ) -> None:
        if not isinstance(parameters, Mapping):
            raise AskTellTypeError(f"a space maps names to parameters; got {parameters!r:.80}")
        self._by_name = {name: _as_parameter(name, value) for name, value in parameters.items()}
        self._conditions = Conditions(self._by_name)
        self.require: tuple[str, ...] = _listed(require)
        self.meanings: Meanings = checked_meanings(self._by_name, meanings or {})
        if isinstance(parameters, Space):
            self.require = tuple(dict.fromkeys(parameters.require + self.require))
            self.meanings = {**parameters.meanings, **self.meanings}
        self._region = None
        if self.require:
            terms = terms_of(self._by_name, self.meanings)
            rules = [Rule(text, terms) for text in self.require]
            self._region = Region(Encoding(self._by_name), rules)

    @staticmethod
    def names_in(require: Iterable[str] | str | None) -> dict[str, tuple[str, ...]]:
        """The names in each rule. It checks all that can be checked without the parameters."""
        return {text: parse(Source(text))[1] for text in _listed(require)}

    def allows(self, params: Mapping[str, Any]) -> bool:
        """Whether a point meets the requirements. A rule that names a missing parameter holds."""
        return self._region is None or self._region.allows_params(params)

    def __getitem__(self, name: str) -> Parameter:
        return self._by_name[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_name)

    def __len__(self) -> int:
        return len(self._by_name)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mapping):
            return NotImplemented
        ours, theirs = (keywords_of(each) for each in (self, other))
        return dict(self) == dict(other) and identity(ours) == identity(theirs)

    def __or__(self, other: Mapping[str, Any]) -> Space:
        """Merge two spaces as dicts merge. The result has the requirements of both."""
        require = dict.fromkeys(self.require + getattr(other, "require", ()))
        kept = {name: meaning for name, meaning in self.meanings.items() if name not in other}
        return Space(
            {**self, **other},
            require=[*require],
            meanings=kept | dict(getattr(other, "meanings", {})),
        )

    def __repr__(self) -> str:
        keywords = "".join(f", {name}={value!r}" for name, value in keywords_of(self).items())
        return f"Space({self._by_name!r}{keywords})"

    def __reduce__(self) -> tuple[Any, ...]:
        keywords = keywords_of(self)
        return partial(Space, **keywords) if keywords else Space, (self._by_name,)

    def indexed(self) -> Space:
        """The same space with each option replaced by its index, which can always be saved."""
        names, parameters, meanings = list(self), dict[str, Parameter](), dict(self.meanings)
        for (name, parameter), rules in zip(self.items(), self._conditions.rules, strict=True):
            when = {names[parent]: codes for parent, codes in rules.items()}
            if isinstance(parameter, Choice):
                levels = range(len(parameter.options))
                parameters[name] = Choice(levels, ordered=parameter.ordered, when=when)
                known_as, values = meanings.get(name, (name, None))
                if self.require and values is None:
                    meanings[name] = known_as, parameter.options
            else:
                parameters[name] = dataclasses.replace(parameter, when=when)
        return Space(parameters, require=self.require, meanings=meanings)


def region_of(space: Mapping[str, Parameter]) -> Region | None:
    """The region that the space's requirements leave, or None if it has no requirements."""
    return getattr(space, "_region", None)


def keywords_of(space: Mapping[str, Any]) -> dict[str, Any]:
    """The keyword arguments that rebuild this `Space`, without those that are empty."""
    if not isinstance(space, Space):
        return {}
    keywords = {"require": list(space.require), "meanings": dict(space.meanings)}
    return {name: value for name, value in keywords.items() if value}


def _listed(require: Any) -> tuple[str, ...]:
    if isinstance(require, Mapping | set | frozenset | bytes):
        raise AskTellTypeError(f"require must be a list of rules, not {require!r:.80}")
    is_one = isinstance(require, str) or not isinstance(require, Iterable)
    rules = () if require is None else (require,) if is_one else tuple(require)
    if len(rules) > MAX_REQUIREMENTS:
        raise AskTellValueError(f"a space takes at most {MAX_REQUIREMENTS} requirements")
    for rule in rules:
        if not isinstance(rule, str):
            raise AskTellTypeError(
                f"a requirement is text such as 'a <= b', so that it can be saved; got {rule!r:.80}"
            )
    return tuple(map(str, rules))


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
