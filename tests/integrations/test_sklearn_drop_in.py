"""What RandomizedSearchCV survives or shows, AskTellSearchCV does too."""

import pickle

import numpy as np
import pytest
from scipy import stats
from sklearn.datasets import load_wine, make_classification
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import KFold, RandomizedSearchCV, train_test_split
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.svm import SVC

from asktell import Float, Int
from asktell_sklearn import AskTellSearchCV, FeatureTuner

from ..support import is_older

X, Y = make_classification(150, 6, random_state=0)
pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning", "ignore::RuntimeWarning"),
    pytest.mark.usefixtures("clock"),
]


class Diverged(Exception):
    def __init__(self, step, loss):  # so it does not unpickle
        super().__init__(f"at {step}: {loss}")


class Fragile(Ridge):
    def fit(self, X, y):
        if self.alpha > 5:
            raise Diverged(3, 1e9)
        return super().fit(X, y)


class NoProbabilities(LogisticRegression):
    def predict_proba(self, X):
        raise NotImplementedError


class OwnDraws:
    def rvs(self, random_state):
        return random_state.choice([0.5, 2.0])


ENCODED = make_pipeline(OneHotEncoder(), LogisticRegression())
UNKNOWN = {"onehotencoder__handle_unknown": ["error", "ignore"]}
IMPUTED = Pipeline([("fill", "passthrough"), ("model", Ridge())])
HALVES = np.arange(150) < 75


@pytest.mark.parametrize(
    ("model", "space", "rows", "options"),
    [
        (ENCODED, UNKNOWN, np.round(4 * X), {"scoring": ["accuracy", "f1"], "refit": "f1"}),
        (NoProbabilities(), {"C": [0.1, 1]}, X, {}),
        (Fragile(), {"alpha": [1, 2, 10]}, X, {"n_jobs": 2}),
        (Ridge(), {"alpha": stats.rv_discrete(values=([0.1, 2.5], [0.5, 0.5]))}, X, {}),
        (Ridge(), {"alpha": OwnDraws()}, X, {}),
        (Ridge(), {"alpha": np.array([1, 2.5, 9])}, X.tolist(), {"cv": [(HALVES, ~HALVES)]}),
        (Ridge(), {"alpha": [1]}, X, {"scoring": lambda m, X, y: np.array([m.score(X, y)])}),
        (SVC(), {"class_weight": [{0: 9}, {0: 9}, None], "C": [1]}, X, {}),
        (Ridge(), {}, X, {}),
        # Most of this space fails in one way, and so does the estimator as it is given.
        (
            IMPUTED,
            {"fill": ["passthrough", None, StandardScaler(), SimpleImputer()]},
            np.where(X > 2, np.nan, X),
            {"algorithm": "gridsearch"},
        ),
    ],
)
def test_the_same_best_score(model, space, rows, options):
    shared = {"n_iter": 20, "random_state": 0} | options
    ours = AskTellSearchCV(model, space, **shared).fit(rows, Y)
    shared.pop("algorithm", None)
    theirs = RandomizedSearchCV(model, space, **shared).fit(rows, Y)
    assert ours.best_score_ == pytest.approx(theirs.best_score_)


@pytest.mark.parametrize("limit", [{"n_iter": 50}, {"time_budget": 600}])
def test_a_fault_in_the_data_is_told_at_once(limit, monkeypatch):
    fits, fit = [], SVC.fit
    monkeypatch.setattr(SVC, "fit", lambda *args: fits.append(1) or fit(*args))
    with pytest.raises(ValueError, match=r"(?s)stopped early.*Input X contains NaN"):
        AskTellSearchCV(SVC(), **limit).fit(X * np.nan, Y)
    assert len(fits) <= 12  # a first candidate, five other points, and two to size a sample


@pytest.mark.parametrize("dimension", [(1e-3, 10, "log-uniform"), [1, 8, "uniform", 2]])
def test_a_range_of_scikit_optimize_is_not_taken_for_a_list_of_options(dimension):
    with pytest.raises(TypeError, match=r"'alpha' is written for scikit-optimize.*asktell\.Float"):
        AskTellSearchCV(Ridge(), {"alpha": dimension}).fit(X, Y)


