"""What a finished trial tells the optimizer, and how an objective adds to that."""

import dataclasses
import json
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from optuna.trial import BaseTrial, FrozenTrial, TrialState

import asktell

from . import _host, _records
from ._shape import Shape

# The extras of a result for which Optuna has no place of its own.
_REPORTED = [
    field.name
    for field in dataclasses.fields(asktell.Result)
    if field.name not in ("score", "pruned", "constraints")
]


def report(trial: BaseTrial, *, stderr: Any = None, predictions: Any = None, **more: Any) -> None:
    """Give the sampler the extras of `tell`.

    They also show as user attributes, unless the name is taken or the value is very large.
    """
    if unknown := more.keys() - set(_REPORTED):
        raise asktell.AskTellTypeError(f"report takes {', '.join(_REPORTED)}, not {min(unknown)!r}")
    for name, given in {"stderr": stderr, "predictions": predictions, **more}.items():
        if given is not None:
            value = np.asarray(given, dtype=float).tolist()
            key, shown = f"asktell:{name}", trial.user_attrs.get(name)
            is_taken = shown is not None and shown != _records.fetch(_host.attributes(trial), key)
            _records.store(partial(_host.write_attribute, trial), key, value)
            if not is_taken and len(json.dumps(value)) <= _records.LARGEST:
                trial.set_user_attr(name, value)


def _reported(trial: FrozenTrial, name: str) -> Any:
    if f"asktell:{name}" in trial.system_attrs:
        return _records.fetch(trial.system_attrs, f"asktell:{name}")
    # Version 1 had only the user attribute. Elsewhere one called "stderr" is most often a log.
    value, version = (
        trial.user_attrs.get(name),
        trial.system_attrs.get("asktell", {}).get("version"),
    )
    is_ours = name == "predictions" or version == 1
    return value if is_ours and isinstance(value, int | float | list) else None


def tell_result(tell: Callable[..., Any], trial: FrozenTrial, shape: Shape) -> None:
    """Call `tell(score, **extras)`."""
    score: Any = math.nan
    if trial.state != TrialState.FAIL and trial.values:
        score = trial.values[0] if len(trial.values) == 1 else trial.values
    extras: dict[str, Any] = {}
    # An outdated result is only a hint about the nearest point, just as a pruned one is.
    if trial.state == TrialState.PRUNED or shape.is_outdated(trial):
        extras["pruned"] = True
    if shape.constraints:
        told = _host.constraints_of(trial)
        extras["constraints"] = [told.get(key, 0.0) for key in shape.constraints]
    reported = {name: value for name in _REPORTED if (value := _reported(trial, name)) is not None}
    try:
        tell(score, **extras, **reported)
    except asktell.AskTellError as error:  # a stored trial cannot be corrected, so go on
        if not reported:
            raise
        names = " and ".join(reported)
        warnings.warn(f"ignoring the {names} of Optuna trial {trial.number}: {error}", stacklevel=1)
        tell(score, **extras)
