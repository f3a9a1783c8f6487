import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMClassifier, LGBMRegressor
from scipy import stats
from sklearn import config_context
from sklearn.base import clone
from sklearn.cluster import KMeans
from sklearn.datasets import make_classification, make_friedman1
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import get_scorer
from sklearn.model_selection import (
    GridSearchCV,
    GroupKFold,
    KFold,
    TimeSeriesSplit,
    cross_val_predict,
    cross_val_score,
)
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeRegressor
from sklearn.utils.estimator_checks import parametrize_with_checks
from xgboost import XGBClassifier, XGBRegressor

import asktell
from asktell import Choice, Float, Int
from asktell_sklearn import (
    AskTellSearchCV,
    FeatureTuner,
    lightgbm_space,
    starting_points,
    xgboost_space,
)
from asktell_sklearn._dropin.race import paired_stderr

from ..support import is_older

X, Y = make_friedman1(150, noise=1, random_state=0)
XC, YC = make_classification(150, 6, random_state=0)
ALPHA = {"alpha": Float(1e-3, 1e3, log=True)}


@parametrize_with_checks(
    [
        AskTellSearchCV(Ridge(), ALPHA, n_iter=2, cv=2, error_score="raise"),
        AskTellSearchCV(
            LogisticRegression(), {"C": [0.1, 1.0]}, n_iter=2, cv=2, error_score="raise"
        ),
        FeatureTuner(Ridge(), n_iter=3, cv=2),
        FeatureTuner(LogisticRegression(), {"C": [1.0, 10.0]}, n_iter=3, cv=2),
    ]
)
@pytest.mark.filterwarnings("ignore")
def test_scikit_learns_checks(estimator, check):
    check(estimator)


def test_results_are_those_of_scikit_learn():
    weights, groups = np.random.default_rng(0).random(150), np.arange(150) % 7
    shared = {
        "cv": GroupKFold(3),
        "scoring": ["r2", "neg_max_error"],
        "refit": "r2",
        "return_train_score": True,
    }
    ours = AskTellSearchCV(Ridge(), {"alpha": [0.1, 1, 10, 100]}, n_iter=9, **shared)
    with warnings.catch_warnings(record=True, action="always") as our_warnings:
        ours.fit(X, Y, groups=groups, sample_weight=weights)
    grid = [{"alpha": [params["alpha"]]} for params in ours.cv_results_["params"]]
    with warnings.catch_warnings(record=True, action="always") as their_warnings:
        theirs = GridSearchCV(Ridge(), grid, **shared).fit(
            X, Y, groups=groups, sample_weight=weights
        )
    we_warn, they_warn = (
        any("sample_weight" in str(each.message) for each in caught)
        for caught in (our_warnings, their_warnings)
    )
    assert we_warn == they_warn
    assert we_warn or is_older("sklearn", "1.9")  # older releases may drop the weights in silence
    assert len(grid) == 4 and list(ours.cv_results_) == list(theirs.cv_results_)
    for key, value in theirs.cv_results_.items():
        if not key.endswith("_time"):
            np.testing.assert_array_equal(ours.cv_results_[key], value, err_msg=key)
    for name in ("best_index_", "best_params_", "best_score_", "n_splits_", "multimetric_"):
        assert getattr(ours, name) == getattr(theirs, name)
    assert ours.score(X, Y) == theirs.score(X, Y)


def test_every_form_of_space():
    model = Pipeline([("scale", StandardScaler()), ("model", Ridge())])
    branches = [
        {"scale": ["passthrough", StandardScaler()], "model__alpha": stats.expon(scale=2)},
        {
            "model": [DecisionTreeRegressor()],
            "model__max_depth": stats.randint(2, 4),
            "model__min_samples_leaf": stats.poisson(3, loc=1),
        },
        {
            "model__solver": Choice(["svd", "lsqr"]),
            "model__tol": Float(1e-5, 1e-3, when={"model__solver": "lsqr"}),
        },
    ]
    search = AskTellSearchCV(
        model,
        branches,
        n_iter=30,
        cv=2,
        algorithm="randomsearch",
        random_state=0,
        error_score="raise",
    )
    tried = search.fit(X, Y).cv_results_["params"]
    assert {frozenset(p) for p in tried} == {
        *map(frozenset, branches),
        frozenset(["model__solver"]),
    }
    assert {p["model__max_depth"] for p in tried if "model" in p} == {2, 3}
    assert not hasattr(branches[1]["model"][0], "tree_")


