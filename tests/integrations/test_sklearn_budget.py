"""Racing, time budgets and ensembles, on a clock that moves only with the work done."""

import pickle

import lightgbm
import numpy as np
import pytest
import xgboost
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.cluster import KMeans
from sklearn.datasets import make_classification, make_friedman1
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import Ridge
from sklearn.metrics import log_loss, recall_score
from sklearn.model_selection import FixedThresholdClassifier, KFold, TimeSeriesSplit, cross_validate
from sklearn.neighbors import KNeighborsClassifier, KNeighborsRegressor
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from asktell import Float, Int
from asktell_sklearn import AskTellSearchCV
from asktell_sklearn._budget.samples import Sampler, own_splits
from asktell_sklearn._common import clock as package_clock
from asktell_sklearn._common.rows import Rows
from asktell_sklearn._dropin.race import Race

X, Y = make_friedman1(300, noise=1, random_state=0)
XC, YC = make_classification(300, 8, n_informative=5, n_classes=3, random_state=0)
WEIGHTS = np.random.default_rng(0).random(300) + 0.1
ALPHA = {"alpha": Float(1e-2, 1e4, log=True)}
QUIET = {"n_jobs": 1, "verbose": -1}
pytestmark = pytest.mark.usefixtures("clock")


def split_scores(results, folds, name="test_score"):
    return np.column_stack([results[f"split{index}_{name}"] for index in range(folds)])


def test_a_race_by_hand():
    # The one rival differs from the best by -1, 0, -2 and -1: a variance of 2/3.
    race = Race([np.array([10.0, 20, 30, 40]), np.array([9.0, 20, 28, 39])], 4)
    # The folds' levels are 9.5, 20, 29 and 39.5, so 6.5 on the first is 3 below a mean of 24.5.
    assert race.estimate(np.array([6.5])) == pytest.approx(21.5)
    assert race.stderr(np.array([6.5])) == pytest.approx((0.75 * 2 / 3) ** 0.5)
    assert race.is_lost(np.array([6.5])) and not race.is_lost(np.array([9.9]))
    assert not Race([np.array([10.0, 20, 30, 40])], 4).is_lost(np.array([0.0]))  # noise unknown


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_racing_marks_what_it_drops_and_ranks_it_last(n_jobs):
    options = {"n_iter": 25, "scoring": ["r2", "neg_max_error"], "refit": "r2", "random_state": 0}
    options |= {"n_jobs": n_jobs, "return_train_score": True}
    search = AskTellSearchCV(Ridge(), ALPHA, race=True, **options).fit(X, Y)
    results, whole = search.cv_results_, AskTellSearchCV(Ridge(), ALPHA, **options).fit(X, Y)
    dropped, scores = results["dropped"], split_scores(results, 5, "test_r2")
    others = [clone(search).set_params(random_state=seed).fit(X, Y) for seed in (1, 2)]
    fits = [each.cv_results_["n_splits"].sum() for each in (search, *others)]
    assert np.mean(fits) < 25 * 5 / 2 and "dropped" not in whole.cv_results_
    assert search.best_score_ == pytest.approx(whole.best_score_, abs=0.002)
    assert np.isfinite(scores).sum(axis=1).tolist() == results["n_splits"].tolist()
    assert dropped.tolist() == (results["n_splits"] < 5).tolist()
    for name in ("r2", "neg_max_error"):
        ranks = results[f"rank_test_{name}"]
        assert ranks[dropped].min() > ranks[~dropped].max()
        assert not dropped[results[f"mean_test_{name}"].argmax()]
    for params, row in zip(results["params"], scores, strict=True):
        expected = cross_validate(Ridge(**params), X, Y)["test_score"]
        assert row[np.isfinite(row)] == pytest.approx(expected[np.isfinite(row)])
    assert search.optimizer_.best.id == search.best_index_


def test_a_failure_ends_a_raced_candidate_and_never_wins():
    search = AskTellSearchCV(Ridge(), {"alpha": [-1, 1, 2]}, race=True, error_score=9)
    with pytest.warns(FitFailedWarning, match="^1 fits failed"):
        assert search.fit(X, Y).best_params_["alpha"] > 0


