"""Optimizers from stored state."""

from collections.abc import Mapping
from typing import Any

from .algorithms import REGISTRY, get_algorithm
from .errors import NewerStateError, StateError
from .optimizer import Optimizer, engine_of, rebuild
from .state.changes import edit, replay
from .state.envelope import check_envelope, unseal
from .state.files import PathLike, read_json
from .state.journal import Contents, Entry, Journal, release_of
from .support.records import refuse_unknown


def from_state(state: Mapping[str, Any]) -> Optimizer:
    """Rebuild an optimizer from its `state_dict()`. No stored code runs."""
    try:
        return _rebuilt(state)
    except NewerStateError as error:
        error.release = state.get("release")
        raise


def _rebuilt(state: Mapping[str, Any]) -> Optimizer:
    check_envelope(state)
    if not isinstance(name := state["algorithm"], str) or name not in REGISTRY:
        raise NewerStateError(f"the state names the unknown algorithm {name!r}")
    try:
        return rebuild(state["version"], get_algorithm(name), *unseal(state))
    except NewerStateError:
        raise
    except (AttributeError, LookupError, RecursionError, TypeError, ValueError) as error:
        raise StateError(f"the state is damaged: {error}") from error


def load(path: PathLike) -> Optimizer:
    """Load what `Optimizer.save`, `optimize` or `shared` wrote. Jobs may be at work on it."""
    return read_with_journal(path)[0]


def read_with_journal(path: PathLike) -> tuple[Optimizer, int, Contents | None]:
    """The optimizer, the checkpoint's checksum, and the journal's latest entries."""
    journal = Journal(path)
    # In this order no lock is needed: a checkpoint that is newer than the journal has all of it.
    raw, state = journal.read(), read_json(path)
    try:
        optimizer = from_state(state)
    except StateError as error:
        raise StateError(f"{path}: {error}") from error
    contents = journal.since_save(raw, state["checksum"])
    if contents and contents.fits:
        try:
            apply_entries(optimizer, contents.entries)
        except NewerStateError as error:
            error.release = release_of(contents.position.header)
            raise
    return optimizer, state["checksum"], contents


def apply_entries(optimizer: Optimizer, entries: list[Entry]) -> None:
    for entry in entries:
        refuse_unknown(entry, ["saved", "claims", "kills", "changes", "metadata"])
        replay(engine_of(optimizer).dispatcher, entry.get("changes", ()))
        edit(optimizer.metadata, entry.get("metadata", []))
