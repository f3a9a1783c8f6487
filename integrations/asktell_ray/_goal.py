"""Tune's `metric` and `mode`, either of which can be a list."""

from collections.abc import Mapping
from typing import Any

import numpy as np

import asktell

from ._results import lookup

_DIRECTIONS = {"min": "minimize", "max": "maximize"}


def direction_of(metric: Any, mode: Any) -> Any:
    several = isinstance(mode, list | tuple)
    modes = mode if several else [mode]
    if not all(isinstance(each, str) and each in _DIRECTIONS for each in modes):
        raise asktell.AskTellValueError(
            f'mode must be "min" or "max", not {mode!r}. Give it to TuneConfig, or to '
            "AskTellSearcher if param_space is empty."
        )
    metrics = len(metric) if isinstance(metric, list | tuple) else None
    if metrics != (len(modes) if several else None):
        raise asktell.AskTellValueError(f"{metric!r} and {mode!r} do not pair up")
    return [_DIRECTIONS[each] for each in modes] if several else _DIRECTIONS[mode]


def score_in(result: Mapping[str, Any] | None, metric: Any) -> Any:
    """The metric, or list of metrics, in a result; None if any is missing."""
    several = isinstance(metric, list | tuple)
    names = metric if several else [metric]
    values = [lookup(result or {}, name) for name in names]
    if any(value is None for value in values):
        return None
    try:
        scores = [float(v if isinstance(v, str) else asktell.as_floats(v).item()) for v in values]
    except (TypeError, ValueError):
        raise asktell.AskTellTypeError(f"{names} must be numbers, not {values!r:.80}") from None
    return scores if several else scores[0]


def check_same(one: Any, other: Any) -> None:
    """Raise if two metrics, or two modes, are both given and differ."""
    if one and other and np.ravel(one).tolist() != np.ravel(other).tolist():
        raise asktell.AskTellValueError(
            f"a searcher cannot go on from results for another goal ({one!r} and {other!r}); "
            "use a new one"
        )


def check_rules(require: Any, space: asktell.Space) -> None:
    if new := [rule for rule in require if rule not in space.require]:
        raise asktell.AskTellValueError(
            f"the restored search lacks the requirement {new[0]!r}; give the space again to add it"
        )
