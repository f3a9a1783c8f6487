"""Tune's `Repeater` and `ConcurrencyLimiter`, which do not tell a searcher that they wrap it."""

import inspect
from typing import Any

from ray.tune.search import ConcurrencyLimiter, Repeater, Searcher


def _callers_around(searcher: Searcher) -> list[Any]:
    """The wrappers, innermost first, through which the current call has come."""
    chain, frame = [searcher], inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code.co_varnames[:1] == ("self",):
            owner = frame.f_locals.get("self")
            if isinstance(owner, Searcher) and getattr(owner, "searcher", None) is chain[-1]:
                chain.append(owner)
    return chain[1:]


def unwrapped(outermost: Any) -> list[Any]:
    """It, and each searcher inside it in turn."""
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
    """A limiter passes on the end of a trial only while it counts it as live. A rerun is not."""
    for wrapper in _callers_around(searcher):
        if isinstance(wrapper, ConcurrencyLimiter) and trial_id not in wrapper.live_trials:
            wrapper.live_trials.add(trial_id)
            wrapper.num_unfinished_live_trials += 1
