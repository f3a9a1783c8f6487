"""Newcomers' data and estimators: ordinary DataFrames, and the built-in spaces."""

import datetime
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn import ensemble, svm
from sklearn.base import clone, is_classifier
from sklearn.datasets import make_classification
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import f1_score, make_scorer
from sklearn.model_selection import cross_val_score
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBClassifier, XGBRegressor

from asktell_sklearn import AskTellSearchCV
from asktell_sklearn._frames.columns import Abilities, ColumnEncoder

from ..support import is_older

LIMITS = [{"n_iter": 2, "cv": 2}, {"n_iter": 2, "cv": 2, "ensemble": True}, {"time_budget": 1}]
pytestmark = pytest.mark.usefixtures("clock")


def messy_table(rows=400, seed=0):
    """The label is "yes" for the colour red, and at weekends."""
    rng = np.random.default_rng(seed)
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 700, rows), "D")
    frame = pd.DataFrame(
        {
            'colour "of" [it], {really}': rng.choice(["red", "blue", "green", None], rows),
            "day: sold": days,
            "as text": days.strftime("%Y-%m-%d"),
            "zoned": days.tz_localize("UTC").tz_convert("Asia/Tokyo").where(rng.random(rows) > 0.1),
            "dates": [datetime.date(2020, 1, 1 + i % 28) for i in range(rows)],
            "wait<": pd.to_timedelta(rng.integers(0, 99, rows), "h"),
            "remark": [f"row {seed} {i}" for i in range(rows)],
            "a b": pd.array(rng.choice([1, 2, None], rows), dtype="Int64"),
            "a_b": rng.choice([True, False, None], rows),
            7: [Decimal(i % 5) for i in range(rows)],
            ("x", "y"): pd.cut(rng.random(rows), [0, 0.5, 1]),
            "mixed": [(1, "one", 2.5, (1, 2))[i % 4] for i in range(rows)],
            "empty": [None] * rows,
        }
    ).set_axis(rng.permutation(rows))
    is_yes = (frame.iloc[:, 0] == "red") | (days.day_of_week >= 5)
    return frame, is_yes.map({True: "yes", False: "no"})


@pytest.mark.parametrize("limit", LIMITS)
@pytest.mark.parametrize(
    "model",
    [
        LGBMClassifier(n_estimators=60, n_jobs=1),
        XGBClassifier(n_estimators=60, n_jobs=1),
        ensemble.HistGradientBoostingClassifier(max_iter=30),
    ],
)
def test_a_booster_takes_an_ordinary_data_frame(model, limit):
    (frame, y), (later, later_y) = messy_table(), messy_table(seed=1)
    before, scorer = frame.copy(), make_scorer(f1_score, pos_label="yes")
    search = AskTellSearchCV(model, scoring=scorer, error_score="raise", **limit).fit(frame, y)
    search = pickle.loads(pickle.dumps(search))
    later.iloc[:, 0] = later.iloc[:, 0].replace("green", "never seen")
    assert search.score(later, later_y) > 0.9 and search.classes_.tolist() == ["no", "yes"]
    assert search.best_estimator_.score(later, later_y) > 0.9
    assert search.predict(later.iloc[:1, ::-1]) == search.predict(later)[0]
    assert search.n_features_in_ == 13 and search.feature_names_in_.tolist() == list(frame)
    pd.testing.assert_frame_equal(frame, before)
    with pytest.raises(ValueError, match=r"lacks the columns \['remark'\]"):
        search.predict(later.drop(columns="remark"))


@pytest.mark.parametrize("model", [LGBMClassifier(n_jobs=1), XGBClassifier(n_jobs=1)])
def test_early_stopping_and_importances_with_a_data_frame(model):
    frame, y = messy_table()
    search = AskTellSearchCV(model, n_iter=1, cv=2, early_stopping=5, error_score="raise")
    best = search.fit(frame, y).best_estimator_
    assert (
        best.n_estimators
        == best.get_params()["n_estimators"]
        == search.best_params_["n_estimators"]
    )
    assert len(best.feature_importances_) == 13 and best.feature_importances_[-1] == 0
    assert clone(best).fit(frame, y).predict(frame).tolist() == best.predict(frame).tolist()


@pytest.mark.parametrize(
    "model", [LGBMRegressor(n_jobs=1), XGBRegressor(n_jobs=1, enable_categorical=True)]
)
def test_a_frame_that_needs_nothing_keeps_the_bare_booster(model):
    frame = pd.DataFrame({"size": pd.Categorical(["small", "large"] * 100), "n": range(200)})
    search = AskTellSearchCV(model, n_iter=1, cv=2).fit(frame, [1.0, 5.0] * 100)
    assert type(search.best_estimator_) is type(model)
    new = pd.DataFrame({"size": ["large", "small", "huge"], "n": 0})
    for rows in (new, new.astype({"size": "category"})):
        assert search.predict(rows)[:2] == pytest.approx([5, 1], abs=0.01)


