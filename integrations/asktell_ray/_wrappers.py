"""Tune's `Repeater` and `ConcurrencyLimiter`, which do not tell a searcher that they wrap it.

Tune has no way to ask for them, so the wrappers are found among the callers. A searcher that takes
over the limit by `set_max_concurrency` is not told of `batch=True`, and would ignore it.
"""

import inspect
import logging
from typing import Any

from ray.tune.search import ConcurrencyLimiter, Repeater, Searcher

logger = logging.getLogger("asktell")
# What is read of each wrapper. Tune does not promise that these stay.
_NEEDS = {Repeater: ("repeat",), ConcurrencyLimiter: ("live_trials", "num_unfinished_live_trials")}


def _callers_around(searcher: Searcher) -> list[Any]:
    """The wrappers, innermost first, through which the current call has come."""
    chain, frame = [searcher], inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_varnames[:1] == ("self",):
            owner = frame.f_locals.get("self")
            if isinstance(owner, Searcher) and getattr(owner, "searcher", None) is chain[-1]:
                chain.append(owner)
    return list(filter(_is_understood, chain[1:]))


def _is_understood(wrapper: Searcher) -> bool:
    needs = (name for kind, names in _NEEDS.items() if isinstance(wrapper, kind) for name in names)
    if missing := [name for name in needs if not hasattr(wrapper, name)]:
        logger.warning(
            "this Ray's %s has no %s, so the default budget or a rerun's result may be wrong",
            type(wrapper).__name__,
            missing,
        )
    return not missing


def unwrapped(outermost: Any) -> list[Any]:
    """A list of `outermost` and each searcher nested inside it, from the outside in."""
    chain = [outermost]
    while isinstance(inner := getattr(chain[-1], "searcher", None), Searcher):
        chain.append(inner)
    return chain


def is_repeater(wrapper: Any) -> bool:
    return isinstance(wrapper, Repeater)


def repeats_of(searcher: Searcher) -> int:
    """How many of Tune's samples each suggestion takes."""
    count = 1
    for wrapper in _callers_around(searcher):
        count *= wrapper.repeat if isinstance(wrapper, Repeater) else 1
    return count


def expect_completion(searcher: Searcher, trial_id: str) -> None:
    """Make limiters count a rerun as live, since they pass on the end of live trials only."""
    for wrapper in _callers_around(searcher):
        if isinstance(wrapper, ConcurrencyLimiter) and trial_id not in wrapper.live_trials:
            wrapper.live_trials.add(trial_id)
            wrapper.num_unfinished_live_trials += 1
