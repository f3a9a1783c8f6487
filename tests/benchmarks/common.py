"""What the benchmarks share: parallel runs, cached peers, and Markdown tables."""

import json
import os
import platform
import warnings
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path

import numpy as np

import asktell

CACHE = Path(os.environ.get("ASKTELL_BENCH_CACHE", Path.home() / ".cache" / "asktell-bench"))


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
    """`function(entrant, *job)` for each job. A peer's results are kept for its version.

    Only results that do not depend on the machine's speed may go through here.
    """
    library = entrant.partition(".")[0]
    jobs = [(entrant, *job) for job in jobs]
    if library == "asktell":
        return run_all(function, jobs)
    path = CACHE / f"{function.__name__}-{entrant}-{version(library)}.json"
    known = json.loads(path.read_text()) if path.exists() else {}
    missing = [job for job in jobs if repr(job) not in known]
    CACHE.mkdir(parents=True, exist_ok=True)
    for job, result in zip(missing, run_each(function, missing), strict=True):
        known[repr(job)] = result
        path.write_text(json.dumps(known))
    return [known[repr(job)] for job in jobs]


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


def mean_and_error(values, digits=3):
    """For values of shape (seeds,) or (problems, seeds): the error is over seeds only."""
    values = np.atleast_2d(values)
    error = np.sqrt(values.var(axis=1, ddof=1).sum() / values.shape[1]) / len(values)
    return f"{values.mean():.{digits}f} ± {error:.{digits}f}"


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def versions():
    names = "numpy scipy optuna torch nevergrad pymoo cma coco-experiment scikit-learn lightgbm ray"
    listed = ", ".join(f"{name} {version(name)}" for name in names.split())
    machine = f"{os.cpu_count()} cores ({platform.machine()})"
    return f"Python {platform.python_version()}, {listed}; {machine}."
