"""Choosing the rows and the folds that a time budget affords, by timing the first candidate."""

import math
import time
import warnings
from dataclasses import dataclass

import numpy as np

from .._dropin.candidates import Candidate
from .._dropin.folds import Split
from .._dropin.loop import SearchLoop
from .refit import growth_exponent, has_kernel
from .samples import ENOUGH_TEST_ROWS, Sampler

# Shares of the budget.
_SAMPLED_FOLD = 1 / 50  # what one fold should take, if rows have to be sampled
_WHOLE_FOLD = 1 / 12  # what it may take to avoid that
_LONGEST_PROBE = 0.3
_ALL_FOLDS = 1 / 11  # what all folds of a usual candidate take
_DEAREST_CANDIDATE = 1 / 4

_FIRST_ROWS = 1000  # for an estimator whose speed is unknown, with a budget of ten seconds
MOST_GROWTH = 8  # from one sample to the next; a forecast further out is not to be trusted
_FIRST_BOOSTED_ROWS = 2500  # on fewer, a round is hardly quicker
_CELLS_A_SECOND = 1e5  # that a booster can search on, for each second of budget


@dataclass
class Plan:
    """What the timing decided. A checkpoint keeps it."""

    rows: int  # that a fold trains on
    folds: int
    exponent: float  # a fit's time grows as the rows to this power


class Sizing:
    """The loop's folds are all there are. If `may_leave_folds`, only the first may be used."""

    def __init__(
        self, loop: SearchLoop, sampler: Sampler, may_leave_folds: bool, seconds: float
    ) -> None:
        self._loop, self._sampler, self._seconds = loop, sampler, seconds
        self._splits: list[Split] = loop.validation.splits
        self.may_leave_folds = may_leave_folds
        self.all_rows = max(len(train) for train, _ in self._splits)

    def use(self, rows: int, folds: int) -> None:
        loop = self._loop
        kept = loop.validation.splits[:1] if rows == loop.rows else []
        more = [self._sampler.split(split, rows) for split in self._splits[len(kept) : folds]]
        loop.evaluator.use(kept + more)
        loop.validation.allowance = self._seconds * _DEAREST_CANDIDATE / folds
        loop.rows = rows

    def decide(self) -> tuple[Plan, Candidate]:
        """Also returns the first candidate, with its first fold."""
        loop, first = self._loop, self._loop.ask()
        has_others = not loop.has_starts and loop.optimizer.stop_reason != "exhausted"
        if has_others and self._is_out_of_reach(first):
            loop.optimizer.fail(first.trial)
            loop.try_next(loop.space.smallest())
            first = loop.ask()
        plan, probe = self._climb(first)
        if not self._is_sound(probe):  # a failure tells nothing of the time
            plan, _ = self._climb(Candidate(first.trial, loop.space.usual()))
            self.use(plan.rows, 1)
            probe = Candidate(first.trial, first.params, rows=plan.rows)
            loop.evaluator.advance([probe], 1)
        return plan, probe

    def _is_out_of_reach(self, first: Candidate) -> bool:
        """Whether even the fewest rows take too long. If not, the fold that shows it is kept."""
        if self._loop.evaluator.bins(first.params):  # it stops by itself
            return False
        probe = self._probe(first, self._first_rows(first), may_cut_off=True)
        first.folds, first.model = probe.folds, probe.model
        return not probe.folds

    def _probe(self, candidate: Candidate, rows: int, may_cut_off: bool) -> Candidate:
        self.use(rows, 1)
        validation = self._loop.validation
        probe = Candidate(candidate.trial, candidate.params, rows=rows)
        validation.allowance = self._seconds * _WHOLE_FOLD
        deadline = time.time() + self._seconds * _LONGEST_PROBE if may_cut_off else math.inf
        # What fails on a sample may work on more rows, so the user need not hear of it.
        error_score, validation.error_score = validation.error_score, math.nan
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Scoring failed")
                self._loop.evaluator.advance([probe], 1, deadline)
        finally:
            validation.error_score = error_score
        return probe

    def _is_sound(self, probe: Candidate) -> bool:
        return bool(np.isfinite(probe.scores(self._loop.metric)).all())

    def _climb(self, candidate: Candidate) -> tuple[Plan, Candidate]:
        """Time a candidate on more and more rows."""
        is_binned, rows = self._loop.evaluator.bins(candidate.params), self._first_rows(candidate)
        probe = candidate if candidate.folds else self._probe(candidate, rows, may_cut_off=False)
        guess = 2.0 if has_kernel(self._loop.validation.estimator) else 1.3
        probe.rows, exponent = rows, 1.0 if is_binned else guess
        while larger := self._next_rows(probe, rows, exponent):
            further = self._probe(candidate, larger, may_cut_off=not is_binned)
            if not further.folds:
                exponent = 3.0 if self._is_sound(probe) else exponent
                break
            if not is_binned and self._is_sound(probe):
                exponent = growth_exponent(rows, probe.fold_time, larger, further.fold_time)
            probe, rows = further, larger
        self.use(rows, 1)
        return Plan(rows, self._affordable_folds(probe.fold_time), exponent), probe

    def _first_rows(self, first: Candidate) -> int:
        if not self._sampler.is_possible:
            return self.all_rows
        rows = _FIRST_ROWS * math.sqrt(min(self._seconds, 100) / 10)
        if self._loop.evaluator.bins(first.params):  # it can be stopped after any round
            cells_a_row = self._loop.validation.rows.width + 5  # a row has a cost of its own
            rows = max(rows, self._seconds * _CELLS_A_SECOND / cells_a_row)
            if self.all_rows > 2 * rows:
                rows = max(rows / 12, min(rows, _FIRST_BOOSTED_ROWS))
        rows = max(rows, 100)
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
        affordable = self._loop.evaluator.workers * self._seconds * _ALL_FOLDS / max(seconds, 1e-6)
        useful = math.ceil(ENOUGH_TEST_ROWS / len(self._loop.validation.splits[0][1]))
        return max(round(min(affordable, useful, len(self._splits))), 1)