@pytest.mark.parametrize("n_jobs", [1, 2])
@pytest.mark.parametrize(
    ("model", "y", "scoring"),
    [
        (lightgbm.LGBMRegressor(objective="poisson", n_estimators=300, **QUIET), abs(Y), None),
        (lightgbm.LGBMClassifier(class_weight="balanced", **QUIET), YC + 5, "neg_log_loss"),
        (lightgbm.LGBMClassifier(**QUIET), np.where(YC > 0, "a", "b"), "roc_auc"),
        (xgboost.XGBRegressor(n_jobs=1), Y, "neg_mean_absolute_error"),
        (xgboost.XGBRegressor(n_jobs=1, subsample=0.3, colsample_bynode=0.5), Y, "r2"),
        (xgboost.XGBClassifier(n_jobs=1), YC, "neg_log_loss"),
        (xgboost.XGBClassifier(n_jobs=1, eval_metric="auc", scale_pos_weight=3), YC % 2, "f1"),
    ],
)
def test_binned_folds_score_as_the_estimator_does(model, y, scoring, n_jobs):
    rows, space = X if y.dtype == float else XC, {"max_depth": [2, 3], "learning_rate": [0.3]}
    options = {"cv": KFold(3), "scoring": scoring}
    search = AskTellSearchCV(model, space, time_budget=600, race=False, n_jobs=n_jobs, **options)
    results = search.fit(rows, y, sample_weight=WEIGHTS).cv_results_
    for params, scores in zip(results["params_in_folds"], split_scores(results, 3), strict=True):
        assert params["n_estimators"] > 1
        space = {name: [value] for name, value in params.items()}
        plain = AskTellSearchCV(model, space, **options).fit(rows, y, sample_weight=WEIGHTS)
        assert scores == pytest.approx(split_scores(plain.cv_results_, 3)[0], rel=1e-5)


@pytest.mark.parametrize("space", [{"num_leaves": [6]}, {"min_child_samples": [5, 20]}])
def test_rare_columns_are_sampled_as_in_the_refit(space):
    rows = np.c_[X, np.random.default_rng(0).random((300, 20)) < 0.03]
    model = lightgbm.LGBMRegressor(colsample_bytree=0.3, **QUIET)
    search = AskTellSearchCV(model, space, time_budget=600, cv=KFold(3)).fit(rows, Y)
    same = search.best_estimator_.set_params(
        **search.cv_results_["params_in_folds"][search.best_index_]
    )
    assert search.best_score_ == pytest.approx(
        cross_validate(same, rows, Y, cv=3)["test_score"].mean()
    )


def test_the_rounds_are_near_the_minimum_of_lightgbms_own_cv():
    folds, params = list(KFold(3).split(X)), {"learning_rate": 0.2, "num_leaves": 8}
    curve = lightgbm.cv(params | QUIET, lightgbm.Dataset(X, Y), 1500, folds=folds)["valid l2-mean"]
    search = AskTellSearchCV(
        lightgbm.LGBMRegressor(**params, **QUIET), {}, time_budget=600, cv=folds
    )
    rounds = search.fit(X, Y).cv_results_["params_in_folds"][0]["n_estimators"]
    assert curve[rounds - 1] < 1.02 * min(curve)


def test_each_fold_is_prepared_and_binned_once(monkeypatch):
    built, scaled = [], []
    matrix, fit = xgboost.QuantileDMatrix.__init__, StandardScaler.fit
    monkeypatch.setattr(
        xgboost.QuantileDMatrix, "__init__", lambda *a, **k: built.append(1) or matrix(*a, **k)
    )
    monkeypatch.setattr(StandardScaler, "fit", lambda *a, **k: scaled.append(1) or fit(*a, **k))
    model = Pipeline([("scale", StandardScaler()), ("m", xgboost.XGBRegressor(n_jobs=1))])
    search = AskTellSearchCV(model, {"m__max_depth": [1, 2, 3, 4]}, time_budget=600, cv=3)
    assert len(search.fit(X, Y).cv_results_["params"]) == 4
    assert len(built) == len(scaled) == 3 + 1


@pytest.mark.parametrize("model", [lightgbm.LGBMRegressor(**QUIET), xgboost.XGBRegressor(n_jobs=1)])
def test_a_timed_search_reports_the_model_that_it_fitted(model):
    search = AskTellSearchCV(model, time_budget=1.5, n_iter=1, random_state=0).fit(X, Y)
    results, best = search.cv_results_, search.best_index_
    assert len(results["params"]) > 1 and results["rank_test_score"][best] == 1
    assert search.best_params_ == results["params"][best]
    assert search.best_estimator_.get_params().items() >= search.best_params_.items()
    assert search.best_estimator_.get_params().get("callbacks") is None
    again = clone(model).set_params(**search.best_params_).fit(X, Y)
    assert again.predict(X) == pytest.approx(search.predict(X))
    assert search.optimizer_.trials[0].cost > 0


