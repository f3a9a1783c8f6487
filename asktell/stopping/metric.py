"""How reports bear on the told score, as the complete trials show.

A script may report one measure, such as the log loss, and tell another, such as the accuracy.
The curves are then forecast in their own terms, and a straight line leads to the score.
"""

import math

import numpy as np

from ..support.arrays import HUGE, Array
from ..trials.ranking import correlation

# It takes this many complete trials, and a Fisher's z this large, to show which way a reported
# measure points.
_FEWEST, _CLEAR = 3, 1.5


class Metric:
    """Relates one objective's reports to its told score.

    It takes the direction's sign and, for each complete trial, whether its score is one of its
    reports, its last report, and its loss.

    Attributes:
        is_the_score: The reports are of the measure that is told.
        is_understood: The reports are of that measure, or are known to correlate with it.
        sign: A report times this is lower when better.
    """

    def __init__(self, sign: float, on_curve: Array, last: Array, losses: Array) -> None:
        is_reported = bool(2 * on_curve.sum() >= len(on_curve))
        self.is_the_score = self.is_understood = is_reported or _are_close(sign * last, losses)
        self.sign = sign
        if self.is_the_score:
            return
        losses = losses.clip(-HUGE, HUGE)
        self._floor, self._centre = losses.min(), (0.0, np.median(losses))
        self._slope = self._scatter = 0.0
        sound = np.abs(last) < HUGE
        if (count := np.count_nonzero(sound)) < _FEWEST:
            return
        last, losses = last[sound], losses[sound]
        agreement = correlation(last, losses)
        if abs(agreement) > math.tanh(_CLEAR / math.sqrt(count - 2)) and last.std() > 1 / HUGE:
            self.is_understood, self.sign = True, math.copysign(1, agreement)
            self._centre = self.sign * last.mean(), losses.mean()
            self._slope = abs(agreement) * losses.std() / last.std()
            self._scatter = losses.std() * math.sqrt(max(1 - agreement**2, 0))

    def ends(self, losses: Array, last: Array) -> Array:
        """What the curves of complete trials are taken to end at."""
        return losses if self.is_the_score else np.nan_to_num(self.sign * last, nan=np.inf)

    def as_told(self, ends: Array, deviations: Array) -> tuple[Array, Array]:
        if self.is_the_score:
            return ends, deviations
        with np.errstate(over="ignore"):
            losses = self._centre[1] + self._slope * (ends - self._centre[0])
            deviations = np.hypot(self._slope * deviations, self._scatter)
        # A measure that only resembles the score cannot show that a trial is the best.
        return np.maximum(losses, self._floor), deviations


def _are_close(last: Array, losses: Array) -> bool:
    """Whether each score misses its own last report by less than a quarter of their spread.

    That happens when the same measure is taken once more, after the last report.
    """
    last, losses = last.clip(-HUGE, HUGE), losses.clip(-HUGE, HUGE)
    return bool(np.abs(losses - last).max() < np.ptp(last) / 4)
