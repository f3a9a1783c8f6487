"""The versioned envelope around an optimizer's state. docs/state.md describes it."""

from __future__ import annotations

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ..algorithms import REGISTRY, get_algorithm
from ..errors import StateError, UnsavableError
from ..space.parameters import Choice, Float, Int
from ..space.space import Space
from .codec import checksum, pack, unpack
from .files import PathLike, read_json

if TYPE_CHECKING:
    from ..optimizer import Optimizer

FORMAT = "asktell"
VERSION = 1
_KINDS = {"float": Float, "int": Int, "choice": Choice}


def to_state(optimizer: Optimizer) -> dict[str, Any]:
    name = type(optimizer).__name__.lower()
    if name not in REGISTRY or get_algorithm(name) is not type(optimizer):
        raise UnsavableError(f"{type(optimizer).__name__} is not a registered algorithm; pickle it")
    state = {
        "format": FORMAT,
        "version": VERSION,
        "algorithm": name,
        "space": pack_space(optimizer.space),
        "settings": pack(optimizer._settings),
        "run": pack(optimizer._dump()),
    }
    return state | {"checksum": checksum(state)}


def pack_space(space: Space) -> list[Any]:
    packed = []
    for name, parameter in space.items():
        fields = {f.name: getattr(parameter, f.name) for f in dataclasses.fields(parameter)}
        try:
            packed.append(pack({"name": name, "kind": type(parameter).__name__.lower(), **fields}))
        except UnsavableError as error:
            raise UnsavableError(
                f"cannot save parameter {name!r}: {error}. Give its options names (strings) and "
                "look the objects up in the objective, or pickle the optimizer."
            ) from None
    return packed


def from_state(state: Mapping[str, Any]) -> Optimizer:
    """Rebuild an optimizer from its `state_dict()`. No stored code runs."""
    if not isinstance(state, Mapping) or state.get("format") != FORMAT:
        raise StateError(f'not an asktell state: it lacks "format": "{FORMAT}"')
    _check_version(state.get("version"))
    keys = ("format", "version", "algorithm", "space", "settings", "run")
    if missing := [key for key in (*keys, "checksum") if key not in state]:
        raise StateError(f"the state is damaged: it lacks {missing}")
    if not isinstance(name := state["algorithm"], str) or name not in REGISTRY:
        raise StateError(f"the state names the unknown algorithm {name!r}; upgrade asktell")
    try:
        if checksum({key: state[key] for key in keys}) != state["checksum"]:
            raise ValueError("its checksum does not match, so it was altered after saving")
        space = {}
        for fields in unpack(state["space"]):
            parameter, kind = fields.pop("name"), fields.pop("kind")
            space[parameter] = _KINDS[kind](**fields)
        settings, run = unpack(state["settings"]), unpack(state["run"])
        return rebuild(VERSION, get_algorithm(name), space, settings, run)
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise StateError(f"the state is damaged: {error}") from error


def rebuild(
    version: int,
    algorithm: type[Optimizer],
    space: Mapping[str, Any],
    settings: dict[str, Any],
    run: dict[str, Any],
) -> Optimizer:
    """The last step of loading. Pickles name this function, so it stays where it is."""
    _check_version(version)
    optimizer = algorithm(space, **settings)
    optimizer._restore(run)
    return optimizer


def load(path: PathLike) -> Optimizer:
    """Load what `Optimizer.save` wrote."""
    state = read_json(path)
    try:
        return from_state(state)
    except StateError as error:
        raise StateError(f"{path}: {error}") from error


def _check_version(version: Any) -> None:
    if type(version) is not int or version < 1:
        raise StateError(f"the state is damaged: its format version is {version!r}")
    if version > VERSION:
        raise StateError(
            f"the state has format version {version}, newer than this release's {VERSION}; "
            "upgrade asktell"
        )
