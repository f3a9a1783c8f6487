"""An optimizer's options. Each is declared once, with its default and its check."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from ..errors import AskTellValueError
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


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options that `Optimizer` documents. A strategy with more of them extends this class."""

    direction: str | Sequence[str] = option("minimize", _check_direction)
    budget: int | None = option(None, checks.integer, 1)
    cost_budget: float | None = option(None, checks.positive)
    max_steps: int | str | None = option(None, check_max_steps)
    best_step: bool = option(False, checks.flag)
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

    @property
    def can_end_a_run(self) -> bool:
        """Whether they can give a `stop_reason` other than that of `budget`."""
        return any(each is not None for each in (self.target, self.min_gain, self.cost_budget))
