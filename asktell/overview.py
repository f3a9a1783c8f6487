"""What users may read of an optimizer."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .errors import AskTellValueError, NotFoundError
from .model.narrowing import narrowed
from .space import Space
from .stopping.ending import most_promising
from .stopping.search import has_converged
from .stopping.stopper import Stopper
from .strategy import Strategy
from .strategy.dispatch import Dispatcher
from .support import checks
from .support.arrays import Array
from .support.blas import single_thread
from .trials.export import TrialList, build_table, build_trial, is_foreign
from .trials.ledger import Ledger
from .trials.ranking import check_tolerance, non_dominated
from .trials.trial import PENDING, STATES, Trial

if TYPE_CHECKING:
    from .noise.assessor import Assessor


class Overview:
    """The half of `Optimizer` that changes nothing."""

    asks_again: bool
    _ledger: Ledger
    _strategy: Strategy
    _dispatcher: Dispatcher
    _stopper: Stopper
    _lock: threading.RLock
    _known_assessor: Assessor | None = None

    @property
    def space(self) -> Space:
        """The space being searched."""
        return self._ledger.space

    @property
    def direction(self) -> str | list[str]:
        """As given to the constructor."""
        direction = self._strategy.settings.direction
        return direction if isinstance(direction, str) else list(direction)

    @property
    def budget(self) -> int | None:
        """As given to the constructor."""
        return self._strategy.settings.budget

    @property
    def trials(self) -> Sequence[Trial]:
        """Every trial, by id."""
        with self._lock:
            return TrialList(self._ledger, self._dispatcher.pending)

    @property
    def pending(self) -> list[Trial]:
        """The trials that were asked for and have no result yet."""
        with self._lock:
            return [build_trial(self._ledger, trial_id) for trial_id in self._dispatcher.pending]

    @property
    def best(self) -> Trial | None:
        """The best feasible trial that is complete or, with `best_step`, stopped; or None."""
        with self._lock:
            self._strategy.ledger.require_one_objective("best")
            best = self._ledger.best_id
            return None if best is None else build_trial(self._ledger, best)

    def recommend(self, *, tolerance: float | Sequence[float] = 0) -> Trial | None:
        """The trial to use: the one whose new runs are expected to do best.

        It allows for luck, by repeats, `stderr` and a model of all results. Of a point's runs, it
        is the best. It is None if no trial is feasible and within the `thresholds`.

        Args:
            tolerance: With several objectives, in their order: keep the trials within this share
                of the best score in the first, then in the second, and so on; the last decides.
                A list has a share for each objective but the last.
        """
        from .noise.answer import recommended  # SciPy is slow to import

        with self._lock, single_thread():
            tolerances = check_tolerance(tolerance, len(self._ledger.signs))
            chosen = self._strategy.recommend()
            if chosen is None:
                chosen = recommended(self._ledger, self._assessor(), tolerances)
            return None if chosen is None else build_trial(self._ledger, chosen)

    def estimate(self, trial: Trial | int) -> tuple[Any, Any]:
        """What new runs of a trial's params are expected to score, and the standard error of that.

        It corrects for the luck of being the best of many. The error is that of the mean; single
        runs scatter more. It is infinite if one result is all there is. Several objectives give
        two tuples.
        """
        from .noise.answer import estimate

        with self._lock, single_thread():
            means, errors = estimate(self._ledger, self._assessor(), self._known_id(trial))
        if self._ledger.several:
            return tuple(means.tolist()), tuple(errors.tolist())
        return means.item(), errors.item()

    def _assessor(self) -> Assessor:
        from .noise.assessor import Assessor

        if self._known_assessor is None or self._known_assessor.ledger is not self._ledger:
            self._known_assessor = Assessor(self._ledger)
        return self._known_assessor

    @property
    def pareto_front(self) -> list[Trial]:
        """The complete, feasible trials that no other beats in every objective.

        With `best_step`, stopped trials count too.
        """
        with self._lock:
            ledger = self._ledger
            ids = ledger.contenders()
            front = ids[non_dominated(ledger.scores[ids] * ledger.signs)]
            return [build_trial(ledger, trial_id) for trial_id in front.tolist()]

    @property
    def stop_reason(self) -> str | None:
        """Advice to stop: "target", "exhausted", "compactness", "converged", "budget", or None."""
        with self._lock:
            ledger, settings = self._ledger, self._strategy.settings
            target = settings.target
            if target is not None and ledger.best_loss <= target * ledger.signs[0]:
                return "target"
            if not self._dispatcher.enqueued and not self._dispatcher.reruns:
                reason = self._reason_to_stop_proposing()
                may_finish_one = reason == "exhausted" and self._strategy.ledger.progress() < 1
                if reason == "exhausted" and self._has_leaders_to_repeat():
                    reason = None
                elif may_finish_one and self._point_to_finish() is not None:
                    return None
                if reason:
                    return reason
                if settings.min_gain is not None and has_converged(ledger, settings.min_gain):
                    return "converged"
            return "budget" if self._strategy.ledger.progress() >= 1 else None

    def _reason_to_stop_proposing(self) -> str | None:
        """The space's own, or else the algorithm's."""
        if not self._strategy.settings.allow_repeats and self._ledger.seen.exhausted:
            return "exhausted"
        return self._dispatcher.stop_reason()

    def _has_leaders_to_repeat(self) -> bool:
        if not self._ledger.noisy:
            return False
        from .noise.assessor import is_free_of_noise

        with single_thread():
            return not is_free_of_noise(self._assessor().current())

    def _point_to_repeat(self) -> Array | None:
        """The codes of a leader that the next trial of a noisy search should run again."""
        from .noise.repeating import point_to_repeat

        is_exhausted = self._reason_to_stop_proposing() == "exhausted"
        with single_thread():
            return point_to_repeat(self._strategy.ledger, self._assessor(), is_exhausted)

    def _point_to_finish(self) -> Array | None:
        """The codes of a stopped point that should run again, if the search is about to end."""
        if not (self.asks_again and self._ledger.curves):
            return None
        return most_promising(self._ledger, self._strategy.ledger.forecaster)

    def advice(self) -> list[str]:
        """What the results suggest, in plain sentences; none while they are few.

        It names a best value that presses on a bound, a range that wants `log=True`, a parameter
        that does not matter, and a best score that looks like luck.
        """
        from .model.advice import advice

        with self._lock, single_thread():
            return advice(self._ledger.encoding, self._strategy.ledger) + self._advice_on_luck()

    def _advice_on_luck(self) -> list[str]:
        from .noise.answer import advice_on_luck

        with self._lock, single_thread():
            return advice_on_luck(self._ledger, self._assessor())

    def narrowed_space(self, top: float = 0.1) -> Space:
        """For a second, finer search: each range shrunk to the values of the best trials.

        Choices stay whole, and so does any parameter that a condition depends on.

        Args:
            top: The share of the complete trials that count as the best. At least 3 do.
        """
        with self._lock:
            return narrowed(self.space, self._strategy.ledger, checks.positive("top", top, 1))

    def to_columns(self) -> dict[str, Array]:
        """The history for `pandas.DataFrame`: id, state, score and a `param_<name>` for each."""
        with self._lock:
            return build_table(self._ledger)

    def should_stop(self, trial: Trial | int) -> bool:
        """Advice: whether a trial's reports show that it is not worth the rest of its steps.

        It changes nothing. It is False at the trial's last step, and while the trial beats the
        best result. It is True once a trial that had a number has reported NaN twice in a row.
        Tell a trial that you stop with `pruned=True`.
        """
        with self._lock:
            return self._stopper.advises_stop(self._pending_id(trial))

    def _known_id(self, trial: Trial | int, must_be_pending: bool = False) -> int:
        ledger = self._ledger
        trial_id = trial.id if isinstance(trial, Trial) else checks.integer("a trial's id", trial)
        if not 0 <= trial_id < ledger.count:
            raise NotFoundError(f"trial {trial_id} is unknown to this optimizer")
        if must_be_pending and (state := ledger.states[trial_id]) != PENDING:
            raise AskTellValueError(f"trial {trial_id} is already {STATES[state]}")
        if isinstance(trial, Trial) and is_foreign(ledger, trial) and trial_id not in ledger.moves:
            raise NotFoundError(f"trial {trial_id} was asked of another optimizer")
        return trial_id

    def _pending_id(self, trial: Trial | int) -> int:
        return self._known_id(trial, must_be_pending=True)

    def _check_all_pending(self, ids: Array) -> None:
        distinct = set(ids.tolist())
        if not self._dispatcher.pending.keys() >= distinct:
            self._pending_id(min(distinct - self._dispatcher.pending.keys()))
        if len(distinct) < len(ids):
            values, counts = np.unique(ids, return_counts=True)
            raise AskTellValueError(f"trial {values[counts.argmax()]} is in ids twice")

    def __repr__(self) -> str:
        ledger = self._ledger
        best = "" if ledger.best_id is None else f", best {ledger.scores[ledger.best_id, 0]:.6g}"
        return f"<{type(self).__name__}: {ledger.count} trials, {ledger.pending} pending{best}>"
