"""`Optimizer.should_stop` as a pruner."""

import threading
from collections import deque
from typing import Any

from optuna import Study
from optuna.pruners import BasePruner
from optuna.trial import FrozenTrial

import asktell

from ._partners import Partner, Plan, is_built_in, plan_of, step_options
from ._watch import Watch

_STUDIES = 4  # that one pruner keeps track of at a time


class AskTellPruner(BasePruner, Partner):
    """Stops a trial once it is not worth the rest of its steps. It works with any sampler.

    It keeps no state of its own: all that it knows is read from the study. With `AskTellSampler`,
    either may be given these options, and the pruner also goes by the sampler's budgets.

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
        self._watches: deque[tuple[object, Watch]] = deque(maxlen=_STUDIES)  # with their samplers

    def __getstate__(self) -> dict[str, Any]:
        return {"_max_steps": self._max_steps, "_best_step": self._best_step}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget_studies()

    def _plan(self) -> Plan:
        options = {"max_steps": self._max_steps, "best_step": self._best_step}
        return Plan(asktell.RandomSearch, options)

    def prune(self, study: Study, trial: FrozenTrial) -> bool:
        if not trial.intermediate_values or trial.state.is_finished():
            return False
        with self._lock:
            return self._watch_of(study, trial).should_stop(trial)

    def _watch_of(self, study: Study, trial: FrozenTrial) -> Watch:
        search = plan_of(study.sampler)
        sampler = search and study.sampler  # any other sampler makes no difference
        for known, watch in self._watches:
            if known is sampler and watch.view.shows(study, trial):
                return watch
        self._watches.appendleft((sampler, watch := Watch(study, self._plan_beside(search))))
        return watch

    def _plan_beside(self, search: Plan | None) -> Plan:
        """How freely to stop depends on where the search ends, and on how it comes back."""
        if search is None:
            return self._plan()
        own = step_options(self._plan().options)
        if is_built_in(search.algorithm):
            return search._replace(options={**search.options, **own})
        options = step_options(search.options) | own
        options["cost_budget"] = search.options.get("cost_budget")
        return Plan(asktell.RandomSearch, options, search.budget)
