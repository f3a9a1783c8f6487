"""Where a curve that stops early would have ended, in one objective.

There is one regression for each rung. It learns what is still to come, from the trials that went
further: by a Gaussian process on the rung score, the slope and the point. For a trial that went
further but stopped too, the forecast at its own rung stands in for its end.

Trials are stopped only on what they have reported, so the ends that were never seen are missing
at random (Rubin 1976), and it does no harm that the regressions learn from survivors.
"""

import math

import numpy as np

from ..support.arrays import HUGE, TINY, Array
from ..support.blas import single_thread
from .rungs import FIRST_RUNG

TEACHERS = 48  # the latest trials that a rung learns from, so that its cost stays flat
# A gap to the best loss is capped at this many median gaps: a curve that has blown up is just a bad
# one.
_MOST_GAP = 30
# Slopes are capped here, since a gap that more than halves as the steps double will not go on so.
_STEEP = math.log(2)
# The priors are weak, and in units of the scatter, which is learned. These are the deviations of
# the constant, of the weights of the rung score, the slope and each parameter, and of a smooth
# part.
_BY_CONSTANT, _BY_SCORE, _BY_SLOPE, _BY_TREND, _BY_PLACE = 10.0, 2.5, 4.0, 1.0, 1.5
_REACH = 0.3  # the lengthscale of the smooth part, in root mean square distance
# Before any evidence: the scatter that each doubling of the steps adds, and its weight in trials.
_SCATTER, _SCATTER_WEIGHT = 0.07, 2


class ObjectiveForecast:
    """Forecasts in *levels*: logarithms of the gap to the best loss, where curves are straighter.

    Args:
        points: The points of finished trials, oldest first.
        rung_scores: Their losses at each rung, and at half its steps. NaN where there is none.
        rungs: The latest rung at which each has a rung score.
        ends: Their final losses; NaN for a stopped trial.
    """

    def __init__(self, points: Array, rung_scores: Array, rungs: Array, ends: Array) -> None:
        self._points, self._is_complete = points, ~np.isnan(ends)
        self._stopped_at = np.where(self._is_complete, 0, rungs)
        latest = np.where(self._is_complete, ends, rung_scores[np.arange(len(rungs)), rungs, 0])
        latest = latest[np.abs(latest) < HUGE]
        self._best = float(latest.min()) if len(latest) else 0.0
        losses = np.concatenate([latest, rung_scores[:, : FIRST_RUNG + 1, 0].ravel()])
        gaps = losses[(losses > self._best) & (losses < HUGE)] - self._best
        self._unit = float(np.median(gaps)) if len(gaps) else 1.0
        self.rung_scores, self.ends = self.level_of(rung_scores), self.level_of(ends)
        self._regressions: dict[int, _Regression] = {}

    def level_of(self, losses: Array) -> Array:
        with np.errstate(over="ignore"):
            gaps = ((losses - self._best) / self._unit).clip(-_MOST_GAP, _MOST_GAP)
        levels: Array = np.copysign(np.log1p(np.abs(gaps)), gaps)
        return levels

    def loss_of(self, levels: Array) -> Array:
        gaps = np.copysign(np.expm1(np.minimum(np.abs(levels), math.log(HUGE))), levels)
        losses: Array = (self._best + self._unit * gaps).clip(-HUGE, HUGE)
        return losses

    def at(self, rung: int) -> "_Regression":
        if rung not in self._regressions:
            has_score = ~np.isnan(self.rung_scores[:, rung, 0])
            rows = np.flatnonzero(has_score & (self._stopped_at < rung))[-TEACHERS:]
            ends, stopped_at = self.ends[rows], self._stopped_at[rows]
            for later in set(stopped_at.tolist()) - {0}:
                own = rows[stopped_at == later]
                forecast = self.at(later).predict(self._points[own], self.rung_scores[own, later])
                ends[stopped_at == later] = forecast[0]
            with single_thread():
                self._regressions[rung] = _Regression(
                    self._points[rows], self.rung_scores[rows, rung], ends, stopped_at > 0, rung
                )
        return self._regressions[rung]


class _Regression:
    """Predicts the level at which a curve ends from its rung scores at one rung.

    Attributes:
        scatter: The deviation of the ends of curves that look alike, under a conjugate prior.
    """

    def __init__(
        self, points: Array, rung_scores: Array, ends: Array, is_forecast: Array, rung: int
    ) -> None:
        self._points, self._squares = points, np.square(points).sum(axis=1)
        self._centre = rung_scores[:, 0].mean() if len(rung_scores) else 0.0
        self._linear = self._linear_part(points, rung_scores)
        # An end that is itself a forecast has the scatter of a second regression in it.
        noise = np.diag(1.0 + is_forecast)
        self._inverse = np.linalg.inv(self._covariance(points, self._linear) + noise)
        changes = ends - rung_scores[:, 0]
        self._weights = self._inverse @ changes
        prior = _SCATTER * math.sqrt(rung)
        squares = _SCATTER_WEIGHT * prior**2 + changes @ self._weights
        self.scatter = math.sqrt(max(squares, TINY) / (_SCATTER_WEIGHT + len(ends)))
        # That similar curves end close together says nothing of a curve unlike any of them, such
        # as a slow starter's. So the doubt about those does not shrink with the scatter.
        self._unit_of_doubt = max(self.scatter, prior)

    def _linear_part(self, points: Array, rung_scores: Array) -> Array:
        columns = np.empty((len(rung_scores), 3 + points.shape[1]))
        columns[:, 0] = _BY_CONSTANT
        columns[:, 1] = _BY_SCORE * (rung_scores[:, 0] - self._centre)
        slopes = rung_scores[:, 0] - rung_scores[:, 1]
        columns[:, 2] = _BY_SLOPE * np.where(np.isnan(slopes), 0, slopes).clip(-_STEEP, _STEEP)
        columns[:, 3:] = _BY_TREND * (points - 0.5)
        return columns

    def _covariance(self, points: Array, linear: Array) -> Array:
        squares = np.square(points).sum(axis=1)[:, None] + self._squares
        distances = (squares - 2 * points @ self._points.T) / max(points.shape[1], 1)
        by_place = _BY_PLACE**2 * np.exp(distances / (-2 * _REACH**2))
        covariance: Array = linear @ self._linear.T + by_place
        return covariance

    def predict(self, points: Array, rung_scores: Array) -> tuple[Array, Array]:
        """The mean and deviation of the level at which each curve ends."""
        linear = self._linear_part(points, rung_scores)
        cross = self._covariance(points, linear)
        explained = ((cross @ self._inverse) * cross).sum(axis=1)
        doubt = np.maximum(np.square(linear).sum(axis=1) + _BY_PLACE**2 - explained, 0)
        deviations = np.sqrt(self.scatter**2 + self._unit_of_doubt**2 * doubt)
        return rung_scores[:, 0] + cross @ self._weights, deviations
