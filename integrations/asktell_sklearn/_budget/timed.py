"""Spending a time budget: the search, a second look on more rows, and time for the refit."""

import math
import time
from dataclasses import replace

import numpy as np

from .._dropin.candidates import Candidate
from .._dropin.loop import SearchLoop
from .._dropin.race import Race
from .._final import FinalFits
from .sizing import MOST_GROWTH, Plan, Sizing

# Shares of the budget.
_SECOND_LOOK = 0.15
_LEAST_FOR_REFIT, _MOST_FOR_REFIT = 0.03, 0.55  # even a quick refit waits for the results

_FINALISTS = 3


class TimedSearch:
    """`final` is None without a refit. `end` is the `time.time()` at which `fit` is to return."""

    def __init__(
        self, loop: SearchLoop, sizing: Sizing, final: FinalFits | None, seconds: float, end: float
    ) -> None:
        self._loop, self._sizing, self._final = loop, sizing, final
        self._seconds, self._end = seconds, end
        self.plan: Plan | None = None
        self.spent_before = 0.0  # by the runs that a checkpoint resumes

    def adopt(self, plan: Plan) -> None:
        self.plan = plan
        self._sizing.use(plan.rows, plan.folds)
        if self._final and self._final.refit:
            self._final.refit.exponent = plan.exponent

    def run(self) -> None:
        loop = self._loop
        if self.plan is None:
            plan, first = self._sizing.decide()
            self.adopt(plan)
            if self._sizing.may_leave_folds:  # the refit may leave less time than was thought
                affordable = (self.deadline(loop, first) - time.time()) / max(first.fold_time, 1e-6)
                self.adopt(replace(plan, folds=int(np.clip(affordable / 4, 1, plan.folds))))
            loop.evaluate([first], self.deadline(loop, first))
        loop.run(self)
        self._look_again()
        if self.plan and loop.leader and loop.leader.rows and loop.leader.rows != loop.rows:
            # An ensemble needs the rows that the leader predicted.
            self._sizing.use(loop.leader.rows, len(loop.leader.folds))

    def room(self, loop: SearchLoop) -> float:
        # A fit in compiled code cannot be cut off, so none starts that is unlikely to end in time.
        usual = float(np.median([each.fold_time for each in loop.candidates[-20:]]))
        return math.inf if time.time() + usual < self.deadline(loop) else 0

    def deadline(self, loop: SearchLoop, leader: Candidate | None = None) -> float:
        spent = self._seconds * _SECOND_LOOK * self._is_sampled() + self.spent_before
        return self._end - self._for_refit(leader or loop.leader or loop.candidates[-1]) - spent

    def _is_sampled(self) -> bool:
        return self.plan is not None and 2 * self.plan.rows <= self._sizing.all_rows

    def _for_refit(self, leader: Candidate) -> float:
        if self._final is None:
            return 0.0
        wanted = self._final.time_wanted(leader, self._seconds)
        return min(max(wanted, self._seconds * _LEAST_FOR_REFIT), self._seconds * _MOST_FOR_REFIT)

    def _look_again(self) -> None:
        """The best settings for a sample are often too simple for more rows."""
        loop, plan = self._loop, self.plan
        if plan is None or loop.leader is None or not self._is_sampled():
            return
        tried = [
            (candidate, scores)
            for candidate, scores in zip(loop.candidates, loop.scores, strict=True)
            if candidate.rows == plan.rows and np.isfinite(scores).all()
        ]
        race = Race([scores for _, scores in tried], plan.folds)
        tried.sort(key=lambda pair: (race.estimate(pair[1]), pair[1].mean()), reverse=True)
        finalists = [candidate for candidate, _ in tried[:_FINALISTS]]
        deadline = self.deadline(loop) + self._seconds * _SECOND_LOOK
        folds = 1 if self._sizing.may_leave_folds else plan.folds
        needed = folds * sum(each.fold_time for each in finalists)
        # A booster also takes more rounds on more rows.
        growth = max((deadline - time.time()) / needed, 0) ** (1 / max(plan.exponent, 1.3))
        if len(finalists) < 2 or plan.rows * growth < 1.5 * (loop.leader.rows or 0):
            return
        self._sizing.use(
            min(round(plan.rows * min(growth, MOST_GROWTH)), self._sizing.all_rows), folds
        )
        loop.validation.allowance = (deadline - time.time()) / folds / 2
        for each in finalists:
            if time.time() < deadline:
                again = Candidate(each.trial, each.params, rows=loop.rows)
                loop.evaluate([again], deadline, tells=False)
