"""COCO's BBOB suite: the share of 51 targets, from 1e2 down to 1e-8, that a run reaches."""

import contextlib

import numpy as np

import asktell

from .common import box, mean_and_error, run_entrant, table

TARGETS = np.logspace(2, -8, 51)


class Finished(Exception):
    pass


def bbob_run(entrant, function, dim, instance, per_axis):
    import cocoex

    problem = cocoex.BareProblem("bbob", function, dim, instance)
    budget, seed, optimum = per_axis * dim, 100 * instance + function, problem.best_value()
    best, used = np.inf, 0

    def f(x):
        nonlocal best, used
        value = float(problem(np.asarray(x, dtype=float)))
        best, used = min(best, value - optimum), used + 1
        if used >= budget or best <= TARGETS[-1]:
            raise Finished
        return value

    with contextlib.suppress(Finished):
        minimize(entrant, f, dim, budget, seed)
    return float((best <= TARGETS).mean())


def minimize(entrant, f, dim, budget, seed, bound=5.0):
    """Call f on [-bound, bound]^dim, with each library's defaults, until it raises."""
    library, name = entrant.split(".")
    if library == "asktell":
        options = {"surrogate": False} if name == "CMAES" else {}  # `cma.fmin2` has none either
        space = box(dim, -bound, bound)
        optimizer = getattr(asktell, name)(space, budget=budget, seed=seed, **options)
        while True:
            trial = optimizer.ask()
            optimizer.tell(trial, f(list(trial.params.values())))
    elif library == "nevergrad":
        import nevergrad as ng
        from nevergrad.optimization import metamodel

        # Nevergrad 1.0.12 calls float() on arrays of one element, which NumPy 2.4 refuses.
        metamodel.float = lambda value: float(np.asarray(value).item())
        np.random.seed(seed)  # noqa: NPY002 (its only way to be seeded throughout)
        domain = ng.p.Array(shape=(dim,), lower=-bound, upper=bound)
        optimizer = ng.optimizers.registry[name](domain, budget=budget)
        while True:
            candidate = optimizer.ask()
            optimizer.tell(candidate, f(candidate.value))
    elif library == "scipy":
        from scipy.optimize import differential_evolution

        differential_evolution(f, [(-bound, bound)] * dim, maxiter=10**6, tol=0, rng=seed)
    else:
        import cma

        # As ours do, the first run starts at the centre, and the restarts at random.
        starts = bound * np.random.default_rng(seed).uniform(-0.8, 0.8, (100, dim))
        starts = iter([np.zeros(dim), *starts])
        options = {"bounds": [-bound, bound], "seed": seed + 1, "verbose": -9, "verb_log": 0}
        getattr(cma, name)(f, lambda: next(starts), 0.4 * bound, options, restarts=9)


def shares(entrant, dim, instances, per_axis=1000):
    """By function and instance."""
    jobs = [(function, dim, i, per_axis) for function in range(1, 25) for i in instances]
    return np.reshape(run_entrant(bbob_run, entrant, jobs), (24, -1))


def many_trials():
    entrants = ["asktell.CMAES", "cma.fmin2", "asktell.DE", "scipy.DE", "nevergrad.TwoPointsDE"]
    rows = [[each, mean_and_error(shares(each, 10, (1, 2)))] for each in [*entrants, "asktell.PSO"]]
    return table(["Algorithm", "Targets reached"], rows)