def test_clone_pickle_options_and_nested_cv():
    search = AskTellSearchCV(
        Ridge(),
        asktell.Space(ALPHA),
        n_iter=6,
        cv=3,
        algorithm=asktell.DE,
        population=5,
        random_state=0,
    )
    copy = clone(search).set_params(population=6, estimator__fit_intercept=False).fit(X, Y)
    assert len(copy.optimizer_.population) == 6 and search.get_params()["population"] == 5
    assert pickle.loads(pickle.dumps(copy)).predict(X) == pytest.approx(copy.predict(X))
    assert cross_val_score(search, X, Y, cv=3).mean() > 0.5


def test_parallel_folds_give_the_same_search():
    one, two = (
        AskTellSearchCV(Ridge(), ALPHA, n_iter=11, n_jobs=n, random_state=0).fit(X, Y)
        for n in (1, 2)
    )
    assert one.cv_results_["params"] == two.cv_results_["params"]


def test_precomputed_kernels_no_targets_and_metadata_routing():
    assert (
        AskTellSearchCV(SVC(kernel="precomputed"), {"C": [0.1, 1]}).fit(XC @ XC.T, YC).best_score_
        > 0.8
    )
    assert AskTellSearchCV(KMeans(), {"n_clusters": Int(2, 4)}).fit(X).best_params_ == {
        "n_clusters": 4
    }
    weights = (np.arange(150) % 2).astype(float)
    with config_context(enable_metadata_routing=True):
        model = Ridge().set_fit_request(sample_weight=True)
        scorer = get_scorer("r2").set_score_request(sample_weight=False)
        found = AskTellSearchCV(model, {"alpha": [1.0]}, scoring=scorer).fit(
            X, Y, sample_weight=weights
        )
        expected = cross_val_score(model, X, Y, scoring=scorer, params={"sample_weight": weights})
    assert found.best_score_ == pytest.approx(expected.mean())


def test_failed_fits():
    with pytest.warns(FitFailedWarning, match="5 fits failed out of a total of 10"):
        search = AskTellSearchCV(Ridge(), {"alpha": [-1, 1]}, error_score=-9).fit(X, Y)
    assert min(search.cv_results_["mean_test_score"]) == -9 and search.best_params_ == {"alpha": 1}
    with pytest.raises(ValueError, match="All the 5 fits failed"):
        AskTellSearchCV(Ridge(), {"alpha": [-1]}).fit(X, Y)
    with pytest.raises(ValueError, match="'alpha' parameter"):
        AskTellSearchCV(Ridge(), {"alpha": [-1, 1]}, error_score="raise").fit(X, Y)
    with pytest.raises(ValueError, match="built-in space"):
        AskTellSearchCV(Ridge()).fit(X, Y)


def test_timeout_and_checkpoint(tmp_path):
    space = ALPHA | {"solver": ["svd", "cholesky"]}
    search = AskTellSearchCV(Ridge(), space, n_iter=12, random_state=0, checkpoint=tmp_path / "run")
    expected = clone(search).set_params(checkpoint=None).fit(X, Y).cv_results_
    assert len(clone(search).set_params(timeout=0).fit(X, Y).cv_results_["params"]) == 1
    found = search.fit(X, Y).cv_results_
    assert found["params"] == expected["params"]
    assert found["mean_test_score"].tolist() == expected["mean_test_score"].tolist()
    assert (
        clone(search).fit(X, Y).cv_results_["mean_fit_time"].tolist()
        == found["mean_fit_time"].tolist()
    )
    for changes, y in [
        ({}, Y + 1),
        ({"scoring": "r2"}, Y),
        ({"param_distributions": ALPHA | {"solver": ["svd", "lsqr"]}}, Y),
    ]:
        with pytest.raises(ValueError, match="other data"):
            clone(search).set_params(**changes).fit(X, y)


def test_the_optimizer_hears_out_of_fold_predictions_and_uncertainty():
    search = AskTellSearchCV(Ridge(), ALPHA, n_iter=4, cv=KFold(3), algorithm="bayesopt").fit(X, Y)
    expected = cross_val_predict(Ridge(**search.cv_results_["params"][0]), X, Y, cv=KFold(3)) - Y
    assert search.optimizer_._strategy.state.residuals[0] == pytest.approx(expected, abs=1e-5)
    assert search.optimizer_.trials[3].stderr > 0
    # The folds' own offsets of 0, 10 and 20 cancel, which leaves -1, 0 and 1.
    assert paired_stderr(np.array([4, 15, 26]), [[0, 10, 20], [-50, 0, 0]]) == pytest.approx(
        3**-0.5
    )


