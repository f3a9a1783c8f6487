"""The scikit-learn integration: feature selection, built-in spaces and fold uncertainty."""

from unittest import mock

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.datasets import make_friedman1
from sklearn.kernel_ridge import KernelRidge
from sklearn.metrics import get_scorer
from sklearn.model_selection import KFold, RandomizedSearchCV, cross_val_score, train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.tree import DecisionTreeRegressor

import asktell
from asktell import Float, Int
from asktell_sklearn import (
    AskTellSearchCV,
    FeatureTuner,
    lightgbm_space,
    xgboost_space,
)
from asktell_sklearn._dropin import loop, race

from .common import mean_and_error, run_all, search, table


def friedman_run(seed, **options):
    X, y = make_friedman1(2300, n_features=30, noise=1.0, random_state=seed)
    y -= y[:300].mean()
    space = {"alpha": Float(1e-4, 10, log=True), "gamma": Float(1e-3, 1, log=True)}
    model = KernelRidge(kernel="rbf")
    tuner = FeatureTuner(model, space, cv=3, random_state=seed, **options).fit(X[:300], y[:300])
    plain = make_pipeline(
        StandardScaler(), AskTellSearchCV(model, space, n_iter=40, cv=3, random_state=seed)
    )
    errors = [
        np.mean((m.predict(X[300:]) - y[300:]) ** 2) for m in (tuner, plain.fit(X[:300], y[:300]))
    ]
    return tuner.get_support()[:5].sum(), tuner.get_support()[5:].sum(), *errors


def selection():
    real, noise, scaled, plain = np.transpose(run_all(friedman_run, zip(range(100, 110))))
    row = [
        f"{((real == 5) & (noise <= 2)).sum()} of 10",
        f"{noise.mean():.1f}",
        mean_and_error(scaled, 2),
        mean_and_error(plain, 2),
    ]
    header = ["All 5 real and at most 2 others kept", "Others kept", "Test MSE", "Without scales"]
    return table(header, [row])


class Draws:
    """An asktell parameter as the distribution that RandomizedSearchCV expects."""

    def __init__(self, parameter):
        self.parameter = parameter

    def rvs(self, random_state):
        seed = random_state.randint(2**31)
        return asktell.RandomSearch({"x": self.parameter}, seed=seed).ask().params["x"]


DATA_SETS = ["magic", "spambase", "phoneme", "wine_quality_white", "abalone", "concrete"]
TRAINING_ROWS = 600


def booster_run(data, name, library, seed):
    import lightgbm
    import xgboost

    frame = pd.read_csv(f"{data}/tabular/{name}.csv").drop_duplicates()
    y = frame.pop("target").to_numpy()
    X, binary = pd.get_dummies(frame).to_numpy(float), len(np.unique(y)) == 2
    X, X_test, y, y_test = train_test_split(X, y, train_size=TRAINING_ROWS, random_state=seed)
    kind = "Classifier" if binary else "Regressor"
    if library == "XGBoost":
        model = getattr(xgboost, f"XGB{kind}")(n_jobs=1, max_bin=32)
    else:
        model = getattr(lightgbm, f"LGBM{kind}")(n_jobs=1, max_bin=32, verbose=-1)
    space = (xgboost_space if library == "XGBoost" else lightgbm_space)(model)
    scoring = "neg_log_loss" if binary else "neg_mean_squared_error"
    shared = {"cv": KFold(3), "scoring": scoring}

    def loss(params):
        tried.append(params)
        return -cross_val_score(clone(model).set_params(**params), X, y, **shared).mean()

    tried = []
    losses = [result.score for result in search("optuna.TPESampler", space, loss, 50, seed)]
    draws = {name: Draws(parameter) for name, parameter in space.items()}
    candidates = [
        model,
        AskTellSearchCV(model, n_iter=50, random_state=seed, **shared),
        RandomizedSearchCV(model, draws, n_iter=50, random_state=seed, **shared),
        clone(model).set_params(**tried[np.argmin(losses)]),
    ]
    return [-get_scorer(scoring)(each.fit(X, y), X_test, y_test) for each in candidates]


def boosters(data, seeds=(1, 2, 3)):
    rows = []
    for library in ("XGBoost", "LightGBM"):
        jobs = [(data, name, library, seed) for name in DATA_SETS for seed in seeds]
        losses = np.reshape(run_all(booster_run, jobs), (6, len(seeds), 4))
        for index, label in enumerate(("AskTellSearchCV", "RandomizedSearchCV", "TPE"), start=1):
            ratios = losses[..., index] / losses[..., 0]
            by_set = (f"{ratio:.3f}" for ratio in ratios.mean(axis=1))
            rows.append([library, label, *by_set, mean_and_error(ratios)])
    return table(["Model", "Search", *(name.split("_")[0] for name in DATA_SETS), "Mean"], rows)


STDERRS = {
    "None": lambda scores, earlier: None,
    "Spread over folds": lambda scores, earlier: scores.std(ddof=1) / len(scores) ** 0.5,
    "Paired (used)": race.paired_stderr,
}


def stderr_run(kind, seed):
    X, y = make_friedman1(3400, noise=1.0, random_state=seed)
    space = {
        "min_samples_leaf": Int(1, 100, log=True),
        "max_features": Float(0.1, 1),
        "ccp_alpha": Float(1e-4, 3, log=True),
    }
    # A class of the same algorithm that is given no predictions, so that only stderr differs.
    scores_only = type("ScoresOnly", (asktell.BayesOpt,), {"uses_predictions": False})
    model = AskTellSearchCV(
        DecisionTreeRegressor(random_state=0),
        space,
        n_iter=25,
        algorithm=scores_only,
        random_state=seed,
    )
    with mock.patch.object(loop, "paired_stderr", STDERRS[kind]):
        model.fit(X[:400], y[:400])
    return model.best_score_, model.score(X[400:], y[400:])


def fold_stderr():
    results = {
        kind: np.array(run_all(stderr_run, [(kind, s) for s in range(40)])) for kind in STDERRS
    }
    rows = [
        [kind, *(mean_and_error(gain, 4) for gain in (scores - results["None"]).T)]
        for kind, scores in list(results.items())[1:]
    ]
    return table(["stderr passed", "Gain in cross-validated R²", "Gain in test R²"], rows)
