"""What each part of BayesOpt's policy is worth: the search with that one part switched off."""

import contextlib
from unittest import mock

from asktell.algorithms.bayes import exploration, policy, strategy
from asktell.model import bends, fitting

from . import published, quality, spaces, tables
from .common import mean_and_error, run_all, table
from .published_runs import MARKS, run

_AUTO = "asktell.Auto"


def _moves(old, new):
    """Replaces a field of each move that has the `old` value in it."""

    def changed(move):
        return policy.Move(*(new if value == old else value for value in move))

    return mock.patch.multiple(
        policy,
        WHILE_IMPROVING=changed(policy.WHILE_IMPROVING),
        WHILE_STALLED=tuple(map(changed, policy.WHILE_STALLED)),
    )


WITHOUT = {
    "Nothing": contextlib.nullcontext,
    "The trust region": lambda: _moves("local", "global"),
    "Leaps": lambda: _moves("leap", "local"),
    "Global moves": lambda: _moves("global", "local"),
    "The broad model": lambda: _moves(True, False),
    "The plateau rule": lambda: mock.patch.object(strategy, "is_on_plateau", lambda *_: False),
    "Probes of slivers": lambda: mock.patch.object(exploration, "_SIDES", (0,)),
    "Learned scales": lambda: mock.patch.object(bends, "_FEWEST_LEVELS", 1e300),
    "The long prior on choices": lambda: mock.patch.object(fitting, "_CHOICE_SCALE", 0.35),
}


def run_without(part, function, *job):
    with WITHOUT[part]():
        return function(_AUTO, *job)


def _published(data, part, name, seeds):
    suite = published.SUITES[name]._replace(seeds=seeds)
    found = published.regrets(
        data, suite, lambda jobs: run_all(run_without, [(part, run, *job) for job in jobs])
    )
    return mean_and_error(found[:, :, MARKS // 4 - 1 :].mean(axis=2), 2)


def ablation(data):
    def cell(part, function, jobs, digits, pick=float):
        found = run_all(run_without, [(part, function, *job) for job in jobs])
        return mean_and_error(list(map(pick, found)), digits)

    svm = [(data / "hpo_svm", i, False, seed) for i in range(50) for seed in range(2)]
    from_zero = [("tree", "From 0", seed) for seed in range(100, 124)]
    basins = [("Styblinski-Tang", seed) for seed in range(100, 124)]
    rows = [
        [
            part,
            _published(data, part, "YAHPO Gym by trials", 3),
            _published(data, part, "TaskSet by trials", 10),
            cell(part, tables.svm_run, svm, 3, lambda found: found[0]),
            cell(part, spaces.careless_run, from_zero, 2),
            cell(part, quality.unconstrained_run, basins, 1),
        ]
        for part in WITHOUT
    ]
    header = ["Without", "YAHPO Gym", "TaskSet", "SVM tables", "Tree, from 0", "Styblinski-Tang"]
    return table(header, rows)
