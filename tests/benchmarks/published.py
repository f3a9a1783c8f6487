"""Regret against budget on published tuning tasks."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .common import IMAGES, run_entrant, table
from .published_runs import MARKS, run, scale
from .published_tasks import FAMILIES

WORST = 4  # a higher regret, or no result yet, counts as this
NETWORKS = [("network", t) for t in ("126026", "167149", "167190", "168868", "189862", "189908")]
BOOSTERS = [("booster", t) for t in ("23", "1067", "1464", "41146")]
MLPS = [
    ("HPOBench", t)
    for t in (
        *("australian", "blood_transfusion", "car", "credit_g"),
        *("kc1", "phoneme", "segment", "vehicle"),
    )
]
REGRESSORS = [
    ("HPOLib", t)
    for t in (
        *("naval_propulsion", "parkinsons_telemonitoring"),
        *("protein_structure", "slice_localization"),
    )
]
CELLS = [("NASBench201", t) for t in ("cifar10", "cifar100", "imagenet")]
SLOW_BOOSTERS = [
    ("booster", t) for t in ("1111", "4541", "41138", "41159", "41162", "41164", "41166", "41278")
]
RECURRENT = [
    ("recurrent", t)
    for t in (
        *("patch128_LSTM128_bs64", "patch32_GRU64_avg_bs128"),
        *("patch32_LSTM128_bs128", "patch32_VRNN64_tanh_avg_bs128"),
    )
]
BY_TRIALS = ("asktell.Auto", "optuna.GPSampler", "optuna.TPESampler", "optuna.RandomSampler")
BY_STEPS = (
    *("asktell.Auto", "asktell.AskTellSampler + AskTellPruner"),
    *("optuna.TPESampler + MedianPruner", "optuna.TPESampler + HyperbandPruner"),
    "optuna.RandomSampler",
)
CQR, CQR_SEEDS = "syne_tune.ASHACQR", 2  # One of its runs takes two minutes.
BY_SECONDS = ("asktell.Auto", "flaml.CFO", "flaml.BlendSearch", *BY_TRIALS[2:])


class Suite(NamedTuple):
    tasks: list[tuple[str, str]]
    unit: str
    trainings: int  # the budget, in mean costs of a full training
    seeds: int
    entrants: tuple[str, ...]


# No default was chosen on these tasks. Keep it so: only they may give a headline.
HELD_OUT = {
    "HPOBench by trials": Suite(MLPS, "trials", 60, 4, BY_TRIALS),
    "YAHPO Gym by trials": Suite(NETWORKS[:4] + BOOSTERS, "trials", 60, 3, BY_TRIALS),
    "YAHPO Gym by steps": Suite(NETWORKS, "steps", 20, 4, (*BY_STEPS, CQR)),
    "YAHPO Gym by seconds": Suite(SLOW_BOOSTERS, "seconds", 20, 5, BY_SECONDS),
}
DEVELOPMENT = {
    "FCNet by trials": Suite(REGRESSORS, "trials", 60, 4, BY_TRIALS),
    "NAS-Bench-201 by trials": Suite(CELLS, "trials", 60, 5, BY_TRIALS),
    "TaskSet by trials": Suite(RECURRENT, "trials", 40, 6, BY_TRIALS),
    "TaskSet by steps": Suite(RECURRENT, "steps", 20, 5, BY_STEPS),
}
SUITES = HELD_OUT | DEVELOPMENT
_AXES = {
    "trials": "trials",
    "steps": "steps, in full trainings",
    "seconds": "time, in mean trainings",
}
_COLOURS = {
    "Auto": "#d95f02",
    "AskTellPruner": "#e6ab02",
    "RandomSampler": "#999999",
    **dict.fromkeys(["TPESampler", "MedianPruner"], "#1f78b4"),
    "GPSampler": "#1b9e77",
    "HyperbandPruner": "#7570b3",
    "ASHACQR": "#a6761d",
    "CFO": "#66a61e",
    "BlendSearch": "#e7298a",
}


def regrets(data, suite, run_jobs):
    """By task, seed and mark. `run_jobs` gives the losses for a list of `run`'s arguments."""
    folders = {family: folder and data / folder for family, (folder, *_) in FAMILIES.items()}
    tasks = [(folders[family], family, task, suite.unit) for family, task in suite.tasks]
    best, random, costs = np.transpose(run_entrant(scale, "scipy.DE", tasks))
    assert (random > best).all(), "a task that random trials solve has no scale of regret"
    jobs = [
        (*task, round(suite.trainings * cost), seed)
        for task, cost in zip(tasks, costs.tolist(), strict=True)
        for seed in range(suite.seeds)
    ]
    losses = np.reshape(run_jobs(jobs), (len(tasks), suite.seeds, MARKS))
    return np.minimum((losses - best[:, None, None]) / (random - best)[:, None, None], WORST)