NUMBERS = pd.DataFrame(np.random.default_rng(0).random((120, 3)), columns=["a[1]", "b:c", "d"])
LABELS = np.where(NUMBERS["a[1]"] > 0.5, "yes", "no")
MIXED = NUMBERS.assign(text=["u", "v"] * 60, day=pd.date_range("2024-01-01", periods=120))
HISTOGRAMS = ensemble.HistGradientBoostingClassifier


@pytest.mark.parametrize("limit", [{"n_iter": 1}, {"time_budget": 0.5}])
@pytest.mark.parametrize(
    ("model", "frame", "params"),
    [
        (
            LGBMClassifier(),
            NUMBERS.convert_dtypes(dtype_backend="pyarrow").set_axis(list("abc"), axis=1),
            {},
        ),
        (XGBClassifier(monotone_constraints={"a[1]": 1, "b:c": 1}), MIXED, {}),
        (
            LGBMClassifier(),
            NUMBERS.assign(**{"k[]": [0, 1] * 60}),
            {"categorical_feature": ["k[]"]},
        ),
        (LGBMClassifier(), MIXED, {"eval_set": (MIXED[:50], LABELS[:50])}),
        (
            make_pipeline(XGBClassifier()),
            NUMBERS.to_numpy(),
            {"xgbclassifier__eval_set": [(NUMBERS.to_numpy(), LABELS)]},
        ),
        (HISTOGRAMS(early_stopping=True), MIXED, {"X_val": MIXED[:50], "y_val": LABELS[:50]}),
        (HISTOGRAMS(categorical_features=[False, False, False, True, False]), MIXED, {}),
        (XGBClassifier(tree_method="exact"), MIXED, {}),
        (XGBClassifier(), NUMBERS.assign(k=pd.array([1, None] * 60)).astype({"k": "category"}), {}),
        (XGBClassifier(disable_default_eval_metric=True, feature_weights=np.ones(3)), NUMBERS, {}),
        (LGBMClassifier(metric=["None"], monotone_constraints=np.array([1, 0, 0])), NUMBERS, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*eval_set")
def test_settings_and_own_rows_follow_the_encoding(model, frame, params, limit):
    if "X_val" in params and is_older("sklearn", "1.7"):
        pytest.skip("its fit takes no X_val")
    search = AskTellSearchCV(model, cv=2, error_score="raise", **limit).fit(frame, LABELS, **params)
    assert search.score(frame, LABELS) > 0.9


def test_columns_go_by_name_also_in_a_plain_frame():
    frame = NUMBERS.set_axis(list("abc"), axis=1)
    search = AskTellSearchCV(LGBMClassifier(n_jobs=1), n_iter=1, cv=2).fit(frame, LABELS)
    assert search.predict(frame[list("cba")]).tolist() == search.predict(frame).tolist()
    assert len(search.predict(frame[:1].assign(b=None))) == 1


BOOSTERS = [
    LGBMRegressor(n_estimators=50, n_jobs=1),
    XGBRegressor(n_estimators=20, n_jobs=1),
    ensemble.HistGradientBoostingRegressor(max_iter=50),
]


def shops(names, kind=object):
    """Each shop sells 10 more than the one before."""
    frame = pd.DataFrame({"shop": pd.Series(list(names) * 60).astype(kind), "on": "2024-01-01"})
    return frame, np.tile(10.0 * np.arange(len(names)), 60)


def wrapper(model, *data):
    return AskTellSearchCV(model, n_iter=1, cv=2, error_score="raise").fit(*data).best_estimator_


@pytest.mark.parametrize("model", BOOSTERS)
def test_each_fit_learns_its_own_encoding(model):
    best, (frame, y) = wrapper(model, *shops([1, 2], int)), shops("wxyz")
    assert clone(best).fit(frame, y).score(frame, y) > 0.99
    assert best.fit(frame[["shop"]], y).feature_names_in_.tolist() == ["shop"]
    assert best.fit(y[:, None], y).score(y[:, None], y) > 0.99 and best.n_features_in_ == 1
    with pytest.raises(NotFittedError):
        clone(best).predict(frame)


def test_the_wrapper_takes_nested_names_and_notices_retyped_text():
    frame, y = shops(["01", "02", "03"])
    best = wrapper(BOOSTERS[0], frame, y)
    with pytest.warns(UserWarning, match="'shop' held text during fit"):
        best.predict(frame.astype({"shop": int}))
    assert best.set_params(estimator__n_estimators=2).fit(frame, y).booster_.num_trees() == 2


def test_each_fit_learns_its_own_labels():
    frame, y = shops("abc")
    best = wrapper(XGBClassifier(n_estimators=5, n_jobs=1), frame, (y > 0).astype(int))
    assert best.fit(frame, frame["shop"]).predict(frame).tolist() == frame["shop"].tolist()


def test_the_boosters_other_methods_get_encoded_columns():
    frame, y = shops("abc")
    best = wrapper(ensemble.HistGradientBoostingClassifier(max_iter=5), frame, y)
    assert list(best.staged_predict(frame))[-1].tolist() == y.tolist()
    assert list(best.staged_predict_proba(X=frame))[-1].argmax(1).tolist() == (y / 10).tolist()
    assert pickle.loads(pickle.dumps(best.decision_function))(frame).shape == (180, 3)
    if not is_older("xgboost", "3"):  # before that, `apply` takes no categories
        assert len(np.unique(wrapper(BOOSTERS[1], frame, y).apply(frame), axis=0)) == 3


@pytest.mark.parametrize(
    ("model", "names", "kind"),
    [
        *((model, "cab", object) for model in BOOSTERS),
        (BOOSTERS[0], ["é", "è", "ê"], object),
        (BOOSTERS[0], [2.5, 0.5, 7.0], "category"),
        (BOOSTERS[2], [30, 10, 20], "category"),
    ],
)
def test_the_booster_itself_knows_categories_by_name(model, names, kind):
    frame, y = shops(names, kind)
    booster = wrapper(model, frame, y).estimator
    assert booster.score(frame.astype({"shop": "category"}).assign(on=19723.0), y) > 0.99


@pytest.mark.parametrize("kind", [object, "category"])
@pytest.mark.parametrize("names", [["é", "è", "ê", "ë"], ["a\0b", "a\0c", "\\xe9", "é"]])
def test_xgboost_tells_odd_names_apart(names, kind):
    if "a\0b" in names and kind is object and is_older("pandas", "3.1"):
        pytest.skip("its factorize ends a text at a NUL character")
    frame, y = shops(names, kind)
    assert wrapper(BOOSTERS[1], frame[["shop"]], y).score(frame[["shop"]], y) > 0.99


def test_dates_become_days_and_the_calendar():
    frame = pd.DataFrame({"at": pd.to_datetime(["1970-01-02 12:00", "1970-02-01 00:00", None])})
    found = ColumnEncoder(frame, Abilities("xgboost")).transform(frame)
    expected = [[1.5, 1, 4, 12], [31, 2, 6, 0], [np.nan] * 4]  # a Friday, and a Sunday
    np.testing.assert_array_equal(found, expected)


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.lists(st.text(max_size=4) | st.integers(0, 3), min_size=1, max_size=5))
def test_both_libraries_take_any_column_names(names):
    frame = pd.DataFrame(np.arange(8.0 * len(names)).reshape(8, -1), columns=names)
    for model in (LGBMRegressor(n_estimators=1, n_jobs=1), XGBRegressor(n_estimators=1, n_jobs=1)):
        search = AskTellSearchCV(model, n_iter=1, cv=2, error_score="raise").fit(
            frame, np.arange(8)
        )
        assert len(search.predict(frame)) == 8


@pytest.mark.parametrize(
    "model",
    [
        ensemble.HistGradientBoostingRegressor(max_iter=20, random_state=0),
        ensemble.RandomForestClassifier(10, random_state=0),
        ensemble.RandomForestRegressor(10, random_state=0),
        ensemble.ExtraTreesClassifier(10, random_state=0),
        svm.SVC(),
        svm.SVC(kernel="poly"),
        svm.SVR(),
        svm.NuSVR(),
        svm.LinearSVC(),
        make_pipeline(StandardScaler(), svm.SVC()),
        LogisticRegression(),
        MLPClassifier(max_iter=20, random_state=0),
        MLPRegressor(max_iter=20, solver="lbfgs", random_state=0),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_built_in_space_starts_at_the_default(model):
    X, y = make_classification(150, 9, random_state=0)
    y = y if is_classifier(model) else 3 * X[:, 0] + y
    search = AskTellSearchCV(model, n_iter=8, cv=3, error_score="raise", random_state=0).fit(X, y)
    scores = search.cv_results_["mean_test_score"]
    assert scores[0] == pytest.approx(cross_val_score(model, X, y, cv=3).mean(), abs=0.02)
    assert len(scores) == 8 and len(set(scores)) > 1


def test_what_is_set_on_an_estimator_stays():
    X, y = make_classification(60, 4, random_state=0)
    assert list(AskTellSearchCV(svm.SVC(C=3), n_iter=2).fit(X, y).best_params_) == ["gamma"]
    assert list(AskTellSearchCV(svm.SVC(kernel="linear"), n_iter=2).fit(X, y).best_params_) == ["C"]


@pytest.mark.parametrize("library", [LGBMClassifier, XGBClassifier])
def test_columns_of_two_levels_and_columns_of_other_names(library):
    X, y = make_classification(100, 4, random_state=0)
    search = AskTellSearchCV(library(n_estimators=5, n_jobs=1), n_iter=1, cv=2)
    expected = search.fit(X, y).predict(X).tolist()
    grouped = pd.DataFrame(X, columns=pd.MultiIndex.from_product([["p", "q"], ["mean", "max"]]))
    assert search.fit(grouped, y).predict(grouped).tolist() == expected
    search.fit(pd.DataFrame(X, columns=list("abcd")), y)
    assert search.predict(pd.DataFrame(X)).tolist() == expected
    with pytest.warns(UserWarning, match="none of the column names .* by their order"):
        assert search.predict(pd.DataFrame(X, columns=list("DCBA"))).tolist() == expected
