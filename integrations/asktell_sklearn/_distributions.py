"""What RandomizedSearchCV accepts as `param_distributions`, and asktell spaces, as one space."""

import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

import asktell

_TAIL = 1e-4  # an unbounded distribution is searched between this quantile and its mirror
_BRANCH = "(branch)"


class SearchSpace:
    """Holds options by index, so that a search over estimators or functions can be saved."""

    def __init__(self, distributions: Any) -> None:
        branches = [distributions] if isinstance(distributions, Mapping) else distributions
        if not isinstance(branches, list | tuple) or not all(
            isinstance(b, Mapping) for b in branches
        ):
            raise asktell.AskTellTypeError(
                f"param_distributions must be a dict or a list of dicts, not {distributions!r:.80}"
            )
        self._decoders: dict[str, tuple[str, Callable[[Any], Any]]] = {}
        parameters: dict[str, Any] = {}
        if len(branches) != 1:
            parameters[_BRANCH] = asktell.Choice(range(len(branches)))
        for index, branch in enumerate(branches):
            prefix, gate = ("", {}) if len(branches) == 1 else (f"{index}:", {_BRANCH: index})
            parents = {
                name for value in branch.values() for name in getattr(value, "when", None) or ()
            }
            converted = {
                name: _convert(name, value, name in parents) for name, value in branch.items()
            }
            space = asktell.Space({name: pair[0] for name, pair in converted.items()})
            for name, parameter in space.indexed().items():
                when = {prefix + parent: v for parent, v in (parameter.when or {}).items()} | gate
                parameters[prefix + name] = replace(parameter, when=when)
                original, decode = space[name], converted[name][1]
                if isinstance(original, asktell.Choice):
                    decode = original.options.__getitem__
                self._decoders[prefix + name] = name, decode
        self.space = asktell.Space(parameters)

    def params(self, point: Mapping[str, Any]) -> dict[str, Any]:
        """The estimator's parameters for a point of `space`."""
        return {
            name: decode(point[key])
            for key, (name, decode) in self._decoders.items()
            if key in point
        }


def _unchanged(value: Any) -> Any:
    return value


def _convert(name: str, value: Any, is_parent: bool) -> tuple[Any, Callable[[Any], Any]]:
    if hasattr(value, "ppf"):
        return _from_distribution(value)
    if hasattr(value, "rvs"):  # all that scikit-learn asks of a distribution
        value = [value.rvs(random_state=seed) for seed in range(256)]
    if not isinstance(value, Iterable) or isinstance(value, str | Mapping):
        return value, _unchanged
    options = list(value)
    if not options:
        raise asktell.AskTellValueError(f"parameter {name!r} has an empty list of values")
    if all(isinstance(v, numbers.Number | str | None) for v in options):
        options = list({(type(v), v): v for v in options}.values())
    numeric = all(isinstance(v, numbers.Real) and not isinstance(v, bool) for v in options)
    if numeric and len(options) > 2 and not is_parent:
        # Numbers have an order, and a neighbour's score says something about each.
        ordered = sorted(v.item() if isinstance(v, np.generic) else v for v in options)
        return asktell.Int(0, len(ordered) - 1), ordered.__getitem__
    return asktell.Choice(options), _unchanged


def _from_distribution(distribution: Any) -> tuple[Any, Callable[[Any], Any]]:
    low, high = distribution.support()
    if getattr(getattr(distribution, "dist", None), "name", None) == "randint":
        return asktell.Int(low, high), _unchanged
    kind = int if hasattr(distribution, "pmf") else float
    # rvs never gives an end of the support, and a model may refuse it: uniform(0, 4) for C.
    first, last = (1e-9 if np.isfinite(end) else _TAIL for end in (low, high))
    return asktell.Float(first, 1 - last), lambda quantile: kind(distribution.ppf(quantile))
