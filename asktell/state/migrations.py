"""Brings stored state up to the current format version, for files and pickles alike."""

from typing import Any

from ..errors import NewerStateError, StateError
from .legacy import version1

VERSION = 2
_STEPS = {1: version1.to_version2}  # each takes the run of that version to the next


def check_version(version: Any) -> None:
    if type(version) is not int or version < 1:
        raise StateError(f"the state is damaged: its format version is {version!r}")
    if version > VERSION:
        raise NewerStateError(
            f"the state has format version {version}, newer than this release's {VERSION}"
        )


def migrate(version: int, algorithm: str, run: dict[str, Any]) -> dict[str, Any]:
    """Bring a run that was stored in format `version` up to the current one."""
    check_version(version)
    for step in range(version, VERSION):
        run = _STEPS[step](algorithm, run)
    return run
