"""Whether more trials are likely to pay.

Gains shrink as a search goes on. So if the second half of the trials so far has brought next to
nothing, as many again are unlikely to bring more. A gain within the standard error of the best
score is no gain either (Makarova et al. 2022).
"""

from bisect import bisect_right
from operator import itemgetter

import numpy as np

from ..trials.ledger import Ledger

# A search often starts with a lull, so it needs this many complete trials, and more for each axis,
# before it can count as converged.
_FEWEST, _FEWEST_PER_AXIS = 20, 4


def has_converged(ledger: Ledger, min_gain: float) -> bool:
    in_this_space = min(ledger.completed, ledger.count - ledger.change.trials)
    if ledger.best_id is None or in_this_space < _FEWEST + _FEWEST_PER_AXIS * ledger.encoding.dim:
        return False
    by_halfway = bisect_right(ledger.records, ledger.completed / 2, key=itemgetter(0))
    if not by_halfway:
        return False
    gain = ledger.records[by_halfway - 1][1] - ledger.best_loss
    stderr = ledger.extras["stderr"][ledger.best_id, 0] if "stderr" in ledger.extras else 0
    return bool(gain <= np.fmax(min_gain, stderr))
