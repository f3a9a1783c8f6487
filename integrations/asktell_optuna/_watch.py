"""The optimizer whose advice the pruner gives. It holds one study's curves, and never proposes.

The sampler's optimizer cannot serve: its copies in all processes must take the same steps, and
the reports of running trials reach each process at another time.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from operator import attrgetter
from typing import Any

from optuna import Study
from optuna.trial import FrozenTrial, TrialState

import asktell

from . import _host, _lengths
from ._log import is_second_chance
from ._replica import Replica
from ._requirements import warn_of_unknown_names
from ._results import STOPPED_AT

# A trial has diverged once this many NaNs in a row follow a number.
_NANS_OF_DIVERGENCE = 2
# The storage is read when a trial's reports have grown by this share, so that a long curve does
# not cost a read of all its rivals for each step.
_GROWTH = 1 / 64


@dataclass
class _Progress:
    """How far a running trial has come, as far as the optimizer has been shown."""

    count: int = 0  # how many reports it has
    last_step: int = -1
    has_number: bool = False
    nans_in_a_row: int = 0  # since its last number
    own_id: int | None = None  # None if the optimizer cannot judge it
    length: int | None = None
    params: int = -1  # how many params it had when its length was worked out


class Watch:
    def __init__(self, study: Study, options: dict[str, Any]) -> None:
        self.view, self.options = _host.StudyView(study), options
        self._direction = study.direction.name.lower()
        self._max_steps: _lengths.MaxSteps = options.get("max_steps")
        self._best_step = bool(options.get("best_step"))
        self._replica = Replica(
            self._build, self.view, 0, by_size=True, most_reports=None, best_step=self._best_step
        )
        self._progress: dict[int, _Progress] = {}  # by running trial
        self._read_at: dict[int, int] = {}  # how many reports each had when it read the storage

    def _build(
        self, space: asktell.Space, seed: int, done: Sequence[FrozenTrial]
    ) -> asktell.Optimizer:
        self._progress = {}
        # The advice is the same under every algorithm.
        return asktell.RandomSearch(
            space,
            direction=self._direction,
            seed=seed,
            max_steps=_lengths.usable_in(space, self._max_steps),
            best_step=self._best_step,
        )

    def should_stop(self, trial: FrozenTrial) -> bool:
        read_at = self._read_at.get(trial.number, 0)
        is_due = len(trial.intermediate_values) > read_at * (1 + _GROWTH)
        # Advice to stop is always checked against a fresh read of the storage.
        if not is_due and not self._advises_stop(trial):
            return False
        self._read(trial)
        stops = self._advises_stop(trial)
        # The objective may return its best value now, and that must not pass for a full run.
        if stops and self._best_step:
            self.view.write(trial, STOPPED_AT, trial.last_step)
        return stops

    def _advises_stop(self, trial: FrozenTrial) -> bool:
        progress, optimizer = self._show(trial), self._replica.optimizer
        length = progress.length or math.inf
        if progress.last_step > length:
            raise asktell.AskTellValueError(
                f"step {progress.last_step} of trial {trial.number} is past max_steps={length}"
            )
        if progress.last_step + (0 in trial.intermediate_values) >= length:  # it may count from 0
            return False
        stored = self.view.trials.get(trial.number)
        if optimizer is None or progress.own_id is None or (stored and is_second_chance(stored)):
            return progress.nans_in_a_row >= _NANS_OF_DIVERGENCE
        return optimizer.should_stop(progress.own_id)

    def _read(self, trial: FrozenTrial) -> None:
        view, replica = self.view, self._replica
        view.refresh(besides=trial.number if trial.number in self._read_at else None)
        replica.learn(replica.unlearned())
        unfinished = (view.trials[number] for number in sorted(view.unfinished - {trial.number}))
        rivals = list(filter(_is_rival, unfinished))
        if replica.optimizer is None and rivals:
            replica.presume([*rivals, trial])
        warn_of_unknown_names("max_steps", _lengths.names_in(self._max_steps), replica.shape, view)
        self._progress = {n: each for n, each in self._progress.items() if n in view.unfinished}
        self._read_at = {n: each for n, each in self._read_at.items() if n in view.unfinished}
        self._read_at[trial.number] = len(trial.intermediate_values)
        for each in sorted((*rivals, trial), key=attrgetter("number")):
            self._show(each)

    def _show(self, trial: FrozenTrial) -> _Progress:
        """Give the optimizer those of the trial's reports that are new to it."""
        optimizer, reports = self._replica.optimizer, trial.intermediate_values
        progress = self._progress.setdefault(trial.number, _Progress())
        if len(trial.params) > progress.params:
            progress.length = _lengths.length_of(trial.params, self._max_steps)
            progress.params, progress.own_id = len(trial.params), self._held(trial, progress)
        fresh = islice(reversed(reports), max(len(reports) - progress.count, 0))
        progress.count = max(progress.count, len(reports))
        for step in sorted(step for step in fresh if step > progress.last_step):
            progress.last_step = step
            if not math.isnan(reports[step]):
                progress.has_number, progress.nans_in_a_row = True, 0
            elif progress.has_number:
                progress.nans_in_a_row += 1
            if optimizer is not None and progress.own_id is not None:
                try:
                    optimizer.report(progress.own_id, reports[step], step=step)
                except asktell.AskTellValueError:  # it is past its length, which raises later
                    progress.own_id = None
        return progress

    def _held(self, trial: FrozenTrial, progress: _Progress) -> int | None:
        """The optimizer's id for the trial, or None if it could not judge it at its true length."""
        optimizer, own_id = self._replica.optimizer, self._replica.hold(trial)
        if optimizer is None or own_id is None or (progress.count and progress.own_id is None):
            return None
        if not isinstance(self._max_steps, str):
            return own_id
        return own_id if optimizer.trials[own_id].max_steps in (None, progress.length) else None


def _is_rival(trial: FrozenTrial) -> bool:
    """Whether a trial is running, has reported, and has broken no constraint so far."""
    if trial.state != TrialState.RUNNING or not trial.intermediate_values:
        return False
    return all(value <= 0 for value in _host.constraints_of(trial).values())
