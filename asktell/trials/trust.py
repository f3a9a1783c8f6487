"""Whether the marks at a rung say anything about a trial.

The forecast starts from the belief that they do. If that is wrong, stopping would keep it from
ever finding out. So the belief is tested: marks are believed if they follow the parameters, or if
complete trials show that they carry over to the end.
"""

import math
from functools import lru_cache

import numpy as np

from ..support.arrays import HUGE, Array
from .ranking import correlation, mid_ranks

WITNESSES, _FEWEST_WITNESSES = 64, 16  # the first trials, which are spread the widest
_MOST_REACHED = 0.7  # a rung that fewer have reached shows only the leaders, which look alike
_NOISE = -1.5  # a log Bayes factor; most shuffles of 16 real marks fall below it
_MOST_AXES = 40  # that are each tried as the one that matters
# A mark is kept if the end is within this share of the range of the marks, less their tails.
_KEPT, _TAIL = 0.1, 0.1
_KEPT_SHARE = 1 / 3  # of the complete trials; by chance it would be fewer
_TO_MISLEAD, _MISLEADING = 4, 0.1  # complete trials, and a correlation
_FEWEST_PAIRS, _SIGNIFICANT = 5, 2.3  # Fisher's z; strict, since every rung is tested


def is_telling(
    rung: int, points: Array, marks: Array, complete_marks: Array, complete_ends: Array
) -> bool:
    """`points` and `marks` are of the witnesses. Marks have a column for each rung, or NaN."""
    marks, complete_marks = marks.clip(-HUGE, HUGE), complete_marks.clip(-HUGE, HUGE)
    reached = np.count_nonzero(~np.isnan(marks[:, : rung + 1]), axis=0)
    tested = np.flatnonzero(reached >= max(_FEWEST_WITNESSES, _MOST_REACHED * len(marks)))
    if not len(tested):
        return True
    rows = ~np.isnan(marks[:, tested[-1]])
    witnessed = marks[rows, tested[-1]]
    if _follows_parameters(points[rows].tobytes(), witnessed.tobytes()):
        return True
    low, high = np.quantile(witnessed, [_TAIL, 1 - _TAIL])
    # Each rung gives chance another try. But marks that carry over do so from every later one too.
    later = complete_marks[:, min(rung, complete_marks.shape[1] - 1) :]
    moved = int((np.abs(later - complete_ends[:, None]) > _KEPT * (high - low)).any(axis=1).sum())
    if len(later) - moved > _KEPT_SHARE * len(later):
        return True
    marks, ends = (mid_ranks(each[~np.isnan(later[:, 0])]) for each in (later[:, 0], complete_ends))
    if len(ends) < _FEWEST_PAIRS:
        return False
    return correlation(marks, ends) > math.tanh(_SIGNIFICANT / math.sqrt(len(ends) - 3))


def misleads(rung: int, complete_marks: Array, complete_ends: Array) -> bool:
    """Whether the complete trials that were behind at this rung have done as well in the end.

    Sizes count here, not ranks: the order among close rivals is chance, and does not matter.
    """
    marks = complete_marks[:, min(rung, complete_marks.shape[1] - 1)]
    known = np.isfinite(marks) & np.isfinite(complete_ends)
    if np.count_nonzero(known) < _TO_MISLEAD or not np.ptp(complete_ends[known]):
        return False
    return correlation(marks[known], complete_ends[known]) <= _MISLEADING


@lru_cache(maxsize=32)  # the witnesses soon stop changing
def _follows_parameters(packed_points: bytes, packed_marks: bytes) -> bool:
    """Whether a Gaussian process explains the ranks of the marks about as well as noise does."""
    ranks = mid_ranks(np.frombuffer(packed_marks))
    points, count = np.frombuffer(packed_points).reshape(len(ranks), -1), len(ranks)
    if not np.ptp(ranks) or not points.shape[1]:
        return False
    ranks = (ranks - ranks.mean()) / ranks.std()
    squares = np.square(points.T[:, :, None] - points.T[:, None, :])
    distances, noise = np.sqrt(squares.mean(axis=0)), 0.1 * np.eye(count)
    # Even odds that all axes matter alike, or that one of them matters most.
    alike = np.exp(-distances / 0.5) + noise
    by_one = np.exp(squares[:_MOST_AXES] / (-2 * 0.3**2)) + 0.7 * np.exp(-distances / 0.4) + noise
    covariances = np.concatenate([alike[None], by_one])
    fits = np.linalg.solve(covariances, ranks[None, :, None])[..., 0] @ ranks / count
    factors = np.exp(-(count * np.log(fits) + np.linalg.slogdet(covariances)[1]) / 2)
    return bool((factors[0] + factors[1:].mean()) / 2 > math.exp(_NOISE))
