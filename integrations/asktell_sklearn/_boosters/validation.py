"""What cross-validation does differently for a booster: aliases, DataFrames and early stopping."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._common import clock, libraries
from .._common.callbacks import Task
from .._common.libraries import final_step, has_rounds, library_of
from .._common.rows import Rows
from .._dropin.candidates import Candidate
from .._dropin.folds import CrossValidation, Fold, FoldJob
from .._frames.model import Table, TableModel
from .fitting import Stopwatch, fit_rounds, fit_until_stalled, watched_split

_USUAL_PATIENCE = 30  # under a time budget, for a booster whose folds cannot be binned once


@dataclass
class BoosterValidation(CrossValidation):
    """Cross-validation that knows boosters. Any other model is treated as by the base class."""

    patience: int | None = None  # by default, a booster's own
    is_timed: bool = False
    groups: Any = None
    table: Table | None = None

    def completed(self, params: dict[str, Any]) -> dict[str, Any]:
        model = super().configured(params)
        prefix, booster = final_step(model)
        params = libraries.with_aliases(model, params) | params
        if self.is_timed and library_of(booster) == "lightgbm":
            searched = {libraries.main_name("lightgbm", key.removeprefix(prefix)) for key in params}
            is_set = "feature_pre_filter" in libraries.settings_of(booster)
            if "min_child_samples" in searched and not is_set:
                params[f"{prefix}feature_pre_filter"] = False  # so that one binning serves all
        if self.is_timed and library_of(booster) == "xgboost" and (booster.subsample or 1) < 1:
            # XGBoost's random state is the thread's, so draws would depend on the order of the
            # folds.
            params[f"{prefix}seed_per_iteration"] = True
        if libraries.own_patience(booster) and not libraries.can_stop_early(booster):
            params |= libraries.no_patience(model)  # it would ask for rows to watch
        return params

    def with_rounds(self, candidates: list[Candidate]) -> list[dict[str, Any]]:
        """Each candidate's parameters, with the rounds that its folds found."""
        spellings: dict[Any, dict[str, Any]] = {}  # finding them is slow, and most candidates agree
        found = []
        for candidate in candidates:
            params = dict(candidate.params)
            if rounds := round(candidate.mean("rounds")):
                key = tuple((k, hasattr(v, "get_params") and id(v)) for k, v in params.items())
                if key not in spellings:
                    spellings[key] = libraries.fixed_rounds(self.configured(params), 1)
                params |= {name: value and rounds for name, value in spellings[key].items()}
            found.append(params)
        return found

    def configured(self, params: dict[str, Any]) -> Any:
        model = super().configured(params)
        if self.table and self.table.encoder:
            model.set_params(**self.table.encoder.renamed(model.get_params(deep=False)))
        libraries.silence(model)
        return model

    def share_cores(self, model: Any, rows: int, most: int | None) -> None:
        if self.is_timed and library_of(booster := final_step(model)[1]):
            useful = libraries.useful_threads(rows * self.rows.width)
            libraries.limit_threads(booster, min(useful, most or useful))
        super().share_cores(model, rows, most)

    def patience_of(self, model: Any, is_own: bool = False) -> int | None:
        """The patience of early stopping, or None if there is none or the user gave an eval set."""
        if self.rows.has_eval_set or not libraries.can_stop_early(final_step(model)[1]):
            return None
        return self.given_patience(model) or (
            _USUAL_PATIENCE if self.is_timed and not is_own else None
        )

    def given_patience(self, model: Any) -> int | None:
        return self.patience or libraries.own_patience(final_step(model)[1])

    def fit(self, model: Any, rows: Rows, task: Task, stopwatch: Stopwatch | None = None) -> Any:
        with task.running(rows, model):
            outer, rows = self._wrapped(model, rows)
            if stopwatch and has_rounds(model):
                fit_rounds(model, rows, stopwatch)
            else:
                model.fit(*rows.args, **rows.params)
        return outer

    def _wrapped(self, model: Any, rows: Rows) -> tuple[Any, Rows]:
        """The model that will predict, and the rows as the booster gets them."""
        if self.table is None or not self.table.is_needed:
            return model, rows
        outer = TableModel(model)
        return outer, outer.learn(rows, self.table.encoder)

    def _fit_fold(self, job: FoldJob, model: Any, train: Any, fold: Fold) -> Any:
        start = clock.now()
        stopwatch = Stopwatch(start + min(job.seconds, job.allowance)) if self.is_timed else None
        if patience := self.patience_of(model, job.is_own):
            fit, watch = self._watched(model, train)
            limit = libraries.most_rounds(final_step(model)[1], job.params)
            with job.task.running(self.rows.take(model, train), model):
                outer, fit = self._wrapped(model, fit)
                watch = watch if outer is model else outer.encode(watch)
                fold["rounds"] = fit_until_stalled(model, fit, watch, patience, limit, stopwatch)
        else:
            outer = self.fit(model, self.rows.take(model, train), job.task, stopwatch)
        if stopwatch is None or not stopwatch.ticks:
            return outer
        # With rows of the user's to watch, the final fit finds its own rounds.
        if stopwatch.has_rung or not self.rows.has_eval_set:
            fold.setdefault("rounds", len(stopwatch.ticks))
            fold["round_time"] = (clock.now() - start) / len(stopwatch.ticks)
            fold["wants_more"] = stopwatch.has_rung and fold["rounds"] == len(stopwatch.ticks)
        return None if stopwatch.has_rung and job.seconds < job.allowance else outer

    def _watched(self, model: Any, train: Any) -> tuple[Rows, Rows]:
        # If every fold tests on rows after its training rows, they are a time series.
        in_order = all(np.max(earlier) < np.min(later) for earlier, later in self.splits)
        train = np.flatnonzero(train) if train.dtype == bool else train
        queries = self.rows.queries(model)
        fit, watch = watched_split(model, train, self.rows.y, self.groups, queries, in_order)
        return self.rows.take(model, fit), self.rows.take(model, watch)
