"""Optimizers from stored state."""

from collections.abc import Mapping
from typing import Any

from .algorithms import REGISTRY, get_algorithm
from .errors import NewerStateError, StateError
from .optimizer import Optimizer, rebuild
from .state.envelope import check_envelope, unseal
from .state.files import PathLike, read_json


def from_state(state: Mapping[str, Any]) -> Optimizer:
    """Rebuild an optimizer from its `state_dict()`. No stored code runs."""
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
    """Load what `Optimizer.save` wrote."""
    state = read_json(path)
    try:
        return from_state(state)
    except StateError as error:
        raise StateError(f"{path}: {error}") from error
