"""FeatureTuner: hyperparameters and a scale for each feature, tuned together."""

import math
import numbers
from collections.abc import Mapping
from copy import deepcopy
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, TransformerMixin, is_classifier
from sklearn.metrics import check_scoring
from sklearn.model_selection import check_cv
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import check_random_state, get_tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.parallel import Parallel
from sklearn.utils.validation import check_is_fitted, validate_data

import asktell

from ._boosters.validation import BoosterValidation
from ._common.rows import Rows
from ._common.scoring import Targets
from ._common.sklearn_private import HasMethods, Interval, check_feature_names_in
from ._dropin.candidates import Evaluator
from ._dropin.distributions import SearchSpace
from ._dropin.folds import CrossValidation
from ._dropin.loop import Counted, SearchLoop
from ._selection import SCALES, Assessment, Selection

_PLAIN_CANDIDATES = 20  # for the hyperparameters of the model without scales


def _support(scales: Any, threshold: float) -> Any:
    return scales >= threshold * scales.max()


class _Scaler(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Standardizes, multiplies by the scales, and drops the features under the threshold."""

    def __init__(self, scales: Any = None, threshold: float = 0.0) -> None:
        self.scales = scales
        self.threshold = threshold

    def fit(self, X: Any, y: Any = None) -> Self:
        fitted = StandardScaler().fit(X)
        self.support_ = _support(self.scales, self.threshold)
        self.mean_, self.factors_ = fitted.mean_, self.scales / fitted.scale_
        return self

    def transform(self, X: Any) -> Any:
        return ((X - self.mean_) * self.factors_)[:, self.support_]


class _ScaledSpace(SearchSpace):
    """The model's parameters and a scale for each feature, which is 1 unless `tunes_scales`."""

    def __init__(self, distributions: Any, features: int, tunes_scales: bool) -> None:
        super().__init__(distributions)
        self._scales = [f"(scale {index})" for index in range(features)]
        if tunes_scales:
            scales = dict.fromkeys(self._scales, asktell.Float(0, 1))
            self.space = asktell.Space(
                {**self.space, **scales}, require=self.space.require, meanings=self.space.meanings
            )

    def params(self, point: Mapping[str, Any]) -> dict[str, Any]:
        own = {f"model__{name}": value for name, value in super().params(point).items()}
        return own | {SCALES: np.array([point.get(name, 1.0) for name in self._scales])}


def _model_has(method: str) -> Any:
    return available_if(lambda self: hasattr(getattr(self, "estimator_", self.estimator), method))


class FeatureTuner(MetaEstimatorMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Tunes a model's hyperparameters with a scale for each feature, and drops the weakest.

    It learns from out-of-fold predictions. Scales matter to kernels, nearest neighbours and
    penalized linear models; trees cannot see them. It predicts with the tuned model, and as a
    transformer it gives that model's input: the kept features, standardized and scaled. Unless
    the scales clearly beat the model without them, they are all 1.

    Args:
        estimator: A regressor or classifier.
        param_distributions: Its hyperparameters, in any form that `AskTellSearchCV` takes.
        n_iter: Candidates to try. Allow at least five for each feature.
        threshold: A feature is kept if its scale is at least this share of the largest.
        evidence: After the search, each kept feature is tried without. Its scale becomes 0 unless
            the out-of-fold error rises by this many standard errors. None skips this.
        scoring: Picks the best candidate. By default, the estimator's own score.
        algorithm: An `asktell.Optimizer` class, or its lower-case name.

    Attributes:
        scales_: The factor, from 0 to 1, of each standardized feature.
        best_params_: The hyperparameters.
        best_score_: Their mean cross-validated score, which the search has made optimistic.
        estimator_: The model, refitted on all rows of `transform(X)`.
        optimizer_: The optimizer, for `asktell.plot`.
    """

    _parameter_constraints: ClassVar[dict[str, Any]] = {
        "estimator": [HasMethods(["fit", "predict"])],
        "n_iter": [Interval(numbers.Integral, 1, None, closed="left")],
        "threshold": [Interval(numbers.Real, 0, 1, closed="both")],
        "evidence": [Interval(numbers.Real, 0, None, closed="left"), None],
        "cv": ["cv_object"],
        "random_state": ["random_state"],
    }

    def __init__(
        self,
        estimator: Any,
        param_distributions: Any = None,
        *,
        n_iter: int = 200,
        threshold: float = 0.05,
        evidence: float | None = 2.5,
        scoring: Any = None,
        cv: Any = None,
        n_jobs: int | None = None,
        random_state: Any = None,
        algorithm: str | type[asktell.Optimizer] = "enkf",
    ) -> None:
        self.estimator = estimator
        self.param_distributions = param_distributions
        self.n_iter = n_iter
        self.threshold = threshold
        self.evidence = evidence
        self.scoring = scoring
        self.cv = cv
        self.n_jobs = n_jobs
        self.random_state = random_state
        self.algorithm = algorithm

    def __sklearn_tags__(self) -> Any:
        tags, inner = super().__sklearn_tags__(), deepcopy(get_tags(self.estimator))
        tags.estimator_type, tags.target_tags = inner.estimator_type, inner.target_tags
        tags.classifier_tags, tags.regressor_tags = inner.classifier_tags, inner.regressor_tags
        tags.input_tags.allow_nan = inner.input_tags.allow_nan
        return tags

    def _checked(self, X: Any, *y: Any, **options: Any) -> Any:
        finite = "allow-nan" if get_tags(self).input_tags.allow_nan else True
        return validate_data(self, X, *y, dtype=np.float64, ensure_all_finite=finite, **options)

    def fit(self, X: Any, y: Any, groups: Any = None, **fit_params: Any) -> Self:
        """`groups` goes to the splitter, and `fit_params` to the estimator."""
        self._validate_params()
        several = get_tags(self).target_tags.multi_output
        X, y = self._checked(X, y, multi_output=several, ensure_min_samples=2)
        pipeline = Pipeline(
            [("scaler", _Scaler(threshold=self.threshold)), ("model", self.estimator)]
        )
        splitter = check_cv(self.cv, y, classifier=is_classifier(self.estimator))
        routed = {f"model__{name}": value for name, value in fit_params.items()}
        validation = BoosterValidation(
            pipeline,
            Rows(X, y, routed),
            list(splitter.split(X, y, groups)),
            check_scoring(pipeline, self.scoring),
            error_score=math.nan,
            targets=Targets.of(pipeline, y),
            may_predict=True,
        )
        with Parallel(n_jobs=self.n_jobs) as parallel:
            chosen = self._choose(validation, parallel)
        params, self.best_score_ = dict(chosen.params), chosen.score
        fitted = validation.configured(params).fit(X, y, **routed)
        self.scales_ = params.pop(SCALES)
        self.best_params_ = {name.removeprefix("model__"): value for name, value in params.items()}
        self._scaler, self.estimator_ = fitted["scaler"], fitted["model"]
        if is_classifier(self.estimator):
            self.classes_ = self.estimator_.classes_
        return self

    def _choose(self, validation: CrossValidation, parallel: Parallel) -> Assessment:
        evaluator = Evaluator(validation, parallel)
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))

        def search(algorithm: Any, n_iter: int, tunes_scales: bool) -> SearchLoop:
            space = _ScaledSpace(self.param_distributions or {}, self.n_features_in_, tunes_scales)
            optimizer = asktell.get_algorithm(algorithm)(
                space.space,
                direction="maximize",
                budget=n_iter,
                seed=seed,
                targets=validation.true_values(),
            )
            loop = SearchLoop(optimizer, space, evaluator)
            loop.run(Counted(n_iter))
            return loop

        scaled = search(self.algorithm, self.n_iter, tunes_scales=True)
        self.optimizer_, selection = scaled.optimizer, Selection(validation, parallel, self.n_iter)
        if scaled.leader is None:
            raise scaled.first_error or asktell.AskTellValueError("no candidate had a finite score")
        scales = scaled.leader.params[SCALES]
        scales = scales * _support(scales, self.threshold)
        tuned = selection.assess(scaled.leader.params | {SCALES: scales})
        unscaled = search("auto", min(self.n_iter, _PLAIN_CANDIDATES), tunes_scales=False)
        plain = selection.assess((unscaled.leader or unscaled.candidates[0]).params)
        if self.evidence is not None:
            tuned = selection.without_unproven(tuned, plain, self.evidence)
        return tuned if selection.beats(tuned, plain) else plain

    def get_support(self, indices: bool = False) -> Any:
        """A mask of the kept features, or their indices."""
        check_is_fitted(self, "scales_")
        return np.flatnonzero(self._scaler.support_) if indices else self._scaler.support_.copy()

    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """The names of the kept features."""
        support = self.get_support()
        return check_feature_names_in(self, input_features)[support]

    def _scaled(self, X: Any) -> Any:
        check_is_fitted(self, "scales_")
        return self._scaler.transform(self._checked(X, reset=False))

    def transform(self, X: Any) -> Any:
        """The kept features, standardized and scaled."""
        return self._scaled(X)

    def _call(self, method: str, X: Any, *args: Any, **options: Any) -> Any:
        scaled = self._scaled(X)
        return getattr(self.estimator_, method)(scaled, *args, **options)

    def predict(self, X: Any) -> Any:
        return self._call("predict", X)

    @_model_has("predict_proba")  # type: ignore[untyped-decorator]
    def predict_proba(self, X: Any) -> Any:
        return self._call("predict_proba", X)

    @_model_has("decision_function")  # type: ignore[untyped-decorator]
    def decision_function(self, X: Any) -> Any:
        return self._call("decision_function", X)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> Any:
        return self._call("score", X, y, sample_weight=sample_weight)
