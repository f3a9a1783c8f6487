"""What each part of BayesOpt's policy is worth: the search with that one part switched off."""

import contextlib
from unittest import mock

import numpy as np

from asktell import Choice
from asktell.algorithms.bayes import exploration, policy, strategy
from asktell.model import features, fitting, input_warps

from . import published, spaces
from .common import box, mean_and_error, run_all, search, table
from .published_runs import MARKS, run

_AUTO = "asktell.Auto"
# These tasks help to choose defaults, so they are kept apart from those of the headlines.
_NETWORKS = [("network", t) for t in ("7593", "167104", "167184", "168335", "189354", "189905")]
_BOOSTERS = [("booster", t) for t in ("3", "54", "1056", "1489", "40685", "41143")]
SUITES = {
    "YAHPO Gym": published.Suite(_NETWORKS + _BOOSTERS, "trials", 60, 3, ()),
    "TaskSet": published.Suite(published.RECURRENT, "trials", 40, 12, ()),
}


def _always(**fields):
    return mock.patch.object(
        strategy, "next_move", lambda *given: policy.next_move(*given)._replace(**fields)
    )


def _unfitted(encoding):
    zeros = np.zeros(len(encoding.numeric))
    return input_warps.Prior(centre=zeros, spread=zeros + 1, limit=zeros)


WITHOUT = {
    "Nothing": contextlib.nullcontext,
    "The trust region": lambda: _always(is_local=False),
    "Global steps": lambda: _always(is_local=True),
    "The broad model": lambda: _always(is_broad=False),
    "The detailed model": lambda: _always(is_broad=True),
    "Plateaus of noise": lambda: mock.patch.object(exploration, "_LEAST_EVIDENCE", -np.inf),
    "Plateaus of ties": lambda: mock.patch.object(exploration, "_EVIDENCE_DESPITE_TIES", -np.inf),
    "Slivers among far points": lambda: mock.patch.object(exploration, "_SIDES", (0,)),
    "Learned scales": lambda: mock.patch.object(features, "prior_of", _unfitted),
    "Revising a range's hint": lambda: mock.patch.object(
        input_warps.Prior, "given", lambda p, *_: p
    ),
    "The long prior on choices": lambda: mock.patch.object(fitting, "_CHOICE_SCALE", 0.35),
}


def run_without(part, function, *job):
    with WITHOUT[part]():
        return function(_AUTO, *job)


def _best(entrant, space, loss, trials, seed):
    results = search(entrant, space, lambda p: loss(np.array(list(p.values()))), trials, seed)
    return min(result.score for result in results)


def rippled_bowl(x, seed):
    """A tilted, rippled bowl around a centre that differs by seed."""
    z = np.asarray(x) - np.random.default_rng(seed).uniform(0.15, 0.85, len(x))
    bowl = np.arange(1, len(x) + 1) @ z**2 + 2 * (z[0] + z[1] - z[2]) ** 2
    return float(bowl + 0.15 * (1 - np.cos(12 * z)).sum())


def large_bowl(entrant, seed):
    return np.log10(_best(entrant, box(30, 0, 1), lambda x: rippled_bowl(x, seed), 100, seed))


def wide_range(entrant, seed):
    """The ranges suggest a log scale, and the best values lie in their middles."""
    centre = np.random.default_rng(seed).uniform(3, 9, 3)
    space = box(3, 1e-4, 10)
    return np.log10(_best(entrant, space, lambda x: float(np.square(x - centre).sum()), 20, seed))


def choices(entrant, seed):
    """Six choices of five options, whose effects add up."""
    effects = np.random.default_rng(seed).normal(size=(6, 5))
    effects -= effects.min(axis=1, keepdims=True)
    space = dict.fromkeys("abcdef", Choice(range(5)))
    return _best(entrant, space, lambda x: float(effects[range(6), x].sum()), 20, seed)


def _published(data, part, name):
    suite = SUITES[name]
    found = published.regrets(
        data, suite, lambda jobs: run_all(run_without, [(part, run, *job) for job in jobs])
    )
    return mean_and_error(found[:, :, MARKS // 4 - 1 :].mean(axis=2), 2)


# heading: the function, its arguments before the seed, and the number of seeds
PROBLEMS = {
    "Tree, from 0": (spaces.careless_run, ("tree", "From 0"), 20),
    "Large bowl": (large_bowl, (), 10),
    "Wide range": (wide_range, (), 20),
    "Choices": (choices, (), 30),
}


def ablation(data):
    def cell(part, function, arguments, seeds):
        jobs = [(part, function, *arguments, 100 + seed) for seed in range(seeds)]
        return mean_and_error(run_all(run_without, jobs), 2)

    rows = [
        [
            part,
            _published(data, part, "YAHPO Gym"),
            _published(data, part, "TaskSet"),
            *(cell(part, *problem) for problem in PROBLEMS.values()),
        ]
        for part in WITHOUT
    ]
    return table(["Without", "YAHPO Gym", "TaskSet", *PROBLEMS], rows)
