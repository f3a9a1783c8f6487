"""AskTellSearchCV with XGBoost and LightGBM: early stopping, aliases and modes."""

import lightgbm
import numpy as np
import pytest
from lightgbm import LGBMClassifier, LGBMRanker, LGBMRegressor
from sklearn import config_context
from sklearn.base import clone
from sklearn.datasets import make_classification, make_friedman1
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import make_scorer, r2_score, recall_score
from sklearn.model_selection import GroupKFold, KFold, cross_val_score
from sklearn.neighbors import KNeighborsTransformer
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBClassifier, XGBRanker, XGBRegressor, XGBRFRegressor

from asktell_sklearn import AskTellSearchCV, lightgbm_space, xgboost_space
from asktell_sklearn._common.libraries import ALIASES, limit_threads

X, Y = make_friedman1(300, noise=1, random_state=0)
XC, YC = make_classification(400, 8, n_informative=5, flip_y=0.05, random_state=0)
QUIET = {"n_jobs": 1, "verbose": -1}
STOPPED = {"early_stopping": 10, "n_iter": 1, "cv": 2, "error_score": "raise"}
pytestmark = pytest.mark.usefixtures("clock")


def spy_on(kind, monkeypatch):
    """The arguments of each `fit` that has rows to watch."""
    calls, fit = [], kind.fit

    def spy(self, X, y, **options):
        if "eval_set" in options:
            calls.append({"X": X, "y": y} | options)
        return fit(self, X, y, **options)

    spy.__wrapped__ = fit
    monkeypatch.setattr(kind, "fit", spy)
    return calls


@pytest.mark.parametrize("model", [LGBMClassifier(**QUIET), XGBClassifier(n_jobs=1)])
def test_the_names_of_the_classes_change_nothing(model):
    found = [
        AskTellSearchCV(model, scoring="neg_log_loss", **STOPPED).fit(XC, np.array(names)[YC])
        for names in ([0, 1], [1, 2], [-1, 1], ["no", "yes"], [False, True], [0.0, 7.0])
    ]
    assert len({(s.best_params_["n_estimators"], s.best_score_) for s in found}) == 1
    assert found[0].best_params_["n_estimators"] > 5


@pytest.mark.parametrize(
    ("model", "given", "watched"),
    [
        (XGBRegressor(n_jobs=1), "sample_weight", "sample_weight_eval_set"),
        (XGBRegressor(n_jobs=1), "base_margin", "base_margin_eval_set"),
        (LGBMRegressor(**QUIET), "sample_weight", "eval_sample_weight"),
        (LGBMRegressor(**QUIET), "init_score", "eval_init_score"),
    ],
)
@pytest.mark.filterwarnings("ignore:The scoring")
def test_the_watched_rows_have_what_was_given_for_them(model, given, watched, monkeypatch):
    calls = spy_on(type(model), monkeypatch)
    nested = Pipeline([("outer", Pipeline([("same", "passthrough"), ("inner", model)]))])
    AskTellSearchCV(nested, **STOPPED).fit(X, Y, **{f"outer__inner__{given}": X[:, 0]})
    assert len(calls) == 2
    for call in calls:
        assert call[given].tolist() == call["X"][:, 0].tolist()
        assert call[watched][0].tolist() == call["eval_set"][0][0][:, 0].tolist()


@pytest.mark.parametrize("limit", [STOPPED, {"time_budget": 0.5, "cv": 2}])
@pytest.mark.parametrize("booster", [LGBMClassifier(**QUIET), XGBClassifier(n_jobs=1)])
@pytest.mark.parametrize("name", ["sample_weight", "importance"])
def test_routed_weights_reach_the_booster(booster, name, limit):
    with config_context(enable_metadata_routing=True):
        model = make_pipeline(
            StandardScaler().set_fit_request(sample_weight=False),
            clone(booster).set_fit_request(sample_weight=name if name == "importance" else True),
        )
        scorer = make_scorer(recall_score).set_score_request(sample_weight=False)
        space = {f"{model.steps[-1][0]}__max_depth": [2]}
        search = AskTellSearchCV(model, space, scoring=scorer, **limit)
        search.fit(XC, YC, **{name: np.where(YC == 1, 1e-3, 1)})
    assert search.best_score_ < 0.2 and search.predict(XC).mean() < 0.2


