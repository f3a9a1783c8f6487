"""A config in its own terms, as requirements, `max_steps` and related studies speak of it."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from ray.tune.search import sample
from ray.tune.utils import flatten_dict

import asktell

from ._template import Node, Template, parse

Meaning = tuple[str | None, list[Any] | None]
_TEXTS = "max_steps or a requirement"
_PLACEHOLDER = "__ref_ph"  # begins the tuple that a Tuner puts in place of an object


def read_space(
    config: Mapping[str, Any], require: Sequence[str], in_length: Sequence[str], *, by_size: bool
) -> tuple[Template, asktell.Space]:
    """Parse a config, and add its rules, meanings, and constants that rules or `max_steps` name."""
    template, space = parse(config, by_size=by_size)
    rules = [*(config.require if isinstance(config, asktell.Space) else ()), *require]
    named = {name for names in asktell.Space.names_in(rules).values() for name in names}
    named.update(in_length)
    meanings = dict(_meanings(template, template.tree, "", named))
    missing = named - {name for name, _ in meanings.values()}
    constants = {k: v for k, v in flatten_dict(dict(config)).items() if k in missing}
    for name, value in constants.items():
        _refuse_unseen(name, [value])
    return template, asktell.Space({**space, **constants}, require=rules, meanings=meanings)


def _meanings(
    template: Template, node: Node, path: str, named: set[str]
) -> Iterator[tuple[str, Meaning]]:
    """Yield each parameter's meaning, named as in Tune's results: without its option's index."""
    kind, body = node[:2]
    if kind in ("dict", "list", "tuple"):
        pairs = [(template.build(k, {}), v) for k, v in body] if kind == "dict" else enumerate(body)
        for key, item in pairs:
            yield from _meanings(template, item, f"{path}/{key}" if path else str(key), named)
    elif kind == "number":
        if node[2] and path in named:
            raise asktell.AskTellValueError(
                f"{_TEXTS} cannot name {path!r}, which is normal; give it a uniform domain"
            )
        yield body, (None if node[2] else path, None)
    elif kind == "choice":
        name, options = _label(path, [template.option(option) for option in node[2]], named)
        if name in named:
            _refuse_unseen(name, options)
        yield body, (name, options)
        for option in node[2]:
            yield from _meanings(template, option, path, named)


def _label(path: str, options: list[Any], named: set[str]) -> tuple[str, list[Any]]:
    """The name and values of a choice. Options that are dicts go by a key that they all have."""
    if not all(isinstance(option, dict) for option in options):
        return path, options
    shared = [key for key in options[0] if all(key in option for option in options)]
    labels = [(f"{path}/{key}", [option[key] for option in options]) for key in shared]
    return max(
        labels,
        key=lambda label: (label[0] in named, len(set(map(repr, label[1])))),
        default=(path, options),
    )


def _refuse_unseen(name: str, values: list[Any]) -> None:
    if any(isinstance(value, sample.Function) for value in values):
        raise asktell.AskTellValueError(f"{_TEXTS} cannot name {name!r}, which sample_from sets")
    if any(isinstance(value, tuple) and value[:1] == (_PLACEHOLDER,) for value in values):
        raise asktell.AskTellValueError(
            f"{_TEXTS} cannot name {name!r}, since the Tuner hides its values, as it does "
            "NumPy integers; use plain Python values, or give the searcher space="
        )


def by_metric(related: Any, metric: Any) -> dict[str, Any]:
    """`related` as keyword arguments. A table with a column named `metric` is read by that one."""
    sources = related if isinstance(related, list | tuple) else [related]
    if isinstance(metric, str):
        sources = [(each, metric) if _has_column(each, metric) else each for each in sources]
    return {} if related is None else {"related": sources}


def _has_column(source: Any, name: str) -> bool:
    if isinstance(source, str | os.PathLike):
        with contextlib.suppress(OSError), open(source, errors="replace") as file:
            return name in file.readline(10**6).strip().split(",")
        return False
    return name in (source if isinstance(source, Mapping) else getattr(source, "columns", ()))
