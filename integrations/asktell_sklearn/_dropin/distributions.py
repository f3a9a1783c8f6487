"""What RandomizedSearchCV accepts as `param_distributions`, and asktell spaces, as one space."""

import bisect
import contextlib
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

import asktell

_TAIL = 1e-4  # an unbounded distribution is searched between this quantile and its mirror
_BRANCH = "(branch)"
# A distribution whose values the optimizer must know becomes a list of this many quantiles.
_QUANTILES = 1000
# `far_apart` takes `_LEVELS` values from each range, and every combination of options if there are
# at most `_MOST_PAIRINGS`.
_LEVELS, _MOST_PAIRINGS = 4, 12


class SearchSpace:
    """Holds options by index, so that a search over estimators or functions can be saved.

    With `has_related`, earlier results must be able to name every parameter's own values.
    """

    def __init__(self, distributions: Any, require: Any = None, has_related: bool = False) -> None:
        branches = [distributions] if isinstance(distributions, Mapping) else distributions
        if not isinstance(branches, list | tuple) or not all(
            isinstance(b, Mapping) for b in branches
        ):
            raise asktell.AskTellTypeError(
                f"param_distributions must be a dict or a list of dicts, not {distributions!r:.80}"
            )
        self._decoders: dict[str, tuple[str, Callable[[Any], Any]]] = {}
        parameters: dict[str, Any] = {}
        rules = asktell.Space.names_in(require) | _own_rules(branches)
        named = {name for names in rules.values() for name in names}
        meanings: dict[str, tuple[str | None, list[Any] | None]] = {}
        if len(branches) != 1:
            meanings[_BRANCH] = None, None
            parameters[_BRANCH] = asktell.Choice(range(len(branches)))
        for index, branch in enumerate(branches):
            prefix, gate = ("", {}) if len(branches) == 1 else (f"{index}:", {_BRANCH: index})
            parents = {
                name for value in branch.values() for name in getattr(value, "when", None) or ()
            }
            converted = {
                name: _convert(name, value, name in parents, has_related or name in named)
                for name, value in branch.items()
            }
            space = asktell.Space({name: pair[0] for name, pair in converted.items()})
            for name, parameter in space.indexed().items():
                when = {prefix + parent: v for parent, v in (parameter.when or {}).items()} | gate
                parameters[prefix + name] = replace(parameter, when=when)
                original, decode = space[name], converted[name][1]
                if isinstance(original, asktell.Choice):
                    decode = original.options.__getitem__
                self._decoders[prefix + name] = name, decode
                if decode is _unchanged:
                    meanings[prefix + name] = name, None
                elif has_related or name in named:
                    meanings[prefix + name] = name, list(map(decode, _all_levels(parameter)))
                else:
                    meanings[prefix + name] = None, None
        is_read = has_related or bool(rules)
        self.space = asktell.Space(
            parameters, require=list(rules), meanings=meanings if is_read else None
        )

    def params(self, point: Mapping[str, Any]) -> dict[str, Any]:
        """The estimator's parameters for a point of `space`."""
        return {
            name: decode(point[key])
            for key, (name, decode) in self._decoders.items()
            if key in point
        }

    @property
    def names(self) -> list[str]:
        """The estimator's parameters that are searched."""
        return list(dict.fromkeys(name for name, _ in self._decoders.values()))

    def point(self, params: Mapping[str, Any]) -> dict[str, Any] | None:
        """The reverse of `params`; None if the space does not hold these values."""
        found = {
            key: _coordinate(self.space[key], decode, params[name])
            for key, (name, decode) in self._decoders.items()
            if name in params
        }
        branches = _all_levels(self.space[_BRANCH]) if _BRANCH in self.space else [None]
        for branch in branches:
            point = found | ({} if branch is None else {_BRANCH: branch})
            point = {key: value for key, value in point.items() if self._is_active(key, point)}
            if None not in point.values():
                with contextlib.suppress(asktell.AskTellError):  # out of range, or against a rule
                    asktell.RandomSearch(self.space, seed=0).enqueue(point)
                    return point
        return None

    def smallest(self) -> dict[str, Any]:
        """Part of a point: the lowest of each range of whole numbers, which are mostly sizes."""
        return {
            name: parameter.low
            for name, parameter in self.space.items()
            if isinstance(parameter, asktell.Int) and not parameter.when
        }

    def usual(self) -> dict[str, Any]:
        """The params of a usual fit: none, or a valid point if the defaults may break a rule."""
        if not self.space.require:
            return {}
        return self.params(asktell.RandomSearch(self.space, seed=1).ask().params)

    def far_apart(self) -> list[dict[str, Any]]:
        """Parameters that take every option, in every pairing if few, and span every range."""
        if self.space.require:
            trials = asktell.RandomSearch(self.space, seed=0).ask(_MOST_PAIRINGS)
            return [self.params(trial.params) for trial in trials]
        levels = {name: _levels(parameter) for name, parameter in self.space.items()}
        choices = [name for name in levels if isinstance(self.space[name], asktell.Choice)]
        pairings: list[tuple[Any, ...]] = []
        if math.prod(len(levels[name]) for name in choices) <= _MOST_PAIRINGS:
            pairings = list(itertools.product(*(levels[name] for name in choices)))
        count = max([len(pairings) or _MOST_PAIRINGS, *map(len, levels.values())])
        rng, points = np.random.default_rng(0), []
        turns = {name: rng.permutation(count) for name in choices}
        for index in range(count):
            point = {name: values[index % len(values)] for name, values in levels.items()}
            if pairings:
                point |= dict(zip(choices, pairings[index % len(pairings)], strict=True))
            else:
                point |= {n: levels[n][turns[n][index] % len(levels[n])] for n in choices}
            points.append(
                self.params({n: v for n, v in point.items() if self._is_active(n, point)})
            )
        return points

    def _is_active(self, name: str, point: Mapping[str, Any]) -> bool:
        return all(
            self._is_active(parent, point) and point[parent] in np.atleast_1d(values)
            for parent, values in (self.space[name].when or {}).items()
        )


