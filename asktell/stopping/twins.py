"""Trials that repeat a known curve, as happens where a parameter has no effect.

A depth limit that no tree reaches is one example. But a parameter may also act only late, as the
epoch of a drop in the learning rate does. So a repeat is trusted only in the parameters that
complete trials have shown to change nothing.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence

import numpy as np

from ..support.arrays import Array
from .rungs import FIRST_RUNG, Track


class Twins:
    """Learns from complete, feasible trials. *Twins* are those with the same curve up to a rung."""

    def __init__(self, points: Array, losses: Array, tracks: Sequence[Track]) -> None:
        self._points = points
        # Of the rungs at which twins are trusted: the rows of each curve, and the idle parameters.
        self._known: dict[int, tuple[dict[Hashable, list[int]], Array]] = {}
        for rung in range(1, FIRST_RUNG + 1):
            rows_by_curve = defaultdict(list)
            for row, track in enumerate(tracks):
                if (fingerprint := track.fingerprint(rung)) is not None:
                    rows_by_curve[fingerprint].append(row)
            twins = [rows for rows in rows_by_curve.values() if len(rows) > 1]
            if twins and all((losses[rows] == losses[rows[0]]).all() for rows in twins):
                is_idle = np.any([np.ptp(points[rows], axis=0) > 0 for rows in twins], axis=0)
                self._known[rung] = dict(rows_by_curve), is_idle

    def knows_end(self, rung: int, point: Array, track: Track) -> bool:
        """Whether the trial is bound to end as a complete one did."""
        if rung not in self._known:
            return False
        rows_by_curve, is_idle = self._known[rung]
        rows = rows_by_curve.get(track.fingerprint(rung), [])
        return any(((self._points[row] == point) | is_idle).all() for row in rows)
