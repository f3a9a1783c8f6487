"""Which model a proposal consults, and where it may go. docs/algorithms.md says the same."""

from typing import Literal, NamedTuple

import numpy as np

from ...trials.ranking import best_first
from ...trials.trial import COMPLETE, PENDING, PRUNED
from ...view import LedgerView

# A search has stalled after this many results without gain, but not in its first trials.
_PATIENCE, _EARLIEST_STALL, _STALL_BASE, _STALL_PER_AXIS = 3, 25, 5, 3
# Where poor trials are stopped early, a proposal can afford to miss. If all steps were saved,
# exploration would grow by this share. Beyond a share saved, there is no trust region. Both are
# empirical: on LCBench's networks, the regret about doubles if either is left out.
_BOLDNESS, _MOSTLY_STOPPED = 1.6, 0.3


class Move(NamedTuple):
    reach: Literal["local", "leap", "global"]
    is_broad: bool  # whether it consults the model of nearly unwarped scores


WHILE_IMPROVING = Move("local", is_broad=False)
WHILE_STALLED = (
    Move("leap", is_broad=False),
    Move("global", is_broad=True),
    Move("local", is_broad=False),
    Move("local", is_broad=True),
)


def next_move(ledger: LedgerView, dim: int, has_trust_region: bool) -> Move:
    stalled = stalled_for(ledger, dim)
    move = WHILE_STALLED[(stalled - 1) % len(WHILE_STALLED)] if stalled else WHILE_IMPROVING
    is_confined = has_trust_region and ledger.steps_saved() < _MOSTLY_STOPPED
    # There is no best trial to stay near with several objectives, or until one is feasible.
    return move if is_confined and ledger.best_id is not None else move._replace(reach="global")


def boldness(ledger: LedgerView) -> float:
    """The factor on `exploration`."""
    return 1 + _BOLDNESS * ledger.steps_saved()


def stalled_for(ledger: LedgerView, dim: int) -> int:
    """Proposals since the search stopped finding better; 0 while it is going well."""
    earliest = min(_EARLIEST_STALL, _STALL_BASE + _STALL_PER_AXIS * dim)
    if ledger.best_id is None or ledger.count < earliest:
        return 0
    leader = ledger.best_id
    if ledger.curves:  # a stopped trial may have gone further than the best one
        ids = ledger.ids_in(COMPLETE, PRUNED)
        leader = ids[best_first(ledger.standings(ids))[0]]
    later = ledger.states[leader + 1 :]
    return len(later) + ledger.unseen if np.count_nonzero(later != PENDING) >= _PATIENCE else 0
