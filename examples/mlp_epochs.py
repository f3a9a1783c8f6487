"""Tune a network by epochs, and stop poor ones early."""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.metrics import log_loss
from sklearn.model_selection import train_test_split
from sklearn.neural_network import MLPClassifier

import asktell
from asktell import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seconds", type=float, default=20, help="of training, in all")
seconds = parser.parse_args().seconds

X, y = load_digits(return_X_y=True)
X_train, X_valid, y_train, y_valid = train_test_split(X / 16, y, random_state=0, stratify=y)
EPOCHS = 40
space = {
    "learning_rate_init": asktell.Float(1e-5, 0.3, log=True),
    "alpha": asktell.Float(1e-6, 1, log=True),
    "hidden_layer_sizes": asktell.Int(8, 256, log=True),
    "batch_size": asktell.Int(32, 512, log=True),
    "activation": asktell.Choice(["relu", "tanh"]),
}


def train(params):
    """Yields the loss after each epoch. `optimize` closes it once it is not worth going on."""
    network = MLPClassifier(**params, random_state=0)
    for _ in range(EPOCHS):
        network.partial_fit(X_train, y_train, classes=np.arange(10))
        yield log_loss(y_valid, network.predict_proba(X_valid))


optimizer = asktell.Auto(space, max_steps=EPOCHS, cost_budget=seconds, seed=0)
with warnings.catch_warnings(action="ignore"):  # from networks that diverge
    asktell.optimize(train, optimizer)

trials = optimizer.trials
epochs = sum(len(trial.reports) for trial in trials)
print(f"{len(trials)} networks in the epochs of {epochs / EPOCHS:.0f} full trainings")
print(f"best log loss: {optimizer.best.score:.4f} with {optimizer.best.params}")
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
plot.curves(optimizer, left).set(xlabel="epoch", ylabel="validation log loss", yscale="log")
plot.best_so_far(optimizer, right, against="cost").set(xlabel="seconds of training", yscale="log")
plt.savefig("mlp_epochs.png")
