"""Stored state: the format, its files, and what earlier releases wrote."""

import importlib
from typing import Any

# The first release had these here, and its pickles name `rebuild`. Most now live in higher layers.
_MOVED = {
    **dict.fromkeys(["from_state", "load", "rebuild"], "asktell.loading"),
    **dict.fromkeys(["FORMAT", "VERSION", "pack_space"], "asktell.state.envelope"),
}


def __getattr__(name: str) -> Any:
    if name not in _MOVED:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(_MOVED[name]), name)
