"""One run of one entrant on a published task, until its budget is spent."""

import contextlib
import datetime
import logging

import numpy as np

import asktell

from .common import flaml_search, suggest
from .published_tasks import FAMILIES, TABLES, measured_losses

MARKS = 60  # shares of the budget at which the best loss is noted
CHEAP_START = {"nrounds": 7}  # every entrant starts here when seconds count


class Spent(Exception):
    pass


class Training:
    """Charges each step to the budget, and notes the loss of the answer so far.

    The answer is the best training that ran to its end, which is what `best` returns.
    """

    def __init__(self, folder, family, task, unit, budget):
        _, self.space, function = FAMILIES[family]
        self.curve = lambda params: function(folder, task, params, unit != "trials")
        self.budget, self.spent, self.best = budget, 0.0, np.full(MARKS, np.inf)
        self.steps = {"network": 52, "recurrent": 50}[family] if unit == "steps" else 1
        self.start = CHEAP_START if unit == "seconds" else {}

    def __call__(self, params):
        before, (losses, costs) = self.spent, self.curve(params)
        for step, (loss, cost) in enumerate(zip(losses, costs, strict=True), 1):
            self.spent = before + cost
            mark = int(np.ceil(MARKS * self.spent / self.budget - 1e-6))
            if mark > MARKS:
                raise Spent
            if step == self.steps:
                self.best[max(mark, 1) - 1 :] = np.fmin(self.best[max(mark, 1) - 1 :], loss)
            yield asktell.Result(float(loss), cost=float(cost))


def run(entrant, folder, family, task, unit, budget, seed):
    """The best loss at each mark. `unit` is what the budget counts."""
    training = Training(folder, family, task, unit, budget)
    with contextlib.suppress(Spent):
        if entrant == "asktell.Auto":
            _in_asktell(training, unit, seed)
        elif entrant.startswith("flaml"):
            name, space = entrant.split(".")[1], training.space
            flaml_search(name, space, lambda p: next(training(p)), training.start, budget, seed)
        elif entrant == "syne_tune.ASHACQR":
            _in_syne_tune(training, seed)
        else:
            _in_optuna(entrant, training, seed)
    return training.best.tolist()


def _in_asktell(training, unit, seed):
    options = {"budget": training.budget} if unit == "trials" else {"cost_budget": training.budget}
    if unit == "steps":
        options["max_steps"] = training.steps
    optimizer = asktell.Auto(training.space, seed=seed, **options)
    if training.start:
        optimizer.enqueue(training.start)
    objective = training if unit == "steps" else lambda params: next(training(params))
    asktell.optimize(objective, optimizer, progress=False)


def _in_optuna(entrant, training, seed):
    import optuna

    from asktell_optuna import AskTellPruner, AskTellSampler

    def objective(trial):
        for step, result in enumerate(training(suggest(trial, training.space)), 1):
            if step < training.steps:
                trial.report(result.score, step)
                if trial.should_prune():
                    raise optuna.TrialPruned
        return result.score

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler, _, pruner = entrant.split(".")[1].partition(" + ")
    sampler = AskTellSampler if sampler == "AskTellSampler" else getattr(optuna.samplers, sampler)
    pruner = {
        "": optuna.pruners.NopPruner(),
        "AskTellPruner": AskTellPruner(max_steps=training.steps),
        "MedianPruner": optuna.pruners.MedianPruner(),
        "HyperbandPruner": optuna.pruners.HyperbandPruner(max_resource=training.steps),
    }[pruner]
    study = optuna.create_study(sampler=sampler(seed=seed), pruner=pruner, study_name=f"s{seed}")
    if training.start:
        study.enqueue_trial(training.start)
    study.optimize(objective)


def _in_syne_tune(training, seed):
    from syne_tune import config_space as domains
    from syne_tune.backend.trial_status import Trial
    from syne_tune.optimizer.baselines import ASHACQR

    def domain(p):
        if isinstance(p, asktell.Int):
            return (domains.lograndint if p.log else domains.randint)(p.low, p.high)
        return (domains.loguniform if p.log else domains.uniform)(p.low, p.high)

    logging.getLogger("syne_tune").setLevel(logging.ERROR)
    np.random.seed(seed)  # noqa: NPY002 (parts of it draw from the global generator)
    space = {name: domain(parameter) for name, parameter in training.space.items()}
    scheduler = ASHACQR(space, "loss", "step", max_t=training.steps, random_seed=seed)
    worst = 0.0
    for number in range(100_000):
        trial = Trial(number, scheduler.suggest().config, datetime.datetime.now())
        scheduler.on_trial_add(trial)
        for step, result in enumerate(training(trial.config), 1):
            worst = float(np.fmax(worst, result.score))  # its trees cannot take NaN
            report = {"loss": worst if np.isnan(result.score) else result.score, "step": step}
            if scheduler.on_trial_result(trial, report) == "STOP" and step < training.steps:
                scheduler.on_trial_remove(trial)
                break
        else:
            scheduler.on_trial_complete(trial, report)


def scale(_, folder, family, task, unit):
    """The best loss of a long search, the median best of 10 random trials, and the mean cost."""
    from scipy.optimize import differential_evolution

    if family in TABLES:
        losses = list(measured_losses(family, task).values())
        return min(losses), np.quantile(losses, 1 - 0.5**0.1), 1
    training = Training(folder, family, task, unit, np.inf)

    def loss_and_cost(point):
        params = {}
        for (name, p), u in zip(training.space.items(), point, strict=True):
            if isinstance(p, asktell.Choice):
                params[name] = p.options[min(int(u * len(p.options)), len(p.options) - 1)]
            elif all(params[parent] == value for parent, value in (p.when or {}).items()):
                value = p.low * (p.high / p.low) ** u if p.log else p.low + (p.high - p.low) * u
                params[name] = round(value) if isinstance(p, asktell.Int) else value
        losses, costs = training.curve(params)
        return np.fmin(losses[-1], 1e6), costs[-1]

    cube = [(0, 1)] * len(training.space)
    points = np.random.default_rng(0).random((1000, len(cube)))
    losses, costs = np.transpose(list(map(loss_and_cost, points)))
    options = {"popsize": 5, "maxiter": 60, "tol": 0, "polish": False, "rng": 0}
    found = differential_evolution(lambda point: loss_and_cost(point)[0], cube, **options).fun
    return min(found, losses.min()), np.quantile(losses, 1 - 0.5**0.1), costs.mean()
