"""`Optimizer.should_stop` as a pruner."""

import math
import threading
from collections import deque
from collections.abc import Sequence
from functools import partial
from itertools import islice
from typing import Any

from optuna import Study
from optuna.pruners import BasePruner
from optuna.trial import FrozenTrial

import asktell

from . import _host
from ._replica import Replica

_STUDIES = 4  # that one pruner keeps track of at a time


class AskTellPruner(BasePruner):
    """Stops a trial once it is not worth the rest of its steps. It works with any sampler.

    It keeps no state of its own: all that it knows is read from the study.

    Args:
        max_steps: The steps of a full training. By default, the most that a complete trial took.
    """

    def __init__(self, *, max_steps: int | None = None) -> None:
        asktell.RandomSearch.check_options(max_steps=max_steps)
        self._max_steps = max_steps
        self._forget_studies()

    def _forget_studies(self) -> None:
        self._lock = threading.Lock()
        self._watches: deque[_Watch] = deque(maxlen=_STUDIES)

    def __getstate__(self) -> dict[str, Any]:
        return {"_max_steps": self._max_steps}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget_studies()

    def prune(self, study: Study, trial: FrozenTrial) -> bool:
        if not trial.intermediate_values or trial.state.is_finished():
            return False
        with self._lock:
            watch = next((each for each in self._watches if each.view.shows(study, trial)), None)
            if watch is None:
                self._watches.appendleft(watch := _Watch(study, self._max_steps))
            return watch.should_stop(trial)


class _Watch:
    """An optimizer that holds one study's curves, and is never asked for a point."""

    def __init__(self, study: Study, max_steps: int | None) -> None:
        self.view, self._max_steps = _host.StudyView(study), max_steps
        build = partial(self._build, study.direction.name.lower())
        self._replica = Replica(build, self.view, seed=0, by_size=True, most_reports=None)
        # By running trial: how many of its reports the optimizer has seen, and their last step.
        self._seen: dict[int, tuple[int, int]] = {}

    def _build(
        self, direction: str, space: asktell.Space, seed: int, done: Sequence[FrozenTrial]
    ) -> asktell.Optimizer:
        self._seen = {}
        return asktell.RandomSearch(
            space, direction=direction, seed=seed, max_steps=self._max_steps, allow_repeats=True
        )

    def should_stop(self, trial: FrozenTrial) -> bool:
        replica, reports = self._replica, trial.intermediate_values
        # The storage is read each time that the trial's reports have doubled.
        if len(reports).bit_length() > self._seen.get(trial.number, (0, 0))[0].bit_length():
            self.view.refresh()
            replica.learn(replica.unlearned())
            self._seen = {n: seen for n, seen in self._seen.items() if n in self.view.unfinished}
        count, last = self._seen.get(trial.number, (0, -1))
        fresh = islice(reversed(reports), max(len(reports) - count, 0))
        steps = sorted(step for step in fresh if step > last)
        if steps and self._max_steps is not None and steps[-1] > self._max_steps:
            raise asktell.AskTellValueError(
                f"step {steps[-1]} of trial {trial.number} is past max_steps={self._max_steps}"
            )
        last = steps[-1] if steps else last
        self._seen[trial.number] = len(reports), last
        if replica.optimizer is None or (own_id := replica.hold(trial)) is None:
            return math.isnan(reports[last])
        for step in steps:
            replica.optimizer.report(own_id, reports[step], step=step)
        return replica.optimizer.should_stop(own_id)
