"""Fitted searches and checkpoints that earlier releases stored. They are never regenerated."""

import json
import pickle
import shutil

import pytest
from sklearn.base import clone

from ..support import ROOT, is_older
from .stored_searches import SEARCHES, table

FIXTURES = ROOT / "tests" / "fixtures"
pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
    pytest.mark.usefixtures("clock"),
]


def each_file(pattern):
    paths = sorted(path for path in FIXTURES.glob(pattern) if path.stem != "expected")
    return pytest.mark.parametrize("path", paths, ids=lambda p: f"{p.parts[-3]}-{p.stem}")


def expected(path):
    return json.loads(path.with_name("expected.json").read_text())[path.stem]


@pytest.mark.skipif(is_older("sklearn", "1.9"), reason="they hold models of scikit-learn 1.9")
@each_file("*/searches/*.pickle")
def test_a_pickled_search_predicts_as_it_did(path):
    search, (X, y) = pickle.loads(path.read_bytes()), table()
    X = X[list(search.feature_names_in_)]
    for model in (search, pickle.loads(pickle.dumps(search))):
        assert model.predict(X[:30]).tolist() == expected(path)["predict"]
        assert model.predict_proba(X[:30])[:, 1] == pytest.approx(expected(path)["proba"])
    # scikit-learn 1.10 cannot clone the LogisticRegression of 1.9 that the tuner holds.
    if path.stem != "tuner" or is_older("sklearn", "1.10"):
        assert clone(search).fit(X, y).predict(X).shape == y.shape


@each_file("*/searches/*.json")
def test_a_checkpoint_is_resumed_and_then_again(path, tmp_path):
    copy = shutil.copy(path, tmp_path)
    for _ in range(2):
        times = SEARCHES[path.stem](copy).cv_results_["mean_fit_time"]
        assert times == pytest.approx(expected(path), rel=1e-9)
