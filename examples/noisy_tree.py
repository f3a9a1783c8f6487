"""A decision tree on Friedman 1, where each score comes with its standard error.

After "Bayesian optimisation for smart hyperparameter search" (betatim, 2015).
"""

import argparse

import matplotlib.pyplot as plt
from sklearn.datasets import make_friedman1
from sklearn.model_selection import KFold, cross_val_score
from sklearn.tree import DecisionTreeRegressor

import asktell
from asktell import plot

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--trials", type=int, default=14)
parser.add_argument("--plot", default="noisy_tree.png")
args = parser.parse_args()

X, y = make_friedman1(5000, noise=1.0, random_state=0)
optimizer = asktell.BayesOpt(
    {"min_samples_split": asktell.Int(2, 100)}, direction="maximize", initial=4, seed=0
)
for _ in range(args.trials):
    trial = optimizer.ask()
    folds = KFold(5, shuffle=True, random_state=trial.id)  # new folds, so the errors are unrelated
    scores = cross_val_score(DecisionTreeRegressor(random_state=0, **trial.params), X, y, cv=folds)
    optimizer.tell(trial, scores.mean(), stderr=scores.std(ddof=1) / len(scores) ** 0.5)

print("best observed:", optimizer.best.params, round(optimizer.best.score, 4))
print("recommended:", optimizer.recommend().params)
plot.model(optimizer).set_ylabel("R²")
plt.savefig(args.plot)
