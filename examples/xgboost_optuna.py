"""Tune XGBoost in an Optuna study.  Usage: python xgboost_optuna.py [TRIALS]"""

import sys

import optuna
from job import cross_validated_error, show

from asktell_optuna import AskTellSampler


def objective(trial):
    params = {
        "n_estimators": trial.suggest_int("n_estimators", 10, 300, log=True),
        "learning_rate": trial.suggest_float("learning_rate", 0.01, 0.5, log=True),
        "max_depth": trial.suggest_int("max_depth", 1, 8),
        "min_child_weight": trial.suggest_float("min_child_weight", 1, 50, log=True),
        "subsample": trial.suggest_float("subsample", 0.4, 1),
    }
    return cross_validated_error(params)


trials = int(sys.argv[1]) if len(sys.argv) > 1 else 40
study = optuna.create_study(sampler=AskTellSampler(seed=0, budget=trials))
study.optimize(objective, n_trials=trials)
show(study.best_params)
