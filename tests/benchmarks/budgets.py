"""AskTellSearchCV against the clock: beside FLAML and the plain ways, raced, and on large data."""

import contextlib
import time
from unittest import mock

import numpy as np
from sklearn.datasets import load_breast_cancer, load_digits, make_classification, make_friedman1
from sklearn.ensemble import (
    ExtraTreesRegressor,
)
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.model_selection import train_test_split
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, SVR

from asktell_sklearn import AskTellSearchCV
from asktell_sklearn._boosters.binned import BinnedFolds

from .common import mean_and_error, run_all, table
from .real_tables import JUDGING, booster, split_table

LIBRARIES = {"LightGBM": "lightgbm", "XGBoost": "xgboost"}
SECONDS = 10
ENTRANTS = {
    "FLAML": None,
    "`time_budget=10`": {"time_budget": SECONDS},
    "With `ensemble=True`": {"time_budget": SECONDS, "ensemble": True},
    "`time_budget=2.5`": {"time_budget": SECONDS / 4},
}


def scoring(classifies):
    return "neg_log_loss" if classifies else "neg_mean_squared_error"


def log_of_loss(model, classifies, X, y):
    if classifies:
        return np.log(log_loss(y, model.predict_proba(X)))
    return np.log(mean_squared_error(y, model.predict(X)))


def table_run(library, entrant, name, seed):
    """The logarithm of the loss over the default's, and the time over the budget."""
    classifies, X, X_test, y, y_test = split_table(name, seed)
    default = booster(library, classifies).fit(X, y)
    if options := ENTRANTS[entrant]:
        model = AskTellSearchCV(default, scoring=scoring(classifies), random_state=seed, **options)
    else:
        from flaml import AutoML

        model = AutoML(
            task="classification" if classifies else "regression",
            metric="log_loss" if classifies else "mse",
            estimator_list=[library.replace("lightgbm", "lgbm")],
            time_budget=SECONDS,
            n_jobs=1,
            seed=seed,
            verbose=0,
        )
    start = time.perf_counter()
    model.fit(X, y)
    share = (time.perf_counter() - start) / (options["time_budget"] if options else SECONDS)
    ours, theirs = (log_of_loss(each, classifies, X_test, y_test) for each in (model, default))
    return ours - theirs, share


def beside_flaml(seeds=(100, 101)):
    rows = []
    for label, library in LIBRARIES.items():
        jobs = [(library, e, name, seed) for name in JUDGING for seed in seeds for e in ENTRANTS]
        results = np.reshape(run_all(table_run, jobs), (len(JUDGING), len(seeds), -1, 2))
        logs, shares = results[..., 0].mean(axis=1), results[..., 1].max(axis=(0, 1))
        for index, entrant in enumerate(ENTRANTS):
            own, gaps = logs[:, index], logs[:, index] - logs[:, 0]
            error = gaps.std(ddof=1) / len(gaps) ** 0.5
            against = f"{np.exp(gaps.mean()):.3f} ± {error:.3f}, {np.exp(np.median(gaps)):.3f}"
            figures = (f"{value:.3f}" for value in np.exp([own.mean(), own.max()]))
            rows.append(
                [label, entrant, against if index else "", *figures, f"{shares[index]:.2f}"]
            )
    header = ["Model", "Search", "Of FLAML's loss: mean, median", "Of the default's", "Worst table"]
    return table([*header, "Longest time / budget"], rows)


def unbinned_run(library, name, seed, bins):
    accepts = mock.patch.object(BinnedFolds, "accepts", return_value=False)
    with contextlib.nullcontext() if bins else accepts:
        return table_run(library, "`time_budget=2.5`", name, seed)[0]


def binning(seeds=range(100, 104)):
    row = []
    for library in LIBRARIES.values():
        jobs = [(library, n, seed, bins) for n in JUDGING for seed in seeds for bins in (0, 1)]
        gaps = np.reshape(run_all(unbinned_run, jobs), (-1, 2)) @ [1, -1]
        row.append(f"{np.exp(gaps.mean()):.3f} ± {gaps.std(ddof=1) / len(gaps) ** 0.5:.3f}")
    return table(list(LIBRARIES), [row])


def _friedman(seed):
    return make_friedman1(3400, noise=1.0, random_state=seed)


def _classes(seed):
    return make_classification(3400, 20, n_informative=8, flip_y=0.05, random_state=seed)


RACED = {
    "LightGBM, Friedman 1": (lambda: booster("lightgbm", False, max_bin=31), _friedman),
    "XGBoost, generated classes": (lambda: booster("xgboost", True, max_bin=16), _classes),
    "Extra trees, Friedman 1": (lambda: ExtraTreesRegressor(20, random_state=0), _friedman),
    "SVR, Friedman 1": (lambda: make_pipeline(StandardScaler(), SVR()), _friedman),
    "SVC, digits": (SVC, lambda _: load_digits(return_X_y=True)),
    "Logistic regression, breast cancer": (
        lambda: make_pipeline(StandardScaler(), LogisticRegression()),
        lambda _: load_breast_cancer(return_X_y=True),
    ),
}


def race_run(name, seed, race, n_iter=40):
    """The logarithm of the held-out loss, and the number of fits."""
    build, load = RACED[name]
    X, X_test, y, y_test = train_test_split(*load(seed), train_size=300, random_state=seed)
    by_labels, classifies = name.startswith("SVC"), y.dtype.kind == "i"
    options = {"scoring": None if by_labels else scoring(classifies), "random_state": seed}
    search = AskTellSearchCV(build(), n_iter=n_iter, race=race, **options).fit(X, y)
    score = search.score(X_test, y_test)
    fits = sum(np.isfinite(search.cv_results_[f"split{i}_test_score"]).sum() for i in range(5))
    return np.log(1 - score if by_labels else -score), fits


def racing(seeds=range(100, 108)):
    jobs = [(name, seed, race) for name in RACED for seed in seeds for race in (False, True)]
    results = np.reshape(run_all(race_run, jobs), (len(RACED), len(seeds), 2, 2))
    losses = np.exp(results[..., 1, 0] - results[..., 0, 0])
    fits = results[..., 1, 1] / results[..., 0, 1]
    rows = [
        [name, mean_and_error(loss), f"{share.mean():.2f}"]
        for name, loss, share in zip([*RACED, "All"], [*losses, losses], [*fits, fits], strict=True)
    ]
    return table(["Model and data", "Held-out loss, raced / not", "Fits, raced / not"], rows)
