"""Which trials' predictions BayesOpt keeps, and when it lets them choose the next point."""

import numpy as np

from ...support.arrays import Array, single_precision
from ...trials.ranking import rank_agreement
from ...trials.trial import COMPLETE, FAILED
from ...view import LedgerView
from .policy import is_global_turn

# The residuals of `_KEPT` trials are kept, since their fit takes cubic time. They are the latest
# `_KEPT_LATEST`, and the best of the others.
_KEPT, _KEPT_LATEST = 120, 30
_MAX_ROWS = 30_000  # more are thinned out, since they say nothing new
_FEWEST = 4  # trials, before their residuals show any direction
_LEAST_AGREEMENT = 0.6  # rank correlation between the score and the squared error
_AFTER_FAILURE = 3  # results for which the model of the score leads


def remember(
    stored: dict[int, Array], told: dict[int, Array], ledger: LedgerView
) -> dict[int, Array]:
    """The residuals of the latest and the best trials, best first, in single precision."""
    merged = stored | {
        trial_id: single_precision(row[:: 1 + (len(row) - 1) // _MAX_ROWS])
        for trial_id, row in told.items()
    }
    ids = np.array(sorted(merged), dtype=int)
    losses = ledger.standings(ids)[:, 1]
    priority = np.where(np.arange(len(ids)) >= len(ids) - _KEPT_LATEST, -np.inf, losses)
    kept = np.argsort(priority, kind="stable")[:_KEPT]
    return {i: merged[i] for i in ids[kept[np.argsort(losses[kept], kind="stable")]].tolist()}


def should_lead(stored: dict[int, Array], ledger: LedgerView, dim: int) -> bool:
    """Whether the residual model should make this proposal, rather than the model of the score.

    It knows nothing of constraints, failures or any score but the squared error, and it searches
    locally. So it steps back where those matter, and once it stops finding better, it leaves
    the global steps to the model of the score.
    """
    if len(stored) < _FEWEST or ledger.best_id not in stored or ledger.extra("constraints").size:
        return False
    if (ledger.states[ledger.ids_in(COMPLETE, FAILED)[-_AFTER_FAILURE:]] == FAILED).any():
        return False
    errors = np.array([np.square(row, dtype=float).sum() for row in stored.values()])
    if not np.ptp(errors) or rank_agreement(errors, np.arange(len(errors))) < _LEAST_AGREEMENT:
        return False
    return ledger.count - ledger.best_id <= 2 + dim / 2 or not is_global_turn(ledger)
