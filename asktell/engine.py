"""The moving parts of an optimizer, and the steps that take more than one of them."""

from __future__ import annotations

import threading
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any

import numpy as np

from .errors import AskTellValueError, NotFoundError, warn
from .stopping.ending import is_budget_ending, most_promising
from .stopping.search import has_converged
from .stopping.stopper import Stopper
from .strategy import Strategy, moving
from .strategy.dispatch import Dispatcher
from .support import checks
from .support.arrays import Array
from .support.blas import single_thread
from .support.records import refuse_unknown
from .trials.curves import Curve
from .trials.export import is_foreign
from .trials.ledger import Ledger, Verdict
from .trials.trial import PENDING, STATES, Trial
from .trials.verdict import at_best_step, check_report, judge, warn_of_slips

if TYPE_CHECKING:
    from .noise.assessor import Assessor

# A population goes on in a new space from this many, so that most of it explores what is new.
_LEADERS_KEPT = 3
_NO_COST = "a trial that is told without cost= spends nothing of the cost_budget"


class Engine:
    """An optimizer keeps one for life. `optimize` and shared checkpoints work on it too.

    The caller holds `lock`, except for the methods that take it themselves. Where a method takes
    `asks_again`, that is the optimizer's attribute of the same name.

    Attributes:
        guard: Every user's call that changes the search runs inside it. In a shared search, it
            opens a transaction on the file.
    """

    def __init__(self, ledger: Ledger, strategy: Strategy) -> None:
        self.ledger, self.strategy = ledger, strategy
        self.dispatcher = Dispatcher(strategy, ledger)
        self.dispatcher.start_from_related()
        self.stopper = Stopper(ledger, strategy.ledger.forecaster)
        self.lock = threading.RLock()
        self.guard: AbstractContextManager[Any] = self.lock
        self._assessor: Assessor | None = None

    # Handing out trials

    def issue_one(self, asks_again: bool) -> int:
        trial_id = self.next_rerun() if self.dispatcher.reruns else None
        if trial_id is not None:
            return trial_id
        self.enqueue_what_should_run_again(asks_again)
        return self.dispatcher.issue_one()

    def issue_new(self, count: int, asks_again: bool) -> range:
        ledger = self.ledger
        if not (ledger.curves or ledger.noisy):
            return self.dispatcher.issue(count)
        for left in range(count, 0, -1):  # Any of them may be a point that runs again.
            self.enqueue_what_should_run_again(asks_again)
            self.dispatcher.issue_one(left)
        return range(ledger.count - count, ledger.count)

    def next_rerun(self) -> int | None:
        """Restart a trial whose job has died, in a shared search, and return its id."""
        dispatcher = self.dispatcher
        while dispatcher.reruns:
            if (trial_id := dispatcher.reruns.pop(0)) in dispatcher.pending:
                self.restart(trial_id)
                return trial_id
        return None

    def restart(self, trial_id: int) -> None:
        """Have a pending trial run again from its first step."""
        with self.lock:
            self.dispatcher.restart(trial_id)
            self.stopper.forget()

    def enqueue_what_should_run_again(self, asks_again: bool) -> None:
        """That is a stopped point that should finish, or a leader whose score may be luck."""
        ledger, dispatcher = self.ledger, self.dispatcher
        if ledger.curves and (is_budget_ending(ledger) or self._is_exhausted()):
            self.enqueue_most_promising(asks_again)
        if ledger.noisy and not dispatcher.enqueued:
            from .noise.repeating import point_to_repeat  # SciPy is slow to import.

            is_exhausted = self._is_exhausted()
            with single_thread():
                codes = point_to_repeat(self.strategy.ledger, self.assessor, is_exhausted)
            if codes is not None:
                dispatcher.enqueue(codes)

    def enqueue_most_promising(self, asks_again: bool) -> None:
        """As an enqueued point, a stopped one reaches journals and copies like any other."""
        with self.lock:
            codes = None if self.dispatcher.enqueued else self._point_to_finish(asks_again)
            if codes is not None:
                self.dispatcher.enqueue(codes)

    def _point_to_finish(self, asks_again: bool) -> Array | None:
        if not (asks_again and self.ledger.curves):
            return None
        return most_promising(self.ledger, self.strategy.ledger.forecaster)

    # Taking results

    def known_id(self, trial: Trial | int, must_be_pending: bool = False) -> int:
        ledger = self.ledger
        trial_id = trial.id if isinstance(trial, Trial) else checks.integer("a trial's id", trial)
        if not 0 <= trial_id < ledger.count:
            raise NotFoundError(f"trial {trial_id} is unknown to this optimizer")
        if must_be_pending and (state := ledger.states[trial_id]) != PENDING:
            raise AskTellValueError(f"trial {trial_id} is already {STATES[state]}")
        if isinstance(trial, Trial) and is_foreign(ledger, trial) and trial_id not in ledger.moves:
            raise NotFoundError(f"trial {trial_id} was asked of another optimizer")
        return trial_id

    def pending_id(self, trial: Trial | int) -> int:
        return self.known_id(trial, must_be_pending=True)

    def report(self, trial: Trial | int, score: Any, step: int | None) -> None:
        with self.lock:
            trial_id, ledger = self.pending_id(trial), self.ledger
            curve = ledger.curves.get(trial_id) or Curve(len(ledger.signs))
            length = ledger.declared_length(ledger.row_of(trial_id))
            checked = check_report(f"trial {trial_id}", score, step, curve, ledger.several, length)
            self.dispatcher.report(trial_id, *checked)

    def tell(self, trial_id: int, score: Any, extras: dict[str, Any], ran: Array | None) -> None:
        """`ran` has the codes of the point that ran, if the user has named one."""
        ledger = self.ledger
        codes = ledger.row_of(trial_id) if ran is None else ran
        verdict = judge(f"trial {trial_id}", score, extras, ledger, codes)
        if ledger.cost_budget and "cost" not in verdict.extras:
            warn(_NO_COST)
        if ledger.curves or verdict.curve:
            warn_of_slips(verdict, ledger.curves.get(trial_id), ledger, codes)
        if ran is not None:
            self.dispatcher.move(trial_id, ran)
        self.finish(trial_id, verdict)
        self.dispatcher.deliver_if_idle()

    def tell_many(self, ids: Array, scores: Array) -> None:
        ledger, dispatcher, plain_ids = self.ledger, self.dispatcher, ids.astype(int)
        if not dispatcher.is_batch(plain_ids):
            self._check_all_pending(ids)
        if ledger.cost_budget:
            warn(_NO_COST)
        if ledger.best_step and any(each in ledger.curves for each in plain_ids.tolist()):
            for each, score in zip(plain_ids.tolist(), scores.ravel().tolist(), strict=True):
                self.finish(each, judge(f"trial {each}", score, {}, ledger, ledger.codes[each]))
        else:
            dispatcher.finish_many(plain_ids, scores.reshape(len(ids), len(ledger.signs)))
        dispatcher.deliver_if_idle()

    def _check_all_pending(self, ids: Array) -> None:
        distinct, pending = set(ids.tolist()), self.dispatcher.pending.keys()
        if not pending >= distinct:
            self.pending_id(min(distinct - pending))
        if len(distinct) < len(ids):
            values, counts = np.unique(ids, return_counts=True)
            raise AskTellValueError(f"trial {values[counts.argmax()]} is in ids twice")

    def finish(self, trial_id: int, verdict: Verdict) -> None:
        if self.ledger.best_step:
            verdict = at_best_step(verdict, self.ledger.curves.get(trial_id), self.ledger)
        self.dispatcher.finish(trial_id, verdict)

    # Judging the search

    @property
    def assessor(self) -> Assessor:
        """The model of the noise, which is made when it is first needed."""
        from .noise.assessor import Assessor

        if self._assessor is None or self._assessor.ledger is not self.ledger:
            self._assessor = Assessor(self.ledger)
        return self._assessor

    def advice_on_luck(self) -> list[str]:
        from .noise.answer import advice_on_luck

        with self.lock, single_thread():
            return advice_on_luck(self.ledger, self.assessor)

    def stop_reason(self, asks_again: bool) -> str | None:
        ledger, settings = self.ledger, self.strategy.settings
        if settings.target is not None and ledger.best_loss <= settings.target * ledger.signs[0]:
            return "target"
        if not self.dispatcher.enqueued and not self.dispatcher.reruns:
            reason = self._reason_to_stop_proposing()
            may_finish_one = reason == "exhausted" and self.strategy.ledger.progress() < 1
            if reason == "exhausted" and self._has_leaders_to_repeat():
                reason = None
            elif may_finish_one and self._point_to_finish(asks_again) is not None:
                return None
            if reason:
                return reason
            if settings.min_gain is not None and has_converged(ledger, settings.min_gain):
                return "converged"
        return "budget" if self.strategy.ledger.progress() >= 1 else None

    def _reason_to_stop_proposing(self) -> str | None:
        """The space's own reason comes before the algorithm's."""
        if not self.strategy.settings.allow_repeats and self.ledger.seen.exhausted:
            return "exhausted"
        return self.dispatcher.stop_reason()

    def _is_exhausted(self) -> bool:
        return self._reason_to_stop_proposing() == "exhausted"

    def _has_leaders_to_repeat(self) -> bool:
        if not self.ledger.noisy:
            return False
        from .noise.assessor import is_free_of_noise

        with single_thread():
            return not is_free_of_noise(self.assessor.current())

    # Storing and replacing the state

    def dump(self) -> dict[str, Any]:
        return {
            "generator": self.strategy.rng.bit_generator.state,
            "ledger": self.ledger.dump(),
            "dispatch": self.dispatcher.dump(),
            "strategy": self.strategy.dump(),
        }

    def restore(self, run: dict[str, Any]) -> None:
        refuse_unknown(run, [*self.dump(), "metadata"])
        self.ledger.restore(run["ledger"])
        self.strategy.restore(run["strategy"])
        self.dispatcher = Dispatcher(self.strategy, self.ledger)
        self.dispatcher.restore(run["dispatch"])
        # The generator comes last, since restoring the rest may draw from it.
        self.strategy.rng.bit_generator.state = run["generator"]

    def carry_over(
        self, old: Engine, fill: dict[str, Any], translate: moving.Translation | None
    ) -> None:
        """Fill this new engine with the trials of one that has searched another space."""
        moving.carry_trials(old.ledger, self.ledger, fill, translate)
        self.strategy.rng.bit_generator.state = old.strategy.rng.bit_generator.state
        with single_thread():
            self.strategy.start_from_ledger(_LEADERS_KEPT * len(self.ledger.signs))
        self.dispatcher = Dispatcher(self.strategy, self.ledger)
        moving.carry_queue(old.dispatcher, self.dispatcher, translate)

    def take_parts_of(self, other: Engine) -> None:
        self.ledger, self.strategy = other.ledger, other.strategy
        self.dispatcher, self.stopper = other.dispatcher, other.stopper

    def use_dispatcher(self, kind: type[Dispatcher]) -> None:
        with self.lock:
            dispatcher = kind(self.strategy, self.ledger)
            dispatcher.restore(self.dispatcher.dump())
            self.dispatcher = dispatcher

    def guard_changes(self, guard: AbstractContextManager[Any] | None) -> None:
        self.guard = guard or self.lock