class Slow(RegressorMixin, BaseEstimator):
    """It takes `pace` seconds for each thousand rows."""

    def __init__(self, pace=0.0):
        self.pace = pace

    def fit(self, X, y):
        package_clock.now.__self__.spend(self.pace * len(X) / 1000)
        self.rows_ = len(X)
        return self

    def predict(self, X):
        return X[:, 0]


def test_a_budget_too_short_for_one_fit_gives_a_model_of_a_sample():
    rows = np.random.default_rng(0).random((200_000, 1))  # a full fit would take 20 seconds
    with pytest.warns(UserWarning, match="too short to train on all 200000 rows"):
        search = AskTellSearchCV(Slow(), {"pace": [0.1]}, time_budget=1.5).fit(rows, rows[:, 0])
    assert 100 <= search.best_estimator_.rows_ < 20_000 and search.n_splits_ < 5


def test_large_data_is_searched_on_a_sample_and_the_leaders_again_on_more():
    rows = np.random.default_rng(0).random((60_000, 1))
    search = AskTellSearchCV(Slow(), {"pace": [0.01, 0.011]}, time_budget=3).fit(rows, rows[:, 0])
    sizes = search.cv_results_["n_rows"]
    assert sizes[0] == sizes[1] < sizes[2] == sizes[search.best_index_]
    assert search.best_estimator_.rows_ == 60_000


def test_an_ensemble_after_a_second_look_also_when_resumed(tmp_path):
    class SlowBiased(Slow):
        def predict(self, X):
            return X[:, 0] + (1 if self.pace == 0.01 else -1)

    rows, space = np.random.default_rng(0).random((40_000, 1)), {"pace": [0.01, 0.011]}
    options = {"time_budget": 3, "ensemble": True, "checkpoint": tmp_path / "run"}
    for _ in range(2):
        search = AskTellSearchCV(SlowBiased(), space, **options).fit(rows, rows[:, 0])
        assert search.ensemble_.weights.tolist() == [0.5, 0.5]


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.lists(st.integers(2, 200), min_size=2, max_size=5), st.integers(1, 300))
def test_samples_are_nested_and_keep_every_class(counts, size):
    y = np.repeat(np.arange(len(counts)), counts)
    sampler, rows = Sampler(SVC(), Rows(y[:, None], y, {}), 0), np.arange(len(y))
    sample = sampler.take(rows, size)
    assert set(sample) <= set(sampler.take(rows, size + 20))
    found, share = np.bincount(y[sample]), len(sample) / len(y)
    assert found.min() >= 2 and np.abs(found - share * np.array(counts)).max() <= 2 * len(counts)


def test_its_own_folds_respect_groups_and_rare_classes():
    groups, y = np.arange(300) % 11, np.r_[np.ones(3), np.zeros(297)]
    for train, test in own_splits(Ridge(), Rows(X, Y, {}), groups, 0):
        assert not set(groups[train]) & set(groups[test])
    assert {y[test].sum() for _, test in own_splits(SVC(), Rows(X, y, {}), None, 0)} == {1}


class Biased(RegressorMixin, BaseEstimator):
    def __init__(self, bias=0):
        self.bias = bias

    def fit(self, X, y):
        self.fitted_ = True
        return self

    def predict(self, X):
        return X[:, 0] + self.bias


@pytest.mark.parametrize("limit", [{}, {"race": True}, {"time_budget": 600}])
def test_an_ensemble_by_hand(limit):
    # Three parts of a bias of -1 cancel one part of 3.
    search = AskTellSearchCV(Biased(), {"bias": [-1, 3]}, ensemble=True, **limit).fit(X, X[:, 0])
    found = search.ensemble_
    assert [model.bias for model in found.estimators] == [-1, 3]
    assert found.weights.tolist() == [0.75, 0.25] and found.indices[0] == search.best_index_
    assert search.predict(X) == pytest.approx(X[:, 0]) and search.score(
        X, X[:, 0]
    ) == pytest.approx(1)
    assert search.best_estimator_.predict(X) == pytest.approx(X[:, 0] - 1)
    assert search.set_params(ensemble=False).fit(X, X[:, 0]).score(X, X[:, 0]) < 0


