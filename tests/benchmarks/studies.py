"""What EnKF's pools, its default update and the predictions are worth."""

import numpy as np
from sklearn.datasets import make_friedman1
from sklearn.kernel_ridge import KernelRidge

import asktell

from .common import box, mean_and_error, run_all, table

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
