"""Tune XGBoost in a loop of your own.  Usage: python xgboost_manual.py [TRIALS]"""

import sys

from job import cross_validated_error, show

import asktell

trials = int(sys.argv[1]) if len(sys.argv) > 1 else 40
space = {
    "n_estimators": asktell.Int(10, 300, log=True),
    "learning_rate": asktell.Float(0.01, 0.5, log=True),
    "max_depth": asktell.Int(1, 8),
    "min_child_weight": asktell.Float(1, 50, log=True),
    "subsample": asktell.Float(0.4, 1),
}
optimizer = asktell.Auto(space, budget=trials, seed=0)
while not optimizer.stop_reason:
    trial = optimizer.ask()
    optimizer.tell(trial, cross_validated_error(trial.params))
show(optimizer.best.params)