def _own_rules(branches: Sequence[Any]) -> dict[str, tuple[str, ...]]:
    rules = [rule for each in branches if isinstance(each, asktell.Space) for rule in each.require]
    if rules and len(branches) > 1:
        raise asktell.AskTellValueError(
            "in a list of spaces, none may have requirements; give require= to the search"
        )
    return asktell.Space.names_in(rules)


def _all_levels(parameter: Any) -> Sequence[int]:
    """The indices that a parameter can take, if it stands for a list of values."""
    return parameter.options if isinstance(parameter, asktell.Choice) else range(parameter.high + 1)


def _coordinate(parameter: Any, decode: Callable[[Any], Any], value: Any) -> Any:
    """What `decode` turns into this value, or near it for a quantile; None if there is none."""
    if isinstance(parameter, asktell.Choice):
        return next((at for at in parameter.options if _are_equal(decode(at), value)), None)
    if not isinstance(value, numbers.Real):
        return None
    if decode is _unchanged:
        return value
    if isinstance(parameter, asktell.Int):
        return next((at for at in _all_levels(parameter) if decode(at) == value), None)
    quantiles = np.linspace(parameter.low, parameter.high, _QUANTILES).tolist()
    at = min(bisect.bisect_left(quantiles, value, key=decode), _QUANTILES - 1)
    low, high = decode(parameter.low), decode(parameter.high)
    slack = 1e-6 * (decode(quantiles[1]) - low) * _QUANTILES  # the very ends are not searched
    return quantiles[at] if low - slack <= value <= high + slack else None


def _are_equal(option: Any, value: Any) -> bool:
    """Compare by `repr`, except for floats, since estimators and arrays have no plain equality."""
    are_floats = isinstance(option, float) or isinstance(value, float)
    return np.array_equal(option, value) if are_floats else repr(option) == repr(value)


def _levels(parameter: Any) -> list[Any]:
    if isinstance(parameter, asktell.Choice):
        return list(parameter.options)
    if not hasattr(parameter, "low"):
        return [parameter.value]
    values = (np.geomspace if parameter.log else np.linspace)(
        parameter.low, parameter.high, _LEVELS
    )
    is_whole = isinstance(parameter, asktell.Int)
    return list(dict.fromkeys(round(v) if is_whole else v for v in values.tolist()))


def _unchanged(value: Any) -> Any:
    return value


