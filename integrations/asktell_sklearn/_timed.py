"""Spending a time budget: sizing the folds, searching, and leaving time for the refit."""

import math
import time
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._candidates import Candidate
from ._final import FinalFits
from ._folds import Split
from ._libraries import final_step
from ._loop import SearchLoop
from ._race import Race
from ._refit import FASTEST_RATE, growth_exponent
from ._samples import ENOUGH_TEST_ROWS, Sampler

# Shares of the budget.
_SAMPLED_FOLD = 1 / 50  # what one fold should take, if rows have to be sampled
_WHOLE_FOLD = 1 / 12  # what it may take to avoid that
_ALL_FOLDS = 1 / 16  # what all folds of a usual candidate take
_DEAREST_CANDIDATE = 1 / 4
_QUICK_FOLD = 1 / 100
_SECOND_LOOK = 0.2  # for the leaders on a larger sample
_MOST_FOR_REFIT = 0.6

_FIRST_ROWS = 1000  # of an estimator whose speed is unknown, for every ten seconds of budget
_CELLS_A_SECOND = 1e5  # of a booster's first sample, for each second of budget
_MOST_GROWTH = 8  # from one sample to the next; a forecast further out is not to be trusted
_FEW_ROUNDS, _MOST_HASTE = 200, 2.5
_FINALISTS = 3
FOLDS_A_CANDIDATE = 0.4  # the share of its folds that a raced candidate runs, on average


@dataclass
class Plan:
    """What the timing of the first candidate decided. A checkpoint keeps it."""

    rows: int  # that a fold trains on
    folds: int
    exponent: float  # a fit's time grows as the rows to this power