def held_out(data):
    return _measure(data, HELD_OUT, "regret_held_out.png")


def development(data):
    return _measure(data, DEVELOPMENT, "regret_development.png")


def _measure(data, suites, picture):
    def of(entrant, suite):
        suite = suite._replace(seeds=CQR_SEEDS) if entrant == CQR else suite
        return regrets(data, suite, partial(run_entrant, run, entrant))

    results = {name: {e: of(e, suite) for e in suite.entrants} for name, suite in suites.items()}
    _draw(results, picture)
    return "\n\n".join(_table(name, found) for name, found in results.items())


def _error(regret):
    """The standard error at each mark: the larger of two estimates.

    One takes the tasks as independent. But a seed draws the same first points on each of them, so
    the other treats each seed's mean over tasks as one sample.
    """
    tasks, seeds, _ = regret.shape
    by_task = regret.var(axis=1, ddof=1).sum(axis=0) / tasks**2
    by_seed = regret.mean(axis=0).var(axis=0, ddof=1)
    return np.sqrt(np.maximum(by_task, by_seed) / seeds)


def _table(name, found):
    means = {entrant: regret.mean(axis=(0, 1)) for entrant, regret in found.items()}
    bar = min(mean[-1] for entrant, mean in means.items() if not entrant.startswith("asktell"))
    rows = []
    for entrant, regret in found.items():
        marks, errors = [MARKS // part - 1 for part in (4, 2, 1)], _error(regret)
        cells = [f"{means[entrant][mark]:z.2f} ± {errors[mark]:.2f}" for mark in marks]
        reached = np.flatnonzero(means[entrant] <= bar)
        rows.append([entrant, *cells, f"{(reached[0] + 1) / MARKS:.0%}" if len(reached) else "no"])
    return table([name, "At 25%", "At 50%", "At 100%", "Matches the best peer's end at"], rows)


def _draw(results, file):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 6.4), layout="constrained")
    for ax, name in zip(figure.subplots(2, 2, sharey=True).flat, results, strict=True):
        spent = np.arange(1, MARKS + 1) / MARKS * SUITES[name].trainings
        for entrant, regret in results[name].items():
            mean, error = regret.mean(axis=(0, 1)), _error(regret)
            colour = _COLOURS[entrant.replace(".", " ").split()[-1]]
            label = entrant.replace("Sampler", "").replace("Pruner", "").replace(".", " ")
            label = label.replace("AskTell + AskTell", "inside Optuna")
            ax.plot(spent, mean, color=colour, lw=2.4 if "Auto" in entrant else 1.4, label=label)
            ax.fill_between(spent, mean - error, mean + error, color=colour, alpha=0.15, lw=0)
        ax.set(title=name, xlabel=_AXES[SUITES[name].unit], xlim=(0, spent[-1]), ylim=(-0.3, 2.2))
        ax.legend(fontsize="small", frameon=False)
    figure.supylabel("regret (lower is better)", fontsize="medium")
    figure.savefig(IMAGES / file, dpi=110)
