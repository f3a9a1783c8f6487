"""Choosing the rows and the folds that a time budget affords, by timing the first candidate."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._common import clock
from .._dropin.candidates import Candidate
from .._dropin.loop import SearchLoop
from .evaluator import TimedEvaluator
from .refit import growth_exponent, has_kernel
from .samples import ENOUGH_TEST_ROWS, Sampler

# Shares of the budget.
_SAMPLED_FOLD = 1 / 50  # what one fold should take, if rows have to be sampled
_WHOLE_FOLD = 1 / 12  # what one fold may take if that avoids sampling
_ALL_FOLDS = 1 / 11  # what all folds of a usual candidate take
_DEAREST_CANDIDATE = 1 / 4

_FIRST_ROWS = 1000  # for an estimator whose speed is unknown, with a budget of ten seconds
# A first candidate that is cut off is tried up to `_TRIES` times, down to `_FEWEST_ROWS` rows.
_FEWEST_ROWS, _TRIES = 100, 3
# A sample grows by at most this factor at a time, since a forecast further out is unreliable.
MOST_GROWTH = 8
_FIRST_BOOSTED_ROWS = 2500  # on fewer, a round is hardly quicker
# A booster can search on about this many cells of data for each second of budget.
_CELLS_A_SECOND = 1e5


@dataclass
class SamplePlan:
    """What the timing decided. A checkpoint keeps it."""

    rows: int  # how many each fold trains on
    folds: int
    exponent: float  # a fit's time grows as the rows to this power


class Sizing:
    """Chooses the rows and folds. With `may_leave_folds`, it may use only the first few folds."""

    def __init__(
        self,
        loop: SearchLoop,
        evaluator: TimedEvaluator,
        sampler: Sampler,
        may_leave_folds: bool,
        seconds: float,
    ) -> None:
        self._loop, self._evaluator, self._sampler = loop, evaluator, sampler
        self._seconds, self._splits = seconds, loop.validation.splits
        self.may_leave_folds = may_leave_folds
        self.all_rows = max(len(train) for train, _ in self._splits)

    def use(self, rows: int, folds: int) -> None:
        loop = self._loop
        kept = loop.validation.splits[:1] if rows == loop.rows else []
        more = [self._sampler.split(split, rows) for split in self._splits[len(kept) : folds]]
        self._evaluator.use(kept + more)
        self._evaluator.allowance = self._seconds * _DEAREST_CANDIDATE / folds
        loop.rows = rows

    def decide(self, first: Candidate) -> tuple[SamplePlan, Candidate]:
        """Returns the plan, and the first candidate that ended in time, with its first fold."""
        first = self._first_in_reach(first)
        plan, probe = self._climb(first)
        if not self._is_sound(probe):  # a failure tells nothing of the time
            usual = Candidate(None, self._loop.space.usual())
            if (usual := self._probe(usual, first.rows or 0)).folds:
                plan, _ = self._climb(usual)
            self.use(plan.rows, 1)
            probe = replace(first, folds=[], rows=plan.rows)
            self._evaluator.advance([probe], 1, self._evaluator.end)
        return plan, probe

    def _first_in_reach(self, first: Candidate) -> Candidate:
        """Run a first fold. If it is cut off, try a smaller candidate on fewer rows."""
        loop, rows = self._loop, self._first_rows(first)
        for _ in range(_TRIES):
            if (probe := self._probe(first, rows)).folds:
                return probe
            rows = min(rows, max(rows // 4, _FEWEST_ROWS)) if self._sampler.is_possible else rows
            if clock.now() >= self._evaluator.end:
                break
            if first.trial is not None and loop.optimizer.stop_reason != "exhausted":
                loop.optimizer.fail(first.trial)
                loop.try_next(loop.space.smallest())
                first = loop.ask()
        return self._probe(first, rows, may_cut_off=False)  # a late model is better than none

    def _probe(self, candidate: Candidate, rows: int, may_cut_off: bool = True) -> Candidate:
        self.use(rows, 1)
        evaluator, probe = self._evaluator, replace(candidate, folds=[], rows=rows)
        evaluator.allowance = self._seconds * _WHOLE_FOLD
        with evaluator.tolerating_failures():  # what fails on a sample may work on more rows
            evaluator.advance([probe], 1, evaluator.end if may_cut_off else math.inf)
        return probe

    def _is_sound(self, probe: Candidate) -> bool:
        return bool(np.isfinite(probe.scores(self._loop.metric)).all())

    def _climb(self, probe: Candidate) -> tuple[SamplePlan, Candidate]:
        """Time a candidate on more and more rows."""
        is_binned, rows = self._evaluator.bins(probe.params), probe.rows or 0
        guess = 2.0 if has_kernel(self._loop.validation.estimator) else 1.3
        exponent = 1.0 if is_binned else guess
        while larger := self._next_rows(probe, rows, exponent):
            further = self._probe(probe, larger)
            if not further.folds:
                exponent = 3.0 if self._is_sound(probe) else exponent
                break
            if not is_binned and self._is_sound(probe):
                exponent = growth_exponent(rows, probe.fold_time, larger, further.fold_time)
            probe, rows = further, larger
        self.use(rows, 1)
        return SamplePlan(rows, self._affordable_folds(probe.fold_time), exponent), probe

    def _first_rows(self, first: Candidate) -> int:
        if not self._sampler.is_possible:
            return self.all_rows
        rows = _FIRST_ROWS * math.sqrt(min(self._seconds, 100) / 10)
        if self._evaluator.bins(first.params):  # it can be stopped after any round
            cells_a_row = self._loop.validation.rows.width + 5  # a row has a cost of its own
            rows = max(rows, self._seconds * _CELLS_A_SECOND / cells_a_row)
            if self.all_rows > 2 * rows:
                rows = max(rows / 12, min(rows, _FIRST_BOOSTED_ROWS))
        rows = max(rows, _FEWEST_ROWS)
        return self.all_rows if self.all_rows <= 2 * rows else round(rows)

    def _next_rows(self, probe: Candidate, rows: int, exponent: float) -> int | None:
        if rows >= self.all_rows:
            return None
        folds = 1 if self.may_leave_folds else math.ceil(len(self._splits) / 3)

        def affordable(share: float) -> float:
            room = self._seconds * share / folds / max(probe.fold_time, 1e-6)
            return float(rows * room ** (1 / exponent))

        goal = self.all_rows
        if self._is_sound(probe) and affordable(_WHOLE_FOLD) < goal:
            goal = round(affordable(_SAMPLED_FOLD))
            if goal < 2 * rows:
                return None
        return goal if goal <= MOST_GROWTH * rows else rows * MOST_GROWTH // 2

    def _affordable_folds(self, seconds: float) -> int:
        if not self.may_leave_folds:
            return len(self._splits)
        affordable = self._evaluator.workers * self._seconds * _ALL_FOLDS / max(seconds, 1e-6)
        useful = math.ceil(ENOUGH_TEST_ROWS / len(self._loop.validation.splits[0][1]))
        return max(round(min(affordable, useful, len(self._splits))), 1)
