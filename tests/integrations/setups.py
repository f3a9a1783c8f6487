"""Generated set-ups for a time budget, and how its model compares with the plain ways.

The tests run them on a clock of their own.
"""

import time
import warnings
from dataclasses import dataclass, field

import lightgbm
import numpy as np
import pandas as pd
import xgboost
from scipy.special import expit
from scipy.stats import spearmanr
from sklearn.base import clone
from sklearn.metrics import (
    check_scoring,
    make_scorer,
    mean_pinball_loss,
    mean_squared_error,
    mean_tweedie_deviance,
)

from asktell_sklearn import AskTellSearchCV

CLEARLY_WORSE = 1.1  # times the loss
_UNSEEN_ROWS, _QUERY_ROWS = 8000, 20

# The kind of target -> the objectives for it. XGBoost's have a colon. Its survival:aft is missing,
# since its estimators cannot take the bounds that it needs.
_OBJECTIVES = {
    "real": "regression regression_l1 huber fair quantile reg:squarederror reg:pseudohubererror "
    "reg:absoluteerror reg:quantileerror",
    "positive": "gamma mape reg:gamma reg:squaredlogerror",
    "count": "poisson tweedie count:poisson reg:tweedie",
    "share": "cross_entropy cross_entropy_lambda reg:logistic",
    "lifetime": "survival:cox",
    "binary": "binary binary:logistic binary:logitraw binary:hinge",
    "classes": "multiclass multiclassova multi:softprob multi:softmax",
    "relevance": "lambdarank rank_xendcg rank:ndcg rank:pairwise rank:map",
}
OBJECTIVES = [(kind, name) for kind, names in _OBJECTIVES.items() for name in names.split()]


def _own_error(model, X, y, sample_weight=None):
    """A scorer that is a plain function, which the search cannot look into."""
    return -mean_squared_error(y, model.predict(X), sample_weight=sample_weight)


def _disorder(y, predicted, sample_weight=None):
    return 1 - np.nan_to_num(abs(spearmanr(y, predicted).statistic))


def _loss_scorer(function, **options):
    return make_scorer(function, greater_is_better=False, **options)


def _scorings(kind, objective):
    if "quantile" in objective:
        return [_loss_scorer(mean_pinball_loss, alpha=0.8)]
    if kind in ("lifetime", "relevance"):
        return [_loss_scorer(_disorder)]
    if kind in ("binary", "classes"):
        by_labels = [None, "balanced_accuracy", "f1_macro"]
        if objective in ("binary:logitraw", "binary:hinge", "multiclassova"):
            return by_labels  # they give no probabilities that sum to 1
        return [*by_labels, "neg_log_loss", "roc_auc" if kind == "binary" else "roc_auc_ovr"]
    usual = [None, "neg_mean_absolute_error", "neg_root_mean_squared_error", _own_error]
    if objective in ("poisson", "tweedie", "count:poisson", "reg:tweedie", "gamma", "reg:gamma"):
        usual.append(_loss_scorer(mean_tweedie_deviance, power=1 if kind == "count" else 2))
    return usual


def _target(kind, objective, signal, rng):
    def pick(*options):
        return options[rng.integers(len(options))]

    noisy = signal + pick(0.1, 0.5, 1.0) * rng.normal(size=len(signal))
    if kind == "real":
        offset, scale = pick((0, 1), (1e5, 1), (0, 1e-4), (0, 1e4), (1e6, 1e3))
        return offset + scale * noisy
    if kind == "positive":
        return pick(1, 1e-3, 1e5) * np.exp(pick(0.05, 0.5) * noisy)
    if kind == "count":
        mean, spread = pick((0.5, 0.7), (20, 0.5), (2000, 0.05), (1e5, 0.02))
        return rng.poisson(mean * np.exp(spread * signal)).astype(float)
    if kind == "share":
        return expit(noisy - pick(0, 4))
    if kind == "lifetime":
        return rng.exponential(np.exp(-signal))
    noisy += 0.4 * rng.normal(size=len(signal))
    if kind == "binary" or objective == "rank:map":
        return (noisy > np.quantile(noisy, pick(0.5, 0.8, 0.95))).astype(int)
    return np.digitize(noisy, np.quantile(noisy, pick([0.33, 0.67], [0.7, 0.9, 0.97])))


