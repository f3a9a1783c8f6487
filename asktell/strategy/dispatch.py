"""Moves points between an algorithm and the history.

Algorithms work a generation at a time, since that is what NumPy is fast at. Users ask and tell
one trial at a time. So proposals wait here until asked for, and results until they are needed.
"""

from collections import deque
from typing import Any

import numpy as np

from ..support.arrays import Array
from ..support.blas import single_thread
from ..trials.novelty import row_bytes, row_keys
from ..trials.outcome import Outcome
from ..trials.trial import CANCELLED, COMPLETE, FAILED, PENDING
from .interface import MEMO_WIDTH, OUTSIDER, Algorithm, Results

_FILL_ATTEMPTS = 20


class Dispatcher:
    """A ticket is the bytes of one row [point, memo]; it follows a trial until it is absorbed."""

    def __init__(self, algorithm: Algorithm) -> None:
        self._algorithm = algorithm
        self._space, self._history, self._seen = (
            algorithm._space,
            algorithm._history,
            algorithm._seen,
        )
        self.pending: dict[int, bytes] = {}
        self.enqueued: deque[Array] = deque()
        self._told_ids: list[int] = []
        self._told_tickets: list[bytes] = []
        self._residuals: dict[int, Array] = {}
        self._stock([], np.empty((0, len(self._space))))

    def _stock(self, tickets: list[bytes], codes: Array) -> None:
        self._tickets, self._codes, self._keys, self._next = tickets, codes, row_keys(codes), 0

    def _rows(self, tickets: list[bytes]) -> Array:
        rows = np.frombuffer(bytearray().join(tickets))
        return rows.reshape(len(tickets), self._space._dim + MEMO_WIDTH)

    def _split(self, ticket: bytes) -> tuple[Array, Array]:
        row = self._rows([ticket])[0]
        return row[: self._space._dim], row[self._space._dim :]

    def _outsider_ticket(self, codes: Array) -> bytes:
        return self._space._encode(codes[None]).tobytes() + np.full(MEMO_WIDTH, OUTSIDER).tobytes()

    def _refill(self, count: int) -> None:
        dim = self._space._dim
        with single_thread():
            self._deliver()
            points, memos, codes = (
                self._algorithm._propose(count) if dim else (np.empty((count, 0)), None, None)
            )
        rows = np.empty((len(points), dim + MEMO_WIDTH))
        rows.fill(OUTSIDER)
        rows[:, :dim] = points
        if memos is not None:
            rows[:, dim : dim + memos.shape[1]] = memos
        self._stock(row_bytes(rows), self._space._decode(points) if codes is None else codes)

    def _deliver(self) -> None:
        if not self._told_ids:
            return
        ids = np.fromiter(self._told_ids, int, len(self._told_ids))
        rows, dim = self._rows(self._told_tickets), self._space._dim
        costs = self._history.costs(ids)
        results = Results(ids, rows[:, :dim], rows[:, dim:], costs, self._residuals)
        self._told_ids, self._told_tickets, self._residuals = [], [], {}
        if dim:
            self._algorithm._absorb(results)

    def has_waiting_proposals(self) -> bool:
        """Whether a point with a memo is ready to be asked."""
        return self._next < len(self._tickets) and self._split(self._tickets[self._next])[1][0] >= 0

    def deliver_if_idle(self) -> None:
        """Absorb a finished generation at once, so that diagnostics are current."""
        if not self.pending and self._next == len(self._tickets):
            with single_thread():
                self._deliver()

    def issue_one(self, hint: int = 1) -> int:
        if self.enqueued:
            ticket, codes = self._complete_enqueued()
            key = row_keys(codes)[0]
        else:
            if self._next == len(self._tickets):
                self._refill(hint)
            row = self._next
            ticket, codes, key = self._tickets[row], self._codes[row : row + 1], self._keys[row]
            if key in self._seen.keys and not self._algorithm._allow_repeats:
                point, memo = self._split(ticket)
                if other := self._seen.nearest_unseen(point, self._algorithm._rng):
                    ticket, codes = other[0].tobytes() + memo.tobytes(), other[1][None]
                    key = row_keys(codes)[0]
            self._next += 1
        trial_id = self._history.append(codes)
        self._seen.add(key)
        self.pending[trial_id] = ticket
        return trial_id

    def issue(self, count: int) -> range:
        """The same trials as `count` calls of `issue_one`, a block at a time."""
        ids = range(self._history.count, self._history.count + count)
        reach = count
        while left := ids.stop - self._history.count:
            if self.enqueued:
                self.issue_one(left)
                continue
            if self._next == len(self._tickets):
                self._refill(left)
            # Short blocks after a repeat, since repeats tend to come in crowds.
            keys = self._keys[self._next : self._next + min(left, reach)]
            block = slice(self._next, self._next + self._seen.add_while_new(keys))
            if block.stop > block.start:
                first = self._history.append(self._codes[block])
                self.pending.update(enumerate(self._tickets[block], first))
            self._next, reach = block.stop, 4 * (block.stop - block.start) + 1
            if block.stop - block.start < len(keys):
                self.issue_one()
        return ids

    def _complete_enqueued(self) -> tuple[bytes, Array]:
        """The next enqueued point, with the algorithm's proposal for what it leaves open."""
        fixed = self.enqueued[0]
        codes = fixed[None]
        if not self._space._is_whole(fixed):
            if self._next == len(self._tickets):
                self._refill(1)
            point, memo = self._split(self._tickets[self._next])
            self._next += 1
            self._algorithm._forget(point, memo)
            codes = self._space._decode(point[None], fixed)
            if not self._algorithm._allow_repeats and not self._seen.are_new(codes)[0]:
                others = self._algorithm._rng.random((_FILL_ATTEMPTS, len(point)))
                codes = self._space._decode(others, fixed)
                codes = codes[[self._seen.are_new(codes).argmax()]]
        self.enqueued.popleft()
        return self._outsider_ticket(codes[0]), codes

    def admit(self, codes: Array) -> int:
        """A pending trial at a point that was never asked for."""
        trial_id = self._history.append(codes[None], added=True)
        self._seen.add(row_keys(codes[None])[0])
        self.pending[trial_id] = self._outsider_ticket(codes)
        return trial_id

    def move(self, trial_id: int, codes: Array) -> None:
        """A pending trial ran at another point than the one asked."""
        old, new = row_keys(np.array([self._history.codes[trial_id], codes]))
        if old != new:
            self._seen.remove(old)
            self._seen.add(new)
            point, memo = self._split(self.pending[trial_id])
            moved = self._space._encode(codes[None], point)
            self.pending[trial_id] = moved.tobytes() + memo.tobytes()
            self._history.codes[trial_id] = codes

    def finish(self, trial_id: int, outcome: Outcome) -> None:
        history = self._history
        state, score, stderr, constraints, residuals = outcome
        history.scores[trial_id] = score
        if stderr is not None:
            history.set_extra("stderr", trial_id, stderr)
        if constraints is not None:
            history.set_extra("constraints", trial_id, constraints)
        if residuals is not None:
            self._residuals[trial_id] = residuals
        history.states[trial_id] = state
        feasible = constraints is None or (constraints <= 0).all()
        if state == COMPLETE and feasible and not history.several:
            history.offer_best(trial_id, score * history.signs.item())
        self._told_ids.append(trial_id)
        self._told_tickets.append(self.pending.pop(trial_id))

    def finish_many(self, ids: Array, listed: list[int], scores: Array) -> None:
        """`listed` is `ids` as a list, which the caller has made anyway."""
        history, losses = self._history, scores[:, 0] * self._history.signs[0]
        history.scores[ids], history.states[ids] = scores, COMPLETE
        if np.count_nonzero(np.isfinite(scores)) < scores.size:
            failed = ~np.isfinite(scores).all(axis=1)
            history.states[ids[failed]], losses[failed] = FAILED, np.inf
        if listed and not history.several:
            row = losses.argmin()
            history.offer_best(listed[row], float(losses[row]))
        self._told_ids += listed
        self._told_tickets += map(self.pending.pop, listed)

    def cancel(self, trial_id: int) -> None:
        history = self._history
        history.states[trial_id] = CANCELLED
        history.spent -= 1
        self._seen.remove(row_keys(history.codes[[trial_id]])[0])
        self._algorithm._forget(*self._split(self.pending.pop(trial_id)))

    def dump(self) -> dict[str, Any]:
        return {
            "pending": self._rows(list(self.pending.values())),
            "enqueued": list(self.enqueued),
            "waiting": self._rows(self._tickets[self._next :]),
            "waiting_codes": self._codes[self._next :],
            "told_ids": self._told_ids,
            "told": self._rows(self._told_tickets),
            "residuals": self._residuals,
        }

    def restore(self, stored: dict[str, Any]) -> None:
        history = self._history
        ids = history.ids_in(PENDING).tolist()
        self.pending = dict(zip(ids, row_bytes(stored["pending"]), strict=True))
        self.enqueued = deque(stored["enqueued"])
        self._stock(row_bytes(stored["waiting"]), stored["waiting_codes"])
        self._told_ids, self._told_tickets = stored["told_ids"], row_bytes(stored["told"])
        self._residuals = stored["residuals"]
        for start in range(0, history.count, 2**14):
            block = slice(start, start + 2**14)
            keys = row_keys(history.codes[block][history.states[block] != CANCELLED])
            for key in keys[self._seen.add_while_new(keys) :]:
                self._seen.add(key)
