"""The searches behind the files in `fixtures/*/searches`. They must stay as they are."""

import numpy as np
import pandas as pd
from lightgbm import LGBMClassifier, LGBMRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import FixedThresholdClassifier
from sklearn.neighbors import KNeighborsClassifier

from asktell_sklearn import AskTellSearchCV, FeatureTuner, penalized_scorer

_ROW = np.arange(120)


def table():
    towns, x = np.array(["Oslo", "Lima", "Pune"])[_ROW % 3], _ROW * 37 % 101 / 101
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(_ROW, "D")
    frame = pd.DataFrame({"town": towns, "x": x, "day": days})
    return frame, np.where((towns == "Lima") | (x > 0.8), "yes", "no")


def frame_search():
    model = LGBMClassifier(n_estimators=5, min_child_samples=5, n_jobs=1, verbose=-1)
    return AskTellSearchCV(model, n_iter=1, cv=2, scoring=penalized_scorer("neg_log_loss"))


def voting_search():
    model = FixedThresholdClassifier(KNeighborsClassifier(), threshold=0.25)
    space = {"estimator__n_neighbors": [2, 9, 30]}
    return AskTellSearchCV(model, space, cv=2, ensemble=True, random_state=0)


def tuner():
    return FeatureTuner(LogisticRegression(), n_iter=3, cv=2, random_state=0)


def _grouped(path):
    X, y = table()
    options = {"time_budget": 600, "checkpoint": path, "random_state": 0}
    search = AskTellSearchCV(LogisticRegression(), {"C": [0.1, 1, 10]}, **options)
    return search.fit(X[["x"]], y, groups=_ROW // 5)


def _built_in(path):
    X, y = table()
    model = LGBMRegressor(n_estimators=10, n_jobs=1, verbose=-1)
    search = AskTellSearchCV(model, n_iter=3, cv=2, checkpoint=path, random_state=0)
    return search.fit(X, 50 * X["x"] + 20 * (y == "yes"))


def _own_scorer(path):
    def halved(model, X, y):
        return model.score(X, y) / 2

    X, y = table()
    model = LGBMClassifier(n_estimators=10, n_jobs=1, verbose=-1)
    options = {"time_budget": 600, "cv": 2, "scoring": halved, "checkpoint": path}
    return AskTellSearchCV(model, {"min_child_samples": [2, 5]}, **options).fit(X[["x"]], y)


def _own_settings(path):
    X, y = table()
    model = LGBMClassifier(n_estimators=10, n_jobs=1, verbose=-1)
    options = {"time_budget": 600, "cv": 2, "ensemble": True, "checkpoint": path}
    return AskTellSearchCV(model, {"min_child_samples": [5, 20]}, **options).fit(X[["x"]], y)


SEARCHES = {
    "grouped": _grouped,
    "built-in": _built_in,
    "own-scorer": _own_scorer,
    "own-settings": _own_settings,
}
