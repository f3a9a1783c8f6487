"""Which model a proposal consults, and where it may go. docs/algorithms.md says the same.

Local and global steps take turns, as in TREGO (Diouane et al. 2023). The one refines the best trial
by a model of the fine differences, and the other follows the large trends that lead away from it.
"""

from typing import NamedTuple

from ...view import LedgerView

# Where poor trials are stopped early, a proposal can afford to miss. If all steps were saved,
# exploration would grow by this share. It is empirical, and gains most on LCBench's networks.
_BOLDNESS = 1.6
_FRONT_EXTENSION = 3.0  # standard deviations of the warped scores


class StepKind(NamedTuple):
    is_local: bool  # whether it stays in the trust region
    is_broad: bool  # whether it consults the model of nearly unwarped scores


def is_global_turn(ledger: LedgerView) -> bool:
    """Whether this proposal is a global step.

    The Thue-Morse sequence, 0110 1001..., decides: it has one of each kind in every pair. Plain
    alternation would always give the same kind if the user added every second trial. Copies that
    propose at the same moment take turns too.
    """
    return (ledger.count + ledger.unseen).bit_count() % 2 == 1


def next_move(ledger: LedgerView, has_trust_region: bool) -> StepKind:
    if ledger.best_id is None and ledger.objectives == 1:  # no trial is feasible yet
        return StepKind(is_local=False, is_broad=False)
    if is_global_turn(ledger):
        return StepKind(is_local=False, is_broad=ledger.objectives == 1)
    # Under noise the best trial may only be lucky, and small steps from it drown in the noise.
    return StepKind(is_local=has_trust_region and not ledger.noisy, is_broad=False)


def boldness(ledger: LedgerView) -> float:
    """The factor on `exploration`."""
    return 1 + _BOLDNESS * ledger.steps_saved()


def front_extension(ledger: LedgerView) -> float:
    """How much farther the reference point lies in each objective but the first.

    `recommend` starts from the best in the first objective, which is often the worst in the others.
    Near the reference point that end of the front adds no volume, so global steps move it away.
    """
    return _FRONT_EXTENSION * is_global_turn(ledger)
