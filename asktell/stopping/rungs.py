"""Where trials are compared: at *rungs*, which are 1/2, 1/4, 1/8 and so on of their own lengths.

Rung 1 is the half, and rung `k` is at `2 ** -k`. A curve's smoothed loss at a rung is its *rung
score*. Models read only those, so a curve of 10,000 reports costs them little more than one of 10.
"""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Sequence

import numpy as np

from ..support.arrays import Array
from ..trials.curves import Curve
from .lengths import Length, origin_of

RUNGS = 12  # a stop by any rule can be learned from, unless it came before 1/4096 of the length
FIRST_RUNG = 4  # 1/16, where the rule first looks; a look at 1/32 gained nothing
_SMOOTHED = 0.85  # a rung score is the median of the reports from this share of its steps on
_ROUNDING = 1 + 1e-9


class Track:
    """A curve as losses, against the share of the trial's length. It is made for one moment.

    `signs` turn scores into losses. With `best_step`, a loss is the least one so far.
    """

    def __init__(
        self, curve: Curve, length: Length, signs: Sequence[float], best_step: bool
    ) -> None:
        self.curve, self._signs, self._best_step = curve, signs, best_step
        self._origin, self.last = origin_of(curve), len(curve.steps) - 1
        self.span = length.span(self._origin)
        self._losses_at: dict[int, list[float]] = {}  # every trial asks the best ones for these

    def share(self, index: int) -> float:
        """The share of the trial's length that is done at this report."""
        return (self.curve.steps[index] - self._origin) / self.span

    def rung(self, index: int) -> int:
        """The latest rung that this report has reached; above `RUNGS` if it has reached none."""
        share = self.share(index) * _ROUNDING
        return max(math.ceil(-math.log2(share)), 1) if share else RUNGS + 1

    def step_at(self, rung: int) -> int:
        return self._step_after(self.span / 2**rung)

    def index_at(self, rung: int) -> int:
        """The index of the first report at or after the rung."""
        return bisect_left(self.curve.steps, self.step_at(rung))

    def _step_after(self, done: float) -> int:
        return self._origin + math.ceil(done / _ROUNDING)

    def _first_from(self, done: float) -> int:
        return bisect_left(self.curve.steps, self._step_after(done))

    def reported(self, index: int) -> list[float]:
        """The loss in each objective; NaN for what is not finite."""
        width = self.curve.width
        scores = self.curve.scores[index * width : (index + 1) * width]
        return [
            sign * score if math.isfinite(score) else math.nan
            for sign, score in zip(self._signs, scores, strict=True)
        ]

    def losses(self, index: int) -> list[float]:
        return self._typical(index, index + 1)

    def _typical(self, start: int, stop: int) -> list[float]:
        """The median losses of these reports, or with `best_step` the least ones so far.

        Of two reports the median is the better, so that one spike cannot spoil it.
        """
        width, typical = self.curve.width, []
        for objective, sign in enumerate(self._signs):
            first = 0 if self._best_step else max(start, 0) * width + objective
            scores = self.curve.scores[first : stop * width : width]
            losses = [sign * score for score in scores if math.isfinite(score)] or [math.nan]
            losses.sort()
            typical.append(losses[0 if self._best_step else (len(losses) - 1) // 2])
        return typical

    def losses_at(self, share: float) -> list[float]:
        """The losses at the latest report up to this share, or else at the first.

        They are smoothed over its two neighbours, so that a lone odd report is left out.
        """
        step = self._origin + math.floor(share * self.span * _ROUNDING)
        index = max(bisect_right(self.curve.steps, step) - 1, 0)
        if index not in self._losses_at:
            reach = 0 < index < self.last and not self._best_step
            self._losses_at[index] = self._typical(index - reach, index + 1 + reach)
        return self._losses_at[index]

    def rung_score(self, index: int, *, with_hindsight: bool = False) -> list[list[float]]:
        """The losses around this report, and those at half its steps, which show the slope."""
        done = self.curve.steps[index] - self._origin
        halfway = max(min(self._first_from(done / 2), index - 1), 0)
        return [self._smoothed(each, with_hindsight) for each in (index, halfway)]

    def _smoothed(self, index: int, with_hindsight: bool) -> list[float]:
        done = self.curve.steps[index] - self._origin
        start, stop = min(self._first_from(_SMOOTHED * done), index - 1), index + 1
        if with_hindsight and start == index - 1 >= 0 and not self._best_step:
            stop += 1  # two reports cannot show which of them is odd, but three can
        return self._typical(start, stop)

    def rung_scores(self) -> Array:
        """A finished trial's `rung_score` at each rung, or NaN where it has no number."""
        rung_scores = np.full((RUNGS + 1, 2, self.curve.width), np.nan)
        index = self.index_at(RUNGS) if self.span < math.inf else self.last + 1
        while index <= self.last:
            rung = self.rung(index)
            rung_scores[rung] = self.rung_score(index, with_hindsight=True)
            if rung == 1:
                break
            index = max(self.index_at(rung - 1), index + 1)
        return rung_scores


def last_rungs(rung_scores: Array) -> Array:
    """For each trial, the latest rung at which it has a rung score, or 0 if it has none."""
    rungs: Array = np.isfinite(rung_scores[:, :, 0]).all(axis=-1).argmax(axis=1)
    return rungs
