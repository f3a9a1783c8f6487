"""Careless ranges, related studies and widened ranges."""

from dataclasses import replace
from functools import cache, partial

import numpy as np
from sklearn import datasets
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import train_test_split
from sklearn.preprocessing import scale
from sklearn.tree import DecisionTreeRegressor

import asktell
from asktell import Float, Int

from .common import box, mean_and_error, run_all, run_entrant, search, table
from .problems import hartmann6, shifted

SEEDS = range(100, 120)
MODELS = {
    "ridge": (
        partial(KernelRidge, kernel="rbf"),
        {"alpha": Float(1e-5, 100, log=True), "gamma": Float(1e-4, 100, log=True)},
    ),
    "tree": (
        partial(DecisionTreeRegressor, random_state=0),
        {
            "ccp_alpha": Float(1e-5, 10, log=True),
            "min_samples_leaf": Int(1, 200, log=True),
            "min_impurity_decrease": Float(1e-5, 1, log=True),
            "max_features": Float(0.1, 1),
        },
    ),
}


@cache
def _data(index):
    make = [datasets.make_friedman1, datasets.make_friedman2, datasets.make_friedman3][index % 3]
    X, y = make(600, random_state=index)
    y = scale(y) + 0.3 * np.random.default_rng(index).normal(size=600)
    return train_test_split(scale(X), y, test_size=0.5, random_state=0)


def _loss(model, index, params):
    X, X_valid, y, y_valid = _data(index)
    return float(np.mean((MODELS[model][0](**params).fit(X, y).predict(X_valid) - y_valid) ** 2))


def careless_run(entrant, model, form, seed):
    proper = MODELS[model][1]
    logs = [name for name, parameter in proper.items() if parameter.log]
    space = proper | {name: replace(proper[name], log=form == "Proper") for name in logs}
    if form == "From 0":
        space |= {name: Float(0, proper[name].high) for name in logs if proper[name].low < 1}

    def objective(params):
        for name in logs:
            low, high = proper[name].low, proper[name].high
            value = low + high - params[name] if form == "Mirrored" else params[name]
            params = params | {name: max(value, low)}
        return _loss(model, 0, params)

    return min(result.score for result in search(entrant, space, objective, 40, seed))


def careless():
    forms, rows = ["Proper", "No log", "From 0", "Mirrored"], []
    for model in MODELS:
        for entrant in ("asktell.Auto", "optuna.TPESampler"):
            jobs = ([(model, form, seed) for seed in SEEDS] for form in forms)
            cells = [mean_and_error(run_entrant(careless_run, entrant, each)) for each in jobs]
            rows.append([f"{model.title()}, {entrant}", *cells])
    return table(["Validation MSE at 40 trials", *forms], rows)


@cache
def _earlier(model, index):
    optimizer = asktell.RandomSearch(MODELS[model][1], seed=index)
    return asktell.optimize(
        partial(_loss, model, index), optimizer, 50, progress=False
    ).to_columns()


def related_run(model, sign, seed):
    tables = [_earlier(model, index) for index in range(1, 5) if sign]
    related = [each | {"score": sign * each["score"]} for each in tables]
    results = search(
        "asktell.Auto", MODELS[model][1], partial(_loss, model, 0), 20, seed, related=related
    )
    return np.minimum.accumulate([result.score for result in results])[[2, 7, 19]]


def related():
    rows = []
    for model in MODELS:
        for sign, label in [(0, "alone"), (1, "related studies"), (-1, "the same, reversed")]:
            losses = np.transpose(run_all(related_run, [(model, sign, seed) for seed in SEEDS]))
            rows.append([f"{model.title()}, {label}", *map(mean_and_error, losses)])
    return table(["Validation MSE", "3 trials", "8 trials", "20 trials"], rows)


def _on_params(function, params):
    return function(np.array(list(params.values())))


def _without_its_optimum(name):
    """With this seed, the optimum lies above 0.5 on the first axis."""
    dim, function = shifted(name, 9)
    return partial(_on_params, function), box(dim, 0, 1), {"x0": Float(0, 0.4)}


# The objective, the wide space, and the first ranges, which leave out the optimum.
WIDENINGS = {
    "Ridge": (partial(_loss, "ridge", 0), MODELS["ridge"][1], {"gamma": Float(0.5, 100, log=True)}),
    "Tree": (
        partial(_loss, "tree", 0),
        MODELS["tree"][1],
        {"min_samples_leaf": Int(30, 200, log=True)},
    ),
    "Hartmann 6": (
        partial(_on_params, hartmann6),
        box(6, 0, 1),
        {"x2": Float(0, 0.3), "x5": Float(0, 0.45)},
    ),
    "Ackley 5": _without_its_optimum("Ackley"),
    "Styblinski-Tang 4": _without_its_optimum("Styblinski-Tang"),
}


def widening_run(problem, seed):
    objective, wide, narrow = WIDENINGS[problem]
    run = partial(asktell.optimize, objective, progress=False)
    first = run(asktell.Auto(wide | narrow, budget=30, seed=seed))
    searches = [
        first.with_space(wide, budget=60),
        asktell.Auto(wide, budget=30, seed=seed + 1000, related=[first]),
        asktell.Auto(wide, budget=30, seed=seed + 1000),
    ]
    return [first.best.score, *(run(each).best.score for each in searches)]


def widening():
    rows = []
    for problem in WIDENINGS:
        losses = np.transpose(run_all(widening_run, [(problem, seed) for seed in SEEDS]))
        rows.append([problem, *(mean_and_error(each, 4) for each in losses)])
    return table(["Best loss", "The first 30", "`with_space`", "`related=`", "Afresh"], rows)
