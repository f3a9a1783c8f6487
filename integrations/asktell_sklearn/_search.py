"""AskTellSearchCV. Prediction, scoring and the layout of the results are scikit-learn's own."""

import contextlib
import copy
import functools
import numbers
import os
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.utils import get_tags, indexable
from sklearn.utils.metaestimators import available_if

import asktell

from ._common import clock, sklearn_private
from ._common.callbacks import Task
from ._common.libraries import library_of
from ._common.rows import Rows
from ._common.scoring import members
from ._common.sklearn_private import BaseSearchCV, Interval
from ._dropin.failures import report_failures
from ._dropin.results import CVResults, metric_names
from ._ensemble import Ensemble
from ._frames.columns import is_frame
from ._setup import Search


def _served(method: str) -> Any:
    """Wrap a method of scikit-learn's search, so that it uses the encoder and the ensemble."""
    inherited = getattr(BaseSearchCV, method)

    @functools.wraps(inherited)
    def serve(self: "AskTellSearchCV", X: Any) -> Any:
        search, X = _serving(self, X)
        return inherited(search, X)

    return available_if(lambda self: hasattr(super(AskTellSearchCV, self), method))(serve)


def _serving(search: "AskTellSearchCV", X: Any) -> tuple[Any, Any]:
    fitted = vars(search)
    if fitted.get("_encoder") is not None and is_frame(X):
        X = fitted["_encoder"].transform(X)
    if "ensemble_" in fitted:
        search = copy.copy(search)
        search.best_estimator_ = fitted["ensemble_"]
    return search, X


