"""The model that each entrant reaches for a given amount of real training."""

import contextlib
import time

import numpy as np

import asktell

from .common import box, flaml_search, mean_and_error, run_entrant, suggest, table
from .overhead import in_new_process, peak_megabytes
from .trainings import (
    CLASSIFIER,
    NETWORK,
    SCHEDULED,
    SIZED_TREES,
    STEPS,
    TREES,
    classifier,
    network,
    scheduled_network,
    shuffled_network,
    trees,
)

TRAININGS, SEEDS = 20, range(16)
SHARES = (0.25, 0.5, 1)
# By name: the space, the training, and `max_steps`.
PROBLEMS = {
    "network": (NETWORK, network, STEPS),
    "trees": (TREES, trees, STEPS),
    "shuffled network": (NETWORK, shuffled_network, STEPS),
    "scheduled network": (SCHEDULED, scheduled_network, "epochs"),
    "classifier": (CLASSIFIER, classifier, STEPS),
}


class Spent(Exception):
    pass


class Meter:
    """Notes the best result of a complete training at each share of the budget."""

    def __init__(self, budget):
        self.budget, self.spent, self.best = budget, 0, [np.inf] * len(SHARES)

    def charge(self, cost, result=None):
        self.spent += cost
        if self.spent > self.budget:
            raise Spent
        for index, share in enumerate(SHARES):
            if result is not None and self.spent <= share * self.budget:
                self.best[index] = min(self.best[index], result)

    def train(self, training, params):
        length = params.get("epochs", STEPS)
        for step, loss in enumerate(training(params), 1):
            self.charge(1, loss if step == length and np.isfinite(loss) else None)
            yield loss


def by_steps(entrant, problem, seed):
    (space, training, max_steps), meter = PROBLEMS[problem], Meter(TRAININGS * STEPS)

    def objective(params):
        for step, loss in enumerate(meter.train(training, params), 1):
            yield asktell.Result(loss, cost=step)

    with contextlib.suppress(Spent):
        if entrant.endswith("never stopping"):
            optimizer = asktell.Auto(space, seed=seed)
            asktell.optimize(lambda params: list(objective(params))[-1], optimizer, 10_000)
        elif entrant.startswith("asktell.Auto"):
            cost_budget = meter.budget if entrant.endswith("a cost budget") else None
            optimizer = asktell.Auto(space, max_steps=max_steps, cost_budget=cost_budget, seed=seed)
            asktell.optimize(objective, optimizer, 10_000)
        else:
            _in_optuna(entrant, space, objective, max_steps, seed)
    return meter.best


def _in_optuna(entrant, space, train, max_steps, seed):
    import optuna

    from asktell_optuna import AskTellPruner, AskTellSampler

    def objective(trial):
        params = suggest(trial, space)
        for step, result in enumerate(train(params), 1):
            trial.report(result.score, step)
            if step < params.get("epochs", STEPS) and trial.should_prune():
                raise optuna.TrialPruned
        return result.score

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = AskTellSampler if entrant.startswith("asktell") else optuna.samplers.TPESampler
    most_steps = space["epochs"].high if "epochs" in space else STEPS
    pruner = {
        "AskTellPruner": AskTellPruner(max_steps=max_steps),
        "MedianPruner": optuna.pruners.MedianPruner(),
        "HyperbandPruner": optuna.pruners.HyperbandPruner(max_resource=most_steps),
    }[entrant.split()[-1]]
    study = optuna.create_study(sampler=sampler(seed=seed), pruner=pruner, study_name=f"s{seed}")
    study.optimize(objective)


def _table(function, entrants, problem):
    rows = []
    for entrant in entrants:
        losses = np.array(run_entrant(function, entrant, [(problem, seed) for seed in SEEDS]))
        cells = [mean_and_error(each) if each.max() < np.inf else "none yet" for each in losses.T]
        rows.append([entrant, *cells])
    return table([problem.capitalize(), *(f"At {share:.0%}" for share in SHARES)], rows)


def stopping():
    entrants = [
        *("asktell.Auto", "asktell.Auto, with a cost budget", "asktell.Auto, never stopping"),
        "asktell.AskTellSampler + AskTellPruner",
        *(f"optuna.TPESampler + {name}Pruner" for name in ("Median", "Hyperband")),
    ]
    return "\n\n".join(_table(by_steps, entrants, problem) for problem in PROBLEMS)


