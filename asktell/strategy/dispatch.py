"""Moves points between a strategy and the ledger.

Strategies work a generation at a time, since that is what NumPy is fast at. Users ask and tell
one trial at a time. So proposals wait here until asked for, and results until they are needed.
"""

from collections import deque
from collections.abc import Sequence
from itertools import islice
from typing import Any

import numpy as np

from ..space.region import Region
from ..support.arrays import Array, clip_unit
from ..support.blas import single_thread
from ..support.records import refuse_unknown
from ..trials.curves import Curve
from ..trials.ledger import Ledger, Verdict
from ..trials.novelty import row_keys
from ..trials.related import Study
from ..trials.trial import PENDING
from .interface import Proposal, Results, Strategy
from .tickets import Tickets

_FILL_ATTEMPTS = 20  # random completions of a partial point that would be a repeat
# Only this many of the latest changed points may get a second try, so that an ask takes a bounded
# time.
_SECOND_TRIES = 64


class Dispatcher:
    def __init__(self, strategy: Strategy, ledger: Ledger) -> None:
        self._strategy, self.ledger, self._encoding = strategy, ledger, ledger.encoding
        self.author = strategy.in_charge()  # the strategy that wrote the memos on the tickets
        self._tickets = Tickets(self._encoding.dim, self.author.memo_names)
        self._avoids_repeats = not strategy.settings.allow_repeats
        self._pending: dict[int, bytes] = {}  # tickets by trial id
        # The ids and tickets of the latest batch that was asked for. Most batches are told
        # together, so the tickets are split only on demand.
        self._batch_ids, self._batch = range(0), list[bytes]()
        self.enqueued: deque[Array] = deque()
        self.reruns: list[int] = []  # pending trials that `ask` gives out again; never saved
        self._told_ids: list[int] = []
        self._told: list[bytes] = []
        self.residuals: dict[int, Array] = {}
        self._stock(b"", ledger.codes[:0])

    @property
    def pending(self) -> dict[int, bytes]:
        if self._batch:
            tickets = self._tickets.split(b"".join(self._batch))
            self._pending.update(zip(self._batch_ids, tickets, strict=True))
            self._batch_ids, self._batch = range(0), []
        return self._pending

    def _stock(self, tickets: bytes, codes: Array) -> None:
        """Replace the waiting proposals. `_next` is the place of the next one to hand out."""
        self._waiting, self._codes, self._keys, self._next = tickets, codes, row_keys(codes), 0

    def _next_tickets(self, count: int) -> bytes:
        start = self._next * self._tickets.size
        return self._waiting[start : start + count * self._tickets.size]

    def _refill_if_empty(self, count: int) -> None:
        if self._next < len(self._keys):
            return
        self._deliver()
        with single_thread():
            if self._encoding.dim:
                points, memos, codes = self._strategy.propose(count)
            else:
                points, memos, codes = Proposal(np.empty((count, 0)))
        if (author := self._strategy.in_charge()) is not self.author:
            # Memos mean something only to the strategy that wrote them.
            pending = self._tickets.read(*self.pending.values())[0]
            self.author, self._tickets = author, Tickets(self._encoding.dim, author.memo_names)
            self._file(list(self._pending), self._tickets.write(pending))
        codes = self._encoding.decode(points) if codes is None else codes
        if (region := self.ledger.region) and (invalid := ~region.allows(codes)).any():
            points, codes = points.copy(), codes.copy()
            points[invalid] = self._made_valid(region, points[invalid])
            codes[invalid] = self._encoding.decode(points[invalid])
        self._stock(self._tickets.write(points, memos), codes)

    def _made_valid(self, region: Region, points: Array) -> Array:
        """Repair invalid points or, before any result, draw new ones from the region.

        The first points aim at nothing, and should fill the region, not line its boundary.
        """
        if self.ledger.count == self.ledger.pending:
            return region.sample(len(points), self._strategy.rng)
        return region.repaired(points, self._strategy.rng)

    def _file(self, ids: list[int], tickets: bytes) -> None:
        self._pending = dict(zip(ids, self._tickets.split(tickets), strict=True))

    def _deliver(self) -> None:
        if not self._told_ids:
            return
        ids = np.fromiter(self._told_ids, int, len(self._told_ids))
        points, memos = self._tickets.read(*self._told)
        view = self._strategy.ledger
        standings = view.with_thresholds(view.standings(ids))
        results = Results(ids, points, standings, memos, self.residuals)
        self._told_ids, self._told, self.residuals = [], [], {}
        if self._encoding.dim:
            self._strategy.observe(results)

    def deliver_if_idle(self) -> None:
        """Hand over a finished generation at once, so that diagnostics are current."""
        if self._next == len(self._keys) and not self.ledger.pending:
            self._deliver()

    def stop_reason(self) -> str | None:
        """The strategy's reason, except that it is not exhausted while its points wait here."""
        reason = self._strategy.stop_reason()
        if reason == "exhausted" and self._next < len(self._keys):
            memo = self._tickets.read_one(self._next_tickets(1))[1]
            return reason if np.isnan(list(memo.values())).all() else None
        return reason

    def start_from_related(self) -> None:
        """The best point of each related study waits to be asked for, as if proposed."""
        studies, encoding, region = self.ledger.related, self._encoding, self.ledger.region
        if not studies or not encoding.dim or self.author.learns_from_related():
            return
        points = clip_unit(np.nan_to_num([study.points[0] for study in studies], nan=0.5))
        points = region.repaired(points, self._strategy.rng) if region else points
        self._stock(self._tickets.write(points), encoding.decode(points))

    def issue_one(self, hint: int = 1) -> int:
        seen = self.ledger.seen
        if self.enqueued:
            codes = self._complete_enqueued()
            ticket, key = self._tickets.write(self._encoding.encode(codes)), row_keys(codes)[0]
        else:
            self._refill_if_empty(hint)
            row = self._next
            ticket, codes, key = self._next_tickets(1), self._codes[row : row + 1], self._keys[row]
            is_stale = key in seen.keys or (len(seen.detours) and seen.on_detour(codes)[0])
            if is_stale and self._avoids_repeats:
                point = self._tickets.read_one(ticket)[0]
                if other := seen.nearest_unseen(point, self._strategy.rng) or self._never_run():
                    ticket, codes = self._tickets.moved(ticket, other[0]), other[1][None]
                    key = row_keys(codes)[0]
            self._next += 1
        trial_id = self.ledger.append(codes)
        seen.add(key)
        self.pending[trial_id] = ticket
        return trial_id

    def _never_run(self) -> tuple[Array, Array] | None:
        """With nothing unseen left, a point that was changed before it ran gets one more try."""
        for asked, _ in islice(reversed(self.ledger.moves.values()), _SECOND_TRIES):
            if not self.ledger.seen.is_repeated(row_keys(asked[None])[0]):
                return self._encoding.encode(asked[None])[0], asked
        return None

    def issue(self, count: int) -> range:
        """The same trials as `count` calls of `issue_one`, a block at a time."""
        ledger = self.ledger
        ids, reach = range(ledger.count, ledger.count + count), count
        while left := ids.stop - ledger.count:
            if self.enqueued or len(ledger.seen.detours):
                self.issue_one(left)
                continue
            self._refill_if_empty(left)
            keys = self._keys[self._next : self._next + min(left, reach)]
            new = ledger.seen.add_while_new(keys)
            first = self._batch_ids.start if self._batch else ledger.count
            ledger.append(self._codes[self._next : self._next + new])
            self._batch_ids = range(first, ledger.count)
            self._batch.append(self._next_tickets(new))
            # Short blocks after a repeat, since repeats tend to come in crowds.
            self._next, reach = self._next + new, 4 * new + 1
            if new < len(keys):
                self.issue_one()
        return ids

    def _complete_enqueued(self) -> Array:
        """The next enqueued point, with the strategy's proposal for what it leaves open."""
        fixed, are_new = self.enqueued[0], self.ledger.seen.are_new
        codes = fixed[None]
        if not self._encoding.conditions.is_whole(fixed):
            self._refill_if_empty(1)
            point, memo = self._tickets.read_one(self._next_tickets(1))
            self._next += 1
            self._strategy.forget(point, memo)
            codes, rng = self._encoding.decode(point[None], fixed), self._strategy.rng
            if region := self.ledger.region:
                valid = region.completion(fixed, point, rng)
                assert valid is not None  # `enqueue` has found one
                codes = valid
            if self._avoids_repeats and not are_new(codes)[0]:
                others = self._encoding.decode(rng.random((_FILL_ATTEMPTS, len(point))), fixed)
                if (new := are_new(others)).any() or not region:
                    codes = others[[new.argmax()]]
        self.enqueued.popleft()
        return codes

    def enqueue(self, codes: Array) -> None:
        self.enqueued.append(codes)

    def relate(self, study: Study) -> None:
        self.ledger.related.append(study)

    def admit(self, codes: Array) -> int:
        """Add a pending trial for a result from elsewhere, and return its id."""
        return self._admit(codes, None)

    def _admit(self, codes: Array, point: Array | None) -> int:
        """Add a pending trial that was not asked here: an added one, or a copy's at `point`."""
        trial_id = self.ledger.append(codes[None], added=point is None)
        self.ledger.seen.add(row_keys(codes[None])[0])
        points = self._encoding.encode(codes[None]) if point is None else point[None]
        self.pending[trial_id] = self._tickets.write(points)
        return trial_id

    def adopt_pending(self, ids: list[int]) -> None:
        """Write tickets for pending trials that the ledger has taken over from another search."""
        self._file(ids, self._tickets.write(self._encoding.encode(self.ledger.codes[ids])))

    def costly_state(self) -> dict[str, Any] | None:
        """The strategy's `costly_state`, or None if the next ask needs no new proposal."""
        is_ready = self._next < len(self._keys) or not self._encoding.dim
        if is_ready or (self.enqueued and self._encoding.conditions.is_whole(self.enqueued[0])):
            return None
        return self._strategy.costly_state()

    def receipt(self, trial_id: int) -> dict[str, Any]:
        point = self._tickets.read_one(self.pending[trial_id])[0]
        generator = self._strategy.rng.bit_generator.state
        return {"codes": self.ledger.codes[trial_id], "point": point, "generator": generator}

    def redeem(self, codes: Array, point: Array, generator: Any, state: dict[str, Any]) -> int:
        """Take the step that a copy took. If this one has gone another way, take only its point."""
        if codes.shape != (len(self._encoding.names),) or point.shape != (self._encoding.dim,):
            raise ValueError("it is of another space")
        if (known := self.costly_state()) is not None:
            refuse_unknown(state, known)
            self._deliver()
            if state:
                self.author.restore(self.author.dump() | state)
            self._strategy.rng.bit_generator.state = generator
        return self._admit(codes, point)

    def move(self, trial_id: int, codes: Array) -> None:
        if self.ledger.move(trial_id, codes):
            self._move_ticket(trial_id, codes)

    def correct(self, trial_id: int, codes: Array) -> None:
        """Like `move`, but the ledger records these codes as the ones that were asked for."""
        self.ledger.overwrite(trial_id, codes)
        self._move_ticket(trial_id, codes)

    def _move_ticket(self, trial_id: int, codes: Array) -> None:
        ticket = self.pending[trial_id]
        point = self._encoding.encode(codes[None], self._tickets.read_one(ticket)[0])
        self.pending[trial_id] = self._tickets.moved(ticket, point)

    def report(self, trial_id: int, step: int, scores: Sequence[float]) -> None:
        curves = self.ledger.curves
        if trial_id not in curves:
            curves[trial_id] = Curve(curves.width)
        curves[trial_id].append(step, scores)

    def restart(self, trial_id: int) -> None:
        """Drop a pending trial's reports, since it runs again from its first step."""
        self.ledger.curves.pop(trial_id, None)

    def finish(self, trial_id: int, verdict: Verdict) -> None:
        self.ledger.finish(trial_id, verdict)
        if verdict.residuals is not None:
            self.residuals[trial_id] = verdict.residuals
        self._told_ids.append(trial_id)
        self._told.append(self.pending.pop(trial_id))

    def is_batch(self, ids: Array) -> bool:
        return ids.tobytes() == np.arange(self._batch_ids.start, self._batch_ids.stop).tobytes()

    def finish_many(self, ids: Array, scores: Array) -> None:
        self.ledger.finish_many(ids, scores)
        self._told_ids += (listed := ids.tolist())
        if self.is_batch(ids):
            self._told += self._batch
            self._batch_ids, self._batch = range(0), []
        else:
            self._told += map(self.pending.pop, listed)

    def cancel(self, trial_id: int) -> None:
        self.ledger.cancel(trial_id)
        self._strategy.forget(*self._tickets.read_one(self.pending.pop(trial_id)))

    def _plain(self, *tickets: bytes) -> dict[str, Any]:
        return dict(zip(("points", "memos"), self._tickets.read(*tickets), strict=True))

    def dump(self) -> dict[str, Any]:
        return {
            "pending": self._plain(*self.pending.values()),
            "enqueued": list(self.enqueued),
            "waiting": self._plain(self._next_tickets(len(self._keys))),
            "waiting_codes": self._codes[self._next :],
            "told_ids": self._told_ids,
            "told": self._plain(*self._told),
            "residuals": self.residuals,
        }

    def restore(self, stored: dict[str, Any]) -> None:
        refuse_unknown(stored, self.dump())
        refuse_unknown(stored["pending"]["memos"], self.author.memo_names)
        write = self._tickets.write
        pending = np.flatnonzero(self.ledger.states[: self.ledger.count] == PENDING)
        self._file(pending.tolist(), write(**stored["pending"]))
        self.enqueued = deque(stored["enqueued"])
        self._stock(write(**stored["waiting"]), stored["waiting_codes"])
        self._told_ids, self._told = stored["told_ids"], [write(**stored["told"])]
        self.residuals = stored["residuals"]
