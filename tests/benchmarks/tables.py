"""Tuning on public tables of precomputed results, which the user supplies."""

from functools import cache

import numpy as np
import pandas as pd

from asktell import Choice, Int

from .common import mean_and_error, run_entrant, search, table

SVM_SPACE = {
    "kernel": Choice(["rbf", "poly", "linear"]),
    "c": Int(0, 11),
    "gamma": Int(0, 13, when={"kernel": "rbf"}),
    "degree": Int(0, 8, when={"kernel": "poly"}),
}


def _levels(column):
    return np.unique(column, return_inverse=True)[1]


@cache
def svm_tables(data):
    """Wistuba et al. (2016): for each data set, regret from 0 to 1 by configuration."""
    tables = []
    for _, rows in pd.read_csv(f"{data}/hpo_svm/svm_meta.csv").groupby("dataset"):
        regret = (rows.accuracy.max() - rows.accuracy) / np.ptp(rows.accuracy)
        tables.append({})
        for kernel, own in (
            ("rbf", "gamma_scaled"),
            ("poly", "degree_scaled"),
            ("linear", "k_linear"),
        ):
            part = rows[rows[f"k_{kernel}"] == 1]
            keys = zip(
                [kernel] * len(part), _levels(part.c_scaled), _levels(part[own]), strict=True
            )
            tables[-1].update(zip(keys, regret[part.index], strict=True))
    return tables


def svm_run(entrant, data, index, seed):
    def objective(p):
        return svm_tables(data)[index][p["kernel"], p["c"], p.get("gamma", p.get("degree", 0))]

    return min(r.score for r in search(entrant, SVM_SPACE, objective, 30, 100 * seed + index))


def svm(data):
    jobs = [(data, index, seed) for index in range(50) for seed in range(3)]
    entrants = ["asktell.Auto", "optuna.GPSampler", "optuna.TPESampler", "optuna.RandomSampler"]
    rows = [
        [e, mean_and_error(np.reshape(run_entrant(svm_run, e, jobs), (50, -1)), 4)]
        for e in entrants
    ]
    return table(["Algorithm", "Regret at 30 trials"], rows)


def hypervolume(points, reference=1.1):
    area, ceiling = 0.0, reference
    for x, y in sorted(map(tuple, points)):
        if y < ceiling:
            area, ceiling = area + (reference - x) * (ceiling - y), y
    return area


def nmt_run(entrant, data, pair, seed):
    """Zhang and Duh (2020). A configuration missing from the table scores worst in both."""
    rows = pd.read_csv(f"{data}/hpo_nmt/{pair}.csv")
    levels = rows.iloc[:, :6].apply(_levels)
    losses = np.column_stack([-rows.dev_bleu, rows.dev_gpu_time])
    losses = (losses - losses.min(axis=0)) / np.ptp(losses, axis=0)
    known = dict(zip(map(tuple, levels.to_numpy()), map(tuple, losses), strict=True))
    space = {name: Int(0, levels[name].max()) for name in levels}
    results = search(
        entrant,
        space,
        lambda p: known.get(tuple(p.values()), (1.0, 1.0)),
        50,
        seed,
        ("minimize",) * 2,
    )
    return hypervolume([r.score for r in results]) / hypervolume(losses)


def nmt(data):
    pairs = ["zh-en", "ru-en", "ja-en", "en-ja", "sw-en", "so-en"]
    jobs = [(data, pair, seed) for pair in pairs for seed in range(10)]
    entrants = ["asktell.Auto", "optuna.TPESampler", "optuna.NSGAIISampler"]
    rows = [
        [e, mean_and_error(np.reshape(run_entrant(nmt_run, e, jobs), (6, -1)), 4)] for e in entrants
    ]
    return table(["Algorithm", "Share of the best hypervolume at 50 trials"], rows)
