"""Dataclasses from the plain data that `dataclasses.asdict` made of them."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import is_dataclass
from functools import cache
from types import UnionType
from typing import Any, Union, get_args, get_origin, get_type_hints

from ..errors import NewerStateError

field_types: Callable[[type], dict[str, Any]] = cache(get_type_hints)


def refuse_unknown(stored: Mapping[str, Any], known: Iterable[str]) -> None:
    """A later release may add keys to a format version. Skipping one would lose what it holds."""
    if unknown := sorted(stored.keys() - set(known)):
        raise NewerStateError(f"the state holds {unknown[0]!r}, which is newer than this release")


def from_plain(kind: Any, stored: Any) -> Any:
    """A field that `stored` lacks takes its default. Dataclasses may nest in lists and dicts."""
    if isinstance(kind, type) and is_dataclass(kind):
        types = field_types(kind)
        refuse_unknown(stored, types)
        return kind(**{name: from_plain(types[name], value) for name, value in stored.items()})
    if get_origin(kind) in (Union, UnionType) and isinstance(stored, dict):  # as in `Inner | None`
        return from_plain(next(filter(is_dataclass, get_args(kind)), Any), stored)
    if get_origin(kind) is list:
        return [from_plain(get_args(kind)[0], item) for item in stored]
    if get_origin(kind) is dict:
        return {key: from_plain(get_args(kind)[1], item) for key, item in stored.items()}
    return stored
