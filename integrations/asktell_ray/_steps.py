"""A trial's iterations as steps. After an error, Tune goes back and repeats some, unannounced."""

import contextlib
import logging
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from ray.tune.utils import flatten_dict

import asktell

from . import _results

logger = logging.getLogger("asktell")
ITERATION, SECONDS = "training_iteration", "time_total_s"
STOPPED = -2  # in place of the last iteration of a trial that our scheduler has stopped


class LastResult(NamedTuple):
    """A running trial's latest result. It is saved as a list, which is shorter in older states."""

    iteration: int = -1
    score: Any = None
    cost: float | None = None
    seconds: float | None = None

    def is_repeated_by(self, iteration: int, cost: float | None, seconds: float | None) -> bool:
        """Whether a final result only repeats this one, as it does when a function has returned.

        An iteration that was trained again has the same number, but has taken another time.
        """
        pairs = [(cost, self.cost), (seconds, self.seconds)]
        return iteration == self.iteration and all(a is None or b in (None, a) for a, b in pairs)


def names_in(max_steps: Any) -> tuple[str, ...]:
    return asktell.Space.names_in(max_steps)[max_steps] if isinstance(max_steps, str) else ()


def length_by_config(max_steps: str, result: Mapping[str, Any]) -> int | None:
    """A trial's length by the config in its result, for one that runs again under a new id."""
    config = flatten_dict(dict(_results.under(result, "config")))
    try:
        constants = {n: asktell.Choice([config[n]]) for n in names_in(max_steps) if n in config}
        return asktell.RandomSearch(constants, max_steps=max_steps, seed=0).ask().max_steps
    except asktell.AskTellError:  # a value is missing, or is no number
        return None


def report(
    optimizer: asktell.Optimizer, own_id: int, step: int, score: Any, length: int | None
) -> bool:
    """Report a step, and return whether it was new. The scheduler or a restart may repeat one."""
    if length and step > length:
        if step == length + 1:
            logger.warning("ignoring the steps of trial %d past max_steps=%d", own_id, length)
        return False
    with contextlib.suppress(asktell.AskTellValueError):
        optimizer.report(own_id, score, step=step)
        return True
    return False


def is_catching_up(trial: asktell.Trial, step: int, score: Any) -> bool:
    """Whether a restarted trial is still short of its furthest report, which advice is about."""
    furthest = max(trial.reports, default=0)
    if step != furthest or score is None or not trial.reports:
        return step < furthest
    return not np.array_equal(score, trial.reports[step], equal_nan=True)


def within(curve: list[list[Any]], length: int | None) -> dict[int, Any] | None:
    """The pairs of step and score up to `length`, as reports. A repeated step's last one counts."""
    return {step: score for step, score in curve if step <= (length or step)} or None
