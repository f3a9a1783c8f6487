"""The versioned JSON form of an optimizer. docs/state.md describes it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from ..errors import StateError, UnsavableError
from ..space import Choice, Float, Int, Space
from ..space.space import keywords_of
from ..support.records import refuse_unknown
from ..version import __version__
from .codec import checksum, pack, unpack
from .migrations import VERSION, check_version

FORMAT = "asktell"
_KEYS = ("format", "version", "algorithm", "space", "settings", "run")
_KINDS = {"float": Float, "int": Int, "choice": Choice}


def seal(algorithm: str, space: Space, settings: Any, run: Any) -> dict[str, Any]:
    values = FORMAT, VERSION, algorithm, pack_space(space), *pack([settings, run])
    state = dict(zip(_KEYS, values, strict=True))
    # The release stays out of the checksum, which journals use to recognize a state.
    return state | {"checksum": checksum(state), "release": __version__}


def pack_space(space: Space) -> dict[str, Any]:
    packed = []
    for name, parameter in space.items():
        fields = {f.name: getattr(parameter, f.name) for f in dataclasses.fields(parameter)}
        if fields.get("ordered") is False:  # what is unused stays out, for earlier releases
            del fields["ordered"]
        try:
            packed.append(pack({"name": name, "kind": type(parameter).__name__.lower(), **fields}))
        except UnsavableError as error:
            raise UnsavableError(
                f"cannot save parameter {name!r}: {error}. Give its options names (strings) and "
                "look the objects up in the objective, or pickle the optimizer."
            ) from None
    return {"parameters": packed, **pack(keywords_of(space))}


def check_envelope(state: Mapping[str, Any]) -> None:
    if not isinstance(state, Mapping) or state.get("format") != FORMAT:
        raise StateError(f'not an asktell state: it lacks "format": "{FORMAT}"')
    check_version(state.get("version"))
    if missing := [key for key in (*_KEYS, "checksum") if key not in state]:
        raise StateError(f"the state is damaged: it lacks {missing}")


def unseal(state: Mapping[str, Any]) -> tuple[Space, dict[str, Any], dict[str, Any]]:
    """The space, and the settings and the run in the layout of the state's own version."""
    if checksum({key: state[key] for key in _KEYS}) != state["checksum"]:
        raise ValueError("its checksum does not match, so it was altered after saving")
    stored, settings, run = unpack([state["space"], state["settings"], state["run"]])
    if isinstance(stored, list):  # version 1
        stored = {"parameters": stored}
    refuse_unknown(stored, ["parameters", "require", "meanings"])
    parameters = {}
    for fields in stored.pop("parameters"):
        name, kind = fields.pop("name"), _KINDS[fields.pop("kind")]
        refuse_unknown(fields, [each.name for each in dataclasses.fields(kind)])
        parameters[name] = kind(**fields)
    return Space(parameters, **stored), settings, run
