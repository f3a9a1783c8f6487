"""A time budget returns the model that was scored or a better one, and reports what it did."""

from contextlib import nullcontext

import lightgbm
import numpy as np
import pytest
import xgboost
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.base import BaseEstimator, RegressorMixin, clone
from sklearn.datasets import make_classification, make_friedman1
from sklearn.exceptions import FitFailedWarning
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.metrics import balanced_accuracy_score, mean_squared_error
from sklearn.model_selection import KFold, cross_val_score, cross_validate
from sklearn.svm import SVC

from asktell import Choice, Float, Int
from asktell_sklearn import AskTellSearchCV, penalized_scorer
from asktell_sklearn._boosters.fitting import with_class_weights
from asktell_sklearn._budget.samples import own_splits
from asktell_sklearn._common.rows import Rows
from asktell_sklearn._dropin.distributions import SearchSpace

from ..support import is_older
from .setups import CLEARLY_WORSE, compare, generate

X, Y = make_friedman1(400, noise=1, random_state=0)
NOISY = Y + 6 * np.random.default_rng(0).normal(size=400)  # a few rounds are enough for it
QUIET = {"n_jobs": 1, "verbose": -1}
pytestmark = pytest.mark.usefixtures("clock")


def scored(search):
    return search.cv_results_["params_in_folds"][search.best_index_]


@pytest.mark.parametrize("seed", range(0, 34 * 3, 7))  # fifteen objectives, of every kind
def test_generated_set_ups(seed):
    setup = generate(seed, sizes=(400, 800))
    if is_older("xgboost", "3") and getattr(setup.model, "objective", None) == "count:poisson":
        pytest.skip("this XGBoost overflows on large counts, tuned or not")
    over_untuned, over_scored, _ = compare(setup, seconds=2)
    assert max(over_untuned, over_scored) < CLEARLY_WORSE


@pytest.mark.parametrize("objective", ["poisson", "gamma", "tweedie"])
def test_a_constant_in_the_loss_does_not_move_the_rounds(objective):
    y, folds = 2000 + 20 * Y, list(KFold(2).split(X))
    params = {"objective": objective, "num_leaves": 4, "learning_rate": 0.3, **QUIET}
    curve = lightgbm.cv(params, lightgbm.Dataset(X, y), 600, folds=folds)[f"valid {objective}-mean"]
    search = AskTellSearchCV(
        lightgbm.LGBMRegressor(n_estimators=600, **params), {}, time_budget=600, cv=folds
    )
    rounds = search.fit(X, y).cv_results_["params_in_folds"][0]["n_estimators"]
    assert curve[rounds - 1] - min(curve) < 0.01 * (curve[0] - min(curve))


@pytest.mark.parametrize(("scale", "weight"), [(1e-4, 1), (1e5, 1), (1, 1e3)])
def test_the_units_of_the_target_and_the_weights_change_nothing(scale, weight):
    def run(scale, weight):
        model, weights = xgboost.XGBRegressor(n_estimators=20, n_jobs=1), np.full(400, weight)
        model = model if weight != 1 else lightgbm.LGBMRegressor(n_estimators=20, **QUIET)
        search = AskTellSearchCV(model, time_budget=0.45, cv=2, race=False, refit=False)
        return search.fit(X, scale * Y, sample_weight=weights).cv_results_["mean_test_score"]

    usual, found = run(1, 1 if weight == 1 else 1.0001), run(scale, weight)
    proposed = np.arange(len(usual)) != 1  # the second has the estimator's own penalties
    assert len(usual) > 5 and found[proposed] == pytest.approx(usual[proposed], abs=0.03)


def test_a_candidate_with_another_loss_is_not_given_up_for_it():
    model = lightgbm.LGBMRegressor(learning_rate=0.02, num_leaves=4, **QUIET)
    options = {"time_budget": 600, "cv": 2, "algorithm": "gridsearch"}
    space = {"objective": ["poisson", "regression"]}  # the first loss is far below the second
    alone = AskTellSearchCV(model, {"objective": ["regression"]}, **options).fit(X, Y + 50)
    for seed in range(2):
        results = AskTellSearchCV(model, space, random_state=seed, **options).fit(X, Y + 50)
        tried = results.cv_results_["params_in_folds"]
        rounds = [each["n_estimators"] for each in tried if each.get("objective") == "regression"]
        assert rounds[0] > scored(alone)["n_estimators"] / 2


