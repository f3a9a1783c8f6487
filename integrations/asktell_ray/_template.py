"""Between Tune's nested configs and asktell's flat params.

A template is a tree of JSON lists, so that it can be saved:

    ["value", v]                      a constant
    ["object", index]                 a constant that JSON cannot hold
    ["list" or "tuple", [node, ...]]
    ["dict", [[key node, node], ...]]
    ["number", name, normal or None]
    ["choice", name, [node, ...]]     searched by index; parameters inside are conditional

Options that are all numbers are sorted, and their index is searched as an integer.
"""

import contextlib
import dataclasses
import math
import numbers
from collections.abc import Iterator, Mapping, Sequence
from enum import Enum
from pathlib import PurePath
from typing import Any

import numpy as np
from ray.tune.search import sample
from ray.tune.search.variant_generator import generate_variants
from ray.tune.utils import flatten_dict

import asktell

from . import _domains

Node = list[Any]
Params = dict[str, Any]
_ABSENT = object()
# A Tuner replaces each object with a pair: one of these, and a hash of the object's place.
_PLACEHOLDERS = ("__ref_ph", "__fn_ph")
_SELF_DESCRIBING = (PurePath, Enum, numbers.Number, bytes, range, np.generic)


class Template:
    def __init__(self, tree: Node, objects: list[Any]) -> None:
        self.tree, self.objects = tree, objects

    def config(self, params: Params) -> dict[str, Any]:
        config = self.plain_config(params)
        if any(isinstance(each, sample.Function) for each in self.objects):
            # A Tuner resolves sample_from itself, but only in its own param_space.
            config = next(generate_variants(config))[1]
        return config

    def plain_config(self, params: Params) -> dict[str, Any]:
        """The config for these params, with any `sample_from` left unresolved."""
        config: dict[str, Any] = self.build(self.tree, params)
        return config

    def option(self, node: Node) -> Any:
        """An option of a choice as users would name it, without the domains inside it."""
        built = self.build(node, {})
        return node[1] if built is _ABSENT else built

    def labels(self) -> list[str]:
        """A name for each object, which can be saved and is the same in every process."""
        return [
            getattr(each, "__qualname__", None)
            or (repr(each) if isinstance(each, _SELF_DESCRIBING) else type(each).__qualname__)
            for each in self.objects
        ]

    def objects_for(self, labels: list[str]) -> list[Any]:
        """This template's objects in the order of `labels`. An unknown label stands for itself."""
        own = self.labels()
        by_label = dict(zip(own, self.objects, strict=True))
        return [
            self.objects[index] if own[index : index + 1] == [label] else by_label.get(label, label)
            for index, label in enumerate(labels)
        ]

    def is_nameless(self, node: Node) -> bool:
        """Whether it holds a Tuner's placeholder, or an object that has the label of another."""
        kind, body = node[:2]
        if kind == "object":
            return (labels := self.labels()).count(labels[body]) > 1
        if kind == "dict":
            return any(self.is_nameless(item) for _, item in body)
        if kind in ("list", "tuple"):
            return any(map(self.is_nameless, body))
        return kind == "value" and body in _PLACEHOLDERS

    def parameter_nodes(self) -> list[Node]:
        return list(_parameter_nodes(self.tree))

    def build(self, node: Node, params: Params) -> Any:
        kind, body = node[:2]
        if kind == "value":
            return body
        if kind == "object":
            return self.objects[body]
        if kind == "dict":
            pairs = ((self.build(key, params), self.build(item, params)) for key, item in body)
            return {key: item for key, item in pairs if item is not _ABSENT}
        if kind in ("list", "tuple"):
            items = [item for each in body if (item := self.build(each, params)) is not _ABSENT]
            return items if kind == "list" else tuple(items)
        if body not in params:
            return _ABSENT
        if kind == "choice":
            return self.build(node[2][params[body]], params)
        return _domains.from_quantile(node[2], params[body]) if node[2] else params[body]

    def params(self, config: Mapping[str, Any], *, strict: bool) -> Params:
        """The params in a whole or partial config. With `strict`, unknown keys are errors."""
        if not isinstance(config, Mapping):
            raise asktell.AskTellTypeError(f"a point must be a dict, not {config!r:.80}")
        return self._match(self.tree, config, strict, exact=False)

    def recognized(self, config: Mapping[str, Any]) -> Params:
        """The params that can be read. A Tuner shows searchers only placeholders for objects."""
        found: Params = {}
        for key, value in flatten_dict(dict(config)).items():
            with contextlib.suppress(asktell.AskTellError):
                found |= self.params({key: value}, strict=False)
        return found

    def recognizes(self, config: Mapping[str, Any]) -> bool:
        """Whether `config` sets anything that this template sets."""
        names = {node[1] for node in self.parameter_nodes()} | flatten_dict(
            self.plain_config({})
        ).keys()
        return not names.isdisjoint(flatten_dict(dict(config)))

    def _match(self, node: Node, value: Any, strict: bool, exact: bool) -> Params:
        """The params that make `node` give `value`. With `exact`, constants must match too."""
        kind, body = node[:2]
        if kind == "number":
            quantile = node[2] and isinstance(value, numbers.Real)
            return {body: _domains.to_quantile(node[2], value) if quantile else value}
        if kind == "choice":
            return self.match_option(body, node[2], value)
        if kind in ("value", "object"):
            if exact and not equal(self.build(node, {}), value):
                raise asktell.AskTellValueError("another constant")
            return {}
        if not exact and not _has_parameters(node):
            return {}
        if kind == "dict":
            nodes = {self.build(key, {}): item for key, item in body}
            if not isinstance(value, Mapping):
                raise asktell.AskTellValueError(f"expected a dict of {list(nodes)}, not {value!r}")
            given = _nested(value, nodes)
            if (strict or exact) and (unknown := given.keys() - nodes.keys()):
                raise asktell.AskTellValueError(f"{unknown.pop()!r} is not among {list(nodes)}")
            if exact and any(k not in given and not _has_parameters(n) for k, n in nodes.items()):
                raise asktell.AskTellValueError("a constant is missing")
            pairs = [(nodes[key], item) for key, item in given.items() if key in nodes]
        elif isinstance(value, list | tuple) and len(value) == len(body):
            pairs = list(zip(body, value, strict=True))
        else:
            raise asktell.AskTellValueError(f"expected a {kind} of {len(body)}, not {value!r}")
        return {k: v for n, item in pairs for k, v in self._match(n, item, strict, exact).items()}

    def match_option(self, name: str, options: list[Node], value: Any) -> Params:
        # Constants of the value's own type first, so that 1, 1.0 and True stay apart.
        def unlike(index: int) -> bool:
            return type(self.build(options[index], {})) is not type(value)

        for index in sorted(range(len(options)), key=unlike):
            try:
                return {name: index} | self._match(options[index], value, True, exact=True)
            except asktell.AskTellValueError:
                continue
        raise asktell.AskTellValueError(f"{value!r} is not an option of {name!r}")


