"""`Optimizer.should_stop` as a pruner."""

import threading
import warnings
from collections import deque
from typing import Any

from optuna import Study
from optuna.pruners import BasePruner
from optuna.trial import FrozenTrial

import asktell

from ._partners import Partner, step_options, step_options_of
from ._watch import Watch

# One pruner keeps track of at most this many studies at a time.
_STUDIES = 4


class AskTellPruner(BasePruner, Partner):
    """Stops a trial once it is not worth the rest of its steps. It works with any sampler.

    It keeps no state of its own: all that it knows is read from the study. With `AskTellSampler`,
    either may be given these options.

    Args:
        max_steps: The steps of a full training: a number, or arithmetic on the parameters, such
            as "epochs". By default, complete trials show it.
        best_step: A trial's score is its best intermediate value, even if it was pruned.
    """

    _best_step = False  # for a pruner that an earlier release pickled

    def __init__(self, *, max_steps: int | str | None = None, best_step: bool = False) -> None:
        asktell.RandomSearch.check_options(max_steps=max_steps, best_step=best_step)
        self._max_steps, self._best_step = max_steps, best_step
        self._forget_studies()

    def _forget_studies(self) -> None:
        self._lock = threading.Lock()
        self._watches: deque[Watch] = deque(maxlen=_STUDIES)

    def __getstate__(self) -> dict[str, Any]:
        return {"_max_steps": self._max_steps, "_best_step": self._best_step}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget_studies()

    def _step_options(self) -> dict[str, Any]:
        return step_options({"max_steps": self._max_steps, "best_step": self._best_step})

    def prune(self, study: Study, trial: FrozenTrial) -> bool:
        if not trial.intermediate_values or trial.state.is_finished():
            return False
        with self._lock:
            return self._watch_of(study, trial).should_stop(trial)

    def _watch_of(self, study: Study, trial: FrozenTrial) -> Watch:
        of_sampler = step_options_of(study.sampler)
        options = of_sampler | self._step_options()
        for watch in self._watches:
            if watch.options == options and watch.view.shows(study, trial):
                return watch
        if of_sampler.get("max_steps", options.get("max_steps")) != options.get("max_steps"):
            warnings.warn(
                f"the sampler has max_steps={of_sampler['max_steps']!r}, but the pruner has "
                f"{options['max_steps']!r}; give it to only one of them",
                stacklevel=1,
            )
        self._watches.appendleft(watch := Watch(study, options))
        return watch