@pytest.mark.parametrize("limit", [15, 150, None])
@pytest.mark.parametrize("library", [lightgbm.LGBMRegressor, xgboost.XGBRegressor])
def test_the_refit_lowers_the_rate_only_with_rounds_to_match(library, limit, clock):
    model = library(n_jobs=1, **{"n_estimators": limit} if limit else {})
    search = AskTellSearchCV(model, time_budget=1.5, cv=2, random_state=0).fit(X, NOISY)
    before, after = scored(search), search.best_params_
    paths = [each["learning_rate"] * each["n_estimators"] for each in (before, after)]
    assert paths[0] <= paths[1] and after["n_estimators"] <= (limit or np.inf)
    assert limit or after["learning_rate"] < before["learning_rate"]
    assert clock.time < 1.15 * 1.5


def slow_down_in_the_refit(clock, monkeypatch, slowness):
    fit = lightgbm.LGBMRegressor.fit

    def slow_fit(self, X, y, **params):
        clock.slowness = slowness
        return fit(self, X, y, **params)

    monkeypatch.setattr(lightgbm.LGBMRegressor, "fit", slow_fit)
    return AskTellSearchCV(lightgbm.LGBMRegressor(**QUIET), time_budget=2, random_state=0)


def test_on_a_machine_that_turns_busy_the_refit_goes_back_to_the_scored_rate(clock, monkeypatch):
    search = slow_down_in_the_refit(clock, monkeypatch, 3).fit(X, NOISY)
    before, after = scored(search), search.best_params_
    assert before["reg_alpha"] > 0  # it is not the own settings, which are never slowed
    assert after["learning_rate"] == before["learning_rate"]
    assert after["n_estimators"] >= 0.9 * before["n_estimators"] and clock.time < 1.15 * 2


def test_a_refit_that_is_cut_short_says_so(clock, monkeypatch):
    with pytest.warns(UserWarning, match="final model to finish its rounds"):
        search = slow_down_in_the_refit(clock, monkeypatch, 100).fit(X, Y)
    assert search.best_estimator_.booster_.num_trees() == search.best_params_["n_estimators"]
    assert clock.time < 1.15 * 2


def test_the_time_that_lightgbm_takes_after_its_last_round_counts(clock, monkeypatch):
    def writing(booster, num_iteration=None):
        clock.spend(0.002 * (num_iteration or booster.current_iteration()))
        return write(booster, num_iteration)

    write = lightgbm.Booster.model_to_string
    monkeypatch.setattr(lightgbm.Booster, "model_to_string", writing)
    model = lightgbm.LGBMRegressor(num_leaves=3, learning_rate=0.02, **QUIET)
    search = AskTellSearchCV(model, time_budget=8, cv=2, random_state=0).fit(X, Y)
    assert search.best_params_["n_estimators"] > 400 and clock.time < 1.1 * 8


@pytest.mark.parametrize("diverges", [False, True])
def test_short_of_time_the_refit_keeps_its_path_and_checks_a_higher_rate(diverges, clock):
    def scoring(model, X, y):
        return model.score(X, y) - (
            diverges and model.n_estimators < 5000 and model.learning_rate > 0.15
        )

    rows, y = make_friedman1(200_000, 5, noise=1, random_state=0)
    options = {"time_budget": 3, "scoring": scoring, "random_state": 0}
    search = AskTellSearchCV(lightgbm.LGBMRegressor(**QUIET), **options)
    with (
        pytest.warns(UserWarning, match="too short to train on all") if diverges else nullcontext()
    ):
        search.fit(rows, y)
    before, after = scored(search), search.best_params_
    paths = [each["learning_rate"] * each["n_estimators"] for each in (before, after)]
    assert (after["learning_rate"] > before["learning_rate"]) != diverges
    assert paths[1] >= 0.9 * paths[0] and clock.time < 1.15 * 3


