"""The record of every trial. Only the optimizer writes to it; `LedgerView` reads it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..space.encoding import Encoding
from ..space.space import Space, region_of
from ..support.arrays import Array
from ..support.records import refuse_unknown
from .curves import Curve, Curves
from .lengths import DeclaredLengths
from .novelty import SeenPoints, row_keys
from .related import Study
from .trial import CANCELLED, COMPLETE, FAILED, PENDING, PRUNED

SIGNS = {"minimize": 1.0, "maximize": -1.0}  # a score times its sign is a loss
KEPT_EXTRAS = ("stderr", "constraints", "cost")
# Each column, and what its rows hold until they are written.
_BLANKS = {"codes": 0, "states": PENDING, "added": False, "scores": np.nan}
# Room is reserved for at most this many codes at the start, however large the budget is.
_MOST_RESERVED = 2**20
_BLOCK = 2**14  # rows hashed at a time on loading, which keeps the peak memory low


class Verdict(NamedTuple):
    """An outcome that has been checked."""

    state: int
    score: Any  # a float, or an array with one value for each objective
    extras: dict[str, Array]  # some of KEPT_EXTRAS
    residuals: Array | None = None  # predictions minus targets: too large to keep for every trial
    curve: Curve | None = None  # in place of the reports so far


class Move(NamedTuple):
    """The record of a trial that ran at another point than was asked."""

    asked: Array
    was_repeat: bool  # the point that ran had been tried already


class SpaceChange(NamedTuple):
    """What `with_space` has done to a search."""

    times: int = 0
    trials: int = 0  # how many trials it had at the last change
    fill: dict[str, Any] = {}  # noqa: RUF012 - it is never changed


class Ledger:
    """Columns with a row for each trial id, and spare rows. A finished row never changes again."""

    def __init__(
        self,
        space: Space,
        direction: str | Sequence[str],
        budget: int | None,
        targets: Any,
        max_steps: int | str | None = None,
        cost_budget: float | None = None,
        *,
        best_step: bool = False,
        noisy: bool = False,
        thresholds: Sequence[float | None] | None = None,
    ) -> None:
        self.space, self.region, encoding = space, region_of(space), Encoding(space)
        self.budget, self.cost_budget, self.max_steps = budget, cost_budget, max_steps
        self._lengths, self.best_step = DeclaredLengths(max_steps, space), best_step
        self.encoding, self.several = encoding, not isinstance(direction, str)
        self.targets: Array | None = targets  # what predictions are compared with
        self.signs = np.array([SIGNS[each] for each in np.atleast_1d(direction)])
        self.noisy = noisy
        # The thresholds as losses; infinite where there is none.
        given = np.array(thresholds or [None] * len(self.signs), dtype=float)
        self.limits: Array = np.where(np.isnan(given), np.inf, given * self.signs)
        # Room for the budget saves copying, and memory that is never written costs nothing.
        self._expected = min(budget or 0, _MOST_RESERVED // max(len(encoding.names), 1))
        self.count = 0
        self.spent = 0  # asked and not cancelled
        self.cost_spent = 0.0  # by trials that were asked
        self.pending = 0
        self.best_id: int | None = None
        self.best_loss = math.inf
        self.completed = 0  # complete trials that were asked, not added
        # For each new best loss: the value of `completed` at that moment, and the loss.
        self.records: list[tuple[int, float]] = []
        self.codes: Array = np.empty((0, len(encoding.names)))
        self.states: Array = np.empty(0, dtype=np.int8)
        self.added: Array = np.empty(0, dtype=bool)
        self.scores: Array = np.empty((0, len(self.signs)))
        self.extras: dict[str, Array] = {}  # each appears when its first value is told
        self.curves = Curves(len(self.signs))
        self.moves: dict[int, Move] = {}
        # The params of trials from an earlier space that this one does not have. Their codes are
        # those of the nearest point, which they do not use up. They are never the best.
        self.outside: dict[int, dict[str, Any]] = {}
        self.change = SpaceChange()
        self.related: list[Study] = []  # it only ever grows
        self.seen = SeenPoints(encoding, self.region)
        self.unseen = 0  # proposals that copies of the optimizer are making at this moment

    def codes_of(self, params: Mapping[str, Any], *, partial: bool = False) -> Array:
        """Like `Encoding.codes_of`, but the params must also meet the requirements."""
        codes = self.encoding.codes_of(params, partial=partial)
        if self.region:
            self.region.check(codes)
        return codes

    def params_of(self, trial_id: int) -> dict[str, Any]:
        if trial_id in self.outside:
            return dict(self.outside[trial_id])
        return self.encoding.params_of(self.codes[trial_id])

    def row_of(self, trial_id: int) -> Array:
        """The trial's codes, or NaN if it is outside the space, so that nothing is inferred."""
        row: Array = self.codes[trial_id]
        return row + np.nan if trial_id in self.outside else row

    def are_outside(self, ids: Any) -> Array:
        return np.isin(ids, np.fromiter(self.outside, int, len(self.outside)))

    def verdict_of(self, trial_id: int) -> Verdict:
        """Rebuild the verdict of a finished trial, without its curve."""
        told = {name: values[trial_id] for name, values in self.extras.items()}
        extras = {name: values for name, values in told.items() if not np.isnan(values).all()}
        return Verdict(int(self.states[trial_id]), self.scores[trial_id], extras)

    def declared_lengths(self, codes: Array) -> Array:
        """Each row's length by `max_steps`; NaN if that is unset or gives no valid length."""
        return self._lengths.of_rows(codes)

    def declared_length(self, row: Array) -> int | None:
        """`declared_lengths` for one row, with None for NaN."""
        return self._lengths.of_row(row)

    def append(self, codes: Array, *, added: bool = False) -> int:
        """Add pending rows, and return the first id."""
        start, end = self.count, self.count + len(codes)
        if end > len(self.states):
            capacity = max(2 * len(self.states), end, self._expected)
            for name, blank in _BLANKS.items():
                setattr(self, name, _grown(getattr(self, name), capacity, blank))
            self.extras = {name: _grown(old, capacity, np.nan) for name, old in self.extras.items()}
        self.codes[start:end] = codes
        if added:
            self.added[start:end] = True
        else:
            self.spent += len(codes)
        self.count, self.pending = end, self.pending + len(codes)
        return start

    def move(self, trial_id: int, codes: Array) -> bool:
        """Record that a pending trial ran at `codes`, and return whether that differs from the ask.

        The asked point stays seen: whatever changed it would most likely do so again.
        """
        old, new = row_keys(np.array([self.codes[trial_id], codes]))
        if self.outside.pop(trial_id, None) is not None:
            self.codes[trial_id] = codes
            self.seen.add(new)
        elif old != new:
            move = Move(self.codes[trial_id].copy(), new in self.seen.keys)
            self.overwrite(trial_id, codes)
            self.note_move(trial_id, move)
        return old != new

    def overwrite(self, trial_id: int, codes: Array) -> None:
        old, new = row_keys(np.array([self.codes[trial_id], codes]))
        self.seen.remove(old)
        self.seen.add(new)
        self.codes[trial_id] = codes

    def note_move(self, trial_id: int, move: Move) -> None:
        self.moves[trial_id] = move
        self.seen.add_detour(move.asked, self.codes[trial_id], move.was_repeat)

    def finish(self, trial_id: int, verdict: Verdict) -> None:
        state, score, extras, _, curve = verdict
        self.scores[trial_id] = score
        for name, values in extras.items():
            if not len(values):
                continue
            if name not in self.extras:
                self.extras[name] = np.full((len(self.states), len(values)), np.nan)
                if name == "constraints" and self.best_step:  # no stopped trial has measured them
                    self._find_best()
            self.extras[name][trial_id] = values
        self.states[trial_id] = state
        self.pending -= 1
        self.completed += state == COMPLETE and not self.added[trial_id]
        is_plain = state == COMPLETE and "constraints" not in extras  # most calls, so kept short
        is_inside = trial_id not in self.outside
        if len(self.signs) == 1 and is_inside and (is_plain or self._can_be_best(trial_id)):
            self._offer_best(trial_id, self.scores.item(trial_id, 0) * self.signs.item())
        if "cost" in extras and not self.added[trial_id]:
            self.cost_spent += extras["cost"].item()
        if curve:
            self.curves[trial_id] = curve
        if trial_id in self.curves:
            self._end_curve(trial_id)

    def _end_curve(self, trial_id: int) -> None:
        has_result = self.states[trial_id] not in (FAILED, CANCELLED)
        has_result &= trial_id not in self.outside  # its length is not known here
        self.curves.end(trial_id, self.scores[trial_id] if has_result else None, self.best_id)

    def finish_many(self, ids: Array, scores: Array) -> None:
        self.scores[ids], self.states[ids] = scores, COMPLETE
        self.pending -= len(ids)
        losses = scores[:, 0] * self.signs[0]
        if np.count_nonzero(np.isfinite(scores)) < scores.size:
            failed = ~np.isfinite(scores).all(axis=1)
            self.states[ids[failed]], losses[failed] = FAILED, np.inf
        if self.outside:
            self.completed += int(np.count_nonzero(self.are_outside(ids) & (losses < np.inf)))
            losses[self.are_outside(ids)] = np.inf
        if len(ids) and len(self.signs) == 1:
            row = losses.argmin()
            self.completed += int(np.count_nonzero(losses[: row + 1] < np.inf))
            self._offer_best(int(ids[row]), float(losses[row]))
            losses = losses[row + 1 :]
        self.completed += int(np.count_nonzero(losses < np.inf))
        if self.curves:
            for trial_id in filter(self.curves.__contains__, ids.tolist()):
                self._end_curve(trial_id)

    def cancel(self, trial_id: int) -> None:
        self.states[trial_id] = CANCELLED
        self.spent, self.pending = self.spent - 1, self.pending - 1
        if trial_id not in self.outside:
            self.seen.remove(row_keys(self.codes[[trial_id]])[0])
        if trial_id in self.curves:
            self._end_curve(trial_id)

    def _offer_best(self, trial_id: int, loss: float) -> None:
        if loss < self.best_loss:
            self.best_id, self.best_loss = trial_id, loss
            self.records.append((self.completed, loss))

    def _can_be_best(self, rows: int | slice) -> Any:
        states, constraints = self.states[rows], self.extras.get("constraints", self.scores[:, :0])
        can = (states == COMPLETE) & ~(constraints[rows] > 0).any(axis=-1)
        if self.best_step:  # constraints that it never got to measure are not known to hold
            can |= (states == PRUNED) & (constraints[rows] <= 0).all(axis=-1)
        return can

    def breaks_constraints(self, ids: Array) -> Array:
        """Which of these trials are known to be infeasible, or are outside the space."""
        constraints = self.extras.get("constraints", self.scores[:, :0])
        breaks = np.asarray((constraints[ids] > 0).any(axis=1))
        return breaks | self.are_outside(ids) if self.outside else breaks

    def contenders(self) -> Array:
        """The ids of the feasible trials that are complete or, with `best_step`, stopped."""
        return self.inside(np.flatnonzero(self._can_be_best(slice(self.count))))

    def inside(self, ids: Array) -> Array:
        return ids.compress(~self.are_outside(ids)) if self.outside else ids

    def _find_best(self) -> None:
        self.best_id, self.best_loss, self.records = None, math.inf, []
        if len(ids := self.contenders()):
            losses = self.scores[ids, 0] * self.signs[0]
            self._offer_best(int(ids[losses.argmin()]), float(losses.min()))

    def dump(self) -> dict[str, Any]:
        columns = {name: getattr(self, name)[: self.count] for name in _BLANKS}
        extras = {name: values[: self.count] for name, values in self.extras.items()}
        moves = [[trial_id, *move] for trial_id, move in self.moves.items()]
        stored = {**columns, "extras": extras, "moves": moves, "best": self.best_id}
        stored |= {"cost_spent": self.cost_spent, "records": np.reshape(self.records, (-1, 2))}
        stored |= {"related": list(map(list, self.related))} if self.related else {}
        if self.change.times:
            stored |= {
                "change": list(self.change),
                "outside": list(map(list, self.outside.items())),
            }
        return stored | ({"curves": self.curves.dump()} if self.curves else {})

    def restore(self, stored: dict[str, Any]) -> None:
        refuse_unknown(stored, [*self.dump(), "curves", "related", "change", "outside"])
        refuse_unknown(stored["extras"], KEPT_EXTRAS)
        for name in (*_BLANKS, "extras"):
            setattr(self, name, stored[name])
        self.count, self.pending = len(self.states), int((self.states == PENDING).sum())
        self.spent = int((~self.added & (self.states != CANCELLED)).sum())
        self.completed = int((~self.added & (self.states == COMPLETE)).sum())
        self.cost_spent = stored.get("cost_spent", 0.0)
        self.related = [Study(*each) for each in stored.get("related", ())]
        self.change, self.outside = (
            SpaceChange(*stored.get("change", ())),
            dict(stored.get("outside", ())),
        )
        if "curves" in stored:
            self.curves.restore(stored["curves"])
        if (best := stored["best"]) is not None:
            self._offer_best(best, float(self.scores[best, 0] * self.signs[0]))
        if "records" in stored:
            self.records = [(int(count), loss) for count, loss in stored["records"].tolist()]
        if best is None and self.several and len(self.signs) == 1:
            self._find_best()  # earlier releases stored none if the direction was a list of one
        self.note_seen()
        for trial_id, *move in stored.get("moves", ()):
            self.note_move(trial_id, Move(*move))

    def note_seen(self) -> None:
        """Fill `seen` from the rows, after they were written without updating it."""
        ids = self.inside(np.flatnonzero(self.states[: self.count] != CANCELLED))
        for start in range(0, len(ids), _BLOCK):
            keys = row_keys(self.codes[ids[start : start + _BLOCK]])
            for key in keys[self.seen.add_while_new(keys) :]:
                self.seen.add(key)


def _grown(column: Array, capacity: int, blank: float) -> Array:
    grown = np.zeros((capacity, *column.shape[1:]), dtype=column.dtype)
    if blank:
        grown.fill(blank)
    grown[: len(column)] = column
    return grown