@pytest.mark.parametrize(
    ("option", "advice"),
    [("search_spaces", "param_distributions"), ("n_trials", "n_iter"), ("direction", "maximized")],
)
def test_an_option_of_another_tuner_names_its_counterpart(option, advice):
    with pytest.raises(TypeError, match=f"no option '{option}'.*{advice}"):
        AskTellSearchCV(Ridge(), **{option: 1}).fit(X, Y)


def test_a_splitter_that_miscounts_is_refused():
    class Miscounting(KFold):
        def get_n_splits(self, *args, **params):
            return 1

    with pytest.raises(ValueError, match="Expected 1 splits, got 3"):
        AskTellSearchCV(Ridge(), {}, cv=Miscounting(3)).fit(X, Y)


@pytest.mark.parametrize("scoring", [None, "accuracy", "neg_log_loss", ["f1", "recall"]])
def test_each_fold_is_predicted_once(scoring, monkeypatch):
    calls, search = [], KNeighborsClassifier.kneighbors
    monkeypatch.setattr(
        KNeighborsClassifier, "kneighbors", lambda *a, **k: calls.append(1) or search(*a, **k)
    )
    space, options = {"n_neighbors": Int(1, 30)}, {"n_iter": 4, "cv": 3, "refit": False}
    AskTellSearchCV(KNeighborsClassifier(), space, scoring=scoring, **options).fit(X, Y)
    assert len(calls) == 4 * 3


def test_lines_and_the_bar(capsys, monkeypatch):
    def output(**options):
        AskTellSearchCV(Ridge(), {"alpha": [1, 2]}, n_iter=2, cv=3, **options).fit(X, Y)
        return capsys.readouterr()

    monkeypatch.setattr("asktell_sklearn._dropin.progress._DELAY", 0)
    assert output() == ("", "") and len(output(verbose=1).out.splitlines()) == 2
    assert output(verbose=2).out.count("[CV 3/3] score=") == 2
    assert "2/2" in output(progress=True).err
    assert "/600 s, 2 candidates" in output(progress=True, time_budget=600).err
    monkeypatch.setattr("asktell_sklearn._setup.has_viewer", lambda: True)
    assert "best=" in output().err and output(progress=False).err == output(verbose=1).err == ""


@pytest.mark.skipif(not hasattr(RandomizedSearchCV, "set_callbacks"), reason="new in 1.9")
def test_callbacks_hear_of_the_same_tasks():
    if is_older("sklearn", "1.10"):
        from sklearn.callback.tests._utils import RecordingCallback
    else:
        from sklearn.callback._testing.callbacks import RecordingCallback

    def heard(kind):
        callback = RecordingCallback()
        kind(Ridge(), {"alpha": [1, 2]}, n_iter=2, cv=2).set_callbacks(callback).fit(X, Y)
        return [(entry["name"], entry["context"].task_name) for entry in callback.record]

    assert heard(AskTellSearchCV) == heard(RandomizedSearchCV)


def test_a_search_pickled_without_the_newer_arguments_still_works():
    search = AskTellSearchCV(Ridge(), {"alpha": [1]}).fit(X, Y)
    for name in ("time_budget", "race", "ensemble", "progress"):
        del vars(search)[name]
    search = pickle.loads(pickle.dumps(search))
    assert search.predict(X).tolist() == search.fit(X, Y).predict(X).tolist()


@pytest.mark.parametrize("noise", [0, 20])
def test_feature_tuner_does_no_harm_on_wine(noise):
    rows, y = load_wine(return_X_y=True)
    rows = np.c_[rows, np.random.default_rng(0).normal(size=(len(y), noise))]
    rows, test, y, y_test = train_test_split(rows, y, random_state=1)
    tuner = FeatureTuner(SVC(), {"C": Float(0.1, 100, log=True)}, n_iter=60, cv=3, random_state=0)
    tuner.fit(rows, y)
    plain = make_pipeline(StandardScaler(), SVC(**tuner.best_params_)).fit(rows, y)
    assert tuner.score(test, y_test) >= plain.score(test, y_test) > 0.9
    assert tuner.get_support()[:13].all()
