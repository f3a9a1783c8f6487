"""Whether a running trial is worth the rest of its steps.

It is if the gain that it can be expected to bring, for each step that is left, is above a price.
The price falls as the search goes on. So early on, many points are glanced at, and only a clear
leader is trained to the end; later, close rivals are too. Nothing is stopped at a rung that has
turned out to say little; see `trials.trust`.
"""

import math
from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array
from ..trials.curves import RUNGS, Curve
from ..trials.outlook import Outlook
from ..trials.trial import PENDING
from ..trials.view import LedgerView

_EARLIEST, _LATEST = 1 / 20, 0.8  # shares of a full training between which one can be stopped
_FIRST_STEP = 2  # the first report is often made before anything is learned
# The price of a full training falls with the square of the number spent so far, until the search is
# mature. It is taken to be so by the end of its budget, however small that is.
_PRICE, _MATURE = 20, 20
_UNHURRIED = 12  # a search that is not frugal starts as if it had spent this many
_PATIENCE, _URGENCY = 1.3, 3.0  # in full trainings spent on stopped trials since one was complete
_OPENING, _OPENING_SHARE = 20, 0.15  # glances before a second full training; or this much budget
_RIVALRY = 0.35  # how far the bar moves from the best result to the best forecast
_TYPICAL_SPREAD, _LEAST_SPREAD = 0.4, 0.2  # from the best level to the median one
_PEERS, _FEWEST_PEERS, _AHEAD = 64, 3, 2 / 3  # for the race before any trial is complete


@dataclass(frozen=True)
class Referee:
    """The rule at one moment of a search. It is plain data, so a worker process can take it along.

    Attributes:
        bars: Rows of levels, one for each result that a trial has to beat in some objective.
        spreads: For each objective, the difference of levels that counts as a gain of 1.
    """

    outlook: Outlook
    bars: list[list[float]]
    spreads: list[float]
    price: float

    def advises_stop(self, curve: Curve, point: Array) -> bool:
        horizon = self.outlook.horizon
        if not is_open_to_stopping(curve, horizon) or not self.outlook.is_telling(curve.rung):
            return False
        if self.outlook.misleads(curve.rung):
            return False
        done = min(RUNGS[curve.rung] / horizon, _LATEST)
        means, deviations = zip(*self.outlook.level(curve, point), strict=True)
        gain = min(
            max(map(_expected_gain, bar, means, deviations, self.spreads)) for bar in self.bars
        )
        # Steps that lie far ahead count for less, since the trial may yet be stopped before them.
        return gain < self.price * (1 - done) * math.sqrt(done)


def is_open_to_stopping(curve: Curve, horizon: int) -> bool:
    earliest = max(_EARLIEST * horizon, min(_FIRST_STEP, horizon / 4))
    done = curve.steps[-1] + (curve.steps[0] == 0)  # some loops count from 0
    return RUNGS[curve.rung] >= earliest and done <= _LATEST * horizon


def has_diverged(curve: Curve) -> bool:
    return any(map(math.isnan, curve.latest))


def _expected_gain(bar: float, mean: float, deviation: float, spread: float) -> float:
    z = (bar - mean) / deviation
    chance, density = math.erfc(-z / math.sqrt(2)) / 2, math.exp(-z * z / 2)
    return deviation * (z * chance + density / math.sqrt(2 * math.pi)) / spread


def referee_of(ledger: LedgerView, is_frugal: bool) -> Referee | None:
    """None while there is no result to beat."""
    outlook = ledger.outlook()
    if outlook is None or not len(outlook.front):
        return None
    lowest, typical = outlook.recent_range
    spreads = np.sqrt(_TYPICAL_SPREAD * np.maximum(typical - lowest, _LEAST_SPREAD))
    bars = outlook.front
    if ledger.objectives == 1 and not ledger.extra("constraints").shape[1]:
        bars = bars + _RIVALRY * np.minimum(lowest - bars, 0)
    price = _price(outlook, ledger.progress(), is_frugal)
    return Referee(outlook, bars.tolist(), spreads.tolist(), price)


def _price(outlook: Outlook, progress: float, is_frugal: bool) -> float:
    count, steps, _ = outlook.basis
    if is_frugal and count < _OPENING and progress < _OPENING_SHARE:
        return math.inf
    least = 1 if is_frugal else _UNHURRIED
    trainings = max(steps / outlook.horizon, _MATURE * progress, least)
    # Only complete trials test the forecast, and can be the best. So one must come now and then.
    overdue = max(outlook.steps_since_complete / outlook.horizon - _PATIENCE, 0)
    return _PRICE / min(trainings, _MATURE) ** 2 * math.exp(-_URGENCY * overdue)


def trails_the_field(ledger: LedgerView, trial_id: int) -> bool:
    """With no result yet to beat, trials that run at once can only be compared with each other.

    One that is ahead must be running still, so that not all are stopped.
    """
    curve, curves = ledger.curves[trial_id], ledger.curves
    if ledger.max_steps is None or not is_open_to_stopping(curve, ledger.max_steps):
        return False
    latest = range(max(ledger.count - _PEERS, 0), ledger.count)
    peers = [n for n in latest if n != trial_id and n in curves and curves[n].rung >= curve.rung]
    if len(peers) < _FEWEST_PEERS:
        return False
    marks = np.array([curves[n].marks[: len(curve.marks)] for n in [trial_id, *peers]])
    losses = marks.reshape(len(marks), -1, curve.width) * ledger.signs
    # A leader that has got worse would rather suggest a measure with the opposite direction.
    ahead = ((losses[1:, -1] < losses[0, -1]) & (losses[1:, -1] <= losses[1:, 0])).all(axis=1)
    return bool(ahead.mean() > _AHEAD and (ledger.states[peers][ahead] == PENDING).any())


class Stopper:
    """Answers for the trials of one optimizer, and remembers what has not changed since.

    A frugal search starts at a high price. That needs a cost budget, since any other search may
    end at any trial; and an algorithm that comes back to a good point that was stopped.
    """

    def __init__(self, ledger: LedgerView, returns_to_leaders: bool) -> None:
        self._ledger, self._finished = ledger, -1
        self._is_frugal = returns_to_leaders and ledger.cost_budget is not None
        self._referee: Referee | None = None
        self._latest: dict[int, tuple[int, bool, Array]] = {}  # by trial: rung, answer, point

    def forget(self) -> None:
        self._latest = {}

    def referee(self) -> Referee | None:
        ledger = self._ledger
        if self._finished != ledger.count - ledger.pending:
            self._finished = ledger.count - ledger.pending
            self._referee, self._latest = referee_of(ledger, self._is_frugal), {}
        return self._referee

    def advises_stop(self, trial_id: int) -> bool:
        curve = self._ledger.curves.get(trial_id)
        if curve is None or has_diverged(curve):
            return curve is not None
        referee = self.referee()
        if referee is None:
            return trails_the_field(self._ledger, trial_id)
        rung, answer, point = self._latest.get(trial_id, (None, False, None))
        if rung != curve.rung:
            point = self._ledger.points(np.array([trial_id]))[0] if point is None else point
            answer = referee.advises_stop(curve, point)
            self._latest[trial_id] = curve.rung, answer, point
        return answer and is_open_to_stopping(curve, referee.outlook.horizon)
