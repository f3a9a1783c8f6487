"""Whether a running trial should stop: successive halving (Li et al. 2020) on forecasts.

docs/steps.md tells the rule to users. `Referee.advises_stop` has the same parts, in that order.
"""

import math
from collections.abc import Callable, Sequence
from operator import le, lt

import numpy as np

from ..support.arrays import Array
from ..trials.curves import Curve
from .lengths import Length
from .outlook import INCUMBENTS, Outlook
from .rungs import Track

FIRST_RUNG = 4  # 1/16 of the length; it and the three later ones can stop a trial
LATEST = 3 / 4  # of the length: a stop after that saves little, and a length may be a little off
KEPT = 1 / 2  # of the trials at a rung

Race = Callable[[Track, int], bool]


class Referee:
    """The rule for one trial, by what is known at one moment. A worker process can take it along.

    Args:
        signs: They turn reports into losses.
        is_spared: It runs a stopped point again, in order to finish it.
    """

    def __init__(
        self,
        outlook: Outlook | None,
        point: Array,
        length: Length,
        signs: Sequence[float],
        best_step: bool,
        is_spared: bool,
    ) -> None:
        self._outlook, self._point, self._length = outlook, point, length
        self._signs, self._best_step, self._is_spared = signs, best_step, is_spared
        self._verdict = -1, False  # at which report, and whether it lost there

    def advises_stop(self, curve: Curve, race: Race | None = None) -> bool:
        """Until enough trials are complete, `race` says whether it lost to running ones."""
        track, outlook = Track(curve, self._length, self._signs, self._best_step), self._outlook
        share = track.share(track.last) if self._length.is_sure else 0
        if share >= 1 or curve.steps[-1] >= self._length.last_step or not track.last:
            return False
        if not all(map(math.isfinite, curve.latest)):
            return self._has_diverged(curve, track, share)
        if self._is_spared or not 0 < share <= LATEST:
            return False
        if (rung := track.rung(track.last)) > FIRST_RUNG or not (index := track.index_at(rung)):
            return False
        if outlook is None or len(outlook.incumbents) < INCUMBENTS:
            has_lost = race is not None and race(track, index)
        else:
            if self._verdict[0] != index:
                self._verdict = index, self._loses(outlook, track, rung, index)
            has_lost = self._verdict[1]
        return has_lost and not self._beats_the_best(track)

    def _has_diverged(self, curve: Curve, track: Track, share: float) -> bool:
        """It takes two reports in a row that are no number. A metric may also begin with those."""
        width = curve.width
        for objective in range(width):
            scores = curve.scores[objective::width]
            if not any(map(math.isfinite, scores[-2:])) and any(map(math.isfinite, scores)):
                return True
        incumbents = self._outlook.incumbents if self._outlook else []
        is_overdue = share >= 1 / 2 and any(map(math.isnan, track.reported(track.last - 1)))
        return is_overdue and any(
            all(map(math.isfinite, each.losses_at(share))) for each in incumbents
        )

    def _beats_the_best(self, track: Track) -> bool:
        """By either of its last two reports."""
        front = self._outlook.front if self._outlook else []
        return bool(front) and not all(
            any(not any(map(lt, losses, best)) for best in front)
            for losses in map(track.reported, (track.last, track.last - 1))
        )

    def _loses(self, outlook: Outlook, track: Track, rung: int, index: int) -> bool:
        if not outlook.is_telling(rung):
            return False
        if not all(is_behind(track, index, each) for each in outlook.incumbents):
            return False
        peers = outlook.peers(rung)
        hopes = outlook.hopes(rung, self._point[None], np.array([track.mark(index)]))
        return is_outside_the_kept(int((peers <= hopes).all(axis=1).sum()), *peers.shape)


def is_behind(track: Track, index: int, rival: Track) -> bool:
    """At this report and the one before, so that one odd report decides nothing."""
    for each in (index, index - 1):
        own, other = track.losses(each), rival.losses_at(track.share(each))
        if not (all(map(le, other, own)) and any(map(lt, other, own))):
            return False
    return True


def is_outside_the_kept(ahead: int, peers: int, objectives: int) -> bool:
    """To be ahead, a peer must be so in every objective, which is that much rarer."""
    return ahead >= max(math.floor((peers + 1) * KEPT**objectives), 1)