class AskTellSearchCV(BaseSearchCV):  # type: ignore[misc]
    """A drop-in for `RandomizedSearchCV` that learns from each candidate.

    The arguments and fitted attributes not listed here are scikit-learn's.

    Args:
        param_distributions: An asktell space; a dict of lists, SciPy distributions and asktell
            parameters; or a list of such dicts. Boosters, forests, SVMs, logistic regression and
            MLPs need none.
        time_budget: Seconds for the whole of `fit`, in place of `n_iter`. It turns on racing,
            early stopping and cost-aware proposals, and without `cv` it chooses the folds. If the
            space holds the estimator's own settings, they win unless another is clearly better.
        race: Drop a candidate once its folds so far show that it cannot win. By default, only
            with `time_budget`.
        ensemble: Predict with a weighted average of the best candidates, if that scores no worse.
        require: Rules that every candidate must meet, as for `asktell.Space`.
        algorithm: An `asktell.Optimizer` class, or its lower-case name.
        timeout: Seconds after which no further candidate starts.
        checkpoint: A file to resume from, if it exists, and to save to after each candidate.
        early_stopping: For XGBoost and LightGBM, stop each fit after this many rounds without
            gain on 15% of its training rows. The refit uses the folds' mean number of rounds.
        progress: Show a progress bar. By default, on a terminal or in a notebook, unless
            `verbose` prints lines.
        **options: Passed to the algorithm.

    Attributes:
        optimizer_: The optimizer, for `asktell.plot`. It holds options by index.
        ensemble_: With `ensemble`, the model that predicts. It has `estimators`, their `weights`,
            and their `indices` in `cv_results_`.
    """

    # For searches that were pickled before these arguments existed.
    time_budget: float | None = None
    race: bool | None = None
    ensemble: bool = False
    progress: bool | None = None
    require: Any = None

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **sklearn_private.SEARCH_CONSTRAINTS,
        "n_iter": [Interval(numbers.Integral, 1, None, closed="left")],
        "random_state": ["random_state"],
        "timeout": [Interval(numbers.Real, 0, None, closed="left"), None],
        "time_budget": [Interval(numbers.Real, 0, None, closed="neither"), None],
        "race": ["boolean", None],
        "ensemble": ["boolean"],
        "progress": ["boolean", None],
        "checkpoint": [str, os.PathLike, None],
        "early_stopping": [Interval(numbers.Integral, 1, None, closed="left"), None],
    }

    def __init__(
        self,
        estimator: Any,
        param_distributions: Any = None,
        *,
        n_iter: int = 10,
        scoring: Any = None,
        n_jobs: int | None = None,
        refit: Any = True,
        cv: Any = None,
        verbose: int = 0,
        pre_dispatch: int | str = "2*n_jobs",
        random_state: Any = None,
        error_score: Any = np.nan,
        return_train_score: bool = False,
        algorithm: str | type[asktell.Optimizer] = "auto",
        timeout: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        early_stopping: int | None = None,
        time_budget: float | None = None,
        race: bool | None = None,
        ensemble: bool = False,
        progress: bool | None = None,
        require: Any = None,
        **options: Any,
    ) -> None:
        super().__init__(
            estimator=estimator,
            scoring=scoring,
            n_jobs=n_jobs,
            refit=refit,
            cv=cv,
            verbose=verbose,
            pre_dispatch=pre_dispatch,
            error_score=error_score,
            return_train_score=return_train_score,
        )
        self.param_distributions = param_distributions
        self.n_iter = n_iter
        self.random_state = random_state
        self.algorithm = algorithm
        self.timeout = timeout
        self.checkpoint = checkpoint
        self.early_stopping = early_stopping
        self.time_budget = time_budget
        self.race = race
        self.ensemble = ensemble
        self.progress = progress
        self.require = require
        self._options = options

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = get_tags(self.estimator).target_tags.multi_output
        tags.array_api_support = False
        return tags

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        return {**super().get_params(deep), **self._options}

    def set_params(self, **params: Any) -> Self:
        self._options = {name: params.pop(name, value) for name, value in self._options.items()}
        super().set_params(**params)
        return self

    @sklearn_private.fit_context(prefer_skip_nested_validation=False)  # type: ignore[untyped-decorator]
    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Search, then refit. `params` holds `groups` and the estimator's fit parameters."""
        start = clock.now()
        scorers, metric = sklearn_private.get_scorers(self)
        X, y = indexable(X, y)
        params = sklearn_private.check_method_params(X, params=params)
        routed = sklearn_private.routed_params(self, params)
        rows = Rows(X, y, dict(routed.estimator.fit))
        with contextlib.ExitStack() as stack:
            root = stack.enter_context(Task.root(self, 1 + bool(self.refit)).running(rows))
            search = Search(self, self._options, rows, routed, scorers, start, stack)
            search.run(root)
            loop, layout = search.loop, functools.partial(sklearn_private.format_results, self)
            report_failures(loop.all_folds, loop.first_error, self.error_score)
            results = CVResults(loop, search.folds, layout)
            tried = search.validation.with_rounds(loop.candidates)
            self._store_results(search, results.table(tried), metric)
            if self.refit:
                try:
                    self._refit(search, root.child("refit-with-best-params"))
                except Exception as error:
                    if not search.falls_back(error):
                        raise
                    self._store_results(search, results.table(tried), metric)
                    self._refit(search, Task())
            if self.time_budget is not None:
                self._store_refitted_params(results, tried)
        return self

    def _store_results(self, search: Search, results: dict[str, Any], metric: Any) -> None:
        names = metric_names(search.loop)
        if callable(self.scoring) and names is not None:
            sklearn_private.check_refit(self, names)
            metric = self.refit
        for stale in ("ensemble_", "_encoder", "feature_names_in_"):
            self.__dict__.pop(stale, None)
        self.optimizer_, self.n_splits_ = search.loop.optimizer, search.folds
        self.multimetric_, self.scorer_ = names is not None, members(search.loop.validation.scorer)
        self.cv_results_ = results
        if self.refit or not self.multimetric_:
            self.best_index_ = sklearn_private.select_best_index(self.refit, metric, results)
            if not callable(self.refit):
                self.best_score_ = results[f"mean_test_{metric}"][self.best_index_]
            self.best_params_ = results["params"][self.best_index_]

    def _refit(self, search: Search, task: Task) -> None:
        start = clock.now()
        best, ensemble = search.final.fit(int(self.best_index_), task)
        self.refit_time_ = clock.now() - start
        self.best_estimator_, self.best_params_ = best.model, best.params
        if ensemble is not None:
            self.ensemble_: Ensemble = ensemble
        table = search.validation.table
        if table and not table.is_needed and library_of(best.model):
            self._encoder = table.encoder  # new rows may have other categories, types or order
        if hasattr(self.best_estimator_, "feature_names_in_"):
            self.feature_names_in_ = self.best_estimator_.feature_names_in_

    def _store_refitted_params(self, results: CVResults, tried: list[dict[str, Any]]) -> None:
        """Put the refit's params into `cv_results_`, as its rounds and rate may differ."""
        params = list(tried)
        if self.refit:
            params[self.best_index_] = self.best_params_
        self.cv_results_ = results.table(params) | {"params_in_folds": tried}

    predict = _served("predict")
    predict_proba = _served("predict_proba")
    predict_log_proba = _served("predict_log_proba")
    decision_function = _served("decision_function")

    def score(self, X: Any, y: Any = None, **params: Any) -> Any:
        """Score the ensemble or the best model, by `scoring` or else by its own `score`."""
        search, X = _serving(self, X)
        return BaseSearchCV.score(search, X, y, **params)
