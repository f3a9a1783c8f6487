import numpy as np
import pytest

import asktell

from ..support import MIXED, box, drive, mixed_loss, sphere


def names(optimizer):
    return [name for _, name, _ in optimizer.decisions]


@pytest.mark.parametrize(
    ("space", "options", "expected"),
    [
        (box(5), {}, "BayesOpt"),
        (box(5), {"budget": 300}, "BayesOpt"),
        (box(5), {"budget": 5000}, "CMAES"),
        (box(600), {"budget": 100}, "CMAES"),
        (box(600), {"targets": [0.0, 1.0]}, "EnKF"),
        ({"c": asktell.Choice(range(900))}, {}, "DE"),
    ],
)
def test_the_first_choice(space, options, expected):
    optimizer = asktell.Auto(space, seed=0, **options)
    drive(optimizer, sphere, 3)
    assert names(asktell.from_state(optimizer.state_dict())) == [expected]


@pytest.mark.parametrize(
    ("space", "direction", "successor"),
    [
        (MIXED, "minimize", "DE"),
        (box(2) | {"n": asktell.Int(0, 9)}, "minimize", "CMAES"),
        (box(2), ["minimize", "minimize"], "GA"),
    ],
)
def test_a_switch_hands_on_results_and_resumes_exactly(space, direction, successor):
    def objective(p):
        loss = mixed_loss(p) if space is MIXED else sphere(p)
        return loss if direction == "minimize" else (loss, p["x0"])

    optimizer = asktell.Auto(space, direction=direction, budget=600, seed=0)
    while len(optimizer.decisions) < 2:
        before = optimizer.state_dict()
        asked = drive(optimizer, objective, 1, in_flight=3)
    assert names(optimizer) == ["BayesOpt", successor]
    after = asktell.from_state(optimizer.state_dict())
    asked += drive(optimizer, objective, 80, in_flight=3)
    assert drive(asktell.from_state(before), objective, 81, in_flight=3) == asked
    assert drive(after, objective, 80, in_flight=3) == asked[1:]
    random = drive(asktell.RandomSearch(space, direction=direction, seed=0), objective, 200)
    ours, theirs = (
        np.median([np.sum(objective(p)) for p in points]) for points in (asked[:20], random)
    )
    assert ours < 0.7 * theirs


def test_it_runs_as_its_choice_would_alone():
    auto, alone = (kind(MIXED, budget=40, seed=3) for kind in (asktell.Auto, asktell.BayesOpt))
    assert drive(auto, mixed_loss, 40) == drive(alone, mixed_loss, 40)


def test_a_model_that_stalls_is_replaced():
    optimizer = asktell.Auto(box(2), seed=0)
    drive(optimizer, lambda p: round(sphere(p), 1), 130)
    assert names(optimizer) == ["BayesOpt", "CMAES"]
    assert "stopped finding better" in optimizer.decisions[-1][2]
