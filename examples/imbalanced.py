"""XGBoost on a small, imbalanced table, with balanced log loss and five workers.

It follows github.com/mfwos/Bayesian-Optimization, on generated data of the same size and balance.
The workers share one model that knows what is pending, where that walkthrough's are blind.
"""

import argparse
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import make_classification
from sklearn.model_selection import RepeatedStratifiedKFold, cross_val_score
from xgboost import XGBClassifier

import asktell
from asktell import plot
from asktell_sklearn import balanced_log_loss_scorer

X, y = make_classification(617, 56, n_informative=8, weights=[0.825], random_state=0)
SPACE = {
    "max_depth": asktell.Int(2, 7),
    "colsample_bytree": asktell.Float(0.05, 1),
    "reg_lambda": asktell.Float(0, 10),
    "reg_alpha": asktell.Float(0, 10),
    "learning_rate": asktell.Float(0.05, 1, log=True),
    "n_estimators": asktell.Int(1, 500, log=True),
}


def objective(params, repeats=2):
    model = XGBClassifier(scale_pos_weight=(y == 0).sum() / y.sum(), max_bin=16, n_jobs=1, **params)
    cv = RepeatedStratifiedKFold(n_splits=6, n_repeats=repeats, random_state=0)
    scorer = balanced_log_loss_scorer(floor=0.05)
    return -cross_val_score(model, X, y, cv=cv, scoring=scorer).mean()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=75)
    parser.add_argument("--repeats", type=int, default=2)
    parser.add_argument("--plot", default="imbalanced.png")
    args = parser.parse_args()
    loss, finer = partial(objective, repeats=args.repeats), args.trials // 4
    # The walkthrough's stages: random points, a search, and a finer one on shrunken ranges.
    optimizer = asktell.BayesOpt(SPACE, design="uniform", initial=args.trials // 4, seed=0)
    asktell.optimize(loss, optimizer, args.trials - finer, n_jobs=5)
    second = asktell.BayesOpt(optimizer.narrowed_space(0.2), related=[optimizer], seed=0)
    asktell.optimize(loss, second, finer, n_jobs=5)
    best = min(optimizer.best, second.best, key=lambda trial: trial.score)
    print(f"default balanced log loss: {loss({}):.4f}")
    print(f"before shrinking the ranges: {optimizer.best.score:.4f}")
    print(f"tuned balanced log loss: {best.score:.4f} with {best.params}")

    _, axes = plt.subplots(2, 4, figsize=(13, 6), layout="constrained")
    for ax, name in zip(np.ravel(axes), [None, *SPACE], strict=False):
        plot.trace(optimizer, ax, param=name)
    plot.importances(optimizer, axes[1, 3])
    plt.savefig(args.plot)


if __name__ == "__main__":
    main()
