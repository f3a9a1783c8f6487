"""From AskTellSearchCV's arguments to a running search."""

import contextlib
import math
import numbers
import warnings
from typing import TYPE_CHECKING, Any, Self

from joblib import effective_n_jobs
from sklearn.base import is_classifier
from sklearn.model_selection import check_cv
from sklearn.utils import check_random_state
from sklearn.utils.parallel import Parallel

import asktell

from ._budget.refit import Refit
from ._budget.samples import Sampler, own_splits
from ._budget.sizing import Sizing
from ._budget.timed import TimedSearch
from ._checkpoints.checkpoint import Checkpoint
from ._common.callbacks import Task
from ._common.libraries import (
    can_stop_early,
    final_step,
    has_stopping_callback,
    library_of,
    own_patience,
)
from ._common.rows import Rows
from ._common.scoring import Targets, members
from ._dropin.built_in import built_in
from ._dropin.candidates import Evaluator
from ._dropin.distributions import SearchSpace
from ._dropin.folds import CrossValidation, Split
from ._dropin.loop import Counted, SearchLoop
from ._dropin.progress import Progress, has_viewer
from ._dropin.race import FOLDS_A_CANDIDATE
from ._final import FinalFits
from ._frames.model import table_for

if TYPE_CHECKING:
    from ._search import AskTellSearchCV

_USUAL_PATIENCE = 30  # under a time budget, for a booster whose folds cannot be binned once
_WORTH_PROCESSES = 15  # seconds of budget; starting worker processes takes a few


class Search(contextlib.ExitStack):
    """One call of `fit`. As a context manager, it holds the workers and the progress bar.

    Args:
        asked: The estimator whose arguments say what to do.
        routed: What scikit-learn routes to the splitter and the scorer.
        start: The `time.time()` of the call.
    """

    def __init__(
        self,
        asked: "AskTellSearchCV",
        options: dict[str, Any],
        rows: Rows,
        routed: Any,
        scorers: Any,
        start: float,
    ) -> None:
        super().__init__()
        self._asked, self._rows = asked, rows
        self._seconds = None if asked.time_budget is None else float(asked.time_budget)
        self.end = start + (self._seconds or math.inf)
        self._counted = Counted(asked.n_iter, asked.timeout)
        # Unlike the optimizer's, this seed must be the same when a checkpoint is resumed.
        self._seed = asked.random_state if isinstance(asked.random_state, numbers.Integral) else 0
        self._refuse_conflicts()
        validation = CrossValidation(
            asked.estimator,
            rows,
            self._splits(routed.splitter.split),
            scorers,
            score_params=dict(routed.scorer.score),
            error_score=asked.error_score,
            train_scores=asked.return_train_score,
            patience=asked.early_stopping and int(asked.early_stopping),
            usual_patience=_USUAL_PATIENCE if self._seconds else None,
            groups=routed.splitter.split.get("groups"),
            table=table_for(asked.estimator, rows) if asked.param_distributions is None else None,
            may_predict=asked.ensemble,
        )
        self._all_splits = validation.splits
        is_brief = self._seconds is not None and self._seconds < _WORTH_PROCESSES
        self._parallel = Parallel(
            asked.n_jobs, pre_dispatch=asked.pre_dispatch, prefer="threads" if is_brief else None
        )
        self.loop = self._build_loop(validation, options)
        self._timed: TimedSearch | None = None
        self.final = FinalFits(self.loop, None)
        if self._seconds:
            self._go_by_time(self._seconds)

    def __enter__(self) -> Self:
        super().__enter__()
        self.enter_context(self._parallel)
        return self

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
            return own_splits(asked.estimator, rows, split_params.get("groups"), int(self._seed))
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

    def _build_loop(self, validation: CrossValidation, options: dict[str, Any]) -> SearchLoop:
        asked, starts = self._asked, []
        if (distributions := asked.param_distributions) is None:
            stops_early = validation.patience_of(asked.estimator) is not None
            found = built_in(asked.estimator, self._rows, stops_early, bool(self._seconds))
            distributions, starts = found.space, found.starts
            if validation.table and validation.table.lacks_switch:
                distributions["enable_categorical"] = True
        space = SearchSpace(distributions, asked.require, options.get("related") is not None)
        algorithm = asktell.get_algorithm(asked.algorithm)
        races = bool(self._seconds) if asked.race is None else bool(asked.race)
        # A model of the predictions needs them from every candidate, and for the same rows.
        tells_predictions = algorithm.uses_predictions and not races and not self._seconds
        if tells_predictions or asked.ensemble:
            validation.targets = Targets.of(asked.estimator, self._rows.y)
        settings: dict[str, Any] = {
            "seed": int(check_random_state(asked.random_state).randint(2**31 - 1)),
            "targets": validation.true_values() if tells_predictions else None,
        }
        workers = effective_n_jobs(asked.n_jobs)
        if self._seconds:  # a cost is that of all folds, though most candidates run fewer
            settings["cost_budget"] = workers * self._seconds / (FOLDS_A_CANDIDATE if races else 1)
        else:
            settings["budget"] = asked.n_iter
        settings |= options
        optimizer = algorithm(space.space, direction="maximize", **settings)
        optimizer.metadata["asktell_indices"] = (
            True  # so that `related` never takes them for values
        )
        loop = SearchLoop(
            optimizer,
            space,
            Evaluator(validation, self._parallel, workers, bool(self._seconds)),
            asked.refit if isinstance(asked.refit, str) else None,
            races=races,
            tells_cost=settings.get("cost_budget") is not None,
            tells_predictions=tells_predictions,
            blends=bool(asked.ensemble),
        )
        loop.enqueue(starts)
        return loop

    def _go_by_time(self, seconds: float) -> None:
        asked, loop = self._asked, self.loop
        sampler = Sampler(asked.estimator, self._rows, int(self._seed))
        is_ours = asked.param_distributions is None and not asked.require  # so may be adapted
        self.final = FinalFits(loop, Refit(loop.validation, sampler, seconds, is_ours))
        sizing = Sizing(loop, sampler, asked.cv is None, seconds)
        final = self.final if asked.refit else None
        self._timed = TimedSearch(loop, sizing, final, seconds, self.end)

    def run(self, root: Task) -> None:
        asked, loop = self._asked, self.loop
        if asked.checkpoint is not None:
            checkpoint = Checkpoint(
                asked.checkpoint, loop, self._timed, self._identity(), self._old_identity
            )
            checkpoint.resume()
            loop.listeners.append(checkpoint.save)
        has_bar = not asked.verbose and has_viewer() if asked.progress is None else asked.progress
        progress = Progress(loop, asked.verbose, has_bar, asked.n_iter, self._seconds)
        self.callback(progress.close)
        loop.listeners.append(progress)
        most = None if self._seconds or loop.races else asked.n_iter * self.folds
        with root.child("search", max_subtasks=most, sequential_subtasks=False).running() as task:
            loop.evaluator.task = task
            if self._timed:
                self._timed.run()
            else:
                loop.run(self._counted)

    def _identity(self) -> Any:
        asked, loop, rows = self._asked, self.loop, self._rows
        validation = loop.validation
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
        # It knew a function only by its name, and a scorer without its sign.
        parts = [*scoring.values(), *asked.estimator.get_params(deep=True).values()]
        is_complete = not any(callable(part) and not isinstance(part, type) for part in parts)
        return [settings, [rows.X, rows.y, self._all_splits, rows.params]], is_complete