def by_cost(entrant, problem, seed):
    """The cost is rounds times leaves, so that it does not depend on the machine."""
    meter, cheap = Meter(TRAININGS * 2000), {"rounds": 4}

    def objective(params):
        settings = {name: params[name] for name in TREES}
        loss, cost = (
            next(trees(settings, 1, params["rounds"])),
            params["rounds"] * params["num_leaves"],
        )
        meter.charge(cost, loss)
        return asktell.Result(loss, cost=cost)

    with contextlib.suppress(Spent):
        if entrant == "flaml.CFO":
            flaml_search("CFO", SIZED_TREES, objective, cheap, meter.budget, seed)
        else:
            cost_budget = meter.budget if entrant == "asktell.Auto" else None
            optimizer = asktell.Auto(SIZED_TREES, cost_budget=cost_budget, seed=seed)
            optimizer.enqueue(cheap)
            asktell.optimize(objective, optimizer, 10_000)
    return meter.best


def costs():
    entrants = ["asktell.Auto", "asktell.Auto, without a cost budget", "flaml.CFO"]
    return _table(by_cost, entrants, "sized trees")


def _loss_at(params, step):
    return sum((value - 1) ** 2 for value in params.values()) + 20 / step


def _microseconds_a_report(library, steps):
    """Over trials 1,000 to 1,100. Every trial runs to the end, whatever the advice.

    Advice is asked from trial 990 on, so that neither side's first reading of the past is timed.
    """
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    optimizer = asktell.RandomSearch(box(6), max_steps=steps, seed=0)
    study, seconds = optuna.create_study(sampler=optuna.samplers.RandomSampler(0)), 0
    for number in range(1100):
        trial = optimizer.ask() if library == "asktell" else study.ask()
        params = trial.params if library == "asktell" else suggest(trial, box(6))
        for step in range(1, steps + 1):
            loss, start = _loss_at(params, step), time.perf_counter()
            if library == "asktell":
                optimizer.report(trial, loss, step=step)
                _ = number >= 990 and optimizer.should_stop(trial)
            else:
                trial.report(loss, step)
                _ = number >= 990 and trial.should_prune()
            seconds += (time.perf_counter() - start) * (number >= 1000)
        (optimizer if library == "asktell" else study).tell(trial, loss)
    return 1e6 * seconds / (100 * steps)


def _milliseconds_a_proposal(with_curves, count):
    """The 30 proposals after `count` trials; with curves, most of those were stopped."""
    options = {"max_steps": STEPS, "cost_budget": 1e4} if with_curves else {}
    optimizer, seconds = asktell.BayesOpt(box(6), seed=0, **options), 0
    for number in range(count + 30):
        start = time.perf_counter()
        trial = optimizer.ask()
        for step in range(1, STEPS + 1) if with_curves else [STEPS]:
            loss = _loss_at(trial.params, step)
            if with_curves and (optimizer.report(trial, loss) or optimizer.should_stop(trial)):
                break
        optimizer.tell(trial, loss, pruned=step < STEPS, cost=step)
        seconds += (time.perf_counter() - start) * (number >= count)
    return 1e3 * seconds / 30


def _long_curves():
    optimizer, rows = asktell.RandomSearch(box(6), max_steps=10_000, seed=0), []
    for _ in range(10):
        start = time.perf_counter()
        for _ in range(100):
            trial = optimizer.ask()
            floor = _loss_at(trial.params, np.inf)
            for step in range(1, 10_001):
                optimizer.report(trial, floor + 20 / step, step=step)
                optimizer.should_stop(trial)
            optimizer.tell(trial, floor + 20 / step)
        rows.append((time.perf_counter() - start, peak_megabytes()))  # a million reports: µs each
    return rows


def reports():
    rows = []
    for steps in (10, 50):
        ours, theirs = (_microseconds_a_report(library, steps) for library in ("asktell", "optuna"))
        what = f"Report and advice at 1,000 trials of {steps} steps"
        rows.append([what, f"{ours:.0f} µs", f"Optuna's MedianPruner: {theirs:.0f} µs"])
    for count in (20, 100, 300):
        ours, plain = (_milliseconds_a_proposal(each, count) for each in (True, False))
        what = f"A `BayesOpt` trial with curves and costs, after {count}"
        rows.append([what, f"{ours:.1f} ms", f"Without: {plain:.1f} ms"])
    (early_time, early_peak), *_, (late_time, late_peak) = in_new_process(_long_curves)
    what = "10,000 reports a trial, at trials 900 to 1,000"
    rows.append([f"{what}: each", f"{late_time:.1f} µs", f"At the first 100: {early_time:.1f} µs"])
    rows.append([f"{what}: peak", f"{late_peak:.0f} MB", f"At the first 100: {early_peak:.0f} MB"])
    return table(["Overhead", "asktell", "Beside"], rows)
