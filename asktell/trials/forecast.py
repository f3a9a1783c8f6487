"""Where a curve that stops early would have ended.

There is one regression for each rung. It learns what is still to come, from the trials that went
further: by a Gaussian process on the mark, the latest slope and the point. For a trial that went
further but stopped too, the forecast at its own rung stands in for its end.

Trials are stopped only on what they have reported, so the ends that were never seen are missing
at random (Rubin 1976), and it does no harm that the regressions learn from survivors.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..support.arrays import HUGE, Array
from ..support.blas import single_thread
from .curves import RUNGS

TEACHERS = 48  # the latest trials that a rung learns from
_UNIT = 0.6  # of the warp, in median gaps to the best loss
_EARLY = 1 / 25  # of a full training; marks before it are too far off to set that unit
_MOST_GAP = 60  # in those units: a diverged curve is just a bad one
_LEAST_LEFT = 0.05  # of training, as a logarithm: something can change even in the last steps
# Before any evidence, a curve keeps its latest slope for so many more rungs. Early on it is fewer,
# since the first drop says little; this many fewer for each unit of the logarithm that is left.
_MOST_CARRIED, _LEAST_CARRIED, _CARRIED_LESS = 2.4, 0.3, 0.68
_RUNG = math.log(2) / 2  # from one to the next, on average
# Before any evidence, the scale of what is to come; and how many trials that guess is worth.
_SCALE, _SCALE_WEIGHT = 0.13, 2
# In that scale, the deviations of the parts of the kernel.
_BY_CONSTANT, _BY_MARK, _BY_SLOPE, _BY_TREND, _BY_PLACE, _BY_CHANCE = 5.0, 2.5, 4.0, 0.7, 1.0, 0.6
_ORDINARY, _STEEP = 1.8, 0.5  # no trend is followed beyond this level, or this slope
_REACH = 0.3  # the lengthscale of the part by place, in root mean square distance
_CERTAIN = 1e-18  # a variance
_SECOND_HAND = 0.5  # the noise that is added for an end that is itself a forecast


class States(NamedTuple):
    """Curves at one rung each, in losses."""

    points: Array
    rungs: Array
    marks: Array
    earlier: Array  # the marks of the rung before


@dataclass(frozen=True)
class History:
    """Finished curves of one objective, oldest first, in losses."""

    points: Array
    marks: Array  # a column for each rung; NaN beyond the last one reached
    rungs: Array  # that last one
    ends: Array  # NaN for a stopped trial
    horizon: int  # the steps of a full training


class Forecast:
    """Works in *levels*: logarithms of the gap to the best loss, in which curves are straighter."""

    def __init__(self, history: History) -> None:
        self._history = history
        is_late = np.array(RUNGS[: history.marks.shape[1]]) >= _EARLY * history.horizon
        last = history.marks[np.arange(len(history.rungs)), history.rungs]
        losses = np.concatenate([history.marks[:, is_late].ravel(), last, history.ends])
        losses = losses[np.abs(losses) < HUGE]
        self._best = float(losses.min()) if len(losses) else 0.0
        gaps = losses[losses > self._best] - self._best
        self._unit = _UNIT * float(np.median(gaps)) if len(gaps) else abs(self._best) or 1.0
        self._marks = self.level_of(history.marks)
        self._is_complete = ~np.isnan(history.ends)
        self._ends = np.where(self._is_complete, self.level_of(history.ends), np.nan)
        self._variances = np.zeros(len(self._ends))
        self._regressions: dict[int, _Regression] = {}

    def level_of(self, losses: Array) -> Array:
        with np.errstate(over="ignore", invalid="ignore"):
            gaps = (losses - self._best) / self._unit
        gaps = np.where(np.isfinite(losses), gaps, _MOST_GAP).clip(-HUGE, _MOST_GAP)
        levels: Array = np.copysign(np.log1p(np.abs(gaps)), gaps)
        return levels

    def loss_of(self, levels: Array) -> Array:
        gaps = np.copysign(np.expm1(np.minimum(np.abs(levels), math.log(HUGE))), levels)
        losses: Array = (self._best + self._unit * gaps).clip(-HUGE, HUGE)
        return losses

    def predict(self, states: States) -> tuple[Array, Array]:
        """The mean and deviation of the level at which each curve ends."""
        marks, earlier = self.level_of(np.array([states.marks, states.earlier]))
        means, variances = np.empty((2, len(marks)))
        for rung in set(states.rungs.tolist()):
            rows = states.rungs == rung
            features = _Features(states.points[rows], marks[rows], marks[rows] - earlier[rows])
            means[rows], variances[rows] = self._regression(rung).predict(features)
        return means, np.sqrt(variances)

    def predict_one(
        self, point: Array, rung: int, mark: float, earlier: float
    ) -> tuple[float, float]:
        """`predict` for one curve, at a tenth of the cost: a training loop waits for it."""
        if rung not in self._regressions:
            with single_thread():
                self._regression(rung)
        level = self._one_level(mark)
        return self._regressions[rung].predict_one(point, level, level - self._one_level(earlier))

    def _one_level(self, loss: float) -> float:
        gap = (loss - self._best) / self._unit if math.isfinite(loss) else _MOST_GAP
        return math.copysign(math.log1p(abs(min(max(gap, -HUGE), _MOST_GAP))), gap)

    def scatter(self, rungs: Array) -> Array:
        """The deviation of the ends of curves that look alike at each of these rungs."""
        scales = {rung: self._regression(rung).scale for rung in set(rungs.tolist())}
        return np.array([_BY_CHANCE * scales[rung] for rung in rungs.tolist()])

    def recent_ends(self) -> Array:
        """The levels at which the trials of the history ended, or would have."""
        self._foretell_from(0)
        return self._ends

    def _features(self, rows: Array, rung: int) -> "_Features":
        marks, earlier = self._marks[rows, rung], self._marks[rows, max(rung - 1, 0)]
        return _Features(self._history.points[rows], marks, marks - earlier)

    def _foretell_from(self, lowest: int) -> None:
        """Fill in the ends of the trials that stopped at this rung or later, the latest first."""
        rungs = self._history.rungs
        open_rungs = rungs[np.isnan(self._ends) & (rungs >= lowest)]
        for rung in sorted(set(open_rungs.tolist()), reverse=True):
            rows = np.flatnonzero(~self._is_complete & (rungs == rung))
            predicted = self._regression(rung).predict(self._features(rows, rung))
            self._ends[rows], self._variances[rows] = predicted

    def _regression(self, rung: int) -> "_Regression":
        if rung not in self._regressions:
            self._foretell_from(rung + 1)
            history = self._history
            rows = np.flatnonzero(history.rungs + self._is_complete > rung)[-TEACHERS:]
            left = max(math.log(history.horizon / max(RUNGS[rung], 0.5)), _LEAST_LEFT)
            features = self._features(rows, min(rung, history.marks.shape[1] - 1))
            ends, variances = self._ends[rows], self._variances[rows]
            self._regressions[rung] = _Regression(features, ends, variances, left)
        return self._regressions[rung]


class _Features(NamedTuple):
    points: Array
    marks: Array
    slopes: Array


class _Regression:
    """From the features at one rung to the end. Its scale is learned under a conjugate prior."""

    def __init__(self, known: _Features, ends: Array, variances: Array, left: float) -> None:
        self._points, count = known.points, len(ends)
        self._carried = min(max(_MOST_CARRIED - _CARRIED_LESS * left, _LEAST_CARRIED), left / _RUNG)
        self._centre = _Features(*(column.sum(axis=0) / max(count, 1) for column in known))
        self._linear, self._squares = self._linear_part(known), np.square(known.points).sum(axis=1)
        noise = _BY_CHANCE**2 + _SECOND_HAND * variances / (variances.sum() / max(count, 1) or 1)
        self._inverse = np.linalg.inv(self._covariance(known.points, self._linear) + np.diag(noise))
        surprises = ends - self._expected(known)
        self._weights = self._inverse @ surprises
        evidence = surprises @ self._weights + variances.sum()
        variance = (_SCALE_WEIGHT * _SCALE**2 * left + evidence) / (_SCALE_WEIGHT + count)
        self.scale = math.sqrt(variance)
        self._repeats = _exact_repeats(known, ends, variances == 0)

    def _expected(self, features: _Features) -> Array:
        expected: Array = features.marks + self._carried * features.slopes
        return expected

    def _linear_part(self, features: _Features) -> Array:
        columns = np.empty((len(features.marks), 3 + features.points.shape[1]))
        columns[:, 0] = _BY_CONSTANT
        columns[:, 1] = _BY_MARK * (np.minimum(features.marks, _ORDINARY) - self._centre.marks)
        columns[:, 2] = _BY_SLOPE * features.slopes.clip(-_STEEP, _STEEP)
        columns[:, 3:] = _BY_TREND * (features.points - self._centre.points)
        return columns

    def _covariance(self, points: Array, linear: Array) -> Array:
        squares = np.square(points).sum(axis=1)[:, None] + self._squares
        distances = (squares - 2 * points @ self._points.T) / max(points.shape[1], 1)
        by_place = _BY_PLACE**2 * np.exp(distances / (-2 * _REACH**2))
        covariance: Array = linear @ self._linear.T + by_place
        return covariance

    def predict(self, features: _Features) -> tuple[Array, Array]:
        """The means and variances."""
        own = _BY_PLACE**2 + _BY_CHANCE**2
        if not len(self._weights):  # the other parts are alike for all, so they rank nothing
            return self._expected(features), np.full(len(features.marks), own * self.scale**2)
        linear = self._linear_part(features)
        cross = self._covariance(features.points, linear)
        explained = ((cross @ self._inverse) * cross).sum(axis=1)
        unexplained = np.maximum(np.square(linear).sum(axis=1) + own - explained, _BY_CHANCE**2)
        means = self._expected(features) + cross @ self._weights
        variances = self.scale**2 * unexplained
        for row, key in enumerate(_keys(features) if self._repeats else ()):
            if key in self._repeats:
                means[row], variances[row] = self._repeats[key], _CERTAIN
        return means, variances

    def predict_one(self, point: Array, mark: float, slope: float) -> tuple[float, float]:
        """The mean and deviation."""
        mean, own = mark + self._carried * slope, _BY_PLACE**2 + _BY_CHANCE**2
        if not len(self._weights):
            return mean, self.scale * math.sqrt(own)
        if (end := self._repeats.get(_key(mark, slope)) if self._repeats else None) is not None:
            return end, math.sqrt(_CERTAIN)
        by_mark = _BY_MARK * (min(mark, _ORDINARY) - self._centre.marks)
        first = _BY_CONSTANT, by_mark, _BY_SLOPE * min(max(slope, -_STEEP), _STEEP)
        linear = np.concatenate([first, _BY_TREND * (point - self._centre.points)])
        squares = self._squares + point.dot(point) - self._points.dot(2 * point)
        by_place = _BY_PLACE**2 * np.exp(squares / (-2 * _REACH**2 * max(len(point), 1)))
        cross = self._linear.dot(linear) + by_place
        unexplained = linear.dot(linear) + own - cross.dot(self._inverse).dot(cross)
        deviation = self.scale * math.sqrt(max(unexplained, _BY_CHANCE**2))
        return mean + float(cross.dot(self._weights)), deviation


def _key(mark: float, slope: float) -> tuple[float, float]:
    return round(mark, 12), round(slope, 12)  # NumPy's logarithm may differ in the last bit


def _keys(features: _Features) -> list[tuple[float, float]]:
    return list(map(_key, features.marks.tolist(), features.slopes.tolist()))


def _exact_repeats(known: _Features, ends: Array, seen: Array) -> dict[tuple[float, float], float]:
    """The end of each complete curve by its mark and slope, if these settle the end.

    Where parameters have no effect, training repeats itself exactly. But some, such as a schedule,
    act only later. So a repeat must have been seen to hold to the end, and none to part.
    """
    groups: dict[tuple[float, float], list[float]] = {}
    for key, end, is_seen in zip(_keys(known), ends.tolist(), seen.tolist(), strict=True):
        if is_seen and key[1]:
            groups.setdefault(key, []).append(end)
    repeated = [group for group in groups.values() if len(group) > 1]
    if not repeated or any(min(group) < max(group) for group in repeated):
        return {}
    return {key: group[0] for key, group in groups.items()}
