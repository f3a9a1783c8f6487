"""What users may read of an optimizer."""

from __future__ import annotations

import threading
from collections.abc import Sequence
from typing import Any

from .engine import Engine
from .model.narrowing import narrowed
from .space import Space
from .strategy import Strategy
from .support import checks
from .support.arrays import Array
from .support.blas import single_thread
from .trials.export import TrialList, build_table, build_trial
from .trials.ledger import Ledger
from .trials.ranking import check_tolerance, non_dominated
from .trials.trial import Trial


class Overview:
    """The half of `Optimizer` that changes nothing."""

    asks_again: bool
    _lock: threading.RLock
    _search_engine: Engine  # A shorter name might be one that a user's subclass has taken.

    @property
    def _ledger(self) -> Ledger:
        return self._search_engine.ledger

    @property
    def _strategy(self) -> Strategy:
        return self._search_engine.strategy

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
            return TrialList(self._ledger, self._search_engine.dispatcher.pending)

    @property
    def pending(self) -> list[Trial]:
        """The trials that were asked for and have no result yet."""
        with self._lock:
            return [
                build_trial(self._ledger, trial_id)
                for trial_id in self._search_engine.dispatcher.pending
            ]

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
                chosen = recommended(self._ledger, self._search_engine.assessor, tolerances)
            return None if chosen is None else build_trial(self._ledger, chosen)

    def estimate(self, trial: Trial | int) -> tuple[Any, Any]:
        """What new runs of a trial's params are expected to score, and the standard error of that.

        It corrects for the luck of being the best of many. The error is that of the mean; single
        runs scatter more. It is infinite if one result is all there is. Several objectives give
        two tuples.
        """
        from .noise.answer import estimate

        with self._lock, single_thread():
            engine = self._search_engine
            means, errors = estimate(engine.ledger, engine.assessor, engine.known_id(trial))
        if self._ledger.several:
            return tuple(means.tolist()), tuple(errors.tolist())
        return means.item(), errors.item()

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
            return self._search_engine.stop_reason(self.asks_again)

    def advice(self) -> list[str]:
        """What the results suggest, in plain sentences; none while they are few.

        It names a best value that presses on a bound, a range that wants `log=True`, a parameter
        that does not matter, and a best score that looks like luck.
        """
        from .model.advice import advice

        with self._lock, single_thread():
            on_ranges = advice(self._ledger.encoding, self._strategy.ledger)
            return on_ranges + self._search_engine.advice_on_luck()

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
            engine = self._search_engine
            return engine.stopper.advises_stop(engine.pending_id(trial))

    def __repr__(self) -> str:
        ledger = self._ledger
        best = "" if ledger.best_id is None else f", best {ledger.scores[ledger.best_id, 0]:.6g}"
        return f"<{type(self).__name__}: {ledger.count} trials, {ledger.pending} pending{best}>"
