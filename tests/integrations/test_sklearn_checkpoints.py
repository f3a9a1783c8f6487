"""A checkpoint is resumed by the same search, exactly, and by no other."""

import functools
import re
import shutil

import numpy as np
import pandas as pd
import pytest
from lightgbm import LGBMRegressor
from sklearn.base import clone
from sklearn.datasets import make_friedman1
from sklearn.decomposition import PCA
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.linear_model import Ridge
from sklearn.metrics import make_scorer, mean_pinball_loss, mean_squared_error
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler

import asktell
from asktell_sklearn import AskTellSearchCV, penalized_scorer
from asktell_sklearn._checkpoints.fingerprint import Fingerprint

from ..support import ROOT, is_older

X, Y = make_friedman1(90, noise=1, random_state=0)
FRAME = pd.DataFrame(X).add_prefix("c").assign(code=np.arange(90) % 3)
STORED = ROOT / "tests" / "fixtures"
pytestmark = pytest.mark.usefixtures("clock")


@pytest.fixture(autouse=True)
def same_noise(monkeypatch):
    """Models without a seed still differ from fit to fit, but not from one test run to the next."""
    monkeypatch.setattr("numpy.random.mtrand._rand", np.random.RandomState(0))


def scaled_by(factor):
    return lambda model, X, y: factor * model.score(X, y)


class Scaled:
    def __init__(self, factor):
        self.factor = factor

    def __call__(self, model, X, y):
        return self.factor * model.score(X, y)


def fit(path, scoring=None, step="passthrough", rows=FRAME, options=(), **params):
    model = Pipeline([("first", step), ("last", Ridge())])
    options = {"n_iter": 2, "cv": 2, "scoring": scoring, "checkpoint": path} | dict(options)
    return AskTellSearchCV(model, {"last__alpha": [0.1, 9]}, **options).fit(rows, Y, **params)


def pinball(alpha):
    loss = functools.partial(mean_pinball_loss, alpha=alpha)
    if is_older("sklearn", "1.9"):
        loss.__name__ = "pinball"  # its scorers' repr needs one
    return make_scorer(loss)


