"""`lead` and `follow`, by which copies of an optimizer stay alike."""

import json

import numpy as np
import pytest

import asktell
from asktell.algorithms.bayes.strategy import Bayesian

from ..support import ALGORITHMS, MIXED, box, drive, each, mixed_loss, sphere


def take_turns(pair, objective, trials):
    for turn in range(trials):
        leader, follower = pair[turn % 2], pair[1 - turn % 2]
        trial, receipt = leader.lead()
        assert follower.follow(json.loads(json.dumps(receipt, allow_nan=False))) == trial
        for optimizer in pair if turn > 1 else ():
            oldest = optimizer.pending[0]
            optimizer.tell(oldest, objective(oldest.params))


@each(ALGORITHMS)
def test_copies_that_take_turns_make_the_trials_of_one(algorithm):
    *pair, alone = (algorithm(MIXED, seed=0, budget=600) for _ in range(3))
    take_turns(pair, mixed_loss, 85)  # past Auto's change of algorithm
    drive(alone, mixed_loss, 85, in_flight=3)
    assert pair[0].state_dict() == pair[1].state_dict() == alone.state_dict()


def test_following_computes_no_model(monkeypatch):
    pair = [asktell.Auto(box(2), seed=0) for _ in range(2)]
    take_turns(pair, sphere, 12)
    trial, receipt = pair[0].lead()
    monkeypatch.setattr(Bayesian, "propose", pytest.fail)
    assert pair[1].follow() is None and pair[1].follow(receipt) == trial


def test_simultaneous_proposals_keep_apart():
    optimizer = asktell.BayesOpt(box(4), seed=0)
    drive(optimizer, sphere, 12)
    copies = [asktell.from_state(optimizer.state_dict()) for _ in range(6)]
    at_once = [each.lead(unseen=k)[0] for k, each in enumerate(copies)]

    def spacing(trials):
        x = np.array([list(trial.params.values()) for trial in trials])
        return (np.linalg.norm(x[:, None] - x, axis=2) + np.eye(6)).min(axis=1).mean()

    assert spacing(at_once) > spacing(optimizer.ask(6)) / 4


def test_a_foreign_receipt_is_refused_and_changes_nothing():
    ours, theirs = asktell.BayesOpt(box(2), seed=0), asktell.BayesOpt(box(3), seed=0)
    for optimizer in (ours, theirs):
        drive(optimizer, sphere, 10)
    before = ours.state_dict()
    for receipt in (theirs.lead()[1], {"codes": 1}, "text"):
        with pytest.raises(asktell.AskTellError, match="not a receipt"):
            ours.follow(receipt)
    assert ours.state_dict() == before
