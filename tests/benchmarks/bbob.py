"""COCO's BBOB suite: the share of 51 targets, from 1e2 down to 1e-8, that a run reaches."""

import contextlib

import numpy as np

import asktell

from .common import box, mean_and_error, run_all, run_entrant, table

TARGETS = np.logspace(2, -8, 51)
INSTANCES = range(1, 6)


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
        name, _, variant = name.partition(", ")
        options = {"surrogate": False} if variant else {}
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
    elif library == "pymoo":
        from pymoo.algorithms.soo.nonconvex import de, ga, pso
        from pymoo.core.problem import Problem
        from pymoo.optimize import minimize as pymoo_minimize

        class Wrapped(Problem):
            def _evaluate(self, x, out, *args, **kwargs):
                out["F"] = np.array([f(row) for row in x])

        algorithm = {"DE": de.DE, "GA": ga.GA, "PSO": pso.PSO}[name]()
        problem = Wrapped(n_var=dim, xl=-bound, xu=bound)
        pymoo_minimize(problem, algorithm, ("n_eval", budget), seed=seed)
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


def populations():
    entrants = [
        *("asktell.PSO", "pymoo.PSO", "nevergrad.RealSpacePSO"),
        *("asktell.GA", "pymoo.GA", "nevergrad.GeneticDE"),
        *("asktell.DE", "pymoo.DE", "nevergrad.TwoPointsDE", "scipy.DE", "asktell.ACO"),
    ]
    rows = [[e, mean_and_error(shares(e, 10, (1, 2)))] for e in entrants]
    return table(["Algorithm", "Targets reached"], rows)


def _pair(ours, theirs, sizes):
    runs = {
        e: [shares(e, dim, INSTANCES, per_axis) for dim, per_axis in sizes] for e in (ours, theirs)
    }
    runs["Difference"] = np.subtract(runs[ours], runs[theirs])
    rows = [[name, *map(mean_and_error, found)] for name, found in runs.items()]
    return table(["Dimensions, evaluations", *(f"{d}, {d * each:,}" for d, each in sizes)], rows)


def strongest():
    plain = _pair("asktell.CMAES, no surrogate", "cma.fmin2", [(d, 1000) for d in (2, 5, 10, 20)])
    modelled = _pair(
        "asktell.CMAES", "cma.fmin_lq_surr2", [(2, 1000), (5, 100), (5, 1000), (10, 200)]
    )
    return f"{plain}\n\n{modelled}"


def cap_run(function, instance):
    """log10 of the gap after 300 trials, and after 300 more with and without the cap."""
    import cocoex

    problem = cocoex.BareProblem("bbob", function, 10, instance)

    def gap(params):
        return float(problem(np.array(list(params.values())))) - problem.best_value()

    def search(max_points, earlier):
        optimizer = asktell.BayesOpt(box(10), max_points=max_points, seed=instance)
        for trial in earlier:
            optimizer.add(trial.params, trial.score)
        return asktell.optimize(gap, optimizer, 300, progress=False)

    first = search(300, [])
    runs = first, search(300, first.trials), search(600, first.trials)
    return [np.log10(max(each.best.score, 1e-8)) for each in runs]


def cap():
    jobs = [(function, instance) for function in (7, 8, 10, 14, 15, 21) for instance in (1, 2, 3)]
    halfway, capped, whole = np.reshape(np.transpose(run_all(cap_run, jobs)), (3, 6, -1))
    cells = [mean_and_error(each, 2) for each in (halfway, capped, whole, capped - whole)]
    return table(["At 300 trials", "At 600, capped", "At 600, not capped", "Difference"], [cells])


def rosenbrock_run(entrant, seed):
    used, reached = 0, False
    shift = np.random.default_rng([seed, 2]).uniform(-400, 400, 2)

    def f(x):
        nonlocal used, reached
        x = np.subtract(x, shift)
        value = (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2
        used, reached = used + 1, value < 1e-3
        if reached or used >= 10**6:
            raise Finished
        return value

    with contextlib.suppress(Finished):
        minimize(entrant, f, 2, 10**6, seed, bound=500.0)
    return used, bool(reached)


def rosenbrock():
    rows = []
    for entrant in (
        "asktell.CMAES",
        "cma.fmin_lq_surr2",
        "asktell.CMAES, no surrogate",
        "cma.fmin2",
        "asktell.DE",
        "asktell.PSO",
    ):
        used, reached = np.transpose(run_entrant(rosenbrock_run, entrant, zip(range(100))))
        rows.append([entrant, reached.sum(), mean_and_error(used, 0)])
    return table(["Algorithm", "Successes of 100", "Evaluations"], rows)
