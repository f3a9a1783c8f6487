"""What users see of one evaluation."""

from dataclasses import dataclass, field
from typing import Any, Literal

TrialState = Literal["pending", "complete", "failed", "cancelled", "pruned"]
STATES: tuple[TrialState, ...] = ("pending", "complete", "failed", "cancelled", "pruned")
PENDING, COMPLETE, FAILED, CANCELLED, PRUNED = range(len(STATES))


@dataclass(slots=True)
class Trial:
    """A snapshot of one trial; `optimizer.trials[trial.id]` gives the current one.

    Attributes:
        id: Its position in `optimizer.trials`.
        params: The active parameters, as plain Python values.
        state: "pending", "complete", "failed", "cancelled" or "pruned".
        score: A float, a tuple of floats for several objectives, or None.
        stderr: The score's standard error, if one was told.
        constraints: The constraint values, if any were told.
        cost: What it cost, if that was told or measured. Trials compare equal whatever it is.
        reports: The reported scores by step.
        step: The step that the score belongs to, or None. It is the last reported one, unless
            the score is that of an earlier one. With `best_step` it is that of the best report.
        max_steps: This trial's own length, by the optimizer's `max_steps`; None if unknown.
        is_outside: It ran before `with_space`, at params that the space no longer has.
    """

    id: int
    params: dict[str, Any]
    state: TrialState = "pending"
    score: Any = None
    stderr: Any = None
    constraints: tuple[float, ...] | None = None
    # A checksum of the point as asked. It shows up another optimizer's trial, even if its params
    # were edited.
    _checksum: int | None = field(default=None, repr=False, compare=False)
    cost: float | None = field(default=None, compare=False, kw_only=True)
    reports: dict[int, Any] = field(default_factory=dict, repr=False, kw_only=True)
    step: int | None = field(default=None, repr=False, compare=False, kw_only=True)
    max_steps: int | None = field(default=None, repr=False, compare=False, kw_only=True)
    is_outside: bool = field(default=False, repr=False, compare=False, kw_only=True)

    def __setstate__(self, state: tuple[None, dict[str, Any]]) -> None:
        # Pickles of earlier releases lack these.
        self.cost, self.reports, self.step, self.max_steps = None, {}, None, None
        self.is_outside = False
        for name, value in state[1].items():
            setattr(self, name, value)

    def __hash__(self) -> int:
        return hash(self.id)
