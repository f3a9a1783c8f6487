"""The metrics and FeatureTuner."""

import math

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import make_classification, make_friedman1
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeClassifier

import asktell_sklearn as tools
from asktell import Float

X, Y = make_classification(200, 6, flip_y=0.2, random_state=0)


def test_ams():
    assert tools.ams(200, 3000) == pytest.approx(3.606121)
    labels, weights = ["s", "b", "s", "b", "b"], [1, 2, 3, 4, 6]
    found = tools.ams_score(
        labels, [9, 8, 1, 2, 3], sample_weight=weights, top=0.4, totals=(800, 18_000)
    )
    assert found == pytest.approx(3.606121)  # a quarter of the signal and a sixth of the background
    tied = tools.ams_score(labels, [5] * 5, sample_weight=weights, top=0.4, totals=(500, 7500))
    assert tied == pytest.approx(3.606121)
    with pytest.raises(ValueError, match="two classes"):
        tools.ams_score([1, 1], [0.1, 0.2])


def test_only_overfitting_is_penalized():
    assert (tools.d_ams(3.0, 3.4), tools.d_ams(3.4, 3.0)) == pytest.approx((2.4, 3.4))


def test_balanced_log_loss():
    expected = -((math.log(0.9) + math.log(0.6)) / 2 + math.log(0.3)) / 2
    assert tools.balanced_log_loss(["a", "a", "b"], [0.1, 0.4, 0.3]) == pytest.approx(expected)
    model = LogisticRegression().fit(X, Y)
    assert tools.balanced_log_loss_scorer()(model, X, Y) == pytest.approx(
        -tools.balanced_log_loss(Y, model.predict_proba(X))
    )


def test_penalized_scorers_in_a_search():
    tree = DecisionTreeClassifier(max_depth=4, random_state=0)
    plain = {"accuracy": "accuracy", "ams": tools.ams_scorer(totals=(700, 4e5))}
    penalized = {
        "accuracy": tools.penalized_scorer("accuracy"),
        "ams": tools.d_ams_scorer(totals=(700, 4e5)),
    }
    folds = cross_validate(tree, X, Y, scoring=plain, return_train_score=True)
    search = tools.AskTellSearchCV(tree, {"max_depth": [4]}, scoring=penalized, refit="ams").fit(
        X, Y
    )
    for name in plain:
        test, train = folds[f"test_{name}"], folds[f"train_{name}"]
        assert search.cv_results_[f"mean_test_{name}"] == pytest.approx(
            np.mean(test - 1.5 * np.maximum(train - test, 0))
        )
    with pytest.warns(UserWarning, match="no penalty"):
        assert cross_val_score(tree, X, Y, scoring=penalized["accuracy"]) == pytest.approx(
            folds["test_accuracy"]
        )


def test_feature_tuner_finds_the_real_features():
    x, y = make_friedman1(700, n_features=15, noise=0.5, random_state=0)
    frame, y = pd.DataFrame(x).add_prefix("f"), y - y.mean()
    space = {"alpha": Float(1e-4, 10, log=True), "gamma": Float(1e-3, 1, log=True)}
    tuner = tools.FeatureTuner(KernelRidge(kernel="rbf"), space, n_iter=120, cv=3, random_state=0)
    pipeline = (
        make_pipeline(tuner, LinearRegression())
        .set_output(transform="pandas")
        .fit(frame[:200], y[:200])
    )
    assert tuner.get_feature_names_out().tolist() == ["f0", "f1", "f2", "f3", "f4"]
    assert tuner.get_support().tolist() == (tuner.scales_ >= 0.05 * tuner.scales_.max()).tolist()
    expected = (frame - frame[:200].mean()) / frame[:200].std(ddof=0) * tuner.scales_
    pd.testing.assert_frame_equal(tuner.transform(frame), expected.iloc[:, :5])
    assert tuner.score(frame[200:], y[200:]) > 0.95 > pipeline.score(frame[200:], y[200:])


def test_feature_tuner_with_string_classes_and_no_probabilities():
    x = np.random.default_rng(0).normal(size=(240, 8))
    y = np.array(["a", "b", "c"])[np.digitize(x[:, 2], [-0.5, 0.5])]
    tuner = tools.FeatureTuner(SVC(gamma=0.5), n_iter=50, cv=3, random_state=0).fit(x, y)
    assert tuner.get_support(indices=True).tolist() == [2] and tuner.score(x, y) > 0.95
    assert not hasattr(tuner, "predict_proba")
