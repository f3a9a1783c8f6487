"""Regret against budget on published tuning tasks, none of which has set a default of ours."""

from functools import partial
from typing import NamedTuple

import numpy as np

from .common import IMAGES, mean_and_error, run_entrant, table
from .published_runs import MARKS, run, scale
from .published_tasks import FAMILIES

WORST = 4  # a higher regret, or no result yet, counts as this
NETWORKS = [("network", t) for t in ("7593", "167104", "167184", "168335", "189354", "189905")]
BOOSTERS = [("booster", t) for t in ("3", "54", "1056", "1489", "40685", "41143")]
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
BY_SECONDS = ("asktell.Auto", "flaml.CFO", "flaml.BlendSearch", *BY_TRIALS[2:])


class Suite(NamedTuple):
    tasks: list[tuple[str, str]]
    unit: str
    trainings: int  # the budget, in mean costs of a full training
    seeds: int
    entrants: tuple[str, ...]


SUITES = {
    "YAHPO Gym by trials": Suite(NETWORKS + BOOSTERS, "trials", 60, 3, BY_TRIALS),
    "YAHPO Gym by steps": Suite(NETWORKS, "steps", 20, 6, BY_STEPS),
    "YAHPO Gym by seconds": Suite(SLOW_BOOSTERS, "seconds", 20, 5, BY_SECONDS),
    "TaskSet by trials": Suite(RECURRENT, "trials", 40, 8, BY_TRIALS),
    "TaskSet by steps": Suite(RECURRENT, "steps", 20, 8, BY_STEPS),
}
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
    "CFO": "#66a61e",
    "BlendSearch": "#e7298a",
}


def regrets(data, suite, run_jobs):
    """By task, seed and mark. `run_jobs` gives the losses for a list of `run`'s arguments."""
    tasks = [(data / FAMILIES[family][0], family, task, suite.unit) for family, task in suite.tasks]
    best, random, costs = np.transpose(run_entrant(scale, "scipy.DE", tasks))
    assert (random > best).all(), "a task that random trials solve has no scale of regret"
    jobs = [
        (*task, round(suite.trainings * cost), seed)
        for task, cost in zip(tasks, costs.tolist(), strict=True)
        for seed in range(suite.seeds)
    ]
    losses = np.reshape(run_jobs(jobs), (len(tasks), suite.seeds, MARKS))
    return np.minimum((losses - best[:, None, None]) / (random - best)[:, None, None], WORST)


def published(data):
    results = {
        name: {e: regrets(data, suite, partial(run_entrant, run, e)) for e in suite.entrants}
        for name, suite in SUITES.items()
    }
    _draw(results, list(SUITES)[:3], "regret_yahpo.png")
    _draw(results, list(SUITES)[3:], "regret_taskset.png")
    return "\n\n".join(_table(name, found) for name, found in results.items())


def _table(name, found):
    means = {entrant: regret.mean(axis=(0, 1)) for entrant, regret in found.items()}
    bar = min(mean[-1] for entrant, mean in means.items() if not entrant.startswith("asktell"))
    rows = []
    for entrant, regret in found.items():
        cells = [mean_and_error(regret[:, :, MARKS // part - 1], 2) for part in (4, 2, 1)]
        reached = np.flatnonzero(means[entrant] <= bar)
        rows.append([entrant, *cells, f"{(reached[0] + 1) / MARKS:.0%}" if len(reached) else "no"])
    return table([name, "At 25%", "At 50%", "At 100%", "Matches the best peer's end at"], rows)


def _draw(results, names, file):
    from matplotlib.figure import Figure

    figure = Figure(figsize=(4.1 * len(names), 3.6), layout="constrained")
    for ax, name in zip(figure.subplots(1, len(names), sharey=True), names, strict=True):
        spent = np.arange(1, MARKS + 1) / MARKS * SUITES[name].trainings
        for entrant, regret in results[name].items():
            mean = regret.mean(axis=(0, 1))
            error = np.sqrt(regret.var(axis=1, ddof=1).sum(axis=0) / regret.shape[1]) / len(regret)
            colour = _COLOURS[entrant.replace(".", " ").split()[-1]]
            label = entrant.replace("Sampler", "").replace("Pruner", "").replace(".", " ")
            label = label.replace("AskTell + AskTell", "inside Optuna")
            ax.plot(spent, mean, color=colour, lw=2.4 if "Auto" in entrant else 1.4, label=label)
            ax.fill_between(spent, mean - error, mean + error, color=colour, alpha=0.15, lw=0)
        ax.set(title=name, xlabel=_AXES[SUITES[name].unit], xlim=(0, spent[-1]), ylim=(-0.1, 2.2))
        ax.legend(fontsize="small", frameon=False)
    figure.axes[0].set_ylabel("regret (lower is better)")
    figure.savefig(IMAGES / file, dpi=110)
