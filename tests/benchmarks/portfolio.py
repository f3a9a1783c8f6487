"""Learns the boosters' starting points, and prints them for `asktell_sklearn/_portfolio.py`.

    python -m tests.benchmarks.portfolio lightgbm --data FOLDER
    python -m tests.benchmarks.portfolio xgboost

Each takes a quarter of an hour on one core.
"""

import os

os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import argparse

import numpy as np
import pandas as pd

import asktell
from asktell_sklearn import AskTellSearchCV
from asktell_sklearn._boosters.portfolio import RANGES

from .real_tables import LEARNING, booster, split_table

SIZE, DRAWN, FROM_TABREPO, MUTANTS = 12, 16, 6, 100
MOST_ROWS = 4000
SECONDS = 8  # of which a first fit may take a twelfth
TYPICAL_REGRET = 0.02  # larger ones count less, so that no single table decides
PRICE = 0.004  # of the loss, for a fit that takes e times as long
# The libraries' defaults, or the nearest values in the ranges, at a learning rate of 0.1.
DEFAULTS = {
    "lightgbm": (0.1, 31, 20, 1.0, 1.0, 1.0, 0.01, 1e-3, False, 4, 10.0, 100, 255),
    "xgboost": (0.1, 6, 1.0, 1.0, 1.0, 1.0, 1.0, 1e-3, 4, 64, 256),
}


def measure(library, point, table):
    """The logarithms of the loss on held-out rows at the best round, and of the seconds."""
    classifies, X, X_test, y, y_test = table
    rows = np.arange(len(X) + len(X_test))
    search = AskTellSearchCV(
        booster(library, classifies, **({"subsample_freq": 1} if library == "lightgbm" else {})),
        {name: [value] for name, value in point.items()},
        scoring="neg_log_loss" if classifies else "neg_mean_squared_error",
        cv=[(rows[: len(X)], rows[len(X) :])],
        time_budget=SECONDS,
        refit=False,
        progress=False,
    ).fit(pd.concat([X, X_test]), np.r_[y, y_test])
    return np.log([-search.best_score_, search.cv_results_["mean_fit_time"][0]])


def greedy(regrets, size):
    """Rows, each of which most lowers the mean over columns of the best regret so far."""
    best, chosen = np.full(regrets.shape[1], np.inf), []
    for _ in range(size):
        means = np.minimum(regrets, best).mean(axis=1)
        means[chosen] = np.inf
        chosen.append(int(means.argmin()))
        best = np.minimum(best, regrets[chosen[-1]])
    return chosen


def priced_regrets(results):
    losses, seconds = np.moveaxis(np.array(results), 2, 0)
    regrets = losses - losses.min(axis=0)
    return TYPICAL_REGRET * np.log1p(regrets / TYPICAL_REGRET) + PRICE / 2 * seconds


def from_tabrepo(data, default):
    """The settings that best cover its 93 data sets, among those quick enough to search with."""
    runs = pd.read_csv(f"{data}/transfer/lightgbm_tabrepo.csv.gz").query("learning_rate >= 0.03")
    errors = runs.pivot(index="config", columns="task", values="error")
    regrets = ((errors - errors.min()) / (errors.max() - errors.min())).fillna(1)
    settings = runs.drop_duplicates("config").set_index("config")
    return [
        default
        | {
            "learning_rate": float(row.learning_rate),
            "num_leaves": int(row.num_leaves),
            "min_child_samples": int(row.min_data_in_leaf),
            "colsample_bytree": float(row.feature_fraction),
            "extra_trees": bool(row.extra_trees),
        }
        for row in settings.loc[
            regrets.index[greedy(regrets.to_numpy(), FROM_TABREPO)]
        ].itertuples()
    ]


def mutant(point, ranges, rng):
    point = dict(point)
    for name, axis in ranges.items():
        if isinstance(axis, asktell.Choice):
            if rng.random() < 0.12:
                point[name] = next(option for option in axis.options if option != point[name])
        elif rng.random() < 0.4:
            there, back = (np.log, np.exp) if axis.log else (float, float)
            step = rng.normal() * 0.25 * (there(axis.high) - there(axis.low))
            value = float(np.clip(back(there(point[name]) + step), axis.low, axis.high))
            point[name] = round(value) if isinstance(axis, asktell.Int) else value
    return point


def learn(library, data):
    ranges, rng = RANGES[library], np.random.default_rng(0)
    tables = [split_table(name, 0, MOST_ROWS) for name in LEARNING]
    points = [dict(zip(ranges, DEFAULTS[library], strict=True))]
    points += from_tabrepo(data, points[0]) if library == "lightgbm" else []
    points += [dict(trial.params) for trial in asktell.RandomSearch(ranges, seed=0).ask(DRAWN)]
    results = [[measure(library, point, table) for table in tables] for point in points]
    for _ in range(MUTANTS):
        parent = greedy(priced_regrets(results), 8)[int(8 * rng.random() ** 1.5)]
        points.append(mutant(points[parent], ranges, rng))
        results.append([measure(library, points[-1], table) for table in tables])
    return [points[index] for index in greedy(priced_regrets(results), SIZE)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("library", choices=list(RANGES))
    parser.add_argument("--data", help="the folder of public data that docs/benchmarks.md lists")
    args = parser.parse_args()
    if args.library == "lightgbm" and not args.data:
        parser.error("lightgbm needs --data")
    for point in learn(args.library, args.data):
        print(f"{tuple(float(f'{v:.2g}') if isinstance(v, float) else v for v in point.values())},")
