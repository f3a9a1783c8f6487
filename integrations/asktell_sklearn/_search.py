"""AskTellSearchCV. Prediction, scoring and the layout of the results are scikit-learn's own."""

import math
import numbers
import os
import time
import warnings
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import clone, is_classifier
from sklearn.exceptions import FitFailedWarning
from sklearn.model_selection import check_cv
from sklearn.model_selection._search import BaseSearchCV
from sklearn.utils import check_random_state, get_tags, indexable
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import _check_method_params

import asktell

from ._boosters import built_in_space, final_step, library_of, starting_points
from ._distributions import SearchSpace
from ._early_stopping import MAX_ROUNDS
from ._fingerprint import fingerprint
from ._folds import CrossValidation, Fold
from ._loop import SearchLoop


class AskTellSearchCV(BaseSearchCV):  # type: ignore[misc]
    """A drop-in for `RandomizedSearchCV` that learns from each candidate.

    The arguments and fitted attributes not listed here are scikit-learn's.

    Args:
        param_distributions: An asktell space; a dict of lists, SciPy distributions and asktell
            parameters; or a list of such dicts. XGBoost and LightGBM need none.
        algorithm: An `asktell.Optimizer` class, or its lower-case name.
        timeout: Seconds after which no further candidate starts.
        checkpoint: A file to resume from, if it exists, and to save to after each candidate.
        early_stopping: For XGBoost and LightGBM, stop each fit after this many rounds without
            gain on 15% of its training rows. The refit uses the folds' mean number of rounds.
        **options: Passed to the algorithm.

    Attributes:
        optimizer_: The optimizer, for `asktell.plot`. It holds options by index.
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        **BaseSearchCV._parameter_constraints,  # noqa: SLF001 - how scikit-learn extends them
        "n_iter": [Interval(numbers.Integral, 1, None, closed="left")],
        "random_state": ["random_state"],
        "timeout": [Interval(numbers.Real, 0, None, closed="left"), None],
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

    def fit(self, X: Any, y: Any = None, **params: Any) -> Self:
        """Search, then refit. `params` holds `groups` and the estimator's fit parameters."""
        self._validate_params()
        deadline = time.monotonic() + (math.inf if self.timeout is None else self.timeout)
        scorers, metric = self._get_scorers()
        X, y = indexable(X, y)
        routed = self._get_routed_params_for_fit(_check_method_params(X, params=params))
        splitter = check_cv(self.cv, y, classifier=is_classifier(self.estimator))
        algorithm = asktell.get_algorithm(self.algorithm)
        validation = CrossValidation(
            self.estimator,
            X,
            y,
            list(splitter.split(X, y, **routed.splitter.split)),
            scorers,
            fit_params=dict(routed.estimator.fit),
            score_params=dict(routed.scorer.score),
            error_score=self.error_score,
            train_scores=self.return_train_score,
            patience=self._patience(routed.estimator.fit),
            groups=routed.splitter.split.get("groups"),
            predicts=algorithm.uses_predictions,
        )
        if not validation.splits:
            raise asktell.AskTellValueError("cv gave no splits; a generator can be used only once")
        space, starts = self._space(validation)
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        common: dict[str, Any] = {
            "budget": self.n_iter,
            "seed": seed,
            "targets": validation.targets(),
        }
        optimizer = algorithm(space.space, direction="maximize", **common | self._options)
        for point in starts:
            optimizer.enqueue(point)
        loop = SearchLoop(
            optimizer, space, validation, self.refit if isinstance(self.refit, str) else None
        )
        if self.checkpoint is not None:
            loop.keep_in(self.checkpoint, self._fingerprint(validation))
        loop.run(self.n_iter, deadline, self.n_jobs, self.pre_dispatch, self.verbose)
        self._store_results(loop, scorers, metric)
        if self.refit:
            start = time.perf_counter()
            self.best_estimator_ = clone(self.estimator).set_params(
                **clone(self.best_params_, safe=False)
            )
            self.best_estimator_.fit(*((X,) if y is None else (X, y)), **routed.estimator.fit)
            self.refit_time_ = time.perf_counter() - start
            if hasattr(self.best_estimator_, "feature_names_in_"):
                self.feature_names_in_ = self.best_estimator_.feature_names_in_
        return self

    def _patience(self, fit_params: dict[str, Any]) -> int | None:
        prefix, model = final_step(self.estimator)
        if library_of(model) is None:
            if self.early_stopping:
                raise asktell.AskTellValueError("early_stopping needs XGBoost or LightGBM")
            return None
        if fit_params.keys() & {f"{prefix}eval_set", f"{prefix}eval_X"}:
            if self.early_stopping:
                raise asktell.AskTellValueError(
                    "give early_stopping or your own eval_set, not both"
                )
            return None
        return self.early_stopping or next(iter(_own_patience(model).values()), None)

    def _space(self, validation: CrossValidation) -> tuple[SearchSpace, list[dict[str, Any]]]:
        if self.param_distributions is not None:
            return SearchSpace(self.param_distributions), []
        space = dict(built_in_space(self.estimator))
        rounds = f"{final_step(self.estimator)[0]}n_estimators"
        if validation.patience and space.pop(rounds, None):
            validation.estimator = clone(self.estimator).set_params(**{rounds: MAX_ROUNDS})
        return SearchSpace(space), starting_points(space)

    def _fingerprint(self, validation: CrossValidation) -> str:
        scoring = self.scoring if isinstance(self.scoring, dict) else {"": self.scoring}
        metric = self.refit if isinstance(self.refit, str) else None
        settings = [self.estimator, scoring, metric, self.return_train_score, validation.patience]
        data = [validation.X, validation.y, validation.splits, validation.fit_params]
        return fingerprint([settings, data])

    def _store_results(self, loop: SearchLoop, scorers: Any, metric: Any) -> None:
        folds = [fold for candidate in loop.results for fold in candidate]
        self._report_failures(folds, loop.first_error)
        candidates = [loop.params_of(index) for index in range(len(loop.results))]
        prefix, model = final_step(self.estimator)
        for params, results in zip(candidates, loop.results, strict=True):
            if rounds := [fold["rounds"] for fold in results if "rounds" in fold]:
                params[f"{prefix}n_estimators"] = round(sum(rounds) / len(rounds))
                params |= {prefix + name: None for name in _own_patience(model)}
        names = next((f["test_scores"] for f in folds if isinstance(f["test_scores"], dict)), None)
        names = getattr(scorers, "_scorers", names)

        def filled(scores: Any) -> Any:
            if names is None:
                return self.error_score if scores is None else scores
            return {
                name: self.error_score if (scores or {}).get(name) is None else scores[name]
                for name in names
            }

        rows = [
            {key: fold[key] for key in ("fit_time", "score_time")}
            | {key: filled(fold[key]) for key in ("test_scores", "train_scores")}
            for fold in folds
        ]
        self.optimizer_, self.n_splits_ = loop.optimizer, len(loop.results[0])
        self.multimetric_ = names is not None
        if callable(self.scoring) and self.multimetric_:
            self._check_refit_for_multimetric(names)
            metric = self.refit
        self.scorer_ = getattr(scorers, "_scorers", scorers)
        self.cv_results_ = self._format_results(candidates, self.n_splits_, rows)
        if self.refit or not self.multimetric_:
            self.best_index_ = self._select_best_index(self.refit, metric, self.cv_results_)
            if not callable(self.refit):
                self.best_score_ = self.cv_results_[f"mean_test_{metric}"][self.best_index_]
            self.best_params_ = candidates[self.best_index_]

    def _report_failures(self, folds: list[Fold], first: Exception | None) -> None:
        errors = [fold["fit_error"] for fold in folds if fold["fit_error"]]
        details = "\n".join(list(dict.fromkeys(errors))[:3])
        if len(errors) == len(folds):
            raise asktell.AskTellValueError(
                f"All the {len(folds)} fits failed:\n{details}"
            ) from first
        if errors:
            warnings.warn(
                f"{len(errors)} fits failed out of a total of {len(folds)}. Their scores are "
                f"{self.error_score}; error_score='raise' stops at the first.\n{details}",
                FitFailedWarning,
                stacklevel=4,
            )


def _own_patience(model: Any) -> dict[str, int]:
    names = ("early_stopping_rounds", "early_stopping_round", "early_stopping", "n_iter_no_change")
    params = model.get_params()
    return {name: params[name] for name in names if params.get(name)}
