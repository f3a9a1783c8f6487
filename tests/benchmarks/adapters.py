"""The Optuna sampler with many workers, and on the ranges and lists that people write."""

import math
import time

import numpy as np
import optuna

import asktell
from asktell_optuna import AskTellSampler

from ..integrations.studies import Racing, points, race
from .common import box, mean_and_error, run_all, table


def rippled_bowl(x, seed):
    """A tilted, rippled bowl around a centre that differs by seed."""
    z = np.asarray(x) - np.random.default_rng(seed).uniform(0.15, 0.85, len(x))
    bowl = np.arange(1, len(x) + 1) @ z**2 + 2 * (z[0] + z[1] - z[2]) ** 2
    return float(bowl + 0.15 * (1 - np.cos(12 * z)).sum())


def _objective(dim, seed):
    return lambda trial: rippled_bowl([trial.suggest_float(n, 0, 1) for n in box(dim)], seed)


def _best_with_eight(algorithm, together, by_hand, seed):
    if not by_hand:
        options = {"together": together, "seed": seed, "budget": 100}
        return race(algorithm, _objective(10, seed), 100, **options).best_value
    optimizer = asktell.get_algorithm(algorithm)(box(10, 0, 1), budget=100, seed=seed)
    while len(optimizer.trials) < 100 or optimizer.pending:
        optimizer.ask(min(8 - len(optimizer.pending), 100 - len(optimizer.trials)))
        for trial in optimizer.pending[:together]:
            optimizer.tell(trial, rippled_bowl(list(trial.params.values()), seed))
    return optimizer.best.score


def eight_workers(names=("Auto", "PSO", "DE", "GA", "ACO", "CMAES", "EnKF"), seeds=range(100, 130)):
    def cell(name, together):
        jobs = ([(name, together, by_hand, seed) for seed in seeds] for by_hand in (False, True))
        return " / ".join(
            mean_and_error(np.log10(run_all(_best_with_eight, each)), 2) for each in jobs
        )

    rows = [[name, *(cell(name, together) for together in (1, 3, 8))] for name in names]
    return table(["Sampler / manual loop", "In turn", "Three at once", "All at once"], rows)


def _ask_cost(workers, together, dim, seed, reload=False):
    """CPU milliseconds for the suggestions of one trial, from trial 184 to 216."""
    storage, objective, spent = Racing(), _objective(dim, seed), []
    idle, running = storage.workers(workers, "auto", seed=seed, budget=250), []
    while (count := len(idle[0].get_trials(deepcopy=False))) < 216:
        if reload and count >= 184:
            idle[0].sampler = AskTellSampler(seed=seed, budget=250)
        start = time.process_time()
        running += storage.at_once(idle, objective)
        if count >= 184:
            spent += [(time.process_time() - start) / len(idle)] * len(idle)
        for study, trial, value in running[:together]:
            study.tell(trial, value)
        idle, running = [ending[0] for ending in running[:together]], running[together:]
    return 1e3 * np.mean(spent)


def ask_cost():
    rows = []
    for dim in (3, 10):
        ways = [(1, 1, False), (8, 1, False), (8, 8, False), (1, 1, True)]
        costs = [
            [_ask_cost(workers, together, dim, seed, reload) for workers, together, reload in ways]
            for seed in range(5)
        ]
        alone, *others = np.mean(costs, axis=0)
        rows.append(
            [dim, f"{alone:.1f}", *(f"{each:.1f} ({each / alone:.2f}x)" for each in others)]
        )
    header = ["Parameters", "One worker, ms", "Eight in turn", "Eight at once", "Newly loaded"]
    return table(header, rows)


def layer_widths(trial, rng):
    width, loss = 256, 0.0
    for layer, best in enumerate(np.sort(rng.integers(16, 200, 3))[::-1]):
        width = trial.suggest_int(f"units{layer}", 4, width)
        loss += math.log2(width / best) ** 2
    return loss + (math.log10(trial.suggest_float("rate", 1e-4, 1, log=True)) + 2.5) ** 2


def leaves_within_depth(trial, rng):
    depth = trial.suggest_int("depth", 2, 10)
    leaves = trial.suggest_int("leaves", 2, 2**depth)
    smallest = trial.suggest_int("smallest", 1, 60)
    best = rng.uniform([4, 3, 5], [9, 7, 50])
    gaps = (np.array([depth, math.log2(leaves), smallest]) - best) / [4, 2, 30]
    return float(gaps @ gaps)


def rate_for_each_solver(trial, rng):
    ranges = {"sgd": (1e-3, 1), "adam": (1e-5, 1e-2), "lbfgs": (0.1, 2)}
    solver = trial.suggest_categorical("solver", list(ranges))
    rate = trial.suggest_float("rate", *ranges[solver], log=True)
    decay = trial.suggest_float("decay", 0, 1)
    place = list(ranges).index(solver)
    best = np.exp(rng.uniform(*np.log(list(ranges.values())).T))[place]
    handicap = 0.2 * rng.permutation(3)[place]
    return math.log10(rate / best) ** 2 + handicap + (decay - rng.random()) ** 2


def _dependent_run(problem, name, seed):
    sampler = (
        AskTellSampler(seed=seed) if name == "asktell" else optuna.samplers.TPESampler(seed=seed)
    )
    study = optuna.create_study(sampler=sampler)
    study.optimize(lambda trial: problem(trial, np.random.default_rng(seed)), 100)
    return 100 - len({repr(point) for point in points(study)}), study.best_value


def dependent_ranges(seeds=range(100, 110)):
    rows = []
    for problem in (layer_widths, leaves_within_depth, rate_for_each_solver):
        rows.append([problem.__name__.replace("_", " ").capitalize()])
        for name in ("asktell", "TPE"):
            repeats, best = np.transpose(
                run_all(_dependent_run, [(problem, name, s) for s in seeds])
            )
            rows[-1] += [f"{repeats.sum():.0f}", f"{np.median(best):.2g}"]
    return table(["", "Our repeats", "Our median loss", "TPE's repeats", "TPE's median loss"], rows)


def _list_run(in_order, as_text, seed):
    rng, sizes = np.random.default_rng(seed), [8, 16, 32, 64, 128, 256, 512]
    places = [np.arange(7) if in_order else rng.permutation(7) for _ in range(4)]
    best, options = rng.integers(7, size=4), [str(size) for size in sizes] if as_text else sizes

    def objective(trial):
        picks = [options.index(trial.suggest_categorical(f"c{i}", options)) for i in range(4)]
        gaps = [place[pick] for place, pick in zip(places, picks, strict=True)] - best
        return float(gaps @ gaps) / 10 + (trial.suggest_float("x", 0, 1) - 0.3) ** 2

    study = optuna.create_study(sampler=AskTellSampler(seed=seed, budget=40))
    study.optimize(objective, 40)
    return study.best_value


def number_lists(seeds=range(100, 120)):
    def cell(in_order, as_text):
        return mean_and_error(run_all(_list_run, [(in_order, as_text, seed) for seed in seeds]))

    rows = [
        [label, cell(in_order, False), cell(in_order, True)]
        for label, in_order in (("Size matters", True), ("The numbers are only labels", False))
    ]
    return table(["", "As numbers, by size", "As text, unordered"], rows)
