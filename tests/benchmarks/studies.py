"""Studies on real models: predictions, EnKF's pools, and workers that share one model."""

import numpy as np
from sklearn.datasets import make_friedman1
from sklearn.kernel_ridge import KernelRidge

import asktell
from examples import imbalanced

from .common import box, mean_and_error, run_all, run_entrant, search, table

SOURCE = {"redraw": False, "damping": 0, "population": 20, "iterations": 2}
VARIANTS = {
    "Default: one ensemble": {},
    "4 ensembles, with pools and merging": {"ensembles": 4},
    "4 ensembles, never sorted or merged": {"ensembles": 4, "iterations": 10**6},
    "The source's update, one ensemble": SOURCE,
    "The source's update, with pools": SOURCE | {"ensembles": 4},
    "Default, told only scores": {"targets": None},
}


def scaling_task(seed):
    """Kernel ridge regression on Friedman 1: two hyperparameters, and 20 feature scales."""
    X, y = make_friedman1(500, n_features=20, noise=1.0, random_state=seed)
    X, y = (X - 0.5) * 12**0.5, (y - y.mean()) / y.std()

    def objective(params):
        alpha, gamma, *scales = params.values()
        model = KernelRidge(kernel="rbf", alpha=1e-4 * 1e5**alpha, gamma=1e-3 * 1e3**gamma)
        predictions = model.fit(X[:150] * scales, y[:150]).predict(X[150:] * scales)
        return asktell.Result(np.mean((predictions - y[150:]) ** 2), predictions=predictions)

    return objective, y[150:]


def predictions_run(entrant, informed, seed):
    objective, targets = scaling_task(seed)
    options = {"targets": targets} if informed else {}
    scores = [r.score for r in search(entrant, box(22, 0, 1), objective, 100, seed, **options)]
    return float(min(scores[:50])), float(min(scores))


def predictions():
    rows = []
    for entrant, informed in [
        ("asktell.Auto", True),
        ("asktell.EnKF", True),
        ("asktell.Auto", False),
        ("optuna.GPSampler", False),
        ("optuna.TPESampler", False),
    ]:
        runs = run_entrant(predictions_run, entrant, [(informed, seed) for seed in range(6)])
        label = entrant + " with predictions" * informed
        rows.append([label, *map(mean_and_error, np.transpose(runs))])
    return table(["Validation MSE", "50 trials", "100 trials"], rows)


def pools_run(variant, trials, seed):
    objective, targets = scaling_task(seed)
    options = {"targets": targets} | VARIANTS[variant]
    optimizer = asktell.EnKF(box(22, 0, 1), budget=trials, seed=seed, **options)
    return asktell.optimize(objective, optimizer, progress=False).best.score


def pools():
    rows = [
        [
            variant,
            *(
                mean_and_error(run_all(pools_run, [(variant, n, s) for s in range(8)]))
                for n in (200, 1000)
            ),
        ]
        for variant in VARIANTS
    ]
    return table(["Validation MSE", "200 trials", "1,000 trials"], rows)


def workers_run(searches, seed, trials=75):
    """Five trials at a time: all from one optimizer, or one from each of five."""
    optimizers = [
        asktell.BayesOpt(imbalanced.SPACE, budget=trials // searches, seed=5 * seed + i)
        for i in range(searches)
    ]
    running = []
    for turn in range(trials + 5):
        if turn >= 5:
            optimizer, trial = running.pop(0)
            optimizer.tell(trial, imbalanced.objective(trial.params))
        if turn < trials:
            running.append((optimizers[turn % searches], optimizers[turn % searches].ask()))
    return min(optimizer.best.score for optimizer in optimizers)


def workers():
    shared, apart = (np.array(run_all(workers_run, [(n, s) for s in range(6)])) for n in (1, 5))
    header = ["One search, 5 pending", "5 independent searches", "Difference"]
    return table(
        header, [[mean_and_error(values, 4) for values in (shared, apart, apart - shared)]]
    )
