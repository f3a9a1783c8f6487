"""Tuning on public tables of precomputed results, which the user supplies."""

import numpy as np
import pandas as pd

from asktell import Int

from .common import mean_and_error, run_entrant, search, table


def _levels(column):
    return np.unique(column, return_inverse=True)[1]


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
