"""Comparing candidates fold by fold.

A hard fold is hard for every candidate, and that part of the spread moves all their scores alike.
So each comparison here first removes the fold's own level.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

# A fold's level is the mean score on it of this many best candidates.
_LEADERS = 3
# The noise of a fold is measured by how this many runners-up differ from the best.
_RIVALS = 5
# A candidate gets this many standard errors in its favour. With more, fewer candidates are tried.
_DOUBT = 0.7
FOLDS_A_CANDIDATE = 0.4  # the share of its folds that a candidate is to run, on average
# A dropped candidate's estimate stays this share below the best, enough to survive rounding.
_ROUNDING = 1e-12
# A win must exceed this share of the spread between folds, or it would not hold on new rows.
_TRIFLE = 0.01


def paired_stderr(scores: Any, earlier: Any) -> float | None:
    """The standard error of a mean over folds, beyond what the better candidates share."""
    if len(scores) < 3 or len(earlier) < 2:
        return None
    earlier = np.asarray(earlier)
    better = earlier[earlier.mean(axis=1) >= np.median(earlier.mean(axis=1))]
    return float(np.std(scores - better.mean(axis=0), ddof=1) / np.sqrt(len(scores)))


class Race:
    """The standings so far. `earlier` holds each candidate's scores on the folds that it ran."""

    def __init__(self, earlier: Sequence[Any], folds: int) -> None:
        earlier = [scores for scores in earlier if len(scores) and np.isfinite(scores).all()]
        finished = np.array([scores for scores in earlier if len(scores) == folds])
        self.has_leader, self._folds = len(finished) > 0, folds
        if not self.has_leader:
            return
        best = finished[finished.mean(axis=1).argmax()]
        leaders = finished[np.argsort(-finished.mean(axis=1), kind="stable")[:_LEADERS]]
        self._levels, self._best = leaders.mean(axis=0), float(best.mean())
        self._bar = self._best + _TRIFLE * float(best.std())
        # Among near equals, every candidate might win. Then a lead is needed, not only a chance.
        usual = max(FOLDS_A_CANDIDATE * folds, 1.3)
        overdrawn = (sum(map(len, earlier)) - usual * len(earlier)) / folds - 1.5
        self._doubt = float(np.clip(_DOUBT - overdrawn, -_DOUBT, _DOUBT))
        rivals = [s for s in earlier if len(s) > 1 and not np.array_equal(s, best)]
        rivals = sorted(rivals, key=self._mean, reverse=True)[:_RIVALS]
        variances = [np.var(scores - best[: len(scores)], ddof=1) for scores in rivals]
        # A mean of several leaders is a steadier yardstick than the best alone.
        steadier = (1 + 1 / min(len(finished), _LEADERS)) / 2
        self._variance = steadier * float(np.mean(variances)) if variances else None

    def _mean(self, scores: Any) -> float:
        """The mean over all folds, if the folds not run are as far from their levels as these."""
        return float(self._levels.mean() + np.mean(scores - self._levels[: len(scores)]))

    def estimate(self, scores: Any) -> float:
        """A dropped candidate's likely mean over all folds, kept just below the best one's."""
        if not self.has_leader:
            return float(np.mean(scores))
        return min(self._mean(scores), self._best - _ROUNDING * max(abs(self._best), 1e-300))

    def stderr(self, scores: Any) -> float | None:
        """The standard error of the mean of these scores, or None if it is not known yet."""
        if not self.has_leader or (variance := self._variance_of(scores)) is None:
            return None
        return math.sqrt(variance / len(scores))

    def _variance_of(self, scores: Any) -> float | None:
        """The variance of one fold's score. The rivals' variance weighs as much as two folds."""
        run = len(scores)
        squares = run * float(np.var(scores - self._levels[:run]))
        if self._variance is None:
            return squares / (run - 1) if run > 1 else None
        return (2 * self._variance + squares) / (run + 1)

    def is_lost(self, scores: Any) -> bool:
        if not self.has_leader or (variance := self._variance_of(scores)) is None:
            return False
        unknown = math.sqrt(variance * (1 / len(scores) - 1 / self._folds))
        return self._mean(scores) + self._doubt * unknown <= self._bar
