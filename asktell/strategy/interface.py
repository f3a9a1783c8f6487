"""What an algorithm supplies, and what it may read. docs/architecture.md shows a whole one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import asdict
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..space.encoding import Encoding
from ..support.arrays import Array
from ..support.records import field_types, from_plain, refuse_unknown
from ..trials.ranking import best_first
from ..trials.trial import COMPLETE, FAILED, PRUNED
from ..view import LedgerView
from .settings import Settings

# With several objectives, a strategy that takes over ranks only this many of the latest results.
MOST_SORTED = 2000


class Context(NamedTuple):
    encoding: Encoding
    ledger: LedgerView
    rng: np.random.Generator  # the only source of randomness, or a resumed run would differ


class Proposal(NamedTuple):
    points: Array  # (n, dim) in the unit cube
    memos: dict[str, Any] | None = None  # by name: a number for each point, or one for all
    codes: Array | None = None  # exact values, where decoding the points would round them


class Results(NamedTuple):
    """Finished trials, in the order told."""

    ids: Array
    points: Array  # as evaluated, which can differ from what was proposed
    standings: Array  # see `ranking`
    memos: dict[str, Array]  # NaN where none was written, as for every added or enqueued point
    residuals: dict[int, Array]  # predictions minus targets, by id, where they were told

    def rows(self, which: Array) -> Results:
        memos = {name: values[which] for name, values in self.memos.items()}
        picked = self.ids[which], self.points[which], self.standings[which]
        return Results(*picked, memos, self.residuals)


class Strategy(ABC):
    """Proposes points in the unit cube, and always minimizes.

    A subclass annotates `settings` with its own class of them. Whatever changes as it runs is in
    `state`, a dataclass of plain data and arrays that its constructor makes, and is saved.
    """

    settings: Settings
    state: Any = None
    memo_names: ClassVar[tuple[str, ...]] = ()  # of the numbers that it attaches to proposals
    several_objectives: ClassVar[bool] = False
    uses_predictions: ClassVar[bool] = False

    def __init__(self, context: Context, settings: Settings) -> None:
        self.context, self.settings = context, settings
        self.encoding, self.ledger, self.rng = context
        self.dim = self.encoding.dim

    @classmethod
    def settings_class(cls) -> type[Settings]:
        found: type[Settings] = field_types(cls)["settings"]
        return found

    @abstractmethod
    def propose(self, count: int) -> Proposal:
        """At least one point. `count` is a hint; extra points wait for later asks."""

    def random_points(self, count: int) -> Array:
        """Points drawn uniformly from those that meet the requirements."""
        region = self.ledger.region
        return region.sample(count, self.rng) if region else self.rng.random((count, self.dim))

    def observe(self, results: Results) -> None:  # noqa: B027
        """Learn from results. All that were told arrive before the next `propose`.

        Only `propose` runs under `blas.single_thread` by itself, since that takes time too.
        """

    def forget(self, point: Array, memo: dict[str, float]) -> None:  # noqa: B027
        """This proposal will never be evaluated."""

    def take_over(self) -> None:  # noqa: B027
        """Another strategy has put this one in charge, perhaps in the middle of a run."""

    def start_from_ledger(self, most: int) -> None:
        """Take over, and observe the `most` best results so far."""
        self.take_over()
        ledger = self.ledger
        if len(ids := ledger.ids_in(COMPLETE, FAILED, PRUNED)):
            standings = ledger.with_thresholds(ledger.standings(ids))
            rows = np.arange(len(ids))
            if ledger.objectives > 1:  # sorting by fronts is quadratic
                rows = rows[-MOST_SORTED:]
            if ledger.objectives == 1 or len(rows) > most:
                rows = rows[best_first(standings[rows])[:most]]
            ids, memos = ids[rows], dict.fromkeys(self.memo_names, np.full(len(rows), np.nan))
            self.observe(Results(ids, ledger.points(ids), standings[rows], memos, {}))

    def replan(self, before: Any) -> None:  # noqa: B027
        """The run goes on with other budgets. `before` is the strategy that had the old ones."""

    def learns_from_related(self) -> bool:
        """Whether it uses related studies itself. If not, the best point of each is asked first."""
        return False

    def in_charge(self) -> Strategy:
        """The strategy that makes the proposals now, and so reads the memos."""
        return self

    def costly_state(self) -> dict[str, Any] | None:
        """The state fields that the next proposal can change, or None if that proposal is cheap.

        A costly proposal is sent to copies of the optimizer with these fields. Such a strategy
        proposes one point at a time, without memos.
        """
        return None

    def members(self) -> Array:
        """The current population, if there is one, as far as it has been evaluated."""
        return np.empty((0, self.dim))

    def stop_reason(self) -> str | None:
        """Why to stop, or None. Like `recommend`, it must not change the state or use `rng`."""
        return None

    def recommend(self) -> int | None:
        """The id of the trial to hand over. None leaves that to the model of the noise."""
        return None

    def dump(self) -> dict[str, Any]:
        return {} if self.state is None else asdict(self.state)

    def restore(self, stored: dict[str, Any]) -> None:
        if self.state is None:
            refuse_unknown(stored, [])
        else:
            self.state = from_plain(type(self.state), stored)
