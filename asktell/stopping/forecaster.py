"""Reads the ledger's curves into a `CurveForecast`, and keeps what has not changed since."""

from collections.abc import Iterator

import numpy as np

from ..support.arrays import Array
from ..support.blas import single_thread
from ..trials.ledger import Ledger
from ..trials.ranking import best_first
from ..trials.trial import COMPLETE
from .curve_forecast import CurveForecast, FinishedCurves
from .forecast import TEACHERS
from .lengths import Length, Lengths, steps_done
from .metric import Metric
from .rungs import RUNGS, Track, last_rungs

# So that the cost stays flat, the forecast learns from the first trials, which spread the widest;
# from the latest; and from the complete ones among the recent.
_FIRST, _LATEST, RECENT = 16, 192, 1000


class Forecaster:
    """Makes the curve forecast from `Curves.basis` alone, so a loaded run gets the same one."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._source: object = None  # what the curve forecast was made from
        self._signs: list[float] = ledger.signs.tolist()  # of the measure that is reported
        self._lengths: Lengths | None = None
        self._curve_forecast: CurveForecast | None = None
        self._rung_scores: dict[
            int, tuple[object, Array]
        ] = {}  # by trial, each with what it was made from
        self._foretold: tuple[bytes, tuple[Array, Array]] | None = None

    @property
    def curve_forecast(self) -> CurveForecast | None:
        """The current forecast, or None until a trial with reports has a result."""
        curves = self._ledger.curves
        if curves.ended and self._source != (curves.basis, curves.thinnings):
            self._source, self._foretold = (curves.basis, curves.thinnings), None
            with single_thread():
                self._learn()
        return self._curve_forecast

    @property
    def lengths(self) -> Lengths:
        if self.curve_forecast is None and self._lengths is None:
            self._lengths = Lengths(self._ledger, [], 0)
        assert self._lengths is not None
        return self._lengths

    def _learn(self) -> None:
        ledger = self._ledger
        places = self._places()
        ids = np.array([ledger.curves.ended[place] for place in places.tolist()])
        curves = [ledger.curves[each] for each in ids.tolist()]
        complete, losses = ledger.states[ids] == COMPLETE, ledger.scores[ids] * ledger.signs
        self._lengths = Lengths(ledger, ids[complete].tolist(), max(map(steps_done, curves)))

        last, width = np.array([curve.latest for curve in curves]), len(ledger.signs)
        metrics, ends = [], np.full(losses.shape, np.nan)
        for index, sign in enumerate(ledger.signs.tolist()):
            on_curve = [ledger.curves.on_curve[place * width + index] for place in places[complete]]
            told, reported = losses[complete, index], last[complete, index]
            metrics.append(metric := Metric(sign, np.array(on_curve), reported, told))
            ends[complete, index] = metric.ends(told, reported)
        self._signs = [metric.sign for metric in metrics]

        is_feasible = ~ledger.breaks_constraints(ids)
        points = ledger.encoding.encode(ledger.codes[ids])
        history = FinishedCurves(
            points, self._rung_scores_of(ids, self._lengths), ends, is_feasible
        )
        rows = np.flatnonzero(complete & is_feasible)
        rows = rows[best_first(np.column_stack([np.zeros(len(rows)), losses[rows]]))]
        best = self.tracks(ids[rows[:1]])[0] if len(rows) else None
        self._curve_forecast = CurveForecast(history, metrics, best)

    def _places(self) -> Array:
        """The places in `Curves.ended` of the trials to learn from."""
        ledger, (count, _, best_id) = self._ledger, self._ledger.curves.basis
        places = np.arange(max(count - RECENT, 0), count)
        ids = np.array(ledger.curves.ended[places[0] : count])
        complete = places[ledger.states[ids] == COMPLETE]
        chosen = [np.arange(min(count, _FIRST)), places[-_LATEST:], complete[-TEACHERS:]]
        if best_id in ledger.curves:
            chosen.append(np.flatnonzero(np.array(ledger.curves.ended[:count]) == best_id))
        return np.unique(np.concatenate(chosen))

    def track(self, trial_id: int, length: Length) -> Track:
        return Track(self._ledger.curves[trial_id], length, self._signs, self._ledger.best_step)

    def tracks(self, ids: Array) -> list[Track]:
        """The tracks of these trials, all of which must have reported."""
        return list(map(self.track, ids.tolist(), self.lengths.of(self._ledger.codes[ids])))

    def _rung_scores_of(self, ids: Array, lengths: Lengths) -> Array:
        ledger = self._ledger
        rung_scores = np.empty((len(ids), RUNGS + 1, 2, len(self._signs)))
        pairs = zip(ids.tolist(), lengths.of(ledger.codes[ids]), strict=True)
        for row, (trial_id, length) in enumerate(pairs):
            source = length, self._signs, len(ledger.curves[trial_id].steps)
            if trial_id not in self._rung_scores or self._rung_scores[trial_id][0] != source:
                self._rung_scores[trial_id] = source, self.track(trial_id, length).rung_scores()
            rung_scores[row] = self._rung_scores[trial_id][1]
        return rung_scores

    def by_rung(self, ids: Array) -> Iterator[tuple[Array, int, Array, Array]]:
        """Group finished trials by their latest rung; yield rows, rung, points and rung scores."""
        rung_scores = self._rung_scores_of(ids, self.lengths)
        rungs, points = (
            last_rungs(rung_scores),
            self._ledger.encoding.encode(self._ledger.codes[ids]),
        )
        for rung in sorted(set(rungs.tolist()) - {0}):
            rows = np.flatnonzero(rungs == rung)
            yield rows, rung, points[rows], rung_scores[rows, rung]

    def are_telling(self, ids: Array) -> Array:
        """For each stopped trial with reports, whether leads at its latest rung tend to last."""
        curve_forecast, found = self.curve_forecast, np.ones(len(ids), dtype=bool)
        for rows, rung, _, _ in self.by_rung(ids):
            assert curve_forecast is not None
            found[rows] = curve_forecast.is_telling(rung)
        return found

    def foretell(self, ids: Array) -> tuple[Array, Array]:
        """The forecast losses of stopped trials with reports, and the noise in those losses.

        The losses are NaN for a trial that has no rung score.
        """
        curve_forecast, ledger = self.curve_forecast, self._ledger
        # A proposal asks often. Only a whole answer is reused, since rounding depends on the batch.
        if self._foretold is None or self._foretold[0] != ids.tobytes():
            losses, noises = np.full((2, len(ids), len(ledger.signs)), np.nan)
            with single_thread():
                for rows, rung, points, rung_scores in self.by_rung(ids):
                    assert curve_forecast is not None
                    losses[rows], noises[rows] = curve_forecast.losses(rung, points, rung_scores)
            if ledger.best_step:  # going on could not have made it worse
                losses = np.minimum(losses, ledger.scores[ids] * ledger.signs)
            self._foretold = ids.tobytes(), (losses, noises)
        return self._foretold[1]
