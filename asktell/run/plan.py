"""What a run is to do."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from ..optimizer import Optimizer, strategy_of
from ..state.files import PathLike
from ..trials.trial import Trial

Callback = Callable[[Optimizer, Trial], Any]


@dataclass(kw_only=True)
class Plan:
    """The arguments of `optimize`, checked."""

    n_trials: int | None
    seconds: float
    slots: int
    checkpoint: PathLike | None
    callbacks: tuple[Callback, ...] = ()
    progress: bool | None = None
    catch: tuple[type[BaseException], ...] = ()
    most_failures: int = 5  # failures in a row after which the objective itself is in doubt
    needs_control: bool = True  # if False, a streak ends the run even when no point has worked yet
    is_bare: bool = False  # the caller gave only a space
    weighs_time: bool = False  # the cost budget only mirrors the timeout, and ends nothing
    # On resuming, these replace the checkpoint's limits, even where they are None.
    limits: dict[str, Any] = field(default_factory=dict)

    @property
    def allowance(self) -> float | None:
        """The seconds of training that fit into the timeout."""
        return self.seconds * self.slots if 0 < self.seconds < math.inf else None

    def has_an_end(self, optimizer: Optimizer) -> bool:
        ledger, settings = strategy_of(optimizer).ledger, strategy_of(optimizer).settings
        if self.n_trials is not None or self.seconds < math.inf or self.callbacks:
            return True
        runs_out = ledger.is_finite() and not (settings.allow_repeats or settings.noisy)
        return bool(settings.budget) or runs_out or settings.can_end_a_run

    def limits_after(self, stored: Optimizer) -> dict[str, Any]:
        """The limits on resuming. The time allowed is added; an implied budget never shrinks."""
        limits = dict(self.limits)
        if self.is_bare:
            limits["budget"] = max(self.n_trials or 0, stored.budget or 0) or None
        if self.weighs_time:
            spent = strategy_of(stored).ledger.cost_spent
            limits["cost_budget"] = self.allowance and spent + self.allowance
        return limits
