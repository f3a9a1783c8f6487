"""Made-up learning curves, and a loop that trains on them."""

import math
import random

from .support import sphere

STEPS = 30


def decaying(params, step):
    """Its order is the same at every step."""
    return sphere(params) + 1 / step


def slow_starter(params, step):
    """A low `x0` learns slowly and ends best, like a booster with a low learning rate."""
    rate = 0.12 * 15 ** params["x0"]
    return 0.2 * params["x0"] + 0.3 * (params["x1"] - 0.7) ** 2 + math.exp(-rate * step)


def shuffled(params, step):
    """The first half belongs to another point."""
    draws = random.Random(repr(params))
    return decaying(params if 2 * step > STEPS else {k: draws.random() for k in params}, step)


def noisy(params, step):
    return decaying(params, step) + random.Random(repr((params, step))).gauss(0, 0.02)


def diverging(params, step):
    return math.nan if params["x0"] > 0.6 and step > 1 else decaying(params, step)


def train(optimizer, curve, trial=None, stops=True):
    """Run one trial on from its last report; returns the step that it ended at."""
    trial = trial or optimizer.ask()
    for step in range(len(trial.reports) + 1, STEPS + 1):
        optimizer.report(trial, score := curve(trial.params, step), step=step)
        if stops and optimizer.should_stop(trial):
            break
    optimizer.tell(trial, score, pruned=step < STEPS, cost=step)
    return step


def spend(optimizer, curve, trainings, stops=True):
    """Run trials until they have taken the steps of so many full trainings."""
    spent = 0
    while spent < trainings * STEPS:
        spent += train(optimizer, curve, stops=stops)
    return optimizer


def epochs(params):
    """For `optimize`, in any process."""
    for step in range(1, STEPS + 1):
        yield decaying(params, step)


def deceptive(params, step):
    """The first half belongs to the opposite point."""
    return decaying(params if 2 * step > STEPS else {k: 1 - v for k, v in params.items()}, step)
