"""Small real trainings. Each yields its validation loss after every step."""

import random
from functools import cache

import numpy as np
from scipy.special import log_softmax
from sklearn import datasets

import asktell
from asktell import Float, Int

STEPS = 30
NETWORK = {
    "learning_rate_init": Float(1e-5, 1, log=True),
    "alpha": Float(1e-6, 10, log=True),
    "hidden_layer_sizes": Int(4, 128, log=True),
    "batch_size": Int(50, 400, log=True),
    "beta_1": Float(0, 0.99),
}
TREES = {
    "learning_rate": Float(0.003, 1, log=True),
    "num_leaves": Int(2, 32, log=True),
    "min_data_in_leaf": Int(1, 128, log=True),
    "feature_fraction": Float(0.1, 1),
    "lambda_l2": Float(1e-3, 1000, log=True),
}
SIZED_TREES = TREES | {"rounds": Int(4, 1000, log=True)}
SCHEDULED = {
    "epochs": Int(10, 50),
    "rate": Float(1e-3, 1, log=True),
    "momentum": Float(0, 0.95),
    "decay": Float(1e-5, 0.1, log=True),
    "width": Int(8, 128, log=True),
}
CLASSIFIER = {
    "eta": Float(0.01, 1, log=True),
    "max_depth": Int(1, 8),
    "min_child_weight": Float(0.1, 50, log=True),
    "subsample": Float(0.3, 1),
    "lambda": Float(0.01, 100, log=True),
}


@cache
def digits():
    X, y = datasets.load_digits(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(y))
    return [(X[rows] / 16, y[rows]) for rows in (order[:400], order[400:900])]


def network(params):
    from sklearn.neural_network import MLPClassifier

    (train, (X, y)), model = digits(), MLPClassifier(**params, random_state=0)
    for _ in range(STEPS):
        chances = model.partial_fit(*train, classes=range(10)).predict_proba(X)
        yield float(-np.log(chances[np.arange(len(y)), y] + 1e-12).mean())


@cache
def friedman():
    import lightgbm

    X, y = datasets.make_friedman1(1400, noise=1, random_state=0)
    options = {"max_bin": 31, "feature_pre_filter": False, "verbose": -1}
    train = lightgbm.Dataset(X[:600], y[:600], params=options)
    return train, train.create_valid(X[600:], y[600:])


def trees(params, steps=STEPS, rounds=5):
    import lightgbm

    fixed = {"objective": "l2", "verbose": -1, "num_threads": 1, "seed": 0}
    model = lightgbm.Booster(params | fixed, friedman()[0]).add_valid(friedman()[1], "valid")
    for _ in range(steps):
        for _ in range(rounds):
            model.update()
        yield float(model.eval_valid()[0][2])


def shuffled_network(params):
    """The first half of the curve is that of a random point."""
    seed = random.Random(repr(params)).randrange(2**32)
    other = network(asktell.RandomSearch(NETWORK, seed=seed).ask().params)
    for step, loss in enumerate(network(params)):
        yield next(other) if step < STEPS / 2 else loss


@cache
def clusters():
    X, y = datasets.make_classification(1800, n_informative=8, n_classes=4, random_state=0)
    X /= X.std(axis=0)
    return (X[:1200], np.eye(4)[y[:1200]]), (X[1200:], y[1200:])


def scheduled_network(params):
    """One hidden layer, by SGD whose rate falls to 0 along a cosine over the trial's own epochs."""
    (X, targets), (valid_X, valid_y) = clusters()
    rng, width = np.random.default_rng(0), params["width"]
    weights = [rng.normal(size=shape) / shape[0] ** 0.5 for shape in ((20, width), (width, 4))]
    velocities = [np.zeros_like(each) for each in weights]
    for epoch in range(params["epochs"]):
        rate = params["rate"] * (1 + np.cos(np.pi * epoch / params["epochs"])) / 2
        for rows in rng.permutation(len(X)).reshape(-1, 40):
            hidden = np.maximum(X[rows] @ weights[0], 0)
            errors = (np.exp(log_softmax(hidden @ weights[1], axis=1)) - targets[rows]) / len(rows)
            gradients = X[rows].T @ (errors @ weights[1].T * (hidden > 0)), hidden.T @ errors
            for weight, velocity, gradient in zip(weights, velocities, gradients, strict=True):
                velocity *= params["momentum"]
                velocity += gradient + params["decay"] * weight
                weight -= rate * velocity
        logs = log_softmax(np.maximum(valid_X @ weights[0], 0) @ weights[1], axis=1)
        yield float(-logs[np.arange(len(valid_y)), valid_y].mean())


@cache
def hastie():
    import xgboost

    X, y = datasets.make_hastie_10_2(1400, random_state=0)
    y = (y > 0) ^ (np.random.default_rng(0).random(len(y)) < 0.05)  # so that it can overfit
    return xgboost.DMatrix(X[:600], y[:600]), xgboost.DMatrix(X[600:], y[600:])


def classifier(params):
    import xgboost

    fixed = {"objective": "binary:logistic", "max_bin": 32, "nthread": 1, "seed": 0}
    train, valid = hastie()
    model = xgboost.Booster(params | fixed, [train, valid])
    for step in range(STEPS):
        for round_ in range(4 * step, 4 * step + 4):
            model.update(train, round_)
        yield float(model.eval(valid).rpartition(":")[2])