def parse(space: Mapping[str, Any], *, by_size: bool) -> tuple[Template, asktell.Space]:
    """Read Tune domains, asktell parameters and constants, nested in any way."""
    template, parameters, options = Template([], []), dict[str, Any](), dict[str, list[Node]]()
    own_conditions = {}

    def visit(value: Any, path: tuple[Any, ...], when: dict[str, Any] | None) -> Node:
        name = "/".join(map(str, path))
        while name in parameters:  # {"a/b": ...} beside {"a": {"b": ...}}
            name += "'"
        if isinstance(value, asktell.Float | asktell.Int | asktell.Choice) and value.when:
            own_conditions[name] = value.when
        if isinstance(value, sample.Categorical | asktell.Choice):
            listed = value.options if isinstance(value, asktell.Choice) else value.categories
            is_ordered = isinstance(value, asktell.Choice) and value.ordered
            parameters[name] = asktell.Choice(range(len(listed)), ordered=is_ordered, when=when)
            if by_size and isinstance(value, sample.Categorical) and _are_sizes(listed):
                listed, parameters[name] = (
                    sorted(listed),
                    asktell.Int(0, len(listed) - 1, when=when),
                )
            options[name] = [visit(o, (*path, i), {name: i}) for i, o in enumerate(listed)]
            return ["choice", name, options[name]]
        if isinstance(value, asktell.Float | asktell.Int):
            parameters[name] = dataclasses.replace(value, when=when)
            return ["number", name, None]
        if isinstance(value, sample.Float | sample.Integer):
            parameters[name], normal = _domains.to_parameter(name, value, when)
            return ["number", name, normal]
        if type(value) is dict or not path or (isinstance(value, Mapping) and _has_domains(value)):
            if "grid_search" in value:
                raise asktell.AskTellValueError(
                    f"{name!r} uses tune.grid_search, which a searcher cannot expand. Use "
                    "tune.choice, with AskTellSearcher(asktell.GridSearch) to try every value."
                )
            return [
                "dict",
                [
                    [visit(k, path or ("",), None), visit(v, (*path, k), when)]
                    for k, v in value.items()
                ],
            ]
        if type(value) in (list, tuple) or (
            isinstance(value, list | tuple) and _has_domains(value)
        ):
            kind = "list" if isinstance(value, list) else "tuple"
            return [kind, [visit(item, (*path, i), when) for i, item in enumerate(value)]]
        if isinstance(value, np.number | np.bool_ | np.str_):
            value = value.item()
        if type(value) in (type(None), bool, int, str) or (
            type(value) is float and math.isfinite(value)
        ):
            return ["value", value]
        template.objects.append(value)
        return ["object", len(template.objects) - 1]

    template.tree = visit(space, (), None)
    for name, conditions in own_conditions.items():
        when = dict(parameters[name].when or {})
        for parent, wanted in conditions.items():
            if parent not in parameters and parent in space:  # a constant is a choice of one
                parameters[parent], options[parent] = (
                    asktell.Choice([0]),
                    [visit(space[parent], (parent,), None)],
                )
            when[parent] = (
                _indices(template, parent, options[parent], wanted) if parent in options else wanted
            )
        parameters[name] = dataclasses.replace(parameters[name], when=when)
    return template, asktell.Space(parameters)


