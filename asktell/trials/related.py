"""What an optimizer keeps of related studies: where they looked, and how the results ranked."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..space.encoding import Encoding
from ..support.arrays import Array
from .ranking import best_first

MAX_STUDIES = 50
# Only this many of a study's best rows, and of its others, are kept, since every proposal consults
# them all.
_BEST_ROWS, _OTHER_ROWS = 50, 70
# With several objectives sorting is slow, so only this many of the latest results are ranked.
_MOST_SORTED = 2000
_FARTHEST = 1.0  # how far beyond a range a point may lie, in widths of that range


class Study(NamedTuple):
    """The points and ranks of one related study, best first."""

    points: Array  # they may lie outside the unit cube, and are NaN where a value is not known
    ranks: Array  # as normal quantiles, so that the scale of the scores does not matter

    @classmethod
    def within_reach(cls, points: Array, ranks: Array) -> "Study":
        return cls(points.clip(-_FARTHEST, 1 + _FARTHEST), ranks)


def kept_rows(standings: Array) -> Array:
    """The rows to keep, best first: the best results, and an even sample of the rest."""
    start = max(len(standings) - _MOST_SORTED, 0) if standings.shape[1] > 2 else 0
    order: Array = start + best_first(standings[start:])
    if len(order) <= _BEST_ROWS + _OTHER_ROWS:
        return order
    others = np.linspace(_BEST_ROWS, len(order) - 1, _OTHER_ROWS).round().astype(int)
    return np.append(order[:_BEST_ROWS], order[others])


def study_of(encoding: Encoding, codes: Array, standings: Array) -> Study | None:
    """Make a study from results, or return None if no result is better than another."""
    rows = kept_rows(standings)
    standings = standings[rows]
    is_new = np.append(True, (standings[1:] != standings[:-1]).any(axis=1))
    if np.count_nonzero(is_new) < 2:
        return None
    groups = is_new.cumsum() - 1  # ties share their middle rank
    places = np.bincount(groups, np.arange(len(rows)) + 0.5) / np.bincount(groups)
    ranks = np.array([NormalDist().inv_cdf(place / len(rows)) for place in places])[groups]
    return Study.within_reach(encoding.positions(codes[rows]), (ranks - ranks.mean()) / ranks.std())