def _convert(
    name: str, value: Any, is_parent: bool, by_value: bool
) -> tuple[Any, Callable[[Any], Any]]:
    """A parameter and its decoder. With `by_value`, the optimizer must know the real values."""
    if _is_from_scikit_optimize(value):
        raise asktell.AskTellTypeError(
            f"parameter {name!r} is written for scikit-optimize: {value!r:.80}. Write it as "
            "asktell.Float(low, high, log=...), asktell.Int(low, high) or asktell.Choice(options)"
        )
    if hasattr(value, "ppf") and hasattr(value, "support"):
        return _by_value(value) if by_value else _from_distribution(value)
    if hasattr(value, "rvs"):  # all that scikit-learn asks of a distribution
        value = [_draw(value, seed) for seed in range(256)]
    if not isinstance(value, Iterable) or isinstance(value, str | Mapping):
        return value, _unchanged
    options = list(value)
    if not options:
        raise asktell.AskTellValueError(f"parameter {name!r} has an empty list of values")
    if all(isinstance(v, numbers.Number | str | None) for v in options):
        options = list({(type(v), v): v for v in options}.values())
    else:
        options = _distinct(options)
    numeric = all(isinstance(v, numbers.Real) and not isinstance(v, bool) for v in options)
    if numeric and len(options) > 2 and not is_parent:
        # Numbers have an order, and a neighbour's score says something about each.
        ordered = sorted(v.item() if isinstance(v, np.generic) else v for v in options)
        return asktell.Int(0, len(ordered) - 1), ordered.__getitem__
    return asktell.Choice(options), _unchanged


def _is_from_scikit_optimize(value: Any) -> bool:
    """A dimension of `BayesSearchCV`, or its short form, which would pass for three options."""
    if isinstance(value, tuple | list) and len(value) in (3, 4):
        low, high, prior, *_ = value
        are_bounds = isinstance(low, numbers.Real) and isinstance(high, numbers.Real)
        return are_bounds and isinstance(prior, str) and prior in ("uniform", "log-uniform")
    return type(value).__module__.startswith("skopt.")


def _distinct(options: list[Any]) -> list[Any]:
    """The options without repeats, which scikit-learn allows but `Choice` refuses."""
    by_text: dict[str, list[Any]] = {}
    kept = []
    for option in options:
        alike = by_text.setdefault(repr(option), [])
        with contextlib.suppress(asktell.AskTellValueError):
            asktell.Choice([*alike, option])
            alike.append(option)
            kept.append(option)
    return kept


def _draw(distribution: Any, seed: int) -> Any:
    try:
        return distribution.rvs(random_state=seed)
    except (AttributeError, TypeError):  # it counts on the generator that scikit-learn passes
        return distribution.rvs(random_state=np.random.RandomState(seed))


def _from_distribution(distribution: Any) -> tuple[Any, Callable[[Any], Any]]:
    low, high = distribution.support()
    if getattr(getattr(distribution, "dist", None), "name", None) == "randint":
        return asktell.Int(low, high), _unchanged
    kind: type = float
    if hasattr(distribution, "pmf"):  # which may also be over a table of floats
        kind = int if isinstance(_draw(distribution, 0), numbers.Integral) else float
    # rvs never gives an end of the support, and a model may refuse it: uniform(0, 4) for C.
    first, last = (1e-9 if np.isfinite(end) else _TAIL for end in (low, high))
    return asktell.Float(first, 1 - last), lambda quantile: kind(distribution.ppf(quantile))


def _by_value(distribution: Any) -> tuple[Any, Callable[[Any], Any]]:
    """A distribution as a range of its own values if possible, and otherwise as a list of them."""
    parameter, decode = _from_distribution(distribution)
    if decode is _unchanged:
        return parameter, decode
    family = getattr(getattr(distribution, "dist", None), "name", None)
    low, high = decode(parameter.low), decode(parameter.high)
    if family == "uniform" or (family in ("loguniform", "reciprocal") and low > 0):
        return asktell.Float(low, high, log=family != "uniform"), _unchanged
    quantiles = distribution.ppf(np.linspace(parameter.low, parameter.high, _QUANTILES))
    values = list(map(type(low), np.unique(quantiles)))
    return asktell.Int(0, len(values) - 1), values.__getitem__