@pytest.mark.parametrize(
    "model",
    [
        LGBMClassifier(class_weight={0: 1, 1: 9}, **QUIET),
        LGBMClassifier(scale_pos_weight=9, **QUIET),
        XGBClassifier(scale_pos_weight=9, n_jobs=1),
    ],
)
def test_the_watched_rows_have_the_weights_of_their_classes(model, monkeypatch):
    calls = spy_on(type(model), monkeypatch)
    AskTellSearchCV(model, **STOPPED).fit(XC, YC)
    weights = calls[0].get("eval_sample_weight") or calls[0]["sample_weight_eval_set"]
    assert weights[0].tolist() == (1 + 8 * calls[0]["eval_set"][0][1]).tolist()


@pytest.mark.parametrize(
    ("model", "name"),
    [(XGBRanker(n_jobs=1), "qid"), (XGBRanker(n_jobs=1), "group"), (LGBMRanker(**QUIET), "group")],
)
def test_a_rankers_queries_stay_whole(model, name, monkeypatch):
    calls, sizes = spy_on(type(model), monkeypatch), np.arange(1, 21) + 9
    queries = np.repeat(np.arange(20), sizes)
    rows = np.c_[queries, XC[: len(queries)]]
    options = STOPPED | {"cv": GroupKFold(2), "scoring": lambda m, X, y: r2_score(y, m.predict(X))}
    given = {name: queries if name == "qid" else sizes}
    AskTellSearchCV(model, **options).fit(rows, YC[: len(rows)], groups=queries, **given)
    assert len(calls) == 2
    for call in calls:
        for part, value in (
            (call["X"], call[name]),
            (call["eval_set"][0][0], call[f"eval_{name}"][0]),
        ):
            present = np.unique(part[:, 0]).astype(int)
            expected = np.repeat(present, sizes[present]) if name == "qid" else sizes[present]
            assert list(value) == expected.tolist()


@pytest.mark.parametrize("model", [LGBMClassifier(**QUIET), XGBClassifier(n_jobs=1)])
def test_a_class_of_one_row_is_never_only_watched(model):
    for row in range(0, 60, 4):
        y, split = np.where(np.arange(80) == row, 2, YC[:80]), (np.arange(60), np.arange(60, 80))
        search = AskTellSearchCV(model, **STOPPED | {"cv": [split]}).fit(XC[:80], y)
        assert search.best_score_ > 0


def test_a_candidate_that_cannot_stop_is_fitted_as_it_is():
    space = [
        {"m": [LogisticRegression()]},
        {"m__boosting_type": ["gbdt", "dart"], "m__learning_rate": [0.5]},
    ]
    model = Pipeline([("m", LGBMClassifier(**QUIET))])
    options = STOPPED | {"n_iter": 3, "early_stopping": np.int64(5)}
    tried = AskTellSearchCV(model, space, **options).fit(XC, YC).cv_results_["params"]
    assert len(tried) == 3
    assert [p.get("m__boosting_type") for p in tried if "m__n_estimators" in p] == ["gbdt"]


@pytest.mark.parametrize("model", [LGBMRegressor(**QUIET), XGBRegressor(n_jobs=1, max_depth=2)])
def test_only_rounds_that_the_user_set_limit_early_stopping(model):
    def rounds(model, **space):
        space = {"learning_rate": [0.01]} | space
        return AskTellSearchCV(model, space, **STOPPED).fit(X, Y).best_params_["n_estimators"]

    assert rounds(model) > 150
    assert rounds(model, n_estimators=[100]) == 100
    assert rounds(clone(model).set_params(n_estimators=40)) == 40


def test_the_aliases_are_lightgbms_own():
    theirs = lightgbm.basic._ConfigAliases._get_all_param_aliases().values()
    for name, aliases in ALIASES["lightgbm"].items():
        assert {name, *aliases.split()} in map(set, theirs)


@pytest.mark.parametrize("limit", [STOPPED, {"time_budget": 0.5}])
@pytest.mark.parametrize("patience", ["early_stopping_round", "n_iter_no_change"])
def test_the_refit_has_the_rounds_found_under_any_alias(patience, limit):
    model = LGBMRegressor(num_boost_round=3000, **{patience: 5}, **QUIET)
    search = AskTellSearchCV(model, **limit).fit(X, Y)
    rounds = search.best_params_["n_estimators"]
    # A round that finds no split adds no tree.
    assert search.best_estimator_.booster_.current_iteration() <= rounds < 3000
    assert search.best_estimator_.get_params()["num_boost_round"] == rounds
    again = clone(model).set_params(**search.best_params_).fit(X, Y)
    assert again.predict(X) == pytest.approx(search.predict(X))


