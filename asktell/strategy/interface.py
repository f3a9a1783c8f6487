"""What an algorithm supplies, and what it may read. `Optimizer` adds the user's side."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..space.space import Space
from ..support.arrays import Array
from ..trials.ledger import History
from ..trials.novelty import SeenPoints
from ..trials.outcome import Targets

MEMO_WIDTH = 3
OUTSIDER = -1.0  # fills the memo of a point that the algorithm did not propose


class Proposal(NamedTuple):
    points: Array  # (n, dim) in the unit cube
    memos: Array | None = None  # (n, at most MEMO_WIDTH), handed back with the results
    codes: Array | None = None  # exact values, where decoding the points would round them


class Results(NamedTuple):
    """Finished trials, in the order told."""

    ids: Array
    points: Array  # as evaluated, which can differ from what was proposed
    memos: Array
    costs: Array  # see `ranking`
    residuals: dict[int, Array]  # predictions minus targets, by id, where they were told


class Algorithm(ABC):
    """Works on arrays in the unit cube, and always minimizes.

    Whatever changes as it runs is plain data in the attributes that `_STATE` names.
    """

    _STATE: ClassVar[tuple[str, ...]] = ()
    _SEVERAL_OBJECTIVES: ClassVar[bool] = False
    uses_predictions: ClassVar[bool] = False
    """Whether the algorithm learns from `targets` and `predictions`."""

    _space: Space
    _dim: int
    _budget: int | None
    _targets: Targets | None
    _rng: np.random.Generator
    _history: History
    _seen: SeenPoints
    _allow_repeats: bool

    @abstractmethod
    def _propose(self, count: int) -> Proposal:
        """At least one point. `count` is a hint; extra points wait for later asks."""

    def _absorb(self, results: Results) -> None:  # noqa: B027
        """Learn from results. All that were told arrive before the next `_propose`."""

    def _forget(self, point: Array, memo: Array) -> None:  # noqa: B027
        """This proposal will never be evaluated."""

    def _take_over(self) -> None:  # noqa: B027
        """The history has just been replaced by that of a run under way."""

    def _finished_reason(self) -> str | None:
        """The algorithm's own reason to stop. It must not change any state."""
        return None

    def _recommended_id(self) -> int | None:
        return self._history.best_id

    def _dump_algorithm(self) -> dict[str, Any]:
        return {name: getattr(self, f"_{name}") for name in self._state_names()}

    def _restore_algorithm(self, stored: dict[str, Any]) -> None:
        for name in self._state_names():
            setattr(self, f"_{name}", stored[name])

    @classmethod
    def _state_names(cls) -> list[str]:
        return [name for base in reversed(cls.__mro__) for name in vars(base).get("_STATE", ())]
