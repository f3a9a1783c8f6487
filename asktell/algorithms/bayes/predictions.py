"""Which trials' predictions BayesOpt keeps, and when it lets them choose the next point."""

import numpy as np

from ...support.arrays import Array
from ...trials.ledger import History
from ...trials.trial import COMPLETE, FAILED
from ..cmaes.quadratic import rank_agreement

_KEPT = 120
_LEAST_AGREEMENT = 0.6  # rank correlation between the score and the squared error
_MAX_ROWS = 30_000
_LARGEST = 1e18


def remember(
    stored: dict[int, Array], told: dict[int, Array], history: History
) -> dict[int, Array]:
    """The residuals of the latest and the best trials, best first, in single precision."""
    merged = stored | {
        trial_id: row[:: 1 + (len(row) - 1) // _MAX_ROWS]
        .clip(-_LARGEST, _LARGEST)
        .astype(np.float32)
        for trial_id, row in told.items()
    }
    ids = np.array(sorted(merged), dtype=int)
    losses = history.costs(ids)[:, 1]
    priority = np.where(np.arange(len(ids)) >= len(ids) - _KEPT // 4, -np.inf, losses)
    kept = np.argsort(priority, kind="stable")[:_KEPT]
    return {i: merged[i] for i in ids[kept[np.argsort(losses[kept], kind="stable")]].tolist()}


def should_lead(stored: dict[int, Array], history: History, dim: int) -> bool:
    """Whether the residual model should make this proposal, rather than the model of the score.

    It knows nothing of constraints, failures or any score but the squared error, and it searches
    locally. So it steps back where those matter, and takes turns once it stops finding better.
    """
    if len(stored) < 4 or history.best_id not in stored or history.constraints.shape[1]:
        return False
    if (history.states[history.ids_in(COMPLETE, FAILED)[-3:]] == FAILED).any():
        return False
    errors = np.array([np.square(row, dtype=float).sum() for row in stored.values()])
    if not np.ptp(errors) or rank_agreement(errors, np.arange(len(errors))) < _LEAST_AGREEMENT:
        return False
    return history.count - history.best_id <= 2 + dim / 2 or history.count % 2 == 0