@pytest.mark.parametrize("classes", [2, 3])
def test_an_ensemble_of_classifiers_averages_probabilities(classes):
    rows, y = make_classification(3000, 8, n_informative=5, n_classes=classes, random_state=0)
    y, space = np.array(list("abc"))[y], {"n_neighbors": [1, 3, 40]}
    search = AskTellSearchCV(KNeighborsClassifier(), space, ensemble=True, scoring="neg_log_loss")
    search = pickle.loads(pickle.dumps(search.fit(rows[:300], y[:300])))
    found, rows, y = search.ensemble_, rows[300:], y[300:]
    each = [model.predict_proba(rows) for model in found.estimators]
    assert search.predict_proba(rows) == pytest.approx(np.average(each, 0, found.weights))
    assert (
        search.predict(rows).tolist()
        == search.classes_[search.predict_proba(rows).argmax(1)].tolist()
    )
    assert -search.score(rows, y) < log_loss(y, each[0]) and not hasattr(
        search, "decision_function"
    )


def test_an_ensemble_without_probabilities_and_one_with_several_targets():
    options = {"ensemble": True, "n_iter": 6, "random_state": 0}
    search = AskTellSearchCV(make_pipeline(StandardScaler(), SVC()), **options).fit(XC, YC)
    assert np.mean(search.decision_function(XC).argmax(1) == search.predict(XC)) > 0.95  # ties
    assert search.score(XC, YC) > 0.7 and not hasattr(search, "predict_proba")
    search = AskTellSearchCV(KNeighborsRegressor(), {"n_neighbors": Int(1, 30)}, **options)
    assert search.fit(X, np.c_[Y, -Y]).predict(X).shape == (300, 2)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (Ridge(), {"time_budget": 1, "timeout": 1}, "not both"),
        (Ridge(), {"time_budget": 0}, "time_budget"),
        (Ridge(), {"time_budget": np.inf}, "time_budget"),
        (Ridge(), {"ensemble": True, "refit": False}, "needs refit"),
        (KMeans(), {"ensemble": True}, "needs a regressor"),
    ],
)
def test_what_cannot_be_done_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        AskTellSearchCV(model, {}, **options).fit(X, Y)


def test_what_fails_on_a_sample_gets_more_rows():
    rows, y = make_classification(3000, 5, random_state=0)
    options = {"cv": 3, "time_budget": 2, "error_score": "raise"}
    search = AskTellSearchCV(KNeighborsClassifier(), {"n_neighbors": [600, 601]}, **options)
    assert search.fit(rows, y).best_score_ > 0.7 and search.cv_results_["n_rows"].min() > 601


@pytest.mark.parametrize("limit", [{"race": True}, {"time_budget": 600}])
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.FitFailedWarning")
def test_a_fold_that_fails_for_all_ends_no_search(limit):
    y, options = np.r_[np.zeros(50), YC[50:] % 2], {"cv": TimeSeriesSplit(5), "error_score": 0}
    found, expected = (
        AskTellSearchCV(SVC(), {"C": [0.01, 1, 9]}, **options, **each).fit(XC, y)
        for each in (limit, {})
    )
    assert found.best_score_ == expected.best_score_ > 0.5


def test_a_first_candidate_out_of_reach_gives_way_to_the_smallest(monkeypatch):
    def as_by_a_worker(evaluator, jobs):
        return [None if job.params["pace"] else evaluator.validation.run(job) for job in jobs]

    monkeypatch.setattr("asktell_sklearn._budget.evaluator.TimedEvaluator._run", as_by_a_worker)
    search = AskTellSearchCV(Slow(-1), {"pace": Int(0, 10**9)}, time_budget=1, cv=2)
    monkeypatch.setattr("asktell_sklearn._budget.timed.TimedSearch.room", lambda *_: 0)
    assert search.fit(X, Y).best_params_ == {"pace": 0}
    assert [trial.state for trial in search.optimizer_.trials] == ["failed", "complete"]


def test_it_warns_if_no_candidate_finished():
    with pytest.warns(UserWarning, match="too short for any candidate"):
        AskTellSearchCV(Slow(0.1), {}, time_budget=0.5, cv=100, refit=False).fit(X, Y)


def test_an_ensemble_keeps_a_threshold_and_reads_no_pairs_as_classes():
    rows, y = make_classification(600, 10, weights=[0.9], flip_y=0.1, random_state=0)
    model = FixedThresholdClassifier(KNeighborsClassifier(), threshold=0.1)
    space, options = {"estimator__n_neighbors": [5, 15, 45]}, {"ensemble": True, "random_state": 0}
    search = AskTellSearchCV(model, space, scoring="neg_log_loss", **options).fit(rows, y)
    recalls = [recall_score(y, each.predict(rows)) for each in search.ensemble_.estimators]
    assert len(recalls) > 1 and recall_score(y, search.predict(rows)) >= min(recalls)
    search = AskTellSearchCV(SVC(decision_function_shape="ovo"), **options).fit(XC, YC)
    assert search.score(XC, YC) > 0.8
