"""The ledger's curves as a forecast for each objective, in the terms of the told scores."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..support.arrays import HUGE, Array
from ..support.blas import single_thread
from .curves import Curve
from .forecast import TEACHERS, Forecast, History, States
from .ledger import Ledger
from .metric import Metric
from .ranking import non_dominated
from .trial import COMPLETE
from .trust import WITNESSES, is_telling, misleads

_RECENT = 1000  # the finished curves that are looked at, so that the cost stays flat


class Outlook:
    """Made from `Curves.basis` alone, so it is the same whenever it is built. It can be pickled.

    Attributes:
        horizon: The steps of a full training: `max_steps`, or else the most that one has taken.
        steps_since_complete: Those spent on stopped trials since the last complete one.
        front: The levels of the best complete, feasible trials, a row for each.
    """

    def __init__(self, ledger: Ledger) -> None:
        self.basis = count, _, best_id = ledger.curves.basis
        rows = _teachers(ledger, count)
        ids = np.array([ledger.curves.ended[row] for row in rows.tolist()], dtype=int)
        curves = [ledger.curves[each] for each in ids.tolist()]
        complete = ledger.states[ids] == COMPLETE
        steps = np.array([curve.steps[-1] for curve in curves], dtype=int)
        longest = steps[complete if complete.any() else slice(None)].max(initial=1)
        self.horizon: int = ledger.max_steps if isinstance(ledger.max_steps, int) else int(longest)
        since = np.flatnonzero(complete).max(initial=-1) + 1
        later = ledger.curves.ended[rows[since - 1] + 1 if since else rows[0] : count]
        self.steps_since_complete = sum(ledger.curves[each].steps[-1] for each in later)

        rungs = np.array([curve.rung for curve in curves], dtype=int)
        marks = _marks_of(curves)
        points = ledger.encoding.encode(ledger.codes[ids])
        last = np.array([curve.latest for curve in curves])
        self._metrics, self.forecasts, all_ends, width = [], [], [], len(ledger.signs)
        for index, sign in enumerate(ledger.signs.tolist()):
            losses = sign * ledger.scores[ids, index]
            on_curve = np.array([ledger.curves.on_curve[row * width + index] for row in rows])
            metric = Metric(sign, on_curve[complete], last[complete, index], losses[complete])
            ends = np.where(complete, metric.ends(losses, last[:, index]), np.nan)
            history = History(points, metric.sign * marks[..., index], rungs, ends, self.horizon)
            self._metrics.append(metric)
            self.forecasts.append(Forecast(history))
            all_ends.append(ends)

        first = np.array(ledger.curves.ended[: min(count, WITNESSES)])
        first_marks = _marks_of([ledger.curves[each] for each in first.tolist()])
        self._witnesses = ledger.encoding.encode(ledger.codes[first]), first_marks
        self._complete = marks[complete], np.array(all_ends).T[complete]
        self._is_telling: dict[int, bool] = {}
        self._misleads: dict[int, bool] = {}

        levels = list(map(Forecast.level_of, self.forecasts, all_ends))
        reached = np.array(levels).T[complete & _feasible(ledger, ids)]
        if best_id is not None and self._metrics[0].is_the_score:  # it may have no curve, or be old
            best = self.forecasts[0].level_of(ledger.signs * ledger.scores[best_id])
            reached = np.vstack([reached, best])
        self.front = reached[non_dominated(reached)]

    def is_telling(self, rung: int) -> bool:
        """Whether the marks at this rung say anything; see `trust`."""
        if rung not in self._is_telling:
            with single_thread():
                objectives = range(len(self.forecasts))
                self._is_telling[rung] = all(self._tells_of(each, rung) for each in objectives)
        return self._is_telling[rung]

    def misleads(self, rung: int) -> bool:
        """Whether the order at this rung has been overturned, or its direction is unknown."""
        if rung not in self._misleads:
            marks, ends = self._complete
            self._misleads[rung] = any(
                not metric.is_understood
                or misleads(rung, metric.sign * marks[..., index], ends[:, index])
                for index, metric in enumerate(self._metrics)
            )
        return self._misleads[rung]

    def _tells_of(self, objective: int, rung: int) -> bool:
        (points, marks), (complete_marks, ends) = self._witnesses, self._complete
        sign = self._metrics[objective].sign
        marks, complete_marks = sign * marks[..., objective], sign * complete_marks[..., objective]
        return is_telling(rung, points, marks, complete_marks, ends[:, objective])

    def levels(self, curves: Sequence[Curve], points: Array) -> tuple[Array, Array]:
        """Where each curve will end, and the deviation of that; a column for each objective."""
        width, rungs = len(self.forecasts), np.array([curve.rung for curve in curves])
        marks = np.array([curve.last_marks for curve in curves])
        means, deviations = np.empty((2, len(curves), width))
        with single_thread():
            for index, (forecast, metric) in enumerate(
                zip(self.forecasts, self._metrics, strict=True)
            ):
                earlier, latest = metric.sign * marks[:, index::width].T
                states = States(points, rungs, latest, earlier)
                means[:, index], deviations[:, index] = forecast.predict(states)
        return means, deviations

    def level(self, curve: Curve, point: Array) -> list[tuple[float, float]]:
        """`levels` for one curve: a mean and a deviation for each objective."""
        marks, rung = curve.last_marks, curve.rung
        return [
            forecast.predict_one(point, rung, metric.sign * latest, metric.sign * earlier)
            for forecast, metric, earlier, latest in zip(
                self.forecasts, self._metrics, marks, marks[curve.width :], strict=False
            )
        ]

    @cached_property
    def recent_range(self) -> tuple[Array, Array]:
        """By objective, the lowest and the median level at which trials ended, or would have."""
        with single_thread():
            ends = np.array([forecast.recent_ends() for forecast in self.forecasts])
        return ends.min(axis=1), np.median(ends, axis=1)

    def losses(self, curves: Sequence[Curve], points: Array) -> tuple[Array, Array]:
        """The losses that the trials would have been told, and the noise in those figures."""
        means, deviations = self.levels(curves, points)
        rungs = np.array([curve.rung for curve in curves])
        for index, (forecast, metric) in enumerate(zip(self.forecasts, self._metrics, strict=True)):
            low, middle = forecast.loss_of(means[:, index] - [forecast.scatter(rungs), 0 * rungs])
            means[:, index], deviations[:, index] = metric.as_told(middle, middle - low)
        return means.clip(-HUGE, HUGE), np.minimum(deviations, HUGE)


def _teachers(ledger: Ledger, count: int) -> Array:
    """Places in `Curves.ended`: the latest trials, and for each rung the latest that passed it."""
    start = max(count - _RECENT, 0)
    ids = ledger.curves.ended[start:count]
    passed = np.array([ledger.curves[each].rung for each in ids])
    passed += ledger.states[np.array(ids)] == COMPLETE
    chosen = [np.flatnonzero(passed >= each)[-TEACHERS:] for each in np.unique(passed)]
    return start + np.unique(np.concatenate(chosen))


def _marks_of(curves: Sequence[Curve]) -> Array:
    """By curve, rung and objective; NaN beyond a curve's last rung, and where it diverged."""
    rows = np.full((len(curves), max(len(curve.marks) for curve in curves)), np.nan)
    for row, curve in zip(rows, curves, strict=True):
        row[: len(curve.marks)] = curve.marks
    return rows.reshape(len(curves), -1, curves[0].width)


def _feasible(ledger: Ledger, ids: Array) -> Array:
    constraints = ledger.extras.get("constraints", np.empty((ledger.count, 0)))[ids]
    feasible: Array = np.logical_not((constraints > 0).any(axis=1))
    return feasible
