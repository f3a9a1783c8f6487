"""Changes to a search as plain data, so that a copy in another process can make them too."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import NewerStateError
from ..strategy import Strategy
from ..strategy.dispatch import Dispatcher
from ..support.arrays import Array
from ..trials.curves import Curve
from ..trials.ledger import Ledger, Verdict
from ..trials.related import Study
from ..trials.trial import PENDING
from .codec import pack, unpack
from .files import PathLike, resolved

Change = list[Any]  # the name of a dispatcher's method, then its packed arguments
# The first argument of these changes is the trial's id.
_OF_ONE_TRIAL = ("report", "restart", "move", "finish", "cancel")
_OTHERS = ("admit", "enqueue", "finish_many", "deliver_if_idle")
RESULTS = ("finish", "finish_many")


class Receipt:
    """Captures how issuing a trial changes the strategy's costly state. Make it just before."""

    def __init__(self, dispatcher: Dispatcher) -> None:
        self._dispatcher, self._before = dispatcher, pack(dispatcher.costly_state())

    def of(self, trial_id: int) -> dict[str, Any] | None:
        """Data for `Dispatcher.redeem`, or None if the trial is cheap to find again."""
        if self._before is None:
            return None
        after = pack(self._dispatcher.author.costly_state())
        changed = {name: value for name, value in after.items() if value != self._before[name]}
        receipt: dict[str, Any] = pack(self._dispatcher.receipt(trial_id))
        return receipt | {"state": changed}


class Recorder(Dispatcher):
    """A dispatcher that notes each change.

    Attributes:
        checkpoint: The file that the changes are written to.
        changes: The changes that nobody has collected yet.
        issued: The trials that were handed out since the last `clear`.
        is_complete: False after a change that has no note, so that only a save can keep it.
        unfinished: How many calls an exception cut short. After one, the state is in doubt.
    """

    def __init__(self, strategy: Strategy, ledger: Ledger) -> None:
        super().__init__(strategy, ledger)
        self.unfinished = 0
        self.checkpoint: Path | None = None
        self.clear()

    def is_for(self, path: PathLike) -> bool:
        return resolved(path) == self.checkpoint

    def clear(self) -> None:
        self.changes: list[Change] = []
        self.issued: list[int] = []
        self.is_complete = True

    def _make(self, name: str, *args: Any) -> Any:
        self.unfinished += 1
        result = getattr(Dispatcher, name)(self, *args)
        self.changes.append([name, *(_packed(each) for each in args)])
        self.unfinished -= 1
        return result

    def issue_one(self, hint: int = 1) -> int:
        self.unfinished += 1
        blank = Receipt(self)
        receipt = blank.of(trial_id := super().issue_one(hint))
        codes = pack(self.ledger.codes[trial_id]) if receipt is None else receipt["codes"]
        self.changes.append(["issue_one", hint, codes, receipt])
        self.issued.append(trial_id)
        self.unfinished -= 1
        return trial_id

    def issue(self, count: int) -> range:
        first = self.ledger.count
        for left in range(count, 0, -1):
            self.issue_one(left)
        return range(first, first + count)

    def redeem(self, codes: Array, point: Array, generator: Any, state: dict[str, Any]) -> int:
        trial_id = super().redeem(codes, point, generator, state)
        self.issued.append(trial_id)
        self.is_complete = False
        return trial_id

    def relate(self, study: Study) -> None:
        super().relate(study)
        self.is_complete = False

    def admit(self, codes: Array) -> int:
        return int(self._make("admit", codes))

    def enqueue(self, codes: Array) -> None:
        self._make("enqueue", codes)

    def report(self, trial_id: int, step: int, scores: Sequence[float]) -> None:
        self._make("report", trial_id, step, scores)

    def restart(self, trial_id: int) -> None:
        self._make("restart", trial_id)
        self.issued.append(trial_id)

    def move(self, trial_id: int, codes: Array) -> None:
        self._make("move", trial_id, codes)

    def finish(self, trial_id: int, verdict: Verdict) -> None:
        self._make("finish", trial_id, verdict)

    def finish_many(self, ids: Array, scores: Array) -> None:
        self._make("finish_many", ids, scores)

    def cancel(self, trial_id: int) -> None:
        self._make("cancel", trial_id)

    def deliver_if_idle(self) -> None:
        self._make("deliver_if_idle")


def replay(dispatcher: Dispatcher, changes: Iterable[Change]) -> None:
    """Make the changes that a copy made. A `Recorder` does not note them."""
    ledger = dispatcher.ledger
    for name, *packed in changes:
        args = unpack(packed)
        if name == "issue_one":
            _issue_again(dispatcher, *args)
            continue
        if name not in (*_OF_ONE_TRIAL, *_OTHERS):
            raise NewerStateError(f"the journal has the unknown change {name!r}")
        if name in _OF_ONE_TRIAL and ledger.states[args[0]] != PENDING:
            continue  # reports are written late, so another job may have ended the trial first
        if name == "finish":
            args[1] = _verdict(args[1], len(ledger.signs))
        getattr(Dispatcher, name)(dispatcher, *args)


def concerning(changes: Iterable[Change], trial_ids: set[int]) -> list[Change]:
    return [each for each in changes if each[0] in _OF_ONE_TRIAL and each[1] in trial_ids]


def _issue_again(
    dispatcher: Dispatcher, hint: int, codes: Array, receipt: dict[str, Any] | None
) -> None:
    if receipt is not None:
        Dispatcher.redeem(dispatcher, **receipt)
        if dispatcher.enqueued:  # the proposal filled in what this point left open
            dispatcher.enqueued.popleft()
        return
    trial_id = Dispatcher.issue_one(dispatcher, hint)
    # Another kind of machine may round differently. The point that ran is the one that counts.
    if not np.array_equal(dispatcher.ledger.codes[trial_id], codes, equal_nan=True):
        dispatcher.correct(trial_id, codes)


def _packed(argument: Any) -> Any:
    if not isinstance(argument, Verdict):
        return pack(argument)
    state, score, extras, residuals, curve = argument
    reports = curve and [list(curve.steps), list(curve.scores)]
    return pack([state, score, {k: v.tolist() for k, v in extras.items()}, residuals, reports])


def _verdict(stored: list[Any], objectives: int) -> Verdict:
    state, score, extras, residuals, reports = stored
    curve = None
    if reports:
        curve = Curve(objectives)
        for row, step in enumerate(reports[0]):
            curve.append(step, reports[1][row * objectives : (row + 1) * objectives])
    return Verdict(state, score, {k: np.array(v) for k, v in extras.items()}, residuals, curve)


class Notes:
    """Follows the user's `metadata`, key by key."""

    def __init__(self, metadata: dict[str, Any]) -> None:
        self._known = {key: pack(value) for key, value in metadata.items()}

    def edits(self, metadata: dict[str, Any]) -> list[list[Any]]:
        """The edits so far: [key, value] for a key that was set, and [key] for a deleted one."""
        now = {key: pack(value) for key, value in metadata.items()}
        changed = [key for key in now if key not in self._known or now[key] != self._known[key]]
        deleted = [[pack(key)] for key in self._known if key not in now]
        return [[pack(key), now[key]] for key in changed] + deleted

    def accept(self, edits: list[list[Any]]) -> None:
        for key, *value in edits:
            if value:
                self._known[unpack(key)] = value[0]
            else:
                self._known.pop(unpack(key), None)


def edit(metadata: dict[str, Any], edits: list[list[Any]]) -> None:
    for key, *value in unpack(edits):
        if value:
            metadata[key] = value[0]
        else:
            metadata.pop(key, None)
