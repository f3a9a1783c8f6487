"""From AskTellSearchCV's arguments to a running search."""

import contextlib
import math
import numbers
import warnings
from pathlib import Path
from typing import Any

from sklearn.base import is_classifier
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import check_cv
from sklearn.utils import check_random_state
from sklearn.utils.parallel import Parallel

import asktell

from ._boosters.portfolio import booster_search
from ._boosters.validation import BoosterValidation
from ._budget.evaluator import TimedEvaluator
from ._budget.own import OwnSettings
from ._budget.refit import Refit
from ._budget.samples import Sampler, own_splits
from ._budget.sizing import Sizing
from ._budget.timed import TimedSearch
from ._checkpoints.checkpoint import SearchCheckpoint, locked
from ._common.callbacks import Task
from ._common.libraries import (
    can_stop_early,
    final_step,
    has_stopping_callback,
    library_of,
    own_patience,
)
from ._common.rows import Rows
from ._common.scoring import Targets, members, needs_only_answers
from ._dropin.built_in import built_in
from ._dropin.candidates import Evaluator
from ._dropin.distributions import SearchSpace
from ._dropin.folds import Split
from ._dropin.loop import Counted, SearchLoop
from ._dropin.progress import Progress, has_viewer
from ._dropin.race import FOLDS_A_CANDIDATE
from ._final import FinalFits
from ._frames.model import category_switch, table_for

_OTHER_TUNERS_OPTIONS = {
    "search_spaces": "use param_distributions",
    "param_grid": "use param_distributions",
    "n_trials": "use n_iter",
    "direction": "the score is always maximized, so use a scoring such as 'neg_log_loss'",
}


