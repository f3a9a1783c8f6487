"""Bayesian optimization of a noisy -x sin x, one step at a time.

After "Bayesian optimisation for smart hyperparameter search" (betatim, 2015).
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import asktell
from asktell import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--plot", default="one_dimension.png")
args = parser.parse_args()

NOISE, rng, grid = 0.2, np.random.default_rng(0), np.linspace(0, 10, 200)
space = {"x": asktell.Float(0, 10)}
optimizer = asktell.BayesOpt(space, design="uniform", initial=4, trust_region=False, seed=0)


def measure(params):
    return asktell.Result(-params["x"] * np.sin(params["x"]) + NOISE * rng.normal(), stderr=NOISE)


_, axes = plt.subplots(1, 3, figsize=(13, 4), sharey=True, layout="constrained")
for ax, trials in zip(axes, (4, 3, 5), strict=True):
    asktell.optimize(measure, optimizer, trials)
    plot.model(optimizer, ax).plot(grid, -grid * np.sin(grid), "--", color="grey")
    ax.set_xlabel(f"x, after {len(optimizer.trials)} trials (dashed: the true function)")
plt.savefig(args.plot)
print(f"recommended x: {optimizer.recommend().params['x']:.2f}; the true minimum is at 7.98")
