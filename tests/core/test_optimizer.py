import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import asktell
from asktell import Choice, Float, Int
from asktell.trials.ranking import best_first, crowding, non_dominated

from ..support import MIXED, box, python


def test_trials_is_a_snapshot():
    optimizer = asktell.RandomSearch(MIXED, seed=0)
    trial = optimizer.ask()
    before = optimizer.trials
    trial.params.clear()
    optimizer.tell(trial, 2)
    optimizer.ask()
    assert [(t.state, t.score) for t in before] == [("pending", None)]
    assert [(t.state, t.score) for t in optimizer.trials] == [("complete", 2.0), ("pending", None)]
    assert optimizer.trials[-2].params == before[0].params != {}


def test_history_as_a_data_frame():
    space = {
        "score": Int(1, 5),
        "=k": Choice(["007", [1, 2]]),
        "x": Float(0, 1, when={"=k": "007"}),
    }
    optimizer = asktell.RandomSearch(space)
    optimizer.add({"score": 2, "=k": "007", "x": 0.5}, 1.5, stderr=0.1, constraints=[-1])
    optimizer.add({"score": 3, "=k": [1, 2]}, math.nan)
    expected = {
        "id": [0, 1],
        "state": ["complete", "failed"],
        "score": [1.5, np.nan],
        "stderr": [0.1, np.nan],
        "constraint_0": [-1, np.nan],
        "param_score": [2, 3],
        "param_=k": ["007", [1, 2]],
        "param_x": [0.5, np.nan],
    }
    pd.testing.assert_frame_equal(pd.DataFrame(optimizer.to_columns()), pd.DataFrame(expected))


def test_stop_reasons():
    optimizer = asktell.RandomSearch(box(1), direction="maximize", budget=2, target=5)
    optimizer.add({"x0": 0.5}, 1.0)
    first, second, third = optimizer.ask(3)
    optimizer.cancel(first)
    optimizer.fail(second)
    assert optimizer.stop_reason is None
    optimizer.tell(third, 4.9)
    assert optimizer.stop_reason == "budget"
    optimizer.tell(optimizer.ask(), 5)
    assert optimizer.stop_reason == "target"


@pytest.mark.parametrize("algorithm", [asktell.RandomSearch, asktell.GridSearch])
def test_a_cancelled_point_comes_back(algorithm):
    optimizer = algorithm({"n": Int(1, 20)}, seed=0)
    trials = optimizer.ask(20)
    optimizer.cancel(trials[7])
    assert optimizer.stop_reason is None
    assert optimizer.ask().params == trials[7].params


def test_a_pruned_trial_is_never_best_and_no_better_than_the_median():
    optimizer = asktell.RandomSearch(box(1))
    for score, pruned in [(1, False), (2, False), (6, False), (0, True), (9, True)]:
        optimizer.tell(optimizer.ask(), score, pruned=pruned)
    assert optimizer.best.score == 1
    assert optimizer._strategy.ledger.standings(np.arange(5))[:, 1].tolist() == [1, 2, 6, 2, 9]


def test_tell_can_correct_the_point():
    optimizer = asktell.RandomSearch({"n": Int(1, 2)})
    trial = optimizer.ask()
    optimizer.tell(trial, 1.0, params={"n": 3 - trial.params["n"]})
    assert optimizer.best.params == {"n": 3 - trial.params["n"]}
    assert optimizer.ask().params == trial.params


def test_constraints():
    optimizer = asktell.RandomSearch(box(1))
    optimizer.tell(optimizer.ask(), 0, constraints=[-1, 1e-9])
    optimizer.tell(optimizer.ask(), 0, constraints=[-1, math.nan])
    assert optimizer.best is None and optimizer.pareto_front == []
    with pytest.raises(ValueError, match="list of 2"):
        optimizer.tell(trial := optimizer.ask(), 1, constraints=[0])
    optimizer.tell(trial, 1, constraints=[0, -math.inf])
    assert optimizer.best.id == 2


def test_several_objectives_have_no_best():
    optimizer = asktell.RandomSearch(box(1), direction=["minimize", "maximize"])
    with pytest.raises(ValueError, match="each of the 2 directions"):
        optimizer.tell(optimizer.ask(), 1.0)
    optimizer.tell_array([0], [[1, 2]])
    assert optimizer.pareto_front[0].score == (1.0, 2.0)
    with pytest.raises(ValueError, match="pareto_front"):
        _ = optimizer.best


@given(st.lists(st.tuples(*[st.integers(0, 4)] * 3), min_size=1, max_size=25))
def test_ranking_agrees_with_the_definition(rows):
    def dominates(a, b):
        return a != b and all(x <= y for x, y in zip(a, b, strict=True))

    losses = np.array(rows, dtype=float)
    front = [i for i, row in enumerate(rows) if not any(dominates(other, row) for other in rows)]
    assert sorted(non_dominated(losses)) == front
    order = best_first(np.column_stack([np.zeros(len(rows)), losses]))
    assert sorted(order[: len(front)]) == front and sorted(order) == list(range(len(rows)))
    assert not any(dominates(rows[b], rows[a]) for i, a in enumerate(order) for b in order[i:])


def test_crowding_by_hand():
    front = np.array([[0, 10], [1, 5], [3, 4], [4, 0.0]])
    assert crowding(front) == pytest.approx([math.inf, 3 / 4 + 6 / 10, 3 / 4 + 5 / 10, math.inf])


def test_the_core_loads_no_framework_and_starts_without_scipy():
    code = """
import sys, asktell
asktell.PSO({"x": asktell.Float(0, 1)}).ask()
print("scipy" in sys.modules)
for name in asktell.__all__: getattr(asktell, name)
print({"optuna", "ray", "sklearn", "torch", "matplotlib", "pandas"} & set(sys.modules))
"""
    assert python(code).split() == ["False", "set()"]


@pytest.mark.parametrize(
    ("module", "host", "extra"),
    [
        ("asktell_optuna", "optuna", "optuna"),
        ("asktell_ray", "ray", "ray"),
        ("asktell_sklearn", "sklearn", "sklearn"),
        ("asktell.plot", "matplotlib", "plot"),
    ],
)
def test_a_missing_extra_is_named(module, host, extra):
    code = f"""
import sys
sys.modules[{host!r}] = None
try: import {module}
except ImportError as error: print(error)
"""
    assert f"asktell[{extra}]" in python(code)
