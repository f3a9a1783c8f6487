"""What a trial can tell. A new field of `Outcome` reaches `tell`, `optimize` and the adapters."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ..errors import AskTellError
from ..support import checks
from ..support.signatures import keyword_parameters


@dataclass(frozen=True)
class Outcome:
    """A result as it was told, not yet checked. The fields after `score` are its extras."""

    score: Any
    _: KW_ONLY
    stderr: Any = None
    predictions: Any = None
    constraints: Any = None
    cost: Any = None
    reports: Any = None
    pruned: bool = False


@dataclass(frozen=True)
class Result(Outcome):
    """What an objective may return to `optimize`. `tell` and `add` take the same extras.

    Attributes:
        score: A number, or one for each direction. NaN or an infinity fails the trial.
        stderr: The score's standard error.
        predictions: The model's output for each row of the optimizer's `targets`.
        constraints: Numbers that are all at most 0 if the result is feasible.
        cost: What the trial cost, in any one unit, such as seconds.
        reports: The trial's scores by step, all at once. They replace any from `report`.
        pruned: The trial was stopped early, and `score` is its last value. It is never `best`,
            except with `best_step`. It counts as its reports foretell or, without any, as no
            better than the median complete trial.
    """


# The name of each extra, and its default.
EXTRAS = {name: each.default for name, each in keyword_parameters(Outcome).items()}


def score_and_extras(returned: Any) -> tuple[Any, dict[str, Any]]:
    """Read what an objective returned: a score, or any dict or object that has one."""
    if isinstance(returned, Mapping) and "score" in returned:
        score, found = returned["score"], {name: returned.get(name) for name in EXTRAS}
    else:
        score = getattr(returned, "score", returned)
        found = {name: getattr(returned, name, None) for name in EXTRAS}
    if not isinstance(returned, Outcome):  # these names may be measures of the user's own
        del found["reports"]
        if not isinstance(found["pruned"], bool | np.bool_):  # such as a share of weights
            del found["pruned"]
        if not _is_cost(found["cost"]):
            del found["cost"]
    return score, {k: v for k, v in found.items() if v is not None and v is not EXTRAS[k]}


def _is_cost(value: Any) -> bool:
    try:
        return value is not None and checks.real("cost", value) >= 0
    except AskTellError:
        return False
