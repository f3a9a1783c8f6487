"""An optimizer's options. Each is declared once, with its default and its check."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from ..errors import AskTellTypeError, AskTellValueError
from ..support import checks
from ..trials.ledger import SIGNS
from ..trials.lengths import check_max_steps
from ..trials.verdict import check_targets


def option(default: Any, check: Callable[..., Any], *limits: Any) -> Any:
    """A field that keeps `check(name, value, *limits)`. It may be None if its default is."""
    return field(default=default, metadata={"check": check, "limits": limits})


def _check_direction(name: str, direction: Any) -> str | list[str]:
    if not isinstance(direction, list | tuple):
        return checks.one_of(name, direction, SIGNS)
    if not direction:
        raise AskTellValueError(f"{name} must not be an empty list")
    return [checks.one_of(name, each, SIGNS) for each in direction]


def _check_thresholds(name: str, thresholds: Any) -> list[float | None]:
    thresholds = thresholds.tolist() if isinstance(thresholds, np.ndarray) else thresholds
    if not isinstance(thresholds, list | tuple):
        raise AskTellTypeError(
            f"{name} must be a list with a number or None for each direction, not {thresholds!r}"
        )
    return [None if each is None else checks.real(name, each) for each in thresholds]


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options that `Optimizer` documents. A strategy with more of them extends this class."""

    direction: str | Sequence[str] = option("minimize", _check_direction)
    budget: int | None = option(None, checks.integer, 1)
    cost_budget: float | None = option(None, checks.positive)
    max_steps: int | str | None = option(None, check_max_steps)
    best_step: bool = option(False, checks.flag)
    noisy: bool = option(False, checks.flag)
    thresholds: Sequence[float | None] | None = option(None, _check_thresholds)
    seed: int | None = option(None, checks.integer, 0)
    target: float | None = option(None, checks.real)
    min_gain: float | None = option(None, checks.real, 0)
    targets: Any = option(None, check_targets)
    related: Any = None  # read once, into the ledger
    allow_repeats: bool = option(False, checks.flag)

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            if each.metadata and not (value is None and each.default is None):
                checked = each.metadata["check"](each.name, value, *each.metadata["limits"])
                object.__setattr__(self, each.name, checked)
        if self.objective_thresholds is not None:
            self._check_a_threshold_for_each_direction(len(self.objective_thresholds))

    @property
    def objective_thresholds(self) -> Sequence[float | None] | None:
        """`thresholds`, unless an algorithm has a meaning of its own for that option."""
        return self.thresholds

    def _check_a_threshold_for_each_direction(self, count: int) -> None:
        directions = 1 if isinstance(self.direction, str) else len(self.direction)
        if directions == 1:
            raise AskTellValueError("thresholds needs several directions; for one, see target")
        if count != directions:
            raise AskTellValueError(
                f"{directions} directions need as many thresholds, not {count}; None sets none"
            )

    @property
    def can_end_a_run(self) -> bool:
        """Whether these settings can give a `stop_reason` other than that of `budget`."""
        return any(each is not None for each in (self.target, self.min_gain, self.cost_budget))