class Search:
    """One call of `fit`.

    Args:
        asked: The `AskTellSearchCV`, whose arguments say what to do.
        routed: What scikit-learn routes to the splitter and the scorer.
        start: The `clock.now()` of the call.
        stack: Holds the checkpoint's lock, the workers and the progress bar until `fit` ends.
    """

    def __init__(
        self,
        asked: Any,
        options: dict[str, Any],
        rows: Rows,
        routed: Any,
        scorers: Any,
        start: float,
        stack: contextlib.ExitStack,
    ) -> None:
        self._asked, self._rows, self._stack = asked, rows, stack
        self._seconds = None if asked.time_budget is None else float(asked.time_budget)
        self._counted = Counted(asked.n_iter, asked.timeout)
        # Unlike the optimizer's, this seed must be the same when a checkpoint is resumed.
        is_seeded = isinstance(asked.random_state, numbers.Integral)
        self._seed = int(asked.random_state) if is_seeded else 0
        self._refuse_conflicts()
        self._checkpoint = None
        if asked.checkpoint is not None:
            stack.enter_context(locked(Path(asked.checkpoint)))
            self._checkpoint = SearchCheckpoint(Path(asked.checkpoint))
        self._all_splits = self._splits(routed.splitter.split)
        # Weighing a leader against the own settings needs predictions, which an opaque scorer
        # hides.
        is_opaque = not needs_only_answers(scorers, asked.estimator, dict(routed.scorer.score))
        self.validation = BoosterValidation(
            asked.estimator,
            rows,
            self._all_splits,
            scorers,
            score_params=dict(routed.scorer.score),
            error_score=asked.error_score,
            train_scores=asked.return_train_score,
            targets=Targets.of(asked.estimator, rows.y)
            if asked.ensemble or self._seconds
            else None,
            may_predict=asked.ensemble or bool(self._seconds and is_opaque),
            patience=asked.early_stopping and int(asked.early_stopping),
            is_timed=bool(self._seconds),
            groups=routed.splitter.split.get("groups"),
            table=table_for(asked.estimator, rows) if asked.param_distributions is None else None,
        )
        if foreign := sorted(options.keys() & _OTHER_TUNERS_OPTIONS):
            raise asktell.AskTellTypeError(
                f"there is no option {foreign[0]!r}; {_OTHER_TUNERS_OPTIONS[foreign[0]]}"
            )
        prefer = "threads" if self._seconds else None  # fits that need a process use FitWorkers
        parallel = Parallel(asked.n_jobs, pre_dispatch=asked.pre_dispatch, prefer=prefer)
        stack.enter_context(parallel)
        self._timed: TimedSearch | None = None
        if self._seconds:
            self._go_by_time(parallel, options, self._seconds, start + self._seconds)
        else:
            self.loop, _ = self._build_loop(Evaluator(self.validation, parallel), options)
            self.final = FinalFits(self.loop, self.validation, None, math.inf)

    @property
    def folds(self) -> int:
        return self._timed.plan.folds if self._timed and self._timed.plan else len(self._all_splits)

    def _refuse_conflicts(self) -> None:
        asked, model = self._asked, final_step(self._asked.estimator)[1]
        has_own_rows = self._rows.has_eval_set
        is_stopped = (asked.early_stopping or asked.time_budget) and not has_own_rows
        problem = None
        if asked.time_budget is not None and asked.timeout is not None:
            problem = "give time_budget or timeout, not both"
        elif asked.ensemble and not asked.refit:
            problem = "ensemble=True fits the final models, so it needs refit"
        elif asked.ensemble and Targets.of(asked.estimator, self._rows.y) is None:
            problem = (
                "ensemble=True needs a regressor, or a classifier of 2 to 100 classes in one y"
            )
        elif asked.early_stopping and library_of(model) is None:
            problem = "early_stopping needs XGBoost or LightGBM"
        elif asked.early_stopping and has_own_rows:
            problem = "give early_stopping or your own eval_set, not both"
        elif is_stopped and has_stopping_callback(model, self._rows.params):
            problem = "the search stops early by itself, so remove the early stopping callback"
        if problem:
            raise asktell.AskTellValueError(problem)
        if asked.early_stopping and not can_stop_early(model):
            message = "early_stopping has no effect on LightGBM's dart or XGBoost's random forests"
            warnings.warn(message, stacklevel=5)

    def _splits(self, split_params: Any) -> list[Split]:
        asked, rows = self._asked, self._rows
        if self._seconds and asked.cv is None:
            stratifies = self._checkpoint is None or self._checkpoint.stratifies_groups
            return own_splits(
                asked.estimator, rows, split_params.get("groups"), self._seed, stratifies
            )
        splitter = check_cv(asked.cv, rows.y, classifier=is_classifier(asked.estimator))
        if not (splits := list(splitter.split(rows.X, rows.y, **split_params))):
            raise asktell.AskTellValueError(
                "No fits were performed: cv gave no splits. A generator can be used only once"
            )
        if hasattr(splitter, "get_n_splits"):
            promised = splitter.get_n_splits(rows.X, rows.y, **split_params)
            if promised != len(splits):
                raise asktell.AskTellValueError(
                    "cv.split and cv.get_n_splits return inconsistent results. "
                    f"Expected {promised} splits, got {len(splits)}"
                )
        return splits

    def _built_in(self) -> tuple[dict[str, Any], list[dict[str, Any]]]:
        """The space of a search that was given none, and its starting points."""
        estimator, table = self._asked.estimator, self.validation.table
        if library_of(final_step(estimator)[1]) is None:
            return built_in(estimator, self._rows)
        stops_early = self.validation.patience_of(estimator) is not None
        space, starts = booster_search(estimator, self._rows, stops_early, bool(self._seconds))
        return space | category_switch(estimator, table.encoder if table else None), starts

    def _build_loop(
        self, evaluator: Evaluator, options: dict[str, Any]
    ) -> tuple[SearchLoop, dict[str, Any] | None]:
        """Returns the loop, and the space's constants if it is the built-in one, or else None."""
        asked, validation = self._asked, self.validation
        distributions, constants, starts = asked.param_distributions, None, list[Any]()
        if distributions is None:
            distributions, starts = self._built_in()
            constants = {k: v for k, v in distributions.items() if isinstance(v, int)}
        space = SearchSpace(distributions, asked.require, options.get("related") is not None)
        algorithm = asktell.get_algorithm(asked.algorithm)
        races = bool(self._seconds) if asked.race is None else bool(asked.race)
        # A model of the predictions needs them from every candidate, and for the same rows.
        tells_predictions = algorithm.uses_predictions and not races and not self._seconds
        if tells_predictions:
            validation.targets = Targets.of(asked.estimator, self._rows.y)
        settings: dict[str, Any] = {
            "seed": int(check_random_state(asked.random_state).randint(2**31 - 1)),
            "targets": validation.true_values() if tells_predictions else None,
        }
        if self._seconds:  # a cost is that of all folds, though most candidates run fewer
            share = FOLDS_A_CANDIDATE if races else 1
            settings["cost_budget"] = evaluator.workers * self._seconds / share
        else:
            settings["budget"] = asked.n_iter
        settings |= options
        optimizer = algorithm(space.space, direction="maximize", **settings)
        # This mark keeps a later search's `related` from taking the indices for values.
        optimizer.metadata["asktell_indices"] = True
        loop = SearchLoop(
            optimizer,
            space,
            evaluator,
            asked.refit if isinstance(asked.refit, str) else None,
            races=races,
            tells_cost=settings.get("cost_budget") is not None,
            tells_predictions=tells_predictions,
            blends=bool(asked.ensemble),
        )
        for params in starts:
            if (point := space.point(params)) is not None:
                loop.try_next(point)
        return loop, constants

    def _go_by_time(
        self, parallel: Parallel, options: dict[str, Any], seconds: float, end: float
    ) -> None:
        asked, validation = self._asked, self.validation
        evaluator = TimedEvaluator(
            validation, parallel, seconds, end, asked.param_distributions is None
        )
        self._stack.callback(evaluator.close)
        self.loop, constants = self._build_loop(evaluator, options)
        sampler = Sampler(asked.estimator, self._rows, self._seed)
        is_ours = constants is not None and not asked.require  # if so, the refit may adapt params
        refit = (
            Refit(validation, sampler, seconds, is_ours, self.loop.metric) if asked.refit else None
        )
        sizing = Sizing(self.loop, evaluator, sampler, asked.cv is None, seconds)
        own = OwnSettings(self.loop, validation, constants)
        self._timed = TimedSearch(self.loop, evaluator, sizing, own, refit, seconds)
        self.final = FinalFits(self.loop, validation, refit, end)

    def run(self, root: Task) -> None:
        asked, loop = self._asked, self.loop
        if self._checkpoint:
            has_own_space = asked.param_distributions is not None
            identities = self._identity(), self._old_identity
            self._checkpoint.resume(loop, self._timed, has_own_space, *identities)
        has_bar = not asked.verbose and has_viewer() if asked.progress is None else asked.progress
        progress = Progress(loop, asked.verbose, has_bar, asked.n_iter, self._seconds)
        self._stack.callback(progress.close)
        loop.listeners.append(progress)
        most = None if self._seconds or loop.races else asked.n_iter * self.folds
        with root.child("search", max_subtasks=most, sequential_subtasks=False).running() as task:
            loop.evaluator.task = task
            if self._timed:
                self._timed.run()
            else:
                loop.run(self._counted)

    def falls_back(self, error: Exception) -> bool:
        """Let the own settings win if the winner's final fit failed. Returns whether they do."""
        is_ours_to_choose = not callable(self._asked.refit) and self._asked.error_score != "raise"
        if not (is_ours_to_choose and self._timed and self._timed.own.step_in()):
            return False
        message = f"the winner's final fit failed, so the estimator's own settings win: {error}"
        warnings.warn(message, FitFailedWarning, stacklevel=4)
        return True

    def _identity(self) -> Any:
        asked, loop, rows = self._asked, self.loop, self._rows
        validation = self.validation
        scorers = members(validation.scorer) if asked.scoring is not None else None
        mode = [loop.races, loop.blends, bool(self._seconds), validation.patience]
        data = [rows.X, rows.y, rows.params, validation.score_params, validation.groups]
        first = next(iter(scorers)) if isinstance(scorers, dict) else None
        scoring = [scorers, loop.metric or first, asked.return_train_score]
        return [asked.estimator, scoring, mode, data, self._all_splits]

    def _old_identity(self) -> tuple[Any, bool]:
        asked, loop, rows = self._asked, self.loop, self._rows
        scoring = asked.scoring if isinstance(asked.scoring, dict) else {"": asked.scoring}
        has_own_rows = any(name.endswith(("eval_set", "eval_X")) for name in rows.params)
        patience = asked.early_stopping or own_patience(final_step(asked.estimator)[1])
        patience = None if has_own_rows else patience
        settings = [asked.estimator, scoring, loop.metric, asked.return_train_score, patience]
        # Version 1 hashed a function only by its name, and a scorer without its sign.
        parts = [*scoring.values(), *asked.estimator.get_params(deep=True).values()]
        is_complete = not any(callable(part) and not isinstance(part, type) for part in parts)
        return [settings, [rows.X, rows.y, self._all_splits, rows.params]], is_complete
