"""Reading what a trial reported."""

import contextlib
import dataclasses
import logging
import math
import sys
from collections.abc import Callable, Mapping
from typing import Any

import asktell

logger = logging.getLogger("asktell")
# The extras of a result that a trial may report as they are.
_REPORTED = [
    field.name
    for field in dataclasses.fields(asktell.Result)
    if field.name not in ("score", "pruned", "constraints", "cost", "reports")
]


def lookup(result: Mapping[str, Any], name: str) -> Any:
    """A value by its "/"-joined name. Tune flattens results, but wrappers and users may not."""
    head, _, rest = name.partition("/")
    if name not in result and isinstance(result.get(head), Mapping):
        return lookup(result[head], rest)
    return result.get(name)


def under(result: Mapping[str, Any], key: str) -> Any:
    """The value of `key`, or the dict that was flattened there."""
    flat = {k.removeprefix(f"{key}/"): v for k, v in result.items() if k.startswith(f"{key}/")}
    return result.get(key, flat)


def meets_any(criteria: Mapping[str, float], result: Mapping[str, Any]) -> bool:
    """Tune's own test for `RunConfig(stop={...})`."""
    found = ((lookup(result, name), goal) for name, goal in criteria.items())
    return any(value is not None and value >= goal for value, goal in found)


def _constraints(trial_id: str, result: Mapping[str, Any]) -> list[float] | None:
    """The reported constraints, or None if none is a number. A non-number counts as broken."""
    given = under(result, "constraints")
    if isinstance(given, Mapping):
        given = [given[key] for key in sorted(given, key=str)] or None
    if given is None:
        return None
    values = [_as_float(each) for each in _flat(given)]
    if all(value is None for value in values):
        if values:
            logger.warning("ignoring the constraints of trial %s: %.80r", trial_id, given)
        return None
    return [math.inf if value is None else value for value in values]


def _flat(given: Any) -> list[Any]:
    with contextlib.suppress(asktell.AskTellError):
        given = asktell.as_floats(given).tolist()
    given = given.tolist() if hasattr(given, "tolist") else given
    return (
        [v for item in given for v in _flat(item)] if isinstance(given, list | tuple) else [given]
    )


def _as_float(value: Any) -> float | None:
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        return math.inf if value > 0 else -math.inf
    try:
        return float(asktell.as_floats(value).item())
    except (TypeError, ValueError):
        return None


def cost_in(result: Mapping[str, Any], metric: Any) -> float | None:
    """A reported "cost", unless that is the name of the metric; or else the trial's seconds."""
    is_metric = "cost" in (metric if isinstance(metric, list | tuple) else [metric])
    for name in ("time_total_s",) if is_metric else ("cost", "time_total_s"):
        if (cost := _as_float(result.get(name))) is not None and 0 <= cost < math.inf:
            return cost
    return None


def tell_result(
    tell: Callable[..., int], trial_id: str, score: Any, result: Mapping[str, Any], pruned: bool
) -> int:
    """Call `tell(score, **extras)` with all that it accepts. Raising would end every trial."""
    constraints = _constraints(trial_id, result)
    # Text is the user's own, such as a log called "stderr".
    found = {key: result.get(key) for key in _REPORTED}
    reported = {k: v for k, v in found.items() if v is not None and not isinstance(v, str | bytes)}
    for extras in (reported, {}) if reported else ({},):
        try:
            return tell(score, pruned=pruned, constraints=constraints, **extras)
        except asktell.AskTellError as problem:
            dropped = " and ".join(extras) or "constraints"
            logger.warning("ignoring the %s of trial %s: %s", dropped, trial_id, problem)
    # The number of constraints has changed, so they are dropped. An infeasible trial is told as
    # failed, so that it cannot become the best.
    is_feasible = all(value <= 0 for value in constraints or ())
    return tell(score if is_feasible else math.nan, pruned=pruned)