CHANGES = {
    "sign": lambda new: {"scoring": make_scorer(mean_squared_error, greater_is_better=new)},
    "partial": lambda new: {"scoring": pinball(0.2 + new / 2)},
    "lambda": lambda new: {"scoring": [lambda m, X, y: 1, lambda m, X, y: 2][new]},
    "closure": lambda new: {"scoring": scaled_by(1 + new / 100)},
    "object": lambda new: {"scoring": Scaled(1 + new / 100)},
    "penalty": lambda new: {"scoring": penalized_scorer("r2", kappa=1 + new)},
    "one of two": lambda new: {
        "scoring": {"a": "r2", "b": pinball(0.2 + new / 2)},
        "options": {"refit": "a"},
    },
    "step": lambda new: {"step": FunctionTransformer([lambda X: X + 1, lambda X: X * 2][new])},
    "ufunc": lambda new: {"step": FunctionTransformer([np.sqrt, np.square][new])},
    "output": lambda new: {
        "step": StandardScaler().set_output(transform=["default", "pandas"][new])
    },
    "category": lambda new: {"rows": FRAME.astype({"code": ["int64", "category"][new]})},
    "integers": lambda new: {"rows": FRAME.astype({"code": ["int64", "float64"][new]})},
    "names": lambda new: {"rows": FRAME.add_prefix("x" * new)},
    "weights": lambda new: {"last__sample_weight": np.ones(90) + new},
    "other metric": lambda new: {
        "scoring": {"a": "r2", "b": scaled_by(1 + new / 100)},
        "options": {"refit": "a"},
    },
    "first metric": lambda new: {
        "scoring": ["r2", "neg_max_error"][:: -1 if new else 1],
        "options": {"refit": False},
    },
    "timed closure": lambda new: {
        "scoring": scaled_by(1 + new / 100),
        "options": {"time_budget": 600},
    },
    "generator": lambda new: {"step": PCA(3, random_state=np.random.RandomState(new))},
    "race": lambda new: {"options": {"race": new}},
    "budget": lambda new: {"options": {"time_budget": 600 if new else None}},
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_only_the_same_search_resumes(change, tmp_path):
    times = fit(path := tmp_path / "run", **change(False)).cv_results_["mean_fit_time"]
    saved = path.read_bytes()
    with pytest.raises(asktell.AskTellError, match="other data"):
        fit(path, **change(True))
    assert path.read_bytes() == saved
    assert fit(path, **change(False)).cv_results_["mean_fit_time"].tolist() == times.tolist()


def test_the_hash_reads_into_cells_and_bound_methods():
    def fingerprint(value):
        return Fingerprint(value).digest

    def cells(middle):
        return pd.Series([np.r_[np.zeros(999), middle, np.zeros(999)]] * 2)

    assert fingerprint(cells(0)) == fingerprint(cells(0)) != fingerprint(cells(1))
    assert fingerprint(re.compile("a").findall) != fingerprint(re.compile("b").findall)


class Crashing:
    """A scorer with a counter, which says nothing about the search."""

    def __init__(self, calls):
        self.calls = calls

    def __call__(self, model, X, y):
        self.calls -= 1
        if not self.calls:
            raise KeyboardInterrupt
        return model.score(X, y)


@pytest.mark.parametrize("calls", [3, 9, 17])
@pytest.mark.parametrize("options", [{}, {"race": True}, {"race": True, "ensemble": True}])
def test_a_crash_changes_nothing(options, calls, tmp_path):
    space = {"n_neighbors": asktell.Int(1, 40), "p": asktell.Float(1, 3)}
    search = AskTellSearchCV(
        KNeighborsRegressor(), space, n_iter=12, cv=3, random_state=0, **options
    )
    expected = clone(search).set_params(scoring=Crashing(-1)).fit(X, Y)
    with pytest.raises(KeyboardInterrupt):
        search.set_params(scoring=Crashing(calls), checkpoint=tmp_path / "run").fit(X, Y)
    found = search.fit(X, Y)
    assert found.cv_results_["params"] == expected.cv_results_["params"]
    assert (
        found.cv_results_["mean_test_score"].tolist()
        == expected.cv_results_["mean_test_score"].tolist()
    )
    assert found.predict(X).tolist() == expected.predict(X).tolist()


def test_a_model_without_a_seed_resumes_though_its_scorer_has_counted(tmp_path):
    options = {"scoring": Crashing(-1), "checkpoint": tmp_path / "run", "n_iter": 2}
    search = AskTellSearchCV(ExtraTreesRegressor(5), **options)
    first = search.fit(X, Y).cv_results_["mean_test_score"]
    assert search.fit(X, Y).cv_results_["mean_test_score"].tolist() == first.tolist()


def test_the_noise_of_a_model_without_a_seed_hides_no_large_edit(tmp_path):
    def run(factor):
        scoring = make_scorer(lambda y, found: -factor * mean_squared_error(y, found))
        options = {"scoring": scoring, "checkpoint": tmp_path / "run", "n_iter": 2}
        AskTellSearchCV(ExtraTreesRegressor(20), **options).fit(X, Y)

    run(1)
    with pytest.raises(asktell.AskTellError, match="other data"):
        run(2)


def test_a_search_in_which_all_failed_starts_anew(tmp_path):
    with pytest.raises(ValueError, match="fits failed"):
        fit(tmp_path / "run", rows=FRAME.astype({"code": str}).replace("1", "one"))
    assert fit(tmp_path / "run").best_score_ > 0


def test_a_timed_search_goes_on_with_what_is_left_of_a_larger_budget(tmp_path):
    model = LGBMRegressor(n_jobs=1, n_estimators=30)
    search = AskTellSearchCV(model, time_budget=0.5, ensemble=True, checkpoint=tmp_path / "run")
    first, folds = search.fit(X, Y).cv_results_["mean_fit_time"].tolist(), search.n_splits_
    later = search.set_params(time_budget=2.5).fit(X, Y).cv_results_["mean_fit_time"].tolist()
    assert later[: len(first)] == first and len(later) > len(first) and search.n_splits_ == folds
    assert len(search.set_params(time_budget=0.5).fit(X, Y).cv_results_["params"]) == len(later)


# The searches behind the stored files. They must stay as they are.
ROWS = np.arange(120.0).reshape(60, 2) % 7
TARGET = ROWS[:, 0] - ROWS[:, 1] ** 2


def signed_search(path, greater, n_iter):
    scoring = make_scorer(mean_squared_error, greater_is_better=greater)
    options = {"scoring": scoring, "n_iter": n_iter, "cv": 2, "checkpoint": path}
    return AskTellSearchCV(Ridge(), {"alpha": asktell.Int(1, 99)}, **options).fit(ROWS, TARGET)


def timed_search(path):
    options = {"time_budget": 600, "ensemble": True, "cv": 3, "checkpoint": path}
    space = {"n_neighbors": [1, 2, 5, 9, 20, 30]}
    return AskTellSearchCV(KNeighborsRegressor(), space, **options).fit(
        ROWS, TARGET + np.arange(60) % 11
    )


def test_version_1_knew_no_sign_but_is_not_fooled(tmp_path):
    path = shutil.copy(STORED / "v1" / "sklearn-signed.json", tmp_path)
    stored = [trial.score for trial in asktell.load(path).trials]
    with pytest.raises(asktell.AskTellError, match="other data"):
        signed_search(path, True, 5)
    scores = signed_search(path, False, 5).cv_results_["mean_test_score"]
    assert len(scores) == 5 and scores[:3].tolist() == stored


def test_a_stored_timed_search(tmp_path):
    path = shutil.copy(STORED / "v2" / "sklearn-2.json", tmp_path)
    stored = asktell.load(path).metadata["asktell_sklearn"]["candidates"]
    times = [np.mean([fold["fit_time"] for fold in each["folds"]]) for each in stored]
    search = timed_search(path)
    assert search.cv_results_["mean_fit_time"] == pytest.approx(times, rel=1e-9)
    assert search.cv_results_["dropped"].any() and len(search.ensemble_.weights) > 1


def test_an_edit_that_changes_no_score_is_resumed(tmp_path):
    def scorer(model, X, y):
        return model.score(X, y)

    times = fit(tmp_path / "run", scorer).cv_results_["mean_fit_time"].tolist()

    def scorer(model, X, y):
        """Now with a docstring."""
        score = model.score(X, y)
        return score

    assert fit(tmp_path / "run", scorer).cv_results_["mean_fit_time"].tolist() == times


@pytest.mark.parametrize("scoring", [pinball(0.5), scaled_by(1)])
def test_a_boosters_own_settings_and_rounds_survive_a_resume(scoring, tmp_path):
    def run():
        options = {"time_budget": 600, "cv": 3, "scoring": scoring, "checkpoint": tmp_path / "run"}
        model = LGBMRegressor(n_jobs=1, min_child_samples=5)
        return AskTellSearchCV(model, {"num_leaves": [3, 31]}, **options).fit(X, Y)

    first, again = run(), run()
    assert len(first.cv_results_["params"]) == 3
    assert again.cv_results_["params_in_folds"] == first.cv_results_["params_in_folds"]
    assert again.predict(X).tolist() == first.predict(X).tolist()


def test_a_second_search_on_the_same_file_is_refused_until_the_first_ends(tmp_path):
    path, refusals = tmp_path / "run.json", []

    def scorer(model, X, y):
        with pytest.raises(asktell.AskTellError, match="another search is using") as refusal:
            fit(path)
        refusals.append(refusal)
        return model.score(X, y)

    assert len(fit(path, scorer, options={"error_score": "raise"}).cv_results_["params"]) == 2
    assert len(refusals) == 4
    with pytest.raises(asktell.AskTellError, match="other data"):
        fit(path)
