"""The progress bar of `optimize`."""

import math
import time

from tqdm.auto import tqdm

from ..trials.trial import PRUNED
from ..trials.view import LedgerView


class Progress:
    def __init__(self, ledger: LedgerView, goal: float, deadline: float) -> None:
        self._ledger, self._deadline = ledger, deadline
        self._stopped = len(ledger.ids_in(PRUNED))
        total = None if goal == math.inf else goal
        self.bar = tqdm(total=total, initial=ledger.spent - ledger.pending, unit="trial")
        self._describe()

    def count(self, trial_id: int) -> None:
        self._stopped += int(self._ledger.states[trial_id] == PRUNED)
        self._describe()
        self.bar.update()

    def _describe(self) -> None:
        ledger, parts = self._ledger, []
        if ledger.best_id is not None:
            parts.append(f"best={ledger.scores[ledger.best_id, 0]:.6g}")
        if self._stopped:
            parts.append(f"stopped={self._stopped}")
        if self._deadline < math.inf:
            parts.append(f"left={tqdm.format_interval(max(self._deadline - time.monotonic(), 0))}")
        elif ledger.cost_budget:
            parts.append(f"cost left={max(ledger.cost_budget - ledger.cost_spent, 0):.4g}")
        self.bar.set_postfix_str(", ".join(parts), refresh=False)