def _indices(template: Template, parent: str, options: list[Node], wanted: Any) -> list[int]:
    try:
        return [template.match_option(parent, options, wanted)[parent]]
    except asktell.AskTellValueError:
        if not isinstance(wanted, list | tuple | set | frozenset | range):
            raise
    return sorted(template.match_option(parent, options, each)[parent] for each in wanted)


def _are_sizes(options: Sequence[Any]) -> bool:
    real = all(isinstance(o, numbers.Real) and not isinstance(o, bool) for o in options)
    return real and len(options) > 2 and all(abs(option) < math.inf for option in options)


def _has_domains(value: Any) -> bool:
    """Whether a value holds anything to search. If not, a custom container is kept as it is."""
    if isinstance(value, Mapping):
        return "grid_search" in value or any(map(_has_domains, value.values()))
    if isinstance(value, list | tuple):
        return any(map(_has_domains, value))
    return isinstance(value, sample.Domain | asktell.Float | asktell.Int | asktell.Choice)


def _parameter_nodes(node: Node) -> Iterator[Node]:
    children: list[Node] = []
    if node[0] in ("number", "choice"):
        yield node
        children = node[2] if node[0] == "choice" else []
    elif node[0] in ("list", "tuple", "dict"):
        children = [item[1] for item in node[1]] if node[0] == "dict" else node[1]
    for child in children:
        yield from _parameter_nodes(child)


def _has_parameters(node: Node) -> bool:
    return next(_parameter_nodes(node), None) is not None


def _nested(config: Mapping[Any, Any], known: Mapping[Any, Node]) -> dict[Any, Any]:
    """Undo one level of Tune's flattening, where "a/b" stands for {"a": {"b": ...}}."""
    nested = {key: value for key, value in config.items() if key in known}
    for key, value in config.items():
        head, slash, rest = str(key).partition("/")
        if key not in known and slash and head in known:
            nested[head] = {**nested.get(head, {}), rest: value}
        else:
            nested.setdefault(key, value)
    return nested


def equal(first: Any, second: Any, *, roughly: bool = False) -> bool:
    """Compare nested values. `roughly` forgives the rounding of a trip through a quantile."""
    if first is second:
        return True
    if isinstance(first, np.ndarray) or isinstance(second, np.ndarray):
        return np.array_equal(first, second)
    if isinstance(first, dict) and isinstance(second, dict):
        same_keys = first.keys() == second.keys()
        return same_keys and all(equal(first[k], second[k], roughly=roughly) for k in first)
    if type(first) is type(second) and isinstance(first, list | tuple):
        pairs = zip(first, second, strict=False)
        return len(first) == len(second) and all(equal(*p, roughly=roughly) for p in pairs)
    if roughly and isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second)
    alike = first == second
    return isinstance(alike, bool | np.bool_) and bool(alike)  # tables compare cell by cell
