"""What a finished trial tells the optimizer, and how an objective adds to that."""

import dataclasses
import json
import math
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from optuna.trial import BaseTrial, FrozenTrial, TrialState

import asktell

from . import _host, _records
from ._shape import Shape

STOPPED_AT = "asktell:stopped_at"  # the step at which a pruner with best_step said to stop
# The extras of a result for which Optuna has no place of its own.
_REPORTED = [
    field.name
    for field in dataclasses.fields(asktell.Result)
    if field.name not in ("score", "pruned", "constraints", "reports")
]


def report(trial: BaseTrial, *, stderr: Any = None, predictions: Any = None, **more: Any) -> None:
    """Give the sampler the extras of `tell`: also `cost`, in place of the trial's duration.

    They also show as user attributes, unless the name is taken or the value is very large.
    """
    if unknown := more.keys() - set(_REPORTED):
        raise asktell.AskTellTypeError(f"report takes {', '.join(_REPORTED)}, not {min(unknown)!r}")
    if more.get("cost") is not None:  # refused here, while the objective can still hear of it
        asktell.RandomSearch({}).add({}, 0.0, cost=more["cost"])
    for name, given in {"stderr": stderr, "predictions": predictions, **more}.items():
        if given is not None:
            value = asktell.as_floats(given, name=name).tolist()
            key, shown = f"asktell:{name}", trial.user_attrs.get(name)
            is_taken = shown is not None and shown != _records.fetch(_host.attributes(trial), key)
            _records.store(partial(_host.write_attribute, trial), key, value)
            if not is_taken and len(json.dumps(value)) <= _records.LARGEST:
                trial.set_user_attr(name, value)


def _reported(trial: FrozenTrial, name: str) -> Any:
    if f"asktell:{name}" in trial.system_attrs:
        return _records.fetch(trial.system_attrs, f"asktell:{name}")
    # Version 1 kept these in user attributes. In other trials, "stderr" there is most often a log.
    value, version = (
        trial.user_attrs.get(name),
        trial.system_attrs.get("asktell", {}).get("version"),
    )
    is_ours = name == "predictions" or (name == "stderr" and version == 1)
    return value if is_ours and isinstance(value, int | float | list) else None


def cost_of(trial: FrozenTrial) -> float | None:
    """What the objective reported, or else the trial's duration."""
    if (cost := _reported(trial, "cost")) is not None:
        return float(np.ravel(cost)[0])
    if trial.duration is None or not (trial.duration or "asktell" in trial.system_attrs):
        return None  # it was added, not run
    return max(trial.duration.total_seconds(), 0.0)  # two machines' clocks may disagree


def _thinned(reports: dict[int, float], most: int | None) -> dict[int, float]:
    """At most `most` reports: densest at the steep start, and with the best and worst kept."""
    if most is None or len(reports) <= most:
        return reports
    steps = sorted(reports)
    places = np.geomspace(1, len(steps), most - 2).round().astype(int) - 1
    numbered = [step for step in steps if math.isfinite(reports[step])] or steps
    extremes = [pick(numbered, key=reports.__getitem__) for pick in (min, max)]
    return {step: reports[step] for step in [*(steps[place] for place in places), *extremes]}


def was_stopped(trial: FrozenTrial) -> bool:
    """Whether the trial was pruned, or returned its best value when it was told to stop."""
    if trial.state == TrialState.COMPLETE and STOPPED_AT in trial.system_attrs:
        return bool(trial.system_attrs[STOPPED_AT] == trial.last_step)
    return trial.state == TrialState.PRUNED


def has_raised(trial: FrozenTrial) -> bool:
    """Whether the trial failed by an error in mid-curve, rather than after reporting NaN."""
    if trial.state != TrialState.FAIL or trial.last_step is None:
        return False
    return math.isfinite(trial.intermediate_values[trial.last_step])


def partly_measured(values: Sequence[float | None]) -> list[float] | None:
    """The constraints to tell for a trial that ended early. None in `values` is an unmeasured one.

    An optimizer takes all or none. With none, it does not take the trial to be feasible. But a
    broken one is worth learning, and then stands in for the rest.
    """
    measured = [value for value in values if value is not None]
    worst = max(measured, default=0.0)
    if len(measured) < len(values) and worst <= 0:
        return None
    return [worst if value is None else value for value in values]


def _constraints(trial: FrozenTrial, keys: list[str]) -> list[float] | None:
    told = _host.constraints_of(trial)
    if trial.state == TrialState.COMPLETE and not was_stopped(trial):
        return [told.get(key, 0.0) for key in keys]  # as Optuna does, a missing one holds
    return partly_measured([told.get(key) for key in keys])


def tell_result(
    tell: Callable[..., Any],
    trial: FrozenTrial,
    shape: Shape,
    most_reports: int | None = None,
    best_step: bool = False,
) -> None:
    """Call `tell(score, **extras)`."""
    score: Any = math.nan
    if trial.state != TrialState.FAIL and trial.values:
        score = trial.values[0] if len(trial.values) == 1 else trial.values
    extras: dict[str, Any] = {}
    # An outdated result is only a hint about the nearest point, just as a pruned one is.
    if was_stopped(trial) or shape.is_outdated(trial):
        extras["pruned"] = True
    if shape.constraints:
        extras["constraints"] = _constraints(trial, shape.constraints)
    reported = {name: value for name in _REPORTED if (value := _reported(trial, name)) is not None}
    reported.pop("cost", None)
    extras["cost"] = cost_of(trial)
    has_curve = trial.intermediate_values and len(trial.values or [0]) == 1
    # With best_step, its reports would make a result of a trial that raised an error.
    is_void = shape.is_outdated(trial) or (best_step and has_raised(trial))
    if has_curve and not is_void:
        reported["reports"] = _thinned(trial.intermediate_values, most_reports)
    # A stored trial cannot be corrected, so go on with as much of it as is accepted.
    doubted = [[], *([name] for name in reported), list(reported)]
    problem = None
    for names in doubted:
        try:
            tell(score, **extras, **{k: v for k, v in reported.items() if k not in names})
        except asktell.AskTellError as error:
            if names is doubted[-1]:
                raise
            problem = problem or error
        else:
            if names:
                what = f"the {' and '.join(names)} of Optuna trial {trial.number}"
                warnings.warn(f"ignoring {what}: {problem}", stacklevel=1)
            return