def _model(kind, objective, rng):
    is_xgboost = ":" in objective
    role = {"binary": "Classifier", "classes": "Classifier", "relevance": "Ranker"}
    settings = {"objective": objective, "n_jobs": 1}
    if "quantile" in objective:
        settings["quantile_alpha" if is_xgboost else "alpha"] = 0.8
    limits = [{}, {}, {"n_estimators": 30}, {"n_estimators": 300}, {"learning_rate": 0.02}]
    limits.append({"n_estimators": 60, "learning_rate": 0.2})
    settings |= limits[rng.integers(len(limits))]
    if kind == "binary" and rng.random() < 0.3:
        settings["scale_pos_weight"] = 5
    if is_xgboost:
        build = getattr(xgboost, f"XGB{role.get(kind, 'Regressor')}")
        return build(enable_categorical=True, **settings)
    return getattr(lightgbm, f"LGBM{role.get(kind, 'Regressor')}")(verbose=-1, **settings)


@dataclass
class SetUp:
    model: object
    X: pd.DataFrame
    y: np.ndarray
    rows: int  # the first so many are for training
    options: dict
    fit_params: dict = field(default_factory=dict)
    groups: dict = field(default_factory=dict)


def generate(seed, sizes=(400, 1000, 3000)):
    """The objectives take turns. All else is drawn."""
    rng = np.random.default_rng(seed)
    kind, objective = OBJECTIVES[seed % len(OBJECTIVES)]
    rows = int(rng.choice(sizes))
    count = rows + _UNSEEN_ROWS
    X = pd.DataFrame(rng.random((count, 8))).add_prefix("x")
    signal = 2 * np.sin(3 * X.x0 * X.x1) + 4 * (X.x2 - 0.5) ** 2 + 2 * X.x3 + X.x4
    if rng.random() < 0.4:
        towns = rng.integers(12, size=count)
        X["town"] = np.array([f"town {number}" for number in range(12)])[towns]
        signal += 0.6 * rng.normal(size=12)[towns]
    signal = np.array((signal - signal.mean()) / signal.std())
    clusters = np.arange(count) // _QUERY_ROWS
    has_groups = kind != "relevance" and rng.random() < 0.25
    if has_groups:  # a column gives each group away, and each has a level of its own
        X["cluster"] = rng.random(clusters[-1] + 1)[clusters]
        signal += 0.3 * rng.normal(size=clusters[-1] + 1)[clusters]
    scorings = _scorings(kind, objective)
    options = {"scoring": scorings[rng.integers(len(scorings))], "random_state": seed}
    options["ensemble"] = kind != "relevance" and rng.random() < 0.4
    y = _target(kind, objective, signal, rng)
    setup = SetUp(_model(kind, objective, rng), X, y, rows, options)
    if has_groups:
        setup.groups = {"groups": clusters[:rows]}
    if kind == "relevance":
        setup.fit_params["group"] = np.bincount(clusters[:rows])
    elif rng.random() < 0.3 and objective != "mape":  # LightGBM 4.7 crashes on that with weights
        setup.fit_params["sample_weight"] = rng.choice([0.01, 1, 50]) * (0.5 + rng.random(rows))
    return setup


def compare(setup, seconds):
    """The returned model's loss on unseen rows over the untuned model's, and over that of the
    parameters that were scored; and the time over the budget.
    """
    rows, y, scoring = setup.rows, setup.y, setup.options["scoring"]
    search = AskTellSearchCV(setup.model, time_budget=seconds, **setup.options)
    coded = setup.X.astype({"town": "category"} if "town" in setup.X else {})

    def loss(model, X):
        score = check_scoring(setup.model, scoring)(model, X[rows:], y[rows:])
        is_out_of_one = scoring is None or (isinstance(scoring, str) and "neg_" not in scoring)
        return is_out_of_one - score

    def plain(params):
        model = clone(setup.model).set_params(**params)
        return loss(model.fit(coded[:rows], y[:rows], **setup.fit_params), coded)

    with warnings.catch_warnings(action="ignore"):
        start = time.perf_counter()
        search.fit(setup.X[:rows], y[:rows], **setup.fit_params, **setup.groups)
        share = (time.perf_counter() - start) / seconds
        returned = loss(search, setup.X)
        scored = search.cv_results_["params_in_folds"][search.best_index_]
        return returned / plain({}), returned / plain(scored), share
