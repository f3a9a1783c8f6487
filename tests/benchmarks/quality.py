"""Sample efficiency on standard problems: constraints, noise, pools and the two adapters."""

import numpy as np

import asktell

from . import problems
from .common import box, mean_and_error, run_all, run_entrant, search, suggest, table


def _vector(params):
    return np.array(list(params.values()))


def unconstrained_run(entrant, name, seed):
    dim, function = problems.shifted(name, seed)
    results = search(entrant, box(dim, 0, 1), lambda p: function(_vector(p)), 50, seed)
    return min(result.score for result in results)


def functions():
    rows = []
    for entrant in ("asktell.Auto", "optuna.GPSampler", "optuna.TPESampler"):
        runs = [
            run_entrant(unconstrained_run, entrant, [(name, s) for s in range(100, 110)])
            for name in problems.UNCONSTRAINED
        ]
        rows.append([entrant, *(mean_and_error(gaps, 4) for gaps in runs)])
    return table(["Gap at 50 trials", *problems.UNCONSTRAINED], rows)


def constrained_run(entrant, name, seed):
    dim, function = problems.CONSTRAINED[name]

    def objective(params):
        gap, constraints = function(_vector(params))
        return asktell.Result(float(gap), constraints=constraints)

    results = search(entrant, box(dim, 0, 1), objective, 100, seed)
    return min((r.score for r in results if max(r.constraints) <= 0), default=np.inf)


def constrained():
    rows = []
    for entrant in ("asktell.Auto", "optuna.GPSampler"):
        runs = [
            run_entrant(constrained_run, entrant, [(name, s) for s in range(100, 104)])
            for name in problems.CONSTRAINED
        ]
        rows.append([entrant, *(f"{np.median(gaps):.1e} ({max(gaps):.1e})" for gaps in runs)])
    return table(["Median (worst) gap at 100 trials", *problems.CONSTRAINED], rows)


# The noise's deviation, from 0.02 to 0.2.
NOISES = {
    "Rising along one axis": lambda x: 0.02 * 10 ** x[0],
    "In stripes": lambda x: 0.02 * 10 ** (0.5 + 0.5 * np.sin(20 * x.sum())),
}


def noise_run(pattern, tell_stderr, seed):
    rng = np.random.default_rng(seed)
    centre = rng.uniform(0.2, 0.8, 3)

    def truth(params):
        return float(np.square(_vector(params) - centre).sum())

    def objective(params):
        stderr = NOISES[pattern](_vector(params))
        score = truth(params) + stderr * rng.normal()
        return asktell.Result(score, stderr=stderr if tell_stderr else None)

    optimizer = asktell.BayesOpt(box(3, 0, 1), seed=seed)
    return truth(asktell.optimize(objective, optimizer, 50, progress=False).recommend().params)


def noise():
    rows = []
    for pattern in NOISES:
        jobs = [(pattern, flag, seed) for flag in (True, False) for seed in range(100, 220)]
        told, withheld = np.reshape(run_all(noise_run, jobs), (2, -1))
        rows.append([pattern, *(mean_and_error(v, 4) for v in (told, withheld, withheld - told))])
    return table(["Noise", "With stderr", "Without", "Difference"], rows)


def adapter_run(name, host, seed):
    """The logarithm of the best loss, on a space with a branch."""
    from tests.support import MIXED, mixed_loss

    trials = 30 if name in ("Auto", "BayesOpt") else 100
    space = {k: p for k, p in MIXED.items() if k not in ("fixed", "drop", "share")}
    space |= {"drop": asktell.Float(0, 1, when={"kind": "b"}), "share": asktell.Float(0, 1)}

    def objective(params):
        return mixed_loss({"drop": 0.8} | params)

    if host == "manual":
        best = min(r.score for r in search(f"asktell.{name}", space, objective, trials, seed))
    elif host == "optuna":
        import optuna

        from asktell_optuna import AskTellSampler

        optuna.logging.set_verbosity(optuna.logging.ERROR)
        study = optuna.create_study(sampler=AskTellSampler(name, seed=seed, budget=trials))
        study.optimize(lambda trial: objective(suggest(trial, space)), trials)
        best = study.best_value
    else:
        from asktell_ray import AskTellSearcher

        searcher = AskTellSearcher(
            name, space=space, metric="loss", mode="min", seed=seed, budget=trials
        )
        losses = []
        for trial_id in map(str, range(trials)):
            losses.append(objective(searcher.suggest(trial_id)))
            searcher.on_trial_complete(trial_id, {"loss": losses[-1]})
        best = min(losses)
    return np.log10(best + 1e-3)


def adapters():
    from tests.support import ALGORITHMS

    hosts, rows = ("manual", "optuna", "ray"), []
    for name in (algorithm.__name__ for algorithm in ALGORITHMS):
        runs = run_all(adapter_run, [(name, host, seed) for host in hosts for seed in range(40)])
        rows.append([name, *(mean_and_error(values, 2) for values in np.reshape(runs, (3, -1)))])
    return table(["log10 of the best loss", "Manual loop", "Optuna", "Ray Tune"], rows)
