"""What the benchmarks share: parallel runs, cached peers, and Markdown tables."""

import os
import platform
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

import numpy as np

import asktell

from .cache import Results

IMAGES = Path(__file__).parents[2] / "docs" / "images"


def _call(job):
    function, args = job
    with warnings.catch_warnings(action="ignore"):
        return function(*args)


def run_each(function, jobs):
    with ProcessPoolExecutor() as pool:
        yield from pool.map(_call, [(function, job) for job in jobs])


def run_all(function, jobs):
    return list(run_each(function, jobs))


def run_entrant(function, entrant, jobs):
    """`function(entrant, *job)` for each job. A peer's results are kept.

    Only results that do not depend on the machine's speed may go through here.
    """
    jobs = [(entrant, *job) for job in jobs]
    if entrant.startswith("asktell"):
        return run_all(function, jobs)
    known = Results(function, entrant)
    missing = [job for job in jobs if job not in known]
    for job, result in zip(missing, run_each(function, missing), strict=True):
        known[job] = result
    return [known[job] for job in jobs]


def box(dim, low=-5.0, high=5.0):
    return {f"x{i}": asktell.Float(low, high) for i in range(dim)}


def suggest(trial, space):
    """Draw an asktell space, parents first, from an Optuna trial."""
    params = {}
    for name, p in space.items():
        if any(params.get(parent) != value for parent, value in (p.when or {}).items()):
            continue
        if isinstance(p, asktell.Choice):
            params[name] = trial.suggest_categorical(name, p.options)
        elif isinstance(p, asktell.Int):
            params[name] = trial.suggest_int(name, p.low, p.high, log=p.log)
        else:
            params[name] = trial.suggest_float(name, p.low, p.high, log=p.log)
    return params


def search(entrant, space, objective, trials, seed, directions=("minimize",), **options):
    """Run "asktell.X" or "optuna.XSampler"; returns the objective's results in order."""
    library, name = entrant.split(".")
    results = []

    def evaluate(params):
        result = objective(params)
        results.append(result if isinstance(result, asktell.Result) else asktell.Result(result))
        return results[-1]

    if library == "asktell":
        direction = directions[0] if len(directions) == 1 else list(directions)
        optimizer = getattr(asktell, name)(
            space, direction=direction, budget=trials, seed=seed, **options
        )
        asktell.optimize(evaluate, optimizer, progress=False)
        return results
    import optuna

    def optuna_objective(trial):
        result = evaluate(suggest(trial, space))
        for index, value in enumerate([] if result.constraints is None else result.constraints):
            trial.set_constraint(str(index), value)
        return result.score

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    sampler = getattr(optuna.samplers, name)(seed=seed, **options)
    optuna.create_study(sampler=sampler, directions=directions).optimize(optuna_objective, trials)
    return results


def flaml_search(name, space, objective, start, cost_budget, seed):
    """Run FLAML's CFO or BlendSearch until the objective raises."""
    import flaml
    from flaml import tune

    def domain(p):
        if isinstance(p, asktell.Choice):
            return tune.choice(list(p.options))
        if isinstance(p, asktell.Int):
            return (tune.lograndint if p.log else tune.randint)(p.low, p.high + 1)
        return (tune.loguniform if p.log else tune.uniform)(p.low, p.high)

    domains = {key: domain(parameter) for key, parameter in space.items()}
    costs = {"low_cost_partial_config": start, "cost_attr": "cost", "cost_budget": cost_budget}
    searcher = getattr(flaml, name)(space=domains, metric="loss", mode="min", seed=seed, **costs)
    for trial in map(str, range(100_000)):
        if config := searcher.suggest(trial):
            active = [k for k, p in space.items() if (p.when or {}).items() <= config.items()]
            result = objective({key: config[key] for key in active})
            told = {"loss": result.score, "cost": result.cost, "config": config}
            searcher.on_trial_complete(trial, told | {f"config/{k}": v for k, v in config.items()})


def mean_and_error(values, digits=3):
    """For values of shape (seeds,) or (problems, seeds): the error is over seeds only."""
    values = np.atleast_2d(values)
    error = np.sqrt(values.var(axis=1, ddof=1).sum() / values.shape[1]) / len(values)
    return f"{values.mean():z.{digits}f} ± {error:.{digits}f}"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def versions():
    names = "numpy scipy optuna torch nevergrad cma coco-experiment scikit-learn lightgbm"
    names += " flaml syne-tune"
    listed = ", ".join(f"{name} {version(name)}" for name in names.split())
    machine = f"{os.cpu_count()} cores ({platform.machine()})"
    return f"Python {platform.python_version()}, {listed}; {machine}."