class TimedSearch:
    """
    Args:
        splits: All the folds there are. If `may_leave_folds`, only the first ones may be used.
        end: The `time.time()` at which `fit` is to return.
    """

    def __init__(
        self,
        loop: SearchLoop,
        sampler: Sampler,
        final: FinalFits | None,
        may_leave_folds: bool,
        seconds: float,
        end: float,
    ) -> None:
        self._loop, self._sampler, self._final = loop, sampler, final
        self._splits: list[Split] = loop.validation.splits
        self._may_leave_folds, self._seconds, self._end = may_leave_folds, seconds, end
        self._all_rows = max(len(train) for train, _ in self._splits)
        self.plan: Plan | None = None
        self.spent_before = 0.0  # by the runs that a checkpoint resumes

    def adopt(self, plan: Plan) -> None:
        self.plan = plan
        self._use(plan.rows, plan.folds)
        if self._final and self._final.refit:
            self._final.refit.exponent = plan.exponent

    def _use(self, rows: int, folds: int) -> None:
        loop = self._loop
        kept = loop.validation.splits[:1] if rows == loop.rows else []
        more = [self._sampler.split(split, rows) for split in self._splits[len(kept) : folds]]
        loop.evaluator.use(kept + more)
        loop.validation.allowance = self._seconds * _DEAREST_CANDIDATE / folds
        loop.rows = rows

    def run(self, starts: list[dict[str, Any]]) -> None:
        loop = self._loop
        if self.plan is None:
            loop.enqueue(starts[:1])
            first = self._size_up(loop.ask())
            loop.enqueue(self._hastened(starts[1:], first))
            loop.evaluate([first], self.deadline(loop, first))
        loop.run(self)
        self._look_again()

    def _hastened(self, starts: list[dict[str, Any]], first: Candidate) -> list[dict[str, Any]]:
        """With higher learning rates, if a booster needs many rounds and time is short."""
        too_slow = first.fold_time / (self._seconds * _QUICK_FOLD)
        haste = float(np.clip(min(too_slow, first.mean("rounds") / _FEW_ROUNDS), 1, _MOST_HASTE))
        rate = f"{final_step(self._loop.validation.estimator)[0]}learning_rate"
        return [
            start | {rate: min(start[rate] * haste, FASTEST_RATE)}
            if haste > 1 and rate in start and start[rate] < FASTEST_RATE
            else start
            for start in starts
        ]

    def _size_up(self, first: Candidate) -> Candidate:
        """Time the first candidate on more and more rows. Returns it, with a fold if that fits."""
        evaluator, rows = self._loop.evaluator, self._first_rows(first)
        is_binned = evaluator.bins(first.params)
        exponent, earlier = 1.0 if is_binned else 1.5, None
        while True:
            self._use(rows, 1)
            evaluator.validation.allowance = self._seconds * _WHOLE_FOLD
            evaluator.advance([probe := Candidate(first.trial, first.params, rows=rows)], 1)
            seconds = probe.fold_time
            if probe.folds[0][
                "fit_error"
            ]:  # it tells nothing of the time, unless the default works
                evaluator.advance([default := Candidate(first.trial, {})], 1)
                seconds = default.fold_time
            if earlier and not is_binned:
                exponent = growth_exponent(*earlier, rows, seconds)
            if (larger := self._next_rows(rows, max(seconds, 1e-6), exponent)) is None:
                break
            earlier, rows = (rows, seconds), larger
        self.adopt(Plan(rows, self._affordable_folds(seconds), exponent))
        return probe

    def _first_rows(self, first: Candidate) -> int:
        if not self._sampler.is_possible:
            return self._all_rows
        rows = _FIRST_ROWS * math.sqrt(min(self._seconds, 100) / 10)
        if self._loop.evaluator.bins(first.params):  # it can be stopped after any round
            X = self._loop.validation.rows.X
            columns = X.nnz / X.shape[0] if hasattr(X, "nnz") else np.shape(X)[1]
            rows = max(rows, self._seconds * _CELLS_A_SECOND / (columns + 5))
            if self._all_rows > 2 * rows:
                rows /= 4
        return self._all_rows if self._all_rows <= 2 * rows else max(round(rows), 100)

    def _next_rows(self, rows: int, seconds: float, exponent: float) -> int | None:
        if rows >= self._all_rows:
            return None
        folds = 1 if self._may_leave_folds else math.ceil(len(self._splits) / 3)

        def affordable(share: float) -> float:
            return float(rows * (self._seconds * share / folds / seconds) ** (1 / exponent))

        goal = self._all_rows
        if affordable(_WHOLE_FOLD) < goal:
            goal = round(affordable(_SAMPLED_FOLD))
            if goal < 2 * rows:
                return None
        return goal if goal <= _MOST_GROWTH * rows else rows * _MOST_GROWTH // 2

    def _affordable_folds(self, seconds: float) -> int:
        if not self._may_leave_folds:
            return len(self._splits)
        workers = self._loop.evaluator.workers
        affordable = workers * self._seconds * _ALL_FOLDS / max(seconds, 1e-6)
        useful = math.ceil(ENOUGH_TEST_ROWS / len(self._loop.validation.splits[0][1]))
        return max(round(min(affordable, useful, len(self._splits))), 1)

    def room(self, loop: SearchLoop) -> float:
        # A fit in compiled code cannot be cut off, so none starts that is unlikely to end in time.
        usual = float(np.median([each.fold_time for each in loop.candidates[-20:]]))
        return math.inf if time.time() + usual < self.deadline(loop) else 0

    def deadline(self, loop: SearchLoop, leader: Candidate | None = None) -> float:
        spent = self._seconds * _SECOND_LOOK * self._is_sampled() + self.spent_before
        return self._end - self._for_refit(leader or loop.leader) - spent

    def _is_sampled(self) -> bool:
        return self.plan is not None and 2 * self.plan.rows <= self._all_rows

    def _for_refit(self, leader: Candidate | None) -> float:
        if self._final is None or leader is None:
            return 0.0
        wanted = self._final.time_wanted(leader, self._seconds)
        return min(wanted, self._seconds * _MOST_FOR_REFIT)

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
        folds = 1 if self._may_leave_folds else plan.folds
        needed = folds * sum(each.fold_time for each in finalists)
        # A booster also takes more rounds on more rows.
        growth = max((deadline - time.time()) / needed, 0) ** (1 / max(plan.exponent, 1.3))
        if plan.rows * growth < 1.5 * (loop.leader.rows or 0):
            return
        self._use(min(round(plan.rows * min(growth, _MOST_GROWTH)), self._all_rows), folds)
        loop.validation.allowance = (deadline - time.time()) / folds / 2
        for each in finalists:
            if time.time() < deadline:
                again = Candidate(each.trial, each.params, rows=loop.rows)
                loop.evaluate([again], deadline, tells=False)
