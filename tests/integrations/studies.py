"""Objectives and storages that the Optuna tests share with their subprocesses."""

import optuna
from optuna.storages import JournalStorage
from optuna.storages.journal import JournalFileBackend

from asktell_optuna import AskTellSampler

from ..support import mixed_loss

optuna.logging.set_verbosity(optuna.logging.ERROR)


def branching(trial):
    params = {
        "rate": trial.suggest_float("rate", 1e-4, 1, log=True),
        "depth": trial.suggest_int("depth", 1, 12),
        "kind": trial.suggest_categorical("kind", ["a", "b", "c"]),
        "share": trial.suggest_float("share", 0, 1, step=0.05),
    }
    if params["kind"] != "a":
        params["drop"] = trial.suggest_float("drop", 0, 1)
    return mixed_loss(params)


def bowl(trial, dim=3):
    return sum((trial.suggest_float(f"x{i}", 0, 1) - 0.27) ** 2 for i in range(dim))


def open_study(location, algorithm, name="s", **options):
    """`location` is None, a database URL, or the path of a journal."""
    if location is not None and "://" not in str(location):
        location = JournalStorage(JournalFileBackend(str(location)))
    sampler = AskTellSampler(algorithm, **{"seed": 0} | options)
    return optuna.create_study(
        storage=location, study_name=name, sampler=sampler, load_if_exists=True
    )


def points(study):
    return [trial.params for trial in study.trials]


def optimizer_of(study):
    """The sampler's optimizer, once it has read every result."""
    study.ask()
    return study.sampler._log.replica._optimizer
