"""The answer that a search hands over under noise, and inside thresholds."""

import numpy as np

import asktell
from asktell.trials.hypervolume import hypervolumes_so_far

from .common import box, mean_and_error, run_all, table

TRIALS, SEEDS = 60, range(1000, 1040)


def _bowl(x, centre):
    return float(np.square(x - centre).sum())


def _rugged(x, centre):
    own = np.random.default_rng(np.append(x, centre).view(np.uint64)).normal()
    return _bowl(x, centre) + 0.05 * own


# name: the space; and for a point, the loss, its deviation, and the chance of a collapse by 1
NOISES = {
    "Even": (box(4, 0, 1), lambda x, c: (_bowl(x, c), 0.1, 0)),
    "Uneven": (box(4, 0, 1), lambda x, c: (_bowl(x, c), 0.02 * 10 ** x[0], 0)),
    "Rugged grid": (
        dict.fromkeys("abcd", asktell.Float(0, 1, step=0.2)),
        lambda x, c: (_rugged(x, c), 0.1, 0),
    ),
    "Collapses anywhere": (box(4, 0, 1), lambda x, c: (_bowl(x, c), 0.02, 0.2)),
    "Collapses at the optimum": (
        box(4, 0, 1),
        lambda x, c: (_bowl(x, c), 0.02, 0.2 * (x[0] > c[0] - 0.1)),
    ),
}


def luck_run(name, noisy, seed):
    """The true means of `best` and of `recommend()`, the best score, the estimate and its error."""
    (space, describe), rng = NOISES[name], np.random.default_rng(seed)
    centre = rng.uniform(0.25, 0.85, len(space))

    def at(params):
        return describe(np.array(list(params.values())), centre)

    def objective(params):
        loss, deviation, chance = at(params)
        return rng.normal(loss, deviation) + (rng.random() < chance)

    optimizer = asktell.Auto(space, budget=TRIALS, noisy=noisy, seed=seed)
    asktell.optimize(objective, optimizer, progress=False)
    best, chosen = optimizer.best, optimizer.recommend()
    truths = [loss + chance for loss, _, chance in (at(best.params), at(chosen.params))]
    return *truths, best.score, *optimizer.estimate(chosen)


def luck():
    jobs = [(name, noisy, seed) for noisy in (False, True) for name in NOISES for seed in SEEDS]
    plain, noisy = np.reshape(run_all(luck_run, jobs), (2, len(NOISES), len(SEEDS), -1))
    rows = []
    for name, which in [*zip(NOISES, range(len(NOISES)), strict=True), ("All", slice(None))]:
        of_best, truth, score, mean, error = np.moveaxis(noisy[which], -1, 0)
        losses = plain[which, :, 0], plain[which, :, 1], truth
        holds = f"{np.mean(np.abs(mean - truth) <= 2 * error):.0%}"
        biases = (f"{each.mean():z.3f}" for each in (mean - truth, score - of_best))
        rows.append([name, *map(mean_and_error, losses), holds, *biases])
    header = ["Noise", "Plain, `best`", "Plain, `recommend()`", "`noisy=True`"]
    return table([*header, "Within two errors", "Bias of `estimate`", "Of `best.score`"], rows)


def _sized(x):
    """The smallest models learn nothing, and the second score is the logarithm of the size."""
    return (0.9 if x[0] < 0.2 else 0.03 + _bowl(x, [1, 0.3, 0.7, 0.6]) / 10), 3 * x[0]


def _sphere(x):
    """DTLZ2 (Deb et al. 2002), with its optimum off the centre."""
    angle, radius = x[0] * np.pi / 2, 1 + _bowl(x[1:], 0.3)
    return radius * np.cos(angle), radius * np.sin(angle)


def _convex(x):
    """ZDT1 (Zitzler, Deb and Thiele 2000), likewise."""
    distance = 1 + 9 * _bowl(x[1:], 0.3) / 3
    return x[0], distance - np.sqrt(x[0] * distance)


FRONTS = {
    "Error and size": (_sized, [0.06, 2.0]),
    "DTLZ2": (_sphere, [0.6, 1.0]),
    "ZDT1": (_convex, [0.5, 0.6]),
}


def front_run(algorithm, name, is_told, seed):
    """The hypervolume inside the thresholds, as a share of their product."""
    function, thresholds = FRONTS[name]
    optimizer = getattr(asktell, algorithm)(
        box(4, 0, 1),
        direction=["minimize"] * 2,
        thresholds=thresholds if is_told else None,
        budget=40 if algorithm == "Auto" else 400,
        seed=seed,
    )
    asktell.optimize(lambda p: function(np.array(list(p.values()))), optimizer, progress=False)
    scores = np.array([trial.score for trial in optimizer.trials])
    return hypervolumes_so_far(scores, np.array(thresholds))[-1] / np.prod(thresholds)


def thresholds():
    rows = []
    for algorithm in ("Auto", "GA"):
        for name in FRONTS:
            jobs = [(algorithm, name, told, seed) for told in (True, False) for seed in SEEDS[:10]]
            told, withheld = np.reshape(run_all(front_run, jobs), (2, -1))
            rows.append([algorithm, name, mean_and_error(told, 4), mean_and_error(withheld, 4)])
    return table(["Algorithm", "Problem", "With thresholds", "Without"], rows)
