"""Spending a time budget: the search, a second look on more rows, and time for the refit."""

import math
import warnings
from dataclasses import replace

import numpy as np

from .._common import clock
from .._dropin.candidates import Candidate
from .._dropin.loop import SearchLoop
from .._dropin.race import Race
from .evaluator import TimedEvaluator
from .own import OwnSettings
from .refit import Refit
from .sizing import MOST_GROWTH, SamplePlan, Sizing

# Shares of the budget: for the finalists' second look on more rows, for the estimator's own
# settings, and for weighing the leader against those.
_SECOND_LOOK, _OWN_SETTINGS, _MOST_TO_WEIGH = 0.15, 0.2, 0.05
# The refit gets between these shares. Even a quick one must wait for the results to be built.
_LEAST_FOR_REFIT, _MOST_FOR_REFIT = 0.03, 0.55

_FINALISTS = 3


class TimedSearch:
    """A search under a time budget. `refit` is None if no final model is to be fitted."""

    def __init__(
        self,
        loop: SearchLoop,
        evaluator: TimedEvaluator,
        sizing: Sizing,
        own: OwnSettings,
        refit: Refit | None,
        seconds: float,
    ) -> None:
        self._loop, self._evaluator, self._sizing = loop, evaluator, sizing
        self.own, self._refit, self._budget = own, refit, seconds
        self.plan: SamplePlan | None = None
        self.spent_before = 0.0  # the seconds of earlier runs, from a checkpoint

    @property
    def _seconds(self) -> float:
        """The budget less the wait for workers, so that all steps share the cost of that wait."""
        return max(self._budget - self._evaluator.idle_seconds, 0)

    def adopt(self, plan: SamplePlan) -> None:
        self.plan = plan
        self._sizing.use(plan.rows, plan.folds)
        if self._refit:
            self._refit.exponent = plan.exponent

    def run(self) -> None:
        loop, first = self._loop, None
        if self.plan is None:
            plan, first = self._sizing.decide(self.own.claim(loop.ask()))
            self.adopt(plan)
            if self._sizing.may_leave_folds:  # the refit may leave less time than was thought
                affordable = (self.deadline(loop, first) - clock.now()) / max(first.fold_time, 1e-6)
                self.adopt(
                    replace(
                        plan,
                        folds=int(np.clip(affordable / 4, 1, plan.folds)),
                    )
                )
        left = self.deadline(loop, first) - clock.now()
        own = self.own.run(clock.now() + min(self._seconds * _OWN_SETTINGS, left / 2))
        for candidate in filter(None, [first, own]):
            # The own settings have had their time, and are only recorded.
            loop.evaluate(
                [candidate], -math.inf if candidate is own else self.deadline(loop, first)
            )
        loop.run(self)
        loop.leader = self.own.winner(loop.leader)
        self.own.warn_if_better()
        self._look_again()
        self._evaluator.close()
        self._warn_if_short()
        if self.plan and loop.leader and loop.leader.rows and loop.leader.rows != loop.rows:
            # An ensemble needs the rows that the leader predicted.
            self._sizing.use(loop.leader.rows, len(loop.leader.folds))

    def _warn_if_short(self) -> None:
        leader, candidates, problem = self._loop.leader, self._loop.candidates, None
        if leader and all(each.is_dropped for each in candidates):
            problem = f"any candidate to finish its folds; the best ran {len(leader.folds)}"
        elif self.own.is_cut_short:
            problem = "all rounds of the estimator as it was given, which may be the better model"
        elif len(candidates) == 1 and self._loop.optimizer.stop_reason != "exhausted":
            problem = "more than one candidate"
        if problem:
            warnings.warn(
                f"time_budget was too short for {problem}. Give more time, or a cv of fewer folds",
                stacklevel=6,
            )

    def room(self, loop: SearchLoop) -> float:
        # Not every fit can be cut off, so none starts that is unlikely to end in time.
        usual = float(np.median([each.fold_time for each in loop.candidates[-20:]] or [0]))
        return math.inf if clock.now() + usual < self.deadline(loop) else 0

    def deadline(self, loop: SearchLoop, leader: Candidate | None = None) -> float:
        spent = self._seconds * _SECOND_LOOK * self._is_sampled() + self.spent_before
        leader = leader or loop.leader or next(reversed(loop.candidates), None)
        spent += min(self.own.time_to_weigh(leader), self._seconds * _MOST_TO_WEIGH)
        return self._evaluator.end - self._for_refit(leader) - spent

    def _is_sampled(self) -> bool:
        return self.plan is not None and 2 * self.plan.rows <= self._sizing.all_rows

    def _for_refit(self, leader: Candidate | None) -> float:
        if self._refit is None:
            return 0.0
        wanted = (
            self._refit.time_wanted(leader, self._loop.blends) if leader and leader.folds else 0
        )
        # Weighing the evidence takes time too, so it waits until it makes a difference.
        own = self.own.candidate
        if own and (longer := self._refit.time_wanted(own, self._loop.blends)) > wanted:
            wanted = longer if self.own.winner(leader) is own else wanted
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
        # The leader goes first. It may be the own settings, even if their score is not the best.
        tried.sort(key=lambda pair: pair[0] is not loop.leader)
        finalists = [candidate for candidate, _ in tried[:_FINALISTS]]
        deadline = self.deadline(loop) + self._seconds * _SECOND_LOOK
        folds = 1 if self._sizing.may_leave_folds else plan.folds
        needed = folds * sum(each.fold_time for each in finalists)
        # A booster also takes more rounds on more rows.
        growth = max((deadline - clock.now()) / needed, 0) ** (1 / max(plan.exponent, 1.3))
        if len(finalists) < 2 or plan.rows * growth < 1.5 * (loop.leader.rows or 0):
            return
        self._sizing.use(
            min(round(plan.rows * min(growth, MOST_GROWTH)), self._sizing.all_rows), folds
        )
        self._evaluator.allowance = (deadline - clock.now()) / folds / 2
        for each in finalists:
            if clock.now() < deadline:
                again = Candidate(each.trial, each.params, rows=loop.rows, is_own=each.is_own)
                loop.evaluate([again], deadline, tells=False)
        loop.leader = self.own.winner(loop.leader)
