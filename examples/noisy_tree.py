"""A decision tree on Friedman 1, where each score comes with its standard error.

Eight trials of Bayesian optimization, against eight of random search.
After "Bayesian optimisation for smart hyperparameter search" (betatim, 2015).
"""

import argparse
import itertools

import matplotlib.pyplot as plt
from sklearn.datasets import make_friedman1
from sklearn.model_selection import KFold, cross_val_score
from sklearn.tree import DecisionTreeRegressor

import asktell
from asktell import plot

X, y = make_friedman1(5000, noise=1.0, random_state=0)
SPACE = {"min_samples_split": asktell.Int(2, 100)}


def r_squared(params, seed):
    folds = KFold(5, shuffle=True, random_state=seed)
    scores = cross_val_score(DecisionTreeRegressor(random_state=0, **params), X, y, cv=folds)
    return asktell.Result(scores.mean(), stderr=scores.std(ddof=1) / len(scores) ** 0.5)


def search(algorithm, trials, seed):
    # As in the post, the model takes over after three trials.
    options = {"initial": 3} if algorithm is asktell.BayesOpt else {}
    optimizer = algorithm(SPACE, direction="maximize", seed=seed, **options)
    splits = itertools.count(1000 * seed)  # new folds each time, so the errors are unrelated
    return asktell.optimize(lambda params: r_squared(params, next(splits)), optimizer, trials)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=8)
    parser.add_argument("--plot", default="noisy_tree.png")
    args = parser.parse_args()
    for algorithm in (asktell.RandomSearch, asktell.BayesOpt):
        optimizer = search(algorithm, args.trials, seed=0)
        params = optimizer.recommend().params
        fresh = r_squared(params, seed=999).score
        print(f"{algorithm.__name__} recommended: {params}, with R² {fresh:.4f} on new folds")
    plot.model(optimizer).set_ylabel("R²")
    plt.savefig(args.plot)


if __name__ == "__main__":
    main()