@pytest.mark.parametrize("library", ["xgboost", "lightgbm"])
def test_boosters_need_no_space_and_take_data_frames(library):
    frame = pd.DataFrame(XC, columns=list("abcdef"), index=np.arange(150)[::-1]).mask(XC > 1.8)
    frame["colour"] = pd.Categorical(np.array(["red", "blue", None])[np.arange(150) % 3])
    if library == "xgboost":
        model, y = XGBClassifier(enable_categorical=True, n_estimators=20, n_jobs=1), YC
    else:
        model, y = (
            LGBMClassifier(n_estimators=20, n_jobs=1, verbose=-1),
            pd.Series(np.array(["no", "yes"])[YC]),
        )
    search = AskTellSearchCV(model, n_iter=9, cv=3, scoring="neg_log_loss", random_state=0).fit(
        frame, y
    )
    default = cross_val_score(model, frame, y, cv=3, scoring="neg_log_loss").mean()
    assert search.cv_results_["mean_test_score"][0] == pytest.approx(default, abs=0.005)
    assert search.best_estimator_.n_estimators == 20 and set(search.predict(frame)) == set(y)


def test_built_in_spaces_respect_what_is_fixed():
    assert xgboost_space().keys() - xgboost_space(XGBRegressor(max_depth=3, eta=0.1)).keys() == {
        "max_depth",
        "learning_rate",
    }
    piped = lightgbm_space(
        make_pipeline(StandardScaler(), LGBMRegressor(min_data_in_leaf=5, boosting_type="goss"))
    )
    names = {
        "n_estimators",
        "learning_rate",
        "num_leaves",
        "colsample_bytree",
        "reg_lambda",
        "reg_alpha",
    }
    assert set(piped) == {f"lgbmregressor__{name}" for name in names}
    assert "num_leaves" not in lightgbm_space({"num_leaves": 31})
    for space in (xgboost_space(), lightgbm_space(), piped):
        optimizer = asktell.RandomSearch(space)
        for point in starting_points(space):
            optimizer.enqueue(point)
            assert optimizer.ask().params.items() >= point.items()


@pytest.mark.parametrize("booster", [XGBRegressor(n_jobs=1), LGBMRegressor(n_jobs=1, verbose=-1)])
@pytest.mark.parametrize("cv", [KFold(3), GroupKFold(3), TimeSeriesSplit(3)])
@pytest.mark.filterwarnings("ignore:The groups parameter is ignored")
def test_early_stopping_never_sees_the_scoring_rows(booster, cv, monkeypatch):
    seen, fit, groups = [], type(booster).fit, np.arange(150) % 15

    def spy(self, X, y, eval_set=None, eval_X=None, **options):
        watched = eval_set[0][0] if eval_set else eval_X
        if watched is not None:
            seen.append([set(rows[:, 0].astype(int)) for rows in (X, watched)])
            options["eval_set"] = eval_set
            options |= {} if eval_set else {"eval_X": eval_X}
        return fit(self, X, y, **options)

    spy.__wrapped__ = fit
    monkeypatch.setattr(type(booster), "fit", spy)
    rows = np.column_stack([np.arange(150), X])
    model = Pipeline(
        [("same", StandardScaler(with_mean=False, with_std=False)), ("model", booster)]
    )
    search = AskTellSearchCV(model, n_iter=1, cv=cv, early_stopping=5).fit(
        rows, Y, groups=groups, model__sample_weight=np.ones(150)
    )
    for (fitted, watched), (train, _) in zip(seen, cv.split(rows, Y, groups), strict=True):
        assert fitted | watched == set(train) and not fitted & watched
        if isinstance(cv, TimeSeriesSplit):
            assert max(fitted) < min(watched)
        else:
            assert not {row % 15 for row in fitted} & {row % 15 for row in watched}
    assert 1 <= search.best_estimator_[-1].n_estimators < 500


def test_a_boosters_own_early_stopping_setting_is_honoured():
    search = AskTellSearchCV(XGBClassifier(early_stopping_rounds=3, n_jobs=1), n_iter=2, cv=2).fit(
        XC, YC
    )
    assert search.best_estimator_.n_estimators < 1000 and search.score(XC, YC) > 0.8
