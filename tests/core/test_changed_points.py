"""A proposal that is changed before it runs must teach something."""

import math

import numpy as np
import pytest

import asktell
from asktell import Choice, Float, Int

from ..support import ALGORITHMS, each

TREES = {"depth": Int(2, 10), "leaves": Int(2, 1024)}


def run_clipped(optimizer, trials):
    asked = []
    for _ in range(trials):
        asked.append((trial := optimizer.ask()).params)
        depth = trial.params["depth"]
        leaves = min(trial.params["leaves"], 2**depth)
        loss = (depth - 5) ** 2 / 20 + (math.log2(leaves) - 5.5) ** 2 / 4
        optimizer.tell(trial, loss, params={"depth": depth, "leaves": leaves})
    return asked


@each(ALGORITHMS)
def test_an_unreachable_point_is_asked_once_and_resuming_stays_exact(algorithm):
    optimizer = algorithm(TREES, seed=0)
    asked = run_clipped(optimizer, 25)
    twin = asktell.from_state(optimizer.state_dict())
    asked += run_clipped(optimizer, 20)
    assert run_clipped(twin, 20) == asked[25:]
    assert len({repr(point) for point in asked}) == 45


def test_the_model_stops_asking_for_what_leads_to_known_points():
    runs = [asktell.Auto(TREES, seed=seed, budget=40) for seed in range(10, 13)]
    for optimizer in runs:
        run_clipped(optimizer, 40)
        assert optimizer.best.score < 0.07  # the least are 0.05 at depth 6, and 0.0625 at depth 5
    assert np.mean([len({repr(t.params) for t in run.trials}) for run in runs]) >= 28


def test_a_fixed_parameter_does_not_distract_the_model():
    optimizer = asktell.BayesOpt({name: Float(0, 1) for name in "abc"}, seed=0)
    for _ in range(30):
        ran = (trial := optimizer.ask()).params | {"c": 0.9}
        optimizer.tell(trial, sum((value - 0.3) ** 2 for value in ran.values()), params=ran)
    assert optimizer.best.score == pytest.approx(0.36, abs=1e-3)
    assert optimizer.recommend().params["c"] == 0.9


@pytest.mark.parametrize(("ran", "barred"), [({"n": 3}, range(3, 8)), ({"c": "b"}, [7])])
def test_what_lies_between_the_asked_and_the_real_point_is_avoided(ran, barred):
    optimizer = asktell.RandomSearch({"n": Int(0, 200), "c": Choice(["a", "b"])}, seed=0)
    optimizer.enqueue({"n": 7, "c": "a"})
    optimizer.tell(trial := optimizer.ask(), 1.0, params=trial.params | ran)
    asked = {t.params["n"] for t in optimizer.ask(300) if t.params["c"] == "a"}
    assert not asked & set(barred) and asked & {0, 1, 2, 8, 9}
