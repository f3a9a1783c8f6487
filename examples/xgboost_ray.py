"""Tune XGBoost with Ray Tune.  Usage: python xgboost_ray.py [TRIALS]"""

import sys
import tempfile
from pathlib import Path

import ray
from job import cross_validated_error, show
from ray import tune

from asktell_ray import AskTellSearcher


def train(config):
    tune.report({"rmse": cross_validated_error(config)})


trials = int(sys.argv[1]) if len(sys.argv) > 1 else 40
space = {
    "n_estimators": tune.lograndint(10, 301),
    "learning_rate": tune.loguniform(0.01, 0.5),
    "max_depth": tune.randint(1, 9),
    "min_child_weight": tune.loguniform(1, 50),
    "subsample": tune.uniform(0.4, 1),
}
settings = tune.TuneConfig(
    search_alg=AskTellSearcher(seed=0),
    metric="rmse",
    mode="min",
    num_samples=trials,
    reuse_actors=True,
)
workers_find_job = {"env_vars": {"PYTHONPATH": str(Path(__file__).resolve().parent)}}
ray.init(include_dashboard=False, runtime_env=workers_find_job)
with tempfile.TemporaryDirectory() as folder:
    run = tune.RunConfig(storage_path=folder, verbose=0)
    results = tune.Tuner(train, param_space=space, tune_config=settings, run_config=run).fit()
    show(results.get_best_result().config)
