"""What finished trials say about running and stopped ones. It is plain data, and can be pickled."""

import math
from operator import lt
from typing import NamedTuple

import numpy as np

from ..support.arrays import HUGE, Array
from ..trials.ranking import correlation, non_dominated
from .forecast import TEACHERS, ObjectiveForecast
from .metric import Metric
from .rungs import Track, last_rungs

_FEWEST_COMPLETE = 2  # trials needed, since one cannot show how much the ends of curves differ
# A trial's hope lies this many deviations below its forecast. It has a 5% chance to end lower
# still, which is the level at which Domhan et al. (2015) stop one.
_OPTIMISM = 1.645
# A correlation needs three pairs. It counts once it is a standard error above 0, in Fisher's z.
_FEWEST_PAIRS, _SIGNIFICANT = 3, 1.0


class FinishedCurves(NamedTuple):
    """Finished trials, oldest first. Losses are in the measure that is reported."""

    points: Array
    rung_scores: Array  # by trial, as `Track.rung_scores`
    ends: Array  # a column for each objective; NaN for a stopped trial
    is_feasible: Array  # as far as is known


class CurveForecast:
    """A forecast for each objective, and the trials that a running one is measured against.

    Attributes:
        best: The curve of the best complete, feasible trial.
        can_forecast: Enough trials are complete and feasible.
        front: The final losses of the complete, feasible trials that no other beats.
    """

    def __init__(self, history: FinishedCurves, metrics: list[Metric], best: Track | None) -> None:
        self._history, self.metrics, self.best = history, metrics, best
        points, rung_scores, ends, is_feasible = history
        rungs = last_rungs(rung_scores)
        self._forecasts = [
            ObjectiveForecast(points, rung_scores[..., index], rungs, ends[:, index])
            for index in range(len(metrics))
        ]
        self._is_complete = ~np.isnan(ends[:, 0])
        reached = ends[self._is_complete & is_feasible]
        self.can_forecast = len(reached) >= _FEWEST_COMPLETE
        self.front: list[list[float]] = reached[non_dominated(reached)].tolist()
        self._is_telling: dict[int, bool] = {}

    def is_telling(self, rung: int) -> bool:
        """Whether complete trials bear out that a lead at this rung lasts."""
        if rung not in self._is_telling:
            has_score = np.isfinite(self._history.rung_scores[:, rung, 0]).all(axis=1)
            rows = np.flatnonzero(has_score & self._is_complete)[-TEACHERS:]
            self._is_telling[rung] = all(
                metric.is_understood
                and _go_together(each.rung_scores[rows, rung, 0], each.ends[rows])
                for each, metric in zip(self._forecasts, self.metrics, strict=True)
            )
        return self._is_telling[rung]

    def hopes(self, rung: int, points: Array, rung_scores: Array) -> Array:
        """The lowest losses that the trials can be expected to reach: lower confidence bounds."""
        hopes = np.empty((len(points), len(self._forecasts)))
        for index, forecast in enumerate(self._forecasts):
            levels = forecast.level_of(rung_scores[..., index])
            means, deviations = forecast.at(rung).predict(points, levels)
            hopes[:, index] = forecast.loss_of(means - _OPTIMISM * deviations)
        return hopes

    def is_beaten(self, losses: list[float]) -> bool:
        """Whether a complete trial is at least as good in every objective. NaN always is."""
        return any(not any(map(lt, losses, best)) for best in self.front)

    def losses(self, rung: int, points: Array, rung_scores: Array) -> tuple[Array, Array]:
        """The losses that the trials would have been told, and the noise in those figures."""
        losses, noises = np.empty((2, len(points), len(self._forecasts)))
        for index, (forecast, metric) in enumerate(zip(self._forecasts, self.metrics, strict=True)):
            regression = forecast.at(rung)
            means, _ = regression.predict(points, forecast.level_of(rung_scores[..., index]))
            # The rest of the doubt is shared by all trials. As noise, it would hide their order.
            middle, low = forecast.loss_of(means), forecast.loss_of(means - regression.scatter)
            losses[:, index], noises[:, index] = metric.as_told(middle, middle - low)
        return losses.clip(-HUGE, HUGE), np.minimum(noises, HUGE)


def _go_together(rung_scores: Array, ends: Array) -> bool:
    """Whether rung scores correlate clearly with the ends, or there is too little to tell.

    Sizes count here, not ranks: the order among close rivals is chance, and does not matter.
    """
    if len(ends) < _FEWEST_PAIRS or not np.ptp(ends):
        return True
    return correlation(rung_scores, ends) > math.tanh(_SIGNIFICANT / math.sqrt(len(ends) - 2))