def test_it_says_if_the_own_settings_could_not_finish_their_rounds():
    model = lightgbm.LGBMRegressor(learning_rate=0.002, n_estimators=3000, **QUIET)
    with pytest.warns(UserWarning, match="all rounds of the estimator as it was given"):
        AskTellSearchCV(model, time_budget=1, random_state=0).fit(X, Y)


class Erring(RegressorMixin, BaseEstimator):
    """It predicts one column of X, so that a test can choose each candidate's errors."""

    def __init__(self, column=0, most_rows=np.inf):
        self.column, self.most_rows = column, most_rows

    def fit(self, X, y):
        if self.column and len(X) > self.most_rows:
            raise MemoryError("too many rows")
        self.fitted_ = True
        return self

    def predict(self, X):
        return X[:, self.column]


@pytest.mark.parametrize("folds", [1, 8])  # judged by rows, and by folds
@pytest.mark.parametrize(("gain", "winner"), [(0.2, 0), (0.28, 1)])
def test_another_candidate_wins_only_on_evidence(gain, winner, folds):
    # The own settings err by 2 in every row, and the other by 2 - gain ± 0.56. The sign is that of
    # the row's fold, or of its part in the jackknife. So the standard error is 0.27 or 0.21.
    signs = (-1) ** (np.arange(64) // folds)
    errors = np.c_[np.full(64, 2.0), 2 - gain + 0.56 * signs]
    cv = KFold(8) if folds == 8 else [(np.arange(64), np.arange(64))]
    options = {"cv": cv, "scoring": "neg_mean_absolute_error", "race": False, "time_budget": 600}
    search = AskTellSearchCV(Erring(), {"column": [0, 1]}, **options).fit(errors, np.zeros(64))
    results = search.cv_results_
    assert results["mean_test_score"] == pytest.approx([-2, gain - 2])
    assert search.best_params_ == {"column": winner} and results["rank_test_score"][winner] == 1


@pytest.mark.parametrize("library", [lightgbm.LGBMRegressor, xgboost.XGBRegressor])
@pytest.mark.parametrize("scoring", ["r2", lambda model, X, y: model.score(X, y)])
def test_a_boosters_own_settings_are_scored_and_returned_unchanged(library, scoring, monkeypatch):
    monkeypatch.setattr("asktell_sklearn._budget.own._TO_WIN", np.inf)
    model = library(n_jobs=1, n_estimators=40)
    search = AskTellSearchCV(model, time_budget=1, cv=KFold(2), scoring=scoring).fit(X, Y)
    assert search.best_score_ == pytest.approx(cross_val_score(model, X, Y, cv=2).mean())
    assert search.predict(X) == pytest.approx(clone(model).fit(X, Y).predict(X))


def test_own_settings_outside_the_space_cannot_win_but_are_named():
    model, space = lightgbm.LGBMRegressor(n_estimators=30, **QUIET), {"learning_rate": [1e-3, 2e-3]}
    with pytest.warns(UserWarning, match="the estimator as it was given scored 0.7"):
        search = AskTellSearchCV(model, space, time_budget=600, cv=3).fit(X, Y)
    assert search.best_params_["learning_rate"] == 2e-3 and len(search.cv_results_["params"]) == 2


def test_own_settings_step_in_for_a_final_fit_that_fails():
    search = AskTellSearchCV(Erring(most_rows=399), {"column": [0, 1]}, time_budget=600)
    with pytest.warns(FitFailedWarning, match="own settings win: too many rows"):
        search.fit(np.c_[Y + 1, Y], Y)
    assert search.best_params_ == {"column": 0} == search.cv_results_["params"][search.best_index_]
    with pytest.raises(MemoryError):
        search.set_params(error_score="raise").fit(np.c_[Y + 1, Y], Y)


@pytest.mark.parametrize(
    ("space", "holds"),
    [
        ({"C": [0.1, 1, 10], "kernel": ["rbf", "poly"]}, True),
        ({"C": [0.1, 2, 10]}, False),
        ({"C": stats.loguniform(0.01, 100), "degree": stats.randint(1, 5)}, True),
        ({"C": stats.uniform(0, 1), "degree": stats.poisson(2)}, True),
        ({"C": stats.uniform(1.1, 5)}, False),
        ({"gamma": Float(0.1, 1)}, False),
        ({"degree": Int(2, 8, step=2)}, False),
        ({"class_weight": [{0: 2}, None]}, True),
        ({"kernel": Choice(["rbf", "poly"]), "degree": Int(5, 9, when={"kernel": "poly"})}, True),
        ([{"kernel": ["poly"], "C": [1]}, {"kernel": ["rbf"], "C": Float(0.5, 2)}], True),
        ([{"kernel": ["poly"], "C": [1]}, {"kernel": ["rbf"], "C": Float(2, 3)}], False),
    ],
)
def test_which_spaces_hold_the_own_settings(space, holds):
    space, own = SearchSpace(space), SVC().get_params()
    point = space.point(own)
    assert (point is not None) == holds
    for name, value in space.params(point or {}).items():
        assert value == own[name] or value == pytest.approx(own[name], rel=0.02)


def test_a_requirement_can_rule_the_own_settings_out():
    options = {"time_budget": 600, "require": "alpha > 1", "cv": 2}
    results = AskTellSearchCV(Ridge(), {"alpha": [1, 5, 9]}, **options).fit(X, Y).cv_results_
    assert sorted(results["param_alpha"]) == [5, 9]


@pytest.mark.parametrize(
    "scoring",
    ["balanced_accuracy", "f1", lambda model, X, y: balanced_accuracy_score(y, model.predict(X))],
)
@pytest.mark.filterwarnings("error")
def test_a_blend_that_scores_worse_is_not_used(scoring):
    rows, y = make_classification(1500, 6, weights=[0.9], class_sep=0.5, random_state=1)
    space = {"class_weight": [None, {1: 4}]}
    search = AskTellSearchCV(LogisticRegression(), space, cv=3, ensemble=True, scoring=scoring)
    assert search.fit(rows, y).best_params_ == {"class_weight": {1: 4}}
    assert search.predict(rows).tolist() == search.best_estimator_.predict(rows).tolist()


@pytest.mark.parametrize(
    "scoring", [penalized_scorer("r2", kappa=9), lambda model, X, y: model.score(X[:9], y[:9])]
)
def test_a_blend_that_cannot_be_checked_is_not_used(scoring):
    errors = np.random.default_rng(0).normal(size=(400, 2)) * np.linspace(1, 3, 400)[:, None]
    search = AskTellSearchCV(Erring(), {"column": [0, 1]}, ensemble=True, scoring=scoring, cv=2)
    with pytest.warns(UserWarning, match="no blend can be checked"):
        assert search.fit(Y[:, None] + errors, Y).ensemble_.weights.tolist() == [1]


def test_a_large_offset_does_not_blur_a_blend():
    search = AskTellSearchCV(Erring(), {"column": [0, 1]}, ensemble=True)
    assert search.fit(np.c_[Y - 1, Y + 3] + 1e10, Y + 1e10).ensemble_.weights[0] == 0.75


def test_racing_leaves_other_metrics_as_they_were_measured():
    rows, y = make_classification(600, 6, weights=[0.9], class_sep=0.4, random_state=0)
    space = {"class_weight": [None, {1: 1.1}, {1: 0.9}, {1: 50}, {1: 100}, {1: 200}]}
    options = {"scoring": ["accuracy", "recall"], "return_train_score": True}
    search = AskTellSearchCV(LogisticRegression(), space, refit="accuracy", race=True, **options)
    results = search.set_params(random_state=0).fit(rows, y).cv_results_
    assert results["mean_test_recall"][results["dropped"]].max() > 0.8
    for row, params in enumerate(results["params"]):
        plain = cross_validate(LogisticRegression(**params), rows, y, **options)
        for name in ("test_recall", "train_recall", "train_accuracy"):
            run = plain[name][: results["n_splits"][row]]
            assert results[f"mean_{name}"][row] == pytest.approx(run.mean())
            assert results[f"std_{name}"][row] == pytest.approx(run.std())


@pytest.mark.parametrize("limit", [{"time_budget": 600}, {}])
@pytest.mark.parametrize(
    ("settings", "space"),
    [
        ({"colsample_bytree": 0.3}, {"min_child_samples": [25]}),
        ({"colsample_bytree": 0.3}, {"min_data_in_leaf": [25]}),
        ({"min_data_in_leaf": 3}, {"min_child_samples": [40]}),
        ({"boosting_type": "dart", "early_stopping_round": 3}, {"num_leaves": [5]}),
    ],
)
def test_best_params_give_the_best_estimator_again(settings, space, limit):
    rows = np.c_[X, np.random.default_rng(0).random((400, 30)) < 0.02]
    model = lightgbm.LGBMRegressor(n_estimators=20, **settings, **QUIET)
    search = AskTellSearchCV(model, space, cv=2, **limit).fit(rows, Y)
    again = clone(model).set_params(**search.best_params_).fit(rows, Y)
    assert again.predict(rows).tolist() == search.predict(rows).tolist()


@given(st.lists(st.integers(2, 12), min_size=2, max_size=4), st.integers(0, 9))
def test_folds_of_whole_groups_have_every_class(holders, seed):
    labels = np.repeat(np.arange(len(holders)), holders)  # of each group
    sizes = np.random.default_rng(seed).integers(1, 20, len(labels))
    y, groups = np.repeat(labels, sizes), np.repeat(np.arange(len(labels)), sizes).astype(str)
    splits = own_splits(SVC(), Rows(y[:, None], y, {}), groups, seed)
    assert len(splits) == min(*holders, 5)
    assert sorted(np.concatenate([test for _, test in splits])) == list(range(len(y)))
    for train, test in splits:
        assert set(y[test]) == set(y[train]) == set(y)
        assert not set(groups[train]) & set(groups[test])


@pytest.mark.parametrize("rare", [0, 1, 2])
def test_a_class_that_training_lacks_has_no_class_weight(rare):
    model, known = lightgbm.LGBMClassifier(class_weight="balanced"), np.delete([0, 1, 2], rare)
    weights = with_class_weights(model, known[[0, 0, 0, 1]], [*known, rare], None)
    assert weights == pytest.approx([4 / 6, 4 / 2, 1])


@pytest.mark.skipif(is_older("xgboost", "3"), reason="its own fit refuses these")
@pytest.mark.parametrize("metrics", [("mae", "rmse"), ["mae", mean_squared_error]])
def test_xgboost_may_have_any_metrics_that_its_fit_takes(metrics):
    model = xgboost.XGBRegressor(n_estimators=10, n_jobs=1, eval_metric=metrics)
    search = AskTellSearchCV(model, time_budget=0.5, cv=2, error_score="raise").fit(X, Y)
    assert search.best_score_ > 0.5


def test_a_callback_may_set_the_rate_so_the_refit_does_not():
    search = AskTellSearchCV(lightgbm.LGBMRegressor(**QUIET), time_budget=1.5, cv=2, random_state=0)
    search.fit(X, NOISY, callbacks=[lightgbm.reset_parameter(learning_rate=lambda _: 0.1)])
    assert scored(search)["reg_alpha"] > 0  # it is not the own settings, which are never slowed
    assert search.best_params_["learning_rate"] == scored(search)["learning_rate"]


def test_xgboost_keeps_its_verbosity_and_lightgbm_is_quiet_in_every_thread(capfd):
    with xgboost.config_context(verbosity=1):
        model = xgboost.XGBRegressor(verbosity=0, n_jobs=1)
        AskTellSearchCV(model, time_budget=0.5, cv=2).fit(X, Y)
        assert xgboost.get_config()["verbosity"] == 1
    AskTellSearchCV(lightgbm.LGBMRegressor(), time_budget=1, cv=4, n_jobs=2).fit(X, Y)
    assert capfd.readouterr().out == ""