@pytest.mark.parametrize(
    ("model", "name", "values", "plain"),
    [
        (LGBMRegressor(min_data_in_leaf=3, **QUIET), "min_child_samples", [5, 60], None),
        (LGBMRegressor(**QUIET), "eta", [0.01, 0.3], "learning_rate"),
        (XGBRegressor(eta=0.9, n_jobs=1), "learning_rate", [0.01, 0.3], None),
    ],
)
def test_a_searched_name_is_not_overruled_by_its_alias(model, name, values, plain):
    results = AskTellSearchCV(model, {name: values}, cv=2).fit(X, Y).cv_results_
    for params, score in zip(results["params"], results["mean_test_score"], strict=True):
        alone = type(model)(
            **{plain or name: params[name]}, **QUIET if "LGBM" in repr(model) else {}
        )
        assert score == pytest.approx(cross_val_score(alone, X, Y, cv=KFold(2)).mean())


@pytest.mark.parametrize("limit", [{"n_iter": 6, "cv": 2}, {"time_budget": 0.5}])
@pytest.mark.parametrize(
    "model",
    [
        LGBMRegressor(boosting="GOSS", n_estimators=10, **QUIET),
        LGBMRegressor(data_sample_strategy="goss", n_estimators=10, **QUIET),
        LGBMRegressor(boosting_type="rf", n_estimators=10, **QUIET),
        LGBMRegressor(boost="dart", early_stopping_round=3, n_estimators=10, **QUIET),
        LGBMRegressor(early_stopping_round=-1, metric="None", n_estimators=10, **QUIET),
        LGBMRegressor(objective="quantile", alpha=0.6, n_estimators=10, **QUIET),
        XGBRegressor(booster="gblinear", n_estimators=10, n_jobs=1),
        XGBRegressor(tree_method="exact", n_estimators=10, n_jobs=1),
        XGBRFRegressor(n_estimators=10, n_jobs=1),
    ],
)
def test_every_mode_is_searched_without_a_failure(model, limit):
    search = AskTellSearchCV(model, error_score="raise", random_state=0, **limit).fit(X, Y)
    assert search.best_estimator_.n_estimators <= 10 and search.score(X, Y) > 0.1


def test_spaces_follow_each_librarys_names():
    assert "reg_alpha" in lightgbm_space({"alpha": 0.9}) and "reg_alpha" not in xgboost_space(
        {"alpha": 1}
    )
    assert "subsample" not in lightgbm_space({"bagging_freq": 0})
    assert "subsample" not in lightgbm_space({"pos_bagging_fraction": 0.5})
    assert "learning_rate" not in xgboost_space(XGBRFRegressor())
    with pytest.warns(UserWarning, match="dart"):
        AskTellSearchCV(LGBMRegressor(boosting="dart", n_estimators=5), **STOPPED).fit(X, Y)
    with pytest.raises(ValueError, match="remove the early stopping callback"):
        AskTellSearchCV(LGBMRegressor(), **STOPPED).fit(
            X, Y, callbacks=[lightgbm.early_stopping(3)]
        )


@pytest.mark.parametrize("limit", [{"n_iter": 2}, {"time_budget": 0.3}])
def test_lightgbm_is_silent_unless_asked(capfd, limit):
    AskTellSearchCV(LGBMRegressor(n_jobs=1), cv=2, **limit).fit(X, Y).predict(X)
    assert capfd.readouterr() == ("", "")
    AskTellSearchCV(LGBMRegressor(n_jobs=1, verbosity=1), cv=2, **limit).fit(X, Y)
    assert "[LightGBM]" in capfd.readouterr().out


def test_fits_side_by_side_share_the_cores(monkeypatch):
    monkeypatch.setattr("asktell_sklearn._dropin.candidates.cpu_count", lambda: 6)
    options = {"cv": 2, "n_iter": 1, "n_jobs": 2, "scoring": lambda model, X, y: model.n_jobs}
    search = AskTellSearchCV(LGBMRegressor(n_estimators=2), **options).fit(X, Y)
    assert search.best_score_ == 3 and search.best_estimator_.n_jobs is None
    parts = make_pipeline(KNeighborsTransformer(n_jobs=-1), LGBMRegressor(num_threads=2))
    limit_threads(parts, 3)
    assert (parts[0].n_jobs, parts[1].num_threads) == (3, 2)
