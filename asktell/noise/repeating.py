"""Whether the next trial of a noisy search should run a leader again, and which.

Both a repeat and a new point are valued by the knowledge gradient (Frazier, Powell and Dayanik
2009): how much better the final answer is expected to be, once their results are known.
"""

from collections import Counter

import numpy as np
from scipy.special import ndtr

from ..support.arrays import TINY, Array
from ..trials.novelty import row_keys
from ..trials.ranking import non_dominated
from ..trials.trial import COMPLETE, FAILED, PENDING, PRUNED
from ..view import LedgerView
from .assessor import Assessor, Estimates, is_free_of_noise
from .belief import Belief

# Repeats are mostly left to the end, since those of a leader that is later overtaken are wasted.
# A search that has no known end spreads the same share over its whole length.
_LAST_PART, _EARLY_SHARE = 0.25, 0.05
_FEWEST = 8  # finished trials, before which there are no leaders to speak of
# Within this many trials of the start or the end, every trial may be a repeat. Between, that is
# considered less often, to keep the cost flat.
_EVERY_TRIAL = 200
# The best `_RIVALS` points may be repeated, and the latest `_NEWEST` stand for a new point.
_RIVALS, _NEWEST = 12, 12
_FREEDOM = 2  # repeats that are needed to know anything of the noise
_CHANCES = 3  # runs for a point that keeps failing, once there are no new points
_RUNS_AHEAD = 3  # one run alone seldom changes the answer, so it would be undervalued
# A normal belief all but rules out that a clear leader collapses now and then, and a good new point
# would need repeats of its own. So a repeat is passed over only if it promises next to nothing.
_NEXT_TO_NOTHING = 0.01  # of a new point's gain


def point_to_repeat(ledger: LedgerView, assessor: Assessor, is_exhausted: bool) -> Array | None:
    """The codes of the point to run again, or None to try a new one.

    If the search `is_exhausted`, there is no new point to weigh a repeat against.
    """
    if not _may_repeat(ledger, is_exhausted) or (assessment := assessor.current()) is None:
        return None
    if is_free_of_noise(assessment) or not assessment.is_feasible.any():
        return None
    # Repeats that are running count as known. So do those that failed or were stopped by another
    # rule, or such a point would come up for ever.
    asked = Counter(row_keys(ledger.codes[ledger.ids_in(PENDING, COMPLETE, FAILED, PRUNED)]))
    runs = np.array([asked[key] for key in row_keys(ledger.codes[assessment.ids])])
    if is_exhausted and (codes := _point_that_only_failed(ledger, asked)) is not None:
        return codes
    choose = _on_the_front if ledger.objectives > 1 else _by_knowledge_gradient
    row, is_worth_it = choose(ledger, assessment, runs)
    is_wanted = is_worth_it or is_exhausted or _is_noise_unknown(assessment, runs)
    return np.array(ledger.codes[assessment.ids[row]]) if is_wanted else None


def _point_that_only_failed(ledger: LedgerView, asked: Counter[int]) -> Array | None:
    """A point whose few runs all failed, or None. It may be unlucky, and no model covers it."""
    failed = ledger.codes[ledger.ids_in(FAILED)]
    failures = Counter(keys := row_keys(failed))
    rows = [row for row, key in enumerate(keys) if failures[key] == asked[key] < _CHANCES]
    return np.array(failed[rows[0]]) if rows else None


def _is_noise_unknown(assessment: Estimates, runs: Array) -> bool:
    """Whether repeats are too few, or have all tied while too few are running to settle it."""
    has_differed = any(each.is_uncertain for each in assessment.beliefs)
    is_running = (runs - assessment.runs).sum() >= _FREEDOM
    return bool((runs - 1).sum() < _FREEDOM or not (has_differed or is_running))


def _may_repeat(ledger: LedgerView, is_exhausted: bool) -> bool:
    planned = ledger.planned_trials() or 0
    left = planned - ledger.spent
    if ledger.count % (1 + min(ledger.count, left if left > 0 else np.inf) // _EVERY_TRIAL):
        return False
    if ledger.count - ledger.pending < _FEWEST and not is_exhausted:
        return False
    if is_exhausted or 0 < left <= _LAST_PART * planned:
        return True
    return ledger.repeats + 1 <= (_EARLY_SHARE if left > 0 else _LAST_PART) * (ledger.count + 1)


def _by_knowledge_gradient(
    ledger: LedgerView, assessment: Estimates, runs: Array
) -> tuple[int, bool]:
    """The row whose next run is worth most, and whether to prefer that to a new point."""
    (belief,) = assessment.beliefs
    means = belief.means + assessment.penalties[:, 0] / belief.unit
    feasible = np.flatnonzero(assessment.is_feasible)
    rivals = feasible[means[feasible].argsort(kind="stable")[:_RIVALS]]
    covariance, noise = belief.covariance[np.ix_(rivals, rivals)], belief.run_noise[rivals] + TINY
    for place, count in enumerate((runs - assessment.runs)[rivals]):
        if count > 0:
            shared = covariance[place]
            weights = shared / _scatter(shared[place], noise[place] / count)
            covariance = covariance - np.outer(shared, weights)
    ahead = np.maximum(runs[rivals], _RUNS_AHEAD)  # a point with many runs needs as many again
    # How far each point's mean would move against the leader's, after those runs of each point.
    moves = covariance / np.sqrt(_scatter(covariance.diagonal(), noise / ahead))[:, None]
    gaps, moves = means[rivals] - means[rivals[0]], np.abs(moves - moves[:, :1])
    gains = expected_gain(gaps, moves).max(axis=1) / ahead
    of_new = _gain_of_new_point(belief, means[rivals[0]], float(noise.mean()))
    return int(rivals[gains.argmax()]), bool(gains.max() > _NEXT_TO_NOTHING * of_new)


def _gain_of_new_point(belief: Belief, leader: float, noise: float) -> float:
    """The gain per run of a new point, taken to be like the latest ones before they ran."""
    means, variances = (each[-_NEWEST:] for each in belief.left_out)
    moves = variances / np.sqrt(_scatter(variances, noise / _RUNS_AHEAD))
    return float(expected_gain(np.maximum(means - leader, 0), moves).mean()) / _RUNS_AHEAD


def _scatter(variance: Array, noise: Array | float) -> Array:
    """The variance of a result. Rounding can make that of a mean negative."""
    return np.array(np.abs(variance) + noise)


def expected_gain(gaps: Array, deviations: Array) -> Array:
    """E[max(Z deviation - gap, 0)] for a standard normal Z."""
    z = -np.minimum(gaps, 40 * deviations) / np.maximum(deviations, TINY)
    gains: Array = deviations * (z * ndtr(z) + np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi))
    return gains


def _on_the_front(ledger: LedgerView, assessment: Estimates, runs: Array) -> tuple[int, bool]:
    """The point of the front with the fewest runs, of those that may be there by luck."""
    rows = np.flatnonzero(assessment.is_feasible)
    losses = assessment.losses()[rows]
    unlucky = losses + np.column_stack([each.errors[rows] for each in assessment.beliefs])
    front = non_dominated(losses)
    beaten_by = (losses <= unlucky[front, None]).all(axis=2).sum(axis=1)  # itself too
    is_useful = (losses[front] <= ledger.limits).all(axis=1)
    in_doubt = is_useful & ((beaten_by > 1) | (unlucky[front] > ledger.limits).any(axis=1))
    place = np.lexsort((runs[rows[front]], ~is_useful, ~in_doubt))[0]
    return int(rows[front[place]]), bool(in_doubt[place])
