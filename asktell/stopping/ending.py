"""Before a search ends, it finishes the stopped points that may yet beat its best result."""

import math

import numpy as np

from ..support.arrays import Array
from ..support.blas import single_thread
from ..trials.ledger import Ledger
from ..trials.novelty import row_keys
from ..trials.trial import COMPLETE, PRUNED
from .forecaster import RECENT, Forecaster

# The ending begins when this many full trainings are left. With one, an ordinary trial that began
# just earlier would leave no room for another.
_RESERVE = 2
_LATELY = 50  # trials that show what a full training costs


def is_ending(left: float, training: float) -> bool:
    """Whether what is `left` pays for only the last full trainings, in trials, seconds or cost."""
    return 0 < left <= _RESERVE * training


def is_budget_ending(ledger: Ledger) -> bool:
    if ledger.budget and is_ending(ledger.budget - ledger.spent, 1):
        return True
    if not ledger.cost_budget:
        return False
    # Trials that run side by side all spend while the one trains.
    training = _mean_cost(ledger, _lately_priced(ledger)) * (ledger.pending + 1)
    return is_ending(ledger.cost_budget - ledger.cost_spent, training)


def _lately_priced(ledger: Ledger) -> Array:
    """The ids of the latest complete trials that have a cost."""
    ids = np.arange(max(ledger.count - RECENT, 0), ledger.count)
    if "cost" not in ledger.extras:
        return ids[:0]
    has_cost = ~np.isnan(ledger.extras["cost"][ids, 0])
    priced: Array = ids[has_cost & (ledger.states[ids] == COMPLETE)][-_LATELY:]
    return priced


def _mean_cost(ledger: Ledger, ids: Array) -> float:
    """The mean cost of these trials, or 0 if there are none."""
    return float((ledger.extras["cost"][ids, 0] / len(ids)).sum()) if len(ids) else 0.0


def cost_of_running(ledger: Ledger, forecaster: Forecaster, running: list[int]) -> float:
    """What each of these trials is likely to cost, on average, if it runs to its end.

    Short trials finish first, so their cost alone would understate that of the ones still running.
    """
    priced = _lately_priced(ledger)
    if not (cost := _mean_cost(ledger, priced)) or not running:
        return cost
    own, usual = (
        float(np.mean([length.span(0) for length in forecaster.lengths.of(ledger.codes[ids])]))
        for ids in (running, priced)
    )
    return cost * own / usual if usual < own < math.inf else cost


def most_promising(ledger: Ledger, forecaster: Forecaster) -> Array | None:
    """The codes of the stopped point with the best hope, if that beats the best result."""
    ids = np.array(ledger.curves.ended[-RECENT:], dtype=int)
    ids = ids[(ledger.states[ids] == PRUNED) & ~ledger.breaks_constraints(ids)]
    ids = ids[[not ledger.seen.is_repeated(key) for key in row_keys(ledger.codes[ids])]]
    if not len(ids) or (curve_forecast := forecaster.curve_forecast) is None:
        return None
    hopes = np.full((len(ids), len(ledger.signs)), np.nan)
    with single_thread():
        for rows, rung, points, rung_scores in forecaster.by_rung(ids):
            hopes[rows] = curve_forecast.hopes(rung, points, rung_scores)
    is_open = ~np.isnan(hopes).any(axis=1)
    is_open[is_open] = [not curve_forecast.is_beaten(each) for each in hopes[is_open].tolist()]
    if not is_open.any():
        return None
    places = hopes[is_open].argsort(axis=0, kind="stable").argsort(axis=0).sum(axis=1)
    return np.array(ledger.codes[ids[is_open][places.argmin()]])
