"""Objectives and storages that the Optuna tests share with their subprocesses."""

from functools import partial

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
    """The optimizer that the sampler searches with, once it has read every result."""
    study.ask().suggest_float("unused", 0, 1)
    return study.sampler._log.replica.optimizer


def learned(study):
    return [t for t in optimizer_of(study).trials if t.state not in ("pending", "cancelled")]


class Racing(optuna.storages.InMemoryStorage):
    """Holds a sampler's first write back until the `rivals` have run, so that none sees another."""

    rivals = ()

    def set_trial_system_attr(self, trial_id, key, value):
        if self.rivals:
            self.rivals.pop(0)()
        super().set_trial_system_attr(trial_id, key, value)

    def workers(self, count, algorithm, **options):
        optuna.create_study(storage=self, study_name="s")
        samplers = [AskTellSampler(algorithm, **options) for _ in range(count)]
        return [optuna.load_study(study_name="s", storage=self, sampler=each) for each in samplers]

    def at_once(self, studies, objective):
        """Start a trial in each study at the same moment; returns (study, trial, value)s."""
        trials, endings = [study.ask() for study in studies], []

        def start(study, trial):
            endings.append((study, trial, objective(trial)))

        self.rivals = [partial(start, *pair) for pair in zip(studies, trials, strict=True)]
        while self.rivals:
            self.rivals.pop(0)()
        return sorted(endings, key=lambda ending: ending[1].number)


def race(algorithm, objective, trials, workers=8, together=8, **options):
    """A study whose workers finish, and start again, `together` at a time."""
    storage = Racing()
    idle, running = storage.workers(workers, algorithm, **options), []
    study = idle[0]
    while trials or running:
        starting, idle = idle[:trials], []
        running, trials = running + storage.at_once(starting, objective), trials - len(starting)
        for worker, trial, value in running[:together]:
            worker.tell(trial, value)
            idle.append(worker)
        del running[:together]
    return study
