"""The progress bar of `optimize`."""

import math
import time
import warnings

import numpy as np
from tqdm import TqdmWarning

from ..trials.trial import FAILED, PRUNED
from ..view import LedgerView

with warnings.catch_warnings(action="ignore", category=TqdmWarning):
    from tqdm.auto import tqdm  # in a notebook without widgets, the plain bar is fine

_PAUSE = 0.02  # seconds between summaries, which read the whole history


class TrialProgress:
    def __init__(self, ledger: LedgerView, goal: float, deadline: float) -> None:
        self._deadline, self._described = deadline, -math.inf
        total = None if goal == math.inf else goal
        self.bar = tqdm(total=total, initial=ledger.spent - ledger.pending, unit="trial")
        self.update(ledger)

    def update(self, ledger: LedgerView) -> None:
        """Move the bar to the number of finished trials, including those of other jobs."""
        self._ledger = ledger
        if time.monotonic() - self._described > _PAUSE:
            self._describe()
        self.bar.update(ledger.spent - ledger.pending - self.bar.n)

    def close(self) -> None:
        self._describe()
        self.bar.close()

    def _describe(self) -> None:
        ledger, parts, self._described = self._ledger, [], time.monotonic()
        if ledger.best_id is not None:
            parts.append(f"best={ledger.scores[ledger.best_id, 0]:.6g}")
        for name, state in (("stopped", PRUNED), ("failed", FAILED)):
            if count := np.count_nonzero(ledger.states == state):
                parts.append(f"{name}={count}")
        if self._deadline < math.inf:
            parts.append(f"left={tqdm.format_interval(max(self._deadline - time.monotonic(), 0))}")
        elif ledger.cost_budget:
            parts.append(f"cost left={max(ledger.cost_budget - ledger.cost_spent, 0):.4g}")
        self.bar.set_postfix_str(", ".join(parts), refresh=False)
