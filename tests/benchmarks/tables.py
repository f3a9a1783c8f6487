"""Tuning on public tables of precomputed results, which the user supplies."""

from functools import cache

import numpy as np
import pandas as pd

from asktell import Choice, Int

from .common import mean_and_error, run_entrant, search, suggest, table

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
    for _, rows in pd.read_csv(data / "svm_meta.csv").groupby("dataset"):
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


def svm_run(entrant, data, index, avoids_repeats, seed):
    """The regret after 30 trials, and how many of them were repeats."""
    regrets, tried = svm_tables(data)[index], []

    def key_of(p):
        return p["kernel"], p["c"], p.get("gamma", p.get("degree", 0))

    def objective(params):
        tried.append(key_of(params))
        return regrets[tried[-1]]

    if not avoids_repeats:
        search(entrant, SVM_SPACE, objective, 30, 100 * seed + index)
        return min(map(regrets.get, tried)), len(tried) - len(set(tried))
    import optuna

    def new_point_only(trial):
        params = suggest(trial, SVM_SPACE)
        if key_of(params) not in tried:
            return objective(params)
        unseen = [key for key in regrets if key not in tried]
        kernel, c, own = unseen[rng.integers(len(unseen))]
        trial.study.enqueue_trial(
            {"kernel": kernel, "c": int(c), "gamma": int(own), "degree": int(own)}
        )
        raise LookupError  # samplers ignore a failed trial

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    rng = np.random.default_rng([seed, index])
    sampler = getattr(optuna.samplers, entrant.split(".")[1])(seed=100 * seed + index)
    study = optuna.create_study(sampler=sampler)
    while len(tried) < 30:
        study.optimize(new_point_only, 1, catch=LookupError)
    return min(map(regrets.get, tried)), 0


def svm(data):
    def cells(entrant, avoids_repeats):
        jobs = [(data / "hpo_svm", i, avoids_repeats, seed) for i in range(50) for seed in range(3)]
        regrets, repeats = np.transpose(run_entrant(svm_run, entrant, jobs))
        return mean_and_error(regrets.reshape(50, -1)), f"{repeats.mean():.1f}"

    ours = cells("asktell.Auto", False)
    rows = [["asktell.Auto", *ours, ours[0]]]
    for peer in ("optuna.GPSampler", "optuna.TPESampler", "optuna.RandomSampler"):
        rows.append([peer, *cells(peer, False), cells(peer, True)[0]])
    return table(["Algorithm", "Regret at 30 trials", "Repeats", "At 30 distinct points"], rows)


def hypervolume(points, reference=1.1):
    area, ceiling = 0.0, reference
    for x, y in sorted(map(tuple, points)):
        if y < ceiling:
            area, ceiling = area + (reference - x) * (ceiling - y), y
    return area


def nmt_run(entrant, data, pair, seed):
    """Zhang and Duh (2020). A configuration missing from the table scores worst in both."""
    rows = pd.read_csv(data / f"{pair}.csv")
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
    jobs = [(data / "hpo_nmt", pair, seed) for pair in pairs for seed in range(10)]
    entrants = ["asktell.Auto", "optuna.TPESampler", "optuna.NSGAIISampler"]
    rows = [
        [e, mean_and_error(np.reshape(run_entrant(nmt_run, e, jobs), (6, -1)), 4)] for e in entrants
    ]
    return table(["Algorithm", "Share of the best hypervolume at 50 trials"], rows)
